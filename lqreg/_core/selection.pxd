# Quickselect, without the branches that a processor cannot predict.

cdef inline Py_ssize_t _partition(
    double* values, Py_ssize_t start, Py_ssize_t stop, double pivot, bint with_equal
) noexcept nogil:
    """Move the values below the pivot, and perhaps its equals, to the front; return their end."""
    cdef Py_ssize_t i
    cdef Py_ssize_t end = start
    cdef double value
    for i in range(start, stop):
        # Every value is swapped to the end of the front, which grows only if it belongs there.
        value = values[i]
        values[i] = values[end]
        values[end] = value
        if with_equal:
            end += not value > pivot
        else:
            end += value < pivot
    return end


cdef inline double _median_of_three(double a, double b, double c) noexcept nogil:
    return max(min(a, b), min(max(a, b), c))


cdef inline double select(double* values, Py_ssize_t n, Py_ssize_t rank) noexcept nogil:
    """The value that sorting would put at ``rank``. The values are reordered."""
    cdef Py_ssize_t start = 0
    cdef Py_ssize_t stop = n
    cdef Py_ssize_t n_below
    cdef double pivot
    while True:
        pivot = _median_of_three(values[start], values[stop - 1], values[(start + stop) // 2])
        n_below = _partition(values, start, stop, pivot, False)
        if rank < n_below:
            stop = n_below
        elif n_below > start:
            start = n_below
        else:
            # The pivot is the least value that is left, so set its equals apart.
            start = _partition(values, start, stop, pivot, True)
            if rank < start:
                return pivot
