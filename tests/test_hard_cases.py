"""Numbers on which other quantile and mixed-model tools fail."""

import _thread
import contextlib
import signal
import subprocess
import sys
import threading
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import MODELS, Model, coefs, every_model, grouped_models, loss, lp_loss

from lqreg import LaplaceQuantileRegressor, QuantileMixedRegressor, QuantileMixtureRegressor
from lqreg.datasets import _workloads as workloads
from lqreg.datasets import make_clustered, make_latent
from lqreg.datasets._workloads import covariates
from lqreg.exceptions import (
    AliasedColumnsWarning,
    ConvergenceWarning,
    DataWarning,
    DegenerateFitWarning,
)

continuous_models = pytest.mark.parametrize("kind", [MODELS[0], *MODELS[2:]], ids=repr)
likelihood_models = pytest.mark.parametrize(
    "kind", [kind for kind in MODELS if kind.has_likelihood or not kind.grouped], ids=repr
)
may_be_degenerate = pytest.mark.filterwarnings("ignore::lqreg.exceptions.DegenerateFitWarning")


def predictions(kind, model, X, groups):
    return model.predict(X, **kind.given(groups))


@continuous_models
@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e9)])
def test_units_of_the_response(kind, factor, shift):
    X, y, groups = kind.data()
    plain, moved = kind.fit(X, y, groups), kind.fit(X, y * factor + shift, groups)
    for name in ("coef_", "scale_" if kind.has_likelihood else "residual_std_"):
        assert_allclose(getattr(moved, name) / factor, getattr(plain, name), rtol=1e-6)
    assert_allclose(
        (predictions(kind, moved, X, groups) - shift) / factor,
        predictions(kind, plain, X, groups),
        atol=2e-5,
    )


@every_model
@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e9)])
def test_units_of_a_column(kind, factor, shift):
    X, y, groups = kind.data()
    other = X.assign(x0=X["x0"] * factor + shift)
    plain, moved = kind.fit(X, y, groups), kind.fit(other, y, groups)
    assert_allclose(moved.coef_ * [factor, 1], plain.coef_, rtol=1e-5)
    assert_allclose(
        predictions(kind, moved, other, groups), predictions(kind, plain, X, groups), atol=1e-4
    )
    bands = [
        model.summary(data, y, groups=groups, n_resamples=10, random_state=0).predict_interval(data)
        for model, data in [(plain, X), (moved, other)]
    ]
    assert_allclose(bands[1]["std_error"], bands[0]["std_error"], rtol=0.05)


@may_be_degenerate
@every_model
def test_aliased_columns(kind):
    X, y, groups = kind.data()
    X = X.assign(a=X.index % 3 == 0, b=X.index % 3 == 1)
    wide = X.assign(c=X.index % 3 == 2, again=2 * X["x1"], flat=7.0)
    with pytest.warns(AliasedColumnsWarning, match="'c', 'again', 'flat'"):
        model = kind.fit(wide, y, groups)
    assert_allclose(coefs(model), np.r_[coefs(kind.fit(X, y, groups)), 0, 0, 0], rtol=1e-7)
    summary = model.summary(wide, y, groups=groups, n_resamples=10, random_state=0)
    assert list(summary.table.index[summary.table["std_error"].isna()]) == ["c", "again", "flat"]
    assert "aliased" in repr(summary)


@may_be_degenerate
@every_model
def test_more_columns_than_rows(kind):
    _, y, groups = kind.data(4, 3)
    X = np.random.default_rng(0).normal(size=(12, 30))
    with pytest.warns(AliasedColumnsWarning):
        model = kind.fit(X, y, groups)
    assert not model.coef_[11:].any()
    assert_allclose(predictions(kind, model, X, groups), y, atol=1e-8)


@may_be_degenerate
@every_model
@pytest.mark.parametrize("n_groups", [20, 1_500])
def test_few_distinct_values(kind, n_groups):
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(n_groups), 6)
    X = rng.integers(2, size=(len(groups), 2))
    y = X[:, 0] + rng.integers(5, size=len(groups)) + 2 * rng.integers(3, size=n_groups)[groups]
    first, second = kind.fit(X, y, groups), kind.fit(X, y, groups)
    assert first.converged_
    assert_array_equal(coefs(first), coefs(second))


