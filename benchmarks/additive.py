"""Smooths beside qgam, aqmm and boosting."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import KFold

from benchmarks import peers
from benchmarks.optional_data import optional_data
from benchmarks.section import Section
from benchmarks.tables import Row, mean_and_span, ratio, rounded, share
from benchmarks.timing import Measured, isolated, measure
from lqreg import AdditiveQuantileRegressor, MultiQuantileRegressor, QuantileMixedRegressor
from lqreg._typing import Floats
from lqreg.datasets import _workloads as workloads
from lqreg.datasets import load_motorcycle
from lqreg.model_selection import WithinGroupKFold

QUANTILES = (0.1, 0.5, 0.9)
POINTS = np.linspace(0.01, 0.99, 50)
DATA_SETS = {200: 10, 500: 8, 5_000: 3}  # by the number of rows; qgam is too slow for more
STRESS_SETS = 200
TIMED_QUANTILE = 0.9
NORMAL_95 = 1.96

Predictor = Callable[[pd.DataFrame, pd.DataFrame, float], Floats]  # from train, test and τ


def rmse(estimate: Any, truth: Any) -> float:
    return float(np.sqrt(np.mean((estimate - truth) ** 2)))


def one_cell(n_rows: int, shape: str, errors: str, tau: float) -> dict[str, Any]:
    sets = [workloads.curve(n_rows, shape, errors, seed) for seed in range(DATA_SETS[n_rows])]
    truth = workloads.curve_truth(POINTS, shape, errors, tau)
    model = AdditiveQuantileRegressor(tau, formula="y ~ s(x0)")
    grid = pd.DataFrame({"x0": POINTS})
    bands = [model.fit(data).summary(data).predict_interval(grid) for data in sets]
    curves, _, lower, upper = np.transpose(bands, (2, 0, 1))
    row = {"Our bands cover": np.mean((lower < truth) & (truth < upper))}
    if peers.installed("qgam"):
        theirs, std_errors = peers.qgam(sets, POINTS, tau).result.swapaxes(0, 1)
        row["qgam's cover"] = np.mean(np.abs(theirs - truth) < NORMAL_95 * std_errors)
        row["RMSE over qgam's"] = rmse(curves, truth) / rmse(theirs, truth)
    return row


def accuracy() -> Iterator[Row]:
    for n_rows, n_sets in DATA_SETS.items():
        settings = itertools.product(workloads.CURVES, ("normal", "t3"), QUANTILES)
        cells = pd.DataFrame(Parallel(-1)(delayed(one_cell)(n_rows, *each) for each in settings))
        yield {"Rows": f"{n_rows:,}", "Data sets a cell": n_sets} | {
            name: mean_and_span(column, ratio if "RMSE" in name else share)
            for name, column in cells.items()
        }


# ---- Designs that break an assumption of the first step. Each has the curve sin(2 π x).


class Stress(NamedTuple):
    frame: pd.DataFrame  # with the weights w
    formula: str
    coefficient: str
    truth: Floats  # at each quantile


def _visits(rng: np.random.Generator, n_groups: int, size: int) -> pd.DataFrame:
    """Groups with a time t, an arm, a uniform x, an effect u and a standard normal error e."""
    ids = np.repeat(np.arange(n_groups), size)
    frame = pd.DataFrame({"id": ids, "t": np.tile(np.arange(size), n_groups), "arm": ids % 2})
    frame["x"] = rng.random(len(ids))
    frame["u"] = rng.normal(size=n_groups)[ids]
    frame["e"] = rng.normal(size=len(ids))
    return frame.assign(curve=np.sin(2 * np.pi * frame["x"]), w=1.0)


def skewed_arm(rng: np.random.Generator) -> Stress:
    frame = _visits(rng, 2000, 1)
    skewed = stats.gamma(2, loc=-(2**0.5), scale=2**-0.5)  # with the mean 0 and the variance 1
    errors = np.where(frame["arm"], skewed.ppf(stats.norm.cdf(frame["e"])), frame["e"])
    truth = skewed.ppf(QUANTILES) - stats.norm.ppf(QUANTILES)
    return Stress(frame.assign(y=frame["curve"] + errors), "y ~ arm + s(x)", "arm", truth)


def serial_errors(rng: np.random.Generator) -> Stress:
    frame = _visits(rng, 100, 12)
    correlation = 0.7 ** np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    errors = frame["e"].to_numpy().reshape(100, 12) @ np.linalg.cholesky(correlation).T
    frame["y"] = frame.eval("t / 11 + curve + u") + errors.ravel()
    return Stress(frame, "y ~ t + s(x) + (1 | id)", "t", np.full(3, 1 / 11))


def sampled_on_the_error(rng: np.random.Generator) -> Stress:
    frame = _visits(rng, 4000, 1).eval("y = arm + curve + e")
    chances = np.where(frame["e"] < 0, 0.6, 0.1)
    sampled = frame.assign(w=1 / chances)[rng.random(len(frame)) < chances]
    return Stress(sampled, "y ~ arm + s(x)", "arm", np.ones(3))


def omitted_slope(rng: np.random.Generator) -> Stress:
    frame = _visits(rng, 60, 12).eval("arm = t % 2")
    own_slopes = 1 + rng.normal(size=60)[frame["id"]]
    frame["y"] = own_slopes * frame["arm"] + frame.eval("curve + u + e / 2")
    return Stress(frame, "y ~ arm + s(x) + (1 | id)", "arm", np.ones(3))


def unequal_spread(rng: np.random.Generator) -> Stress:
    frame = _visits(rng, 500, 3).assign(dose=rng.random(1500))
    frame = frame.eval("y = dose + curve + u + (1 + dose) * e")
    return Stress(frame, "y ~ dose + s(x) + (1 | id)", "dose", 1 + stats.norm.ppf(QUANTILES))


def unequal_heavy_tails(rng: np.random.Generator) -> Stress:
    frame = _visits(rng, 500, 3).assign(dose=rng.random(1500), e=rng.standard_t(3, 1500))
    frame = frame.eval("y = dose + curve + u + (1 + dose) * e")
    return Stress(frame, "y ~ dose + s(x) + (1 | id)", "dose", 1 + stats.t.ppf(QUANTILES, 3))


STRESSES = {
    "One arm is skewed; 2,000 rows": skewed_arm,
    "Serial errors; 100 groups of 12": serial_errors,
    "Rows sampled on their error, with weights": sampled_on_the_error,
    "A random slope is left out; 60 groups of 12": omitted_slope,
    "The spread grows; 500 groups of 3": unequal_spread,
    "The same, with t(3) errors": unequal_heavy_tails,
}


def one_stress(design: Callable[[np.random.Generator], Stress], seed: int) -> Floats:
    """By quantile: the coefficient's error, whether it is covered, and the band's coverage."""
    frame, formula, name, truths = design(np.random.default_rng(seed))
    weights = {"sample_weight": frame["w"]}
    multi = MultiQuantileRegressor(AdditiveQuantileRegressor(formula=formula), QUANTILES)
    curve = np.sin(2 * np.pi * POINTS) - frame["curve"].mean()
    outcomes = []
    with warnings.catch_warnings(action="ignore"):  # the checks do notice these designs
        for model, truth in zip(multi.fit(frame, **weights).estimators_, truths, strict=True):
            row = model.summary(frame, **weights).table.loc[name]
            band = model.smooth_effect("x", POINTS)
            in_band = (band["lower"] < curve) & (curve < band["upper"])
            is_covered = row["lower"] < truth < row["upper"]
            outcomes.append([row["estimate"] - truth, is_covered, in_band.mean()])
    return np.array(outcomes)


def stress() -> Iterator[Row]:
    for name, design in STRESSES.items():
        outcomes = Parallel(-1)(delayed(one_stress)(design, seed) for seed in range(STRESS_SETS))
        bias, covered, in_band = np.mean(outcomes, axis=0).T
        yield {
            "Design": name,
            "Bias": ", ".join(f"{value:+.2f}" for value in bias),
            "The interval covers": ", ".join(map(share, covered)),
            "The band covers": ", ".join(map(share, in_band)),
        }


# ---- Speed


def timed_million(n_smooths: int, grouped: bool) -> Measured:
    """With the RMSE of the median's curve as the result."""
    rng = np.random.default_rng(0)
    X = rng.random((1_000_000, n_smooths))
    truth = np.sin(2 * np.pi * X).sum(axis=1)
    y = truth + rng.normal(size=len(X))
    groups = None
    if grouped:
        groups = np.arange(len(X)) // 10
        y += rng.normal(size=len(X) // 10)[groups]
    timed = measure(lambda: AdditiveQuantileRegressor().fit(X, y, groups=groups))
    curve = timed.result.predict(X[:10_000], kind="fixed")
    return timed._replace(result=rmse(curve, truth[:10_000]))


def beside_peers(name: str, data: pd.DataFrame, rivals: list[str]) -> Iterator[Row]:
    """One workload's times, with the RMSE to the true curve."""
    is_grouped = "id" in data
    formula = "y ~ s(x0) + (1 | id)" if is_grouped else "y ~ s(x0)"
    points = data["x0"].to_numpy() if is_grouped else POINTS
    model = AdditiveQuantileRegressor(TIMED_QUANTILE, formula=formula)
    ours = measure(lambda: model.fit(data))
    curve = model.predict(pd.DataFrame({"x0": points}), kind="fixed")

    contenders = {"lqreg": ours._replace(result=curve)}
    for peer in filter(peers.installed, rivals):
        if is_grouped:
            contenders[peer] = peers.grouped_smooth(peer, data, TIMED_QUANTILE)
        else:
            contenders[peer] = peers.qgam([data], points, TIMED_QUANTILE)

    truth = workloads.curve_truth(points, "sine", "normal", TIMED_QUANTILE)
    for contender, timed in contenders.items():
        yield {
            "Workload": name,
            "Contender": contender,
            "Seconds": rounded(timed.seconds),
            "Over lqreg's": ratio(timed.seconds / ours.seconds),
            "RMSE": rounded(rmse(timed.result.ravel()[: len(points)], truth)),
        }


def speed() -> Iterator[Row]:
    yield from beside_peers('`curve(5000, "sine")`', workloads.curve(5_000, "sine"), ["qgam"])

    grouped = workloads.curve(1_000, "sine").assign(id=np.repeat(np.arange(100), 10))
    grouped["y"] += np.random.default_rng(1).normal(size=100)[grouped["id"]]
    yield from beside_peers("A smooth and 100 groups of 10", grouped, ["qgam", "aqmm"])

    for name, fit in [
        ("A million rows and four smooths, at the median", partial(timed_million, 4, False)),
        ("A million rows in groups of 10, and one smooth", partial(timed_million, 1, True)),
    ]:
        seconds, megabytes, error = isolated(fit)
        yield {
            "Workload": name,
            "Contender": "lqreg",
            "Seconds": rounded(seconds),
            "RMSE": rounded(error),
            "Extra MB": rounded(megabytes),
        }


# ---- Real data


def held_out(data: pd.DataFrame, folds: Any, predictors: dict[str, Predictor]) -> Row:
    """Each contender's mean pinball loss, at each quantile."""

    def loss(predict: Predictor, tau: float) -> float:
        predicted = np.empty(len(data))
        for train, test in folds:
            predicted[test] = predict(data.iloc[train], data.iloc[test], tau)
        return mean_pinball_loss(data["y"], predicted, alpha=tau)

    return {
        name: ", ".join(f"{loss(predict, tau):.3g}" for tau in QUANTILES)
        for name, predict in predictors.items()
    }


def with_estimator(make: Callable[[float], Any], columns: list[str]) -> Predictor:
    return lambda train, test, tau: make(tau).fit(train[columns], train["y"]).predict(test[columns])


def boosting(tau: float) -> Any:
    return HistGradientBoostingRegressor(loss="quantile", quantile=tau, random_state=0)


def with_qgam(train: pd.DataFrame, test: pd.DataFrame, tau: float) -> Floats:
    ((curve, _std_errors),) = peers.qgam([train], test["x0"], tau).result
    return curve


def real_data() -> Iterator[Row]:
    """Held-out pinball loss over five folds; those of the CD4 data are within its groups."""
    predictors = {
        "Additive": with_estimator(AdditiveQuantileRegressor, ["x0"]),
        "Boosting": with_estimator(boosting, ["x0"]),
    }
    if peers.installed("qgam"):
        predictors["qgam"] = with_qgam
    for name, data, columns in [
        ("Motorcycle", load_motorcycle(), {"times": "x0", "accel": "y"}),
        ("`abdom`", optional_data("abdom"), {"x": "x0"}),
        ("`dbbmi`", optional_data("dbbmi"), {"age": "x0", "bmi": "y"}),
    ]:
        if data is not None:
            folds = list(KFold(5, shuffle=True, random_state=0).split(data))
            yield {"Data": name, **held_out(data.rename(columns=columns), folds, predictors)}

    cd4 = optional_data("cd4")
    if cd4 is None:
        return
    cd4 = cd4.rename(columns={"sbj.id": "id", "count": "y"})
    covariates = ["time", "age", "packs", "partners", "drugs", "cesd"]
    with_ids = [*covariates, "id"]
    predictors = {
        "Additive": with_estimator(partial(AdditiveQuantileRegressor, group_col="id"), with_ids),
        "Boosting": with_estimator(boosting, covariates),
        "Linear mixed model": with_estimator(
            partial(QuantileMixedRegressor, group_col="id"), with_ids
        ),
    }
    folds = list(WithinGroupKFold(5, group_col="id").split(cd4))
    yield {"Data": "CD4", **held_out(cd4, folds, predictors)}


SECTIONS = {
    "smooths-accuracy": Section(accuracy, peers=("qgam",)),
    "smooths-stress": Section(stress),
    "smooths-real": Section(real_data, peers=("qgam",), data=("cd4", "abdom", "dbbmi")),
    "smooths-speed": Section(speed, timed=True, peers=("qgam", "aqmm")),
}
