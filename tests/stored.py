"""The objects that users store, and what each must still do when it is opened.

`python tests/stored.py NAME` writes tests/pickles/NAME.pkl with the lqreg that is installed.
"""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

import lqreg
from lqreg.model_selection import InformationCriterionSearch, LastOccasionsSplit

# Release 1 left pandas' own objects in a summary, and older releases of pandas cannot open them.
OPENS_FORMAT_1_SUMMARIES = int(pd.__version__.partition(".")[0]) >= 3
FOLDER = Path(__file__).with_name("pickles")
PROTOCOL = 4  # of pickle; fixed, so that the files do not depend on the version of Python


def panel():
    """Small, with gaps in time. y is whole and positive, so that the count model takes it too."""
    data = lqreg.datasets.make_latent(25, 6, missing_rate=0.15, random_state=0)
    return data.assign(
        y=(data["y"] + 10).round(),
        id="g" + data["id"].astype(str),
        arm=np.where(data["id"] % 2, "a", "b"),
    )


def with_other_types(data):
    """The panel with columns of the types that pandas has classes of its own for."""
    number = data["id"].str[1:].replace("ew", "99").astype(int)  # "g7" is 7, and "new" is 99
    day = pd.Timestamp("2020-03-20") + pd.to_timedelta(number, "D")
    hours = pd.date_range("2024-07-10 09:00", periods=9, freq="h", tz="Europe/Berlin")
    return data.assign(
        day=day,
        zoned_day=day.dt.tz_localize("Europe/Berlin"),
        month=pd.period_range("2020-01", periods=100, freq="M")[number],
        hour=hours[data["time"]],
        band=pd.cut(data["x0"], [-9, -0.5, 0.5, 9]),
        grade=pd.Categorical.from_codes(number % 3, ["low", "mid", "high"], ordered=True),
        site=pd.Categorical(number, np.arange(100)[::-1]),
        flag=data["x1"] > 0,
        even=number % 2 == 0,
        seen=data["x1"].abs() < 1.2,
    )


def frame_for(name, data):
    """The frame that the model of this name is given."""
    typed = with_other_types(data)
    if name == "polars hours":
        return pl.from_pandas(typed[["x0", "x1", "id", "zoned_day", "hour", "time", "y"]])
    return typed


def estimators():
    """By name, each estimator and its columns: release 1's, and any later ones installed."""
    if hasattr(lqreg, "DebiasedQuantileMixedRegressor"):
        return first_estimators() | later_estimators()
    return first_estimators()


def first_estimators():
    plain = ["x0", "x1", "arm"]
    grouped = [*plain, "id"]
    Linear = lqreg.LaplaceQuantileRegressor
    Mixed = lqreg.QuantileMixedRegressor
    Mixture = lqreg.QuantileMixtureRegressor
    Multi = lqreg.MultiQuantileRegressor
    mixed = Mixed(0.8, group_col="id")
    slopes = {"random_effects": ["intercept", "x0"], "group_col": "id"}
    states = {"m": 2, "constant_effects": ["x0"], "n_init": 1}
    return {
        "linear": (Linear(0.3), plain),
        "formula": (
            Linear(formula="center(x0) * arm + bs(x1, df=4) + C(time)"),
            [*plain, "time"],
        ),
        "counts": (lqreg.CountQuantileRegressor(n_jitters=5, random_state=0), plain),
        "mixed": (mixed, grouped),
        "slopes": (Mixed(covariance="full", **slopes), grouped),
        "grid": (Mixed(nK=4, distribution="laplace", **slopes), grouped),
        "classes": (Mixture(group_col="id", n_init=1), grouped),
        "states": (Mixture(time_col="time", group_col="id", **states), [*grouped, "time"]),
        "multi": (Multi(mixed, [0.2, 0.8]), grouped),
        "search": (
            InformationCriterionSearch(mixed, {"distribution": ["normal", "laplace"]}),
            grouped,
        ),
        "no groups": (Mixed(0.3), plain),
        "categories": (Mixed(group_col="site"), ["band", "grade", "x1", "site"]),
        "dates": (Mixed(group_col="day"), ["x0", "day"]),
        "zoned dates": (Mixed(group_col="zoned_day"), ["x0", "zoned_day"]),
        "periods": (Mixture(group_col="month", n_init=1), ["x0", "month"]),
        "hours": (Mixture(time_col="hour", group_col="id", **states), ["x0", "id", "hour"]),
        "polars hours": (
            Mixture(time_col="hour", group_col="zoned_day", **states),
            ["x0", "zoned_day", "hour"],
        ),
        "typed formula": (
            Mixed(
                formula="I(flag + even) + C(flag):x0 + I(arm == 'a'):x1 + C(band) + C(time // 4)",
                random_effects=["intercept", "I(flag + even)"],
                group_col="id",
            ),
            [*grouped, "flag", "even", "band", "time"],
        ),
        "mixture search": (
            InformationCriterionSearch(Mixture(group_col="id", n_init=1), {"G": [1, 2]}, "aic"),
            grouped,
        ),
        "multi counts": (
            Multi(lqreg.CountQuantileRegressor(n_jitters=3, random_state=0), [0.3, 0.6]),
            plain,
        ),
    }


