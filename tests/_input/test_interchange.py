"""pandas, polars and Arrow give the same fit."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import Model, coefs, every_model

from lqreg import LaplaceQuantileRegressor, QuantileMixedRegressor
from lqreg.datasets import make_latent
from lqreg.exceptions import DataWarning

LIBRARIES = {
    "polars": pl.from_pandas,
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "arrow dtypes": lambda frame: pa.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype),
}
any_library = pytest.mark.parametrize("library", LIBRARIES)
PANEL = make_latent(40, 7, missing_rate=0.2, random_state=0)
Y = PANEL["y"]


def states():
    """A model whose fit depends on the spacing of the times."""
    return Model("mixture").new(G=1, group_col="id", time_col="time")


@any_library
@pytest.mark.parametrize(
    ("start", "step", "zone"),
    [
        ("2024-03-30 22:00", "h", "Europe/Berlin"),
        ("2024-11-02 22:00", "h", "America/New_York"),
        ("2024-03-27", "D", "Europe/London"),
        ("2024-01-01", "MS", "Asia/Tokyo"),
    ],
)
def test_times_with_a_zone(library, start, step, zone):
    """Across a change of the clocks, and in any zone, they are the visit numbers' occasions."""
    plain = PANEL.drop(columns="y")
    frame = plain.assign(time=pd.date_range(start, periods=8, freq=step, tz=zone)[PANEL["time"]])
    expected = states().fit(plain, Y).predict(plain)
    in_utc = frame.assign(time=frame["time"].dt.tz_convert("UTC"))
    for fitted_on in (frame, LIBRARIES[library](frame)):
        model = states().fit(fitted_on, Y)
        for later in (frame, LIBRARIES[library](frame), LIBRARIES[library](in_utc)):
            assert_allclose(model.predict(later), expected)


def test_hours_that_lose_their_zone_are_refused():
    hours = pd.date_range("2024-07-01", periods=8, freq="h", tz="Europe/Berlin")[PANEL["time"]]
    frame = PANEL.drop(columns="y").assign(time=hours)
    with pytest.raises(ValueError, match="Europe/Berlin in fit"):
        states().fit(frame, Y).predict(frame.assign(time=hours.tz_localize(None)))


@any_library
@pytest.mark.parametrize("kind", ["zoned", "date"])
def test_dates_as_labels(library, kind):
    """A date is the same group in every library, so predictions are those of numbered groups."""
    days = pd.Timestamp("2024-03-20") + pd.to_timedelta(PANEL["id"], "D")
    labels = days.dt.tz_localize("CET") if kind == "zoned" else days.dt.date
    frame = PANEL[["x0"]].assign(id=labels)
    converted = LIBRARIES[library](frame)

    numbered = PANEL[["x0", "id"]]
    expected = QuantileMixedRegressor(group_col="id").fit(numbered, Y).predict(numbered)
    for in_fit, later in [(frame, converted), (converted, frame)]:
        model = QuantileMixedRegressor(group_col="id").fit(in_fit, Y)
        assert_allclose(model.predict(later), expected)


@pytest.mark.parametrize("library", ["arrow", "arrow dtypes"])
@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize("levels", [["low", "mid", "high"], [30, 10, 20]])
def test_categories_keep_their_order_and_type(library, ordered, levels):
    frame = pd.DataFrame(
        {"dose": pd.Categorical.from_codes((PANEL["id"] + 1) % 3, levels, ordered)}
    )
    model = LaplaceQuantileRegressor().fit(LIBRARIES[library](frame), Y)
    assert list(model.coef_names_) == [f"dose[T.{level}]" for level in levels[1:]]
    assert_array_equal(
        model.predict(frame), LaplaceQuantileRegressor().fit(frame, Y).predict(frame)
    )


@pytest.mark.parametrize("library", ["polars", "arrow"])
def test_ordered_categories_as_time(library):
    """Their declared order counts, which here is the reverse of the alphabet's."""
    visits = list("gfedcba")
    plain = PANEL.drop(columns="y")
    frame = plain.assign(time=pd.Categorical.from_codes(PANEL["time"] - 1, visits, ordered=True))
    converted = LIBRARIES[library](frame)
    if library == "polars":  # only its enums have an order
        converted = converted.with_columns(pl.col("time").cast(pl.String).cast(pl.Enum(visits)))
    expected = states().fit(plain, Y).predict(plain)
    assert_allclose(states().fit(converted, Y).predict(frame), expected)


HOLED = np.where(np.arange(len(Y)) % 50 == 0, np.nan, PANEL["x1"])
ABSENT = np.arange(len(Y)) == 3


