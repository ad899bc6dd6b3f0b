"""Held-out errors for each pattern of known and new labels, from which predictions are calibrated.

For rows whose labels are all known, one row is left out at a time. For a new level of one factor,
whole levels of it are left out, which makes those inside them new too. See "Several factors" in
docs/methods/calibration.md.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqreg._design.subsample import subsample
from lqreg._effects.design import MixedParameters
from lqreg._effects.posterior.factors import FactorPosterior
from lqreg._loss import rows_to_calibrate
from lqreg._typing import Floats, Indices, Mask
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._likelihood.factor_propagation import FactorPropagation
from lqreg.mixed._offsets import Calibrated, Errors, better_predictor, error_std, fit_offset_spline
from lqreg.mixed._predictors import best_linear_of_factors

_LEVEL_FOLDS = 5
_ROW_FOLDS = 10
_ENOUGH_LEVELS = 500  # to hold out, for the quantile of a new level's effect
_LEAST_BLOCKS = 100  # that thinning leaves
_NO_WEIGHT = 1e-9  # of a held-out row: too little to move the effects, but it still has a cavity
_SEED = 0  # the same data always get the same calibration


class _Fold(NamedTuple):
    held: Mask  # the rows that the effects are predicted without
    scored: Indices  # those of them whose errors are kept


def fit_factors_offset_spline(
    whole: LikelihoodDesign, parameters: MixedParameters, predictor: str
) -> Calibrated:
    """Choose the predictor, if it is "auto", and learn its offset for each pattern."""
    tau = whole.tau
    n_rows = rows_to_calibrate(tau)
    # Each fold of levels is to have rows enough.
    n_blocks = max(_LEAST_BLOCKS, whole.blocks.groups_for(_LEVEL_FOLDS * n_rows))
    blocks, kept = whole.blocks.thinned(n_blocks)
    design = whole if len(kept) == len(whole.y) else whole.restrict(blocks, kept)

    # All labels known.
    rows = subsample(len(design.y), n_rows)
    linear = best_linear_of_factors(design, parameters)
    known = _errors(design, parameters, rows, linear.left_out[rows], linear.variances[rows])
    sites = None  # EP's, if the predictor is the posterior mean
    if predictor != "blp":
        fixed_point = FactorPropagation(design).propagate(parameters, precise=False)
        if predictor == "auto":
            cavity_means = parameters.scale * fixed_point.posterior.left_out[rows]
            predictor = better_predictor(known, cavity_means, tau)
        if predictor == "posterior_mean":
            sites = fixed_point.sites
            known = _by_row_folds(design, parameters, sites, linear.variances)

    # One factor's label new, and with it those of the factors inside it.
    factors = design.term.factors
    partly_known = {}
    for k, factor in enumerate(factors):
        still_known = [j for j, levels in enumerate(factors) if not levels.lie_in(factor)]
        pattern = sum(1 << j for j in still_known)
        if still_known and factor.root is None:
            partly_known[pattern] = _by_level_folds(design, parameters, sites, k)

    # All labels new. That needs no posterior, so the rows come from all the data.
    rows = subsample(len(whole.y), n_rows)
    residuals = whole.residuals(parameters.beta)[rows]
    prior_variances = _variances_of_v(design) @ (parameters.cov_factor.T @ whole.Z[:, rows]) ** 2
    new = _errors(whole, parameters, rows, residuals, prior_variances)

    calibration = fit_offset_spline(known, new, list(partly_known.values()), parameters.scale, tau)
    intercepts = {
        pattern: calibration.intercept_for(errors, tau) for pattern, errors in partly_known.items()
    }
    calibration = replace(calibration, partly_known=intercepts)

    # The misses name their rows in the whole design.
    all_known = (1 << len(factors)) - 1
    by_pattern = {}
    for pattern, errors in (partly_known | {all_known: known}).items():
        by_pattern[pattern] = errors._replace(rows=kept[errors.rows])
    by_pattern[0] = new
    return Calibrated(predictor, calibration, calibration.misses(by_pattern, all_known))


def _variances_of_v(design: LikelihoodDesign) -> Floats:
    """The prior variance of each entry of a new level's v.

    It is 1, or with a known covariance R R' between the levels, the mean of its diagonal.
    """
    variances = []
    for factor, part in zip(design.term.factors, design.term.structure.parts, strict=True):
        variance = 1.0 if factor.root is None else (factor.root**2).sum() / factor.count
        variances += [variance] * part.structure.q
    return np.array(variances)


def _errors(
    design: LikelihoodDesign,
    parameters: MixedParameters,
    rows: Indices,
    residuals: Floats,
    variances: Floats,
) -> Errors:
    """From these rows' held-out residuals, and the variances of their effects."""
    std = error_std(variances, parameters.scale, design.tau)
    weights = design.blocks.row_weights
    if weights is not None:
        weights = weights[rows]
    return Errors(residuals, std, weights, rows)


