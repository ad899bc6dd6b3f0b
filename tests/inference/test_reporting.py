"""Tests of terms, marginal effects, tables by quantile, and intervals inside a range."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import stored
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, special, stats
from sklearn.base import clone
from support import load

import lqreg
from lqreg import LaplaceQuantileRegressor, MultiQuantileRegressor, QuantileMixedRegressor
from lqreg.datasets import _workloads as workloads
from lqreg.exceptions import AliasedColumnsWarning, DataWarning, DegenerateFitWarning

TERMS = "bs(x, df=4) + arm * log(dose) + flag * I(z**2) + x:z"


def trial(n_groups=60, seed=0):
    """Groups of six rows in three arms, with a column of each type."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(n_groups), 6)
    data = pd.DataFrame(
        {
            "id": ids,
            "x": rng.normal(size=len(ids)),
            "z": rng.normal(size=len(ids)),
            "dose": rng.lognormal(size=len(ids)),
            "arm": np.array(["a", "b", "c"])[ids % 3],
            "flag": rng.random(len(ids)) < 0.4,
            "seen": rng.random(len(ids)) < 0.9,
        }
    )
    signal = np.sin(data["x"]) + (data["arm"] == "b") * (1 + data["x"]) + np.log(data["dose"])
    return data.assign(y=signal + rng.normal(size=n_groups)[ids] + rng.normal(size=len(ids)))


MODELS = {
    "linear": LaplaceQuantileRegressor(formula=f"y ~ {TERMS}"),
    "no intercept": LaplaceQuantileRegressor(formula=f"y ~ 0 + {TERMS}"),
    "censored": lqreg.CensoredQuantileRegressor(formula=f"y ~ {TERMS}", observed_col="seen"),
    "counts": lqreg.CountQuantileRegressor(
        formula=f"np.round(exp(1.5 + y / 4)) ~ {TERMS}", n_jitters=10, random_state=0
    ),
    "mixed": QuantileMixedRegressor(formula=f"y ~ {TERMS} + (1 | id)"),
    "debiased": lqreg.DebiasedQuantileMixedRegressor(formula=f"y ~ {TERMS} + (1 | id)"),
    "additive": lqreg.AdditiveQuantileRegressor(
        formula="y ~ s(x, by=arm) + s(dose) + flag + s(z, period=9) + (1 | id)"
    ),
    "mixture": lqreg.QuantileMixtureRegressor(formula=f"y ~ {TERMS}", group_col="id", n_init=1),
}


def fixed_part(model, data):
    if isinstance(model, lqreg.CountQuantileRegressor):  # the quantile before it is rounded
        return np.exp(model._fit.fixed_part(model._fit.read(data)))
    if hasattr(model, "groups_"):
        return model.predict(data, kind="fixed")
    return model.predict(data)


def by_differences(model, data):
    """Each row's effects, from predictions alone."""

    def change(column, low, high):
        rows = pd.concat([data.assign(**{column: low}), data.assign(**{column: high})])
        at_low, at_high = fixed_part(model, rows).reshape(2, -1)
        return at_high - at_low

    step = 1e-6
    effects = {
        column: change(column, data[column] - step, data[column] + step) / (2 * step)
        for column in ("x", "z", "dose")
    }
    effects |= {f"arm[{arm} - a]": change("arm", "a", arm) for arm in "bc"}
    effects["flag"] = change("flag", False, True)
    return pd.DataFrame(effects, data.index)


def quiet_summary(model, data, **options):
    with warnings.catch_warnings(action="ignore", category=DegenerateFitWarning):
        return model.fit(data).summary(data, random_state=0, **{"n_resamples": 30} | options)


