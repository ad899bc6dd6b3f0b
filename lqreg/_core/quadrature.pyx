"""The likelihood of a mixed model on a grid of nodes, for any number of random effects.

The effects are L v, for the ``cov_factor`` L. With the rule's nodes v_i and weights ω_i, a group
whose rows have the total weight W has the likelihood

    (τ (1 - τ) / σ)^W Σ_i ω_i exp(-loss_i),   where loss_i = Σ_rows λ ρ(r - z L v_i)

and λ = w / σ. The nodes are *fixed*, and so shared by all groups, or *centred*, which is to say
moved to ``center + root @ node`` for each. Sums are taken relative to their largest term. A node's
*posterior* is its share of the sum.

A product rule comes in *slices*, each of which is the first one moved along the first effect. So a
row's residuals are found for one slice, and only shifted for the others.
"""

import numpy as np

from lqreg._core.indices import as_indices
from lqreg._core.records import GridIntegral, GridTotal
from lqreg._core.threads import usable_threads

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, M_PI, M_SQRT2, NAN, copysign, exp, fabs, log

from lqreg._core.vector cimport (
    CACHE_LINE, add_combination, add_dots, add_product, add_scaled, aligned, copy, dot, fill,
    largest, output, scale_by, start_or_null, take, total, vectorised, vexp, weight_at,
)

cdef extern from *:
    const double NEGLIGIBLE "1e-8"  # the posterior of a node that the gradient can do without
    const double FAR_NODE "1e200"  # beyond every r / a
    const double INSTALMENT_WORK "3e8"  # rows times nodes times effects, between looks for Ctrl-C

cdef enum:
    TILE = 384  # nodes at a time, so that they stay in cache while the rows pass
    VECTOR = 8  # doubles in the widest vector; a slice has a multiple of so many nodes
    COMBINED = 4  # columns that `add_combination` takes in one pass
    RUN = 32  # groups whose posteriors are found side by side, on the smallest grid

cdef struct Model:
    Py_ssize_t n
    Py_ssize_t p
    Py_ssize_t q
    const double* X  # (p, n)
    const double* y
    const double* Z  # (q, n)
    const double* weights  # NULL if all are 1
    const Py_ssize_t* offsets  # bounds on each group's rows
    double tau
    bint laplace
    # The rule
    Py_ssize_t n_nodes
    Py_ssize_t n_slices
    const double* nodes  # (q, n_nodes)
    const double* log_weights  # log |ω|
    const double* signs  # of ω, or 0 for padding; a fixed rule has no negative one
    const double* centers  # (groups, q); NULL if the nodes are fixed
    const double* roots  # (groups, q, q)
    # The parameters
    const double* beta
    const double* cov_factor
    double sigma
    double log_peak  # log(τ (1 - τ) / σ)
    # Results
    double* residuals  # r = y - x β
    double* row_slopes
    double* values
    double* scale_scores
    double* cov_factor_scores

cdef struct Workspace:  # for one group
    double* losses
    double* terms  # of the sum: in logs, then plain, then as the posterior
    double* nodes  # (q, n_nodes): the centred nodes, or the fixed ones that matter
    double* z_sums  # (q, nodes of a tile)
    double* loadings  # z L, of one row


cdef inline double _slope(double residual, double tau) noexcept nogil:
    """The slope of ρ. It has no branch, which would keep an unrolled loop from vectorising."""
    return tau - 0.5 + copysign(0.5, residual)


