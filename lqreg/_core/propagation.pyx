"""Expectation propagation for a mixed model with one factor and any number of random effects.

The formulas and their symbols are in docs/methods/expectation-propagation.md. The effects are L v,
with v of unit covariance. A row sees v through f = a v, where a = z L, and its factor is replaced
by the site exp(-h e - p e² / 2) in the residual e = r - f, with the ``shift`` h and the
``precision`` p. Sites in this form stay good when the parameters move. A Laplace effect is one more
row, a *prior row*, beside an almost flat normal prior.

A sweep takes each row in turn (Minka 2001). It divides the site out of the posterior of e, which
leaves the cavity N(d, v); multiplies the row's true factor in (tilted.pxd); and sets the site so
that the posterior has that product's mean and variance. That is a rank-one update of v's posterior
N(m, C).

Sites are updated in turn, so one group cannot be vectorised. Groups of like size therefore go
side by side, one to a lane, and every inner loop runs over lanes.
"""

import numpy as np

from lqreg._core.indices import as_indices
from lqreg._core.records import EffectsPosterior, Propagation
from lqreg._core.threads import usable_threads

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport M_PI, M_SQRT2, NAN, fabs, isnan, log, sqrt

from lqreg._core.tilted cimport (
    LEAST_SHARE, RUN, Cavities, Site, Tilted, cavity_share, cavity_variance, find_cavities,
    matching_site, site_slope, tilt,
)
from lqreg._core.vector cimport (
    CACHE_LINE, add_product, add_scaled, aligned, copy, fill, multiply, output, scale_by,
    start_or_null, subtract_product, take, vectorised,
)

cdef extern from *:
    const double FLAT_PRIOR "1e-9"  # the precision of the normal prior beside a Laplace one
    # Changes of the posterior in one sweep, in its standard deviations
    const double UNCONVERGED "1e-4"  # too large to accept
    const double ROUNDING_CHANGE "(1e-4 / 100)"  # rounding error, if it lasts for PATIENT_SWEEPS
    # A log-likelihood this far above a perfect fit's is no error of approximation.
    const double IMPOSSIBLE_GAIN "1.0"
    # The damping δ
    const double DAMPING_DECAY "0.8"  # its factor, whenever the change grows
    const double LEAST_DAMPING "0.2"  # to which that can bring it
    const double SECOND_DAMPING "0.4"  # at the start of the second attempt
    const double THIRD_DAMPING "0.1"
    # A product of masses goes into its logarithm when it leaves this range.
    const double LEAST_PRODUCT "1e-100"
    const double GREATEST_PRODUCT "1e100"
    # Between two looks for Ctrl-C, in units of which a row takes q² + ROW_WORK
    const double INSTALMENT_WORK "2e7"

cdef enum:
    ROW_WORK = 20
    N_ATTEMPTS = 3
    MAX_SWEEPS = 300  # in each attempt
    UNDAMPED_SWEEPS = 4  # the change may grow in these first ones
    PATIENT_SWEEPS = 50
    SWEEPS_PER_REBUILD = 8
    N_ROW_FIELDS = 4  # the arrays of a Row before its z and its a
    N_LANE_ARRAYS = 18  # the arrays of a Batch that have one number a lane
    FULL_BATCH = RUN

LANES = FULL_BATCH
ABOVE_PERFECT = IMPOSSIBLE_GAIN

cdef struct Model:
    Py_ssize_t n
    Py_ssize_t q
    Py_ssize_t n_prior_rows  # q for Laplace effects, else 0; they come first in each group
    const double* residuals
    const double* Z  # (q, n)
    const double* weights  # NULL if all are 1
    const Py_ssize_t* offsets  # bounds on each group's rows
    const double* cov_factor  # L
    double sigma
    double tau
    Site* sites  # those of the n rows, in units of σ, and then those of the groups' prior rows

cdef struct Row:  # one row of each group in a batch
    double* residual  # r
    double* rate  # λ
    double* precision  # p
    double* shift  # h
    double* z  # (q, lanes)
    double* a  # (q, lanes)

