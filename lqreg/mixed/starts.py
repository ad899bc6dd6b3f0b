"""The model without random effects, and starting values that grow out of it."""

import math
from typing import NamedTuple

import numpy as np

from lqreg._input.grouping import Grouping
from lqreg._loss import (
    LEAST_SCALE,
    laplace_log_likelihood,
    total_loss,
    weighted_quantile,
    weighted_quantiles,
)
from lqreg._typing import Floats
from lqreg.linear import exact
from lqreg.linear.problem import Problem
from lqreg.mixed.covariance import Structure, symmetric_root
from lqreg.mixed.design import Design, Parameters
from lqreg.mixed.integrals import gaussian_posterior
from lqreg.mixed.optimisers import CONVERGED, OUT_OF_ITERATIONS, positive_inverse

_EM_STEPS = 3
_OUTLIER = 3.0  # times the range of the middle 80%, beyond that range
_SEED = 0  # the extra starts of a grid are the same in every fit


class Fit(NamedTuple):
    parameters: Parameters
    value: float
    n_iter: int
    status: str
    metric: Floats | None = None


def independent_fit(design: Design, start: Floats | None = None) -> Fit:
    """The maximum on the boundary where all variances are zero."""
    p, grouping = len(design.X), design.grouping
    maps = np.eye(p + 1, p, -1)[None]
    problem = Problem(
        design.X.T,
        np.zeros(p),
        design.y,
        0,
        1,
        maps,
        grouping.row_weights,
        design.tau,
        design.n_threads,
    )
    point, n_iter, converged = exact.solve(problem, start)
    scale = max(point.loss / grouping.total_weight, LEAST_SCALE)
    value = laplace_log_likelihood(point.loss, grouping.total_weight, scale, design.tau)
    parameters = Parameters(point.theta, np.zeros((design.n_effects,) * 2), scale)
    return Fit(parameters, value, n_iter, CONVERGED if converged else OUT_OF_ITERATIONS)


def moment_start(
    design: Design, structure: Structure, independent: Parameters, *, robust: bool = True
) -> Parameters:
    """A few EM steps of the normal mixed model, moved to the quantile.

    If ``robust``, outliers are pulled in first. That can hide groups that lie far out.
    """
    grouping, q, tau = design.grouping, design.n_effects, design.tau
    weights, residuals = grouping.row_weights, design.residuals(independent.beta)
    target = _pulled_in(residuals, grouping) if robust else residuals
    weighted_X = design.X if weights is None else design.X * weights
    inverse_gram = positive_inverse(weighted_X @ design.X.T)

    def root_mean(squares: Floats) -> float:
        return math.sqrt(max(float(np.average(squares, weights=weights)), 0))

    shift = inverse_gram @ (weighted_X @ target)
    std = root_mean((target - shift @ design.X) ** 2) or independent.scale
    factor: Floats = np.eye(q) * std / math.sqrt(q)
    std /= 3
    for _ in range(_EM_STEPS):
        marginal = target - shift @ design.X
        means, covs, left_out, _ = gaussian_posterior(design, marginal, factor, std, leave_out=True)
        effects = (means @ factor.T).take(grouping.codes, axis=0)
        errors = marginal - np.einsum("kn,nk->n", design.Z, effects)
        second = grouping.total(covs + means[:, :, None] * means[:, None])
        factor = structure.project(factor @ symmetric_root(second / grouping.total_group_weight))
        # Left-out times ordinary residuals have the errors' variance as their mean.
        std = max(root_mean(errors * left_out), 1e-4 * std)
        shift = shift + inverse_gram @ (weighted_X @ errors)

    errors = errors * std / (root_mean(errors**2) or 1)
    level = weighted_quantile(errors, weights, tau)
    shift = shift + inverse_gram @ weighted_X.sum(axis=1) * level
    # The loss of the rows that were pulled in still counts in the scale.
    loss = total_loss(errors - level, weights, tau) + total_loss(residuals - target, weights, tau)
    scale = max(loss / grouping.total_weight, 0.1 * tau * (1 - tau) * std)
    return Parameters(independent.beta + shift, widened(factor, structure, 0.2 * std), scale)


def _pulled_in(residuals: Floats, grouping: Grouping) -> Floats:
    # Each group counts the same, or one large group would make outliers of all the others.
    shares = None if np.ptp(grouping.sizes) == 0 else 1 / grouping.sizes[grouping.codes]
    low, high = weighted_quantiles(residuals, shares, np.array([0.1, 0.9]))
    reach = _OUTLIER * (high - low)
    return np.clip(residuals, low - reach, high + reach) if reach else residuals


def widened(factor: Floats, structure: Structure, least: float) -> Floats:
    """The factor with some variance added in every direction: zero is a saddle for a search."""
    return structure.project(np.hstack([factor, least * np.eye(len(factor))]))


def scattered(
    design: Design, center: Parameters, structure: Structure, count: int
) -> list[Parameters]:
    """Starts around the true maximum, for a grid whose own maxima lie here and there.

    What matters is where the nodes fall among the groups, so they are stretched and shifted.
    """
    rng = np.random.default_rng(_SEED)
    factor = widened(center.factor, structure, 0.3 * center.scale)
    moves = positive_inverse(design.X @ design.X.T) @ (design.X @ design.Z.T)
    starts = [center._replace(factor=factor)]
    for _ in range(count - 1):
        stretch = np.exp(rng.uniform(-0.6, 0.4, design.n_effects))
        shift = moves @ factor @ rng.uniform(-0.5, 0.5, design.n_effects)
        starts.append(
            Parameters(center.beta + shift, structure.project(factor * stretch), center.scale)
        )
    return starts
