"""Quantile regression by the gradient search, which ends near the optimum but not at it.

The search takes steps of one length in all directions, so it runs in coordinates z in which the
columns are orthonormal and the residuals have a size of about 1. With θ₀ the least-squares fit, s
its median absolute residual, and A a matrix for which A'X'WXA = Σw I,

    θ = θ₀ + s A z,                                                                     (1)

and the search maximises minus the loss L of problem.py, in units of s for a row:

    f(z) = -L(θ) / (s Σw).                                                              (2)
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from lqreg._solvers.gradient_search import SearchOptions
from lqreg._solvers.problem import Point, Problem
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats

# On the bare loss the search can stall at a kink. So by default it passes through these widths
# of smoothing, relative to the residuals, and ends on the bare loss.
WIDTHS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 0.0)
TOL = 1e-12  # the default, on a step's gain in (2)
MOST_STEPS = 100_000  # the default, for all widths together
_FAR_OUT = 1e3  # times the response's scale; the start takes no larger value at its face
_CHUNK_ROWS = 65_536  # of the design, which is never built whole
_LEAST_EIGENVALUE = 1e-14  # of a matrix with a unit diagonal; smaller ones are rounding error


class LeastSquares(NamedTuple):
    theta: Floats  # θ₀ in (1)
    whitening: Floats  # A


def solve_by_search(
    problem: Problem, options: SearchOptions, tol: float | None, max_iter: int | None
) -> Result[Point]:
    """Maximise (2) from z = 0, at each width of smoothing in turn."""
    start, whitening = least_squares(problem)
    median_residual = float(np.median(np.abs(problem.evaluate(start).residuals)))
    scale = median_residual or problem.y_scale
    axes = scale * whitening
    loss_unit = problem.total_weight * scale

    def objective(z: Floats, smoothing: float) -> tuple[float, Floats]:
        point = problem.evaluate(start + axes @ z, smoothing)  # (1)
        value = -point.loss / loss_unit  # (2)
        gradient = point.descent @ axes / loss_unit
        return value, gradient

    widths = [scale * width for width in WIDTHS]
    if options.smoothing is not None:
        widths = [options.smoothing]
    tol = TOL if tol is None else tol
    max_iter = max_iter or MOST_STEPS

    z: Floats = np.zeros(len(start))
    n_iter = 0
    status = Status.CONVERGED
    for width in widths:
        search = options.maximise(partial(objective, smoothing=width), z, tol, max_iter - n_iter)
        z = search.estimate
        n_iter += search.n_iter
        status = search.status
    point = problem.evaluate(start + axes @ z)
    return Result(point, -point.loss, n_iter, status)


def least_squares(problem: Problem) -> LeastSquares:
    """The least-squares fit, with far outliers pulled in, and a whitening matrix."""
    p = problem.n_parameters
    reach = _FAR_OUT * problem.y_scale
    gram = np.zeros((p, p))  # X'WX
    moments = np.zeros(p)  # X'Wy
    for first in range(0, problem.size, _CHUNK_ROWS):
        index = np.arange(first, min(first + _CHUNK_ROWS, problem.size), dtype=np.intp)
        design, weights = problem.rows(index)
        y = np.clip(problem.y[index] - problem.y_center, -reach, reach)
        gram += (design * weights) @ design.T
        moments += design @ (weights * y)

    # If X'WX = N V diag(λ) V' N, with the columns' norms in N, then its inverse is K K' for
    # K = N⁻¹ V diag(1 / √λ).
    norms = np.sqrt(gram.diagonal())
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    inverse_root = vectors / np.sqrt(np.maximum(values, _LEAST_EIGENVALUE)) / norms[:, None]
    theta = inverse_root @ (moments @ inverse_root)
    return LeastSquares(theta, inverse_root * np.sqrt(problem.total_weight))