def test_a_level_optimum_is_the_same_in_any_order():
    X, y = np.repeat([0.0, 1], 4)[:, None], np.array([1, 2, 3, 4, 10, 20, 30, 40.0])
    orders = [np.random.default_rng(seed).permutation(8) for seed in range(10)]
    assert (
        len({tuple(coefs(LaplaceQuantileRegressor().fit(X[o], y[o])).round(9)) for o in orders})
        == 1
    )


@may_be_degenerate
@every_model
@pytest.mark.parametrize("slope", [0, 2])
def test_a_perfect_fit(kind, slope):
    X, _, groups = kind.data()
    X = 1.0 * (X > 0)
    y = 3 + slope * X["x0"]
    model = kind.fit(X, y, groups)
    assert np.isfinite(np.r_[coefs(model), getattr(model, "log_likelihood_", 0)]).all()
    assert_allclose(predictions(kind, model, X, groups), y, atol=1e-9)
    table = model.summary(X, y, groups=groups, n_resamples=5, random_state=0).table
    assert np.isfinite(table.drop(columns="p_value")).all(axis=None)
    assert not ((table["std_error"] == 0) & (table["p_value"] == 0)).any()


def test_a_response_that_is_constant_within_groups():
    X, _, groups = Model("mixed").data()
    with pytest.warns(ConvergenceWarning, match="scale runs to zero"):
        model = QuantileMixedRegressor().fit(X, np.sin(groups), groups=groups)
    assert_allclose(model.predict(X, groups=groups), np.sin(groups), atol=1e-4)


@may_be_degenerate
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@every_model
def test_three_rows_and_two_columns(kind):
    X, y, groups = np.array([[0, 1], [1, 0], [2, 2.0]]), [1, 2, 4], [0, 0, 1]
    model = kind.fit(X, y, groups)
    assert np.isfinite(coefs(model)).all()
    with pytest.raises(ValueError, match="too few rows"):
        model.summary(X, y, groups=groups)


@may_be_degenerate
@every_model
@pytest.mark.parametrize("tau", [0.001, 0.02, 0.999])
def test_extreme_quantiles(kind, tau):
    X, y, groups = kind.data(150)
    model = kind.fit(X, y, groups, tau)
    assert model.converged_
    predicted = predictions(kind, model, X, groups)
    assert (y < predicted - 1e-9).mean() - 0.025 < tau < (y <= predicted + 1e-9).mean() + 0.025
    # Coverage alone would pass a prediction that is infinitely far out.
    assert loss(y - predicted, tau) < 1.1 * loss(
        y - np.quantile(y, tau, method="inverted_cdf"), tau
    )
    if kind.name in ("mixed", "slopes"):
        init = {
            "intercept": model.intercept_,
            "coef": model.coef_,
            "scale": model.scale_,
            "random_cov": model.random_cov_,
        }
        polished = kind.fit(X, y, groups, tau, init=init, solver="nelder_mead")
        assert polished.log_likelihood_ < model.log_likelihood_ + 1e-4


@every_model
@pytest.mark.parametrize("tau", [0, 1, 50, np.nan, "0.5", [0.1, 0.9]])
def test_bad_quantiles(kind, tau):
    with pytest.raises(
        ValueError, match="MultiQuantileRegressor" if isinstance(tau, list) else "between 0 and 1"
    ):
        kind.fit(*kind.data(), tau)


def test_many_small_fits():
    data = workloads.independent(90 * 300, 1)
    X, y = data[["x0"]].to_numpy().reshape(300, 90, 1), data["y"].to_numpy().reshape(300, 90)
    assert (
        max(LaplaceQuantileRegressor().fit(*rows).n_iter_ for rows in zip(X, y, strict=True)) < 15
    )


