"""Step 1, which all quantiles share: y = m(x) + κ (g(x) z u + s(x) e), with m and log s additive.

It has a fixed number of rounds. Each fits the variances by likelihood, the mean m by penalised
least squares, and then log s to the sizes of the errors of leave-one-out predictions. The response
is winsorised about those predictions, so that a wild value moves little.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lqreg._design.blocks import Blocks
from lqreg._effects.design import MixedDesign
from lqreg._effects.starts import winsorised
from lqreg._loss import weighted_mean
from lqreg._solvers.result import Result
from lqreg._typing import Floats, Indices
from lqreg.additive._basis import Basis
from lqreg.additive._penalised import PenalisedFit, fit_penalised, penalised_inverse
from lqreg.additive._spreads import (
    WINSOR,
    TamedGroups,
    choose_prior_rows,
    group_squares,
    tame_groups,
)
from lqreg.additive._variances import LEAST_SCALE, LeftOut, RowCovariance, Variances, fit_variances

# One for each round, in typical sizes. A small offset lets the scale move far at once. With a large
# one the fit is nearly to the mean size, which depends less on the errors' shape.
_SIZE_OFFSETS = (0.5, 4.0, 4.0)
_MOST_LEVERAGE = 0.9  # a row that alone decides a coefficient has no leave-one-out prediction
_MOST_LOG_SCALE = 4.0  # the size of log r
_LEAST_RELATIVE = 0.05  # of the mean r, so that rows without spread cannot rule the others
_LEAST_RESPONSE = 0.3  # of log t to log r, or a step would be long where the effects rule
_LEAST_VARIATION = 0.1  # of the sizes, as a share of the typical one; normal errors have 0.75
_PILOT_ROWS = 30_000  # they place the scale near enough for one more step to finish it
_ROWS_FOR_PILOT = 200_000
_LEAST_PILOT_GROUPS = 500
_BOUND = 3.0  # times the largest winsorised residual: past it, a later row's is wild


class Rows(NamedTuple):
    """The rows of a fit, in the design's order and units."""

    design: MixedDesign  # each block has the mean weight of its rows
    grouped: bool
    basis: Basis
    scale_basis: Basis  # the same columns, with the slopes shrunk too
    weights: Floats  # they sum to the effective number of rows
    block_weights: Floats  # each row has its block's mean
    finest: int  # the factor whose levels have their own spread

    @property
    def span(self) -> float:
        """The range of the response."""
        return max(float(np.ptp(self.design.y)), LEAST_SCALE)


class MeanFit(NamedTuple):
    fit: PenalisedFit
    curve: Floats  # m
    left_out: LeftOut  # of the winsorised response less m
    leverages: Floats  # h, each row's share in its own m


class ScaleFit(NamedTuple):
    fit: PenalisedFit
    log_relative: Floats  # log r, within its limits
    center: float  # the curve's mean, which is taken off it
    scores: Floats  # each row's, as a multiple of its b


@dataclass(frozen=True)
class LocationScale:
    mean: MeanFit
    scale: ScaleFit
    covariance: RowCovariance
    prior_rows: float  # ν
    bound: float  # on a residual over its g
    groups: TamedGroups
    misses: Floats  # y, less its prediction by the mean and the effects of the other rows


class _State(NamedTuple):
    """Where the rounds have got to."""

    response: Floats  # winsorised
    covariance: RowCovariance
    mean: MeanFit
    n_iter: int
    prior_rows: float  # ν


class _Judged(NamedTuple):
    """Each row beside its prediction from all the others."""

    studentised: Floats  # its error in deviations, within ±4
    response: Floats  # y, winsorised to match
    prior_rows: float  # ν


