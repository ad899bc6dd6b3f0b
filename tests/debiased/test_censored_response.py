"""The debiased model with a censored response."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn import config_context
from sklearn.model_selection import KFold, cross_val_score
from support import coefs, load, loss

from lqreg import (
    CensoredQuantileRegressor,
    DebiasedQuantileMixedRegressor,
    MultiQuantileRegressor,
    plot,
)
from lqreg.datasets import _workloads as workloads
from lqreg.exceptions import DataWarning, DegenerateFitWarning
from lqreg.inference import SurveyDesign
from lqreg.metrics import coverage_scorer, crps_scorer, pinball_scorer

FORMULA = "y ~ x0 + x1 + (1 | id)"


def new(quantile=0.5, **options):
    defaults = {"formula": FORMULA, "observed_col": "observed", "side": "left"}
    return DebiasedQuantileMixedRegressor(quantile, **defaults | options)


def panel(n_groups=150, share=0.3):
    return workloads.below_a_limit(n_groups, 5, "normal", share)


def censored_below(data, limits):
    return data.assign(observed=data["y"] >= limits, y=np.maximum(data["y"], limits))


def errors_of(summary):
    return summary.table["std_error"]


@pytest.mark.parametrize("side", ["left", "right"])
def test_with_nothing_censored_it_is_the_plain_fit(side):
    data = workloads.unequal_spread(100, 5, "chi2").assign(observed=True)
    flagged = new(0.8, side=side).fit(data)
    plain = DebiasedQuantileMixedRegressor(0.8, formula=FORMULA).fit(data)
    assert flagged.n_censored_ == plain.n_censored_ == 0
    assert_array_equal(coefs(flagged), coefs(plain))
    assert_array_equal(flagged.predict(data), plain.predict(data))
    assert_array_equal(flagged.summary(data).cov, plain.summary(data).cov)
    assert_allclose(flagged.score(data), plain.score(data), rtol=1e-12)


def test_left_mirrors_right():
    data = panel()
    mirrored = data.assign(y=-data["y"])
    left = new(0.7).fit(data)
    right = new(0.3, side="right").fit(mirrored)
    assert_allclose(coefs(left), -coefs(right), atol=1e-8)
    assert_allclose(left.random_effects_, -right.random_effects_, atol=1e-8)
    assert_allclose(errors_of(left.summary(data)), errors_of(right.summary(mirrored)), rtol=1e-4)


def test_rows_in_any_order():
    data = panel()
    shuffled = data.sample(frac=1, random_state=0)
    assert_allclose(new().fit(shuffled).predict(data), new().fit(data).predict(data), atol=1e-6)


def test_skewed_errors_under_limits_that_differ_by_row():
    """The slope of x1 is 1 at all quantiles. A normal tail alone would raise it at the lowest."""
    whole = workloads.unequal_spread(1_500, 5, "chi2")
    data = censored_below(whole, np.resize([0.4, 1.2], len(whole)))
    assert not data.groupby("id")["observed"].any().all()
    quantiles = np.array([0.2, 0.5, 0.8])
    model = MultiQuantileRegressor(new(), quantiles).fit(data)
    _, x0_slopes, _ = workloads.spread_truth("chi2", quantiles)
    assert_allclose(model.coef_[:, 0], x0_slopes, atol=0.25)
    assert_allclose(model.coef_[:, 1], 1, atol=0.07)


@pytest.mark.parametrize("kind", ["predictive", "new_group"])
def test_predictions_are_quantiles_of_the_true_values(kind):
    """The lowest of them lie below the limit. Each group's last row is held out."""
    whole = workloads.unequal_spread(1_500, 5)
    is_last = whole.index % 5 == 4
    quantiles = [0.1, 0.5, 0.9]
    model = MultiQuantileRegressor(new(), quantiles).fit(censored_below(whole[~is_last], 0.5))
    test = whole[is_last]
    is_covered = test[["y"]].to_numpy() <= model.predict(test, kind=kind)
    assert_allclose(is_covered.mean(axis=0), quantiles, atol=0.03)


