"""Joint tests and cautions when there are few groups."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import every_model

from lqreg import (
    AdditiveQuantileRegressor,
    CensoredQuantileRegressor,
    DebiasedQuantileMixedRegressor,
    LaplaceQuantileRegressor,
    MultiQuantileRegressor,
    QuantileMixedRegressor,
)
from lqreg.exceptions import DegenerateFitWarning
from lqreg.inference import pool
from lqreg.inference._tests import JointTest

GROUP_SIZE = 10
QUANTILES = [0.25, 0.5, 0.75]
SLOPES = ["x", "z", "w"]


def null_factor(n_groups, seed=0):
    """A factor f of five levels between the groups, which has no effect. Nor have z and w."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(n_groups), GROUP_SIZE)
    data = pd.DataFrame(rng.normal(size=(len(ids), 3)), columns=SLOPES)
    y = data["x"] + rng.normal(size=n_groups)[ids] + rng.normal(size=len(ids))
    return data.assign(id=ids, f=pd.Categorical(ids % 5), y=y)


def clustered_summary(data, **options):
    model = LaplaceQuantileRegressor(formula="y ~ x + z + w").fit(data)
    return model.summary(data, groups=data["id"], random_state=0, **options)


def summary_of_quartiles(data):
    model = DebiasedQuantileMixedRegressor(formula="y ~ f + x + (1 | id)")
    return MultiQuantileRegressor(model, QUANTILES).fit(data).summary(data)


def cautions_of(make_summary):
    """The messages of the warnings that a call gives, and its report on one line."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        summary = make_summary()
    return [str(warning.message) for warning in caught], " ".join(repr(summary).split())


def test_the_p_values_of_a_normal_mean_are_uniform():
    """For the mean of 12 normal vectors of 8 entries, Hotelling's distribution is exact."""
    samples = np.random.default_rng(0).normal(size=(2_000, 12, 8))
    p_values = []
    for sample in samples:
        mean = sample.mean(axis=0)
        statistic = 12 * mean @ np.linalg.solve(np.cov(sample.T), mean)
        p_values.append(JointTest(statistic, 8, error_df=11, covariance_df=11).p_value())
    assert stats.kstest(p_values, "uniform").statistic < 0.04  # its 0.3% critical value


@pytest.mark.parametrize(("n_groups", "n_resamples", "df"), [(12, 40, 11), (40, 12, 11)])
def test_a_bootstrap_test_is_hotellings_on_the_fewer_of_groups_and_resamples(
    n_groups, n_resamples, df
):
    summary = clustered_summary(null_factor(n_groups), method="bootstrap", n_resamples=n_resamples)
    distances = summary.table.loc[SLOPES, "estimate"] - [1, 0, 0]
    t_squared = distances @ np.linalg.solve(summary.replicates[SLOPES].cov(), distances)
    # The reference is F(3, c ν). Uneven groups leave ν a little below their number less one.
    c = (df - 2) / df
    error_df = min(summary.df[SLOPES].mean(), df)
    p_value = stats.f.sf(c * t_squared / 3, 3, c * error_df)
    assert_allclose(summary.wald_test(SLOPES, [1, 0, 0]), [t_squared, 3, p_value])
    # A single hypothesis is still the table's t test.
    assert_allclose(summary.wald_test("z").p_value, summary.table.loc["z", "p_value"])


def test_a_sandwich_test_by_hand_and_after_a_pickle():
    """Three hypotheses on the 14 degrees of freedom of 15 groups keep the share 12 / 14."""
    summary = clustered_summary(null_factor(15))
    test = pickle.loads(pickle.dumps(summary)).wald_test(SLOPES, [1, 0, 0])
    share = 12 / 14
    expected = stats.f.sf(share * test.statistic / 3, 3, share * summary.df[SLOPES].mean())
    assert_allclose(test.p_value, expected)


@pytest.mark.filterwarnings("ignore::lqreg.exceptions.DegenerateFitWarning")
def test_a_null_factor_is_rarely_rejected_across_quantiles():
    """Without the correction, these tests of 12 hypotheses reject over half of the time."""
    tests = [summary_of_quartiles(null_factor(20, seed)).term_tests() for seed in range(30)]
    p_values = np.array([table.loc["f", "p_value"] for table in tests])
    assert np.count_nonzero(p_values < 0.05) <= 5  # a true 5% test passes that 997 times in 1,000
    assert np.median(p_values) < 0.7


