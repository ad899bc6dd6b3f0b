"""What a model asks of X, and what ``fit`` learns about it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lqreg import _limits
from lqreg._input import formula_syntax
from lqreg._input.coding import Coding, LearntCoding, learn_coding
from lqreg._input.formula_code import Use
from lqreg._input.formula_tokens import quote
from lqreg._input.frame import Frame, as_frame
from lqreg._input.messages import shortlist, unknown_name
from lqreg._input.tables import Table
from lqreg._storage import stored
from lqreg._typing import Floats
from lqreg._warnings import warn
from lqreg.exceptions import DataWarning

INTERCEPT = "intercept"
INTERCEPT_COLUMN = -1


@dataclass(frozen=True)
class Specification:
    """The columns that an estimator's options ask for."""

    formula: str | None
    intercept: bool
    effects: Sequence[Any] = ()  # names or positions; they may name group_col or time_col
    free_effects: Sequence[Any] = ()  # those that need no fixed term
    random_effects: Sequence[Any] = ()  # those that are random, and so must have few columns
    bars: Sequence[str] = ()  # each "1 + x" of a (1 + x | g)
    takes_offset: bool = False  # whether the formula may have offset(...)
    is_penalised: bool = False  # if so, X may have any number of columns


@stored("encoding")
@dataclass(frozen=True)
class Encoding:
    """Columns are numbered through the fixed ones, and on through those of each extra coding."""

    inputs: list[str]  # all columns of X
    named: bool
    labels: list[Any]  # X's own labels for its columns, where they are not text
    nullable: list[str]  # the covariates whose missing values the formula deals with
    fixed: Coding
    extras: list[Coding]  # for effects that have no fixed term
    label_columns: list[str] = field(default_factory=list)  # from which the groups came
    wall_clock: bool = False  # see `interchange.from_narwhals`
    bar_columns: dict[str, list[int]] = field(default_factory=dict)  # by `Specification.bars`
    has_offset: bool = False  # if so, the last extra coding has the formula's offset(...) terms
    had_offset_argument: bool = False  # whether ``fit`` was given offset=

    @property
    def intercept(self) -> bool:
        return self.fixed.intercept

    @property
    def covariates(self) -> list[str]:
        if not self.extras:
            return self.fixed.covariates
        used = {name for coding in [self.fixed, *self.extras] for name in coding.covariates}
        return [name for name in self.inputs if name in used]

    def transform(self, covariates: Floats | Frame, wide: bool) -> list[Floats]:
        """The fixed design, and then the extra ones."""
        if self.extras:
            covariates = as_frame(covariates, self.covariates)
        return [coding.transform(covariates, wide) for coding in [self.fixed, *self.extras]]

    def formula_offset(self, extras: list[Floats]) -> Floats:
        """The sum of the formula's offset(...) terms, from the extra designs."""
        return np.asarray(extras[-1].sum(axis=1))

    def total_offset(self, extras: list[Floats], given: Floats | None) -> Floats | None:
        """The formula's offset plus the one that was given as an argument, or None if neither."""
        if not self.has_offset:
            return given
        if given is not None:
            return self.formula_offset(extras) + given
        if self.had_offset_argument:
            warn(
                "The fit had offset= beside the formula's offset, but it is not given now, so 0 is "
                "used for it.",
                DataWarning,
            )
        return self.formula_offset(extras)

    def effect_columns(self, effects: Any, argument: str) -> list[int]:
        """The columns that a list of effects means."""
        columns: list[int] = []
        for effect in listed_effects(effects, argument):
            if isinstance(effect, Integral):
                if not 0 <= int(effect) < len(self.inputs):
                    raise ValueError(
                        f"{argument} gives position {effect}, but X has {len(self.inputs)} columns."
                    )
                columns += self._columns_of(self.inputs[int(effect)], argument)
            elif effect == INTERCEPT:
                columns.append(INTERCEPT_COLUMN)
            else:
                columns += self._columns_of(effect, argument)
        if len(set(columns)) < len(columns):
            raise ValueError(f"{argument} names the same effect twice: {effects!r}.")
        return columns

    def _columns_of(self, effect: str, argument: str) -> list[int]:
        first_column = 0
        for coding in [self.fixed, *self.extras]:
            columns = _find(coding, effect, self.inputs)
            if columns is not None:
                return [first_column + column for column in columns]
            first_column += len(coding.names)
        known = dict.fromkeys([INTERCEPT, *self.fixed.terms, *self.covariates])
        raise ValueError(unknown_name(argument, effect, list(known)))

    def column_names(self, columns: Iterable[int]) -> list[str]:
        names = [name for coding in [self.fixed, *self.extras] for name in coding.names]
        return [INTERCEPT if column == INTERCEPT_COLUMN else names[column] for column in columns]


