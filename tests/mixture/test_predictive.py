"""The mixture's calibrated predictions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Model, load

from lqreg import QuantileMixtureRegressor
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
    """The states are at 0 and 6, with t(5) errors, and this group ends in the first."""
    data = workloads.latent(2_000, 8)
    X = workloads.covariates(data)
    model = Model("mixture").new(0.7, constant_effects=["x0"])
    model.fit(X, data["y"], groups=data["id"], time=data["time"])
    group = np.argmax(model.state_posterior_[7::8, 0])
    soon, later = model.predict(0 * X[:2], groups=[group] * 2, time=[9, 60])

    # The next row stays there with chance 0.9, so this is t(5)'s quantile at 0.7 / 0.9.
    assert_allclose(soon, 0.83, atol=0.15)
    # Much later both states are as likely, so this is 6 plus its quantile at (0.7 - 0.5) / 0.5.
    assert_allclose(later, 5.73, atol=0.15)


def test_tied_residuals_leave_mixture_predictions_steady():
    """Other units for y round the residuals differently, which must not move a prediction."""
    data = load("orthodont")
    X = data[["age", "Sex", "Subject"]]
    model = QuantileMixtureRegressor(group_col="Subject", random_state=0)
    expected = model.fit(X, data["distance"]).predict(X)
    in_other_units = model.fit(X, 1e-6 * data["distance"]).predict(X)
    assert_allclose(1e6 * in_other_units, expected, rtol=1e-7)


@pytest.mark.parametrize(("G", "std", "tau"), [(3, 2, 0.1), (4, 0.3, 0.9)])
def test_predictions_are_calibrated_where_the_classes_are_only_an_approximation(G, std, tau):
    """With normal effects, a few classes leave each group's errors off centre, and alike."""
    data = make_clustered(6_000, 7, random_std=[std], random_state=0)
    past = data[data["time"] < 7]
    future = data[data["time"] == 7]
    model = QuantileMixtureRegressor(tau, G=G, formula="x0 + x1", group_col="id", n_init=1)
    model.fit(past, past["y"])
    for kind in ("predictive", "new_group"):
        coverage = (future["y"] <= model.predict(future, kind=kind)).mean()
        assert abs(coverage - tau) < 0.014
