"""A sparse design, cut into a diagonal block and the rest.

Columns that share no row, such as a factor's dummies, make a diagonal block of X' W X. It is
eliminated without being built, so only the other columns have a limit on their number.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from lqreg import _limits
from lqreg._core import sparse_gram, sums
from lqreg._design.blocks import Blocks
from lqreg._design.linalg import upper_gram
from lqreg._design.scaling import Scaling
from lqreg._loss import weighted_quantile
from lqreg._process import cached_property
from lqreg._typing import Floats, Indices

_ALIASED = 1e-11  # the share of a column's squared norm that must be its own


class SparseRows(sparse.csr_array):
    """It has a length, as a dense design has."""

    def __array__(self, *arguments: Any, **options: Any) -> Floats:
        # Given a length, numpy would read it one cell at a time.
        raise TypeError("A sparse design must not be made dense by accident. Use toarray().")

    def __len__(self) -> int:
        return int(self.shape[0])


def dummies(codes: Indices, count: int) -> Any:
    """A row with a negative code has none."""
    bounds = np.concatenate([[0], np.cumsum(codes >= 0)])
    return sparse.csr_array((np.ones(bounds[-1]), codes[codes >= 0], bounds), (len(codes), count))


class NormalEquations(NamedTuple):
    """The parts of X' W X, for the rest R and the block B."""

    diagonal: Floats  # B' W B
    cross: Any  # R' W B, dense or sparse
    complement: Floats  # at least the lower half of R' W R, once the block is eliminated


def product(first: Any, second: Any) -> Floats:
    """``first @ second`` as an array, though either may be sparse."""
    result = first @ second
    return np.asarray(result.toarray() if sparse.issparse(result) else result)


def compressed_columns(X: Any) -> Any:
    """A copy of a dense or sparse matrix, in which each entry that is not zero is stored once."""
    if sparse.issparse(X):
        columns = sparse.csc_array(X, copy=True)
        columns.sum_duplicates()
        columns.eliminate_zeros()
        return columns
    numbers, rows = np.nonzero(X.T)
    bounds = np.searchsorted(numbers, np.arange(X.shape[1] + 1))
    return sparse.csc_array((X[rows, numbers], rows, bounds), X.shape)


def side_by_side(parts: list[Any]) -> Any:
    """Dense and sparse columns as compressed rows. Compressed columns join without sorting."""
    return sparse.hstack([compressed_columns(part) for part in parts], format="csc").tocsr()


def sparse_scaling(X: Any, intercept: bool) -> Scaling:
    return _standardise(compressed_columns(X), intercept)


def standardised(X: Any, scaling: Scaling) -> Any:
    """What ``scaling.design`` would give, but sparse and not transposed."""
    columns = compressed_columns(X)[:, scaling.columns]
    entries = np.repeat(scaling.columns, np.diff(columns.indptr))
    columns.data = (columns.data - scaling.center[entries]) / scaling.scale[entries]
    return side_by_side([np.ones((X.shape[0], int(scaling.intercept))), columns])


def _standardise(columns: Any, intercept: bool) -> Scaling:
    """In place. A full column loses nothing by being centred, and a date in seconds needs it."""
    (n, p), counts = columns.shape, np.diff(columns.indptr)
    center, scale, entries = np.zeros(p), np.ones(p), np.repeat(np.arange(p), counts)
    for j in np.flatnonzero(counts == n) if intercept else ():
        center[j] = weighted_quantile(columns.data[slice(*columns.indptr[j : j + 2])], None, 0.5)
    columns.data -= center[entries]
    sizes = np.bincount(entries, np.abs(columns.data), p) / np.maximum(counts, 1)
    scale[sizes > 0] = sizes[sizes > 0]
    columns.data /= scale[entries]
    return Scaling(center, scale, np.arange(p), intercept)


