"""Products with a design [R B], of a few dense columns and a diagonal block. See _design/sparse.py.

Column g of B has the ``block_values`` in the rows from ``bounds[g]`` up to ``bounds[g + 1]``. Any
rows after the last bound have no entry in B.
"""

import numpy as np

from lqreg._core.indices import as_indices
from lqreg._core.records import NormalEquations

from lqreg._core.vector cimport (
    add_combination,
    add_dots,
    copy,
    fill,
    multiply,
    output,
    start_or_null,
    vectorised,
)

ctypedef Py_ssize_t Index

cdef enum:
    TILE = 256  # rows, so that all columns stay in the nearest cache

cdef struct Parts:
    Index n_rows
    Index n_rest
    Index n_block
    const double* rest  # R'
    const Index* bounds
    const double* block_values


cdef vectorised _times(const Parts* design, const double* theta, output fits) noexcept nogil:
    cdef Parts d = design[0]
    cdef Index n_block_rows = d.bounds[d.n_block]
    cdef Index g, i
    for g in range(d.n_block):
        for i in range(d.bounds[g], d.bounds[g + 1]):
            fits[i] = d.block_values[i] * theta[d.n_rest + g]
    fill(fits + n_block_rows, 0, d.n_rows - n_block_rows)
    add_combination(fits, 1, theta, d.rest, d.n_rows, d.n_rest, d.n_rows)


cdef vectorised _rest_sums(const Parts* d, const double* values, double* sums) noexcept nogil:
    """Add R' values."""
    add_dots(sums, values, d.rest, d.n_rows, d.n_rest, d.n_rows)


cdef void _block_sums(
    const Parts* d, const double* first, const double* second, output sums
) noexcept nogil:
    """Σ first × second, over the rows of each column of B."""
    cdef Index g, i
    cdef double running
    for g in range(d.n_block):
        running = 0
        for i in range(d.bounds[g], d.bounds[g + 1]):
            running += first[i] * second[i]
        sums[g] = running


cdef void _cross(const Parts* design, const double* weighted_block, output cross) noexcept nogil:
    """R' W B. The sums are short, so four columns of R share the cost of each loop."""
    cdef Parts d = design[0]
    cdef Index first, g, i, j
    cdef Index columns[4]
    cdef double running[4]
    for first in range(0, d.n_rest, 4):
        for j in range(4):
            columns[j] = min(first + j, d.n_rest - 1)  # past the last column, it is repeated
        for g in range(d.n_block):
            fill(running, 0, 4)
            for i in range(d.bounds[g], d.bounds[g + 1]):
                for j in range(4):
                    running[j] += d.rest[columns[j] * d.n_rows + i] * weighted_block[i]
            for j in range(4):
                cross[columns[j] * d.n_block + g] = running[j]


cdef vectorised _add_gram(
    const double* columns, Index p, Index n, const double* weights, double* gram
) noexcept nogil:
    """Add the lower half of Σ w x x', for p columns of n values."""
    cdef double weighted[TILE]
    cdef Index start = 0
    cdef Index size, k
    while start < n:
        size = min(TILE, n - start)
        for k in range(p):
            multiply(weighted, columns + k * n + start, weights + start, size)
            add_dots(gram + k * p, weighted, columns + start, n, k + 1, size)
        start += size


cdef void _solve_by_root(const double[::1, :] root, double* values) noexcept nogil:
    """In place, (L L')⁻¹ times the values, for the lower triangle L of ``root``."""
    cdef Index p = root.shape[0]
    cdef Index j, k
    for k in range(p):
        for j in range(k):
            values[k] -= root[k, j] * values[j]
        values[k] /= root[k, k]
    for k in reversed(range(p)):
        for j in range(k + 1, p):
            values[k] -= root[j, k] * values[j]
        values[k] /= root[k, k]


cdef vectorised _reduce(
    const Parts* d, const double* diagonal, const double* cross, const double* b, output theta
) noexcept nogil:
    """Put b_R - C D⁻¹ b_B in the place of θ_R. That of θ_B serves as workspace."""
    cdef Index g
    for g in range(d.n_block):
        theta[d.n_rest + g] = -b[d.n_rest + g] / diagonal[g]
    copy(theta, b, d.n_rest)
    add_dots(theta, theta + d.n_rest, cross, d.n_block, d.n_rest, d.n_block)


