"""An optimal vertex for some rows, by the method that suits their shape.

The problem is in a step d from a fit whose residuals are r, with g the descent of any other rows:

    minimise   Σ wᵢ ρ(rᵢ - xᵢ'd) - g'd.                                                 (1)

A *vertex* is a fit through p *basic* rows, whose design is B. Give every other row its *slope*
sᵢ = wᵢ (τ - [rᵢ < 0]), and give the basic rows the slopes that solve

    B's_basic = -(Σ_others sᵢ xᵢ + g).                                                  (2)

The vertex is optimal if they lie in the range of the loss's slopes at its kink,

    wᵢ (τ - 1) ≤ sᵢ ≤ wᵢ τ,                                                             (3)

and s then solves the dual problem. Given such an s, the loss at any fit exceeds its least by

    gap = Σ (wᵢ (τ - [rᵢ < 0]) - sᵢ) rᵢ   at most.                                      (4)

The simplex needs a few pivots for each column, and each pivot passes over all cells. So on wide
rows an interior point method goes first, on the rows that a screening leaves in doubt, and the
simplex starts from the vertex that it points to, unless (3) proves that vertex optimal.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from lqreg._core import simplex
from lqreg._loss import check_slopes, total_loss
from lqreg._solvers import interior, screening
from lqreg._solvers.result import Result
from lqreg._typing import Floats, Indices

WIDE = 64  # columns, from which the interior point method is the quicker

# The interior point method
_GAP = 1e-9  # its tolerance on all rows
_SCREENED_GAP = 1e-7  # among few rows, a rougher point shows the vertex
_DOUBTFUL_A_COLUMN = 1.6  # rows that a screening keeps
_SPARE_DOUBTFUL = 60  # and so many more
_WIDENING = 1.5  # of that number, each time that a row which was left out changes sides

# The first vertex
_ON_THE_FIT = 1e-10  # of the response's scale: smaller residuals are all about as near
_CANDIDATES_A_COLUMN = 2  # rows from which the basis is chosen
_LEAST_ROW_SCALE = 1e-6  # of the nearest row's, so that no candidate is lost in rounding
_SINGULAR = 1e-9  # of the median pivot, among rows that are not scaled
_INSIDE = 1e-7  # of a weight: how far inside its range a slope must be to prove a sole optimum
_MISFIT = 1e-12  # of the response's scale: a larger residual at a basic row is no vertex
_WORSE = 1e-4  # of the loss: a first vertex that loses more is no better a start than none
_LOSS_ROUNDING = 1e-9  # of the response's scale
_FAR_OUT = 1e3  # times the response's scale: a larger residual would drown a change in the loss

_CLOSED = 1e-11  # of the response's scale, a row: a smaller duality gap is rounding error


class Vertex(NamedTuple):
    """Where a search for the optimum of (1) ended."""

    step: Floats  # d
    ray: Floats | None  # a direction in which (1) falls, or stays flat, without end
    n_pivots: int  # and steps of the interior point method
    optimal: bool
    slopes: Floats  # s


class Rows(NamedTuple):
    """The data of (1)."""

    design: Floats  # transposed
    residuals: Floats
    weights: Floats
    tau: float
    outside_descent: Floats  # g
    y_scale: float

    def moved(self, step: Floats) -> "Rows":
        """The same problem, from the fit after this step."""
        return self._replace(residuals=self.residuals - step @ self.design)

    def loss(self, step: Floats) -> float:
        """(1)."""
        rows_loss = total_loss(self.moved(step).residuals, self.weights, self.tau)
        return rows_loss - float(self.outside_descent @ step)

    def slopes(self) -> Floats:
        """w (τ - [r < 0])."""
        return self.weights * check_slopes(self.residuals, self.tau)

    def duality_gap(self, dual_slopes: Floats) -> float:
        """(4)."""
        return float((self.slopes() - dual_slopes) @ self.residuals)


def minimise(rows: Rows, max_pivots: int, n_threads: int, *, is_near: bool = False) -> Vertex:
    """``is_near`` says that the rows' residuals are those of an optimum, or all but."""
    p, n = rows.design.shape
    if p < WIDE or n < p:
        return _simplex(rows, max_pivots)
    vertex = _on_wide_rows(rows, max_pivots, n_threads, is_near=is_near)

    # Where the way led through vast values, their rounding errors are still in the step. So solve
    # again from its end, for as long as that halves the gap.
    closed_gap = _CLOSED * rows.y_scale * rows.weights.sum()
    last_gap = np.inf
    while vertex.optimal and vertex.ray is None:
        at_vertex = rows.moved(vertex.step)
        gap = at_vertex.duality_gap(vertex.slopes)
        if not closed_gap < gap < last_gap / 2:
            break
        last_gap = gap
        refined = _on_wide_rows(at_vertex, max_pivots, n_threads, is_near=True)
        vertex = _after(vertex.step, vertex.n_pivots, refined)
    return vertex


