"""The likelihood of a mixed model with one random effect, in closed form.

The formulas and their symbols are in docs/methods/exact-integral.md. The effect is ψ v, with v of
variance 1. pieces.pxd cuts the posterior of v into pieces and integrates each. This file sums them,
and takes the derivatives in (β, log ψ, log σ). The gradient G is the posterior mean of the rows'
score S. The Hessian is the posterior covariance of S, plus the mean of the derivative of S.
"""

import numpy as np

from lqreg._core.indices import as_indices
from lqreg._core.records import ExactIntegral
from lqreg._core.threads import usable_threads

from cython.parallel cimport prange, threadid
from libc.math cimport M_PI, M_SQRT2, fabs, log

from lqreg._core.pieces cimport (
    FAR, Batch, Model, carve, group_size, integrate_pieces, lay_out_pieces, load_sorted, memory_of,
    prefetch_rows, stride_of, sum_lanes,
)
from lqreg._core.vector cimport (
    CACHE_LINE, add_combination, add_dots, add_product, add_scaled, aligned, copy, fill, multiply,
    output, scale_by, start_or_null, take, total, vectorised, weight_at,
)

cdef extern from *:
    const double LEAST_LOADING "1e-200"  # turns the 0 / 0 of a row with a = 0 into 0
    const double FARTHEST_KNOT "(1e100 / 10)"  # one beyond this is moved to FAR

cdef enum:
    KNOT_TILE = 2048  # rows whose knots are found at a time
    FULL_BATCH = 16

LANES = FULL_BATCH

cdef struct Totals:  # over the groups of a task, with their weights
    double* value
    double* gradient
    double* hessian  # its lower triangle


cdef inline void _add_loss_at_mode(
    const double* first_slope, const double* turn, const double* way, const double* residual,
    const double* loading, const double* mode, Py_ssize_t lanes, output loss,
) noexcept nogil:
    """Add one row's λ ρ(r - a v̂), which is g(v̂) (r - a v̂)."""
    cdef Py_ssize_t i
    cdef double g
    for i in range(lanes):
        # (1 - ω) / 2 is 1 for a knot left of the mode, where g has turned, and otherwise 0.
        g = first_slope[i] + turn[i] * (1 - way[i]) / 2
        loss[i] += g * (residual[i] - loading[i] * mode[i])


cdef inline void _step_score(
    const double* x, const double* first_slope, const double* turn, const double* way,
    Py_ssize_t lanes, output running, output leftmost, output at_mode, output score,
) noexcept nogil:
    """Pass one knot, for the score Σ g x. The last two outputs are relative to ``leftmost``."""
    cdef Py_ssize_t i
    cdef double change, if_right
    for i in range(lanes):
        change = turn[i] * x[i]
        # A knot right of the mode changes its own piece's score; one left of it, the mode's.
        if_right = change if way[i] > 0 else 0
        score[i] = running[i] + if_right
        running[i] += change
        at_mode[i] += change - if_right
        leftmost[i] += first_slope[i] * x[i]


cdef inline void _centre_score(
    Batch* b, Py_ssize_t k, const double* total_rise, double sign
) noexcept nogil:
    """Put the posterior mean of entry k of S in ``lane_scores``, and subtract it from the pieces'.

    Within a piece, the entry is its value at the start plus ``sign`` times ℓ(v) - ℓ(s).
    """
    cdef Py_ssize_t lanes = b.lanes
    cdef Py_ssize_t n_pieces = b.n_knots + 2
    cdef Py_ssize_t j
    cdef double* score = b.score + k * b.stride
    cdef double* mean = b.lane_scores + k * lanes
    # mean = (sign Σ rise + Σ score m₀) / Σ m₀
    fill(mean, 0, lanes)
    add_scaled(mean, sign, total_rise, lanes)
    for j in range(n_pieces):
        add_product(mean, score + j * lanes, b.m0 + j * lanes, lanes)
    scale_by(mean, b.normaliser, lanes)
    for j in range(n_pieces):
        add_scaled(score + j * lanes, -1, mean, lanes)


