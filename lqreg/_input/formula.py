"""A formula's design matrix. lqreg evaluates the factors, and formulaic codes and crosses them."""

import copy
import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from pandas.api.types import infer_dtype

from lqreg._design.sparse import SparseRows, side_by_side
from lqreg._input import formula_factors as factors
from lqreg._input import formula_syntax as syntax
from lqreg._input.columns import (
    as_booleans,
    as_factor,
    as_numbers,
    check_not_identifier,
    column_kind,
)
from lqreg._input.dates import in_zone, zone_of
from lqreg._input.formula_dummies import LargeFactor, large_factors
from lqreg._input.formula_syntax import Use
from lqreg._input.labels import plain_labels
from lqreg._input.messages import shortlist
from lqreg._limits import SPARSE_FORMULA_COLUMNS, check_design_size, is_worth_keeping_sparse
from lqreg._storage import stored
from lqreg._typing import Floats


class Coded(NamedTuple):
    design: Floats  # without its intercept
    spec: Any  # formulaic's account of it, in which the large factors have two levels
    large: dict[int, LargeFactor]

    def names(self) -> list[list[str]]:
        """Those of each term's columns."""
        every = [str(name) for name in self.spec.column_names]
        names = [[every[k] for k in columns] for columns in self.spec.term_indices.values()]
        for position, factor in self.large.items():
            names[position] = factor.column_names(has_first=len(names[position]) == 2)
        return names

    def categories(self) -> dict[str, list[Any]]:
        return {
            name: list(encoder["categories"])
            for name, (_, encoder) in self.spec.encoder_state.items()
            if "categories" in encoder
        } | {factor.name: factor.levels for factor in self.large.values()}


@stored("formula")
@dataclass(frozen=True)
class Formula:
    """What a formula learnt in ``fit``, as plain data that outlive a version of formulaic."""

    text: str
    intercept: bool
    dot: list[str]  # the columns that "." means
    kinds: dict[str, tuple[Any, ...]]  # of the columns inside expressions: see `_learn_kind`
    transforms: dict[str, Any]  # the means, knots and so on of center, bs and their kin
    categories: dict[str, list[Any]]  # the levels of each factor that is coded by dummies

    @property
    def terms(self) -> tuple[Term, ...]:
        return syntax.parse(self.text, self.intercept, self.dot)

    def design(self, frame: pd.DataFrame, levels: dict[str, list[Any]], is_sparse: bool) -> Floats:
        """The design without its intercept. ``levels`` are those of the text columns."""
        learnt, values = copy.deepcopy(self.transforms), {}
        for factor in syntax.factors_of(self.terms):
            found = factors.evaluate(
                factor, self.columns_of(factor, frame, levels), len(frame), learnt
            )
            if factor.expr in self.categories and not factor.expr.startswith("hashed("):
                found = _on_levels(factor, found, self.categories[factor.expr])
            values[factor.expr] = found
        return self.code(values, len(frame), is_sparse).design

    def columns_of(
        self, factor: Factor, frame: pd.DataFrame, levels: dict[str, list[Any]]
    ) -> dict[str, pd.Series]:
        """The factor's columns, each in the type that it had in the fit."""
        uses = syntax.factor_uses(factor, list(frame.columns))
        return {
            name: pd.Series(_typed(frame[name], name, use, self.kinds.get(name), levels.get(name)))
            for name, use in uses.items()
        }

    def code(self, values: dict[str, Any], n_rows: int, is_sparse: bool) -> Coded:
        """From the values of the factors."""
        large = large_factors(self.terms, values, self.categories)
        stand_ins = {factor.name: factor.stand_in() for factor in large.values()}
        matrix, spec = self._by_formulaic(values | stand_ins, set(stand_ins), n_rows, is_sparse)
        columns, start = list(spec.term_indices.values()), int(self.intercept)
        parts = []
        for position, factor in large.items():
            other, split = columns[position][-1], factor.other_dummies()
            parts += [matrix[:, start:other], split if is_sparse else split.toarray()]
            start = other + 1
        parts.append(matrix[:, start:])
        if is_sparse:
            return Coded(SparseRows(side_by_side(parts), dtype=float), spec, large)
        return Coded(np.hstack(parts) if large else parts[0], spec, large)

    def _by_formulaic(
        self, values: dict[str, Any], stand_ins: set[str], n_rows: int, is_sparse: bool
    ) -> tuple[Any, Any]:
        """The design with any intercept, and formulaic's account of it."""
        looked_up = [
            Term(
                [
                    Factor(f.expr, eval_method="lookup") if f.expr in values else f
                    for f in term.factors
                ]
            )
            for term in self.terms
        ]
        spec = formulaic.ModelSpec(
            formula=formulaic.Formula(looked_up, _ordering="none"),
            na_action="ignore",
            output="sparse" if is_sparse else "numpy",
            encoder_state={
                name: (Factor.Kind.CATEGORICAL, {"categories": list(levels)})
                for name, levels in self.categories.items()
                if name not in stand_ins
            },
        )
        with syntax.explained(self.text), np.errstate(all="ignore"):
            design = spec.get_model_matrix(pd.DataFrame(index=range(n_rows)), context=values)
        if is_sparse:
            return design.__wrapped__, design.model_spec
        return np.asarray(design, dtype=float).reshape(n_rows, -1), design.model_spec