def fit_location_scale(rows: Rows, median: Floats, max_iter: int) -> Result[LocationScale]:
    """From the fitted values of a linear ``median`` regression."""
    y = rows.design.y
    response = median + winsorised(y - median, rows.design.blocks)
    blocks = rows.design.blocks
    n_pilot_groups = blocks.groups_for(_PILOT_ROWS)
    if len(y) > _ROWS_FOR_PILOT and n_pilot_groups >= _LEAST_PILOT_GROUPS:
        pilot = blocks.thinned(n_pilot_groups)
        state, scale = _rounds_on_pilot(rows, pilot, response, median, max_iter)
    else:
        state, scale = _rounds(rows, response, median, max_iter)
    prior_rows = state.prior_rows

    variances = _fit_variances(rows, state, max_iter)
    covariance = replace(state.covariance, parameters=variances.estimate)
    mean = _fit_mean(rows, state.response, covariance)

    # The groups are read as later ones will be, from y itself.
    largest = np.abs((state.response - mean.curve) / covariance.growths).max()
    bound = _BOUND * max(float(largest), WINSOR * covariance.parameters.scale)
    residuals = y - mean.curve
    groups = tame_groups(covariance, residuals, bound, prior_rows, rows.finest)
    misses = groups.left_out.errors / (1 - mean.leverages) + (residuals - groups.residuals)

    fitted = LocationScale(mean, scale, covariance, prior_rows, bound, groups, misses)
    return Result(fitted, variances.value, state.n_iter + variances.n_iter, variances.status)


def _rounds(rows: Rows, response: Floats, median: Floats, max_iter: int) -> tuple[_State, ScaleFit]:
    # The first round ignores the groups, so that r starts as the shape of the whole spread. With
    # effects of one size, rows whose effects are small would seem to have large errors instead.
    no_effects = np.zeros((rows.design.n_effects,) * 2)
    deviation = max(float(np.std(response - median)), LEAST_SCALE)
    parameters = Variances(no_effects, deviation, growth=0.0)
    covariance = RowCovariance(rows.design, False, parameters, np.zeros(len(response)))
    state = _State(response, covariance, _fit_mean(rows, response, covariance), 0, math.inf)

    for number, size_offset in enumerate(_SIZE_OFFSETS):
        if number == 1 and rows.grouped:
            covariance = _with_effects(state.covariance)
            mean = _fit_mean(rows, state.response, covariance)
            state = state._replace(covariance=covariance, mean=mean)

        variances = _fit_variances(rows, state, max_iter)
        covariance = replace(state.covariance, parameters=variances.estimate)
        mean = _fit_mean(rows, state.response, covariance)
        judged = _judge(rows, state.response, covariance, mean)
        scale = _fit_scale(rows, np.abs(judged.studentised), size_offset, mean, covariance)

        covariance = replace(covariance, log_relative=scale.log_relative)
        n_iter = state.n_iter + 1 + variances.n_iter
        state = _State(judged.response, covariance, mean, n_iter, judged.prior_rows)
    return state, scale


def _rounds_on_pilot(
    rows: Rows, pilot: tuple[Blocks, Indices], response: Floats, median: Floats, max_iter: int
) -> tuple[_State, ScaleFit]:
    """The rounds on some of the groups, and then the mean and the scale once from all."""
    blocks, kept = pilot
    pilot_rows = rows._replace(
        design=rows.design.restrict(blocks, kept),
        basis=rows.basis.on_rows(kept),
        scale_basis=rows.scale_basis.on_rows(kept),
        weights=rows.weights[kept],
        block_weights=rows.block_weights[kept],
    )
    state, scale = _rounds(pilot_rows, response[kept], median[kept], max_iter)

    curve = rows.scale_basis.curve(scale.fit.coefs) - scale.center
    log_relative = np.clip(curve, scale.log_relative.min(), scale.log_relative.max())
    covariance = replace(state.covariance, design=rows.design, log_relative=log_relative)
    mean = _fit_mean(rows, response, covariance)
    judged = _judge(rows, response, covariance, mean)
    scale = _fit_scale(rows, np.abs(judged.studentised), _SIZE_OFFSETS[-1], mean, covariance)
    covariance = replace(covariance, log_relative=scale.log_relative)
    return _State(judged.response, covariance, mean, state.n_iter, judged.prior_rows), scale


