"""The work on each row in a step of the interior point method. See _solvers/interior.py.

A row has the dual value ``a``, and ``slack`` = w - a. The multipliers of those two bounds are
``below`` and ``above``. A Newton step aims at a · below = lower and slack · above = upper.
"""

import numpy as np

from lqreg._core.vector cimport add_scaled, fill, largest, output, total, vectorised

cdef double TO_BOUNDARY = 0.9995  # the share of the way that a step goes
cdef enum:
    BLOCK = 512

cdef struct Rows:
    Py_ssize_t n
    double* a
    double* slack
    double* below
    double* above
    double* residuals
    double* nearness  # 1 / (below / a + above / slack)
    double* lower  # over a
    double* upper  # over slack
    double* d_a
    double* d_below
    double* d_above


cdef vectorised _weigh(
    const double* a, const double* slack, const double* below, const double* above, Py_ssize_t n,
    output nearness,
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        nearness[i] = 1 / (below[i] / a[i] + above[i] / slack[i])


cdef vectorised _pull(const Rows* rows, output pulls) noexcept nogil:
    cdef Py_ssize_t i
    cdef Rows r = rows[0]
    for i in range(r.n):
        pulls[i] = r.nearness[i] * (r.residuals[i] + r.lower[i] - r.upper[i])


cdef inline void _changes(
    Rows r, const double* moves, Py_ssize_t start, Py_ssize_t n, output d_a, output d_below,
    output d_above, output dual_falls, output multiplier_falls,
) noexcept nogil:
    cdef Py_ssize_t j, i
    cdef double of_a, of_slack
    for j in range(n):
        i = start + j
        d_a[i] = r.nearness[i] * (r.residuals[i] + r.lower[i] - r.upper[i] - moves[i])
        of_a, of_slack = d_a[i] / r.a[i], -d_a[i] / r.slack[i]
        d_below[i] = r.lower[i] - r.below[i] * (1 + of_a)
        d_above[i] = r.upper[i] - r.above[i] * (1 + of_slack)
        dual_falls[j] = -min(of_a, of_slack)
        multiplier_falls[j] = -min(d_below[i] / r.below[i], d_above[i] / r.above[i])


cdef vectorised _direct(const Rows* r, const double* moves, double* fastest) noexcept nogil:
    """``fastest`` gets the largest relative fall of a dual value, and then of a multiplier."""
    cdef double falls[2][BLOCK]
    cdef Py_ssize_t start = 0, n, k
    while start < r.n:
        n = min(BLOCK, r.n - start)
        _changes(r[0], moves, start, n, r.d_a, r.d_below, r.d_above, falls[0], falls[1])
        for k in range(2):
            fastest[k] = max(fastest[k], largest(falls[k], n))
        start += n


cdef vectorised _gap_after(const Rows* r, double dual, double primal, double* gap) noexcept nogil:
    cdef Py_ssize_t start = 0, n, j, i
    cdef double products[BLOCK]
    while start < r.n:
        n = min(BLOCK, r.n - start)
        for j in range(n):
            i = start + j
            products[j] = (r.a[i] + dual * r.d_a[i]) * (r.below[i] + primal * r.d_below[i]) + (
                r.slack[i] - dual * r.d_a[i]
            ) * (r.above[i] + primal * r.d_above[i])
        gap[0] += total(products, n)
        start += n


cdef vectorised _aim(const Rows* rows, double centre, output lower, output upper) noexcept nogil:
    cdef Py_ssize_t i
    cdef Rows r = rows[0]
    for i in range(r.n):
        lower[i] = (centre - r.d_a[i] * r.d_below[i]) / r.a[i]
        upper[i] = (centre + r.d_a[i] * r.d_above[i]) / r.slack[i]


cdef vectorised _advance(Rows* r, const double* moves, double dual, double primal) noexcept nogil:
    add_scaled(r.a, dual, r.d_a, r.n)
    add_scaled(r.slack, -dual, r.d_a, r.n)
    add_scaled(r.below, primal, r.d_below, r.n)
    add_scaled(r.above, primal, r.d_above, r.n)
    add_scaled(r.residuals, -primal, moves, r.n)
    fill(r.lower, 0, r.n)
    fill(r.upper, 0, r.n)


cdef class Iterate:
    """The rows' values at one point of the method."""

    cdef Rows rows
    cdef readonly object a, residuals, nearness
    cdef readonly double dual_length, primal_length

    def __init__(self, a, slack, below, above, residuals):
        values = np.zeros((11, len(a)))
        values[:6] = a, slack, below, above, residuals, a + slack
        self.a, self.residuals, self.nearness = values[0], values[4], values[5]
        cdef double[:, ::1] v = values
        self.rows = Rows(
            len(a), &v[0, 0], &v[1, 0], &v[2, 0], &v[3, 0], &v[4, 0], &v[5, 0], &v[6, 0], &v[7, 0],
            &v[8, 0], &v[9, 0], &v[10, 0],
        )

    def gap(self, double dual_length=0, double primal_length=0):
        """The duality gap, here or after a step of these lengths."""
        cdef double result = 0
        with nogil:
            _gap_after(&self.rows, dual_length, primal_length, &result)
        return result

    def weigh(self):
        """Set ``nearness``, the rows' weights in the normal equations."""
        cdef Rows r = self.rows
        with nogil:
            _weigh(r.a, r.slack, r.below, r.above, r.n, r.nearness)

    def pulls(self):
        """X' times these is the right-hand side of those equations."""
        cdef double[::1] result = np.empty(self.rows.n)
        with nogil:
            _pull(&self.rows, &result[0])
        return result.base

    def direct(self, const double[::1] moves):
        """From how far the step moves each fit, find the rows' changes and the safe lengths."""
        cdef double fastest[2]
        fill(fastest, TO_BOUNDARY, 2)
        with nogil:
            _direct(&self.rows, &moves[0], fastest)
        self.dual_length, self.primal_length = TO_BOUNDARY / fastest[0], TO_BOUNDARY / fastest[1]

    def aim(self, double centre):
        """Aim the products at ``centre``, less the second-order terms of the predictor's step."""
        with nogil:
            _aim(&self.rows, centre, self.rows.lower, self.rows.upper)

    def advance(self, const double[::1] moves):
        """Take the step that ``direct`` found last, and aim the next predictor at zero."""
        with nogil:
            _advance(&self.rows, &moves[0], self.dual_length, self.primal_length)
