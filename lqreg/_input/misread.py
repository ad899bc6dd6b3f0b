"""Say why a table that could not be used seems to have been read wrongly from its file.

Nothing here runs until there is an error, so a table that can be fitted is never second-guessed.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto
from numbers import Number
from typing import Any, NamedTuple

import pandas as pd

from lqreg._input.columns import looks_like_number, means_no_value
from lqreg._input.messages import column_name, shortlist
from lqreg._input.missing import NoRowsLeft
from lqreg._input.tables import Table, as_table, as_vector
from lqreg._process import uses_pandas
from lqreg._typing import Data

_ROWS_SEEN = 40  # a title with its notes is shorter than half of this
_COLUMNS_SEEN = 50  # are evidence enough, however wide the table is
_SEP_LINE = re.compile(r'\ufeff?"?sep=(?P<separator>[^"]?)"?', re.IGNORECASE)
# What pandas and polars call a column whose cell in the header is empty.
_FILLER_NAME = re.compile(r"Unnamed: \d+|_duplicated_\d+|")
_POLARS_DEFAULT_NAME = re.compile(r"column_\d+")


class _Cell(Enum):
    BLANK = auto()
    NUMBER = auto()  # read as one, so its column has no text
    NUMBER_AS_TEXT = auto()
    WORD = auto()


class _Top(NamedTuple):
    """The top of a table, as it stood in the file."""

    names: list[str]  # "" for a column that pandas took as its index
    rows: list[list[Any]]  # None where a cell is missing
    has_header: bool


@contextmanager
def explained(X: Data, y: Data = None) -> Iterator[None]:
    """Put the likely cause before any ``ValueError``, if X looks misread."""
    try:
        yield
    except NoRowsLeft:  # `predict` catches this one
        raise
    except ValueError as error:
        cause = likely_cause(X, y)
        if cause is None:
            raise
        raise ValueError(f"{cause} As it was read: {error}") from None


@uses_pandas
def likely_cause(X: Data, y: Data = None) -> str | None:
    """What went wrong in reading the file, and how to read it; None if nothing points to that."""
    if not hasattr(X, "columns"):
        return None
    try:
        table = as_table(X)
        top = _top_of(table)
        top_with_response = _with_response(top, y, table.n_rows)
    except (TypeError, ValueError):  # then the first error stands
        return None
    return (
        _sep_line(top)
        or _wrong_separator(top)
        or _text_above_the_data(top_with_response)
        or _shifted_columns(X)
    )


def _top_of(table: Table) -> _Top:
    names = table.names[:_COLUMNS_SEEN]
    columns = [_first_cells(table.column(position)) for position in range(len(names))]

    # When a file's first line is short, pandas takes the leading columns as the index.
    if isinstance(table.values, pd.DataFrame):
        index = table.values.index[:_ROWS_SEEN]
        for depth in reversed(range(index.nlevels)):
            labels = index.get_level_values(depth)
            if labels.name is None and labels.dtype.kind == "O":
                names = ["", *names]
                columns = [_first_cells(labels), *columns]

    rows = [list(row) for row in zip(*columns, strict=True)]
    has_default_names = all(_POLARS_DEFAULT_NAME.fullmatch(name) for name in names)
    return _Top(names, rows, has_header=table.named and not has_default_names)


def _with_response(top: _Top, y: Data, n_rows: int) -> _Top:
    """A named y most likely came from the same file, and may be its only column of numbers."""
    name = column_name(y)
    if name is None or name in top.names:
        return top
    cells = _first_cells(as_vector(y, "the response", n_rows))
    rows = [[*row, cell] for row, cell in zip(top.rows, cells, strict=True)]
    return top._replace(names=[*top.names, str(name)], rows=rows)


def _first_cells(column: Any) -> list[Any]:
    cells = pd.Series(column[:_ROWS_SEEN]).astype(object)
    return cells.where(cells.notna(), None).tolist()


def _kind_of(cell: Any) -> _Cell:
    if cell is None:
        return _Cell.BLANK
    if isinstance(cell, Number):
        return _Cell.NUMBER
    if means_no_value(cell):
        return _Cell.BLANK
    return _Cell.NUMBER_AS_TEXT if looks_like_number(cell) else _Cell.WORD


def _sep_line(top: _Top) -> str | None:
    """Excel's line ``sep=;`` was taken for the header."""
    first_name = next((name for name in top.names if name), "")
    match = _SEP_LINE.fullmatch(first_name)
    if match is None:
        return None
    start = "The file of X starts with a 'sep=' line, which was taken for its header."
    separator = match["separator"]
    if not separator:  # the reader split the line there, so it has the right one
        return f"{start} Read it with skiprows=1 (skip_rows=1 in polars)."
    return (
        f"{start} Read it with skiprows=1 and sep={separator!r} (skip_rows=1 and "
        f"separator={separator!r} in polars)."
    )


