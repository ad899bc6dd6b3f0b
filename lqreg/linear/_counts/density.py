"""The density of a jittered count at its fitted quantile, of which the sandwich's bread is made."""

import math

import numpy as np

from lqreg._typing import Floats
from lqreg.inference._density import kernel_densities, rows_on_fit

_FEWEST_ROWS = 16  # the least whole number whose log log exceeds 1


def step_densities(jittered: Floats, quantiles: Floats, weights: Floats) -> Floats:
    """Each row's estimate of w f(Q), from one draw's jittered counts z and fitted quantiles Q.

    The density f of z is flat between whole numbers, so f(Q) is the chance that z falls between the
    two around Q (Machado and Santos Silva 2005).
    """
    step_start = _smooth_floor(quantiles, len(jittered))
    step_end = _smooth_floor(quantiles + 1, len(jittered))
    is_on_step = (step_start <= jittered) & (jittered < step_end)
    return np.where(is_on_step, weights, 0.0)


def weighted_densities(
    jittered: Floats, quantiles: Floats, weights: Floats, n_coefs: int, tau: float
) -> Floats:
    """``step_densities``, or Powell's kernel at the rows where that is wider than one count.

    Large counts almost never fall on the step, but for the rows that the fit passes through.
    """
    by_step = step_densities(jittered, quantiles, weights)

    # The kernel works on log(1 + z), where counts of all sizes spread about alike.
    residuals = np.log1p(jittered) - np.log1p(quantiles)
    on_fit = rows_on_fit(residuals, y_scale=1.0)
    if len(on_fit) == len(residuals):
        return by_step
    kernel = kernel_densities(residuals, weights, on_fit, n_coefs, tau, y_scale=1.0)
    # On that scale, one count at Q has the width d log(1 + z) / dz.
    count_width = 1 / (1 + quantiles)
    by_kernel = np.zeros(len(residuals))
    by_kernel[kernel.rows] = kernel.values * count_width[kernel.rows]
    return np.where(kernel.bandwidth > count_width, by_kernel, by_step)


def _smooth_floor(values: Floats, n_rows: int) -> Floats:
    """F, the floor function with a ramp at each positive integer, which narrows as N grows."""
    # Machado and Santos Silva's ramp reaches 0.5 log(log N) / √N to either side.
    half_width = 0.5 * math.log(math.log(max(n_rows, _FEWEST_ROWS))) / math.sqrt(n_rows)
    nearest = np.round(values)
    distance = values - nearest
    # The ramp rises from nearest - 1 to nearest.
    ramp = nearest - 0.5 + distance / (2 * half_width)
    is_on_ramp = (np.abs(distance) < half_width) & (nearest >= 1)
    return np.where(is_on_ramp, ramp, np.floor(values))
