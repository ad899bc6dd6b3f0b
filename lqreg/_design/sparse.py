"""A sparse design, cut into a diagonal block and the rest.

Columns that share no row, such as a factor's dummies, make a diagonal block of X' W X. It is
eliminated without being built, so only the other columns have a limit on their number. With B those
columns and R the rest, X' W X comes as

    D = B' W B,   C = R' W B,   and the Schur complement   R' W R - C D⁻¹ C'.           (1)
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from lqreg import _limits
from lqreg._core import sparse_columns, sparse_gram, sums
from lqreg._core.block_design import BlockDesign
from lqreg._core.records import NormalEquations
from lqreg._design.blocks import Blocks, bounds_of
from lqreg._design.linalg import NARROW, gram_of, gram_root
from lqreg._design.scaling import Scaling
from lqreg._loss import weighted_quantile
from lqreg._process import cached_property
from lqreg._typing import Floats, Indices

_ALIASED = 1e-11  # the share of a column's squared norm that earlier ones must leave unexplained
_FULL = 0.5  # with a larger share of its entries, a matrix is quicker as a dense one
# So is one within both of these sizes, however empty it is.
_FEW_COLUMNS = 32
_FEW_CELLS = 1 << 20


class SparseRows(sparse.csr_array):
    """It has a length, as a dense design has."""

    def __array__(self, *arguments: Any, **options: Any) -> Floats:
        # Given a length, numpy would read it one cell at a time.
        raise TypeError("A sparse design must not be made dense by accident. Use toarray().")

    def __len__(self) -> int:
        return int(self.shape[0])


class _Compressed(NamedTuple):
    """Compressed rows or columns, without the checks that make scipy's slow to build."""

    bounds: Indices
    positions: Indices  # of the entries, within their row or column
    values: Floats


def dummies(codes: Indices, count: int) -> Any:
    """A column for each of ``count`` levels. A row with a negative code has no entry."""
    has_level = codes >= 0
    columns = codes[has_level]
    compressed = (np.ones(len(columns)), columns, bounds_of(has_level))
    return sparse.csr_array(compressed, (len(codes), count))


def product(first: Any, second: Any) -> Floats:
    """``first @ second`` as an array, though either may be sparse."""
    result = first @ second
    return np.asarray(result.toarray() if sparse.issparse(result) else result)


