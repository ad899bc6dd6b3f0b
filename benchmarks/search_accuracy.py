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
SAME_OPTIMUM = 0.01  # log-likelihoods that differ by less are taken for one optimum


def relative_gap(
    design: str, errors: str, n_rows: int, tau: float, solver_options: dict[str, float] | None
) -> float:
    """The gradient search's loss over the exact one, less 1. The scale is the mean loss."""
    X, y = workloads.search_problem(design, errors, n_rows)
    model = LaplaceQuantileRegressor(tau, fit_intercept=design != "y = i")
    least_loss = model.fit(X, y).scale_
    model.set_params(solver="gradient_search", solver_options=solver_options)
    return model.fit(X, y).scale_ / least_loss - 1


def gradient_search() -> Iterator[Row]:
    """The largest gap, over the laws of the errors and the quantiles."""
    cases = list(itertools.product(workloads.SEARCH_ERRORS, (0.1, 0.5, 0.9)))
    searches = {"Default": None, "`smoothing=0`": {"smoothing": 0}}
    for design in workloads.SEARCH_DESIGNS:
        row = {"Design": design}
        for (name, options), n_rows in itertools.product(searches.items(), (10_000, 100_000)):
            gaps = [relative_gap(design, errors, n_rows, tau, options) for errors, tau in cases]
            row[f"{name}, {n_rows:,} rows"] = tiny(max(gaps))
        yield row


def multistart(n_seeds: int = 50) -> Iterator[Row]:
    """The log-likelihood that the default search reaches from each seed, on the labor pain data."""
    data = optional_data("labor_pain")
    if data is None:
        return
    X = data[["time", "trt"]].assign(trt_time=data["trt"] * data["time"])
    for options, published in LABOR_MODELS:
        values = np.empty(n_seeds)
        for seed in range(n_seeds):
            model = QuantileMixtureRegressor(random_state=seed, **options)
            model.fit(X, data["meas"], groups=data["id"], time=data["time"])
            values[seed] = model.log_likelihood_
        n_at_best = np.sum(values > values.max() - SAME_OPTIMUM)
        yield {
            "Quantile": options["quantile"],
            "Classes": options["G"],
            "States": options["m"],
            "Published": fixed(published),
            "Best": fixed(values.max()),
            "Worst": fixed(values.min()),
            "Seeds at the best": f"{n_at_best} of {n_seeds}",
        }


SECTIONS = {
    "gradient-search": Section(gradient_search),
    "mixture-search": Section(multistart, data=("labor_pain",)),
}