def with_two_factors():
    """A random slope of deviation 0.5 on x1, and sites of deviation 1 that cross the groups."""
    rng = np.random.default_rng(1)
    data = workloads.unequal_spread(300, 6)
    data["site"] = rng.integers(30, size=len(data))
    site_effects = stats.zscore(rng.normal(size=30))
    slopes = 0.5 * stats.zscore(rng.normal(size=300))
    data["y"] += site_effects[data["site"]] + slopes[data["id"]] * data["x1"]
    return data


def test_slopes_and_crossed_factors():
    """A third of the rows are censored, which costs little beside the fit to the true values."""
    formula = "y ~ x0 + x1 + (1 + x1 | id) + (1 | site)"
    whole = with_two_factors()
    data = censored_below(whole, 0.5)
    model = new(formula=formula).fit(data)
    uncensored = DebiasedQuantileMixedRegressor(formula=formula).fit(whole)
    table = model.summary(data).table
    expected = uncensored.summary(whole).table
    assert (np.abs(table["estimate"] - expected["estimate"]) < 1.5 * table["std_error"]).all()
    assert (table["std_error"] / expected["std_error"]).between(0.85, 1.7).all()


def test_correlated_effects():
    """The groups' effects are in x1, and would raise its slope of 1."""
    whole = workloads.unequal_spread(600, 5)
    whole["x1"] += whole["u"]
    whole["y"] += whole["u"]
    data = censored_below(whole, 0.5)
    assert new().fit(data).coef_[1] > 1.2
    assert_allclose(new(correlated_effects=True).fit(data).coef_[1], 1, atol=0.1)


@pytest.mark.parametrize("argument", ["sample_weight", "group_weight"])
def test_a_weight_of_two_repeats_a_group(argument):
    """Only the priors, which count as a few rows, tell the two apart."""
    data = panel(300)
    is_high = data["u"] > 0
    repeats = data[is_high].assign(id=-1 - data["id"])
    weighted = new(n_components=2).fit(data, **{argument: 1 + is_high})
    repeated = new(n_components=2).fit(pd.concat([data, repeats]))
    assert_allclose(coefs(weighted), coefs(repeated), atol=0.03)
    assert weighted.intercept_ > new(n_components=2).fit(data).intercept_ + 0.15


def test_the_sandwich_has_each_groups_influence():
    """That is the change in the estimates when the group's weight changes a little.

    Under a design of a few clusters, the variance follows from as few changes of weight.
    """
    data = panel(200, 0.4)
    model = new(0.3, tol=1e-11).fit(data)
    clusters = data["id"] % 8
    step = 0.01
    influences = [
        (
            coefs(new(0.3, tol=1e-11).fit(data, group_weight=1 + step * (clusters == k)))
            - coefs(model)
        )
        / step
        for k in range(8)
    ]
    expected = np.sqrt(8 * np.var(influences, axis=0, ddof=1))
    with pytest.warns(DegenerateFitWarning, match="Only 8"):
        summary = model.summary(data, design=SurveyDesign(clusters=clusters))
    assert_allclose(errors_of(summary)[:3], expected, rtol=0.05)


def test_a_bootstrap_replicate_is_the_fit_to_its_resample():
    """The replicate stops sooner, at about a hundredth of a standard error."""
    data = panel()
    summary = new().fit(data).summary(data, method="bootstrap", n_resamples=3, random_state=0)
    drawn = np.random.default_rng([0, 2]).integers(150, size=150)
    rows = (5 * drawn[:, None] + np.arange(5)).ravel()
    refit = new().fit(data.iloc[rows].assign(id=data["id"].to_numpy()))
    assert_allclose(summary.replicates.iloc[2, :3], coefs(refit), atol=0.01)


def test_a_resample_may_lose_the_observed_rows_of_a_level():
    data = panel(60)
    first_observed = data["observed"].idxmax()
    data["rare"] = (data.index == first_observed) | (~data["observed"] & (data.index % 3 == 0))
    model = new(formula="y ~ rare + (1 | id)").fit(data)
    with pytest.warns(DegenerateFitWarning, match="observed rows did not determine"):
        model.summary(data, method="bootstrap", n_resamples=10, random_state=0)


