"""Effects that grow with the errors' spread: y = x + s(x) e + g(x) u, where s is linear in x."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lqreg import DebiasedQuantileMixedRegressor, LaplaceQuantileRegressor
from lqreg._model.estimator import fitted_model
from lqreg.exceptions import ConvergenceWarning, DataWarning
from lqreg.inference import pool

FORMULA = "y ~ x + (1 | id)"
WIDENING = 9.0  # the slope of s, which so grows tenfold


def panel(power, n_groups=400, size=8, *, skewed=False, seed=0):
    """g is the relative spread to this power. The column ``effect`` has g u."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(n_groups), size)
    x = rng.random(len(ids))
    spreads = 1 + WIDENING * x
    effects = (spreads / spreads.mean()) ** power * 8 * rng.normal(size=n_groups)[ids]
    errors = rng.exponential(size=len(ids)) - 1 if skewed else rng.normal(size=len(ids))
    y = x + spreads * errors + effects
    return pd.DataFrame({"x": x, "id": ids, "y": y, "effect": effects})


@pytest.mark.parametrize("power", [0.0, 1.0])
def test_the_growth_and_the_effects_are_found(power):
    data = panel(power)
    model = DebiasedQuantileMixedRegressor(formula=FORMULA).fit(data)
    assert model.growth_ == power

    # Eight rows leave about a quarter of the effects' deviation unknown, at the most.
    predicted = model.predict(data, kind="conditional") - model.predict(data, kind="fixed")
    assert np.std(predicted - data["effect"]) < 0.3 * np.std(data["effect"])


def test_a_forecast_in_a_new_level_of_another_factor_has_its_grown_variance():
    """The level's effect g u is unknown, so its variance is g² ψ². A known level adds none."""
    data = panel(1.0)
    data["site"] = data.index % 40
    site_effects = 4 * np.random.default_rng(1).normal(size=40)
    data["y"] += (1 + WIDENING * data["x"]) / 5 * site_effects[data["site"]]
    model = DebiasedQuantileMixedRegressor(formula=f"{FORMULA} + (1 | site)").fit(data)
    assert model.growth_ == 1

    # A known site's predicted effect shows g at each row, up to a constant.
    rows = pd.DataFrame({"x": [0.1, 0.9], "id": -1, "site": 0})
    effects = model.predict(rows, kind="conditional") - model.predict(rows, kind="fixed")
    growths = effects / model.random_terms_["site"].effects[0]

    fit = fitted_model(model)
    of_series = [term.factor for term in fit.chosen].index("id")
    in_known_site = fit.model_parts(fit.read(rows), of_series)
    in_new_site = fit.model_parts(fit.read(rows.assign(site=-1)), of_series)
    assert not in_known_site.new_variances.any()
    expected = growths**2 * model.random_terms_["site"].cov.item()
    np.testing.assert_allclose(in_new_site.new_variances, expected)


def test_the_slope_is_that_of_a_typical_group():
    data = panel(1.0, n_groups=2000)
    model = DebiasedQuantileMixedRegressor(0.9, formula=FORMULA).fit(data)
    summary = model.summary(data)
    slope = summary.table.loc["x"]
    true_slope = 1 + WIDENING * stats.norm.ppf(0.9)
    assert abs(slope["estimate"] - true_slope) < 3 * slope["std_error"]
    assert "grow with the errors' spread" in str(summary)


def test_the_sandwich_agrees_with_the_bootstrap():
    data = panel(1.0, n_groups=200)
    model = DebiasedQuantileMixedRegressor(0.75, formula=FORMULA).fit(data)
    sandwich = model.summary(data).table["std_error"]
    bootstrap = model.summary(data, method="bootstrap", n_resamples=150, random_state=0)
    np.testing.assert_allclose(sandwich[:2], bootstrap.table["std_error"][:2], rtol=0.2)


@pytest.mark.parametrize("skewed", [False, True])
def test_conditioning_on_the_same_rows_changes_nothing(skewed):
    data = panel(1.0, n_groups=150, skewed=skewed)
    model = DebiasedQuantileMixedRegressor(0.8, formula=FORMULA).fit(data)
    assert model.growth_ > 0
    predicted = model.predict(data)
    np.testing.assert_allclose(model.condition_on(data).predict(data), predicted, atol=1e-6)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(data), predicted)


