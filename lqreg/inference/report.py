"""A summary as text and as HTML."""

import textwrap
from html import escape
from typing import Any

import pandas as pd

from lqreg._typing import Floats

_WIDTH = 88


def describe_method(method: str, unit: str, replicates: Any, failures: dict[str, int]) -> str:
    if method == "nid":
        return "nid, with the Hall-Sheather bandwidth"
    if method == "sandwich":
        return f"sandwich, over {unit}"
    failed = "".join(f"; {count} more failed, as {cause}" for cause, count in failures.items())
    return f"bootstrap, {len(replicates)} resamples of {unit}{failed}"


def describe_contrast(weights: Floats, names: pd.Index) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} * '}{name}"
        for weight, name in zip(weights, names, strict=True)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ") or "0"


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    cells = table.map(lambda value: f"{value:#.5g}".rstrip(".") if value else "0")
    if "p_value" in table:
        cells["p_value"] = [f"{p:.4f}" if p >= 1e-4 else "<0.0001" for p in table["p_value"]]
    cells = cells.mask(table.isna(), "")
    cells["std_error"] = cells["std_error"].mask(table["std_error"].isna(), "aliased")
    return cells


def as_text(
    title: str, facts: dict[str, str], sections: dict[str, pd.DataFrame], notes: list[str]
) -> str:
    indent = max(map(len, facts)) + 2
    head = [
        textwrap.fill(
            fact, _WIDTH, initial_indent=name.ljust(indent), subsequent_indent=" " * indent
        )
        for name, fact in facts.items()
    ]
    with pd.option_context("display.max_colwidth", None):
        tables = [
            f"{name}\n{_cells(table).to_string(col_space=10)}" for name, table in sections.items()
        ]
    return "\n\n".join(
        [title, "\n".join(head), *tables, *(textwrap.fill(note, _WIDTH) for note in notes)]
    )


def as_html(
    title: str, facts: dict[str, str], sections: dict[str, pd.DataFrame], notes: list[str]
) -> str:
    head = "".join(
        f'<tr><th>{escape(name)}</th><td style="text-align: left">{escape(fact)}</td></tr>'
        for name, fact in facts.items()
    )
    with pd.option_context("display.max_colwidth", None):
        tables = "".join(
            f"<h4>{escape(name)}</h4>{_cells(table).to_html(escape=True, border=0)}"
            for name, table in sections.items()
        )
    foot = "".join(f"<p>{escape(note)}</p>" for note in notes)
    body = f"<h3>{escape(title)}</h3><table>{head}</table>{tables}{foot}"
    # The classes, and the span around each dollar, stop notebooks from reading names as TeX.
    return f'<div class="tex2jax_ignore mathjax_ignore">{body.replace("$", "<span>$</span>")}</div>'
