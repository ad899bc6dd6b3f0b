"""The errors' standard deviation, s(x) = σ r(η), with the linear predictor η = 1 + x̃ α."""

import math
from typing import NamedTuple

import numpy as np

from lqreg._design.blocks import CACHED_ROWS, row_runs
from lqreg._design.linalg import ALIASED, weighted_gram
from lqreg._typing import Floats

SOFT_FLOOR = 0.1  # r(0)
# A direction of the columns' correlation matrix with a smaller eigenvalue is an alias.
_LEAST_EIGENVALUE = 100 * ALIASED**2
# The normal prior gives η a variance of 1, which is shared among at least so many columns.
_LEAST_COLUMNS = 4
# With this bump, slopes that are noise shrink by a fifth, and none by over 0.3 standard errors.
_BUMP_HEIGHT = 1.2
_BUMP_WIDTH = 6.0


def relative_scale(predictor: Floats) -> Floats:
    """r(η) = (η + sqrt(η² + 0.04)) / 2, which is η, bent near zero so that it stays positive."""
    root = np.sqrt(predictor**2 + 4 * SOFT_FLOOR**2)
    if_positive = (root + predictor) / 2
    # The same value, in a form that does not cancel when η is negative.
    if_negative = 2 * SOFT_FLOOR**2 / (root + np.abs(predictor))
    return np.where(predictor > 0, if_positive, if_negative)


class ScaleBasis(NamedTuple):
    """The columns x̃ = ``matrix @ (x - mean)``, of mean 0 and identity covariance, that span X's.

    A prior that is the same for each of them does not depend on how X is coded.
    """

    mean: Floats
    matrix: Floats

    @property
    def n_columns(self) -> int:
        return len(self.matrix)

    @classmethod
    def of(cls, X: Floats, weights: Floats | None) -> "ScaleBasis":
        """The basis for X, which is (columns, rows)."""
        n_columns, n_rows = X.shape
        shares = np.full(n_rows, 1 / n_rows) if weights is None else weights / weights.sum()
        mean = X @ shares
        covariance = np.zeros((n_columns, n_columns))
        for run in row_runs(n_rows, CACHED_ROWS):
            covariance += weighted_gram(X[:, run] - mean[:, None], shares[run])

        # An infinite deviation takes a constant column, such as the intercept, out of the basis.
        column_stds = np.sqrt(covariance.diagonal())
        varies = column_stds > ALIASED * np.abs(mean)
        column_stds = np.where(varies, column_stds, np.inf)
        correlation = covariance / column_stds / column_stds[:, None]

        # The principal components of the correlations, each scaled to a variance of 1.
        eigenvalues, eigenvectors = np.linalg.eigh(correlation)
        spanned = eigenvalues > _LEAST_EIGENVALUE
        whitening = eigenvectors[:, spanned] / np.sqrt(eigenvalues[spanned])
        return cls(mean, whitening.T / column_stds)

    def columns(self, X: Floats) -> Floats:
        """x̃ for each row: (m, rows)."""
        return self.matrix @ (X - self.mean[:, None])

    def sums(self, of_X: Floats, of_ones: Floats) -> Floats:
        """Σ f x̃, from Σ f x and Σ f. Several such sums have a row each."""
        return np.asarray((of_X - np.multiply.outer(of_ones, self.mean)) @ self.matrix.T)


class Penalty(NamedTuple):
    value: float
    gradient: Floats


def slope_precision(n_slopes: int) -> float:
    """max(m, 4), the precision of each slope α under the normal part of its prior."""
    return float(max(n_slopes, _LEAST_COLUMNS))


def slope_penalty(slopes: Floats, n_rows: float) -> Penalty:
    """Minus the log prior of the slopes α: max(m, 4) |α|² / 2 - 1.2 exp(-n |α|² / 6).

    The prior is wide, with a low bump at equal spreads. n |α|² is about the chi-squared statistic
    of a test for those, so the bump shrinks only slopes that may be noise.
    """
    precision = slope_precision(len(slopes))
    squared_norm = float(slopes @ slopes)
    narrowness = n_rows / _BUMP_WIDTH
    bump = _BUMP_HEIGHT * math.exp(-narrowness * squared_norm)

    value = 0.5 * precision * squared_norm - bump
    gradient = (precision + 2 * narrowness * bump) * slopes
    return Penalty(value, gradient)
