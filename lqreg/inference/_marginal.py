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
from lqreg._input.coding import Coding, as_frame
from lqreg._input.columns import as_numbers, column_kind
from lqreg._input.encoding import listed_effects
from lqreg._input.matching import as_fitted
from lqreg._input.messages import shortlist, unknown_name
from lqreg._input.sample import Sample, read_sample
from lqreg._input.tables import Table, as_table, as_vector
from lqreg._limits import FACTOR_LEVELS
from lqreg._model.bands import Band, Linearised
from lqreg._process import cached_property
from lqreg._typing import Data, Floats, Mask
from lqreg._warnings import warn
from lqreg.exceptions import AliasedColumnsWarning, DataWarning

_STEP = 1e-5  # of a column's deviation; it balances the difference's error against rounding
_SHORTEST_STEP = 1e-12  # of a value, so that the step is not lost in it
_MOST_VALUES = 20  # of a column without a slope, for it to get contrasts


class Comparison(NamedTuple):
    """An effect is ``shares`` times the rows' fits in ``high``, less those in ``low``."""

    name: str
    low: Sample
    high: Sample
    shares: sparse.csr_array  # (subgroups, rows); NaN where there is no effect to be had
    is_fixed_term: bool


def marginal_changes(
    band: Band, X: Data, by: Any, columns: Any, given: dict[str, Data]
) -> tuple[pd.DataFrame, Linearised]:
    """The labels of the effects, by subgroup and then by name, and the effects."""
    population, names, changes, unknown = Population(band, X, by, given), [], [], []
    for name, low, high, shares, is_fixed_term in population.comparisons(columns):
        change = band.change(low, high, shares)
        # A column that only the random effects or the classes use has no part in the fixed one.
        if is_fixed_term or change.gradient.any() or change.latent_variance.any():
            lost = population.rests_on_aliased(product(shares, high.X - low.X))
            names.append(name)
            unknown += [name] * bool(lost.any())
            gaps = np.where(lost, np.nan, 0)
            changes.append((change.estimate + gaps, change.gradient, change.latent_variance + gaps))
    if unknown:
        warn(
            f"The data cannot estimate the effect(s) {shortlist(unknown)}, which rest on aliased "
            "columns, as when a combination of levels has no rows. They are NaN. Simplify the "
            "model, or use by= to average over the rows where they can be estimated.",
            AliasedColumnsWarning,
        )
    if not names:
        raise ValueError("The model's fixed part has none of these columns, so it has no effects.")
    estimate, gradient, variance = (
        np.stack(parts, axis=1).reshape(len(population.subgroups) * len(names), *parts[0].shape[1:])
        for parts in zip(*changes, strict=True)
    )
    labels = population.subgroups.loc[population.subgroups.index.repeat(len(names))]
    labels.insert(labels.shape[1], "name", names * len(population.subgroups), allow_duplicates=True)
    return labels, Linearised(estimate, gradient, variance)