def test_the_summary_says_what_it_leaves_out_and_knows_its_flag():
    data = panel()
    model = new().fit(data)
    summary = model.summary(data)
    assert "225 rows (30%) on the left; the checks" in " ".join(repr(summary).split())
    assert list(summary.checks.index) == ["rows beyond the quantile"]
    with pytest.raises(ValueError, match="same data"):
        model.summary(data.assign(observed=data["observed"] & (data["y"] < data["y"].max())))


def test_marginal_effects_and_bands():
    """In a linear model, the first are the slopes. The second surround the predictions."""
    data = panel()
    model = new().fit(data)
    summary = model.summary(data)
    effects = summary.marginal_effects(data)
    assert_allclose(effects["estimate"], model.coef_, rtol=1e-5)
    assert_allclose(effects["std_error"], errors_of(summary)[["x0", "x1"]], rtol=1e-4)
    band = summary.predict_interval(data, kind="conditional")
    assert_allclose((band["lower"] + band["upper"]) / 2, model.predict(data, kind="conditional"))


def test_without_variation_between_groups():
    """All groups are copies of one. Its median slopes are those of Peng and Huang, roughly."""
    one_group = censored_below(workloads.unequal_spread(1, 400), 0.5)
    data = pd.concat([one_group.assign(id=k) for k in range(3)], ignore_index=True)
    model = new().fit(data)
    assert model.is_singular_
    assert not model.random_cov_.any()
    independent = CensoredQuantileRegressor(
        formula="y ~ x0 + x1", observed_col="observed", side="left"
    )
    assert_allclose(coefs(model), coefs(independent.fit(data)), atol=0.15)


@pytest.mark.parametrize(("is_observed", "value"), [(True, 1e12), (False, 1e12), (False, -1e12)])
def test_a_vast_value_or_limit_counts_as_one_row(is_observed, value):
    data = panel()
    row = (data["observed"] == is_observed).idxmax()
    spoilt = data.assign(y=data["y"].mask(data.index == row, value))
    model = new().fit(spoilt)
    without = new().fit(data.drop(row))
    assert_allclose(coefs(model), coefs(without), atol=0.03)
    expected = errors_of(without.summary(data.drop(row)))
    assert_allclose(errors_of(model.summary(spoilt)), expected, rtol=0.1)


@pytest.mark.parametrize("terms", ["(1 | id)", "(1 + x1 | id)"])
def test_condition_on_gives_a_copy_of_a_group_its_effects(terms):
    data = panel()
    model = new(formula=f"y ~ x0 + x1 + {terms}").fit(data)
    copies = data.assign(id=data["id"] + 150)
    informed = model.condition_on(copies)
    assert_allclose(informed.predict(copies), model.predict(data), atol=1e-5)

    # Values at the limit say that a group lies higher than values under it do.
    at_limit = model.condition_on(copies.assign(observed=True))
    has_censored_row = ~data.groupby("id")["observed"].all().to_numpy()
    rise = at_limit.random_effects_[150:, 0] - informed.random_effects_[150:, 0]
    assert rise[has_censored_row].mean() > 0.2
    assert_allclose(rise[~has_censored_row], 0, atol=1e-9)


