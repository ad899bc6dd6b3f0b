"""Inference for a censored response, by the bootstrap."""

from collections.abc import Sequence
from functools import partial
from typing import Self

import numpy as np

from lqreg._design.scaling import Scaling
from lqreg._input.sample import Sample
from lqreg._model.adapter import (
    NOT_CONVERGED,
    ModelAdapter,
    ResampleFailure,
    Resampler,
    check_same_data,
    resampled_weights,
)
from lqreg._typing import Floats
from lqreg.linear._censored.fitted import CensoredFit, Censoring, checksum, observed_rows
from lqreg.linear._censored.peng_huang import CensoredProblem, Unidentified

_METHODS = {"peng_huang": "Peng and Huang's estimator", "laplace": "Laplace regression"}


class CensoredAdapter(ModelAdapter):
    title = "Censored quantile regression"
    methods = ("bootstrap",)
    refusal = "a censored fit rests on those at all earlier quantiles."
    fit: CensoredFit

    def __init__(self, fit: CensoredFit, sample: Sample) -> None:
        fit.check_has_flag(sample)
        mean_loss = fit.checksum / sample.total_weight or 1.0
        now = checksum(sample, fit.coefs, fit.tau)
        check_same_data(fit, sample, now / mean_loss, fit.checksum / mean_loss, mean_loss)
        super().__init__(fit, sample)
        self.look_for_ties(sample.y - fit.fixed_part(sample), self.scaling.n_coefs)

    def resampler(self) -> Resampler:
        return self.joint_resampler([self])

    def joint_resampler(self, adapters: Sequence[Self]) -> Resampler:
        censoring, quantiles = self.fit.censoring, [adapter.fit.tau for adapter in adapters]
        problem = censoring.problem(self.sample, self.scaling, 1)
        return partial(_refit, censoring, problem, self.sample, self.scaling, quantiles)

    def facts(self) -> dict[str, str]:
        fit = self.fit
        return super().facts() | {
            "Censoring": f"{fit.n_censored_:,} rows ({fit.n_censored_ / fit.n_samples_:.0%}) on "
            f"the {fit.censoring.side}; {_METHODS[fit.censoring.method]}"
        }


def _refit(
    censoring: Censoring,
    problem: CensoredProblem,
    sample: Sample,
    scaling: Scaling,
    quantiles: list[float],
    counts: Floats,
    seed: int,
) -> Floats:
    weights, observed = (
        resampled_weights(counts, sample.codes, sample.weights),
        observed_rows(sample),
    )
    if not weights[observed].any():
        raise ResampleFailure("all rows were censored")
    try:
        results = censoring.solve(problem.weighted(weights, observed), quantiles)
    except Unidentified:
        raise ResampleFailure("the quantile was not identified") from None
    if not all(result.converged for result in results):
        raise ResampleFailure(NOT_CONVERGED)
    lost = scaling.undetermined_by(sample.X, np.flatnonzero(weights))
    return np.ravel([np.where(lost, np.nan, scaling.reported(one.estimate)) for one in results])
