"""The band of rows near a quantile regression's fit, and the Newton step that it gives.

The equations are numbered as in _solvers/exact.py. They are on so few numbers that numpy's calls
would cost more than the work.
"""

import numpy as np

from lqreg._core.records import BandStep

from libc.math cimport fabs, sqrt

from lqreg._core.selection cimport select
from lqreg._core.vector cimport add_scaled, dot, vectorised

cdef extern from *:
    const double SINGULAR "1e-12"  # the share of a column's squared norm that is rounding error


def size_at_rank(const double[::1] residuals, Py_ssize_t stride, Py_ssize_t rank):
    """What sorting would put at ``rank`` of ``abs(residuals[::stride])``, or else at their end."""
    cdef Py_ssize_t n = (residuals.shape[0] + stride - 1) // stride
    cdef double[::1] sizes = np.empty(n)
    cdef Py_ssize_t i
    cdef double size
    with nogil:
        for i in range(n):
            sizes[i] = fabs(residuals[i * stride])
        size = select(&sizes[0], n, min(rank, n - 1))
    return size


cdef vectorised _factorise(double* matrix, Py_ssize_t p, double* inverse_pivots) noexcept nogil:
    """Cholesky's L of the lower half, in place, but with 1 / Lₖₖ in ``inverse_pivots``.

    That is 0 for a column that repeats those before it, which leaves the column out.
    """
    cdef Py_ssize_t j, k
    cdef double* row
    cdef double unexplained
    for k in range(p):
        row = matrix + k * p
        for j in range(k):
            row[j] = (row[j] - dot(row, matrix + j * p, j)) * inverse_pivots[j]
        unexplained = row[k] - dot(row, row, k)
        inverse_pivots[k] = 1 / sqrt(unexplained) if unexplained > SINGULAR * row[k] else 0


cdef vectorised _solve(
    const double* root, const double* inverse_pivots, Py_ssize_t p, double* values
) noexcept nogil:
    """Multiply by L⁻¹, and then by its transpose."""
    cdef Py_ssize_t k
    for k in range(p):
        values[k] = (values[k] - dot(root + k * p, values, k)) * inverse_pivots[k]
    for k in range(p - 1, -1, -1):
        values[k] *= inverse_pivots[k]
        add_scaled(values, -values[k], root + k * p, k)


cdef class Curvature:
    """H in (1), from the lower half of ``gram`` = Σ_band w x x', which it overwrites.

    ``weight`` is Σ_band w, and ``reach`` is h.
    """

    cdef double[:, ::1] root
    cdef double[::1] inverse_pivots
    cdef double weight
    cdef readonly double reach

    def __init__(self, double[:, ::1] gram, double weight, double reach):
        self.root = gram
        self.inverse_pivots = np.empty(gram.shape[0])
        self.weight = weight
        self.reach = reach
        with nogil:
            _factorise(&gram[0, 0], gram.shape[0], &self.inverse_pivots[0])

    def step(self, const double[::1] descent):
        """Newton's step. It takes none in a parameter of which the band says nothing new."""
        cdef Py_ssize_t p = self.root.shape[0]
        cdef Py_ssize_t k
        if descent.shape[0] != p:
            raise ValueError("The descent must have an entry for each parameter.")
        cdef double width = 2 * self.reach
        cdef double[::1] change = np.empty(p)
        for k in range(p):
            change[k] = width * descent[k]
        _solve(&self.root[0, 0], &self.inverse_pivots[0], p, &change[0])  # (1)
        cdef double sum_of_squares = max(width * dot(&change[0], &descent[0], p), 0)
        return BandStep(change.base, sqrt(sum_of_squares / self.weight))  # (2)
