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
from dataclasses import dataclass, field, replace

import numpy as np

from lqreg._effects.design import MixedDesign
from lqreg._effects.starts import independent_fit
from lqreg._errors.clipping import ClippedErrors
from lqreg._errors.growth import FirstStep, Growth
from lqreg._errors.mixture import SHAPE_SLOPES, NoisyErrors
from lqreg._errors.mixture_fit import fit_mixture
from lqreg._errors.normal_model import NormalModel, NormalParameters, NormalState
from lqreg._errors.quantile import RowLaws, minimise_expected_loss
from lqreg._errors.shape import shape_prior_std, shape_varies
from lqreg._process import cached_property
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats, Mask

# Step 3 smooths the check loss by at least this times sqrt(p / n) of a row's scale. That keeps
# Newton's method regular where the noise is tiny, and its bias is of the order of p / n.
_LEAST_SMOOTHING = 0.5
# Of log-likelihood. Its rounding error grows with the rows, and the tolerance must stay above that.
_TOL_PER_ROW = 1e-11
_LEAST_TOL = 1e-10
_ROWS_TO_KEEP_STATE = 500_000  # step 1's state then takes about 25 MB


def default_tolerance(design: MixedDesign) -> float:
    """The gain in log-likelihood that is not worth another step."""
    return max(_LEAST_TOL, _TOL_PER_ROW * design.blocks.total_weight)


def clipped_errors(state: NormalState, scale: float) -> ClippedErrors:
    """What step 1 hands to step 2: each row's w, v and h. ``scale`` is σ."""
    w = state.errors / state.stds
    v = state.posterior.variances / state.stds**2
    h = np.log(state.stds / scale)
    return ClippedErrors.of(NoisyErrors(w, v, h))


def shape_columns(normal: NormalModel) -> Floats:
    """λ x̃, on which the components' means may have slopes."""
    return shape_prior_std(normal.basis.n_columns) * normal.basis.columns(normal.design.X)


def _with_shape_columns(clipped: ClippedErrors, normal: NormalModel) -> ClippedErrors:
    return clipped._replace(errors=clipped.errors._replace(shape_columns=shape_columns(normal)))


def row_weights(design: MixedDesign) -> Floats:
    weights = design.blocks.row_weights
    return np.ones(len(design.y)) if weights is None else weights


@dataclass(frozen=True)
class Deconvolution:
    """The outcome of steps 1 and 2, from which step 3 gives any quantile."""

    normal: NormalModel
    point: Floats  # the normal model's parameters
    state: NormalState  # the normal model at that point
    clipped: ClippedErrors
    components: Floats
    growth: Growth | None = field(default=None, kw_only=True)  # if step 1 has just chosen one

    @classmethod
    def from_estimates(
        cls, normal: NormalModel, point: Floats, state: NormalState, components: Floats
    ) -> "Deconvolution":
        """From the parameters of steps 1 and 2, without a search."""
        clipped = clipped_errors(state, normal.unpack(point).scale)
        if components[:, SHAPE_SLOPES].size:
            clipped = _with_shape_columns(clipped, normal)
        return cls(normal, point, state, clipped, components)

    @property
    def errors(self) -> NoisyErrors:
        return self.clipped.errors

    @property
    def is_tame(self) -> Mask:
        """The rows whose w was not clipped, to which the components are fitted."""
        return np.asarray(self.clipped.excess == 0)

    @cached_property
    def laws(self) -> RowLaws:
        """The law of each row's x β(U), given its w."""
        return self._new_laws(slice(None))

    def laws_of(self, rows: slice) -> RowLaws:
        """The laws of these rows. Step 3 asks for all at once only if they are few."""
        all_rows = range(len(self.design.y))
        return self.laws if all_rows[rows] == all_rows else self._new_laws(rows)

    def _new_laws(self, rows: slice) -> RowLaws:
        design = self.design
        mixtures = self.clipped.take(rows).posterior(self.components, design.n_threads)
        np.maximum(mixtures.stds, self.least_std, out=mixtures.stds)
        return RowLaws(self.state.means[rows], self.state.stds[rows], mixtures)

    @property
    def design(self) -> MixedDesign:
        return self.normal.given_design

    @property
    def weights(self) -> Floats:
        """Each row's weight in steps 2 and 3."""
        return row_weights(self.design)

    @property
    def parameters(self) -> NormalParameters:
        return self.normal.unpack(self.point)

    @property
    def least_std(self) -> float:
        """Of a component in step 3."""
        n_coefs = max(len(self.design.X), 1)
        return _LEAST_SMOOTHING * math.sqrt(n_coefs / self.design.blocks.total_weight)

    @property
    def is_independent(self) -> bool:
        """Whether step 3 is a plain quantile regression, since with Ψ = 0 there is no noise."""
        return not self.parameters.cov_factor.any()

    def fit_quantile(self, tau: float) -> Result[Floats]:
        """Step 3: the coefficients β(τ)."""
        design = self.design
        parameters = self.parameters
        if not len(design.X) or self.is_independent:
            # Without columns there is nothing to solve for.
            independent = independent_fit(replace(design, tau=tau))
            return independent.with_estimate(independent.estimate.beta)
        return minimise_expected_loss(
            design.X,
            self.laws_of,
            self.state.stds,
            self.weights,
            tau,
            gamma=parameters.gamma,
            tol=default_tolerance(design),
            n_threads=design.n_threads,
        )


def deconvolve(first_step: FirstStep, n_components: int, tol: float) -> Result[Deconvolution]:
    """Step 2. The result counts the iterations of both steps, and the failure of either."""
    normal, step_1, growth = first_step
    point = step_1.estimate
    clipped = clipped_errors(normal.state(point), normal.unpack(point).scale)
    design = normal.given_design
    if len(design.y) > _ROWS_TO_KEEP_STATE:
        normal.forget_state()  # step 2 needs the memory

    tame_weights = np.where(clipped.excess == 0, row_weights(design), 0.0)
    step_2 = fit_mixture(clipped.errors, tame_weights, n_components, tol, design.n_threads)
    if shape_varies(normal, clipped.errors, tame_weights, step_2.estimate):
        clipped = _with_shape_columns(clipped, normal)
        step_2 = fit_mixture(clipped.errors, tame_weights, n_components, tol, design.n_threads)

    # Step 2 stalls where no step gains any more, and its components then serve as they are.
    status = step_1.status
    if step_1.converged and step_2.status is not Status.STALLED:
        status = step_2.status
    state = normal.state(point)
    deconvolution = Deconvolution(normal, point, state, clipped, step_2.estimate, growth=growth)
    return Result(deconvolution, step_1.value, step_1.n_iter + step_2.n_iter, status)
