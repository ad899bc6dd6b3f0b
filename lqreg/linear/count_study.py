"""Inference for quantiles of counts."""

import contextlib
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
from lqreg.inference.study import Linearised, ResampleFailure, Spread, Study
from lqreg.linear import jitter
from lqreg.linear.jitter import Counts, Jitter, Jittering


class CountStudy(Study):
    methods = ("sandwich", "bootstrap")
    takes_offset = True
    root_has_units = False

    def __init__(self, model: Any, sample: Sample, counts: Counts) -> None:
        self.model, self.counts, self.codes = model, counts, sample.codes
        residuals = np.log1p(sample.y) - model._fixed_part(sample) - counts.offset
        loss = total_loss(residuals, sample.weights, model._tau)
        study.check_same_data(model, sample, loss, model._loss, 1.0)

        self.scaling = study.fitted_scaling(model, sample)
        self.title, self.quantiles = "Quantile regression for counts", [model._tau]
        self.parameters = study.coefficient_parameters(model)
        self.estimate = study.reported_coefs(study.model_coefs(model), self.scaling.intercept)
        self.n_groups = None if sample.codes is None else len(sample.labels)
        self.n_units, self.unit = (
            (self.n_groups, "groups") if self.n_groups else (len(sample.y), "rows")
        )
        self.df = study.check_enough(len(sample.y), self.scaling.n_coefs, self.n_groups)

    def spread(self, method: str) -> Spread:
        """The sandwich of Machado and Santos Silva (2005), averaged over the fit's own jitters."""
        counts, source = self.counts.canonical()
        design, covariances = self.scaling.design(self.counts.X), []
        for draw in self.model._jittering.fits(counts, self.scaling, self.model._seed):
            with contextlib.suppress(ValueError):  # too few rows near this draw's fit
                covariances.append(self._covariance(draw, counts, source, design))
        if not covariances:
            raise ValueError(sandwich.NO_DENSITY)
        values, vectors = np.linalg.eigh(np.mean(covariances, axis=0))
        return Spread((study.reported_map(self.scaling) @ vectors * np.sqrt(np.abs(values))).T)

    def _covariance(self, draw: Jitter, counts: Counts, source: Indices, design: Floats) -> Floats:
        tau, n_jitters = self.model._tau, self.model._jittering.n_jitters
        quantile = jitter.jittered_quantile(
            counts.X @ draw.coefs[1:] + draw.coefs[0] + counts.offset, tau
        )
        weights = np.ones(len(quantile)) if counts.weights is None else counts.weights
        # A jittered count has a flat density between whole numbers, so the density at the quantile
        # is the chance of falling between the two around it.
        low, high = (jitter.smooth_floor(quantile + step, design.shape[1]) for step in (0, 1))
        near = (low <= draw.response) & (draw.response < high)
        bread = (design * np.bincount(source, weights * near * (quantile - tau))) @ design.T
        # The score's mean over the noise, and the part of its variance that averaging leaves.
        below = np.clip(quantile - counts.y, 0, 1)
        scores = sandwich.by_unit(design * np.bincount(source, weights * (tau - below)), self.codes)
        noise = np.bincount(source, weights**2 * below * (1 - below) / n_jitters)
        meat = scores.T @ scores + (design * noise) @ design.T
        factor = sandwich.small_sample_factor(len(scores), len(design)) ** 2
        return factor * sandwich.solve_bread(bread, sandwich.solve_bread(bread, meat).T)

    def resampler(self) -> Callable[[Floats, int], Floats]:
        return partial(_refit, self.counts, self.scaling, self.model._jittering, self.codes)

    def lineariser(self) -> Callable[..., Linearised]:
        return partial(_linearise, copy.copy(self.model))

    def facts(self) -> dict[str, str]:
        return study.common_facts(self.model, self.n_groups) | {
            "Jitters": str(self.model._jittering.n_jitters)
        }


def _refit(
    counts: Counts,
    scaling: Scaling,
    jittering: Jittering,
    codes: Indices | None,
    drawn: Floats,
    seed: int,
) -> Floats:
    weights = study.unit_counts(drawn, codes) * (1 if counts.weights is None else counts.weights)
    if not keeps_rank(counts.X, scaling, np.flatnonzero(weights)):
        raise ResampleFailure(study.LOST_COLUMN)
    resample, _ = replace(counts, weights=weights).canonical()
    coefs, _, converged = jitter.average(jittering.fits(resample, scaling, seed))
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
