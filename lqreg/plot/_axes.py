"""Make axes, and write on them. Users' names stay text: a dollar sign starts no formula."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lqreg._wrappers import unwrap

MOST_TICK_LABELS = 40


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("lqreg.plot needs matplotlib: install lqreg's 'plot' extra.") from error
    return pyplot


def one_axes(ax: Any) -> Any:
    return pyplot().subplots(figsize=(6, 4), layout="constrained")[1] if ax is None else ax


def many_axes(
    axes: Any, count: int, size: tuple[float, float], most_columns: int, **options: Any
) -> Any:
    """A flat array of ``count`` axes: the given ones, or a new grid of panels of this size."""
    if axes is not None:
        flat = np.ravel(axes)
        if len(flat) < count:
            raise ValueError(f"This plot needs {count} axes; got {len(flat)}.")
        return flat[:count]
    n_rows = math.ceil(count / most_columns)
    n_columns = math.ceil(count / n_rows)
    figsize = (size[0] * n_columns + 0.5, size[1] * n_rows + 0.4)
    _, grid = pyplot().subplots(
        n_rows, n_columns, figsize=figsize, layout="constrained", squeeze=False, **options
    )
    for spare in grid.ravel()[count:]:
        spare.remove()
    return grid.ravel()[:count]


def label(ax: Any, x: Any = None, y: Any = None, title: Any = None) -> None:
    for write, text in [(ax.set_xlabel, x), (ax.set_ylabel, y), (ax.set_title, title)]:
        if text is not None:
            write(str(text), parse_math=False, fontsize="medium")


def name_ticks(axis: Any, names: Sequence[Any]) -> None:
    """Name the positions 0, 1, ...; too many to read get no names."""
    shown = [str(name) for name in names] if len(names) <= MOST_TICK_LABELS else []
    size = "x-small" if len(shown) > 15 else "medium"
    axis.set_ticks(range(len(shown)), shown, parse_math=False, fontsize=size)


def legend(ax: Any, handles: Sequence[Any], names: Sequence[str]) -> None:
    for text in ax.legend(handles, names, frameon=False, fontsize="small").get_texts():
        text.set_parse_math(False)


def fitted(model: Any, attribute: str, wanted: str) -> Any:
    """The estimator inside ``model``, once it is seen to be of the wanted kind."""
    inner = unwrap(model)[0]
    if not hasattr(inner, attribute):
        raise TypeError(f"This plot needs a fitted {wanted}; got {type(inner).__name__}.")
    return inner
