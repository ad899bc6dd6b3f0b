"""A formula's design: what it learns in the fit, the types that it reads, and what it refuses."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from support import Model, coefs, every_model, load, loss, lp_loss

from lqreg import LaplaceQuantileRegressor, QuantileMixedRegressor
from lqreg.exceptions import DataWarning


def orthodont_model(**options):
    options = {
        "formula": "age * Sex",
        "random_effects": ["intercept", "age"],
        "group_col": "Subject",
    } | options
    return QuantileMixedRegressor(**options)


def test_formula_equals_a_hand_built_matrix():
    data = load("orthodont")
    model = orthodont_model().fit(data, data["distance"])
    male = data["Sex"] == "Male"
    X = np.c_[data["age"], male, data["age"] * male]
    by_hand = QuantileMixedRegressor(random_effects=["intercept", 0]).fit(
        X, data["distance"], groups=data["Subject"]
    )
    assert list(model.coef_names_) == ["age", "Sex[T.Male]", "age:Sex[T.Male]"]
    assert_allclose(
        np.r_[coefs(model), model.random_cov_.ravel()],
        np.r_[coefs(by_hand), by_hand.random_cov_.ravel()],
        rtol=1e-6,
    )
    term = orthodont_model(random_effects=["intercept", "age:Sex"]).fit(data, data["distance"])
    assert list(term.random_effect_names_) == ["intercept", "age:Sex[T.Male]"]


@every_model
@pytest.mark.parametrize(
    "formula",
    [
        "center(x0) + C(k) * arm",
        "bs(x0, df=4) + np.abs(`x 1`)",
        "poly(x0, 2) + C(arm, contr.sum)",
        "x0 + arm - 1",
    ],
)
@pytest.mark.filterwarnings("ignore::lqreg.exceptions.DegenerateFitWarning")
def test_a_formula_is_learnt_once(kind, formula):
    """A row alone has other means, knots and levels, so it needs those of the fit."""
    X, y, groups = kind.data()
    X = X.rename(columns={"x1": "x 1"}).assign(
        k=X.index % 3, arm=np.where(groups % 2, "p", "q"), unused=np.nan
    )
    options = {"random_effects": ["intercept"]} if kind.name == "slopes" else {}
    if kind.name == "mixture" and "- 1" in formula:
        options = {"constant_effects": ["x0"], "varying_effects": ["arm"]}
    model = clone(kind.new(formula=formula, **options))
    model.fit(X, y, **kind.given(groups), **kind.flag(groups))
    given = {"kind": "fixed"} if kind.grouped else {}
    assert_allclose(
        pickle.loads(pickle.dumps(model)).predict(X[7:8], **given), model.predict(X, **given)[7]
    )
    assert (model.intercept_ == 0) == ("- 1" in formula)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("distance ~ age ~ Sex", "more than one"),
        ("age + (1 | Subject)", "Use QuantileMixedRegressor"),
        ("Age", "Did you mean 'age'"),
        ("log(Age)", "Did you mean 'age'"),
        ("factor(age)", r"C\(x\)"),
        ("age +* Sex", "cannot be used"),
        ("log(age - 8)", "infinity"),
        ("log(age - 9)", "outside its domain"),
        ("I(age - age.mean())", "depends on the other rows"),
        ("I(age / age.max())", "depends on the other rows"),
    ],
)
def test_a_bad_formula_is_refused_with_its_cause(formula, message):
    data = load("orthodont")
    with pytest.raises(ValueError, match=message):
        LaplaceQuantileRegressor(formula=formula).fit(data, data["distance"])


def test_a_new_level_inside_a_formula_is_refused():
    data = load("orthodont")
    model = LaplaceQuantileRegressor(formula="C(age)").fit(data, data["distance"])
    with pytest.raises(ValueError, match=r"did not see.*16"):
        model.predict(data.assign(age=16))


def test_integers_in_a_formula():
    """Floats could not tell these levels apart. An effect's name may be spaced in any way."""
    data = load("orthodont")
    model = LaplaceQuantileRegressor(formula="C(k)").fit(
        data.assign(k=data["age"] + 2**60), data["distance"]
    )
    assert list(model.coef_names_) == [f"C(k)[T.{age + 2**60}]" for age in (10, 12, 14)]
    typed = orthodont_model(formula="I(age-11)", random_effects=["I(age-11)"]).fit(
        data, data["distance"]
    )
    assert len(typed.random_effect_names_) == 1


