"""Nested and crossed factors."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import mean_pinball_loss

from benchmarks import peers
from benchmarks.section import Section
from benchmarks.simulation import ERROR_NAMES, over_seeds
from benchmarks.tables import Row, change, fixed, mean_and_largest, ratio, rounded, share
from benchmarks.timing import Measured, isolated, measure
from lqreg import DebiasedQuantileMixedRegressor, QuantileMixedRegressor
from lqreg.datasets import _workloads as workloads
from lqreg.datasets._workloads import covariates

MODELS = {"Mixed": QuantileMixedRegressor, "Debiased": DebiasedQuantileMixedRegressor}
FORMULA = "y ~ x0 + x1 + x2 + (1 | a) + (1 | b)"
SPEED_TAU = 0.75


class Quality(NamedTuple):
    log_likelihood: float
    stds: str  # of each factor's effects, as the table shows them


def timed_fit(factors: list[str], name: str, *shape: int) -> Measured:
    """The result is a ``Quality``. A third factor, "region", holds ten sites of ``nested``."""
    data = getattr(workloads, name)(*shape)
    if "region" in factors:
        data["region"] = data["site"] // 10
        effects = np.random.default_rng(2).normal(size=len(data))
        data["y"] += effects[data["region"]]
    X = covariates(data).join(data[factors])
    measured = measure(
        lambda: QuantileMixedRegressor(SPEED_TAU, group_col=factors).fit(X, data["y"])
    )

    model = measured.result
    stds = ", ".join(fixed(term.cov.item() ** 0.5) for term in model.random_terms_.values())
    if not model.converged_:
        stds += " (not converged)"
    return measured._replace(result=Quality(model.log_likelihood_, stds))


def timed_gpboost(*shape: int) -> Measured:
    """The result is our log-likelihood at gpboost's estimates."""
    data = workloads.crossed(*shape)
    measured = peers.gpboost(data, [], SPEED_TAU, ["a", "b"])
    intercept, *coef, variance_a, variance_b, scale = measured.result
    init = {
        "intercept": intercept,
        "coef": coef,
        "scale": scale,
        "random_cov": {"a": [[variance_a]], "b": [[variance_b]]},
    }
    judge = QuantileMixedRegressor(SPEED_TAU, init=init, max_iter=0)
    judge.fit(covariates(data), data["y"], groups=data[["a", "b"]])
    return measured._replace(result=judge.log_likelihood_)


def speed() -> Iterator[Row]:
    for name, shape, factors, with_peer in [
        ("crossed", (10_000, 500, 50), ["a", "b"], True),
        ("crossed", (100_000, 5_000, 500), ["a", "b"], True),
        ("crossed", (1_000_000, 50_000, 20_000), ["a", "b"], False),
        ("nested", (1_000, 100, 10), ["id", "site"], False),
        ("nested", (1_000, 100, 10), ["id", "site", "region"], False),
    ]:
        ours = isolated(timed_fit, factors, name, *shape)
        row = {
            "Workload": f"`{name}{shape}`",
            "Factors": len(factors),
            "Seconds": rounded(ours.seconds),
            "Extra MB": rounded(ours.megabytes),
            "Standard deviations": ours.result.stds,
        }
        if with_peer and peers.installed("gpboost"):
            theirs = isolated(timed_gpboost, *shape)
            gain = ours.result.log_likelihood - theirs.result
            row["gpboost's time over ours"] = ratio(theirs.seconds / ours.seconds)
            row["Log-likelihood above gpboost's"] = rounded(gain)
        yield row


def two_factors(
    design: str, n_first: int, n_second: int, size: int, errors: str, seed: int
) -> pd.DataFrame:
    """Unit slopes on x0, which varies by row; x1, of the factor a; and x2, of the factor b."""
    rng = np.random.default_rng(seed)
    a = np.repeat(np.arange(n_first), size)
    n_rows = len(a)
    b = a % n_second if design == "nested" else rng.integers(n_second, size=n_rows)
    x0 = rng.normal(size=n_rows)
    x1 = rng.normal(size=n_first)[a]
    x2 = 1.0 * (b % 2)

    noise = rng.normal(size=n_rows) if errors == "normal" else rng.chisquare(2, n_rows) / 2
    effects_of_a = rng.normal(size=n_first)
    effects_of_b = rng.normal(size=n_second)
    fixed_part = x0 + x1 + x2
    y = fixed_part + effects_of_a[a] + effects_of_b[b] + noise
    return pd.DataFrame({"y": y, "x0": x0, "x1": x1, "x2": x2, "a": a, "b": b})


