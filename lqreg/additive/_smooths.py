"""A smooth term: a line among the fixed columns, and a penalised spline for the rest."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lqreg._design.splines import Bends, SplineBasis, isotropic_bends, tensor_bends, tensor_rows
from lqreg._input.sample import Sample
from lqreg._storage import stored
from lqreg._typing import Floats, Indices


@stored("smooth")
@dataclass(frozen=True, kw_only=True)
class Smooth:
    name: str
    variables: list[str]
    columns: list[int]  # of the variables, as the encoding numbers them
    by: int | None  # the column that marks its rows
    bases: list[SplineBasis]
    center: Floats  # of the variables over its rows, where the smooth averages 0
    limits: Floats  # their least and greatest values
    line: Floats  # from the fixed slopes to its own: (variables, fixed columns)
    direction: int = 0  # 1 if it must rise, and -1 if it must fall
    tensor: bool = False  # whether each variable has its own smoothing

    @property
    def size(self) -> int:
        return math.prod(basis.size for basis in self.bases)

    @property
    def n_lines(self) -> int:
        """Its degrees of freedom when it does not bend."""
        return int(self.line.any(axis=1).sum())

    @property
    def can_bend(self) -> bool:
        return self.size > 1 + self.n_lines

    def at(self, variables: Floats) -> sparse.csr_array:
        """The spline's functions at some values (variables, rows), as (rows, functions)."""
        columns, heights = tensor_rows(self.bases, variables)
        n_rows, n_entries = columns.shape
        index_type = sparse.get_index_dtype(maxval=columns.size)
        bounds = n_entries * np.arange(n_rows + 1, dtype=index_type)
        entries = (heights.ravel(), columns.ravel().astype(index_type), bounds)
        return sparse.csr_array(entries, shape=(n_rows, self.size))

    def rows(self, sample: Sample, order: Indices | None = None) -> sparse.csr_array:
        """The same at a sample's rows. Those of another level of ``by`` are empty."""
        functions = self.at(sample.columns(self.columns, order))
        if self.by is not None:
            (is_own,) = sample.columns([self.by], order)
            functions.data *= np.repeat(is_own, np.diff(functions.indptr))
            functions.eliminate_zeros()
        return functions

    def bends(self, gram: Floats) -> Bends:
        """The penalised functions, each made orthogonal to the free ones over the rows.

        ``gram`` is that of ``rows``. The smooth then averages zero, and its slope among the fixed
        columns is its overall trend.
        """
        bends = tensor_bends(*self.bases) if self.tensor else isotropic_bends(self.bases)
        return bends.orthogonal_to_free(gram)


def spline_spans(smooths: list[Smooth], start: int) -> list[slice]:
    """Where each smooth's coefficients lie, if those of the first begin at ``start``."""
    spans = []
    for smooth in smooths:
        spans.append(slice(start, start + smooth.size))
        start += smooth.size
    return spans


def rises(smooths: list[Smooth], n_columns: int) -> Floats:
    """A matrix A for which A c ≥ 0 makes every monotone smooth so.

    A curve's c is its intercept, its ``n_columns`` slopes, and its splines' coefficients. A spline
    whose coefficients rise does so itself, and so do its straight ends. The smooth's line is a
    spline too, and is added in.
    """
    spans = spline_spans(smooths, 1 + n_columns)
    n_coefs = 1 + n_columns + sum(smooth.size for smooth in smooths)
    parts = [np.empty((0, n_coefs))]
    for smooth, span in zip(smooths, spans, strict=True):
        if smooth.direction:
            with_line = np.zeros((smooth.size, n_coefs))
            with_line[:, span] = np.eye(smooth.size)
            with_line[:, 1 : 1 + n_columns] = np.outer(smooth.bases[0].line(), smooth.line[0])
            parts.append(smooth.direction * np.diff(with_line, axis=0))
    return np.vstack(parts)


def made_monotone(curve: Floats, smooths: list[Smooth], n_columns: int, least: float) -> Floats:
    """The curve with each rise at least ``least``, where rounding left it short."""
    curve = curve.copy()
    shortfalls = np.maximum(least - rises(smooths, n_columns) @ curve, 0)
    for smooth, span in zip(smooths, spline_spans(smooths, 1 + n_columns), strict=True):
        if smooth.direction:
            of_smooth, shortfalls = np.split(shortfalls, [smooth.size - 1])
            curve[span][1:] += smooth.direction * np.cumsum(of_smooth)
    return curve
