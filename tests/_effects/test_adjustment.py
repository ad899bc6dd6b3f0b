"""Predictions that hold for each kind of row."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.metrics import mean_pinball_loss

from lqreg import (
    AdditiveQuantileRegressor,
    DebiasedQuantileMixedRegressor,
    LaplaceQuantileRegressor,
    QuantileMixedRegressor,
)
from lqreg._effects.prediction.history import HistoryRows, HistoryScale
from lqreg._model.estimator import fitted_model
from lqreg._solvers.stepwise import stepwise_fit
from lqreg.datasets import _workloads as workloads

MODELS = {
    "mixed": QuantileMixedRegressor,
    "debiased": DebiasedQuantileMixedRegressor,
    "additive": AdditiveQuantileRegressor,
}
every_kind = pytest.mark.parametrize("name", MODELS)


def fit(name, tau, train, columns=("x0", "x1")):
    model = MODELS[name](tau, group_col="id")
    with warnings.catch_warnings(action="ignore"):  # the panels break its assumptions on purpose
        return model.fit(train[[*columns, "id"]], train["y"])


def losses(model, test):
    """The pinball loss of the default prediction, and of one that is calibrated on average only."""
    unadjusted = replace(fitted_model(model), adjustments={})
    predictions = [model.predict(test), unadjusted.predict(test)]
    return np.array([mean_pinball_loss(test["y"], q, alpha=model.quantile) for q in predictions])


def worst_coverage(model, test):
    """The largest error of coverage among the thirds of x0's range, which is 0 to 1."""
    covered = test["y"] <= model.predict(test)
    thirds = np.minimum(np.floor(3 * test["x0"]), 2)
    return (covered.groupby(thirds).mean() - model.quantile).abs().max()


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 2), st.integers(0, 99))
def test_a_rows_history_is_that_of_its_group_without_it(n_slopes, seed):
    rng = np.random.default_rng(seed)
    codes, residuals, loadings, stds = (
        rng.permutation(np.arange(20) % 4),
        rng.normal(size=20),
        rng.normal(size=(n_slopes, 20)),
        rng.uniform(0.5, 2, 20),
    )
    rows = HistoryRows(codes, residuals, loadings, stds)
    scale = HistoryScale.of(rows)
    without = scale.sums(HistoryRows(codes[1:], residuals[1:], loadings[:, 1:], stds[1:])).by_group
    assert_allclose(scale.sums(rows).by_row[:, 0], without[:, codes[0]], atol=1e-8)


def test_a_few_groups_or_rows_bring_in_no_feature():
    rng, bounds = np.random.default_rng(0), np.arange(0, 2001, 100)
    y, rare = rng.normal(size=2000), np.arange(2000) % 250 == 0
    by_group = np.repeat(np.arange(20) < 2, 100)
    features = np.array([(one - one.mean()) / one.std() for one in (rare, by_group)])
    assert (
        stepwise_fit(features, 2, np.where(rare, -9, y) + 3 * by_group, None, bounds, 0.9) is None
    )
    found = stepwise_fit(
        np.vstack([features, x := rng.normal(size=2000)]), 2, y + x, None, bounds, 0.9
    )
    assert_allclose(found, [1.28, 0, 0, 1], atol=0.12)


@pytest.mark.parametrize("tau", [0.1, 0.9])
def test_each_arm_is_covered(tau):
    train, *tests = workloads.held_out_kinds("arms", 3, seed=1)
    model = fit("mixed", tau, train)
    assert max(worst_coverage(model, test) for test in tests) < 0.025


@every_kind
def test_an_erratic_history_widens_the_band(name):
    train, known, _ = workloads.held_out_kinds("a scale for each group", 10, seed=1)
    model = fit(name, 0.9, train)
    assert np.divide(*losses(model, known)) < 0.93
    rows = pd.DataFrame({"x0": 0.5, "x1": 0.0, "id": np.repeat([-1, -2], 10)})
    learnt = model.condition_on(rows, np.tile([-1, 1], 10) * np.repeat([0.3, 3], 10))
    steady, erratic = learnt.predict(rows)[[0, -1]]
    assert steady < 1 < 3 < erratic
    assert_allclose(learnt.predict(known), model.predict(known))
    assert_allclose(
        model.condition_on(train, train["y"]).predict(known), model.predict(known), atol=1e-9
    )


def test_the_spread_follows_the_level():
    train, known, _ = workloads.held_out_kinds("lognormal", 10, seed=1)
    assert np.divide(*losses(fit("mixed", 0.9, train), known)) < 0.85


@every_kind
def test_new_groups_do_not_lose_to_a_plain_regression(name):
    train, _, new = workloads.held_out_kinds("correlated effects", 10, seed=1)
    plain = LaplaceQuantileRegressor(0.1).fit(train[["x0", "x1"]], train["y"]).predict(new)
    adjusted, unadjusted = losses(fit(name, 0.1, train), new) / mean_pinball_loss(
        new["y"], plain, alpha=0.1
    )
    assert adjusted < 1.02 < 1.1 < unadjusted


def test_a_history_counts_where_the_variance_is_zero():
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(500), 12)
    data = pd.DataFrame(
        {"id": ids, "y": np.exp(rng.normal(size=500)[ids] + 0.5 * rng.normal(size=6000))}
    )
    data.loc[0, "y"] = 1e5  # it inflates the scale until the variance vanishes
    model = fit("mixed", 0.1, data[data.index % 12 < 8], [])
    assert not model.random_cov_.any()
    assert np.divide(*losses(model, data[data.index % 12 >= 8])) < 0.8


def test_several_factors_are_adjusted_for_each_mix_of_labels():
    data = workloads.unequal_spread(4000, 6, by_group=True).eval("site = id % 200")
    data["y"] += np.random.default_rng(0).normal(size=200)[data["site"]]
    new, held = data["id"] >= 2000, data.index % 2 == 0
    model = QuantileMixedRegressor(0.9, formula="y ~ x0 + x1 + (1 | id) + (1 | site)").fit(
        data[~new & ~held]
    )
    assert max(worst_coverage(model, data[rows]) for rows in (new, held & ~new)) < 0.03


def test_well_behaved_data_are_left_alone():
    data = workloads.clustered(300, 8)
    assert np.divide(*losses(fit("mixed", 0.8, data, ["x0", "x1", "x2", "x3"]), data)) == 1


@pytest.mark.parametrize("columns", [[0, 1], [1]])
def test_a_history_counts_the_intercept_once(columns):
    rng, codes = np.random.default_rng(0), np.repeat(np.arange(2_000), 6)
    Z = np.array([np.ones(len(codes)), rng.normal(size=len(codes))])
    residuals = (Z * rng.normal(size=(2, 2_000))[:, codes]).sum(axis=0) + rng.normal(
        size=len(codes)
    )
    rows = HistoryRows(codes, residuals, Z[columns], np.ones(len(codes)))
    scale = HistoryScale.of(rows)
    by_group = scale.sums(rows).by_group
    assert scale.pooled(by_group).variance == pytest.approx(1, abs=0.06)
