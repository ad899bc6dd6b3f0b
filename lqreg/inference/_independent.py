"""Inference for independent rows. It also serves a grouped model that was fitted without groups."""

from dataclasses import replace
from functools import partial

import numpy as np

from lqreg._core import check_loss
from lqreg._design.scaling import Scaling
from lqreg._input.sample import Sample
from lqreg._loss import laplace_log_likelihood, profile_likelihood, total_loss, weighted_quantile
from lqreg._model.adapter import (
    NOT_CONVERGED,
    TIE,
    CovarianceRoot,
    ModelAdapter,
    ReportedParameter,
    ResampleFailure,
    Resampler,
    check_same_data,
    resampled_weights,
)
from lqreg._model.fitted import LikelihoodFit
from lqreg._process import cached_property
from lqreg._solvers import exact
from lqreg._solvers.path import solve_path
from lqreg._solvers.problem import Problem
from lqreg._typing import Floats, Indices
from lqreg.inference import _sandwich

SCALE = ReportedParameter("scale", "Errors", low=0)


class IndependentAdapter(ModelAdapter):
    title = "Quantile regression"
    fit: LikelihoodFit

    def __init__(self, fit: LikelihoodFit, sample: Sample, alpha: float = 0.0) -> None:
        residuals = sample.y - fit.fixed_part(sample)
        loss = total_loss(residuals, sample.row_weights, fit.tau)
        value = laplace_log_likelihood(loss, sample.total_weight, fit.scale_, fit.tau)
        check_same_data(fit, sample, value, fit.log_likelihood_, fit.scale_)
        super().__init__(fit, sample, fit.n_parameters_ - 1)
        self.add_parameters([SCALE], np.array([fit.scale_]))
        self.look_for_ties(residuals, fit.n_parameters_ - 1)

        self.alpha, self.residuals, self.reported = alpha, residuals, self.scaling.reported_map()
        self.methods = ("sandwich", "bootstrap", *["nid"] * (sample.codes is None))
        if alpha:
            self.methods, self.refusal = ("bootstrap",), "a penalised fit has no sandwich."

    @cached_property
    def problem(self) -> Problem:
        sample = self.sample
        return Problem.from_data(
            sample.X, sample.y, sample.row_weights, self.scaling, self.fit.tau, 1
        )

    @property
    def theta(self) -> Floats:
        fit = self.fit
        return self.scaling.to_solver(np.r_[fit.intercept_ - self.problem.y_center, fit.coef_])

    @property
    def is_at_vertex(self) -> bool:
        """A search ends beside the rows that an exact fit passes through, and so may rounding."""
        n_met = len(check_loss.near(self.residuals, TIE * self.y_scale, 1))
        return self.fit.converged_ and n_met == self.scaling.n_coefs

    def covariance_root(self, method: str) -> CovarianceRoot:
        problem = replace(self.problem, n_threads=self.sample.reader.n_threads)
        if method == "nid":
            return CovarianceRoot(_sandwich.nid_root(problem, self.theta) @ self.reported.T)
        residuals: Floats = self.residuals
        if not self.is_at_vertex:
            residuals = exact.solve(problem, self.theta).estimate.residuals
        root, df = _sandwich.kernel_sandwich(problem, residuals, self.sample.codes, self.reported)
        return CovarianceRoot(root, np.where(self.in_one_group(), _sandwich.LONE_UNIT_DF, df))

    def resampler(self) -> Resampler:
        return partial(
            _refit, self.problem, self.scaling, self.alpha, self.theta, self.sample.codes
        )

    def facts(self) -> dict[str, str]:
        penalty = f", with an L1 penalty of {self.alpha:g}" if self.alpha else ""
        return super().facts() | {"Scale": f"{self.fit.scale_:.5g}{penalty}"}

    def gain_over_null(self) -> tuple[float, int] | None:
        n_slopes = self.fit.n_parameters_ - 1 - self.scaling.intercept
        if self.alpha or not n_slopes:
            return None
        null = null_log_likelihood(self.sample, self.fit.tau, self.y_scale)
        return self.fit.log_likelihood_ - null, n_slopes


def null_log_likelihood(sample: Sample, tau: float, y_scale: float) -> float:
    """Of independent rows with an intercept at most."""
    y, weights = sample.y, sample.row_weights
    level = weighted_quantile(y, weights, tau) if sample.encoding.intercept else 0.0
    return profile_likelihood(
        total_loss(y - level, weights, tau), sample.total_weight, tau, y_scale
    )[1]


def _refit(
    problem: Problem,
    scaling: Scaling,
    alpha: float,
    theta: Floats,
    codes: Indices | None,
    counts: Floats,
    seed: int,
) -> Floats:
    weights = resampled_weights(counts, codes, problem.weights)
    problem = replace(problem, weights=weights)
    result = next(solve_path(problem, scaling, alpha, [problem.tau], exact.solve, theta))
    if not result.converged:
        raise ResampleFailure(NOT_CONVERGED)
    coefs = scaling.reported(result.estimate.coefs)
    if not alpha:
        coefs[scaling.undetermined_by(problem.X, np.flatnonzero(weights))] = np.nan
    return np.r_[coefs, result.estimate.scale]
