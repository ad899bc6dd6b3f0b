"""What a series says of a row: a mean, a deviation, and the features that calibrate them.

A row lies *ahead* of all its group's rows, or else *between* them, which includes the times before
the first. Rows of the fit are viewed in both ways without their own value, to learn from.
See docs/methods/forecasts.md.
"""

from typing import NamedTuple

import numpy as np

from lqreg._effects.prediction.process import Layout, Process
from lqreg._effects.prediction.series import Series, group_bounds, time_order
from lqreg._typing import Floats, Indices


class Outlook(NamedTuple):
    """For some of the rows that were asked about."""

    rows: Indices
    means: Floats  # of the residual
    stds: Floats
    features: Floats  # (features, rows)


class Outlooks(NamedTuple):
    ahead: Outlook
    between: Outlook


class Targets(NamedTuple):
    """Rows to predict, with the filter's law of their residuals for κ = 1."""

    rows: Indices
    times: Floats
    centres: Floats  # the mean of y, from which residuals are taken
    means: Floats
    variances: Floats

    def take(self, rows: Indices) -> "Targets":
        return Targets(
            rows=self.rows[rows],
            times=self.times[rows],
            centres=self.centres[rows],
            means=self.means[rows],
            variances=self.variances[rows],
        )


class Past:
    """A series that has been through the filter. Every group must have a row."""

    def __init__(self, process: Process, series: Series) -> None:
        self.process = process
        self.series = series
        self.layout = Layout.of(series)
        self.places = series.places
        blocks = series.blocks
        self.counts = blocks.sizes[blocks.codes]  # n, of each row's group

        errors, self.variances = process.innovations(self.layout, series.residuals[:, None])
        self.errors = errors[:, 0]  # w / sqrt(F)
        self.squares = blocks.sum_rows(self.errors**2)[blocks.codes]  # Q, of each row's group

    def held_out(self) -> Outlooks:
        """The series' own rows: from the earlier rows alone, and from all the others."""
        series = self.series
        rows = np.arange(len(series.times), dtype=np.intp)
        centres = series.y - series.residuals

        later = np.flatnonzero(self.places > 0)
        means = series.residuals - self.errors * np.sqrt(self.variances)
        filtered = Targets(rows, series.times, centres, means, self.variances)
        ahead = self._ahead(filtered.take(later), later - 1, self._running_squares()[later - 1])

        inner = np.flatnonzero(self.places < self.counts - 1)
        law = self.process.smooth(self.layout, series.residuals)
        smoothed = Targets(rows, series.times, centres, law.means, law.variances).take(inner)
        # Without a row, Q falls by its squared error given all the others.
        own_squares = (series.residuals[inner] - smoothed.means) ** 2 / smoothed.variances
        squares = np.maximum(self.squares[inner] - own_squares, 0)
        spreads = self.process.squared_spreads(self.counts[inner] - 1, squares)
        before = np.where(self.places[inner] > 0, inner - 1, inner + 1)
        return Outlooks(ahead, self._between(smoothed, before, inner + 1, spreads))

    def at(self, codes: Indices, times: Floats, centres: Floats, slope_columns: Floats) -> Outlooks:
        """New rows of the groups ``codes``. None of them says anything of another."""
        series = self.series
        n_known = len(series.times)
        unknown = np.full(len(times), np.nan)
        new = Series(
            offsets=np.array([0, len(times)]),
            times=times,
            y=unknown,
            residuals=unknown,
            slope_columns=slope_columns,
        )
        all_codes = np.concatenate([series.blocks.codes, codes])
        both = series.followed_by(new)
        order = time_order(all_codes, both.times)
        merged = both.take(order, group_bounds(all_codes, series.blocks.n_groups))
        means, variances = self.process.smooth(Layout.of(merged), merged.residuals)

        is_new = order >= n_known
        rows = order[is_new] - n_known
        targets = Targets(rows, times[rows], centres[rows], means[is_new], variances[is_new])

        # Known rows keep their order, so counting them finds each new row's neighbours.
        n_known_before = np.cumsum(~is_new, dtype=np.intp)[is_new]
        first = series.offsets[codes[rows]]
        last = series.offsets[codes[rows] + 1] - 1
        before = np.maximum(n_known_before - 1, first)
        after = np.minimum(n_known_before, last)

        is_ahead = targets.times > series.times[last]
        later = np.flatnonzero(is_ahead)
        ahead = self._ahead(targets.take(later), last[later], self.squares[last[later]])
        inner = np.flatnonzero(~is_ahead)
        spreads = self.process.squared_spreads(self.counts[last[inner]], self.squares[last[inner]])
        between = self._between(targets.take(inner), before[inner], after[inner], spreads)
        return Outlooks(ahead, between)

    def _running_squares(self) -> Floats:
        """Q of each row's group, up to and including the row."""
        squares = self.errors**2
        # Each pass doubles the rows that are summed. One running sum over all groups would let
        # a wild value round away the squares of the groups after it.
        reach = 1
        while reach <= self.places.max():
            rows = np.flatnonzero(self.places >= reach)
            squares[rows] += squares[rows - reach]
            reach *= 2
        return squares

    def _ahead(self, targets: Targets, last: Indices, squares: Floats) -> Outlook:
        """``last`` is each target's latest known row, and ``squares`` is Q up to there."""
        y = self.series.y
        counts = self.places[last] + 1
        spreads = np.sqrt(self.process.squared_spreads(counts, squares))
        stds = spreads * np.sqrt(targets.variances)
        predicted = targets.centres + targets.means

        last_change = y[last] - y[last - (counts > 1)]
        earlier_squares = np.maximum(squares - self.errors[last] ** 2, 0)
        earlier_spreads = self.process.squared_spreads(counts - 1, earlier_squares)
        last_error = self.errors[last] / np.sqrt(earlier_spreads)
        recent = np.array([(y[last] - predicted) / stds, last_change / stds, last_error])

        # What the last rows add is forgotten as the serial part is.
        fading = self.process.correlations(targets.times - self.series.times[last])
        features = np.vstack([fading * recent, predicted, 1 / spreads])
        return Outlook(targets.rows, targets.means, stds, features)

    def _between(
        self, targets: Targets, before: Indices, after: Indices, squared_spreads: Floats
    ) -> Outlook:
        """``before`` and ``after`` are the neighbours, which are one row if there is only one."""
        times = self.series.times
        y = self.series.y
        stds = np.sqrt(targets.variances * squared_spreads)
        predicted = targets.centres + targets.means

        widths = times[after] - times[before]
        since_before = targets.times - times[before]
        shares = np.divide(since_before, widths, out=np.zeros(len(widths)), where=widths > 0)
        interpolated = y[before] + shares * (y[after] - y[before])

        nearest = np.minimum(np.abs(since_before), np.abs(times[after] - targets.times))
        pull = self.process.correlations(nearest) * (interpolated - predicted) / stds
        features = np.array([pull, predicted, 1 / np.sqrt(squared_spreads)])
        return Outlook(targets.rows, targets.means, stds, features)
