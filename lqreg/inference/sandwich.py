"""Covariances of a linear quantile regression, and the parts that other sandwiches share."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from lqreg._loss import weighted_quantiles
from lqreg._typing import Floats, Indices
from lqreg.inference.study import Spread
from lqreg.linear import exact
from lqreg.linear.problem import Problem

NO_DENSITY = (
    "There are too few rows near the fitted quantile to estimate its density, so this method "
    "gives no standard errors. Use method='bootstrap'."
)
LONE_UNIT_DF = 1.0
_TIE = 1e-9  # of the response's spread


def hall_sheather(n_rows: int, tau: float) -> float:
    """The bandwidth, in probability, for the density at a quantile (Hall and Sheather 1988)."""
    z = special.ndtri(tau)
    shape = 1.5 * math.exp(-z * z) / (2 * math.pi) / (2 * z * z + 1)
    width = (special.ndtri(0.975) ** 2 * shape / n_rows) ** (1 / 3)
    while not width < min(tau, 1 - tau):
        width /= 2
    return float(width)


def solve_bread(bread: Floats, scores: Floats) -> Floats:
    """``scores @ inv(bread)``, or an error if the data say nothing of some direction."""
    sizes = np.sqrt(np.abs(bread.diagonal()))
    if not (sizes > 0).all() or (
        len(sizes) and np.linalg.cond(bread / sizes / sizes[:, None]) > 1e14
    ):
        raise ValueError(NO_DENSITY)
    return np.asarray(np.linalg.solve(bread, scores.T).T)


def by_unit(scores: Floats, codes: Indices | None) -> Floats:
    """Sum the rows' scores (parameters, rows) within clusters; returns (units, parameters)."""
    if codes is None:
        return scores.T
    sums = np.array([np.bincount(codes, column) for column in scores]).reshape(-1, codes.max() + 1)
    return np.asarray(sums.T)


def small_sample_factor(n_units: int, n_parameters: int) -> float:
    """Scores at the estimate are too small, by about the share of units that it used up."""
    return math.sqrt(n_units / max(n_units - n_parameters, n_units / 2))


def effective_df(influence: Floats, curvature: Floats) -> Floats:
    """Satterthwaite's degrees of freedom for sandwich standard errors.

    At a tail quantile a few units carry most of the meat and of the bread, so the errors are
    noisier than the count of units suggests. Both arguments are (units, parameters): the
    influences, and each unit's part in the bread along that parameter.
    """
    meat, bread = (part / part.sum(axis=0) - 1 / len(part) for part in (influence**2, curvature))
    df = 1 / (2 * ((meat / 2 - bread) ** 2).sum(axis=0))
    df = np.where(np.isnan(df), np.inf, np.maximum(df, 2))
    # The fit zeroes the score of a unit that decides a coefficient alone, so it shows no spread.
    return np.where(bread.max(axis=0) > 0.8, LONE_UNIT_DF, df)


def kernel_sandwich(
    design: Floats,
    residuals: Floats,
    weights: Floats,
    tau: float,
    codes: Indices | None,
    y_scale: float,
    reported: Floats,
) -> Spread:
    """The sandwich with Powell's kernel estimate of the densities at the fit.

    ``design`` is transposed, and ``reported`` maps its coefficients to the user's.
    """
    fitted = np.abs(residuals) <= _TIE * y_scale
    if fitted.all() or not len(design):
        return Spread(
            np.zeros((len(residuals) if codes is None else codes.max() + 1, len(reported)))
        )
    # The fit passes through as many rows as it has coefficients. They were put there, and would
    # inflate the density, so they count half.
    evidence = np.where(fitted, 1 - 0.5 * min(len(design) / max(fitted.sum(), 1), 1), 1) * weights
    width = hall_sheather(len(residuals), tau)
    low, high = weighted_quantiles(residuals, evidence, np.array([tau - width, tau + width]))
    # A normal kernel with the variance of the uniform one between those two quantiles.
    bandwidth = (high - low) / math.sqrt(12) if high - low > _TIE * y_scale else 0
    bandwidth = bandwidth or np.abs(residuals[~fitted]).min() / 2
    densities = (
        evidence
        * np.exp(-0.5 * (residuals / bandwidth) ** 2)
        / (bandwidth * math.sqrt(2 * math.pi))
    )
    leverage = solve_bread((design * densities) @ design.T, reported) @ design
    slopes = np.where(fitted, tau - 0.5, tau - (residuals < 0))
    influence = by_unit(leverage * (weights * slopes), codes)
    df = effective_df(influence, by_unit(leverage**2 * densities, codes))
    return Spread(influence * small_sample_factor(len(influence), len(design)), df)


def nid_root(problem: Problem, theta: Floats) -> Floats:
    """Densities from the gap between two nearby quantile fits (Hendricks and Koenker 1992)."""
    tau, width = problem.tau, hall_sheather(len(problem.y), problem.tau)
    low, high = (
        exact.solve(replace(problem, tau=level), theta).point
        for level in (tau - width, tau + width)
    )
    gaps = low.residuals - high.residuals
    # Where the two fits meet or cross, the density is taken as zero.
    densities = np.where(gaps > _TIE * problem.y_scale, 2 * width / gaps, 0)
    design, weights = problem.rows(np.arange(problem.size))
    bread = (design * (weights * densities)) @ design.T
    return solve_bread(bread, (design * weights).T) * math.sqrt(tau * (1 - tau))
