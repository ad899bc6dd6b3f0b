"""Inference for the mixed model."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from lqreg._effects import preparation
from lqreg._effects.band import mixed_band
from lqreg._effects.design import MixedParameters, Standardisation
from lqreg._effects.inference import (
    RandomEffectsAdapter,
    covariance_entries,
    covariance_jacobian,
    effects_facts,
    sandwich_without_effects,
)
from lqreg._effects.posterior.normal import normal_effects
from lqreg._effects.resample import Resample
from lqreg._input.sample import Sample
from lqreg._loss import laplace_std
from lqreg._model.adapter import (
    NOT_CONVERGED,
    CovarianceRoot,
    ResampleFailure,
    Resampler,
    check_has_groups,
    check_same_data,
)
from lqreg._model.bands import Band
from lqreg._process import numerics
from lqreg._typing import Floats
from lqreg.inference._independent import SCALE
from lqreg.mixed import _global_search
from lqreg.mixed._bias_check import bias_caution, likely_bias
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._fitted import MixedFit
from lqreg.mixed._likelihood.integration import default_likelihood
from lqreg.mixed._local_search import Settings
from lqreg.mixed._objective import Objective
from lqreg.mixed._sandwich import is_cheap_by_scores, score_sandwich, site_sandwich

_REPLICATE_TOL = 1e-5  # of log-likelihood, which is under a hundredth of a standard error
_BIAS_GROUPS = 20_000  # these show any change of spread that matters
_NULL_TOL = 1e-3  # the report shows the statistic to two decimals


class MixedAdapter(RandomEffectsAdapter):
    title = "Quantile mixed model"
    fit: MixedFit

    def __init__(self, fit: MixedFit, sample: Sample, settings: Settings) -> None:
        check_has_groups(sample)
        value, iterative = fit.log_likelihood_, fit.integration.is_iterative
        # After a search that failed, EP may not converge, and then gives no value twice.
        if fit.converged_ or not fit.n_iter_ or not iterative:
            value = fit.log_likelihood(sample)
        check_same_data(
            fit, sample, value, fit.log_likelihood_, fit.scale_, 1e-6 if iterative else 1e-10
        )
        super().__init__(fit, sample)
        self.settings = replace(settings, max_iter=None)
        standardised, self.units = preparation.standardise(
            sample, self.scaling, fit.chosen, fit.tau
        )
        design = LikelihoodDesign.of(standardised, laplace=fit.laplace)
        self.design = design
        self.fitted = self.units.to_solver(MixedParameters(fit.coefs, fit.cov_factor, fit.scale_))
        self.adopt(design)
        self.add_parameters([SCALE], np.array([fit.scale_]))
        if not fit.cov_factor.any():  # with any variance, the likelihood smooths over ties
            self.look_for_ties(sample.y - fit.fixed_part(sample), self.scaling.n_coefs)
        if fit.integration.has_many_maxima:
            self.methods, self.refusal = ("bootstrap",), "a fixed grid has many local maxima."

    def covariance_root(self, method: str) -> CovarianceRoot:
        design, units, structure = self.design, self.units, self.design.term.structure
        reported = units.y_scale * self.scaling.reported_map()
        if not self.fitted.cov_factor.any():
            return sandwich_without_effects(design, self.fitted.beta, reported)
        fitted = self.fitted._replace(cov_factor=structure.project(self.fitted.cov_factor))
        jacobian = covariance_jacobian(structure, units, fitted.cov_factor)
        # A centred grid has the likelihood of the default method as its limit, but is rougher.
        objective = Objective(default_likelihood(design))
        if design.term.factors or not is_cheap_by_scores(objective):
            root, df = site_sandwich(design, fitted, reported, jacobian)
        else:
            influence, df = score_sandwich(objective, objective.vector.pack(fitted), reported)
            root = influence @ block_diag(reported.T, jacobian, 1.0)
            df = np.r_[df, np.full(jacobian.shape[1] + 1, np.inf)]
        root[:, len(self.parameters) - 1 :] *= self.fit.scale_  # dσ = σ d log σ
        return CovarianceRoot(root, df)

    def resampler(self) -> Resampler:
        unit = self.design.blocks.total_weight / self.design.blocks.n_rows
        tol = max(self.settings.tolerance(self.design), _REPLICATE_TOL * unit)
        return partial(
            _refit,
            replace(self.design, n_threads=1),
            self.units,
            replace(self.settings, tol=tol),
            self.fitted,
        )

    def bands(self) -> list[Band]:
        effects, (_, cov_factor, scale) = normal_effects(self.design), self.fitted
        predict = partial(
            effects.posterior,
            precisions=effects.precisions(laplace_std(scale, self.fit.tau)),
            cov_factor=cov_factor,
        )
        with numerics():
            return [mixed_band(self.fit, self.sample, self.units, predict)]

    def facts(self) -> dict[str, str]:
        fit, law = self.fit, "Laplace" if self.fit.laplace else "normal"
        return super().facts() | effects_facts(
            fit, self.design, law, str(fit.integration), fit.residual_std_
        )

    def cautions(self, std_errors: Floats) -> list[str]:
        reported = self.units.y_scale * self.scaling.reported_map()
        with numerics():
            bias = likely_bias(self.design.thinned(_BIAS_GROUPS), self.fitted, reported)
        bias[: int(self.scaling.intercept)] = 0
        names = [parameter.name for parameter in self.parameters]
        return super().cautions(std_errors) + bias_caution(names, bias, std_errors[: len(bias)])

    def gain_over_null(self) -> tuple[float, int] | None:
        """The null model keeps the random effects, and drops the fixed slopes."""
        if not len(self.scaling.columns):
            return None
        design = replace(self.design, X=self.design.X[: int(self.scaling.intercept)])
        null = _global_search.maximise(design, replace(self.settings, solver="auto", tol=_NULL_TOL))
        value = null.value - design.blocks.total_weight * math.log(self.units.y_scale)
        return self.fit.log_likelihood_ - value, len(self.scaling.columns)


def _refit(
    design: LikelihoodDesign,
    units: Standardisation,
    settings: Settings,
    fitted: MixedParameters,
    counts: Floats,
    seed: int,
) -> Floats:
    resample = Resample.draw(design, counts)
    result = _global_search.refit(
        resample.design, settings, fitted._replace(beta=resample.start(fitted.beta))
    )
    if not result.converged:
        raise ResampleFailure(NOT_CONVERGED)
    beta, cov_factor, scale = result.estimate
    entries = covariance_entries(design.term.structure, units.y_scale * units.z_map @ cov_factor)
    return np.concatenate([resample.reported(beta, units), entries, [units.y_scale * scale]])
