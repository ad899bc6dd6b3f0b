"""Forward-backward and Viterbi for latent classes and hidden states.

Rows are sorted by group and time. Residuals and weights are (classes, states, rows), flat.
``gaps`` says which of ``powers``, the powers of the transition matrix, leads to each row: from
the row before it or, for a group's first row, from the start of the chain. Probabilities must be
positive. Each step is rescaled, so no length of series underflows.

Take one group within one class. Let Q_t be the power that leads to row t, and f_t(b) the row's
density exp(-w ρ(r) / σ) in state b. The forward pass starts from the initial law, and finds

    α_t(b) = f_t(b) Σ_a α_{t-1}(a) Q_t(a, b) / c_t,

where c_t makes α_t sum to 1. The group's density is Π c_t. The backward pass starts from 1:

    β_{t-1}(a) = Σ_b Q_t(a, b) μ_t(b),   with the message μ_t(b) = f_t(b) β_t(b) / c_t.

State b then has the posterior α_t(b) β_t(b), and the pair (a, b) has α_{t-1}(a) Q_t(a, b) μ_t(b).
"""

import numpy as np

from lqreg._core.indices import as_indices
from lqreg._core.records import ChainPosterior, LikeliestPaths
from lqreg._core.threads import usable_threads

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, exp, log

from lqreg._core.vector cimport (
    CACHE_LINE, check_slope, copy, fill, output, scale_by, start_or_null, take, vectorised, vexp,
    weight_at,
)

cdef extern from *:
    const double NEGLIGIBLE "1e-14"  # a posterior weight that the M-step can do without
    const double LEAST_PRODUCT "1e-150"  # a smaller product of the c_t goes into its logarithm

cdef enum:
    # Rows in a tile, unless a group has more. It is an odd number of cache lines, so that the
    # arrays fall in different sets of the cache.
    TILE = 264
    THREAD_ROWS = 10_000  # fewer do not pay for threads in Viterbi's algorithm

cdef struct Model:
    Py_ssize_t n
    Py_ssize_t n_classes
    Py_ssize_t n_states
    const double* residuals
    const double* weights  # NULL if all are 1
    const double* group_weights  # likewise
    const Py_ssize_t* offsets  # bounds on each group's rows
    const Py_ssize_t* gaps
    const double* log_class_prob
    Py_ssize_t class_prob_stride  # from one group's to the next's; 0 if all have the same
    const double* initial
    const double* powers
    double sigma
    double tau
    # Results
    double* values
    double* class_posterior  # (groups, classes)
    double* posterior  # (classes, states, rows)
    # For inspection only; NULL during EM, when `posterior` gets the weights of the M-step
    double* filtered  # (classes, states, rows): α
    double* evidence  # (classes, rows): log c

cdef struct Tile:  # the rows of some whole groups
    Py_ssize_t size  # of each array's last axis
    Py_ssize_t first_row
    double* emission  # (classes, states, size): f, relative to the likeliest state's
    double* forward  # (classes, states, size): α
    double* top  # (classes, size): log f of the likeliest state
    double* inverse_mass  # (classes, size): 1 / c, with c relative to the same
    double* rate  # w / σ
    double* backward  # (states): β, at the current row
    double* message  # (states): μ
    # Sums over the task's groups
    double* initial_counts  # (states)
    double* gap_counts  # (gaps, states, states)


cdef inline void _log_emission(
    const double* residuals, const double* rate, double tau, Py_ssize_t n, output out, output top
) noexcept nogil:
    """log f = -w ρ(r) / σ in one state, and the largest over the states so far."""
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = -rate[i] * residuals[i] * check_slope(residuals[i], tau)
        top[i] = max(top[i], out[i])


