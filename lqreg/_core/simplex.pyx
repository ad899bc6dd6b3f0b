"""Exact weighted quantile regression by simplex pivots with a long-step line search.

The problem is posed around a starting fit: minimise
``sum(w * rho(r - step @ A)) - outside_descent @ step``, where the last term stands for other rows.
A vertex is a basis of as many rows as there are parameters, fitted exactly. A pivot frees one of
them and walks along that edge, past as many other rows as pays (Barrodale and Roberts 1973).
At first the basis holds weightless placeholders that pin ``step`` at zero, so any start will do.

With ψ the slope of ρ and a a row's column of A, the *descent* is D = outside_descent + Σ w ψ(r) a,
over the rows outside the basis. Edge j raises the fit of the basic row in *slot* j by 1. Forward
along it, the loss falls at the rate D · edge - w (1 - τ), and backward at -D · edge - w τ. Each row
that the walk crosses takes w |a · edge| from that rate, and the walk ends where none is left.
"""

import numpy as np
from scipy.linalg import lapack

from lqreg._core.indices import as_indices
from lqreg._core.records import SimplexResult

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport uint64_t

from lqreg._core.vector cimport (
    add_combination, add_scaled, copy, dot, fill, take, total, vectorised,
)

cdef extern from *:
    const double ROUNDING "1e-13"  # of a slope, relative to the terms that make it up
    const double CLEARLY "16.0"  # times that is downhill, so the way back never counts as level
    const double ZERO_PIVOT "1e-11"  # of a rate, relative to its row and direction
    const double JITTER "1e-13"  # of the response's scale; parts ties, so that pivots cannot cycle
    const double REACH_DECAY "0.6"  # the most that one short step shrinks the reach
    const double NO_HORIZON "1e200"

cdef enum:
    PLACEHOLDER = -1  # in the basis, in place of a row
    NONE = -1  # in place of a slot or a row, when none was found
    N_HORIZONS = 3  # finite ones that a line search tries
    HORIZON_GROWTH = 8
    REFRESH_PIVOTS = 100  # the edges are rebuilt after so many pivots, plus one for each parameter
    INSTALMENT_WORK = 100_000_000  # pivots times cells of A, between two looks for Ctrl-C
    LAPACK_BLOCK = 64  # columns of workspace, which let the inversion work in blocks
    N_ROW_ARRAYS = 8  # that `_carve` cuts over the rows
    N_PARAMETER_ARRAYS = 6  # and over the parameters

cdef struct Crossing:  # where a walk along an edge brings a row's residual to zero
    double distance
    Py_ssize_t row

cdef struct Move:  # along an edge
    Py_ssize_t slot
    double sign  # +1 forward, -1 backward
    double gain  # the rate at which the loss falls, less rounding error

cdef struct Listed:  # the crossings before a horizon
    Py_ssize_t count
    double resistance  # what they take from the gain, all together

cdef struct Tableau:
    Py_ssize_t n
    Py_ssize_t p
    double tau
    const double* A  # (p, n)
    const double* weights
    const double* outside_descent
    # By row
    double* residuals
    double* sides  # +1 above the fit, -1 below, 0 in the basis
    double* row_sizes  # the largest |a|
    double* rates  # how fast each residual falls along the current edge
    Crossing* crossings
    double* row_scratch  # two arrays, whose contents last for one step only
    # By parameter
    double* descent  # D
    double* magnitude  # the same sum of absolute values
    double* direction  # the current edge, with its sign
    double* preference  # decides between equally good vertices
    double* ray  # the sum of the directions in which no row stops the descent
    double* parameter_scratch
    # By slot
    double* edges  # (p, p): edge j moves the fit at basic row j by 1, and at no other basic row
    Py_ssize_t* basis
    Py_ssize_t* endless  # whether no row stops the descent along its edge
    double reach  # the length of recent steps
    Py_ssize_t n_pivots
    bint optimal


cdef inline double _uniform(uint64_t key) noexcept nogil:
    """A fixed pseudo-random number in [0, 1), from products and shifts that mix the key's bits."""
    key = (key + 1) * 0x9E3779B97F4A7C15ULL
    key = (key ^ (key >> 31)) * 0xBF58476D1CE4E5B9ULL
    key = key ^ (key >> 29)
    return (key >> 11) / 9007199254740992.0  # the top 53 bits, over 2^53


cdef inline double _slope(double side, double tau) noexcept nogil:
    """ψ: τ above the fit, τ - 1 below it, and 0 in the basis."""
    return side * (tau if side > 0 else 1 - tau)


cdef inline double _length(const double* vector, Py_ssize_t p) noexcept nogil:
    return sqrt(dot(vector, vector, p))


