"""Step 1: a normal mixed model whose errors' standard deviation is linear in the covariates.

It is y = x γ + z u + s(x) e. Its estimates of γ, Ψ and s need only the first two moments to be
right, whatever the distributions are. So do the mean and variance of z u given a group's other
rows, which is what the later steps take from it.

The covariance of y is V = Z Ψ Z' + diag(s²). With g = V⁻¹ (y - X γ), the log-likelihood is
-(log |V| + (y - X γ)' g) / 2. Arrays of columns are (columns, rows).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from lqreg._design.linalg import positive_inverse
from lqreg._effects.design import MixedDesign, MixedParameters
from lqreg._effects.parameter_vector import ParameterVector
from lqreg._effects.posterior.factors import FactorPosterior
from lqreg._effects.posterior.normal import NormalPosterior, normal_effects
from lqreg._effects.sandwich import has_many_blocks, level_scores, unit_sums
from lqreg._effects.starts import normal_moments, widened
from lqreg._errors.scale import Penalty, ScaleBasis, relative_scale, slope_penalty, slope_precision
from lqreg._errors.wild_rows import leave_out_wild_rows
from lqreg._solvers import smooth
from lqreg._solvers.result import Result
from lqreg._typing import Floats

_LEAST_START = 0.2  # of σ, for the effects' deviations: at zero, their gradient is zero too
_MOST_SCREENINGS = 8
_STEADY = 1e-3  # a screening that changes a smaller share of the rows is the last
_TINY_STEP = 1e-6  # stands for a step of zero, by which one cannot divide
_VANISHING_SCALE = 1e-7  # of the effects' size: below it, rounding swamps the derivatives
_NEGLIGIBLE_LOSS = 1e-6  # of log-likelihood, for setting a variance to zero


class NormalParameters(NamedTuple):
    gamma: Floats
    cov_factor: Floats  # L, with Ψ = L L'
    scale: float  # σ
    scale_slopes: Floats  # α

    @property
    def without_slopes(self) -> MixedParameters:
        return MixedParameters(self.gamma, self.cov_factor, self.scale)


class RowScores(NamedTuple):
    """The log-likelihood's derivatives in three values of each row."""

    in_mean: Floats  # x γ
    in_log_std: Floats  # log s(x)
    in_predictor: Floats  # η


@dataclass(frozen=True)
class NormalState:
    """The model at one point. Its scores are without weights."""

    means: Floats  # x γ
    stds: Floats  # s(x)
    errors: Floats  # y - x γ - c, where the other rows predict c for z u; of wild rows too
    posterior: NormalPosterior  # its variances are those of the error of c
    value: float  # the log-likelihood, less the penalty
    row_scores: RowScores
    theta_scores: Floats  # each block's derivatives in the parameters θ of L


