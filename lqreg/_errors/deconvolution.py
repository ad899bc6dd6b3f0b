"""The three steps of the deconvolution, joined, on a standardised design.

The model is y = x β(U) + z u, with U uniform and independent of the effects u.

1. A normal mixed model predicts each row's z u from its group's other rows. What is left of y is
   x β(U) plus a noise of known variance that is independent of the row's own error.
2. A mixture that is fitted through this noise gives the law of the errors, and so the law of each
   row's x β(U) given its value.
3. With F that law's distribution function, β solves Σ x (τ - F(x β)) = 0. As groups grow, the noise
   vanishes, and this is the quantile regression of y less the effects, whatever step 2 assumed.

Only the last step depends on τ.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lqreg._effects.design import MixedDesign
from lqreg._effects.starts import independent_fit
from lqreg._errors.mixture import SHAPE_SLOPES, NoisyErrors, RowMixtures, posterior_mixtures
from lqreg._errors.mixture_fit import fit_mixture
from lqreg._errors.normal_model import NormalModel, NormalParameters, NormalState, fit_normal_model
from lqreg._errors.quantile import RowLaws, minimise_expected_loss
from lqreg._errors.shape import shape_prior_std, shape_varies
from lqreg._errors.wild_rows import WILD
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats, Mask

# Step 3 smooths the check loss by at least this times sqrt(p / n) of a row's scale. That keeps
# Newton's method regular where the noise is tiny, and its bias is of the order of p / n.
_LEAST_SMOOTHING = 0.5
# Of log-likelihood. Its rounding error grows with the rows, and the tolerance must stay above that.
_TOL_PER_ROW = 1e-11
_LEAST_TOL = 1e-10


def default_tolerance(design: MixedDesign) -> float:
    """The gain in log-likelihood that is not worth another step."""
    return max(_LEAST_TOL, _TOL_PER_ROW * design.blocks.total_weight)


class ClippedErrors(NamedTuple):
    errors: NoisyErrors  # with w clipped to ±5 sqrt(1 + v)
    excess: Floats  # what that took off w


def _clipped_errors(state: NormalState, scale: float) -> ClippedErrors:
    """What step 1 hands to step 2: each row's w, v and h. ``scale`` is σ."""
    w = state.errors / state.stds
    v = state.posterior.variances / state.stds**2
    h = np.log(state.stds / scale)
    bounds = WILD * np.sqrt(1 + v)
    clipped_w = np.clip(w, -bounds, bounds)
    return ClippedErrors(NoisyErrors(clipped_w, v, h), w - clipped_w)


def shape_columns(normal: NormalModel) -> Floats:
    """λ x̃, on which the components' means may have slopes."""
    return shape_prior_std(len(normal.scale_columns)) * normal.scale_columns


def _row_weights(design: MixedDesign) -> Floats:
    weights = design.blocks.row_weights
    return np.ones(len(design.y)) if weights is None else weights


@dataclass(frozen=True)
class Deconvolution:
    """The outcome of steps 1 and 2, from which step 3 gives any quantile."""

    normal: NormalModel
    point: Floats  # the normal model's parameters
    state: NormalState  # the normal model at that point
    errors: NoisyErrors
    is_tame: Mask  # the rows whose w was not clipped, to which the components are fitted
    components: Floats
    laws: RowLaws  # of each row's x β(U), given its w

    @classmethod
    def from_estimates(
        cls, normal: NormalModel, point: Floats, state: NormalState, components: Floats
    ) -> "Deconvolution":
        """Work out each row's law from the parameters of steps 1 and 2."""
        errors, excess = _clipped_errors(state, normal.unpack(point).scale)
        if components[:, SHAPE_SLOPES].size:
            errors = errors._replace(shape_columns=shape_columns(normal))
        shares, means, stds = posterior_mixtures(components, errors)
        # A wild row has the mixture of a row at the bound, shifted by its excess.
        means += excess

        design = normal.given_design
        n_coefs = max(len(design.X), 1)
        least_std = _LEAST_SMOOTHING * math.sqrt(n_coefs / design.blocks.total_weight)
        np.maximum(stds, least_std, out=stds)
        return cls(
            normal=normal,
            point=point,
            state=state,
            errors=errors,
            is_tame=excess == 0,
            components=components,
            laws=RowLaws(state.means, state.stds, RowMixtures(shares, means, stds)),
        )

    @property
    def design(self) -> MixedDesign:
        return self.normal.given_design

    @property
    def weights(self) -> Floats:
        """Each row's weight in steps 2 and 3."""
        return _row_weights(self.design)

    @property
    def parameters(self) -> NormalParameters:
        return self.normal.unpack(self.point)

    def fit_quantile(self, tau: float) -> Result[Floats]:
        """Step 3: the coefficients β(τ)."""
        design = self.design
        parameters = self.parameters
        if not len(design.X) or not parameters.cov_factor.any():
            # With Ψ = 0 there is no noise, and without columns there is nothing to solve for.
            independent = independent_fit(replace(design, tau=tau))
            return independent.with_estimate(independent.estimate.beta)
        return minimise_expected_loss(
            design.X,
            self.laws,
            self.weights,
            tau,
            gamma=parameters.gamma,
            tol=default_tolerance(design),
            n_threads=design.n_threads,
        )


def deconvolve(
    normal: NormalModel, start: Floats, n_components: int, tol: float, max_iter: int
) -> Result[Deconvolution]:
    """Steps 1 and 2. ``start`` and ``max_iter`` are those of step 1."""
    step_1 = fit_normal_model(normal, start, tol, max_iter)
    point = step_1.estimate
    state = normal.state(point)

    design = normal.given_design
    errors, excess = _clipped_errors(state, normal.unpack(point).scale)
    tame_weights = np.where(excess == 0, _row_weights(design), 0.0)
    step_2 = fit_mixture(errors, tame_weights, n_components, tol, design.n_threads)
    if shape_varies(design, normal.scale_columns, errors, tame_weights, step_2.estimate):
        errors = errors._replace(shape_columns=shape_columns(normal))
        step_2 = fit_mixture(errors, tame_weights, n_components, tol, design.n_threads)

    # Step 2 stalls where no step gains any more, and its components then serve as they are.
    status = step_1.status
    if step_1.converged and step_2.status is not Status.STALLED:
        status = step_2.status
    deconvolution = Deconvolution.from_estimates(normal, point, state, step_2.estimate)
    return Result(deconvolution, step_1.value, step_1.n_iter + step_2.n_iter, status)
