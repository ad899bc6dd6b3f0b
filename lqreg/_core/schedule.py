"""Cut groups into tasks for threads, and into batches for vector lanes.

The cuts depend on the data alone, so the number of threads never changes a sum.
"""

from typing import NamedTuple

import numpy as np

from lqreg._core.indices import as_indices
from lqreg._typing import Indices


class LaneBatches(NamedTuple):
    """Batches of groups that are computed side by side, with a group in each lane."""

    order: Indices  # the groups, by falling size
    bounds: Indices  # on each batch's part of that order


def task_bounds(offsets: Indices, rows_per_task: int) -> Indices:
    """Bounds on runs of groups with about this many rows; ``offsets`` bounds each group's rows."""
    n_groups = len(offsets) - 1
    n_rows = int(offsets[-1])
    rows_per_task = max(1, rows_per_task)
    n_tasks = (n_rows + rows_per_task - 1) // rows_per_task
    if n_tasks == 1:
        return np.array([0, n_groups], dtype=np.intp)
    n_tasks += n_tasks % 2  # so that two threads get equal shares
    first_rows = np.arange(n_tasks + 1, dtype=np.intp) * n_rows // n_tasks
    bounds = offsets.searchsorted(first_rows)
    # A large group may hold the first rows of several tasks.
    is_distinct = np.concatenate([[True], bounds[1:] > bounds[:-1]])
    return bounds[is_distinct]


def lane_batches(sizes: Indices, lanes: int, most_rows: int) -> LaneBatches:
    """Put groups of these sizes into batches of up to ``lanes`` groups.

    Every group in a batch is padded to the size of the first. So a batch of large groups has fewer
    lanes, to stay near ``most_rows``, and none that is under half of that size.
    """
    sizes = as_indices(sizes)
    n_groups = len(sizes)
    if (sizes[1:] <= sizes[:-1]).all():
        order = np.arange(n_groups, dtype=np.intp)
    else:
        order = np.argsort(-sizes, kind="stable")
    falling_sizes = sizes[order]

    narrow_starts = []
    start = 0
    while start < n_groups and falling_sizes[start] * lanes > most_rows:
        narrow_starts.append(start)
        largest = falling_sizes[start]
        most_lanes = max(1, most_rows // largest)
        candidates = falling_sizes[start : start + most_lanes]
        start += int(np.count_nonzero(2 * candidates >= largest))

    # The remaining groups are small enough to fill every lane.
    full_starts = np.arange(start, n_groups, lanes)
    bounds = np.concatenate([narrow_starts, full_starts, [n_groups]])
    return LaneBatches(order, bounds.astype(np.intp))
