"""Predictions that hold for each kind of row."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import mean_pinball_loss

from lqreg import (
    DebiasedQuantileMixedRegressor,
    LaplaceQuantileRegressor,
    QuantileMixedRegressor,
)
from lqreg._model.estimator import fitted_model
from lqreg._solvers.stepwise import stepwise_fit
from lqreg.datasets import _workloads as workloads

MODELS = {
    "mixed": QuantileMixedRegressor,
    "debiased": DebiasedQuantileMixedRegressor,
}
every_kind = pytest.mark.parametrize("name", MODELS)


def fit(name, tau, train, columns=("x0", "x1")):
    model = MODELS[name](tau, group_col="id")
    with warnings.catch_warnings(action="ignore"):  # the panels break its assumptions on purpose
        return model.fit(train[[*columns, "id"]], train["y"])


def loss(model, test, tau):
    return mean_pinball_loss(test["y"], model.predict(test), alpha=tau)


def unadjusted(model):
    """The fitted model with its offset alone, which is calibrated only on average."""
    fit = replace(fitted_model(model), adjustments={})
    # The debiased model learns a group's spread before its adjustments do.
    return replace(fit, spreads=None) if hasattr(fit, "spreads") else fit


def relative_loss(model, test):
    """The pinball loss with the adjustments, over that without them."""
    return loss(model, test, model.quantile) / loss(unadjusted(model), test, model.quantile)


def worst_coverage(model, test):
    """The largest error of coverage among the thirds of x0's range, which is 0 to 1."""
    covered = test["y"] <= model.predict(test)
    thirds = np.minimum(np.floor(3 * test["x0"]), 2)
    return (covered.groupby(thirds).mean() - model.quantile).abs().max()


def test_a_feature_with_nothing_left_to_explain_is_passed_over():
    """Signs on 1,024 rows have exact sums, so the given feature's statistic would be 0 / 0."""
    rng = np.random.default_rng(0)
    signs = np.resize([1.0, -1.0], 1024)
    x = rng.normal(size=1024)
    y = signs + 2 * x + rng.normal(size=1024)
    bounds = np.arange(0, 1025, 8)
    coefs = stepwise_fit(np.array([signs, x]), 0, y, None, bounds, 0.5, given=[0])
    assert coefs == pytest.approx([0, 1, 2], abs=0.15)


def test_a_few_groups_or_rows_bring_in_no_feature():
    """Eight rows or two groups are too little evidence, however far out they lie."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=2000)
    bounds = np.arange(0, 2001, 100)
    in_eight_rows = np.arange(2000) % 250 == 0
    in_two_groups = np.repeat(np.arange(20) < 2, 100)
    rare = np.array([(flag - flag.mean()) / flag.std() for flag in (in_eight_rows, in_two_groups)])

    y = np.where(in_eight_rows, -9, noise) + 3 * in_two_groups
    assert stepwise_fit(rare, 2, y, None, bounds, 0.9) is None

    # A feature that bears on all rows does enter. The intercept is the normal quantile at 0.9.
    x = rng.normal(size=2000)
    coefs = stepwise_fit(np.vstack([rare, x]), 2, noise + x, None, bounds, 0.9)
    assert_allclose(coefs, [1.28, 0, 0, 1], atol=0.12)


@pytest.mark.parametrize("tau", [0.1, 0.9])
def test_each_arm_is_covered(tau):
    """The spread grows with x0, which one offset for all rows cannot follow."""
    panel = workloads.held_out_kinds("arms", 3, seed=1)
    model = fit("mixed", tau, panel.train)
    assert worst_coverage(model, panel.known) < 0.025
    assert worst_coverage(model, panel.new) < 0.025


@every_kind
def test_an_erratic_history_widens_the_band(name):
    """Each group has a spread of its own, which only its history shows."""
    panel = workloads.held_out_kinds("a scale for each group", 10, seed=1)
    model = fit(name, 0.9, panel.train)
    assert relative_loss(model, panel.known) < 0.93

    # Two newcomers have the mean 0. One swings by 0.3, and the other by 3.
    newcomers = pd.DataFrame({"x0": 0.5, "x1": 0.0, "id": np.repeat([-1, -2], 10)})
    swings = np.tile([-1, 1], 10) * np.repeat([0.3, 3], 10)
    with_newcomers = model.condition_on(newcomers, swings)
    steady, erratic = with_newcomers.predict(newcomers)[[0, -1]]
    assert steady < 1 < 3 < erratic

    # The other groups keep their histories, and a group's rows replace its earlier ones.
    expected = model.predict(panel.known)
    assert_allclose(with_newcomers.predict(panel.known), expected)
    told_again = model.condition_on(panel.train, panel.train["y"])
    assert_allclose(told_again.predict(panel.known), expected, atol=1e-9)


def test_the_spread_follows_the_prediction():
    """A lognormal response varies more where it is higher, which the hinges take up."""
    panel = workloads.held_out_kinds("lognormal", 10, seed=1)
    assert relative_loss(fit("mixed", 0.9, panel.train), panel.known) < 0.85


@every_kind
def test_new_groups_do_not_lose_to_a_plain_regression(name):
    """The effects follow the groups' means of x1, so the slope within groups misleads here."""
    train, _, new = workloads.held_out_kinds("correlated effects", 10, seed=1)
    plain = LaplaceQuantileRegressor(0.1).fit(train[["x0", "x1"]], train["y"])
    plain_loss = loss(plain, new, 0.1)
    model = fit(name, 0.1, train)
    assert loss(model, new, 0.1) < 1.02 * plain_loss
    assert loss(unadjusted(model), new, 0.1) > 1.1 * plain_loss


