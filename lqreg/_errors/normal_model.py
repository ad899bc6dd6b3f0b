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

from lqreg._core import normal_rows as kernel
from lqreg._core.records import RowMoments, RowScores
from lqreg._design.blocks import CACHED_ROWS, row_runs
from lqreg._design.linalg import block_diagonal, positive_inverse, weighted_gram
from lqreg._effects.design import MixedDesign, MixedParameters
from lqreg._effects.parameter_vector import ParameterVector
from lqreg._effects.posterior.factors import FactorPosterior
from lqreg._effects.posterior.normal import NormalPosterior, normal_effects
from lqreg._effects.sandwich import has_many_blocks, level_scores, unit_products, unit_sums
from lqreg._effects.starts import normal_moments, widened
from lqreg._errors.scale import SOFT_FLOOR, Penalty, ScaleBasis, slope_penalty, slope_precision
from lqreg._errors.wild_rows import WILD, leave_out_wild_rows
from lqreg._solvers import smooth
from lqreg._solvers.result import Result
from lqreg._typing import Floats, Indices, Mask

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


class Screening(NamedTuple):
    """As in ``TamedRows``."""

    kept: Mask
    excess: Floats


class Scores(NamedTuple):
    of_rows: RowScores  # with the rows' weights
    of_blocks: Floats  # each block's derivatives in the parameters θ of L, without its weight


@dataclass(frozen=True)
class NormalState:
    """The model at one point."""

    means: Floats  # x γ
    stds: Floats  # s(x)
    precisions: Floats  # with which the rows inform the effects: 1 / s², or 0 if they are left out
    errors: Floats  # y - x γ - c, where the other rows predict c for z u; of wild rows too
    posterior: NormalPosterior  # its variances are those of the error of c
    value: float  # the log-likelihood, less the penalty


