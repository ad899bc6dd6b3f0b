"""A summary as text and as HTML. pandas would cut long names, unless its global options changed."""

import math
import textwrap
from html import escape
from typing import NamedTuple

import numpy as np
import pandas as pd

from lqreg._model.adapter import (
    COEFFICIENTS,
    GROUP_MEANS,
    LOG_ODDS,
    TRANSITION_LOG_ODDS,
    ReportedParameter,
)
from lqreg._typing import Floats, Mask
from lqreg.inference._bootstrap import Resamples

# A summary under a survey's design has this fact, and may have these units.
DESIGN = "Design"
REPLICATE_WEIGHTS = "replicate weights"

_WIDTH = 88  # of a line of text
_NUMBER_WIDTH = 10  # the least of a column of numbers
_LEAST_P_VALUE = 1e-4  # that four decimals can show


class Section(NamedTuple):
    table: pd.DataFrame
    aliased: Mask


class _TextCells(NamedTuple):
    heading: list[str]
    rows: list[list[str]]
    n_names: int  # how many of a row's first cells name it


def describe_model(title: str, quantiles: list[float]) -> str:
    noun = "quantiles" if len(quantiles) > 1 else "quantile"
    listed = ", ".join(f"{tau:g}" for tau in quantiles)
    return f"{title} at {noun} {listed}"


def describe_method(method: str, unit: str, resamples: Resamples | None) -> str:
    if method == "nid":
        return "nid, with the Hall-Sheather bandwidth"
    if resamples is None:
        return f"{method}, over {unit}"
    failed = "".join(f"; {n} more failed, as {cause}" for cause, n in resamples.failures.items())
    if unit == REPLICATE_WEIGHTS:
        return f"refits to {len(resamples.numbers)} {unit}{failed}"
    return f"bootstrap, {len(resamples.numbers)} resamples of {unit}{failed}"


def describe_intervals(confidence: float, interval: str) -> str:
    source = "percentile" if interval == "percentile" else "from the t distribution"
    return f"{100 * confidence:g}%, {source}"


def describe_contrast(weights: Floats, names: pd.Index) -> str:
    """Such as "a - 2 * b"."""
    terms = []
    for weight, name in zip(weights, names, strict=True):
        if weight:
            sign = "-" if weight < 0 else "+"
            factor = "" if abs(weight) == 1 else f"{abs(weight):g} * "
            terms.append(f"{sign} {factor}{name}")
    return " ".join(terms).removeprefix("+ ") or "0"


def sections(table: pd.DataFrame, parameters: list[ReportedParameter]) -> dict[str, Section]:
    """The table's rows under each heading, in the order in which the headings first come."""
    heading_of_row = np.array([parameter.section for parameter in parameters])
    aliased = np.array([parameter.aliased for parameter in parameters], dtype=bool)
    by_heading = {}
    for heading in dict.fromkeys(heading_of_row.tolist()):
        is_under = heading_of_row == heading
        rows = table[is_under]
        if heading not in (COEFFICIENTS, GROUP_MEANS, LOG_ODDS, TRANSITION_LOG_ODDS):
            rows = rows.drop(columns="p_value")
        by_heading[heading] = Section(rows, aliased[is_under])
    return by_heading


def filled_cells(table: pd.DataFrame, cell: str) -> pd.Series:
    """One column of the table, or a template filled from each row."""
    if isinstance(cell, str) and cell in table.columns:
        return table[cell]
    problem = ValueError(
        f"cell must be one of {list(table.columns)}, or a template of them such as "
        f"'{{estimate:.2f}} ({{std_error:.2f}})'; got {cell!r}."
    )
    if not isinstance(cell, str) or "{" not in cell:
        raise problem
    try:
        return pd.Series([cell.format_map(row) for row in table.to_dict("records")], table.index)
    except (LookupError, ValueError, AttributeError) as error:
        raise problem from error


def _text_cells(section: Section) -> _TextCells:
    table = section.table
    heading = [str(name or "") for name in table.index.names] + list(table.columns)
    rows = []
    last_quantile = None
    for name, values, aliased in zip(table.index, table.to_numpy(), section.aliased, strict=True):
        names = [str(name)]
        if isinstance(name, tuple):
            # A quantile is shown once, on the first of its rows.
            quantile, text = name
            names = ["" if quantile == last_quantile else f"{quantile:g}", str(text)]
            last_quantile = quantile
        cells = {
            column: _cell(value, column)
            for column, value in zip(table.columns, values, strict=True)
        }
        if aliased:
            cells["std_error"] = "aliased"
        rows.append([*names, *cells.values()])
    return _TextCells(heading, rows, table.index.nlevels)


def _cell(value: float, column: str) -> str:
    if math.isnan(value):
        return ""
    if column == "p_value":
        return f"{value:.4f}" if value >= _LEAST_P_VALUE else f"<{_LEAST_P_VALUE}"
    if value == 0:
        return "0"
    return f"{value:#.5g}".rstrip(".")


def _text_table(section: Section) -> str:
    """Names are flush left, and numbers flush right."""
    cells = _text_cells(section)
    padded_columns = []
    for position, column in enumerate(zip(cells.heading, *cells.rows, strict=True)):
        width = max(map(len, column))
        if position < cells.n_names:
            padded_columns.append([cell.ljust(width) for cell in column])
        else:
            padded_columns.append([cell.rjust(max(width + 1, _NUMBER_WIDTH)) for cell in column])
    return "\n".join(" ".join(row).rstrip() for row in zip(*padded_columns, strict=True))


def _html_row(cells: list[str], n_headers: int) -> str:
    headers = "".join(f"<th>{escape(cell)}</th>" for cell in cells[:n_headers])
    values = "".join(f"<td>{escape(cell)}</td>" for cell in cells[n_headers:])
    return f"<tr>{headers}{values}</tr>"


def _html_table(section: Section) -> str:
    cells = _text_cells(section)
    head = _html_row(cells.heading, len(cells.heading))
    body = "".join(_html_row(row, cells.n_names) for row in cells.rows)
    return f'<table class="dataframe"><thead>{head}</thead><tbody>{body}</tbody></table>'


def as_text(
    title: str, facts: dict[str, str], sections: dict[str, Section], notes: list[str]
) -> str:
    indent = max(map(len, facts)) + 2
    head = "\n".join(
        textwrap.fill(
            fact, _WIDTH, initial_indent=name.ljust(indent), subsequent_indent=" " * indent
        )
        for name, fact in facts.items()
    )
    tables = [f"{heading}\n{_text_table(section)}" for heading, section in sections.items()]
    paragraphs = [textwrap.fill(note, _WIDTH) for note in notes]
    return "\n\n".join([title, head, *tables, *paragraphs])


def as_html(
    title: str, facts: dict[str, str], sections: dict[str, Section], notes: list[str]
) -> str:
    head = "".join(
        f'<tr><th>{escape(name)}</th><td style="text-align: left">{escape(fact)}</td></tr>'
        for name, fact in facts.items()
    )
    tables = "".join(
        f"<h4>{escape(heading)}</h4>{_html_table(section)}" for heading, section in sections.items()
    )
    paragraphs = "".join(f"<p>{escape(note)}</p>" for note in notes)
    body = f"<h3>{escape(title)}</h3><table>{head}</table>{tables}{paragraphs}"
    # The classes, and the span around each dollar, stop notebooks from reading names as TeX.
    body = body.replace("$", "<span>$</span>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
