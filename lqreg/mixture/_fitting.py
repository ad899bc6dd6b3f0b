"""From a sample and the user's options to a fitted mixture."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lqreg._design.blocks import unsorted
from lqreg._design.scaling import learn_scaling
from lqreg._input.occasions import learn_calendar
from lqreg._input.sample import Sample
from lqreg._input.suspects import check_outlier
from lqreg._loss import CALIBRATION_GROUPS, laplace_std, rows_to_calibrate
from lqreg._model.fitted import ITERATION_LIMIT, common_fields, likelihood_fields
from lqreg._model.grouped import has_groups
from lqreg._process import numerics
from lqreg._solvers.result import by_value
from lqreg._typing import Floats
from lqreg._warnings import warn
from lqreg.exceptions import DegenerateFitWarning
from lqreg.mixture import _multistart, _preparation
from lqreg.mixture._coefficients import decompose, sorting_order
from lqreg.mixture._covariates import LatentCovariates
from lqreg.mixture._design import MixtureDesign, MixtureParameters
from lqreg.mixture._diagnostics import is_separated, redundancies, separated_states
from lqreg.mixture._em import Run, state_shares
from lqreg.mixture._fitted import MixtureFit
from lqreg.mixture._given_start import read_init
from lqreg.mixture._history import History
from lqreg.mixture._multistart import EMSettings
from lqreg.mixture._predictive import Predictive, learn_predictive
from lqreg.mixture._starts import Starts
from lqreg.mixture._units import MixtureUnits, standardise


@dataclass(frozen=True, kw_only=True)
class MixtureOptions:
    G: int
    m: int
    constant: list[int]  # the columns that differ by class
    varying: list[int]  # and by state
    class_columns: list[int]  # those that predict the class
    transition_columns: list[int]  # and the moves between states
    n_init: int | str
    init: Mapping[str, Any]
    settings: EMSettings

    @property
    def searches(self) -> bool:
        """With ``max_iter=0``, the model is only set to its start."""
        return self.settings.max_iter != 0


def fit_mixture(sample: Sample, tau: float, options: MixtureOptions) -> MixtureFit:
    """Without groups, this is the model for independent rows: one class and one state."""
    encoding = sample.encoding
    # A model that is set from `init` keeps all the coefficients that it was given.
    drop_aliased = options.searches or not options.init
    if has_groups(sample):
        check_outlier(sample.y, sample.weights, subject=sample.subject("y"))
    else:
        options = replace(options, G=1, m=1, init={})
    G = options.G
    m = options.m
    if options.searches:
        _preparation.check_estimable(sample, G, m)

    has_chain = m > 1
    codes = np.arange(len(sample.y), dtype=np.intp) if sample.codes is None else sample.codes
    calendar = learn_calendar(sample.time if has_chain else None, codes, sample.subject("time"))
    if has_chain:
        _preparation.warn_of_closed_gaps(sample)

    with numerics():
        scaling = learn_scaling(sample.X, encoding.intercept, drop_aliased=drop_aliased)
        layout = _preparation.make_layout(G, m, options.constant, options.varying, scaling)
        of_classes = _preparation.learn_class_covariates(sample, options.class_columns, G)
        if of_classes is not None:
            layout = replace(layout, n_class_slopes=of_classes.n_slopes)
        chain_calendar = calendar if has_chain else None
        sorted_panel = _preparation.make_panel(sample, codes, chain_calendar, tau, of_classes)
        of_transitions = _preparation.learn_transition_covariates(
            sample, options.transition_columns, m, sorted_panel
        )
        if of_transitions is not None and has_chain:
            layout = replace(layout, n_transition_slopes=of_transitions.n_slopes)
            sorted_panel = sorted_panel.with_transition_covariates(sample, of_transitions)
        covariates = LatentCovariates(of_classes, of_transitions)
        panel, order = sorted_panel
        design, units = standardise(sample, scaling, layout, panel, order)

        run = _best_run(design, units, options, covariates)
        estimate = run.estimate
        shares = state_shares(design, estimate)
        if options.searches:
            _warn_if_degenerate(design, run, shares)
        residuals = design.residuals(estimate.cells)
        posterior = panel.posterior(residuals, estimate.latent, estimate.scale)
        del residuals  # they are as large as the posterior
        predictive = _predictive(design, units, estimate)
        cells, latent, scale = units.to_user(estimate)

    coefficients = decompose(cells, layout, latent.class_prob, shares)
    failure = None
    if not run.converged:
        failure = ITERATION_LIMIT if options.searches else ""  # which gives no warning
    # In the user's units, each row's density is divided by the response's scale.
    log_likelihood = run.value - panel.blocks.total_weight * math.log(units.y_scale)
    return MixtureFit(
        **common_fields(sample, tau, scaling, coefficients.average, run.n_iter, failure),
        **likelihood_fields(sample, log_likelihood, scale, layout.n_parameters),
        groups_=sample.labels,
        constant_coef_=coefficients.constant,
        varying_coef_=coefficients.varying,
        constant_effect_names_=np.array(encoding.column_names(options.constant), dtype=object),
        varying_effect_names_=np.array(encoding.column_names(options.varying), dtype=object),
        class_prob_=latent.class_prob,
        class_covariates=of_classes,
        logit=latent.logit,
        transition_covariates=of_transitions,
        transition_logits=latent.transition_logits,
        initial_prob_=latent.initial,
        transition_=latent.transition,
        class_posterior_=posterior.class_posterior[: len(sample.labels)],
        residual_std_=laplace_std(scale, tau),
        state_posterior=unsorted(posterior.state_posterior, order) if has_chain else None,
        cells=cells,
        state_shares=shares,
        layout=layout,
        calendar=calendar,
        history=History.of(panel, posterior, latent),
        predictive=predictive,
    )


def _best_run(
    design: MixtureDesign,
    units: MixtureUnits,
    options: MixtureOptions,
    covariates: LatentCovariates,
) -> Run:
    """The best run, with its classes and states sorted."""
    given = None
    if options.init:
        pooled = _multistart.pooled_fit(design)
        default = units.to_user(Starts(design, pooled.estimate).deterministic())
        given = units.to_solver(read_init(options.init, default, design, covariates))

    run = _nested_search(design, options, given)
    order = sorting_order(units.to_user(run.estimate).cells, design.layout)
    return run.with_estimate(order.apply(run.estimate))


def _nested_search(
    design: MixtureDesign, options: MixtureOptions, given: MixtureParameters | None
) -> Run:
    """A model holds the one without either kind of covariates, so it must not end below that."""
    run = _search(design, options, given)
    if not options.searches:
        return run
    nested_designs = []
    if design.panel.class_design is not None and options.G > 1:
        nested_designs.append(design.without_class_covariates())
    if design.panel.transition_design is not None:
        nested_designs.append(design.without_transition_covariates())
    for nested in nested_designs:
        nested_run = _nested_search(nested, options, given)
        run = max(run, options.settings.run(design, nested_run), key=by_value)
    return run


def _search(design: MixtureDesign, options: MixtureOptions, given: MixtureParameters | None) -> Run:
    """From the starts that ``n_init`` asks for. A given one takes the place of "auto"."""
    settings = options.settings
    n_starts = 1 if isinstance(options.n_init, str) else options.n_init
    if given is not None:
        return _multistart.from_starts(design, settings, n_starts if options.searches else 1, given)
    if options.G * options.m == 1:
        return _multistart.pooled_fit(design)
    if options.n_init == "auto" and options.searches:
        return _multistart.automatic(design, settings)
    return _multistart.from_starts(design, settings, n_starts)


def _warn_if_degenerate(design: MixtureDesign, run: Run, shares: Floats) -> None:
    """An empty class or state would look separated too, so only that fault is then named."""
    layout = design.layout
    redundant = redundancies(design, run, shares)
    if redundant:
        warn(
            f"The data do not support G={layout.G} and m={layout.m}: {'; '.join(redundant)}. Use "
            "fewer.",
            DegenerateFitWarning,
        )
        return
    if is_separated(design.panel, run.estimate.latent):
        warn(
            "class_covariates separate the classes: some groups' class is certain from them alone. "
            "The probabilities hold, but the size of class_coef_ and its errors mean little. Merge "
            "rare levels, or drop the covariate.",
            DegenerateFitWarning,
        )
    states = separated_states(design, run.estimate)
    if states:
        warn(
            f"transition_covariates separate the moves out of state(s) {states}: at some or all of "
            "their values, a move never happens, or always does. The probabilities hold, but the "
            "size of those states' transition_coef_ and its errors mean little. Merge rare levels, "
            "drop the covariate, or use fewer states.",
            DegenerateFitWarning,
        )


def _predictive(
    design: MixtureDesign, units: MixtureUnits, parameters: MixtureParameters
) -> Predictive:
    """The predictive distribution in the user's units, from as many groups as it needs."""
    n_groups = design.blocks.groups_for(rows_to_calibrate(design.panel.tau))
    part = design.thinned(max(CALIBRATION_GROUPS, n_groups))
    residuals = units.y_scale * part.residuals(parameters.cells).reshape(-1, len(part.y))
    scale = units.y_scale * parameters.scale
    return learn_predictive(part.panel, residuals, parameters.latent, scale)
