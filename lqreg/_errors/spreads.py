"""Each group's own spread ρ, which multiplies the deviations of its rows from their prediction.

With the group's n residuals r and Q = r' V⁻¹ r, the estimate is ρ² = (ν + Q) / (ν + n): the typical
spread of 1 counts as ν rows. Leaving out a row takes its e² / t from Q, where e is its left-out
error and t the variance of that. So no row helps to judge itself.
"""

import math
from typing import NamedTuple

import numpy as np

from lqreg._effects.design import MixedDesign
from lqreg._effects.posterior.normal import NormalPosterior
from lqreg._typing import Floats, Indices, Mask

_PRIOR_ROWS = (64.0, 32.0, 16.0, 8.0, 4.0, 2.0, 1.0, 0.5)  # the values of ν to try, beside infinity
_LEAST_GAIN = 1.0  # of log-likelihood, for the groups to differ at all
_SCORED_ROWS = 20_000  # enough to choose among them
FARTHEST = 10.0  # standard deviations; a wild row counts as no farther out


class Squares(NamedTuple):
    """Some groups' sizes n and sums Q, or those of each row's group without that row."""

    counts: Floats
    sums: Floats

    def spreads(self, prior_rows: float) -> Floats:
        """ρ, where ν is ``prior_rows``."""
        if math.isinf(prior_rows):
            return np.ones(len(self.counts))
        return np.sqrt((prior_rows + self.sums) / (prior_rows + self.counts))


class GroupSquares(NamedTuple):
    of_groups: Squares
    of_rows: Floats  # each row's e² / t
    codes: Indices  # each row's group

    def without(self, rows: Indices | slice) -> Squares:
        """For each of these rows, the sums of its group's other rows."""
        codes = self.codes[rows]
        sums = np.maximum(self.of_groups.sums[codes] - self.of_rows[rows], 0)
        return Squares(self.of_groups.counts[codes] - 1, sums)

    @property
    def without_row(self) -> Squares:
        return self.without(slice(None))


def finest_factor(design: MixedDesign) -> int:
    """The factor with most levels. It is the one whose groups have spreads of their own."""
    counts = [factor.count for factor in design.term.factors]
    return counts.index(max(counts)) if counts else 0


def group_squares(
    design: MixedDesign,
    factor: int,
    posterior: NormalPosterior,
    errors: Floats,
    stds: Floats,
    kept: Mask | None = None,
) -> GroupSquares:
    """The sums of this factor's groups, from each row's left-out error and its s(x).

    The posterior is that of the ``kept`` rows. Each other row adds its own e² / t to Q.
    """
    factors = design.term.factors
    codes = factors[factor].codes if factors else design.blocks.codes
    standard_effects = posterior.of_levels.means[factor]
    n_groups = len(standard_effects)

    # Over the kept rows, Q = |L⁻¹ û|² + Σ (ê / s)², where the fitted errors are ê = s² e / t.
    error_shares = stds**2 / (stds**2 + posterior.variances)  # s² / t
    row_squares = (posterior.left_out / stds) ** 2 * error_shares
    terms = np.multiply(row_squares, error_shares, out=error_shares)
    if kept is not None:
        wild = np.flatnonzero(~kept)
        total_stds = np.sqrt(stds[wild] ** 2 + posterior.variances[wild])
        wild_errors = np.clip(errors[wild] / total_stds, -FARTHEST, FARTHEST)
        row_squares[wild] = wild_errors**2
        terms[wild] = row_squares[wild]

    sums = np.bincount(codes, terms, n_groups) + (standard_effects**2).sum(axis=1)
    counts = np.bincount(codes, minlength=n_groups).astype(float)
    return GroupSquares(Squares(counts, sums), row_squares, codes)


def scored_rows(n_rows: int) -> slice:
    """The rows from which to choose ν."""
    return slice(None, None, n_rows // _SCORED_ROWS + 1)


def choose_prior_rows(sizes: Floats, without_row: Squares, weights: Floats) -> float:
    """The ν under which the other rows best predict the size |e| / √t of each scored row's error.

    The score is a Laplace log-likelihood, so that heavy tails do not pass for differing groups.
    """
    if not sizes.any():
        return math.inf

    total_weight = weights.sum()
    weighted_sizes = weights * sizes

    def score(prior_rows: float) -> float:
        """With the Laplace's own scale at its best, which is the mean of size / ρ."""
        spreads = without_row.spreads(prior_rows)
        mean_size = (weighted_sizes / spreads).sum() / total_weight
        return float(-weights @ np.log(spreads) - total_weight * np.log(mean_size))

    best_score, best = max((score(prior_rows), prior_rows) for prior_rows in _PRIOR_ROWS)
    return best if best_score > score(math.inf) + _LEAST_GAIN else math.inf
