"""Data as users have it."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from support import coefs, every_model, grouped_models, load

from lqreg import LaplaceQuantileRegressor, QuantileMixedRegressor
from lqreg.exceptions import DataWarning


def read_only(X):
    array = np.asfortranarray(X)
    array.flags.writeable = False
    return array


def over_packed_records(X):
    """Its rows lie 8 p + 4 bytes apart."""
    records = np.zeros(len(X), [("label", "i4"), ("values", "f8", X.shape[1:])])
    records["values"] = X
    return pd.DataFrame(records["values"], X.index, X.columns, copy=False)


CONTAINERS = {
    "nullable": lambda X: X.convert_dtypes(),
    "arrow dtypes": lambda X: X.convert_dtypes(dtype_backend="pyarrow"),
    "float32": lambda X: X.astype("float32"),
    "objects": lambda X: X.astype(object),
    "polars": lambda X: pl.DataFrame(X.to_dict("list")),
    "pyarrow": lambda X: pa.table(X.to_dict("list")),
    "read-only": read_only,
    "packed records": over_packed_records,
    "lists": lambda X: X.to_numpy().tolist(),
    "big-endian": lambda X: X.to_numpy().astype(">f8"),
    "sparse": sparse.csr_array,
}


@every_model
@pytest.mark.parametrize("container", CONTAINERS)
def test_containers(kind, container):
    """The same numbers give the same predictions in any container, and are left as they were."""
    X, y, groups = kind.data()
    X = X.astype("float32").astype(float)  # so that every container holds it exactly
    original = X.copy()
    contained = CONTAINERS[container](X)
    predicted = kind.fit(contained, y, groups).predict(contained, **kind.given(groups))
    expected = kind.fit(X, y, groups).predict(X, **kind.given(groups))
    assert_allclose(predicted, expected, atol=1e-7)
    assert X.equals(original)


@every_model
def test_rows_in_any_order(kind):
    """Shuffling the rows shuffles the predictions, and leaves the coefficients."""
    X, y, groups = kind.data()

    def fit_and_predict(rows):
        given = kind.given(groups.iloc[rows])
        if kind.name == "mixture":  # without time, the order of a group's rows is its time
            given["time"] = rows % 6
        flag = kind.flag(groups.iloc[rows])
        model = kind.new().fit(X.iloc[rows], y.iloc[rows], **given, **flag)
        return model, model.predict(X.iloc[rows], **given)

    order = np.random.default_rng(0).permutation(len(y))
    model, predicted = fit_and_predict(np.arange(len(y)))
    shuffled_model, shuffled_predicted = fit_and_predict(order)
    assert_allclose(coefs(shuffled_model), coefs(model), rtol=1e-6)
    assert_allclose(shuffled_predicted, predicted[order], atol=1e-5)


@every_model
def test_series_in_another_order(kind):
    """Rows are matched by position, with a warning that the index says otherwise."""
    X, y, groups = kind.data()
    with pytest.warns(DataWarning, match="index of y"):
        model = kind.fit(X, y.set_axis(y.index[::-1]), groups)
    assert_array_equal(coefs(model), coefs(kind.fit(X, y, groups)))


@every_model
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_factors(kind, library):
    """The fit is that of dummies made by hand: text is alphabetical, categories as declared."""
    X, y, groups = kind.data()
    arm = np.array(["b", "a", "c"])[groups % 3]
    visit = X.index % 2 + 1
    flag = X["x1"] > 0
    frame = X[["x0"]].assign(arm=arm, visit=pd.Categorical(visit, [2, 1, 9]), flag=flag)
    if library == "polars":
        frame = pl.DataFrame(
            {
                "x0": X["x0"].to_numpy(),
                "arm": arm,
                "visit": pl.Series(visit.astype(str).tolist(), dtype=pl.Enum(["2", "1", "9"])),
                "flag": flag.to_numpy(),
            }
        )
    model = kind.fit(frame, y, groups)
    assert list(model.coef_names_) == ["x0", "arm[T.b]", "arm[T.c]", "visit[T.1]", "flag"]
    dummies = np.c_[X["x0"], arm == "b", arm == "c", visit == 1, flag]
    assert_allclose(coefs(model), coefs(kind.fit(dummies, y, groups)))
    if library == "pandas":
        with pytest.raises(ValueError, match=r"'arm' has the level.*'d'"):
            model.predict(frame.assign(arm="d"), **kind.given(groups))


def test_the_first_factor_is_whole_without_an_intercept():
    """The coefficients are then each sex's median, which lies between half-millimetre steps."""
    data = load("orthodont")
    model = LaplaceQuantileRegressor(fit_intercept=False).fit(data[["Sex"]], data["distance"])
    assert dict(zip(model.coef_names_, model.coef_, strict=True)) == pytest.approx(
        {"Sex[Female]": 22.75, "Sex[Male]": 24.75}, abs=0.26
    )


