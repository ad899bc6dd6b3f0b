"""Times, as the occasions of a chain."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from support import Model

from lqreg import QuantileMixtureRegressor
from lqreg.datasets import make_latent
from lqreg.exceptions import DataWarning

TIMES = {
    "from zero": lambda t: t - 1,
    "minutes": lambda t: 30 * t,
    "years": lambda t: 2000.0 + t,
    "tenths": lambda t: 0.1 * t,
    "weekly": lambda t: pd.Timestamp("2021-03-01") + pd.to_timedelta(7 * t, "D"),
    "summer time": lambda t: (
        pd.Timestamp("2021-03-01") + pd.to_timedelta(7 * t, "D")
    ).dt.tz_localize("Europe/Rome"),
    "monthly": lambda t: pd.date_range("2020-11-01", periods=9, freq="MS")[t],
    "month ends": lambda t: pd.date_range("2020-11-01", periods=9, freq="ME")[t],
    "date objects": lambda t: list(pd.date_range("2020-11-01", periods=9, freq="YS")[t].date),
    "periods": lambda t: pd.period_range("2020Q1", periods=9, freq="Q")[t],
    "hours into summer": lambda t: pd.date_range(
        "2024-03-30 23:00", periods=9, freq="h", tz="Europe/Rome"
    )[t],
    "ordered weeks": lambda t: pd.Categorical(t**2, ordered=True),
    "durations": lambda t: pd.to_timedelta(t, "h"),
    "ordered names": lambda t: pd.Categorical.from_codes(t - 1, list("gfedcba"), ordered=True),
}


@pytest.mark.parametrize("time", TIMES)
def test_kinds_of_time(time):
    """Each is a relabelling of the visit numbers, so the fit and its forecast stay the same."""
    data = make_latent(40, 7, missing_rate=0.25, random_state=0)
    X = data[["x0", "x1"]]
    early = (data["time"] < 7).to_numpy()

    def transitions_and_predictions(times):
        model = Model("mixture").new(G=1)
        model.fit(X[early], data["y"][early], groups=data["id"][early], time=times[early])
        return np.r_[model.transition_.ravel(), model.predict(X, groups=data["id"], time=times)]

    converted = pd.Series(TIMES[time](data["time"]))
    assert_allclose(
        transitions_and_predictions(converted), transitions_and_predictions(data["time"])
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t, noise: t + noise / 3, "irregular"),
        (lambda t, noise: 30 * t + (10 * noise).astype(int), "irregular"),
        (lambda t, noise: pd.Timestamp(0) + pd.to_timedelta(t + noise / 3, "D"), "irregular"),
        (lambda t, noise: t.clip(upper=5), r"repeat a time.*group \[0\] at time \[5\]"),
    ],
)
def test_times_that_make_no_chain(change, message):
    """They are refused with hidden states, and ignored without them."""
    data = make_latent(40, 6, random_state=0)
    noise = np.random.default_rng(0).random(len(data))
    given = {"groups": data["id"], "time": change(data["time"], noise)}
    with pytest.raises(ValueError, match=f"{message}.*visit number"):
        QuantileMixtureRegressor(m=2).fit(data[["x0"]], data["y"], **given)
    assert QuantileMixtureRegressor(n_init=1).fit(data[["x0"]], data["y"], **given).converged_


def test_the_time_column_is_a_covariate_only_when_named():
    data = make_latent(40, random_state=0)
    model = QuantileMixtureRegressor(G=1, m=2, n_init=1, group_col="id", time_col="time")
    assert list(model.fit(data.drop(columns="y"), data["y"]).coef_names_) == ["x0", "x1"]
    model.set_params(varying_effects=["intercept", "time"])
    assert list(model.fit(data.drop(columns="y"), data["y"]).coef_names_) == ["x0", "x1", "time"]


def test_dropping_rows_without_time_is_reported():
    """The rows after a dropped one would each move an occasion earlier."""
    X, y, ids = Model("mixture").data()
    with pytest.warns(DataWarning, match="keep the gaps"):
        Model("mixture").fit(X, y.mask(y.index == 2), ids, missing="drop")


DURATION_TYPES = {
    "pandas": lambda durations: durations,
    "seconds": lambda durations: durations.astype("m8[s]"),
    "objects": lambda durations: [duration.to_pytimedelta() for duration in durations],
    "categories": pd.Categorical,
    "polars": pl.from_pandas,
}


@pytest.mark.parametrize("duration_type", DURATION_TYPES)
@pytest.mark.parametrize(("days", "n_fitted"), [(365, 3), (31, 2)])
def test_durations_are_not_calendar_months(duration_type, days, n_fitted):
    """From 1970, these fall on the first of a month in the fit, but not in the forecast."""
    data = make_latent(40, 4, random_state=0)
    visit = data["time"] - 1
    durations = pd.to_timedelta(days * visit, "D")
    early = visit < n_fitted
    convert = DURATION_TYPES[duration_type]
    assert_allclose(
        forecast(data, early, convert(durations[early]), convert(durations)),
        forecast(data, early, visit[early], visit),
    )


def test_dates_and_durations_do_not_stand_for_each_other():
    data = make_latent(40, 4, random_state=0)
    durations = pd.to_timedelta(data["time"], "D")
    dates = pd.Timestamp("2021-03-01") + durations
    every_row = data["time"] > 0
    for in_fit, later in [(dates, durations), (durations, dates)]:
        with pytest.raises(ValueError, match="same kind as in fit"):
            forecast(data, every_row, in_fit, later)


def forecast(data, in_fit, fitted_times, all_times):
    """Predictions for all rows, from a chain that was fitted to some."""
    fitted = data[in_fit]
    model = Model("mixture").new(G=1)
    model.fit(fitted[["x0", "x1"]], fitted["y"], groups=fitted["id"], time=fitted_times)
    return model.predict(data[["x0", "x1"]], groups=data["id"], time=all_times)
