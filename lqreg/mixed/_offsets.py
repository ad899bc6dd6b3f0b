"""The offset that makes a mixed model's prediction a quantile, as a spline in its deviation s."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from lqreg._core.arrays import hinges, linear_spline
from lqreg._effects.prediction.adjustment import HeldOut
from lqreg._effects.prediction.calibration import by_knowledge
from lqreg._loss import laplace_std, total_loss, weighted_quantile
from lqreg._solvers import exact
from lqreg._solvers.problem import Problem
from lqreg._storage import stored
from lqreg._typing import Floats, Indices

_KNOTS = np.array([0.06, 0.18, 0.35, 0.55])  # of the way from the best-known groups to new ones
_TAIL_ROWS_PER_KNOT = 30  # rows beyond the quantile that each piece of the spline needs
_SLOPE_MARGIN = 2.0  # how far one slope may exceed a normal's quantile, which is its natural size
_SPLINE_FREEDOM = 10.0  # and how many times that for a spline, whose pieces have rows enough


@stored("calibration")
@dataclass(frozen=True)
class OffsetSpline:
    """The offset is level + Σₖ slopesₖ max(s - knotsₖ, 0)."""

    known_level: float
    new_level: float
    knots: Floats  # the first is 0
    slopes: Floats
    partly_known: dict[int, float] = field(default_factory=dict)  # levels, by `RowEffects.known`

    def offset(self, std: Floats, known: Indices, all_known: int) -> Floats:
        level = by_knowledge(
            known, {0: self.new_level, all_known: self.known_level} | self.partly_known
        )
        return level + linear_spline(std, self.knots, self.slopes)

    def level_of(self, errors: "Errors", tau: float) -> float:
        return weighted_quantile(
            errors.residuals - linear_spline(errors.std, self.knots, self.slopes),
            errors.weights,
            tau,
        )

    def misses(self, errors: dict[int, "Errors"], all_known: int) -> dict[int, HeldOut]:
        """What is left of the errors, for each mix of known labels."""
        return {
            pattern: HeldOut(
                part.rows, part.residuals - self.offset(part.std, np.array([pattern]), all_known)
            )
            for pattern, part in errors.items()
            if part.rows is not None
        }


class Errors(NamedTuple):
    """Of predictions that did not see their own row."""

    residuals: Floats
    std: Floats
    weights: Floats | None
    rows: Indices | None = None  # of the whole design


def error_std(effect_variances: Floats, scale: float, tau: float) -> Floats:
    """The standard deviation of a prediction's error, under the working model."""
    return np.asarray(np.sqrt(np.maximum(effect_variances, 0) + laplace_std(scale, tau) ** 2))


def least_loss(errors: Errors, tau: float) -> float:
    level = weighted_quantile(errors.residuals, errors.weights, tau)
    return total_loss(errors.residuals - level, errors.weights, tau)


def has_knots(n_rows: int, tau: float) -> bool:
    return n_rows * min(tau, 1 - tau) >= 4 * _TAIL_ROWS_PER_KNOT


def fit_offset_spline(
    known: Errors, new: Errors, between: list[Errors], scale: float, tau: float
) -> OffsetSpline:
    """From the errors for known groups, for new ones, and with some knowledge between the two."""
    knots: Floats = np.zeros(1)
    if between and has_knots(len(known.std), tau):
        std = np.concatenate([part.std for part in (known, *between)])
        knots = _choose_knots(
            std,
            float(new.std.mean()),
            laplace_std(scale, tau),
            _TAIL_ROWS_PER_KNOT / min(tau, 1 - tau),
        )
    spline = OffsetSpline(0.0, 0.0, knots, _fit_slopes([known, new, *between], knots, tau))
    return replace(
        spline, known_level=spline.level_of(known, tau), new_level=spline.level_of(new, tau)
    )


def _choose_knots(std: Floats, of_new_groups: float, least: float, rows_needed: float) -> Floats:
    """The knots that have enough rows on both sides; ``least`` is s with the effects known."""
    knots, low = [0.0], std.min()
    # Predictions see one more row than these errors did, so the first piece is extended a little.
    # It must be long beside that, or the noise in its slope would be magnified.
    # One more row cuts the effects' variance by the share 1 - (least / low)².
    extension = (low - least) * (1 - (least / low) ** 2)
    for knot in low + (of_new_groups - low) * _KNOTS:
        before, after = (
            np.count_nonzero((std > knots[-1]) & (std <= knot)),
            np.count_nonzero(std > knot),
        )
        if min(before, after) >= rows_needed and knot - low >= 2 * extension:
            knots.append(knot)
    return np.array(knots)


def _fit_slopes(parts: list[Errors], knots: Floats, tau: float) -> Floats:
    """The quantile regression of all the errors on their s."""
    residuals, std = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
    weights = None if parts[0].weights is None else np.concatenate([part[2] for part in parts])
    unit = float(std.mean())
    if np.ptp(std) < 1e-6 * unit:
        return np.zeros(len(knots))
    basis = hinges(std, knots)
    maps = np.diag(np.r_[1, np.full(len(knots), 1 / unit)])[None]
    problem = Problem(basis.T, basis.mean(axis=1), residuals, 0.0, unit, maps, weights, tau, 1)
    slopes = np.cumsum(exact.solve(problem).estimate.theta[1:] / unit)
    # Where s hardly varies, a slope is noise.
    bound = (abs(special.ndtri(tau)) + _SLOPE_MARGIN) * (1 if len(knots) == 1 else _SPLINE_FREEDOM)
    return np.diff(np.clip(slopes, -bound, bound), prepend=0)
