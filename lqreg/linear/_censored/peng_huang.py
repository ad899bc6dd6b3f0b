"""Peng and Huang's (2008) estimator for a right-censored response.

At each level τ it solves Σ w x (1[observed, y ≤ xβ(τ)] - ∫₀^τ 1[y ≥ xβ(t)] dt / (1 - t)) = 0. The
observed rows' part of the integral has a closed form, which leaves

    minimise Σ_observed w ρ(y - xβ) - β · (1 - τ) ∫₀^τ C(t) d(1 / (1 - t)),

where C(t) = Σ_censored w x 1[y ≥ xβ(t)]. That is a quantile regression with one linear term. The
integral is taken by the trapezoid rule along a grid of levels, each solved from the one before.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqreg._model.adapter import TIE
from lqreg._solvers import exact
from lqreg._solvers.problem import Point, Problem
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats, Mask

# The rule's error in a level is of the order of a step's square.
_FIRST_LEVEL, _LONGEST_STEP = 1e-3, 0.02
_TAIL_STEP = 0.1  # of 1 - τ, since the integrand grows as 1 / (1 - τ)²
_SAME_LEVEL = 1e-9
_DECIMALS = 1000  # the highest level that can be identified is found to one part in so many


class CensoredProblem(NamedTuple):
    """Two parts with one set of parameters."""

    observed: Problem
    censored: Problem  # at τ = 1, where its descent is C

    @classmethod
    def of(cls, problem: Problem, observed: Mask) -> "CensoredProblem":
        # A row that is censored on the fit is still at risk there.
        limits = problem.y[~observed] - problem.y_center + TIE * problem.y_scale
        parts = cls(
            replace(problem, X=problem.X[observed], y=problem.y[observed]),
            replace(problem, X=problem.X[~observed], y=limits, y_center=0.0, tau=1.0),
        )
        return parts if problem.weights is None else parts.weighted(problem.weights, observed)

    def weighted(self, weights: Floats, observed: Mask) -> "CensoredProblem":
        return CensoredProblem(
            replace(self.observed, weights=weights[observed]),
            replace(self.censored, weights=weights[~observed]),
        )


class Unidentified(Exception):
    """The loss falls without end at some level, as the fit rises past all observed rows."""

    def __init__(self, highest: float, direction: Floats) -> None:
        super().__init__(highest, direction)
        self.highest, self.direction = highest, direction  # the first is 0 if no level is left


class _Level(NamedTuple):
    tau: float
    result: Result[Point]  # its count of iterations is that of the whole path so far
    at_risk: Floats  # C(τ)
    integral: Floats


def solve_levels(
    problem: CensoredProblem, quantiles: Sequence[float], max_iter: int | None
) -> Iterator[Result[Point]]:
    """Solve at some rising quantiles. Each branches off the grid, so none bears on another."""
    observed, censored = problem
    if not len(censored.y):
        yield from (exact.solve(replace(observed, tau=tau), None, max_iter) for tau in quantiles)
        return
    zeros = np.zeros(observed.n_parameters)
    everyone = replace(censored, y=np.ones(len(censored.y))).evaluate(zeros)
    level = _Level(0.0, Result(everyone, 0.0, 0, Status.CONVERGED), everyone.descent, zeros)
    for tau in quantiles:
        while (on_grid := _next_on_grid(level.tau)) < tau - _SAME_LEVEL:
            if not _is_identified(ahead := _step(problem, level, on_grid, max_iter)):
                break
            level = ahead
        else:
            if _is_identified(ahead := _corrected_step(problem, level, tau, max_iter)):
                yield ahead.result
                continue
        highest = _highest_identified(problem, level, ahead.tau, max_iter)
        raise Unidentified(highest, ahead.result.estimate.theta)


def _next_on_grid(tau: float) -> float:
    return tau + min(_LONGEST_STEP, _TAIL_STEP * (1 - tau)) if tau else _FIRST_LEVEL


def _is_identified(level: _Level) -> bool:
    return level.result.status is not Status.AT_BOUNDARY


def _step(
    problem: CensoredProblem,
    last: _Level,
    tau: float,
    max_iter: int | None,
    guess: _Level | None = None,
) -> _Level:
    """Solve at τ, with C there taken as that of a ``guess``, or else of the last level."""
    guess = guess or last
    half_width = (1 / (1 - tau) - 1 / (1 - last.tau)) / 2
    tilt = (1 - tau) * (last.integral + half_width * (last.at_risk + guess.at_risk))
    start = guess.result.estimate.theta if guess.tau else None
    result = exact.solve(replace(problem.observed, tau=tau, tilt=tilt), start, max_iter)
    status = guess.result.status if result.converged else result.status
    result = result._replace(n_iter=guess.result.n_iter + result.n_iter, status=status)
    at_risk = problem.censored.evaluate(result.estimate.theta).descent
    return _Level(tau, result, at_risk, last.integral + half_width * (last.at_risk + at_risk))


def _corrected_step(
    problem: CensoredProblem, last: _Level, tau: float, max_iter: int | None
) -> _Level:
    guess = _step(problem, last, tau, max_iter)
    return _step(problem, last, tau, max_iter, guess) if _is_identified(guess) else guess


def _highest_identified(
    problem: CensoredProblem, last: _Level, beyond: float, max_iter: int | None
) -> float:
    """By bisection over round levels, so that the answer is one that a fit accepts."""
    low, high = math.floor(last.tau * _DECIMALS + _SAME_LEVEL), math.ceil(beyond * _DECIMALS)
    while high - low > 1:
        middle = (low + high) // 2
        if _is_identified(_corrected_step(problem, last, middle / _DECIMALS, max_iter)):
            low = middle
        else:
            high = middle
    return low / _DECIMALS
