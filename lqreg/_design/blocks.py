"""Rows sorted into independent blocks: the groups, whose log-likelihoods add up."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lqreg._core import runs, sums
from lqreg._design.subsample import subsample
from lqreg._process import cached_property
from lqreg._typing import Floats, Indices, Mask

CACHED_ROWS = 8192  # some dozens of arrays this long fit into a processor's cache


@dataclass(frozen=True)
class Blocks:
    """Group ``g`` has the sorted rows from ``offsets[g]`` up to ``offsets[g + 1]``."""

    offsets: Indices
    weights: Floats | None = None  # of the rows
    group_weights: Floats | None = None

    @property
    def n_groups(self) -> int:
        return len(self.offsets) - 1

    @property
    def n_rows(self) -> int:
        return int(self.offsets[-1])

    @cached_property
    def sizes(self) -> Indices:
        return self.offsets[1:] - self.offsets[:-1]

    @cached_property
    def codes(self) -> Indices:
        """The group of each row."""
        return np.repeat(np.arange(self.n_groups, dtype=np.intp), self.sizes)

    @cached_property
    def row_weights(self) -> Floats | None:
        """Both kinds of weight as one."""
        if self.group_weights is None:
            return self.weights
        repeated = np.repeat(self.group_weights, self.sizes)
        return repeated if self.weights is None else repeated * self.weights

    @cached_property
    def total_weight(self) -> float:
        return float(self.n_rows if self.row_weights is None else self.row_weights.sum())

    @cached_property
    def total_group_weight(self) -> float:
        return float(self.n_groups if self.group_weights is None else self.group_weights.sum())

    @cached_property
    def _group_weights_or_ones(self) -> Floats:
        return np.ones(self.n_groups) if self.group_weights is None else self.group_weights

    def total(self, by_group: Floats) -> Floats:
        """The weighted sum over groups, which are the first axis."""
        weights = self._group_weights_or_ones
        flat_total = weights.dot(by_group.reshape(len(weights), -1))
        return np.asarray(flat_total).reshape(by_group.shape[1:])

    def sum_rows(self, by_row: Floats) -> Floats:
        """Sums within groups, along the last axis."""
        return np.asarray(np.add.reduceat(by_row, self.offsets[:-1], axis=-1))

    def sum_products(self, columns: Floats, factors: Floats) -> Floats:
        """``sum_rows(columns * factors)``, without the array of products."""
        return sums.by_segment(np.ascontiguousarray(columns), factors, self.offsets)

    def sum_squares(self, columns: Floats) -> Floats:
        """``sum_rows(columns**2)``, without the array of squares."""
        return sums.squares_by_segment(np.ascontiguousarray(columns), self.offsets)

    def subtract_multiples(self, columns: Floats, coefs: Floats, factors: Floats) -> None:
        """In place, take from each column the factors, times its ``coefs`` (columns, groups)."""
        sums.subtract_by_segment(columns, coefs, factors, self.offsets)

    def with_mean_weights(self) -> "Blocks":
        """The blocks in which each row has the mean weight of its group."""
        if self.weights is None or self.row_weights is None:
            return self
        return Blocks(self.offsets, group_weights=self.sum_rows(self.row_weights) / self.sizes)

    def select(self, groups: Indices) -> tuple["Blocks", Indices]:
        """Some of the groups, and their rows."""
        sizes = self.sizes[groups]
        rows = runs.rows_in(self.offsets[groups], sizes)
        weights = None if self.weights is None else self.weights[rows]
        group_weights = None if self.group_weights is None else self.group_weights[groups]
        return Blocks(bounds_of(sizes), weights, group_weights), rows

    def thinned(self, n_groups: int) -> tuple["Blocks", Indices]:
        """About this many of the groups, and their rows."""
        return self.select(subsample(self.n_groups, n_groups))

    def groups_for(self, n_rows: int) -> int:
        """How many of the groups have about this many rows."""
        return self.n_groups * int(n_rows) // self.n_rows

    def resample(self, counts: Floats) -> tuple["Blocks", Indices]:
        """The groups that a bootstrap drew, weighted by how often, and their rows."""
        drawn = np.flatnonzero(counts)
        blocks, rows = self.select(drawn)
        group_weights = counts[drawn]
        if blocks.group_weights is not None:
            group_weights = group_weights * blocks.group_weights
        return Blocks(blocks.offsets, blocks.weights, group_weights), rows


def bounds_of(sizes: Indices | Mask) -> Indices:
    """Where each of some runs of these sizes starts, and then where the last one ends."""
    bounds = np.zeros(len(sizes) + 1, np.intp)
    np.cumsum(sizes, dtype=np.intp, out=bounds[1:])
    return bounds


def row_runs(n_rows: int, length: int) -> list[slice]:
    """Cut the rows into runs. Work that goes a run at a time needs only short temporary arrays."""
    return [slice(start, start + length) for start in range(0, n_rows, length)]


def sort_into_groups(
    codes: Indices,
    weights: Floats | None,
    group_weights: Floats | None,
    within: Indices | None = None,
) -> tuple[Blocks, Indices | None]:
    """The blocks, and the order of rows that they need (None if they are in it already).

    Within a group, rows go by ``within``, or stay in their order.
    """
    if within is None:
        offsets = runs.bounds_if_sorted(codes)
        # A code without rows has no run, but it must have a block.
        if offsets is not None and len(codes) and len(offsets) == codes[-1] + 2:
            return Blocks(offsets, weights, group_weights), None

    offsets = bounds_of(np.bincount(codes))
    key: Any = codes
    if within is not None:
        n_within = int(within.max()) + 1
        key = codes.astype(np.int64, copy=False) * n_within + within  # it may pass 2³¹
    is_sorted = (key[1:] >= key[:-1]).all()
    if is_sorted:
        return Blocks(offsets, weights, group_weights), None
    order = np.argsort(key, kind="stable")
    sorted_weights = None if weights is None else weights[order]
    return Blocks(offsets, sorted_weights, group_weights), order


def in_order(values: Any, order: Indices | None) -> Any:
    """Values of the input's rows, in the order of the blocks."""
    return values if order is None else values[order]


def unsorted(values: Any, order: Indices | None) -> Any:
    """Values of sorted rows, back in the order of the input."""
    if order is None:
        return values
    as_given = np.empty_like(values)
    as_given[order] = values
    return as_given
