"""From a sample and the user's options to fitted debiased models, one for each quantile."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lqreg._design.blocks import Blocks
from lqreg._design.scaling import Scaling, learn_scaling
from lqreg._effects import identifiability, preparation
from lqreg._effects.design import MixedDesign, MixedParameters, Standardisation
from lqreg._effects.fingerprint import fingerprint
from lqreg._effects.fitting import adjusted, effects_fields
from lqreg._effects.starts import independent_fit
from lqreg._effects.terms import Term
from lqreg._errors import deconvolution
from lqreg._errors.deconvolution import Deconvolved
from lqreg._errors.law import ErrorLaw, LeftOut
from lqreg._errors.normal_model import NormalModel
from lqreg._input.sample import Sample
from lqreg._loss import LEAST_SCALE
from lqreg._model.fitted import ITERATION_LIMIT, common_fields
from lqreg._model.grouped import has_groups
from lqreg._process import numerics
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats
from lqreg.debiased._fitted import DebiasedFit

_MOST_STEPS = 1_000
PERFECT = 1e-11  # of the response's scale: residuals this small are rounding error
FAILURES = {
    Status.CONVERGED: None,
    Status.OUT_OF_ITERATIONS: ITERATION_LIMIT,
    Status.FAILED: "the variances could not be estimated. Use fewer random effects.",
    Status.AT_BOUNDARY: identifiability.SCALE_RUNS_TO_ZERO,
}


@dataclass(frozen=True, kw_only=True)
class DebiasedOptions:
    terms: list[Term]
    n_components: int
    max_iter: int | None
    tol: float | None

    def deconvolve(self, normal: NormalModel, start: Floats) -> Result[Deconvolved]:
        tol = deconvolution.tolerance(normal.design) if self.tol is None else self.tol
        max_iter = _MOST_STEPS if self.max_iter is None else self.max_iter
        return deconvolution.deconvolve(normal, start, self.n_components, tol, max_iter)


def standardise(
    sample: Sample, scaling: Scaling, terms: list[Term]
) -> tuple[MixedDesign, Standardisation]:
    """The design, with weights that average 1: beside the priors, they only say what counts more.

    Without groups, each row is one.
    """
    design, units = preparation.standardise(sample, scaling, terms, 0.5, False)
    blocks = design.blocks
    if sample.codes is None:
        blocks = Blocks(np.arange(blocks.n_rows + 1), blocks.weights)
    factor = blocks.n_rows / blocks.total_weight
    if blocks.weights is not None:
        blocks = replace(blocks, weights=factor * blocks.weights)
    elif blocks.group_weights is not None:
        blocks = replace(blocks, group_weights=factor * blocks.group_weights)
    return replace(design, blocks=blocks), units


def first_steps(
    design: MixedDesign, options: DebiasedOptions, grouped: bool
) -> Result[Deconvolved]:
    """Steps 1 and 2. Without groups, or without errors, there are no effects to take out."""
    normal = NormalModel(design)
    median = independent_fit(design).estimate
    if grouped and np.abs(design.residuals(median.beta)).max() > PERFECT:
        return options.deconvolve(normal, normal.start(median))
    # The mean loss at the median of normal errors is their deviation over sqrt(2 π).
    scale = max(np.sqrt(2 * np.pi) * median.scale, LEAST_SCALE)
    x = normal.vector_for(median._replace(scale=scale), np.ones(len(design.y)))
    found = Deconvolved.at(normal, x, normal.state(x), np.zeros((1, 4)))
    return Result(found, 0.0, 0, Status.CONVERGED)


def fit_debiased(
    sample: Sample, quantiles: Sequence[float], options: DebiasedOptions
) -> list[DebiasedFit]:
    if grouped := has_groups(sample):
        identifiability.check_estimable(replace(sample, weights=None), options.terms)
    with numerics():
        scaling = learn_scaling(sample.X, sample.encoding.intercept)
        design, units = standardise(sample, scaling, options.terms)
        shared = first_steps(design, options, grouped)
        found, posterior = shared.estimate, shared.estimate.state.posterior
        if grouped and shared.converged:
            identifiability.warn_if_saturated(design, posterior.of_levels)
        parameters = MixedParameters(*found.normal.unpack(found.x)[:3])
        law = _error_law(found, units)
        std = float(np.average(found.state.stds**2, weights=found.weights)) ** 0.5
        fields: dict[str, Any] = effects_fields(
            sample, options.terms, design, units, parameters, posterior.of_levels, std
        ) | {
            "n_components_": len(found.components),
            "law": law,
            "fingerprint": fingerprint(sample, law.linear_mean(sample.X), law.scale, grouped),
        }
        state, fits = found.state, []
        left_out = LeftOut(design.y - state.means - state.errors, posterior.variances, state.stds)
        for tau in quantiles:
            own = found.quantile(tau)
            failure = FAILURES[shared.status] or FAILURES[own.status]
            coefs, n_iter = units.coefs(own.estimate), shared.n_iter + own.n_iter
            levels, held_out = replace(law, scale=parameters.scale).calibrate(
                replace(design, tau=tau),
                parameters.cov_factor,
                left_out,
                own.estimate @ design.X,
                units.y_scale,
            )
            fit = DebiasedFit(
                **common_fields(sample, tau, scaling, coefs, n_iter, failure),
                **fields,
                levels=levels,
            )
            fits.append(adjusted(fit, sample, held_out, units.order) if grouped else fit)
    return fits


def _error_law(found: Deconvolved, units: Standardisation) -> ErrorLaw:
    beta, _, scale, slopes = found.normal.unpack(found.x)
    basis, scaling = found.normal.basis, units.scaling
    center = scaling.center.copy()
    center[scaling.columns] += basis.mean[int(scaling.intercept) :] * scaling.scale[scaling.columns]
    scale_slopes = (scaling.centred_map() @ (slopes @ basis.matrix))[1:]
    return ErrorLaw(
        units.coefs(beta), center, scale_slopes, units.y_scale * scale, found.components
    )
