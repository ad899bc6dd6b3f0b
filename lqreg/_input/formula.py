"""What a formula learns in ``fit``, and the design that it gives then and later."""

import copy
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lqreg import _limits
from lqreg._input import formula_format2 as format2
from lqreg._input import formula_syntax as syntax
from lqreg._input.columns import (
    KnownLevels,
    as_factor,
    as_numbers,
    check_not_identifier,
    find_levels,
    known_levels,
    level_codes,
)
from lqreg._input.formula_code import Use
from lqreg._input.formula_columns import Coded, Factor, Layout, Numbers
from lqreg._input.formula_functions import Categorised
from lqreg._input.formula_kinds import Kind, as_kind, learn_kind
from lqreg._input.formula_rowwise import check_row_by_row
from lqreg._input.formula_syntax import Term, Variable
from lqreg._input.formula_tokens import quote
from lqreg._input.formula_values import (
    Columns,
    evaluate,
    explained,
    foreseen_width,
)
from lqreg._input.frame import Frame
from lqreg._input.messages import shortlist
from lqreg._process import cached_property
from lqreg._storage import stored
from lqreg._typing import Floats

Levels = dict[str, KnownLevels]  # of each column that is a factor
# Refuses a number of columns, which counts any intercept, where the usual limits are too loose.
WidthCheck = Callable[[int], None]
_SMALL_BASES = 2_000_000  # cells, which a draft may as well compute


@stored("formula")
@dataclass(frozen=True)
class Formula:
    """What a formula learnt in ``fit``, as plain data."""

    text: str
    intercept: bool
    dot: list[str]  # the columns that "." means
    kinds: dict[str, Kind]  # of the columns that code reads
    transforms: dict[str, Any]  # the means, knots and so on of center, bs and their kin
    categories: dict[str, list[Any]]  # of each variable that is a factor
    is_format2: bool = True  # as a pickle that lacks this field is

    @property
    def terms(self) -> tuple[Term, ...]:
        if self.is_format2:
            return tuple(scaled.term for scaled in format2.parse(self.text, tuple(self.dot)))
        return syntax.parse(self.text, self.dot).terms

    @cached_property
    def _known_categories(self) -> dict[str, KnownLevels]:
        return known_levels(self.categories)

    def design(self, frame: Frame, levels: Levels, names: list[str], is_sparse: bool) -> Floats:
        """The design whose columns have these names. ``levels`` are those of the text columns."""
        n_rows = len(frame)
        terms = self.terms
        learnt = copy.deepcopy(self.transforms)  # other threads may be reading it
        evaluator = format2.evaluate if self.is_format2 else evaluate
        coded: dict[Variable, Numbers | Factor] = {}
        for variable in syntax.variables_of(terms):
            if not variable.is_code and not self.is_format2:
                coded[variable] = _coded_column(frame[variable.text], variable.text, levels)
                continue
            values = evaluator(variable, self.columns_of(variable, frame, levels), n_rows, learnt)
            known = self._known_categories.get(variable.text if self.is_format2 else variable.key)
            coded[variable] = self._coded_as_in_fit(variable, values, known)

        layout = Layout(terms, self.intercept, coded)
        if is_sparse:
            _limits.check_sparse_size(n_rows, layout.n_entries, f"formula {self.text!r}")
        design = layout.sparse(n_rows) if is_sparse else layout.dense(n_rows)
        if not self.is_format2:
            return design
        names_by_term = layout.names({variable: variable.text for variable in coded})
        scaled_terms = format2.parse(self.text, tuple(self.dot))
        return format2.as_fitted(design, scaled_terms, names_by_term, names)

    def columns_of(self, variable: Variable, frame: Frame, levels: Levels) -> Columns:
        """The variable's columns, each in the type that it had in the fit."""
        columns = {}
        for name, use in syntax.variable_uses(variable, list(frame.columns)).items():
            column = frame.series(name)
            if name in levels and use & (Use.TERM | Use.FACTOR):
                typed = as_factor(column, levels[name], name)
            else:
                kind = None if use is Use.TERM else self.kinds.get(name)
                typed = as_kind(column, name, use, kind)
            columns[name] = pd.Series(typed, copy=True)  # code must not reach the user's data
        return columns

    def _coded_as_in_fit(
        self, variable: Variable, values: Numbers | Categorised, known: KnownLevels | None
    ) -> Numbers | Factor:
        """``known`` has the levels, if the variable was a factor."""
        if isinstance(values, Numbers):
            if known is None:
                return values
            values = Categorised(pd.Series(values.columns[0]))
        elif known is None and values.levels is None:
            raise ValueError(
                f"The formula's term {variable.text!r} gave numbers in fit, but now gives text or "
                "categories. Give its columns the types that they had."
            )
        _check_complete(variable, values.values)
        if values.levels or known is None:
            known = KnownLevels(values.levels or [])
        factor = _as_factor(variable, values, known)
        return replace(factor, always_contrasts=True) if self.is_format2 else factor


