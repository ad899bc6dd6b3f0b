"""Passes over the rows of a response that may be censored.

The formulas are in docs/methods/censoring.md. A standard normal value that lies above a limit a has
the mean λ = φ(a) / Φ(-a) and the variance 1 - δ, with δ = λ (λ - a). ``sign`` is 1 if a censored
row's true value lies above its limit, and -1 if it lies below.
"""

import numpy as np

from lqreg._core.records import CensoredScores
from lqreg._core.threads import usable_threads

from cython.parallel cimport prange, threadid
from libc.math cimport fabs, log, sqrt

from lqreg._core.vector cimport CACHE_LINE, NORMAL_PEAK, Tail, count_runs, normal_tail, take, vexp

cdef extern from *:
    const double LOWEST_LIMIT "(-10.0)"  # a lower one says nothing, and its λ would soon underflow
    const double LEAST_EXPONENT "(-1e300)"  # finite, so that subtracting it gives no NaN
    const double DAMPING "0.5"  # multiplies the step of a site that has overshot
    const double RECOVERY "1.2"  # and this that of any other, up to a whole step

cdef enum:
    THREAD_ROWS = 4096  # fewer do not pay for a thread
    N_ARRAYS = 5  # in a Workspace

cdef enum:  # the parameters of a component
    AT_A
    AT_D
    AT_LOG_B
    AT_LOG_SHARE
    WIDTH

cdef struct Beyond:  # Φ(-a) is factor times exp(exponent), so that it cannot underflow
    double factor
    double exponent
    double hazard  # λ
    double overshoot  # λ - a

cdef struct Rows:
    Py_ssize_t n
    Py_ssize_t n_components
    const double* w
    const double* v
    const double* h
    const unsigned char* observed
    double sign
    const double* components  # whose shares sum to 1
    const double* variances  # b²

cdef struct Workspace:  # for one row, with an entry for each component
    double* mu
    double* g
    double* k
    double* exponent
    double* share


cdef inline Beyond _beyond(double a) noexcept nogil:
    """With the tail integrals M of ``normal_tail``, Φ(-|a|) = φ(a) M₀, and M₁ = 1 - |a| M₀."""
    cdef Beyond beyond
    cdef double height
    a = max(a, LOWEST_LIMIT)
    cdef Tail tail = normal_tail(fabs(a))
    if a >= 0:
        beyond.factor = NORMAL_PEAK * tail.m0
        beyond.exponent = -0.5 * a * a
        beyond.hazard = 1 / tail.m0
        beyond.overshoot = tail.m1 * beyond.hazard
    else:
        height = NORMAL_PEAK * vexp(-0.5 * a * a)
        beyond.factor = 1 - height * tail.m0
        beyond.exponent = 0
        beyond.hazard = height / beyond.factor
        beyond.overshoot = beyond.hazard - a
    return beyond


def update_sites(
    const double[::1] limits,
    const double[::1] error_variances,
    const double[::1] effects,
    const double[::1] variances,
    const unsigned char[::1] kept,
    double sign,
    double[:, ::1] sites,
    int n_threads,
):
    """Move each site towards the one that matches its limit, and return how far each was from it.

    ``effects`` and ``variances`` are c and V. ``sites`` has a row of the precisions p̃, one of the
    residuals r̃, one of the steps and one of the last pushes, and is changed in place. A distance
    is the change that the site alone would make to z u, in units of √t. It is 0 unless ``kept``.
    """
    cdef Py_ssize_t n = limits.shape[0]
    cdef Py_ssize_t i
    cdef double[::1] distances = np.zeros(n)
    cdef double t, total_std, delta, precision, residual, push, step, new_part, old_part
    cdef Beyond beyond
    n_threads = min(usable_threads(n_threads), max(count_runs(n, THREAD_ROWS), 1))
    for i in prange(n, nogil=True, num_threads=n_threads, schedule="static"):
        # p̃ = δ / (t - δ V) and r̃ = c + sign √t / (λ - a).
        t = error_variances[i] + variances[i]
        total_std = sqrt(t)
        beyond = _beyond(sign * (limits[i] - effects[i]) / total_std)
        delta = min(beyond.hazard * beyond.overshoot, 1)
        precision = delta / (t - delta * variances[i])
        residual = effects[i] + sign * total_std / beyond.overshoot

        # A site pushes the mean of z u with the force p̃ (r̃ - c). This is the change in that.
        push = precision * (residual - effects[i]) - sites[0, i] * (sites[1, i] - effects[i])
        step = 1  # a row that is left out moves no other, so it is matched at once
        if kept[i]:
            distances[i] = (total_std * fabs(push) + t * fabs(precision - sites[0, i])) / (
                1 + precision * variances[i]
            )
            # Sites that share effects each make the whole correction, and together overshoot.
            step = min(sites[2, i] * (DAMPING if push * sites[3, i] < 0 else RECOVERY), 1)

        new_part = step * precision
        old_part = (1 - step) * sites[0, i]
        sites[0, i] = new_part + old_part
        sites[1, i] = (new_part * residual + old_part * sites[1, i]) / sites[0, i]
        sites[2, i] = step
        sites[3, i] = push
    return distances.base


