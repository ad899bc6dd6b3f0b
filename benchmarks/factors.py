"""Nested and crossed factors."""

import itertools
from collections.abc import Iterator
from typing import Any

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


def workload(name: str, *shape: int) -> pd.DataFrame:
    data = getattr(workloads, name)(*shape)
    if name == "nested":  # a third level, for those who ask for it
        regions = data["site"] // 10
        data = data.assign(
            region=regions, y3=data["y"] + np.random.default_rng(2).normal(size=len(data))[regions]
        )
    return data


def timed_fit(groups: list[str], name: str, *shape: int) -> Measured:
    data = workload(name, *shape)
    X, y = covariates(data).join(data[groups]), data["y3" if "region" in groups else "y"]
    found = measure(lambda: QuantileMixedRegressor(0.75, group_col=groups).fit(X, y))
    stds = ", ".join(fixed(term.cov.item() ** 0.5) for term in found.result.random_terms_.values())
    stds += "" if found.result.converged_ else " (not converged)"
    return found._replace(result=(found.result.log_likelihood_, stds))


def timed_gpboost(*shape: int) -> Measured:
    data = workloads.crossed(*shape)
    found = peers.gpboost(data, [], 0.75, ["a", "b"])
    intercept, *coef, first, second, scale = found.result
    init = {
        "intercept": intercept,
        "coef": coef,
        "scale": scale,
        "random_cov": {"a": [[first]], "b": [[second]]},
    }
    model = QuantileMixedRegressor(0.75, init=init, max_iter=0)
    return found._replace(
        result=model.fit(covariates(data), data["y"], groups=data[["a", "b"]]).log_likelihood_
    )


def speed() -> Iterator[Row]:
    beside_gpboost = [(10_000, 500, 50), (100_000, 5_000, 500)]
    jobs = [
        (["a", "b"], "crossed", shape) for shape in [*beside_gpboost, (1_000_000, 50_000, 20_000)]
    ]
    jobs += [(["id", "site", "region"][:depth], "nested", (1_000, 100, 10)) for depth in (2, 3)]
    for groups, name, shape in jobs:
        seconds, megabytes, (log_likelihood, stds) = isolated(timed_fit, groups, name, *shape)
        row = {
            "Workload": f"`{name}{shape}`",
            "Factors": len(groups),
            "Seconds": rounded(seconds),
            "Extra MB": rounded(megabytes),
            "Standard deviations": stds,
        }
        if shape in beside_gpboost and peers.installed("gpboost"):
            peer = isolated(timed_gpboost, *shape)
            row["gpboost's time over ours"] = ratio(peer.seconds / seconds)
            row["Log-likelihood above gpboost's"] = rounded(log_likelihood - peer.result)
        yield row


def two_factors(
    design: str, n_first: int, n_second: int, size: int, errors: str, seed: int
) -> pd.DataFrame:
    """Unit slopes on x0, which varies by row; x1, of the factor a; and x2, of the factor b."""
    rng = np.random.default_rng(seed)
    a = np.repeat(np.arange(n_first), size)
    b = a % n_second if design == "nested" else rng.integers(n_second, size=len(a))
    X = {"x0": rng.normal(size=len(a)), "x1": rng.normal(size=n_first)[a], "x2": 1.0 * (b % 2)}
    noise = rng.normal(size=len(a)) if errors == "normal" else rng.chisquare(2, len(a)) / 2
    y = sum(X.values()) + rng.normal(size=n_first)[a] + rng.normal(size=n_second)[b] + noise
    return pd.DataFrame({"y": y, **X, "a": a, "b": b})


def covered(model: str, tau: float, *arguments: Any) -> Any:
    data = two_factors(*arguments)
    table = MODELS[model](tau, formula=FORMULA).fit(data).summary(data).table
    return ((table["lower"] < 1) & (table["upper"] > 1))[1:4]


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


def held_out() -> pd.DataFrame:
    """A third of each factor's levels, and of the other rows, is held out."""
    rows = []
    for design, errors, tau in itertools.product(
        ("nested", "crossed"), ("normal", "chi2"), (0.1, 0.5, 0.9)
    ):
        data = two_factors(design, 4_000, 1_000, 6, errors, 0)
        new_b = data["b"] % 3 == 0
        new_a = (data["a"] // 1_000 == 0) | (new_b & (design == "nested"))
        held = new_a | new_b | (data.index % 3 == 0)
        train, test, mix = data[~held], data[held], (new_a + 2 * new_b)[held]
        rival = None
        if peers.installed("gpboost"):
            rival = peers.gpboost_predict(train, test, ["x0", "x1", "x2"], [], tau, ["a", "b"])
        for name, model in MODELS.items():
            predicted = model(tau, formula=FORMULA).fit(train).predict(test)
            for _, part in test.assign(ours=predicted, rival=rival).groupby(mix):
                rows.append(
                    {"model": name, "coverage error": abs((part["y"] <= part["ours"]).mean() - tau)}
                )
                if rival is not None:
                    ours, theirs = (
                        mean_pinball_loss(part["y"], part[key], alpha=tau)
                        for key in ("ours", "rival")
                    )
                    rows[-1]["loss over gpboost's"] = ours / theirs
    return pd.DataFrame(rows)


def slopes(design: str, seed: int) -> list[float]:
    data, rng = workloads.unequal_spread(600, 3, seed=seed), np.random.default_rng([seed, 1])
    data["b"] = data["id"] % 30 if design == "nested" else rng.integers(30, size=len(data))
    y = data["y"] + rng.normal(size=30)[data["b"]]
    return [
        model(0.9).fit(covariates(data), y, groups=data[["id", "b"]]).coef_[0]
        for model in MODELS.values()
    ]


def accuracy() -> Iterator[Row]:
    """The bias of x0's slope at 0.9 with unequal spreads, and the held-out predictions."""
    truth, found = workloads.spread_truth("normal", 0.9)[1], held_out()
    biases = {
        design: np.mean(over_seeds(slopes, 200, design), axis=0) - truth
        for design in ("nested", "crossed")
    }
    for k, name in enumerate(MODELS):
        part = found[found["model"] == name]
        row = {"Model": name} | {
            f"Bias, {design}": fixed(bias[k]) for design, bias in biases.items()
        }
        row["Error of coverage"] = mean_and_largest(part["coverage error"], share)
        if "loss over gpboost's" in part:
            row["Loss against gpboost's"] = mean_and_largest(part["loss over gpboost's"], change)
        yield row


SECTIONS = {
    "factors-speed": Section(speed, timed=True, peers=("gpboost",)),
    "factors-intervals": Section(intervals),
    "factors-accuracy": Section(accuracy, peers=("gpboost",)),
}
