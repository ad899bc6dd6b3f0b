"""The layer that predicts a row from its group's series; see docs/methods/forecasts.md.

It has its own mean, so a model's estimates are the same with and without it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lqreg._effects.prediction.outlook import Outlook, Past
from lqreg._effects.prediction.process import Process, trend
from lqreg._effects.prediction.rule import Rule
from lqreg._effects.prediction.series import Series, group_bounds, time_order
from lqreg._input.occasions import Calendar
from lqreg._input.sample import Sample
from lqreg._storage import stored
from lqreg._typing import Floats, Indices, Mask


@stored("series coding")
@dataclass(frozen=True, kw_only=True)
class SeriesCoding:
    """How a sample's rows become those of a series."""

    calendar: Calendar  # whose step is the span of the fit's times
    term: int  # whose groups have the series
    slope_numbers: list[int]  # its columns, but for those that a constant and the time span
    slope_centers: Floats
    slope_stds: Floats

    def times(self, sample: Sample) -> Floats:
        return self.calendar.steps(sample.time, sample.subject("time"))

    def slope_columns(self, sample: Sample) -> Floats:
        """Standardised, as (rows, columns)."""
        return (sample.columns(self.slope_numbers).T - self.slope_centers) / self.slope_stds


class ModelParts(NamedTuple):
    """What the layer takes from a model, at each row."""

    positions: Indices  # among the groups that have the series; -1 in a new one
    base: Floats  # the other factors' effects, and any curves
    quantiles: Floats  # the fixed part, plus those effects
    new_variances: Floats  # of the other factors' effects, where their levels are new


def linear_mean(coefs: Floats, X: Floats, times: Floats) -> Floats:
    """The coefficients are those of a constant, of X, and of the trend."""
    return np.asarray(coefs[0] + X @ coefs[1:-1] + coefs[-1] * trend(times))


def with_model_feature(outlook: Outlook, model_excess: Floats) -> Floats:
    """The outlook's features, and last the model's fixed part less the layer's mean.

    That difference is how the model says which rows spread more than others.
    """
    return np.vstack([outlook.features, model_excess[outlook.rows]])


@stored("forecaster")
@dataclass(frozen=True, kw_only=True)
class Forecaster:
    """All but the two rules is the same at every quantile, if the model's ``base`` is."""

    coding: SeriesCoding
    coefs: Floats  # of `linear_mean`
    process: Process
    series: Series
    ahead: Rule
    between: Rule

    def has_series(self, positions: Indices) -> Mask:
        """A new group has none, and nor has a level that only a known covariance names."""
        lengths = self.series.offsets[positions + 1] - self.series.offsets[positions]
        return (positions >= 0) & (lengths > 0)

    def predict(self, sample: Sample, parts: ModelParts, without_series: Floats) -> Floats:
        """Each row's quantile. One whose group has no series keeps ``without_series``."""
        times = self.coding.times(sample)
        rows = np.flatnonzero(self.has_series(parts.positions))
        if not len(rows):
            return without_series

        groups, codes = np.unique(parts.positions[rows], return_inverse=True)
        past = Past(self.process, self.series.of_groups(groups))
        linear = linear_mean(self.coefs, sample.X, times)[rows]
        centres = linear + parts.base[rows]
        outlooks = past.at(codes, times[rows], centres, self.coding.slope_columns(sample)[rows])
        model_excess = parts.quantiles[rows] - centres

        predicted = without_series.copy()
        for outlook, rule in [(outlooks.ahead, self.ahead), (outlooks.between, self.between)]:
            places = rows[outlook.rows]
            stds = np.sqrt(outlook.stds**2 + parts.new_variances[places])
            multiples = rule.at(with_model_feature(outlook, model_excess))
            predicted[places] = centres[outlook.rows] + outlook.means + multiples * stds
        return predicted

    def with_rows(
        self, history: Sample, parts: ModelParts, moved_to: Indices, n_groups: int
    ) -> "Forecaster":
        """With the rows of ``history``. The groups are now so many, and the old ones have moved."""
        times = self.coding.times(history)
        residuals = history.y - parts.base - linear_mean(self.coefs, history.X, times)
        rows = np.flatnonzero(parts.positions >= 0)
        rows = rows[time_order(parts.positions[rows], times[rows])]
        added = Series(
            offsets=group_bounds(parts.positions[rows], n_groups),
            times=times[rows],
            y=history.y[rows],
            residuals=residuals[rows],
            slope_columns=self.coding.slope_columns(history)[rows],
        )
        return replace(self, series=self.series.updated(moved_to, added))
