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
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(n_groups), 6)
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
    return model.predict(data, **({"kind": "fixed"} if hasattr(model, "groups_") else {}))


def by_differences(model, data):
    """Each row's effects, from predictions alone."""

    changes = {
        name: (name, data[name] - 1e-6, data[name] + 1e-6, 2e-6) for name in ("x", "z", "dose")
    }
    changes |= {f"arm[{arm} - a]": ("arm", "a", arm, 1) for arm in "bc"}
    changes["flag"] = "flag", False, True, 1
    rows = pd.concat(data.assign(**{name: x}) for name, *ends, _ in changes.values() for x in ends)
    low, high = fixed_part(model, rows).reshape(-1, 2, len(data)).transpose(1, 2, 0)
    steps = [step for *_, step in changes.values()]
    return pd.DataFrame((high - low) / steps, data.index, list(changes))


def quiet_summary(model, data, **options):
    with warnings.catch_warnings(action="ignore", category=DegenerateFitWarning):
        return model.fit(data).summary(data, random_state=0, **{"n_resamples": 30} | options)


@pytest.mark.parametrize("name", MODELS)
def test_marginal_effects_are_differences_of_predictions(name):
    data, model = trial(), MODELS[name]
    summary = quiet_summary(model, data)
    expected, found = by_differences(model, data), summary.marginal_effects(data)
    assert list(found.index) == list(expected.columns)
    assert_allclose(found["estimate"], expected.mean(), atol=1e-6)
    assert (found["lower"] < found["estimate"]).all()
    weights = 1 + data.index % 3
    found = summary.marginal_effects(data, by=["arm", "flag"], sample_weight=weights)
    cells = (
        expected.mul(weights, axis=0)
        .assign(total=weights)
        .groupby([data["arm"], data["flag"]])
        .sum()
    )
    assert_allclose(found["estimate"], cells.div(cells.pop("total"), axis=0).stack(), atol=1e-6)
    assert found.index.names == ["arm", "flag", "name"]
    assert (summary.term_tests()["df"] > 0).all()
    assert_allclose(summary.by_quantile()[0.5].iloc[-1], model.coef_[-1])


@pytest.mark.parametrize("name", ["linear", "counts", "mixed", "additive"])
def test_their_errors_are_those_of_refits_to_resampled_data(name):
    data, model, rng = trial(150), clone(MODELS[name]), np.random.default_rng(0)
    if name == "additive":
        model.set_params(formula="y ~ s(x) + arm * log(dose) + flag + z + (1 | id)")
    errors = quiet_summary(model, data).marginal_effects(data[::5])["std_error"]
    refits = []
    for _ in range(40):
        rows = rng.integers(len(data), size=len(data))
        if hasattr(model, "groups_"):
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
    data = trial(20, seed)
    data = data.assign(x=data["x"] * units[0] + units[1], y=data["y"] + units[1])
    summary = quiet_summary(LaplaceQuantileRegressor(formula="y ~ center(x) * z"), data)
    by_hand = summary.contrast({"center(x)": 1, "center(x):z": data["z"].mean()})
    assert_allclose(summary.marginal_effects(data, columns="x"), by_hand, rtol=1e-6)


def test_without_a_formula_they_are_the_coefficients():
    data = trial()
    X = data[["x", "arm", "flag"]]
    numbers = data[["x", "z"]].to_numpy()
    for table in (X, pl.from_pandas(X), numbers, sparse.csr_array(numbers)):
        summary = LaplaceQuantileRegressor().fit(table, data["y"]).summary(table, data["y"])
        assert_allclose(summary.marginal_effects(table), summary.table[1:])
        found = summary.marginal_effects(table, by=data["id"] < 5)
        assert_allclose(found.xs(True), summary.table[1:])


def test_columns_without_a_slope_get_contrasts():
    data = trial().assign(
        visit=np.arange(360) % 3, age=np.arange(360) % 40, root=np.arange(360) % 2
    )
    model = LaplaceQuantileRegressor(formula="y ~ C(visit) + I(age > 20) + sqrt(root) + abs(x)")
    summary = quiet_summary(model, data)
    with pytest.warns(DataWarning, match="'age' has no slope"):
        found = summary.marginal_effects(data)["estimate"]
    assert np.isnan(found["age"])
    assert_allclose(found[["visit[1 - 0]", "visit[2 - 0]", "root[1 - 0]"]], model.coef_[[0, 1, 3]])
    assert_allclose(found["x"], model.coef_[4] * np.sign(data["x"]).mean())
    chosen = summary.marginal_effects(data[data["age"].isin([20, 21])], columns=["age"])
    assert_allclose(chosen.loc["age[21 - 20]", "estimate"], model.coef_[2])


def test_one_row_missing_values_and_columns_of_the_random_part():
    data = trial()
    model = QuantileMixedRegressor(formula="y ~ log(dose) + (0 + z | id)", missing="drop")
    summary = quiet_summary(model, data)
    rows = data[:2].assign(dose=[np.nan, 1e-4]).drop(columns=["id", "y"])
    assert_allclose(summary.marginal_effects(rows)["estimate"], model.coef_ / 1e-4)
    for options, message in [({"by": "arms"}, "by.*'arms'"), ({"columns": ["x"]}, "columns.*'x'")]:
        with pytest.raises(ValueError, match=message):
            summary.marginal_effects(data, **options)


