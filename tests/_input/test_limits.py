"""A model that is too large is refused before its design is built, however its columns arise."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from lqreg import (
    AdditiveQuantileRegressor,
    CountQuantileRegressor,
    DebiasedQuantileMixedRegressor,
    LaplaceQuantileRegressor,
    QuantileMixedRegressor,
    QuantileMixtureRegressor,
    _limits,
)
from lqreg._design.elimination import Elimination, check_fronts
from lqreg._design.factors import Levels, nested_order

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


def assert_refused_at_once(model, X, message, most_bytes=MOST_BYTES):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            model.fit(X, np.ones(N_ROWS))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < most_bytes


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
        AdditiveQuantileRegressor(formula="s(x, g, bs='fs', k=200)"),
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


@pytest.mark.parametrize("operator", ["*", "^"])
def test_too_many_terms(data, operator):
    """Twenty variables have a million interactions."""
    variables = [f"I(x + {shift})" for shift in range(20)]
    formulas = {"*": " * ".join(variables), "^": f"({' + '.join(variables)})^20"}
    model = LaplaceQuantileRegressor(formula=formulas[operator])
    assert_refused_at_once(model, data, "more terms", most_bytes=2 * MOST_BYTES)


def test_too_many_terms_for_the_rows(data, monkeypatch):
    monkeypatch.setattr(_limits, "DENSE_CELLS", 100 * N_ROWS)
    formula = " + ".join(f"I(x + {shift})" for shift in range(120))
    assert_refused_at_once(LaplaceQuantileRegressor(formula=formula), data, "120 terms")


def test_an_offset_that_is_a_basis(data):
    model = CountQuantileRegressor(formula="x + offset(bs(z, df=200))")
    assert_refused_at_once(model, data, "one column")


@pytest.mark.parametrize("estimator", [LaplaceQuantileRegressor, QuantileMixedRegressor])
@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame])
def test_too_many_booleans_are_not_made_floats(estimator, container, monkeypatch):
    monkeypatch.setattr(_limits, "COLUMNS", 100)
    dummies = container(np.zeros((N_ROWS, 120), dtype=bool))
    assert_refused_at_once(estimator(), dummies, "limits are 100 columns")


# Each of these fixed parts is within the limits, and takes over 20 times what a refusal may.
beside_a_large_design = pytest.mark.parametrize("fixed", ["f", "bs(z, df=900)"])


@beside_a_large_design
@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("(1 | g)", {"nK": 301}),
        ("(x + z | g)", {"nK": 101}),
        ("(1 | g)", {"nK": 27, "integration": "nested"}),
    ],
)
def test_too_many_nodes(data, fixed, random, options):
    model = QuantileMixedRegressor(formula=f"{fixed} + {random}", **options)
    assert_refused_at_once(model, data, "nK")


def test_too_many_nodes_beside_sparse_input():
    X = sparse.eye_array(N_ROWS, 900, format="csr")
    model = QuantileMixedRegressor(nK=101, random_effects=["intercept", 0, 1])
    assert_refused_at_once(model, X, "1,000,000 nodes")


@beside_a_large_design
@pytest.mark.parametrize(
    ("smooths", "message"),
    [
        ("s(x, k=301)", "from 3 to 300"),
        ("te(x, z, k=(5, 301))", "from 3 to 300"),
        ("te(x, z, k=71)", "5,041 basis functions"),
        ("s(x, k=100, by=a)", "5,100 basis functions"),
    ],
)
def test_too_many_basis_functions(data, fixed, smooths, message):
    model = AdditiveQuantileRegressor(formula=f"{fixed} + {smooths}")
    assert_refused_at_once(model, data, message)


def test_basis_functions_count_only_as_far_as_there_are_values(data, monkeypatch):
    """A variable with 11 values gets 13 functions, whatever k is."""
    few_values = data[:500].assign(x=np.arange(500) % 11)
    model = AdditiveQuantileRegressor(formula="z ~ s(x, k=30)")
    monkeypatch.setattr(_limits, "COLUMNS", 13)
    assert list(model.fit(few_values).edf_) == ["s(x)"]
    monkeypatch.setattr(_limits, "COLUMNS", 12)
    with pytest.raises(ValueError, match="13 basis functions"):
        model.fit(few_values)


@pytest.mark.parametrize("formula", ["f + s(x)", "bs(z, df=900) + s(x)", None])
def test_too_many_entries_in_an_additive_model(data, formula, monkeypatch):
    monkeypatch.setattr(_limits, "SMOOTH_CELLS", 900 * N_ROWS)
    model = AdditiveQuantileRegressor(formula=formula)
    assert_refused_at_once(model, data[["x", "z", "f"]], "entries or more")


@beside_a_large_design
def test_too_many_correlated_effects(data, fixed):
    """500 levels with 11 effects each."""
    model = QuantileMixedRegressor(
        formula=f"{fixed} + (poly(x, 10) | g)", group_cov={"g": pd.DataFrame(np.eye(500))}
    )
    assert_refused_at_once(model, data, "5,500 correlated effects")


@beside_a_large_design
def test_too_many_components(data, fixed):
    model = DebiasedQuantileMixedRegressor(formula=f"{fixed} + (1 | g)", n_components=21)
    assert_refused_at_once(model, data, "at most 20")


@beside_a_large_design
def test_too_many_classes_for_the_rows(data, fixed, monkeypatch):
    monkeypatch.setattr(_limits, "STACKED_ROWS", 5 * N_ROWS)
    model = QuantileMixtureRegressor(G=3, m=2, formula=fixed, group_col="g")
    assert_refused_at_once(model, data, "G=3 and m=2 are too large")


def test_too_many_numbers_in_an_elimination(data, monkeypatch):
    monkeypatch.setattr(_limits, "FRONT_CELLS", 100_000_000)
    model = QuantileMixedRegressor(formula="x + (a | f) + (a | h) + (b | g)")
    assert_refused_at_once(model, data, "Eliminating these")


def test_fronts_are_foreseen_as_the_elimination_counts_them(monkeypatch):
    """Pupils lie in schools, and two factors cross both."""
    rng = np.random.default_rng(0)
    pupils = rng.integers(40, size=300)
    codes = [pupils, pupils // 8, rng.integers(6, size=300), rng.integers(9, size=300)]
    unsorted = [Levels(of_factor, of_factor.max() + 1) for of_factor in codes]
    order = np.argsort(nested_order(unsorted), kind="stable")
    factors = [factor.on_rows(order) for factor in unsorted]
    sizes = [2, 3, 1, 2]

    n_cells = []
    monkeypatch.setattr(_limits, "FRONT_CELLS", 0)
    monkeypatch.setattr(_limits, "check_front_size", n_cells.append)
    Elimination(factors, [np.ones((q, 300)) for q in sizes])
    check_fronts(unsorted, sizes)
    assert len(n_cells) == 4
    assert n_cells[2:] == n_cells[:2]
