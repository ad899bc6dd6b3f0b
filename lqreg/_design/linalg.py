"""Ranks, roots and inverses that hold up on badly scaled matrices.

A ``design`` here is transposed: it has a row for each coefficient.
"""

import numpy as np
from scipy.linalg import lapack

from lqreg._core import sums
from lqreg._typing import Floats, Indices, Mask

ALIASED = 1e-7  # the share of a column's norm that must be its own; R's lm uses the same
_CLEARLY_OWN = 1e-8  # the same share, squared, at which a Cholesky factor can vouch for the rank
_LEAST_EIGENVALUE = 1e-13  # of a matrix with a unit diagonal; smaller ones are rounding error
_WELL_APART = 1e-4  # the same, at which squaring a matrix costs no digits that matter
_PROBE_ROWS = 2_000
NARROW = 16  # coefficients, up to which our kernels multiply faster than BLAS does


def triangular_root(matrix: Floats) -> Floats:
    """The triangular R for which ``R.T @ R`` is ``matrix.T @ matrix``, without forming that."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def upper_gram(design: Floats) -> Floats:
    """At least the upper half of ``design @ design.T``."""
    if len(design) <= NARROW and design.flags.c_contiguous:
        return sums.lower_gram(design).T
    return design @ design.T


def covariance_triangle(root: Floats) -> Floats:
    """The same, but by the quicker Cholesky factor where the columns are far from dependent."""
    if len(root) > 10 * root.shape[1]:
        gram = upper_gram(root.T)
        upper, failed = lapack.dpotrf(gram)
        if not failed and (upper.diagonal() ** 2 > _WELL_APART * gram.diagonal()).all():
            return np.asarray(upper)
    return triangular_root(root)


def gram_root(gram: Floats) -> Floats:
    """A square R for which ``R.T @ R`` is ``gram``, which may be singular."""
    if not len(gram):
        return gram
    sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    upper, pivots, rank, _ = lapack.dpstrf(gram / sizes / sizes[:, None])
    upper[rank:] = 0
    return np.asarray(np.triu(upper)[:, np.argsort(pivots)] * sizes)


def _spectrum(matrix: Floats) -> tuple[Floats, Floats]:
    """As ``np.linalg.eigh``, whose checks take longer than LAPACK does on a small matrix."""
    values, vectors, failed = lapack.dsyevd(matrix, lower=True)
    return np.linalg.eigh(matrix) if failed else (values, vectors)


def symmetric_root(covariance: Floats) -> Floats:
    values, vectors = _spectrum(covariance)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T)


def _absolute_spectrum(curvature: Floats) -> tuple[Floats, Floats, Floats]:
    """D, V and |λ|, where ``curvature`` is D V λ V' D and D scales its diagonal to 1."""
    scales = np.sqrt(np.abs(curvature.diagonal()))
    scales = np.where(scales > 1e-100, scales, scales.max(initial=1))
    values, vectors = _spectrum(curvature / scales / scales[:, None])
    return scales[:, None], vectors, np.maximum(np.abs(values), _LEAST_EIGENVALUE)


def positive_inverse(curvature: Floats) -> Floats:
    """The inverse, with each eigenvalue replaced by its size, so that Newton steps go uphill."""
    scales, vectors, values = _absolute_spectrum(curvature)
    vectors = vectors / scales
    return np.asarray(vectors / values @ vectors.T)


def positive_root(curvature: Floats) -> Floats:
    """L for which ``L @ L.T`` is the inverse of ``positive_inverse(curvature)``."""
    scales, vectors, values = _absolute_spectrum(curvature)
    return np.asarray(scales * vectors * np.sqrt(values))


def independent_columns(matrix: Floats) -> Indices:
    """The columns that add something to those before them, by Gram-Schmidt run twice."""
    basis = np.empty((min(matrix.shape), len(matrix)))
    kept: list[int] = []
    for j, column in enumerate(matrix.T):
        own, span = column, basis[: len(kept)]
        for _ in range(2):
            own = own - (span @ own) @ span
        if len(kept) < len(basis) and np.linalg.norm(own) > ALIASED * np.linalg.norm(column):
            basis[len(kept)] = own / np.linalg.norm(own)
            kept.append(j)
    return np.array(kept, dtype=np.intp)


def bounded_rows(design: Floats) -> Floats:
    """Shrink long rows of the data. That keeps the rank, and stops an outlier hiding the rest."""
    return np.asarray(design / np.maximum(np.abs(design).max(axis=0), 1))


def is_clearly_full_rank(design: Floats) -> bool:
    """A quick test; False leaves the question open."""
    rows = bounded_rows(design)
    gram = rows @ rows.T
    root, failed = lapack.dpotrf(gram)
    return not failed and bool((root.diagonal() ** 2 > _CLEARLY_OWN * gram.diagonal()).all())


def moves_along(combinations: Floats, directions: Floats, tol: float = ALIASED) -> Mask:
    """Which rows of ``combinations`` change, beyond cancellation, along any column of the other."""
    moves, terms = np.abs(combinations @ directions), np.abs(combinations) @ np.abs(directions)
    return np.asarray((moves > tol * terms).any(axis=1))


def null_space(design: Floats) -> tuple[Indices, Floats]:
    """The aliased coefficients, and for each a column of changes that leaves every fit the same.

    That column has a 1 at its aliased coefficient, and a 0 at the other aliased ones.
    """
    p = len(design)
    if not p or is_clearly_full_rank(design[:, :: design.shape[1] // _PROBE_ROWS + 1]):
        return np.empty(0, np.intp), np.empty((p, 0))
    root = triangular_root(bounded_rows(design).T)
    kept = independent_columns(root)
    aliased = np.delete(np.arange(p), kept)
    directions = np.eye(p)[:, aliased]
    directions[kept] = -np.linalg.lstsq(root[:, kept], root[:, aliased], rcond=None)[0]
    return aliased, np.where(np.abs(directions) > ALIASED, directions, 0)