cdef inline void _node_residuals(
    const Model* m, Py_ssize_t row, const double* nodes, Py_ssize_t count, output loadings,
    output residuals,
) noexcept nogil:
    """One row's z L, and its r - z L v at ``count`` nodes."""
    cdef Py_ssize_t q = m.q
    cdef Py_ssize_t i, k, c
    cdef double residual = m.residuals[row]
    cdef double loading
    for c in range(q):
        loading = 0
        for k in range(q):
            loading += m.Z[k * m.n + row] * m.cov_factor[k * q + c]
        loadings[c] = loading

    # The first effect shares a pass with r, unless that would split up a pass of the others.
    if q % COMBINED == 0:
        fill(residuals, residual, count)
        add_combination(residuals, -1, loadings, nodes, m.n_nodes, q, count)
    else:
        loading = loadings[0]
        for i in range(count):
            residuals[i] = residual - loading * nodes[i]
        add_combination(residuals, -1, loadings + 1, nodes + m.n_nodes, m.n_nodes, q - 1, count)


cdef inline void _add_losses(
    const double* residuals, double shift, double rate, double tau, Py_ssize_t count, output losses
) noexcept nogil:
    """Add λ ρ(e) at each e = residual - shift. That is λ (τ - 1/2) e + λ |e| / 2."""
    cdef Py_ssize_t i
    cdef double e
    cdef double linear = rate * (tau - 0.5)
    cdef double absolute = rate / 2
    for i in range(count):
        e = residuals[i] - shift
        losses[i] = (losses[i] + linear * e) + absolute * fabs(e)


cdef inline void _sum_losses(
    const Model* m, Py_ssize_t group, const double* nodes, output loadings, output losses
) noexcept nogil:
    """The group's Σ λ ρ(r - z L v) at each node."""
    cdef Py_ssize_t slice_size = m.n_nodes // m.n_slices
    cdef Py_ssize_t start = 0
    cdef Py_ssize_t count, row, k, first
    cdef double residuals[TILE]
    cdef double inverse_sigma = 1 / m.sigma
    cdef double rate, shift
    fill(losses, 0, m.n_nodes)
    while start < slice_size:
        count = min(TILE, slice_size - start)
        for row in range(m.offsets[group], m.offsets[group + 1]):
            rate = inverse_sigma * weight_at(m.weights, row)
            _node_residuals(m, row, nodes + start, count, loadings, residuals)
            _add_losses(residuals, 0, rate, m.tau, count, losses + start)
            for k in range(1, m.n_slices):
                first = k * slice_size
                shift = loadings[0] * (nodes[first] - nodes[0])
                _add_losses(residuals, shift, rate, m.tau, count, losses + first + start)
        start += count


cdef inline double _total_weight(const Model* m, Py_ssize_t group) noexcept nogil:
    cdef Py_ssize_t n_rows = m.offsets[group + 1] - m.offsets[group]
    if m.weights:
        return total(m.weights + m.offsets[group], n_rows)
    return n_rows


cdef inline void _move_nodes(
    const Model* m, Py_ssize_t group, double* nodes, output log_terms
) noexcept nogil:
    """Put the nodes at center + root @ node, and set each log term to log(|ω| p(v))."""
    cdef Py_ssize_t q = m.q
    cdef Py_ssize_t count = m.n_nodes
    cdef Py_ssize_t k, c, i
    # For each effect, log p(v) = log_peak - linear |v| - square v².
    cdef double log_peak = -log(2 if m.laplace else 2 * M_PI) / 2
    cdef double linear = M_SQRT2 if m.laplace else 0
    cdef double square = 0 if m.laplace else 0.5
    cdef const double* root = m.roots + group * q * q
    cdef double* v
    copy(log_terms, m.log_weights, count)
    for k in range(q):
        v = nodes + k * count
        fill(v, m.centers[group * q + k], count)
        for c in range(q):
            add_scaled(v, root[k * q + c], m.nodes + c * count, count)
        for i in range(count):
            log_terms[i] += log_peak - linear * fabs(v[i]) - square * v[i] * v[i]


