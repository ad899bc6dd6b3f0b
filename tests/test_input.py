"""Data as users have it."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import Model, coefs, every_model, grouped_models, load

from lqreg import LaplaceQuantileRegressor, QuantileMixedRegressor, QuantileMixtureRegressor
from lqreg.datasets import make_latent
from lqreg.exceptions import DataWarning


def read_only(X):
    array = np.asfortranarray(X)
    array.flags.writeable = False
    return array


CONTAINERS = {
    "nullable": lambda X: X.convert_dtypes(),
    "arrow dtypes": lambda X: X.convert_dtypes(dtype_backend="pyarrow"),
    "float32": lambda X: X.astype("float32"),
    "objects": lambda X: X.astype(object),
    "polars": lambda X: pl.DataFrame(X.to_dict("list")),
    "pyarrow": lambda X: pa.table(X.to_dict("list")),
    "read-only": read_only,
    "lists": lambda X: X.to_numpy().tolist(),
    "big-endian": lambda X: X.to_numpy().astype(">f8"),
    "sparse": sparse.csr_array,
}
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
TIMES = {
    "from zero": lambda t: t - 1,
    "minutes": lambda t: 30 * t,
    "years": lambda t: 2000.0 + t,
    "tenths": lambda t: 0.1 * t,
    "weekly": lambda t: pd.Timestamp("2021-03-01") + pd.to_timedelta(7 * t, "D"),
    "summer time": lambda t: (
        pd.Timestamp("2021-03-01") + pd.to_timedelta(7 * t, "D")
    ).dt.tz_localize("Europe/Rome"),
    "monthly": lambda t: pd.date_range("2020-11-01", periods=9, freq="MS")[t],
    "month ends": lambda t: pd.date_range("2020-11-01", periods=9, freq="ME")[t],
    "date objects": lambda t: list(pd.date_range("2020-11-01", periods=9, freq="YS")[t].date),
    "periods": lambda t: pd.period_range("2020Q1", periods=9, freq="Q")[t],
    "hours into summer": lambda t: pd.date_range(
        "2024-03-30 23:00", periods=9, freq="h", tz="Europe/Rome"
    )[t],
    "ordered weeks": lambda t: pd.Categorical(t**2, ordered=True),
    "durations": lambda t: pd.to_timedelta(t, "h"),
    "ordered names": lambda t: pd.Categorical.from_codes(t - 1, list("gfedcba"), ordered=True),
}


@every_model
@pytest.mark.parametrize("container", CONTAINERS)
def test_containers(kind, container):
    X, y, groups = kind.data()
    X = X.astype("float32").astype(float)
    given, kept = CONTAINERS[container](X), X.copy()
    model, plain = kind.fit(given, y, groups), kind.fit(X, y, groups)
    assert_allclose(
        model.predict(given, **kind.given(groups)),
        plain.predict(X, **kind.given(groups)),
        atol=1e-7,
    )
    assert X.equals(kept)


@every_model
def test_rows_in_any_order(kind):
    X, y, groups = kind.data()
    order = np.random.default_rng(0).permutation(len(y))
    fits = []
    for rows in (np.arange(len(y)), order):
        given = kind.given(groups.iloc[rows]) | (
            {"time": rows % 6} if kind.name == "mixture" else {}
        )
        model = kind.new().fit(X.iloc[rows], y.iloc[rows], **given)
        fits.append((coefs(model), model.predict(X.iloc[rows], **given)))
    assert_allclose(fits[1][0], fits[0][0], rtol=1e-6)
    assert_allclose(fits[1][1], fits[0][1][order], atol=1e-5)


@grouped_models
@pytest.mark.parametrize("labels", LABELS)
def test_group_labels(kind, labels):
    X, y, ids = kind.data()
    groups = LABELS[labels](ids)
    model = kind.fit(X, y, groups)
    assert len(model.groups_) == 40
    assert_allclose(model.predict(X, groups=groups), kind.fit(X, y, ids).predict(X, groups=ids))


@grouped_models
@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame])
def test_large_ids_in_a_column(kind, library):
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
    X, y, ids = kind.data()
    groups = ids.astype(object).where(~ids.index.isin([11, 17]), blank)
    with pytest.raises(ValueError, match=r"groups has .* in 2 row.*first at row 11"):
        kind.fit(X, y, groups)
    model = kind.fit(X, y, groups, missing="drop")
    assert model.n_dropped_ == 2
    assert_allclose(coefs(model), coefs(kind.fit(*(part.drop([11, 17]) for part in (X, y, ids)))))


@grouped_models
def test_labels_that_look_alike(kind):
    X, y, ids = kind.data()
    with pytest.warns(DataWarning, match="'S1 ' and 's1'"):
        kind.fit(X, y, ("s" + ids.astype(str)).replace("s2", "S1 "))
    with pytest.warns(DataWarning, match="0 and '0'"):
        kind.fit(X, y, ids).predict(X, groups=ids.astype(str))


@grouped_models
def test_ids_through_a_scaler(kind):
    X, y, ids = kind.data()
    pipeline = make_pipeline(
        StandardScaler().set_output(transform="pandas"), kind.new(group_col="id")
    )
    with pytest.warns(DataWarning, match="scaler"):
        predicted = pipeline.fit(X.assign(id=ids), y).predict(X.assign(id=ids))
    assert_allclose(predicted, kind.fit(X, y, ids).predict(X, groups=ids), atol=1e-4)


@every_model
def test_series_in_another_order(kind):
    X, y, groups = kind.data()
    with pytest.warns(DataWarning, match="index of y"):
        model = kind.fit(X, y.set_axis(y.index[::-1]), groups)
    assert_array_equal(coefs(model), coefs(kind.fit(X, y, groups)))


@every_model
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_factors(kind, library):
    X, y, groups = kind.data()
    arm, visit, flag = np.array(["b", "a", "c"])[groups % 3], X.index % 2 + 1, X["x1"] > 0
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
    assert_allclose(
        coefs(model),
        coefs(kind.fit(np.c_[X["x0"], arm == "b", arm == "c", visit == 1, flag], y, groups)),
    )
    if library == "pandas":
        with pytest.raises(ValueError, match=r"'arm' has the level.*'d'"):
            model.predict(frame.assign(arm="d"), **kind.given(groups))


def test_the_first_factor_is_whole_without_an_intercept():
    data = load("orthodont")
    model = LaplaceQuantileRegressor(fit_intercept=False).fit(data[["Sex"]], data["distance"])
    assert dict(zip(model.coef_names_, model.coef_, strict=True)) == pytest.approx(
        {"Sex[Female]": 22.75, "Sex[Male]": 24.75}, abs=0.26
    )


@every_model
@pytest.mark.parametrize("value", ["1,5", " 3", "n/a"])
def test_numbers_read_as_text(kind, value):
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
    assert_allclose(
        coefs(model), coefs(kind.fit(*(part.drop([5, 11, 17, 23]) for part in (X, y, groups))))
    )
    given = {"kind": "fixed"} if kind.grouped else {}
    assert_array_equal(np.flatnonzero(np.isnan(model.predict(holes, **given))), [5, 11, 17])


@every_model
def test_zero_and_negative_weights(kind):
    X, y, groups = kind.data()
    kept = (groups != 4) & (X.index % 7 != 0)
    weighted, dropped = (
        kind.fit(X, y, groups, sample_weight=1.0 * kept),
        kind.fit(X[kept], y[kept], groups[kept]),
    )
    assert_allclose(
        np.r_[coefs(weighted), getattr(weighted, "bic_", 0)],
        np.r_[coefs(dropped), getattr(dropped, "bic_", 0)],
        rtol=1e-6,
    )
    for weights, message in [(kept - 0.5, "negative"), (0 * kept, "all zero")]:
        with pytest.raises(ValueError, match=message):
            kind.fit(X, y, groups, sample_weight=weights)
    if kind.grouped:
        with pytest.raises(ValueError, match="constant within a group"):
            kind.new().fit(X, y, groups=groups, group_weight=1 + X.index % 2)


@pytest.mark.parametrize("time", TIMES)
def test_kinds_of_time(time):
    data = make_latent(40, 7, missing_rate=0.25, random_state=0)
    X, y, ids, late = data[["x0", "x1"]], data["y"], data["id"], (data["time"] == 7).to_numpy()
    results = []
    for values in (data["time"], TIMES[time](data["time"])):
        values = pd.Series(values)
        model = (
            Model("mixture").new(G=1).fit(X[~late], y[~late], groups=ids[~late], time=values[~late])
        )
        results.append(np.r_[model.transition_.ravel(), model.predict(X, groups=ids, time=values)])
    assert_allclose(*results)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t, noise: t + noise / 3, "irregular"),
        (lambda t, noise: 30 * t + (10 * noise).astype(int), "irregular"),
        (lambda t, noise: pd.Timestamp(0) + pd.to_timedelta(t + noise / 3, "D"), "irregular"),
        (lambda t, noise: t.clip(upper=5), r"repeat a time.*group \[0\] at time \[5\]"),
    ],
)
def test_times_that_make_no_chain(change, message):
    data = make_latent(40, 6, random_state=0)
    given = {
        "groups": data["id"],
        "time": change(data["time"], np.random.default_rng(0).random(240)),
    }
    with pytest.raises(ValueError, match=f"{message}.*visit number"):
        QuantileMixtureRegressor(m=2).fit(data[["x0"]], data["y"], **given)
    assert QuantileMixtureRegressor(n_init=1).fit(data[["x0"]], data["y"], **given).converged_


def test_the_time_column_is_a_covariate_only_when_named():
    data = make_latent(40, random_state=0)
    model = QuantileMixtureRegressor(G=1, m=2, n_init=1, group_col="id", time_col="time")
    assert list(model.fit(data.drop(columns="y"), data["y"]).coef_names_) == ["x0", "x1"]
    model.set_params(varying_effects=["intercept", "time"])
    assert list(model.fit(data.drop(columns="y"), data["y"]).coef_names_) == ["x0", "x1", "time"]


def orthodont_model(**options):
    options = {
        "formula": "age * Sex",
        "random_effects": ["intercept", "age"],
        "group_col": "Subject",
    } | options
    return QuantileMixedRegressor(**options)


def test_formula_equals_a_hand_built_matrix():
    data = load("orthodont")
    model, male = orthodont_model().fit(data, data["distance"]), data["Sex"] == "Male"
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
    X, y, groups = kind.data()
    X = X.rename(columns={"x1": "x 1"}).assign(
        k=X.index % 3, arm=np.where(groups % 2, "p", "q"), unused=np.nan
    )
    options = {"random_effects": ["intercept"]} if kind.name == "slopes" else {}
    if kind.name == "mixture" and "- 1" in formula:
        options = {"constant_effects": ["x0"], "varying_effects": ["arm"]}
    model = clone(kind.new(formula=formula, **options)).fit(X, y, **kind.given(groups))
    given = {"kind": "fixed"} if kind.grouped else {}
    assert_allclose(
        pickle.loads(pickle.dumps(model)).predict(X[7:8], **given), model.predict(X, **given)[7]
    )
    assert (model.intercept_ == 0) == ("- 1" in formula)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("distance ~ age", "right-hand side only: write 'age'"),
        ("age + (1 | Subject)", "random_effects"),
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
def test_bad_formulas(formula, message):
    data = load("orthodont")
    with pytest.raises(ValueError, match=message):
        LaplaceQuantileRegressor(formula=formula).fit(data, data["distance"])


def test_a_new_level_inside_a_formula():
    data = load("orthodont")
    model = LaplaceQuantileRegressor(formula="C(age)").fit(data, data["distance"])
    with pytest.raises(ValueError, match=r"did not see.*16"):
        model.predict(data.assign(age=16))


def change_one(data, column, change):
    return data.assign(
        **{column: data[column].mask(data.index == 5, change(data[column].astype(str)))}
    )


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
@pytest.mark.parametrize("level", ["fixed", "new_group"])
def test_kinds_that_need_no_groups_ignore_them(kind, level):
    X, y, ids = kind.data()
    model = kind.fit(
        X.assign(id=ids), y, None, group_col="id", **({"m": 1} if kind.name == "mixture" else {})
    )
    assert_array_equal(model.predict(X.assign(id=None), kind=level), model.predict(X, kind=level))


@grouped_models
def test_dates_as_labels_survive_condition_on(kind):
    X, y, ids = kind.data()
    days = pd.to_datetime(ids, unit="D").astype("datetime64[ns]")
    model = kind.fit(X, y, days)
    other = model.condition_on(X[:6], y[:6], groups=[pd.Timestamp("2020-01-01")] * 6)
    assert_array_equal(other.predict(X, groups=days), model.predict(X, groups=days))
    with pytest.warns(DataWarning, match="type"):
        model.predict(X, groups=days.astype(str))


def test_dropping_rows_without_time_is_reported():
    X, y, ids = Model("mixture").data()
    with pytest.warns(DataWarning, match="keep the gaps"):
        Model("mixture").fit(X, y.mask(y.index == 2), ids, missing="drop")


def test_a_number_that_is_a_label_and_a_position():
    X, y, ids = Model("mixed").data()
    with pytest.raises(ValueError, match="both a position"):
        QuantileMixedRegressor(group_col=1).fit(pd.DataFrame({1: ids, 2: X["x0"]}), y)


def test_integers_in_a_formula():
    data = load("orthodont")
    model = LaplaceQuantileRegressor(formula="C(k)").fit(
        data.assign(k=data["age"] + 2**60), data["distance"]
    )
    assert list(model.coef_names_) == [f"C(k)[T.{age + 2**60}]" for age in (10, 12, 14)]
    typed = orthodont_model(formula="I(age-11)", random_effects=["I(age-11)"]).fit(
        data, data["distance"]
    )
    assert len(typed.random_effect_names_) == 1
