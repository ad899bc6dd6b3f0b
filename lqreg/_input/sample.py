"""Read X, y and the arrays beside them into one validated record."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from lqreg._core import sums
from lqreg._design.sparse import SparseRows
from lqreg._design.subsample import rows_of
from lqreg._input import suspects
from lqreg._input.censoring import as_flag, split_survival_array
from lqreg._input.columns import as_numbers
from lqreg._input.encoding import INTERCEPT_COLUMN, Encoding, EncodingPlan, Specification
from lqreg._input.factors import (
    Grouping,
    encode_factors,
    has_several_columns,
    same_values,
    with_given_groups,
)
from lqreg._input.matching import as_fitted
from lqreg._input.messages import shortlist
from lqreg._input.missing import NUMERIC, usable_rows
from lqreg._input.response import read_response
from lqreg._input.tables import Table, as_table, as_vector
from lqreg._limits import check_design_size
from lqreg._parallel import kernel_threads
from lqreg._process import cached_property, uses_pandas
from lqreg._storage import stored
from lqreg._typing import Data, Floats, Indices, Labels, Mask


@stored("reader")
@dataclass(frozen=True)
class Reader:
    """An estimator's options for reading data, in ``fit`` and after it."""

    owner: str  # the estimator's name, for messages
    missing: str
    n_jobs: int | None
    group_col: Any = None
    time_col: Any = None
    response: str | None = None  # a formula's left-hand side
    takes_wide: bool = False  # whether the model takes a sparse design, and any number of columns
    takes_factors: bool = False  # whether the model may have several grouping factors
    factors: dict[str, list[str]] | None = None  # the columns of those that its options name
    takes_flag: bool = False  # whether the response may be censored
    observed_col: Any = None

    def without_groups(self) -> "Reader":
        return replace(self, group_col=None, takes_factors=False, factors=None)

    @property
    def n_threads(self) -> int:
        return kernel_threads(self.n_jobs)


@dataclass(frozen=True, kw_only=True)
class Sample:
    """The usable rows, in the order of the input. X may be the user's own array, or sparse."""

    reader: Reader
    encoding: Encoding
    X: Floats
    extras: list[Floats]  # the designs of the encoding's extra codings
    y: Floats  # empty when there is no response
    weights: Floats | None
    factors: dict[str, Grouping]
    codes: Indices | None  # each row's position in `labels`
    labels: Labels  # of the factor with fewest levels
    group_weights: Floats | None  # one a group
    time: Any
    offset: Floats | None
    observed: Mask | None
    n_input_rows: int
    kept: Indices | None  # None when all rows are
    n_missing: int

    @property
    def row_weights(self) -> Floats | None:
        """Both kinds of weight as one, for a model that ignores the groups."""
        if self.group_weights is None or self.codes is None:
            return self.weights
        return self.group_weights[self.codes] * (1 if self.weights is None else self.weights)

    @property
    def total_weight(self) -> float:
        weights = self.row_weights
        return float(len(self.X) if weights is None else weights.sum())

    @cached_property
    def response_moments(self) -> tuple[float, ...]:
        """Sums that are the same for two samples only if their responses and weights are."""
        first, second, _ = sums.powers(self.y[None], self.row_weights)[:, 0].tolist()
        return self.total_weight, first, second

    def columns(self, numbers: list[int], order: Indices | None = None) -> Floats:
        """Columns as the encoding numbers them, transposed, with the rows in ``order``."""
        designs = [self.X, *self.extras]
        firsts = [0, *accumulate(design.shape[1] for design in designs)]
        result = np.ones((len(numbers), len(self.X)))
        for k, number in enumerate(numbers):
            if number != INTERCEPT_COLUMN:
                which = bisect_right(firsts, number) - 1
                column = designs[which][:, number - firsts[which]]
                result[k] = column if order is None else column[order]
        return result

    def take(self, rows: Indices) -> "Sample":
        """Some of the rows, with all the labels."""
        return replace(
            self,
            X=rows_of(self.X, rows),
            extras=[design[rows] for design in self.extras],
            y=self.y[rows],
            weights=None if self.weights is None else self.weights[rows],
            factors={
                name: Grouping(codes[rows], labels)
                for name, (codes, labels) in self.factors.items()
            },
            codes=None if self.codes is None else self.codes[rows],
        )

    def with_designs(self, designs: list[Floats]) -> "Sample":
        """The same rows with other covariates. ``designs`` are those of ``Encoding.transform``."""
        X, *extras = designs
        offset = self.offset
        if offset is not None and self.encoding.has_offset:
            old_part = self.encoding.formula_offset(self.extras)
            offset = (offset - old_part) + self.encoding.formula_offset(extras)
        return replace(self, X=X, extras=extras, offset=offset)

    def dense(self) -> "Sample":
        if not isinstance(self.X, SparseRows):
            return self
        check_design_size(len(self.X), self.X.shape[1], "Sparse X")
        return replace(self, X=self.X.toarray())

    def to_input_rows(self, values: Floats) -> Floats:
        """Results for the usable rows, with NaN at the others."""
        if self.kept is None:
            return values
        full = np.full((self.n_input_rows, *values.shape[1:]), np.nan)
        full[self.kept] = values
        return full


