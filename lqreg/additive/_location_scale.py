"""The first step, which all quantiles share: y = m(x) + z u + s(x) e, with m and log s additive.

The mean is fitted to y winsorised about each row's left-out prediction, so that a wild value moves
little. The scale is fitted to the sizes of the studentised residuals, as in a gamma regression.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from lqreg._design.factors import Levels
from lqreg._effects.design import MixedDesign
from lqreg._effects.starts import winsorised
from lqreg._errors.scale import ScaleBasis
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats
from lqreg.additive._penalised import FLAT, Fit, PenalisedModel, Variances

SCALE_LIMITS = (-3.5, 3.0)  # of log s about its mean
_WINSOR = 4.0  # standard deviations
_MOST_CLIPPED = 0.02  # of the rows
_LEAST_SCALE = 1e-7  # of the response's scale
_SIZE_VARIANCE = math.pi / 2 - 1  # of the size of a normal value over its mean
_GAIN = 0.02  # of log-likelihood; what is left then changes no quantile by a tenth of its error
_NO_EFFECT = 0.05  # degrees of freedom, below which a variance is set to zero


@dataclass(frozen=True)
class LocationScale:
    mean: Fit
    cov_factors: list[Floats]
    scale_coefs: Floats
    scale: float  # s(x) is this times the exponential of the curve of `scale_coefs`
    stds: Floats


def relative_scale(curve: Floats) -> Floats:
    return np.asarray(np.exp(np.clip(curve, *SCALE_LIMITS)))


def scale_model(design: MixedDesign, smooths: Sequence[Levels], intercept: bool) -> PenalisedModel:
    """Its fixed columns are shrunk too, alike in whatever way they are coded."""
    basis = ScaleBasis.of(design.X, None)
    root = basis.matrix.T.copy()
    root[: int(intercept)] = -basis.mean @ root
    return PenalisedModel(
        design, smooths, False, np.pad(root, [(0, 0), (0, len(root) - root.shape[1])])
    )


def fit_location_scale(
    design: MixedDesign,
    model: PenalisedModel,
    spread: PenalisedModel,
    median: Floats,
    weights: Floats,
    max_iter: int,
) -> Result[LocationScale]:
    """From the fitted values of a linear ``median`` regression."""
    y, n_smooths = design.y, len(spread.plan.factors) - 1
    response = median + winsorised(y - median, design.blocks)
    total = max(float(np.std(response - median)), _LEAST_SCALE)
    groups = [np.eye(one.q) * total / math.sqrt(design.n_effects) for one in model.structures]
    free = [k for k in range(len(model.plan.factors)) if k != model.n_groups]
    variances = Variances(
        model, [*groups, np.full((1, 1), FLAT), *[np.full((1, 1), total)] * n_smooths], free
    )
    scale_variances = Variances(
        spread, [np.full((1, 1), 0.3)] * (1 + n_smooths), range(1 + n_smooths)
    )
    scale, length, tol = total / 2, 1.0, max(_GAIN, 2e-6 * len(y))
    scale_coefs: Floats = np.zeros(spread.plan.n_dense - spread.first)
    relative: Floats = np.ones(len(y))
    last_move: Floats = np.zeros(len(y))
    n_far = max(int(_MOST_CLIPPED * len(y)), 3)
    for iteration in range(1, max_iter + 1):
        stds = scale * relative
        mean = model.fit(response, weights / stds**2, variances.cov_factors)
        spare = np.clip(1 - mean.system.precisions * mean.system.variances, 1e-6, 1)  # 1 - leverage
        predicted = response - (response - mean.solution.fits) / spare
        unclipped = (y - predicted) * np.sqrt(spare) / stds
        sizes = np.clip(unclipped, -_WINSOR, _WINSOR)
        moved = predicted + sizes * stds / np.sqrt(spare)
        gain = (
            variances.update(mean) + float(weights @ (spare * (moved - response) / stds) ** 2) / 20
        )
        response, evidence, before = moved, weights * spare, np.log(stds)
        # If nearly all rows are tied, the winsorised scale would run to zero.
        far = np.partition(np.abs(unclipped), -n_far)[-n_far]
        level = max(math.sqrt(np.average(sizes**2, weights=evidence)), far / _WINSOR)
        if iteration > 1 and (typical := np.average(np.abs(sizes), weights=evidence)):
            changes = np.abs(sizes) / typical - 1
            dispersion = max(float(np.average(changes**2, weights=evidence)), _SIZE_VARIANCE / 2)
            working = np.log(relative) + changes
            found = spread.fit(
                working - np.average(working, weights=evidence),
                evidence / dispersion,
                scale_variances.cov_factors,
            )
            move = found.curve - np.log(relative)
            length = length / 1.5 if move @ last_move < 0 else length
            scale_coefs, last_move = scale_coefs + length * (found.coefs - scale_coefs), move
            relative, gain = (
                relative_scale(spread.curve(scale_coefs)),
                gain + scale_variances.update(found),
            )
            level *= math.exp(np.average(before - np.log(scale * relative), weights=evidence))
        scale = max(scale * level, _LEAST_SCALE)
        gain += float(evidence @ (np.log(scale * relative) - before) ** 2) / 4
        if converged := iteration > 2 and gain < tol:
            break
    cov_factors = [
        _without_noise(model, mean, k) for k in range(model.n_groups)
    ] + variances.cov_factors[model.n_groups :]
    estimate = LocationScale(mean, cov_factors, scale_coefs, scale, scale * relative)
    return Result(estimate, 0.0, iteration, Status.of(converged))


def _without_noise(model: PenalisedModel, fit: Fit, k: int) -> Floats:
    """The covariance factor, without the directions whose variance is on its way to zero."""
    cov_factor, structure = fit.system.cov_factors[k], model.structures[k]
    covs = fit.system.standard_covs(k)
    root = model.plan.factors[k].root
    edf, axes = np.linalg.eigh(
        np.eye(structure.q) * (len(covs) if root is None else (root**2).sum()) - covs.sum(axis=0)
    )
    return structure.project(cov_factor @ axes * (edf > max(_NO_EFFECT, 1e-4 * len(covs))))


def joint_cov_factor(design: MixedDesign, cov_factors: Sequence[Floats]) -> Floats:
    """Of the grouping factors, as the design has it; zero where there are none."""
    return (
        np.asarray(block_diag(*cov_factors)) if cov_factors else np.zeros((design.n_effects,) * 2)
    )
