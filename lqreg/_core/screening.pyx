"""One pass of the screening of a wide regression. _solvers/screening.py has the method.

Rows have the residuals r = base - step @ A, the multipliers u = clip(v, τ - 1, τ), and v = r + u.
A pass is the method's equation (3), which moves v, and then the sum over the rows in its (2).

The design may be in single precision. It is read once: each tile of rows gives its fits, and then,
while it is in the cache, its part of the next right-hand side.
"""

import numpy as np

from lqreg._core.threads import usable_threads

from cython cimport floating
from cython.parallel cimport prange

from lqreg._core.vector cimport clip, prefetch, vectorised

cdef enum:
    TILE = 128
    LANES = 16  # partial sums for each column
    N_TASKS = 8  # fixed, so that the sums do not depend on the threads

cdef struct Rows:
    Py_ssize_t n
    Py_ssize_t p
    const double* base  # the residuals at the start of the stage, which are its y
    const double* weights
    double* v
    double tau
    double relaxation  # α


cdef inline void _relax_tile(
    const Rows* rows, const floating* A, const floating* step, Py_ssize_t start, Py_ssize_t n,
    floating* sums,
) noexcept nogil:
    cdef floating fits[TILE]
    cdef floating targets[TILE]
    cdef floating partial[LANES]
    cdef const floating* column
    cdef Py_ssize_t i, k, lane
    cdef double low = rows.tau - 1
    cdef double high = rows.tau
    cdef double v, u, base

    # fits = step @ A
    for i in range(n):
        fits[i] = 0
    for k in range(rows.p):
        column = A + k * rows.n + start
        prefetch(column + TILE, TILE * sizeof(floating))
        for i in range(n):
            fits[i] += step[k] * column[i]

    # v += α (base - fit - v + u), and then the target is w (base - v + 2u) with the new v and u.
    for i in range(n):
        v = rows.v[start + i]
        base = rows.base[start + i]
        u = clip(v, low, high)
        v += rows.relaxation * (base - fits[i] - v + u)
        rows.v[start + i] = v
        u = clip(v, low, high)
        targets[i] = rows.weights[start + i] * (base - v + 2 * u)

    # sums += A @ targets. Each lane has its own sum, so none waits on another.
    for k in range(rows.p):
        column = A + k * rows.n + start
        for lane in range(LANES):
            partial[lane] = sums[k * LANES + lane]
        for i in range(n // LANES):
            for lane in range(LANES):
                partial[lane] += targets[i * LANES + lane] * column[i * LANES + lane]
        for lane in range(LANES):
            sums[k * LANES + lane] = partial[lane]
        for i in range(n - n % LANES, n):  # the rows that fill no vector
            sums[k * LANES] += targets[i] * column[i]


cdef vectorised _task(
    const Rows* rows, const floating* A, const floating* step, Py_ssize_t task, floating* sums
) noexcept nogil:
    cdef Py_ssize_t start = task * rows.n // N_TASKS
    cdef Py_ssize_t stop = (task + 1) * rows.n // N_TASKS
    while start < stop:
        _relax_tile(rows, A, step, start, min(TILE, stop - start), sums)
        start += TILE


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
    by_lane = sums.base.sum(axis=0)
    return by_lane.sum(axis=1, dtype=float)