cdef struct Batch:
    Py_ssize_t q
    Py_ssize_t lanes
    Py_ssize_t n_rows  # in each lane, with prior rows and padding
    Py_ssize_t stride  # from one row to the next
    const Py_ssize_t* groups
    Py_ssize_t first_rows[FULL_BATCH]  # of each group, in the data
    Py_ssize_t sizes[FULL_BATCH]  # with prior rows
    double* rows
    # The posterior of v
    double* mean  # m: (q, lanes)
    double* cov  # C: (q, q, lanes)
    double* natural  # C⁻¹ m: (q, lanes)
    double* log_det  # log |C|
    # The current row
    double* cov_a  # C a': (q, lanes)
    double* e  # ē = r - a m
    double* variance  # s² = a C a'
    double* cov_step  # -Δp / η
    double* mean_step  # (Δh + ē Δp) / η
    double* slope  # g
    double* loss  # E[λ ρ(e)]
    double* exponent  # its term of the log-likelihood is exponent + log(mass)
    double* mass
    # The sweeps
    double* squared_change  # of the posterior, in this sweep so far
    double* last_change  # in the last sweep, as if undamped
    double* damping  # δ
    # Sums and products over the rows so far
    double* cov_factor_score  # (q, q, lanes)
    double* total_weight  # W
    double* total_loss
    double* total_exponent
    double* mass_product
    # Their contents last for one step only.
    double* scratch
    double* more_scratch

cdef struct Results:
    double* values
    double* row_slopes
    double* cov_factor_scores
    double* scale_scores
    unsigned char* unconverged


cdef inline Py_ssize_t _filled_lanes(const Batch* b, Py_ssize_t j) noexcept nogil:
    """How many groups have a row j. They come first, and the lanes after them have padding."""
    cdef Py_ssize_t n_filled = b.lanes
    while b.sizes[n_filled - 1] <= j:
        n_filled -= 1
    return n_filled


cdef inline Py_ssize_t _site_of(
    const Model* m, const Batch* b, Py_ssize_t lane, Py_ssize_t j
) noexcept nogil:
    """Where row j of a lane's group is in the sites, and for a row of data also in the data."""
    if j < m.n_prior_rows:
        return m.n + b.groups[lane] * m.n_prior_rows + j
    return b.first_rows[lane] + (j - m.n_prior_rows)


cdef inline double _tau_of(const Model* m, Py_ssize_t j) noexcept nogil:
    """A Laplace prior is the check loss at the median."""
    return 0.5 if j < m.n_prior_rows else m.tau


cdef inline double _prior_precision(const Model* m) noexcept nogil:
    return FLAT_PRIOR if m.n_prior_rows else 1


cdef inline Row _row(const Batch* b, Py_ssize_t j) noexcept nogil:
    cdef Row row
    cdef double* memory = b.rows + j * b.stride
    row.residual = take(&memory, b.lanes)
    row.rate = take(&memory, b.lanes)
    row.precision = take(&memory, b.lanes)
    row.shift = take(&memory, b.lanes)
    row.z = take(&memory, b.q * b.lanes)
    row.a = take(&memory, b.q * b.lanes)
    return row


cdef inline double* _cov(const Batch* b, Py_ssize_t k, Py_ssize_t c) noexcept nogil:
    """Entry (k, c) of C, in all lanes."""
    return b.cov + (k * b.q + c) * b.lanes


cdef inline void _carve(Batch* b, double* memory) noexcept nogil:
    """Give each array of the batch its part of the workspace."""
    b.e = take(&memory, b.lanes)
    b.variance = take(&memory, b.lanes)
    b.cov_step = take(&memory, b.lanes)
    b.mean_step = take(&memory, b.lanes)
    b.squared_change = take(&memory, b.lanes)
    b.damping = take(&memory, b.lanes)
    b.last_change = take(&memory, b.lanes)
    b.log_det = take(&memory, b.lanes)
    b.slope = take(&memory, b.lanes)
    b.loss = take(&memory, b.lanes)
    b.exponent = take(&memory, b.lanes)
    b.mass = take(&memory, b.lanes)
    b.total_weight = take(&memory, b.lanes)
    b.total_loss = take(&memory, b.lanes)
    b.total_exponent = take(&memory, b.lanes)
    b.mass_product = take(&memory, b.lanes)
    b.scratch = take(&memory, b.lanes)
    b.more_scratch = take(&memory, b.lanes)
    b.mean = take(&memory, b.q * b.lanes)
    b.natural = take(&memory, b.q * b.lanes)
    b.cov_a = take(&memory, b.q * b.lanes)
    b.cov = take(&memory, b.q * b.q * b.lanes)
    b.cov_factor_score = take(&memory, b.q * b.q * b.lanes)
    b.rows = memory


