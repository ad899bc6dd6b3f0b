"""The likelihood of a mixed model on a grid of nodes, for any number of random effects.

The effects are ``cov_factor @ v``. The nodes for v are shared by all groups, or moved to
``center + root @ node`` for each. Sums are taken relative to their largest term.
"""

import numpy as np

from lqreg._core.records import GridIntegral
from lqreg._core.threads import usable_threads

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport M_PI, M_SQRT2, NAN, fabs, log

from lqreg._core.vector cimport (
    add_scaled, check_slope, dot, fill, largest, output, total, vectorised, vexp,
)

cdef double NEGLIGIBLE = 1e-14  # posterior weight of a node that the gradient can do without
cdef enum:
    TILE = 256  # nodes at a time, so that they stay in cache while the rows pass

cdef struct Model:
    Py_ssize_t n
    Py_ssize_t q
    Py_ssize_t n_nodes
    const double* residuals
    const double* Z  # (q, n)
    const double* weights
    const Py_ssize_t* offsets
    const double* cov_factor
    const double* nodes  # (q, n_nodes)
    const double* log_weights
    const double* signs
    const double* centers  # (groups, q)
    const double* roots  # (groups, q, q)
    double sigma
    double tau
    bint laplace
    double* values
    double* row_slopes
    double* cov_factor_scores
    double* scale_scores


cdef inline void _node_residuals(
    const Model* m, Py_ssize_t row, const double* nodes, Py_ssize_t count, output residuals
) noexcept nogil:
    cdef Py_ssize_t q = m.q, i, k, c
    cdef double loading, residual = m.residuals[row]
    for c in range(q):
        loading = 0
        for k in range(q):
            loading += m.Z[k * m.n + row] * m.cov_factor[k * q + c]
        if c:
            add_scaled(residuals, -loading, nodes + c * m.n_nodes, count)
        else:
            for i in range(count):
                residuals[i] = residual - loading * nodes[i]


cdef inline double _sum_losses(
    const Model* m, Py_ssize_t group, const double* nodes, output losses
) noexcept nogil:
    """The group's loss over sigma at each node; returns its weight."""
    cdef Py_ssize_t start = 0, count, row, i
    cdef double residuals[TILE]
    cdef double tau = m.tau, inverse_sigma = 1 / m.sigma, rate
    fill(losses, 0, m.n_nodes)
    while start < m.n_nodes:
        count = min(TILE, m.n_nodes - start)
        for row in range(m.offsets[group], m.offsets[group + 1]):
            rate = inverse_sigma * m.weights[row] if m.weights else inverse_sigma
            _node_residuals(m, row, nodes + start, count, residuals)
            for i in range(count):
                losses[start + i] += rate * residuals[i] * check_slope(residuals[i], tau)
        start += count
    count = m.offsets[group + 1] - m.offsets[group]
    return total(m.weights + m.offsets[group], count) if m.weights else count


cdef inline void _move_nodes(
    const Model* m, Py_ssize_t group, double* nodes, output log_terms
) noexcept nogil:
    """Put the nodes on the group's posterior, and add the log prior there."""
    cdef Py_ssize_t q = m.q, count = m.n_nodes, k, c, i
    cdef double constant = -log(2 if m.laplace else 2 * M_PI) / 2
    cdef double linear = M_SQRT2 if m.laplace else 0, square = 0 if m.laplace else 0.5
    cdef double* moved
    for k in range(q):
        moved = nodes + k * count
        fill(moved, m.centers[group * q + k], count)
        for c in range(q):
            add_scaled(moved, m.roots[(group * q + k) * q + c], m.nodes + c * count, count)
        for i in range(count):
            log_terms[i] += constant - linear * fabs(moved[i]) - square * moved[i] * moved[i]


