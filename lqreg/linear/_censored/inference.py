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

_METHOD_TITLES = {"peng_huang": "Peng and Huang's estimator", "laplace": "Laplace regression"}


class CensoredAdapter(ModelAdapter):
    title = "Censored quantile regression"
    methods = ("bootstrap",)
    refusal = "a censored fit rests on those at all earlier quantiles."
    fit: CensoredFit

    def __init__(self, fit: CensoredFit, sample: Sample) -> None:
        fit.check_has_flag(sample)
        # The checksums are compared in units of the mean loss, which a perfect fit lacks.
        unit = fit.checksum / sample.total_weight or 1.0
        checksum_now = checksum(sample, fit.coefs, fit.tau)
        check_same_data(fit, sample, checksum_now / unit, fit.checksum / unit, scale=unit)
        super().__init__(fit, sample)
        self.look_for_ties(sample.y - fit.fixed_part(sample), self.scaling.n_coefs)

    def resampler(self) -> Resampler:
        return self.joint_resampler([self])

    def joint_resampler(self, adapters: Sequence[Self]) -> Resampler:
        """One path in each resample serves all the quantiles."""
        censoring = self.fit.censoring
        quantiles = [adapter.fit.tau for adapter in adapters]
        problem = censoring.problem(self.sample, self.scaling, n_threads=1)
        return partial(_refit, censoring, problem, self.sample, self.scaling, quantiles)

    def facts(self) -> dict[str, str]:
        method = _METHOD_TITLES[self.fit.censoring.method]
        return super().facts() | {"Censoring": f"{self.fit.describe_censoring()}; {method}"}


def _refit(
    censoring: Censoring,
    problem: CensoredProblem,
    sample: Sample,
    scaling: Scaling,
    quantiles: list[float],
    times_drawn: Floats,
    seed: int,
) -> Floats:
    """One resample's reported coefficients, quantile after quantile; NaN where it cannot tell."""
    weights = resampled_weights(times_drawn, sample.codes, sample.weights)
    observed = observed_rows(sample)
    if not weights[observed].any():
        raise ResampleFailure("all rows were censored")
    try:
        results = censoring.solve(problem.weighted(weights, observed), quantiles)
    except Unidentified:
        raise ResampleFailure("the quantile was not identified") from None
    if not all(result.converged for result in results):
        raise ResampleFailure(NOT_CONVERGED)
    coefs = np.array([scaling.reported(result.estimate) for result in results])
    coefs[:, scaling.undetermined_by(sample.X, np.flatnonzero(weights))] = np.nan
    return coefs.ravel()
