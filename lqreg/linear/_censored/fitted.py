"""The fitted model for a censored response, and how to get it from a sample.

Left censoring of y at the quantile τ is right censoring of -y at 1 - τ, which is what is solved.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from lqreg._design.linalg import ALIASED
from lqreg._design.scaling import Scaling, learn_scaling
from lqreg._input.messages import shortlist
from lqreg._input.sample import Sample
from lqreg._input.suspects import check_outlier
from lqreg._loss import check_loss, share_saved
from lqreg._model.fitted import FittedModel, common_fields
from lqreg._process import numerics
from lqreg._solvers.problem import Problem
from lqreg._solvers.result import Result
from lqreg._storage import stored
from lqreg._typing import Data, Floats, Mask
from lqreg._warnings import warn
from lqreg.exceptions import DataWarning
from lqreg.linear._censored import laplace_regression
from lqreg.linear._censored.loss import CensoringWeights
from lqreg.linear._censored.peng_huang import CensoredProblem, Unidentified, solve_levels
from lqreg.linear._fitted import failure_of

_REMEDIES = (
    "Pass observed=, keep the flag in a column of X and name it in observed_col, or give y as "
    "scikit-survival's structured array. Inside scikit-learn's searches, observed= reaches the "
    "score only with sklearn.set_config(enable_metadata_routing=True)."
)


@stored("censoring")
@dataclass(frozen=True)
class Censoring:
    """The options that say how a fit allows for the censoring."""

    side: str
    method: str
    max_iter: int | None
    tol: float | None

    @property
    def sign(self) -> int:
        return 1 if self.side == "right" else -1

    def level(self, tau: float) -> float:
        """The quantile of ``sign`` times y that stands for this one, and the other way round."""
        return tau if self.side == "right" else 1 - tau

    def problem(self, sample: Sample, scaling: Scaling, n_threads: int) -> CensoredProblem:
        y = self.sign * sample.y
        whole = Problem.from_data(sample.X, y, sample.weights, scaling, 0.5, n_threads)
        return CensoredProblem.of(whole, observed_rows(sample))

    def solve(self, problem: CensoredProblem, quantiles: Sequence[float]) -> list[Result[Floats]]:
        """The intercept and the slopes at each quantile, from one path."""
        levels = sorted(map(self.level, quantiles))
        found = dict(zip(levels, self._solve_rising(problem, levels), strict=True))
        return [found[self.level(tau)] for tau in quantiles]

    def _solve_rising(
        self, problem: CensoredProblem, levels: list[float]
    ) -> Iterator[Result[Floats]]:
        # With nothing censored, the likelihood is the plain one, and the exact fit maximises it.
        searches = self.method == "laplace" and len(problem.censored.y) > 0
        path = solve_levels(problem, levels, None if searches else self.max_iter)
        for level, result in zip(levels, path, strict=True):
            if searches:
                at_level = problem._replace(observed=replace(problem.observed, tau=level))
                result = laplace_regression.maximise(at_level, result, self.tol, self.max_iter)
            coefs = problem.observed.coefficients(result.estimate.theta)[0]
            yield result.with_estimate(self.sign * coefs + 0.0)


@stored("censored fit")
@dataclass(frozen=True, kw_only=True)
class CensoredFit(FittedModel):
    response_metadata: ClassVar[tuple[str, ...]] = ("observed",)

    n_censored_: int
    censoring: Censoring
    had_flag: bool
    checksum: float  # tells the data of the fit from others

    @property
    def estimand(self) -> str:
        return f"{super().estimand}, {self.censoring.side}-censored, by {self.censoring.method}"

    def predict_usable(self, X: Data, **given: Any) -> tuple[Sample, Floats]:
        sample = self.read(X, **given)
        return sample, self.fixed_part(sample)

    def check_has_flag(self, sample: Sample) -> None:
        if self.had_flag and sample.observed is None:
            raise ValueError(
                f"{self.reader.owner} was fitted with a censoring flag but got none now, and would "
                "take censored values for true ones. " + _REMEDIES
            )

    def _censoring_weights(self, sample: Sample, y: Floats) -> CensoringWeights:
        self.check_has_flag(sample)
        return CensoringWeights(self.censoring.sign * y, observed_rows(sample), sample.weights)

    def row_losses(self, sample: Sample, y: Floats, predicted: Floats) -> Floats:
        sign, level = self.censoring.sign, self.censoring.level(self.tau)
        return self._censoring_weights(sample, y).losses(sign * predicted, level)

    def rows_covered(self, sample: Sample, y: Floats, predicted: Floats) -> Floats:
        weights = self._censoring_weights(sample, y)
        if self.censoring.side == "right":
            return weights.shares_below(predicted, strictly=False)
        return 1 - weights.shares_below(-predicted, strictly=True)

    def score_of(self, sample: Sample, predicted: Floats) -> float:
        weights, level = self._censoring_weights(sample, sample.y), self.censoring.level(self.tau)
        loss, least = (
            float(weights.weights @ weights.losses(values, level))
            for values in (self.censoring.sign * predicted, weights.best_constant(level))
        )
        return share_saved(loss, least, len(predicted))


def observed_rows(sample: Sample) -> Mask:
    return np.ones(len(sample.y), bool) if sample.observed is None else sample.observed


def checksum(sample: Sample, coefs: Floats, tau: float) -> float:
    """A loss in which the flag counts too."""
    losses = check_loss(sample.y - sample.X @ coefs[1:] - coefs[0], tau)
    losses *= np.where(observed_rows(sample), 1, 0.5)
    return float(losses.sum() if sample.weights is None else losses @ sample.weights)


def fit_censored(
    sample: Sample, quantiles: Sequence[float], censoring: Censoring
) -> list[CensoredFit]:
    observed, owner = observed_rows(sample), sample.reader.owner
    if sample.observed is None:
        warn(
            f"{owner} got no censoring flag, and takes every row as observed. " + _REMEDIES,
            DataWarning,
        )
    if not observed.any():
        column = sample.reader.observed_col
        raise ValueError(
            f"{'observed' if column is None else f'The column {column!r}'} is false in all "
            f"{len(observed):,} rows, so all are censored, and no quantile can be estimated. It "
            "must be true where y is the value itself."
        )
    if censoring.method == "laplace" and not observed.all():
        check_outlier(sample.y, sample.weights, "the limits of the censored rows")
    with numerics():
        scaling = learn_scaling(sample.X, sample.encoding.intercept)
        # The mirror image might end at another of several equally good vertices than a plain fit.
        solver = replace(censoring, side="right") if observed.all() else censoring
        try:
            problem = solver.problem(sample, scaling, sample.reader.n_threads)
            results = solver.solve(problem, quantiles)
        except Unidentified as limit:
            raise ValueError(_unidentified(limit, sample, scaling, quantiles, censoring)) from None
    return [
        CensoredFit(
            **common_fields(sample, tau, scaling, one.estimate, one.n_iter, failure_of(one)),
            n_censored_=int(np.count_nonzero(~observed)),
            censoring=censoring,
            had_flag=sample.observed is not None,
            checksum=checksum(sample, one.estimate, tau),
        )
        for tau, one in zip(quantiles, results, strict=True)
    ]


def _unidentified(
    limit: Unidentified,
    sample: Sample,
    scaling: Scaling,
    quantiles: Sequence[float],
    censoring: Censoring,
) -> str:
    names = np.array(sample.encoding.fixed.names, dtype=object)
    moves = np.abs(limit.direction[int(scaling.intercept) :])
    loose = scaling.columns[moves > ALIASED * np.abs(limit.direction).max()]
    cause = (
        ""
        if len(loose) in (0, len(moves))
        else f" The observed rows run out first along the column(s) {shortlist(names[loose])}: "
        "merging levels, or dropping those columns, may help."
    )
    if not limit.highest:
        return "The data identify no quantile: too few rows are observed for this model." + cause
    extreme, way = ("highest", "lower") if censoring.side == "right" else ("lowest", "higher")
    return (
        f"The data do not identify quantile {max(quantiles, key=censoring.level):g}: too many rows "
        f"are censored before it. The {extreme} quantile that they identify is "
        f"{censoring.level(limit.highest):.3g}. Take that or a {way} one." + cause
    )
