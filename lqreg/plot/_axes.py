"""Make axes, and write on them. Users' names stay text: a dollar sign starts no formula."""

import math
import textwrap
from collections.abc import Collection, Sequence
from typing import Any, TypeVar

import numpy as np

from lqreg._model.estimator import fitted_model
from lqreg._model.wrappers import Unwrapped, is_fitted_model

Fit = TypeVar("Fit")
MOST_TICK_LABELS = 40
_MOST_LARGE_TICK_LABELS = 15
_CAPTION_LETTERS_AN_INCH = 15  # in small type
_NARROWEST_CAPTION = 30  # letters


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("lqreg.plot needs matplotlib: install lqreg's 'plot' extra.") from error
    return pyplot


def one_axes(ax: Any) -> Any:
    """The given axes, or those of a new figure."""
    if ax is None:
        _, ax = pyplot().subplots(figsize=(6, 4), layout="constrained")
    return ax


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
    width, height = size
    figsize = (width * n_columns + 0.5, height * n_rows + 0.4)  # inches, with room for the labels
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


def caption(ax: Any, text: str) -> None:
    """Write under the horizontal axis's label, which leaves the title to the user."""
    if not text:
        return
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    width = max(int(inches * _CAPTION_LETTERS_AN_INCH), _NARROWEST_CAPTION)
    ax.annotate(
        textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False),
        xy=(0.5, 0),
        xycoords=ax.xaxis.label,
        xytext=(0, -4),
        textcoords="offset points",
        ha="center",
        va="top",
        fontsize="small",
        parse_math=False,
    )


def name_ticks(axis: Any, names: Collection[Any]) -> None:
    """Name the positions 0, 1, ...; too many to read get no names."""
    shown = [str(name) for name in names] if len(names) <= MOST_TICK_LABELS else []
    size = "x-small" if len(shown) > _MOST_LARGE_TICK_LABELS else "medium"
    axis.set_ticks(range(len(shown)), shown, parse_math=False, fontsize=size)


def legend(ax: Any, handles: Sequence[Any], names: Sequence[str]) -> None:
    for text in ax.legend(handles, names, frameon=False, fontsize="small").get_texts():
        text.set_parse_math(False)


def fit_of(model: Unwrapped, kind: type[Fit], wanted: str) -> Fit:
    """The one fitted model inside, once it is seen to be of the wanted kind."""
    inner = model.estimator
    if is_fitted_model(inner):
        fit = fitted_model(inner)
        if isinstance(fit, kind):
            return fit
    raise TypeError(f"This plot needs a fitted {wanted}; got {type(inner).__name__}.")
