"""The exact weighted quantile regression, in a few passes over the data.

problem.py defines the loss L(θ), its descent g and the residuals r. There are two stages.

*The approach* takes Newton steps, first on subsamples. L has no curvature but at its kinks, so the
kinks are spread over the *band* of rows with |rᵢ| ≤ h, where h is the band's *reach*. That gives

    H = Σ_band wᵢ xᵢ xᵢ' / 2h,   and the step   d = H⁻¹ g.                              (1)

The step's *movement* is the root mean square of its change to the band's fits:

    m² = Σ_band wᵢ (xᵢ'd)² / Σ_band wᵢ = 2h d'g / Σ_band wᵢ.                            (2)

*The finish* starts once m is well below h, since only rows near the fit can then change sides. A
vertex is found for that *working set*, with the other rows reduced to their summed descent

    g_outside = g - Σ_working wᵢ (τ - [rᵢ < 0]) xᵢ,                                     (3)

after Portnoy and Koenker (1997). A last pass confirms that none of the others did change sides,
which proves the optimum; if some did, they join and that is done again.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqreg._core import check_loss
from lqreg._core.band import Curvature, size_at_rank
from lqreg._core.records import BandStep
from lqreg._design.linalg import gram_of
from lqreg._loss import check_slopes
from lqreg._solvers import vertex
from lqreg._solvers.problem import Passes, Point, Problem
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats, Indices

# Subsamples
_THINNING = 12  # each subsample has this many times fewer rows than the next
_SMALL_PROBLEM = 1_500  # rows on which the simplex alone is the quickest
_LEAST_SAMPLE_ROWS = 4  # for each parameter; a fit to fewer is no better a start than 0

# The band
_LEAST_BAND_ROWS = 200
_BAND_ROWS_A_PARAMETER = 30  # at least, for H to be well estimated
_BAND_FACTOR = 1.5  # on sqrt(n p)
_REACH_ROWS = 40  # a sample that has this many rows in the band places its reach well enough
_TIED_BAND = 8  # times the rows asked for: a band so full is made of ties
_SAME_REACH = 1.5  # bands within this factor of each other see the same density

# Newton's steps
_MOST_NEWTON_STEPS = 20
_MOST_TRIALS = 4  # lengths of one step
_OVERSHOOT = 0.6  # a step may end on a slope this steep, relative to the one that it began on
_LEAST_KEPT = 0.1  # of a length that overshot
_SAFETY = 4.0  # the approach ends when the band reaches this many movements

# The working set
_WORKING_REACH = 5.0  # movements
_WORKING_ROWS_A_PARAMETER = 8  # at least, after an approach
_NEAR_ROWS_A_PARAMETER = 3  # from a point that is all but optimal
_NEAR_SPARE_ROWS = 200  # and so many more

# Far more pivots than any problem has been seen to need:
_BASE_PIVOTS = 10_000
_PIVOTS_A_PARAMETER = 1_000

_TIE = 1e-12  # of the response's scale: a residual this small is on neither side
_FLAT = 1e-12  # of the total weight: a slope this small is rounding error
_RAY_ROUNDING = 1e3  # ties: a row that a ray moves by less is at right angles to it
_FAR_ALONG_RAY = 1e8  # times the response's scale


class _Band(NamedTuple):
    rows: Indices  # those with any weight and |r| ≤ reach
    reach: float


class _Approach(NamedTuple):
    """Where Newton's steps ended."""

    point: Point
    band: _Band  # around that point
    next_step: BandStep | None  # which stays well inside the band; None if the steps gave up


def solve(
    problem: Problem, start: Floats | None = None, max_iter: int | None = None
) -> Result[Point]:
    """Minimise the loss. Parameters that no weighted row bears on stay at ``start``.

    A tilted loss may fall without end. The status is then AT_BOUNDARY, and θ is the direction.
    """
    if problem.n_parameters == 0:
        return _solution(problem.evaluate(np.empty(0)), n_pivots=0)
    if start is None:
        start = _coarse_start(problem)
    max_pivots = max_iter or pivot_limit(problem.n_parameters)
    passes = Passes(problem)
    if _is_small(problem):
        return _finish(passes, passes.at(start), None, max_pivots)
    approach = _approach(passes, start, _SAFETY)
    return _finish(passes, approach.point, _working_set(approach), max_pivots)


def finish_near(problem: Problem, theta: Floats) -> Result[Point]:
    """An optimal vertex, from a point that is optimal or all but."""
    p = problem.n_parameters
    passes = Passes(problem)
    point = passes.at(theta)
    if p == 0:
        return _solution(point, n_pivots=0)
    band = _band(problem, point.residuals, _NEAR_ROWS_A_PARAMETER * p + _NEAR_SPARE_ROWS)
    return _finish(passes, point, band.rows, pivot_limit(p), is_near=True)


