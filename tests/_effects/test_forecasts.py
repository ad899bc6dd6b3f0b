"""Predictions that use the order of a group's rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.stats import multivariate_t, norm
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from lqreg import (
    AdditiveQuantileRegressor,
    DebiasedQuantileMixedRegressor,
    MultiQuantileRegressor,
    QuantileMixedRegressor,
)
from lqreg._effects.prediction.process import Layout, Process
from lqreg._effects.prediction.series import Series
from lqreg.exceptions import DataWarning, MissingGroupsWarning
from lqreg.metrics import pinball_scorer
from lqreg.model_selection import LastOccasionsSplit

CORRELATION = 0.8
FORMULA = "y ~ x + (1 | g)"
every_model = pytest.mark.parametrize(
    "estimator", [QuantileMixedRegressor, DebiasedQuantileMixedRegressor, AdditiveQuantileRegressor]
)


def panel(n_groups=60, n_times=8, seed=0):
    """y = x + u + a, where u and the autoregression a both have the variance 1."""
    rng = np.random.default_rng(seed)
    shocks = np.sqrt(1 - CORRELATION**2) * rng.normal(size=(n_groups, n_times))
    shocks[:, 0] = rng.normal(size=n_groups)
    serial = lfilter([1], [1, -CORRELATION], shocks)
    x = rng.uniform(size=serial.shape)
    y = x + rng.normal(size=(n_groups, 1)) + serial
    groups, times = np.indices(y.shape)
    return pd.DataFrame({"g": groups.ravel(), "t": times.ravel(), "x": x.ravel(), "y": y.ravel()})


def forecaster(data, quantile=0.8, formula=FORMULA):
    return DebiasedQuantileMixedRegressor(quantile, formula=formula, time_col="t").fit(data)


@pytest.fixture(scope="module")
def data():
    return panel()


@pytest.fixture(scope="module")
def model(data):
    return forecaster(data[data["t"] < 7])


@pytest.fixture(scope="module")
def large():
    """A band from the first ten times, and all twenty."""
    data = panel(n_groups=1000, n_times=20)
    model = DebiasedQuantileMixedRegressor(formula=FORMULA, time_col="t")
    return MultiQuantileRegressor(model, [0.1, 0.9]).fit(data[data["t"] < 10]), data


def test_the_filter_equals_a_dense_gaussian_computation():
    """With uneven and tied times, a random slope, and rows that have no value."""
    rng = np.random.default_rng(0)
    offsets = np.array([0, 1, 13, 20])
    times = np.concatenate([np.sort(rng.uniform(-0.5, 1.5, n).round(1)) for n in np.diff(offsets)])
    values = rng.normal(size=20)
    slope_columns = rng.normal(size=(20, 1))
    layout = Layout.of(
        Series(
            offsets=offsets, times=times, y=values, residuals=values, slope_columns=slope_columns
        )
    )
    process = Process(
        cov_factor=np.tril(rng.normal(size=(3, 3))),
        memory=0.4,
        serial_variance=1.3,
        noise_variance=0.2,
        prior_rows=5.0,
    )
    with_gaps = np.where(np.arange(20) % 4 == 1, np.nan, values)
    innovations = process.innovations(layout, values[:, None])
    smoothed = process.smooth(layout, with_gaps)
    log_likelihoods = process.log_likelihoods(layout, values)

    for group in range(3):
        rows = np.arange(offsets[group], offsets[group + 1])
        loadings = layout.Z[rows] @ process.cov_factor
        distances = np.abs(times[rows] - times[rows, None])
        cov = loadings @ loadings.T + 1.3 * np.exp(-distances / 0.4) + 0.2 * np.eye(len(rows))

        root = np.linalg.cholesky(cov)
        assert_allclose(innovations.errors[rows, 0], np.linalg.solve(root, values[rows]), atol=1e-9)
        assert_allclose(innovations.variances[rows], root.diagonal() ** 2, atol=1e-9)
        density = multivariate_t(shape=cov, df=5).logpdf(values[rows])
        assert_allclose(log_likelihoods[group] - len(rows) * np.log(np.pi) / 2, density, atol=1e-9)

        for i, row in enumerate(rows):
            given = ~np.isnan(with_gaps[rows]) & (rows != row)
            gains = np.linalg.solve(cov[np.ix_(given, given)], cov[given, i])
            assert_allclose(smoothed.means[row], gains @ values[rows][given], atol=1e-9)
            assert_allclose(smoothed.variances[row], cov[i, i] - gains @ cov[given, i], atol=1e-9)


@pytest.mark.parametrize("time", [4.5, 10, 12, 19])
def test_intervals_are_near_those_of_the_true_model(large, time):
    """In a gap, and 1, 3 and 10 steps ahead. The truth is the Gaussian law given the ten rows."""
    band, data = large
    past = data[data["t"] < 10]
    times = np.append(np.arange(10), time)
    cov = 1 + CORRELATION ** np.abs(times - times[:, None])
    gains = np.linalg.solve(cov[:10, :10], cov[:10, 10])
    means = (past["y"] - past["x"]).to_numpy().reshape(-1, 10) @ gains + 0.5
    std = np.sqrt(cov[10, 10] - gains @ cov[:10, 10])

    low, high = band.predict(pd.DataFrame({"g": range(1000), "t": time, "x": 0.5})).T
    covered = norm.cdf(high, means, std) - norm.cdf(low, means, std)
    assert np.sqrt(np.mean(((low + high) / 2 - means) ** 2)) < 0.25 * std
    # No row of the fit is half a step from the next, so the data cannot rule out some noise.
    assert 0.77 < covered.mean() < (0.88 if time == 4.5 else 0.83)


def test_far_ahead_the_interval_settles_and_stays_open(large):
    band, _ = large
    rows = pd.DataFrame({"g": 0, "t": [10, 12, 1e3, 1e6], "x": 0.5})
    low, high = band.predict(rows).T
    assert (np.diff(high - low)[:2] > 0).all()
    assert_allclose([low[2], high[2]], [low[3], high[3]])


@pytest.mark.parametrize("estimator", [QuantileMixedRegressor, DebiasedQuantileMixedRegressor])
def test_a_falling_spread_is_held_with_the_time_and_warned_of_without(estimator):
    """The errors' deviation is 1, 0.8 and 0.6 in the fit, and then stays at 0.6."""
    rng = np.random.default_rng(0)
    groups, times = np.indices((1000, 6)).reshape(2, -1)
    y = 3 * rng.normal(size=1000)[groups] + np.maximum(1 - 0.2 * times, 0.6) * rng.normal(size=6000)
    data = pd.DataFrame({"g": groups, "t": times, "y": y})
    past = data[times < 3]
    later = data[times == 5]

    band = MultiQuantileRegressor(estimator(formula="y ~ t + (1 | g)"), [0.05, 0.95]).fit(past)
    band.predict(past)
    with pytest.warns(DataWarning, match="far below any in the data"):
        band.predict(later)
    low, high = band.set_params(estimator__time_col="t").fit(past).predict(later).T
    assert later["y"].between(low, high).mean() > 0.85


