"""Joint tests on few groups, and clustered errors beside a dummy for each unit."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, stats

from benchmarks.section import Section
from benchmarks.simulation import ERROR_NAMES, over_seeds
from benchmarks.tables import Row, fixed, share
from lqreg import (
    AdditiveQuantileRegressor,
    DebiasedQuantileMixedRegressor,
    LaplaceQuantileRegressor,
    MultiQuantileRegressor,
    QuantileMixedRegressor,
)

QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]
TESTED_QUANTILES = {
    "Median": [0.5],
    "0.1, 0.5, 0.9": [0.1, 0.5, 0.9],
    "Quartiles": [0.25, 0.5, 0.75],
    "All five": QUANTILES,
}
JOINT_MODELS = {
    "Debiased": DebiasedQuantileMixedRegressor(formula="y ~ f + x + (1 | id)"),
    "Additive": AdditiveQuantileRegressor(formula="y ~ f + s(x) + (1 | id)"),
    "Mixed": QuantileMixedRegressor(formula="y ~ f + x + (1 | id)"),
    "Independent": LaplaceQuantileRegressor(formula="y ~ f + x"),
}
JOINT_CASES = [  # the model, the method, and the number of data sets
    ("Debiased", "sandwich", 400),
    ("Additive", "sandwich", 200),
    ("Mixed", "sandwich", 200),
    ("Mixed", "bootstrap", 50),
    ("Independent", "sandwich", 200),
    ("Independent", "bootstrap", 100),
]
SIZE = 0.05  # of the tests
N_LEVELS = 5  # of the factor that has no effect
GROUP_SIZE = 10

N_UNITS = 200
N_SUMMARIES = 40  # the mean of the errors settles long before the spread of the estimates does
N_DENSE = 2  # data sets that are also fitted as a dense array
ERROR_LAWS = {"normal": stats.norm(), "t3": stats.t(3), "chi2": stats.chi2(2)}
UNIT_ERRORS = ERROR_NAMES | {"serial": "AR(1), spreading with x"}
AUTOCORRELATION = 0.7
UNIT_CASES = [  # the errors, the rows of each unit, and the quantile
    ("normal", 5, 0.5),
    ("normal", 10, 0.5),
    ("normal", 5, 0.9),
    ("normal", 10, 0.9),
    ("t3", 5, 0.25),
    ("t3", 10, 0.5),
    ("chi2", 5, 0.5),
    ("chi2", 10, 0.25),
    ("serial", 5, 0.75),
    ("serial", 10, 0.5),
]


def null_factor(n_groups: int, seed: int) -> pd.DataFrame:
    """Groups with normal effects, and a factor between the groups that has no effect."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(n_groups), GROUP_SIZE)
    x = rng.random(len(ids))
    y = x + rng.normal(size=n_groups)[ids] + rng.normal(size=len(ids))
    return pd.DataFrame({"id": ids, "f": pd.Categorical(ids % N_LEVELS), "x": x, "y": y})


def null_p_values(model: str, method: str, n_groups: int, seed: int) -> dict[str, float]:
    """The factor's p-value at each set of quantiles; NaN where the test is refused."""
    data = null_factor(n_groups, seed)
    clusters = {"groups": data["id"]} if model == "Independent" else {}
    fits = MultiQuantileRegressor(JOINT_MODELS[model], QUANTILES).fit(data)
    summary = fits.summary(data, method=method, random_state=seed, **clusters)

    p_values = {}
    for heading, quantiles in TESTED_QUANTILES.items():
        try:
            p_values[heading] = summary.wald_test([(tau, "f") for tau in quantiles]).p_value
        except ValueError:
            p_values[heading] = np.nan
    return p_values


def joint_tests() -> Iterator[Row]:
    for (model, method, n_sets), n_groups in itertools.product(JOINT_CASES, (20, 40)):
        p_values = pd.DataFrame(over_seeds(null_p_values, n_sets, model, method, n_groups))
        row: Row = {"Model": model, "Method": method, "Data sets": n_sets, "Groups": n_groups}
        for heading, column in p_values.items():
            tested = column.dropna()
            row[heading] = share((tested < SIZE).mean()) if len(tested) else "refused"
        yield row


class Slope(NamedTuple):
    estimate: float
    sparse_error: float = np.nan
    dense_error: float = np.nan


def unit_errors(errors: str, x: np.ndarray, n_rows: int, rng: np.random.Generator) -> np.ndarray:
    """An error for each row of a panel, in which each unit has ``n_rows`` in a run."""
    if errors in ERROR_LAWS:
        return ERROR_LAWS[errors].rvs(len(x), random_state=rng)
    noise = rng.normal(size=(N_UNITS, n_rows))
    for time in range(1, n_rows):
        noise[:, time] *= np.sqrt(1 - AUTOCORRELATION**2)
        noise[:, time] += AUTOCORRELATION * noise[:, time - 1]
    return noise.ravel() * np.exp(x / 4)


def slope_beside_dummies(n_rows: int, errors: str, tau: float, seed: int) -> Slope:
    """The slope of a column that moves with the units' effects; for early seeds, its errors too."""
    rng = np.random.default_rng(seed)
    units = np.repeat(np.arange(N_UNITS), n_rows)
    effects = rng.normal(size=N_UNITS)[units]
    x = effects + rng.normal(size=len(units))
    y = x + effects + unit_errors(errors, x, n_rows, rng)

    dummies = sparse.csr_array((np.ones(len(units)), (np.arange(len(units)), units)))
    X = sparse.csr_array(sparse.hstack([x[:, None], dummies[:, 1:]]))
    model = LaplaceQuantileRegressor(tau).fit(X, y)
    estimate = model.coef_[0]
    if seed >= N_SUMMARIES:
        return Slope(estimate)
    of_sparse = model.summary(X, y, groups=units).table.loc["x0", "std_error"]
    if seed >= N_DENSE:
        return Slope(estimate, of_sparse)
    dense = X.toarray()
    of_dense = model.fit(dense, y).summary(dense, y, groups=units).table.loc["x0", "std_error"]
    return Slope(estimate, of_sparse, of_dense)


def unit_dummies(n_sets: int = 300) -> Iterator[Row]:
    for errors, n_rows, tau in UNIT_CASES:
        slopes = pd.DataFrame(over_seeds(slope_beside_dummies, n_sets, n_rows, errors, tau))
        gaps = slopes["dense_error"] / slopes["sparse_error"] - 1
        yield {
            "Errors": UNIT_ERRORS[errors],
            "Rows a unit": n_rows,
            "Quantile": tau,
            "Error over spread": fixed(slopes["sparse_error"].mean() / slopes["estimate"].std()),
            "Dense differs by at most": share(gaps.abs().max()),
        }


SECTIONS = {"joint-tests": Section(joint_tests), "unit-dummies": Section(unit_dummies)}
