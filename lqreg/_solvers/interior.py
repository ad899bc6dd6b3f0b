"""An interior point method, which needs a dozen or two factorisations whatever the width.

To minimise Σ wᵢ ρ(rᵢ) - g'θ, where r = y - Xθ and g is the descent of any other rows, it solves the
dual problem (Portnoy and Koenker 1997):

    maximise y'a   subject to   X'a = (1 - τ) X'w - g   and   0 ≤ a ≤ w.                (1)

At the optimum, aᵢ is 0 for a row below the fit and wᵢ for one above it. θ holds the multipliers of
the constraint, and ``below`` and ``above`` those of the two bounds, so that r = above - below. With
the slack s = w - a, the loss exceeds its least by at most

    gap = Σ aᵢ belowᵢ + Σ sᵢ aboveᵢ.                                                    (2)

Newton's step towards given values of those 2n products solves the normal equations

    X'DX Δθ = X'D (r + c) - misfit,   with   Dᵢ = 1 / (belowᵢ / aᵢ + aboveᵢ / sᵢ).      (3)

Here ``misfit`` is what X'a lacks in (1), and cᵢ is the aim for aᵢ belowᵢ over aᵢ, less that for
sᵢ aboveᵢ over sᵢ. D is the rows' *nearness*. Each iteration solves (3) twice, as Mehrotra does. The
predictor aims every product at 0, and would leave the share κ of the gap. The corrector aims at

    μ = κ³ gap / 2n,                                                                    (4)

less the predictor's second-order terms. The work on each row is in _core/interior.pyx.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import blas, lapack

from lqreg._core.interior import Iterate
from lqreg._design.linalg import clear_cholesky
from lqreg._loss import interpolated_quantiles, typical_size
from lqreg._parallel import thread_map
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats

LinearSolver = Callable[[Floats], Floats]  # from a right-hand side to the solution

MOST_STEPS = 80  # several times what the method needs unless rounding has stopped it
_INFEASIBLE = 1e-6  # of the constraint's size: a larger misfit at the end is a failure

# Starts
_FAR_OUT = 30  # typical values of y; least squares takes no larger one at its face
_TYPICAL_RANK = 0.75  # the quantile of |r| that counts as a typical residual
_LEAST_RESIDUAL = 1e-3  # of a typical y, which stands in where the start fits most rows exactly
_WARM_MARGIN = 0.5  # typical residuals: a warm start keeps the multipliers this far from 0
_WARM_SHARE = 0.3  # of w: it keeps the a of a row on the fit about this far from its bounds

# The normal equations
_CHUNK_CELLS = 1 << 19  # of a design, so that a chunk stays in the cache
_THREAD_PRODUCTS = 2e7  # fewer do not pay for a thread
_SINGLE_RANGE = 1e6  # the largest entry of a design for single precision
_SINGLE_PIVOT = 1e-2  # the least share of a column's squared norm that it must leave unexplained
_LEAST_ROOT = 1e-9  # of a weight; it keeps single precision from underflow, which is slow
_RIDGES = (1e-14, 1e-11, 1e-8)  # of the diagonal, tried in turn as rounding demands


class Design(Protocol):
    """All that the method needs of X."""

    def times(self, theta: Floats) -> Floats:
        """X θ."""

    def transposed_times(self, values: Floats) -> Floats:
        """X' values."""

    def normal_solver(self, weights: Floats) -> LinearSolver:
        """The function that solves X' diag(weights) X θ = b."""


class Interior(NamedTuple):
    """Where the method ended."""

    theta: Floats
    residuals: Floats
    nearness: Floats  # D in the last normal equations; it is vast at basic rows


