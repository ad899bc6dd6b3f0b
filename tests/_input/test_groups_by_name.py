"""``groups=`` as the name of a column. The oracle is the same call with that column's values."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import Model, coefs, grouped_models

import lqreg
from lqreg.exceptions import MissingGroupsWarning
from lqreg.metrics import pinball_scorer

QUICK_SUMMARY = {"n_resamples": 4, "random_state": 0}


def school_data():
    """40 pupils in 10 schools, with six rows each."""
    X, y, pupil = Model("mixed").data()
    school = pupil // 4
    school_effects = np.random.default_rng(0).normal(scale=3, size=10)
    return X.assign(pupil=pupil, school=school), y + school_effects[school]


@grouped_models
def test_the_named_column_gives_the_labels_and_is_no_covariate(kind):
    X, y, ids = kind.data()
    frame = X.assign(id=ids)
    by_name = kind.fit(frame, y, "id")
    by_values = kind.fit(X, y, ids)
    assert list(by_name.coef_names_) == ["x0", "x1"]
    assert_allclose(coefs(by_name), coefs(by_values))

    # Either way of giving the groups serves either fit.
    expected = by_values.predict(X, groups=ids)
    assert_allclose(by_name.predict(frame, groups="id"), expected)
    assert_allclose(by_name.predict(X, groups=ids), expected)
    assert_allclose(by_values.predict(frame, groups="id"), expected)
    assert_allclose(by_name.residuals(frame, y, groups="id"), by_values.residuals(X, y, groups=ids))
    assert_allclose(by_name.score(frame, y, groups="id"), by_values.score(X, y, groups=ids))

    newcomers = frame.assign(id=ids + 100)
    assert_allclose(
        by_name.condition_on(newcomers, y, groups="id").predict(newcomers, groups="id"),
        by_values.condition_on(X, y, groups=ids + 100).predict(X, groups=ids + 100),
    )


@pytest.mark.filterwarnings("ignore::UserWarning")  # so few resamples are doubted
@pytest.mark.parametrize("name", ["linear", "counts", "mixed", "debiased", "mixture"])
def test_summary(name):
    """Also for a fit that never saw the column, as with clustered errors."""
    kind = Model(name)
    X, y, ids = kind.data()
    model = kind.fit(X, y, ids)
    by_name = model.summary(X.assign(id=ids), y, groups="id", **QUICK_SUMMARY)
    by_values = model.summary(X, y, groups=ids, **QUICK_SUMMARY)
    pd.testing.assert_frame_equal(by_name.table, by_values.table)


def test_several_quantiles_and_scorers_in_polars():
    X, y, ids = Model("mixed").data()
    frame = pl.from_pandas(X.assign(id=ids))
    by_name = lqreg.MultiQuantileRegressor(lqreg.DebiasedQuantileMixedRegressor(), [0.3, 0.7])
    by_values = lqreg.MultiQuantileRegressor(lqreg.DebiasedQuantileMixedRegressor(), [0.3, 0.7])
    by_name.fit(frame, y, groups="id")
    by_values.fit(X, y, groups=ids)

    conditioned = by_name.condition_on(frame, y, groups="id")
    assert_allclose(
        conditioned.predict(frame, groups="id"),
        by_values.condition_on(X, y, groups=ids).predict(X, groups=ids),
    )
    assert_allclose(by_name.score(frame, y, groups="id"), by_values.score(X, y, groups=ids))
    assert_allclose(
        pinball_scorer(by_name, frame, y, groups="id"), pinball_scorer(by_values, X, y, groups=ids)
    )
    assert_allclose(
        by_name.summary(frame, y, groups="id").cov, by_values.summary(X, y, groups=ids).cov
    )


def test_a_formula_s_dot_leaves_the_column_out():
    X, y, ids = Model("mixed").data()
    model = lqreg.QuantileMixedRegressor(formula="y ~ .").fit(X.assign(y=y, id=ids), groups="id")
    assert list(model.coef_names_) == ["x0", "x1"]


def test_a_list_names_several_factors():
    frame, y = school_data()
    X = frame[["x0", "x1"]]
    names = ["school", "pupil"]
    by_name = lqreg.DebiasedQuantileMixedRegressor().fit(frame, y, groups=names)
    by_values = lqreg.DebiasedQuantileMixedRegressor().fit(X, y, groups=frame[names])
    assert_allclose(by_name.predict(frame, groups=names), by_values.predict(X, groups=frame[names]))
    with pytest.warns(MissingGroupsWarning, match=r"no labels for \['pupil'\]"):
        by_name.predict(frame, groups="school")
    with pytest.raises(ValueError, match="one column here"):
        lqreg.QuantileMixtureRegressor().fit(frame, y, groups=names)


def test_a_name_beside_a_random_term():
    """It may repeat the term's column, or stand in for one that X lacks, but not contradict it."""
    frame, y = school_data()
    model = lqreg.QuantileMixedRegressor(formula="x0 + (1 | pupil)").fit(frame, y, groups="pupil")
    renamed = frame.rename(columns={"pupil": "child"})
    assert_array_equal(model.predict(renamed, groups="child"), model.predict(frame))
    with pytest.raises(ValueError, match="differ"):
        model.predict(frame, groups="school")


def test_a_later_call_without_the_name_is_told_of_it():
    frame, y = school_data()
    model = lqreg.QuantileMixedRegressor().fit(frame, y, groups="pupil")
    with pytest.warns(MissingGroupsWarning, match="groups='pupil'"):
        model.predict(frame)
    with pytest.raises(ValueError, match="Did you mean 'pupil'"):
        model.predict(frame, groups="Pupil")


def test_a_list_with_one_text_a_row_holds_labels():
    """Even where a label is also the name of a column."""
    X, y, ids = Model("mixed").data()
    labels = "x" + ids.astype(str)
    model = lqreg.QuantileMixedRegressor().fit(X, y, groups=labels)
    assert_allclose(model.predict(X[:1], groups=["x0"]), model.predict(X, groups=labels)[:1])
