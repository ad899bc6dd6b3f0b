"""Shapes that could be slow."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.linear_model import QuantileRegressor

import lqreg
from benchmarks import peers
from benchmarks.section import Section
from benchmarks.tables import Row, ratio, rounded, tiny
from benchmarks.timing import Measured, isolated, measure
from lqreg import LaplaceQuantileRegressor, QuantileMixedRegressor, QuantileMixtureRegressor
from lqreg._loss import total_loss
from lqreg.datasets import _workloads as workloads
from lqreg.datasets._workloads import covariates

TAU = 0.75
DENSE_PEERS = ("quantreg fn", "pyqreg2 ipm", "pinball-qr fn")


def compare(name: str, ours: Measured, loss: float, rivals: dict[str, tuple[float, float]]) -> Row:
    """A row for the fastest rival; each has its seconds and its loss."""
    row = {"Workload": name, "Seconds": rounded(ours.seconds), "Extra MB": rounded(ours.megabytes)}
    if rivals:
        peer = min(rivals, key=rivals.__getitem__)
        row |= {
            "Fastest peer": peer,
            "Its time over ours": ratio(rivals[peer][0] / ours.seconds),
            "Its excess loss": tiny(rivals[peer][1] / loss - 1),
        }
    return row


def loss_of(X: Any, y: Any, coefs: Any, alpha: float = 0.0) -> float:
    return (
        total_loss(np.asarray(y) - X @ coefs[1:] - coefs[0], None, TAU)
        + alpha * len(y) * np.abs(coefs[1:]).sum()
    )


def timed(model: Any, X: Any, y: Any) -> Measured:
    found = measure(partial(model.fit, X, y))
    return found._replace(result=np.r_[model.intercept_, model.coef_])


def timed_dense(shape: tuple[int, int]) -> Measured:
    data = workloads.independent(*shape)
    return timed(LaplaceQuantileRegressor(TAU), covariates(data).to_numpy(), data["y"])


def dense() -> Iterator[Row]:
    contenders = list(filter(peers.installed, DENSE_PEERS))
    for shape in [(5_000, 100), (5_000, 500), (20_000, 1_000)]:
        data = workloads.independent(*shape)
        X, y, rivals = covariates(data).to_numpy(), data["y"], {}
        for peer in contenders:
            found = peers.timed_independent(peer, data, TAU)
            rivals[peer] = found.seconds, loss_of(X, y, found.result)
        ours = isolated(timed_dense, shape)
        yield compare("{:,} x {:,}".format(*shape), ours, loss_of(X, y, ours.result), rivals)
        if shape[1] >= 500:  # each peer takes about a minute on the next, so only the fastest runs
            contenders = sorted(rivals, key=rivals.__getitem__)[:1]


def penalised_workload(shape: tuple[int, int]) -> tuple[Any, Any]:
    """Ten columns matter."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape)
    return X, X[:, :10].sum(axis=1) + rng.standard_t(3, len(X))


def timed_penalised(model: Any, shape: tuple[int, int]) -> Measured:
    return timed(model, *penalised_workload(shape))


def penalised() -> Iterator[Row]:
    """scikit-learn is run on the smaller design only."""
    for shape in [(200, 2_000), (1_000, 20_000)]:
        (X, y), rivals = penalised_workload(shape), {}
        if len(X) == 200:
            found = isolated(timed_penalised, QuantileRegressor(quantile=TAU, alpha=0.05), shape)
            rivals["scikit-learn"] = found.seconds, loss_of(X, y, found.result, 0.05)
        ours = isolated(timed_penalised, LaplaceQuantileRegressor(TAU, alpha=0.05), shape)
        name = "{:,} x {:,}, `alpha=0.05`".format(*shape)
        yield compare(name, ours, loss_of(X, y, ours.result, 0.05), rivals)


def wide() -> list[Row]:
    return [*dense(), *penalised()]


def sparse_workload(shape: tuple[int, int], dummies: bool) -> tuple[Any, Any, Any]:
    """X as lqreg gets it, the same as a sparse matrix, and y."""
    if not dummies:
        X = sparse.random_array(shape, density=10 / shape[1], rng=0, format="csr")
        return X, X, X.sum(axis=1) + np.random.default_rng(0).standard_t(3, shape[0])
    data = workloads.clustered(*shape)
    block = sparse.csr_array((np.ones(len(data)), (data.index, data["id"])))[:, 1:]
    return (
        covariates(data).assign(id=data["id"].astype("category")),
        sparse.hstack([covariates(data).to_numpy(), block]),
        data["y"],
    )


