"""Comparisons of each pair of a factor's levels."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lqreg import CountQuantileRegressor, LaplaceQuantileRegressor, MultiQuantileRegressor
from lqreg.inference import pool
from lqreg.inference._multiplicity import LargestT


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"arm": rng.choice(list("abcd"), 400), "x": rng.random(400)})
    frame["site"] = rng.choice(["north", "south"], 400)
    frame["y"] = frame["x"] * (frame["arm"] == "d") + rng.normal(size=400)
    return frame


def summarise(data, formula="y ~ arm * x"):
    return LaplaceQuantileRegressor(formula=formula).fit(data).summary(data)


@pytest.mark.parametrize(("n_levels", "df"), [(2, 7), (5, 4), (5, 60), (12, 30)])
def test_equal_independent_means_have_tukeys_studentised_range(n_levels, df):
    pairs = itertools.combinations(np.eye(n_levels), 2)
    law = LargestT(np.transpose([first - second for first, second in pairs]))
    t = np.array([0.5, 2, 3, 4])
    tukey = stats.studentized_range(n_levels, df)
    assert_allclose(law.tail(t, np.full(4, df)), tukey.sf(t * np.sqrt(2)), atol=1e-3)
    critical = law.critical_values(0.05, np.array([df]))
    assert_allclose(critical, tukey.isf(0.05) / np.sqrt(2), rtol=1e-3)


def test_each_pair_is_the_mean_difference_of_predictions(data):
    model = CountQuantileRegressor(0.7, formula="n ~ arm * x", n_jitters=4, random_state=0)
    counts = data.assign(n=np.round(np.exp(data["y"] / 2 + 2)))
    summary = model.fit(counts).summary(counts)
    pairs = summary.pairwise(counts, "arm", adjust=None)
    effects = summary.marginal_effects(counts, columns=["arm"])
    assert list(pairs.index[3:]) == ["arm[c - b]", "arm[d - b]", "arm[d - c]"]
    assert_allclose(pairs[:3], effects)
    from_first = effects["estimate"]
    assert_allclose(pairs.loc["arm[d - b]", "estimate"], from_first.iloc[2] - from_first.iloc[0])


def test_adjusted_p_values_match_a_simulation_of_the_largest_statistic(data):
    summary = summarise(data, "y ~ arm + x")
    pairs = summary.pairwise(data, "arm")
    rng = np.random.default_rng(0)
    of_levels = rng.multivariate_normal(np.zeros(3), summary.cov.iloc[1:4, 1:4], 200_000)
    of_levels = np.vstack([np.zeros(len(of_levels)), of_levels.T])
    differences = np.array([b - a for a, b in itertools.combinations(of_levels, 2)])
    largest = np.abs(differences / pairs[["std_error"]].to_numpy()).max(axis=0)

    for (name, row), (a, b) in zip(
        pairs.iterrows(), itertools.combinations("abcd", 2), strict=True
    ):
        # The pair's degrees of freedom are those that its own interval implies.
        alone = summary.pairwise(data, "arm", adjust=None).loc[name]
        candidates = np.arange(3, 400)
        critical = (alone["upper"] - alone["estimate"]) / alone["std_error"]
        df = candidates[np.argmin(np.abs(stats.t.ppf(0.975, candidates) - critical))]
        t = largest / np.sqrt(rng.chisquare(df, len(largest)) / df)
        assert name == f"arm[{b} - {a}]"
        assert abs(row["p_value"] - np.mean(t > abs(row["estimate"]) / row["std_error"])) < 0.005
        half_width = np.quantile(t, 0.95) * row["std_error"]
        assert_allclose(row["upper"] - row["estimate"], half_width, rtol=0.01)


def test_holms_steps(data):
    summary = summarise(data)
    unadjusted = summary.pairwise(data, "arm", adjust=None)["p_value"].sort_values()
    expected = (unadjusted * [6, 5, 4, 3, 2, 1]).cummax().clip(upper=1)
    holm = summary.pairwise(data, "arm", adjust="holm")
    assert_allclose(holm.loc[expected.index, "p_value"], expected)
    assert (holm["upper"] > summary.pairwise(data, "arm")["upper"]).all()


def test_two_levels_need_no_adjustment(data):
    summary = summarise(data, "y ~ site + x")
    effect = summary.marginal_effects(data, columns=["site"])
    assert_allclose(summary.pairwise(data, "site"), effect, rtol=1e-6)


def test_the_family_is_the_whole_table(data):
    """Subgroups widen the intervals where they have their own effects, and only there."""
    shared = summarise(data, "y ~ arm + site")
    by_site = shared.pairwise(data, "arm", by="site")
    assert_allclose(by_site.loc["north"], shared.pairwise(data, "arm"), atol=1e-3)

    separate = summarise(data, "y ~ arm * site")
    north_alone = separate.pairwise(data.query("site == 'north'"), "arm")
    north = separate.pairwise(data, "arm", by="site").loc["north"]
    assert_allclose(north["estimate"], north_alone["estimate"])
    # Šidák's formula for two independent families. These share their t's denominator.
    assert_allclose(north["p_value"], 1 - (1 - north_alone["p_value"]) ** 2, atol=0.04)


def test_several_quantiles_and_imputations(data):
    model = MultiQuantileRegressor(LaplaceQuantileRegressor(formula="y ~ arm"), [0.25, 0.75])
    imputed = [data.assign(y=data["y"] + shift * data["x"]) for shift in (0, 0.2)]
    pooled = pool(model.fit(frame).summary(frame, method="sandwich") for frame in imputed)
    pairs = pooled.pairwise(data, "arm")
    unadjusted = pooled.pairwise(data, "arm", adjust=None)
    assert pairs.index.names == ["quantile", "name"]
    assert_allclose(unadjusted.loc[0.75][:3], pooled.table.loc[0.75][1:])
    assert (pairs["upper"] > unadjusted["upper"]).all()
    assert (pairs["upper"] < pooled.pairwise(data, "arm", adjust="holm")["upper"]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"column": "x"}, "400 distinct"),
        ({"column": "site"}, "'site'"),
        ({"column": "arm", "adjust": "tukey"}, "single_step"),
    ],
)
def test_bad_arguments_are_refused(data, arguments, message):
    with pytest.raises(ValueError, match=message):
        summarise(data).pairwise(data, **arguments)
