"""Passes over the rows of a weighted quantile regression.

The data are read where they lie, in any memory layout. Each row may count several times, in
``copies`` with their own coefficients and weights: that is the stacked problem of a mixture.
A stacked row is numbered ``copy * n_rows + row``.
"""

import numpy as np

from lqreg._core.indices import as_indices
from lqreg._core.records import LossEvaluation
from lqreg._core.threads import usable_threads

from cython.parallel cimport prange, threadid
from libc.math cimport fabs

from lqreg._core.vector cimport (
    CACHE_LINE, add_combination, add_dots, add_scaled, aligned, check_slope, clip, count_runs, dot,
    fill, multiply, output, prefetch, scale_by, start_or_null, take, total, vectorised,
    weighted_total,
)

cdef enum:
    TILE = 256
    TASK = 16 * TILE
    # Less work than this does not pay for threads.
    THREAD_TASKS = 2  # of a pass over the design
    THREAD_RESIDUALS = 8 * TASK  # in a pass over the residuals alone

cdef struct Rows:
    const char* X
    Py_ssize_t row_stride  # in bytes
    Py_ssize_t column_stride
    Py_ssize_t n_rows
    Py_ssize_t n_columns
    Py_ssize_t n_copies
    const double* center
    const double* y
    double y_center
    const double* weights  # NULL if all are 1
    const double* coefs  # (copies, 1 + columns): the intercept, and then the slopes
    double tau
    double smoothing

cdef struct Entry:  # of a map, where it is not zero
    Py_ssize_t coef  # 0 for the intercept, and else 1 + the column
    Py_ssize_t parameter
    double factor


cdef void _point_at(Rows* rows, const double[:, :] X, const double[::1] center) noexcept:
    rows.n_rows = X.shape[0]
    rows.n_columns = X.shape[1]
    rows.row_stride = X.strides[0]
    rows.column_stride = X.strides[1]
    rows.X = <const char*> &X[0, 0] if X.shape[1] else NULL
    rows.center = start_or_null(center)


cdef inline void _load_centred(
    const Rows* rows, Py_ssize_t start, Py_ssize_t n, output tile
) noexcept nogil:
    """Copy n rows of X - center into ``tile``, which is (columns, TILE)."""
    cdef Py_ssize_t stride = rows.row_stride // <Py_ssize_t> sizeof(double)
    cdef Py_ssize_t i, j
    cdef const double* column
    cdef double center
    for j in range(rows.n_columns):
        column = <const double*> (rows.X + j * rows.column_stride) + start * stride
        center = rows.center[j]
        if stride == 1:  # a loop of its own, which vectorises
            prefetch(column + TILE, TILE * sizeof(double))
            for i in range(n):
                tile[j * TILE + i] = column[i] - center
        else:
            for i in range(n):
                tile[j * TILE + i] = column[i * stride] - center


cdef inline double _loss_and_slopes(
    const Rows* rows, const double* residuals, const double* weights, Py_ssize_t n, output slopes
) noexcept nogil:
    """Set the slopes w ψ, and return the loss Σ w (ψ r - h ψ² / 2), for the smoothing h.

    ψ is r / h, clipped to [τ - 1, τ]. Without smoothing, it is the check loss's own slope.
    """
    cdef Py_ssize_t i
    cdef double tau = rows.tau
    cdef double smoothing = rows.smoothing
    cdef double quadratic_part = 0
    cdef double squares[TILE]
    if smoothing > 0:
        for i in range(n):
            slopes[i] = clip(residuals[i] / smoothing, tau - 1, tau)
            squares[i] = slopes[i] * slopes[i]
        quadratic_part = smoothing / 2 * weighted_total(squares, weights, n)
    else:
        for i in range(n):
            slopes[i] = check_slope(residuals[i], tau)
    if weights:
        scale_by(slopes, weights, n)
    return dot(slopes, residuals, n) - quadratic_part