def _wrong_separator(top: _Top) -> str | None:
    """The header and the rows still hold the separator, equally often."""
    # Any split so far was most likely at commas, so joining by commas restores the lines.
    lines = [
        ",".join(str(cell) for cell in row if cell not in (None, ""))
        for row in [top.names, *top.rows]
    ]
    # Commas and spaces are common in text, so they count only if nothing was split at all.
    candidates = list(";\t|, " if len(top.names) == 1 else ";\t|")
    if sum(1 for name in top.names if name) > 1:  # a header that was split is not a title
        candidates = [mark for mark in candidates if mark in lines[0]]
    separator = next((mark for mark in candidates if _separates(mark, lines)), None)
    if separator is None:
        return None
    if separator == " ":
        return "The file of X seems to have spaces as its separator. Read it with sep=r'\\s+'."
    cause = (
        f"The file of X seems to have the separator {separator!r}. Read it with sep={separator!r} "
        f"(separator={separator!r} in polars)"
    )
    if separator == ";":
        return f"{cause}, and with decimal=',' (decimal_comma=True) if it has decimal commas."
    return f"{cause}."


def _separates(mark: str, lines: list[str]) -> bool:
    """Whether the mark cuts the lines into a header, and rows with numbers, of the same width."""
    fields = [line.split() if mark == " " else line.split(mark) for line in lines if line]
    widths = [len(line) for line in fields]
    width = max(set(widths), key=widths.count, default=0)
    full_lines = [line for line in fields if len(line) == width]
    if width < 2 or 2 * len(full_lines) <= len(fields):
        return False
    has_number = [any(map(looks_like_number, line)) for line in full_lines]
    return not has_number[0] and any(has_number)


def _text_above_the_data(top: _Top) -> str | None:
    """A title, a second header row, or the header itself was read as data."""
    # A table that was saved with its index has a filler as its first name, and only there.
    has_title = any(_FILLER_NAME.fullmatch(name) for name in top.names[1:]) or not top.names[0]
    n_above = _count_rows_above_the_data(top, has_title)
    if n_above == 0:
        return None

    # The row with the names is the first of the fullest.
    filled = [[cell for cell in row if cell is not None] for row in top.rows[:n_above]]
    header = max(filled, key=len)
    header_row = filled.index(header)
    shown = shortlist(header, 5)

    if not top.has_header:
        return (
            f"The header of X, {shown}, seems to have been read as a row of data. Read the file "
            f"with header={header_row} (has_header=True and skip_rows={header_row} in polars)."
        )
    n_skipped = header_row + 1  # the line that was taken for the header is above it too
    if has_title:
        return (
            f"The file of X seems to have a title, or a second header row, above its header "
            f"{shown}. Read it with header={n_skipped}, or skip the lines above with skiprows= "
            f"(skip_rows={n_skipped} in polars)."
        )
    extra_lines = list(range(1, n_above + 1))
    return (
        f"The file of X seems to have two header rows or more: {shown} stands above the numbers. "
        f"To keep the names that X has now, read it with skiprows={extra_lines} "
        f"(skip_rows_after_header={n_above} in polars); to take those, with header={n_skipped} "
        f"(skip_rows={n_skipped})."
    )


def _count_rows_above_the_data(top: _Top, has_title: bool) -> int:
    """The rows down to the last that has words in the columns of numbers; 0 if they are data."""
    kinds = [[_kind_of(cell) for cell in row] for row in top.rows]
    numbers = {_Cell.NUMBER, _Cell.NUMBER_AS_TEXT}

    n_above = 0
    columns_of_numbers = []
    for column in zip(*kinds, strict=True):
        word_rows = [row for row, kind in enumerate(column) if kind is _Cell.WORD]
        start = word_rows[-1] + 1 if word_rows else 0
        if 2 * start > len(column) or numbers.isdisjoint(column[start:]):
            continue  # a column of text
        # Numbers above a word make it a slip in the data, though a title may hold a year.
        if has_title or numbers.isdisjoint(column[:start]):
            n_above = max(n_above, start)
        columns_of_numbers.append(column)
    if n_above == 0:
        return 0

    # A row of data with a slip in one cell has numbers in the others.
    last_row = [column[n_above - 1] for column in columns_of_numbers]
    if _Cell.NUMBER in last_row:
        return 0
    if last_row.count(_Cell.NUMBER_AS_TEXT) >= last_row.count(_Cell.WORD):
        return 0
    return n_above


def _shifted_columns(X: Data) -> str | None:
    """If only the rows end in a separator, pandas moves each column one place to the left."""
    if not isinstance(X, pd.DataFrame) or X.index.name is not None:
        return None
    has_row_numbers = X.index.dtype.kind == "i" and X.index.is_unique
    if has_row_numbers or X.iloc[:, -1].notna().any():
        return None
    return (
        f"The last column of X, {X.columns[-1]!r}, is empty. If the file's rows end in a "
        "separator and its header does not, the columns have shifted: read it with index_col=False."
    )
