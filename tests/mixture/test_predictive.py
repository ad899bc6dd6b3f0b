"""The mixture's calibrated predictions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Model, load

from lqreg import (
    QuantileMixtureRegressor,
)
from lqreg.datasets import _workloads as workloads
from lqreg.datasets import make_clustered
from lqreg.model_selection import LastOccasionsSplit


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_mixture_forecasts_are_calibrated(tau):
    """They cover each group's held-out last row, and the rows of other groups, at the rate τ."""
    data = workloads.latent(2_000, 8)
    X = data.drop(columns="y")
    train, test = next(LastOccasionsSplit(group_col="id", time_col="time").split(X))
    model = QuantileMixtureRegressor(
        tau, G=2, m=2, constant_effects=["x0"], group_col="id", time_col="time", random_state=0
    )
    model.fit(X.iloc[train], data["y"].iloc[train])

    new = workloads.latent(2_000, 8, seed=1)
    one_step = data["y"].iloc[test] <= model.predict(X.iloc[test])
    new_groups = new["y"] <= model.predict(new, kind="new_group")
    assert_allclose([one_step.mean(), new_groups.mean()], tau, atol=0.03)


def test_mixture_prediction_is_the_quantile_of_the_mixture():
    # After state 0 the next row is near 0 with chance 0.9, and near 6 otherwise.
    data = workloads.latent(2_000, 8)
    X, given = workloads.covariates(data), {"groups": data["id"], "time": data["time"]}
    model = Model("mixture").new(0.7, constant_effects=["x0"]).fit(X, data["y"], **given)
    group = np.argmax(model.state_posterior_[7::8, 0])
    soon, later = model.predict(0 * X[:2], groups=[group] * 2, time=[9, 60])
    assert_allclose(
        [soon, later], [0.83, 5.73], atol=0.15
    )  # from t(5) at 0.7 / 0.9, and 6 + at 0.4


def test_tied_residuals_leave_mixture_predictions_steady():
    data = load("orthodont")
    X, y, model = (
        data[["age", "Sex", "Subject"]],
        data["distance"],
        QuantileMixtureRegressor(group_col="Subject", random_state=0),
    )
    assert_allclose(model.fit(X, y).predict(X), 1e6 * model.fit(X, 1e-6 * y).predict(X), rtol=1e-7)


@pytest.mark.parametrize(("G", "std", "tau"), [(3, 2, 0.1), (4, 0.3, 0.9)])
def test_levels_are_calibrated_where_the_classes_are_only_an_approximation(G, std, tau):
    """With normal effects, a few classes leave each group's errors off centre, and alike."""
    data = make_clustered(6_000, 7, random_std=[std], random_state=0)
    past, future = data[data["time"] < 7], data[data["time"] == 7]
    model = QuantileMixtureRegressor(tau, G=G, formula="x0 + x1", group_col="id", n_init=1).fit(
        past, past["y"]
    )
    for kind in ("predictive", "new_group"):
        assert abs((future["y"] <= model.predict(future, kind=kind)).mean() - tau) < 0.014
