"""The smooths of an additive model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lqreg._model.wrappers import unwrap
from lqreg._typing import Floats
from lqreg.additive._curves import SmoothFit
from lqreg.inference.summary import Summary, fitted_models
from lqreg.plot import _axes

_CURVE_POINTS, _MAP_POINTS = 200, 60


def smooths(
    model: Any, names: Sequence[str] | None = None, *, confidence: float = 0.95, axes: Any = None
) -> Any:
    """Draw each smooth of an additive model: a curve with its band, or a map for two variables.

    Parameters
    ----------
    model : fitted estimator or Summary
        An :class:`~lqreg.AdditiveQuantileRegressor` at one or at many quantiles, or its summary.
    names : list of str, default=None
        The smooths to draw. None draws all of them.
    confidence : float, default=0.95
        The level of the bands.
    axes : array-like of matplotlib Axes, default=None
        Where to draw, with one for each curve, and one for each map at each quantile. None makes a
        new figure.

    Returns
    -------
    ndarray of matplotlib Axes
        The axes that were drawn on, as a flat array.
    """
    found = fitted_models(model) if isinstance(model, Summary) else unwrap(model).fits("This plot")
    fits = [fit for fit in found if isinstance(fit, SmoothFit) and fit.smooths]
    if not fits:
        raise TypeError("This plot needs a fitted AdditiveQuantileRegressor that has smooths.")
    listed = [names] if isinstance(names, str) else fits[0].edf_ if names is None else names
    panels = [
        (k, shown)
        for k in map(fits[0].position, listed)
        for shown in ([fits] if len(fits[0].smooths[k].bases) == 1 else [[fit] for fit in fits])
    ]
    axes = _axes.many_axes(axes, len(panels), (3.6, 3.0), 3)
    for ax, (k, shown) in zip(axes, panels, strict=True):
        smooth = shown[0].smooths[k]
        if len(smooth.bases) == 1:
            _draw_curves(ax, shown, k, confidence)
        else:
            _draw_map(ax, shown[0], k)
        title = f"{smooth.name} at {shown[0].tau:g}" if len(shown) < len(fits) else smooth.name
        _axes.label(ax, smooth.variables[0], [*smooth.variables, "Effect"][1], title)
    return axes


def _grid(fit: SmoothFit, k: int, count: int) -> Floats:
    """Even steps over the range of each of the smooth's variables."""
    low, high = fit.smooths[k].limits
    return np.asarray(np.linspace(low, high, count).T)


def _draw_curves(ax: Any, fits: list[SmoothFit], k: int, confidence: float) -> None:
    grid, lines = _grid(fits[0], k, _CURVE_POINTS), []
    for fit in fits:
        curve, colour = (
            fit.effect_at(k, grid, confidence),
            _axes.pyplot().get_cmap("viridis")(0.9 * fit.tau),
        )
        ax.fill_between(
            grid[0], curve["lower"], curve["upper"], color=colour, alpha=0.2, linewidth=0
        )
        lines += ax.plot(grid[0], curve["estimate"], color=colour)
    if len(fits) > 1:
        _axes.legend(ax, lines, [f"{fit.tau:g}" for fit in fits])


def _draw_map(ax: Any, fit: SmoothFit, k: int) -> None:
    grid = np.array(np.meshgrid(*_grid(fit, k, _MAP_POINTS)))
    heights = fit.effect_at(k, grid.reshape(2, -1), 0.95)["estimate"].reshape(grid[0].shape)
    reach = np.abs(heights).max() or 1
    filled = ax.contourf(*grid, heights, 14, cmap="RdBu_r", vmin=-reach, vmax=reach)
    ax.figure.colorbar(filled, ax=ax, label="Effect")
