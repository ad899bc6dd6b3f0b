"""The classes and states of a mixture."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from lqreg._design.blocks import in_order
from lqreg._design.subsample import subsample
from lqreg._input.tables import as_table
from lqreg._model.wrappers import unwrap
from lqreg._typing import Data, Floats
from lqreg.mixture._fitted import MixtureFit
from lqreg.plot import _axes, _data, _held

_MOST_GROUPS = 500  # more than a figure has lines of pixels for
_DARK_CELL = 0.6  # a cell with a larger probability needs white text
_UNIT_SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


def _mixture(model: BaseEstimator) -> MixtureFit:
    return _axes.fit_of(unwrap(model), MixtureFit, "QuantileMixtureRegressor")


def _class_names(fit: MixtureFit) -> list[str]:
    return [f"class {g}: {share:.0%}" for g, share in enumerate(fit.class_prob_)]


def class_probabilities(model: BaseEstimator, *, ax: Any = None) -> Any:
    """Draw each group's posterior over the classes; the legend has the classes' shares.

    Parameters
    ----------
    model : fitted estimator
        A :class:`~lqreg.QuantileMixtureRegressor`. It may be inside a pipeline or a search.
    ax : matplotlib Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.
    """
    fit = _mixture(model)
    posterior = fit.class_posterior_
    expected_class = posterior @ np.arange(posterior.shape[1])
    order = np.argsort(expected_class, kind="stable")
    shown = posterior[order[subsample(len(order), _MOST_GROUPS)]]

    # Each group is a step, and the last is repeated to give it a right edge.
    edges = np.linspace(0, len(order), len(shown) + 1)
    heights = np.vstack([shown, shown[-1:]]).T
    ax = _axes.one_axes(ax)
    areas = ax.stackplot(edges, heights, step="post", linewidth=0, alpha=0.8)
    ax.legend(areas, _class_names(fit), fontsize="small", loc="center left", framealpha=0.95)
    ax.set(xlim=(0, len(order)), ylim=(0, 1))
    _axes.label(ax, "Groups, sorted", "Posterior probability")
    return ax


def class_trajectories(
    model: BaseEstimator,
    X: Data,
    y: Data,
    x: str | int,
    *,
    groups: Data = None,
    time: Data = None,
    ax: Any = None,
) -> Any:
    """Draw each class's quantile along one column, over the rows of its likeliest groups.

    For the curves, the other columns are held at their median or their commonest level, and any
    states are averaged by their shares of the fit's rows. A caption gives those values, and rows at
    another level of such a column are faint crosses.

    Parameters
    ----------
    model : fitted estimator
        A :class:`~lqreg.QuantileMixtureRegressor`. It may be inside a pipeline or a search.
    X : array-like or data frame of shape (n_samples, n_features)
        The covariates, as ``fit`` takes them.
    y : array-like of shape (n_samples,) or None
        The response. It may be None if the model's formula has a left-hand side.
    x : str or int
        The name or position of the column for the horizontal axis.
    groups : array-like of shape (n_samples,), default=None
        Each row's group, unless ``X`` holds the labels.
    time : array-like of shape (n_samples,), default=None
        Each row's occasion, unless ``X`` holds it.
    ax : matplotlib Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.
    """
    given = {"groups": groups, "time": time}
    table = as_table(X)
    fit = _mixture(model)
    inner = unwrap(model, X, given)
    position = table.position(x, "x")
    sample = fit.read(inner.X, y=inner.response(y), **given)
    decoded = fit.decode(sample)

    def class_quantiles(rows: Data) -> Floats:
        by_class_and_state = fit.components(unwrap(model, rows).X)
        return inner.to_outer_units(by_class_and_state @ fit.state_shares)

    curves = _held.curves_along(table, position, class_quantiles, fit.encoding)

    # The decoding is of the usable rows, sorted by group; these are their positions in X.
    usable = np.arange(table.n_rows) if sample.kept is None else sample.kept
    sorted_rows = in_order(usable, decoded.order)
    blocks = decoded.panel.blocks
    _, shown = blocks.select(subsample(blocks.n_groups, _MOST_GROUPS))
    shown_classes = decoded.classes[blocks.codes[shown]]

    along = np.asarray(table.column(position))
    response = _data.response(y, table, fit)
    ax = _axes.one_axes(ax)
    lines = []
    for g, curve in enumerate(curves.heights.T):
        colour = f"C{g}"
        members = sorted_rows[shown[shown_classes == g]]
        dots = members[curves.described[members]]
        crosses = members[~curves.described[members]]
        ax.scatter(along[dots], response[dots], s=10, color=colour, alpha=0.35, linewidths=0)
        _held.draw_other_rows(ax, along[crosses], response[crosses], 10, colour)
        lines += ax.plot(curves.along, curve, color=colour, linewidth=2.2, zorder=3)
    _axes.legend(ax, lines, _class_names(fit))
    _axes.label(ax, table.names[position], _data.response_name(y, fit))
    averaged = " The states are averaged." if len(fit.state_shares) > 1 else ""
    _axes.caption(ax, (curves.caption() + averaged).strip())
    return ax


def transitions(model: BaseEstimator, X: Data = None, *, ax: Any = None) -> Any:
    """Draw the transition matrix.

    Parameters
    ----------
    model : fitted estimator
        A :class:`~lqreg.QuantileMixtureRegressor`. It may be inside a pipeline or a search.
    X : array-like or data frame of shape (n_samples, n_features), default=None
        Rows over whose ``transition_covariates`` the matrix is averaged, such as those of one trial
        arm. None draws ``transition_``, the average over the fit.
    ax : matplotlib Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.
    """
    fit = _mixture(model)
    matrix = fit.transition_
    averaged_over = "the fit's steps"
    if X is not None:
        matrix = fit.mean_transition(unwrap(model, X).X)
        averaged_over = "the given rows"

    ax = _axes.one_axes(ax)
    ax.imshow(matrix, cmap="Blues", vmin=0, vmax=1)
    for (row, column), probability in np.ndenumerate(matrix):
        colour = "white" if probability > _DARK_CELL else "black"
        ax.text(column, row, f"{probability:.2f}", ha="center", va="center", color=colour)
    for axis in (ax.xaxis, ax.yaxis):
        _axes.name_ticks(axis, range(len(matrix)))
    _axes.label(ax, "To state", "From state")
    if fit.transition_logits is not None:
        _axes.caption(
            ax, f"The probabilities depend on covariates, and are averaged over {averaged_over}."
        )
    return ax


def state_paths(
    model: BaseEstimator,
    X: Data,
    y: Data,
    *,
    groups: Data = None,
    time: Data = None,
    ax: Any = None,
) -> Any:
    """Draw each group's likeliest path through the states; a missed occasion is blank.

    Parameters
    ----------
    model : fitted estimator
        A :class:`~lqreg.QuantileMixtureRegressor`. It may be inside a pipeline or a search.
    X : array-like or data frame of shape (n_samples, n_features)
        The covariates, as ``fit`` takes them.
    y : array-like of shape (n_samples,) or None
        The response. It may be None if the model's formula has a left-hand side.
    groups : array-like of shape (n_samples,), default=None
        Each row's group, unless ``X`` holds the labels.
    time : array-like of shape (n_samples,), default=None
        Each row's occasion, unless ``X`` holds it.
    ax : matplotlib Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.
    """
    given = {"groups": groups, "time": time}
    fit = _mixture(model)
    inner = unwrap(model, X, given)
    sample = fit.read(inner.X, y=inner.response(y), **given)
    decoded = fit.decode(sample)

    blocks = decoded.panel.blocks
    mean_states = blocks.sum_rows(decoded.states.astype(float)) / blocks.sizes
    order = np.argsort(mean_states, kind="stable")
    shown = order[subsample(len(order), _MOST_GROUPS)]
    selected, rows = blocks.select(shown)

    # A row is a unit square, centred on its occasion (counted from 1) and its group's place.
    lower_left = np.column_stack([decoded.panel.occasions[rows] + 0.5, selected.codes - 0.5])
    squares = lower_left[:, None] + _UNIT_SQUARE
    m = len(fit.transition_)
    colours = _axes.pyplot().get_cmap("viridis")(np.linspace(0.1, 0.85, m))
    ax = _axes.one_axes(ax)
    bars = []
    for state in range(m):
        in_state = decoded.states[rows] == state
        bars.append(ax.add_collection(_boxes(squares[in_state], colours[state])))
    ax.autoscale(tight=True)
    ax.xaxis.get_major_locator().set_params(integer=True)
    _axes.name_ticks(ax.yaxis, sample.labels[shown] if len(sample.labels) else [])
    names = [f"state {state}" for state in range(m)]
    ax.legend(bars, names, fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    _axes.label(ax, "Occasion", "Groups, sorted")
    return ax


def _boxes(corners: Any, colour: Any) -> Any:
    from matplotlib.collections import PolyCollection

    return PolyCollection(corners, facecolors=[colour], linewidths=0, antialiaseds=False)
