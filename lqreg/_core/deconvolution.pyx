"""Passes over the rows for a normal mixture that is seen through normal noise.

The formulas are in docs/methods/deconvolution.md, steps 2 and 3. A row's value is w = e + δ, where
δ is N(0, v) with a known v. The error e comes from component k with the chance π_k, and is then
N(μ_k, b_k²). The mean μ_k is linear in the row's known ``columns``, of which the first is usually
1. ``components`` has a row for each k: the coefficients of μ, the log standard deviation log b, and
the log share log π.

In one component, w has the deviation u = w - μ and the precision P = 1 / (b² + v). Its log
density, with the share and without the constant, is l = log π + (log P - u² P) / 2.
"""

import numpy as np

from lqreg._core.records import MixtureLikelihood
from lqreg._core.threads import usable_threads

from cython.parallel cimport prange, threadid
from libc.math cimport M_PI, exp, log, sqrt

from lqreg._core.vector cimport (
    CACHE_LINE, add_dots, add_product, add_scaled, aligned, copy, count_runs, fill, multiply,
    output, take, total as sum_of, vectorised, vexp,
)

cdef extern from *:
    const double LEAST_EXPONENT "(-1e300)"  # finite, so that subtracting it gives no NaN

cdef enum:
    TILE = 128
    TASK = 4 * TILE  # at least
    THREAD_CELLS = 30_000  # fewer rows times parameters do not pay for a thread
    MOST_TASKS = 64  # of the likelihood, since each has a Hessian of its own

cdef enum:  # the parameters of a component that follow the coefficients of its mean
    LOG_STD
    LOG_SHARE
    N_AFTER_MEAN

cdef enum Wanted:  # of each row
    SCORES
    POSTERIOR
    SLOPES

cdef struct Rows:
    Py_ssize_t n
    Py_ssize_t n_components
    Py_ssize_t n_columns
    Py_ssize_t width  # the parameters of a component
    const double* w
    const double* v
    const double* columns  # (n_columns, n)
    const double* weights
    const double* components

cdef struct Gradient:
    double in_mean  # g_μ = u P
    double in_log_std  # g_b = R (u² P - 1)
    double reliability  # R = b² / (b² + v)
    double z2  # u² P

cdef struct Tile:  # each array's last axis is TILE rows long
    double* score  # (components, width): the gradient of the row's log-likelihood
    double* deviation  # (components): u
    double* precision  # (components): P
    double* exponent  # (components): log π - u² P / 2
    double* density  # (components): exp(l - top)
    double* top  # the largest exponent
    double* total  # the sum of the densities
    double* in_mean  # this and the next three are the derivatives in one component
    double* mean_mean
    double* mean_std
    double* std_std
    double* scratch

cdef struct Sums:  # over the rows, with their weights
    double* value
    double* gradient
    double* curvatures  # (components, width, width): the lower half of Σ posterior (g g' + H)
    double* score_products  # the lower half of Σ score score'


cdef Rows _point_at(
    const double[::1] w, const double[::1] v, const double[:, ::1] columns,
    const double[:, ::1] components,
) noexcept:
    """The rows, as yet without weights."""
    cdef Py_ssize_t n_columns = columns.shape[0]
    return Rows(
        w.shape[0], components.shape[0], n_columns, n_columns + N_AFTER_MEAN, &w[0], &v[0],
        &columns[0, 0], NULL, &components[0, 0],
    )


cdef inline double _variance(const Rows* rows, Py_ssize_t k) noexcept nogil:
    """b², of component k."""
    return exp(2 * rows.components[k * rows.width + rows.n_columns + LOG_STD])


cdef inline Tile _carve_tile(double* memory, const Rows* rows) noexcept nogil:
    cdef Py_ssize_t n_components = rows.n_components
    cdef Tile tile
    tile.score = take(&memory, rows.width * n_components * TILE)
    tile.deviation = take(&memory, n_components * TILE)
    tile.precision = take(&memory, n_components * TILE)
    tile.exponent = take(&memory, n_components * TILE)
    tile.density = take(&memory, n_components * TILE)
    tile.top = take(&memory, TILE)
    tile.total = take(&memory, TILE)
    tile.in_mean = take(&memory, TILE)
    tile.mean_mean = take(&memory, TILE)
    tile.mean_std = take(&memory, TILE)
    tile.std_std = take(&memory, TILE)
    tile.scratch = take(&memory, TILE)
    return tile


cdef inline Py_ssize_t _tile_memory(const Rows* rows) noexcept nogil:
    """``_carve_tile`` cuts the score, four more arrays for each component, and seven for all."""
    return ((rows.width + 4) * rows.n_components + 7) * TILE