@pytest.mark.parametrize("name", MODELS)
def test_marginal_effects_are_differences_of_predictions(name):
    data = trial()
    model = MODELS[name]
    summary = quiet_summary(model, data)
    of_rows = by_differences(model, data)

    effects = summary.marginal_effects(data)
    assert list(effects.index) == list(of_rows.columns)
    assert_allclose(effects["estimate"], of_rows.mean(), atol=1e-6)
    assert (effects["lower"] < effects["estimate"]).all()

    # Weighted means within each cell of two columns.
    weights = pd.Series(1 + data.index % 3)
    effects = summary.marginal_effects(data, by=["arm", "flag"], sample_weight=weights)
    cells = [data["arm"], data["flag"]]
    totals = of_rows.mul(weights, axis=0).groupby(cells).sum()
    means = totals.div(weights.groupby(cells).sum(), axis=0)
    assert_allclose(effects["estimate"], means.stack(), atol=1e-6)
    assert effects.index.names == ["arm", "flag", "name"]

    assert (summary.term_tests()["df"] > 0).all()
    assert_allclose(summary.by_quantile()[0.5].iloc[-1], model.coef_[-1])


@pytest.mark.parametrize("name", ["linear", "counts", "mixed", "additive"])
def test_the_errors_of_effects_are_those_of_refits_to_resampled_data(name):
    """Forty refits know each deviation to about 11%, and the median of six far better."""
    data = trial(150)
    model = clone(MODELS[name])
    rng = np.random.default_rng(0)
    if name == "additive":
        model.set_params(formula="y ~ s(x) + arm * log(dose) + flag + z + (1 | id)")
    errors = quiet_summary(model, data).marginal_effects(data[::5])["std_error"]
    refits = []
    for _ in range(40):
        rows = rng.integers(len(data), size=len(data))
        if hasattr(model, "groups_"):  # draw whole groups instead
            rows = (6 * rng.integers(150, size=(150, 1)) + np.arange(6)).ravel()
        with warnings.catch_warnings(action="ignore"):
            model.fit(data.iloc[rows].assign(id=data["id"].to_numpy()))
        refits.append(by_differences(model, data[::5]).mean())
    ratios = errors / pd.DataFrame(refits).std()
    assert ratios.between(0.6, 1.6).all()
    assert 0.85 < ratios.median() < 1.2


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.sampled_from([(1, 0), (1e-6, 0), (1e6, 0), (1, 1e9)]))
def test_an_interaction_is_a_contrast_in_any_units(seed, units):
    """The mean slope of x in b x + c x z is b + c times the mean of z."""
    factor, shift = units
    data = trial(20, seed)
    data = data.assign(x=data["x"] * factor + shift, y=data["y"] + shift)
    summary = quiet_summary(LaplaceQuantileRegressor(formula="y ~ center(x) * z"), data)
    by_hand = summary.contrast({"center(x)": 1, "center(x):z": data["z"].mean()})
    assert_allclose(summary.marginal_effects(data, columns="x"), by_hand, rtol=1e-6)


def test_without_a_formula_the_effects_are_the_coefficients():
    data = trial()
    X = data[["x", "arm", "flag"]]
    numbers = data[["x", "z"]].to_numpy()
    for table in (X, pl.from_pandas(X), numbers, sparse.csr_array(numbers)):
        summary = LaplaceQuantileRegressor().fit(table, data["y"]).summary(table, data["y"])
        assert_allclose(summary.marginal_effects(table), summary.table[1:])
        by_subgroup = summary.marginal_effects(table, by=data["id"] < 5)
        assert_allclose(by_subgroup.xs(True), summary.table[1:])


def test_columns_without_a_slope_get_contrasts():
    """A factor, a step and the edge of a square root's domain have none; abs(x) has one."""
    rows = np.arange(360)
    data = trial().assign(visit=rows % 3, age=rows % 40, root=rows % 2)
    model = LaplaceQuantileRegressor(formula="y ~ C(visit) + I(age > 20) + sqrt(root) + abs(x)")
    summary = quiet_summary(model, data)
    with pytest.warns(DataWarning, match="'age' has no slope"):
        effects = summary.marginal_effects(data)["estimate"]
    assert np.isnan(effects["age"])  # it has too many values for contrasts
    contrasts = effects[["visit[1 - 0]", "visit[2 - 0]", "root[1 - 0]"]]
    assert_allclose(contrasts, model.coef_[[0, 1, 3]])
    assert_allclose(effects["x"], model.coef_[4] * np.sign(data["x"]).mean())
    chosen = summary.marginal_effects(data[data["age"].isin([20, 21])], columns=["age"])
    assert_allclose(chosen.loc["age[21 - 20]", "estimate"], model.coef_[2])


