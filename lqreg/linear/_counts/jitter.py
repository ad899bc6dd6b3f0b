"""Quantiles of counts by jittering (Machado and Santos Silva 2005), on arrays."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lqreg._design.scaling import Scaling
from lqreg._design.sparse import SparseDesign, SparseRows
from lqreg._solvers import exact, sparse
from lqreg._solvers.gradient_search import SearchOptions
from lqreg._solvers.problem import Problem
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats, Indices

_FLOOR = 1e-5  # stands in for a jittered count at or below the quantile level
_PUBLISHED_TOL = 1e-5  # the default of R's lqm.counts
_POISSON_STEPS = 8  # Newton's method needs about five; a level with no counts would never stop
_POISSON_REACH = 10.0  # how far a fitted log mean may pass the largest count's, against overflow
_MOST_REPEATS = 1_000_000  # rows that whole weights may add


@dataclass(frozen=True)
class Counts:
    X: Floats
    y: Floats
    offset: Floats
    weights: Floats | None

    def canonical(self) -> tuple["Counts", Indices]:
        """The rows in an order of their own, so that the input's order cannot change their noise.

        A whole weight becomes repeated rows, since each count needs noise of its own. Also
        returns where each row came from.
        """
        weights = self.weights
        # An aliased column never decides. One mix of its columns tells a sparse design's rows
        # apart.
        is_sparse = isinstance(self.X, SparseRows)
        columns = (
            [self.X @ np.random.default_rng(0).random(self.X.shape[1])]
            if is_sparse
            else self.X.T[::-1]
        )
        keys = [*columns, self.offset, self.y]
        order = np.lexsort(keys if weights is None else [weights, *keys])
        if weights is not None:
            weights = weights[order]
            if not (weights % 1).any() and weights.sum() <= len(order) + _MOST_REPEATS:
                order, weights = np.repeat(order, weights.astype(int)), None
        return Counts(self.X[order], self.y[order], self.offset[order], weights), order


class JitteredFit(NamedTuple):
    response: Floats  # the counts plus one draw of the noise
    coefs: Floats


@dataclass(frozen=True)
class JitterOptions:
    """What a fit, its sandwich and its resamples share."""

    tau: float
    n_jitters: int
    search: bool  # the published gradient search, in place of the exact solver
    max_iter: int | None = None
    n_threads: int = 1


def jittered_fits(
    counts: Counts, scaling: Scaling, options: JitterOptions, seed: int
) -> Iterator[Result[JitteredFit]]:
    """For each draw of z = y + U[0, 1), the regression of log(z - τ) less the offset."""
    rng, tau = np.random.default_rng(seed), options.tau
    if options.search:
        # Where the search stalls depends on its axes, and the published one does not centre
        # dummies.
        far = np.abs(scaling.center) > scaling.scale
        scaling = replace(scaling, center=np.where(far, scaling.center, 0))
    typical = np.log(counts.y + 1 - tau) - counts.offset
    problem = Problem.from_data(counts.X, typical, counts.weights, scaling, tau, options.n_threads)
    problem = replace(problem, y_scale=1.0)
    start = _poisson_start(counts, scaling, problem.y_center) if options.search else None
    for _ in range(options.n_jitters):
        response = counts.y + rng.random(len(counts.y))
        problem = replace(problem, y=np.log(np.maximum(response - tau, _FLOOR)) - counts.offset)
        if options.search and start is not None:
            result = _published_search(problem, start, options.max_iter)
        else:
            # Where the optimum is an interval, the solver takes one end of it. Changing the signs
            # of the coefficients from draw to draw takes both ends equally often.
            problem = replace(problem, maps=-problem.maps)
            solved = exact.solve(problem, start, options.max_iter)
            result, start = solved.with_estimate(solved.estimate.theta), -solved.estimate.theta
        yield result.with_estimate(JitteredFit(response, problem.coefficients(result.estimate)[0]))


def sparse_fits(
    counts: Counts, design: SparseDesign, options: JitterOptions, seed: int
) -> Iterator[Result[JitteredFit]]:
    """The same on a sparse design. Mirroring every other draw takes both ends of an interval."""
    rng, tau = np.random.default_rng(seed), options.tau
    for k in range(options.n_jitters):
        response, sign = counts.y + rng.random(len(counts.y)), (-1) ** k
        y = np.log(np.maximum(response - tau, _FLOOR)) - counts.offset
        level = tau if sign > 0 else 1 - tau
        result = sparse.solve(design, sign * y, counts.weights, level, 1.0, options.max_iter)
        yield result.with_estimate(JitteredFit(response, sign * result.estimate))


def average_fit(draws: Iterable[Result[JitteredFit]]) -> Result[Floats]:
    """The mean of the draws' coefficients, and the total of their iterations."""
    fits = [fit.with_estimate(fit.estimate.coefs) for fit in draws]
    return Result(
        np.mean([fit.estimate for fit in fits], axis=0),
        float(np.mean([fit.value for fit in fits])),
        sum(fit.n_iter for fit in fits),
        next((fit.status for fit in fits if not fit.converged), Status.CONVERGED),
    )


def _poisson_start(counts: Counts, scaling: Scaling, y_center: float) -> Floats:
    """A Poisson regression, by iteratively reweighted least squares from the counts themselves."""
    if not scaling.n_coefs or not counts.y.any():
        return np.zeros(scaling.n_coefs)
    design, offset = scaling.design(counts.X).T, counts.offset + y_center
    weights = 1 if counts.weights is None else counts.weights
    log_mean, bound = np.log(counts.y + 0.5), math.log(counts.y.max() + 1) + _POISSON_REACH
    for _ in range(_POISSON_STEPS):
        mean = np.exp(log_mean)
        roots = np.sqrt(weights * mean)
        working = log_mean - offset + counts.y / mean - 1
        theta = np.linalg.lstsq(design * roots[:, None], working * roots, rcond=None)[0]
        log_mean = np.clip(design @ theta + offset, -bound, bound)
    return np.asarray(theta)


def _published_search(problem: Problem, start: Floats, max_iter: int | None) -> Result[Floats]:
    def objective(theta: Floats) -> tuple[float, Floats]:
        point = problem.evaluate(theta)
        return -point.loss, point.descent

    options = SearchOptions(growth=1.25, first_step=float(problem.y.std()))
    return options.maximise(objective, start, _PUBLISHED_TOL, max_iter or 100_000)


def jittered_quantile(linear_predictor: Floats, tau: float) -> Floats:
    return np.asarray(tau + np.exp(np.minimum(linear_predictor, 700)))


def count_quantile(linear_predictor: Floats, tau: float) -> Floats:
    return np.asarray(np.abs(np.ceil(jittered_quantile(linear_predictor, tau) - 1)))


def smooth_floor(values: Floats, n_rows: int) -> Floats:
    """The floor function with ramps at its jumps, which narrow as the sample grows."""
    width = 0.5 * math.log(math.log(max(n_rows, 16))) / math.sqrt(n_rows)
    nearest = np.round(values)
    ramp = nearest - 0.5 + (values - nearest) / (2 * width)
    return np.where((np.abs(values - nearest) < width) & (nearest >= 1), ramp, np.floor(values))
