"""Gather all that has one value a row, whether from an argument or from a column of X."""

from typing import Any

import numpy as np
import pandas as pd

from lqreg._input.censoring import as_flag, split_survival_array
from lqreg._input.columns import as_numbers
from lqreg._input.dates import is_dated
from lqreg._input.encoding import Encoding
from lqreg._input.factors import (
    UNNAMED,
    has_several_columns,
    named_columns,
    same_values,
    with_given_groups,
)
from lqreg._input.messages import shortlist, subject_of
from lqreg._input.missing import NUMERIC
from lqreg._input.reader import Reader
from lqreg._input.response import read_response
from lqreg._input.tables import Table, as_vector
from lqreg._typing import Data

_COLUMN_SUBJECTS = {"groups": "The group column", "time": "The time column"}


class Vectors:
    """The response, labels, times, weights, offset and flag. ``encoding`` is None in ``fit``."""

    def __init__(
        self, reader: Reader, table: Table, encoding: Encoding | None, given: dict[str, Data]
    ) -> None:
        self._reader = reader
        self._table = table
        self._encoding = encoding

        self.values: dict[str, Any] = {}  # by argument, but for the labels of several factors
        self.subjects: dict[str, str] = {}  # how a message starts that is about each
        self.label_keys: dict[str, str] = {}  # from each column of labels to its key in `values`
        self.reserved: list[int] = []  # the columns of X that were taken, and are no covariates

        arguments = {name: values for name, values in given.items() if values is not None}
        if reader.takes_flag and "y" in given:
            response = split_survival_array(given["y"])
            self._add_flag(arguments.pop("observed", None), response.flag)
            if response.flag is not None:
                arguments["y"] = response.times

        groups = arguments.pop("groups", None)
        for name, values in arguments.items():
            self._add_argument(name, values)
        self._add_column("time", reader.time_col, "time_col")

        self._add_groups(groups)

        if reader.response is not None and "y" in given:
            self._add_response(reader.response)

    def _add_argument(self, name: str, given: Data) -> None:
        subject = subject_of(name, given)
        values = as_vector(given, name, self._table.n_rows, self._table.wall_clock)
        if name in NUMERIC:
            values = as_numbers(values, subject)
        self.values[name] = values
        self.subjects[name] = subject

    def _add_response(self, text: str) -> None:
        values, positions = read_response(text, self._table, self.values.get("y"))
        self.values["y"] = values
        if positions:  # if not, X lacks the response, and y serves
            self.subjects["y"] = f"The response {text!r}"
        self.reserved += positions

    def _add_flag(self, observed: Data, flag_in_y: Data) -> None:
        """The censoring flag may come from three places, which must then agree."""
        sources = {}
        if observed is not None:
            as_given = as_vector(observed, "observed", self._table.n_rows)
            sources[subject_of("observed", observed)] = as_given
        if flag_in_y is not None:
            sources["The flag in y"] = as_vector(flag_in_y, "y", self._table.n_rows)
        position = self._position(self._reader.observed_col, "observed_col")
        if position is not None:
            sources[f"The column {self._table.names[position]!r}"] = self._table.column(position)
            self.reserved.append(position)

        for subject, values in sources.items():
            flag = as_flag(values, subject)
            first_flag = self.values.setdefault("observed", flag)
            if not np.array_equal(flag, first_flag, equal_nan=True):
                raise ValueError(
                    f"The censoring flags differ: {shortlist(list(sources))}. Give one of them."
                )
            self.subjects["observed"] = subject

    def _position(self, column: Any, option: str) -> int | None:
        """Where the column is that an option names. After the fit, it may be absent."""
        if column is None:
            return None
        if self._encoding is None:
            return self._table.position(column, option)

        # The table now has the fit's names, though perhaps in another order.
        if isinstance(column, tuple):
            column = self._encoding.labels.index(column)
        if not isinstance(column, str):
            column = self._encoding.inputs[column]
        if column not in self._table.names:
            return None
        return self._table.position(column, option)

    def _add_column(self, argument: str, column: Any, option: str) -> str | None:
        """Take the column that an option names in place of an argument, and return its name."""
        if isinstance(column, list):
            raise TypeError(_one_column_only(option, column, argument))
        position = self._position(column, option)
        if position is None:
            return None

        name = self._table.names[position]
        values = self._table.column(position)
        if argument in self.values and not same_values(values, self.values[argument]):
            raise ValueError(
                f"{argument}= and the column {name!r} that {option} names differ. Give one of them."
            )
        self.values[argument] = values
        self.subjects[argument] = f"{_COLUMN_SUBJECTS[argument]} {name!r}"
        stays_covariate = argument == "time" and self._reader.keeps_time and not is_dated(values)
        if not stays_covariate:
            self.reserved.append(position)
        return name

    def _add_groups(self, groups: Data) -> None:
        """``groups`` holds labels, or names the columns of X that do."""
        names = named_columns(groups, self._table.n_rows, self._table.names)
        if not names:
            if self._matches_by_name() or self._takes_table(groups):
                self._add_factors(groups)
            else:
                self._add_one_factor(groups)
            return

        # A column that groups= names is no covariate, just as if group_col had named it.
        positions = [self._table.position(name, "groups") for name in names]
        self.reserved += positions
        columns = {
            name: self._table.column(position)
            for name, position in zip(names, positions, strict=True)
        }
        if len(columns) < len(names):
            raise ValueError(f"groups= names the same column twice: {names!r}.")

        if len(names) > 1:
            if not self._reader.takes_factors:
                raise ValueError(_one_column_only("groups=", names, "groups"))
            self._add_factors(columns)
        elif self._matches_by_name():
            self._add_factors(pd.Series(columns[names[0]], name=names[0]))
        else:
            self._add_one_factor(columns[names[0]], names[0])

    def _matches_by_name(self) -> bool:
        """Whether the options, or the fit, have given names to what may be several factors."""
        if not self._reader.takes_factors:
            return False
        if self._reader.factors is not None or isinstance(self._reader.group_col, list):
            return True
        return self._encoding is not None and len(self._encoding.label_columns) > 1

    def _takes_table(self, groups: Data) -> bool:
        return self._reader.takes_factors and has_several_columns(groups)

    def _add_one_factor(self, labels: Data, name: str | None = None) -> None:
        """``name`` is that of the column of X from which the labels came, if they did."""
        if labels is not None:
            self._add_argument("groups", labels)
        if name is not None:
            self.subjects["groups"] = f"The group column {name!r}"
        name = self._add_column("groups", self._reader.group_col, "group_col") or name
        if "groups" in self.values:
            self.label_keys[name or UNNAMED] = "groups"

    def _add_factors(self, groups: Data) -> None:
        in_table = self._label_columns_of_table()
        if self._reader.factors is not None:
            expected = self._reader.factor_columns
        elif self._encoding is not None:
            expected = self._encoding.label_columns
        else:
            expected = list(in_table)
        columns = with_given_groups(in_table, groups, self._table.n_rows, expected)

        if self._encoding is None:  # a prediction can do without a factor, but a fit cannot
            for name in expected:
                if name not in columns:
                    raise ValueError(self._table.no_such_column(name, "A random term"))

        for name, values in columns.items():
            key = f"groups: {name}"  # a column may have the name of an argument
            self.values[key] = values
            self.subjects[key] = f"The group column {name!r}"
            self.label_keys[name] = key

    def _label_columns_of_table(self) -> dict[str, Any]:
        """The columns of X that the random terms, or else ``group_col``, name."""
        if self._reader.factors is not None:
            columns = [name for name in self._reader.factor_columns if name in self._table.names]
        else:
            columns = self._reader.group_columns

        in_table = {}
        for column in columns:
            position = self._position(column, "group_col")
            if position is None:
                continue
            name = self._table.names[position]
            if name in in_table:
                raise ValueError(f"group_col names the same column twice: {columns!r}.")
            in_table[name] = self._table.column(position)
            self.reserved.append(position)
        return in_table


def _one_column_only(option: str, columns: list[Any], argument: str) -> str:
    message = f"{option} must be one column here; got {columns!r}."
    if argument == "groups":
        return f"{message} QuantileMixedRegressor takes several grouping factors."
    return message
