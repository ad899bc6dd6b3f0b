"""The size of each weakness that docs/limitations.md admits, beside a case that is free of it."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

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


class Verdict(NamedTuple):
    """How one parameter came out in one data set."""

    estimate: float
    std_error: float
    covered: bool


class SmallGroupFit(NamedTuple):
    """NaN stands for what is not measured of a model."""

    slope: float  # of x0
    covered: float = np.nan  # whether its interval covers
    intercept: float = np.nan
    variance: float = np.nan


class SpuriousVariance(NamedTuple):
    variance: float
    excludes_zero: bool
    aic_prefers_mixed: bool


class VastFit(NamedTuple):
    converged: bool
    scale: float


def _verdict(summary: Any, name: str, truth: float) -> Verdict:
    row = summary.table.loc[name]
    return Verdict(row["estimate"], row["std_error"], row["lower"] <= truth <= row["upper"])


def _judged(verdicts: list[Verdict]) -> Row:
    """The true standard error is the standard deviation of the estimates."""
    estimates, std_errors, covered = np.transpose(verdicts)
    return {
        "Median standard error over the true one": ratio(np.median(std_errors) / estimates.std()),
        "Covered": share(covered.mean()),
    }


def small_group_fit(model: str, gap: int, n_groups: int, size: int, seed: int) -> SmallGroupFit:
    """With a gap, the effects are two classes that are so far apart."""
    data = workloads.unequal_spread(n_groups, size, seed=seed)
    X = workloads.covariates(data)
    y = data["y"]
    ids = data["id"]
    if gap:
        class_effects = gap / 2 * np.sign(data["u"])
        y = y - data["u"] + class_effects

    if model == "Mixture":
        fit = QuantileMixtureRegressor(TAU, G=2, m=1, n_init=3, random_state=seed)
        slope, _ = fit.fit(X, y, groups=ids).coef_
        return SmallGroupFit(slope)
    if model == "Mixed":
        fit = QuantileMixedRegressor(TAU).fit(X, y, groups=ids)
        x0 = _verdict(fit.summary(X, y, groups=ids), "x0", 1 + Z)
        return SmallGroupFit(x0.estimate, x0.covered, fit.intercept_, fit.random_cov_.item())
    X = X.assign(id=ids.astype("category"))
    fit = LaplaceQuantileRegressor(TAU).fit(X, y)
    x0 = _verdict(fit.summary(X, y, groups=ids), "x0", 1 + Z)
    return SmallGroupFit(x0.estimate, x0.covered)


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
        fits = over_seeds(small_group_fit, 100, model, gap, n_groups, size)
        mean = SmallGroupFit(*np.mean(fits, axis=0))
        row = {
            "Model": f"{model}, classes {gap} apart" if gap else model,
            "Groups x rows": f"{n_groups:,} x {size}",
            "Share of the difference lost": f"{(1 + Z - mean.slope) / Z:z.0%}",
        }
        if model != "Mixture":  # its bootstrap is slow, and is measured under standard_errors
            row["Slope covered"] = f"{mean.covered:.0%}"
        if model == "Mixed":
            row["Intercept's bias"] = fixed(mean.intercept - 1 - Z)
            row["Variance"] = fixed(mean.variance)
        yield row


def no_group_effects(size: int, tau: float, seed: int) -> SpuriousVariance:
    """The mixed model on independent rows, which are put into 200 groups."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(200), size)
    X = rng.normal(size=(len(ids), 1))
    y = X[:, 0] + rng.normal(size=len(ids))

    mixed = QuantileMixedRegressor(tau).fit(X, y, groups=ids)
    independent = LaplaceQuantileRegressor(tau).fit(X, y)
    table = mixed.summary(X, y, groups=ids).table
    return SpuriousVariance(
        variance=mixed.random_cov_.item(),
        excludes_zero=table.loc["var(intercept)", "lower"] > 0,
        aic_prefers_mixed=mixed.aic_ < independent.aic_,
    )


def spurious_variance() -> Iterator[Row]:
    for size, tau in itertools.product((4, 50), (0.5, TAU)):
        outcomes = over_seeds(no_group_effects, 100, size, tau)
        mean = SpuriousVariance(*np.mean(outcomes, axis=0))
        yield {
            "Rows a group": size,
            "Quantile": tau,
            "Mean variance": rounded(mean.variance),
            "Its interval excludes zero": f"{mean.excludes_zero:.0%}",
            "AIC prefers the mixed model": f"{mean.aic_prefers_mixed:.0%}",
        }


