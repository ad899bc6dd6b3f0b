"""Effects that depend on a group's means, against the truth and against means made by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lqreg import DebiasedQuantileMixedRegressor, MultiQuantileRegressor
from lqreg.datasets._strained import correlated_effects

FORMULA = "y ~ arm + x + (1 | id)"


def correlated(tau=0.8, formula=FORMULA, **options):
    return DebiasedQuantileMixedRegressor(tau, formula=formula, correlated_effects=True, **options)


def unbalanced(n_groups=200):
    """Groups of 1 to 6 rows, in no order."""
    sizes = np.arange(n_groups) // 2 % 6 + 1
    return correlated_effects(0, n_groups, sizes).frame.sample(frac=1, random_state=0)


def with_sites(layout, n_groups):
    """A second factor, whose effects are correlated with x too. The slope at 0.5 stays 1."""
    rng = np.random.default_rng(1)
    data = correlated_effects(0, n_groups, 5).frame
    data["site"] = data["id"] % 30 if layout == "nested" else rng.integers(30, size=len(data))
    traits = rng.normal(size=30)[data["site"]]
    return data.assign(x=data["x"] + 0.3 * traits, y=data["y"] + 2 * traits)


def test_the_slopes_are_right_where_independent_effects_give_wrong_ones():
    case = correlated_effects(0, 4000)
    fits = MultiQuantileRegressor(correlated(formula=case.formula), [0.1, 0.5, 0.9])
    truth = [case.truth(tau)["x"] for tau in (0.1, 0.5, 0.9)]
    assert_allclose(fits.fit(case.frame).coef_[:, 0], truth, atol=0.15)

    independent = DebiasedQuantileMixedRegressor(formula=case.formula).fit(case.frame)
    assert independent.coef_[0] > truth[1] + 0.4
    assert independent.group_mean_coef_ == {}


@pytest.mark.parametrize("weighted", [False, True])
def test_it_is_the_fit_with_the_centred_mean_as_a_covariate(weighted):
    """The same estimates and errors, except that the intercept's carries the centre's too."""
    data = unbalanced()
    weights = 1 + data["t"] + data["id"] % 3 if weighted else None
    means = data.groupby("id")["x"].transform("mean")
    data["m"] = means - np.average(means, weights=weights)
    by_hand = DebiasedQuantileMixedRegressor(0.8, formula="y ~ arm + x + m + (1 | id)", tol=1e-12)
    by_hand.fit(data, sample_weight=weights)
    model = correlated(tol=1e-12).fit(data, sample_weight=weights)

    assert_allclose(model.coef_, by_hand.coef_[:2], atol=1e-5)
    assert model.group_mean_coef_ == pytest.approx({"x": by_hand.coef_[2]}, abs=1e-5)
    assert_allclose(
        model.predict(data, kind="conditional"),
        by_hand.predict(data, kind="conditional"),
        atol=1e-4,
    )
    errors = model.summary(data, sample_weight=weights).table["std_error"]
    expected = by_hand.summary(data, sample_weight=weights).table["std_error"]
    assert_allclose(errors[["arm", "x", "mean(x)"]], expected[["arm", "x", "m"]], rtol=1e-3)


def test_the_intercepts_error_carries_the_centre_of_the_means():
    """With 20 times x̄ added to the effects, their average varies by 20 sd(x̄) / √groups."""
    data = correlated_effects(0, 300).frame
    means = data.groupby("id")["x"].transform("mean")
    data["y"] += 20 * means
    model = correlated(0.5).fit(data)
    of_centre = model.group_mean_coef_["x"] * means.std() / np.sqrt(300)

    sandwich = model.summary(data).table["std_error"]
    bootstrap = model.summary(data, method="bootstrap", n_resamples=60, random_state=0)
    assert_allclose(sandwich["intercept"], of_centre, rtol=0.15)
    assert_allclose(bootstrap.table["std_error"][:4], sandwich[:4], rtol=0.25)


def test_time_dummies_need_their_means_only_in_an_unbalanced_panel():
    formula = "y ~ x + C(t) + (1 | id)"
    balanced = correlated(formula=formula).fit(correlated_effects(0, 100).frame)
    slopes = balanced.group_mean_coef_
    assert list(slopes) == list(balanced.coef_names_)
    assert [name for name, slope in slopes.items() if slope] == ["x"]

    data = correlated_effects(0, 100).frame.sample(frac=0.8, random_state=0)
    assert all(correlated(formula=formula).fit(data).group_mean_coef_.values())


def test_the_report_names_the_comparisons_between_groups():
    data = unbalanced()
    report = " ".join(repr(correlated().fit(data).summary(data)).split())
    assert "['arm']: constant within groups, so a comparison between groups" in report


@pytest.mark.parametrize("layout", ["nested", "crossed"])
def test_each_factor_has_its_own_means(layout):
    data = with_sites(layout, 600)
    model = correlated(0.5, "y ~ x + (1 | id) + (1 | site)").fit(data)
    table = model.summary(data).table
    assert list(model.group_mean_coef_) == ["x", "x | site"]
    assert_allclose(model.coef_, 1, atol=0.18)  # three standard errors
    assert table.loc["mean(x | site)", "p_value"] < 0.001
    # The sites' effects have a deviation of 1.7, and there are 30 of them.
    assert_allclose(table.loc["intercept", "std_error"], 1.7 / np.sqrt(30), rtol=0.35)


def test_the_predicted_effects_include_what_the_means_predict():
    data = unbalanced()
    model = correlated().fit(data)
    effects = model.random_effects_[data["id"], 0]
    expected = model.predict(data, kind="fixed") + effects
    assert_allclose(model.predict(data, kind="conditional"), expected)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(data), model.predict(data))


def test_a_new_groups_prediction_ignores_the_other_rows():
    data = unbalanced()
    model = correlated().fit(data)
    new = data[:20].assign(id=-1)
    one_by_one = [model.predict(new[k : k + 1]).item() for k in range(len(new))]
    assert_allclose(model.predict(new), one_by_one)
    assert_allclose(model.predict(data[:20], kind="new_group"), one_by_one)


def test_a_history_gives_a_new_group_the_predictions_of_a_known_one():
    data = unbalanced()
    model = correlated().fit(data)
    copies = data.assign(id=data["id"] + 1000)
    conditioned = model.condition_on(copies)
    assert_allclose(conditioned.predict(copies), model.predict(data), atol=1e-8)
    assert_allclose(conditioned.predict(data), model.predict(data))


def test_a_history_of_a_nested_group_keeps_its_sites_means():
    """The site stays as it is, so the copy of a group gets the effect of the original."""
    data = with_sites("nested", 150)
    model = correlated(0.5, "y ~ x + (1 | id) + (1 | site)").fit(data)
    original = data[data["id"] == 7]
    copy = original.assign(id=1000)
    predicted = model.condition_on(copy).predict(copy, kind="conditional")
    assert_allclose(predicted, model.predict(original, kind="conditional"), atol=1e-6)


@pytest.mark.parametrize("tau", [0.1, 0.9])
def test_predictions_cover_in_known_and_new_groups(tau):
    data = correlated_effects(0, 6000, 5).frame
    is_new = data["id"] >= 3000
    held_out = data["t"] == 4
    model = correlated(tau).fit(data[~is_new & ~held_out])
    for test in (data[~is_new & held_out], data[is_new]):
        assert_allclose((test["y"] <= model.predict(test)).mean(), tau, atol=0.02)


@pytest.mark.parametrize("formula", ["y ~ arm + (1 | id)", "y ~ 1 + (1 | id)"])
def test_without_a_column_that_varies_within_groups_it_changes_nothing(formula):
    data = unbalanced(50)
    independent = DebiasedQuantileMixedRegressor(0.8, formula=formula).fit(data)
    assert_allclose(correlated(formula=formula).fit(data).predict(data), independent.predict(data))


def test_it_needs_groups_with_an_intercept():
    data = unbalanced(20)
    with pytest.raises(ValueError, match="no random term has an intercept"):
        correlated(formula="y ~ x + (0 + x | id)").fit(data)
    with pytest.raises(ValueError, match="correlated_effects=True needs groups"):
        correlated(formula=None).fit(pd.DataFrame({"x": data["x"]}), data["y"])