cdef inline void _load_row(const Model* m, Batch* b, Py_ssize_t j) noexcept nogil:
    """Row j of each group. Padding has a = 0, so it moves nothing."""
    cdef Py_ssize_t q = b.q
    cdef Py_ssize_t lanes = b.lanes
    cdef Py_ssize_t lane, k, c, at
    cdef Row row = _row(b, j)
    cdef bint is_prior = j < m.n_prior_rows
    cdef double inverse_unit = 1 if is_prior else 1 / m.sigma  # of the stored sites
    cdef double factor
    fill(b.rows + j * b.stride, 0, b.stride)
    # At the median, the rate 2 √2 gives exp(-√2 |v|), the Laplace density of variance 1.
    fill(row.rate, 2 * M_SQRT2 if is_prior else inverse_unit, lanes)
    for lane in range(_filled_lanes(b, j)):
        at = _site_of(m, b, lane, j)
        row.precision[lane] = m.sites[at].precision * inverse_unit * inverse_unit
        row.shift[lane] = m.sites[at].shift * inverse_unit
        if is_prior:
            row.a[j * lanes + lane] = 1
            continue
        row.residual[lane] = m.residuals[at]
        if m.weights:
            row.rate[lane] *= m.weights[at]
        for k in range(q):
            row.z[k * lanes + lane] = m.Z[k * m.n + at]
    # a = z L
    for k in range(q):
        for c in range(q):
            factor = m.cov_factor[k * q + c]
            if factor != 0:
                add_scaled(row.a + c * lanes, factor, row.z + k * lanes, lanes)


cdef inline void _load(
    const Model* m, Batch* b, const Py_ssize_t* groups, Py_ssize_t lanes, double* memory
) noexcept nogil:
    cdef Py_ssize_t j, lane
    b.q = m.q
    b.lanes = lanes
    b.groups = groups
    b.stride = (N_ROW_FIELDS + 2 * m.q) * lanes
    for lane in range(lanes):
        b.first_rows[lane] = m.offsets[groups[lane]]
        b.sizes[lane] = m.n_prior_rows + m.offsets[groups[lane] + 1] - b.first_rows[lane]
    b.n_rows = b.sizes[0]  # the first group is the largest
    _carve(b, memory)
    for j in range(b.n_rows):
        _load_row(m, b, j)


cdef inline void _invert(Batch* b, double least_pivot) noexcept nogil:
    """Turn C⁻¹ into C, by Gauss-Jordan in place, and set log |C|.

    A positive definite matrix needs no pivoting, and only rounding takes a pivot below the prior's.
    """
    cdef Py_ssize_t q = b.q
    cdef Py_ssize_t lanes = b.lanes
    cdef Py_ssize_t k, i, c, lane
    cdef double* inverse_pivot = b.more_scratch
    cdef double* multiplier = b.scratch
    cdef double* pivot_row
    fill(b.log_det, 0, lanes)
    for k in range(q):
        pivot_row = _cov(b, k, 0)
        for lane in range(lanes):
            inverse_pivot[lane] = 1 / max(pivot_row[k * lanes + lane], least_pivot)
        for lane in range(lanes):
            b.log_det[lane] += log(inverse_pivot[lane])
        # Column k is about to become a unit vector, so it takes the inverse's column instead.
        fill(pivot_row + k * lanes, 1, lanes)
        for c in range(q):
            for lane in range(lanes):
                pivot_row[c * lanes + lane] *= inverse_pivot[lane]
        for i in range(q):
            if i != k:
                fill(multiplier, 0, lanes)
                add_scaled(multiplier, -1, _cov(b, i, k), lanes)
                fill(_cov(b, i, k), 0, lanes)
                for c in range(q):
                    add_product(_cov(b, i, c), multiplier, pivot_row + c * lanes, lanes)