def _as_formula(effect: str, inputs: list[str]) -> str:
    """An effect is the name of a column of X if it can be, whatever else it looks like."""
    return quote(effect) if effect in inputs else effect


def _find(coding: Coding, effect: str, inputs: list[str]) -> list[int] | None:
    """The columns of the term, or else the column, that has this name."""
    if coding.formula is None:
        if effect in coding.terms:
            return coding.terms[effect]
    else:
        formula = _as_formula(effect, inputs)
        if formula == coding.formula.text:
            return list(range(len(coding.names)))
        term = _lone_term(formula)
        for candidate, columns in zip(coding.formula.terms, coding.terms.values(), strict=True):
            if candidate == term:
                return columns
        if effect in inputs:
            return None
    if effect in coding.names:
        return [coding.names.index(effect)]
    return None


def _lone_term(formula: str) -> formula_syntax.Term | None:
    try:
        side = formula_syntax.parse(formula)
    except ValueError:
        return None
    if side.intercept and len(side.terms) == 1:
        return side.terms[0]
    return None


def listed_effects(effects: Any, argument: str) -> list[Any]:
    """A list of effects as a list; a lone name or position is a list of one."""
    listed = [effects] if isinstance(effects, str | Integral) else effects
    if isinstance(listed, Sequence | np.ndarray | pd.Index) and all(
        isinstance(effect, str | Integral) and not isinstance(effect, bool) for effect in listed
    ):
        return list(listed)
    raise TypeError(
        f"{argument} must be a list of 'intercept', column names or column positions; got "
        f"{effects!r}."
    )


class Outline(NamedTuple):
    """A sample's designs before they are built, when their sizes can still be refused."""

    encoding: Encoding  # as yet without the bars
    n_rows: int
    codings: list[LearntCoding]  # the fixed one, and then the encoding's extras
    bars: dict[str, LearntCoding]

    @property
    def parts(self) -> list[LearntCoding]:
        return [*self.codings, *self.bars.values()]

    def column(self, number: int) -> Floats:
        """One column, as the encoding numbers them."""
        for learnt in self.codings:
            if number < len(learnt.coding.names):
                break
            number -= len(learnt.coding.names)
        return learnt.column(number)


class _Planned(NamedTuple):
    """A formula, or None for treatment coding; and how it uses each column."""

    formula: str | None
    uses: dict[str, Use]


