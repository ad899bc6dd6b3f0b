"""Rubin's rules, for fits to several imputed data sets.

With m estimates Qₖ of covariance Uₖ, the pooled estimate is their mean, and its covariance is
W + (1 + 1/m) B, where W is the mean of the Uₖ and B the covariance of the Qₖ.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lqreg._typing import Data, Floats
from lqreg.inference._tests import JointTest, check_enough_df, t_columns, whitening
from lqreg.inference._uncertainty import TINY, UNITS, Uncertainty, variances

_LEAST_INCREASE = 1e-100  # stands for none, and can still be squared and inverted
_MOST_DF = 1e15  # stands for infinitely many
_LEAST_OBSERVED_SHARE = 1e-15  # keeps the degrees of freedom above zero


@dataclass(frozen=True)
class PooledUncertainty(Uncertainty):
    """That of the mean of several fits' estimates."""

    members: list[Uncertainty]
    estimate: Floats
    within: Floats  # a root of W
    between: Floats  # a root of (1 + 1/m) B
    units_df: float  # what the groups or rows of one data set leave

    def missing_share(self, matrix: Floats) -> Floats:
        """λ, the share of each combination's variance that lies between the imputations."""
        between = variances(self.between, matrix)
        total = variances(self.within, matrix) + between
        return between / (total + TINY)

    def df_of(self, matrix: Floats) -> Floats:
        return _scalar_df(self.missing_share(matrix), len(self.members), self._complete_df(matrix))

    def joint_test(self, matrix: Floats, value: Floats) -> JointTest:
        """The statistic D₁. It takes B as proportional to W, since B itself is rough."""
        check_enough_df(matrix, self.units_df, UNITS)
        whitener = whitening(self.within @ matrix.T, matrix, value)
        q = len(whitener)

        # r = (1 + 1/m) tr(B W⁻¹) / q is the mean increase in variance from the missing values.
        white_between = self.between @ matrix.T @ whitener.T
        r = float((white_between**2).sum()) / q
        distances = whitener @ (matrix @ self.estimate - value)
        statistic = float(distances @ distances) / (1 + r)

        large_sample_df = _joint_df(q, len(self.members), max(r, _LEAST_INCREASE))
        complete_df = self._complete_df(matrix).mean()
        error_df = _barnard_rubin(r / (1 + r), 1 / large_sample_df, complete_df)
        return JointTest(statistic, q, float(error_df), self.units_df)

    def columns(
        self,
        estimate: Floats,
        matrix: Floats,
        confidence: float,
        *,
        null: Data = 0.0,
        latent_variance: Floats | float = 0.0,
    ) -> dict[str, Floats]:
        total = variances(self.within, matrix) + variances(self.between, matrix)
        error = np.sqrt(total + latent_variance)
        return t_columns(estimate, error, self.df_of(matrix), confidence, null)

    def _complete_df(self, matrix: Floats) -> Floats:
        """The degrees of freedom that each combination would have with no value missing."""
        return np.asarray(np.mean([member.df_of(matrix) for member in self.members], axis=0))


def pooled_columns(tables: list[Any], complete_df: Any, confidence: float) -> dict[str, Floats]:
    """The rules for each row by itself, from the ``estimate`` and ``std_error`` of each table."""
    m = len(tables)
    estimates = np.array([table["estimate"] for table in tables])
    errors = np.array([table["std_error"] for table in tables])

    within = (errors**2).mean(axis=0)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = within + between
    df = _scalar_df(between / (total + TINY), m, complete_df)
    return t_columns(estimates.mean(axis=0), np.sqrt(total), df, confidence)


def _scalar_df(missing_share: Floats, m: int, complete_df: Any) -> Floats:
    """For one combination, whose degrees of freedom in a large sample are (m - 1) / λ²."""
    return _barnard_rubin(missing_share, missing_share**2 / (m - 1), complete_df)


def _joint_df(q: int, m: int, r: float) -> float:
    """Those of D₁ in a large sample (Li, Raghunathan and Rubin 1991)."""
    t = q * (m - 1)
    if q > 1 and t > 4:
        return 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    return t * (1 + 1 / q) * (1 + 1 / r) ** 2 / 2


def _barnard_rubin(missing_share: Any, inverse_large_sample_df: Any, complete_df: Any) -> Floats:
    """Degrees of freedom that never exceed ν, those of complete data.

    Their inverse is that of a large sample's, plus that of (1 - λ) ν (ν + 1) / (ν + 3).
    """
    nu = np.minimum(complete_df, _MOST_DF)
    observed_share = np.maximum(1 - missing_share, _LEAST_OBSERVED_SHARE)
    observed_df = (nu + 1) / (nu + 3) * nu * observed_share
    return np.asarray(1 / (inverse_large_sample_df + 1 / observed_df))
