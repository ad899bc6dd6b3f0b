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
from support import ALL_MODELS, Model, coefs, loss, lp_loss, on_models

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

every_model = on_models(ALL_MODELS)
grouped_models = on_models([kind for kind in ALL_MODELS if kind.grouped])
continuous_models = on_models([kind for kind in ALL_MODELS if kind.name != "counts"])
check_loss_models = on_models(
    [kind for kind in ALL_MODELS if kind.has_likelihood or not kind.grouped]
)
may_be_degenerate = pytest.mark.filterwarnings("ignore::lqreg.exceptions.DegenerateFitWarning")

QUICK = {"n_resamples": 10, "random_state": 0}  # for the models whose summary is a bootstrap


def predictions(kind, model, X, groups):
    return model.predict(X, **kind.given(groups))


@continuous_models
@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e9)])
def test_units_of_the_response(kind, factor, shift):
    """A quantile of a y + b is a times the quantile of y, plus b."""
    X, y, groups = kind.data()
    plain = kind.fit(X, y, groups)
    moved = kind.fit(X, y * factor + shift, groups)
    assert_allclose(moved.coef_ / factor, plain.coef_, rtol=1e-6)
    if kind.name != "censored":
        spread = "scale_" if kind.has_likelihood else "residual_std_"
        assert_allclose(getattr(moved, spread) / factor, getattr(plain, spread), rtol=1e-6)
    moved_back = (predictions(kind, moved, X, groups) - shift) / factor
    assert_allclose(moved_back, predictions(kind, plain, X, groups), atol=2e-5)


@every_model
@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e9)])
def test_units_of_a_column(kind, factor, shift):
    """They change that column's slope, and neither the predictions nor their errors."""
    X, y, groups = kind.data()
    moved_X = X.assign(x0=X["x0"] * factor + shift)
    plain = kind.fit(X, y, groups)
    moved = kind.fit(moved_X, y, groups)
    assert_allclose(moved.coef_ * [factor, 1], plain.coef_, rtol=1e-5)
    assert_allclose(
        predictions(kind, moved, moved_X, groups), predictions(kind, plain, X, groups), atol=1e-4
    )
    plain_band = kind.summary(plain, X, y, groups, **QUICK).predict_interval(X)
    moved_band = kind.summary(moved, moved_X, y, groups, **QUICK).predict_interval(moved_X)
    assert_allclose(moved_band["std_error"], plain_band["std_error"], rtol=0.05)


@may_be_degenerate
@every_model
def test_aliased_columns(kind):
    """A last dummy, a multiple and a constant get 0, and leave the rest of the fit as it was."""
    X, y, groups = kind.data()
    X = X.assign(a=X.index % 3 == 0, b=X.index % 3 == 1)
    wide = X.assign(c=X.index % 3 == 2, again=2 * X["x1"], flat=7.0)
    with pytest.warns(AliasedColumnsWarning, match="'c', 'again', 'flat'"):
        model = kind.fit(wide, y, groups)
    without_them = kind.fit(X, y, groups)
    assert_allclose(coefs(model), np.r_[coefs(without_them), 0, 0, 0], rtol=1e-7)
    summary = kind.summary(model, wide, y, groups, **QUICK)
    lacks_error = summary.table["std_error"].isna()
    assert list(summary.table.index[lacks_error]) == ["c", "again", "flat"]
    assert "aliased" in repr(summary)


@may_be_degenerate
@every_model
def test_more_columns_than_rows(kind):
    """The intercept and the first 11 columns pass through all 12 rows."""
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
    """Ties make degenerate vertices, among which a solver must neither cycle nor wander."""
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(n_groups), 6)
    X = rng.integers(2, size=(len(groups), 2))
    errors = rng.integers(5, size=len(groups))
    effects = 2 * rng.integers(3, size=n_groups)
    y = X[:, 0] + errors + effects[groups]
    first = kind.fit(X, y, groups)
    second = kind.fit(X, y, groups)
    assert first.converged_
    assert_array_equal(coefs(first), coefs(second))


def test_a_flat_optimum_is_the_same_in_any_order():
    """The median of four values is any point between the middle two."""
    X = np.repeat([0.0, 1], 4)[:, None]
    y = np.array([1, 2, 3, 4, 10, 20, 30, 40.0])
    solutions = set()
    for seed in range(10):
        order = np.random.default_rng(seed).permutation(8)
        model = LaplaceQuantileRegressor().fit(X[order], y[order])
        solutions.add(tuple(coefs(model).round(9)))
    assert len(solutions) == 1


@may_be_degenerate
@every_model
@pytest.mark.parametrize("slope", [0, 2])
def test_a_perfect_fit(kind, slope):
    """A loss of zero gives no infinite likelihood, and no p-value of 0 from an error of 0."""
    X, _, groups = kind.data()
    X = 1.0 * (X > 0)
    y = 3 + slope * X["x0"]
    model = kind.fit(X, y, groups)
    assert np.isfinite(np.r_[coefs(model), getattr(model, "log_likelihood_", 0)]).all()
    assert_allclose(predictions(kind, model, X, groups), y, atol=1e-9)
    table = kind.summary(model, X, y, groups, n_resamples=5, random_state=0).table
    assert np.isfinite(table.drop(columns="p_value")).all(axis=None)
    assert not ((table["std_error"] == 0) & (table["p_value"] == 0)).any()