def pivot_limit(n_parameters: int) -> int:
    """The default of ``max_iter``."""
    return _BASE_PIVOTS + _PIVOTS_A_PARAMETER * n_parameters


def _solution(point: Point, n_pivots: int, *, optimal: bool = True) -> Result[Point]:
    return Result(point, -point.loss, n_pivots, Status.of(optimal))


def _band_size(problem: Problem) -> int:
    """Rows enough to estimate the curvature, and few enough for the simplex to be cheap.

    A fit to n rows is uncertain by about sqrt(p / n), so about sqrt(n p) rows may change sides.
    """
    p = problem.n_parameters
    n_in_doubt = int(_BAND_FACTOR * math.sqrt(problem.size * p))
    return max(_LEAST_BAND_ROWS, _BAND_ROWS_A_PARAMETER * p, n_in_doubt)


def _is_small(problem: Problem) -> bool:
    """Whether an approach would save nothing, as when a band holds half of the rows."""
    few_rows = problem.size <= _SMALL_PROBLEM or problem.size <= 2 * _band_size(problem)
    # Many copies of a few rows have no subsample of two rows.
    cannot_thin = len(problem.y) < 2 * _THINNING
    return few_rows or cannot_thin


def _coarse_start(problem: Problem) -> Floats:
    """About the optimum of a subsample, or 0 if there is no useful one."""
    zeros = np.zeros(problem.n_parameters)
    if _is_small(problem):
        return zeros
    sample = problem.thinned(_THINNING)
    mostly_penalty = len(sample.y) <= 2 * sample.n_penalty_rows
    if mostly_penalty or sample.size < _LEAST_SAMPLE_ROWS * problem.n_parameters:
        return zeros
    if _is_small(sample):
        return solve(sample).estimate.theta

    # A start needs no safety, and its last step is taken without a look at where it lands.
    start = _coarse_start(sample)
    approach = _approach(Passes(sample), start, safety=1.0)
    if approach.next_step is None:
        return approach.point.theta
    return approach.point.theta + approach.next_step.change


