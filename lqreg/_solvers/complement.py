"""The dense terms' part of a Gaussian posterior.

Once the tiers are eliminated, what the rows say of the dense effects u is the Schur complement S.
With u = Λ v and a standard normal v, the posterior has

    the precision of v    A = I + Λ' S Λ,                                               (1)
    the covariance of u   Λ A⁻¹ Λ'.                                                     (2)

Matrices are stacks of diagonal blocks: one block, or one for each level of a term.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from lqreg._process import cached_property
from lqreg._typing import Floats


class Root(NamedTuple):
    """Λ = K ⊗ L for one dense term, where K K' is the correlation between its levels."""

    cov_factor: Floats  # L
    between: Floats | None  # K; None for independent levels

    @property
    def is_scalar(self) -> bool:
        """Whether Λ is a multiple of I."""
        return self.between is None and len(self.cov_factor) == 1

    def times(self, values: Floats, *, transposed: bool = False) -> Floats:
        """Λ or Λ' times a vector or a matrix with a row for each effect."""
        L = self.cov_factor.T if transposed else self.cov_factor
        q = len(L)
        n_levels = len(values) // q
        by_level = values.reshape(n_levels, q, -1)
        product = by_level * L.item() if q == 1 else L @ by_level
        if self.between is not None:
            K = self.between.T if transposed else self.between
            product = K @ product.reshape(n_levels, -1)
        return np.asarray(product.reshape(-1, *values.shape[1:]))


class _Inverse(NamedTuple):
    blocks: Floats
    log_pivots: Floats  # one for each effect; they add up to the log determinant


class Complement:
    """S and A⁻¹ for some dense terms. There are several blocks only if there is one term."""

    def __init__(self, lower: Floats, roots: list[Root], sizes: list[int]) -> None:
        """``lower`` is the lower halves of S's blocks; ``sizes`` counts each term's effects."""
        self.roots = roots
        self.cuts = np.cumsum(sizes)[:-1]
        self.n_blocks = len(lower)
        self.schur = _symmetric(lower)

        precision = self._on_both_sides(self.schur, transposed=True)
        _diagonals(precision)[:] += 1  # (1)
        self.inverse, self.log_pivots = _invert(precision)

    @property
    def n_effects(self) -> int:
        return len(self.log_pivots)

    def times(self, values: Floats, *, transposed: bool = False) -> Floats:
        """Λ or Λ' times a vector or a matrix with a row for each effect."""
        if len(self.roots) == 1:
            return self.roots[0].times(values, transposed=transposed)
        by_term = zip(self.roots, np.split(values, self.cuts), strict=True)
        return np.concatenate([root.times(part, transposed=transposed) for root, part in by_term])

    def solve(self, values: Floats) -> Floats:
        """A⁻¹ times a vector."""
        by_block = values.reshape(self.n_blocks, -1, 1)
        return np.asarray(self.inverse @ by_block).ravel()

    def covariance(self) -> Floats:
        """(2)."""
        return self._on_both_sides(self.inverse)

    @cached_property
    def scaled_schur(self) -> Floats:
        """Λ' S."""
        return self._on_the_left(self.schur, transposed=True)

    def _on_the_left(self, blocks: Floats, *, transposed: bool = False) -> Floats:
        """Λ M or Λ' M."""
        stacked = blocks.reshape(-1, blocks.shape[2])
        return self.times(stacked, transposed=transposed).reshape(blocks.shape)

    def _on_both_sides(self, blocks: Floats, *, transposed: bool = False) -> Floats:
        """Λ M Λ' or Λ' M Λ, for a symmetric M."""
        if self.n_blocks == 1 and all(root.is_scalar for root in self.roots):
            # Λ is diagonal, which spares transposing a large matrix.
            diagonal = self.times(np.ones(blocks.shape[1]))
            return np.asarray(blocks * diagonal * diagonal[:, None])
        # Λ M Λ' = Λ (Λ M)'
        half = self._on_the_left(blocks, transposed=transposed)
        return self._on_the_left(half.swapaxes(1, 2), transposed=transposed)


def _diagonals(blocks: Floats) -> Floats:
    """A view, which can be written to."""
    return np.asarray(np.einsum("bii->bi", blocks))


def _symmetric(halves: Floats) -> Floats:
    """From a stack of matrices that are zero on one side of the diagonal."""
    whole = halves + halves.swapaxes(1, 2)
    _diagonals(whole)[:] /= 2
    return whole


def _invert(blocks: Floats) -> _Inverse:
    """The pivots are NaN if rounding has left no inverse. A lone block is overwritten."""
    n_blocks, width, _ = blocks.shape
    if n_blocks > 1:
        signs, log_dets = np.linalg.slogdet(blocks)
        if not (signs > 0).all():
            return _Inverse(np.full_like(blocks, np.nan), np.full(n_blocks * width, np.nan))
        # Only each block's sum of pivots is ever read, so its effects share that equally.
        return _Inverse(np.linalg.inv(blocks), np.repeat(log_dets / width, width))

    # The transpose is the same matrix in Fortran's order, so LAPACK works in place.
    root, failed = lapack.dpotrf(np.asfortranarray(blocks[0].T), lower=True, overwrite_a=True)
    log_pivots = np.full(width, np.nan) if failed else 2 * np.log(root.diagonal())
    half_inverse, _ = lapack.dpotri(root, lower=True, overwrite_c=True)
    return _Inverse(_symmetric(half_inverse.T[None]), log_pivots)
