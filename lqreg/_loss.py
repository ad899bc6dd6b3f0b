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

# These place a quantile to within about half a percent of coverage.
_CALIBRATION_ROWS = 10_000
_CALIBRATION_TAIL_ROWS = 1_000  # beyond the quantile
CALIBRATION_GROUPS = 1_000  # as many groups are used too, however large, since new ones vary

# Where τ n is a whole number, rounding must not push it on to the next value.
_RANK_ROUNDING = 1e-9  # of a rank
_WEIGHT_ROUNDING = 1e-12  # of a sum of weights

_SORTED_ROWS = 50_000  # up to here, sorting all values is as quick as bracketing a quantile
_MOST_BRACKETS = 2  # for more quantiles, one sort is quicker than a bracket for each
_PROBE_ROWS = 5_000  # of the sample that gives a bracket's ends
_BRACKET_DEVIATIONS = 3  # of a sample quantile's rank, on each side
_BRACKET_SPARE_RANKS = 2  # for the far tails, where the rank is not near to normal
_BRACKET_GROWTH = 4  # of a bracket that missed, as uneven weights can make it do


def check_slopes(residuals: Floats, tau: float | Floats) -> Floats:
    """ρ'(e) = τ - [e < 0]. At 0, it is the slope on the right."""
    return np.asarray(tau - (residuals < 0))


def check_loss(residuals: Floats, tau: float | Floats) -> Floats:
    """ρ(e) at each residual."""
    return np.asarray(residuals * check_slopes(residuals, tau))


def total_loss(residuals: Floats, weights: Floats | None, tau: float) -> float:
    """Σ w ρ(e)."""
    flat_residuals = np.ascontiguousarray(residuals, float).ravel()
    if weights is not None:
        weights = np.ascontiguousarray(weights, float)
    return sums.check_loss(flat_residuals, weights, tau)


def weighted_mean(values: Floats, weights: Floats | None) -> float:
    """As ``np.average``, whose checks take longer than the sums do on a few thousand values."""
    if weights is None:
        return float(values.mean())
    return float(weights.dot(values) / weights.sum())


def typical_size(values: Floats) -> float:
    """The median size, or if that is 0 the mean one, or 1."""
    sizes = np.abs(values)
    median = weighted_quantile(sizes, None, 0.5)
    return float(median or sizes.mean() or 1)


def laplace_log_likelihood(loss: float, weight: float, scale: float, tau: float) -> float:
    """Of rows with this total loss and total weight."""
    log_constant = math.log(tau * (1 - tau) / scale)
    return weight * log_constant - loss / scale


def laplace_mean(scale: float, tau: float) -> float:
    """σ (1 - 2τ) / (τ (1 - τ))."""
    return scale * (1 - 2 * tau) / (tau * (1 - tau))


def laplace_std(scale: float, tau: float) -> float:
    """σ √(τ² + (1 - τ)²) / (τ (1 - τ))."""
    return scale * math.hypot(tau, 1 - tau) / (tau * (1 - tau))


def profile_likelihood(
    loss: float, weight: float, tau: float, y_scale: float = 1.0
) -> tuple[float, float]:
    """The scale that maximises the likelihood, which is the mean loss, and that maximum."""
    scale = max(loss / weight, LEAST_SCALE * y_scale)
    return scale, laplace_log_likelihood(loss, weight, scale, tau)


def rows_to_calibrate(tau: float) -> int:
    """Rows enough to place a quantile to within about half a percent of coverage."""
    tail_share = min(tau, 1 - tau)
    return max(_CALIBRATION_ROWS, int(_CALIBRATION_TAIL_ROWS / tail_share))


def interpolated_quantiles(values: Floats, taus: Floats | list[float]) -> Floats:
    """As ``np.quantile``. For thousands of values, a vectorised sort is far quicker than that."""
    ordered = np.sort(values)
    last_rank = len(values) - 1
    # The quantile lies at the rank τ (n - 1), on the line between its two neighbours.
    ranks = np.multiply(taus, last_rank)
    whole_ranks = ranks.astype(np.intp)
    low = ordered[whole_ranks]
    high = ordered[np.minimum(whole_ranks + 1, last_rank)]
    return np.asarray(low + (ranks - whole_ranks) * (high - low))


