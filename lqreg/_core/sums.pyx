"""Sums over long arrays, each in one pass and without a temporary array."""

import numpy as np

from lqreg._core.records import Bracketed

from lqreg._core.vector cimport add_dots, check_slope, dot, multiply, total, vectorised

cdef enum:
    BLOCK = 1024  # its sum is taken first, so that rounding errors grow slowly


cdef inline double _weighted(const double* a, const double* weights, Py_ssize_t n) noexcept nogil:
    return dot(a, weights, n) if weights else total(a, n)


cdef vectorised _add_losses(
    const double* residuals, const double* weights, double tau, Py_ssize_t n, double* result
) noexcept nogil:
    cdef double losses[BLOCK]
    cdef Py_ssize_t i
    for i in range(n):
        losses[i] = residuals[i] * check_slope(residuals[i], tau)
    result[0] += _weighted(losses, weights, n)


def check_loss(const double[::1] residuals, const double[::1] weights, double tau):
    """Σ w ρ(r); ``weights`` may be None."""
    cdef Py_ssize_t n = residuals.shape[0], block, start
    cdef double result = 0
    cdef bint weighted = weights is not None
    if weighted and weights.shape[0] != n:
        raise ValueError("There must be one weight for each residual.")
    with nogil:
        for block in range((n + BLOCK - 1) // BLOCK):
            start = block * BLOCK
            _add_losses(
                &residuals[start], &weights[start] if weighted else NULL, tau,
                min(BLOCK, n - start), &result,
            )
    return result


cdef vectorised _add_powers(
    const double* values, const double* weights, Py_ssize_t n, double* sums
) noexcept nogil:
    cdef double squares[BLOCK]
    cdef double fourths[BLOCK]
    multiply(squares, values, values, n)
    multiply(fourths, squares, squares, n)
    sums[0] += _weighted(values, weights, n)
    sums[1] += _weighted(squares, weights, n)
    sums[2] += _weighted(fourths, weights, n)


def powers(const double[:, ::1] values, const double[::1] weights):
    """For each row of ``values``, Σ w x, Σ w x² and Σ w x⁴: (3, rows). ``weights`` may be None."""
    cdef Py_ssize_t n = values.shape[1], block, start, k
    cdef double[:, ::1] sums = np.zeros((values.shape[0], 3))
    cdef bint weighted = weights is not None
    with nogil:
        for k in range(values.shape[0]):
            for block in range((n + BLOCK - 1) // BLOCK):
                start = block * BLOCK
                _add_powers(
                    &values[k, start], &weights[start] if weighted else NULL,
                    min(BLOCK, n - start), &sums[k, 0],
                )
    return sums.base.T


cdef vectorised _add_products(
    const double* rows, Py_ssize_t p, Py_ssize_t stride, Py_ssize_t n, double* sums
) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(p):
        add_dots(sums + k * p, rows + k * stride, rows, stride, k + 1, n)


def lower_gram(const double[:, ::1] rows):
    """The lower half of ``rows @ rows.T``, for which BLAS is slow when there are few rows."""
    cdef Py_ssize_t p = rows.shape[0], n = rows.shape[1], block, start
    cdef double[:, ::1] sums = np.zeros((p, p))
    with nogil:
        for block in range((n + BLOCK - 1) // BLOCK if p else 0):
            start = block * BLOCK
            _add_products(&rows[0, start], p, n, min(BLOCK, n - start), &sums[0, 0])
    return sums.base


def by_segment(
    const double[:, ::1] values, const double[::1] factors, const Py_ssize_t[::1] bounds
):
    """For each row of ``values``, the sums of values times factors from each bound to the next."""
    cdef double[:, ::1] sums = np.empty((values.shape[0], bounds.shape[0] - 1))
    cdef Py_ssize_t k, segment, i
    cdef double running
    with nogil:
        for k in range(values.shape[0]):
            for segment in range(bounds.shape[0] - 1):
                running = 0
                for i in range(bounds[segment], bounds[segment + 1]):
                    running += values[k, i] * factors[i]
                sums[k, segment] = running
    return sums.base


cdef vectorised _split(
    const double* values, const double* weights, double low, double high, Py_ssize_t n,
    unsigned char* inside, double* below,
) noexcept nogil:
    cdef double is_below[BLOCK]
    cdef Py_ssize_t i
    for i in range(n):
        is_below[i] = 1.0 if values[i] < low else 0.0
    for i in range(n):
        inside[i] = (values[i] >= low) & (values[i] <= high)
    below[0] += dot(is_below, weights, n)


def between(const double[::1] values, const double[::1] weights, double low, double high):
    """The weight of the values below ``low``, and the positions of those from there to ``high``."""
    cdef Py_ssize_t n = values.shape[0], block, start
    cdef unsigned char[::1] inside = np.empty(n, np.uint8)
    cdef double below = 0
    with nogil:
        for block in range((n + BLOCK - 1) // BLOCK):
            start = block * BLOCK
            _split(
                &values[start], &weights[start], low, high, min(BLOCK, n - start), &inside[start],
                &below,
            )
    return Bracketed(below, inside.base.view(bool).nonzero()[0])
