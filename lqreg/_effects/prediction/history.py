"""What a group's own rows say of its next one, beyond its predicted effects.

A history is four sums over a group's scaled residuals t from the fixed part: their count n, Σ t,
Σ arctan t, and their sum of squares R about the group's own line. Each can be had exactly without
any one row, so a row never helps to predict itself. See docs/methods/calibration.md.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lqreg._core import histories
from lqreg._core.arrays import arctan
from lqreg._core.records import HistorySums
from lqreg._design.blocks import in_order, sort_into_groups, unsorted
from lqreg._design.linalg import gram_of, spectrum
from lqreg._design.terms import RandomTerm
from lqreg._effects.design import MixedDesign
from lqreg._effects.posterior.normal import GroupEffects
from lqreg._loss import interpolated_quantiles
from lqreg._storage import stored
from lqreg._typing import Floats, Indices

N_SUMS = 4
_ONE_DEVIATION = [0.16, 0.5, 0.84]  # a normal's median, and one standard deviation to either side
_LOOSE = 5.0  # times the effects' deviation: a prior so wide leaves the squares to the errors
_NO_VARIANCE = 1e-10  # of the spread squared: rounding error
_FARTHEST = 1e3  # spreads; a residual counts as no larger


class HistoryRows(NamedTuple):
    """The rows from which histories are summed."""

    codes: Indices  # each row's group; every group has a row
    residuals: Floats
    loadings: Floats  # (z L)', or no columns if the only effect is the intercept
    stds: Floats  # s(x)


@stored("history scale")
@dataclass(frozen=True)
class HistoryScale:
    """What all groups' histories are measured against: t = (residual - center) / spread."""

    center: float
    spread: float
    n_effects: int  # the columns of a group's own line
    variance: float = 1.0  # the typical R / f, in units of s(x)²

    @classmethod
    def of(cls, rows: HistoryRows) -> "HistoryScale":
        """The scale of these rows, as yet without the variance that ``pooled`` gives."""
        low, center, high = interpolated_quantiles(rows.residuals, _ONE_DEVIATION)
        spread = (high - low) / 2
        if not spread:
            # Most residuals are tied, or all.
            spread = np.abs(rows.residuals - center).mean() or 1.0

        n_slopes = 0
        if len(rows.loadings):
            # The loadings may repeat the intercept, so their directions are counted without it.
            centred = (rows.loadings - rows.loadings.mean(axis=1, keepdims=True)) / spread
            variances, _ = spectrum(gram_of(centred) / len(rows.residuals))
            n_slopes = int(np.count_nonzero(variances > _NO_VARIANCE))
        return cls(float(center), float(spread), n_effects=1 + n_slopes)

    def sums(self, rows: HistoryRows) -> HistorySums:
        """Each group's history, and each row's without itself."""
        n_rows = len(rows.codes)
        blocks, order = sort_into_groups(rows.codes, None, None)
        t = (in_order(rows.residuals, order) - self.center) / self.spread
        t = t.clip(-_FARTHEST, _FARTHEST)
        error_variances = (in_order(rows.stds, order) / self.spread) ** 2

        # A group's own line is its posterior mean under a loose prior, which exists even where
        # the group has fewer rows than the line has columns.
        Z = np.ones((1 + len(rows.loadings), n_rows))
        Z[1:] = in_order(rows.loadings.T, order).T / self.spread
        term = RandomTerm.in_user_units(Z, "identity")
        design = MixedDesign(Z[:0], t, term, blocks, tau=0.5, n_threads=1)
        line = GroupEffects(design).posterior(t, 1 / error_variances, _LOOSE * np.eye(len(Z)))

        # A row's entry of V⁻¹ t is its left-out residual e over the variance of e.
        slopes = line.left_out / (error_variances + line.variances)
        by_group, by_row = histories.sums(t, arctan(t), line.left_out, slopes, blocks.offsets)
        return HistorySums(by_group, unsorted(by_row.T, order).T)

    def pooled(self, by_group: Floats) -> "HistoryScale":
        """The scale with the typical variance Σ R / Σ f of these groups."""
        counts, _, _, squares = by_group
        df = np.maximum(counts - self.n_effects, 0)  # f, the rows that a group's own line leaves
        total_df = df.sum()
        if not total_df:
            return replace(self, variance=1.0)
        total_squares = np.maximum(squares, 0) @ (df > 0)
        return replace(self, variance=float(total_squares / total_df))

    def features(self, sums: Floats, stds: Floats) -> Floats:
        """The group's mean, its robust mean and its errors' deviation, each shrunk."""
        return histories.features(np.ascontiguousarray(sums), stds, self.n_effects, self.variance)
