"""Simplex pivots on a whole tableau, for a loss with not many more terms than parameters.

The loss is a sum of terms. Each is linear in its own *variable* v on either side of 0:

    upper · v   if v > 0,   and   lower · v   if v < 0,   with lower ≤ 0 ≤ upper.

At a vertex some variables are *held* at 0, and they determine the *free* ones. An *edge* raises one
held variable by 1, and the tableau has the rate at which each free variable then moves. With s the
slopes of the free terms, the loss falls forward along an edge at the rate -s · rates - upper, and
backward at s · rates + lower. A pivot walks the steepest edge past as many zeros of free variables
as pays, and holds the one at which it stops (Barrodale and Roberts 1973).

simplex.pyx keeps the inverse of the basis instead, which is the smaller where rows are many.
"""

import numpy as np

from lqreg._core.indices import as_indices
from lqreg._core.records import TableauResult

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs, sqrt

from lqreg._core.vector cimport add_scaled, dot, fill, output, take, vectorised

cdef extern from *:
    const double ROUNDING "1e-13"  # of a fall, relative to the lengths of the edge and of s
    const double ZERO_PIVOT "1e-11"  # of a rate, relative to the length of its edge

cdef enum:
    NONE = -1  # in place of an edge or a slot, when none was found
    SLOTS_AT_ONCE = 4  # in a sweep, which saves on stores to the edges' sums
    N_EDGE_ARRAYS = 3  # that `_carve` cuts over the edges
    N_SLOT_ARRAYS = 5  # and over the free variables
    INSTALMENT_WORK = 100_000_000  # pivots times cells of the tableau, between two looks for Ctrl-C

cdef struct Move:  # along an edge
    Py_ssize_t edge
    double sign  # +1 forward, -1 backward
    double gain  # the rate at which the loss falls, less rounding error
    double length  # of the edge

cdef struct Crossing:  # where a walk along an edge brings a free variable to zero
    double distance
    Py_ssize_t slot

cdef struct Tableau:
    Py_ssize_t n_edges
    Py_ssize_t n_free
    double* rates  # (free variables, edges)
    # By variable
    const double* lower
    const double* upper
    # By edge
    Py_ssize_t* held
    double* rises  # s · rates
    double* squares  # rates · rates
    double* overlaps  # the multiples of `walked` that the next sweep takes from the edges
    # By the slot of a free variable
    Py_ssize_t* free
    double* values
    double* sides  # +1 or -1; at a value of 0, the side that the variable counts as on
    double* slopes  # s
    double* walked  # the rates of the edge that was chosen last
    Crossing* crossings
    Py_ssize_t n_pivots
    bint optimal


cdef inline void _put_on_side(Tableau* t, Py_ssize_t slot, double side) noexcept nogil:
    cdef Py_ssize_t variable = t.free[slot]
    t.sides[slot] = side
    t.slopes[slot] = t.upper[variable] if side > 0 else t.lower[variable]


cdef inline void _sweep_slots(
    const Tableau* t, Py_ssize_t first, Py_ssize_t count, output rates, output rises, output squares
) noexcept nogil:
    """``_sweep`` for a few slots, whose ``rates`` these are."""
    cdef Py_ssize_t n_edges = t.n_edges
    cdef Py_ssize_t edge, k
    cdef const double* overlaps = t.overlaps
    cdef const double* walked = t.walked + first
    cdef const double* slopes = t.slopes + first
    cdef double rate, rise, square
    for edge in range(n_edges):
        rise = rises[edge]
        square = squares[edge]
        for k in range(count):
            rate = rates[k * n_edges + edge] - overlaps[edge] * walked[k]
            rates[k * n_edges + edge] = rate
            rise += slopes[k] * rate
            square += rate * rate
        rises[edge] = rise
        squares[edge] = square


