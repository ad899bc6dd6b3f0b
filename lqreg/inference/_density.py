"""The density of the errors at a quantile, for the bread of a linear fit's sandwich."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from lqreg._core import check_loss
from lqreg._loss import weighted_quantiles
from lqreg._model.adapter import TIE
from lqreg._typing import Floats, Indices

_KERNEL_REACH = 7.0  # bandwidths; the normal kernel is 2e-11 of its height there
_NORMAL_95 = special.ndtri(0.975)  # Hall and Sheather's bandwidth is the best for 95% intervals
MANY_COEFS = 9  # fewer, such as the dummies of under ten units, never crowd the kernel


class KernelDensities(NamedTuple):
    rows: Indices  # those that the kernel reaches
    values: Floats  # w K(r) at each of them
    bandwidth: float  # the standard deviation of K, in the residuals' units


def hall_sheather(n_rows: int, tau: float) -> float:
    """The bandwidth h, in probability, for the density at a quantile (Hall and Sheather 1988).

    With z = Φ⁻¹(τ), h³ = Φ⁻¹(0.975)² · 1.5 φ(z)² / (2z² + 1) / n, halved until τ ± h is in (0, 1).
    """
    z = special.ndtri(tau)
    squared_density = math.exp(-z * z) / (2 * math.pi)
    shape = 1.5 * squared_density / (2 * z * z + 1)
    h = (_NORMAL_95**2 * shape / n_rows) ** (1 / 3)
    while not h < min(tau, 1 - tau):
        h /= 2
    return float(h)


def rows_in_window(n_rows: int, tau: float) -> float:
    """How many rows lie between the quantiles τ - h and τ + h."""
    return 2 * hall_sheather(n_rows, tau) * n_rows


def rows_on_fit(residuals: Floats, y_scale: float, n_threads: int = 1) -> Indices:
    """The rows whose residual is zero, but for rounding."""
    return check_loss.near(residuals, TIE * y_scale, n_threads)


def kernel_densities(
    residuals: Floats,
    weights: Floats | None,
    on_fit: Indices,
    n_coefs: int,
    tau: float,
    y_scale: float,
    *,
    is_crowded: bool = False,
) -> KernelDensities:
    """Powell's w K(r), for a normal kernel K. Some row must lie off the fit.

    ``on_fit`` is from ``rows_on_fit``. ``is_crowded`` says that the bandwidth is to ignore those
    rows, as it does in any case when the coefficients outnumber the rows between τ - h and τ + h.
    """
    n_rows = len(residuals)
    # The fit passes through as many rows as it has coefficients. They were put there, and would
    # inflate the density, so they count half. Any more rows on the fit are ties, and count in full.
    forced_share = min(n_coefs / max(len(on_fit), 1), 1)
    evidence = np.ones(n_rows) if weights is None else weights.copy()
    evidence[on_fit] *= 1 - 0.5 * forced_share

    h = hall_sheather(n_rows, tau)
    if is_crowded or n_coefs >= max(MANY_COEFS, rows_in_window(n_rows, tau)):
        window = _window_around_fit(residuals, evidence, on_fit, h)
    else:
        low, high = weighted_quantiles(residuals, evidence, np.array([tau - h, tau + h]))
        window = high - low

    if window > TIE * y_scale:
        # K has the variance of a uniform kernel over the window.
        bandwidth = window / math.sqrt(12)
    else:
        # Ties fill the window, so K reaches just to the nearest row that is not tied.
        bandwidth = np.abs(np.delete(residuals, on_fit)).min() / 2

    rows = check_loss.near(residuals, _KERNEL_REACH * bandwidth, 1)
    standardised = residuals[rows] / bandwidth
    heights = np.exp(-0.5 * standardised**2) / math.sqrt(2 * math.pi)
    return KernelDensities(rows, evidence[rows] * heights / bandwidth, float(bandwidth))


def _window_around_fit(residuals: Floats, weights: Floats, on_fit: Indices, h: float) -> float:
    """The length of the interval about zero that holds the share 2h of the rows off the fit."""
    distances = np.abs(np.delete(residuals, on_fit))
    (radius,) = weighted_quantiles(distances, np.delete(weights, on_fit), np.array([2 * h]))
    return float(2 * radius)


def nid_densities(
    residuals_at: Callable[[float], Floats], n_rows: int, tau: float, y_scale: float
) -> Floats:
    """Each row's 2h / (x β(τ + h) - x β(τ - h)), or zero where those two fits meet or cross."""
    h = hall_sheather(n_rows, tau)
    gaps = residuals_at(tau - h) - residuals_at(tau + h)
    return np.where(gaps > TIE * y_scale, 2 * h / gaps, 0)
