"""Forward-backward and Viterbi for latent classes and hidden states.

Rows are sorted by group and time. Residuals and weights are (classes, states, rows), flat.
``gaps`` says which of ``powers``, the powers of the transition matrix, leads to each row: from
the row before it or, for a group's first row, from the start of the chain. Probabilities must be
positive. Each step is rescaled, so no length of series underflows.
"""

import numpy as np

from lqreg._core.records import ChainPosterior, LikeliestPaths
from lqreg._core.threads import usable_threads

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, exp, log

from lqreg._core.vector cimport check_slope, fill, output, vectorised, vexp

cdef double NEGLIGIBLE = 1e-14  # a posterior weight that the M-step can do without

cdef struct Model:
    Py_ssize_t n
    Py_ssize_t n_classes
    Py_ssize_t n_states
    const double* residuals
    const double* weights
    const double* group_weights
    const Py_ssize_t* offsets
    const Py_ssize_t* gaps
    const double* log_class_prob
    Py_ssize_t class_prob_stride  # from one group's to the next's; 0 if all have the same
    const double* initial
    const double* powers
    double sigma
    double tau
    double* values
    double* class_posterior  # (groups, classes)
    double* posterior  # (classes, states, rows)
    # For inspection only; NULL during EM, when `posterior` gets the weights of the M-step
    double* filtered  # (classes, states, rows): the state given the class and the rows so far
    double* evidence  # (classes, rows): log density of the row given the same, but for a constant

cdef struct Work:
    Py_ssize_t size  # of each array's last axis
    Py_ssize_t first_row
    double* emission  # (classes, states, size), relative to the likeliest state
    double* forward  # (classes, states, size)
    double* top  # (classes, size): log emission of the likeliest state
    double* inverse  # (classes, size): 1 / the forward step's sum
    double* rate
    double* backward
    double* message
    double* initial_counts
    double* gap_counts


