"""Markdown tables, with no more digits than a rerun would bear out."""

import math
from collections.abc import Callable, Iterable
from typing import Any

Row = dict[str, Any]  # from a heading to a cell; a heading that a row lacks leaves its cell empty

_ROUNDING_ERROR = 1e-14


def markdown(rows: Iterable[Row]) -> str:
    """A table whose headings are in the order in which the rows first use them."""
    rows = list(rows)
    if not rows:
        return ""
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    lines = [_line(headings), _line(["---"] * len(headings))]
    for row in rows:
        lines.append(_line(row.get(heading, "") for heading in headings))
    return "\n".join(lines)


def _line(cells: Iterable[Any]) -> str:
    escaped = [str(cell).replace("|", r"\|") for cell in cells]
    return f"| {' | '.join(escaped)} |"


def rounded(value: float) -> str:
    """Two significant digits, with no exponent."""
    if not math.isfinite(value):
        return ""
    if value == 0:
        return "0"
    scientific = f"{value:.1e}"
    _, exponent = scientific.split("e")
    decimals = max(0, 1 - int(exponent))
    return f"{float(scientific):,.{decimals}f}"


def ratio(value: float) -> str:
    return f"{rounded(value)}×" if math.isfinite(value) else ""


def fixed(value: float, decimals: int = 2) -> str:
    return f"{value:z.{decimals}f}"


def share(value: float) -> str:
    return f"{value:z.1%}"


def change(value: float) -> str:
    """A ratio near 1 as a difference, which two significant digits of the ratio would hide."""
    return f"{value - 1:+z.1%}"


def tiny(value: float) -> str:
    """A relative error, of which only the order matters."""
    return "0" if abs(value) < _ROUNDING_ERROR else f"{value:.0e}"


def span(values: Iterable[float], style: Callable[[float], str]) -> str:
    values = list(values)
    low = style(min(values))
    high = style(max(values))
    return low if low == high else f"{low} to {high}"


def mean_and_span(values: Iterable[float], style: Callable[[float], str]) -> str:
    values = list(values)
    return f"{style(sum(values) / len(values))} ({span(values, style)})"


def mean_and_largest(values: Iterable[float], style: Callable[[float], str]) -> str:
    values = list(values)
    return f"{style(sum(values) / len(values))} ({style(max(values))})"
