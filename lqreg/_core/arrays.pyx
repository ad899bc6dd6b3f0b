"""Threaded passes over whole arrays, and what the build knows about threads."""

import numpy as np

from lqreg._core.indices import as_indices
from lqreg._core.records import Medians
from lqreg._core.threads import usable_threads

from cython.parallel cimport prange
from libc.math cimport fabs, sqrt

from lqreg._core.selection cimport select
from lqreg._core.sorting cimport rank_in_lanes
from lqreg._core.vector cimport (
    HAS_OPENMP, add_combination, clip, copy, count_runs, dot, output, thread_limit, vectorised,
)

cdef extern from *:
    const double STEEPEST "1e100"  # its angle is a right one, and its square is still finite

cdef enum:
    N_HALVINGS = 3  # of an angle, which leave a tangent of at most 0.2
    N_ARCTAN_TERMS = 11  # of its series; the next is below 2e-17 of the sum
    TILE = 1024  # rows at a time
    THREAD_CELLS = 32 * TILE  # fewer do not pay for threads
    RUN = 64 * TILE  # values whose squares one task sums
    THREAD_RUNS = 4  # fewer do not pay for threads either


def has_openmp():
    """Whether the kernels were built with threads."""
    return HAS_OPENMP


def openmp_thread_limit():
    """The number of threads that OpenMP would use now."""
    return thread_limit()


cdef vectorised _sum_squares(const double* values, Py_ssize_t n, double* out) noexcept nogil:
    out[0] = dot(values, values, n)


def sum_of_squares(const double[::1] values, int n_threads):
    """Σ x², without a warning if it overflows."""
    cdef Py_ssize_t n = values.shape[0]
    cdef Py_ssize_t n_runs = count_runs(n, RUN)
    cdef Py_ssize_t run, start
    cdef double[::1] sums = np.empty(n_runs)
    cdef double result = 0
    n_threads = usable_threads(n_threads) if n_runs > THREAD_RUNS else 1
    for run in prange(n_runs, nogil=True, num_threads=n_threads):
        start = run * RUN
        _sum_squares(&values[start], min(RUN, n - start), &sums[run])
    for run in range(n_runs):
        result += sums[run]
    return result


cdef inline void _standardise(
    const double* column, Py_ssize_t stride, const Py_ssize_t* order, double center,
    double inverse_scale, Py_ssize_t start, Py_ssize_t stop, output out,
) noexcept nogil:
    """``order`` is NULL for the rows as they stand."""
    cdef Py_ssize_t i
    if order:
        for i in range(start, stop):
            out[i] = (column[order[i] * stride] - center) * inverse_scale
    else:
        for i in range(start, stop):
            out[i] = (column[i * stride] - center) * inverse_scale


def standardised_columns(
    const double[:, :] X,
    order,
    columns,
    const double[::1] center,
    const double[::1] scale,
    bint intercept,
    int n_threads,
):
    """Return ``((X - center) / scale)[order][:, columns].T``, after a row of ones if asked.

    ``order`` may be None, for all rows as they stand.
    """
    cdef const Py_ssize_t[::1] chosen = as_indices(columns)
    cdef const Py_ssize_t[::1] rows
    cdef const Py_ssize_t* first_row = NULL
    cdef Py_ssize_t n = X.shape[0]
    if order is not None:
        rows = as_indices(order)
        n = rows.shape[0]
        if n:
            first_row = &rows[0]

    cdef Py_ssize_t stride = X.strides[0] // <Py_ssize_t> sizeof(double)
    cdef Py_ssize_t start, stop, i, j, column
    result = np.empty((chosen.shape[0] + intercept, n))
    cdef double[:, ::1] out = result
    n_threads = usable_threads(n_threads) if result.size > THREAD_CELLS else 1
    for start in prange(0, n, TILE, nogil=True, num_threads=n_threads):
        stop = min(n, start + TILE)
        if intercept:
            for i in range(start, stop):
                out[0, i] = 1
        for j in range(chosen.shape[0]):
            column = chosen[j]
            _standardise(
                &X[0, column], stride, first_row, center[column], 1 / scale[column], start, stop,
                &out[j + intercept, 0],
            )
    return result


