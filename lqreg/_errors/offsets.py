"""The multipliers κ of the offset, q(V) - q(0) + κ sqrt(s(x)² + V), that predictions add.

V is the variance of what is unknown of a row's z u. The law of the errors gives the first part,
and κ mends what that leaves of the coverage of held-out rows; see docs/methods/calibration.md.
"""

from typing import NamedTuple

import numpy as np

from lqreg._effects.design import MixedDesign
from lqreg._effects.posterior.variances import prior_variances
from lqreg._effects.prediction.adjustment import HeldOut
from lqreg._effects.prediction.calibration import calibration_rows
from lqreg._errors.law import ErrorLaw
from lqreg._loss import weighted_quantile
from lqreg._typing import Floats


class LeftOut(NamedTuple):
    """What the other rows say about each row."""

    effects: Floats  # c, their prediction of its z u
    variances: Floats  # of that prediction's error
    stds: Floats  # s(x)


class OffsetMultipliers(NamedTuple):
    multipliers: Floats  # κ for new groups, and for known groups
    held_out: dict[int, HeldOut]  # the misses that are left, for each pattern of known labels


def fit_offset_multipliers(
    law: ErrorLaw,
    design: MixedDesign,
    cov_factor: Floats,
    left_out: LeftOut,
    fixed_part: Floats,
    y_scale: float,
) -> OffsetMultipliers:
    """Choose each κ so that a share τ of the rows lies below their held-out predictions.

    ``fixed_part`` is each row's fitted quantile without its effects. All arguments, and the law's
    σ, are in the design's units. The misses come back in the user's, which is times ``y_scale``.
    """
    rows = calibration_rows(design).rows
    row_weights = design.blocks.row_weights
    weights = None if row_weights is None else row_weights[rows]
    stds = left_out.stds[rows]

    def fit_multiplier(errors: Floats, variances: Floats) -> tuple[float, HeldOut]:
        """κ for held-out errors whose effects have the variances V, and the misses it leaves."""
        if not cov_factor.any():
            return 0.0, HeldOut(rows, y_scale * errors)
        misses = errors - law.widening(stds, variances, design.tau, design.n_threads)
        total_stds = np.sqrt(stds**2 + variances)
        multiplier = weighted_quantile(misses / total_stds, weights, design.tau)
        misses -= multiplier * total_stds
        return multiplier, HeldOut(rows, y_scale * misses)

    # In a new group, z u is predicted as 0, and V = z Ψ z'.
    new_errors = design.y[rows] - fixed_part[rows]
    new_variances = prior_variances(design.Z[:, rows], cov_factor)
    new_multiplier, new_misses = fit_multiplier(new_errors, new_variances)

    # In a known group, the other rows predict it.
    known_errors = new_errors - left_out.effects[rows]
    known_multiplier, known_misses = fit_multiplier(known_errors, left_out.variances[rows])

    # A pattern has a bit for each factor, which is set if the row's label is known.
    n_factors = len(design.term.structure.parts)
    all_known = (1 << n_factors) - 1
    return OffsetMultipliers(
        multipliers=np.array([new_multiplier, known_multiplier]),
        held_out={0: new_misses, all_known: known_misses},
    )
