"""What a model asks of X, and what ``fit`` learns about it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from lqreg._input import formula_syntax
from lqreg._input.coding import Coding, as_frame, learn_coding
from lqreg._input.formula_syntax import Use
from lqreg._input.messages import unknown_name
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
    bars: Sequence[str] = ()  # the effects of each random term, as in "1 + x" of (1 + x | g)
    takes_offset: bool = False  # whether the formula may have offset(...)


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

    def transform(self, covariates: Floats | pd.DataFrame, wide: bool) -> list[Floats]:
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
                effect = self.inputs[int(effect)]
            columns += self._columns_of(effect, argument)
        if len(set(columns)) < len(columns):
            raise ValueError(f"{argument} names the same effect twice: {effects!r}.")
        return columns

    def _columns_of(self, effect: str, argument: str) -> list[int]:
        if effect == INTERCEPT:
            return [INTERCEPT_COLUMN]
        first = 0
        for coding in [self.fixed, *self.extras]:
            if (found := _find(coding, effect)) is not None:
                return [first + column for column in found]
            first += len(coding.names)
        known = dict.fromkeys([INTERCEPT, *self.fixed.terms, *self.covariates])
        raise ValueError(unknown_name(argument, effect, list(known)))

    def column_names(self, columns: Iterable[int]) -> list[str]:
        names = [name for coding in [self.fixed, *self.extras] for name in coding.names]
        return [INTERCEPT if column == INTERCEPT_COLUMN else names[column] for column in columns]


def _find(coding: Coding, effect: str) -> list[int] | None:
    """The columns of the term, or else the column, that has this name."""
    if coding.formula is not None and effect not in coding.names:
        if coding.formula.text in (effect, f"`{effect}`"):
            return list(range(len(coding.names)))
        typed = effect.replace(" ", "")
        effect = next((term for term in coding.terms if term.replace(" ", "") == typed), effect)
    if effect in coding.terms:
        return coding.terms[effect]
    return [coding.names.index(effect)] if effect in coding.names else None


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


class EncodingPlan:
    """A specification, parsed against a table. It names the columns to read, and then learns."""

    def __init__(self, specification: Specification, table: Table, reserved: list[int]) -> None:
        """``reserved`` has the positions of the group, time and response columns."""
        self.specification, self.table = specification, table
        effects = specification.effects
        # The covariates when there is no formula, and what a formula's "." means.
        self.unreserved = [
            name
            for position, name in enumerate(table.names)
            if position not in reserved or name in effects or position in effects
        ]
        self.fixed_uses = dict.fromkeys(self.unreserved, Use.TERM)
        self.effect_uses: dict[str, tuple[str, dict[str, Use]]] = {}  # the formula of each, too
        if specification.formula is not None:
            self.fixed_uses = self._uses(specification.formula)
            for effect in specification.free_effects:
                self._plan_effect(effect)
        self.bar_uses = {bar: self._uses(bar) for bar in specification.bars}
        uses = dict(self.fixed_uses)
        for more in [*(more for _, more in self.effect_uses.values()), *self.bar_uses.values()]:
            uses |= {name: use | uses.get(name, use) for name, use in more.items()}
        self.covariates = [name for name in table.names if name in uses]
        self.nullable = [name for name, use in uses.items() if use is Use.NULL_AWARE]

    def _uses(self, formula: str) -> dict[str, Use]:
        terms = formula_syntax.parse(formula, True, self.unreserved)
        return formula_syntax.column_uses(terms, self.table.names)

    def _plan_effect(self, effect: Any) -> None:
        names = self.table.names
        name = names[effect] if effect in range(len(names)) else str(effect)
        formula = f"`{name}`" if name in names else name
        try:
            uses = {} if name == INTERCEPT else self._uses(formula)
        except ValueError:  # such as "arm[T.b]"; if it is no fixed column, that is an error later
            return
        if uses:
            self.effect_uses[name] = formula, uses

    def learn(
        self, covariates: Floats | pd.DataFrame, label_columns: list[str], wide: bool
    ) -> tuple[Encoding, list[Floats]]:
        """The encoding, and the designs that its ``transform`` would give."""
        specification, table = self.specification, self.table
        if self.effect_uses or self.bar_uses:
            covariates = as_frame(covariates, self.covariates)
        learnt = [
            learn_coding(
                covariates,
                self.fixed_uses,
                specification.formula,
                self.unreserved,
                specification.intercept,
                wide,
            )
        ]
        for effect, (formula, uses) in self.effect_uses.items():
            if _find(learnt[0][0], effect) is None:
                learnt.append(learn_coding(covariates, uses, formula, self.unreserved, True, False))
        bar_columns = {}
        for bar, uses in self.bar_uses.items():
            coding, design = learn_coding(covariates, uses, bar, self.unreserved, True, False)
            n_earlier = sum(len(earlier.names) for earlier, _ in learnt)
            columns = _column_numbers(learnt, coding.names, design)
            if any(column >= n_earlier for column in columns):
                learnt.append((coding, design))
            bar_columns[bar] = [INTERCEPT_COLUMN, *columns] if coding.intercept else columns
        fixed, *extras = (coding for coding, _ in learnt)
        encoding = Encoding(
            table.names,
            table.named,
            table.labels,
            self.nullable,
            fixed,
            extras,
            label_columns,
            bar_columns=bar_columns,
        )
        return encoding, [design for _, design in learnt]


def _column_numbers(
    learnt: list[tuple[Coding, Floats]], names: list[str], design: Floats
) -> list[int]:
    """Each column's number: that of its twin among those learnt already, or else a new one."""
    known: dict[str, tuple[int, Floats]] = {}
    n_earlier = 0
    for coding, earlier in learnt:
        for position, name in enumerate(coding.names):
            known.setdefault(name, (n_earlier + position, earlier[:, position]))
        n_earlier += len(coding.names)
    numbers = []
    for position, name in enumerate(names):
        number, values = known.get(name, (0, np.empty(0)))
        is_twin = np.array_equal(values, design[:, position])
        numbers.append(number if is_twin else n_earlier + position)
    return numbers
