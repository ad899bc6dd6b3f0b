"""Predict the groups' effects. Designs here have the fixed part taken out of y."""

import numpy as np

from lqreg._effects.design import EffectMoments, MixedParameters
from lqreg._effects.posterior.factors import FactorPosterior
from lqreg._effects.posterior.normal import FactorEffects, GroupEffects, GroupPosterior
from lqreg._loss import laplace_mean, laplace_std
from lqreg._typing import Mask
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._likelihood.integration import default_likelihood


def best_linear(
    design: LikelihoodDesign, parameters: MixedParameters, *, leave_out: bool = False
) -> GroupPosterior:
    """The BLP, Ψ Z' (Z Ψ Z' + v I)⁻¹ (r - m), with m and v the errors' mean and variance.

    See Geraci (2014, section 5.2).
    """
    mean = laplace_mean(parameters.scale, design.tau)
    variance = laplace_std(parameters.scale, design.tau) ** 2
    # Without weights, one precision serves all rows.
    weights = np.ones(1) if design.blocks.weights is None else design.blocks.weights
    posterior = GroupEffects(design).posterior(
        design.y - mean, weights / variance, parameters.cov_factor, leave_out=leave_out
    )
    # Residuals are from the quantile, and not from the mean.
    return posterior._replace(left_out=posterior.left_out + mean)


def best_linear_of_factors(
    design: LikelihoodDesign, parameters: MixedParameters, used: Mask | None = None
) -> FactorPosterior:
    """The BLP of several factors, from the rows that are ``used``."""
    beta, cov_factor, scale = parameters
    precisions = FactorEffects(design).precisions(laplace_std(scale, design.tau))
    if used is not None:
        precisions = precisions * used
    # The site exp(-h e - p e² / 2) has the mean -h / p, which is to be m.
    shifts = -laplace_mean(scale, design.tau) * precisions
    return FactorPosterior(design, design.residuals(beta), precisions, cov_factor, shifts)


def predict_effects(
    design: LikelihoodDesign, parameters: MixedParameters, predictor: str
) -> EffectMoments:
    """Each level's v, where its effects are ``cov_factor @ v``, and the BLP's covariance."""
    if design.term.factors:
        linear = best_linear_of_factors(design, parameters).of_levels
    else:
        linear = best_linear(design, parameters).of_levels
    if predictor == "posterior_mean" and parameters.cov_factor.any():
        return linear._replace(means=default_likelihood(design).posterior_means(parameters))
    return linear