def typed_frame():
    """Columns of every type, and a response that has nothing to do with them."""
    rng = np.random.default_rng(0)
    n = 200
    frame = pd.DataFrame(
        {"x": rng.uniform(1, 9, n), "z": rng.normal(size=n), "k": rng.integers(8, size=n)}
    )
    frame = frame.assign(
        a=rng.random(n) < 0.5,
        b=rng.random(n) < 0.5,
        arm=rng.choice(["x", "a|b", "y ~ z"], n),
        name=[f"{'ab'[k % 2]}{'n' * (k % 5)}{k}" for k in range(n)],
        grade=pd.Categorical.from_codes(
            rng.integers(3, size=n), ["low", "mid", "high", "top"], ordered=True
        ),
        day=pd.Timestamp("2024-03-01", tz="Asia/Tokyo")
        + pd.to_timedelta(rng.integers(999, size=n), "h"),
        holed=np.where(rng.random(n) < 0.2, np.nan, rng.random(n)),
    )
    frame["dose (mg)"], frame["\u00b5g"], frame["scale"], frame["a.b"] = rng.uniform(1, 2, (4, n))
    return frame, rng.normal(size=n)


ROW_BY_ROW = {
    "np.log(`dose (mg)`) + `a.b`": lambda f: [np.log(f["dose (mg)"]), f["a.b"]],
    "np.log(a.b)": lambda f: [np.log(f["a.b"])],
    "center(`dose (mg)`) + Q('a.b')": lambda f: [f["dose (mg)"], f["a.b"]],
    "sqrt(\u00b5g) + scale + scale(z)": lambda f: [np.sqrt(f["\u00b5g"]), f["scale"], f.z],
    "I(arm == 'x') + I(arm == \"y ~ z\")": lambda f: [f.arm == "x", f.arm == "y ~ z"],
    "arm.isin(['a|b', 'holed'])": lambda f: [f.arm == "a|b"],
    "I((np.abs(z) > 1) | (k > 9)) + {(x > 5) | (z > 0)}": lambda f: [
        f.z.abs() > 1,
        (f.x > 5) | (f.z > 0),
    ],
    "I(~a & b) + I(a + b) + I(a != (z > 0))": lambda f: [
        ~f.a & f.b,
        1 * f.a + f.b,
        f.a ^ (f.z > 0),
    ],
    "a * b": lambda f: [f.a, f.b, f.a & f.b],
    "x.where(a, 0) + z.clip(lower=-1, upper=1)": lambda f: [f.x * f.a, f.z.clip(-1, 1)],
    "np.bitwise_and(k, 1) + I(k // 4)": lambda f: [f.k % 2, f.k // 4],
    "name.str.len() + name.str.startswith('a')": lambda f: [f.name.str.len(), f.name.str[0] == "a"],
    "C(name.str[0]) + {np.where(z > 0, 'up', 'down')}": lambda f: [f.name.str[0] == "a", f.z > 0],
    "arm.map({'x': 1, 'a|b': 2, 'y ~ z': 5})": lambda f: [
        f.arm.map({"x": 1, "a|b": 2, "y ~ z": 5})
    ],
    "x.map(lambda v: max(v, 4))": lambda f: [np.maximum(f.x, 4)],
    "I(grade >= 'mid')": lambda f: [f.grade != "low"],
    "{grade.cat.codes} + {day.dt.hour}": lambda f: [f.grade.cat.codes, f.day.dt.hour],
    "holed.fillna(0) + holed.isna()": lambda f: [f.holed.fillna(0), f.holed.isna()],
    "poly(x, degree=2, raw=True)": lambda f: [f.x, f.x**2],
    "C(k % 2, Treatment(0), levels=[1, 0])": lambda f: [f.k % 2],
    "hashed(arm, levels=1) - 1": lambda f: [],
}


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize("formula", ROW_BY_ROW)
def test_any_row_by_row_formula(formula, library):
    """The least loss equals a linear program's on the columns built by hand."""
    frame, y = typed_frame()
    by_hand = np.column_stack([np.ones(len(y)), *ROW_BY_ROW[formula](frame)]).astype(float)
    given = library(frame)
    if isinstance(given, pl.DataFrame):
        given = given.with_columns(
            pl.col("grade").cast(pl.String).cast(pl.Enum(frame["grade"].cat.categories))
        )
    model = LaplaceQuantileRegressor(0.37, formula=formula).fit(given, y)
    assert_allclose(loss(y - model.predict(frame), 0.37), lp_loss(by_hand, y, 0.37))
    opened = pickle.loads(pickle.dumps(model))
    assert_allclose(
        [opened.predict(frame[k : k + 1])[0] for k in range(5)], model.predict(frame)[:5]
    )


def test_columns_keep_the_type_that_they_had_in_the_fit():
    frame, y = typed_frame()
    model = LaplaceQuantileRegressor(formula="I(~a) + {day.dt.hour} + I(grade > 'low')").fit(
        frame, y
    )
    other = frame.assign(
        a=1 * frame["a"], day=frame["day"].dt.tz_convert("UTC"), grade=frame["grade"].astype(str)
    )
    assert_array_equal(model.predict(other), model.predict(frame))
    with pytest.raises(ValueError, match="'a' must be true or false"):
        model.predict(frame.assign(a=2))


def test_the_dot_is_the_columns_of_the_fit_but_for_the_groups():
    X, y, groups = Model("mixed").data()
    model = QuantileMixedRegressor(formula="(. - note)**2", group_col="id").fit(
        X.assign(id=groups, note=None), y
    )
    assert list(model.coef_names_) == ["x0", "x1", "x0:x1"]
    assert_array_equal(model.predict(X.assign(id=groups, more=1)), model.predict(X, groups=groups))


@pytest.mark.parametrize(
    "term",
    [
        "x.clip(upper=x.quantile(0.99))",
        "x.clip(lower=x.quantile(0.01))",
        "np.minimum(z, z.mean() + 2 * z.std() / x.size**0)",
        "I(x == x.max())",
        "x.rank()",
        "x.cumsum()",
        "lag(x)",
        "{x.groupby(arm).transform('mean')}",
        "k.duplicated()",
        "C(x > x.median())",
        "arm.map(arm.value_counts())",
        "holed.fillna(z.mean())",
        "x.mean()",
        "x.sort_values()",
    ],
)
def test_terms_that_depend_on_other_rows(term):
    frame, y = typed_frame()
    with pytest.raises(ValueError, match="depends on the other rows"):
        LaplaceQuantileRegressor(formula=f"z + a + b + k + x + {term}", missing="drop").fit(
            frame, y
        )


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("C(k, levels=[0, 1])", "levels= leaves out"),
        ("C(k, levels=[0, 1, 1])", "names a level twice"),
        ("arm.map({'x': 'kept'})", "has no value in"),
        ("name.str.upper()", "identifier"),
        ("{day - day}", "dates or durations"),
        ("I(holed > 0.5)", "'holed' of X has NaN"),
    ],
)
def test_terms_that_would_be_misread(term, message):
    frame, y = typed_frame()
    with pytest.raises(ValueError, match=message):
        LaplaceQuantileRegressor(formula=term).fit(frame, y)