cdef inline void _sum_descent(Tableau* t) noexcept nogil:
    """Recompute D, which the pivots update, since one huge row leaves rounding error behind."""
    cdef Py_ssize_t n = t.n
    cdef Py_ssize_t i, k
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
    """Put a row on this side of the fit, and update its term of D."""
    cdef Py_ssize_t k
    cdef double change = t.weights[row] * (_slope(side, t.tau) - _slope(t.sides[row], t.tau))
    t.sides[row] = side
    for k in range(t.p):
        t.descent[k] += change * t.A[k * t.n + row]


cdef inline double _rounding_error(const Tableau* t, const double* edge) noexcept nogil:
    """A bound on that of D · edge."""
    cdef Py_ssize_t k
    cdef double size = 0
    for k in range(t.p):
        size += t.magnitude[k] * fabs(edge[k])
    return size * ROUNDING


cdef inline Move _choose_edge(Tableau* t) noexcept nogil:
    """The steepest edge downhill, else a level one towards the preferred vertex, else NONE."""
    cdef Py_ssize_t p = t.p
    cdef Py_ssize_t slot
    cdef Move best = Move(NONE, 0, 0)
    cdef double best_steepness = -INFINITY
    cdef double along, weight, forward, backward, noise, sign, fall, steepness
    cdef const double* edge
    for slot in range(p):
        if t.endless[slot]:
            continue
        edge = t.edges + slot * p
        along = dot(t.descent, edge, p)
        weight = 0 if t.basis[slot] == PLACEHOLDER else t.weights[t.basis[slot]]
        # The freed row goes below the fit on the way forward, and above it on the way back.
        forward = along - weight * (1 - t.tau)
        backward = -along - weight * t.tau
        noise = _rounding_error(t, edge)
        if forward > backward:
            sign = 1
            fall = forward
        else:
            sign = -1
            fall = backward

        if fall > CLEARLY * noise:
            steepness = fall / _length(edge, p)
        elif fall < -noise:
            continue  # uphill both ways
        else:
            # The edge is level. It is taken only in the direction that lowers preference · step.
            sign = -1 if dot(t.preference, edge, p) > 0 else 1
            fall = forward if sign > 0 else backward
            if fall < -noise:
                continue
            steepness = 0
            fall = noise
        if steepness > best_steepness:
            best_steepness = steepness
            best = Move(slot, sign, fall - noise)
    return best


cdef inline void _sift_down(Crossing* heap, Py_ssize_t size, Py_ssize_t at) noexcept nogil:
    """Sink one entry of a binary heap, which has the nearest crossing on top, to its place."""
    cdef Crossing moving = heap[at]
    cdef Py_ssize_t child = 2 * at + 1
    while child < size:
        if child + 1 < size:
            child += heap[child + 1].distance < heap[child].distance  # the nearer of the two
        if heap[child].distance >= moving.distance:
            break
        heap[at] = heap[child]
        at = child
        child = 2 * at + 1
    heap[at] = moving


cdef inline Listed _list_crossings(Tableau* t, double horizon, double zero_rate) noexcept nogil:
    """List the rows that the edge meets before ``horizon``."""
    cdef Listed listed = Listed(0, 0)
    cdef Py_ssize_t i
    cdef double approach, gap
    cdef const double* sides = t.sides
    cdef const double* rates = t.rates
    cdef const double* residuals = t.residuals
    for i in range(t.n):
        # At the horizon, the residual r - rate * horizon is on the other side.
        if sides[i] * (rates[i] * horizon - residuals[i]) > 0:
            approach = sides[i] * rates[i]
            if approach > zero_rate * t.row_sizes[i]:
                gap = max(sides[i] * residuals[i], 0)
                t.crossings[listed.count] = Crossing(gap / approach, i)
                listed.resistance += t.weights[i] * approach
                listed.count += 1
    return listed


