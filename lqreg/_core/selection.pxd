# Quickselect, without the branches that a processor cannot predict.

cdef inline Py_ssize_t _partition(
    double* values, Py_ssize_t start, Py_ssize_t stop, double pivot, bint with_equal
) noexcept nogil:
    """Move the values below the pivot, and perhaps its equals, to the front; return their end."""
    cdef Py_ssize_t i, end = start
    cdef double value
    for i in range(start, stop):
        value = values[i]
        values[i] = values[end]
        values[end] = value
        end += not value > pivot if with_equal else value < pivot
    return end


cdef inline double select(double* values, Py_ssize_t n, Py_ssize_t rank) noexcept nogil:
    """The value that sorting would put at ``rank``. The values are reordered."""
    cdef Py_ssize_t start = 0, stop = n, end
    cdef double a, b, pivot
    while True:
        a, b = values[start], values[stop - 1]
        pivot = max(min(a, b), min(max(a, b), values[(start + stop) // 2]))
        end = _partition(values, start, stop, pivot, False)
        if rank < end:
            stop = end
        elif end > start:
            start = end
        else:  # the pivot is the least value, so set its equals apart
            start = _partition(values, start, stop, pivot, True)
            if rank < start:
                return pivot
