"""The parts that all sandwich covariances share, and those of a linear quantile regression.

An estimate that solves Σ sᵢ(θ) = 0 over independent units i is off by about Σ B⁻¹ sᵢ, where the
bread B is minus the derivative of the sum's expectation. B⁻¹ sᵢ is the unit's influence, and the
covariance is the sum of the influences' outer products.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.linalg import lapack

from lqreg._core import check_loss, sums
from lqreg._design.sparse import dummies
from lqreg._loss import weighted_quantiles
from lqreg._model.adapter import TIE, CovarianceRoot
from lqreg._solvers import exact
from lqreg._solvers.problem import Problem
from lqreg._typing import Floats, Indices

NO_DENSITY = (
    "There are too few rows near the fitted quantile to estimate its density, so this method "
    "gives no standard errors. Use method='bootstrap'."
)
LONE_UNIT_DF = 1.0
_LONE_SHARE = 0.8  # a unit with this much of a coefficient's bread decides it alone
_FEWEST_DF = 2.0  # the approximation below is for small relative errors, and overstates large ones
_FOURTH_POWER_RANGE = 1e100  # of a sum of squares, within which its own square is a float
_KERNEL_REACH = 7.0  # bandwidths; the normal kernel is 2e-11 of its height there
_SINGULAR = 1e14  # the condition number at which a solution has no correct digits to spare


def hall_sheather(n_rows: int, tau: float) -> float:
    """The bandwidth, in probability, for the density at a quantile (Hall and Sheather 1988).

    With z = Φ⁻¹(τ), h³ = Φ⁻¹(0.975)² · 1.5 φ(z)² / (2z² + 1) / n, halved until τ ± h is in (0, 1).
    """
    z = special.ndtri(tau)
    shape = 1.5 * math.exp(-z * z) / (2 * math.pi) / (2 * z * z + 1)
    width = (special.ndtri(0.975) ** 2 * shape / n_rows) ** (1 / 3)
    while not width < min(tau, 1 - tau):
        width /= 2
    return float(width)


def solve_bread(bread: Floats, scores: Floats) -> Floats:
    """``scores @ inv(bread)``, or an error if the data say nothing of some direction."""
    if not len(sizes := np.sqrt(np.abs(bread.diagonal()))):
        return scores
    if not (sizes > 0).all():
        raise ValueError(NO_DENSITY)
    scaled = bread / sizes / sizes[:, None]
    factors, swaps, singular = lapack.dgetrf(scaled)
    if singular or not lapack.dgecon(factors, np.linalg.norm(scaled, 1))[0] > 1 / _SINGULAR:
        raise ValueError(NO_DENSITY)
    return np.asarray(lapack.dgetrs(factors, swaps, (scores / sizes).T)[0].T / sizes)


def by_unit(scores: Any, codes: Indices | None, n_units: int = 0) -> Any:
    """Sum the rows' scores (parameters, rows) within clusters; returns (units, parameters).

    Sparse scores stay sparse.
    """
    if codes is None:
        return scores.T
    n_units = max(n_units, codes.max() + 1)
    if sparse.issparse(scores):
        return (scores @ dummies(codes, n_units)).T
    return np.array([np.bincount(codes, row, n_units) for row in scores]).reshape(-1, n_units).T


def small_sample_factor(n_units: int, n_parameters: int) -> float:
    """sqrt(n / (n - p)), since the fit makes p sums of the scores zero; at most sqrt(2).

    The limit is for parameters that are estimated within units, of which there may be more than n.
    """
    return math.sqrt(n_units / max(n_units - n_parameters, n_units / 2))


def effective_df(influence: Floats, curvature: Floats, units: Indices | None = None) -> Floats:
    """Satterthwaite's degrees of freedom for sandwich standard errors.

    A standard error is sqrt(M) / B, where the meat M and the bread B are sums over units. If a
    unit has the shares mᵢ and bᵢ of them, it moves the log of the error by
    dᵢ = (mᵢ - 1/n) / 2 - (bᵢ - 1/n). The log of a scaled χ with ν degrees of freedom has the
    variance 1 / 2ν, so ν = 1 / (2 Σ dᵢ²). At a tail quantile a few units carry most of both sums,
    and ν is far below n.

    Both arguments are (units, parameters): the influences, and the units' parts of the bread.
    If only some ``units`` have a part, the second may have just their rows.
    """
    n_units, by_parameter = len(influence), np.ascontiguousarray(influence.T)
    _, squares, fourths = sums.powers(by_parameter, None)
    if not ((squares > 1 / _FOURTH_POWER_RANGE) & (squares < _FOURTH_POWER_RANGE)).all():
        by_parameter = by_parameter / np.sqrt(squares)[:, None]
        _, squares, fourths = sums.powers(by_parameter, None)
    own = by_parameter if units is None else by_parameter.take(units, axis=1)
    parts = curvature.T / (bread := curvature.sum(axis=0))[:, None]
    # Σ (m / 2 - b)² = Σ (m / 2)² + Σ b (b - m), and mᵢ / 2 - bᵢ has the mean -1 / 2n.
    crossed = np.einsum("pn,pn->p", parts, parts - own**2 / squares[:, None])
    total = fourths / squares / squares / 4 + crossed - 0.25 / n_units
    df = 1 / (2 * np.maximum(total, 0))
    df = np.where(np.isnan(df), np.inf, np.maximum(df, _FEWEST_DF))
    # The fit zeroes the score of a unit that decides a coefficient alone, so the meat misses it.
    return np.where(curvature.max(axis=0) / bread - 1 / n_units > _LONE_SHARE, LONE_UNIT_DF, df)


def kernel_sandwich(
    problem: Problem, residuals: Floats, codes: Indices | None, reported: Floats
) -> CovarianceRoot:
    """Powell's sandwich: the scores are w x (τ - [r < 0]), and the bread is Σ w K(r) x x'.

    ``reported`` maps the problem's coefficients to the user's.
    """
    n_rows, p, tau = len(residuals), problem.n_parameters, problem.tau
    n_units = n_rows if codes is None else codes.max() + 1
    fitted = check_loss.near(residuals, TIE * problem.y_scale, problem.n_threads)
    if len(fitted) == n_rows or not p:
        return CovarianceRoot(np.zeros((n_units, len(reported))))
    near, densities = kernel_densities(residuals, problem.weights, fitted, p, tau, problem.y_scale)
    band = problem.rows(near)[0] * np.sqrt(densities)
    inverse = solve_bread(band @ band.T, reported)
    influence = problem.weighted_fits(
        inverse * small_sample_factor(n_units, p), loss_slopes(residuals, fitted, tau)
    )
    root = by_unit(influence, codes)
    return CovarianceRoot(root, kernel_df(root, (inverse @ band) ** 2, near, codes))


def loss_slopes(residuals: Floats, fitted: Indices, tau: float) -> Floats:
    """A row on the fit gets the mean of the slopes on its two sides."""
    slopes = tau - (residuals < 0)
    slopes[fitted] = tau - 0.5
    return np.asarray(slopes)


def kernel_densities(
    residuals: Floats, weights: Floats | None, fitted: Indices, p: int, tau: float, y_scale: float
) -> tuple[Indices, Floats]:
    """The rows that the kernel reaches, and w K(r) at them."""
    # The fit passes through as many rows as it has coefficients. They were put there, and would
    # inflate the density, so they count half.
    evidence = np.ones(len(residuals)) if weights is None else weights.copy()
    evidence[fitted] *= 1 - 0.5 * min(p / max(len(fitted), 1), 1)
    width = hall_sheather(len(residuals), tau)
    low, high = weighted_quantiles(residuals, evidence, np.array([tau - width, tau + width]))
    # K is normal, with the variance of a uniform kernel between those two quantiles.
    bandwidth = (high - low) / math.sqrt(12) if high - low > TIE * y_scale else 0
    bandwidth = bandwidth or np.abs(np.delete(residuals, fitted)).min() / 2
    near = check_loss.near(residuals, _KERNEL_REACH * bandwidth, 1)
    heights = np.exp(-0.5 * (residuals[near] / bandwidth) ** 2) / math.sqrt(2 * math.pi)
    return near, evidence[near] * heights / bandwidth


def kernel_df(influence: Floats, curvature: Floats, near: Indices, codes: Indices | None) -> Floats:
    """``effective_df``, from the parts of the bread (parameters, rows) at the ``near`` rows."""
    if codes is None:
        return effective_df(influence, curvature.T, near)
    return effective_df(influence, by_unit(curvature, codes[near], len(influence)))


def nid_densities(
    residuals_at: Callable[[float], Floats], n_rows: int, tau: float, y_scale: float
) -> Floats:
    """2h / (x β(τ + h) - x β(τ - h)), or zero where those two fits meet or cross."""
    width = hall_sheather(n_rows, tau)
    gaps = residuals_at(tau - width) - residuals_at(tau + width)
    return np.where(gaps > TIE * y_scale, 2 * width / gaps, 0)


def nid_root(problem: Problem, theta: Floats) -> Floats:
    """The sandwich of Hendricks and Koenker (1992), whose meat is τ (1 - τ) Σ w² x x'."""

    def residuals_at(level: float) -> Floats:
        return exact.solve(replace(problem, tau=level), theta).estimate.residuals

    tau = problem.tau
    densities = nid_densities(residuals_at, problem.size, tau, problem.y_scale)
    design, weights = problem.rows(np.arange(problem.size))
    bread = (design * (weights * densities)) @ design.T
    return solve_bread(bread, (design * weights).T) * math.sqrt(tau * (1 - tau))
