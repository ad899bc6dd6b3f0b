"""Smooths beside qgam, aqmm and boosting."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import KFold

from benchmarks import peers
from benchmarks.optional_data import optional_data
from benchmarks.section import Section
from benchmarks.tables import Row, mean_and_span, ratio, rounded, share
from benchmarks.timing import Measured, isolated, measure
from lqreg import AdditiveQuantileRegressor, QuantileMixedRegressor
from lqreg.datasets import _workloads as workloads
from lqreg.datasets import load_motorcycle
from lqreg.model_selection import WithinGroupKFold

QUANTILES = (0.1, 0.5, 0.9)
POINTS = np.linspace(0.01, 0.99, 50)
DATA_SETS = {200: 10, 500: 8, 5_000: 3}  # by the number of rows; qgam is too slow for more


def one_cell(n_rows: int, shape: str, errors: str, tau: float) -> dict[str, Any]:
    sets = [workloads.curve(n_rows, shape, errors, seed) for seed in range(DATA_SETS[n_rows])]
    truth, model = (
        workloads.curve_truth(POINTS, shape, errors, tau),
        AdditiveQuantileRegressor(tau, formula="y ~ s(x0)"),
    )
    bands = [
        model.fit(data).summary(data).predict_interval(pd.DataFrame({"x0": POINTS}))
        for data in sets
    ]
    curves, _, lower, upper = np.transpose(bands, (2, 0, 1))
    row = {"Our bands cover": np.mean((lower < truth) & (truth < upper))}
    if peers.installed("qgam"):
        theirs, std_errors = peers.qgam(sets, POINTS, tau).result.swapaxes(0, 1)
        row["qgam's cover"] = np.mean(np.abs(theirs - truth) < 1.96 * std_errors)
        row["RMSE over qgam's"] = np.linalg.norm(curves - truth) / np.linalg.norm(theirs - truth)
    return row


def accuracy() -> Iterator[Row]:
    for n_rows, n_sets in DATA_SETS.items():
        settings = itertools.product(workloads.CURVES, ("normal", "t3"), QUANTILES)
        cells = pd.DataFrame(Parallel(-1)(delayed(one_cell)(n_rows, *each) for each in settings))
        yield {"Rows": f"{n_rows:,}", "Data sets a cell": n_sets} | {
            name: mean_and_span(column, ratio if "RMSE" in name else share)
            for name, column in cells.items()
        }


def grouped_curve() -> pd.DataFrame:
    ids = np.repeat(np.arange(100), 10)
    data = workloads.curve(1_000, "sine").assign(id=ids)
    return data.assign(y=data["y"] + np.random.default_rng(1).normal(size=100)[ids])


def timed_million() -> Measured:
    X = np.random.default_rng(0).random((1_000_000, 4))
    truth = np.sin(2 * np.pi * X).sum(axis=1)
    y = truth + np.random.default_rng(1).normal(size=len(X))
    found = measure(lambda: AdditiveQuantileRegressor().fit(X, y))
    return found._replace(
        result=np.sqrt(np.mean((found.result.predict(X[:10_000]) - truth[:10_000]) ** 2))
    )


def speed() -> Iterator[Row]:
    """At quantile 0.9, with the RMSE to the true curve."""
    for name, data, formula, rivals in [
        ('`curve(5000, "sine")`', workloads.curve(5_000, "sine"), "y ~ s(x0)", ["qgam"]),
        (
            "A smooth and 100 groups of 10",
            grouped_curve(),
            "y ~ s(x0) + (1 | id)",
            ["qgam", "aqmm"],
        ),
    ]:
        model, at = (
            AdditiveQuantileRegressor(0.9, formula=formula),
            data["x0"] if "id" in data else POINTS,
        )
        ours = measure(lambda model=model, data=data: model.fit(data))
        found = {"lqreg": (ours.seconds, model.predict(pd.DataFrame({"x0": at}), kind="fixed"))}
        for peer in filter(peers.installed, rivals):
            theirs = (
                peers.grouped_smooth(peer, data, 0.9)
                if "id" in data
                else peers.qgam([data], POINTS, 0.9)
            )
            found[peer] = theirs.seconds, theirs.result.ravel()[: len(at)]
        truth = workloads.curve_truth(np.asarray(at), "sine", "normal", 0.9)
        for who, (seconds, curve) in found.items():
            yield {
                "Workload": name,
                "Contender": who,
                "Seconds": rounded(seconds),
                "Over lqreg's": ratio(seconds / ours.seconds),
                "RMSE": rounded(np.sqrt(np.mean((curve - truth) ** 2))),
            }
    seconds, megabytes, error = isolated(timed_million)
    yield {
        "Workload": "A million rows and four smooths, at the median",
        "Contender": "lqreg",
        "Seconds": rounded(seconds),
        "RMSE": rounded(error),
        "Extra MB": rounded(megabytes),
    }


def held_out(data: pd.DataFrame, folds: Any, predictors: dict[str, Any]) -> Row:
    """Each contender's mean pinball loss, at each quantile."""

    def loss(predict: Any, tau: float) -> float:
        predicted = np.empty(len(data))
        for train, test in folds:
            predicted[test] = predict(data.iloc[train], data.iloc[test], tau)
        return mean_pinball_loss(data["y"], predicted, alpha=tau)

    return {
        name: ", ".join(f"{loss(predict, tau):.2f}" for tau in QUANTILES)
        for name, predict in predictors.items()
    }


def with_estimator(make: Any, columns: list[str]) -> Any:
    return lambda train, test, tau: make(tau).fit(train[columns], train["y"]).predict(test[columns])


def boosting(tau: float) -> Any:
    return HistGradientBoostingRegressor(loss="quantile", quantile=tau, random_state=0)


def real_data() -> Iterator[Row]:
    """Held-out pinball loss over five folds; those of the CD4 data are within its groups."""
    crash = load_motorcycle().rename(columns={"times": "x0", "accel": "y"})
    predictors = {
        "Additive": with_estimator(AdditiveQuantileRegressor, ["x0"]),
        "Boosting": with_estimator(boosting, ["x0"]),
    }
    if peers.installed("qgam"):
        predictors["qgam"] = lambda train, test, tau: peers.qgam([train], test["x0"], tau).result[
            0, 0
        ]
    folds = list(KFold(5, shuffle=True, random_state=0).split(crash))
    yield {"Data": "Motorcycle", **held_out(crash, folds, predictors)}
    if (cd4 := optional_data("cd4")) is not None:
        cd4, columns = (
            cd4.rename(columns={"sbj.id": "id", "count": "y"}),
            ["time", "age", "packs", "partners", "drugs", "cesd"],
        )
        predictors = {
            "Additive": with_estimator(
                lambda tau: AdditiveQuantileRegressor(tau, group_col="id"), [*columns, "id"]
            ),
            "Boosting": with_estimator(boosting, columns),
            "Linear mixed model": with_estimator(
                lambda tau: QuantileMixedRegressor(tau, group_col="id"), [*columns, "id"]
            ),
        }
        folds = list(WithinGroupKFold(5, group_col="id").split(cd4))
        yield {"Data": "CD4", **held_out(cd4, folds, predictors)}


SECTIONS = {
    "smooths-accuracy": Section(accuracy, peers=("qgam",)),
    "smooths-real": Section(real_data, peers=("qgam",), data=("cd4",)),
    "smooths-speed": Section(speed, timed=True, peers=("qgam", "aqmm")),
}
