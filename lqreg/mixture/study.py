"""Inference for the mixture."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lqreg._input.sample import Sample
from lqreg._input.scaling import has_full_rank
from lqreg._typing import Data, Floats
from lqreg.inference import study
from lqreg.inference.comparison import LikelihoodRatioTest, compare
from lqreg.inference.study import Linearised, Parameter, ResampleFailure, Study
from lqreg.linear.study import null_log_likelihood
from lqreg.mixture import preparation
from lqreg.mixture.coefficients import decompose, matching_order, relabelled
from lqreg.mixture.design import Design, Layout, Parameters
from lqreg.mixture.multistart import Search
from lqreg.mixture.preparation import Units
from lqreg.mixture.starts import Starts


class MixtureStudy(Study):
    unit = "groups"
    methods = ("bootstrap",)
    refusal = "the likelihood of a mixture has kinks."

    def __init__(self, model: Any, sample: Sample) -> None:
        study.check_has_groups(sample)
        study.check_same_data(
            model, sample, model._log_likelihood(sample), model.log_likelihood_, model.scale_
        )
        self.model, self.sample, layout = model, sample, model._layout
        panel, order, _ = model._panel(sample)
        design, self.units = preparation.standardise(
            sample, study.fitted_scaling(model, sample), layout, panel, order
        )
        self.design = design.single_threaded()
        fitted = Parameters(model._model.cells, model._latent(), model.scale_)
        self.fitted = self.units.to_solver(fitted)

        self.title, self.quantiles = "Quantile mixture", [model._tau]
        self.parameters = study.coefficient_parameters(model) + _latent_parameters(model, layout)
        self.estimate = _reported(fitted, layout, model._model.state_shares)
        self.n_units = len(sample.labels)
        self.df = study.check_enough(len(sample.y), layout.maps.shape[2], self.n_units)

    def resampler(self) -> Callable[[Floats, int], Floats]:
        search = self.model._search(0)
        search = replace(search, max_iter=max(search.max_iter, 5_000), tol=max(search.tol, 1e-6))
        # The residuals about the average fit set the size of a shake.
        average = self.fitted._replace(cells=self.fitted.cells.mean(axis=(0, 1), keepdims=True))
        return partial(_refit, Starts(self.design, average), self.units, search, self.fitted)

    def lineariser(self) -> Callable[..., Linearised]:
        return partial(_linearise, copy.copy(self.model))

    def facts(self) -> dict[str, str]:
        layout = self.design.layout
        return study.common_facts(self.model, self.n_units) | {
            "Latent process": f"{layout.G} class(es), {layout.m} state(s)",
            "Residual std.": f"{self.model.residual_std_:.4g}",
        }

    def null_test(self) -> LikelihoodRatioTest | None:
        """The null model has one class, one state and no covariates."""
        df = self.model.n_parameters_ - 1 - self.sample.encoding.intercept
        value = null_log_likelihood(self.sample, self.model._tau, self.units.y_scale)
        return compare(self.model.log_likelihood_ - value, df) if df else None


def _latent_parameters(model: Any, layout: Layout) -> list[Parameter]:
    names = model._encoding.column_names(range(-1, len(model.coef_)))
    classes, states = range(layout.G * (layout.G > 1)), range(layout.m * (layout.m > 1))
    return [
        *(Parameter(f"{names[t]}[class {g}]", "Classes") for g in classes for t in layout.by_class),
        *(Parameter(f"{names[t]}[state {h}]", "States") for h in states for t in layout.by_state),
        *(Parameter(f"class_prob[{g}]", "Classes", 0, 1) for g in classes),
        *(Parameter(f"initial_prob[{h}]", "States", 0, 1) for h in states),
        *(Parameter(f"transition[{a}, {b}]", "States", 0, 1) for a in states for b in states),
        Parameter("scale", "Errors", low=0),
    ]


def _reported(parameters: Parameters, layout: Layout, state_shares: Floats) -> Floats:
    cells, (class_prob, initial, transition), scale = parameters
    average, constant, varying = decompose(cells, layout, class_prob, state_shares)
    return np.concatenate(
        [
            study.reported_coefs(average, layout.present[0]),
            constant[:, [layout.constant.index(term) for term in layout.by_class]].ravel(),
            varying[:, [layout.varying.index(term) for term in layout.by_state]].ravel(),
            class_prob if layout.G > 1 else [],
            np.r_[initial, transition.ravel()] if layout.m > 1 else [],
            [scale],
        ]
    )


def _refit(
    starts: Starts, units: Units, search: Search, fitted: Parameters, counts: Floats, seed: int
) -> Floats:
    design: Design = starts.design.restrict(*starts.design.grouping.resample(counts))
    if not has_full_rank(design.terms(list(np.flatnonzero(design.layout.present)))):
        raise ResampleFailure(study.LOST_COLUMN)
    # From the fit itself, EM would often stay on the same vertex, and the errors would be small.
    run = search.run(design, starts.jiggled(fitted, np.random.default_rng(seed), 0.1))
    if not run.converged:
        raise ResampleFailure(study.NOT_CONVERGED)
    run = relabelled(run, *matching_order(run.parameters.cells, fitted.cells))
    return _reported(units.to_user(run.parameters), design.layout, run.occupancy.sum(axis=0))


def _linearise(
    model: Any, X: Data, kind: str, groups: Data = None, time: Data = None, **given: Data
) -> Linearised:
    sample = model._read(X, groups=groups, time=time)
    found = study.linearise_fixed(model, sample)
    if kind == "conditional":
        layout, known = model._layout, model._known_positions(sample)
        fitted, probabilities = (
            model._fitted_cells(sample),
            model._cell_probabilities(sample, known),
        )
        seen = (known >= 0)[:, None]
        estimate = np.where(known >= 0, (probabilities * fitted).sum(axis=1), found.estimate)
        variance = (probabilities * (fitted - estimate[:, None]) ** 2).sum(axis=1)
        # For a known group, the class and state values take the place of their averages.
        terms = np.column_stack([np.ones(len(known)), sample.X])
        joint = probabilities.reshape(-1, layout.G, layout.m)
        own = [
            (shares[:, :, None] * (seen * terms[:, which])[:, None]).reshape(len(known), -1)
            for shares, which in [
                (joint.sum(axis=2), layout.by_class),
                (joint.sum(axis=1), layout.by_state),
            ]
        ]
        terms[:, layout.by_class + layout.by_state] *= ~seen
        common = study.reported_coefs(terms.T, layout.present[0]).T
        found = Linearised(estimate, np.hstack([common, *own]), variance)
    return study.on_input_rows(found, sample)
