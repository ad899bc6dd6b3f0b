"""The standard errors of the model for counts, where events are few and where counts are large."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lqreg import CountQuantileRegressor
from lqreg._design.scaling import learn_scaling
from lqreg.exceptions import DegenerateFitWarning
from lqreg.linear._counts import jitter

both_solvers = pytest.mark.parametrize("solver", ["auto", "gradient_search"])


def with_a_rare_group(seed=0, n_rows=2_000):
    """8% of the rows are in a group that has about 15 events in all."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=n_rows), "rare": rng.random(n_rows) < 0.08})
    y = rng.poisson(np.exp(-1.2 + 0.3 * X["x"] - 1.2 * X["rare"]))
    return X, y


def log_quantile_variance(mean, n_rows, tau):
    """The asymptotic variance of log(Q - τ) in one sample of Poisson counts, with many jitters."""
    law = stats.poisson(mean)
    count = law.ppf(tau)
    density = law.pmf(count)
    # Q lies the share b of the way through that count's step.
    b = (tau - law.cdf(count - 1)) / density
    score_variance = tau * (1 - tau) - density * b * (1 - b)
    return score_variance / n_rows / (density * (count + b - tau)) ** 2


@pytest.mark.parametrize(
    ("means", "tau"), [((0.3, 0.15), 0.7), ((3, 5), 0.5), ((40, 60), 0.25), ((5e7, 6e7), 0.5)]
)
def test_the_error_of_a_difference_between_groups_is_that_of_theory(means, tau):
    n_a_group = 3_000
    group = np.repeat([0, 1], n_a_group)
    y = np.random.default_rng(0).poisson(np.take(means, group))
    model = CountQuantileRegressor(tau, n_jitters=30, random_state=0).fit(group[:, None], y)
    std_error = model.summary(group[:, None], y).table["std_error"].iloc[1]
    variance = sum(log_quantile_variance(mean, n_a_group, tau) for mean in means)
    assert_allclose(std_error, np.sqrt(variance), rtol=0.15)


@pytest.mark.filterwarnings("ignore::lqreg.exceptions.DegenerateFitWarning")
@both_solvers
def test_a_group_with_few_events_swamps_no_error(solver):
    """The bootstrap inverts no bread, so it is a check of the sandwich."""
    X, y = with_a_rare_group()
    model = CountQuantileRegressor(n_jitters=20, solver=solver, random_state=0).fit(X, y)
    sandwich = model.summary(X, y)
    exact = CountQuantileRegressor(n_jitters=20, random_state=0).fit(X, y)
    bootstrap = exact.summary(X, y, method="bootstrap", n_resamples=30, random_state=0)
    assert sandwich.table["std_error"].iloc[-1] < 3 * bootstrap.table["std_error"].iloc[-1]
    assert_allclose(
        sandwich.marginal_effects(X)["std_error"],
        bootstrap.marginal_effects(X)["std_error"],
        rtol=0.4,
    )


@pytest.mark.parametrize("options", [{}, {"method": "bootstrap", "n_resamples": 5}])
def test_a_group_without_events_is_named(options):
    X, y = with_a_rare_group(n_rows=600)
    y = np.where(X["rare"], 0, y + 2)
    model = CountQuantileRegressor(n_jitters=20, random_state=0).fit(X, y)
    with pytest.warns(DegenerateFitWarning, match="cannot be estimated at quantile 0.5") as caught:
        model.summary(X, y, random_state=0, **options)
    message = str(caught[0].message)
    assert "rare" in message
    assert "'x'" not in message


def test_a_higher_quantile_mends_a_group_with_few_events():
    X, y = with_a_rare_group()
    with pytest.warns(DegenerateFitWarning, match="Take a higher quantile"):
        CountQuantileRegressor(0.5, random_state=0).fit(X, y).summary(X, y)
    summary = CountQuantileRegressor(0.95, random_state=0).fit(X, y).summary(X, y)
    assert "Caution" not in repr(summary)


def test_no_draw_goes_below_the_bound_that_rules_out_the_floor():
    """With counts this large, the bound must also be close enough to do that."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 3))
    y = rng.poisson(np.exp(1 + X[:, 0] / 2)).astype(float)
    counts = jitter.Counts(X, y, offset=rng.normal(0, 0.1, 300), weights=None)
    options = jitter.JitterOptions(tau=0.5, n_jitters=20, search=False)
    fits = jitter.dense_fits(counts, learn_scaling(X, intercept=True), options, seed=0)
    coefs_of_draws = np.array([fit.estimate for fit in fits])

    lowest = min(counts.linear_predictor(coefs).min() for coefs in coefs_of_draws)
    assert lowest - 1 < jitter.bound_on_predictors(counts, coefs_of_draws) <= lowest
