"""Inference for the mixture: a bootstrap over groups, and the bands of its predictions."""

from dataclasses import dataclass, replace
from itertools import permutations, product

import numpy as np

from lqreg._design.linalg import null_space
from lqreg._design.scaling import Scaling
from lqreg._input.sample import Sample
from lqreg._model.adapter import (
    LOG_ODDS,
    NOT_CONVERGED,
    TRANSITION_LOG_ODDS,
    ModelAdapter,
    ReportedParameter,
    ResampleFailure,
    Resampler,
    check_has_groups,
    check_same_data,
)
from lqreg._model.bands import Band, Linearised
from lqreg._storage import stored
from lqreg._typing import Floats, Mask
from lqreg.inference._independent import SCALE, null_log_likelihood
from lqreg.mixture._chain import Panel
from lqreg.mixture._coefficients import decompose, matching_order
from lqreg.mixture._covariates import LatentCovariates
from lqreg.mixture._design import Layout, MixtureParameters
from lqreg.mixture._diagnostics import is_separated, separated_states
from lqreg.mixture._em import state_shares
from lqreg.mixture._fitted import MixtureFit
from lqreg.mixture._multistart import MOST_ITERATIONS, EMSettings
from lqreg.mixture._starts import Starts
from lqreg.mixture._units import MixtureUnits, standardise

_REPLICATE_TOL = 1e-6  # of log-likelihood a row
# From the fit itself, EM stops too near it: simulated errors were up to a tenth smaller.
_PERTURBATION = 0.1
_SEPARATED = (
    "Some class probabilities are 0 or 1 given class_covariates, so the standard errors and "
    "p-values of the log odds are not to be trusted."
)
_SEPARATED_MOVES = (
    "Some probabilities of moving out of state(s) {states} are 0 or 1 given transition_covariates, "
    "so the standard errors and p-values of those moves' log odds are not to be trusted."
)


@stored("mixture band")
@dataclass(frozen=True)
class MixtureBand(Band):
    """A known group's prediction is Σ pₖ μₖ over the cells. The pₖ count as fixed."""

    fit: MixtureFit

    def linearise(self, sample: Sample, kind: str) -> Linearised:
        fixed = super().linearise(sample, kind)
        if kind == "fixed":
            return fixed
        fit = self.fit
        layout = fit.layout
        known = fit.known_positions(sample)
        is_known = known >= 0
        fitted = fit.fitted_cells(sample)
        probabilities = fit.cell_probabilities(sample, known)
        estimate = np.where(is_known, (probabilities * fitted).sum(axis=1), fixed.estimate)
        squared_errors = (fitted - estimate[:, None]) ** 2
        latent_variance = (probabilities * squared_errors).sum(axis=1)

        # For a known group, the class and state values take the place of their averages.
        terms = np.column_stack([np.ones(len(known)), sample.X])
        known_terms = terms * is_known[:, None]
        joint = probabilities.reshape(-1, layout.G, layout.m)
        in_classes = _outer_by_row(joint.sum(axis=2), known_terms[:, layout.by_class])
        in_states = _outer_by_row(joint.sum(axis=1), known_terms[:, layout.by_state])
        terms[:, layout.by_class + layout.by_state] *= ~is_known[:, None]
        gradient = np.hstack([terms[:, layout.reported_terms], in_classes, in_states])
        return Linearised(estimate, gradient, latent_variance)

    def terms(self) -> dict[str, list[str]]:
        """Each term of a logit has its log odds, for all classes or all moves together."""
        fit = self.fit
        if fit.class_covariates is None and fit.transition_covariates is None:
            return super().terms()
        later_classes = range(1, fit.layout.G)
        of_classes = {}
        of_moves = {}
        for coding in [fit.encoding.fixed, *fit.encoding.extras]:
            for term, columns in coding.terms.items():
                names = [coding.names[k] for k in columns]
                of_classes[f"class_coef[{term}]"] = [
                    _class_coef(g, name)
                    for g, name in product(later_classes, names)
                    if name in fit.class_coef_names[1:]
                ]
                of_moves[f"transition_coef[{term}]"] = [
                    _transition_coef(a, b, name)
                    for (a, b), name in product(_changes_of_state(fit.layout), names)
                    if name in fit.transition_coef_names
                ]
        of_logits = {term: rows for term, rows in (of_classes | of_moves).items() if rows}
        return super().terms() | of_logits


