"""The worm plot: a normal plot of z-scores, less its trend."""

from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats
from sklearn.base import BaseEstimator

from lqreg._centiles.response_scale import ResponseScale
from lqreg._centiles.rows import RowDistributions, fitted_response
from lqreg._input.tables import as_table, as_vector
from lqreg._model.routing import for_final_step
from lqreg._model.wrappers import unwrap
from lqreg._process import uses_pandas
from lqreg._typing import Data, Floats, Indices, Mask
from lqreg.plot import _axes

_N_RANGES = 4  # into which a column with many values is cut
_MOST_VALUES = 6  # a numeric column with so few has a panel for each
_MOST_PANELS = 24
_BAND_REACH = special.ndtri(0.975)  # standard errors
_BAND_POINTS = 101
_SEED = 902_114_657  # an unusual one, since simulated rows must not share its stream


class Panel(NamedTuple):
    title: str
    rows: Indices


def worm(
    model: BaseEstimator, X: Data, y: Data, by: Data = None, *, axes: Any = None, **params: Any
) -> Any:
    """Draw the rows' sorted z-scores, less those of a normal sample, against the latter.

    Use held-out rows. If the model fits, the worm lies flat, and each point has a 95% chance of
    being in the band. A worm above zero says that the centiles are too low, a rising one that they
    are too close together, and a U that they need more skew to the right.

    A count, or another value with a probability of its own, gets a random score within its step.
    The seed is fixed.

    Parameters
    ----------
    model : fitted estimator
        A :class:`~lqreg.MultiQuantileRegressor`. It may be inside a pipeline. A fit to censored
        rows is refused.
    X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
        The covariates, as ``predict`` takes them.
    y : array-like of shape (n_samples,) or None
        The response, as ``z_scores`` takes it.
    by : str, int or array-like of shape (n_samples,), default=None
        The name or position of a column of ``X``, or one value a row. Each level has a panel.
        Numbers or dates with over six values are cut at their quartiles.
    axes : array-like of matplotlib Axes, default=None
        Where to draw, with one for each panel. None makes a new figure.
    **params : dict
        Further arguments of ``predict``, such as ``groups`` and ``kind``.

    Returns
    -------
    ndarray of matplotlib Axes
        The axes that were drawn on, as a flat array.
    """
    scores = _scores(model, X, y, params)
    is_usable = ~np.isnan(scores)
    panels = _panels(X, by, is_usable)

    n_columns = 2 if len(panels) <= _N_RANGES else 4
    axes = _axes.many_axes(axes, len(panels), (3.2, 2.4), n_columns, sharex=True, sharey=True)
    for ax, panel in zip(axes, panels, strict=True):
        _draw_worm(ax, scores[panel.rows])
        _axes.label(ax, title=panel.title)
        place = ax.get_subplotspec()
        if place is None or place.is_last_row():
            _axes.label(ax, x="Normal score")
        if place is None or place.is_first_col():
            _axes.label(ax, y="Deviation")
    return axes


def _scores(model: BaseEstimator, X: Data, y: Data, params: dict[str, Any]) -> Floats:
    """Each row's z-score, which is NaN if the row is dropped."""
    inner = unwrap(model, X, params)
    fits = inner.fits("This plot")
    given = for_final_step(model, inner.estimator, ["predict"], params)
    if getattr(fits[0], "n_censored_", 0):
        raise ValueError(
            "A censored value has no z-score, and the other rows' scores are not normal without "
            "it. Use plot.coverage, which allows for the censoring."
        )

    distributions = RowDistributions.of(fits, inner.X, **given)
    if inner.target_transformers:  # they bring y to the units of the fit
        distributions = replace(distributions, scale=ResponseScale())
    response = fitted_response(fits[0], distributions.scale, inner.X, inner.response(y))

    # The middles of steps vary less than normal scores, but random points in them do not.
    shares = np.random.default_rng(_SEED).random(len(response))
    return distributions.steps_at(response).score(shares)


@uses_pandas
def _panels(X: Data, by: Data, is_usable: Mask) -> list[Panel]:
    """Each panel's title and rows."""
    if not is_usable.any():
        raise ValueError("Every row has a missing value, so there is nothing to draw.")
    if by is None:
        return [Panel("", np.flatnonzero(is_usable))]

    if isinstance(by, str | Integral):
        table = as_table(X, keep_sparse=True)
        position = table.position(by, "by")
        name = table.names[position]
        values = pd.Series(table.column(position))
    else:
        name = getattr(by, "name", None) or "by"
        values = pd.Series(as_vector(by, "by", len(is_usable)))
    values = values[is_usable]
    if values.isna().any():
        raise ValueError(f"by is missing in {values.isna().sum()} row(s). Remove or fill them.")

    is_cut = values.dtype.kind in "fiumM" and values.nunique() > _MOST_VALUES
    keys = pd.qcut(values, _N_RANGES, labels=False, duplicates="drop") if is_cut else values
    if keys.nunique() > _MOST_PANELS:
        raise ValueError(
            f"by has {keys.nunique():,} levels, but the plot has at most {_MOST_PANELS} panels. "
            "Merge levels, or pass fewer rows."
        )

    panels = []
    for key, of_panel in values.groupby(keys, observed=True):
        title = f"{name} = {key}"
        if is_cut:
            title = f"{name} from {_shown(of_panel.min())} to {_shown(of_panel.max())}"
        panels.append(Panel(title, of_panel.index.to_numpy()))
    return panels


def _shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value)


def _draw_worm(ax: Any, scores: Floats) -> None:
    n_rows = len(scores)
    expected = special.ndtri((np.arange(n_rows) + 0.5) / n_rows)

    # The sample quantile at p = Φ(z) has the standard error sqrt(p (1 - p) / n) / φ(z).
    along = np.linspace(expected[0], expected[-1], _BAND_POINTS)
    shares = special.ndtr(along)
    errors = np.sqrt(shares * (1 - shares) / n_rows) / stats.norm.pdf(along)
    reach = _BAND_REACH * errors

    ax.fill_between(along, -reach, reach, color="0.9", linewidth=0)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.plot(expected, np.sort(scores) - expected, "o", markersize=2.5)
