"""The sums that make up a group's history, and its features. See _effects/prediction/history.py."""

import numpy as np

from lqreg._core.indices import as_indices
from lqreg._core.records import HistorySums

from libc.math cimport sqrt

from lqreg._core.vector cimport output, vectorised

cdef extern from *:
    const double PRIOR_ROWS "2.0"  # that the typical spread counts for in a group's own

cdef enum:  # the sums of a history
    COUNT  # n
    TOTAL  # Σ t
    ARCTAN_TOTAL  # Σ arctan t
    SQUARES  # R
    N_SUMS

cdef enum:  # its features
    MEAN
    ROBUST_MEAN
    EXCESS_STD
    N_FEATURES


def sums(
    const double[::1] t,
    const double[::1] arctans,
    const double[::1] left_out,
    const double[::1] slopes,
    bounds,
):
    """Each group's sums, and each row's without itself. The rows are sorted by group.

    ``left_out`` is a row's residual e from its group's line without it. ``slopes`` is V⁻¹ t.
    """
    cdef const Py_ssize_t[::1] group_bounds = as_indices(bounds)
    cdef Py_ssize_t n_groups = group_bounds.shape[0] - 1
    cdef Py_ssize_t n = group_bounds[n_groups]
    if not t.shape[0] == arctans.shape[0] == left_out.shape[0] == slopes.shape[0] == n:
        raise ValueError("Each array must have a value for each of the groups' rows.")
    cdef double[:, ::1] by_group = np.empty((N_SUMS, n_groups))
    cdef double[:, ::1] by_row = np.empty((N_SUMS, n))
    cdef Py_ssize_t group, first, stop, row
    cdef double total, arctan_total, squares
    with nogil:
        for group in range(n_groups):
            first = group_bounds[group]
            stop = group_bounds[group + 1]
            total = 0
            arctan_total = 0
            squares = 0
            for row in range(first, stop):
                total += t[row]
                arctan_total += arctans[row]
                squares += t[row] * slopes[row]  # R = t' V⁻¹ t
            by_group[COUNT, group] = stop - first
            by_group[TOTAL, group] = total
            by_group[ARCTAN_TOTAL, group] = arctan_total
            by_group[SQUARES, group] = squares

            for row in range(first, stop):
                by_row[COUNT, row] = stop - first - 1
                by_row[TOTAL, row] = total - t[row]
                by_row[ARCTAN_TOTAL, row] = arctan_total - arctans[row]
                # Without a row, the line moves too, and R falls by e² over the variance of e.
                by_row[SQUARES, row] = squares - left_out[row] * slopes[row]
    return HistorySums(by_group.base, by_row.base)


cdef vectorised _set_features(
    const double* sums, const double* stds, Py_ssize_t n, double n_effects, double typical_variance,
    output means, output robust_means, output excess_stds,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double count, df, squares, variance
    cdef double typical_std = sqrt(typical_variance)
    for i in range(n):
        # The means are shrunk as if the group had one more row, at t = 0.
        count = sums[COUNT * n + i]
        means[i] = sums[TOTAL * n + i] / (count + 1)
        robust_means[i] = sums[ARCTAN_TOTAL * n + i] / (count + 1)

        df = max(count - n_effects, 0)  # f, the rows that the group's own line leaves
        squares = max(sums[SQUARES * n + i], 0)
        squares = squares if df > 0 else 0
        variance = (squares + PRIOR_ROWS * typical_variance) / (df + PRIOR_ROWS)
        excess_stds[i] = (sqrt(variance) - typical_std) * stds[i]


def features(
    const double[:, ::1] sums, const double[::1] stds, double n_effects, double typical_variance
):
    """For each column of ``sums``: its mean, its robust mean and its errors' deviation, shrunk."""
    cdef Py_ssize_t n = sums.shape[1]
    if sums.shape[0] != N_SUMS or stds.shape[0] != n:
        raise ValueError("Each history must have all its sums, and a standard deviation.")
    cdef double[:, ::1] out = np.empty((N_FEATURES, n))
    if n:
        with nogil:
            _set_features(
                &sums[0, 0], &stds[0], n, n_effects, typical_variance, &out[MEAN, 0],
                &out[ROBUST_MEAN, 0], &out[EXCESS_STD, 0],
            )
    return out.base
