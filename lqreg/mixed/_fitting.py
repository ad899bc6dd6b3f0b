"""From a sample and the user's options to a fitted mixed model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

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
    """The estimator's options, checked, and resolved against the data."""

    terms: list[Term]
    laplace: bool
    predictor: str
    init: Mapping[str, Any]
    settings: Settings


class _Outcome(NamedTuple):
    maximum: Maximum
    failure: str | None  # why it did not converge; empty if no search was asked for


def fit_mixed(sample: Sample, tau: float, options: MixedOptions) -> MixedFit:
    """Maximise the likelihood, predict the effects, and calibrate the predictions."""
    grouped = has_groups(sample)
    searching = options.settings.max_iter != 0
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
        estimate = result.estimate
        coefs, _, scale = units.to_user(estimate)

        # Effects are predicted from the residuals, in the units of y, without the fixed part.
        residuals = units.y_scale * design.residuals(estimate.beta)
        residual_design = replace(design, X=design.X[:0], y=residuals)
        if options.settings.integration.is_iterative:  # it has left EP's sites at the estimate
            residual_design.last_sites.extend(design.last_sites)
        dispersion = MixedParameters(np.empty(0), units.y_scale * estimate.cov_factor, scale)
        calibrated = choose_predictor_and_offset(residual_design, dispersion, options.predictor)
        posteriors = _predictors.predict_effects(residual_design, dispersion, calibrated.predictor)

        if grouped and failure is None:
            identifiability.warn_if_saturated(design, posteriors)
        std = laplace_std(estimate.scale, tau)
        effects = effects_fields(sample, options.terms, design, units, estimate, posteriors, std)

    n_covariance_parameters = design.term.structure.n_parameters if grouped else 0
    n_parameters = scaling.n_coefs + n_covariance_parameters + 1  # the last is σ
    # The density of y is that of the standardised y, over y's scale.
    value = result.value - design.blocks.total_weight * math.log(units.y_scale)
    fit = MixedFit(
        **common_fields(sample, tau, scaling, coefs, result.n_iter, failure),
        **likelihood_fields(sample, value, scale, n_parameters),
        **effects,
        effects_predictor_=calibrated.predictor,
        laplace=options.laplace,
        integration=options.settings.integration,
        calibration=calibrated.calibration,
    )
    if not (grouped and searching):
        return fit
    with numerics():
        return adjusted(fit, sample, calibrated.misses, units.order)


def _maximise(design: LikelihoodDesign, units: Standardisation, options: MixedOptions) -> _Outcome:
    """Search for the maximum, or with ``max_iter=0`` stay at the start."""
    settings = options.settings
    integration = settings.integration
    if settings.max_iter == 0:
        start = read_init(options.init, design, units, options.terms)
        value = integration.checked_value(design, start)
        return _Outcome(Result(start, value, 0, Status.OUT_OF_ITERATIONS), failure="")

    given = read_init(options.init, design, units, options.terms) if options.init else None
    result = _global_search.maximise(design, settings, given)
    failure = FAILURES[result.status]
    # A search stops EP's sweeps early, and knows the value of Newton's last step only to `tol`.
    is_rough = integration.is_iterative or settings.tol is not None
    is_settled = any(point is result.estimate for point in design.settled_at)
    if is_rough and not is_settled and result.estimate.cov_factor.any():
        evaluation = integration.evaluate(design, result.estimate)
        failure = failure or integration.report(evaluation)
        if not evaluation.n_unconverged:
            result = result._replace(value=evaluation.value)
    return _Outcome(result, failure)
