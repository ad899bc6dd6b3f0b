# Stable ranks of (n, lanes) keys within each lane.

from lqreg._core.vector cimport output

cdef enum:
    SHORT_RUN = 96


cdef inline void _count_before(
    const double* keys, const double* earlier, Py_ssize_t n, output ranks
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        ranks[i] += 1.0 if earlier[i] <= keys[i] else 0.0


cdef inline void _count_after(
    const double* keys, const double* later, Py_ssize_t n, output ranks
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        ranks[i] += 1.0 if later[i] < keys[i] else 0.0


cdef inline void _merge_sort(
    const double* keys, Py_ssize_t n, Py_ssize_t stride, Py_ssize_t* order, Py_ssize_t* spare,
    double* ranks,
) noexcept nogil:
    cdef Py_ssize_t run = 1, start, left, right, middle, stop, at
    cdef bint take_right
    for at in range(n):
        order[at] = at * stride
    while run < n:
        start = 0
        while start < n:
            middle, stop = min(start + run, n), min(start + 2 * run, n)
            left, right, at = start, middle, start
            while left < middle and right < stop:
                take_right = keys[order[right]] < keys[order[left]]
                spare[at] = order[right if take_right else left]
                right, left, at = right + take_right, left + 1 - take_right, at + 1
            for at in range(at, stop):
                spare[at] = order[left if left < middle else right]
                right, left = right + (left >= middle), left + 1
            start = stop
        order, spare = spare, order
        run *= 2
    for at in range(n):
        ranks[order[at]] = at


cdef inline void rank_in_lanes(
    const double* keys, Py_ssize_t n, Py_ssize_t lanes, double* ranks, Py_ssize_t* work
) noexcept nogil:
    """No key may be NaN. ``ranks`` starts at zero, and ``work`` has room for ``2 * n``."""
    cdef Py_ssize_t k
    if n > SHORT_RUN:
        for k in range(lanes):
            _merge_sort(keys + k, n, lanes, work, work + n, ranks + k)
        return
    # Quadratic, but with no branch, and all lanes at once.
    for k in range(1, n):
        _count_before(keys + k * lanes, keys, (n - k) * lanes, ranks + k * lanes)
        _count_after(keys, keys + k * lanes, (n - k) * lanes, ranks)
