"""The gradient search of Bottai, Orsini and Geraci (2015), for any objective."""

import numpy as np

from lqreg._core.records import SearchResult

from libc.math cimport fabs


def gradient_search(
    objective,
    const double[::1] start,
    double step,
    double shrink,
    double grow,
    bint reset_step,
    double tol,
    double parameter_tol,
    Py_ssize_t max_iter,
):
    """Maximise ``objective``, which returns a value and a subgradient.

    Each iteration tries ``step`` times the subgradient. A worse point shrinks the step; a better
    one is kept and grows it, or resets it. The search ends on a gain below ``tol`` in which no
    parameter moved by more than ``parameter_tol``, or when the step no longer moves anything.

    Returns ``(parameters, value, n_iter, converged)``.
    """
    cdef Py_ssize_t p = start.shape[0], iteration, k
    cdef double first_step = step, value, trial_value, moved, gain
    cdef const double[::1] current = np.array(start)
    cdef const double[::1] slope
    cdef double[::1] trial
    value, slope = objective(np.array(start))
    for iteration in range(1, max_iter + 1):
        candidate = np.empty(p)
        trial, moved = candidate, 0
        for k in range(p):
            trial[k] = current[k] + step * slope[k]
            moved = max(moved, fabs(trial[k] - current[k]))
        if moved < 1e-15:
            return SearchResult(np.asarray(current), value, iteration, True)
        trial_value, trial_slope = objective(candidate)
        if not trial_value > value:
            step *= shrink
            continue
        gain = trial_value - value
        current, value, slope = trial, trial_value, trial_slope
        if gain < tol and moved < parameter_tol:
            return SearchResult(np.asarray(current), value, iteration, True)
        step = first_step if reset_step else step * grow
    return SearchResult(np.asarray(current), value, max_iter, False)
