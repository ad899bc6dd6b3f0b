"""Peng and Huang's (2008) estimator for a right-censored response.

At each quantile τ it solves Σ w x (1[observed, y ≤ xβ(τ)] - ∫₀^τ 1[y ≥ xβ(t)] dt / (1 - t)) = 0.
The observed rows' part of the integral has a closed form, which leaves

    minimise Σ_observed w ρ(y - xβ) - β · (1 - τ) I(τ),    I(τ) = ∫₀^τ C(t) d(1 / (1 - t)),

where C(t) = Σ_censored w x 1[y ≥ xβ(t)]. That is a quantile regression with one linear term, its
tilt. I is taken by the trapezoid rule along a grid of quantiles, each solved from the one before.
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

_FIRST_QUANTILE = 1e-3  # below it, all censored rows count as at risk
_LONGEST_STEP = 0.02  # the rule's error in a quantile is of the order of a step's square
_TAIL_STEP = 0.1  # of 1 - τ, since the integrand grows as 1 / (1 - τ)²
_SAME_QUANTILE = 1e-9  # rounding, in a sum of steps
_PARTS = 1000  # the highest quantile that can be identified is found to one part in so many


class CensoredProblem(NamedTuple):
    """The observed and the censored rows, with one set of parameters."""

    observed: Problem
    censored: Problem  # at τ = 1, where its descent is C

    @classmethod
    def of(cls, problem: Problem, is_observed: Mask) -> "CensoredProblem":
        observed = replace(problem, X=problem.X[is_observed], y=problem.y[is_observed])
        # A row that is censored on the fit is still at risk there, so its limit is raised a little.
        limits = problem.y[~is_observed] - problem.y_center + TIE * problem.y_scale
        censored = replace(problem, X=problem.X[~is_observed], y=limits, y_center=0.0, tau=1.0)
        parts = cls(observed, censored)
        if problem.weights is None:
            return parts
        return parts.weighted(problem.weights, is_observed)

    def weighted(self, weights: Floats, is_observed: Mask) -> "CensoredProblem":
        """The same rows with other weights, which are in the order of the whole sample."""
        return CensoredProblem(
            replace(self.observed, weights=weights[is_observed]),
            replace(self.censored, weights=weights[~is_observed]),
        )

    @property
    def has_censored_rows(self) -> bool:
        return len(self.censored.y) > 0


class Unidentified(Exception):
    """The loss falls without end at some quantile, as the fit rises past all observed rows."""

    def __init__(self, highest: float, direction: Floats) -> None:
        super().__init__(highest, direction)
        self.highest = highest  # the highest quantile that is identified, or 0 if none is
        self.direction = direction  # of the parameters, along which the loss falls


class _PathPoint(NamedTuple):
    tau: float
    result: Result[Point]  # its status and count of iterations are those of the whole path so far
    at_risk: Floats  # C(τ)
    integral: Floats  # I(τ)
    velocity: Floats  # of θ in τ, over the step that led here

    @property
    def is_identified(self) -> bool:
        return self.result.status is not Status.AT_BOUNDARY


def solve_quantiles(
    problem: CensoredProblem, rising: Sequence[float], max_iter: int | None
) -> Iterator[Result[Point]]:
    """Solve at some rising quantiles. Each branches off the grid, so none bears on another."""
    if not problem.has_censored_rows:
        for tau in rising:
            yield exact.solve(replace(problem.observed, tau=tau), None, max_iter)
        return
    on_grid = _origin(problem)
    for tau in rising:
        while _next_on_grid(on_grid.tau) < tau - _SAME_QUANTILE:
            following = _step(problem, on_grid, _next_on_grid(on_grid.tau), max_iter)
            if not following.is_identified:
                raise _unidentified(problem, on_grid, following, max_iter)
            on_grid = following
        branch = _corrected_step(problem, on_grid, tau, max_iter)
        if not branch.is_identified:
            raise _unidentified(problem, on_grid, branch, max_iter)
        yield branch.result


def _origin(problem: CensoredProblem) -> _PathPoint:
    """The path at τ = 0, where the fit lies below all rows."""
    zeros = np.zeros(problem.observed.n_parameters)
    # Limits of 1 lie above a fit of 0, so this descent sums w x over all censored rows.
    all_at_risk = replace(problem.censored, y=np.ones(len(problem.censored.y))).evaluate(zeros)
    unsolved = Result(all_at_risk, value=0.0, n_iter=0, status=Status.CONVERGED)
    return _PathPoint(0.0, unsolved, at_risk=all_at_risk.descent, integral=zeros, velocity=zeros)


def _next_on_grid(tau: float) -> float:
    if tau == 0:
        return _FIRST_QUANTILE
    return tau + min(_LONGEST_STEP, _TAIL_STEP * (1 - tau))


def _step(
    problem: CensoredProblem,
    last: _PathPoint,
    tau: float,
    max_iter: int | None,
    guess: _PathPoint | None = None,
) -> _PathPoint:
    """Solve at τ, with C there taken as that of a ``guess``, or else of the last point."""
    if guess is None:
        guess = last
    # The trapezoid rule in u = 1 / (1 - t): I(τ) = I(last) + (C(last) + C(τ)) Δu / 2.
    half_width = (1 / (1 - tau) - 1 / (1 - last.tau)) / 2
    guessed_integral = last.integral + half_width * (last.at_risk + guess.at_risk)
    tilted = replace(problem.observed, tau=tau, tilt=(1 - tau) * guessed_integral)
    start = None
    if guess.tau > 0:
        start = guess.result.estimate.theta + (tau - guess.tau) * guess.velocity
    result = exact.solve(tilted, start, max_iter)

    # The next step builds on the C of this solution, and not on the guess.
    at_risk = problem.censored.evaluate(result.estimate.theta).descent
    integral = last.integral + half_width * (last.at_risk + at_risk)

    # The first step starts from no fit, and the second from a lowest row, far below the others.
    velocity = np.zeros(len(integral))
    if last.tau > _FIRST_QUANTILE:
        velocity = (result.estimate.theta - last.result.estimate.theta) / (tau - last.tau)

    # A step that did not converge leaves all the later ones in doubt.
    status = guess.result.status if result.converged else result.status
    n_iter = guess.result.n_iter + result.n_iter
    whole_path = result._replace(n_iter=n_iter, status=status)
    return _PathPoint(tau, whole_path, at_risk, integral, velocity)


def _corrected_step(
    problem: CensoredProblem, last: _PathPoint, tau: float, max_iter: int | None
) -> _PathPoint:
    """Solve at τ twice, the second time with the C that the first found."""
    guess = _step(problem, last, tau, max_iter)
    if not guess.is_identified:
        return guess
    return _step(problem, last, tau, max_iter, guess)


def _unidentified(
    problem: CensoredProblem, last: _PathPoint, failed: _PathPoint, max_iter: int | None
) -> Unidentified:
    """Bisect between two points, over round quantiles, so that a fit accepts the answer."""
    low = math.floor(last.tau * _PARTS + _SAME_QUANTILE)
    high = math.ceil(failed.tau * _PARTS)
    while high - low > 1:
        middle = (low + high) // 2
        if _corrected_step(problem, last, middle / _PARTS, max_iter).is_identified:
            low = middle
        else:
            high = middle
    return Unidentified(highest=low / _PARTS, direction=failed.result.estimate.theta)
