"""How near the searches come to the optimum."""

import itertools
from collections.abc import Iterator

import numpy as np

from benchmarks.optional_data import optional_data
from benchmarks.section import Section
from benchmarks.tables import Row, fixed, tiny
from lqreg import LaplaceQuantileRegressor, QuantileMixtureRegressor
from lqreg.datasets import _workloads as workloads

# Options, and the likelihood in Alfo, Marino, Ranalli and Salvati (2025).
LABOR_MODELS = [
    ({"quantile": 0.5, "G": 2, "m": 1}, -1607.11),
    ({"quantile": 0.5, "G": 1, "m": 2}, -1575.80),
    ({"quantile": 0.5, "G": 2, "m": 2, "constant_effects": ["time"]}, -1538.76),
    ({"quantile": 0.75, "G": 2, "m": 2, "constant_effects": ["time"]}, -1577.19),
]


def relative_gap(
    design: str, errors: str, n: int, tau: float, smoothing: float | None = None
) -> float:
    """The gradient search's loss over the exact one, less 1."""
    X, y = workloads.search_problem(design, errors, n)
    model = LaplaceQuantileRegressor(tau, fit_intercept=design != "y = i")
    least = model.fit(X, y).scale_
    model.set_params(
        solver="gradient_search",
        solver_options=None if smoothing is None else {"smoothing": smoothing},
    )
    return model.fit(X, y).scale_ / least - 1


def gradient_search() -> Iterator[Row]:
    cases = list(itertools.product(workloads.SEARCH_ERRORS, (0.1, 0.5, 0.9)))
    for design in workloads.SEARCH_DESIGNS:
        row = {"Design": design}
        for (name, smoothing), n in itertools.product(
            [("Default", None), ("`smoothing=0`", 0)], (10_000, 100_000)
        ):
            gaps = [relative_gap(design, errors, n, tau, smoothing) for errors, tau in cases]
            row[f"{name}, {n:,} rows"] = tiny(max(gaps))
        yield row


def multistart(n_seeds: int = 50) -> Iterator[Row]:
    if (data := optional_data("labor_pain")) is None:
        return
    X = data[["time", "trt"]].assign(trt_time=data["trt"] * data["time"])
    for options, published in LABOR_MODELS:
        values = np.array(
            [
                QuantileMixtureRegressor(random_state=seed, **options)
                .fit(X, data["meas"], groups=data["id"], time=data["time"])
                .log_likelihood_
                for seed in range(n_seeds)
            ]
        )
        yield {
            "Quantile": options["quantile"],
            "Classes": options["G"],
            "States": options["m"],
            "Published": fixed(published),
            "Best": fixed(values.max()),
            "Worst": fixed(values.min()),
            "Seeds at the best": f"{(values > values.max() - 0.01).sum()} of {n_seeds}",
        }


SECTIONS = {
    "gradient-search": Section(gradient_search),
    "mixture-search": Section(multistart, data=("labor_pain",)),
}