def later_estimators():
    Mixed = lqreg.QuantileMixedRegressor
    Debiased = lqreg.DebiasedQuantileMixedRegressor
    between_times = pd.DataFrame(0.5 + 0.5 * np.eye(6), index=range(1, 7), columns=range(1, 7))
    columns = ["x0", "x1", "id", "arm", "time"]
    return {
        "debiased": (Debiased(0.8, group_col="id"), ["x0", "x1", "arm", "id"]),
        "additive": (
            lqreg.AdditiveQuantileRegressor(0.3, formula="s(x0, by=arm) + x1 + (1 | id)"),
            columns,
        ),
        "curves": (
            lqreg.AdditiveQuantileRegressor(
                0.7, formula="s(x0, monotone='increasing') + s(x1, id, bs='fs', k=4)"
            ),
            columns,
        ),
        "forecasts": (
            Debiased(0.8, formula="x0 + (1 | id)", time_col="time", correlated_effects=True),
            columns,
        ),
        "censored": (
            lqreg.CensoredQuantileRegressor(0.3, formula="x0 + arm", observed_col="seen"),
            [*columns, "seen"],
        ),
        "multi censored": (
            lqreg.MultiQuantileRegressor(
                lqreg.CensoredQuantileRegressor(side="left", method="laplace", observed_col="seen"),
                [0.5, 0.7],
            ),
            ["x0", "seen"],
        ),
        "censored debiased": (
            Debiased(0.6, formula="x0 + (1 | id)", observed_col="seen", side="left"),
            [*columns, "seen"],
        ),
        "class covariates": (
            lqreg.QuantileMixtureRegressor(
                formula="x0", class_covariates=["arm"], group_col="id", n_init=1
            ),
            columns,
        ),
        "transition covariates": (
            lqreg.QuantileMixtureRegressor(
                G=1,
                m=2,
                formula="x0",
                transition_covariates=["arm", "x1"],
                group_col="id",
                time_col="time",
                n_init=1,
            ),
            columns,
        ),
        "nested": (Mixed(0.3, formula="x0 + (1 | arm/id)"), columns),
        "crossed": (
            Debiased(formula="x1 + (x0 || id) + (1 | time)", group_cov={"time": between_times}),
            columns,
        ),
    }


def fit_everything():
    """The panel, and each estimator fitted to it. On so few rows, warnings are to be expected."""
    data = panel()
    fits = {}
    with warnings.catch_warnings(action="ignore"):
        for name, (model, columns) in estimators().items():
            fits[name] = model.fit(frame_for(name, data)[columns], data["y"])
    return data, fits


def later_rows(data):
    """Rows to predict: at other times, and with one group that is new."""
    return data.assign(id=data["id"].replace("g3", "new"), time=data["time"] % 6 + 1)