cdef vectorised _evaluate_task(
    const Rows* rows, Py_ssize_t task, double* tile, double* residuals, double* sums
) noexcept nogil:
    """``sums`` gets the loss, and then minus its gradient in each copy's coefficients."""
    cdef Py_ssize_t p = rows.n_columns
    cdef Py_ssize_t start = task * TASK
    cdef Py_ssize_t stop = min(rows.n_rows, start + TASK)
    cdef Py_ssize_t n, k, i, at
    cdef double slopes[TILE]
    cdef double y_center = rows.y_center
    cdef double intercept
    cdef const double* coefs
    cdef const double* weights
    cdef double* r
    cdef double* descent
    while start < stop:
        n = min(TILE, stop - start)
        _load_centred(rows, start, n, tile)
        for k in range(rows.n_copies):
            at = k * rows.n_rows + start
            coefs = rows.coefs + k * (p + 1)
            weights = rows.weights + at if rows.weights else NULL

            # r = (y - y_center) - intercept - (x - center) β
            r = residuals + at
            intercept = coefs[0]
            for i in range(n):
                r[i] = (rows.y[start + i] - y_center) - intercept
            add_combination(r, -1, coefs + 1, tile, TILE, p, n)
            sums[0] += _loss_and_slopes(rows, r, weights, n, slopes)

            # The descent is Σ w ψ (1, x - center).
            descent = sums + 1 + k * (p + 1)
            descent[0] += total(slopes, n)
            add_dots(descent + 1, slopes, tile, TILE, p, n)
        start += n


cdef vectorised _weighted_fits_tile(
    const Rows* rows, Py_ssize_t start, double* tile, double* out
) noexcept nogil:
    cdef Py_ssize_t p = rows.n_columns
    cdef Py_ssize_t n = min(TILE, rows.n_rows - start)
    cdef Py_ssize_t k
    cdef double fits[TILE]
    cdef const double* coefs
    _load_centred(rows, start, n, tile)
    for k in range(rows.n_copies):
        coefs = rows.coefs + k * (p + 1)
        fill(fits, coefs[0], n)
        add_combination(fits, 1, coefs + 1, tile, TILE, p, n)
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
    rows.n_copies = coefs.shape[0]
    rows.coefs = &coefs[0, 0]
    rows.weights = &weights[0]
    n_threads = usable_threads(n_threads) if rows.n_rows > THREAD_TASKS * TASK else 1
    cdef double[:, ::1] out = np.empty((rows.n_copies, rows.n_rows))
    cdef double[:, ::1] tiles = np.empty((n_threads, TILE * rows.n_columns + CACHE_LINE))
    cdef Py_ssize_t start
    for start in prange(0, rows.n_rows, TILE, nogil=True, num_threads=n_threads):
        _weighted_fits_tile(&rows, start, aligned(&tiles[threadid(), 0]), &out[0, 0])
    return out.base


cdef Py_ssize_t _list_entries(
    const double[:, :, ::1] maps, Entry* entries, Py_ssize_t* bounds
) noexcept:
    """Count the maps' entries that are not zero. Unless ``entries`` is NULL, also list them.

    ``bounds`` then gets the bounds on those of each copy.
    """
    cdef Py_ssize_t k, coef, parameter
    cdef Py_ssize_t count = 0
    for k in range(maps.shape[0]):
        for coef in range(maps.shape[1]):
            for parameter in range(maps.shape[2]):
                if maps[k, coef, parameter] != 0:
                    if entries:
                        entries[count] = Entry(coef, parameter, maps[k, coef, parameter])
                    count += 1
        if entries:
            bounds[k + 1] = count
    return count


cdef inline void _add_entry(
    const Rows* rows, Entry entry, const Py_ssize_t* index, Py_ssize_t n, output out
) noexcept nogil:
    """Add the entry's factor times its centred column, or times 1, at the n rows ``index``."""
    cdef Py_ssize_t stride = rows.row_stride // <Py_ssize_t> sizeof(double)
    cdef Py_ssize_t i
    if entry.coef == 0:
        for i in range(n):
            out[i] += entry.factor
        return
    cdef const double* column = <const double*> (rows.X + (entry.coef - 1) * rows.column_stride)
    cdef double center = rows.center[entry.coef - 1]
    for i in range(n):
        out[i] += entry.factor * (column[index[i] * stride] - center)


