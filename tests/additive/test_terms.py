"""Each kind of smooth term."""

import pickle

import numpy as np
import pandas as pd
import pytest
from curve_data import GRID, covariates, rmse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import coefs

from lqreg import AdditiveQuantileRegressor as Additive
from lqreg import LaplaceQuantileRegressor, QuantileMixedRegressor, plot
from lqreg.exceptions import DataWarning, DegenerateFitWarning


@pytest.fixture
def data():
    return covariates()


def test_a_cyclic_smooth(data):
    data["day"] = 730 * data["x"]
    y = np.cos(2 * np.pi * data["day"] / 365) + data["e"]
    model = Additive(formula="s(day, period=365)").fit(data, y)
    days = pd.DataFrame({"day": np.arange(0.0, 365, 5)})
    effect = model.smooth_effect("day", days)["estimate"]
    assert rmse(effect, np.cos(2 * np.pi * days["day"] / 365)) < 0.05
    assert_allclose(model.predict(days + 3650), model.predict(days))
    assert not len(model.coef_)


def test_a_smooth_by_a_factor(data):
    truths = {"F": lambda x: np.sin(2 * np.pi * x), "M": lambda x: 2 * x - 1}
    y = np.where(data["sex"] == "F", truths["F"](data["x"]), 3 + truths["M"](data["x"])) + data["e"]
    model = Additive(formula="s(x, by=sex)").fit(data, y)
    assert model.edf_["s(x):sex[F]"] > 6 > 3 > model.edf_["s(x):sex[M]"]
    for level, truth in truths.items():
        effect = model.smooth_effect(f"s(x):sex[{level}]", GRID["x0"])["estimate"]
        assert rmse(effect, truth(GRID["x0"])) < 0.06
    assert len(plot.smooths(model)) == 2


@pytest.mark.parametrize("term", ["s(x, z)", "te(x, z)"])
def test_a_smooth_of_two_variables(data, term):
    truth = np.sin(4 * data["x"] * data["z"]) + np.cos(5 * data["z"])
    model = Additive(formula=term).fit(data, truth + data["e"])
    assert rmse(model.predict(data), truth) < 0.06
    assert rmse(model.smooth_effect(term, data)["estimate"], truth - truth.mean()) < 0.06
    assert plot.smooths(model)[0].get_ylabel() == "z"


def test_a_tensor_smooths_each_variable_by_its_own_amount(data):
    """The surface turns often in x and is straight in z, which one amount cannot serve."""
    truth = np.sin(10 * data["x"]) * (1 + data["z"])
    tensor = Additive(formula="te(x, z, k=(12, 8))").fit(data, truth + data["e"])
    isotropic = Additive(formula="s(x, z, k=12)").fit(data, truth + data["e"])
    assert tensor.edf_["te(x, z)"] < 0.5 * isotropic.edf_["s(x, z)"]
    assert rmse(tensor.predict(data), truth) < 0.75 * rmse(isotropic.predict(data), truth)


@pytest.mark.parametrize("other_terms", ["", " + (1 | person)"])
def test_a_curve_for_each_group(data, other_terms):
    rng = np.random.default_rng(1)
    data["person"] = data["id"] // 10
    heights = rng.normal(size=75)[data["person"]]
    truth = np.cos(3 * data["x"]) + heights * np.sin(6 * data["x"])
    data["y"] = truth + data["e"]
    is_seen = data["person"] < 60
    model = Additive(formula="y ~ s(x) + s(x, person, bs='fs')" + other_terms).fit(data[is_seen])
    assert list(model.edf_) == ["s(x)"]

    # Lines would leave 0.45, and the errors themselves have 0.3.
    model = pickle.loads(pickle.dumps(model))
    assert rmse(model.predict(data[is_seen]), truth[is_seen]) < 0.14
    later = data[~is_seen]
    assert rmse(model.condition_on(later).predict(later), truth[~is_seen]) < 0.14


@pytest.mark.parametrize("k", [3, 4])
def test_a_small_basis_holds_a_parabola(data, k):
    truth = 4 * (data["x"] - 0.5) ** 2
    model = Additive(formula=f"s(x, k={k})").fit(data, truth + data["e"])
    assert 1.9 < model.edf_["s(x)"] <= k - 1
    assert rmse(model.predict(data), truth) < 0.03


@pytest.mark.parametrize("n_values", [2, 4])
def test_too_few_values_give_a_line(data, n_values):
    data["few"] = data["id"] % n_values
    with pytest.warns(DataWarning, match=rf"straight line in few.*only {n_values}.*C\(few\)"):
        model = Additive(0.3, formula="e ~ s(few)").fit(data)
    assert model.edf_ == {"s(few)": 1}
    assert_allclose(coefs(model), coefs(LaplaceQuantileRegressor(0.3, formula="e ~ few").fit(data)))


