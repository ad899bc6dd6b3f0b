"""Turn some columns into a float matrix, in the same way in ``fit`` and after it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lqreg import _limits
from lqreg._design.sparse import SparseRows
from lqreg._input.columns import KnownLevels, as_numbers, known_levels, learn_levels, level_codes
from lqreg._input.formula import Formula, WidthCheck, learn_formula
from lqreg._input.formula_code import Use
from lqreg._input.frame import Frame, as_frame
from lqreg._input.missing import check_finite
from lqreg._process import cached_property
from lqreg._storage import stored
from lqreg._typing import Floats, Indices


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
    def _known_levels(self) -> dict[str, KnownLevels]:
        return known_levels(self.levels)

    def transform(self, covariates: Floats | Frame, wide: bool) -> Floats:
        """An array has just these covariates, and a frame may have others too.

        With ``wide``, many dummies make a sparse design.
        """
        if isinstance(covariates, SparseRows) and not wide:
            return covariates.toarray()
        if not isinstance(covariates, Frame) and not self.levels and self.formula is None:
            return covariates
        frame = as_frame(covariates, self.covariates)
        n_rows = len(frame)
        is_sparse = wide and self._is_worth_keeping_sparse(n_rows)
        if self.formula is not None:
            if not is_sparse:
                _limits.check_design_size(n_rows, len(self.names), f"formula {self.formula.text!r}")
            design = self.formula.design(frame, self._known_levels, self.names, is_sparse)
        elif is_sparse:
            design = self._sparse_design(frame)
        else:
            if self.levels:
                _limits.check_design_size(n_rows, len(self.names), "Dummy coding")
            design = self._dense_design(frame)
        return self.checked(design)

    def column(self, covariates: Floats | Frame, position: int) -> Floats:
        """One column of a design that has no formula."""
        if isinstance(covariates, SparseRows):
            return np.ravel(covariates[:, [position]].toarray())
        if not isinstance(covariates, Frame):
            return covariates[:, position]
        name = next(name for name, positions in self.terms.items() if position in positions)
        if name in self.levels:
            return 1.0 * (self._dummy_of_rows(covariates, name) == position - self.terms[name][0])
        return as_numbers(covariates[name], f"Column {name!r}")

    def _is_worth_keeping_sparse(self, n_rows: int) -> bool:
        """Whether most columns are dummies, and many; or a formula's are too many to be dense."""
        factors = self.levels
        if self.formula is not None:
            factors = self.formula.categories
            if factors and not _limits.can_be_dense(n_rows, len(self.names)):
                return True
        n_dummies = sum(map(len, factors.values()))
        is_mostly_dummies = 2 * n_dummies > len(self.names)
        return is_mostly_dummies and _limits.is_worth_keeping_sparse(n_rows, n_dummies)

    def _dense_design(self, frame: Frame) -> Floats:
        design = np.zeros((len(frame), len(self.names)), order="F")
        for name, positions in self.terms.items():
            if name in self.levels:
                dummy = self._dummy_of_rows(frame, name)
                rows = np.flatnonzero(dummy >= 0)
                design[rows, positions[0] + dummy[rows]] = 1.0
            else:
                design[:, positions[0]] = as_numbers(frame[name], f"Column {name!r}")
        return design

    def _sparse_design(self, frame: Frame) -> Floats:
        """Each term has one entry in each row, until the zeros are dropped."""
        n_rows = len(frame)
        n_terms = len(self.terms)
        columns = np.empty((n_rows, n_terms), np.intp)
        values = np.empty((n_rows, n_terms))
        for k, (name, positions) in enumerate(self.terms.items()):
            if name in self.levels:
                dummy = self._dummy_of_rows(frame, name)
                columns[:, k] = positions[0] + np.maximum(dummy, 0)
                values[:, k] = dummy >= 0
            else:
                columns[:, k] = positions[0]
                values[:, k] = as_numbers(frame[name], f"Column {name!r}")
        bounds = n_terms * np.arange(n_rows + 1, dtype=np.intp)
        design: Any = SparseRows(
            (values.ravel(), columns.ravel(), bounds), (n_rows, len(self.names))
        )
        design.eliminate_zeros()
        return design

    def _dummy_of_rows(self, frame: Frame, name: str) -> Indices:
        """Which of a factor's dummies each row has. The reference level has none, which is -1."""
        codes = level_codes(frame[name], self._known_levels[name], name)
        n_references = len(self.levels[name]) - len(self.terms[name])
        return codes - n_references

    def checked(self, design: Floats) -> Floats:
        """The design, unless a value in it is missing or infinite."""
        if self.formula is not None:
            self._check_defined(design)
        check_finite(design, lambda column: f"Column {self.names[column]!r}", may_drop=False)
        return design

    def _check_defined(self, design: Floats) -> None:
        """Missing values were dealt with before, so a NaN is the formula's doing."""
        if isinstance(design, SparseRows):
            n_undefined = np.bincount(design.indices[np.isnan(design.data)])
        else:
            n_undefined = np.isnan(design).sum(axis=0)
        if n_undefined.any():
            column = int(np.argmax(n_undefined))
            raise ValueError(
                f"The formula's column {self.names[column]!r} is NaN in {n_undefined[column]} "
                "row(s), whose values are outside its domain or infinite. Remove those rows, or "
                "change the term."
            )


