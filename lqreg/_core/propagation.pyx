"""Expectation propagation for a mixed model with any number of random effects.

The effects are ``L @ v``, with v of unit covariance. A row sees v through ``f = a @ v``, where
``a = z @ L``, and its factor is replaced by a Gaussian site in the residual ``e = r - f``:
``exp(-shift * e - precision * e**2 / 2)``. Sites in this form stay good when the parameters move.
A Laplace effect is one more row, with r = 0 and tau = 1/2, beside an almost flat normal prior.

A sweep takes each row in turn (Minka 2001). It divides the site out of the posterior of f, which
leaves the cavity N(d, v); multiplies the row's true factor in (tilted.pxd); and sets the site so
that the posterior has that product's mean and variance. That is a rank-one update of v's posterior.

Sites are updated in turn, so one group cannot be vectorised. Groups of like size therefore go
side by side, one to a lane, and every inner loop runs over lanes.
"""

import numpy as np

from lqreg._core.records import EffectsPosterior, Propagation
from lqreg._core.threads import usable_threads

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport M_PI, M_SQRT2, fabs, isnan, log, sqrt

from lqreg._core.tilted cimport RUN, Cavities, Tilted, cavity_variance, find_cavities, tilt
from lqreg._core.vector cimport (
    add_product, add_scaled, aligned, copy, fill, multiply, output, subtract_product, vectorised,
)

cdef double FLAT_PRIOR = 1e-9  # precision of the normal prior beside a Laplace one
cdef double UNCONVERGED = 1e-4  # a change, in posterior standard deviations, too large to accept
cdef enum:
    MAX_SWEEPS = 300
    # What a batch holds for each row, before its z and its a
    RESIDUAL = 0
    RATE = 1
    PRECISION = 2
    SHIFT = 3
    N_FIELDS = 4
    N_LANE_ARRAYS = 15
    FULL_BATCH = RUN

LANES = FULL_BATCH

cdef struct Model:
    Py_ssize_t n
    Py_ssize_t q
    Py_ssize_t n_prior_rows  # q for Laplace effects, else 0
    const double* residuals
    const double* Z  # (q, n)
    const double* weights
    const Py_ssize_t* offsets
    const double* cov_factor
    double sigma
    double tau
    double* sites  # (n + groups * n_prior_rows, 2)

cdef struct Batch:
    Py_ssize_t q
    Py_ssize_t lanes
    Py_ssize_t n_rows
    Py_ssize_t stride  # from one row to the next
    const Py_ssize_t* groups
    double* rows
    double* cov  # (q, q, lanes), of v
    double* cov_factor_score  # (q, q, lanes)
    double* mean  # (q, lanes)
    double* cov_a  # (q, lanes): cov @ a, for the current row
    double* natural  # (q, lanes): the precision times the mean
    double* e  # the row's residual, less a @ mean
    double* variance  # a @ cov @ a
    double* cov_step
    double* mean_step
    double* change
    double* last_change
    double* damping
    double* log_det  # of cov
    double* slope
    double* loss
    double* exponent
    double* mass
    double* masses  # the product of the rows' masses so far
    double* first  # scratch, whose contents last for one step only
    double* second


cdef inline Py_ssize_t _size(const Model* m, Py_ssize_t group) noexcept nogil:
    return m.offsets[group + 1] - m.offsets[group]


cdef inline Py_ssize_t _site(const Model* m, Py_ssize_t group, Py_ssize_t j) noexcept nogil:
    """Where row j of a batch's group is in the data and the sites; -1 for padding."""
    if j < m.n_prior_rows:
        return m.n + group * m.n_prior_rows + j
    j -= m.n_prior_rows
    return m.offsets[group] + j if j < _size(m, group) else -1


