"""Curves along one column, with the other columns held at typical values, and words that say so."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lqreg._input.encoding import Encoding
from lqreg._input.tables import Table
from lqreg._typing import Data, Floats, Mask
from lqreg._warnings import recorded_warnings

_MOST_POINTS = 200  # along a curve, which then looks smooth
_MOST_CODES = 5  # a numeric column with so few values sorts the rows into kinds, as a factor does
_MOST_PROBED_COLUMNS = 30  # each costs up to `_MOST_CODES` predictions
_MOST_NAMED_COLUMNS = 8  # in a caption of about three lines

Predict = Callable[[Data], Floats]  # from rows like those of X to (rows, curves)


class HeldColumn(NamedTuple):
    """A column on which the curves depend, and the value at which they hold it."""

    name: str
    value: Any
    matches: Mask  # the rows of X that have the value
    is_discrete: bool  # whether those rows are a kind that can be shown apart

    def __str__(self) -> str:
        is_float = isinstance(self.value, float | np.floating)
        return f"{self.name} = {self.value:g}" if is_float else f"{self.name} = {self.value}"


class Curves(NamedTuple):
    along: pd.Series  # values of the column on the horizontal axis, in order
    heights: Floats  # (values, curves)
    held: list[HeldColumn]
    described: Mask  # the rows of X that have the held value of every discrete column

    def caption(self) -> str:
        """What the curves are for, and how the points differ; empty if nothing is held."""
        if not self.held:
            return ""
        # If some must go unnamed, those that sort the rows into kinds matter most to a reader.
        kinds_first = sorted(self.held, key=lambda column: not column.is_discrete)
        text = f"Curves at {_listed([str(column) for column in kinds_first])}"
        if len(self.held) > _MOST_NAMED_COLUMNS:
            text += " at their median or commonest level"
        text += "."
        if not self.described.all():
            differing = [
                column.name
                for column in self.held
                if column.is_discrete and not column.matches.all()
            ]
            text += f" Faint crosses are rows that differ in {_listed(differing)}."
        continuous = [column.name for column in self.held if not column.is_discrete]
        if continuous:
            text += f" The points are at all values of {_listed(continuous)}."
        return text


def curves_along(table: Table, position: int, predict: Predict, encoding: Encoding) -> Curves:
    """Predict along one column, at rows that are otherwise typical of the table."""
    columns = [pd.Series(table.column(j)) for j in range(len(table.names))]
    along = _spread_values(columns[position])
    typical_rows = [_typical_row(column) for column in columns]

    def predict_at(source_rows: list[int]) -> Floats:
        """The curves when each other column has the value of its source row."""
        repeated = [
            column.iloc[[row] * len(along)]
            for column, row in zip(columns, source_rows, strict=True)
        ]
        repeated[position] = along
        return predict(_like_table(table, repeated))

    heights = predict_at(typical_rows)

    def moves_curves(j: int, row: int) -> bool:
        """Whether the curves change when column j takes this row's value."""
        source_rows = typical_rows.copy()
        source_rows[j] = row
        try:
            with recorded_warnings():  # they would be about curves that are never drawn
                return not np.array_equal(predict_at(source_rows), heights, equal_nan=True)
        except ValueError:  # such as a level that the fit never saw, so the column is read
            return True

    # A pipeline hides which columns the model reads, so each is tried at other values. Where that
    # cannot be done, a column counts unless the model is known to pass it over.
    passed_over = set(encoding.inputs) - set(encoding.covariates) if encoding.named else set()
    held = []
    for j, (name, column) in enumerate(zip(table.names, columns, strict=True)):
        if j == position or not _has_plain_values(column):
            continue
        candidate = _held_at(name, column, typical_rows[j])
        probes = _rows_to_probe(column)
        if len(probes) > 1 and len(columns) <= _MOST_PROBED_COLUMNS:
            matters = any(moves_curves(j, row) for row in probes)
        else:
            matters = name not in passed_over
        if matters:
            held.append(candidate)

    described = np.ones(table.n_rows, dtype=bool)
    for held_column in held:
        if held_column.is_discrete:
            described &= held_column.matches
    return Curves(along, heights, held, described)


def draw_other_rows(ax: Any, x: Data, y: Floats, size: float, colour: str = "0.55") -> None:
    """Draw the rows that the curves do not describe, as the caption says that they are."""
    if len(y):
        ax.scatter(x, y, s=size, color=colour, marker="x", linewidths=0.6, alpha=0.7)


def _spread_values(column: pd.Series) -> pd.Series:
    """The column's distinct values in order, thinned evenly if they are many."""
    distinct = column.dropna().drop_duplicates().sort_values()
    positions = np.linspace(0, len(distinct) - 1, _MOST_POINTS).astype(np.intp)
    return distinct.iloc[np.unique(positions)]


def _like_table(table: Table, columns: list[pd.Series]) -> Data:
    """These columns as a frame with the table's labels, or as an array if it had none."""
    labels = table.labels or table.names
    frame = pd.DataFrame(
        {label: column.array for label, column in zip(labels, columns, strict=True)}
    )
    return frame if table.named or table.labels else frame.to_numpy()


def _is_ordered(column: pd.Series) -> bool:
    """Whether it holds numbers, dates or durations, which have a median."""
    return column.dtype.kind in "fiumM"


def _has_plain_values(column: pd.Series) -> bool:
    """False for an empty column, and for one of lists or the like, which cannot be counted."""
    try:
        return bool(column.nunique())
    except TypeError:
        return False


def _typical_row(column: pd.Series) -> int:
    """A row with the middle value of numbers, else the commonest; any row, if there is neither."""
    if not _has_plain_values(column):
        return 0
    present = column.dropna()
    if _is_ordered(column):
        return int(present.sort_values().index[len(present) // 2])
    commonest = present.mode().iloc[0]
    return int((present == commonest).idxmax())


def _rows_to_probe(column: pd.Series) -> list[int]:
    """A row for each of a few of the column's values; of numbers, these include both extremes."""
    distinct = column.dropna().drop_duplicates()
    if _is_ordered(column):
        distinct = distinct.sort_values()
    positions = np.linspace(0, len(distinct) - 1, _MOST_CODES).astype(np.intp)
    return [int(row) for row in distinct.index[np.unique(positions)]]


def _held_at(name: str, column: pd.Series, row: int) -> HeldColumn:
    codes, distinct = pd.factorize(column)
    is_discrete = not _is_ordered(column) or len(distinct) <= _MOST_CODES
    return HeldColumn(name, column.iloc[row], codes == codes[row], is_discrete)


def _listed(items: list[str]) -> str:
    text = ", ".join(items[:_MOST_NAMED_COLUMNS])
    n_unnamed = len(items) - _MOST_NAMED_COLUMNS
    return f"{text} and {n_unnamed} more" if n_unnamed > 0 else text
