"""Passes over the rows of a weighted quantile regression.

The data are read where they lie, in any memory layout. Each row may count several times, in
``copies`` with their own coefficients and weights: that is the stacked problem of a mixture.
A stacked row is numbered ``copy * n_rows + row``.
"""

import numpy as np

from lqreg._core.records import LossEvaluation
from lqreg._core.threads import usable_threads

from cython.parallel cimport prange, threadid
from libc.math cimport fabs

from lqreg._core.vector cimport (
    add_combination, add_dots, add_scaled, aligned, check_slope, dot, fill, multiply, output,
    prefetch, total, vectorised,
)

cdef enum:
    BLOCK = 256
    TASK = 16 * BLOCK

cdef struct Rows:
    const char* X
    Py_ssize_t row_stride
    Py_ssize_t column_stride
    Py_ssize_t n_rows
    Py_ssize_t n_columns
    Py_ssize_t n_copies
    const double* center
    const double* y
    double y_center
    const double* weights
    const double* coefs
    double tau
    double smoothing


cdef void _point_at(Rows* rows, const double[:, :] X, const double[::1] center) noexcept:
    rows.n_rows, rows.n_columns = X.shape[0], X.shape[1]
    rows.row_stride, rows.column_stride = X.strides[0], X.strides[1]
    rows.X = <const char*> &X[0, 0] if X.shape[1] else NULL
    rows.center = &center[0] if X.shape[1] else NULL


cdef inline void _load_centred(
    const Rows* rows, Py_ssize_t start, Py_ssize_t n, output block
) noexcept nogil:
    cdef Py_ssize_t i, j, stride = rows.row_stride // <Py_ssize_t> sizeof(double)
    cdef const double* column
    cdef double center
    for j in range(rows.n_columns):
        column = <const double*> (rows.X + j * rows.column_stride) + start * stride
        center = rows.center[j]
        if stride == 1:
            prefetch(column + BLOCK, BLOCK * sizeof(double))
            for i in range(n):
                block[j * BLOCK + i] = column[i] - center
        else:
            for i in range(n):
                block[j * BLOCK + i] = column[i * stride] - center