class LearntCoding(NamedTuple):
    """The design is built last, when the sizes of all of a model's parts are known to fit."""

    coding: Coding
    build: Callable[[], Floats]
    column: Callable[[int], Floats]  # one column of the design, by its position
    has_blanks: bool = False  # see `learn_formula`


def learn_coding(
    covariates: Floats | Frame,
    uses: dict[str, Use],
    formula: str | None,
    dot: list[str],
    *,
    intercept: bool = True,
    wide: bool = False,
    check_width: WidthCheck | None = None,
    draft: bool = False,
) -> LearntCoding:
    """``uses`` has the covariates' names. With ``wide``, the design may be sparse."""
    levels = _learn_factors(covariates, uses, wide)
    if formula is None:
        coding = _treatment_coding(list(uses), levels, intercept)
        if not wide:
            _limits.check_design_size(1, len(coding.names), "X")
        build = partial(coding.transform, covariates, wide)
        return LearntCoding(coding, build, partial(coding.column, covariates))

    frame = as_frame(covariates, list(uses))
    learnt = learn_formula(
        formula, dot, intercept, frame, known_levels(levels), wide, check_width, draft
    )
    coding = Coding(
        list(uses), levels, learnt.formula, learnt.formula.intercept, learnt.names, learnt.terms
    )
    return LearntCoding(
        coding, lambda: coding.checked(learnt.build()), learnt.column, learnt.has_blanks
    )


def _learn_factors(
    covariates: Floats | Frame, uses: dict[str, Use], wide: bool
) -> dict[str, list[Any]]:
    """The levels of each column of text or categories that is to be coded."""
    if not isinstance(covariates, Frame):
        return {}
    most_levels = _limits.SPARSE_LEVELS if wide else _limits.FACTOR_LEVELS
    factors = {}
    for name, use in uses.items():
        if use & (Use.TERM | Use.FACTOR):
            levels = learn_levels(covariates[name], name, most_levels, declared=Use.TERM not in use)
            if levels is not None:
                factors[name] = levels
    return factors


def _treatment_coding(
    covariates: list[str], levels: dict[str, list[Any]], intercept: bool
) -> Coding:
    """Without an intercept, the first factor keeps all its levels."""
    names: list[str] = []
    terms = {}
    spans_intercept = intercept
    for covariate in covariates:
        if covariate not in levels:  # as thousands may be
            terms[covariate] = [len(names)]
            names.append(covariate)
            continue
        if spans_intercept and len(levels[covariate]) > 1:
            added = [f"{covariate}[T.{level}]" for level in levels[covariate][1:]]
        else:
            added = [f"{covariate}[{level}]" for level in levels[covariate]]
            spans_intercept = True
        terms[covariate] = list(range(len(names), len(names) + len(added)))
        names += added
    return Coding(covariates, levels, None, intercept, names, terms)
