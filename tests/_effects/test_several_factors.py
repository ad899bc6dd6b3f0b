"""Nested and crossed factors, as users meet them."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.model_selection import cross_val_score
from support import coefs, load

from lqreg import DebiasedQuantileMixedRegressor as Debiased
from lqreg import LaplaceQuantileRegressor, MultiQuantileRegressor, plot
from lqreg import QuantileMixedRegressor as Mixed
from lqreg.datasets import _workloads as workloads
from lqreg.exceptions import MissingGroupsWarning
from lqreg.metrics import pinball_scorer
from lqreg.model_selection import WithinGroupKFold

both_models = pytest.mark.parametrize("Model", [Mixed, Debiased])
NESTED = workloads.nested(12, 6, 5)
CROSSED = workloads.crossed(600, 40, 12)
BY_SITE = "y ~ x0 + x1 + (1 | id) + (1 | site)"
BY_BOTH = "y ~ x0 + x1 + (1 | a) + (1 | b)"


def variances(model):
    """The variance of each factor's intercept."""
    return {name: term.cov.item() for name, term in model.random_terms_.items()}


@both_models
def test_every_way_to_name_the_factors_gives_one_fit(Model):
    data = NESTED.assign(local=NESTED["id"] % 6)  # labels that repeat between the sites
    X = data[["x0", "x1"]]
    labels = data[["id", "site"]]
    expected = Model(0.8, formula=BY_SITE).fit(data)
    expected_variances = list(variances(expected).values())

    by_dict = {"random_effects": {"id": ["intercept"], "site": "intercept"}}
    ways = [
        (Model(0.8, group_col=["id", "site"]), X.join(labels), None),
        (Model(0.8, group_col=[2, 3]), X.join(labels).to_numpy(), None),
        (Model(0.8, **by_dict), pl.from_pandas(X.join(labels)), None),
        (Model(0.8, **by_dict), X, labels[["site", "id"]]),
        (Model(0.8), X, labels),
        (Model(0.8), X, labels.astype(str).to_numpy()),
        (Model(0.8, formula="x0 + (1 | site/local) + x1"), data, None),
        (Model(0.8, formula="(1 | site:local) + x0 + x1 + (1 || site)"), data, None),
    ]
    for model, table, groups in ways:
        model.fit(table, data["y"], groups=groups)
        reopened = pickle.loads(pickle.dumps(model))
        assert_allclose(coefs(reopened), coefs(expected), atol=1e-5)
        assert_allclose(list(variances(reopened).values()), expected_variances, rtol=1e-4)
        assert_allclose(reopened.predict(table, groups=groups), expected.predict(data), atol=1e-4)
    # The last way's first factor is site:local, whose labels are pairs.
    assert reopened.groups_[:2].tolist() == [(0, 0), (0, 1)]


@both_models
@pytest.mark.parametrize(("data", "names"), [(NESTED, ["id", "site"]), (CROSSED, ["a", "b"])])
def test_the_order_of_factors_and_rows_changes_nothing(Model, data, names):
    shuffled = data.sample(frac=1, random_state=0)
    first = Model(0.3, formula="y ~ x0 + x1", group_col=names).fit(data)
    second = Model(0.3, formula="y ~ x0 + x1", group_col=names[::-1]).fit(shuffled)
    assert_allclose(second.predict(data), first.predict(data), atol=1e-4)
    assert_allclose(second.random_effects_, first.random_terms_[names[1]].effects, atol=1e-4)


@pytest.mark.parametrize(("bar", "covariance"), [("|", "full"), ("||", "diagonal")])
def test_one_factor_in_a_formula_is_the_plain_model(bar, covariance):
    sleep = load("sleepstudy")
    plain = Mixed(
        0.8, random_effects=["intercept", "Days"], covariance=covariance, group_col="Subject"
    )
    plain.fit(sleep[["Days", "Subject"]], sleep["Reaction"])
    model = Mixed(0.8, formula=f"Reaction ~ Days + (Days {bar} Subject)").fit(sleep)
    assert_array_equal(model.predict(sleep), plain.predict(sleep))
    assert_array_equal(model.random_terms_["Subject"].cov, plain.random_cov_)
    assert model.summary(sleep).table.equals(plain.summary(sleep, sleep["Reaction"]).table)


