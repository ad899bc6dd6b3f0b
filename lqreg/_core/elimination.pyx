"""Eliminate nested grouping factors from a Gaussian model, and find the variances on the way back.

The formulas are in docs/methods/expectation-propagation.md, "Several factors". The records that
these functions take are described in _design/elimination.py.

The effects of one level of a factor meet those of the levels that contain it, its *ancestors*, and
some columns of the other, dense terms. Its *front* is the part of Z' D Z that has a row for its own
effects and its ancestors', and a column for those and for the dense ones that it meets:

                      own    ancestors   dense
    own (q)         [  P   |         R         ]
    ancestors       [  .   |  goes to parent   ]

With Ψ the level's prior covariance, T = (I + P Ψ)⁻¹, and the *gain* is G = T R. Integrating the
effects out takes R' Ψ G from the *rest*. The ancestors' rows of that go on to the parent, and the
dense part goes to the Schur complement S. Nothing is divided by Ψ, so it may be singular.

On the way back down, each front is overwritten with the same entries of the posterior covariance.
With Σ that of the rest, the level's is Ψ T + Ψ G Σ G' Ψ, and that between the two is -Ψ G Σ.
"""

import numpy as np

from lqreg._core.indices import as_indices
from lqreg._core.records import EliminatedTier
from lqreg._core.threads import usable_threads

from cython.parallel cimport prange, threadid
from libc.math cimport fabs, log

from lqreg._core.vector cimport CACHE_LINE, add_scaled, copy, fill

ctypedef Py_ssize_t Index

cdef struct Tier:
    Index n_levels
    Index q
    Index height  # of a front: q, and the ancestors' effects
    const Index* children  # bounds on each level's rows, or on its levels of the tier below
    const Index* bounds  # on each level's part of `columns`
    const Index* columns  # the dense ones that it meets, in rising order
    const Index* places  # for each dense column of each child, its position among its parent's

cdef struct Rows:
    Index n
    Index width  # the number of dense entries in each row
    const double* Z  # the tiers' columns: (height, n)
    const Index* columns  # of the dense entries: (n, width)
    const double* values

cdef struct Band:  # entry (i, j) of a dense matrix, for j from firsts[i], is at origins[i] + j
    const Index* firsts
    const Index* origins


cdef const Index* _indices(array, list keep_alive) except? NULL:
    """The start of an index array. Narrower integers are copied, and the list holds the copy."""
    widened = as_indices(array).reshape(-1)
    keep_alive.append(widened)
    cdef const Index[::1] flat = widened
    return &flat[0] if flat.shape[0] else NULL


cdef double* _numbers(array) except? NULL:
    """The start of a contiguous array."""
    cdef const double[::1] flat = array.reshape(-1)
    return <double*> &flat[0] if flat.shape[0] else NULL


cdef Tier _tier(tier, list keep_alive):
    return Tier(
        n_levels=tier.n_levels,
        q=tier.q,
        height=tier.height,
        children=_indices(tier.children, keep_alive),
        bounds=_indices(tier.bounds, keep_alive),
        columns=_indices(tier.columns, keep_alive),
        places=_indices(tier.places, keep_alive),
    )


cdef Rows _rows(rows, list keep_alive):
    n, width = rows.columns.shape
    columns = _indices(rows.columns, keep_alive)
    return Rows(n, width, _numbers(rows.Z), columns, _numbers(rows.values))


cdef Band _band(band, list keep_alive):
    return Band(_indices(band.firsts, keep_alive), _indices(band.origins, keep_alive))


cdef inline Index _n_dense(const Tier* t, Index level) noexcept nogil:
    """The number of dense columns that the level meets."""
    return t.bounds[level + 1] - t.bounds[level]


cdef inline Index _front_width(const Tier* t, Index level) noexcept nogil:
    return t.height + _n_dense(t, level)


cdef inline Index _front_start(const Tier* t, Index level) noexcept nogil:
    """The fronts lie end to end, and each is (height, height + dense columns)."""
    return t.height * (t.height * level + t.bounds[level])