cdef inline void _rebuild_posterior(const Model* m, Batch* b) noexcept nogil:
    """Compute m and C from the sites, free of the updates' rounding error."""
    cdef Py_ssize_t q = b.q
    cdef Py_ssize_t lanes = b.lanes
    cdef Py_ssize_t j, k, c, lane
    cdef double prior_precision = _prior_precision(m)
    cdef double* slope_at_zero = b.scratch  # h + p r
    cdef double* weighted_a = b.more_scratch  # p a
    cdef double* diagonal
    cdef Row row

    # C⁻¹ m = Σ (h + p r) a', and the lower half of Σ p a' a
    fill(b.cov, 0, q * q * lanes)
    fill(b.natural, 0, q * lanes)
    for j in range(b.n_rows):
        row = _row(b, j)
        copy(slope_at_zero, row.shift, lanes)
        add_product(slope_at_zero, row.precision, row.residual, lanes)
        for k in range(q):
            add_product(b.natural + k * lanes, slope_at_zero, row.a + k * lanes, lanes)
            multiply(weighted_a, row.precision, row.a + k * lanes, lanes)
            for c in range(k + 1):
                add_product(_cov(b, k, c), weighted_a, row.a + c * lanes, lanes)

    # C⁻¹ = I + Σ p a' a, with both halves
    for k in range(q):
        diagonal = _cov(b, k, k)
        for lane in range(lanes):
            diagonal[lane] += prior_precision
        for c in range(k):
            copy(_cov(b, c, k), _cov(b, k, c), lanes)
    _invert(b, prior_precision)

    # m = C (C⁻¹ m)
    fill(b.mean, 0, q * lanes)
    for k in range(q):
        for c in range(q):
            add_product(b.mean + k * lanes, _cov(b, k, c), b.natural + c * lanes, lanes)


cdef inline void _project(Batch* b, Row row) noexcept nogil:
    """Make this the current row: set C a', ē = r - a m and s² = a C a'."""
    cdef Py_ssize_t lanes = b.lanes
    cdef Py_ssize_t k, c
    for k in range(b.q):
        multiply(b.cov_a + k * lanes, _cov(b, k, 0), row.a, lanes)
        for c in range(1, b.q):
            add_product(b.cov_a + k * lanes, _cov(b, k, c), row.a + c * lanes, lanes)
    copy(b.e, row.residual, lanes)
    for k in range(b.q):
        subtract_product(b.e, row.a + k * lanes, b.mean + k * lanes, lanes)
    multiply(b.variance, row.a, b.cov_a, lanes)
    for k in range(1, b.q):
        add_product(b.variance, row.a + k * lanes, b.cov_a + k * lanes, lanes)


cdef inline void _update_sites(
    const double* e, const double* variance, const double* rate, const double* damping, double tau,
    Py_ssize_t lanes, output precision, output shift, output cov_step, output mean_step,
    output squared_change,
) noexcept nogil:
    """Move one row's site in each lane, and find the steps that m and C must take with it."""
    cdef Py_ssize_t i
    cdef double inverse_eta, squared_steps
    cdef double d_precision[RUN]
    cdef double d_shift[RUN]
    cdef Cavities cavities
    cdef Site matched
    find_cavities(&cavities, e, variance, rate, precision, shift, tau, lanes)
    for i in range(lanes):
        matched = matching_site(&cavities, i, rate[i], tau)
        d_precision[i] = damping[i] * (matched.precision - precision[i])  # Δp = δ (p* - p)
        d_shift[i] = damping[i] * (matched.shift - shift[i])  # Δh = δ (h* - h)

    for i in range(lanes):
        precision[i] += d_precision[i]
        shift[i] += d_shift[i]
        inverse_eta = 1 / max(1 + d_precision[i] * variance[i], LEAST_SHARE)  # η = 1 + s² Δp
        cov_step[i] = -d_precision[i] * inverse_eta
        mean_step[i] = (d_shift[i] + d_precision[i] * e[i]) * inverse_eta

        # The mean of f moves by s² mean_step, and its variance by s⁴ cov_step. Their squares are
        # added, in units of s² and s⁴.
        squared_steps = mean_step[i] * mean_step[i] + cov_step[i] * cov_step[i] * variance[i]
        squared_change[i] += variance[i] * squared_steps


