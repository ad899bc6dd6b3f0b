"""The fitted model for a censored response, and how to get it from a sample.

Left censoring of y at the quantile τ is right censoring of -y at 1 - τ, which is what is solved.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lqreg._design.linalg import ALIASED
from lqreg._design.scaling import Scaling, learn_scaling
from lqreg._input.messages import shortlist
from lqreg._input.sample import Sample
from lqreg._input.suspects import check_outlier
from lqreg._loss import check_loss
from lqreg._model.censored import CensoredResponseFit, check_flag, sign_of
from lqreg._model.fitted import common_fields
from lqreg._process import numerics
from lqreg._solvers.problem import Problem
from lqreg._solvers.result import Result
from lqreg._storage import stored
from lqreg._typing import Data, Floats, Mask
from lqreg.linear._censored import laplace_regression
from lqreg.linear._censored.peng_huang import CensoredProblem, Unidentified, solve_quantiles
from lqreg.linear._fitted import failure_of

_CENSORED_SHARE_IN_CHECKSUM = 0.5  # any share but 1 lets a changed flag change the sum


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
        """y times this is censored on the right."""
        return sign_of(self.side)

    def signed_quantile(self, tau: float) -> float:
        """The quantile of ``sign`` times y that stands for this one, and the other way round."""
        return tau if self.side == "right" else 1 - tau

    def problem(self, sample: Sample, scaling: Scaling, n_threads: int) -> CensoredProblem:
        """The regression of ``sign`` times y. Each solve sets its own quantile."""
        signed_y = self.sign * sample.y
        all_rows = Problem.from_data(
            sample.X, signed_y, sample.weights, scaling, tau=0.5, n_threads=n_threads
        )
        return CensoredProblem.of(all_rows, observed_rows(sample))

    def solve(self, problem: CensoredProblem, quantiles: Sequence[float]) -> list[Result[Floats]]:
        """The intercept and the slopes of y itself at each quantile, from one path."""
        signed_quantiles = [self.signed_quantile(tau) for tau in quantiles]
        rising = sorted(signed_quantiles)
        by_quantile = dict(zip(rising, self._solve_rising(problem, rising), strict=True))
        return [by_quantile[tau] for tau in signed_quantiles]

    def _solve_rising(
        self, problem: CensoredProblem, rising: list[float]
    ) -> Iterator[Result[Floats]]:
        # With nothing censored, the likelihood is the plain one, and the exact fit maximises it.
        needs_search = self.method == "laplace" and problem.has_censored_rows
        # If there is a search, the path is only its start, and max_iter is the search's.
        path = solve_quantiles(problem, rising, None if needs_search else self.max_iter)
        for tau, result in zip(rising, path, strict=True):
            if needs_search:
                at_quantile = problem._replace(observed=replace(problem.observed, tau=tau))
                result = laplace_regression.maximise(at_quantile, result, self.tol, self.max_iter)
            (signed_coefs,) = problem.observed.coefficients(result.estimate.theta)
            # Adding 0 turns the -0.0 of an aliased column into 0.0.
            yield result.with_estimate(self.sign * signed_coefs + 0.0)


@stored("censored fit")
@dataclass(frozen=True, kw_only=True)
class CensoredFit(CensoredResponseFit):
    censoring: Censoring
    checksum: float  # tells the data of the fit from others

    @property
    def sign(self) -> int:
        return self.censoring.sign

    @property
    def estimand(self) -> str:
        return f"{super().estimand}, {self.censoring.side}-censored, by {self.censoring.method}"

    def predict_usable(self, X: Data, **given: Any) -> tuple[Sample, Floats]:
        sample = self.read(X, **given)
        return sample, self.fixed_part(sample)


def observed_rows(sample: Sample) -> Mask:
    """The sample's flag. Without one, every row is observed."""
    if sample.observed is None:
        return np.ones(len(sample.y), dtype=bool)
    return sample.observed


def checksum(sample: Sample, coefs: Floats, tau: float) -> float:
    """A loss in which the flag counts too."""
    losses = check_loss(sample.y - sample.X @ coefs[1:] - coefs[0], tau)
    losses *= np.where(observed_rows(sample), 1, _CENSORED_SHARE_IN_CHECKSUM)
    if sample.weights is None:
        return float(losses.sum())
    return float(losses @ sample.weights)


def fit_censored(
    sample: Sample, quantiles: Sequence[float], censoring: Censoring
) -> list[CensoredFit]:
    """A fit at each quantile, all from one path."""
    check_flag(sample, censoring.side)
    n_censored = int(np.count_nonzero(~observed_rows(sample)))
    if censoring.method == "laplace" and n_censored:
        check_outlier(
            sample.y, sample.weights, "the limits of the censored rows", sample.subject("y")
        )
    # With nothing censored, the fit is to be the plain one. The mirror image might end at another
    # of several equally good vertices.
    solver = censoring if n_censored else replace(censoring, side="right")
    with numerics():
        scaling = learn_scaling(sample.X, sample.encoding.intercept)
        problem = solver.problem(sample, scaling, sample.reader.n_threads)
        try:
            results = solver.solve(problem, quantiles)
        except Unidentified as failure:
            message = _what_is_identified(failure.highest, quantiles, censoring)
            message += _columns_to_blame(failure.direction, sample, scaling)
            raise ValueError(message) from None

    fits = []
    for tau, result in zip(quantiles, results, strict=True):
        coefs = result.estimate
        fit = CensoredFit(
            **common_fields(sample, tau, scaling, coefs, result.n_iter, failure_of(result)),
            n_censored_=n_censored,
            censoring=censoring,
            had_flag=sample.observed is not None,
            checksum=checksum(sample, coefs, tau),
        )
        fits.append(fit)
    return fits


def _what_is_identified(highest: float, quantiles: Sequence[float], censoring: Censoring) -> str:
    """``highest`` is the highest quantile of ``sign`` times y that the data identify, or 0."""
    if highest == 0:
        return "The data identify no quantile: too few rows are observed for this model."
    most_censored = max(quantiles, key=censoring.signed_quantile)
    extreme, way = ("highest", "lower") if censoring.side == "right" else ("lowest", "higher")
    return (
        f"The data do not identify quantile {most_censored:g}: too many rows are censored before "
        f"it. The {extreme} quantile that they identify is "
        f"{censoring.signed_quantile(highest):.3g}. Take that or a {way} one."
    )


def _columns_to_blame(direction: Floats, sample: Sample, scaling: Scaling) -> str:
    """A sentence on the slopes that move along ``direction``, if some do and others do not."""
    moves = np.abs(direction)
    slope_moves = moves[1:] if scaling.intercept else moves
    is_moving = slope_moves > ALIASED * moves.max()
    if is_moving.all() or not is_moving.any():
        return ""
    names = sample.encoding.column_names(scaling.columns[is_moving])
    return (
        f" The observed rows run out first along the column(s) {shortlist(names)}: merging levels, "
        "or dropping those columns, may help."
    )
