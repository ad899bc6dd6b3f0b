"""Average slopes and contrasts of the fixed part, for the columns that users gave.

Each column is changed in every row, and the rows are coded again, so an effect passes through
interactions, splines and transformations. A slope is a central difference of the design.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from lqreg._design.linalg import moves_along, null_space
from lqreg._design.scaling import learn_scaling
from lqreg._design.sparse import SparseRows, product
from lqreg._input import formula_syntax, suspects
from lqreg._input.coding import Coding
from lqreg._input.columns import as_numbers, column_kind
from lqreg._input.encoding import listed_effects
from lqreg._input.frame import Frame, as_frame
from lqreg._input.matching import as_fitted
from lqreg._input.messages import shortlist, unknown_name
from lqreg._input.sample import Sample, read_sample
from lqreg._input.tables import Table, as_table, as_vector
from lqreg._limits import FACTOR_LEVELS
from lqreg._model.bands import Band, Linearised
from lqreg._process import cached_property
from lqreg._typing import Data, Floats, Indices, Mask
from lqreg._warnings import warn
from lqreg.exceptions import AliasedColumnsWarning, DataWarning
from lqreg.inference import _differences

_MOST_VALUES = 20  # of a column without a slope, for it to get contrasts
_MOST_PAIRED_LEVELS = 100  # which make 4,950 pairs


class Comparison(NamedTuple):
    """An effect is ``shares`` times the rows' fits in ``high``, less those in ``low``."""

    name: str
    low: Sample
    high: Sample
    shares: sparse.csr_array  # (subgroups, rows); NaN where there is no effect to be had
    is_fixed_term: bool


class Effects(NamedTuple):
    """A row for each effect, by subgroup and then by name."""

    labels: pd.DataFrame
    changes: Linearised

    def row_names(self) -> pd.Index:
        if self.labels.shape[1] == 1:
            return pd.Index(self.labels["name"])
        return pd.MultiIndex.from_frame(self.labels)


class _Subgroups(NamedTuple):
    codes: Indices  # each row's subgroup
    labels: pd.DataFrame  # a row for each subgroup


def marginal_changes(
    band: Band, X: Data, by: Any, columns: Any, metadata: dict[str, Data]
) -> Effects:
    """The average effects of some ``columns`` of X, in each subgroup that ``by`` makes."""
    population = Population(band, X, by, metadata)
    return _average(population, population.comparisons(columns))


def pairwise_changes(
    band: Band, X: Data, by: Any, column: Any, metadata: dict[str, Data]
) -> Effects:
    """The average difference between each two levels of a column, in each subgroup."""
    population = Population(band, X, by, metadata)
    return _average(population, population.pairs(column))


def _average(population: "Population", comparisons: Iterator[Comparison]) -> Effects:
    names = []
    changes = []
    not_estimable = []
    for name, low, high, shares, is_fixed_term in comparisons:
        change = population.band.change(low, high, shares)
        # A column that only the random effects or the classes use has no part in the fixed one.
        if not (is_fixed_term or change.gradient.any() or change.latent_variance.any()):
            continue
        rests_on_aliased = population.rests_on_aliased(product(shares, high.X - low.X))
        if rests_on_aliased.any():
            not_estimable.append(name)
        estimate = np.where(rests_on_aliased, np.nan, change.estimate)
        latent_variance = np.where(rests_on_aliased, np.nan, change.latent_variance)
        names.append(name)
        changes.append(Linearised(estimate, change.gradient, latent_variance))

    if not_estimable:
        warn(
            f"The data cannot estimate the effect(s) {shortlist(not_estimable)}, which rest on "
            "aliased columns, as when a combination of levels has no rows. They are NaN. Simplify "
            "the model, or use by= to average over the rows where they can be estimated.",
            AliasedColumnsWarning,
        )
    if not names:
        raise ValueError("The model's fixed part has none of these columns, so it has no effects.")

    subgroups = population.subgroups
    labels = subgroups.loc[subgroups.index.repeat(len(names))]
    labels.insert(labels.shape[1], "name", names * len(subgroups), allow_duplicates=True)
    all_changes = Linearised(
        _by_subgroup([change.estimate for change in changes]),
        _by_subgroup([change.gradient for change in changes]),
        _by_subgroup([change.latent_variance for change in changes]),
    )
    return Effects(labels, all_changes)


def _by_subgroup(of_effects: list[Floats]) -> Floats:
    """Interleave arrays that each have a row for each subgroup."""
    stacked = np.stack(of_effects, axis=1)
    n_subgroups, n_effects, *rest = stacked.shape
    return stacked.reshape(n_subgroups * n_effects, *rest)


