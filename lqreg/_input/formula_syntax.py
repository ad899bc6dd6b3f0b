"""Expand the right-hand side of a formula into its terms, by R's rules.

From the loosest operator to the tightest, the grammar is::

    sum         = signed, {("+" | "-"), signed}
    signed      = {"+" | "-"}, crossing
    crossing    = nesting, {("*" | "/"), nesting}
    nesting     = interaction, {"%in%", interaction}
    interaction = power, {":", power}
    power       = atom, [("^" | "**"), whole number]
    atom        = column | code | "." | "0" | "1" | "(", sum, ")"
"""

import ast
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from lqreg import _limits
from lqreg._input import formula_code
from lqreg._input.formula_code import Use
from lqreg._input.formula_tokens import Kind, Token, quote, tokenize, unusable
from lqreg._input.messages import unknown_name


class Variable(NamedTuple):
    """A column, or Python code that computes from columns. Its values may be a factor's."""

    text: str
    is_code: bool = False

    @property
    def key(self) -> str:
        """Text that no other variable has, though a column be called ``log(x)``."""
        if self.is_code or self.text.isidentifier():
            return self.text
        return quote(self.text)


@dataclass(frozen=True)
class Term:
    """A product of variables. ``a:b`` and ``b:a`` are equal, and the order only names columns."""

    variables: tuple[Variable, ...] = field(compare=False)
    members: frozenset[Variable]

    @classmethod
    def of(cls, variables: Iterable[Variable]) -> "Term":
        distinct = tuple(dict.fromkeys(variables))
        return cls(distinct, frozenset(distinct))


class RightHandSide(NamedTuple):
    intercept: bool
    terms: tuple[Term, ...]  # main effects first, then interactions of two, and so on
    offsets: tuple[str, ...]  # the code inside each offset(...)


def parse(formula: str, dot: Collection[str] = ()) -> RightHandSide:
    """``dot`` has the columns that "." means."""
    return _parse(formula, tuple(dot))


@lru_cache(maxsize=128)
def _parse(formula: str, dot: tuple[str, ...]) -> RightHandSide:
    return _Parser(formula, dot).right_hand_side()


