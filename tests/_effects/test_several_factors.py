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
from lqreg.datasets._workloads import covariates
from lqreg.exceptions import MissingGroupsWarning
from lqreg.metrics import pinball_scorer
from lqreg.model_selection import WithinGroupKFold

both_models = pytest.mark.parametrize("Model", [Mixed, Debiased])
NESTED, CROSSED = workloads.nested(12, 6, 5), workloads.crossed(600, 40, 12)
BY_SITE, BY_BOTH = "y ~ x0 + x1 + (1 | id) + (1 | site)", "y ~ x0 + x1 + (1 | a) + (1 | b)"


def variances(model):
    return {name: term.cov.item() for name, term in model.random_terms_.items()}


@both_models
def test_every_way_to_name_the_factors_gives_one_fit(Model):
    data = NESTED.assign(local=NESTED["id"] % 6)
    X, y, labels = data[["x0", "x1"]], data["y"], data[["id", "site"]]
    expected = Model(0.8, formula=BY_SITE).fit(data)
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
        model = pickle.loads(pickle.dumps(model.fit(table, y, groups=groups)))
        assert_allclose(coefs(model), coefs(expected), atol=1e-5)
        assert_allclose(
            list(variances(model).values()), list(variances(expected).values()), rtol=1e-4
        )
        assert_allclose(model.predict(table, groups=groups), expected.predict(data), atol=1e-4)
    assert model.groups_[:2].tolist() == [(0, 0), (0, 1)]


@both_models
@pytest.mark.parametrize(("data", "names"), [(NESTED, ["id", "site"]), (CROSSED, ["a", "b"])])
def test_the_order_of_factors_and_rows_changes_nothing(Model, data, names):
    first = Model(0.3, formula="y ~ x0 + x1", group_col=names).fit(data)
    second = Model(0.3, formula="y ~ x0 + x1", group_col=names[::-1]).fit(
        data.sample(frac=1, random_state=0)
    )
    assert_allclose(second.predict(data), first.predict(data), atol=1e-4)
    assert_allclose(second.random_effects_, first.random_terms_[names[1]].effects, atol=1e-4)


@pytest.mark.parametrize(("bar", "covariance"), [("|", "full"), ("||", "diagonal")])
def test_one_factor_in_a_formula_is_the_plain_model(bar, covariance):
    sleep = load("sleepstudy")
    options = {
        "random_effects": ["intercept", "Days"],
        "covariance": covariance,
        "group_col": "Subject",
    }
    plain = Mixed(0.8, **options).fit(sleep[["Days", "Subject"]], sleep["Reaction"])
    model = Mixed(0.8, formula=f"Reaction ~ Days + (Days {bar} Subject)").fit(sleep)
    assert_array_equal(model.predict(sleep), plain.predict(sleep))
    assert_array_equal(model.random_terms_["Subject"].cov, plain.random_cov_)
    assert model.summary(sleep).table.equals(plain.summary(sleep, sleep["Reaction"]).table)


@both_models
def test_slopes_of_nested_and_crossed_factors_are_recovered(Model):
    data, rng = workloads.nested(150, 8, 12), np.random.default_rng(1)
    data["rater"] = rng.integers(150, size=len(data))
    data["y"] += (
        rng.normal(size=150)[data["site"]] + 0.5 * rng.normal(size=150)[data["rater"]]
    ) * data["x0"]
    model = Model(formula="y ~ x0 + x1 + x2 + x3 + (1 | id) + (x0 | site) + (0 + x0 | rater)").fit(
        data
    )
    stds = np.concatenate([term.cov.diagonal() ** 0.5 for term in model.random_terms_.values()])
    assert_allclose(stds, [2, 1, 1, 0.5], rtol=0.2)
    assert model.random_terms_["rater"].effect_names.tolist() == ["x0"]
    assert_allclose(sum(term.share for term in model.random_terms_.values()), model.icc_)


@both_models
def test_a_factor_without_variation_lands_on_the_boundary(Model):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": np.repeat(np.arange(30), 10), "b": np.tile(np.arange(10), 30)})
    noise = np.array([np.roll(np.linspace(-1, 1, 10), k) for k in range(30)]).ravel()
    model = Model(group_col=["a", "b"]).fit(data, rng.normal(size=30)[data["a"]] + noise)
    assert model.is_singular_
    assert variances(model)["b"] == 0 < variances(model)["a"]
    flat = Model(0.3, group_col=["a", "b"]).fit(data, noise + 1e-3 * rng.normal(size=300))
    assert not any(variances(flat).values())


