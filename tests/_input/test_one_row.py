"""A prediction of a few rows does no work that grows with the levels or the quantiles."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lqreg import LaplaceQuantileRegressor, MultiQuantileRegressor
from lqreg._input import columns, sample

N_LEVELS = 150


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(3 * N_LEVELS, 2)), columns=["x", "y"])
    return frame.assign(id=np.arange(3 * N_LEVELS) % N_LEVELS)


@pytest.mark.parametrize(
    ("term", "dtype"), [("C(id)", int), ("C(id)", str), ("C(id)", "category"), ("id", "category")]
)
def test_the_table_of_levels_is_built_once_and_is_not_stored(data, term, dtype, monkeypatch):
    data = data.astype({"id": dtype})
    model = LaplaceQuantileRegressor(formula=f"y ~ x + {term}").fit(data)
    size_before = len(pickle.dumps(model))
    of_all_rows = model.predict(data)

    sizes = []
    are_plain = columns._are_plain  # every table and every look-up starts with it

    def measured(levels):
        sizes.append(len(levels))
        return are_plain(levels)

    monkeypatch.setattr(columns, "_are_plain", measured)
    assert_allclose(model.predict(data[-2:]), of_all_rows[-2:])
    assert max(sizes) == 2
    assert len(pickle.dumps(model)) == size_before


def test_several_quantiles_read_the_rows_once(data, monkeypatch):
    model = LaplaceQuantileRegressor(formula="y ~ x")
    fits = MultiQuantileRegressor(model, [0.2, 0.5, 0.8], noncrossing=False).fit(data)
    one_by_one = np.column_stack([fit.predict(data) for fit in fits.estimators_])

    readings = []
    read = sample._read_after_fit

    def counted(*arguments):
        readings.append(arguments)
        return read(*arguments)

    monkeypatch.setattr(sample, "_read_after_fit", counted)
    assert_array_equal(fits.predict(data), one_by_one)
    assert len(readings) == 1


def test_no_reading_outlives_its_call_or_serves_another_encoding(data):
    model = LaplaceQuantileRegressor(formula="y ~ x")
    fits = MultiQuantileRegressor(model, [0.2, 0.8], noncrossing=False).fit(data)
    fits.predict(data)
    data["x"] += 1
    fits.estimators_[1].set_params(formula="y ~ I(x**2)").fit(data)
    one_by_one = np.column_stack([fit.predict(data) for fit in fits.estimators_])
    assert_array_equal(fits.predict(data), one_by_one)


def test_a_formula_cannot_write_into_the_data(data):
    original = data.copy()
    LaplaceQuantileRegressor(formula="y ~ np.abs(x, out=x)").fit(data)
    pd.testing.assert_frame_equal(data, original)


def test_a_new_level_that_is_a_date_is_named_as_one(data):
    """numpy would show a date in nanoseconds as an integer."""
    days = pd.date_range("2020-01-01", periods=4, unit="ns")
    X = data[["x"]].assign(day=pd.Categorical(days[data["id"] % 3]))
    model = LaplaceQuantileRegressor().fit(X, data["y"])
    with pytest.raises(ValueError, match=r"has the level\(s\) \[Timestamp\('2020-01-04"):
        model.predict(X[:1].assign(day=days[3:]))