@both_models
def test_slopes_of_nested_and_crossed_factors_are_recovered(Model):
    """The simulated deviations are 2 for groups, 1 and 1 for sites, and 0.5 for raters."""
    rng = np.random.default_rng(1)
    data = workloads.nested(150, 8, 12)
    data["rater"] = rng.integers(150, size=len(data))
    site_slopes = rng.normal(size=150)
    rater_slopes = 0.5 * rng.normal(size=150)
    data["y"] += (site_slopes[data["site"]] + rater_slopes[data["rater"]]) * data["x0"]

    formula = "y ~ x0 + x1 + x2 + x3 + (1 | id) + (x0 | site) + (0 + x0 | rater)"
    model = Model(formula=formula).fit(data)
    terms = model.random_terms_.values()
    stds = np.concatenate([term.cov.diagonal() ** 0.5 for term in terms])
    assert_allclose(stds, [2, 1, 1, 0.5], rtol=0.2)
    assert model.random_terms_["rater"].effect_names.tolist() == ["x0"]
    assert_allclose(sum(term.share for term in terms), model.icc_)


@both_models
def test_a_factor_without_variation_lands_on_the_boundary(Model):
    """Every level of either factor has the same ten values of the noise."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": np.repeat(np.arange(30), 10), "b": np.tile(np.arange(10), 30)})
    noise = np.array([np.roll(np.linspace(-1, 1, 10), k) for k in range(30)]).ravel()

    model = Model(group_col=["a", "b"]).fit(data, rng.normal(size=30)[data["a"]] + noise)
    assert model.is_singular_
    assert variances(model)["b"] == 0 < variances(model)["a"]

    without_effects = Model(0.3, group_col=["a", "b"])
    without_effects.fit(data, noise + 1e-3 * rng.normal(size=300))
    assert not any(variances(without_effects).values())


def test_row_weights_are_repeats():
    """The integral is the same. The fits differ a little, as a repeated row has several sites."""
    counts = 1 + np.arange(len(CROSSED)) % 3
    weighted = Mixed(formula=BY_BOTH).fit(CROSSED, sample_weight=counts)
    repeated = Mixed(formula=BY_BOTH).fit(CROSSED.loc[CROSSED.index.repeat(counts)])
    assert_allclose(coefs(weighted), coefs(repeated), atol=0.02)


def test_group_weights_are_copies_of_the_outermost_groups():
    counts_twice = NESTED["site"] < 4
    copies = NESTED[counts_twice].eval("id = id + 100").eval("site = site + 100")
    weighted = Mixed(formula=BY_SITE).fit(NESTED, group_weight=1 + counts_twice)
    copied = Mixed(formula=BY_SITE).fit(pd.concat([NESTED, copies]))
    assert_allclose(weighted.log_likelihood_, copied.log_likelihood_, atol=1e-4)


@both_models
def test_a_known_correlation_predicts_a_level_without_rows(Model):
    """Only the even counties have rows. Each odd one is much like its two neighbours."""
    rng = np.random.default_rng(0)
    counties = np.arange(120)
    distances = np.abs(counties - counties[:, None])
    correlation = pd.DataFrame(0.95**distances, counties, counties)
    effects = np.linalg.cholesky(correlation) @ rng.normal(size=120)
    data = pd.DataFrame({"county": np.repeat(counties[::2], 20), "x": rng.normal(size=1200)})
    y = data["x"] + effects[data["county"]] + 0.5 * rng.normal(size=1200)

    # The matrix is matched by its labels, so its rows may come in any order.
    model = Model(group_col="county", group_cov={"county": correlation[::-1]}).fit(data, y)
    predicted = model.predict(pd.DataFrame({"county": counties[1::2], "x": 0.0}))
    assert np.sqrt(np.mean((predicted - effects[1::2]) ** 2)) < 0.35
    # Sixty independent counties would give the intercept an error of about 0.13.
    assert model.summary(data, y).table.loc["intercept", "std_error"] > 0.3

    identity = correlation * np.eye(120)
    uncorrelated = Model(group_col="county", group_cov={"county": identity}).fit(data, y)
    plain = Model(group_col="county").fit(data, y)
    assert_allclose(uncorrelated.random_cov_, plain.random_cov_, rtol=0.01)


@both_models
@pytest.mark.parametrize("tau", [0.1, 0.9])
def test_each_mix_of_known_and_new_labels_is_covered(Model, tau):
    data = workloads.crossed(24_000, 2400, 600)
    data["y"] += np.random.default_rng(0).chisquare(2, len(data))
    is_new_a = data["a"] % 3 == 0
    is_new_b = data["b"] % 3 == 0
    is_held_out = is_new_a | is_new_b | (data.index % 3 == 0)

    model = Model(tau, formula=BY_BOTH).fit(data[~is_held_out])
    covered = (data["y"] <= model.predict(data))[is_held_out]
    assert_allclose(covered.groupby([is_new_a, is_new_b]).mean(), tau, atol=0.025)


@both_models
def test_conditioning_on_a_new_pupil_in_a_known_school(Model):
    """The pupil's effect is its mean residual, shrunk by ψ² / (ψ² + σ² / 5) for five rows."""
    history = NESTED[NESTED["id"] == 7]
    train = NESTED[NESTED["id"] != 7]
    options = {"effects_predictor": "blp"} if Model is Mixed else {}
    model = Model(formula=BY_SITE, **options).fit(train)
    with_pupil = model.condition_on(history)
    assert len(with_pupil.groups_) == len(model.groups_) + 1

    pupil_variance = variances(model)["id"]
    reliability = pupil_variance / (pupil_variance + model.residual_std_**2 / 5)
    effect = model.residuals(history) - with_pupil.residuals(history)
    assert_allclose(effect, reliability * model.residuals(history).mean(), atol=0.2)

    # The school stays as it was, and rows that the fit had tell it nothing new.
    assert_allclose(with_pupil.predict(train), model.predict(train))
    told_again = model.condition_on(train)
    expected = model.predict(NESTED, kind="conditional")
    assert_allclose(told_again.predict(NESTED, kind="conditional"), expected, atol=1e-6)


