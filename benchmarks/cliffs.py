"""Shapes that could be slow."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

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
SLOW_COLUMNS = 500  # beyond these, each peer takes about a minute
# The shape whose dimensions are each made ten times as large.
BASE_SHAPE = {
    "groups": 200,
    "rows a group": 5,
    "columns": 4,
    "levels": 5,
    "effects": 1,
    "quantiles": 1,
}


class Rival(NamedTuple):
    name: str
    seconds: float
    loss: float


class LassoCase(NamedTuple):
    n_rows: int
    n_columns: int
    correlation: float  # of neighbouring columns
    alpha: float
    with_peer: bool = True


class SparseWorkload(NamedTuple):
    X: Any  # as lqreg gets it
    matrix: Any  # the same, as a sparse matrix
    y: Any


def fastest_of(rivals: list[Rival]) -> Rival:
    return min(rivals, key=lambda rival: rival.seconds)


def compare(name: str, ours: Measured, our_loss: float, rivals: list[Rival]) -> Row:
    """A row for our fit, beside the fastest rival's."""
    row = {"Workload": name, "Seconds": rounded(ours.seconds), "Extra MB": rounded(ours.megabytes)}
    if rivals:
        fastest = fastest_of(rivals)
        row["Fastest peer"] = fastest.name
        row["Its time over ours"] = ratio(fastest.seconds / ours.seconds)
        row["Its excess loss"] = tiny(fastest.loss / our_loss - 1)
    return row


def loss_of(X: Any, y: Any, coefs: Any, alpha: float = 0.0) -> float:
    """Σ ρ(y - x β) + α n |β|₁, where the intercept comes first and has no penalty."""
    intercept = coefs[0]
    slopes = coefs[1:]
    residuals = np.asarray(y) - X @ slopes - intercept
    penalty = alpha * len(y) * np.abs(slopes).sum()
    return total_loss(residuals, None, TAU) + penalty


def timed(model: Any, X: Any, y: Any) -> Measured:
    """The result is the intercept and the slopes."""
    measured = measure(partial(model.fit, X, y))
    return measured._replace(result=np.r_[model.intercept_, model.coef_])


def timed_dense(shape: tuple[int, int]) -> Measured:
    data = workloads.independent(*shape)
    return timed(LaplaceQuantileRegressor(TAU), covariates(data).to_numpy(), data["y"])


def dense() -> Iterator[Row]:
    contenders = list(filter(peers.installed, DENSE_PEERS))
    for n_rows, n_columns in [(5_000, 100), (5_000, 500), (20_000, 1_000)]:
        data = workloads.independent(n_rows, n_columns)
        X = covariates(data).to_numpy()
        y = data["y"]
        rivals = []
        for peer in contenders:
            theirs = peers.timed_independent(peer, data, TAU)
            rivals.append(Rival(peer, theirs.seconds, loss_of(X, y, theirs.result)))

        ours = isolated(timed_dense, (n_rows, n_columns))
        yield compare(f"{n_rows:,} x {n_columns:,}", ours, loss_of(X, y, ours.result), rivals)
        if rivals and n_columns >= SLOW_COLUMNS:
            contenders = [fastest_of(rivals).name]


def timed_penalised(model: Any, case: LassoCase) -> Measured:
    return timed(model, *workloads.few_matter(case.n_rows, case.n_columns, case.correlation))


def penalised() -> Iterator[Row]:
    for case in [
        LassoCase(200, 2_000, correlation=0, alpha=0.05),
        LassoCase(150, 1_200, correlation=0.8, alpha=0.05),
        LassoCase(150, 1_200, correlation=0.8, alpha=0.02),
        LassoCase(150, 1_200, correlation=0.8, alpha=0.005),  # the fit passes through every row
        LassoCase(1_000, 20_000, correlation=0, alpha=0.05, with_peer=False),
    ]:
        X, y = workloads.few_matter(case.n_rows, case.n_columns, case.correlation)
        rivals = []
        if case.with_peer:
            peer = QuantileRegressor(quantile=TAU, alpha=case.alpha)
            theirs = isolated(timed_penalised, peer, case)
            their_loss = loss_of(X, y, theirs.result, case.alpha)
            rivals.append(Rival("scikit-learn", theirs.seconds, their_loss))

        ours = isolated(timed_penalised, LaplaceQuantileRegressor(TAU, alpha=case.alpha), case)
        name = f"{case.n_rows:,} x {case.n_columns:,}, `alpha={case.alpha}`"
        if case.correlation:
            name += f", neighbours correlated by {case.correlation}"
        yield compare(name, ours, loss_of(X, y, ours.result, case.alpha), rivals)


