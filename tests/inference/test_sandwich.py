"""Standard errors without resampling."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import Model, inverted_cdf

from lqreg import CountQuantileRegressor, LaplaceQuantileRegressor, QuantileMixedRegressor
from lqreg.datasets import _workloads as workloads
from lqreg.datasets import make_clustered
from lqreg.exceptions import DegenerateFitWarning


@pytest.mark.parametrize("method", ["sandwich", "nid", "bootstrap"])
def test_independent_errors_match_the_theory(method):
    """For standard columns, each error is sqrt(τ (1 - τ) / n) over the density at the quantile."""
    data = workloads.independent(20_000, 2)
    X, y = workloads.covariates(data), data["y"]
    summary = LaplaceQuantileRegressor(0.75).fit(X, y).summary(X, y, method=method, random_state=0)
    density = stats.t(3).pdf(stats.t(3).ppf(0.75))
    expected = np.sqrt(0.75 * 0.25 / 20_000) / density
    assert_allclose(summary.table["std_error"][:3], expected, rtol=0.17)


def test_slope_intervals_cover():
    """Those of the mixed model, and the cluster-robust ones, hold the true slope of 2."""
    covered = []
    for seed in range(500, 700):
        data = workloads.groups_of_five(50, stats.chi2(2), seed)
        X = data[["x0"]]
        mixed = QuantileMixedRegressor(0.9).fit(X, data["y"], groups=data["id"])
        independent = LaplaceQuantileRegressor(0.9).fit(X, data["y"])
        slopes = [
            model.summary(X, data["y"], groups=data["id"], method="sandwich").table.loc["x0"]
            for model in (mixed, independent)
        ]
        covered.append([slope["lower"] <= 2 <= slope["upper"] for slope in slopes])
    assert pd.DataFrame(covered).mean().between(0.91, 0.99).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"distribution": "laplace"},
        {"random_effects": ["intercept", "x0"], "covariance": "full"},
        {"random_effects": ["on"]},
    ],
)
@pytest.mark.filterwarnings("ignore:The spread of y changes")  # it does, if an effect is left out
def test_mixed_sandwich_agrees_with_the_bootstrap(options):
    data = make_clustered(300, 6, random_std=(1.5, 0.7), random_state=0)
    X = data[["x0", "x1"]].assign(on=data["time"] > 2)
    y, groups = data["y"], data["id"]
    model = QuantileMixedRegressor(0.7, **options).fit(X, y, groups=groups)
    sandwich = model.summary(X, y, groups=groups)
    bootstrap = model.summary(
        X, y, groups=groups, method="bootstrap", n_resamples=120, random_state=0
    )
    assert sandwich.method == "sandwich"
    assert len(bootstrap.table) == model.n_parameters_
    assert_allclose(sandwich.table["std_error"], bootstrap.table["std_error"], rtol=0.27)


@pytest.mark.parametrize(
    "model", [LaplaceQuantileRegressor(), CountQuantileRegressor(n_jitters=10, random_state=0)]
)
def test_copies_of_a_row_in_one_cluster_add_nothing(model):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 1))
    y = rng.poisson(np.exp(2 + 0.3 * X[:, 0]))
    once = model.fit(X, y).summary(X, y).table["std_error"]
    groups = np.repeat(np.arange(600), 4)
    X, y = X[groups], y[groups]
    copied = model.fit(X, y).summary(X, y, groups=groups).table["std_error"]
    assert_allclose(copied, once, rtol=0.2)


@pytest.mark.parametrize("name", ["linear", "mixed"])
def test_a_coefficient_that_one_group_decides_gets_a_caution(name):
    X, y, groups = Model(name).data()
    X["rare"] = groups == 3
    with pytest.warns(DegenerateFitWarning, match=r"\['rare'\] rest on one of the groups"):
        Model(name).fit(X, y, groups).summary(X, y, groups=groups)


@pytest.mark.filterwarnings("ignore::lqreg.exceptions.DegenerateFitWarning")
@pytest.mark.parametrize("seed", [16, 54, 145, 220, 294])
def test_few_groups_give_no_absurd_errors(seed):
    """In these data sets the bread, if its blocks are joined as they are, is nearly singular."""
    X, y = workloads.ten_groups(seed)
    model = QuantileMixedRegressor(
        0.9, random_effects=["intercept", "t"], covariance="full", group_col="g"
    )
    errors = model.fit(X, y).summary(X, y).table["std_error"][:3]
    assert (errors < 2 * np.array([0.37, 0.0176, 0.114])).all()  # the estimates' deviations


def test_the_sandwich_of_a_median_by_hand():
    """With an intercept alone, every part of the cluster-robust error has a closed form."""
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(5), 41)
    y = rng.normal(size=5)[groups] + rng.normal(size=205)
    X = pd.DataFrame({"x": y * 0})
    model = LaplaceQuantileRegressor(formula="1").fit(X, y)
    with pytest.warns(DegenerateFitWarning, match="only 5 groups"):
        summary = model.summary(X, y, groups=groups)

    # The kernel, in which the row on the fit counts half.
    residuals = y - np.median(y)
    h = (1.96**2 * 1.5 * stats.norm.pdf(0) ** 2 / 205) ** (1 / 3)
    evidence = np.where(residuals == 0, 0.5, 1)
    ends = inverted_cdf(residuals, evidence, np.array([0.5 - h, 0.5 + h]))
    kernel = stats.norm(0, np.ptp(ends) / np.sqrt(12))

    # Each group's parts of the bread and of the meat.
    bread = np.bincount(groups, evidence * kernel.pdf(residuals))
    meat = np.bincount(groups, np.sign(residuals) / 2) ** 2
    assert_allclose(summary.table["std_error"].item(), np.sqrt(5 / 4 * meat.sum()) / bread.sum())

    # Satterthwaite's degrees of freedom, from how far each group moves the log of the error.
    moves = (meat / meat.sum() - 1 / 5) / 2 - (bread / bread.sum() - 1 / 5)
    assert_allclose(summary.df.item(), np.clip(1 / (2 * moves @ moves), 2, 4))


def test_degrees_of_freedom_are_those_of_the_errors_own_variation():
    """An error with ν degrees of freedom has a log whose variance is about 1 / 2ν."""
    X = pd.DataFrame({"x": np.zeros(400)})
    model = LaplaceQuantileRegressor(0.8, formula="1")
    responses = np.random.default_rng(0).normal(size=(300, 400))
    summaries = [model.fit(X, y).summary(X, y) for y in responses]
    variance = np.var([np.log(summary.table["std_error"].item()) for summary in summaries])
    typical_df = np.median([summary.df.item() for summary in summaries])
    assert_allclose(typical_df, 1 / (2 * variance), rtol=0.35)


def ratings(seed):
    """X, a y on a scale of seven points that depends on nothing, and groups of three."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"arm": rng.integers(2, size=300), "age": rng.normal(size=300)})
    return X, rng.choice(7, 300, p=[0.05, 0.1, 0.2, 0.25, 0.2, 0.1, 0.1]), np.arange(300) // 3


