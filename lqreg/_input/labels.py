"""Group labels: from any type to codes, and never through floats."""

import weakref
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from lqreg._core import runs
from lqreg._input.columns import by_folded_form, warn_of_lookalikes
from lqreg._input.dates import as_timestamps
from lqreg._process import uses_pandas
from lqreg._typing import Indices, Labels
from lqreg._warnings import warn
from lqreg.exceptions import DataWarning

_WORTH_KEEPING = 200  # labels; the index of fewer is quick to build again
_FEW_LABELS = 8  # up to so many, plain Python is quicker than a call of pandas


class Encoded(NamedTuple):
    """Labels as numbers: ``labels[codes]`` gives them back."""

    codes: Indices
    labels: Labels  # distinct, and sorted


class Merged(NamedTuple):
    """The union of the known labels and some added ones."""

    labels: Labels  # distinct, and sorted
    source: Indices  # each one's position in the known labels followed by the added ones


def plain_labels(values: Any) -> Labels:
    """Labels without gaps as a numpy array: of integers if they are whole numbers."""
    labels = np.asarray(values)
    if labels.dtype.kind in "UST":
        return labels.astype(object)

    may_be_numbers = labels.dtype.kind == "O" and not isinstance(labels[0], str)
    if may_be_numbers and infer_dtype(labels) in ("integer", "floating"):
        labels = pd.Series(labels).infer_objects().to_numpy()

    if labels.dtype.kind == "f":
        # Beyond this, floats skip integers, so two labels may already have merged.
        largest_exact = 2.0 ** (np.finfo(labels.dtype).nmant + 1)
        is_exact = np.abs(labels) <= largest_exact
        is_whole = labels == np.floor(labels)
        if (is_exact & is_whole).all():
            return labels.astype(np.int64)
    return labels


def _is_little_text(labels: Labels) -> bool:
    """Then plain Python is quicker than pandas, which matters when one row is predicted."""
    return 0 < len(labels) <= _FEW_LABELS and all(type(label) is str for label in labels)


def encode_groups(values: Any) -> Encoded:
    """Each row's position among the sorted distinct labels, and those labels."""
    labels = plain_labels(values)
    if _is_little_text(labels):
        distinct = sorted(set(labels))
        codes = np.array([distinct.index(label) for label in labels], dtype=np.intp)
        return Encoded(codes, np.array(distinct, dtype=object))
    if labels.dtype.kind in "iu" and np.can_cast(labels.dtype, np.intp):
        bounds = runs.bounds_if_sorted(labels)
        if bounds is not None:
            return _encode_runs(labels, bounds)
    return _encode_by_hashing(labels)


def _encode_runs(labels: Labels, bounds: Indices) -> Encoded:
    """In sorted labels, each group is one run of rows."""
    starts = bounds[:-1]
    codes = np.repeat(np.arange(len(starts), dtype=np.intp), bounds[1:] - starts)
    return Encoded(codes, labels[starts])


def _encode_by_hashing(labels: Labels) -> Encoded:
    """Only the distinct labels are sorted, which is quicker than sorting the rows."""
    try:
        codes_by_appearance, distinct = pd.factorize(labels)
    except TypeError as error:
        raise TypeError(f"Group labels must be numbers or text: {error}") from error
    try:
        order = np.argsort(distinct, kind="stable")
    except TypeError:  # labels of mixed types have no order, but their texts do
        order = np.argsort([repr(label) for label in distinct], kind="stable")

    rank = np.empty(len(order), dtype=np.intp)
    rank[order] = np.arange(len(order))
    return Encoded(rank[codes_by_appearance], distinct[order])


def warn_of_doubtful_labels(labels: Labels, column: Any = None) -> None:
    """Warn if the distinct labels of a ``column`` suggest that groups were split or merged."""
    subject = "Group labels" if column is None else f"Group labels in column {column!r}"
    if labels.dtype.kind == "O":
        warn_of_lookalikes(labels, subject)
    elif labels.dtype.kind == "f":  # exact whole numbers have become integers
        largest = float(labels[np.argmax(np.abs(labels))])
        warn(
            f"{subject} are floats that are fractional or too large to be exact, such as "
            f"{largest!r}. If a scaler or a conversion changed them, groups may merge or go "
            "unrecognised: pass the ids through unchanged.",
            DataWarning,
        )


class _Lookups:
    """What lookups in one array of labels have built. It lives as long as that array."""

    by_identity: ClassVar[dict[int, "_Lookups"]] = {}

    def __init__(self) -> None:
        self.indexes: dict[bool, pd.Index] = {}  # by whether the labels are held as objects
        self.by_folded_form: dict[str, Any] | None = None

    @classmethod
    def of(cls, known: Labels) -> "_Lookups":
        if len(known) < _WORTH_KEEPING:
            return cls()
        key = id(known)
        if key not in cls.by_identity:
            cls.by_identity[key] = cls()
            weakref.finalize(known, cls.by_identity.pop, key, None)
        return cls.by_identity[key]


def _index(labels: Labels, as_objects: bool) -> pd.Index:
    """A copy, so that it does not keep the array alive. pandas has no dtype for whole days."""
    if as_objects:
        labels = as_timestamps(labels)
    dtype = object if labels.dtype == object else None
    return pd.Index(labels, dtype=dtype, copy=True)


@uses_pandas
def locate(labels: Labels, known: Labels) -> Indices:
    """The position of each distinct label among ``known``, or -1."""
    if labels is known:
        return np.arange(len(known), dtype=np.intp)

    # Labels of two types are compared as objects, so that neither is rounded to the other.
    as_objects = labels.dtype != known.dtype
    lookups = _Lookups.of(known)
    if as_objects not in lookups.indexes:
        lookups.indexes[as_objects] = _index(known, as_objects)
    index = lookups.indexes[as_objects]

    are_few_integers = index.dtype.kind in "iu" and len(labels) <= _FEW_LABELS
    if are_few_integers or (index.dtype == object and _is_little_text(labels)):
        wanted = labels
        matches = [index.get_loc(label) if label in index else -1 for label in labels]
    else:
        wanted = _index(labels, as_objects)
        matches = index.get_indexer(wanted)
    positions = np.asarray(matches, dtype=np.intp)

    is_new = positions < 0
    if wanted.dtype == object and is_new.any():
        if lookups.by_folded_form is None:
            lookups.by_folded_form = by_folded_form(index)
        warn_of_lookalikes(wanted[is_new], "Group labels in fit and now", lookups.by_folded_form)
    return positions


@uses_pandas
def merge_labels(known: Labels, added: Labels) -> Merged:
    """The sorted union. A label that is in both has its source in ``added``."""
    locate(added, known)  # for its warning of lookalikes
    if known.dtype != added.dtype:
        known = as_timestamps(known)
        added = as_timestamps(added)
    codes, labels = encode_groups(np.concatenate([known, added]))

    # The added labels come last, so a label's last position is the one that wins.
    source = np.zeros(len(labels), dtype=np.intp)
    np.maximum.at(source, codes, np.arange(len(codes), dtype=np.intp))
    return Merged(labels, source)
