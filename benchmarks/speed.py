"""Speed beside the peers. A case measures one contender; the tables put them side by side."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib.externals.loky import get_reusable_executor
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GridSearchCV, PredefinedSplit

from benchmarks import peers
from benchmarks.optional_data import optional_data
from benchmarks.section import Section
from benchmarks.tables import Row, ratio, rounded, span, tiny
from benchmarks.timing import Measured, isolated, measure
from lqreg import (
    LaplaceQuantileRegressor,
    QuantileMixedRegressor,
    QuantileMixtureRegressor,
)
from lqreg.datasets import _workloads as workloads
from lqreg.datasets import make_clustered
from lqreg.datasets._workloads import covariates
from lqreg.metrics import pinball_scorer

# Ours, by name; any other contender is a peer.
OPTIONS: dict[str, Row] = {
    "lqreg": {},
    "lqreg, nK=7": {"nK": 7},
    "lqreg, one start": {"n_init": 1},
    "lqreg, two workers": {"n_jobs": 2},
}
R_PEERS = ("lqmm", "lqmix")  # R has a process of its own anyway
# Each peer's plain method, and the one that first sets rows aside.
LINEAR_PEERS = {
    "quantreg": ("fn", "pfn"),
    "pyqreg2": ("ipm", "preprocessing"),
    "pinball-qr": ("fn", "pfn"),
    "statsmodels": ("",),
}
LONG_AND_NARROW = (
    10_000  # rows a column, beyond which plain methods are far behind and slow to time
)
MIXED_TAU = 0.75
WARM_UP_RESAMPLES = 1_500  # enough for all workers to start, which they do once


class IndependentTimes(NamedTuple):
    default: Measured  # its result is the intercept and the slopes
    one_thread: float  # seconds
    least_squares: float  # seconds


def independent(n_rows: int, n_columns: int, tau: float) -> IndependentTimes:
    data = workloads.independent(n_rows, n_columns)
    X = covariates(data)
    y = data["y"]
    model = LaplaceQuantileRegressor(tau)
    default = measure(partial(model.fit, X, y))
    one_thread = measure(partial(LaplaceQuantileRegressor(tau, n_jobs=1).fit, X, y))

    design = np.column_stack([np.ones(len(X)), X])
    target = y.to_numpy()
    least_squares = measure(lambda: np.linalg.solve(design.T @ design, design.T @ target))

    coefs = np.r_[model.intercept_, model.coef_]
    return IndependentTimes(
        default._replace(result=coefs), one_thread.seconds, least_squares.seconds
    )


def independent_row(n_rows: int, n_columns: int, tau: float) -> Row:
    """Our fit, beside each peer's faster method."""
    data = workloads.independent(n_rows, n_columns)

    def loss(measured: Measured) -> float:
        coefs = np.ravel(measured.result)
        fitted = coefs[0] + covariates(data) @ coefs[1:]
        return mean_pinball_loss(data["y"], fitted, alpha=tau)

    times = isolated(independent, n_rows, n_columns, tau)
    ours = times.default
    row = {
        "Rows x columns": f"{n_rows:,} x {n_columns}",
        "Quantile": tau,
        "lqreg, ms": rounded(1e3 * ours.seconds),
        "On one thread": rounded(1e3 * times.one_thread),
        "Extra MB": rounded(ours.megabytes),
        "Over least squares": ratio(ours.seconds / times.least_squares),
    }

    peer_losses = []
    for peer in filter(peers.installed, LINEAR_PEERS):
        if peer == "statsmodels" and tau != 0.5:  # it is far behind, and slower still in a tail
            continue
        methods = LINEAR_PEERS[peer]
        if n_rows > LONG_AND_NARROW * n_columns:
            methods = methods[-1:]
        runs = [peers.timed_independent(f"{peer} {method}", data, tau) for method in methods]
        fastest = min(runs, key=lambda run: run.seconds)
        row[peer] = ratio(fastest.seconds / ours.seconds)
        peer_losses.append(loss(fastest))
    if peer_losses:
        row["Peers' excess loss"] = span(np.array(peer_losses) / loss(ours) - 1, tiny)
    return row


def compare(
    label: str,
    case: Callable[..., Measured],
    contenders: list[str],
    *arguments: Any,
    alike: str,
    quality: str = "Log-likelihood",
) -> Iterator[Row]:
    """A row for each contender that is installed. ``alike`` is ours with the peer's method."""
    seconds = {}
    for name in contenders:
        if name not in OPTIONS and not peers.installed(name):
            continue
        row = {"Workload": label, "Contender": name}
        try:
            if name in R_PEERS:
                measured = case(name, *arguments)
            else:
                measured = isolated(case, name, *arguments)
        except RuntimeError as error:
            if name in OPTIONS:
                raise
            print(f"{name} fails on {label}: {error}", file=sys.stderr)
            yield row | {quality: "fails"}
            continue
        seconds[name] = measured.seconds
        comparable = name in R_PEERS and alike in seconds
        yield row | {
            "Seconds": rounded(measured.seconds),
            "Over lqreg's default": ratio(measured.seconds / seconds["lqreg"]),
            "Like for like": ratio(measured.seconds / seconds[alike]) if comparable else "",
            "Extra MB": rounded(measured.megabytes),
            quality: measured.result,
        }


