"""Inference for the additive model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from lqreg._design.linalg import triangular_root
from lqreg._effects.design import MixedDesign, Standardisation
from lqreg._effects.fingerprint import fingerprint
from lqreg._effects.inference import (
    RandomEffectsAdapter,
    effects_facts,
    sandwich_without_effects,
)
from lqreg._effects.resample import Resample
from lqreg._effects.starts import independent_fit
from lqreg._errors.preparation import standardise
from lqreg._input.sample import Sample
from lqreg._model.adapter import (
    NOT_CONVERGED,
    CovarianceRoot,
    ResampleFailure,
    Resampler,
    check_has_groups,
    check_same_data,
)
from lqreg._model.bands import Band
from lqreg._process import cached_property, numerics
from lqreg._typing import Floats
from lqreg.additive._bands import AdditiveBand
from lqreg.additive._covariance import ENOUGH_GROUPS, Influences
from lqreg.additive._curves import SmoothFit
from lqreg.additive._departure import Search
from lqreg.additive._format2 import Format2Fit
from lqreg.additive._location_scale import LocationScale
from lqreg.additive._problem import AdditiveProblem
from lqreg.additive._quantile import Target, fit_curve, given_effects

_FULL = 0.9  # of a basis's degrees of freedom
_SMALL_BASIS = 15  # one with fewer functions has as many as its values allow, or as were asked for
_FINGERPRINT_PRECISION = 1e-8


class _SharedSteps(NamedTuple):
    """The part of a fit that is the same at all quantiles."""

    problem: AdditiveProblem
    first_step: LocationScale
    target: Target


class AdditiveAdapter(RandomEffectsAdapter):
    title = "Additive quantile regression"
    methods = ("sandwich", "bootstrap")
    joint_method = "sandwich"
    fit: SmoothFit

    def __init__(
        self, fit: SmoothFit, sample: Sample, tol: float, max_iter: int, lender: Self | None = None
    ) -> None:
        """``lender`` is the adapter of another quantile of the same fit, whose step 1 serves."""
        self.lender = lender
        self.grouped = len(fit.groups_) > 0
        if self.grouped:
            check_has_groups(sample)
        elif sample.codes is not None and not fit.is_plain:
            raise ValueError(
                "summary needs the same data as the fit, which had no groups. To allow for them, "
                "fit with groups=."
            )
        scale = fit.error_scale
        now = fingerprint(sample, fit.centre(sample), scale, self.grouped)
        check_same_data(fit, sample, now, fit.fingerprint, scale, _FINGERPRINT_PRECISION)
        super().__init__(fit, sample)

        design, self.units = standardise(sample, self.scaling, fit.chosen)
        self.design = replace(design, tau=fit.tau, n_threads=1)
        self.search = Search(fit.tau, tol, max_iter, n_threads=1)
        # The influences come from fitting again, which gives other curves than format 2 has.
        self.root_has_units = not isinstance(fit, Format2Fit)
        if self.grouped:
            self.allow_methods(design)
        if fit.is_plain:
            self.look_for_ties(sample.y - fit.fixed_part(sample), self.scaling.n_coefs)
        else:
            self.sandwich_units = self._sandwich_units()

    def _sandwich_units(self) -> tuple[str, float] | None:
        """None for the groups, if there are enough of them, and for independent rows."""
        if not self.grouped or self.design.blocks.n_groups >= ENOUGH_GROUPS:
            return None
        fewest_levels = min(len(fitted.groups) for fitted in self.fit.terms)
        return "rows and levels", min(fewest_levels, len(self.design.y)) - 1

    def _problem(self) -> AdditiveProblem:
        problem = AdditiveProblem.of(self.sample, self.scaling, self.fit.chosen, self.fit.smooths)
        return replace(problem, design=replace(problem.design, n_threads=1))

    @cached_property
    def shared(self) -> _SharedSteps:
        if self.lender is not None:
            return self.lender.shared
        problem = self._problem()
        first_step = problem.first_step(self.search.max_iter).estimate
        return _SharedSteps(problem, first_step, given_effects(problem.rows, first_step))

    def covariance_root(self, method: str) -> CovarianceRoot:
        if self.fit.is_plain:
            beta = independent_fit(self.design).estimate.beta
            reported = self.units.y_scale * self.scaling.reported_map()
            return sandwich_without_effects(self.design, beta, reported)
        of_coefs = self.fit.cov_root[:, : len(self.fit.coefs)]
        root = self.scaling.reported(of_coefs.T).T
        return self.with_design_df(CovarianceRoot(root, self.fit.df))

    def influences(self) -> CovarianceRoot:
        if self.fit.is_plain:
            return super().influences()
        of_coefs = np.eye(len(self.fit.coefs), len(self.fit.curve))
        return self.with_design_df(self._influences_on(self.scaling.reported(of_coefs)))

    def _influences_on(self, combinations: Floats) -> CovarianceRoot:
        """For some combinations (rows) of the curve's coefficients.

        The fit keeps nothing of single units, so its steps are taken again.
        """
        with numerics():
            problem, first_step, target = self.shared
            rows = problem.rows
            curve = fit_curve(rows, first_step, target, problem.rises, self.search)
            influences = Influences.of(rows, first_step, target, curve.estimate, self.search)
            chunks = influences.chunks(combinations @ problem.working_to_user)
            return CovarianceRoot(np.vstack(list(chunks)), influences.df)

    def resampler(self) -> Resampler:
        if self.fit.is_plain:
            return partial(_refit_plain, self.design, self.units)
        return partial(_refit, self._problem(), [self.search])

    def joint_resampler(self, adapters: Sequence[Self]) -> Resampler:
        if self.fit.is_plain:
            return super().joint_resampler(adapters)
        return partial(_refit, self._problem(), [adapter.search for adapter in adapters])

    def bands(self) -> list[Band]:
        return [AdditiveBand(self.fit)]

    def bands_under(self, design_root: Callable[[Floats], Floats]) -> list[Band]:
        """The curves have their own covariance, which only linearisation gives."""
        fit = self.fit
        if fit.is_plain:
            return self.bands()
        if not self.has_influences or self.sandwich_units is not None:
            raise ValueError(
                "Under a design, an additive model needs a fit by this release, and any groups "
                f"must number at least {ENOUGH_GROUPS}. Fit it again, without so few groups."
            )
        influences = self._influences_on(np.eye(len(fit.curve)))
        with numerics():
            cov_root = triangular_root(design_root(influences.root))
        return [AdditiveBand(replace(fit, cov_root=cov_root))]

    def facts(self) -> dict[str, str]:
        fit = self.fit
        facts = super().facts()
        if self.grouped:
            facts |= effects_facts(
                fit, self.design, "any distribution", "shared by all quantiles", fit.residual_std_
            )
        for smooth in fit.smooths:
            facts[smooth.name] = f"{fit.edf_[smooth.name]:.1f} of at most {smooth.size - 1} df"
        return facts

    def cautions(self, std_errors: Floats) -> list[str]:
        cautions = super().cautions(std_errors)
        for smooth in self.fit.smooths:
            is_full = self.fit.edf_[smooth.name] > _FULL * (smooth.size - 1)
            if is_full and smooth.size >= _SMALL_BASIS:
                cautions.append(
                    f"{smooth.name} uses nearly all of its basis, so it may be too stiff. Raise k "
                    "in a formula."
                )
        return cautions


def _refit_plain(design: MixedDesign, units: Standardisation, counts: Floats, seed: int) -> Floats:
    resample = Resample.draw(design, counts)
    return resample.reported(independent_fit(resample.design).estimate.beta, units)


def _refit(problem: AdditiveProblem, searches: list[Search], counts: Floats, seed: int) -> Floats:
    """Both steps, with each drawn group weighted by its count.

    Copies would not do, since a row's copy would take part in its leave-one-out prediction.
    """
    blocks, drawn_rows = problem.design.blocks.resample(counts)
    resample = Resample.of(problem.design.restrict(blocks, drawn_rows))
    basis = problem.basis.on_rows(drawn_rows).without_columns(resample.aliased)
    problem = replace(problem, design=resample.design, basis=basis)

    rows = problem.rows
    first_step = problem.first_step(searches[0].max_iter)
    target = given_effects(rows, first_step.estimate)
    estimates = []
    for search in searches:
        curve = fit_curve(rows, first_step.estimate, target, problem.rises, search)
        if not (first_step.converged and curve.converged):
            raise ResampleFailure(NOT_CONVERGED)
        estimates.append(resample.reported(curve.estimate.coefs[: basis.n_linear], problem.units))
    return np.concatenate(estimates)