@every_model
def test_the_time_changes_no_estimate(estimator, data):
    """Without a formula, the column of times stays a covariate."""
    X = data[["g", "t", "x"]]
    plain = estimator(group_col="g").fit(X, data["y"])
    timed = estimator(group_col="g", time_col="t").fit(X, data["y"])
    assert_array_equal(timed.coef_, plain.coef_)
    assert_array_equal(timed.random_cov_, plain.random_cov_)
    pd.testing.assert_frame_equal(
        timed.summary(X, data["y"]).table, plain.summary(X, data["y"]).table
    )
    for kind in ("new_group", "conditional", "fixed"):
        assert_array_equal(timed.predict(X, kind=kind), plain.predict(X, kind=kind))
    strangers = X.assign(g=-1)
    assert_array_equal(timed.predict(strangers), plain.predict(strangers))


@pytest.mark.parametrize(
    "recode",
    [
        lambda t: 1990 + t / 4,
        lambda t: pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * t, "D"),
        lambda t: pd.Timestamp("2020-01-06", tz="Asia/Tokyo") + pd.to_timedelta(5 * t, "h"),
        lambda t: pd.to_timedelta(t, "min"),
        lambda t: pd.Categorical.from_codes(t, list("hgfedcba"), ordered=True),
    ],
    ids=["years", "dates", "moments", "durations", "categories"],
)
def test_the_kind_of_time_and_the_order_of_rows_do_not_matter(data, model, recode):
    recoded = data.assign(t=recode(data["t"]))
    shuffled = recoded[data["t"] < 7].sample(frac=1, random_state=0)
    assert_allclose(forecaster(shuffled).predict(recoded), model.predict(data), atol=1e-3)


