"""Exact weighted quantile regression by simplex pivots with a long-step line search.

The problem is posed around a starting fit: minimise
``sum(w * rho(r - step @ A)) - outside_descent @ step``, where the last term stands for other rows.
A vertex is a basis of as many rows as there are parameters, fitted exactly. A pivot frees one of
them and walks along that edge, past as many other rows as pays (Barrodale and Roberts 1973).
At first the basis holds weightless placeholders that pin ``step`` at zero, so any start will do.
"""

import numpy as np
from scipy.linalg import lapack

from lqreg._core.records import SimplexResult

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport uint64_t

from lqreg._core.vector cimport add_combination, add_scaled, copy, dot, fill, total, vectorised

cdef double ROUNDING = 1e-13  # of a slope, relative to the terms that make it up
cdef double CLEARLY = 16  # times that is downhill, so that the way back never counts as level
cdef double ZERO_PIVOT = 1e-11  # of a rate, relative to its row and direction
cdef double JITTER = 1e-13  # of the response's scale; separates ties, so that pivots cannot cycle
cdef Py_ssize_t PLACEHOLDER = -1

cdef struct Crossing:
    double distance
    Py_ssize_t row

cdef struct Tableau:
    Py_ssize_t n
    Py_ssize_t p
    double tau
    const double* A  # (p, n)
    const double* weights
    const double* outside_descent
    double* residuals
    double* sides  # +1 above the fit, -1 below, 0 in the basis
    double* row_sizes
    double* rates  # how fast each residual falls along the current edge
    double* edges  # (p, p): edge j moves the fit at basic row j by 1, and at no other basic row
    double* descent  # minus the gradient, from the rows outside the basis
    double* magnitude  # the same sum of absolute values
    double* direction
    double* row_scratch  # two arrays, whose contents last for one step only
    double* parameter_scratch
    double* preference  # decides between equally good vertices
    double* ray  # sum of the directions in which no row stops the descent
    Py_ssize_t* basis
    Py_ssize_t* blocked
    Crossing* crossings
    double reach  # length of recent steps
    Py_ssize_t n_pivots
    bint optimal


cdef inline double _uniform(uint64_t key) noexcept nogil:
    """A fixed pseudo-random number in [0, 1)."""
    key = (key + 1) * 0x9E3779B97F4A7C15ULL
    key = (key ^ (key >> 31)) * 0xBF58476D1CE4E5B9ULL
    return ((key ^ (key >> 29)) >> 11) / 9007199254740992.0


cdef inline double _slope(double side, double tau) noexcept nogil:
    return side * (tau if side > 0 else 1 - tau)


cdef inline void _sum_descent(Tableau* t) noexcept nogil:
    """Recompute what the pivots update, since one huge row leaves rounding error behind."""
    cdef Py_ssize_t n = t.n, i, k
    cdef double tau = t.tau
    cdef double* slopes = t.row_scratch
    cdef double* sizes = t.row_scratch + n
    for i in range(n):
        slopes[i] = t.weights[i] * _slope(t.sides[i], tau)
    for k in range(t.p):
        t.descent[k] = t.outside_descent[k] + dot(slopes, t.A + k * n, n)
        for i in range(n):
            sizes[i] = fabs(slopes[i] * t.A[k * n + i])
        t.magnitude[k] = total(sizes, n) + fabs(t.outside_descent[k])


cdef inline void _move_row(Tableau* t, Py_ssize_t row, double side) noexcept nogil:
    cdef Py_ssize_t k
    cdef double change = t.weights[row] * (_slope(side, t.tau) - _slope(t.sides[row], t.tau))
    t.sides[row] = side
    for k in range(t.p):
        t.descent[k] += change * t.A[k * t.n + row]


cdef inline Py_ssize_t _choose_edge(Tableau* t, double* sign, double* gain) noexcept nogil:
    """The steepest edge downhill, else a level one towards the preferred vertex, else -1.

    ``gain`` is the rate at which the loss falls along it, less rounding error.
    """
    cdef Py_ssize_t p = t.p, j, k, best = -1
    cdef double steepest = -INFINITY, along, weight, forward, backward, noise, way, rate, merit
    cdef const double* edge
    for j in range(p):
        if t.blocked[j]:
            continue
        edge = t.edges + j * p
        along = dot(t.descent, edge, p)
        weight = 0 if t.basis[j] == PLACEHOLDER else t.weights[t.basis[j]]
        forward, backward = along - weight * (1 - t.tau), -along - weight * t.tau
        noise = 0
        for k in range(p):
            noise += t.magnitude[k] * fabs(edge[k])
        noise *= ROUNDING
        way, rate = (1, forward) if forward > backward else (-1, backward)
        if rate > CLEARLY * noise:
            merit = rate / sqrt(dot(edge, edge, p))
        elif rate < -noise:
            continue
        else:
            way = -1 if dot(t.preference, edge, p) > 0 else 1
            if (forward if way > 0 else backward) < -noise:
                continue
            merit, rate = 0, noise
        if merit > steepest:
            steepest, best = merit, j
            sign[0], gain[0] = way, rate - noise
    return best


