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

from lqreg._core.vector cimport (
    CACHE_LINE, NORMAL_PEAK, Tail, aligned, count_runs, fill, normal_tail, output, take, vectorised,
    vexp,
)

cdef extern from *:
    const double LOWEST_LIMIT "(-10.0)"  # a lower one says nothing, and its λ would soon underflow
    const double LEAST_EXPONENT "(-1e300)"  # finite, so that subtracting it gives no NaN
    const double DAMPING "0.5"  # multiplies the step of a site that has overshot
    const double RECOVERY "1.2"  # and this that of any other, up to a whole step

cdef enum:
    TILE = 128
    THREAD_ROWS = 4096  # fewer do not pay for a thread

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
    const double* signs  # 0 in an observed row
    const double* components  # whose shares sum to 1
    const double* variances  # b²

cdef struct Tile:  # each array's last axis is TILE rows long
    double* g  # (components)
    double* k  # (components)
    double* exponent  # (components)
    double* density  # (components): π exp(l - top)
    double* top  # the largest exponent
    double* total  # the sum of the densities


cdef inline Beyond _beyond(double limit) noexcept nogil:
    """With the tail integrals M of ``normal_tail``, Φ(-|a|) = φ(a) M₀, and M₁ = 1 - |a| M₀."""
    cdef Beyond beyond
    cdef double a = max(limit, LOWEST_LIMIT)
    cdef Tail tail = normal_tail(fabs(a))
    cdef double exponent = -0.5 * a * a
    # Above the mean, φ(a) and Φ(-a) both go without exp(exponent).
    cdef double height = NORMAL_PEAK * vexp(0 if a >= 0 else exponent)
    cdef double smaller_tail = height * tail.m0
    beyond.factor = smaller_tail if a >= 0 else 1 - smaller_tail
    beyond.exponent = exponent if a >= 0 else 0
    beyond.hazard = height / beyond.factor
    beyond.overshoot = tail.m1 * beyond.hazard if a >= 0 else beyond.hazard - a
    return beyond