cdef inline void _add_stacked_row(
    const Rows* rows, const Entry* entries, const Py_ssize_t* bounds, Py_ssize_t row, double* out,
    Py_ssize_t out_stride,
) noexcept nogil:
    """Add the design of one stacked row to ``out``, whose parameters lie ``out_stride`` apart."""
    cdef Py_ssize_t k = 0
    cdef Py_ssize_t at
    while row >= rows.n_rows:  # with few copies, this is quicker than a division
        row -= rows.n_rows
        k += 1
    for at in range(bounds[k], bounds[k + 1]):
        _add_entry(rows, entries[at], &row, 1, out + entries[at].parameter * out_stride)


cdef class StackedRows:
    """The data of a regression, which all its passes read.

    ``maps[k] @ theta`` is copy k's intercept, and then its coefficient for each centred column.
    The maps are mostly zeros. ``weights`` may be None.
    """

    cdef tuple arguments  # they keep alive what `rows` points to
    cdef Rows rows
    cdef Py_ssize_t n_parameters
    cdef int n_threads
    cdef unsigned char[::1] entry_memory
    cdef Entry* entries
    cdef Py_ssize_t[::1] bounds  # on each copy's entries

    def __init__(self, X, center, y, y_center, weights, maps, tau, n_threads):
        self.arguments = (X, center, y, y_center, weights, maps, tau, n_threads)
        cdef const double[:, :, ::1] all_maps = maps
        _point_at(&self.rows, X, center)
        self.rows.n_copies = all_maps.shape[0]
        self.rows.y = start_or_null(y)
        self.rows.y_center = y_center
        self.rows.weights = start_or_null(weights)
        self.rows.tau = tau
        self.n_parameters = all_maps.shape[2]
        self.n_threads = n_threads

        cdef Py_ssize_t n_entries = _list_entries(all_maps, NULL, NULL)
        self.entry_memory = np.empty(max(n_entries, 1) * sizeof(Entry), dtype=np.uint8)
        self.entries = <Entry*> &self.entry_memory[0]
        self.bounds = np.zeros(self.rows.n_copies + 1, dtype=np.intp)
        _list_entries(all_maps, self.entries, &self.bounds[0])

    def __reduce__(self):
        return StackedRows, self.arguments

    cdef void _to_coefs(self, const double[:] theta, double* coefs) noexcept nogil:
        """Add ``maps @ theta``."""
        cdef Py_ssize_t k, at
        cdef Entry entry
        for k in range(self.rows.n_copies):
            for at in range(self.bounds[k], self.bounds[k + 1]):
                entry = self.entries[at]
                coefs[entry.coef] += entry.factor * theta[entry.parameter]
            coefs += 1 + self.rows.n_columns

    cdef void _to_parameters(self, const double* in_coefs, double[::1] in_theta) noexcept nogil:
        """By the chain rule, add a derivative in the coefficients times the maps."""
        cdef Py_ssize_t k, at
        cdef Entry entry
        for k in range(self.rows.n_copies):
            for at in range(self.bounds[k], self.bounds[k + 1]):
                entry = self.entries[at]
                in_theta[entry.parameter] += entry.factor * in_coefs[entry.coef]
            in_coefs += 1 + self.rows.n_columns

    def evaluate(self, const double[:] theta, double smoothing, out=None):
        """The loss, minus its gradient in ``theta``, and the residuals, which go to any ``out``.

        With ``smoothing`` h, a parabola replaces the kink over [(tau - 1) h, tau h].
        """
        cdef Rows rows = self.rows
        if out is None:
            out = np.empty(rows.n_copies * rows.n_rows)
        cdef double[::1] residuals = out
        if residuals.shape[0] != rows.n_copies * rows.n_rows or theta.shape[0] != self.n_parameters:
            raise ValueError("There must be a residual for each stacked row, and a whole theta.")

        cdef Py_ssize_t n_tasks = count_runs(rows.n_rows, TASK)
        cdef int n_threads = 1
        if n_tasks * rows.n_copies > THREAD_TASKS:
            n_threads = min(usable_threads(self.n_threads), n_tasks)

        # The workspace has the coefficients, each task's sums, and each thread's tile.
        cdef Py_ssize_t n_coefs = rows.n_copies * (1 + rows.n_columns)
        cdef Py_ssize_t sums_size = 1 + n_coefs + CACHE_LINE
        cdef Py_ssize_t tile_size = TILE * rows.n_columns + CACHE_LINE
        cdef double[::1] workspace = np.empty(n_coefs + n_tasks * sums_size + n_threads * tile_size)
        cdef double* tiles = &workspace[0]
        cdef double* coefs = take(&tiles, n_coefs)
        cdef double* sums = take(&tiles, n_tasks * sums_size)
        cdef double[::1] descent = np.zeros(self.n_parameters)
        cdef Py_ssize_t task
        rows.coefs = coefs
        rows.smoothing = smoothing
        with nogil:
            fill(coefs, 0, n_coefs)
            fill(sums, 0, n_tasks * sums_size)
            self._to_coefs(theta, coefs)
            for task in prange(n_tasks, num_threads=n_threads, schedule="static"):
                _evaluate_task(
                    &rows, task, aligned(tiles + threadid() * tile_size), &residuals[0],
                    sums + task * sums_size,
                )
            for task in range(1, n_tasks):
                add_scaled(sums, 1, sums + task * sums_size, 1 + n_coefs)
            self._to_parameters(sums + 1, descent)
        return LossEvaluation(sums[0], descent.base, out)

    def gather(self, index):
        """The design of the stacked rows ``index``, transposed: (parameters, rows)."""
        cdef const Py_ssize_t[::1] chosen = as_indices(index)
        cdef Py_ssize_t n = chosen.shape[0]
        cdef const Rows* rows = &self.rows
        cdef const Entry* entries = self.entries
        cdef const Py_ssize_t* bounds = &self.bounds[0]
        cdef Py_ssize_t n_entries = bounds[rows.n_copies]
        result = np.zeros((self.n_parameters, n))
        if n == 0 or n_entries == 0:
            return result

        cdef double[:, ::1] out = result
        cdef Py_ssize_t start, at, i
        cdef int n_threads = 1
        if n * n_entries > THREAD_TASKS * TASK * rows.n_copies:
            n_threads = usable_threads(self.n_threads)
        if rows.n_copies == 1:
            # A column at a time, which keeps wide rows from thrashing the cache.
            for start in prange(0, n, TILE, nogil=True, num_threads=n_threads):
                for at in range(n_entries):
                    _add_entry(
                        rows, entries[at], &chosen[start], min(TILE, n - start),
                        &out[entries[at].parameter, start],
                    )
        else:
            for i in prange(n, nogil=True, num_threads=n_threads):
                _add_stacked_row(rows, entries, bounds, chosen[i], &out[0, i], n)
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
    cdef double on_old_side
    for i in range(n):
        on_old_side = after[i] if before[i] >= 0 else -after[i]
        marks[i] = on_old_side < -slack