cdef inline void _sweep(const Model* m, Batch* b) noexcept nogil:
    cdef Py_ssize_t lanes = b.lanes
    cdef Py_ssize_t j, k, c
    cdef Row row
    fill(b.squared_change, 0, lanes)
    for j in range(b.n_rows):
        row = _row(b, j)
        _project(b, row)
        _update_sites(
            b.e, b.variance, row.rate, b.damping, _tau_of(m, j), lanes, row.precision, row.shift,
            b.cov_step, b.mean_step, b.squared_change,
        )
        # m += mean_step C a', and C += cov_step C a' a C
        for k in range(b.q):
            add_product(b.mean + k * lanes, b.mean_step, b.cov_a + k * lanes, lanes)
            multiply(b.scratch, b.cov_step, b.cov_a + k * lanes, lanes)
            for c in range(b.q):
                add_product(_cov(b, k, c), b.scratch, b.cov_a + c * lanes, lanes)


cdef inline void _start_afresh(
    const Model* m, Batch* b, Py_ssize_t lane, double damping
) noexcept nogil:
    """Give a group the sites of normal errors, from which no row can throw it far."""
    cdef Py_ssize_t j
    cdef double tau, numerator_root, denominator
    cdef Row row
    b.damping[lane] = damping
    for j in range(b.n_rows):
        row = _row(b, j)
        tau = _tau_of(m, j)
        # The asymmetric Laplace law has the precision (λ τ (1 - τ))² / (τ² + (1 - τ)²).
        numerator_root = row.rate[lane] * tau * (1 - tau)
        denominator = tau * tau + (1 - tau) * (1 - tau)
        row.precision[lane] = numerator_root * numerator_root / denominator
        row.shift[lane] = 0


cdef inline double _sweep_until(
    const Model* m, Batch* b, double tol, double reduction
) noexcept nogil:
    """Sweep until the change is below ``tol``, or ``reduction`` times the first one.

    Returns the change that counts as converged.
    """
    cdef Py_ssize_t sweep, lane
    cdef double change, worst, damping
    for sweep in range(MAX_SWEEPS):
        if sweep % SWEEPS_PER_REBUILD == 0:
            _rebuild_posterior(m, b)
        _sweep(m, b)

        worst = 0
        for lane in range(b.lanes):
            damping = b.damping[lane]
            change = sqrt(fabs(b.squared_change[lane])) / damping
            if sweep >= UNDAMPED_SWEEPS and change > tol and change > b.last_change[lane]:
                # A damping that started below the floor stays where it is.
                b.damping[lane] = max(DAMPING_DECAY * damping, min(damping, LEAST_DAMPING))
            b.last_change[lane] = change
            if change > worst:  # so a group that is NaN is not waited for
                worst = change

        if sweep == 0:
            tol = max(tol, reduction * min(worst, 1))
        if worst < tol or (sweep >= PATIENT_SWEEPS and worst < ROUNDING_CHANGE):
            break
    return max(tol, UNCONVERGED)


cdef inline void _converge(
    const Model* m, Batch* b, double tol, double reduction, unsigned char* unconverged
) noexcept nogil:
    """A group that does not converge starts again, with more damping each time."""
    cdef Py_ssize_t attempt, lane, group
    cdef double acceptable, next_damping
    cdef bint any_restarted
    cdef Row first_row = _row(b, 0)
    fill(b.damping, 1, b.lanes)
    for lane in range(b.lanes):
        if isnan(first_row.precision[lane]):  # the group has no sites yet
            _start_afresh(m, b, lane, 1)

    for attempt in range(N_ATTEMPTS):
        acceptable = _sweep_until(m, b, tol, reduction)
        next_damping = SECOND_DAMPING if attempt == 0 else THIRD_DAMPING
        any_restarted = False
        for lane in range(b.lanes):
            group = b.groups[lane]
            unconverged[group] = not b.last_change[lane] < acceptable  # NaN too
            if unconverged[group] and attempt + 1 < N_ATTEMPTS:
                _start_afresh(m, b, lane, next_damping)
                any_restarted = True
        if not any_restarted:
            break
    _rebuild_posterior(m, b)


