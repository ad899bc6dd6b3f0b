"""Step 3: the quantile of rows that are each known only as a mixture of normals.

Without its effects, a row's response is x γ + s(x) e, where e has the distribution function F of
that row's mixture. With q = (x β - x γ) / s(x), the row's expected check loss is

    s(x) E ρ_τ(e - q) = s(x) (∫ F - τ q) + a constant,

where the integral runs up to q. This is smooth and convex in β. Its gradient is -x (τ - F(q)), and
its Hessian is x' x F'(q) / s(x).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lqreg._core import row_mixtures
from lqreg._design.blocks import row_runs
from lqreg._design.linalg import positive_inverse, weighted_gram
from lqreg._errors.mixture import RowMixtures
from lqreg._loss import weighted_quantile
from lqreg._solvers import smooth
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats

_LEAST_DENSITY = 1e-6  # times τ (1 - τ): far below any density at the τ-quantile
_START_ROWS = 2_000  # enough to place the start within a few hundredths of s(x)
_MOST_STEPS = 200
_ROWS_AT_ONCE = 2**17  # their mixtures take 3 MB a component


class RowLaws(NamedTuple):
    """The law of each row's response without its effects, x γ + s(x) e."""

    means: Floats  # x γ
    stds: Floats  # s(x)
    mixtures: RowMixtures  # of e

    def standardised(self, fitted: Floats) -> Floats:
        """q = (x β - x γ) / s(x), for the fitted values x β."""
        return (fitted - self.means) / self.stds


def minimise_expected_loss(
    X: Floats,
    laws_of: Callable[[slice], RowLaws],
    stds: Floats,
    weights: Floats,
    tau: float,
    *,
    gamma: Floats,
    tol: float,
    n_threads: int,
) -> Result[Floats]:
    """The β that solves Σ x (τ - F(q)) = 0, by Newton's method. X is (columns, rows).

    ``laws_of`` gives the laws of some rows, and ``stds`` is s(x).

    The result's value is minus the expected check loss, less a constant. It is in units of the mean
    s(x), so that ``tol`` has the size that it has for a log-likelihood.
    """
    mean_std = float(weights @ stds / weights.sum())

    # Past all rows the loss is linear, so a little curvature is added that no row gives.
    runs = row_runs(len(weights), _ROWS_AT_ONCE)
    gram = np.zeros((len(X), len(X)))
    for run in runs:
        gram += weighted_gram(X[:, run], weights[run] / stds[run])
    least_curvature = _LEAST_DENSITY * tau * (1 - tau) * gram

    def negated_loss(beta: Floats) -> tuple[float, Floats, Floats]:
        """Minus the loss, with its gradient and Hessian."""
        loss = 0.0
        gradient = np.zeros(len(X))
        curvature = least_curvature.copy()
        for run in runs:
            laws = laws_of(run)
            fitted = beta @ X[:, run]
            of_run = row_mixtures.expected_loss(
                fitted, laws.means, laws.stds, weights[run], *laws.mixtures, tau, n_threads
            )
            loss += of_run.total
            gradient += X[:, run] @ of_run.descents
            curvature += weighted_gram(X[:, run], of_run.curvatures)
        return -loss / mean_std, gradient / mean_std, -curvature / mean_std

    # Start where all rows have about the same q, with x β = x γ + q s(x). The coefficients of s(x)
    # are gram⁻¹ Σ x, by least squares with the weights 1 / s(x).
    start_rows = slice(None, None, len(weights) // _START_ROWS + 1)
    pooled_q = _pooled_quantile(laws_of(start_rows).mixtures, weights[start_rows], tau)
    start = gamma + pooled_q * positive_inverse(gram) @ (X @ weights)

    newton_tol = smooth.newton_tolerance(tol, len(weights))
    result = smooth.newton(negated_loss, start, smooth.UNBOUNDED, newton_tol, _MOST_STEPS)
    if result.status is Status.STALLED:
        # The loss is convex, so a point from which no step gains is its minimum.
        return result._replace(status=Status.CONVERGED)
    return result


def _pooled_quantile(mixtures: RowMixtures, weights: Floats, tau: float) -> float:
    """Roughly the τ-quantile of e over these rows: that of the components' means."""
    masses = mixtures.shares * weights
    return weighted_quantile(mixtures.means.ravel(), masses.ravel(), tau)
