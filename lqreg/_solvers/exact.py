"""The exact weighted quantile regression, in a few passes over the data.

Newton steps, first on subsamples, come close to the optimum. Only rows near that fit can still
change sides, so a vertex is found for them, with the others reduced to their summed gradient
(after Portnoy and Koenker 1997). A last pass confirms that none of the others did change sides,
which proves the optimum; if some did, they join and that is done again.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from lqreg._core import check_loss
from lqreg._design.linalg import upper_gram
from lqreg._solvers import vertex
from lqreg._solvers.problem import Point, Problem
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats, Indices

_THINNING = 12  # each subsample has this many times fewer rows than the next
_SMALL_PROBLEM = 1_500  # rows on which the simplex alone is the quickest
_MAX_NEWTON_STEPS = 20
_SAFETY = 4.0  # the working set reaches this many times as far as the fit is expected to move
_SAME_WIDTH = 1.5  # bands within this factor of each other see the same density
_SLACK = 1e-12  # of the response's scale: a residual this small is a tie
_LEVEL = 1e-12  # of the total weight: a slope this small is rounding error
_OVERSHOOT = 0.6  # a step may end on a slope this steep, relative to the one that it began on


def solve(
    problem: Problem, start: Floats | None = None, max_iter: int | None = None
) -> Result[Point]:
    """Minimise the loss. Parameters that no weighted row bears on stay at ``start``.

    A tilted loss may fall without end. The status is then AT_BOUNDARY, and θ is the direction.
    """
    if problem.n_parameters == 0:
        return _solution(problem.evaluate(np.empty(0)), 0, True)
    point = problem.evaluate(_coarse_start(problem) if start is None else start)
    if _is_small(problem):
        working = problem.weighted(np.arange(problem.size))
    else:
        point, working = _approach(problem, point, _SAFETY)
    return _finish(
        problem, point, working, max_iter or pivot_limit(problem.n_parameters), _is_small(problem)
    )


def pivot_limit(n_parameters: int) -> int:
    return 10_000 + 1_000 * n_parameters


def finish_near(problem: Problem, theta: Floats) -> Result[Point]:
    """An optimal vertex, from a point that is optimal or all but."""
    point, p = problem.evaluate(theta), problem.n_parameters
    if not p:
        return _solution(point, 0, True)
    working = _nearest(problem, point.residuals, 3 * p + 200)[0]
    return _finish(problem, point, working, pivot_limit(p), complete=False, is_near=True)


def _solution(point: Point, n_pivots: int, optimal: bool) -> Result[Point]:
    return Result(point, -point.loss, n_pivots, Status.of(optimal))


def _band_size(problem: Problem) -> int:
    """Rows enough to estimate the curvature, and few enough for the simplex to be cheap.

    A fit to n rows is uncertain by about sqrt(p / n), so about sqrt(n p) rows may change sides.
    """
    p = problem.n_parameters
    return max(200, 30 * p, int(1.5 * math.sqrt(problem.size * p)))


def _is_small(problem: Problem) -> bool:
    return (
        problem.size <= max(_SMALL_PROBLEM, 2 * _band_size(problem))
        or len(problem.y) < 2 * _THINNING
    )


def _coarse_start(problem: Problem) -> Floats:
    zeros = np.zeros(problem.n_parameters)
    if _is_small(problem):
        return zeros
    sample = problem.thinned(_THINNING)
    if len(sample.y) <= 2 * sample.n_penalty_rows or sample.size < 4 * len(zeros):
        return zeros
    if _is_small(sample):
        return solve(sample).estimate.theta
    return _approach(sample, sample.evaluate(_coarse_start(sample)), 0.0)[0].theta


def _nearest(problem: Problem, residuals: Floats, count: int) -> tuple[Indices, float]:
    """About ``count`` rows nearest to the fit, and how far they reach."""
    stride = max(1, count // 40) | 1
    sizes = np.abs(residuals[::stride])
    rank = min(count // stride, len(sizes) - 1)
    sizes.partition(rank)
    reach = max(float(sizes[rank]), _SLACK * problem.y_scale)
    return problem.weighted(check_loss.near(residuals, reach, problem.n_threads)), reach


class _Curvature(NamedTuple):
    """With the band |r| <= h, the smoothed loss has the Hessian Σ w x x' / 2h over its rows."""

    gram: Floats  # its upper half
    root: Floats | None  # its Cholesky factor, unless it is singular
    weight: float
    reach: float

    @classmethod
    def of(cls, problem: Problem, band: Indices, reach: float) -> "_Curvature":
        design, weights = problem.rows(band)
        gram = upper_gram(design if problem.weights is None else design * np.sqrt(weights))
        root, failed = lapack.dpotrf(gram)
        singular = failed or (root.diagonal() ** 2 <= 1e-12 * gram.diagonal()).any()
        return cls(gram, None if singular else root, float(weights.sum()), reach)

    def step(self, descent: Floats) -> tuple[Floats, float]:
        """Newton's step, and how far it moves the fit at a typical row of the band.

        It takes none in a direction that the band says nothing of.
        """
        if self.root is None:
            whole = np.triu(self.gram) + np.triu(self.gram, 1).T
            solved = np.linalg.lstsq(whole, descent, rcond=1e-12)[0]
        else:
            solved = lapack.dpotrs(self.root, descent)[0]
        step = 2 * self.reach * solved
        return step, math.sqrt(max(2 * self.reach * float(step @ descent), 0) / self.weight)


