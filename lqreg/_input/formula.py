"""Formulas, through formulaic. What it learns is kept as plain data, so pickles outlive it."""

import copy
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from lqreg._input.tables import unknown_name
from lqreg._limits import check_design_size
from lqreg._typing import Floats


def _formulaic() -> Any:
    try:
        import formulaic
    except ImportError as error:
        raise ImportError("formula= needs formulaic: install lqreg's 'formula' extra.") from error
    return formulaic


@contextmanager
def _explained(formula: str) -> Iterator[None]:
    """Turn formulaic's errors, and its warning about a new level, into ours."""
    errors = _formulaic().errors
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", errors.DataMismatchWarning)
            yield
    except errors.DataMismatchWarning as error:
        detail = str(error).split(". They")[0]
        raise ValueError(
            f"formula {formula!r} met a level that fit did not see. {detail}"
        ) from None
    except (errors.FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"formula {formula!r} cannot be used: {error}\nList the columns by name, in backticks "
            "if they hold dots or spaces. R's factor(x) is C(x) here, and its I(x^2) is I(x**2)."
        ) from error


def _parse(formula: Any, intercept: bool = True) -> Any:
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'age * Sex'; got {formula!r}.")
    unquoted = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", formula)
    if "~" in unquoted.strip().removeprefix("~"):
        raise ValueError(
            f"formula takes the right-hand side only: write {formula.split('~', 1)[1].strip()!r}, "
            "and pass the response as y."
        )
    if "|" in re.sub(r"\{[^}]*\}|\w\([^)]*\)", "", unquoted):
        raise ValueError(
            f"formula {formula!r} has a '|' term. Name the groups in group_col, and their effects "
            "in random_effects."
        )
    text = formula.strip().removeprefix("~") + ("" if intercept else " - 1")
    with _explained(formula):
        return _formulaic().Formula(text)


def variables(formula: str, columns: list[str]) -> list[str]:
    """The columns of X that the formula uses."""
    from formulaic.transforms import TRANSFORMS

    used = set()
    for term in _parse(formula):
        for factor in term.factors:
            if factor.eval_method.value == "python":
                used |= set(_columns_in(factor.expr, columns))
                names = re.findall(r"\(\s*([^\W\d]\w*)\s*[,)]", factor.expr)
                wanted = [name for name in names if name not in TRANSFORMS]
            else:
                wanted = [factor.expr] if factor.eval_method.value == "lookup" else []
            for name in wanted:
                if name not in columns:
                    raise ValueError(unknown_name("formula", name, columns))
                used.add(name)
    return [name for name in columns if name in used]


def _columns_in(code: str, columns: Any) -> list[str]:
    """The columns that a piece of Python mentions, but not as a function or a keyword."""
    found = re.findall(r"`([^`]*)`|Q\(['\"](.*?)['\"]\)|([^\W\d]\w*)\b(?!\s*(?:\(|=[^=]))", code)
    words = {word for match in found for word in match}
    return [name for name in columns if name in words]


def makes_factor_of(formula: str, name: str) -> bool:
    return bool(re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", formula))


def _most_columns(parsed: Any, frame: pd.DataFrame) -> int:
    """An upper bound on the dummies, found before any is built."""

    def width(factor: Any) -> int:
        names = [factor.expr] if factor.expr in frame else _columns_in(factor.expr, frame)
        return math.prod(
            frame[name].nunique()
            for name in names
            if factor.expr.startswith("C(") or frame[name].dtype == "category"
        )

    return sum(math.prod(map(width, term.factors)) for term in parsed)


def learn(
    formula: str, frame: pd.DataFrame, intercept: bool
) -> tuple[dict[str, Any], bool, list[str], dict[str, list[int]]]:
    """The state for ``apply``, whether there is an intercept, the column names and the terms."""
    parsed = _parse(formula, intercept)
    check_design_size(len(frame), _most_columns(parsed, frame), f"formula {formula!r}")
    with _explained(formula):
        design = parsed.get_model_matrix(frame, na_action="ignore", context={})
    spec = design.model_spec
    intercept = any(str(term) == "1" for term in parsed)
    state = {
        "text": formula,
        "intercept": intercept,
        "transforms": dict(spec.transform_state),
        "categories": {
            factor: list(encoder["categories"])
            for factor, (_, encoder) in spec.encoder_state.items()
            if "categories" in encoder
        },
    }
    terms = {
        str(term): [position - intercept for position in positions]
        for term, positions in spec.term_indices.items()
        if str(term) != "1"
    }
    names = [str(name) for name in spec.column_names[intercept:]]
    _check_row_by_row(state, frame, np.asarray(design, dtype=float)[:, int(intercept) :], names)
    return state, intercept, names, terms


def _check_row_by_row(
    state: dict[str, Any], frame: pd.DataFrame, design: Floats, names: list[str]
) -> None:
    """A term such as ``x - x.mean()`` would mean something else for every batch of rows."""
    numbers = frame.select_dtypes("number")
    for row in {0, *numbers.to_numpy().argmin(axis=0)[:4].tolist()}:
        alone = apply(state, frame.iloc[[row]])[0]
        slack = 1e-9 * np.abs(np.nan_to_num(design[row], posinf=0, neginf=0)).max(initial=0)
        differs = np.flatnonzero(~np.isclose(alone, design[row], 1e-7, slack, equal_nan=True))
        if len(differs):
            raise ValueError(
                f"The formula's column {names[differs[0]]!r} depends on the other rows, so predict "
                "could not repeat it. Use center(x) or scale(x), or compute the column first."
            )


def check_defined(design: Floats, names: list[str]) -> None:
    undefined = np.isnan(design).sum(axis=0)
    if undefined.any():
        column = int(np.argmax(undefined))
        raise ValueError(
            f"The formula's column {names[column]!r} is NaN in {undefined[column]} row(s), whose "
            "values are outside its domain or infinite. Remove those rows, or change the term."
        )


def apply(state: dict[str, Any], frame: pd.DataFrame) -> Floats:
    """The design without its intercept."""
    formulaic = _formulaic()
    categorical = formulaic.parser.types.Factor.Kind.CATEGORICAL
    spec = formulaic.ModelSpec(
        formula=_parse(state["text"], state["intercept"]),
        na_action="ignore",
        transform_state=copy.deepcopy(state["transforms"]),
        encoder_state={
            factor: (categorical, {"categories": list(levels)})
            for factor, levels in state["categories"].items()
        },
    )
    with _explained(state["text"]):
        design = spec.get_model_matrix(frame, context={})
    return np.asarray(design, dtype=float)[:, int(state["intercept"]) :]
