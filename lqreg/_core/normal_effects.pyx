"""The posterior of each group's effects, when they and the errors are normal.

The effects are ``L @ v``, with v of unit covariance, and a row sees v through ``a = z @ L``. With
the rows' precisions p, v has the covariance C = (I + Σ p a a')⁻¹ and the mean m = C Σ p r a.
Without its own row, a fit's variance a'Ca and its residual both grow by 1 / (1 - p a'Ca).
"""

import numpy as np

from lqreg._core.records import EffectsPosterior
from lqreg._core.threads import usable_threads

from cython.parallel cimport prange, threadid

from lqreg._core.vector cimport add_scaled, aligned, copy, fill, output, vectorised

cdef double LEAST_SHARE = 1e-15  # of a fit's precision, that the other rows are taken to have
cdef enum:
    GROUPS_PER_TASK = 64
    THREAD_CELLS = 30_000  # fewer rows times effects do not pay for a thread

cdef struct Model:
    Py_ssize_t n
    Py_ssize_t n_groups
    const double* residuals
    const double* Z  # (q, n)
    const double* precisions
    Py_ssize_t precision_stride  # 0 if all rows have the same
    const Py_ssize_t* offsets
    const double* cov_factor
    double* means
    double* covs
    double* left_out  # NULL if it is not wanted
    double* variances


cdef inline void _loadings(const Model* m, Py_ssize_t row, Py_ssize_t q, output a) noexcept nogil:
    cdef Py_ssize_t k
    fill(a, 0, q)
    for k in range(q):
        add_scaled(a, m.Z[k * m.n + row], m.cov_factor + k * q, q)


cdef inline double _inner(const double* a, const double* b, Py_ssize_t q) noexcept nogil:
    cdef Py_ssize_t k
    cdef double result = 0
    for k in range(q):
        result += a[k] * b[k]
    return result


cdef inline void _symmetric_times(
    const double* matrix, const double* values, Py_ssize_t q, output out
) noexcept nogil:
    cdef Py_ssize_t k
    fill(out, 0, q)
    for k in range(q):
        add_scaled(out, values[k], matrix + k * q, q)


cdef inline void _invert(double* matrix, Py_ssize_t q) noexcept nogil:
    """Gauss-Jordan in place. The prior keeps every pivot at 1 or more, but for rounding."""
    cdef Py_ssize_t k, i
    cdef double factor
    for k in range(q):
        factor = 1 / max(matrix[k * q + k], 1)
        matrix[k * q + k] = 1
        for i in range(q):
            matrix[k * q + i] *= factor
        for i in range(q):
            if i != k:
                factor = -matrix[i * q + k]
                matrix[i * q + k] = 0
                add_scaled(matrix + i * q, factor, matrix + k * q, q)


cdef inline void _one_group(
    const Model* m, Py_ssize_t group, Py_ssize_t q, output a, output natural, output cov_a,
    output mean, output cov,
) noexcept nogil:
    cdef Py_ssize_t first = m.offsets[group], stop = m.offsets[group + 1], row, k
    cdef double precision, variance, growth
    fill(natural, 0, q)
    fill(cov, 0, q * q)
    for row in range(first, stop):
        precision = m.precisions[row * m.precision_stride]
        _loadings(m, row, q, a)
        add_scaled(natural, precision * m.residuals[row], a, q)
        for k in range(q):
            add_scaled(cov + k * q, precision * a[k], a, q)
    for k in range(q):
        cov[k * q + k] += 1
    _invert(cov, q)
    _symmetric_times(cov, natural, q, mean)
    for row in range(first, stop if m.left_out else first):
        _loadings(m, row, q, a)
        _symmetric_times(cov, a, q, cov_a)
        variance = max(_inner(a, cov_a, q), 0)
        growth = 1 / max(1 - m.precisions[row * m.precision_stride] * variance, LEAST_SHARE)
        m.left_out[row] = (m.residuals[row] - _inner(a, mean, q)) * growth
        m.variances[row] = variance * growth


cdef inline void _some_groups(
    const Model* m, Py_ssize_t first, Py_ssize_t q, double* work
) noexcept nogil:
    cdef Py_ssize_t group
    for group in range(first, min(first + GROUPS_PER_TASK, m.n_groups)):
        _one_group(m, group, q, work, work + q, work + 2 * q, work + 3 * q, work + 4 * q)
        copy(m.means + group * q, work + 3 * q, q)
        copy(m.covs + group * q * q, work + 4 * q, q * q)


cdef vectorised _task(const Model* m, Py_ssize_t first, Py_ssize_t q, double* work) noexcept nogil:
    # With a literal number of effects, each loop over them is straight code on registers.
    cdef double for_one[5]
    cdef double for_two[12]
    cdef double for_three[21]
    if q == 1:
        _some_groups(m, first, 1, for_one)
    elif q == 2:
        _some_groups(m, first, 2, for_two)
    elif q == 3:
        _some_groups(m, first, 3, for_three)
    else:
        _some_groups(m, first, q, work)


def posterior(
    const double[:, ::1] Z,
    const Py_ssize_t[::1] offsets,
    const double[::1] residuals,
    const double[::1] precisions,
    const double[:, ::1] cov_factor,
    bint leave_out,
    int n_threads,
):
    """The means and covariances of v; ``precisions`` may be one for all rows.

    With ``leave_out``, also each row's residual and the variance of its fit, given the other rows.
    """
    cdef Py_ssize_t q = Z.shape[0], n = Z.shape[1], n_groups = offsets.shape[0] - 1, first
    n_threads = usable_threads(n_threads) if n * q > THREAD_CELLS else 1
    cdef double[:, ::1] means = np.empty((n_groups, q))
    cdef double[:, ::1] work = np.empty((n_threads, q * (q + 4) + 16))
    cdef double[:, :, ::1] covs = np.empty((n_groups, q, q))
    cdef double[::1] left_out = np.empty(n * leave_out), variances = np.empty(n * leave_out)
    cdef Model m
    m.n, m.n_groups, m.offsets = n, n_groups, &offsets[0]
    m.residuals, m.Z, m.cov_factor = &residuals[0], &Z[0, 0], &cov_factor[0, 0]
    m.precisions, m.precision_stride = &precisions[0], precisions.shape[0] > 1
    m.means, m.covs = &means[0, 0], &covs[0, 0, 0]
    m.left_out = &left_out[0] if leave_out else NULL
    m.variances = &variances[0] if leave_out else NULL
    for first in prange(
        0, n_groups, GROUPS_PER_TASK, nogil=True, num_threads=n_threads, schedule="guided"
    ):
        _task(&m, first, q, aligned(&work[threadid(), 0]))
    return EffectsPosterior(means.base, covs.base, left_out.base, variances.base)
