"""The likelihood of a mixed model with one random effect, in closed form.

Write the effect as ``psi * v``, with v of variance 1. The log-likelihood of a group's rows is
piecewise linear in v, with a knot where a residual is zero. From the posterior mode, the pieces
are laid out to the left and then to the right, until they are negligible. Each falls away from
its inner end, so its moments follow from heights and tail integrals without large logarithms.

Derivatives are in (beta, log psi, log sigma). The gradient is the posterior mean of the rows'
score. The Hessian is its posterior covariance, plus the mean of the rows' own Hessian, which for
beta is a spike at each knot.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport M_PI, M_SQRT2, exp, fabs, log

from lqreg._core.sorting cimport argsort
from lqreg._core.vector cimport (
    Tail, add_scaled, check_slope, copy, dot, fill, multiply, normal_tail, output, total,
    vectorised, vexp,
)

cdef double NEGLIGIBLE = -40  # log height, relative to the mode
cdef enum:
    BATCH = 256  # rows of neighbouring groups, whose pieces go through the vector loops together
    EXTRA = 4  # pieces of a group beyond its rows: two at the mode, the prior's knot, the mean
    N_ARRAYS = 21

cdef struct Model:
    Py_ssize_t n
    Py_ssize_t p
    const double* X  # (p, n)
    const double* y
    const double* z
    const double* weights
    const double* group_weights
    const Py_ssize_t* offsets
    const double* beta
    double psi
    double sigma
    double tau
    bint laplace
    double log_constant  # of a row's density
    double log_prior_constant
    double* values
    double* scores  # (groups, p + 2)
    double* means

cdef struct Batch:
    Py_ssize_t capacity
    Py_ssize_t first_row
    Py_ssize_t n_pieces
    # By row
    double* residual
    double* rate  # weight / sigma
    double* loading  # z * psi
    double* knot
    double* mode_slope  # score in the row's fit, at the mode
    # By piece
    double* start  # v at the inner end
    double* way  # -1 on the left of the mode, +1 on the right
    double* width  # -1 for a piece that runs on for ever
    double* decay  # of the log posterior, outward from the inner end
    double* slope  # of the rows' log-likelihood in v
    double* height
    double* turn  # change, at the inner end, of the score in that row's fit
    double* m0
    double* m1
    double* m2
    double* spike
    double* scratch
    Py_ssize_t* row  # whose knot the piece starts at
    Py_ssize_t* order
    Py_ssize_t* spare
    Py_ssize_t* bounds  # for each group: its first piece, and the first on its right
    double* score  # (p + 2, capacity): the rows' score at the inner end, less that at the mode
    double* normal  # (p + 1, capacity): how the knot's residual falls with beta and log psi


cdef inline void _load_rows(
    const Model* m, Batch* b, Py_ssize_t first, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef double psi = m.psi, inverse_sigma = 1 / m.sigma
    b.first_row, b.n_pieces = first, 0
    copy(b.residual, m.y + first, n)
    for k in range(m.p):
        add_scaled(b.residual, -m.beta[k], m.X + k * m.n + first, n)
    fill(b.rate, inverse_sigma, n)
    if m.weights:
        for i in range(n):
            b.rate[i] *= m.weights[first + i]
    _find_knots(b.residual, m.z + first, psi, n, b.loading, b.knot)


cdef inline void _find_knots(
    const double* residual, const double* z, double psi, Py_ssize_t n, output loading, output knot
) noexcept nogil:
    cdef Py_ssize_t i
    cdef bint reachable
    for i in range(n):
        # A row that the effect cannot move gets a knot beyond any mode.
        reachable = fabs(z[i] * psi) > 1e-100 * (fabs(residual[i]) + 1e-100)
        loading[i] = z[i] * psi if reachable else 0
        knot[i] = residual[i] / (z[i] * psi) if reachable else 1e150


cdef inline void _walk(
    const Model* m, Batch* b, const Py_ssize_t* order, Py_ssize_t count, Py_ssize_t way,
    Py_ssize_t base, double mode, double slope,
) noexcept nogil:
    """Lay out the pieces on one side of the mode, past at most ``count`` knots of ``order``."""
    cdef Py_ssize_t at = b.n_pieces, row = base, passed = 0
    cdef double v = mode, height = 0, loss = 0, turn = 0, stop, width, decay, prior_slope
    cdef double curvature = 0 if m.laplace else 0.5
    cdef double* psi_score = b.score + m.p * b.capacity
    cdef double* sigma_score = psi_score + b.capacity
    cdef bint at_row
    while True:
        stop = b.knot[base + order[way * passed]] if passed < count else way * 1e150
        at_row = not (m.laplace and way * v < 0 and way * stop > 0)
        if not at_row:
            stop = 0
        prior_slope = (way * M_SQRT2 if way * v >= 0 else -way * M_SQRT2) if m.laplace else v
        decay, width = max(way * (prior_slope - slope), 0), way * (stop - v)
        b.start[at], b.way[at], b.decay[at], b.slope[at] = v, way, decay, slope
        b.height[at], b.row[at], b.turn[at], b.width[at] = height, row, turn, width
        psi_score[at], sigma_score[at] = slope * v, loss
        at += 1
        height -= width * (decay + curvature * width)
        if not height > NEGLIGIBLE or (at_row and passed == count):
            b.width[at - 1] = -1
            b.n_pieces = at
            return
        loss -= way * slope * width
        v, turn = stop, 0
        if at_row:
            row = base + order[way * passed]
            turn = -way * b.rate[row] if b.loading[row] > 0 else way * b.rate[row]
            slope += turn * b.loading[row]
            passed += 1


cdef inline void _lay_out_group(
    const Model* m, Batch* b, Py_ssize_t group, Py_ssize_t* bounds
) noexcept nogil:
    """Find the mode, note the log joint density there, and add the group's pieces."""
    cdef Py_ssize_t base = m.offsets[group] - b.first_row, i, row, split = 0
    cdef Py_ssize_t n = m.offsets[group + 1] - m.offsets[group]
    cdef const Py_ssize_t* order = argsort(b.knot + base, n, b.order, b.spare)
    cdef double tau = m.tau, slope = 0, mode = -1e150, peak, loss = 0, weight = 0
    for row in range(base, base + n):
        b.mode_slope[row] = b.rate[row] * check_slope(
            b.loading[row] if b.loading[row] else b.residual[row], tau
        )
        slope += b.mode_slope[row] * b.loading[row]
    while True:
        # Where the log posterior would peak if this piece ran on for ever.
        peak = slope
        if m.laplace:
            peak = 1e200 if slope > M_SQRT2 else -1e200 if slope < -M_SQRT2 else 0
        row = base + order[min(split, n - 1)]
        if split == n or not peak > b.knot[row]:
            break
        mode = b.knot[row]
        slope -= b.rate[row] * fabs(b.loading[row])
        b.mode_slope[row] -= b.rate[row] if b.loading[row] > 0 else -b.rate[row]
        split += 1
    mode = max(mode, peak)
    for i in range(base, base + n):
        loss += b.mode_slope[i] * (b.residual[i] - b.loading[i] * mode)
        weight += b.rate[i]
    weight *= m.sigma
    m.values[group] = weight * m.log_constant - loss + m.log_prior_constant
    m.values[group] -= M_SQRT2 * fabs(mode) if m.laplace else mode * mode / 2
    m.scores[group * (m.p + 2) + m.p + 1] = loss - weight

    bounds[0] = b.n_pieces
    _walk(m, b, order + split - 1, split, -1, base, mode, slope)
    bounds[1] = b.n_pieces
    _walk(m, b, order + split, n - split, 1, base, mode, slope)
    # One more slot, for the posterior mean of the score.
    i = b.n_pieces
    b.start[i], b.way[i], b.decay[i], b.slope[i] = 0, 0, 1, 0
    b.height[i], b.row[i], b.turn[i], b.width[i] = -1000, base, 0, -1
    b.n_pieces += 1
    bounds[2] = b.n_pieces


