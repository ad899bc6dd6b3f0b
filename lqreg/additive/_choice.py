"""Which smooths a model has, from its formula or its option ``smooth``, and the size of each."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from lqreg import _limits
from lqreg._design.splines import CUBIC, STRAIGHT, SplineBasis
from lqreg._input.coding import Coding
from lqreg._input.encoding import Encoding, Outline, listed_effects
from lqreg._input.formula_smooths import SmoothCall
from lqreg._input.formula_tokens import unquote
from lqreg._input.sample import Sample
from lqreg._typing import Floats, Indices, Mask
from lqreg._warnings import warn
from lqreg.additive._smooths import Smooth
from lqreg.exceptions import DataWarning

_AUTO_VALUES = 10  # distinct ones, for smooth="auto" to bend a column
_PROBE_ROWS = 1_000  # enough to show that most columns have that many
_LEAST_VALUES = 5  # distinct ones for a curve, unless k asks for fewer functions
# Basis functions for each variable, by the number of variables.
_SIZES = {1: 20, 2: 10}
_LARGE_SIZES = {1: 40, 2: 14}
_LARGE_DATA = 20_000  # rows
_DIRECTIONS = {None: 0, "increasing": 1, "decreasing": -1}


def needed_columns(calls: Sequence[SmoothCall]) -> list[str]:
    """What the formula's smooths read, as effects."""
    needed: list[str] = []
    for call in calls:
        needed += call.variables
        if call.by:
            needed.append(f"0 + {call.by}")
    return needed


def choose_smooths(
    sample: Sample, smooth: Any, calls: Sequence[SmoothCall], aliased: Indices
) -> list[Smooth]:
    """``smooth`` is the estimator's option, and ``calls`` are the formula's smooth terms."""
    coding = sample.encoding.fixed
    calls = _calls(sample.encoding, lambda column: sample.X[:, column], smooth, calls, aliased)
    smooths = [one for call in calls for one in _smooths_of(sample, call)]

    names = [one.name for one in smooths]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"The smooth {name} is given twice. Leave one out.")
    if smooths and not coding.intercept and not _spans_a_constant(sample.X):
        raise ValueError(
            "A smooth averages zero, so the model needs an intercept, or all dummies of a factor. "
            "Put it back."
        )
    return smooths


def check_size(outline: Outline, smooth: Any, calls: Sequence[SmoothCall]) -> None:
    """Refuse smooths that are too many or too large, before any design is built."""
    encoding = outline.encoding
    entries_a_row = len(encoding.fixed.names)
    _limits.check_smooth_entries(outline.n_rows * entries_a_row)  # before any column is read

    calls = _calls(encoding, outline.column, smooth, calls, aliased=np.empty(0, np.intp))
    most_functions = 0
    for call in calls:
        n_smooths = len(_by_columns(encoding, call))
        entries_a_row += n_smooths * CUBIC ** len(call.variables)
        most_functions += n_smooths * math.prod(_asked_sizes(call, outline.n_rows))
    _limits.check_smooth_entries(outline.n_rows * entries_a_row)
    if most_functions <= _limits.COLUMNS:
        return

    # A variable with few values gets fewer functions than it asks for.
    n_functions = 0
    for call in calls:
        all_values = np.array([outline.column(j) for j in _variable_columns(encoding, call)])
        for by in _by_columns(encoding, call):
            values = all_values if by is None else all_values[:, outline.column(by) > 0]
            n_functions += _n_functions(values, call)
            _limits.check_smooth_functions(n_functions)


def _calls(
    encoding: Encoding,
    values_of: Callable[[int], Floats],
    smooth: Any,
    of_formula: Sequence[SmoothCall],
    aliased: Indices,
) -> list[SmoothCall]:
    """The smooth terms, however they were asked for. ``values_of`` gives a fixed column."""
    is_automatic = isinstance(smooth, str) and smooth == "auto"
    if encoding.fixed.formula is None:
        if is_automatic:
            return _automatic_calls(encoding.fixed, values_of, aliased)
        return _listed_calls(encoding.inputs, smooth)
    if not is_automatic:
        raise ValueError(
            "With a formula, its s() terms say what is smooth. Leave smooth at 'auto'."
        )
    # A curve for each group is a random term, which the formula has already.
    return [call for call in of_formula if call.by_group is None]


def _automatic_calls(
    coding: Coding, values_of: Callable[[int], Floats], aliased: Indices
) -> list[SmoothCall]:
    calls = []
    for name, columns in coding.terms.items():
        if name in coding.levels or columns[0] in aliased:
            continue
        values = values_of(columns[0])
        if any(len(np.unique(part)) >= _AUTO_VALUES for part in (values[:_PROBE_ROWS], values)):
            calls.append(SmoothCall((name,)))
    return calls


def _listed_calls(inputs: list[str], smooth: Any) -> list[SmoothCall]:
    calls = []
    for entry in listed_effects(smooth, "smooth"):
        is_position = isinstance(entry, Integral) and entry in range(len(inputs))
        calls.append(SmoothCall((inputs[entry] if is_position else entry,)))
    return calls


def _spans_a_constant(X: Floats) -> bool:
    coefs, *_ = np.linalg.lstsq(X, np.ones(len(X)), rcond=None)
    return bool(np.allclose(X @ coefs, 1))