cdef inline void _integrate_centred(const Model* m, Py_ssize_t group, Workspace w) noexcept nogil:
    """The group's value, which is NaN if the sum is not positive."""
    cdef Py_ssize_t count = m.n_nodes
    cdef Py_ssize_t i
    _move_nodes(m, group, w.nodes, w.terms)
    _sum_losses(m, group, w.nodes, w.loadings, w.losses)
    add_scaled(w.terms, -1, w.losses, count)

    # Σ ω exp(-loss) = exp(top) mass
    cdef double top = largest(w.terms, count)
    for i in range(count):
        w.terms[i] = m.signs[i] * vexp(w.terms[i] - top)
    cdef double mass = total(w.terms, count)
    if mass > 0:
        m.values[group] = _total_weight(m, group) * m.log_peak + top + log(mass)
    else:
        m.values[group] = NAN


cdef inline Py_ssize_t _keep_nodes(const Model* m, double* posterior, output kept) noexcept nogil:
    """Pack the nodes that matter into ``kept``, and their posterior in place; return how many."""
    cdef Py_ssize_t n_kept = 0
    cdef Py_ssize_t vector, first, i, c
    for vector in range(m.n_nodes // VECTOR):
        first = vector * VECTOR
        if total(posterior + first, VECTOR) <= NEGLIGIBLE:  # as it is for most vectors
            continue
        for i in range(first, first + VECTOR):
            if posterior[i] > NEGLIGIBLE:
                for c in range(m.q):
                    kept[c * m.n_nodes + n_kept] = m.nodes[c * m.n_nodes + i]
                posterior[n_kept] = posterior[i]
                n_kept += 1
    while n_kept % VECTOR:  # fill the last vector
        for c in range(m.q):
            kept[c * m.n_nodes + n_kept] = 0
        posterior[n_kept] = 0
        n_kept += 1
    return n_kept


cdef inline void _add_scores(
    const Model* m, Py_ssize_t group, const double* nodes, const double* posterior,
    Py_ssize_t count, output loadings, output z_sums,
) noexcept nogil:
    """With g = λ ρ'(r - z L v), add a tile's part of each row's E[g], and of E[Σ z' g v']."""
    cdef Py_ssize_t q = m.q
    cdef Py_ssize_t row, i, k, c
    cdef double g[TILE]  # first the residuals
    cdef double tau = m.tau
    cdef double inverse_sigma = 1 / m.sigma
    cdef double rate
    cdef double* z_sum  # Σ z g for one effect, at each node
    cdef double* cov_factor_score = m.cov_factor_scores + group * q * q
    fill(z_sums, 0, q * count)
    for row in range(m.offsets[group], m.offsets[group + 1]):
        rate = inverse_sigma * weight_at(m.weights, row)
        _node_residuals(m, row, nodes, count, loadings, g)
        for i in range(count):
            g[i] = rate * _slope(g[i], tau)
        m.row_slopes[row] += dot(g, posterior, count)
        for k in range(q):
            add_scaled(z_sums + k * count, m.Z[k * m.n + row], g, count)

    for k in range(q):
        z_sum = z_sums + k * count
        scale_by(z_sum, posterior, count)
        for c in range(q):
            cov_factor_score[k * q + c] += dot(z_sum, nodes + c * m.n_nodes, count)


cdef inline double _to_posterior(double* terms, double top, Py_ssize_t count) noexcept nogil:
    """Turn log terms, of which ``top`` is the largest, into shares; return the log of their sum."""
    cdef Py_ssize_t i
    for i in range(count):
        terms[i] = vexp(terms[i] - top)
    cdef double mass = total(terms, count)
    cdef double inverse_mass = 1 / mass
    for i in range(count):
        terms[i] *= inverse_mass
    return top + log(mass)


cdef inline void _integrate_fixed(const Model* m, Py_ssize_t group, Workspace w) noexcept nogil:
    """The group's value and scores."""
    cdef Py_ssize_t start = 0
    cdef Py_ssize_t i, count
    cdef Py_ssize_t n_kept = m.n_nodes
    cdef const double* nodes = m.nodes
    _sum_losses(m, group, nodes, w.loadings, w.losses)
    for i in range(m.n_nodes):
        w.terms[i] = m.log_weights[i] - w.losses[i]
    cdef double top = largest(w.terms, m.n_nodes)
    cdef double total_weight = _total_weight(m, group)
    m.values[group] = total_weight * m.log_peak + _to_posterior(w.terms, top, m.n_nodes)
    m.scale_scores[group] = dot(w.terms, w.losses, m.n_nodes) - total_weight  # E[loss] - W

    if m.n_nodes > VECTOR:
        n_kept = _keep_nodes(m, w.terms, w.nodes)
        nodes = w.nodes
    while start < n_kept:
        count = min(TILE, n_kept - start)
        _add_scores(m, group, nodes + start, w.terms + start, count, w.loadings, w.z_sums)
        start += count


# The smallest grid has one effect and one vector of fixed nodes. A group is then too little work to
# fill the processor, so each step is taken for a run of groups, with arrays of (VECTOR, RUN).
# The nodes must be in rising order.

cdef inline void _smallest_losses(
    const Model* model, Py_ssize_t first_group, Py_ssize_t n_groups, output losses
) noexcept nogil:
    cdef Py_ssize_t lane, k
    cdef double of_group[VECTOR]
    cdef double loading
    # Literal sizes turn the loops into straight code.
    cdef Model m = model[0]
    m.q = 1
    m.n_nodes = VECTOR
    m.n_slices = 1
    for lane in range(n_groups):
        _sum_losses(&m, first_group + lane, m.nodes, &loading, of_group)
        for k in range(VECTOR):
            losses[k * RUN + lane] = of_group[k]


cdef inline void _smallest_posteriors(
    const Model* m, Py_ssize_t first_group, Py_ssize_t n_groups, const double* losses,
    output posteriors,
) noexcept nogil:
    """Also set the groups' values, and their scores in log σ."""
    cdef Py_ssize_t lane, k, group
    cdef double top[RUN]
    cdef double mass[RUN]
    cdef double inverse_mass[RUN]
    cdef double mean_loss[RUN]
    cdef double total_weight
    cdef double* terms
    fill(top, -INFINITY, n_groups)
    for k in range(VECTOR):
        terms = posteriors + k * RUN
        for lane in range(n_groups):
            terms[lane] = m.log_weights[k] - losses[k * RUN + lane]
            top[lane] = max(top[lane], terms[lane])

    fill(mass, 0, n_groups)
    for k in range(VECTOR):
        terms = posteriors + k * RUN
        for lane in range(n_groups):
            terms[lane] = vexp(terms[lane] - top[lane])
            mass[lane] += terms[lane]

    for lane in range(n_groups):
        inverse_mass[lane] = 1 / mass[lane]
    fill(mean_loss, 0, n_groups)
    for k in range(VECTOR):
        terms = posteriors + k * RUN
        scale_by(terms, inverse_mass, n_groups)
        add_product(mean_loss, terms, losses + k * RUN, n_groups)

    for lane in range(n_groups):
        group = first_group + lane
        total_weight = _total_weight(m, group)
        m.values[group] = total_weight * m.log_peak + top[lane] + log(mass[lane])
        m.scale_scores[group] = mean_loss[lane] - total_weight


cdef inline void _step_up(
    double* sums, double factor, const double* posterior, Py_ssize_t n_groups
) noexcept nogil:
    """The next RUN of sums are these, plus the factor times one node's posterior."""
    cdef Py_ssize_t lane
    for lane in range(n_groups):
        sums[RUN + lane] = sums[lane] + factor * posterior[lane]


cdef inline void _sum_from_left(
    const Model* m, Py_ssize_t n_groups, const double* posteriors, output mean_signs,
    output mean_signed_nodes,
) noexcept nogil:
    """For each c, E[s] and E[s v], where s is 1 at the c lowest nodes and -1 at the others."""
    cdef Py_ssize_t k
    fill(mean_signs, -1, n_groups)
    fill(mean_signed_nodes, 0, n_groups)
    for k in range(VECTOR):
        add_scaled(mean_signed_nodes, -m.nodes[k], posteriors + k * RUN, n_groups)
    for k in range(VECTOR):
        _step_up(mean_signs + k * RUN, 2, posteriors + k * RUN, n_groups)
        _step_up(mean_signed_nodes + k * RUN, 2 * m.nodes[k], posteriors + k * RUN, n_groups)


cdef inline void _count_lower_nodes(
    const Model* m, Py_ssize_t start, Py_ssize_t n, output counts
) noexcept nogil:
    """For each row, the c nodes that lie below r / a, where r - a v changes its sign."""
    cdef Py_ssize_t i, k
    cdef double nodes[VECTOR]
    cdef double a, r, count
    cdef double cov_factor = m.cov_factor[0]
    for k in range(VECTOR):
        nodes[k] = m.nodes[k] if m.signs[k] else FAR_NODE  # padding comes last
    for i in range(n):
        a = m.Z[start + i] * cov_factor
        r = m.residuals[start + i] * copysign(1, a)
        count = 0
        for k in range(VECTOR):
            count += 1.0 if fabs(a) * nodes[k] <= r else 0.0
        counts[i] = count


cdef inline void _smallest_scores(
    const Model* m, Py_ssize_t first_group, Py_ssize_t n_groups, const double* posteriors
) noexcept nogil:
    """With g = λ ρ'(r - a v) = λ (τ - 1/2 + sign(a) s / 2), each row's E[g], and E[Σ z g v]."""
    cdef double mean_signs[(VECTOR + 1) * RUN]
    cdef double mean_signed_nodes[(VECTOR + 1) * RUN]
    cdef double* counts = m.row_slopes  # each is read just before its slope takes its place
    cdef const Py_ssize_t* offsets = m.offsets + first_group
    _sum_from_left(m, n_groups, posteriors, mean_signs, mean_signed_nodes)
    _count_lower_nodes(m, offsets[0], offsets[n_groups] - offsets[0], counts + offsets[0])

    cdef Py_ssize_t lane, row, at
    cdef double inverse_sigma = 1 / m.sigma
    cdef double cov_factor = m.cov_factor[0]
    cdef double mean_slope = m.tau - 0.5  # of the two that ρ has
    cdef double z, rate, half_sign, mean_node, score
    for lane in range(n_groups):
        mean_node = -mean_signed_nodes[lane]
        score = 0
        for row in range(offsets[lane], offsets[lane + 1]):
            z = m.Z[row]
            rate = inverse_sigma * weight_at(m.weights, row)
            half_sign = copysign(0.5, z * cov_factor)
            at = <Py_ssize_t> counts[row] * RUN + lane
            m.row_slopes[row] = rate * (mean_slope + half_sign * mean_signs[at])
            score += rate * z * (mean_slope * mean_node + half_sign * mean_signed_nodes[at])
        m.cov_factor_scores[first_group + lane] = score


cdef inline void _integrate_smallest(
    const Model* m, Py_ssize_t first_group, Py_ssize_t stop_group
) noexcept nogil:
    cdef Py_ssize_t n_groups
    cdef double losses[VECTOR * RUN]
    cdef double posteriors[VECTOR * RUN]
    while first_group < stop_group:
        n_groups = min(RUN, stop_group - first_group)
        _smallest_losses(m, first_group, n_groups, losses)
        _smallest_posteriors(m, first_group, n_groups, losses, posteriors)
        _smallest_scores(m, first_group, n_groups, posteriors)
        first_group += n_groups


cdef vectorised _integrate_task(
    const Model* m, Py_ssize_t first_group, Py_ssize_t stop_group, double* memory
) noexcept nogil:
    cdef Py_ssize_t group
    cdef Py_ssize_t first_row = m.offsets[first_group]
    cdef Py_ssize_t n_rows = m.offsets[stop_group] - first_row
    copy(m.residuals + first_row, m.y + first_row, n_rows)
    add_combination(m.residuals + first_row, -1, m.beta, m.X + first_row, m.n, m.p, n_rows)
    if m.q == 1 and m.n_nodes == VECTOR and not m.centers:
        _integrate_smallest(m, first_group, stop_group)
        return

    cdef Workspace w
    w.losses = take(&memory, m.n_nodes)
    w.terms = take(&memory, m.n_nodes)
    w.nodes = take(&memory, m.q * m.n_nodes)
    w.z_sums = take(&memory, m.q * TILE)
    w.loadings = take(&memory, m.q)
    for group in range(first_group, stop_group):
        if m.centers:
            _integrate_centred(m, group, w)
        else:
            _integrate_fixed(m, group, w)


cdef vectorised _add_gradient(
    const Model* m, const double* group_weights, Py_ssize_t n_groups, double* value,
    output gradient,
) noexcept nogil:
    """The groups' values and scores, summed with their weights. The rows' slopes get those too."""
    cdef Py_ssize_t n_entries = m.q * m.q
    cdef Py_ssize_t group, row, k
    cdef double weight
    cdef double* in_cov_factor = gradient + m.p
    cdef double* in_log_scale = in_cov_factor + n_entries
    for group in range(n_groups):
        weight = weight_at(group_weights, group)
        value[0] += weight * m.values[group]
        in_log_scale[0] += weight * m.scale_scores[group]
        for k in range(n_entries):
            in_cov_factor[k] += weight * m.cov_factor_scores[group * n_entries + k]
        if weight != 1:
            for row in range(m.offsets[group], m.offsets[group + 1]):
                m.row_slopes[row] *= weight
    add_dots(gradient, m.row_slopes, m.X, m.n, m.p, m.n)  # Σ g x


cdef class Grid:
    """The data of a model, cut into tasks, with a rule.

    X is (coefficients, rows). The rule's nodes are in ``n_slices`` slices, each with a multiple of
    8 nodes. A rule that is to be centred has one slice.
    """

    cdef Model data  # without parameters and results
    cdef tuple arrays  # which the pointers lead into
    cdef const double[::1] group_weights
    cdef const Py_ssize_t[::1] tasks
    cdef Py_ssize_t n_groups
    cdef int n_threads

    def __init__(
        self,
        const double[:, ::1] X,
        const double[::1] y,
        const double[:, ::1] Z,
        const double[::1] weights,
        group_weights,
        offsets,
        tasks,
        double tau,
        bint laplace,
        const double[:, ::1] nodes,
        const double[::1] log_weights,
        const double[::1] signs,
        Py_ssize_t n_slices,
        int n_threads,
    ):
        cdef const Py_ssize_t[::1] group_bounds = as_indices(offsets)
        self.arrays = (X, y, Z, weights, group_bounds, nodes, log_weights, signs)
        self.group_weights = group_weights
        self.tasks = as_indices(tasks)
        self.n_groups = len(offsets) - 1
        self.n_threads = min(usable_threads(n_threads), len(tasks) - 1)

        cdef Model* m = &self.data
        m.n = y.shape[0]
        m.p = X.shape[0]
        m.q = Z.shape[0]
        m.X = &X[0, 0] if m.p else &y[0]  # any address will do for no columns
        m.y = &y[0]
        m.Z = &Z[0, 0]
        m.weights = start_or_null(weights)
        m.offsets = &group_bounds[0]
        m.tau = tau
        m.laplace = laplace
        m.n_nodes = nodes.shape[1]
        m.n_slices = n_slices
        m.nodes = &nodes[0, 0]
        m.log_weights = &log_weights[0]
        m.signs = &signs[0]
        m.centers = NULL
        m.roots = NULL

    cdef _integrate(self, Model* m, const double* beta, const double* cov_factor, double sigma):
        """Fill in the parameters of ``m`` and its results, and return the array that has those."""
        m.beta = beta
        m.cov_factor = cov_factor
        m.sigma = sigma
        m.log_peak = log(m.tau * (1 - m.tau) / sigma)

        # Small data come here thousands of times, so one array holds everything.
        cdef Py_ssize_t results_size = 2 * m.n + self.n_groups * (2 + m.q * m.q)
        cdef Py_ssize_t thread_size = (m.q + 2) * m.n_nodes + m.q * (TILE + 1) + CACHE_LINE
        results = np.zeros(results_size + self.n_threads * thread_size)
        cdef double[::1] array = results
        cdef double* memory = &array[0]
        m.values = take(&memory, self.n_groups)
        m.scale_scores = take(&memory, self.n_groups)
        m.cov_factor_scores = take(&memory, self.n_groups * m.q * m.q)
        m.row_slopes = take(&memory, m.n)
        m.residuals = take(&memory, m.n)

        # A large grid goes in instalments of tasks, which leave room for Ctrl-C.
        cdef const Py_ssize_t* tasks = &self.tasks[0]
        cdef Py_ssize_t n_tasks = self.tasks.shape[0] - 1
        cdef double work = <double> m.n * m.n_nodes * m.q
        cdef Py_ssize_t instalment = <Py_ssize_t> (n_tasks * INSTALMENT_WORK / work)
        instalment = max(instalment, self.n_threads)
        cdef Py_ssize_t start = 0
        cdef Py_ssize_t stop, task
        while start < n_tasks:
            stop = min(start + instalment, n_tasks)
            for task in prange(
                start, stop, nogil=True, num_threads=self.n_threads, schedule="guided"
            ):
                _integrate_task(
                    m, tasks[task], tasks[task + 1], aligned(memory + threadid() * thread_size)
                )
            PyErr_CheckSignals()
            start = stop
        return results

    def by_group(self, const double[::1] beta, const double[:, ::1] cov_factor, double sigma):
        """Each group's log-likelihood on the fixed nodes, and its derivatives."""
        cdef Model m = self.data
        results = self._integrate(&m, start_or_null(beta), &cov_factor[0, 0], sigma)
        sizes = [self.n_groups, self.n_groups, self.n_groups * m.q * m.q, m.n]
        values, scale_scores, cov_factor_scores, row_slopes, _ = np.split(results, np.cumsum(sizes))
        return GridIntegral(
            values, row_slopes, cov_factor_scores.reshape(-1, m.q, m.q), scale_scores
        )

    def total(self, const double[::1] point):
        """The weighted sum of what ``by_group`` gives, which is all that a search needs.

        The point and the gradient have β, the entries of L, and log σ.
        """
        cdef Model m = self.data
        cdef Py_ssize_t log_sigma = m.p + m.q * m.q
        results = self._integrate(&m, &point[0], &point[m.p], exp(point[log_sigma]))
        cdef double value = 0
        gradient = np.zeros(log_sigma + 1)
        cdef double[::1] sums = gradient
        cdef const double* group_weights = start_or_null(self.group_weights)
        with nogil:
            _add_gradient(&m, group_weights, self.n_groups, &value, &sums[0])
        del results  # it had to last until here
        return GridTotal(value, gradient)

    def centred(
        self, const double[::1] beta, const double[:, ::1] cov_factor, double sigma,
        const double[:, ::1] centers, const double[:, :, ::1] roots,
    ):
        """Each group's log-likelihood on centred nodes, or NaN if its sum is not positive.

        The rule is for a plain integral, and the determinant of the root is left to the caller.
        """
        cdef Model m = self.data
        m.centers = &centers[0, 0]
        m.roots = &roots[0, 0, 0]
        return self._integrate(&m, start_or_null(beta), &cov_factor[0, 0], sigma)[: self.n_groups]