cdef inline double _loss_and_slopes(
    const Rows* rows, const double* residuals, const double* weights, Py_ssize_t n, output slopes
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double tau = rows.tau, smoothing = rows.smoothing, saved = 0
    cdef double squares[BLOCK]
    if smoothing > 0:
        for i in range(n):
            slopes[i] = min(max(residuals[i] / smoothing, tau - 1), tau)
            squares[i] = slopes[i] * slopes[i]
        saved = smoothing / 2 * (dot(squares, weights, n) if weights else total(squares, n))
    else:
        for i in range(n):
            slopes[i] = check_slope(residuals[i], tau)
    if weights:
        for i in range(n):
            slopes[i] *= weights[i]
    return dot(slopes, residuals, n) - saved


cdef vectorised _evaluate_task(
    const Rows* rows, Py_ssize_t task, double* block, double* residuals, double* sums
) noexcept nogil:
    cdef Py_ssize_t p = rows.n_columns, stop = min(rows.n_rows, (task + 1) * TASK)
    cdef Py_ssize_t start = task * TASK, n, k, i, at
    cdef double slopes[BLOCK]
    cdef double intercept, y_center = rows.y_center
    cdef double* r
    cdef double* descent
    while start < stop:
        n = min(BLOCK, stop - start)
        _load_centred(rows, start, n, block)
        for k in range(rows.n_copies):
            at = k * rows.n_rows + start
            r = residuals + at
            intercept = rows.coefs[k * (p + 1)]
            for i in range(n):
                r[i] = (rows.y[start + i] - y_center) - intercept
            add_combination(r, -1, rows.coefs + k * (p + 1) + 1, block, BLOCK, p, n)
            sums[0] += _loss_and_slopes(
                rows, r, rows.weights + at if rows.weights else NULL, n, slopes
            )
            descent = sums + 1 + k * (p + 1)
            descent[0] += total(slopes, n)
            add_dots(descent + 1, slopes, block, BLOCK, p, n)
        start += n


def evaluate(
    const double[:, :] X,
    const double[::1] center,
    const double[::1] y,
    double y_center,
    const double[::1] weights,
    const double[:, :, ::1] maps,
    const double[:] theta,
    double tau,
    double smoothing,
    int n_threads,
):
    """The loss, minus its gradient in ``theta``, and the residuals.

    ``maps[k] @ theta`` is copy k's intercept, and then its coefficient for each centred column.
    With ``smoothing`` w, a parabola replaces the kink over [(tau - 1) w, tau w].
    """
    cdef Rows rows
    _point_at(&rows, X, center)
    rows.n_copies = maps.shape[0]
    rows.y, rows.y_center = &y[0], y_center
    rows.weights = &weights[0] if weights is not None else NULL
    rows.tau, rows.smoothing = tau, smoothing

    cdef Py_ssize_t n_tasks = (rows.n_rows + TASK - 1) // TASK, task, j, a
    cdef Py_ssize_t p = theta.shape[0], n_coefs = maps.shape[0] * maps.shape[1]
    n_threads = min(usable_threads(n_threads), n_tasks) if n_tasks * rows.n_copies > 2 else 1
    cdef double[::1] residuals = np.empty(rows.n_copies * rows.n_rows), descent = np.zeros(p)
    cdef double[::1] coefs = np.zeros(n_coefs)
    cdef double[:, ::1] sums = np.zeros((n_tasks, 1 + n_coefs + 8))  # a cache line apart
    cdef double[:, ::1] blocks = np.empty((n_threads, BLOCK * rows.n_columns + 8))
    cdef const double* flat_maps = &maps[0, 0, 0] if p else NULL
    rows.coefs = &coefs[0]
    with nogil:
        for j in range(n_coefs):
            for a in range(p):
                coefs[j] += flat_maps[j * p + a] * theta[a]
        for task in prange(n_tasks, num_threads=n_threads, schedule="static"):
            _evaluate_task(
                &rows, task, aligned(&blocks[threadid(), 0]), &residuals[0], &sums[task, 0]
            )
        for task in range(1, n_tasks):
            add_scaled(&sums[0, 0], 1, &sums[task, 0], 1 + n_coefs)
        for j in range(n_coefs if p else 0):
            add_scaled(&descent[0], sums[0, 1 + j], flat_maps + j * p, p)
    return LossEvaluation(sums[0, 0], descent.base, residuals.base)


cdef vectorised _weighted_fits_block(
    const Rows* rows, Py_ssize_t start, double* block, double* out
) noexcept nogil:
    cdef Py_ssize_t p = rows.n_columns, n = min(BLOCK, rows.n_rows - start), k
    cdef double fits[BLOCK]
    _load_centred(rows, start, n, block)
    for k in range(rows.n_copies):
        fill(fits, rows.coefs[k * (p + 1)], n)
        add_combination(fits, 1, rows.coefs + k * (p + 1) + 1, block, BLOCK, p, n)
        multiply(out + k * rows.n_rows + start, fits, rows.weights + start, n)


def weighted_fits(
    const double[:, :] X,
    const double[::1] center,
    const double[:, ::1] coefs,
    const double[::1] weights,
    int n_threads,
):
    """``coefs @ [1, X - center].T * weights``, for which BLAS is slow when X is narrow."""
    cdef Rows rows
    _point_at(&rows, X, center)
    rows.n_copies, rows.coefs, rows.weights = coefs.shape[0], &coefs[0, 0], &weights[0]
    n_threads = usable_threads(n_threads) if rows.n_rows > 2 * TASK else 1
    cdef double[:, ::1] out = np.empty((rows.n_copies, rows.n_rows))
    cdef double[:, ::1] blocks = np.empty((n_threads, BLOCK * rows.n_columns + 8))
    cdef Py_ssize_t start
    for start in prange(0, rows.n_rows, BLOCK, nogil=True, num_threads=n_threads):
        _weighted_fits_block(&rows, start, aligned(&blocks[threadid(), 0]), &out[0, 0])
    return out.base


cdef inline void _add_column(
    const double* column, Py_ssize_t stride, double center, double factor, const Py_ssize_t* index,
    Py_ssize_t n, output out,
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] += factor * (column[index[i] * stride] - center)


def gather(
    const double[:, :] X,
    const double[::1] center,
    const double[:, :, ::1] maps,
    const Py_ssize_t[::1] index,
    int n_threads,
):
    """The design of the stacked rows ``index``, transposed: (parameters, rows).

    ``maps[k]`` turns the parameters into the coefficients of copy ``k``, and is mostly zeros.
    """
    cdef Py_ssize_t n = X.shape[0], m = index.shape[0], i, k, j, a, at, row, run, n_entries = 0
    cdef Py_ssize_t n_copies = maps.shape[0]
    cdef Py_ssize_t[::1] first = np.empty(n_copies + 1, dtype=np.intp)
    cdef Py_ssize_t[:, ::1] entries = np.empty((np.count_nonzero(maps), 2), dtype=np.intp)
    for k in range(n_copies):
        first[k] = n_entries
        for j in range(maps.shape[1]):
            for a in range(maps.shape[2]):
                if maps[k, j, a] != 0:
                    entries[n_entries, 0], entries[n_entries, 1] = j, a
                    n_entries += 1
    first[n_copies] = n_entries

    result = np.zeros((maps.shape[2], m))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t stride = X.strides[0] // <Py_ssize_t> sizeof(double)
    cdef double one = 1
    n_threads = usable_threads(n_threads) if m * n_entries > 2 * TASK * n_copies else 1
    if n_copies == 1:  # a column at a time, which keeps wide rows from thrashing the cache
        for run in prange((m + BLOCK - 1) // BLOCK, nogil=True, num_threads=n_threads):
            for at in range(n_entries):
                j = entries[at, 0]
                a = entries[at, 1]
                _add_column(
                    &X[0, j - 1] if j else &one, stride if j else 0, center[j - 1] if j else 0,
                    maps[0, j, a], &index[run * BLOCK], min(BLOCK, m - run * BLOCK),
                    &out[a, run * BLOCK],
                )
        return result
    for i in prange(m, nogil=True, num_threads=n_threads):
        k = 0
        row = index[i]
        while row >= n:
            row = row - n
            k = k + 1
        for at in range(first[k], first[k + 1]):
            j = entries[at, 0]
            a = entries[at, 1]
            out[a, i] += maps[k, j, a] * (X[row, j - 1] - center[j - 1] if j else 1)
    return result


cdef vectorised _mark_near(
    const double* r, double reach, Py_ssize_t n, unsigned char* marks
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        marks[i] = fabs(r[i]) <= reach


cdef vectorised _mark_crossed(
    const double* before, const double* after, double slack, Py_ssize_t n, unsigned char* marks
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        marks[i] = (after[i] if before[i] >= 0 else -after[i]) < -slack


def near(const double[::1] residuals, double reach, int n_threads):
    """The rows whose residual is at most ``reach`` in size."""
    cdef Py_ssize_t n = residuals.shape[0], start
    cdef unsigned char[::1] marks = np.empty(n, dtype=np.uint8)
    n_threads = usable_threads(n_threads) if n > 8 * TASK else 1
    for start in prange(0, n, TASK, nogil=True, num_threads=n_threads, schedule="static"):
        _mark_near(&residuals[start], reach, min(TASK, n - start), &marks[start])
    return marks.base.view(bool).nonzero()[0]


def crossed(
    const double[::1] before,
    const double[::1] after,
    double slack,
    const Py_ssize_t[::1] exempt,
    int n_threads,
):
    """The rows that changed sides by more than ``slack``, but for those that are ``exempt``."""
    cdef Py_ssize_t n = before.shape[0], start, i
    cdef unsigned char[::1] marks = np.empty(n, dtype=np.uint8)
    n_threads = usable_threads(n_threads) if n > 8 * TASK else 1
    for start in prange(0, n, TASK, nogil=True, num_threads=n_threads, schedule="static"):
        _mark_crossed(&before[start], &after[start], slack, min(TASK, n - start), &marks[start])
    for i in range(exempt.shape[0]):
        marks[exempt[i]] = False
    return marks.base.view(bool).nonzero()[0]