def _simplex(rows: Rows, max_pivots: int, basic_rows: Indices | None = None) -> Vertex:
    """From the vertex of ``basic_rows``, if they are given."""
    return Vertex(*simplex.minimise(*rows, max_pivots, basic_rows))


def _after(step: Floats, n_pivots: int, vertex: Vertex) -> Vertex:
    """A vertex that was found from the end of ``step``, as seen from that step's start."""
    return vertex._replace(step=step + vertex.step, n_pivots=n_pivots + vertex.n_pivots)


def _on_wide_rows(rows: Rows, max_pivots: int, n_threads: int, *, is_near: bool) -> Vertex:
    """Come near to the optimum, move to the vertex of the nearest rows, and pivot if need be."""
    step: Floats
    nearness: Floats
    if is_near:
        step = np.zeros(len(rows.design))
        n_steps = 0
        nearness = 1 / (np.abs(rows.residuals) / rows.y_scale + _ON_THE_FIT)
    else:
        approach = _interior_point(rows, n_threads)
        n_steps = approach.n_iter
        if not approach.converged:
            vertex = _simplex(rows, max_pivots)
            return vertex._replace(n_pivots=n_steps + vertex.n_pivots)
        step = approach.estimate.theta
        nearness = approach.estimate.nearness
        # The method's own residuals have gathered the rounding errors of all its steps.
        rows = rows.moved(step)

    basis = _Basis.nearest(rows, nearness)
    if basis is not None:
        to_vertex = basis.step_through(rows)
        at_vertex = rows.moved(to_vertex)
        slopes = _certificate(at_vertex, basis)
        if slopes is not None:
            # Solving once more takes out the rounding errors of the first solution.
            step = step + to_vertex + basis.step_through(at_vertex)
            return Vertex(step, ray=None, n_pivots=n_steps, optimal=True, slopes=slopes)
        if _is_no_worse(rows, to_vertex):
            return _after(step + to_vertex, n_steps, _simplex(at_vertex, max_pivots, basis.rows))
    return _after(step, n_steps, _simplex(rows, max_pivots))


def _interior_point(rows: Rows, n_threads: int) -> Result[interior.Interior]:
    """On as few rows as will do: it stands only if all the others stay on their sides."""
    p, n = rows.design.shape
    design = interior.DenseDesign(rows.design, n_threads)
    n_kept = int(_DOUBTFUL_A_COLUMN * p + _SPARE_DOUBTFUL)
    most_kept = n // 2  # with more, a screening saves too little
    n_steps = 0
    if n_kept <= most_kept:
        screened = screening.screen(
            design, rows.residuals, rows.weights, rows.tau, rows.outside_descent
        )
        from_screened = rows._replace(residuals=screened.residuals)
        certainty = np.abs(screened.margins)
        is_usable = np.isfinite(certainty).all()
        while is_usable and n_kept <= most_kept:
            kept = np.sort(np.argpartition(certainty, n_kept)[:n_kept])
            sides = np.sign(screened.margins)
            sides[kept] = 0
            # A margin from -1/2 to 1/2 is a dual value a / w from 0 to 1.
            guesses = np.clip(screened.margins[kept] + 0.5, 0, 1)
            attempt = _on_kept_rows(from_screened, kept, guesses, sides, n_threads)
            n_steps += attempt.n_iter
            if not attempt.converged:
                break

            step = attempt.estimate.theta
            residuals = from_screened.moved(step).residuals
            has_crossed = sides * residuals < 0
            if not has_crossed.any():
                nearness = np.zeros(n)
                nearness[kept] = attempt.estimate.nearness[:n_kept]
                end = interior.Interior(screened.theta + step, residuals, nearness)
                return attempt._replace(estimate=end, n_iter=n_steps)
            if has_crossed.sum() < n_kept:  # else the fit has run away, and says nothing of them
                certainty[has_crossed] = 0
            n_kept = int(_WIDENING * n_kept)

    on_all_rows = interior.minimise(
        design, rows.residuals, rows.weights, rows.tau, rows.outside_descent, _GAP
    )
    return on_all_rows._replace(n_iter=n_steps + on_all_rows.n_iter)


