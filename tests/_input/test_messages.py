"""Messages name the user's columns and the way a file was misread, and their advice works."""

import ast
import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from support import Model, coefs, every_model

import lqreg
from lqreg.datasets import load_sleepstudy
from lqreg.exceptions import MissingGroupsWarning

SLEEP = load_sleepstudy()[["Reaction", "Days", "Subject"]]
CSV = SLEEP.to_csv(index=False)
HEADER, ROWS = CSV.split("\n", 1)


def error_of(call, *args, **keywords):
    with pytest.raises(ValueError, match=r".") as caught:
        call(*args, **keywords)
    return str(caught.value)


def with_gap(column):
    """The sleep study with more columns, and one value missing from this one."""
    data = SLEEP.assign(visit=SLEEP["Days"], survey=1.0, years=0.0, seen=1.0)
    return data.assign(**{column: data[column].mask(data.index == 4)})


@pytest.mark.parametrize(
    ("column", "model", "arguments"),
    [
        ("Reaction", lqreg.LaplaceQuantileRegressor(formula="Reaction ~ Days"), {}),
        ("Reaction", lqreg.LaplaceQuantileRegressor(formula="np.log(Reaction) ~ Days"), {}),
        ("Reaction", lqreg.LaplaceQuantileRegressor(formula="Days"), {"y": "Reaction"}),
        ("Subject", lqreg.QuantileMixedRegressor(formula="Reaction ~ (1 | Subject)"), {}),
        ("Subject", lqreg.QuantileMixedRegressor(formula="Reaction ~ 1", group_col="Subject"), {}),
        ("Subject", lqreg.QuantileMixedRegressor(formula="Reaction ~ 1"), {"groups": "Subject"}),
        ("visit", lqreg.QuantileMixtureRegressor(formula="Reaction ~ 1", time_col="visit"), {}),
        ("visit", lqreg.QuantileMixtureRegressor(formula="Reaction ~ 1"), {"time": "visit"}),
        ("survey", lqreg.LaplaceQuantileRegressor(formula="Days ~ 1"), {"sample_weight": "survey"}),
        ("survey", lqreg.QuantileMixedRegressor(formula="Days ~ 1"), {"group_weight": "survey"}),
        ("years", lqreg.CountQuantileRegressor(formula="Days ~ 1"), {"offset": "years"}),
        ("seen", lqreg.CensoredQuantileRegressor(formula="Days ~ 1", observed_col="seen"), {}),
        ("seen", lqreg.CensoredQuantileRegressor(formula="Days ~ 1"), {"observed": "seen"}),
    ],
)
def test_a_missing_value_is_reported_under_its_column(column, model, arguments):
    data = with_gap(column)
    given = {argument: data[name] for argument, name in arguments.items()}
    with pytest.raises(ValueError, match=f"{column}.* has NaN .* first at row 4"):
        model.fit(data, **given)


def test_other_faults_are_reported_under_their_column():
    data = SLEEP.assign(survey=SLEEP["Days"] - 1, visit=SLEEP["Days"] // 2, empty=np.nan)
    linear = lqreg.LaplaceQuantileRegressor(formula="Reaction ~ Days")
    with pytest.raises(ValueError, match="'survey' given as sample_weight has 18 negative"):
        linear.fit(data, sample_weight=data["survey"])
    with pytest.raises(ValueError, match=r"None of the 180 rows .* 'empty' of X is missing in all"):
        linear.set_params(formula="Reaction ~ Days + empty", missing="drop").fit(data)
    with pytest.raises(ValueError, match="'Reaction' must hold counts"):
        lqreg.CountQuantileRegressor(formula="Reaction ~ Days").fit(data)

    mixture = lqreg.QuantileMixtureRegressor(m=2, formula="Reaction ~ 1", time_col="visit")
    with pytest.raises(ValueError, match=r"'visit' has 90 row.* that repeat a time"):
        mixture.fit(data, groups="Subject")
    with pytest.raises(ValueError, match="'Days' given as group_weight must be constant"):
        mixture.fit(data, groups="Subject", group_weight=data["Days"])


# Each file, with the words that must name the cause.
MISREAD_FILES = {
    "title": ("Sleep report,,\n" + CSV, "title"),
    "short title": ("Sleep report\n" + CSV, "title"),
    "title and notes": ("Sleep report,,\nPrinted in 2003,,\n,,\n" + CSV, "title"),
    "units": (f"{HEADER}\nms,days,code\n{ROWS}", "two header rows"),
    "sep line": ("sep=;\n" + SLEEP.to_csv(index=False, sep=";"), "'sep=' line"),
    "sep line of commas": ("sep=,\n" + CSV, "'sep=' line"),
    "semicolons": (SLEEP.to_csv(index=False, sep=";"), "separator ';'"),
    "tabs": (SLEEP.to_csv(index=False, sep="\t"), r"separator '\t'"),
    "bars": (SLEEP.to_csv(index=False, sep="|"), "separator '|'"),
    "spaces": (SLEEP.to_csv(index=False, sep=" "), "spaces as its separator"),
}


def advised_options(message):
    """The keywords of pandas.read_csv in the first advice of a message."""
    advice = re.search(r"[Rr]ead it with (.*?)( \(|, or |\. As it was read)", message)[1]
    keywords = [keyword.split("=", 1) for keyword in advice.split(" and ")]
    return {name: ast.literal_eval(value) for name, value in keywords}


@pytest.mark.parametrize("has_formula", [True, False])
@pytest.mark.parametrize("file", MISREAD_FILES)
def test_a_misread_file_gets_its_cause_and_advice_that_restores_it(file, has_formula):
    text, cause = MISREAD_FILES[file]
    data = pd.read_csv(io.StringIO(text))
    if has_formula:
        model = lqreg.QuantileMixedRegressor(formula="Reaction ~ Days + (1 | Subject)")
        message = error_of(model.fit, data)
    else:
        message = error_of(lqreg.LaplaceQuantileRegressor().fit, data, np.arange(len(data)))
    assert cause in message
    restored = pd.read_csv(io.StringIO(text), **advised_options(message))
    pd.testing.assert_frame_equal(restored, pd.read_csv(io.StringIO(CSV)))


@pytest.mark.parametrize("file", ["title", "units", "semicolons", "tabs"])
def test_a_file_that_polars_misread_after_the_fit(file):
    text, cause = MISREAD_FILES[file]
    model = lqreg.LaplaceQuantileRegressor(formula="Reaction ~ Days").fit(SLEEP)
    assert cause in error_of(model.predict, pl.read_csv(io.StringIO(text)))


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (f"{HEADER}\nms,days,code\n{ROWS}", {"header": [0, 1]}, "two header rows"),
        (CSV, {"header": None}, "read as a row of data"),
        (ROWS, {}, "header=None"),
        (CSV, {"sep": ";"}, "separator ','"),
        (SLEEP.to_csv(index=False, sep=";", decimal=","), {}, "separator ';'"),
    ],
    ids=["two levels", "header as data", "data as header", "commas", "decimal commas"],
)
def test_files_read_with_the_wrong_options(text, options, cause):
    data = pd.read_csv(io.StringIO(text), **options)
    assert cause in error_of(lqreg.LaplaceQuantileRegressor(formula="Reaction ~ Days").fit, data)


