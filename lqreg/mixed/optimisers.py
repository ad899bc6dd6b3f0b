"""Newton's method and BFGS, as maximisers that know nothing of the model.

scipy's versions give up at a kink and cannot be told to leave a boundary alone. Here the
tolerance is also on the gain that is left, which has a meaning for a log-likelihood.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lqreg._typing import Floats

CONVERGED = "converged"
STALLED = "stalled"  # no step gains, though the gradient says that one should
ABANDONED = "abandoned"  # at a boundary
FAILED = "failed"  # the objective has no trustworthy value
OUT_OF_ITERATIONS = "out of iterations"
_ROUNDING = 1e-14  # of a value


class Optimum(NamedTuple):
    x: Floats
    value: float
    n_iter: int
    status: str
    metric: Floats | None = None  # an inverse of minus the Hessian, to go on from


class Bounds(NamedTuple):
    """What keeps a search in the region where the objective can be trusted."""

    longest: Callable[[Floats, Floats], float]  # the largest multiple of a step from a point
    abandon: Callable[[Floats, float], bool]  # whether to give up at a point and its value


def positive_inverse(curvature: Floats) -> Floats:
    """The inverse, with each eigenvalue replaced by its size, so that steps go uphill."""
    scales = np.sqrt(np.abs(curvature.diagonal()))
    scales = np.where(scales > 1e-100, scales, scales.max(initial=1))
    values, vectors = np.linalg.eigh(curvature / scales / scales[:, None])
    vectors = vectors / scales[:, None]
    return np.asarray(vectors / np.maximum(np.abs(values), 1e-13) @ vectors.T)


def newton(
    terms: Callable[[Floats], tuple[float, Floats, Floats]],
    x: Floats,
    bounds: Bounds,
    tol: float,
    max_iter: int,
) -> Optimum:
    """Maximise a function that ``terms`` gives the value, gradient and Hessian of."""
    value, gradient, hessian = terms(x)
    length, last_slope = 1.0, 1e-300
    for iteration in range(1, max_iter + 1):
        if not np.isfinite(hessian).all():
            return Optimum(x, value, iteration, STALLED)
        step = positive_inverse(-hessian) @ gradient
        slope, longest = float(gradient @ step), bounds.longest(x, step)
        # Near the maximum each gain is a multiple of the last one squared. That gives the error
        # of the quadratic model, and once it is small the model's step and value can be trusted.
        error = slope / 2 * (min(1, 10 * slope / last_slope) if length == 1 else 1)
        last_slope = slope
        if error <= tol and longest >= 1:
            return Optimum(x + step, value + slope / 2, iteration, CONVERGED)
        length = min(1.0, 8 * length, longest)
        for _ in range(40):
            trial = terms(x + length * step)
            gain = trial[0] - value
            if gain >= 1e-4 * length * slope - _ROUNDING * abs(value):
                break
            length *= np.clip(
                np.nan_to_num(length * slope / (2 * (length * slope - gain))), 0.1, 0.5
            )
        else:
            return Optimum(x, value, iteration, STALLED)
        x, (value, gradient, hessian) = x + length * step, trial
        if bounds.abandon(x, value):
            return Optimum(x, value, iteration, ABANDONED)
        if gain <= _ROUNDING * abs(value):
            return Optimum(x, value, iteration, STALLED)
    return Optimum(x, value, max_iter, OUT_OF_ITERATIONS)


def bfgs(
    objective: Callable[[Floats], tuple[float, Floats]],
    x: Floats,
    metric: Floats,
    bounds: Bounds,
    tol: float,
    max_iter: int,
) -> Optimum:
    """Maximise from a first ``metric``.

    The line search asks for the weak Wolfe conditions only, with which BFGS also gets along
    ridges that are kinks (Lewis and Overton 2013).
    """
    value, gradient = objective(x)
    recent = [value]
    for iteration in range(1, max_iter + 1):
        step = metric @ gradient
        if 0 <= gradient @ step / 2 <= tol:
            return Optimum(x, value, iteration, CONVERGED, metric)
        found = _wolfe_search(objective, x, value, gradient, step, bounds.longest(x, step), tol)
        if found is None:
            return Optimum(x, value, iteration, STALLED, metric)
        moved, turned = found[0] - x, gradient - found[2]
        x, value, gradient = found
        if bounds.abandon(x, value):
            return Optimum(x, value, iteration, ABANDONED)
        recent.append(value)
        if len(recent) > 5 + len(x) and value - recent[-6 - len(x)] <= tol:
            return Optimum(x, value, iteration, STALLED, metric)
        if (curvature := moved @ turned) > 0:
            image = metric @ turned
            half = np.outer(moved * (1 + turned @ image / curvature) / 2 - image, moved) / curvature
            metric = metric + half + half.T
    return Optimum(x, value, max_iter, OUT_OF_ITERATIONS, metric)


def _wolfe_search(
    objective: Callable[[Floats], tuple[float, Floats]],
    x: Floats,
    value: float,
    gradient: Floats,
    step: Floats,
    longest: float,
    tol: float,
) -> tuple[Floats, float, Floats] | None:
    slope = float(gradient @ step)
    low, high, length, best = 0.0, np.inf, min(1.0, longest), None
    for _ in range(40 if slope > 0 else 0):
        trial_value, trial_gradient = objective(x + length * step)
        gain = trial_value - value
        if gain >= 1e-4 * length * slope - _ROUNDING * abs(value):
            low, best = length, (x + length * step, trial_value, trial_gradient)
            if trial_gradient @ step <= 0.9 * slope or length >= longest:
                break
        else:
            high = length
        if (high - low) * slope < tol / 10:
            break
        if high == np.inf:
            length = min(3 * length, longest)
        elif low:
            length = (low + high) / 2
        else:
            length *= np.clip(
                np.nan_to_num(length * slope / (2 * (length * slope - gain))), 0.1, 0.5
            )
    return best