cdef inline Index _gain_start(const Tier* t, Index level) noexcept nogil:
    """So do the gains, and each is (q, height - q + dense columns)."""
    return t.q * ((t.height - t.q) * level + t.bounds[level])


cdef inline void _product(
    double* out, const double* left, const double* right, Index q, Index stride, Index n
) noexcept nogil:
    """A q by q matrix times q rows of length n, which lie ``stride`` apart."""
    cdef Index a, b, i
    for a in range(q):
        for i in range(n):
            out[a * n + i] = left[a * q] * right[i]
        for b in range(1, q):
            add_scaled(out + a * n, left[a * q + b], right + b * stride, n)


cdef inline void _raise_pivot_row(
    double* matrix, Index q, Index pivot, Index k, double factor
) noexcept nogil:
    """Swap the rows ``pivot`` and k, which may be the same, and multiply the new row k."""
    cdef Index i
    cdef double entry
    for i in range(q):
        entry = matrix[pivot * q + i]
        matrix[pivot * q + i] = matrix[k * q + i]
        matrix[k * q + i] = factor * entry


cdef inline double _invert(double* matrix, double* inverse, Index q) noexcept nogil:
    """By Gauss-Jordan with pivoting, which uses up ``matrix``. Returns log |determinant|."""
    cdef Index k, i, pivot
    cdef double log_det = 0
    cdef double factor
    if q == 1:
        inverse[0] = 1 / matrix[0]
        return log(matrix[0])
    fill(inverse, 0, q * q)
    for k in range(q):
        inverse[k * q + k] = 1

    for k in range(q):
        # The pivot is the largest entry that is left in column k.
        pivot = k
        for i in range(k + 1, q):
            if fabs(matrix[i * q + k]) > fabs(matrix[pivot * q + k]):
                pivot = i
        log_det += log(fabs(matrix[pivot * q + k]))
        factor = 1 / matrix[pivot * q + k]
        _raise_pivot_row(matrix, q, pivot, k, factor)
        _raise_pivot_row(inverse, q, pivot, k, factor)
        for i in range(q):
            if i != k:
                factor = -matrix[i * q + k]
                add_scaled(matrix + i * q, factor, matrix + k * q, q)
                add_scaled(inverse + i * q, factor, inverse + k * q, q)
    return log_det


# The way up: integrate the tiers out.

cdef inline void _gather_rows(
    const Tier* t, Index level, double* front, const Rows* rows, const double* precisions
) noexcept nogil:
    """The front of a level of the innermost tier: Z' D Z over its rows."""
    cdef Index height = t.height
    cdef Index width = _front_width(t, level)
    cdef Index start = t.children[level]
    cdef Index stop = t.children[level + 1]
    cdef Index i, a, b, entry
    cdef double total
    cdef const double* z
    cdef double* dense_part
    fill(front, 0, height * width)
    for a in range(height):
        z = rows.Z + a * rows.n
        for b in range(a + 1):
            total = 0
            for i in range(start, stop):
                total += precisions[i] * z[i] * rows.Z[b * rows.n + i]
            front[a * width + b] = total
            front[b * width + a] = total
        dense_part = front + a * width + height
        for b in range(rows.width):
            for i in range(start, stop):
                entry = i * rows.width + b
                dense_part[t.places[entry]] += precisions[i] * z[i] * rows.values[entry]


cdef inline void _exchange(
    const Tier* t, Index level, double* front, const Tier* below, Index child, double* child_front,
    bint upward,
) noexcept nogil:
    """Add the ancestors' rows of a child's front to its parent's, or copy them back down."""
    cdef Index height = t.height
    cdef Index width = _front_width(t, level)
    cdef Index child_width = _front_width(below, child)
    cdef Index a, j, column
    cdef double* child_row
    for a in range(height):
        child_row = child_front + (below.q + a) * child_width + below.q
        for j in range(child_width - below.q):
            # The two have the same nested columns, but the child has only some of the dense ones.
            if j < height:
                column = j
            else:
                column = height + t.places[below.bounds[child] + j - height]
            if upward:
                front[a * width + column] += child_row[j]
            else:
                child_row[j] = front[a * width + column]


