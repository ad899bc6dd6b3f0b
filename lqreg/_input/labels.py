"""Group labels: from any type to codes, and never through floats."""

import weakref
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from lqreg._input.columns import by_folded_form, warn_of_lookalikes
from lqreg._input.dates import as_timestamps
from lqreg._process import uses_pandas
from lqreg._typing import Indices, Labels
from lqreg._warnings import warn
from lqreg.exceptions import DataWarning

_WORTH_KEEPING = 200  # labels
_FEW_LABELS = 8


def plain_labels(values: Any) -> Labels:
    """Labels without gaps as a numpy array: of integers if they are whole numbers."""
    labels = np.asarray(values)
    if labels.dtype.kind in "UST":
        return labels.astype(object)
    if labels.dtype.kind == "O" and not isinstance(labels[0], str):
        kind = pd.api.types.infer_dtype(labels)
        if kind in ("integer", "floating"):
            labels = pd.Series(labels).infer_objects().to_numpy()
    if labels.dtype.kind == "f":
        exact = np.abs(labels) <= 2 ** (np.finfo(labels.dtype).nmant + 1)
        if (exact & (labels == np.floor(labels))).all():
            return labels.astype(np.int64)
    return labels


def _is_little_text(labels: Labels) -> bool:
    """Then plain Python is quicker than pandas, which matters when one row is predicted."""
    return 0 < len(labels) <= _FEW_LABELS and all(type(label) is str for label in labels)


def encode_groups(values: Any) -> tuple[Indices, Labels]:
    """Each row's position among the sorted distinct labels, and those labels."""
    labels = plain_labels(values)
    if _is_little_text(labels):
        distinct = sorted(set(labels))
        return np.array([distinct.index(label) for label in labels]), np.array(distinct, object)
    if labels.dtype.kind in "iu" and (labels[1:] >= labels[:-1]).all():
        starts = np.flatnonzero(np.concatenate([[True], labels[1:] != labels[:-1]]))
        sizes = np.diff(starts, append=len(labels))
        return np.repeat(np.arange(len(starts)), sizes), labels[starts]
    try:
        codes, distinct = pd.factorize(labels)
    except TypeError as error:
        raise TypeError(f"Group labels must be numbers or text: {error}") from error
    try:
        order = np.argsort(distinct, kind="stable")
    except TypeError:
        order = np.argsort([repr(label) for label in distinct], kind="stable")
    rank = np.empty(len(order), dtype=np.intp)
    rank[order] = np.arange(len(order))
    return rank[codes], distinct[order]


def warn_of_doubtful_labels(labels: Labels) -> None:
    if labels.dtype.kind == "O":
        warn_of_lookalikes(labels, "Group labels")
    elif labels.dtype.kind == "f":
        warn(
            f"Group labels are floats that are fractional or too large to be exact, such as "
            f"{float(labels[np.argmax(np.abs(labels))])!r}. If a scaler or a conversion changed "
            "them, groups may merge or go unrecognised: pass the ids through unchanged.",
            DataWarning,
        )


def _common_type(first: Labels, second: Labels) -> tuple[Labels, Labels]:
    if first.dtype == second.dtype:
        return first, second
    return as_timestamps(first), as_timestamps(second)


class _Known:
    """What lookups in one array of labels have built. It lives as long as that array."""

    by_identity: ClassVar[dict[int, "_Known"]] = {}

    def __init__(self) -> None:
        self.indexes: dict[bool, pd.Index] = {}
        self.folded: dict[str, Any] | None = None

    @classmethod
    def of(cls, known: Labels) -> "_Known":
        if len(known) < _WORTH_KEEPING:
            return cls()
        if id(known) not in cls.by_identity:
            cls.by_identity[id(known)] = cls()
            weakref.finalize(known, cls.by_identity.pop, id(known), None)
        return cls.by_identity[id(known)]


def _index(labels: Labels, as_objects: bool) -> pd.Index:
    """A copy, so that it does not keep the array alive. pandas has no dtype for whole days."""
    labels = as_timestamps(labels) if as_objects else labels
    return pd.Index(labels, dtype=object if labels.dtype == object else None, copy=True)


@uses_pandas
def locate(labels: Labels, known: Labels) -> Indices:
    """The position of each distinct label among ``known``, or -1."""
    if labels is known:
        return np.arange(len(known))
    kept, as_objects = _Known.of(known), labels.dtype != known.dtype
    if as_objects not in kept.indexes:
        kept.indexes[as_objects] = _index(known, as_objects)
    index = kept.indexes[as_objects]
    if index.dtype == object and _is_little_text(labels):
        wanted = labels
        found = np.array([index.get_loc(label) if label in index else -1 for label in labels])
    else:
        found = index.get_indexer(wanted := _index(labels, as_objects))
    if wanted.dtype == object and (found < 0).any():
        kept.folded = kept.folded or by_folded_form(index)
        warn_of_lookalikes(wanted[found < 0], "Group labels in fit and now", kept.folded)
    return np.asarray(found, dtype=np.intp)


@uses_pandas
def merge_labels(known: Labels, added: Labels) -> tuple[Labels, Indices]:
    """The sorted union, and the source of each in ``known`` followed by ``added``, which wins."""
    locate(added, known)  # for its warning
    codes, labels = encode_groups(np.concatenate(_common_type(known, added)))
    source = np.zeros(len(labels), dtype=np.intp)
    np.maximum.at(source, codes, np.arange(len(codes)))
    return labels, source