def mixed(name: str, n_groups: int, size: int, n_slopes: int) -> Measured:
    """The quality is the true log-likelihood (or EP's) at the contender's estimates."""
    data = workloads.clustered(n_groups, size, n_slopes)
    X = covariates(data)
    y = data["y"]
    groups = data["id"]
    slopes = list(X)[:n_slopes]
    effects = ["intercept", *slopes]
    if name in OPTIONS:
        model = QuantileMixedRegressor(MIXED_TAU, random_effects=effects, **OPTIONS[name])
        measured = measure(lambda: model.fit(X, y, groups=groups))
        variances = model.random_cov_.diagonal()
        estimates = np.r_[model.intercept_, model.coef_, variances, model.scale_]
    else:
        measured = getattr(peers, name)(data, slopes, MIXED_TAU)
        estimates = measured.result

    intercept, *coefs_and_variances, scale = estimates
    coef, variances = np.split(np.array(coefs_and_variances), [X.shape[1]])
    init = {"intercept": intercept, "coef": coef, "random_cov": np.diag(variances), "scale": scale}
    judge = QuantileMixedRegressor(MIXED_TAU, random_effects=effects, init=init, max_iter=0)
    judge.fit(X, y, groups=groups)
    return measured._replace(result=f"{judge.log_likelihood_:,.1f}")


def ten_effects(name: str) -> Measured:
    """No peer can fit this, so the quality is the error of the effects' standard deviations."""
    true_stds = np.linspace(2, 0.5, 10)
    data = make_clustered(2_000, 30, coef=np.ones(9), random_std=true_stds, random_state=0)
    X = covariates(data)
    model = QuantileMixedRegressor(MIXED_TAU, random_effects=["intercept", *X], covariance="full")
    measured = measure(lambda: model.fit(X, data["y"], groups=data["id"]))

    stds = np.sqrt(model.random_cov_.diagonal())
    error = np.abs(stds / true_stds - 1).max()
    verdict = "Converged" if model.converged_ else "Not converged"
    return measured._replace(result=f"{verdict}; standard deviations within {error:.1%}")


def node_search(name: str) -> Measured:
    """Choose nK by five folds within groups. The quality is the choice, and its held-out loss."""
    data = workloads.clustered(1_000, 10)
    candidates = [5, 7, 11, 15]
    folds = np.arange(len(data)) % 5
    if name == "lqmm":
        measured = peers.lqmm_search(data, folds, candidates, MIXED_TAU)
        nK, loss = measured.result
    else:
        model = QuantileMixedRegressor(MIXED_TAU, group_col="id")
        splits = PredefinedSplit(folds)
        search = GridSearchCV(model, {"nK": candidates}, cv=splits, scoring=pinball_scorer)
        measured = measure(partial(search.fit, data.drop(columns="y"), data["y"]))
        nK = search.best_params_["nK"]
        loss = -search.best_score_
    return measured._replace(result=f"{loss:.4f}, at nK={nK:.0f}")


def mixture(name: str, n_groups: int, n_times: int) -> Measured:
    """The quality is the log-likelihood."""
    data = workloads.latent(n_groups, n_times)
    if name == "lqmix":
        terms = "y ~ x0 + x1 + x2, randomTC = ~x0, randomTV = ~1, G = 2, m = 2"
        measured = peers.lqmix(data, terms)
        return measured._replace(result=f"{measured.result.item():,.2f}")

    model = QuantileMixtureRegressor(
        G=2, m=2, constant_effects=["x0"], random_state=0, **OPTIONS[name]
    )
    X = covariates(data)
    measured = measure(lambda: model.fit(X, data["y"], groups=data["id"], time=data["time"]))
    return measured._replace(result=f"{model.log_likelihood_:,.2f}")


