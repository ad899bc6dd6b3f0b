"""Quantiles of counts by jittering (Machado and Santos Silva 2005), on arrays.

The jittered count z = y + U[0, 1) is continuous, and its quantile is modelled as Q = τ + exp(η),
with the linear predictor η = xβ + offset. So each draw of the noise gives a linear quantile
regression of log(z - τ) less the offset, and the estimate of β is the mean over the draws.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lqreg._design.blocks import CACHED_ROWS, row_runs
from lqreg._design.scaling import Scaling
from lqreg._design.sparse import SparseDesign, SparseRows
from lqreg._solvers import exact, sparse
from lqreg._solvers.gradient_search import SearchOptions
from lqreg._solvers.problem import Problem
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats, Indices
from lqreg.linear._counts.poisson import poisson_regression

FLOOR = 1e-5  # stands in for a z - τ that is not positive, and so has no log
_MOST_REPEATS = 1_000_000  # rows that whole weights may add
_LARGEST_EXPONENT = 700  # exp overflows a little above this

# The published search has the tolerance and the growth of R's lqm.counts.
_PUBLISHED_TOL = 1e-5
_PUBLISHED_GROWTH = 1.25
_MOST_SEARCH_STEPS = 100_000  # a limit that ordinary data never meet


@dataclass(frozen=True)
class Counts:
    """The rows of a count model. X may be sparse."""

    X: Floats
    y: Floats
    offset: Floats
    weights: Floats | None

    def linear_predictor(self, coefs: Floats) -> Floats:
        """η at each row, from the intercept and the slopes."""
        return np.asarray(self.X @ coefs[1:] + coefs[0] + self.offset)

    def canonical(self) -> "CanonicalCounts":
        """The rows in an order of their own, so that the input's order cannot change their noise.

        A whole weight becomes repeated rows, since each count needs noise of its own.
        """
        order = np.lexsort(self._sort_keys())
        weights = None if self.weights is None else self.weights[order]
        if weights is not None and _can_be_repeats(weights):
            order = np.repeat(order, weights.astype(np.intp))
            weights = None
        counts = Counts(self.X[order], self.y[order], self.offset[order], weights)
        return CanonicalCounts(counts, source_rows=order)

    def _sort_keys(self) -> list[Floats]:
        """From the key that matters least to the one that matters most."""
        if isinstance(self.X, SparseRows):
            # One arbitrary mix of the columns tells the rows apart, and makes none of them dense.
            mix = np.random.default_rng(0).random(self.X.shape[1])
            column_keys = [self.X @ mix]
        else:
            # Earlier columns matter more, so an aliased one never decides.
            column_keys = list(self.X.T[::-1])
        weight_keys = [] if self.weights is None else [self.weights]
        return [*weight_keys, *column_keys, self.offset, self.y]


class CanonicalCounts(NamedTuple):
    counts: Counts
    source_rows: Indices  # the row that each came from


def _can_be_repeats(weights: Floats) -> bool:
    are_whole = not (weights % 1).any()
    return are_whole and bool(weights.sum() <= len(weights) + _MOST_REPEATS)


@dataclass(frozen=True)
class JitterOptions:
    """What a fit, its sandwich and its resamples share."""

    tau: float
    n_jitters: int
    search: bool  # the published gradient search, in place of the exact solver
    max_iter: int | None = None
    n_threads: int = 1
    floor: float = FLOOR


def dense_fits(
    counts: Counts, scaling: Scaling, options: JitterOptions, seed: int
) -> Iterator[Result[Floats]]:
    """The intercept, or 0, and the slopes for each draw of the noise, on a dense design."""
    if options.search:
        return _searched_fits(counts, scaling, options, seed)
    return _exact_fits(counts, scaling, options, seed)


def sparse_fits(
    counts: Counts, design: SparseDesign, options: JitterOptions, seed: int
) -> Iterator[Result[Floats]]:
    """The same on a sparse design."""
    for k, response in enumerate(_responses(counts, options, seed)):
        # Where the optimum is an interval, the solver takes one end of it. The mirror image of
        # the problem, -y at 1 - τ, takes the other, so every other draw is mirrored.
        is_mirrored = k % 2 == 1
        sign = -1 if is_mirrored else 1
        tau = 1 - options.tau if is_mirrored else options.tau
        result = sparse.solve(design, sign * response, counts.weights, tau, 1.0, options.max_iter)
        yield result.with_estimate(sign * result.estimate)


def average_fit(draws: Iterable[Result[Floats]]) -> Result[Floats]:
    """The mean of the draws' coefficients, and the total of their iterations."""
    results = list(draws)
    failures = [result.status for result in results if not result.converged]
    return Result(
        estimate=np.mean([result.estimate for result in results], axis=0),
        value=float(np.mean([result.value for result in results])),
        n_iter=sum(result.n_iter for result in results),
        status=failures[0] if failures else Status.CONVERGED,
    )