cdef inline void _exponentiate(output emission, const double* top, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        emission[i] = vexp(emission[i] - top[i])


cdef inline void _emit(const Model* m, Tile* tile, Py_ssize_t n) noexcept nogil:
    """Set ``emission`` and ``top`` for the tile's n rows. A *cell* is a class and a state."""
    cdef Py_ssize_t k, cell, first_cell
    cdef double* top
    fill(tile.rate, 1 / m.sigma, n)
    if m.weights:
        scale_by(tile.rate, m.weights + tile.first_row, n)
    for k in range(m.n_classes):
        top = tile.top + k * tile.size
        first_cell = k * m.n_states
        fill(top, -INFINITY, n)
        for cell in range(first_cell, first_cell + m.n_states):
            _log_emission(
                m.residuals + cell * m.n + tile.first_row, tile.rate, m.tau, n,
                tile.emission + cell * tile.size, top,
            )
        for cell in range(first_cell, first_cell + m.n_states):
            _exponentiate(tile.emission + cell * tile.size, top, n)


cdef inline double _forward(
    const Model* m, Tile* tile, Py_ssize_t n_states, Py_ssize_t k, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """Find α for one group within class k, and return Σ log c."""
    cdef Py_ssize_t size = tile.size
    cdef Py_ssize_t t, a, b
    cdef double* forward = tile.forward + k * n_states * size
    cdef const double* emission = tile.emission + k * n_states * size
    cdef const double* previous = m.initial  # α at the row before
    cdef Py_ssize_t previous_stride = 1
    cdef const double* transition
    cdef double log_density = 0
    cdef double mass_product = 1
    cdef double predicted, joint, mass, inverse_mass
    for t in range(first, stop):
        transition = m.powers + m.gaps[tile.first_row + t] * n_states * n_states  # Q
        mass = 0
        for b in range(n_states):
            predicted = previous[0] * transition[b]
            for a in range(1, n_states):
                predicted += previous[a * previous_stride] * transition[a * n_states + b]
            joint = predicted * emission[b * size + t]
            forward[b * size + t] = joint
            mass += joint

        # c = mass exp(top). Multiplying the masses saves a logarithm for each row.
        mass_product *= mass
        log_density += tile.top[k * size + t]
        if mass_product < LEAST_PRODUCT:
            log_density += log(mass_product)
            mass_product = 1

        inverse_mass = 1 / mass
        tile.inverse_mass[k * size + t] = inverse_mass
        for b in range(n_states):
            forward[b * size + t] *= inverse_mass
        previous = forward + t
        previous_stride = size
    return log_density + log(mass_product)


cdef inline void _backward(
    const Model* m, Tile* tile, Py_ssize_t n_states, Py_ssize_t k, Py_ssize_t first,
    Py_ssize_t stop, double share,
) noexcept nogil:
    """Smooth one group within class k, whose posterior times the group's weight is ``share``.

    β starts at ``share``, so that every result has it as a factor. ``gap_counts`` gets α μ for the
    pairs of states at the two ends of each gap, and the caller supplies the factor Q.
    """
    cdef Py_ssize_t size = tile.size
    cdef Py_ssize_t t, a, b, matrix_start, pair
    cdef const double* forward = tile.forward + k * n_states * size
    cdef const double* emission = tile.emission + k * n_states * size
    cdef const double* inverse_mass = tile.inverse_mass + k * size
    cdef double* posterior = m.posterior + k * n_states * m.n + tile.first_row
    cdef double* backward = tile.backward
    cdef double* message = tile.message
    cdef double alpha_before, beta_before
    for b in range(n_states):
        backward[b] = share
    for t in range(stop - 1, first - 1, -1):
        matrix_start = m.gaps[tile.first_row + t] * n_states * n_states
        for b in range(n_states):
            posterior[b * m.n + t] = forward[b * size + t] * backward[b]  # α β
            message[b] = emission[b * size + t] * inverse_mass[t] * backward[b]  # μ = f β / c
        for a in range(n_states):
            alpha_before = forward[a * size + t - 1] if t > first else m.initial[a]
            beta_before = 0
            for b in range(n_states):
                pair = matrix_start + a * n_states + b
                tile.gap_counts[pair] += alpha_before * message[b]
                beta_before += m.powers[pair] * message[b]
            backward[a] = beta_before
    for a in range(n_states):
        tile.initial_counts[a] += m.initial[a] * backward[a]


cdef inline void _infer_group(
    const Model* m, Tile* tile, Py_ssize_t n_states, Py_ssize_t group
) noexcept nogil:
    cdef Py_ssize_t first = m.offsets[group] - tile.first_row
    cdef Py_ssize_t stop = m.offsets[group + 1] - tile.first_row
    cdef Py_ssize_t k, t, cell
    cdef double* classes = m.class_posterior + group * m.n_classes
    cdef double weight = weight_at(m.group_weights, group)
    cdef double top = -INFINITY
    cdef double mass = 0
    cdef double share

    # The log of each class's prior probability times the group's density in it
    for k in range(m.n_classes):
        classes[k] = m.log_class_prob[group * m.class_prob_stride + k]
        if n_states > 1 or m.filtered:
            classes[k] += _forward(m, tile, n_states, k, first, stop)
        else:
            for t in range(first, stop):  # with one state, c is f
                classes[k] += tile.top[k * tile.size + t]
        top = max(top, classes[k])

    # Bayes' rule, relative to the likeliest class
    for k in range(m.n_classes):
        classes[k] = exp(classes[k] - top)
        mass += classes[k]
    m.values[group] = top + log(mass)
    for k in range(m.n_classes):
        classes[k] /= mass
        share = weight * classes[k]
        if n_states > 1 and classes[k] > NEGLIGIBLE:
            _backward(m, tile, n_states, k, first, stop, share)
        else:
            # There is one state, or the class is too unlikely for its states to matter.
            for cell in range(k * n_states, (k + 1) * n_states):
                fill(m.posterior + cell * m.n + m.offsets[group], share, stop - first)


cdef inline void _store_filter(const Model* m, const Tile* tile, Py_ssize_t n) noexcept nogil:
    """Keep α and log c, for the tile's n rows."""
    cdef Py_ssize_t cell, k, i, at
    for cell in range(m.n_classes * m.n_states):
        copy(m.filtered + cell * m.n + tile.first_row, tile.forward + cell * tile.size, n)
    for k in range(m.n_classes):
        for i in range(n):
            at = k * tile.size + i
            m.evidence[k * m.n + tile.first_row + i] = tile.top[at] - log(tile.inverse_mass[at])


cdef inline void _weigh_posterior(const Model* m, const Tile* tile, Py_ssize_t n) noexcept nogil:
    """Turn the posterior of the tile's n rows into the weights of the M-step."""
    cdef Py_ssize_t cell, i
    cdef double* posterior
    for cell in range(m.n_classes * m.n_states):
        posterior = m.posterior + cell * m.n + tile.first_row
        for i in range(n):
            posterior[i] = posterior[i] if posterior[i] > NEGLIGIBLE else 0
        if m.weights:
            scale_by(posterior, m.weights + tile.first_row, n)


cdef inline Py_ssize_t _tile_memory(const Model* m, Py_ssize_t size) noexcept nogil:
    """How many numbers ``_carve`` takes."""
    cdef Py_ssize_t n_cells = m.n_classes * m.n_states
    return (2 * n_cells + 2 * m.n_classes + 1) * size + 2 * m.n_states


cdef inline void _carve(const Model* m, Tile* tile, double* memory) noexcept nogil:
    cdef Py_ssize_t n_cells = m.n_classes * m.n_states
    tile.emission = take(&memory, n_cells * tile.size)
    tile.forward = take(&memory, n_cells * tile.size)
    tile.top = take(&memory, m.n_classes * tile.size)
    tile.inverse_mass = take(&memory, m.n_classes * tile.size)
    tile.rate = take(&memory, tile.size)
    tile.backward = take(&memory, m.n_states)
    tile.message = take(&memory, m.n_states)


cdef vectorised _infer_task(
    const Model* m, Py_ssize_t first_group, Py_ssize_t stop_group, double* memory, Py_ssize_t size,
    double* counts,
) noexcept nogil:
    cdef Tile tile
    cdef Py_ssize_t n_states = m.n_states
    cdef Py_ssize_t tile_stop, n_rows, group
    tile.size = size
    tile.initial_counts = counts
    tile.gap_counts = counts + n_states
    _carve(m, &tile, memory)
    while first_group < stop_group:
        # The tile takes as many whole groups as fit.
        tile.first_row = m.offsets[first_group]
        tile_stop = first_group + 1
        while tile_stop < stop_group and m.offsets[tile_stop + 1] - tile.first_row <= size:
            tile_stop += 1
        n_rows = m.offsets[tile_stop] - tile.first_row

        _emit(m, &tile, n_rows)
        for group in range(first_group, tile_stop):
            # A literal number of states lets the compiler unroll the loops over them.
            if n_states == 2:
                _infer_group(m, &tile, 2, group)
            elif n_states == 3:
                _infer_group(m, &tile, 3, group)
            else:
                _infer_group(m, &tile, n_states, group)
        if m.filtered:
            _store_filter(m, &tile, n_rows)
        else:
            _weigh_posterior(m, &tile, n_rows)
        first_group = tile_stop


def forward_backward(
    const double[::1] residuals,
    const double[::1] weights,
    const double[::1] group_weights,
    offsets,
    tasks,
    gaps,
    const double[:, ::1] log_class_prob,
    const double[::1] initial,
    const double[:, :, ::1] powers,
    double sigma,
    double tau,
    bint inspect,
    int n_threads,
):
    """The posterior of each group's class and of each row's state.

    ``log_class_prob`` has a row for each group, or one for all. The result's ``posterior`` is times
    the group's weight and, unless ``inspect``, the row's.
    """
    cdef const Py_ssize_t[::1] group_bounds = as_indices(offsets)
    cdef const Py_ssize_t[::1] task_bounds = as_indices(tasks)
    cdef const Py_ssize_t[::1] row_gaps = as_indices(gaps)
    cdef Py_ssize_t n_groups = group_bounds.shape[0] - 1
    cdef Py_ssize_t n_tasks = task_bounds.shape[0] - 1
    cdef Py_ssize_t task, group

    cdef Model m
    m.n = row_gaps.shape[0]
    m.n_classes = log_class_prob.shape[1]
    m.n_states = initial.shape[0]
    m.residuals = &residuals[0]
    m.weights = start_or_null(weights)
    m.group_weights = start_or_null(group_weights)
    m.offsets = &group_bounds[0]
    m.gaps = &row_gaps[0]
    m.log_class_prob = &log_class_prob[0, 0]
    m.class_prob_stride = m.n_classes if log_class_prob.shape[0] > 1 else 0
    m.initial = &initial[0]
    m.powers = &powers[0, 0, 0]
    m.sigma = sigma
    m.tau = tau

    cdef Py_ssize_t n_cells = m.n_classes * m.n_states
    cdef Py_ssize_t n_counts = m.n_states + powers.shape[0] * m.n_states * m.n_states
    cdef double[::1] values = np.empty(n_groups)
    cdef double[:, ::1] class_posterior = np.empty((n_groups, m.n_classes))
    cdef double[::1] posterior = np.empty(n_cells * m.n)
    cdef double[:, ::1] task_counts = np.zeros((n_tasks, n_counts + CACHE_LINE))
    filtered = None
    evidence = None
    if inspect:
        filtered = np.empty(n_cells * m.n)
        evidence = np.empty(m.n_classes * m.n)
    m.values = &values[0]
    m.class_posterior = &class_posterior[0, 0]
    m.posterior = &posterior[0]
    m.filtered = <double*> start_or_null(filtered)
    m.evidence = <double*> start_or_null(evidence)

    cdef Py_ssize_t size = TILE
    for group in range(n_groups):
        size = max(size, group_bounds[group + 1] - group_bounds[group])
    n_threads = min(usable_threads(n_threads), n_tasks)
    cdef double[:, ::1] memory = np.empty((n_threads, _tile_memory(&m, size) + CACHE_LINE))
    for task in prange(n_tasks, nogil=True, num_threads=n_threads, schedule="static"):
        _infer_task(
            &m, task_bounds[task], task_bounds[task + 1], &memory[threadid(), 0], size,
            &task_counts[task, 0],
        )

    cdef Py_ssize_t i
    for task in range(1, n_tasks):
        for i in range(n_counts):
            task_counts[0, i] += task_counts[task, i]
    counts = task_counts.base[0, :n_counts]
    return ChainPosterior(
        values.base, class_posterior.base, posterior.base, counts, filtered, evidence
    )


def viterbi(
    const double[:, ::1] log_emission,
    offsets,
    gaps,
    const double[::1] initial,
    const double[:, :, ::1] powers,
    int n_threads,
):
    """Each group's likeliest path through its rows' states, and that path's log probability.

    ``log_emission`` is log f within one class: (rows, states). The likeliest path to state b at row
    t has the log probability best_t(b) = log f_t(b) + max_a (best_{t-1}(a) + log Q_t(a, b)).
    """
    cdef const Py_ssize_t[::1] group_bounds = as_indices(offsets)
    cdef const Py_ssize_t[::1] row_gaps = as_indices(gaps)
    cdef Py_ssize_t n = row_gaps.shape[0]
    cdef Py_ssize_t n_states = initial.shape[0]
    cdef Py_ssize_t n_groups = group_bounds.shape[0] - 1
    cdef const double[:, :, ::1] log_powers = np.log(powers)
    # The law of the state at a group's first row, for each gap
    cdef const double[:, ::1] log_entry = np.log(np.asarray(initial) @ np.asarray(powers))
    cdef double[:, ::1] best = np.array(log_emission)
    cdef int[:, ::1] came_from = np.zeros((n, n_states), dtype=np.intc)
    cdef Py_ssize_t[::1] path = np.empty(n, dtype=np.intp)
    cdef double[::1] log_probabilities = np.empty(n_groups)
    cdef Py_ssize_t group, first, last, t, gap, a, b, state
    cdef double top, by_way_of_a
    n_threads = usable_threads(n_threads) if n > THREAD_ROWS else 1
    for group in prange(n_groups, nogil=True, num_threads=n_threads):
        first = group_bounds[group]
        last = group_bounds[group + 1] - 1
        for b in range(n_states):
            best[first, b] += log_entry[row_gaps[first], b]
        for t in range(first + 1, last + 1):
            gap = row_gaps[t]
            for b in range(n_states):
                top = -INFINITY
                state = 0
                for a in range(n_states):
                    by_way_of_a = best[t - 1, a] + log_powers[gap, a, b]
                    if by_way_of_a > top:
                        top = by_way_of_a
                        state = a
                best[t, b] += top
                came_from[t, b] = <int> state

        # Trace the path back from the likeliest last state.
        state = 0
        for b in range(n_states):
            if best[last, b] > best[last, state]:
                state = b
        log_probabilities[group] = best[last, state]
        for t in range(last, first - 1, -1):
            path[t] = state
            state = came_from[t, state]
    return LikeliestPaths(path.base, log_probabilities.base)
