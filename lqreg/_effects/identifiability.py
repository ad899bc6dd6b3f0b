"""Designs and fits in which the random effects cannot be told from the errors."""

import itertools
from collections.abc import Sequence

import numpy as np

from lqreg._design.blocks import Blocks
from lqreg._design.factors import Levels
from lqreg._effects.design import EffectMoments, MixedDesign
from lqreg._effects.terms import Term
from lqreg._input.sample import Sample
from lqreg._warnings import warn
from lqreg.exceptions import DegenerateFitWarning

# In simulations, 80% bands covered under 70% once the spare rows fell below both of these.
_FEW_SPARE_ROWS, _SMALL_SPARE_SHARE = 25, 0.2
_COLLAPSED_SHARE = (
    0.02  # of the rows' degrees of freedom that the fitted effects leave to the errors
)
SCALE_RUNS_TO_ZERO = (
    "the scale runs to zero, because the random effects alone fit the rows. Nearly all groups "
    "may have too few rows, or the response may not vary within them."
)


def check_estimable(sample: Sample, terms: Sequence[Term]) -> None:
    repeats = sample.weights is not None and sample.weights.max() > 1
    factors = {term.factor: sample.factors[term.factor] for term in terms if term.between is None}
    for name, (_, labels) in factors.items():
        of, remedy = (
            (f" of {name!r}", "Drop that factor")
            if len(terms) > 1
            else ("", "Check the groups, or use LaplaceQuantileRegressor")
        )
        if len(labels) == 1:
            raise ValueError(
                f"There is only one group{of}, so the variance between groups cannot be estimated. "
                f"{remedy}."
            )
        if len(labels) == len(sample.y) and not repeats:
            raise ValueError(
                f"Every group{of} has one row, so the variance between groups cannot be estimated "
                f"apart from the scale of the errors. {remedy}."
            )
    for first, second in itertools.combinations(factors, 2):
        one, other = (
            Levels(factors[name].codes, len(factors[name].labels)) for name in (first, second)
        )
        if one.count == other.count and one.lie_in(other):
            raise ValueError(
                f"The factors {first!r} and {second!r} make the same groups, so their variances "
                "cannot be told apart. Drop one."
            )


def warn_if_saturated(design: MixedDesign, posteriors: EffectMoments) -> None:
    """Warn if the effects leave next to no rows from which to learn the scale of the errors.

    By design, a group leaves its rows less the rank of its Z. In the fit, its effects use up
    q - trace(posterior covariance of v) degrees of freedom. Of several factors, the one with most
    levels is judged.
    """
    Z, blocks, posterior_covs = design.Z, design.blocks, posteriors.covs[0]
    if design.term.factors:
        plan = design.term.elimination
        if not plan.chain:
            return
        Z, blocks = plan.rows.Z[: plan.tiers[0].q], Blocks(plan.tiers[0].children)
        posterior_covs = posteriors.covs[plan.chain[0]]
    n_rows, q = blocks.n_rows, len(Z)
    enough = min(_FEW_SPARE_ROWS, _SMALL_SPARE_SHARE * n_rows)
    spare = int(np.maximum(blocks.sizes - q, 0).sum())
    if spare < enough:  # that was a lower bound, since a column may be constant within groups
        grams = np.array([blocks.sum_rows(column * Z) for column in Z]).transpose(2, 0, 1)
        spare = n_rows - int(np.linalg.matrix_rank(grams, hermitian=True).sum())
    used = q * blocks.n_groups - np.einsum("gkk->", posterior_covs)
    if spare < enough or n_rows - used < _COLLAPSED_SHARE * n_rows:
        warn(
            f"There are about as many random effects as rows: {n_rows - spare:,} for {n_rows:,}. "
            "The effects can then absorb the errors, so the scale may collapse, and predictions "
            "for known groups lie too close to their past rows. Use fewer random effects, such as "
            "the intercept alone; or LaplaceQuantileRegressor, with groups= in its summary.",
            DegenerateFitWarning,
        )