class NormalModel:
    """The penalised likelihood of the rows that are not wild, as a function of a point.

    A point is the vector (γ, θ, log σ, α). Each row counts with the mean weight of its group,
    since a weight of its own would change the variances that the model is there to give.
    """

    def __init__(self, design: MixedDesign) -> None:
        self.given_design = design
        self.design = replace(design, blocks=design.blocks.with_mean_weights())
        self.weights = self.design.blocks.row_weights
        self.effects = normal_effects(self.design)
        self.basis = ScaleBasis.of(design.X, self.weights)
        self.vector = ParameterVector(len(design.X), design.term.structure)

        # As in `TamedRows`. Only `screen_rows` changes them.
        self.kept = np.ones(len(design.y), dtype=bool)
        self.excess: Floats = np.zeros(len(design.y))
        # A search's start and end, and the screenings between, ask for the same state in turn.
        self._last_state: dict[bytes, NormalState] = {}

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
        slopes = self._scale_sums(weighted) / weighted.sum()
        scale = parameters.scale * mean_predictor
        return self.pack(NormalParameters(parameters.beta, parameters.cov_factor, scale, slopes))

    def screen_rows(self, point: Floats) -> int:
        """Decide at this point which rows are wild, and return for how many that is a change."""
        kept, excess = self._screening(point)
        kept_changed = kept != self.kept
        clipped_changed = (excess == 0) != (self.excess == 0)
        if kept_changed.any() or (excess != self.excess).any():
            self.kept = kept
            self.excess = excess
            self.forget_state()
        return int(np.count_nonzero(kept_changed | clipped_changed))

    def _screening(self, point: Floats) -> Screening:
        """Search afresh each group in which a row now looks wild, or was found so before."""
        state = self.state(point)
        looks_tame = state.errors**2 <= WILD**2 * (state.stds**2 + state.posterior.variances)
        is_suspect = ~(looks_tame & self.kept & (self.excess == 0))
        if not is_suspect.any():
            return Screening(self.kept, self.excess)

        design = self.design
        effects = self.effects
        rows: slice | Indices = slice(None)  # with several factors, any row may bear on any other
        if not design.term.factors:
            groups = np.flatnonzero(np.logical_or.reduceat(is_suspect, design.blocks.offsets[:-1]))
            blocks, rows = design.blocks.select(groups)
            effects = normal_effects(design.restrict(blocks, rows))
        residuals = design.y[rows] - state.means[rows]
        cov_factor = self.unpack(point).cov_factor
        tamed = leave_out_wild_rows(effects, residuals, state.stds[rows], cov_factor)

        screening = Screening(np.ones(len(design.y), dtype=bool), np.zeros(len(design.y)))
        screening.kept[rows] = tamed.kept
        screening.excess[rows] = tamed.excess
        return screening

    def penalty(self, point: Floats) -> Penalty:
        """The penalty on the scale's slopes α, and its gradient in them."""
        return slope_penalty(self._scale_slopes(point), self.design.blocks.total_weight)

    def row_moments(self, parameters: NormalParameters) -> RowMoments:
        """A row that is left out has the precision 0, so it says nothing but is still predicted."""
        design = self.design
        # η = 1 + x̃ α, as a linear function of x.
        slopes_on_X = parameters.scale_slopes @ self.basis.matrix
        constant = 1 - float(slopes_on_X @ self.basis.mean)
        return kernel.moments(
            design.X,
            design.y,
            self.excess,
            self.kept,
            parameters.gamma,
            constant,
            slopes_on_X,
            parameters.scale,
            SOFT_FLOOR,
            design.n_threads,
        )

    def state(self, point: Floats) -> NormalState:
        """The value at this point, with the left-out errors."""
        state = self._last_state.get(point.tobytes())
        if state is None:
            self.forget_state()
            state = self._new_state(point)
            self._last_state = {point.tobytes(): state}
        return state

    def forget_state(self) -> None:
        """Let go of the last state, and so of its memory."""
        self._last_state = {}

    def _new_state(self, point: Floats) -> NormalState:
        parameters = self.unpack(point)
        means, stds, residuals, precisions = self.row_moments(parameters)
        posterior = self.effects.posterior(residuals, precisions, parameters.cov_factor)

        # `log_det` is log |V| - Σ log s², so the rows add log s² to their terms of (y - X γ)' g.
        errors, row_total = kernel.errors(
            self.design.y,
            means,
            residuals,
            precisions,
            posterior.left_out,
            posterior.variances,
            self.weights,
            self.design.n_threads,
        )
        log_likelihood = -0.5 * (self.effects.log_det(posterior) + row_total)
        value = float(log_likelihood - self.penalty(point).value)
        return NormalState(means, stds, precisions, errors, posterior, value)

    def _scores(self, point: Floats, state: NormalState) -> Scores:
        parameters = self.unpack(point)
        posterior = state.posterior
        of_rows = kernel.scores(
            state.stds,
            state.precisions,
            posterior.left_out,
            posterior.variances,
            parameters.scale,
            SOFT_FLOOR,
            self.design.n_threads,
        )
        in_theta = self.effects.theta_scores(
            posterior, state.precisions, of_rows.in_mean, parameters.cov_factor
        )
        return Scores(RowScores(*(self._weighted(scores) for scores in of_rows)), in_theta)

    def gradient(self, point: Floats, state: NormalState) -> Floats:
        """The gradient of the penalised log-likelihood, from the state at this point."""
        rows, of_blocks = self._scores(point, state)
        in_gamma = self.design.X @ rows.in_mean
        in_theta = self.design.blocks.total(of_blocks)
        in_log_scale = rows.in_log_std.sum()
        in_slopes = self._scale_sums(rows.in_predictor) - self.penalty(point).gradient
        return np.concatenate([in_gamma, in_theta, [in_log_scale], in_slopes])

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        state = self.state(point)
        return state.value, self.gradient(point, state)

    def unit_scores(self, point: Floats, state: NormalState) -> Floats:
        """The weighted gradient of each unit of a sandwich: (units, parameters)."""
        design = self.design
        rows, of_blocks = self._scores(point, state)
        group_weights = design.blocks.group_weights
        if isinstance(state.posterior, FactorPosterior) and not has_many_blocks(design):
            in_theta = level_scores(state.posterior)
        elif group_weights is None:
            in_theta = of_blocks
        else:
            in_theta = of_blocks * group_weights[:, None]

        in_gamma = unit_products(design, design.X, rows.in_mean)
        in_log_scale = unit_sums(design, rows.in_log_std[None])
        in_slopes = self.unit_scale_sums(rows.in_predictor)
        return np.hstack([in_gamma, in_theta, in_log_scale, in_slopes])

    def unit_scale_sums(self, factors: Floats) -> Floats:
        """Each unit's sum of x̃ times these factors of the rows: (units, columns)."""
        design = self.design
        of_ones = unit_sums(design, factors[None]).ravel()
        return self.basis.sums(unit_products(design, design.X, factors), of_ones)

    def information(self, point: Floats, state: NormalState) -> Floats:
        """Fisher's information: exact in γ, and rough in θ and in (log σ, α)."""
        cov_factor = self.unpack(point).cov_factor
        precisions = state.precisions
        in_gamma = self.effects.information(state.posterior, precisions, cov_factor, self.design.X)
        in_theta = self.effects.theta_information(state.posterior, precisions, cov_factor)
        in_scale = self._scale_information(point, state)
        return block_diagonal(in_gamma, np.diag(in_theta), in_scale)

    def _scale_information(self, point: Floats, state: NormalState) -> Floats:
        """The information on (log σ, α), without the terms between rows."""
        parameters = self.unpack(point)
        slopes = parameters.scale_slopes

        # An independent row has the information 2 on its log s. The effects leave s² / t of it.
        total_over_error = 1 + state.precisions * state.posterior.variances
        row_information = self._weighted(2 * state.precisions * state.stds**2 / total_over_error)

        # The derivatives of log s are 1 in log σ, and x̃ / (2 s / σ - η) in α.
        basis = self.basis
        slopes_on_X = slopes @ basis.matrix
        in_predictor = np.zeros((len(basis.mean), len(basis.mean)))
        crossed = np.zeros(len(basis.mean))
        for run in row_runs(len(state.stds), CACHED_ROWS):
            centred = self.design.X[:, run] - basis.mean[:, None]
            root = state.stds[run] * (2 / parameters.scale) - 1 - slopes_on_X @ centred
            over_root = row_information[run] / root
            crossed += centred @ over_root
            in_predictor += weighted_gram(centred, over_root / root)

        information = np.empty((1 + len(slopes), 1 + len(slopes)))
        information[0, 0] = row_information.sum()
        information[0, 1:] = information[1:, 0] = basis.matrix @ crossed
        of_prior = slope_precision(len(slopes)) * np.eye(len(slopes))
        information[1:, 1:] = basis.matrix @ in_predictor @ basis.matrix.T + of_prior
        return information

    def _scale_slopes(self, point: Floats) -> Floats:
        return point[self.vector.log_scale + 1 :]

    def _scale_sums(self, factors: Floats) -> Floats:
        """The sum of x̃ times these factors of the rows."""
        return self.basis.sums(self.design.X @ factors, factors.sum())

    def _weighted(self, by_row: Floats) -> Floats:
        return by_row if self.weights is None else by_row * self.weights


def start_from_median(model: NormalModel, median: MixedParameters) -> Floats:
    """A point with equal spreads, from the winsorised residuals of a median regression."""
    moments = normal_moments(model.design, median, robust=True).parameters
    start = widened(moments, model.design.term.structure, _LEAST_START * moments.scale)
    no_slopes = np.zeros(model.basis.n_columns)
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
