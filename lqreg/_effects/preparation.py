"""From a sample and the user's options to what the solver takes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqreg._design.blocks import Blocks, in_order, sort_into_groups
from lqreg._design.covariance import CovarianceStructure, JointStructure
from lqreg._design.factors import Levels, nested_order, outermost
from lqreg._design.linalg import independent_columns, triangular_root
from lqreg._design.scaling import Scaling, response_center_and_scale
from lqreg._design.terms import RandomTerm
from lqreg._effects.design import MixedDesign, Standardisation
from lqreg._effects.terms import Term
from lqreg._input.encoding import INTERCEPT_COLUMN
from lqreg._input.factors import Grouping
from lqreg._input.sample import Sample
from lqreg._typing import Floats, Indices


class Arrangement(NamedTuple):
    """The rows in the order that solvers need, with the random terms in the user's units."""

    blocks: Blocks
    order: Indices | None  # None if they are in it already
    term: RandomTerm

    def residual_design(self, residuals: Floats, tau: float, n_threads: int) -> MixedDesign:
        """A design without a fixed part, whose response is the residuals."""
        y = in_order(residuals, self.order)
        no_columns = np.empty((0, len(y)))
        return MixedDesign(no_columns, y, self.term, self.blocks, tau, n_threads)


def groups_are_blocks(terms: Sequence[Term]) -> bool:
    """They are for a lone factor whose levels are independent."""
    return len(terms) == 1 and terms[0].between is None


def arrange(
    sample: Sample, terms: Sequence[Term], groupings: Sequence[Grouping], Z: Floats | None = None
) -> Arrangement:
    """Sort the rows into independent blocks. ``Z`` takes the place of the terms' columns."""
    factors: list[Levels] = []
    if groups_are_blocks(terms):
        block_codes = groupings[0].codes
        order_in_blocks = None
    else:
        factors = [term.levels(grouping) for term, grouping in zip(terms, groupings, strict=True)]
        block_codes = _block_codes(sample, factors)
        order_in_blocks = nested_order(factors)
    blocks, order = sort_into_groups(
        block_codes, sample.weights, sample.group_weights, order_in_blocks
    )

    if Z is None:
        columns = [column for term in terms for column in term.columns]
        Z = sample.columns(columns, order)
    elif order is not None:
        Z = Z.take(order, axis=1)
    structure = JointStructure.of([term.structure for term in terms])
    ordered = tuple(replace(factor, codes=in_order(factor.codes, order)) for factor in factors)
    random_term = RandomTerm(Z, structure, z_map=np.eye(len(Z)), factors=ordered)
    return Arrangement(blocks, order, random_term)


def _block_codes(sample: Sample, factors: list[Levels]) -> Indices:
    """Each row's level of the outermost factor. Crossed factors make a single block."""
    outer = outermost(factors)
    if outer is not None:
        return outer.codes
    if sample.group_weights is not None:
        raise ValueError(
            "group_weight needs independent groups, and crossed or correlated factors have none. "
            "Use sample_weight."
        )
    return np.zeros(len(factors[0].codes), np.intp)


def arrange_for_fit(sample: Sample, terms: Sequence[Term]) -> Arrangement:
    """The arrangement by the sample's own factors. Without groups, all rows make one."""
    if sample.codes is None:
        one_group = Grouping(np.zeros(len(sample.y), np.intp), sample.labels)
        return arrange(sample, terms, [one_group])
    if len(terms) == 1:
        return arrange(sample, terms, list(sample.factors.values()))
    absent = [term.factor for term in terms if term.factor not in sample.factors]
    if absent:
        raise ValueError(f"summary needs the same data as the fit, which had the factors {absent}.")
    return arrange(sample, terms, [sample.factors[term.factor] for term in terms])


def standardise(
    sample: Sample, scaling: Scaling, terms: Sequence[Term], tau: float
) -> tuple[MixedDesign, Standardisation]:
    """The design for fitting, and the way back from its units to the user's."""
    blocks, order, random_term = arrange_for_fit(sample, terms)
    y_center, y_scale = response_center_and_scale(sample.y, scaling.intercept)
    y = (in_order(sample.y, order) - y_center) / y_scale

    has_slopes = any(term.columns != [INTERCEPT_COLUMN] for term in terms)
    if has_slopes and sample.codes is not None:
        for term, part in zip(terms, random_term.structure.parts, strict=True):
            names = sample.encoding.column_names(term.columns)
            factor_Z = random_term.Z[part.span]
            for structure, span in part.structure.diagonal_blocks:
                _check_effects(factor_Z[span], names[span], structure)
        random_term = random_term.standardised()

    n_threads = sample.reader.n_threads
    X = scaling.design(sample.X, order, n_threads)
    design = MixedDesign(X, y, random_term, blocks, tau, n_threads)
    return design, Standardisation(scaling, y_center, y_scale, random_term.z_map, order)


def _check_effects(Z: Floats, names: list[str], structure: CovarianceStructure) -> None:
    """Refuse an effect whose column is zero; or, among correlated ones, depends on the others."""
    if structure.name == "full":
        usable = independent_columns(triangular_root(_centred_slopes(Z).T))
    else:
        usable = np.flatnonzero(Z.any(axis=1))
    if len(usable) < len(names):
        first_unusable = np.setdiff1d(np.arange(len(names)), usable).min()
        raise ValueError(
            f"The random effect {names[first_unusable]!r} is zero, or repeats those before it, so "
            "its variance cannot be estimated. Drop it from random_effects, or from its term in "
            "the formula."
        )


def _centred_slopes(Z: Floats) -> Floats:
    """Z with its varying rows centred, if a constant one can take up their means.

    That keeps the rank, and stops a column such as calendar years from looking like the intercept.
    """
    is_constant = (Z[:, :1] == Z).all(axis=1)
    if not is_constant.any():
        return Z
    means = np.where(is_constant, 0, Z.mean(axis=1))
    return np.asarray(Z - means[:, None])
