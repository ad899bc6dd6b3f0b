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
    """``weights`` are the keywords of ``fit`` that give any."""
    model = QuantileMixtureRegressor(**{"G": 2, "m": 2, "constant_effects": ["x0"], **options})
    given = {"groups": data["id"], "time": data["time"], **(weights or {})}
    return model.fit(covariates(data), data["y"], **given)


def fit_labor(case, **options):
    data = load("labor_pain")
    options |= {key: case[key] for key in ("quantile", "G", "m", "constant_effects") if key in case}
    X = data[["time", "trt", "trt_time"]]
    model = QuantileMixtureRegressor(**options)
    return model.fit(X, data["meas"], groups=data["id"], time=data["time"])


@pytest.mark.parametrize("case", CASES)
def test_labor_pain(case):
    """Published figures are from Alfó, Marino, Ranalli and Salvati (2025)."""
    init = dict(case["published"])
    published = init.pop("log_likelihood")
    init["coef"] = init.pop("fixed")
    model = fit_labor(case, init=init, max_iter=0)
    assert abs(model.log_likelihood_ - published) < 0.01
    assert model.n_parameters_ == case["n_parameters"]

    # A search does at least as well, and at the median it reaches the best maximum known.
    target = case["best_known"]["log_likelihood"] - 0.01 if case["quantile"] == 0.5 else published
    for seed in range(3):
        assert fit_labor(case, random_state=seed).log_likelihood_ >= target


def test_bic_search_on_labor_pain():
    data = load("labor_pain")
    model = QuantileMixtureRegressor(constant_effects=["time"], random_state=0)
    search = InformationCriterionSearch(model, {"G": [1, 2], "m": [1, 2]})
    search.fit(
        data[["time", "trt", "trt_time"]], data["meas"], groups=data["id"], time=data["time"]
    )
    assert search.best_params_ == {"G": 2, "m": 2}


def test_cd4_with_three_classes_and_four_states():
    """A model of many cells converges on a real panel, and is worth its parameters."""
    data = load("cd4")
    X = data[["time", "age", "packs", "partners", "drugs", "cesd"]]
    larger = QuantileMixtureRegressor(G=3, m=4, constant_effects=["time"], random_state=0)
    smaller = QuantileMixtureRegressor(G=2, m=2, constant_effects=["time"], n_init=1)
    for model in (larger, smaller):
        model.fit(X, data["lcount"], groups=data["sbj.id"], time=data["time.id"])
    assert larger.converged_
    assert larger.bic_ < smaller.bic_


@pytest.mark.parametrize("n_init", [1, 3, "auto"])
def test_recovers_the_truth(n_init):
    """The values are those from which the panel is simulated."""
    model = fit(workloads.latent(2_000, 8), n_init=n_init, random_state=0)
    class_slopes = model.constant_coef_[:, 0]
    state_intercepts = model.varying_coef_[:, 0]
    assert_allclose(class_slopes, [-1, 2], atol=0.05)
    assert_allclose(state_intercepts, [0, 6], atol=0.05)
    assert_allclose(model.coef_[1:], [1, -1], atol=0.05)
    assert_allclose(model.class_prob_, [0.6, 0.4], atol=0.03)
    assert_allclose(model.initial_prob_, [0.7, 0.3], atol=0.03)
    assert_allclose(model.transition_, [[0.9, 0.1], [0.1, 0.9]], atol=0.015)

    # The fixed coefficients are the averages over the population.
    assert_allclose(model.coef_[0], model.class_prob_ @ class_slopes)
    assert_allclose(model.intercept_, model.state_posterior_.mean(axis=0) @ state_intercepts)


def test_a_term_that_is_constant_and_varying():
    """The classes' intercepts are then deviations from the states', with the mean 0."""
    data = make_latent(400, 8, class_slopes=(0, 0), return_latent=True, random_state=1)
    data["y"] += 2.5 * data["class"]
    model = fit(data, constant_effects=["intercept"], random_state=0)
    assert abs(model.class_prob_ @ model.constant_coef_[:, 0]) < 1e-12
    assert_allclose(np.ptp(model.constant_coef_), 2.5, atol=0.15)
    assert_allclose(np.ptp(model.varying_coef_), 6, atol=0.15)

    n_coefs = 2 + 2 + 1  # the slopes, the states' intercepts, and one class's deviation
    n_probabilities = 1 + 1 + 2  # of a class, of an initial state, and of leaving each state
    assert model.n_parameters_ == n_coefs + n_probabilities + 1  # and the scale


def test_one_class_and_state_is_the_independent_model():
    data = make_latent(50, random_state=0)
    X = covariates(data)
    model = fit(data, G=1, m=1, quantile=0.3)
    plain = LaplaceQuantileRegressor(0.3).fit(X, data["y"])
    assert_allclose(coefs(model), coefs(plain))
    assert_allclose(model.aic_, plain.aic_)
    assert_allclose(model.predict(X, kind="new_group"), plain.predict(X))


@pytest.mark.parametrize("shape", [(60, 6), (3_000, 6)])
def test_same_seed_same_fit_for_any_n_jobs(shape):
    """The larger panel is searched on a pilot."""
    data = workloads.latent(*shape)
    expected = fit(data, random_state=3)
    for n_jobs in (1, 2):
        model = fit(data, random_state=3, n_jobs=n_jobs)
        assert_array_equal(coefs(model), coefs(expected))
        assert_array_equal(model.state_posterior_, expected.state_posterior_)


def test_group_weights_are_repeated_groups():
    data = make_latent(60, 5, random_state=2)
    is_doubled = data["id"] < 20
    copies = data[is_doubled].eval("id = id + 100")
    weighted = fit(data, {"group_weight": 1 + is_doubled}, random_state=0)
    repeated = fit(pd.concat([data, copies]), random_state=0)
    assert_allclose(weighted.log_likelihood_, repeated.log_likelihood_, atol=1e-3)
    assert_allclose(weighted.bic_, repeated.bic_, atol=1e-3)


def test_time_is_not_lost_in_silence():
    """Without time, rows count as their groups' first occasions, which only all rows are."""
    data = make_latent(40, 5, random_state=0)
    X = covariates(data)
    ids = data["id"]
    timed = fit(data, n_init=1)
    with pytest.warns(MissingGroupsWarning, match="time"):
        timed.predict(X, groups=ids)

    timeless = QuantileMixtureRegressor(G=2, m=2, constant_effects=["x0"], n_init=1)
    timeless.fit(X, data["y"], groups=ids)
    expected = timed.predict(X, groups=ids, time=data["time"])
    assert_allclose(timeless.predict(X, groups=ids), expected)
    last_rows = slice(4, None, 5)
    with pytest.warns(MissingGroupsWarning, match="first occasions"):
        timeless.predict(X[last_rows], groups=ids[last_rows])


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
    log_likelihood, n_parameters, bic = figures
    data = load("sleepstudy")
    model = QuantileMixtureRegressor(
        formula="Days", group_col="Subject", time_col="Days", **options
    )
    model.set_params(init=estimates, max_iter=0).fit(data, data["Reaction"])
    assert_allclose([model.log_likelihood_, model.bic_], [log_likelihood, bic], atol=1e-3, rtol=0)
    assert model.n_parameters_ == n_parameters

    # A search does at least as well.
    model.set_params(init=None, max_iter=None, random_state=0).fit(data, data["Reaction"])
    assert model.log_likelihood_ > log_likelihood - 1e-3
