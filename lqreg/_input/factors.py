"""Read the labels of several grouping factors, from columns of X and from ``groups=``."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lqreg._input.labels import encode_groups, warn_of_doubtful_labels
from lqreg._input.messages import column_name, shortlist
from lqreg._input.tables import as_table, as_vector
from lqreg._typing import Data, Indices, Labels

UNNAMED = "groups"  # the factor whose labels came as an array


class Grouping(NamedTuple):
    """One grouping factor of a sample."""

    codes: Indices  # each row's position in `labels`
    labels: Labels  # distinct, and sorted


def has_several_columns(groups: Data) -> bool:
    """Whether ``groups=`` is a table, or a dict, of label columns."""
    if isinstance(groups, Mapping):
        return True
    shape: Any = getattr(groups, "shape", ())
    return len(shape) == 2 and shape[1] > 1


def named_columns(groups: Data, n_rows: int, known: Sequence[str] | None = None) -> list[str]:
    """The columns of X that ``groups=`` names; none if it holds the labels themselves.

    A list with one text a row holds labels. One of another length names columns, provided that
    any of it is among the ``known`` names, where those are given.
    """
    if isinstance(groups, str):
        return [groups]
    if not isinstance(groups, list | tuple) or len(groups) == n_rows:
        return []
    if not all(isinstance(name, str) for name in groups):
        return []
    if known is not None and set(known).isdisjoint(groups):
        return []
    return list(groups)


def same_values(first: Any, second: Any) -> bool:
    """Whether two columns have the same gaps, and equal values elsewhere, whatever their types."""
    is_missing = pd.isna(first)
    if not np.array_equal(is_missing, pd.isna(second)):
        return False
    # As objects, large integers are not rounded to floats for the comparison.
    first_objects = pd.Series(first[~is_missing]).astype(object)
    second_objects = pd.Series(second[~is_missing]).astype(object)
    return bool((first_objects == second_objects).all())


def label_columns(groups: Data, n_rows: int, expected: Sequence[str] = ()) -> dict[str, Any]:
    """The columns of ``groups=`` by name. Those without names take the ``expected`` ones."""
    if isinstance(groups, Mapping):
        columns = {str(name): values for name, values in groups.items()}
    elif has_several_columns(groups):
        columns = _columns_of_table(groups, expected)
    else:
        columns = {_name_of_lone_column(groups, expected): groups}

    if expected:
        if columns.keys().isdisjoint(expected):
            raise ValueError(
                f"groups= has the columns {shortlist(list(columns))}, but the factors need "
                f"{shortlist(expected)}."
            )
        columns = {name: values for name, values in columns.items() if name in expected}
    return {name: as_vector(values, "groups", n_rows) for name, values in columns.items()}


def _name_of_lone_column(groups: Data, expected: Sequence[str]) -> str:
    name = column_name(groups)
    if name in expected:
        return str(name)
    if len(expected) > 1:
        raise ValueError(
            f"groups= has one column, but the factors need {shortlist(expected)}. Pass a frame "
            "with those columns."
        )
    return expected[0] if expected else UNNAMED


def _columns_of_table(groups: Data, expected: Sequence[str]) -> dict[str, Any]:
    if isinstance(groups, np.ndarray):  # an array of labels must not be read as numbers
        groups = pd.DataFrame(groups)
    table = as_table(groups)
    n_columns = len(table.names)

    if table.named:
        names = table.names
    elif expected:
        names = list(expected)
    else:
        names = [f"groups{position}" for position in range(n_columns)]
    if len(names) != n_columns:
        raise ValueError(
            f"groups= has {n_columns} columns, but the factors need {shortlist(names)}."
        )
    return {name: table.column(position) for position, name in enumerate(names)}


def with_given_groups(
    in_table: dict[str, Any], groups: Data, n_rows: int, expected: Sequence[str]
) -> dict[str, Any]:
    """The label columns of X, and any others that ``groups=`` has."""
    if groups is None:
        return in_table

    if not has_several_columns(groups):
        # A splitter may have been given one of the columns of X.
        values = as_vector(groups, "groups", n_rows)
        if any(same_values(values, column) for column in in_table.values()):
            return in_table
        # If not, it stands for a factor that X lacks.
        lacking = [name for name in expected if name not in in_table]
        expected = lacking or expected

    given = label_columns(groups, n_rows, expected)
    for name in given.keys() & in_table.keys():
        if not same_values(given[name], in_table[name]):
            raise ValueError(f"groups= and the column {name!r} of X differ. Give one of them.")
    return in_table | given


def encode_factors(
    columns: dict[str, Any],
    factors: dict[str, list[str]],
) -> dict[str, Grouping]:
    """The factors whose columns are all there. The label of several columns is a tuple."""
    by_column = {}
    for name, values in columns.items():
        codes, labels = encode_groups(values)
        warn_of_doubtful_labels(labels, column=None if name == UNNAMED else name)
        by_column[name] = Grouping(codes, labels)

    by_factor = {}
    for name, sources in factors.items():
        if all(source in by_column for source in sources):
            by_factor[name] = _interaction([by_column[source] for source in sources])
    return by_factor


def _interaction(parts: list[Grouping]) -> Grouping:
    """The factor that has a level for each combination of the parts' levels that occurs."""
    if len(parts) == 1:
        return parts[0]

    # Numbering the combinations afresh after each part keeps the keys below rows × levels.
    codes = parts[0].codes
    for part in parts[1:]:
        keys = codes.astype(np.int64, copy=False) * len(part.labels) + part.codes
        _, first_rows, codes = np.unique(keys, return_index=True, return_inverse=True)

    labels_by_part = [pd.Index(part.labels[part.codes[first_rows]]).tolist() for part in parts]
    tuples = zip(*labels_by_part, strict=True)
    return Grouping(codes, np.fromiter(tuples, dtype=object, count=len(first_rows)))
