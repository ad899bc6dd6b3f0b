"""Turn a mixed model's fitted values into quantiles of new observations.

The fixed part plus the predicted effects is not such a quantile, because the effects are
uncertain. The shortfall is learnt from residuals that did not help to predict their own group's
effects, as a broken line in the spread of the prediction's error. So it grows for small groups and
along a random slope. To learn it for groups of any size, the rows are also taken in small pieces
of their groups, and alone.

Designs here have the fixed part taken out of y, which is in the user's units.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from lqreg._input.grouping import Grouping
from lqreg._loss import laplace_std, rows_to_calibrate, total_loss, weighted_quantile
from lqreg._typing import Floats, Indices, Mask
from lqreg.linear import exact
from lqreg.linear.problem import Problem
from lqreg.mixed.design import Design, Parameters
from lqreg.mixed.effects import best_linear, effect_variances, predict_effects
from lqreg.mixed.integrals import Propagation

_PIECE_SIZES = np.array([2, 3, 4, 6, 9])
_BENDS = np.array([0.06, 0.18, 0.35, 0.55])  # of the way from the best-known groups to new ones
_TAIL_ROWS_A_BEND = 30
_FOLDS = 10


class Calibration(NamedTuple):
    """The shortfall is a level plus a line in the spread, which bends at the knots."""

    known_level: float
    new_level: float
    knots: Floats  # 0, then the bends
    slopes: Floats  # the change in slope at each

    def shortfall(self, spread: Floats, known: Mask) -> Floats:
        level = np.where(known, self.known_level, self.new_level)
        return np.asarray(level + self.slopes @ _hinges(spread, self.knots))


class _Errors(NamedTuple):
    """Of predictions that did not see their own row."""

    residuals: Floats
    spread: Floats
    weights: Floats | None


def error_spread(effect_variances: Floats, scale: float, tau: float) -> Floats:
    """The standard deviation of a prediction's error, under the working model."""
    return np.asarray(np.sqrt(np.maximum(effect_variances, 0) + laplace_std(scale, tau) ** 2))