@dataclass(frozen=True)
class SparseDesign:
    """Standardised, with the rows of each of the block's columns together, and first.

    Parameters are those of ``rest``, with any intercept first, and then the block's.
    """

    order: Indices  # of the given rows
    rest: Any  # compressed rows
    block: Blocks
    own: Floats  # the block's values
    rest_columns: Indices  # of X
    block_columns: Indices
    center: Floats
    scale: Floats
    intercept: bool

    @classmethod
    def of(cls, X: Any, intercept: bool) -> "SparseDesign":
        columns = compressed_columns(X)
        n, counts = X.shape[0], np.diff(columns.indptr)
        block = _diagonal_block(columns, counts)
        rest = np.setdiff1d(np.flatnonzero(counts), block)
        _limits.check_dense_part(len(rest))
        scaling = _standardise(columns, intercept)
        others = side_by_side([np.ones((n, int(intercept))), columns[:, rest]])
        while True:
            own = columns[:, block]
            order = np.concatenate(
                [own.indices, np.flatnonzero(np.bincount(own.indices, minlength=n) == 0)]
            )
            rows = sparse.csr_array(others[order])
            rows.sort_indices()
            design = cls(
                order,
                rows,
                Blocks(own.indptr.astype(np.intp)),
                own.data,
                rest,
                block,
                scaling.center,
                scaling.scale,
                intercept,
            )
            kept = design.independent_columns()
            if not intercept or (len(kept) and kept[0] == 0):
                return (
                    design
                    if len(kept) == rows.shape[1]
                    else replace(
                        design,
                        rest=rows[:, kept],
                        rest_columns=rest[kept[int(intercept) :] - intercept],
                    )
                )
            block = block[:-1]  # the block holds the intercept, so its last column is aliased

    @property
    def scaling(self) -> Scaling:
        return Scaling(
            self.center,
            self.scale,
            np.union1d(self.rest_columns, self.block_columns),
            self.intercept,
        )

    @cached_property
    def _compressed(self) -> tuple[Indices, Indices, Floats]:
        self.rest.sort_indices()
        return self.rest.indptr.astype(np.intp), self.rest.indices.astype(np.intp), self.rest.data

    @cached_property
    def full_rest(self) -> Floats | None:
        """``rest`` as a transposed dense array, if most of its entries are there anyway."""
        is_full = 2 * self.rest.nnz > self.rest.shape[0] * self.rest.shape[1]
        return self.rest.toarray(order="F").T if is_full else None

    def normal_equations(self, weights: Floats) -> NormalEquations:
        n_own, (n, k) = len(self.own), self.rest.shape
        weighted = np.zeros(n)
        np.multiply(self.own, weights[:n_own], out=weighted[:n_own])
        diagonal, bounds = self.block_sums(weighted), self.block.offsets
        if (full := self.full_rest) is not None:
            cross = sums.by_segment(full, weighted, bounds)
            complement: Floats = (
                upper_gram(full * np.sqrt(weights)).T - (cross / diagonal) @ cross.T
            )
            return NormalEquations(diagonal, cross, complement)
        picks = sparse.csr_array((weighted[:n_own], np.arange(n_own), bounds), (len(diagonal), n))
        complement = sparse_gram.schur_complement(*self._compressed, k, bounds, self.own, weights)
        return NormalEquations(diagonal, (picks @ self.rest).T, complement)

    def shares_of(self, anchors: Indices) -> Any:
        """S, for which X - S X has each row less as much of its anchor as clears the block."""
        anchor_of, n = anchors[self.block.codes], len(self.order)
        bounds = np.minimum(np.arange(n + 1), len(self.own))
        return sparse.csr_array((self.own / self.own[anchor_of], anchor_of, bounds), (n, n))

    def independent_columns(self) -> Indices:
        """Those of the rest that add something to the block and to the ones before them."""
        n, k = self.rest.shape
        # Long rows are shrunk, so that an outlier does not hide the others.
        weights = 1 / np.maximum(abs(self.rest).sum(axis=1) / max(self.rest.nnz / n, 1), 1) ** 2
        gram = self.normal_equations(weights).complement
        least = _ALIASED * (weights @ self.rest.power(2))
        root, failed = lapack.dpotrf(gram, lower=True) if k else (gram, 0)
        if not failed and (root.diagonal() ** 2 > least).all():
            return np.arange(k)
        root = np.zeros((k, k))
        for j in range(k):
            column = gram[j:, j] - root[j:, :j] @ root[j, :j]
            root[j:, j] = column / np.sqrt(column[0]) if column[0] > least[j] else 0
        return np.flatnonzero(root.diagonal())

    def block_sums(self, values: Floats) -> Floats:
        """B' values."""
        return sums.by_segment(self.own[None], values, self.block.offsets)[0]

    def block_times(self, coefs: Floats) -> Floats:
        """B coefs."""
        values = np.zeros(len(self.order))
        np.multiply(self.own, np.repeat(coefs, self.block.sizes), out=values[: len(self.own)])
        return values

    def coefs(self, theta: Floats) -> Floats:
        """The intercept, or 0, and a slope for each column of X."""
        slopes = np.zeros(len(self.scale))
        slopes[np.r_[self.rest_columns, self.block_columns]] = theta[int(self.intercept) :]
        slopes /= self.scale
        return np.r_[theta[: int(self.intercept)].sum() - self.center @ slopes, slopes]


def _diagonal_block(columns: Any, counts: Indices) -> Indices:
    """The most columns that share no row, of those that a few orders of taking them give.

    Starting in the middle finds the largest factor even if another has some rarer levels.
    """
    bounds, rows, n = (
        columns.indptr.astype(np.intp),
        columns.indices.astype(np.intp),
        columns.shape[0],
    )
    usable = np.flatnonzero((counts > 0) & (counts < n))
    orders = [
        usable[np.argsort(counts[usable], kind="stable")],
        np.roll(usable, len(usable) // 2),
        usable,
        usable[::-1].copy(),
    ]
    return max((sparse_gram.disjoint_columns(bounds, rows, order, n) for order in orders), key=len)
