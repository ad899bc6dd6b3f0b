"""Tables, contrasts, bands and reports."""

import pickle
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import Model, every_model, grouped_models, load

from lqreg import LaplaceQuantileRegressor, MultiQuantileRegressor, QuantileMixedRegressor, Summary
from lqreg.exceptions import DegenerateFitWarning
from lqreg.inference import likelihood_ratio_test

QUICK = {"n_resamples": 12, "random_state": 0}


@every_model
def test_other_data_are_refused(kind):
    X, y, groups = kind.data()
    model = kind.fit(X, y, groups)
    changed_data = [
        (X[6:], y[6:], {"groups": groups[6:]}),
        (X, y.mask(y.index == 3, y + 2), {"groups": groups}),
        (X.assign(x0=-X["x0"]), y, {"groups": groups}),
        (X, y, {"groups": groups, "sample_weight": 1 + X.index % 2}),
    ]
    if kind.grouped:
        changed_data += [(X, y, {"groups": X.index % 40}), (X, y, {})]
    for *data, given in changed_data:
        with pytest.raises(ValueError, match="same data as the fit"):
            model.summary(*data, **given, **kind.flag(given.get("groups")))


class Study(NamedTuple):
    data: pd.DataFrame
    model: QuantileMixedRegressor
    summary: Summary


@pytest.fixture(scope="module")
def growth():
    """The bootstrap of a mixed model of 27 children."""
    data = load("orthodont")
    y = data["distance"]
    model = QuantileMixedRegressor(formula="age * Sex", group_col="Subject").fit(data, y)
    summary = model.summary(data, y, method="bootstrap", n_resamples=50, random_state=0)
    return Study(data, model, summary)


def test_intervals_are_students_on_one_less_than_the_groups(growth):
    """The girls' line rests on 11 children, and its difference from the boys' on 16 more."""
    table = growth.summary.table
    assert list(table) == ["estimate", "std_error", "lower", "upper", "p_value"]
    coefs = table[:4]
    # Each of n children has 1 / n² of the variance of their mean.
    n_effective = (1 / 11 + 1 / 16) ** 2 / (1 / 11**3 + 1 / 16**3)
    critical = stats.t.ppf(0.975, np.array([11, 11, n_effective, n_effective]) - 1)
    assert_allclose(coefs["upper"], coefs["estimate"] + critical * coefs["std_error"])


def test_a_contrast_varies_as_it_does_in_the_replicates(growth):
    summary = growth.summary
    names = ["age", "age:Sex[T.Male]"]
    boys = summary.contrast(dict.fromkeys(names, 1))
    assert list(boys.index) == ["age + age:Sex[T.Male]"]
    assert_allclose(boys["std_error"], summary.replicates[names].sum(axis=1).std())
    assert_allclose(summary.contrast([[0, 1, 0, 1]]), boys)
    with pytest.raises(ValueError, match="Did you mean 'age'"):
        summary.contrast({"Age": 1})


def test_a_wald_statistic_by_hand(growth):
    summary = growth.summary
    assert_allclose(summary.wald_test("age").p_value, summary.table.loc["age", "p_value"])

    names = ["age", "age:Sex[T.Male]"]
    distances = summary.table.loc[names, "estimate"] - 0.3
    expected = distances @ np.linalg.solve(summary.cov.loc[names, names], distances)
    test = summary.wald_test(names, 0.3)
    assert_allclose(test.statistic, expected)
    assert test.df == 2


def test_percentile_intervals_are_the_quantiles_of_the_replicates(growth):
    data, model, _ = growth
    summary = model.summary(data, data["distance"], interval="percentile", confidence=0.8, **QUICK)
    assert_allclose(summary.table[["lower", "upper"]], summary.replicates.quantile([0.1, 0.9]).T)


def test_a_report_has_all_its_parts_after_a_pickle(growth):
    text = repr(pickle.loads(pickle.dumps(growth.summary)))
    for part in [
        "108 rows in 27 groups",
        "AIC",
        "BIC",
        "ICC",
        "residual",
        "var(intercept)",
        "Converged",
        "working",
    ]:
        assert part in text


def test_the_null_test_is_the_likelihood_ratio_to_the_model_without_covariates(growth):
    data, model, summary = growth
    null = QuantileMixedRegressor(formula="1", group_col="Subject").fit(data, data["distance"])
    test = likelihood_ratio_test(null, model)
    statistic = 2 * (model.log_likelihood_ - null.log_likelihood_)
    assert_allclose(test, [statistic, 3, stats.chi2(3).sf(statistic)])
    assert_allclose(summary.null_test.statistic, statistic, atol=0.01)
    assert summary.null_test.df == 3
    with pytest.raises(ValueError, match="smaller one first"):
        likelihood_ratio_test(model, null)


@every_model
@pytest.mark.parametrize("band_kind", ["fixed", "conditional"])
def test_bands_are_centred_on_the_predictions(kind, band_kind):
    X, y, groups = kind.data()
    model = kind.fit(X, y, groups, **({"smooth": []} if kind.name == "additive" else {}))
    summary = kind.summary(model, X, y, groups, **QUICK)
    half_new = groups + 20
    band = summary.predict_interval(X, kind=band_kind, **kind.given(half_new))
    options = {"groups": half_new, "kind": band_kind} if kind.grouped else {}
    assert_allclose(band["estimate"], model.predict(X, **options))
    assert band["estimate"].between(band["lower"], band["upper"]).all()

    if band_kind == "fixed":
        # The variance of x β is x V x'.
        design = np.c_[np.ones(len(X)), X]
        variances = (design @ summary.cov.to_numpy()[:3, :3] * design).sum(axis=1)
        assert_allclose(band["std_error"] ** 2, variances)


