"""The rows' parts of step 1's likelihood, before and after the effects' posterior.

The formulas are in docs/methods/deconvolution.md. A row has the precision p = 1 / s², or 0 if it is
left out. Given the other rows, its z u has a variance V, and it has a left-out residual. With
t = s² + V, its entry of the inverse covariance's diagonal is 1 / t = p / (1 + p V), and its score g
is that times the left-out residual.
"""

import numpy as np

from lqreg._core.records import RowErrors, RowMoments, RowScores
from lqreg._core.threads import usable_threads

from cython.parallel cimport prange
from libc.math cimport fabs, log, sqrt

from lqreg._core.vector cimport (
    add_combination, count_runs, fill, output, start_or_null, vectorised, weight_at,
    weighted_total,
)

cdef extern from *:
    # A product of precisions goes into its logarithm before it leaves this range.
    const double LEAST_PRODUCT "1e-100"
    const double GREATEST_PRODUCT "1e100"

cdef enum:
    TASK = 1024
    THREAD_ROWS = 10_000  # fewer do not pay for a thread


cdef int _threads_for(Py_ssize_t n, int n_threads):
    return usable_threads(n_threads) if n > THREAD_ROWS else 1


cdef vectorised _combine(
    const double* X, Py_ssize_t stride, const double* coefs, Py_ssize_t p, double constant,
    Py_ssize_t n, output values,
) noexcept nogil:
    fill(values, constant, n)
    add_combination(values, 1, coefs, X, stride, p, n)


cdef vectorised _predictors_to_stds(
    double scale, double floor, Py_ssize_t n, output values
) noexcept nogil:
    """From η to σ r(η). Since r(η) r(-η) = r(0)², a negative η needs no sum that cancels."""
    cdef Py_ssize_t i
    cdef double eta, of_size, of_negative
    for i in range(n):
        eta = values[i]
        of_size = (fabs(eta) + sqrt(eta * eta + 4 * floor * floor)) / 2
        of_negative = floor * floor / of_size
        values[i] = scale * (of_size if eta > 0 else of_negative)