cdef inline void _sweep(Tableau* t) noexcept nogil:
    """Take the overlaps from the edges, and sum their rises and squares, all in one pass."""
    cdef Py_ssize_t slot = 0
    fill(t.rises, 0, t.n_edges)
    fill(t.squares, 0, t.n_edges)
    while slot + SLOTS_AT_ONCE <= t.n_free:
        _sweep_slots(t, slot, SLOTS_AT_ONCE, t.rates + slot * t.n_edges, t.rises, t.squares)
        slot += SLOTS_AT_ONCE
    for slot in range(slot, t.n_free):
        _sweep_slots(t, slot, 1, t.rates + slot * t.n_edges, t.rises, t.squares)


cdef inline Move _choose_edge(Tableau* t) noexcept nogil:
    """The steepest edge downhill, or NONE."""
    cdef Py_ssize_t edge
    cdef Move best = Move(NONE, 0, 0, 0)
    cdef double best_steepness = 0
    cdef double noise = ROUNDING * sqrt(dot(t.slopes, t.slopes, t.n_free))
    cdef double forward, backward, fall, length, gain
    for edge in range(t.n_edges):
        forward = -t.rises[edge] - t.upper[t.held[edge]]
        backward = t.rises[edge] + t.lower[t.held[edge]]
        fall = max(forward, backward)
        if fall * fabs(fall) <= best_steepness * best_steepness * (1 + t.squares[edge]):
            continue  # most edges are ruled out without a square root
        length = sqrt(1 + t.squares[edge])
        gain = fall - noise * length
        if gain > best_steepness * length:
            best_steepness = gain / length
            best = Move(edge, 1 if forward > backward else -1, gain, length)
    return best


cdef inline Py_ssize_t _list_crossings(Tableau* t, Move move) noexcept nogil:
    """List the free variables that the move takes towards zero, and return their number."""
    cdef Py_ssize_t slot
    cdef Py_ssize_t count = 0
    cdef double approach, gap
    cdef double least_approach = ZERO_PIVOT * move.length
    for slot in range(t.n_free):
        approach = -move.sign * t.sides[slot] * t.walked[slot]
        gap = max(t.sides[slot] * t.values[slot], 0)
        # An entry that does not count is overwritten by the next, which spares a branch. A term
        # without a kink, such as an intercept's, has a slope of 0 and never stops a walk.
        t.crossings[count] = Crossing(gap / approach, slot)
        count += (approach > least_approach) & (t.slopes[slot] != 0)
    return count


cdef inline Crossing _line_search(Tableau* t, Move move) noexcept nogil:
    """Pass zeros, the nearest first, until the loss stops falling; NONE if there is none."""
    cdef Py_ssize_t count = _list_crossings(t, move)
    cdef Py_ssize_t k, nearest, variable
    cdef double gain = move.gain
    cdef Crossing met
    while count:
        nearest = 0
        for k in range(1, count):
            if t.crossings[k].distance < t.crossings[nearest].distance:
                nearest = k
        met = t.crossings[nearest]
        count -= 1
        t.crossings[nearest] = t.crossings[count]

        # The term's slope jumps from one side's to the other's.
        variable = t.free[met.slot]
        gain -= (t.upper[variable] - t.lower[variable]) * fabs(t.walked[met.slot])
        if gain <= 0 or count == 0:
            return met
        _put_on_side(t, met.slot, -t.sides[met.slot])
    return Crossing(0, NONE)


cdef inline void _exchange(Tableau* t, Move move, Crossing met) noexcept nogil:
    """Walk to the zero that was met. Its variable is held, and the edge's takes the free slot."""
    cdef Py_ssize_t edge, slot
    cdef double* met_rates = t.rates + met.slot * t.n_edges
    cdef double pivot = t.walked[met.slot]
    add_scaled(t.values, move.sign * met.distance, t.walked, t.n_free)
    t.values[met.slot] = move.sign * met.distance
    t.held[move.edge], t.free[met.slot] = t.free[met.slot], t.held[move.edge]
    _put_on_side(t, met.slot, move.sign)

    # Each other edge must leave the newly held variable alone, so it loses some of the walked one.
    t.walked[met.slot] = 1
    for edge in range(t.n_edges):
        t.overlaps[edge] = met_rates[edge] / pivot
        met_rates[edge] = 0
    # The walked edge must raise that variable by 1.
    t.overlaps[move.edge] = 0
    for slot in range(t.n_free):
        t.rates[slot * t.n_edges + move.edge] = t.walked[slot] / pivot


