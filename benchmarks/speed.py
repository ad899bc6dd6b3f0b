"""Each case is a function that measures one contender; the tables put them side by side."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import mean_pinball_loss

from benchmarks import peers, workloads
from benchmarks.timing import Measured, isolated, measure
from benchmarks.workloads import covariates
from lqreg import (
    LaplaceQuantileRegressor,
    MultiQuantileRegressor,
    QuantileMixedRegressor,
    QuantileMixtureRegressor,
)
from lqreg.datasets import make_clustered

Row = dict[str, Any]
LEAST_SQUARES = "least squares"
# Ours, by name; any other contender is a peer.
OPTIONS: dict[str, Row] = {
    "lqreg": {},
    "lqreg, one thread": {"n_jobs": 1},
    "lqreg, nK=7": {"nK": 7},
    "lqreg, one start": {"n_init": 1},
    "lqreg, one start, one thread": {"n_init": 1, "n_jobs": 1},
    "lqreg, two workers": {"n_jobs": 2},
}
LINEAR_PEERS = [
    "quantreg fn",
    "quantreg pfn",
    "pyqreg2 ipm",
    "pyqreg2 preprocessing",
    "pinball-qr fn",
    "pinball-qr pfn",
    "statsmodels",
]


def compare(
    label: str, case: Callable[..., Measured], contenders: list[str], *arguments: Any
) -> Iterator[Row]:
    """A row for each contender that is installed, with its time over the first one's."""
    first = None
    for name in contenders:
        if name not in (*OPTIONS, LEAST_SQUARES) and not peers.installed(name.split()[0]):
            continue
        try:
            found = isolated(case, name, *arguments)
        except RuntimeError as error:
            yield {"workload": label, "contender": name, "quality": f"failed: {error}"}
            continue
        first = first or found.seconds
        yield {
            "workload": label,
            "contender": name,
            "seconds": found.seconds,
            "time / lqreg": found.seconds / first,
            "extra MB": found.megabytes,
            "quality": found.result,
        }


def independent(name: str, n_rows: int, n_columns: int, tau: float) -> Measured:
    """The quality is the mean check loss."""
    data = workloads.independent(n_rows, n_columns)
    X, y = covariates(data), data["y"]
    if name == LEAST_SQUARES:
        design, target = np.column_stack([np.ones(n_rows), X]), y.to_numpy()
        return measure(lambda: np.linalg.solve(design.T @ design, design.T @ target))._replace(
            result=""
        )
    if name in OPTIONS:
        found = measure(lambda: LaplaceQuantileRegressor(tau, **OPTIONS[name]).fit(X, y))
        coefs = np.r_[found.result.intercept_, found.result.coef_]
    else:
        found = peers.independent(name, data, tau)
        coefs = np.ravel(found.result)
    return found._replace(
        result=f"{mean_pinball_loss(y, coefs[0] + X @ coefs[1:], alpha=tau):.10f}"
    )


def many_quantiles(name: str, count: int) -> Measured:
    data = workloads.independent(100_000, 8)
    X, quantiles = covariates(data), np.arange(1, count + 1) / (count + 1)
    model = (
        MultiQuantileRegressor(LaplaceQuantileRegressor(), quantiles)
        if count > 1
        else LaplaceQuantileRegressor()
    )
    found = measure(lambda: model.fit(X, data["y"]))
    crossings = (np.diff(model.predict(X).reshape(len(X), -1)) < 0).sum()
    return found._replace(result=f"{crossings} crossings")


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
    return found._replace(result=f"{judge.fit(X, y, groups=ids).log_likelihood_:.1f}")


def ten_effects(name: str) -> Measured:
    stds = np.linspace(2, 0.5, 10)
    data = make_clustered(2_000, 30, coef=np.ones(9), random_std=stds, random_state=0)
    X = covariates(data)
    model = QuantileMixedRegressor(0.75, random_effects=["intercept", *X], covariance="full")
    found = measure(lambda: model.fit(X, data["y"], groups=data["id"]))
    error = np.abs(np.sqrt(model.random_cov_.diagonal()) / stds - 1).max()
    return found._replace(
        result=f"converged: {model.converged_}; standard deviations within {error:.1%}"
    )


def mixture(name: str, n_groups: int, n_times: int) -> Measured:
    """The quality is the log-likelihood."""
    data = workloads.latent(n_groups, n_times)
    if name == "lqmix":
        found = peers.lqmix(data, "y ~ x0 + x1 + x2, randomTC = ~x0, randomTV = ~1, G = 2, m = 2")
        return found._replace(result=f"{found.result[0]:.2f}")
    model = QuantileMixtureRegressor(
        G=2, m=2, constant_effects=["x0"], random_state=0, **OPTIONS[name]
    )
    X = covariates(data)
    found = measure(lambda: model.fit(X, data["y"], groups=data["id"], time=data["time"]))
    return found._replace(result=f"{model.log_likelihood_:.2f}")


