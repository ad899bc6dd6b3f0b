"""The Kalman filter and smoother of a group's series; see docs/methods/forecasts.md.

Row i has the value  rᵢ = lᵢ'v + aᵢ + eᵢ.  The effects v are standard normal, the noise e is
independent, and the serial part a has the correlation ρᵢ with that of the row before. The state
(v, a) has the mean m and the covariance P, and a row sees it through h = (l, 1):

    F = h'P h + var(e),    w = r - h'm,    m += P h w / F,    P -= P h h'P / F.         (1)

From one row to the next, a becomes ρ a, plus new noise that keeps its variance.        (2)

The smoother goes back over the rows with the slope g and the curvature N of the later rows'
log-likelihood in m. With K = P h / F, an observed row has

    u = w / F - K'g,    D = 1 / F + K'N K,                                              (3)
    g += h u,    N += D h h' - h K'N - N K h',                                          (4)

and its error given all other rows is u / D, with the variance 1 / D. A row without a value has

    the mean  h'm + (P h)'g,    and the variance  F - (P h)'N (P h).                    (5)
"""

import numpy as np

from libc.math cimport isnan, sqrt

from lqreg._core.indices import as_indices
from lqreg._core.records import Innovations, Smoothed

cdef enum:
    USUAL_SIZE = 3  # of the state: a constant's effect, a trend's, and a

cdef struct Rows:  # the arrays of `innovations`
    const double* values
    const double* loadings
    const double* correlations
    double* errors
    double* variances

cdef struct Process:
    Py_ssize_t size  # of the state, whose last entry is a
    double serial_variance
    double noise_variance


cdef inline double _dot(Py_ssize_t size, const double* a, const double* b) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t j
    for j in range(size):
        total += a[j] * b[j]
    return total