cdef inline double _minus_r_psi(
    const double* front, Index width, Index column, const double* cov, Index q, Index b
) noexcept nogil:
    """Entry b of the row of -R' Ψ that belongs to this column of the front."""
    cdef Index a
    cdef double entry = 0
    for a in range(q):
        entry -= front[a * width + column] * cov[a * q + b]
    return entry


cdef inline double _eliminate(
    const Tier* t, Index level, double* front, const double* cov, double* gain, double* inverse,
    double* precision, double* scratch,
) noexcept nogil:
    """Set the level's P, T and G, update the ancestors' rows, and return log |I + P Ψ|."""
    cdef Index q = t.q
    cdef Index width = _front_width(t, level)
    cdef Index n_rest = width - q
    cdef Index a, b, k
    cdef double log_det, factor
    for a in range(q):
        copy(precision + a * q, front + a * width, q)

    # T = (I + P Ψ)⁻¹, and G = T R
    _product(scratch, precision, cov, q, q, q)
    for a in range(q):
        scratch[a * q + a] += 1
    log_det = _invert(scratch, inverse, q)
    _product(gain, inverse, front + q, q, width, n_rest)

    # The ancestors' rows lose R' Ψ G.
    for k in range(q, t.height):
        for b in range(q):
            factor = _minus_r_psi(front, width, k, cov, q, b)
            add_scaled(front + k * width + q, factor, gain + b * n_rest, n_rest)
    return log_det


def eliminate(tier, below, from_below, cov, int n_threads):
    """Integrate out one factor, whose levels have the prior covariance ``cov``.

    ``below`` is the tier inside it, with its fronts in ``from_below``; or else the rows, with
    their precisions.
    """
    keep_alive = []
    cdef bint from_rows = not hasattr(below, "children")
    cdef Tier t = _tier(tier, keep_alive)
    cdef Tier inner
    cdef Rows rows
    if from_rows:
        rows = _rows(below, keep_alive)
    else:
        inner = _tier(below, keep_alive)
    cdef Index q = t.q
    eliminated = EliminatedTier(
        fronts=np.empty(_front_start(&t, t.n_levels)),
        gains=np.empty(_gain_start(&t, t.n_levels)),
        inverses=np.empty((t.n_levels, q, q)),
        precisions=np.empty((t.n_levels, q, q)),
        log_dets=np.empty(t.n_levels),
    )
    cdef double* fronts = _numbers(eliminated.fronts)
    cdef double* gains = _numbers(eliminated.gains)
    cdef double[:, :, ::1] inverses = eliminated.inverses
    cdef double[:, :, ::1] precisions = eliminated.precisions
    cdef double[::1] log_dets = eliminated.log_dets
    cdef double* given = _numbers(from_below)
    cdef const double* prior_cov = _numbers(cov)
    n_threads = usable_threads(n_threads)
    cdef double[:, ::1] scratch = np.empty((n_threads, q * q + CACHE_LINE))

    cdef Index level, child
    cdef double* front
    for level in prange(t.n_levels, nogil=True, num_threads=n_threads, schedule="guided"):
        front = fronts + _front_start(&t, level)
        if from_rows:
            _gather_rows(&t, level, front, &rows, given)
        else:
            fill(front, 0, t.height * _front_width(&t, level))
            for child in range(t.children[level], t.children[level + 1]):
                _exchange(
                    &t, level, front, &inner, child, given + _front_start(&inner, child), True
                )
        log_dets[level] = _eliminate(
            &t, level, front, prior_cov, gains + _gain_start(&t, level), &inverses[level, 0, 0],
            &precisions[level, 0, 0], &scratch[threadid(), 0],
        )
    return eliminated


# The top: the dense terms' Schur complement.

