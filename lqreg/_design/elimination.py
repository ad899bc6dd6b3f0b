"""The order in which the effects of several factors are eliminated, and where each one meets.

The factor with most levels and those that contain it are *tiers*: eliminating them fills in next to
nothing. All other terms are *dense*, and share one Schur complement. In a vector of all effects,
the tiers come first, innermost first, and each level's effects are together.

A level's *children* are its rows, or its levels of the tier below. It *meets* the dense columns in
which any of its rows has an entry.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lqreg import _limits
from lqreg._design.blocks import bounds_of
from lqreg._design.factors import Levels, nested_chain
from lqreg._typing import Floats, Indices

# Past this many dense effects, a factorisation in every sweep costs more than all else. The
# complement then keeps only each level's own block, and the means come from conjugate gradients.
EXACT_COLUMNS = 2_000
# A correlated factor's block is factorised whole in any case, so a little more costs little.
_BEYOND_LARGEST_BLOCK = 1.25


class Tier(NamedTuple):
    """The levels of a factor, in the order of the rows."""

    n_levels: int
    q: int  # effects a level
    height: int  # q, and the effects of the tiers above
    children: Indices  # bounds on each level's children
    bounds: Indices  # on each level's part of `columns`
    columns: Indices  # the dense ones that it meets, in rising order
    places: Indices  # for each column of each child, its position among its parent's
    widest: int  # the most columns that a level meets


class Rows(NamedTuple):
    """The entries of Z, row by row."""

    Z: Floats  # of the tiers: (effects, rows)
    columns: Indices  # the dense columns in which each row has an entry, in rising order
    values: Floats  # those entries


class Band(NamedTuple):
    """A block-diagonal matrix: entry (i, j), for j from ``firsts[i]``, is at ``origins[i] + j``."""

    firsts: Indices
    origins: Indices
    size: int

    @classmethod
    def of(cls, sizes: Indices) -> "Band":
        """For square blocks of these sizes, which are stored row by row."""
        firsts = np.repeat(bounds_of(sizes)[:-1], sizes)
        row_bounds = bounds_of(np.repeat(sizes, sizes))
        return cls(firsts, row_bounds[:-1] - firsts, int(row_bounds[-1]))


class Pattern(NamedTuple):
    """Where a tier's gains lie in a sparse matrix with a column for every effect."""

    matrix: Any
    transposed: Any


class _Children(NamedTuple):
    """The rows, or a tier's levels, as the tier above them sees them."""

    first_rows: Indices
    bounds: Indices  # on each one's part of `columns`
    columns: Indices  # the dense ones that it meets


