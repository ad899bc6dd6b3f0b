"""The paths for wide, penalised and sparse designs, against a linear program."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from support import awkward_data, coefs, loss, lp_loss

from lqreg import CountQuantileRegressor, LaplaceQuantileRegressor
from lqreg._design.sparse import SparseDesign
from lqreg._loss import weighted_quantile
from lqreg._solvers import screening, vertex
from lqreg._solvers import sparse as sparse_solver
from lqreg._solvers.interior import DenseDesign
from lqreg.datasets import _workloads as workloads
from lqreg.datasets._workloads import covariates
from lqreg.exceptions import AliasedColumnsWarning, ConvergenceWarning

quickly = settings(max_examples=20, derandomize=True, deadline=None)
cases = st.tuples(
    st.integers(0, 999),
    st.sampled_from([0.03, 0.25, 0.5, 0.9]),
    st.booleans(),
    st.booleans(),
    st.booleans(),
)
may_be_aliased = pytest.mark.filterwarnings("ignore::lqreg.exceptions.AliasedColumnsWarning")


def response(rng, n, tied, weighted):
    y = rng.standard_t(2, n)
    return y.round() if tied else y, rng.uniform(0.1, 5, n) if weighted else np.ones(n)


def with_ones(X, intercept):
    return np.column_stack([np.ones((len(X), int(intercept))), X])


@may_be_aliased
@quickly
@given(cases, st.sampled_from([60, 90, 400]))
def test_wide_rows_reach_an_optimal_vertex(case, n):
    (_, tau, tied, weighted, intercept), rng = case, np.random.default_rng(case[0])
    X, (y, weights) = rng.normal(size=(n, 70)), response(rng, n, tied, weighted)
    X = X.round() if tied else X * 10.0 ** rng.integers(-3, 4, 70)
    residuals = (
        LaplaceQuantileRegressor(tau, fit_intercept=intercept)
        .fit(X, y, sample_weight=weights)
        .residuals(X, y)
    )
    assert_allclose(
        loss(residuals, tau, weights),
        lp_loss(with_ones(X, intercept), y, tau, weights),
        rtol=1e-9,
        atol=1e-7,
    )
    assert np.count_nonzero(np.abs(residuals) < 1e-8) >= min(n, 70 + intercept)


@may_be_aliased
@quickly
@given(
    cases, st.sets(st.sampled_from(["ties", "leverage", "rare", "heavy", "weights", "repeated"]))
)
def test_screened_rows_reach_the_optimum(case, traits):
    (X, y, weights), tau = awkward_data(900, 66, traits, case[0]), case[1]
    model = LaplaceQuantileRegressor(tau).fit(X, y, sample_weight=weights)
    assert_allclose(
        loss(model.residuals(X, y), tau, 1.0 if weights is None else weights),
        lp_loss(with_ones(X, True), y, tau, weights),
        rtol=1e-9,
    )


@pytest.mark.parametrize("tau", [0.1, 0.5])
def test_a_screening_leaves_few_rows_in_doubt(tau):
    X, y, _ = awkward_data(3000, 80, {"heavy"}, 0)
    exact = LaplaceQuantileRegressor(tau).fit(X, y).residuals(X, y)
    design = DenseDesign(np.ascontiguousarray(with_ones(X, True).T), 1)
    margins = screening.screen(design, y, np.ones(len(y)), tau, np.zeros(81)).margins
    clear = np.argsort(np.abs(margins))[200:]
    assert (np.sign(margins[clear]) * exact[clear] > 1e-9).all()


def test_a_wrong_screening_changes_no_fit(monkeypatch):
    X, y, _ = awkward_data(2000, 70, set(), 0)
    expected, honest = coefs(LaplaceQuantileRegressor().fit(X, y)), screening.screen

    def wrong(*arguments):
        screened = honest(*arguments)
        margins = screened.margins * np.where(np.arange(len(y)) % 100, 1, -9)
        return screened._replace(margins=margins)

    monkeypatch.setattr(screening, "screen", wrong)
    assert_allclose(coefs(LaplaceQuantileRegressor().fit(X, y)), expected, atol=1e-9)


@pytest.mark.parametrize("other", [0.49, 0.5, 0.51])
def test_a_vertex_is_certified_only_if_it_is_optimal(other):
    X, y, _ = awkward_data(400, 70, set(), 0)
    design, ones = np.ascontiguousarray(with_ones(X, True).T), np.ones(len(y))
    start = LaplaceQuantileRegressor(other).fit(X, y).residuals(X, y)
    found = vertex.minimise(
        vertex.Rows(design, start, ones, 0.5, np.zeros(71), 1.0), 999, 1, is_near=True
    )
    assert (found.n_pivots == 0) == (other == 0.5)
    assert_allclose(np.abs(start - found.step @ design).sum() / 2, lp_loss(design.T, y, 0.5, ones))
    assert_allclose(design @ found.slopes, 0, atol=1e-8)


@pytest.mark.parametrize("tau", [0.03, 0.9])
def test_as_many_rows_as_coefficients_are_met_despite_vast_values(tau):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(70, 1)) + 1e-3 * rng.normal(size=(70, 70)), rng.normal(size=70)
        y[:3] *= 1e6
        model = LaplaceQuantileRegressor(tau, fit_intercept=False).fit(X, y)
        rounding = 1e-16 * (np.abs(X) @ np.abs(np.linalg.solve(X, y))).max()
        assert np.abs(model.residuals(X, y)).max() < 100 * rounding


def test_the_sparse_solver_heeds_max_iter():
    data = workloads.clustered(1500, 4).astype({"id": "category"})
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = LaplaceQuantileRegressor(max_iter=2).fit(data.drop(columns="y"), data["y"])
    assert model.n_iter_ == 2


@quickly
@given(cases, st.sampled_from([0.002, 0.03, 5.0]), st.booleans())
def test_a_lasso_with_more_columns_than_rows(case, alpha, is_sparse):
    (_, tau, tied, weighted, intercept), rng = case, np.random.default_rng(case[0])
    X, (y, weights) = (
        rng.normal(size=(50, 1100)) * (rng.random((50, 1100)) < 0.3),
        response(rng, 50, tied, weighted),
    )
    X = X.round() if tied else X
    model = LaplaceQuantileRegressor(tau, alpha=alpha, fit_intercept=intercept)
    model.fit(sparse.csr_array(X) if is_sparse else X, y, sample_weight=weights)
    penalty, design = alpha * weights.sum(), with_ones(X, intercept)
    found = loss(model.residuals(X, y), tau, weights) + penalty * np.abs(model.coef_).sum()
    # The dual: the rows' slopes sum to 0 against the intercept, and to at most the penalty
    # elsewhere.
    limits = np.tile(np.r_[np.zeros(int(intercept)), np.full(1100, penalty)], 2)
    best = optimize.linprog(
        -y, np.vstack([design.T, -design.T]), limits, bounds=np.outer(weights, [tau - 1, tau])
    )
    assert_allclose(found, -best.fun, rtol=1e-8)
    assert np.count_nonzero(model.coef_) <= 50


@quickly
@given(cases, st.sampled_from(["one factor", "two factors", "general"]))
def test_a_sparse_design_reaches_an_optimal_vertex(case, kind):
    (_, tau, tied, weighted, intercept), rng = case, np.random.default_rng(case[0])
    y, weights = response(rng, 240, tied, weighted)
    units, years = np.eye(40)[np.arange(240) // 6], np.eye(6)[np.arange(240) % 6]
    X = {
        "one factor": np.c_[
            rng.normal(size=(240, 2)) + 1e3 * intercept, units, units @ rng.normal(size=40)
        ],
        "two factors": np.c_[years, rng.integers(3, size=240), units],
        "general": rng.normal(size=(240, 50)) * (rng.random((240, 50)) < 0.03),
    }[kind]
    design = SparseDesign.of(sparse.csr_array(X), intercept)
    result = sparse_solver.solve(design, y, weights, tau, 1.0)
    residuals, whole = y - X @ result.estimate[1:] - result.estimate[0], with_ones(X, intercept)
    assert result.converged
    assert design.scaling.n_coefs == np.linalg.matrix_rank(whole)
    assert_allclose(loss(residuals, tau, weights), lp_loss(whole, y, tau, weights), rtol=1e-9)
    assert np.count_nonzero(np.abs(residuals) < 1e-8) >= design.scaling.n_coefs


def panel(n_groups, size):
    data = workloads.clustered(n_groups, size)
    return covariates(data).assign(id=data["id"].astype("category")), data["y"]


@pytest.mark.filterwarnings("ignore:.*rest on one of the rows")
@pytest.mark.parametrize("vast", [False, True])
def test_a_large_factor_gives_the_dense_fit(vast):
    X, y = panel(250, 5)
    y, dense = y.mask((y.index == 7) & vast, 1e12), pd.get_dummies(X, drop_first=True, dtype=float)
    expected = LaplaceQuantileRegressor(0.7).fit(dense, y)
    for model, table in [
        (LaplaceQuantileRegressor(0.7), X),
        (LaplaceQuantileRegressor(0.7, formula="x0 + x1 + x2 + x3 + C(id)"), X),
        (LaplaceQuantileRegressor(0.7), sparse.csc_matrix(dense)),
    ]:
        assert_allclose(coefs(model.fit(table, y)), coefs(expected), atol=1e-7)
        assert_allclose(model.predict(table[:1]), expected.predict(dense[:1]))
    assert_allclose(
        model.summary(table, y).table["std_error"],
        expected.summary(dense, y).table["std_error"],
        rtol=1e-5,
    )


def test_aliased_and_missing_values_in_a_sparse_design():
    X, y = panel(250, 5)
    matrix = sparse.lil_array(pd.get_dummies(X, dtype=float).to_numpy())
    with pytest.warns(AliasedColumnsWarning, match="x253"):
        LaplaceQuantileRegressor().fit(matrix, y)
    matrix[3, 1] = np.nan
    with pytest.raises(ValueError, match=r"'x1'.*row 3"):
        LaplaceQuantileRegressor().fit(matrix, y)
    assert (
        LaplaceQuantileRegressor(missing="drop", fit_intercept=False).fit(matrix, y).n_dropped_ == 1
    )


def test_absorbed_errors_agree_with_the_bootstrap():
    X, y = panel(1100, 5)
    X["year"], model = pd.Categorical(X.index % 5), LaplaceQuantileRegressor(0.7)
    summary = pickle.loads(pickle.dumps(model.fit(X, y).summary(X, y, groups=X["id"])))
    bootstrap = model.summary(
        X, y, groups=X["id"], method="bootstrap", n_resamples=40, random_state=0
    )
    assert len(summary.table) == 8
    assert_allclose(
        (summary.table["std_error"] / bootstrap.table["std_error"]).mean(), 1, atol=0.15
    )
    with pytest.raises(ValueError, match="no bands"):
        summary.predict_interval(X[:2])


def test_counts_on_a_large_factor():
    X, _ = panel(1010, 9)
    counts = np.random.default_rng(0).poisson(
        np.exp(3 + 0.3 * X["x0"] + np.sin(X["id"].astype(int)))
    )
    model = CountQuantileRegressor(n_jitters=2, random_state=0).fit(X, counts)
    assert_allclose(model.coef_[:4], [0.3, 0, 0, 0], atol=0.015)
    assert model.summary(X, counts, groups=X["id"], n_resamples=3).method == "bootstrap"


def test_the_same_wide_fit_on_any_number_of_threads():
    data = workloads.independent(3000, 80)
    assert_array_equal(
        *(
            coefs(LaplaceQuantileRegressor(n_jobs=n).fit(covariates(data), data["y"]))
            for n in (1, 2)
        )
    )


@pytest.mark.parametrize("level", [0.0001, 0.3, 0.9999])
def test_a_weighted_quantile_of_many_values(level):
    values = np.random.default_rng(0).normal(size=60_000).round(2)
    weights = np.exp(2 * values)
    assert weighted_quantile(values, weights, level) == np.quantile(
        values, level, weights=weights, method="inverted_cdf"
    )
