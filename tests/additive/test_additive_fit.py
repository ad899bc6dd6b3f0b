"""The additive model, against known truths."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize, stats
from support import coefs, load

from lqreg import AdditiveQuantileRegressor as Additive
from lqreg import LaplaceQuantileRegressor, MultiQuantileRegressor, QuantileMixedRegressor, plot
from lqreg._design.blocks import Blocks
from lqreg._design.factors import Levels
from lqreg._design.terms import RandomTerm
from lqreg._effects.design import MixedDesign
from lqreg.additive._penalised import FLAT, PenalisedModel, Variances
from lqreg.datasets import _workloads as workloads
from lqreg.exceptions import ConvergenceWarning, DegenerateFitWarning

GRID = pd.DataFrame({"x0": np.linspace(0.02, 0.98, 40)})


def rmse(found, truth):
    return np.sqrt(np.mean((np.asarray(found) - np.asarray(truth)) ** 2))


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    columns = {"x": rng.random(3000), "z": rng.random(3000), "e": 0.3 * rng.normal(size=3000)}
    return pd.DataFrame(columns | {"sex": rng.choice(["F", "M"], 3000), "id": np.arange(3000) // 4})


def test_scoring_finds_the_maximum_of_the_restricted_likelihood():
    rng, blocks = np.random.default_rng(0), Blocks(np.arange(0, 121, 6))
    X, codes, root = (
        np.vstack([np.ones(120), rng.normal(size=120)]),
        rng.integers(8, size=120),
        rng.normal(size=(8, 8)),
    )
    y = (
        (rng.normal(size=(2, 20))[:, blocks.codes] * X).sum(axis=0)
        + (root @ rng.normal(size=8))[codes]
        + rng.normal(size=120)
    )
    design = MixedDesign(X, y, RandomTerm.in_user_units(X, "full"), blocks, 0.5, 1)
    model = PenalisedModel(design, [Levels(codes[:, None], 8, root, np.ones((120, 1)))], True)
    variances = Variances(model, [np.eye(2), np.full((1, 1), FLAT), np.ones((1, 1))], [0, 2])
    for _ in range(60):
        variances.update(model.fit(y, np.ones(120), variances.cov_factors))
    contrasts = linalg.null_space(X)

    def deviance(theta):
        loadings = X.T @ [[theta[0], 0], theta[1:3]]
        cov = (
            np.eye(120)
            + loadings @ loadings.T * np.equal.outer(blocks.codes, blocks.codes)
            + theta[3] ** 2 * root[codes] @ root[codes].T
        )
        return -stats.multivariate_normal.logpdf(y @ contrasts, cov=contrasts.T @ cov @ contrasts)

    best = optimize.minimize(deviance, [1, 0, 1, 1]).x
    factor, (groups, _, smooth) = np.array([[best[0], 0], best[1:3]]), variances.cov_factors
    assert_allclose(groups @ groups.T, factor @ factor.T, atol=2e-3)
    assert_allclose(smooth, abs(best[3]), atol=2e-3)


@pytest.mark.parametrize("errors", ["normal", "t3"])
def test_a_curve_with_a_growing_spread(errors):
    rows = workloads.curve(4000, "hump", errors)
    multi = MultiQuantileRegressor(Additive(formula="y ~ s(x0)"), [0.1, 0.5, 0.9]).fit(rows)
    for tau, found in zip(multi.quantiles_, multi.predict(GRID).T, strict=True):
        assert rmse(found, workloads.curve_truth(GRID["x0"], "hump", errors, tau)) < 0.1


def test_a_quantile_that_bends_where_the_others_do_not():
    rng = np.random.default_rng(0)
    x, levels = rng.random((2, 8000))
    y = levels + 10 * np.maximum(levels - 0.7, 0) * np.sin(np.pi * x) ** 2
    low, high = (Additive(tau).fit(x[:, None], y).predict(GRID.to_numpy()) for tau in (0.25, 0.9))
    assert rmse(low, 0.25) < 0.03
    assert rmse(high, 0.9 + 2 * np.sin(np.pi * GRID["x0"]) ** 2) < 0.1


def test_a_straight_truth_stays_nearly_straight():
    edfs = [
        Additive(0.8, formula="y ~ s(x0)")
        .fit(workloads.curve(300, "line", seed=seed))
        .edf_["s(x0)"]
        for seed in range(15)
    ]
    assert np.median(edfs) < 1.1
    assert np.mean(edfs) < 1.7


def test_bands_cover():
    covered = []
    for seed in range(40):
        rows = workloads.curve(300, "sine", "t3", seed)
        band = Additive(0.9, formula="y ~ s(x0)").fit(rows).summary(rows).predict_interval(GRID)
        covered.append(
            workloads.curve_truth(GRID["x0"], "sine", "t3", 0.9).between(
                band["lower"], band["upper"]
            )
        )
    assert 0.9 < np.mean(covered) < 0.99


def test_a_cyclic_smooth(data):
    data["day"] = 730 * data["x"]
    model = Additive(formula="s(day, period=365)").fit(
        data, np.cos(4 * np.pi * data["x"]) + data["e"]
    )
    days = np.arange(0.0, 365, 5)
    assert rmse(model.smooth_effect("day", days)["estimate"], np.cos(2 * np.pi * days / 365)) < 0.05
    assert_allclose(*(model.predict(pd.DataFrame({"day": days + shift})) for shift in (0, 3650)))
    assert not len(model.coef_)


def test_a_smooth_by_a_factor(data):
    truths = {"F": lambda x: np.sin(2 * np.pi * x), "M": lambda x: 2 * x - 1}
    y = np.where(data["sex"] == "F", truths["F"](data["x"]), 3 + truths["M"](data["x"])) + data["e"]
    model = Additive(formula="s(x, by=sex)").fit(data, y)
    assert model.edf_["s(x):sex[F]"] > 6 > 3 > model.edf_["s(x):sex[M]"]
    for level, truth in truths.items():
        assert (
            rmse(
                model.smooth_effect(f"s(x):sex[{level}]", GRID["x0"])["estimate"], truth(GRID["x0"])
            )
            < 0.06
        )
    assert len(plot.smooths(model)) == 2


def test_a_smooth_of_two_variables(data):
    truth = np.sin(4 * data["x"] * data["z"]) + np.cos(5 * data["z"])
    model = Additive(formula="s(x, z)").fit(data, truth + data["e"])
    assert rmse(model.predict(data), truth) < 0.06
    assert rmse(model.smooth_effect("s(x, z)", data)["estimate"], truth - truth.mean()) < 0.06
    assert plot.smooths(model)[0].get_ylabel() == "z"


@pytest.mark.parametrize("formula", ["s(x) + z", "s(x, z)", "s(x, by=sex)"])
def test_the_units_of_a_column_change_nothing(data, formula):
    y, moved = (
        np.sin(5 * data["x"]) + data["e"],
        data.assign(x=1e6 * data["x"] + 1e9, z=data["z"] / 1e6),
    )
    assert_allclose(
        *(Additive(0.7, formula=formula).fit(rows, y).predict(rows) for rows in (data, moved)),
        atol=1e-5,
    )


def test_the_curve_goes_on_straight(data):
    model = Additive(formula="s(x)").fit(data, np.sin(5 * data["x"]) + data["e"])
    beyond = model.predict(pd.DataFrame({"x": [1.0, 2, 3, -1, -2, -3]}))
    assert_allclose(np.diff(beyond.reshape(2, 3), 2), 0, atol=1e-9)
    assert_allclose(beyond[3] - beyond[4], 5, rtol=0.3)


@pytest.mark.parametrize("tau", [0.1, 0.9])
def test_groups_leave_the_curve_unbiased_and_predictions_calibrated(tau):
    rows = workloads.unequal_spread(3000, 4).eval("y = y + sin(6 * x0)")
    held, new = rows.index % 4 == 0, rows["id"] >= 2000
    model = Additive(tau, formula="y ~ s(x0) + x1 + (1 | id)").fit(rows[~held & ~new])
    intercept, slope, _ = workloads.spread_truth("normal", tau)
    assert (
        rmse(
            model.predict(GRID.assign(x1=0), kind="fixed"),
            intercept + slope * GRID["x0"] + np.sin(6 * GRID["x0"]),
        )
        < 0.15
    )
    assert_allclose(model.random_cov_, 1, atol=0.15)
    for fitted, test in [
        (model, rows[held & ~new]),
        (model, rows[new]),
        (model.condition_on(rows[new & ~held]), rows[new & held]),
    ]:
        assert_allclose(np.mean(test["y"] <= fitted.predict(test)), tau, atol=0.025)


def test_crossed_factors_and_a_random_slope(data):
    rng = np.random.default_rng(1)
    data["site"], data["rater"] = data["id"] // 10, rng.integers(60, size=3000)
    y = (
        np.sin(6 * data["x"])
        + data["e"]
        + rng.normal(size=75)[data["site"]] * data["z"]
        + rng.normal(size=60)[data["rater"]] / 2
    )
    model = Additive(formula="s(x) + z + (0 + z | site) + (1 | rater) + (1 | id)").fit(data, y)
    assert_allclose(
        [term.cov.item() ** 0.5 for term in model.random_terms_.values()], [1, 0.5, 0], atol=0.15
    )
    assert_allclose(model.summary(data, y).table.loc["z", "std_error"], 75**-0.5, rtol=0.2)


@pytest.mark.parametrize("random_part", ["", " + (1 | id)"])
def test_the_errors_of_linear_terms_agree_with_the_bootstrap(data, random_part):
    data, model = data[:800], Additive(0.8, formula="s(x) + z + sex" + random_part)
    y = (
        np.sin(6 * data["x"])
        + data["e"] * (1 + data["z"])
        + bool(random_part) * np.sin(data["id"] ** 2)
    )
    found, bootstrap = (
        model.fit(data, y).summary(data, y, method=method, n_resamples=100, random_state=0)
        for method in ("auto", "bootstrap")
    )
    assert_allclose(found.table["std_error"], bootstrap.table["std_error"], rtol=0.25)
    assert found.smooths.loc["s(x)", "edf"] == model.edf_["s(x)"]
    assert found.smooth_effect("x", data).equals(model.smooth_effect("s(x)", data["x"]))


def test_which_columns_are_bent(data):
    X = data[["x", "z", "sex"]].assign(grade=data["id"] % 9)
    assert list(Additive().fit(X, data["e"]).edf_) == ["s(x)", "s(z)"]
    assert list(Additive(smooth=[1, "grade"]).fit(X, data["e"]).edf_) == ["s(z)", "s(grade)"]
    assert_array_equal(
        coefs(Additive(0.3, smooth=[]).fit(X, data["e"])).round(9),
        coefs(LaplaceQuantileRegressor(0.3).fit(X, data["e"])).round(9),
    )


def test_a_vast_value_moves_nothing(data):
    y, model = np.sin(5 * data["x"]) + data["e"], Additive(0.9, formula="s(x) + (1 | id)")
    assert_allclose(
        *(
            model.fit(data, own).predict(data, kind="fixed")
            for own in (y, y.mask(y.index == 5, 1e12))
        ),
        atol=0.02,
    )


def test_the_motorcycle_data():
    crash = load("motorcycle")
    multi = MultiQuantileRegressor(Additive(formula="accel ~ s(times)"), [0.1, 0.5, 0.9]).fit(crash)
    assert_allclose(
        (crash[["accel"]].to_numpy() <= multi.predict(crash)).mean(axis=0),
        multi.quantiles_,
        atol=0.07,
    )
    quiet, wild = np.ptp(multi.predict(pd.DataFrame({"times": [8, 30]})), axis=1)
    assert quiet < 0.2 * wild
    assert len(plot.smooths(multi)[0].lines) == 3


def test_warnings(data):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        Additive(formula="e ~ s(x)", max_iter=2).fit(data)
    model = Additive(formula="I(sin(40 * x) + e) ~ s(x)").fit(data)
    with pytest.warns(DegenerateFitWarning, match="Raise k"):
        model.summary(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "0 + s(x)"}, "needs an intercept"),
        ({"formula": "s(x, x)"}, "twice"),
        ({"formula": "s(few)"}, "only 3 distinct"),
        ({"formula": "s(sex)"}, "by=sex"),
        ({"smooth": ["sex"]}, "is a factor"),
        ({"formula": "s(id) + (1 | id)"}, "groups' labels"),
        ({"smooth": ["id"], "group_col": "id"}, "groups' labels"),
        ({"formula": "s(x, by=z)"}, "must be a factor"),
        ({"formula": "s(x):sex"}, "by=factor"),
        ({"formula": "s(x, df=4)"}, "not a smooth"),
        ({"formula": "s(x, k=2)"}, "from 3"),
        ({"formula": "s(x, z, k=200)"}, "lower k"),
        ({"formula": "s(x)", "smooth": ["x"]}, "Leave smooth"),
        ({"smooth": ["ex"]}, "'ex'"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        Additive(**options).fit(data.drop(columns="e").assign(few=data["id"] % 3), data["e"])


def test_other_models_name_this_one(data):
    with pytest.raises(ValueError, match="AdditiveQuantileRegressor"):
        QuantileMixedRegressor(formula="e ~ s(x) + (1 | id)").fit(data)


@pytest.mark.parametrize("tau", [0.05, 0.5, 0.99])
def test_responses_that_no_location_and_scale_describe(data, tau):
    skewed = np.exp(data["e"] * (3 + 6 * data["x"]) + 2 * data["x"])
    assert_allclose(
        np.mean(skewed <= Additive(tau, formula="s(x)").fit(data, skewed).predict(data)),
        tau,
        atol=0.02,
    )


def test_a_response_that_is_mostly_zero(data):
    y = np.maximum(data["e"] - 0.52, 0)
    assert_allclose(
        Additive(0.99, formula="s(x)").fit(data, y).predict(data).mean(), y.quantile(0.99), rtol=0.3
    )


def test_no_joint_summary_with_crossed_factors(data):
    data = data[:400].eval("rater = id % 7 + (x > 0.5)")
    multi = MultiQuantileRegressor(
        Additive(formula="e ~ s(x) + (1 | id) + (1 | rater)"), [0.2, 0.8]
    ).fit(data)
    with pytest.raises(ValueError, match="each of estimators_"):
        multi.summary(data)