def test_numbers_as_text_inside_a_call_are_named_as_the_cause():
    frame, y = typed_frame()
    frame["x"] = frame["x"].round(1).astype(str).str.replace(".", ",")
    with pytest.raises(ValueError, match="'x' holds text"):
        LaplaceQuantileRegressor(formula="np.log(x)").fit(frame, y)


@pytest.mark.parametrize("spline", ["bs(x, df=6)", "bs(x, knots=[4], degree=1)", "cr(x, df=4) - 1"])
def test_splines_extend_past_the_range_of_the_fit(spline):
    """Each basis holds the line 2x + 1, which its end pieces carry on."""
    x = np.linspace(1, 9, 50)
    model = LaplaceQuantileRegressor(formula=spline).fit(pd.DataFrame({"x": x}), 2 * x + 1)
    assert_allclose(model.predict(pd.DataFrame({"x": [0, 11]})), [1, 23])


def test_a_dot_that_takes_in_the_response_warns():
    data = load("orthodont")
    with pytest.warns(DataWarning, match="'distance' of X equals the response"):
        LaplaceQuantileRegressor(formula=". - Subject").fit(
            data[["distance", "age", "Subject"]], data["distance"]
        )


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I(k.astype(str) == '2')", lambda d: d["k"] == 2),
        ("I(np.array([1, 5, 2, 7])[k])", lambda d: d["k"].map({0: 1, 1: 5, 2: 2, 3: 7})),
        ("np.select([flag], [3], 1)", lambda d: 1 + 2 * d["flag"]),
        ("np.invert(flag)", lambda d: 1 - d["flag"]),
        ("np.where(gappy.isna(), 0, gappy)", lambda d: d["gappy"].fillna(0)),
    ],
)
def test_terms_that_need_a_columns_own_type(term, by_hand):
    X, y, groups = Model("linear").data()
    data = X.assign(k=groups % 4, flag=X["x0"] > 0, gappy=X["x1"].mask(groups < 5))
    model = LaplaceQuantileRegressor(formula=term).fit(data, y)
    column = by_hand(data).to_frame()
    expected = LaplaceQuantileRegressor().fit(column, y).predict(column)
    assert_allclose(model.predict(data.astype({"k": float})), expected)


