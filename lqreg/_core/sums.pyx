"""Sums over long arrays, without temporary arrays."""

import numpy as np

from lqreg._core.indices import as_indices
from lqreg._core.records import Bracketed

from libc.math cimport INFINITY, fabs, sqrt

from lqreg._core.vector cimport (
    add_dots, check_slope, count_runs, dot, fill, multiply, output, scale_by, start_or_null, total,
    vectorised, weighted_total,
)

cdef enum:
    TILE = 1024  # its sum is taken first, so that rounding errors grow slowly
    JOINT_ROWS = 4  # whose sums by segment are taken side by side


cdef vectorised _add_losses(
    const double* residuals, const double* weights, double tau, Py_ssize_t n, double* result
) noexcept nogil:
    cdef double losses[TILE]
    cdef Py_ssize_t i
    for i in range(n):
        losses[i] = residuals[i] * check_slope(residuals[i], tau)
    result[0] += weighted_total(losses, weights, n)


def check_loss(const double[::1] residuals, const double[::1] weights, double tau):
    """Σ w ρ(r); ``weights`` may be None."""
    cdef Py_ssize_t n = residuals.shape[0]
    cdef Py_ssize_t tile, start
    cdef double result = 0
    cdef bint weighted = weights is not None
    if weighted and weights.shape[0] != n:
        raise ValueError("There must be one weight for each residual.")
    with nogil:
        for tile in range(count_runs(n, TILE)):
            start = tile * TILE
            _add_losses(
                &residuals[start], &weights[start] if weighted else NULL, tau,
                min(TILE, n - start), &result,
            )
    return result


cdef vectorised _add_powers(
    const double* values, const double* weights, Py_ssize_t n, double* sums
) noexcept nogil:
    cdef double squares[TILE]
    cdef double fourths[TILE]
    multiply(squares, values, values, n)
    multiply(fourths, squares, squares, n)
    sums[0] += weighted_total(values, weights, n)
    sums[1] += weighted_total(squares, weights, n)
    sums[2] += weighted_total(fourths, weights, n)


def powers(const double[:, ::1] values, const double[::1] weights):
    """For each row of ``values``, Σ w x, Σ w x² and Σ w x⁴: (3, rows). ``weights`` may be None."""
    cdef Py_ssize_t n = values.shape[1]
    cdef Py_ssize_t tile, start, k
    cdef double[:, ::1] sums = np.zeros((values.shape[0], 3))
    cdef bint weighted = weights is not None
    with nogil:
        for k in range(values.shape[0]):
            for tile in range(count_runs(n, TILE)):
                start = tile * TILE
                _add_powers(
                    &values[k, start], &weights[start] if weighted else NULL,
                    min(TILE, n - start), &sums[k, 0],
                )
    return sums.base.T


