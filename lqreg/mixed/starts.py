"""The model without random effects, and starting values that grow out of it."""

from typing import NamedTuple

import numpy as np

from lqreg._loss import LEAST_SCALE, laplace_log_likelihood, total_loss, weighted_quantile
from lqreg._typing import Floats
from lqreg.linear import exact
from lqreg.linear.problem import Problem
from lqreg.mixed.covariance import Structure, symmetric_root
from lqreg.mixed.design import Design, Parameters
from lqreg.mixed.integrals import gaussian_posterior
from lqreg.mixed.optimisers import CONVERGED, OUT_OF_ITERATIONS

_EM_STEPS = 3
_OUTLIER = 8.0  # median absolute residuals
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


def moment_start(design: Design, structure: Structure, independent: Parameters) -> Parameters:
    """A few EM steps of the normal mixed model, with outliers pulled in, moved to the quantile."""
    grouping, q, tau = design.grouping, design.n_effects, design.tau
    weights = grouping.row_weights
    residuals = design.residuals(independent.beta)
    middle = weighted_quantile(residuals, weights, 0.5)
    reach = _OUTLIER * weighted_quantile(np.abs(residuals - middle), weights, 0.75)
    reach = reach or _OUTLIER * independent.scale
    target = np.clip(residuals, middle - reach, middle + reach)
    weighted_X = design.X if weights is None else design.X * weights
    inverse_gram = np.linalg.pinv(weighted_X @ design.X.T, 1e-13, hermitian=True)

    shift = inverse_gram @ (weighted_X @ target)
    std = max(np.sqrt(np.average((target - shift @ design.X) ** 2, weights=weights)), 1e-3 * reach)
    factor, std = np.eye(q) * std / np.sqrt(q), std / 3
    for _ in range(_EM_STEPS):
        marginal = target - shift @ design.X
        means, covs, left_out, _ = gaussian_posterior(design, marginal, factor, std, leave_out=True)
        effects = means @ factor.T
        by_row = np.einsum("kn,nk->n", design.Z, effects.take(grouping.codes, axis=0))
        second = (
            grouping.total(covs + means[:, :, None] * means[:, None]) / grouping.total_group_weight
        )
        factor = structure.project(factor @ symmetric_root(second))
        # Left-out times ordinary residuals have the errors' variance as their mean.
        variance = np.average((marginal - by_row) * left_out, weights=weights)
        std = max(np.sqrt(max(variance, 0)), 1e-4 * std)
        errors = marginal - by_row
        shift = shift + inverse_gram @ (weighted_X @ (target - by_row - shift @ design.X))

    errors = errors * std / (np.sqrt(np.average(errors**2, weights=weights)) or 1)
    level = weighted_quantile(errors, weights, tau)
    shift = shift + inverse_gram @ weighted_X.sum(axis=1) * level
    # The loss of the rows that were pulled in still counts in the scale.
    loss = total_loss(errors - level, weights, tau) + total_loss(residuals - target, weights, tau)
    scale = max(loss / grouping.total_weight, 0.1 * tau * (1 - tau) * std)
    return Parameters(independent.beta + shift, widened(factor, structure, 0.2 * std), scale)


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
    moves = np.linalg.pinv(design.X @ design.X.T, 1e-13, hermitian=True) @ (design.X @ design.Z.T)
    starts = [center._replace(factor=factor)]
    for _ in range(count - 1):
        stretch = np.exp(rng.uniform(-0.6, 0.4, design.n_effects))
        shift = moves @ factor @ rng.uniform(-0.5, 0.5, design.n_effects)
        starts.append(
            Parameters(center.beta + shift, structure.project(factor * stretch), center.scale)
        )
    return starts
