"""Turn the covariates into a float matrix, in the same way in ``fit`` and after it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from lqreg._input import formula as formulas
from lqreg._input.columns import as_factor, as_numbers, learn_levels
from lqreg._input.tables import unknown_name
from lqreg._limits import check_design_size
from lqreg._typing import Floats

INTERCEPT = "intercept"


@dataclass(frozen=True)
class Encoding:
    """What ``fit`` learnt about the columns of X."""

    inputs: list[str]  # all columns of X
    named: bool
    covariates: list[str]  # those that enter the design
    levels: dict[str, list[Any]]  # of the covariates that are factors
    formula: dict[str, Any] | None
    intercept: bool
    names: list[str]  # of the design's columns
    terms: dict[str, list[int]]  # the design's columns for each covariate or formula term

    def transform(self, covariates: Floats | pd.DataFrame) -> Floats:
        if isinstance(covariates, np.ndarray) and not self.levels and self.formula is None:
            return covariates
        frame = _typed_frame(
            covariates, self.covariates, self.levels, self.formula["text"] if self.formula else ""
        )
        if self.formula is not None:
            return formulas.apply(self.formula, frame)
        check_design_size(len(frame), len(self.names) if self.levels else 0, "Dummy coding")
        X = np.empty((len(frame), len(self.names)), order="F")
        for name, positions in self.terms.items():
            if name in self.levels:
                coded = np.arange(len(self.levels[name]))[-len(positions) :]
                X[:, positions] = frame[name].cat.codes.to_numpy()[:, None] == coded
            else:
                X[:, positions[0]] = frame[name]
        return X

    def effect_columns(self, effects: Any, argument: str) -> list[int]:
        """The design's columns that a list of effects means; -1 is the intercept."""
        columns: list[int] = []
        for effect in listed_effects(effects, argument):
            if isinstance(effect, Integral):
                if not 0 <= int(effect) < len(self.inputs):
                    raise ValueError(
                        f"{argument} gives position {effect}, but X has {len(self.inputs)} columns."
                    )
                effect = self.inputs[int(effect)]
            if self.formula is not None and effect not in self.names:
                typed = str(effect).replace(" ", "")
                effect = next((t for t in self.terms if t.replace(" ", "") == typed), effect)
            if effect == INTERCEPT:
                columns.append(-1)
            elif effect in self.terms:
                columns += self.terms[effect]
            elif effect in self.names:
                columns.append(self.names.index(effect))
            else:
                raise ValueError(unknown_name(argument, effect, [INTERCEPT, *self.terms]))
        if len(set(columns)) < len(columns):
            raise ValueError(f"{argument} names the same effect twice: {effects!r}.")
        return columns

    def column_names(self, columns: Iterable[int]) -> list[str]:
        return [INTERCEPT if column < 0 else self.names[column] for column in columns]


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


def learn_encoding(
    covariates: Floats | pd.DataFrame,
    names: list[str],
    inputs: list[str],
    named: bool,
    formula: str | None,
    intercept: bool,
) -> Encoding:
    levels = {}
    if isinstance(covariates, pd.DataFrame):
        found = {name: learn_levels(covariates[name], name) for name in names}
        levels = {name: values for name, values in found.items() if values is not None}
    if formula is None:
        state = None
        columns, terms = _treatment_coding(names, levels, intercept)
    else:
        frame = _typed_frame(covariates, names, levels, formula)
        state, intercept, columns, terms = formulas.learn(formula, frame, intercept)
    check_design_size(1, len(columns), "X")
    return Encoding(inputs, named, names, levels, state, intercept, columns, terms)


def _treatment_coding(
    covariates: list[str], levels: dict[str, list[Any]], intercept: bool
) -> tuple[list[str], dict[str, list[int]]]:
    """Column names and terms. Without an intercept, the first factor keeps all its levels."""
    names: list[str] = []
    terms = {}
    has_reference = intercept
    for covariate in covariates:
        if covariate not in levels:
            added = [covariate]
        elif has_reference and len(levels[covariate]) > 1:
            added = [f"{covariate}[T.{level}]" for level in levels[covariate][1:]]
        else:
            added = [f"{covariate}[{level}]" for level in levels[covariate]]
            has_reference = True
        terms[covariate] = list(range(len(names), len(names) + len(added)))
        names += added
    return names, terms


def _typed_frame(
    covariates: Floats | pd.DataFrame, names: list[str], levels: dict[str, list[Any]], formula: str
) -> pd.DataFrame:
    """A frame of floats and of factors with the learnt levels."""
    frame = pd.DataFrame(covariates, columns=names)
    typed: dict[str, Any] = {
        name: as_factor(frame[name], levels[name], name)
        if name in levels
        else as_numbers(frame[name], f"Column {name!r}")
        for name in names
    }
    for name in names:
        # Integers that the formula makes a factor of are labels, and must not pass through floats.
        if frame[name].dtype.kind in "iu" and formulas.makes_factor_of(formula, name):
            typed[name] = np.asarray(frame[name])
    return pd.DataFrame(typed, index=pd.RangeIndex(len(frame)))
