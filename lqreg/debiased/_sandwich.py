"""The sandwich of the three steps' stacked estimating equations.

Each step depends only on those before it. So a group's influence on a step is the inverse of that
step's bread times the sum of the group's own score and of the change in all the scores that its
influence on the earlier steps brings.
"""

import numpy as np
from scipy import linalg, special

from lqreg._design.linalg import positive_inverse
from lqreg._effects.posterior.factors import FactorPosterior
from lqreg._effects.sandwich import block_root, has_many_blocks, linearised_root, unit_sums
from lqreg._errors import mixture as _deconvolution
from lqreg._errors.deconvolution import Deconvolved, noisy_errors
from lqreg._errors.mixture import NoisyErrors
from lqreg._errors.normal_model import NormalModel, NormalState
from lqreg._model.adapter import CovarianceRoot
from lqreg._typing import Floats
from lqreg.inference._sandwich import hall_sheather, solve_bread

_PARAMETER_STEP = 1e-4  # of a standard error
_DIFFERENCE_STEP = 1e-6


def _linearise(model: NormalModel, x: Floats, state: NormalState) -> tuple[Floats, Floats]:
    """Each unit's influence on step 1; and the derivatives of the rows' errors, variances and s."""
    information, gradient, beta = (
        model.information(x, state),
        model.gradient(x, state),
        model.vector.beta,
    )
    steps = _PARAMETER_STEP / np.sqrt(np.maximum(information.diagonal(), 1e-100))
    changes, bread = np.empty((3, len(x), len(state.errors))), np.empty_like(information)
    for k, step in enumerate(steps):
        other = model.state(moved := x + step * (np.arange(len(x)) == k))
        bread[k] = (gradient - model.gradient(moved, other)) / step
        changes[:, k] = (
            other.errors - state.errors,
            other.posterior.variances - state.posterior.variances,
            other.stds - state.stds,
        )
    changes[0] *= np.abs(state.errors) < 1e3 * state.stds  # a vast value's change is rounding error
    # Between γ and the variances the expected bread is zero, and the observed one is noise.
    rest = bread[beta.stop :, beta.stop :]
    bread, scores = (
        linalg.block_diag(information[beta, beta], (rest + rest.T) / 2),
        model.scores(state),
    )
    return (scores - scores.mean(axis=0)) @ positive_inverse(bread), changes / steps[:, None]