cdef inline void _row_terms(
    const double* e, const double* variance, const double* rate, const double* precision,
    const double* shift, double tau, Py_ssize_t lanes, output slope, output loss, output exponent,
    output mass,
) noexcept nogil:
    """One row's g, its E[λ ρ(e)], and its term of the log-likelihood, in each lane.

    That term is log T + (v g² - log(1 - p s²)) / 2, and it comes as exponent + log(mass).
    """
    cdef Py_ssize_t i
    cdef Cavities cavities
    cdef Tilted tilted
    find_cavities(&cavities, e, variance, rate, precision, shift, tau, lanes)
    for i in range(lanes):
        slope[i] = site_slope(e[i], precision[i], shift[i])
        tilted = tilt(&cavities, i, rate[i], tau)
        loss[i] = tilted.loss
        exponent[i] = tilted.exponent + 0.5 * cavities.v[i] * slope[i] * slope[i]
        mass[i] = tilted.mass / sqrt(cavity_share(variance[i], precision[i]))


cdef inline void _add_cov_factor_score(Batch* b, Row row) noexcept nogil:
    """Add the current row's z' (g m' - p a C) to the derivative in L."""
    cdef Py_ssize_t lanes = b.lanes
    cdef Py_ssize_t k, c, lane, at
    cdef double* in_a = b.scratch  # the derivative in entry c of a
    for c in range(b.q):
        for lane in range(lanes):
            at = c * lanes + lane
            in_a[lane] = b.slope[lane] * b.mean[at] - row.precision[lane] * b.cov_a[at]
        for k in range(b.q):
            add_product(b.cov_factor_score + (k * b.q + c) * lanes, row.z + k * lanes, in_a, lanes)


cdef inline void _store_row(
    const Model* m, Batch* b, Py_ssize_t j, double* row_slopes
) noexcept nogil:
    """Keep the sites of the current row, which is row j, and add its terms to its groups'."""
    cdef Py_ssize_t lane, at
    cdef Py_ssize_t n_filled = _filled_lanes(b, j)
    cdef Row row = _row(b, j)
    cdef bint is_prior = j < m.n_prior_rows
    cdef double unit = 1 if is_prior else m.sigma
    for lane in range(n_filled):
        at = _site_of(m, b, lane, j)
        m.sites[at] = Site(row.precision[lane] * unit * unit, row.shift[lane] * unit)
        if not is_prior:
            row_slopes[at] = b.slope[lane]
    if not is_prior:
        add_scaled(b.total_weight, m.sigma, row.rate, n_filled)  # w = σ λ
        add_scaled(b.total_loss, 1, b.loss, n_filled)

    # Multiplying the masses saves a logarithm for each row.
    add_scaled(b.total_exponent, 1, b.exponent, n_filled)
    scale_by(b.mass_product, b.mass, n_filled)
    for lane in range(n_filled):
        if not LEAST_PRODUCT < b.mass_product[lane] < GREATEST_PRODUCT:
            b.total_exponent[lane] += log(b.mass_product[lane])
            b.mass_product[lane] = 1


cdef inline void _store_group(
    const Model* m, const Batch* b, Py_ssize_t lane, double log_constant, Results* out
) noexcept nogil:
    """The log-likelihood is a perfect fit's, W log(τ (1 - τ) / σ), plus a part that is negative."""
    cdef Py_ssize_t q = b.q
    cdef Py_ssize_t group = b.groups[lane]
    cdef Py_ssize_t k
    cdef double mean

    # That part is the rows' terms, plus (log |C| - m' m) / 2. A Laplace prior has the constant
    # 1 / √2, and does not cancel the Gaussian integral's √(2π), so each such effect adds log √π.
    cdef double over_perfect = b.total_exponent[lane] + log(b.mass_product[lane])
    over_perfect += (b.log_det[lane] + m.n_prior_rows * log(M_PI)) / 2
    for k in range(q):
        mean = b.mean[k * b.lanes + lane]
        over_perfect -= _prior_precision(m) / 2 * mean * mean

    # A search must not be drawn to a value that cannot be right.
    if not over_perfect < IMPOSSIBLE_GAIN:
        over_perfect = NAN
        out.unconverged[group] = True
    out.values[group] = b.total_weight[lane] * log_constant + over_perfect
    out.scale_scores[group] = b.total_loss[lane] - b.total_weight[lane]
    for k in range(q * q):
        out.cov_factor_scores[group * q * q + k] = b.cov_factor_score[k * b.lanes + lane]