def near(const double[::1] residuals, double reach, int n_threads):
    """The rows whose residual is at most ``reach`` in size."""
    cdef Py_ssize_t n = residuals.shape[0]
    cdef Py_ssize_t start
    cdef unsigned char[::1] marks = np.empty(n, dtype=np.uint8)
    n_threads = usable_threads(n_threads) if n > THREAD_RESIDUALS else 1
    for start in prange(0, n, TASK, nogil=True, num_threads=n_threads, schedule="static"):
        _mark_near(&residuals[start], reach, min(TASK, n - start), &marks[start])
    (marked,) = marks.base.view(bool).nonzero()
    return marked


def crossed(const double[::1] before, const double[::1] after, double slack, exempt, int n_threads):
    """The rows that changed sides by more than ``slack``, but for those that are ``exempt``."""
    cdef const Py_ssize_t[::1] exempt_rows = as_indices(exempt)
    cdef Py_ssize_t n = before.shape[0]
    cdef Py_ssize_t start, i
    cdef unsigned char[::1] marks = np.empty(n, dtype=np.uint8)
    n_threads = usable_threads(n_threads) if n > THREAD_RESIDUALS else 1
    for start in prange(0, n, TASK, nogil=True, num_threads=n_threads, schedule="static"):
        _mark_crossed(&before[start], &after[start], slack, min(TASK, n - start), &marks[start])
    for i in range(exempt_rows.shape[0]):
        marks[exempt_rows[i]] = False
    (marked,) = marks.base.view(bool).nonzero()
    return marked
