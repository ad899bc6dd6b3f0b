"""The independent model on arrays: with or without a penalty, at one quantile or many."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqreg._input.scaling import Scaling
from lqreg._loss import LEAST_SCALE, laplace_log_likelihood
from lqreg._typing import Floats
from lqreg.linear.exact import Solution
from lqreg.linear.problem import Problem

Solver = Callable[[Problem, Floats | None], Solution]


class LinearFit(NamedTuple):
    coefs: Floats  # the intercept, then the slopes
    theta: Floats  # the same for the solver, to start from
    scale: float
    log_likelihood: float
    n_iter: int
    converged: bool


def fit_quantiles(
    problem: Problem,
    scaling: Scaling,
    alpha: float,
    quantiles: Sequence[float],
    solver: Solver,
    start: Floats | None = None,
) -> Iterator[LinearFit]:
    """Fit at each of some rising quantiles, starting from the fits before it."""
    penalised = _with_penalty(problem, scaling, alpha) if alpha else problem
    weight, n_rows = problem.total_weight, len(problem.y)
    for k, tau in enumerate(quantiles):
        point, n_iter, converged = solver(replace(penalised, tau=tau), start)
        theta, loss = point.theta, point.loss
        if alpha:
            # A coefficient that the penalty holds at zero is zero to rounding only.
            held = np.abs(theta) * np.abs(penalised.X).max(axis=0) < 1e-13 * problem.y_scale
            theta = np.where(held, 0, theta)
            loss = replace(problem, tau=tau).evaluate(theta).loss
        scale = max(loss / weight, LEAST_SCALE * problem.y_scale)
        value = laplace_log_likelihood(loss, weight, scale, tau)
        yield LinearFit(problem.coefficients(theta)[0], theta, scale, value, n_iter, converged)
        if k + 1 < len(quantiles):
            start = _next_start(theta, point.residuals[:n_rows], tau, quantiles[k + 1], scaling)


def _next_start(
    theta: Floats, residuals: Floats, tau: float, next_tau: float, scaling: Scaling
) -> Floats:
    """Raise the fit past the share of rows that lies between the two quantiles."""
    if not scaling.intercept:
        return theta
    sample = residuals[:: max(1, len(residuals) // 4_000)]
    above = sample[sample >= 0]
    rank = min(int((next_tau - tau) * len(sample)), len(above) - 1)
    return theta if rank < 0 else np.r_[theta[0] + np.partition(above, rank)[rank], theta[1:]]


def _with_penalty(problem: Problem, scaling: Scaling, alpha: float) -> Problem:
    """Add two rows for each slope, whose losses sum to its absolute value.

    They have no intercept, so it becomes a column like the others.
    """
    n_rows, p, first = len(problem.y), scaling.n_coefs, int(scaling.intercept)
    picks = np.eye(p)[first:]
    penalties = np.tile(alpha * problem.total_weight / scaling.scale[scaling.columns], 2)
    weights = np.ones(n_rows) if problem.weights is None else problem.weights
    return replace(
        problem,
        X=np.hstack([scaling.design(problem.X), picks.T, -picks.T]).T,
        center=np.zeros(p),
        y=np.concatenate([problem.y - problem.y_center, np.zeros(len(penalties))]),
        y_center=0.0,
        maps=np.eye(p + 1, p, -1)[None],
        weights=np.concatenate([weights, penalties]),
        n_penalty_rows=len(penalties),
    )
