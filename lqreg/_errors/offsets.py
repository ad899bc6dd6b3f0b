"""The multipliers κ of the offset, q(V) - q(0) + κ sqrt(s(x)² + V), that predictions add.

V is the variance of what is unknown of a row's z u. The law of the errors gives the first part,
and κ mends what that leaves of the coverage of held-out rows. In a known group, its spread ρ
multiplies the whole distance from the mean to the quantile. See docs/methods/calibration.md.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from lqreg._effects.design import MixedDesign
from lqreg._effects.prediction.adjustment import HeldOut
from lqreg._errors.law import ErrorLaw
from lqreg._loss import total_loss, weighted_quantile
from lqreg._typing import Floats, Indices


class Predicted(NamedTuple):
    """What is predicted for each row without seeing it, in a new group or in its own."""

    means: Floats  # x γ, and any predicted z u
    quantiles: Floats  # x β, and the same z u
    variances: Floats  # V
    stds: Floats  # s(x)
    spreads: Floats  # ρ


class OffsetMultipliers(NamedTuple):
    multipliers: Floats  # κ for new groups, and for known groups
    held_out: dict[int, HeldOut]  # the misses that are left, for each pattern of known labels
    uses_spreads: bool  # whether the groups' own spreads help at this quantile


def fit_offset_multipliers(
    law: ErrorLaw,
    design: MixedDesign,
    rows: Indices,
    as_new: Predicted,
    as_known: Predicted,
    y_scale: float,
) -> OffsetMultipliers:
    """Choose each κ so that a share τ of these rows lies below their held-out predictions.

    All arguments, and the law's σ, are in the design's units. The misses come back in the user's,
    which is times ``y_scale``.
    """
    row_weights = design.blocks.row_weights
    weights = None if row_weights is None else row_weights[rows]

    @cache
    def known_noiseless() -> Floats:
        """q(0), which all predictions share, unless group means change a new group's s(x)."""
        return law.quantiles(as_known.stds, 0.0, design.tau, design.n_threads)

    def widening(stds: Floats, variances: Floats) -> Floats:
        if not np.array_equal(stds, as_known.stds):
            return law.widening(stds, variances, design.tau, design.n_threads)
        return law.quantiles(stds, variances, design.tau, design.n_threads) - known_noiseless()

    def fit_multiplier(predicted: Predicted) -> tuple[float, HeldOut]:
        """κ for these predictions, and the misses that it leaves."""
        means, quantiles, variances, stds, spreads = predicted
        if not variances.any() and (spreads == 1).all():
            # This is the independent model, whose fit covers as it is.
            return 0.0, HeldOut(rows, y_scale * (design.y[rows] - quantiles))

        misses = (design.y[rows] - means) / spreads - (quantiles - means)
        misses -= widening(stds, variances)
        total_stds = np.sqrt(stds**2 + variances)
        multiplier = weighted_quantile(misses / total_stds, weights, design.tau)
        misses -= multiplier * total_stds
        return multiplier, HeldOut(rows, y_scale * spreads * misses)

    def loss(held_out: HeldOut) -> float:
        return total_loss(held_out.misses, weights, design.tau)

    new_multiplier, new_misses = fit_multiplier(as_new)
    equal_spreads = np.ones(len(rows))
    known_multiplier, known_misses = fit_multiplier(as_known._replace(spreads=equal_spreads))

    # A tail that lies on a floor, or is made of outliers, does not follow its group's spread.
    uses_spreads = False
    if (as_known.spreads != 1).any():
        multiplier, with_spreads = fit_multiplier(as_known)
        uses_spreads = loss(with_spreads) < loss(known_misses)
        if uses_spreads:
            known_multiplier = multiplier
            known_misses = with_spreads

    # A pattern has a bit for each factor, which is set if the row's label is known.
    n_factors = len(design.term.structure.parts)
    all_known = (1 << n_factors) - 1
    return OffsetMultipliers(
        multipliers=np.array([new_multiplier, known_multiplier]),
        held_out={0: new_misses, all_known: known_misses},
        uses_spreads=uses_spreads,
    )