cdef vectorised _update_run(
    const double* limits, const double* error_variances, const double* effects,
    const double* variances, double sign, Py_ssize_t n, output precisions, output residuals,
    output steps, output pushes, output distances,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double t, total_std, delta, precision, depth, push, change, step, new_part, old_part
    cdef Beyond beyond
    for i in range(n):
        # p̃ = δ / (t - δ V) and r̃ = c + sign √t / (λ - a).
        t = error_variances[i] + variances[i]
        total_std = sqrt(t)
        beyond = _beyond(sign * (limits[i] - effects[i]) / total_std)
        delta = min(beyond.hazard * beyond.overshoot, 1)
        precision = delta / (t - delta * variances[i])
        depth = sign * total_std / beyond.overshoot

        # A site pushes the mean of z u with the force p̃ (r̃ - c). This is the change in that.
        push = precision * depth - precisions[i] * (residuals[i] - effects[i])
        change = total_std * fabs(push) + t * fabs(precision - precisions[i])
        distances[i] = change / (1 + precision * variances[i])

        # Sites that share effects each make the whole correction, and together overshoot.
        step = min(steps[i] * (DAMPING if push * pushes[i] < 0 else RECOVERY), 1)
        new_part = step * precision
        old_part = (1 - step) * precisions[i]
        precisions[i] = new_part + old_part
        residuals[i] = (new_part * (effects[i] + depth) + old_part * residuals[i]) / precisions[i]
        steps[i] = step
        pushes[i] = push


def update_sites(
    const double[::1] limits,
    const double[::1] error_variances,
    const double[::1] effects,
    const double[::1] variances,
    double sign,
    double[:, ::1] sites,
    int n_threads,
):
    """Move each site towards the one that matches its limit, and return how far each was from it.

    ``effects`` and ``variances`` are c and V. ``sites`` has a row of the precisions p̃, one of the
    residuals r̃, one of the steps and one of the last pushes, and is changed in place. A distance
    is the change that the site alone would make to z u, in units of √t.
    """
    cdef Py_ssize_t n = limits.shape[0]
    cdef Py_ssize_t at
    cdef double[::1] distances = np.empty(n)
    n_threads = min(usable_threads(n_threads), max(count_runs(n, THREAD_ROWS), 1))
    for at in prange(0, n, TILE, nogil=True, num_threads=n_threads, schedule="static"):
        _update_run(
            &limits[at], &error_variances[at], &effects[at], &variances[at], sign,
            min(TILE, n - at), &sites[0, at], &sites[1, at], &sites[2, at], &sites[3, at],
            &distances[at],
        )
    return distances.base


cdef inline Tile _carve_tile(double* memory, Py_ssize_t n_components) noexcept nogil:
    cdef Tile tile
    tile.g = take(&memory, n_components * TILE)
    tile.k = take(&memory, n_components * TILE)
    tile.exponent = take(&memory, n_components * TILE)
    tile.density = take(&memory, n_components * TILE)
    tile.top = take(&memory, TILE)
    tile.total = take(&memory, TILE)
    return tile


cdef inline Py_ssize_t _tile_memory(Py_ssize_t n_components) noexcept nogil:
    return (4 * n_components + 2) * TILE + CACHE_LINE


cdef inline void _in_component(
    const double* w, const double* v, const double* h, const double* signs,
    const double* component, double variance, Py_ssize_t n, output g, output k, output exponent,
    output factor, output top,
) noexcept nogil:
    """In a component, w has the variance t = b² + v and the score z = (w - μ) / √t.

    The row's log-likelihood l there has the slope g and the curvature -k in μ:

        observed:    l = log φ(z) - log √t,    g = z / √t,         k = 1 / t;
        censored:    l = log Φ(-sign z),       g = sign λ / √t,    k = δ / t.

    π exp(l) is ``factor`` times exp(``exponent``).
    """
    cdef Py_ssize_t i
    cdef double a = component[AT_A]
    cdef double d = component[AT_D]
    cdef double log_share = component[AT_LOG_SHARE]
    cdef double sign, precision, inverse_std, z
    cdef Beyond beyond
    for i in range(n):
        sign = signs[i]
        precision = 1 / (variance + v[i])
        inverse_std = sqrt(precision)
        z = (w[i] - a - d * h[i]) * inverse_std
        beyond = _beyond(sign * z)
        g[i] = inverse_std * (z if sign == 0 else sign * beyond.hazard)
        k[i] = precision * (1 if sign == 0 else beyond.hazard * beyond.overshoot)
        exponent[i] = log_share + (-0.5 * z * z if sign == 0 else beyond.exponent)
        factor[i] = NORMAL_PEAK * inverse_std if sign == 0 else beyond.factor
        top[i] = max(top[i], exponent[i])


cdef inline void _add_densities(
    const double* exponent, const double* top, Py_ssize_t n, output density, output total
) noexcept nogil:
    """Without its largest exponent, no row underflows."""
    cdef Py_ssize_t i
    for i in range(n):
        density[i] *= vexp(exponent[i] - top[i])
        total[i] += density[i]


cdef inline void _weigh_components(
    const Rows* rows, Py_ssize_t start, Py_ssize_t n, Tile tile
) noexcept nogil:
    """Fill the tile. A component's share, given the row, is then its density over the total."""
    cdef Py_ssize_t j, at
    fill(tile.top, LEAST_EXPONENT, n)
    fill(tile.total, 0, n)
    for j in range(rows.n_components):
        at = j * TILE
        _in_component(
            rows.w + start, rows.v + start, rows.h + start, rows.signs + start,
            rows.components + WIDTH * j, rows.variances[j], n, tile.g + at, tile.k + at,
            tile.exponent + at, tile.density + at, tile.top,
        )
    for j in range(rows.n_components):
        at = j * TILE
        _add_densities(tile.exponent + at, tile.top, n, tile.density + at, tile.total)


cdef inline void _component_scores(
    const double* g, const double* k, const double* density, const double* total, const double* h,
    double a, double d, double variance, Py_ssize_t n, output in_a, output in_d, output in_log_b,
    output in_log_share, output in_shift, output in_stretch,
) noexcept nogil:
    """A row's score is the share times the derivative of l, in which ∂l/∂t = (g² - k) / 2."""
    cdef Py_ssize_t i
    cdef double share
    for i in range(n):
        share = density[i] / total[i]
        in_a[i] = share * g[i]
        in_d[i] = in_a[i] * h[i]
        in_log_b[i] = share * variance * (g[i] * g[i] - k[i])
        in_log_share[i] = share
        # A shift of the errors moves every μ, and a stretch multiplies every μ and b.
        in_shift[i] += in_a[i]
        in_stretch[i] += a * in_a[i] + d * in_d[i] + in_log_b[i]


cdef vectorised _score_tile(
    const Rows* rows, Py_ssize_t start, double* memory, double* log_likelihoods, double* in_shift,
    double* in_stretch, double* in_components,
) noexcept nogil:
    cdef Tile tile = _carve_tile(memory, rows.n_components)
    cdef Py_ssize_t n = min(TILE, rows.n - start)
    cdef Py_ssize_t i, j, at
    cdef double* out
    _weigh_components(rows, start, n, tile)
    for j in range(rows.n_components):
        at = j * TILE
        out = in_components + WIDTH * j * rows.n
        _component_scores(
            tile.g + at, tile.k + at, tile.density + at, tile.total, rows.h + start,
            rows.components[WIDTH * j + AT_A], rows.components[WIDTH * j + AT_D],
            rows.variances[j], n, out + AT_A * rows.n, out + AT_D * rows.n,
            out + AT_LOG_B * rows.n, out + AT_LOG_SHARE * rows.n, in_shift, in_stretch,
        )
    for i in range(n):
        log_likelihoods[i] = tile.top[i] + log(tile.total[i])


def scores(
    const double[::1] w,
    const double[::1] v,
    const double[::1] h,
    const double[::1] signs,
    const double[:, ::1] components,
    int n_threads,
):
    """Each row's log-likelihood and its derivatives, with the shares taken as they are.

    ``signs`` is 0 in an observed row. ``components`` has a row (a, d, log b, log π) for each, whose
    mean is μ = a + d h.
    """
    cdef Py_ssize_t n = w.shape[0]
    cdef Py_ssize_t n_components = components.shape[0]
    cdef Py_ssize_t at
    cdef const double[::1] variances = np.exp(2 * np.asarray(components[:, AT_LOG_B]))
    cdef Rows rows = Rows(
        n, n_components, &w[0], &v[0], &h[0], &signs[0], &components[0, 0], &variances[0]
    )
    n_threads = min(usable_threads(n_threads), count_runs(n, THREAD_ROWS))
    cdef double[:, ::1] memory = np.empty((n_threads, _tile_memory(n_components)))
    cdef double[::1] log_likelihoods = np.empty(n)
    cdef double[::1] in_shift = np.zeros(n)
    cdef double[::1] in_stretch = np.zeros(n)
    cdef double[:, ::1] in_components = np.empty((WIDTH * n_components, n))
    for at in prange(0, n, TILE, nogil=True, num_threads=n_threads, schedule="static"):
        _score_tile(
            &rows, at, aligned(&memory[threadid(), 0]), &log_likelihoods[at], &in_shift[at],
            &in_stretch[at], &in_components[0, at],
        )
    return CensoredScores(log_likelihoods.base, in_components.base, in_shift.base, in_stretch.base)


cdef inline void _component_posterior(
    const double* g, const double* k, const double* density, const double* total, const double* h,
    double a, double d, double variance, Py_ssize_t n, output share, output mean, output std,
) noexcept nogil:
    """Given the row, the component's e has the mean μ + b² g and the variance b² (1 - b² k)."""
    cdef Py_ssize_t i
    for i in range(n):
        share[i] = density[i] / total[i]
        mean[i] = a + d * h[i] + variance * g[i]
        std[i] = sqrt(variance * max(1 - variance * k[i], 0))


cdef vectorised _posterior_tile(
    const Rows* rows, Py_ssize_t start, double* memory, double* shares, double* means, double* stds
) noexcept nogil:
    cdef Tile tile = _carve_tile(memory, rows.n_components)
    cdef Py_ssize_t n = min(TILE, rows.n - start)
    cdef Py_ssize_t j, at
    _weigh_components(rows, start, n, tile)
    for j in range(rows.n_components):
        at = j * TILE
        _component_posterior(
            tile.g + at, tile.k + at, tile.density + at, tile.total, rows.h + start,
            rows.components[WIDTH * j + AT_A], rows.components[WIDTH * j + AT_D],
            rows.variances[j], n, shares + j * rows.n, means + j * rows.n, stds + j * rows.n,
        )


def posterior(
    const double[::1] w,
    const double[::1] v,
    const double[::1] h,
    const double[::1] signs,
    const double[:, ::1] components,
    int n_threads,
):
    """The shares, means and deviations of each row's e, given the row: (3, components, rows)."""
    cdef Py_ssize_t n = w.shape[0]
    cdef Py_ssize_t n_components = components.shape[0]
    cdef Py_ssize_t at
    cdef const double[::1] variances = np.exp(2 * np.asarray(components[:, AT_LOG_B]))
    cdef Rows rows = Rows(
        n, n_components, &w[0], &v[0], &h[0], &signs[0], &components[0, 0], &variances[0]
    )
    n_threads = min(usable_threads(n_threads), count_runs(n, THREAD_ROWS))
    cdef double[:, ::1] memory = np.empty((n_threads, _tile_memory(n_components)))
    cdef double[:, :, ::1] out = np.empty((3, n_components, n))
    for at in prange(0, n, TILE, nogil=True, num_threads=n_threads, schedule="static"):
        _posterior_tile(
            &rows, at, aligned(&memory[threadid(), 0]), &out[0, 0, at], &out[1, 0, at],
            &out[2, 0, at],
        )
    return out.base
