"""An interior point method, which needs a dozen or two factorisations whatever the width.

It solves the dual of the quantile regression by Mehrotra's predictor and corrector steps (Portnoy
and Koenker 1997): maximise y'a subject to X'a = (1 - τ) X'w - g and 0 ≤ a ≤ w, where g is the
descent of any other rows. The coefficients are the constraint's multipliers, and a row's residual
is the difference between those of its two bounds.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import blas, lapack

from lqreg._core.interior import Iterate
from lqreg._loss import interpolated_quantiles, typical_size
from lqreg._parallel import thread_map
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats

_MOST_STEPS = 80
_INFEASIBLE = 1e-6  # of the constraint's size: a larger misfit at the end is a failure
_CHUNK_CELLS = 1 << 19  # of a design, so that a chunk stays in the cache
_THREAD_PRODUCTS = 2e7  # fewer do not pay for a thread
# A warm start keeps the multipliers this many typical residuals from 0, and a this share of w:
_WARM_MARGIN, _WARM_SHARE = 0.5, 0.3
_FAR_OUT = 30  # typical values of y
# The largest entry, and the least pivot, for single precision:
_SINGLE_RANGE, _SINGLE_PIVOT = 1e6, 1e-2
_LEAST_ROOT = 1e-9  # keeps single precision from underflow, which is slow
_RIDGES = (1e-14, 1e-11, 1e-8)  # of the diagonal, tried in turn as rounding demands


class Design(Protocol):
    def times(self, theta: Floats) -> Floats: ...

    def transposed_times(self, values: Floats) -> Floats: ...

    def normal_solver(self, weights: Floats) -> Callable[[Floats], Floats]:
        """The function that solves X' diag(weights) X θ = b."""


class Interior(NamedTuple):
    theta: Floats
    residuals: Floats
    nearness: Floats  # each row's weight in the last normal equations; it is vast at basic rows
    gap: float  # the loss exceeds its least by no more


def _solve_by_root(root: Floats, values: Floats) -> Floats:
    if values.ndim > 1:
        return np.asarray(lapack.dpotrs(root, values, lower=True)[0])
    return np.asarray(blas.dtrsv(root, blas.dtrsv(root, values, lower=1), lower=1, trans=1))


def cholesky_solver(gram: Floats) -> Callable[[Floats], Floats]:
    """For a matrix of which the lower half is given, and which rounding may have left singular."""
    if not len(gram):
        return lambda values: values
    diagonal = np.where(gram.diagonal() > 0, gram.diagonal(), 1)
    for ridge in _RIDGES:
        np.fill_diagonal(gram, diagonal * (1 + ridge))
        root, failed = lapack.dpotrf(gram, lower=True, clean=False)
        if not failed:
            return partial(_solve_by_root, root)
    return lambda values: values * np.nan