def test_dates_in_the_time_column_are_no_covariate(data):
    X = data[["g", "x"]].assign(day=pd.to_datetime(data["t"], unit="D"))
    model = QuantileMixedRegressor(group_col="g", time_col="day").fit(X, data["y"])
    assert model.coef_names_.tolist() == ["x"]


def test_the_response_may_have_any_unit(data, model):
    rescaled = forecaster(data[data["t"] < 7].assign(y=lambda rows: 1e6 * rows["y"] + 1e8))
    assert_allclose((rescaled.predict(data) - 1e8) / 1e6, model.predict(data), atol=1e-3)


def test_a_prediction_does_not_depend_on_the_other_rows(model):
    rows = pd.DataFrame({"g": [3, 3, 99, 3, 5, 3], "t": [9, 2.5, 1, -1, 6, 7], "x": 0.2})
    one_by_one = [model.predict(rows.iloc[[i]]).item() for i in range(len(rows))]
    assert_allclose(model.predict(rows), one_by_one, atol=1e-10)


def test_a_wild_value_does_not_reach_other_groups(data, model):
    past = data[data["t"] < 7].copy()
    past.loc[3, "y"] = 300
    future = data[(data["t"] == 7) & (data["g"] > 0)]
    assert np.abs(forecaster(past).predict(future) - model.predict(future)).mean() < 0.15


def test_condition_on_takes_the_newest_row_or_the_whole_history(data, model):
    person = data[data["g"] == 3]
    later = person.assign(t=person["t"] + 3)
    whole = model.condition_on(person).predict(later)
    assert_allclose(model.condition_on(person.tail(1)).predict(later), whole)
    assert not np.allclose(model.predict(later), whole, atol=1e-3)

    # Rows that the model knows already take their own place, and do not count twice.
    assert_allclose(model.condition_on(person.iloc[2:5]).predict(person), model.predict(person))

    # The new label sorts first, so every other group moves.
    newcomer = model.condition_on(person.assign(g=-1))
    assert_allclose(newcomer.predict(later.assign(g=-1)), whole)
    assert_allclose(newcomer.predict(data), model.predict(data))


def test_a_random_slope_on_a_covariate_is_kept(data):
    """Slopes of ±10 on x dwarf the errors, whose one-step deviation is 0.6."""
    sloped = data.assign(y=data["y"] + np.where(data["g"] % 2, 10, -10) * data["x"])
    model = forecaster(sloped[sloped["t"] < 7], 0.5, "y ~ x + (x | g)")
    assert model.residuals(sloped[sloped["t"] == 7], kind="predictive").std() < 1.0