cdef inline void _normal_moments(
    const double* height, const double* decay, const double* width, Py_ssize_t n,
    output m0, output m1, output m2,
) noexcept nogil:
    """Moments about the inner end: the whole tail, less what lies past the outer end."""
    cdef Py_ssize_t i
    cdef double w, outer
    cdef Tail near, far
    for i in range(n):
        near = normal_tail(decay[i])
        m0[i], m1[i], m2[i] = height[i] * near.m0, height[i] * near.m1, height[i] * near.m2
    for i in range(n - 1):
        w = max(width[i], 0)
        outer = height[i + 1]
        outer = outer if width[i] >= 0 else 0
        far = normal_tail(decay[i] + w)
        m0[i] -= outer * far.m0
        m1[i] -= outer * (far.m1 + w * far.m0)
        m2[i] -= outer * (far.m2 + w * (2 * far.m1 + w * far.m0))


cdef inline void _laplace_moments(Batch* b) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef double x, w, fall, i0, i1, i2, term
    for i in range(b.n_pieces):
        x, w = b.decay[i], b.width[i]
        if w >= 0 and x * w < 0.5:
            # Nearly level: the closed form would cancel, so use the series.
            i0, i1, i2, term = 0, 0, 0, w
            for k in range(1, 15):
                i0, i1, i2 = i0 + term / k, i1 + term * w / (k + 1), i2 + term * w * w / (k + 2)
                term *= -x * w / k
        else:
            fall = exp(-x * w) if w >= 0 else 0
            i0 = (1 - fall) / x
            i1 = (i0 - w * fall) / x
            i2 = (2 * i1 - w * w * fall) / x
        b.m0[i], b.m1[i], b.m2[i] = b.height[i] * i0, b.height[i] * i1, b.height[i] * i2


