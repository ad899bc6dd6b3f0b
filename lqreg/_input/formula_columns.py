"""Code a formula's variables as columns, and multiply those into a design.

Columns are known by position, so no name of a variable or a level can change them. Their number is
known before any is built.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from formulaic.transforms.contrasts import Contrasts, TreatmentContrasts
from scipy import sparse

from lqreg._design.sparse import SparseRows
from lqreg._input.formula_syntax import Term, Variable
from lqreg._typing import Floats, Indices


class Entry(NamedTuple):
    """One number in each row. All dummies of a factor make one entry, whose column varies."""

    column: int | Indices
    values: Floats


@dataclass(frozen=True)
class Numbers:
    """A column of numbers, or a basis. A basis is reduced by leaving out its first column."""

    columns: Sequence[Floats]
    labels: Sequence[Any] | None = None  # None for a lone column
    spans_intercept: bool = False

    def width(self, reduced: bool) -> int:
        return len(self.columns) - reduced

    def n_entries(self, reduced: bool) -> int:
        return self.width(reduced)

    def names(self, name: str, reduced: bool) -> list[str]:
        if self.labels is None:
            return [name]
        return [f"{name}[{label}]" for label in self.labels[reduced:]]

    def entries(self, reduced: bool) -> Iterator[Entry]:
        for position, values in enumerate(self.columns[reduced:]):
            yield Entry(position, values)


@dataclass(frozen=True)
class Factor:
    """In full, a factor has a dummy for each level. Reduced, it has contrasts between them."""

    codes: Indices
    levels: list[Any]
    contrasts: Contrasts | None = None  # None for the dummies of all levels but the first
    spans_intercept: bool = True
    always_contrasts: bool = False  # whether they take the place of the dummies too

    def _contrasts(self, reduced: bool) -> Contrasts | None:
        if len(self.levels) > 1 and (reduced or self.always_contrasts):
            return self.contrasts
        return None

    def has_dummies(self, reduced: bool) -> bool:
        """Whether a row has a one in at most one column, and zeros in the others."""
        return isinstance(self._contrasts(reduced), TreatmentContrasts | None)

    def width(self, reduced: bool) -> int:
        contrasts = self._contrasts(reduced)
        if contrasts is None:
            return len(self.levels) - reduced
        return len(contrasts.get_coding_column_names(self.levels, reduced))

    def n_entries(self, reduced: bool) -> int:
        if self.has_dummies(reduced):
            return min(1, self.width(reduced))
        return self.width(reduced)

    def names(self, name: str, reduced: bool) -> list[str]:
        contrasts = self._contrasts(reduced)
        if contrasts is None:
            mark = "T." if reduced else ""
            return [f"{name}[{mark}{level}]" for level in self.levels[reduced:]]
        template = contrasts.get_factor_format(self.levels, reduced)
        labels = contrasts.get_coding_column_names(self.levels, reduced)
        return [template.format(name=name, field=label) for label in labels]

    def entries(self, reduced: bool) -> Iterator[Entry]:
        if not self.width(reduced):
            return
        contrasts = self._contrasts(reduced)
        if contrasts is None:
            yield _dummies(self.codes - reduced)
            return
        coding = sparse.csc_array(contrasts.get_coding_matrix(self.levels, reduced, sparse=True))
        if self.has_dummies(reduced):
            level_columns = np.full(len(self.levels), -1, dtype=np.intp)
            level_columns[coding.indices] = np.arange(coding.shape[1])
            yield _dummies(level_columns[self.codes])
            return
        for position in range(coding.shape[1]):
            by_level = coding[:, [position]].toarray()[:, 0].astype(float)
            yield Entry(position, by_level[self.codes])


def _dummies(columns: Indices) -> Entry:
    """From each row's column. The reference has -1, and gets a zero, which may as well be in 0."""
    return Entry(np.maximum(columns, 0), (columns >= 0).astype(float))


Coded = Mapping[Variable, Numbers | Factor]


class Part(NamedTuple):
    """A variable in a product."""

    variable: Variable
    reduced: bool


Product = tuple[Part, ...]


