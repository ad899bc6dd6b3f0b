"""The likelihood of a mixed model with one random effect, in closed form.

Write the effect as ``psi * v``, with v of variance 1. The log-likelihood of a group's rows is
piecewise linear in v, with a knot where a residual is zero. Each knot starts a piece that leads
away from the posterior mode, and two more start at the mode. All fall away from their start, so
their moments follow from heights and tail integrals, without large logarithms (pieces.pxd).
At the distance t from its start, a piece's posterior is inner * exp(-decay * t - t^2 / 2) under a
normal prior, and inner * exp(-decay * t) under a Laplace one.

Derivatives are in (beta, log psi, log sigma). The gradient is the posterior mean of the rows'
score. The Hessian is its posterior covariance, plus the mean of the rows' own Hessian, which is a
spike at each knot.
"""

import numpy as np

from lqreg._core.records import ExactIntegral
from lqreg._core.threads import usable_threads

from cython.parallel cimport prange, threadid
from libc.math cimport M_PI, M_SQRT2, fabs, log

from lqreg._core.pieces cimport (
    FAR, N_ARRAYS, N_LANE_ARRAYS, Batch, Model, carve, integrate_pieces, lay_out_pieces,
    load_sorted, prefetch_rows, scale_by, stride_of, sum_lanes,
)
from lqreg._core.vector cimport (
    add_combination, add_dots, add_product, add_scaled, aligned, copy, fill, multiply, output,
    total, vectorised,
)

cdef enum:
    CHUNK = 2048
    FULL_BATCH = 16

LANES = FULL_BATCH


