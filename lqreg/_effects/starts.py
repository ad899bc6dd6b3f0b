"""The model without random effects, and starting values that grow out of it."""

import math
from typing import NamedTuple

import numpy as np

from lqreg._core import arrays
from lqreg._design.blocks import Blocks
from lqreg._design.covariance import CovarianceStructure
from lqreg._design.linalg import positive_inverse, symmetric_root, weighted_gram
from lqreg._effects.design import MixedDesign, MixedParameters
from lqreg._effects.posterior.normal import normal_effects
from lqreg._loss import profile_likelihood, weighted_quantiles
from lqreg._solvers import exact
from lqreg._solvers.problem import Problem
from lqreg._solvers.result import Result
from lqreg._typing import Floats

EM_STEPS = 3  # more cost as much as the steps of BFGS that they save
_EFFECTS_TO_ERRORS = 3  # their deviations at the start, since EM leaves a small variance slowly
_STEEPEST_FALL = 1e-4  # of the errors' deviation in one step, so that it stays positive
_MIDDLE = np.array([0.1, 0.9])  # the quantiles between which no residual is an outlier
_OUTLIER = 3.0  # times the range of that middle, beyond that range


def independent_problem(design: MixedDesign) -> Problem:
    """The quantile regression of the design without its effects."""
    weights = design.blocks.row_weights
    return Problem.standardised(design.X, design.y, weights, design.tau, design.n_threads)


def independent_fit(design: MixedDesign, start: Floats | None = None) -> Result[MixedParameters]:
    """The maximum of the asymmetric Laplace likelihood where all variances are zero."""
    solved = exact.solve(independent_problem(design), start)
    scale, log_likelihood = profile_likelihood(
        solved.estimate.loss, design.blocks.total_weight, design.tau
    )
    no_variance = np.zeros((design.n_effects, design.n_effects))
    parameters = MixedParameters(solved.estimate.theta, no_variance, scale)
    return Result(parameters, log_likelihood, solved.n_iter, solved.status)


class NormalMoments(NamedTuple):
    """A rough fit of the normal mixed model."""

    parameters: MixedParameters  # whose scale is the errors' standard deviation
    errors: Floats  # the predicted ones, stretched to that deviation
    excess: Floats  # what winsorising took off each residual
    constant: Floats  # the coefficients that come nearest to adding 1 to every row


def normal_moments(
    design: MixedDesign, independent: MixedParameters, *, robust: bool, n_steps: int = EM_STEPS
) -> NormalMoments:
    """A few EM steps of the normal mixed model, on the residuals of a fit without effects.

    If ``robust``, outliers are winsorised first. That can hide groups that lie far out.
    """
    weights = design.blocks.row_weights
    residuals = design.residuals(independent.beta)
    response = winsorised(residuals, design.blocks) if robust else residuals

    weighted_X = design.X if weights is None else design.X * weights
    inverse_gram = positive_inverse(weighted_gram(design.X, weights))

    def least_squares(values: Floats) -> Floats:
        return np.asarray(inverse_gram @ (weighted_X @ values))

    def root_mean_product(left: Floats, right: Floats) -> float:
        weighted = left if weights is None else left * weights
        return math.sqrt(max(float(weighted @ right) / design.blocks.total_weight, 0))

    # The effects start with all the variance, in equal parts.
    beta_change = least_squares(response)
    centred = arrays.residuals(response, beta_change, design.X, design.n_threads)
    total_std = root_mean_product(centred, centred) or independent.scale
    cov_factor: Floats = np.eye(design.n_effects) * total_std / math.sqrt(design.n_effects)
    std = total_std / _EFFECTS_TO_ERRORS

    effects = normal_effects(design)
    for step in range(n_steps):
        # The E-step. With h a row's leverage, its predicted error is 1 - h times its left-out one.
        if step:
            centred = arrays.residuals(response, beta_change, design.X, design.n_threads)
        precisions = effects.precisions(std)
        posterior = effects.posterior(centred, precisions, cov_factor)
        errors = posterior.left_out / (1 + precisions * posterior.variances)

        # The M-step: Ψ becomes the mean of u u', which is L E(v v') L'.
        root = symmetric_root(effects.second_moments(posterior))
        cov_factor = design.term.structure.project(cov_factor @ root)
        # A left-out error has the variance std² / (1 - h), so the product has the mean std².
        std = max(root_mean_product(errors, posterior.left_out), _STEEPEST_FALL * std)
        beta_change = beta_change + least_squares(errors)

    errors_std = root_mean_product(errors, errors) or 1
    return NormalMoments(
        parameters=MixedParameters(independent.beta + beta_change, cov_factor, std),
        errors=errors * (std / errors_std),
        excess=residuals - response,
        constant=inverse_gram @ weighted_X.sum(axis=1),
    )


def winsorised(residuals: Floats, blocks: Blocks) -> Floats:
    """The residuals, with any that lie far beyond the middle ones moved in to a bound."""
    # Each group counts the same, or one large group would make outliers of all the others.
    is_balanced = blocks.sizes.max() * blocks.n_groups == blocks.n_rows
    shares = None if is_balanced else 1 / blocks.sizes[blocks.codes]
    low, high = weighted_quantiles(residuals, shares, _MIDDLE)
    reach = _OUTLIER * (high - low)
    if not reach:
        # Most residuals are tied, and clipping would leave no others.
        return residuals
    return residuals.clip(low - reach, high + reach)


def widened(
    start: MixedParameters, structure: CovarianceStructure, least: float
) -> MixedParameters:
    """The start with Ψ + least² I, since the gradient in a variance of zero is zero."""
    joined_roots = np.concatenate([start.cov_factor, least * np.eye(structure.q)], axis=1)
    return start._replace(cov_factor=structure.project(joined_roots))
