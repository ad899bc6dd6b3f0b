"""Passes over rows that each have a normal mixture of their own, for their error e.

The formulas are in docs/methods/deconvolution.md, step 3. The mixtures' ``shares``, ``means`` and
``stds`` are (components, rows).
"""

import numpy as np

from lqreg._core.records import ExpectedLoss
from lqreg._core.threads import usable_threads

from cython.parallel cimport prange
from libc.math cimport INFINITY, fabs, sqrt

from lqreg._core.vector cimport (
    NORMAL_PEAK, Tail, clip, count_runs, dot, fill, normal_tail, output, vectorised, vexp,
)

cdef extern from *:
    const double FARTHEST_Z "40.0"  # the normal density has underflowed there
    const double LAST_STEP "1e-5"  # of Newton's for a quantile, whose error is about its square
    const double LEAST_DENSITY "1e-300"  # far from all components it is zero, and cannot divide

cdef enum:
    TILE = 256
    MOST_STEPS = 200
    THREAD_ROWS = 4_000  # fewer do not pay for a thread

cdef struct Mixtures:
    Py_ssize_t n_components
    Py_ssize_t n_rows
    const double* shares
    const double* means
    const double* stds


cdef Mixtures _point_at(
    const double[:, ::1] shares, const double[:, ::1] means, const double[:, ::1] stds
) noexcept:
    return Mixtures(shares.shape[0], shares.shape[1], &shares[0, 0], &means[0, 0], &stds[0, 0])


cdef inline void _add_component(
    const double* q, const double* share, const double* mean, const double* std, Py_ssize_t n,
    output below, output density, output excess,
) noexcept nogil:
    """Add the share times P(e ≤ q), the density at q, and E max(q - e, 0), for a normal e.

    With the tail integrals M of ``normal_tail``, Φ(-|z|) = φ(z) M₀(|z|), and
    E max(q - e, 0) = std φ(z) M₁(|z|) + max(q - mean, 0).
    """
    cdef Py_ssize_t i
    cdef double z, height, inverse_std, hinge
    cdef Tail tail
    for i in range(n):
        inverse_std = 1 / std[i]
        z = (q[i] - mean[i]) * inverse_std
        height = share[i] * NORMAL_PEAK * vexp(-0.5 * z * z)  # the share times φ(z)
        tail = normal_tail(min(fabs(z), FARTHEST_Z))
        below[i] += share[i] - height * tail.m0 if z > 0 else height * tail.m0
        density[i] += height * inverse_std
        # This is max(q - mean, 0) less max(-mean, 0), which does not depend on q. Without that
        # constant, a vast mean leaves no rounding error in the sum over rows.
        hinge = max(q[i], mean[i]) - max(mean[i], 0)
        excess[i] += std[i] * height * tail.m1 + share[i] * hinge


cdef vectorised _distribution_tile(
    const Mixtures* mixtures, Py_ssize_t start, Py_ssize_t n, const double* q, double* below,
    double* density, double* excess,
) noexcept nogil:
    """For the n rows from ``start``, at which the other arrays begin."""
    cdef Py_ssize_t k, at
    fill(below, 0, n)
    fill(density, 0, n)
    fill(excess, 0, n)
    for k in range(mixtures.n_components):
        at = k * mixtures.n_rows + start
        _add_component(
            q, mixtures.shares + at, mixtures.means + at, mixtures.stds + at, n, below, density,
            excess,
        )


def distribution(const double[::1] q, shares, means, stds, int n_threads):
    """Each row's distribution function F at ``q``, its density, and an integral of F: (3, rows)."""
    cdef Mixtures mixtures = _point_at(shares, means, stds)
    cdef Py_ssize_t n = q.shape[0]
    cdef Py_ssize_t at
    cdef double[:, ::1] out = np.empty((3, n))
    n_threads = usable_threads(n_threads) if n > THREAD_ROWS else 1
    for at in prange(0, n, TILE, nogil=True, num_threads=n_threads, schedule="static"):
        _distribution_tile(
            &mixtures, at, min(TILE, n - at), &q[at], &out[0, at], &out[1, at], &out[2, at]
        )
    return out.base


cdef inline void _start_quantiles(
    const Mixtures* mixtures, Py_ssize_t start, Py_ssize_t n, double z, output q, output low,
    output high,
) noexcept nogil:
    """A mixture's quantile lies between those of its components, μ + z b.

    The start is that of the normal which has the mixture's mean and variance.
    """
    cdef Py_ssize_t i, k, at
    cdef double mean[TILE]
    cdef double variance[TILE]
    cdef double of_component, distance
    fill(low, INFINITY, n)
    fill(high, -INFINITY, n)
    fill(mean, 0, n)
    fill(variance, 0, n)
    for k in range(mixtures.n_components):
        at = k * mixtures.n_rows + start
        for i in range(n):
            of_component = mixtures.means[at + i] + z * mixtures.stds[at + i]
            low[i] = min(low[i], of_component)
            high[i] = max(high[i], of_component)
            mean[i] += mixtures.shares[at + i] * mixtures.means[at + i]
    for k in range(mixtures.n_components):
        at = k * mixtures.n_rows + start
        for i in range(n):
            distance = mixtures.means[at + i] - mean[i]
            variance[i] += mixtures.shares[at + i] * (distance**2 + mixtures.stds[at + i] ** 2)
    for i in range(n):
        q[i] = clip(mean[i] + z * sqrt(variance[i]), low[i], high[i])


