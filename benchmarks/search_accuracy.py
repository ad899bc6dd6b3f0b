"""How near the searches come to the optimum: python -m benchmarks.search_accuracy"""

import itertools
import time

import numpy as np
import pandas as pd

from benchmarks import workloads
from benchmarks.timing import show
from lqreg import LaplaceQuantileRegressor, QuantileMixtureRegressor

# The designs of Bottai, Orsini and Geraci (2015).
DESIGNS = ("y = i", "2 columns", "8 columns", "heteroscedastic")
ERRORS = ("normal", "t", "lognormal")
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
    rng = np.random.default_rng(0)
    e = {
        "normal": rng.normal(size=n),
        "t": rng.standard_t(3, n),
        "lognormal": rng.lognormal(size=n),
    }[errors]
    if design == "y = i":
        X, y = np.ones((n, 1)), np.arange(1.0, n + 1)
    elif design == "heteroscedastic":
        a, b, c = rng.random(n), rng.integers(2, size=n), rng.standard_t(3, n)
        X, y = np.c_[a, b, c], -30 + 5000 * a + 2 * b + 0.5 * c + (0.5 + a - 0.5 * b + 0.5 * c) * e
    else:
        X = rng.normal(size=(n, int(design[0])))
        y = 1 + X.sum(axis=1) + e
    model = LaplaceQuantileRegressor(tau, fit_intercept=design != "y = i")
    least = model.fit(X, y).scale_
    model.set_params(
        solver="gradient_search",
        solver_options=None if smoothing is None else {"smoothing": smoothing},
    )
    return model.fit(X, y).scale_ / least - 1


def gradient_search() -> pd.DataFrame:
    rows = []
    for design, n in itertools.product(DESIGNS, (10_000, 100_000)):
        rows.append({"design": design, "rows": n})
        for name, smoothing in [("default", None), ("smoothing=0", 0)]:
            cases = itertools.product(ERRORS, (0.1, 0.5, 0.9))
            rows[-1][name] = max(
                relative_gap(design, errors, n, tau, smoothing) for errors, tau in cases
            )
    return pd.DataFrame(rows)


def multistart(data: pd.DataFrame, n_seeds: int = 50) -> pd.DataFrame:
    X, rows = data[["time", "trt"]].assign(trt_time=data["trt"] * data["time"]), []
    for options, published in LABOR_MODELS:
        values, seconds = [], []
        for seed in range(n_seeds):
            start = time.perf_counter()
            model = QuantileMixtureRegressor(random_state=seed, **options)
            values.append(
                model.fit(X, data["meas"], groups=data["id"], time=data["time"]).log_likelihood_
            )
            seconds.append(time.perf_counter() - start)
        rows.append(
            {
                **{name: options[name] for name in ("quantile", "G", "m")},
                "published": f"{published:.2f}",
                "best": f"{max(values):.2f}",
                "worst": f"{min(values):.2f}",
                "at the best": f"{(np.array(values) > max(values) - 0.01).sum()} of {n_seeds}",
                "slowest, s": max(seconds),
            }
        )
    return pd.DataFrame(rows)


if __name__ == "__main__":
    show("Gradient search: the largest relative excess of loss", gradient_search())
    if (labor := workloads.optional_data("labor_pain")) is None:
        print("The labor pain data are absent; set LQREG_DATA to their folder.")
    else:
        show("Mixtures on the labor pain data", multistart(labor))