def learn_formula(
    text: str,
    dot: list[str],
    intercept: bool,
    frame: pd.DataFrame,
    levels: dict[str, list[Any]],
    wide: bool,
) -> tuple[Formula, list[str], dict[str, list[int]], Floats]:
    """The formula, the names of its columns, the columns of each term, and the design."""
    terms = syntax.parse(text, intercept, dot)
    intercept = any(str(term) == "1" for term in terms)
    kinds = {
        name: _learn_kind(frame[name], use)
        for name, use in syntax.column_uses(terms, list(frame.columns)).items()
        if use is not Use.TERM
    }
    formula = Formula(text, intercept, dot if "." in text else [], kinds, {}, {})
    values, widths = {}, {}
    for factor in syntax.factors_of(terms):
        columns = formula.columns_of(factor, frame, levels)
        evaluate = partial(factors.evaluate, factor, learnt=formula.transforms)
        found = values[factor.expr] = evaluate(columns, len(frame))
        if factors.is_categorical(found) and not factor.expr.startswith("hashed("):
            widths[factor.expr] = _count_levels(factor, found)
        if factor.eval_method is Factor.EvalMethod.PYTHON:
            factors.check_row_by_row(factor, found, columns, evaluate)
    most_columns = sum(math.prod(widths.get(f.expr, 1) for f in term.factors) for term in terms)
    is_sparse = (
        wide
        and most_columns <= SPARSE_FORMULA_COLUMNS
        and is_worth_keeping_sparse(len(frame), most_columns - len(terms))
    )
    check_design_size(len(frame), 0 if is_sparse else most_columns, f"formula {text!r}")
    coded = formula.code(values, len(frame), is_sparse)
    formula.categories.update(coded.categories())
    names: list[str] = []
    of_terms = {}
    for term, own in zip(terms, coded.names(), strict=True):
        if str(term) != "1":
            of_terms[str(term)] = list(range(len(names), len(names) + len(own)))
            names += own
    return formula, names, of_terms, coded.design


def _learn_kind(column: pd.Series, use: Use) -> tuple[Any, ...]:
    """The column's kind, and for categories and dates what else it takes to read them alike."""
    kind = column_kind(column)
    if kind == "category":
        return kind, column.cat.categories.tolist(), bool(column.cat.ordered)
    if kind == "date":
        return kind, zone_of(column)
    if kind == "number" and Use.BITWISE in use and column.isin([0, 1]).all():
        return ("boolean",)  # an array of booleans arrives as floats
    if kind == "number" and Use.LABEL in use and infer_dtype(column) == "integer":
        return ("integer",)
    return (kind,)


def _typed(
    column: pd.Series, name: str, use: Use, kind: tuple[Any, ...] | None, levels: list[Any] | None
) -> Any:
    """Booleans and integers are floats, so that ``a + b`` counts, unless a use needs their type."""
    column, subject = column.reset_index(drop=True), f"Column {name!r}"
    if levels is not None and use & (Use.TERM | Use.FACTOR):
        return as_factor(column, levels, name)
    match () if use is Use.TERM else kind:
        case ("category", categories, ordered):
            known = as_factor(column.dropna(), categories, name)
            return pd.Series(
                known.as_ordered() if ordered else known, column.dropna().index
            ).reindex(column.index)
        case ("text",):
            return column.astype(object)
        case ("date", zone):
            return in_zone(column, zone, subject)
        case ("boolean",) if use & (Use.BITWISE | Use.METHOD):
            return as_booleans(column, subject)
        case ("integer",) if Use.LABEL in use and column.notna().all():
            return plain_labels(column)
    # Integers that the formula makes a factor of are labels, and must not pass through floats.
    if use & (Use.FACTOR | Use.BITWISE) and column.dtype.kind in "iu":
        return np.asarray(column)
    return as_numbers(column, subject)


def _count_levels(factor: Factor, values: Any) -> int:
    column = pd.Series(factors.unwrapped(values))
    _check_complete(factor, column)
    levels = column.unique().tolist()
    if isinstance(values, pd.Series) and values.dtype == object:  # text that C() did not ask for
        check_not_identifier(levels, factor.expr, len(column))
    return len(levels)


def _check_complete(factor: Factor, column: pd.Series) -> None:
    if n_missing := int(column.isna().sum()):
        raise ValueError(
            f"The formula's term {factor.expr!r} has no value in {n_missing} row(s), first at row "
            f"{np.argmax(column.isna())}. Remove those rows, or change the term."
        )


def _on_levels(factor: Factor, values: Any, levels: list[Any]) -> Any:
    """formulaic would only warn of a new level, and predict it as the reference."""
    column = pd.Series(factors.unwrapped(values))
    _check_complete(factor, column)
    if others := factors.unseen_levels(column, levels):
        raise ValueError(
            f"The formula's term {factor.expr!r} met a level that fit did not see: "
            f"{shortlist(others)}. The known levels are {shortlist(levels)}."
        )
    return values if factors.is_categorical(values) else column.astype("category")
