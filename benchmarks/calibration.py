"""Held-out coverage and pinball loss of the default prediction."""

import itertools
from collections.abc import Iterator
from typing import Any

import pandas as pd
from sklearn.metrics import mean_pinball_loss

from benchmarks import peers
from benchmarks.optional_data import optional_data
from benchmarks.section import Section
from benchmarks.tables import Row, change, mean_and_largest, share
from lqreg import QuantileMixedRegressor, QuantileMixtureRegressor
from lqreg.datasets import _workloads as workloads
from lqreg.datasets import load_sleepstudy
from lqreg.model_selection import LastOccasionsSplit, WithinGroupKFold

QUANTILES = (0.1, 0.5, 0.9)
RIVALS = ("lqmm", "gpboost")


def worst_band(rows: pd.DataFrame, covered: Any, tau: float) -> float:
    bands = [
        pd.cut(rows["size"], [0, 2, 5, 15, 30]),
        pd.cut(rows["x0"], [-9, -1.3, -0.5, 0.5, 1.3, 9]),
    ]
    return max((covered.groupby(band, observed=True).mean() - tau).abs().max() for band in bands)


def losses(
    train: pd.DataFrame,
    test: pd.DataFrame,
    columns: list[str],
    slopes: list[str],
    tau: float,
    rivals: bool,
) -> tuple[QuantileMixedRegressor, dict[str, float]]:
    """The default fit, and each rival's held-out pinball loss over its own."""
    options = {"random_effects": ["intercept", *slopes], "group_col": "id"}
    X, new = train[[*columns, "id"]], test[[*columns, "id"]]
    model = QuantileMixedRegressor(tau, **options).fit(X, train["y"])
    plain = QuantileMixedRegressor(tau, effects_predictor="blp", **options).fit(X, train["y"])
    predictions = {"own BLP": plain.predict(new, kind="conditional")}
    for name, peer in [("lqmm", peers.lqmm_predict), ("gpboost", peers.gpboost_predict)]:
        if rivals and peers.installed(name):
            predictions[name] = peer(train, test, columns, slopes, tau)
    own = mean_pinball_loss(test["y"], model.predict(new), alpha=tau)
    return model, {
        f"loss / {name}": own / mean_pinball_loss(test["y"], predicted, alpha=tau)
        for name, predicted in predictions.items()
    }


def _heading(ratio_name: str) -> str:
    return ratio_name.replace("loss / ", "Loss against ")


def simulated() -> Iterator[Row]:
    misses, ratios = [], []
    settings = itertools.product((3, 10, "1-30"), ("normal", "t", "chi2"), (False, True))
    for seed, (size, errors, slope) in enumerate(settings):
        train, known, new = workloads.held_out_clusters(size, errors, slope=slope, seed=seed)
        for tau in QUANTILES:
            model, found = losses(train, known, ["x0", "x1"], ["x0"] * slope, tau, rivals=True)
            ratios.append(found)
            for name, test in [("Known", known), ("New", new)]:
                covered = test["y"] <= model.predict(test)
                misses.append((name, abs(covered.mean() - tau), worst_band(test, covered, tau)))
    for name, part in pd.DataFrame(misses, columns=["kind", "all", "band"]).groupby("kind"):
        row = {
            "Groups": name,
            "Error of coverage": mean_and_largest(part["all"], share),
            "In the worst band": mean_and_largest(part["band"], share),
        }
        if name == "Known":
            for rival, column in pd.DataFrame(ratios).items():
                row[_heading(rival)] = mean_and_largest(column, change)
        yield row


def real() -> Iterator[Row]:
    sets = {
        "Sleep study": load_sleepstudy().rename(
            columns={"Reaction": "y", "Days": "x0", "Subject": "id"}
        )
    }
    if (cd4 := optional_data("cd4")) is not None:
        sets["CD4"] = cd4.rename(columns={"count": "y", "time": "x0", "sbj.id": "id"})
    for (name, data), tau in itertools.product(sets.items(), QUANTILES):
        folds = [
            losses(data.iloc[train], data.iloc[test], ["x0"], ["x0"], tau, rivals=True)[1]
            for train, test in WithinGroupKFold(group_col="id").split(data)
        ]
        yield {"Data": name, "Quantile": tau} | {
            _heading(rival): change(mean) for rival, mean in pd.DataFrame(folds).mean().items()
        }


def forecasts() -> pd.DataFrame:
    data = workloads.latent(2_000, 8)
    X, y = data.drop(columns="y"), data["y"]
    train, test = next(LastOccasionsSplit(group_col="id", time_col="time").split(X))
    new, rows = workloads.latent(2_000, 8, seed=1), []
    for tau in QUANTILES:
        model = QuantileMixtureRegressor(
            tau, G=2, m=2, constant_effects=["x0"], group_col="id", time_col="time", random_state=0
        ).fit(X.iloc[train], y.iloc[train])
        one_step = (y.iloc[test] <= model.predict(X.iloc[test])).mean()
        unseen = (new["y"] <= model.predict(new, kind="new_group")).mean()
        rows.append({"quantile": tau, "one step ahead": one_step, "new groups": unseen})
    return pd.DataFrame(rows)


def mixture() -> Iterator[Row]:
    for name, column in forecasts().set_index("quantile").items():
        yield {"Rows": name.capitalize()} | {
            f"Covered at {tau}": share(covered) for tau, covered in column.items()
        }


SECTIONS = {
    "predictions": Section(simulated, peers=RIVALS),
    "predictions-real": Section(real, peers=RIVALS, data=("cd4",)),
    "predictions-mixture": Section(mixture),
}