cdef inline void _loss_at_mode(
    const double* first_slope, const double* turn, const double* way, const double* residual,
    const double* loading, const double* mode, Py_ssize_t lanes, output loss,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double slope
    for i in range(lanes):
        slope = first_slope[i] + turn[i] * (1 - way[i]) / 2
        loss[i] += slope * (residual[i] - loading[i] * mode[i])


cdef inline void _step_score(
    const double* x, const double* first_slope, const double* turn, const double* way,
    Py_ssize_t lanes, output running, output base, output at_mode, output score,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double change, if_right
    for i in range(lanes):
        change = turn[i] * x[i]
        if_right = change if way[i] > 0 else 0
        score[i] = running[i] + if_right
        running[i] += change
        at_mode[i] += change - if_right
        base[i] += first_slope[i] * x[i]


cdef inline void _centre_score(
    Batch* b, Py_ssize_t k, const double* rise, double sign
) noexcept nogil:
    """Move a score's posterior mean from the pieces to ``lane_scores``; ``rise`` is within them."""
    cdef Py_ssize_t lanes = b.lanes, j
    cdef double* score = b.score + k * b.stride
    cdef double* mean = b.lane_scores + k * lanes
    fill(mean, 0, lanes)
    add_scaled(mean, sign, rise, lanes)
    for j in range(b.n_knots + 2):
        add_product(mean, score + j * lanes, b.m0 + j * lanes, lanes)
    scale_by(mean, b.share, lanes)
    for j in range(b.n_knots + 2):
        add_scaled(score + j * lanes, -1, mean, lanes)


cdef inline void _average(const Model* m, Batch* b) noexcept nogil:
    """Each group's mass, mean and score. The moments are about each piece's start."""
    cdef Py_ssize_t lanes = b.lanes, p = m.p, n_pieces = b.n_knots + 2, j, k, at
    cdef double* score
    sum_lanes(b.total_rate, b.rate, b.n_knots, lanes)
    sum_lanes(b.mass, b.m0, n_pieces, lanes)
    for j in range(lanes):
        b.share[j] = 1 / b.mass[j]
    multiply(b.scratch, b.m1, b.way, n_pieces * lanes)
    sum_lanes(b.mean, b.scratch, n_pieces, lanes)
    for j in range(n_pieces):
        add_product(b.mean, b.start + j * lanes, b.m0 + j * lanes, lanes)
    multiply(b.rise, b.scratch, b.slope, n_pieces * lanes)
    sum_lanes(b.running, b.rise, n_pieces, lanes)
    _centre_score(b, p, b.running, 1)
    _centre_score(b, p + 1, b.running, -1)
    fill(b.loss, 0, lanes)
    for j in range(b.n_knots):
        at = j * lanes
        _loss_at_mode(
            b.first_slope + at, b.turn + at, b.way + at, b.normal + p * b.stride + at,
            b.loading + at, b.mode, lanes, b.loss,
        )
    for k in range(p):
        score = b.score + k * b.stride
        fill(b.running, 0, lanes)
        fill(b.base, 0, lanes)
        fill(score + b.size, 0, lanes)
        for j in range(b.n_knots):
            at = j * lanes
            _step_score(
                b.normal + k * b.stride + at, b.first_slope + at, b.turn + at, b.way + at, lanes,
                b.running, b.base, score + b.size, score + at,
            )
        copy(score + b.size + lanes, score + b.size, lanes)
        _centre_score(b, k, b.running, 0)
        add_scaled(b.lane_scores + k * lanes, 1, b.base, lanes)


cdef inline void _store(const Model* m, Batch* b, double* hessian) noexcept nogil:
    """The groups' results, and the part of the rows' own Hessian that is not a spike."""
    cdef Py_ssize_t p = m.p, d = m.p + 2, lane, group, k
    cdef double constant = log(m.tau * (1 - m.tau) / m.sigma), weight, group_weight, mode, prior
    cdef double prior_constant = -log(2 if m.laplace else 2 * M_PI) / 2
    cdef double* scores
    for lane in range(b.lanes):
        group, mode, weight = b.groups[lane], b.mode[lane], b.total_rate[lane] * m.sigma
        group_weight = m.group_weights[group] if m.group_weights else 1
        prior = prior_constant - (M_SQRT2 * fabs(mode) if m.laplace else mode * mode / 2)
        m.values[group] = weight * constant - b.loss[lane] + prior + log(b.mass[lane])
        m.means[group] = b.mean[lane] * b.share[lane]
        b.share[lane] *= group_weight
        b.lane_scores[(p + 1) * b.lanes + lane] += b.loss[lane]
        scores = m.scores + group * d
        for k in range(d):
            scores[k] = b.lane_scores[k * b.lanes + lane]
            hessian[(p + 1) * d + k] -= group_weight * scores[k]
        hessian[p * d + p] += group_weight * scores[p]
        scores[p + 1] -= weight


cdef inline void _weigh_spikes(
    const double* turn, const double* loading, Py_ssize_t n, output spike
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        spike[i] *= -fabs(turn[i]) / max(fabs(loading[i]), 1e-200)


cdef inline void _add_curvature(const Model* m, Batch* b, double* hessian) noexcept nogil:
    """Add the covariance of the score, and the spikes, to the lower triangle."""
    cdef Py_ssize_t p = m.p, d = m.p + 2, lanes = b.lanes, n = b.size + 2 * b.lanes, j, k
    cdef double* cross = b.cross
    cdef double within
    # From here on the moments are normalised, and have the group's weight in them.
    for j in range(b.n_knots + 2):
        copy(b.scratch + j * lanes, b.share, lanes)
    scale_by(b.m0, b.scratch, n)
    scale_by(b.rise, b.scratch, n)
    multiply(b.spike, b.inner, b.scratch, b.size)
    _weigh_spikes(b.turn, b.loading, b.size, b.spike)
    scale_by(b.m2, b.scratch, n)
    scale_by(b.m2, b.slope, n)
    scale_by(b.m2, b.slope, n)
    for k in range(d):
        multiply(b.scratch, b.score + k * b.stride, b.m0, n)
        add_dots(hessian + k * d, b.scratch, b.score, b.stride, k + 1, n)
    for k in range(p + 1):
        multiply(b.scratch, b.normal + k * b.stride, b.spike, b.size)
        add_dots(hessian + k * d, b.scratch, b.normal, b.stride, k + 1, b.size)
    # Inside a piece, the scores of log psi and log sigma move by opposite amounts.
    fill(cross, 0, d)
    add_dots(cross, b.rise, b.score, b.stride, d, n)
    for k in range(d):
        hessian[max(p, k) * d + min(p, k)] += cross[k] * (2 if k == p else 1)
        hessian[(p + 1) * d + k] -= cross[k] * (2 if k == p + 1 else 1)
    within = total(b.m2, n)
    hessian[p * d + p] += within
    hessian[(p + 1) * d + p] -= within
    hessian[(p + 1) * d + p + 1] += within


cdef inline void _integrate_lanes(
    const Model* m, const Py_ssize_t* groups, Py_ssize_t lanes, double* memory, double* hessian
) noexcept nogil:
    cdef Batch b
    cdef Py_ssize_t later
    b.groups, b.lanes = groups, lanes
    b.n_knots = m.offsets[groups[0] + 1] - m.offsets[groups[0]] + m.laplace
    b.size, b.stride = b.n_knots * lanes, stride_of(b.n_knots, lanes)
    carve(&b, memory, m.p)
    load_sorted(m, &b)
    lay_out_pieces(m, &b)
    for later in range(lanes, min(2 * lanes, m.order_end - groups)):
        prefetch_rows(m, groups[later])
    integrate_pieces(m, &b)
    _average(m, &b)
    _store(m, &b, hessian)
    _add_curvature(m, &b, hessian)


cdef vectorised _integrate_batch(
    const Model* m, const Py_ssize_t* groups, Py_ssize_t lanes, double* memory, double* hessian
) noexcept nogil:
    # For full batches, a literal number of lanes turns each loop over them into straight code.
    if lanes == FULL_BATCH:
        _integrate_lanes(m, groups, FULL_BATCH, memory, hessian)
    else:
        _integrate_lanes(m, groups, lanes, memory, hessian)


cdef vectorised _find_knots(
    const Model* m, const double* y, const double* beta, Py_ssize_t first, output residuals,
    output knots,
) noexcept nogil:
    cdef Py_ssize_t n = min(CHUNK, m.n - first), i
    cdef double psi = m.psi, knot
    cdef const double* z = m.z + first
    copy(residuals, y + first, n)
    add_combination(residuals, -1, beta, m.X + first, m.n, m.p, n)
    for i in range(n):
        knot = residuals[i] / (z[i] * psi)
        knots[i] = knot if fabs(knot) < FAR / 10 else FAR  # NaN too


def integrate(
    const double[:, ::1] X,
    const double[::1] y,
    const double[::1] z,
    const double[::1] weights,
    const double[::1] group_weights,
    const Py_ssize_t[::1] offsets,
    const Py_ssize_t[::1] order,
    const Py_ssize_t[::1] batches,
    const Py_ssize_t[::1] tasks,
    const double[::1] beta,
    double psi,
    double sigma,
    double tau,
    bint laplace,
    int n_threads,
):
    """Return each group's log-likelihood, score and posterior mean of v, and the summed Hessian.

    X is (coefficients, rows). ``order`` lists the groups by falling size, ``batches`` bounds the
    runs of it that go side by side, and ``tasks`` the runs of batches. Only the Hessian has the
    group weights in it.
    """
    cdef Py_ssize_t p = X.shape[0], n = y.shape[0], n_groups = order.shape[0]
    cdef Py_ssize_t n_tasks = tasks.shape[0] - 1, size = 0, task, batch, lanes, group
    for batch in range(batches.shape[0] - 1):
        lanes, group = batches[batch + 1] - batches[batch], order[batches[batch]]
        size = max(
            size,
            (N_ARRAYS + 2 * p + 3) * stride_of(offsets[group + 1] - offsets[group] + laplace, lanes)
            + (N_LANE_ARRAYS + p + 2) * lanes + p + 2,
        )
    n_threads = min(usable_threads(n_threads), n_tasks)
    cdef double[:, ::1] memory = np.empty((n_threads, size + 8)), by_row = np.empty((2, n))
    cdef double[::1] values = np.empty(n_groups), means = np.empty(n_groups)
    cdef double[:, ::1] scores = np.empty((n_groups, p + 2))
    cdef double[:, ::1] hessians = np.zeros((n_tasks, (p + 2) * (p + 2) + 8))  # a cache line apart

    cdef Model m
    m.n, m.p, m.psi, m.sigma, m.tau, m.laplace = n, p, psi, sigma, tau, laplace
    m.X = &X[0, 0] if p else NULL
    m.residuals, m.knots, m.z, m.offsets = &by_row[0, 0], &by_row[1, 0], &z[0], &offsets[0]
    m.weights = &weights[0] if weights is not None else NULL
    m.group_weights = &group_weights[0] if group_weights is not None else NULL
    m.order_end = &order[0] + n_groups
    m.values, m.scores, m.means = &values[0], &scores[0, 0], &means[0]
    cdef const double* coefs = &beta[0] if p else NULL
    for task in prange(0, n, CHUNK, nogil=True, num_threads=n_threads, schedule="static"):
        _find_knots(&m, &y[0], coefs, task, &by_row[0, task], &by_row[1, task])
    for task in prange(n_tasks, nogil=True, num_threads=n_threads, schedule="dynamic"):
        for batch in range(tasks[task], tasks[task + 1]):
            _integrate_batch(
                &m, &order[batches[batch]], batches[batch + 1] - batches[batch],
                aligned(&memory[threadid(), 0]), &hessians[task, 0],
            )
    lower = hessians.base.sum(axis=0)[: (p + 2) * (p + 2)].reshape(p + 2, p + 2)
    hessian = lower + lower.T - np.diag(lower.diagonal())
    return ExactIntegral(values.base, scores.base, means.base, hessian)
