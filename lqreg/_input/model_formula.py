"""Cut a model's formula into its response, its fixed terms, its random terms and its smooths."""

import ast
from functools import lru_cache
from typing import Any, NamedTuple

from lqreg._input import formula_code
from lqreg._input import formula_syntax as syntax
from lqreg._input.formula_smooths import SMOOTH_FUNCTIONS, RandomEffectCall, read_smooth
from lqreg._input.formula_smooths import SmoothCall as SmoothCall
from lqreg._input.formula_tokens import Kind, Token, quote, tokenize, unquote

_GROUP_CURVE_SIZE = 10  # basis functions
_BAR_FORM = "Write each random term as (effects | groups), and add it to the rest with '+'."


class Bar(NamedTuple):
    """A term such as ``(1 + age | pupil)``."""

    columns: tuple[str, ...]  # whose labels together make a level
    effects: str  # the formula before the bar
    covariance: str  # "full" for |, "diagonal" for ||, and "identity" for the bends of a curve

    @property
    def factor(self) -> str:
        return ":".join(self.columns)


class ModelFormula(NamedTuple):
    response: str | None = None
    fixed: str | None = None  # with the linear part of each smooth
    bars: tuple[Bar, ...] = ()
    smooths: tuple[SmoothCall, ...] = ()


class _Summand(NamedTuple):
    """What stands between the plus and minus signs that are outside all brackets."""

    signs: str  # those before it
    tokens: list[Token]

    def text(self, formula: str) -> str:
        if not self.tokens:
            return ""
        return formula[self.tokens[0].start : self.tokens[-1].stop]


def split(formula: Any) -> ModelFormula:
    if formula is None:
        return ModelFormula()
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'age * Sex'; got {formula!r}.")
    return _split(formula)


@lru_cache(maxsize=128)
def _split(formula: str) -> ModelFormula:
    tokens = tokenize(formula)
    tildes = [token for token in tokens if token.is_operator("~")]
    if len(tildes) > 1:
        raise ValueError(f"formula {formula!r} has more than one '~'.")
    response = None
    right_side = formula
    if tildes:
        response = formula[: tildes[0].start].strip() or None
        right_side = formula[tildes[0].stop :].strip()
        tokens = tokens[tokens.index(tildes[0]) + 1 :]

    fixed: list[str] = []
    bars: list[Bar] = []
    smooths: list[SmoothCall] = []
    for summand in _summands(tokens):
        if any(_is_bar(token) for token in summand.tokens):
            bars += _read_bars(formula, summand)
        elif any(_is_smooth(token) for token in summand.tokens):
            call = _read_smooth(formula, summand)
            if isinstance(call, RandomEffectCall):
                bars.append(Bar((unquote(call.group),), call.effects, "full"))
            else:
                smooths.append(call)
                if call.linear_terms:
                    fixed.append(f"+ {call.linear_terms}")
        else:
            fixed.append(f"{summand.signs} {summand.text(formula)}")
    if not bars and not smooths:
        return ModelFormula(response, right_side)
    for call in smooths:
        if call.by_group is not None:
            bars += _bars_of_curves(call, call.by_group, bars)

    if any(text.startswith("-") for text in fixed):
        # As in R, s(x) - x takes nothing from the smooth.
        fixed += [f"+ {call.linear_terms}" for call in smooths if call.linear_terms]
    fixed_text = " ".join(fixed).removeprefix("+").strip() or "1"
    return ModelFormula(response, fixed_text, tuple(bars), tuple(smooths))


def _bars_of_curves(call: SmoothCall, group: str, others: list[Bar]) -> list[Bar]:
    """s(x, g, bs="fs") as in mgcv: an intercept, a line and bends, each with its own variance."""
    (variable,) = call.variables
    columns = (group,)
    bars = [
        Bar(columns, f"0 + center({variable})", "full"),
        Bar(columns, f"0 + bends({variable}, {call.k or _GROUP_CURVE_SIZE})", "identity"),
    ]
    if any(bar.columns == columns and syntax.parse(bar.effects).intercept for bar in others):
        return bars
    return [Bar(columns, "1", "full"), *bars]