def behaviour(name, model, data):
    """Numbers from each method that reads the stored state."""
    X = frame_for(name, data)
    y = data["y"]
    rows = later_rows(data)
    later = frame_for(name, rows)
    newcomer = frame_for(name, rows[rows["id"] == "new"])

    results = [model.predict(later).ravel(), [model.score(X, y)]]
    if hasattr(model, "log_likelihood"):
        results.append(np.ravel(model.log_likelihood(X, y)))
    if len(getattr(model, "groups_", ())):
        results.append(model.condition_on(newcomer, [1.0] * len(newcomer)).predict(later))
    with warnings.catch_warnings(action="ignore"):
        results.append(model.summary(X, y, n_resamples=4, random_state=0).table["estimate"])
    return np.concatenate(results).tolist()


def summary_behaviour(name, summary, data):
    """Numbers from each attribute and method of a summary."""
    later = frame_for(name, later_rows(data))
    first_two = list(summary.table.index[:2])
    results = [
        summary.table,
        summary.cov,
        summary.df,
        [] if summary.replicates is None else summary.replicates,
        [summary.n_failed, summary.confidence, *(summary.null_test or ())],
        summary.contrast(dict.fromkeys(first_two, 1.0)),
        summary.wald_test(first_two[:1]),
        *(summary.predict_interval(later, kind=kind) for kind in ("fixed", "conditional")),
    ]
    return np.concatenate([np.ravel(part) for part in results]).tolist()


def public_numbers(model):
    """The fitted attributes that are numbers."""
    return {
        name: np.ravel(value).tolist()
        for name, value in vars(model).items()
        if name.endswith("_") and np.asarray(value).dtype.kind in "fib"
    }


def model_entry(name, model, data):
    """The pickle, and what the model must do and hold once it is opened."""
    return pickle.dumps(model, PROTOCOL), behaviour(name, model, data), public_numbers(model)


def summary_entry(name, summary, data):
    """The pickle, and what the summary must do and print once it is opened."""
    return pickle.dumps(summary, PROTOCOL), summary_behaviour(name, summary, data), repr(summary)


def quick_summary(name, model, data):
    options = {"n_resamples": 8, "random_state": 0}
    if name in ("formula", "slopes"):
        options["interval"] = "percentile"
    with warnings.catch_warnings(action="ignore"):
        return model.summary(frame_for(name, data), data["y"], **options)


def pooled_summary(data):
    halves = [data[::2], data[1::2]]
    linear = lqreg.LaplaceQuantileRegressor(formula="y ~ x0 + arm")
    with warnings.catch_warnings(action="ignore"):
        return lqreg.inference.pool(linear.fit(half).summary(half) for half in halves)


def everything_to_store():
    data, fits = fit_everything()
    stored = {"data": data.to_dict("list"), "models": {}, "summaries": {}}
    for name, fit in fits.items():
        stored["models"][name] = model_entry(name, fit, data)
        summary = quick_summary(name, fit, data)
        stored["summaries"][name] = summary_entry(name, summary, data)
    if hasattr(lqreg.inference, "pool"):  # release 1 lacks it
        stored["summaries"]["pooled"] = summary_entry("pooled", pooled_summary(data), data)

    # Objects that only have to open. The test's result is the last summary's.
    others = [
        fits["states"].posteriors(data, data["y"]),
        summary.wald_test([summary.table.index[1]]),
        LastOccasionsSplit(2, group_col="id"),
        lqreg.metrics.pinball_scorer,
        lqreg.distributions.AsymmetricLaplace(1, 2, 0.3),
    ]
    stored["others"] = [(pickle.dumps(other, PROTOCOL), type(other).__name__) for other in others]
    return stored


if __name__ == "__main__":
    target = FOLDER / f"{sys.argv[1]}.pkl"
    if target.exists():
        sys.exit(f"{target.name} exists, and a released format is never rewritten.")
    target.write_bytes(pickle.dumps(everything_to_store(), PROTOCOL))
