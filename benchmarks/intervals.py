"""Coverage of 95% intervals, and the intercept's error."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import peers
from benchmarks.section import Section
from benchmarks.simulation import ERROR_NAMES, over_seeds
from benchmarks.tables import Row, fixed, ratio, share
from lqreg import LaplaceQuantileRegressor, QuantileMixedRegressor, QuantileMixtureRegressor
from lqreg.datasets import _workloads as workloads
from lqreg.datasets import make_latent

ERRORS = {"normal": stats.norm(), "chi2": stats.chi2(2)}
QUANTILES = (0.1, 0.5, 0.9)
MIXTURE_TRUTHS = {  # a heading and the true value, for parameters of ``make_latent``
    "x1": ("Common slope", 1),
    "x0[class 1]": ("A class's slope", 2),
    "class_prob[0]": ("A class's probability", 0.6),
    "transition[0, 0]": ("A transition's probability", 0.9),
}


def simulate(n_groups: int, errors: str, seed: int) -> pd.DataFrame:
    return workloads.groups_of_five(n_groups, ERRORS[errors], seed)


def covers(summary: Any, name: str, truth: float) -> bool:
    return bool(summary.table.loc[name, "lower"] <= truth <= summary.table.loc[name, "upper"])


def one_data_set(n_groups: int, errors: str, tau: float, method: str, seed: int) -> dict[str, bool]:
    data = simulate(n_groups, errors, seed)
    X, y = data[["x0"]], data["y"]
    options = {"groups": data["id"], "method": method, "n_resamples": 100, "random_state": seed}
    mixed = QuantileMixedRegressor(tau).fit(X, y, groups=data["id"])
    independent = LaplaceQuantileRegressor(tau).fit(X, y)
    return {
        "mixed": covers(mixed.summary(X, y, **options), "x0", 2),
        "cluster-robust": covers(independent.summary(X, y, **options), "x0", 2),
    }


def one_panel(tau: float, seed: int) -> dict[str, bool]:
    data = make_latent(100, 6, random_state=seed)
    X, y = data.drop(columns="y"), data["y"]
    model = QuantileMixtureRegressor(
        tau,
        G=2,
        m=2,
        constant_effects=["x0"],
        group_col="id",
        time_col="time",
        n_init=3,
        random_state=seed,
    )
    summary = model.fit(X, y).summary(X, y, n_resamples=60, random_state=seed)
    return {name: covers(summary, name, truth) for name, (_, truth) in MIXTURE_TRUTHS.items()}


def few_groups(seed: int) -> tuple[Any, Any, Any]:
    """The estimates, their errors and whether they cover: 10 groups, and a slope that is common."""
    X, y = workloads.ten_groups(seed)
    options = {"random_effects": ["intercept", "t"], "covariance": "full", "group_col": "g"}
    with warnings.catch_warnings(action="ignore"):
        table = QuantileMixedRegressor(0.9, **options).fit(X, y).summary(X, y).table[:3]
    truth = [stats.norm.ppf(0.9), 0.3, 0.5]
    return (
        table["estimate"],
        table["std_error"],
        (table["lower"] < truth) & (truth < table["upper"]),
    )


def ten_groups() -> Iterator[Row]:
    outcomes = over_seeds(few_groups, 300)
    estimates, errors, covered = (pd.DataFrame(part) for part in zip(*outcomes, strict=True))
    for heading, values, style in [
        ("Covered", covered.mean(), share),
        ("Largest standard error over the true one", (errors / estimates.std()).max(), ratio),
    ]:
        names = ("Intercept", "Slope with the random term", "Other slope")
        yield {"Measure": heading, **dict(zip(names, map(style, values), strict=True))}


def shares(function: Any, n_sets: int, *arguments: Any) -> dict[str, str]:
    return pd.DataFrame(over_seeds(function, n_sets, *arguments)).mean().map(share).to_dict()


def slope_coverage() -> Iterator[Row]:
    for n_groups, errors, tau in itertools.product((50, 200), ERRORS, QUANTILES):
        row = {"Groups": n_groups, "Errors": ERROR_NAMES[errors], "Quantile": tau}
        for method, n_sets in [("sandwich", 500), ("bootstrap", 200)]:
            if method == "sandwich" or n_groups == 50:
                found = shares(one_data_set, n_sets, n_groups, errors, tau, method)
                row[f"Mixed, {method}"] = found["mixed"]
                row[f"Independent, {method}"] = found["cluster-robust"]
        yield row


def mixture_coverage() -> Iterator[Row]:
    for tau in (0.5, 0.9):
        found = shares(one_panel, 200, tau)
        yield {"Quantile": tau} | {MIXTURE_TRUTHS[name][0]: cell for name, cell in found.items()}


def intercept_errors(n_sets: int = 100) -> Iterator[Row]:
    for errors, tau in itertools.product(ERRORS, QUANTILES):
        sets = [simulate(200, errors, seed).assign(set=seed) for seed in range(n_sets)]
        estimates = {
            name: [
                QuantileMixedRegressor(tau, nK=nK).fit(d[["x0"]], d["y"], groups=d["id"]).intercept_
                for d in sets
            ]
            for name, nK in [("lqreg", None), ("lqreg, nK=7", 7)]
        }
        if peers.installed("lqmm"):
            one = peers.lqmm_call(["x0"], [], tau, "s")
            call = f"sapply(split(d, d$set), function(s) coef({one})[1])"
            estimates["lqmm"] = peers.run_r("lqmm", pd.concat(sets), call, "fit", repeats=1).result
        row = {"Errors": ERROR_NAMES[errors], "Quantile": tau}
        for name, values in estimates.items():
            misses = np.array(values) - 100 - ERRORS[errors].ppf(tau)
            row[name] = f"{fixed(misses.mean())} ({fixed(np.sqrt((misses**2).mean()))})"
        yield row


SECTIONS = {
    "intervals": Section(slope_coverage),
    "intervals-ten-groups": Section(ten_groups),
    "intervals-mixture": Section(mixture_coverage),
    "intercept": Section(intercept_errors, peers=("lqmm",)),
}
