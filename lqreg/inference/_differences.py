"""The steps of a central difference of the design, and the jumps that such a difference hides."""

from typing import Any

import numpy as np

from lqreg._typing import Floats

STEP = 1e-5  # of a column's deviation; it balances the difference's error against rounding
NEARER = 1 / 8  # of the step: where a slope and a jump are told apart
_ROUNDING = 1e-12  # of a value: a step or a change smaller than this may be lost in it
_ASSUMED_SPREAD = 0.1  # of the value of a column that does not vary


def steps(x: Floats) -> Floats:
    """How far to move each value of a column, to either side."""
    present = x[~np.isnan(x)]
    if not len(present):
        present = np.zeros(1)
    spread = present.std() if np.ptp(present) else _ASSUMED_SPREAD * abs(present[0])
    step = STEP * (spread or 1.0)

    if present.min() > 0:
        # The formula may take the log, whose curvature needs a step in proportion to the value.
        step = np.clip(STEP * x, STEP * step, step)
    return np.asarray(np.maximum(step, _ROUNDING * np.abs(x)))


def jumps(low: Any, high: Any, nearer_low: Any, nearer_high: Any) -> bool:
    """Whether a column of the design changes twice as much over the nearer step as a slope would.

    The arguments are the designs at x ∓ step, and at x ∓ ``NEARER`` step.
    """
    whole_change = abs(high - low).sum(axis=0)
    nearer_change = abs(nearer_high - nearer_low).sum(axis=0)
    rounding = _ROUNDING * abs(high).sum(axis=0)
    return bool((nearer_change > 2 * NEARER * whole_change + rounding).any())
