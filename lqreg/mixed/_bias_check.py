"""A cheap check for slopes that the working likelihood pulls toward the median's.

If the errors' standard deviation s depends on x, the slope at a quantile exceeds the mean's by
q d(log s)/dx, where q is the errors' quantile about their mean. The working likelihood loses a
share of that, which grows with the part h of a left-out residual's variance that is the effects'.
"""

from typing import Any, NamedTuple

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


class _SpreadSlopes(NamedTuple):
    """Of log s, for each reported coefficient."""

    estimates: Floats
    std_errors: Floats


def likely_bias(design: LikelihoodDesign, fitted: MixedParameters, reported: Floats) -> Floats:
    """The size of each reported coefficient's bias, or 0 where s shows no clear slope."""
    if not fitted.cov_factor.any() or not len(design.X):
        return np.zeros(len(reported))
    weights = design.blocks.row_weights

    # The normal model's left-out residuals, standardised.
    beta, cov_factor, std = normal_moments(design, fitted, robust=True).parameters
    effects = normal_effects(design)
    posterior = effects.posterior(design.residuals(beta), effects.precisions(std), cov_factor)
    left_out_variances = std**2 + posterior.variances
    errors = np.clip(posterior.left_out / np.sqrt(left_out_variances), -_FARTHEST, _FARTHEST)
    errors -= np.average(errors, weights=weights)

    # A two-sided t test of each slope of log s, with Bonferroni's correction.
    slopes = _spread_slopes(design, errors, reported)
    n_units = max((factor.count for factor in design.term.factors), default=design.blocks.n_groups)
    n_tests = max(len(design.X) - 1, 1)
    critical = -special.stdtrit(n_units - 1, _FALSE_ALARMS / 2 / n_tests)
    is_clear = np.abs(slopes.estimates) > critical * slopes.std_errors

    h = np.average(posterior.variances / left_out_variances, weights=weights)
    share = min(_LOST_SHARE * h, 1)
    q = std * weighted_quantile(errors, weights, design.tau)
    return np.asarray(share * np.abs(q * slopes.estimates) * is_clear)


def _spread_slopes(design: LikelihoodDesign, errors: Floats, reported: Floats) -> _SpreadSlopes:
    """Least squares of |e| / mean |e| - 1 on X, which is about log s less its mean."""
    X = design.X
    weights = design.blocks.row_weights
    sizes = np.abs(errors) / np.average(np.abs(errors), weights=weights) - 1
    weighted_X = X if weights is None else X * weights
    inverse_gram = positive_inverse(weighted_X @ X.T)
    slopes = inverse_gram @ (weighted_X @ sizes)

    # Each estimate is Σ leverage · size. It gets the larger of two variances.
    leverages = reported @ inverse_gram @ weighted_X
    independent_variances = sizes.var() * np.einsum("pn,pn->p", leverages, leverages)
    row_influences = np.multiply(leverages, sizes - slopes @ X, out=leverages)
    group_influences = design.blocks.sum_rows(row_influences)
    clustered_variances = (group_influences**2).sum(axis=1)
    std_errors = np.sqrt(np.maximum(clustered_variances, independent_variances))
    return _SpreadSlopes(reported @ slopes, std_errors)


def bias_caution(names: list[Any], bias: Floats, std_errors: Floats) -> list[str]:
    """A caution for the report, if any bias exceeds its standard error."""
    biased = np.flatnonzero(bias > std_errors)
    if not len(biased):
        return []
    return [
        f"The spread of y changes with {shortlist([names[k] for k in biased])}, and with groups of "
        "this size the model then pulls slopes toward the median's. The likely bias is up to "
        f"{(bias[biased] / std_errors[biased]).max():.1f} standard errors, so the intervals are "
        "too confident. Use DebiasedQuantileMixedRegressor to read the coefficients."
    ]