def test_weights_are_repeats():
    counts = 1 + np.arange(len(CROSSED)) % 3
    weighted, repeated = (
        Mixed(formula=BY_BOTH).fit(CROSSED, sample_weight=counts),
        Mixed(formula=BY_BOTH).fit(CROSSED.loc[CROSSED.index.repeat(counts)]),
    )
    assert_allclose(coefs(weighted), coefs(repeated), atol=0.02)  # the same integral, other sites
    twice = pd.concat(
        [NESTED, NESTED[NESTED["site"] < 4].eval("id = id + 100").eval("site = site + 100")]
    )
    weighted = Mixed(formula=BY_SITE).fit(NESTED, group_weight=1 + (NESTED["site"] < 4))
    assert_allclose(
        weighted.log_likelihood_, Mixed(formula=BY_SITE).fit(twice).log_likelihood_, atol=1e-4
    )


@both_models
def test_a_known_correlation_predicts_a_level_without_rows(Model):
    rng, places = np.random.default_rng(0), np.arange(120)
    correlation = pd.DataFrame(0.95 ** np.abs(places - places[:, None]), places, places)
    effects = np.linalg.cholesky(correlation) @ rng.normal(size=120)
    data = pd.DataFrame({"county": np.repeat(places[::2], 20), "x": rng.normal(size=1200)})
    y = data["x"] + effects[data["county"]] + 0.5 * rng.normal(size=1200)
    model = Model(group_col="county", group_cov={"county": correlation[::-1]}).fit(data, y)
    unseen = model.predict(pd.DataFrame({"county": places[1::2], "x": 0.0}))
    assert np.sqrt(np.mean((unseen - effects[1::2]) ** 2)) < 0.35
    assert model.summary(data, y).table.loc["intercept", "std_error"] > 0.3
    identity = Model(group_col="county", group_cov={"county": correlation * np.eye(120)}).fit(
        data, y
    )
    assert_allclose(
        identity.random_cov_, Model(group_col="county").fit(data, y).random_cov_, rtol=0.01
    )


@both_models
@pytest.mark.parametrize("tau", [0.1, 0.9])
def test_each_mix_of_known_and_new_labels_is_covered(Model, tau):
    data = workloads.crossed(24_000, 2400, 600)
    data["y"] += np.random.default_rng(0).chisquare(2, len(data))
    new_a, new_b, held = data["a"] % 3 == 0, data["b"] % 3 == 0, data.index % 3 == 0
    model = Model(tau, formula=BY_BOTH).fit(data[~(new_a | new_b | held)])
    below = (data["y"] <= model.predict(data))[new_a | new_b | held]
    assert_allclose(below.groupby([new_a, new_b]).mean(), tau, atol=0.025)


@both_models
def test_conditioning_on_a_new_pupil_in_a_known_school(Model):
    newcomer = NESTED["id"] == 7
    model = Model(formula=BY_SITE, **{"effects_predictor": "blp"} if Model is Mixed else {}).fit(
        NESTED[~newcomer]
    )
    learnt, rows = model.condition_on(NESTED[newcomer]), NESTED[newcomer]
    assert len(learnt.groups_) == len(model.groups_) + 1
    share = variances(model)["id"] / (variances(model)["id"] + model.residual_std_**2 / 5)
    assert_allclose(
        model.residuals(rows) - learnt.residuals(rows),
        share * model.residuals(rows).mean(),
        atol=0.2,
    )
    assert_allclose(learnt.predict(NESTED[~newcomer]), model.predict(NESTED[~newcomer]))
    again = model.condition_on(NESTED[~newcomer])
    assert_allclose(
        again.predict(NESTED, kind="conditional"),
        model.predict(NESTED, kind="conditional"),
        atol=1e-6,
    )


@both_models
def test_errors_of_a_balanced_crossed_design_by_hand(Model):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "a": np.repeat(np.arange(60), 40),
            "b": np.tile(np.arange(40), 60),
            "x": rng.normal(size=2400),
        }
    )
    data["arm"] = data["b"] % 2
    data["y"] = (
        rng.normal(size=60)[data["a"]] + rng.normal(size=40)[data["b"]] + rng.normal(size=2400)
    )
    model = Model(formula="y ~ x + arm + (1 | a) + (1 | b)").fit(data)
    summary, means = model.summary(data), data.groupby("b")["y"].mean()
    two_sample = np.sqrt(means.groupby(means.index % 2).var().sum() / 20)
    assert_allclose(summary.table.loc["arm", "std_error"], two_sample, rtol=0.05)
    assert_allclose(summary.df["arm"], 38, rtol=0.1)
    assert_allclose(summary.table.loc["x", "std_error"], np.sqrt(np.pi / 2 / 2400), rtol=0.2)
    assert_allclose(
        summary.table.loc["var(intercept | b)", "std_error"],
        variances(model)["b"] * np.sqrt(2 / 40),
        rtol=0.35,
    )
    assert "40 levels, crossed with a" in repr(summary)
    with pytest.raises(ValueError, match="no independent groups"):
        model.summary(data, method="bootstrap")