def test_held_out_rows_are_covered_whatever_their_spread():
    data = panel(1.0, n_groups=1500)
    is_held_out = np.arange(len(data)) % 4 == 0
    model = DebiasedQuantileMixedRegressor(0.9, formula=FORMULA).fit(data[~is_held_out])
    held_out = data[is_held_out]
    is_below = held_out["y"] < model.predict(held_out)
    # A third has 1,000 rows, which measure 0.9 to about 0.01.
    by_third = is_below.groupby(pd.qcut(held_out["x"], 3), observed=True).mean()
    np.testing.assert_allclose(by_third, 0.9, atol=0.03)


def counts_of_firms(seed):
    """Counts in proportion to very unequal sizes. A tenth of all are 0, whatever the size."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(200), 8)
    x = rng.lognormal(sigma=1.5, size=200)[ids] * rng.uniform(0.8, 1.2, len(ids))
    rates = rng.lognormal(sigma=1.5, size=200)[ids] * rng.uniform(0.7, 1.3, len(ids))
    y = np.floor(x * rates) * (rng.random(len(ids)) > 0.1)
    return pd.DataFrame({"x": x, "id": ids, "y": y})


def test_a_tail_on_a_floor_does_not_follow_the_effects():
    """Every row's 0.05 quantile is 0."""
    errors = []
    for seed in range(5):
        data = counts_of_firms(seed)
        model = DebiasedQuantileMixedRegressor(0.05, formula=FORMULA).fit(data)
        errors.append(np.abs(model.predict(data)).mean() / data["y"].mean())
    assert np.median(errors) < 0.05


def test_correlated_effects_do_not_grow():
    model = DebiasedQuantileMixedRegressor(formula=FORMULA, correlated_effects=True)
    assert model.fit(panel(1.0)).growth_ == 0


def test_the_effects_of_nested_factors_grow_together():
    data = panel(1.0, n_groups=200)
    data["site"] = data["id"] // 10
    site_effects = np.random.default_rng(1).normal(size=20)[data["site"]]
    data["y"] += (1 + WIDENING * data["x"]) * site_effects
    model = DebiasedQuantileMixedRegressor(0.8, formula="y ~ x + (1 | site/id)").fit(data)
    assert model.growth_ == 1

    conditioned = model.condition_on(data)
    np.testing.assert_allclose(conditioned.predict(data), model.predict(data), atol=1e-6)


def test_chance_does_not_make_constant_effects_grow():
    """With x constant in each group, growth changes the left-out errors very little either way."""
    ids = np.repeat(np.arange(100), 10)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x = rng.random(100)[ids]
        y = x + (1 + WIDENING * x) * rng.normal(size=len(ids)) + 8 * rng.normal(size=100)[ids]
        data = pd.DataFrame({"x": x, "id": ids, "y": y})
        assert DebiasedQuantileMixedRegressor(formula=FORMULA).fit(data).growth_ == 0


def test_a_limit_on_the_iterations_never_changes_the_growth_in_silence():
    data = panel(1.0, n_groups=100, seed=6)
    growths = set()
    for max_iter in range(5, 25):
        model = DebiasedQuantileMixedRegressor(formula=FORMULA, max_iter=max_iter)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model.fit(data)
        if model.converged_:
            growths.add(model.growth_)
    assert growths == {1.0}


def test_pooling_reports_a_shared_growth_and_warns_of_different_ones():
    def summary_of(data):
        return DebiasedQuantileMixedRegressor(formula=FORMULA).fit(data).summary(data)

    growing = [summary_of(panel(1.0, n_groups=100, seed=seed)) for seed in (0, 1)]
    assert "grow with the errors' spread" in str(pool(growing))
    with pytest.warns(DataWarning, match="differ in growth_"):
        pool([*growing, summary_of(panel(0.0, n_groups=100))])


def test_a_few_groups_predict_a_new_one_as_a_plain_regression_does():
    """Five groups cannot show how growing intercepts and slopes bend the quantile of all."""
    data = panel(1.0, n_groups=5, size=40)
    slopes = np.random.default_rng(1).normal(size=5)[data["id"]]
    data["y"] += (1 + WIDENING * data["x"]) * data["x"] * 3 * slopes
    model = DebiasedQuantileMixedRegressor(0.12, formula="y ~ x + (x | id)").fit(data)
    assert model.growth_ > 0

    plain = LaplaceQuantileRegressor(0.12, formula="y ~ x").fit(data)
    np.testing.assert_allclose(model.predict(data, kind="new_group"), plain.predict(data), atol=0.1)