def bound_on_predictors(counts: Counts, coefs_of_draws: Floats) -> float:
    """A value below which no draw's η lies at any row. It spares a pass for each draw."""
    mean_coefs = coefs_of_draws.mean(axis=0)
    # A draw whose coefficients differ from the mean by δ moves η by at most Σ |δⱼ| |xⱼ|.
    largest = np.abs(coefs_of_draws - mean_coefs).max(axis=0)
    lowest = counts.linear_predictor(mean_coefs) - largest[0]
    for run in row_runs(len(lowest), CACHED_ROWS):
        lowest[run] -= abs(counts.X[run]) @ largest[1:]
    return float(lowest.min())


def jittered_quantile(linear_predictor: Floats, tau: float) -> Floats:
    """Q = τ + exp(η), the quantile of the jittered count."""
    return np.asarray(tau + np.exp(np.minimum(linear_predictor, _LARGEST_EXPONENT)))


def count_quantile(linear_predictor: Floats, tau: float) -> Floats:
    """⌈Q - 1⌉, the quantile of the count itself."""
    count = np.ceil(jittered_quantile(linear_predictor, tau) - 1)
    # The ceiling of a negative fraction is -0.0, which would print with its sign.
    return np.asarray(np.abs(count))


def jittered_counts(counts: Counts, options: JitterOptions, seed: int) -> Iterator[Floats]:
    """z, the counts plus each draw of the noise."""
    rng = np.random.default_rng(seed)
    for _ in range(options.n_jitters):
        yield counts.y + rng.random(len(counts.y))


def _responses(counts: Counts, options: JitterOptions, seed: int) -> Iterator[Floats]:
    """Each draw's log(z - τ), less the offset."""
    for jittered in jittered_counts(counts, options, seed):
        yield np.log(np.maximum(jittered - options.tau, options.floor)) - counts.offset


def _log_scale_problem(counts: Counts, scaling: Scaling, options: JitterOptions) -> Problem:
    """The regression that all draws share but for its response, centred on one without noise."""
    noiseless = np.log(counts.y + 1 - options.tau) - counts.offset
    problem = Problem.from_data(
        counts.X, noiseless, counts.weights, scaling, options.tau, options.n_threads
    )
    # A log has no units.
    return replace(problem, y_scale=1.0)


def _exact_fits(
    counts: Counts, scaling: Scaling, options: JitterOptions, seed: int
) -> Iterator[Result[Floats]]:
    problem = _log_scale_problem(counts, scaling, options)
    start = None
    for response in _responses(counts, options, seed):
        # Where the optimum is an interval, the solver takes one end of it. Changing the signs of
        # the parameters from draw to draw takes both ends equally often.
        problem = replace(problem, y=response, maps=-problem.maps)
        result = exact.solve(problem, start, options.max_iter)
        theta = result.estimate.theta
        (coefs,) = problem.coefficients(theta)
        yield result.with_estimate(coefs)
        # The next draw starts from this fit, in its own signs.
        start = -theta


def _searched_fits(
    counts: Counts, scaling: Scaling, options: JitterOptions, seed: int
) -> Iterator[Result[Floats]]:
    """The published algorithm: each draw's search starts from one Poisson regression."""
    # Where the search stalls depends on its axes, and the published one does not centre dummies.
    is_far_from_zero = np.abs(scaling.center) > scaling.scale
    scaling = replace(scaling, center=np.where(is_far_from_zero, scaling.center, 0))
    problem = _log_scale_problem(counts, scaling, options)
    design = scaling.design(counts.X).T
    start = poisson_regression(design, counts.y, counts.offset + problem.y_center, counts.weights)
    for response in _responses(counts, options, seed):
        problem = replace(problem, y=response)
        result = _published_search(problem, start, options.max_iter)
        (coefs,) = problem.coefficients(result.estimate)
        yield result.with_estimate(coefs)


def _published_search(problem: Problem, start: Floats, max_iter: int | None) -> Result[Floats]:
    def objective(theta: Floats) -> tuple[float, Floats]:
        point = problem.evaluate(theta)
        return -point.loss, point.descent

    search = SearchOptions(growth=_PUBLISHED_GROWTH, first_step=float(problem.y.std()))
    return search.maximise(objective, start, _PUBLISHED_TOL, max_iter or _MOST_SEARCH_STEPS)
