import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import Model, coefs, every_model, grouped_models, load

from benchmarks import intervals, workloads
from lqreg import (
    CountQuantileRegressor,
    LaplaceQuantileRegressor,
    MultiQuantileRegressor,
    QuantileMixedRegressor,
)
from lqreg.datasets import make_clustered, make_latent
from lqreg.exceptions import DegenerateFitWarning
from lqreg.inference import likelihood_ratio_test
from lqreg.model_selection import InformationCriterionSearch

QUICK = {"n_resamples": 12, "random_state": 0}


@pytest.mark.parametrize("method", ["sandwich", "nid", "bootstrap"])
def test_independent_errors_match_the_theory(method):
    data = workloads.independent(20_000, 2)
    X, y = workloads.covariates(data), data["y"]
    summary = LaplaceQuantileRegressor(0.75).fit(X, y).summary(X, y, method=method, random_state=0)
    expected = np.sqrt(0.75 * 0.25 / 20_000) / stats.t(3).pdf(stats.t(3).ppf(0.75))
    assert_allclose(summary.table["std_error"][:3], expected, rtol=0.17)


def test_slope_intervals_cover():
    outcomes = pd.DataFrame(
        intervals.one_data_set(50, "chi2", 0.9, "sandwich", seed) for seed in range(500, 700)
    )
    assert outcomes.mean().between(0.91, 0.99).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"distribution": "laplace"},
        {"random_effects": ["intercept", "x0"], "covariance": "full"},
        {"random_effects": ["on"]},
    ],
)
def test_mixed_sandwich_agrees_with_the_bootstrap(options):
    data = make_clustered(300, 6, random_std=(1.5, 0.7), random_state=0)
    X, y, groups = data[["x0", "x1"]].assign(on=data["time"] > 2), data["y"], data["id"]
    model = QuantileMixedRegressor(0.7, **options).fit(X, y, groups=groups)
    sandwich, boot = (
        model.summary(X, y, groups=groups, method=method, n_resamples=120, random_state=0)
        for method in ("auto", "bootstrap")
    )
    assert sandwich.method == "sandwich"
    assert len(boot.table) == model.n_parameters_
    assert_allclose(sandwich.table["std_error"], boot.table["std_error"], rtol=0.27)


@pytest.mark.parametrize(
    "model", [LaplaceQuantileRegressor(), CountQuantileRegressor(n_jitters=10, random_state=0)]
)
def test_copies_of_a_row_in_one_cluster_add_nothing(model):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 1))
    y = rng.poisson(np.exp(2 + 0.3 * X[:, 0]))
    once = model.fit(X, y).summary(X, y).table["std_error"]
    X, y, groups = np.repeat(X, 4, axis=0), np.repeat(y, 4), np.repeat(np.arange(600), 4)
    assert_allclose(model.fit(X, y).summary(X, y, groups=groups).table["std_error"], once, rtol=0.2)


@every_model
def test_a_replicate_is_the_fit_to_the_resample_with_the_weights(kind):
    X, y, groups = kind.data(80)
    weights = np.random.default_rng(1).choice([0.2, 1.5], len(y))
    model = kind.fit(X, y, groups, sample_weight=weights)
    summary = model.summary(X, y, groups=groups, sample_weight=weights, method="bootstrap", **QUICK)
    drawn = np.random.default_rng([0, 3]).integers(80, size=80)
    rows = (6 * drawn[:, None] + np.arange(6)).ravel()
    refit = kind.fit(
        X.iloc[rows], y.iloc[rows], np.repeat(np.arange(80), 6), sample_weight=weights[rows]
    )
    assert_allclose(
        summary.replicates.iloc[3, :3],
        coefs(refit),
        atol=0.1 if kind.name in ("counts", "mixture") else 1e-3,
    )
    assert_allclose(summary.cov, summary.replicates.cov(), atol=1e-12)