class Population:
    """The rows to average over, in subgroups."""

    def __init__(self, band: Band, X: Data, by: Any, metadata: dict[str, Data]) -> None:
        self.band = band
        self.encoding = band.fit.encoding
        self.has_formula = self.encoding.fixed.formula is not None

        # The fixed part needs neither groups nor times.
        reader = replace(band.fit.reader.without_groups(), time_col=None)
        self.sample = read_sample(reader, X, self.encoding, **metadata)
        table = as_table(X, keep_sparse=reader.takes_wide and not self.has_formula)
        self.table = as_fitted(table, self.encoding, reader.owner)
        self.rows = np.arange(self.table.n_rows) if self.sample.kept is None else self.sample.kept
        self.frame = self._covariates()

        suspects.check_index_order(X, {"by": by})
        codes, self.subgroups = _subgroups(self.table, by, self.rows)
        # A row's share is its part of its subgroup's weight.
        weights = np.ones(len(codes)) if self.sample.weights is None else self.sample.weights
        shares = weights / np.bincount(codes, weights)[codes]
        self.shares = sparse.csr_array((shares, (codes, np.arange(len(codes)))))

    def comparisons(self, columns: Any) -> Iterator[Comparison]:
        """A slope for each column that has one, and contrasts for any other."""
        for name in self._chosen(columns):
            # Where a column shares no term, one row may stand for all.
            one_row = self.band.is_linear and _shares_no_term(self.encoding.fixed, name)
            levels = self._levels(name)
            slope = self._slope(name, one_row) if levels is None else None
            if slope is None:
                yield from self._contrasts(name, levels, one_row)
            else:
                yield slope

    def pairs(self, column: Any) -> Iterator[Comparison]:
        """From each level of a factor to each later one. A numeric column's values serve too."""
        name = self.table.names[self.table.position(column, "column")]
        if name not in self.encoding.covariates:
            raise ValueError(unknown_name("column", name, self.encoding.covariates))
        levels = self._levels(name)
        most_levels = _MOST_PAIRED_LEVELS
        if levels is None:
            levels = self._values(name)
            most_levels = _MOST_VALUES
        if not 1 < len(levels) <= most_levels:
            raise ValueError(
                f"Column {name!r} has {len(levels):,} distinct value(s), where pairwise compares 2 "
                f"to {most_levels}. For a slope use marginal_effects, and for some pairs contrast."
            )
        one_row = self.band.is_linear and _shares_no_term(self.encoding.fixed, name)
        for first in range(len(levels) - 1):
            yield from self._contrasts(name, levels[first:], one_row)

    def rests_on_aliased(self, design_changes: Floats) -> Mask:
        """For each of some changes in the design, whether its effect is not estimable."""
        return moves_along(design_changes, self._relations, _differences.STEP)

    def _covariates(self) -> pd.DataFrame:
        """The columns that the model uses, as the user gave them, at the usable rows."""
        names = self.encoding.covariates
        covariates = self.table.select(names, keep_types=self.has_formula)
        if not isinstance(covariates, SparseRows):
            return as_frame(covariates, names).take(self.rows).to_pandas()
        # A sparse X has no formula, so in a linear model each column's slope is that of any row.
        dense = covariates[:1].toarray() if self.band.is_linear else self.sample.dense().X
        return pd.DataFrame(dense, columns=names, copy=False)

    @cached_property
    def _relations(self) -> Floats:
        """A column for each aliased one, with the change in the slopes that moves no row's fit.

        Where these rows are too few to show the relations, the aliased columns stand for them.
        """
        X = self.sample.X
        aliased = self.band.fit.aliased
        if len(aliased) and self.has_formula and not isinstance(X, SparseRows):
            scaling = learn_scaling(X, self.encoding.intercept, drop_aliased=False)
            aliased_here, directions = null_space(scaling.design(X))
            if len(aliased_here) == len(aliased):
                to_slopes = scaling.raw_map()[1:]
                return to_slopes @ directions
        return np.equal.outer(np.arange(X.shape[1]), aliased).astype(float)

    def _chosen(self, columns: Any) -> list[str]:
        """The names of the columns whose effects are wanted."""
        known = self.encoding.covariates
        if columns is None:
            levels = self.encoding.fixed.levels
            return [name for name in known if len(levels.get(name, ())) <= FACTOR_LEVELS]
        names = [
            self.table.names[self.table.position(column, "columns")]
            for column in listed_effects(columns, "columns")
        ]
        unknown = set(names) - set(known)
        if unknown:
            raise ValueError(unknown_name("columns", min(unknown), known))
        return names

    def _levels(self, name: str) -> list[Any] | None:
        """Those of a factor or a boolean; None for any other column."""
        for coding in [self.encoding.fixed, *self.encoding.extras]:
            if name in coding.levels:
                return coding.levels[name]
        if isinstance(self.table.values, SparseRows):
            return None
        column = pd.Series(self.table.column(self.table.names.index(name)))
        return [False, True] if column_kind(column) == "boolean" else None

    def _values(self, name: str) -> list[Any]:
        """The distinct ones of a column, in rising order."""
        if isinstance(self.table.values, SparseRows):  # of which the frame may hold just one row
            return list(np.unique(self.table.column(self.table.names.index(name))[self.rows]))
        return list(self.frame[name].dropna().drop_duplicates().sort_values().tolist())

    def _with(self, name: str, values: Any, *, one_row: bool = False) -> Sample:
        """The rows, or just the first, coded again with other values in one column."""
        frame = self.frame.iloc[:1] if one_row else self.frame
        frame = frame.copy(deep=False)
        frame[name] = values
        designs = self.encoding.transform(Frame.of_pandas(frame), self.sample.reader.takes_wide)
        return self.sample.with_designs(designs)

    def _compare(
        self, label: str, name: str, low: Sample, high: Sample, distance: Any = 1
    ) -> Comparison:
        """The change from ``low`` to ``high`` in the column ``name``, per unit of ``distance``."""
        shares = self.shares
        if len(low.X) != len(self.rows):  # one row has the shares of all
            shares = shares.sum(axis=1)[:, None]
        is_fixed_term = name in self.encoding.fixed.covariates
        return Comparison(label, low, high, sparse.csr_array(shares / distance), is_fixed_term)

    def _slope(self, name: str, one_row: bool) -> Comparison | None:
        """None if the column is not numeric, or some row lies at a jump or the edge of a domain."""
        if one_row and not self.has_formula:
            low = self._with(name, 0.0, one_row=True)
            high = self._with(name, 1.0, one_row=True)
            return self._compare(name, name, low, high)

        stepped_columns = []
        try:
            x = as_numbers(self.frame[name], name)
            step = _differences.steps(x)
            low = self._with(name, x - step)
            high = self._with(name, x + step)
            if self.has_formula:
                nearer_low = self._with(name, x - step * _differences.NEARER)
                nearer_high = self._with(name, x + step * _differences.NEARER)
                if _differences.jumps(low.X, high.X, nearer_low.X, nearer_high.X):
                    return None
                stepped_columns = self._stepped_columns(name, x, high.X - low.X)
        except (TypeError, ValueError):
            return None

        if stepped_columns:
            if not abs(high.X - low.X).sum():  # the steps are all that the column does
                return None
            warn(
                f"The slope of {name!r} leaves out the steps in {shortlist(stepped_columns)}. For "
                "those, read their coefficients, or compare predictions.",
                DataWarning,
            )
        # This is the distance after rounding. A row that lacks x does not change, over any.
        distance = np.nan_to_num((x + step) - (x - step), nan=1)
        return self._compare(name, name, low, high, distance)

    def _stepped_columns(self, name: str, x: Floats, local_changes: Any) -> list[str]:
        """Those of the design that change across the range of x, but at none of its values."""
        at_least, at_median, at_most = (
            self._with(name, value).X for value in np.nanquantile(x, [0, 0.5, 1])
        )
        range_changes = abs(at_least - at_median) + abs(at_most - at_median)
        changes_over_range = range_changes.sum(axis=0) > 0
        is_locally_flat = abs(local_changes).sum(axis=0) == 0
        return self.encoding.column_names(np.flatnonzero(changes_over_range & is_locally_flat))

    def _contrasts(
        self, name: str, levels: list[Any] | None, one_row: bool
    ) -> Iterator[Comparison]:
        """From the first level to each other one. Without ``levels``, the column's values serve."""
        if levels is None:
            levels = self._values(name)
            if not 1 < len(levels) <= _MOST_VALUES:
                warn(
                    f"Column {name!r} has no slope, and {len(levels):,} distinct value(s), where "
                    f"contrasts need 2 to {_MOST_VALUES}. Its effect is NaN. Pass rows with just "
                    "the values to compare.",
                    DataWarning,
                )
                yield self._compare(name, name, self.sample, self.sample, distance=np.nan)
                return
        reference, *later_levels = levels
        low = self._with(name, reference, one_row=one_row)
        for level in later_levels:
            label = name if level is True else f"{name}[{level} - {reference}]"
            yield self._compare(label, name, low, self._with(name, level, one_row=one_row))


def _shares_no_term(coding: Coding, name: str) -> bool:
    """Whether no term uses this column together with another."""
    if coding.formula is None:
        return True
    uses = (formula_syntax.column_uses([term], coding.covariates) for term in coding.formula.terms)
    return all(len(columns) == 1 for columns in uses if name in columns)


def _subgroups(table: Table, by: Any, rows: Indices) -> _Subgroups:
    """Part the ``rows`` by some of the table's columns, or by a label for each row."""
    if by is None:
        return _Subgroups(np.zeros(len(rows), np.intp), pd.DataFrame(index=[0]))
    lists_columns = isinstance(by, list) and all(name in table.names for name in by)
    if np.ndim(by) == 0 or lists_columns:
        positions = [table.position(name, "by") for name in listed_effects(by, "by")]
        columns = {table.names[j]: table.column(j) for j in positions}
    else:
        columns = {getattr(by, "name", None) or "by": as_vector(by, "by", table.n_rows)}
    grouped = pd.DataFrame(columns).iloc[rows].groupby(list(columns), observed=True, dropna=False)
    return _Subgroups(grouped.ngroup().to_numpy(), grouped.size().index.to_frame(index=False))