cdef inline void _score(const Model* m, Batch* b, Results* out) noexcept nogil:
    """The log-likelihood and its gradient. At the fixed point, the sites can be held still."""
    cdef Py_ssize_t lanes = b.lanes
    cdef Py_ssize_t j, lane
    cdef Row row
    fill(b.cov_factor_score, 0, b.q * b.q * lanes)
    fill(b.total_weight, 0, lanes)
    fill(b.total_loss, 0, lanes)
    fill(b.total_exponent, 0, lanes)
    fill(b.mass_product, 1, lanes)
    for j in range(b.n_rows):
        row = _row(b, j)
        _project(b, row)
        _row_terms(
            b.e, b.variance, row.rate, row.precision, row.shift, _tau_of(m, j), lanes, b.slope,
            b.loss, b.exponent, b.mass,
        )
        _add_cov_factor_score(b, row)
        _store_row(m, b, j, out.row_slopes)

    cdef double log_constant = log(m.tau * (1 - m.tau) / m.sigma)
    for lane in range(lanes):
        _store_group(m, b, lane, log_constant, out)


cdef inline void _propagate_lanes(
    const Model* m, const Py_ssize_t* groups, Py_ssize_t lanes, double* memory, double tol,
    double reduction, Results* out,
) noexcept nogil:
    cdef Batch b
    _load(m, &b, groups, lanes, memory)
    _converge(m, &b, tol, reduction, out.unconverged)
    _score(m, &b, out)


cdef vectorised _propagate_batch(
    const Model* m, const Py_ssize_t* groups, Py_ssize_t lanes, double* memory, double tol,
    double reduction, Results* out,
) noexcept nogil:
    # For full batches, a literal number of lanes turns each loop over them into straight code.
    if lanes == FULL_BATCH:
        _propagate_lanes(m, groups, FULL_BATCH, memory, tol, reduction, out)
    else:
        _propagate_lanes(m, groups, lanes, memory, tol, reduction, out)


