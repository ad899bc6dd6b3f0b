"""Passes over the rows for a normal mixture that is seen through normal noise.

A row's value is w = e + d, where d is N(0, v) with a known v. The error e comes from component k
with the chance exp(log_share[k]), and is then N(mean[k] + tilt[k] * h, std[k]^2), for a known h.
``components`` has these four numbers in each row: mean, tilt, log std and log share.
"""

import numpy as np

from lqreg._core.records import MixtureLikelihood
from lqreg._core.threads import usable_threads

from cython.parallel cimport prange, threadid
from libc.math cimport M_PI, fabs, log, sqrt

from lqreg._core.vector cimport (
    Tail, add_dots, aligned, dot, fill, multiply, normal_tail, output, vectorised, vexp,
)

cdef enum:
    TILE = 128
    TASK = 32 * TILE
    WIDTH = 4  # parameters of a component

cdef double DENSITY_AT_ZERO = 0.3989422804014327

cdef struct Rows:
    Py_ssize_t n
    Py_ssize_t n_components
    const double* w
    const double* v
    const double* h
    const double* weights
    const double* components
    const double* variances  # of the components


cdef inline void _log_terms(
    const double* w, const double* v, const double* h, const double* component, double variance,
    Py_ssize_t n, output deviation, output precision, output exponent, output top,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double mean = component[0], tilt = component[1], log_share = component[3], u, value
    for i in range(n):
        u = w[i] - mean - tilt * h[i]
        deviation[i], precision[i] = u, 1 / (variance + v[i])
        value = log_share - 0.5 * u * u * precision[i]
        exponent[i], top[i] = value, max(top[i], value)


cdef inline void _densities(
    const double* exponent, const double* top, const double* precision, Py_ssize_t n,
    output density, output total,
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        density[i] = vexp(exponent[i] - top[i]) * sqrt(precision[i])
        total[i] += density[i]


cdef inline void _derivatives(
    const double* density, const double* total, const double* deviation, const double* precision,
    const double* h, const double* weights, double variance, Py_ssize_t n,
    output in_mean, output in_tilt, output in_log_std, output share, output mean_mean,
    output mean_std, output std_std,
) noexcept nogil:
    """The row's score, and the posterior times (g g' + H) of the component's own log density."""
    cdef Py_ssize_t i
    cdef double p, g_mean, g_std, own, z2
    for i in range(n):
        p, own = density[i] / total[i], variance * precision[i]
        g_mean = deviation[i] * precision[i]
        z2 = g_mean * deviation[i]
        g_std = own * (z2 - 1)
        in_mean[i], in_tilt[i] = p * g_mean, p * g_mean * h[i]
        in_log_std[i], share[i] = p * g_std, p
        p *= weights[i]
        mean_mean[i] = p * (g_mean * g_mean - precision[i])
        mean_std[i] = p * g_mean * (g_std - 2 * own)
        std_std[i] = p * (g_std * g_std + 2 * g_std + 2 * own * own * (1 - 2 * z2))


cdef vectorised _likelihood_task(
    const Rows* rows, Py_ssize_t task, double* memory, double* sums, double* scores
) noexcept nogil:
    """``sums`` has the value, the gradient, six terms a component, and the scores' products."""
    cdef Py_ssize_t K = rows.n_components, d = WIDTH * K, start = task * TASK, n, k, i, j
    cdef double* score = memory
    cdef double* deviation = score + d * TILE
    cdef double* precision = deviation + K * TILE
    cdef double* exponent = precision + K * TILE
    cdef double* density = exponent + K * TILE
    cdef double* top = density + K * TILE
    cdef double* total = top + TILE
    cdef double* second = total + TILE  # three arrays
    cdef double* scratch = second + 3 * TILE
    cdef double* own
    cdef const double* h
    cdef const double* weights
    while start < min(rows.n, (task + 1) * TASK):
        n, h, weights = min(TILE, rows.n - start), rows.h + start, rows.weights + start
        fill(top, -1e300, n)
        fill(total, 0, n)
        for k in range(K):
            _log_terms(
                rows.w + start, rows.v + start, h, rows.components + WIDTH * k, rows.variances[k],
                n, deviation + k * TILE, precision + k * TILE, exponent + k * TILE, top,
            )
        for k in range(K):
            _densities(exponent + k * TILE, top, precision + k * TILE, n, density + k * TILE, total)
        for i in range(n):
            sums[0] += weights[i] * (top[i] + log(total[i]))
        for k in range(K):
            j, own = WIDTH * k * TILE, sums + 1 + d + 6 * k
            _derivatives(
                density + k * TILE, total, deviation + k * TILE, precision + k * TILE, h, weights,
                rows.variances[k], n, score + j, score + j + TILE, score + j + 2 * TILE,
                score + j + 3 * TILE, second, second + TILE, second + 2 * TILE,
            )
            fill(scratch, 1, n)
            add_dots(own, scratch, second, TILE, 3, n)
            add_dots(own + 3, h, second, TILE, 2, n)
            multiply(scratch, h, h, n)
            own[5] += dot(scratch, second, n)
        add_dots(sums + 1, weights, score, TILE, d, n)
        for j in range(d):
            multiply(scratch, weights, score + j * TILE, n)
            add_dots(sums + 1 + d + 6 * K + j * d, scratch, score, TILE, j + 1, n)
            for i in range(n if scores else 0):
                scores[j * rows.n + start + i] = score[j * TILE + i]
        start += TILE


def log_likelihood(
    const double[::1] w,
    const double[::1] v,
    const double[::1] h,
    const double[::1] weights,
    components,
    bint by_row,
    int n_threads,
):
    """The weighted log-likelihood, its gradient and Hessian, and if ``by_row`` each row's score.

    The shares are taken as they are, whatever their sum. A mixture's Hessian is the posterior mean
    of g g' + H over its components, less the product of the row's score with itself.
    """
    cdef const double[:, ::1] table = components
    cdef const double[::1] variances = np.exp(2 * components[:, 2])
    cdef Py_ssize_t n = w.shape[0], K = table.shape[0], d = WIDTH * K, task
    cdef Py_ssize_t n_tasks = (n + TASK - 1) // TASK
    cdef Rows rows = Rows(n, K, &w[0], &v[0], &h[0], &weights[0], &table[0, 0], &variances[0])
    n_threads = min(usable_threads(n_threads), n_tasks)
    cdef double[:, ::1] memory = np.empty((n_threads, (d + 4 * K + 6) * TILE + 8))
    cdef double[:, ::1] partial = np.zeros((n_tasks, 1 + d + 6 * K + d * d))
    cdef double[:, ::1] scores = np.empty((d, n * by_row))
    cdef double* scores_start = &scores[0, 0] if by_row else NULL
    for task in prange(n_tasks, nogil=True, num_threads=n_threads, schedule="static"):
        _likelihood_task(
            &rows, task, aligned(&memory[threadid(), 0]), &partial[task, 0], scores_start
        )
    sums = partial.base.sum(axis=0)
    gradient, lower = sums[1 : 1 + d], sums[1 + d + 6 * K :].reshape(d, d)
    hessian = np.diag(lower.diagonal()) - lower - lower.T
    cdef double[:, ::1] out = hessian
    cdef double[::1] flat = sums
    cdef Py_ssize_t k, a, b, at
    cdef Py_ssize_t[9] term = [0, 3, 1, 3, 5, 4, 1, 4, 2]  # of the six, in each cell of a block
    for k in range(K):
        at = WIDTH * k
        for a in range(3):
            for b in range(3):
                out[at + a, at + b] += flat[1 + d + 6 * k + term[3 * a + b]]
            out[at + a, at + 3] += flat[1 + at + a]
            out[at + 3, at + a] += flat[1 + at + a]
        out[at + 3, at + 3] += flat[1 + at + 3]
    value = sums[0] - np.sum(weights) * log(2 * M_PI) / 2
    return MixtureLikelihood(float(value), gradient, hessian, scores.base)


cdef inline void _add_component(
    const double* q, const double* share, const double* mean, const double* std, Py_ssize_t n,
    output below, output density, output excess,
) noexcept nogil:
    """For a normal value e: P(e <= q), its density at q, and E max(q - e, 0), less a constant."""
    cdef Py_ssize_t i
    cdef double z, height, inverse
    cdef Tail tail
    for i in range(n):
        inverse = 1 / std[i]
        z = (q[i] - mean[i]) * inverse
        height = share[i] * DENSITY_AT_ZERO * vexp(-0.5 * z * z)
        tail = normal_tail(min(fabs(z), 40))
        below[i] += share[i] - height * tail.m0 if z > 0 else height * tail.m0
        density[i] += height * inverse
        # Without max(-mean, 0), a vast mean leaves no rounding error in the sum over rows.
        excess[i] += std[i] * height * tail.m1 + share[i] * (
            max(q[i], mean[i]) - max(mean[i], 0)
        )


cdef vectorised _distribution_task(
    const double* q, const double* shares, const double* means, const double* stds,
    Py_ssize_t n_components, Py_ssize_t n, Py_ssize_t task, double* out,
) noexcept nogil:
    cdef Py_ssize_t start = task * TASK, k, at
    while start < min(n, (task + 1) * TASK):
        for k in range(n_components):
            at = k * n + start
            _add_component(
                q + start, shares + at, means + at, stds + at, min(TILE, n - start), out + start,
                out + n + start, out + 2 * n + start,
            )
        start += TILE


def distribution(
    const double[::1] q,
    const double[:, ::1] shares,
    const double[:, ::1] means,
    const double[:, ::1] stds,
    int n_threads,
):
    """Each row's distribution function at ``q``, its density, and an integral of the former.

    Each row has a normal mixture of its own: the other arguments are (components, rows).
    """
    cdef Py_ssize_t n = q.shape[0], n_tasks = (n + TASK - 1) // TASK, task
    cdef double[:, ::1] out = np.zeros((3, n))
    n_threads = min(usable_threads(n_threads), n_tasks)
    for task in prange(n_tasks, nogil=True, num_threads=n_threads, schedule="static"):
        _distribution_task(
            &q[0], &shares[0, 0], &means[0, 0], &stds[0, 0], shares.shape[0], n, task, &out[0, 0]
        )
    return out.base
