"""Eliminate nested grouping factors from a Gaussian model, and find the variances on the way back.

The effects of one level of a factor meet those of the levels that contain it, and some columns of
the other, dense terms. Its *front* is the part of Z' W Z that has a row for its own effects and its
ancestors', and a column for those and for the dense ones that it meets. With P its own block and
Ψ its prior covariance, T = (I + P Ψ)⁻¹, and the *gain* is G = T P_rest. Integrating the effects out
takes P_rest' Ψ G from the rest, whose ancestors' rows go on to the parent, and whose dense part
goes to the Schur complement S. Nothing is divided by Ψ, so it may be singular.

Back down, with Σ the covariance of the rest, the level's is Ψ T + Ψ G Σ G' Ψ, and that between the
two is -Ψ G Σ.

The records that these functions take are described in _design/elimination.py.
"""

import numpy as np

from lqreg._core.records import EliminatedTier
from lqreg._core.threads import usable_threads

from cython.parallel cimport prange, threadid
from libc.math cimport fabs, log

from lqreg._core.vector cimport add_scaled, copy, fill

ctypedef Py_ssize_t Index

cdef struct Tier:
    Index n
    Index q
    Index height  # of a front: q, and the ancestors' effects
    const Index* children
    const Index* bounds
    const Index* columns
    const Index* places

cdef struct Rows:
    Index n
    Index width
    const double* Z
    const Index* columns
    const double* values

cdef struct Band:
    const Index* firsts
    const Index* origins


cdef const Index* _indices(array):
    cdef const Index[::1] flat = array.reshape(-1)
    return &flat[0] if flat.shape[0] else NULL


cdef double* _numbers(array):
    cdef const double[::1] flat = array.reshape(-1)
    return <double*> &flat[0] if flat.shape[0] else NULL


cdef Tier _tier(tier):
    return Tier(
        tier.n_levels, tier.q, tier.height, _indices(tier.children), _indices(tier.bounds),
        _indices(tier.columns), _indices(tier.places),
    )


cdef Rows _rows(rows):
    n, width = rows.columns.shape
    return Rows(n, width, _numbers(rows.Z), _indices(rows.columns), _numbers(rows.values))


cdef Band _band(band):
    return Band(_indices(band.firsts), _indices(band.origins))


cdef inline Index _width(const Tier* t, Index level) noexcept nogil:
    """The number of dense columns that the level meets."""
    return t.bounds[level + 1] - t.bounds[level]


cdef inline double* _front(const Tier* t, double* fronts, Index level) noexcept nogil:
    return fronts + t.height * (t.height * level + t.bounds[level])


cdef inline double* _gain(const Tier* t, double* gains, Index level) noexcept nogil:
    return gains + t.q * ((t.height - t.q) * level + t.bounds[level])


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


cdef inline double _invert(double* matrix, double* inverse, Index q) noexcept nogil:
    """By Gauss-Jordan with pivoting, which uses up ``matrix``. Returns log |determinant|."""
    cdef Index k, i, best
    cdef double log_det = 0, factor
    if q == 1:
        inverse[0] = 1 / matrix[0]
        return log(matrix[0])
    for i in range(q * q):
        inverse[i] = i % (q + 1) == 0
    for k in range(q):
        best = k
        for i in range(k + 1, q):
            best = i if fabs(matrix[i * q + k]) > fabs(matrix[best * q + k]) else best
        log_det += log(fabs(matrix[best * q + k]))
        factor = 1 / matrix[best * q + k]
        for i in range(q):
            matrix[best * q + i], matrix[k * q + i] = (
                matrix[k * q + i], factor * matrix[best * q + i]
            )
            inverse[best * q + i], inverse[k * q + i] = (
                inverse[k * q + i], factor * inverse[best * q + i]
            )
        for i in range(q):
            if i != k:
                factor = -matrix[i * q + k]
                add_scaled(matrix + i * q, factor, matrix + k * q, q)
                add_scaled(inverse + i * q, factor, inverse + k * q, q)
    return log_det


cdef inline void _gather_rows(
    const Tier* t, Index level, double* front, const Rows* rows, const double* precisions
) noexcept nogil:
    cdef Index height = t.height, stride = height + _width(t, level), k = rows.width, i, a, b
    cdef Index start = t.children[level], stop = t.children[level + 1]
    cdef double total
    cdef const double* z
    fill(front, 0, height * stride)
    for a in range(height):
        z = rows.Z + a * rows.n
        for b in range(a + 1):
            total = 0
            for i in range(start, stop):
                total += precisions[i] * z[i] * rows.Z[b * rows.n + i]
            front[a * stride + b] = front[b * stride + a] = total
        for b in range(k):
            for i in range(start, stop):
                front[a * stride + height + t.places[i * k + b]] += (
                    precisions[i] * z[i] * rows.values[i * k + b]
                )