@lru_cache(maxsize=128)
def _products(
    terms: tuple[tuple[Variable, ...], ...], spanning: frozenset[Variable], intercept: bool
) -> list[list[Product]]:
    """For each term, the products that span what it adds to the terms before it.

    A variable that is ``spanning`` the intercept is the constant plus its contrasts. Multiplied
    out, a:b = 1 + a' + b' + a':b', where a' is a reduced. A term keeps the summands that are new.
    """
    spanned: set[frozenset[Part]] = {frozenset()} if intercept else set()
    by_term = []
    for variables in terms:
        choices = [
            (Part(variable, True), None) if variable in spanning else (Part(variable, False),)
            for variable in variables
        ]
        new = []
        for choice in itertools.product(*choices):
            summand = tuple(part for part in choice if part is not None)
            if frozenset(summand) not in spanned:
                spanned.add(frozenset(summand))
                new.append(summand)
        by_term.append(_recombined(new))
    return by_term


def _recombined(summands: list[Product]) -> list[Product]:
    """The same span in fewer products, by x + x:a' = x:a."""
    kept: list[Product] = []
    for summand in sorted(summands, key=len):
        for shorter in kept:
            if len(shorter) != len(summand) - 1:
                continue
            extra = [part for part in summand if part not in shorter]
            if len(extra) == 1 and extra[0].reduced:
                in_full = Part(extra[0].variable, reduced=False)
                combined = tuple(in_full if part in extra else part for part in summand)
                kept.remove(shorter)
                kept = _recombined([*kept, combined])
                break
        else:
            kept.append(summand)
    return kept


class Layout:
    """The columns of a design, without its intercept."""

    def __init__(self, terms: Sequence[Term], intercept: bool, coded: Coded) -> None:
        self.coded = coded
        spanning = frozenset(variable for variable in coded if coded[variable].spans_intercept)
        self.by_term = _products(tuple(term.variables for term in terms), spanning, intercept)
        self.products = [product for products in self.by_term for product in products]

    @property
    def n_columns(self) -> int:
        return sum(map(self._width, self.products))

    @property
    def n_entries(self) -> int:
        """The most numbers that a row may have beside zeros."""
        return sum(
            math.prod(self.coded[variable].n_entries(reduced) for variable, reduced in product)
            for product in self.products
        )

    def _width(self, product: Product) -> int:
        return math.prod(self.coded[variable].width(reduced) for variable, reduced in product)

    def names(self, shown: Mapping[Variable, str]) -> list[list[str]]:
        """Those of each term's columns. As in R, the first variable changes fastest."""
        by_term = []
        for products in self.by_term:
            names = []
            for product in products:
                last_first = [
                    self.coded[variable].names(shown[variable], reduced)
                    for variable, reduced in reversed(product)
                ]
                names += [":".join(parts[::-1]) for parts in itertools.product(*last_first)]
            by_term.append(names)
        return by_term

    def dense(self, n_rows: int) -> Floats:
        # The order in memory sets that of later sums, and searches amplify their rounding.
        design = np.zeros((n_rows, self.n_columns), order="C")
        rows = np.arange(n_rows)
        for column, values in self._entries():
            if isinstance(column, int):
                design[:, column] = values
            else:
                design[rows, column] = values
        return design

    def sparse(self, n_rows: int) -> Floats:
        rows: list[Indices] = [np.empty(0, np.intp)]
        columns = [np.empty(0, np.intp)]
        numbers: list[Floats] = [np.empty(0)]
        for column, values in self._entries():
            filled = np.flatnonzero(values)
            rows.append(filled)
            columns.append(np.broadcast_to(column, n_rows)[filled])
            numbers.append(values[filled])
        places = (np.concatenate(rows), np.concatenate(columns))
        design: Any = SparseRows((np.concatenate(numbers), places), (n_rows, self.n_columns))
        return design

    def column(self, position: int, n_rows: int) -> Floats:
        """One column of the design, without the memory that the others take."""
        for product in self.products:
            if position < self._width(product):
                break
            position -= self._width(product)
        column = np.zeros(n_rows)
        for entry in self._product_entries(product):
            np.copyto(column, entry.values, where=entry.column == position)
        return column

    def _entries(self) -> Iterator[Entry]:
        first_column = 0
        for product in self.products:
            for column, values in self._product_entries(product):
                yield Entry(first_column + column, values)
            first_column += self._width(product)

    def _product_entries(self, product: Product) -> Iterator[Entry]:
        """Column i of the earlier parts times column j of the last is number i + j * stride."""
        earlier = product[:-1]
        variable, reduced = product[-1]
        if not earlier:
            yield from self.coded[variable].entries(reduced)
            return
        stride = self._width(earlier)
        for last in self.coded[variable].entries(reduced):
            for entry in self._product_entries(earlier):
                with np.errstate(all="ignore"):  # the finished design is checked
                    values = entry.values * last.values
                yield Entry(entry.column + stride * last.column, values)
