"""The debiased estimator, against known truths."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import coefs, load

from lqreg import DebiasedQuantileMixedRegressor as Debiased
from lqreg import LaplaceQuantileRegressor, MultiQuantileRegressor, QuantileMixedRegressor
from lqreg._model.estimator import fitted_model, inference_adapter
from lqreg.datasets import make_unequal_spread
from lqreg.datasets._workloads import covariates, spread_truth, unequal_spread
from lqreg.exceptions import ConvergenceWarning, DegenerateFitWarning

EXTRA_WEIGHT = 0.01  # for one group: the estimates then move by this times the group's influence


def fit(model, data, **given):
    return model.fit(covariates(data), data["y"], groups=data["id"], **given)


def summarise(model, data, **given):
    return model.summary(covariates(data), data["y"], groups=data["id"], **given)


def condition(model, history):
    return model.condition_on(covariates(history), history["y"], groups=history["id"])


def std_errors(model, data):
    return summarise(model, data).table["std_error"].to_numpy()


def fit_with_heavier_group(model, data, group):
    weights = np.where(data["id"] == group, 1 + EXTRA_WEIGHT, 1.0)
    return fit(model, data, group_weight=weights)


@pytest.mark.parametrize("errors", ["normal", "t3", "chi2", "upper_tail"])
def test_slopes_are_right_where_the_mixed_models_are_not(errors):
    """In groups of three, the mixed model pulls the slope at 0.9 toward the median's."""
    data = unequal_spread(10_000, 3, errors, by_group=True)
    multi = fit(MultiQuantileRegressor(Debiased(), [0.1, 0.5, 0.9]), data)
    truth = spread_truth(errors, multi.quantiles_).T  # (quantiles, coefficients)
    assert_allclose(np.c_[multi.intercept_, multi.coef_], truth, atol=0.13)
    assert_allclose(multi.estimators_[0].random_cov_, [[1]], atol=0.1)

    mixed = fit(QuantileMixedRegressor(0.9), data)
    true_upper_slope = truth[2, 1]
    assert mixed.coef_[0] < true_upper_slope - 0.3


@pytest.mark.parametrize("design", ["nested", "crossed"])
def test_slopes_are_right_with_a_second_factor(design):
    rng = np.random.default_rng(1)
    data = unequal_spread(8000, 3)
    data["site"] = data["id"] // 40 if design == "nested" else rng.integers(200, size=len(data))
    y = data["y"] + rng.normal(size=200)[data["site"]]
    model = Debiased(0.9).fit(covariates(data), y, groups=data[["id", "site"]])
    assert_allclose(model.coef_, spread_truth("normal", 0.9)[1:], atol=0.15)


def test_a_random_slope_and_groups_of_any_size():
    """The spread is 1 + x0, so Φ⁻¹(0.9) = 1.28 is added to the intercept and the slope of x0."""
    sizes = np.arange(3000) % 9 + 1
    data = make_unequal_spread(3000, sizes, random_state=0)
    random_slopes = np.random.default_rng(1).normal(size=3000)
    data["y"] += random_slopes[data["id"]] * data["x1"]
    model = fit(Debiased(0.9, random_effects=["intercept", "x1"], covariance="full"), data)
    assert_allclose(coefs(model), [1.28, 2.28, 1], atol=0.15)
    assert_allclose(model.random_cov_, np.eye(2), atol=0.12)


def test_large_groups_give_the_regression_on_the_known_effects():
    """The noise vanishes, so it does not matter that one normal is wrong for skewed errors."""
    data = unequal_spread(20, 1000, "chi2")
    known = LaplaceQuantileRegressor(0.8).fit(covariates(data), data["y"] - data["u"])
    model = fit(Debiased(0.8, n_components=1), data)
    assert_allclose(model.coef_, known.coef_, atol=0.03)


@pytest.mark.parametrize(("row", "value"), [(0, 1e12), (301, -1e12)])
def test_one_vast_value_moves_no_slope(row, value):
    """It is left out of steps 1 and 2, and in step 3 only its side counts."""
    data = unequal_spread(200, 3)
    model = fit(Debiased(0.9), data)
    errors = std_errors(model, data)[:3]

    wild = data.assign(y=data["y"].mask(data.index == row, value))
    moved = fit(Debiased(0.9), wild)
    assert (np.abs(coefs(moved) - coefs(model)) < 0.5 * errors).all()
    assert_allclose(std_errors(moved, wild)[:3], errors, rtol=0.2)


