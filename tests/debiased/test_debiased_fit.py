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
from lqreg._model.estimator import inference_adapter
from lqreg.datasets import make_unequal_spread
from lqreg.datasets._workloads import covariates, spread_truth, unequal_spread
from lqreg.exceptions import ConvergenceWarning, DegenerateFitWarning


def fit(model, data, **given):
    return model.fit(covariates(data), data["y"], groups=data["id"], **given)


def summarise(model, data, **given):
    return model.summary(covariates(data), data["y"], groups=data["id"], **given)


@pytest.mark.parametrize("errors", ["normal", "t3", "chi2", "upper_tail"])
def test_slopes_are_right_where_the_mixed_models_are_not(errors):
    data = unequal_spread(10_000, 3, errors, by_group=True)
    multi = fit(MultiQuantileRegressor(Debiased(), [0.1, 0.5, 0.9]), data)
    truth = spread_truth(errors, multi.quantiles_).T
    assert_allclose(np.c_[multi.intercept_, multi.coef_], truth, atol=0.13)
    assert_allclose(multi.estimators_[0].random_cov_, [[1]], atol=0.1)
    assert fit(QuantileMixedRegressor(0.9), data).coef_[0] < truth[2, 1] - 0.3


def test_a_random_slope_and_groups_of_any_size():
    sizes = np.arange(3000) % 9 + 1
    data = make_unequal_spread(3000, sizes, random_state=0)
    data["y"] += np.random.default_rng(1).normal(size=3000)[data["id"]] * data["x1"]
    model = fit(Debiased(0.9, random_effects=["intercept", "x1"], covariance="full"), data)
    assert_allclose(coefs(model), [1.28, 2.28, 1], atol=0.15)
    assert_allclose(model.random_cov_, np.eye(2), atol=0.12)


def test_large_groups_give_the_regression_on_the_known_effects():
    data = unequal_spread(20, 1000, "chi2")
    known = LaplaceQuantileRegressor(0.8).fit(covariates(data), data["y"] - data["u"])
    assert_allclose(fit(Debiased(0.8, n_components=1), data).coef_, known.coef_, atol=0.03)


def test_one_vast_value_moves_no_slope():
    data = unequal_spread(200, 3)
    model = fit(Debiased(0.9), data)
    errors = summarise(model, data).table["std_error"].to_numpy()[:3]
    for row, value in [(0, 1e12), (301, -1e12)]:
        wild = data.assign(y=data["y"].mask(data.index == row, value))
        moved = fit(Debiased(0.9), wild)
        assert (np.abs(coefs(moved) - coefs(model)) < 0.5 * errors).all()
        assert_allclose(summarise(moved, wild).table["std_error"][:3], errors, rtol=0.2)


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
    data = load(name)
    for effects in (["intercept"], ["intercept", slope]):
        model = Debiased(
            formula=formula, group_col=group, random_effects=effects, covariance="full"
        )
        multi = MultiQuantileRegressor(model, [0.1, 0.5, 0.9]).fit(data, data[response])
        assert (multi.summary(data, data[response]).table["std_error"] > 0).all()
        misses = data[[response]].to_numpy() - multi.predict(data, kind="new_group")
        covered = (misses <= 1e-9).mean(axis=0)  # a fit may pass through tied rows
        assert_allclose(covered, multi.quantiles_, atol=0.02)


def test_the_sandwich_is_the_sum_of_each_groups_influence():
    data = unequal_spread(40, 4, "chi2")
    model = Debiased(0.7, n_components=2, tol=1e-13)
    found = summarise(fit(model, data), data).table["std_error"]
    influences = []
    for group in range(40):
        fit(model, data, group_weight=1 + 0.01 * (data["id"] == group))
        influences.append(np.r_[coefs(model), model.random_cov_[0]])
    expected = np.sqrt(40 * (40 / 37) * np.var(influences, axis=0)) / 0.01
    assert_allclose(found, expected, rtol=0.15)


def test_each_influence_carries_the_deconvolution():
    """In pairs the noise is large, so the estimate leans most on the fitted law of the errors."""
    data, model = unequal_spread(600, 2, "chi2"), Debiased(0.2, n_components=2, tol=1e-13)
    data["y"] += data["u"]
    base, given = coefs(fit(model, data)), {"y": data["y"], "groups": data["id"]}
    root = inference_adapter(model, data[["x0", "x1"]], **given).covariance_root("sandwich").root
    moves = [
        (coefs(fit(model, data, group_weight=1 + 0.01 * (data["id"] == group))) - base) / 0.01
        for group in range(12)
    ]
    assert np.linalg.norm(root[:12, :3] - moves) < 0.06 * np.linalg.norm(moves)


def test_the_sandwich_agrees_with_the_bootstrap_between_quantiles():
    data = unequal_spread(300, 3)
    multi, difference = (
        fit(MultiQuantileRegressor(Debiased(), [0.2, 0.8]), data),
        {(0.8, "x0"): 1, (0.2, "x0"): -1},
    )
    sandwich = summarise(multi, data)
    bootstrap = summarise(multi, data, method="bootstrap", n_resamples=100, random_state=0)
    assert sandwich.method == "sandwich"
    assert_allclose(sandwich.table["std_error"], bootstrap.table["std_error"], rtol=0.3)
    assert_allclose(
        *(s.contrast(difference)["std_error"] for s in (sandwich, bootstrap)), rtol=0.25
    )
    assert_array_equal(multi.coef_[1], fit(Debiased(0.8), data).coef_)


