"""Laplace regression (Bottai and Zhang 2010) for a right-censored response.

With z = (y - xβ) / σ, an observed row has the log density log(τ (1 - τ) / σ) - ρ(z), and a censored
one log S(z), where S(z) = (1 - τ) exp(-τ z) for z ≥ 0, and 1 - τ exp((1 - τ) z) below. The gradient
search finds β at a fixed σ, and then σ solves its own score equation, until it no longer moves.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from lqreg._loss import LEAST_SCALE, typical_size
from lqreg._solvers import approximate
from lqreg._solvers.gradient_search import SearchOptions
from lqreg._solvers.problem import Point, Problem
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats
from lqreg.linear._censored.peng_huang import CensoredProblem

_SEARCH = SearchOptions(growth=1.25)  # as in the search for a response that is not censored
_SAME_SCALE = 1e-6  # a relative change in σ that no longer moves β
_FAR_OUT = 1e4  # typical residuals; the search sees no larger one, since only its side matters
_LEAST_UNIT = 1e-6  # of the response's scale, for a start that fits most rows exactly


def maximise(
    problem: CensoredProblem, start: Result[Point], tol: float | None, max_iter: int | None
) -> Result[Point]:
    """Search from a solution by Peng and Huang, at the quantile of ``problem.observed``."""
    objective = _Objective(problem, origin=start.estimate.theta)
    tol = approximate.TOL if tol is None else tol
    max_iter = max_iter or approximate.MOST_STEPS

    position: Floats = np.zeros(problem.observed.n_parameters)
    scale = _best_scale(problem, objective.origin)
    n_iter = 0
    # The kink of the check loss is smoothed over a width that narrows to 0.
    for width in approximate.WIDTHS:
        scale_change = math.inf
        while scale_change > max(width, _SAME_SCALE) and n_iter < max_iter:
            at_this_scale = partial(objective.evaluate, scale=scale, width=width)
            result = _SEARCH.maximise(at_this_scale, position, tol, max_iter - n_iter)
            position = result.estimate
            n_iter += result.n_iter
            new_scale = _best_scale(problem, objective.theta_at(position))
            scale_change = abs(math.log(new_scale / scale))
            scale = new_scale
    point = problem.observed.evaluate(objective.theta_at(position))
    return Result(point, result.value, n_iter, Status.of(converged=n_iter < max_iter))


class _Objective:
    """σ times the log-likelihood at a fixed σ, up to a constant, per unit of weight and residual.

    A position is a change from ``origin``, along axes in which the observed rows' columns are
    orthonormal and a step of 1 moves the fit by a typical residual.
    """

    def __init__(self, problem: CensoredProblem, origin: Floats) -> None:
        observed = problem.observed
        censored = problem.censored
        self.origin = origin

        residuals = observed.evaluate(origin).residuals
        self.unit = max(typical_size(residuals), _LEAST_UNIT * observed.y_scale)
        reach = _FAR_OUT * self.unit
        self.observed = replace(observed, y=residuals.clip(-reach, reach), y_center=0.0)
        whitening = approximate.least_squares(self.observed).whitening
        self.axes = self.unit * whitening
        self.divisor = self.unit * observed.total_weight

        censored_design, self.censored_weights = censored.rows(np.arange(censored.size))
        self.censored_residuals = censored.evaluate(origin).residuals.clip(max=reach)
        self.censored_columns = censored_design.T @ self.axes

    def theta_at(self, position: Floats) -> Floats:
        return np.asarray(self.origin + self.axes @ position)

    def evaluate(self, position: Floats, scale: float, width: float) -> tuple[float, Floats]:
        """The value and its gradient, with the kink smoothed over ``width`` typical residuals."""
        observed = self.observed.evaluate(self.axes @ position, width * self.unit)
        residuals = self.censored_residuals - self.censored_columns @ position
        censored = _survival_terms(residuals, scale, self.observed.tau)

        loss = float(observed.loss + self.censored_weights @ censored.losses)
        censored_descent = (self.censored_weights * censored.hazards) @ self.censored_columns
        descent = observed.descent @ self.axes + censored_descent
        return -loss / self.divisor, descent / self.divisor


class _SurvivalTerms(NamedTuple):
    losses: Floats  # -σ log(S / (1 - τ)), which takes the place of a row's check loss
    hazards: Floats  # -S'(z) / S(z), the slope of that loss in the residual


def _survival_terms(residuals: Floats, scale: float, tau: float) -> _SurvivalTerms:
    """What the censored rows contribute, from the residuals r = σ z of their limits."""
    # Below the fit, S / (1 - τ) = 1 + surplus, with the surplus τ (1 - exp((1 - τ) z)) / (1 - τ).
    # Above it, the surplus is 0, and the loss is τ r.
    exp_less_one = np.expm1((1 - tau) * np.minimum(residuals, 0) / scale)
    surplus = -tau * exp_less_one / (1 - tau)
    losses = tau * np.maximum(residuals, 0) - scale * np.log1p(surplus)
    hazards = tau * (1 + exp_less_one) / (1 + surplus)
    return _SurvivalTerms(losses, hazards)


def _best_scale(problem: CensoredProblem, theta: Floats) -> float:
    """The root of σ Σ_observed w = Σ_observed w ρ(r) + Σ_censored w r hazard(r / σ)."""
    observed = problem.observed
    observed_loss = observed.evaluate(theta).loss
    residuals = problem.censored.evaluate(theta).residuals
    weighted_residuals = _weights_of(problem.censored) * residuals

    def score(log_scale: float) -> float:
        """The derivative of the log-likelihood in log σ."""
        scale = math.exp(log_scale)
        hazards = _survival_terms(residuals, scale, observed.tau).hazards
        return float(observed_loss + weighted_residuals @ hazards) / scale - observed.total_weight

    least = LEAST_SCALE * observed.y_scale
    if score(math.log(least)) <= 0:
        return least
    # No hazard exceeds 1, so the score is negative at twice the σ that hazards of 1 would give.
    most = 2 * (observed_loss + np.abs(weighted_residuals).sum()) / observed.total_weight
    return math.exp(optimize.brentq(score, math.log(least), math.log(most)))


def _weights_of(problem: Problem) -> Floats:
    return np.ones(len(problem.y)) if problem.weights is None else problem.weights