class DenseDesign:
    """Its normal equations are in single precision, at half the cost, while the weights are alike.

    Each step also mends the misfit that the last one left, so that costs no accuracy in the end.
    """

    def __init__(self, A: Floats, n_threads: int) -> None:
        self.A, self.n_threads = A, n_threads  # A is transposed
        fits = max(A.max(), -A.min()) < _SINGLE_RANGE
        self.single: Floats | None = A.astype(np.float32) if fits else None

    def times(self, theta: Floats) -> Floats:
        return theta @ self.A

    def transposed_times(self, values: Floats) -> Floats:
        return self.A @ values

    def normal_solver(self, weights: Floats) -> Callable[[Floats], Floats]:
        if self.single is not None:
            gram = self._gram(self.single, weights)
            root, failed = lapack.dpotrf(gram, lower=True, clean=False)
            if not failed and (root.diagonal() ** 2 > _SINGLE_PIVOT * gram.diagonal()).all():
                return partial(_solve_by_root, root)
            self.single = None
        return cholesky_solver(self._gram(self.A, weights))

    def _gram(self, A: Floats, weights: Floats) -> Floats:
        """The rows are cut in a way that depends on the data alone, and summed in that order."""
        (p, n), unit = A.shape, weights.max() if A is self.single else 1.0
        roots = np.sqrt(weights / unit).clip(_LEAST_ROOT if A is self.single else 0).astype(A.dtype)
        n_chunks = -(-n // max(_CHUNK_CELLS // p, 2 * p))
        cuts = np.linspace(
            0, n, n_chunks + n_chunks % 2 * (n * p * p > _THREAD_PRODUCTS) + 1
        ).astype(int)

        def gram(k: int) -> Floats:
            scaled = A[:, cuts[k] : cuts[k + 1]] * roots[cuts[k] : cuts[k + 1]]
            return scaled @ scaled.T

        parts = thread_map(gram, range(len(cuts) - 1), self.n_threads)
        total = next(parts)
        for part in parts:
            total += part
        return (np.multiply(total, unit, dtype=float) if A is self.single else total).T


def least_squares_start(
    design: Design, solve: Callable[[Floats], Floats], y: Floats, weights: Floats
) -> Floats:
    """A vast value would throw least squares off, and only its side of the fit matters."""
    reach = _FAR_OUT * typical_size(y)
    return solve(design.transposed_times(weights * np.clip(y, -reach, reach)))


def _cold_start(residuals: Floats, weights: Floats, tau: float, typical: float) -> Iterate:
    below, above = np.maximum(-residuals, 0) + typical / 2, np.maximum(residuals, 0) + typical / 2
    return Iterate((1 - tau) * weights, tau * weights, below, above, residuals)


def _warm_start(residuals: Floats, weights: Floats, shares: Floats) -> Iterate:
    """Near a = w · shares, but no nearer to a bound than the method can move away from."""
    margin = _WARM_MARGIN * typical_size(residuals)
    below, above = np.maximum(-residuals, 0) + margin, np.maximum(residuals, 0) + margin
    product = _WARM_SHARE * margin * np.minimum(weights, typical_size(weights))
    a = np.maximum(weights * shares, product / below)
    slack = np.maximum(weights * (1 - shares), product / above)
    return Iterate(
        weights * a / (a + slack), weights * slack / (a + slack), below, above, residuals
    )


def minimise(
    design: Design,
    y: Floats,
    weights: Floats,
    tau: float,
    outside_descent: Floats | float,
    tol: float,
    max_steps: int | None = None,
    shares: Floats | None = None,
) -> Result[Interior]:
    """Stop when the gap is ``tol`` times the rows' weight times a typical residual.

    If θ = 0 is near the optimum, ``shares`` may give a guess at each row's a / w there.
    """
    target = design.transposed_times((1 - tau) * weights) - outside_descent
    theta: Floats = np.zeros(len(target))
    if shares is None:
        theta = least_squares_start(design, design.normal_solver(weights), y, weights)
    residuals = y - design.times(theta)
    typical = max(interpolated_quantiles(np.abs(residuals), [0.75])[0], 1e-3 * typical_size(y))
    if shares is None:
        rows = _cold_start(residuals, weights, tau, typical)
    else:
        rows = _warm_start(residuals, weights, shares)
    enough = tol * weights.sum() * typical * min(tau, 1 - tau)
    n_steps, limit, status = 0, min(max_steps or _MOST_STEPS, _MOST_STEPS), None
    while status is None:
        gap, misfit = rows.gap(), target - design.transposed_times(rows.a)
        if not gap > enough:
            size = np.abs(target).max(initial=0) + weights.max()
            is_met = gap <= enough and np.abs(misfit).max(initial=0) <= _INFEASIBLE * size
            status = Status.CONVERGED if is_met else Status.FAILED
        elif n_steps == limit:
            status = Status.OUT_OF_ITERATIONS
        elif (step := _take_step(design, rows, misfit, gap)) is None:
            status = Status.FAILED
        else:
            theta, n_steps = theta + step, n_steps + 1
    point = Interior(theta, rows.residuals.copy(), rows.nearness.copy(), gap)
    return Result(point, -gap, n_steps, status)


def _take_step(design: Design, rows: Iterate, misfit: Floats, gap: float) -> Floats | None:
    """Move the rows, and return the change in θ; None if the equations have no solution."""
    rows.weigh()
    solve = design.normal_solver(rows.nearness)
    predictor = solve(design.transposed_times(rows.pulls()) - misfit)
    rows.direct(design.times(predictor))
    # The more of the gap that the predictor would leave, the more the corrector centres.
    left = rows.gap(rows.dual_length, rows.primal_length) / gap
    rows.aim(left * left * left * gap / (2 * len(rows.a)))
    step = solve(design.transposed_times(rows.pulls()) - misfit)
    if not np.isfinite(step).all():
        return None
    rows.direct(moves := design.times(step))
    rows.advance(moves)
    return rows.primal_length * step
