"""A normal mixed model whose errors' standard deviation is linear in the covariates.

It is y = x γ + z u + s(x) e. Its estimates of γ, Ψ and s need only the first two moments to be
right, whatever the distributions are. So do the mean and variance of z u given a group's other
rows, which is what the debiased estimator takes from it. Being linear in y, it leaves out wild
values.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from lqreg._design.linalg import ALIASED, positive_inverse
from lqreg._effects.design import MixedDesign, MixedParameters
from lqreg._effects.parameter_vector import ParameterVector
from lqreg._effects.posterior.factors import FactorPosterior
from lqreg._effects.posterior.normal import NormalEffects, NormalPosterior, normal_effects
from lqreg._effects.sandwich import has_many_blocks, level_scores, unit_sums
from lqreg._effects.starts import normal_moments, widened
from lqreg._solvers import smooth
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats, Mask

WILD = 5.0  # standard deviations; a normal value lies so far out once in two million rows
_AGREEMENT = 3.0  # standard deviations
_LOOSE = 1e3  # times the effects' deviation: a prior that says next to nothing
_SOFT_FLOOR = 0.1  # the relative scale where its linear predictor is zero
_SLOPE_PRIOR = 1.0  # the prior deviation of the linear predictor, shared among at least
_LEAST_DIRECTIONS = 4  # so many columns
_BUMP_HEIGHT, _BUMP_WIDTH = (
    1.2,
    6.0,
)  # noise shrinks by a fifth; no slope by over 0.3 standard errors
_MOST_SCREENINGS = 8
_STEADY = 1e-3  # a screening that changes a smaller share of the rows is the last
_VANISHING_SCALE = 1e-7  # of the effects' size: below it, rounding swamps the derivatives
_NEGLIGIBLE_LOSS = 1e-6  # of log-likelihood, for setting a variance to zero


class NormalParameters(NamedTuple):
    beta: Floats  # γ
    cov_factor: Floats
    scale: float  # s(x) is this times `relative_scale(1 + scale_slopes @ columns)`
    scale_slopes: Floats


def relative_scale(predictor: Floats) -> Floats:
    """The predictor itself, bent smoothly near zero so that it stays positive."""
    root = np.sqrt(predictor**2 + 4 * _SOFT_FLOOR**2)
    return np.where(
        predictor > 0, (root + predictor) / 2, 2 * _SOFT_FLOOR**2 / (root + np.abs(predictor))
    )


class ScaleBasis(NamedTuple):
    """Columns of mean 0 and identity covariance that span X's: ``matrix @ (X - mean)``.

    A prior that is the same for each of them does not depend on how X is coded.
    """

    mean: Floats
    matrix: Floats

    @classmethod
    def of(cls, X: Floats, weights: Floats | None) -> "ScaleBasis":
        mean = np.average(X, axis=1, weights=weights) if len(X) else np.zeros(0)
        centred = X - mean[:, None]
        weighted = centred / X.shape[1] if weights is None else centred * (weights / weights.sum())
        covariance = weighted @ centred.T
        sizes = np.sqrt(covariance.diagonal())
        sizes = np.where(sizes > ALIASED * np.abs(mean), sizes, np.inf)
        values, vectors = np.linalg.eigh(covariance / sizes / sizes[:, None])
        own = values > 100 * ALIASED**2
        return cls(mean, (vectors[:, own] / np.sqrt(values[own])).T / sizes)

    def columns(self, X: Floats) -> Floats:
        return self.matrix @ (X - self.mean[:, None])


class Screen(NamedTuple):
    kept: Mask
    excess: Floats  # what is taken off a wild value that is its group's last, and so is kept


def screen(
    effects: NormalEffects[Any], residuals: Floats, stds: Floats, cov_factor: Floats
) -> tuple[Screen, NormalPosterior]:
    """Leave out the rows that lie ``WILD`` deviations from what the other rows predict.

    A wild value makes its group's other rows look wild too, though less so. So each pass takes
    only those near the worst of each group.
    """
    kept, precisions = np.ones(len(residuals), dtype=bool), stds**-2.0
    while True:
        posterior = effects.posterior(np.where(kept, residuals, 0), precisions * kept, cov_factor)
        reach = WILD * np.sqrt(stds**2 + posterior.variances)
        sizes = kept * np.abs(posterior.left_out) / reach
        if sizes.max() > 1:
            # Rows that agree with each other are not wild, however far out their group lies.
            loose = effects.posterior(
                np.where(kept, residuals, 0), precisions * kept, _LOOSE * cov_factor
            )
            agree = loose.left_out**2 < _AGREEMENT**2 * (stds**2 + loose.variances)
            sizes[agree & (loose.variances < (_LOOSE * 1e-2 * stds) ** 2)] = 0
        if sizes.max() <= 1:
            return Screen(kept, np.zeros(len(kept))), posterior
        wild, worst = (sizes > 1) & ~effects.alone(kept), effects.worst(sizes)
        if not wild.any():
            bounded = np.where(sizes > 1, np.clip(residuals, -reach, reach), residuals)
            posterior = effects.posterior(np.where(kept, bounded, 0), precisions * kept, cov_factor)
            return Screen(kept, residuals - bounded), posterior
        # Where that would leave one row or none, only the worst goes.
        many = wild & (2 * sizes > worst)
        kept &= ~np.where(effects.alone(kept & ~many), wild & (sizes == worst), many)


@dataclass(frozen=True)
class NormalState:
    """The model at one point."""

    means: Floats  # x γ
    stds: Floats  # s(x)
    errors: Floats  # y - x γ, less the effects that the other rows predict; wild ones too
    posterior: NormalPosterior
    value: float
    row_scores: Floats  # the derivatives in each row's mean, log s, and linear predictor of s
    theta_scores: Floats


class NormalModel:
    """The likelihood of the rows that a screen keeps, as a function of one vector.

    That has the blocks of ``ParameterVector``, and then the scale's slopes. Only the groups'
    weights count, since a row's would change the variances that the model is there to give.
    """

    def __init__(self, design: MixedDesign) -> None:
        self.given, blocks = design, design.blocks
        if blocks.weights is not None and blocks.row_weights is not None:
            group_weights = blocks.sum_rows(blocks.row_weights) / blocks.sizes
            blocks = replace(blocks, weights=None, group_weights=group_weights)
        self.design, self.weights = replace(design, blocks=blocks), blocks.row_weights
        self.effects = normal_effects(self.design)
        self.basis = ScaleBasis.of(design.X, self.weights)
        self.columns = self.basis.columns(design.X)
        self.vector = ParameterVector(len(design.X), design.term.structure)
        self.slopes = slice(self.vector.log_scale + 1, None)
        self.prior = max(len(self.columns), _LEAST_DIRECTIONS) / _SLOPE_PRIOR**2
        self.screen = Screen(np.ones(len(design.y), dtype=bool), np.zeros(len(design.y)))

    def pack(self, parameters: NormalParameters) -> Floats:
        return np.concatenate(
            [self.vector.pack(MixedParameters(*parameters[:3])), parameters.scale_slopes]
        )

    def unpack(self, x: Floats) -> NormalParameters:
        return NormalParameters(*self.vector.unpack(x), x[self.slopes])

    def vector_for(self, parameters: MixedParameters, predictor: Floats) -> Floats:
        """The vector under which s(x) has this linear predictor at the rows."""
        weighted = predictor if self.weights is None else predictor * self.weights
        level = float(weighted.sum()) / self.design.blocks.total_weight
        slopes = self.columns @ weighted / weighted.sum()
        return self.pack(
            NormalParameters(
                parameters.beta, parameters.cov_factor, parameters.scale * level, slopes
            )
        )

    def rescreen(self, x: Floats) -> int:
        """Screen the rows at this point, and return how many changed sides."""
        beta, cov_factor, scale, slopes = self.unpack(x)
        stds, before = scale * relative_scale(1 + slopes @ self.columns), self.screen
        self.screen, _ = screen(self.effects, self.design.residuals(beta), stds, cov_factor)
        return int(
            np.count_nonzero(
                (before.kept != self.screen.kept)
                | ((before.excess == 0) != (self.screen.excess == 0))
            )
        )

    def penalty(self, slopes: Floats) -> tuple[float, Floats]:
        """Minus the log prior of the scale's slopes, and its gradient.

        It is wide, with a low bump at equal spreads. The rows times the squared slopes are about
        the chi-squared statistic of a test for those, so the bump shrinks only slopes that may be
        noise.
        """
        squares, narrowness = float(slopes @ slopes), self.design.blocks.total_weight / _BUMP_WIDTH
        bump = _BUMP_HEIGHT * math.exp(-narrowness * squares)
        return 0.5 * self.prior * squares - bump, (self.prior + 2 * narrowness * bump) * slopes

    def state(self, x: Floats) -> NormalState:
        """With t = s² + v, the left-out residual e gives V⁻¹ r = e / t, and diag(V⁻¹) = 1 / t."""
        (beta, cov_factor, scale, slopes), (kept, excess) = self.unpack(x), self.screen
        predictor, means = 1 + slopes @ self.columns, beta @ self.design.X
        relative = relative_scale(predictor)
        stds, residuals = scale * relative, self.design.y - means
        used, variances = np.where(kept, (self.design.y - excess) - means, 0), stds**2
        precisions = kept / variances
        posterior = self.effects.posterior(used, precisions, cov_factor)
        inverse_totals = kept / (variances + posterior.variances)
        in_mean = posterior.left_out * inverse_totals
        in_log_std = variances * (in_mean**2 - inverse_totals)
        terms = kept * np.log(variances) + used * in_mean
        value = -0.5 * (
            self.effects.log_det(posterior)
            + (terms.sum() if self.weights is None else terms @ self.weights)
        )
        return NormalState(
            means,
            stds,
            posterior.left_out + (residuals - used),
            posterior,
            float(value - self.penalty(slopes)[0]),
            np.array([in_mean, in_log_std, in_log_std / (2 * relative - predictor)]),
            self.effects.theta_scores(posterior, precisions, in_mean, cov_factor),
        )

    def gradient(self, x: Floats, state: NormalState) -> Floats:
        in_mean, in_log_std, in_predictor = state.row_scores * (
            1 if self.weights is None else self.weights
        )
        in_slopes = self.columns @ in_predictor - self.penalty(x[self.slopes])[1]
        in_theta = self.design.blocks.total(state.theta_scores)
        return np.concatenate([self.design.X @ in_mean, in_theta, [in_log_std.sum()], in_slopes])

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        state = self.state(x)
        return state.value, self.gradient(x, state)

    def scores(self, state: NormalState) -> Floats:
        """Each unit's gradient, with its weight: (units, parameters)."""
        design, weights = self.design, self.design.blocks.group_weights
        in_mean, in_log_std, in_predictor = state.row_scores * (
            1 if self.weights is None else self.weights
        )
        in_theta = state.theta_scores * (1 if weights is None else weights[:, None])
        if isinstance(state.posterior, FactorPosterior) and not has_many_blocks(design):
            in_theta = level_scores(state.posterior)
        in_scale = np.vstack([in_log_std, self.columns * in_predictor])
        return np.hstack(
            [unit_sums(design, design.X * in_mean), in_theta, unit_sums(design, in_scale)]
        )

    def information(self, x: Floats, state: NormalState) -> Floats:
        """Fisher's information: exact in γ, and otherwise without the terms between rows."""
        _, cov_factor, scale, slopes = self.unpack(x)
        kept, posterior = self.screen.kept, state.posterior
        precisions = kept / state.stds**2
        in_log_std = np.vstack(
            [
                np.ones(len(kept)),
                self.columns / (2 * state.stds / scale - 1 - slopes @ self.columns),
            ]
        )
        weights = (
            2
            * kept
            / (1 + precisions * posterior.variances)
            * (1 if self.weights is None else self.weights)
        )
        return np.asarray(
            linalg.block_diag(
                self.effects.information(posterior, precisions, cov_factor, self.design.X),
                np.diag(self.effects.theta_information(posterior, precisions, cov_factor)),
                (in_log_std * weights) @ in_log_std.T
                + np.diag(np.r_[0, np.full(len(slopes), self.prior)]),
            )
        )

    def start(self, median: MixedParameters) -> Floats:
        """From a median regression, with its residuals winsorised."""
        moments = normal_moments(self.design, median, robust=True).parameters
        moments = widened(moments, self.design.term.structure, 0.2 * moments.scale)
        return self.pack(NormalParameters(*moments, np.zeros(len(self.columns))))

    def fit(self, x: Floats, tol: float, max_iter: int) -> Result[Floats]:
        """Screen and maximise in turn, until the same rows are left out."""
        vector, n_iter = self.vector, 0

        def longest(_: Floats, step: Floats) -> float:
            return float(1 / max(np.abs(step[vector.log_scale :]).max(), 1e-6))

        def vanishes(point: Floats, _: float) -> bool:
            return bool(
                np.exp(point[vector.log_scale])
                < _VANISHING_SCALE * np.abs(point[vector.theta]).max()
            )

        self.rescreen(x)
        for _ in range(_MOST_SCREENINGS):
            status, value = Status.STALLED, -np.inf
            while status is Status.STALLED:  # far from the maximum, the information goes stale
                inverse, before = positive_inverse(self.information(x, self.state(x))), value
                x, value, steps, status, _ = smooth.bfgs(
                    self, x, inverse, smooth.Bounds(longest, vanishes), tol, max_iter - n_iter
                )
                n_iter += steps
                status = (
                    Status.CONVERGED
                    if status is Status.STALLED and not value > before + 100 * tol
                    else status
                )
            x = self._on_boundary(x, value)
            if self.rescreen(x) <= _STEADY * len(self.design.y) or status is not Status.CONVERGED:
                break
        return Result(x, value, n_iter, status if np.isfinite(value) else Status.FAILED)

    def _on_boundary(self, x: Floats, value: float) -> Floats:
        """Set the smallest principal deviations of Ψ to exactly zero, where that costs nothing."""
        parameters = self.unpack(x)
        for reduced in self.design.term.structure.reduced(parameters.cov_factor, parameters.scale):
            trial = self.pack(parameters._replace(cov_factor=reduced))
            if self.state(trial).value >= value - _NEGLIGIBLE_LOSS:
                return trial
        return x