@pytest.mark.parametrize(
    "data",
    [
        SLEEP.assign(Days=SLEEP["Days"].astype(str).mask(SLEEP.index == 0, "unknown")),
        with_gap("Days").assign(tags=["a;b"] + ["a;1"] * 179),
        pd.read_csv(io.StringIO(with_gap("Days").to_csv())),
    ],
    ids=["a word in the first row", "semicolons in a column of text", "a saved index"],
)
def test_a_file_that_was_read_well_is_not_blamed(data):
    message = error_of(lqreg.LaplaceQuantileRegressor(formula="Reaction ~ Days").fit, data)
    assert message.startswith("Column 'Days'")


@every_model
def test_advice_on_an_identifier_works_for_the_class_that_gives_it(kind):
    X, y, ids = kind.data(n_groups=110, size=3)
    frame = X.assign(patient="p" + ids.astype(str))
    message = error_of(kind.new().fit, frame, y)
    assert "groups='patient'" in message
    assert ("group_col" in message) == kind.grouped
    if kind.grouped:
        by_name = kind.fit(frame, y, "patient")
        assert_allclose(coefs(by_name), coefs(kind.fit(X, y, frame["patient"])))


def test_a_model_whose_formula_names_its_groups_is_not_told_of_group_col():
    model = lqreg.QuantileMixedRegressor(formula="Reaction ~ Days + (1 | Subject)").fit(SLEEP)
    with pytest.warns(MissingGroupsWarning, match=r"Keep the column\(s\) \['Subject'\]") as caught:
        model.predict(SLEEP[["Days"]])
    assert "group_col" not in str(caught[0].message)


@pytest.mark.parametrize(
    "place", ["array", "strided", "frame", "formula", "sparse", "dummies", "y", "offset"]
)
def test_huge_values_are_refused_though_their_sum_is_small(place):
    X, y, _ = Model("counts").data(n_groups=500)
    huge = np.zeros(len(y))
    huge[:2] = [1e200, -1e200]
    with_huge = X.assign(x1=huge)
    many_levels = pd.Categorical(np.arange(len(y)) // 2)
    linear = lqreg.LaplaceQuantileRegressor()
    fits = {
        "array": lambda: linear.fit(with_huge.to_numpy(), y),
        "strided": lambda: linear.fit(np.repeat(with_huge.to_numpy(), 2, axis=1)[:, ::2], y),
        "frame": lambda: linear.fit(with_huge.assign(arm=["a", "b"] * 1500), y),
        "formula": lambda: linear.set_params(formula="I(x1 * 1e150)").fit(with_huge / 1e150, y),
        "sparse": lambda: linear.fit(sparse.hstack([huge[:, None], sparse.eye(len(y))]), y),
        "dummies": lambda: linear.fit(with_huge.assign(unit=many_levels), y),
        "y": lambda: linear.fit(X, huge),
        "offset": lambda: Model("counts").new().fit(X, y, offset=huge),
    }
    with pytest.raises(ValueError, match=r"beyond 1e\+100, in 2 row"):
        fits[place]()
