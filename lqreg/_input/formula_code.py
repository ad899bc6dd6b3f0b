"""The Python inside a formula's calls and braces: which columns it reads, and how.

Python's parser never sees a name that it could misread, and the compiled code knows the columns by
number alone. So a column may be called anything, even what a function is called.
"""

import ast
import builtins
import keyword
import re
import unicodedata
from collections.abc import Iterator, Mapping
from enum import Flag, auto
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from lqreg._input import formula_functions as functions
from lqreg._input.formula_tokens import QUOTED_NAME, STRING, SYNTAX_HINT, quote, unquote
from lqreg._input.messages import unknown_name

_WORD = re.compile(rf"{STRING}|(?P<word>{QUOTED_NAME}|(?<![\w.])\w+)", re.DOTALL)
_STRING_OR_NAME = re.compile(f"{STRING}|{QUOTED_NAME}", re.DOTALL)
_R_OPERATOR = re.compile(r"%(in|/|\*)?%")
_OURS = "_lqreg_"  # starts every name that is not the user's
_CONSTANTS = {"True", "False", "None"}
_EXPRESSION_KEYWORDS = {"if", "else", "for", "in", "is", "and", "or", "not", "lambda"}
_MODULES = ("np", "contr")
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)

_BITWISE = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert)
_BITWISE_FUNCTIONS = {"invert", "bitwise_and", "bitwise_or", "bitwise_xor", "bitwise_not"}
_LABEL_METHODS = {"astype", "map", "apply"}
_NULL_AWARE = {
    *("fillna", "isna", "isnull", "notna", "notnull"),
    *("isnan", "nan_to_num", "combine_first"),
}


class Use(Flag):
    """The ways in which a formula mentions a column."""

    TERM = auto()  # by its name alone
    FACTOR = auto()  # as in C(x)
    BITWISE = auto()  # as an operand of &, | or ~
    METHOD = auto()  # as the owner or an argument of a method, or as a mask
    LABEL = auto()  # as in k.astype(str), or as an index: an integer must stay one
    NULL_AWARE = auto()  # as in x.fillna(0), which gives a missing value a meaning
    OTHER = auto()


class Program(NamedTuple):
    """Compiled code, which calls each column by its position in ``uses``."""

    uses: dict[str, Use]
    compiled: CodeType

    def run(self, columns: Mapping[str, Any], learnt: dict[str, Any], known: dict[str, Any]) -> Any:
        """``known`` has the functions, and ``learnt`` what the stateful ones have learnt."""
        names = dict(known)
        names[f"{_OURS}state"] = learnt.setdefault
        names[f"{_OURS}logical"] = functions.logical
        for position, column in enumerate(self.uses):
            names[f"{_OURS}{position}"] = columns[column]
        return eval(self.compiled, names)


# ---- From text to a tree


def parse(code: str) -> ast.Expression:
    """The syntax tree. A name that needs backticks has them in its ``id``."""
    try:
        tree, _ = _parse(code)
    except SyntaxError as error:
        raise _refusal(code, error.msg) from error
    return tree


@lru_cache(maxsize=1024)
def normalised(code: str) -> str:
    """The code in standard spacing, which names its term. What R reads otherwise is refused."""
    if _R_OPERATOR.search(_STRING_OR_NAME.sub("x", code)):
        raise _refusal(code, "R's %%, %/% and %in% are x % 2, x // 2 and x.isin([1, 2]) here")
    text = ast.unparse(parse(code))
    tree, source = _parse(code)
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(op=ast.BitXor()):
                raise ValueError(
                    f"In {code!r}, '^' is no power. Write ** for one, and != for an exclusive or."
                )
            case ast.Compare() if _has_bare_logical_operand(node, source):
                raise _refusal(
                    code, "& and | need brackets around each comparison, as in (x > 1) & (z < 2)"
                )
            case ast.Call(ast.Attribute(ast.Name("np"), name), arguments):
                # numpy would write its result into the extra argument.
                function = getattr(np, name, None)
                if isinstance(function, np.ufunc) and len(arguments) > function.nin:
                    raise _refusal(code, f"np.{name} takes {function.nin} argument(s)")
    return text


