"""The work on each row in a step of the interior point method. See _solvers/interior.py.

A row has the dual value ``a``, and ``slack`` = w - a. The multipliers of those two bounds are
``below`` and ``above``. A Newton step aims at a · below = lower and slack · above = upper, and
these two targets are kept divided by a and by slack. If the step moves a row's fit by m, then

    Δa = nearness (r + lower / a - upper / slack - m),   nearness = 1 / (below / a + above / slack),
    Δbelow = lower / a - below (1 + Δa / a),   Δabove = upper / slack - above (1 - Δa / slack).
"""

import numpy as np

from lqreg._core.vector cimport add_scaled, fill, largest, output, take, total, vectorised

cdef extern from *:
    const double TO_BOUNDARY "0.9995"  # the share of the way that a step goes

cdef enum:
    TILE = 512
    N_ARRAYS = 11  # of the Rows

cdef struct Rows:
    Py_ssize_t n
    double* a
    double* slack
    double* below
    double* above
    double* residuals
    double* nearness
    double* lower  # over a
    double* upper  # over slack
    double* d_a
    double* d_below
    double* d_above

cdef struct Falls:  # the largest relative ones, in a step of length 1
    double dual  # of a or of slack
    double multiplier  # of below or of above


cdef vectorised _weigh(
    const double* a, const double* slack, const double* below, const double* above, Py_ssize_t n,
    output nearness,
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        nearness[i] = 1 / (below[i] / a[i] + above[i] / slack[i])


cdef inline double _unmoved_target(Rows r, Py_ssize_t i) noexcept nogil:
    """The move of the row's fit at which Δa is 0."""
    return r.residuals[i] + r.lower[i] - r.upper[i]


cdef vectorised _weigh_targets(const Rows* rows, output weighted) noexcept nogil:
    cdef Py_ssize_t i
    cdef Rows r = rows[0]
    for i in range(r.n):
        weighted[i] = r.nearness[i] * _unmoved_target(r, i)


cdef inline void _changes(
    Rows r, const double* moves, Py_ssize_t start, Py_ssize_t n, output d_a, output d_below,
    output d_above, output dual_falls, output multiplier_falls,
) noexcept nogil:
    """Newton's step for one tile of rows, and their largest relative falls."""
    cdef Py_ssize_t j, i
    cdef double relative_a, relative_slack
    for j in range(n):
        i = start + j
        d_a[i] = r.nearness[i] * (_unmoved_target(r, i) - moves[i])
        relative_a = d_a[i] / r.a[i]
        relative_slack = -d_a[i] / r.slack[i]
        d_below[i] = r.lower[i] - r.below[i] * (1 + relative_a)
        d_above[i] = r.upper[i] - r.above[i] * (1 + relative_slack)
        dual_falls[j] = -min(relative_a, relative_slack)
        multiplier_falls[j] = -min(d_below[i] / r.below[i], d_above[i] / r.above[i])


cdef vectorised _direct(const Rows* r, const double* moves, Falls* fastest) noexcept nogil:
    cdef double dual_falls[TILE]
    cdef double multiplier_falls[TILE]
    cdef Py_ssize_t start = 0
    cdef Py_ssize_t n
    while start < r.n:
        n = min(TILE, r.n - start)
        _changes(r[0], moves, start, n, r.d_a, r.d_below, r.d_above, dual_falls, multiplier_falls)
        fastest.dual = max(fastest.dual, largest(dual_falls, n))
        fastest.multiplier = max(fastest.multiplier, largest(multiplier_falls, n))
        start += n


cdef vectorised _gap_after(const Rows* r, double dual, double primal, double* gap) noexcept nogil:
    """Σ (a · below + slack · above), after a step of the lengths ``dual`` and ``primal``."""
    cdef Py_ssize_t start = 0
    cdef Py_ssize_t n, j, i
    cdef double a, below, slack, above
    cdef double products[TILE]
    while start < r.n:
        n = min(TILE, r.n - start)
        for j in range(n):
            i = start + j
            a = r.a[i] + dual * r.d_a[i]
            below = r.below[i] + primal * r.d_below[i]
            slack = r.slack[i] - dual * r.d_a[i]
            above = r.above[i] + primal * r.d_above[i]
            products[j] = a * below + slack * above
        gap[0] += total(products, n)
        start += n


cdef vectorised _aim(const Rows* rows, double centre, output lower, output upper) noexcept nogil:
    """The corrector's targets are centre - Δa Δbelow and centre - Δslack Δabove."""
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
        cdef Py_ssize_t n = len(a)
        # The arrays lie in the order of the Rows. Until `weigh`, the nearness is w.
        values = np.zeros((N_ARRAYS, n))
        starting_values = (a, slack, below, above, residuals, a + slack)
        given = values[: len(starting_values)]
        given[:] = starting_values
        self.a, _, _, _, self.residuals, self.nearness = given

        cdef double[:, ::1] view = values
        cdef double* memory = &view[0, 0]
        self.rows.n = n
        self.rows.a = take(&memory, n)
        self.rows.slack = take(&memory, n)
        self.rows.below = take(&memory, n)
        self.rows.above = take(&memory, n)
        self.rows.residuals = take(&memory, n)
        self.rows.nearness = take(&memory, n)
        self.rows.lower = take(&memory, n)
        self.rows.upper = take(&memory, n)
        self.rows.d_a = take(&memory, n)
        self.rows.d_below = take(&memory, n)
        self.rows.d_above = take(&memory, n)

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
            _weigh_targets(&self.rows, &result[0])
        return result.base

    def direct(self, const double[::1] moves):
        """From how far the step moves each fit, find the rows' changes and the safe lengths."""
        # Starting the falls at TO_BOUNDARY keeps both lengths at 1 or less.
        cdef Falls fastest = Falls(TO_BOUNDARY, TO_BOUNDARY)
        with nogil:
            _direct(&self.rows, &moves[0], &fastest)
        self.dual_length = TO_BOUNDARY / fastest.dual
        self.primal_length = TO_BOUNDARY / fastest.multiplier

    def aim(self, double centre):
        """Aim the products at ``centre``, less the second-order terms of the predictor's step."""
        with nogil:
            _aim(&self.rows, centre, self.rows.lower, self.rows.upper)

    def advance(self, const double[::1] moves):
        """Take the step that ``direct`` found last, and aim the next predictor at zero."""
        with nogil:
            _advance(&self.rows, &moves[0], self.dual_length, self.primal_length)