def _summands(tokens: list[Token]) -> list[_Summand]:
    summands = [_Summand("", [])]
    for token in tokens:
        last = summands[-1]
        if token.depth != 0 or not token.is_operator("+", "-"):
            last.tokens.append(token)
        elif last.tokens:
            summands.append(_Summand(token.text, []))
        else:
            summands[-1] = _Summand(last.signs + token.text, [])
    return summands


def _is_bar(token: Token) -> bool:
    return token.is_operator("|", "||")


def _read_bars(formula: str, summand: _Summand) -> list[Bar]:
    """The random term of ``(effects | groups)``; or several, if the groups are ``a/b``."""
    opening = summand.tokens[0]
    closing = summand.tokens[-1]
    inside = summand.tokens[1:-1]
    bars = [token for token in summand.tokens if _is_bar(token)]
    is_enclosed = opening.is_operator("(") and closing.is_operator(")")
    is_enclosed = is_enclosed and all(token.depth > 0 for token in inside)
    if not is_enclosed or len(bars) > 1 or bars[0].depth != 1 or "-" in summand.signs:
        raise ValueError(f"formula {formula!r} has a '|' that is out of place. {_BAR_FORM}")

    bar = bars[0]
    effects = formula[opening.stop : bar.start].strip()
    before = syntax.parse(effects)
    after = syntax.parse(formula[bar.stop : closing.start])
    has_dot = any(token.kind is Kind.DOT for token in inside)
    has_effects = bool(effects) and (before.intercept or bool(before.terms))
    has_groups = bool(after.terms) and not any(
        token.kind is Kind.CODE for token in inside if token.start > bar.start
    )
    if has_dot or not has_effects or not has_groups:
        raise ValueError(
            f"formula {formula!r} needs effects before each '|', and bare column names after it, "
            f"without C() or factor(). {_BAR_FORM}"
        )
    if before.offsets or any(map(_is_smooth, inside)):
        raise ValueError(
            f"formula {formula!r} has an offset or a smooth inside a random term. Add it to the "
            "rest with '+'; for a curve in each group, write s(x, g, bs='fs')."
        )

    factors = list(after.terms)
    if any(token.is_operator("/") and token.start > bar.start for token in inside):
        factors.reverse()  # the innermost level of school/class comes first, as in lme4
    covariance = "full" if bar.text == "|" else "diagonal"
    return [
        Bar(tuple(variable.text for variable in factor.variables), effects, covariance)
        for factor in factors
    ]


def _is_smooth(token: Token) -> bool:
    function, bracket, _ = token.text.partition("(")
    return token.kind is Kind.CODE and bool(bracket) and function in SMOOTH_FUNCTIONS


def _read_smooth(formula: str, summand: _Summand) -> SmoothCall | RandomEffectCall:
    if len(summand.tokens) > 1 or "-" in summand.signs:
        raise ValueError(
            f"formula {formula!r} has a smooth inside another term. Add it with '+'; for a curve "
            "in each level of a factor, write s(x, by=factor)."
        )
    text = summand.tokens[0].text
    call = formula_code.parse(formula_code.normalised(text)).body
    return read_smooth(text, call, _as_term)


def _as_term(argument: ast.expr) -> str:
    """A smooth's argument, as a formula of one term."""
    text = ast.unparse(argument)
    if text == "intercept":  # which, in a list of effects, is no column
        return quote(text)
    if isinstance(argument, ast.Name):
        return text
    is_lone_call = isinstance(argument, ast.Call) and isinstance(argument.func, ast.Name)
    is_method = isinstance(argument, ast.Call) and "`" not in text and text[0].isalpha()
    return text if is_lone_call or is_method else f"I({text})"
