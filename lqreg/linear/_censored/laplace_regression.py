"""Laplace regression (Bottai and Zhang 2010) for a right-censored response.

With z = (y - xβ) / σ, an observed row has the log density log(τ (1 - τ) / σ) - ρ(z), and a censored
one log S(z), where S(z) = (1 - τ) exp(-τ z) for z ≥ 0, and 1 - τ exp((1 - τ) z) below. The gradient
search finds β at a fixed σ, and then σ solves its own score equation, until it no longer moves.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import optimize

from lqreg._loss import LEAST_SCALE, typical_size
from lqreg._solvers import approximate
from lqreg._solvers.gradient_search import SearchOptions
from lqreg._solvers.problem import Point, Problem
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats
from lqreg.linear._censored.peng_huang import CensoredProblem

_SEARCH = SearchOptions(growth=1.25)
_SAME_SCALE = 1e-6
_FAR_OUT = 1e4  # typical residuals; the search sees no larger one, since only its side matters


def _survival_terms(residuals: Floats, scale: float, tau: float) -> tuple[Floats, Floats]:
    """-σ log(S / (1 - τ)), which is a censored row's loss, and its slope, the hazard in z."""
    rise = np.expm1((1 - tau) * np.minimum(residuals, 0) / scale)
    odds = -tau * rise / (1 - tau)
    losses = tau * np.maximum(residuals, 0) - scale * np.log1p(odds)
    return losses, tau * (1 + rise) / (1 + odds)


def _weights(problem: Problem) -> Floats:
    return np.ones(len(problem.y)) if problem.weights is None else problem.weights


def _best_scale(problem: CensoredProblem, theta: Floats) -> float:
    """The root of σ Σ_observed w = Σ_observed w ρ(r) + Σ_censored w r hazard(r / σ)."""
    observed, censored = problem
    loss, limits = observed.evaluate(theta).loss, censored.evaluate(theta).residuals
    pulls, least = _weights(censored) * limits, LEAST_SCALE * observed.y_scale

    def excess(log_scale: float) -> float:
        hazards = _survival_terms(limits, scale := math.exp(log_scale), observed.tau)[1]
        return float(loss + pulls @ hazards) / scale - observed.total_weight

    if excess(math.log(least)) <= 0:
        return least
    most = 2 * (loss + np.abs(pulls).sum()) / observed.total_weight
    return math.exp(optimize.brentq(excess, math.log(least), math.log(most)))


def maximise(
    problem: CensoredProblem, start: Result[Point], tol: float | None, max_iter: int | None
) -> Result[Point]:
    """Search from a solution by Peng and Huang, at the quantile of ``problem.observed``."""
    (observed, censored), origin = problem, start.estimate.theta
    residuals = observed.evaluate(origin).residuals
    unit = max(typical_size(residuals), 1e-6 * observed.y_scale)
    reach, tau, weights = _FAR_OUT * unit, observed.tau, _weights(censored)
    near = replace(observed, y=residuals.clip(-reach, reach), y_center=0.0)
    limits = censored.evaluate(origin).residuals.clip(max=reach)
    axes = unit * approximate.least_squares(near)[1]
    loadings = censored.rows(np.arange(censored.size))[0].T @ axes
    size = unit * observed.total_weight

    def objective(position: Floats) -> tuple[float, Floats]:
        point = near.evaluate(axes @ position, width * unit)
        losses, hazards = _survival_terms(limits - loadings @ position, scale, tau)
        descent = point.descent @ axes + (weights * hazards) @ loadings
        return -float(point.loss + weights @ losses) / size, descent / size

    position: Floats = np.zeros(len(origin))
    scale, n_iter, limit = _best_scale(problem, origin), 0, max_iter or approximate.MOST_STEPS
    for width in approximate.WIDTHS:
        moved = math.inf
        while moved > max(width, _SAME_SCALE) and n_iter < limit:
            found = _SEARCH.maximise(
                objective, position, approximate.TOL if tol is None else tol, limit - n_iter
            )
            position, n_iter, before = found.estimate, n_iter + found.n_iter, scale
            scale = _best_scale(problem, origin + axes @ position)
            moved = abs(math.log(scale / before))
    point = observed.evaluate(origin + axes @ position)
    return Result(point, found.value, n_iter, Status.of(n_iter < limit))
