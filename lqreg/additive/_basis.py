"""The design B of an additive curve, with its penalties.

A curve has two sets of coefficients. Its *raw* ones multiply a constant, the standardised columns
and the B-splines, which are sparse. The *working* ones are those that are fitted: in them, every
penalty is diagonal.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from lqreg._core import sparse_rows
from lqreg._design.linalg import block_diagonal
from lqreg._errors.scale import ScaleBasis
from lqreg._process import cached_property
from lqreg._typing import Floats, Indices
from lqreg.additive._smooths import Smooth

_PANEL = 32  # columns of ``to_raw`` that are multiplied at once
_DENSE_CELLS = 1 << 20  # of the blocks' sums, which then take 8 MB


def raw_gram(rows: sparse.csr_array, weights: Floats) -> Floats:
    """rows' diag(weights) rows. It is fastest if each row's columns are in order."""
    return sparse_rows.weighted_gram(rows.indptr, rows.indices, rows.data, weights, rows.shape[1])


@dataclass(frozen=True)
class Basis:
    """B is ``rows @ to_raw``. Its first ``n_linear`` columns are the fixed ones."""

    rows: sparse.csr_array
    to_raw: Floats  # (raw, working)
    penalties: Floats  # penalty j of the working coefficients β is ``penalties[j] @ β**2``
    n_linear: int
    spans: list[slice]  # of each smooth's bends among the working coefficients
    given_precisions: Floats | float = 0.0  # of priors that are not learnt from the data

    @classmethod
    def of(
        cls, X: Floats, intercept: bool, smooths: list[Smooth], splines: list[sparse.csr_array]
    ) -> "Basis":
        """From a design X (columns, rows) that starts with any intercept, and the smooths' rows."""
        n_linear, n_rows = X.shape
        with_constant = X if intercept else np.vstack([np.ones(n_rows), X])
        linear_to_raw = np.eye(len(with_constant))[:, len(with_constant) - n_linear :]

        maps: list[Floats] = [linear_to_raw]
        penalties: list[Floats] = [np.empty((0, n_linear))]
        spans = []
        start = n_linear
        for smooth, functions in zip(smooths, splines, strict=True):
            recombined = smooth.bends(raw_gram(functions, np.ones(n_rows)))
            maps.append(recombined.bends)
            penalties.append(recombined.penalties[recombined.penalties.any(axis=1)])
            spans.append(slice(start, start + recombined.bends.shape[1]))
            start = spans[-1].stop

        rows = sparse.hstack([_compressed(with_constant), *splines], format="csr")
        return cls(rows, block_diagonal(*maps), block_diagonal(*penalties), n_linear, spans)

    @property
    def size(self) -> int:
        return self.to_raw.shape[1]

    @cached_property
    def _columns(self) -> sparse.csc_array:
        return self.rows.T

    @cached_property
    def _panels(self) -> list[tuple[slice, slice]]:
        """The raw and working spans of parts of ``to_raw``, outside which it has only zeros."""
        panels = []
        for start in range(0, self.size, _PANEL):
            working = slice(start, start + _PANEL)
            used = np.flatnonzero(self.to_raw[:, working].any(axis=1))
            if len(used):
                panels.append((slice(used[0], used[-1] + 1), working))
        return panels

    def curve(self, coefs: Floats) -> Floats:
        """B β."""
        return np.asarray(self.rows @ (self.to_raw @ coefs))

    def sums(self, by_row: Floats) -> Floats:
        """B' v."""
        return np.asarray((self._columns @ by_row) @ self.to_raw)

    def raw_block_sums(self, offsets: Indices, factors: Floats) -> Floats:
        """Σ factor × raw row, over the rows from each offset up to the next."""
        rows = self.rows
        return sparse_rows.block_sums(
            rows.indptr, rows.indices, rows.data, offsets, factors, rows.shape[1]
        )

    def raw_block_gram(self, offsets: Indices, factors: Floats, weights: Floats) -> Floats:
        """S' diag(weights) S, where S is ``raw_block_sums``. That is dense only if it is small."""
        n_rows, n_raw = self.rows.shape
        n_blocks = len(offsets) - 1
        if n_blocks * n_raw <= min(self.rows.nnz, _DENSE_CELLS):
            sums = self.raw_block_sums(offsets, factors)
            return np.asarray((sums.T * weights) @ sums)

        index_type = self.rows.indptr.dtype
        entries = (factors, np.arange(n_rows, dtype=index_type), offsets.astype(index_type))
        sparse_sums = sparse.csr_array(entries, shape=(n_blocks, n_rows)) @ self.rows
        sparse_sums.sort_indices()
        return raw_gram(sparse_sums, weights)

    def gram(self, weights: Floats) -> Floats:
        """B' diag(weights) B."""
        return self.from_raw(raw_gram(self.rows, weights))

    def cross_gram(self, other: "Basis", weights: Floats) -> Floats:
        """B' diag(weights) A, for another basis A of the same raw columns."""
        return self.working_sums(other.working_sums(raw_gram(self.rows, weights)).T)

    def from_raw(self, gram: Floats) -> Floats:
        """A gram matrix of the raw columns, as one of B."""
        return self.working_sums(self.working_sums(gram).T)

    def working_sums(self, raw_sums: Floats) -> Floats:
        """``to_raw.T @ raw_sums``."""
        sums = np.zeros((self.size, raw_sums.shape[1]))
        for raw, working in self._panels:
            np.matmul(self.to_raw[raw, working].T, raw_sums[raw], out=sums[working])
        return sums

    def raw_coefs(self, coefs: Floats) -> Floats:
        """``to_raw @ coefs``, for several curves (columns)."""
        raw_coefs = np.zeros((len(self.to_raw), coefs.shape[1]))
        for raw, working in self._panels:
            raw_coefs[raw] += self.to_raw[raw, working] @ coefs[working]
        return raw_coefs

    def variances(self, covariance: Floats) -> Floats:
        """b' C b for each row b of B."""
        raw_covariance = self.raw_coefs(self.raw_coefs(covariance).T)
        rows = self.rows
        return sparse_rows.quadratic_forms(rows.indptr, rows.indices, rows.data, raw_covariance)

    def on_rows(self, rows: Indices) -> "Basis":
        return replace(self, rows=self.rows[rows])

    def without_columns(self, lost: Indices) -> "Basis":
        """The basis without some of its fixed columns."""
        n_lost = len(lost)
        return Basis(
            rows=self.rows,
            to_raw=np.delete(self.to_raw, lost, axis=1),
            penalties=np.delete(self.penalties, lost, axis=1),
            n_linear=self.n_linear - n_lost,
            spans=[slice(span.start - n_lost, span.stop - n_lost) for span in self.spans],
        )

    def with_shrunken_slopes(self, X: Floats) -> "Basis":
        """The basis with a free constant, and then the fixed columns under a penalty of their own.

        The columns are whitened, so that the penalty does not depend on how X is coded.
        """
        whitened = ScaleBasis.of(X, None)
        n_slopes = len(whitened.matrix)
        slopes = self.to_raw[:, : self.n_linear] @ whitened.matrix.T
        slopes[0] -= whitened.matrix @ whitened.mean
        constant = np.eye(len(slopes), 1)
        to_raw = np.hstack([constant, slopes, self.to_raw[:, self.n_linear :]])

        on_slopes = np.r_[0.0, np.ones(n_slopes)]
        penalties = block_diagonal(on_slopes, self.penalties[:, self.n_linear :])
        return Basis(self.rows, to_raw, penalties[penalties.any(axis=1)], 1 + n_slopes, [])

    def with_columns(self, columns: Floats, precisions: Floats) -> "Basis":
        """The basis with more columns (columns, rows) at its end, whose priors are given."""
        n_added = len(columns)
        return replace(
            self,
            rows=sparse.hstack([self.rows, _compressed(columns)], format="csr"),
            to_raw=block_diagonal(self.to_raw, np.eye(n_added)),
            penalties=np.hstack([self.penalties, np.zeros((len(self.penalties), n_added))]),
            given_precisions=np.concatenate([np.zeros(self.size), precisions]),
        )


def _compressed(columns: Floats) -> sparse.csr_array:
    """Dense columns (columns, rows) as compressed rows, without the zeros of their dummies."""
    n_columns, n_rows = columns.shape
    index_type = sparse.get_index_dtype(maxval=columns.size)
    bounds = n_columns * np.arange(n_rows + 1, dtype=index_type)
    positions = np.tile(np.arange(n_columns, dtype=index_type), n_rows)
    rows = sparse.csr_array((columns.T.flatten(), positions, bounds), shape=(n_rows, n_columns))
    rows.eliminate_zeros()
    return rows