def _band(problem: Problem, residuals: Floats, count: int) -> _Band:
    """About ``count`` rows nearest to the fit."""
    # The reach is a quantile of a sample of |r|. An odd stride misses no half of paired rows.
    stride = count // _REACH_ROWS
    if stride % 2 == 0:
        stride += 1
    reach = max(size_at_rank(residuals, stride, count // stride), _TIE * problem.y_scale)
    rows = check_loss.near(residuals, reach, problem.n_threads)
    return _Band(problem.weighted(rows), reach)


def _curvature(problem: Problem, band: _Band) -> Curvature:
    """H in (1)."""
    design, weights = problem.rows(band.rows)
    total_weight = float(len(weights))
    if problem.weights is not None:
        design *= np.sqrt(weights)
        total_weight = float(weights.sum())
    return Curvature(gram_of(design), total_weight, band.reach)


def _approach(passes: Passes, start: Floats, safety: float) -> _Approach:
    """Take Newton steps until the band reaches ``safety`` times as far as the next would move."""
    problem = passes.problem
    count = _band_size(problem)
    point = passes.at(start)
    band = _band(problem, point.residuals, count)
    curvature = None
    for _ in range(_MOST_NEWTON_STEPS):
        # Where rows tie, the loss is far from smooth, and the simplex must do the rest.
        if not 0 < len(band.rows) < _TIED_BAND * count:
            break

        # The last band's curvature is good enough to stop on, unless that band was far wider.
        if curvature is not None and curvature.reach < _SAME_REACH * band.reach:
            step = curvature.step(point.descent)
            if safety * step.movement < band.reach:
                return _Approach(point, band, step)

        curvature = _curvature(problem, band)
        step = curvature.step(point.descent)
        if safety * step.movement < band.reach:
            return _Approach(point, band, step)

        better = _line_search(passes, point, step.change)
        if better is None:
            break
        point = better
        band = _band(problem, point.residuals, count)
    return _Approach(point, band, None)


def _line_search(passes: Passes, point: Point, step: Floats) -> Point | None:
    """Shorten the step until it does not overshoot much; None if it still does.

    It looks at slopes alone, since one huge outlier drowns any change in the loss itself.
    """
    first_slope = float(point.descent @ step)  # the rate at which the loss falls along the step
    length = 1.0
    for _ in range(_MOST_TRIALS):
        trial = passes.at(point.theta + length * step, keeping=point)
        slope = float(trial.descent @ step)
        if slope > -_OVERSHOOT * first_slope:
            return trial
        # The secant's guess at where the slope is 0, as a share of this length.
        share = first_slope / (first_slope - slope) if first_slope > 0 else 0.0
        length *= max(_LEAST_KEPT, share)
    return None


def _working_set(approach: _Approach) -> Indices:
    """The rows of the band that the next step could bring to the other side."""
    band = approach.band
    if approach.next_step is None:
        return band.rows
    # Residuals are spread about evenly over the band, so a share of its reach has as many rows.
    least_rows = _WORKING_ROWS_A_PARAMETER * len(approach.point.theta)
    least_reach = least_rows / len(band.rows) * band.reach
    reach = max(_WORKING_REACH * approach.next_step.movement, least_reach)
    return band.rows[np.abs(approach.point.residuals[band.rows]) <= reach]


def _finish(
    passes: Passes,
    point: Point,
    working: Indices | None,
    max_pivots: int,
    *,
    is_near: bool = False,
) -> Result[Point]:
    """Run the simplex on a working set that grows until its optimum is that of all rows.

    Without a working set, or with an empty one, it runs on all rows.
    """
    problem = passes.problem
    has_all_rows = False
    if working is None or len(working) == 0:
        working = problem.weighted(np.arange(problem.size, dtype=np.intp))
        has_all_rows = True
    if len(working) == 0:
        return _solution(point, n_pivots=0)

    n_pivots = 0
    while True:
        rows = _reduced(problem, point, working, has_all_rows=has_all_rows)
        best = vertex.minimise(rows, max_pivots - n_pivots, problem.n_threads, is_near=is_near)
        n_pivots += best.n_pivots
        candidate = passes.at(point.theta + best.step, keeping=point)
        if best.ray is not None and _falls_without_end(problem, best.ray):
            direction = candidate._replace(theta=best.ray)
            return Result(direction, math.inf, n_pivots, Status.AT_BOUNDARY)
        if has_all_rows or not best.optimal:
            return _solution(candidate, n_pivots, optimal=best.optimal)

        crossed = _first_crossed(problem, point, candidate, best.ray, working)
        if len(crossed) == 0:
            return _solution(candidate, n_pivots)
        working = np.concatenate([working, crossed])
        if candidate.loss < point.loss:
            point = candidate


def _reduced(
    problem: Problem, point: Point, working: Indices, *, has_all_rows: bool
) -> vertex.Rows:
    """The problem in the step from ``point``, if all rows but the working set keep their sides."""
    design, weights = problem.rows(working)
    residuals = point.residuals[working]
    outside_descent: Floats
    if not has_all_rows:
        slopes = weights * check_slopes(residuals, problem.tau)
        outside_descent = point.descent - design @ slopes  # (3)
    elif problem.tilt is not None:
        outside_descent = problem.tilt  # which (3) would give only to within rounding
    else:
        outside_descent = np.zeros(len(design))
    return vertex.Rows(design, residuals, weights, problem.tau, outside_descent, problem.y_scale)


def _falls_without_end(problem: Problem, ray: Floats) -> bool:
    """Far along a ray, the loss has the slope that it would have from 0 if y were 0."""
    if problem.tilt is None:
        return False  # the loss is then never negative
    without_y = replace(problem, y=np.zeros(len(problem.y)), y_center=0.0)
    slope = without_y.evaluate(ray).loss
    rounding = _FLAT * problem.total_weight * np.abs(ray).max()
    return bool(slope < -rounding)


def _first_crossed(
    problem: Problem, point: Point, candidate: Point, ray: Floats | None, working: Indices
) -> Indices:
    """Rows outside ``working`` that change sides on the way to the candidate, or on its ray.

    Where there are many, the first ones met: enough to double the working set, or to fill a band.
    """
    before = point.residuals
    after = candidate.residuals
    tie = _TIE * problem.y_scale
    if ray is not None:
        # Follow the ray far out; a row at right angles to it moves by rounding error alone.
        rates = problem.evaluate(candidate.theta + problem.y_scale * ray).residuals - after
        rates = np.where(np.abs(rates) > _RAY_ROUNDING * tie, rates, 0)
        after = after + _FAR_ALONG_RAY * rates
    crossed = problem.weighted(check_loss.crossed(before, after, tie, working, problem.n_threads))

    most = max(len(working), _band_size(problem))
    if len(crossed) <= most:
        return crossed
    # Each residual passes 0 at this share of the way.
    shares = before[crossed] / (before[crossed] - after[crossed])
    return crossed[np.argpartition(shares, most)[:most]]