cdef inline void _average_group(
    const Model* m, Batch* b, Py_ssize_t group, const Py_ssize_t* bounds, double* hessian
) noexcept nogil:
    """The group's value, score and posterior mean; its pieces get their weights in the Hessian."""
    cdef Py_ssize_t p = m.p, first = bounds[0], last = bounds[2] - 1, i, k, side
    cdef Py_ssize_t base = m.offsets[group], n = m.offsets[group + 1] - base
    cdef double* scores = m.scores + group * (p + 2)
    cdef double* psi_score = b.score + p * b.capacity
    cdef double* sigma_score = psi_score + b.capacity
    cdef double mass = 0, position = 0, psi_mean = 0, sigma_mean = 0, rise, mean, running
    cdef double weight = m.sigma * total(b.rate + base - b.first_row, n), share
    cdef double group_weight = m.group_weights[group] if m.group_weights else 1
    cdef double* score
    cdef double* normal
    cdef const double* x
    for i in range(first, last):
        rise = b.way[i] * b.m1[i]
        mass += b.m0[i]
        position += b.start[i] * b.m0[i] + rise
        psi_mean += psi_score[i] * b.m0[i] + b.slope[i] * rise
        sigma_mean += sigma_score[i] * b.m0[i] - b.slope[i] * rise
    m.values[group] += log(mass)
    share = 1 / mass
    m.means[group] = position * share
    psi_score[last], sigma_score[last] = psi_mean * share, sigma_mean * share
    scores[p] = psi_score[last]
    scores[p + 1] += sigma_score[last]
    for k in range(p):
        x = m.X + k * m.n + b.first_row
        score, normal, mean = b.score + k * b.capacity, b.normal + k * b.capacity, 0
        for side in range(2):
            running = 0
            for i in range(bounds[side], bounds[side + 1] - side):
                normal[i] = x[b.row[i]]
                running += b.turn[i] * normal[i]
                score[i] = running
                mean += running * b.m0[i]
        score[last], normal[last] = mean * share, 0
        scores[k] = score[last]
        for i in range(base - b.first_row, base - b.first_row + n):
            scores[k] += x[i] * b.mode_slope[i]
    for i in range(first, last):
        b.scratch[i] = share * group_weight
    b.m0[last], b.scratch[last] = -1, group_weight

    # The rows' own Hessian, apart from the spikes.
    hessian[p * (p + 2) + p] += group_weight * scores[p]
    for k in range(p + 1):
        hessian[(p + 1) * (p + 2) + k] -= group_weight * scores[k]
    hessian[(p + 1) * (p + 2) + p + 1] -= group_weight * (scores[p + 1] + weight)


