"""The units over which a sandwich sums, and its covariance when few of them are independent.

With many independent blocks, they are the units. Crossed factors have none, and nested ones may
have few. An estimate's error is then linearised as c' g, in the rows' slopes g = V⁻¹ (Z u + e):

    c' g = (Z' V⁻¹ c)' u + a' W e,    a = c - Z Ψ Z' V⁻¹ c.

The first part takes its variance from Ψ, and the second from the rows' own scores. The symbols are
those of "Nested and crossed designs" in docs/methods/sandwich.md.
"""

from typing import NamedTuple

import numpy as np

from lqreg._design.linalg import positive_inverse
from lqreg._effects.design import MixedDesign
from lqreg._effects.posterior.factors import FactorPosterior
from lqreg._model.adapter import CovarianceRoot
from lqreg._solvers.gaussian import Solution
from lqreg._typing import Floats
from lqreg.inference._sandwich import effective_df, small_sample_factor

MANY_BLOCKS = 50
_LEAST_DF = 2  # as for any other sandwich: with fewer, an interval would be absurdly wide
_TINY = 1e-300  # stands for a variance of zero, by which one cannot divide


def has_many_blocks(design: MixedDesign) -> bool:
    """Whether the blocks are the sandwich's units. Those of one factor always are."""
    return not design.term.factors or design.blocks.n_groups >= MANY_BLOCKS


def unit_sums(design: MixedDesign, by_row: Floats) -> Floats:
    """Scores (parameters, rows) as (units, parameters): of blocks, or of rows and then levels."""
    if has_many_blocks(design):
        return design.blocks.sum_rows(by_row).T
    n_levels = sum(factor.count for factor in design.term.factors)
    of_levels = np.zeros((n_levels, len(by_row)))
    return np.vstack([by_row.T, of_levels])


def unit_products(design: MixedDesign, columns: Floats, factors: Floats) -> Floats:
    """``unit_sums`` of the columns times these factors of the rows."""
    if has_many_blocks(design):
        return design.blocks.sum_products(columns, factors).T
    return unit_sums(design, columns * factors)


def level_scores(posterior: FactorPosterior) -> Floats:
    """The scores of θ, for the units of ``unit_sums`` when those are rows and levels."""
    of_levels = posterior.level_scores()
    of_rows = np.zeros((len(posterior.errors), of_levels.shape[1]))
    return np.vstack([of_rows, of_levels])


def block_root(design: MixedDesign, influence: Floats, curvature: Floats) -> CovarianceRoot:
    """From the blocks' influences, and the rows' parts of the coefficients' bread."""
    n_blocks, n_parameters = influence.shape
    on_coefs = influence[:, : len(curvature)]
    df = effective_df(on_coefs, design.blocks.sum_rows(curvature).T)
    root = influence * small_sample_factor(n_blocks, len(design.X))
    return CovarianceRoot(root, _padded_df(df, n_parameters))


def _padded_df(of_coefs: Floats, n_parameters: int) -> Floats:
    """The parameters after the coefficients get no limit of their own."""
    return np.concatenate([of_coefs, np.full(n_parameters - len(of_coefs), np.inf)])


class ErrorPart(NamedTuple):
    """One of the independent parts of the coefficients' errors."""

    root: Floats  # (units, coefficients), whose squares sum to the part's variances T
    df: Floats  # ν, for each coefficient


def linearised_root(
    posterior: FactorPosterior,
    slopes: Floats,
    influence: Floats,
    basis: Floats,
    loadings: Floats,
    curvature: Floats,
) -> CovarianceRoot:
    """From the influences of the rows and levels.

    The first parameters are the coefficients. A row's influence on them is its slope g times
    c = ``loadings @ basis``, and a remainder that is taken as independent. ``basis`` starts with
    the weighted columns of X.
    """
    design = posterior.design
    n_rows = len(posterior.errors)
    n_columns = len(design.X)
    n_coefs = len(loadings)
    n_parameters = influence.shape[1]

    # Each column of the basis, less the effects that it would predict. So a = loadings @ within.
    solutions = [posterior.system.solve(posterior.precisions * column) for column in basis]
    within = basis - np.reshape([solution.fits for solution in solutions], basis.shape)

    # The rows' part has a g √(1 + W v) in the place of c g. The root puts back what fitting the
    # effects took from the variance of g.
    restored_slopes = slopes * np.sqrt(1 + posterior.precisions * posterior.variances)
    rows_root = influence[:, :n_coefs].copy()
    rows_root[:n_rows] += (loadings @ (within * restored_slopes - basis * slopes)).T
    rows_root *= small_sample_factor(n_rows, n_columns)
    rows_df = np.maximum(effective_df(rows_root[:n_rows], curvature.T), _LEAST_DF)

    information = design.X @ (posterior.precisions * within[:n_columns]).T  # X' V⁻¹ X
    inverse_information = positive_inverse(information)
    factor_parts = [
        _factor_part(posterior, k, solutions, loadings, inverse_information)
        for k in range(len(design.term.factors))
    ]

    # The other parameters keep their influences, and the factors' parts add nothing to them.
    roots = [np.hstack([rows_root, influence[:, n_coefs:]])]
    for part in factor_parts:
        roots.append(np.pad(part.root, [(0, 0), (0, n_parameters - n_coefs)]))
    df = _satterthwaite_df([ErrorPart(rows_root, rows_df), *factor_parts])
    return CovarianceRoot(np.vstack(roots), _padded_df(df, n_parameters))


def _factor_part(
    posterior: FactorPosterior,
    k: int,
    solutions: list[Solution],
    loadings: Floats,
    inverse_information: Floats,
) -> ErrorPart:
    """Factor k's part of (Z' V⁻¹ c)' u. ``solutions`` has one for each column b of the basis."""
    design = posterior.design
    system = posterior.system
    cov_factor = system.cov_factors[k]

    # u = L v, so the standard normal v has the coefficients L' Z' V⁻¹ b.
    on_v = np.array([system.part(k, solution.slopes) @ cov_factor for solution in solutions])
    between_root = design.term.factors[k].root
    if between_root is not None:
        on_v = between_root.T @ on_v
    on_v = on_v.reshape(len(solutions), -1)

    # M, for the effect that the levels show best.
    posterior_variances = np.einsum("gkk->gk", posterior.of_levels.covs[k])
    reliabilities = np.clip(1 - posterior_variances, 0, 1)
    effective_levels = (reliabilities**2).sum(axis=0).max()

    # U. Maximum likelihood takes the coefficients as known, and they use up some of the levels.
    of_X = on_v[: len(design.X)]
    mean_block_weight = design.blocks.total_group_weight / design.blocks.n_groups
    trace = np.trace(inverse_information @ of_X @ of_X.T) / mean_block_weight
    used_levels = trace * reliabilities.mean() / len(cov_factor)

    df = max(effective_levels - used_levels, 1.0)
    inflation = max(effective_levels / df, 1)
    root = (loadings @ on_v).T * np.sqrt(inflation)
    return ErrorPart(root, np.full(len(loadings), df))


def _satterthwaite_df(parts: list[ErrorPart]) -> Floats:
    """Each coefficient's (Σ T)² / Σ (T² / ν), over the parts."""
    variances = np.array([(part.root**2).sum(axis=0) for part in parts])
    dfs = np.array([part.df for part in parts])
    shares = variances / np.maximum(variances.sum(axis=0), _TINY)
    inverse_df = (shares**2 / dfs).sum(axis=0)
    return np.asarray(np.maximum(1 / np.maximum(inverse_df, _TINY), _LEAST_DF))