cdef inline void _sift_down(Crossing* heap, Py_ssize_t size, Py_ssize_t at) noexcept nogil:
    cdef Crossing moving = heap[at]
    cdef Py_ssize_t child = 2 * at + 1
    while child < size:
        if child + 1 < size:
            child += heap[child + 1].distance < heap[child].distance
        if heap[child].distance >= moving.distance:
            break
        heap[at] = heap[child]
        at, child = child, 2 * child + 1
    heap[at] = moving


cdef inline Py_ssize_t _list_crossings(
    Tableau* t, double horizon, double zero_rate, double* resistance
) noexcept nogil:
    """List the rows that the edge meets before ``horizon``, and the slope that they add."""
    cdef Py_ssize_t i, size = 0
    cdef double rate, added = 0
    cdef const double* sides = t.sides
    cdef const double* rates = t.rates
    cdef const double* residuals = t.residuals
    for i in range(t.n):
        if sides[i] * (rates[i] * horizon - residuals[i]) > 0:
            rate = sides[i] * rates[i]
            if rate > zero_rate * t.row_sizes[i]:
                t.crossings[size].distance = max(sides[i] * residuals[i], 0) / rate
                t.crossings[size].row = i
                added += t.weights[i] * rate
                size += 1
    resistance[0] = added
    return size


