"""Inference for the debiased model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from lqreg._design.blocks import in_order
from lqreg._effects.band import MixedBand, mixed_band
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
from lqreg._errors.deconvolution import Deconvolution
from lqreg._errors.normal_model import NormalModel
from lqreg._errors.preparation import standardise
from lqreg._input.sample import Sample
from lqreg._model.adapter import (
    NOT_CONVERGED,
    CovarianceRoot,
    ModelAdapter,
    ResampleFailure,
    Resampler,
    check_has_groups,
    check_same_data,
)
from lqreg._model.bands import Band
from lqreg._process import cached_property, numerics
from lqreg._typing import Floats
from lqreg.debiased._fitted import DebiasedFit
from lqreg.debiased._fitting import DebiasedOptions, fit_first_steps
from lqreg.debiased._sandwich import StackedSandwich

_REPLICATE_TOL = 1e-4  # of log-likelihood, which is about a hundredth of a standard error


class SharedSteps:
    """Steps 1 and 2 of a fit, on its data again. The adapters of all its quantiles use one."""

    def __init__(self, adapter: ModelAdapter, fit: DebiasedFit) -> None:
        self.fit = fit
        self.sample = adapter.sample

        scale = fit.law.scale
        means = fit.centre(self.sample)
        data_fingerprint = fingerprint(self.sample, means, scale, grouped=len(fit.groups_) > 0)
        check_same_data(fit, self.sample, data_fingerprint, fit.fingerprint, scale)

        design, self.units = standardise(self.sample, adapter.scaling, fit.chosen)
        self.design = replace(design, n_threads=1)

    @cached_property
    def deconvolution(self) -> Deconvolution:
        """The outcome of the two steps, rebuilt from the stored law without a search."""
        law = self.fit.law
        in_user_units = MixedParameters(law.mean_coefs, self.fit.cov_factor, law.scale)
        parameters = self.units.to_solver(in_user_units)
        predictor = in_order(law.predictor(self.sample.X), self.units.order)

        normal = NormalModel(self.design)
        point = normal.point_for(parameters, predictor)
        normal.screen_rows(point)
        return Deconvolution.from_estimates(normal, point, normal.state(point), law.components)

    @cached_property
    def sandwich(self) -> StackedSandwich:
        return StackedSandwich(self.deconvolution)

    @cached_property
    def band(self) -> MixedBand:
        """The linearised predictions, with effects from the normal model of step 1."""
        with numerics():
            deconvolution = self.deconvolution
            normal = deconvolution.normal
            predict_effects = partial(
                normal.effects.posterior,
                precisions=normal.kept / deconvolution.state.stds**2,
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
        self.grouped = len(fit.groups_) > 0
        if self.grouped:
            check_has_groups(sample)
        super().__init__(fit, sample)
        self.shared = shared or SharedSteps(self, fit)
        if self.grouped:
            self.adopt(self.shared.design)
        if not fit.cov_factor.any():
            # This is the independent model, whose sandwich needs a density that ties would spoil.
            self.look_for_ties(sample.y - fit.fixed_part(sample), self.scaling.n_coefs)

    def covariance_root(self, method: str) -> CovarianceRoot:
        fit = self.fit
        design = self.shared.design
        units = self.shared.units
        beta = units.to_solver(MixedParameters(fit.coefs, fit.cov_factor, scale=1.0)).beta
        reported = units.y_scale * self.scaling.reported_map()  # from β to the table's rows
        if not fit.cov_factor.any():
            return sandwich_without_effects(replace(design, tau=fit.tau), beta, reported)

        cov_factor = self.shared.deconvolution.parameters.cov_factor
        jacobian = covariance_jacobian(design.term.structure, units, cov_factor)
        return self.shared.sandwich.root(beta, fit.tau, reported, jacobian)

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
        return partial(_refit, shared.design, shared.units, options, self.grouped, quantiles)

    def bands(self) -> list[Band]:
        if not self.grouped:
            return super().bands()
        return [replace(self.shared.band, fit=self.fit)]

    def facts(self) -> dict[str, str]:
        if not self.grouped:
            return super().facts()
        fit = self.fit
        method = f"errors deconvolved with {fit.n_components_} normal component(s)"
        return super().facts() | effects_facts(
            fit, self.shared.design, "any distribution", method, fit.residual_std_
        )


def _refit(
    design: MixedDesign,
    units: Standardisation,
    options: DebiasedOptions,
    grouped: bool,
    quantiles: list[float],
    counts: Floats,
    seed: int,
) -> Floats:
    """Refit a resample. For each quantile in turn, give its coefficients and the entries of Ψ."""
    resample = Resample.draw(design, counts)
    first_steps = fit_first_steps(resample.design, options, grouped=grouped)
    if not first_steps.converged:
        raise ResampleFailure(NOT_CONVERGED)
    deconvolution = first_steps.estimate

    entries: Floats = np.empty(0)
    if grouped:
        cov_factor = units.y_scale * units.z_map @ deconvolution.parameters.cov_factor
        entries = covariance_entries(design.term.structure, cov_factor)

    estimates = []
    for tau in quantiles:
        last_step = deconvolution.fit_quantile(tau)
        if not last_step.converged:
            raise ResampleFailure(NOT_CONVERGED)
        estimates += [resample.reported(last_step.estimate, units), entries]
    return np.concatenate(estimates)