@pytest.mark.parametrize("formula", [None, "x0 + x1"])
@pytest.mark.parametrize(
    "frame",
    [
        pl.DataFrame({"x0": PANEL["x0"].to_numpy(), "x1": pl.Series(HOLED).scatter(3, None)}),
        pa.table({"x0": PANEL["x0"], "x1": pa.array(HOLED, mask=ABSENT)}),
        PANEL[["x0"]].assign(x1=pd.arrays.FloatingArray(HOLED, ABSENT)),
        PANEL[["x0"]].assign(x1=pd.arrays.ArrowExtensionArray(pa.array(HOLED, mask=ABSENT))),
    ],
)
def test_nan_beside_null_is_missing_too(frame, formula):
    model = LaplaceQuantileRegressor(formula=formula, missing="drop").fit(frame, Y)
    assert_array_equal(np.isnan(model.predict(frame)), np.isnan(HOLED) | ABSENT)
    with pytest.raises(ValueError, match=f"'x1' of X has NaN.* in {model.n_dropped_} row"):
        LaplaceQuantileRegressor(formula=formula).fit(frame, Y)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
def test_unused_columns_may_be_of_any_type(library):
    values = [{"a": 1}, [1, 2], b"bytes", None, datetime.time(3), datetime.timedelta(1)]
    frame = library(
        {"x0": PANEL["x0"].to_numpy()}
        | {f"other{k}": [value] * len(Y) for k, value in enumerate(values)}
    )
    expected = LaplaceQuantileRegressor().fit(PANEL[["x0"]], Y)
    assert_array_equal(coefs(LaplaceQuantileRegressor(formula="x0").fit(frame, Y)), coefs(expected))
    assert_array_equal(expected.predict(frame), expected.predict(PANEL))
    with pytest.raises(TypeError, match="'other1' holds values that are not numbers"):
        LaplaceQuantileRegressor(formula="other1").fit(frame, Y)


@every_model
@pytest.mark.parametrize("labels", [[7, 3], [0, 1], [("a", 1), ("a", 2)], [0.5, 2.5]], ids=str)
def test_columns_are_matched_by_labels_that_are_not_text(kind, labels):
    X, y, groups = kind.data()
    X.columns = pd.Index(labels)
    given = kind.given(groups)
    model = kind.fit(X, y, groups)
    expected = model.predict(X.to_numpy(), **given)
    swapped = X.iloc[:, ::-1]
    assert_array_equal(model.predict(swapped, **given), expected)
    # polars and Arrow turn such labels into text.
    as_text = swapped.set_axis([str(label) for label in labels[::-1]], axis=1)
    assert_array_equal(model.predict(as_text, **given), expected)
    with pytest.raises(ValueError, match="lacks the column"):
        model.predict(X.set_axis([labels[1], 99], axis=1), **given)
    with pytest.warns(DataWarning, match="none of the column labels"):
        assert_array_equal(model.predict(X.set_axis([98, 99], axis=1), **given), expected)


def test_a_tuple_names_the_group_column():
    frame = PANEL[["id", "x0"]].set_axis(
        pd.MultiIndex.from_tuples([("key", "id"), ("x", "0")]), axis=1
    )
    model = QuantileMixedRegressor(group_col=("key", "id")).fit(frame, Y)
    expected = QuantileMixedRegressor(group_col="id").fit(PANEL[["id", "x0"]], Y).predict(PANEL)
    assert_array_equal(model.predict(frame.iloc[:, ::-1]), expected)


def test_arrays_of_arrow_beside_x():
    X = PANEL[["x0"]]
    labels = "p" + PANEL["id"].astype(str)
    model = QuantileMixedRegressor().fit(
        X, pa.array(Y), groups=pa.array(labels).dictionary_encode()
    )
    assert_array_equal(coefs(model), coefs(QuantileMixedRegressor().fit(X, Y, groups=labels)))


def test_whole_days_as_groups():
    """pandas has no dtype for them, yet they give the fit of numbered groups."""
    days = np.datetime64("2024-01-01") + PANEL["id"].to_numpy()
    X = pl.DataFrame({"x0": PANEL["x0"], "day": days})
    expected = QuantileMixedRegressor(group_col="id").fit(PANEL[["x0", "id"]], Y).predict(PANEL)
    assert_allclose(QuantileMixedRegressor(group_col="day").fit(X, Y).predict(X), expected)


@pytest.mark.parametrize("arrow_type", [pa.Table, pa.RecordBatch])
def test_the_index_that_arrow_stores_is_no_covariate(arrow_type):
    X = PANEL[["x0", "x1"]].sample(frac=0.8, random_state=0)
    model = LaplaceQuantileRegressor().fit(arrow_type.from_pandas(X), Y[X.index].to_numpy())
    assert model.coef_names_.tolist() == ["x0", "x1"]
