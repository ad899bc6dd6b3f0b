"""Inference for the independent model."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lqreg._input.sample import Sample
from lqreg._input.scaling import Scaling, keeps_rank
from lqreg._loss import LEAST_SCALE, laplace_log_likelihood, total_loss, weighted_quantile
from lqreg._typing import Data, Floats, Indices
from lqreg.inference import sandwich, study
from lqreg.inference.comparison import LikelihoodRatioTest, compare
from lqreg.inference.study import Linearised, Parameter, ResampleFailure, Spread, Study
from lqreg.linear import exact
from lqreg.linear.fitting import fit_quantiles
from lqreg.linear.problem import Problem


class LinearStudy(Study):
    """Also serves a grouped model that was fitted without groups."""

    def __init__(self, model: Any, sample: Sample) -> None:
        self.model, self.sample = model, sample
        self.alpha, tau = getattr(model, "_alpha", 0.0), model._tau
        self.residuals = sample.y - model._fixed_part(sample)
        loss = total_loss(self.residuals, sample.row_weights, tau)
        value = laplace_log_likelihood(loss, sample.total_weight, model.scale_, tau)
        study.check_same_data(model, sample, value, model.log_likelihood_, model.scale_)

        self.scaling = study.fitted_scaling(model, sample)
        self.problem = Problem.from_data(
            sample.X, sample.y, sample.row_weights, self.scaling, tau, 1
        )
        coefs = study.model_coefs(model)
        self.theta = self.scaling.to_solver(np.r_[coefs[0] - self.problem.y_center, coefs[1:]])
        self.title, self.quantiles = "Quantile regression", [tau]
        self.parameters = [
            *study.coefficient_parameters(model),
            Parameter("scale", "Errors", low=0),
        ]
        self.estimate = np.r_[study.reported_coefs(coefs, self.scaling.intercept), model.scale_]
        self.n_groups = None if sample.codes is None else len(sample.labels)
        self.n_units, self.unit = (
            (self.n_groups, "groups") if self.n_groups else (len(sample.y), "rows")
        )
        self.df = study.check_enough(len(sample.y), model.n_parameters_ - 1, self.n_groups)
        self.methods = (
            ("sandwich", "bootstrap") if self.n_groups else ("sandwich", "bootstrap", "nid")
        )
        if self.alpha:
            self.methods, self.refusal = ("bootstrap",), "a penalised fit has no sandwich."

    def spread(self, method: str) -> Spread:
        problem, reported = self.problem, study.reported_map(self.scaling)
        if method == "nid":
            return Spread(sandwich.nid_root(problem, self.theta) @ reported.T)
        design, weights = problem.rows(np.arange(problem.size))
        residuals = exact.solve(problem, self.theta).point.residuals
        return sandwich.kernel_sandwich(
            design, residuals, weights, problem.tau, self.sample.codes, problem.y_scale, reported
        )

    def resampler(self) -> Callable[[Floats, int], Floats]:
        return partial(
            _refit, self.problem, self.scaling, self.alpha, self.theta, self.sample.codes
        )

    def lineariser(self) -> Callable[..., Linearised]:
        return partial(_linearise, copy.copy(self.model))

    def facts(self) -> dict[str, str]:
        penalty = f", with an L1 penalty of {self.alpha:g}" if self.alpha else ""
        return study.common_facts(self.model, self.n_groups) | {
            "Scale": f"{self.model.scale_:.5g}{penalty}"
        }

    def null_test(self) -> LikelihoodRatioTest | None:
        n_slopes = self.model.n_parameters_ - 1 - self.scaling.intercept
        if self.alpha or not n_slopes:
            return None
        value = null_log_likelihood(self.sample, self.model._tau, self.problem.y_scale)
        return compare(self.model.log_likelihood_ - value, n_slopes)


def null_log_likelihood(sample: Sample, tau: float, spread: float) -> float:
    """Of independent rows with an intercept at most."""
    y, weights, weight = sample.y, sample.row_weights, sample.total_weight
    level = weighted_quantile(y, weights, tau) if sample.encoding.intercept else 0.0
    loss = total_loss(y - level, weights, tau)
    return laplace_log_likelihood(loss, weight, max(loss / weight, LEAST_SCALE * spread), tau)


def _refit(
    problem: Problem,
    scaling: Scaling,
    alpha: float,
    theta: Floats,
    codes: Indices | None,
    counts: Floats,
    seed: int,
) -> Floats:
    weights = study.unit_counts(counts, codes) * (1 if problem.weights is None else problem.weights)
    if not alpha and not keeps_rank(problem.X, scaling, np.flatnonzero(weights)):
        raise ResampleFailure(study.LOST_COLUMN)
    problem = replace(problem, weights=weights)
    fit = next(fit_quantiles(problem, scaling, alpha, [problem.tau], exact.solve, theta))
    if not fit.converged:
        raise ResampleFailure(study.NOT_CONVERGED)
    return np.r_[study.reported_coefs(fit.coefs, scaling.intercept), fit.scale]


def _linearise(model: Any, X: Data, kind: str, **given: Data) -> Linearised:
    sample = model._read(X)
    return study.on_input_rows(study.linearise_fixed(model, sample), sample)
