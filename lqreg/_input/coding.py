"""Turn some columns into a float matrix, in the same way in ``fit`` and after it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lqreg._design.sparse import SparseRows, dummies, side_by_side
from lqreg._input.columns import as_numbers, learn_levels, level_codes, level_index
from lqreg._input.formula import Formula, learn_formula
from lqreg._input.formula_syntax import Use
from lqreg._input.missing import check_finite
from lqreg._limits import FACTOR_LEVELS, SPARSE_LEVELS, check_design_size, is_worth_keeping_sparse
from lqreg._process import cached_property
from lqreg._storage import stored
from lqreg._typing import Floats


@stored("coding")
@dataclass(frozen=True)
class Coding:
    """Treatment coding of the covariates, or a formula of them."""

    covariates: list[str]
    levels: dict[str, list[Any]]  # of the covariates that are factors
    formula: Formula | None
    intercept: bool  # it has no column
    names: list[str]  # of the design's columns
    terms: dict[str, list[int]]  # the design's columns for each covariate or formula term

    @cached_property
    def _level_indexes(self) -> dict[str, pd.Index]:
        """Their hash tables are built once, so that a row costs no more with many levels."""
        return {name: level_index(levels) for name, levels in self.levels.items()}

    def transform(self, covariates: Floats | pd.DataFrame, wide: bool) -> Floats:
        """An array has just these covariates, and a frame may have others too.

        With ``wide``, many dummies make a sparse design.
        """
        if not isinstance(covariates, pd.DataFrame) and not self.levels and self.formula is None:
            return covariates
        frame = as_frame(covariates, self.covariates)
        factors = self.levels if self.formula is None else self.formula.categories
        n_dummies = sum(map(len, factors.values()))
        is_sparse = (
            wide
            and 2 * n_dummies > len(self.names)
            and is_worth_keeping_sparse(len(frame), n_dummies)
        )
        if self.formula is not None:
            return self.checked(self.formula.design(frame, self.levels, is_sparse))
        if not is_sparse:
            check_design_size(len(frame), len(self.names) if self.levels else 0, "Dummy coding")
        parts: list[Any] = []
        for name, positions in self.terms.items():
            if name in self.levels:
                codes = level_codes(frame[name], self._level_indexes[name], name) - (
                    len(self.levels[name]) - len(positions)
                )
                parts.append(
                    dummies(codes, len(positions))
                    if is_sparse
                    else codes[:, None] == np.arange(len(positions))
                )
            else:
                parts.append(as_numbers(frame[name], f"Column {name!r}")[:, None])
        if is_sparse:
            return self.checked(SparseRows(side_by_side(parts)))
        X = np.empty((len(frame), len(self.names)), order="F")
        for positions, part in zip(self.terms.values(), parts, strict=True):
            X[:, positions] = part
        return self.checked(X)

    def checked(self, design: Floats) -> Floats:
        undefined: Any
        if isinstance(design, SparseRows):
            if np.abs(design.data).max(initial=0) < 1e100:
                return design
            undefined = np.bincount(design.indices[np.isnan(design.data)]) * bool(self.formula)
        else:
            undefined = np.isnan(design).sum(axis=0) if self.formula else np.zeros(0)
        if undefined.any():
            column = int(np.argmax(undefined))
            raise ValueError(
                f"The formula's column {self.names[column]!r} is NaN in {undefined[column]} "
                "row(s), whose values are outside its domain or infinite. Remove those rows, or "
                "change the term."
            )
        check_finite(design, [f"Column {name!r}" for name in self.names], may_drop=False)
        return design


def learn_coding(
    covariates: Floats | pd.DataFrame,
    uses: dict[str, Use],
    formula: str | None,
    dot: list[str],
    intercept: bool,
    wide: bool,
) -> tuple[Coding, Floats]:
    """The coding and the design. ``uses`` has the covariates' names, and how each is used."""
    names, most_levels = list(uses), SPARSE_LEVELS if wide else FACTOR_LEVELS
    levels: dict[str, list[Any]] = {}
    if isinstance(covariates, pd.DataFrame):
        for name in [name for name, use in uses.items() if use & (Use.TERM | Use.FACTOR)]:
            found = learn_levels(
                covariates[name], name, most_levels, declared=Use.TERM not in uses[name]
            )
            levels |= {} if found is None else {name: found}
    if formula is None:
        coding = Coding(
            names, levels, None, intercept, *_treatment_coding(names, levels, intercept)
        )
        check_design_size(1, 0 if wide else len(coding.names), "X")
        return coding, coding.transform(covariates, wide)
    frame = as_frame(covariates, names)
    learnt, columns, terms, design = learn_formula(formula, dot, intercept, frame, levels, wide)
    check_design_size(1, 0 if wide else len(columns), "X")
    coding = Coding(names, levels, learnt, learnt.intercept, columns, terms)
    return coding, coding.checked(design)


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


def as_frame(covariates: Floats | pd.DataFrame, names: list[str]) -> pd.DataFrame:
    if isinstance(covariates, np.ndarray):
        return pd.DataFrame(covariates, columns=names, copy=False)
    return covariates