def calibrate(design: Design, parameters: Parameters, predictor: str) -> tuple[str, Calibration]:
    """The predictor, which for "auto" is the one that loses less, and its calibration."""
    if not parameters.factor.any():
        nothing = Calibration(0.0, 0.0, np.zeros(1), np.zeros(1))
        return "blp" if predictor == "auto" else predictor, nothing
    tau, grouping = design.tau, design.grouping
    design = design.thinned(
        max(1_000, grouping.n_groups * rows_to_calibrate(tau) // grouping.n_rows)
    )
    known = _linear_errors(design, parameters)
    if predictor == "auto":
        cavities = known._replace(residuals=Propagation(design).left_out_residuals(parameters))
        predictor = (
            "blp" if _least_loss(known, tau) <= _least_loss(cavities, tau) else "posterior_mean"
        )
    errors_of = _linear_errors if predictor == "blp" else _posterior_errors
    if predictor != "blp":
        known = errors_of(design, parameters)
    variances = ((parameters.factor.T @ design.Z) ** 2).sum(axis=0)
    new = _Errors(design.y, error_spread(variances, parameters.scale, tau), known.weights)

    parts, tail = [known, new], min(tau, 1 - tau)
    knots: Floats = np.zeros(1)
    if len(design.y) * tail >= 4 * _TAIL_ROWS_A_BEND:
        parts.append(errors_of(_in_pieces(design, parameters.scale), parameters))
        spread = np.concatenate([known.spread, parts[-1].spread])
        least = laplace_std(parameters.scale, tau)
        knots = _choose_knots(spread, float(new.spread.mean()), least, _TAIL_ROWS_A_BEND / tail)
    slopes = _fit_slopes(parts, knots, tau)
    known_level, new_level = (
        weighted_quantile(part.residuals - slopes @ _hinges(part.spread, knots), part.weights, tau)
        for part in (known, new)
    )
    return predictor, Calibration(known_level, new_level, knots, slopes)


def _linear_errors(design: Design, parameters: Parameters) -> _Errors:
    """Leaving out one row at a time, which has a closed form."""
    _, _, residuals, variances = best_linear(design, parameters, leave_out=True)
    spread = error_spread(variances, parameters.scale, design.tau)
    return _Errors(residuals, spread, design.grouping.row_weights)


def _posterior_errors(design: Design, parameters: Parameters) -> _Errors:
    """By folds within the groups.

    The cavities of EP are good enough to choose a predictor, but with skewed errors their tail
    quantiles are off by several percent of coverage.
    """
    grouping, factor = design.grouping, parameters.factor
    folds = np.empty(grouping.n_rows, dtype=np.intp)
    folds[_shuffled(design, parameters.scale)] = _places(grouping) % _FOLDS
    residuals, variances = np.empty((2, grouping.n_rows))
    for fold in range(folds.max() + 1):
        held = folds == fold
        # A row that no effect touches says nothing of the effects.
        means, covs = predict_effects(
            replace(design, Z=design.Z * ~held), parameters, "posterior_mean"
        )
        Z, groups = design.Z[:, held], grouping.codes[held]
        residuals[held] = design.y[held] - np.einsum("kn,nk->n", factor.T @ Z, means[groups])
        variances[held] = effect_variances(Z, factor, covs, groups)
    return _Errors(
        residuals, error_spread(variances, parameters.scale, design.tau), grouping.row_weights
    )


def _least_loss(errors: _Errors, tau: float) -> float:
    level = weighted_quantile(errors.residuals, errors.weights, tau)
    return total_loss(errors.residuals - level, errors.weights, tau)


def _shuffled(design: Design, scale: float) -> Indices:
    """A random order of each group's rows, in which their given order has no part."""
    codes = design.grouping.codes
    by_value = np.argsort(codes + np.arctan(design.y / scale) / 4)
    return by_value[np.argsort(codes + np.random.default_rng(0).random(len(codes)) / 2)]


def _places(grouping: Grouping) -> Indices:
    return np.arange(grouping.n_rows) - grouping.offsets[grouping.codes]


def _in_pieces(design: Design, scale: float) -> Design:
    """The groups cut into small pieces at random."""
    grouping, codes, rows = design.grouping, design.grouping.codes, _shuffled(design, scale)
    starts = np.flatnonzero(_places(grouping) % _PIECE_SIZES[codes % len(_PIECE_SIZES)] == 0)
    weights = None if grouping.weights is None else grouping.weights[rows]
    group_weights = (
        None if grouping.group_weights is None else grouping.group_weights[codes[starts]]
    )
    return design.restrict(Grouping(np.append(starts, len(codes)), weights, group_weights), rows)


def _hinges(spread: Floats, knots: Floats) -> Floats:
    hinges = spread - knots[:, None]
    return np.asarray(np.maximum(hinges, 0, out=hinges))


def _choose_knots(spread: Floats, of_new_groups: float, least: float, rows_needed: float) -> Floats:
    """The bends that have enough rows on both sides; ``least`` is the errors' own spread."""
    knots, low = [0.0], spread.min()
    # Predictions see one more row than these errors did, so the first piece is extended a little.
    # It must be long beside that, or the noise in its slope would be magnified.
    extension = (low - least) * (1 - (least / low) ** 2)
    for knot in low + (of_new_groups - low) * _BENDS:
        before, after = (
            np.count_nonzero((spread > knots[-1]) & (spread <= knot)),
            np.count_nonzero(spread > knot),
        )
        if min(before, after) >= rows_needed and knot - low >= 2 * extension:
            knots.append(knot)
    return np.array(knots)


def _fit_slopes(parts: list[_Errors], knots: Floats, tau: float) -> Floats:
    """The quantile regression of all the errors on their spread."""
    residuals, spread = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
    weights = None if parts[0].weights is None else np.concatenate([part[2] for part in parts])
    unit = float(spread.mean())
    if np.ptp(spread) < 1e-6 * unit:
        return np.zeros(len(knots))
    hinges = _hinges(spread, knots)
    maps = np.diag(np.r_[1, np.full(len(knots), 1 / unit)])[None]
    problem = Problem(hinges.T, hinges.mean(axis=1), residuals, 0.0, unit, maps, weights, tau, 1)
    slopes = np.cumsum(exact.solve(problem).point.theta[1:] / unit)
    # Where the spread hardly varies a slope is noise. A normal's quantile is its natural size.
    bound = (abs(special.ndtri(tau)) + 2) * (1 if len(knots) == 1 else 10)
    return np.diff(np.clip(slopes, -bound, bound), prepend=0)