def test_one_row_missing_values_and_columns_of_the_random_part():
    """One row is left, at which the slope of b log(dose) is b / dose. z gets no effect."""
    data = trial()
    model = QuantileMixedRegressor(formula="y ~ log(dose) + (0 + z | id)", missing="drop")
    summary = quiet_summary(model, data)
    rows = data[:2].assign(dose=[np.nan, 1e-4]).drop(columns=["id", "y"])
    assert_allclose(summary.marginal_effects(rows)["estimate"], model.coef_ / 1e-4)
    for options, message in [({"by": "arms"}, "by.*'arms'"), ({"columns": ["x"]}, "columns.*'x'")]:
        with pytest.raises(ValueError, match=message):
            summary.marginal_effects(data, **options)


def test_an_absorbed_factor_has_no_effects_and_no_test():
    data = workloads.clustered(1_100, 4).astype({"id": "category"})
    X = data[["x0", "x1", "id"]]
    summary = LaplaceQuantileRegressor().fit(X, data["y"]).summary(X, data["y"])
    assert_allclose(summary.marginal_effects(X), summary.table)
    assert summary.term_tests()["df"].tolist() == [1, 1, 0]


def test_term_tests_by_hand():
    data = trial().assign(again=lambda frame: frame["x"])
    with pytest.warns(AliasedColumnsWarning):
        summary = quiet_summary(LaplaceQuantileRegressor(formula="y ~ x * arm + again"), data)
    tests = summary.term_tests()
    names = ["x:arm[T.b]", "x:arm[T.c]"]
    estimate = summary.table.loc[names, "estimate"]
    statistic = estimate @ np.linalg.solve(summary.cov.loc[names, names], estimate)
    hotelling = 353 / 354  # for two hypotheses, from 360 rows less 6 coefficients
    p_value = stats.f.sf(hotelling * statistic / 2, 2, hotelling * summary.df[names].mean())
    assert_allclose(tests.loc["x:arm"], [statistic, 2, p_value])
    assert_allclose(tests.loc["x", "p_value"], summary.table.loc["x", "p_value"])
    assert tests["df"].to_dict() == {"x": 1, "arm": 2, "again": 0, "x:arm": 2}


def test_each_of_several_quantiles_reports_as_it_does_alone():
    """The same seed gives the same resamples."""
    data = trial()
    single = LaplaceQuantileRegressor(0.8, formula="y ~ x * arm")
    joint = quiet_summary(MultiQuantileRegressor(single, [0.8, 0.2]), data)
    alone = quiet_summary(single, data, method="bootstrap")
    assert_allclose(
        joint.marginal_effects(data, "arm").loc[0.8], alone.marginal_effects(data, "arm")
    )
    assert_allclose(joint.term_tests(quantile=0.8), alone.term_tests())
    assert_allclose(joint.term_tests().loc["arm"], joint.wald_test("arm"))
    errors = joint.by_quantile("std_error", all_parameters=True)
    assert list(errors.columns) == [0.8, 0.2]
    assert_allclose(errors[0.8], alone.table["std_error"])

    text = joint.by_quantile("{estimate:.2f} ({lower:.1f})")
    row = joint.table.loc[0.2, "x"]
    assert text.loc["x", 0.2] == f"{row['estimate']:.2f} ({row['lower']:.1f})"
    assert list(text.index) == ["intercept", *single.coef_names_]
    for cell in ("se", "{se}"):
        with pytest.raises(ValueError, match="cell must be"):
            joint.by_quantile(cell)


def test_a_term_with_more_coefficients_than_resamples_is_not_tested():
    model = MultiQuantileRegressor(LaplaceQuantileRegressor(formula="y ~ x * arm"), [0.8, 0.2])
    summary = quiet_summary(model, trial(), n_resamples=3)
    with pytest.warns(DegenerateFitWarning, match="'arm', 'x:arm'"):
        summary.term_tests()


