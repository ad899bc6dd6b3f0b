"""Passes over a design B that is stored in compressed rows.

Row i has ``values[a]`` in ``columns[a]``, for a from ``bounds[i]`` up to ``bounds[i + 1]``. Its
columns are distinct, and in any order. The gram matrix and the quadratic forms visit each pair of
a row's entries.

A cubic spline has four neighbouring entries in a row. So a row is cut into *runs* of four columns,
with zeros where it has no entry, and a pair of runs takes four vector operations.
"""

import numpy as np

from lqreg._core.indices import as_indices

from libc.stdint cimport int32_t, int64_t

from lqreg._core.vector cimport add_scaled, copy, count_runs, fill, vectorised

ctypedef fused Index:  # scipy takes the narrowest that fits
    int32_t
    int64_t

cdef enum:
    RUN = 4  # columns
    # Rows are taken so many at a time: the first run of each, then the second, and so on. Runs in
    # the same place mostly belong to one spline, whose part of the matrix then stays in the cache.
    BATCH = 256


cdef struct Runs:
    # Those of a batch of rows. Row i has the runs from bounds[i] up to bounds[i + 1].
    Py_ssize_t n_rows
    Py_ssize_t most_in_a_row
    Py_ssize_t* bounds
    Py_ssize_t* firsts  # each run's first column
    double* values  # RUN for each run


cdef class Workspace:
    """The memory of the runs of one batch. At worst, each entry is a run."""

    cdef Py_ssize_t[::1] bounds
    cdef Py_ssize_t[::1] firsts
    cdef double[::1] values
    cdef Runs runs

    def __init__(self, Py_ssize_t most_runs):
        self.bounds = np.empty(BATCH + 1, dtype=np.intp)
        self.firsts = np.empty(most_runs, dtype=np.intp)
        self.values = np.empty(RUN * most_runs)
        self.runs.bounds = &self.bounds[0]
        self.runs.firsts = &self.firsts[0]
        self.runs.values = &self.values[0]


cdef Workspace workspace_for(const Index[::1] bounds):
    cdef Py_ssize_t n_rows = bounds.shape[0] - 1
    cdef Py_ssize_t most_entries = 1
    cdef Py_ssize_t first
    for first in range(0, n_rows, BATCH):
        most_entries = max(most_entries, bounds[min(first + BATCH, n_rows)] - bounds[first])
    return Workspace(most_entries)


cdef void cut_into_runs(
    Runs* runs,
    const Index[::1] bounds,
    const Index[::1] columns,
    const double[::1] values,
    Py_ssize_t first_row,
) noexcept nogil:
    """The runs of the batch that starts at this row."""
    cdef Py_ssize_t i, entry, first
    cdef Py_ssize_t n_runs = 0
    runs.n_rows = min(BATCH, bounds.shape[0] - 1 - first_row)
    runs.most_in_a_row = 0
    runs.bounds[0] = 0
    for i in range(runs.n_rows):
        first = -RUN  # no column is in this run
        for entry in range(bounds[first_row + i], bounds[first_row + i + 1]):
            if not first <= columns[entry] < first + RUN:
                first = columns[entry]
                runs.firsts[n_runs] = first
                fill(runs.values + RUN * n_runs, 0.0, RUN)
                n_runs += 1
            runs.values[RUN * (n_runs - 1) + columns[entry] - first] = values[entry]
        runs.bounds[i + 1] = n_runs
        runs.most_in_a_row = max(runs.most_in_a_row, n_runs - runs.bounds[i])


cdef inline void add_outer(
    double* corner, Py_ssize_t stride, const double* left, const double* right
) noexcept nogil:
    """Add left right' to the RUN × RUN block of a matrix that starts at this corner."""
    cdef double line[RUN]  # a copy cannot overlap ``right``, which lets the compiler vectorise
    cdef Py_ssize_t k
    for k in range(RUN):
        copy(line, corner + k * stride, RUN)
        add_scaled(line, left[k], right, RUN)
        copy(corner + k * stride, line, RUN)


cdef vectorised add_half_gram(
    double* half, Py_ssize_t stride, const Runs* runs, const double* weights
) noexcept nogil:
    """Add a matrix H for which H + H' is the batch's gram matrix."""
    cdef double weighted[RUN]
    cdef double* strip
    cdef Py_ssize_t place, i, a, b, k
    for place in range(runs.most_in_a_row):
        for i in range(runs.n_rows):
            a = runs.bounds[i] + place
            if a >= runs.bounds[i + 1]:
                continue
            strip = half + runs.firsts[a] * stride
            for k in range(RUN):
                weighted[k] = weights[i] * runs.values[RUN * a + k]
            for b in range(runs.bounds[i], a):
                add_outer(strip + runs.firsts[b], stride, weighted, runs.values + RUN * b)

            # The transpose has the other half of the run's product with itself.
            for k in range(RUN):
                weighted[k] *= 0.5
            add_outer(strip + runs.firsts[a], stride, weighted, runs.values + RUN * a)


