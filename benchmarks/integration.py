"""The error and cost of each way to integrate."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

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
        name: getattr(model, f"{name}_") for name in ("intercept", "coef", "scale", "random_cov")
    }
    return QuantileMixedRegressor(**model.get_params() | {"init": init, "max_iter": 0} | options)


def errors_and_cost() -> list[Row]:
    """Two effects at quantile 0.9, at the default fit. The truth is adaptive with nK=201."""
    rows = {method: {"`integration`": method[0], "`nK`": method[1] or ""} for method in METHODS}
    for size in (4, 10, 50):
        data = workloads.clustered(100, size, 1)
        X, y = data.drop(columns="y"), data["y"]
        model = QuantileMixedRegressor(0.9, random_effects=["intercept", "x0"], group_col="id").fit(
            X, y
        )
        values = {}
        for name, nK in [("adaptive", 201), *METHODS]:
            other = set_to(model, integration=name, nK=nK).fit(X, y)
            values[name, nK] = np.array(
                [other.log_likelihood(group, group["y"]) for _, group in data.groupby("id")]
            )
        for method in METHODS:
            error = np.abs(values[method] - values["adaptive", 201]).mean()
            rows[method][f"Error, {size} rows"] = rounded(error)
    data = workloads.clustered(1_000, 10, 1)
    for name, nK in METHODS:
        model = QuantileMixedRegressor(
            0.9, random_effects=["intercept", "x0"], integration=name, nK=nK, n_jobs=1
        )
        fit = partial(model.fit, workloads.covariates(data), data["y"], groups=data["id"])
        rows[name, nK]["Seconds"] = rounded(measure(fit, budget=0.3).seconds)
    return list(rows.values())


def table_2() -> Iterator[Row]:
    data = load_orthodont()
    age, female = data["age"] - 11, data["Sex"] == "Female"
    X = pd.DataFrame(
        {"age_c": age, "female": female, "age_c_female": age * female, "id": data["Subject"]}
    )
    for effects, covariance, published in TABLE_2:
        for tau, theirs in zip((0.25, 0.5, 0.75), published, strict=True):
            options = {"random_effects": effects, "covariance": covariance, "group_col": "id"}
            fits = [
                QuantileMixedRegressor(tau, nK=nK, **options).fit(X, data["distance"])
                for nK in (9, None)
            ]
            true = [
                set_to(fit, integration="adaptive", nK=21).fit(X, data["distance"]) for fit in fits
            ]
            yield {
                "Effects": len(effects),
                "Covariance": covariance.replace("_", " "),
                "Quantile": tau,
                "Published": fixed(theirs),
                "`nK=9`": fixed(fits[0].log_likelihood_),
                "True there": fixed(true[0].log_likelihood_),
                "Default": fixed(fits[1].log_likelihood_),
                "True at the default": fixed(true[1].log_likelihood_),
            }


SECTIONS = {
    "integration": Section(errors_and_cost, timed=True),
    "published-fits": Section(table_2),
}
