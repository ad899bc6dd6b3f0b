"""The rows' part of expectation propagation, when all sites move at once.

Sites have the form that propagation.pyx describes. Each function takes every row's posterior, as
the mean ``e`` of its residual and the variance of its fit, and the rate weight / σ of its loss.
"""

import numpy as np

from lqreg._core.records import SiteUpdate
from lqreg._core.threads import usable_threads

from cython.parallel cimport prange
from libc.math cimport log, sqrt

from lqreg._core.tilted cimport RUN, Cavities, Tilted, find_cavities, tilt
from lqreg._core.vector cimport output, total, vectorised

cdef enum:
    THREAD_ROWS = 1024  # fewer do not pay for a thread


cdef vectorised _update_run(
    const double* e, const double* variance, const double* rate, const double* precision,
    const double* shift, double tau, double damping, Py_ssize_t n, output new_precision,
    output new_shift, double* change,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double inverse, matched, d_precision, d_shift, d_slope
    cdef double changes[RUN]
    cdef Cavities cavities
    cdef Tilted tilted
    find_cavities(&cavities, e, variance, rate, precision, shift, tau, n)
    for i in range(n):
        tilted = tilt(&cavities, i, rate[i], tau)
        inverse = 1 / tilted.shrink
        matched = max(tilted.curvature * inverse, 0)
        d_precision = matched - precision[i]
        d_shift = tilted.slope * inverse - matched * cavities.d[i] - shift[i]
        new_precision[i] = precision[i] + damping * d_precision
        new_shift[i] = shift[i] + damping * d_shift
        # The squared move of the posterior of the row's fit, in its own units.
        d_slope, inverse = d_shift + d_precision * e[i], 1 / (1 + max(d_precision * variance[i], 0))
        changes[i] = (
            variance[i] * (d_slope * d_slope + d_precision * d_precision * variance[i])
            * inverse * inverse
        )
    change[0] = total(changes, n)


def update(
    const double[::1] e, const double[::1] variances, const double[::1] rates,
    const double[:, ::1] sites, double tau, double damping, int n_threads,
):
    """New precisions and shifts, and the sum of the squared moves that undamped ones would make."""
    cdef Py_ssize_t n = e.shape[0], at
    n_threads = min(usable_threads(n_threads), (n + THREAD_ROWS - 1) // THREAD_ROWS)
    cdef double[:, ::1] moved = np.empty((2, n))
    cdef double[::1] changes = np.empty((n + RUN - 1) // RUN)
    for at in prange(0, n, RUN, nogil=True, num_threads=n_threads, schedule="static"):
        _update_run(
            &e[at], &variances[at], &rates[at], &sites[0, at], &sites[1, at], tau, damping,
            min(RUN, n - at), &moved[0, at], &moved[1, at], &changes[at // RUN],
        )
    return SiteUpdate(moved.base, float(changes.base.sum()))


cdef vectorised _score_run(
    const double* e, const double* variance, const double* rate, const double* precision,
    const double* shift, double tau, Py_ssize_t n, output value, output loss,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double slope
    cdef double mass[RUN]
    cdef Cavities cavities
    cdef Tilted tilted
    find_cavities(&cavities, e, variance, rate, precision, shift, tau, n)
    for i in range(n):
        slope = shift[i] + precision[i] * e[i]
        tilted = tilt(&cavities, i, rate[i], tau)
        value[i], loss[i] = tilted.exponent + 0.5 * cavities.v[i] * slope * slope, tilted.loss
        mass[i] = tilted.mass / sqrt(max(1 - precision[i] * variance[i], 1e-15))
    for i in range(n):
        value[i] += log(mass[i])


def score(
    const double[::1] e, const double[::1] variances, const double[::1] rates,
    const double[:, ::1] sites, double tau, int n_threads,
):
    """Each row's scaled site at the posterior mean, in logs; and its expected loss over σ."""
    cdef Py_ssize_t n = e.shape[0], at
    n_threads = min(usable_threads(n_threads), (n + THREAD_ROWS - 1) // THREAD_ROWS)
    cdef double[:, ::1] out = np.empty((2, n))
    for at in prange(0, n, RUN, nogil=True, num_threads=n_threads, schedule="static"):
        _score_run(
            &e[at], &variances[at], &rates[at], &sites[0, at], &sites[1, at], tau,
            min(RUN, n - at), &out[0, at], &out[1, at],
        )
    return out.base
