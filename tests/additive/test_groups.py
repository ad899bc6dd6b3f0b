"""The additive model with random effects."""

import numpy as np
import pandas as pd
import pytest
from curve_data import GRID, covariates, rmse
from numpy.testing import assert_allclose
from scipy import stats

from lqreg import AdditiveQuantileRegressor as Additive
from lqreg import LaplaceQuantileRegressor, MultiQuantileRegressor
from lqreg.additive import _location_scale
from lqreg.datasets import _workloads as workloads


@pytest.mark.parametrize("tau", [0.1, 0.9])
def test_groups_leave_the_curve_unbiased_and_predictions_calibrated(tau):
    rows = workloads.unequal_spread(3000, 4).eval("y = y + sin(6 * x0)")
    is_held = rows.index % 4 == 0
    is_new = rows["id"] >= 2000
    model = Additive(tau, formula="y ~ s(x0) + x1 + (1 | id)").fit(rows[~is_held & ~is_new])

    intercept, slope, _ = workloads.spread_truth("normal", tau)
    truth = intercept + slope * GRID["x0"] + np.sin(6 * GRID["x0"])
    assert rmse(model.predict(GRID.assign(x1=0), kind="fixed"), truth) < 0.15
    assert_allclose(model.random_cov_, 1, atol=0.15)

    conditioned = model.condition_on(rows[is_new & ~is_held])
    for fitted, test in [
        (model, rows[is_held & ~is_new]),
        (model, rows[is_new]),
        (conditioned, rows[is_new & is_held]),
    ]:
        assert_allclose(np.mean(test["y"] <= fitted.predict(test)), tau, atol=0.025)


def test_effects_grow_with_the_spread():
    """A child's weight is a multiple of the median, which grows tenfold."""
    rng = np.random.default_rng(4)
    child = np.repeat(np.arange(800), 6)
    visits = np.array([0, 0.5, 2, 5, 10, 16])
    age = np.tile(visits, 800) * rng.uniform(0.8, 1.2, 4800)

    def median(age):
        return 3.4 + 6.5 * (1 - np.exp(-1.8 * age)) + 1.6 * age + 0.1 * age**2

    own = rng.normal(size=800)
    kg = median(age) * np.exp(0.13 * own[child] + 0.05 * rng.normal(size=4800))
    model = Additive(formula="kg ~ s(age) + (1 | child)")
    chart = MultiQuantileRegressor(model, [0.03, 0.5, 0.97])
    chart.fit(pd.DataFrame({"kg": kg, "age": age, "child": child}))

    at_visits = pd.DataFrame({"age": visits, "child": np.argsort(own)[760]})
    centiles = np.exp(np.hypot(0.13, 0.05) * stats.norm.ppf(chart.quantiles_))
    new_child = chart.predict(at_visits, kind="new_group")
    assert_allclose(new_child, np.outer(median(visits), centiles), rtol=0.08)
    # A large child is larger by the same share at every age.
    _, own_median, _ = chart.predict(at_visits).T
    assert_allclose(own_median / median(visits), np.exp(0.13 * np.sort(own)[760]), rtol=0.12)


def test_a_pilot_of_the_groups_gives_nearly_the_same_fit(monkeypatch):
    rows = workloads.unequal_spread(3000, 4).eval("y = y + sin(6 * x0)")
    model = Additive(0.9, formula="y ~ s(x0) + x1 + (1 | id)")
    from_all = model.fit(rows).predict(rows)
    errors_from_all = model.summary(rows).table["std_error"]
    monkeypatch.setattr(_location_scale, "_PILOT_ROWS", 4000)
    monkeypatch.setattr(_location_scale, "_ROWS_FOR_PILOT", 0)
    assert 0 < rmse(model.fit(rows).predict(rows), from_all) < 0.1
    assert_allclose(model.summary(rows).table["std_error"], errors_from_all, rtol=0.3)


def test_an_erratic_history_widens_the_band():
    panel = workloads.held_out_kinds("a scale for each group", 10, seed=1)
    model = Additive(0.9, formula="y ~ s(x0) + x1 + (1 | id)").fit(panel.train)
    rows = pd.DataFrame({"x0": 0.5, "x1": 0.0, "id": np.repeat([-1, -2], 10)})
    rows["y"] = np.tile([-1, 1], 10) * np.repeat([0.3, 3], 10)
    conditioned = model.condition_on(rows)
    steady, erratic = conditioned.predict(rows)[[0, -1]]
    assert steady < 1 < 3 < erratic

    # Other groups stay as they were, and the rows of the fit teach nothing new.
    expected = model.predict(panel.known)
    assert_allclose(conditioned.predict(panel.known), expected)
    assert_allclose(model.condition_on(panel.train).predict(panel.known), expected, atol=1e-9)


def test_new_groups_do_not_lose_to_a_plain_regression():
    """With effects that follow a covariate, the slope within groups would mislead."""
    panel = workloads.held_out_kinds("correlated effects", 10, seed=1)
    ours = Additive(0.1, formula="y ~ s(x0) + x1 + (1 | id)").fit(panel.train)
    plain = LaplaceQuantileRegressor(0.1, formula="y ~ x0 + x1").fit(panel.train)
    assert 1 - ours.score(panel.new) < 1.02 * (1 - plain.score(panel.new))


def test_a_lower_tail_that_lies_on_a_floor():
    """Nearly every group has more than 5% of zeros, however large its other values are."""
    rng = np.random.default_rng(0)
    data = covariates(2000).assign(id=np.arange(2000) // 10)
    sizes = np.exp(rng.normal(size=200)[data["id"]] + data["x"] + data["e"])
    y = sizes * (rng.random(2000) < 0.7)
    predicted = Additive(0.05, formula="s(x) + (1 | id)").fit(data, y).predict(data)
    assert np.abs(predicted).mean() < 0.02 * y.mean()


def test_crossed_factors_and_a_random_slope():
    rng = np.random.default_rng(1)
    data = covariates()
    data["site"] = data["id"] // 10
    data["rater"] = rng.integers(60, size=3000)
    slopes = rng.normal(size=75)[data["site"]]
    ratings = rng.normal(size=60)[data["rater"]] / 2
    data["y"] = np.sin(6 * data["x"]) + slopes * data["z"] + ratings + data["e"]
    model = Additive(formula="y ~ s(x) + z + (0 + z | site) + (1 | rater) + (1 | id)").fit(data)

    deviations = [term.cov.item() ** 0.5 for term in model.random_terms_.values()]
    assert_allclose(deviations, [1, 0.5, 0], atol=0.15)
    # The slope is the mean of 75 sites' own.
    assert_allclose(model.summary(data).table.loc["z", "std_error"], 75**-0.5, rtol=0.2)


def test_each_mix_of_known_and_new_labels_is_calibrated():
    rng = np.random.default_rng(2)
    data = covariates(12_000).assign(rater=rng.integers(200, size=12_000))
    effects = rng.normal(size=3000)[data["id"]] + rng.normal(size=200)[data["rater"]]
    data["y"] = np.sin(6 * data["x"]) + effects + 2 * data["e"]
    is_held = data.index % 4 == 0
    model = Additive(0.9, formula="y ~ s(x) + (1 | id) + (1 | rater)").fit(data[~is_held])
    held = data[is_held]
    for unknown in [{}, {"id": -1}, {"rater": -1}, {"id": -1, "rater": -1}]:
        below = held["y"] <= model.predict(held.assign(**unknown))
        assert_allclose(below.mean(), 0.9, atol=0.03)
