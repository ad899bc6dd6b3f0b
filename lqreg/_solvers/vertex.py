"""An optimal vertex for some rows, by the method that suits their shape.

The simplex needs a few pivots for each column, and each pivot passes over all cells. So on wide
rows an interior point method goes first, on the rows that a screening leaves in doubt, and the
simplex starts from the vertex that it points to, unless that vertex's duals prove it optimal.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from lqreg._core import simplex
from lqreg._loss import total_loss
from lqreg._solvers import interior, screening
from lqreg._solvers.result import Result
from lqreg._typing import Floats, Indices

WIDE = 64  # columns, from which the interior point method is the quicker
_GAP, _SCREENED_GAP = 1e-9, 1e-7  # among few rows, a rougher point shows the vertex
_DOUBTFUL = 1.6, 60  # rows that a screening keeps: so many a column, and so many more
_WIDENING = 1.5  # of that number, each time that a row which was left out changes sides
_SINGULAR = 1e-9  # of the largest pivot, among rows of unit size
_INSIDE = 1e-7  # of a weight: how far inside its range a slope must be to prove a sole optimum
_MISFIT = 1e-12  # of the response's scale: a larger residual at a basic row is no vertex
_CLOSED = 1e-11  # of the response's scale, a row: a smaller duality gap is rounding error
_WORSE = 1e-4  # of the loss: a first vertex that loses more is no better a start than none


class Vertex(NamedTuple):
    """As ``simplex.minimise`` describes it."""

    step: Floats
    ray: Floats | None
    n_pivots: int
    optimal: bool
    slopes: Floats


class Rows(NamedTuple):
    """Minimise Σ weights ρ(residuals - step @ design) - outside_descent @ step."""

    design: Floats  # transposed
    residuals: Floats
    weights: Floats
    tau: float
    outside_descent: Floats
    y_scale: float

    def loss(self, residuals: Floats, step: Floats) -> float:
        return total_loss(residuals, self.weights, self.tau) - float(self.outside_descent @ step)

    def duality_gap(self, slopes: Floats) -> float:
        """Given a dual solution, by how much the loss at these residuals may exceed its least."""
        return float((self.weights * (self.tau - (self.residuals < 0)) - slopes) @ self.residuals)


def minimise(rows: Rows, max_pivots: int, n_threads: int, *, is_near: bool = False) -> Vertex:
    """``is_near`` says that the rows' residuals are those of an optimum, or all but."""
    p, n = rows.design.shape
    if p < WIDE or n < p:
        return Vertex(*simplex.minimise(*rows, max_pivots))
    vertex, last_gap = _on_wide_rows(rows, max_pivots, n_threads, is_near), np.inf
    # Where the way led through vast values, their rounding errors are still in the step.
    while vertex.optimal and vertex.ray is None:
        moved = rows._replace(residuals=rows.residuals - vertex.step @ rows.design)
        gap = moved.duality_gap(vertex.slopes)
        if not _CLOSED * rows.y_scale * rows.weights.sum() < gap < last_gap / 2:
            break
        again, last_gap = _on_wide_rows(moved, max_pivots, n_threads, True), gap
        vertex = again._replace(
            step=vertex.step + again.step, n_pivots=vertex.n_pivots + again.n_pivots
        )
    return vertex


def _on_wide_rows(rows: Rows, max_pivots: int, n_threads: int, is_near: bool) -> Vertex:
    n_steps, basis = 0, None
    step: Floats = np.zeros(len(rows.design))
    nearness: Floats = 1 / (np.abs(rows.residuals) / rows.y_scale + 1e-10)
    if not is_near:
        found = _interior_point(rows, n_threads)
        n_steps = found.n_iter
        if found.converged:
            # Its own residuals have gathered the rounding errors of all its steps.
            step, _, nearness, _ = found.estimate
            rows, is_near = rows._replace(residuals=rows.residuals - step @ rows.design), True
    if is_near and (first := _Basis.nearest(rows, nearness)) is not None:
        basis, move = first.rows, first.solve(rows.residuals[first.rows])
        moved = rows._replace(residuals=rows.residuals - move @ rows.design)
        if (slopes := _certificate(moved, first)) is not None:
            refinement = first.solve(moved.residuals[basis])
            return Vertex(step + move + refinement, None, n_steps, True, slopes)
        if _is_no_worse(rows, move):
            rows, step = moved, step + move
        else:
            basis = None
    vertex = Vertex(*simplex.minimise(*rows, max_pivots, basis))
    return vertex._replace(step=step + vertex.step, n_pivots=n_steps + vertex.n_pivots)