class NormalModel:
    """The penalised likelihood of the rows that are not wild, as a function of a point.

    A point is the vector (γ, θ, log σ, α). Each row counts with the mean weight of its group,
    since a weight of its own would change the variances that the model is there to give.
    """

    def __init__(self, design: MixedDesign) -> None:
        self.given_design = design
        self.design = _with_group_weights(design)
        self.weights = self.design.blocks.row_weights
        self.effects = normal_effects(self.design)
        self.basis = ScaleBasis.of(design.X, self.weights)
        self.scale_columns = self.basis.columns(design.X)  # x̃
        self.vector = ParameterVector(len(design.X), design.term.structure)

        # As in `TamedRows`. Only `screen_rows` changes them.
        self.kept = np.ones(len(design.y), dtype=bool)
        self.excess: Floats = np.zeros(len(design.y))

    def pack(self, parameters: NormalParameters) -> Floats:
        head = self.vector.pack(parameters.without_slopes)
        return np.concatenate([head, parameters.scale_slopes])

    def unpack(self, point: Floats) -> NormalParameters:
        gamma, cov_factor, scale = self.vector.unpack(point)
        return NormalParameters(gamma, cov_factor, scale, self._scale_slopes(point))

    def point_for(self, parameters: MixedParameters, predictor: Floats) -> Floats:
        """The point at which the rows have this linear predictor η, whose mean should be 1."""
        # The columns x̃ are orthonormal, so a regression on them takes only weighted means.
        weighted = self._weighted(predictor)
        mean_predictor = float(weighted.sum()) / self.design.blocks.total_weight
        slopes = self.scale_columns @ weighted / weighted.sum()
        scale = parameters.scale * mean_predictor
        return self.pack(NormalParameters(parameters.beta, parameters.cov_factor, scale, slopes))

    def screen_rows(self, point: Floats) -> int:
        """Decide at this point which rows are wild, and return for how many that is a change."""
        parameters = self.unpack(point)
        stds = parameters.scale * relative_scale(self._predictor(parameters))
        residuals = self.design.residuals(parameters.gamma)
        tamed = leave_out_wild_rows(self.effects, residuals, stds, parameters.cov_factor)

        kept_changed = tamed.kept != self.kept
        clipped_changed = (tamed.excess == 0) != (self.excess == 0)
        self.kept = tamed.kept
        self.excess = tamed.excess
        return int(np.count_nonzero(kept_changed | clipped_changed))

    def penalty(self, point: Floats) -> Penalty:
        """The penalty on the scale's slopes α, and its gradient in them."""
        return slope_penalty(self._scale_slopes(point), self.design.blocks.total_weight)

    def state(self, point: Floats) -> NormalState:
        """The value at this point, with the left-out errors and the scores."""
        parameters = self.unpack(point)
        means = parameters.gamma @ self.design.X
        predictor = self._predictor(parameters)
        relative = relative_scale(predictor)
        stds = parameters.scale * relative
        variances = stds**2

        # A row that is left out has the precision 0, so it says nothing but is still predicted.
        tamed_residuals = np.where(self.kept, (self.design.y - self.excess) - means, 0)
        precisions = self.kept / variances
        posterior = self.effects.posterior(tamed_residuals, precisions, parameters.cov_factor)
        errors = posterior.left_out + ((self.design.y - means) - tamed_residuals)

        # With t = s² + var(z u - c), the diagonal of V⁻¹ is 1 / t, and g = (y - x γ - c) / t.
        inverse_diagonal = self.kept / (variances + posterior.variances)
        in_mean = posterior.left_out * inverse_diagonal
        in_log_std = variances * (in_mean**2 - inverse_diagonal)
        # d log s / dη = 1 / sqrt(η² + 0.04), and that root is 2 r(η) - η.
        in_predictor = in_log_std / (2 * relative - predictor)
        in_theta = self.effects.theta_scores(posterior, precisions, in_mean, parameters.cov_factor)

        # `log_det` is log |V| - Σ log s², so the rows add log s² to their terms of (y - X γ)' g.
        row_terms = self.kept * np.log(variances) + tamed_residuals * in_mean
        row_total = row_terms.sum() if self.weights is None else row_terms @ self.weights
        log_likelihood = -0.5 * (self.effects.log_det(posterior) + row_total)

        return NormalState(
            means=means,
            stds=stds,
            errors=errors,
            posterior=posterior,
            value=float(log_likelihood - self.penalty(point).value),
            row_scores=RowScores(in_mean, in_log_std, in_predictor),
            theta_scores=in_theta,
        )

    def gradient(self, point: Floats, state: NormalState) -> Floats:
        """The gradient of the penalised log-likelihood, from the state at this point."""
        rows = self._weighted_row_scores(state)
        in_gamma = self.design.X @ rows.in_mean
        in_theta = self.design.blocks.total(state.theta_scores)
        in_log_scale = rows.in_log_std.sum()
        in_slopes = self.scale_columns @ rows.in_predictor - self.penalty(point).gradient
        return np.concatenate([in_gamma, in_theta, [in_log_scale], in_slopes])

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        state = self.state(point)
        return state.value, self.gradient(point, state)

    def unit_scores(self, state: NormalState) -> Floats:
        """The weighted gradient of each unit of a sandwich: (units, parameters)."""
        design = self.design
        group_weights = design.blocks.group_weights
        if isinstance(state.posterior, FactorPosterior) and not has_many_blocks(design):
            in_theta = level_scores(state.posterior)
        elif group_weights is None:
            in_theta = state.theta_scores
        else:
            in_theta = state.theta_scores * group_weights[:, None]

        rows = self._weighted_row_scores(state)
        in_gamma = unit_sums(design, design.X * rows.in_mean)
        in_slopes = self.scale_columns * rows.in_predictor
        in_scale = unit_sums(design, np.vstack([rows.in_log_std, in_slopes]))
        return np.hstack([in_gamma, in_theta, in_scale])

    def information(self, point: Floats, state: NormalState) -> Floats:
        """Fisher's information: exact in γ, and rough in θ and in (log σ, α)."""
        cov_factor = self.unpack(point).cov_factor
        precisions = self.kept / state.stds**2
        in_gamma = self.effects.information(state.posterior, precisions, cov_factor, self.design.X)
        in_theta = self.effects.theta_information(state.posterior, precisions, cov_factor)
        in_scale = self._scale_information(point, state, precisions)
        return np.asarray(linalg.block_diag(in_gamma, np.diag(in_theta), in_scale))

    def _scale_information(self, point: Floats, state: NormalState, precisions: Floats) -> Floats:
        """The information on (log σ, α), without the terms between rows."""
        parameters = self.unpack(point)
        slopes = parameters.scale_slopes

        # The derivatives of log s are 1 in log σ, and x̃ / (2 s / σ - η) in α.
        root = 2 * state.stds / parameters.scale - 1 - slopes @ self.scale_columns
        jacobian = np.vstack([np.ones(len(root)), self.scale_columns / root])

        # An independent row has the information 2 on its log s. The effects leave s² / t of it.
        total_over_error = 1 + precisions * state.posterior.variances
        row_information = self._weighted(2 * self.kept / total_over_error)

        prior_precisions = np.r_[0, np.full(len(slopes), slope_precision(len(slopes)))]
        return np.asarray((jacobian * row_information) @ jacobian.T + np.diag(prior_precisions))

    def _scale_slopes(self, point: Floats) -> Floats:
        return point[self.vector.log_scale + 1 :]

    def _predictor(self, parameters: NormalParameters) -> Floats:
        """η = 1 + x̃ α."""
        return 1 + parameters.scale_slopes @ self.scale_columns

    def _weighted(self, by_row: Floats) -> Floats:
        return by_row if self.weights is None else by_row * self.weights

    def _weighted_row_scores(self, state: NormalState) -> RowScores:
        return RowScores(*(self._weighted(scores) for scores in state.row_scores))


