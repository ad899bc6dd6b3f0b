"""Inference for the mixed model."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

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
from lqreg._effects.sandwich import MANY_BLOCKS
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
from lqreg._solvers.smooth import newton_tolerance
from lqreg._typing import Floats
from lqreg.inference._independent import SCALE
from lqreg.mixed import _global_search
from lqreg.mixed._bias_check import bias_caution, likely_bias
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._fitted import MixedFit
from lqreg.mixed._grid_refit import GridStarts, grid_starts
from lqreg.mixed._likelihood.integration import default_likelihood
from lqreg.mixed._local_search import Settings
from lqreg.mixed._objective import Objective
from lqreg.mixed._sandwich import score_sandwich
from lqreg.mixed._site_sandwich import needs_site_sandwich, site_sandwich

_REPLICATE_TOL = 1e-5  # of log-likelihood, which is under a hundredth of a standard error
_BIAS_GROUPS = 20_000  # these show any change of spread that matters
_NULL_TOL = 1e-3  # the report shows the statistic to two decimals
# The share by which the fit's data may miss its log-likelihood. EP's depends on where it started.
_SAME_VALUE = 1e-10
_SAME_ITERATED_VALUE = 1e-6


class MixedAdapter(RandomEffectsAdapter):
    """A mixed fit with its data, in the standardised units of the search."""

    title = "Quantile mixed model"
    fit: MixedFit

    def __init__(self, fit: MixedFit, sample: Sample, settings: Settings) -> None:
        check_has_groups(sample)
        _check_same_data(fit, sample)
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
        design = self.design
        structure = design.term.structure
        reported = self._reported_map()
        if not self.fitted.cov_factor.any():
            return sandwich_without_effects(design, self.fitted.beta, reported)
        fitted = self.fitted._replace(cov_factor=structure.project(self.fitted.cov_factor))
        jacobian = covariance_jacobian(structure, self.units, fitted.cov_factor)

        # A centred grid has the likelihood of the default method as its limit, but is rougher.
        objective = Objective(default_likelihood(design))
        if needs_site_sandwich(objective):
            covariance = site_sandwich(design, fitted, reported, jacobian)
        else:
            x = objective.vector.pack(fitted)
            covariance = score_sandwich(objective, x, reported, jacobian)

        # dσ = σ d log σ. It is the last parameter, and a linearised sandwich has no column for it.
        covariance.root[:, len(self.parameters) - 1 :] *= self.fit.scale_
        if design.blocks.n_groups < MANY_BLOCKS:  # from so few, Satterthwaite's ν may be too high
            return self.with_design_df(covariance)
        return covariance

    def _reported_map(self) -> Floats:
        """From the solver's β to the reported coefficients: a row l' for each."""
        return self.units.y_scale * self.scaling.reported_map()

    def resampler(self) -> Resampler:
        blocks = self.design.blocks
        mean_weight = blocks.total_weight / blocks.n_rows
        tol = max(self.settings.tolerance(self.design), _REPLICATE_TOL * mean_weight)
        settings = replace(self.settings, tol=tol)
        # The resamples run side by side, so each gets one thread.
        design = replace(self.design, n_threads=1)
        starts = None
        if settings.integration.has_many_maxima:
            with numerics():
                starts = grid_starts(design, settings, self.fitted)
        return partial(_refit, design, self.units, settings, self.fitted, starts)

    def bands(self) -> list[Band]:
        # The bands linearise the BLP, whose errors have the working model's variance.
        effects = normal_effects(self.design)
        precisions = effects.precisions(laplace_std(self.fitted.scale, self.fit.tau))
        predict = partial(
            effects.posterior, precisions=precisions, cov_factor=self.fitted.cov_factor
        )
        with numerics():
            return [mixed_band(self.fit, self.sample, self.units, predict)]

    def facts(self) -> dict[str, str]:
        fit = self.fit
        law = "Laplace" if fit.laplace else "normal"
        return super().facts() | effects_facts(
            fit, self.design, law, str(fit.integration), fit.residual_std_
        )

    def cautions(self, std_errors: Floats) -> list[str]:
        with numerics():
            bias = likely_bias(self.design.thinned(_BIAS_GROUPS), self.fitted, self._reported_map())
        if self.scaling.intercept:  # the caution is about slopes
            bias[0] = 0
        names = [parameter.name for parameter in self.parameters]
        return super().cautions(std_errors) + bias_caution(names, bias, std_errors[: len(bias)])

    def gain_over_null(self) -> tuple[float, int] | None:
        """The null model keeps the random effects, and drops the fixed slopes."""
        n_slopes = len(self.scaling.columns)
        if not n_slopes:
            return None
        design = replace(self.design, X=self.design.X[: int(self.scaling.intercept)])
        null = _global_search.maximise(design, replace(self.settings, solver="auto", tol=_NULL_TOL))
        # The density of y is that of the standardised y, over y's scale.
        null_value = null.value - design.blocks.total_weight * math.log(self.units.y_scale)
        return self.fit.log_likelihood_ - null_value, n_slopes


def _check_same_data(fit: MixedFit, sample: Sample) -> None:
    """Refuse data that do not give back the fit's log-likelihood."""
    is_iterative = fit.integration.is_iterative
    search_failed = fit.n_iter_ > 0 and not fit.converged_
    # After that, EP may not converge, and then gives no value twice.
    is_repeatable = not (is_iterative and search_failed)
    value = fit.log_likelihood(sample) if is_repeatable else fit.log_likelihood_
    tolerance = _SAME_ITERATED_VALUE if is_iterative else _SAME_VALUE
    if fit.integration.is_exact:
        # On many rows, Newton's method reports a rougher value.
        tolerance = newton_tolerance(tolerance, len(sample.y))
    check_same_data(fit, sample, value, fit.log_likelihood_, fit.scale_, tolerance)


def _refit(
    design: LikelihoodDesign,
    units: Standardisation,
    settings: Settings,
    fitted: MixedParameters,
    starts: GridStarts | None,
    counts: Floats,
    seed: int,
) -> Floats:
    """The reported parameters of the resample that has each block ``counts`` times."""
    resample = Resample.draw(design, counts)
    result = None
    if starts is not None and starts.suit(counts) and not len(resample.aliased):
        result = starts.search(resample.design, settings)
    if result is None or not result.converged:
        start = fitted._replace(beta=resample.start(fitted.beta))
        result = _global_search.refit(resample.design, settings, start)
    if not result.converged:
        raise ResampleFailure(NOT_CONVERGED)
    beta, cov_factor, scale = result.estimate
    users_root = units.y_scale * units.z_map @ cov_factor
    entries = covariance_entries(design.term.structure, users_root)
    return np.concatenate([resample.reported(beta, units), entries, [units.y_scale * scale]])