def _approach(problem: Problem, point: Point, safety: float) -> tuple[Point, Indices]:
    """Take Newton steps until the next would stay well inside the band of nearest rows.

    With ``safety`` 0 the aim is a start for a larger sample, and the last step is taken without a
    look at where it lands.
    """
    count, margin, curvature = _band_size(problem), safety or 1, None
    for _ in range(_MAX_NEWTON_STEPS):
        band, reach = _nearest(problem, point.residuals, count)
        if not 0 < len(band) < 8 * count:  # ties: the loss is far from smooth here
            break
        movement = math.inf
        if curvature is not None and curvature.reach < _SAME_WIDTH * reach:
            step, movement = curvature.step(point.descent)  # good enough to stop on
        if not margin * movement < reach:
            curvature = _Curvature.of(problem, band, reach)
            step, movement = curvature.step(point.descent)
        if margin * movement < reach:
            if not safety:
                return point._replace(theta=point.theta + step), band
            needed = max(1.25 * safety * movement, 8 * len(step) / len(band) * reach)
            return point, band[np.abs(point.residuals[band]) <= needed]
        if (better := _line_search(problem, point, step)) is None:
            break
        point = better
    else:
        band, _ = _nearest(problem, point.residuals, count)
    return point, band


def _line_search(problem: Problem, point: Point, step: Floats) -> Point | None:
    """Shorten the step until it does not overshoot much.

    It looks at slopes alone, since one huge outlier drowns any change in the loss itself.
    """
    first_slope = float(point.descent @ step)
    length = 1.0
    for _ in range(4):
        trial = problem.evaluate(point.theta + length * step)
        slope = float(trial.descent @ step)
        if slope > -_OVERSHOOT * first_slope:
            return trial
        length *= max(0.1, first_slope / (first_slope - slope)) if first_slope > 0 else 0.1
    return None


def _finish(
    problem: Problem,
    point: Point,
    working: Indices,
    max_pivots: int,
    complete: bool,
    is_near: bool = False,
) -> Result[Point]:
    """Run the simplex on a working set that grows until its optimum is that of all rows."""
    n_pivots = 0
    if not len(working):
        working, complete = problem.weighted(np.arange(problem.size)), True
    while len(working):
        design, weights = problem.rows(working)
        residuals = point.residuals[working]
        # Minus the gradient of the rows that are not in the working set:
        outside_descent = np.zeros(len(design)) if problem.tilt is None else problem.tilt
        if not complete:
            outside_descent = point.descent - design @ (weights * (problem.tau - (residuals < 0)))
        rows = vertex.Rows(
            design, residuals, weights, problem.tau, outside_descent, problem.y_scale
        )
        step, ray, pivots, optimal, _ = vertex.minimise(
            rows, max_pivots - n_pivots, problem.n_threads, is_near=is_near
        )
        n_pivots += pivots
        candidate = problem.evaluate(point.theta + step)
        if ray is not None and _falls_without_end(problem, ray):
            return Result(candidate._replace(theta=ray), math.inf, n_pivots, Status.AT_BOUNDARY)
        if complete or not optimal:
            return _solution(candidate, n_pivots, optimal)
        missed = _first_crossed(problem, point, candidate, ray, working)
        if not len(missed):
            return _solution(candidate, n_pivots, True)
        working = np.concatenate([working, missed])
        if candidate.loss < point.loss:
            point = candidate
    return _solution(point, n_pivots, True)


def _falls_without_end(problem: Problem, ray: Floats) -> bool:
    """Far along a ray, the loss has the slope that it would have from 0 if y were 0."""
    if problem.tilt is None:
        return False
    slope = replace(problem, y=np.zeros(len(problem.y)), y_center=0.0).evaluate(ray).loss
    return bool(slope < -_LEVEL * problem.total_weight * np.abs(ray).max())


def _first_crossed(
    problem: Problem, point: Point, candidate: Point, ray: Floats | None, working: Indices
) -> Indices:
    """Rows outside ``working`` that change sides on the way to the candidate, or past it.

    Where there are many, the first ones met: at most enough to double the working set.
    """
    before, after, slack = point.residuals, candidate.residuals, _SLACK * problem.y_scale
    if ray is not None:
        # Follow the ray far out; a row at right angles to it moves by rounding error alone.
        along = problem.evaluate(candidate.theta + problem.y_scale * ray).residuals - after
        after = after + 1e8 * np.where(np.abs(along) > 1e3 * slack, along, 0)
    crossed = problem.weighted(check_loss.crossed(before, after, slack, working, problem.n_threads))
    most = max(len(working), _band_size(problem))
    if len(crossed) > most:
        when = before[crossed] / (before[crossed] - after[crossed])
        crossed = crossed[np.argpartition(when, most)[:most]]
    return crossed
