"""Keeping wild values of y out of the predicted effects.

The prediction of a row's z u is linear in the other rows' y, so one wild value would spoil it for a
whole group.
"""

from typing import Any, NamedTuple

import numpy as np

from lqreg._effects.posterior.normal import NormalEffects, NormalPosterior
from lqreg._typing import Floats, Mask

WILD = 5.0  # standard deviations; a normal value lies so far out once in two million rows
_AGREEMENT = 3.0  # standard deviations, within which a row agrees with the rest of its group
_FLAT_PRIOR = 1e3  # times the effects' deviation: a prior that says next to nothing
# Under that prior, a prediction whose deviation exceeds so many s(x) rests on no other row.
_UNINFORMED = 10.0


class TamedRows(NamedTuple):
    """Which rows inform the effects, and the effects' posterior given those rows."""

    kept: Mask
    excess: Floats  # what is taken off a wild value that is its group's last, and so is kept
    posterior: NormalPosterior


def leave_out_wild_rows(
    effects: NormalEffects[Any], residuals: Floats, stds: Floats, cov_factor: Floats
) -> TamedRows:
    """Leave out the rows with |w| > 5 sqrt(1 + v), given the residuals y - x γ and s(x).

    A wild value makes its group's other rows look wild too, though less so. So each pass takes
    only those near the worst of each group.
    """
    kept = np.ones(len(residuals), dtype=bool)
    precisions = 1 / stds**2
    while True:
        kept_residuals = np.where(kept, residuals, 0)
        kept_precisions = precisions * kept
        posterior = effects.posterior(kept_residuals, kept_precisions, cov_factor)

        # The wildness is |w| over its bound, both here in the units of y.
        bounds = WILD * np.sqrt(stds**2 + posterior.variances)
        wildness = np.abs(posterior.left_out) / bounds
        wildness[~kept] = 0
        if wildness.max() > 1:
            # Rows that agree with each other are not wild, however far out their group lies.
            flat = effects.posterior(kept_residuals, kept_precisions, _FLAT_PRIOR * cov_factor)
            wildness[_agrees_with_group(flat, stds)] = 0
        if wildness.max() <= 1:
            return TamedRows(kept, np.zeros(len(kept)), posterior)

        is_wild = wildness > 1
        removable = is_wild & ~effects.alone(kept)
        if not removable.any():
            # Each wild row is the last of its group, so it is clipped instead.
            clipped = np.where(is_wild, np.clip(residuals, -bounds, bounds), residuals)
            posterior = effects.posterior(np.where(kept, clipped, 0), kept_precisions, cov_factor)
            return TamedRows(kept, residuals - clipped, posterior)

        group_worst = effects.worst(wildness)
        near_worst = removable & (2 * wildness > group_worst)
        the_worst = removable & (wildness == group_worst)
        # Where losing all those near the worst would leave one row or none, only the worst goes.
        leaves_too_few = effects.alone(kept & ~near_worst)
        kept &= ~np.where(leaves_too_few, the_worst, near_worst)


def _agrees_with_group(flat: NormalPosterior, stds: Floats) -> Mask:
    """The rows near what the rest of their group predicts, in the posterior under a flat prior."""
    is_near = flat.left_out**2 < _AGREEMENT**2 * (stds**2 + flat.variances)
    is_informed = flat.variances < (_UNINFORMED * stds) ** 2
    return np.asarray(is_near & is_informed)