cdef vectorised _substitute(
    const Parts* d, const double* diagonal, const double* cross, const double* b, output theta
) noexcept nogil:
    """θ_B = D⁻¹ (b_B - C'θ_R)."""
    cdef double* theta_block = theta + d.n_rest
    cdef Index g
    copy(theta_block, b + d.n_rest, d.n_block)
    add_combination(theta_block, -1, theta, cross, d.n_block, d.n_rest, d.n_block)
    for g in range(d.n_block):
        theta_block[g] /= diagonal[g]


cdef class BlockDesign:
    """``rest`` is R', which has at least one column. Parameters are R's, and then B's."""

    cdef Parts parts
    # These keep alive the arrays that the parts point to.
    cdef const double[:, ::1] rest
    cdef const Index[::1] bounds
    cdef const double[::1] block_values

    def __init__(self, rest, bounds, block_values):
        self.rest = rest
        self.bounds = as_indices(bounds)
        self.block_values = block_values
        self.parts.n_rest = self.rest.shape[0]
        self.parts.n_rows = self.rest.shape[1]
        self.parts.n_block = self.bounds.shape[0] - 1
        self.parts.rest = &self.rest[0, 0]
        self.parts.bounds = &self.bounds[0]
        self.parts.block_values = start_or_null(self.block_values)

    def times(self, const double[::1] theta):
        """[R B] θ."""
        cdef double[::1] fits = np.empty(self.parts.n_rows)
        with nogil:
            _times(&self.parts, &theta[0], &fits[0])
        return fits.base

    def transposed_times(self, const double[::1] values):
        """[R B]' values."""
        cdef const Parts* d = &self.parts
        cdef double[::1] sums = np.zeros(d.n_rest + d.n_block)
        with nogil:
            _rest_sums(d, &values[0], &sums[0])
            _block_sums(d, d.block_values, &values[0], &sums[0] + d.n_rest)
        return sums.base

    def normal_equations(self, const double[::1] weights):
        """D = B'WB, C = R'WB, and the Schur complement R'WR - C D⁻¹ C'."""
        cdef const Parts* d = &self.parts
        cdef Index n_block_rows = d.bounds[d.n_block]
        cdef double[::1] diagonal = np.empty(d.n_block)
        cdef double[:, ::1] cross = np.empty((d.n_rest, d.n_block))
        cdef double[:, ::1] complement = np.zeros((d.n_rest, d.n_rest))
        cdef double[::1] work = np.empty(n_block_rows)
        cdef Index g
        with nogil:
            _add_gram(d.rest, d.n_rest, d.n_rows, &weights[0], &complement[0, 0])
            if d.n_block:
                multiply(&work[0], d.block_values, &weights[0], n_block_rows)  # W B
                _block_sums(d, d.block_values, &work[0], &diagonal[0])
                _cross(d, &work[0], &cross[0, 0])
                for g in range(d.n_block):  # none is empty, so they are no more than the rows
                    work[g] = -1 / diagonal[g]
                _add_gram(&cross[0, 0], d.n_rest, d.n_block, &work[0], &complement[0, 0])
        return NormalEquations(diagonal.base, cross.base, complement.base)

    def solve(
        self,
        const double[::1] diagonal,
        const double[:, ::1] cross,
        const double[::1, :] root,
        const double[::1] right_side,
    ):
        """Solve those equations, given the lower Cholesky factor of the complement."""
        cdef const Parts* d = &self.parts
        cdef double[::1] theta = np.empty(d.n_rest + d.n_block)
        cdef const double* D = start_or_null(diagonal)
        cdef const double* C = &cross[0, 0] if d.n_block else NULL
        with nogil:
            _reduce(d, D, C, &right_side[0], &theta[0])
            _solve_by_root(root, &theta[0])
            _substitute(d, D, C, &right_side[0], &theta[0])
        return theta.base
