"""Turn a mixed model's fitted values into quantiles of new observations.

The fixed part plus the predicted effects is not such a quantile, because the effects are
uncertain. A calibration offset is added to it. That is the quantile regression of held-out errors
on s, their standard deviation under the working model, as a linear spline in s. So it grows for
small groups and along a random slope. To learn it for groups of any size, the rows are also
predicted from small subgroups of their groups, and from nothing.

Designs here have the fixed part taken out of y, which is in the user's units. The formulas are in
docs/methods/calibration.md.
"""

from dataclasses import replace

import numpy as np

from lqreg._core.arrays import order_in_segments
from lqreg._design.blocks import Blocks
from lqreg._effects.design import MixedParameters
from lqreg._effects.posterior.variances import effect_variances, prior_variances
from lqreg._effects.prediction.adjustment import HeldOut
from lqreg._effects.prediction.calibration import calibration_rows
from lqreg._typing import Floats, Indices
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._factor_calibration import fit_factors_offset_spline
from lqreg.mixed._likelihood.expectation_propagation import ExpectationPropagation
from lqreg.mixed._offsets import (
    Calibrated,
    Errors,
    OffsetSpline,
    better_predictor,
    error_std,
    fit_offset_spline,
    has_knots,
)
from lqreg.mixed._predictors import best_linear, predict_effects

_SUBGROUP_SIZES = np.array([2, 3, 4, 6, 9], dtype=np.intp)  # the groups take these in turn
_FOLDS = 10
_SEED = 0  # the same data always get the same calibration


def choose_predictor_and_offset(
    design: LikelihoodDesign, parameters: MixedParameters, predictor: str
) -> Calibrated:
    """Choose the predictor, if it is "auto", and learn its offset.

    Any sites that the design has must be those of these parameters, or of a point beside them.
    """
    if not parameters.cov_factor.any():
        return _without_effects(design, predictor)
    if design.term.factors:
        return fit_factors_offset_spline(design, parameters, predictor)

    tau = design.tau
    blocks, rows = calibration_rows(design)
    if len(rows) < len(design.y):
        design = design.restrict(blocks, rows)

    # Known groups: each row from the other rows of its group.
    known = _linear_errors(design, parameters)
    if predictor == "auto":
        predictor = better_predictor(known, _cavity_means(design, parameters), tau)
    errors_of = _linear_errors
    if predictor == "posterior_mean":
        errors_of = _posterior_errors
        known = _posterior_errors(design, parameters)

    # New groups: the residuals themselves, whose effects have the prior variance.
    new_std = error_std(prior_variances(design.Z, parameters.cov_factor), parameters.scale, tau)
    new = Errors(design.y, new_std, known.weights)

    # Between the two: each row from a few rows of its group.
    between = []
    if has_knots(len(design.y), tau):
        between.append(errors_of(_in_subgroups(design), parameters))

    calibration = fit_offset_spline(known, new, between, parameters.scale, tau)
    by_pattern = {0: new._replace(rows=rows), 1: known._replace(rows=rows)}
    return Calibrated(predictor, calibration, calibration.misses(by_pattern, all_known=1))


def _without_effects(design: LikelihoodDesign, predictor: str) -> Calibrated:
    """If Ψ = 0 the fit is a quantile already, and the misses are its residuals."""
    no_offset = OffsetSpline(known_level=0.0, new_level=0.0, knots=np.zeros(1), slopes=np.zeros(1))
    rows = calibration_rows(design).rows
    misses = HeldOut(rows, design.y[rows])
    all_known = (1 << len(design.term.structure.parts)) - 1
    if predictor == "auto":
        predictor = "blp"
    return Calibrated(predictor, no_offset, {0: misses, all_known: misses})


def _linear_errors(design: LikelihoodDesign, parameters: MixedParameters) -> Errors:
    """The BLP's, by leaving out one row at a time, which has a closed form."""
    posterior = best_linear(design, parameters, leave_out=True)
    std = error_std(posterior.variances, parameters.scale, design.tau)
    return Errors(posterior.left_out, std, design.blocks.row_weights)


def _cavity_means(design: LikelihoodDesign, parameters: MixedParameters) -> Floats:
    """Roughly, each row's residual from the posterior mean given its group's other rows."""
    propagation = ExpectationPropagation(design)
    if not design.last_sites:
        propagation.evaluate(parameters, precise=False)
    return propagation.posterior(parameters, leave_out=True).left_out


def _posterior_errors(design: LikelihoodDesign, parameters: MixedParameters) -> Errors:
    """The posterior mean's, by folds within the groups.

    The cavities of EP are good enough to choose a predictor, but with skewed errors their tail
    quantiles are off by several percent of coverage.
    """
    blocks = design.blocks
    cov_factor = parameters.cov_factor
    folds = np.empty(blocks.n_rows, dtype=np.intp)
    folds[_shuffled(design)] = _places(blocks) % _FOLDS

    residuals = np.empty(blocks.n_rows)
    variances = np.empty(blocks.n_rows)
    for fold in range(folds.max() + 1):
        # A row that no effect touches says nothing of the effects, so z = 0 holds it out.
        held = folds == fold
        without_fold = replace(design, term=replace(design.term, Z=design.Z * ~held))
        posteriors = predict_effects(without_fold, parameters, "posterior_mean")
        (means,) = posteriors.means
        (covs,) = posteriors.covs

        # The error is r - z L m, with m the mean of the group's v.
        Z = design.Z[:, held]
        groups = blocks.codes[held]
        predicted = np.einsum("kn,nk->n", cov_factor.T @ Z, means[groups])
        residuals[held] = design.y[held] - predicted
        variances[held] = effect_variances(Z, cov_factor, covs, groups)
    return Errors(residuals, error_std(variances, parameters.scale, design.tau), blocks.row_weights)


def _shuffled(design: LikelihoodDesign) -> Indices:
    """A random order of each group's rows, in which their given order has no part."""
    bounds = design.blocks.offsets
    noise = np.random.default_rng(_SEED).random(len(design.y))
    by_residual = order_in_segments(design.y, bounds)
    return by_residual[order_in_segments(noise, bounds)]


def _places(blocks: Blocks) -> Indices:
    """Each row's position in its group."""
    return np.arange(blocks.n_rows, dtype=np.intp) - blocks.offsets[blocks.codes]


def _in_subgroups(design: LikelihoodDesign) -> LikelihoodDesign:
    """The groups cut into small subgroups at random. A group's last one has what is left."""
    blocks = design.blocks
    rows = _shuffled(design)
    subgroup_sizes = _SUBGROUP_SIZES[np.arange(blocks.n_groups) % len(_SUBGROUP_SIZES)]
    n_subgroups = (blocks.sizes + subgroup_sizes - 1) // subgroup_sizes  # rounded up

    # In this layout each group has a row for each of its subgroups.
    subgroups = Blocks(np.concatenate([[0], np.cumsum(n_subgroups)]))
    parents = subgroups.codes
    first_rows = blocks.offsets[parents] + _places(subgroups) * subgroup_sizes[parents]

    weights = None if blocks.weights is None else blocks.weights[rows]
    group_weights = None if blocks.group_weights is None else blocks.group_weights[parents]
    bounds = np.append(first_rows, blocks.n_rows)
    return design.restrict(Blocks(bounds, weights, group_weights), rows)