def _outer_by_row(probabilities: Floats, terms: Floats) -> Floats:
    """The gradient in each class's or state's values of some terms: (rows, those * terms)."""
    return (probabilities[:, :, None] * terms[:, None, :]).reshape(len(terms), -1)


def _class_coef(g: int, name: str) -> str:
    return f"class_coef[{g}, {name}]"


def _transition_coef(a: int, b: int, name: str) -> str:
    return f"transition_coef[{a}, {b}, {name}]"


def _changes_of_state(layout: Layout) -> list[tuple[int, int]]:
    """From each state to each of the others."""
    return list(permutations(range(layout.m), 2))


class MixtureAdapter(ModelAdapter):
    title = "Quantile mixture"
    methods = ("bootstrap",)
    refusal = "the likelihood of a mixture has kinks."
    fit: MixtureFit

    def __init__(self, fit: MixtureFit, sample: Sample, settings: EMSettings) -> None:
        check_has_groups(sample)
        layout = fit.layout
        panel, order, residuals = fit.evaluate(sample)
        log_likelihood = panel.expect(residuals, fit.latent, fit.scale_).value
        check_same_data(fit, sample, log_likelihood, fit.log_likelihood_, fit.scale_)
        super().__init__(fit, sample, layout.n_coefficients)

        design, self.units = standardise(sample, self.scaling, layout, panel, order)
        self.design = design.single_threaded()
        # A model that was only set from `init` has max_iter=0, but its resamples must be fitted.
        self.settings = replace(
            settings,
            max_iter=max(settings.max_iter, MOST_ITERATIONS),
            tol=max(settings.tol, _REPLICATE_TOL),
        )

        estimate = _reported(fit.parameters, layout, fit.state_shares, fit.covariates)
        n_fixed = len(self.estimate)
        self.add_parameters(_latent_parameters(fit), estimate[n_fixed:])
        from_nearest_cell = np.abs(residuals).reshape(-1, len(sample.y)).min(axis=0)
        self.look_for_ties(from_nearest_cell, layout.n_coefficients)

    def resampler(self) -> Resampler:
        fitted = self.units.to_solver(self.fit.parameters)
        # The residuals about the average fit set the size of a perturbation.
        average = fitted._replace(cells=fitted.cells.mean(axis=(0, 1), keepdims=True))
        return _Refitter(
            starts=Starts(self.design, average),
            units=self.units,
            scaling=replace(self.scaling, center=self.units.center, scale=self.units.scale),
            settings=self.settings,
            fitted=fitted,
            covariates=self.fit.covariates,
        )

    def bands(self) -> list[Band]:
        return [MixtureBand(self.fit)]

    def facts(self) -> dict[str, str]:
        return super().facts() | {
            "Latent process": f"{self.fit.layout.G} class(es), {self.fit.layout.m} state(s)",
            "Residual std.": f"{self.fit.residual_std_:.4g}",
        }

    def cautions(self, std_errors: Floats) -> list[str]:
        cautions = super().cautions(std_errors)
        if is_separated(self.design.panel, self.fit.latent):
            cautions = [*cautions, _SEPARATED]
        states = separated_states(self.design, self.units.to_solver(self.fit.parameters))
        if states:
            cautions = [*cautions, _SEPARATED_MOVES.format(states=states)]
        return cautions

    def gain_over_null(self) -> tuple[float, int] | None:
        """The null model has one class, one state and no covariates."""
        n_null_parameters = 1 + self.scaling.intercept  # the scale, and any intercept
        df = self.fit.n_parameters_ - n_null_parameters
        if df == 0:
            return None
        null = null_log_likelihood(self.sample, self.fit.tau, self.y_scale)
        return self.fit.log_likelihood_ - null, df


def _latent_parameters(fit: MixtureFit) -> list[ReportedParameter]:
    """The table's rows after the fixed coefficients, in the order of ``_reported``."""
    layout = fit.layout
    names = fit.encoding.column_names(range(-1, len(fit.coef_)))  # of the terms
    # A lone class or state has no rows.
    classes = range(layout.G if layout.G > 1 else 0)
    states = range(layout.m if layout.m > 1 else 0)

    rows = []
    for g, term in product(classes, layout.by_class):
        rows.append(ReportedParameter(f"{names[term]}[class {g}]", "Classes"))
    for h, term in product(states, layout.by_state):
        rows.append(ReportedParameter(f"{names[term]}[state {h}]", "States"))
    rows += [_probability(f"class_prob[{g}]", "Classes") for g in classes]
    rows += [_probability(f"initial_prob[{h}]", "States") for h in states]
    rows += [_probability(f"transition[{a}, {b}]", "States") for a, b in product(states, states)]
    rows.append(SCALE)
    if fit.class_covariates is not None:
        aliased = fit.encoding.column_names(fit.class_covariates.aliased)
        for g, name in product(classes[1:], fit.class_coef_names):
            rows.append(ReportedParameter(_class_coef(g, name), LOG_ODDS, aliased=name in aliased))
    if fit.transition_covariates is not None:
        aliased = fit.encoding.column_names(fit.transition_covariates.aliased)
        for a, b in _changes_of_state(layout):
            rows.append(ReportedParameter(f"transition_intercept[{a}, {b}]", TRANSITION_LOG_ODDS))
            for name in fit.transition_coef_names:
                slope = _transition_coef(a, b, name)
                rows.append(ReportedParameter(slope, TRANSITION_LOG_ODDS, aliased=name in aliased))
    return rows