class LearntFormula(NamedTuple):
    formula: Formula
    names: list[str]  # of the design's columns
    terms: dict[str, list[int]]  # the columns of each term
    build: Callable[[], Floats]  # the design of the fit's rows
    column: Callable[[int], Floats]  # one column of it
    has_blanks: bool  # if so, only its sizes are right


def learn_formula(
    text: str,
    dot: list[str],
    intercept: bool,
    frame: Frame,
    levels: Levels,
    wide: bool,
    check_width: WidthCheck | None,
    draft: bool,
) -> LearntFormula:
    """With ``wide``, the design may be sparse. A ``draft`` leaves large bases blank."""
    n_rows = len(frame)
    side = syntax.parse(text, dot)
    _limits.check_term_cells(n_rows, len(side.terms), text)
    uses = syntax.column_uses(side.terms, list(frame.columns))
    formula = Formula(
        text,
        intercept=intercept and side.intercept,
        dot=dot if "." in text else [],
        kinds={
            name: learn_kind(frame.series(name), name, use)
            for name, use in uses.items()
            if use is not Use.TERM
        },
        transforms={},
        categories={},
        is_format2=False,
    )

    # A basis takes much memory. Until the design is known to fit, a blank one stands for it.
    coded: dict[Variable, Numbers | Factor] = {}
    bases = {}
    for variable in syntax.variables_of(side.terms):
        columns = formula.columns_of(variable, frame, levels)
        width = foreseen_width(variable, columns)
        if width > 1:
            blank: Any = np.broadcast_to(0.0, (width, n_rows))
            coded[variable] = Numbers(blank, labels=range(1, width + 1))
            bases[variable] = columns
        else:
            coded[variable] = _learn_variable(formula, variable, columns, n_rows)
    is_sparse = wide and _is_worth_keeping_sparse(side.terms, coded, n_rows)
    layout = _layout_within_limits(formula, coded, n_rows, is_sparse, check_width)

    n_basis_columns = sum(coded[variable].width(reduced=False) for variable in bases)
    has_blanks = draft and n_rows * n_basis_columns > _SMALL_BASES
    if bases and not has_blanks:
        for variable, columns in bases.items():
            coded[variable] = _learn_variable(formula, variable, columns, n_rows)
        layout = _layout_within_limits(formula, coded, n_rows, is_sparse, check_width)

    names, term_columns = _names(side.terms, layout)
    build = layout.sparse if is_sparse else layout.dense
    return LearntFormula(
        formula,
        names,
        term_columns,
        build=partial(build, n_rows),
        column=partial(layout.column, n_rows=n_rows),
        has_blanks=has_blanks,
    )


def _learn_variable(
    formula: Formula, variable: Variable, columns: Columns, n_rows: int
) -> Numbers | Factor:
    """The variable's values. Its state and its levels are added to the formula's."""
    values = evaluate(variable, columns, n_rows, formula.transforms)
    if isinstance(values, Categorised):
        _check_complete(variable, values.values)
    is_plain_factor = any(variable.text == f"C({name})" for name in columns)
    if variable.is_code and not is_plain_factor:
        check_row_by_row(variable, values, columns, formula.transforms)
    if isinstance(values, Numbers):
        return values

    levels = values.levels
    if levels is None:
        levels = values.values.astype("category").cat.categories.tolist()
    is_declared = variable.is_code and variable.text.startswith(("C(", "hashed("))
    if values.values.dtype == object and not is_declared:
        check_not_identifier(levels, variable.text, n_rows)
    formula.categories[variable.key] = levels

    factor = _as_factor(variable, values, KnownLevels(levels))
    _check_contrasts(variable, factor)
    return factor


def _coded_column(column: Any, name: str, levels: Levels) -> Numbers | Factor:
    """A variable that is a bare column has nothing to evaluate."""
    if name not in levels:
        return Numbers([as_numbers(column, f"Column {name!r}")])
    known = levels[name]
    return Factor(level_codes(column, known, name), known.levels)


