"""The bootstrap."""

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from support import Model, coefs, every_model

from lqreg import CountQuantileRegressor, QuantileMixedRegressor
from lqreg.datasets import make_latent
from lqreg.exceptions import DegenerateFitWarning
from lqreg.model_selection import InformationCriterionSearch

QUICK = {"n_resamples": 12, "random_state": 0}
THIRTY = {"method": "bootstrap", "n_resamples": 30, "random_state": 0}


def drawn_groups(number, n_groups):
    """Those of one resample, which has its own stream of the seed 0."""
    return np.random.default_rng([0, number]).integers(n_groups, size=n_groups)


@every_model
def test_a_replicate_is_the_fit_to_the_resample_with_the_weights(kind):
    X, y, groups = kind.data(80)
    weights = np.random.default_rng(1).choice([0.2, 1.5], len(y))
    model = kind.fit(X, y, groups, sample_weight=weights)
    summary = kind.summary(model, X, y, groups, sample_weight=weights, method="bootstrap", **QUICK)

    # Each group has six rows in a run, and each copy of a group is a new one.
    rows = (6 * drawn_groups(3, 80)[:, None] + np.arange(6)).ravel()
    new_groups = np.repeat(np.arange(80), 6)
    given = kind.given(new_groups) | kind.flag(groups.iloc[rows])
    refit = kind.new().fit(X.iloc[rows], y.iloc[rows], sample_weight=weights[rows], **given)
    # These three draw noise, choose a smoothing or pick a start anew.
    tolerance = 0.1 if kind.name in ("counts", "additive", "mixture") else 1e-3
    assert_allclose(summary.replicates.iloc[3, :3], coefs(refit), atol=tolerance)
    assert_allclose(summary.cov, summary.replicates.cov(), atol=1e-12)


def test_a_mixtures_bootstrap_keeps_its_labels():
    """The classes are sorted by an intercept that they share, so only matching keeps them apart."""
    data = make_latent(150, 6, state_intercepts=(0, 0), random_state=0)
    X, y, groups = data[["x0", "x1"]], data["y"], data["id"]
    model = Model("mixture").fit(X, y, groups, m=1, constant_effects=["intercept", "x0"])
    table = model.summary(X, y, groups=groups, n_resamples=40, random_state=0).table
    errors = table.loc[["x0[class 0]", "x0[class 1]", "class_prob[0]", "scale"], "std_error"]
    assert errors.between(0.005, 0.12).all()


def test_a_mixtures_bootstrap_covers_the_parameters_of_its_states():
    X, y, groups = Model("mixture").data()
    table = Model("mixture").fit(X, y, groups).summary(X, y, groups=groups, **QUICK).table
    assert {"intercept[state 1]", "initial_prob[0]", "transition[1, 0]"} <= set(table.index)


@pytest.fixture(scope="module")
def dask_client():
    cluster = LocalCluster(
        host="127.0.0.1", n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster) as client:
        yield client


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
@pytest.mark.parametrize("name", ["counts", "mixed", "mixture"])
def test_same_results_on_any_back_end(name, dask_client):
    kind = Model(name)
    X, y, groups = kind.data()

    starts = {"n_init": 4, "random_state": 0} if name == "mixture" else {}

    def results(n_jobs):
        """The replicates; for the mixed model, a search's criteria too."""
        model = kind.fit(X, y, groups, n_jobs=n_jobs, **starts)
        summary = model.summary(X, y, groups=groups, method="bootstrap", n_jobs=n_jobs, **QUICK)
        replicates = summary.replicates.to_numpy().ravel()
        if name != "mixed":
            return replicates
        grid = {"distribution": ["normal", "laplace"]}
        search = InformationCriterionSearch(model, grid, n_jobs=n_jobs).fit(X, y, groups=groups)
        return np.r_[replicates, search.results_["bic"]]

    def tasks_done():
        return sum(dask_client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    alone = results(1)
    before = tasks_done()
    assert_array_equal(results(2), alone)
    with joblib.parallel_config(backend="dask"):
        assert_array_equal(results(None), alone)
    assert tasks_done() > before  # so the cluster really did the work


@pytest.mark.parametrize(
    ("name", "options"), [("linear", {"alpha": 0.01}), ("mixed", {"nK": 3}), ("mixture", {})]
)
def test_auto_takes_the_bootstrap_where_no_sandwich_holds(name, options, capsys):
    X, y, groups = Model(name).data()
    model = Model(name).fit(X, y, groups, **options)
    assert model.summary(X, y, groups=groups, verbose=True, **QUICK).method == "bootstrap"
    assert "12/12" in capsys.readouterr().err
    with pytest.raises(ValueError, match="not valid here"):
        model.summary(X, y, groups=groups, method="sandwich")


def test_the_bootstrap_of_counts_agrees_with_their_sandwich():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 2))
    y = rng.poisson(np.exp(1.5 + 0.3 * X[:, 0]))
    model = CountQuantileRegressor(0.6, n_jitters=10, random_state=0).fit(X, y)
    sandwich = model.summary(X, y, method="sandwich")
    bootstrap = model.summary(X, y, method="bootstrap", random_state=0)
    assert_allclose(bootstrap.table["std_error"], sandwich.table["std_error"], rtol=0.25)