def _refusal(code: str, reason: str) -> ValueError:
    return ValueError(f"The formula's term {code!r} cannot be used: {reason}.\n{SYNTAX_HINT}")


def _parse(code: str) -> tuple[ast.Expression, str]:
    """The tree and the text that Python was given. A keyword is a column if it cannot be syntax."""
    try:
        return _parse_with_keywords(code, _CONSTANTS | _EXPRESSION_KEYWORDS)
    except SyntaxError:
        return _parse_with_keywords(code, _CONSTANTS)


def _parse_with_keywords(code: str, keywords: set[str]) -> tuple[ast.Expression, str]:
    hidden: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        word = match["word"]
        if word is None or word in keywords:
            return match.group()
        # Python would fold some letters into others, such as the micro sign into a Greek mu.
        is_unsafe = keyword.iskeyword(word) or not word.isascii() or word.startswith(("`", _OURS))
        if not is_unsafe:
            return word
        alias = f"{_OURS}{len(hidden)}"
        hidden[alias] = _spelt(unquote(word), was_quoted=word.startswith("`"))
        return f" {alias} "

    # The brackets let the code run over several lines.
    source = f"({_WORD.sub(hide, code)})"
    tree = ast.parse(source, mode="eval")
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = hidden.get(node.id, node.id)
        elif isinstance(node, ast.arg):
            node.arg = hidden.get(node.arg, node.arg)
    return tree, source


def _spelt(name: str, was_quoted: bool) -> str:
    """The name, in backticks if without them it could be read as something else."""
    is_word = name.isidentifier() and re.fullmatch(r"\w+", name) and not keyword.iskeyword(name)
    if not is_word or (was_quoted and name in _MODULES):
        return quote(name)
    return name


def _is_and_or(node: ast.AST) -> TypeGuard[ast.BinOp]:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _has_bare_logical_operand(comparison: ast.Compare, source: str) -> bool:
    """Python reads ``a & x > 1`` as ``(a & x) > 1``, and R as ``a & (x > 1)``."""
    text = ast.get_source_segment(source, comparison) or ""
    for operand in [comparison.left, *comparison.comparators]:
        if _is_and_or(operand):
            operand_text = ast.get_source_segment(source, operand) or ""
            if not re.search(rf"\(\s*{re.escape(operand_text)}\s*\)", text):
                return True
    return False


# ---- From a tree to a program


@lru_cache(maxsize=1024)
def compile_code(code: str, columns: tuple[str, ...]) -> Program:
    """The program, for a table that has these columns."""
    tree = _ColumnsAsNames(columns).visit(parse(code))
    stateful_calls = {call: ast.unparse(call) for call in _stateful_calls(tree)}

    uses: dict[str, Use] = {}
    for parent, node in list(_free_names(tree, frozenset())):
        column = _column_of(parent, node, columns)
        if column is None:
            continue
        use = _use_in(parent, node)
        uses[column] = uses.get(column, use) | use
        node.id = f"{_OURS}{list(uses).index(column)}"

    # Each call of center, bs and their kin keeps what it learns under its own text.
    for call, text in stateful_calls.items():
        state = _call_of("state", ast.Constant(text), ast.Dict([], []))
        call.keywords.append(ast.keyword("_state", state))
    for operation in ast.walk(tree):
        if _is_and_or(operation):
            operation.left = _call_of("logical", operation.left)
            operation.right = _call_of("logical", operation.right)

    for column, use in uses.items():
        # As in np.where(x.isna(), 0, x): code that asks for the gaps deals with them.
        if Use.NULL_AWARE in use:
            uses[column] = use & ~(Use.OTHER | Use.METHOD)
    return Program(uses, compile(ast.fix_missing_locations(tree), "<formula>", "eval"))


