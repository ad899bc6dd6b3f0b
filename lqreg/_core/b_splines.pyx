"""The B-splines that are not zero at each of many points."""

import numpy as np

cdef enum:
    HIGHEST_ORDER = 4


cdef inline Py_ssize_t _interval(
    const double* knots, Py_ssize_t low, Py_ssize_t high, double x
) noexcept nogil:
    """The last j from ``low`` to ``high`` whose knot is at most x, by bisection."""
    cdef Py_ssize_t n_candidates = high - low + 1
    cdef Py_ssize_t half
    while n_candidates > 1:
        half = n_candidates // 2
        low += half * (knots[low + half] <= x)  # a branch here could not be predicted
        n_candidates -= half
    return low


cdef inline void _heights(
    const double* knots, Py_ssize_t j, Py_ssize_t order, double x, double* heights
) noexcept nogil:
    """Of the functions that are not zero in the interval j, which holds x.

    Cox and de Boor's recursion raises the degree by one at a time: the function on the knots [a, b]
    gives the share (x - a) / (b - a) of its height to the next function of the higher degree, and
    keeps the rest.
    """
    cdef Py_ssize_t degree, k
    cdef double start, stop, per_length, passed_on
    heights[0] = 1
    for degree in range(1, order):
        passed_on = 0
        for k in range(degree):
            start = knots[j + 1 + k - degree]
            stop = knots[j + 1 + k]
            per_length = heights[k] / (stop - start)
            heights[k] = passed_on + (stop - x) * per_length
            passed_on = (x - start) * per_length
        heights[degree] = passed_on


def evaluate(const double[::1] knots, Py_ssize_t order, const double[::1] points):
    """At each point, the first of the ``order`` functions that it meets, and their heights.

    The points lie between the inner knots.
    """
    if not 1 <= order <= HIGHEST_ORDER:
        raise ValueError(f"The order must be from 1 to {HIGHEST_ORDER}; got {order}.")
    all_firsts = np.empty(points.shape[0], np.intp)
    all_heights = np.empty((points.shape[0], order))
    cdef Py_ssize_t[::1] firsts = all_firsts
    cdef double[:, ::1] heights = all_heights
    cdef Py_ssize_t last_interval = knots.shape[0] - order - 1
    cdef Py_ssize_t i, j
    with nogil:
        # Each step has a loop of its own, so that the processor can overlap the points.
        for i in range(points.shape[0]):
            firsts[i] = _interval(&knots[0], order - 1, last_interval, points[i]) - (order - 1)
        for i in range(points.shape[0]):
            j = firsts[i] + (order - 1)
            if order == HIGHEST_ORDER:  # a literal order turns the recursion into straight code
                _heights(&knots[0], j, HIGHEST_ORDER, points[i], &heights[i, 0])
            else:
                _heights(&knots[0], j, order, points[i], &heights[i, 0])
    return all_firsts, all_heights