def test_an_additive_forecast_keeps_the_curve(data):
    """A line would leave the wave's deviation of 2, beside the one-step deviation of 0.6."""
    curved = data.assign(y=data["y"] + 3 * np.cos(2 * np.pi * data["x"]))
    model = AdditiveQuantileRegressor(formula="y ~ s(x) + (1 | g)", time_col="t")
    model.fit(curved[curved["t"] < 7])
    assert model.residuals(curved[curved["t"] == 7], kind="predictive").std() < 0.75

    person = curved[curved["g"] == 3]
    newcomer = model.condition_on(person.assign(g=-1).head(7))
    assert_allclose(newcomer.predict(person.assign(g=-1)), model.predict(person))


def test_the_series_is_that_of_the_innermost_factor(data):
    nested = data.assign(site=data["g"] // 5, y=data["y"] + 3 * np.sin(data["g"] // 5))
    model = forecaster(nested[nested["t"] < 7], 0.5, "y ~ x + (1 | site) + (1 | g)")
    future = nested[nested["t"] == 7]
    errors = model.residuals(future, kind="predictive")
    assert errors.std() < 0.85 * model.residuals(future, kind="conditional").std()


def test_tied_times_are_separate_measurements(data):
    """Two measurements a visit, with the noise 0.5, leave a third a deviation of about 0.6."""
    rng = np.random.default_rng(1)
    twice = pd.concat([data, data], ignore_index=True)
    twice["y"] += 0.5 * rng.normal(size=len(twice))
    third = data["y"] + 0.5 * rng.normal(size=len(data))
    assert 0.74 < (third <= forecaster(twice).predict(data)).mean() < 0.87


def test_what_is_needed_is_said(data, model):
    with pytest.raises(ValueError, match="Keep the column 't' in X"):
        model.predict(data.drop(columns="t"))
    with pytest.raises(ValueError, match="condition_on needs each row's time"):
        model.condition_on(data.drop(columns="t"))
    with pytest.raises(ValueError, match="same kind as in fit"):
        model.predict(data.assign(t=pd.Timestamp("2020-01-01")))
    with pytest.raises(ValueError, match="never changes within a group"):
        forecaster(data.assign(t=data["g"]))

    plain = DebiasedQuantileMixedRegressor(formula=FORMULA).fit(data)
    with pytest.raises(ValueError, match="fitted without time"):
        plain.predict(data, time=data["t"])
    timed = DebiasedQuantileMixedRegressor(formula=FORMULA).fit(data, time=data["t"])
    with pytest.warns(MissingGroupsWarning, match="To forecast, pass time="):
        assert_array_equal(timed.predict(data), plain.predict(data))


def test_a_pickle_forecasts_alike_and_a_summary_holds_no_rows(data, model):
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(data), model.predict(data))
    a_value = data["y"].to_numpy()[:2].tobytes()
    assert a_value in pickle.dumps(model)
    assert a_value not in pickle.dumps(model.summary(data[data["t"] < 7]))


def test_a_search_over_the_last_occasions_prefers_the_time(data):
    pipeline = make_pipeline(FunctionTransformer(), DebiasedQuantileMixedRegressor(group_col="g"))
    option = "debiasedquantilemixedregressor__time_col"
    split = LastOccasionsSplit(2, group_col="g", time_col="t")
    search = GridSearchCV(pipeline, {option: [None, "t"]}, cv=split, scoring=pinball_scorer)
    assert search.fit(data[["g", "t", "x"]], data["y"]).best_params_ == {option: "t"}


def test_routed_times_score_as_a_column_does(data):
    split = LastOccasionsSplit(1, group_col="g", time_col="t")
    options = {"param_grid": {}, "scoring": pinball_scorer, "refit": False}
    named = DebiasedQuantileMixedRegressor(formula="x", group_col="g", time_col="t")
    by_name = GridSearchCV(named, cv=split, **options).fit(data[["g", "t", "x"]], data["y"])
    with sklearn.config_context(enable_metadata_routing=True):
        routed = GridSearchCV(DebiasedQuantileMixedRegressor(), cv=LastOccasionsSplit(1), **options)
        routed.fit(data[["x"]], data["y"], groups=data["g"], time=data["t"])
    assert_allclose(routed.best_score_, by_name.best_score_)
