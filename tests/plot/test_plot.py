"""The plots."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from matplotlib.text import Text
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from support import Model

from lqreg import (
    LaplaceQuantileRegressor,
    MultiQuantileRegressor,
    QuantileMixedRegressor,
    QuantileMixtureRegressor,
    plot,
)
from lqreg.datasets import load_orthodont
from lqreg.model_selection import InformationCriterionSearch

ODD = r"<b>$\nonsense$ &"  # as mathematics, it would fail to draw


@pytest.fixture(scope="module")
def data():
    X, y, groups = Model("mixed").data(12)
    labels = ODD + groups.astype(str).str.zfill(2)
    return X.rename(columns={"x0": ODD}).assign(id=labels), y.rename(ODD)


@pytest.fixture(scope="module")
def multi(data):
    return MultiQuantileRegressor(Model("slopes").new(group_col="id"), [0.2, 0.5, 0.8]).fit(*data)


def texts(axes):
    figure = np.ravel(axes)[0].figure
    figure.canvas.draw()
    return " ".join(text.get_text() for text in figure.findobj(Text))


def test_coefficients(multi, data):
    axes = plot.coefficients(multi.summary(*data, method="sandwich"))
    assert_allclose(axes[1].lines[0].get_ydata(), multi.coef_[:, 0])
    assert ODD in texts(axes)


def test_a_logged_response_is_drawn_in_the_units_of_the_y_that_is_given():
    children = load_orthodont()
    model = QuantileMixedRegressor(formula="log(distance) ~ age + (1 | Subject)").fit(children)
    for draw in (plot.centiles, lambda *given: plot.centiles_by_group(*given)[0]):
        in_logs = draw(model, children, None, "age")
        in_mm = draw(model, children, children["distance"], "age")
        assert_allclose(in_mm.lines[0].get_ydata(), np.exp(in_logs.lines[0].get_ydata()))
        assert in_mm.collections[0].get_offsets()[:, 1].min() >= children["distance"].min()
        assert in_mm.get_ylabel() == "distance"


def test_a_thinned_legend_keeps_the_median(data):
    X, y = data
    grid = MultiQuantileRegressor(LaplaceQuantileRegressor()).fit(X[[ODD]], y)
    legend = plot.centiles(grid, X[[ODD]], y, ODD).get_legend()
    assert "0.5" in [text.get_text() for text in legend.get_texts()]


def test_centiles(multi, data):
    """The first line is the highest quantile, with x1 at the upper median of its 72 values."""
    X, y = data
    _, given = pyplot.subplots()
    assert plot.centiles(multi, X, y, ODD, ax=given) is given
    grid = X.sort_values(ODD).assign(x1=np.sort(X["x1"])[36])
    assert_allclose(given.lines[0].get_ydata(), multi.predict(grid, kind="new_group")[:, 2])
    assert ODD in texts(given)


def test_centiles_by_group(multi, data):
    """Groups have six rows, so the first panel, of group 7, has rows 42 to 47."""
    X, y = data
    axes = plot.centiles_by_group(multi, X, y, ODD, show=[ODD + "07", ODD + "03"])
    assert_allclose(axes[0].lines[1].get_ydata(), multi.predict(X[42:48].sort_values(ODD))[:, 1])
    assert ODD + "03" in texts(axes)
    assert len(plot.centiles_by_group(multi, X, y, ODD)) == 12


def test_group_effects(multi):
    ax = plot.group_effects(multi.estimators_[1], ODD)
    assert_allclose(ax.lines[1].get_xdata(), np.sort(multi.estimators_[1].random_effects_[:, 1]))
    assert ODD + "11" in texts(ax)


def test_coverage(multi, data):
    X, y = data
    assert_allclose(
        plot.coverage(multi, X, y).lines[1].get_ydata(),
        (y.to_numpy()[:, None] <= multi.predict(X)).mean(axis=0),
    )


def test_mixture_plots(data):
    """Each draws the numbers that the search, or its best model, reports."""
    model = Model("mixture").new(group_col="id", constant_effects=[ODD], n_init=9, random_state=0)
    search = InformationCriterionSearch(model, {"G": [1, 2], "m": [1, 2]}, "log_likelihood").fit(
        *data
    )
    model = search.best_estimator_
    assert_allclose(
        plot.criterion(search).lines[1].get_ydata(),
        search.results_.query("m == 2")["log_likelihood"],
    )
    assert_allclose(plot.transitions(search).images[0].get_array(), model.transition_)
    assert f"class 1: {model.class_prob_[1]:.0%}" in texts(plot.class_probabilities(model))
    ax = plot.state_paths(model, *data)
    assert [len(boxes.get_paths()) for boxes in ax.collections] == np.bincount(
        model.posteriors(*data).states
    ).tolist()
    assert ODD in texts(ax)
    with pytest.raises(TypeError, match="QuantileMixedRegressor"):
        plot.group_effects(model)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_centiles_through_a_transformed_target_with_odd_columns(library):
    X, y, _ = Model("linear").data()
    frame = library(X.assign(empty=np.nan, lists=[[1, 2]] * len(y)))
    model = TransformedTargetRegressor(
        LaplaceQuantileRegressor(formula="x0"), func=np.arcsinh, inverse_func=np.sinh
    ).fit(X, y)
    line = plot.centiles(model, frame, y, "x0").lines[0]
    assert_allclose(line.get_ydata(), model.predict(pd.DataFrame({"x0": line.get_xdata()})))


def caption(ax):
    ax.figure.canvas.draw()
    return " ".join(" ".join(text.get_text() for text in ax.texts).split())


def n_points(ax):
    return [len(points.get_offsets()) for points in ax.collections]


def test_centile_chart_says_which_sex_it_draws():
    """There are 64 rows of boys and 44 of girls. The curves depend on no subject or response."""
    children = load_orthodont()
    model = QuantileMixedRegressor(formula="distance ~ age * Sex + (1 | Subject)").fit(children)
    ax = plot.centiles(model, children, None, "age")
    assert caption(ax) == "Curves at Sex = Male. Faint crosses are rows that differ in Sex."
    assert n_points(ax) == [64, 44]

    girls = children[children["Sex"] == "Female"]
    ax = plot.centiles(model, girls, None, "age")
    assert caption(ax) == "Curves at Sex = Female."
    assert_allclose(ax.lines[0].get_ydata(), model.predict(girls[:4], kind="new_group"))


def test_a_caption_names_the_users_columns_behind_a_pipeline():
    """The pipeline drops Subject, and the model sees only an unnamed array."""
    children = load_orthodont()
    X = children.drop(columns="distance")
    coder = make_column_transformer(
        (OneHotEncoder(drop="first"), ["Sex"]), ("passthrough", ["age"])
    )
    model = make_pipeline(coder, LaplaceQuantileRegressor()).fit(X, children["distance"])
    ax = plot.centiles(model, X, children["distance"], "age")
    assert caption(ax).startswith("Curves at Sex = Male. ")


def test_a_caption_gives_a_held_number(multi, data):
    X, y = data
    ax = plot.centiles(multi, X, y, "x1")
    median = np.sort(X[ODD])[36]
    assert caption(ax) == f"Curves at {ODD} = {median:g}. The points are at all values of {ODD}."


def test_no_caption_if_nothing_is_held():
    children = load_orthodont()
    model = LaplaceQuantileRegressor(formula="distance ~ age").fit(children)
    assert caption(plot.centiles(model, children, None, "age")) == ""


@pytest.mark.parametrize("n_columns", [12, 40])
def test_a_caption_counts_the_columns_that_it_cannot_name(n_columns):
    """The last column is a flag, and is named first. Forty are too many to try one by one."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, n_columns))
    X[:, -1] = np.arange(200) % 4 == 0
    y = X.sum(axis=1) + rng.normal(size=200)
    text = caption(plot.centiles(LaplaceQuantileRegressor().fit(X, y), X, y, 0))
    assert text.startswith(f"Curves at x{n_columns - 1} = 0, x1 = ")
    assert f"and {n_columns - 9} more at their median" in text


def test_class_trajectories_say_which_sex_they_draw():
    children = load_orthodont()
    model = QuantileMixtureRegressor(
        G=2, formula="distance ~ age + Sex", group_col="Subject", n_init=2, random_state=0
    )
    ax = plot.class_trajectories(model.fit(children), children, None, "age")
    assert caption(ax).startswith("Curves at Sex = Male. ")
    assert sum(n_points(ax)) == 108
    boy = children[children["Sex"] == "Male"][:4]
    assert_allclose(ax.lines[0].get_ydata(), model.predict_components(boy)[:, 0, 0])


def test_a_search_without_options_has_no_plot(data):
    search = InformationCriterionSearch(Model("mixed").new(group_col="id"), {}).fit(*data)
    with pytest.raises(ValueError, match="at least one option"):
        plot.criterion(search)
