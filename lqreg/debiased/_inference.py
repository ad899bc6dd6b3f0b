"""Inference for the debiased model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from lqreg._design.blocks import in_order
from lqreg._effects.band import MixedBand, mixed_band
from lqreg._effects.checks.verdict import check_tail_rows
from lqreg._effects.design import MixedDesign, MixedParameters, Standardisation
from lqreg._effects.fingerprint import fingerprint
from lqreg._effects.inference import (
    RandomEffectsAdapter,
    covariance_entries,
    covariance_jacobian,
    effects_facts,
    sandwich_without_effects,
)
from lqreg._effects.resample import Resample
from lqreg._effects.sandwich import has_many_blocks
from lqreg._errors.censored.deconvolution import CensoredDeconvolution, fit_second_step
from lqreg._errors.censored.design import CensoredDesign
from lqreg._errors.censored.normal_model import CensoredNormalModel
from lqreg._errors.deconvolution import Deconvolution, default_tolerance, shape_columns
from lqreg._errors.growth import grown
from lqreg._errors.mixture import with_shape_slopes
from lqreg._errors.normal_model import NormalModel
from lqreg._errors.preparation import PERFECT, standardise
from lqreg._input.messages import shortlist
from lqreg._input.sample import Sample
from lqreg._model.adapter import (
    GROUP_MEANS,
    GROWTH,
    NOT_CONVERGED,
    Check,
    CovarianceRoot,
    ModelAdapter,
    ReportedParameter,
    ResampleFailure,
    Resampler,
    check_has_groups,
    check_same_data,
)
from lqreg._model.bands import Band
from lqreg._process import cached_property, numerics
from lqreg._typing import Floats
from lqreg.debiased._censored_sandwich import SITE_TOLERANCE, CensoredSandwich
from lqreg.debiased._censoring import unmeasured_columns, with_censoring
from lqreg.debiased._fitted import DebiasedFit
from lqreg.debiased._fitting import DebiasedOptions, fit_first_steps
from lqreg.debiased._sandwich import StackedSandwich, UncensoredSandwich

_REPLICATE_TOL = 1e-4  # of log-likelihood, which is about a hundredth of a standard error


class SharedSteps:
    """Steps 1 and 2 of a fit, on its data again. The adapters of all its quantiles use one."""

    def __init__(self, adapter: ModelAdapter, fit: DebiasedFit) -> None:
        self.fit = fit
        self.sample = adapter.sample

        scale = fit.law.scale
        # Since the fit, condition_on may have replaced the means of some of these groups.
        self.group_means = fit.group_means.of_sample(self.sample)
        self.X = self.group_means.after_X(self.sample)
        means = fit.law.linear_mean(self.X)
        data_fingerprint = fingerprint(self.sample, means, scale, grouped=len(fit.groups_) > 0)
        check_same_data(fit, self.sample, data_fingerprint, fit.fingerprint, scale)

        design, units = standardise(self.sample, adapter.scaling, fit.chosen)
        design, self.units = self.group_means.appended(design, units, self.sample)
        if fit.growth_:
            design = grown(design, in_order(fit.growths(self.sample), units.order))
        self.design = replace(design, n_threads=1)
        # A perfect fit, which passes through its limits too, took them for the values.
        if np.abs(self.sample.y - means).max() > PERFECT * units.y_scale:
            self.design = with_censoring(self.design, self.sample, fit.sign, units.order)

    @cached_property
    def deconvolution(self) -> Deconvolution:
        """The outcome of the two steps, rebuilt from the stored law."""
        law = self.fit.law
        in_user_units = MixedParameters(law.mean_coefs, self.fit.cov_factor, law.scale)
        parameters = self.units.to_solver(in_user_units)
        predictor = in_order(law.predictor(self.X), self.units.order)

        if isinstance(self.design, CensoredDesign):
            # The tilts of step 2 are not stored, so it runs again.
            censored = CensoredNormalModel(self.design, SITE_TOLERANCE)
            point = censored.point_for(parameters, predictor)
            censored.screen_rows(point)
            tol = default_tolerance(self.design)
            return fit_second_step(censored, point, self.fit.n_components_, tol).estimate

        normal = NormalModel(self.design)
        point = normal.point_for(parameters, predictor)
        normal.screen_rows(point)

        components = law.components
        if law.shape_slopes is not None:
            # The slopes that move each component's mean as the stored ones do.
            moves = in_order((self.X - law.center) @ law.shape_slopes.T, self.units.order)
            slopes, *_ = np.linalg.lstsq(shape_columns(normal).T, moves, rcond=None)
            components = with_shape_slopes(components, slopes.T)
        return Deconvolution.from_estimates(normal, point, normal.state(point), components)

    def centring_influence(self, mean_slopes: Floats) -> Floats | None:
        """The intercept is that at the centre of the group means, which each unit moves."""
        means = self.group_means
        if not means.parts or not self.fit.encoding.intercept:
            return None
        design = self.design
        shares = self.deconvolution.weights / design.blocks.total_weight
        terms = self.fit.terms
        by_term = np.zeros((len(terms), len(design.y)))
        row_shifts = means.row_shifts(self.sample, mean_slopes)
        for part, shifts in zip(means.parts, row_shifts, strict=True):
            # Nested groups are not independent, so their part goes to the outermost factor.
            candidates = [part.position, *terms[part.position].inside]
            outermost = min(candidates, key=lambda k: len(terms[k].inside))
            by_term[outermost] += shares * in_order(shifts, self.units.order)
        if has_many_blocks(design):
            return design.blocks.sum_rows(by_term.sum(axis=0))

        # The units are the rows, which have no part in it, and then the levels.
        of_levels = [
            np.bincount(factor.codes, by_row, factor.count)
            for factor, by_row in zip(design.term.factors, by_term, strict=True)
        ]
        return np.concatenate([np.zeros(len(design.y)), *of_levels])

    @cached_property
    def sandwich(self) -> StackedSandwich:
        if isinstance(self.deconvolution, CensoredDeconvolution):
            return CensoredSandwich(self.deconvolution)
        return UncensoredSandwich(self.deconvolution)

    @cached_property
    def band(self) -> MixedBand:
        """The linearised predictions, with effects from the normal model of step 1."""
        with numerics():
            deconvolution = self.deconvolution
            normal = deconvolution.normal
            predict_effects = partial(
                normal.effects.posterior,
                precisions=deconvolution.state.precisions,
                cov_factor=deconvolution.parameters.cov_factor,
            )
            return mixed_band(self.fit, self.sample, self.units, predict_effects)


class DebiasedAdapter(RandomEffectsAdapter):
    """A debiased fit with its data. ``shared`` may come from another quantile of the same fit."""

    title = "Debiased quantile mixed model"
    methods = ("sandwich", "bootstrap")
    joint_method = "sandwich"
    fit: DebiasedFit

    def __init__(self, fit: DebiasedFit, sample: Sample, shared: SharedSteps | None) -> None:
        fit.check_has_flag(sample)
        self.grouped = len(fit.groups_) > 0
        if self.grouped:
            check_has_groups(sample)
        super().__init__(fit, sample)
        self.shared = shared or SharedSteps(self, fit)
        if self.grouped:
            names = fit.group_means.names(fit.encoding, fit.chosen)
            parameters = [ReportedParameter(f"mean({name})", GROUP_MEANS) for name in names]
            self.add_parameters(parameters, fit.mean_slopes)
            self.adopt(self.shared.design)
        is_censored = isinstance(self.shared.design, CensoredDesign)
        self.is_independent = not fit.cov_factor.any() and not is_censored
        if self.is_independent:
            # The independent model's sandwich needs a density that ties would spoil.
            self.look_for_ties(sample.y - fit.fixed_part(sample), self.scaling.n_coefs)

    def covariance_root(self, method: str) -> CovarianceRoot:
        fit = self.fit
        design = self.shared.design
        units = self.shared.units
        coefs = np.concatenate([fit.coefs, fit.mean_slopes])
        beta = units.to_solver(MixedParameters(coefs, fit.cov_factor, scale=1.0)).beta
        reported = units.y_scale * units.scaling.reported_map()  # from β to the table's rows
        if self.is_independent:
            return sandwich_without_effects(replace(design, tau=fit.tau), beta, reported)

        cov_factor = self.shared.deconvolution.parameters.cov_factor
        jacobian = covariance_jacobian(design.term.structure, units, cov_factor)
        centring = self.shared.centring_influence(fit.mean_slopes)
        return self.shared.sandwich.root(beta, fit.tau, reported, jacobian, centring)

    def resampler(self) -> Resampler:
        return self.joint_resampler([self])

    def joint_resampler(self, adapters: Sequence[Self]) -> Resampler:
        options = DebiasedOptions(
            terms=self.fit.chosen,
            n_components=self.fit.n_components_,
            max_iter=None,
            tol=_REPLICATE_TOL,
        )
        quantiles = [adapter.fit.tau for adapter in adapters]
        shared = self.shared
        n_means = shared.group_means.count
        return partial(
            _refit, shared.design, shared.units, n_means, options, self.grouped, quantiles
        )

    def joint_checks(self, std_errors: dict[float, Floats]) -> list[Check]:
        if not self.fit.n_censored_:
            return super().joint_checks(std_errors)
        return [check_tail_rows(len(self.sample.y), self.scaling.n_coefs, list(std_errors))]

    def group_means(self) -> Floats:
        return self.shared.X[:, self.sample.X.shape[1] :]

    def bands(self) -> list[Band]:
        if not self.grouped:
            return super().bands()
        return [replace(self.shared.band, fit=self.fit)]

    def facts(self) -> dict[str, str]:
        if not self.grouped:
            return super().facts()
        fit = self.fit
        method = f"errors deconvolved with {fit.n_components_} normal component(s)"
        if fit.law.shape_slopes is not None:
            method += ", whose shape depends on the covariates"
        facts = super().facts() | effects_facts(
            fit, self.shared.design, "any distribution", method, fit.residual_std_
        )
        if fit.growth_:
            facts[GROWTH] = (
                f"the effects grow with the errors' spread to the power {fit.growth_:g}; their "
                "deviations are those at the mean of the covariates"
            )
        if fit.group_mean_coef_:
            facts["Correlated effects"] = self._describe_correlated_effects()
        if fit.n_censored_:
            facts["Censoring"] = (
                f"{fit.describe_censoring()}; the checks of the effects are not run, since they "
                "need every row's residual"
            )
        return facts

    def _describe_correlated_effects(self) -> str:
        """Which coefficients are effects within groups, and which are not."""
        columns = self.scaling.columns
        within = np.concatenate(self.fit.group_means.varying)
        between = self.fit.encoding.column_names(np.setdiff1d(columns, within))
        if not between:
            return "each slope is an effect within groups"
        return (
            f"{shortlist(between)}: constant within groups, so a comparison between groups, which "
            "their effects may confound. Any other slope is an effect within groups"
        )


def _refit(
    design: MixedDesign,
    units: Standardisation,
    n_means: int,
    options: DebiasedOptions,
    grouped: bool,
    quantiles: list[float],
    counts: Floats,
    seed: int,
) -> Floats:
    """Refit a resample. For each quantile in turn, give its coefficients and the entries of Ψ."""
    resample = Resample.draw(design, counts)
    if len(unmeasured_columns(resample.design)):
        raise ResampleFailure("the observed rows did not determine every coefficient")
    first_steps = fit_first_steps(resample.design, options, grouped=grouped)
    if not first_steps.converged:
        raise ResampleFailure(NOT_CONVERGED)
    deconvolution = first_steps.estimate

    entries: Floats = np.empty(0)
    if grouped:
        cov_factor = units.y_scale * units.z_map @ deconvolution.parameters.cov_factor
        entries = covariance_entries(design.term.structure, cov_factor)

    # The intercept is that at the resample's own centre of the group means, in the user's units.
    center = np.zeros(n_means)
    if n_means and units.scaling.intercept:
        blocks, rows = design.blocks.resample(counts)
        center = np.average(design.X[-n_means:, rows], axis=1, weights=blocks.row_weights)
        center *= units.scaling.scale[-n_means:]

    estimates = []
    for tau in quantiles:
        last_step = deconvolution.fit_quantile(tau)
        if not last_step.converged:
            raise ResampleFailure(NOT_CONVERGED)
        coefs = resample.reported(last_step.estimate, units)
        coefs[:1] += center @ coefs[len(coefs) - n_means :]
        estimates += [coefs, entries]
    return np.concatenate(estimates)