cdef vectorised _tame(
    const double* y, const double* excess, const unsigned char* kept, const double* means,
    const double* stds, Py_ssize_t n, output residuals, output precisions,
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        residuals[i] = (y[i] - excess[i]) - means[i]
        precisions[i] = 1 / (stds[i] * stds[i])
    # Doubles and bytes fill vectors of different lengths, so each has a loop of its own.
    for i in range(n):
        if not kept[i]:
            residuals[i] = 0
            precisions[i] = 0


def moments(
    const double[:, ::1] X,
    const double[::1] y,
    const double[::1] excess,
    const unsigned char[::1] kept,
    const double[::1] gamma,
    double constant,
    const double[::1] slopes,
    double scale,
    double floor,
    int n_threads,
):
    """Each row's x γ and s(x), and the residual and precision with which it informs the effects.

    The scale's predictor is η = ``constant`` + x ``slopes``, and ``floor`` is r(0).
    """
    cdef Py_ssize_t p = X.shape[0]
    cdef Py_ssize_t n = y.shape[0]
    cdef const double* columns = &X[0, 0] if p else &y[0]  # of which none is then read
    cdef const double* mean_coefs = start_or_null(gamma)
    cdef const double* scale_coefs = start_or_null(slopes)
    cdef double[::1] means = np.empty(n)
    cdef double[::1] stds = np.empty(n)
    cdef double[::1] residuals = np.empty(n)
    cdef double[::1] precisions = np.empty(n)
    cdef Py_ssize_t at, size
    n_threads = _threads_for(n, n_threads)
    for at in prange(0, n, TASK, nogil=True, num_threads=n_threads, schedule="static"):
        size = min(TASK, n - at)
        _combine(columns + at, n, mean_coefs, p, 0, size, &means[at])
        _combine(columns + at, n, scale_coefs, p, constant, size, &stds[at])
        _predictors_to_stds(scale, floor, size, &stds[at])
        _tame(
            &y[at], &excess[at], &kept[at], &means[at], &stds[at], size, &residuals[at],
            &precisions[at],
        )
    return RowMoments(means.base, stds.base, residuals.base, precisions.base)


cdef inline double _sum_logs(
    const double* precisions, const double* weights, Py_ssize_t n
) noexcept nogil:
    """Σ w log p over the kept rows. Rows of one weight share the logarithm of their product."""
    cdef Py_ssize_t i
    cdef double weight = weight_at(weights, 0)
    cdef double product = 1
    cdef double extended
    cdef double total = 0
    for i in range(n):
        if precisions[i] == 0:
            continue
        extended = product * precisions[i]
        if weight_at(weights, i) == weight and LEAST_PRODUCT < extended < GREATEST_PRODUCT:
            product = extended
        else:
            total += weight * log(product)
            weight = weight_at(weights, i)
            product = precisions[i]
    return total + weight * log(product)


cdef vectorised _errors_task(
    const double* y, const double* means, const double* residuals, const double* precisions,
    const double* left_out, const double* variances, const double* weights, Py_ssize_t n,
    output errors, double* total,
) noexcept nogil:
    cdef double terms[TASK]
    cdef Py_ssize_t i
    cdef double g
    for i in range(n):
        errors[i] = left_out[i] + ((y[i] - means[i]) - residuals[i])
        g = left_out[i] * (precisions[i] / (1 + precisions[i] * variances[i]))
        terms[i] = residuals[i] * g
    total[0] = weighted_total(terms, weights, n) - _sum_logs(precisions, weights, n)


def errors(
    const double[::1] y,
    const double[::1] means,
    const double[::1] residuals,
    const double[::1] precisions,
    const double[::1] left_out,
    const double[::1] variances,
    const double[::1] weights,
    int n_threads,
):
    """Each row's y - x γ - c, and the sum over the kept rows of log s² + residual times g.

    ``weights`` may be None.
    """
    cdef Py_ssize_t n = y.shape[0]
    cdef const double* row_weights = start_or_null(weights)
    cdef double[::1] row_errors = np.empty(n)
    cdef double[::1] totals = np.empty(count_runs(n, TASK))
    cdef Py_ssize_t at
    n_threads = _threads_for(n, n_threads)
    for at in prange(0, n, TASK, nogil=True, num_threads=n_threads, schedule="static"):
        _errors_task(
            &y[at], &means[at], &residuals[at], &precisions[at], &left_out[at], &variances[at],
            row_weights + at if row_weights else NULL, min(TASK, n - at), &row_errors[at],
            &totals[at // TASK],
        )
    return RowErrors(row_errors.base, float(totals.base.sum()))


cdef vectorised _scores_task(
    const double* stds, const double* precisions, const double* left_out, const double* variances,
    double scale, double floor, Py_ssize_t n, output in_mean, output in_log_std,
    output in_predictor,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double inverse_t, g, r
    cdef double inverse_scale = 1 / scale
    for i in range(n):
        inverse_t = precisions[i] / (1 + precisions[i] * variances[i])
        g = left_out[i] * inverse_t
        in_mean[i] = g
        in_log_std[i] = stds[i] * stds[i] * (g * g - inverse_t)
        # d log s / dη = 1 / (2 r - η), and η = r - r(0)² / r.
        r = stds[i] * inverse_scale
        in_predictor[i] = in_log_std[i] * r / (r * r + floor * floor)


def scores(
    const double[::1] stds,
    const double[::1] precisions,
    const double[::1] left_out,
    const double[::1] variances,
    double scale,
    double floor,
    int n_threads,
):
    """The log-likelihood's derivatives in each row's x γ, log s(x) and η, without weights."""
    cdef Py_ssize_t n = stds.shape[0]
    cdef double[::1] in_mean = np.empty(n)
    cdef double[::1] in_log_std = np.empty(n)
    cdef double[::1] in_predictor = np.empty(n)
    cdef Py_ssize_t at
    n_threads = _threads_for(n, n_threads)
    for at in prange(0, n, TASK, nogil=True, num_threads=n_threads, schedule="static"):
        _scores_task(
            &stds[at], &precisions[at], &left_out[at], &variances[at], scale, floor,
            min(TASK, n - at), &in_mean[at], &in_log_std[at], &in_predictor[at],
        )
    return RowScores(in_mean.base, in_log_std.base, in_predictor.base)