def weighted_gram(
    const Index[::1] bounds,
    const Index[::1] columns,
    const double[::1] values,
    const double[::1] weights,
    Py_ssize_t n_columns,
):
    """B' diag(weights) B."""
    cdef Py_ssize_t stride = n_columns + RUN  # a run may reach past the last column
    padded = np.zeros((stride, stride))
    cdef double[:, ::1] sums = padded
    cdef Workspace workspace = workspace_for(bounds)
    cdef Py_ssize_t batch
    with nogil:
        for batch in range(count_runs(weights.shape[0], BATCH)):
            cut_into_runs(&workspace.runs, bounds, columns, values, batch * BATCH)
            add_half_gram(&sums[0, 0], stride, &workspace.runs, &weights[batch * BATCH])
    half = padded[:n_columns, :n_columns]
    return half + half.T


cdef inline void add_lines(
    double* out, double factor, const double* left, const double* corner, Py_ssize_t stride
) noexcept nogil:
    """Add factor × left' C, for the RUN × RUN block C of a matrix that starts at this corner."""
    cdef Py_ssize_t j
    cdef double first_pair, second_pair
    for j in range(RUN):
        first_pair = left[0] * corner[j] + left[1] * corner[stride + j]
        second_pair = left[2] * corner[2 * stride + j] + left[3] * corner[3 * stride + j]
        out[j] += factor * (first_pair + second_pair)


cdef vectorised add_quadratic_forms(
    double* forms, const double* symmetric, Py_ssize_t stride, const Runs* runs
) noexcept nogil:
    """Add b' C b for each row of the batch."""
    cdef double combined[RUN]
    cdef const double* strip
    cdef Py_ssize_t place, i, a, b, k
    for place in range(runs.most_in_a_row):
        for i in range(runs.n_rows):
            a = runs.bounds[i] + place
            if a >= runs.bounds[i + 1]:
                continue
            strip = symmetric + runs.firsts[a]
            fill(combined, 0.0, RUN)
            for b in range(runs.bounds[i], a + 1):
                # A pair of different runs stands for its mirror image too.
                add_lines(
                    combined, 1.0 if b == a else 2.0, runs.values + RUN * b,
                    strip + runs.firsts[b] * stride, stride,
                )
            for k in range(RUN):
                forms[i] += combined[k] * runs.values[RUN * a + k]


def quadratic_forms(
    const Index[::1] bounds,
    const Index[::1] columns,
    const double[::1] values,
    const double[:, ::1] symmetric,
):
    """b' C b for each row b of B, where C is ``symmetric``."""
    cdef Py_ssize_t n_columns = symmetric.shape[0]
    cdef Py_ssize_t stride = n_columns + RUN  # a run may reach past the last column
    cdef double[:, ::1] padded = np.zeros((stride, stride))
    padded[:n_columns, :n_columns] = symmetric
    forms = np.zeros(bounds.shape[0] - 1)
    cdef double[::1] out = forms
    cdef Workspace workspace = workspace_for(bounds)
    cdef Py_ssize_t batch
    with nogil:
        for batch in range(count_runs(out.shape[0], BATCH)):
            cut_into_runs(&workspace.runs, bounds, columns, values, batch * BATCH)
            add_quadratic_forms(&out[batch * BATCH], &padded[0, 0], stride, &workspace.runs)
    return forms


def block_sums(
    const Index[::1] bounds,
    const Index[::1] columns,
    const double[::1] values,
    offsets,
    const double[::1] factors,
    Py_ssize_t n_columns,
):
    """Σ factor × row, over the rows from each offset up to the next: (blocks, columns)."""
    cdef const Py_ssize_t[::1] first_rows = as_indices(offsets)
    sums = np.zeros((first_rows.shape[0] - 1, n_columns))
    cdef double[:, ::1] out = sums
    cdef Py_ssize_t block, row, entry
    with nogil:
        for block in range(out.shape[0]):
            for row in range(first_rows[block], first_rows[block + 1]):
                for entry in range(bounds[row], bounds[row + 1]):
                    out[block, columns[entry]] += factors[row] * values[entry]
    return sums