cdef inline Crossing _line_search(Tableau* t, double gain) noexcept nogil:
    """Pass rows until the loss stops falling; the row met there is -1 if it never does."""
    cdef double length = sqrt(dot(t.direction, t.direction, t.p)), resistance = 0, horizon
    cdef Py_ssize_t attempt, size = 0, i
    cdef Crossing met
    for attempt in range(4):
        horizon = 2 * t.reach / length * (1 << 3 * attempt) if attempt < 3 else 1e200
        size = _list_crossings(t, horizon, ZERO_PIVOT * length, &resistance)
        if size and resistance >= gain:
            break
    else:
        met.distance, met.row = 0, -1
        return met
    for i in range(size // 2 - 1, -1, -1):
        _sift_down(t.crossings, size, i)
    while True:
        met = t.crossings[0]
        gain -= t.weights[met.row] * fabs(t.rates[met.row])
        size -= 1
        if gain <= 0 or size == 0:
            t.reach = max(0.6 * t.reach, met.distance * length)
            return met
        _move_row(t, met.row, -t.sides[met.row])
        t.crossings[0] = t.crossings[size]
        _sift_down(t.crossings, size, 0)


cdef inline void _exchange(Tableau* t, Py_ssize_t slot, double sign, Crossing met) noexcept nogil:
    """Walk to the row that was met, and put it in the basis in place of ``slot``."""
    cdef Py_ssize_t p = t.p, j, k
    cdef double* edge = t.edges + slot * p
    cdef double* entering = t.parameter_scratch
    cdef double pivot = sign * t.rates[met.row]
    add_scaled(t.residuals, -met.distance, t.rates, t.n)
    t.residuals[met.row] = 0
    _move_row(t, met.row, 0)
    if t.basis[slot] != PLACEHOLDER:
        t.residuals[t.basis[slot]] = -sign * met.distance
        _move_row(t, t.basis[slot], -sign)
    t.basis[slot] = met.row
    for k in range(p):
        entering[k] = t.A[k * t.n + met.row]
        edge[k] /= pivot
    for j in range(p):
        if j != slot:
            add_scaled(t.edges + j * p, -dot(entering, t.edges + j * p, p), edge, p)


cdef vectorised _pivot_until(Tableau* t, Py_ssize_t limit) noexcept nogil:
    cdef Py_ssize_t slot, k
    cdef double sign = 0, gain = 0
    cdef bint fresh = True
    cdef Crossing met
    _sum_descent(t)
    while t.n_pivots < limit:
        slot = _choose_edge(t, &sign, &gain)
        if slot < 0:
            t.optimal = fresh
            if fresh:
                return
            _sum_descent(t)
            fresh = True
            continue
        for k in range(t.p):
            t.direction[k] = sign * t.edges[slot * t.p + k]
        fill(t.rates, 0, t.n)
        add_combination(t.rates, 1, t.direction, t.A, t.n, t.p, t.n)
        met = _line_search(t, gain)
        if met.row < 0:
            t.blocked[slot] = True
            add_scaled(t.ray, 1 / sqrt(dot(t.direction, t.direction, t.p)), t.direction, t.p)
        else:
            _exchange(t, slot, sign, met)
            t.n_pivots += 1
            fresh = False


cdef vectorised _prepare(Tableau* t, const double* start, double y_scale) noexcept nogil:
    cdef Py_ssize_t n = t.n, i, k
    for i in range(n):
        t.residuals[i] = start[i] + JITTER * (y_scale + fabs(start[i])) * (_uniform(i) - 0.5)
        t.row_scratch[i] = min(fabs(start[i]), y_scale)
        t.sides[i] = 1 if t.residuals[i] >= 0 else -1
    for k in range(t.p):
        t.edges[k * t.p + k] = 1
        t.basis[k] = PLACEHOLDER
        t.preference[k] = 0.5 + _uniform(k)
        for i in range(n):
            t.row_sizes[i] = max(t.row_sizes[i], fabs(t.A[k * n + i]))
    t.reach = total(t.row_scratch, n) / n * t.p / n


cdef void _solve_basis(Tableau* t, const double* start, double* step) noexcept nogil:
    """The step that fits the basic rows exactly, with one round of iterative refinement."""
    cdef Py_ssize_t j, k, row, _round
    cdef double misfit
    for _round in range(2):
        copy(t.parameter_scratch, step, t.p)
        for j in range(t.p):
            row = t.basis[j]
            if row != PLACEHOLDER:
                misfit = start[row]
                for k in range(t.p):
                    misfit -= t.A[k * t.n + row] * t.parameter_scratch[k]
                add_scaled(step, misfit, t.edges + j * t.p, t.p)


def minimise(
    const double[:, ::1] A,
    const double[::1] residuals,
    const double[::1] weights,
    double tau,
    const double[::1] outside_descent,
    double y_scale,
    Py_ssize_t max_pivots,
    basis=None,
):
    """Return ``(step, ray, n_pivots, optimal, slopes)``; ``basis`` is a first vertex.

    ``A`` is (parameters, rows), and ``y_scale`` is the response's. ``ray`` is None,
    or a direction along which these rows leave the objective falling or level without end.
    ``slopes`` are the loss's at each row, and at the optimum they solve the dual problem.
    """
    cdef Tableau t
    cdef Py_ssize_t p = A.shape[0], n = A.shape[1], j, refreshed = 0
    vectors = np.zeros((7 + p, p))
    cdef double[:, ::1] by_parameter = vectors
    cdef double[:, ::1] by_row = np.zeros((8, n))
    cdef Py_ssize_t[:, ::1] by_slot = np.zeros((2, p), dtype=np.intp)
    t.n, t.p, t.tau, t.n_pivots, t.optimal = n, p, tau, 0, False
    t.A, t.weights, t.outside_descent = &A[0, 0], &weights[0], &outside_descent[0]
    t.residuals, t.sides, t.row_sizes = &by_row[0, 0], &by_row[1, 0], &by_row[2, 0]
    t.rates, t.crossings = &by_row[3, 0], <Crossing*> &by_row[4, 0]
    t.ray, t.descent, t.magnitude = &by_parameter[1, 0], &by_parameter[2, 0], &by_parameter[3, 0]
    t.direction, t.preference = &by_parameter[4, 0], &by_parameter[5, 0]
    t.row_scratch, t.parameter_scratch = &by_row[6, 0], &by_parameter[6, 0]
    t.edges, t.basis, t.blocked = &by_parameter[7, 0], &by_slot[0, 0], &by_slot[1, 0]

    # Short instalments leave room for Ctrl-C.
    cdef Py_ssize_t instalment = max(1, min(100 + p, 100_000_000 // (n * p)))
    with nogil:
        _prepare(&t, &residuals[0], y_scale)
    if basis is not None:
        by_slot.base[0] = basis
        by_row.base[:2, basis] = 0  # their residuals and sides
        _invert_basis(np.asarray(A), basis, vectors[7:])
    while not t.optimal and t.n_pivots < max_pivots:
        if t.n_pivots - refreshed >= 100 + p:
            _invert_basis(np.asarray(A), np.asarray(by_slot[0]), vectors[7:])
            refreshed = t.n_pivots
        with nogil:
            _pivot_until(&t, min(max_pivots, t.n_pivots + instalment))
        PyErr_CheckSignals()
    _solve_basis(&t, &residuals[0], &by_parameter[0, 0])
    ray = None
    for j in range(p):
        if t.blocked[j]:
            ray = vectors[1]
    cdef double[::1] slopes = np.empty(n)
    for j in range(n):
        slopes[j] = weights[j] * _slope(t.sides[j], tau)
    for j in range(p):
        if t.basis[j] != PLACEHOLDER:
            slopes[t.basis[j]] = -dot(t.descent, t.edges + j * p, p)
    return SimplexResult(vectors[0], ray, t.n_pivots, t.optimal, slopes.base)


cdef _invert_basis(A, basis, edges):
    """Rebuild the edges from the basic rows, which sheds the rounding error of the updates."""
    columns = np.where(basis == PLACEHOLDER, np.eye(len(basis)), A[:, basis])
    factors, swaps, singular = lapack.dgetrf(columns.T, overwrite_a=True)
    if not singular:  # else the updated edges are the better estimate
        edges[:] = lapack.dgetri(factors, swaps, lwork=64 * len(basis), overwrite_lu=True)[0].T
