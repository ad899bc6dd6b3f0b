"""Group labels."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import Model, coefs, grouped_models

from lqreg import QuantileMixedRegressor
from lqreg.exceptions import DataWarning

LABELS = {
    "text": lambda ids: "s" + ids.astype(str).str.zfill(2),
    "unused levels": lambda ids: pd.Categorical(ids, np.arange(99)[::-1]),
    "above 2**53": lambda ids: ids + 2**60,
    "above 2**63": lambda ids: [2**63 + label for label in ids],
    "above 2**64": lambda ids: [2**70 + label for label in ids],
    "nullable": lambda ids: (ids + 2**60).astype("Int64"),
    "whole floats": lambda ids: ids.astype(float),
    "list": list,
    "frame": lambda ids: ids.to_frame(),
    "polars": lambda ids: pl.Series(ids.to_numpy() + 2**60),
    "dates": lambda ids: pd.Timestamp("2020-01-01") + pd.to_timedelta(ids, "D"),
}


@grouped_models
@pytest.mark.parametrize("labels", LABELS)
def test_group_labels(kind, labels):
    """Labels only tell groups apart, so any type gives the fit of plain integers."""
    X, y, ids = kind.data()
    groups = LABELS[labels](ids)
    model = kind.fit(X, y, groups)
    assert len(model.groups_) == 40
    expected = kind.fit(X, y, ids).predict(X, groups=ids)
    assert_allclose(model.predict(X, groups=groups), expected)


@grouped_models
@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame])
def test_large_ids_in_a_column(kind, library):
    """As floats, these 40 neighbours of 2**60 would all be one number."""
    X, y, ids = kind.data()
    frame = library({**X.to_dict("list"), "id": (ids + 2**60).to_numpy()})
    model = kind.fit(frame, y, None, group_col="id")
    assert_array_equal(model.groups_, np.arange(40) + 2**60)
    assert list(model.coef_names_) == ["x0", "x1"]
    assert_allclose(model.predict(frame), model.predict(X, groups=ids + 2**60))
    assert_allclose(model.predict(frame), model.predict(frame, groups=list(ids + 2**60)))
    with pytest.raises(ValueError, match="differ"):
        model.predict(frame, groups=ids + 2**60 + 1)


@grouped_models
@pytest.mark.parametrize("blank", [None, np.nan, pd.NA, " "])
def test_a_missing_label(kind, blank):
    """It is an error, or with missing='drop' the fit is that of the other rows."""
    X, y, ids = kind.data()
    groups = ids.astype(object).where(~ids.index.isin([11, 17]), blank)
    with pytest.raises(ValueError, match=r"groups has .* in 2 row.*first at row 11"):
        kind.fit(X, y, groups)
    model = kind.fit(X, y, groups, missing="drop")
    assert model.n_dropped_ == 2
    complete = groups.index.drop([11, 17])
    without_them = kind.fit(X.loc[complete], y[complete], ids[complete])
    assert_allclose(coefs(model), coefs(without_them))


@grouped_models
def test_labels_that_look_alike(kind):
    """Within the fit, and between the fit and a prediction."""
    X, y, ids = kind.data()
    with pytest.warns(DataWarning, match="'S1 ' and 's1'"):
        kind.fit(X, y, ("s" + ids.astype(str)).replace("s2", "S1 "))
    with pytest.warns(DataWarning, match="0 and '0'"):
        kind.fit(X, y, ids).predict(X, groups=ids.astype(str))


@grouped_models
def test_ids_through_a_scaler(kind):
    """Scaled ids still tell the groups apart, but get a warning."""
    X, y, ids = kind.data()
    pipeline = make_pipeline(
        StandardScaler().set_output(transform="pandas"), kind.new(group_col="id")
    )
    with pytest.warns(DataWarning, match="scaler"):
        predicted = pipeline.fit(X.assign(id=ids), y).predict(X.assign(id=ids))
    assert_allclose(predicted, kind.fit(X, y, ids).predict(X, groups=ids), atol=1e-4)


@grouped_models
def test_dates_as_labels_survive_condition_on(kind):
    """Merging in a label of another type must leave the known ones recognisable."""
    X, y, ids = kind.data()
    days = pd.to_datetime(ids, unit="D").astype("datetime64[ns]")
    model = kind.fit(X, y, days)
    conditioned = model.condition_on(X[:6], y[:6], groups=[pd.Timestamp("2020-01-01")] * 6)
    assert_array_equal(conditioned.predict(X, groups=days), model.predict(X, groups=days))
    with pytest.warns(DataWarning, match="type"):
        model.predict(X, groups=days.astype(str))


def test_a_number_that_is_a_label_and_a_position():
    """1 could mean either column, so it is refused."""
    X, y, ids = Model("mixed").data()
    with pytest.raises(ValueError, match="both a position"):
        QuantileMixedRegressor(group_col=1).fit(pd.DataFrame({1: ids, 2: X["x0"]}), y)


@pytest.mark.parametrize(
    "twins", [("Zo\u00eb", "Zoe\u0308"), ("\uff21\uff11", "A1"), ("a\u00a0b", "a b")]
)
def test_labels_that_differ_only_in_unicode_form(twins):
    """They print alike, so the warning shows their escapes."""
    X, y, ids = Model("mixed").data()
    spelling, twin_spelling = twins
    labels = ids.astype(str).replace("0", spelling)
    with pytest.warns(DataWarning, match="Unicode form"):
        Model("mixed").fit(X, y, labels.mask(ids == 1, twin_spelling))
    model = Model("mixed").fit(X, y, labels)
    with pytest.warns(DataWarning, match=r"Unicode form.*\\[ux]"):
        model.predict(X, groups=labels.replace(spelling, twin_spelling))


@pytest.mark.parametrize(
    ("name", "remedy"),
    [("time", "time_col='id'"), ("sample_weight", r"X\['id'\]")],
)
def test_a_column_name_in_place_of_its_values(name, remedy):
    """Only groups= takes a name; the other arguments say what to write."""
    X, y, ids = Model("mixture").data()
    with pytest.raises(ValueError, match=remedy):
        Model("mixture").new().fit(X.assign(id=ids), y, **{name: "id"})