def wide() -> list[Row]:
    return [*dense(), *penalised()]


def dummies_workload(n_groups: int, size: int) -> SparseWorkload:
    """``clustered``, with a dummy for each group but the first."""
    data = workloads.clustered(n_groups, size)
    columns = covariates(data)
    dummies = sparse.csr_array((np.ones(len(data)), (data.index, data["id"])))
    return SparseWorkload(
        X=columns.assign(id=data["id"].astype("category")),
        matrix=sparse.hstack([columns.to_numpy(), dummies[:, 1:]]),
        y=data["y"],
    )


def two_way_workload(n_units: int, n_years: int) -> SparseWorkload:
    """``dummies_workload``, with an effect (sd 1) and a dummy for each year but the first."""
    one_way = dummies_workload(n_units, n_years)
    years = np.tile(np.arange(n_years), n_units)
    effects = np.random.default_rng(1).normal(size=n_years)
    return SparseWorkload(
        X=one_way.X.assign(year=pd.Categorical(years)),
        matrix=sparse.hstack([one_way.matrix, np.eye(n_years)[years, 1:]]),
        y=one_way.y + effects[years],
    )


def scattered_workload(n_rows: int, n_columns: int) -> SparseWorkload:
    """Ten entries a row on average, at random places."""
    X = sparse.random_array((n_rows, n_columns), density=10 / n_columns, rng=0, format="csr")
    errors = np.random.default_rng(0).standard_t(3, n_rows)
    return SparseWorkload(X=X, matrix=X, y=X.sum(axis=1) + errors)


def timed_sparse(make: Callable[..., SparseWorkload], shape: tuple[int, int]) -> Measured:
    workload = make(*shape)
    return timed(LaplaceQuantileRegressor(TAU), workload.X, workload.y)


def sparse_designs() -> Iterator[Row]:
    with_dummies = "`clustered({}, {})`, a dummy a group"
    two_way = "{:,} units by {} years, a dummy for each"
    for template, make, shape in [
        (with_dummies, dummies_workload, (900, 20)),
        (with_dummies, dummies_workload, (10_000, 10)),
        (with_dummies, dummies_workload, (100_000, 10)),
        (two_way, two_way_workload, (600, 7)),
        (two_way, two_way_workload, (3_000, 20)),
        ("{:,} x {:,}, ten entries a row", scattered_workload, (100_000, 2_000)),
    ]:
        _, matrix, y = make(*shape)
        ours = isolated(timed_sparse, make, shape)
        rivals = []
        if peers.installed("quantreg"):
            theirs = peers.sfn(matrix, y, TAU)
            rivals.append(Rival("quantreg sfn", theirs.seconds, loss_of(matrix, y, theirs.result)))
        yield compare(template.format(*shape), ours, loss_of(matrix, y, ours.result), rivals)


def grouped(n_groups: int, size: int, n_columns: int) -> tuple[pd.DataFrame, pd.Series]:
    """X and y of ``independent``, with a column ``id`` and a random intercept (sd 2)."""
    data = workloads.independent(n_groups * size, n_columns)
    ids = np.repeat(np.arange(n_groups), size)
    effects = 2 * np.random.default_rng(1).normal(size=n_groups)
    return covariates(data).assign(id=ids), data["y"] + effects[ids]


def summary_over_fit(model: Any, X: Any, y: Any) -> str:
    fit = measure(partial(model.fit, X, y), budget=0.5)
    summary = measure(partial(model.summary, X, y), budget=0.5)
    return ratio(summary.seconds / fit.seconds)