@every_model
@pytest.mark.parametrize("rare", ["a dummy", "the reference"])
def test_a_resample_that_loses_a_column_serves_the_other_coefficients(kind, rare):
    """Without group 3, its dummy is all zero, and the dummy of all others equals the intercept."""
    X, y, groups = kind.data()
    X["rare"] = groups == 3 if rare == "a dummy" else groups != 3
    model = kind.fit(X, y, groups)
    with pytest.warns(DegenerateFitWarning, match=r"In \d+ of 30 bootstrap resamples a column was"):
        summary = kind.summary(model, X, y, groups, **THIRTY)
    replicates = summary.replicates

    lacks_group = np.array([3 not in drawn_groups(number, 40) for number in range(30)])
    assert_array_equal(replicates["rare"].isna(), lacks_group)
    assert_array_equal(replicates["intercept"].isna(), lacks_group & (rare == "the reference"))
    assert replicates[["x0", "x1"]].notna().all(axis=None)
    assert f"In {lacks_group.sum()} of 30" in repr(summary)

    # pandas skips what is missing, as the errors should.
    assert_allclose(summary.table["std_error"], replicates.std())
    sums = replicates["x0"] + replicates["rare"]
    assert_allclose(summary.contrast({"x0": 1, "rare": 1})["std_error"], sums.std())

    # A joint test takes only the resamples that have all its coefficients.
    covariance = replicates[["x0", "rare"]].dropna().cov()
    estimates = summary.table.loc[["x0", "rare"], "estimate"]
    statistic = estimates @ np.linalg.solve(covariance, estimates)
    assert_allclose(summary.wald_test(["x0", "rare"]).statistic, statistic)


@pytest.mark.filterwarnings("ignore::lqreg.exceptions.DegenerateFitWarning")
@pytest.mark.parametrize("name", ["linear", "mixed"])
def test_a_replicate_that_lost_a_column_is_the_fit_without_it(name):
    X, y, groups = Model(name).data()
    options = {"groups": groups, "method": "bootstrap", **QUICK}
    wide = X.assign(rare=groups != 3)
    with_it = Model(name).fit(wide, y, groups, 0.43).summary(wide, y, **options).replicates
    without = Model(name).fit(X, y, groups, 0.43).summary(X, y, **options).replicates
    is_lost = with_it["rare"].isna()
    assert is_lost.any()
    shared = ["x0", "x1", "scale"]
    assert_allclose(with_it.loc[is_lost, shared], without.loc[is_lost, shared], atol=1e-3)


def test_resamples_that_fail_are_counted():
    """A random slope lives in one group, which about 36% of the resamples lack."""
    X, y, groups = Model("mixed").data()
    X["rare"] = (groups == 3) * X["x0"]
    model = QuantileMixedRegressor(formula="x0", random_effects=["intercept", "rare"])
    model.fit(X, y, groups=groups)
    with pytest.warns(DegenerateFitWarning, match="resamples failed.*random effect was lost"):
        summary = model.summary(X, y, groups=groups, **THIRTY)
    assert 5 < summary.n_failed < 20
    assert summary.n_failed + len(summary.replicates) == 30
    assert f"{summary.n_failed} more failed" in " ".join(repr(summary).split())
