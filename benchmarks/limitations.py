"""The size of each weakness that docs/limitations.md admits, beside a case that is free of it."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.section import Section
from benchmarks.simulation import over_seeds
from benchmarks.tables import Row, fixed, ratio, rounded, share, span
from lqreg import LaplaceQuantileRegressor, QuantileMixedRegressor, QuantileMixtureRegressor
from lqreg.datasets import _workloads as workloads
from lqreg.datasets import make_latent

TAU = 0.9
Z = stats.norm.ppf(TAU)


def _verdict(summary: Any, name: str, truth: float) -> tuple[float, float, bool]:
    row = summary.table.loc[name]
    return row["estimate"], row["std_error"], row["lower"] <= truth <= row["upper"]


def _judged(verdicts: list[tuple[float, float, bool]]) -> Row:
    estimates, errors, covered = np.transpose(verdicts)
    return {
        "Median standard error over the true one": ratio(np.median(errors) / estimates.std()),
        "Covered": share(covered.mean()),
    }


def small_group_fit(model: str, gap: int, n_groups: int, size: int, seed: int) -> list[float]:
    """The intercept, x0's slope, the variance, and whether the slope's interval covers.

    With a gap, the effects are two classes.
    """
    data = workloads.unequal_spread(n_groups, size, seed=seed)
    X, y, ids = workloads.covariates(data), data["y"], data["id"]
    if gap:
        y = y - data["u"] + gap / 2 * np.sign(data["u"])
    if model == "Mixture":
        fit = QuantileMixtureRegressor(TAU, G=2, m=1, n_init=3, random_state=seed)
        return [np.nan, fit.fit(X, y, groups=ids).coef_[0], np.nan, np.nan]
    if model == "Mixed":
        fit = QuantileMixedRegressor(TAU).fit(X, y, groups=ids)
        intercept, variance = fit.intercept_, fit.random_cov_.item()
    else:
        X = X.assign(id=ids.astype("category"))
        fit, intercept, variance = LaplaceQuantileRegressor(TAU).fit(X, y), np.nan, np.nan
    slope, _, covered = _verdict(fit.summary(X, y, groups=ids), "x0", 1 + Z)
    return [intercept, slope, variance, covered]


def small_groups() -> Iterator[Row]:
    """x0's slope is 1 at the median and 1 + Z at the quantile, and the effects' variance is 1."""
    for model, gap, n_groups, size in [
        ("Mixed", 0, 500, 3),
        ("Mixed", 0, 5_000, 3),
        ("Mixed", 0, 500, 30),
        ("Mixture", 2, 500, 3),
        ("Mixture", 4, 500, 3),
        ("Mixture", 10, 500, 3),
        ("A dummy for each group", 0, 1_500, 3),
        ("A dummy for each group", 0, 50, 30),
    ]:
        found = over_seeds(small_group_fit, 100, model, gap, n_groups, size)
        intercept, slope, variance, covered = np.mean(found, axis=0)
        row = {
            "Model": f"{model}, classes {gap} apart" if gap else model,
            "Groups x rows": f"{n_groups:,} x {size}",
            "Share of the difference lost": f"{(1 + Z - slope) / Z:z.0%}",
        }
        if model != "Mixture":  # its bootstrap is slow, and is measured under standard_errors
            row["Slope covered"] = f"{covered:.0%}"
        if model == "Mixed":
            row |= {"Intercept's bias": fixed(intercept - 1 - Z), "Variance": fixed(variance)}
        yield row


def no_group_effects(size: int, tau: float, seed: int) -> tuple[float, bool, bool]:
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(200), size)
    X = rng.normal(size=(len(ids), 1))
    y = X[:, 0] + rng.normal(size=len(ids))
    mixed = QuantileMixedRegressor(tau).fit(X, y, groups=ids)
    return (
        mixed.random_cov_.item(),
        mixed.summary(X, y, groups=ids).table.loc["var(intercept)", "lower"] > 0,
        mixed.aic_ < LaplaceQuantileRegressor(tau).fit(X, y).aic_,
    )


def spurious_variance() -> Iterator[Row]:
    for size, tau in itertools.product((4, 50), (0.5, TAU)):
        variance, excluded, preferred = np.mean(
            over_seeds(no_group_effects, 100, size, tau), axis=0
        )
        yield {
            "Rows a group": size,
            "Quantile": tau,
            "Mean variance": rounded(variance),
            "Its interval excludes zero": f"{excluded:.0%}",
            "AIC prefers the mixed model": f"{preferred:.0%}",
        }


def leverage(skew: float, growth: float, method: str, seed: int) -> tuple[float, float, bool]:
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x0": rng.lognormal(0, skew, 500)})
    y = X["x0"] + (0.1 + growth * X["x0"]) * rng.normal(size=len(X))
    model = LaplaceQuantileRegressor(TAU).fit(X, y)
    summary = model.summary(X, y, method=method, n_resamples=100, random_state=seed)
    return _verdict(summary, "x0", 1 + growth * Z)


def small_panel(tau: float, seed: int) -> tuple[float, float, bool]:
    data = make_latent(20, 6, random_state=seed)
    X, y = data.drop(columns="y"), data["y"]
    options = {"constant_effects": ["x0"], "group_col": "id", "time_col": "time"}
    model = QuantileMixtureRegressor(tau, G=2, m=2, random_state=seed, **options).fit(X, y)
    return _verdict(model.summary(X, y, n_resamples=60, random_state=seed), "x1", 1)


def unit_dummies(seed: int) -> tuple[float, float, bool]:
    data = workloads.unequal_spread(100, 5, seed=seed)
    X, y = data[["x0", "x1", "id"]].astype({"id": "category"}), data["y"]
    summary = LaplaceQuantileRegressor(TAU).fit(X, y).summary(X, y, groups=data["id"])
    return _verdict(summary, "x0", 1 + Z)


def few_levels(slope_std: float, name: str, seed: int) -> tuple[float, float, bool]:
    """Any random slope by b is left out of the model."""
    data = workloads.crossed(600, 30, 8, seed)
    slopes = slope_std * np.random.default_rng([seed, 1]).normal(size=8)
    data["y"] += slopes[data["b"]] * data["x0"]
    model = QuantileMixedRegressor(formula="y ~ x0 + x1 + x2 + x3 + (1 | a) + (1 | b)")
    return _verdict(model.fit(data).summary(data), name, 1)


def standard_errors() -> Iterator[Row]:
    for case, function, *arguments in [
        ("High leverage, one spread: sandwich", leverage, 1, 0, "sandwich"),
        ("High leverage, a spread that grows: sandwich", leverage, 1, 1, "sandwich"),
        ("The same: bootstrap", leverage, 1, 1, "bootstrap"),
        ("A mixture of 20 groups, at the median", small_panel, 0.5),
        ("The same, at 0.9", small_panel, TAU),
        ("A dummy for each of 100 groups of 5", unit_dummies),
        ("Crossed factors of 30 and 8 levels", few_levels, 0, "x0"),
        ("The same, with a random slope left out", few_levels, 0.5, "x0"),
        ("The variance of the factor of 8 levels", few_levels, 0, "var(intercept | b)"),
    ]:
        n_sets = 100 if function is small_panel else 200  # a search and a bootstrap are slow
        yield {"Case": case} | _judged(over_seeds(function, n_sets, *arguments))


def extreme_leverage() -> Iterator[Row]:
    for method in ("sandwich", "nid", "bootstrap"):
        yield {"Method": method} | _judged(over_seeds(leverage, 200, 1.5, 1, method))


def coverage_by_kind(case: str, n_groups: int, seed: int) -> pd.Series:
    """The coverage of each of two kinds of row, on the held-out half of groups of 12."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(n_groups), 12)
    (x, e), u = rng.normal(size=(2, len(ids))), rng.normal(size=(2, n_groups))[:, ids]
    time, arm, sex = np.tile(np.arange(12), n_groups), ids % 2, ids // 2 % 2
    X, held = pd.DataFrame({"x": x, "arm": arm, "sex": sex, "id": ids}), time % 2 == 1
    model: Any = QuantileMixedRegressor(TAU, group_col="id")
    if case == "curve":
        y, kind = u[0] + np.sin(3 * x) + 0.3 * e, np.sin(3 * x) > 0
    elif case == "drift":
        y, kind, held = u[0] + x + 0.2 * time + e, time >= 9, time >= 6
    elif case == "own curves":
        X["x"] = age = rng.random(len(ids))
        y, kind = (0.1 + age**3) * (3 * u[1] + 0.3 * e), age > 0.5
        model.set_params(random_effects=["intercept", "x"], covariance="full")
    else:
        kind = arm != sex if "interaction" in case else arm == 1
        y = u[0] + x + (1 + kind) * e
        if case == "interaction in the model":
            X["both"] = arm * sex
        elif case == "mixture":
            model = QuantileMixtureRegressor(TAU, G=3, m=1, group_col="id", random_state=seed)
    covered = y[held] <= model.fit(X[~held], y[~held]).predict(X[held])
    return pd.Series(covered).groupby(kind[held]).mean()


