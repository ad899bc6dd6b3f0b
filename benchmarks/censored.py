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
    """(quantiles, coefficients). The errors are (1 + x0) e, so the first two grow with Φ⁻¹(τ)."""
    grows = np.array([1, 1, 0, 0, 0, 0])
    return 1 + np.outer(stats.norm.ppf(quantiles), grows)


def arguments(data: pd.DataFrame) -> dict[str, Any]:
    return {"X": covariates(data), "y": data["y"], "observed": data["observed"]}


def many(quantiles: list[float], **options: Any) -> MultiQuantileRegressor:
    return MultiQuantileRegressor(CensoredQuantileRegressor(**options), quantiles)


def coefficients(model: MultiQuantileRegressor) -> Any:
    return np.column_stack([model.intercept_, model.coef_])


def bias() -> Iterator[Row]:
    """The true values are drawn as ``workloads.censored`` draws them, under other limits."""
    n_rows = 100_000
    quantiles = [*QUANTILES, 0.9]
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((n_rows, 5))).add_prefix("x")
    noise = (1 + X["x0"]) * rng.normal(size=n_rows)
    event = 1 + X.sum(axis=1) + noise
    for name, limit in [
        ("Independent", rng.normal(5.5, 2, n_rows)),
        ("Independent and early", rng.normal(3.5, 2, n_rows)),
        ("Growing with x1", rng.normal(2 + 5 * X["x1"], 2)),
        ("Going with the true value", rng.normal(3.5 + 0.6 * event, 2)),
    ]:
        y = np.minimum(event, limit)
        row = {"Limits": name, "Censored": f"{(event > limit).mean():.0%}"}
        for heading, method in METHODS.items():
            model = many(quantiles, method=method).fit(X, y, observed=event <= limit)
            errors = np.abs(coefficients(model) - truth(quantiles)).max(axis=1)
            highest_fit = model.predict(X)[:, -1]
            row[f"{heading}: largest error"] = ", ".join(map(fixed, errors))
            row[f"{heading}: share below the 0.9 fit"] = fixed((event <= highest_fit).mean())
        yield row


def covered(n_rows: int, seed: int) -> Any:
    """Whether each interval covers: (quantiles, coefficients)."""
    given = arguments(workloads.censored(n_rows, seed))
    model = many(QUANTILES).fit(**given)
    table = model.summary(**given, n_resamples=60, random_state=seed).table
    true_coefs = truth(QUANTILES).ravel()
    covers = (table["lower"] <= true_coefs) & (true_coefs <= table["upper"])
    return covers.to_numpy().reshape(len(QUANTILES), -1)


def intervals() -> Iterator[Row]:
    n_sets = 400
    n_rows = 1_000
    coverage = np.mean(over_seeds(covered, n_sets, n_rows), axis=0)
    for tau, of_coefs in zip(QUANTILES, coverage, strict=True):
        yield {
            "Quantile": tau,
            "On average": share(of_coefs.mean()),
            "Each coefficient": span(of_coefs, share),
        }


def speed() -> Iterator[Row]:
    """Both of crq's methods fit a whole path, so lqreg's three quantiles are like for like."""
    data = workloads.censored(10_000)
    runs = {}  # each result is the coefficients: (quantiles, coefficients)
    for name, method in [("lqreg", "peng_huang"), ("lqreg, Laplace", "laplace")]:
        model = many(QUANTILES, method=method)
        measured = measure(partial(model.fit, **arguments(data)))
        runs[name] = measured._replace(result=coefficients(model))

    if peers.installed("quantreg"):
        formula = f"survival::Surv(y, observed) ~ {' + '.join(covariates(data))}"
        for method in ("PengHuang", "Portnoy"):
            call = f'crq({formula}, data = d, method = "{method}")'
            measured = peers.run_r("quantreg", data, call, "coef(fit, 1:3 / 4)", repeats=1)
            coefs = measured.result.reshape(len(QUANTILES), -1)
            runs[f"crq, {method}"] = measured._replace(result=coefs)

    for name, run in runs.items():
        yield {
            "Contender": name,
            "Seconds": rounded(run.seconds),
            "Over lqreg's": ratio(run.seconds / runs["lqreg"].seconds),
            "Largest error": fixed(np.abs(run.result - truth(QUANTILES)).max()),
        }


SECTIONS = {
    "censored-bias": Section(bias),
    "censored-intervals": Section(intervals),
    "censored-speed": Section(speed, timed=True, peers=("quantreg",)),
}
