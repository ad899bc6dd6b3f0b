"""Cut a formula's text into tokens. Only this module knows how a name is put in backticks."""

import re
from enum import Enum, auto
from typing import NamedTuple

SYNTAX_HINT = (
    "List the columns by name, in backticks if they hold spaces or punctuation. R's factor(x) is "
    "C(x) here, its I(x^2) is I(x**2), and its TRUE is True."
)
QUOTED_NAME = r"`(?:\\.|[^`\\])*`"
STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""

_TOKEN = re.compile(
    rf"(?P<quoted>{QUOTED_NAME})|(?P<word>[\w.]+)|(?P<operator>\*\*|\|\||%in%|[-+*/:^~|()])",
    re.DOTALL,
)
_BRACKET = re.compile(rf"{QUOTED_NAME}|{STRING}|(?P<opens>[(\[{{])|(?P<closes>[)\]}}])", re.DOTALL)
_CALL_OR_INDEX = re.compile(r"(\.\w+)*(?=[(\[])")
_NUMBER = re.compile(r"[0-9.]+")
# Backslashes are escapes only before a backtick, which may be the one that ends the name.
_ESCAPES = re.compile(r"(\\*)(`|\Z)")


class Kind(Enum):
    COLUMN = auto()
    CODE = auto()  # a call, or anything in braces
    NUMBER = auto()
    DOT = auto()
    OPERATOR = auto()  # or a bracket


class Token(NamedTuple):
    kind: Kind
    text: str  # without the backticks of a name, or the braces of code
    start: int
    stop: int
    depth: int  # the number of brackets around it

    def is_operator(self, *signs: str) -> bool:
        return self.kind is Kind.OPERATOR and self.text in signs


def unusable(formula: str, reason: str) -> ValueError:
    return ValueError(f"formula {formula!r} cannot be used: {reason}\n{SYNTAX_HINT}")


def quote(name: str) -> str:
    """The name in backticks, within which any character is allowed."""

    def escaped(match: re.Match[str]) -> str:
        backslashes, backtick = match.groups()
        return 2 * backslashes + backtick.replace("`", "\\`")

    return f"`{_ESCAPES.sub(escaped, name)}`"


def unquote(text: str) -> str:
    """The name that the text stands for, whether or not it has backticks."""

    def unescaped(match: re.Match[str]) -> str:
        backslashes, backtick = match.groups()
        return backslashes[: len(backslashes) // 2] + backtick

    if not text.startswith("`"):
        return text
    return _ESCAPES.sub(unescaped, text[1:-1])


def tokenize(formula: str) -> list[Token]:
    tokens = []
    position = 0
    depth = 0
    while position < len(formula):
        if formula[position].isspace():
            position += 1
            continue
        token = _token_at(formula, position)
        depth -= token.is_operator(")")
        tokens.append(token._replace(depth=depth))
        depth += token.is_operator("(")
        position = token.stop
    return tokens


def _token_at(formula: str, start: int) -> Token:
    if formula[start] == "{":
        stop = _end_of_brackets(formula, start)
        return Token(Kind.CODE, formula[start + 1 : stop - 1], start, stop, depth=0)

    match = _TOKEN.match(formula, start)
    if match is None:
        raise unusable(formula, f"{formula[start]!r} is out of place at character {start + 1}.")
    text = match.group()
    stop = match.end()
    if match["quoted"]:
        kind = Kind.COLUMN
        text = unquote(text)
    elif match["operator"]:
        kind = Kind.OPERATOR
    elif text == ".":
        kind = Kind.DOT
    elif _NUMBER.fullmatch(text):
        kind = Kind.NUMBER
    elif formula.startswith(("(", "["), stop):
        kind = Kind.CODE
        stop = _end_of_calls(formula, stop)
        text = formula[start:stop]
    else:
        kind = Kind.COLUMN
    return Token(kind, text, start, stop, depth=0)


def _end_of_calls(formula: str, position: int) -> int:
    """Where a chain such as ``(x).abs()[0]`` ends."""
    while True:
        link = _CALL_OR_INDEX.match(formula, position)
        if link is None:
            return position
        position = _end_of_brackets(formula, link.end())


def _end_of_brackets(formula: str, start: int) -> int:
    """Just past the bracket that closes the one at ``start``. Strings and names are skipped."""
    depth = 0
    for match in _BRACKET.finditer(formula, start):
        depth += bool(match["opens"])
        depth -= bool(match["closes"])
        if depth == 0:
            return match.end()
    raise unusable(formula, f"the {formula[start]!r} at character {start + 1} is never closed.")
