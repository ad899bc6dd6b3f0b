"""The posterior of each group's effects, when they and the errors are normal.

The effects are ``L @ v``, with v of unit covariance, and a row sees v through ``a = z @ L``. With
the rows' precisions p, v has the covariance C = (I + Σ p a a')⁻¹ and the mean m = C Σ p r a.
Without its own row, a fit's variance a'Ca and its residual both grow by 1 / (1 - p a'Ca).
"""

import numpy as np

from lqreg._core.indices import as_indices
from lqreg._core.records import EffectsPosterior
from lqreg._core.threads import usable_threads

from cython.parallel cimport prange, threadid

from lqreg._core.vector cimport (
    CACHE_LINE, add_scaled, aligned, copy, fill, output, start_or_null, take, vectorised,
)

cdef extern from *:
    const double LEAST_SHARE "1e-15"  # of a fit's precision, that the other rows are taken to have

cdef enum:
    GROUPS_PER_TASK = 64
    N_VECTORS = 4  # of length q in the workspace, which also has one q by q matrix
    THREAD_CELLS = 30_000  # fewer rows times effects do not pay for a thread

cdef struct Model:
    Py_ssize_t n
    Py_ssize_t n_groups
    const double* residuals
    const double* Z  # (q, n)
    const double* precisions
    Py_ssize_t precision_stride  # 0 if all rows have the same
    const Py_ssize_t* offsets  # bounds on each group's rows
    const double* cov_factor  # L
    # Results
    double* means
    double* covs
    double* left_out  # NULL if it is not wanted
    double* variances


cdef inline void _loadings(const Model* m, Py_ssize_t row, Py_ssize_t q, output a) noexcept nogil:
    """a = z L."""
    cdef Py_ssize_t k
    fill(a, 0, q)
    for k in range(q):
        add_scaled(a, m.Z[k * m.n + row], m.cov_factor + k * q, q)


cdef inline double _inner(const double* a, const double* b, Py_ssize_t q) noexcept nogil:
    """A plain loop, since a vectorised sum of so few terms would be slower."""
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
        # Column k is about to become a unit vector, so it takes the inverse's column instead.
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
    """Set the group's m and C, and its rows' left-out values. The other outputs are workspace."""
    cdef Py_ssize_t first = m.offsets[group]
    cdef Py_ssize_t stop = m.offsets[group + 1]
    cdef Py_ssize_t row, k
    cdef double precision, variance, growth

    # C⁻¹ m = Σ p r a, and C⁻¹ = I + Σ p a a'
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
    if not m.left_out:
        return

    for row in range(first, stop):
        precision = m.precisions[row * m.precision_stride]
        _loadings(m, row, q, a)
        _symmetric_times(cov, a, q, cov_a)
        variance = max(_inner(a, cov_a, q), 0)  # a' C a
        growth = 1 / max(1 - precision * variance, LEAST_SHARE)
        m.left_out[row] = (m.residuals[row] - _inner(a, mean, q)) * growth
        m.variances[row] = variance * growth


cdef inline void _run_of_groups(
    const Model* m, Py_ssize_t first, Py_ssize_t q, double* work
) noexcept nogil:
    cdef Py_ssize_t group
    cdef double* a = take(&work, q)
    cdef double* natural = take(&work, q)
    cdef double* cov_a = take(&work, q)
    cdef double* mean = take(&work, q)
    cdef double* cov = take(&work, q * q)
    for group in range(first, min(first + GROUPS_PER_TASK, m.n_groups)):
        _one_group(m, group, q, a, natural, cov_a, mean, cov)
        copy(m.means + group * q, mean, q)
        copy(m.covs + group * q * q, cov, q * q)


cdef vectorised _task(const Model* m, Py_ssize_t first, Py_ssize_t q, double* work) noexcept nogil:
    # With a literal number of effects, each loop over them is straight code on registers.
    cdef double for_one[1 * (N_VECTORS + 1)]
    cdef double for_two[2 * (N_VECTORS + 2)]
    cdef double for_three[3 * (N_VECTORS + 3)]
    if q == 1:
        _run_of_groups(m, first, 1, for_one)
    elif q == 2:
        _run_of_groups(m, first, 2, for_two)
    elif q == 3:
        _run_of_groups(m, first, 3, for_three)
    else:
        _run_of_groups(m, first, q, work)


def posterior(
    const double[:, ::1] Z,
    offsets,
    const double[::1] residuals,
    const double[::1] precisions,
    const double[:, ::1] cov_factor,
    bint leave_out,
    int n_threads,
):
    """The means and covariances of v; ``precisions`` may be one for all rows.

    With ``leave_out``, also each row's residual and the variance of its fit, given the other rows.
    """
    cdef const Py_ssize_t[::1] group_bounds = as_indices(offsets)
    cdef Py_ssize_t q = Z.shape[0]
    cdef Py_ssize_t n = Z.shape[1]
    cdef Py_ssize_t n_groups = group_bounds.shape[0] - 1
    cdef Py_ssize_t n_left_out = n if leave_out else 0
    cdef double[:, ::1] means = np.empty((n_groups, q))
    cdef double[:, :, ::1] covs = np.empty((n_groups, q, q))
    cdef double[::1] left_out = np.empty(n_left_out)
    cdef double[::1] variances = np.empty(n_left_out)

    cdef Model m
    m.n = n
    m.n_groups = n_groups
    m.residuals = &residuals[0]
    m.Z = &Z[0, 0]
    m.precisions = &precisions[0]
    m.precision_stride = precisions.shape[0] > 1
    m.offsets = &group_bounds[0]
    m.cov_factor = &cov_factor[0, 0]
    m.means = &means[0, 0]
    m.covs = &covs[0, 0, 0]
    m.left_out = <double*> start_or_null(left_out)
    m.variances = <double*> start_or_null(variances)

    # One spare cache line aligns a thread's workspace, and another keeps the next one's away.
    n_threads = usable_threads(n_threads) if n * q > THREAD_CELLS else 1
    cdef double[:, ::1] work = np.empty((n_threads, q * (N_VECTORS + q) + 2 * CACHE_LINE))
    cdef Py_ssize_t first
    for first in prange(
        0, n_groups, GROUPS_PER_TASK, nogil=True, num_threads=n_threads, schedule="guided"
    ):
        _task(&m, first, q, aligned(&work[threadid(), 0]))
    return EffectsPosterior(means.base, covs.base, left_out.base, variances.base)
