"""The normal equations of a sparse design, with its diagonal block eliminated."""

import numpy as np

from lqreg._core.indices import as_indices

ctypedef Py_ssize_t Index


def schur_complement(
    bounds,
    columns,
    const double[::1] values,
    Index n_columns,
    offsets,
    const double[::1] diagonal_values,
    const double[::1] weights,
):
    """The lower half of R' W R - R' W B (B' W B)⁻¹ B' W R.

    R is in compressed rows, with sorted columns. Column g of B has the ``diagonal_values`` in the
    rows from ``offsets[g]`` up to ``offsets[g + 1]``, so B' W B is diagonal.
    """
    cdef const Index[::1] row_bounds = as_indices(bounds)
    cdef const Index[::1] column_of = as_indices(columns)
    cdef const Index[::1] group_bounds = as_indices(offsets)
    cdef double[:, ::1] gram = np.zeros((n_columns, n_columns))
    # For the current column b of B: R' W b, and the columns of R in which it is not zero
    cdef double[::1] cross = np.zeros(n_columns)
    cdef Index[::1] met = np.empty(n_columns, np.intp)
    cdef Index[::1] last_met_by = np.full(n_columns, -1, np.intp)
    cdef Index i, j, k, g, column, n_met
    cdef double factor, diagonal, weighted_b
    with nogil:
        # R' W R
        for i in range(weights.shape[0]):
            for j in range(row_bounds[i], row_bounds[i + 1]):
                factor = weights[i] * values[j]
                for k in range(row_bounds[i], j + 1):
                    gram[column_of[j], column_of[k]] += factor * values[k]

        # Each column b of B takes away (R' W b) (R' W b)' / (b' W b).
        for g in range(group_bounds.shape[0] - 1):
            n_met = 0
            diagonal = 0
            for i in range(group_bounds[g], group_bounds[g + 1]):
                weighted_b = weights[i] * diagonal_values[i]
                diagonal += weighted_b * diagonal_values[i]
                for j in range(row_bounds[i], row_bounds[i + 1]):
                    column = column_of[j]
                    if last_met_by[column] != g:
                        last_met_by[column] = g
                        cross[column] = 0
                        met[n_met] = column
                        n_met += 1
                    cross[column] += weighted_b * values[j]
            for j in range(n_met):
                factor = cross[met[j]] / diagonal
                for k in range(j + 1):
                    gram[max(met[j], met[k]), min(met[j], met[k])] -= factor * cross[met[k]]
    return gram.base


def disjoint_columns(bounds, rows, order, Index n_rows):
    """Of compressed columns, in this order, those that share no row with one taken before."""
    cdef const Index[::1] column_bounds = as_indices(bounds)
    cdef const Index[::1] row_of = as_indices(rows)
    cdef const Index[::1] candidates = as_indices(order)
    cdef unsigned char[::1] row_is_taken = np.zeros(n_rows, np.uint8)
    cdef unsigned char[::1] is_chosen = np.zeros(candidates.shape[0], np.uint8)
    cdef Index k, first, stop, entry
    with nogil:
        for k in range(candidates.shape[0]):
            first = column_bounds[candidates[k]]
            stop = column_bounds[candidates[k] + 1]
            for entry in range(first, stop):
                if row_is_taken[row_of[entry]]:
                    break
            else:
                is_chosen[k] = True
                for entry in range(first, stop):
                    row_is_taken[row_of[entry]] = True
    chosen = np.asarray(candidates)[is_chosen.base.view(bool)]
    return np.sort(chosen)
