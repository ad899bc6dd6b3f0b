"""Designs and fits in which the random effects cannot be told from the errors."""

import itertools
from collections.abc import Sequence

import numpy as np

from lqreg._design.blocks import Blocks
from lqreg._design.factors import Levels
from lqreg._effects.design import EffectMoments, MixedDesign
from lqreg._effects.terms import Term
from lqreg._input.sample import Sample
from lqreg._typing import Floats
from lqreg._warnings import warn
from lqreg.exceptions import DegenerateFitWarning

# In simulations, 80% bands covered under 70% once the spare rows fell below both of these.
_FEW_SPARE_ROWS = 25
_SMALL_SPARE_SHARE = 0.2
_COLLAPSED_SHARE = 0.02  # of the rows' degrees of freedom, left to the errors by the fitted effects
SCALE_RUNS_TO_ZERO = (
    "the scale runs to zero, because the random effects alone fit the rows. Nearly all groups "
    "may have too few rows, or the response may not vary within them."
)


def check_estimable(sample: Sample, terms: Sequence[Term]) -> None:
    """Refuse a factor whose variance no values of y could show."""
    # Known correlations tell a factor from the errors and from the others, so it is not checked.
    factors = {}
    for term in terms:
        if term.between is None:
            grouping = sample.factors[term.factor]
            factors[term.factor] = Levels(grouping.codes, len(grouping.labels))

    has_repeats = sample.weights is not None and sample.weights.max() > 1
    for name, factor in factors.items():
        if len(terms) > 1:
            of_factor = f" of {name!r}"
            remedy = "Drop that factor"
        else:
            of_factor = ""
            remedy = "Check the groups, or use LaplaceQuantileRegressor"
        if factor.count == 1:
            raise ValueError(
                f"There is only one group{of_factor}, so the variance between groups cannot be "
                f"estimated. {remedy}."
            )
        if factor.count == len(sample.y) and not has_repeats:
            raise ValueError(
                f"Every group{of_factor} has one row, so the variance between groups cannot be "
                f"estimated apart from the scale of the errors. {remedy}."
            )

    for first, second in itertools.combinations(factors, 2):
        have_equal_counts = factors[first].count == factors[second].count
        if have_equal_counts and factors[first].lie_in(factors[second]):
            raise ValueError(
                f"The factors {first!r} and {second!r} make the same groups, so their variances "
                "cannot be told apart. Drop one."
            )


def warn_if_saturated(design: MixedDesign, posteriors: EffectMoments) -> None:
    """Warn if the effects leave next to no rows from which to learn the scale of the errors.

    Of several factors, the one with most levels is judged.
    """
    if not design.term.factors:
        _warn_if_groups_saturated(design.Z, design.blocks, posteriors.covs[0])
        return
    # That factor is eliminated first. One with known correlations is not in the chain at all.
    plan = design.term.elimination
    if plan.chain:
        finest = plan.tiers[0]
        Z = plan.rows.Z[: finest.q]
        _warn_if_groups_saturated(Z, Blocks(finest.children), posteriors.covs[plan.chain[0]])


def _warn_if_groups_saturated(Z: Floats, groups: Blocks, posterior_covs: Floats) -> None:
    n_rows = groups.n_rows
    q = len(Z)
    enough_rows = min(_FEW_SPARE_ROWS, _SMALL_SPARE_SHARE * n_rows)

    # By design, a group has its rows less the rank of its Z to spare. The rank is at most q.
    spare_rows = int(np.maximum(groups.sizes - q, 0).sum())
    if spare_rows < enough_rows:
        # It may be less, as when a column is constant within groups.
        grams = np.array([groups.sum_rows(column * Z) for column in Z]).transpose(2, 0, 1)
        ranks = np.linalg.matrix_rank(grams, hermitian=True)
        spare_rows = n_rows - int(ranks.sum())

    # In the fit, a group's effects use up q - tr C degrees of freedom.
    used_df = q * groups.n_groups - np.einsum("gkk->", posterior_covs)
    has_collapsed = n_rows - used_df < _COLLAPSED_SHARE * n_rows

    if spare_rows < enough_rows or has_collapsed:
        warn(
            f"There are about as many random effects as rows: {n_rows - spare_rows:,} for "
            f"{n_rows:,}. The effects can then absorb the errors, so the scale may collapse, and "
            "predictions for known groups lie too close to their past rows. Use fewer random "
            "effects, such as the intercept alone; or LaplaceQuantileRegressor, with groups= in "
            "its summary.",
            DegenerateFitWarning,
        )