def summaries() -> Iterator[Row]:
    """The time of the default summary, in fits."""
    independent = LaplaceQuantileRegressor(TAU)
    mixed = QuantileMixedRegressor(TAU, group_col="id")
    with_slope = QuantileMixedRegressor(TAU, group_col="id", random_effects=["intercept", "x0"])
    for n_groups, n_columns in [(100, 4), (10_000, 4), (100_000, 4), (2_000, 20), (2_000, 200)]:
        X, y = grouped(n_groups, 10, n_columns)
        yield {
            "Rows x columns": f"{len(y):,} x {n_columns}",
            "Independent": summary_over_fit(independent, X.drop(columns="id"), y),
            "Mixed": summary_over_fit(mixed, X, y),
            "Mixed, with a slope": summary_over_fit(with_slope, X, y),
        }

    for n_groups, size in [(196, 100), (900, 20)]:
        X, _, y = dummies_workload(n_groups, size)
        yield {
            "Rows x columns": f"{len(y):,} x {n_groups + 4}, mostly one factor's dummies",
            "Independent": summary_over_fit(independent, X, y),
        }


# The calls must be made in the order in which they come: a prediction needs the fit before it.
NamedCalls = Iterator[tuple[str, Callable[[], Any]]]


def _dense_calls() -> NamedCalls:
    for n_rows, n_columns in [(90, 1), (100_000, 8)]:
        data = workloads.independent(n_rows, n_columns)
        X = covariates(data)
        y = data["y"]
        yield f"Fit {n_rows:,} x {n_columns}", partial(LaplaceQuantileRegressor().fit, X, y)
    percentiles = lqreg.MultiQuantileRegressor(LaplaceQuantileRegressor(), np.arange(1, 100) / 100)
    yield "Fit the same at 99 quantiles", partial(percentiles.fit, X, y)


def _calls_with_dummies() -> NamedCalls:
    X, _, y = dummies_workload(900, 20)
    model = LaplaceQuantileRegressor(TAU)
    summary = partial(model.summary, X, y)
    yield "Fit `clustered(900, 20)` with a dummy a group", partial(model.fit, X, y)
    yield "Its summary, by the sandwich", summary
    yield "Its summary, by 20 resamples", partial(summary, method="bootstrap", n_resamples=20)


def _calls_on_one_row() -> NamedCalls:
    data = workloads.clustered(100_000, 4).astype({"id": "category"})
    X = data[["x0", "x1", "id"]]
    for source, formula in [("a categorical column", None), ("`C(id)`", "x0 + x1 + C(id)")]:
        model = LaplaceQuantileRegressor(TAU, formula=formula).fit(X, data["y"])
        yield f"Predict a row with 100,000 dummies, from {source}", partial(model.predict, X[:1])

    X, y = grouped(1_000_000, 2, 2)
    X["id"] = "unit " + X["id"].astype(str)
    model = QuantileMixedRegressor(group_col="id").fit(X, y)
    for kind, row in [("known", X[-1:]), ("new", X[-1:].assign(id="other"))]:
        predict = partial(model.predict, row)
        predict()  # the first call builds the table of labels
        yield f"Predict a row of a {kind} group, among a million labels", predict


def _formula_calls() -> NamedCalls:
    data = workloads.clustered(200, 5)
    data["arm"] = np.where(data["id"] % 2, "treated", "control")
    data["count"] = np.round(np.exp(data["y"] / 9))
    data["seen"] = data.index % 5 > 0
    linear = "y ~ x0 + x1 + arm"
    with_effects = f"{linear} + (x0 | id)"
    debiased = lqreg.DebiasedQuantileMixedRegressor(formula=with_effects)
    models = {
        "independent": LaplaceQuantileRegressor(formula=linear),
        "count": lqreg.CountQuantileRegressor(formula="count ~ x0 + x1 + arm", random_state=0),
        "censored": lqreg.CensoredQuantileRegressor(formula=linear, observed_col="seen"),
        "mixed": QuantileMixedRegressor(formula=with_effects),
        "debiased": debiased,
        "additive": lqreg.AdditiveQuantileRegressor(formula="y ~ s(x0) + x1 + arm + (1 | id)"),
        "mixture": QuantileMixtureRegressor(formula=linear, G=2, group_col="id", random_state=0),
        "debiased at three quantiles": lqreg.MultiQuantileRegressor(debiased, [0.1, 0.5, 0.9]),
    }
    for name, model in models.items():
        model.fit(data)
        yield f"Predict a row from a formula: {name}", partial(model.predict, data[:1])