def minimise(
    design: Design,
    y: Floats,
    weights: Floats,
    tau: float,
    outside_descent: Floats | float,
    tol: float,
    max_steps: int = MOST_STEPS,
    shares: Floats | None = None,
) -> Result[Interior]:
    """Stop when the gap is ``tol`` times the rough size of the loss. The value is minus the gap.

    If θ = 0 is near the optimum, ``shares`` may give a guess at each row's a / w there.
    """
    target = design.transposed_times((1 - tau) * weights) - outside_descent  # of X'a in (1)
    theta: Floats
    if shares is None:
        theta = least_squares_start(design, design.normal_solver(weights), y, weights)
        residuals = y - design.times(theta)
        typical_residual = _typical_residual(residuals, y)
        iterate = _cold_start(residuals, weights, tau, typical_residual)
    else:
        theta = np.zeros(len(target))
        typical_residual = _typical_residual(y, y)
        iterate = _warm_start(y, weights, shares)
    closed_gap = tol * weights.sum() * typical_residual * min(tau, 1 - tau)

    n_steps = 0
    while True:
        gap = iterate.gap()  # (2)
        if gap <= closed_gap:
            # The gap bounds the loss only where the constraint holds.
            misfit = target - design.transposed_times(iterate.a)
            constraint_size = np.abs(target).max(initial=0) + weights.max()
            is_feasible = np.abs(misfit).max(initial=0) <= _INFEASIBLE * constraint_size
            status = Status.CONVERGED if is_feasible else Status.FAILED
            break
        if not gap > closed_gap:  # one of them is NaN
            status = Status.FAILED
            break
        if n_steps == max_steps:
            status = Status.OUT_OF_ITERATIONS
            break
        step = _take_step(design, iterate, target, gap)
        if step is None:
            status = Status.FAILED
            break
        theta = theta + step
        n_steps += 1

    # The copies let go of the iterate's other arrays, which share their memory.
    end = Interior(theta, iterate.residuals.copy(), iterate.nearness.copy())
    return Result(end, -gap, n_steps, status)


def _take_step(design: Design, iterate: Iterate, target: Floats, gap: float) -> Floats | None:
    """Move the iterate, and return the change in θ; None if the equations have no solution."""
    iterate.weigh()  # D in (3)
    solve = design.normal_solver(iterate.nearness)

    def newton_step() -> Floats:
        """(3), at the iterate's present aim. Its pulls are D (r + c)."""
        # The misfit is target - X'a, so one product with X' serves for both terms.
        return solve(design.transposed_times(iterate.pulls() + iterate.a) - target)

    predictor = newton_step()
    iterate.direct(design.times(predictor))
    share_left = iterate.gap(iterate.dual_length, iterate.primal_length) / gap  # κ

    # The more of the gap that the predictor would leave, the more the corrector centres.
    centring = share_left * share_left * share_left
    n_products = 2 * len(iterate.a)
    iterate.aim(centring * gap / n_products)  # (4)
    corrector = newton_step()
    if not np.isfinite(corrector).all():
        return None

    # The iterate goes as far along the corrector as its bounds allow.
    fit_changes = design.times(corrector)
    iterate.direct(fit_changes)
    iterate.advance(fit_changes)
    return iterate.primal_length * corrector


def least_squares_start(design: Design, solve: LinearSolver, y: Floats, weights: Floats) -> Floats:
    """(X'WX)⁻¹ X'W y, where ``solve`` applies that inverse, and y is clipped.

    A vast value would throw least squares off, and only its side of the fit matters.
    """
    reach = _FAR_OUT * typical_size(y)
    return solve(design.transposed_times(weights * np.clip(y, -reach, reach)))


def _typical_residual(residuals: Floats, y: Floats) -> float:
    size = interpolated_quantiles(np.abs(residuals), [_TYPICAL_RANK]).item()
    return max(size, _LEAST_RESIDUAL * typical_size(y))


def _multipliers(residuals: Floats, margin: float) -> tuple[Floats, Floats]:
    """``below`` and ``above``, of which the smaller is ``margin``, such that r = above - below."""
    below = np.maximum(-residuals, 0) + margin
    above = np.maximum(residuals, 0) + margin
    return below, above


def _cold_start(residuals: Floats, weights: Floats, tau: float, typical_residual: float) -> Iterate:
    """At a = (1 - τ) w, which meets the constraint in (1) if g is 0."""
    below, above = _multipliers(residuals, typical_residual / 2)
    a = (1 - tau) * weights
    slack = tau * weights
    return Iterate(a, slack, below, above, residuals)


