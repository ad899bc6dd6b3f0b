"""Each group's own spread κ, which multiplies both its effects and its errors.

The estimate is that of ``_errors/spreads.py``, which calls it ρ. With several factors, the groups
are the levels of the one that has most.
"""

import math
from typing import NamedTuple

import numpy as np

from lqreg._errors import spreads as _shared
from lqreg._errors.spreads import GroupSquares, Squares
from lqreg._typing import Floats
from lqreg.additive._variances import LeftOut, RowCovariance

WINSOR = 4.0  # standard deviations
# One wild value makes the rest of its group look wild too, unless it also widens their spread.
_MOST_PRIOR_ROWS_TO_TAME = 8.0


def group_squares(covariance: RowCovariance, left_out: LeftOut, factor: int) -> GroupSquares:
    """Each group's n and Q = r' V⁻¹ r, where without groups each row has no others."""
    if left_out.posterior is None:
        n_rows = len(left_out.errors)
        lone_row = Squares(counts=np.ones(1), sums=np.zeros(1))
        return GroupSquares(lone_row, np.zeros(n_rows), np.zeros(n_rows, np.intp))
    # The posterior is that of the residuals divided by g.
    errors = left_out.errors / covariance.growths
    stds = covariance.stds / covariance.growths
    return _shared.group_squares(covariance.design, factor, left_out.posterior, errors, stds)


def choose_prior_rows(left_out: LeftOut, without_row: Squares, weights: Floats) -> float:
    """ν, which is infinite without groups."""
    if left_out.posterior is None:
        return math.inf
    rows = _shared.scored_rows(len(weights))
    sizes = np.abs(left_out.errors[rows]) / np.sqrt(left_out.variances[rows])
    squares = Squares(without_row.counts[rows], without_row.sums[rows])
    return _shared.choose_prior_rows(sizes, squares, weights[rows])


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