class _ColumnsAsNames(ast.NodeTransformer):
    """Make a plain name of ``Q('a b')``, and of ``a.b`` if a column is called that, as in R."""

    def __init__(self, columns: tuple[str, ...]) -> None:
        self.columns = columns

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return ast.Name(quote(name), ast.Load())
            case ast.Call(ast.Attribute() as method):
                # A method's own name is never the end of a column's.
                method.value = self.visit(method.value)
                node.args = [self.visit(argument) for argument in node.args]
                node.keywords = [self.visit(option) for option in node.keywords]
                return node
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        if dotted in self.columns and "`" not in dotted:
            return ast.Name(quote(dotted), ast.Load())
        return self.generic_visit(node)


def _call_of(our_function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(_OURS + our_function, ast.Load()), list(arguments), [])


def _stateful_calls(tree: ast.AST) -> Iterator[ast.Call]:
    for node in ast.walk(tree):
        match node:
            case ast.Call(ast.Name(name)) if name in functions.STATEFUL:
                yield node


def _free_names(parent: ast.AST, bound: frozenset[str]) -> Iterator[tuple[ast.AST, ast.Name]]:
    """Each name with its parent, but for the variables of lambdas and comprehensions."""
    if isinstance(parent, _SCOPES):
        for node in ast.walk(parent):
            match node:
                case ast.arg(name) | ast.Name(name, ast.Store()):
                    bound |= {name}
    for child in ast.iter_child_nodes(parent):
        if not isinstance(child, ast.Name):
            yield from _free_names(child, bound)
        elif child.id not in bound:
            yield parent, child


def _column_of(parent: ast.AST, node: ast.Name, columns: tuple[str, ...]) -> str | None:
    """The column that the name means, or None if it means a function."""
    is_function = node.id in functions.FUNCTIONS or hasattr(builtins, node.id)
    if node is getattr(parent, "func", None) or (is_function and _wants_function(parent, node)):
        return None
    name = unquote(node.id)
    if name in columns:
        return name
    for column in columns:
        if unicodedata.normalize("NFKC", column) == unicodedata.normalize("NFKC", name):
            return column
    if is_function:
        return None
    message = unknown_name("formula", name, columns)
    if name in ("TRUE", "FALSE") or any(column.startswith(name) for column in columns):
        message += f" {SYNTAX_HINT}"
    raise ValueError(message)


def _wants_function(parent: ast.AST, node: ast.Name) -> bool:
    """Whether this place is for a function or a module, even if a column has the same name."""
    match parent:
        case ast.Attribute():
            return node.id in _MODULES
        case ast.Call(ast.Attribute(attr=method)):
            return method in _LABEL_METHODS
        case ast.Call(ast.Name("C"), [_, contrasts, *_]):
            return contrasts is node
        case ast.keyword(option):
            return option in ("dtype", "contrasts")
    return False


def _use_in(parent: ast.AST, column: ast.Name) -> Use:
    match parent:
        case ast.Expression() if column.id.startswith("`"):  # Q('a b')
            return Use.TERM
        case ast.Call(ast.Name("C"), [first, *_]) if first is column:
            return Use.FACTOR
        case ast.BinOp(op=operator) | ast.UnaryOp(op=operator) if isinstance(operator, _BITWISE):
            return Use.BITWISE
        case ast.Attribute(attr=name) | ast.Call(ast.Attribute(ast.Name("np"), name)) if (
            name in _NULL_AWARE
        ):
            return Use.NULL_AWARE
        case ast.Attribute(attr=name) if name in _LABEL_METHODS:
            return Use.LABEL | Use.METHOD
        case ast.Subscript(slice=index) if index is column:
            return Use.LABEL | Use.METHOD
        case ast.Call(ast.Attribute(ast.Name("np"), name)) if name in _BITWISE_FUNCTIONS:
            return Use.BITWISE
        case ast.Call(ast.Attribute(ast.Name("np"))):
            return Use.OTHER
        case ast.Attribute() | ast.Call(ast.Attribute()) | ast.Subscript() | ast.List():
            return Use.METHOD
    return Use.OTHER
