import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import QuantileRegressor
from support import REFERENCE, coefs, load, log_density, loss, lp_loss

from benchmarks import workloads
from benchmarks.search_accuracy import DESIGNS, ERRORS, relative_gap
from lqreg import LaplaceQuantileRegressor
from lqreg.exceptions import ConvergenceWarning

TRAITS = ["weights", "ties", "aliased", "heavy", "leverage", "rare", "sorted", "repeated", "factor"]


def awkward_data(n, p, traits, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    if "ties" in traits:
        X = X.round()
    if "leverage" in traits:
        X[rng.integers(n, size=3)] *= 1000
    if "rare" in traits:
        X = np.c_[X, np.isin(np.arange(n), rng.integers(n, size=3))]
    if "factor" in traits:
        X = np.c_[X, np.eye(12)[np.minimum(rng.geometric(0.5, n), 12) - 1][:, 1:]]
    if "aliased" in traits:
        X = np.c_[X, X[:, 0] - 2 * X[:, -1] + 1]
    y = X @ rng.integers(-2, 3, X.shape[1]) + rng.standard_t(1 if "heavy" in traits else 8, n)
    y = y.round() if "ties" in traits else y
    rows = rng.integers(n // 3 + 1, size=n) if "repeated" in traits else np.arange(n)
    rows = rows[np.argsort(y[rows])] if "sorted" in traits else rows
    weights = rng.lognormal(0, 2, n) * (rng.random(n) > 0.1 * (np.arange(n) > 0))
    return X[rows], y[rows], weights if "weights" in traits else None


@pytest.mark.filterwarnings("ignore::lqreg.exceptions.AliasedColumnsWarning")
@pytest.mark.parametrize("sizes", [(2, 60), (60, 1_500), (1_600, 25_000)])
@given(
    data=st.data(),
    p=st.integers(1, 10),
    traits=st.sets(st.sampled_from(TRAITS)),
    tau=st.sampled_from([0.001, 0.02, 0.25, 0.5, 0.77, 0.9, 0.999]),
    seed=st.integers(0, 10**6),
)
def test_loss_equals_the_linear_program(sizes, data, p, traits, tau, seed):
    X, y, weights = awkward_data(data.draw(st.integers(*sizes)), p, traits, seed)
    model = LaplaceQuantileRegressor(tau).fit(X, y, sample_weight=weights)
    w = np.ones(len(y)) if weights is None else weights
    least = lp_loss(np.c_[np.ones(len(y)), X], y, tau, w)
    # The floor is the rounding error of a perfect fit's residuals.
    floor = 1e-14 * w @ (np.abs(X) @ np.abs(model.coef_) + np.abs(y) + 1)
    assert loss(y - model.predict(X), tau, w) <= least * (1 + 1e-9) + floor


@pytest.mark.parametrize("case", REFERENCE["independent"]["engel"]["cases"])
def test_engel(case):
    """The figures are from R's quantreg 5.94."""
    data = load("engel")
    X, y = data[["income"]], data["foodexp"]
    model = LaplaceQuantileRegressor(case["quantile"]).fit(X, y)
    assert_allclose(coefs(model), [case["intercept"], *case["coef"]], rtol=1e-8)
    assert_allclose(model.scale_ * len(y), case["total_loss"], rtol=1e-9)
    assert_allclose(model.summary(X, y, method="nid").table["std_error"], case["nid_se"], rtol=1e-4)


def test_likelihood_and_criteria():
    X, y, _ = awkward_data(50, 2, set(), 0)
    model = LaplaceQuantileRegressor(0.3).fit(X, y)
    value = log_density(model.residuals(X, y), model.scale_, 0.3).sum()
    assert_allclose([model.log_likelihood_, model.log_likelihood(X, y)], value)
    assert_allclose([model.aic_, model.bic_], [8 - 2 * value, 4 * np.log(50) - 2 * value])
    null = loss(y - np.quantile(y, 0.3, method="inverted_cdf"), 0.3)
    assert_allclose(model.score(X, y), 1 - model.scale_ * 50 / null, rtol=1e-3)


@pytest.mark.parametrize("n", [80, 4_000])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("alpha", [0.001, 0.1, 10])
def test_penalty_is_that_of_scikit_learn(n, intercept, alpha):
    X, y, weights = awkward_data(n, 6, {"weights", "aliased"}, 1)
    options = {"quantile": 0.7, "alpha": alpha, "fit_intercept": intercept}
    ours = LaplaceQuantileRegressor(**options).fit(X, y, sample_weight=weights)
    theirs = QuantileRegressor(**options).fit(X, y, weights)
    objectives = [
        loss(y - model.predict(X), 0.7, weights) / weights.sum() + alpha * np.abs(model.coef_).sum()
        for model in (ours, theirs)
    ]
    assert_allclose(*objectives, rtol=1e-9)
    assert np.count_nonzero(ours.coef_) == np.count_nonzero(theirs.coef_.round(9))


def test_threads_and_memory_layout_change_nothing():
    data = workloads.independent(60_000, 5)
    X, y = workloads.covariates(data).to_numpy(), data["y"]
    first = LaplaceQuantileRegressor(0.9, n_jobs=1).fit(X, y)
    assert_array_equal(coefs(LaplaceQuantileRegressor(0.9, n_jobs=2).fit(X, y)), coefs(first))
    for layout in (np.ascontiguousarray(X), np.repeat(X, 2, axis=1)[:, ::2], X[::-1].copy()[::-1]):
        assert_allclose(
            coefs(LaplaceQuantileRegressor(0.9).fit(layout, y)), coefs(first), rtol=1e-12
        )


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("errors", ERRORS)
def test_gradient_search_comes_close(design, errors):
    assert -1e-12 < relative_gap(design, errors, 10_000, 0.5) < 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {"smoothing": 0},
        {"smoothing": 0.01},
        {"smoothing": 0, "reset_step": True},
        {"first_step": 0.1, "shrink": 0.3, "growth": 2, "parameter_tol": 1e-8},
    ],
)
def test_gradient_search_options(options):
    X, y, _ = awkward_data(2_000, 3, set(), 2)
    plain = LaplaceQuantileRegressor(solver="gradient_search").fit(X, y)
    model = LaplaceQuantileRegressor(solver="gradient_search", solver_options=options).fit(X, y)
    assert model.n_iter_ != plain.n_iter_
    assert_allclose(model.scale_, LaplaceQuantileRegressor().fit(X, y).scale_, rtol=1e-4)


@pytest.mark.parametrize("solver", ["auto", "gradient_search"])
def test_stopping_short_is_reported(solver):
    X, y, _ = awkward_data(200, 5, set(), 3)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not LaplaceQuantileRegressor(solver=solver, max_iter=2).fit(X, y).converged_
