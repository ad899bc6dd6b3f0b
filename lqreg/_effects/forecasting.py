"""Learn the layer that forecasts, from fitted models' rows; see docs/methods/forecasts.md."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from lqreg._design.blocks import Blocks, bounds_of
from lqreg._design.linalg import independent_columns
from lqreg._design.subsample import rows_of, subsample
from lqreg._effects.fitted import RandomEffectsFit
from lqreg._effects.prediction.forecast import (
    Forecaster,
    ModelParts,
    SeriesCoding,
    linear_mean,
    with_model_feature,
)
from lqreg._effects.prediction.outlook import Outlook, Past
from lqreg._effects.prediction.process import (
    Layout,
    Process,
    Units,
    first_point,
    likeliest_point,
    trend,
)
from lqreg._effects.prediction.rule import Rule, learn_rule
from lqreg._effects.prediction.series import Series, group_bounds, time_order
from lqreg._input.occasions import learn_span
from lqreg._input.sample import Sample
from lqreg._loss import rows_to_calibrate
from lqreg._process import numerics
from lqreg._typing import Floats, Indices

Fit = TypeVar("Fit", bound=RandomEffectsFit)

_PROCESS_ROWS = 10_000  # enough for a handful of parameters
_FEWEST_GROUPS = 20  # among which the rows to learn from are shared, however long the series
_ROUNDS = 3  # of the process and the mean in turn; the two are nearly orthogonal
_CHUNK_CELLS = 1 << 20  # of the design, which is filtered a chunk of groups at a time
_RIDGE = 1e-10  # of each column's squares, which settles aliased columns
_TREND_RIDGE = 1e-5  # larger, so that the trend gives way to a covariate that is the time
_RECENCY = 20.0  # how many times as much a group's last row counts as its first, to forecast


class Panel(NamedTuple):
    """Rows in the order of a series, with what learning needs beside it."""

    series: Series
    rows: Indices  # of the sample
    weights: Floats

    def part(self, places: Indices, offsets: Indices) -> "Panel":
        return Panel(self.series.take(places, offsets), self.rows[places], self.weights[places])

    def thinned(self, n_rows: int) -> "Panel":
        """About so many rows: the latest of groups that have more than one, evenly chosen."""
        blocks = self.series.blocks
        candidates = np.flatnonzero(blocks.sizes > 1)
        sizes = np.minimum(blocks.sizes[candidates], n_rows // min(len(candidates), _FEWEST_GROUPS))
        chosen = subsample(len(candidates), len(candidates) * n_rows // int(sizes.sum()))
        offsets = bounds_of(sizes[chosen])
        shifts = blocks.offsets[candidates[chosen] + 1] - offsets[1:]
        places = np.arange(offsets[-1], dtype=np.intp) + np.repeat(shifts, sizes[chosen])
        return self.part(places, offsets)


class Dynamics(NamedTuple):
    """The part of the layer that does not depend on the quantile."""

    base: Floats  # the model's, on which it was learnt
    coefs: Floats
    process: Process
    panel: Panel  # with the residuals from this mean


def with_forecasters(fits: Sequence[Fit], sample: Sample) -> list[Fit]:
    """The fits, each with its layer if the sample has times."""
    if sample.time is None:
        return list(fits)
    if sample.codes is None:
        raise ValueError(
            f"{sample.subject('time')} orders the rows of each group, but there are no groups. "
            "Pass groups= or set group_col, or leave out the time."
        )
    layered = []
    dynamics = None
    with numerics():
        coding = _learn_coding(fits[0], sample)
        n_groups = len(fits[0].terms[coding.term].groups)
        for fit in fits:
            parts = fit.model_parts(sample, coding.term)
            if dynamics is None or not np.array_equal(dynamics.base, parts.base):
                dynamics = _learn_dynamics(sample, _panel(sample, coding, parts, n_groups), parts)
            layered.append(replace(fit, forecaster=_calibrated(coding, dynamics, parts, fit.tau)))
    return layered


def _learn_coding(fit: RandomEffectsFit, sample: Sample) -> SeriesCoding:
    n_levels = [len(fitted.groups) for fitted in fit.terms]
    term = n_levels.index(max(n_levels))
    calendar = learn_span(sample.time, sample.subject("time"))
    times = calendar.steps(sample.time, sample.subject("time"))

    # Every series has a constant and a trend, so only the term's further columns are slopes.
    numbers = fit.terms[term].term.columns
    columns = np.vstack([np.ones(len(times)), times, sample.columns(numbers)])
    n_built_in = len(columns) - len(numbers)
    kept = independent_columns(columns.T)
    slopes = kept[kept >= n_built_in]
    return SeriesCoding(
        calendar=calendar,
        term=term,
        slope_numbers=[numbers[k - n_built_in] for k in slopes],
        slope_centers=columns[slopes].mean(axis=1),
        slope_stds=columns[slopes].std(axis=1),
    )


def _panel(sample: Sample, coding: SeriesCoding, parts: ModelParts, n_groups: int) -> Panel:
    """All rows, with their residuals from the model's base alone."""
    times = coding.times(sample)
    rows = time_order(parts.positions, times)
    series = Series(
        offsets=group_bounds(parts.positions, n_groups),
        times=times[rows],
        y=sample.y[rows],
        residuals=(sample.y - parts.base)[rows],
        slope_columns=coding.slope_columns(sample)[rows],
    )
    weights = sample.row_weights
    return Panel(series, rows, np.ones(len(rows)) if weights is None else weights[rows])