cdef inline void _add_to_row(
    const Band* band, double* matrix, const Index* columns, Index j, double factor,
    const double* values,
) noexcept nogil:
    """Add factor * values to the row ``columns[j]``, up to the diagonal and within the band."""
    cdef Index first = band.firsts[columns[j]]
    cdef double* row = matrix + band.origins[columns[j]]
    while j >= 0 and columns[j] >= first:
        row[columns[j]] += factor * values[j]
        j -= 1


def dense_gram(given_rows, const double[::1] precisions, given_band):
    """The lower half of Z' D Z for the dense terms, with which S starts."""
    keep_alive = []
    cdef Rows rows = _rows(given_rows, keep_alive)
    cdef Band band = _band(given_band, keep_alive)
    result = np.zeros(given_band.size)
    cdef double* gram = _numbers(result)
    cdef Index i, j
    cdef const Index* columns
    cdef const double* values
    with nogil:
        for i in range(rows.n):
            columns = rows.columns + i * rows.width
            values = rows.values + i * rows.width
            for j in range(rows.width):
                _add_to_row(&band, gram, columns, j, precisions[i] * values[j], values)
    return result


cdef void _subtract_from_rows(
    const Tier* t, const double* fronts, const double* gains, const double* cov, const Band* band,
    double* schur, Index first_row, Index stop_row,
) noexcept nogil:
    """Subtract the dense part of every level's R' Ψ G from these rows of S."""
    cdef Index q = t.q
    cdef Index level, width, j, b
    cdef double factor
    cdef const Index* columns
    cdef const double* front
    cdef const double* dense_gain
    for level in range(t.n_levels):
        width = _front_width(t, level)
        columns = t.columns + t.bounds[level]
        front = fronts + _front_start(t, level)
        dense_gain = gains + _gain_start(t, level) + t.height - q
        for j in range(_n_dense(t, level)):
            if first_row <= columns[j] < stop_row:
                for b in range(q):
                    factor = _minus_r_psi(front, width, t.height + j, cov, q, b)
                    _add_to_row(band, schur, columns, j, factor, dense_gain + b * (width - q))


def subtract_from_schur(tier, fronts, gains, cov, given_band, schur, int n_threads):
    """Take a tier's R' Ψ G from S, in place.

    Each thread has some rows of S, so every entry is summed in the same order.
    """
    keep_alive = []
    cdef Tier t = _tier(tier, keep_alive)
    cdef Band band = _band(given_band, keep_alive)
    cdef const double* all_fronts = _numbers(fronts)
    cdef const double* all_gains = _numbers(gains)
    cdef const double* prior_cov = _numbers(cov)
    cdef double* out = _numbers(schur)
    cdef Index part
    n_threads = usable_threads(n_threads)
    shares = np.sqrt(np.arange(n_threads + 1) / n_threads)  # of a triangle's rows, for equal areas
    cdef Index[::1] cuts = np.ceil(len(given_band.firsts) * shares).astype(np.intp)
    for part in prange(n_threads, nogil=True, num_threads=n_threads, schedule="static"):
        _subtract_from_rows(
            &t, all_fronts, all_gains, prior_cov, &band, out, cuts[part], cuts[part + 1]
        )


# The way down: the posterior covariances.

cdef inline void _add_dense_product(
    double* out, const Band* band, const double* matrix, const Index* columns, Index n,
    const double* vector,
) noexcept nogil:
    """out += the symmetric matrix at these n rows and columns, times the vector."""
    cdef Index i, j, first
    cdef double total
    cdef const double* row
    for i in range(n):
        first = band.firsts[columns[i]]
        row = matrix + band.origins[columns[i]]
        total = row[columns[i]] * vector[i]
        # An entry below the diagonal also stands for its mirror image.
        j = i - 1
        while j >= 0 and columns[j] >= first:
            total += row[columns[j]] * vector[j]
            out[j] += row[columns[j]] * vector[i]
            j -= 1
        out[i] += total