@both_models
def test_errors_of_a_balanced_crossed_design_by_hand(Model):
    rng = np.random.default_rng(0)
    a = np.repeat(np.arange(60), 40)
    b = np.tile(np.arange(40), 60)
    x = rng.normal(size=2400)
    y = rng.normal(size=60)[a] + rng.normal(size=40)[b] + rng.normal(size=2400)
    data = pd.DataFrame({"a": a, "b": b, "x": x, "arm": b % 2, "y": y})
    model = Model(formula="y ~ x + arm + (1 | a) + (1 | b)").fit(data)
    summary = model.summary(data)
    std_errors = summary.table["std_error"]

    # The arms compare 20 levels of b with 20 others, as in a two-sample t test.
    means = data.groupby("b")["y"].mean()
    variances_in_arms = means.groupby(means.index % 2).var()
    assert_allclose(std_errors["arm"], np.sqrt(variances_in_arms.sum() / 20), rtol=0.05)
    assert_allclose(summary.df["arm"], 38, rtol=0.1)
    # x varies by row, so it has the variance π / 2n of a median of normal errors.
    assert_allclose(std_errors["x"], np.sqrt(np.pi / 2 / 2400), rtol=0.2)
    # The variance of n normal effects has the relative error √(2 / n).
    expected = variances(model)["b"] * np.sqrt(2 / 40)
    assert_allclose(std_errors["var(intercept | b)"], expected, rtol=0.35)

    assert "40 levels, crossed with a" in repr(summary)
    with pytest.raises(ValueError, match="no independent groups"):
        model.summary(data, method="bootstrap")


@both_models
def test_a_nested_sandwich_agrees_with_the_bootstrap(Model):
    data = workloads.nested(50, 3, 4)
    model = Model(0.7, formula=BY_SITE).fit(data)
    sandwich = model.summary(data, method="sandwich")
    bootstrap = model.summary(data, method="bootstrap", n_resamples=60, random_state=0)
    assert_allclose(sandwich.table["std_error"][:4], bootstrap.table["std_error"][:4], rtol=0.3)
    assert "150 levels, nested in site" in repr(sandwich)

    # The design is balanced, so all rows' effects are about equally well known.
    interval = sandwich.predict_interval(data, kind="conditional")
    assert np.ptp(interval["std_error"].to_numpy()) < 0.2


