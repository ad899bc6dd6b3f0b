"""A cheap check for slopes that the working likelihood pulls toward the median's.

If the errors' standard deviation s depends on x, the slope at a quantile exceeds the mean's by
q d(log s)/dx, where q is the errors' quantile about their mean. The working likelihood loses a
share of that, which grows with the part h of a left-out residual's variance that is the effects'.
"""

from typing import Any

import numpy as np
from scipy import special

from lqreg._design.linalg import positive_inverse
from lqreg._effects.design import MixedParameters
from lqreg._effects.posterior.normal import normal_effects
from lqreg._effects.starts import normal_moments
from lqreg._input.messages import shortlist
from lqreg._loss import weighted_quantile
from lqreg._typing import Floats
from lqreg.mixed._design import LikelihoodDesign

_LOST_SHARE = 2.5  # times h; simulations with 2 to 10 rows a group give 2 to 3
_FALSE_ALARMS = 0.04  # the chance of finding any slope in s where there is none
_FARTHEST = 4.0  # standard deviations; a residual counts as no larger


def likely_bias(design: LikelihoodDesign, fitted: MixedParameters, reported: Floats) -> Floats:
    """The size of each reported coefficient's bias, or 0 where s shows no clear slope."""
    X, blocks, weights = design.X, design.blocks, design.blocks.row_weights
    if not fitted.cov_factor.any() or not len(X):
        return np.zeros(len(reported))
    beta, cov_factor, std = normal_moments(design, fitted, robust=True).parameters
    effects = normal_effects(design)
    posterior = effects.posterior(design.residuals(beta), effects.precisions(std), cov_factor)
    left_out, variances = posterior.left_out, posterior.variances
    errors = np.clip(left_out / np.sqrt(std**2 + variances), -_FARTHEST, _FARTHEST)
    errors -= np.average(errors, weights=weights)

    # Regress the errors' relative sizes on X, with the larger of two standard errors.
    sizes = np.abs(errors) / np.average(np.abs(errors), weights=weights) - 1
    weighted = X if weights is None else X * weights
    inverse = positive_inverse(weighted @ X.T)
    slopes, leverage = inverse @ (weighted @ sizes), reported @ inverse @ weighted
    robust = (blocks.sum_rows(leverage * (sizes - slopes @ X)) ** 2).sum(axis=1)
    std_errors = np.sqrt(np.maximum(robust, sizes.var() * (leverage**2).sum(axis=1)))
    slopes = np.abs(reported @ slopes)
    n_units = max((factor.count for factor in design.term.factors), default=blocks.n_groups)
    least = -special.stdtrit(n_units - 1, _FALSE_ALARMS / 2 / max(len(X) - 1, 1))

    share = min(_LOST_SHARE * np.average(variances / (std**2 + variances), weights=weights), 1)
    distance = std * abs(weighted_quantile(errors, weights, design.tau))
    return np.asarray(share * distance * slopes * (slopes > least * std_errors))


def bias_caution(names: list[Any], bias: Floats, std_errors: Floats) -> list[str]:
    biased = np.flatnonzero(bias > std_errors)
    if not len(biased):
        return []
    return [
        f"The spread of y changes with {shortlist([names[k] for k in biased])}, and with groups of "
        "this size the model then pulls slopes toward the median's. The likely bias is up to "
        f"{(bias[biased] / std_errors[biased]).max():.1f} standard errors, so the intervals are "
        "too confident. Use DebiasedQuantileMixedRegressor to read the coefficients."
    ]
