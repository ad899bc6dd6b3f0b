"""The additive model's curve is the quantile, whatever the errors are like."""

import warnings

import numpy as np
import pandas as pd
import pytest
from curve_data import GRID, covariates, rmse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from support import load

from lqreg import AdditiveQuantileRegressor as Additive
from lqreg import LaplaceQuantileRegressor, MultiQuantileRegressor, plot
from lqreg.additive import _penalised
from lqreg.datasets import _workloads as workloads
from lqreg.exceptions import ConvergenceWarning, DataWarning, DegenerateFitWarning


@pytest.mark.parametrize("errors", ["normal", "t3"])
def test_a_curve_with_a_growing_spread(errors):
    rows = workloads.curve(4000, "hump", errors)
    multi = MultiQuantileRegressor(Additive(formula="y ~ s(x0)"), [0.1, 0.5, 0.9]).fit(rows)
    for tau, curve in zip(multi.quantiles_, multi.predict(GRID).T, strict=True):
        assert rmse(curve, workloads.curve_truth(GRID["x0"], "hump", errors, tau)) < 0.1


def test_a_quantile_that_bends_where_the_others_do_not():
    """Only the top 30% of rows gain a bump, which at 0.9 is 2 sin²(π x)."""
    x, ranks = np.random.default_rng(0).random((2, 8000))
    y = ranks + 10 * np.maximum(ranks - 0.7, 0) * np.sin(np.pi * x) ** 2
    low = Additive(0.25).fit(x[:, None], y).predict(GRID.to_numpy())
    high = Additive(0.9).fit(x[:, None], y).predict(GRID.to_numpy())
    assert rmse(low, 0.25) < 0.03
    assert rmse(high, 0.9 + 2 * np.sin(np.pi * GRID["x0"]) ** 2) < 0.1


def test_a_straight_truth_stays_nearly_straight():
    model = Additive(0.8, formula="y ~ s(x0)")
    edfs = [model.fit(workloads.curve(300, "line", seed=seed)).edf_["s(x0)"] for seed in range(15)]
    assert np.median(edfs) < 1.1
    assert np.mean(edfs) < 1.7


def test_rain_on_most_days_is_zero():
    """The share of wet days changes with the season, so no one shape of error serves."""
    rng = np.random.default_rng(3)
    day = np.arange(3650) % 365
    wet = 0.4 + 0.25 * np.cos(2 * np.pi * day / 365)
    data = pd.DataFrame({"day": day, "y": (rng.random(3650) < wet) * rng.exponential(5, 3650)})
    curve = Additive(0.75, formula="y ~ s(day, period=365)").fit(data).predict(data)
    truth = 5 * np.log(np.maximum(wet / 0.25, 1))
    assert_allclose(curve[wet > 0.55].mean(), truth[wet > 0.55].mean(), rtol=0.12)
    # In the dry season the quantile is an atom at 0, which the kernel blurs by about its width.
    assert abs(curve[wet < 0.2]).max() < 0.1 * truth.max()


def test_arms_of_one_median_and_different_skews_do_not_differ():
    rng = np.random.default_rng(0)
    data = covariates(20_000)
    normal = rng.normal(size=len(data))
    y = np.sin(6 * data["x"]) + np.where(data["sex"] == "M", np.expm1(normal), normal)
    model = Additive(formula="s(x) + sex").fit(data, y)
    # The arms' means differ by 0.65, and the standard error is 0.02.
    assert abs(dict(zip(model.coef_names_, model.coef_, strict=True))["sex[T.M]"]) < 0.05


def test_rows_without_spread_do_not_spoil_the_others():
    """Sunlight is zero all night. The peer is the best fit of a basis of the same size."""
    rng = np.random.default_rng(1)
    data = covariates(4000)
    clear = np.maximum(0.25 * np.cos(2 * np.pi * data["z"]) - np.cos(2 * np.pi * data["x"]), 0)
    y = clear * rng.beta(3, 1.2, 4000) + 1e-4 * rng.random(4000)
    ours = Additive(0.9, formula="s(x, z)").fit(data, y)
    peer = LaplaceQuantileRegressor(0.9, formula="bs(x, df=9) * bs(z, df=9)").fit(data, y)
    assert 1 - ours.score(data, y) < 1.35 * (1 - peer.score(data, y))