cdef inline void _load(
    const Model* m, Batch* b, const Py_ssize_t* groups, Py_ssize_t lanes, double* memory
) noexcept nogil:
    cdef Py_ssize_t q = m.q, j, lane, k, c, at
    cdef double inverse_sigma = 1 / m.sigma, inverse_unit
    cdef double* row
    b.q, b.lanes, b.groups, b.stride = q, lanes, groups, (N_FIELDS + 2 * q) * lanes
    b.n_rows = m.n_prior_rows + _size(m, groups[0])
    b.e, b.variance, b.cov_step = memory, memory + lanes, memory + 2 * lanes
    b.mean_step, b.change, b.damping = memory + 3 * lanes, memory + 4 * lanes, memory + 5 * lanes
    b.last_change, b.log_det, b.slope = memory + 6 * lanes, memory + 7 * lanes, memory + 8 * lanes
    b.loss, b.exponent, b.mass = memory + 9 * lanes, memory + 10 * lanes, memory + 11 * lanes
    b.masses, b.first, b.second = memory + 12 * lanes, memory + 13 * lanes, memory + 14 * lanes
    b.mean = memory + N_LANE_ARRAYS * lanes
    b.natural = b.mean + q * lanes
    b.cov_a = b.natural + q * lanes
    b.cov = b.cov_a + q * lanes
    b.cov_factor_score = b.cov + q * q * lanes
    b.rows = b.cov_factor_score + q * q * lanes
    for j in range(b.n_rows):
        row = b.rows + j * b.stride
        fill(row, 0, b.stride)
        fill(row + RATE * lanes, 2 * M_SQRT2 if j < m.n_prior_rows else inverse_sigma, lanes)
        inverse_unit = 1 if j < m.n_prior_rows else inverse_sigma
        for lane in range(lanes):
            at = _site(m, groups[lane], j)
            if at < 0:
                break
            row[PRECISION * lanes + lane] = m.sites[2 * at] * inverse_unit * inverse_unit
            row[SHIFT * lanes + lane] = m.sites[2 * at + 1] * inverse_unit
            if at >= m.n:
                row[(N_FIELDS + q + j) * lanes + lane] = 1
                continue
            row[RESIDUAL * lanes + lane] = m.residuals[at]
            if m.weights:
                row[RATE * lanes + lane] *= m.weights[at]
            for k in range(q):
                row[(N_FIELDS + k) * lanes + lane] = m.Z[k * m.n + at]
        for k in range(q):
            for c in range(q):
                if m.cov_factor[k * q + c] != 0:
                    add_scaled(
                        row + (N_FIELDS + q + c) * lanes, m.cov_factor[k * q + c],
                        row + (N_FIELDS + k) * lanes, lanes,
                    )


cdef inline void _rebuild_posterior(const Model* m, Batch* b) noexcept nogil:
    """Compute the posterior from the sites, free of the updates' rounding error."""
    cdef Py_ssize_t q = b.q, lanes = b.lanes, j, k, c, lane
    cdef double prior = FLAT_PRIOR if m.n_prior_rows else 1
    cdef double* natural = b.natural
    cdef const double* row
    cdef const double* a
    fill(b.cov, 0, q * q * lanes)
    fill(natural, 0, q * lanes)
    for j in range(b.n_rows):
        row = b.rows + j * b.stride
        a = row + (N_FIELDS + q) * lanes
        copy(b.first, row + SHIFT * lanes, lanes)
        add_product(b.first, row + PRECISION * lanes, row + RESIDUAL * lanes, lanes)
        for k in range(q):
            add_product(natural + k * lanes, b.first, a + k * lanes, lanes)
            multiply(b.second, row + PRECISION * lanes, a + k * lanes, lanes)
            for c in range(k + 1):
                add_product(b.cov + (k * q + c) * lanes, b.second, a + c * lanes, lanes)
    for k in range(q):
        for lane in range(lanes):
            b.cov[(k * q + k) * lanes + lane] += prior
        for c in range(k):
            copy(b.cov + (c * q + k) * lanes, b.cov + (k * q + c) * lanes, lanes)
    _invert(b, prior)
    fill(b.mean, 0, q * lanes)
    for k in range(q):
        for c in range(q):
            add_product(b.mean + k * lanes, b.cov + (k * q + c) * lanes, natural + c * lanes, lanes)


cdef inline void _invert(Batch* b, double least_pivot) noexcept nogil:
    """Gauss-Jordan in place; a positive definite matrix needs no pivoting."""
    cdef Py_ssize_t q = b.q, lanes = b.lanes, k, i, c, lane
    cdef double* pivot_row
    fill(b.log_det, 0, lanes)
    for k in range(q):
        pivot_row = b.cov + k * q * lanes
        for lane in range(lanes):
            b.second[lane] = 1 / max(pivot_row[k * lanes + lane], least_pivot)
        for lane in range(lanes):
            b.log_det[lane] += log(b.second[lane])
        fill(pivot_row + k * lanes, 1, lanes)
        for c in range(q):
            for lane in range(lanes):
                pivot_row[c * lanes + lane] *= b.second[lane]
        for i in range(q):
            if i != k:
                fill(b.first, 0, lanes)
                add_scaled(b.first, -1, b.cov + (i * q + k) * lanes, lanes)
                fill(b.cov + (i * q + k) * lanes, 0, lanes)
                for c in range(q):
                    add_product(
                        b.cov + (i * q + c) * lanes, b.first, pivot_row + c * lanes, lanes
                    )


