"""Predictions for each kind of row.

"Unadjusted" is the prediction that is calibrated on average only, as in stored models of format 1.
"""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GroupKFold

from benchmarks import calibration
from benchmarks.optional_data import optional_data
from benchmarks.section import Section
from benchmarks.tables import Row, change, mean_and_span, share
from lqreg import (
    AdditiveQuantileRegressor,
    DebiasedQuantileMixedRegressor,
    LaplaceQuantileRegressor,
    MultiQuantileRegressor,
    QuantileMixedRegressor,
    datasets,
)
from lqreg._model.estimator import fitted_model
from lqreg.datasets import _workloads as workloads
from lqreg.model_selection import WithinGroupKFold

MODELS = {
    "mixed": QuantileMixedRegressor,
    "debiased": DebiasedQuantileMixedRegressor,
    "additive": AdditiveQuantileRegressor,
}
TAILS = (0.1, 0.9)


def fit(
    name: str, tau: float, train: pd.DataFrame, columns: Any = ("x0", "x1"), **options: Any
) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return MODELS[name](tau, group_col="id", **options).fit(train[[*columns, "id"]], train["y"])


def losses(model: Any, test: pd.DataFrame) -> Any:
    """The pinball loss of the default prediction, and of the unadjusted one."""
    predictions = model.predict(test), replace(fitted_model(model), adjustments={}).predict(test)
    return np.array(
        [mean_pinball_loss(test["y"], one, alpha=model.quantile) for one in predictions]
    )


def worst_coverage(model: Any, test: pd.DataFrame) -> float:
    covered = test["y"] <= model.predict(test)
    return float(
        (covered.groupby(np.minimum(test["x0"] * 3 // 1, 2)).mean() - model.quantile).abs().max()
    )


def kinds() -> Iterator[Row]:
    """The worst case of each measure over both tails."""
    for name in MODELS:
        errors = []
        for case, size in itertools.product(("uniform", "arms"), (3, 10)):
            train, *tests = workloads.held_out_kinds(case, size)
            errors += [
                worst_coverage(model, test)
                for model in (fit(name, tau, train) for tau in TAILS)
                for test in tests
            ]
        row = {"Model": name.capitalize(), "Error of coverage by x0": share(max(errors))}
        for case, heading, tails in [
            ("a scale for each group", "A spread for each group", TAILS),
            ("lognormal", "A lognormal response, at 0.9", [0.9]),
        ]:
            train, known, _ = workloads.held_out_kinds(case, 10)
            found = [
                losses(fit(name, tau, train), known)[0] / losses(fit("mixed", tau, train), known)[1]
                for tau in tails
            ]
            row[heading] = change(max(found))
        (train, _, new), found = workloads.held_out_kinds("correlated effects", 10), []
        for tau in TAILS:
            plain = LaplaceQuantileRegressor(tau).fit(train[["x0", "x1"]], train["y"]).predict(new)
            found.append(
                losses(fit(name, tau, train), new)[0]
                / mean_pinball_loss(new["y"], plain, alpha=tau)
            )
        yield row | {"Effects that go with a covariate": change(max(found))}


def simulated_price() -> Iterator[Row]:
    """Loss over the unadjusted one, where nothing needs adjusting."""
    ratios: dict[tuple[int, str], list[float]] = {}
    for seed, (size, errors, slope) in enumerate(
        itertools.product((3, 10, "1-30"), ("normal", "t", "chi2"), (False, True))
    ):
        train, known, new = workloads.held_out_clusters(size, errors, slope=slope, seed=seed)
        subsets = [train["id"] >= 0, *(train["id"] // 30 == k for k in range(3))]
        for chosen, tau in itertools.product(subsets, calibration.QUANTILES):
            model = fit(
                "mixed", tau, train[chosen], random_effects=["intercept", "x0"][: 1 + slope]
            )
            for kind, test in [
                ("known", known[known["id"].isin(model.groups_)]),
                ("new", new[:20_000]),
            ]:
                ratios.setdefault((len(model.groups_), kind), []).append(
                    np.divide(*losses(model, test))
                )
    for n_groups in (workloads.N_KNOWN_GROUPS, 30):
        yield {"Data": f"Simulated, {n_groups:,} groups"} | {
            f"{kind.capitalize()} groups": mean_and_span(ratios[n_groups, kind], change)
            for kind in ("known", "new")
        }


def real_panels() -> dict[str, tuple[pd.DataFrame, list[str]]]:
    named = {
        "Orthodont": (datasets.load_orthodont(), "distance", "Subject", ["age", "Sex"]),
        "Sleep study": (datasets.load_sleepstudy(), "Reaction", "Subject", ["Days"]),
        "Pastes": (datasets.load_pastes(), "strength", "batch", []),
        "Penicillin": (datasets.load_penicillin(), "diameter", "plate", ["sample"]),
        "Labor pain": (optional_data("labor_pain"), "meas", "id", ["trt", "time"]),
        "CD4": (
            optional_data("cd4"),
            "count",
            "sbj.id",
            ["time", "age", "packs", "partners", "drugs", "cesd"],
        ),
    }
    return {
        name: (data.rename(columns={y: "y", ids: "id"}), columns)
        for name, (data, y, ids, columns) in named.items()
        if data is not None
    }


def real_price() -> Iterator[Row]:
    """The mixed model's loss over the unadjusted one, in five folds within and between groups."""
    for name, (data, columns) in real_panels().items():
        row = {"Data": name}
        for kind, cv in [("Known groups", WithinGroupKFold()), ("New groups", GroupKFold())]:
            totals = [
                sum(
                    losses(fit("mixed", tau, data.iloc[train], columns), data.iloc[test])
                    for train, test in cv.split(data, groups=data["id"])
                )
                for tau in calibration.QUANTILES
            ]
            row[kind] = mean_and_span((ours / plain for ours, plain in totals), change)
        yield row


def price() -> list[Row]:
    return [*simulated_price(), *real_price()]


def forecasts() -> list[Row]:
    """The coverage of 90% intervals in the sleep study: of held-out days, and of each next day."""
    data, rows = datasets.load_sleepstudy(), []
    rolling = [
        (np.flatnonzero(data["Days"] < day), np.flatnonzero(data["Days"] == day))
        for day in range(4, 10)
    ]
    for name in ("mixed", "debiased"):
        band = MultiQuantileRegressor(
            MODELS[name](formula="Reaction ~ Days + (Days || Subject)"), [0.05, 0.95]
        )
        rows.append({"Model": name.capitalize()})
        for kind, folds in [
            ("Days held out at random", WithinGroupKFold(10, group_col="Subject").split(data)),
            ("Each next day", rolling),
        ]:
            covered = [
                data["Reaction"]
                .iloc[test]
                .between(*band.fit(data.iloc[train]).predict(data.iloc[test]).T)
                for train, test in folds
            ]
            rows[-1][kind] = share(pd.concat(covered).mean())
    return rows


SECTIONS = {
    "row-kinds": Section(kinds),
    "row-kinds-price": Section(price, data=("labor_pain", "cd4")),
    "forecasts": Section(forecasts),
}
