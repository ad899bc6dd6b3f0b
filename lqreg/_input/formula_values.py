"""Evaluate a formula's variables: each is a column, or Python code that reads columns."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues

from lqreg._input.columns import as_numbers, check_not_numbers, is_text
from lqreg._input.formula_code import compile_code
from lqreg._input.formula_columns import Numbers
from lqreg._input.formula_functions import FUNCTIONS, MEASURING_FUNCTIONS, BasisTooWide, Categorised
from lqreg._input.formula_syntax import Variable
from lqreg._input.formula_tokens import SYNTAX_HINT

Columns = Mapping[str, pd.Series]
Values = Numbers | Categorised


def evaluate(variable: Variable, columns: Columns, n_rows: int, learnt: dict[str, Any]) -> Values:
    """``learnt`` is the state of center, bs and their kin, which fill it when they first run."""
    if not variable.is_code:
        return as_values(variable, columns[variable.text], n_rows)
    program = compile_code(variable.text, tuple(columns))
    with explained(variable, columns):
        result = program.run(columns, learnt, FUNCTIONS)
    return as_values(variable, result, n_rows)


def foreseen_width(variable: Variable, columns: Columns) -> int:
    """The number of columns of numbers that the variable will have, from its first row alone."""
    if not variable.is_code:
        return 1
    first_row = {name: column[:1] for name, column in columns.items()}
    program = compile_code(variable.text, tuple(columns))
    try:
        with np.errstate(all="ignore"):
            result = program.run(first_row, {}, MEASURING_FUNCTIONS)
    except BasisTooWide as basis:
        return int(basis.n_columns)
    except Exception:  # `evaluate` will report it, if it is true of all the rows too
        return 1
    shape: Any = getattr(result, "shape", ())
    return int(shape[1]) if len(shape) == 2 else 1


@contextmanager
def explained(variable: Variable, columns: Columns) -> Iterator[None]:
    """Run the user's code quietly, and turn whatever it raises into an error that names it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        for name, column in columns.items():
            if is_text(column):  # the likeliest cause
                check_not_numbers(column.unique().tolist(), name, strict=True)
        raise ValueError(
            f"The formula's term {variable.text!r} cannot be used: {type(error).__name__}: "
            f"{error}\n{SYNTAX_HINT}"
        ) from error


def as_values(variable: Variable, result: Any, n_rows: int) -> Values:
    """What the code returned, as numbers or as a factor, with one row for each of the data's."""
    if isinstance(result, Categorised):
        return result._replace(values=_one_column(variable, result.values, n_rows))
    if isinstance(result, dict) or np.ndim(result) > 1:
        numbers = _several_columns(variable, result)
        if len(numbers.columns[0]) != n_rows:
            raise depends_on_other_rows(variable)
        return numbers

    column = _one_column(variable, result, n_rows)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Categorised(column)
    if is_text(column):
        return Categorised(column.astype(object))
    return Numbers([as_numbers(column, f"The formula's term {variable.text!r}")])


def _one_column(variable: Variable, result: Any, n_rows: int) -> pd.Series:
    if np.shape(result) != (n_rows,):
        raise depends_on_other_rows(variable)
    return _with_plain_index(result if isinstance(result, pd.Series) else pd.Series(result))


def _with_plain_index(column: pd.Series) -> pd.Series:
    """The column with its rows numbered from 0, as most are already."""
    index = column.index
    if isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1:
        return column
    return column.reset_index(drop=True)


def _several_columns(variable: Variable, result: Any) -> Numbers:
    """A basis from formulaic, or any other dict, frame or matrix."""
    labels = None
    spans_intercept = False
    if isinstance(result, FactorValues):
        labels = result.__formulaic_metadata__.column_names
        spans_intercept = result.__formulaic_metadata__.spans_intercept
        result = result.__wrapped__
    if isinstance(result, dict | pd.DataFrame):
        labels = list(result)
        parts = [np.asarray(result[label]) for label in labels]
    else:
        parts = list(np.asarray(result).T)

    subject = f"The formula's term {variable.text!r}"
    if not parts or any(part.shape != parts[0].shape or part.ndim != 1 for part in parts):
        raise ValueError(f"{subject} must give one or more columns, with a number for each row.")
    columns = [as_numbers(part, subject) for part in parts]
    return Numbers(columns, list(labels or range(len(columns))), spans_intercept)


def depends_on_other_rows(variable: Variable) -> ValueError:
    return ValueError(
        f"The formula's term {variable.text!r} depends on the other rows, so predict could not "
        "repeat it. Use center(x) or scale(x), or compute the column first."
    )