@every_model
@pytest.mark.parametrize("value", ["1,5", " 3", "n/a"])
def test_numbers_read_as_text(kind, value):
    """The error shows the one cell that made the column text."""
    X, y, groups = kind.data()
    X["x1"] = X["x1"].round().astype(int).astype(str)
    X.loc[5, "x1"] = value
    with pytest.raises(ValueError, match=f"'x1'.*{value!r}"):
        kind.fit(X, y, groups)


@every_model
def test_columns_that_do_not_belong_in_X(kind):
    X, y, groups = kind.data()
    with pytest.raises(ValueError, match=r"'name'.*'row0'.*identifier"):
        kind.fit(X.assign(name="row" + X.index.astype(str)), y, groups)
    with pytest.raises(ValueError, match="'when' holds dates"):
        kind.fit(X.assign(when=pd.Timestamp("2020-01-01")), y, groups)
    with pytest.raises(DataWarning, match="'y' of X equals the response"):
        kind.fit(X.assign(y=y), y, groups)
    if kind.grouped:
        with pytest.raises(ValueError, match="'id' of X holds the group labels"):
            kind.fit(X.assign(id=groups), y, groups)


@every_model
def test_missing_and_infinite_values(kind):
    """missing='drop' gives the fit of the complete rows, but never excuses infinity."""
    X, y, groups = kind.data()
    holes = X.assign(x1=X["x1"].mask(X.index.isin([5, 11, 17])))
    with pytest.raises(ValueError, match=r"'x1' of X has NaN.* in 3 row"):
        kind.fit(holes, y, groups)
    with pytest.raises(ValueError, match=r"y has infinity.* in 1 row"):
        kind.fit(X, y.mask(y.index == 2, np.inf), groups, missing="drop")
    with pytest.raises(ValueError, match="inconsistent numbers of samples"):
        kind.fit(X, y[1:], groups)
    model = kind.fit(holes, y.mask(y.index == 23), groups, missing="drop")
    assert (model.n_dropped_, model.n_samples_) == (4, 236)
    complete = X.index.drop([5, 11, 17, 23])
    without_them = kind.fit(X.loc[complete], y[complete], groups[complete])
    assert_allclose(coefs(model), coefs(without_them))

    # A prediction needs no y, so row 23 has one.
    given = {"kind": "fixed"} if kind.grouped else {}
    assert_array_equal(np.flatnonzero(np.isnan(model.predict(holes, **given))), [5, 11, 17])


@every_model
def test_zero_and_negative_weights(kind):
    """A zero weight is the same as no row, even where it takes a whole group."""
    X, y, groups = kind.data()
    kept = (groups != 4) & (X.index % 7 != 0)
    weighted = kind.fit(X, y, groups, sample_weight=1.0 * kept)
    dropped = kind.fit(X[kept], y[kept], groups[kept])
    assert_allclose(coefs(weighted), coefs(dropped), rtol=1e-6)
    if kind.has_likelihood:
        assert_allclose(weighted.bic_, dropped.bic_, rtol=1e-6)

    for weights, message in [(kept - 0.5, "negative"), (0 * kept, "all zero")]:
        with pytest.raises(ValueError, match=message):
            kind.fit(X, y, groups, sample_weight=weights)
    if kind.grouped:
        with pytest.raises(ValueError, match="constant within a group"):
            kind.new().fit(X, y, groups=groups, group_weight=1 + X.index % 2)