cdef inline void _gain_times_cov(
    const Tier* t, Index level, const double* front, const double* gain, const Band* band,
    const double* dense_cov, double* out,
) noexcept nogil:
    """G Σ. The ancestors' rows of Σ are in the front, and its dense block is in ``dense_cov``."""
    cdef Index q = t.q
    cdef Index width = _front_width(t, level)
    cdef Index n_above = t.height - q
    cdef Index n_rest = width - q
    cdef Index a, k, j
    cdef double total
    cdef const double* cov_row
    cdef const double* gain_row
    cdef double* out_row
    fill(out, 0, q * n_rest)
    for a in range(q):
        gain_row = gain + a * n_rest
        out_row = out + a * n_rest
        for k in range(n_above):
            cov_row = front + (q + k) * width + q
            add_scaled(out_row, gain_row[k], cov_row, n_rest)
            # By symmetry, this row's dense part is also column k of the dense rows.
            total = 0
            for j in range(n_above, n_rest):
                total += gain_row[j] * cov_row[j]
            out_row[k] += total
        _add_dense_product(
            out_row + n_above, band, dense_cov, t.columns + t.bounds[level], _n_dense(t, level),
            gain_row + n_above,
        )


cdef inline void _restore(
    const Tier* t, Index level, double* front, const double* cov, const double* gain,
    const double* inverse, const double* precision, const Band* band, const double* dense_cov,
    double* information, double* scratch,
) noexcept nogil:
    """Fill the level's own rows and columns of a front whose ancestors' rows are covariances."""
    cdef Index q = t.q
    cdef Index width = _front_width(t, level)
    cdef Index n_rest = width - q
    cdef Index a, b, j
    cdef double* bracket = scratch  # T + G Σ G' Ψ
    cdef double* level_cov = bracket + q * q  # Ψ times that
    cdef double* g_sigma = level_cov + q * q  # G Σ
    cdef double* psi_g_sigma = g_sigma + q * n_rest  # Ψ G Σ
    cdef double g_sigma_g
    _gain_times_cov(t, level, front, gain, band, dense_cov, g_sigma)
    _product(psi_g_sigma, cov, g_sigma, q, n_rest, n_rest)

    # The information is T P - G Σ G'.
    _product(information, inverse, precision, q, q, q)
    for a in range(q):
        for b in range(q):
            g_sigma_g = 0
            bracket[a * q + b] = inverse[a * q + b]
            for j in range(n_rest):
                g_sigma_g += gain[a * n_rest + j] * g_sigma[b * n_rest + j]
                bracket[a * q + b] += gain[a * n_rest + j] * psi_g_sigma[b * n_rest + j]
            information[a * q + b] -= g_sigma_g
    _product(level_cov, cov, bracket, q, q, q)

    # The covariance with the rest is -Ψ G Σ, and the ancestors' rows get its transpose.
    for a in range(q):
        copy(front + a * width, level_cov + a * q, q)
        for j in range(n_rest):
            front[a * width + q + j] = -psi_g_sigma[a * n_rest + j]
        for j in range(t.height - q):
            front[(q + j) * width + a] = -psi_g_sigma[a * n_rest + j]


def restore(tier, eliminated, cov, given_band, dense_cov, int n_threads):
    """Turn the fronts into posterior covariances, in place, once ``pass_down`` has filled them.

    Returns each level's information Z' V⁻¹ Z, which is T P - G Σ G'.
    """
    keep_alive = []
    cdef Tier t = _tier(tier, keep_alive)
    cdef Band band = _band(given_band, keep_alive)
    cdef double* fronts = _numbers(eliminated.fronts)
    cdef const double* gains = _numbers(eliminated.gains)
    cdef const double[:, :, ::1] inverses = eliminated.inverses
    cdef const double[:, :, ::1] precisions = eliminated.precisions
    cdef const double* prior_cov = _numbers(cov)
    cdef const double* dense = _numbers(dense_cov)
    cdef double[:, :, ::1] information = np.empty((t.n_levels, t.q, t.q))
    cdef Index widest_front = t.height + tier.widest
    cdef Index level
    n_threads = usable_threads(n_threads)
    cdef double[:, ::1] scratch = np.empty((n_threads, 2 * t.q * widest_front + CACHE_LINE))
    for level in prange(t.n_levels, nogil=True, num_threads=n_threads, schedule="guided"):
        _restore(
            &t, level, fronts + _front_start(&t, level), prior_cov, gains + _gain_start(&t, level),
            &inverses[level, 0, 0], &precisions[level, 0, 0], &band, dense,
            &information[level, 0, 0], &scratch[threadid(), 0],
        )
    return information.base