cdef inline Crossing _line_search(Tableau* t, double gain) noexcept nogil:
    """Pass rows until the loss stops falling; the row met there is NONE if it never does."""
    cdef double length = _length(t.direction, t.p)
    cdef double horizon = 2 * t.reach / length
    cdef Py_ssize_t attempt, i
    cdef Listed listed
    cdef Crossing met

    # Most steps are about as long as the last few, so only the rows within reach are sorted.
    for attempt in range(N_HORIZONS + 1):
        if attempt == N_HORIZONS:
            horizon = NO_HORIZON
        listed = _list_crossings(t, horizon, ZERO_PIVOT * length)
        if listed.count and listed.resistance >= gain:
            break
        horizon *= HORIZON_GROWTH
    else:
        return Crossing(0, NONE)

    # Take the crossings from a heap, nearest first.
    cdef Py_ssize_t size = listed.count
    for i in range(size // 2 - 1, -1, -1):
        _sift_down(t.crossings, size, i)
    while True:
        met = t.crossings[0]
        gain -= t.weights[met.row] * fabs(t.rates[met.row])
        size -= 1
        if gain <= 0 or size == 0:
            t.reach = max(REACH_DECAY * t.reach, met.distance * length)
            return met
        _move_row(t, met.row, -t.sides[met.row])
        t.crossings[0] = t.crossings[size]
        _sift_down(t.crossings, size, 0)


cdef inline void _exchange(Tableau* t, Move move, Crossing met) noexcept nogil:
    """Walk to the row that was met, and put it in the basis in place of the freed one."""
    cdef Py_ssize_t p = t.p
    cdef Py_ssize_t leaving = t.basis[move.slot]
    cdef Py_ssize_t j, k
    cdef double* edge = t.edges + move.slot * p
    cdef double* entering = t.parameter_scratch  # the new row's a
    cdef double pivot = move.sign * t.rates[met.row]  # a · edge
    cdef double overlap
    add_scaled(t.residuals, -met.distance, t.rates, t.n)
    t.residuals[met.row] = 0
    _move_row(t, met.row, 0)
    if leaving != PLACEHOLDER:
        t.residuals[leaving] = -move.sign * met.distance
        _move_row(t, leaving, -move.sign)
    t.basis[move.slot] = met.row

    # The slot's edge must move the new row's fit by 1, and every other edge must leave it alone.
    for k in range(p):
        entering[k] = t.A[k * t.n + met.row]
        edge[k] /= pivot
    for j in range(p):
        if j != move.slot:
            overlap = dot(entering, t.edges + j * p, p)
            add_scaled(t.edges + j * p, -overlap, edge, p)


cdef vectorised _pivot_until(Tableau* t, Py_ssize_t limit) noexcept nogil:
    """Pivot until the vertex is optimal, or the count of pivots reaches ``limit``."""
    cdef Py_ssize_t k
    cdef Move move
    cdef Crossing met
    _sum_descent(t)
    cdef bint descent_is_fresh = True
    while t.n_pivots < limit:
        move = _choose_edge(t)
        if move.slot == NONE:
            # Only a descent that is free of the updates' rounding error can prove the optimum.
            if descent_is_fresh:
                t.optimal = True
                return
            _sum_descent(t)
            descent_is_fresh = True
            continue

        for k in range(t.p):
            t.direction[k] = move.sign * t.edges[move.slot * t.p + k]
        fill(t.rates, 0, t.n)
        add_combination(t.rates, 1, t.direction, t.A, t.n, t.p, t.n)  # direction @ A
        met = _line_search(t, move.gain)
        if met.row == NONE:
            t.endless[move.slot] = True
            add_scaled(t.ray, 1 / _length(t.direction, t.p), t.direction, t.p)
        else:
            _exchange(t, move, met)
            t.n_pivots += 1
            descent_is_fresh = False


cdef vectorised _prepare(Tableau* t, const double* start, double y_scale) noexcept nogil:
    """Start at the vertex of placeholders, where the rows have the residuals ``start``."""
    cdef Py_ssize_t n = t.n
    cdef Py_ssize_t i, k
    cdef double* capped_sizes = t.row_scratch
    for i in range(n):
        t.residuals[i] = start[i] + JITTER * (y_scale + fabs(start[i])) * (_uniform(i) - 0.5)
        capped_sizes[i] = min(fabs(start[i]), y_scale)
        t.sides[i] = 1 if t.residuals[i] >= 0 else -1
    for k in range(t.p):
        t.edges[k * t.p + k] = 1
        t.basis[k] = PLACEHOLDER
        t.preference[k] = 0.5 + _uniform(k)  # positive, and level along no edge but by chance
        for i in range(n):
            t.row_sizes[i] = max(t.row_sizes[i], fabs(t.A[k * n + i]))
    # The first step is expected to cross about p rows.
    cdef double mean_size = total(capped_sizes, n) / n
    t.reach = mean_size * t.p / n


cdef void _carve(Tableau* t, double* by_row, double* by_parameter) noexcept nogil:
    """Give each array its part of the workspace."""
    t.residuals = take(&by_row, t.n)
    t.sides = take(&by_row, t.n)
    t.row_sizes = take(&by_row, t.n)
    t.rates = take(&by_row, t.n)
    t.crossings = <Crossing*> take(&by_row, 2 * t.n)
    t.row_scratch = take(&by_row, 2 * t.n)
    t.ray = take(&by_parameter, t.p)
    t.descent = take(&by_parameter, t.p)
    t.magnitude = take(&by_parameter, t.p)
    t.direction = take(&by_parameter, t.p)
    t.preference = take(&by_parameter, t.p)
    t.parameter_scratch = take(&by_parameter, t.p)


cdef int _enter_basis(Tableau* t, const Py_ssize_t[::1] rows) except -1:
    """Put these rows in the slots. The edges are left to ``_invert_basis``."""
    cdef Py_ssize_t slot, row
    if rows.shape[0] != t.p:
        raise ValueError("A basis must have one row for each parameter.")
    for slot in range(t.p):
        row = rows[slot]
        if not 0 <= row < t.n:
            raise ValueError("A basis must name rows of the design.")
        t.basis[slot] = row
        t.residuals[row] = 0
        t.sides[row] = 0
    return 0


cdef _invert_basis(A, basis, edges):
    """Rebuild the edges from the basic rows, which sheds the rounding error of the updates."""
    p = len(basis)
    columns = np.where(basis == PLACEHOLDER, np.eye(p), A[:, basis])
    factors, swaps, singular = lapack.dgetrf(columns.T, overwrite_a=True)
    if not singular:  # else the updated edges are the better estimate
        inverse, _ = lapack.dgetri(factors, swaps, lwork=LAPACK_BLOCK * p, overwrite_lu=True)
        edges[:] = inverse.T


cdef void _add_correction(Tableau* t, const double* start, double* step) noexcept nogil:
    """Move ``step`` along each edge by what it leaves of that basic row's residual."""
    cdef Py_ssize_t slot, k, row
    cdef double misfit
    cdef double* old_step = t.parameter_scratch
    copy(old_step, step, t.p)
    for slot in range(t.p):
        row = t.basis[slot]
        if row != PLACEHOLDER:
            misfit = start[row]
            for k in range(t.p):
                misfit -= t.A[k * t.n + row] * old_step[k]
            add_scaled(step, misfit, t.edges + slot * t.p, t.p)


cdef _result(Tableau* t, const double* start):
    # The step fits the basic rows exactly, without their jitter. A second round refines it.
    cdef double[::1] step = np.zeros(t.p)
    _add_correction(t, start, &step[0])
    _add_correction(t, start, &step[0])

    # The basic rows take the slopes that cancel D, so that Σ slope a + outside_descent = 0.
    cdef double[::1] slopes = np.empty(t.n)
    cdef Py_ssize_t i, slot
    cdef bint has_ray = False
    for i in range(t.n):
        slopes[i] = t.weights[i] * _slope(t.sides[i], t.tau)
    for slot in range(t.p):
        if t.basis[slot] != PLACEHOLDER:
            slopes[t.basis[slot]] = -dot(t.descent, t.edges + slot * t.p, t.p)
        if t.endless[slot]:
            has_ray = True

    ray = None
    if has_ray:
        ray = np.array([t.ray[slot] for slot in range(t.p)])
    return SimplexResult(step.base, ray, t.n_pivots, t.optimal, slopes.base)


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
    """Pivot to the optimum, from the vertex ``basis`` if there is one.

    ``A`` is (parameters, rows), and ``y_scale`` is the response's.
    """
    cdef Py_ssize_t p = A.shape[0]
    cdef Py_ssize_t n = A.shape[1]
    cdef double[::1] by_row = np.zeros(N_ROW_ARRAYS * n)
    cdef double[::1] by_parameter = np.zeros(N_PARAMETER_ARRAYS * p)
    cdef double[:, ::1] edges = np.zeros((p, p))
    cdef Py_ssize_t[::1] basic_rows = np.zeros(p, dtype=np.intp)
    cdef Py_ssize_t[::1] endless = np.zeros(p, dtype=np.intp)

    cdef Tableau t
    t.n = n
    t.p = p
    t.tau = tau
    t.A = &A[0, 0]
    t.weights = &weights[0]
    t.outside_descent = &outside_descent[0]
    t.edges = &edges[0, 0]
    t.basis = &basic_rows[0]
    t.endless = &endless[0]
    t.n_pivots = 0
    t.optimal = False
    _carve(&t, &by_row[0], &by_parameter[0])
    with nogil:
        _prepare(&t, &residuals[0], y_scale)
    if basis is not None:
        _enter_basis(&t, as_indices(basis))
        _invert_basis(np.asarray(A), basic_rows.base, edges.base)

    # Short instalments leave room for Ctrl-C.
    cdef Py_ssize_t refresh_period = REFRESH_PIVOTS + p
    cdef Py_ssize_t instalment = max(1, min(refresh_period, INSTALMENT_WORK // (n * p)))
    cdef Py_ssize_t last_refresh = 0
    while not t.optimal and t.n_pivots < max_pivots:
        if t.n_pivots - last_refresh >= refresh_period:
            _invert_basis(np.asarray(A), basic_rows.base, edges.base)
            last_refresh = t.n_pivots
        with nogil:
            _pivot_until(&t, min(max_pivots, t.n_pivots + instalment))
        PyErr_CheckSignals()
    return _result(&t, &residuals[0])