def covered(model: str, tau: float, *arguments: Any) -> pd.Series:
    """Whether each slope's interval covers, on the data ``two_factors(*arguments)``."""
    data = two_factors(*arguments)
    summary = MODELS[model](tau, formula=FORMULA).fit(data).summary(data)
    slopes = summary.table.loc[["x0", "x1", "x2"]]
    return (slopes["lower"] < 1) & (slopes["upper"] > 1)


def intervals() -> Iterator[Row]:
    shapes = [
        ("nested", 100, 20, 5, "normal"),
        ("nested", 200, 50, 3, "chi2"),
        ("crossed", 40, 20, 20, "normal"),
        ("crossed", 150, 20, 4, "chi2"),
    ]
    for shape, tau in itertools.product(shapes, (0.5, 0.9)):
        design, n_first, n_second, size, errors = shape
        row = {
            "Design": design.capitalize(),
            "Levels of a, b": f"{n_first}, {n_second}",
            "Rows in a": size,
            "Errors": ERROR_NAMES[errors],
            "Quantile": tau,
        }
        for model in MODELS:
            shares = np.mean(over_seeds(covered, 300, model, tau, *shape), axis=0)
            row[model] = ", ".join(map(share, shares))
        yield row


def held_out_scores(design: str, errors: str, tau: float) -> Iterator[dict[str, Any]]:
    """Each model's scores, for each pattern of known and new labels.

    A quarter of the levels of a are held out, a third of those of b, and a third of the other rows.
    """
    data = two_factors(design, 4_000, 1_000, 6, errors, seed=0)
    is_new_b = data["b"] % 3 == 0
    is_new_a = data["a"] < 1_000
    if design == "nested":
        is_new_a |= is_new_b
    is_held_out = is_new_a | is_new_b | (data.index % 3 == 0)
    train = data[~is_held_out]
    test = data[is_held_out]
    patterns = [is_new_b[is_held_out], is_new_a[is_held_out]]

    rival = None
    if peers.installed("gpboost"):
        rival = peers.gpboost_predict(train, test, ["x0", "x1", "x2"], [], tau, ["a", "b"])
    for name, model in MODELS.items():
        predicted = model(tau, formula=FORMULA).fit(train).predict(test)
        for _, rows in test.assign(ours=predicted, rival=rival).groupby(patterns):
            coverage = (rows["y"] <= rows["ours"]).mean()
            scores = {"model": name, "coverage error": abs(coverage - tau)}
            if rival is not None:
                our_loss = mean_pinball_loss(rows["y"], rows["ours"], alpha=tau)
                their_loss = mean_pinball_loss(rows["y"], rows["rival"], alpha=tau)
                scores["loss over gpboost's"] = our_loss / their_loss
            yield scores


def fitted_slopes(design: str, seed: int) -> dict[str, float]:
    """Each model's slope of x0 at 0.9, on ``unequal_spread`` with a second factor of 30 levels."""
    n_levels = 30
    data = workloads.unequal_spread(600, 3, seed=seed)
    rng = np.random.default_rng([seed, 1])
    if design == "nested":
        data["b"] = data["id"] % n_levels
    else:
        data["b"] = rng.integers(n_levels, size=len(data))
    effects = rng.normal(size=n_levels)
    y = data["y"] + effects[data["b"]]

    slopes = {}
    for name, model in MODELS.items():
        fitted = model(0.9).fit(covariates(data), y, groups=data[["id", "b"]])
        slopes[name], _ = fitted.coef_
    return slopes


def accuracy() -> Iterator[Row]:
    """The bias of x0's slope at 0.9 with unequal spreads, and the held-out predictions."""
    designs = ("nested", "crossed")
    _, true_slope, _ = workloads.spread_truth("normal", 0.9)
    biases = {}
    for design in designs:
        slopes = pd.DataFrame(over_seeds(fitted_slopes, 200, design))
        biases[design] = slopes.mean(skipna=False) - true_slope

    cases = itertools.product(designs, ("normal", "chi2"), (0.1, 0.5, 0.9))
    all_scores = pd.DataFrame(scores for case in cases for scores in held_out_scores(*case))
    for name, scores in all_scores.groupby("model", sort=False):
        row = {"Model": name}
        for design in designs:
            row[f"Bias, {design}"] = fixed(biases[design][name])
        row["Error of coverage"] = mean_and_largest(scores["coverage error"], share)
        if "loss over gpboost's" in scores:
            row["Loss against gpboost's"] = mean_and_largest(scores["loss over gpboost's"], change)
        yield row


SECTIONS = {
    "factors-speed": Section(speed, timed=True, peers=("gpboost",)),
    "factors-intervals": Section(intervals),
    "factors-accuracy": Section(accuracy, peers=("gpboost",)),
}