@both_models
def test_cross_validation_takes_several_factors_as_columns_or_as_groups(Model):
    splitter = WithinGroupKFold(3, group_col=["a", "b"])
    model = Model(0.8, formula=BY_BOTH)
    from_columns = cross_val_score(model, CROSSED, scoring=pinball_scorer, cv=splitter)
    with config_context(enable_metadata_routing=True):
        from_groups = cross_val_score(
            Model(0.8),
            CROSSED[["x0", "x1"]],
            CROSSED["y"],
            scoring=pinball_scorer,
            cv=WithinGroupKFold(3),
            params={"groups": CROSSED[["a", "b"]]},
        )
    assert_allclose(from_groups, from_columns, atol=1e-6)


@both_models
def test_contrasts_and_plots_take_several_factors(Model):
    model = Model(0.8, formula=BY_BOTH)
    multi = MultiQuantileRegressor(model, [0.2, 0.8]).fit(CROSSED)
    # The effects give each intercept an error of about 0.4, which cancels in their difference.
    width = multi.summary(CROSSED).contrast({(0.8, "intercept"): 1, (0.2, "intercept"): -1})
    assert width["std_error"].item() < 0.2

    effects_line = plot.group_effects(model.fit(CROSSED), factor="b").lines[1]
    assert len(effects_line.get_xdata()) == 12
    panels = plot.centiles_by_group(multi, CROSSED, CROSSED["y"], "x0", show=[30, 31])
    assert len(panels) == 2


@both_models
def test_a_factor_without_labels_is_taken_as_new(Model):
    model = Model(0.8, formula=BY_BOTH).fit(CROSSED)
    with pytest.warns(MissingGroupsWarning, match="'b'"):
        without_labels = model.predict(CROSSED.drop(columns="b"))
    assert_array_equal(without_labels, model.predict(CROSSED.assign(b=-1)))


@both_models
def test_the_same_fit_on_any_number_of_threads(Model):
    data = workloads.crossed(12_000, 600, 60)
    serial = Model(formula=BY_BOTH, n_jobs=1).fit(data)
    threaded = Model(formula=BY_BOTH, n_jobs=3).fit(data)
    assert_array_equal(threaded.predict(data), serial.predict(data))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y - x0 ~ (1 | id)"}, "inside I"),
        ({"formula": "y ~ I(site^2) + (1 | id)"}, "no power"),
        ({"nK": 5}, "needs one grouping factor"),
        ({"solver": "nelder_mead"}, "needs one grouping factor"),
        ({"formula": "y ~ (1 | id) + (1 | twin)"}, "make the same groups"),
        ({"formula": "y ~ (1 | id) + (1 | row)"}, "of 'row' has one row"),
        ({"formula": "y ~ (1 | id) + (1 | sight)"}, "'sight'"),
        ({"formula": "y ~ x0 | id"}, "out of place"),
        ({"formula": "y ~ x0:(1 | id)"}, "out of place"),
        ({"formula": "y ~ (x0 | id) + (x1 | id)"}, "two terms"),
        ({"covariance": {"sight": "full"}}, "'sight'"),
        ({"group_col": "id"}, "leave group_col"),
        ({"random_effects": ["x0"]}, "leave random_effects"),
        ({"group_cov": {"site": pd.DataFrame(np.eye(3))}}, "lacks the label"),
        ({"group_cov": {"site": pd.DataFrame(2 - np.eye(12))}}, "positive semi-definite"),
    ],
)
def test_refusals(options, message):
    data = NESTED.assign(twin=-NESTED["id"], row=NESTED.index)
    model = Mixed(formula=BY_SITE).set_params(**options)
    with pytest.raises(ValueError, match=message):
        model.fit(data)


def test_a_model_without_effects_refuses_bars():
    with pytest.raises(ValueError, match="Use QuantileMixedRegressor"):
        LaplaceQuantileRegressor(formula=BY_SITE).fit(NESTED)
