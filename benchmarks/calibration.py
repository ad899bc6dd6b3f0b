"""Held-out coverage and pinball loss of the default prediction."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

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
# The edges of the bands of rows in which coverage is measured.
SIZE_BANDS = (0, 2, 5, 15, 30)
X0_BANDS = (-9, -1.3, -0.5, 0.5, 1.3, 9)


class Comparison(NamedTuple):
    model: QuantileMixedRegressor  # the default fit
    loss_ratios: dict[str, float]  # its held-out pinball loss over each rival's, by heading


class Panel(NamedTuple):
    data: workloads.HeldOut
    slopes: list[str]  # the columns that have a random slope


def simulated_panels() -> Iterator[Panel]:
    """Each size of group with each law of the errors, without a random slope and with one."""
    settings = itertools.product((3, 10, "1-30"), ("normal", "t", "chi2"), ([], ["x0"]))
    for seed, (size, errors, slopes) in enumerate(settings):
        data = workloads.held_out_clusters(size, errors, slope=bool(slopes), seed=seed)
        yield Panel(data, slopes)


def worst_band(rows: pd.DataFrame, covered: pd.Series, tau: float) -> float:
    """The largest error of coverage in any band of the groups' sizes, or of x0."""
    errors = []
    for bands in (pd.cut(rows["size"], SIZE_BANDS), pd.cut(rows["x0"], X0_BANDS)):
        coverage = covered.groupby(bands, observed=True).mean()
        errors.append((coverage - tau).abs().max())
    return max(errors)


def compare(
    train: pd.DataFrame, test: pd.DataFrame, columns: list[str], slopes: list[str], tau: float
) -> Comparison:
    """The default prediction, against the plain BLP and the peers that are installed."""
    options = {"random_effects": ["intercept", *slopes], "group_col": "id"}
    X_train = train[[*columns, "id"]]
    X_test = test[[*columns, "id"]]
    model = QuantileMixedRegressor(tau, **options).fit(X_train, train["y"])
    plain = QuantileMixedRegressor(tau, effects_predictor="blp", **options).fit(X_train, train["y"])

    rivals = {"own BLP": plain.predict(X_test, kind="conditional")}
    for name, predict in [("lqmm", peers.lqmm_predict), ("gpboost", peers.gpboost_predict)]:
        if peers.installed(name):
            rivals[name] = predict(train, test, columns, slopes, tau)

    our_loss = mean_pinball_loss(test["y"], model.predict(X_test), alpha=tau)
    loss_ratios = {}
    for name, predicted in rivals.items():
        their_loss = mean_pinball_loss(test["y"], predicted, alpha=tau)
        loss_ratios[f"Loss against {name}"] = our_loss / their_loss
    return Comparison(model, loss_ratios)


def simulated() -> Iterator[Row]:
    """The mean and the largest of each measure, over the panels and the quantiles."""
    coverage_errors = []
    loss_ratios = []
    for (train, known, new), slopes in simulated_panels():
        for tau in QUANTILES:
            comparison = compare(train, known, ["x0", "x1"], slopes, tau)
            loss_ratios.append(comparison.loss_ratios)
            for kind, test in [("Known", known), ("New", new)]:
                covered = test["y"] <= comparison.model.predict(test)
                overall = abs(covered.mean() - tau)
                in_band = worst_band(test, covered, tau)
                coverage_errors.append({"kind": kind, "overall": overall, "band": in_band})

    for kind, errors in pd.DataFrame(coverage_errors).groupby("kind"):
        row = {
            "Groups": kind,
            "Error of coverage": mean_and_largest(errors["overall"], share),
            "In the worst band": mean_and_largest(errors["band"], share),
        }
        if kind == "Known":
            for heading, ratios in pd.DataFrame(loss_ratios).items():
                row[heading] = mean_and_largest(ratios, change)
        yield row


def real() -> Iterator[Row]:
    """The mean ratio of the losses, over folds within the groups."""
    sleep = load_sleepstudy()
    sets = {"Sleep study": sleep.rename(columns={"Reaction": "y", "Days": "x0", "Subject": "id"})}
    cd4 = optional_data("cd4")
    if cd4 is not None:
        sets["CD4"] = cd4.rename(columns={"count": "y", "time": "x0", "sbj.id": "id"})

    for (name, data), tau in itertools.product(sets.items(), QUANTILES):
        loss_ratios = []
        for train, test in WithinGroupKFold(group_col="id").split(data):
            comparison = compare(data.iloc[train], data.iloc[test], ["x0"], ["x0"], tau)
            loss_ratios.append(comparison.loss_ratios)
        mean_ratios = pd.DataFrame(loss_ratios).mean()
        yield {"Data": name, "Quantile": tau} | mean_ratios.map(change).to_dict()


def mixture() -> list[Row]:
    """A mixture's coverage of each group's last occasion, and of the rows of another panel."""
    data = workloads.latent(2_000, 8)
    X = data.drop(columns="y")
    y = data["y"]
    train, test = next(LastOccasionsSplit(group_col="id", time_col="time").split(X))
    new = workloads.latent(2_000, 8, seed=1)

    one_step = {"Rows": "One step ahead"}
    new_groups = {"Rows": "New groups"}
    for tau in QUANTILES:
        model = QuantileMixtureRegressor(
            tau, G=2, m=2, constant_effects=["x0"], group_col="id", time_col="time", random_state=0
        )
        model.fit(X.iloc[train], y.iloc[train])
        last_is_covered = y.iloc[test] <= model.predict(X.iloc[test])
        new_is_covered = new["y"] <= model.predict(new, kind="new_group")
        one_step[f"Covered at {tau}"] = share(last_is_covered.mean())
        new_groups[f"Covered at {tau}"] = share(new_is_covered.mean())
    return [one_step, new_groups]


SECTIONS = {
    "predictions": Section(simulated, peers=RIVALS),
    "predictions-real": Section(real, peers=RIVALS, data=("cd4",)),
    "predictions-mixture": Section(mixture),
}