cdef inline void _add_gram(
    const double* columns, const double* weights, Py_ssize_t count, Batch* b, Py_ssize_t stride,
    double* hessian,
) noexcept nogil:
    cdef Py_ssize_t j, k
    for j in range(count):
        multiply(b.scratch, columns + j * b.capacity, weights, b.n_pieces)
        for k in range(j + 1):
            hessian[j * stride + k] += dot(b.scratch, columns + k * b.capacity, b.n_pieces)


cdef inline void _add_curvature(const Model* m, Batch* b, double* hessian) noexcept nogil:
    """Add the batch's covariance of the score, and its spikes, to the lower triangle."""
    cdef Py_ssize_t p = m.p, d = m.p + 2, n = b.n_pieces, i, k
    cdef double cross, within, loading
    for i in range(n):
        loading = fabs(b.loading[b.row[i]])
        b.normal[p * b.capacity + i] = b.residual[b.row[i]]
        b.spike[i] = -fabs(b.turn[i]) * b.height[i] * b.scratch[i] / max(loading, 1e-200)
    for i in range(n):
        b.m0[i] *= b.scratch[i]
        b.m1[i] *= b.scratch[i] * b.way[i] * b.slope[i]
        b.m2[i] *= b.scratch[i] * b.slope[i] * b.slope[i]
    _add_gram(b.score, b.m0, d, b, d, hessian)
    _add_gram(b.normal, b.spike, p + 1, b, d, hessian)
    # Inside a piece, the scores of log psi and log sigma move by opposite amounts.
    for k in range(d):
        cross = dot(b.m1, b.score + k * b.capacity, n)
        hessian[max(p, k) * d + min(p, k)] += cross * (2 if k == p else 1)
        hessian[(p + 1) * d + k] -= cross * (2 if k == p + 1 else 1)
    within = total(b.m2, n)
    hessian[p * d + p] += within
    hessian[(p + 1) * d + p] -= within
    hessian[(p + 1) * d + p + 1] += within


cdef inline void _carve(Batch* b, double* memory, Py_ssize_t size, Py_ssize_t p) noexcept nogil:
    b.capacity = size
    b.residual, b.rate, b.loading = memory, memory + size, memory + 2 * size
    b.knot, b.mode_slope, b.start = memory + 3 * size, memory + 4 * size, memory + 5 * size
    b.way, b.width, b.decay = memory + 6 * size, memory + 7 * size, memory + 8 * size
    b.slope, b.height, b.turn = memory + 9 * size, memory + 10 * size, memory + 11 * size
    b.m0, b.m1, b.m2 = memory + 12 * size, memory + 13 * size, memory + 14 * size
    b.spike, b.scratch = memory + 15 * size, memory + 16 * size
    b.row, b.order = <Py_ssize_t*> (memory + 17 * size), <Py_ssize_t*> (memory + 18 * size)
    b.spare, b.bounds = <Py_ssize_t*> (memory + 19 * size), <Py_ssize_t*> (memory + 20 * size)
    b.score, b.normal = memory + N_ARRAYS * size, memory + (N_ARRAYS + p + 2) * size