def _interior_point(rows: Rows, n_threads: int) -> Result[interior.Interior]:
    """On as few rows as will do: it stands only if all the others stay on their sides."""
    (p, n), design = rows.design.shape, interior.DenseDesign(rows.design, n_threads)
    problem = rows.residuals, rows.weights, rows.tau, rows.outside_descent
    count, n_steps = int(_DOUBTFUL[0] * p + _DOUBTFUL[1]), 0
    if 2 * count <= n:
        theta, margins = screening.margins(design, *problem)
        residuals, doubt = rows.residuals - design.times(theta), np.abs(margins)
    while 2 * count <= n and np.isfinite(margins).all():
        kept, sides = np.sort(np.argpartition(doubt, count)[:count]), np.sign(margins)
        sides[kept] = 0
        guesses = np.clip(margins[kept] + 0.5, 0, 1)
        found = _on_some_rows(rows._replace(residuals=residuals), kept, guesses, sides, n_threads)
        n_steps += found.n_iter
        if not found.converged:
            break
        step, _, of_kept, gap = found.estimate
        moved = residuals - design.times(step)
        if not (crossed := sides * moved < 0).any():
            nearness = np.zeros(n)
            nearness[kept] = of_kept[:count]
            point = interior.Interior(theta + step, moved, nearness, gap)
            return found.with_estimate(point)._replace(n_iter=n_steps)
        if crossed.sum() < count:  # else the fit has run away, and says nothing of them
            doubt[crossed] = 0
        count = int(_WIDENING * count)
    found = interior.minimise(design, *problem, _GAP)
    return found._replace(n_iter=n_steps + found.n_iter)


def _on_some_rows(
    rows: Rows, kept: Indices, guesses: Floats, sides: Floats, n_threads: int
) -> Result[interior.Interior]:
    """The others above the fit count as one mean row, and so do those below.

    Unlike a linear term, those two rows keep the loss bounded (Portnoy and Koenker 1997).
    ``guesses`` are the screening's duals of the kept rows, from 0 below the fit to 1 above it.
    """
    present = [side for side in (-1, 1) if side in sides]
    shares = np.array([rows.weights * (sides == side) for side in present])
    shares = shares.reshape(-1, len(sides))
    totals = shares.sum(axis=1)
    shares /= totals[:, None]
    return interior.minimise(
        interior.DenseDesign(
            np.hstack([rows.design.take(kept, axis=1), rows.design @ shares.T]), n_threads
        ),
        np.r_[rows.residuals[kept], shares @ rows.residuals],
        np.r_[rows.weights[kept], totals],
        rows.tau,
        rows.outside_descent,
        _SCREENED_GAP,
        shares=np.r_[guesses, np.greater(present, 0)],
    )


class _Basis(NamedTuple):
    """As many rows as parameters, with the LU factors of their design times ``sizes``."""

    rows: Indices
    sizes: Floats
    factors: Floats

    @classmethod
    def nearest(cls, rows: Rows, nearness: Floats) -> "_Basis | None":
        """Pivoting takes the nearest rows that are independent."""
        p = len(rows.design)
        candidates = np.argsort(-nearness)[: 2 * p]
        candidates = candidates[: max(p, np.count_nonzero(nearness[candidates]))]
        sizes = np.sqrt(nearness[candidates] / nearness.max()).clip(1e-6)
        scaled = rows.design.take(candidates, axis=1)
        scaled *= sizes
        factors, swaps, _ = lapack.dgetrf(scaled.T, overwrite_a=True)
        order = list(range(len(candidates)))
        for k, other in enumerate(swaps):
            order[k], order[other] = order[other], order[k]
        pivots = np.abs(factors.diagonal()) / sizes[order[:p]]
        if not pivots.min() > _SINGULAR * np.median(pivots):
            return None
        return cls(candidates[order[:p]], sizes[order[:p]], np.asfortranarray(factors[:p]))

    def solve(self, fits: Floats) -> Floats:
        """The step that has these fits at the basic rows."""
        return self._divide(fits * self.sizes, transposed=False)

    def slopes(self, descent: Floats) -> Floats:
        """Those of the basic rows that cancel the others' descent."""
        return -self.sizes * self._divide(descent, transposed=True)

    def _divide(self, values: Floats, *, transposed: bool) -> Floats:
        no_swaps = np.arange(len(values), dtype=np.int32)
        return np.asarray(lapack.dgetrs(self.factors, no_swaps, values, trans=transposed)[0])


def _certificate(rows: Rows, basis: _Basis) -> Floats | None:
    """The dual solution, if it proves that the vertex which the rows are at is the one optimum."""
    slopes = rows.weights * (rows.tau - (rows.residuals < 0))
    slopes[basis.rows] = 0
    slopes[basis.rows] = basis.slopes(rows.design @ slopes + rows.outside_descent)
    shares = slopes[basis.rows] / rows.weights[basis.rows]
    is_inside = (shares > rows.tau - 1 + _INSIDE) & (shares < rows.tau - _INSIDE)
    is_met = np.abs(rows.residuals[basis.rows]).max() < _MISFIT * rows.y_scale
    return slopes if is_inside.all() and is_met else None


def _is_no_worse(rows: Rows, move: Floats) -> bool:
    """Vast residuals are pulled in first, since they would drown the difference."""
    bounded = np.clip(rows.residuals, -1e3 * rows.y_scale, 1e3 * rows.y_scale)
    after = rows.loss(bounded - move @ rows.design, move)
    return after <= (1 + _WORSE) * rows.loss(bounded, 0 * move) + 1e-9 * rows.y_scale
