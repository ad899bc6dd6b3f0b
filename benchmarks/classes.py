"""Covariates that predict a group's class: their recovery, and the gain for new groups."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import mean_pinball_loss

from benchmarks.section import Section
from benchmarks.simulation import over_seeds
from benchmarks.tables import Row, change, fixed
from lqreg import QuantileMixtureRegressor
from lqreg.datasets import _workloads as workloads

# A row for each class, of which the first is the reference: the intercept, age and arm.
LOG_ODDS = np.array([[0, 0, 0], [-0.5, 1.5, 1], [0.5, -1, 0]])
N_SETS = 40


class Outcome(NamedTuple):
    loss: float  # for new groups
    loss_without_covariates: float
    slope_errors: Any  # of the logit


def one_panel(strength: float, gap: float, tau: float, seed: int) -> Outcome:
    log_odds = strength * LOG_ODDS
    train = workloads.predicted_classes(500, 5, log_odds, gap, seed)
    test = workloads.predicted_classes(5_000, 1, log_odds, gap, seed + 1_000)
    options = {"G": 3, "formula": "y ~ x0", "group_col": "id", "n_init": 3, "random_state": seed}
    model = QuantileMixtureRegressor(tau, class_covariates=["age", "arm"], **options).fit(train)
    plain = QuantileMixtureRegressor(tau, class_covariates=[], **options).fit(train)

    def loss(fitted: QuantileMixtureRegressor) -> float:
        return mean_pinball_loss(test["y"], fitted.predict(test, kind="new_group"), alpha=tau)

    errors = model.class_coef_ - log_odds
    slope_errors = errors[1:, 1:]  # without the reference class and the intercepts
    return Outcome(loss(model), loss(plain), slope_errors)


def recovery() -> Iterator[Row]:
    for strength, gap, tau in [(1, 4, 0.5), (1, 4, 0.9), (1, 1.5, 0.5), (1, 1.5, 0.9), (0, 4, 0.5)]:
        outcomes = over_seeds(one_panel, N_SETS, strength, gap, tau)
        errors = np.array([outcome.slope_errors for outcome in outcomes])
        loss = np.mean([outcome.loss for outcome in outcomes])
        plain_loss = np.mean([outcome.loss_without_covariates for outcome in outcomes])
        yield {
            "Covariates": "Matter" if strength else "Are noise",
            "Classes apart": gap,
            "Quantile": tau,
            "Largest bias of a slope": fixed(np.abs(errors.mean(axis=0)).max()),
            "RMSE": fixed(np.sqrt(np.mean(errors**2))),
            "New groups' loss": change(loss / plain_loss),
        }


SECTIONS = {"class-covariates": Section(recovery)}