class EncodingPlan:
    """A specification, parsed against a table. It names the columns to read, and then learns."""

    def __init__(self, specification: Specification, table: Table, reserved: list[int]) -> None:
        """``reserved`` has the positions of the group, time and response columns."""
        self.specification = specification
        self.table = table
        effects = set(specification.effects) - {INTERCEPT}
        # The covariates when there is no formula, and what a formula's "." means.
        self._unreserved = [
            name
            for position, name in enumerate(table.names)
            if position not in reserved or position in effects or name in effects
        ]

        self._fixed = _Planned(None, dict.fromkeys(self._unreserved, Use.TERM))
        self._effects: dict[str, _Planned] = {}
        self._offset = None
        if specification.formula is not None:
            self._fixed = self._plan(specification.formula)
            self._effects = self._plan_effects(specification.free_effects)
            self._offset = self._plan_offset(specification.formula)
        self._bars = {bar: self._plan(bar) for bar in specification.bars}

        uses: dict[str, Use] = {}
        plans = [self._fixed, *self._effects.values(), *self._bars.values(), self._offset]
        for planned in filter(None, plans):
            for name, use in planned.uses.items():
                uses[name] = uses[name] | use if name in uses else use
        self.covariates = [name for name in table.names if name in uses]
        self.nullable = [name for name, use in uses.items() if use is Use.NULL_AWARE]

    def _plan(self, formula: str) -> _Planned:
        terms = formula_syntax.parse(formula, self._unreserved).terms
        return _Planned(formula, formula_syntax.column_uses(terms, self.table.names))

    def _plan_effects(self, effects: Sequence[Any]) -> dict[str, _Planned]:
        """Each effect as a formula, in case the fixed part lacks it."""
        plans = {}
        for effect in effects:
            if effect == INTERCEPT:
                continue
            name = self._name_of(effect)
            try:
                planned = self._plan(_as_formula(name, self.table.names))
            except ValueError:  # such as "arm[T.b]"; unless it is a fixed column, an error follows
                continue
            if planned.uses:
                plans[name] = planned
        return plans

    def _name_of(self, effect: Any) -> str:
        is_position = effect in range(len(self.table.names))
        return self.table.names[effect] if is_position else str(effect)

    def _plan_offset(self, formula: str) -> _Planned | None:
        """The formula's offsets, as a formula with a column for each."""
        offsets = formula_syntax.parse(formula, self._unreserved).offsets
        if not offsets:
            return None
        if not self.specification.takes_offset:
            raise ValueError(
                f"The formula has offset({offsets[0]}), which only CountQuantileRegressor takes. "
                f"Subtract it from the response, as in I(y - ({offsets[0]})) ~ x, and add it to "
                "the predictions."
            )
        return self._plan(" + ".join(["0", *(f"I({code})" for code in offsets)]))

    def learn(
        self,
        covariates: Floats | Frame,
        label_columns: list[str],
        wide: bool,
        check_sizes: Callable[[Outline], None],
    ) -> tuple[Encoding, list[Floats]]:
        """The encoding, and the designs that its ``transform`` would give.

        ``check_sizes`` may refuse them before any is built.
        """
        if self._effects or self._bars or self._offset:
            covariates = as_frame(covariates, self.covariates)

        outline = self._outline(covariates, label_columns, wide, draft=True)
        check_sizes(outline)
        if any(part.has_blanks for part in outline.parts):
            outline = self._outline(covariates, label_columns, wide, draft=False)
            check_sizes(outline)

        encoding = outline.encoding
        designs = [learnt.build() for learnt in outline.codings]
        for bar, learnt in outline.bars.items():
            encoding, designs = _with_bar(encoding, designs, bar, learnt)
        if self._offset is not None:
            offset = self._learn(covariates, self._offset, check_width=self._check_offset_width)
            encoding = replace(encoding, extras=[*encoding.extras, offset.coding], has_offset=True)
            designs.append(offset.build())
        return encoding, designs

    def _learn(self, covariates: Floats | Frame, planned: _Planned, **options: Any) -> LearntCoding:
        return learn_coding(covariates, planned.uses, planned.formula, self._unreserved, **options)

    def _outline(
        self, covariates: Floats | Frame, label_columns: list[str], wide: bool, draft: bool
    ) -> Outline:
        specification = self.specification
        table = self.table
        learn = partial(self._learn, covariates, draft=draft)

        fixed = learn(self._fixed, intercept=specification.intercept, wide=wide)
        few_effects = _limits.check_random_effects
        width_checks = {
            self._name_of(effect): few_effects for effect in specification.random_effects
        }
        extras = [
            learn(planned, check_width=width_checks.get(effect))
            for effect, planned in self._effects.items()
            if _find(fixed.coding, effect, table.names) is None
        ]
        bars = {bar: learn(planned, check_width=few_effects) for bar, planned in self._bars.items()}
        encoding = Encoding(
            inputs=table.names,
            named=table.named,
            labels=table.labels,
            nullable=self.nullable,
            fixed=fixed.coding,
            extras=[extra.coding for extra in extras],
            label_columns=label_columns,
        )
        outline = Outline(encoding, len(covariates), [fixed, *extras], bars)
        if extras or bars:
            # Each design is within the limits by itself, and they must be so together.
            n_columns = sum(len(part.coding.names) for part in outline.parts)
            _limits.check_design_size(outline.n_rows, n_columns, "The formula with its effects")
        return outline

    def _check_offset_width(self, n_columns: int) -> None:
        offsets = formula_syntax.parse(self.specification.formula or "", self._unreserved).offsets
        if n_columns != len(offsets):
            raise ValueError(
                f"Each offset must be one column of numbers, as offset(log(years)) is, but "
                f"{shortlist(offsets)} give {n_columns:,} columns."
            )


def _with_bar(
    encoding: Encoding, designs: list[Floats], bar: str, learnt: LearntCoding
) -> tuple[Encoding, list[Floats]]:
    """Add a bar's columns. One with the name and values of an earlier column takes its number."""
    earlier_columns = [design[:, j] for design in designs for j in range(design.shape[1])]
    n_earlier = len(earlier_columns)
    earlier_names = encoding.column_names(range(n_earlier))

    design = learnt.build()
    numbers = []
    for position, name in enumerate(learnt.coding.names):
        twins = (
            number
            for number in range(n_earlier)
            if earlier_names[number] == name
            and np.array_equal(earlier_columns[number], design[:, position])
        )
        numbers.append(next(twins, n_earlier + position))

    if any(number >= n_earlier for number in numbers):
        encoding = replace(encoding, extras=[*encoding.extras, learnt.coding])
        designs = [*designs, design]
    if learnt.coding.intercept:
        numbers.insert(0, INTERCEPT_COLUMN)
    return replace(encoding, bar_columns=encoding.bar_columns | {bar: numbers}), designs
