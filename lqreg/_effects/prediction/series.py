"""Each group's rows in the order of time: all that a forecast knows of the group's past."""

from dataclasses import dataclass

import numpy as np

from lqreg._design.blocks import Blocks, bounds_of
from lqreg._storage import stored
from lqreg._typing import Floats, Indices


@stored("group series")
@dataclass(frozen=True, kw_only=True)
class Series:
    """Group ``g`` has the rows from ``offsets[g]`` up to ``offsets[g + 1]``, which may be none."""

    offsets: Indices
    times: Floats  # in spans: the fit's first time is 0, and its last is 1
    y: Floats
    residuals: Floats  # y less its mean; NaN at a row that is to be predicted
    slope_columns: Floats  # (rows, columns), of the random slopes other than that of time

    @property
    def blocks(self) -> Blocks:
        return Blocks(self.offsets)

    @property
    def places(self) -> Indices:
        """How many rows of its group come before each row."""
        starts = np.repeat(self.offsets[:-1], np.diff(self.offsets))
        return np.arange(len(self.times), dtype=np.intp) - starts

    @property
    def gaps(self) -> Floats:
        """The time since the row before, which is infinite at a group's first row."""
        gaps = np.diff(self.times, prepend=0.0)
        gaps[self.places == 0] = np.inf
        return gaps

    def take(self, rows: Indices, offsets: Indices) -> "Series":
        """These rows, as the groups that ``offsets`` bound."""
        return Series(
            offsets=offsets,
            times=self.times[rows],
            y=self.y[rows],
            residuals=self.residuals[rows],
            slope_columns=self.slope_columns[rows],
        )

    def of_groups(self, groups: Indices) -> "Series":
        blocks, rows = self.blocks.select(groups)
        return self.take(rows, blocks.offsets)

    def followed_by(self, other: "Series") -> "Series":
        """The groups of both."""
        return Series(
            offsets=np.concatenate([self.offsets, other.offsets[1:] + len(self.times)]),
            times=np.concatenate([self.times, other.times]),
            y=np.concatenate([self.y, other.y]),
            residuals=np.concatenate([self.residuals, other.residuals]),
            slope_columns=np.concatenate([self.slope_columns, other.slope_columns]),
        )

    def updated(self, positions: Indices, added: "Series") -> "Series":
        """With the rows of ``added``, among whose groups these have the ``positions``.

        A group loses its rows from the first to the last of its added times.
        """
        codes = positions[self.blocks.codes]
        n_groups = added.blocks.n_groups
        stays = np.ones(len(codes), dtype=bool)
        touched = np.flatnonzero(added.blocks.sizes[codes])
        first_times = added.times[added.offsets[codes[touched]]]
        last_times = added.times[added.offsets[codes[touched] + 1] - 1]
        times = self.times[touched]
        stays[touched] = (times < first_times) | (times > last_times)

        both = self.followed_by(added)
        rows = np.flatnonzero(np.concatenate([stays, np.ones(len(added.times), dtype=bool)]))
        codes = np.concatenate([codes, added.blocks.codes])[rows]
        order = time_order(codes, both.times[rows])
        return both.take(rows[order], group_bounds(codes, n_groups))


def time_order(codes: Indices, times: Floats) -> Indices:
    """The order by group and then by time. Tied rows stay as they are."""
    steps = np.diff(codes)
    is_sorted = ((steps > 0) | ((steps == 0) & (np.diff(times) >= 0))).all()
    if is_sorted:
        return np.arange(len(codes), dtype=np.intp)
    return np.lexsort((times, codes))


def group_bounds(codes: Indices, n_groups: int) -> Indices:
    """The ``offsets`` of rows with these codes, once they are sorted."""
    return bounds_of(np.bincount(codes, minlength=n_groups))
