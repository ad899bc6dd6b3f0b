"""Each operator and function means what it does in R, or is refused."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline

from lqreg import CountQuantileRegressor, LaplaceQuantileRegressor, QuantileMixedRegressor
from lqreg._input.formula_smooths import SmoothCall
from lqreg._input.frame import Frame
from lqreg._input.model_formula import Bar, split
from lqreg.exceptions import DataWarning


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    n_rows = 300
    frame = pd.DataFrame(rng.uniform(1, 9, (n_rows, 3)), columns=["x", "z", "years"])
    frame["k"] = rng.integers(1, 6, n_rows)
    frame["f"] = rng.choice(["a", "b", "c"], n_rows)
    frame["y"] = rng.poisson(frame["years"] * np.exp(0.2 * frame["x"]))
    return frame


def read(formula, data):
    return LaplaceQuantileRegressor(formula=f"y ~ {formula}")._read_training(data, y=None)


@pytest.mark.parametrize(
    ("formula", "intercept", "terms"),
    [  # as R's terms() gives them, but for the order of the variables within a term
        ("(x - 1)", False, ["x"]),
        ("z + (0 + x)", False, ["z", "x"]),
        ("x + -1", False, ["x"]),
        ("x - 0", True, ["x"]),
        ("0 + x - (z - 1)", True, ["x"]),
        ("x^2", True, ["x"]),
        ("x %in% f", True, ["f:x"]),
        ("x * z %in% k", True, ["x", "k:z", "x:k:z"]),
        ("(x + z) / k", True, ["x", "z", "x:z:k"]),
        ("(1 + x) * z", True, ["x", "z", "x:z"]),
        ("-x * z + k", True, ["k"]),
        ("x * z - z:x", True, ["x", "z"]),
    ],
)
def test_operators(data, formula, intercept, terms):
    coding = read(formula, data).encoding.fixed
    assert coding.intercept == intercept
    assert list(coding.terms) == terms


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("exp10(x / 4)", lambda d: 10 ** (d.x / 4)),
        ("log(x, 2)", lambda d: np.log2(d.x)),
        ("log(x, base=10)", lambda d: np.log10(d.x)),
        ("log(x, z + 1)", lambda d: np.log(d.x) / np.log(d.z + 1)),
        ("I(k**-1)", lambda d: 1 / d.k),
        ("I(k**40)", lambda d: d.k.astype(float) ** 40),
        ("scale(x)", lambda d: (d.x - d.x.mean()) / d.x.std(ddof=1)),
        ("I(scale(x) * scale(x))", lambda d: (d.x - d.x.mean()) ** 2 / d.x.var(ddof=1)),
        ("x.abs().clip(upper=4)", lambda d: np.minimum(d.x, 4)),
        ("x.map(lambda x: max(x, 4))", lambda d: np.maximum(d.x, 4)),
        ("I(f.isin([')', '`', 'a']))", lambda d: d.f == "a"),
    ],
)
def test_functions(data, term, by_hand):
    assert_allclose(read(term, data).X[:, 0], by_hand(data))


def test_a_splines_knots_may_come_in_any_order(data):
    knots = np.r_[[data["x"].min()] * 4, 3, 6, [data["x"].max()] * 4]
    basis = BSpline.design_matrix(data["x"], knots, 3).toarray()
    assert_allclose(read("bs(x, knots=[6, 3])", data).X, basis[:, 1:], atol=1e-12)


def test_contrasts_give_way_to_dummies_where_every_level_needs_a_column(data):
    dummies = pd.get_dummies(data["f"], dtype=float)
    assert_array_equal(read("0 + C(f, [[1, 0], [0, 1], [-1, -1]])", data).X, dummies)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("I(k^-1)", r"Write \*\*"),
        ("I(2^k)", r"Write \*\*"),
        ("I(k %% 2)", "x % 2"),
        ("I(k %in% c(1, 2))", "isin"),
        ("I(k > 1 & (x > 2))", "brackets around each comparison"),
        ("I(k & (x > 2))", "take true or false"),
        ("sqrt(x, z)", "cannot be used"),
        ("np.log(x, z)", "takes 1 argument"),
        ("poly(x, z)", "one column"),
        ("poly(k, 5)", "distinct values"),
        ("poly(x, 2, raw=TRUE)", "TRUE is True"),
        ("C(f, sum)", "contr.sum"),
        ("C(f, [[1], [-1]])", "a row for each"),
        ("2:x", "inside I"),
        ("x + 2020", "`2020`"),
        ("(1 + x):z", r"b \+ a:b"),
        ("1 * x", "a term on each side"),
        ("x + z + -z", "one sign"),
        ("x^0.5", "whole number"),
        ("x z", "out of place"),
        ("log(x", "never closed"),
        ("(x + z", "ends too soon"),
    ],
)
def test_what_r_reads_otherwise_is_refused(data, formula, advice):
    with pytest.raises(ValueError, match=advice):
        read(formula, data)


@pytest.mark.parametrize("kind", ["M8", "m8"])  # dates and durations
@pytest.mark.parametrize(("fitted", "later"), [("ns", "us"), ("s", "ns")])
def test_times_are_counted_in_the_unit_of_the_fit(data, kind, fitted, later):
    days = data["k"].to_numpy().astype(f"{kind}[D]")
    in_fit = data.assign(day=days.astype(f"{kind}[{fitted}]"), y=data["k"])
    model = LaplaceQuantileRegressor(formula="y ~ day.astype('int64')").fit(in_fit)
    assert_allclose(model.predict(data.assign(day=days.astype(f"{kind}[{later}]"))), data["k"])


def test_a_formula_of_format_2_keeps_its_reading(data):
    """Then exp10 was the tenth power, ^ combined bits, and a number multiplied its term."""
    formula = dataclasses.replace(
        read("x", data).encoding.fixed.formula, text="exp10(x) + I(2^k) + 3:z", is_format2=True
    )
    design = formula.design(
        Frame.of_pandas(data), {}, ["exp10(x)", "I(2 ^ k)", "z"], is_sparse=False
    )
    assert_allclose(design, np.c_[data["x"] ** 10, 2 ^ data["k"], 3 * data["z"]])


# ---- Offsets


def count_model(formula):
    return CountQuantileRegressor(formula=formula, n_jitters=3, random_state=0)


@pytest.mark.parametrize(
    "offsets", ["offset(log(years))", "offset(log(years * z)) + offset(-log(z))"]
)
def test_an_offset_in_a_formula_equals_the_argument(data, offsets):
    offset = np.log(data["years"])
    given = count_model("y ~ x").fit(data, offset=offset)
    model = count_model(f"y ~ x + {offsets}").fit(data)

    assert list(model.coef_names_) == ["x"]
    assert_allclose(model.coef_, given.coef_)
    assert_allclose(model.predict(data), given.predict(data, offset=offset))
    assert_allclose(model.score(data), given.score(data, offset=offset))
    summary = model.summary(data)
    given_summary = given.summary(data, offset=offset)
    assert_allclose(summary.table, given_summary.table, atol=1e-10)
    assert_allclose(
        summary.marginal_effects(data).loc["x"],
        given_summary.marginal_effects(data, offset=offset).loc["x"],
        atol=1e-10,
    )


def test_an_exposures_marginal_effect_is_the_rate(data):
    """The quantile is τ + years · exp(xβ), whose slope in years is exp(xβ)."""
    model = count_model("y ~ x + offset(log(years))").fit(data)
    rate = np.exp(model.intercept_ + model.coef_[0] * data["x"]).mean()
    effects = model.summary(data).marginal_effects(data)
    assert_allclose(effects.loc["years", "estimate"], rate, rtol=1e-4)


def test_both_offsets_add_up(data):
    both = count_model("y ~ x + offset(log(years * k))").fit(data, offset=-np.log(data["k"]))
    given = count_model("y ~ x").fit(data, offset=np.log(data["years"]))
    assert_allclose(both.coef_, given.coef_)
    with pytest.warns(DataWarning, match="offset= beside"):
        both.predict(data)


@pytest.mark.parametrize(
    ("model", "advice"),
    [
        (LaplaceQuantileRegressor(formula="y ~ x + offset(z)"), "Subtract it from the response"),
        (QuantileMixedRegressor(formula="y ~ offset(z) + (1 | k)"), "only CountQuantileRegressor"),
        (QuantileMixedRegressor(formula="y ~ (offset(z) | k)"), "inside a random term"),
        (count_model("y ~ x * offset(z)"), "a term by itself"),
        (count_model("y ~ x - offset(z)"), r"offset\(-"),
        (count_model("y ~ offset(x, z)"), "one argument"),
        (count_model("y ~ x + offset(f)"), "one column of numbers"),
    ],
)
def test_an_offset_out_of_place_is_refused(data, model, advice):
    with pytest.raises(ValueError, match=advice):
        model.fit(data)


# ---- Smooths


@pytest.mark.parametrize(
    ("text", "call"),
    [
        ("s(x, k=3, bs='cr')", SmoothCall(("x",), k=3)),
        ("s(x, monotone='decreasing')", SmoothCall(("x",), monotone="decreasing")),
        ("s(`a b`, by=f, period=7)", SmoothCall(("`a b`",), by="f", period=7.0)),
        ("te(x, log(z), k=c(5, 6))", SmoothCall(("x", "log(z)"), k=(5, 6), tensor=True)),
        ("s(x / 2, `the id`, bs='fs')", SmoothCall(("I(x / 2)",), by_group="the id")),
    ],
)
def test_a_smooths_options(text, call):
    assert split(f"y ~ {text}").smooths == (call,)


def test_a_smooth_that_is_a_random_effect_becomes_a_bar():
    parts = split("y ~ s(g, bs='re') + z + s(x, g, bs='re')")
    assert parts.fixed == "z"
    assert parts.bars == (Bar(("g",), "1", "full"), Bar(("g",), "0 + x", "full"))


def test_removing_a_column_takes_nothing_from_its_smooth(data):
    assert read(split("s(x) + z - x").fixed, data).encoding.fixed.names == ["z", "x"]


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("ti(x, z)", r"Write te\(x, z\)"),
        ("s(x, bs='gp')", "Leave out bs="),
        ("s(x, bs='cc')", "period=365"),
        ("s(x, k=2)", "from 3"),
        ("s(x, z, k=(5, 6))", "also takes a pair"),
        ("s(x, monotone='up')", "'increasing' or 'decreasing'"),
        ("z - s(x)", "Add it with"),
    ],
)
def test_a_smooth_that_is_not_offered_says_what_to_write(text, advice):
    with pytest.raises(ValueError, match=advice):
        split(f"y ~ {text}")
