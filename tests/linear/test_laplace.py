"""The model for independent rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import QuantileRegressor
from support import REFERENCE, awkward_data, coefs, load, log_density, loss

from lqreg import LaplaceQuantileRegressor
from lqreg.exceptions import ConvergenceWarning


@pytest.mark.parametrize("case", REFERENCE["independent"]["engel"]["cases"])
def test_engel(case):
    """The figures are from R's quantreg 5.94."""
    data = load("engel")
    X = data[["income"]]
    y = data["foodexp"]
    model = LaplaceQuantileRegressor(case["quantile"]).fit(X, y)
    assert_allclose(coefs(model), [case["intercept"], *case["coef"]], rtol=1e-8)
    assert_allclose(model.scale_ * len(y), case["total_loss"], rtol=1e-9)
    assert_allclose(model.summary(X, y, method="nid").table["std_error"], case["nid_se"], rtol=1e-4)


def test_likelihood_and_criteria():
    """Each is computed here from its definition."""
    n_rows = 50
    n_parameters = 4  # the intercept, two slopes and the scale
    X, y, _ = awkward_data(n_rows, 2, set(), 0)
    model = LaplaceQuantileRegressor(0.3).fit(X, y)
    log_likelihood = log_density(model.residuals(X, y), model.scale_, 0.3).sum()
    assert_allclose([model.log_likelihood_, model.log_likelihood(X, y)], log_likelihood)
    assert_allclose(model.aic_, 2 * n_parameters - 2 * log_likelihood)
    assert_allclose(model.bic_, np.log(n_rows) * n_parameters - 2 * log_likelihood)
    # The scale is the mean loss.
    loss_of_constant = loss(y - np.quantile(y, 0.3, method="inverted_cdf"), 0.3)
    assert_allclose(model.score(X, y), 1 - n_rows * model.scale_ / loss_of_constant, rtol=1e-3)


@pytest.mark.parametrize("n", [80, 4_000])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("alpha", [0.001, 0.1, 10])
def test_penalty_is_that_of_scikit_learn(n, intercept, alpha):
    X, y, weights = awkward_data(n, 6, {"weights", "aliased"}, 1)
    options = {"quantile": 0.7, "alpha": alpha, "fit_intercept": intercept}
    ours = LaplaceQuantileRegressor(**options).fit(X, y, sample_weight=weights)
    theirs = QuantileRegressor(**options).fit(X, y, weights)

    def objective(model):
        mean_loss = loss(y - model.predict(X), 0.7, weights) / weights.sum()
        return mean_loss + alpha * np.abs(model.coef_).sum()

    assert_allclose(objective(ours), objective(theirs), rtol=1e-9)
    assert np.count_nonzero(ours.coef_) == np.count_nonzero(theirs.coef_.round(9))


@pytest.mark.parametrize("solver", ["auto", "gradient_search"])
def test_stopping_short_is_reported(solver):
    X, y, _ = awkward_data(200, 5, set(), 3)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not LaplaceQuantileRegressor(solver=solver, max_iter=2).fit(X, y).converged_
