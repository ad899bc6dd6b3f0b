"""Predictions against the data."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import BaseEstimator

from lqreg._input.labels import encode_groups, locate, plain_labels
from lqreg._input.messages import shortlist
from lqreg._input.tables import as_table, as_vector
from lqreg._model.censored import CensoredResponseFit
from lqreg._model.fitted import FittedModel
from lqreg._model.grouped import GroupedFit
from lqreg._model.routing import for_final_step
from lqreg._model.wrappers import unwrap
from lqreg._typing import Data, Floats, Indices, Labels
from lqreg.plot import _axes, _data, _held

_MOST_PANELS = 24
_MOST_LEGEND_ENTRIES = 9
_MANY_POINTS = 1_000  # so many are drawn smaller
_BRIGHTEST = 0.9  # of the colour map, whose last yellows are hard to see on white
_BAND_REACH = special.ndtri(0.975)  # standard errors


def _quantiles(model: BaseEstimator) -> Floats:
    return np.array([fit.tau for fit in unwrap(model).fits("This plot")])


def _any_fit(model: BaseEstimator) -> FittedModel:
    """The fits at all quantiles read their data alike."""
    return unwrap(model).fits("This plot")[0]


def _predict(model: BaseEstimator, X: Data, **params: Any) -> Floats:
    params = {name: value for name, value in params.items() if value is not None}
    return unwrap(model, X, params).predict(**params)


def _draw_curves(ax: Any, x: Any, curves: Floats, quantiles: Floats) -> None:
    colours = _axes.pyplot().get_cmap("viridis")(_BRIGHTEST * quantiles)
    # The highest comes first, so that the legend is in the order of the curves.
    for k in np.argsort(-quantiles):
        ax.plot(x, curves[:, k], color=colours[k], linewidth=1.8, label=f"{quantiles[k]:g}")


def _name_curves(ax: Any, count: int, where: Any, **placement: Any) -> None:
    """A legend of the last ``count`` lines, thinned about the middle one if they are many."""
    stride = math.ceil(count / _MOST_LEGEND_ENTRIES)
    first = count // 2 % stride
    lines = ax.lines[first - count :: stride]
    where.legend(handles=lines, title="Quantile", frameon=False, fontsize="small", **placement)


def centiles(model: BaseEstimator, X: Data, y: Data, x: str | int, *, ax: Any = None) -> Any:
    """Draw the data, and the model's quantiles for a new group along one column.

    A caption gives the values at which the curves hold the other columns. Rows at another level of
    such a column, such as the other sex, are faint crosses. To draw their curves, pass only them.

    Where ``X`` or ``y`` holds a censoring flag, a censored row is a triangle that points toward its
    true value.

    Parameters
    ----------
    model : fitted estimator
        Usually a :class:`~lqreg.MultiQuantileRegressor`. It may be inside a pipeline.
    X : array-like or data frame of shape (n_samples, n_features)
        The covariates, as ``fit`` takes them. For the curves, the columns other than ``x`` are held
        at their median, or their commonest level.
    y : array-like of shape (n_samples,) or None
        The response. It may be None if the model's formula has a left-hand side. If that is
        ``log(weight)``, say, then pass the weights themselves to draw in their units.
    x : str or int
        The name or position of the column for the horizontal axis.
    ax : matplotlib Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.
    """
    table = as_table(X)
    quantiles = _quantiles(model)
    fit = _any_fit(model)
    position = table.position(x, "x")
    kind = "new_group" if isinstance(fit, GroupedFit) else None
    curves = _held.curves_along(
        table, position, lambda rows: _predict(model, rows, kind=kind), fit.encoding
    )

    along = pd.Series(table.column(position))
    response, response_name, scale = _data.drawn_response(y, table, fit)
    size = 12 if table.n_rows < _MANY_POINTS else 3
    ax = _axes.one_axes(ax)
    observed = np.ones(table.n_rows, dtype=bool)
    if isinstance(fit, CensoredResponseFit) and fit.had_flag:
        observed = _data.observed_rows(unwrap(model, X), y, fit)
        toward_truth = "^" if fit.sign > 0 else "v"
        triangles = {"s": 2 * size, "color": "0.4", "marker": toward_truth, "linewidths": 0}
        censored = ~observed & curves.described
        ax.scatter(along[censored], response[censored], **triangles)
    dots = observed & curves.described
    ax.scatter(along[dots], response[dots], s=size, color="0.65", linewidths=0)
    _held.draw_other_rows(ax, along[~curves.described], response[~curves.described], size)

    _draw_curves(ax, curves.along, scale.to_user(curves.heights), quantiles)
    _name_curves(ax, len(quantiles), ax)
    _axes.label(ax, table.names[position], response_name)
    _axes.caption(ax, curves.caption())
    return ax


def centiles_by_group(
    model: BaseEstimator,
    X: Data,
    y: Data,
    x: str | int,
    *,
    groups: Data = None,
    time: Data = None,
    show: Sequence[Any] | None = None,
    axes: Any = None,
) -> Any:
    """Draw a panel for each group: its rows, and its own predictive quantiles at them.

    A model with times remembers its rows, so at those its quantiles lie close to the data. To see
    its forecasts, pass later rows.

    Parameters
    ----------
    model : fitted estimator
        Usually a :class:`~lqreg.MultiQuantileRegressor`. It may be inside a pipeline.
    X : array-like or data frame of shape (n_samples, n_features)
        The covariates, as ``fit`` takes them.
    y : array-like of shape (n_samples,) or None
        The response. It may be None if the model's formula has a left-hand side. If that is
        ``log(weight)``, say, then pass the weights themselves to draw in their units.
    x : str or int
        The name or position of the column for the horizontal axis.
    groups : array-like of shape (n_samples,) or (n_samples, n_factors), default=None
        Each row's group, with a column for each factor, unless ``X`` holds the labels.
    time : array-like of shape (n_samples,), default=None
        Each row's occasion, for a model whose ``predict`` takes one.
    show : sequence, default=None
        The labels of the groups to draw, from the first factor. None draws its first 24.
    axes : array-like of matplotlib Axes, default=None
        Where to draw, with one for each group. None makes a new figure.

    Returns
    -------
    ndarray of matplotlib Axes
        The axes that were drawn on, as a flat array.
    """
    table = as_table(X)
    quantiles = _quantiles(model)
    fit = _any_fit(model)
    offered = {"groups": groups, "time": time}
    given = {name: values for name, values in offered.items() if name in fit.metadata}
    sample = fit.read(unwrap(model, X, given).X, groups=groups)
    if sample.codes is None:
        raise ValueError("This plot needs groups: pass groups=, or fit with group_col.")
    first = next(iter(sample.factors.values()))
    curves = _predict(model, X, **given)
    chosen = _groups_to_show(show, first.labels)

    position = table.position(x, "x")
    along = np.asarray(table.column(position))
    response, response_name, scale = _data.drawn_response(y, table, fit)
    is_new_figure = axes is None
    axes = _axes.many_axes(axes, len(chosen), (1.7, 1.6), 6, sharex=True, sharey=True)
    usable = np.arange(len(along)) if sample.kept is None else sample.kept
    for ax, group in zip(axes, chosen, strict=True):
        rows = usable[first.codes == group]
        rows = rows[np.argsort(along[rows], kind="stable")]
        _draw_curves(ax, along[rows], scale.to_user(curves[rows]), quantiles)
        ax.scatter(along[rows], response[rows], s=12, color="0.25", linewidths=0, zorder=3)
        _axes.label(ax, title=first.labels[group])
        place = ax.get_subplotspec()
        if place is None or place.is_last_row():
            _axes.label(ax, x=table.names[position])
        if place is None or place.is_first_col():
            _axes.label(ax, y=response_name)
    if is_new_figure:
        _name_curves(axes[0], len(quantiles), axes[0].figure, loc="outside right upper")
    else:
        _name_curves(axes[0], len(quantiles), axes[0])
    return axes


def _groups_to_show(show: Sequence[Any] | None, labels: Labels) -> Indices:
    """The positions among ``labels`` of those in ``show``, or else of the first few."""
    if show is None:
        return np.arange(min(len(labels), _MOST_PANELS), dtype=np.intp)
    codes, wanted = encode_groups(plain_labels(as_vector(show, "show", len(show))))
    positions = locate(wanted, labels)[codes]
    absent = wanted[codes][positions < 0]
    if len(absent):
        raise ValueError(f"show names {shortlist(absent)}, which have no rows.")
    return positions


def coverage(model: BaseEstimator, X: Data, y: Data, *, ax: Any = None, **params: Any) -> Any:
    """Draw the share of rows at or below each predicted quantile, against that quantile.

    Use held-out rows. The band holds 95% of the shares of as many independent rows.

    Parameters
    ----------
    model : fitted estimator
        Usually a :class:`~lqreg.MultiQuantileRegressor`. It may be inside a pipeline.
    X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
        The covariates, as ``predict`` takes them.
    y : array-like of shape (n_samples,) or None
        The response. It may be None if the model's formula has a left-hand side.
    ax : matplotlib Axes, default=None
        Where to draw. None makes a new figure.
    **params : dict
        Further arguments of ``predict``, such as ``groups`` and ``kind``; or ``observed``, the flag
        of a censored response, for which the shares allow.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.
    """
    quantiles = _quantiles(model)
    covered = _rows_covered(model, X, y, params)

    # A share of n independent rows has the variance τ (1 - τ) / n.
    nominal = np.linspace(0, 1, 101)
    reach = _BAND_REACH * np.sqrt(nominal * (1 - nominal) / covered.shape[1])
    order = np.argsort(quantiles)
    ax = _axes.one_axes(ax)
    ax.fill_between(nominal, nominal - reach, nominal + reach, color="0.9", linewidth=0)
    ax.plot([0, 1], [0, 1], color="0.6", linewidth=0.8)
    ax.plot(quantiles[order], covered.mean(axis=1)[order], "o-", markersize=4)
    ax.set(xlim=(0, 1), ylim=(0, 1))
    _axes.label(ax, "Nominal quantile", "Observed coverage")
    return ax


def _rows_covered(model: BaseEstimator, X: Data, y: Data, params: dict[str, Any]) -> Floats:
    """Whether each usable row is at or below each prediction: (quantiles, rows)."""
    fit = _any_fit(model)
    inner = unwrap(model, X, params)
    given = for_final_step(model, inner.estimator, ["predict", "score"], params)
    given = {name: value for name, value in given.items() if value is not None}
    with_y = {name: given.pop(name) for name in fit.response_metadata if name in given}
    response = _data.response(y, as_table(X), fit)
    predicted = inner.predict(**given)

    if fit.response_metadata:  # the fit allows for censoring by weights
        sample = fit.read(inner.X, y=inner.response(y), **with_y)
        rows = slice(None) if sample.kept is None else sample.kept
        curves = predicted[rows].T
        return np.array([fit.rows_covered(sample, response[rows], curve) for curve in curves])
    usable = ~np.isnan(response[:, None] - predicted).any(axis=1)
    is_covered = response[usable, None] <= predicted[usable]
    return np.asarray(is_covered.T, dtype=float)
