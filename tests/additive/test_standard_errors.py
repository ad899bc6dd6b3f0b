"""The additive model's standard errors and bands."""

import numpy as np
import pandas as pd
import pytest
from curve_data import GRID, covariates
from numpy.testing import assert_allclose

from lqreg import AdditiveQuantileRegressor as Additive
from lqreg import MultiQuantileRegressor
from lqreg._errors.mixture import NoisyErrors, posterior_mixtures
from lqreg._model.estimator import fitted_model
from lqreg.additive._covariance import _response
from lqreg.additive._problem import AdditiveProblem
from lqreg.datasets import _workloads as workloads
from lqreg.datasets import load_motorcycle


def test_bands_cover():
    truth = workloads.curve_truth(GRID["x0"], "sine", "t3", 0.9)
    covered = []
    for seed in range(40):
        rows = workloads.curve(300, "sine", "t3", seed)
        band = Additive(0.9, formula="y ~ s(x0)").fit(rows).summary(rows).predict_interval(GRID)
        covered.append(truth.between(band["lower"], band["upper"]))
    assert 0.9 < np.mean(covered) < 0.99


@pytest.mark.parametrize("random_part", ["", " + (1 | id)"])
def test_the_errors_of_linear_terms_agree_with_the_bootstrap(random_part):
    data = covariates(800)
    effects = np.sin(data["id"] ** 2) if random_part else 0
    data["y"] = np.sin(6 * data["x"]) + data["e"] * (1 + data["z"]) + effects
    model = Additive(0.8, formula="y ~ s(x) + z + sex" + random_part).fit(data)
    sandwich = model.summary(data)
    bootstrap = model.summary(data, method="bootstrap", n_resamples=60, random_state=0)
    assert_allclose(sandwich.table["std_error"], bootstrap.table["std_error"], rtol=0.3)
    assert sandwich.smooths.loc["s(x)", "edf"] == model.edf_["s(x)"]
    assert sandwich.smooth_effect("x", data).equals(model.smooth_effect("s(x)", data["x"]))