def test_mixture_bootstrap_keeps_its_labels_and_covers_every_parameter():
    # The classes are sorted by an intercept that they share, so only matching keeps them apart.
    data = make_latent(150, 6, state_intercepts=(0, 0), random_state=0)
    X, y = data[["x0", "x1"]], data["y"]
    model = Model("mixture").fit(X, y, data["id"], m=1, constant_effects=["intercept", "x0"])
    table = model.summary(X, y, groups=data["id"], n_resamples=40, random_state=0).table
    assert (
        table.loc[["x0[class 0]", "x0[class 1]", "class_prob[0]", "scale"], "std_error"]
        .between(0.005, 0.12)
        .all()
    )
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

    def results(n_jobs):
        model = kind.fit(
            X,
            y,
            groups,
            n_jobs=n_jobs,
            **({"n_init": 4, "random_state": 0} if name == "mixture" else {}),
        )
        found = model.summary(
            X, y, groups=groups, method="bootstrap", n_jobs=n_jobs, **QUICK
        ).replicates
        if name != "mixed":
            return found.to_numpy()
        search = InformationCriterionSearch(
            model, {"distribution": ["normal", "laplace"]}, n_jobs=n_jobs
        )
        return np.r_[found.to_numpy().ravel(), search.fit(X, y, groups=groups).results_["bic"]]

    def tasks_done():
        return sum(dask_client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    alone, before = results(1), tasks_done()
    assert_array_equal(results(2), alone)
    with joblib.parallel_config(backend="dask"):
        assert_array_equal(results(None), alone)
    assert tasks_done() > before


@every_model
def test_other_data_are_refused(kind):
    X, y, groups = kind.data()
    model = kind.fit(X, y, groups)
    others = [
        (X[6:], y[6:], {"groups": groups[6:]}),
        (X, y.mask(y.index == 3, y + 2), {"groups": groups}),
        (X.assign(x0=-X["x0"]), y, {"groups": groups}),
        (X, y, {"groups": groups, "sample_weight": 1 + X.index % 2}),
    ]
    others += [(X, y, {"groups": X.index % 40}), (X, y, {})] * kind.grouped
    for *data, given in others:
        with pytest.raises(ValueError, match="same data as the fit"):
            model.summary(*data, **given)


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


@pytest.fixture(scope="module")
def growth():
    data = load("orthodont")
    model = QuantileMixedRegressor(formula="age * Sex", group_col="Subject").fit(
        data, data["distance"]
    )
    return (
        data,
        model,
        model.summary(data, data["distance"], method="bootstrap", n_resamples=50, random_state=0),
    )


def test_table_contrasts_and_tests(growth):
    _, _, summary = growth
    table, names = summary.table, ["age", "age:Sex[T.Male]"]
    assert list(table) == ["estimate", "std_error", "lower", "upper", "p_value"]
    assert_allclose(
        table["upper"][:4], (table["estimate"] + stats.t(26).ppf(0.975) * table["std_error"])[:4]
    )
    boys = summary.contrast(dict.fromkeys(names, 1))
    assert list(boys.index) == ["age + age:Sex[T.Male]"]
    assert_allclose(boys["std_error"], summary.replicates[names].sum(axis=1).std())
    assert_allclose(summary.contrast([[0, 1, 0, 1]]), boys)
    assert_allclose(summary.wald_test("age").p_value, table.loc["age", "p_value"])
    values = table.loc[names, "estimate"] - 0.3
    assert_allclose(
        summary.wald_test(names, 0.3)[:2],
        [values @ np.linalg.solve(summary.cov.loc[names, names], values), 2],
    )
    with pytest.raises(ValueError, match="Did you mean 'age'"):
        summary.contrast({"Age": 1})


def test_percentile_intervals(growth):
    data, model, _ = growth
    summary = model.summary(data, data["distance"], interval="percentile", confidence=0.8, **QUICK)
    assert_allclose(summary.table[["lower", "upper"]], summary.replicates.quantile([0.1, 0.9]).T)


def test_report(growth):
    text = repr(pickle.loads(pickle.dumps(growth[2])))
    for part in [
        "108 rows in 27 groups",
        "AIC",
        "BIC",
        "ICC",
        "residual",
        "var(intercept)",
        "Converged",
        "working",
    ]:
        assert part in text


def test_likelihood_ratio(growth):
    data, model, summary = growth
    null = QuantileMixedRegressor(formula="1", group_col="Subject").fit(data, data["distance"])
    test = likelihood_ratio_test(null, model)
    gain = 2 * (model.log_likelihood_ - null.log_likelihood_)
    assert_allclose(test, [gain, 3, stats.chi2(3).sf(gain)])
    assert_allclose(summary.null_test[:2], test[:2], atol=0.01)
    with pytest.raises(ValueError, match="smaller one first"):
        likelihood_ratio_test(model, null)


@every_model
@pytest.mark.parametrize("level", ["fixed", "conditional"])
def test_bands_are_centred_on_the_predictions(kind, level):
    X, y, groups = kind.data()
    model = kind.fit(X, y, groups)
    summary, later = model.summary(X, y, groups=groups, **QUICK), groups + 20
    band = summary.predict_interval(X, kind=level, **kind.given(later))
    assert_allclose(
        band["estimate"],
        model.predict(X, **({"groups": later, "kind": level} if kind.grouped else {})),
    )
    assert band["estimate"].between(band["lower"], band["upper"]).all()
    if level == "fixed":
        design = np.c_[np.ones(len(X)), X]
        assert_allclose(
            band["std_error"] ** 2, (design @ summary.cov.to_numpy()[:3, :3] * design).sum(axis=1)
        )


def test_conditional_bands_cover_the_groups_own_medians():
    rng = np.random.default_rng(0)
    groups, X = np.repeat(np.arange(400), 8), rng.normal(size=(3_200, 1))
    truth = X[:, 0] + 2 * rng.normal(size=400)[groups]
    y = truth + rng.laplace(size=3_200)
    summary = QuantileMixedRegressor().fit(X, y, groups=groups).summary(X, y, groups=groups)
    band = summary.predict_interval(X, groups=groups, kind="conditional")
    assert 0.92 < ((band["lower"] < truth) & (truth < band["upper"])).mean() < 0.995


@pytest.mark.parametrize("method", ["auto", "sandwich"])
def test_differences_between_quantiles(method):
    data = load("engel")
    X, y = data[["income"]], data["foodexp"]
    multi = MultiQuantileRegressor(LaplaceQuantileRegressor(), [0.25, 0.27, 0.75]).fit(X, y)
    summary = multi.summary(X, y, method=method, random_state=0)
    alone = multi.estimators_[2].summary(X, y, method=summary.method, random_state=0)
    assert_allclose(summary.table.loc[0.75], alone.table)
    assert_allclose(summary.predict_interval(X)[0.75], alone.predict_interval(X))
    assert summary.wald_test({(0.75, "income"): 1, (0.25, "income"): -1}).p_value < 0.02
    # Near quantiles move together, which only joint inference can see.
    near = summary.contrast({(0.27, "income"): 1, (0.25, "income"): -1})
    assert near["std_error"].item() < 0.6 * summary.table.loc[(0.25, "income"), "std_error"]


@grouped_models
def test_many_quantiles_of_grouped_models(kind):
    X, y, groups = kind.data()
    multi = MultiQuantileRegressor(kind.new(), [0.4, 0.6]).fit(X, y, groups=groups)
    summary = multi.summary(X, y, groups=groups, **QUICK)
    assert_allclose(
        summary.replicates[0.6],
        multi.estimators_[1].summary(X, y, groups=groups, method="bootstrap", **QUICK).replicates,
    )
    assert "quantiles 0.4, 0.6" in repr(summary)


@every_model
def test_names_stay_text_in_html(kind):
    X, y, groups = kind.data()
    X.columns = ["<b>a & $b$", "scale"]
    summary = kind.fit(X, y, groups).summary(X, y, groups=groups, **QUICK)
    html = summary._repr_html_()
    assert "&lt;b&gt;a &amp; " in html
    assert "<b>" not in html
    assert "$b$" not in html
    assert summary.table.index.is_unique


@pytest.mark.parametrize("name", ["linear", "mixed"])
def test_a_coefficient_that_one_group_decides(name):
    X, y, groups = Model(name).data()
    X["rare"] = groups == 3
    with pytest.warns(DegenerateFitWarning, match=r"\['rare'\] rest on one of the groups"):
        Model(name).fit(X, y, groups).summary(X, y, groups=groups)


@pytest.mark.parametrize(
    ("names", "value", "message"),
    [
        ("age", [1, 2], "plain list"),
        ("age", pd.Series({"age": 1}), "plain list"),
        (["age", "age"], [0, 5], "contradict"),
    ],
)
def test_bad_hypotheses(growth, names, value, message):
    with pytest.raises(ValueError, match=message):
        growth[2].wald_test(names, value)