cdef inline bint _step_quantiles(
    const double* below, const double* density, double tau, Py_ssize_t n, output q, output low,
    output high,
) noexcept nogil:
    """Newton's step, or a bisection if that leaves the bracket. Returns whether all are done."""
    cdef Py_ssize_t i
    cdef Py_ssize_t n_unfinished = 0
    cdef double step, proposal, value, lower, upper
    cdef bint is_last_step, is_in_bracket
    for i in range(n):
        value = q[i]
        lower = low[i]
        upper = high[i]
        lower = value if below[i] < tau else lower
        upper = upper if below[i] < tau else value

        step = (tau - below[i]) / max(density[i], LEAST_DENSITY)
        proposal = value + step
        is_last_step = fabs(step) < LAST_STEP
        is_in_bracket = (lower < proposal) & (proposal < upper)
        q[i] = proposal if is_last_step | is_in_bracket else (lower + upper) / 2
        low[i] = lower
        high[i] = upper
        n_unfinished += (not is_last_step) & (upper - lower >= LAST_STEP * LAST_STEP)
    return n_unfinished == 0


cdef vectorised _quantiles_tile(
    const Mixtures* mixtures, Py_ssize_t start, Py_ssize_t n, double tau, double z, double* q
) noexcept nogil:
    """For the n rows from ``start``, at which q begins."""
    cdef double low[TILE]
    cdef double high[TILE]
    cdef double below[TILE]
    cdef double density[TILE]
    cdef double excess[TILE]
    _start_quantiles(mixtures, start, n, z, q, low, high)
    for _ in range(MOST_STEPS):
        _distribution_tile(mixtures, start, n, q, below, density, excess)
        if _step_quantiles(below, density, tau, n, q, low, high):
            break


def quantiles(shares, means, stds, double tau, double z, int n_threads):
    """Solve each row's F(q) = τ. ``z`` is the τ-quantile of the standard normal."""
    cdef Mixtures mixtures = _point_at(shares, means, stds)
    cdef Py_ssize_t n = mixtures.n_rows
    cdef Py_ssize_t at
    cdef double[::1] out = np.empty(n)
    n_threads = usable_threads(n_threads) if n > THREAD_ROWS else 1
    for at in prange(0, n, TILE, nogil=True, num_threads=n_threads, schedule="static"):
        _quantiles_tile(&mixtures, at, min(TILE, n - at), tau, z, &out[at])
    return out.base


cdef vectorised _expected_loss_tile(
    const Mixtures* mixtures, Py_ssize_t start, Py_ssize_t n, const double* fitted,
    const double* centres, const double* scales, const double* weights, double tau, output loss,
    output descents, output curvatures,
) noexcept nogil:
    """For the n rows from ``start``, at which the other arrays begin."""
    cdef Py_ssize_t i
    cdef double q[TILE]
    cdef double below[TILE]
    cdef double density[TILE]
    cdef double excess[TILE]
    cdef double losses[TILE]
    for i in range(n):
        q[i] = (fitted[i] - centres[i]) / scales[i]
    _distribution_tile(mixtures, start, n, q, below, density, excess)
    for i in range(n):
        losses[i] = scales[i] * (excess[i] - tau * q[i])
        descents[i] = weights[i] * (tau - below[i])
        curvatures[i] = weights[i] * density[i] / scales[i]
    loss[0] = dot(weights, losses, n)


def expected_loss(
    const double[::1] fitted,
    const double[::1] centres,
    const double[::1] scales,
    const double[::1] weights,
    shares,
    means,
    stds,
    double tau,
    int n_threads,
):
    """Of the ``fitted`` values, for responses that are ``centres + scales * e``.

    With q = (fitted - centre) / scale, a row's is scale (∫ F - τ q), less a constant.
    """
    cdef Mixtures mixtures = _point_at(shares, means, stds)
    cdef Py_ssize_t n = fitted.shape[0]
    cdef Py_ssize_t at
    cdef double[::1] losses = np.empty(count_runs(n, TILE))
    cdef double[::1] descents = np.empty(n)
    cdef double[::1] curvatures = np.empty(n)
    n_threads = usable_threads(n_threads) if n > THREAD_ROWS else 1
    for at in prange(0, n, TILE, nogil=True, num_threads=n_threads, schedule="static"):
        _expected_loss_tile(
            &mixtures, at, min(TILE, n - at), &fitted[at], &centres[at], &scales[at], &weights[at],
            tau, &losses[at // TILE], &descents[at], &curvatures[at],
        )
    return ExpectedLoss(float(losses.base.sum()), descents.base, curvatures.base)