@pytest.mark.parametrize("tau", [0.35, 0.5, 0.8])
@pytest.mark.parametrize("columns", [["arm"], ["arm", "age"]])
@pytest.mark.parametrize("name", ["linear", "mixed"])
def test_whole_numbers_give_no_silent_false_significance(name, columns, tau):
    """A true 5% test rejects more than 5 times of 40 about once in 70."""
    n_silent = 0
    for seed in range(40):
        X, y, groups = ratings(seed)
        with warnings.catch_warnings(record=True, action="always") as caught:
            model = Model(name).fit(X[columns], y, groups, tau)
            summary = model.summary(X[columns], y, groups=groups)
        if summary.table.loc["arm", "p_value"] < 0.05 and not caught:
            n_silent += 1
    assert n_silent <= 5


@pytest.mark.parametrize("method", ["sandwich", "bootstrap"])
def test_ties_are_reported_with_their_remedy(method):
    X, y, _ = ratings(0)
    X, y = pd.concat([X] * 9), np.tile(y, 9)
    model = LaplaceQuantileRegressor(0.47).fit(X, y)
    with pytest.warns(DegenerateFitWarning) as caught:
        summary = model.summary(X, y, method=method, n_resamples=12, random_state=0)
    assert "CountQuantileRegressor" in str(caught[-1].message)
    assert "tied on the fit" in " ".join(repr(summary).split())
    errors = summary.table["std_error"]
    if method == "bootstrap":  # no resample moves the fit off the tie
        assert errors[:3].isna().all()
        assert not (summary.contrast("intercept")["p_value"] == 0).any()
    else:
        assert (errors > 0).all()

    # The warning's advice works.
    jittered = y + np.random.default_rng(0).uniform(-0.5, 0.5, len(y))
    assert model.fit(X, jittered).summary(X, jittered).table["p_value"].notna().all()


@pytest.mark.filterwarnings("ignore::lqreg.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("max_iter", [4, 5])
def test_a_fit_that_stopped_at_another_vertex_has_the_errors_of_the_optimum(max_iter):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(301, 3))
    y = rng.exponential(size=301)
    stopped = LaplaceQuantileRegressor(max_iter=max_iter).fit(X, y)
    finished = LaplaceQuantileRegressor().fit(X, y)
    assert not stopped.converged_
    expected = finished.summary(X, y).table["std_error"][:4]
    assert_allclose(stopped.summary(X, y).table["std_error"][:4], expected)
