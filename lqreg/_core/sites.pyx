"""The rows' part of expectation propagation, when all sites move at once.

The formulas are in docs/methods/expectation-propagation.md. Each function takes every row's
posterior, as the mean ē (``e``) of its residual and the variance s² of its fit, and the rate
λ = w / σ of its loss. ``sites`` has a row of the precisions p, and then one of the shifts h.
"""

import numpy as np

from lqreg._core.records import SiteUpdate
from lqreg._core.threads import usable_threads

from cython.parallel cimport prange
from libc.math cimport log, sqrt

from lqreg._core.tilted cimport (
    RUN, Cavities, Site, Tilted, cavity_share, find_cavities, matching_site, site_slope, tilt,
)
from lqreg._core.vector cimport count_runs, output, total, vectorised

cdef enum:
    THREAD_ROWS = 1024  # fewer do not pay for a thread


cdef vectorised _update_run(
    const double* e, const double* variance, const double* rate, const double* precision,
    const double* shift, double tau, double damping, Py_ssize_t n, output new_precision,
    output new_shift, double* change,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double d_precision, d_shift, d_slope, inverse_eta, squared_steps
    cdef double squared_moves[RUN]
    cdef Cavities cavities
    cdef Site matched
    find_cavities(&cavities, e, variance, rate, precision, shift, tau, n)
    for i in range(n):
        matched = matching_site(&cavities, i, rate[i], tau)
        d_precision = matched.precision - precision[i]  # p* - p
        d_shift = matched.shift - shift[i]  # h* - h
        new_precision[i] = precision[i] + damping * d_precision
        new_shift[i] = shift[i] + damping * d_shift

        # Undamped and alone, the update would move the fit's mean by s² (Δh + ē Δp) / η and its
        # variance by s⁴ Δp / η. Their squares are added, in units of s² and s⁴, with η at least 1.
        d_slope = d_shift + d_precision * e[i]
        inverse_eta = 1 / (1 + max(d_precision * variance[i], 0))
        squared_steps = d_slope * d_slope + d_precision * d_precision * variance[i]
        squared_moves[i] = variance[i] * squared_steps * inverse_eta * inverse_eta
    change[0] = total(squared_moves, n)


def update(
    const double[::1] e, const double[::1] variances, const double[::1] rates,
    const double[:, ::1] sites, double tau, double damping, int n_threads,
):
    """New precisions and shifts, and the sum of the squared moves that undamped ones would make."""
    cdef Py_ssize_t n = e.shape[0]
    cdef Py_ssize_t at
    cdef double[:, ::1] new_sites = np.empty((2, n))
    cdef double[::1] changes = np.empty(count_runs(n, RUN))
    n_threads = min(usable_threads(n_threads), count_runs(n, THREAD_ROWS))
    for at in prange(0, n, RUN, nogil=True, num_threads=n_threads, schedule="static"):
        _update_run(
            &e[at], &variances[at], &rates[at], &sites[0, at], &sites[1, at], tau, damping,
            min(RUN, n - at), &new_sites[0, at], &new_sites[1, at], &changes[at // RUN],
        )
    return SiteUpdate(new_sites.base, float(changes.base.sum()))


cdef vectorised _score_run(
    const double* e, const double* variance, const double* rate, const double* precision,
    const double* shift, double tau, Py_ssize_t n, output value, output loss,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double g
    cdef double mass[RUN]
    cdef Cavities cavities
    cdef Tilted tilted
    find_cavities(&cavities, e, variance, rate, precision, shift, tau, n)
    # value = log T + (v g² - log(1 - p s²)) / 2
    for i in range(n):
        g = site_slope(e[i], precision[i], shift[i])
        tilted = tilt(&cavities, i, rate[i], tau)
        value[i] = tilted.exponent + 0.5 * cavities.v[i] * g * g
        loss[i] = tilted.loss
        mass[i] = tilted.mass / sqrt(cavity_share(variance[i], precision[i]))
    # The logarithm does not vectorise, so it has a loop of its own.
    for i in range(n):
        value[i] += log(mass[i])


def score(
    const double[::1] e, const double[::1] variances, const double[::1] rates,
    const double[:, ::1] sites, double tau, int n_threads,
):
    """Each row's term of the log-likelihood, and then its tilted mean of λ ρ(e): (2, rows)."""
    cdef Py_ssize_t n = e.shape[0]
    cdef Py_ssize_t at
    cdef double[:, ::1] terms = np.empty((2, n))
    n_threads = min(usable_threads(n_threads), count_runs(n, THREAD_ROWS))
    for at in prange(0, n, RUN, nogil=True, num_threads=n_threads, schedule="static"):
        _score_run(
            &e[at], &variances[at], &rates[at], &sites[0, at], &sites[1, at], tau,
            min(RUN, n - at), &terms[0, at], &terms[1, at],
        )
    return terms.base