def weighted_quantile(values: Floats, weights: Floats | None, tau: float) -> float:
    """The least value at or below which lies the share τ of the weight. It minimises the loss."""
    if weights is not None:
        return float(weighted_quantiles(values, weights, np.array([tau])).item())
    count = math.ceil(tau * len(values) - _RANK_ROUNDING)
    rank = min(max(count, 1), len(values)) - 1
    return float(np.partition(values, rank)[rank])


def weighted_quantiles(values: Floats, weights: Floats | None, taus: Floats) -> Floats:
    """``weighted_quantile`` at each of several τ."""
    are_few = len(taus) <= _MOST_BRACKETS
    if weights is None and are_few:
        return np.array([weighted_quantile(values, None, tau) for tau in taus])
    if weights is None:
        counts = np.ceil(taus * len(values) - _RANK_ROUNDING).astype(np.intp)
        ranks = np.minimum(np.maximum(counts, 1), len(values)) - 1
        return np.asarray(np.sort(values)[ranks])
    if are_few and len(values) > _SORTED_ROWS:
        return np.array([_bracketed_quantile(values, weights, tau) for tau in taus])
    order = np.argsort(values)
    running_weight = np.cumsum(weights[order])
    wanted_weights = taus * running_weight[-1] * (1 - _WEIGHT_ROUNDING)
    ranks = np.searchsorted(running_weight, wanted_weights)
    return np.asarray(values[order[ranks]])


def _bracketed_quantile(values: Floats, weights: Floats, tau: float) -> float:
    """Sort only the values between two of a sample's, widening that until it holds the quantile."""
    values = np.ascontiguousarray(values, float)
    weights = np.ascontiguousarray(weights, float)
    wanted_weight = tau * weights.sum() * (1 - _WEIGHT_ROUNDING)

    sample = values[:: len(values) // _PROBE_ROWS]
    ends = np.r_[-np.inf, np.sort(sample), np.inf]
    # The number of sampled values below the quantile is binomial.
    rank_std = math.sqrt(tau * (1 - tau) * len(ends))
    half_width = (_BRACKET_DEVIATIONS * rank_std + _BRACKET_SPARE_RANKS) / len(ends)  # in τ
    while True:
        end_ranks = np.array([tau - half_width, tau + half_width]) * len(ends)
        low, high = ends[end_ranks.clip(0, len(ends) - 1).astype(np.intp)]
        weight_below, inside = sums.between(values, weights, low, high)
        inside = inside[np.argsort(values[inside])]
        running_weight = np.cumsum(np.r_[weight_below, weights[inside]])
        holds_quantile = weight_below < wanted_weight <= running_weight[-1]
        holds_all = half_width > 1
        if holds_quantile or holds_all:
            # The first running weight is that of no value inside.
            rank = np.searchsorted(running_weight, wanted_weight) - 1
            row = inside[np.clip(rank, 0, len(inside) - 1)]
            return float(values[row])
        half_width *= _BRACKET_GROWTH


def d2_score(y: Floats, predicted: Floats, weights: Floats | None, tau: float) -> float:
    """The share of the best constant's loss that a prediction saves, as in scikit-learn.

    Its own ``d2_pinball_score`` swaps the process's warning filters, which threads cannot share.
    """
    loss = total_loss(y - predicted, weights, tau)
    best_constant = weighted_quantile(y, weights, tau)
    of_best_constant = total_loss(y - best_constant, weights, tau)
    return share_saved(loss, of_best_constant, len(y))


def share_saved(loss: float, of_best_constant: float, n_rows: int) -> float:
    """D² = 1 - loss / that of the best constant. Of a constant response, it is 1 or 0."""
    if n_rows < 2:
        warn("D² is not well-defined with fewer than two rows.", UndefinedMetricWarning)
        return math.nan
    if of_best_constant == 0:
        return 1.0 if loss == 0 else 0.0
    return 1 - loss / of_best_constant
