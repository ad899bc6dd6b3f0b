"""Predict the groups' effects. Designs here have the fixed part taken out of y."""

import numpy as np

from lqreg._loss import laplace_mean, laplace_std
from lqreg._typing import Floats, Indices
from lqreg.mixed.design import Design, Parameters
from lqreg.mixed.integrals import Posterior, default_integral, gaussian_posterior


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
    """Each group's v, where its effects are ``factor @ v``, and the BLP's covariance."""
    means, covs, _, _ = best_linear(design, parameters)
    if predictor == "posterior_mean" and parameters.factor.any():
        means = default_integral(design).posterior_means(parameters)
    return means, covs
