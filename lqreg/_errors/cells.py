"""Merge rows that are nearly alike, so that step 2 takes the same time on any number of them.

A cell has the rows of one stretch each of w, v and h. It stands at their weighted mean and has
their total weight, so the log-likelihood changes only by terms in the squares of the widths.
"""

from typing import NamedTuple

import numpy as np

from lqreg._errors.mixture import NoisyErrors
from lqreg._typing import Floats, Indices

_W_WIDTH = 0.05  # of sqrt(1 + v); merging takes width² / 12, or 0.02%, off the variance of w
_V_WIDTH = 0.1  # in log(v + 0.05)
_NARROW_VARIANCE = 0.05  # a narrow component's b², beside which a far smaller v does not matter
_H_WIDTH = 0.05  # or the deviation of h if that is less, so that the cells still show the slopes d
_LEAST_H_WIDTH = 1e-6  # h may be constant


class WeightedErrors(NamedTuple):
    errors: NoisyErrors
    weights: Floats


def merge_into_cells(errors: NoisyErrors, weights: Floats) -> WeightedErrors:
    """The cells that have any weight. The errors are clipped, and have no shape columns."""
    h_width = np.clip(errors.h.std(), _LEAST_H_WIDTH, _H_WIDTH)
    cells = _stretches(errors.h, h_width)
    cells = _split(cells, _stretches(np.log(errors.v + _NARROW_VARIANCE), _V_WIDTH))
    cells = _split(cells, _stretches(errors.w / np.sqrt(1 + errors.v), _W_WIDTH))

    totals = np.bincount(cells, weights)
    has_weight = totals > 0

    def cell_means(values: Floats) -> Floats:
        return np.bincount(cells, weights * values)[has_weight] / totals[has_weight]

    merged = NoisyErrors(cell_means(errors.w), cell_means(errors.v), cell_means(errors.h))
    return WeightedErrors(merged, totals[has_weight])


def _stretches(values: Floats, width: float) -> Indices:
    """The stretch of this width in which each value lies, counted from the lowest."""
    in_widths = values / width
    stretches = np.floor(in_widths, out=in_widths).astype(np.intp)
    stretches -= stretches.min()
    return stretches


def _split(cells: Indices, stretches: Indices) -> Indices:
    """Cut each cell by these stretches. Empty cells go first, which keeps the numbers small."""
    is_occupied = np.bincount(cells) > 0
    first_numbers = (np.cumsum(is_occupied, dtype=np.intp) - 1) * (stretches.max() + 1)
    split_cells = first_numbers[cells]
    split_cells += stretches
    return split_cells
