"""Read X, y and the arrays beside them into one validated record."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from lqreg._core import sums
from lqreg._design.sparse import SparseRows
from lqreg._design.subsample import rows_of
from lqreg._input import misread, suspects
from lqreg._input.censoring import check_dropped_rows
from lqreg._input.encoding import INTERCEPT_COLUMN, Encoding, EncodingPlan, Outline, Specification
from lqreg._input.factors import Grouping, encode_factors
from lqreg._input.frame import Frame
from lqreg._input.matching import as_fitted
from lqreg._input.messages import shortlist
from lqreg._input.missing import usable_rows
from lqreg._input.once import Reading, remembered
from lqreg._input.reader import Reader
from lqreg._input.tables import Table, as_table
from lqreg._input.vectors import Vectors
from lqreg._limits import check_design_size
from lqreg._process import cached_property, uses_pandas
from lqreg._typing import Data, Floats, Indices, Labels, Mask

# Refuses a model that would be too large for these designs and grouping factors.
SizeCheck = Callable[[Outline, dict[str, Grouping]], None]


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
    subjects: dict[str, str]  # see `subject`

    def subject(self, argument: str) -> str:
        """How a message about "y", "time" or the like starts: with the user's name for it."""
        return self.subjects.get(argument, argument)

    @property
    def row_weights(self) -> Floats | None:
        """Both kinds of weight as one, for a model that ignores the groups."""
        if self.group_weights is None or self.codes is None:
            return self.weights
        by_row = self.group_weights[self.codes]
        if self.weights is None:
            return by_row
        return by_row * self.weights

    @property
    def total_weight(self) -> float:
        weights = self.row_weights
        if weights is None:
            return float(len(self.X))
        return float(weights.sum())

    @cached_property
    def response_moments(self) -> tuple[float, ...]:
        """Sums that are the same for two samples only if their responses and weights are."""
        power_sums = sums.powers(self.y[None], self.row_weights)
        sum_of_y, sum_of_squares, _ = power_sums[:, 0].tolist()
        return self.total_weight, sum_of_y, sum_of_squares

    def columns(self, numbers: list[int], order: Indices | None = None) -> Floats:
        """Columns as the encoding numbers them, transposed, with the rows in ``order``."""
        designs = [self.X, *self.extras]
        starts = [0, *accumulate(design.shape[1] for design in designs)]
        transposed = np.ones((len(numbers), len(self.X)))
        for row, number in enumerate(numbers):
            if number == INTERCEPT_COLUMN:
                continue
            holder = bisect_right(starts, number) - 1  # the design that has this column
            column = designs[holder][:, number - starts[holder]]
            transposed[row] = column if order is None else column[order]
        return transposed

    def take(self, rows: Indices) -> "Sample":
        """Some of the rows, with all the labels. All rows in their order give the sample itself."""
        if len(rows) == len(self.X) and (rows[1:] > rows[:-1]).all():
            return self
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
            observed=None if self.observed is None else self.observed[rows],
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


@dataclass(frozen=True)
class _Rows:
    """The usable rows, before their covariates are coded."""

    covariates: Floats | Frame
    vectors: dict[str, Any]
    factors: dict[str, Grouping]
    subjects: dict[str, str]
    n_input_rows: int
    kept: Indices | None
    n_missing: int


@uses_pandas
def read_sample(reader: Reader, X: Data, encoding: Encoding, **given: Data) -> Sample:
    """Validate the input, and code it as a fit's was.

    ``given`` may hold y, groups, time, sample_weight, group_weight, offset and observed.
    """
    _check_has_response(reader, given)
    with misread.explained(X, given.get("y")):
        reading = Reading(reader, encoding, X, given)
        return remembered(reading, lambda: _read_after_fit(reader, X, encoding, given))


@uses_pandas
def learn_sample(
    reader: Reader, X: Data, specification: Specification, check_sizes: SizeCheck, **given: Data
) -> Sample:
    """The same for a fit, which learns the encoding."""
    _check_has_response(reader, given)
    with misread.explained(X, given.get("y")):
        return _read_for_fit(reader, X, specification, check_sizes, given)


def _check_has_response(reader: Reader, given: dict[str, Data]) -> None:
    if "y" in given and given["y"] is None and reader.response is None:
        raise ValueError(f"{reader.owner} requires y to be passed, but the target y is None.")


def _read_for_fit(
    reader: Reader,
    X: Data,
    specification: Specification,
    check_sizes: SizeCheck,
    given: dict[str, Data],
) -> Sample:
    has_formula = specification.formula is not None
    # Sparse X stays so until its sizes are checked, even for a model that will make it dense.
    table = as_table(X, keep_sparse=not has_formula)
    in_options = [*reader.group_columns, reader.time_col, reader.observed_col]
    suspects.check_positions(X, [*in_options, *specification.effects])
    suspects.check_index_order(X, given)

    vectors = Vectors(reader, table, None, given)
    plan = EncodingPlan(specification, table, vectors.reserved)
    if not has_formula:
        _check_width(table, plan, reader.takes_wide)
    rows = _usable(reader, table, plan, vectors, has_formula)
    _check_covariates(rows, plan, table.named)

    encoding, designs = plan.learn(
        rows.covariates,
        list(vectors.label_keys),
        reader.takes_wide,
        check_sizes=lambda outline: check_sizes(outline, rows.factors),
    )
    if "offset" in rows.vectors:
        encoding = replace(encoding, had_offset_argument=True)
    return _as_sample(reader, encoding, designs, rows)


