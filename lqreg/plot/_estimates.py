"""Coefficients, group effects and information criteria."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator

from lqreg import _options
from lqreg._effects.fitted import RandomEffectsFit
from lqreg._input.messages import unknown_name
from lqreg._model.wrappers import unwrap
from lqreg.inference.summary import Summary, coefficient_names
from lqreg.model_selection import InformationCriterionSearch
from lqreg.plot import _axes

_MANY_GROUPS = 100  # so many get smaller dots
_CRITERION_LABELS = {"aic": "AIC", "bic": "BIC", "log_likelihood": "Log-likelihood"}


def coefficients(summary: Summary, names: Sequence[str] | None = None, *, axes: Any = None) -> Any:
    """Draw each coefficient across the quantiles, with its confidence band.

    Parameters
    ----------
    summary : Summary
        The summary of a :class:`~lqreg.MultiQuantileRegressor`.
    names : list of str, default=None
        The parameters to draw. None draws all the coefficients.
    axes : array-like of matplotlib Axes, default=None
        Where to draw, with one for each parameter. None makes a new figure.

    Returns
    -------
    ndarray of matplotlib Axes
        The axes that were drawn on, as a flat array.
    """
    if not isinstance(summary, Summary) or summary.table.index.nlevels != 2:
        raise TypeError(
            "This plot needs the summary of a MultiQuantileRegressor: model.summary(X, y)."
        )
    known = summary.table.index.unique(1).tolist()
    if names is None:
        names = list(dict.fromkeys(name for _, name in coefficient_names(summary)))
    elif isinstance(names, str):
        names = [names]
    for name in names:
        if name not in known:
            raise ValueError(unknown_name("names", name, known))

    axes = _axes.many_axes(axes, len(names), (3.0, 2.5), 3)
    for ax, name in zip(axes, names, strict=True):
        rows = summary.table.xs(name, level=1).sort_index()
        ax.fill_between(rows.index, rows["lower"], rows["upper"], alpha=0.2, linewidth=0)
        ax.plot(rows.index, rows["estimate"], "o-", markersize=3)
        if rows["lower"].min() <= 0 <= rows["upper"].max():
            ax.axhline(0, color="0.5", linewidth=0.8)
        _axes.label(ax, "Quantile", title=name)
    return axes


def group_effects(
    model: BaseEstimator,
    effect: str | int = 0,
    *,
    factor: str | None = None,
    confidence: float = 0.95,
    ax: Any = None,
) -> Any:
    """Draw a mixed model's predicted effects, sorted, with intervals.

    The intervals are those of the best linear predictor, with the parameters taken as known. For a
    nested factor they take the levels around it as known too, so they serve to compare levels that
    share a parent.

    Parameters
    ----------
    model : fitted estimator
        A model with random effects, at one quantile. It may be inside a pipeline.
    effect : str or int, default=0
        The effect to draw, by its name or its position among the effects of ``factor``.
    factor : str, default=None
        The grouping factor, as a key of ``random_terms_``. None takes the first.
    confidence : float, default=0.95
        The level of the intervals.
    ax : matplotlib Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.
    """
    fit = _axes.fit_of(unwrap(model), RandomEffectsFit, "QuantileMixedRegressor")
    factors = [term.factor for term in fit.chosen]
    if factor is not None and factor not in factors:
        raise ValueError(unknown_name("factor", factor, factors))
    fitted = fit.terms[0 if factor is None else factors.index(factor)]
    names = fit.encoding.column_names(fitted.term.columns)
    if effect not in names and effect not in range(len(names)):
        raise ValueError(unknown_name("effect", effect, names))
    k = names.index(effect) if isinstance(effect, str) else effect

    # A group's effect k is Lₖ v, so it has the variance Lₖ C Lₖ' if v has the covariance C.
    loading = fitted.cov_factor[k]
    variances = fitted.posterior_covs @ loading @ loading
    confidence = _options.check_quantile(confidence, "confidence")
    reach = special.ndtri((1 + confidence) / 2) * np.sqrt(np.maximum(variances, 0))

    order = np.argsort(fitted.effects[:, k], kind="stable")
    values = fitted.effects[order, k]
    places = np.arange(len(order))
    ax = _axes.one_axes(ax)
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.hlines(places, values - reach[order], values + reach[order], alpha=0.5)
    ax.plot(values, places, "o", markersize=4 if len(order) < _MANY_GROUPS else 1.5)
    _axes.name_ticks(ax.yaxis, fitted.groups[order])
    _axes.label(ax, f"Effect on {names[k]}", fitted.term.factor if len(factors) > 1 else "Group")
    return ax


def criterion(search: InformationCriterionSearch, *, ax: Any = None) -> Any:
    """Draw the criterion of each candidate in a search.

    The option in the first column of ``results_``, such as ``G``, is on the horizontal axis, with a
    line for each value of the others. A grid's options are sorted by name there, capitals first.
    The best candidate is ringed.

    Parameters
    ----------
    search : InformationCriterionSearch
        A fitted :class:`~lqreg.model_selection.InformationCriterionSearch`.
    ax : matplotlib Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.
    """
    if not hasattr(search, "results_"):
        raise TypeError(f"This plot needs a fitted InformationCriterionSearch; got {search!r}.")
    results = {name: column.tolist() for name, column in search.results_.items()}
    columns = list(results)
    # The options come before the measures.
    options = columns[: columns.index("log_likelihood")]
    if not options:
        raise ValueError("This plot needs a search over at least one option; its grid is empty.")
    along, *other_options = options
    ticks = list(dict.fromkeys(map(str, results[along])))
    places = np.array([ticks.index(str(value)) for value in results[along]])
    values = np.array(results[search.criterion])

    # Candidates that agree in all the other options share a line.
    lines_rows: dict[str, list[int]] = {}
    for row in range(len(values)):
        name = ", ".join(f"{option} = {results[option][row]}" for option in other_options)
        lines_rows.setdefault(name, []).append(row)

    ax = _axes.one_axes(ax)
    lines = []
    for rows in lines_rows.values():
        lines += ax.plot(places[rows], values[rows], "o-")
    best = search.best_index_
    ax.plot(places[best], values[best], "o", markersize=13, fillstyle="none", color="black")
    if other_options:
        _axes.legend(ax, lines, list(lines_rows))
    _axes.name_ticks(ax.xaxis, ticks)
    _axes.label(ax, along, _CRITERION_LABELS[search.criterion])
    return ax
