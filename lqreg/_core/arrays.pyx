"""Threaded passes over whole arrays, and what the build knows about threads."""

import numpy as np

from lqreg._core.records import Medians
from lqreg._core.threads import usable_threads

from cython.parallel cimport prange
from libc.math cimport fabs

from lqreg._core.selection cimport select
from lqreg._core.sorting cimport rank_in_lanes
from lqreg._core.vector cimport HAS_OPENMP, output, thread_limit, total, vectorised

cdef enum:
    BLOCK = 1024


def has_openmp():
    """Whether the kernels were built with threads."""
    return HAS_OPENMP


def openmp_thread_limit():
    """The number of threads that OpenMP would use now."""
    return thread_limit()


cdef vectorised _sum_run(const double* values, Py_ssize_t n, double* out) noexcept nogil:
    out[0] = total(values, n)


def flat_sum(const double[::1] values, int n_threads):
    """The sum of the values: a one-pass test for NaN and infinity that never warns."""
    cdef Py_ssize_t n = values.shape[0], size = 16 * BLOCK, task
    cdef double[::1] sums = np.zeros(n // size + 1)
    cdef double result = 0
    n_threads = usable_threads(n_threads) if n > 4 * size else 1
    for task in prange((n + size - 1) // size, nogil=True, num_threads=n_threads):
        _sum_run(&values[task * size], min(size, n - task * size), &sums[task])
    for task in range(sums.shape[0]):
        result += sums[task]
    return result


cdef inline void _standardise(
    const double* column, Py_ssize_t stride, const Py_ssize_t* order, double origin, double inverse,
    Py_ssize_t start, Py_ssize_t stop, output out,
) noexcept nogil:
    cdef Py_ssize_t i
    if order:
        for i in range(start, stop):
            out[i] = (column[order[i] * stride] - origin) * inverse
    else:
        for i in range(start, stop):
            out[i] = (column[i * stride] - origin) * inverse


def standardised_columns(
    const double[:, :] X,
    const Py_ssize_t[::1] order,
    const Py_ssize_t[::1] columns,
    const double[::1] center,
    const double[::1] scale,
    bint intercept,
    int n_threads,
):
    """Return ``((X - center) / scale)[order][:, columns].T``, after a row of ones if asked.

    ``order`` may be None, for all rows as they stand.
    """
    cdef bint reorder = order is not None
    cdef Py_ssize_t n = order.shape[0] if reorder else X.shape[0], block, stop, i, j, column
    cdef Py_ssize_t stride = X.strides[0] // <Py_ssize_t> sizeof(double)
    cdef double inverse, origin
    result = np.empty((columns.shape[0] + intercept, n))
    cdef double[:, ::1] out = result
    n_threads = usable_threads(n_threads) if result.size > 32 * BLOCK else 1
    for block in prange((n + BLOCK - 1) // BLOCK, nogil=True, num_threads=n_threads):
        stop = min(n, (block + 1) * BLOCK)
        if intercept:
            for i in range(block * BLOCK, stop):
                out[0, i] = 1
        for j in range(columns.shape[0]):
            column = columns[j]
            origin = center[column]
            inverse = 1 / scale[column]
            _standardise(
                &X[0, column], stride, &order[0] if reorder else NULL, origin, inverse,
                block * BLOCK, stop, &out[j + intercept, 0],
            )
    return result


cdef inline double _hinge(double x, double knot) noexcept nogil:
    return 0 if x < knot else x - knot


cdef vectorised _set_hinge(const double* x, double knot, Py_ssize_t n, output out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = _hinge(x[i], knot)


cdef vectorised _add_hinge(
    const double* x, double knot, double slope, Py_ssize_t n, output out
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] += slope * _hinge(x[i], knot)


def hinges(const double[::1] x, const double[:] knots):
    """max(x - knot, 0), with a row for each knot."""
    cdef double[:, ::1] out = np.empty((knots.shape[0], x.shape[0]))
    cdef Py_ssize_t k
    with nogil:
        for k in range(knots.shape[0] if x.shape[0] else 0):
            _set_hinge(&x[0], knots[k], x.shape[0], &out[k, 0])
    return out.base


def linear_spline(const double[::1] x, const double[:] knots, const double[:] slopes):
    """``slopes @ hinges(x, knots)``, without building those."""
    cdef double[::1] out = np.zeros(x.shape[0])
    cdef Py_ssize_t k
    with nogil:
        for k in range(knots.shape[0] if x.shape[0] else 0):
            _add_hinge(&x[0], knots[k], slopes[k], x.shape[0], &out[0])
    return out.base


def medians_and_distances(const double[:, :] X, const Py_ssize_t[::1] rows, bint centred):
    """On these rows, each column's lower median (or 0), and that of its distances that are not 0.

    The second is 0 for a column that has none.
    """
    cdef Py_ssize_t n = rows.shape[0], i, j, n_apart
    cdef double[::1] centers = np.zeros(X.shape[1]), distances = np.zeros(X.shape[1])
    cdef double[::1] values = np.empty(n)
    with nogil:
        for j in range(X.shape[1] if n else 0):
            for i in range(n):
                values[i] = X[rows[i], j]
            if centred:
                centers[j] = select(&values[0], n, (n - 1) // 2)
            n_apart = 0
            for i in range(n):
                values[n_apart] = fabs(values[i] - centers[j])
                n_apart += values[n_apart] > 0
            if n_apart:
                distances[j] = select(&values[0], n_apart, (n_apart - 1) // 2)
    return Medians(centers.base, distances.base)


cdef vectorised _order_segments(
    const double* keys, const Py_ssize_t* bounds, Py_ssize_t n_segments, double* ranks,
    Py_ssize_t* work, Py_ssize_t* order,
) noexcept nogil:
    cdef Py_ssize_t segment, first, i
    for segment in range(n_segments):
        first = bounds[segment]
        rank_in_lanes(keys + first, bounds[segment + 1] - first, 1, ranks + first, work)
        for i in range(first, bounds[segment + 1]):
            order[first + <Py_ssize_t> ranks[i]] = i


def order_in_segments(const double[::1] keys, const Py_ssize_t[::1] bounds):
    """The stable order that sorts the keys from each bound to the next. No key may be NaN."""
    cdef Py_ssize_t n = keys.shape[0]
    cdef Py_ssize_t[::1] order = np.arange(n, dtype=np.intp), work = np.empty(2 * n, np.intp)
    cdef double[::1] ranks = np.zeros(n)
    if n:
        with nogil:
            _order_segments(
                &keys[0], &bounds[0], bounds.shape[0] - 1, &ranks[0], &work[0], &order[0]
            )
    return order.base