def _on_kept_rows(
    rows: Rows, kept: Indices, guesses: Floats, sides: Floats, n_threads: int
) -> Result[interior.Interior]:
    """The others above the fit count as one mean row, and so do those below.

    Unlike a linear term, those two rows keep the loss bounded (Portnoy and Koenker 1997).
    ``sides`` is 1 for a row above the fit, -1 for one below it, and 0 for a kept one. ``guesses``
    are the screening's dual values of the kept rows, from 0 below the fit to 1 above it.
    """
    merged_sides = [side for side in (-1, 1) if side in sides]
    # For each mean row, every row's share in it.
    shares = np.zeros((len(merged_sides), len(sides)))
    for k, side in enumerate(merged_sides):
        shares[k] = np.where(sides == side, rows.weights, 0)
    merged_weights = shares.sum(axis=1)
    shares /= merged_weights[:, None]
    merged_guesses = [1.0 if side > 0 else 0.0 for side in merged_sides]

    design = np.hstack([rows.design.take(kept, axis=1), rows.design @ shares.T])
    residuals = np.r_[rows.residuals[kept], shares @ rows.residuals]
    weights = np.r_[rows.weights[kept], merged_weights]
    return interior.minimise(
        interior.DenseDesign(design, n_threads),
        residuals,
        weights,
        rows.tau,
        rows.outside_descent,
        _SCREENED_GAP,
        shares=np.r_[guesses, merged_guesses],
    )


class _Basis(NamedTuple):
    """As many rows as parameters, with the LU factors of S B, where S is diag(``row_scales``)."""

    rows: Indices
    row_scales: Floats
    factors: Floats

    @classmethod
    def nearest(cls, rows: Rows, nearness: Floats) -> "_Basis | None":
        """The nearest rows that are independent; None if too few of the candidates are."""
        p = len(rows.design)
        candidates = np.argsort(-nearness)[: _CANDIDATES_A_COLUMN * p]
        # Rows that a screening left out have no nearness, and serve only to make up the number.
        n_near = np.count_nonzero(nearness[candidates])
        candidates = candidates[: max(p, n_near)]

        # Pivoting takes large rows first, so each row is scaled by its nearness.
        scales = np.sqrt(nearness[candidates] / nearness.max()).clip(min=_LEAST_ROW_SCALE)
        scaled = rows.design.take(candidates, axis=1)
        scaled *= scales
        factors, swaps, _ = lapack.dgetrf(scaled.T, overwrite_a=True)
        order = list(range(len(candidates)))
        for k, swapped in enumerate(swaps):
            order[k], order[swapped] = order[swapped], order[k]
        chosen = order[:p]

        unscaled_pivots = np.abs(factors.diagonal()) / scales[chosen]
        if not unscaled_pivots.min() > _SINGULAR * np.median(unscaled_pivots):
            return None
        return cls(candidates[chosen], scales[chosen], np.asfortranarray(factors[:p]))

    def step_through(self, rows: Rows) -> Floats:
        """The step that takes the basic rows' residuals to 0: B⁻¹ r = (S B)⁻¹ S r."""
        return self._solve(rows.residuals[self.rows] * self.row_scales, transposed=False)

    def slopes(self, descent: Floats) -> Floats:
        """Those of the basic rows that cancel the others' descent, by (2): -S (S B)'⁻¹ descent."""
        return -self.row_scales * self._solve(descent, transposed=True)

    def _solve(self, values: Floats, *, transposed: bool) -> Floats:
        no_swaps = np.arange(len(values), dtype=np.int32)  # the rows are in the pivots' order
        solved, _ = lapack.dgetrs(self.factors, no_swaps, values, trans=transposed)
        return np.asarray(solved)


def _certificate(rows: Rows, basis: _Basis) -> Floats | None:
    """The dual solution, if it proves that the vertex which the rows are at is the one optimum."""
    slopes = rows.slopes()
    slopes[basis.rows] = 0
    descent_of_others = rows.design @ slopes + rows.outside_descent
    slopes[basis.rows] = basis.slopes(descent_of_others)  # (2)

    # (3), with room to spare: a slope at the end of its range would leave other optima.
    unit_slopes = slopes[basis.rows] / rows.weights[basis.rows]
    lowest = rows.tau - 1 + _INSIDE
    highest = rows.tau - _INSIDE
    is_inside = ((lowest < unit_slopes) & (unit_slopes < highest)).all()
    is_vertex = np.abs(rows.residuals[basis.rows]).max() < _MISFIT * rows.y_scale
    return slopes if is_inside and is_vertex else None


def _is_no_worse(rows: Rows, step: Floats) -> bool:
    """Whether the step raises the loss by next to nothing, with vast residuals pulled in."""
    reach = _FAR_OUT * rows.y_scale
    bounded = rows._replace(residuals=np.clip(rows.residuals, -reach, reach))
    before = total_loss(bounded.residuals, rows.weights, rows.tau)
    return bounded.loss(step) <= (1 + _WORSE) * before + _LOSS_ROUNDING * rows.y_scale
