"""The covariance V of the rows about their mean, and the search for its parameters.

A residual is g z u + s e, where s = σ r is the errors' deviation and r the relative scale. The
effects grow with it, by g = r^γ. Divided by g, the residuals follow an ordinary normal mixed model
whose errors have the deviation s / g, which is how everything here is computed.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from lqreg._effects.design import MixedDesign, MixedParameters
from lqreg._effects.posterior.normal import NormalEffects, normal_effects
from lqreg._effects.starts import widened
from lqreg._loss import weighted_mean
from lqreg._process import cached_property
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats
from lqreg.additive._basis import Basis, raw_gram

LEAST_SCALE = 1e-7  # of the response's scale
_LEAST_SHARE = 1e-4  # of the residuals' deviation that σ keeps; below it, V⁻¹ is lost to rounding
_LEAST_START = 0.1  # of σ, for the effects' deviations: at zero, their gradient is zero too
_STEEPEST = 0.03  # the gradient, in standard errors, at which a search ends
_NEGLIGIBLE_LOSS = 1e-2  # of log-likelihood, for setting a variance to zero
_GROWTH_COST = 2.0  # of log-likelihood for γ = 1: effects grow only if the data say so
_ROUNDING = 1e-14


class Variances(NamedTuple):
    cov_factor: Floats  # L, with Ψ = L L'
    scale: float  # σ
    growth: float  # γ


class LeftOut(NamedTuple):
    """What the other rows say of each row's residual."""

    errors: Floats  # the residual, less the effects c that they predict for it
    noise: Floats  # the variance of the error of c
    variances: Floats  # t² = s² + noise, that of ``errors``
    posterior: Any  # of the effects, given all rows; None if there are no groups

    @property
    def slopes(self) -> Floats:
        """V⁻¹ times the residuals."""
        return self.errors / self.variances


@dataclass(frozen=True)
class RowCovariance:
    """V, at some parameters and relative scales."""

    design: MixedDesign  # its weights are those of whole blocks
    grouped: bool
    parameters: Variances
    log_relative: Floats  # log r

    @cached_property
    def effects(self) -> NormalEffects[Any]:
        return normal_effects(self.design)

    @cached_property
    def stds(self) -> Floats:
        """s."""
        return self.parameters.scale * np.exp(self.log_relative)

    @cached_property
    def growths(self) -> Floats:
        """g."""
        return np.exp(self.parameters.growth * self.log_relative)

    @cached_property
    def precisions(self) -> Floats:
        """(g / s)², that of an error after the division by g."""
        return (self.growths / self.stds) ** 2

    def effect_variances(self) -> Floats:
        """g² z Ψ z', the variance of a new group's effects at each row."""
        loadings = self.parameters.cov_factor.T @ self.design.Z
        return np.asarray(self.growths**2 * np.einsum("kn,kn->n", loadings, loadings))

    def left_out(self, residuals: Floats) -> LeftOut:
        if not self.grouped:
            return LeftOut(residuals, np.zeros(len(residuals)), self.stds**2, None)
        cov_factor = self.parameters.cov_factor
        posterior = self.effects.posterior(residuals / self.growths, self.precisions, cov_factor)
        noise = self.growths**2 * posterior.variances
        return LeftOut(self.growths * posterior.left_out, noise, self.stds**2 + noise, posterior)

    def information(self, basis: Basis, weights: Floats, left_out: LeftOut) -> Floats:
        """B' V⁻¹ B, with the rows' weights. ``left_out`` may be that of any residuals."""
        if self.design.term.factors:
            columns = (basis.curve(unit) for unit in np.eye(basis.size))
            sums = [basis.sums(weights * self.left_out(column).slopes) for column in columns]
            information = np.reshape(sums, (basis.size, basis.size))
            return np.asarray((information + information.T) / 2)
        gram = raw_gram(basis.rows, weights / self.stds**2)
        if self.grouped:
            (covs,) = left_out.posterior.of_levels.covs
            gram -= self._absorbed(basis, weights, covs)
        return basis.from_raw(gram)

    def _absorbed(self, basis: Basis, weights: Floats, covs: Floats) -> Floats:
        """What one factor's effects take from B' diag(s⁻²) B, by Woodbury's identity.

        A group takes S' C S, where S = Σ (g / s²) L'z b' over its rows, and C is the posterior
        covariance of its L⁻¹ u. With C = R R', that is a sum over the rows of R'S.
        """
        blocks = self.design.blocks
        loadings = self.parameters.cov_factor.T @ self.design.Z * (self.growths / self.stds**2)
        eigenvalues, axes = _principal_axes(covs)
        group_weights = weights[blocks.offsets[:-1]]
        n_raw = basis.rows.shape[1]
        absorbed = np.zeros((n_raw, n_raw))
        for k in range(len(loadings)):
            along_axis = np.einsum("an,na->n", loadings, axes[blocks.codes, :, k])
            axis_weights = group_weights * eigenvalues[:, k]
            absorbed += basis.raw_block_gram(blocks.offsets, along_axis, axis_weights)
        return absorbed


def _principal_axes(covs: Floats) -> tuple[Floats, Floats]:
    """As ``np.linalg.eigh``, which takes long over many matrices of one entry."""
    if covs.shape[1] == 1:
        return covs[:, 0], np.ones(covs.shape)
    return np.linalg.eigh(covs)


