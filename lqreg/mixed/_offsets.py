"""The offset that makes a mixed model's prediction a quantile, as a spline in its deviation s.

See "The mixed model's offset" in docs/methods/calibration.md. A *pattern* says which of a row's
labels are known, with one bit for each factor.
"""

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
_PIECES_FOR_KNOTS = 4  # with rows for fewer pieces, the offset is one line
_EXTENSIONS_A_PIECE = 2  # the first piece is at least this many times as long as its extension
_CONSTANT_STD = 1e-6  # a range of s that is this share of its mean is rounding
_SLOPE_MARGIN = 2.0  # how far one slope may exceed a normal's quantile, which is its natural size
_SPLINE_FREEDOM = 10.0  # and how many times that for a spline, whose pieces have rows enough


class Errors(NamedTuple):
    """Of predictions that did not see their own row."""

    residuals: Floats
    std: Floats  # s, under the working model
    weights: Floats | None
    rows: Indices | None = None  # of the whole design


@stored("calibration")
@dataclass(frozen=True)
class OffsetSpline:
    """The offset is an intercept, plus Σₖ slopesₖ max(s - knotsₖ, 0)."""

    known_level: float  # the intercept for rows whose labels are all known
    new_level: float  # and for rows whose labels are all new
    knots: Floats  # the first is 0
    slopes: Floats
    partly_known: dict[int, float] = field(default_factory=dict)  # intercepts, by pattern

    def offset(self, std: Floats, known: Indices, all_known: int) -> Floats:
        """At rows with these deviations s, and the patterns ``known``."""
        intercepts = {0: self.new_level, all_known: self.known_level} | self.partly_known
        return by_knowledge(known, intercepts) + linear_spline(std, self.knots, self.slopes)

    def intercept_for(self, errors: Errors, tau: float) -> float:
        """The quantile of what the slopes leave of these errors."""
        remainders = errors.residuals - linear_spline(errors.std, self.knots, self.slopes)
        return weighted_quantile(remainders, errors.weights, tau)

    def misses(self, by_pattern: dict[int, Errors], all_known: int) -> dict[int, HeldOut]:
        """What the offset leaves of each pattern's errors."""
        misses = {}
        for pattern, errors in by_pattern.items():
            if errors.rows is not None:
                offsets = self.offset(errors.std, np.array([pattern], dtype=np.intp), all_known)
                misses[pattern] = HeldOut(errors.rows, errors.residuals - offsets)
        return misses


class Calibrated(NamedTuple):
    """All that is learnt from held-out rows."""

    predictor: str  # of the effects; never "auto"
    calibration: OffsetSpline
    misses: dict[int, HeldOut]  # by pattern, for the adjustment


def error_std(effect_variances: Floats, scale: float, tau: float) -> Floats:
    """s = √(v + var(z u)), the deviation of a prediction's error under the working model."""
    error_variance = laplace_std(scale, tau) ** 2
    return np.asarray(np.sqrt(np.maximum(effect_variances, 0) + error_variance))


def better_predictor(linear: Errors, cavity_means: Floats, tau: float) -> str:
    """The predictor that loses less. EP's cavities stand in for the posterior mean's errors."""
    linear_loss = _least_loss(linear.residuals, linear.weights, tau)
    posterior_loss = _least_loss(cavity_means, linear.weights, tau)
    return "blp" if linear_loss <= posterior_loss else "posterior_mean"


def _least_loss(residuals: Floats, weights: Floats | None, tau: float) -> float:
    """The check loss about the residuals' own quantile, to which an offset would move them."""
    quantile = weighted_quantile(residuals, weights, tau)
    return total_loss(residuals - quantile, weights, tau)


def has_knots(n_rows: int, tau: float) -> bool:
    """Whether so many rows can support a spline of several pieces."""
    n_tail_rows = n_rows * min(tau, 1 - tau)
    return n_tail_rows >= _PIECES_FOR_KNOTS * _TAIL_ROWS_PER_KNOT


def fit_offset_spline(
    known: Errors, new: Errors, between: list[Errors], scale: float, tau: float
) -> OffsetSpline:
    """From the errors for known groups, for new ones, and with some knowledge between the two."""
    knots: Floats = np.zeros(1)
    if between and has_knots(len(known.std), tau):
        knots = _choose_knots(
            std=np.concatenate([errors.std for errors in (known, *between)]),
            new_std=float(new.std.mean()),
            noise_std=laplace_std(scale, tau),
            rows_needed=_TAIL_ROWS_PER_KNOT / min(tau, 1 - tau),
        )
    slopes = _fit_slopes([known, new, *between], knots, tau)

    spline = OffsetSpline(known_level=0.0, new_level=0.0, knots=knots, slopes=slopes)
    return replace(
        spline,
        known_level=spline.intercept_for(known, tau),
        new_level=spline.intercept_for(new, tau),
    )


def _choose_knots(std: Floats, new_std: float, noise_std: float, rows_needed: float) -> Floats:
    """The knots that have enough rows on both sides.

    ``new_std`` is the mean s of new groups, and ``noise_std`` is s with the effects known.
    """
    # Predictions see one more row than these errors did, so the first piece is extended a little.
    # It must be long beside that, or the noise in its slope would be magnified.
    least_std = std.min()
    cut_by_one_row = 1 - (noise_std / least_std) ** 2  # as a share of the effects' variance
    extension = (least_std - noise_std) * cut_by_one_row

    knots = [0.0]
    n_after_last = len(std)
    for knot in least_std + (new_std - least_std) * _KNOTS:
        n_after = int(np.count_nonzero(std > knot))
        n_before = n_after_last - n_after
        is_far_enough = knot - least_std >= _EXTENSIONS_A_PIECE * extension
        if is_far_enough and min(n_before, n_after) >= rows_needed:
            knots.append(knot)
            n_after_last = n_after
    return np.array(knots)


def _fit_slopes(parts: list[Errors], knots: Floats, tau: float) -> Floats:
    """The quantile regression of all the errors on the hinges max(s - knot, 0)."""
    residuals = np.concatenate([errors.residuals for errors in parts])
    std = np.concatenate([errors.std for errors in parts])
    given_weights = [errors.weights for errors in parts if errors.weights is not None]
    weights = np.concatenate(given_weights) if given_weights else None
    mean_std = float(std.mean())
    if np.ptp(std) < _CONSTANT_STD * mean_std:
        return np.zeros(len(knots))

    # The solver sees the errors, and the hinges less their values at the mean s, in units of that.
    basis = hinges(std, knots)
    centres = np.maximum(mean_std - knots, 0)
    maps = np.eye(1 + len(knots))[None] / mean_std
    maps[0, 0, 0] = 1  # the intercept's
    problem = Problem(basis.T, centres, residuals, 0.0, mean_std, maps, weights, tau, 1)
    hinge_slopes = exact.solve(problem).estimate.theta[1:] / mean_std

    # Where s hardly varies, a slope is noise, so that of each piece is bounded.
    bound = abs(special.ndtri(tau)) + _SLOPE_MARGIN
    if len(knots) > 1:
        bound *= _SPLINE_FREEDOM
    piece_slopes = hinge_slopes.cumsum().clip(-bound, bound)
    return np.diff(piece_slopes, prepend=0)
