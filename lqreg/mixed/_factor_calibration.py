"""Held-out errors for each mix of known and new labels, from which predictions are calibrated.

For rows whose labels are all known, one row is left out at a time. For a new level of one factor,
whole levels of it are left out, which makes those inside them new too.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lqreg._design.subsample import subsample
from lqreg._effects.design import MixedParameters
from lqreg._effects.posterior.factors import FactorPosterior
from lqreg._loss import rows_to_calibrate
from lqreg._typing import Floats, Indices, Mask
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._likelihood.factor_propagation import FactorPropagation
from lqreg.mixed._offsets import Errors, OffsetSpline, error_std, fit_offset_spline, least_loss
from lqreg.mixed._predictors import best_linear_of_factors

_FOLDS = 5
_ROW_FOLDS = 10
_ENOUGH_LEVELS = 500  # to hold out, for the quantile of a new level's effect
_LEAST_BLOCKS = 100
_NO_WEIGHT = 1e-9


def fit_factors_offset_spline(
    whole: LikelihoodDesign, parameters: MixedParameters, predictor: str
) -> tuple[str, OffsetSpline, dict[int, Errors]]:
    """The predictor, its calibration, and the errors for each mix of known labels."""
    tau, n_rows = whole.tau, rows_to_calibrate(whole.tau)
    blocks, kept = whole.blocks.thinned(
        max(_LEAST_BLOCKS, whole.blocks.groups_for(_FOLDS * n_rows))
    )
    design = whole if len(kept) == len(whole.y) else whole.restrict(blocks, kept)
    rows, linear = subsample(len(design.y), n_rows), best_linear_of_factors(design, parameters)
    known = _errors(design, parameters, rows, linear.left_out[rows], linear.variances[rows])
    sites = None
    if predictor != "blp":
        posterior, sites, _ = FactorPropagation(design).propagate(parameters, precise=False)
        cavities = known._replace(residuals=parameters.scale * posterior.left_out[rows])
        if predictor == "auto":
            predictor = (
                "blp" if least_loss(known, tau) <= least_loss(cavities, tau) else "posterior_mean"
            )
    if predictor == "blp":
        sites = None
    elif sites is not None:
        known = _by_row_folds(design, parameters, sites, linear.variances)

    factors, partly_known = design.term.factors, {}
    for k, factor in enumerate(factors):
        pattern = sum(1 << j for j, other in enumerate(factors) if not other.lie_in(factor))
        if pattern and factor.root is None:
            partly_known[pattern] = _by_level_folds(design, parameters, sites, k)
    rows = subsample(len(whole.y), n_rows)
    spreads = [
        np.full(one.q, 1 if f.root is None else (f.root**2).sum() / f.count)
        for f, (one, _) in zip(factors, design.term.structure.parts, strict=True)
    ]
    variances = np.concatenate(spreads) @ (parameters.cov_factor.T @ whole.Z[:, rows]) ** 2
    new = _errors(whole, parameters, rows, whole.residuals(parameters.beta)[rows], variances)
    found = fit_offset_spline(known, new, list(partly_known.values()), parameters.scale, tau)
    levels = {pattern: found.level_of(errors, tau) for pattern, errors in partly_known.items()}
    by_pattern = partly_known | {(1 << len(factors)) - 1: known}
    by_pattern = {
        pattern: errors._replace(rows=kept[errors.rows]) for pattern, errors in by_pattern.items()
    }
    return predictor, replace(found, partly_known=levels), by_pattern | {0: new}


def _errors(
    design: LikelihoodDesign,
    parameters: MixedParameters,
    rows: Indices,
    residuals: Floats,
    variances: Floats,
) -> Errors:
    weights = design.blocks.row_weights
    return Errors(
        residuals,
        error_std(variances, parameters.scale, design.tau),
        None if weights is None else weights[rows],
        rows,
    )


def _held_out(folds: Indices, n_folds: int, n_rows: int) -> Iterator[tuple[Mask, Indices]]:
    """The rows that each fold holds, and those of them that are kept, up to about ``n_rows``."""
    for fold in range(min(n_folds, folds.max() + 1)):
        rows = np.flatnonzero(held := folds == fold)
        yield held, rows[subsample(len(rows), n_rows // n_folds)]


def _ranks(values: Floats) -> Indices:
    return np.argsort(np.argsort(values, kind="stable"), kind="stable")


def _by_row_folds(
    design: LikelihoodDesign, parameters: MixedParameters, sites: Floats, variances: Floats
) -> Errors:
    """The posterior mean's errors. Its cavities are off in the tails under skewed errors."""
    n_rows, weights = rows_to_calibrate(design.tau), design.blocks.weights
    folds = np.random.default_rng(0).integers(_ROW_FOLDS, size=len(design.y))[_ranks(design.y)]
    parts = []
    for held, rows in _held_out(
        folds, min(_ROW_FOLDS, -(-_ROW_FOLDS * n_rows // len(folds))), n_rows
    ):
        factors = np.where(held, _NO_WEIGHT, 1)
        fold = replace(
            design,
            blocks=replace(
                design.blocks, weights=factors if weights is None else factors * weights
            ),
        )
        fold.last_sites.append(sites * factors)
        parts.append((rows, FactorPropagation(fold).left_out_residuals(parameters)[rows]))
    rows, residuals = map(np.concatenate, zip(*parts, strict=True))
    return _errors(design, parameters, rows, residuals, variances[rows])


def _by_level_folds(
    design: LikelihoodDesign, parameters: MixedParameters, sites: Floats | None, k: int
) -> Errors:
    """At new levels of factor k: of the BLP, or under ``sites`` of the posterior mean."""
    factor, (beta, cov_factor, scale) = design.term.factors[k], parameters
    # Every fold gets levels from low to high, whatever their labels are.
    residuals = design.residuals(beta)
    folds = (_ranks(np.bincount(factor.codes, residuals) / np.bincount(factor.codes)) % _FOLDS)[
        factor.codes
    ]
    enough = factor.count >= _FOLDS * _ENOUGH_LEVELS and len(folds) >= _FOLDS * rows_to_calibrate(
        design.tau
    )
    parts = []
    for held, rows in _held_out(folds, 1 if enough else _FOLDS, rows_to_calibrate(design.tau)):
        linear = best_linear_of_factors(design, parameters, ~held)
        errors = linear.errors
        if sites is not None:
            precisions, shifts = sites * ~held
            errors = (
                scale
                * FactorPosterior(
                    design, residuals / scale, precisions, cov_factor / scale, shifts
                ).errors
            )
        parts.append((rows, errors[rows], linear.system.variances[rows]))
    return _errors(design, parameters, *map(np.concatenate, zip(*parts, strict=True)))
