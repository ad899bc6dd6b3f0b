"""The mixed model's calibrated predictions."""

import pandas as pd
import pytest
from sklearn.metrics import mean_pinball_loss

from lqreg import QuantileMixedRegressor
from lqreg.datasets import _workloads as workloads
from lqreg.datasets import make_clustered


def worst_band(rows, covered, tau):
    """The largest error of coverage, among bands of the group's size and bands of x0."""
    by_size = pd.cut(rows["size"], [0, 2, 5, 15, 30])
    by_x0 = pd.cut(rows["x0"], [-9, -1.3, -0.5, 0.5, 1.3, 9])
    shares = [covered.groupby(bands, observed=True).mean() for bands in (by_size, by_x0)]
    return (pd.concat(shares, ignore_index=True) - tau).abs().max()


@pytest.mark.parametrize(
    ("size", "errors", "slope"), [(3, "normal", True), (10, "t", False), ("1-30", "chi2", True)]
)
@pytest.mark.parametrize("tau", [0.1, 0.9])
def test_mixed_predictions_are_calibrated(size, errors, slope, tau):
    """Held-out rows lie below the prediction a share τ of the time, at no cost in loss."""
    train, known, new = workloads.held_out_clusters(size, errors, slope=slope, seed=101)
    options = {"random_effects": ["intercept", "x0"] if slope else ["intercept"], "group_col": "id"}
    X = train[["x0", "x1", "id"]]
    model = QuantileMixedRegressor(tau, **options).fit(X, train["y"])
    linear = QuantileMixedRegressor(tau, effects_predictor="blp", **options).fit(X, train["y"])

    calibrated_loss = mean_pinball_loss(known["y"], model.predict(known), alpha=tau)
    uncalibrated = linear.predict(known, kind="conditional")
    assert calibrated_loss < 1.01 * mean_pinball_loss(known["y"], uncalibrated, alpha=tau)
    for test in (known, new):
        covered = test["y"] <= model.predict(test)
        assert abs(covered.mean() - tau) < 0.03
        assert worst_band(test, covered, tau) < 0.05


@pytest.mark.parametrize(("errors", "predictor"), [("normal", "blp"), ("chi2", "posterior_mean")])
def test_auto_takes_the_better_predictor(errors, predictor):
    """The BLP is the best for normal errors; skewed ones are nearer to the working law at 0.1."""
    train = workloads.held_out_clusters(10, errors, slope=False, seed=0).train
    model = QuantileMixedRegressor(0.1).fit(train[["x0", "x1"]], train["y"], groups=train["id"])
    assert model.effects_predictor_ == predictor


@pytest.mark.parametrize(("errors", "std", "slack"), [("normal", 6, 0.025), ("chi2", 20, 0.04)])
def test_groups_far_smaller_than_those_of_the_fit_are_calibrated(errors, std, slack):
    """The offset is far from a straight line in s, and the fit's own groups show only its ends."""
    options = {"random_std": (std,), "errors": errors}
    train = make_clustered(400, 30, random_state=0, **options)
    model = QuantileMixedRegressor(0.9, formula="x0 + x1", group_col="id").fit(train, train["y"])
    for size in (1, 2, 4):
        data = make_clustered(8_000, size + 1, random_state=size, **options)
        data["id"] += 400  # groups that the fit has not seen
        past = data[data["time"] <= size]
        future = data[data["time"] > size]
        covered = future["y"] <= model.condition_on(past, past["y"]).predict(future)
        assert abs(covered.mean() - 0.9) < slack
