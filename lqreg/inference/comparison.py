"""The likelihood-ratio comparison of nested fits."""

from typing import Any, NamedTuple

from scipy import special

from lqreg._model.comparable import check_comparable, likelihood_fit
from lqreg._model.fitted import LikelihoodFit
from lqreg._warnings import warn
from lqreg.exceptions import DegenerateFitWarning

_CAVEAT = (
    "The likelihood is a working one, so this p-value is only a guide, and often too small. A "
    "variance of zero or an extra class also breaks the chi-squared reference. Prefer a Wald test."
)
_NEGLIGIBLE_LOSS = 0.01  # of log-likelihood; searches stop nearer to the maximum than this


class LikelihoodRatioTest(NamedTuple):
    """The result of a likelihood-ratio test. It prints with a caveat on its p-value.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    df : int
        The degrees of freedom, which are the larger model's extra parameters.
    p_value : float
        The upper tail of the chi-squared distribution at the statistic. It is only a guide, and
        often too small, since the likelihood is a working one.
    """

    statistic: float
    df: int
    p_value: float

    def __str__(self) -> str:
        result = f"Likelihood ratio {self.statistic:.2f} on {self.df} df, p = {self.p_value:.3g}."
        return f"{result} {_CAVEAT}"


def chi_squared_test(gain: float, df: int) -> LikelihoodRatioTest:
    """The test of a gain in log-likelihood. A loss has the p-value 1."""
    statistic = 2 * gain
    p_value = float(special.chdtrc(df, max(statistic, 0)))
    return LikelihoodRatioTest(statistic, df, p_value)


def likelihood_ratio_test(restricted: Any, full: Any) -> LikelihoodRatioTest:
    """Compare a fit with a larger one that contains it, on the same data and quantile.

    The likelihood is a working one, so the p-value is only a guide. A summary has the comparison
    with the null model as ``null_test``.

    Fits to different responses, rows, weights or quantiles are refused. Fits on different
    quadrature grids, penalised ones, and those that stopped short get a warning.

    Parameters
    ----------
    restricted : fitted estimator
        The smaller model. It is for the caller to know that it is nested in the other.
    full : fitted estimator
        The model with more parameters.

    Returns
    -------
    LikelihoodRatioTest
        The statistic, its degrees of freedom and its p-value.
    """
    small = _required_likelihood(restricted)
    large = _required_likelihood(full)
    check_comparable([small, large], "The two fits")
    if large.n_parameters_ <= small.n_parameters_:
        raise ValueError(
            f"The full model must have more parameters than the restricted one; got "
            f"{large.n_parameters_} and {small.n_parameters_}. Pass the smaller one first."
        )
    gain = large.log_likelihood_ - small.log_likelihood_
    if any(fit.is_penalised or not fit.converged_ for fit in (small, large)):
        warn(
            "A fit is penalised or did not converge, so it is not at the maximum of its "
            "likelihood, and the test does not hold. Fit both without a penalty, to the end.",
            DegenerateFitWarning,
        )
    elif gain < -_NEGLIGIBLE_LOSS:
        warn(
            "The full model has the lower likelihood, so it does not contain the restricted one, "
            "or its search found a poor maximum. Compare models that are not nested by AIC.",
            DegenerateFitWarning,
        )
    return chi_squared_test(gain, large.n_parameters_ - small.n_parameters_)


def _required_likelihood(estimator: Any) -> LikelihoodFit:
    fit = likelihood_fit(estimator)
    if fit is None:
        raise ValueError(f"{type(estimator).__name__} is not fitted, or has no likelihood.")
    return fit