@pytest.mark.parametrize("tau", [0.1, 0.9])
def test_predictions_cover_in_each_arm(tau):
    data = unequal_spread(16_000, 4, "chi2", by_group=True)
    held, new = data.index % 4 == 0, data["id"] >= 8000
    model = fit(Debiased(tau), data[~held & ~new])
    history = data[~held & new]
    learnt = model.condition_on(covariates(history), history["y"], groups=history["id"])
    for fitted, rows in [(model, held & ~new), (model, new), (learnt, held & new)]:
        test = data[rows]
        below = test["y"] <= fitted.predict(covariates(test), groups=test["id"])
        assert_allclose(below.groupby(test["x0"]).mean(), tau, atol=0.025)


def test_conditioning_on_the_data_of_the_fit_changes_nothing():
    data = unequal_spread(50, 4).sample(frac=1, random_state=0)
    model = fit(Debiased(0.3), data)
    again = model.condition_on(covariates(data), data["y"], groups=data["id"])
    assert_allclose(again.random_effects_, model.random_effects_, atol=1e-10)


def test_weights_choose_the_population():
    first, second = unequal_spread(2000, 3, growth=0), unequal_spread(2000, 3, seed=1)
    data = pd.concat([first, second.assign(id=second["id"] + 2000)], ignore_index=True)
    weights = np.where(data["id"] < 2000, 1e-4, 1.0)
    expected = coefs(fit(Debiased(0.9), second))
    for name in ("sample_weight", "group_weight"):
        found = coefs(fit(Debiased(0.9), data, **{name: weights}))
        assert_allclose(found, expected, atol=0.02)
        assert_allclose(coefs(fit(Debiased(0.9), data, **{name: 1e3 * weights})), found, atol=1e-6)


def test_no_variation_between_groups_gives_the_independent_fit():
    data = unequal_spread(60, 5)
    noise = np.random.default_rng(0).normal(size=300)
    data["y"] = data["x1"] + noise - (np.bincount(data["id"], noise) / 5)[data["id"]]
    model, plain = (
        fit(Debiased(0.8), data),
        LaplaceQuantileRegressor(0.8).fit(covariates(data), data["y"]),
    )
    assert model.is_singular_
    assert not model.random_cov_.any()
    assert_allclose(coefs(model), coefs(plain))
    assert_allclose(
        summarise(model, data).table["std_error"], summarise(plain, data).table["std_error"]
    )


def test_the_same_fit_on_any_number_of_threads():
    data = unequal_spread(5000, 3)
    assert_array_equal(*(coefs(fit(Debiased(0.8, n_jobs=n), data)) for n in (1, 3)))


def test_limits():
    data = unequal_spread(50, 3)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        fit(Debiased(max_iter=1), data)
    with pytest.raises(ValueError, match="at most 20"):
        fit(Debiased(n_components=500), data)
    assert not {"scale_", "aic_", "bic_"} & set(dir(fit(Debiased(), data)))


def test_the_mixed_model_warns_of_its_bias_and_only_then():
    data = unequal_spread(500, 3)
    with pytest.warns(DegenerateFitWarning, match="'x0'.*DebiasedQuantileMixedRegressor"):
        report = repr(summarise(fit(QuantileMixedRegressor(0.9), data), data))
    assert "DebiasedQuantileMixedRegressor" in report
    with warnings.catch_warnings(action="error"):
        for tau, other in [
            (0.5, data),
            (0.9, unequal_spread(500, 3, growth=0)),
            (0.9, unequal_spread(10, 300)),
        ]:
            summarise(fit(QuantileMixedRegressor(tau), other), other)


def test_the_simulator_has_its_stated_quantiles():
    data = make_unequal_spread(20_000, 3, growth=2, random_std=0, random_state=0)
    model, q = LaplaceQuantileRegressor(0.9).fit(covariates(data), data["y"]), stats.norm.ppf(0.9)
    assert_allclose(coefs(model), [q, 1 + 2 * q, 1], atol=0.1)


def test_a_far_group_is_not_a_group_of_wild_rows():
    data = unequal_spread(60, 6)
    far, first = (
        data.assign(y=data["y"] + 100 * (data["id"] == 0)),
        data[:6].assign(y=data["y"] + 25),
    )
    assert_allclose(fit(Debiased(), far).random_effects_[0], 100, rtol=0.05)
    learnt = fit(Debiased(), data).condition_on(covariates(first), first["y"], groups=first["id"])
    assert learnt.random_effects_[0, 0] > 15


@pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore::lqreg.exceptions.DegenerateFitWarning"
)
def test_a_response_that_is_constant_within_groups():
    data = unequal_spread(60, 6)
    data["y"] = data["u"]
    assert_allclose(
        fit(Debiased(0.1), data).predict(covariates(data), groups=data["id"]), data["y"], atol=0.01
    )