def _with_group_weights(design: MixedDesign) -> MixedDesign:
    """The design in which each row has the mean weight of its group."""
    blocks = design.blocks
    if blocks.weights is not None and blocks.row_weights is not None:
        group_weights = blocks.sum_rows(blocks.row_weights) / blocks.sizes
        blocks = replace(blocks, weights=None, group_weights=group_weights)
    return replace(design, blocks=blocks)


def start_from_median(model: NormalModel, median: MixedParameters) -> Floats:
    """A point with equal spreads, from the winsorised residuals of a median regression."""
    moments = normal_moments(model.design, median, robust=True).parameters
    start = widened(moments, model.design.term.structure, _LEAST_START * moments.scale)
    no_slopes = np.zeros(len(model.scale_columns))
    return model.pack(NormalParameters(start.beta, start.cov_factor, start.scale, no_slopes))


def fit_normal_model(
    model: NormalModel, start: Floats, tol: float, max_iter: int
) -> Result[Floats]:
    """Screen the rows and maximise in turn, until the same rows are left out."""
    point = start
    n_iter = 0
    model.screen_rows(point)
    for _ in range(_MOST_SCREENINGS):
        maximum = _maximise(model, point, tol, max_iter - n_iter)
        n_iter += maximum.n_iter
        point = _on_boundary(model, maximum.estimate, maximum.value)
        n_changed = model.screen_rows(point)
        if n_changed <= _STEADY * len(model.design.y) or not maximum.converged:
            break
    return Result(point, maximum.value, n_iter, maximum.status)


def _maximise(model: NormalModel, start: Floats, tol: float, max_iter: int) -> Result[Floats]:
    """BFGS from Fisher's information, which is renewed whenever it has gone stale."""
    vector = model.vector

    def longest(_point: Floats, step: Floats) -> float:
        """No step changes log σ or a slope α by more than 1."""
        largest = np.abs(step[vector.log_scale :]).max()
        return float(1 / max(largest, _TINY_STEP))

    def scale_vanishes(point: Floats, _value: float) -> bool:
        scale = np.exp(point[vector.log_scale])
        effects_size = np.abs(point[vector.theta]).max()
        return bool(scale < _VANISHING_SCALE * effects_size)

    def inverse_information(point: Floats) -> Floats:
        return positive_inverse(model.information(point, model.state(point)))

    return smooth.restarted_bfgs(
        model.value_and_gradient,
        smooth.not_started(start),
        inverse_information,
        smooth.Bounds(longest, scale_vanishes),
        tol,
        max_iter,
    )


def _on_boundary(model: NormalModel, point: Floats, value: float) -> Floats:
    """Set the smallest principal deviations of Ψ to exactly zero, where that costs nothing."""
    parameters = model.unpack(point)
    structure = model.design.term.structure
    for reduced in structure.reduced(parameters.cov_factor, parameters.scale):
        trial = model.pack(parameters._replace(cov_factor=reduced))
        if model.state(trial).value >= value - _NEGLIGIBLE_LOSS:
            return trial
    return point
