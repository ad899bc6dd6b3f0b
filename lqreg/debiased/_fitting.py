"""From a sample and the user's options to fitted debiased models, one for each quantile."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lqreg._design.blocks import unsorted
from lqreg._design.scaling import learn_scaling
from lqreg._effects import identifiability
from lqreg._effects.design import MixedDesign, MixedParameters, Standardisation
from lqreg._effects.fingerprint import fingerprint
from lqreg._effects.fitted_term import FittedTerm
from lqreg._effects.fitting import adjusted, effects_fields
from lqreg._effects.starts import independent_fit
from lqreg._effects.terms import Term
from lqreg._errors.censored.deconvolution import CensoredDeconvolution, deconvolve_censored
from lqreg._errors.censored.design import CensoredDesign
from lqreg._errors.censored.normal_model import CensoredNormalModel
from lqreg._errors.deconvolution import Deconvolution, deconvolve, default_tolerance
from lqreg._errors.growth import FirstStep, choose_growth
from lqreg._errors.law import ErrorLaw
from lqreg._errors.mixture import SHAPE_SLOPES
from lqreg._errors.normal_model import NormalModel, fit_normal_model, start_from_median
from lqreg._errors.preparation import FAILURES, PERFECT, standardise
from lqreg._errors.shape import shape_prior_std
from lqreg._input.sample import Sample
from lqreg._loss import LEAST_SCALE
from lqreg._model.censored import sign_of
from lqreg._model.fitted import common_fields
from lqreg._model.grouped import has_groups
from lqreg._process import numerics
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats
from lqreg.debiased._censoring import (
    check_censoring,
    check_measured,
    count_censored,
    warn_if_beyond_limits,
    with_censoring,
)
from lqreg.debiased._fitted import DebiasedFit
from lqreg.debiased._group_means import (
    GroupMeans,
    check_has_intercepts,
    choose_group_means,
    shift_intercepts,
)
from lqreg.debiased._predictors import Predictors

_DEFAULT_MAX_ITER = 1_000


@dataclass(frozen=True, kw_only=True)
class DebiasedOptions:
    terms: list[Term]
    correlated_effects: bool = False
    side: str = "right"
    n_components: int
    max_iter: int | None
    tol: float | None


def fit_debiased(
    sample: Sample, quantiles: Sequence[float], options: DebiasedOptions
) -> list[DebiasedFit]:
    """Run steps 1 and 2 once, and then step 3 and the calibration at each quantile."""
    check_censoring(sample, options.side)
    if options.correlated_effects:
        check_has_intercepts(sample, options.terms)
    grouped = has_groups(sample)
    if grouped:
        identifiability.check_estimable(replace(sample, weights=None), options.terms)

    with numerics():
        scaling = learn_scaling(sample.X, sample.encoding.intercept)
        means = GroupMeans.none()
        if options.correlated_effects:
            means = choose_group_means(sample, scaling, options.terms)
        design, units = standardise(sample, scaling, options.terms)
        design, units = means.appended(design, units, sample)
        design = with_censoring(design, sample, sign_of(options.side), units.order)
        mean_names = [f"mean({name})" for name in means.names(sample.encoding, options.terms)]
        check_measured(design, units, [*sample.encoding.fixed.names, *mean_names])
        # Correlated effects are the economists' shifts of a whole group, and so do not grow.
        may_grow = not options.correlated_effects
        first_steps = fit_first_steps(design, options, grouped=grouped, may_grow=may_grow)
        deconvolution = first_steps.estimate
        if grouped and first_steps.converged:
            posteriors = deconvolution.state.posterior.of_levels
            identifiability.warn_if_saturated(deconvolution.design, posteriors)

        law = _error_law(deconvolution, units)
        predictors = Predictors.of(deconvolution, law, grouped=grouped)
        shared_fields = _shared_fields(sample, options, predictors, units, law)
        shared_fields["fingerprint"] = fingerprint(
            sample, law.linear_mean(means.after_X(sample)), law.scale, grouped=grouped
        )
        if isinstance(deconvolution, CensoredDeconvolution):
            # The adjustments need a value in every row.
            completed_y = unsorted(predictors.design.y, units.order)
            sample = replace(sample, y=units.y_center + units.y_scale * completed_y)

        fits = []
        for tau in quantiles:
            last_step = deconvolution.fit_quantile(tau)
            beta = last_step.estimate
            if isinstance(deconvolution, CensoredDeconvolution):
                warn_if_beyond_limits(deconvolution, beta, tau)
            coefs, mean_slopes = np.split(units.coefs(beta), [1 + sample.X.shape[1]])
            n_iter = first_steps.n_iter + last_step.n_iter
            failure = FAILURES[first_steps.status] or FAILURES[last_step.status]
            fields = common_fields(sample, tau, scaling, coefs, n_iter, failure) | shared_fields
            fields |= _group_mean_fields(sample, fields["terms"], means, mean_slopes)

            means_variance = sum(fields["mean_variances"].values()) / units.y_scale**2
            calibration = predictors.calibrate(
                tau, beta, means.count, means_variance, units.y_scale
            )
            if calibration.uses_spreads:
                spreads = predictors.spreads
                fields |= {"prior_rows": spreads.prior_rows, "spreads": spreads.of_groups}
            # Pickles fix the name of the offset's κ.
            fit = DebiasedFit(**fields, levels=calibration.multipliers)
            if grouped:
                fit = adjusted(
                    fit,
                    sample,
                    calibration.held_out,
                    units.order,
                    uses_history=not fit.n_censored_,
                    effects_grow=bool(law.growth),
                )
            fits.append(fit)
    return fits


def fit_first_steps(
    design: MixedDesign, options: DebiasedOptions, *, grouped: bool, may_grow: bool = False
) -> Result[Deconvolution]:
    """Steps 1 and 2. Without groups, or without errors, there are no effects to take out."""
    median = independent_fit(design).estimate
    has_effects = grouped and np.abs(design.residuals(median.beta)).max() > PERFECT
    if not has_effects:
        return Result(_without_effects(NormalModel(design), median), 0.0, 0, Status.CONVERGED)

    tol = default_tolerance(design) if options.tol is None else options.tol
    max_iter = _DEFAULT_MAX_ITER if options.max_iter is None else options.max_iter
    if isinstance(design, CensoredDesign):
        censored = CensoredNormalModel(design)
        start = start_from_median(censored, median)
        return deconvolve_censored(censored, start, options.n_components, tol, max_iter)
    normal = NormalModel(design)
    start = start_from_median(normal, median)
    first_step = FirstStep(normal, fit_normal_model(normal, start, tol, max_iter), growth=None)
    if may_grow:
        first_step = choose_growth(first_step, start, tol, max_iter)
    return deconvolve(first_step, options.n_components, tol)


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

    # Slopes on x̃ go to the design's columns, and then to the user's, less their intercept.
    to_user = basis.matrix @ scaling.centred_map()[1:].T
    components = deconvolution.components
    shape_slopes = None
    if deconvolution.errors.shape_columns is not None:
        shape_slopes = shape_prior_std(len(to_user)) * components[:, SHAPE_SLOPES] @ to_user
    law = ErrorLaw(
        mean_coefs=units.coefs(parameters.gamma),
        center=center,
        scale_slopes=parameters.scale_slopes @ to_user,
        scale=units.y_scale * parameters.scale,
        components=np.delete(components, SHAPE_SLOPES, axis=1),
        shape_slopes=shape_slopes,
    )
    growth = deconvolution.growth
    if growth is None:
        return law
    return replace(law, growth=growth.power, growth_slopes=growth.scale_slopes @ to_user)


def _shared_fields(
    sample: Sample,
    options: DebiasedOptions,
    predictors: Predictors,
    units: Standardisation,
    law: ErrorLaw,
) -> dict[str, Any]:
    """The fields that describe the effects and the errors, which are the same at all quantiles."""
    deconvolution = predictors.deconvolution
    state = deconvolution.state
    mean_variance = float(np.average(state.stds**2, weights=deconvolution.weights))
    residual_std = mean_variance**0.5
    fields = effects_fields(
        sample,
        options.terms,
        deconvolution.design,
        units,
        deconvolution.parameters.without_slopes,
        predictors.effects.of_levels,
        residual_std,
    )
    return fields | {
        "law": law,
        "n_components_": len(law.components),
        "growth_": law.growth,
        "effects_by_mixture": predictors.by_mixture,
        "n_censored_": count_censored(sample),
        "had_flag": sample.observed is not None,
        "side": options.side,
    }


def _group_mean_fields(
    sample: Sample, terms: list[FittedTerm], means: GroupMeans, slopes: Floats
) -> dict[str, Any]:
    """The fields that follow from the means' slopes λ at one quantile."""
    terms = list(terms)
    variances = {}
    for part, part_slopes in means.with_slopes(slopes):
        k = part.position
        terms[k] = shift_intercepts(terms[k], part.labels, part.values @ part_slopes)
    for part, by_row in zip(means.parts, means.row_shifts(sample, slopes), strict=True):
        variances[part.position] = float(np.average(by_row**2, weights=sample.row_weights))

    chosen = [fitted.term for fitted in terms]
    return {
        "terms": terms,
        "random_effects_": terms[0].effects,
        "group_mean_coef_": means.slopes_by_name(slopes, sample.encoding, chosen),
        "group_means": means,
        "mean_slopes": slopes,
        "mean_variances": variances,
    }
