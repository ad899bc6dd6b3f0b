"""Which smooths a model has, from its formula or its option ``smooth``, and the size of each."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from lqreg import _limits
from lqreg._design.splines import CUBIC, STRAIGHT, SplineBasis
from lqreg._input.encoding import listed_effects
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
_LEAST_SIZE = 3  # a parabola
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
    is_automatic = isinstance(smooth, str) and smooth == "auto"
    if coding.formula is None:
        calls = _automatic_calls(sample, aliased) if is_automatic else _listed_calls(sample, smooth)
    elif not is_automatic:
        raise ValueError(
            "With a formula, its s() terms say what is smooth. Leave smooth at 'auto'."
        )
    # A curve for each group is a random term, which the formula has already.
    calls = [call for call in calls if call.by_group is None]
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
    n_functions = sum(one.size for one in smooths)
    entries_a_row = len(coding.names) + sum(CUBIC ** len(one.bases) for one in smooths)
    _limits.check_smooth_size(len(sample.X), n_functions, entries_a_row)
    return smooths


def _automatic_calls(sample: Sample, aliased: Indices) -> list[SmoothCall]:
    coding = sample.encoding.fixed
    calls = []
    for name, columns in coding.terms.items():
        if name in coding.levels or columns[0] in aliased:
            continue
        values = sample.X[:, columns[0]]
        if any(len(np.unique(part)) >= _AUTO_VALUES for part in (values[:_PROBE_ROWS], values)):
            calls.append(SmoothCall((name,)))
    return calls


def _listed_calls(sample: Sample, smooth: Any) -> list[SmoothCall]:
    inputs = sample.encoding.inputs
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
    variables = [unquote(str(variable)) for variable in call.variables]
    function = "te" if call.tensor else "s"
    name = f"{function}({', '.join(variables)})"
    columns = [_variable_column(sample, variable, name) for variable in call.variables]
    if len(set(columns)) < len(columns):
        raise ValueError(f"{name} names one variable twice. Write s({variables[0]}).")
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


def _variable_column(sample: Sample, variable: Any, name: str) -> int:
    encoding = sample.encoding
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


def _level_columns(sample: Sample, call: SmoothCall, name: str) -> Sequence[int | None]:
    """The dummy of each level of ``by``; without one, None stands for all rows."""
    if call.by is None:
        return [None]
    dummies = sample.encoding.effect_columns([f"0 + {call.by}"], "by")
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


def _bases(name: str, variables: Floats, call: SmoothCall) -> list[SplineBasis]:
    n_variables, n_rows = variables.shape
    default = (_LARGE_SIZES if n_rows >= _LARGE_DATA else _SIZES)[n_variables]
    sizes = np.broadcast_to(default if call.k is None else call.k, n_variables).tolist()
    if not _LEAST_SIZE <= min(sizes) <= max(sizes) <= _limits.SPLINE_FUNCTIONS:
        raise ValueError(
            f"k in {name} must be from {_LEAST_SIZE} to {_limits.SPLINE_FUNCTIONS}; got {call.k}."
        )

    bases = []
    for variable, values, asked in zip(call.variables, variables, sizes, strict=True):
        distinct = np.unique(values)
        # A cubic with a knot at each value has two more functions than there are values.
        size = min(asked, len(distinct) + 2)
        if call.period is None and len(distinct) < min(asked, _LEAST_VALUES):
            size = STRAIGHT
            warn(
                f"{name} is fitted as a straight line in {variable}, which has only "
                f"{len(distinct)} distinct value(s); a curve needs {_LEAST_VALUES}. To give each "
                f"value an effect of its own, write C({variable}) in a formula.",
                DataWarning,
            )
        bases.append(SplineBasis.of(distinct, size, call.period))
    return bases
