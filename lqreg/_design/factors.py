"""Several grouping factors: their levels, and which of them lie inside which."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lqreg._typing import Floats, Indices


@dataclass(frozen=True)
class Levels:
    """The level of one factor at each row.

    The levels' effects are independent, or else have the covariance ``root @ root.T`` times Ψ.
    """

    codes: Indices
    count: int
    root: Floats | None = None

    def on_rows(self, rows: Indices) -> "Levels":
        """The factor at some rows. Independent levels that have no row left are dropped."""
        codes = self.codes[rows]
        if self.root is not None:
            return replace(self, codes=codes)
        is_present = np.bincount(codes, minlength=self.count) > 0
        new_codes = np.cumsum(is_present, dtype=np.intp) - 1  # of each level
        return Levels(new_codes[codes], int(is_present.sum()))

    def of_each(self, by_row: Indices) -> Indices:
        """For each level, the value at one of its rows."""
        values = np.zeros(self.count, np.intp)
        values[self.codes] = by_row
        return values

    def lie_in(self, outer: "Levels") -> bool:
        """Whether all rows of each level share one level of ``outer``."""
        if self.count < outer.count:
            return False
        parents = self.of_each(outer.codes)
        return bool((parents[self.codes] == outer.codes).all())


def outermost(factors: Sequence[Levels]) -> Levels | None:
    """The factor that contains all the others, whose levels are then independent blocks."""
    if any(factor.root is not None for factor in factors):
        return None  # correlated effects tie the rows of different levels together
    coarsest = min(factors, key=lambda factor: factor.count)
    if all(factor is coarsest or factor.lie_in(coarsest) for factor in factors):
        return coarsest
    return None


def nested_chain(factors: Sequence[Levels]) -> list[int]:
    """The factor with most levels, and those around it, each inside the next.

    Only factors with independent effects count. The result holds positions in ``factors``.
    """
    independent = [k for k, factor in enumerate(factors) if factor.root is None]
    finest_first = sorted(independent, key=lambda k: -factors[k].count)
    chain: list[int] = []
    for k in finest_first:
        if not chain or factors[chain[-1]].lie_in(factors[k]):
            chain.append(k)
    return chain


def nested_order(factors: Sequence[Levels]) -> Indices:
    """For each row, a key under which the rows of every level of the chain are together."""
    chain = [factors[k] for k in nested_chain(factors)]
    if not chain:
        return np.zeros(len(factors[0].codes), np.intp)
    innermost = chain[0]
    # Sort the innermost levels by their ancestors. lexsort's last key, the outermost, leads.
    ancestors = [innermost.of_each(factor.codes) for factor in chain]
    order = np.lexsort(ancestors)
    ranks = np.empty(innermost.count, np.intp)
    ranks[order] = np.arange(innermost.count)
    return np.asarray(ranks[innermost.codes])
