"""The response that a formula's left-hand side names."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lqreg._input import formula_syntax
from lqreg._input.columns import as_numbers
from lqreg._input.formula_columns import Numbers
from lqreg._input.formula_rowwise import check_row_by_row
from lqreg._input.formula_syntax import Variable
from lqreg._input.formula_tokens import Kind, tokenize
from lqreg._input.formula_values import Columns, evaluate
from lqreg._input.tables import Table
from lqreg._typing import Floats

_SINGLE_PRECISION = 1e-6  # y may be the same response, kept in 32 bits


class Response(NamedTuple):
    values: Floats
    positions: list[int]  # of the columns of X that it came from


def read_response(text: str, table: Table, given: Floats | None) -> Response:
    """The response from its columns in X. If X lacks them, the ``given`` one serves."""
    variable = response_variable(text)
    try:
        names = list(formula_syntax.variable_uses(variable, table.names))
    except ValueError:
        if given is None:
            raise
        return Response(given, [])

    positions = [table.names.index(name) for name in names]
    columns = {
        name: pd.Series(as_numbers(table.column(position), f"Column {name!r}"))
        for name, position in zip(names, positions, strict=True)
    }
    values = evaluate_response(text, columns, table.n_rows)
    if given is not None and not np.allclose(
        given, values, rtol=_SINGLE_PRECISION, atol=0, equal_nan=True
    ):
        raise ValueError(
            f"y and the formula's response {text!r} differ. Leave out y, or the left-hand side."
        )
    return Response(values, positions)


def response_variable(text: str) -> Variable:
    """The one term of a left-hand side."""
    tokens = [token for token in tokenize(text) if not token.is_operator("(", ")")]
    if len(tokens) == 1 and tokens[0].kind in (Kind.COLUMN, Kind.CODE):
        terms = formula_syntax.parse(text).terms
        if terms:
            return terms[0].variables[0]
    raise ValueError(
        "The formula's left-hand side must be one term, with any arithmetic inside I(), as in "
        f"I(a - b), and a number for a name in backticks; got {text!r}."
    )


def evaluate_response(text: str, columns: Columns, n_rows: int) -> Floats:
    """The left-hand side at these values of its columns."""
    variable = response_variable(text)
    learnt: dict[str, Any] = {}
    result = evaluate(variable, columns, n_rows, learnt)
    if learnt or not isinstance(result, Numbers) or result.labels is not None:
        raise ValueError(
            f"The response {text!r} must be one number that each row gives by itself. Compute the "
            "column first."
        )
    (values,) = result.columns
    if not variable.is_code:
        return values

    check_row_by_row(variable, result, columns, learnt)
    has_missing_input = np.isnan(list(columns.values())).any(axis=0)
    is_undefined = np.isnan(values) & ~has_missing_input
    if is_undefined.any():
        raise ValueError(
            f"The response {text!r} is undefined in {is_undefined.sum()} row(s), first at row "
            f"{np.argmax(is_undefined)}. Remove them, or change it."
        )
    return values
