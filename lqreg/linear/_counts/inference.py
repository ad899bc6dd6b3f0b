"""Inference for quantiles of counts."""

import contextlib
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lqreg._design.scaling import Scaling
from lqreg._design.sparse import SparseDesign, SparseRows, product, standardised
from lqreg._input.sample import Sample
from lqreg._model.adapter import (
    NOT_CONVERGED,
    CovarianceRoot,
    ModelAdapter,
    ResampleFailure,
    Resampler,
    check_same_data,
    resampled_weights,
)
from lqreg._model.bands import Band, Linearised
from lqreg._storage import stored
from lqreg._typing import Floats, Indices
from lqreg.inference import _sandwich
from lqreg.linear._counts import jitter
from lqreg.linear._counts.fitted import CountFit, as_counts, log_scale_loss
from lqreg.linear._counts.jitter import Counts, JitteredFit, JitterOptions
from lqreg.linear._wide.refit import reported_refit


@stored("count band")
@dataclass(frozen=True)
class CountBand(Band):
    fit: CountFit

    @property
    def is_linear(self) -> bool:
        return False

    def linearise(self, sample: Sample, kind: str) -> Linearised:
        link = partial(jitter.count_quantile, tau=self.fit.tau)
        return (
            super()
            .linearise(sample, kind)
            ._replace(estimate=self.fit.linear_predictor(sample), link=link)
        )

    def change(self, low: Sample, high: Sample, shares: Any) -> Linearised:
        """In counts, of the jittered quantile τ + exp(η), which has no steps."""
        before, after = (np.exp(self.fit.linear_predictor(rows)) for rows in (low, high))
        estimate = shares @ (after - before)
        slopes = product(shares * after, high.X - low.X) + product(shares * (after - before), low.X)
        gradient = np.column_stack([estimate, slopes])[:, 1 - self.fit.encoding.intercept :]
        return Linearised(estimate, gradient, np.zeros(len(estimate)))


class CountAdapter(ModelAdapter):
    title = "Quantile regression for counts"
    methods = ("sandwich", "bootstrap")
    root_has_units = False
    fit: CountFit

    def __init__(self, fit: CountFit, sample: Sample) -> None:
        self.counts = as_counts(sample)
        check_same_data(fit, sample, log_scale_loss(self.counts, fit.coefs, fit.tau), fit.loss, 1.0)
        super().__init__(fit, sample)
        self.options = JitterOptions(fit.tau, fit.n_jitters, fit.search)

    def covariance_root(self, method: str) -> CovarianceRoot:
        """The sandwich of Machado and Santos Silva (2005), averaged over the fit's own jitters."""
        counts, source = self.counts.canonical()
        design: Any
        if isinstance(counts.X, SparseRows):
            design = standardised(self.counts.X, self.scaling).T
            own = SparseDesign.of(counts.X, self.scaling.intercept)
            draws = jitter.sparse_fits(counts, own, self.options, self.fit.seed)
        else:
            design = self.scaling.design(self.counts.X)
            draws = jitter.jittered_fits(counts, self.scaling, self.options, self.fit.seed)
        total, n_usable = np.zeros((self.scaling.n_coefs,) * 2), 0
        for draw in draws:
            with contextlib.suppress(ValueError):  # too few rows near this draw's fit
                total += self._covariance(draw.estimate, counts, source, design)
                n_usable += 1
        if not n_usable:
            raise ValueError(_sandwich.NO_DENSITY)
        values, vectors = np.linalg.eigh(total / n_usable)
        root = (self.scaling.reported_map() @ vectors * np.sqrt(np.abs(values))).T
        return CovarianceRoot(root, np.where(self.in_one_group(), _sandwich.LONE_UNIT_DF, np.inf))

    def _covariance(
        self, draw: JitteredFit, counts: Counts, source: Indices, design: Any
    ) -> Floats:
        """B⁻¹ M B⁻¹, for the jittered count z and its fitted quantile Q = τ + exp(x β).

        B = Σ w f(Q) (Q - τ) x x'. The density f of z is flat between whole numbers, so it is the
        chance that z falls between the two around Q. Over the noise, z is below Q with the chance
        b = clip(Q - y, 0, 1). So the score has the mean x (τ - b), and averaging over the jitters
        leaves b (1 - b) / n_jitters of variance.
        """
        tau = self.fit.tau
        quantile = jitter.jittered_quantile(
            counts.X @ draw.coefs[1:] + draw.coefs[0] + counts.offset, tau
        )
        weights = np.ones(len(quantile)) if counts.weights is None else counts.weights
        low, high = (jitter.smooth_floor(quantile + step, design.shape[1]) for step in (0, 1))
        near = (low <= draw.response) & (draw.response < high)
        bread = product(design * np.bincount(source, weights * near * (quantile - tau)), design.T)
        below = np.clip(quantile - counts.y, 0, 1)
        scores = _sandwich.by_unit(
            design * np.bincount(source, weights * (tau - below)), self.sample.codes
        )
        noise = np.bincount(source, weights**2 * below * (1 - below) / self.fit.n_jitters)
        meat = product(scores.T, scores) + product(design * noise, design.T)
        inflation = _sandwich.small_sample_factor(*scores.shape) ** 2
        return inflation * _sandwich.solve_bread(bread, _sandwich.solve_bread(bread, meat).T)

    def resampler(self) -> Resampler:
        if isinstance(self.sample.X, SparseRows):
            return partial(reported_refit, self.fit, self.sample)
        return partial(_refit, self.counts, self.scaling, self.options, self.sample.codes)

    def bands(self) -> list[Band]:
        return [CountBand(self.fit)]

    def facts(self) -> dict[str, str]:
        return super().facts() | {"Jitters": str(self.fit.n_jitters)}


def _refit(
    counts: Counts,
    scaling: Scaling,
    options: JitterOptions,
    codes: Indices | None,
    drawn: Floats,
    seed: int,
) -> Floats:
    weights = resampled_weights(drawn, codes, counts.weights)
    resample, _ = replace(counts, weights=weights).canonical()
    result = jitter.average_fit(jitter.jittered_fits(resample, scaling, options, seed))
    if not result.converged:
        raise ResampleFailure(NOT_CONVERGED)
    lost = scaling.undetermined_by(counts.X, np.flatnonzero(weights))
    return np.where(lost, np.nan, scaling.reported(result.estimate))