def orthodont_model():
    return QuantileMixedRegressor(
        formula="age * Sex", random_effects=["intercept", "age"], group_col="Subject"
    )


def change_one(data, column, change):
    """The data with a slip in one cell of a column of text."""
    changed = change(data[column].astype(str))
    return data.assign(**{column: data[column].mask(data.index == 5, changed)})


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda d: d.to_csv(index=False).replace("\n", "\r\n\r\n"), None),
        (lambda d: "\ufeff" + d.to_csv(index=False), None),
        (
            lambda d: d.assign(Sex=d["Sex"].str.upper(), Subject=" " + d["Subject"]).to_csv(
                index=False
            ),
            None,
        ),
        (lambda d: d.to_csv(index=False) + ",,,\n", "NaN or missing values in 1 row"),
        (lambda d: d.to_csv(index=False, sep=";"), "separator"),
        (lambda d: d.to_csv(index=False, sep=";", decimal=","), "separator"),
        (lambda d: d.to_csv(index=False, decimal=","), "y holds text.*,"),
        (
            lambda d: (
                d.astype({"age": float})
                .assign(distance=d["distance"].round().astype(int))
                .to_csv(index=False, decimal=",")
            ),
            "'age' holds text",
        ),
        (lambda d: d.to_csv(index=False).replace(",", ", "), "Did you mean ' Subject'"),
        (lambda d: d.rename(columns={"age": "AGE"}).to_csv(index=False), "Did you mean 'AGE'"),
        (
            lambda d: change_one(d, "Sex", lambda text: text.str.lower()).to_csv(index=False),
            "'Male' and 'male'",
        ),
        (
            lambda d: change_one(d, "Subject", lambda text: text + " ").to_csv(index=False),
            "'M02' and 'M02 '",
        ),
    ],
)
def test_files_as_people_save_them(save, message):
    """A harmless quirk gives the clean file's fit; any other gets a message that shows it."""
    clean = load("orthodont")[["distance", "age", "Subject", "Sex"]]
    data = pd.read_csv(io.BytesIO(save(clean).encode()))
    if message is None:
        assert_allclose(
            coefs(orthodont_model().fit(data, data["distance"])),
            coefs(orthodont_model().fit(clean, clean["distance"])),
        )
    else:
        with pytest.raises((ValueError, DataWarning), match=message):
            orthodont_model().fit(data, data.iloc[:, 0])


@pytest.mark.parametrize("blank", ["", " "])
def test_blank_text_is_missing(blank):
    data = load("orthodont")
    X = data[["age", "Sex"]].assign(Sex=data["Sex"].mask(data.index == 3, blank))
    with pytest.raises(ValueError, match="'Sex' of X has NaN or missing values in 1 row"):
        LaplaceQuantileRegressor().fit(X, data["distance"])
    model = LaplaceQuantileRegressor(missing="drop").fit(X, data["distance"])
    assert list(model.coef_names_) == ["age", "Sex[T.Male]"]
    assert np.isnan(model.predict(X[3:4])).all()


@grouped_models
@pytest.mark.parametrize("prediction", ["fixed", "new_group"])
def test_kinds_that_need_no_groups_ignore_them(kind, prediction):
    """Even a column of missing labels does no harm."""
    X, y, ids = kind.data()
    options = {"m": 1} if kind.name == "mixture" else {}
    model = kind.fit(X.assign(id=ids), y, None, group_col="id", **options)
    assert_array_equal(
        model.predict(X.assign(id=None), kind=prediction), model.predict(X, kind=prediction)
    )