def fit_variances(
    start: RowCovariance, residuals: Floats, weights: Floats, max_iter: int
) -> Result[Variances]:
    """Maximise the normal likelihood of the residuals in Ψ, σ, and γ from 0 to 1."""
    relative_squares = (residuals / start.stds) ** 2
    whole_scale = start.parameters.scale * math.sqrt(weighted_mean(relative_squares, weights))
    if not start.grouped or whole_scale <= LEAST_SCALE:
        without_effects = Variances(
            np.zeros_like(start.parameters.cov_factor), max(whole_scale, LEAST_SCALE), 0.0
        )
        return Result(without_effects, 0.0, 0, Status.CONVERGED)

    likelihood = _Likelihood(start, residuals, weights)
    structure = start.design.term.structure
    cov_factor, scale, growth = start.parameters
    first = widened(
        MixedParameters(np.empty(0), cov_factor, scale), structure, _LEAST_START * scale
    )
    point = np.r_[structure.parameters(first.cov_factor), math.log(scale), growth]

    # The search runs in units of rough standard errors, in which it needs few steps.
    errors = likelihood.standard_errors(point)
    lower = np.full(len(point), -np.inf)
    upper = np.full(len(point), np.inf)
    lower[-2:] = math.log(_LEAST_SHARE * whole_scale), 0
    upper[-2:] = math.log(whole_scale / _LEAST_SHARE), 1

    def loss(steps: Floats) -> tuple[float, Floats]:
        value, gradient = likelihood.value_and_gradient(point + errors * steps)
        return -value, -errors * gradient

    minimum = optimize.minimize(
        loss,
        np.zeros(len(point)),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds((lower - point) / errors, (upper - point) / errors),
        options={"maxiter": max_iter, "gtol": _STEEPEST, "ftol": _ROUNDING},
    )
    best = likelihood.on_boundary(point + errors * minimum.x, -minimum.fun)
    return Result(best, -minimum.fun, minimum.nit, Status.of(minimum.nit < max_iter))


class _Likelihood:
    """As a function of a point (θ, log σ, γ), where θ are the parameters of L."""

    def __init__(self, start: RowCovariance, residuals: Floats, weights: Floats) -> None:
        self.design = start.design
        self.effects = start.effects
        self.structure = start.design.term.structure
        self.log_relative = start.log_relative
        self.residuals = residuals
        self.weights = weights

    def unpack(self, point: Floats) -> Variances:
        *theta, log_scale, growth = point
        cov_factor = self.structure.cov_factor(np.array(theta))
        return Variances(cov_factor, math.exp(log_scale), float(min(max(growth, 0), 1)))

    def _precisions(self, parameters: Variances) -> Floats:
        """(g / s)² = r^(2 γ - 2) / σ²."""
        return np.exp((2 * parameters.growth - 2) * self.log_relative) / parameters.scale**2

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        parameters = self.unpack(point)
        cov_factor = parameters.cov_factor
        divided = self.residuals * np.exp(-parameters.growth * self.log_relative)
        precisions = self._precisions(parameters)
        posterior = self.effects.posterior(divided, precisions, cov_factor)

        # The diagonal of V⁻¹ is 1 / t², and V⁻¹ times the residuals is the left-out error over t².
        error_variances = 1 / precisions
        inverse_diagonal = 1 / (error_variances + posterior.variances)
        slopes = posterior.left_out * inverse_diagonal
        squares = divided * slopes

        # log |V| is `log_det` plus Σ log s², of which only 2 log σ depends on the point.
        log_det = self.effects.log_det(posterior)
        log_det += 2 * math.log(parameters.scale) * self.weights.sum()
        log_likelihood = -(log_det + self.weights @ squares) / 2
        value = log_likelihood - _GROWTH_COST * parameters.growth

        theta_scores = self.effects.theta_scores(posterior, precisions, slopes, cov_factor)
        in_log_std = error_variances * (slopes**2 - inverse_diagonal)
        # γ divides the residual and its error's deviation by r, at the cost of log r.
        in_growth = self.log_relative * (squares - in_log_std - 1)
        gradient = [
            *self.design.blocks.total(theta_scores),
            self.weights @ in_log_std,
            self.weights @ in_growth - _GROWTH_COST,
        ]
        return float(value), np.array(gradient)

    def standard_errors(self, point: Floats) -> Floats:
        """Roughly, from the diagonal of Fisher's information."""
        parameters = self.unpack(point)
        precisions = self._precisions(parameters)
        posterior = self.effects.posterior(self.residuals, precisions, parameters.cov_factor)
        in_theta = self.effects.theta_information(posterior, precisions, parameters.cov_factor)
        # An independent row has the information 2 on its log s. The effects leave s² / t² of it.
        error_shares = 1 / (1 + precisions * posterior.variances)
        in_log_scale = 2 * self.weights @ error_shares
        in_growth = 1 + self.weights @ self.log_relative**2
        return np.asarray(np.r_[np.maximum(in_theta, _ROUNDING), in_log_scale, in_growth] ** -0.5)

    def on_boundary(self, point: Floats, value: float) -> Variances:
        """The parameters, with Ψ's least principal deviations at zero if that costs nothing."""
        parameters = self.unpack(point)
        for reduced in self.structure.reduced(parameters.cov_factor, parameters.scale):
            trial = np.r_[self.structure.parameters(reduced), point[-2:]]
            trial_value, _ = self.value_and_gradient(trial)
            if trial_value >= value - _NEGLIGIBLE_LOSS:
                return self.unpack(trial)
        return parameters
