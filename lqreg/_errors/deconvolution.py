"""The three steps of the debiased estimator, on a standardised design.

The model is y = x β(U) + z u, with U uniform and independent of the effects u.

1. A normal mixed model predicts each row's z u from its group's other rows. What is left of y is
   x β(U) plus a noise of known variance that is independent of the row's own error.
2. Deconvolution gives the law of the errors, and so the law of each row's x β(U) given its value.
3. With F that law's distribution function, β solves Σ x (τ - F(x β)) = 0. As groups grow, the noise
   vanishes, and this is the quantile regression of y less the effects, whatever step 2 assumed.

Only the last step depends on τ.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from lqreg._design.linalg import positive_inverse
from lqreg._effects.design import MixedDesign
from lqreg._effects.starts import independent_fit
from lqreg._errors import mixture as _deconvolution
from lqreg._errors.mixture import NoisyErrors, RowMixtures
from lqreg._errors.normal_model import WILD, NormalModel, NormalState
from lqreg._loss import weighted_quantile
from lqreg._solvers import smooth
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats

# Step 3 smooths the check loss by at least this times sqrt(p / n) of a row's scale. That keeps
# Newton's method regular where the noise is tiny, and its bias is of the order of p / n.
_LEAST_SMOOTHING = 0.5
_MOST_STEPS = 200
_START_ROWS = 2_000


def tolerance(design: MixedDesign) -> float:
    """The gain in log-likelihood that is not worth another step."""
    return max(1e-10, 1e-11 * design.blocks.total_weight)


def noisy_errors(state: NormalState, scale: float) -> tuple[NoisyErrors, Floats]:
    """The left-out errors in their rows' units, with wild ones bounded; and what that takes off."""
    w, v = state.errors / state.stds, state.posterior.variances / state.stds**2
    reach = WILD * np.sqrt(1 + v)
    bounded = np.clip(w, -reach, reach)
    return NoisyErrors(bounded, v, np.log(state.stds / scale)), w - bounded


@dataclass(frozen=True)
class Deconvolved:
    """The outcome of steps 1 and 2."""

    design: MixedDesign
    normal: NormalModel
    x: Floats  # the normal model's parameters
    state: NormalState
    errors: NoisyErrors
    components: Floats
    rows: RowMixtures  # the law of each row's (x β(U) - x γ) / s(x), given its value

    @classmethod
    def at(
        cls, normal: NormalModel, x: Floats, state: NormalState, components: Floats
    ) -> "Deconvolved":
        design = normal.given
        errors, excess = noisy_errors(state, normal.unpack(x).scale)
        shares, means, stds = _deconvolution.posterior_mixtures(components, errors)
        least = _LEAST_SMOOTHING * math.sqrt(max(len(design.X), 1) / design.blocks.total_weight)
        return cls(
            design,
            normal,
            x,
            state,
            errors,
            components,
            RowMixtures(shares, means + excess, np.maximum(stds, least)),
        )

    @property
    def weights(self) -> Floats:
        weights = self.design.blocks.row_weights
        return np.ones(len(self.design.y)) if weights is None else weights

    @property
    def cov_factor(self) -> Floats:
        return self.normal.unpack(self.x).cov_factor

    def standardised(self, beta: Floats) -> Floats:
        return (beta @ self.design.X - self.state.means) / self.state.stds

    def quantile(self, tau: float) -> Result[Floats]:
        """Step 3. Its equation is the gradient of the expected check loss, which is convex."""
        X, stds, weights, n_threads = (
            self.design.X,
            self.state.stds,
            self.weights,
            self.design.n_threads,
        )
        if not len(X) or not self.cov_factor.any():
            exact = independent_fit(replace(self.design, tau=tau))
            return exact.with_estimate(exact.estimate.beta)
        unit = float(np.average(stds, weights=weights))
        weighted = X * (weights / unit)
        # Past all rows the loss is linear, so a little curvature is added that no row gives.
        gram = (weighted / stds) @ X.T
        floor = 1e-6 * tau * (1 - tau) * gram

        def terms(beta: Floats) -> tuple[float, Floats, Floats]:
            values = self.standardised(beta)
            below, density, integral = self.rows.at(values, n_threads)
            loss = (weights * stds) @ (integral - tau * values) / unit
            return (
                -float(loss),
                weighted @ (tau - below),
                -(weighted * (density / stds)) @ X.T - floor,
            )

        # Start where every row is at the same point of its errors' law.
        some = slice(None, None, len(weights) // _START_ROWS + 1)
        level = weighted_quantile(
            self.rows.means[:, some].ravel(),
            (self.rows.shares[:, some] * weights[some]).ravel(),
            tau,
        )
        start = self.normal.unpack(self.x).beta + level * positive_inverse(gram) @ weighted.sum(
            axis=1
        )
        bounds = smooth.Bounds(lambda *_: np.inf, lambda *_: False)
        result = smooth.newton(terms, start, bounds, tolerance(self.design), _MOST_STEPS)
        return (
            result._replace(status=Status.CONVERGED) if result.status is Status.STALLED else result
        )


def deconvolve(
    normal: NormalModel, start: Floats, n_components: int, tol: float, max_iter: int
) -> Result[Deconvolved]:
    """Steps 1 and 2."""
    first, design = normal.fit(start, tol, max_iter), normal.given
    state = normal.state(first.estimate)
    errors, excess = noisy_errors(state, normal.unpack(first.estimate).scale)
    weights = (excess == 0) * (
        1.0 if design.blocks.row_weights is None else design.blocks.row_weights
    )
    second = _deconvolution.deconvolve(errors, weights, n_components, tol, design.n_threads)
    found = Deconvolved.at(normal, first.estimate, state, second.estimate)
    status = (
        first.status if not first.converged or second.status is Status.STALLED else second.status
    )
    return Result(found, first.value, first.n_iter + second.n_iter, status)