def test_a_response_that_is_constant_within_groups():
    """The effects explain all of it, so the likelihood has no maximum."""
    X, _, groups = Model("mixed").data()
    with pytest.warns(ConvergenceWarning, match="scale runs to zero"):
        model = QuantileMixedRegressor().fit(X, np.sin(groups), groups=groups)
    assert_allclose(model.predict(X, groups=groups), np.sin(groups), atol=1e-4)


@may_be_degenerate
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@every_model
def test_three_rows_and_two_columns(kind):
    """They give a fit, and leave nothing from which to learn its errors."""
    X = np.array([[0, 1], [1, 0], [2, 2.0]])
    y = [1, 2, 4]
    groups = [0, 0, 1]
    model = kind.fit(X, y, groups)
    assert np.isfinite(coefs(model)).all()
    with pytest.raises(ValueError, match="too few rows"):
        kind.summary(model, X, y, groups)


@may_be_degenerate
@every_model
@pytest.mark.parametrize("tau", [0.001, 0.02, 0.999])
def test_extreme_quantiles(kind, tau):
    """The share τ of the rows lie below the fit, though that may be less than one row."""
    X, y, groups = kind.data(150)
    model = kind.fit(X, y, groups, tau)
    assert model.converged_
    predicted = predictions(kind, model, X, groups)
    share_below = (y < predicted - 1e-9).mean()
    share_at_or_below = (y <= predicted + 1e-9).mean()
    assert share_below - 0.025 < tau < share_at_or_below + 0.025
    # Coverage alone would pass a prediction that is infinitely far out.
    if kind.name == "censored debiased":
        # The effects of a censored group rightly put its predictions above its limits.
        is_observed = kind.flag(groups)["observed"]
        y = y[is_observed]
        predicted = predicted[is_observed]
    best_constant = np.quantile(y, tau, method="inverted_cdf")
    assert loss(y - predicted, tau) < 1.1 * loss(y - best_constant, tau)
    if kind.name in ("mixed", "slopes"):
        # Another search from the fit finds nothing better.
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
    advice = "MultiQuantileRegressor" if isinstance(tau, list) else "between 0 and 1"
    with pytest.raises(ValueError, match=advice):
        kind.fit(*kind.data(), tau)


def test_many_small_fits():
    """None of 300 samples takes the simplex more than a few pivots."""
    n_samples = 300
    n_rows = 90
    data = workloads.independent(n_samples * n_rows, 1)
    designs = data[["x0"]].to_numpy().reshape(n_samples, n_rows, 1)
    responses = data["y"].to_numpy().reshape(n_samples, n_rows)
    for X, y in zip(designs, responses, strict=True):
        assert LaplaceQuantileRegressor().fit(X, y).n_iter_ < 15


@pytest.mark.parametrize(("name", "copies"), [("linear", 1), ("mixed", 4), ("mixture", 10)])
def test_memory_is_a_few_copies_of_X(name, copies):
    options = {}
    if name == "linear":
        data = workloads.independent(3_000_000, 8)
    elif name == "mixed":
        data = workloads.clustered(120_000, 10)
    else:
        data = workloads.latent(50_000, 8)
        options = {"constant_effects": ["x0"]}
    X = covariates(data)
    tracemalloc.start()
    model = Model(name).fit(X, data["y"], data.get("id"), **options)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert model.converged_
    assert peak_bytes < copies * X.size * np.dtype(float).itemsize


@may_be_degenerate
@continuous_models
def test_cauchy_errors(kind):
    """Symmetric noise leaves the slopes of the median alone, even if it has no mean."""
    X, y, groups = kind.data(300)
    wild = y + 0.3 * np.random.default_rng(0).standard_cauchy(len(y))
    assert_allclose(kind.fit(X, wild, groups).coef_, kind.fit(X, y, groups).coef_, atol=0.2)


@may_be_degenerate
@check_loss_models
def test_one_vast_outlier(kind):
    """Only a residual's sign matters. It swamps a scale, so that any effects vanish."""
    X, y, groups = kind.data(300)
    is_outlier = y.index == 17
    without_effects = Model("linear") if kind.grouped else kind
    tame = without_effects.fit(X, y.mask(is_outlier, 1e3), groups)
    with pytest.warns(DataWarning, match="1e.12") if kind.grouped else contextlib.nullcontext():
        model = kind.fit(X, y.mask(is_outlier, 1e12), groups)
    assert_allclose(model.coef_, tame.coef_, rtol=1e-9)