def predictions() -> Iterator[Row]:
    for heading, case, n_groups in [
        ("A spread that doubles in one arm", "arms", 500),
        ("The same, with 24 groups", "arms", 24),
        ("The same, by a mixture", "mixture", 500),
        ("A spread that goes with an interaction in the model", "interaction in the model", 500),
        ("The same, with the interaction left out", "interaction", 500),
        ("A line through a sine: troughs and peaks", "curve", 500),
        ("A drift that is left out: near and far forecasts", "drift", 500),
        ("A curve for each group: young and old", "own curves", 500),
    ]:
        covered = np.mean(over_seeds(coverage_by_kind, 50, case, n_groups), axis=0)
        yield {
            "Case": heading,
            "All rows": share(covered.mean()),  # the two kinds are equally common
            "Each kind of row": ", ".join(map(share, covered)),
        }


def vast_effects_fit(size: float, seed: int) -> tuple[bool, float]:
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(50), 10)
    X, u = rng.normal(size=(len(ids), 2)), rng.normal(size=(2, 50))[:, ids]
    # The scale at the median is half the errors' mean size.
    y = X[:, 1] + size * (u[0] + u[1] * X[:, 0]) + rng.laplace(scale=2, size=len(ids))
    model = QuantileMixedRegressor(random_effects=["intercept", "x0"])
    model.fit(pd.DataFrame(X, columns=["x0", "x1"]), y, groups=ids)
    return model.converged_, model.scale_


def vast_effects() -> Iterator[Row]:
    for size in (1e4, 1e5, 1e6, 1e7, 1e8):
        converged, scales = np.transpose(over_seeds(vast_effects_fit, 10, size))
        yield {
            "Effects over the scale": f"{size:,.0f}",
            "Fits that converge": f"{converged.sum():.0f} of {len(converged)}",
            "Fitted scale over the true one": span(scales, ratio),
        }


SECTIONS = {
    "limits-small-groups": Section(small_groups),
    "limits-variance": Section(spurious_variance),
    "limits-errors": Section(standard_errors),
    "limits-leverage": Section(extreme_leverage),
    "limits-predictions": Section(predictions),
    "limits-effects": Section(vast_effects),
}
