"""Refuse code, such as ``x - x.mean()``, whose value in a row would change with the other rows.

Such code shows itself at an extreme of an input or of the result: a clip at the top, a floor at the
bottom, a lag at an end. So those rows are evaluated alone, and a sample of the rows in reverse.
"""

from typing import Any

import numpy as np
import pandas as pd

from lqreg._input.formula_functions import Categorised
from lqreg._input.formula_syntax import Variable
from lqreg._input.formula_values import Columns, Values, depends_on_other_rows, evaluate
from lqreg._typing import Indices

_SAMPLED_ROWS = 1_000
_FAR_RANGES = 100  # how far an invented row lies from the others, in units of their range
# Vectorised and scalar routines may round differently.
_RELATIVE_SLACK = 1e-7
_SLACK_OF_LARGEST = 1e-9


def check_row_by_row(
    variable: Variable, values: Values, columns: Columns, learnt: dict[str, Any]
) -> None:
    """``values`` are the variable's on all the rows, from which it has ``learnt`` its state."""

    def evaluated(subset: Columns, n_rows: int) -> Any:
        return _rows_of(evaluate(variable, subset, n_rows, learnt), slice(None))

    first_column = values.values if isinstance(values, Categorised) else values.columns[0]
    n_rows = len(first_column)
    stride = max(2, n_rows // _SAMPLED_ROWS)
    sampled = np.arange(n_rows)[::-stride]
    extremes = _extreme_rows([*columns.values(), pd.Series(first_column)])

    for rows in [sampled, *extremes[:, None]]:
        try:
            by_themselves = evaluated(_subset(columns, rows), len(rows))
        except ValueError as error:
            raise depends_on_other_rows(variable) from error
        if not _agree(by_themselves, _rows_of(values, rows)):
            raise depends_on_other_rows(variable)

    # A cap at the mean plus two deviations may touch no row of the fit, so try one far out.
    for side in (-1, 1):
        extended = {
            name: _with_far_row(column, side) for name, column in _subset(columns, sampled).items()
        }
        try:
            among_others = evaluated(extended, len(sampled) + 1)[-1:]
            alone = evaluated(_subset(extended, [-1]), 1)
        except ValueError:  # the row is outside the code's domain
            continue
        if not _agree(alone, among_others):
            raise depends_on_other_rows(variable)


def _extreme_rows(columns: list[pd.Series]) -> Indices:
    """The first and last rows, and each column's least value, greatest value and first gap."""
    rows = {0, len(columns[0]) - 1}
    for column in columns:
        if column.dtype.kind in "fiub":
            ranks = np.nan_to_num(np.asarray(column, float))
        else:
            ranks, _ = pd.factorize(column)
        rows.add(int(np.argmin(ranks)))
        rows.add(int(np.argmax(ranks)))
        rows.add(int(np.argmax(column.isna())))
    return np.array(sorted(rows), dtype=np.intp)


def _subset(columns: Columns, rows: Any) -> Columns:
    return {name: column.iloc[rows].reset_index(drop=True) for name, column in columns.items()}


def _with_far_row(column: pd.Series, side: int) -> pd.Series:
    added = column[:1]
    if column.dtype.kind == "f":
        added = added + side * _FAR_RANGES * (column.max() - column.min())
    return pd.concat([column, added], ignore_index=True)


def _rows_of(values: Values, rows: Any) -> Any:
    """Some rows as a matrix: of floats, or for a factor, of its levels."""
    if isinstance(values, Categorised):
        return np.asarray(values.values.iloc[rows], dtype=object)[:, None]
    return np.column_stack([column[rows] for column in values.columns])


def _agree(first: Any, second: Any) -> bool:
    if first.shape != second.shape or first.dtype != second.dtype:
        return False
    if first.dtype == object:
        both_missing = pd.isna(first) & pd.isna(second)
        return bool(((first == second) | both_missing).all())
    largest = np.abs(np.nan_to_num(second, posinf=0, neginf=0)).max(initial=0)
    slack = _SLACK_OF_LARGEST * largest
    return bool(np.isclose(first, second, _RELATIVE_SLACK, slack, equal_nan=True).all())
