"""Inference for quantiles of counts."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lqreg._input.sample import Sample
from lqreg._input.scaling import Scaling, keeps_rank
from lqreg._loss import total_loss
from lqreg._typing import Data, Floats, Indices
from lqreg.inference import sandwich, study
from lqreg.inference.study import Linearised, ResampleFailure, Study
from lqreg.linear import jitter
from lqreg.linear.jitter import Counts


class CountStudy(Study):
    methods = ("sandwich", "bootstrap")

    def __init__(self, model: Any, sample: Sample, counts: Counts) -> None:
        self.model, self.counts, self.codes = model, counts, sample.codes
        residuals = np.log1p(sample.y) - model._fixed_part(sample) - counts.offset
        loss = total_loss(residuals, sample.weights, model._tau)
        study.check_same_data(model, sample, loss, model._loss, 1.0)

        self.scaling = study.fitted_scaling(model, sample)
        self.title = f"Quantile regression for counts at quantile {model._tau:g}"
        self.parameters = study.coefficient_parameters(model)
        self.estimate = study.reported_coefs(study.model_coefs(model), self.scaling.intercept)
        self.n_groups = None if sample.codes is None else len(sample.labels)
        self.n_units, self.unit = (
            (self.n_groups, "groups") if self.n_groups else (len(sample.y), "rows")
        )
        self.df = study.check_enough(len(sample.y), self.scaling.n_coefs, self.n_groups)

    def root(self, method: str) -> Floats:
        """The sandwich of Machado and Santos Silva (2005), averaged over the fit's own jitters.

        A jittered count has a flat density between whole numbers, so the density at the quantile
        is the chance of falling between the two around it.
        """
        model, given, tau = self.model, self.counts, self.model._tau
        counts, source = given.canonical()
        slopes, densities = np.zeros((2, len(counts.y)))
        for draw in jitter.fit_jitters(
            counts, self.scaling, tau, model._n_jitters, model._seed, None, 1
        ):
            predictor = counts.X @ draw.coefs[1:] + draw.coefs[0] + counts.offset
            quantile = jitter.jittered_quantile(predictor, tau)
            low, high = (jitter.smooth_floor(quantile + step, len(given.y)) for step in (0, 1))
            densities += (quantile - tau) * ((low <= draw.response) & (draw.response < high))
            slopes += tau - np.where(
                np.isclose(draw.response, quantile, 1e-7, 0), 0.5, draw.response < quantile
            )
        weights = (1 if counts.weights is None else counts.weights) / model._n_jitters
        slopes, densities = (np.bincount(source, weights * sums) for sums in (slopes, densities))
        design = self.scaling.design(given.X)
        scores = sandwich.by_unit(design * slopes, self.codes)
        influence = sandwich.solve_bread((design * densities) @ design.T, scores)
        influence *= sandwich.small_sample_factor(len(scores), len(design))
        return influence @ study.reported_coefs(self.scaling.raw_map(), self.scaling.intercept).T

    def resampler(self) -> Callable[[Floats, int], Floats]:
        return partial(
            _refit, self.counts, self.scaling, self.model._tau, self.model._n_jitters, self.codes
        )

    def lineariser(self) -> Callable[..., Linearised]:
        return partial(_linearise, copy.copy(self.model))

    def facts(self) -> dict[str, str]:
        return study.common_facts(self.model, self.n_groups) | {
            "Jitters": str(self.model._n_jitters)
        }


def _refit(
    counts: Counts,
    scaling: Scaling,
    tau: float,
    n_jitters: int,
    codes: Indices | None,
    drawn: Floats,
    seed: int,
) -> Floats:
    weights = study.unit_counts(drawn, codes) * (1 if counts.weights is None else counts.weights)
    if not keeps_rank(counts.X, scaling, np.flatnonzero(weights)):
        raise ResampleFailure(study.LOST_COLUMN)
    resample, _ = replace(counts, weights=weights).canonical()
    coefs, _, converged = jitter.average(
        jitter.fit_jitters(resample, scaling, tau, n_jitters, seed, None, 1)
    )
    if not converged:
        raise ResampleFailure(study.NOT_CONVERGED)
    return study.reported_coefs(coefs, scaling.intercept)


def _linearise(model: Any, X: Data, kind: str, offset: Data = None, **given: Data) -> Linearised:
    sample = model._read(X, offset=offset)
    estimate, gradient, _, _ = study.linearise_fixed(model, sample)
    link = partial(jitter.count_quantile, tau=model._tau)
    return study.on_input_rows(
        Linearised(estimate + model._offset(sample), gradient, link=link), sample
    )
