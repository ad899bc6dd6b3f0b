"""The error and cost of each way to integrate: python -m benchmarks.integration"""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import workloads
from benchmarks.timing import show
from lqreg import QuantileMixedRegressor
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


def errors_and_cost() -> pd.DataFrame:
    """Two effects at quantile 0.9, at the default fit. The truth is adaptive with nK=201."""
    rows = {method: {"integration": method[0], "nK": method[1] or ""} for method in METHODS}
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
            rows[method][f"{size} rows"] = (
                f"{np.abs(values[method] - values['adaptive', 201]).mean():.3f}"
            )
    data = workloads.clustered(1_000, 10, 1)
    for name, nK in METHODS:
        model = QuantileMixedRegressor(
            0.9, random_effects=["intercept", "x0"], integration=name, nK=nK
        )
        start = time.perf_counter()
        model.fit(workloads.covariates(data), data["y"], groups=data["id"])
        rows[name, nK]["fit, s"] = f"{time.perf_counter() - start:.2g}"
    return pd.DataFrame(rows.values())


def table_2() -> Iterator[dict[str, Any]]:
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
                "effects": len(effects),
                "covariance": covariance,
                "quantile": tau,
                "published": f"{theirs:.2f}",
                "nK=9": f"{fits[0].log_likelihood_:.2f}",
                "true there": f"{true[0].log_likelihood_:.2f}",
                "default": f"{fits[1].log_likelihood_:.2f}",
                "true at the default": f"{true[1].log_likelihood_:.2f}",
            }


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    show("Mean absolute error in a group's log-likelihood", errors_and_cost())
    show("The Orthodont data", pd.DataFrame(table_2()))
