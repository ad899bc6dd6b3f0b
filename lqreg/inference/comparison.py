"""The likelihood-ratio comparison of nested fits."""

from typing import Any, NamedTuple

from scipy import stats

CAVEAT = (
    "The likelihood is a working one, so this p-value is only a guide, and often too small. A "
    "variance of zero or an extra class also breaks the chi-squared reference. Prefer a Wald test."
)


class LikelihoodRatioTest(NamedTuple):
    """Twice the gain in log-likelihood, against a chi-squared distribution."""

    statistic: float
    df: int
    p_value: float

    def __str__(self) -> str:
        result = f"Likelihood ratio {self.statistic:.2f} on {self.df} df, p = {self.p_value:.3g}."
        return f"{result} {CAVEAT}"


def compare(gain: float, df: int) -> LikelihoodRatioTest:
    return LikelihoodRatioTest(2 * gain, df, float(stats.chi2.sf(max(2 * gain, 0), df)))


def likelihood_ratio_test(restricted: Any, full: Any) -> LikelihoodRatioTest:
    """Compare a fit with a larger one that contains it, on the same data and quantile.

    The likelihood is a working one, so the p-value is only a guide. A summary has the comparison
    with the null model as ``null_test``.

    Parameters
    ----------
    restricted, full : fitted estimators
        It is for the caller to know that one model is nested in the other.
    """
    for model in (restricted, full):
        if not hasattr(model, "log_likelihood_"):
            raise ValueError(f"{type(model).__name__} is not fitted, or has no likelihood.")
    if (restricted._tau, restricted.n_samples_) != (full._tau, full.n_samples_):
        raise ValueError("The two fits must be at the same quantile, and on the same rows.")
    if full.n_parameters_ <= restricted.n_parameters_:
        raise ValueError(
            f"The full model must have more parameters than the restricted one; got "
            f"{full.n_parameters_} and {restricted.n_parameters_}. Pass the smaller one first."
        )
    gain = full.log_likelihood_ - restricted.log_likelihood_
    return compare(gain, full.n_parameters_ - restricted.n_parameters_)
