"""From a sample and the user's options to fitted additive models, one for each quantile."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lqreg._design.blocks import unsorted
from lqreg._design.scaling import learn_scaling
from lqreg._effects import identifiability
from lqreg._effects.design import EffectMoments, MixedParameters
from lqreg._effects.fingerprint import fingerprint
from lqreg._effects.fitting import effects_fields
from lqreg._effects.starts import independent_fit
from lqreg._effects.terms import Term
from lqreg._errors.effects import PredictedEffects, beats_least_squares
from lqreg._errors.growth import grown
from lqreg._errors.preparation import FAILURES, PERFECT
from lqreg._input.sample import Sample
from lqreg._loss import weighted_mean
from lqreg._model.fitted import common_fields
from lqreg._process import numerics
from lqreg._solvers.result import Result
from lqreg._typing import Floats, Indices
from lqreg.additive import _predictors
from lqreg.additive._covariance import Influences
from lqreg.additive._departure import Search
from lqreg.additive._fitted import AdditiveFit, PredictionRule, StoredLocationScale, predict_effects
from lqreg.additive._location_scale import LocationScale
from lqreg.additive._problem import AdditiveProblem
from lqreg.additive._quantile import Curve, Target, clipped_misses, fit_curve, given_effects
from lqreg.additive._smooths import Smooth, made_monotone
from lqreg.additive._variances import LEAST_SCALE, RowCovariance, Variances

DEFAULT_MAX_ITER = 300
DEFAULT_TOL = 1e-4
_FEWEST_SPARE_ROWS = 8  # beyond the fixed columns, for any smoothing to be learnt
_LEAST_RISE = 1e-10  # of the response's scale: a flat monotone curve must not fall by rounding


@dataclass(frozen=True, kw_only=True)
class AdditiveOptions:
    terms: list[Term]
    choose_smooths: Callable[[Indices], list[Smooth]]  # from the aliased columns
    max_iter: int
    tol: float


def fit_additive(
    sample: Sample, quantiles: Sequence[float], options: AdditiveOptions
) -> list[AdditiveFit]:
    if sample.codes is not None:
        identifiability.check_estimable(replace(sample, weights=None), options.terms)
    with numerics():
        scaling = learn_scaling(sample.X, sample.encoding.intercept)
        smooths = options.choose_smooths(scaling.aliased)
        problem = AdditiveProblem.of(sample, scaling, options.terms, smooths)
        fitter = _Fitter(sample, problem, options)
        if _is_plain(problem):
            return fitter.plain_fits(quantiles)
        return fitter.smooth_fits(quantiles)


def _is_plain(problem: AdditiveProblem) -> bool:
    """With nothing to bend, or no errors to learn from, the fit is the exact linear regression."""
    if any(smooth.direction for smooth in problem.smooths):
        return False  # that regression would not keep the direction
    design = problem.design
    has_work = problem.grouped or any(smooth.can_bend for smooth in problem.smooths)
    has_rows = len(design.y) >= len(design.X) + _FEWEST_SPARE_ROWS
    is_perfect = np.abs(design.residuals(problem.median)).max() <= PERFECT
    return bool(is_perfect or not has_work or not has_rows)


@dataclass(frozen=True)
class _Fitter:
    sample: Sample
    problem: AdditiveProblem
    options: AdditiveOptions

    def plain_fits(self, quantiles: Sequence[float]) -> list[AdditiveFit]:
        problem = self.problem
        design = problem.design
        n_bends = problem.basis.size - len(design.X)
        means = problem.median @ design.X
        residuals = design.y - means

        # The mean size of normal errors is their deviation times sqrt(2 / π).
        mean_size = weighted_mean(np.abs(residuals), design.blocks.row_weights)
        scale = max(math.sqrt(math.pi / 2) * float(mean_size), LEAST_SCALE)
        parameters = Variances(np.zeros((design.n_effects,) * 2), scale, growth=0.0)
        covariance = RowCovariance(design, problem.grouped, parameters, np.zeros(len(means)))
        mean = problem.user_curve(np.pad(problem.median, (0, n_bends)))
        law = StoredLocationScale(
            mean=mean,
            log_relative=np.zeros(len(mean)),
            log_relative_limits=np.zeros(2),
            scale=problem.units.y_scale * scale,
            growth=0.0,
            prior_rows=math.inf,
            bound=math.inf,
        )
        effects = None
        if problem.grouped:
            effects = PredictedEffects.by_least_squares(covariance.left_out(residuals).posterior)
        shared = self._shared_fields(law, covariance, effects, means)

        fits = []
        for tau in quantiles:
            result = independent_fit(replace(design, tau=tau))
            curve = problem.user_curve(np.pad(result.estimate.beta, (0, n_bends)))
            fit = AdditiveFit(
                **self._curve_fields(tau, curve, [result]),
                **shared,
                edf_={smooth.name: float(smooth.n_lines) for smooth in problem.smooths},
                cov_root=np.empty((0, len(curve))),
                n_components_=1,
                rules=None,
                squares=np.zeros((2, len(shared["groups_"]))),
            )
            fits.append(fit)
        return fits

    def smooth_fits(self, quantiles: Sequence[float]) -> list[AdditiveFit]:
        problem = self.problem
        rows = problem.rows
        first_result = problem.first_step(self.options.max_iter)
        first_step = first_result.estimate
        posterior = first_step.groups.left_out.posterior
        # The bends of a group's curve share one variance, so they may outnumber its rows.
        structures = [structure for term in self.options.terms for structure, _ in term.bars]
        if problem.grouped and "identity" not in structures:
            identifiability.warn_if_saturated(rows.design, posterior.of_levels)

        target = given_effects(rows, first_step)
        law = self._stored_law(first_step, target)
        covariance = first_step.covariance
        effects = None
        if problem.grouped:
            divided = first_step.groups.residuals / covariance.growths
            effects = predict_effects(covariance, divided, posterior, law.components)

        shared = self._shared_fields(law, covariance, effects, first_step.mean.curve)
        n_groups = len(shared["terms"][rows.finest].groups)
        squares = np.array(first_step.groups.squares.of_groups)[:, :n_groups]
        mixtures = target.errors.mixtures

        fits = []
        for tau in quantiles:
            search = Search(tau, self.options.tol, self.options.max_iter, rows.design.n_threads)
            result = fit_curve(rows, first_step, target, problem.rises, search)
            curve = result.estimate
            influences = Influences.of(rows, first_step, target, curve, search)

            results: list[Result[Any]] = [first_result, result]
            rules = None
            if effects is not None:
                known, new = self._fit_rules(first_step, effects, search)
                results += [known, new]
                rules = (known.estimate, new.estimate)

            fit = AdditiveFit(
                **self._curve_fields(tau, self._monotone(problem.user_curve(curve.coefs)), results),
                **shared,
                edf_=self._edf(first_step, curve),
                cov_root=influences.root() @ problem.working_to_user.T,
                df=influences.df,
                n_components_=1 if mixtures is None else len(mixtures.shares),
                rules=rules,
                squares=squares,
                history_term=rows.finest,
            )
            fits.append(fit)
        return fits

    def _fit_rules(
        self, first_step: LocationScale, effects: PredictedEffects, search: Search
    ) -> list[Result[PredictionRule]]:
        """For known groups, and for new ones."""
        rows = self.problem.rows
        rises = self.problem.rises
        held_out = _predictors.in_known_groups(rows, first_step, effects)
        known = _predictors.fit_rule(rows, held_out, search)
        held_out = _predictors.in_new_groups(rows, first_step)
        if len(rises):
            new = _predictors.fit_monotone_rule(rows, first_step, held_out, rises, search)
            new_rule = self._user_rule(new.estimate)
            new_rule = replace(new_rule, curve=self._monotone(new_rule.curve))
        else:
            new = _predictors.fit_rule(rows, held_out, search)
            new_rule = self._user_rule(new.estimate)
        return [known.with_estimate(self._user_rule(known.estimate)), new.with_estimate(new_rule)]

    def _user_rule(self, rule: _predictors.Rule) -> PredictionRule:
        units = self.problem.units
        curve = units.y_scale * self.problem.raw_to_columns @ rule.raw_coefs
        # The user's centre has the response's centre in it already.
        curve[0] += (1 - rule.of_centre) * units.y_center
        return PredictionRule(curve, rule.of_centre, rule.of_deviation)

    def _monotone(self, curve: Floats) -> Floats:
        problem = self.problem
        least = _LEAST_RISE * problem.units.y_scale
        return made_monotone(curve, problem.smooths, problem.n_columns, least)

    def _edf(self, first_step: LocationScale, curve: Curve) -> dict[str, float]:
        """The trace of the two smoothers in turn: the departure's fits what the mean's leaves."""
        of_mean = first_step.mean.fit.smoother
        of_departure = curve.departure.working.smoother
        of_both = np.einsum("ij,ji->i", of_departure, of_mean)
        by_coefficient = (of_mean + of_departure).diagonal() - of_both
        return {
            smooth.name: smooth.n_lines + max(float(by_coefficient[span].sum()), 0.0)
            for smooth, span in zip(self.problem.smooths, self.problem.basis.spans, strict=True)
        }

    def _stored_law(self, first_step: LocationScale, target: Target) -> StoredLocationScale:
        problem = self.problem
        y_scale = problem.units.y_scale
        scale_fit = first_step.scale
        raw_coefs = problem.rows.scale_basis.to_raw @ scale_fit.fit.coefs
        raw_coefs[0] -= scale_fit.center
        log_relative = scale_fit.log_relative
        parameters = first_step.covariance.parameters

        components = target.components
        if components is not None:
            errors = clipped_misses(first_step).errors
            if not beats_least_squares(problem.design, components, errors, first_step.prior_rows):
                components = None
        return StoredLocationScale(
            mean=problem.user_curve(first_step.mean.fit.coefs),
            log_relative=problem.raw_to_columns @ raw_coefs,
            log_relative_limits=np.array([log_relative.min(), log_relative.max()]),
            scale=y_scale * parameters.scale,
            growth=parameters.growth,
            prior_rows=first_step.prior_rows,
            bound=y_scale * first_step.bound,
            components=components,
        )

    def _curve_fields(
        self, tau: float, curve: Floats, results: list[Result[Any]]
    ) -> dict[str, Any]:
        """The fields that hold a quantile's curve, and say how its searches ended."""
        coefs, splines = np.split(curve, [1 + self.problem.n_columns])
        n_iter = sum(result.n_iter for result in results)
        failures = (FAILURES[result.status] for result in results)
        failure = next(filter(None, failures), None)
        scaling = self.problem.units.scaling
        common = common_fields(self.sample, tau, scaling, coefs, n_iter, failure)
        return {**common, "splines": splines}

    def _shared_fields(
        self,
        law: StoredLocationScale,
        covariance: RowCovariance,
        effects: PredictedEffects | None,
        means: Floats,
    ) -> dict[str, Any]:
        """The fields that describe the effects and the errors, which all quantiles share."""
        design = self.problem.design
        units = self.problem.units
        n_effects = design.n_effects
        if effects is None:
            of_levels = EffectMoments(
                [np.empty((0, n_effects))], [np.empty((0, n_effects, n_effects))]
            )
        else:
            of_levels = effects.of_levels

        # The effects' share of the variance counts their growth.
        grown_design = grown(design, covariance.growths)
        cov_factor, scale, _ = covariance.parameters
        parameters = MixedParameters(self.problem.median, cov_factor, scale)
        residual_std = math.sqrt(weighted_mean(covariance.stds**2, design.blocks.row_weights))
        fields = effects_fields(
            self.sample,
            self.options.terms,
            grown_design,
            units,
            parameters,
            of_levels,
            residual_std,
        )
        user_means = units.y_center + units.y_scale * unsorted(means, units.order)
        return {
            **fields,
            "law": law,
            "smooths": self.problem.smooths,
            "fingerprint": fingerprint(self.sample, user_means, law.scale, self.problem.grouped),
        }