class StackedSandwich:
    """The influences on steps 1 and 2, which all quantiles share."""

    def __init__(self, found: Deconvolved) -> None:
        self.found, errors, stds = found, found.errors, found.state.stds
        self.first, (in_errors, in_variances, in_stds) = _linearise(
            found.normal, found.x, found.state
        )
        self.tame = noisy_errors(found.state, 1.0)[1] == 0

        # The derivatives of w, v and h in the normal model's parameters: (parameters, rows).
        self.log_stds = in_stds / stds
        in_h = self.log_stds.copy()
        in_h[found.normal.vector.log_scale] = 0
        self.moves = NoisyErrors(
            in_errors / stds - errors.w * self.log_stds,
            in_variances / stds**2 - 2 * errors.v * self.log_stds,
            in_h,
        )

        weights, x, n_threads = (
            found.weights * self.tame,
            found.components.ravel(),
            found.design.n_threads,
        )
        _, _, hessian, scores = _deconvolution.log_posterior(errors, weights, x, n_threads, True)
        coupling = np.zeros((len(found.x), len(x)))
        for name, move in self.moves._asdict().items():
            # A row's score depends on its own w, v and h alone, so all rows can move at once.
            moved = errors._replace(**{name: getattr(errors, name) + _DIFFERENCE_STEP})
            changes = _deconvolution.log_posterior(moved, weights, x, n_threads, True)[3] - scores
            coupling += (move * weights) @ changes.T / _DIFFERENCE_STEP
        own = unit_sums(found.design, scores * weights)
        self.second = (own - own.mean(axis=0) + self.first @ coupling) @ positive_inverse(-hessian)

    def root(self, beta: Floats, tau: float, reported: Floats, jacobian: Floats) -> CovarianceRoot:
        """Of the ``reported`` coefficients, and of θ times ``jacobian``."""
        found, design, (influence, densities) = (
            self.found,
            self.found.design,
            self._influence(beta, tau),
        )
        X, influence, posterior = design.X, influence @ reported.T, found.state.posterior
        both = np.hstack([influence, self.first[:, found.normal.vector.theta] @ jacobian])
        curvature = (reported @ np.linalg.solve((X * densities) @ X.T, X)) ** 2 * densities
        if has_many_blocks(design) or not isinstance(posterior, FactorPosterior):
            return block_root(design, both, curvature)
        # A row's slope reaches β through γ, and through its own left-out error.
        totals, weights = found.state.stds**2 + posterior.variances, found.normal.weights
        basis = np.vstack(
            [
                X * (1 if weights is None else weights),
                X * (found.weights * totals / found.state.stds),
            ]
        )
        loadings = np.linalg.lstsq(
            (basis * posterior.slopes).T, influence[: len(totals)], rcond=1e-4
        )[0].T
        return linearised_root(posterior, posterior.slopes, both, basis, loadings, curvature)

    def _influence(self, beta: Floats, tau: float) -> tuple[Floats, Floats]:
        """Each unit's influence on β, and each row's density, of which the bread is made."""
        found, X, (w, v, h) = self.found, self.found.design.X, self.found.errors
        shares, means, stds = found.rows
        values, weighted = found.standardised(beta), X * found.weights
        below = found.rows.at(values, found.design.n_threads)[0]

        # F = Σ pₖ Φ(zₖ). Where the noise is small, its derivatives need a kernel's width.
        width = hall_sheather(len(w), tau)
        least = (special.ndtri(tau + width) - special.ndtri(tau - width)) / np.sqrt(12)
        z = np.clip((values - means) / np.maximum(stds, least), -40, 40)
        heights = shares * np.exp(-0.5 * z**2) / (np.maximum(stds, least) * np.sqrt(2 * np.pi))
        cumulative = special.ndtr(z)
        in_log_share = shares * (cumulative - (shares * cumulative).sum(axis=0)) * self.tame
        in_log_std = -heights * z * stds**2 / np.maximum(stds, least)

        # By the chain rule through the posterior: with t = b² + v, u = w - μ and κ = v / t, its
        # mean is w - κ u, its variance b² κ, and the log of its share -(u² / t + log t) / 2 + log
        # π.
        a, d, log_b, _ = found.components.T[..., None]
        variances = np.exp(2 * log_b)
        precisions = 1 / (variances + v)
        pulls, noise_shares = (w - a - d * h) * precisions, v * precisions
        in_mean = in_log_share * pulls - heights * noise_shares
        in_total = in_log_share * (pulls**2 - precisions) / 2
        in_log_b = (
            2 * variances * (in_total - heights * pulls * noise_shares) + in_log_std * noise_shares
        )
        in_v = (
            in_total
            + (heights * pulls + in_log_std / (2 * np.maximum(v, 1e-300))) * (1 - noise_shares)
        ).sum(axis=0)
        density = heights.sum(axis=0)
        in_rows = -density - in_mean.sum(axis=0), in_v, (d * in_mean).sum(axis=0)

        in_components = np.stack([in_mean, in_mean * h, in_log_b, in_log_share], axis=1).reshape(
            -1, len(w)
        )
        in_first = sum(move * slope for move, slope in zip(self.moves, in_rows, strict=True))
        in_first -= self.log_stds * (values * density)
        in_first[found.normal.vector.beta] -= X * (density / found.state.stds)
        own = unit_sums(found.design, weighted * (tau - below))
        total = (
            own
            - own.mean(axis=0)
            - self.first @ (in_first @ weighted.T)
            - self.second @ (in_components @ weighted.T)
        )
        densities = found.weights * density / found.state.stds
        return solve_bread((X * densities) @ X.T, total), densities