@pytest.mark.parametrize(("name", "copies"), [("linear", 1), ("mixed", 4), ("mixture", 10)])
def test_memory_is_a_few_copies_of_X(name, copies):
    data = (
        workloads.independent(3_000_000, 8)
        if name == "linear"
        else workloads.clustered(120_000, 10)
    )
    data = workloads.latent(50_000, 8) if name == "mixture" else data
    X, options = covariates(data), {"constant_effects": ["x0"]} if name == "mixture" else {}
    tracemalloc.start()
    model = Model(name).fit(X, data["y"], data.get("id"), **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.converged_
    assert peak < copies * 8 * X.size


@may_be_degenerate
@continuous_models
def test_cauchy_errors(kind):
    X, y, groups = kind.data(300)
    wild = y + 0.3 * np.random.default_rng(0).standard_cauchy(len(y))
    assert_allclose(kind.fit(X, wild, groups).coef_, kind.fit(X, y, groups).coef_, atol=0.2)


@may_be_degenerate
@likelihood_models
def test_one_vast_outlier(kind):
    X, y, groups = kind.data(300)
    tame = Model("counts" if kind.name == "counts" else "linear").fit(
        X, y.mask(y.index == 17, 1e3), groups
    )
    with pytest.warns(DataWarning, match="1e.12") if kind.grouped else contextlib.nullcontext():
        model = kind.fit(X, y.mask(y.index == 17, 1e12), groups)
    assert_allclose(model.coef_, tame.coef_, rtol=1e-9)


@pytest.mark.parametrize("n", [200, 20_000])
def test_an_outlier_in_a_column(n):
    data = workloads.independent(n, 3)
    X, y = covariates(data).to_numpy(copy=True), data["y"].to_numpy(copy=True)
    X[5, 1], y[5] = 1e12, 1e12
    model = LaplaceQuantileRegressor().fit(X, y)
    # That row pins its coefficient at 1, and leaves the others to the other rows.
    rest, others = np.delete(np.arange(n), 5), [0, 2]
    least = lp_loss(np.c_[np.ones(n), X[:, others]][rest], (y - X[:, 1])[rest], 0.5)
    assert_allclose(loss((y - model.predict(X))[rest], 0.5), least, rtol=1e-9)


def test_a_dummy_in_three_rows_of_a_million():
    data = workloads.independent(1_000_000, 2)
    rare = [7, 400_001, 999_000]
    X, y = (
        covariates(data).assign(rare=data.index.isin(rare)),
        data["y"] + 50 * data.index.isin(rare),
    )
    model = LaplaceQuantileRegressor().fit(X, y)
    assert_allclose(model.coef_[:2], 1, atol=0.01)
    assert abs(np.median(model.residuals(X, y)[rare])) < 1e-9


@may_be_degenerate
@grouped_models
def test_groups_of_very_different_sizes(kind):
    data = make_clustered(
        24, [1] * 15 + [1_000] * 8 + [100_000], random_std=(2, 0.3), random_state=0
    )
    model = kind.fit(
        covariates(data), data["y"], data["id"], **({"m": 1} if kind.name == "mixture" else {})
    )
    assert model.converged_
    assert abs(model.coef_[1] + 1) < 0.02


@grouped_models
@pytest.mark.parametrize(
    ("groups", "message"), [(np.zeros(240), "one group"), (np.arange(240), "one row")]
)
def test_what_cannot_be_estimated(kind, groups, message):
    with pytest.raises(ValueError, match=f"{message}.*cannot be estimated"):
        kind.fit(*kind.data()[:2], groups)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nK": 7},
        {"distribution": "laplace"},
        {"random_effects": ["intercept", 0]},
        {"solver": "gradient_search"},
    ],
)
@pytest.mark.parametrize("tau", [0.5, 0.8])
def test_no_variation_between_groups(options, tau):
    base = workloads.independent(11, 1)
    data, groups = pd.concat([base] * 25), np.repeat(np.arange(25), 11)
    model = QuantileMixedRegressor(tau, **options).fit(data[["x0"]], data["y"], groups=groups)
    assert model.is_singular_
    assert model.converged_
    assert not model.random_cov_.any()
    assert_allclose(coefs(model), coefs(LaplaceQuantileRegressor(tau).fit(data[["x0"]], data["y"])))


@pytest.mark.parametrize("shape", [(20, 500), (1, 50_000)])
def test_long_series(shape):
    data = workloads.latent(*shape)
    model = QuantileMixtureRegressor(
        G=1 + (shape[0] > 1), m=2, constant_effects=["x0"], random_state=0
    )
    assert model.fit(covariates(data), data["y"], groups=data["id"]).converged_
    assert_allclose(model.transition_.diagonal(), 0.9, atol=0.02)


