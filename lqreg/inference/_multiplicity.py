"""P-values and intervals that hold jointly, for a family of t statistics."""

import numpy as np
import pandas as pd
from scipy import optimize, special
from scipy.stats import qmc

from lqreg._typing import Floats

_LOG2_DIRECTIONS = 15  # so many leave an error of under 0.001 in a p-value
_N_BINS = 256  # into which the directions are sorted, so that each p-value costs little
_SINGULAR = 1e-8  # a singular value of a correlation's root that is rounding error
_CHUNK_STATISTICS = 64  # are projected on all the directions at once
_EDGE = 1e-12  # keeps a uniform number from 0 and 1
_CRITICAL_TOLERANCE = 1e-7


class LargestT:
    """The law of max |Tᵢ| for correlated t statistics, with a column of ``root`` for each.

    Let the unit vectors aᵢ in k dimensions have the statistics' correlations as their products.
    Then Tᵢ = aᵢ'u √(k F), for a uniform direction u and an independent F(k, ν). So with
    m = max |aᵢ'u|, the chance that max |Tᵢ| > t is the mean over u of P(F > t² / (k m²)).
    """

    def __init__(self, root: Floats) -> None:
        _, singular_values, axes = np.linalg.svd(
            root / np.linalg.norm(root, axis=0), full_matrices=False
        )
        is_kept = singular_values > _SINGULAR
        vectors = axes[is_kept].T * singular_values[is_kept]
        self.rank = int(is_kept.sum())

        # Evenly spread points, from a fixed seed so that the p-values never vary.
        uniform = qmc.Sobol(self.rank, rng=0).random_base2(_LOG2_DIRECTIONS)
        directions = special.ndtri(uniform.clip(_EDGE, 1 - _EDGE))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)

        largest = np.zeros(len(directions))
        for start in range(0, len(vectors), _CHUNK_STATISTICS):
            projections = vectors[start : start + _CHUNK_STATISTICS] @ directions.T
            largest = np.maximum(largest, np.abs(projections).max(axis=0))
        self.largest_projections = np.sort(largest).reshape(_N_BINS, -1).mean(axis=1)

    def tail(self, t: Floats, df: Floats) -> Floats:
        """P(max |Tᵢ| > t), for each t with its own ν."""
        f = (t[:, None] / self.largest_projections) ** 2 / self.rank
        return np.asarray(special.fdtrc(self.rank, df[:, None], f).mean(axis=1))

    def critical_values(self, size: float, df: Floats) -> Floats:
        """For each ν, the t whose ``tail`` is ``size``."""
        distinct_df, positions = np.unique(df, return_inverse=True)

        def log_excess(log_t: Floats) -> Floats:
            t = np.exp(np.atleast_1d(log_t))
            return np.log(self.tail(t, distinct_df) / size).reshape(np.shape(log_t))

        # The start would be exact if all directions had the median m.
        f = special.fdtri(self.rank, distinct_df, 1 - size)
        start = np.median(self.largest_projections) * np.sqrt(self.rank * f)
        log_t = optimize.newton(log_excess, np.log(start), tol=_CRITICAL_TOLERANCE)
        return np.exp(np.atleast_1d(log_t))[positions]


def adjusted(
    table: pd.DataFrame,
    root: Floats,
    latent_variance: Floats,
    df: Floats,
    confidence: float,
    adjust: str,
) -> pd.DataFrame:
    """A table with intervals and p-values for all its rows together. Those without any stay.

    ``root`` is that of the rows' covariance through the parameters. The correlations of any
    ``latent_variance`` beside it are not known, and to take them as zero is conservative.
    """
    is_tested = table["p_value"].notna().to_numpy()
    n_tests = int(is_tested.sum())
    if not n_tests:
        return table
    estimate = table["estimate"].to_numpy()[is_tested]
    error = table["std_error"].to_numpy()[is_tested]
    unadjusted = table["p_value"].to_numpy()[is_tested]
    df = df[is_tested]
    size = 1 - confidence

    if adjust == "holm":
        p_values = _holm(unadjusted)
        # Holm's steps give no intervals, so these are Bonferroni's.
        critical = -special.stdtrit(df, size / (2 * n_tests))
    else:
        root = root[:, is_tested]
        if latent_variance[is_tested].any():
            root = np.vstack([root, np.diag(np.sqrt(latent_variance[is_tested]))])
        law = LargestT(root)
        # These bounds always hold, and they matter far out, where few directions decide the tail.
        p_values = law.tail(np.abs(estimate) / error, df).clip(unadjusted, n_tests * unadjusted)
        critical = law.critical_values(size, df)

    joint = table.copy()
    joint.loc[is_tested, "lower"] = estimate - critical * error
    joint.loc[is_tested, "upper"] = estimate + critical * error
    joint.loc[is_tested, "p_value"] = p_values
    return joint


def _holm(p_values: Floats) -> Floats:
    """The j-th least of n is multiplied by n - j + 1, and is never less than the one before."""
    order = np.argsort(p_values)
    multiplied = p_values[order] * np.arange(len(order), 0, -1)
    result = np.empty(len(order))
    result[order] = np.minimum(np.maximum.accumulate(multiplied), 1)
    return result