def _mixture(**options: Any) -> QuantileMixtureRegressor:
    """The model of the workload ``latent``, from one start."""
    columns = {"constant_effects": ["x0"], "group_col": "id", "time_col": "time"}
    return QuantileMixtureRegressor(n_init=1, random_state=0, **columns, **options)


def _mixture_calls() -> NamedCalls:
    data = workloads.latent(2_000, 8)
    X = data.drop(columns="y")
    model = _mixture(G=2, m=2)
    yield "Fit `latent(2000, 8)` from one start", partial(model.fit, X, data["y"])
    yield "Predict its rows", partial(model.predict, X)


def calls() -> Iterator[Row]:
    kinds = (_dense_calls, _calls_with_dummies, _calls_on_one_row, _formula_calls, _mixture_calls)
    for named_calls in kinds:
        for name, call in named_calls():
            yield {"Call": name, "Milliseconds": rounded(1e3 * measure(call).seconds)}


def _seconds_of_steps(estimator: str, shape: dict[str, int]) -> Any:
    """The seconds of fit, predict and summary, on data of a shape like ``BASE_SHAPE``."""
    n_columns = max(shape["columns"], shape["effects"])
    X, y = grouped(shape["groups"], shape["rows a group"], n_columns)
    X["kind"] = pd.Categorical(X.index * 7 % shape["levels"])  # 7 is prime to 5 and to 50

    model = getattr(lqreg, estimator)()
    parameters = model.get_params()
    if "group_col" in parameters:
        model.set_params(group_col="id")
    else:
        X = X.drop(columns="id")
    if isinstance(model, lqreg.CountQuantileRegressor):
        y = np.round(np.exp(y / 9))  # small counts
    if "n_init" in parameters:  # "auto" spends less on more data, which hides growth
        model.set_params(n_init=1)
    if "random_effects" in parameters:
        slopes = X.columns[: shape["effects"] - 1]
        model.set_params(random_effects=["intercept", *slopes])
    if shape["quantiles"] > 1:
        model = lqreg.MultiQuantileRegressor(model, np.linspace(0.1, 0.9, shape["quantiles"]))

    steps = [
        partial(model.fit, X, y),
        partial(model.predict, X),
        partial(model.summary, X, y, n_resamples=2),
    ]
    return np.array([measure(step, budget=0.05).seconds for step in steps])


def tenfold() -> Iterator[Row]:
    """By how much fit, predict and summary slow down when one dimension is ten times as large."""
    for estimator in lqreg.__all__:
        if not estimator.endswith("Regressor") or estimator == "MultiQuantileRegressor":
            continue
        base_seconds = _seconds_of_steps(estimator, BASE_SHAPE)
        row = {"Estimator": f"`{estimator}`"}
        for dimension, size in BASE_SHAPE.items():
            seconds = _seconds_of_steps(estimator, BASE_SHAPE | {dimension: 10 * size})
            row[dimension.capitalize()] = ", ".join(map(ratio, seconds / base_seconds))
        yield row


def _seconds_of_latent_steps(data: pd.DataFrame, G: int, m: int) -> Any:
    """The seconds of one EM step, and of predict."""
    model = _mixture(G=G, m=m, max_iter=10)
    fit = measure(partial(model.fit, data.drop(columns="y"), data["y"]), budget=0.1)
    predict = measure(partial(model.predict, data), budget=0.1)
    return np.array([fit.seconds / model.n_iter_, predict.seconds])


def tenfold_latent() -> Iterator[Row]:
    """By how much an EM step and predict slow down, with ten times the classes or states."""
    data = workloads.latent(300, 8)
    base_seconds = _seconds_of_latent_steps(data, G=2, m=2)
    for name, G, m in [("Classes", 20, 2), ("States", 2, 20)]:
        of_step, of_predict = _seconds_of_latent_steps(data, G, m) / base_seconds
        yield {"From 2 to 20": name, "An EM step": ratio(of_step), "`predict`": ratio(of_predict)}


SECTIONS = {
    "wide": Section(wide, timed=True, peers=("quantreg", "pyqreg2", "pinball-qr", "scikit-learn")),
    "sparse": Section(sparse_designs, timed=True, peers=("quantreg",)),
    "summaries": Section(summaries, timed=True),
    "calls": Section(calls, timed=True),
    "tenfold": Section(tenfold, timed=True),
    "tenfold-latent": Section(tenfold_latent, timed=True),
}
