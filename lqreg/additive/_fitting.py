"""From a sample and the user's options to fitted additive models, one for each quantile."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from lqreg._design.blocks import unsorted
from lqreg._design.linalg import symmetric_root
from lqreg._design.scaling import learn_scaling
from lqreg._effects import identifiability
from lqreg._effects.design import EffectMoments, MixedDesign, MixedParameters, Standardisation
from lqreg._effects.fingerprint import fingerprint
from lqreg._effects.fitting import adjusted, effects_fields
from lqreg._effects.posterior.normal import normal_effects
from lqreg._effects.starts import independent_fit
from lqreg._effects.terms import Term
from lqreg._errors.law import ErrorLaw
from lqreg._errors.mixture import NoisyErrors
from lqreg._errors.mixture_fit import count_components, fit_mixture
from lqreg._errors.offsets import LeftOut, fit_offset_multipliers
from lqreg._errors.preparation import FAILURES, PERFECT, standardise
from lqreg._errors.wild_rows import WILD, leave_out_wild_rows
from lqreg._input.sample import Sample
from lqreg._loss import LEAST_SCALE
from lqreg._model.fitted import common_fields
from lqreg._process import numerics
from lqreg._solvers.result import Result
from lqreg._typing import Floats, Indices
from lqreg.additive import _quantile
from lqreg.additive._fitted import AdditiveFit
from lqreg.additive._location_scale import (
    LocationScale,
    fit_location_scale,
    joint_cov_factor,
    scale_model,
)
from lqreg.additive._penalised import PenalisedModel
from lqreg.additive._smooths import Smooth

MOST_STEPS = 300
_FEWEST_SPARE_ROWS = 8  # beyond the fixed columns, for any smoothing to be learnt
_LEAST_START = 3.0  # standard errors of a mean; a quantile may bend where the mean does not
_SHAPE_TOL = 1e-2  # of log-likelihood: the shape only corrects the score
_SHAPE_ROWS = 20_000


@dataclass(frozen=True, kw_only=True)
class AdditiveOptions:
    terms: list[Term]
    choose_smooths: Callable[[Indices], list[Smooth]]  # from the aliased columns
    max_iter: int | None
    tol: float | None


def effective_weights(design: MixedDesign) -> Floats:
    """Scaled to sum to the effective number of rows, (Σ w)² / Σ w²."""
    weights = design.blocks.row_weights
    return (
        np.ones(len(design.y)) if weights is None else weights * weights.sum() / (weights @ weights)
    )


def left_out_rows(
    design: MixedDesign, means: Floats, stds: Floats, cov_factor: Floats
) -> tuple[LeftOut, EffectMoments]:
    residuals, nothing = design.y - means, np.zeros(len(means))
    if not cov_factor.any() and not design.term.factors:
        shape = (design.blocks.n_groups, design.n_effects)
        return LeftOut(nothing, nothing, stds), EffectMoments(
            [np.zeros(shape)], [np.broadcast_to(np.eye(shape[1]), (*shape, shape[1]))]
        )
    kept, excess, posterior = leave_out_wild_rows(
        normal_effects(design), residuals, stds, cov_factor
    )
    effects = np.where(kept, residuals - excess, 0) - posterior.left_out
    return LeftOut(effects, posterior.variances, stds), posterior.of_levels


def fit_additive(
    sample: Sample, quantiles: Sequence[float], options: AdditiveOptions
) -> list[AdditiveFit]:
    if grouped := sample.codes is not None:
        identifiability.check_estimable(replace(sample, weights=None), options.terms)
    with numerics():
        scaling = learn_scaling(sample.X, sample.encoding.intercept)
        smooths = options.choose_smooths(scaling.aliased)
        design, units = standardise(sample, scaling, options.terms)
        median = independent_fit(design).estimate
        imperfect = np.abs(design.residuals(median.beta)).max() > PERFECT
        fitter = _Fitter(sample, design, units, options, smooths)
        if (
            (smooths or grouped)
            and imperfect
            and len(design.y) >= len(design.X) + _FEWEST_SPARE_ROWS
        ):
            return fitter.smooth_fits(median, quantiles)
        return fitter.plain_fits(median, quantiles)


@dataclass(frozen=True)
class _Fitter:
    sample: Sample
    design: MixedDesign
    units: Standardisation
    options: AdditiveOptions
    smooths: list[Smooth]

    def plain_fits(self, median: MixedParameters, quantiles: Sequence[float]) -> list[AdditiveFit]:
        """With nothing to bend, or no errors to learn from, it is the exact linear regression."""
        design, units, size = self.design, self.units, sum(smooth.size for smooth in self.smooths)
        scale, p = max(median.scale, LEAST_SCALE), self.sample.X.shape[1]
        _, posteriors = left_out_rows(
            design, median.beta @ design.X, np.full(len(design.y), scale), median.cov_factor
        )
        law = ErrorLaw(
            units.coefs(median.beta),
            np.zeros(p),
            np.zeros(p),
            units.y_scale * scale,
            np.zeros((1, 4)),
        )
        shared, fits = (
            self._shared_fields(law, median, posteriors, scale, median.beta @ design.X),
            [],
        )
        for tau in quantiles:
            found = independent_fit(replace(design, tau=tau))
            fits.append(
                AdditiveFit(
                    **self._common_fields(tau, found.estimate.beta, found),
                    **shared,
                    edf_={
                        smooth.name: float(smooth.line.any(axis=1).sum()) for smooth in self.smooths
                    },
                    splines=np.zeros((3, size)),
                    cov_root=np.zeros((0, p + 1 + size)),
                    smoothing=np.empty(0),
                    kernel=np.empty(0),
                    levels=np.zeros(2),
                )
            )
        return fits

    def smooth_fits(self, median: MixedParameters, quantiles: Sequence[float]) -> list[AdditiveFit]:
        design, units, options, p = self.design, self.units, self.options, len(self.design.X)
        terms, weights = (
            [smooth.levels(self.sample, units.order) for smooth in self.smooths],
            effective_weights(design),
        )
        model = PenalisedModel(design, terms, self.sample.codes is not None)
        max_iter = MOST_STEPS if options.max_iter is None else max(options.max_iter, 1)
        first = fit_location_scale(
            design,
            model,
            scale_model(design, terms, units.scaling.intercept),
            median.beta @ design.X,
            weights,
            max_iter,
        )
        found, free = first.estimate, range(model.n_groups + 1, len(model.plan.factors))
        cov_factor = joint_cov_factor(design, found.cov_factors[: model.n_groups])
        rows, posteriors = left_out_rows(design, found.mean.curve, found.stds, cov_factor)
        if model.n_groups and first.converged:
            identifiability.warn_if_saturated(design, posteriors)
        law = self._error_law(
            found, _error_shape(design.y - found.mean.curve, rows, weights, design.n_threads)
        )
        parameters = MixedParameters(found.mean.coefs[:p], cov_factor, found.scale)
        std = float(np.average(found.stds**2, weights=weights)) ** 0.5
        shared, fits = self._shared_fields(law, parameters, posteriors, std, found.mean.curve), []
        mean_edf = sum(model.edf(found.mean, k) for k in [model.n_groups, *free])
        least = _LEAST_START * std / np.sqrt(weights.sum())
        start = [
            np.maximum(own, least) if k in free else own for k, own in enumerate(found.cov_factors)
        ]
        to_user = units.y_scale * block_diag(
            units.scaling.raw_map(), np.eye(len(found.mean.coefs) - p)
        )
        for tau in quantiles:
            target = _quantile.Target(design.y, rows, weights, law.components, tau)
            tol, curve = (
                _quantile.TOLERANCE if options.tol is None else options.tol,
                found.mean.curve + target.quantile * found.stds,
            )
            result, kernel = _quantile.fit_target(
                model, target, target.first_kernel(mean_edf), curve, start, free, tol, max_iter
            )
            fit = result.estimate
            levels, held_out = fit_offset_multipliers(
                replace(law, scale=found.scale),
                replace(design, tau=tau),
                cov_factor,
                rows,
                fit.curve,
                units.y_scale,
            )
            along = model.refit(fit.system, found.stds).coefs
            covariance = model.covariance(fit) + target.level_variance(kernel) * np.outer(
                along, along
            )
            result = result._replace(
                n_iter=first.n_iter + result.n_iter,
                status=result.status if first.converged else first.status,
            )
            fits.append(
                AdditiveFit(
                    **self._common_fields(tau, fit.coefs[:p], result),
                    **shared,
                    edf_={
                        smooth.name: model.edf(fit, k) + float(smooth.line.any(axis=1).sum())
                        for smooth, k in zip(self.smooths, free, strict=True)
                    },
                    splines=np.array(
                        [
                            units.y_scale * fit.coefs[p:],
                            units.y_scale * found.mean.coefs[p:],
                            found.scale_coefs[p:],
                        ]
                    ),
                    cov_root=(to_user @ _covariance_root(covariance)).T,
                    smoothing=units.y_scale
                    * np.array([own.item() for own in fit.system.cov_factors[model.n_groups :]]),
                    kernel=np.array(kernel),
                    levels=levels,
                )
            )
            if model.n_groups:
                fits[-1] = adjusted(fits[-1], self.sample, held_out, units.order)
        return fits

    def _error_law(self, found: LocationScale, components: Floats) -> ErrorLaw:
        units, p = self.units, len(self.design.X)
        coefs = units.scaling.centred_map() @ found.scale_coefs[:p]
        # The intercept of log s moves the centre along the slopes.
        center = units.scaling.center - coefs[0] * coefs[1:] * units.scaling.scale**2 / (
            ((coefs[1:] * units.scaling.scale) ** 2).sum() or 1
        )
        return ErrorLaw(
            units.coefs(found.mean.coefs[:p]),
            center,
            coefs[1:],
            units.y_scale * found.scale,
            components,
        )

    def _common_fields(self, tau: float, beta: Floats, result: Result[Any]) -> dict[str, Any]:
        failure = FAILURES[result.status]
        return common_fields(
            self.sample, tau, self.units.scaling, self.units.coefs(beta), result.n_iter, failure
        )

    def _shared_fields(
        self,
        law: ErrorLaw,
        parameters: MixedParameters,
        posteriors: EffectMoments,
        std: float,
        means: Floats,
    ) -> dict[str, Any]:
        sample, units = self.sample, self.units
        centre = units.y_center + units.y_scale * unsorted(means, units.order)
        return effects_fields(
            sample, self.options.terms, self.design, units, parameters, posteriors, std
        ) | {
            "n_components_": len(law.components),
            "law": law,
            "smooths": self.smooths,
            "fingerprint": fingerprint(sample, centre, law.scale, sample.codes is not None),
        }


def _error_shape(residuals: Floats, rows: LeftOut, weights: Floats, n_threads: int) -> Floats:
    """The normal mixture of the errors in units of s(x); it is the same for all rows."""
    w, v = (residuals - rows.effects) / rows.stds, rows.variances / rows.stds**2
    some = np.argsort(w)[(stride := len(w) // _SHAPE_ROWS + 1) // 2 :: stride]
    w, v, reach = w[some], v[some], WILD * np.sqrt(1 + v[some])
    errors = NoisyErrors(np.clip(w, -reach, reach), v, np.zeros(len(w)))
    found = fit_mixture(errors, weights[some], count_components(len(w)), _SHAPE_TOL, n_threads)
    return found.estimate * [1, 0, 1, 1]


def _covariance_root(covariance: Floats) -> Floats:
    sizes = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    return np.asarray(sizes[:, None] * symmetric_root(covariance / sizes / sizes[:, None]))