def test_condition_on_with_nested_factors():
    """A copy of a whole site gets that site's predictions."""
    data = panel().assign(site=lambda data: data["id"] // 10)
    data["y"] += data["site"] % 3
    model = new(formula="y ~ x0 + x1 + (1 | site) + (1 | id)").fit(data)
    copies = data.assign(id=data["id"] + 150, site=data["site"] + 15)
    predicted = model.condition_on(copies).predict(copies, kind="conditional")
    assert_allclose(predicted, model.predict(data, kind="conditional"), atol=1e-5)


def test_scores_stop_at_a_single_limit():
    """Below it the data say nothing, so a prediction there has the loss of one at the limit."""
    data = panel()
    model = new(0.3).fit(data)
    raised = np.maximum(model.predict(data), data["y"].min())
    total_loss = loss(data["y"] - raised, 0.3)
    assert_allclose(pinball_scorer(model, data), -total_loss / len(data))
    constant = np.quantile(data["y"], 0.3, method="inverted_cdf")
    assert_allclose(model.score(data), 1 - total_loss / loss(data["y"] - constant, 0.3))
    assert_allclose(coverage_scorer(model, data), 0.3, atol=0.07)


def test_the_whole_distribution():
    """The true values have normal scores, and the CRPS does not see what lies under the limit."""
    whole = workloads.unequal_spread(400, 5)
    data = censored_below(whole, 0)
    quantiles = [0.1, 0.3, 0.5, 0.7, 0.9]
    model = MultiQuantileRegressor(new(), quantiles).fit(data)
    assert stats.kstest(model.z_scores(whole, kind="new_group"), "norm").statistic < 0.03

    fine = (np.arange(400) + 0.5) / 400
    raised = np.maximum(model.predict_quantiles(data, fine), 0)
    crps = 2 * loss(data[["y"]].to_numpy() - raised, fine) / raised.size
    assert_allclose(crps_scorer(model, data), -crps, rtol=0.01)
    with pytest.raises(ValueError, match="censored value has no z-score"):
        plot.worm(model, data, None)


def test_the_flag_may_come_in_three_ways():
    data = panel(60)
    X = data[["x0", "x1", "id"]]
    options = {"formula": None, "observed_col": None, "group_col": "id"}
    by_column = new().fit(data)
    by_argument = new(**options).fit(X, data["y"], observed=data["observed"])
    in_y = new(**options).fit(X, data[["observed", "y"]].to_records(index=False))
    assert by_column.n_censored_ == 90
    assert_allclose(coefs(by_argument), coefs(by_column), rtol=1e-9)
    assert_allclose(coefs(in_y), coefs(by_column), rtol=1e-9)

    folds = KFold(2, shuffle=True, random_state=0)
    with config_context(enable_metadata_routing=True):
        params = {"observed": data["observed"]}
        routed = cross_val_score(by_argument, X, data["y"], cv=folds, params=params)
    assert_allclose(routed, cross_val_score(by_column, data, data["y"], cv=folds), rtol=1e-6)


@pytest.mark.parametrize("method", ["score", "condition_on", "summary"])
def test_a_flag_is_not_forgotten(method):
    data = panel(60)
    with pytest.raises(ValueError, match="fitted with a censoring flag but got none"):
        getattr(new().fit(data), method)(data.drop(columns="observed"))


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ({"time_col": "x0"}, {}, "cannot go with time= or time_col"),
        ({"formula": "y ~ x0"}, {}, "no groups.*CensoredQuantileRegressor"),
        ({"formula": "Surv(y, observed) ~ x0 + (1 | id)"}, {}, "not Surv"),
        ({"side": "lower"}, {}, "side must be"),
        ({}, {"observed": False}, "all are censored"),
        ({}, {"x0": lambda data: ~data["observed"] & (data["id"] > 9)}, r"slope of \['x0"),
    ],
)
def test_refusals(options, changes, message):
    with pytest.raises(ValueError, match=message):
        new(**options).fit(panel(60).assign(**changes))


def test_a_fit_without_censored_rows_cannot_condition_on_them():
    data = panel(60)
    model = new().fit(data[data["observed"]])
    with pytest.raises(ValueError, match="the fit had none"):
        model.condition_on(data)


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ({"side": "right"}, {}, "set side='left'"),
        ({"observed_col": None}, {}, "got no censoring flag"),
        ({"missing": "drop"}, {"y": lambda data: data["y"].where(data["observed"])}, "limit in y"),
        ({"quantile": 0.002}, {}, "below the limit for nearly all rows"),
    ],
)
def test_warnings_of_mistakes(options, changes, message):
    with pytest.warns(DataWarning, match=message):
        new(**options).fit(panel(100, 0.5).assign(**changes))


def test_the_model_for_independent_rows_points_here():
    model = CensoredQuantileRegressor(formula=FORMULA, observed_col="observed")
    with pytest.raises(ValueError, match="Use DebiasedQuantileMixedRegressor"):
        model.fit(panel(20))


def test_viral_loads():
    """Six months after treatment stopped, the loads are up. Some lay under 50 or 400 copies."""
    data = load("UTIdata").dropna()
    data["observed"] = data["RNAcens"] != 1
    model = new(formula="log10(RNA) ~ C(Fup) + (1 | Patid)").fit(data)
    assert model.converged_
    assert model.n_censored_ == 26
    assert (model.summary(data).table["lower"].loc["C(Fup)[T.6]":"C(Fup)[T.24]"] > 0).all()