@pytest.mark.filterwarnings("ignore::lqreg.exceptions.DegenerateFitWarning")
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (AdditiveQuantileRegressor(formula="y ~ f + s(x) + (1 | id)"), "sandwich"),
        (QuantileMixedRegressor(formula="y ~ f + x + (1 | id)"), "bootstrap"),
    ],
)
def test_a_contrast_of_two_levels_rests_on_their_groups_alone(model, method):
    """Each level has four of the 20 groups, so two have eight, which leave 7 degrees of freedom."""
    data = null_factor(20)
    options = {"method": method, "n_resamples": 10, "random_state": 0}
    alone = model.fit(data).summary(data, **options)
    assert alone.df["f[T.1]"] == pytest.approx(7, abs=0.1)
    assert alone.df["x"] > 12

    fits = MultiQuantileRegressor(model, [0.4, 0.6]).fit(data)
    assert fits.summary(data, **options).df[0.4, "f[T.1]"] == pytest.approx(7, abs=0.1)


def test_the_mixed_models_sandwich_has_no_more_than_those_groups_leave():
    data = null_factor(20)
    summary = QuantileMixedRegressor(formula="y ~ f + x + (1 | id)").fit(data).summary(data)
    assert summary.df.filter(like="f[").max() == pytest.approx(7, abs=0.1)


@pytest.mark.filterwarnings("ignore:.*rest on one of the groups")
@pytest.mark.parametrize("pooled", [False, True])
def test_more_hypotheses_than_the_groups_allow_are_refused(pooled):
    """Pooling stacks the imputations' covariances, so it is not their rank that refuses."""
    summary = summary_of_quartiles(null_factor(12))
    if pooled:
        summary = pool([summary, summary_of_quartiles(null_factor(12, seed=1))])
    with pytest.raises(ValueError, match=r"too few groups.*11 degree.*12 hypotheses"):
        summary.wald_test("f")
    with pytest.warns(DegenerateFitWarning, match=r"\['f'\] cannot be tested.*too few groups"):
        assert summary.term_tests()["df"].to_dict() == {"f": 0, "x": 3}


def test_a_bootstrap_needs_enough_groups_and_enough_resamples():
    """The replicates of many quantiles have full rank, however few the groups are."""
    data = null_factor(10)
    model = LaplaceQuantileRegressor(formula="y ~ x + z + w")
    fits = MultiQuantileRegressor(model, [0.2, 0.4, 0.6, 0.8]).fit(data)
    summary = fits.summary(data, groups=data["id"], n_resamples=30, random_state=0)
    with pytest.raises(ValueError, match="too few groups"):
        summary.wald_test(SLOPES)
    with pytest.raises(ValueError, match="too few resamples"):
        clustered_summary(data, method="bootstrap", n_resamples=3).wald_test(SLOPES)


@every_model
@pytest.mark.parametrize("method", ["auto", "bootstrap"])
@pytest.mark.parametrize("n_groups", [9, 10])
def test_fewer_than_ten_groups_get_a_caution(kind, method, n_groups):
    X, y, groups = kind.data(n_groups)
    with warnings.catch_warnings(action="ignore"):
        model = kind.fit(X, y, groups)
    options = {"groups": groups, "method": method, "n_resamples": 5, "random_state": 0}
    messages, report = cautions_of(lambda: model.summary(X, y, **options, **kind.flag(groups)))
    caution = f"only {n_groups} groups"
    assert any(caution in message for message in messages) == (n_groups < 10)
    assert (caution in report) == (n_groups < 10)


@pytest.mark.parametrize(
    "model",
    [
        CensoredQuantileRegressor(formula="y ~ x", observed_col="seen"),
        MultiQuantileRegressor(LaplaceQuantileRegressor(formula="y ~ x"), QUANTILES),
    ],
    ids=["censored", "several quantiles"],
)
def test_two_clusters_get_one_caution(model):
    data = null_factor(20).eval("seen = z < 1")
    options = {"groups": data["id"] % 2, "n_resamples": 5, "random_state": 0}
    messages, _ = cautions_of(lambda: model.fit(data).summary(data, **options))
    assert sum("only 2 groups" in message for message in messages) == 1


def test_a_crossed_factor_of_few_levels_gets_the_caution():
    data = null_factor(20).assign(rater=np.arange(200) % 4)
    data["y"] += data["rater"]
    model = QuantileMixedRegressor(formula="y ~ x + (1 | id) + (1 | rater)").fit(data)
    with pytest.warns(DegenerateFitWarning, match="only 4 groups"):
        model.summary(data)


def test_the_bootstrap_counts_only_the_groups_that_bear_on_a_coefficient():
    """Each of five levels has four groups. The intercept rests on 4 of them, a contrast on 8."""
    ids = np.repeat(np.arange(20), 5)
    data = pd.DataFrame({"id": ids, "f": pd.Categorical(ids % 5)})
    data["y"] = np.random.default_rng(0).normal(size=len(ids))
    model = LaplaceQuantileRegressor(formula="y ~ f").fit(data)
    options = {"method": "bootstrap", "n_resamples": 5, "random_state": 0}
    with pytest.warns(DegenerateFitWarning, match="a column was lost"):  # as so few may well be
        summary = model.summary(data, groups="id", **options)
    assert_allclose(summary.df, [3, 7, 7, 7, 7, 19])
