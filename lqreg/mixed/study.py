"""Inference for the mixed model."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lqreg._input.labels import locate
from lqreg._input.sample import Sample
from lqreg._input.scaling import has_full_rank
from lqreg._loss import laplace_std
from lqreg._typing import Data, Floats, Labels
from lqreg.inference import sandwich, study
from lqreg.inference.comparison import LikelihoodRatioTest, compare
from lqreg.inference.study import Linearised, Parameter, ResampleFailure, Spread, Study
from lqreg.mixed import effects, preparation, solver
from lqreg.mixed.climbing import Settings
from lqreg.mixed.covariance import Structure
from lqreg.mixed.design import Design, Parameters, Units, effect_design
from lqreg.mixed.grids import Method
from lqreg.mixed.integrals import default_integral, gaussian_posterior
from lqreg.mixed.objective import Objective
from lqreg.mixed.optimisers import CONVERGED
from lqreg.mixed.sandwich import score_sandwich
from lqreg.mixed.starts import independent_fit

_METHOD_NAMES = {"exact": "exact integral", "ep": "expectation propagation"}


class MixedStudy(Study):
    unit = "groups"

    def __init__(self, model: Any, sample: Sample) -> None:
        study.check_has_groups(sample)
        value = model.log_likelihood_
        # After a search that failed, EP may not settle, and then gives no value twice.
        if model.converged_ or not model.n_iter_ or model._model.integration == "exact":
            value = model._log_likelihood(sample)
        precision = 1e-10 if model._model.integration in ("exact", "product") else 1e-6
        study.check_same_data(model, sample, value, model.log_likelihood_, model.scale_, precision)
        self.model, self.sample, fitted = model, sample, model._model
        structure = Structure(fitted.covariance, len(fitted.columns))
        self.settings = replace(
            model._settings(structure, Method(fitted.integration, fitted.nK)), max_iter=None
        )
        self.design, self.units = preparation.standardise(
            sample,
            study.fitted_scaling(model, sample),
            fitted.columns,
            structure,
            model._tau,
            fitted.laplace,
            1,
        )
        in_user_units = Parameters(study.model_coefs(model), fitted.factor, model.scale_)
        self.fitted = self.units.to_solver(in_user_units)

        names = model.random_effect_names_
        self.title, self.quantiles = "Quantile mixed model", [model._tau]
        self.parameters = study.coefficient_parameters(model)
        for i, j in structure.distinct_entries:
            name = f"var({names[i]})" if i == j else f"cov({names[i]}, {names[j]})"
            self.parameters.append(Parameter(name, "Random effects", 0 if i == j else -np.inf))
        self.parameters.append(Parameter("scale", "Errors", low=0))
        self.estimate = _reported(in_user_units, self.units.scaling.intercept, structure)
        self.n_units = len(sample.labels)
        self.df = study.check_enough(len(sample.y), len(self.design.X), self.n_units)

        self.methods = ("sandwich", "bootstrap")
        if fitted.integration == "product":
            self.methods, self.refusal = ("bootstrap",), "a fixed grid has many local maxima."

    def spread(self, method: str) -> Spread:
        design, grouping, structure = self.design, self.design.grouping, self.settings.structure
        units, p = self.units, len(design.X)
        reported = units.y_scale * study.reported_map(units.scaling)
        if not self.fitted.factor.any():
            weights = grouping.row_weights
            return sandwich.kernel_sandwich(
                design.X,
                design.residuals(independent_fit(design, self.fitted.beta).parameters.beta),
                np.ones(grouping.n_rows) if weights is None else weights,
                design.tau,
                grouping.codes,
                1.0,
                reported,
            )
        # A centred grid has the likelihood of the default method as its limit, but is rougher.
        objective = Objective(default_integral(design), structure)
        x = objective.pack(self.fitted)
        influence, df = score_sandwich(objective, x, reported)

        # The chain rule to the reported parameters: linear in beta, quadratic in the factor.
        _, factor, scale = units.to_user(objective.unpack(x))
        moves = units.y_scale * units.z_map @ structure.basis.reshape(-1, structure.q, structure.q)
        halves = moves @ factor.T
        rows, columns = zip(*structure.distinct_entries, strict=True)
        entries = (halves + halves.swapaxes(1, 2))[:, rows, columns]
        parts = (
            influence[:, :p] @ reported.T,
            influence[:, p:-1] @ entries,
            influence[:, -1] * scale,
        )
        return Spread(np.column_stack(parts), np.r_[df, np.full(len(rows) + 1, np.inf)])

    def resampler(self) -> Callable[[Floats, int], Floats]:
        # A replicate needs no more than a thousandth of a standard error.
        unit = self.design.grouping.total_weight / self.design.grouping.n_rows
        settings = replace(
            self.settings, tol=max(self.settings.tolerance(self.design), 1e-5 * unit)
        )
        return partial(_refit, self.design, self.units, settings, self.fitted)

    def lineariser(self) -> Callable[..., Linearised]:
        """The predicted effects give back part of any change in beta, as the BLP does."""
        model, sample = self.model, self.sample
        design, parameters = model._residual_design(sample)
        columns = effect_design(sample.X, list(range(-model._encoding.intercept, len(model.coef_))))
        order = np.argsort(model._group_codes(sample), kind="stable")
        std = laplace_std(parameters.scale, design.tau)
        returned = np.empty((self.n_units, design.n_effects, len(columns)))
        for k, column in enumerate(columns):
            returned[..., k] = gaussian_posterior(
                design, column[order], parameters.factor, std
            ).means
        return partial(_linearise, copy.copy(model), sample.labels, parameters.factor @ returned)

    def facts(self) -> dict[str, str]:
        model, (name, nK) = self.model, self.settings.method
        q = self.design.n_effects
        structure = f", {self.settings.structure.name.replace('_', ' ')}" if q > 1 else ""
        stds = np.sqrt(model.random_cov_.diagonal())
        return study.common_facts(model, self.n_units) | {
            "Random effects": f"{'Laplace' if self.design.laplace else 'normal'}{structure}; "
            + _METHOD_NAMES.get(name, f"{name} grid with nK={nK}")
            + ("; singular covariance" if model.is_singular_ else ""),
            "Std. deviations": ", ".join(
                f"{effect} {std:.4g}"
                for effect, std in zip(model.random_effect_names_, stds, strict=True)
            )
            + f"; residual {model.residual_std_:.4g}",
            "ICC": f"{model.icc_:.3f}",
        }

    def null_test(self) -> LikelihoodRatioTest | None:
        """The null model keeps the random effects, and drops the fixed slopes."""
        scaling = self.units.scaling
        if not len(scaling.columns):
            return None
        design = replace(self.design, X=self.design.X[: int(scaling.intercept)])
        null = solver.maximise(design, replace(self.settings, solver="auto", tol=1e-3))
        value = null.value - design.grouping.total_weight * math.log(self.units.y_scale)
        return compare(self.model.log_likelihood_ - value, len(scaling.columns))


def _reported(parameters: Parameters, intercept: bool, structure: Structure) -> Floats:
    coefs, factor, scale = parameters
    entries = [factor[i] @ factor[j] for i, j in structure.distinct_entries]
    return np.concatenate([study.reported_coefs(coefs, intercept), entries, [scale]])


def _refit(
    design: Design, units: Units, settings: Settings, fitted: Parameters, counts: Floats, seed: int
) -> Floats:
    design = design.restrict(*design.grouping.resample(counts))
    if not has_full_rank(design.X) or not design.Z.any(axis=1).all():
        raise ResampleFailure(study.LOST_COLUMN)
    fit = solver.refit(design, settings, fitted)
    if fit.status != CONVERGED:
        raise ResampleFailure(study.NOT_CONVERGED)
    return _reported(units.to_user(fit.parameters), units.scaling.intercept, settings.structure)


def _linearise(
    model: Any,
    labels: Labels,
    returned: Floats,
    X: Data,
    kind: str,
    groups: Data = None,
    **given: Data,
) -> Linearised:
    sample = model._read(X, groups=groups)
    found = study.linearise_fixed(model, sample)
    if kind == "conditional":
        known, fitted = model._known_positions(sample), model._model
        Z = effect_design(sample.X, fitted.columns)
        in_fit = np.where(known >= 0, locate(model.groups_, labels)[known], -1)
        gradient = found.gradient - np.einsum("kn,nkp->np", Z * (in_fit >= 0), returned[in_fit])
        variance = effects.effect_variances(Z, fitted.factor, fitted.posterior_covs, known)
        found = Linearised(model._conditional(sample, Z, known), gradient, variance)
    return study.on_input_rows(found, sample)