def _check_width(table: Table, plan: EncodingPlan, takes_wide: bool) -> None:
    """Refuse too many covariates before they are copied as floats, which may take far more."""
    n_covariates = len(plan.covariates)
    if isinstance(table.values, SparseRows):
        if not takes_wide:
            check_design_size(table.n_rows, n_covariates, "Sparse X")
    elif not plan.specification.is_penalised:
        check_design_size(1, n_covariates, "X without a penalty" if takes_wide else "X")


def _read_after_fit(reader: Reader, X: Data, encoding: Encoding, given: dict[str, Data]) -> Sample:
    has_formula = encoding.fixed.formula is not None
    table = as_table(X, keep_sparse=reader.takes_wide and not has_formula)
    table = as_fitted(table, encoding, reader.owner)
    suspects.check_index_order(X, given)

    vectors = Vectors(reader, table, encoding, given)
    rows = _usable(reader, table, encoding, vectors, has_formula)
    designs = encoding.transform(rows.covariates, reader.takes_wide)
    return _as_sample(reader, encoding, designs, rows)


def _usable(
    reader: Reader, table: Table, plan: Encoding | EncodingPlan, vectors: Vectors, has_formula: bool
) -> _Rows:
    """Refuse or drop the rows that cannot be used, and number the groups of the others."""
    covariates = table.select(plan.covariates, keep_types=has_formula)
    # A formula may deal with some columns' missing values itself.
    required_names = [name for name in plan.covariates if name not in plan.nullable]
    required = covariates
    if plan.nullable:
        required = table.select(required_names, keep_types=has_formula)

    values = vectors.values
    may_drop = reader.missing == "drop"
    kept, n_missing = usable_rows(
        required, required_names, values, may_drop, vectors.subjects, reader.n_threads
    )
    if kept is not None:
        if isinstance(plan, EncodingPlan) and "observed" in values:
            check_dropped_rows(values["y"], values["observed"], kept, values.get("sample_weight"))
        covariates = covariates.take(kept) if isinstance(covariates, Frame) else covariates[kept]
        values = {name: vector[kept] for name, vector in values.items()}

    label_columns = {name: values[key] for name, key in vectors.label_keys.items()}
    columns_by_factor = reader.factors or {name: [name] for name in label_columns}
    factors = encode_factors(label_columns, columns_by_factor)
    return _Rows(covariates, values, factors, vectors.subjects, table.n_rows, kept, n_missing)


def _check_covariates(rows: _Rows, plan: EncodingPlan, has_names: bool) -> None:
    """Look for the response, the flag and the labels among the covariates."""
    names = plan.covariates
    if has_names and "y" in rows.vectors:
        suspects.check_response_left_in(rows.covariates, names, rows.vectors["y"])
    if "observed" in rows.vectors and rows.vectors["observed"].any():
        suspects.check_flag_left_in(rows.covariates, names, rows.vectors["observed"])
    # A formula that names the labels' column means it.
    if has_names and plan.specification.formula is None:
        effects = plan.specification.effects
        for codes, labels in rows.factors.values():
            suspects.check_groups_left_in(rows.covariates, names, codes, labels, effects)


def _as_sample(reader: Reader, encoding: Encoding, designs: list[Floats], rows: _Rows) -> Sample:
    X, *extras = designs
    vectors = rows.vectors

    codes = None
    labels = np.empty(0)
    if rows.factors:
        codes, labels = min(rows.factors.values(), key=lambda factor: len(factor.labels))

    group_weights = None
    if "group_weight" in vectors:
        subject = rows.subjects["group_weight"]
        group_weights = _one_a_group(vectors["group_weight"], codes, labels, subject)

    observed = None
    if "observed" in vectors:
        observed = vectors["observed"] == 1

    return Sample(
        reader=reader,
        encoding=encoding,
        X=X,
        extras=extras,
        y=vectors.get("y", np.empty(0)),
        weights=vectors.get("sample_weight"),
        factors=rows.factors,
        codes=codes,
        labels=labels,
        group_weights=group_weights,
        time=vectors.get("time"),
        offset=encoding.total_offset(extras, vectors.get("offset")),
        observed=observed,
        n_input_rows=rows.n_input_rows,
        kept=rows.kept,
        n_missing=rows.n_missing,
        subjects=rows.subjects,
    )


def _one_a_group(weights: Floats, codes: Indices | None, labels: Labels, subject: str) -> Floats:
    """Each group's weight, from one value a row."""
    if codes is None:
        raise ValueError("group_weight needs groups: pass groups= or set group_col.")
    by_group = np.empty(len(labels))
    by_group[codes] = weights
    varies = by_group[codes] != weights
    if varies.any():
        uneven_groups = labels[np.unique(codes[varies])]
        raise ValueError(
            f"{subject} must be constant within a group, but varies in "
            f"{shortlist(uneven_groups, most=3)}. Use sample_weight for rows."
        )
    return by_group
