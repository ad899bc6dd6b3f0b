"""The parts that all sandwich covariances share, and those of a dense linear quantile regression.

An estimate that solves Σ sᵢ(θ) = 0 over independent units i is off by about Σ B⁻¹ sᵢ, where the
bread B is minus the derivative of the sum's expectation. B⁻¹ sᵢ is the unit's influence, and the
covariance is the sum of the influences' outer products.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from lqreg._core import sums
from lqreg._core.records import UnitSums
from lqreg._design.linalg import positive_inverse
from lqreg._design.sparse import dummies, product
from lqreg._model.adapter import CovarianceRoot
from lqreg._solvers import exact
from lqreg._solvers.problem import Problem
from lqreg._typing import Floats, Indices
from lqreg.inference._density import kernel_densities, nid_densities, rows_on_fit

NO_DENSITY = (
    "There are too few rows near the fitted quantile to estimate its density, so this method "
    "gives no standard errors. Use method='bootstrap' if the model has it, fewer columns, or a "
    "quantile nearer the median."
)
LONE_UNIT_DF = 1.0  # marks a coefficient that one unit decides
_LONE_SHARE = 0.8  # a unit with this much of a coefficient's bread decides it alone
_FEWEST_DF = 2.0  # Satterthwaite's formula is for small relative errors, and overstates large ones
_FOURTH_POWER_RANGE = 1e100  # of a sum of squares, within which its own square is a float
_CHUNK_CELLS = 1 << 20  # of a dense array with a number for each row and coefficient
_SINGULAR = 1e14  # the condition number at which a solution has no correct digits to spare


def solve_bread(bread: Floats, scores: Floats) -> Floats:
    """``scores @ inv(bread)``, or an error if the data say nothing of some direction."""
    if not len(bread):
        return scores
    sizes = np.sqrt(np.abs(bread.diagonal()))
    if not (sizes > 0).all():
        raise ValueError(NO_DENSITY)

    # With a unit diagonal, the condition number does not depend on the parameters' units.
    scaled = bread / sizes / sizes[:, None]
    factors, pivots, is_singular = lapack.dgetrf(scaled)
    if is_singular:
        raise ValueError(NO_DENSITY)
    inverse_condition, _ = lapack.dgecon(factors, np.linalg.norm(scaled, 1))
    if not inverse_condition > 1 / _SINGULAR:
        raise ValueError(NO_DENSITY)
    solution, _ = lapack.dgetrs(factors, pivots, (scores / sizes).T)
    return np.asarray(solution.T / sizes)


def by_unit(scores: Any, codes: Indices | None, n_units: int = 0) -> Any:
    """Sum the rows' scores (parameters, rows) within clusters; returns (units, parameters).

    Without ``codes`` each row is a unit. Sparse scores stay sparse.
    """
    if codes is None:
        return scores.T
    n_units = max(n_units, codes.max() + 1)
    if sparse.issparse(scores):
        return (scores @ dummies(codes, n_units)).T
    totals = np.empty((len(scores), n_units))
    for k, of_parameter in enumerate(scores):
        totals[k] = np.bincount(codes, of_parameter, n_units)
    return totals.T


def small_sample_factor(n_units: int, n_parameters: int) -> float:
    """sqrt(n / (n - p)), since the fit makes p sums of the scores zero; at most sqrt(2).

    The limit is for parameters that are estimated within units, of which there may be more than n.
    A column that is zero in all units but one takes nothing from the others: leave it out of p.
    """
    n_left = max(n_units - n_parameters, n_units / 2)
    return math.sqrt(n_units / n_left)


def effective_df(influence: Floats, curvature: Floats, units: Indices | None = None) -> Floats:
    """``satterthwaite_df``, from the influences and the units' parts of the bread.

    Both are (units, parameters). If only some ``units`` have a part, the second may have just their
    rows.
    """
    n_units = len(influence)
    by_parameter = np.ascontiguousarray(influence.T)
    _, meat, fourth_powers = sums.powers(by_parameter, None)
    is_in_range = (meat > 1 / _FOURTH_POWER_RANGE) & (meat < _FOURTH_POWER_RANGE)
    if not is_in_range.all():
        by_parameter = by_parameter / np.sqrt(meat)[:, None]
        _, meat, fourth_powers = sums.powers(by_parameter, None)

    # Σ b² and Σ b m, over the units that have a part of the bread, which is scaled to 1.
    bread = curvature.sum(axis=0)
    bread_shares = curvature.T / bread[:, None]
    if units is not None:
        by_parameter = by_parameter.take(units, axis=1)
    unit_sums = UnitSums(
        meat=meat,
        squared_meat=fourth_powers,
        bread=np.ones(len(bread)),
        squared_bread=np.einsum("pn,pn->p", bread_shares, bread_shares),
        products=np.einsum("pn,pn,pn->p", bread_shares, by_parameter, by_parameter),
        largest_bread=curvature.max(axis=0) / bread,
    )
    return satterthwaite_df(unit_sums, n_units)


def satterthwaite_df(unit_sums: UnitSums, n_units: int) -> Floats:
    """Satterthwaite's degrees of freedom for sandwich standard errors.

    A standard error is sqrt(M) / B, where the meat M and the bread B are sums over units. If a
    unit has the shares mᵢ and bᵢ of them, it moves the log of the error by
    dᵢ = (mᵢ - 1/n) / 2 - (bᵢ - 1/n). The log of a scaled χ with ν degrees of freedom has the
    variance 1 / 2ν, so ν = 1 / (2 Σ dᵢ²). At a tail quantile a few units carry most of both sums,
    and ν is far below n.
    """
    meat = unit_sums.meat
    bread = unit_sums.bread
    squared_meat_shares = unit_sums.squared_meat / meat / meat
    squared_bread_shares = unit_sums.squared_bread / bread / bread
    products = unit_sums.products / meat / bread

    # d is m / 2 - b less its mean of -1 / 2n, so Σ d² = Σ m² / 4 + Σ b (b - m) - 1 / 4n.
    cross_terms = squared_bread_shares - products
    log_error_variance = squared_meat_shares / 4 + cross_terms - 0.25 / n_units
    df = 1 / (2 * np.maximum(log_error_variance, 0))
    df = np.where(np.isnan(df), np.inf, np.maximum(df, _FEWEST_DF))

    # The fit zeroes the score of a unit that decides a coefficient alone, so the meat misses it.
    largest_share = unit_sums.largest_bread / bread
    is_lone = largest_share - 1 / n_units > _LONE_SHARE
    return np.where(is_lone, LONE_UNIT_DF, df)


def leverage_df(design: Any, weights: Floats | None, codes: Indices, reported: Floats) -> Floats:
    """For each ``reported`` coefficient, the effective number of groups that bear on it, less one.

    In least squares, a row has the weight a = w l' (X'WX)⁻¹ x in the coefficient l' β, so its
    group has γ = Σ a² of the variance. As many equal groups as (Σ γ)² / Σ γ² would give the
    variance the same accuracy. A contrast between two levels of four groups each rests on 8,
    however many other groups there are. ``design`` is (rows, coefficients), and may be sparse.
    """
    weighted = design if weights is None else design * (weights / weights.max())[:, None]
    directions = reported @ positive_inverse(product(weighted.T, design))

    df = np.empty(len(reported))
    step = _CHUNK_CELLS // len(codes) + 1
    for start in range(0, len(reported), step):
        row_weights = (weighted @ directions[start : start + step].T).T  # a
        # The result does not depend on the unit of a, and in this one its powers stay in range.
        row_weights /= np.abs(row_weights).max(axis=1, keepdims=True)
        gamma = by_unit(row_weights**2, codes)
        df[start : start + step] = gamma.sum(axis=0) ** 2 / (gamma**2).sum(axis=0) - 1
    # An aliased coefficient has no weights, and gets NaN above.
    return np.where(np.isnan(df), np.inf, np.maximum(df, _FEWEST_DF))


def kernel_sandwich(
    problem: Problem,
    residuals: Floats,
    codes: Indices | None,
    reported: Floats,
    n_in_one_group: int = 0,
) -> CovarianceRoot:
    """Powell's sandwich: the scores are w x (τ - [r < 0]), and the bread is Σ w K(r) x x'.

    ``reported`` maps the problem's coefficients to the user's. ``n_in_one_group`` counts the
    columns that are zero in all clusters but one. The root has a row for each unit.
    """
    n_rows = len(residuals)
    n_coefs = problem.n_parameters
    n_units = n_rows if codes is None else codes.max() + 1
    on_fit = rows_on_fit(residuals, problem.y_scale, problem.n_threads)
    if len(on_fit) == n_rows or not n_coefs:
        return CovarianceRoot(np.zeros((n_units, len(reported))))

    kernel = kernel_densities(
        residuals, problem.weights, on_fit, n_coefs, problem.tau, problem.y_scale
    )
    bread_root, _ = problem.rows(kernel.rows)
    bread_root *= np.sqrt(kernel.values)
    # A row l' B⁻¹ for each reported coefficient l' β.
    directions = solve_bread(bread_root @ bread_root.T, reported)
    curvature = (directions @ bread_root) ** 2
    del bread_root  # the influences can use its memory

    inflation = small_sample_factor(n_units, n_coefs - n_in_one_group)
    slopes = loss_slopes(residuals, on_fit, problem.tau)
    influence = by_unit(problem.weighted_fits(directions * inflation, slopes), codes)
    return CovarianceRoot(influence, _kernel_df(influence, curvature, kernel.rows, codes))


def loss_slopes(residuals: Floats, on_fit: Indices, tau: float) -> Floats:
    """Each row's τ - [r < 0]. A row on the fit gets the mean of the slopes on its two sides."""
    slopes = np.where(residuals < 0, tau - 1, tau)
    slopes[on_fit] = tau - 0.5
    return slopes


def _kernel_df(
    influence: Floats, curvature: Floats, rows: Indices, codes: Indices | None
) -> Floats:
    """``effective_df``, from the parts of the bread (parameters, rows) that some ``rows`` have."""
    if codes is None:
        return effective_df(influence, curvature.T, rows)
    return effective_df(influence, by_unit(curvature, codes[rows], len(influence)))


def nid_root(problem: Problem, theta: Floats) -> Floats:
    """The sandwich of Hendricks and Koenker (1992), whose meat is τ (1 - τ) Σ w² x x'."""

    def residuals_at(quantile: float) -> Floats:
        return exact.solve(replace(problem, tau=quantile), theta).estimate.residuals

    tau = problem.tau
    densities = nid_densities(residuals_at, problem.size, tau, problem.y_scale)
    design, weights = problem.rows(np.arange(problem.size))
    bread = (design * (weights * densities)) @ design.T
    meat_root = (design * weights).T
    return solve_bread(bread, meat_root) * math.sqrt(tau * (1 - tau))