cdef inline void _gather(
    const double* column, Py_ssize_t stride, const Py_ssize_t* rows, Py_ssize_t n, output out
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = column[rows[i] * stride]


def gathered_columns(const double[:, :] X, rows, int n_threads=1):
    """``X[rows].T``, with each column of X in one piece. No row may be negative or out of range."""
    cdef const Py_ssize_t[::1] chosen = as_indices(rows)
    cdef Py_ssize_t n = chosen.shape[0]
    cdef Py_ssize_t stride = X.strides[0] // <Py_ssize_t> sizeof(double)
    cdef Py_ssize_t start, j
    cdef double[:, ::1] out = np.empty((X.shape[1], n))
    n_threads = usable_threads(n_threads) if X.shape[1] * n > THREAD_CELLS else 1
    for start in prange(0, n, TILE, nogil=True, num_threads=n_threads):
        for j in range(X.shape[1]):
            _gather(&X[0, j], stride, &chosen[start], min(TILE, n - start), &out[j, start])
    return out.base


cdef vectorised _subtract_fits(
    const double* y, const double* coefs, const double* columns, Py_ssize_t stride, Py_ssize_t p,
    Py_ssize_t n, output out,
) noexcept nogil:
    copy(out, y, n)
    add_combination(out, -1, coefs, columns, stride, p, n)


def residuals(
    const double[::1] y, const double[::1] coefs, const double[:, ::1] design, int n_threads
):
    """``y - coefs @ design``."""
    cdef Py_ssize_t p = design.shape[0]
    cdef Py_ssize_t n = design.shape[1]
    cdef Py_ssize_t start
    if y.shape[0] != n or coefs.shape[0] != p:
        raise ValueError("Each row must have a response, and each column a coefficient.")
    if p == 0:
        return np.array(y)
    cdef double[::1] out = np.empty(n)
    n_threads = usable_threads(n_threads) if n * p > THREAD_RUNS * RUN else 1
    for start in prange(0, n, TILE, nogil=True, num_threads=n_threads, schedule="static"):
        _subtract_fits(
            &y[start], &coefs[0], &design[0, start], n, p, min(TILE, n - start), &out[start]
        )
    return out.base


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


def hinges(const double[::1] x, const double[:] knots, out=None):
    """max(x - knot, 0), with a row for each knot. They are written to any ``out``."""
    if out is None:
        out = np.empty((knots.shape[0], x.shape[0]))
    cdef double[:, ::1] rows = out
    cdef Py_ssize_t k
    if rows.shape[0] != knots.shape[0] or rows.shape[1] != x.shape[0]:
        raise ValueError("There must be room for a row of hinges for each knot.")
    if x.shape[0] == 0:
        return out
    with nogil:
        for k in range(knots.shape[0]):
            _set_hinge(&x[0], knots[k], x.shape[0], &rows[k, 0])
    return out


def linear_spline(const double[::1] x, const double[:] knots, const double[:] slopes):
    """``slopes @ hinges(x, knots)``, without building those."""
    cdef double[::1] out = np.zeros(x.shape[0])
    cdef Py_ssize_t k
    if x.shape[0] == 0:
        return out.base
    with nogil:
        for k in range(knots.shape[0]):
            _add_hinge(&x[0], knots[k], slopes[k], x.shape[0], &out[0])
    return out.base


cdef inline double _arctan(double x) noexcept nogil:
    """Halve the angle until its series is short. libm's function would not vectorise."""
    cdef Py_ssize_t k
    # The point (a, b) at the distance r has twice the angle of (a + r, b), whose squared distance
    # is 2 r (a + r).
    cdef double opposite = clip(x, -STEEPEST, STEEPEST)
    cdef double adjacent = 1
    cdef double squared_distance = 1 + opposite * opposite
    cdef double distance
    for _ in range(N_HALVINGS):
        distance = sqrt(squared_distance)
        adjacent += distance
        squared_distance = 2 * distance * adjacent

    # arctan t = t (1 - t² / 3 + t⁴ / 5 - ...)
    cdef double t = opposite / adjacent
    cdef double series = 0
    for k in range(N_ARCTAN_TERMS - 1, -1, -1):
        series = 1.0 / (2 * k + 1) - t * t * series
    return (1 << N_HALVINGS) * t * series


cdef vectorised _set_arctans(const double* x, Py_ssize_t n, output out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = _arctan(x[i])


def arctan(const double[::1] x):
    """As numpy's, which is several times slower on most processors."""
    cdef double[::1] out = np.empty(x.shape[0])
    if x.shape[0]:
        with nogil:
            _set_arctans(&x[0], x.shape[0], &out[0])
    return out.base


cdef inline double _lower_median(double* values, Py_ssize_t n) noexcept nogil:
    """It is 0 if there are no values. They are reordered."""
    if n == 0:
        return 0
    return select(values, n, (n - 1) // 2)


def medians_and_distances(const double[:, :] X, rows, bint centred):
    """On these rows, each column's lower median (or 0), and that of its distances that are not 0.

    The second is 0 for a column that has none.
    """
    cdef const Py_ssize_t[::1] chosen = as_indices(rows)
    cdef Py_ssize_t n = chosen.shape[0]
    cdef Py_ssize_t i, j, n_apart
    cdef double[::1] centers = np.zeros(X.shape[1])
    cdef double[::1] distances = np.zeros(X.shape[1])
    cdef double[::1] values = np.empty(max(n, 1))
    with nogil:
        for j in range(X.shape[1]):
            for i in range(n):
                values[i] = X[chosen[i], j]
            if centred:
                centers[j] = _lower_median(&values[0], n)
            # Pack the distances in place. A zero is overwritten by the next.
            n_apart = 0
            for i in range(n):
                values[n_apart] = fabs(values[i] - centers[j])
                n_apart += values[n_apart] > 0
            distances[j] = _lower_median(&values[0], n_apart)
    return Medians(centers.base, distances.base)


cdef vectorised _order_segments(
    const double* keys, const Py_ssize_t* bounds, Py_ssize_t n_segments, double* ranks,
    Py_ssize_t* work, Py_ssize_t* order,
) noexcept nogil:
    cdef Py_ssize_t segment, first, stop, i
    for segment in range(n_segments):
        first = bounds[segment]
        stop = bounds[segment + 1]
        rank_in_lanes(keys + first, stop - first, 1, ranks + first, work)
        for i in range(first, stop):  # the order is the inverse of the ranks
            order[first + <Py_ssize_t> ranks[i]] = i


def order_in_segments(const double[::1] keys, bounds):
    """The stable order that sorts the keys from each bound to the next. No key may be NaN."""
    cdef const Py_ssize_t[::1] segment_bounds = as_indices(bounds)
    cdef Py_ssize_t n_segments = segment_bounds.shape[0] - 1
    cdef Py_ssize_t n = keys.shape[0]
    cdef Py_ssize_t[::1] order = np.arange(n, dtype=np.intp)
    cdef Py_ssize_t[::1] work = np.empty(2 * n, dtype=np.intp)
    cdef double[::1] ranks = np.zeros(n)
    if n:
        with nogil:
            _order_segments(
                &keys[0], &segment_bounds[0], n_segments, &ranks[0], &work[0], &order[0]
            )
    return order.base
