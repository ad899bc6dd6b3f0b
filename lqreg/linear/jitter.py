"""Quantiles of counts by jittering (Machado and Santos Silva 2005), on arrays."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lqreg._input.scaling import Scaling
from lqreg._typing import Floats, Indices
from lqreg.linear import exact
from lqreg.linear.problem import Problem

_FLOOR = 1e-5  # stands in for a jittered count at or below the quantile level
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
        keys = [*self.X.T, self.offset, self.y]
        order = np.lexsort(keys if weights is None else [weights, *keys])
        if weights is not None:
            weights = weights[order]
            if not (weights % 1).any() and weights.sum() <= len(order) + _MOST_REPEATS:
                order, weights = np.repeat(order, weights.astype(int)), None
        return Counts(self.X[order], self.y[order], self.offset[order], weights), order


@dataclass(frozen=True)
class Jitter:
    """The fit to one jittered response."""

    response: Floats  # on the scale of the counts
    coefs: Floats
    n_iter: int
    converged: bool


def fit_jitters(
    counts: Counts,
    scaling: Scaling,
    tau: float,
    n_jitters: int,
    seed: int,
    max_iter: int | None,
    n_threads: int,
) -> Iterator[Jitter]:
    rng = np.random.default_rng(seed)
    problem, start = None, None
    for _ in range(n_jitters):
        response = counts.y + rng.random(len(counts.y))
        target = np.log(np.maximum(response - tau, _FLOOR)) - counts.offset
        if problem is None:
            problem = Problem.from_data(counts.X, target, counts.weights, scaling, tau, n_threads)
        point, n_iter, converged = exact.solve(replace(problem, y=target), start, max_iter)
        start = point.theta
        yield Jitter(response, problem.coefficients(start)[0], n_iter, converged)


def average(jitters: Iterator[Jitter]) -> tuple[Floats, int, bool]:
    """The mean coefficients, the total of iterations, and whether all fits converged."""
    fits = [(jitter.coefs, jitter.n_iter, jitter.converged) for jitter in jitters]
    coefs, n_iters, converged = zip(*fits, strict=True)
    return np.mean(coefs, axis=0), sum(n_iters), all(converged)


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
