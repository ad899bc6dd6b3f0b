"""Passes over a design B that is stored in compressed rows.

Row i has ``values[a]`` in ``columns[a]``, for a from ``bounds[i]`` up to ``bounds[i + 1]``. Its
columns are distinct, and in any order. Both passes visit each pair of a row's entries once.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t

ctypedef fused Index:  # scipy takes the narrowest that fits
    int32_t
    int64_t


def weighted_gram(
    const Index[::1] bounds,
    const Index[::1] columns,
    const double[::1] values,
    const double[::1] weights,
    Py_ssize_t n_columns,
):
    """B' diag(weights) B."""
    one_sided = np.zeros((n_columns, n_columns))
    cdef double[:, ::1] sums = one_sided
    cdef double* sums_of_column
    cdef double weighted_value
    cdef Py_ssize_t row, a, b
    with nogil:
        for row in range(weights.shape[0]):
            for a in range(bounds[row], bounds[row + 1]):
                weighted_value = weights[row] * values[a]
                sums_of_column = &sums[columns[a], 0]
                for b in range(bounds[row], a + 1):
                    sums_of_column[columns[b]] += weighted_value * values[b]
    # Each pair of different columns was counted on one side of the diagonal only.
    return one_sided + one_sided.T - np.diag(one_sided.diagonal())


def quadratic_forms(
    const Index[::1] bounds,
    const Index[::1] columns,
    const double[::1] values,
    const double[:, ::1] symmetric,
):
    """b' C b for each row b of B, where C is ``symmetric``."""
    forms = np.zeros(bounds.shape[0] - 1)
    cdef double[::1] out = forms
    cdef const double* of_column
    cdef double with_earlier, total
    cdef Py_ssize_t row, a, b
    with nogil:
        for row in range(out.shape[0]):
            total = 0
            for a in range(bounds[row], bounds[row + 1]):
                of_column = &symmetric[columns[a], 0]
                with_earlier = 0
                for b in range(bounds[row], a):
                    with_earlier += of_column[columns[b]] * values[b]
                total += values[a] * (2 * with_earlier + of_column[columns[a]] * values[a])
            out[row] = total
    return forms