def test_a_cap_that_no_row_reaches_still_depends_on_the_others():
    X = pd.DataFrame({"x": np.linspace(1, 10, 50)})
    y = np.arange(50) % 7
    with pytest.raises(ValueError, match="depends on the other rows"):
        LaplaceQuantileRegressor(formula="x.clip(upper=x.mean() + 2 * x.std())").fit(X, y)


@pytest.mark.filterwarnings("ignore::lqreg.exceptions.AliasedColumnsWarning")
@pytest.mark.parametrize("n_rows", [700, 4_000])  # a dense design, and a sparse one
@pytest.mark.parametrize(
    "formula",
    [
        "x + C(firm)",
        "0 + C(firm) + town + x",
        "0 + kind + town + x:kind",
        "town + C(`the year`) + np.exp(x)",
        "C(firm) + x:C(firm) + town",
        "C(firm, contr.sum) + C(town)",
        "C(town, contr.SAS) + poly(x, 2):kind",
    ],
)
def test_large_factors_are_coded_as_formulaic_codes_them(formula, n_rows):
    """formulaic builds the same names and columns by itself, one at a time."""
    rng = np.random.default_rng(0)
    towns = [f"t{k}" for k in range(80, 0, -1)]
    X = pd.DataFrame(
        {
            "x": rng.normal(size=n_rows),
            "firm": rng.integers(-5, 135, n_rows),
            "town": pd.Categorical(rng.choice(towns, n_rows), towns),
            "the year": rng.integers(70, size=n_rows) / 2,
            "kind": rng.choice(["a", "b", "c"], n_rows),
        }
    )
    y = X["x"] + rng.normal(size=n_rows)
    model = LaplaceQuantileRegressor(0.7, formula=formula).fit(X, y)

    expected = formulaic.model_matrix(formula, X).drop(columns="Intercept", errors="ignore")
    predictions = model.intercept_ + expected.to_numpy(dtype=float) @ model.coef_
    assert list(model.coef_names_) == list(expected.columns)
    assert_allclose(model.predict(X), predictions, atol=1e-10)
    assert_allclose(model.predict(X[5:6]), predictions[5], atol=1e-10)
