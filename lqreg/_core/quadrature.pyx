"""The likelihood of a mixed model on a grid of nodes, for any number of random effects.

The effects are L v, for the ``cov_factor`` L. With the rule's nodes v_i and weights ω_i, a group
whose rows have the total weight W has the likelihood

    (τ (1 - τ) / σ)^W Σ_i ω_i exp(-loss_i),   where loss_i = Σ_rows λ ρ(r - z L v_i)

and λ = w / σ. The nodes are shared by all groups, or moved to ``center + root @ node`` for each.
Sums are taken relative to their largest term. A node's *posterior* is its share of the sum.
"""

import numpy as np

from lqreg._core.indices import as_indices
from lqreg._core.records import GridIntegral
from lqreg._core.threads import usable_threads

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport M_PI, M_SQRT2, NAN, fabs, log

from lqreg._core.vector cimport (
    add_scaled, check_slope, dot, fill, largest, output, start_or_null, take, total, vectorised,
    vexp, weight_at,
)

cdef extern from *:
    const double NEGLIGIBLE "1e-14"  # the posterior of a node that the gradient can do without
    const double INSTALMENT_WORK "3e8"  # rows times nodes times effects, between looks for Ctrl-C

cdef enum:
    TILE = 256  # nodes at a time, so that they stay in cache while the rows pass
    VECTOR = 8  # doubles in the widest vector; the number of nodes is a multiple of it

cdef struct Model:
    Py_ssize_t n
    Py_ssize_t q
    Py_ssize_t n_nodes
    const double* residuals
    const double* Z  # (q, n)
    const double* weights  # NULL if all are 1
    const Py_ssize_t* offsets  # bounds on each group's rows
    const double* cov_factor
    const double* nodes  # (q, n_nodes)
    const double* log_weights  # log |ω|
    const double* signs  # of ω
    const double* centers  # (groups, q); NULL if the nodes are shared
    const double* roots  # (groups, q, q)
    double sigma
    double tau
    bint laplace
    # Results
    double* values
    double* row_slopes
    double* cov_factor_scores
    double* scale_scores


cdef inline void _node_residuals(
    const Model* m, Py_ssize_t row, const double* nodes, Py_ssize_t count, output residuals
) noexcept nogil:
    """r - z L v for one row, at ``count`` nodes."""
    cdef Py_ssize_t q = m.q
    cdef Py_ssize_t i, k, c
    cdef double residual = m.residuals[row]
    cdef double loading  # entry c of z L
    for c in range(q):
        loading = 0
        for k in range(q):
            loading += m.Z[k * m.n + row] * m.cov_factor[k * q + c]
        if c == 0:
            for i in range(count):
                residuals[i] = residual - loading * nodes[i]
        else:
            add_scaled(residuals, -loading, nodes + c * m.n_nodes, count)


cdef inline void _sum_losses(
    const Model* m, Py_ssize_t group, const double* nodes, output losses
) noexcept nogil:
    """The group's Σ λ ρ(r - z L v) at each node."""
    cdef Py_ssize_t start = 0
    cdef Py_ssize_t count, row, i
    cdef double residuals[TILE]
    cdef double tau = m.tau
    cdef double inverse_sigma = 1 / m.sigma
    cdef double rate
    fill(losses, 0, m.n_nodes)
    while start < m.n_nodes:
        count = min(TILE, m.n_nodes - start)
        for row in range(m.offsets[group], m.offsets[group + 1]):
            rate = inverse_sigma * weight_at(m.weights, row)
            _node_residuals(m, row, nodes + start, count, residuals)
            for i in range(count):
                losses[start + i] += rate * residuals[i] * check_slope(residuals[i], tau)
        start += count


cdef inline double _total_weight(const Model* m, Py_ssize_t group) noexcept nogil:
    cdef Py_ssize_t n_rows = m.offsets[group + 1] - m.offsets[group]
    if m.weights:
        return total(m.weights + m.offsets[group], n_rows)
    return n_rows


