"""From a sample and the user's options to a fitted mixed model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lqreg._design.scaling import learn_scaling
from lqreg._effects import identifiability, preparation
from lqreg._effects.design import MixedParameters, Standardisation
from lqreg._effects.fitting import adjusted, effects_fields
from lqreg._effects.starts import independent_fit
from lqreg._effects.terms import Term
from lqreg._input.sample import Sample
from lqreg._input.suspects import check_outlier
from lqreg._loss import laplace_std
from lqreg._model.fitted import ITERATION_LIMIT, common_fields, likelihood_fields
from lqreg._model.grouped import has_groups
from lqreg._process import numerics
from lqreg._solvers.result import Result, Status
from lqreg.mixed import _global_search, _predictors
from lqreg.mixed._calibration import choose_predictor_and_offset
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._fitted import MixedFit
from lqreg.mixed._given_start import read_init
from lqreg.mixed._local_search import Maximum, Settings

FAILURES = {
    Status.CONVERGED: None,
    Status.OUT_OF_ITERATIONS: ITERATION_LIMIT,
    Status.FAILED: (
        "the likelihood could not be evaluated reliably. Expectation propagation does not converge "
        "when the effects dwarf the errors: use fewer random effects, or other values in init."
    ),
    Status.AT_BOUNDARY: identifiability.SCALE_RUNS_TO_ZERO,
}


@dataclass(frozen=True, kw_only=True)
class MixedOptions:
    terms: list[Term]
    laplace: bool
    predictor: str
    init: Mapping[str, Any]
    settings: Settings


def fit_mixed(sample: Sample, tau: float, options: MixedOptions) -> MixedFit:
    grouped, searching = has_groups(sample), options.settings.max_iter != 0
    if grouped:
        check_outlier(sample.y, sample.weights, subject=sample.subject("y"))
    if grouped and searching:
        identifiability.check_estimable(sample, options.terms)
    with numerics():
        # A model that is set from `init` keeps all the coefficients that it was given.
        scaling = learn_scaling(
            sample.X, sample.encoding.intercept, drop_aliased=searching or not options.init
        )
        standardised, units = preparation.standardise(sample, scaling, options.terms, tau)
        design = LikelihoodDesign.of(standardised, laplace=options.laplace)
        if grouped:
            result, failure = _maximise(design, units, options)
        else:
            result = independent_fit(design)
            failure = FAILURES[result.status]
        coefs, _, scale = units.to_user(result.estimate)
        # Effects are predicted from the residuals, in the units of y.
        residual = replace(
            design, X=design.X[:0], y=units.y_scale * design.residuals(result.estimate.beta)
        )
        residual.last_sites.extend(design.last_sites)
        rest = MixedParameters(np.empty(0), units.y_scale * result.estimate.cov_factor, scale)
        predictor, calibration, held_out = choose_predictor_and_offset(
            residual, rest, options.predictor
        )
        posteriors = _predictors.predict_effects(residual, rest, predictor)
        if grouped and failure is None:
            identifiability.warn_if_saturated(design, posteriors)
        std = laplace_std(result.estimate.scale, tau)
        effects = effects_fields(
            sample, options.terms, design, units, result.estimate, posteriors, std
        )
    n_parameters = scaling.n_coefs + grouped * design.term.structure.n_parameters + 1
    value = result.value - design.blocks.total_weight * math.log(units.y_scale)
    fit = MixedFit(
        **common_fields(sample, tau, scaling, coefs, result.n_iter, failure),
        **likelihood_fields(sample, value, scale, n_parameters),
        **effects,
        effects_predictor_=predictor,
        laplace=options.laplace,
        integration=options.settings.integration,
        calibration=calibration,
    )
    with numerics():
        return adjusted(fit, sample, held_out, units.order) if grouped and searching else fit


def _maximise(
    design: LikelihoodDesign, units: Standardisation, options: MixedOptions
) -> tuple[Maximum, str | None]:
    """The result, and why it did not converge, if it did not."""
    settings, integration = options.settings, options.settings.integration
    if settings.max_iter == 0:
        start = read_init(options.init, design, units, options.terms)
        return Result(
            start, integration.checked_value(design, start), 0, Status.OUT_OF_ITERATIONS
        ), ""
    given = read_init(options.init, design, units, options.terms) if options.init else None
    result = _global_search.maximise(design, settings, given)
    failure = FAILURES[result.status]
    if (
        integration.is_iterative and result.estimate.cov_factor.any()
    ):  # the search's value was rough
        evaluation = integration.evaluate(design, result.estimate)
        failure = failure or integration.report(evaluation)
        result = result if evaluation.n_unconverged else result._replace(value=evaluation.value)
    return result, failure