cdef inline void _exchange(
    const Tier* t, Index level, double* front, const Tier* below, Index child, double* own,
    bint upward,
) noexcept nogil:
    """Add the ancestors' rows of a child's front to its parent's, or copy them back down."""
    cdef Index height = t.height, stride = height + _width(t, level), a, e, at
    cdef Index width = _width(below, child)
    cdef double* row
    for a in range(height):
        row = own + (below.q + a) * (below.height + width) + below.q
        for e in range(height + width):
            at = e if e < height else height + t.places[below.bounds[child] + e - height]
            if upward:
                front[a * stride + at] += row[e]
            else:
                row[e] = front[a * stride + at]


cdef inline double _eliminate(
    const Tier* t, Index level, double* front, const double* cov, double* gain, double* inverse,
    double* own, double* scratch,
) noexcept nogil:
    cdef Index q = t.q, stride = t.height + _width(t, level), rest = stride - q, a, b, k
    cdef double log_det, factor
    for a in range(q):
        copy(own + a * q, front + a * stride, q)
    _product(scratch, own, cov, q, q, q)
    for a in range(q):
        scratch[a * q + a] += 1
    log_det = _invert(scratch, inverse, q)
    _product(gain, inverse, front + q, q, stride, rest)
    for k in range(q, t.height):
        for b in range(q):
            factor = 0
            for a in range(q):
                factor -= front[a * stride + k] * cov[a * q + b]
            add_scaled(front + k * stride + q, factor, gain + b * rest, rest)
    return log_det


def eliminate(tier, below, from_below, cov, int n_threads):
    """Integrate one factor out.

    ``below`` is the tier inside it, with its fronts in ``from_below``; or else the rows, with
    their precisions. Returns the fronts and gains, and each level's T, P and -log |T|.
    """
    cdef bint from_rows = not hasattr(below, "children")
    cdef Tier t = _tier(tier), inner
    cdef Rows rows
    if from_rows:
        rows = _rows(below)
    else:
        inner = _tier(below)
    cdef Index q = t.q, level, child
    results = EliminatedTier(
        np.empty(t.height * (t.height * t.n + t.bounds[t.n])),
        np.empty(q * ((t.height - q) * t.n + t.bounds[t.n])),
        np.empty((t.n, q, q)), np.empty((t.n, q, q)), np.empty(t.n),
    )
    cdef double* fronts = _numbers(results[0])
    cdef double* gains = _numbers(results[1])
    cdef double[:, :, ::1] inverses = results[2], own = results[3]
    cdef double[::1] log_dets = results[4]
    cdef double* given = _numbers(from_below)
    cdef const double* prior = _numbers(cov)
    cdef double* front
    n_threads = usable_threads(n_threads)
    cdef double[:, ::1] scratch = np.empty((n_threads, q * q + 8))
    for level in prange(t.n, nogil=True, num_threads=n_threads, schedule="guided"):
        front = _front(&t, fronts, level)
        if from_rows:
            _gather_rows(&t, level, front, &rows, given)
        else:
            fill(front, 0, t.height * (t.height + _width(&t, level)))
            for child in range(t.children[level], t.children[level + 1]):
                _exchange(&t, level, front, &inner, child, _front(&inner, given, child), True)
        log_dets[level] = _eliminate(
            &t, level, front, prior, _gain(&t, gains, level), &inverses[level, 0, 0],
            &own[level, 0, 0], &scratch[threadid(), 0],
        )
    return results


cdef inline void _add_to_row(
    const Band* band, double* matrix, const Index* columns, Index e, double factor,
    const double* values,
) noexcept nogil:
    """Add factor * values to the row ``columns[e]``, up to the diagonal and within the band."""
    cdef Index first = band.firsts[columns[e]]
    cdef double* row = matrix + band.origins[columns[e]]
    while e >= 0 and columns[e] >= first:
        row[columns[e]] += factor * values[e]
        e -= 1