@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    direction=st.sampled_from(["increasing", "decreasing"]),
    turns=st.floats(0, 12),
    n_rows=st.sampled_from([12, 80, 600]),
    tau=st.sampled_from([0.05, 0.5, 0.9]),
    random_part=st.sampled_from(["", " + (1 | id)"]),
)
def test_a_monotone_curve_never_turns(direction, turns, n_rows, tau, random_part):
    """Not even against the data, nor beyond them."""
    data = covariates(n_rows)
    y = np.sin(turns * data["x"]) + data["e"] * (2 - data["x"]) + np.cos(data["id"])
    model = Additive(tau, formula=f"s(x, monotone={direction!r}) + z" + random_part).fit(data, y)
    grid = pd.DataFrame({"x": np.linspace(-1, 2, 3001), "z": 0.5})
    sign = 1 if direction == "increasing" else -1
    for kind in ["fixed", "new_group"]:
        assert (sign * np.diff(model.predict(grid, kind=kind)) >= 0).all()
    assert (sign * np.diff(model.smooth_effect("x", grid["x"])["estimate"]) >= 0).all()


def test_a_monotone_curve_follows_a_plateau_better_than_a_free_one(data):
    truth = np.tanh(15 * (data["x"] - 0.3))
    y = truth + 3 * data["e"]
    free = Additive(formula="s(x)").fit(data, y)
    monotone = Additive(formula="s(x, monotone='increasing')").fit(data, y)
    assert rmse(monotone.predict(data), truth) < rmse(free.predict(data), truth) < 0.1


def test_each_level_of_a_factor_is_kept_monotone(data):
    y = np.where(data["sex"] == "F", data["x"], np.sin(6 * data["x"])) + data["e"]
    model = Additive(formula="s(x, by=sex, monotone='increasing')").fit(data, y)
    x = np.linspace(0, 1, 200)
    assert_allclose(model.predict(pd.DataFrame({"x": x, "sex": "F"})), x, atol=0.05)
    assert (np.diff(model.predict(pd.DataFrame({"x": x, "sex": "M"}))) >= 0).all()


@pytest.mark.parametrize("formula", ["s(x) + z", "s(x, z)", "te(x, z)", "s(x, by=sex)"])
def test_the_units_of_a_column_change_nothing(data, formula):
    y = np.sin(5 * data["x"]) + data["e"]
    moved = data.assign(x=1e6 * data["x"] + 1e9, z=data["z"] / 1e6)
    model = Additive(0.7, formula=formula)
    expected = model.fit(data, y).predict(data)
    assert_allclose(model.fit(moved, y).predict(moved), expected, atol=1e-5)


def test_all_dummies_of_a_factor_stand_for_the_intercept(data):
    y = 5 + np.sin(5 * data["x"]) + data["e"] * (1 + data["x"]) + np.cos(data["id"])
    expected = Additive(0.8, formula="sex + s(x) + (1 | id)").fit(data, y).predict(data)
    model = Additive(0.8, formula="0 + sex + s(x) + (1 | id)").fit(data, y)
    assert_allclose(model.predict(data), expected, atol=0.01)


def test_the_curve_goes_on_straight(data):
    model = Additive(formula="s(x)").fit(data, np.sin(5 * data["x"]) + data["e"])
    above = model.predict(pd.DataFrame({"x": [1.0, 2, 3]}))
    below = model.predict(pd.DataFrame({"x": [-3.0, -2, -1]}))
    assert_allclose(np.diff([above, below], 2), 0, atol=1e-9)
    assert_allclose(np.diff(below), 5, rtol=0.3)  # the slope of sin(5 x) at 0


def test_which_columns_are_bent(data):
    X = data[["x", "z", "sex"]].assign(grade=data["id"] % 9)
    assert list(Additive().fit(X, data["e"]).edf_) == ["s(x)", "s(z)"]
    assert list(Additive(smooth=[1, "grade"]).fit(X, data["e"]).edf_) == ["s(z)", "s(grade)"]
    straight = Additive(0.3, smooth=[]).fit(X, data["e"])
    assert_allclose(coefs(straight), coefs(LaplaceQuantileRegressor(0.3).fit(X, data["e"])))


def test_a_full_basis_is_reported(data):
    model = Additive(formula="I(sin(40 * x) + e) ~ s(x)").fit(data)
    with pytest.warns(DegenerateFitWarning, match="Raise k"):
        model.summary(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "0 + s(x)"}, "needs an intercept"),
        ({"formula": "s(x, x)"}, "twice"),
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
        Additive(**options).fit(data.drop(columns="e"), data["e"])


@pytest.mark.parametrize("smooth", ["s(x)", "s(x, id, bs='fs')"])
def test_other_models_name_this_one(data, smooth):
    with pytest.raises(ValueError, match="AdditiveQuantileRegressor"):
        QuantileMixedRegressor(formula=f"e ~ {smooth} + (1 | id)").fit(data)