cdef inline void _sum_pieces(const Model* m, Batch* b) noexcept nogil:
    """Each group's mass, its first moment, and its loss at the mode; and each piece's ``rise``."""
    cdef Py_ssize_t lanes = b.lanes
    cdef Py_ssize_t n_pieces = b.n_knots + 2
    cdef Py_ssize_t j, lane, at
    cdef const double* residuals = b.x_and_r + m.p * b.stride
    sum_lanes(b.total_rate, b.rate, b.n_knots, lanes)
    sum_lanes(b.mass, b.m0, n_pieces, lanes)
    for lane in range(lanes):
        b.normaliser[lane] = 1 / b.mass[lane]

    # On a piece v = s + ω t, so v has the integral ω m₁ + s m₀, and ℓ(v) - ℓ(s) has b ω m₁.
    cdef double* signed_m1 = b.scratch
    multiply(signed_m1, b.m1, b.way, n_pieces * lanes)
    sum_lanes(b.first_moment, signed_m1, n_pieces, lanes)
    for j in range(n_pieces):
        add_product(b.first_moment, b.start + j * lanes, b.m0 + j * lanes, lanes)
    multiply(b.rise, signed_m1, b.slope, n_pieces * lanes)

    fill(b.loss, 0, lanes)
    for j in range(b.n_knots):
        at = j * lanes
        _add_loss_at_mode(
            b.first_slope + at, b.turn + at, b.way + at, residuals + at, b.loading + at, b.mode,
            lanes, b.loss,
        )


cdef inline void _average_scores(const Model* m, Batch* b) noexcept nogil:
    """Each group's G, but for the part -ℓ(v̂) - W of its last entry."""
    cdef Py_ssize_t lanes = b.lanes
    cdef Py_ssize_t j, k, at
    cdef double* score
    cdef double* at_mode

    # Within a piece, the score in log ψ rises with ℓ, and that in log σ falls with it.
    sum_lanes(b.running, b.rise, b.n_knots + 2, lanes)
    _centre_score(b, m.p, b.running, 1)
    _centre_score(b, m.p + 1, b.running, -1)

    # The score in each coefficient is constant within a piece, and jumps at each knot.
    for k in range(m.p):
        score = b.score + k * b.stride
        at_mode = score + b.size
        fill(b.running, 0, lanes)
        fill(b.leftmost_score, 0, lanes)
        fill(at_mode, 0, lanes)
        for j in range(b.n_knots):
            at = j * lanes
            _step_score(
                b.x_and_r + k * b.stride + at, b.first_slope + at, b.turn + at, b.way + at, lanes,
                b.running, b.leftmost_score, at_mode, score + at,
            )
        copy(at_mode + lanes, at_mode, lanes)  # the mode's two pieces have the same
        _centre_score(b, k, b.running, 0)
        add_scaled(b.lane_scores + k * lanes, 1, b.leftmost_score, lanes)


cdef inline void _store(const Model* m, Batch* b, Totals totals) noexcept nogil:
    """Write the groups' results, and total them. The Hessian gets its last term, that of G."""
    cdef double* hessian = totals.hessian
    cdef Py_ssize_t n_parameters = m.p + 2
    cdef Py_ssize_t log_psi = m.p  # the positions of the last two parameters
    cdef Py_ssize_t log_sigma = m.p + 1
    cdef Py_ssize_t lane, group, k
    cdef double log_constant = log(m.tau * (1 - m.tau) / m.sigma)
    cdef double log_prior_peak = -log(2 if m.laplace else 2 * M_PI) / 2
    cdef double total_weight, group_weight, mode, log_prior
    cdef double* gradient
    for lane in range(b.lanes):
        group = b.groups[lane]
        mode = b.mode[lane]
        total_weight = b.total_rate[lane] * m.sigma  # W
        group_weight = weight_at(m.group_weights, group)

        # log L = W log(τ (1 - τ) / σ) + ℓ(v̂) + log p(v̂) + log Σ m₀
        log_prior = log_prior_peak - (M_SQRT2 * fabs(mode) if m.laplace else mode * mode / 2)
        m.values[group] = total_weight * log_constant - b.loss[lane] + log_prior + log(b.mass[lane])
        m.means[group] = b.first_moment[lane] * b.normaliser[lane]
        b.normaliser[lane] *= group_weight

        # With -ℓ(v̂) the last entry is G_σ + W, and the matrix's last row is minus this gradient.
        b.lane_scores[log_sigma * b.lanes + lane] += b.loss[lane]
        gradient = m.scores + group * n_parameters
        for k in range(n_parameters):
            gradient[k] = b.lane_scores[k * b.lanes + lane]
            hessian[log_sigma * n_parameters + k] -= group_weight * gradient[k]
        hessian[log_psi * n_parameters + log_psi] += group_weight * gradient[log_psi]
        gradient[log_sigma] -= total_weight

        totals.value[0] += group_weight * m.values[group]
        add_scaled(totals.gradient, group_weight, gradient, n_parameters)


cdef inline void _weigh_spikes(
    const double* turn, const double* loading, Py_ssize_t n, output spike
) noexcept nogil:
    """Turn the posterior density f(k) into -λ f(k) / |a|."""
    cdef Py_ssize_t i
    for i in range(n):
        spike[i] *= -fabs(turn[i]) / max(fabs(loading[i]), LEAST_LOADING)


