"""Standard errors where a plain sandwich or bootstrap would make them too small."""

import numpy as np
from numpy.testing import assert_allclose

from lqreg import CountQuantileRegressor, QuantileMixedRegressor
from lqreg.datasets import make_clustered


def test_few_groups_get_the_small_sample_correction_of_least_squares():
    """With the effects all but observed, the fit is least squares on the groups' effects, and its
    sandwich is the HC1 of MacKinnon and White."""
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(12), rng.normal(size=(12, 4))]
    groups = np.repeat(np.arange(12), 20)
    effects = 30 * rng.normal(size=12)
    X = design[groups, 1:]
    y = effects[groups] + rng.normal(size=240)
    summary = QuantileMixedRegressor().fit(X, y, groups=groups).summary(X, y, groups=groups)

    inverse = np.linalg.pinv(design)
    residuals = effects - design @ inverse @ effects
    hc0 = inverse**2 @ residuals**2
    expected = np.sqrt(12 / (12 - 5) * hc0)
    assert_allclose(summary.table["std_error"][:5], expected, rtol=0.05)


def test_the_errors_of_counts_include_the_noise_of_the_jitter():
    """Most of these counts are zero, so with one jitter most of the variation is the jitter's."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1_000, 1))
    estimates = []
    errors = []
    for seed in range(150):
        y = rng.poisson(0.3, 1_000)
        model = CountQuantileRegressor(0.4, n_jitters=1, random_state=seed).fit(X, y)
        estimates.append([model.intercept_, model.coef_.item()])
        if seed < 10:
            errors.append(model.summary(X, y, method="sandwich").table["std_error"])
    assert_allclose(np.mean(errors, axis=0), np.std(estimates, axis=0), rtol=0.2)


def test_the_bootstrap_of_a_fixed_grid_moves_between_its_maxima():
    """No estimate of the intercept is more precise than the mean of the effects themselves.
    Resamples that stayed at the fit's own maximum would say that it is."""
    data = make_clustered(40, 10, random_std=(4.0,), random_state=1)
    X, y, groups = data[["x0", "x1"]], data["y"], data["id"]
    model = QuantileMixedRegressor(nK=7).fit(X, y, groups=groups)
    summary = model.summary(X, y, groups=groups, n_resamples=12, random_state=0)
    error_of_mean = 4 / np.sqrt(40)
    assert 0.8 < summary.table.loc["intercept", "std_error"] / error_of_mean < 2.5
