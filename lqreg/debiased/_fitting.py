"""From a sample and the user's options to fitted debiased models, one for each quantile."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lqreg._design.scaling import learn_scaling
from lqreg._effects import identifiability
from lqreg._effects.design import MixedDesign, MixedParameters, Standardisation
from lqreg._effects.fingerprint import fingerprint
from lqreg._effects.fitting import adjusted, effects_fields
from lqreg._effects.starts import independent_fit
from lqreg._effects.terms import Term
from lqreg._errors.deconvolution import Deconvolution, deconvolve, default_tolerance
from lqreg._errors.law import ErrorLaw
from lqreg._errors.normal_model import NormalModel, start_from_median
from lqreg._errors.offsets import LeftOut, fit_offset_multipliers
from lqreg._errors.preparation import FAILURES, PERFECT, standardise
from lqreg._input.sample import Sample
from lqreg._loss import LEAST_SCALE
from lqreg._model.fitted import common_fields
from lqreg._model.grouped import has_groups
from lqreg._process import numerics
from lqreg._solvers.result import Result, Status
from lqreg.debiased._fitted import DebiasedFit

_DEFAULT_MAX_ITER = 1_000


@dataclass(frozen=True, kw_only=True)
class DebiasedOptions:
    terms: list[Term]
    n_components: int
    max_iter: int | None
    tol: float | None


def fit_debiased(
    sample: Sample, quantiles: Sequence[float], options: DebiasedOptions
) -> list[DebiasedFit]:
    """Run steps 1 and 2 once, and then step 3 and the calibration at each quantile."""
    grouped = has_groups(sample)
    if grouped:
        identifiability.check_estimable(replace(sample, weights=None), options.terms)

    with numerics():
        scaling = learn_scaling(sample.X, sample.encoding.intercept)
        design, units = standardise(sample, scaling, options.terms)
        first_steps = fit_first_steps(design, options, grouped=grouped)
        deconvolution = first_steps.estimate
        state = deconvolution.state
        if grouped and first_steps.converged:
            identifiability.warn_if_saturated(design, state.posterior.of_levels)

        law = _error_law(deconvolution, units)
        shared_fields = _shared_fields(sample, options.terms, deconvolution, units, law)
        shared_fields["fingerprint"] = fingerprint(
            sample, law.linear_mean(sample.X), law.scale, grouped=grouped
        )

        # The calibration works in the design's units. The state's errors are y - x γ - c.
        parameters = deconvolution.parameters
        standardised_law = replace(law, scale=parameters.scale)
        predicted_effects = design.y - state.means - state.errors  # c
        left_out = LeftOut(predicted_effects, state.posterior.variances, state.stds)

        fits = []
        for tau in quantiles:
            last_step = deconvolution.fit_quantile(tau)
            beta = last_step.estimate
            calibration = fit_offset_multipliers(
                standardised_law,
                replace(design, tau=tau),
                parameters.cov_factor,
                left_out,
                fixed_part=beta @ design.X,
                y_scale=units.y_scale,
            )

            n_iter = first_steps.n_iter + last_step.n_iter
            failure = FAILURES[first_steps.status] or FAILURES[last_step.status]
            fit = DebiasedFit(
                **common_fields(sample, tau, scaling, units.coefs(beta), n_iter, failure),
                **shared_fields,
                levels=calibration.multipliers,  # the offset's κ; pickles fix the name
            )
            if grouped:
                fit = adjusted(fit, sample, calibration.held_out, units.order)
            fits.append(fit)
    return fits


def fit_first_steps(
    design: MixedDesign, options: DebiasedOptions, *, grouped: bool
) -> Result[Deconvolution]:
    """Steps 1 and 2. Without groups, or without errors, there are no effects to take out."""
    normal = NormalModel(design)
    median = independent_fit(design).estimate
    has_effects = grouped and np.abs(design.residuals(median.beta)).max() > PERFECT
    if not has_effects:
        return Result(_without_effects(normal, median), 0.0, 0, Status.CONVERGED)

    tol = default_tolerance(normal.design) if options.tol is None else options.tol
    max_iter = _DEFAULT_MAX_ITER if options.max_iter is None else options.max_iter
    start = start_from_median(normal, median)
    return deconvolve(normal, start, options.n_components, tol, max_iter)


def _without_effects(normal: NormalModel, median: MixedParameters) -> Deconvolution:
    """Normal errors of one spread about the median regression, with Ψ = 0."""
    # The mean loss at the median of normal errors is their deviation over sqrt(2 π).
    scale = max(np.sqrt(2 * np.pi) * median.scale, LEAST_SCALE)
    equal_spreads = np.ones(len(normal.design.y))
    point = normal.point_for(median._replace(scale=scale), equal_spreads)
    standard_normal = np.zeros((1, 4))  # a = d = log b = log π = 0
    return Deconvolution.from_estimates(normal, point, normal.state(point), standard_normal)


def _error_law(deconvolution: Deconvolution, units: Standardisation) -> ErrorLaw:
    """The estimates of steps 1 and 2, in the user's units and columns."""
    parameters = deconvolution.parameters
    basis = deconvolution.normal.basis
    scaling = units.scaling

    # η is 1 at the mean of the design's columns, of which the first may be the intercept.
    column_means = basis.mean[1:] if scaling.intercept else basis.mean
    center = scaling.center.copy()
    center[scaling.columns] += column_means * scaling.scale[scaling.columns]

    # α acts on x̃. Take it to the design's columns, and then to the user's, less their intercept.
    design_slopes = parameters.scale_slopes @ basis.matrix
    user_slopes = scaling.centred_map() @ design_slopes
    return ErrorLaw(
        mean_coefs=units.coefs(parameters.gamma),
        center=center,
        scale_slopes=user_slopes[1:],
        scale=units.y_scale * parameters.scale,
        components=deconvolution.components,
    )


def _shared_fields(
    sample: Sample,
    terms: list[Term],
    deconvolution: Deconvolution,
    units: Standardisation,
    law: ErrorLaw,
) -> dict[str, Any]:
    """The fields that describe the effects and the errors, which are the same at all quantiles."""
    state = deconvolution.state
    mean_variance = float(np.average(state.stds**2, weights=deconvolution.weights))
    residual_std = mean_variance**0.5
    fields = effects_fields(
        sample,
        terms,
        deconvolution.design,
        units,
        deconvolution.parameters.without_slopes,
        state.posterior.of_levels,
        residual_std,
    )
    return {**fields, "n_components_": len(law.components), "law": law}
