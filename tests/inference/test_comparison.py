"""Likelihood-ratio tests between fits."""

import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from support import load

from lqreg import CountQuantileRegressor, LaplaceQuantileRegressor, QuantileMixedRegressor
from lqreg.exceptions import DegenerateFitWarning
from lqreg.inference import likelihood_ratio_test

DATA = load("sleepstudy")
Y = DATA["Reaction"]


def mixed(formula, y=Y, weights=None, **options):
    model = QuantileMixedRegressor(formula=formula, group_col="Subject", **options)
    return model.fit(DATA, y, sample_weight=weights)


@pytest.mark.parametrize(
    "change", [{"y": Y / 1000}, {"y": -Y}, {"y": Y + 1}, {"weights": 1 + DATA["Days"] % 2}]
)
def test_fits_to_other_data_are_refused(change):
    with pytest.raises(ValueError, match="different responses, rows or weights"):
        likelihood_ratio_test(mixed("1"), mixed("Days", **change))


def test_the_order_of_rows_and_a_pipeline_change_nothing():
    shuffled = DATA.sample(frac=1, random_state=0)
    pipeline = make_pipeline(QuantileMixedRegressor(formula="Days", group_col="Subject"))
    pipeline.fit(shuffled, shuffled["Reaction"])
    null = mixed("1")
    expected = likelihood_ratio_test(null, mixed("Days"))
    assert_allclose(likelihood_ratio_test(null, pipeline), expected)


@pytest.mark.parametrize(
    ("restricted", "full", "message"),
    [
        (lambda: mixed("1"), lambda: mixed("Days", nK=7), "integrated differently"),
        (lambda: mixed("Days"), lambda: mixed("I(Days % 2) + I(Days % 3)"), "lower likelihood"),
        (
            lambda: LaplaceQuantileRegressor(formula="Days", alpha=0.1).fit(DATA, Y),
            lambda: mixed("Days"),
            "penalised",
        ),
    ],
)
def test_doubtful_comparisons_get_a_warning(restricted, full, message):
    with pytest.warns(DegenerateFitWarning, match=message):
        likelihood_ratio_test(restricted(), full())


def test_a_model_without_a_likelihood_is_refused():
    counts = CountQuantileRegressor(formula="Days", n_jitters=1).fit(DATA, Y // 9)
    with pytest.raises(ValueError, match="CountQuantileRegressor is not fitted, or has no likel"):
        likelihood_ratio_test(counts, mixed("Days"))