cdef inline void _project(Batch* b, const double* row) noexcept nogil:
    """The posterior mean and variance of the row's e."""
    cdef Py_ssize_t q = b.q, lanes = b.lanes, k, c
    cdef const double* a = row + (N_FIELDS + q) * lanes
    for k in range(q):
        multiply(b.cov_a + k * lanes, b.cov + k * q * lanes, a, lanes)
        for c in range(1, q):
            add_product(b.cov_a + k * lanes, b.cov + (k * q + c) * lanes, a + c * lanes, lanes)
    copy(b.e, row + RESIDUAL * lanes, lanes)
    fill(b.variance, 0, lanes)
    for k in range(q):
        subtract_product(b.e, a + k * lanes, b.mean + k * lanes, lanes)
        add_product(b.variance, a + k * lanes, b.cov_a + k * lanes, lanes)


cdef inline void _update_sites(
    const double* e, const double* variance, const double* rate, const double* damping, double tau,
    Py_ssize_t lanes, output precision, output shift, output cov_step, output mean_step,
    output change,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double inverse, new_precision, d_precision, d_shift, gain, size
    cdef Cavities cavities
    cdef Tilted tilted
    find_cavities(&cavities, e, variance, rate, precision, shift, tau, lanes)
    for i in range(lanes):
        tilted = tilt(&cavities, i, rate[i], tau)
        inverse = 1 / tilted.shrink
        new_precision = max(tilted.curvature * inverse, 0)
        d_precision = damping[i] * (new_precision - precision[i])
        d_shift = damping[i] * (tilted.slope * inverse - new_precision * cavities.d[i] - shift[i])
        precision[i] += d_precision
        shift[i] += d_shift
        gain = 1 / max(1 + d_precision * variance[i], 1e-15)
        cov_step[i] = -d_precision * gain
        mean_step[i] = (d_shift + d_precision * e[i]) * gain
        # The squared move of the posterior of f, in its own units.
        size = variance[i] * (mean_step[i] * mean_step[i] + cov_step[i] * cov_step[i] * variance[i])
        change[i] += size


cdef inline void _sweep(const Model* m, Batch* b) noexcept nogil:
    cdef Py_ssize_t q = b.q, lanes = b.lanes, j, k, c
    cdef double* row
    fill(b.change, 0, lanes)
    for j in range(b.n_rows):
        row = b.rows + j * b.stride
        _project(b, row)
        _update_sites(
            b.e, b.variance, row + RATE * lanes, b.damping, 0.5 if j < m.n_prior_rows else m.tau,
            lanes, row + PRECISION * lanes, row + SHIFT * lanes, b.cov_step, b.mean_step, b.change,
        )
        for k in range(q):
            add_product(b.mean + k * lanes, b.mean_step, b.cov_a + k * lanes, lanes)
            multiply(b.first, b.cov_step, b.cov_a + k * lanes, lanes)
            for c in range(q):
                add_product(b.cov + (k * q + c) * lanes, b.first, b.cov_a + c * lanes, lanes)


cdef inline void _start_afresh(
    const Model* m, Batch* b, Py_ssize_t lane, double damping
) noexcept nogil:
    """Give a group the sites of normal errors, from which no row can throw it far."""
    cdef Py_ssize_t j
    cdef double tau, inverse_std
    cdef double* row
    b.damping[lane] = damping
    for j in range(b.n_rows):
        row, tau = b.rows + j * b.stride + lane, 0.5 if j < m.n_prior_rows else m.tau
        inverse_std = row[RATE * b.lanes] * tau * (1 - tau)
        row[PRECISION * b.lanes] = inverse_std * inverse_std / (tau * tau + (1 - tau) * (1 - tau))
        row[SHIFT * b.lanes] = 0


cdef inline double _sweep_until(
    const Model* m, Batch* b, double tol, double reduction
) noexcept nogil:
    """Sweep until the change is below ``tol``, or ``reduction`` times the first one.

    Returns the change that counts as converged.
    """
    cdef Py_ssize_t sweep, lane
    cdef double change, worst
    for sweep in range(MAX_SWEEPS):
        if sweep % 8 == 0:
            _rebuild_posterior(m, b)
        _sweep(m, b)
        worst = 0
        for lane in range(b.lanes):
            change = sqrt(fabs(b.change[lane])) / b.damping[lane]
            if sweep > 3 and change > tol and change > b.last_change[lane]:
                b.damping[lane] = max(0.8 * b.damping[lane], min(b.damping[lane], 0.2))
            b.last_change[lane] = change
            worst = change if change > worst else worst  # a group that is NaN is not waited for
        if sweep == 0:
            tol = max(tol, reduction * min(worst, 1))
        # Past 50 sweeps, a tiny change that does not go away is rounding error.
        if worst < (tol if sweep < 50 else max(tol, UNCONVERGED / 100)):
            break
    return max(tol, UNCONVERGED)


cdef inline void _converge(
    const Model* m, Batch* b, double tol, double reduction, unsigned char* unconverged
) noexcept nogil:
    """A group that does not converge starts again, with more damping each time."""
    cdef Py_ssize_t attempt, lane
    cdef double acceptable
    cdef bint again
    fill(b.damping, 1, b.lanes)
    for lane in range(b.lanes):
        if isnan(b.rows[PRECISION * b.lanes + lane]):
            _start_afresh(m, b, lane, 1)
    for attempt in range(3):
        acceptable, again = _sweep_until(m, b, tol, reduction), False
        for lane in range(b.lanes):
            unconverged[b.groups[lane]] = not b.last_change[lane] < acceptable
            if unconverged[b.groups[lane]] and attempt < 2:
                _start_afresh(m, b, lane, 0.1 if attempt else 0.4)
                again = True
        if not again:
            break
    _rebuild_posterior(m, b)


cdef inline void _row_terms(
    const double* e, const double* variance, const double* rate, const double* precision,
    const double* shift, double tau, Py_ssize_t lanes, output slope, output loss, output exponent,
    output mass,
) noexcept nogil:
    """Each row's scaled site at the posterior mean, where its terms do not cancel."""
    cdef Py_ssize_t i
    cdef Cavities cavities
    cdef Tilted tilted
    find_cavities(&cavities, e, variance, rate, precision, shift, tau, lanes)
    for i in range(lanes):
        slope[i] = shift[i] + precision[i] * e[i]
        tilted = tilt(&cavities, i, rate[i], tau)
        loss[i] = tilted.loss
        exponent[i] = tilted.exponent + 0.5 * cavities.v[i] * slope[i] * slope[i]
        mass[i] = tilted.mass / sqrt(max(1 - precision[i] * variance[i], 1e-15))


cdef struct Results:
    double* values
    double* row_slopes
    double* cov_factor_scores
    double* scale_scores
    unsigned char* unconverged


cdef inline void _score(const Model* m, Batch* b, Results* out) noexcept nogil:
    """At the fixed point the sites can be held still, and the gradient is that of a Gaussian."""
    cdef Py_ssize_t q = b.q, lanes = b.lanes, j, k, c, lane, at, group
    cdef double constant = log(m.tau * (1 - m.tau) / m.sigma), weight, unit
    cdef double prior = FLAT_PRIOR if m.n_prior_rows else 1
    cdef double* masses = b.masses
    cdef const double* row
    fill(b.cov_factor_score, 0, q * q * lanes)
    fill(masses, 1, lanes)
    for j in range(b.n_rows):
        row = b.rows + j * b.stride
        _project(b, row)
        _row_terms(
            b.e, b.variance, row + RATE * lanes, row + PRECISION * lanes, row + SHIFT * lanes,
            0.5 if j < m.n_prior_rows else m.tau, lanes, b.slope, b.loss, b.exponent, b.mass,
        )
        for c in range(q):
            for lane in range(lanes):
                b.first[lane] = (
                    b.slope[lane] * b.mean[c * lanes + lane]
                    - row[PRECISION * lanes + lane] * b.cov_a[c * lanes + lane]
                )
            for k in range(q):
                add_product(
                    b.cov_factor_score + (k * q + c) * lanes, row + (N_FIELDS + k) * lanes,
                    b.first, lanes,
                )
        unit = 1 if j < m.n_prior_rows else m.sigma
        for lane in range(lanes):
            group = b.groups[lane]
            at = _site(m, group, j)
            if at < 0:
                break
            m.sites[2 * at] = row[PRECISION * lanes + lane] * unit * unit
            m.sites[2 * at + 1] = row[SHIFT * lanes + lane] * unit
            out.values[group] += b.exponent[lane]
            masses[lane] *= b.mass[lane]
            if not 1e-100 < masses[lane] < 1e100:
                out.values[group] += log(masses[lane])
                masses[lane] = 1
            if at < m.n:
                weight = m.weights[at] if m.weights else 1
                out.values[group] += weight * constant
                out.scale_scores[group] += b.loss[lane] - weight
                out.row_slopes[at] = b.slope[lane]
    for lane in range(lanes):
        group = b.groups[lane]
        # A Laplace prior has the constant 1 / sqrt(2), and cancels no normal one.
        out.values[group] += log(masses[lane]) + (b.log_det[lane] + m.n_prior_rows * log(M_PI)) / 2
        for k in range(q):
            out.values[group] -= prior / 2 * b.mean[k * lanes + lane] * b.mean[k * lanes + lane]
        for k in range(q * q):
            out.cov_factor_scores[group * q * q + k] = b.cov_factor_score[k * lanes + lane]


cdef vectorised _propagate_batch(
    const Model* m, const Py_ssize_t* groups, Py_ssize_t lanes, double* memory, double tol,
    double reduction, Results* out,
) noexcept nogil:
    cdef Batch b
    # For full batches, a literal number of lanes turns each loop over them into straight code.
    if lanes == FULL_BATCH:
        _load(m, &b, groups, FULL_BATCH, memory)
        _converge(m, &b, tol, reduction, out.unconverged)
        _score(m, &b, out)
    else:
        _load(m, &b, groups, lanes, memory)
        _converge(m, &b, tol, reduction, out.unconverged)
        _score(m, &b, out)


cdef vectorised _summarise_batch(
    const Model* m, const Py_ssize_t* groups, Py_ssize_t lanes, double* memory, double* means,
    double* covs, double* left_out, double* left_out_variances,
) noexcept nogil:
    cdef Batch b
    cdef Py_ssize_t q = m.q, j, lane, at, k
    cdef double e, v, precision
    cdef const double* row
    _load(m, &b, groups, lanes, memory)
    _rebuild_posterior(m, &b)
    for lane in range(lanes):
        for k in range(q):
            means[groups[lane] * q + k] = b.mean[k * lanes + lane]
        for k in range(q * q):
            covs[groups[lane] * q * q + k] = b.cov[k * lanes + lane]
    for j in range(m.n_prior_rows, b.n_rows if left_out else 0):
        row = b.rows + j * b.stride
        _project(&b, row)
        for lane in range(lanes):
            at = _site(m, groups[lane], j)
            if at < 0:
                break
            e, precision = b.e[lane], row[PRECISION * lanes + lane]
            v = cavity_variance(b.variance[lane], precision, row[RATE * lanes + lane])
            left_out[at] = e + v * (row[SHIFT * lanes + lane] + precision * e)
            left_out_variances[at] = v


cdef class Groups:
    """The data of a model, cut into batches of groups.

    ``order`` lists the groups by falling size, and ``batches`` bounds the runs of it that go side
    by side. The methods take ``sites``, a precision and a shift for each row, and then for each
    group's Laplace effects. The rows' are in units of sigma, so none depends on the units of y.
    """

    cdef const double[:, ::1] Z
    cdef const double[::1] weights
    cdef const Py_ssize_t[::1] offsets, order, batches
    cdef double tau
    cdef Py_ssize_t n_prior_rows, memory_size
    cdef int n_threads

    def __init__(self, Z, weights, offsets, order, batches, tau, laplace, n_threads):
        self.Z, self.weights, self.offsets = Z, weights, offsets
        self.order, self.batches, self.tau = order, batches, tau
        self.n_threads = min(usable_threads(n_threads), len(batches) - 1)
        q = len(Z)
        self.n_prior_rows = q if laplace else 0
        rows = np.diff(offsets)[order[batches[: len(batches) - 1]]] + self.n_prior_rows
        per_lane = rows * (N_FIELDS + 2 * q) + N_LANE_ARRAYS + q * (2 * q + 3)
        self.memory_size = (per_lane * np.diff(batches)).max() + 8

    cdef Model _model(
        self, const double[::1] residuals, const double[:, ::1] cov_factor, double sigma,
        double[:, ::1] sites,
    ):
        cdef Model m
        m.q, m.n, m.n_prior_rows = self.Z.shape[0], self.Z.shape[1], self.n_prior_rows
        m.residuals, m.Z, m.offsets = &residuals[0], &self.Z[0, 0], &self.offsets[0]
        m.weights = &self.weights[0] if self.weights is not None else NULL
        m.cov_factor, m.sigma, m.tau, m.sites = &cov_factor[0, 0], sigma, self.tau, &sites[0, 0]
        return m

    def propagate(self, residuals, cov_factor, sigma, sites, double tol, double reduction):
        """Update ``sites`` in place; those of a group that has none yet are NaN.

        Returns each group's log-likelihood; its derivative in each row's fit, in L and in
        log sigma; and which groups did not converge, even with damping.
        """
        cdef Model m = self._model(residuals, cov_factor, sigma, sites)
        cdef Py_ssize_t n_groups = self.order.shape[0], batch, first
        cdef double[::1] values = np.zeros(n_groups), scale_scores = np.zeros(n_groups)
        cdef double[::1] row_slopes = np.empty(m.n)
        cdef double[:, :, ::1] cov_factor_scores = np.empty((n_groups, m.q, m.q))
        cdef unsigned char[::1] unconverged = np.empty(n_groups, dtype=np.uint8)
        cdef double[:, ::1] memory = np.empty((self.n_threads, self.memory_size))
        cdef Results out = Results(
            &values[0], &row_slopes[0], &cov_factor_scores[0, 0, 0], &scale_scores[0],
            &unconverged[0],
        )
        # Large data go in instalments, which leave room for Ctrl-C.
        cdef Py_ssize_t n_batches = self.batches.shape[0] - 1, start, stop
        cdef Py_ssize_t instalment = <Py_ssize_t> (n_batches * 2e7 / m.n / (m.q * m.q + 20))
        instalment = max(instalment, self.n_threads)
        for start in range(0, n_batches, instalment):
            stop = min(start + instalment, n_batches)
            for batch in prange(
                start, stop, nogil=True, num_threads=self.n_threads, schedule="guided"
            ):
                first = self.batches[batch]
                _propagate_batch(
                    &m, &self.order[first], self.batches[batch + 1] - first,
                    aligned(&memory[threadid(), 0]), tol, reduction, &out,
                )
            PyErr_CheckSignals()
        return Propagation(
            values.base, row_slopes.base, cov_factor_scores.base, scale_scores.base,
            unconverged.base,
        )

    def summarise(self, residuals, cov_factor, sigma, sites, bint leave_out):
        """The posterior under ``sites`` as they are.

        Returns the means and covariances of v and, if ``leave_out``, each row's residual and the
        variance of its f given the other rows of its group.
        """
        cdef Model m = self._model(residuals, cov_factor, sigma, sites)
        cdef Py_ssize_t n_groups = self.order.shape[0], batch, first
        cdef double[:, ::1] means = np.empty((n_groups, m.q))
        cdef double[:, :, ::1] covs = np.empty((n_groups, m.q, m.q))
        cdef double[::1] left_out = np.empty(m.n * leave_out), variances = np.empty(m.n * leave_out)
        cdef double[:, ::1] memory = np.empty((self.n_threads, self.memory_size))
        cdef double* left_out_start = &left_out[0] if leave_out else NULL
        cdef double* variances_start = &variances[0] if leave_out else NULL
        for batch in prange(
            self.batches.shape[0] - 1, nogil=True, num_threads=self.n_threads, schedule="guided"
        ):
            first = self.batches[batch]
            _summarise_batch(
                &m, &self.order[first], self.batches[batch + 1] - first,
                aligned(&memory[threadid(), 0]), &means[0, 0], &covs[0, 0, 0], left_out_start,
                variances_start,
            )
        return EffectsPosterior(means.base, covs.base, left_out.base, variances.base)