def _as_factor(variable: Variable, values: Categorised, known: KnownLevels) -> Factor:
    codes = find_levels(values.values, known)
    is_unknown = codes < 0
    if is_unknown.any():
        unknown = shortlist(values.values[is_unknown].unique().tolist())
        if values.levels is not None:
            raise ValueError(
                f"The formula's term {variable.text!r} has the level(s) {unknown}, which its "
                "levels= leaves out."
            )
        raise ValueError(
            f"The formula's term {variable.text!r} met a level that fit did not see: {unknown}. "
            f"The known levels are {shortlist(known.levels)}."
        )
    return Factor(
        codes,
        known.levels,
        values.contrasts,
        values.spans_intercept,
        always_contrasts=not values.spans_intercept,
    )


def _check_complete(variable: Variable, column: pd.Series) -> None:
    is_missing = pd.isna(column.array)
    if is_missing.any():
        raise ValueError(
            f"The formula's term {variable.text!r} has no value in {is_missing.sum()} row(s), "
            f"first at row {np.argmax(is_missing)}. Remove those rows, or change the term."
        )


def _check_contrasts(variable: Variable, factor: Factor) -> None:
    n_levels = len(factor.levels)
    if factor.contrasts is None or n_levels < 2:
        return
    subject = f"The contrasts of the formula's term {variable.text!r}"
    if not factor.has_dummies(reduced=True):
        _limits.check_design_size(n_levels, n_levels - 1, subject)
    with explained(variable, {}):
        n_coded_levels = factor.contrasts.get_coding_matrix(factor.levels, True, True).shape[0]
    if n_coded_levels != n_levels:
        raise ValueError(f"{subject} need a row for each of the levels {shortlist(factor.levels)}.")


def _is_worth_keeping_sparse(terms: tuple[Term, ...], coded: Coded, n_rows: int) -> bool:
    """Whether the factors give many cells, beyond the one that each term has anyway."""
    n_levels = {
        variable: len(values.levels)
        for variable, values in coded.items()
        if isinstance(values, Factor)
    }
    n_cells = sum(math.prod(n_levels.get(one, 1) for one in term.variables) for term in terms)
    return _limits.is_worth_keeping_sparse(n_rows, n_cells - len(terms))


def _layout_within_limits(
    formula: Formula, coded: Coded, n_rows: int, is_sparse: bool, check_width: WidthCheck | None
) -> Layout:
    source = f"formula {formula.text!r}"

    def check_columns(n_columns: int) -> None:
        if check_width is not None:
            check_width(n_columns + formula.intercept)
        if is_sparse:
            _limits.check_sparse_columns(n_columns, source)
        else:
            _limits.check_design_size(n_rows, n_columns, source)

    # A product of factors spans all its cells. That bound is quick, however many factors it has.
    for term in formula.terms:
        n_cells = math.prod(
            len(values.levels)
            for values in map(coded.get, term.variables)
            if isinstance(values, Factor) and values.contrasts is None
        )
        if n_cells > _limits.COLUMNS:
            check_columns(n_cells - formula.intercept)

    layout = Layout(formula.terms, formula.intercept, coded)
    check_columns(layout.n_columns)
    if is_sparse:
        _limits.check_sparse_size(n_rows, layout.n_entries, source)
    return layout


def _names(terms: tuple[Term, ...], layout: Layout) -> tuple[list[str], dict[str, list[int]]]:
    """The names of the columns, and the positions of each term's."""
    shown = {variable: variable.text for variable in layout.coded}
    by_term = layout.names(shown)
    counts = Counter(name for names in by_term for name in names)
    code_texts = {variable.text for variable in shown if variable.is_code}
    has_twins = len(counts) < counts.total() or any(
        variable.text in code_texts for variable in shown if not variable.is_code
    )
    if has_twins:
        # Backticks tell a column that is called "a:b" or "log(x)" from what it looks like.
        shown = {variable: variable.key for variable in shown}
        by_term = layout.names(shown)

    for variable in shown:
        if not variable.is_code and (":" in variable.text or "`" in variable.text):
            shown[variable] = quote(variable.text)
    names: list[str] = []
    term_columns = {}
    for term, term_names in zip(terms, by_term, strict=True):
        term_name = ":".join(shown[variable] for variable in term.variables)
        term_columns[term_name] = list(range(len(names), len(names) + len(term_names)))
        names += term_names
    return names, term_columns
