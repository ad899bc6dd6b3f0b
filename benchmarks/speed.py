"""Each case is a function that measures one contender; the tables put them side by side."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import mean_pinball_loss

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


def independent(n_rows: int, n_columns: int, tau: float) -> tuple[Measured, float, float]:
    """Our fit with its coefficients, and the seconds of one thread and of least squares."""
    data = workloads.independent(n_rows, n_columns)
    X, y = covariates(data), data["y"]
    found = measure(partial(LaplaceQuantileRegressor(tau).fit, X, y))
    serial = measure(partial(LaplaceQuantileRegressor(tau, n_jobs=1).fit, X, y))
    design, target = np.column_stack([np.ones(len(X)), X]), y.to_numpy()
    squares = measure(lambda: np.linalg.solve(design.T @ design, design.T @ target))
    coefs = np.r_[found.result.intercept_, found.result.coef_]
    return found._replace(result=coefs), serial.seconds, squares.seconds


def independent_row(n_rows: int, n_columns: int, tau: float) -> Row:
    data = workloads.independent(n_rows, n_columns)

    def loss(found: Measured) -> float:
        coefs = np.ravel(found.result)
        return mean_pinball_loss(data["y"], coefs[0] + covariates(data) @ coefs[1:], alpha=tau)

    ours, serial, squares = isolated(independent, n_rows, n_columns, tau)
    row = {
        "Rows x columns": f"{n_rows:,} x {n_columns}",
        "Quantile": tau,
        "lqreg, ms": rounded(1e3 * ours.seconds),
        "On one thread": rounded(1e3 * serial),
        "Extra MB": rounded(ours.megabytes),
        "Over least squares": ratio(ours.seconds / squares),
    }
    losses = []
    for peer in filter(peers.installed, LINEAR_PEERS):
        if peer == "statsmodels" and tau != 0.5:  # it is far behind, and slower still in a tail
            continue
        # On long and narrow data the plain methods are far behind, and slow to time.
        methods = LINEAR_PEERS[peer][-1:] if n_rows > 10_000 * n_columns else LINEAR_PEERS[peer]
        fastest = min(
            (peers.timed_independent(f"{peer} {method}", data, tau) for method in methods),
            key=lambda found: found.seconds,
        )
        row[peer] = ratio(fastest.seconds / ours.seconds)
        losses.append(loss(fastest))
    if losses:
        row["Peers' excess loss"] = span(np.array(losses) / loss(ours) - 1, tiny)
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
            found = case(name, *arguments) if name in R_PEERS else isolated(case, name, *arguments)
        except RuntimeError as error:
            if name in OPTIONS:
                raise
            print(f"{name} fails on {label}: {error}", file=sys.stderr)
            yield row | {quality: "fails"}
            continue
        seconds[name] = found.seconds
        comparable = name in R_PEERS and alike in seconds
        yield row | {
            "Seconds": rounded(found.seconds),
            "Over lqreg's default": ratio(found.seconds / seconds["lqreg"]),
            "Like for like": ratio(found.seconds / seconds[alike]) if comparable else "",
            "Extra MB": rounded(found.megabytes),
            quality: found.result,
        }


def mixed(name: str, n_groups: int, size: int, n_slopes: int) -> Measured:
    """At quantile 0.75. The quality is the true log-likelihood (or EP's) at the estimates."""
    data = workloads.clustered(n_groups, size, n_slopes)
    X, y, ids = covariates(data), data["y"], data["id"]
    slopes = list(X)[:n_slopes]
    effects = ["intercept", *slopes]
    if name in OPTIONS:
        model = QuantileMixedRegressor(0.75, random_effects=effects, **OPTIONS[name])
        found = measure(lambda: model.fit(X, y, groups=ids))
        values = np.r_[model.intercept_, model.coef_, model.random_cov_.diagonal(), model.scale_]
    else:
        found = getattr(peers, name)(data, slopes, 0.75)
        values = found.result
    init = {
        "intercept": values[0],
        "coef": values[1:5],
        "random_cov": np.diag(values[5:-1]),
        "scale": values[-1],
    }
    judge = QuantileMixedRegressor(0.75, random_effects=effects, init=init, max_iter=0)
    return found._replace(result=f"{judge.fit(X, y, groups=ids).log_likelihood_:,.1f}")


def ten_effects(name: str) -> Measured:
    stds = np.linspace(2, 0.5, 10)
    data = make_clustered(2_000, 30, coef=np.ones(9), random_std=stds, random_state=0)
    X = covariates(data)
    model = QuantileMixedRegressor(0.75, random_effects=["intercept", *X], covariance="full")
    found = measure(lambda: model.fit(X, data["y"], groups=data["id"]))
    error = np.abs(np.sqrt(model.random_cov_.diagonal()) / stds - 1).max()
    verdict = "Converged" if model.converged_ else "Not converged"
    return found._replace(result=f"{verdict}; standard deviations within {error:.1%}")


def mixture(name: str, n_groups: int, n_times: int) -> Measured:
    """The quality is the log-likelihood."""
    data = workloads.latent(n_groups, n_times)
    if name == "lqmix":
        found = peers.lqmix(data, "y ~ x0 + x1 + x2, randomTC = ~x0, randomTV = ~1, G = 2, m = 2")
        return found._replace(result=f"{found.result[0]:,.2f}")
    model = QuantileMixtureRegressor(
        G=2, m=2, constant_effects=["x0"], random_state=0, **OPTIONS[name]
    )
    X = covariates(data)
    found = measure(lambda: model.fit(X, data["y"], groups=data["id"], time=data["time"]))
    return found._replace(result=f"{model.log_likelihood_:,.2f}")


def mixed_bootstrap(name: str, n_resamples: int) -> Measured:
    """The quality is the standard error of the first slope."""
    data = workloads.clustered(300, 10)
    X, y, ids = covariates(data), data["y"], data["id"]
    if name == "lqmm":
        setup = f"model <- {peers.lqmm_call(list(X), [], 0.75)}"
        found = peers.run_r(
            name, data, f"boot(model, R = {n_resamples}, seed = 1)", "sd(fit[, 2])", setup
        )
        return found._replace(result=rounded(found.result[0]))
    model = QuantileMixedRegressor(0.75, nK=OPTIONS[name].get("nK")).fit(X, y, groups=ids)
    summary = partial(model.summary, X, y, groups=ids, method="bootstrap", n_resamples=n_resamples)
    return _measure_summary(summary, name, "x0")


def mixture_bootstrap(name: str, data: pd.DataFrame) -> Measured:
    """100 resamples with two states. The quality is the standard error of the slope on time."""
    data = data.assign(trt_time=data["trt"] * data["time"])
    if name == "lqmix":
        more = "se = TRUE, R = 100, seed = 1, parallel = TRUE, ncores = 2"
        found = peers.lqmix(
            data, "meas ~ time + trt + trt_time, randomTV = ~1, m = 2", more, "fit$se.betaf[1]"
        )
        return found._replace(result=rounded(found.result[0]))
    X, given = data[["time", "trt", "trt_time"]], {"groups": data["id"], "time": data["time"]}
    model = QuantileMixtureRegressor(G=1, m=2, random_state=0).fit(X, data["meas"], **given)
    summary = partial(model.summary, X, data["meas"], n_resamples=100, **given)
    return _measure_summary(summary, name, "time")


def _measure_summary(summary: Callable[..., Any], name: str, slope: str) -> Measured:
    from joblib.externals.loky import get_reusable_executor

    summary = partial(summary, random_state=0)
    if n_jobs := OPTIONS[name].get("n_jobs"):
        summary = partial(summary, n_jobs=n_jobs)
        summary(n_resamples=1_500)  # long enough for all workers to start, as they do once
    found = measure(summary)
    get_reusable_executor().shutdown()
    return found._replace(result=rounded(found.result.table.loc[slope, "std_error"]))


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


def mixture_rows() -> Iterator[Row]:
    contenders = ["lqreg", "lqreg, one start", "lqmix"]
    for shape in [(2_000, 8), (20, 500)]:
        yield from compare(f"`latent{shape}`", mixture, contenders, *shape, alike=contenders[1])


def bootstrap_rows() -> Iterator[Row]:
    grid, workers = "lqreg, nK=7", "lqreg, two workers"
    rows = partial(compare, quality="A slope's standard error")
    for count, others in [(50, [grid, "lqmm"]), (2_000, [workers])]:
        label = f"`clustered(300, 10)`, {count:,} resamples"
        yield from rows(label, mixed_bootstrap, ["lqreg", *others], count, alike=grid)
    if (labor := optional_data("labor_pain")) is not None:
        contenders = ["lqreg", workers, "lqmix"]
        yield from rows(
            "Labor pain, 100 resamples", mixture_bootstrap, contenders, labor, alike=workers
        )


SECTIONS = {
    "independent": Section(independent_rows, timed=True, peers=tuple(LINEAR_PEERS)),
    "mixed": Section(mixed_rows, timed=True, peers=("lqmm", "gpboost")),
    "mixture": Section(mixture_rows, timed=True, peers=("lqmix",)),
    "bootstrap": Section(bootstrap_rows, timed=True, peers=("lqmm", "lqmix"), data=("labor_pain",)),
}
