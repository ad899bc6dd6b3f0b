"""Runs of rows: finding them in sorted data, listing their rows, and spreading a subsample."""

import numpy as np

from lqreg._core.indices import as_indices

cdef extern from *:
    const double GOLDEN_RATIO "0.6180339887498949"  # its multiples modulo 1 repeat no pattern


def bounds_if_sorted(values):
    """Where each run of equal integers starts, and the last one ends. None if they ever fall."""
    cdef const Py_ssize_t[::1] keys = as_indices(values)
    cdef Py_ssize_t n = keys.shape[0]
    cdef Py_ssize_t[::1] bounds = np.empty(n + 1, dtype=np.intp)
    cdef Py_ssize_t n_runs = min(n, 1)
    cdef Py_ssize_t i
    cdef bint is_sorted = True
    bounds[0] = 0
    with nogil:
        for i in range(1, n):
            if keys[i] != keys[i - 1]:
                is_sorted = keys[i] > keys[i - 1]
                if not is_sorted:
                    break
                bounds[n_runs] = i
                n_runs += 1
    if not is_sorted:
        return None
    bounds[n_runs] = n
    return bounds.base[: n_runs + 1].copy()


def rows_in(starts, sizes):
    """The rows of the runs with these starts and sizes, one run after another."""
    cdef const Py_ssize_t[::1] first_rows = as_indices(starts)
    cdef const Py_ssize_t[::1] lengths = as_indices(sizes)
    cdef Py_ssize_t run, i
    cdef Py_ssize_t n_rows = 0
    for run in range(lengths.shape[0]):
        n_rows += lengths[run]

    cdef Py_ssize_t[::1] rows = np.empty(n_rows, dtype=np.intp)
    cdef Py_ssize_t at = 0
    with nogil:
        for run in range(lengths.shape[0]):
            for i in range(lengths[run]):
                rows[at + i] = first_rows[run] + i
            at += lengths[run]
    return rows.base


def one_in_each_stretch(Py_ssize_t n_rows, Py_ssize_t n_stretches):
    """Of equal stretches, number k gives the row at the fraction k φ mod 1 of the way along it."""
    cdef Py_ssize_t[::1] rows = np.empty(n_stretches, dtype=np.intp)
    cdef double length = <double> n_rows / n_stretches
    cdef double fraction
    cdef Py_ssize_t k
    with nogil:
        for k in range(n_stretches):
            fraction = k * GOLDEN_RATIO
            fraction -= <Py_ssize_t> fraction
            rows[k] = <Py_ssize_t> ((k + fraction) * length)
    return rows.base