def _first_folds(fold_of_row: Indices, n_folds: int, n_rows: int) -> Iterator[_Fold]:
    """The first ``n_folds`` folds, which together score up to about ``n_rows`` rows."""
    for fold in range(min(n_folds, fold_of_row.max() + 1)):
        held = fold_of_row == fold
        rows = np.flatnonzero(held)
        yield _Fold(held, scored=rows[subsample(len(rows), n_rows // n_folds)])


def _ranks(values: Floats) -> Indices:
    return np.argsort(np.argsort(values, kind="stable"), kind="stable")


def _by_row_folds(
    design: LikelihoodDesign, parameters: MixedParameters, sites: Floats, variances: Floats
) -> Errors:
    """The posterior mean's errors. Its cavities are off in the tails under skewed errors."""
    # Folds are drawn for the residuals' ranks, so that the order of the rows has no part.
    draws = np.random.default_rng(_SEED).integers(_ROW_FOLDS, size=len(design.y))
    fold_of_row = draws[_ranks(design.y)]
    n_rows = rows_to_calibrate(design.tau)
    n_folds_needed = math.ceil(_ROW_FOLDS * n_rows / len(design.y))

    scored = []
    residuals = []
    for fold in _first_folds(fold_of_row, min(_ROW_FOLDS, n_folds_needed), n_rows):
        multipliers = np.where(fold.held, _NO_WEIGHT, 1)
        weights = multipliers
        if design.blocks.weights is not None:
            weights = multipliers * design.blocks.weights
        without_fold = replace(design, blocks=replace(design.blocks, weights=weights))
        without_fold.last_sites.append(sites * multipliers)  # EP goes on from the other rows' sites

        left_out = FactorPropagation(without_fold).left_out_residuals(parameters)
        scored.append(fold.scored)
        residuals.append(left_out[fold.scored])
    rows = np.concatenate(scored)
    return _errors(design, parameters, rows, np.concatenate(residuals), variances[rows])


def _by_level_folds(
    design: LikelihoodDesign, parameters: MixedParameters, sites: Floats | None, k: int
) -> Errors:
    """At new levels of factor k: of the BLP, or under ``sites`` of the posterior mean."""
    factor = design.term.factors[k]
    beta, cov_factor, scale = parameters
    residuals = design.residuals(beta)

    # Every fold gets levels from low to high, whatever their labels are.
    level_means = np.bincount(factor.codes, residuals) / np.bincount(factor.codes)
    fold_of_level = _ranks(level_means) % _LEVEL_FOLDS
    fold_of_row = fold_of_level[factor.codes]

    n_rows = rows_to_calibrate(design.tau)
    one_fold_has_levels = factor.count >= _LEVEL_FOLDS * _ENOUGH_LEVELS
    one_fold_has_rows = len(design.y) >= _LEVEL_FOLDS * n_rows
    n_folds = 1 if one_fold_has_levels and one_fold_has_rows else _LEVEL_FOLDS

    scored = []
    errors = []
    variances = []
    for fold in _first_folds(fold_of_row, n_folds, n_rows):
        linear = best_linear_of_factors(design, parameters, used=~fold.held)
        fold_errors = linear.errors
        if sites is not None:
            # The other rows keep their sites, which are in units of σ.
            precisions, shifts = sites * ~fold.held
            posterior = FactorPosterior(
                design, residuals / scale, precisions, cov_factor / scale, shifts
            )
            fold_errors = scale * posterior.errors
        scored.append(fold.scored)
        errors.append(fold_errors[fold.scored])
        variances.append(linear.system.variances[fold.scored])
    rows = np.concatenate(scored)
    return _errors(design, parameters, rows, np.concatenate(errors), np.concatenate(variances))
