"""The worm plot."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from lqreg import (
    CensoredQuantileRegressor,
    CountQuantileRegressor,
    LaplaceQuantileRegressor,
    MultiQuantileRegressor,
    plot,
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    age = np.arange(400)
    weight = np.exp(age / 400 + rng.normal(0, 0.2, len(age)))
    return pd.DataFrame({"age": age, "sex": ["m", "f"] * 200, "weight": weight})


@pytest.fixture(scope="module")
def model(rows):
    return MultiQuantileRegressor(LaplaceQuantileRegressor(formula="log(weight) ~ age")).fit(rows)


def drawn_scores(ax):
    """The worm with its trend put back."""
    expected, deviations = ax.lines[-1].get_data()
    return expected + deviations


def test_the_worm_has_the_sorted_scores_and_the_band_their_errors(model, rows):
    (ax,) = plot.worm(model, rows, None)
    assert_allclose(drawn_scores(ax), np.sort(model.z_scores(rows)), atol=1e-5)
    assert_allclose(ax.lines[-1].get_xdata()[0], stats.norm.ppf(0.5 / 400))
    # The band is narrowest at the median, whose standard error is sqrt(π / 2n).
    band = ax.collections[0].get_paths()[0].vertices
    assert_allclose(np.abs(band[:, 1]).min(), 1.96 * np.sqrt(np.pi / 800), rtol=1e-4)


def test_panels_are_levels_or_quarters(model, rows):
    scores = model.z_scores(rows)
    by_sex = plot.worm(model, rows, rows["weight"], by=rows["sex"])
    assert [ax.get_title() for ax in by_sex] == ["sex = f", "sex = m"]
    assert_allclose(drawn_scores(by_sex[0]), np.sort(scores[1::2]), atol=1e-5)
    by_age = plot.worm(model, rows, None, by="age")
    assert by_age[1].get_title() == "age from 100 to 199"
    assert_allclose(drawn_scores(by_age[1]), np.sort(scores[100:200]), atol=1e-5)


def test_wrappers_change_no_score(model, rows):
    inner = make_pipeline(StandardScaler(), MultiQuantileRegressor(LaplaceQuantileRegressor()))
    wrapped = TransformedTargetRegressor(inner, func=np.log, inverse_func=np.exp)
    wrapped.fit(rows[["age"]], rows["weight"])
    (ax,) = plot.worm(wrapped, rows[["age"]], rows["weight"])
    assert_allclose(drawn_scores(ax), np.sort(model.z_scores(rows)), atol=1e-5)


def test_counts_get_normal_scores():
    """Three in five are 0, so the middles of their steps are far from normal."""
    rng = np.random.default_rng(0)
    X = rng.random((2_000, 1))
    counts = rng.poisson(0.5, len(X))
    estimator = CountQuantileRegressor(n_jitters=3, random_state=0)
    # The quantiles of small counts bend sharply at each count, which needs a fine grid.
    model = MultiQuantileRegressor(estimator, np.arange(1, 20) / 20)
    (ax,) = plot.worm(model.fit(X, counts), X, counts)
    assert stats.kstest(drawn_scores(ax), "norm").pvalue > 0.01


def test_what_cannot_be_drawn_is_refused(model, rows):
    with pytest.raises(ValueError, match="400 levels"):
        plot.worm(model, rows, None, by=rows["age"].astype(str))
    with pytest.raises(ValueError, match="by is missing in 1 row"):
        plot.worm(model, rows, None, by=rows["age"].shift())
    censored = MultiQuantileRegressor(CensoredQuantileRegressor(), [0.1, 0.3, 0.5, 0.7, 0.9])
    censored.fit(rows[["age"]], rows["weight"], observed=rows["age"] % 50 > 0)
    with pytest.raises(ValueError, match=r"Use plot\.coverage"):
        plot.worm(censored, rows[["age"]], rows["weight"])