@pytest.mark.parametrize("tau", [0.05, 0.5, 0.99])
def test_responses_that_no_location_and_scale_describe(tau):
    data = covariates()
    skewed = np.exp(data["e"] * (3 + 6 * data["x"]) + 2 * data["x"])
    curve = Additive(tau, formula="s(x)").fit(data, skewed).predict(data)
    assert_allclose(np.mean(skewed <= curve), tau, atol=0.02)


def test_a_response_that_is_mostly_zero():
    data = covariates()
    y = np.maximum(data["e"] - 0.52, 0)
    curve = Additive(0.99, formula="s(x)").fit(data, y).predict(data)
    assert_allclose(curve.mean(), y.quantile(0.99), rtol=0.3)


def test_a_vast_value_moves_nothing():
    data = covariates()
    y = np.sin(5 * data["x"]) + data["e"]
    model = Additive(0.9, formula="s(x) + (1 | id)")
    clean = model.fit(data, y).predict(data, kind="fixed")
    spoilt = model.fit(data, y.mask(y.index == 5, 1e12)).predict(data, kind="fixed")
    assert_allclose(spoilt, clean, atol=0.02)


def test_the_motorcycle_data():
    crash = load("motorcycle")
    multi = MultiQuantileRegressor(Additive(formula="accel ~ s(times)"), [0.1, 0.5, 0.9]).fit(crash)
    below = crash[["accel"]].to_numpy() <= multi.predict(crash)
    assert_allclose(below.mean(axis=0), multi.quantiles_, atol=0.07)
    before_impact, after = np.ptp(multi.predict(pd.DataFrame({"times": [8, 30]})), axis=1)
    assert before_impact < 0.2 * after
    (ax,) = plot.smooths(multi)
    assert len(ax.lines) == 3


RESPONSES = {
    "skewed": lambda signal, rng: np.exp(2 * signal + 2 * rng.normal(size=len(signal))),
    "tied": lambda signal, rng: rng.poisson(np.exp(signal - 1)).astype(float),
    "floored": lambda signal, rng: np.maximum(signal + rng.normal(size=len(signal)) - 1.5, 0),
    "heavy": lambda signal, rng: signal + stats.cauchy.rvs(size=len(signal), random_state=rng),
}


@settings(max_examples=80, derandomize=True, deadline=None)
@given(
    response=st.sampled_from(list(RESPONSES)),
    smooth=st.sampled_from(["s(x)", "s(x) + s(z)", "te(x, z, k=5)", "s(x, monotone='increasing')"]),
    random_part=st.sampled_from(["", " + (1 | id)", " + (x | id)"]),
    n_rows=st.sampled_from([20, 60, 300]),
    tau=st.sampled_from([0.02, 0.3, 0.5, 0.9, 0.99]),
    seed=st.integers(0, 999),
)
def test_no_prediction_runs_away(response, smooth, random_part, n_rows, tau, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.lognormal(size=n_rows), "z": rng.random(n_rows)})
    data["id"] = np.arange(n_rows) // 5
    signal = np.sin(data["x"]) + rng.normal(size=n_rows)[data["id"]]
    y = RESPONSES[response](signal.to_numpy(), rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        warnings.simplefilter("ignore", DegenerateFitWarning)
        model = Additive(tau, formula=smooth + random_part).fit(data, y)
    assert model.converged_

    between = data.assign(x=np.linspace(data["x"].min(), data["x"].max(), n_rows))
    for kind in ["predictive", "new_group", "conditional", "fixed"]:
        predicted = model.predict(between, kind=kind)
        assert np.abs(predicted - np.median(y)).max() <= 10 * np.ptp(y) + 1e-6


def test_many_smooths_get_the_smoothing_of_the_whole_system(monkeypatch):
    """A large system solves its tightly held bends one by one while it looks for the smoothing."""
    rng = np.random.default_rng(0)
    X = rng.random((600, 12))
    y = np.sin(6 * X[:, :4]).sum(axis=1) + X.sum(axis=1) + 0.3 * rng.normal(size=600)
    quick = Additive().fit(X, y).predict(X)
    monkeypatch.setattr(_penalised, "_LARGE_SYSTEM", np.inf)
    assert 0 < rmse(quick, Additive().fit(X, y).predict(X)) < 0.005


def test_a_search_that_is_cut_short_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        Additive(0.9, formula="e ~ s(x) + (1 | id)", max_iter=1).fit(covariates())