def compressed_columns(X: Any) -> Any:
    """A copy of a dense or sparse matrix, in which each entry that is not zero is stored once."""
    if sparse.issparse(X):
        matrix = sparse.csc_array(X, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix
    entries = _by_column(X)
    return sparse.csc_array((entries.values, entries.positions, entries.bounds), X.shape)


def _by_column(X: Any) -> _Compressed:
    """Of a dense or sparse matrix. It may share a sparse one's memory."""
    if sparse.issparse(X):
        matrix = X.tocsc()
        return _Compressed(matrix.indptr, matrix.indices, matrix.data)
    is_entry = X.T != 0
    rows = np.broadcast_to(np.arange(len(X), dtype=np.intp), is_entry.shape)
    return _Compressed(bounds_of(is_entry.sum(axis=1)), rows[is_entry], X.T[is_entry])


def side_by_side(parts: list[Any]) -> Any:
    """Dense and sparse columns as compressed rows. Compressed columns join without sorting."""
    pieces = [_by_column(part) for part in parts]
    values = np.concatenate([piece.values for piece in pieces])
    rows = np.concatenate([piece.positions for piece in pieces])
    counts = np.concatenate([np.diff(piece.bounds) for piece in pieces])
    shape = (parts[0].shape[0], len(counts))
    joined = sparse.csc_array((values, rows, bounds_of(counts)), shape).tocsr()
    joined.sum_duplicates()
    joined.eliminate_zeros()
    return joined


def root_times(matrix: Any, dense: Floats) -> Floats:
    """U times a dense array, for a square U with U'U = M'M, where M is the sparse ``matrix``.

    With the parts of (1) at W = I, and S'S the Schur complement, U = [S, 0; D^-½ C', D^½].
    """
    columns = compressed_columns(matrix)
    gram = sparse.csr_array(columns.T @ columns)
    squared_norms = gram.diagonal()
    block = _diagonal_block(columns, np.diff(columns.indptr))
    block = block[squared_norms[block] > 0]  # the squares of tiny entries may underflow
    rest = np.delete(np.arange(len(dense), dtype=np.intp), block)

    block_rows = sparse.csr_array(gram[block] * squared_norms[block, None] ** -0.5)
    scaled_cross = block_rows[:, rest]
    complement = gram[rest][:, rest].toarray() - product(scaled_cross.T, scaled_cross)
    rest_rows = gram_root(complement, squared_norms[rest])
    return np.vstack([rest_rows @ dense[rest], block_rows @ dense])


def sparse_scaling(X: Any, intercept: bool) -> Scaling:
    """Centres and scales that keep X sparse. No column is tested for aliasing."""
    return _standardise(compressed_columns(X), intercept)


def standardised(X: Any, scaling: Scaling) -> Any:
    """What ``scaling.design`` would give, but sparse and not transposed."""
    columns = compressed_columns(X)
    counts = np.diff(columns.indptr)
    columns.data -= np.repeat(scaling.center, counts)
    columns.data /= np.repeat(scaling.scale, counts)
    all_rows = np.arange(X.shape[0], dtype=np.intp)
    return _as_rows(columns, scaling.columns, all_rows, scaling.intercept)


def _as_rows(columns: Any, chosen: Indices, order: Indices, intercept: bool) -> Any:
    """Any intercept and the ``chosen`` columns, as compressed rows in this ``order``."""
    compressed = sparse_columns.as_rows(
        columns.indptr, columns.indices, columns.data, chosen, order, intercept
    )
    return sparse.csr_array(compressed, (len(order), int(intercept) + len(chosen)))


def _standardise(columns: Any, intercept: bool) -> Scaling:
    """In place. A column's scale is the mean size of its entries."""
    n, p = columns.shape

    # Only a full column is centred. It loses nothing by that, and a date in seconds needs it.
    center = np.zeros(p)
    if intercept:
        for j in np.flatnonzero(np.diff(columns.indptr) == n):
            values = columns.data[columns.indptr[j] : columns.indptr[j + 1]]
            center[j] = weighted_quantile(values, None, tau=0.5)

    scale = sparse_columns.standardise(columns.indptr, columns.data, center)
    return Scaling(center, scale, np.arange(p, dtype=np.intp), intercept)


@dataclass(frozen=True)
class SparseDesign:
    """Standardised, with the rows of each of the block's columns together, and first.

    Parameters are those of ``rest``, with any intercept first, and then the block's.
    """

    order: Indices  # of the given rows
    rest: Any  # R, as compressed rows
    block: Blocks  # the rows of each column of B
    block_values: Floats  # B's one entry in each of those rows
    rest_columns: Indices  # of X
    block_columns: Indices
    center: Floats
    scale: Floats
    intercept: bool

    @classmethod
    def of(cls, X: Any, intercept: bool) -> "SparseDesign":
        """Without the columns that are empty or aliased."""
        columns = compressed_columns(X)
        counts = np.diff(columns.indptr)
        block_columns = _diagonal_block(columns, counts)
        is_in_rest = counts > 0
        is_in_rest[block_columns] = False
        rest_columns = np.flatnonzero(is_in_rest)
        _limits.check_dense_part(len(rest_columns))
        scaling = _standardise(columns, intercept)

        while True:
            block, entries = Blocks(columns.indptr.astype(np.intp)).select(block_columns)
            order = _rows_first(columns.indices[entries], columns.shape[0])
            design = cls(
                order=order,
                rest=_as_rows(columns, rest_columns, order, intercept),
                block=block,
                block_values=columns.data[entries],
                rest_columns=rest_columns,
                block_columns=block_columns,
                center=scaling.center,
                scale=scaling.scale,
                intercept=intercept,
            )
            kept = design.independent_columns()
            if not intercept or 0 in kept:
                return design._with_rest(kept)
            # The block spans the intercept, which has to stay. So its last column is aliased.
            block_columns = block_columns[:-1]

    def _with_rest(self, kept: Indices) -> "SparseDesign":
        """With only these columns of ``rest``, among which is any intercept."""
        if len(kept) == self.rest.shape[1]:
            return self
        first_slope = int(self.intercept)
        rest_columns = self.rest_columns[kept[first_slope:] - first_slope]
        return replace(self, rest=self.rest[:, kept], rest_columns=rest_columns)

    @property
    def scaling(self) -> Scaling:
        columns = np.sort(np.concatenate([self.rest_columns, self.block_columns]))
        return Scaling(self.center, self.scale, columns, self.intercept)

    @cached_property
    def _compressed_rest(self) -> _Compressed:
        rest = self.rest
        rest.sort_indices()
        return _Compressed(rest.indptr.astype(np.intp), rest.indices.astype(np.intp), rest.data)

    @cached_property
    def full_rest(self) -> Floats | None:
        """``rest`` as a transposed dense array, if it is small or has most of its entries."""
        n_rows, n_rest = self.rest.shape
        n_cells = n_rows * n_rest
        is_small = 0 < n_rest <= _FEW_COLUMNS and n_cells <= _FEW_CELLS
        if is_small or self.rest.nnz > _FULL * n_cells:
            return np.ascontiguousarray(self.rest.toarray().T)  # order="F" would sort the entries
        return None

    @property
    def quickest_rest(self) -> Any:
        """``rest``, dense or sparse, whichever multiplies faster."""
        return self.rest if self.full_rest is None else self.full_rest.T

    def compiled(self) -> BlockDesign | None:
        """The kernel that multiplies by the design, if ``rest`` is dense and narrow."""
        if self.full_rest is None or len(self.full_rest) > NARROW:
            return None
        return BlockDesign(self.full_rest, self.block.offsets, self.block_values)

    def normal_equations(self, weights: Floats) -> NormalEquations:
        """(1)."""
        compiled = self.compiled()
        if compiled is not None:
            return compiled.normal_equations(weights)

        n_rows, n_rest = self.rest.shape
        n_block_rows = len(self.block_values)
        bounds = self.block.offsets
        weighted_block = np.zeros(n_rows)  # each row's entry of W B
        np.multiply(self.block_values, weights[:n_block_rows], out=weighted_block[:n_block_rows])
        diagonal = self.block_sums(weighted_block)

        full_rest = self.full_rest
        if full_rest is not None:
            cross = sums.by_segment(full_rest, weighted_block, bounds)
            # As a product with itself, it takes BLAS half the work.
            rest_gram = gram_of(full_rest * np.sqrt(weights))
            return NormalEquations(diagonal, cross, rest_gram - (cross / diagonal) @ cross.T)

        compressed = (weighted_block[:n_block_rows], np.arange(n_block_rows), bounds)
        Bt_W = sparse.csr_array(compressed, (len(diagonal), n_rows))
        complement = sparse_gram.schur_complement(
            *self._compressed_rest, n_rest, bounds, self.block_values, weights
        )
        return NormalEquations(diagonal, (Bt_W @ self.rest).T, complement)

    def shares_of(self, anchors: Indices) -> Any:
        """S, for which X - S X has each row less as much of its anchor as clears the block."""
        n_rows = len(self.order)
        anchor_of_row = anchors[self.block.codes]
        shares = self.block_values / self.block_values[anchor_of_row]
        # Each of the block's rows has one entry, and the later rows have none.
        bounds = np.minimum(np.arange(n_rows + 1), len(shares))
        return sparse.csr_array((shares, anchor_of_row, bounds), (n_rows, n_rows))

    def independent_columns(self) -> Indices:
        """Those of the rest that add something to the block and to the ones before them."""
        n_rows, n_rest = self.rest.shape
        if n_rest == 0:
            return np.empty(0, np.intp)
        # Long rows are shrunk, so that an outlier does not hide the others.
        entries_a_row = max(self.rest.nnz / n_rows, 1)
        relative_lengths = abs(self.quickest_rest) @ np.ones(n_rest) / entries_a_row
        weights = 1 / np.maximum(relative_lengths, 1) ** 2

        squared_norms = weights @ self.quickest_rest**2
        complement = self.normal_equations(weights).complement
        return _clear_pivots(complement, _ALIASED * squared_norms)

    def block_sums(self, values: Floats) -> Floats:
        """B' values."""
        return sums.by_segment(self.block_values[None], values, self.block.offsets).ravel()

    def block_times(self, coefs: Floats) -> Floats:
        """B coefs."""
        fits = np.zeros(len(self.order))
        coef_of_row = np.repeat(coefs, self.block.sizes)
        np.multiply(self.block_values, coef_of_row, out=fits[: len(coef_of_row)])
        return fits

    def coefs(self, theta: Floats) -> Floats:
        """The intercept, or 0, and a slope for each column of X."""
        slopes = np.zeros(len(self.scale))
        slopes[np.r_[self.rest_columns, self.block_columns]] = theta[int(self.intercept) :]
        slopes /= self.scale
        at_center = theta[0] if self.intercept else 0.0
        return np.r_[at_center - self.center @ slopes, slopes]


def _rows_first(rows: Indices, n_rows: int) -> Indices:
    """These rows, and then all the others."""
    is_outside = np.ones(n_rows, dtype=bool)
    is_outside[rows] = False
    return np.concatenate([rows, np.flatnonzero(is_outside)])


def _clear_pivots(gram: Floats, least_pivots: Floats) -> Indices:
    """The columns that are left if a Cholesky factorisation skips each pivot that is too small.

    A pivot is the squared norm of what the earlier columns leave of this one.
    """
    p = len(gram)
    root, failed = lapack.dpotrf(gram, lower=True)
    if not failed and (root.diagonal() ** 2 > least_pivots).all():
        return np.arange(p, dtype=np.intp)

    # LAPACK cannot skip a column.
    root = np.zeros((p, p))
    for j in range(p):
        column = gram[j:, j] - root[j:, :j] @ root[j, :j]
        pivot = column[0]
        if pivot > least_pivots[j]:
            root[j:, j] = column / np.sqrt(pivot)
    return np.flatnonzero(root.diagonal())


def _diagonal_block(columns: Any, counts: Indices) -> Indices:
    """The most columns that share no row, of those that a few orders of taking them give."""
    n_rows = columns.shape[0]
    bounds = columns.indptr.astype(np.intp)
    rows = columns.indices.astype(np.intp)
    usable = np.flatnonzero((counts > 0) & (counts < n_rows))

    rarest_first = usable[np.argsort(counts[usable], kind="stable")]
    # Starting in the middle finds the largest factor even if another has some rarer levels.
    from_the_middle = np.roll(usable, len(usable) // 2)
    backwards = usable[::-1].copy()
    orders = [rarest_first, from_the_middle, usable, backwards]
    blocks = [sparse_gram.disjoint_columns(bounds, rows, order, n_rows) for order in orders]
    return max(blocks, key=len)
