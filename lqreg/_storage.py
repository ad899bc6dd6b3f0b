"""How fitted objects are pickled: as arrays, lists and dicts, under a format number.

No class of pandas and no private class of ours is named, so either may move or change.
"""

import datetime
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from lqreg._process import uses_pandas

FORMAT = 3
TAG = "__stored__"  # the key that says what a dict stands for

Record = TypeVar("Record", bound=type)
_RECORDS: dict[str, type] = {}
_NAMES: dict[type, str] = {}
# Arrays of these objects, as pandas' infer_dtype calls them, need no class of pandas.
_PLAIN_LABELS = {"string", "integer", "floating", "boolean", "date", "empty"}


def stored(name: str) -> Callable[[Record], Record]:
    """Let a dataclass be stored as a dict of its fields. The name is part of the format."""

    def register(record: Record) -> Record:
        # A module that is reloaded registers a new class of the same name.
        if name in _RECORDS and _RECORDS[name].__qualname__ != record.__qualname__:
            raise TypeError(f"Two records are stored under the name {name!r}.")
        _RECORDS[name] = record
        _NAMES[record] = name
        return record

    return register


def check_format(owner: str, version: int) -> None:
    if version > FORMAT:
        raise ValueError(
            f"This {owner} was saved in format {version} by a newer lqreg; this one reads formats "
            f"up to {FORMAT}. Upgrade lqreg."
        )


def zone_name(moment: datetime.datetime) -> str:
    """A name from which pandas rebuilds the moment's zone, or else its offset; "" for no zone."""
    zone = moment.tzinfo
    if zone is None:
        return ""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo, pytz
    if name:
        return str(name)
    if "zoneinfo/" in repr(zone):  # dateutil shows the path of its file: tzfile('.../Asia/Tokyo')
        _, _, end_of_path = repr(zone).rpartition("zoneinfo/")
        return end_of_path.rstrip("')")
    from_utc = moment.utcoffset() or datetime.timedelta(0)
    return str(datetime.timezone(from_utc))


@uses_pandas
def to_plain(value: Any) -> Any:
    """The value, with each record and each of pandas' objects replaced by a tagged dict."""
    return _map(_encode, value)


@uses_pandas
def from_plain(value: Any) -> Any:
    """The inverse of ``to_plain``."""
    return _map(_decode, value)


def _map(convert: Callable[[Any], Any], value: Any) -> Any:
    """Apply ``convert`` inside the plain containers, or else to the value itself."""
    if type(value) in (list, tuple):
        return type(value)(_map(convert, item) for item in value)
    if type(value) is dict and TAG not in value:
        return {key: _map(convert, item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1:
        if pd.api.types.infer_dtype(value) in _PLAIN_LABELS:
            return value
        items = (_map(convert, item) for item in value)
        return np.fromiter(items, dtype=object, count=len(value))  # tuples stay single items
    return convert(value)


def _encode(value: Any) -> Any:
    """A tagged dict of the parts from which ``_decode`` rebuilds the value, if it needs one."""
    if type(value) in _NAMES:
        parts = {field.name: getattr(value, field.name) for field in fields(value)}
        return _tagged(_NAMES[type(value)], parts)

    has_zone = isinstance(value, datetime.datetime) and value.tzinfo is not None
    if has_zone or isinstance(value, pd.Timestamp):
        utc = pd.Timestamp(value).to_datetime64()
        return _tagged("timestamp", {"utc": utc, "zone": zone_name(value)})
    if isinstance(value, pd.Timedelta):
        return _tagged("duration", {"value": value.to_timedelta64()})
    if isinstance(value, pd.Period):
        return _tagged("period", {"ordinal": value.ordinal, "freq": value.freqstr})
    if isinstance(value, pd.Interval):
        parts = {"left": value.left, "right": value.right, "closed": value.closed}
        return _tagged("interval", parts)

    if isinstance(value, pd.Index):
        return _tagged("index", {"labels": value.tolist(), "names": list(value.names)})
    if isinstance(value, pd.Series):
        return _tagged("series", {"data": value.to_numpy(), "index": value.index})
    if isinstance(value, pd.DataFrame):
        parts = {"data": value.to_numpy(), "index": value.index, "columns": value.columns}
        return _tagged("frame", parts)
    return value


def _tagged(tag: str, parts: dict[str, Any]) -> dict[str, Any]:
    return {TAG: tag, **_map(_encode, parts)}


def _timestamp(utc: np.datetime64, zone: str) -> pd.Timestamp:
    moment = pd.Timestamp(utc)
    if not zone:
        return moment
    return moment.tz_localize("UTC").tz_convert(zone)


def _index(labels: list[Any], names: list[Any]) -> pd.Index:
    """Labels that are tuples make a MultiIndex."""
    return pd.Index(labels).set_names(names)


# By tag, what rebuilds each of pandas' objects. The parts are its keywords.
_PANDAS: dict[str, Callable[..., Any]] = {
    "timestamp": _timestamp,
    "duration": pd.Timedelta,
    "period": pd.Period,
    "interval": pd.Interval,
    "index": _index,
    "series": pd.Series,
    "frame": pd.DataFrame,
}


def _decode(value: Any) -> Any:
    if type(value) is not dict:
        return value
    parts = {key: _map(_decode, part) for key, part in value.items() if key != TAG}
    tag = value[TAG]
    build = _PANDAS.get(tag) or _RECORDS[tag]
    return build(**parts)
