"""The steps of BFGS, for any objective. The equations are numbered as in _solvers/smooth.py.

A search of a fixed grid takes thousands of these, on vectors so short that numpy's calls would cost
more than the objective does.
"""

import numpy as np

from libc.math cimport INFINITY, fabs

from lqreg._core.vector cimport add_scaled, copy, dot

cdef extern from *:
    const double ROUNDING "1e-14"  # of a value
    const double SUFFICIENT_GAIN "1e-4"  # c₁: the share of the slope's promise that a step keeps
    const double FLATTENING "0.9"  # c₂: the slope must fall to this share of what it was
    const double LEAST_KEPT "0.1"  # of a length that was too long, however bad the value there
    const double MOST_KEPT "0.5"  # of the same, so that every trial at least halves it
    const double WOLFE_GROWTH "3.0"  # of a length at which the slope is still steep
    const double NEGLIGIBLE_BRACKET "0.1"  # tolerances: a bracket that can gain less is closed

cdef enum:
    N_TRIALS = 40  # lengths that one line search tries

MOST_TRIALS = N_TRIALS
VALUE_ROUNDING = ROUNDING


cpdef bint gains_enough(double gain, double linear_gain, double value):
    """Whether (2) holds, to within the rounding of ``value``. ``linear_gain`` is t g'd."""
    return gain >= SUFFICIENT_GAIN * linear_gain - ROUNDING * fabs(value)


cpdef double shortened(double length, double slope, double gain):
    """The top of the parabola with this slope at 0 and this gain at ``length``, within limits."""
    cdef double linear_gain = length * slope
    cdef double shortfall = linear_gain - gain
    cdef double share = linear_gain / (2 * shortfall)
    # A trial that had no value gives NaN, which fails the test and so keeps the least.
    if not share > LEAST_KEPT:
        return length * LEAST_KEPT
    return length * min(share, MOST_KEPT)


cdef class Ascent:
    """One run of BFGS: its point x, with the value and the gradient g there, and its H.

    ``objective`` gives the value and the gradient at a point.
    """

    cdef object objective
    cdef Py_ssize_t n
    cdef readonly object x
    cdef readonly double value
    cdef readonly object inverse_hessian  # H
    cdef readonly object step  # d
    cdef readonly double slope  # g'd
    cdef const double[::1] _x
    cdef const double[::1] _gradient
    cdef double[:, ::1] _H
    cdef double[::1] _step
    cdef double[::1] _s  # the last move
    cdef double[::1] _y  # the gradient's fall in it
    cdef double[::1] _H_y

    def __init__(self, objective, x, inverse_hessian):
        self.objective = objective
        self.n = len(x)
        self.x = np.ascontiguousarray(x, dtype=float)
        self.inverse_hessian = np.array(inverse_hessian, dtype=float, order="C")
        self.step = np.empty(self.n)
        self._x = self.x
        self._H = self.inverse_hessian
        self._step = self.step
        self._s = np.empty(self.n)
        self._y = np.empty(self.n)
        self._H_y = np.empty(self.n)
        self.value, gradient = objective(self.x)
        self._gradient = np.ascontiguousarray(gradient, dtype=float)
        self._find_step()

    cdef _find_step(self):
        cdef Py_ssize_t k
        self.slope = 0
        for k in range(self.n):
            self._step[k] = dot(&self._H[k, 0], &self._gradient[0], self.n)  # (1)
            self.slope += self._gradient[k] * self._step[k]

    def search_line(self, double longest, double tol):
        """Move along the step, to meet (2) and if possible (3). Return whether any length gains."""
        if not self.slope > 0:
            return False
        cdef Py_ssize_t k
        cdef double value, gain, gain_at_stake
        cdef double best_value = self.value
        cdef double[::1] trial
        cdef const double[::1] gradient
        cdef const double[::1] best_gradient = self._gradient
        cdef const double[::1] moved = self._x
        best_x = None

        # The length sought lies between one that met (2) but not (3), and one that failed (2).
        cdef double too_short = 0
        cdef double too_long = INFINITY
        cdef double length = min(1.0, longest)
        for _ in range(N_TRIALS):
            # Each trial is a new array, since the objective may keep it.
            trial_x = np.empty(self.n)
            trial = trial_x
            copy(&trial[0], &self._x[0], self.n)
            add_scaled(&trial[0], length, &self._step[0], self.n)
            value, given_gradient = self.objective(trial_x)
            gain = value - self.value
            if gains_enough(gain, length * self.slope, self.value):
                gradient = np.ascontiguousarray(given_gradient, dtype=float)
                too_short = length
                best_x = trial_x
                moved = trial
                best_value = value
                best_gradient = gradient
                if dot(&gradient[0], &self._step[0], self.n) <= FLATTENING * self.slope:  # (3)
                    break
                if length >= longest:
                    break
            else:
                too_long = length

            gain_at_stake = (too_long - too_short) * self.slope
            if gain_at_stake < NEGLIGIBLE_BRACKET * tol:
                break
            if too_long == INFINITY:
                length = min(WOLFE_GROWTH * length, longest)
            elif too_short > 0:
                length = (too_short + too_long) / 2
            else:
                length = shortened(length, self.slope, gain)
        if best_x is None:
            return False

        for k in range(self.n):
            self._s[k] = moved[k] - self._x[k]
            self._y[k] = self._gradient[k] - best_gradient[k]
        self.x = best_x
        self._x = moved
        self.value = best_value
        self._gradient = best_gradient
        return True

    def update(self):
        """Apply (4) for the last move, and find the next step."""
        cdef Py_ssize_t n = self.n
        cdef Py_ssize_t j, k
        cdef const double* s = &self._s[0]
        cdef const double* y = &self._y[0]
        cdef double* H_y = &self._H_y[0]
        cdef double curvature = dot(s, y, n)
        cdef double stretch, crossed
        if curvature > 0:  # or else H would not stay positive definite
            for k in range(n):
                H_y[k] = dot(&self._H[k, 0], y, n)
            stretch = 1 + dot(y, H_y, n) / curvature
            for j in range(n):
                for k in range(j + 1):
                    crossed = H_y[j] * s[k] + s[j] * H_y[k]
                    self._H[j, k] += (stretch * s[j] * s[k] - crossed) / curvature
                    self._H[k, j] = self._H[j, k]
        self._find_step()
