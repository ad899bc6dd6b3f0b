"""Turn a mixed model's fitted values into quantiles of new observations.

The fixed part plus the predicted effects is not such a quantile, because the effects are
uncertain. A calibration offset is added to it. That is the quantile regression of held-out errors
on s, their standard deviation under the working model, as a linear spline in s. So it grows for
small groups and along a random slope. To learn it for groups of any size, the rows are also
predicted from small subgroups of their groups, and from nothing.

Designs here have the fixed part taken out of y, which is in the user's units.
"""

from dataclasses import replace

import numpy as np

from lqreg._core.arrays import order_in_segments
from lqreg._design.blocks import Blocks
from lqreg._effects.design import MixedParameters
from lqreg._effects.posterior.variances import effect_variances
from lqreg._effects.prediction.adjustment import HeldOut
from lqreg._effects.prediction.calibration import calibration_rows
from lqreg._typing import Indices
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._factor_calibration import fit_factors_offset_spline
from lqreg.mixed._likelihood.integration import default_likelihood
from lqreg.mixed._offsets import (
    Errors,
    OffsetSpline,
    error_std,
    fit_offset_spline,
    has_knots,
    least_loss,
)
from lqreg.mixed._predictors import best_linear, predict_effects

_SUBGROUP_SIZES = np.array([2, 3, 4, 6, 9])
_FOLDS = 10


def choose_predictor_and_offset(
    design: LikelihoodDesign, parameters: MixedParameters, predictor: str
) -> tuple[str, OffsetSpline, dict[int, HeldOut]]:
    """The predictor (for "auto", the one that loses less), its calibration, and its misses."""
    tau, all_known = design.tau, (1 << len(design.term.structure.parts)) - 1
    if not parameters.cov_factor.any():
        rows = calibration_rows(design).rows
        nothing, misses = (
            OffsetSpline(0.0, 0.0, np.zeros(1), np.zeros(1)),
            HeldOut(rows, design.y[rows]),
        )
        return "blp" if predictor == "auto" else predictor, nothing, {0: misses, all_known: misses}
    if design.term.factors:
        predictor, found, errors = fit_factors_offset_spline(design, parameters, predictor)
        return predictor, found, found.misses(errors, all_known)
    blocks, rows = calibration_rows(design)
    design = design if len(rows) == len(design.y) else design.restrict(blocks, rows)
    known = _linear_errors(design, parameters)
    if predictor == "auto":
        cavities = known._replace(
            residuals=default_likelihood(design).left_out_residuals(parameters)
        )
        predictor = (
            "blp" if least_loss(known, tau) <= least_loss(cavities, tau) else "posterior_mean"
        )
    errors_of = _linear_errors if predictor == "blp" else _posterior_errors
    if predictor != "blp":
        known = errors_of(design, parameters)
    variances = ((parameters.cov_factor.T @ design.Z) ** 2).sum(axis=0)
    new = Errors(design.y, error_std(variances, parameters.scale, tau), known.weights)

    between = (
        [errors_of(_in_subgroups(design), parameters)] if has_knots(len(design.y), tau) else []
    )
    found = fit_offset_spline(known, new, between, parameters.scale, tau)
    return (
        predictor,
        found,
        found.misses({0: new._replace(rows=rows), 1: known._replace(rows=rows)}, 1),
    )


def _linear_errors(design: LikelihoodDesign, parameters: MixedParameters) -> Errors:
    """Leaving out one row at a time, which has a closed form."""
    residuals, variances, _ = best_linear(design, parameters, leave_out=True)
    std = error_std(variances, parameters.scale, design.tau)
    return Errors(residuals, std, design.blocks.row_weights)


def _posterior_errors(design: LikelihoodDesign, parameters: MixedParameters) -> Errors:
    """By folds within the groups.

    The cavities of EP are good enough to choose a predictor, but with skewed errors their tail
    quantiles are off by several percent of coverage.
    """
    blocks, cov_factor = design.blocks, parameters.cov_factor
    folds = np.empty(blocks.n_rows, dtype=np.intp)
    folds[_shuffled(design)] = _places(blocks) % _FOLDS
    residuals, variances = np.empty((2, blocks.n_rows))
    for fold in range(folds.max() + 1):
        held = folds == fold
        # A row that no effect touches says nothing of the effects.
        (means,), (covs,) = predict_effects(
            replace(design, term=replace(design.term, Z=design.Z * ~held)),
            parameters,
            "posterior_mean",
        )
        Z, groups = design.Z[:, held], blocks.codes[held]
        residuals[held] = design.y[held] - np.einsum("kn,nk->n", cov_factor.T @ Z, means[groups])
        variances[held] = effect_variances(Z, cov_factor, covs, groups)
    return Errors(residuals, error_std(variances, parameters.scale, design.tau), blocks.row_weights)


def _shuffled(design: LikelihoodDesign) -> Indices:
    """A random order of each group's rows, in which their given order has no part."""
    bounds, noise = design.blocks.offsets, np.random.default_rng(0).random(len(design.y))
    return order_in_segments(design.y, bounds)[order_in_segments(noise, bounds)]


def _places(blocks: Blocks) -> Indices:
    return np.arange(blocks.n_rows) - blocks.offsets[blocks.codes]


def _in_subgroups(design: LikelihoodDesign) -> LikelihoodDesign:
    """The groups cut into small subgroups at random."""
    blocks, codes, rows = design.blocks, design.blocks.codes, _shuffled(design)
    lengths = np.resize(_SUBGROUP_SIZES, blocks.n_groups)
    cuts = Blocks(np.concatenate([[0], np.cumsum(-(-blocks.sizes // lengths))]))
    starts = blocks.offsets[cuts.codes] + _places(cuts) * lengths[cuts.codes]
    weights = None if blocks.weights is None else blocks.weights[rows]
    group_weights = None if blocks.group_weights is None else blocks.group_weights[codes[starts]]
    return design.restrict(Blocks(np.append(starts, len(codes)), weights, group_weights), rows)