cdef inline Workspace _carve(double* memory, Py_ssize_t n_components) noexcept nogil:
    cdef Workspace work
    work.mu = take(&memory, n_components)
    work.g = take(&memory, n_components)
    work.k = take(&memory, n_components)
    work.exponent = take(&memory, n_components)
    work.share = take(&memory, n_components)
    return work


cdef inline double _weigh_components(const Rows* rows, Py_ssize_t i, Workspace work) noexcept nogil:
    """Find each component's μ, g, k and share given row i, and return the row's log-likelihood.

    In a component, w has the variance t = b² + v and the score z = (w - μ) / √t. The log-likelihood
    l there has the slope g and the curvature -k in μ:

        observed:    l = log φ(z) - log √t,    g = z / √t,         k = 1 / t;
        censored:    l = log Φ(-sign z),       g = sign λ / √t,    k = δ / t.
    """
    cdef Py_ssize_t j
    cdef const double* component
    cdef double precision, inverse_std, z
    cdef double top = LEAST_EXPONENT
    cdef double total = 0
    cdef Beyond beyond
    for j in range(rows.n_components):
        component = rows.components + WIDTH * j
        work.mu[j] = component[AT_A] + component[AT_D] * rows.h[i]
        precision = 1 / (rows.variances[j] + rows.v[i])
        inverse_std = sqrt(precision)
        z = (rows.w[i] - work.mu[j]) * inverse_std
        if rows.observed[i]:
            work.g[j] = z * inverse_std
            work.k[j] = precision
            work.exponent[j] = component[AT_LOG_SHARE] - 0.5 * z * z
            work.share[j] = NORMAL_PEAK * inverse_std
        else:
            beyond = _beyond(rows.sign * z)
            work.g[j] = rows.sign * beyond.hazard * inverse_std
            work.k[j] = beyond.hazard * beyond.overshoot * precision
            work.exponent[j] = component[AT_LOG_SHARE] + beyond.exponent
            work.share[j] = beyond.factor
        top = max(top, work.exponent[j])

    # Without its largest exponent, no row underflows.
    for j in range(rows.n_components):
        work.share[j] *= vexp(work.exponent[j] - top)
        total += work.share[j]
    for j in range(rows.n_components):
        work.share[j] /= total
    return top + log(total)


cdef inline void _score_row(
    const Rows* rows, Py_ssize_t i, Workspace work, double* totals, double* scores
) noexcept nogil:
    """A row's score in a component is its share times the derivative of l.

    In both kinds of row, ∂l/∂t = (g² - k) / 2.
    """
    cdef Py_ssize_t n = rows.n
    cdef Py_ssize_t j
    cdef double in_mu, in_log_b
    cdef double in_shift = 0
    cdef double in_stretch = 0
    cdef double* of_component
    totals[i] = _weigh_components(rows, i, work)
    for j in range(rows.n_components):
        in_mu = work.share[j] * work.g[j]
        in_log_b = work.share[j] * rows.variances[j] * (work.g[j] * work.g[j] - work.k[j])
        of_component = scores + WIDTH * j * n + i
        of_component[AT_A * n] = in_mu
        of_component[AT_D * n] = in_mu * rows.h[i]
        of_component[AT_LOG_B * n] = in_log_b
        of_component[AT_LOG_SHARE * n] = work.share[j]
        # A shift of the errors moves every μ, and a stretch multiplies every μ and b.
        in_shift += in_mu
        in_stretch += in_mu * work.mu[j] + in_log_b
    totals[n + i] = in_shift
    totals[2 * n + i] = in_stretch


