"""The error and cost of each way to integrate."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from benchmarks.section import Section
from benchmarks.tables import Row, fixed, rounded
from benchmarks.timing import measure
from lqreg import QuantileMixedRegressor
from lqreg.datasets import _workloads as workloads
from lqreg.datasets import load_orthodont

METHODS = [
    ("ep", None),
    ("product", 7),
    ("product", 31),
    ("adaptive", 7),
    ("adaptive", 15),
    ("adaptive", 31),
    ("sparse", 5),
    ("sparse", 9),
    ("nested", 5),
    ("nested", 9),
]
ALL_TERMS = ["intercept", "age_c", "female", "age_c_female"]
# Table 2 of Geraci (2014): log-likelihoods with nK = 9 at the quartiles.
TABLE_2 = [
    (ALL_TERMS, "identity", (-242.73, -224.33, -239.72)),
    (ALL_TERMS, "compound_symmetry", (-230.76, -223.97, -237.60)),
    (ALL_TERMS, "diagonal", (-209.62, -201.43, -205.70)),
    (ALL_TERMS[:2], "diagonal", (-210.71, -203.97, -207.20)),
]


def set_to(model: QuantileMixedRegressor, **options: Any) -> QuantileMixedRegressor:
    """An estimator that takes this one's estimates as they are."""
    init = {
        "intercept": model.intercept_,
        "coef": model.coef_,
        "scale": model.scale_,
        "random_cov": model.random_cov_,
    }
    return clone(model).set_params(init=init, max_iter=0, **options)


def group_log_likelihoods(
    model: QuantileMixedRegressor, data: pd.DataFrame, integration: str, nK: int | None
) -> Any:
    """Each group's log-likelihood at the model's estimates, by this way to integrate."""
    judge = set_to(model, integration=integration, nK=nK).fit(data.drop(columns="y"), data["y"])
    return np.array([judge.log_likelihood(group, group["y"]) for _, group in data.groupby("id")])


def errors_and_cost() -> list[Row]:
    """Two effects at quantile 0.9, at the default fit. The truth is adaptive with nK=201."""
    with_slope = partial(QuantileMixedRegressor, 0.9, random_effects=["intercept", "x0"])
    rows = {(name, nK): {"`integration`": name, "`nK`": nK or ""} for name, nK in METHODS}
    for size in (4, 10, 50):
        data = workloads.clustered(100, size, 1)
        model = with_slope(group_col="id").fit(data.drop(columns="y"), data["y"])
        true_values = group_log_likelihoods(model, data, "adaptive", 201)
        for name, nK in METHODS:
            errors = group_log_likelihoods(model, data, name, nK) - true_values
            rows[name, nK][f"Error, {size} rows"] = rounded(np.abs(errors).mean())

    data = workloads.clustered(1_000, 10, 1)
    for name, nK in METHODS:
        model = with_slope(integration=name, nK=nK, n_jobs=1)
        fit = partial(model.fit, workloads.covariates(data), data["y"], groups=data["id"])
        rows[name, nK]["Seconds"] = rounded(measure(fit, budget=0.3).seconds)
    return list(rows.values())


def table_2() -> Iterator[Row]:
    """The published fits beside ours, with the true log-likelihood at each of ours."""
    data = load_orthodont()
    age = data["age"] - 11  # centred, as in the paper
    female = data["Sex"] == "Female"
    X = pd.DataFrame(
        {"age_c": age, "female": female, "age_c_female": age * female, "id": data["Subject"]}
    )
    y = data["distance"]

    def true_log_likelihood(model: QuantileMixedRegressor) -> float:
        return set_to(model, integration="adaptive", nK=21).fit(X, y).log_likelihood_

    for effects, covariance, at_quartiles in TABLE_2:
        options = {"random_effects": effects, "covariance": covariance, "group_col": "id"}
        for tau, published in zip((0.25, 0.5, 0.75), at_quartiles, strict=True):
            on_grid = QuantileMixedRegressor(tau, nK=9, **options).fit(X, y)
            default = QuantileMixedRegressor(tau, **options).fit(X, y)
            yield {
                "Effects": len(effects),
                "Covariance": covariance.replace("_", " "),
                "Quantile": tau,
                "Published": fixed(published),
                "`nK=9`": fixed(on_grid.log_likelihood_),
                "True there": fixed(true_log_likelihood(on_grid)),
                "Default": fixed(default.log_likelihood_),
                "True at the default": fixed(true_log_likelihood(default)),
            }


SECTIONS = {
    "integration": Section(errors_and_cost, timed=True),
    "published-fits": Section(table_2),
}