def timed_sparse(shape: tuple[int, int], dummies: bool) -> Measured:
    X, _, y = sparse_workload(shape, dummies)
    return timed(LaplaceQuantileRegressor(TAU), X, y)


def sparse_designs() -> Iterator[Row]:
    for shape, dummies in [
        ((900, 20), True),
        ((10_000, 10), True),
        ((100_000, 10), True),
        ((100_000, 2_000), False),
    ]:
        _, X, y = sparse_workload(shape, dummies)
        ours, rivals = isolated(timed_sparse, shape, dummies), {}
        if peers.installed("quantreg"):
            found = peers.sfn(X, y, TAU)
            rivals["quantreg sfn"] = found.seconds, loss_of(X, y, found.result)
        name = (
            f"`clustered{shape}`, a dummy a group"
            if dummies
            else "{:,} x {:,}, ten entries a row".format(*shape)
        )
        yield compare(name, ours, loss_of(X, y, ours.result), rivals)


def grouped(n_groups: int, size: int, n_columns: int) -> tuple[pd.DataFrame, pd.Series]:
    data, ids = (
        workloads.independent(n_groups * size, n_columns),
        np.repeat(np.arange(n_groups), size),
    )
    return covariates(data).assign(id=ids), data["y"] + 2 * np.random.default_rng(1).normal(
        size=n_groups
    )[ids]


def summary_over_fit(model: Any, X: Any, y: Any) -> str:
    fit = measure(partial(model.fit, X, y), budget=0.5).seconds
    return ratio(measure(partial(model.summary, X, y), budget=0.5).seconds / fit)


def summaries() -> Iterator[Row]:
    """The time of the default summary, in fits."""
    for n_groups, n_columns in [(100, 4), (10_000, 4), (100_000, 4), (2_000, 20), (2_000, 200)]:
        (X, y), row = (
            grouped(n_groups, 10, n_columns),
            {"Rows x columns": f"{10 * n_groups:,} x {n_columns}"},
        )
        for name, model, given in [
            ("Independent", LaplaceQuantileRegressor(TAU), X.drop(columns="id")),
            ("Mixed", QuantileMixedRegressor(TAU, group_col="id"), X),
            (
                "Mixed, with a slope",
                QuantileMixedRegressor(TAU, group_col="id", random_effects=["intercept", "x0"]),
                X,
            ),
        ]:
            row[name] = summary_over_fit(model, given, y)
        yield row
    X, _, y = sparse_workload((196, 100), dummies=True)
    yield {
        "Rows x columns": "19,600 x 200, mostly one factor's dummies",
        "Independent": summary_over_fit(LaplaceQuantileRegressor(TAU), X, y),
    }


def _calls() -> Iterator[tuple[str, Any]]:
    """In order, since a prediction needs the fit before it."""
    for shape in [(90, 1), (100_000, 8)]:
        data = workloads.independent(*shape)
        X, y = covariates(data), data["y"]
        yield "Fit {:,} x {}".format(*shape), partial(LaplaceQuantileRegressor().fit, X, y)
    many = lqreg.MultiQuantileRegressor(LaplaceQuantileRegressor(), np.arange(1, 100) / 100)
    yield "Fit the same at 99 quantiles", partial(many.fit, X, y)
    X, _, y = sparse_workload((900, 20), dummies=True)
    model = LaplaceQuantileRegressor(TAU)
    yield "Fit `clustered(900, 20)` with a dummy a group", partial(model.fit, X, y)
    yield "Its summary, by the sandwich", partial(model.summary, X, y)
    yield (
        "Its summary, by 20 resamples",
        partial(model.summary, X, y, method="bootstrap", n_resamples=20),
    )
    data = workloads.clustered(100_000, 4).astype({"id": "category"})
    for name, formula in [("a categorical column", None), ("`C(id)`", "x0 + x1 + C(id)")]:
        X = data[["x0", "x1", "id"]]
        model = LaplaceQuantileRegressor(TAU, formula=formula).fit(X, data["y"])
        yield f"Predict a row with 100,000 dummies, from {name}", partial(model.predict, X[:1])
    X, y = grouped(1_000_000, 2, 2)
    X["id"] = "unit " + X["id"].astype(str)
    model = QuantileMixedRegressor(group_col="id").fit(X, y)
    for name, row in [("known", X[-1:]), ("new", X[-1:].assign(id="other"))]:
        model.predict(row)  # the first call builds the table of labels
        yield (
            f"Predict a row of a {name} group, among a million labels",
            partial(model.predict, row),
        )
    data = workloads.latent(2_000, 8)
    options = {"G": 2, "m": 2, "constant_effects": ["x0"], "group_col": "id", "time_col": "time"}
    mixture, X = (
        QuantileMixtureRegressor(n_init=1, random_state=0, **options),
        data.drop(columns="y"),
    )
    yield "Fit `latent(2000, 8)` from one start", partial(mixture.fit, X, data["y"])
    yield "Predict its rows", partial(mixture.predict, X)


