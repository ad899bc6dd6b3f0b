"""The units over which a sandwich sums, and its covariance when few of them are independent.

With many independent blocks, they are the units. Crossed factors have none, and nested ones may
have few. An estimate's error is then linearised. A sum Σ dᵢ gᵢ over the rows' slopes g = V⁻¹ (Z u +
e) is (Z' V⁻¹ d)' u plus Σ aᵢ wᵢ eᵢ, where a is what is left of d beside its own predicted effects.
The first part takes its variance from Ψ, and the second from the rows' own scores.
"""

import numpy as np

from lqreg._design.linalg import positive_inverse
from lqreg._effects.design import MixedDesign
from lqreg._effects.posterior.factors import FactorPosterior
from lqreg._model.adapter import CovarianceRoot
from lqreg._typing import Floats
from lqreg.inference._sandwich import effective_df, small_sample_factor

MANY_BLOCKS = 50


def has_many_blocks(design: MixedDesign) -> bool:
    """Whether the blocks are the sandwich's units. Those of one factor always are."""
    return not design.term.factors or design.blocks.n_groups >= MANY_BLOCKS


def unit_sums(design: MixedDesign, by_row: Floats) -> Floats:
    """Scores (parameters, rows) as (units, parameters): of blocks, or of rows and levels."""
    if has_many_blocks(design):
        return design.blocks.sum_rows(by_row).T
    n_levels = sum(factor.count for factor in design.term.factors)
    return np.vstack([by_row.T, np.zeros((n_levels, len(by_row)))])


def level_scores(posterior: FactorPosterior) -> Floats:
    """The scores of θ, for the units of ``unit_sums`` when those are rows and levels."""
    return np.pad(posterior.level_scores(), [(len(posterior.errors), 0), (0, 0)])


def block_root(design: MixedDesign, influence: Floats, curvature: Floats) -> CovarianceRoot:
    """From the blocks' influences, and the rows' parts of the coefficients' bread."""
    df = effective_df(influence[:, : len(curvature)], design.blocks.sum_rows(curvature).T)
    df = np.r_[df, np.full(influence.shape[1] - len(df), np.inf)]
    return CovarianceRoot(influence * small_sample_factor(len(influence), len(design.X)), df)


def linearised_root(
    posterior: FactorPosterior,
    slopes: Floats,
    influence: Floats,
    basis: Floats,
    loadings: Floats,
    curvature: Floats,
) -> CovarianceRoot:
    """From the influences of the rows and levels.

    On the first few parameters, a row's is its slope times ``loadings @ basis``, and a remainder
    that is taken as independent. ``basis`` starts with the weighted columns of X.
    """
    design, system, n_rows, p = (
        posterior.design,
        posterior.system,
        len(posterior.errors),
        len(loadings),
    )
    solutions = [system.solve(posterior.precisions * column) for column in basis]
    within = basis - np.reshape([solution.fits for solution in solutions], basis.shape)
    # The fit of the effects takes the share w var(z u) of a slope's variance.
    restored = slopes * np.sqrt(1 + posterior.precisions * posterior.variances)
    own = influence[:, :p].copy()
    own[:n_rows] += (loadings @ (within * restored - basis * slopes)).T
    own *= small_sample_factor(n_rows, len(design.X))
    roots = [np.hstack([own, influence[:, p:]])]
    variances, dfs = (
        [(own**2).sum(axis=0)],
        [np.maximum(effective_df(own[:n_rows], curvature.T), 2)],
    )

    n_coefs = len(design.X)
    inverse = positive_inverse(design.X @ (posterior.precisions * within[:n_coefs]).T)
    for k, factor in enumerate(design.term.factors):
        pulls = np.array(
            [system.part(k, solution.slopes) @ system.cov_factors[k] for solution in solutions]
        )
        pulls = (pulls if factor.root is None else factor.root.T @ pulls).reshape(len(basis), -1)
        # Maximum likelihood takes the coefficients as known, and they use up some of the levels.
        used = np.trace(inverse @ pulls[:n_coefs] @ pulls[:n_coefs].T) / basis_weight(design)
        shares = np.clip(1 - np.einsum("gkk->gk", posterior.of_levels.covs[k]), 0, 1)
        seen = (shares**2).sum(axis=0).max()
        left = max(seen - used * shares.mean() / len(shares.T), 1.0)
        effects = (loadings @ pulls).T * np.sqrt(max(seen / left, 1))
        roots.append(np.pad(effects, [(0, 0), (0, influence.shape[1] - p)]))
        variances.append((effects**2).sum(axis=0))
        dfs.append(np.full(p, left))
    shares = np.array(variances) / np.maximum(sum(variances), 1e-300)
    df = 1 / np.maximum((shares**2 / dfs).sum(axis=0), 1e-300)
    return CovarianceRoot(
        np.vstack(roots), np.r_[np.maximum(df, 2), np.full(influence.shape[1] - p, np.inf)]
    )


def basis_weight(design: MixedDesign) -> float:
    """The blocks' mean weight."""
    return design.blocks.total_group_weight / design.blocks.n_groups
