"""Cut a model's formula into its response, its fixed terms, its random terms and its smooths."""

import ast
from functools import lru_cache
from typing import Any, NamedTuple

from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token
from formulaic.utils.code import sanitize_variable_names

from lqreg._input import formula_syntax as syntax
from lqreg._input.formula_smooths import SMOOTH_FUNCTIONS, RandomEffectCall, read_smooth
from lqreg._input.formula_smooths import SmoothCall as SmoothCall

_FORM = "Write each random term as (effects | groups), and add it to the rest with '+'."


class Bar(NamedTuple):
    """A term such as ``(1 + age | pupil)``."""

    columns: tuple[str, ...]  # whose labels together make a level
    effects: str  # the formula before the bar
    correlated: bool

    @property
    def factor(self) -> str:
        return ":".join(self.columns)


class ModelFormula(NamedTuple):
    response: str | None = None
    fixed: str | None = None
    bars: tuple[Bar, ...] = ()
    smooths: tuple[SmoothCall, ...] = ()


def split(formula: Any) -> ModelFormula:
    if formula is None:
        return ModelFormula()
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'age * Sex'; got {formula!r}.")
    return _split(formula)


def _tokens(text: str) -> list[tuple[Token, int]]:
    """Each token, and the number of brackets around it."""
    found, depth = [], 0
    for token in tokenize(text):
        is_bracket = token.kind is Token.Kind.CONTEXT
        depth -= is_bracket and token.token in ")]"
        found.append((token, depth))
        depth += is_bracket and token.token in "(["
    return found


def _operators(text: str, sign: str) -> list[tuple[int, int]]:
    """The position and depth of each operator that has this sign in it."""
    return [
        (text.index(sign, token.source_start), depth)
        for token, depth in _tokens(text)
        if token.kind is Token.Kind.OPERATOR and sign in token.token
    ]


@lru_cache(maxsize=128)
def _split(formula: str) -> ModelFormula:
    with syntax.explained(formula):
        text, response, bars = formula, None, []
        if tildes := _operators(text, "~"):
            if len(tildes) > 1:
                raise ValueError(f"formula {formula!r} has more than one '~'.")
            response, text = text[: tildes[0][0]].strip() or None, text[tildes[0][0] + 1 :].strip()
        while found := _operators(text, "|"):
            text, more = _cut_bar(formula, text, *found[0])
            bars += more
        smooths = []
        while calls := [(token, depth) for token, depth in _tokens(text) if _is_smooth(token)]:
            token, depth = calls[0]
            start = token.source_start or 0
            before, after = text[:start].strip(), text[start + len(token.token) :].strip()
            if depth or before[-1:] not in "+" or after[:1] not in "+-":
                raise ValueError(
                    f"formula {formula!r} has a smooth inside another term. Add it with '+'; for a "
                    "curve in each level of a factor, write s(x, by=factor)."
                )
            call = _smooth_call(token.token)
            if isinstance(call, RandomEffectCall):
                bars.append(Bar((call.group.strip("`"),), call.effects, True))
                text = _joined(before, after)
                continue
            smooths.append(call)
            linear = call.linear_terms
            if linear and _operators(after, "-"):
                after += f" + {linear}"  # s(x) - x takes nothing from the smooth
            text = f"{before} {linear} {after}".strip() if linear else _joined(before, after)
    fixed = (text.strip() or "1") if bars or smooths else text
    return ModelFormula(response, fixed, tuple(bars), tuple(smooths))


def _joined(before: str, after: str) -> str:
    """What is left when a term goes from between the two."""
    return (f"{before[:-1]} {after}" if before else after.removeprefix("+")).strip()


def _is_smooth(token: Token) -> bool:
    return token.kind is Token.Kind.PYTHON and token.token.split("(")[0] in SMOOTH_FUNCTIONS


def _smooth_call(text: str) -> SmoothCall | RandomEffectCall:
    quoted: dict[str, str] = {}
    call = ast.parse(
        sanitize_variable_names(text, {}, quoted, template="_quoted_{}_"), mode="eval"
    ).body

    def term(node: ast.expr) -> str:
        source = ast.unparse(node)
        for alias, name in quoted.items():
            source = source.replace(alias, f"`{name}`")
        return source if isinstance(node, ast.Name | ast.Call) else f"I({source})"

    return read_smooth(text, call, term)


def _cut_bar(formula: str, text: str, position: int, depth: int) -> tuple[str, list[Bar]]:
    """The text without the random term whose bar is here, and that term."""
    outer = [token.source_start for token, level in _tokens(text) if level == 0]
    start = max((at for at in outer if at is not None and at < position), default=0)
    stop = min((at for at in outer if at is not None and at > position), default=0)
    before, after = text[:start].strip(), text[stop + 1 :].strip()
    if depth != 1 or stop == 0 or before[-1:] not in "+" or after[:1] not in "+-":
        raise ValueError(f"formula {formula!r} has a '|' that is out of place. {_FORM}")
    correlated = text[position + 1] != "|"
    effects, groups = text[start + 1 : position].strip(), text[position + 2 - correlated : stop]
    terms = syntax.parse(effects, True, ())
    factors = [term.factors for term in syntax.parse(groups, False, ())]
    if not (effects and terms and factors) or any(
        f.eval_method.value != "lookup" for term in factors for f in term
    ):
        raise ValueError(
            f"formula {formula!r} needs effects before each '|', and bare column names after it, "
            f"without C() or factor(). {_FORM}"
        )
    # The innermost level of school/class comes first, as in lme4.
    factors = factors[::-1] if "/" in groups else factors
    bars = [Bar(tuple(f.expr for f in term), effects, correlated) for term in factors]
    return _joined(before, after), bars