cdef inline void _move_nodes(
    const Model* m, Py_ssize_t group, double* nodes, output log_terms
) noexcept nogil:
    """Put the nodes at center + root @ node, and add the log prior there."""
    cdef Py_ssize_t q = m.q
    cdef Py_ssize_t count = m.n_nodes
    cdef Py_ssize_t k, c, i
    # For each effect, log p(v) = log_peak - linear |v| - square v².
    cdef double log_peak = -log(2 if m.laplace else 2 * M_PI) / 2
    cdef double linear = M_SQRT2 if m.laplace else 0
    cdef double square = 0 if m.laplace else 0.5
    cdef const double* root = m.roots + group * q * q
    cdef double* v
    for k in range(q):
        v = nodes + k * count
        fill(v, m.centers[group * q + k], count)
        for c in range(q):
            add_scaled(v, root[k * q + c], m.nodes + c * count, count)
        for i in range(count):
            log_terms[i] += log_peak - linear * fabs(v[i]) - square * v[i] * v[i]


cdef inline Py_ssize_t _keep_nodes(const Model* m, double* posterior, double* kept) noexcept nogil:
    """Pack the nodes that matter into ``kept``, and their posterior in place; return how many."""
    cdef Py_ssize_t n_kept = 0
    cdef Py_ssize_t i, c
    for i in range(m.n_nodes):
        # Every node is copied, and a negligible one is overwritten by the next.
        for c in range(m.q):
            kept[c * m.n_nodes + n_kept] = m.nodes[c * m.n_nodes + i]
        posterior[n_kept] = posterior[i]
        n_kept += posterior[i] > NEGLIGIBLE
    while n_kept % VECTOR:  # fill the last vector
        for c in range(m.q):
            kept[c * m.n_nodes + n_kept] = 0
        posterior[n_kept] = 0
        n_kept += 1
    return n_kept


cdef inline void _add_scores(
    const Model* m, Py_ssize_t group, double* posterior, double* kept
) noexcept nogil:
    """With g = λ ρ'(r - z L v), a row's fit has the score E[g], and L has Σ z' E[g v']."""
    cdef Py_ssize_t q = m.q
    cdef Py_ssize_t n_kept = _keep_nodes(m, posterior, kept)
    cdef Py_ssize_t start = 0
    cdef Py_ssize_t count, row, i, k, c
    cdef double terms[TILE]  # first the residuals, and then g times the posterior
    cdef double tau = m.tau
    cdef double inverse_sigma = 1 / m.sigma
    cdef double rate, mean_g_v
    cdef double* cov_factor_score = m.cov_factor_scores + group * q * q
    while start < n_kept:
        count = min(TILE, n_kept - start)
        for row in range(m.offsets[group], m.offsets[group + 1]):
            rate = inverse_sigma * weight_at(m.weights, row)
            _node_residuals(m, row, kept + start, count, terms)
            for i in range(count):
                terms[i] = rate * posterior[start + i] * check_slope(terms[i], tau)
            m.row_slopes[row] += total(terms, count)
            for c in range(q):
                mean_g_v = dot(terms, kept + c * m.n_nodes + start, count)
                for k in range(q):
                    cov_factor_score[k * q + c] += m.Z[k * m.n + row] * mean_g_v
        start += count


cdef vectorised _integrate_task(
    const Model* m, Py_ssize_t first_group, Py_ssize_t stop_group, double* memory
) noexcept nogil:
    cdef Py_ssize_t count = m.n_nodes
    cdef Py_ssize_t group, i
    cdef double log_constant = log(m.tau * (1 - m.tau) / m.sigma)
    cdef double total_weight, top, mass
    cdef double* losses = take(&memory, count)
    cdef double* terms = take(&memory, count)  # of the sum: in logs, then plain, then as shares
    cdef double* group_nodes = take(&memory, m.q * count)
    for group in range(first_group, stop_group):
        fill(terms, 0, count)
        if m.centers:
            _move_nodes(m, group, group_nodes, terms)
            _sum_losses(m, group, group_nodes, losses)
        else:
            _sum_losses(m, group, m.nodes, losses)
        total_weight = _total_weight(m, group)

        # Σ ω exp(-loss) = exp(top) mass
        for i in range(count):
            terms[i] += m.log_weights[i] - losses[i]
        top = largest(terms, count)
        for i in range(count):
            terms[i] = m.signs[i] * vexp(terms[i] - top)
        mass = total(terms, count)
        if mass > 0:
            m.values[group] = total_weight * log_constant + top + log(mass)
        else:
            m.values[group] = NAN

        if not m.centers:
            for i in range(count):
                terms[i] /= mass
            m.scale_scores[group] = dot(terms, losses, count) - total_weight  # E[loss] - W
            _add_scores(m, group, terms, group_nodes)