def _learn_dynamics(sample: Sample, panel: Panel, parts: ModelParts) -> Dynamics:
    """Estimate the process on some of the rows, and the mean on all."""
    gaps = panel.series.gaps
    if not ((gaps > 0) & np.isfinite(gaps)).any():
        raise ValueError(
            f"{sample.subject('time')} never changes within a group, so there is no series to "
            "learn from. Give the time of each row, or leave out the time."
        )
    thinned = panel.thinned(_PROCESS_ROWS)
    blocks = thinned.series.blocks
    group_weights = blocks.sum_rows(thinned.weights) / blocks.sizes
    layout = Layout.of(thinned.series)
    point = first_point(layout)

    # The first mean is the median, which a wild value does not move.
    coefs = np.zeros(sample.X.shape[1] + 2)
    coefs[0] = np.median(thinned.series.residuals)
    process = Units.of(layout, _residuals(sample, thinned, coefs)).process(point)
    units = None
    for _ in range(_ROUNDS):
        coefs = _least_squares(sample, thinned, process, coefs)
        residuals = _residuals(sample, thinned, coefs)
        units = units or Units.of(layout, residuals)
        point = likeliest_point(layout, residuals, group_weights, units, point)
        process = units.process(point)

    coefs = _least_squares(sample, panel, process, coefs)
    series = replace(panel.series, residuals=_residuals(sample, panel, coefs))
    return Dynamics(parts.base, coefs, process, panel._replace(series=series))


def _residuals(sample: Sample, panel: Panel, coefs: Floats) -> Floats:
    """The panel's, less the mean with these coefficients."""
    series = panel.series
    return series.residuals - linear_mean(coefs, rows_of(sample.X, panel.rows), series.times)


def _least_squares(sample: Sample, panel: Panel, process: Process, coefs: Floats) -> Floats:
    """The mean's next coefficients, by generalised least squares with each κ at ``coefs``."""
    blocks = panel.series.blocks
    centers = sample.X.mean(axis=0)
    groups = np.flatnonzero(blocks.sizes)
    n_chunks = min(len(groups), 1 + blocks.n_rows * len(coefs) // _CHUNK_CELLS)

    gram = np.zeros((len(coefs) + 1, len(coefs) + 1))  # of the columns, and last the residuals
    for chunk in np.array_split(groups, n_chunks):
        chunk_blocks, places = blocks.select(chunk)
        part = panel.part(places, chunk_blocks.offsets)
        X = rows_of(sample.X, part.rows) - centers
        residuals = _residuals(sample, part, coefs)
        columns = np.column_stack([np.ones(len(X)), X, trend(part.series.times), residuals])
        whitened = process.innovations(Layout.of(part.series), columns).errors
        weights = _group_precisions(process, chunk_blocks, whitened[:, -1], part.weights)
        whitened *= np.sqrt(weights)[chunk_blocks.codes, None]
        gram += whitened.T @ whitened

    norms = np.sqrt(gram.diagonal()[:-1])
    norms[norms == 0] = np.inf
    ridges = np.full(len(coefs), _RIDGE)
    ridges[-1] = _TREND_RIDGE
    correlations = gram[:-1, :-1] / norms / norms[:, None]
    step = np.linalg.solve(correlations + np.diag(ridges), gram[:-1, -1] / norms) / norms
    step[0] -= centers @ step[1:-1]
    return np.asarray(coefs + step)


def _group_precisions(process: Process, blocks: Blocks, errors: Floats, weights: Floats) -> Floats:
    """Each group's mean weight over its κ²."""
    mean_weights = blocks.sum_rows(weights) / blocks.sizes
    return mean_weights / process.squared_spreads(blocks.sizes, blocks.sum_rows(errors**2))


def _calibrated(
    coding: SeriesCoding, dynamics: Dynamics, parts: ModelParts, tau: float
) -> Forecaster:
    """The layer at one quantile, with the rules that its held-out errors give."""
    panel = dynamics.panel.thinned(2 * rows_to_calibrate(tau))
    series = panel.series
    past = Past(dynamics.process, series)
    outlooks = past.held_out()
    model_excess = parts.quantiles[panel.rows] - (series.y - series.residuals)

    def rule(outlook: Outlook, weights: Floats) -> Rule:
        errors = (series.residuals[outlook.rows] - outlook.means) / outlook.stds
        features = with_model_feature(outlook, model_excess)
        return learn_rule(features, errors, weights[outlook.rows], tau)

    # The rows to come are most like a group's latest.
    progress = past.places / (past.counts - 1)
    return Forecaster(
        coding=coding,
        coefs=dynamics.coefs,
        process=dynamics.process,
        series=dynamics.panel.series,
        ahead=rule(outlooks.ahead, panel.weights * _RECENCY**progress),
        between=rule(outlooks.between, panel.weights),
    )
