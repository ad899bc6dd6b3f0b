"""Slopes that differ by quantile: the debiased model beside the mixed one."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.section import Section
from benchmarks.simulation import ERROR_NAMES, over_seeds
from benchmarks.tables import Row, fixed, mean_and_largest, ratio, rounded, share, span
from lqreg import (
    DebiasedQuantileMixedRegressor,
    LaplaceQuantileRegressor,
    MultiQuantileRegressor,
    QuantileMixedRegressor,
)
from lqreg.datasets._workloads import covariates, spread_truth, unequal_spread

QUANTILES = (0.1, 0.5, 0.9)
ERRORS = ("normal", "t3", "chi2", "upper_tail")
N_SETS = 200


def two_step(data: pd.DataFrame, y: Any, tau: float) -> tuple[Any, Any, Any]:
    """The mixed model, its centred effects, and the plain regression of y less those."""
    X = covariates(data).to_numpy()
    mixed = QuantileMixedRegressor(tau, effects_predictor="blp").fit(X, y, groups=data["id"])
    effects = mixed.random_effects_[:, 0] - mixed.random_effects_.mean()
    return mixed, effects, LaplaceQuantileRegressor(tau).fit(X, y - effects[data["id"]])


def rivals(data: pd.DataFrame, tau: float, seed: int) -> tuple[float, float]:
    """The slope of x0 in the mixed model, and after the adjustment of Battagliola et al. (2022).

    That subtracts the mean error of the two steps over resamples, with the effects drawn anew and
    a wild bootstrap of the residuals. Its bias is the same for any number of them, so one is used.
    """
    rng, ids, y = np.random.default_rng([seed, 1]), data["id"].to_numpy(), data["y"].to_numpy()
    mixed, effects, plain = two_step(data, y, tau)
    fitted = plain.predict(covariates(data).to_numpy())
    signs = np.where(rng.random(len(y)) < tau, -2 * tau, 2 * (1 - tau))
    drawn = (
        fitted + rng.choice(effects, len(effects))[ids] + signs * np.abs(y - fitted - effects[ids])
    )
    return mixed.coef_[0], 2 * plain.coef_[0] - two_step(data, drawn, tau)[2].coef_[0]


def one_data_set(
    data: pd.DataFrame, truths: Any, seed: int, compare: bool, **options: Any
) -> list[dict[str, Any]]:
    X, given = covariates(data), {"groups": data["id"]}
    model = MultiQuantileRegressor(DebiasedQuantileMixedRegressor(**options), QUANTILES)
    table = model.fit(X, data["y"], **given).summary(X, data["y"], **given).table
    rows = []
    for tau, truth in zip(QUANTILES, truths, strict=True):
        estimate, _, lower, upper, _ = table.loc[tau].to_numpy()[:3].T
        covered = dict(
            zip(("intercept", "x0", "x1"), (lower < truth) & (truth < upper), strict=True)
        )
        rows.append(
            {"quantile": tau, "bias": estimate[1] - truth[1]}
            | {f"covers {name}": hit for name, hit in covered.items()}
        )
        if compare:
            rows[-1] |= zip(
                ("mixed bias", "adjusted bias"), rivals(data, tau, seed) - truth[1], strict=True
            )
    return rows


def cell(
    draw: Callable[..., pd.DataFrame],
    errors: str,
    n_sets: int,
    compare: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """The means over data sets, by quantile."""
    truths = spread_truth(errors, np.array(QUANTILES)).T

    found = over_seeds(
        lambda seed: one_data_set(draw(seed=seed), truths, seed, compare, **options), n_sets
    )
    return pd.DataFrame(itertools.chain(*found)).groupby("quantile").mean()


def bias() -> Iterator[Row]:
    """Over the errors, the placings of x0 and the quantiles: the mean and the worst cell."""
    headings = {
        "bias": "Debiased bias",
        "mixed bias": "Mixed bias",
        "adjusted bias": "Adjusted bias",
    }
    for n_groups, size in [(500, 2), (500, 3), (500, 5), (500, 10), (100, 5), (30, 5)]:
        cells = pd.concat(
            cell(
                partial(unequal_spread, n_groups, size, errors, by_group=by_group),
                errors,
                N_SETS,
                compare=n_groups == 500,
            )
            for errors, by_group in itertools.product(ERRORS, (False, True))
        )
        slopes = cells[["covers x0", "covers x1"]]
        yield {
            "Groups x rows": f"{n_groups} x {size}",
            **{
                headings[name]: mean_and_largest(column.abs(), rounded)
                for name, column in cells.filter(like="bias").items()
            },
            "Slopes covered": share(slopes.mean(axis=None)),
            "In the worst cell": share(slopes.min(axis=None)),
            "Intercept covered": share(cells["covers intercept"].mean()),
        }


def price_and_warning(
    growth: float, size: int, by_group: bool, tau: float, seed: int
) -> tuple[float, float, bool]:
    data = unequal_spread(500, size, growth=growth, by_group=by_group, seed=seed)
    X, y, given = covariates(data), data["y"], {"groups": data["id"]}
    truth, mixed = (
        spread_truth("normal", tau, growth)[1],
        QuantileMixedRegressor(tau).fit(X, y, **given),
    )
    warned = "Caution: The spread of y" in repr(mixed.summary(X, y, **given))
    debiased = DebiasedQuantileMixedRegressor(tau).fit(X, y, **given)
    return (debiased.coef_[0] - truth) ** 2, (mixed.coef_[0] - truth) ** 2, warned


def price() -> Iterator[Row]:
    """The RMSE of x0's slope over the mixed model's, and how often the latter warns."""
    for spreads, growth, sizes, quantiles in [
        ("Equal", 0.0, (2, 3, 5, 10), QUANTILES),
        ("Unequal", 1.0, (3,), (0.9,)),
    ]:
        ours, mixed, warned = np.transpose(
            [
                np.mean(over_seeds(price_and_warning, N_SETS, growth, *setting), axis=0)
                for setting in itertools.product(sizes, (False, True), quantiles)
            ]
        )
        yield {
            "Spreads": spreads,
            "Rows a group": span(sizes, str),
            "Quantiles": span(quantiles, str),
            "Debiased RMSE over mixed": span(np.sqrt(ours / mixed), ratio),
            "The mixed model warns": span(warned, share),
        }


def altered(case: str, seed: int) -> pd.DataFrame:
    """500 groups of 3 with normal errors, but for one change."""
    rng = np.random.default_rng([seed, 2])
    n_groups = 20_000 if case.startswith("20,000") else 500
    sizes = {"Sizes from 1 to 30": rng.integers(1, 31, n_groups), "A random slope, 5 rows": 5}
    data = unequal_spread(n_groups, sizes.get(case, 3), CASES[case], seed=seed)
    y, u, x0, x1, ids = (data[name].to_numpy() for name in ("y", "u", "x0", "x1", "id"))
    location = 1 + x0 + x1 + u
    responses = {
        "A random slope, 5 rows": y + rng.normal(size=n_groups)[ids] * x0,
        "t(3) effects": y - u + rng.standard_t(3, n_groups)[ids],
        "χ² effects": y - u + rng.chisquare(2, n_groups)[ids] / 2 - 1,
        "A spread that differs by group": location
        + (y - location) * rng.lognormal(0, 0.5, n_groups)[ids],
        "Effects that depend on x0": y + 3 * (np.bincount(ids, x0) / np.bincount(ids) - 0.5)[ids],
        "Responses rounded to whole numbers": y.round(),
    }
    return data.assign(y=responses.get(case, y))


CASES = {
    **{f"20,000 groups, {ERROR_NAMES[errors]} errors": errors for errors in ERRORS},
    "A random slope, 5 rows": "normal",
    "t(3) effects": "normal",
    "χ² effects": "normal",
    "Sizes from 1 to 30": "normal",
    "A spread that differs by group": "normal",
    "Effects that depend on x0": "normal",
    "Responses rounded to whole numbers": "normal",
    "Cauchy errors": "cauchy",
}


def other_designs() -> Iterator[Row]:
    for case, errors in CASES.items():
        effects = ["intercept", "x0"] if "slope" in case else ["intercept"]
        n_sets = 10 if case.startswith("20,000") else N_SETS
        found = cell(partial(altered, case), errors, n_sets, random_effects=effects)
        yield {
            "Case": case,
            **{f"Bias at {tau}": fixed(value) for tau, value in found["bias"].items()},
            "Slope covered": share(found["covers x0"].mean()) if n_sets == N_SETS else "",
        }


SECTIONS = {
    "debiased-bias": Section(bias),
    "debiased-price": Section(price),
    "debiased-designs": Section(other_designs),
}
