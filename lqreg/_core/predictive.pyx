"""The quantile of a mixture of shifted copies of one piecewise linear distribution function."""

import numpy as np

from libc.math cimport fabs

cdef extern from *:
    const double TOLERANCE "1e-13"  # on the probability, or on the bracket over the errors' range
    const double MARGIN "1e-6"  # times that range widens the first bracket, against rounding
    const double TINY "1e-300"  # a floor on a divisor

cdef enum:
    MOST_STEPS = 200
    HALVING_PERIOD = 8  # the bracket is halved at least once in so many steps

cdef struct Law:  # F joins the points (errors, cumulative) by straight lines
    Py_ssize_t n
    const double* errors
    const double* cumulative

cdef struct Mixture:  # Σ probabilities F(value - shifts)
    Py_ssize_t n_parts
    const double* shifts
    const double* probabilities

cdef struct Point:
    double below  # F
    double density  # its slope


cdef inline Point _evaluate(Law law, double value) noexcept nogil:
    if not law.errors[0] <= value <= law.errors[law.n - 1]:
        return Point(value > law.errors[0], 0)

    # Find the value's piece by halving.
    cdef Py_ssize_t piece = 0
    cdef Py_ssize_t n_candidates = law.n - 1
    cdef Py_ssize_t half
    while n_candidates > 1:
        half = n_candidates // 2
        piece += half if law.errors[piece + half] <= value else 0
        n_candidates -= half

    cdef double rise = law.cumulative[piece + 1] - law.cumulative[piece]
    cdef double width = law.errors[piece + 1] - law.errors[piece]
    cdef double density = rise / max(width, TINY)
    return Point(law.cumulative[piece] + density * (value - law.errors[piece]), density)


cdef inline double _solve(
    Law law, Mixture mixture, double wanted, double error_quantile
) noexcept nogil:
    """Where the mixture reaches ``wanted``, as F itself does at ``error_quantile``."""
    cdef double error_range = law.errors[law.n - 1] - law.errors[0]
    cdef Py_ssize_t k, step
    cdef double excess, slope
    cdef Point point

    # The mixture's quantile lies among those of its parts. Start at that of the likeliest.
    cdef double low = mixture.shifts[0]
    cdef double high = mixture.shifts[0]
    cdef Py_ssize_t likeliest = 0
    for k in range(mixture.n_parts):
        low = min(low, mixture.shifts[k])
        high = max(high, mixture.shifts[k])
        if mixture.probabilities[k] > mixture.probabilities[likeliest]:
            likeliest = k
    low = low + error_quantile - MARGIN * error_range
    high = high + error_quantile + MARGIN * error_range
    cdef double value = mixture.shifts[likeliest] + error_quantile

    for step in range(1, MOST_STEPS + 1):
        excess = -wanted
        slope = 0
        for k in range(mixture.n_parts):
            point = _evaluate(law, value - mixture.shifts[k])
            excess += mixture.probabilities[k] * point.below
            slope += mixture.probabilities[k] * point.density
        if fabs(excess) <= TOLERANCE or high - low <= TOLERANCE * error_range:
            break
        if excess < 0:
            low = value
        else:
            high = value
        value -= excess / max(slope, TINY)  # Newton's step
        if not low < value < high or step % HALVING_PERIOD == 0:
            value = (low + high) / 2
    return value


def quantiles(
    const double[:, ::1] shifts,
    const double[:, ::1] probabilities,
    const double[::1] wanted,
    const double[::1] errors,
    const double[::1] cumulative,
):
    """For each row, where Σ probabilities F(value - shifts) reaches ``wanted``.

    F joins the probabilities ``cumulative`` at the ``errors``. Newton's method is exact on each
    piece; where it would leave the bracket, or that shrinks too slowly, the bracket is halved.
    """
    cdef Law law = Law(errors.shape[0], &errors[0], &cumulative[0])
    cdef const double[::1] error_quantiles = np.interp(wanted, cumulative, errors)
    cdef double[::1] result = np.empty(shifts.shape[0])
    cdef Mixture mixture
    cdef Py_ssize_t i
    with nogil:
        for i in range(shifts.shape[0]):
            mixture = Mixture(shifts.shape[1], &shifts[i, 0], &probabilities[i, 0])
            result[i] = _solve(law, mixture, wanted[i], error_quantiles[i])
    return result.base