@uses_pandas
def read_sample(reader: Reader, X: Data, model: Encoding | Specification, **given: Data) -> Sample:
    """Validate the input, with the encoding of a fit, or learning one for a specification.

    ``given`` may hold y, groups, time, sample_weight, group_weight, offset and observed.
    """
    if "y" in given and given["y"] is None and reader.response is None:
        raise ValueError(f"{reader.owner} requires y to be passed, but the target y is None.")
    encoding = model if isinstance(model, Encoding) else None
    typed = (model.fixed if isinstance(model, Encoding) else model).formula is not None
    table = as_table(X, keep_sparse=reader.takes_wide and not typed)
    if isinstance(model, Encoding):
        table = as_fitted(table, model, reader.owner)
    else:
        named = [*_listed(reader.group_col), reader.time_col, reader.observed_col]
        suspects.check_positions(X, [*named, *model.effects])
    suspects.check_index_order(X, given)
    vectors, sources, reserved = _read_vectors(reader, table, encoding, given)
    plan = model if isinstance(model, Encoding) else EncodingPlan(model, table, reserved)

    covariates = table.select(plan.covariates, keep_types=typed)
    needed = [name for name in plan.covariates if name not in plan.nullable]
    complete = table.select(needed, keep_types=typed) if plan.nullable else covariates
    kept, n_missing = usable_rows(
        complete, needed, vectors, reader.missing == "drop", reader.n_threads
    )
    if kept is not None:
        covariates = (covariates.iloc if isinstance(covariates, pd.DataFrame) else covariates)[kept]
        vectors = {name: values[kept] for name, values in vectors.items()}
    columns = {name: vectors[_label_key(name, sources)] for name in sources}
    factors = encode_factors(columns, reader.factors or {name: [name] for name in sources})
    codes, labels = (
        min(factors.values(), key=lambda f: len(f.labels)) if factors else (None, np.empty(0))
    )

    if isinstance(plan, Encoding):
        encoding, designs = plan, plan.transform(covariates, reader.takes_wide)
    else:
        if table.named and "y" in vectors:
            suspects.check_response_left_in(covariates, plan.covariates, vectors["y"])
        if "observed" in vectors and vectors["observed"].any():
            suspects.check_flag_left_in(covariates, plan.covariates, vectors["observed"])
        for factor in factors.values() if table.named and not typed else ():
            effects = plan.specification.effects
            suspects.check_groups_left_in(
                covariates, plan.covariates, factor.codes, factor.labels, effects
            )
        encoding, designs = plan.learn(covariates, sources, reader.takes_wide)
        encoding = replace(encoding, had_offset_argument="offset" in vectors)
    return Sample(
        reader=reader,
        encoding=encoding,
        X=designs[0],
        extras=designs[1:],
        y=vectors.get("y", np.empty(0)),
        weights=vectors.get("sample_weight"),
        factors=factors,
        codes=codes,
        labels=labels,
        group_weights=_one_a_group(vectors.get("group_weight"), codes, labels),
        time=vectors.get("time"),
        offset=encoding.total_offset(designs[1:], vectors.get("offset")),
        observed=vectors["observed"] == 1 if "observed" in vectors else None,
        n_input_rows=table.n_rows,
        kept=kept,
        n_missing=n_missing,
    )


def _listed(columns: Any) -> list[Any]:
    return columns if isinstance(columns, list) else [] if columns is None else [columns]


def _label_key(name: str, sources: list[str]) -> str:
    """What a column of labels is called among the vectors, and so in messages."""
    return "groups" if len(sources) == 1 else f"The group column {name!r}"