def test_conditional_bands_cover_the_groups_own_medians():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(400), 8)
    X = rng.normal(size=(3_200, 1))
    truth = X[:, 0] + 2 * rng.normal(size=400)[groups]
    y = truth + rng.laplace(size=3_200)
    summary = QuantileMixedRegressor().fit(X, y, groups=groups).summary(X, y, groups=groups)
    band = summary.predict_interval(X, groups=groups, kind="conditional")
    is_covered = (band["lower"] < truth) & (truth < band["upper"])
    assert 0.92 < is_covered.mean() < 0.995


@pytest.mark.parametrize("method", ["auto", "sandwich"])
def test_differences_between_quantiles(method):
    """Spending on food spreads out with income, so the slopes differ between the quartiles."""
    data = load("engel")
    X, y = data[["income"]], data["foodexp"]
    multi = MultiQuantileRegressor(LaplaceQuantileRegressor(), [0.25, 0.27, 0.75]).fit(X, y)
    summary = multi.summary(X, y, method=method, random_state=0)
    alone = multi.estimators_[2].summary(X, y, method=summary.method, random_state=0)
    assert_allclose(summary.table.loc[0.75], alone.table)
    assert_allclose(summary.predict_interval(X)[0.75], alone.predict_interval(X))
    assert summary.wald_test({(0.75, "income"): 1, (0.25, "income"): -1}).p_value < 0.02
    # Near quantiles move together, which only joint inference can see.
    near = summary.contrast({(0.27, "income"): 1, (0.25, "income"): -1})
    assert near["std_error"].item() < 0.6 * summary.table.loc[(0.25, "income"), "std_error"]


@grouped_models
def test_each_quantile_of_a_grouped_model_has_the_replicates_that_it_has_alone(kind):
    X, y, groups = kind.data()
    multi = MultiQuantileRegressor(kind.new(), [0.4, 0.6]).fit(X, y, groups=groups)
    summary = multi.summary(X, y, groups=groups, method="bootstrap", **QUICK)
    alone = multi.estimators_[1].summary(X, y, groups=groups, method="bootstrap", **QUICK)
    assert_allclose(summary.replicates[0.6], alone.replicates)
    assert "quantiles 0.4, 0.6" in repr(summary)


@every_model
def test_names_stay_text_in_html(kind):
    """Neither tags nor TeX are read, and a column may have the name of another parameter."""
    X, y, groups = kind.data()
    X.columns = ["<b>a & $b$", "scale"]
    summary = kind.summary(kind.fit(X, y, groups), X, y, groups, **QUICK)
    html = summary._repr_html_()
    assert "&lt;b&gt;a &amp; " in html
    assert "<b>" not in html
    assert "$b$" not in html
    assert summary.table.index.is_unique


@pytest.mark.parametrize(
    ("names", "value", "message"),
    [
        ("age", [1, 2], "plain list"),
        ("age", pd.Series({"age": 1}), "plain list"),
        (["age", "age"], [0, 5], "contradict"),
    ],
)
def test_bad_hypotheses_are_refused(growth, names, value, message):
    with pytest.raises(ValueError, match=message):
        growth.summary.wald_test(names, value)


def test_a_wald_test_by_the_name_of_a_term():
    X, y, groups = Model("linear").data()
    X["site"] = np.array(list("abc"))[groups % 3]
    model = LaplaceQuantileRegressor(formula="poly(x0, degree=4) + site * x1")
    summary = model.fit(X, y).summary(X, y)
    assert summary.wald_test("site") == summary.wald_test(["site[T.b]", "site[T.c]"])
    assert summary.wald_test(["poly(x0,degree=4)", "site:x1", "x1"]).df == 7
    joint = MultiQuantileRegressor(model, [0.3, 0.5]).fit(X, y).summary(X, y, method="sandwich")
    assert_allclose(joint.wald_test((0.5, "site")), summary.wald_test("site"))
    assert joint.wald_test("site").df == 4


@grouped_models
def test_parameters_with_a_boundary_at_zero_have_no_p_value(kind):
    X, y, groups = kind.data()
    p_values = kind.fit(X, y, groups).summary(X, y, groups=groups, **QUICK).table["p_value"]
    has_boundary = p_values.index.str.match(r"var\(|scale|\w+_prob|transition")
    assert_array_equal(p_values.isna(), has_boundary)


def test_a_fit_that_tilts_between_two_ratings_gets_the_warning_of_ties():
    rng = np.random.default_rng(8)
    X = rng.normal(size=(1000, 1))
    y = rng.choice(5, 1000, p=[0.1, 0.15, 0.26, 0.29, 0.2])
    model = LaplaceQuantileRegressor().fit(X, y)
    assert model.coef_[0] != 0
    with pytest.warns(DegenerateFitWarning, match="tied"):
        model.summary(X, y)
