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
    without_row: Squares
    codes: Indices  # each row's group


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
    kept: Mask | bool = True,
) -> GroupSquares:
    """The sums of this factor's groups, from each row's left-out error and its s(x).

    The posterior is that of the ``kept`` rows. Each other row adds its own e² / t to Q.
    """
    factors = design.term.factors
    codes = factors[factor].codes if factors else design.blocks.codes
    standard_effects = posterior.of_levels.means[factor]
    n_groups = len(standard_effects)

    total_stds = np.sqrt(stds**2 + posterior.variances)
    wild_errors = np.clip(errors / total_stds, -FARTHEST, FARTHEST)
    own_squares = np.where(kept, posterior.left_out / total_stds, wild_errors) ** 2

    # Over the kept rows, Q = |L⁻¹ û|² + Σ (ê / s)², where the fitted errors are ê = s² e / t.
    terms = np.where(kept, own_squares * (stds / total_stds) ** 2, own_squares)
    sums = np.bincount(codes, terms, n_groups) + (standard_effects**2).sum(axis=1)
    counts = np.bincount(codes, minlength=n_groups).astype(float)

    sums_without = np.maximum(sums[codes] - own_squares, 0)
    return GroupSquares(Squares(counts, sums), Squares(counts[codes] - 1, sums_without), codes)


def choose_prior_rows(sizes: Floats, without_row: Squares, weights: Floats) -> float:
    """The ν under which the other rows best predict the size |e| / √t of each row's error.

    The score is a Laplace log-likelihood, so that heavy tails do not pass for differing groups.
    """
    scored = slice(None, None, len(weights) // _SCORED_ROWS + 1)
    squares = Squares(without_row.counts[scored], without_row.sums[scored])
    sizes = sizes[scored]
    weights = weights[scored]
    if not sizes.any():
        return math.inf

    def score(prior_rows: float) -> float:
        """With the Laplace's own scale at its best, which is the mean of size / ρ."""
        spreads = squares.spreads(prior_rows)
        mean_size = np.average(sizes / spreads, weights=weights)
        return float(-weights @ np.log(spreads) - weights.sum() * np.log(mean_size))

    best = max(_PRIOR_ROWS, key=score)
    return best if score(best) > score(math.inf) + _LEAST_GAIN else math.inf