@pytest.mark.parametrize(("G", "m", "word"), [(4, 1, "class"), (1, 4, "state")])
def test_more_classes_or_states_than_the_data_hold(G, m, word):
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(60), 6)
    X = rng.normal(size=(360, 1))
    y = X[:, 0] + 8 * (groups % 2) + rng.laplace(size=360)
    with pytest.warns(DegenerateFitWarning, match=f"{word}.* (empty|duplicates)"):
        large = QuantileMixtureRegressor(G=G, m=m, random_state=0).fit(X, y, groups=groups)
    for fewer in (1, 2):
        with warnings.catch_warnings(action="ignore"):
            small = QuantileMixtureRegressor(
                G=max(G - fewer, 1), m=max(m - fewer, 1), random_state=0
            )
            assert large.log_likelihood_ >= small.fit(X, y, groups=groups).log_likelihood_ - 1e-4


REFUSALS = """
import resource
import numpy as np, pandas as pd, pytest, scipy.sparse
from lqreg import *

X = np.random.default_rng(0).normal(size=(600_000, 8))
y, groups = np.zeros(600_000), np.arange(600_000) // 5
ids = pd.DataFrame({"a": groups[::-1], "b": groups % 900}, dtype="category").assign(c=groups % 901)
sparse = scipy.sparse.csr_array((600_000, 4_000))
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 2**30, size + 2**30))
for model, data in [
    *((QuantileMixedRegressor(random_effects=range(8), nK=nK, integration=name, n_jobs=1), X)
      for name, nK in [("auto", 30), ("adaptive", 30), ("sparse", 30), ("nested", 26)]),
    (QuantileMixedRegressor(nK=10**9, n_jobs=1), X),
    (QuantileMixtureRegressor(G=3_000, n_jobs=1), X),
    (QuantileMixtureRegressor(m=3_000, n_jobs=1), X),
    (QuantileMixtureRegressor(G=20, m=20, n_jobs=1), X),
    (QuantileMixedRegressor(n_jobs=1), ids[["a"]]),
    (QuantileMixedRegressor(n_jobs=1), ids[["b"]]),
    (LaplaceQuantileRegressor(formula="b * C(c)", n_jobs=1), ids),
    (QuantileMixedRegressor(n_jobs=1), sparse),
    (LaplaceQuantileRegressor(n_jobs=1), ids[["a"]].assign(d=pd.Categorical(groups % 6_000))),
]:
    with pytest.raises(ValueError, match="limit"):
        model.fit(data, y, **({"groups": groups} if hasattr(model, "group_col") else {}))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is Linux's")
def test_limits_are_refused_before_allocating(tmp_path):
    subprocess.run([sys.executable, "-c", REFUSALS], check=True, cwd=tmp_path)


@pytest.mark.parametrize("name", ["linear", "slopes", "mixture"])
def test_ctrl_c_stops_a_long_fit_and_leaves_no_trace(name):
    data = make_latent(
        3_000 if name != "linear" else 1_000,
        coef=np.ones(600 if name == "linear" else 30),
        random_state=0,
    )
    options = {
        "linear": {},
        "slopes": {"random_effects": range(30)},
        "mixture": {"G": 6, "m": 6, "n_init": 5, "max_iter": 50},
    }[name]
    kind, timer = Model(name), threading.Timer(0.4, _thread.interrupt_main)
    model, X = kind.new(**options), covariates(data)
    # A shell's background job starts with the signal ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            model.fit(X, data["y"], **kind.given(data["id"]))
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, handler)
    assert not hasattr(model, "coef_")


@every_model
def test_a_failed_second_fit_leaves_the_first_whole(kind):
    X, y, groups = kind.data()
    model = kind.fit(X, y, groups)
    before = dict(vars(model))
    with pytest.raises(ValueError, match="NaN"):
        model.fit(X.assign(more=np.nan), y, **kind.given(groups))
    with pytest.raises(AliasedColumnsWarning):  # warnings are errors here, and this one comes last
        model.fit(X.assign(more=1.0), y, **kind.given(groups))
    assert vars(model).keys() == before.keys()
    assert all(vars(model)[name] is value for name, value in before.items())
    assert not hasattr(model.fit(X.to_numpy(), y, **kind.given(groups)), "feature_names_in_")