def integrate(
    const double[::1] residuals,
    const double[:, ::1] Z,
    const double[::1] weights,
    offsets,
    tasks,
    const double[:, ::1] cov_factor,
    double sigma,
    double tau,
    const double[:, ::1] nodes,
    const double[::1] log_weights,
    const double[::1] signs,
    const double[:, ::1] centers,
    const double[:, :, ::1] roots,
    bint laplace,
    int n_threads,
):
    """Each group's log-likelihood, and its derivative in each row's fit, the factor and log sigma.

    The number of nodes is a multiple of 8. With ``centers``, the rule is for a plain integral,
    the determinant of the root is left to the caller, and the derivatives are left at zero.
    A sum that is not positive gives NaN.
    """
    cdef const Py_ssize_t[::1] group_bounds = as_indices(offsets)
    cdef const Py_ssize_t[::1] task_bounds = as_indices(tasks)
    cdef Py_ssize_t q = Z.shape[0]
    cdef Py_ssize_t n_groups = group_bounds.shape[0] - 1
    cdef Py_ssize_t n_tasks = task_bounds.shape[0] - 1
    cdef double[::1] values = np.empty(n_groups)
    cdef double[::1] row_slopes = np.zeros(Z.shape[1])
    cdef double[:, :, ::1] cov_factor_scores = np.zeros((n_groups, q, q))
    cdef double[::1] scale_scores = np.zeros(n_groups)
    n_threads = min(usable_threads(n_threads), n_tasks)
    cdef double[:, ::1] memory = np.empty((n_threads, (q + 2) * nodes.shape[1]))

    cdef Model m
    m.n = Z.shape[1]
    m.q = q
    m.n_nodes = nodes.shape[1]
    m.residuals = &residuals[0]
    m.Z = &Z[0, 0]
    m.weights = start_or_null(weights)
    m.offsets = &group_bounds[0]
    m.cov_factor = &cov_factor[0, 0]
    m.nodes = &nodes[0, 0]
    m.log_weights = &log_weights[0]
    m.signs = &signs[0]
    m.centers = NULL
    m.roots = NULL
    if centers is not None:
        m.centers = &centers[0, 0]
        m.roots = &roots[0, 0, 0]
    m.sigma = sigma
    m.tau = tau
    m.laplace = laplace
    m.values = &values[0]
    m.row_slopes = &row_slopes[0]
    m.cov_factor_scores = &cov_factor_scores[0, 0, 0]
    m.scale_scores = &scale_scores[0]

    # A large grid goes in instalments of tasks, which leave room for Ctrl-C.
    cdef double work = <double> m.n * m.n_nodes * q
    cdef Py_ssize_t instalment = max(n_threads, <Py_ssize_t> (n_tasks * INSTALMENT_WORK / work))
    cdef Py_ssize_t start, stop, task
    for start in range(0, n_tasks, instalment):
        stop = min(start + instalment, n_tasks)
        for task in prange(start, stop, nogil=True, num_threads=n_threads, schedule="guided"):
            _integrate_task(&m, task_bounds[task], task_bounds[task + 1], &memory[threadid(), 0])
        PyErr_CheckSignals()
    return GridIntegral(values.base, row_slopes.base, cov_factor_scores.base, scale_scores.base)
