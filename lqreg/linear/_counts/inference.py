"""Inference for quantiles of counts."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lqreg._design.sparse import SparseDesign, SparseRows, product, standardised
from lqreg._input.messages import shortlist
from lqreg._input.sample import Sample
from lqreg._model.adapter import (
    CovarianceRoot,
    ModelAdapter,
    Resampler,
    check_same_data,
)
from lqreg._model.bands import Band, Linearised
from lqreg._process import cached_property, numerics
from lqreg._solvers.result import Result
from lqreg._storage import stored
from lqreg._typing import Floats, Mask
from lqreg.inference import _sandwich
from lqreg.linear._counts import jitter
from lqreg.linear._counts.density import step_densities, weighted_densities
from lqreg.linear._counts.fitted import CountFit, as_counts, log_scale_loss
from lqreg.linear._counts.jitter import JitterOptions
from lqreg.linear._counts.refit import refit_dense, refit_sparse

_LOG_ROUNDING = 1e-6  # a linear predictor this near to the log of the floor is on it
# A coefficient rests on the floor if another floor moves it by this share of its standard error,
# or moves the log of the fit by 1 over a typical distance in its column.
_SHARE_OF_ERROR = 0.5
_LARGE_LOG_CHANGE = 1.0
_SWAMPED_RATIO = 3.0  # of two standard errors; noise alone can double the published one


@stored("count band")
@dataclass(frozen=True)
class CountBand(Band):
    fit: CountFit

    @property
    def is_linear(self) -> bool:
        return False

    def linearise(self, sample: Sample, kind: str) -> Linearised:
        """On the scale of η, with the link from there to a count."""
        fixed_part = super().linearise(sample, kind)
        link = partial(jitter.count_quantile, tau=self.fit.tau)
        return fixed_part._replace(estimate=self.fit.linear_predictor(sample), link=link)

    def change(self, low: Sample, high: Sample, shares: Any) -> Linearised:
        """In counts, of the jittered quantile τ + exp(η), which has no steps."""
        before = np.exp(self.fit.linear_predictor(low))
        after = np.exp(self.fit.linear_predictor(high))
        estimate = shares @ (after - before)
        # The slopes' gradient is after x_high - before x_low, here written so as not to cancel.
        by_moved_columns = product(shares * after, high.X - low.X)
        by_changed_size = product(shares * (after - before), low.X)
        gradient = by_moved_columns + by_changed_size
        if self.fit.encoding.intercept:
            # The intercept multiplies both sides, so its derivative is the change itself.
            gradient = np.column_stack([estimate, gradient])
        return Linearised(estimate, gradient, np.zeros(len(estimate)))


class _Scores(NamedTuple):
    of_units: Any  # (units, coefficients), averaged over the noise; sparse if X is
    noise_variances: Floats  # of each row's slope of the loss


class CountAdapter(ModelAdapter):
    title = "Quantile regression for counts"
    methods = ("sandwich", "bootstrap")
    fit: CountFit

    def __init__(self, fit: CountFit, sample: Sample) -> None:
        self.counts = as_counts(sample)
        loss = log_scale_loss(self.counts, fit.coefs, fit.tau)
        check_same_data(fit, sample, loss, fit.loss, scale=1.0)
        super().__init__(fit, sample)
        self.options = JitterOptions(fit.tau, fit.n_jitters, fit.search)
        self.canonical = self.counts.canonical()

    def covariance_root(self, method: str) -> CovarianceRoot:
        """The sandwich of Machado and Santos Silva (2005), at the averaged fit.

        The densities are averaged over the draws before B is inverted. One draw's own B can be all
        but singular, and its inverse would swamp those of all the others.
        """
        quantiles = self._quantiles(self.fit.coefs)
        covariance = self._sandwich_at(quantiles, self._densities)
        if self.fit.search:
            covariance = self._published_unless_swamped(covariance)

        variances, axes = np.linalg.eigh(covariance)
        # Rounding can take a variance of zero just below it.
        deviations = np.sqrt(np.abs(variances))
        root = (self.scaling.reported_map() @ axes * deviations).T
        df = np.where(self.in_one_group(), _sandwich.LONE_UNIT_DF, np.inf)
        return CovarianceRoot(root, df)

    def influences(self) -> CovarianceRoot:
        """Of the units, and then of the noise that is left in each row."""
        quantiles = self._quantiles(self.fit.coefs)
        bread = self._bread(quantiles, self._densities)
        directions = _sandwich.solve_bread(bread, self.scaling.reported_map())
        scores = self._scores(quantiles)
        of_units = scores.of_units @ directions.T
        of_noise = (self._design * np.sqrt(scores.noise_variances)).T @ directions.T
        root = np.vstack([of_units, of_noise]) * _sandwich.small_sample_factor(
            *scores.of_units.shape
        )
        return CovarianceRoot(root, np.where(self.in_one_group(), _sandwich.LONE_UNIT_DF, np.inf))

    def _published_unless_swamped(self, pooled: Floats) -> Floats:
        """The mean of the draws' own sandwiches, as in R's lqm.counts, or else ``pooled``."""
        total = np.zeros_like(pooled)
        n_usable = 0
        for jittered, quantiles in self._draws():
            densities = step_densities(jittered, quantiles, self._weights)
            # A draw with too few rows near its fit has no sandwich.
            with contextlib.suppress(ValueError):
                total += self._sandwich_at(quantiles, densities)
                n_usable += 1
        if not n_usable:
            return pooled
        published = total / n_usable
        is_swamped = published.diagonal() > _SWAMPED_RATIO**2 * pooled.diagonal()
        return pooled if is_swamped.any() else published

    def _sandwich_at(self, quantiles: Floats, densities: Floats) -> Floats:
        """B⁻¹ M B⁻¹ in standardised units, from Q and w f(Q) at the canonical rows."""
        bread = self._bread(quantiles, densities)
        half_sandwich = _sandwich.solve_bread(bread, self._meat(quantiles))
        return _sandwich.solve_bread(bread, half_sandwich.T)

    def _bread(self, quantiles: Floats, densities: Floats) -> Floats:
        """B = Σ w f(Q) (Q - τ) x x', since Q - τ is the derivative of Q in η."""
        curvatures = self._by_sample_row(densities * (quantiles - self.fit.tau))
        return product(self._design * curvatures, self._design.T)

    def _meat(self, quantiles: Floats) -> Floats:
        """M, the covariance of the total score, with the small-sample factor."""
        scores = self._scores(quantiles)
        from_data = product(scores.of_units.T, scores.of_units)
        from_noise = product(self._design * scores.noise_variances, self._design.T)
        n_units, n_coefs = scores.of_units.shape
        return (from_data + from_noise) * _sandwich.small_sample_factor(n_units, n_coefs) ** 2

    def _scores(self, quantiles: Floats) -> _Scores:
        counts = self.canonical.counts
        # Over the noise, z is below Q with the chance b, so a row's mean score is w x (τ - b).
        chance_below = np.clip(quantiles - counts.y, 0, 1)
        mean_slopes = self._by_sample_row(self._weights * (self.fit.tau - chance_below))
        of_units = _sandwich.by_unit(self._design * mean_slopes, self.sample.codes)

        # The mean over J draws leaves the variance w² b (1 - b) / J.
        one_draw_variances = self._weights**2 * chance_below * (1 - chance_below)
        noise_variances = self._by_sample_row(one_draw_variances / self.fit.n_jitters)
        return _Scores(of_units, noise_variances)

    def cautions(self, std_errors: Floats) -> list[str]:
        cautions = super().cautions(std_errors)
        with numerics():
            rests_on_floor = self._rests_on_floor(std_errors)
        if rests_on_floor.any():
            names = [self.parameters[k].name for k in np.flatnonzero(rests_on_floor)]
            cautions.append(
                f"The coefficient(s) {shortlist(names)} cannot be estimated at quantile "
                f"{self.fit.tau:g}: so few of their rows have a count above zero that the fitted "
                "quantile there sinks without limit. Their sizes, p-values and marginal effects "
                "are not to be trusted. Take a higher quantile, or merge those rows with others."
            )
        return cautions

    def _rests_on_floor(self, std_errors: Floats) -> Mask:
        """Which coefficients depend on the arbitrary floor that stands in for z - τ ≤ 0.

        Where a draw puts the share τ of some group's z at or below τ, that group's η has no lower
        bound but the log of the floor. A second fit with a lower floor shows what that decides.
        """
        if not self._reached_floor():
            return np.zeros(len(std_errors), dtype=bool)
        lowered = replace(self.options, floor=self.options.floor**2)
        refitted = jitter.average_fit(self._fits(lowered))
        shifts = np.abs(refitted.estimate - self.fit.coefs)
        log_changes = shifts * np.r_[1, self.scaling.scale]
        beyond_error = self.scaling.reported(shifts) > _SHARE_OF_ERROR * std_errors
        return beyond_error | (self.scaling.reported(log_changes) > _LARGE_LOG_CHANGE)

    @cached_property
    def _coefs_of_draws(self) -> list[Floats]:
        """The fit keeps only their mean, so they are solved for again."""
        return [result.estimate for result in self._fits(self.options)]

    def _draws(self) -> Iterator[tuple[Floats, Floats]]:
        """Each draw's jittered counts z, and the quantiles Q of its own fit."""
        all_jittered = jitter.jittered_counts(self.canonical.counts, self.options, self.fit.seed)
        for jittered, coefs in zip(all_jittered, self._coefs_of_draws, strict=True):
            yield jittered, self._quantiles(coefs)

    @cached_property
    def _densities(self) -> Floats:
        """w f(Q) at each canonical row, averaged over the draws."""
        total = np.zeros(len(self._weights))
        for jittered, quantiles in self._draws():
            total += weighted_densities(
                jittered, quantiles, self._weights, self.scaling.n_coefs, self.fit.tau
            )
        return total / self.fit.n_jitters

    def _reached_floor(self) -> bool:
        """Whether any draw's fit sank to the floor at any row."""
        on_floor = math.log(self.options.floor) + _LOG_ROUNDING
        if self.fit.predictor_bound >= on_floor:
            return False
        counts = self.canonical.counts
        lowest = min(counts.linear_predictor(coefs).min() for coefs in self._coefs_of_draws)
        return bool(lowest < on_floor)

    def _fits(self, options: JitterOptions) -> Iterator[Result[Floats]]:
        """The regressions on the fit's own draws of the noise."""
        counts = self.canonical.counts
        if isinstance(counts.X, SparseRows):
            design = SparseDesign.of(counts.X, self.scaling.intercept)
            return jitter.sparse_fits(counts, design, options, self.fit.seed)
        return jitter.dense_fits(counts, self.scaling, options, self.fit.seed)

    def _quantiles(self, coefs: Floats) -> Floats:
        """Q at the canonical rows."""
        linear_predictor = self.canonical.counts.linear_predictor(coefs)
        return jitter.jittered_quantile(linear_predictor, self.fit.tau)

    @cached_property
    def _design(self) -> Any:
        """Standardised and transposed, with the rows of the sample. It is sparse if X is."""
        if isinstance(self.counts.X, SparseRows):
            return standardised(self.counts.X, self.scaling).T
        return self.scaling.design(self.counts.X)

    @cached_property
    def _weights(self) -> Floats:
        """Those of the canonical rows."""
        counts = self.canonical.counts
        return np.ones(len(counts.y)) if counts.weights is None else counts.weights

    def _by_sample_row(self, values: Floats) -> Floats:
        """Sum values at the canonical rows over the repeats of each row of the sample."""
        return np.asarray(np.bincount(self.canonical.source_rows, values), dtype=float)

    def resampler(self) -> Resampler:
        if isinstance(self.sample.X, SparseRows):
            return partial(refit_sparse, self.fit, self.sample)
        return partial(refit_dense, self.counts, self.scaling, self.options, self.sample.codes)

    def bands(self) -> list[Band]:
        return [CountBand(self.fit)]

    def facts(self) -> dict[str, str]:
        return super().facts() | {"Jitters": str(self.fit.n_jitters)}
