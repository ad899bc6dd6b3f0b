"""The intercepts and slopes of the offset that calibrates a mixed model's predictions."""

import numpy as np
import pandas as pd
import pytest

from lqreg import QuantileMixedRegressor
from lqreg.datasets import make_clustered


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_predictions_for_new_groups_cover_their_share_of_the_rows_of_the_fit(tau):
    """New groups have their own intercept, so the share is right but for the rows on the fit."""
    data = make_clustered(300, 3, random_std=(2.0, 1.0), errors="chi2", random_state=0)
    model = QuantileMixedRegressor(
        tau, random_effects=["intercept", "x0"], formula="x0 + x1", group_col="id"
    ).fit(data, data["y"])
    misses = data["y"] - model.predict(data, kind="new_group")
    n_below = np.count_nonzero(misses < -1e-9)
    n_on_fit = np.count_nonzero(misses.abs() <= 1e-9)
    assert n_on_fit <= 3
    assert n_below <= tau * len(data) <= n_below + n_on_fit


@pytest.mark.parametrize("predictor", ["blp", "posterior_mean"])
def test_predictions_are_calibrated_for_the_weighted_population(predictor):
    """Half of the groups have three times the noise, and nearly all of the weight."""
    rng = np.random.default_rng(0)
    data = make_clustered(400, 16, random_state=0)
    noisy = data["id"] % 2 == 0
    data["y"] += noisy * np.sqrt(8) * rng.normal(size=len(data))
    weights = np.where(noisy, 1.0, 0.05)
    past = data["time"] <= 8
    model = QuantileMixedRegressor(
        0.9, effects_predictor=predictor, formula="x0 + x1", group_col="id"
    ).fit(data[past], data["y"][past], group_weight=weights[past])
    for kind in ("predictive", "new_group"):
        covered = data["y"] <= model.predict(data, kind=kind)
        assert abs(np.average(covered[~past], weights=weights[~past]) - 0.9) < 0.04


@pytest.mark.parametrize("tau", [0.1, 0.25, 0.75, 0.9])
def test_small_effects_in_equal_groups_are_calibrated(tau):
    """A prediction sees one more row than the held-out errors did, so its s is below all of theirs.
    The slope of a short first piece of the spline is too noisy to be extended that far."""
    for seed in range(5):
        data = make_clustered(1_000, 9, random_std=(0.7,), random_state=seed)
        past = data[data["time"] <= 5]
        future = data[data["time"] > 5]
        model = QuantileMixedRegressor(tau, formula="x0 + x1", group_col="id").fit(past, past["y"])
        assert abs(np.mean(future["y"] <= model.predict(future)) - tau) < 0.03


@pytest.mark.parametrize(("n_groups", "seed"), [(10, 64), (40, 166)])
def test_a_noisy_slope_does_not_throw_distant_predictions_off(n_groups, seed):
    """With tiny effects s hardly varies in the fit, and in these data sets its slope is wild."""
    data = make_clustered(n_groups, 5, random_std=(0.2, 0.2), random_state=seed)
    model = QuantileMixedRegressor(
        random_effects=["intercept", "x0"], formula="x0 + x1", group_col="id"
    ).fit(data, data["y"])
    far = pd.DataFrame({"x0": [-8.0, 8.0], "x1": 0.0, "id": 0})
    # The group's true median is x0 plus its effects, whose deviation there is 0.2 √(1 + 8²).
    assert (np.abs(model.predict(far) - far["x0"]) < 2 * 0.2 * np.hypot(1, 8)).all()
