"""Fits of the mixture."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import REFERENCE, coefs, load

from lqreg import LaplaceQuantileRegressor, QuantileMixtureRegressor
from lqreg.datasets import _workloads as workloads
from lqreg.datasets import make_latent
from lqreg.datasets._workloads import covariates
from lqreg.exceptions import ConvergenceWarning, MissingGroupsWarning
from lqreg.model_selection import InformationCriterionSearch

CASES = REFERENCE["mixtures"]["cases"]


def fit(data, weights=None, **options):
    model = QuantileMixtureRegressor(**{"G": 2, "m": 2, "constant_effects": ["x0"], **options})
    return model.fit(
        covariates(data), data["y"], groups=data["id"], time=data["time"], **(weights or {})
    )


def fit_labor(case, **options):
    data = load("labor_pain")
    model = QuantileMixtureRegressor(
        **{k: case[k] for k in ("quantile", "G", "m", "constant_effects") if k in case}, **options
    )
    return model.fit(
        data[["time", "trt", "trt_time"]], data["meas"], groups=data["id"], time=data["time"]
    )


@pytest.mark.parametrize("case", CASES)
def test_labor_pain(case):
    """Published figures are from Alfo, Marino, Ranalli and Salvati (2025)."""
    init = dict(case["published"])
    published, init["coef"] = init.pop("log_likelihood"), init.pop("fixed")
    model = fit_labor(case, init=init, max_iter=0)
    assert abs(model.log_likelihood_ - published) < 0.01
    assert model.n_parameters_ == case["n_parameters"]
    target = case["best_known"]["log_likelihood"] - 0.01 if case["quantile"] == 0.5 else published
    assert all(fit_labor(case, random_state=seed).log_likelihood_ >= target for seed in range(3))


def test_bic_search_on_labor_pain():
    data = load("labor_pain")
    model = QuantileMixtureRegressor(constant_effects=["time"], random_state=0)
    search = InformationCriterionSearch(model, {"G": [1, 2], "m": [1, 2]})
    search.fit(
        data[["time", "trt", "trt_time"]], data["meas"], groups=data["id"], time=data["time"]
    )
    assert search.best_params_ == {"G": 2, "m": 2}


def test_cd4_with_three_classes_and_four_states():
    data = load("cd4")
    X, given = (
        data[["time", "age", "packs", "partners", "drugs", "cesd"]],
        {"groups": data["sbj.id"], "time": data["time.id"]},
    )
    model = QuantileMixtureRegressor(G=3, m=4, constant_effects=["time"], random_state=0).fit(
        X, data["lcount"], **given
    )
    smaller = QuantileMixtureRegressor(G=2, m=2, constant_effects=["time"], n_init=1).fit(
        X, data["lcount"], **given
    )
    assert model.converged_
    assert model.bic_ < smaller.bic_


@pytest.mark.parametrize("n_init", [1, 3, "auto"])
def test_recovers_the_truth(n_init):
    model = fit(workloads.latent(2_000, 8), n_init=n_init, random_state=0)
    assert_allclose(
        np.r_[model.constant_coef_[:, 0], model.varying_coef_[:, 0], model.coef_[1:]],
        [-1, 2, 0, 6, 1, -1],
        atol=0.05,
    )
    assert_allclose(np.r_[model.class_prob_, model.initial_prob_], [0.6, 0.4, 0.7, 0.3], atol=0.03)
    assert_allclose(model.transition_, [[0.9, 0.1], [0.1, 0.9]], atol=0.015)
    assert_allclose(model.coef_[0], model.class_prob_ @ model.constant_coef_[:, 0])
    assert_allclose(
        model.intercept_, model.state_posterior_.mean(axis=0) @ model.varying_coef_[:, 0]
    )


def test_a_term_that_is_constant_and_varying():
    data = make_latent(400, 8, class_slopes=(0, 0), return_latent=True, random_state=1)
    data["y"] += 2.5 * data["class"]
    model = fit(data, constant_effects=["intercept"], random_state=0)
    assert abs(model.class_prob_ @ model.constant_coef_[:, 0]) < 1e-12
    assert_allclose(
        [np.ptp(model.constant_coef_), np.ptp(model.varying_coef_)], [2.5, 6], atol=0.15
    )
    assert model.n_parameters_ == 2 + 2 + 2 - 1 + 1 + 1 + 2 + 1


def test_one_class_and_state_is_the_independent_model():
    data = make_latent(50, random_state=0)
    model, plain = (
        fit(data, G=1, m=1, quantile=0.3),
        LaplaceQuantileRegressor(0.3).fit(covariates(data), data["y"]),
    )
    assert_allclose(np.r_[coefs(model), model.aic_], np.r_[coefs(plain), plain.aic_])
    assert_allclose(
        model.predict(covariates(data), kind="new_group"), plain.predict(covariates(data))
    )


@pytest.mark.parametrize("shape", [(60, 6), (3_000, 6)])
def test_same_seed_same_fit_for_any_n_jobs(shape):
    data = workloads.latent(*shape)
    fits = [fit(data, random_state=3, n_jobs=n_jobs) for n_jobs in (None, 1, 2)]
    for other in fits[1:]:
        assert_array_equal(coefs(other), coefs(fits[0]))
        assert_array_equal(other.state_posterior_, fits[0].state_posterior_)


def test_group_weights_are_repeated_groups():
    data = make_latent(60, 5, random_state=2)
    extra = data[data["id"] < 20]
    weighted = fit(data, {"group_weight": 1 + (data["id"] < 20)}, random_state=0)
    repeated = fit(pd.concat([data, extra.assign(id=extra["id"] + 100)]), random_state=0)
    assert_allclose(
        [weighted.log_likelihood_, weighted.bic_],
        [repeated.log_likelihood_, repeated.bic_],
        atol=1e-3,
    )


def test_time_is_not_lost_in_silence():
    data = make_latent(40, 5, random_state=0)
    X, y, ids = covariates(data), data["y"], data["id"]
    timed = fit(data, n_init=1)
    with pytest.warns(MissingGroupsWarning, match="time"):
        timed.predict(X, groups=ids)
    timeless = QuantileMixtureRegressor(G=2, m=2, constant_effects=["x0"], n_init=1).fit(
        X, y, groups=ids
    )
    assert_allclose(
        timeless.predict(X, groups=ids), timed.predict(X, groups=ids, time=data["time"])
    )
    with pytest.warns(MissingGroupsWarning, match="first occasions"):
        timeless.predict(X[4::5], groups=ids[4::5])


def test_stopping_short_is_reported():
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.warns(ConvergenceWarning, match="max_iter"),
    ):
        assert not fit(make_latent(50, random_state=0), max_iter=2).converged_


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"G": 0}, "G must be"),
        ({"n_init": "many"}, "n_init"),
        ({"constant_effects": []}, "needs a term"),
        ({"varying_effects": ["x9"]}, "x9"),
        ({"fit_intercept": False}, "names the intercept"),
        ({"init": {"class_prob": [0.9, 0.9]}}, "sum to 1"),
        ({"init": {"transition": [1, 0]}}, "shape"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        fit(make_latent(20, random_state=0), **options)


LQMIX_ON_SLEEP = [
    (
        {"G": 2, "m": 1, "constant_effects": ["intercept"]},
        {
            "coef": [10.027448],
            "constant_coef": [182.922904, 263.801604],
            "class_prob": [0.166535, 0.833465],
            "scale": 14.216726,
        },
        (-915.402400, 5, 1845.256659),
    ),
    (
        {"quantile": 0.75, "G": 1, "m": 2},
        {
            "coef": [16.736859],
            "varying_coef": [220.949306, 283.663341],
            "initial_prob": [0.173713, 0.826287],
            "transition": [[0.989244, 0.010756], [0.165904, 0.834096]],
            "scale": 10.260121,
        },
        (-925.687281, 7, 1871.607165),
    ),
    (
        {"G": 2, "m": 2, "constant_effects": ["Days"]},
        {
            "constant_coef": [1.369327, 13.626983],
            "varying_coef": [224.922655, 268.887852],
            "class_prob": [0.168385, 0.831615],
            "initial_prob": [0.307970, 0.692030],
            "transition": [[0.964840, 0.035160], [0.135525, 0.864475]],
            "scale": 9.882892,
        },
        (-878.348504, 9, 1782.710354),
    ),
]


@pytest.mark.parametrize(("options", "estimates", "figures"), LQMIX_ON_SLEEP)
def test_lqmix_on_the_sleep_study(options, estimates, figures):
    """The estimates, log-likelihood, parameters and BIC are from R's lqmix 1.2."""
    data = load("sleepstudy")
    model = QuantileMixtureRegressor(
        formula="Days", group_col="Subject", time_col="Days", **options
    )
    model.set_params(init=estimates, max_iter=0).fit(data, data["Reaction"])
    assert_allclose(
        [model.log_likelihood_, model.n_parameters_, model.bic_], figures, atol=1e-3, rtol=0
    )
    model.set_params(init=None, max_iter=None, random_state=0).fit(data, data["Reaction"])
    assert model.log_likelihood_ > figures[0] - 1e-3