def test_the_interval_of_a_variance_is_symmetric_on_the_log_scale():
    """By the delta method, its half-width there is the plain one over the estimate."""
    sleep = load("sleepstudy").query("Subject < 335")
    model = QuantileMixedRegressor(formula="Reaction ~ Days + (1 | Subject)")
    summary = quiet_summary(model, sleep)
    row = summary.table.loc["var(intercept)"]
    plain = summary.contrast("var(intercept)").iloc[0]
    assert plain["lower"] < 0 < row["lower"]
    assert_allclose(np.log(row["upper"] / row["estimate"]), plain["upper"] / row["estimate"] - 1)


def test_the_interval_of_a_probability_is_symmetric_on_the_logit_scale():
    data = workloads.latent(15, 6)
    model = lqreg.QuantileMixtureRegressor(G=1, m=2, formula="y ~ x0", group_col="id", n_init=1)
    rows = quiet_summary(model, data).table.filter(like="transition", axis=0)
    assert ((rows["lower"] > 0) & (rows["upper"] < 1)).all()
    midpoints = special.logit(rows[["lower", "upper"]]).mean(axis=1)
    assert_allclose(midpoints, special.logit(rows["estimate"]))


@pytest.mark.skipif(not stored.OPENS_FORMAT_1_SUMMARIES, reason="they were stored with pandas 3")
def test_the_summaries_of_release_1_report_too():
    file = pickle.loads((stored.FOLDER / "format-1-summaries.pkl").read_bytes())
    for name, (pickled, *_) in file["summaries"].items():
        summary = pickle.loads(pickled)
        X = stored.frame_for(name, pd.DataFrame(file["data"]))
        with warnings.catch_warnings(action="ignore", category=DegenerateFitWarning):
            assert len(summary.term_tests()), name
        assert np.isfinite(summary.marginal_effects(X)["estimate"]).all(), name
        assert np.isfinite(summary.by_quantile()).all(axis=None), name


@pytest.mark.parametrize("name", ["linear", "counts"])
def test_clusters_cannot_test_their_own_dummies(name):
    data = trial(12)
    response, _ = MODELS[name].formula.split("~")
    model = clone(MODELS[name]).set_params(formula=f"{response} ~ x + C(id)")
    with pytest.warns(DegenerateFitWarning, match=r"C\(id\).*rest on one of the groups"):
        summary = model.fit(data).summary(data, groups=data["id"])
    with pytest.warns(DegenerateFitWarning, match="cannot be tested"):
        assert summary.term_tests()["df"].tolist() == [1, 0]


@pytest.mark.filterwarnings("ignore:The column.*are aliased")
@pytest.mark.parametrize("formula", ["y ~ arm * C(flag)", "y ~ 0 + arm:C(flag)"])
@pytest.mark.parametrize("empty", ["a", "c"])
def test_an_empty_cell_leaves_some_effects_unknown(formula, empty):
    """Among the flagged rows, no contrast with the empty arm can be estimated."""
    data = trial().query("~(arm == @empty & flag)")
    summary = quiet_summary(LaplaceQuantileRegressor(formula=formula), data)
    with pytest.warns(AliasedColumnsWarning, match="cannot estimate the effect"):
        effects = summary.marginal_effects(data, by="flag", columns="arm")
    assert effects["estimate"].isna().tolist() == [False, False, empty == "a", True]
    assert effects["std_error"].isna().tolist() == [False, False, empty == "a", True]


def test_steps_between_the_rows_get_a_warning():
    data = trial()
    model = LaplaceQuantileRegressor(formula="y ~ I(x > 1) + z + np.floor(z)")
    summary = quiet_summary(model, data)
    with pytest.warns(DataWarning, match="'x' has no slope"):
        assert summary.marginal_effects(data, columns="x")["estimate"].isna().all()
    with pytest.warns(DataWarning, match=r"leaves out the steps in.*floor"):
        summary.marginal_effects(data, columns="z")


def test_labels_in_another_order_than_the_rows_get_a_warning():
    data = trial()
    summary = quiet_summary(MODELS["linear"], data)
    with pytest.warns(DataWarning, match="index of by"):
        summary.marginal_effects(data, data["arm"].sort_values())
