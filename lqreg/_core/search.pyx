"""The gradient search of Bottai, Orsini and Geraci (2015), for any objective."""

import numpy as np

from lqreg._core.records import SearchResult

from libc.math cimport fabs

cdef extern from *:
    const double NO_MOVE "1e-15"  # the rounding error of a standardised parameter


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
    """
    cdef Py_ssize_t p = start.shape[0]
    cdef Py_ssize_t iteration, k
    cdef double first_step = step
    cdef double value, trial_value, largest_move, gain
    cdef const double[::1] current = np.array(start)
    cdef const double[::1] gradient
    cdef double[::1] trial
    value, gradient = objective(np.array(start))
    for iteration in range(1, max_iter + 1):
        # Each trial is a new array, since the objective may keep it.
        trial = np.empty(p)
        largest_move = 0
        for k in range(p):
            trial[k] = current[k] + step * gradient[k]
            largest_move = max(largest_move, fabs(trial[k] - current[k]))
        if largest_move < NO_MOVE:
            return SearchResult(np.asarray(current), value, iteration, True)

        trial_value, trial_gradient = objective(trial.base)
        if not trial_value > value:  # NaN too
            step *= shrink
            continue

        gain = trial_value - value
        current = trial
        value = trial_value
        gradient = trial_gradient
        if gain < tol and largest_move < parameter_tol:
            return SearchResult(np.asarray(current), value, iteration, True)
        if reset_step:
            step = first_step
        else:
            step *= grow
    return SearchResult(np.asarray(current), value, max_iter, False)