cdef vectorised _integrate_task(
    const Model* m, Py_ssize_t first, Py_ssize_t last, double* memory, Py_ssize_t capacity,
    double* hessian,
) noexcept nogil:
    cdef Batch b
    cdef Py_ssize_t stop, group, i
    _carve(&b, memory, capacity, m.p)
    while first < last:
        stop = first + 1
        while stop < last and (
            m.offsets[stop + 1] - m.offsets[first] + EXTRA * (stop - first) <= BATCH
        ):
            stop += 1
        _load_rows(m, &b, m.offsets[first], m.offsets[stop] - m.offsets[first])
        for group in range(first, stop):
            _lay_out_group(m, &b, group, b.bounds + 2 * (group - first))
        for i in range(b.n_pieces):
            b.height[i] = vexp(b.height[i])
        if m.laplace:
            _laplace_moments(&b)
        else:
            _normal_moments(b.height, b.decay, b.width, b.n_pieces, b.m0, b.m1, b.m2)
        for group in range(first, stop):
            _average_group(m, &b, group, b.bounds + 2 * (group - first), hessian)
        _add_curvature(m, &b, hessian)
        first = stop


def integrate(
    const double[:, ::1] X,
    const double[::1] y,
    const double[::1] z,
    const double[::1] weights,
    const double[::1] group_weights,
    const Py_ssize_t[::1] offsets,
    const Py_ssize_t[::1] tasks,
    const double[::1] beta,
    double psi,
    double sigma,
    double tau,
    bint laplace,
    int n_threads,
):
    """Return each group's log-likelihood, score and posterior mean of v, and the summed Hessian.

    X is (coefficients, rows), ``offsets`` bounds the groups' rows and ``tasks`` the tasks' groups.
    Only the Hessian has the group weights in it.
    """
    cdef Py_ssize_t p = X.shape[0], n_groups = offsets.shape[0] - 1, task, largest = BATCH
    cdef Py_ssize_t n_tasks = tasks.shape[0] - 1
    for task in range(n_groups):
        largest = max(largest, offsets[task + 1] - offsets[task])
    cdef Py_ssize_t capacity = (largest + EXTRA + 7) // 8 * 8
    n_threads = min(n_threads, n_tasks)
    cdef double[:, ::1] memory = np.empty((n_threads, (N_ARRAYS + 2 * p + 3) * capacity))
    values, scores, means = np.empty(n_groups), np.empty((n_groups, p + 2)), np.empty(n_groups)
    partial = np.zeros((n_tasks, p + 2, p + 2))
    cdef double[::1] values_view = values, means_view = means
    cdef double[:, ::1] scores_view = scores
    cdef double[:, :, ::1] hessians = partial

    cdef Model m
    m.n, m.p, m.psi, m.sigma, m.tau, m.laplace = y.shape[0], p, psi, sigma, tau, laplace
    m.X = &X[0, 0] if p else NULL
    m.beta = &beta[0] if p else NULL
    m.y, m.z, m.offsets = &y[0], &z[0], &offsets[0]
    m.weights = &weights[0] if weights is not None else NULL
    m.group_weights = &group_weights[0] if group_weights is not None else NULL
    m.log_constant = log(tau * (1 - tau) / sigma)
    m.log_prior_constant = -log(2 if laplace else 2 * M_PI) / 2
    m.values, m.scores, m.means = &values_view[0], &scores_view[0, 0], &means_view[0]
    for task in prange(n_tasks, nogil=True, num_threads=n_threads, schedule="dynamic"):
        _integrate_task(
            &m, tasks[task], tasks[task + 1], &memory[threadid(), 0], capacity,
            &hessians[task, 0, 0],
        )
    lower = partial.sum(axis=0)
    return values, scores, means, lower + lower.T - np.diag(lower.diagonal())
