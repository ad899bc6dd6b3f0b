"""Between a column's own units and those of a left-hand side that transforms it, such as log(y)."""

import ast
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lqreg._input import formula_code, formula_syntax
from lqreg._input.response import evaluate_response, response_variable
from lqreg._model.fitted import FittedModel
from lqreg._process import uses_pandas
from lqreg._typing import Floats

Inverse = Callable[[Floats], Floats]

# A root is never negative, so a quantile that falls below zero stands for zero.
_INVERSES: dict[str, Inverse] = {
    "I": lambda values: values,
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda values: 10.0**values,
    "log1p": np.expm1,
    "sqrt": lambda values: np.maximum(values, 0) ** 2,
    "cbrt": lambda values: values**3,
    "arcsinh": np.sinh,
}


@dataclass(frozen=True)
class ResponseScale:
    """An increasing function of one column. By default, it is the identity."""

    left_side: str = ""
    column: str = ""
    inverses: tuple[Inverse, ...] = ()  # of its steps, from the outermost

    @classmethod
    def of(cls, fit: FittedModel) -> "ResponseScale":
        """The scale of the fit's response, or an error if it cannot be undone."""
        left_side = fit.reader.response
        if left_side is None:
            return cls()
        variable = response_variable(left_side)
        try:
            columns = list(formula_syntax.variable_uses(variable, fit.encoding.inputs))
        except ValueError:  # the fit's X lacked the column, so y was fitted as it came
            return cls()
        # An expression of several columns, such as I(a - b), is itself the response.
        if not variable.is_code or len(columns) != 1:
            return cls()

        inverses = _inverses(formula_code.parse(variable.text).body)
        if inverses is None:
            raise ValueError(
                f"The distribution of {columns[0]!r} cannot be had from that of {left_side!r}. "
                "The left-hand side may take logs and roots, add a number, and multiply or divide "
                "by a positive one. For anything else, compute the response as a column first."
            )
        return cls(left_side, columns[0], tuple(inverses))

    def to_user(self, values: Floats) -> Floats:
        """From the units of the left-hand side to the column's."""
        with np.errstate(over="ignore"):  # a quantile beyond the largest float is infinite
            for inverse in self.inverses:
                values = inverse(values)
        return values

    @uses_pandas
    def from_user(self, values: Floats) -> Floats:
        """From the column's units to those of the left-hand side."""
        if not self.inverses:
            return values
        columns = {self.column: pd.Series(values)}
        return evaluate_response(self.left_side, columns, len(values))


def _inverses(node: ast.expr) -> list[Inverse] | None:
    """What undoes each step from this node down to the column, or None if a step is unknown."""
    inverse: Inverse | None = None
    match node:
        case ast.Name() | ast.Attribute(ast.Name()) | ast.Call(ast.Name("Q")):
            return []  # the ways to name a column
        case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), [operand], []):
            inverse = _INVERSES.get(name)
        case ast.BinOp(operand, operator, ast.Constant(int() | float() as number)):
            inverse = _inverse_of_arithmetic(operator, number)
        case ast.BinOp(
            ast.Constant(int() | float() as number), ast.Add() | ast.Mult() as operator, operand
        ):
            inverse = _inverse_of_arithmetic(operator, number)
    if inverse is None:
        return None

    inner = _inverses(operand)
    if inner is None:
        return None
    return [inverse, *inner]


def _inverse_of_arithmetic(operator: ast.operator, number: float) -> Inverse | None:
    """What undoes ``y operator number``, if that rises with y."""
    match operator:
        case ast.Add():
            return lambda values: values - number
        case ast.Sub():
            return lambda values: values + number
        case ast.Mult() if number > 0:
            return lambda values: values / number
        case ast.Div() if number > 0:
            return lambda values: values * number
        case ast.Pow() if 0 < number < 1:
            return lambda values: np.maximum(values, 0) ** (1 / number)
    return None