class Population:
    """The rows to average over, in subgroups."""

    def __init__(self, band: Band, X: Data, by: Any, given: dict[str, Data]) -> None:
        self.band, fit = band, band.fit
        reader = replace(fit.reader.without_groups(), time_col=None)
        self.sample, self.encoding = read_sample(reader, X, fit.encoding, **given), fit.encoding
        is_plain = self.encoding.fixed.formula is None
        self.table = as_fitted(
            as_table(X, keep_sparse=reader.takes_wide and is_plain), self.encoding, reader.owner
        )
        self.rows = np.arange(self.table.n_rows) if self.sample.kept is None else self.sample.kept
        covariates = self.table.select(self.encoding.covariates, keep_types=not is_plain)
        if isinstance(covariates, SparseRows):
            covariates = covariates[:1].toarray() if band.is_linear else self.sample.dense().X
        else:
            covariates = as_frame(covariates, self.encoding.covariates).iloc[self.rows]
        self.frame = as_frame(covariates, self.encoding.covariates).reset_index(drop=True)

        suspects.check_index_order(X, {"by": by})
        codes, self.subgroups = _subgroups(self.table, by, self.rows)
        weights = np.ones(len(codes)) if self.sample.weights is None else self.sample.weights
        shares = weights / np.bincount(codes, weights)[codes]
        self.shares = sparse.csr_array((shares, (codes, np.arange(len(codes)))))

    def comparisons(self, columns: Any) -> Iterator[Comparison]:
        for name in self._chosen(columns):
            # Where a column shares no term, one row may stand for all.
            alone = self.band.is_linear and _is_alone(self.encoding.fixed, name)
            values = self._levels(name)
            if values is None and (slope := self._slope(name, alone)) is not None:
                yield slope
            else:
                yield from self._contrasts(name, values, alone)

    @cached_property
    def _relations(self) -> Floats:
        """A column for each aliased one, with the change in the slopes that moves no row's fit.

        Where these rows are too few to show the relations, the aliased columns stand for them.
        """
        fit, X = self.band.fit, self.sample.X
        alone = np.equal.outer(np.arange(X.shape[1]), fit.aliased)
        if self.encoding.fixed.formula is None or isinstance(X, SparseRows) or not len(fit.aliased):
            return 1.0 * alone
        scaling = learn_scaling(X, self.encoding.intercept, drop_aliased=False)
        aliased, directions = null_space(scaling.design(X))
        return scaling.raw_map()[1:] @ directions if len(aliased) == alone.shape[1] else 1.0 * alone

    def rests_on_aliased(self, moved: Floats) -> Mask:
        """For each of some changes in the design, whether its effect is not estimable."""
        return moves_along(moved, self._relations, _STEP)

    def _chosen(self, columns: Any) -> list[str]:
        known, levels = self.encoding.covariates, self.encoding.fixed.levels
        if columns is None:
            return [name for name in known if len(levels.get(name, ())) <= FACTOR_LEVELS]
        names = [
            self.table.names[self.table.position(column, "columns")]
            for column in listed_effects(columns, "columns")
        ]
        for name in set(names) - set(known):
            raise ValueError(unknown_name("columns", name, known))
        return names

    def _levels(self, name: str) -> list[Any] | None:
        for coding in [self.encoding.fixed, *self.encoding.extras]:
            if name in coding.levels:
                return coding.levels[name]
        if isinstance(self.table.values, SparseRows):
            return None
        column = pd.Series(self.table.column(self.table.names.index(name)))
        return [False, True] if column_kind(column) == "boolean" else None

    def _with(self, name: str, values: Any, one_row: bool) -> Sample:
        frame = (self.frame.iloc[:1] if one_row else self.frame).copy(deep=False)
        frame[name] = values
        designs = self.encoding.transform(frame, self.sample.reader.takes_wide)
        return self.sample.with_designs(designs)

    def _compare(self, label: str, name: str, low: Sample, high: Sample, per: Any) -> Comparison:
        shares = self.shares if len(low.X) == len(self.rows) else self.shares.sum(axis=1)[:, None]
        is_fixed_term = name in self.encoding.fixed.covariates
        return Comparison(label, low, high, sparse.csr_array(shares / per), is_fixed_term)

    def _slope(self, name: str, alone: bool) -> Comparison | None:
        """None if the column is not numeric, or some row lies at a jump or the edge of a domain."""
        is_plain = self.encoding.fixed.formula is None
        if alone and is_plain:
            low, high = (self._with(name, value, True) for value in (0.0, 1.0))
            return self._compare(name, name, low, high, 1)
        try:
            x = as_numbers(self.frame[name], name)
            step = _steps(x)
            low, high = (self._with(name, x + way * step, False) for way in (-1, 1))
            if not is_plain and _jumps(
                low.X, high.X, *(self._with(name, x + way * step / 8, False).X for way in (-1, 1))
            ):
                return None
            steps = [] if is_plain else self._step_columns(name, x, high.X - low.X)
        except (TypeError, ValueError):
            return None
        if steps and not abs(high.X - low.X).sum():
            return None
        if steps:
            warn(
                f"The slope of {name!r} leaves out the steps in {shortlist(steps)}. For those, "
                "read their coefficients, or compare predictions.",
                DataWarning,
            )
        return self._compare(name, name, low, high, np.nan_to_num((x + step) - (x - step), nan=1))

    def _step_columns(self, name: str, x: Floats, local_changes: Any) -> list[str]:
        """Those of the design that change across the range of x, but at none of its values."""
        low, middle, high = (
            self._with(name, end, False).X for end in np.nanquantile(x, [0, 0.5, 1])
        )
        changes = (abs(low - middle) + abs(high - middle)).sum(axis=0) > 0
        flat = abs(local_changes).sum(axis=0) == 0
        return self.encoding.column_names(np.flatnonzero(changes & flat))

    def _contrasts(self, name: str, values: list[Any] | None, alone: bool) -> Iterator[Comparison]:
        if values is None:
            values = self.frame[name].dropna().drop_duplicates().sort_values().tolist()
            if not 1 < len(values) <= _MOST_VALUES:
                warn(
                    f"Column {name!r} has no slope, and {len(values):,} distinct value(s), where "
                    f"contrasts need 2 to {_MOST_VALUES}. Its effect is NaN. Pass rows with just "
                    "the values to compare.",
                    DataWarning,
                )
                yield self._compare(name, name, self.sample, self.sample, np.nan)
                return
        reference = self._with(name, values[0], alone)
        for value in values[1:]:
            label = name if value is True else f"{name}[{value} - {values[0]}]"
            yield self._compare(label, name, reference, self._with(name, value, alone), 1)


def _is_alone(coding: Coding, name: str) -> bool:
    if coding.formula is None:
        return True
    uses = (formula_syntax.column_uses([term], coding.covariates) for term in coding.formula.terms)
    return all(len(columns) == 1 for columns in uses if name in columns)


def _steps(x: Floats) -> Floats:
    present = x[~np.isnan(x)] if not np.isnan(x).all() else np.zeros(1)
    step = _STEP * (present.std() if np.ptp(present) else abs(present[0]) / 10 or 1.0)
    if present.min() > 0:  # the formula may take its log
        return np.asarray(np.clip(_STEP * x, _STEP * step, step).clip(_SHORTEST_STEP * x))
    return np.asarray(np.maximum(step, _SHORTEST_STEP * np.abs(x)))


def _jumps(low: Any, high: Any, nearer_low: Any, nearer_high: Any) -> bool:
    """Whether some column changes far more over an eighth of the step than a slope would."""
    whole, part, size = (
        abs(matrix).sum(axis=0) for matrix in (high - low, nearer_high - nearer_low, high)
    )
    return bool((part > whole / 4 + 1e-12 * size).any())


def _subgroups(table: Table, by: Any, rows: Any) -> tuple[Any, pd.DataFrame]:
    """Each row's subgroup, and a frame with a row of labels for each."""
    if by is None:
        return np.zeros(len(rows), np.intp), pd.DataFrame(index=[0])
    if np.ndim(by) == 0 or (isinstance(by, list) and all(name in table.names for name in by)):
        positions = [table.position(name, "by") for name in listed_effects(by, "by")]
        columns = {table.names[j]: table.column(j) for j in positions}
    else:
        columns = {getattr(by, "name", None) or "by": as_vector(by, "by", table.n_rows)}
    grouped = pd.DataFrame(columns).iloc[rows].groupby(list(columns), observed=True, dropna=False)
    return grouped.ngroup().to_numpy(), grouped.size().index.to_frame(index=False)
