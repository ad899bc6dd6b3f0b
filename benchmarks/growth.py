"""Time and memory up to ten million rows."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.section import Section
from benchmarks.tables import Row, rounded
from benchmarks.timing import isolated, measure
from lqreg import LaplaceQuantileRegressor, QuantileMixedRegressor, QuantileMixtureRegressor
from lqreg.datasets import _workloads as workloads

SIZES = (1_000_000, 10_000_000)


def one_size(name: str, shape: tuple[int, ...], with_one_thread: bool) -> Row:
    data = getattr(workloads, name)(*shape)
    X, given, truth = workloads.covariates(data), {}, np.ones(1)
    model: Any = LaplaceQuantileRegressor(0.9)
    if name == "clustered":
        model = QuantileMixedRegressor(0.75, random_effects=["intercept", *X.columns[: shape[2]]])
        given = {"groups": data["id"]}
    elif name == "latent":
        model = QuantileMixtureRegressor(
            G=2, m=2, constant_effects=["x0"], n_init=1, random_state=0
        )
        given, truth = {"groups": data["id"], "time": data["time"]}, np.array([1, -1])
    fit = partial(model.fit, X, data["y"], **given)
    found = measure(fit)
    # A mixture's first slope differs by class, and has no one true value.
    error = np.abs((model.coef_[-2:] if name == "latent" else model.coef_) - truth).max()
    model.set_params(n_jobs=1)
    return {
        "Workload": f"`{name}{shape}`",
        "Rows": f"{len(data):,}",
        "Seconds": rounded(found.seconds),
        "On one thread": rounded(measure(fit).seconds) if with_one_thread else "",
        "Extra MB": rounded(found.megabytes),
        "Largest error of a slope": rounded(error),
    }


def growth() -> Iterator[Row]:
    for name, rows_a_unit, rest in [
        ("independent", 1, (8,)),
        ("clustered", 10, (10, 0)),
        ("clustered", 10, (10, 1)),
        ("latent", 8, (8,)),
    ]:
        for n_rows in SIZES:
            yield isolated(one_size, name, (n_rows // rows_a_unit, *rest), n_rows < SIZES[-1])


SECTIONS = {"growth": Section(growth, timed=True)}