def _smooths_of(sample: Sample, call: SmoothCall) -> list[Smooth]:
    """One for each level of ``by``."""
    variables = _plain_variables(call)
    name = _name(call)
    columns = _variable_columns(sample.encoding, call)
    all_values = sample.columns(columns)

    smooths = []
    for by in _level_columns(sample, call, name):
        own_name = name
        own_rows = None
        values = all_values
        if by is not None:
            own_name += f":{sample.encoding.column_names([by])[0]}"
            own_rows = sample.columns([by])[0] > 0
            values = all_values[:, own_rows]
        smooth = Smooth(
            name=own_name,
            variables=variables,
            columns=columns,
            by=by,
            bases=_bases(own_name, values, call),
            center=values.mean(axis=1),
            limits=np.array([values.min(axis=1), values.max(axis=1)]),
            line=_line(sample, call, columns, own_rows),
            direction=_DIRECTIONS[call.monotone],
            tensor=call.tensor,
        )
        smooths.append(smooth)
    return smooths


def _plain_variables(call: SmoothCall) -> list[str]:
    return [unquote(str(variable)) for variable in call.variables]


def _name(call: SmoothCall) -> str:
    function = "te" if call.tensor else "s"
    return f"{function}({', '.join(_plain_variables(call))})"


def _variable_columns(encoding: Encoding, call: SmoothCall) -> list[int]:
    name = _name(call)
    columns = [_variable_column(encoding, variable, name) for variable in call.variables]
    if len(set(columns)) < len(columns):
        raise ValueError(f"{name} names one variable twice. Write s({_plain_variables(call)[0]}).")
    return columns


def _variable_column(encoding: Encoding, variable: Any, name: str) -> int:
    plain = unquote(str(variable))
    if plain in encoding.label_columns:
        raise ValueError(
            f"{name} would smooth the groups' labels, which have no order. They get their random "
            "effects already; leave the smooth out."
        )
    columns = encoding.effect_columns([variable], "smooth")
    is_factor = any(plain in coding.levels for coding in [encoding.fixed, *encoding.extras])
    if len(columns) > 1 or is_factor or columns[0] < 0:
        raise ValueError(
            f"{name} needs one column of numbers, but {variable!r} is a factor or has several. For "
            f"a curve in each of a factor's levels, write s(x, by={variable}) in a formula."
        )
    return columns[0]


def _by_columns(encoding: Encoding, call: SmoothCall) -> list[Any]:
    """The dummy of each level of ``by``; without one, None stands for all rows."""
    if call.by is None:
        return [None]
    return encoding.effect_columns([f"0 + {call.by}"], "by")


def _level_columns(sample: Sample, call: SmoothCall, name: str) -> Sequence[int | None]:
    """The same, provided that they are a factor's."""
    dummies = _by_columns(sample.encoding, call)
    if call.by is None:
        return dummies
    if len(dummies) < 2 or not np.array_equal(np.unique(sample.columns(dummies)), [0, 1]):
        raise ValueError(
            f"The by= of {name} must be a factor with two or more levels. For numbered levels, "
            f"write by=C({call.by})."
        )
    return dummies


def _line(sample: Sample, call: SmoothCall, columns: list[int], own_rows: Mask | None) -> Floats:
    """Which fixed slopes add up to the smooth's own, for each of its variables."""
    line = np.zeros((len(columns), sample.X.shape[1]))
    if call.period is not None:
        return line
    for weights, variable, column in zip(line, call.variables, columns, strict=True):
        weights[column] = 1
        if own_rows is None:
            continue
        # On one level's rows, each column of the interaction is the variable, or else zero.
        spellings = {f"{call.by}:{variable}", f"{variable}:{call.by}"}
        spellings = {spelling.replace("`", "") for spelling in spellings}
        for term, of_term in sample.encoding.fixed.terms.items():
            if term.replace("`", "") in spellings:
                weights[of_term] = sample.X[:, of_term][own_rows].any(axis=0)
    return line


def _asked_sizes(call: SmoothCall, n_rows: int) -> list[int]:
    """The basis functions for each variable, if it has values enough."""
    n_variables = len(call.variables)
    default = (_LARGE_SIZES if n_rows >= _LARGE_DATA else _SIZES)[n_variables]
    return list(np.broadcast_to(default if call.k is None else call.k, n_variables).tolist())


def _size(asked: int, n_distinct: int, call: SmoothCall) -> int:
    if call.period is None and n_distinct < min(asked, _LEAST_VALUES):
        return STRAIGHT
    # A cubic with a knot at each value has two more functions than there are values.
    return min(asked, n_distinct + 2)


def _n_functions(variables: Floats, call: SmoothCall) -> int:
    """The size of the smooth that ``_bases`` would make."""
    sizes = _asked_sizes(call, n_rows=variables.shape[1])
    n_functions = 1
    for values, asked in zip(variables, sizes, strict=True):
        n_functions *= _size(asked, len(np.unique(values)), call)
    return n_functions


def _bases(name: str, variables: Floats, call: SmoothCall) -> list[SplineBasis]:
    sizes = _asked_sizes(call, n_rows=variables.shape[1])
    bases = []
    for variable, values, asked in zip(call.variables, variables, sizes, strict=True):
        distinct = np.unique(values)
        size = _size(asked, len(distinct), call)
        if size == STRAIGHT:
            warn(
                f"{name} is fitted as a straight line in {variable}, which has only "
                f"{len(distinct)} distinct value(s); a curve needs {_LEAST_VALUES}. To give each "
                f"value an effect of its own, write C({variable}) in a formula.",
                DataWarning,
            )
        bases.append(SplineBasis.of(distinct, size, call.period))
    return bases