def mixed_bootstrap(name: str, n_resamples: int) -> Measured:
    """The quality is the standard error of the first slope."""
    data = workloads.clustered(300, 10)
    X, y, ids = covariates(data), data["y"], data["id"]
    if name == "lqmm":
        setup = f"model <- {peers.lqmm_call(list(X), [], 0.75)}"
        found = peers.run_r(
            name, data, f"boot(model, R = {n_resamples}, seed = 1)", "sd(fit[, 2])", setup
        )
        return found._replace(result=f"{found.result[0]:.4f}")
    model = QuantileMixedRegressor(0.75).fit(X, y, groups=ids)
    options = {
        "method": "bootstrap",
        "n_resamples": n_resamples,
        "random_state": 0,
        **OPTIONS[name],
    }
    return _measure_summary(lambda **more: model.summary(X, y, groups=ids, **options | more), "x0")


def mixture_bootstrap(name: str, data: pd.DataFrame) -> Measured:
    """200 resamples with two states. The quality is the standard error of the slope on time."""
    data = data.assign(trt_time=data["trt"] * data["time"])
    if name == "lqmix":
        more = "se = TRUE, R = 200, seed = 1, parallel = TRUE, ncores = 2"
        found = peers.lqmix(
            data, "meas ~ time + trt + trt_time, randomTV = ~1, m = 2", more, "fit$se.betaf[1]"
        )
        return found._replace(result=f"{found.result[0]:.4f}")
    X, given = data[["time", "trt", "trt_time"]], {"groups": data["id"], "time": data["time"]}
    model = QuantileMixtureRegressor(G=1, m=2, random_state=0).fit(X, data["meas"], **given)
    options = {"random_state": 0, **given, **OPTIONS[name]}
    return _measure_summary(lambda **more: model.summary(X, data["meas"], **options | more), "time")


def _measure_summary(summary: Callable[..., Any], name: str) -> Measured:
    from joblib.externals.loky import get_reusable_executor

    summary(n_resamples=1_500)  # long enough for all workers to start, as they do once in a process
    found = measure(summary)
    get_reusable_executor().shutdown()
    return found._replace(result=f"{found.result.table.loc[name, 'std_error']:.4f}")


def independent_rows() -> Iterator[Row]:
    yield from compare("90 x 1", independent, ["lqreg", "scikit-learn"], 90, 1, 0.5)
    for n_rows, n_columns in [(10_000, 8), (100_000, 8), (1_000_000, 8), (100_000, 50)]:
        contenders = ["lqreg", "lqreg, one thread", LEAST_SQUARES, *LINEAR_PEERS]
        contenders += ["scikit-learn"] * (n_rows == 10_000)
        for tau in (0.5, 0.9):
            yield from compare(
                f"{n_rows:,} x {n_columns} at {tau}",
                independent,
                contenders,
                n_rows,
                n_columns,
                tau,
            )
    for count in (1, 99):
        yield from compare(f"100,000 x 8 at {count} quantile(s)", many_quantiles, ["lqreg"], count)


def mixed_rows() -> Iterator[Row]:
    everyone = ["lqreg", "lqreg, one thread", "lqreg, nK=7", "lqmm", "gpboost"]
    for shape in [(10_000, 10, 0), (1_000, 10, 1), (300, 10, 3)]:
        yield from compare(f"clustered{shape}", mixed, everyone, *shape)
    for shape in [(20, 1_000, 0), (120_000, 10, 0)]:
        yield from compare(f"clustered{shape}", mixed, ["lqreg", "lqmm"], *shape)
    yield from compare("ten effects, 2,000 groups of 30", ten_effects, ["lqreg"])


def mixture_rows() -> Iterator[Row]:
    contenders = ["lqreg, one start", "lqreg, one start, one thread", "lqreg", "lqmix"]
    for shape in [(2_000, 8), (20, 500)]:
        yield from compare(f"latent{shape}", mixture, contenders, *shape)


def bootstrap_rows() -> Iterator[Row]:
    ours = ["lqreg", "lqreg, two workers"]
    yield from compare("clustered(300, 10), 50 resamples", mixed_bootstrap, [*ours, "lqmm"], 50)
    yield from compare("clustered(300, 10), 4,000 resamples", mixed_bootstrap, ours, 4_000)
    if (labor := workloads.optional_data("labor_pain")) is None:
        print("The labor pain data are absent; set LQREG_DATA to their folder.")
    else:
        yield from compare("labor pain, 200 resamples", mixture_bootstrap, [*ours, "lqmix"], labor)


def growth_rows() -> Iterator[Row]:
    both = ["lqreg", "lqreg, one thread"]
    for n_rows in (100_000, 1_000_000, 3_000_000, 10_000_000):
        yield from compare(f"independent({n_rows}, 8)", independent, both, n_rows, 8, 0.9)
    for shape in [
        (10_000, 10, 0),
        (100_000, 10, 0),
        (1_000_000, 10, 0),
        (1_000, 10, 1),
        (10_000, 10, 1),
        (1_000_000, 10, 1),
    ]:
        yield from compare(f"clustered{shape}", mixed, both, *shape)
    for n_groups in (2_000, 20_000, 100_000, 1_250_000):
        contenders = ["lqreg, one start", "lqreg, one start, one thread", "lqreg"]
        yield from compare(f"latent({n_groups}, 8)", mixture, contenders, n_groups, 8)


SECTIONS = {
    "independent": independent_rows,
    "mixed": mixed_rows,
    "mixture": mixture_rows,
    "bootstrap": bootstrap_rows,
    "growth": growth_rows,
}
