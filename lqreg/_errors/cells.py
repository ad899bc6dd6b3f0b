"""Merge rows that are nearly alike, so that a step of the mixture's fit is quick on any number.

A cell has the rows of one stretch each of w, v and h. It stands at their weighted mean and has
their total weight. That takes width² / 12 off the variance of w, so the same is taken off v, as in
Sheppard's correction.
"""

from typing import NamedTuple

import numpy as np

from lqreg._errors.mixture import NoisyErrors
from lqreg._typing import Floats, Indices

_W_WIDTH = 0.1  # in w / sqrt(1 + v)
_V_WIDTH = 0.02  # in sqrt(v / (1 + v)), which runs from 0 to 1
_H_WIDTH = 0.02  # or the deviation of h if that is less, so that the cells still show the slopes d
_LEAST_H_WIDTH = 1e-6  # h may be constant


class WeightedErrors(NamedTuple):
    errors: NoisyErrors
    weights: Floats


def merge_into_cells(errors: NoisyErrors, weights: Floats) -> WeightedErrors:
    """The cells that have any weight. The errors are clipped, and have no shape columns."""
    cells = _cell_numbers(errors)
    totals = np.asarray(np.bincount(cells, weights), dtype=float)
    has_weight = totals > 0

    def cell_means(values: Floats) -> Floats:
        return np.bincount(cells, weights * values)[has_weight] / totals[has_weight]

    v = cell_means(errors.v)
    v = np.maximum(v - (1 + v) * _W_WIDTH**2 / 12, 0)
    merged = NoisyErrors(cell_means(errors.w), v, cell_means(errors.h))
    return WeightedErrors(merged, totals[has_weight])


def _cell_numbers(errors: NoisyErrors) -> Indices:
    """The number of each row's cell. Some numbers have no rows."""
    h_width = np.clip(errors.h.std(), _LEAST_H_WIDTH, _H_WIDTH)
    cells = _stretches(errors.h / h_width)
    cells = _split(cells, _stretches(np.sqrt(errors.v / (1 + errors.v)) / _V_WIDTH))
    return _split(cells, _stretches(errors.w / np.sqrt(1 + errors.v) / _W_WIDTH))


def _stretches(in_widths: Floats) -> Indices:
    """The stretch in which each value lies, counted from the lowest. The values are overwritten."""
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
