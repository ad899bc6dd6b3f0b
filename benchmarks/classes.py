"""Covariates that predict a group's class: their recovery, and the gain for new groups."""

from collections.abc import Iterator

import numpy as np
from sklearn.metrics import mean_pinball_loss

from benchmarks.section import Section
from benchmarks.simulation import over_seeds
from benchmarks.tables import Row, change, fixed
from lqreg import QuantileMixtureRegressor
from lqreg.datasets import _workloads as workloads

LOG_ODDS = np.array([[0, 0, 0], [-0.5, 1.5, 1], [0.5, -1, 0]])


def one_panel(strength: float, gap: float, tau: float, seed: int) -> list[float]:
    """The losses for new groups with and without the covariates, and the logit's errors."""
    log_odds = strength * LOG_ODDS
    train = workloads.predicted_classes(500, 5, log_odds, gap, seed)
    test = workloads.predicted_classes(5_000, 1, log_odds, gap, seed + 1_000)
    options = {"G": 3, "formula": "y ~ x0", "group_col": "id", "n_init": 3, "random_state": seed}
    models = [
        QuantileMixtureRegressor(tau, class_covariates=names, **options).fit(train)
        for names in (["age", "arm"], [])
    ]
    predictions = (model.predict(test, kind="new_group") for model in models)
    losses = [mean_pinball_loss(test["y"], predicted, alpha=tau) for predicted in predictions]
    return [*losses, *(models[0].class_coef_ - log_odds)[1:, 1:].ravel()]


def recovery() -> Iterator[Row]:
    for strength, gap, tau in [(1, 4, 0.5), (1, 4, 0.9), (1, 1.5, 0.5), (1, 1.5, 0.9), (0, 4, 0.5)]:
        found = np.array(over_seeds(one_panel, 40, strength, gap, tau))
        yield {
            "Covariates": "Matter" if strength else "Are noise",
            "Classes apart": gap,
            "Quantile": tau,
            "Largest bias of a slope": fixed(np.abs(found[:, 2:].mean(axis=0)).max()),
            "RMSE": fixed(np.sqrt((found[:, 2:] ** 2).mean())),
            "New groups' loss": change(found[:, 0].mean() / found[:, 1].mean()),
        }


SECTIONS = {"class-covariates": Section(recovery)}