@both_models
def test_a_nested_sandwich_agrees_with_the_bootstrap(Model):
    data = workloads.nested(50, 3, 4)
    model = Model(0.7, formula=BY_SITE).fit(data)
    sandwich, bootstrap = (
        model.summary(data, method=method, n_resamples=60, random_state=0)
        for method in ("sandwich", "bootstrap")
    )
    assert_allclose(sandwich.table["std_error"][:4], bootstrap.table["std_error"][:4], rtol=0.3)
    assert "150 levels, nested in site" in repr(sandwich)
    assert (np.ptp(sandwich.predict_interval(data, kind="conditional")["std_error"]) < 0.2).all()


@both_models
def test_the_tools_take_several_factors(Model):
    model = Model(0.8, formula=BY_BOTH)
    scores = cross_val_score(
        model, CROSSED, scoring=pinball_scorer, cv=WithinGroupKFold(3, group_col=["a", "b"])
    )
    with config_context(enable_metadata_routing=True):
        given = {
            "scoring": pinball_scorer,
            "cv": WithinGroupKFold(3),
            "params": {"groups": CROSSED[["a", "b"]]},
        }
        assert_allclose(
            cross_val_score(Model(0.8), CROSSED[["x0", "x1"]], CROSSED["y"], **given),
            scores,
            atol=1e-6,
        )
    multi = MultiQuantileRegressor(model, [0.2, 0.8]).fit(CROSSED)
    assert (
        multi.summary(CROSSED)
        .contrast({(0.8, "intercept"): 1, (0.2, "intercept"): -1})["std_error"]
        .item()
        < 0.2
    )
    assert len(plot.group_effects(model.fit(CROSSED), factor="b").lines[1].get_xdata()) == 12
    assert len(plot.centiles_by_group(multi, CROSSED, CROSSED["y"], "x0", show=[30, 31])) == 2
    with pytest.warns(MissingGroupsWarning, match="'b'"):
        assert_array_equal(
            model.predict(CROSSED.drop(columns="b")), model.predict(CROSSED.assign(b=-1))
        )


@both_models
def test_the_same_fit_on_any_number_of_threads(Model):
    data = workloads.crossed(12_000, 600, 60)
    assert_array_equal(*(Model(formula=BY_BOTH, n_jobs=n).fit(data).predict(data) for n in (1, 3)))


@pytest.mark.parametrize("design", ["nested", "crossed"])
def test_debiased_slopes_are_right(design):
    data, rng = workloads.unequal_spread(8000, 3), np.random.default_rng(1)
    data["other"] = data["id"] // 40 if design == "nested" else rng.integers(200, size=len(data))
    y = data["y"] + rng.normal(size=200)[data["other"]]
    model = Debiased(0.9).fit(covariates(data), y, groups=data[["id", "other"]])
    assert_allclose(model.coef_, workloads.spread_truth("normal", 0.9)[1:], atol=0.15)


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
    with pytest.raises(ValueError, match=message):
        Mixed(**{"formula": BY_SITE} | options).fit(
            NESTED.assign(twin=-NESTED["id"], row=NESTED.index)
        )


def test_a_left_hand_side():
    data = NESTED.assign(y=np.exp(NESTED["y"] / 4))[["y", "x0", "x1"]]
    model, X = LaplaceQuantileRegressor(formula="np.log(y) ~ .").fit(data), data[["x0", "x1"]]
    plain = LaplaceQuantileRegressor().fit(X, np.log(data["y"]))
    assert_allclose(
        [model.score(data), model.score(X, np.log(data["y"]))], plain.score(X, np.log(data["y"]))
    )
    with pytest.raises(ValueError, match="differ"):
        model.fit(data, data["y"])
    with pytest.raises(ValueError, match="differ"):
        plot.coverage(model, data, data["y"])
    with pytest.raises(ValueError, match="undefined"):
        model.set_params(missing="drop").fit(-data)
    with pytest.raises(ValueError, match="Use QuantileMixedRegressor"):
        LaplaceQuantileRegressor(formula=BY_SITE).fit(NESTED)