def dense_gram(given_rows, const double[::1] precisions, given_band):
    """The lower half of Z' W Z for the dense terms."""
    cdef Rows rows = _rows(given_rows)
    cdef Band band = _band(given_band)
    result = np.zeros(given_band.size)
    cdef double* gram = _numbers(result)
    cdef Index k = rows.width, i, e
    with nogil:
        for i in range(rows.n):
            for e in range(k):
                _add_to_row(
                    &band, gram, rows.columns + i * k, e, precisions[i] * rows.values[i * k + e],
                    rows.values + i * k,
                )
    return result


cdef void _subtract_part(
    const Tier* t, double* fronts, double* gains, const double* cov, const Band* band,
    double* schur, Index low, Index high,
) noexcept nogil:
    cdef Index q = t.q, level, width, e, a, b
    cdef double factor
    cdef const Index* columns
    cdef const double* front
    cdef const double* gain
    for level in range(t.n):
        width, columns = _width(t, level), t.columns + t.bounds[level]
        front, gain = _front(t, fronts, level) + t.height, _gain(t, gains, level) + t.height - q
        for e in range(width):
            for b in range(q if low <= columns[e] < high else 0):
                factor = 0
                for a in range(q):
                    factor -= front[a * (t.height + width) + e] * cov[a * q + b]
                _add_to_row(band, schur, columns, e, factor, gain + b * (t.height - q + width))


def subtract_from_schur(tier, fronts, gains, cov, given_band, schur, int n_threads):
    """Each thread has some rows of S, so every entry is summed in the same order."""
    cdef Tier t = _tier(tier)
    cdef Band band = _band(given_band)
    cdef double* front = _numbers(fronts)
    cdef double* gain = _numbers(gains)
    cdef double* prior = _numbers(cov)
    cdef double* out = _numbers(schur)
    cdef Index part
    n_threads = usable_threads(n_threads)
    shares = np.sqrt(np.arange(n_threads + 1) / n_threads)  # of a triangle's rows, for equal areas
    cdef Index[::1] cuts = np.ceil(len(given_band.firsts) * shares).astype(np.intp)
    for part in prange(n_threads, nogil=True, num_threads=n_threads, schedule="static"):
        _subtract_part(&t, front, gain, prior, &band, out, cuts[part], cuts[part + 1])


cdef inline void _add_dense_product(
    double* out, const Band* band, const double* matrix, const Index* columns, Index width,
    const double* vector,
) noexcept nogil:
    """out += the symmetric matrix at these rows and columns, times the vector."""
    cdef Index e, f, first
    cdef double total
    cdef const double* row
    for e in range(width):
        first, row = band.firsts[columns[e]], matrix + band.origins[columns[e]]
        total, f = row[columns[e]] * vector[e], e - 1
        while f >= 0 and columns[f] >= first:
            total += row[columns[f]] * vector[f]
            out[f] += row[columns[f]] * vector[e]
            f -= 1
        out[e] += total


cdef inline void _restore(
    const Tier* t, Index level, double* front, const double* cov, const double* gain,
    const double* inverse, const double* own, const Band* band, const double* dense,
    double* information, double* scratch,
) noexcept nogil:
    """Fill the level's own rows and columns of a front whose ancestors' rows are covariances."""
    cdef Index q = t.q, above = t.height - q, width = _width(t, level), rest = above + width
    cdef Index stride = q + rest, a, b, k, e
    cdef double* spread = scratch + 2 * q * q  # G Σ
    cdef double* cross = spread + q * rest
    cdef double total
    cdef const double* row
    fill(spread, 0, q * rest)
    for a in range(q):
        for k in range(above):
            row, total = front + (q + k) * stride + q, 0
            add_scaled(spread + a * rest, gain[a * rest + k], row, rest)
            for e in range(above, rest):
                total += gain[a * rest + e] * row[e]
            spread[a * rest + k] += total
        _add_dense_product(
            spread + a * rest + above, band, dense, t.columns + t.bounds[level], width,
            gain + a * rest + above,
        )
    _product(cross, cov, spread, q, rest, rest)
    _product(information, inverse, own, q, q, q)
    for a in range(q):
        for b in range(q):
            total, scratch[a * q + b] = 0, inverse[a * q + b]
            for e in range(rest):
                total += gain[a * rest + e] * spread[b * rest + e]
                scratch[a * q + b] += gain[a * rest + e] * cross[b * rest + e]
            information[a * q + b] -= total
    _product(scratch + q * q, cov, scratch, q, q, q)
    for a in range(q):
        copy(front + a * stride, scratch + q * q + a * q, q)
        for e in range(rest):
            front[a * stride + q + e] = -cross[a * rest + e]
        for k in range(above):
            front[(q + k) * stride + a] = -cross[a * rest + k]