def test_a_history_counts_where_the_variance_is_zero():
    """The predicted effects are then all zero, but the groups still differ."""
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(500), 12)
    log_y = rng.normal(size=500)[ids] + 0.5 * rng.normal(size=6000)
    data = pd.DataFrame({"id": ids, "y": np.exp(log_y)})
    data.loc[0, "y"] = 1e5  # it inflates the scale until the variance vanishes
    is_past = data.index % 12 < 8

    model = fit("mixed", 0.1, data[is_past], columns=[])
    assert not model.random_cov_.any()
    assert relative_loss(model, data[~is_past]) < 0.8


def test_several_factors_are_adjusted_for_each_mix_of_labels():
    """New groups in known sites are covered along x0, and so are known groups."""
    data = workloads.unequal_spread(4000, 6, by_group=True).eval("site = id % 200")
    data["y"] += np.random.default_rng(0).normal(size=200)[data["site"]]
    is_new = data["id"] >= 2000
    is_held_out = data.index % 2 == 0

    model = QuantileMixedRegressor(0.9, formula="y ~ x0 + x1 + (1 | id) + (1 | site)")
    model.fit(data[~is_new & ~is_held_out])
    assert worst_coverage(model, data[is_new]) < 0.03
    assert worst_coverage(model, data[~is_new & is_held_out]) < 0.03


def test_well_behaved_data_are_left_alone():
    """With normal errors of one spread, no feature enters."""
    data = workloads.clustered(300, 8)
    model = fit("mixed", 0.8, data, ["x0", "x1", "x2", "x3"])
    assert relative_loss(model, data) == 1


def test_a_few_groups_are_enough_for_the_slope_between_groups():
    """y rises by 1 with x within the eight groups, but falls with it over all the rows."""
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(8), 15)
    x = groups + rng.normal(size=120)
    y = x - 3 * groups + 0.1 * rng.normal(size=120)
    model = DebiasedQuantileMixedRegressor().fit(x[:, None], y, groups=groups)
    at_0, at_1 = model.predict([[0], [1]], kind="new_group")
    assert abs(model.coef_[0] - 1) < 0.1
    plain = LaplaceQuantileRegressor().fit(x[:, None], y)
    assert plain.coef_[0] < -1
    assert_allclose(at_1 - at_0, plain.coef_[0], atol=0.05)
