"""The t and Wald tests, from estimates and a root of their covariance."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lqreg._typing import Floats

_SINGULAR = 1e-10  # a singular value of a correlation's root that is rounding error


class JointTest(NamedTuple):
    """Wald's statistic T² for q hypotheses, and all that its distribution depends on."""

    statistic: float
    n_hypotheses: int  # q, counting only independent ones
    error_df: float  # ν, that of one standard error
    covariance_df: float  # n, that of the scatter from which the covariance was estimated

    def p_value(self) -> float:
        """By Hotelling's correction: with c = (n - q + 1) / n, c T² / q is F(q, c ν).

        That is exact for a Wishart matrix, which has ν = n. For q = 1 it is the t test.
        """
        q = self.n_hypotheses
        c = 1 - (q - 1) / self.covariance_df
        return float(special.fdtrc(q, c * self.error_df, c * self.statistic / q))


def t_columns(
    estimate: Floats, error: Floats, df: Floats | float, confidence: float, null: Any = 0.0
) -> dict[str, Floats]:
    """The columns of a summary's table."""
    tail = (1 - confidence) / 2
    half_width = -special.stdtrit(df, tail) * error
    # An estimate without error gets no p-value.
    t = np.abs(estimate - null) / np.where(error > 0, error, np.nan)
    return {
        "estimate": estimate,
        "std_error": error,
        "lower": estimate - half_width,
        "upper": estimate + half_width,
        "p_value": 2 * special.stdtr(df, -t),
    }


def check_enough_df(matrix: Floats, covariance_df: float, source: str) -> None:
    """Refuse more hypotheses than the covariance has degrees of freedom, from its ``source``."""
    n_hypotheses = np.linalg.matrix_rank(matrix)
    if n_hypotheses > covariance_df:
        raise ValueError(
            f"These combinations cannot be tested together: there are too few {source}. They "
            f"leave {covariance_df:g} degree(s) of freedom, and {n_hypotheses} hypotheses need at "
            f"least as many. Test fewer terms or quantiles at once, or use more {source}."
        )


def whitening(root: Floats, matrix: Floats, value: Floats) -> Floats:
    """The matrix that turns the distances d of some combinations from ``value`` into white ones.

    With root = U S V', the statistic d' (root' root)⁻¹ d is the squared norm of S⁻¹ V' d.
    """
    # On the scale of correlations, the rank does not depend on the combinations' units.
    errors = np.linalg.norm(root, axis=0)
    errors[errors == 0] = 1
    _, singular_values, axes = np.linalg.svd(root / errors, full_matrices=False)
    rank = int((singular_values > _SINGULAR).sum())
    if rank == 0 or rank < np.linalg.matrix_rank(matrix):
        raise ValueError(
            "These combinations cannot be tested together: their covariance is singular. "
            "Test fewer, or use more groups or resamples."
        )

    # The equations L θ = v have a solution only if v adds nothing to the rank of L.
    scaled_value = value / (np.abs(value).max() or 1)
    if np.linalg.matrix_rank(np.column_stack([matrix, scaled_value])) > rank:
        raise ValueError("These hypotheses contradict each other. Leave out the repeated one.")
    return np.asarray(axes[:rank] / errors / singular_values[:rank, None])