cdef inline void _normalise(Batch* b) noexcept nogil:
    """Turn integrals into posterior means, times the group's weight, and find the spikes."""
    cdef Py_ssize_t n_entries = b.size + 2 * b.lanes
    cdef Py_ssize_t j
    cdef double* normalisers = b.scratch
    for j in range(b.n_knots + 2):
        copy(normalisers + j * b.lanes, b.normaliser, b.lanes)
    scale_by(b.m0, normalisers, n_entries)
    scale_by(b.rise, normalisers, n_entries)
    multiply(b.spike, b.inner, normalisers, b.size)
    _weigh_spikes(b.turn, b.loading, b.size, b.spike)
    scale_by(b.m2, normalisers, n_entries)


cdef inline void _add_curvature(const Model* m, Batch* b, double* hessian) noexcept nogil:
    """Add the Hessian's first two terms to its lower triangle: Cov(S | y), and the spikes.

    On a piece, S - G = c + (ℓ(v) - ℓ(s)) u. Here c is the centred ``score`` at the start, and u is
    1 for log ψ, -1 for log σ, and 0 for β. So Cov(S | y) is the sum over the pieces of
    m₀ c c' + rise (c u' + u c') + b² m₂ u u'.
    """
    cdef Py_ssize_t d = m.p + 2  # the number of parameters
    cdef Py_ssize_t log_psi = m.p
    cdef Py_ssize_t log_sigma = m.p + 1
    cdef Py_ssize_t n_entries = b.size + 2 * b.lanes
    cdef Py_ssize_t k, cell
    cdef double* cross = b.cross

    # Σ m₀ c c'
    for k in range(d):
        multiply(b.scratch, b.score + k * b.stride, b.m0, n_entries)
        add_dots(hessian + k * d, b.scratch, b.score, b.stride, k + 1, n_entries)

    # -Σ λ f(k) / |a| n n'
    for k in range(m.p + 1):
        multiply(b.scratch, b.x_and_r + k * b.stride, b.spike, b.size)
        add_dots(hessian + k * d, b.scratch, b.x_and_r, b.stride, k + 1, b.size)

    # Σ rise (c u' + u c'), whose two parts meet on the diagonal
    fill(cross, 0, d)
    add_dots(cross, b.rise, b.score, b.stride, d, n_entries)
    for k in range(d):
        cell = max(log_psi, k) * d + min(log_psi, k)
        hessian[cell] += cross[k] * (2 if k == log_psi else 1)
        hessian[log_sigma * d + k] -= cross[k] * (2 if k == log_sigma else 1)

    # Σ b² m₂ u u'
    scale_by(b.m2, b.slope, n_entries)
    scale_by(b.m2, b.slope, n_entries)
    cdef double squared_rise = total(b.m2, n_entries)
    hessian[log_psi * d + log_psi] += squared_rise
    hessian[log_sigma * d + log_psi] -= squared_rise
    hessian[log_sigma * d + log_sigma] += squared_rise


cdef inline Py_ssize_t _count_knots(const Model* m, Py_ssize_t group) noexcept nogil:
    """One for each row, and one for a Laplace prior."""
    return group_size(m, group) + m.laplace


cdef inline void _integrate_lanes(
    const Model* m, const Py_ssize_t* groups, Py_ssize_t lanes, double* memory, Totals totals
) noexcept nogil:
    cdef Batch b
    cdef Py_ssize_t later
    b.groups = groups
    b.lanes = lanes
    b.n_knots = _count_knots(m, groups[0])  # the first group is the largest
    b.size = b.n_knots * lanes
    b.stride = stride_of(b.n_knots, lanes)
    carve(&b, memory, m.p)

    load_sorted(m, &b)
    lay_out_pieces(m, &b)
    # The next batch's rows arrive from memory while this one is integrated.
    for later in range(lanes, min(2 * lanes, m.order_end - groups)):
        prefetch_rows(m, groups[later])
    integrate_pieces(m, &b)
    _sum_pieces(m, &b)
    _average_scores(m, &b)
    _store(m, &b, totals)
    _normalise(&b)
    _add_curvature(m, &b, totals.hessian)


cdef vectorised _integrate_batch(
    const Model* m, const Py_ssize_t* groups, Py_ssize_t lanes, double* memory, double* sums
) noexcept nogil:
    """``sums`` has the task's value, then its gradient, and then its Hessian."""
    cdef Totals totals
    totals.value = take(&sums, 1)
    totals.gradient = take(&sums, m.p + 2)
    totals.hessian = sums
    # For full batches, a literal number of lanes turns each loop over them into straight code.
    if lanes == FULL_BATCH:
        _integrate_lanes(m, groups, FULL_BATCH, memory, totals)
    else:
        _integrate_lanes(m, groups, lanes, memory, totals)


