# A stable argsort that is quick on the short runs that groups usually are.

cdef enum:
    SHORT_RUN = 32


cdef inline void _rank_by_counting(
    const double* keys, Py_ssize_t first, Py_ssize_t n, Py_ssize_t* order
) noexcept nogil:
    # Quadratic, but without a branch to mispredict.
    cdef Py_ssize_t i, j
    cdef Py_ssize_t ranks[SHORT_RUN]
    cdef double padded[SHORT_RUN]
    cdef Py_ssize_t width = (n + 7) // 8 * 8, block
    cdef double key
    for i in range(width):
        padded[i] = keys[first + min(i, n - 1)]
        ranks[i] = 0
    for block in range(width // 8):
        for j in range(n):
            key = keys[first + j]
            for i in range(8):
                ranks[8 * block + i] += (key < padded[8 * block + i]) | (
                    (key == padded[8 * block + i]) & (j < 8 * block + i)
                )
    for i in range(n):
        order[first + i] = first  # stays in range even if NaN spoils the ranks
    for i in range(n):
        order[first + ranks[i]] = first + i


cdef inline Py_ssize_t* argsort(
    const double* keys, Py_ssize_t n, Py_ssize_t* order, Py_ssize_t* spare
) noexcept nogil:
    """Sort into ``order`` or ``spare``, and return which."""
    cdef Py_ssize_t run = SHORT_RUN, start = 0, left, right, middle, stop, at
    cdef bint take_right
    while start < n:
        _rank_by_counting(keys, start, min(run, n - start), order)
        start += run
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
    return order