cdef vectorised _pivot_until(Tableau* t, Py_ssize_t limit) noexcept nogil:
    """Pivot until the vertex is optimal, or the count of pivots reaches ``limit``."""
    cdef Py_ssize_t slot
    cdef Move move
    cdef Crossing met
    fill(t.overlaps, 0, t.n_edges)
    while True:
        _sweep(t)
        move = _choose_edge(t)
        t.optimal = move.edge == NONE
        if t.optimal or t.n_pivots == limit:
            return
        for slot in range(t.n_free):
            t.walked[slot] = t.rates[slot * t.n_edges + move.edge]
        met = _line_search(t, move)
        if met.slot == NONE:
            # The loss is never negative, so a fall without end is rounding error: clear that edge.
            fill(t.overlaps, 0, t.n_edges)
            t.overlaps[move.edge] = 1
        else:
            _exchange(t, move, met)
            t.n_pivots += 1


cdef void _carve(Tableau* t, double* by_edge, double* by_slot) noexcept nogil:
    """Give each array its part of the workspace."""
    t.rises = take(&by_edge, t.n_edges)
    t.squares = take(&by_edge, t.n_edges)
    t.overlaps = take(&by_edge, t.n_edges)
    t.sides = take(&by_slot, t.n_free)
    t.slopes = take(&by_slot, t.n_free)
    t.walked = take(&by_slot, t.n_free)
    t.crossings = <Crossing*> take(&by_slot, 2 * t.n_free)


def minimise(
    double[:, ::1] rates,
    double[::1] values,
    held,
    free,
    const double[::1] lower,
    const double[::1] upper,
    Py_ssize_t max_pivots,
):
    """Pivot from a vertex to the optimum. The ``rates`` and the ``values`` are overwritten.

    ``rates`` has a column for each of the variables ``held``, and a row for each ``free`` one, as
    ``values`` has. ``lower`` and ``upper`` have the slopes of all variables.
    """
    cdef Py_ssize_t n_edges = rates.shape[1]
    cdef Py_ssize_t n_free = rates.shape[0]
    cdef Py_ssize_t[::1] now_held = as_indices(held).copy()
    cdef Py_ssize_t[::1] now_free = as_indices(free).copy()
    if n_edges == 0:
        return TableauResult(now_held.base, 0, True)
    cdef double[::1] by_edge = np.zeros(N_EDGE_ARRAYS * n_edges)
    cdef double[::1] by_slot = np.zeros(N_SLOT_ARRAYS * n_free)

    cdef Tableau t
    t.n_edges = n_edges
    t.n_free = n_free
    t.rates = &rates[0, 0]
    t.lower = &lower[0]
    t.upper = &upper[0]
    t.held = &now_held[0]
    t.free = &now_free[0]
    t.values = &values[0]
    t.n_pivots = 0
    _carve(&t, &by_edge[0], &by_slot[0])
    cdef Py_ssize_t slot
    for slot in range(n_free):
        _put_on_side(&t, slot, 1 if values[slot] >= 0 else -1)

    # Short instalments leave room for Ctrl-C.
    cdef Py_ssize_t instalment = max(1, INSTALMENT_WORK // (n_edges * n_free))
    while True:
        with nogil:
            _pivot_until(&t, min(max_pivots, t.n_pivots + instalment))
        if t.optimal or t.n_pivots == max_pivots:
            return TableauResult(now_held.base, t.n_pivots, t.optimal)
        PyErr_CheckSignals()
