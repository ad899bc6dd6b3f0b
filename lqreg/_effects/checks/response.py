"""The test for a floor or a ceiling, at which the response piles up."""

import math

import numpy as np
from scipy import special

from lqreg._effects.checks.finding import Finding
from lqreg._effects.checks.rows import CheckedRows
from lqreg._typing import Floats


def bound_finding(rows: CheckedRows) -> Finding | None:
    """For the end of the response's range that has the larger pile. None if y is constant."""
    if not np.ptp(rows.y):
        return None
    floor = _pile(rows, rows.y, "floor", "left")
    ceiling = _pile(rows, -rows.y, "ceiling", "right")
    return max(floor, ceiling, key=lambda finding: finding.statistic)


def _pile(rows: CheckedRows, values: Floats, bound: str, side: str) -> Finding:
    """However y is rounded, a tail has no more rows at its last value than at the one before."""
    is_least = values == values.min()
    n_least = int(np.count_nonzero(is_least))
    n_next = int(np.count_nonzero(values == values[~is_least].min()))
    statistic = (n_least - n_next) / math.sqrt(n_least + n_next)
    # The binomial chance of so uneven a split, at either of the two ends.
    p_value = min(2 * float(special.bdtrc(n_least - 1, n_least + n_next, 0.5)), 1.0)

    advice = (
        f"{is_least.mean():.0%} of the rows lie on a {bound} of {rows.y[is_least][0]:g}, where a "
        "group's effects cannot shift them. If that is a limit of measurement, use "
        f"DebiasedQuantileMixedRegressor(side={side!r}), with a flag in observed_col. For counts, "
        "use CountQuantileRegressor."
    )
    # Without the bound, each of those rows would lie about one s(x) beyond it.
    bias = rows.bias_from(is_least * rows.stds)
    return Finding("floor or ceiling", statistic, p_value, advice, bias)
