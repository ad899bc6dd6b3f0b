"""From a sample and the user's options to a fitted mixture."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lqreg._design.blocks import unsorted
from lqreg._design.scaling import learn_scaling
from lqreg._input.messages import shortlist
from lqreg._input.occasions import learn_calendar
from lqreg._input.sample import Sample
from lqreg._input.suspects import check_outlier
from lqreg._loss import CALIBRATION_GROUPS, laplace_std, rows_to_calibrate
from lqreg._model.fitted import ITERATION_LIMIT, common_fields, likelihood_fields
from lqreg._model.grouped import has_groups
from lqreg._process import numerics
from lqreg._solvers.result import by_value
from lqreg._warnings import warn
from lqreg.exceptions import AliasedColumnsWarning, DegenerateFitWarning
from lqreg.mixture import _multistart, _preparation
from lqreg.mixture._chain import LatentPosterior
from lqreg.mixture._coefficients import decompose, relabelled, sorting_order
from lqreg.mixture._design import MixtureDesign, MixtureParameters
from lqreg.mixture._diagnostics import is_separated, redundancies
from lqreg.mixture._em import Run, state_shares
from lqreg.mixture._fitted import MixtureFit
from lqreg.mixture._history import History
from lqreg.mixture._membership import ClassCovariates
from lqreg.mixture._multistart import EMSettings
from lqreg.mixture._predictive import Predictive, learn_predictive
from lqreg.mixture._preparation import Standardisation
from lqreg.mixture._starts import Starts


@dataclass(frozen=True, kw_only=True)
class MixtureOptions:
    G: int
    m: int
    constant: list[int]  # the columns that differ by class
    varying: list[int]  # and by state
    class_columns: list[int]  # those that predict the class
    n_init: int | str
    init: Mapping[str, Any]
    settings: EMSettings


def fit_mixture(sample: Sample, tau: float, options: MixtureOptions) -> MixtureFit:
    encoding, searching, grouped = (
        sample.encoding,
        options.settings.max_iter != 0,
        has_groups(sample),
    )
    G, m = (options.G, options.m) if grouped else (1, 1)
    if grouped:
        check_outlier(sample.y, sample.weights, subject=sample.subject("y"))
    _preparation.check_size(G, m, len(sample.y))
    if searching:
        _preparation.check_estimable(sample, G, m)
    codes = np.arange(len(sample.y)) if sample.codes is None else sample.codes
    calendar = learn_calendar(sample.time if m > 1 else None, codes, sample.subject("time"))
    if m > 1:
        _preparation.warn_of_closed_gaps(sample)
    with numerics():
        # A model that is set from `init` keeps all the coefficients that it was given.
        scaling = learn_scaling(
            sample.X, encoding.intercept, drop_aliased=searching or not options.init
        )
        layout = _preparation.make_layout(G, m, options.constant, options.varying, scaling)
        covariates = _class_covariates(sample, options.class_columns, G)
        if covariates is not None:
            layout = replace(layout, n_class_slopes=covariates.transform.shape[1] - 1)
        chain = calendar if m > 1 else None
        panel, order = _preparation.make_panel(sample, codes, chain, tau, covariates)
        design, units = _preparation.standardise(sample, scaling, layout, panel, order)
        run = _best_run(
            design, units, options if grouped else replace(options, init={}), covariates
        )
        shares = state_shares(design, run.estimate)
        redundant = redundancies(design, run, shares) if searching else []
        posterior, predictive = _posterior_and_predictive(design, units, run.estimate)
        cells, latent, scale = units.to_user(run.estimate)
        separated = searching and not redundant and is_separated(panel, latent)
    if separated:
        warn(
            "class_covariates separate the classes: some groups' class is certain from them alone. "
            "The probabilities hold, but the size of class_coef_ and its errors mean little. Merge "
            "rare levels, or drop the covariate.",
            DegenerateFitWarning,
        )
    if redundant:
        warn(
            f"The data do not support G={G} and m={m}: {'; '.join(redundant)}. Use fewer.",
            DegenerateFitWarning,
        )
    coefficients = decompose(cells, layout, latent.class_prob, shares)
    failure = None if run.converged else ITERATION_LIMIT if searching else ""
    value = run.value - panel.blocks.total_weight * math.log(units.y_scale)
    return MixtureFit(
        **common_fields(sample, tau, scaling, coefficients.average, run.n_iter, failure),
        **likelihood_fields(sample, value, scale, layout.n_parameters),
        groups_=sample.labels,
        constant_coef_=coefficients.constant,
        varying_coef_=coefficients.varying,
        constant_effect_names_=np.array(encoding.column_names(options.constant), dtype=object),
        varying_effect_names_=np.array(encoding.column_names(options.varying), dtype=object),
        class_prob_=latent.class_prob,
        class_covariates=covariates,
        logit=latent.logit,
        initial_prob_=latent.initial,
        transition_=latent.transition,
        class_posterior_=posterior.class_posterior[: len(sample.labels)],
        residual_std_=laplace_std(scale, tau),
        state_posterior=unsorted(posterior.state_posterior, order) if m > 1 else None,
        cells=cells,
        state_shares=shares,
        layout=layout,
        calendar=calendar,
        history=History.of(panel, posterior),
        predictive=predictive,
    )


def _class_covariates(sample: Sample, columns: list[int], G: int) -> ClassCovariates | None:
    if not columns:
        return None
    covariates = ClassCovariates.learn(sample, columns, G)
    if G > 1 and covariates.aliased:
        warn(
            f"The class_covariates {shortlist(sample.encoding.column_names(covariates.aliased))} "
            "are aliased: they add nothing to the intercept and those before them. Their "
            "coefficients in class_coef_ are 0. Drop them to silence this warning.",
            AliasedColumnsWarning,
        )
    return covariates


def _best_run(
    design: MixtureDesign,
    units: Standardisation,
    options: MixtureOptions,
    covariates: ClassCovariates | None,
) -> Run:
    """The best run, with its classes and states sorted."""
    layout, settings, first = design.layout, options.settings, None
    if options.init:
        default = Starts(design, _multistart.pooled_fit(design).estimate).deterministic()
        given = _preparation.read_init(options.init, units.to_user(default), design, covariates)
        first = units.to_solver(given)
    run = _search(design, options, first)
    if covariates is not None and layout.G > 1 and settings.max_iter:
        # This model holds the one without class covariates, so it must not end below it.
        plain = _search(design.without_class_covariates(), options, first)
        run = max(run, settings.run(design, plain), key=by_value)
    order = sorting_order(units.to_user(run.estimate).cells, layout)
    return run.with_estimate(relabelled(run.estimate, *order))


def _search(design: MixtureDesign, options: MixtureOptions, first: MixtureParameters | None) -> Run:
    settings, count = options.settings, 1 if isinstance(options.n_init, str) else options.n_init
    if first is not None:
        return _multistart.from_starts(design, settings, count if settings.max_iter else 1, first)
    if design.layout.G * design.layout.m == 1:
        return _multistart.pooled_fit(design)
    if options.n_init == "auto" and settings.max_iter:
        return _multistart.automatic(design, settings)
    return _multistart.from_starts(design, settings, count)


def _posterior_and_predictive(
    design: MixtureDesign, units: Standardisation, parameters: MixtureParameters
) -> tuple[LatentPosterior, Predictive]:
    """The posteriors of all groups, and the predictive distribution from enough of them."""
    cells, latent, scale = parameters
    theta = design.layout.coefficients(cells)
    posterior = design.panel.posterior(design.problem.evaluate(theta).residuals, latent, scale)
    n_groups = design.blocks.groups_for(rows_to_calibrate(design.panel.tau))
    part = design.thinned(max(CALIBRATION_GROUPS, n_groups))
    residuals = units.y_scale * part.problem.evaluate(theta).residuals.reshape(-1, len(part.y))
    return posterior, learn_predictive(part.panel, residuals, latent, units.y_scale * scale)
