"""The check loss ρ(e) = e (τ - [e < 0]), and the working likelihood that goes with it.

That is the asymmetric Laplace, with the density τ (1 - τ) / σ · exp(-ρ(e) / σ).
"""

import math

import numpy as np
from sklearn.exceptions import UndefinedMetricWarning

from lqreg._core import sums
from lqreg._typing import Floats
from lqreg._warnings import warn

# The scale of a perfect fit, relative to the response's scale; 0 would have no likelihood.
LEAST_SCALE = 1e-13
_SORTED_ROWS, _PROBE_ROWS = 50_000, 5_000
CALIBRATION_GROUPS = 1_000  # as many groups are used too, however large, since new ones vary


def check_loss(residuals: Floats, tau: float | Floats) -> Floats:
    return np.asarray(residuals * (tau - (residuals < 0)))


def total_loss(residuals: Floats, weights: Floats | None, tau: float) -> float:
    flat = None if weights is None else np.ascontiguousarray(weights, float)
    return sums.check_loss(np.ascontiguousarray(residuals, float).ravel(), flat, tau)


def typical_size(values: Floats) -> float:
    """The median size, or failing that the mean one, or 1."""
    sizes = np.abs(values)
    return float(weighted_quantile(sizes, None, 0.5) or sizes.mean() or 1)


def laplace_log_likelihood(loss: float, weight: float, scale: float, tau: float) -> float:
    return weight * math.log(tau * (1 - tau) / scale) - loss / scale


def laplace_mean(scale: float, tau: float) -> float:
    return scale * (1 - 2 * tau) / (tau * (1 - tau))


def laplace_std(scale: float, tau: float) -> float:
    return scale * math.hypot(tau, 1 - tau) / (tau * (1 - tau))


def profile_likelihood(
    loss: float, weight: float, tau: float, y_scale: float = 1.0
) -> tuple[float, float]:
    """The scale that maximises the likelihood, which is the mean loss, and that maximum."""
    scale = max(loss / weight, LEAST_SCALE * y_scale)
    return scale, laplace_log_likelihood(loss, weight, scale, tau)


def rows_to_calibrate(tau: float) -> int:
    """Rows enough to place a quantile to within about half a percent of coverage."""
    return max(10_000, int(1_000 / min(tau, 1 - tau)))


def interpolated_quantiles(values: Floats, levels: Floats | list[float]) -> Floats:
    """As ``np.quantile``. For thousands of values, a vectorised sort is far quicker than that."""
    places = np.multiply(levels, len(values) - 1)
    ordered, below = np.sort(values), places.astype(np.intp)
    low, high = ordered[below], ordered[np.minimum(below + 1, len(values) - 1)]
    return np.asarray(low + (places - below) * (high - low))


def weighted_quantiles(values: Floats, weights: Floats | None, levels: Floats) -> Floats:
    """For each level, a value that minimises the weighted check loss."""
    if weights is None:
        ranks = np.clip(np.ceil(levels * len(values) - 1e-9).astype(int) - 1, 0, len(values) - 1)
        return np.asarray(np.sort(values)[ranks])
    if len(values) > _SORTED_ROWS and len(levels) < 3:
        return np.array([_bracketed_quantile(values, weights, level) for level in levels])
    order = np.argsort(values)
    mass = np.cumsum(weights[order])
    return np.asarray(values[order[np.searchsorted(mass, levels * mass[-1] * (1 - 1e-12))]])


def _bracketed_quantile(values: Floats, weights: Floats, level: float) -> float:
    """Sort only the values between two of a sample's, widening that until it holds the level."""
    values, weights = np.ascontiguousarray(values, float), np.ascontiguousarray(weights, float)
    bounds = np.r_[-np.inf, np.sort(values[:: len(values) // _PROBE_ROWS]), np.inf]
    wanted = level * weights.sum() * (1 - 1e-12)
    reach = (3 * math.sqrt(level * (1 - level) * len(bounds)) + 2) / len(bounds)  # 3 deviations
    while True:
        places = (level + np.array([-reach, reach])) * len(bounds)
        below, inside = sums.between(
            values, weights, *bounds[places.clip(0, len(bounds) - 1).astype(int)]
        )
        inside = inside[np.argsort(values[inside])]
        mass = np.cumsum(np.r_[below, weights[inside]])
        if mass[0] < wanted <= mass[-1] or reach > 1:
            rank = np.clip(np.searchsorted(mass, wanted) - 1, 0, len(inside) - 1)
            return float(values[inside[rank]])
        reach *= 4


def weighted_quantile(values: Floats, weights: Floats | None, level: float) -> float:
    if weights is not None:
        return float(weighted_quantiles(values, weights, np.array([level]))[0])
    rank = min(max(math.ceil(level * len(values) - 1e-9), 1), len(values)) - 1
    return float(np.partition(values, rank)[rank])


def d2_score(y: Floats, predicted: Floats, weights: Floats | None, tau: float) -> float:
    """The share of the best constant's loss that a prediction saves, as in scikit-learn.

    Its own ``d2_pinball_score`` swaps the process's warning filters, which threads cannot share.
    """
    loss = total_loss(y - predicted, weights, tau)
    least = total_loss(y - weighted_quantile(y, weights, tau), weights, tau)
    return share_saved(loss, least, len(y))


def share_saved(loss: float, of_best_constant: float, n_rows: int) -> float:
    if n_rows < 2:
        warn("D² is not well-defined with fewer than two rows.", UndefinedMetricWarning)
        return math.nan
    return 1 - loss / of_best_constant if of_best_constant else float(loss == 0)
