"""What a group's own rows say of its next one, beyond its predicted effects.

A history is four sums over a group's residuals from the fixed part: their count, their sum, the sum
of their arctangents, and their sum of squares about the group's own line. Each can be had exactly
without any one row, so a row never helps to predict itself.
"""

from dataclasses import dataclass, replace

import numpy as np

from lqreg._design.blocks import in_order, sort_into_groups, unsorted
from lqreg._design.terms import RandomTerm
from lqreg._effects.design import MixedDesign
from lqreg._effects.posterior.normal import GroupEffects
from lqreg._loss import interpolated_quantiles
from lqreg._storage import stored
from lqreg._typing import Floats, Indices

N_SUMS = 4
_LOOSE = 5.0  # times the effects' deviation: a prior so wide leaves the squares to the errors
_PRIOR_ROWS = 2.0  # that the typical spread counts for in a group's own
_NO_VARIANCE = 1e-10  # of the spread squared: rounding error
_FARTHEST = 1e3  # spreads; a residual counts as no larger


@stored("history scale")
@dataclass(frozen=True)
class HistoryScale:
    center: float  # of the residuals
    spread: float
    n_effects: int
    variance: float = 1.0  # the typical mean square, in units of s(x)²

    @classmethod
    def of(cls, residuals: Floats, loadings: Floats) -> "HistoryScale":
        low, center, high = interpolated_quantiles(residuals, [0.16, 0.5, 0.84])
        spread = (high - low) / 2 or np.abs(residuals - center).mean() or 1.0
        # The loadings may repeat the intercept, so their directions are counted without it.
        centred = (loadings - loadings.mean(axis=1, keepdims=True)) / spread
        variances = np.linalg.eigvalsh(centred @ centred.T / len(residuals))
        return cls(float(center), float(spread), int((variances > _NO_VARIANCE).sum()) + 1)

    def sums(
        self, codes: Indices, residuals: Floats, loadings: Floats, stds: Floats
    ) -> tuple[Floats, Floats]:
        """Each group's history (sums, groups), and each row's without itself (sums, rows).

        Every group has a row. ``loadings`` are the effects' columns beside an intercept, times
        their deviations.
        """
        blocks, order = sort_into_groups(codes, None, None)
        scaled = np.clip(
            (in_order(residuals, order) - self.center) / self.spread, -_FARTHEST, _FARTHEST
        )
        Z = np.ones((len(loadings) + 1, len(codes)))
        Z[1:] = in_order(loadings.T, order).T / self.spread
        design = MixedDesign(
            Z[:0], scaled, RandomTerm.in_user_units(Z, "identity"), blocks, 0.5, False, 1
        )
        variances = (in_order(stds, order) / self.spread) ** 2
        left_out, added, _ = GroupEffects(design).posterior(
            scaled, 1 / variances, _LOOSE * np.eye(len(Z))
        )
        # r' V⁻¹ r is Σ r e / t, for the left-out residuals e of variance t; a row adds e² / t to
        # it.
        slopes = left_out / (variances + added)
        by_row = np.array([np.ones(len(codes)), scaled, np.arctan(scaled), scaled * slopes])
        by_group = blocks.sum_rows(by_row)
        by_row[-1] = left_out * slopes
        return by_group, unsorted((np.repeat(by_group, blocks.sizes, axis=1) - by_row).T, order).T

    def pooled(self, by_group: Floats) -> "HistoryScale":
        spare = np.maximum(by_group[0] - self.n_effects, 0)
        return replace(
            self,
            variance=float(np.maximum(by_group[-1], 0) @ (spare > 0) / spare.sum())
            if spare.any()
            else 1.0,
        )

    def features(self, sums: Floats, stds: Floats) -> Floats:
        """The group's mean, its robust mean and its errors' deviation, each shrunk."""
        counts, totals, robust, squares = sums
        spare = np.maximum(counts - self.n_effects, 0)
        variances = (np.maximum(squares, 0) * (spare > 0) + _PRIOR_ROWS * self.variance) / (
            spare + _PRIOR_ROWS
        )
        return np.array(
            [
                totals / (counts + 1),
                robust / (counts + 1),
                (np.sqrt(variances) - self.variance**0.5) * stds,
            ]
        )
