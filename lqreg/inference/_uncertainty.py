"""Standard errors, intervals and tests for linear combinations L θ of the parameters.

A ``matrix`` here is L, with a row for each combination and a column for each parameter.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from lqreg._typing import Data, Floats
from lqreg.inference import _bootstrap
from lqreg.inference._tests import JointTest, check_enough_df, t_columns, whitening

TINY = 1e-300  # added to variances, so that a share of nothing is a number
UNITS = "groups or rows"


def variances(root: Floats, matrix: Floats) -> Floats:
    """The diagonal of L V L', for the covariance V = root' root."""
    # A summary's own table has L = I, and that product would be cubic in the coefficients.
    combined_root = root if _is_identity(matrix) else root @ matrix.T
    return column_squares(combined_root)


def column_squares(matrix: Floats) -> Floats:
    """Each column's sum of squares, without a temporary array."""
    return np.asarray(np.einsum("ij,ij->j", matrix, matrix))


def _is_identity(matrix: Floats) -> bool:
    n_rows, n_columns = matrix.shape
    return bool(n_rows == n_columns == np.count_nonzero(matrix) and (matrix.diagonal() == 1).all())


class Uncertainty(ABC):
    """What is known of the error of some estimates."""

    @abstractmethod
    def df_of(self, matrix: Floats) -> Floats:
        """The degrees of freedom of each combination's standard error."""

    @abstractmethod
    def joint_test(self, matrix: Floats, value: Floats) -> JointTest:
        """Test that L θ = ``value``."""

    @abstractmethod
    def columns(
        self,
        estimate: Floats,
        matrix: Floats,
        confidence: float,
        *,
        null: Data = 0.0,
        latent_variance: Floats | float = 0.0,
    ) -> dict[str, Floats]:
        """The table's columns for some estimates, which move with the parameters as L θ does.

        The p-values test them against ``null``, and ``latent_variance`` adds to their variances.
        """


@dataclass(frozen=True)
class FitUncertainty(Uncertainty):
    """That of the fit to one data set, from a sandwich or from the bootstrap."""

    estimate: Floats
    root: Floats  # of the covariance
    df: Floats  # of each parameter's standard error
    units_df: float  # what the groups or rows leave, and so the most that any error has
    replicates: Floats | None  # NaN for a coefficient whose column the resample lost
    inflation: float  # takes the replicates' covariance to that of the estimate
    is_percentile: bool

    def df_of(self, matrix: Floats) -> Floats:
        """The harmonic mean over each combination's terms, weighted by their variances."""
        of_parameters = column_squares(self.root)
        # Σ (L² v + TINY) over Σ (L² v + TINY) / df, for the parameters' variances v.
        total = np.einsum("ij,ij,j->i", matrix, matrix, of_parameters) + TINY * len(self.df)
        shares = np.einsum("ij,ij,j->i", matrix, matrix, of_parameters / self.df)
        return np.asarray(total / (shares + TINY * (1 / self.df).sum()))

    def joint_test(self, matrix: Floats, value: Floats) -> JointTest:
        check_enough_df(matrix, self.units_df, UNITS)
        covariance_df = self.units_df
        root: Floats = self.root @ matrix.T
        if self.replicates is not None:
            # Only the resamples that have every combination give their covariance.
            draws = self._draws(self.replicates, matrix)
            is_complete = ~np.isnan(draws).any(axis=1)
            if not is_complete.all():
                root = _bootstrap.covariance_root(draws[is_complete])
            resamples_df = max(int(is_complete.sum()) - 1, 0)
            check_enough_df(matrix, resamples_df, "resamples")
            covariance_df = min(covariance_df, resamples_df)

        distances = whitening(root, matrix, value) @ (matrix @ self.estimate - value)
        n_hypotheses = len(distances)
        error_df = float(self.df_of(matrix).mean())
        if n_hypotheses > 1:  # a single one keeps the reference that it has in the table
            error_df = min(error_df, covariance_df)
        return JointTest(float(distances @ distances), n_hypotheses, error_df, covariance_df)

    def columns(
        self,
        estimate: Floats,
        matrix: Floats,
        confidence: float,
        *,
        null: Data = 0.0,
        latent_variance: Floats | float = 0.0,
    ) -> dict[str, Floats]:
        error = np.sqrt(self._variances(matrix) + latent_variance)
        table = t_columns(estimate, error, self.df_of(matrix), confidence, null)
        # The replicates know nothing of a latent variance, so their percentiles would omit it.
        if self.replicates is not None and self.is_percentile and not np.any(latent_variance):
            draws = self._draws(self.replicates, matrix)
            table["lower"], table["upper"] = estimate + _percentiles(draws, error, confidence)
        return table

    def _variances(self, matrix: Floats) -> Floats:
        if self.replicates is None or not np.isnan(self.replicates).any():
            return variances(self.root, matrix)
        # Each combination takes the resamples that have all its terms, if there are two or more.
        draws = self._draws(self.replicates, matrix)
        scatter = (_bootstrap.covariance_root(draws) ** 2).sum(axis=0)
        n_draws = np.count_nonzero(~np.isnan(draws), axis=0)
        return np.where(n_draws < 2, np.nan, scatter)

    def _draws(self, replicates: Floats, matrix: Floats) -> Floats:
        """The bootstrap's deviations in each combination; NaN where a resample lacks a term."""
        deviations = (replicates - self.estimate) * math.sqrt(self.inflation)
        is_missing = np.isnan(deviations)
        draws = np.nan_to_num(deviations) @ matrix.T
        if is_missing.any():
            lacks_a_term = is_missing.astype(float) @ np.abs(matrix.T) > 0
            draws[lacks_a_term] = np.nan
        return np.asarray(draws)


def _percentiles(draws: Floats, error: Floats, confidence: float) -> Floats:
    """A row of lower and a row of upper percentiles; NaN for a column that has no ``error``."""
    tail = (1 - confidence) / 2
    has_error = ~np.isnan(error)
    draws = draws[:, has_error]
    # numpy takes a Python loop over the columns to skip NaN.
    quantile = np.nanquantile if np.isnan(draws).any() else np.quantile
    ends = np.full((2, len(error)), np.nan)
    ends[:, has_error] = quantile(draws, [tail, 1 - tail], axis=0)
    return ends
