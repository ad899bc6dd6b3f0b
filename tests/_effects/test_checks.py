"""The checks of a summary: each names its own fault, and sound data pass in silence."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lqreg import (
    AdditiveQuantileRegressor,
    LaplaceQuantileRegressor,
    MultiQuantileRegressor,
    QuantileMixedRegressor,
)
from lqreg import DebiasedQuantileMixedRegressor as Debiased
from lqreg.datasets import _strained, load_sleepstudy
from lqreg.exceptions import DegenerateFitWarning
from lqreg.inference import pool

# The other tests ignore this warning. Here it is an error, unless a test expects it.
pytestmark = pytest.mark.filterwarnings("error:The check")


def summarise(model, frame, **given):
    """The summary, and the messages of its warnings about checks."""
    model.fit(frame, **given)
    with warnings.catch_warnings(record=True, action="always") as caught:
        summary = model.summary(frame, **given)
    messages = [str(warning.message) for warning in caught]
    return summary, [message for message in messages if message.startswith("The check")]


def failed(summary):
    return list(summary.checks.query("not passed").index)


@pytest.mark.parametrize("estimator", [Debiased, QuantileMixedRegressor, AdditiveQuantileRegressor])
@pytest.mark.parametrize(("design", "cause"), _strained.CAUSES.items())
def test_the_warning_names_the_cause(estimator, design, cause):
    case = design(0, 1000)
    summary, (message,) = summarise(
        estimator(0.1, formula=case.formula), case.frame, **case.weights
    )
    assert message.startswith(f"The check {cause!r} failed")
    assert summary.checks.loc[cause, "advice"] in message
    assert f"Failed check, {cause}" in repr(summary)


def test_the_advice_names_the_term_and_mends_the_fault():
    case = _strained.omitted_slope(0)
    summary, _ = summarise(Debiased(0.9, formula=case.formula), case.frame)
    assert "(1 + t | id)" in summary.checks.loc["varying slope", "advice"]
    mended, _ = summarise(Debiased(0.9, formula="y ~ arm + t + (1 + t | id)"), case.frame)
    assert not failed(mended)

    case = _strained.correlated_effects(0)
    mended, _ = summarise(Debiased(formula=case.formula, correlated_effects=True), case.frame)
    assert not failed(mended)
    assert "correlated effects" not in mended.checks.index


def test_dropout_in_a_trial_is_not_taken_for_correlated_effects():
    """Low people leave after two visits, so the means of the visits' dummies predict the effect."""
    rng = np.random.default_rng(0)
    effects = rng.normal(size=300)
    frame = pd.DataFrame({"id": np.arange(1200) // 4, "visit": np.arange(1200) % 4})
    frame["arm"] = frame["id"] % 2
    frame["y"] = effects[frame["id"]] + frame["arm"] + rng.normal(size=1200)
    frame = frame[(frame["visit"] < 2) | (effects[frame["id"]] > -0.3)]
    summary, _ = summarise(Debiased(formula="y ~ arm * C(visit) + (1 | id)"), frame)
    assert failed(summary) == ["informative sizes"]
    assert "dropout" in summary.checks.loc["informative sizes", "advice"]


def test_the_advice_gives_code_only_for_a_column_of_the_data():
    case = _strained.correlated_effects(0)
    plain, _ = summarise(Debiased(formula="y ~ x + (1 | id)"), case.frame)
    doubled, _ = summarise(Debiased(formula="y ~ I(2 * x) + (1 | id)"), case.frame)
    assert "groupby('id')['x']" in plain.checks.loc["correlated effects", "advice"]
    assert "groupby" not in doubled.checks.loc["correlated effects", "advice"]


def test_the_statistics_are_standard_normal_on_sound_data():
    """With skewed errors, unequal sizes and weights, each test of one hypothesis has its size."""
    statistics = []
    for seed in range(25):
        frame = _strained.sound(seed, 150).frame.sample(frac=0.9, random_state=seed).sort_index()
        frame["y"] -= 0.3 * frame["t"]
        weights = np.random.default_rng([seed, 1]).uniform(1, 2, len(frame))
        model = Debiased(formula="y ~ arm + x + (1 | id)")
        summary, _ = summarise(model, frame, sample_weight=weights)
        statistics.append(summary.checks["statistic"].iloc[:6])
    table = pd.DataFrame(statistics)
    assert "floor or ceiling" not in table
    assert_allclose(table.mean(), 0, atol=3 / np.sqrt(25))
    assert_allclose(table.std(), 1, atol=0.45)


def test_a_failure_that_does_no_harm_is_listed_without_a_warning():
    """A missing slope widens the errors' law, which leaves the median where it is."""
    case = _strained.omitted_slope(0)
    summary, messages = summarise(Debiased(0.5, formula=case.formula), case.frame)
    assert "varying slope" in failed(summary)
    assert not messages


def test_a_joint_summary_warns_once_for_its_worst_quantile():
    case = _strained.serial(0)
    fits = MultiQuantileRegressor(Debiased(formula=case.formula), [0.5, 0.8, 0.9]).fit(case.frame)
    with pytest.warns(DegenerateFitWarning, match="serial correlation") as caught:
        fits.summary(case.frame)
    assert len(caught) == 1


def test_the_readmes_example_gives_no_warning():
    model = Debiased(formula="Reaction ~ Days + (Days | Subject)")
    _, messages = summarise(MultiQuantileRegressor(model, [0.1, 0.5, 0.9]), load_sleepstudy())
    assert not messages


def test_groups_may_come_in_any_order():
    """Sorted by time, the rows keep their order within each group."""
    case = _strained.serial(0)
    model = Debiased(formula=case.formula)
    by_group, _ = summarise(model, case.frame)
    by_time, _ = summarise(model, case.frame.sort_values(["t", "id"]))
    assert_allclose(by_time.checks["statistic"], by_group.checks["statistic"], atol=1e-4)


def test_times_give_the_order_of_shuffled_rows():
    """The labels of these occasions are not in alphabetical order."""
    case = _strained.serial(0, 100)
    in_order, _ = summarise(Debiased(formula=case.formula), case.frame)
    seasons = pd.Categorical.from_codes(
        case.frame["t"].astype(int), ["spring", "summer", "autumn", "winter"], ordered=True
    )
    shuffled = case.frame.assign(season=seasons).sample(frac=1, random_state=0)
    timed, _ = summarise(Debiased(formula=case.formula, time_col="season"), shuffled)
    assert_allclose(timed.checks["statistic"], in_order.checks["statistic"], atol=1e-4)


def test_a_second_factor_fails_no_check():
    case = _strained.sound(0)
    rng = np.random.default_rng(1)
    sites = rng.integers(20, size=len(case.frame))
    frame = case.frame.assign(site=sites, y=case.frame["y"] + 3 * rng.normal(size=20)[sites])
    summary, _ = summarise(Debiased(formula="y ~ arm + x + t + (1 | site) + (1 | id)"), frame)
    assert "varying slope" in summary.checks.index
    assert not failed(summary)


def test_a_ceiling_is_a_pile_and_rounding_is_none():
    case = _strained.sound(0)
    model = Debiased(formula=case.formula)
    rounded = case.frame.assign(y=case.frame["y"].round())
    assert "floor or ceiling" not in failed(summarise(model, rounded)[0])

    capped = rounded.assign(y=rounded["y"].clip(upper=3))
    row = summarise(model, capped)[0].checks.loc["floor or ceiling"]
    counts = capped["y"].value_counts()
    binomial = stats.binomtest(counts[3], counts[3] + counts[2], alternative="greater")
    assert_allclose(row["p_value"], 2 * binomial.pvalue)
    assert "ceiling of 3" in row["advice"]


@pytest.mark.parametrize(
    ("tau", "n_beyond", "passed", "warns"),
    [(0.9, 20, True, False), (0.04, 8, False, False), (0.99, 2, False, True)],
)
def test_too_few_rows_beyond_the_quantile(tau, n_beyond, passed, warns):
    case = _strained.sound(0, 50)
    summary, messages = summarise(Debiased(tau, formula=case.formula), case.frame)
    row = summary.checks.loc["rows beyond the quantile"]
    assert (row["statistic"], row["passed"], bool(messages)) == (n_beyond, passed, warns)


def test_checks_survive_a_pickle_and_pooling():
    """Pooled, a check fails if it did in any data set."""
    faulty = _strained.floor(0)
    model = Debiased(formula=faulty.formula)
    failing, _ = summarise(model, faulty.frame)
    passing, _ = summarise(model, _strained.sound(0).frame)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(failing)).checks, failing.checks)
    assert sorted(failed(pool([failing, passing]))) == sorted(failed(failing))


def test_a_model_without_effects_has_no_checks():
    summary, _ = summarise(LaplaceQuantileRegressor(formula="y ~ x"), _strained.sound(0).frame)
    assert summary.checks.empty
    assert list(summary.checks) == ["statistic", "p_value", "passed", "advice"]