class Elimination:
    """For rows that are sorted by ``nested_order``. ``Zs`` has each factor's columns.

    With ``exact``, the Schur complement is kept whole however large it is.
    """

    def __init__(
        self, factors: Sequence[Levels], Zs: Sequence[Floats], *, exact: bool = False
    ) -> None:
        self.factors = factors
        self.sizes = [len(Z) for Z in Zs]  # each factor's effects a level
        self.chain = nested_chain(factors)  # the factors that are tiers
        self.dense = [k for k in range(len(factors)) if k not in self.chain]

        # A tier's levels go in the order of the rows, and a dense term's in their own.
        first_rows = {k: _run_starts(factors[k].codes) for k in self.chain}
        self.levels = {k: factors[k].codes[first_rows[k]] for k in self.chain}
        self.levels |= {k: np.arange(factors[k].count, dtype=np.intp) for k in self.dense}

        self.spans: dict[int, slice] = {}  # of each factor in the vector of all effects
        n_effects = 0
        for k in self.chain + self.dense:
            self.spans[k] = slice(n_effects, n_effects + len(self.levels[k]) * self.sizes[k])
            n_effects = self.spans[k].stop
        self.n_nested = self.spans[self.chain[-1]].stop if self.chain else 0
        self.n_dense = n_effects - self.n_nested

        block_sizes = self._dense_block_sizes()
        largest_block = max(block_sizes, default=0)
        _limits.check_correlated_size(largest_block)
        dense_limit = max(EXACT_COLUMNS, _BEYOND_LARGEST_BLOCK * largest_block)
        self.is_exact = exact or self.n_dense <= dense_limit
        self.band = Band.of(np.array([self.n_dense] if self.is_exact else block_sizes, np.intp))

        columns, values = self._entries(Zs, first_rows)
        n_rows, entries_a_row = values.shape
        self.Z = _csr(values.ravel(), columns.ravel(), np.full(n_rows, entries_a_row), n_effects)
        self.transposed = self.Z.T

        height = sum(self.sizes[k] for k in self.chain)  # a row's entries in the tiers
        self.rows = Rows(
            Z=values[:, :height].T.copy(),
            columns=columns[:, height:] - self.n_nested if height else columns,
            values=np.ascontiguousarray(values[:, height:]),
        )
        self.tiers: list[Tier] = []
        self.patterns: list[Pattern] = []
        self._add_tiers(first_rows, columns[:, :height])

    def by_level(self, k: int, values: Floats) -> Floats:
        """Values of factor k, from the order of elimination to that of its levels."""
        result = np.zeros((self.factors[k].count, *values.shape[1:]))
        result[self.levels[k]] = values
        return result

    def _dense_block_sizes(self) -> list[int]:
        """The diagonal blocks of the dense effects' prior covariance."""
        sizes: list[int] = []
        for k in self.dense:
            factor = self.factors[k]
            if factor.root is None:
                sizes += [self.sizes[k]] * factor.count
            else:
                sizes.append(self.sizes[k] * factor.count)
        return sizes

    def _entries(
        self, Zs: Sequence[Floats], first_rows: dict[int, Indices]
    ) -> tuple[Indices, Floats]:
        """The columns and the values of each row's entries in Z: (rows, entries a row)."""
        n_rows = len(self.factors[0].codes)
        columns = []
        values = []
        for k in self.chain + self.dense:
            factor = self.factors[k]
            q = self.sizes[k]
            positions = factor.codes  # of each row's level, in the order of elimination
            if k in self.chain:
                run_lengths = np.diff(first_rows[k], append=n_rows)
                positions = np.repeat(np.arange(len(run_lengths), dtype=np.intp), run_lengths)
            first_columns = self.spans[k].start + q * positions[:, None]
            columns.append(first_columns + np.arange(q, dtype=np.intp))
            values.append(Zs[k].T)
        return np.ascontiguousarray(np.hstack(columns)), np.ascontiguousarray(np.hstack(values))

    def _add_tiers(self, first_rows: dict[int, Indices], nested_columns: Indices) -> None:
        """From the inside out. ``nested_columns`` are each row's entries in the tiers."""
        n_rows, n_dense_entries = self.rows.columns.shape
        children = _Children(
            first_rows=np.arange(n_rows, dtype=np.intp),
            bounds=n_dense_entries * np.arange(n_rows + 1, dtype=np.intp),
            columns=self.rows.columns.ravel(),
        )
        for k in self.chain:
            q = self.sizes[k]
            tier = self._tier(q, nested_columns.shape[1], first_rows[k], children)
            nested_columns = nested_columns[:, q:]  # those of the tiers above
            self.tiers.append(tier)
            self.patterns.append(self._pattern(tier, nested_columns[first_rows[k]]))
            children = _Children(first_rows[k], tier.bounds, tier.columns)

    def _tier(self, q: int, height: int, first_rows: Indices, children: _Children) -> Tier:
        """The tier whose levels start at these rows."""
        n_levels = len(first_rows)
        first_children = np.searchsorted(children.first_rows, first_rows)
        child_bounds = np.append(first_children, len(children.first_rows))

        # A level meets all that its children do. Each pair of a level and a column has one key.
        parents = np.repeat(np.arange(n_levels), np.diff(children.bounds[child_bounds]))
        keys_a_level = np.int64(max(self.n_dense, 1))  # the keys may pass 2³¹
        child_keys = parents.astype(np.int64, copy=False) * keys_a_level + children.columns
        keys, key_positions = np.unique(child_keys, return_inverse=True)
        bounds = np.searchsorted(keys, np.arange(n_levels + 1, dtype=np.int64) * keys_a_level)

        # Each level's front has `height` rows, and as many columns besides those that it meets.
        _limits.check_front_size(height * (height * n_levels + len(keys)))
        return Tier(
            n_levels=n_levels,
            q=q,
            height=height,
            children=child_bounds,
            bounds=bounds,
            columns=(keys % keys_a_level).astype(np.intp, copy=False),
            places=key_positions - bounds[parents],
            widest=int(np.diff(bounds).max()),
        )

    def _pattern(self, tier: Tier, ancestor_columns: Indices) -> Pattern:
        """A row for each effect of the tier, with its ancestors' columns, then the dense ones."""
        n_above = ancestor_columns.shape[1]
        level_starts = np.repeat(tier.bounds[:-1], n_above)
        columns = np.insert(tier.columns + self.n_nested, level_starts, ancestor_columns.ravel())
        lengths = np.diff(tier.bounds) + n_above
        matrix = _csr(np.ones(len(columns)), columns, lengths, self.Z.shape[1])
        if tier.q > 1:  # all of a level's effects have the same columns
            matrix = matrix[np.repeat(np.arange(tier.n_levels), tier.q)]
        return Pattern(matrix, matrix.T)


def check_fronts(factors: Sequence[Levels], sizes: Sequence[int]) -> None:
    """Refuse the fronts that ``Elimination`` would, from the levels and their effects' numbers."""
    chain = nested_chain(factors)
    dense = [k for k in range(len(factors)) if k not in chain]
    most_met = len(factors[0].codes) * sum(sizes[k] for k in dense)  # if no pair of levels recurs
    height = sum(sizes[k] for k in chain)
    for k in chain:
        tier = factors[k]
        n_own = height * tier.count
        if height * (n_own + most_met) > _limits.FRONT_CELLS:  # counting takes a sort
            n_met = sum(sizes[j] * _n_pairs(tier, factors[j]) for j in dense)
            _limits.check_front_size(height * (n_own + n_met))
        height -= sizes[k]


def _n_pairs(first: Levels, second: Levels) -> int:
    """How many pairs of their levels share a row."""
    return len(np.unique(first.codes.astype(np.int64) * second.count + second.codes))


def _run_starts(codes: Indices) -> Indices:
    """The first row of each run of equal codes."""
    return np.flatnonzero(np.concatenate([[True], codes[1:] != codes[:-1]]))


def _csr(values: Floats, columns: Indices, lengths: Indices, n_columns: int) -> sparse.csr_array:
    """With rows of these lengths. Short indices, where they will do, make products quicker."""
    bounds = bounds_of(lengths)
    is_short = max(bounds[-1], n_columns) <= np.iinfo(np.int32).max
    index_type = np.int32 if is_short else np.int64
    compressed = (values, columns.astype(index_type), bounds.astype(index_type))
    return sparse.csr_array(compressed, (len(lengths), n_columns))