def _judge(rows: Rows, response: Floats, covariance: RowCovariance, mean: MeanFit) -> _Judged:
    left_out = mean.left_out
    without_row = group_squares(covariance, left_out, rows.finest).without_row
    prior_rows = choose_prior_rows(left_out, without_row, rows.block_weights)

    # Leaving a row out of m too divides its error, and that error's variance, by 1 - h.
    spare = 1 - mean.leverages
    predicted = response - left_out.errors / spare
    deviations = without_row.spreads(prior_rows) * np.sqrt(left_out.variances / spare)
    studentised = np.clip((rows.design.y - predicted) / deviations, -WINSOR, WINSOR)
    return _Judged(studentised, predicted + deviations * studentised, prior_rows)


def _with_effects(covariance: RowCovariance) -> RowCovariance:
    """A start with most of the variance in the effects, which grow half as fast as the errors."""
    deviation = covariance.parameters.scale
    n_effects = covariance.design.n_effects
    cov_factor = np.eye(n_effects) * deviation / math.sqrt(n_effects)
    parameters = Variances(cov_factor, deviation / 2, growth=0.5)
    return replace(covariance, grouped=True, parameters=parameters)


def _fit_variances(rows: Rows, state: _State, max_iter: int) -> Result[Variances]:
    """A residual has lost the share h of its variance to m, which is given back on average."""
    mean_leverage = weighted_mean(state.mean.leverages, rows.block_weights)
    residuals = (state.response - state.mean.curve) / math.sqrt(1 - mean_leverage)
    return fit_variances(state.covariance, residuals, rows.block_weights, max_iter)


def _fit_mean(rows: Rows, response: Floats, covariance: RowCovariance) -> MeanFit:
    """β solves (B' V⁻¹ B + P) β = B' V⁻¹ y."""
    basis = rows.basis
    weights = rows.block_weights
    of_response = covariance.left_out(response)
    information = covariance.information(basis, weights, of_response)
    moments = basis.sums(weights * of_response.slopes)
    fit = fit_penalised(information, moments, basis.penalties)
    curve = basis.curve(fit.coefs)

    # The leverages are those of independent rows with the left-out errors' variances t².
    precisions = weights / of_response.variances
    independent = fit.covariance
    if covariance.grouped:
        independent = penalised_inverse(basis.gram(precisions), fit.precisions)
    leverages = np.clip(precisions * basis.variances(independent), 0, _MOST_LEVERAGE)
    return MeanFit(fit, curve, covariance.left_out(response - curve), leverages)


def _fit_scale(
    rows: Rows, sizes: Floats, offset: float, mean: MeanFit, covariance: RowCovariance
) -> ScaleFit:
    """One Gauss-Newton step for log r, toward the same mean of log(size + offset) at every x."""
    weights = rows.block_weights * (1 - mean.leverages)
    typical = weighted_mean(sizes, weights)
    sizes = sizes / typical if typical else np.ones(len(sizes))
    logs = np.log(sizes + offset)
    logs -= weighted_mean(logs, weights)
    least_variance = (_LEAST_VARIATION / (1 + offset)) ** 2
    log_variance = max(weighted_mean(logs**2, weights), least_variance)

    # How fast such a log moves with log t, and log t with log r: t² is s² plus noise that has g².
    in_log_t = weighted_mean(sizes / (sizes + offset), weights)
    noise_shares = mean.left_out.noise / mean.left_out.variances
    in_log_r = 1 - (1 - covariance.parameters.growth) * noise_shares
    rates = in_log_t * np.maximum(in_log_r, _LEAST_RESPONSE)
    working = covariance.log_relative + logs / rates
    precisions = weights * rates**2 / log_variance

    basis = rows.scale_basis
    fit = fit_penalised(basis.gram(precisions), basis.sums(precisions * working), basis.penalties)
    curve = basis.curve(fit.coefs)
    center = weighted_mean(curve, weights)
    log_relative = np.clip(curve - center, -_MOST_LOG_SCALE, _MOST_LOG_SCALE)
    least = _LEAST_RELATIVE * weighted_mean(np.exp(log_relative), weights)
    log_relative = np.maximum(log_relative, math.log(least))
    return ScaleFit(fit, log_relative, center, precisions * (working - curve))
