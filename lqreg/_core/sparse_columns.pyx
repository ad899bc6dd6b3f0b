"""Passes over a matrix that is stored in compressed columns.

Column j has ``values[a]`` in ``rows[a]``, for a from ``bounds[j]`` up to ``bounds[j + 1]``.
"""

import numpy as np

from lqreg._core.indices import as_indices
from lqreg._core.records import CompressedRows

from libc.math cimport fabs

ctypedef Py_ssize_t Index


def standardise(bounds, double[::1] values, const double[::1] center):
    """In place, centre each column's entries and divide them by their mean size, which it returns.

    A column whose entries have no size gets the scale 1.
    """
    cdef const Index[::1] column_bounds = as_indices(bounds)
    cdef double[::1] scale = np.ones(center.shape[0])
    cdef Index j, first, stop, entry
    cdef double total_size, mean_size
    with nogil:
        for j in range(center.shape[0]):
            first = column_bounds[j]
            stop = column_bounds[j + 1]
            total_size = 0
            for entry in range(first, stop):
                values[entry] -= center[j]
                total_size += fabs(values[entry])
            mean_size = total_size / max(stop - first, 1)
            if mean_size > 0:
                scale[j] = mean_size
            for entry in range(first, stop):
                values[entry] /= scale[j]
    return scale.base


def as_rows(bounds, rows, const double[::1] values, chosen, order, bint intercept):
    """Compressed rows, which are sorted and hold no zeros.

    They have a column of ones if there is an ``intercept``, and then the ``chosen`` columns.
    ``order`` lists all the rows, in the order that they get.
    """
    cdef const Index[::1] column_bounds = as_indices(bounds)
    cdef const Index[::1] row_of = as_indices(rows)
    cdef const Index[::1] columns = as_indices(chosen)
    cdef const Index[::1] row_order = as_indices(order)
    cdef Index n_rows = row_order.shape[0]
    cdef Index[::1] sizes = np.full(n_rows, intercept, np.intp)
    cdef Index[::1] row_bounds = np.zeros(n_rows + 1, np.intp)
    cdef Index[::1] next_place = np.empty(n_rows, np.intp)  # of each given row's next entry
    cdef Index i, k, entry, place
    with nogil:
        for k in range(columns.shape[0]):
            for entry in range(column_bounds[columns[k]], column_bounds[columns[k] + 1]):
                sizes[row_of[entry]] += values[entry] != 0
        for i in range(n_rows):
            next_place[row_order[i]] = row_bounds[i] + intercept
            row_bounds[i + 1] = row_bounds[i] + sizes[row_order[i]]

    cdef double[::1] row_values = np.empty(row_bounds[n_rows])
    cdef Index[::1] column_of = np.empty(row_bounds[n_rows], np.intp)
    with nogil:
        if intercept:
            for i in range(n_rows):
                row_values[row_bounds[i]] = 1
                column_of[row_bounds[i]] = 0
        for k in range(columns.shape[0]):
            for entry in range(column_bounds[columns[k]], column_bounds[columns[k] + 1]):
                if values[entry] != 0:
                    place = next_place[row_of[entry]]
                    next_place[row_of[entry]] = place + 1
                    row_values[place] = values[entry]
                    column_of[place] = intercept + k
    return CompressedRows(row_values.base, column_of.base, row_bounds.base)
