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
    N_VECTORS = 2  # of length q in the workspace, which also has one q by q matrix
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


cdef inline void _loadings(
    const double* z, Py_ssize_t stride, const double* cov_factor, Py_ssize_t q, output a
) noexcept nogil:
    """a = z L, where the entries of z lie ``stride`` apart."""
    cdef Py_ssize_t k, c
    for c in range(q):
        a[c] = z[0] * cov_factor[c]
    for k in range(1, q):
        add_scaled(a, z[k * stride], cov_factor + k * q, q)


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


cdef inline void _sum_group(
    const Model* m, Py_ssize_t group, Py_ssize_t q, output a, output natural, output precision
) noexcept nogil:
    """C⁻¹ m = Σ p r a, and C⁻¹ = I + Σ p a a'. ``a`` is workspace."""
    cdef Py_ssize_t row, k
    cdef double p
    fill(natural, 0, q)
    fill(precision, 0, q * q)
    for row in range(m.offsets[group], m.offsets[group + 1]):
        p = m.precisions[row * m.precision_stride]
        _loadings(m.Z + row, m.n, m.cov_factor, q, a)
        add_scaled(natural, p * m.residuals[row], a, q)
        for k in range(q):
            add_scaled(precision + k * q, p * a[k], a, q)
    for k in range(q):
        precision[k * q + k] += 1


cdef inline void _fit_rows(
    const Model* m, Py_ssize_t group, Py_ssize_t q, output a, output cov_a, output errors,
    output variances,
) noexcept nogil:
    """The r - a m and a C a' of the group's rows. ``a`` and ``cov_a`` are workspace."""
    cdef const double* mean = m.means + group * q
    cdef const double* cov = m.covs + group * q * q
    cdef Py_ssize_t row
    for row in range(m.offsets[group], m.offsets[group + 1]):
        _loadings(m.Z + row, m.n, m.cov_factor, q, a)
        _symmetric_times(cov, a, q, cov_a)
        errors[row] = m.residuals[row] - _inner(a, mean, q)
        variances[row] = _inner(a, cov_a, q)


cdef inline void _leave_out(
    const double* precisions, Py_ssize_t stride, Py_ssize_t first, Py_ssize_t stop, output errors,
    output variances,
) noexcept nogil:
    """Turn those into what they are without the row itself."""
    cdef Py_ssize_t row
    cdef double variance, growth
    for row in range(first, stop):
        variance = max(variances[row], 0)
        growth = 1 / max(1 - precisions[row * stride] * variance, LEAST_SHARE)
        errors[row] *= growth
        variances[row] = variance * growth


cdef inline void _run_of_groups(
    const Model* m, Py_ssize_t first, Py_ssize_t q, double* work
) noexcept nogil:
    """Each step has a loop of its own, so that the processor can overlap the groups."""
    cdef Py_ssize_t stop = min(first + GROUPS_PER_TASK, m.n_groups)
    cdef Py_ssize_t group
    cdef double* a = take(&work, q)
    cdef double* vector = take(&work, q)
    cdef double* matrix = take(&work, q * q)
    for group in range(first, stop):
        _sum_group(m, group, q, a, vector, matrix)
        copy(m.means + group * q, vector, q)
        copy(m.covs + group * q * q, matrix, q * q)
    for group in range(first, stop):
        copy(vector, m.means + group * q, q)
        copy(matrix, m.covs + group * q * q, q * q)
        _invert(matrix, q)
        _symmetric_times(matrix, vector, q, m.means + group * q)
        copy(m.covs + group * q * q, matrix, q * q)
    if not m.left_out:
        return

    for group in range(first, stop):
        _fit_rows(m, group, q, a, vector, m.left_out, m.variances)
    _leave_out(
        m.precisions, m.precision_stride, m.offsets[first], m.offsets[stop], m.left_out, m.variances
    )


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
