"""The effects under the errors' mixture, against numerical derivatives and the exact posterior."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from lqreg import AdditiveQuantileRegressor, DebiasedQuantileMixedRegressor
from lqreg._core import deconvolution as kernel
from lqreg._model.estimator import fitted_model

N_GROUPS = 300
SKEWED = stats.gamma(4, loc=-2, scale=0.5)  # the mean is 0, and the deviation 1

both_models = pytest.mark.parametrize(
    "estimator", [DebiasedQuantileMixedRegressor, AdditiveQuantileRegressor]
)


def shuffled_rows(errors):
    """y = x + u + e, in groups of 10 rows that are out of order."""
    rng = np.random.default_rng(0)
    g = rng.permutation(np.repeat(np.arange(N_GROUPS), 10))
    x = rng.random(len(g))
    y = x + rng.normal(size=N_GROUPS)[g] + errors.rvs(len(g), random_state=rng)
    return pd.DataFrame({"x": x, "g": g, "y": y})


def exact_effects(rows, errors):
    """Each group's posterior mean under the true model, by a sum over a grid."""
    grid = np.linspace(-5, 5, 401)
    log_weights = np.tile(stats.norm.logpdf(grid), (N_GROUPS, 1))
    residuals = (rows["y"] - rows["x"]).to_numpy()
    np.add.at(log_weights, rows["g"], errors.logpdf(residuals[:, None] - grid))
    return special.softmax(log_weights, axis=1) @ grid


def test_the_slopes_are_the_derivatives_of_minus_the_log_density():
    rng = np.random.default_rng(0)
    components = rng.normal(0, 0.7, (3, 4))
    w = rng.normal(0, 2, 300)
    v = rng.random(300)
    columns = np.array([np.ones(300), rng.normal(size=300)])

    def negated_log_density(values):
        stds = np.sqrt(np.exp(2 * components[:, 2:3]) + v)
        densities = stats.norm.pdf(values, components[:, :2] @ columns, stds)
        return -np.log(np.exp(components[:, 3]) @ densities)

    step = 1e-4
    below, at, above = (negated_log_density(w + move) for move in (-step, 0, step))
    first, second = kernel.slopes(w, v, columns, components, 1)
    assert_allclose(first, (above - below) / (2 * step), atol=1e-6)
    assert_allclose(second, (above - 2 * at + below) / step**2, atol=1e-5)


@both_models
@pytest.mark.parametrize("errors", [SKEWED, stats.t(3)], ids=["skewed", "heavy"])
def test_the_effects_are_much_nearer_the_exact_posterior_than_least_squares_is(estimator, errors):
    rows = shuffled_rows(errors)
    exact = exact_effects(rows, errors)
    sums = (rows["y"] - rows["x"]).groupby(rows["g"]).sum().to_numpy()
    least_squares = sums / (10 + errors.var())

    model = estimator(formula="y ~ x + (1 | g)").fit(rows)
    assert np.std(model.random_effects_[:, 0] - exact) < 0.5 * np.std(least_squares - exact)


def test_normal_errors_keep_least_squares():
    model = DebiasedQuantileMixedRegressor(formula="y ~ x + (1 | g)")
    assert not fitted_model(model.fit(shuffled_rows(stats.norm()))).effects_by_mixture


def test_tails_that_come_from_the_groups_spreads_keep_least_squares():
    """Each group's errors are normal, but a third of the groups vary four times as much."""
    rows = shuffled_rows(stats.norm())
    noise = np.random.default_rng(1).normal(size=len(rows))
    rows["y"] += 4 * noise * (rows["g"] % 3 == 0)
    model = DebiasedQuantileMixedRegressor(formula="y ~ x + (1 | g)")
    assert not fitted_model(model.fit(rows)).effects_by_mixture


@both_models
def test_a_later_group_is_read_as_the_fit_read_its_own(estimator):
    """The skew turns with x, so the components' means have slopes on it."""
    rows = shuffled_rows(SKEWED)
    within = rows["y"] - rows.groupby("g")["y"].transform("mean")
    rows["y"] -= 2 * within * (rows["x"] > 0.8)
    model = estimator(0.8, formula="y ~ x + (1 | g)").fit(rows)

    renamed = rows.assign(g=rows["g"] + N_GROUPS)
    assert_allclose(model.condition_on(renamed).predict(renamed), model.predict(rows), atol=1e-8)