@pytest.mark.parametrize(
    ("name", "response", "formula", "group", "slope"),
    [
        ("orthodont", "distance", "age * Sex", "Subject", "age"),
        ("sleepstudy", "Reaction", "Days", "Subject", "Days"),
        ("labor_pain", "meas", "trt * time", "id", "time"),
        ("cd4", "count", "age + drugs + packs + partners + cesd + time", "sbj.id", "time"),
    ],
)
def test_real_data_fit_without_a_warning(name, response, formula, group, slope):
    """The predictions for new groups are calibrated on these rows, so they cover a share τ."""
    data = load(name)
    y = data[response]
    for effects in (["intercept"], ["intercept", slope]):
        model = Debiased(
            formula=formula, group_col=group, random_effects=effects, covariance="full"
        )
        multi = MultiQuantileRegressor(model, [0.1, 0.5, 0.9]).fit(data, y)
        assert (multi.summary(data, y).table["std_error"] > 0).all()

        misses = y.to_numpy()[:, None] - multi.predict(data, kind="new_group")
        # A fit passes through some rows and their ties, which may count on either side.
        assert ((misses < -1e-9).mean(axis=0) <= multi.quantiles_).all()
        assert ((misses <= 1e-9).mean(axis=0) >= multi.quantiles_).all()


def test_the_sandwich_is_the_sum_of_each_groups_influence():
    """The influences come from refits, in each of which one group has a little more weight."""
    n_groups = 40
    data = unequal_spread(n_groups, 4, "chi2")
    model = Debiased(0.7, n_components=2, tol=1e-13)
    sandwich = std_errors(fit(model, data), data)

    estimates = []
    for group in range(n_groups):
        fit_with_heavier_group(model, data, group)
        estimates.append(np.r_[coefs(model), model.random_cov_[0]])
    sum_of_squares = n_groups * np.var(estimates, axis=0) / EXTRA_WEIGHT**2
    small_sample_factor = n_groups / (n_groups - 3)
    assert_allclose(sandwich, np.sqrt(small_sample_factor * sum_of_squares), rtol=0.15)


def test_each_influence_carries_the_deconvolution():
    """In pairs the noise is large, so the estimate leans most on the fitted law of the errors."""
    data = unequal_spread(600, 2, "chi2")
    data["y"] += data["u"]
    model = Debiased(0.2, n_components=2, tol=1e-13)
    unweighted = coefs(fit(model, data))
    sample = fitted_model(model).read(data[["x0", "x1"]], y=data["y"], groups=data["id"])
    adapter = inference_adapter(model, sample)
    influences = adapter.covariance_root("sandwich").root[:12, :3]

    refits = [coefs(fit_with_heavier_group(model, data, group)) for group in range(12)]
    moves = (np.array(refits) - unweighted) / EXTRA_WEIGHT
    assert np.linalg.norm(influences - moves) < 0.06 * np.linalg.norm(moves)


def test_the_sandwich_agrees_with_the_bootstrap_between_quantiles():
    """The error of a difference between two quantiles also checks their covariance."""
    data = unequal_spread(300, 3)
    multi = fit(MultiQuantileRegressor(Debiased(), [0.2, 0.8]), data)
    sandwich = summarise(multi, data)
    bootstrap = summarise(multi, data, method="bootstrap", n_resamples=100, random_state=0)
    assert sandwich.method == "sandwich"
    assert_allclose(sandwich.table["std_error"], bootstrap.table["std_error"], rtol=0.3)

    difference = {(0.8, "x0"): 1, (0.2, "x0"): -1}
    assert_allclose(
        sandwich.contrast(difference)["std_error"],
        bootstrap.contrast(difference)["std_error"],
        rtol=0.25,
    )


def test_a_quantile_is_the_same_alone_as_among_others():
    data = unequal_spread(300, 3)
    multi = fit(MultiQuantileRegressor(Debiased(), [0.2, 0.8]), data)
    alone = fit(Debiased(0.8), data)
    assert_array_equal(multi.coef_[1], alone.coef_)


@pytest.mark.parametrize("tau", [0.1, 0.9])
def test_predictions_cover_in_each_arm(tau):
    """The arms differ in spread. Known groups, new ones and those with a history all get τ."""
    data = unequal_spread(16_000, 4, "chi2", by_group=True)
    held_out = data.index % 4 == 0
    is_new = data["id"] >= 8000
    model = fit(Debiased(tau), data[~held_out & ~is_new])
    conditioned = condition(model, data[~held_out & is_new])

    cases = [(model, held_out & ~is_new), (model, is_new), (conditioned, held_out & is_new)]
    for fitted, rows in cases:
        test = data[rows]
        below = test["y"] <= fitted.predict(covariates(test), groups=test["id"])
        assert_allclose(below.groupby(test["x0"]).mean(), tau, atol=0.025)


def test_conditioning_on_the_data_of_the_fit_changes_nothing():
    data = unequal_spread(50, 4).sample(frac=1, random_state=0)
    model = fit(Debiased(0.3), data)
    assert_allclose(condition(model, data).random_effects_, model.random_effects_, atol=1e-10)