cdef inline Sums _carve_sums(double* memory, const Rows* rows) noexcept nogil:
    cdef Py_ssize_t size = rows.width * rows.n_components
    cdef Sums sums
    sums.value = take(&memory, 1)
    sums.gradient = take(&memory, size)
    sums.curvatures = take(&memory, size * rows.width)
    sums.score_products = memory
    return sums


cdef inline void _subtract_multiple(
    const double* column, double coef, Py_ssize_t n, output values
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        values[i] -= coef * column[i]


cdef inline void _exponents(
    const double* deviation, const double* v, double variance, double log_share, Py_ssize_t n,
    output precision, output exponent, output top,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double value
    for i in range(n):
        precision[i] = 1 / (variance + v[i])
        value = log_share - 0.5 * deviation[i] * deviation[i] * precision[i]
        exponent[i] = value
        top[i] = max(top[i], value)


cdef inline void _densities(
    const double* exponent, const double* top, const double* precision, Py_ssize_t n,
    output density, output total,
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        density[i] = vexp(exponent[i] - top[i]) * sqrt(precision[i])
        total[i] += density[i]


cdef inline Gradient _gradient(double deviation, double precision, double variance) noexcept nogil:
    """g, the gradient of one component's l. In log π it is 1."""
    cdef Gradient g
    g.reliability = variance * precision
    g.in_mean = deviation * precision
    g.z2 = g.in_mean * deviation
    g.in_log_std = g.reliability * (g.z2 - 1)
    return g


cdef inline void _component_scores(
    const double* density, const double* total, const double* deviation, const double* precision,
    double variance, Py_ssize_t n, output in_mean, output in_log_std, output in_log_share,
) noexcept nogil:
    """A row's score in one component is that component's posterior times g."""
    cdef Py_ssize_t i
    cdef double posterior
    cdef Gradient g
    for i in range(n):
        posterior = density[i] / total[i]
        g = _gradient(deviation[i], precision[i], variance)
        in_mean[i] = posterior * g.in_mean
        in_log_std[i] = posterior * g.in_log_std
        in_log_share[i] = posterior


cdef inline void _component_curvatures(
    const double* posterior, const double* deviation, const double* precision,
    const double* weights, double variance, Py_ssize_t n, output mean_mean, output mean_std,
    output std_std,
) noexcept nogil:
    """A row's weight times the component's posterior times g g' + H, for the Hessian H of l."""
    cdef Py_ssize_t i
    cdef double weighted, R
    cdef Gradient g
    for i in range(n):
        g = _gradient(deviation[i], precision[i], variance)
        R = g.reliability
        # H is -P in (μ, μ), -2 R g_μ in (μ, log b), and 2 g_b + 2 R² (1 - 2 u² P) in log b.
        weighted = posterior[i] * weights[i]
        mean_mean[i] = weighted * (g.in_mean * g.in_mean - precision[i])
        mean_std[i] = weighted * g.in_mean * (g.in_log_std - 2 * R)
        std_std[i] = weighted * (
            g.in_log_std * g.in_log_std + 2 * g.in_log_std + 2 * R * R * (1 - 2 * g.z2)
        )


cdef inline void _find_densities(
    const Rows* rows, Py_ssize_t start, Py_ssize_t n, Tile tile
) noexcept nogil:
    """Fill the tile's arrays from ``deviation`` to ``total``."""
    cdef Py_ssize_t k, j, at
    cdef const double* component
    fill(tile.top, LEAST_EXPONENT, n)
    fill(tile.total, 0, n)
    for k in range(rows.n_components):
        at = k * TILE
        component = rows.components + rows.width * k
        copy(tile.deviation + at, rows.w + start, n)
        for j in range(rows.n_columns):
            _subtract_multiple(
                rows.columns + j * rows.n + start, component[j], n, tile.deviation + at
            )
        _exponents(
            tile.deviation + at, rows.v + start, _variance(rows, k),
            component[rows.n_columns + LOG_SHARE], n, tile.precision + at, tile.exponent + at,
            tile.top,
        )
    for k in range(rows.n_components):
        at = k * TILE
        _densities(
            tile.exponent + at, tile.top, tile.precision + at, n, tile.density + at, tile.total
        )


cdef inline void _add_value(
    const Rows* rows, Py_ssize_t start, Py_ssize_t n, Tile tile, Sums sums
) noexcept nogil:
    """Add each row's weight times log Σ exp(l)."""
    cdef Py_ssize_t i
    for i in range(n):
        sums.value[0] += rows.weights[start + i] * (tile.top[i] + log(tile.total[i]))


cdef inline void _find_scores(
    const Rows* rows, Py_ssize_t start, Py_ssize_t n, Tile tile
) noexcept nogil:
    """Fill the tile's ``score``, from its densities."""
    cdef Py_ssize_t log_std = rows.n_columns + LOG_STD
    cdef Py_ssize_t log_share = rows.n_columns + LOG_SHARE
    cdef Py_ssize_t k, j, at
    cdef double* score
    for k in range(rows.n_components):
        at = k * TILE
        score = tile.score + rows.width * at
        _component_scores(
            tile.density + at, tile.total, tile.deviation + at, tile.precision + at,
            _variance(rows, k), n, tile.in_mean, score + log_std * TILE, score + log_share * TILE,
        )
        # A derivative in a coefficient of the mean is its column times that in the mean.
        for j in range(rows.n_columns):
            multiply(score + j * TILE, tile.in_mean, rows.columns + j * rows.n + start, n)


cdef inline void _add_curvatures(
    const Rows* rows, Py_ssize_t start, Py_ssize_t n, Py_ssize_t k, Tile tile, Sums sums
) noexcept nogil:
    """Add to component k's sums of the curvature, once the tile has its scores."""
    cdef Py_ssize_t at = k * TILE
    cdef Py_ssize_t width = rows.width
    cdef Py_ssize_t log_std = rows.n_columns + LOG_STD
    cdef Py_ssize_t log_share = rows.n_columns + LOG_SHARE
    cdef Py_ssize_t j
    cdef const double* columns = rows.columns + start
    cdef const double* posterior = tile.score + width * at + log_share * TILE
    cdef double* curvatures = sums.curvatures + width * width * k
    _component_curvatures(
        posterior, tile.deviation + at, tile.precision + at, rows.weights + start,
        _variance(rows, k), n, tile.mean_mean, tile.mean_std, tile.std_std,
    )
    for j in range(rows.n_columns):
        multiply(tile.scratch, tile.mean_mean, columns + j * rows.n, n)
        add_dots(curvatures + j * width, tile.scratch, columns, rows.n, j + 1, n)
    add_dots(curvatures + log_std * width, tile.mean_std, columns, rows.n, rows.n_columns, n)
    curvatures[log_std * width + log_std] += sum_of(tile.std_std, n)


cdef vectorised _likelihood_task(
    const Rows* rows, Py_ssize_t start, Py_ssize_t stop, double* memory, double* task_sums
) noexcept nogil:
    cdef Tile tile = _carve_tile(memory, rows)
    cdef Sums sums = _carve_sums(task_sums, rows)
    cdef Py_ssize_t size = rows.width * rows.n_components
    cdef Py_ssize_t n, k, j
    cdef const double* weights
    while start < stop:
        n = min(TILE, stop - start)
        weights = rows.weights + start
        _find_densities(rows, start, n, tile)
        _add_value(rows, start, n, tile, sums)
        _find_scores(rows, start, n, tile)
        for k in range(rows.n_components):
            _add_curvatures(rows, start, n, k, tile, sums)
        add_dots(sums.gradient, weights, tile.score, TILE, size, n)
        for j in range(size):
            multiply(tile.scratch, weights, tile.score + j * TILE, n)
            add_dots(sums.score_products + j * size, tile.scratch, tile.score, TILE, j + 1, n)
        start += TILE


cdef void _fill_hessian(double[:, ::1] hessian, const Rows* rows, Sums sums) noexcept:
    """Less the scores' products, plus the sums of posterior times g g' + H in blocks."""
    cdef Py_ssize_t size = hessian.shape[0]
    cdef Py_ssize_t width = rows.width
    cdef Py_ssize_t log_share = rows.n_columns + LOG_SHARE
    cdef Py_ssize_t k, i, j, first, share
    cdef const double* curvatures
    for i in range(size):
        for j in range(size):
            hessian[i, j] = -sums.score_products[max(i, j) * size + min(i, j)]
    for k in range(rows.n_components):
        first = width * k
        share = first + log_share
        curvatures = sums.curvatures + width * width * k
        for i in range(log_share):
            for j in range(log_share):
                hessian[first + i, first + j] += curvatures[max(i, j) * width + min(i, j)]
            # In log π, g is 1 and H is 0, so its row and its column are the gradient.
            hessian[first + i, share] += sums.gradient[first + i]
            hessian[share, first + i] += sums.gradient[first + i]
        hessian[share, share] += sums.gradient[share]


cdef inline Py_ssize_t _share_at(const Rows* rows, Py_ssize_t k) noexcept nogil:
    """Where component k has its log π, among all the parameters."""
    return k * rows.width + rows.n_columns + LOG_SHARE


cdef void _normalise_shares(const Rows* rows, Sums sums, double[:, ::1] hessian) noexcept:
    """Take log Σ π from each row. With s = π / Σ π, its derivatives are s and diag(s) - s s'."""
    cdef Py_ssize_t k, c, row, column
    cdef double top = LEAST_EXPONENT
    cdef double relative_sum = 0
    for k in range(rows.n_components):
        top = max(top, rows.components[_share_at(rows, k)])
    for k in range(rows.n_components):
        relative_sum += exp(rows.components[_share_at(rows, k)] - top)
    cdef double log_sum = top + log(relative_sum)

    cdef double total_weight = sum_of(rows.weights, rows.n)
    cdef double expected_rows
    sums.value[0] -= total_weight * log_sum
    for k in range(rows.n_components):
        row = _share_at(rows, k)
        expected_rows = total_weight * exp(rows.components[row] - log_sum)
        sums.gradient[row] -= expected_rows
        hessian[row, row] -= expected_rows
        for c in range(rows.n_components):
            column = _share_at(rows, c)
            hessian[row, column] += expected_rows * exp(rows.components[column] - log_sum)


def log_likelihood(
    const double[::1] w,
    const double[::1] v,
    const double[:, ::1] columns,
    const double[::1] weights,
    const double[:, ::1] components,
    int n_threads,
):
    """The weighted log-likelihood, with its gradient and Hessian.

    The shares are divided by their sum. A mixture's Hessian is the posterior mean of g g' + H over
    its components, less the product of the row's score with itself.
    """
    cdef Rows rows = _point_at(w, v, columns, components)
    rows.weights = &weights[0]
    cdef Py_ssize_t size = rows.width * rows.n_components
    cdef Py_ssize_t n_tasks = max(1, min(count_runs(rows.n, TASK), MOST_TASKS))
    cdef Py_ssize_t task_rows = count_runs(rows.n, n_tasks)
    cdef Py_ssize_t task, start
    n_threads = min(usable_threads(n_threads), n_tasks) if rows.n * size > THREAD_CELLS else 1

    cdef Py_ssize_t before_products = 1 + size + size * rows.width  # in the Sums
    cdef Py_ssize_t n_sums = before_products + size * size
    cdef double[:, ::1] task_sums = np.zeros((n_tasks, n_sums + CACHE_LINE))
    cdef double[:, ::1] memory = np.empty((n_threads, _tile_memory(&rows) + CACHE_LINE))
    for task in prange(n_tasks, nogil=True, num_threads=n_threads, schedule="static"):
        start = task * task_rows
        _likelihood_task(
            &rows, start, min(start + task_rows, rows.n), aligned(&memory[threadid(), 0]),
            &task_sums[task, 0],
        )
    for task in range(1, n_tasks):
        add_scaled(&task_sums[0, 0], 1, &task_sums[task, 0], n_sums)

    cdef Sums sums = _carve_sums(&task_sums[0, 0], &rows)
    cdef double[:, ::1] hessian = np.empty((size, size))
    _fill_hessian(hessian, &rows, sums)
    _normalise_shares(&rows, sums, hessian)
    cdef double value = sums.value[0] - sum_of(rows.weights, rows.n) * log(2 * M_PI) / 2
    return MixtureLikelihood(value, task_sums.base[0, 1 : 1 + size].copy(), hessian.base)


# Results for each row. A `_store` function writes those of one tile, once it has its densities.
# Its `out` is (results, rows), and points at the tile's first row.

cdef inline void _store_scores(
    const Rows* rows, Py_ssize_t start, Py_ssize_t n, Tile tile, double* out
) noexcept nogil:
    cdef Py_ssize_t j
    _find_scores(rows, start, n, tile)
    for j in range(rows.width * rows.n_components):
        copy(out + j * rows.n, tile.score + j * TILE, n)


cdef inline void _posterior_component(
    const double* w, const double* v, const double* deviation, const double* precision,
    const double* density, const double* total, double variance, Py_ssize_t n, output share,
    output mean, output std,
) noexcept nogil:
    """With κ = v / (b² + v), the component becomes N(w - κ u, κ b²)."""
    cdef Py_ssize_t i
    cdef double kappa
    for i in range(n):
        kappa = v[i] * precision[i]
        share[i] = density[i] / total[i]
        mean[i] = w[i] - kappa * deviation[i]
        std[i] = sqrt(kappa * variance)


cdef inline void _store_posterior(
    const Rows* rows, Py_ssize_t start, Py_ssize_t n, Tile tile, double* out
) noexcept nogil:
    cdef Py_ssize_t k, at
    cdef double* shares = out
    cdef double* means = shares + rows.n_components * rows.n
    cdef double* stds = means + rows.n_components * rows.n
    for k in range(rows.n_components):
        at = k * TILE
        _posterior_component(
            rows.w + start, rows.v + start, tile.deviation + at, tile.precision + at,
            tile.density + at, tile.total, _variance(rows, k), n, shares + k * rows.n,
            means + k * rows.n, stds + k * rows.n,
        )


cdef inline void _add_slopes(
    const double* deviation, const double* precision, const double* density, const double* total,
    Py_ssize_t n, output first, output second,
) noexcept nogil:
    """Add the component's posterior times u P, and that posterior times P - u² P²."""
    cdef Py_ssize_t i
    cdef double posterior, slope
    for i in range(n):
        posterior = density[i] / total[i]
        slope = deviation[i] * precision[i]
        first[i] += posterior * slope
        second[i] += posterior * (precision[i] - slope * slope)


cdef inline void _store_slopes(
    const Rows* rows, Py_ssize_t n, Tile tile, double* out
) noexcept nogil:
    cdef Py_ssize_t k, at
    cdef double* first = out
    cdef double* second = out + rows.n
    fill(first, 0, n)
    fill(second, 0, n)
    for k in range(rows.n_components):
        at = k * TILE
        _add_slopes(
            tile.deviation + at, tile.precision + at, tile.density + at, tile.total, n, first,
            second,
        )
    # The sums are -f' / f and -f'' / f, and -(log f)'' is (f' / f)² - f'' / f.
    add_product(second, first, first, n)


cdef vectorised _by_row_task(
    const Rows* rows, Wanted wanted, Py_ssize_t task, double* memory, double* out
) noexcept nogil:
    cdef Tile tile = _carve_tile(memory, rows)
    cdef Py_ssize_t start = task * TASK
    cdef Py_ssize_t stop = min(rows.n, start + TASK)
    cdef Py_ssize_t n
    while start < stop:
        n = min(TILE, rows.n - start)
        _find_densities(rows, start, n, tile)
        if wanted == SCORES:
            _store_scores(rows, start, n, tile, out + start)
        elif wanted == POSTERIOR:
            _store_posterior(rows, start, n, tile, out + start)
        else:
            _store_slopes(rows, n, tile, out + start)
        start += TILE


cdef _by_row(const Rows* rows, Wanted wanted, Py_ssize_t n_results, int n_threads):
    """One pass over the rows, which gives (results, rows)."""
    cdef Py_ssize_t n_tasks = count_runs(rows.n, TASK)
    cdef Py_ssize_t task
    cdef Py_ssize_t n_cells = rows.n * rows.width * rows.n_components
    n_threads = min(usable_threads(n_threads), n_tasks) if n_cells > THREAD_CELLS else 1

    cdef double[:, ::1] memory = np.empty((n_threads, _tile_memory(rows) + CACHE_LINE))
    cdef double[:, ::1] out = np.empty((n_results, rows.n))
    for task in prange(n_tasks, nogil=True, num_threads=n_threads, schedule="static"):
        _by_row_task(rows, wanted, task, aligned(&memory[threadid(), 0]), &out[0, 0])
    return out.base


def row_scores(
    const double[::1] w,
    const double[::1] v,
    const double[:, ::1] columns,
    const double[:, ::1] components,
    int n_threads,
):
    """The gradient of each row's log-likelihood: (parameters, rows)."""
    cdef Rows rows = _point_at(w, v, columns, components)
    return _by_row(&rows, SCORES, rows.width * rows.n_components, n_threads)


def posterior(
    const double[::1] w,
    const double[::1] v,
    const double[:, ::1] columns,
    const double[:, ::1] components,
    int n_threads,
):
    """The shares, means and deviations of each row's e given its w: (3, components, rows)."""
    cdef Rows rows = _point_at(w, v, columns, components)
    stacked = _by_row(&rows, POSTERIOR, 3 * rows.n_components, n_threads)
    return stacked.reshape(3, rows.n_components, rows.n)


def slopes(
    const double[::1] w,
    const double[::1] v,
    const double[:, ::1] columns,
    const double[:, ::1] components,
    int n_threads,
):
    """The first two derivatives in w of minus the log of each row's density f: (2, rows)."""
    cdef Rows rows = _point_at(w, v, columns, components)
    return _by_row(&rows, SLOPES, 2, n_threads)