cdef vectorised _standardise(
    const double* weights, double total_weight, double least_std, double least_share, Py_ssize_t n,
    double* values, double* center_and_std,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double center = weighted_total(values, weights, n) / total_weight
    for i in range(n):
        values[i] -= center

    cdef double std = sqrt(dot(values, values, n) / n)
    if std <= least_std + least_share * fabs(center):
        std = INFINITY
    cdef double inverse_std = 1 / std
    for i in range(n):
        values[i] *= inverse_std
    center_and_std[0] = center
    center_and_std[1] = std


def standardise(
    double[:, ::1] values, const double[::1] weights, double least_std, double least_share
):
    """Give each row of ``values`` the weighted mean 0 and the plain mean square 1, in place.

    Returns the centres and the deviations: (2, rows). A row that varies by no more than
    ``least_std`` plus ``least_share`` of its centre has an infinite deviation, and becomes zero.
    """
    cdef Py_ssize_t n = values.shape[1]
    cdef Py_ssize_t k
    cdef const double* given = start_or_null(weights)
    cdef double total_weight = total(given, n) if given else n
    cdef double[:, ::1] scales = np.empty((values.shape[0], 2))
    with nogil:
        for k in range(values.shape[0]):
            _standardise(
                given, total_weight, least_std, least_share, n, &values[k, 0], &scales[k, 0]
            )
    return scales.base.T


cdef vectorised _add_products(
    const double* rows, const double* weights, Py_ssize_t p, Py_ssize_t stride, Py_ssize_t n,
    double* sums,
) noexcept nogil:
    """Add to the lower half. ``weights`` may be NULL, for weights of 1."""
    cdef double products[TILE]
    cdef const double* weighted
    cdef Py_ssize_t k
    for k in range(p):
        weighted = rows + k * stride
        if weights:
            multiply(products, weighted, weights, n)
            weighted = products
        add_dots(sums + k * p, weighted, rows, stride, k + 1, n)


def weighted_gram(const double[:, ::1] rows, const double[::1] weights):
    """``(rows * weights) @ rows.T``, for which BLAS is slow on few rows. Weights may be None."""
    cdef Py_ssize_t p = rows.shape[0]
    cdef Py_ssize_t n = rows.shape[1]
    cdef Py_ssize_t tile, start, k, j
    cdef const double* given = start_or_null(weights)
    cdef double[:, ::1] sums = np.zeros((p, p))
    if p == 0:
        return sums.base
    with nogil:
        for tile in range(count_runs(n, TILE)):
            start = tile * TILE
            _add_products(
                &rows[0, start], given + start if given else NULL, p, n, min(TILE, n - start),
                &sums[0, 0],
            )
        for k in range(p):
            for j in range(k):
                sums[j, k] = sums[k, j]
    return sums.base


cdef vectorised _set_centred_slopes(
    const double* residuals, const double* weights, double tau, double tie, Py_ssize_t n,
    output slopes,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double slope
    for i in range(n):
        slope = check_slope(residuals[i], tau)
        slopes[i] = 0 if fabs(residuals[i]) < tie else slope
    cdef double mean = weighted_total(slopes, weights, n) / n
    for i in range(n):
        slopes[i] -= mean
    if weights:
        scale_by(slopes, weights, n)


def centred_slopes(const double[::1] residuals, const double[::1] weights, double tau, double tie):
    """w (ψ - Σ w ψ / n), where ψ = τ - [r < 0], or 0 if |r| < ``tie``. ``weights`` may be None."""
    cdef const double* given = start_or_null(weights)
    cdef double[::1] slopes = np.empty(residuals.shape[0])
    with nogil:
        _set_centred_slopes(&residuals[0], given, tau, tie, residuals.shape[0], &slopes[0])
    return slopes.base


cdef inline void _segment_dots(
    const double* a, const double* b, const Py_ssize_t[::1] bounds, double* sums
) noexcept nogil:
    """Σ a b, from each bound to the next."""
    cdef Py_ssize_t segment, i
    cdef double running
    for segment in range(bounds.shape[0] - 1):
        running = 0
        for i in range(bounds[segment], bounds[segment + 1]):
            running += a[i] * b[i]
        sums[segment] = running


cdef inline void _joint_segment_dots(
    const double* rows, Py_ssize_t n, const double* factors, const Py_ssize_t[::1] bounds,
    double* sums,
) noexcept nogil:
    """The same for JOINT_ROWS rows of length n at once, so that no addition waits on the last."""
    cdef Py_ssize_t n_segments = bounds.shape[0] - 1
    cdef Py_ssize_t segment, i, k
    cdef double running[JOINT_ROWS]
    for segment in range(n_segments):
        fill(running, 0, JOINT_ROWS)
        for i in range(bounds[segment], bounds[segment + 1]):
            for k in range(JOINT_ROWS):
                running[k] += rows[k * n + i] * factors[i]
        for k in range(JOINT_ROWS):
            sums[k * n_segments + segment] = running[k]


def by_segment(const double[:, ::1] values, const double[::1] factors, bounds):
    """For each row of ``values``, the sums of values times factors from each bound to the next."""
    cdef const Py_ssize_t[::1] segment_bounds = as_indices(bounds)
    cdef Py_ssize_t n_segments = segment_bounds.shape[0] - 1
    cdef double[:, ::1] sums = np.empty((values.shape[0], n_segments))
    cdef Py_ssize_t k = 0
    with nogil:
        while k + JOINT_ROWS <= values.shape[0]:
            _joint_segment_dots(
                &values[k, 0], values.shape[1], &factors[0], segment_bounds, &sums[k, 0]
            )
            k += JOINT_ROWS
        for k in range(k, values.shape[0]):
            _segment_dots(&values[k, 0], &factors[0], segment_bounds, &sums[k, 0])
    return sums.base


def squares_by_segment(const double[:, ::1] values, bounds):
    """For each row of ``values``, its sums of squares from each bound to the next."""
    cdef const Py_ssize_t[::1] segment_bounds = as_indices(bounds)
    cdef Py_ssize_t n_segments = segment_bounds.shape[0] - 1
    cdef double[:, ::1] sums = np.empty((values.shape[0], n_segments))
    cdef Py_ssize_t k
    with nogil:
        for k in range(values.shape[0]):
            _segment_dots(&values[k, 0], &values[k, 0], segment_bounds, &sums[k, 0])
    return sums.base


def subtract_by_segment(
    double[:, ::1] values, const double[:, ::1] coefs, const double[::1] factors, bounds
):
    """From each row of ``values``, take ``factors`` times its coefficient in each segment."""
    cdef const Py_ssize_t[::1] segment_bounds = as_indices(bounds)
    cdef Py_ssize_t k, segment, i
    cdef double coef
    with nogil:
        for k in range(values.shape[0]):
            for segment in range(segment_bounds.shape[0] - 1):
                coef = coefs[k, segment]
                for i in range(segment_bounds[segment], segment_bounds[segment + 1]):
                    values[k, i] -= coef * factors[i]


cdef vectorised _split(
    const double* values, const double* weights, double low, double high, Py_ssize_t n,
    unsigned char* inside, double* below,
) noexcept nogil:
    cdef double is_below[TILE]
    cdef Py_ssize_t i
    # Doubles and bytes fill vectors of different lengths, so each has a loop of its own.
    for i in range(n):
        is_below[i] = 1.0 if values[i] < low else 0.0
    for i in range(n):
        inside[i] = (values[i] >= low) & (values[i] <= high)
    below[0] += dot(is_below, weights, n)


def between(const double[::1] values, const double[::1] weights, double low, double high):
    """The weight of the values below ``low``, and the positions of those from there to ``high``."""
    cdef Py_ssize_t n = values.shape[0]
    cdef Py_ssize_t tile, start
    cdef unsigned char[::1] inside = np.empty(n, np.uint8)
    cdef double below = 0
    with nogil:
        for tile in range(count_runs(n, TILE)):
            start = tile * TILE
            _split(
                &values[start], &weights[start], low, high, min(TILE, n - start), &inside[start],
                &below,
            )
    (positions,) = inside.base.view(bool).nonzero()
    return Bracketed(below, positions)