@pytest.mark.parametrize("argument", ["sample_weight", "group_weight"])
def test_weights_choose_the_population(argument):
    """Groups of almost no weight drop out of the fit, and only the weights' ratios count."""
    ignored = unequal_spread(2000, 3, growth=0)
    chosen = unequal_spread(2000, 3, seed=1)
    data = pd.concat([ignored, chosen.assign(id=chosen["id"] + 2000)], ignore_index=True)
    weights = np.where(data["id"] < 2000, 1e-4, 1.0)

    weighted = fit(Debiased(0.9), data, **{argument: weights})
    rescaled = fit(Debiased(0.9), data, **{argument: 1e3 * weights})
    assert_allclose(coefs(weighted), coefs(fit(Debiased(0.9), chosen)), atol=0.02)
    assert_allclose(coefs(rescaled), coefs(weighted), atol=1e-6)


def test_no_variation_between_groups_gives_the_independent_fit():
    """The errors of each group have a mean of exactly 0, so Ψ is estimated as 0."""
    data = unequal_spread(60, 5)
    noise = np.random.default_rng(0).normal(size=300)
    group_means = np.bincount(data["id"], noise) / 5
    data["y"] = data["x1"] + noise - group_means[data["id"]]

    model = fit(Debiased(0.8), data)
    independent = LaplaceQuantileRegressor(0.8).fit(covariates(data), data["y"])
    assert model.is_singular_
    assert not model.random_cov_.any()
    assert_allclose(coefs(model), coefs(independent))
    assert_allclose(std_errors(model, data), std_errors(independent, data))


def test_the_same_fit_on_any_number_of_threads():
    data = unequal_spread(5000, 3)
    serial = fit(Debiased(0.8, n_jobs=1), data)
    threaded = fit(Debiased(0.8, n_jobs=3), data)
    assert_array_equal(coefs(serial), coefs(threaded))


def test_running_out_of_iterations_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        fit(Debiased(max_iter=1), unequal_spread(50, 3))


def test_too_many_components_are_refused():
    with pytest.raises(ValueError, match="at most 20"):
        fit(Debiased(n_components=500), unequal_spread(50, 3))


def test_it_has_no_attributes_of_a_likelihood():
    model = fit(Debiased(), unequal_spread(50, 3))
    assert not {"scale_", "aic_", "bic_"} & set(dir(model))


def test_the_mixed_model_warns_of_its_bias_and_only_then():
    """There is no bias at the median, with equal spreads, or in large groups."""
    data = unequal_spread(500, 3)
    with pytest.warns(DegenerateFitWarning, match="'x0'.*DebiasedQuantileMixedRegressor"):
        report = repr(summarise(fit(QuantileMixedRegressor(0.9), data), data))
    assert "DebiasedQuantileMixedRegressor" in report

    unbiased_cases = [
        (0.5, data),
        (0.9, unequal_spread(500, 3, growth=0)),
        (0.9, unequal_spread(10, 300)),
    ]
    with warnings.catch_warnings(action="error"):
        for tau, panel in unbiased_cases:
            summarise(fit(QuantileMixedRegressor(tau), panel), panel)


def test_the_simulator_has_its_stated_quantiles():
    """With the spread 1 + 2 x0, the normal quantile q is added to the intercept, and 2 q to x0."""
    data = make_unequal_spread(20_000, 3, growth=2, random_std=0, random_state=0)
    model = LaplaceQuantileRegressor(0.9).fit(covariates(data), data["y"])
    q = stats.norm.ppf(0.9)
    assert_allclose(coefs(model), [q, 1 + 2 * q, 1], atol=0.1)


def test_a_far_group_is_not_a_group_of_wild_rows():
    """Its rows agree with each other, so they give it a large effect, in a fit or a history."""
    data = unequal_spread(60, 6)
    far = data.assign(y=data["y"].mask(data["id"] == 0, data["y"] + 100))
    assert_allclose(fit(Debiased(), far).random_effects_[0], 100, rtol=0.05)

    far_history = data[:6].assign(y=data["y"] + 25)
    conditioned = condition(fit(Debiased(), data), far_history)
    assert conditioned.random_effects_[0, 0] > 15


@pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore::lqreg.exceptions.DegenerateFitWarning"
)
def test_a_response_that_is_constant_within_groups():
    """The errors' scale runs to zero, and the effects alone reproduce y."""
    data = unequal_spread(60, 6)
    data["y"] = data["u"]
    model = fit(Debiased(0.1), data)
    assert_allclose(model.predict(covariates(data), groups=data["id"]), data["y"], atol=0.01)
