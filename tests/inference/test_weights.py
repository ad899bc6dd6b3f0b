"""Standard errors of weighted fits."""

import numpy as np
from numpy.testing import assert_allclose

from lqreg import LaplaceQuantileRegressor, QuantileMixedRegressor
from lqreg.datasets import make_clustered


def test_the_sandwich_of_a_weighted_median_matches_the_theory():
    """For errors of density f, the variance is Σ w² / (2 f(0) Σ w)²."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 1))
    y = rng.normal(size=20_000)
    weights = rng.choice([0.2, 5.0], 20_000, p=[0.8, 0.2])
    model = LaplaceQuantileRegressor().fit(X, y, sample_weight=weights)
    errors = model.summary(X, y, sample_weight=weights, method="sandwich").table["std_error"]
    density = 1 / np.sqrt(2 * np.pi)
    expected = np.sqrt(weights @ weights) / (2 * density * weights.sum())
    assert_allclose(errors, expected, rtol=0.25)


def test_a_mixed_sandwich_with_group_weights_agrees_with_the_bootstrap():
    data = make_clustered(300, 6, random_state=0)
    X, y = data[["x0", "x1"]], data["y"]
    given = {"groups": data["id"], "group_weight": np.where(data["id"] % 3, 0.5, 4.0)}
    model = QuantileMixedRegressor(0.7).fit(X, y, **given)
    sandwich = model.summary(X, y, method="sandwich", **given)
    bootstrap = model.summary(X, y, method="bootstrap", n_resamples=120, random_state=0, **given)
    assert_allclose(sandwich.table["std_error"], bootstrap.table["std_error"], rtol=0.25)