cdef inline void _add_scores(
    const Model* m, Py_ssize_t group, double* posterior, double* kept
) noexcept nogil:
    """Average the nodes' subgradients, over the nodes that matter."""
    cdef Py_ssize_t q = m.q, n_kept = 0, start = 0, count, row, i, k, c
    cdef double slopes[TILE]
    cdef double tau = m.tau, inverse_sigma = 1 / m.sigma, rate, moment
    for i in range(m.n_nodes):
        for c in range(q):
            kept[c * m.n_nodes + n_kept] = m.nodes[c * m.n_nodes + i]
        posterior[n_kept] = posterior[i]
        n_kept += posterior[i] > NEGLIGIBLE
    while n_kept % 8:  # fill the last vector
        for c in range(q):
            kept[c * m.n_nodes + n_kept] = 0
        posterior[n_kept] = 0
        n_kept += 1
    while start < n_kept:
        count = min(TILE, n_kept - start)
        for row in range(m.offsets[group], m.offsets[group + 1]):
            rate = inverse_sigma * m.weights[row] if m.weights else inverse_sigma
            _node_residuals(m, row, kept + start, count, slopes)
            for i in range(count):
                slopes[i] = rate * posterior[start + i] * check_slope(slopes[i], tau)
            m.row_slopes[row] += total(slopes, count)
            for c in range(q):
                moment = dot(slopes, kept + c * m.n_nodes + start, count)
                for k in range(q):
                    m.cov_factor_scores[(group * q + k) * q + c] += m.Z[k * m.n + row] * moment
        start += count


cdef vectorised _integrate_task(
    const Model* m, Py_ssize_t first, Py_ssize_t last, double* memory
) noexcept nogil:
    cdef Py_ssize_t count = m.n_nodes, group, i
    cdef double constant = log(m.tau * (1 - m.tau) / m.sigma), weight, top, mass
    cdef double* losses = memory
    cdef double* terms = memory + count
    cdef double* nodes = memory + 2 * count
    for group in range(first, last):
        fill(terms, 0, count)
        if m.centers:
            _move_nodes(m, group, nodes, terms)
            weight = _sum_losses(m, group, nodes, losses)
        else:
            weight = _sum_losses(m, group, m.nodes, losses)
        for i in range(count):
            terms[i] += m.log_weights[i] - losses[i]
        top = largest(terms, count)
        for i in range(count):
            terms[i] = m.signs[i] * vexp(terms[i] - top)
        mass = total(terms, count)
        m.values[group] = weight * constant + top + log(mass) if mass > 0 else NAN
        if not m.centers:
            for i in range(count):
                terms[i] /= mass
            m.scale_scores[group] = dot(terms, losses, count) - weight
            _add_scores(m, group, terms, nodes)


def integrate(
    const double[::1] residuals,
    const double[:, ::1] Z,
    const double[::1] weights,
    const Py_ssize_t[::1] offsets,
    const Py_ssize_t[::1] tasks,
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
    cdef Py_ssize_t q = Z.shape[0], n_groups = offsets.shape[0] - 1, task
    cdef double[::1] values = np.empty(n_groups), scale_scores = np.zeros(n_groups)
    cdef double[::1] row_slopes = np.zeros(Z.shape[1])
    cdef double[:, :, ::1] cov_factor_scores = np.zeros((n_groups, q, q))
    n_threads = min(usable_threads(n_threads), tasks.shape[0] - 1)
    cdef double[:, ::1] memory = np.empty((n_threads, (q + 2) * nodes.shape[1]))

    cdef Model m
    m.n, m.q, m.n_nodes, m.sigma, m.tau = Z.shape[1], q, nodes.shape[1], sigma, tau
    m.residuals, m.Z, m.offsets = &residuals[0], &Z[0, 0], &offsets[0]
    m.cov_factor = &cov_factor[0, 0]
    m.weights = &weights[0] if weights is not None else NULL
    m.nodes, m.log_weights, m.signs, m.laplace = &nodes[0, 0], &log_weights[0], &signs[0], laplace
    m.centers = &centers[0, 0] if centers is not None else NULL
    m.roots = &roots[0, 0, 0] if centers is not None else NULL
    m.values, m.row_slopes = &values[0], &row_slopes[0]
    m.cov_factor_scores, m.scale_scores = &cov_factor_scores[0, 0, 0], &scale_scores[0]
    # A large grid goes in instalments, which leave room for Ctrl-C.
    cdef Py_ssize_t n_tasks = tasks.shape[0] - 1, first, stop
    cdef Py_ssize_t instalment = max(n_threads, <Py_ssize_t> (n_tasks * 3e8 / m.n / m.n_nodes / q))
    for first in range(0, n_tasks, instalment):
        stop = min(first + instalment, n_tasks)
        for task in prange(first, stop, nogil=True, num_threads=n_threads, schedule="guided"):
            _integrate_task(&m, tasks[task], tasks[task + 1], &memory[threadid(), 0])
        PyErr_CheckSignals()
    return GridIntegral(values.base, row_slopes.base, cov_factor_scores.base, scale_scores.base)
