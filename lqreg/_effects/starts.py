"""The model without random effects, and starting values that grow out of it."""

import math
from typing import NamedTuple

import numpy as np

from lqreg._design.blocks import Blocks
from lqreg._design.covariance import CovarianceStructure
from lqreg._design.linalg import positive_inverse, symmetric_root
from lqreg._effects.design import MixedDesign, MixedParameters
from lqreg._effects.posterior.normal import normal_effects
from lqreg._loss import profile_likelihood, weighted_quantiles
from lqreg._solvers import exact
from lqreg._solvers.problem import Problem
from lqreg._solvers.result import Result
from lqreg._typing import Floats

_EM_STEPS = 3  # more cost as much as the Newton steps that they save
_OUTLIER = 3.0  # times the range of the middle 80%, beyond that range
_WIDENING = 0.3  # of the scale


def independent_problem(design: MixedDesign) -> Problem:
    weights = design.blocks.row_weights
    return Problem.standardised(design.X, design.y, weights, design.tau, design.n_threads)


def independent_fit(design: MixedDesign, start: Floats | None = None) -> Result[MixedParameters]:
    """The maximum on the boundary where all variances are zero."""
    solved = exact.solve(independent_problem(design), start)
    scale, value = profile_likelihood(solved.estimate.loss, design.blocks.total_weight, design.tau)
    parameters = MixedParameters(solved.estimate.theta, np.zeros((design.n_effects,) * 2), scale)
    return Result(parameters, value, solved.n_iter, solved.status)


class NormalMoments(NamedTuple):
    parameters: MixedParameters  # whose scale is the errors' standard deviation
    errors: Floats  # stretched to that deviation
    excess: Floats  # what winsorising took off each residual
    constant: Floats  # the coefficients that come nearest to adding 1 to every row


def normal_moments(
    design: MixedDesign, independent: MixedParameters, *, robust: bool
) -> NormalMoments:
    """A few EM steps of the normal mixed model, on the residuals of a fit without effects.

    If ``robust``, outliers are winsorised first. That can hide groups that lie far out.
    """
    blocks, q, structure = design.blocks, design.n_effects, design.term.structure
    weights, residuals = blocks.row_weights, design.residuals(independent.beta)
    target = winsorised(residuals, blocks) if robust else residuals
    weighted_X = design.X if weights is None else design.X * weights
    inverse_gram = positive_inverse(weighted_X @ design.X.T)

    def root_mean(squares: Floats) -> float:
        return math.sqrt(max(float(np.average(squares, weights=weights)), 0))

    # EM leaves a small variance slowly, so the effects start with most of it.
    shift = inverse_gram @ (weighted_X @ target)
    std = root_mean((target - shift @ design.X) ** 2) or independent.scale
    cov_factor: Floats = np.eye(q) * std / math.sqrt(q)
    std, effects = std / 3, normal_effects(design)
    for _ in range(_EM_STEPS):
        marginal = target - shift @ design.X
        posterior = effects.posterior(marginal, precisions := effects.precisions(std), cov_factor)
        left_out = posterior.left_out
        errors = left_out / (1 + precisions * posterior.variances)
        cov_factor = structure.project(
            cov_factor @ symmetric_root(effects.second_moments(posterior))
        )
        # A residual is (1 - h) times its left-out one, whose variance is std² / (1 - h).
        std = max(root_mean(errors * left_out), 1e-4 * std)
        shift = shift + inverse_gram @ (weighted_X @ errors)
    return NormalMoments(
        MixedParameters(independent.beta + shift, cov_factor, std),
        errors * std / (root_mean(errors**2) or 1),
        residuals - target,
        inverse_gram @ weighted_X.sum(axis=1),
    )


def winsorised(residuals: Floats, blocks: Blocks) -> Floats:
    # Each group counts the same, or one large group would make outliers of all the others.
    shares = None if np.ptp(blocks.sizes) == 0 else 1 / blocks.sizes[blocks.codes]
    low, high = weighted_quantiles(residuals, shares, np.array([0.1, 0.9]))
    reach = _OUTLIER * (high - low)
    return np.clip(residuals, low - reach, high + reach) if reach else residuals


def widened(
    start: MixedParameters, structure: CovarianceStructure, least: float | None = None
) -> MixedParameters:
    """With the variance least² added in every direction, since the gradient at zero is zero."""
    added = (_WIDENING * start.scale if least is None else least) * np.eye(structure.q)
    return start._replace(cov_factor=structure.project(np.hstack([start.cov_factor, added])))