def mixed_bootstrap(name: str, n_resamples: int) -> Measured:
    """The quality is the standard error of the first slope."""
    data = workloads.clustered(300, 10)
    X = covariates(data)
    if name == "lqmm":
        setup = f"model <- {peers.lqmm_call(list(X), [], MIXED_TAU)}"
        call = f"boot(model, R = {n_resamples}, seed = 1)"
        measured = peers.run_r(name, data, call, "sd(fit[, 2])", setup)
        return measured._replace(result=rounded(measured.result.item()))

    given = {"X": X, "y": data["y"], "groups": data["id"]}
    model = QuantileMixedRegressor(MIXED_TAU, nK=OPTIONS[name].get("nK")).fit(**given)
    summary = partial(model.summary, **given, method="bootstrap", n_resamples=n_resamples)
    return _measure_summary(summary, name, "x0")


def mixture_bootstrap(name: str, data: pd.DataFrame) -> Measured:
    """100 resamples with two states. The quality is the standard error of the slope on time."""
    data = data.assign(trt_time=data["trt"] * data["time"])
    if name == "lqmix":
        terms = "meas ~ time + trt + trt_time, randomTV = ~1, m = 2"
        bootstrap = "se = TRUE, R = 100, seed = 1, parallel = TRUE, ncores = 2"
        measured = peers.lqmix(data, terms, bootstrap, "fit$se.betaf[1]")
        return measured._replace(result=rounded(measured.result.item()))

    X = data[["time", "trt", "trt_time"]]
    given = {"X": X, "y": data["meas"], "groups": data["id"], "time": data["time"]}
    model = QuantileMixtureRegressor(G=1, m=2, random_state=0).fit(**given)
    summary = partial(model.summary, **given, n_resamples=100)
    return _measure_summary(summary, name, "time")


def _measure_summary(summary: Callable[..., Any], name: str, slope: str) -> Measured:
    """Time a bootstrap on any workers that the contender has, once they have started."""
    summary = partial(summary, random_state=0)
    n_jobs = OPTIONS[name].get("n_jobs")
    if n_jobs:
        summary = partial(summary, n_jobs=n_jobs)
        summary(n_resamples=WARM_UP_RESAMPLES)
    measured = measure(summary)
    get_reusable_executor().shutdown()
    std_error = measured.result.table.loc[slope, "std_error"]
    return measured._replace(result=rounded(std_error))


def independent_rows() -> Iterator[Row]:
    yield independent_row(10_000, 8, 0.5)
    for shape in [(100_000, 8), (1_000_000, 8), (100_000, 50)]:
        for tau in (0.5, 0.9):
            yield independent_row(*shape, tau)


def mixed_rows() -> Iterator[Row]:
    grid = "lqreg, nK=7"
    for shape, contenders in [
        ((10_000, 10, 0), [grid, "lqmm"]),
        ((1_000, 10, 1), [grid, "lqmm", "gpboost"]),
        ((20, 10, 3), [grid, "lqmm", "gpboost"]),  # lqmm would take minutes on more groups
        ((20, 1_000, 0), ["lqmm"]),
        ((120_000, 10, 0), ["lqmm"]),
    ]:
        yield from compare(f"`clustered{shape}`", mixed, ["lqreg", *contenders], *shape, alike=grid)
    yield from compare("Ten effects, 2,000 groups of 30", ten_effects, ["lqreg"], alike=grid)


def node_search_rows() -> Iterator[Row]:
    label = "`clustered(1000, 10)`"
    yield from compare(
        label, node_search, ["lqreg", "lqmm"], alike="lqreg", quality="Held-out loss"
    )


def mixture_rows() -> Iterator[Row]:
    one_start = "lqreg, one start"
    contenders = ["lqreg", one_start, "lqmix"]
    for shape in [(2_000, 8), (20, 500)]:
        yield from compare(f"`latent{shape}`", mixture, contenders, *shape, alike=one_start)


def bootstrap_rows() -> Iterator[Row]:
    grid = "lqreg, nK=7"
    workers = "lqreg, two workers"
    rows = partial(compare, quality="A slope's standard error")
    for n_resamples, contenders in [(50, ["lqreg", grid, "lqmm"]), (2_000, ["lqreg", workers])]:
        label = f"`clustered(300, 10)`, {n_resamples:,} resamples"
        yield from rows(label, mixed_bootstrap, contenders, n_resamples, alike=grid)

    labor = optional_data("labor_pain")
    if labor is not None:
        label = "Labor pain, 100 resamples"
        yield from rows(label, mixture_bootstrap, ["lqreg", workers, "lqmix"], labor, alike=workers)


SECTIONS = {
    "independent": Section(independent_rows, timed=True, peers=tuple(LINEAR_PEERS)),
    "mixed": Section(mixed_rows, timed=True, peers=("lqmm", "gpboost")),
    "node-search": Section(node_search_rows, timed=True, peers=("lqmm",)),
    "mixture": Section(mixture_rows, timed=True, peers=("lqmix",)),
    "bootstrap": Section(bootstrap_rows, timed=True, peers=("lqmm", "lqmix"), data=("labor_pain",)),
}
