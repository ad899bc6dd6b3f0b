"""Predict the groups' effects, and calibrate the predictions that are made from them.

The fixed part plus the predicted effects is not the quantile of a new row, because the effects
are uncertain. The shortfall is learnt from residuals that did not help to predict their own
group's effects. It is a line in the spread of the prediction's error, so it grows for small
groups and along a random slope.

Designs here have the fixed part taken out of y, which is in the user's units.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from lqreg._loss import laplace_mean, laplace_std, total_loss, weighted_quantile
from lqreg._typing import Floats, Indices
from lqreg.linear import exact
from lqreg.linear.problem import Problem
from lqreg.mixed.design import Design, Parameters
from lqreg.mixed.integrals import Posterior, Propagation, default_integral, gaussian_posterior

_CALIBRATION_ROWS = 10_000
_TAIL_ROWS = 1_000  # expected beyond the quantile, where the data have as many


class Calibration(NamedTuple):
    """The shortfall is ``level + slope * spread``."""

    known_level: float
    new_level: float
    slope: float

    def shortfall(self, spread: Floats, known: Floats) -> Floats:
        return np.where(known, self.known_level, self.new_level) + self.slope * spread


def effect_variances(Z: Floats, factor: Floats, covs: Floats, known: Indices) -> Floats:
    """The variance of ``z @ u`` at each row, whose group is ``known`` in ``covs``, or -1."""
    loadings = factor.T @ Z
    posterior = sum(
        loadings[k] * np.einsum("nc,cn->n", covs[known, k], loadings) for k in range(len(Z))
    )
    return np.where(known >= 0, posterior, (loadings**2).sum(axis=0))


def mean_effect_variance(design: Design, factor: Floats) -> float:
    """The variance of ``z @ u`` for a new group, averaged over the rows."""
    weights = design.grouping.row_weights
    second = np.einsum("kn,cn->kc", design.Z if weights is None else design.Z * weights, design.Z)
    return float(np.trace(factor.T @ second @ factor)) / design.grouping.total_weight


def error_spread(effect_variances: Floats, scale: float, tau: float) -> Floats:
    """The standard deviation of a prediction's error, under the working model."""
    return np.asarray(np.sqrt(np.maximum(effect_variances, 0) + laplace_std(scale, tau) ** 2))


def best_linear(design: Design, parameters: Parameters, *, leave_out: bool = False) -> Posterior:
    mean, std = (
        laplace_mean(parameters.scale, design.tau),
        laplace_std(parameters.scale, design.tau),
    )
    posterior = gaussian_posterior(
        design, design.y - mean, parameters.factor, std, leave_out=leave_out
    )
    return posterior._replace(left_out=posterior.left_out + mean)


def predict_effects(
    design: Design, parameters: Parameters, predictor: str
) -> tuple[Floats, Floats]:
    """Each group's v, where its effects are ``factor @ v``, and the linear predictor's covariance."""
    means, covs, _, _ = best_linear(design, parameters)
    if predictor == "posterior_mean" and parameters.factor.any():
        means = default_integral(design).posterior_means(parameters)
    return means, covs


def calibrate(design: Design, parameters: Parameters, predictor: str) -> tuple[str, Calibration]:
    """The calibration, and the predictor: for "auto", the one that loses less on left-out rows."""
    if not parameters.factor.any():
        return "blp" if predictor == "auto" else predictor, Calibration(0.0, 0.0, 0.0)
    tau, grouping = design.tau, design.grouping
    n_rows = max(_CALIBRATION_ROWS, _TAIL_ROWS / min(tau, 1 - tau))
    design = design.thinned(max(1_000, int(grouping.n_groups * n_rows / grouping.n_rows)))
    weights = design.grouping.row_weights

    linear = best_linear(design, parameters, leave_out=True)
    left_out = {"blp": linear.left_out} if predictor != "posterior_mean" else {}
    if predictor != "blp":
        propagation = Propagation(design)
        propagation.evaluate(parameters, precise=False)
        left_out["posterior_mean"] = propagation.posterior(parameters, leave_out=True).left_out
    known = error_spread(linear.left_out_variances, parameters.scale, tau)
    new = error_spread(((parameters.factor.T @ design.Z) ** 2).sum(axis=0), parameters.scale, tau)

    def attempt(residuals: Floats) -> tuple[float, Calibration]:
        slope = _common_slope(residuals, known, design.y, new, weights, tau)
        level = weighted_quantile(residuals - slope * known, weights, tau)
        new_level = weighted_quantile(design.y - slope * new, weights, tau)
        loss = total_loss(residuals - slope * known - level, weights, tau)
        return loss, Calibration(level, new_level, slope)

    attempts = {name: attempt(residuals) for name, residuals in left_out.items()}
    best = min(attempts, key=lambda name: attempts[name][0])
    return best, attempts[best][1]


def _common_slope(
    left_out: Floats,
    known: Floats,
    marginal: Floats,
    new: Floats,
    weights: Floats | None,
    tau: float,
) -> float:
    """The quantile regression on the spread, of rows taken once as known and once as new.

    The rows as new make the slope estimable when all groups are alike.
    """
    spread, unit = np.concatenate([known, new]), float(known.mean())
    if np.ptp(spread) < 1e-6 * unit:
        return 0.0
    problem = Problem(
        spread[:, None],
        np.array([unit]),
        np.concatenate([left_out, marginal]),
        0.0,
        unit,
        np.diag([1, 1 / unit])[None],
        None if weights is None else np.tile(weights, 2),
        tau,
        1,
    )
    slope = exact.solve(problem).point.theta[1] / unit
    # Where the spread hardly varies the slope is noise; a normal's quantile is its natural size.
    bound = abs(special.ndtri(tau)) + 2
    return float(np.clip(slope, -bound, bound))