def _warm_start(residuals: Floats, weights: Floats, shares: Floats) -> Iterate:
    """Near a = w · shares, but no nearer to a bound than the method can move away from."""
    margin = _WARM_MARGIN * typical_size(residuals)
    below, above = _multipliers(residuals, margin)

    # No product in (2) starts much below this. A heavy row counts as a typical one.
    least_product = _WARM_SHARE * margin * np.minimum(weights, typical_size(weights))
    a = np.maximum(weights * shares, least_product / below)
    slack = np.maximum(weights * (1 - shares), least_product / above)

    # Scale the two to add up to w again.
    total = a + slack
    return Iterate(weights * a / total, weights * slack / total, below, above, residuals)


def ridged_root(gram: Floats) -> Floats:
    """The lower Cholesky factor of a matrix that rounding may have left singular.

    Its lower half is read, and its diagonal overwritten. If no small ridge helps, this is NaN.
    """
    diagonal = np.where(gram.diagonal() > 0, gram.diagonal(), 1)
    for ridge in _RIDGES:
        np.fill_diagonal(gram, diagonal * (1 + ridge))
        root, failed = lapack.dpotrf(gram, lower=True, clean=False)
        if not failed:
            return np.asarray(root)
    return np.full(gram.shape, np.nan, order="F")


def cholesky_solver(gram: Floats) -> LinearSolver:
    """It solves by the matrix's ``ridged_root``."""
    if not len(gram):
        return lambda values: values
    return partial(_solve_by_root, ridged_root(gram))


def _solve_by_root(root: Floats, values: Floats) -> Floats:
    """(L L')⁻¹ times a vector, for the lower triangle L."""
    half_solved = blas.dtrsv(root, values, lower=1)
    return np.asarray(blas.dtrsv(root, half_solved, lower=1, trans=1))


class DenseDesign:
    """Its normal equations are in single precision, at half the cost, while the weights are alike.

    Each step also mends the misfit that the last one left, so that costs no accuracy in the end.
    """

    def __init__(self, transposed: Floats, n_threads: int) -> None:
        self.transposed = transposed  # X'
        self.n_threads = n_threads
        # X' in single precision, for as long as that is accurate enough.
        self.single: Floats | None = None
        largest_entry = max(transposed.max(), -transposed.min())
        if largest_entry < _SINGLE_RANGE:
            self.single = transposed.astype(np.float32)

    def times(self, theta: Floats) -> Floats:
        return theta @ self.transposed

    def transposed_times(self, values: Floats) -> Floats:
        return self.transposed @ values

    def normal_solver(self, weights: Floats) -> LinearSolver:
        if self.single is not None:
            root = clear_cholesky(
                self._single_gram(self.single, weights), _SINGLE_PIVOT, lower=True
            )
            if root is not None:
                return partial(_solve_by_root, root)
            self.single = None  # the weights only grow more uneven from here
        return cholesky_solver(self._gram(self.transposed, np.sqrt(weights)))

    def _single_gram(self, single: Floats, weights: Floats) -> Floats:
        """X' diag(weights) X, with the weights in units of the largest while it is summed."""
        unit = weights.max()
        roots = np.sqrt(weights / unit).clip(min=_LEAST_ROOT).astype(np.float32)
        return np.asarray(np.multiply(self._gram(single, roots), unit, dtype=float))

    def _gram(self, transposed: Floats, roots: Floats) -> Floats:
        """X' diag(roots²) X, in Fortran's order.

        The rows are cut in a way that depends on the data alone, and summed in that order.
        """
        p, n = transposed.shape
        chunk_rows = max(_CHUNK_CELLS // p, 2 * p)
        n_chunks = math.ceil(n / chunk_rows)
        if n * p * p > _THREAD_PRODUCTS and n_chunks % 2 == 1:
            n_chunks += 1  # so that two threads have equal work
        cuts = np.linspace(0, n, n_chunks + 1).astype(np.intp)

        def gram_of_chunk(k: int) -> Floats:
            rows = slice(cuts[k], cuts[k + 1])
            scaled = transposed[:, rows] * roots[rows]
            return scaled @ scaled.T

        parts = thread_map(gram_of_chunk, range(n_chunks), self.n_threads)
        total = next(parts)
        for part in parts:
            total += part
        return total.T
