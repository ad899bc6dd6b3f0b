"""A censored response: bias, coverage and speed."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import peers
from benchmarks.section import Section
from benchmarks.simulation import over_seeds
from benchmarks.tables import Row, fixed, ratio, rounded, share, span
from benchmarks.timing import measure
from lqreg import CensoredQuantileRegressor, MultiQuantileRegressor
from lqreg.datasets import _workloads as workloads
from lqreg.datasets._workloads import covariates

QUANTILES = [0.25, 0.5, 0.75]
METHODS = {"Peng and Huang": "peng_huang", "Laplace": "laplace"}


def truth(quantiles: list[float]) -> Any:
    return 1 + np.outer(stats.norm.ppf(quantiles), np.arange(6) < 2)


def arguments(data: pd.DataFrame) -> dict[str, Any]:
    return {"X": covariates(data), "y": data["y"], "observed": data["observed"]}


def many(quantiles: list[float], **options: Any) -> MultiQuantileRegressor:
    return MultiQuantileRegressor(CensoredQuantileRegressor(**options), quantiles)


def coefficients(model: MultiQuantileRegressor) -> Any:
    return np.column_stack([model.intercept_, model.coef_])


def bias() -> Iterator[Row]:
    """The true values are drawn as ``workloads.censored`` draws them, under other limits."""
    rng, quantiles = np.random.default_rng(0), [*QUANTILES, 0.9]
    X = pd.DataFrame(rng.random((100_000, 5))).add_prefix("x")
    true = 1 + X.sum(axis=1) + (1 + X["x0"]) * rng.normal(size=len(X))
    for name, limit in [
        ("Independent", rng.normal(5.5, 2, len(X))),
        ("Independent and early", rng.normal(3.5, 2, len(X))),
        ("Growing with x1", rng.normal(2 + 5 * X["x1"], 2)),
        ("Going with the true value", rng.normal(3.5 + 0.6 * true, 2)),
    ]:
        given = {"X": X, "y": np.minimum(true, limit), "observed": true <= limit}
        row = {"Limits": name, "Censored": f"{(true > limit).mean():.0%}"}
        for heading, method in METHODS.items():
            model = many(quantiles, method=method).fit(**given)
            reached = (true.to_numpy()[:, None] <= model.predict(X)).mean(axis=0)
            errors = np.abs(coefficients(model) - truth(quantiles)).max(axis=1)
            row[f"{heading}: largest error"] = ", ".join(map(fixed, errors))
            row[f"{heading}: share below the 0.9 fit"] = fixed(reached[-1])
        yield row


def covered(n_rows: int, seed: int) -> Any:
    given = arguments(workloads.censored(n_rows, seed))
    table = many(QUANTILES).fit(**given).summary(**given, n_resamples=60, random_state=seed).table
    return (
        (table["lower"] <= truth(QUANTILES).ravel()) & (truth(QUANTILES).ravel() <= table["upper"])
    ).to_numpy()


def intervals() -> Iterator[Row]:
    shares = np.mean(over_seeds(covered, 400, 1_000), axis=0).reshape(len(QUANTILES), -1)
    for tau, found in zip(QUANTILES, shares, strict=True):
        yield {
            "Quantile": tau,
            "On average": share(found.mean()),
            "Each coefficient": span(found, share),
        }


def speed() -> Iterator[Row]:
    """Both of crq's methods fit a whole path, so lqreg's three quantiles are like for like."""
    data, seconds = workloads.censored(10_000), {}

    def row(name: str, found: float, coefs: Any) -> Row:
        seconds[name] = found
        return {
            "Contender": name,
            "Seconds": rounded(found),
            "Over lqreg's": ratio(found / seconds["lqreg"]),
            "Largest error": fixed(np.abs(coefs - truth(QUANTILES)).max()),
        }

    for name, method in [("lqreg", "peng_huang"), ("lqreg, Laplace", "laplace")]:
        found = measure(partial(many(QUANTILES, method=method).fit, **arguments(data)))
        yield row(name, found.seconds, coefficients(found.result))
    for method in ("PengHuang", "Portnoy") if peers.version("quantreg") else ():
        model = f"survival::Surv(y, observed) ~ {' + '.join(covariates(data))}"
        call, result = f'crq({model}, data = d, method = "{method}")', "coef(fit, 1:3 / 4)"
        found = peers.run_r("quantreg", data, call, result, repeats=1)
        yield row(f"crq, {method}", found.seconds, found.result.reshape(len(QUANTILES), -1))


SECTIONS = {
    "censored-bias": Section(bias),
    "censored-intervals": Section(intervals),
    "censored-speed": Section(speed, timed=True, peers=("quantreg",)),
}
