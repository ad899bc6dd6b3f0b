"""The rows' sines and cosines, by which the test of shape compares them with the fitted mixture.

The symbols are those of docs/methods/deconvolution.md, step 2.
"""

import numpy as np

from lqreg._core.threads import usable_threads

from cython.parallel cimport prange
from libc.math cimport M_PI, sqrt

from lqreg._core.vector cimport output, vectorised, vexp

cdef extern from *:
    const double ROUNDER "6755399441055744.0"  # adding this 1.5 * 2^52 rounds to a whole number

cdef enum:
    TASK = 512
    THREAD_ROWS = 4_000  # fewer do not pay for a thread

cdef struct Wave:
    double sin
    double cos

cdef struct Mixture:
    Py_ssize_t n_components
    const double* a
    const double* d
    const double* variances  # b²
    const double* shares  # π, which sum to 1


cdef inline Wave _wave(double angle) noexcept nogil:
    """To within 1e-7, which is plenty for a test. Unlike the C library's, it can be vectorised."""
    cdef double turns = (angle * (0.5 / M_PI) + ROUNDER) - ROUNDER
    # Taylor's series for a quarter of the angle that is left, which is at most π / 4.
    cdef double x = (angle - 2 * M_PI * turns) / 4
    cdef double x2 = x * x
    cdef double sine = 1.0 / 120 + x2 * (-1.0 / 5040 + x2 * (1.0 / 362880))
    cdef double cosine = 1.0 / 24 + x2 * (-1.0 / 720 + x2 * (1.0 / 40320))
    sine = x * (1 + x2 * (-1.0 / 6 + x2 * sine))
    cosine = 1 + x2 * (-1.0 / 2 + x2 * cosine)
    # Double the angle twice.
    cdef double half_sine = 2 * sine * cosine
    cdef double half_cosine = 1 - 2 * sine * sine
    return Wave(2 * half_sine * half_cosine, 1 - 2 * half_sine * half_sine)


cdef vectorised _misfits_task(
    const Mixture* mixture, const double* w, const double* v, const double* h, double frequency,
    Py_ssize_t n, output odd, output even,
) noexcept nogil:
    cdef double t[TASK]
    cdef double amplitude[TASK]
    cdef Py_ssize_t i, k
    cdef double a, d, variance, share
    cdef Wave wave
    for i in range(n):
        t[i] = frequency / sqrt(1 + v[i])
        wave = _wave(t[i] * w[i])
        odd[i] = wave.sin
        even[i] = wave.cos

    # In a component, E exp(i t w) = exp(i t μ - t² (b² + v) / 2).
    for k in range(mixture.n_components):
        a = mixture.a[k]
        d = mixture.d[k]
        variance = mixture.variances[k]
        share = mixture.shares[k]
        for i in range(n):
            amplitude[i] = share * vexp(-0.5 * t[i] * t[i] * (variance + v[i]))
        for i in range(n):
            wave = _wave(t[i] * (a + d * h[i]))
            odd[i] -= amplitude[i] * wave.sin
            even[i] -= amplitude[i] * wave.cos


def misfits(
    const double[::1] w,
    const double[::1] v,
    const double[::1] h,
    components,
    double frequency,
    int n_threads,
):
    """Each row's sin(t w) and cos(t w), less their means under the mixture: (2, rows).

    t is ``frequency`` / sqrt(1 + v). ``components`` has a row (a, d, log b, log π) for each.
    """
    a_column, d_column, log_b, log_shares = np.ascontiguousarray(components.T)
    relative_shares = np.exp(log_shares - log_shares.max())
    cdef const double[::1] a = a_column
    cdef const double[::1] d = d_column
    cdef const double[::1] variances = np.exp(2 * log_b)
    cdef const double[::1] shares = relative_shares / relative_shares.sum()
    cdef Mixture mixture = Mixture(a.shape[0], &a[0], &d[0], &variances[0], &shares[0])

    cdef Py_ssize_t n = w.shape[0]
    cdef double[:, ::1] out = np.empty((2, n))
    cdef Py_ssize_t at
    n_threads = usable_threads(n_threads) if n > THREAD_ROWS else 1
    for at in prange(0, n, TASK, nogil=True, num_threads=n_threads, schedule="static"):
        _misfits_task(
            &mixture, &w[at], &v[at], &h[at], frequency, min(TASK, n - at), &out[0, at], &out[1, at]
        )
    return out.base
