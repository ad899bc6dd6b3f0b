"""The inverse of a small matrix, on which the calls around LAPACK take longer than its work."""

import numpy as np

from lqreg._core.vector cimport add_scaled, vectorised


cdef vectorised _sweep(double* matrix, Py_ssize_t size, Py_ssize_t k) noexcept nogil:
    """One step of Gauss and Jordan, in place. A positive definite matrix needs no pivoting."""
    cdef double* pivot_row = matrix + k * size
    cdef double factor = 1 / pivot_row[k]
    cdef Py_ssize_t i
    # Column k is about to become a unit vector, so it takes the inverse's column instead.
    pivot_row[k] = 1
    for i in range(size):
        pivot_row[i] *= factor
    for i in range(size):
        if i != k:
            factor = -matrix[i * size + k]
            matrix[i * size + k] = 0
            add_scaled(matrix + i * size, factor, pivot_row, size)


cdef bint _invert(
    const double[:, :] matrix, double least_diagonal, double least_share, double[:, ::1] inverse
) noexcept nogil:
    cdef Py_ssize_t size = matrix.shape[0]
    cdef Py_ssize_t j, k
    for k in range(size):
        if not matrix[k, k] > least_diagonal:
            return False
        for j in range(k + 1):
            inverse[k, j] = inverse[j, k] = matrix[k, j]

    for k in range(size):
        if not inverse[k, k] > least_share * matrix[k, k]:
            return False
        _sweep(&inverse[0, 0], size, k)

    for k in range(size):
        if not least_share * matrix[k, k] * inverse[k, k] < 1:
            return False
        for j in range(k):  # rounding leaves the two halves a little apart
            inverse[j, k] = inverse[k, j]
    return True


def clear_inverse(const double[:, :] matrix, double least_diagonal, double least_share):
    """The inverse of a symmetric A, from its lower half; None unless A is clearly positive.

    That is so if every Aₖₖ is over ``least_diagonal``, and every 1 / (Aₖₖ (A⁻¹)ₖₖ) is over
    ``least_share``. For A = X'X, that is the share of column k that the others do not explain.
    """
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError("The matrix must be square.")
    cdef double[:, ::1] inverse = np.empty((matrix.shape[0], matrix.shape[0]))
    cdef bint is_clear
    with nogil:
        is_clear = _invert(matrix, least_diagonal, least_share, inverse)
    return inverse.base if is_clear else None
