"""From a sample and the user's options to what the solver takes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqreg._design.blocks import Blocks, in_order, sort_into_groups
from lqreg._design.covariance import CovarianceStructure, JointStructure
from lqreg._design.factors import nested_order, outermost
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
        """A design without a fixed part."""
        y = in_order(residuals, self.order)
        return MixedDesign(np.empty((0, len(y))), y, self.term, self.blocks, tau, False, n_threads)


def arrange(
    sample: Sample, terms: Sequence[Term], groupings: Sequence[Grouping], Z: Floats | None = None
) -> Arrangement:
    """Crossed factors make a single block. ``Z`` takes the place of the terms' columns."""
    codes, within, factors = groupings[0].codes, None, []
    if len(terms) > 1 or terms[0].between is not None:
        factors = [term.levels(grouping) for term, grouping in zip(terms, groupings, strict=True)]
        top, within = outermost(factors), nested_order(factors)
        codes = np.zeros(len(codes), np.intp) if top is None else top.codes
        if top is None and sample.group_weights is not None:
            raise ValueError(
                "group_weight needs independent groups, and crossed or correlated factors have "
                "none. Use sample_weight."
            )
    blocks, order = sort_into_groups(codes, sample.weights, sample.group_weights, within)
    if Z is None:
        Z = sample.columns([column for term in terms for column in term.columns], order)
    elif order is not None:
        Z = Z.take(order, axis=1)
    structure = JointStructure.of(
        [CovarianceStructure(t.covariance, len(t.columns)) for t in terms]
    )
    levels = tuple(replace(factor, codes=in_order(factor.codes, order)) for factor in factors)
    return Arrangement(blocks, order, RandomTerm(Z, structure, np.eye(len(Z)), levels))


def arrange_for_fit(sample: Sample, terms: Sequence[Term]) -> Arrangement:
    """Without groups, all rows make one."""
    if sample.codes is None:
        return arrange(sample, terms, [Grouping(np.zeros(len(sample.y), np.intp), sample.labels)])
    if len(terms) == 1:
        return arrange(sample, terms, list(sample.factors.values()))
    if absent := [term.factor for term in terms if term.factor not in sample.factors]:
        raise ValueError(f"summary needs the same data as the fit, which had the factors {absent}.")
    return arrange(sample, terms, [sample.factors[term.factor] for term in terms])


def standardise(
    sample: Sample, scaling: Scaling, terms: Sequence[Term], tau: float, laplace: bool
) -> tuple[MixedDesign, Standardisation]:
    """The design for fitting."""
    blocks, order, term = arrange_for_fit(sample, terms)
    y_center, y_scale = response_center_and_scale(sample.y, scaling.intercept)
    y = (in_order(sample.y, order) - y_center) / y_scale
    if any(own.columns != [INTERCEPT_COLUMN] for own in terms) and sample.codes is not None:
        for own, (structure, at) in zip(terms, term.structure.parts, strict=True):
            _check_effects(term.Z[at], sample.encoding.column_names(own.columns), structure)
        term = term.standardised()
    n_threads = sample.reader.n_threads
    design = MixedDesign(
        scaling.design(sample.X, order, n_threads), y, term, blocks, tau, laplace, n_threads
    )
    return design, Standardisation(scaling, y_center, y_scale, term.z_map, order)


def _check_effects(Z: Floats, names: list[str], structure: CovarianceStructure) -> None:
    usable = np.flatnonzero(Z.any(axis=1))
    if structure.name == "full":
        constant = (Z[:, :1] == Z).all(axis=1)
        centred = Z - Z.mean(axis=1, keepdims=True) * (constant.any() & ~constant)[:, None]
        usable = independent_columns(triangular_root(centred.T))
    if len(usable) < len(names):
        raise ValueError(
            f"The random effect {np.delete(names, usable).tolist()[0]!r} is zero, or repeats those "
            "before it, so its variance cannot be estimated. Drop it from random_effects."
        )