def scores(
    const double[::1] w,
    const double[::1] v,
    const double[::1] h,
    const unsigned char[::1] observed,
    double sign,
    const double[:, ::1] components,
    int n_threads,
):
    """Each row's log-likelihood and its derivatives, with the shares taken as they are.

    ``components`` has a row (a, d, log b, log π) for each, whose mean is μ = a + d h.
    """
    cdef Py_ssize_t n = w.shape[0]
    cdef Py_ssize_t n_components = components.shape[0]
    cdef Py_ssize_t i
    cdef const double[::1] variances = np.exp(2 * np.asarray(components[:, AT_LOG_B]))
    cdef Rows rows = Rows(
        n, n_components, &w[0], &v[0], &h[0], &observed[0], sign, &components[0, 0], &variances[0]
    )
    n_threads = min(usable_threads(n_threads), count_runs(n, THREAD_ROWS))
    cdef double[:, ::1] memory = np.empty((n_threads, N_ARRAYS * n_components + CACHE_LINE))
    cdef double[:, ::1] totals = np.empty((3, n))
    cdef double[:, ::1] by_component = np.empty((WIDTH * n_components, n))
    for i in prange(n, nogil=True, num_threads=n_threads, schedule="static"):
        _score_row(
            &rows, i, _carve(&memory[threadid(), 0], n_components), &totals[0, 0],
            &by_component[0, 0],
        )
    log_likelihoods, in_shift, in_stretch = totals.base
    return CensoredScores(log_likelihoods, by_component.base, in_shift, in_stretch)


cdef inline void _posterior_row(
    const Rows* rows, Py_ssize_t i, Workspace work, double* shares, double* means, double* stds
) noexcept nogil:
    """Given the row, a component's e has the mean μ + b² g and the variance b² (1 - b² k)."""
    cdef Py_ssize_t j, at
    cdef double variance
    _weigh_components(rows, i, work)
    for j in range(rows.n_components):
        at = j * rows.n + i
        variance = rows.variances[j]
        shares[at] = work.share[j]
        means[at] = work.mu[j] + variance * work.g[j]
        stds[at] = sqrt(variance * max(1 - variance * work.k[j], 0))


def posterior(
    const double[::1] w,
    const double[::1] v,
    const double[::1] h,
    const unsigned char[::1] observed,
    double sign,
    const double[:, ::1] components,
    int n_threads,
):
    """The shares, means and deviations of each row's e, given the row: (3, components, rows)."""
    cdef Py_ssize_t n = w.shape[0]
    cdef Py_ssize_t n_components = components.shape[0]
    cdef Py_ssize_t i
    cdef const double[::1] variances = np.exp(2 * np.asarray(components[:, AT_LOG_B]))
    cdef Rows rows = Rows(
        n, n_components, &w[0], &v[0], &h[0], &observed[0], sign, &components[0, 0], &variances[0]
    )
    n_threads = min(usable_threads(n_threads), count_runs(n, THREAD_ROWS))
    cdef double[:, ::1] memory = np.empty((n_threads, N_ARRAYS * n_components + CACHE_LINE))
    cdef double[:, :, ::1] out = np.empty((3, n_components, n))
    for i in prange(n, nogil=True, num_threads=n_threads, schedule="static"):
        _posterior_row(
            &rows, i, _carve(&memory[threadid(), 0], n_components), &out[0, 0, 0], &out[1, 0, 0],
            &out[2, 0, 0],
        )
    return out.base
