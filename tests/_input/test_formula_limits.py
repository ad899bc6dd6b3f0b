"""A design that is too large is refused before it is built, however its columns arise."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from lqreg import CountQuantileRegressor, LaplaceQuantileRegressor, QuantileMixedRegressor, _limits

N_ROWS = 20_000
# The smallest design below has about 120 columns. A refusal may take a third of that.
MOST_BYTES = 40 * 8 * N_ROWS


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(N_ROWS, 2)), columns=["x", "z"])
    for name, n_levels in {"f": 900, "h": 900, "a": 60, "b": 60, "g": 500}.items():
        frame[name] = pd.Categorical(rng.integers(n_levels, size=N_ROWS))
    return frame


def assert_refused_at_once(model, X, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            model.fit(X, np.ones(N_ROWS))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < MOST_BYTES


@pytest.mark.parametrize(
    "formula",
    [
        "bs(x, df=6000)",
        "bs(x, df=3000) + cr(z, df=3000)",
        "scale(poly(x, 10**9))",
        "np.vander(x, 6000)",
        "bs(x, df=100):bs(z, df=100)",
        "bs(x, df=10):f",
        "f * h",
        "hashed(x, levels=6000)",
    ],
)
def test_too_many_columns(data, formula):
    model = QuantileMixedRegressor(formula=f"{formula} + (1 | g)")
    assert_refused_at_once(model, data, "limits are 5,000 columns")


@pytest.mark.parametrize(
    "model",
    [
        QuantileMixedRegressor(formula="x + (f | g)"),
        QuantileMixedRegressor(formula="x + (bs(x, df=200) | g)"),
        QuantileMixedRegressor(formula="x + (a | g) + (0 + b | g)"),
        QuantileMixedRegressor(formula="f", random_effects={"g": ["f"]}),
        QuantileMixedRegressor(formula="x", random_effects={"g": ["poly(x, 200)"]}),
        QuantileMixedRegressor(random_effects=["f"], group_col="g"),
    ],
    ids=repr,
)
def test_too_many_random_effects(data, model):
    assert_refused_at_once(model, data, "from 1 to 100 effects")


@pytest.mark.parametrize("formula", ["bs(x, df=200)", "f + bs(x, df=200)", "C(f, contr.helmert)"])
def test_too_many_cells_whether_dense_or_sparse(data, formula, monkeypatch):
    monkeypatch.setattr(_limits, "DENSE_CELLS", 500_000)
    assert_refused_at_once(LaplaceQuantileRegressor(formula=formula), data, "limits are.* 500,000")


def test_the_fixed_and_the_random_columns_count_together(data, monkeypatch):
    monkeypatch.setattr(_limits, "DENSE_CELLS", 100 * N_ROWS)
    assert_refused_at_once(QuantileMixedRegressor(formula="a + (b | g)"), data, "by 118 columns")


def test_too_many_sparse_columns(data):
    assert_refused_at_once(LaplaceQuantileRegressor(formula="f:h"), data, "limit is 200,000")


def test_too_many_terms(data, monkeypatch):
    monkeypatch.setattr(_limits, "SPARSE_FORMULA_COLUMNS", 20)
    assert_refused_at_once(LaplaceQuantileRegressor(formula=".^3"), data, "more terms")


def test_an_offset_that_is_a_basis(data):
    model = CountQuantileRegressor(formula="x + offset(bs(z, df=200))")
    assert_refused_at_once(model, data, "one column")
