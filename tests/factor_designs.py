"""Small random designs with several grouping factors, and their covariance by dense algebra."""

import numpy as np

from lqreg._design.blocks import Blocks
from lqreg._design.covariance import CovarianceStructure, JointStructure
from lqreg._design.factors import Levels, nested_order
from lqreg._design.terms import RandomTerm
from lqreg._effects.design import MixedDesign

KINDS = ["pupil", "class", "school", "rater", "item", "county"]
N_ROWS = 70


def random_design(kinds, sizes, seed):
    """A design whose factors have so many effects each, and an L for it.

    Pupils lie in classes in schools. Raters and items are crossed, and counties are correlated.
    """
    rng = np.random.default_rng(seed)
    pupils = rng.integers(24, size=N_ROWS)
    nested = {"pupil": pupils, "class": pupils % 8, "school": pupils % 2}
    factors = []
    for kind in kinds:
        crossed = rng.integers(5, size=N_ROWS)
        labels, codes = np.unique(nested.get(kind, crossed), return_inverse=True)
        root = None
        if kind == "county":
            root = rng.normal(size=(len(labels), len(labels))) / 2
        factors.append(Levels(codes, len(labels), root))
    order = np.argsort(nested_order(factors), kind="stable")
    sorted_factors = tuple(factor.on_rows(order) for factor in factors)

    structure = JointStructure.of([CovarianceStructure("full", q) for q in sizes[: len(kinds)]])
    Z = rng.normal(size=(structure.q, N_ROWS))
    term = RandomTerm(Z, structure, np.eye(structure.q), sorted_factors)
    one_block = Blocks(np.array([0, N_ROWS]), weights=rng.uniform(0.5, 2, N_ROWS))
    X = rng.normal(size=(2, N_ROWS))
    y = 2 * rng.normal(size=N_ROWS)
    theta = rng.normal(0.4, 0.3, structure.n_parameters)
    return MixedDesign(X, y, term, one_block, tau=0.7, n_threads=1), structure.cov_factor(theta)


def covariance_of_rows(design, cov_factor, precisions):
    """V = Z Ψ Z' + W⁻¹, as a dense matrix."""
    V = np.diag(1 / precisions)
    for factor, part in zip(design.term.factors, design.term.structure.parts, strict=True):
        between = np.eye(factor.count) if factor.root is None else factor.root @ factor.root.T
        loadings = cov_factor[part.span, part.span].T @ design.Z[part.span]
        V += between[np.ix_(factor.codes, factor.codes)] * (loadings.T @ loadings)
    return V