def calls() -> Iterator[Row]:
    for name, call in _calls():
        yield {"Call": name, "Milliseconds": rounded(1e3 * measure(call).seconds)}


def tenfold() -> Iterator[Row]:
    """By how much fit, predict and summary slow down when one dimension is ten times as large."""
    base = {
        "groups": 200,
        "rows a group": 5,
        "columns": 4,
        "levels": 5,
        "effects": 1,
        "quantiles": 1,
    }

    def times(name: str, shape: dict[str, int]) -> Any:
        X, y = grouped(
            shape["groups"], shape["rows a group"], max(shape["columns"], shape["effects"])
        )
        X["kind"] = pd.Categorical(X.index * 7 % shape["levels"])
        model = getattr(lqreg, name)()
        if "group_col" in model.get_params():
            model.set_params(group_col="id")
        else:
            X, y = X.drop(columns="id"), np.round(np.exp(y / 9)) if "Count" in name else y
        if "n_init" in model.get_params():  # "auto" spends less on more data, which hides growth
            model.set_params(n_init=1)
        if "random_effects" in model.get_params():
            model.set_params(random_effects=["intercept", *X.columns[: shape["effects"] - 1]])
        if shape["quantiles"] > 1:
            model = lqreg.MultiQuantileRegressor(model, np.linspace(0.1, 0.9, shape["quantiles"]))
        steps = [
            partial(model.fit, X, y),
            partial(model.predict, X),
            partial(model.summary, X, y, n_resamples=2),
        ]
        return np.array([measure(step, budget=0.05).seconds for step in steps])

    for name in [
        name for name in lqreg.__all__ if name.endswith("Regressor") and "Multi" not in name
    ]:
        before = times(name, base)
        yield {"Estimator": f"`{name}`"} | {
            key.capitalize(): ", ".join(map(ratio, times(name, base | {key: 10 * size}) / before))
            for key, size in base.items()
        }


def tenfold_latent() -> Iterator[Row]:
    """The same for an EM step and for predict, with ten times the classes or states."""
    data, times = workloads.latent(300, 8), {}
    for G, m in [(2, 2), (20, 2), (2, 20)]:
        model = QuantileMixtureRegressor(
            G=G,
            m=m,
            constant_effects=["x0"],
            group_col="id",
            time_col="time",
            n_init=1,
            max_iter=10,
            random_state=0,
        )
        fit = measure(partial(model.fit, data.drop(columns="y"), data["y"]), budget=0.1).seconds
        times[G, m] = np.array(
            [fit / model.n_iter_, measure(partial(model.predict, data), budget=0.1).seconds]
        )
    for name, size in [("Classes", (20, 2)), ("States", (2, 20))]:
        step, predict = map(ratio, times[size] / times[2, 2])
        yield {"From 2 to 20": name, "An EM step": step, "`predict`": predict}


SECTIONS = {
    "wide": Section(wide, timed=True, peers=("quantreg", "pyqreg2", "pinball-qr", "scikit-learn")),
    "sparse": Section(sparse_designs, timed=True, peers=("quantreg",)),
    "summaries": Section(summaries, timed=True),
    "calls": Section(calls, timed=True),
    "tenfold": Section(tenfold, timed=True),
    "tenfold-latent": Section(tenfold_latent, timed=True),
}
