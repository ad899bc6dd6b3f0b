"""Inference for the debiased model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from lqreg._design.blocks import in_order
from lqreg._effects.design import MixedDesign, MixedParameters, Standardisation
from lqreg._effects.fingerprint import fingerprint
from lqreg._effects.inference import (
    MixedBand,
    RandomEffectsAdapter,
    Resample,
    covariance_entries,
    covariance_jacobian,
    effects_facts,
    mixed_band,
    sandwich_without_effects,
)
from lqreg._errors.deconvolution import Deconvolved
from lqreg._errors.normal_model import NormalModel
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
from lqreg.debiased import _fitting
from lqreg.debiased._fitted import DebiasedFit
from lqreg.debiased._fitting import DebiasedOptions
from lqreg.debiased._sandwich import StackedSandwich

_REPLICATE_TOL = 1e-4  # of log-likelihood, which is about a hundredth of a standard error


class SharedSteps:
    """Steps 1 and 2 of a fit, on its data again. The adapters of all its quantiles use one."""

    def __init__(self, adapter: ModelAdapter, fit: DebiasedFit) -> None:
        self.fit, self.sample, law = fit, adapter.sample, fit.law
        now = fingerprint(self.sample, fit.centre(self.sample), law.scale, len(fit.groups_) > 0)
        check_same_data(fit, self.sample, now, fit.fingerprint, law.scale)
        design, self.units = _fitting.standardise(self.sample, adapter.scaling, fit.chosen)
        self.design = replace(design, n_threads=1)
        self.parameters = self.units.to_solver(
            MixedParameters(law.mean_coefs, fit.cov_factor, law.scale)
        )

    @cached_property
    def found(self) -> Deconvolved:
        normal, predictor = NormalModel(self.design), self.fit.law.predictor(self.sample.X)
        x = normal.vector_for(self.parameters, in_order(predictor, self.units.order))
        normal.rescreen(x)
        return Deconvolved.at(normal, x, normal.state(x), self.fit.law.components)

    @cached_property
    def sandwich(self) -> StackedSandwich:
        return StackedSandwich(self.found)

    @cached_property
    def band(self) -> MixedBand:
        with numerics():
            found = self.found
            precisions = found.normal.screen.kept / found.state.stds**2
            predict = partial(
                found.normal.effects.posterior, precisions=precisions, cov_factor=found.cov_factor
            )
            return mixed_band(self.fit, self.sample, self.units, predict)


class DebiasedAdapter(RandomEffectsAdapter):
    title = "Debiased quantile mixed model"
    methods = ("sandwich", "bootstrap")
    joint_method = "sandwich"
    fit: DebiasedFit

    def __init__(self, fit: DebiasedFit, sample: Sample, shared: SharedSteps | None) -> None:
        self.grouped = bool(len(fit.groups_))
        if self.grouped:
            check_has_groups(sample)
        super().__init__(fit, sample)
        self.shared = shared or SharedSteps(self, fit)
        if self.grouped:
            self.adopt(self.shared.design)
        if not fit.cov_factor.any():
            self.look_for_ties(sample.y - fit.fixed_part(sample), self.scaling.n_coefs)

    def covariance_root(self, method: str) -> CovarianceRoot:
        design, units = self.shared.design, self.shared.units
        reported = units.y_scale * self.scaling.reported_map()
        beta = units.to_solver(MixedParameters(self.fit.coefs, self.fit.cov_factor, 1.0)).beta
        if not self.fit.cov_factor.any():
            return sandwich_without_effects(replace(design, tau=self.fit.tau), beta, reported)
        jacobian = covariance_jacobian(design.term.structure, units, self.shared.found.cov_factor)
        return self.shared.sandwich.root(beta, self.fit.tau, reported, jacobian)

    def resampler(self) -> Resampler:
        return self.joint_resampler([self])

    def joint_resampler(self, adapters: Sequence[Self]) -> Resampler:
        fit = self.fit
        options = DebiasedOptions(
            terms=fit.chosen,
            n_components=fit.n_components_,
            max_iter=None,
            tol=_REPLICATE_TOL,
        )
        quantiles = [adapter.fit.tau for adapter in adapters]
        return partial(
            _refit, self.shared.design, self.shared.units, options, self.grouped, quantiles
        )

    def bands(self) -> list[Band]:
        return [replace(self.shared.band, fit=self.fit)] if self.grouped else super().bands()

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
    resample = Resample.draw(design, counts)
    shared = _fitting.first_steps(resample.design, options, grouped)
    results = [shared.estimate.quantile(tau) for tau in quantiles] if shared.converged else []
    if not results or not all(result.converged for result in results):
        raise ResampleFailure(NOT_CONVERGED)
    cov_factor = units.y_scale * units.z_map @ shared.estimate.cov_factor
    entries = covariance_entries(design.term.structure, cov_factor) if grouped else np.empty(0)
    return np.concatenate(
        [np.r_[resample.reported(result.estimate, units), entries] for result in results]
    )
