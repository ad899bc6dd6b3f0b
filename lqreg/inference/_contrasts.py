"""Read the linear combinations that users ask about."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lqreg._input.messages import unknown_name
from lqreg._typing import Data, Floats, Mask

SAME_QUANTILE = 1e-12  # so that 0.7 finds the 0.7000000000000001 of a linspace


def without_quantile(name: Any) -> Any:
    """The text of a parameter's name, which is text or else ``(quantile, text)``."""
    if not isinstance(name, tuple):
        return name
    _, text = name
    return text


def is_at_quantile(name: Any, tau: float) -> bool:
    """A name without a quantile is at any."""
    if not isinstance(name, tuple):
        return True
    quantile, _ = name
    return bool(abs(quantile - tau) < SAME_QUANTILE)


def _is_name(item: Any) -> bool:
    match item:
        case str() | tuple((float(), str())):
            return True
    return False


def _matches(name: Any, known: Any) -> bool:
    if isinstance(name, tuple) and isinstance(known, tuple):
        quantile, text = known
        return bool(without_quantile(name) == text) and is_at_quantile(name, quantile)
    return bool(name == known)


def _position(name: Any, names: list[Any]) -> int | None:
    return next((k for k, known in enumerate(names) if _matches(name, known)), None)


def expand_terms(weights: Any, names: list[Any], terms: Mapping[str, list[str]]) -> Any:
    """Replace the name of a term by those of its columns; with no quantile, at every one."""
    items = [weights] if _is_name(weights) else weights
    if not isinstance(items, list | tuple):
        return weights
    expanded = []
    for item in items:
        if _is_name(item) and _position(item, names) is None:
            # An unknown name stays, for the error that suggests a known one.
            expanded += _names_in_term(item, names, terms) or [item]
        else:
            expanded.append(item)
    return expanded


def _names_in_term(term: Any, names: list[Any], terms: Mapping[str, list[str]]) -> list[Any]:
    """Those of a term's columns, at its quantile or else at all. A column is a term of one."""
    text = without_quantile(term)
    columns = [text]
    for spelling, term_columns in terms.items():
        if spelling.replace(" ", "") == text.replace(" ", ""):
            columns = term_columns
            break
    if isinstance(term, tuple):
        quantile, _ = term
        return [name for column in columns for name in names if _matches((quantile, column), name)]
    return [name for column in columns for name in names if without_quantile(name) == column]


def contrast_matrix(weights: Any, names: list[Any], is_coefficient: Mask) -> Floats:
    """A row for each combination, and a column for each parameter."""
    if isinstance(weights, pd.DataFrame):
        combinations = weights.to_dict("records")
    elif _is_name(weights) or isinstance(weights, Mapping | pd.Series):
        combinations = [weights]
    else:
        combinations = list(weights)
    # A flat list of numbers is one combination.
    if all(isinstance(item, int | float | np.number) for item in combinations):
        combinations = [combinations]
    return np.array([_row(combination, names, is_coefficient) for combination in combinations])


def _row(weights: Any, names: list[Any], is_coefficient: Mask) -> Floats:
    if _is_name(weights):
        return _row_by_name({weights: 1.0}, names)
    if isinstance(weights, Mapping | pd.Series):
        return _row_by_name(weights, names)

    row = np.zeros(len(names))
    n_coefs = is_coefficient.sum()
    if np.shape(weights) == row.shape:
        row[:] = weights
    elif np.shape(weights) == (n_coefs,):
        row[is_coefficient] = weights
    else:
        raise ValueError(
            f"A contrast needs a weight for each of the {n_coefs} coefficients or of "
            f"the {len(row)} parameters; got shape {np.shape(weights)}."
        )
    return row


def _row_by_name(weights: Any, names: list[Any]) -> Floats:
    row = np.zeros(len(names))
    for name, weight in weights.items():
        position = _position(name, names)
        if position is None:
            raise ValueError(unknown_name("The contrast", name, [str(known) for known in names]))
        row[position] = weight
    return row


def null_values(value: Data, count: int) -> Floats:
    """The value of each of ``count`` combinations under the null hypothesis."""
    if isinstance(value, pd.Series | Mapping) or np.shape(value) not in [(), (1,), (count,)]:
        raise ValueError(
            f"value must be a number, or a plain list of {count}, in the order of the combinations."
        )
    return np.broadcast_to(np.asarray(value, dtype=float), count)
