"""Inference on every coefficient of a sparse or a wide penalised design, which stays as it is.

The formulas are those of inference/_sandwich.py. Only matrices with a row and a column for each
coefficient are dense.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lqreg._core import check_loss
from lqreg._design.linalg import gram_root
from lqreg._design.sparse import SparseDesign, product, standardised
from lqreg._model.adapter import TIE, CovarianceRoot, Resampler
from lqreg._process import cached_property
from lqreg._typing import Floats
from lqreg.inference import _sandwich
from lqreg.inference._independent import IndependentAdapter
from lqreg.linear._fitted import LinearFit, solve_wide
from lqreg.linear._wide.refit import reported_refit

_CHUNK_CELLS = 1 << 20  # of the influences, which are dense


class WideAdapter(IndependentAdapter):
    fit: LinearFit

    def resampler(self) -> Resampler:
        return partial(reported_refit, self.fit, self.sample)

    def covariance_root(self, method: str) -> CovarianceRoot:
        scores, inverse, df = self._nid() if method == "nid" else self._kernel_sandwich()
        return CovarianceRoot(gram_root(product(scores.T, scores)) @ inverse.T, df)

    def influences(self) -> CovarianceRoot:
        scores, inverse, df = self._kernel_sandwich()
        return CovarianceRoot(scores @ inverse.T, df)

    @cached_property
    def _design(self) -> Any:
        return standardised(self.sample.X, self.scaling)

    @cached_property
    def _weights(self) -> Floats:
        """A sandwich does not depend on their unit, and in this one their squares stay in range."""
        weights = self.sample.weights
        return np.ones(len(self.sample.y)) if weights is None else weights / weights.max()

    def _exact_residuals(self, tau: float) -> Floats:
        sample = replace(self.sample, X=self.sample.X[:, self.scaling.columns])
        design = SparseDesign.of(sample.X, self.scaling.intercept)
        coefs = solve_wide(sample, design, tau, 0.0, None).estimate.coefs
        return np.asarray(sample.y - sample.X @ coefs[1:] - coefs[0])

    def _kernel_sandwich(self) -> tuple[Any, Floats, Floats | float]:
        """The units' scores, the matrix that makes influences of them, and the errors' df."""
        X, codes, tau, reported = self._design, self.sample.codes, self.fit.tau, self.reported
        residuals = self.residuals if self.is_at_vertex else self._exact_residuals(tau)
        fitted = check_loss.near(residuals, TIE * self.y_scale, 1)
        if len(fitted) == len(residuals) or not X.shape[1]:
            return _sandwich.by_unit(0 * X.T, codes), reported, math.inf
        near, densities = _sandwich.kernel_densities(
            residuals, self._weights, fitted, X.shape[1], tau, self.y_scale
        )
        band = (X[near] * np.sqrt(densities)[:, None]).tocsr()
        inverse = _sandwich.solve_bread(product(band.T, band), reported)
        slopes = self._weights * _sandwich.loss_slopes(residuals, fitted, tau)
        scores = _sandwich.by_unit(X.T * slopes, codes).tocsr()
        step = _CHUNK_CELLS // len(residuals) + 1
        df = [
            _sandwich.kernel_df(scores @ some.T, ((band @ some.T) ** 2).T, near, codes)
            for some in np.split(inverse, np.arange(step, len(inverse), step))
        ]
        return (
            scores,
            inverse * _sandwich.small_sample_factor(*scores.shape),
            np.where(self.in_one_group(), _sandwich.LONE_UNIT_DF, np.concatenate(df)),
        )

    def _nid(self) -> tuple[Any, Floats, float]:
        X, tau = self._design, self.fit.tau
        densities = _sandwich.nid_densities(self._exact_residuals, X.shape[0], tau, self.y_scale)
        scores = X * self._weights[:, None]
        inverse = _sandwich.solve_bread(product(scores.T * densities, X), self.reported)
        return scores, inverse * math.sqrt(tau * (1 - tau)), math.inf
