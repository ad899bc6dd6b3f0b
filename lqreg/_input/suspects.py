"""Input that can be fitted, but is most likely a slip."""

import traceback
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lqreg._design.scaling import response_center_and_scale
from lqreg._input.frame import Frame
from lqreg._input.labels import encode_groups
from lqreg._typing import Data, Floats, Indices, Labels
from lqreg._warnings import warn
from lqreg.exceptions import DataWarning

_PROBES = 16  # rows compared before whole columns are
_DOMINANT = 100  # times the rows times the response's scale: nearer values cannot outweigh the rest
_NEARLY_ALL = 0.99  # of the total distance from the median
_FEWEST_GROUPS = 3  # the labels of two groups make a proper dummy


def check_index_order(X: Data, given: dict[str, Data]) -> None:
    """Warn of a series that has the rows of X in another order."""
    if not isinstance(X, pd.DataFrame):
        return
    for name, values in given.items():
        if not isinstance(values, pd.Series | pd.DataFrame) or values.index.equals(X.index):
            continue
        has_same_rows = len(values) == len(X) and values.index.isin(X.index).all()
        if has_same_rows and not _is_permutation_test():
            warn(
                f"The index of {name} is ordered differently from that of X. Rows are matched by "
                f"position; to match them by index, pass {name}.loc[X.index].",
                DataWarning,
            )


def _is_permutation_test() -> bool:
    """scikit-learn's permutation test shuffles y with its index, and means it."""
    callers = (frame.f_code.co_name for frame, _ in traceback.walk_stack(None))
    return "_permutation_test_score" in callers


def check_positions(X: Data, columns: list[Any]) -> None:
    """A number is a position, so refuse one that is also the label of another column."""
    numbers = [column for column in columns if isinstance(column, Integral)]
    if not numbers or not isinstance(X, pd.DataFrame):
        return
    labels = list(X.columns)
    for number in numbers:
        if number in labels and labels.index(number) != number:
            raise ValueError(
                f"{number} is both a position in X and the label of another column. Give the "
                "columns text names, as with X.rename(columns=str), and use those."
            )


def check_outlier(
    y: Floats,
    weights: Floats | None,
    drowned: str = "differences between groups",
    subject: str = "y",
) -> None:
    """Warn of one value of y that makes the rest, the ``drowned``, count for nothing.

    A working likelihood's scale is the mean loss, and one vast residual makes it vast.
    """
    median, scale = response_center_and_scale(y, centred=True)
    largest_distance = max(y.max() - median, median - y.min())
    if largest_distance < _DOMINANT * len(y) * scale:
        return

    distances = np.abs(y - median)
    farthest = int(np.argmax(distances))
    if weights is not None:
        distances *= weights
    if distances[farthest] > _NEARLY_ALL * distances.sum():
        warn(
            f"{subject} has one value, {y[farthest]:g}, that lies farther out than all the others "
            f"put together. The coefficients stay bounded, but it inflates the scale until "
            f"{drowned} no longer count. Correct it, or pull it in: a quantile depends only on "
            "its side.",
            DataWarning,
        )


def _columns_like(
    covariates: Floats | Frame, names: list[str], values_at: Callable[[Indices], Any]
) -> dict[str, Any]:
    """The columns that equal some values at a few rows, which is quick to rule most of them out."""
    n_rows = len(covariates)
    probes = np.arange(0, n_rows, n_rows // _PROBES + 1, dtype=np.intp)
    if isinstance(covariates, Frame):
        probed = np.empty((len(probes), len(names)), dtype=object)
        for position, name in enumerate(names):
            probed[:, position] = np.asarray(covariates[name][probes], dtype=object)
        probed[pd.isna(probed)] = None  # pandas' NA cannot be compared
    else:
        probed = _dense(covariates[probes])

    is_equal = probed == values_at(probes)[:, None]
    if not np.count_nonzero(is_equal):  # as in most data
        return {}
    positions = np.flatnonzero(is_equal.all(axis=0))
    if isinstance(covariates, Frame):
        return {names[position]: np.asarray(covariates[names[position]]) for position in positions}
    return {names[position]: _dense(covariates[:, [position]])[:, 0] for position in positions}


def _dense(cells: Any) -> Any:
    return cells.toarray() if sparse.issparse(cells) else np.asarray(cells)


def check_response_left_in(covariates: Floats | Frame, names: list[str], y: Floats) -> None:
    """Warn of a covariate that is the response itself."""
    for name, column in _columns_like(covariates, names, lambda rows: y[rows]).items():
        varies = (column != column[0]).any()
        if varies and (column == y).all():
            warn(
                f"Column {name!r} of X equals the response y, so the fit is perfect and useless. "
                "Drop it from X, or leave it out of the formula.",
                DataWarning,
            )


def check_flag_left_in(covariates: Floats | Frame, names: list[str], flag: Floats) -> None:
    """Refuse a covariate that is the censoring flag. A column of ones is not taken for it."""
    for name, column in _columns_like(covariates, names, lambda rows: flag[rows]).items():
        if (column == flag).all() and not flag.all():
            raise ValueError(
                f"Column {name!r} of X is the censoring flag, which cannot be a covariate. Leave "
                f"it out of any formula, and give it as observed_col={name!r}."
            )


def check_groups_left_in(
    covariates: Floats | Frame,
    names: list[str],
    codes: Indices,
    labels: Labels,
    effects: Sequence[Any],
) -> None:
    """Refuse a covariate that repeats the group labels, unless it is among the ``effects``."""
    if len(labels) < _FEWEST_GROUPS or labels.dtype.kind not in "iuO":
        return
    for name, column in _columns_like(covariates, names, lambda rows: labels[codes[rows]]).items():
        if name not in effects and np.array_equal(encode_groups(column).codes, codes):
            example = labels[:1].tolist()[0]
            raise ValueError(
                f"Column {name!r} of X holds the group labels, such as {example!r}. Drop it from "
                f"X, or pass its name, groups={name!r}, in place of its values."
            )