def restore(tier, eliminated, cov, given_band, dense_cov, int n_threads):
    """Turn the fronts into posterior covariances, in place, once ``pass_down`` has filled them.

    Returns each level's Z' V⁻¹ Z, which is T P - G Σ G'.
    """
    cdef Tier t = _tier(tier)
    cdef Band band = _band(given_band)
    cdef double* fronts = _numbers(eliminated[0])
    cdef double* gains = _numbers(eliminated[1])
    cdef const double[:, :, ::1] inverses = eliminated[2], own = eliminated[3]
    cdef const double* prior = _numbers(cov)
    cdef const double* dense = _numbers(dense_cov)
    cdef double[:, :, ::1] information = np.empty((t.n, t.q, t.q))
    cdef Index level
    n_threads = usable_threads(n_threads)
    cdef double[:, ::1] scratch = np.empty((n_threads, 2 * t.q * (t.height + tier.widest) + 8))
    for level in prange(t.n, nogil=True, num_threads=n_threads, schedule="guided"):
        _restore(
            &t, level, _front(&t, fronts, level), prior, _gain(&t, gains, level),
            &inverses[level, 0, 0], &own[level, 0, 0], &band, dense, &information[level, 0, 0],
            &scratch[threadid(), 0],
        )
    return information.base


def pass_down(tier, fronts, below, fronts_below, int n_threads):
    """Copy each level's covariances into the ancestors' rows of its children's fronts."""
    cdef Tier t = _tier(tier), inner = _tier(below)
    cdef double* own = _numbers(fronts)
    cdef double* lower = _numbers(fronts_below)
    cdef Index level, child
    n_threads = usable_threads(n_threads)
    for level in prange(t.n, nogil=True, num_threads=n_threads, schedule="guided"):
        for child in range(t.children[level], t.children[level + 1]):
            _exchange(
                &t, level, _front(&t, own, level), &inner, child, _front(&inner, lower, child),
                False,
            )


cdef inline double _dense_variance(
    const Rows* rows, Index i, const Band* band, const double* dense
) noexcept nogil:
    cdef const Index* columns = rows.columns + i * rows.width
    cdef const double* values = rows.values + i * rows.width
    cdef const double* row
    cdef Index e, f
    cdef double total = 0, part
    for e in range(rows.width):
        row = dense + band.origins[columns[e]]
        part, f = 0.5 * row[columns[e]] * values[e], e - 1
        while f >= 0 and columns[f] >= band.firsts[columns[e]]:
            part += row[columns[f]] * values[f]
            f -= 1
        total += 2 * part * values[e]
    return total


cdef inline void _add_nested_variances(
    const Tier* t, Index level, const double* front, const Rows* rows, double* variances
) noexcept nogil:
    cdef Index stride = t.height + _width(t, level), k = rows.width, i, a, b
    cdef Index start = t.children[level], stop = t.children[level + 1]
    cdef double entry
    cdef const double* z
    for a in range(t.height):
        z = rows.Z + a * rows.n
        for b in range(a + 1):
            entry = front[a * stride + b] * (1 if a == b else 2)
            for i in range(start, stop):
                variances[i] += entry * z[i] * rows.Z[b * rows.n + i]
        for b in range(k):
            for i in range(start, stop):
                entry = front[a * stride + t.height + t.places[i * k + b]]
                variances[i] += 2 * entry * z[i] * rows.values[i * k + b]


def row_variances(tier, fronts, given_rows, given_band, dense_cov, int n_threads):
    """Each row's z' Σ z. ``tier`` is the innermost one, or None if all terms are dense."""
    cdef Rows rows = _rows(given_rows)
    cdef Band band = _band(given_band)
    cdef const double* dense = _numbers(dense_cov)
    cdef double[::1] variances = np.empty(rows.n)
    cdef Index i, level
    n_threads = usable_threads(n_threads)
    for i in prange(rows.n, nogil=True, num_threads=n_threads, schedule="static"):
        variances[i] = _dense_variance(&rows, i, &band, dense)
    if tier is None:
        return variances.base
    cdef Tier t = _tier(tier)
    cdef double* covs = _numbers(fronts)
    for level in prange(t.n, nogil=True, num_threads=n_threads, schedule="guided"):
        _add_nested_variances(&t, level, _front(&t, covs, level), &rows, &variances[0])
    return variances.base
