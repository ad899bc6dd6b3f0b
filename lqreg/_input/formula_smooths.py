"""Read a formula's smooth terms, which are spelt as in mgcv."""

import ast
from collections.abc import Callable
from typing import Any, NamedTuple

from lqreg._input.formula_tokens import unquote
from lqreg._limits import SPLINE_FUNCTIONS

SMOOTH_FUNCTIONS = ("s", "te", "ti", "t2")
_LEAST_K = 3
_CURVE_BASES = ("tp", "cr", "ps")  # all mean our penalised spline
_CYCLIC_BASES = ("cc", "cp")
_OPTIONS = ("by", "k", "period", "monotone", "bs")
_FORMS = (
    "Write s(x), s(x, k=30), s(x, by=sex), s(day, period=365), s(x, monotone='increasing'), "
    "s(lon, lat), te(x, z) or s(x, g, bs='fs')."
)


class SmoothCall(NamedTuple):
    """A term such as ``s(x, by=sex, k=30)``. Each variable is a formula of one column."""

    variables: tuple[str, ...]
    by: str | None = None
    k: int | tuple[int, int] | None = None  # a pair only in te(x, z)
    period: float | None = None
    monotone: str | None = None  # "increasing" or "decreasing"
    tensor: bool = False  # te(x, z), which has a smoothing parameter for each variable
    by_group: str | None = None  # the column g of s(x, g, bs="fs")

    @property
    def linear_terms(self) -> str:
        """The part of the smooth that its penalty leaves free."""
        if self.by_group is not None:
            return ""
        if self.period is not None:
            return self.by or ""
        lines = " + ".join(self.variables)
        if self.by is None:
            return lines
        return f"{self.by} * ({lines})"


class RandomEffectCall(NamedTuple):
    """``s(g, bs="re")`` or ``s(x, g, bs="re")``, which is a random term by another name."""

    effects: str  # the formula before the bar
    group: str


def read_smooth(
    text: str, call: ast.expr, as_term: Callable[[ast.expr], str]
) -> SmoothCall | RandomEffectCall:
    """The meaning of a call to one of `SMOOTH_FUNCTIONS`."""
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise _not_a_smooth(text)
    function = call.func.id
    if function in ("ti", "t2"):
        raise ValueError(
            f"{text!r} is not offered. Write te(x, z), which holds both variables' own curves and "
            "their interaction."
        )
    has_constant = any(isinstance(argument, ast.Constant) for argument in call.args)
    if len(call.args) not in (1, 2) or has_constant:
        raise _not_a_smooth(text, "It takes one or two variables, and options by name.")
    options = {str(keyword.arg): keyword.value for keyword in call.keywords}
    for name in options:
        if name not in _OPTIONS:
            raise _not_a_smooth(text, f"It has no option {name}=.")

    variables = tuple(as_term(argument) for argument in call.args)
    basis = _basis(text, options)
    if basis in ("re", "fs") and (function != "s" or not isinstance(call.args[-1], ast.Name)):
        raise _not_a_smooth(text, f"bs={basis!r} needs s(), with a column of groups last.")
    if basis == "re":
        return _random_effect(text, variables, options)

    by_group = None
    if basis == "fs":
        if len(variables) != 2 or options.keys() & {"by", "monotone"}:
            raise _not_a_smooth(
                text, "bs='fs' takes a variable and its groups, and neither by= nor monotone=."
            )
        by_group = unquote(variables[1])
        variables = variables[:1]

    is_curve = len(variables) == 1
    tensor = function == "te" and not is_curve
    period = _period(text, options, is_curve)
    return SmoothCall(
        variables,
        by=_by(text, options, as_term),
        k=_size(text, options, tensor),
        period=period,
        monotone=_direction(text, options, is_curve and period is None),
        tensor=tensor,
        by_group=by_group,
    )


def _not_a_smooth(text: str, reason: str = "") -> ValueError:
    return ValueError(" ".join(filter(None, [f"{text!r} is not a smooth.", reason, _FORMS])))


def _written_value(text: str, options: dict[str, ast.expr], name: str) -> Any:
    """An option's value, or None without it. R's c(5, 6) and a list both become a tuple."""
    if name not in options:
        return None
    node = options[name]
    match node:
        case ast.Call(ast.Name("c"), items, []) | ast.List(items):
            node = ast.Tuple(items, ast.Load())
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise _not_a_smooth(text, f"The value of {name}= must be written out.") from None


def _basis(text: str, options: dict[str, ast.expr]) -> str | None:
    """Either "re" or "fs"; or None for a spline."""
    basis = _written_value(text, options, "bs")
    if basis is None or basis in ("re", "fs"):
        return basis
    for margin in basis if isinstance(basis, tuple) else [basis]:
        if margin in _CYCLIC_BASES and "period" not in options:
            raise ValueError(
                f"{text!r} does not say how long its cycle is. Write s(x, period=...) for one "
                "variable, as in s(day, period=365)."
            )
        if margin not in _CURVE_BASES + _CYCLIC_BASES:
            raise ValueError(
                f"{text!r} asks for the basis {margin!r}, which is not offered. Leave out bs= for "
                f"a penalised spline. {_FORMS}"
            )
    return None


def _random_effect(
    text: str, variables: tuple[str, ...], options: dict[str, ast.expr]
) -> RandomEffectCall:
    if len(options) > 1:
        raise ValueError(
            f"{text!r} takes no option beside bs='re'. Write (1 | g), or (0 + x | g) for a slope."
        )
    if len(variables) == 1:
        return RandomEffectCall("1", variables[0])
    slope, group = variables
    return RandomEffectCall(f"0 + {slope}", group)


def _by(text: str, options: dict[str, ast.expr], as_term: Callable[[ast.expr], str]) -> str | None:
    if "by" not in options:
        return None
    if not isinstance(options["by"], ast.Name | ast.Call):
        raise _not_a_smooth(text, "by= names a factor, without quotation marks.")
    return as_term(options["by"])


def _size(text: str, options: dict[str, ast.expr], tensor: bool) -> Any:
    """The number of basis functions, or a pair of them, or None."""
    k = _written_value(text, options, "k")
    if k is None:
        return None
    is_pair = tensor and isinstance(k, tuple) and len(k) == 2
    for size in k if is_pair else [k]:
        if type(size) is not int or not _LEAST_K <= size <= SPLINE_FUNCTIONS:
            raise ValueError(
                f"k in {text!r} must be a whole number from {_LEAST_K} to {SPLINE_FUNCTIONS}; "
                f"te(x, z) also takes a pair, as in k=(5, 6). Got {k!r}."
            )
    return k


def _period(text: str, options: dict[str, ast.expr], is_curve: bool) -> float | None:
    period = _written_value(text, options, "period")
    if period is None:
        return None
    if not is_curve or type(period) not in (int, float) or period <= 0:
        raise _not_a_smooth(text, "period= is a positive number, for a smooth of one variable.")
    return float(period)


def _direction(text: str, options: dict[str, ast.expr], can_be_monotone: bool) -> str | None:
    direction = _written_value(text, options, "monotone")
    if direction is None:
        return None
    if direction not in ("increasing", "decreasing") or not can_be_monotone:
        raise _not_a_smooth(
            text, "monotone= is 'increasing' or 'decreasing', for one variable without a period."
        )
    return str(direction)