class _Parser:
    """Each rule of the grammar is a method, which consumes tokens and returns distinct terms."""

    def __init__(self, formula: str, dot: tuple[str, ...]) -> None:
        self.formula = formula
        self.dot = dot
        self.tokens = tokenize(formula)[::-1]  # the next one is last
        # As in R, a 0 or a 1 acts on the whole formula, from inside any brackets.
        self.intercept = True
        self.n_ones = 0  # how often a 1 has been added
        self.is_removing = False  # whether an odd number of minus signs govern this place

    def right_hand_side(self) -> RightHandSide:
        self._take("~")
        terms = self._sum() if self.tokens else []
        if self.tokens:
            raise self._out_of_place(self.tokens[-1])

        offsets = []
        ordinary = []
        for term in terms:
            if not any(map(_is_offset, term.variables)):
                ordinary.append(term)
            elif len(term.variables) == 1:
                offsets.append(self._offset_code(term.variables[0]))
            else:
                raise unusable(self.formula, "an offset is a term by itself. Add it with '+'.")
        ordinary.sort(key=lambda term: len(term.variables))
        return RightHandSide(self.intercept, tuple(ordinary), tuple(offsets))

    def _sum(self) -> list[Term]:
        terms: dict[Term, None] = {}
        is_first = True
        while True:
            signs = self._signs()
            if not signs and not is_first:
                return list(terms)
            is_first = False
            is_minus = signs.count("-") % 2 == 1
            self.is_removing ^= is_minus
            operand = self._crossing()
            self.is_removing ^= is_minus

            if len(signs) > 1 and "-" in signs and operand:
                raise unusable(self.formula, f"a term follows {' '.join(signs)!r}. Keep one sign.")
            for term in operand:
                if is_minus and any(map(_is_offset, term.variables)):
                    # R would add it all the same.
                    raise unusable(self.formula, "to subtract an offset, write + offset(-x).")
                if is_minus:
                    terms.pop(term, None)
                else:
                    terms.setdefault(term)
            _limits.check_terms(len(terms), self.formula)

    def _signs(self) -> list[str]:
        signs = []
        while self.tokens and self.tokens[-1].is_operator("+", "-"):
            signs.append(self.tokens.pop().text)
        return signs

    def _crossing(self) -> list[Term]:
        terms = self._nesting()
        while True:
            if self._take("*"):
                # a * b = a + b + a:b
                right = self._nesting()
                added = [*right, *self._products(terms, right)]
            elif self._take("/"):
                # (a + b) / c = a + b + a:b:c
                added = self._products(_all_together(terms), self._nesting())
            else:
                return terms
            terms = list(dict.fromkeys([*terms, *added]))

    def _nesting(self) -> list[Term]:
        terms = self._interaction()
        while self._take("%in%"):
            # c %in% (a + b) = a:b:c
            terms = self._products(_all_together(self._interaction()), terms)
        return terms

    def _interaction(self) -> list[Term]:
        n_earlier_ones = self.n_ones
        terms = self._power()
        while self._take(":"):
            terms = self._products(terms, self._power())
            if self.n_ones > n_earlier_ones:
                # R drops the 1 of (1 + a):b, where other programs multiply it out.
                raise unusable(self.formula, "':' cannot take a 1. For (1 + a):b, write b + a:b.")
        return terms

    def _power(self) -> list[Term]:
        """All interactions of up to so many of the terms. So, as in R, ``x^2`` is ``x``."""
        base = self._atom()
        if not self._take("^", "**"):
            return base
        exponent = self._next()
        if (
            exponent.kind is not Kind.NUMBER
            or not exponent.text.isdigit()
            or not int(exponent.text)
        ):
            raise unusable(
                self.formula, "outside I(), a power crosses terms, and is a positive whole number."
            )
        terms = base
        for _ in range(min(int(exponent.text), len(base)) - 1):
            terms = self._products(terms, base)
        return terms

    def _atom(self) -> list[Term]:
        token = self._next()
        if token.kind is Kind.COLUMN:
            return [Term.of([Variable(token.text)])]
        if token.kind is Kind.CODE:
            return [Term.of([Variable(formula_code.normalised(token.text), is_code=True)])]
        if token.kind is Kind.DOT:
            return [Term.of([Variable(column)]) for column in self.dot]
        if token.kind is Kind.NUMBER:
            self._set_intercept(token.text)
            return []
        if not token.is_operator("("):
            raise self._out_of_place(token)
        terms = self._sum()
        if not self._take(")"):
            raise self._out_of_place(self._next())
        return terms

    def _set_intercept(self, number: str) -> None:
        if number not in ("0", "1"):
            raise unusable(
                self.formula,
                f"the number {number} is no term here. Put arithmetic inside I(), and a column of "
                f"that name in backticks: {quote(number)}.",
            )
        self.intercept = (number == "1") != self.is_removing
        self.n_ones += self.intercept

    def _products(self, left: Sequence[Term], right: Sequence[Term]) -> list[Term]:
        """Each term on the left times each on the right."""
        if not left or not right:
            raise unusable(self.formula, "':', '*', '/' and '%in%' need a term on each side.")
        products: dict[Term, None] = {}
        for first in left:
            for second in right:
                products.setdefault(Term.of(first.variables + second.variables))
            _limits.check_terms(len(products), self.formula)
        return list(products)

    def _offset_code(self, variable: Variable) -> str:
        match formula_code.parse(variable.text).body:
            case ast.Call(ast.Name("offset"), [argument], []):
                return ast.unparse(argument)
        raise unusable(self.formula, "offset takes one argument, as in offset(log(years)).")

    def _take(self, *signs: str) -> bool:
        """Consume the next token, if it is one of these operators."""
        is_next = bool(self.tokens) and self.tokens[-1].is_operator(*signs)
        if is_next:
            self.tokens.pop()
        return is_next

    def _next(self) -> Token:
        if not self.tokens:
            raise unusable(self.formula, "it ends too soon.")
        return self.tokens.pop()

    def _out_of_place(self, token: Token) -> ValueError:
        return unusable(self.formula, f"{token.text!r} is out of place.")


def _all_together(terms: Sequence[Term]) -> list[Term]:
    """The one product of all the terms, if there are any."""
    if not terms:
        return []
    return [Term.of(variable for term in terms for variable in term.variables)]


def _is_offset(variable: Variable) -> bool:
    return variable.is_code and variable.text.startswith("offset(")


def variables_of(terms: Collection[Term]) -> list[Variable]:
    return list(dict.fromkeys(variable for term in terms for variable in term.variables))


def column_uses(terms: Collection[Term], columns: Sequence[str]) -> dict[str, Use]:
    """How the terms use each of the ``columns`` that they mention, in the columns' order."""
    uses: dict[str, Use] = {}
    for variable in variables_of(terms):
        for name, use in variable_uses(variable, columns).items():
            uses[name] = uses.get(name, use) | use
    return {name: uses[name] for name in columns if name in uses}


def variable_uses(variable: Variable, columns: Sequence[str]) -> dict[str, Use]:
    """How one variable uses each column that it mentions."""
    if variable.is_code:
        return formula_code.compile_code(variable.text, tuple(columns)).uses
    if variable.text not in columns:
        raise ValueError(unknown_name("formula", variable.text, columns))
    return {variable.text: Use.TERM}
