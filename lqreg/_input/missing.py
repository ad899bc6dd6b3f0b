"""Find the rows that cannot be used: with missing or infinite values, or with zero weight."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lqreg._core.arrays import sum_of_squares
from lqreg._design.sparse import SparseRows
from lqreg._input.frame import Frame, as_frame
from lqreg._typing import Floats, Indices, Mask

NUMERIC = ("y", "sample_weight", "group_weight", "offset", "observed")  # vectors of floats
_WEIGHTS = ("sample_weight", "group_weight")
_FEW_VALUES = 100  # are quicker to look at than to make distinct
_LARGEST = 1e100  # sums of squares must not overflow

# How a message about a column starts. There may be a million, so it is made only when needed.
SubjectOf = Callable[[int], str]


class NoRowsLeft(ValueError):
    """Every row was dropped. That is an error in a fit, but a prediction is then all NaN."""

    def __init__(self, n_rows: int, empty_subject: str | None = None) -> None:
        super().__init__(n_rows, empty_subject)
        self.n_rows = n_rows
        self.empty_subject = empty_subject

    def __str__(self) -> str:
        start = (
            f"None of the {self.n_rows} rows is left: each has a missing value or a zero weight."
        )
        if self.empty_subject is None:
            return start
        return f"{start} {self.empty_subject} is missing in all of them."


class UsableRows(NamedTuple):
    """The rows that have no missing value and no zero weight."""

    kept: Indices | None  # None if all rows are
    n_missing: int  # of the others, those that miss a value


def usable_rows(
    covariates: Floats | Frame,
    names: list[str],
    vectors: dict[str, Any],
    may_drop: bool,
    subjects: Mapping[str, str],
    n_threads: int,
) -> UsableRows:
    """Check the covariates, and the ``vectors`` beside them, which messages call ``subjects``."""
    gaps = [_gaps_in_covariates(covariates, names, may_drop, n_threads)]
    for name, values in vectors.items():
        subject = _always(subjects[name])
        if name in NUMERIC:
            gaps.append(check_finite(values[:, None], subject, may_drop, n_threads))
        elif not _cannot_be_missing(values):
            gaps.append(_check_present(is_blank(values)[:, None], subject, may_drop))
    unusable = [gap for gap in gaps if gap is not None]
    n_missing = int(np.any(unusable, axis=0).sum()) if unusable else 0

    for name in _WEIGHTS:
        if name in vectors:
            weights = vectors[name]
            _check_weights(weights, subjects[name])
            if not weights.all():
                unusable.append(weights == 0)

    if not unusable:
        return UsableRows(kept=None, n_missing=0)
    kept = np.flatnonzero(~np.any(unusable, axis=0))
    if not len(kept):
        raise NoRowsLeft(len(covariates), _empty_subject(covariates, names, vectors, subjects))
    return UsableRows(kept, n_missing)


def _always(subject: str) -> SubjectOf:
    return lambda column: subject


def _empty_subject(
    covariates: Floats | Frame,
    names: list[str],
    vectors: dict[str, Any],
    subjects: Mapping[str, str],
) -> str | None:
    """The first vector or covariate that has no value at all."""
    for name, values in vectors.items():
        if is_blank(values).all():
            return subjects[name]
    if isinstance(covariates, SparseRows):
        return None
    for name, column in as_frame(covariates, names).columns.items():
        if is_blank(column).all():
            return f"Column {name!r} of X"
    return None


def _gaps_in_covariates(
    covariates: Floats | Frame, names: list[str], may_drop: bool, n_threads: int
) -> Mask | None:
    def subject_of(column: int) -> str:
        return f"Column {names[column]!r} of X"

    if not isinstance(covariates, Frame):
        return check_finite(covariates, subject_of, may_drop, n_threads)
    # A frame's numbers are checked for infinity once they are coded.
    by_column = np.array([is_blank(column) for column in covariates.columns.values()], dtype=bool)
    is_missing = by_column.reshape(-1, len(covariates)).T  # there may be no columns
    return _check_present(is_missing, subject_of, may_drop)


def _cannot_be_missing(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind in "iub"


def _check_weights(weights: Floats, subject: str) -> None:
    is_negative = weights < 0
    if is_negative.any():
        raise ValueError(
            f"{subject} has {is_negative.sum()} negative value(s), first at row "
            f"{np.argmax(is_negative)}. Weights must be zero or positive."
        )
    if not weights.any():
        raise ValueError(f"{subject} is all zero. At least one weight must be positive.")


def is_blank(values: Any) -> Mask:
    """Where a value is missing; text of nothing but spaces counts."""
    is_missing = np.asarray(pd.isna(values))
    # A categorical of numbers has no text either.
    if getattr(values.dtype, "categories", values).dtype.kind not in "OUT":
        return is_missing
    try:
        distinct = pd.unique(values) if len(values) > _FEW_VALUES else values
    except TypeError:  # unhashable values get their own error later
        return is_missing

    objects = np.asarray(distinct, dtype=object).tolist()
    blank_texts = [cell for cell in objects if isinstance(cell, str) and not cell.strip()]
    if not blank_texts:
        return is_missing
    return np.asarray(is_missing | pd.Series(values).isin(blank_texts).to_numpy())


def _sum_of_squares(values: Floats, n_threads: int) -> float:
    """Of a matrix in any layout, without a copy."""
    if values.flags.forc and values.flags.aligned:
        return sum_of_squares(values.ravel(order="K"), n_threads)
    with np.errstate(all="ignore"):
        return float(np.einsum("ij,ij->", values, values))


def check_finite(
    values: Floats, subject_of: SubjectOf, may_drop: bool, n_threads: int = 1
) -> Mask | None:
    """The rows with NaN, or None; infinity is always an error."""
    if isinstance(values, SparseRows):
        return _check_finite_sparse(values, subject_of, may_drop)

    # One pass clears most data: squares cannot cancel, and NaN fails the comparison.
    if _sum_of_squares(values, n_threads) < _LARGEST**2:
        return None

    is_huge = np.abs(values) >= _LARGEST
    if is_huge.any():
        column = int(np.argmax(is_huge.any(axis=0)))
        in_column = is_huge[:, column]
        raise ValueError(
            f"{subject_of(column)} has infinity, or a value beyond {_LARGEST:g}, in "
            f"{in_column.sum()} row(s), first at row {np.argmax(in_column)}. Correct or remove "
            "them."
        )
    return _check_present(np.isnan(values), subject_of, may_drop)


def _check_finite_sparse(values: SparseRows, subject_of: SubjectOf, may_drop: bool) -> Mask | None:
    """Only the columns that have a bad entry are made dense, one at a time."""
    is_fine = np.abs(values.data) < _LARGEST
    gaps = []
    for column in np.unique(values.indices[~is_fine]):
        dense = values[:, [column]].toarray()
        gap = check_finite(dense, _always(subject_of(column)), may_drop)
        if gap is not None:
            gaps.append(gap)
    if not gaps:
        return None
    return np.asarray(np.any(gaps, axis=0))


def _check_present(is_missing: Mask, subject_of: SubjectOf, may_drop: bool) -> Mask | None:
    """From (rows, columns) to the rows to drop, or None; without ``may_drop``, an error."""
    if not np.count_nonzero(is_missing):  # on a few rows, quicker than `any`
        return None
    if may_drop:
        return np.asarray(is_missing.any(axis=1))
    column = int(np.argmax(is_missing.any(axis=0)))
    in_column = is_missing[:, column]
    raise ValueError(
        f"{subject_of(column)} has NaN or missing values in {in_column.sum()} row(s), first at row "
        f"{np.argmax(in_column)}. Fill or remove them; missing='drop' leaves out the rows that "
        "come with one."
    )
