"""Fellner and Schall's update of smoothing parameters (Wood and Fasiolo 2017).

The coefficients β have the diagonal prior precision P = Σ λⱼ Dⱼ, and the posterior covariance C.
What the data take from penalty j, and its next λ, are

    edfⱼ = λⱼ tr((P⁻¹ - C) Dⱼ),   λⱼ = edfⱼ / β'Dⱼβ.                                    (1)

A fit takes hundreds of these updates, on vectors so short that numpy's calls would cost most.
"""

import numpy as np

from lqreg._core.records import SmoothingUpdate

from libc.math cimport fabs

from lqreg._core.vector cimport clip

cdef extern from *:
    const double LEAST_ROUGHNESS "1e-30"  # stands for a zero by which one cannot divide


def update(
    const double[:, :] penalties,
    const double[:] smoothing,
    const double[:] precisions,
    const double[:] coefs,
    const double[:] variances,
    const double[:] least,
    const double[:] most,
    const double[:] last_edf,
):
    """(1), with each λ kept from ``least`` to ``most``.

    Row j of ``penalties`` is the diagonal of Dⱼ, and ``variances`` is that of C.
    """
    cdef Py_ssize_t n_penalties = penalties.shape[0]
    cdef double[::1] edf = np.empty(n_penalties)
    cdef double[::1] updated = np.empty(n_penalties)
    cdef double edf_change = 0
    cdef double trace, roughness
    cdef Py_ssize_t j, k
    for j in range(n_penalties):
        trace = 0
        roughness = LEAST_ROUGHNESS
        for k in range(penalties.shape[1]):
            if penalties[j, k] > 0:
                trace += penalties[j, k] * (1 / precisions[k] - variances[k])
                roughness += penalties[j, k] * coefs[k] * coefs[k]
        edf[j] = smoothing[j] * trace
        edf_change = max(edf_change, fabs(edf[j] - last_edf[j]))

        # With no degrees of freedom left, rounding decides the ratio, and λ belongs at its limit.
        updated[j] = clip(edf[j] / roughness, least[j], most[j]) if edf[j] > 0 else most[j]
    return SmoothingUpdate(updated.base, edf.base, edf_change)
