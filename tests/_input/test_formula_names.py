"""The name of a column or of a level never changes a fit."""

import keyword
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lqreg import DebiasedQuantileMixedRegressor, LaplaceQuantileRegressor

# Levels that look alike, such as "a" and "A", get a warning and stay apart.
pytestmark = pytest.mark.filterwarnings("ignore:.*differ only by case")

AWKWARD = [
    *(
        "0",
        "1",
        "2020",
        "1st",
        ".",
        "a.b",
        "x.real",
        "_",
        "__x",
        "__class__",
        "_lqreg_0",
        "a",
        "ab",
    ),
    *("a b", " a", "a:b", "a|b", "a~b", "a+b", "a-b", "cost ($)", "cost (%)", "`", "a`b", "\\"),
    *("'", '"', "{a}", "a\nb", "#", "\u00b5g", "\u03bcg", "m\u00b2", "log(x)", "f[T.b]", "s(x)"),
    *("np", "contr", "C", "I", "Q", "s", "log", "scale", "bs", "offset", "Sum", "float", "max"),
    *("intercept", "Intercept", "groups", "y", *keyword.kwlist),
]
NAMES = st.sampled_from(AWKWARD) | st.text(min_size=1, max_size=4).filter(str.strip)
FORMULAS = [
    "{y} ~ {x} * {f} + {z}",
    "{y} ~ . - {g}",
    "I(2 * {y}) ~ scale({x}) + scale({z}):C({f}, contr.sum)",
    "{y} ~ bs({x}, df=4) + bs({z}, df=4) + np.abs({x} * {z}.astype(float)) + C({f}, Sum)",
    "{y} ~ 0 + {f} / poly({x}, 2) + {{{z} ** 2}}",
]
PLAIN = {name: name for name in ("y", "x", "z", "f", "g")}


def panel():
    rng = np.random.default_rng(0)
    n_rows = 120
    g = np.arange(n_rows) // 6
    f = rng.integers(3, size=n_rows)
    x = rng.normal(50, 10, n_rows)
    z = rng.normal(size=n_rows)
    intercepts, slopes = rng.normal(size=(2, 20))[:, g]
    y = x / 10 + f + intercepts + slopes * z + rng.normal(size=n_rows)
    return pd.DataFrame({"y": y, "x": x, "z": z, "f": f, "g": g})


def renamed(names, levels):
    data = panel()
    data["f"] = pd.Categorical.from_codes(data["f"], pd.Index(levels, dtype=object))
    return data.rename(columns=names)


def written(template, names):
    """The formula, with each name in backticks. A backslash escapes a backtick, as in R."""
    quoted = {}
    for role, name in names.items():
        pieces = []
        for piece in str(name).split("`"):
            n_last_backslashes = len(piece) - len(piece.rstrip("\\"))
            pieces.append(piece + "\\" * n_last_backslashes)
        quoted[role] = "`" + "\\`".join(pieces) + "`"
    return template.format(**quoted)


def assert_same_fit(kind, template, names, levels):
    plain_data = renamed(PLAIN, ["p", "q", "r"])
    plain = kind(0.37, formula=template.format(**PLAIN)).fit(plain_data)
    data = renamed(names, levels)
    model = kind(0.37, formula=written(template, names)).fit(data)

    assert_allclose(model.coef_, plain.coef_, rtol=1e-9)
    opened = pickle.loads(pickle.dumps(model))
    assert_allclose(opened.predict(data[:3]), plain.predict(plain_data[:3]), rtol=1e-9)


@given(
    template=st.sampled_from(FORMULAS),
    names=st.lists(NAMES, min_size=5, max_size=5, unique=True),
    levels=st.lists(NAMES | st.integers(), min_size=3, max_size=3, unique=True),
)
@example(FORMULAS[0], ["1", "a", "a:b[T.1]", "b", "0"], ["__a", 1, "1"])
@example(FORMULAS[2], ["`", "cost ($)", "cost (%)", "contr", "."], ["a", "b", "__other__"])
@example(FORMULAS[3], ["lambda", "np", "\u00b5g", "Sum", "\u03bcg"], ["{0}", "]", "T.a"])
@example(FORMULAS[3], ["\\", "_lqreg_0", "float", "C", "bs"], ["a", "b", "c"])
def test_any_names_give_the_same_fit(template, names, levels):
    assert_same_fit(
        LaplaceQuantileRegressor, template, dict(zip(PLAIN, names, strict=True)), levels
    )


@settings(max_examples=5)
@given(names=st.lists(NAMES, min_size=5, max_size=5, unique=True))
@example(["a~b", "a|b", "intercept", "1", "a:b"])
def test_any_names_give_the_same_random_terms(names):
    template = "{y} ~ {x} + {f} + ({z} | {g})"
    names = dict(zip(PLAIN, names, strict=True))
    assert_same_fit(DebiasedQuantileMixedRegressor, template, names, ["__a", "`", "1"])


@pytest.mark.parametrize("labels", [[3, 1, 0, 2, 4], [0.5, 2020, ("a", 1), None, "g"]])
def test_labels_that_are_not_text(labels):
    """A formula knows such columns by the names in the model's messages."""
    data = renamed(PLAIN, ["p", "q", "r"])
    plain = LaplaceQuantileRegressor(0.37, formula="x * f").fit(data, data["y"])
    data = data.set_axis(pd.Index(labels, dtype=object, tupleize_cols=False), axis=1)
    X = data.iloc[:, [1, 3]]
    model = LaplaceQuantileRegressor(0.37, formula=".^2").fit(X, data.iloc[:, 0])
    assert_allclose(model.coef_, plain.coef_)


@pytest.mark.parametrize("name", ["yield", "class", "lambda", "in", "log", "str", "a.b", "__x"])
def test_a_word_needs_no_backticks_inside_a_call(name):
    data = panel()
    plain = LaplaceQuantileRegressor(0.37, formula="y ~ log(x) + I(g.astype(str) == '1')").fit(data)
    formula = f"y ~ log({name}) + I(g.astype(str) == '1')"
    model = LaplaceQuantileRegressor(0.37, formula=formula).fit(data.rename(columns={"x": name}))
    assert_allclose(model.coef_, plain.coef_)


def test_a_column_that_is_named_like_a_term_stays_apart_from_it():
    data = panel()
    plain = LaplaceQuantileRegressor(0.37, formula="y ~ log(x) + z").fit(data)
    model = LaplaceQuantileRegressor(0.37, formula="y ~ log(x) + `log(x)`")
    model.fit(data.rename(columns={"z": "log(x)"}))
    assert list(model.coef_names_) == ["log(x)", "`log(x)`"]
    assert_allclose(model.coef_, plain.coef_)


@pytest.mark.parametrize(("fixed", "effect"), [("a b", "ab"), ("a", "a-b"), ("a", "intercept")])
def test_an_effect_is_the_column_that_it_names(fixed, effect):
    """It is given by position, which is the only way for a column that is called "intercept"."""
    data = panel()
    options = {"random_effects": ["intercept", 2], "group_col": "g"}
    plain = DebiasedQuantileMixedRegressor(formula="y ~ x", **options).fit(data)
    model = DebiasedQuantileMixedRegressor(formula=f"y ~ `{fixed}`", **options)
    model.fit(data.rename(columns={"x": fixed, "z": effect}))
    assert_allclose(model.random_cov_, plain.random_cov_)