def _read_vectors(
    reader: Reader, table: Table, encoding: Encoding | None, given: dict[str, Data]
) -> tuple[dict[str, Any], list[str], list[int]]:
    """All that has one value a row; the names of the label columns; and the columns of X used."""
    groups, flagged = given.get("groups"), reader.takes_flag and "y" in given
    flag, reserved = _read_flag(reader, table, encoding, given) if flagged else (None, [])
    if flagged:
        given = given | {"y": split_survival_array(given["y"])[0], "observed": flag}
    several = reader.takes_factors and (
        reader.factors is not None
        or isinstance(reader.group_col, list)
        or has_several_columns(groups)
        or (encoding is not None and len(encoding.label_columns) > 1)
    )
    vectors = {
        name: as_vector(values, name, table.n_rows, table.wall_clock)
        for name, values in given.items()
        if values is not None and not (several and name == "groups")
    }
    vectors |= {name: as_numbers(vectors[name], name) for name in NUMERIC if name in vectors}
    reserved += _take_column(table, encoding, reader.time_col, "time_col", vectors, "time")
    if several:
        columns, positions = _label_columns(reader, table, encoding, groups)
        sources = list(columns)
        vectors |= {_label_key(name, sources): columns[name] for name in sources}
    else:
        positions = _take_column(table, encoding, reader.group_col, "group_col", vectors, "groups")
        sources = [table.names[positions[0]] if positions else "groups"] * ("groups" in vectors)
    if reader.response is not None and "y" in given:
        vectors["y"], own = read_response(reader.response, table, vectors.get("y"))
        reserved += own
    return vectors, sources, reserved + positions


def _read_flag(
    reader: Reader, table: Table, encoding: Encoding | None, given: dict[str, Data]
) -> tuple[Floats | None, list[int]]:
    """The censoring flag from whichever places have it, and its position in X."""
    positions = _position(table, encoding, reader.observed_col, "observed_col")
    sources = {
        "observed": given.get("observed"),
        "The flag in y": split_survival_array(given["y"])[1],
        **{f"The column {table.names[j]!r}": table.column(j) for j in positions},
    }
    flags = {
        name: as_flag(as_vector(values, name, table.n_rows), name)
        for name, values in sources.items()
        if values is not None
    }
    first = next(iter(flags.values()), None)
    if first is not None and any(not np.array_equal(first, one, True) for one in flags.values()):
        raise ValueError(f"The censoring flags differ: {shortlist(list(flags))}. Give one of them.")
    return first, positions


def _position(table: Table, encoding: Encoding | None, column: Any, option: str) -> list[int]:
    """Where the column is. After the fit, it may be absent."""
    if column is not None and encoding is not None:
        if isinstance(column, tuple):
            column = encoding.labels.index(column)
        column = column if isinstance(column, str) else encoding.inputs[column]
        column = column if column in table.names else None
    return [] if column is None else [table.position(column, option)]


def _take_column(
    table: Table,
    encoding: Encoding | None,
    column: Any,
    option: str,
    vectors: dict[str, Any],
    name: str,
) -> list[int]:
    """Add the column that an option names to ``vectors``, and return its position."""
    if isinstance(column, list):
        raise TypeError(
            f"{option} must be one column here; got {column!r}. QuantileMixedRegressor takes "
            "several grouping factors."
        )
    positions = _position(table, encoding, column, option)
    for position in positions:
        values = table.column(position)
        if name in vectors and not same_values(values, vectors[name]):
            raise ValueError(
                f"{name}= and the column {table.names[position]!r} that {option} names differ. "
                "Give one of them."
            )
        vectors[name] = values
    return positions


def _label_columns(
    reader: Reader, table: Table, encoding: Encoding | None, groups: Data
) -> tuple[dict[str, Any], list[int]]:
    """The labels of several factors by column, and the positions of those that are in X."""
    expected = list(
        dict.fromkeys(name for names in (reader.factors or {}).values() for name in names)
    )
    columns = (
        [name for name in expected if name in table.names]
        if expected
        else _listed(reader.group_col)
    )
    positions = [j for column in columns for j in _position(table, encoding, column, "group_col")]
    if len(set(positions)) < len(positions):
        raise ValueError(f"group_col names the same column twice: {reader.group_col!r}.")
    in_table = {table.names[j]: table.column(j) for j in positions}
    expected = expected or (list(in_table) if encoding is None else encoding.label_columns)
    found = with_given_groups(in_table, groups, table.n_rows, expected)
    for name in expected if encoding is None else ():
        if name not in found:
            table.position(name, "A random term")  # for its error
    return found, positions


def _one_a_group(weights: Floats | None, codes: Indices | None, labels: Labels) -> Floats | None:
    if weights is None:
        return None
    if codes is None:
        raise ValueError("group_weight needs groups: pass groups= or set group_col.")
    by_group = np.empty(len(labels))
    by_group[codes] = weights
    varies = by_group[codes] != weights
    if varies.any():
        raise ValueError(
            f"group_weight must be constant within a group, but varies in "
            f"{shortlist(labels[np.unique(codes[varies])], 3)}. Use sample_weight for rows."
        )
    return by_group
