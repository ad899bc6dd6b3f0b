"""Ranks, roots and inverses that hold up on badly scaled matrices.

A ``design`` here is transposed: it has a row for each coefficient.

Several tests rest on one fact. If R is the Cholesky factor of X'X, then Rⱼⱼ² / (X'X)ⱼⱼ is the share
of column j's squared norm that the columns before it do not explain: its *unexplained share*.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from lqreg._core import sums
from lqreg._core.small_matrices import clear_inverse
from lqreg._typing import Floats, Indices, Mask

ALIASED = 1e-7  # of a column's norm, which earlier ones must leave unexplained; as in R's lm
NARROW = 16  # coefficients, up to which our kernels multiply faster than BLAS does
_CLEARLY_INDEPENDENT = 1e-8  # an unexplained share at which a Cholesky factor vouches for the rank
_WELL_APART = 1e-4  # an unexplained share at which squaring a matrix costs no digits that matter
_LEAST_EIGENVALUE = 1e-13  # of a matrix with a unit diagonal; smaller ones are rounding error
_SMALL_MATRIX = 100  # rows, up to which our kernel inverts it quicker than LAPACK does
_LEAST_SCALE = 1e-100  # dividing twice by a smaller one could overflow
_TALL = 10  # rows a column, from which a Cholesky factor is worth trying before a QR decomposition
_PROBE_ROWS = 2_000  # enough to show the full rank of most designs


class NullSpace(NamedTuple):
    """The changes to the coefficients that leave every fit the same."""

    aliased: Indices  # the coefficients whose columns repeat earlier ones
    # (coefficients, aliased): each has a 1 at its aliased coefficient, and a 0 at the other ones.
    directions: Floats


class _ScaledSpectrum(NamedTuple):
    """D, V and |λ| of a matrix D V diag(λ) V' D, where D scales its diagonal to ±1."""

    scales: Floats  # a column
    vectors: Floats
    sizes: Floats


def triangular_root(matrix: Floats) -> Floats:
    """The triangular R for which ``R.T @ R`` is ``matrix.T @ matrix``, without forming that."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def block_diagonal(*parts: Floats | float) -> Floats:
    """As scipy's ``block_diag``, which takes over ten times as long on small matrices."""
    blocks = [np.atleast_2d(part) for part in parts]
    n_rows = sum(len(block) for block in blocks)
    n_columns = sum(block.shape[1] for block in blocks)
    joined = np.zeros((n_rows, n_columns))
    row = 0
    column = 0
    for block in blocks:
        height, width = block.shape
        joined[row : row + height, column : column + width] = block
        row += height
        column += width
    return joined


def gram_of(design: Floats) -> Floats:
    """``design @ design.T``."""
    if len(design) <= NARROW and design.flags.c_contiguous:
        return sums.weighted_gram(design, None)
    return design @ design.T


def weighted_gram(design: Floats, weights: Floats | None) -> Floats:
    """``(design * weights) @ design.T``. Without weights, all are 1."""
    if weights is None:
        return gram_of(design)
    if len(design) <= NARROW:
        return sums.weighted_gram(np.ascontiguousarray(design), weights)
    return np.asarray((design * weights) @ design.T)


def clear_cholesky(gram: Floats, least_share: float, *, lower: bool = False) -> Floats | None:
    """The Cholesky factor, if every column's unexplained share is over ``least_share``.

    Only the upper half of ``gram`` is read, or with ``lower`` the lower one.
    """
    root, failed = lapack.dpotrf(gram, lower=lower)
    if failed:
        return None
    is_clear = root.diagonal() ** 2 > least_share * gram.diagonal()
    if np.count_nonzero(is_clear) < len(gram):  # on a few columns, quicker than `all`
        return None
    return np.asarray(root)


def covariance_triangle(root: Floats) -> Floats:
    """``triangular_root``, by the quicker Cholesky factor where the columns are well apart."""
    n_rows, n_columns = root.shape
    if n_rows > _TALL * n_columns:
        upper = clear_cholesky(gram_of(root.T), _WELL_APART)
        if upper is not None:
            return upper
    return triangular_root(root)


def gram_root(gram: Floats, squared_norms: Floats | None = None) -> Floats:
    """A square R for which ``R.T @ R`` is ``gram``, which may be singular.

    If it is what a subtraction left, ``squared_norms`` is the diagonal before that.
    """
    if not len(gram):
        return gram
    if squared_norms is None:
        squared_norms = gram.diagonal()
    # With a unit diagonal, the rank does not depend on the columns' units.
    norms = np.sqrt(np.where(squared_norms > 0, squared_norms, 1))
    rounding = len(gram) * np.finfo(float).epsneg  # LAPACK's own tolerance at a unit diagonal
    upper, pivots, rank, _ = lapack.dpstrf(gram / norms / norms[:, None], tol=rounding)
    upper[rank:] = 0  # LAPACK leaves these rows unfinished
    unpivoted = np.triu(upper)[:, np.argsort(pivots)]
    return np.asarray(unpivoted * norms)


def spectrum(matrix: Floats) -> tuple[Floats, Floats]:
    """As ``np.linalg.eigh``, whose checks take longer than LAPACK does on a small matrix."""
    values, vectors, failed = lapack.dsyevd(matrix, lower=True)
    if failed:
        return np.linalg.eigh(matrix)
    return values, vectors