cdef inline void _multiply(
    Py_ssize_t size, const double* matrix, const double* vector, double* product
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(size):
        product[j] = _dot(size, matrix + j * size, vector)


cdef inline void _fill(Py_ssize_t size, double* values, double value) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(size):
        values[j] = value


cdef inline void _decay(Py_ssize_t size, double* matrix, double correlation) noexcept nogil:
    """Multiply the last row and the last column, which are those of a, by ρ."""
    cdef Py_ssize_t last = size - 1
    cdef Py_ssize_t j
    for j in range(size):
        matrix[last * size + j] *= correlation
        matrix[j * size + last] *= correlation


cdef inline void _start(Process process, double* P) noexcept nogil:
    """The prior covariance of the state."""
    cdef Py_ssize_t size = process.size
    cdef Py_ssize_t j
    _fill(size * size, P, 0)
    for j in range(size - 1):
        P[j * size + j] = 1
    P[size * size - 1] = process.serial_variance


cdef inline double _advance(
    Process process, double correlation, const double* h, double* P, double* Ph
) noexcept nogil:
    """Move P to the next row by (2), set P h, and return F."""
    cdef Py_ssize_t size = process.size
    _decay(size, P, correlation)
    P[size * size - 1] += process.serial_variance * (1 - correlation * correlation)
    _multiply(size, P, h, Ph)
    # Rounding must not take h'P h below 0.
    return max(_dot(size, h, Ph), 0) + process.noise_variance


cdef inline void _observe(Py_ssize_t size, const double* Ph, double F, double* P) noexcept nogil:
    """The update of P in (1)."""
    cdef double precision = 1 / F
    cdef Py_ssize_t j, k
    for j in range(size):
        for k in range(size):
            P[j * size + k] -= Ph[j] * Ph[k] * precision


cdef inline void _add(
    Py_ssize_t size, double multiple, const double* vector, double* total
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(size):
        total[j] += multiple * vector[j]


cdef inline void _filter(
    Process process, Rows rows, Py_ssize_t n_columns, Py_ssize_t start, Py_ssize_t stop,
    double* m, double* P, double* Ph,
) noexcept nogil:
    """(1) and (2) over one group's rows. ``m`` has a state's mean for each column."""
    cdef Py_ssize_t size = process.size
    cdef Py_ssize_t i, column
    cdef const double* h
    cdef double* mean
    cdef double F, w, inverse_std
    _start(process, P)
    _fill(n_columns * size, m, 0)
    for i in range(start, stop):
        h = rows.loadings + i * size
        F = _advance(process, rows.correlations[i], h, P, Ph)
        rows.variances[i] = F
        inverse_std = 1 / sqrt(F)
        for column in range(n_columns):
            mean = m + column * size
            mean[size - 1] *= rows.correlations[i]
            w = rows.values[i * n_columns + column] - _dot(size, h, mean)
            rows.errors[i * n_columns + column] = w * inverse_std
            _add(size, w / F, Ph, mean)
        _observe(size, Ph, F, P)


def innovations(
    const double[:, ::1] values,
    const double[:, ::1] loadings,
    const double[::1] correlations,
    offsets,
    double serial_variance,
    double noise_variance,
):
    """Each row's w / sqrt(F) and F, for several columns of values at once.

    ``values`` is (rows, columns), ``loadings`` holds each row's h, and group g has the rows from
    ``offsets[g]`` up to ``offsets[g + 1]``, in the order of time.
    """
    cdef const Py_ssize_t[::1] bounds = as_indices(offsets)
    cdef Py_ssize_t size = loadings.shape[1]
    cdef Py_ssize_t n_columns = values.shape[1]
    cdef Process process = Process(size, serial_variance, noise_variance)

    cdef double[:, ::1] errors = np.empty((values.shape[0], n_columns))
    cdef double[::1] variances = np.empty(values.shape[0])
    cdef double[::1] m = np.empty(n_columns * size)
    cdef double[::1] P = np.empty(size * size)
    cdef double[::1] Ph = np.empty(size)
    cdef double usual_m[USUAL_SIZE]
    cdef double usual_P[USUAL_SIZE * USUAL_SIZE]
    cdef double usual_Ph[USUAL_SIZE]
    cdef Process usual = Process(USUAL_SIZE, serial_variance, noise_variance)
    cdef Rows rows = Rows(
        &values[0, 0], &loadings[0, 0], &correlations[0], &errors[0, 0], &variances[0]
    )
    cdef Py_ssize_t group, start, stop
    with nogil:
        for group in range(bounds.shape[0] - 1):
            start = bounds[group]
            stop = bounds[group + 1]
            if size == USUAL_SIZE and n_columns == 1:
                # A search comes here hundreds of times. Literal sizes keep the state in registers.
                _filter(usual, rows, 1, start, stop, usual_m, usual_P, usual_Ph)
            else:
                _filter(process, rows, n_columns, start, stop, &m[0], &P[0], &Ph[0])
    return Innovations(errors.base, variances.base)


def smooth(
    const double[::1] values,
    const double[:, ::1] loadings,
    const double[::1] correlations,
    offsets,
    double serial_variance,
    double noise_variance,
):
    """The mean and the variance of each row's value, given its group's other rows.

    A row whose value is NaN is predicted, and says nothing of the others. The remaining arguments
    are those of ``innovations``.
    """
    cdef const Py_ssize_t[::1] bounds = as_indices(offsets)
    cdef Py_ssize_t size = loadings.shape[1]
    cdef Process process = Process(size, serial_variance, noise_variance)

    # The way forward leaves h'm and F in these, and the way back replaces them.
    cdef double[::1] means = np.empty(values.shape[0])
    cdef double[::1] variances = np.empty(values.shape[0])
    cdef double[:, ::1] all_Ph = np.empty((np.diff(bounds).max(initial=0), size))
    cdef double[::1] m = np.empty(size)
    cdef double[::1] P = np.empty(size * size)
    cdef double[::1] g = np.empty(size)
    cdef double[::1] N = np.empty(size * size)
    cdef double[::1] NPh = np.empty(size)
    cdef const double* h
    cdef double* Ph
    cdef Py_ssize_t group, first, i, j, k
    cdef double F, shift, explained, u, D
    with nogil:
        for group in range(bounds.shape[0] - 1):
            first = bounds[group]
            _start(process, &P[0])
            _fill(size, &m[0], 0)
            for i in range(first, bounds[group + 1]):
                h = &loadings[i, 0]
                Ph = &all_Ph[i - first, 0]
                F = _advance(process, correlations[i], h, &P[0], Ph)
                m[size - 1] *= correlations[i]
                means[i] = _dot(size, h, &m[0])
                variances[i] = F
                if not isnan(values[i]):
                    _add(size, (values[i] - means[i]) / F, Ph, &m[0])
                    _observe(size, Ph, F, &P[0])

            _fill(size, &g[0], 0)
            _fill(size * size, &N[0], 0)
            for i in range(bounds[group + 1] - 1, first - 1, -1):
                h = &loadings[i, 0]
                Ph = &all_Ph[i - first, 0]
                F = variances[i]
                _multiply(size, &N[0], Ph, &NPh[0])
                shift = _dot(size, Ph, &g[0])
                explained = _dot(size, Ph, &NPh[0])
                if isnan(values[i]):  # (5)
                    means[i] += shift
                    variances[i] = max(F - explained, noise_variance)
                else:
                    u = (values[i] - means[i] - shift) / F  # (3)
                    D = (1 + explained / F) / F
                    means[i] = values[i] - u / D
                    variances[i] = 1 / D
                    _add(size, u, h, &g[0])  # (4)
                    for j in range(size):
                        for k in range(size):
                            N[j * size + k] += D * h[j] * h[k] - (h[j] * NPh[k] + NPh[j] * h[k]) / F
                g[size - 1] *= correlations[i]
                _decay(size, &N[0], correlations[i])
    return Smoothed(means.base, variances.base)
