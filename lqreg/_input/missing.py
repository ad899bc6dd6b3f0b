"""Find the rows that cannot be used: with missing or infinite values, or with zero weight."""

from typing import Any

import numpy as np
import pandas as pd

from lqreg._core.arrays import flat_sum
from lqreg._design.sparse import SparseRows
from lqreg._typing import Floats, Indices

NUMERIC = ("y", "sample_weight", "group_weight", "offset", "observed")
_FEW_VALUES = 100  # are quicker to look at than to make distinct
_LARGEST = 1e100  # sums of squares must not overflow


class NoRowsLeft(ValueError):
    def __init__(self, n_rows: int) -> None:
        super().__init__(n_rows)
        self.n_rows = n_rows

    def __str__(self) -> str:
        return f"None of the {self.n_rows} rows is left: each has a missing value or a zero weight."


def usable_rows(
    covariates: Floats | pd.DataFrame,
    names: list[str],
    vectors: dict[str, Any],
    may_drop: bool,
    n_threads: int,
) -> tuple[Indices | None, int]:
    """The rows with no missing value and no zero weight (None for all), and how many miss one."""
    subjects = [f"Column {name!r} of X" for name in names]
    if not isinstance(covariates, pd.DataFrame):
        gaps = [check_finite(covariates, subjects, may_drop, n_threads)]
    else:
        blank = np.array([_is_blank(column) for _, column in covariates.items()], dtype=bool)
        gaps = [_check_present(blank.reshape(-1, len(covariates)).T, subjects, may_drop)]
    for name, values in vectors.items():
        if name in NUMERIC:
            gaps.append(check_finite(values[:, None], [name], may_drop, n_threads))
        elif not (isinstance(values, np.ndarray) and values.dtype.kind in "iub"):
            gaps.append(_check_present(_is_blank(values)[:, None], [name], may_drop))
    unusable = [gap for gap in gaps if gap is not None]
    n_missing = int(np.any(unusable, axis=0).sum()) if unusable else 0
    for name in ("sample_weight", "group_weight"):
        if (weights := vectors.get(name)) is None:
            continue
        if (weights < 0).any():
            raise ValueError(
                f"{name} has {(weights < 0).sum()} negative value(s), first at row "
                f"{np.argmax(weights < 0)}. Weights must be zero or positive."
            )
        if not weights.any():
            raise ValueError(f"{name} is all zero. At least one weight must be positive.")
        if not weights.all():
            unusable.append(weights == 0)
    if not unusable:
        return None, 0
    kept = np.flatnonzero(~np.any(unusable, axis=0))
    if not len(kept):
        raise NoRowsLeft(len(covariates))
    return kept, n_missing


def _is_blank(values: Any) -> Any:
    """Where a value is missing; text of nothing but spaces counts."""
    blank = np.asarray(pd.isna(values))
    if values.dtype.kind in "OUT":
        try:
            distinct = pd.unique(values) if len(values) > _FEW_VALUES else values
            texts = np.asarray(distinct, dtype=object).tolist()
            empty = [text for text in texts if isinstance(text, str) and not text.strip()]
        except TypeError:  # unhashable values get their own error later
            return blank
        if empty:
            blank = blank | pd.Series(values).isin(empty).to_numpy()
    return blank


def check_finite(values: Floats, subjects: list[str], may_drop: bool, n_threads: int) -> Any:
    """The rows with NaN, or None; infinity is always an error."""
    if isinstance(values, SparseRows):
        wrong = np.unique(values.indices[~(np.abs(values.data) < _LARGEST)])
        gaps = [check_finite(values[:, [j]].toarray(), [subjects[j]], may_drop, 1) for j in wrong]
        return np.any(gaps, axis=0) if gaps else None
    contiguous = values.flags.c_contiguous or values.flags.f_contiguous
    with np.errstate(all="ignore"):
        total = flat_sum(values.ravel("K"), n_threads) if contiguous else values.sum()
    if abs(total) < _LARGEST:
        return None
    huge = np.abs(values) >= _LARGEST
    if huge.any():
        column = int(np.argmax(huge.any(axis=0)))
        raise ValueError(
            f"{subjects[column]} has infinity, or a value beyond {_LARGEST:g}, in "
            f"{huge[:, column].sum()} row(s), first at row {np.argmax(huge[:, column])}. Correct "
            "or remove them."
        )
    return _check_present(np.isnan(values), subjects, may_drop)


def _check_present(absent: Any, subjects: list[str], may_drop: bool) -> Any:
    if not absent.any():
        return None
    if may_drop:
        return absent.any(axis=1)
    column = int(np.argmax(absent.any(axis=0)))
    raise ValueError(
        f"{subjects[column]} has NaN or missing values in {absent[:, column].sum()} row(s), first "
        f"at row {np.argmax(absent[:, column])}. Fill or remove them; missing='drop' leaves out "
        "the rows that come with one."
    )
