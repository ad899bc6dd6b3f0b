"""The sums over units that a sparse sandwich's degrees of freedom need. See inference/_sandwich.py.

In a direction d, a unit with the scores s has the part m = (s'd)² of the meat. Its part of the
bread is b = Σ (t'd)², over its terms t. Units times directions are many, so no part is stored.
"""

import numpy as np

from lqreg._core.indices import as_indices
from lqreg._core.records import UnitSums

from libc.math cimport fabs

from lqreg._core.vector cimport CACHE_LINE, add_scaled, aligned, copy, fill, output, vectorised

cdef extern from *:
    const double LEAST_SIZE "1e-300"  # stands in for that of an aliased coefficient's direction, 0

cdef enum:
    LANES = 32  # directions, whose sums for one row stay in registers

cdef struct Rows:  # compressed
    const Py_ssize_t* bounds
    const Py_ssize_t* columns
    const double* values

cdef struct Sums:  # in the order of the record
    double meat[LANES]
    double squared_meat[LANES]
    double bread[LANES]
    double squared_bread[LANES]
    double products[LANES]
    double largest_bread[LANES]


cdef inline void _multiply(
    Rows rows, Py_ssize_t row, const double* directions, output products
) noexcept nogil:
    """The row's product with each of the directions, which are (columns, LANES)."""
    cdef Py_ssize_t entry, lane
    cdef Py_ssize_t first = rows.bounds[row]
    cdef Py_ssize_t stop = rows.bounds[row + 1]
    if first == stop:
        fill(products, 0, LANES)
        return
    for lane in range(LANES):
        products[lane] = rows.values[first] * directions[rows.columns[first] * LANES + lane]
    for entry in range(first + 1, stop):
        # The branch keeps the compiler from vectorising over the entries, which is far slower.
        if rows.values[entry] != 0:
            add_scaled(
                products, rows.values[entry], directions + rows.columns[entry] * LANES, LANES
            )


cdef vectorised _sum_units(
    Rows scores, Rows terms, const Py_ssize_t* term_bounds, Py_ssize_t n_units,
    const double* directions, double* result,
) noexcept nogil:
    cdef Py_ssize_t n_sums = sizeof(Sums) // sizeof(double)
    cdef Py_ssize_t unit, term, lane
    cdef double products[LANES]
    cdef double m[LANES]
    cdef double b[LANES]
    cdef Sums sums
    fill(<double*> &sums, 0, n_sums)
    fill(b, 0, LANES)
    for unit in range(n_units):
        _multiply(scores, unit, directions, products)
        for lane in range(LANES):
            m[lane] = products[lane] * products[lane]
            sums.meat[lane] += m[lane]
            sums.squared_meat[lane] += m[lane] * m[lane]
        if term_bounds[unit] == term_bounds[unit + 1]:
            continue

        for term in range(term_bounds[unit], term_bounds[unit + 1]):
            _multiply(terms, term, directions, products)
            for lane in range(LANES):
                b[lane] += products[lane] * products[lane]
        for lane in range(LANES):
            sums.bread[lane] += b[lane]
            sums.squared_bread[lane] += b[lane] * b[lane]
            sums.products[lane] += b[lane] * m[lane]
            sums.largest_bread[lane] = max(sums.largest_bread[lane], b[lane])
            b[lane] = 0
    copy(result, <double*> &sums, n_sums)


cdef void _scale_into_lanes(const double[:, :] directions, output lanes) noexcept nogil:
    """Write them as (columns, LANES), each with a largest entry of 1."""
    cdef double sizes[LANES]
    cdef Py_ssize_t column, lane
    fill(sizes, LEAST_SIZE, LANES)
    for column in range(directions.shape[1]):
        for lane in range(directions.shape[0]):
            sizes[lane] = max(sizes[lane], fabs(directions[lane, column]))
    for column in range(directions.shape[1]):
        for lane in range(directions.shape[0]):
            lanes[column * LANES + lane] = directions[lane, column] / sizes[lane]


cdef class _Compressed:
    """Keeps alive the arrays that its ``rows`` point to."""

    cdef Rows rows
    cdef const Py_ssize_t[::1] bounds, columns
    cdef const double[::1] values

    def __init__(self, matrix):
        self.bounds = as_indices(matrix.indptr)
        self.columns = as_indices(matrix.indices)
        self.values = matrix.data
        self.rows = Rows(&self.bounds[0], NULL, NULL)
        if matrix.nnz:
            self.rows.columns = &self.columns[0]
            self.rows.values = &self.values[0]


def sums(scores, terms, term_bounds, directions):
    """``scores`` and ``terms`` are compressed rows, and ``directions`` has a row for each.

    The terms are sorted by unit, with ``term_bounds`` on those of each. Each direction is scaled to
    a largest entry of 1, so that the sums stay in range.
    """
    cdef _Compressed of_units = _Compressed(scores)
    cdef _Compressed of_bread = _Compressed(terms)
    cdef const Py_ssize_t[::1] bounds = as_indices(term_bounds)
    cdef Py_ssize_t n_units = scores.shape[0]
    n_directions, n_columns = directions.shape
    result = np.empty((len(UnitSums._fields), n_directions))
    cdef double[::1] memory = np.zeros(n_columns * LANES + CACHE_LINE)
    cdef double* lanes = aligned(&memory[0])
    cdef double[:, ::1] of_lanes = np.empty((len(result), LANES))
    cdef const double[:, :] chunk
    for start in range(0, n_directions, LANES):
        chunk = directions[start : start + LANES]
        n_lanes = chunk.shape[0]
        with nogil:
            _scale_into_lanes(chunk, lanes)
            _sum_units(of_units.rows, of_bread.rows, &bounds[0], n_units, lanes, &of_lanes[0, 0])
        result[:, start : start + n_lanes] = of_lanes.base[:, :n_lanes]
    return UnitSums(*result)