cdef vectorised _find_knots(
    const Model* m, const double* y, const double* beta, Py_ssize_t first, output residuals,
    output knots,
) noexcept nogil:
    """r = y - x β and k = r / (z ψ), for one tile of rows."""
    cdef Py_ssize_t n = min(KNOT_TILE, m.n - first)
    cdef Py_ssize_t i
    cdef double psi = m.psi
    cdef double knot
    cdef const double* z = m.z + first
    copy(residuals, y + first, n)
    add_combination(residuals, -1, beta, m.X + first, m.n, m.p, n)
    for i in range(n):
        knot = residuals[i] / (z[i] * psi)
        knots[i] = knot if fabs(knot) < FARTHEST_KNOT else FAR  # NaN too, which is 0 / 0


def integrate(
    const double[:, ::1] X,
    const double[::1] y,
    const double[::1] z,
    const double[::1] weights,
    const double[::1] group_weights,
    offsets,
    order,
    batches,
    tasks,
    const double[::1] beta,
    double psi,
    double sigma,
    double tau,
    bint laplace,
    int n_threads,
):
    """Return each group's log-likelihood, score and posterior mean of v, and the totals.

    X is (coefficients, rows). ``order`` lists the groups by falling size, ``batches`` bounds the
    runs of it that go side by side, and ``tasks`` the runs of batches.
    """
    cdef const Py_ssize_t[::1] group_bounds = as_indices(offsets)
    cdef const Py_ssize_t[::1] groups = as_indices(order)
    cdef const Py_ssize_t[::1] batch_bounds = as_indices(batches)
    cdef const Py_ssize_t[::1] task_bounds = as_indices(tasks)
    cdef Py_ssize_t p = X.shape[0]
    cdef Py_ssize_t n = y.shape[0]
    cdef Py_ssize_t n_parameters = p + 2
    cdef Py_ssize_t n_groups = groups.shape[0]
    cdef Py_ssize_t n_tasks = task_bounds.shape[0] - 1
    cdef Py_ssize_t task, batch, first, lanes, n_knots
    n_threads = min(usable_threads(n_threads), n_tasks)

    cdef double[::1] residuals = np.empty(n)
    cdef double[::1] knots = np.empty(n)
    cdef double[::1] values = np.empty(n_groups)
    cdef double[::1] means = np.empty(n_groups)
    cdef double[:, ::1] scores = np.empty((n_groups, n_parameters))
    cdef Py_ssize_t n_sums = 1 + n_parameters + n_parameters * n_parameters
    cdef double[:, ::1] task_sums = np.zeros((n_tasks, n_sums + CACHE_LINE))

    cdef Model m
    m.n = n
    m.p = p
    m.X = &X[0, 0] if p else NULL
    m.residuals = &residuals[0]
    m.knots = &knots[0]
    m.z = &z[0]
    m.weights = start_or_null(weights)
    m.group_weights = start_or_null(group_weights)
    m.offsets = &group_bounds[0]
    m.order_end = &groups[0] + n_groups
    m.psi = psi
    m.sigma = sigma
    m.tau = tau
    m.laplace = laplace
    m.values = &values[0]
    m.scores = &scores[0, 0]
    m.means = &means[0]

    # Each thread has room for the largest batch.
    cdef Py_ssize_t memory_size = 0
    for batch in range(batch_bounds.shape[0] - 1):
        first = batch_bounds[batch]
        lanes = batch_bounds[batch + 1] - first
        n_knots = _count_knots(&m, groups[first])
        memory_size = max(memory_size, memory_of(n_knots, lanes, p))
    cdef double[:, ::1] memory = np.empty((n_threads, memory_size + CACHE_LINE))

    cdef const double* coefs = start_or_null(beta)
    for first in prange(0, n, KNOT_TILE, nogil=True, num_threads=n_threads, schedule="static"):
        _find_knots(&m, &y[0], coefs, first, &residuals[first], &knots[first])
    for task in prange(n_tasks, nogil=True, num_threads=n_threads, schedule="dynamic"):
        for batch in range(task_bounds[task], task_bounds[task + 1]):
            first = batch_bounds[batch]
            lanes = batch_bounds[batch + 1] - first
            _integrate_batch(
                &m, &groups[first], lanes, aligned(&memory[threadid(), 0]), &task_sums[task, 0]
            )

    sums = task_sums.base.sum(axis=0)
    value = float(sums[0])
    gradient = sums[1 : 1 + n_parameters]
    lower = sums[1 + n_parameters : n_sums].reshape(n_parameters, n_parameters)
    hessian = lower + lower.T - np.diag(lower.diagonal())
    return ExactIntegral(values.base, scores.base, means.base, value, gradient, hessian)