def singular_values(square: Floats) -> list[float]:
    """In any order. Those of a diagonal matrix are read off it, which spares a call of LAPACK."""
    diagonal = square.diagonal()
    if np.count_nonzero(square) == np.count_nonzero(diagonal):
        return [abs(entry) for entry in diagonal.tolist()]
    return list(np.linalg.svd(square, compute_uv=False).tolist())


def symmetric_root(covariance: Floats) -> Floats:
    """V diag(√λ) V', where an eigenvalue that rounding has made negative counts as 0."""
    values, vectors = spectrum(covariance)
    roots = np.sqrt(np.maximum(values, 0))
    return np.asarray((vectors * roots) @ vectors.T)


def _scaled_spectrum(curvature: Floats) -> _ScaledSpectrum:
    scales = np.sqrt(np.abs(curvature.diagonal()))
    # A parameter without curvature gets the largest scale, and so the shortest steps.
    scales = np.where(scales > _LEAST_SCALE, scales, scales.max(initial=1))
    values, vectors = spectrum(curvature / scales / scales[:, None])
    sizes = np.maximum(np.abs(values), _LEAST_EIGENVALUE)
    return _ScaledSpectrum(scales[:, None], vectors, sizes)


def positive_inverse(curvature: Floats) -> Floats:
    """The inverse, with each eigenvalue replaced by its size, so that Newton steps go uphill."""
    if len(curvature) <= _SMALL_MATRIX:
        inverse = clear_inverse(curvature, _LEAST_SCALE**2, _WELL_APART)
        if inverse is not None:
            return inverse
    scaled = _scaled_spectrum(curvature)
    # D⁻¹ V diag(1 / |λ|) V' D⁻¹
    axes = scaled.vectors / scaled.scales
    return np.asarray((axes / scaled.sizes) @ axes.T)


def positive_solve(curvature: Floats, gradient: Floats) -> Floats:
    """``positive_inverse(curvature) @ gradient``, by a Cholesky factor if that is safe."""
    if len(curvature) > NARROW:
        lower = clear_cholesky(curvature, _CLEARLY_INDEPENDENT, lower=True)
        if lower is not None:
            solution, _ = lapack.dpotrs(lower, gradient, lower=True)
            return np.asarray(solution)
    return np.asarray(positive_inverse(curvature) @ gradient)


def positive_root(curvature: Floats) -> Floats:
    """L for which ``L @ L.T`` is the inverse of ``positive_inverse(curvature)``."""
    scaled = _scaled_spectrum(curvature)
    # D V diag(√|λ|)
    return np.asarray(scaled.scales * scaled.vectors * np.sqrt(scaled.sizes))


def independent_columns(matrix: Floats) -> Indices:
    """The columns that add something to those before them, by Gram-Schmidt."""
    largest_rank = min(matrix.shape)
    basis = np.empty((largest_rank, len(matrix)))  # an orthonormal row for each column kept
    kept: list[int] = []
    for j, column in enumerate(matrix.T):
        if len(kept) == largest_rank:
            break
        span = basis[: len(kept)]
        unexplained = column - (span @ column) @ span
        # A second projection takes out the rounding errors of the first.
        unexplained = unexplained - (span @ unexplained) @ span
        norm = np.linalg.norm(unexplained)
        if norm > ALIASED * np.linalg.norm(column):
            basis[len(kept)] = unexplained / norm
            kept.append(j)
    return np.array(kept, dtype=np.intp)


def bounded_rows(design: Floats) -> Floats:
    """Shrink long rows of the data. That keeps the rank, and stops an outlier hiding the rest."""
    largest_entries = np.maximum(design.max(axis=0), -design.min(axis=0))
    return np.asarray(design / np.maximum(largest_entries, 1))


def is_clearly_full_rank(design: Floats) -> bool:
    """A quick test; False leaves the question open."""
    bounded = bounded_rows(design)
    return clear_cholesky(bounded @ bounded.T, _CLEARLY_INDEPENDENT) is not None


def null_space(design: Floats) -> NullSpace:
    """The aliased coefficients, and for each a change that leaves every fit the same."""
    n_coefs, n_rows = design.shape
    # Full rank in some rows is full rank in all.
    stride = n_rows // _PROBE_ROWS + 1
    if not n_coefs or is_clearly_full_rank(design[:, ::stride]):
        return NullSpace(np.empty(0, np.intp), np.empty((n_coefs, 0)))

    # The columns of R have the same linear relations as those of the data.
    root = triangular_root(bounded_rows(design).T)
    kept = independent_columns(root)
    aliased = np.delete(np.arange(n_coefs, dtype=np.intp), kept)

    # If an aliased column is X_kept b, then raising its coefficient by 1 undoes a change of -b.
    relations, *_ = np.linalg.lstsq(root[:, kept], root[:, aliased], rcond=None)
    directions = np.eye(n_coefs)[:, aliased]
    directions[kept] = -relations
    return NullSpace(aliased, np.where(np.abs(directions) > ALIASED, directions, 0))


def moves_along(combinations: Floats, directions: Floats, tol: float = ALIASED) -> Mask:
    """Which rows of ``combinations`` change, beyond cancellation, along any column of the other."""
    moves = np.abs(combinations @ directions)
    moves_without_cancelling = np.abs(combinations) @ np.abs(directions)
    return np.asarray((moves > tol * moves_without_cancelling).any(axis=1))


def undetermined(combinations: Floats, design: Floats) -> Mask:
    """Which rows c of ``combinations`` have a c'θ that this design cannot estimate.

    Those are the ones that can change while no fit does.
    """
    return moves_along(combinations, null_space(design).directions)
