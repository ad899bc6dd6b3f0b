"""Inference on every coefficient of a sparse or a wide penalised design, which stays as it is.

The formulas are those of inference/_sandwich.py. Only matrices with a row and a column for each
coefficient are dense.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lqreg._design.sparse import SparseDesign, product, standardised
from lqreg._model.adapter import CovarianceRoot, Resampler
from lqreg._process import cached_property
from lqreg._typing import Floats
from lqreg.inference import _density, _sandwich
from lqreg.inference._independent import IndependentAdapter
from lqreg.inference._sparse_sandwich import SparseSandwich, sparse_df
from lqreg.linear._fitted import LinearFit, solve_wide
from lqreg.linear._wide.refit import refit_wide


class WideAdapter(IndependentAdapter):
    fit: LinearFit

    def resampler(self) -> Resampler:
        return partial(refit_wide, self.fit, self.sample)

    def covariance_root(self, method: str) -> CovarianceRoot:
        sandwich = self._nid_sandwich() if method == "nid" else self._kernel_sandwich()
        return CovarianceRoot(sandwich.square_root(), sandwich.df)

    def influences(self) -> CovarianceRoot:
        sandwich = self._kernel_sandwich()
        return CovarianceRoot(sandwich.influences(), sandwich.df)

    def solve_exactly(self, tau: float) -> Floats:
        sample = replace(self.sample, X=self.sample.X[:, self.scaling.columns])
        design = SparseDesign.of(sample.X, self.scaling.intercept)
        coefs = solve_wide(sample, design, tau, 0.0, None).estimate.coefs
        return np.asarray(sample.y - sample.X @ coefs[1:] - coefs[0])

    def design(self) -> Any:
        """It stays sparse."""
        return standardised(self.sample.X, self.scaling)

    @cached_property
    def _weights(self) -> Floats:
        """A sandwich does not depend on their unit, and in this one their squares stay in range."""
        weights = self.sample.weights
        return np.ones(len(self.sample.y)) if weights is None else weights / weights.max()

    def _kernel_sandwich(self) -> SparseSandwich:
        residuals = self.exact_residuals()
        in_one_group = self.in_one_group()
        sandwich = self.sandwich_with_dummies(residuals)
        if sandwich is None:
            sandwich = self._powell_sandwich(residuals, int(in_one_group.sum()))
        return sandwich._replace(df=np.where(in_one_group, _sandwich.LONE_UNIT_DF, sandwich.df))

    def _powell_sandwich(self, residuals: Floats, n_in_one_group: int) -> SparseSandwich:
        """The scores are w x (τ - [r < 0]), and the bread is Σ w K(r) x x'."""
        X = self.design()
        n_rows, n_coefs = X.shape
        codes = self.sample.codes
        tau = self.fit.tau
        on_fit = _density.rows_on_fit(residuals, self.y_scale)
        if len(on_fit) == n_rows or not n_coefs:
            return SparseSandwich(_sandwich.by_unit(0 * X.T, codes), self.reported, math.inf)

        kernel = _density.kernel_densities(
            residuals, self._weights, on_fit, n_coefs, tau, self.y_scale
        )
        bread_root = (X[kernel.rows] * np.sqrt(kernel.values)[:, None]).tocsr()
        directions = _sandwich.solve_bread(product(bread_root.T, bread_root), self.reported)

        slopes = self._weights * _sandwich.loss_slopes(residuals, on_fit, tau)
        scores = _sandwich.by_unit(X.T * slopes, codes).tocsr()
        inflation = _sandwich.small_sample_factor(scores.shape[0], n_coefs - n_in_one_group)
        n_threads = self.sample.reader.n_threads
        df = sparse_df(scores, directions, bread_root, kernel.rows, codes, n_threads)
        return SparseSandwich(scores, directions * inflation, df)

    def _nid_sandwich(self) -> SparseSandwich:
        """The meat is τ (1 - τ) Σ w² x x', and the bread is Σ w f x x'."""
        X = self.design()
        tau = self.fit.tau
        densities = _density.nid_densities(self.solve_exactly, X.shape[0], tau, self.y_scale)
        meat_root = X * self._weights[:, None]
        bread = product(meat_root.T * densities, X)
        directions = _sandwich.solve_bread(bread, self.reported)
        return SparseSandwich(meat_root, directions * math.sqrt(tau * (1 - tau)), math.inf)
