"""Coverage of 95% intervals, and the intercept's error."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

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
# Those of ``groups_of_five``, where the intercept also takes the errors' quantile.
TRUE_INTERCEPT = 100
TRUE_SLOPE = 2
MIXTURE_TRUTHS = {  # a heading and the true value, for parameters of ``make_latent``
    "x1": ("Common slope", 1),
    "x0[class 1]": ("A class's slope", 2),
    "class_prob[0]": ("A class's probability", 0.6),
    "transition[0, 0]": ("A transition's probability", 0.9),
}
TEN_GROUPS_TAU = 0.9
TEN_GROUPS_TRUTHS = {  # by heading, in the order of the coefficients
    "Intercept": stats.norm.ppf(TEN_GROUPS_TAU),
    "Slope with the random term": 0.3,
    "Other slope": 0.5,
}


class Coefficients(NamedTuple):
    """Each field has a value for each coefficient."""

    estimates: Any
    std_errors: Any
    covered: Any


def simulate(n_groups: int, errors: str, seed: int) -> pd.DataFrame:
    return workloads.groups_of_five(n_groups, ERRORS[errors], seed)


def covers(summary: Any, name: str, truth: float) -> bool:
    return bool(summary.table.loc[name, "lower"] <= truth <= summary.table.loc[name, "upper"])


def one_data_set(n_groups: int, errors: str, tau: float, method: str, seed: int) -> dict[str, bool]:
    """Whether the slope's interval covers, in the mixed model and the cluster-robust plain one."""
    data = simulate(n_groups, errors, seed)
    X = data[["x0"]]
    y = data["y"]
    options = {"groups": data["id"], "method": method, "n_resamples": 100, "random_state": seed}
    mixed = QuantileMixedRegressor(tau).fit(X, y, groups=data["id"])
    independent = LaplaceQuantileRegressor(tau).fit(X, y)
    return {
        f"Mixed, {method}": covers(mixed.summary(X, y, **options), "x0", TRUE_SLOPE),
        f"Independent, {method}": covers(independent.summary(X, y, **options), "x0", TRUE_SLOPE),
    }


def one_panel(tau: float, seed: int) -> dict[str, bool]:
    """Whether each of a mixture's bootstrap intervals covers."""
    data = make_latent(100, 6, random_state=seed)
    X = data.drop(columns="y")
    y = data["y"]
    columns = {"constant_effects": ["x0"], "group_col": "id", "time_col": "time"}
    model = QuantileMixtureRegressor(tau, G=2, m=2, n_init=3, random_state=seed, **columns)
    summary = model.fit(X, y).summary(X, y, n_resamples=60, random_state=seed)
    return {
        heading: covers(summary, name, truth) for name, (heading, truth) in MIXTURE_TRUTHS.items()
    }


def few_groups(seed: int) -> Coefficients:
    """Ten groups, and a random slope in the model where the true slope is common."""
    X, y = workloads.ten_groups(seed)
    model = QuantileMixedRegressor(
        TEN_GROUPS_TAU, random_effects=["intercept", "t"], covariance="full", group_col="g"
    )
    truth = list(TEN_GROUPS_TRUTHS.values())
    table = model.fit(X, y).summary(X, y).table.head(len(truth))
    covered = (table["lower"] < truth) & (truth < table["upper"])
    return Coefficients(table["estimate"], table["std_error"], covered)


def ten_groups() -> Iterator[Row]:
    outcomes = over_seeds(few_groups, 300)
    estimates = pd.DataFrame([outcome.estimates for outcome in outcomes])
    std_errors = pd.DataFrame([outcome.std_errors for outcome in outcomes])
    covered = pd.DataFrame([outcome.covered for outcome in outcomes])
    for measure, values, style in [
        ("Covered", covered.mean(), share),
        ("Largest standard error over the true one", std_errors.max() / estimates.std(), ratio),
    ]:
        cells = zip(TEN_GROUPS_TRUTHS, map(style, values), strict=True)
        yield {"Measure": measure, **dict(cells)}


def shares(function: Any, n_sets: int, *arguments: Any) -> Row:
    """How often each of the function's answers is true, under the heading that it gives it."""
    answers = pd.DataFrame(over_seeds(function, n_sets, *arguments))
    return answers.mean().map(share).to_dict()


def slope_coverage() -> Iterator[Row]:
    for n_groups, errors, tau in itertools.product((50, 200), ERRORS, QUANTILES):
        row = {"Groups": n_groups, "Errors": ERROR_NAMES[errors], "Quantile": tau}
        row |= shares(one_data_set, 500, n_groups, errors, tau, "sandwich")
        if n_groups == 50:  # the bootstrap is slow
            row |= shares(one_data_set, 200, n_groups, errors, tau, "bootstrap")
        yield row


def mixture_coverage() -> Iterator[Row]:
    for tau in (0.5, 0.9):
        yield {"Quantile": tau} | shares(one_panel, 200, tau)


def fitted_intercept(data: pd.DataFrame, tau: float, nK: int | None) -> float:
    model = QuantileMixedRegressor(tau, nK=nK)
    return model.fit(data[["x0"]], data["y"], groups=data["id"]).intercept_


def intercept_errors(n_sets: int = 100) -> Iterator[Row]:
    """Each contender's bias, and its root mean squared error."""
    for errors, tau in itertools.product(ERRORS, QUANTILES):
        sets = [simulate(200, errors, seed).assign(set=seed) for seed in range(n_sets)]
        intercepts = {}
        for name, nK in [("lqreg", None), ("lqreg, nK=7", 7)]:
            intercepts[name] = [fitted_intercept(data, tau, nK) for data in sets]
        if peers.installed("lqmm"):
            one_fit = peers.lqmm_call(["x0"], [], tau, "s")
            call = f"sapply(split(d, d$set), function(s) coef({one_fit})[1])"
            intercepts["lqmm"] = peers.run_r("lqmm", pd.concat(sets), call, "fit", repeats=1).result

        truth = TRUE_INTERCEPT + ERRORS[errors].ppf(tau)
        row = {"Errors": ERROR_NAMES[errors], "Quantile": tau}
        for name, estimates in intercepts.items():
            misses = np.array(estimates) - truth
            rmse = np.sqrt(np.mean(misses**2))
            row[name] = f"{fixed(misses.mean())} ({fixed(rmse)})"
        yield row


SECTIONS = {
    "intervals": Section(slope_coverage),
    "intervals-ten-groups": Section(ten_groups),
    "intervals-mixture": Section(mixture_coverage),
    "intercept": Section(intercept_errors, peers=("lqmm",)),
}