def test_errors_allow_for_a_slope_that_the_model_lacks():
    """Each of 100 people has their own effect, of deviation 1. Rows alone would give 0.04."""
    rng = np.random.default_rng(0)
    data = covariates(2000).assign(id=np.arange(2000) // 20, arm=np.arange(2000) % 2)
    own_effects = 1 + rng.normal(size=100)[data["id"]]
    data["y"] = own_effects * data["arm"] + rng.normal(size=100)[data["id"]] + data["e"]
    table = Additive(formula="y ~ arm + s(x) + (1 | id)").fit(data).summary(data).table
    assert 0.09 < table.loc["arm", "std_error"] < 0.16


def test_errors_allow_for_a_missing_slope_when_most_errors_are_tiny():
    """The median's slope then follows the mean's, which varies with the people's own slopes."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(1200) // 4, "year": np.arange(1200) % 4})
    own_slopes = rng.normal(size=300) * np.where(np.arange(300) % 5, 0.1, 2.0)
    data["x"] = rng.random(1200)
    errors = 0.1 * rng.normal(size=1200)
    own_lines = 5 * rng.normal(size=300)[data["id"]] + own_slopes[data["id"]] * data["year"]
    data["y"] = own_lines + errors
    model = Additive(formula="y ~ year + s(x) + (1 | id)").fit(data)
    sandwich = model.summary(data).table
    bootstrap = model.summary(data, method="bootstrap", n_resamples=30, random_state=0).table
    ratio = sandwich.loc["year", "std_error"] / bootstrap.loc["year", "std_error"]
    assert 0.7 < ratio < 1.5


def test_errors_agree_with_the_bootstrap_where_the_spread_is_curved():
    """The motorcycle data's spread rises and falls, and its median is close to its mean."""
    data = load_motorcycle()
    model = Additive(formula="accel ~ s(times)").fit(data)
    bootstrap = model.summary(data, method="bootstrap", n_resamples=40, random_state=0)
    assert_allclose(model.summary(data).table["std_error"], bootstrap.table["std_error"], rtol=0.4)


def test_the_response_of_the_scores_is_the_derivative_in_the_misses():
    rng = np.random.default_rng(0)
    ones = np.ones(500)
    noisy = NoisyErrors(w=rng.standard_t(3, 500), v=rng.uniform(0.1, 1, 500), h=0 * ones)
    # Each row is a component's mean, its slope on h, and the logs of its deviation and share.
    components = np.array([[0.0, 0, -2, 0], [0.3, 0, 0.5, -1]])
    q = 0.1 * ones
    bandwidth = 0.2

    def at_q(shift):
        mixtures = posterior_mixtures(components, noisy._replace(w=noisy.w + shift), 1)
        return mixtures._replace(stds=np.maximum(mixtures.stds, bandwidth)).distribution(q, 1)

    falls = (at_q(-1e-4).cdf - at_q(1e-4).cdf) / 2e-4
    expected = (1 + noisy.v) @ falls / at_q(0).density.sum()
    mixtures = posterior_mixtures(components, noisy, 1)
    assert_allclose(_response(mixtures, bandwidth, q, noisy.v, ones), expected, rtol=1e-4)


def test_errors_from_few_groups_come_from_the_model():
    """An arm of six groups against six others has the error sd(effects) sqrt(1/6 + 1/6)."""
    data = covariates(1200).assign(id=np.arange(1200) // 100)
    data["arm"] = data["id"] % 2
    effects = np.random.default_rng(0).normal(size=12)
    data["y"] = effects[data["id"]] + np.sin(6 * data["x"]) + data["e"]
    table = Additive(formula="y ~ arm + s(x) + (1 | id)").fit(data).summary(data).table
    pooled_variance = effects.reshape(6, 2).var(axis=0, ddof=1).mean()
    assert_allclose(table.loc["arm", "std_error"], np.sqrt(pooled_variance / 3), rtol=0.05)


@pytest.mark.parametrize("random_part", ["", " + (1 | id)", " + (1 | id) + (1 | rater)"])
def test_a_joint_summary_needs_no_bootstrap(random_part):
    data = covariates(1200).assign(rater=np.arange(1200) % 23)
    data["y"] = np.sin(6 * data["x"]) + data["e"]
    if random_part:
        data["y"] += np.cos(data["id"] ** 2) + np.cos(data["rater"])
    model = Additive(formula="y ~ s(x) + z" + random_part)
    multi = MultiQuantileRegressor(model, [0.25, 0.75]).fit(data)
    joint = multi.summary(data)
    assert joint.method == "sandwich"
    alone = pd.concat([fitted.summary(data).table for fitted in multi.estimators_])
    assert_allclose(joint.table["std_error"], alone["std_error"], rtol=1e-6)
    if not random_part:
        # Sample quartiles have the correlation 1/3, and the kernel adds a little.
        variances = joint.cov.loc[[(0.25, "z"), (0.75, "z")], [(0.25, "z"), (0.75, "z")]].to_numpy()
        assert 0.3 < variances[0, 1] / np.sqrt(variances.diagonal().prod()) < 0.5


def test_a_joint_summary_takes_the_first_step_once(monkeypatch):
    data = covariates(400)
    data["y"] = np.sin(6 * data["x"]) + data["e"]
    multi = MultiQuantileRegressor(Additive(formula="y ~ s(x) + z"), [0.25, 0.5, 0.75]).fit(data)
    first_step = AdditiveProblem.first_step
    calls = []

    def counted(problem, max_iter):
        calls.append(max_iter)
        return first_step(problem, max_iter)

    monkeypatch.setattr(AdditiveProblem, "first_step", counted)
    multi.summary(data)
    assert len(calls) == 1


def test_the_checks_see_the_same_curves_as_the_predictions():
    """Here the effects grow with the errors, so all three curves vary."""
    data = covariates(800)
    data["y"] = np.sin(6 * data["x"]) + (3 * np.cos(data["id"] ** 2) + data["e"]) * (
        0.2 + data["x"]
    )
    fit = fitted_model(Additive(formula="y ~ s(x) + (1 | id)").fit(data))
    sample = fit.read(data)
    separately = [fit.centre(sample), fit.stds(sample), fit.growths(sample)]
    assert np.ptp(fit.growths(sample)) > 0.1
    assert_allclose(fit.row_scales(sample), separately, atol=1e-12)
