"""Confidence bands for known groups, and intervals near the ends of a parameter's range."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lqreg import QuantileMixedRegressor, QuantileMixtureRegressor
from lqreg.datasets import make_clustered, make_latent
from lqreg.exceptions import DegenerateFitWarning


def test_the_band_of_a_group_with_a_random_intercept_by_hand():
    """The predicted effect is a share of the group's mean residual, so it takes back that share
    of an error in the coefficients."""
    data = make_clustered(30, 2 + np.arange(30) % 7, random_state=0)
    X, y, groups = data[["x0", "x1"]], data["y"], data["id"]
    model = QuantileMixedRegressor(0.7, effects_predictor="blp").fit(X, y, groups=groups)
    summary = model.summary(X, y, groups=groups)
    band = summary.predict_interval(X, groups=groups, kind="conditional")

    variance = model.random_cov_.item()
    sizes = np.bincount(groups)[groups]
    shares = variance / (variance + model.residual_std_**2 / sizes)
    design = X.assign(intercept=1.0)
    group_means = design.groupby(groups).transform("mean")
    gradient = design - group_means.mul(shares, axis=0)
    covariance = summary.cov.loc[design.columns, design.columns]
    from_coefs = (gradient @ covariance * gradient).sum(axis=1)
    from_effect = (1 - shares) * variance
    assert_allclose(band["std_error"] ** 2, from_coefs + from_effect)


def test_the_band_of_a_group_in_a_mixture_by_hand():
    """A known group has the classes' slopes in place of their average, and a new one has not."""
    data = make_latent(40, 4, state_intercepts=(0, 0), random_state=0)
    X, y, groups = data[["x0", "x1"]], data["y"], data["id"]
    model = QuantileMixtureRegressor(constant_effects=["x0"], n_init=1).fit(X, y, groups=groups)
    summary = model.summary(X, y, groups=groups, n_resamples=20, random_state=0)
    band = summary.predict_interval(X, groups=groups, kind="conditional")

    shares = model.class_posterior_[groups]
    x0 = X["x0"].to_numpy()
    gradient = np.c_[np.ones(len(X)), X["x1"], shares * x0[:, None]]
    draws = summary.replicates[["intercept", "x1", "x0[class 0]", "x0[class 1]"]].to_numpy()
    from_coefs = np.var(draws @ gradient.T, axis=0, ddof=1)
    # Two values d apart, with the probabilities p and 1 - p, have the variance p (1 - p) d².
    gap = x0 * np.ptp(model.constant_coef_)
    assert_allclose(band["std_error"] ** 2, from_coefs + shares.prod(axis=1) * gap**2)

    new = summary.predict_interval(X, groups=groups + 40, kind="conditional")
    from_class = model.class_prob_.prod() * gap**2
    fixed = summary.predict_interval(X)
    assert_allclose(new["std_error"] ** 2, fixed["std_error"] ** 2 + from_class)


def wald_interval(summary, name):
    row = summary.table.loc[name]
    return stats.t.interval(0.95, summary.df[name], row["estimate"], row["std_error"])


def test_the_interval_of_a_variance_stops_at_zero():
    """Within a standard error of zero, that is; a larger one's is on the log scale."""
    data = make_clustered(6, 5, random_std=[0.4], random_state=3)
    X, y, groups = data[["x0"]], data["y"], data["id"]
    model = QuantileMixedRegressor().fit(X, y, groups=groups)
    with pytest.warns(DegenerateFitWarning, match="only 6 groups"):
        summary = model.summary(X, y, groups=groups)
    lower, upper = wald_interval(summary, "var(intercept)")
    row = summary.table.loc["var(intercept)"]
    assert 0 < row["estimate"] < row["std_error"]
    assert lower < 0
    assert_allclose(row[["lower", "upper"]], [0, upper])


def test_the_interval_of_a_probability_stops_at_one():
    data = make_latent(20, 6, state_intercepts=(0, 0), class_prob=(0.9, 0.1), random_state=0)
    X, y, groups = data[["x0", "x1"]], data["y"], data["id"]
    model = QuantileMixtureRegressor(constant_effects=["x0"], n_init=10, random_state=0)
    model.fit(X, y, groups=groups)
    summary = model.summary(X, y, groups=groups, n_resamples=30, random_state=0)
    lower, upper = wald_interval(summary, "class_prob[0]")
    assert upper > 1
    assert_allclose(summary.table.loc["class_prob[0]", ["lower", "upper"]], [lower, 1])
