"""Predictions for each kind of row.

"Unadjusted" is the prediction that is calibrated on average only, as in stored models of format 1.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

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
FEW_GROUPS = 30
MOST_NEW_ROWS = 20_000


class Losses(NamedTuple):
    """The pinball losses of two predictions."""

    default: float
    unadjusted: float


class RealPanel(NamedTuple):
    data: pd.DataFrame  # with the columns y and id
    columns: list[str]


def fit(
    name: str, tau: float, train: pd.DataFrame, columns: Any = ("x0", "x1"), **options: Any
) -> Any:
    return MODELS[name](tau, group_col="id", **options).fit(train[[*columns, "id"]], train["y"])


def losses(model: Any, test: pd.DataFrame) -> Losses:
    unadjusted = replace(fitted_model(model), adjustments={})
    return Losses(
        default=mean_pinball_loss(test["y"], model.predict(test), alpha=model.quantile),
        unadjusted=mean_pinball_loss(test["y"], unadjusted.predict(test), alpha=model.quantile),
    )


def worst_coverage_error(name: str) -> float:
    """Over the thirds of x0's range, both tails, known and new groups, and four panels."""
    errors = []
    for case, size in itertools.product(("uniform", "arms"), (3, 10)):
        train, known, new = workloads.held_out_kinds(case, size)
        for tau in TAILS:
            model = fit(name, tau, train)
            for test in (known, new):
                covered = test["y"] <= model.predict(test)
                thirds = np.minimum(np.floor(3 * test["x0"]), 2)  # x0 = 1 joins the last
                coverage = covered.groupby(thirds).mean()
                errors.append((coverage - tau).abs().max())
    return max(errors)


def over_unadjusted_mixed(name: str, case: str, tau: float) -> float:
    """A model's loss for known groups, over that of the unadjusted mixed model."""
    train, known, _ = workloads.held_out_kinds(case, 10)
    of_model = losses(fit(name, tau, train), known)
    of_mixed = losses(fit("mixed", tau, train), known)
    return of_model.default / of_mixed.unadjusted


def over_plain_regression(name: str, tau: float) -> float:
    """A model's loss for new groups, over that of a regression that ignores the groups."""
    train, _, new = workloads.held_out_kinds("correlated effects", 10)
    plain = LaplaceQuantileRegressor(tau).fit(train[["x0", "x1"]], train["y"])
    plain_loss = mean_pinball_loss(new["y"], plain.predict(new), alpha=tau)
    return losses(fit(name, tau, train), new).default / plain_loss


def kinds() -> Iterator[Row]:
    """The worst case of each measure over both tails."""
    for name in MODELS:
        spreads = [over_unadjusted_mixed(name, "a scale for each group", tau) for tau in TAILS]
        lognormal = over_unadjusted_mixed(name, "lognormal", 0.9)
        correlated = [over_plain_regression(name, tau) for tau in TAILS]
        yield {
            "Model": name.capitalize(),
            "Error of coverage by x0": share(worst_coverage_error(name)),
            "A spread for each group": change(max(spreads)),
            "A lognormal response, at 0.9": change(lognormal),
            "Effects that go with a covariate": change(max(correlated)),
        }


def simulated_price() -> Iterator[Row]:
    """Loss over the unadjusted one, where nothing needs adjusting."""
    ratios = defaultdict(list)  # by the number of groups in the fit, and the kind of row
    for (train, known, new), slopes in calibration.simulated_panels():
        # Each panel is fitted whole, and so are three small sets of its groups.
        small_sets = [train[train["id"] // FEW_GROUPS == k] for k in range(3)]
        for rows, tau in itertools.product([train, *small_sets], calibration.QUANTILES):
            model = fit("mixed", tau, rows, random_effects=["intercept", *slopes])
            later_rows = known[known["id"].isin(model.groups_)]
            for kind, test in [("Known groups", later_rows), ("New groups", new[:MOST_NEW_ROWS])]:
                loss = losses(model, test)
                ratios[len(model.groups_), kind].append(loss.default / loss.unadjusted)

    for n_groups in (workloads.N_KNOWN_GROUPS, FEW_GROUPS):
        row = {"Data": f"Simulated, {n_groups:,} groups"}
        for kind in ("Known groups", "New groups"):
            row[kind] = mean_and_span(ratios[n_groups, kind], change)
        yield row


def real_panels() -> dict[str, RealPanel]:
    """Those that are at hand, by name."""
    cd4_columns = ["time", "age", "packs", "partners", "drugs", "cesd"]
    panels = {}
    for name, data, response, factor, columns in [
        ("Orthodont", datasets.load_orthodont(), "distance", "Subject", ["age", "Sex"]),
        ("Sleep study", datasets.load_sleepstudy(), "Reaction", "Subject", ["Days"]),
        ("Pastes", datasets.load_pastes(), "strength", "batch", []),
        ("Penicillin", datasets.load_penicillin(), "diameter", "plate", ["sample"]),
        ("Labor pain", optional_data("labor_pain"), "meas", "id", ["trt", "time"]),
        ("CD4", optional_data("cd4"), "count", "sbj.id", cd4_columns),
    ]:
        if data is not None:
            panels[name] = RealPanel(data.rename(columns={response: "y", factor: "id"}), columns)
    return panels


def cross_validated_price(panel: RealPanel, splitter: Any, tau: float) -> float:
    """The mixed model's loss over the unadjusted one, each summed over the folds."""
    data = panel.data
    default = 0.0
    unadjusted = 0.0
    for train, test in splitter.split(data, groups=data["id"]):
        model = fit("mixed", tau, data.iloc[train], panel.columns)
        loss = losses(model, data.iloc[test])
        default += loss.default
        unadjusted += loss.unadjusted
    return default / unadjusted


def real_price() -> Iterator[Row]:
    """In five folds within the groups, and five between them."""
    for name, panel in real_panels().items():
        row = {"Data": name}
        for kind, splitter in [("Known groups", WithinGroupKFold()), ("New groups", GroupKFold())]:
            ratios = [cross_validated_price(panel, splitter, tau) for tau in calibration.QUANTILES]
            row[kind] = mean_and_span(ratios, change)
        yield row


def price() -> list[Row]:
    return [*simulated_price(), *real_price()]


def forecasts() -> Iterator[Row]:
    """The coverage of 90% intervals in the sleep study: of held-out days, and of each next day."""
    data = datasets.load_sleepstudy()
    days = data["Days"]
    at_random = list(WithinGroupKFold(10, group_col="Subject").split(data))
    rolling = [(np.flatnonzero(days < day), np.flatnonzero(days == day)) for day in range(4, 10)]
    for name in ("mixed", "debiased"):
        model = MODELS[name](formula="Reaction ~ Days + (Days || Subject)")
        band = MultiQuantileRegressor(model, [0.05, 0.95])
        row = {"Model": name.capitalize()}
        for kind, folds in [("Days held out at random", at_random), ("Each next day", rolling)]:
            covered = []
            for train, test in folds:
                lower, upper = band.fit(data.iloc[train]).predict(data.iloc[test]).T
                covered.append(data["Reaction"].iloc[test].between(lower, upper))
            row[kind] = share(pd.concat(covered).mean())
        yield row


SECTIONS = {
    "row-kinds": Section(kinds),
    "row-kinds-price": Section(price, data=("labor_pain", "cd4")),
    "forecasts": Section(forecasts),
}
