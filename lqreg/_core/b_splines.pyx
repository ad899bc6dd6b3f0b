"""The B-splines that are not zero at each of many points."""

import numpy as np

cdef enum:
    HIGHEST_ORDER = 4


cdef inline Py_ssize_t _interval(
    const double* knots, Py_ssize_t low, Py_ssize_t high, double x
) noexcept nogil:
    """The last j from ``low`` to ``high`` whose knot is at most x, by bisection."""
    cdef Py_ssize_t middle
    while low < high:
        middle = (low + high + 1) // 2
        if knots[middle] <= x:
            low = middle
        else:
            high = middle - 1
    return low


def evaluate(const double[::1] knots, Py_ssize_t order, const double[::1] points):
    """At each point, the first of the ``order`` functions that it meets, and their heights.

    The points lie between the inner knots. Cox and de Boor's recursion raises the degree by one at
    a time: the function on the knots [a, b] gives the share (x - a) / (b - a) of its height to the
    next function of the higher degree, and keeps the rest.
    """
    if not 1 <= order <= HIGHEST_ORDER:
        raise ValueError(f"The order must be from 1 to {HIGHEST_ORDER}; got {order}.")
    all_firsts = np.empty(points.shape[0], np.intp)
    all_heights = np.empty((points.shape[0], order))
    cdef Py_ssize_t[::1] firsts = all_firsts
    cdef double[:, ::1] heights = all_heights
    cdef Py_ssize_t last_interval = knots.shape[0] - order - 1
    cdef Py_ssize_t i, j, degree, k
    cdef double x, start, stop, per_length, passed_on
    with nogil:
        for i in range(points.shape[0]):
            x = points[i]
            j = _interval(&knots[0], order - 1, last_interval, x)
            firsts[i] = j - (order - 1)
            heights[i, 0] = 1
            for degree in range(1, order):
                passed_on = 0
                for k in range(degree):
                    start = knots[j + 1 + k - degree]
                    stop = knots[j + 1 + k]
                    per_length = heights[i, k] / (stop - start)
                    heights[i, k] = passed_on + (stop - x) * per_length
                    passed_on = (x - start) * per_length
                heights[i, degree] = passed_on
    return all_firsts, all_heights
