"""Inference for independent rows. It also serves a grouped model that was fitted without groups."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lqreg._design.scaling import Scaling
from lqreg._input.sample import Sample
from lqreg._loss import laplace_log_likelihood, profile_likelihood, total_loss, weighted_quantile
from lqreg._model.adapter import (
    NOT_CONVERGED,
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
from lqreg.inference import _sandwich, _unit_dummies
from lqreg.inference._density import rows_on_fit
from lqreg.inference._sparse_sandwich import SparseSandwich

SCALE = ReportedParameter("scale", "Errors", low=0)


class IndependentAdapter(ModelAdapter):
    """A linear quantile regression on a dense design. ``alpha`` is its L1 penalty."""

    title = "Quantile regression"
    fit: LikelihoodFit

    def __init__(self, fit: LikelihoodFit, sample: Sample, alpha: float = 0.0) -> None:
        residuals = sample.y - fit.fixed_part(sample)
        loss = total_loss(residuals, sample.row_weights, fit.tau)
        log_likelihood = laplace_log_likelihood(loss, sample.total_weight, fit.scale_, fit.tau)
        check_same_data(fit, sample, log_likelihood, fit.log_likelihood_, fit.scale_)

        n_coefs = fit.n_parameters_ - 1  # all but the scale
        super().__init__(fit, sample, n_coefs)
        self.add_parameters([SCALE], np.array([fit.scale_]))
        self.look_for_ties(residuals, n_coefs)
        self.alpha = alpha
        self.residuals = residuals

        if alpha:
            self.methods = ("bootstrap",)
            self.refusal = "a penalised fit has no sandwich."
        elif sample.codes is None:
            self.methods = ("sandwich", "bootstrap", "nid")
        else:
            self.methods = ("sandwich", "bootstrap")

    @cached_property
    def reported(self) -> Floats:
        """The matrix from a solver's coefficients to the table's."""
        return self.scaling.reported_map()

    @cached_property
    def problem(self) -> Problem:
        """On one thread, as the bootstrap's workers need it."""
        sample = self.sample
        return Problem.from_data(
            sample.X, sample.y, sample.row_weights, self.scaling, self.fit.tau, 1
        )

    @property
    def theta(self) -> Floats:
        """The fit's coefficients in the units of ``problem``."""
        centred_intercept = self.fit.intercept_ - self.problem.y_center
        return self.scaling.to_solver(np.r_[centred_intercept, self.fit.coef_])

    def exact_residuals(self) -> Floats:
        """Those of a fit that passes through a row for each coefficient.

        A search ends beside those rows, and so may rounding. The problem is then solved again.
        """
        n_on_fit = len(rows_on_fit(self.residuals, self.y_scale))
        if self.fit.converged_ and n_on_fit == self.scaling.n_coefs:
            return self.residuals
        return self.solve_exactly(self.fit.tau)

    def solve_exactly(self, tau: float) -> Floats:
        """The residuals of the exact fit at a quantile."""
        problem = replace(self.problem, tau=tau, n_threads=self.sample.reader.n_threads)
        return exact.solve(problem, self.theta).estimate.residuals

    def covariance_root(self, method: str) -> CovarianceRoot:
        problem = replace(self.problem, n_threads=self.sample.reader.n_threads)
        if method == "nid":
            return CovarianceRoot(_sandwich.nid_root(problem, self.theta) @ self.reported.T)

        residuals = self.exact_residuals()
        in_one_group = self.in_one_group()
        with_dummies = self.sandwich_with_dummies(residuals)
        if with_dummies is None:
            root, df = _sandwich.kernel_sandwich(
                problem, residuals, self.sample.codes, self.reported, int(in_one_group.sum())
            )
        else:
            root = with_dummies.influences()
            df = with_dummies.df
        return CovarianceRoot(root, np.where(in_one_group, _sandwich.LONE_UNIT_DF, df))

    def sandwich_with_dummies(self, residuals: Floats) -> SparseSandwich | None:
        """The sandwich for many dummies with few rows each; None where Powell's own holds."""
        design = _unit_dummies.crowded_design(self.sample, self.scaling, self.fit.tau)
        if design is None:
            return None
        parts = _unit_dummies.profile(design, self.sample, residuals, self.fit.tau, self.y_scale)
        if parts is None:
            return None
        n_threads = self.sample.reader.n_threads
        return _unit_dummies.sandwich_with_dummies(parts, design, self.scaling, n_threads)

    def resampler(self) -> Resampler:
        return partial(
            _refit, self.problem, self.scaling, self.alpha, self.theta, self.sample.codes
        )

    def bootstrap_df(self) -> Floats | float:
        codes = self.sample.codes
        if codes is None or self.alpha:
            return math.inf
        df = _sandwich.leverage_df(self.design(), self.sample.row_weights, codes, self.reported)
        return np.r_[df, np.inf]  # the scale rests on all the groups

    def design(self) -> Any:
        """Standardised: (rows, coefficients)."""
        return self.scaling.design(self.sample.X).T

    def facts(self) -> dict[str, str]:
        scale = f"{self.fit.scale_:.5g}"
        if self.alpha:
            scale += f", with an L1 penalty of {self.alpha:g}"
        return super().facts() | {"Scale": scale}

    def gain_over_null(self) -> tuple[float, int] | None:
        n_coefs = self.fit.n_parameters_ - 1
        n_slopes = n_coefs - int(self.scaling.intercept)
        if self.alpha or not n_slopes:
            return None
        null = null_log_likelihood(self.sample, self.fit.tau, self.y_scale)
        return self.fit.log_likelihood_ - null, n_slopes


def null_log_likelihood(sample: Sample, tau: float, y_scale: float) -> float:
    """The log-likelihood of independent rows with an intercept at most."""
    weights = sample.row_weights
    intercept = weighted_quantile(sample.y, weights, tau) if sample.encoding.intercept else 0.0
    loss = total_loss(sample.y - intercept, weights, tau)
    _, log_likelihood = profile_likelihood(loss, sample.total_weight, tau, y_scale)
    return log_likelihood


def _refit(
    problem: Problem,
    scaling: Scaling,
    alpha: float,
    theta: Floats,
    codes: Indices | None,
    counts: Floats,
    seed: int,
) -> Floats:
    """The coefficients and the scale of one resample, starting from the fit's ``theta``."""
    weights = resampled_weights(counts, codes, problem.weights)
    problem = replace(problem, weights=weights)
    result = next(solve_path(problem, scaling, alpha, [problem.tau], exact.solve, theta))
    if not result.converged:
        raise ResampleFailure(NOT_CONVERGED)
    coefs = scaling.reported(result.estimate.coefs)
    # A penalty determines every coefficient, and so do all the rows of the fit.
    if not alpha and not counts.all():
        drawn_rows = np.flatnonzero(weights)
        coefs[scaling.undetermined_by(problem.X, drawn_rows)] = np.nan
    return np.r_[coefs, result.estimate.scale]