@pytest.mark.parametrize("n", [200, 20_000])
def test_an_outlier_in_a_column(n):
    """That row pins its coefficient at 1, and leaves the others to the other rows."""
    data = workloads.independent(n, 3)
    X = covariates(data).to_numpy(copy=True)
    y = data["y"].to_numpy(copy=True)
    X[5, 1] = y[5] = 1e12
    model = LaplaceQuantileRegressor().fit(X, y)
    residuals = y - model.predict(X)

    is_ordinary = np.arange(n) != 5
    free_design = np.c_[np.ones(n), X[:, [0, 2]]]
    free_response = y - X[:, 1]
    least_loss = lp_loss(free_design[is_ordinary], free_response[is_ordinary], 0.5)
    assert_allclose(loss(residuals[is_ordinary], 0.5), least_loss, rtol=1e-9)


def test_a_dummy_in_three_rows_of_a_million():
    """A subsample misses those rows, but the fit must still pass through their median."""
    data = workloads.independent(1_000_000, 2)
    is_rare = data.index.isin([7, 400_001, 999_000])
    X = covariates(data).assign(rare=is_rare)
    y = data["y"] + 50 * is_rare
    model = LaplaceQuantileRegressor().fit(X, y)
    assert_allclose(model.coef_[:2], 1, atol=0.01)
    assert abs(np.median(model.residuals(X, y)[is_rare])) < 1e-9


@may_be_degenerate
@grouped_models
def test_groups_of_very_different_sizes(kind):
    """The true slope of x1 is -1."""
    sizes = [1] * 15 + [1_000] * 8 + [100_000]
    data = make_clustered(len(sizes), sizes, random_std=(2, 0.3), random_state=0)
    options = {"m": 1} if kind.name == "mixture" else {}
    model = kind.fit(covariates(data), data["y"], data["id"], **options)
    assert model.converged_
    assert abs(model.coef_[1] + 1) < 0.02


@grouped_models
@pytest.mark.parametrize(
    ("groups", "message"), [(np.zeros(240), "one group"), (np.arange(240), "one row")]
)
def test_what_cannot_be_estimated(kind, groups, message):
    X, y, _ = kind.data()
    with pytest.raises(ValueError, match=f"{message}.*cannot be estimated"):
        kind.fit(X, y, groups)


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
    """All groups are copies of one, so the fit is that of independent rows."""
    one_group = workloads.independent(11, 1)
    data = pd.concat([one_group] * 25)
    groups = np.repeat(np.arange(25), 11)
    model = QuantileMixedRegressor(tau, **options).fit(data[["x0"]], data["y"], groups=groups)
    assert model.is_singular_
    assert model.converged_
    assert not model.random_cov_.any()
    assert_allclose(coefs(model), coefs(LaplaceQuantileRegressor(tau).fit(data[["x0"]], data["y"])))


@pytest.mark.parametrize(("n_groups", "length", "G"), [(20, 500, 2), (1, 50_000, 1)])
def test_long_series(n_groups, length, G):
    """A product of so many densities underflows. The true chain stays put with the chance 0.9."""
    data = workloads.latent(n_groups, length)
    model = QuantileMixtureRegressor(G=G, m=2, constant_effects=["x0"], random_state=0)
    assert model.fit(covariates(data), data["y"], groups=data["id"]).converged_
    assert_allclose(model.transition_.diagonal(), 0.9, atol=0.02)


@pytest.mark.parametrize(("G", "m", "word"), [(4, 1, "class"), (1, 4, "state")])
def test_more_classes_or_states_than_the_data_hold(G, m, word):
    """The data hold two. A larger model warns, and fits no worse than those that it contains."""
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
    """A child process has 1 GB to spare, and each of its fits would need far more."""
    subprocess.run([sys.executable, "-c", REFUSALS], check=True, cwd=tmp_path)


@pytest.mark.parametrize(
    ("name", "n_groups", "n_columns", "options"),
    [
        ("linear", 1_500, 1_400, {}),
        ("slopes", 3_000, 30, {"random_effects": range(30)}),
        ("mixture", 3_000, 30, {"G": 6, "m": 6, "n_init": 5, "max_iter": 50}),
    ],
)
def test_ctrl_c_stops_a_long_fit_and_leaves_no_trace(name, n_groups, n_columns, options):
    """Each fit would take seconds, so that a quick machine cannot finish before the signal."""
    data = make_latent(n_groups, coef=np.ones(n_columns), random_state=0)
    X = covariates(data)
    kind = Model(name)
    model = kind.new(**options)
    timer = threading.Timer(0.4, _thread.interrupt_main)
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
    given = kind.given(groups) | kind.flag(groups)
    before = dict(vars(model))
    with pytest.raises(ValueError, match="NaN"):
        model.fit(X.assign(more=np.nan), y, **given)
    with pytest.raises(AliasedColumnsWarning):  # warnings are errors here, and this one comes last
        model.fit(X.assign(more=1.0), y, **given)
    assert vars(model).keys() == before.keys()
    assert all(vars(model)[name] is value for name, value in before.items())
    assert not hasattr(model.fit(X.to_numpy(), y, **given), "feature_names_in_")
