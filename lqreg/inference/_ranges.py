"""Intervals that stay inside the range of a variance, a scale or a probability."""

import numpy as np
from scipy import special

from lqreg._typing import Floats

_LARGEST_LOG = 700  # whose exponential is still a float


def inside_range(table: dict[str, Floats], low: Floats, high: Floats) -> dict[str, Floats]:
    """Carry symmetric intervals to the log or the logit scale, by the delta method, and back.

    A range is (0, ∞) or (0, 1). Within a standard error of its end, the transformation has no
    meaning and would give an endless interval, so the symmetric one is kept, for the caller to cut.
    """
    distance_to_end = np.minimum(table["estimate"] - low, high - table["estimate"])
    is_clear = np.isfinite(low) & (distance_to_end > table["std_error"])
    x = table["estimate"][is_clear]
    is_probability = np.isfinite(high[is_clear])

    # g(x) = log(x / c) has the slope 1 / (x c), with c = 1 - x for a probability and 1 otherwise.
    complement = np.where(is_probability, 1 - x, 1)
    centre = np.log(x / complement)
    ends = {}
    for end in ("lower", "upper"):
        transformed = centre + (table[end][is_clear] - x) / (x * complement)
        as_probability = special.expit(transformed)
        as_positive = np.exp(transformed.clip(max=_LARGEST_LOG))
        ends[end] = table[end].copy()
        ends[end][is_clear] = np.where(is_probability, as_probability, as_positive)
    return ends
