"""Dates and their time zones."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from lqreg._storage import zone_name

NAIVE = ""  # the zone of dates that have none
# What pandas' infer_dtype calls objects that are durations, and all that have to do with time.
_DURATIONS = {"timedelta64", "timedelta"}
_DATED = {"datetime64", "datetime", "date", "period", "time"} | _DURATIONS


def is_dated(values: Any) -> bool:
    """Whether the column holds dates, times, periods or durations."""
    if values.dtype.kind == "O":
        return infer_dtype(values, skipna=True) in _DATED
    return values.dtype.kind in "mM"


def is_duration(values: Any) -> bool:
    """Whether the column holds lengths of time, which have no place in the calendar."""
    if values.dtype.kind == "O":
        return infer_dtype(values, skipna=True) in _DURATIONS
    return bool(values.dtype.kind == "m")


def zone_of(values: Any) -> str:
    """The time zone of the first value that is not missing."""
    present = pd.Series(values).dropna()
    if len(present) and isinstance(present.iloc[0], datetime.datetime):
        return zone_name(present.iloc[0])
    return NAIVE


def in_zone(values: Any, zone: str, subject: str) -> pd.Series:
    """Dates on the clock of the fit's zone; periods and durations as they are."""
    column = pd.Series(values)
    if not is_dated(column):
        raise ValueError(f"{subject} must hold dates or durations, as it did in fit.")

    had_zone = zone != NAIVE
    has_zone = zone_of(column) != NAIVE
    if has_zone != had_zone and column.notna().any():
        in_fit = f"the time zone {zone}" if had_zone else "no time zone"
        raise ValueError(
            f"{subject} had {in_fit} in fit, so these times cannot be placed. Add or remove the "
            "zone with .dt.tz_localize()."
        )

    if had_zone:
        return pd.to_datetime(column, utc=True).dt.tz_convert(zone)
    if column.dtype == object and infer_dtype(column) in ("date", "datetime"):
        return pd.to_datetime(column)
    return column


def as_timestamps(labels: Any) -> Any:
    """An array of objects in which a date equals its midnight, whichever library it came from."""
    # pandas keeps a date a date, where numpy would make a number of it.
    objects = pd.Index(labels).astype(object).to_numpy()
    if infer_dtype(objects) == "date":
        return np.array([pd.Timestamp(day) for day in objects], dtype=object)
    return objects
