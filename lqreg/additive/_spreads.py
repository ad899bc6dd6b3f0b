"""Each group's own spread κ, which multiplies both its effects and its errors.

With the group's n residuals r and Q = r' V⁻¹ r, the estimate is κ² = (ν + Q) / (ν + n): the typical
spread of 1 counts as ν rows. Leaving out a row takes its e² / t² from Q, so that no row helps to
judge itself. With several factors, the groups are the levels of the one that has most.
"""

import math
from typing import NamedTuple

import numpy as np

from lqreg._typing import Floats, Indices
from lqreg.additive._variances import LeftOut, RowCovariance

WINSOR = 4.0  # standard deviations
_PRIOR_ROWS = (64.0, 32.0, 16.0, 8.0, 4.0, 2.0, 1.0, 0.5)  # the values of ν to try, beside infinity
_LEAST_GAIN = 1.0  # of log-likelihood, for the groups to differ at all
_SCORED_ROWS = 20_000  # enough to choose among them
# One wild value makes the rest of its group look wild too, unless it also widens their spread.
_MOST_PRIOR_ROWS_TO_TAME = 8.0


class Squares(NamedTuple):
    """Some groups' sizes n and sums Q, or those of each row's group without that row."""

    counts: Floats
    sums: Floats

    def spreads(self, prior_rows: float) -> Floats:
        """κ."""
        if math.isinf(prior_rows):
            return np.ones(len(self.counts))
        return np.sqrt((prior_rows + self.sums) / (prior_rows + self.counts))


class GroupSquares(NamedTuple):
    of_groups: Squares
    without_row: Squares
    codes: Indices  # each row's group


def group_squares(covariance: RowCovariance, left_out: LeftOut, factor: int) -> GroupSquares:
    """Q is |L⁻¹ û|² + Σ (ê / s)², with the fitted effects û and errors ê = s² V⁻¹ r."""
    if left_out.posterior is None:
        nothing = np.zeros(len(left_out.errors))
        no_groups = Squares(nothing[:0], nothing[:0])
        return GroupSquares(no_groups, Squares(nothing, nothing), np.empty(0, np.intp))
    design = covariance.design
    factors = design.term.factors
    codes: Indices = factors[factor].codes if factors else design.blocks.codes
    standard_effects = left_out.posterior.of_levels.means[factor]
    n_groups = len(standard_effects)

    slopes = left_out.slopes
    counts = np.bincount(codes, minlength=n_groups).astype(float)
    of_errors = np.bincount(codes, (covariance.stds * slopes) ** 2, n_groups)
    sums = of_errors + (standard_effects**2).sum(axis=1)
    sums_without = np.maximum(sums[codes] - left_out.errors * slopes, 0)
    return GroupSquares(Squares(counts, sums), Squares(counts[codes] - 1, sums_without), codes)


def choose_prior_rows(left_out: LeftOut, without_row: Squares, weights: Floats) -> float:
    """The ν under which the other rows best predict the size of each row's error.

    The score is a Laplace log-likelihood, so that heavy tails do not pass for differing groups.
    """
    if left_out.posterior is None:
        return math.inf
    scored = slice(None, None, len(weights) // _SCORED_ROWS + 1)
    squares = Squares(without_row.counts[scored], without_row.sums[scored])
    sizes = np.abs(left_out.errors[scored]) / np.sqrt(left_out.variances[scored])
    weights = weights[scored]

    def score(prior_rows: float) -> float:
        """With the Laplace's own scale at its best, the mean of size / κ."""
        spreads = squares.spreads(prior_rows)
        mean_size = np.average(sizes / spreads, weights=weights)
        return float(-weights @ np.log(spreads) - weights.sum() * np.log(mean_size))

    if not sizes.any():
        return math.inf
    best = max(_PRIOR_ROWS, key=score)
    return best if score(best) > score(math.inf) + _LEAST_GAIN else math.inf


class TamedGroups(NamedTuple):
    residuals: Floats  # winsorised
    left_out: LeftOut  # of those
    squares: GroupSquares


def tame_groups(
    covariance: RowCovariance, residuals: Floats, bound: float, prior_rows: float, factor: int
) -> TamedGroups:
    """The effects and spreads of any groups, with each row winsorised about the others' prediction.

    First no residual is let beyond ``bound`` times its g, in case a group has several wild values.
    """
    reach = bound * covariance.growths
    residuals = np.clip(residuals, -reach, reach)
    left_out = covariance.left_out(residuals)
    without_row = group_squares(covariance, left_out, factor).without_row

    spreads = without_row.spreads(min(prior_rows, _MOST_PRIOR_ROWS_TO_TAME))
    reach = WINSOR * spreads * np.sqrt(left_out.variances)
    excess = left_out.errors - np.clip(left_out.errors, -reach, reach)
    residuals -= excess
    left_out = covariance.left_out(residuals)
    return TamedGroups(residuals, left_out, group_squares(covariance, left_out, factor))