def pass_down(tier, fronts, below, fronts_below, int n_threads):
    """Copy each level's covariances into the ancestors' rows of its children's fronts."""
    keep_alive = []
    cdef Tier t = _tier(tier, keep_alive)
    cdef Tier inner = _tier(below, keep_alive)
    cdef double* parent_fronts = _numbers(fronts)
    cdef double* child_fronts = _numbers(fronts_below)
    cdef Index level, child
    n_threads = usable_threads(n_threads)
    for level in prange(t.n_levels, nogil=True, num_threads=n_threads, schedule="guided"):
        for child in range(t.children[level], t.children[level + 1]):
            _exchange(
                &t, level, parent_fronts + _front_start(&t, level), &inner, child,
                child_fronts + _front_start(&inner, child), False,
            )


cdef inline double _dense_variance(
    const Rows* rows, Index i, const Band* band, const double* dense_cov
) noexcept nogil:
    """Row i's z' Σ z over its dense entries: twice the lower half, with half the diagonal."""
    cdef const Index* columns = rows.columns + i * rows.width
    cdef const double* values = rows.values + i * rows.width
    cdef const double* cov_row
    cdef Index a, b
    cdef double total = 0
    cdef double lower_part
    for a in range(rows.width):
        cov_row = dense_cov + band.origins[columns[a]]
        lower_part = 0.5 * cov_row[columns[a]] * values[a]
        b = a - 1
        while b >= 0 and columns[b] >= band.firsts[columns[a]]:
            lower_part += cov_row[columns[b]] * values[b]
            b -= 1
        total += 2 * lower_part * values[a]
    return total


cdef inline void _add_nested_variances(
    const Tier* t, Index level, const double* front, const Rows* rows, double* variances
) noexcept nogil:
    """Add the terms of z' Σ z that have a nested effect, for the rows of one level."""
    cdef Index width = _front_width(t, level)
    cdef Index start = t.children[level]
    cdef Index stop = t.children[level + 1]
    cdef Index i, a, b, entry
    cdef double covariance
    cdef const double* z
    for a in range(t.height):
        z = rows.Z + a * rows.n
        for b in range(a + 1):
            covariance = front[a * width + b] * (1 if a == b else 2)
            for i in range(start, stop):
                variances[i] += covariance * z[i] * rows.Z[b * rows.n + i]
        for b in range(rows.width):
            for i in range(start, stop):
                entry = i * rows.width + b
                covariance = front[a * width + t.height + t.places[entry]]
                variances[i] += 2 * covariance * z[i] * rows.values[entry]


def row_variances(tier, fronts, given_rows, given_band, dense_cov, int n_threads):
    """Each row's z' Σ z. ``tier`` is the innermost one, or None if all terms are dense."""
    keep_alive = []
    cdef Rows rows = _rows(given_rows, keep_alive)
    cdef Band band = _band(given_band, keep_alive)
    cdef const double* dense = _numbers(dense_cov)
    cdef double[::1] variances = np.empty(rows.n)
    cdef Index i, level
    n_threads = usable_threads(n_threads)
    for i in prange(rows.n, nogil=True, num_threads=n_threads, schedule="static"):
        variances[i] = _dense_variance(&rows, i, &band, dense)
    if tier is None:
        return variances.base

    cdef Tier t = _tier(tier, keep_alive)
    cdef const double* covs = _numbers(fronts)
    for level in prange(t.n_levels, nogil=True, num_threads=n_threads, schedule="guided"):
        _add_nested_variances(&t, level, covs + _front_start(&t, level), &rows, &variances[0])
    return variances.base