cdef inline void _log_emission(
    const double* residuals, const double* rate, double tau, Py_ssize_t n, output out, output top
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = -rate[i] * residuals[i] * check_slope(residuals[i], tau)
        top[i] = max(top[i], out[i])


cdef inline void _exponentiate(output emission, const double* top, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        emission[i] = vexp(emission[i] - top[i])


cdef inline void _emit(const Model* m, Work* w, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t g, cell, i
    fill(w.rate, 1 / m.sigma, n)
    if m.weights:
        for i in range(n):
            w.rate[i] *= m.weights[w.first_row + i]
    for g in range(m.n_classes):
        fill(w.top + g * w.size, -INFINITY, n)
        for cell in range(g * m.n_states, (g + 1) * m.n_states):
            _log_emission(
                m.residuals + cell * m.n + w.first_row, w.rate, m.tau, n,
                w.emission + cell * w.size, w.top + g * w.size,
            )
        for cell in range(g * m.n_states, (g + 1) * m.n_states):
            _exponentiate(w.emission + cell * w.size, w.top + g * w.size, n)


cdef inline double _forward(
    const Model* m, Work* w, Py_ssize_t states, Py_ssize_t g, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """Filter one group within one class, and return its log density but for a constant."""
    cdef Py_ssize_t size = w.size, t, a, b, stride = 1
    cdef double* forward = w.forward + g * states * size
    cdef const double* emission = w.emission + g * states * size
    cdef const double* previous = m.initial
    cdef const double* power
    cdef double log_density = 0, product = 1, mass, reach
    for t in range(first, stop):
        power = m.powers + m.gaps[w.first_row + t] * states * states
        mass = 0
        for b in range(states):
            reach = previous[0] * power[b]
            for a in range(1, states):
                reach += previous[a * stride] * power[a * states + b]
            reach *= emission[b * size + t]
            forward[b * size + t] = reach
            mass += reach
        product *= mass
        log_density += w.top[g * size + t]
        if product < 1e-150:
            log_density, product = log_density + log(product), 1
        mass = 1 / mass
        w.inverse[g * size + t] = mass
        for b in range(states):
            forward[b * size + t] *= mass
        previous, stride = forward + t, size
    return log_density + log(product)


cdef inline void _backward(
    const Model* m, Work* w, Py_ssize_t states, Py_ssize_t g, Py_ssize_t first, Py_ssize_t stop,
    double share,
) noexcept nogil:
    """Smooth one group within one class, whose posterior times the group's weight is ``share``.

    ``gap_counts`` gets the pairs of states at the two ends of each gap, before the factor for the
    transitions between them.
    """
    cdef Py_ssize_t size = w.size, t, a, b, gap
    cdef const double* forward = w.forward + g * states * size
    cdef const double* emission = w.emission + g * states * size
    cdef double* posterior = m.posterior + g * states * m.n + w.first_row
    cdef double* backward = w.backward
    cdef double* message = w.message
    cdef double before, reach
    for b in range(states):
        backward[b] = share
    for t in range(stop - 1, first - 1, -1):
        gap = m.gaps[w.first_row + t] * states * states
        for b in range(states):
            posterior[b * m.n + t] = forward[b * size + t] * backward[b]
            message[b] = emission[b * size + t] * w.inverse[g * size + t] * backward[b]
        for a in range(states):
            before = forward[a * size + t - 1] if t > first else m.initial[a]
            reach = 0
            for b in range(states):
                w.gap_counts[gap + a * states + b] += before * message[b]
                reach += m.powers[gap + a * states + b] * message[b]
            backward[a] = reach
    for a in range(states):
        w.initial_counts[a] += m.initial[a] * backward[a]


cdef inline void _infer_group(
    const Model* m, Work* w, Py_ssize_t states, Py_ssize_t group
) noexcept nogil:
    cdef Py_ssize_t first = m.offsets[group] - w.first_row, g, t
    cdef Py_ssize_t stop = m.offsets[group + 1] - w.first_row
    cdef double* classes = m.class_posterior + group * m.n_classes
    cdef double top = -INFINITY, mass = 0, weight = m.group_weights[group] if m.group_weights else 1
    for g in range(m.n_classes):
        classes[g] = m.log_class_prob[group * m.class_prob_stride + g]
        if states > 1 or m.filtered:
            classes[g] += _forward(m, w, states, g, first, stop)
        else:
            for t in range(first, stop):
                classes[g] += w.top[g * w.size + t]
        top = max(top, classes[g])
    for g in range(m.n_classes):
        classes[g] = exp(classes[g] - top)
        mass += classes[g]
    m.values[group] = top + log(mass)
    for g in range(m.n_classes):
        classes[g] /= mass
        if states > 1 and classes[g] > NEGLIGIBLE:
            _backward(m, w, states, g, first, stop, weight * classes[g])
        else:
            for t in range(g * states, (g + 1) * states):
                fill(m.posterior + t * m.n + w.first_row + first, weight * classes[g], stop - first)


cdef inline void _finish_rows(const Model* m, Work* w, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t cell, g, i
    cdef double* posterior
    if m.filtered:
        for cell in range(m.n_classes * m.n_states):
            for i in range(n):
                m.filtered[cell * m.n + w.first_row + i] = w.forward[cell * w.size + i]
        for g in range(m.n_classes):
            for i in range(n):
                m.evidence[g * m.n + w.first_row + i] = (
                    w.top[g * w.size + i] - log(w.inverse[g * w.size + i])
                )
        return
    for cell in range(m.n_classes * m.n_states):
        posterior = m.posterior + cell * m.n + w.first_row
        for i in range(n):
            posterior[i] = posterior[i] if posterior[i] > NEGLIGIBLE else 0
        if m.weights:
            for i in range(n):
                posterior[i] *= m.weights[w.first_row + i]


cdef vectorised _infer_task(
    const Model* m, Py_ssize_t first, Py_ssize_t last, double* memory, Py_ssize_t size,
    double* counts,
) noexcept nogil:
    cdef Work w
    cdef Py_ssize_t states = m.n_states, cells = m.n_classes * m.n_states, stop, group
    w.size, w.emission, w.forward = size, memory, memory + cells * size
    w.top = w.forward + cells * size
    w.inverse = w.top + m.n_classes * size
    w.rate = w.inverse + m.n_classes * size
    w.backward, w.message = w.rate + size, w.rate + size + states
    w.initial_counts, w.gap_counts = counts, counts + states
    while first < last:
        w.first_row, stop = m.offsets[first], first + 1
        while stop < last and m.offsets[stop + 1] - w.first_row <= size:
            stop += 1
        _emit(m, &w, m.offsets[stop] - w.first_row)
        for group in range(first, stop):
            # A literal number of states lets the compiler unroll the loops over them.
            if states == 2:
                _infer_group(m, &w, 2, group)
            elif states == 3:
                _infer_group(m, &w, 3, group)
            else:
                _infer_group(m, &w, states, group)
        _finish_rows(m, &w, m.offsets[stop] - w.first_row)
        first = stop


def forward_backward(
    const double[::1] residuals,
    const double[::1] weights,
    const double[::1] group_weights,
    const Py_ssize_t[::1] offsets,
    const Py_ssize_t[::1] tasks,
    const Py_ssize_t[::1] gaps,
    const double[:, ::1] log_class_prob,
    const double[::1] initial,
    const double[:, :, ::1] powers,
    double sigma,
    double tau,
    bint inspect,
    int n_threads,
):
    """Return ``(values, class_posterior, posterior, counts, filtered, evidence)``.

    ``values`` are the groups' log-likelihoods without the densities' constant. ``posterior`` is
    over class and state, times the group's weight and, unless ``inspect``, the row's. ``counts``
    holds those of the initial states and then those by gap. The last two need ``inspect``.
    ``log_class_prob`` has a row for each group, or one for all.
    """
    cdef Model m
    m.n, m.n_classes, m.n_states = gaps.shape[0], log_class_prob.shape[1], initial.shape[0]
    cdef Py_ssize_t n_groups = offsets.shape[0] - 1, n_tasks = tasks.shape[0] - 1, task, size = 264
    cdef Py_ssize_t cells = m.n_classes * m.n_states
    for task in range(n_groups):
        size = max(size, offsets[task + 1] - offsets[task])
    n_threads = min(usable_threads(n_threads), n_tasks)
    cdef double[:, ::1] memory = np.empty(
        (n_threads, (2 * cells + 2 * m.n_classes + 1) * size + 2 * m.n_states + 8)
    )
    cdef double[::1] values = np.empty(n_groups), posterior = np.empty(cells * m.n)
    cdef double[:, ::1] class_posterior = np.empty((n_groups, m.n_classes))
    cdef Py_ssize_t n_counts = m.n_states * (1 + powers.shape[0] * m.n_states)
    cdef double[:, ::1] counts = np.zeros((n_tasks, n_counts + 8))  # a cache line apart
    cdef double[::1] filtered = None, evidence = None
    m.filtered, m.evidence = NULL, NULL
    if inspect:
        filtered, evidence = np.empty(cells * m.n), np.empty(m.n_classes * m.n)
        m.filtered, m.evidence = &filtered[0], &evidence[0]

    m.residuals, m.offsets, m.gaps = &residuals[0], &offsets[0], &gaps[0]
    m.weights = &weights[0] if weights is not None else NULL
    m.group_weights = &group_weights[0] if group_weights is not None else NULL
    m.log_class_prob, m.initial, m.powers = &log_class_prob[0, 0], &initial[0], &powers[0, 0, 0]
    m.class_prob_stride = m.n_classes if log_class_prob.shape[0] > 1 else 0
    m.sigma, m.tau = sigma, tau
    m.values, m.class_posterior, m.posterior = &values[0], &class_posterior[0, 0], &posterior[0]
    for task in prange(n_tasks, nogil=True, num_threads=n_threads, schedule="static"):
        _infer_task(
            &m, tasks[task], tasks[task + 1], &memory[threadid(), 0], size, &counts[task, 0]
        )
    summed = (counts.base[0] if n_tasks == 1 else counts.base.sum(axis=0))[:n_counts]
    extras = (filtered.base, evidence.base) if inspect else (None, None)
    return ChainPosterior(values.base, class_posterior.base, posterior.base, summed, *extras)


def viterbi(
    const double[:, ::1] log_emission,
    const Py_ssize_t[::1] offsets,
    const Py_ssize_t[::1] gaps,
    const double[::1] initial,
    const double[:, :, ::1] powers,
    int n_threads,
):
    """Each group's likeliest path through its rows' states, and that path's log probability.

    ``log_emission`` is (rows, states), within one class.
    """
    cdef Py_ssize_t states = initial.shape[0], n_groups = offsets.shape[0] - 1, group, t, a, b
    cdef const double[:, :, ::1] log_powers = np.log(powers)
    cdef const double[:, ::1] log_entry = np.log(np.asarray(initial) @ np.asarray(powers))
    cdef double[:, ::1] best = np.array(log_emission)
    cdef int[:, ::1] came_from = np.zeros((gaps.shape[0], states), dtype=np.intc)
    cdef Py_ssize_t[::1] path = np.empty(gaps.shape[0], dtype=np.intp)
    cdef double[::1] scores = np.empty(n_groups)
    cdef double top, score
    n_threads = usable_threads(n_threads) if gaps.shape[0] > 10_000 else 1
    for group in prange(n_groups, nogil=True, num_threads=n_threads):
        for b in range(states):
            best[offsets[group], b] += log_entry[gaps[offsets[group]], b]
        for t in range(offsets[group] + 1, offsets[group + 1]):
            for b in range(states):
                top = -INFINITY
                for a in range(states):
                    score = best[t - 1, a] + log_powers[gaps[t], a, b]
                    if score > top:
                        top = score
                        came_from[t, b] = a
                best[t, b] += top
        t = offsets[group + 1] - 1
        b = 0
        for a in range(states):
            if best[t, a] > best[t, b]:
                b = a
        scores[group] = best[t, b]
        for t in range(offsets[group + 1] - 1, offsets[group] - 1, -1):
            path[t] = b
            b = came_from[t, b]
    return LikeliestPaths(path.base, scores.base)
