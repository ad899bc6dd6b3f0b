"""Covariates of a mixture's transitions: their recovery, their intervals, and forecasts."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import mean_pinball_loss

from benchmarks.section import Section
from benchmarks.simulation import over_seeds
from benchmarks.tables import Row, change, fixed, share, span
from lqreg import QuantileMixtureRegressor
from lqreg.datasets import _workloads as workloads

# Of each move against staying: the intercept, dose and arm.
LOG_ODDS = np.array([[[0, 0, 0], [-1, 1, -1]], [[-1.5, -0.5, 1], [0, 0, 0]]])
IS_CHANGE = ~np.eye(2, dtype=bool)
TRUE_SLOPES = LOG_ODDS[IS_CHANGE, 1:].ravel()  # in the order of a summary's rows
N_SETS = 100
N_GROUPS = 1_000
N_TIMES = 8


class Case(NamedTuple):
    gap: float  # between the states' intercepts
    tau: float
    missing: float = 0.0  # the share of rows
    n_resamples: int = 0


CASES = [
    Case(6, 0.5, n_resamples=50),
    Case(6, 0.9, n_resamples=50),
    Case(6, 0.5, missing=0.2),
    Case(2, 0.5),
    Case(2, 0.9),
]


class Outcome(NamedTuple):
    loss: float  # of the forecasts for one more occasion
    loss_without_covariates: float
    slope_errors: Any
    is_covered: Any  # for each slope; None without a bootstrap


def one_panel(case: Case, seed: int) -> Outcome:
    data = workloads.predicted_moves(N_GROUPS, N_TIMES + 1, LOG_ODDS, case.gap, seed)
    test = data[data["time"] == N_TIMES]
    train = data[data["time"] < N_TIMES].sample(frac=1 - case.missing, random_state=seed)
    options = {"G": 1, "m": 2, "formula": "y ~ x0", "group_col": "id", "time_col": "time"}
    plain = QuantileMixtureRegressor(case.tau, n_init=1, **options).fit(train)
    model = QuantileMixtureRegressor(
        case.tau, n_init=1, transition_covariates=["dose", "arm"], **options
    ).fit(train)

    def loss(fitted: QuantileMixtureRegressor) -> float:
        return mean_pinball_loss(test["y"], fitted.predict(test), alpha=case.tau)

    is_covered = None
    if case.n_resamples:
        summary = model.summary(train, n_resamples=case.n_resamples, random_state=seed)
        rows = summary.table.filter(like="transition_coef", axis=0)
        is_covered = (rows["lower"] <= TRUE_SLOPES) & (rows["upper"] >= TRUE_SLOPES)
    slope_errors = model.transition_coef_[IS_CHANGE].ravel() - TRUE_SLOPES
    return Outcome(loss(model), loss(plain), slope_errors, is_covered)


def recovery() -> Iterator[Row]:
    for case in CASES:
        outcomes = over_seeds(one_panel, N_SETS, case)
        errors = np.array([outcome.slope_errors for outcome in outcomes])
        loss = np.mean([outcome.loss for outcome in outcomes])
        plain_loss = np.mean([outcome.loss_without_covariates for outcome in outcomes])
        row = {
            "States apart": case.gap,
            "Quantile": case.tau,
            "Rows missing": f"{case.missing:.0%}",
            "Largest bias of a slope": fixed(np.abs(errors.mean(axis=0)).max()),
            "RMSE": fixed(np.sqrt(np.mean(errors**2))),
            "Forecasts' loss": change(loss / plain_loss),
        }
        if case.n_resamples:
            coverages = np.mean([outcome.is_covered for outcome in outcomes], axis=0)
            row["Coverage, by slope"] = span(coverages, share)
        yield row


SECTIONS = {"transition-covariates": Section(recovery)}