def test_beside_an_absorbed_factor():
    data = workloads.clustered(1_100, 4).astype({"id": "category"})
    X = data[["x0", "x1", "id"]]
    summary = LaplaceQuantileRegressor().fit(X, data["y"]).summary(X, data["y"])
    assert_allclose(summary.marginal_effects(X), summary.table)
    assert summary.term_tests()["df"].tolist() == [1, 1, 0]


def test_term_tests_by_hand():
    data = trial().assign(again=lambda frame: frame["x"])
    with pytest.warns(AliasedColumnsWarning):
        summary = quiet_summary(LaplaceQuantileRegressor(formula="y ~ x * arm + again"), data)
    tests, names = summary.term_tests(), ["x:arm[T.b]", "x:arm[T.c]"]
    estimate = summary.table.loc[names, "estimate"]
    statistic = estimate @ np.linalg.solve(summary.cov.loc[names, names], estimate)
    p_value = stats.f.sf(statistic / 2, 2, summary.df[names].mean())
    assert_allclose(tests.loc["x:arm"], [statistic, 2, p_value])
    assert_allclose(tests.loc["x", "p_value"], summary.table.loc["x", "p_value"])
    assert tests["df"].to_dict() == {"x": 1, "arm": 2, "again": 0, "x:arm": 2}


def test_several_quantiles():
    data, single = trial(), LaplaceQuantileRegressor(0.8, formula="y ~ x * arm")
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
    text, row = joint.by_quantile("{estimate:.2f} ({lower:.1f})"), joint.table.loc[0.2, "x"]
    assert text.loc["x", 0.2] == f"{row['estimate']:.2f} ({row['lower']:.1f})"
    assert list(text.index) == ["intercept", *single.coef_names_]
    for cell in ("se", "{se}"):
        with pytest.raises(ValueError, match="cell must be"):
            joint.by_quantile(cell)
    with pytest.warns(DegenerateFitWarning, match="'arm', 'x:arm'"):
        quiet_summary(MultiQuantileRegressor(single, [0.8, 0.2]), data, n_resamples=3).term_tests()


def test_intervals_stay_inside_their_range():
    sleep = load("sleepstudy").query("Subject < 335")
    summary = quiet_summary(
        QuantileMixedRegressor(formula="Reaction ~ Days + (1 | Subject)"), sleep
    )
    row, plain = summary.table.loc["var(intercept)"], summary.contrast("var(intercept)").iloc[0]
    assert plain["lower"] < 0 < row["lower"]
    assert_allclose(np.log(row["upper"] / row["estimate"]), plain["upper"] / row["estimate"] - 1)
    data = workloads.latent(15, 6)
    model = lqreg.QuantileMixtureRegressor(G=1, m=2, formula="y ~ x0", group_col="id", n_init=1)
    rows = quiet_summary(model, data).table.filter(like="transition", axis=0)
    assert ((rows["lower"] > 0) & (rows["upper"] < 1)).all()
    assert_allclose(
        special.logit(rows[["lower", "upper"]]).mean(axis=1), special.logit(rows["estimate"])
    )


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
    model = clone(MODELS[name]).set_params(
        formula=MODELS[name].formula.split("~")[0] + "~ x + C(id)"
    )
    with pytest.warns(DegenerateFitWarning, match=r"C\(id\).*rest on one of the groups"):
        summary = model.fit(data).summary(data, groups=data["id"])
    with pytest.warns(DegenerateFitWarning, match="cannot be tested"):
        assert summary.term_tests()["df"].tolist() == [1, 0]


@pytest.mark.filterwarnings("ignore:The column.*are aliased")
@pytest.mark.parametrize("formula", ["y ~ arm * C(flag)", "y ~ 0 + arm:C(flag)"])
@pytest.mark.parametrize("empty", ["a", "c"])
def test_an_empty_cell_leaves_some_effects_unknown(formula, empty):
    data = trial().query("~(arm == @empty & flag)")
    summary = quiet_summary(LaplaceQuantileRegressor(formula=formula), data)
    with pytest.warns(AliasedColumnsWarning, match="cannot estimate the effect"):
        found = summary.marginal_effects(data, by="flag", columns="arm")
    assert found["estimate"].isna().tolist() == [False, False, empty == "a", True]
    assert found["std_error"].isna().tolist() == [False, False, empty == "a", True]


def test_steps_between_the_rows_and_labels_in_another_order_get_a_warning():
    data = trial()
    summary = quiet_summary(
        LaplaceQuantileRegressor(formula="y ~ I(x > 1) + z + np.floor(z)"), data
    )
    with pytest.warns(DataWarning, match="'x' has no slope"):
        assert summary.marginal_effects(data, columns="x")["estimate"].isna().all()
    with pytest.warns(DataWarning, match=r"leaves out the steps in.*floor"):
        summary.marginal_effects(data, columns="z")
    with pytest.warns(DataWarning, match="index of by"):
        quiet_summary(MODELS["linear"], data).marginal_effects(data, data["arm"].sort_values())
