"""The moves of the hidden chain from one row to the next, across any gap.

A move of k steps has the matrix Pᵏ, where P is the transition matrix. With covariates, P is that of
the row at which the move ends, for all of its steps.

Let W[a, b] be the posterior count of such moves from state a to state b, divided by Pᵏ[a, b]. The
expected counts of their single steps are then, entry by entry,

    P · Σ_{s < k} (P')ˢ W (P')ᵏ⁻¹⁻ˢ.                                                    (1)
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from lqreg._process import cached_property
from lqreg._typing import Floats, Indices


@dataclass(frozen=True)
class Moves:
    """A panel's distinct moves. Rows share one if they have the same gap and the same covariates.

    The methods take ``transitions``, which is one P for all moves, or one for each.
    """

    lengths: Indices  # k, in rising order
    design: Floats | None  # the transition covariates
    of_rows: Indices  # the move that leads to each row

    @classmethod
    def of(cls, steps: Indices, design: Floats | None) -> "Moves":
        """From each row's number of steps, and any covariates."""
        if design is None:
            if steps.max() <= 1:  # the usual case needs no sorting
                return cls(np.arange(2, dtype=np.intp), None, steps)
            lengths, of_rows = np.unique(steps, return_inverse=True)
            return cls(lengths, None, of_rows)

        # This is np.unique along the rows, at a fraction of its cost.
        order = np.lexsort([*design.T, steps])
        keys = np.column_stack([steps, design])[order]
        is_new = np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)]
        of_rows = np.empty(len(steps), np.intp)
        of_rows[order] = np.cumsum(is_new) - 1
        examples = order[is_new]
        return cls(steps[examples], np.asfortranarray(design[examples]), of_rows)

    @cached_property
    def _first_step(self) -> int:
        """The moves before this one have no step: they lead to rows at the start of the chain."""
        return int(np.searchsorted(self.lengths, 1))

    @cached_property
    def _first_gap(self) -> int:
        """The moves from this one on have several steps."""
        return int(np.searchsorted(self.lengths, 2))

    def powers(self, transitions: Floats) -> Floats:
        """Pᵏ for each move."""
        m = transitions.shape[-1]
        powers = np.empty((len(self.lengths), m, m))
        powers[:] = transitions
        powers[: self._first_step] = _identity(m)
        if self._first_gap < len(self.lengths):
            gaps = slice(self._first_gap, None)
            powers[gaps] = matrix_powers(powers[gaps], self.lengths[gaps])
        return powers

    def count_steps(self, W: Floats, transitions: Floats) -> Floats:
        """(1), for each move. Its sum is the upper right corner of [[P', W], [0, P']]ᵏ."""
        m = transitions.shape[-1]
        sums = W.copy()  # which is right for one step
        sums[: self._first_step] = 0
        if self._first_gap < len(self.lengths):
            gaps = slice(self._first_gap, None)
            of_gaps = transitions if transitions.ndim == 2 else transitions[gaps]
            transposed = of_gaps.swapaxes(-2, -1)
            joined = np.zeros((len(W[gaps]), 2 * m, 2 * m))
            joined[:, :m, :m] = transposed
            joined[:, m:, m:] = transposed
            joined[:, :m, m:] = W[gaps]
            sums[gaps] = matrix_powers(joined, self.lengths[gaps])[:, :m, m:]
        return np.multiply(transitions, sums, out=sums)


@cache
def _identity(m: int) -> Floats:
    """It is kept, since EM asks at each step."""
    return np.eye(m)


def matrix_powers(matrices: Floats, exponents: Indices) -> Floats:
    """One matrix, or one for each exponent, to each of the powers; by repeated squaring."""
    powers = np.tile(np.eye(matrices.shape[-1]), (len(exponents), 1, 1))
    n_bits = int(exponents.max(initial=0)).bit_length()
    for bit in range(n_bits):
        if bit > 0:
            matrices = matrices @ matrices  # now to the power 2^bit
        has_bit = (exponents >> bit) & 1
        powers = np.where(has_bit[:, None, None], powers @ matrices, powers)
    return powers
