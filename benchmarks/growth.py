"""Time and memory up to ten million rows."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

from benchmarks.section import Section
from benchmarks.tables import Row, rounded
from benchmarks.timing import isolated, measure
from lqreg import LaplaceQuantileRegressor, QuantileMixedRegressor, QuantileMixtureRegressor
from lqreg.datasets import _workloads as workloads

SIZES = (1_000_000, 10_000_000)


def one_size(name: str, shape: tuple[int, ...], with_one_thread: bool) -> Row:
    """Fit the workload of this name and shape by the model that made it."""
    data = getattr(workloads, name)(*shape)
    X = workloads.covariates(data)
    true_slopes = pd.Series(1.0, X.columns)
    model: Any
    if name == "independent":
        model = LaplaceQuantileRegressor(0.9)
        given = {}
    elif name == "clustered":
        _, _, n_slopes = shape
        model = QuantileMixedRegressor(0.75, random_effects=["intercept", *X.columns[:n_slopes]])
        given = {"groups": data["id"]}
    else:
        model = QuantileMixtureRegressor(
            G=2, m=2, constant_effects=["x0"], n_init=1, random_state=0
        )
        given = {"groups": data["id"], "time": data["time"]}
        # The slope of x0 differs by class, and has no one true value.
        true_slopes = pd.Series({"x1": 1.0, "x2": -1.0})

    fit = partial(model.fit, X, data["y"], **given)
    measured = measure(fit)
    slopes = pd.Series(model.coef_, X.columns)
    errors = slopes[true_slopes.index] - true_slopes

    model.set_params(n_jobs=1)
    return {
        "Workload": f"`{name}{shape}`",
        "Rows": f"{len(data):,}",
        "Seconds": rounded(measured.seconds),
        "On one thread": rounded(measure(fit).seconds) if with_one_thread else "",
        "Extra MB": rounded(measured.megabytes),
        "Largest error of a slope": rounded(errors.abs().max(skipna=False)),
    }


def growth() -> Iterator[Row]:
    for name, rows_a_unit, rest_of_shape in [
        ("independent", 1, (8,)),
        ("clustered", 10, (10, 0)),
        ("clustered", 10, (10, 1)),
        ("latent", 8, (8,)),
    ]:
        for n_rows in SIZES:
            shape = (n_rows // rows_a_unit, *rest_of_shape)
            with_one_thread = n_rows < max(SIZES)
            yield isolated(one_size, name, shape, with_one_thread)


SECTIONS = {"growth": Section(growth, timed=True)}