def leverage(skew: float, growth: float, method: str, seed: int) -> Verdict:
    """x0 is lognormal, and the errors' standard deviation has the slope ``growth`` in it."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x0": rng.lognormal(0, skew, 500)})
    stds = 0.1 + growth * X["x0"]
    y = X["x0"] + stds * rng.normal(size=len(X))
    model = LaplaceQuantileRegressor(TAU).fit(X, y)
    summary = model.summary(X, y, method=method, n_resamples=100, random_state=seed)
    return _verdict(summary, "x0", 1 + growth * Z)


def small_panel(tau: float, seed: int) -> Verdict:
    """The common slope of a mixture of 20 groups."""
    data = make_latent(20, 6, random_state=seed)
    X = data.drop(columns="y")
    y = data["y"]
    options = {"constant_effects": ["x0"], "group_col": "id", "time_col": "time"}
    model = QuantileMixtureRegressor(tau, G=2, m=2, random_state=seed, **options).fit(X, y)
    return _verdict(model.summary(X, y, n_resamples=60, random_state=seed), "x1", 1)


def unit_dummies(seed: int) -> Verdict:
    """The slope of x0, beside a dummy for each group."""
    data = workloads.unequal_spread(100, 5, seed=seed)
    X = data[["x0", "x1", "id"]].astype({"id": "category"})
    y = data["y"]
    summary = LaplaceQuantileRegressor(TAU).fit(X, y).summary(X, y, groups=data["id"])
    return _verdict(summary, "x0", 1 + Z)


def few_levels(slope_std: float, name: str, seed: int) -> Verdict:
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
    size = 12
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(n_groups), size)
    time = np.tile(np.arange(size), n_groups)
    arm = ids % 2
    sex = ids // 2 % 2
    x = rng.normal(size=len(ids))
    errors = rng.normal(size=len(ids))
    intercepts = rng.normal(size=n_groups)[ids]
    slopes = rng.normal(size=n_groups)[ids]

    X = pd.DataFrame({"x": x, "arm": arm, "sex": sex, "id": ids})
    is_held_out = time % 2 == 1
    model: Any = QuantileMixedRegressor(TAU, group_col="id")
    if case == "curve":
        wave = np.sin(3 * x)
        y = intercepts + wave + 0.3 * errors
        kind = wave > 0
    elif case == "drift":
        y = intercepts + x + 0.2 * time + errors
        is_held_out = time >= 6
        kind = time >= 9
    elif case == "own curves":
        age = rng.random(len(ids))
        X["x"] = age
        spread = 0.1 + age**3
        y = spread * (3 * slopes + 0.3 * errors)
        kind = age > 0.5
        model.set_params(random_effects=["intercept", "x"], covariance="full")
    else:
        # One kind of row has twice the spread.
        kind = arm != sex if "interaction" in case else arm == 1
        y = intercepts + x + (1 + kind) * errors
        if case == "interaction in the model":
            X["both"] = arm * sex
        elif case == "mixture":
            model = QuantileMixtureRegressor(TAU, G=3, m=1, group_col="id", random_state=seed)

    model.fit(X[~is_held_out], y[~is_held_out])
    covered = y[is_held_out] <= model.predict(X[is_held_out])
    return pd.Series(covered).groupby(kind[is_held_out]).mean()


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


def vast_effects_fit(size: float, seed: int) -> VastFit:
    """A random intercept and slope whose standard deviations are ``size`` times the scale."""
    n_groups = 50
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(n_groups), 10)
    X = pd.DataFrame(rng.normal(size=(len(ids), 2)), columns=["x0", "x1"])
    intercepts = rng.normal(size=n_groups)[ids]
    slopes = rng.normal(size=n_groups)[ids]
    # The scale at the median is half the errors' mean size, and so it is 1.
    errors = rng.laplace(scale=2, size=len(ids))
    y = X["x1"] + size * (intercepts + slopes * X["x0"]) + errors

    model = QuantileMixedRegressor(random_effects=["intercept", "x0"]).fit(X, y, groups=ids)
    return VastFit(model.converged_, model.scale_)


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
