"""One pass of the screening of a wide regression. _solvers/screening.py has the method.

The design may be in single precision. It is read once: each block of rows gives its fits, and then,
while it is in the cache, its part of the next right-hand side.
"""

import numpy as np

from lqreg._core.threads import usable_threads

from cython cimport floating
from cython.parallel cimport prange

from lqreg._core.vector cimport prefetch, vectorised

cdef enum:
    BLOCK = 128
    LANES = 16  # partial sums for each column
    N_TASKS = 8

cdef struct Rows:
    Py_ssize_t n
    Py_ssize_t p
    const double* base
    const double* weights
    double* v
    double tau
    double relaxation


cdef inline void _block(
    const Rows* rows, const floating* A, const floating* step, Py_ssize_t start, Py_ssize_t n,
    floating* sums,
) noexcept nogil:
    cdef floating fits[BLOCK]
    cdef floating pulls[BLOCK]
    cdef floating partial[LANES]
    cdef const floating* column
    cdef Py_ssize_t i, k, lane
    cdef double v, base, low = rows.tau - 1, high = rows.tau
    for i in range(n):
        fits[i] = 0
    for k in range(rows.p):
        column = A + k * rows.n + start
        prefetch(column + BLOCK, BLOCK * sizeof(floating))
        for i in range(n):
            fits[i] += step[k] * column[i]
    for i in range(n):
        v, base = rows.v[start + i], rows.base[start + i]
        v += rows.relaxation * (base - fits[i] - v + min(max(v, low), high))
        rows.v[start + i] = v
        pulls[i] = rows.weights[start + i] * (base - v + 2 * min(max(v, low), high))
    for k in range(rows.p):
        column = A + k * rows.n + start
        for lane in range(LANES):
            partial[lane] = sums[k * LANES + lane]
        for i in range(n // LANES):
            for lane in range(LANES):
                partial[lane] += pulls[i * LANES + lane] * column[i * LANES + lane]
        for lane in range(LANES):
            sums[k * LANES + lane] = partial[lane]
        for i in range(n - n % LANES, n):
            sums[k * LANES] += pulls[i] * column[i]


cdef vectorised _task(
    const Rows* rows, const floating* A, const floating* step, Py_ssize_t task, floating* sums
) noexcept nogil:
    cdef Py_ssize_t start = task * rows.n // N_TASKS, stop = (task + 1) * rows.n // N_TASKS
    while start < stop:
        _block(rows, A, step, start, min(BLOCK, stop - start), sums)
        start += BLOCK


def relax(
    const floating[:, ::1] A,
    const floating[::1] step,
    const double[::1] base,
    const double[::1] weights,
    double[::1] v,
    double tau,
    double relaxation,
    int n_threads,
):
    """Do v += relaxation (base - step @ A - v + u); return A @ (weights (base - v + 2u)).

    u is v clipped to [tau - 1, tau], as v then stands.
    """
    cdef Rows rows = Rows(A.shape[1], A.shape[0], &base[0], &weights[0], &v[0], tau, relaxation)
    cdef floating[:, :, ::1] sums = np.zeros((N_TASKS, rows.p, LANES), step.base.dtype)
    cdef Py_ssize_t task
    n_threads = min(usable_threads(n_threads), N_TASKS)
    for task in prange(<Py_ssize_t> N_TASKS, nogil=True, num_threads=n_threads, schedule="static"):
        _task(&rows, &A[0, 0], &step[0], task, &sums[task, 0, 0])
    return sums.base.sum(axis=0).sum(axis=1, dtype=float)