cdef vectorised _summarise_batch(
    const Model* m, const Py_ssize_t* groups, Py_ssize_t lanes, double* memory, double* means,
    double* covs, double* left_out, double* left_out_variances,
) noexcept nogil:
    """Each group's m and C and, unless ``left_out`` is NULL, each row's cavity."""
    cdef Batch b
    cdef Py_ssize_t q = m.q
    cdef Py_ssize_t j, lane, at, k
    cdef double e, v, precision
    cdef Row row
    _load(m, &b, groups, lanes, memory)
    _rebuild_posterior(m, &b)
    for lane in range(lanes):
        for k in range(q):
            means[groups[lane] * q + k] = b.mean[k * lanes + lane]
        for k in range(q * q):
            covs[groups[lane] * q * q + k] = b.cov[k * lanes + lane]
    if not left_out:
        return

    for j in range(m.n_prior_rows, b.n_rows):
        row = _row(&b, j)
        _project(&b, row)
        for lane in range(_filled_lanes(&b, j)):
            at = _site_of(m, &b, lane, j)
            e = b.e[lane]
            precision = row.precision[lane]
            v = cavity_variance(b.variance[lane], precision, row.rate[lane])
            left_out[at] = e + v * site_slope(e, precision, row.shift[lane])  # d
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
    cdef Py_ssize_t n_batches, n_prior_rows, memory_size
    cdef int n_threads

    def __init__(self, Z, weights, offsets, order, batches, tau, laplace, n_threads):
        cdef Py_ssize_t q = len(Z)
        self.Z = Z
        self.weights = weights
        self.offsets = as_indices(offsets)
        self.order = as_indices(order)
        self.batches = as_indices(batches)
        self.tau = tau
        self.n_batches = len(batches) - 1
        self.n_prior_rows = q if laplace else 0
        self.n_threads = min(usable_threads(n_threads), self.n_batches)

        # Each thread has room for the largest batch. `_carve` cuts three vectors and two matrices.
        cdef Py_ssize_t per_row = N_ROW_FIELDS + 2 * q
        cdef Py_ssize_t per_group = N_LANE_ARRAYS + 3 * q + 2 * q * q
        cdef Py_ssize_t batch, lanes, largest_group, n_rows
        cdef Py_ssize_t most = 0
        for batch in range(self.n_batches):
            lanes = self.batches[batch + 1] - self.batches[batch]
            largest_group = self.order[self.batches[batch]]
            n_rows = self.offsets[largest_group + 1] - self.offsets[largest_group]
            most = max(most, lanes * ((n_rows + self.n_prior_rows) * per_row + per_group))
        self.memory_size = most + CACHE_LINE

    cdef Model _model(
        self, const double[::1] residuals, const double[:, ::1] cov_factor, double sigma,
        double[:, ::1] sites,
    ):
        cdef Model m
        m.n = self.Z.shape[1]
        m.q = self.Z.shape[0]
        m.n_prior_rows = self.n_prior_rows
        m.residuals = &residuals[0]
        m.Z = &self.Z[0, 0]
        m.weights = start_or_null(self.weights)
        m.offsets = &self.offsets[0]
        m.cov_factor = &cov_factor[0, 0]
        m.sigma = sigma
        m.tau = self.tau
        m.sites = <Site*> &sites[0, 0]
        return m

    def propagate(self, residuals, cov_factor, sigma, sites, double tol, double reduction):
        """Update ``sites`` in place; those of a group that has none yet are NaN.

        Returns each group's log-likelihood; its derivative in each row's fit, in L and in
        log sigma; and how many groups did not converge, even with damping.
        """
        cdef Model m = self._model(residuals, cov_factor, sigma, sites)
        cdef Py_ssize_t n_groups = self.order.shape[0]
        cdef double[::1] values = np.empty(n_groups)
        cdef double[::1] row_slopes = np.empty(m.n)
        cdef double[:, :, ::1] cov_factor_scores = np.empty((n_groups, m.q, m.q))
        cdef double[::1] scale_scores = np.empty(n_groups)
        cdef unsigned char[::1] unconverged = np.empty(n_groups, dtype=np.uint8)
        cdef double[:, ::1] memory = np.empty((self.n_threads, self.memory_size))
        cdef Results out = Results(
            &values[0], &row_slopes[0], &cov_factor_scores[0, 0, 0], &scale_scores[0],
            &unconverged[0],
        )

        # Large data go in instalments of batches, which leave room for Ctrl-C.
        cdef double work = <double> m.n * (m.q * m.q + ROW_WORK)
        cdef Py_ssize_t instalment = <Py_ssize_t> (self.n_batches * INSTALMENT_WORK / work)
        instalment = max(instalment, self.n_threads)
        cdef Py_ssize_t start, stop, batch, first, lanes
        for start in range(0, self.n_batches, instalment):
            stop = min(start + instalment, self.n_batches)
            for batch in prange(
                start, stop, nogil=True, num_threads=self.n_threads, schedule="guided"
            ):
                first = self.batches[batch]
                lanes = self.batches[batch + 1] - first
                _propagate_batch(
                    &m, &self.order[first], lanes, aligned(&memory[threadid(), 0]), tol, reduction,
                    &out,
                )
            PyErr_CheckSignals()
        return Propagation(
            values.base, row_slopes.base, cov_factor_scores.base, scale_scores.base,
            int(np.count_nonzero(unconverged.base)),
        )

    def summarise(self, residuals, cov_factor, sigma, sites, bint leave_out):
        """The posterior under ``sites`` as they are.

        Returns the means and covariances of v and, if ``leave_out``, each row's residual and the
        variance of its f given the other rows of its group.
        """
        cdef Model m = self._model(residuals, cov_factor, sigma, sites)
        cdef Py_ssize_t n_groups = self.order.shape[0]
        cdef Py_ssize_t n_left_out = m.n if leave_out else 0
        cdef double[:, ::1] means = np.empty((n_groups, m.q))
        cdef double[:, :, ::1] covs = np.empty((n_groups, m.q, m.q))
        cdef double[::1] left_out = np.empty(n_left_out)
        cdef double[::1] variances = np.empty(n_left_out)
        cdef double* left_out_start = <double*> start_or_null(left_out)
        cdef double* variances_start = <double*> start_or_null(variances)
        cdef double[:, ::1] memory = np.empty((self.n_threads, self.memory_size))
        cdef Py_ssize_t batch, first, lanes
        for batch in prange(
            self.n_batches, nogil=True, num_threads=self.n_threads, schedule="guided"
        ):
            first = self.batches[batch]
            lanes = self.batches[batch + 1] - first
            _summarise_batch(
                &m, &self.order[first], lanes, aligned(&memory[threadid(), 0]), &means[0, 0],
                &covs[0, 0, 0], left_out_start, variances_start,
            )
        return EffectsPosterior(means.base, covs.base, left_out.base, variances.base)