def _probability(name: str, section: str) -> ReportedParameter:
    """Its interval stays between 0 and 1."""
    return ReportedParameter(name, section, 0, 1)


def _reported(
    parameters: MixtureParameters,
    layout: Layout,
    shares: Floats,
    covariates: LatentCovariates,
) -> Floats:
    """The table's estimates, from parameters in the user's units and the states' shares."""
    latent = parameters.latent
    coefficients = decompose(parameters.cells, layout, latent.class_prob, shares)
    class_columns = [layout.constant.index(term) for term in layout.by_class]
    state_columns = [layout.varying.index(term) for term in layout.by_state]
    parts = [
        coefficients.average[layout.reported_terms],
        coefficients.constant[:, class_columns].ravel(),
        coefficients.varying[:, state_columns].ravel(),
    ]
    if layout.G > 1:
        parts.append(latent.class_prob)
    if layout.m > 1:
        parts += [latent.initial, latent.transition.ravel()]
    parts.append(np.array([parameters.scale]))
    if covariates.of_classes is not None:
        parts.append(covariates.class_log_odds(latent)[1:].ravel())
    if covariates.of_transitions is not None:
        log_odds = covariates.transition_log_odds(latent)
        parts += [log_odds[a, b] for a, b in _changes_of_state(layout)]
    return np.concatenate(parts)


def _undetermined_log_odds(covariates: LatentCovariates, panel: Panel, layout: Layout) -> Mask:
    """Which of the table's last rows, those of the logits, this panel cannot estimate."""
    parts = [np.zeros(0, dtype=bool)]
    if covariates.of_classes is not None and panel.class_design is not None:
        parts += [covariates.of_classes.undetermined_by(panel.class_design)] * (layout.G - 1)
    moves = panel.moves
    if covariates.of_transitions is not None and moves.design is not None:
        of_one_change = covariates.of_transitions.undetermined_by(moves.design[moves.lengths > 0])
        parts += [of_one_change] * len(_changes_of_state(layout))
    return np.concatenate(parts)


@dataclass(frozen=True, kw_only=True)
class _Refitter:
    """Gives the table's estimates on a resample, with NaN for those that it cannot estimate."""

    starts: Starts  # on all groups
    units: MixtureUnits
    scaling: Scaling  # with the centres and scales of `units`
    settings: EMSettings
    fitted: MixtureParameters  # standardised
    covariates: LatentCovariates

    def __call__(self, counts: Floats, seed: int) -> Floats:
        whole = self.starts.design
        layout = whole.layout
        design = whole.restrict(*whole.blocks.resample(counts))
        start = self.starts.perturbed(self.fitted, np.random.default_rng(seed), _PERTURBATION)
        run = self.settings.run(design, start)
        if not run.converged:
            raise ResampleFailure(NOT_CONVERGED)

        # Classes and states may have swapped places.
        class_design = design.panel.class_design
        matched = matching_order(run.estimate, self.fitted, class_design).apply(run.estimate)
        parameters = self.units.to_user(matched)

        present_terms = design.terms(np.flatnonzero(layout.present).tolist())
        is_undetermined = self.scaling.undetermined(null_space(present_terms).directions)
        reported_cells = parameters.cells[..., layout.reported_terms]  # a view
        reported_cells[..., is_undetermined] = np.nan
        estimate = _reported(parameters, layout, state_shares(design, matched), self.covariates)

        is_undetermined = _undetermined_log_odds(self.covariates, design.panel, layout)
        log_odds = estimate[len(estimate) - len(is_undetermined) :]  # a view
        log_odds[is_undetermined] = np.nan
        return estimate
