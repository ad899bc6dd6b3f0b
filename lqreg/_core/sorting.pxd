# Stable ranks of (n, lanes) keys within each lane.

from lqreg._core.vector cimport output

cdef enum:
    SHORT_RUN = 96  # up to so many keys, comparing all pairs is quicker than sorting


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


cdef inline void _merge(
    const double* keys, const Py_ssize_t* order, Py_ssize_t start, Py_ssize_t middle,
    Py_ssize_t stop, Py_ssize_t* merged,
) noexcept nogil:
    """Merge the two sorted runs of ``order`` that meet at ``middle``. Ties go to the left one."""
    cdef Py_ssize_t left = start
    cdef Py_ssize_t right = middle
    cdef Py_ssize_t at = start
    cdef bint take_right
    while left < middle and right < stop:
        take_right = keys[order[right]] < keys[order[left]]
        merged[at] = order[right if take_right else left]
        right += take_right
        left += 1 - take_right
        at += 1
    # One run is used up, and the rest of the other follows.
    cdef Py_ssize_t rest = left if left < middle else right
    for at in range(at, stop):
        merged[at] = order[rest]
        rest += 1


cdef inline void _merge_sort(
    const double* keys, Py_ssize_t n, Py_ssize_t stride, Py_ssize_t* order, Py_ssize_t* spare,
    double* ranks,
) noexcept nogil:
    """Rank n keys that lie ``stride`` apart, by merging runs of 1, 2, 4 and so on."""
    cdef Py_ssize_t run = 1
    cdef Py_ssize_t start, middle, stop, at
    for at in range(n):
        order[at] = at * stride
    while run < n:
        start = 0
        while start < n:
            middle = min(start + run, n)
            stop = min(start + 2 * run, n)
            _merge(keys, order, start, middle, stop, spare)
            start = stop
        order, spare = spare, order
        run *= 2
    for at in range(n):
        ranks[order[at]] = at


cdef inline void rank_in_lanes(
    const double* keys, Py_ssize_t n, Py_ssize_t lanes, double* ranks, Py_ssize_t* work
) noexcept nogil:
    """No key may be NaN. ``ranks`` starts at zero, and ``work`` has room for ``2 * n``."""
    cdef Py_ssize_t lane, lag, n_pairs
    if n > SHORT_RUN:
        for lane in range(lanes):
            _merge_sort(keys + lane, n, lanes, work, work + n, ranks + lane)
        return
    # A key's rank counts the earlier keys that are not above it, and the later ones below it.
    # That is quadratic, but has no branch, and takes all lanes at once.
    for lag in range(1, n):
        n_pairs = (n - lag) * lanes
        _count_before(keys + lag * lanes, keys, n_pairs, ranks + lag * lanes)
        _count_after(keys, keys + lag * lanes, n_pairs, ranks)
