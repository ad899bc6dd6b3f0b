"""Turn times of any kind into numbers, or into whole steps of a Markov chain.

A time first becomes a number of **ticks**, in its calendar's unit, and then a number of steps from
the origin. A whole number of steps is an **occasion**.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lqreg._input.columns import as_numbers
from lqreg._input.dates import NAIVE, in_zone, is_dated, is_duration, zone_of
from lqreg._input.messages import shortlist
from lqreg._process import uses_pandas
from lqreg._storage import stored
from lqreg._typing import Floats, Indices, Labels

_OFF_STEP = 1e-3  # of a step: a time may miss its occasion by so much, as rounded ones do
_MOST_STEPS = 1e9  # from the origin; a time that is farther cannot be on the same clock
_ROUNDING = 1e-9  # of the largest gap: two times that are closer are the same one
_LARGEST_WHOLE_GAP = 2.0**62  # it must fit in 64 bits
_USUAL_GAP = 4  # steps; if most gaps are longer, the step is an accident of rounding
_SINGLE_STEPS = 0.2  # unless this share of the gaps are one step
_TIMES_SHOWN = 6
_DECADE_IN_MONTHS = 120
_DECADE_IN_MICROSECONDS = 3652 * 86_400 * 10**6
_DATED = ("instant", "date", "duration", "month")  # all but the last count microseconds
_ASK = "Hidden states need evenly spaced occasions: pass a visit number (1, 2, 3, ...) as the time."


@stored("calendar")
@dataclass(frozen=True)
class Calendar:
    """Occasion k is at ``origin + k * step``, in this ``unit``."""

    unit: str  # "row" when there is no time, "number", "level", or one of _DATED
    origin: Any = 0
    step: Any = 1
    levels: tuple[Any, ...] = ()  # of an ordered categorical
    zone: str | None = None  # of dates; None if that is not known

    @uses_pandas
    def occasions(self, time: Any, codes: Indices, subject: str = "time") -> Indices:
        """Each row's occasion. Without ``time``, a group's rows are consecutive occasions."""
        if time is None:
            place_in_group = pd.Series(codes).groupby(codes).cumcount()
            return np.asarray(place_in_group, dtype=np.intp)

        steps = self._steps(time, subject)
        nearest = np.round(steps)
        # An unknown level is NaN, which fails both comparisons.
        is_on_step = (np.abs(steps - nearest) <= _OFF_STEP) & (np.abs(steps) <= _MOST_STEPS)
        if not is_on_step.all():
            raise _irregular(time[~is_on_step], subject)
        return nearest.astype(np.intp)

    @uses_pandas
    def steps(self, time: Any, subject: str) -> Floats:
        """How many steps each time lies from the origin, which need not be a whole number."""
        steps = self._steps(time, subject)
        is_placed = np.abs(steps) <= _MOST_STEPS  # an unknown level is NaN, and is not
        if not is_placed.all():
            raise ValueError(
                f"{subject} has values that cannot be placed among the fit's times, such as "
                f"{_shown(time[~is_placed])}. Use the unit, or the ordered categories, of the fit."
            )
        return steps

    def _steps(self, time: Any, subject: str) -> Floats:
        values = _without_categories(time)
        self._check_kind(values, subject)
        if self.zone is not None and self._depends_on_zone(values):
            time = in_zone(values, self.zone, subject).array
        ticks = _ticks(time, self.unit, self.levels, subject)
        return np.asarray((ticks - self.origin) / self.step)

    def _check_kind(self, values: Any, subject: str) -> None:
        if self.unit == "row":
            raise ValueError(
                "The model was fitted without time, so it cannot place these times. Fit it with "
                "time= or time_col."
            )
        if self.unit == "level":
            return
        if self.unit == "duration":
            is_same_kind = is_duration(values)
        elif is_duration(values):
            is_same_kind = self.unit in _DATED and self._may_have_had_durations(values)
        else:
            is_same_kind = is_dated(values) == (self.unit in _DATED)
        if not is_same_kind:
            raise ValueError(
                f"{subject} must be of the same kind as in fit: dates, durations, or numbers."
            )

    def _may_have_had_durations(self, durations: Any) -> bool:
        """Releases 1 and 2 stored durations as dates from 1970. Real dates lie decades later."""
        latest = _ticks(durations, self.unit, self.levels, "time").max()
        decade = _DECADE_IN_MONTHS if self.unit == "month" else _DECADE_IN_MICROSECONDS
        return bool(self.origin - latest < decade)

    def _depends_on_zone(self, values: Any) -> bool:
        """Days are the same with and without a zone; moments are not."""
        if self.unit == "instant":
            return True
        return self.zone != NAIVE and zone_of(values) != NAIVE


@uses_pandas
def learn_calendar(time: Any, codes: Indices, subject: str = "time") -> Calendar:
    """The chain starts at the earliest time, and its step divides all the gaps."""
    if time is None:
        return Calendar("row")

    calendar = _calendar_of_kind(time, subject)
    if calendar.zone is not None:
        time = in_zone(_without_categories(time), calendar.zone, subject).array

    # Hashing first spares a sort of all the rows.
    distinct = np.unique(pd.unique(_ticks(time, calendar.unit, calendar.levels, subject)))
    calendar = replace(calendar, origin=distinct[0].item())
    if len(distinct) == 1:
        return calendar

    step = _common_step(distinct)
    calendar = replace(calendar, step=step)
    # A few times, of which two are one step apart, are taken as they are.
    if np.diff(distinct).min() > step or len(distinct) > _USUAL_GAP:
        _check_dense(calendar.occasions(time, codes, subject), codes, time, subject)
    return calendar


@uses_pandas
def learn_span(time: Any, subject: str) -> Calendar:
    """For times at any spacing: one step leads from the earliest to the latest."""
    calendar = _calendar_of_kind(time, subject)
    if calendar.zone is not None:
        time = in_zone(_without_categories(time), calendar.zone, subject).array
    if calendar.unit == "month":  # a later time may fall on any day
        calendar = replace(calendar, unit="date")
    ticks = _ticks(time, calendar.unit, calendar.levels, subject)
    origin = ticks.min().item()
    span = ticks.max().item() - origin
    return replace(calendar, origin=origin, step=span or 1)


def _calendar_of_kind(time: Any, subject: str) -> Calendar:
    """With the unit, levels and zone of these times, but as yet no origin or step."""
    values = _without_categories(time)
    if is_duration(values):  # 365 days are not a year, nor 31 a month
        return Calendar("duration")
    if is_dated(values):
        zone = zone_of(values)
        dates = _as_dates(in_zone(values, zone, subject).array, wall_clock=True)
        return Calendar(_date_unit(dates.unique()), zone=zone)
    if isinstance(time, pd.Categorical) and time.ordered:
        return Calendar("level", levels=tuple(time.categories.tolist()))
    return Calendar("number")


def _common_step(ticks: Any) -> int | float:
    """The step between sorted distinct ticks: for whole gaps, their greatest common divisor."""
    gaps = np.diff(ticks)
    if (gaps == np.round(gaps)).all() and gaps.max() < _LARGEST_WHOLE_GAP:
        return int(np.gcd.reduce(gaps.astype(np.int64)))

    # Dividing the whole span evenly averages away the rounding error of the smallest gap.
    smallest_gap = gaps[gaps > _ROUNDING * gaps.max()].min()
    span = float(ticks[-1] - ticks[0])
    n_steps: int = round(span / smallest_gap)
    return span / n_steps


def _check_dense(occasions: Indices, codes: Indices, time: Any, subject: str) -> None:
    """Any whole numbers have a common step, so see that groups do move by about that step."""
    n_occasions = int(occasions.max()) + 1
    key = codes.astype(np.int64, copy=False) * n_occasions + occasions
    is_sorted = (key[1:] >= key[:-1]).all()
    order = slice(None) if is_sorted else np.argsort(key)

    in_same_group = np.diff(codes[order]) == 0
    gaps = np.diff(occasions[order])[in_same_group]
    if not len(gaps):
        return
    few_are_single = (gaps == 1).mean() < _SINGLE_STEPS
    most_are_long = (gaps > _USUAL_GAP).mean() > 0.5
    if few_are_single and most_are_long:
        largest_group = np.argmax(np.bincount(codes))
        raise _irregular(time[codes == largest_group], subject)


@uses_pandas
def check_distinct(
    occasions: Indices,
    codes: Indices,
    labels: Labels,
    time: Any,
    order: Indices | None,
    subject: str = "time",
) -> None:
    """Refuse two rows of a group at one time; ``order`` sorts by group and occasion."""
    rows = np.arange(len(codes), dtype=np.intp) if order is None else order
    in_same_group = np.diff(codes[rows]) == 0
    at_same_time = np.diff(occasions[rows]) == 0
    repeated = rows[1:][in_same_group & at_same_time]
    if len(repeated):
        first = repeated[:1]
        raise ValueError(
            f"{subject} has {len(repeated)} row(s) that repeat a time within their group, such as "
            f"group {shortlist(labels[codes[first]])} at time {_shown(time[first])}. {_ASK}"
        )


def _irregular(examples: Any, subject: str) -> ValueError:
    return ValueError(f"{subject} has irregular values, such as {_shown(examples)}. {_ASK}")


def _shown(times: Any) -> str:
    distinct = pd.unique(pd.Series(times))
    return "[" + ", ".join(str(value) for value in distinct[:_TIMES_SHOWN]) + "]"


def _without_categories(time: Any) -> Any:
    return np.asarray(time) if isinstance(time, pd.Categorical) else time


def _as_dates(values: Any, *, wall_clock: bool) -> pd.DatetimeIndex:
    """A period is its start. With ``wall_clock``, times are local, and have no zone."""
    index = pd.Index(values)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.TimedeltaIndex):  # older stored calendars hold durations as dates
        return pd.Timestamp(0) + index
    dates = pd.DatetimeIndex(index)
    return dates.tz_localize(None) if wall_clock else dates


def _date_unit(dates: pd.DatetimeIndex) -> str:
    """Dates at one time of day go by the wall clock, so that summer time leaves a week a week."""
    time_of_day = dates - dates.normalize()
    if time_of_day.nunique() > 1:
        return "instant"
    # A monthly visit on the 30th falls on the last day of February.
    monthly_day = np.minimum(dates.day.max(), dates.days_in_month)
    if (dates.day == monthly_day).all() or dates.is_month_end.all():
        return "month"
    return "date"


def _ticks(time: Any, unit: str, levels: tuple[Any, ...], subject: str) -> Any:
    """The times as numbers in the unit; NaN for an unknown level."""
    values = _without_categories(time)
    if unit == "level":
        positions = pd.Index(levels).get_indexer(values)
        return np.where(positions < 0, np.nan, positions)
    if unit == "number":
        return _numeric_ticks(values, subject)
    if unit == "duration":
        return pd.TimedeltaIndex(values).as_unit("us").asi8

    dates = _as_dates(values, wall_clock=unit != "instant")
    if unit == "month":
        return np.asarray(12 * dates.year + dates.month, dtype=np.int64)
    return dates.as_unit("us").asi8


def _numeric_ticks(values: Any, subject: str) -> Any:
    if isinstance(values, np.ndarray) and values.dtype.kind == "i":
        return values.astype(np.int64, copy=False)  # large ones would be rounded as floats
    try:
        return as_numbers(values, subject)
    except ValueError as error:
        raise ValueError(
            f"{subject} holds text, such as {_shown(values[:1])}. Give numbers, an ordered "
            "categorical, or dates from pandas.to_datetime."
        ) from error
