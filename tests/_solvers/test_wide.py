"""The paths for wide, penalised and sparse designs, against a linear program."""

import pickle
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from support import awkward_data, coefs, inverted_cdf, loss, lp_loss

from lqreg import CountQuantileRegressor, LaplaceQuantileRegressor
from lqreg._design.sparse import SparseDesign
from lqreg._loss import weighted_quantile
from lqreg._solvers import screening, vertex
from lqreg._solvers import sparse as sparse_solver
from lqreg._solvers.interior import DenseDesign
from lqreg._solvers.lasso import saturated, working_set
from lqreg._solvers.lasso.problem import Lasso
from lqreg.datasets import _workloads as workloads
from lqreg.datasets._workloads import covariates
from lqreg.exceptions import AliasedColumnsWarning, ConvergenceWarning

quickly = settings(max_examples=20, derandomize=True, deadline=None)
may_be_aliased = pytest.mark.filterwarnings("ignore::lqreg.exceptions.AliasedColumnsWarning")


class Case(NamedTuple):
    seed: int
    tau: float
    tied: bool
    weighted: bool
    intercept: bool

    def response(self, rng, n):
        """A heavy-tailed y, and the rows' weights."""
        y = rng.standard_t(2, n)
        if self.tied:
            y = y.round()
        weights = rng.uniform(0.1, 5, n) if self.weighted else np.ones(n)
        return y, weights


cases = st.builds(
    Case,
    seed=st.integers(0, 999),
    tau=st.sampled_from([0.03, 0.25, 0.5, 0.9]),
    tied=st.booleans(),
    weighted=st.booleans(),
    intercept=st.booleans(),
)


def n_on_the_fit(residuals):
    return np.count_nonzero(np.abs(residuals) < 1e-8)


def with_ones(X, intercept):
    return np.column_stack([np.ones((len(X), int(intercept))), X])


@may_be_aliased
@quickly
@given(cases, st.sampled_from([60, 90, 400]))
def test_wide_rows_reach_an_optimal_vertex(case, n):
    """A vertex passes through as many rows as it has coefficients, or through all."""
    rng = np.random.default_rng(case.seed)
    X = rng.normal(size=(n, 70))
    y, weights = case.response(rng, n)
    if case.tied:
        X = X.round()
    else:
        X *= 10.0 ** rng.integers(-3, 4, 70)
    model = LaplaceQuantileRegressor(case.tau, fit_intercept=case.intercept)
    residuals = model.fit(X, y, sample_weight=weights).residuals(X, y)

    least = lp_loss(with_ones(X, case.intercept), y, case.tau, weights)
    assert_allclose(loss(residuals, case.tau, weights), least, rtol=1e-9, atol=1e-7)
    assert n_on_the_fit(residuals) >= min(n, 70 + case.intercept)


@may_be_aliased
@quickly
@given(
    cases, st.sets(st.sampled_from(["ties", "leverage", "rare", "heavy", "weights", "repeated"]))
)
def test_screened_rows_reach_the_optimum(case, traits):
    """There are enough rows a column for a screening to leave most of them out."""
    X, y, weights = awkward_data(900, 66, traits, case.seed)
    model = LaplaceQuantileRegressor(case.tau).fit(X, y, sample_weight=weights)
    reached = loss(model.residuals(X, y), case.tau, 1.0 if weights is None else weights)
    assert_allclose(reached, lp_loss(with_ones(X, True), y, case.tau, weights), rtol=1e-9)


@pytest.mark.parametrize("tau", [0.1, 0.5])
def test_a_screening_leaves_few_rows_in_doubt(tau):
    """All but the 200 nearest rows are put on the side that the exact fit has them on."""
    X, y, _ = awkward_data(3000, 80, {"heavy"}, 0)
    exact_residuals = LaplaceQuantileRegressor(tau).fit(X, y).residuals(X, y)
    design = DenseDesign(np.ascontiguousarray(with_ones(X, True).T), n_threads=1)
    margins = screening.screen(design, y, np.ones(len(y)), tau, np.zeros(81)).margins
    clear = np.argsort(np.abs(margins))[200:]
    assert (np.sign(margins[clear]) * exact_residuals[clear] > 1e-9).all()


def test_a_wrong_screening_changes_no_fit(monkeypatch):
    """One row in a hundred is put far out on the wrong side, and has to be brought back."""
    X, y, _ = awkward_data(2000, 70, set(), 0)
    expected = coefs(LaplaceQuantileRegressor().fit(X, y))
    honest_screen = screening.screen

    def wrong_screen(*arguments):
        screened = honest_screen(*arguments)
        screened.margins[::100] *= -9
        return screened

    monkeypatch.setattr(screening, "screen", wrong_screen)
    assert_allclose(coefs(LaplaceQuantileRegressor().fit(X, y)), expected, atol=1e-9)


@pytest.mark.parametrize("start_tau", [0.49, 0.5, 0.51])
def test_a_vertex_is_certified_only_if_it_is_optimal(start_tau):
    """The median's own vertex needs no pivot; those of the quantiles beside it do."""
    X, y, _ = awkward_data(400, 70, set(), 0)
    design = np.ascontiguousarray(with_ones(X, True).T)
    residuals = LaplaceQuantileRegressor(start_tau).fit(X, y).residuals(X, y)
    rows = vertex.Rows(
        design, residuals, np.ones(len(y)), tau=0.5, outside_descent=np.zeros(71), y_scale=1.0
    )
    best = vertex.minimise(rows, max_pivots=999, n_threads=1, is_near=True)

    assert (best.n_pivots == 0) == (start_tau == 0.5)
    assert_allclose(loss(residuals - best.step @ design, 0.5), lp_loss(design.T, y, 0.5))
    assert_allclose(design @ best.slopes, 0, atol=1e-8)  # the dual's constraint


@pytest.mark.parametrize("tau", [0.03, 0.9])
def test_as_many_rows_as_coefficients_are_met_despite_vast_values(tau):
    """The fit solves X θ = y, nearly singular as that is, to within the rounding of X θ."""
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(70, 1)) + 1e-3 * rng.normal(size=(70, 70))
        y = rng.normal(size=70)
        y[:3] *= 1e6
        model = LaplaceQuantileRegressor(tau, fit_intercept=False).fit(X, y)
        theta = np.linalg.solve(X, y)
        rounding = 1e-16 * (np.abs(X) @ np.abs(theta)).max()
        assert np.abs(model.residuals(X, y)).max() < 100 * rounding


def test_the_sparse_solver_heeds_max_iter():
    data = workloads.clustered(1500, 4).astype({"id": "category"})
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = LaplaceQuantileRegressor(max_iter=2).fit(data.drop(columns="y"), data["y"])
    assert model.n_iter_ == 2


def penalised_loss(model, X, y, weights):
    penalty = model.alpha * weights.sum() * np.abs(model.coef_).sum()
    return loss(model.residuals(X, y), model.quantile, weights) + penalty


def least_penalised_loss(model, X, y, weights):
    """The optimum of the dual, which maximises y's over the rows' slopes s.

    They sum to 0 against the intercept, and to at most the penalty against a column.
    """
    design = with_ones(X, model.fit_intercept).T
    penalties = np.full(X.shape[1], model.alpha * weights.sum())
    limits = np.r_[np.zeros(int(model.fit_intercept)), penalties]
    dual = optimize.linprog(
        -y,
        A_ub=np.vstack([design, -design]),
        b_ub=np.r_[limits, limits],
        bounds=np.outer(weights, [model.quantile - 1, model.quantile]),
    )
    return -dual.fun


@quickly
@given(cases, st.sampled_from([0.002, 0.03, 5.0]), st.booleans())
def test_a_lasso_with_more_columns_than_rows(case, alpha, is_sparse):
    """The penalised loss equals the optimum of the dual, and at most one slope a row is used."""
    shape = (50, 1100)
    rng = np.random.default_rng(case.seed)
    X = rng.normal(size=shape) * (rng.random(shape) < 0.3)
    y, weights = case.response(rng, len(X))
    if case.tied:
        X = X.round()
    model = LaplaceQuantileRegressor(case.tau, alpha=alpha, fit_intercept=case.intercept)
    model.fit(sparse.csr_array(X) if is_sparse else X, y, sample_weight=weights)
    least = least_penalised_loss(model, X, y, weights)
    assert_allclose(penalised_loss(model, X, y, weights), least, rtol=1e-8)
    assert np.count_nonzero(model.coef_) <= len(X)


@quickly
@given(cases, st.sampled_from([0.001, 0.02]), st.booleans())
def test_both_lasso_methods_reach_the_optimum_on_their_own(case, alpha, has_copies):
    """The columns are correlated, and with copies among them and the rows, vertices tie."""
    X, _ = workloads.few_matter(40, 150, correlation=0.9)
    y, weights = case.response(np.random.default_rng(case.seed), len(X))
    if has_copies:
        X[:, 100:] = X[:, :50]
        X[30:] = X[:10]
    model = LaplaceQuantileRegressor(case.tau, alpha=alpha, fit_intercept=case.intercept)
    least = least_penalised_loss(model, X, y, weights)

    penalty = alpha * weights.sum()
    lasso = Lasso(X, y, weights, case.tau, penalty, case.intercept, y_scale=1.0)
    by_tableau = saturated.solve(lasso, max_pivots=999)
    by_working_set = working_set.solve(lasso, most_columns=150, max_pivots=999, n_threads=1)
    for result in (by_tableau, by_working_set):
        assert result.converged
        rows_loss = loss(y - with_ones(X, True) @ result.estimate, case.tau, weights)
        assert_allclose(-result.value, rows_loss, atol=1e-9)
        assert_allclose(rows_loss + penalty * np.abs(result.estimate[1:]).sum(), least, rtol=1e-8)


def test_the_tableaus_jitter_leaves_no_trace_in_the_fit():
    """The fit passes through a row for each coefficient, far closer than the jitter of 1e-11."""
    X, y = workloads.few_matter(40, 150)
    lasso = Lasso(X, y, np.ones(40), 0.3, penalty=0.4, intercept=True, y_scale=1.0)
    estimate = saturated.solve(lasso, max_pivots=999).estimate
    residuals = y - with_ones(X, True) @ estimate
    assert np.count_nonzero(np.abs(residuals) < 1e-13) == np.count_nonzero(estimate)


def test_a_spoilt_tableau_changes_no_lasso_fit(monkeypatch):
    """Every basis is made to look singular, so the working set has to finish the fit."""
    X, y = workloads.few_matter(40, 150, correlation=0.5)
    model = LaplaceQuantileRegressor(0.3, alpha=0.01)
    expected = coefs(model.fit(X, y))
    monkeypatch.setattr(saturated, "_SINGULAR", 0)
    assert_allclose(coefs(model.fit(X, y)), expected, atol=1e-9)


def test_the_lasso_heeds_max_iter():
    X, y = workloads.few_matter(40, 150)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = LaplaceQuantileRegressor(alpha=0.01, max_iter=30).fit(X, y)
    assert model.n_iter_ == 30


@quickly
@given(cases, st.sampled_from(["one factor", "two factors", "general"]))
def test_a_sparse_design_reaches_an_optimal_vertex(case, kind):
    """It also keeps just as many columns as the design's rank."""
    rng = np.random.default_rng(case.seed)
    y, weights = case.response(rng, 240)
    units = np.eye(40)[np.arange(240) // 6]
    years = np.eye(6)[np.arange(240) % 6]
    if kind == "one factor":
        off_centre = rng.normal(size=(240, 2)) + 1e3 * case.intercept
        aliased = units @ rng.normal(size=40)
        X = np.c_[off_centre, units, aliased]
    elif kind == "two factors":
        X = np.c_[years, rng.integers(3, size=240), units]
    else:
        # So many columns stay sparse to the end.
        X = rng.normal(size=(240, 80)) * (rng.random((240, 80)) < 0.03)
    design = SparseDesign.of(sparse.csr_array(X), case.intercept)
    result = sparse_solver.solve(design, y, weights, case.tau, y_scale=1.0)
    assert result.converged

    residuals = y - with_ones(X, True) @ result.estimate
    dense = with_ones(X, case.intercept)
    least = lp_loss(dense, y, case.tau, weights)
    assert design.scaling.n_coefs == np.linalg.matrix_rank(dense)
    assert_allclose(loss(residuals, case.tau, weights), least, rtol=1e-9)
    assert n_on_the_fit(residuals) >= design.scaling.n_coefs


@quickly
@given(cases)
def test_no_row_is_a_better_anchor(case):
    """Moving a column's coefficient to any other of its rows gives no smaller loss."""
    rng = np.random.default_rng(case.seed)
    X = np.eye(5)[np.arange(40) % 5] * rng.normal(size=(40, 1))
    design = SparseDesign.of(sparse.csr_array(X), intercept=False)
    residuals, weights = case.response(rng, 40)
    anchors = sparse_solver.anchors(design, residuals, weights, case.tau)
    assert_array_equal(design.block.codes[anchors], np.arange(5))

    for column, anchor in enumerate(anchors):
        values = np.where(design.block.codes == column, design.block_values, 0)
        losses = {
            row: loss(residuals - values * residuals[row] / values[row], case.tau, weights)
            for row in np.flatnonzero(values)
        }
        assert_allclose(losses[anchor], min(losses.values()), rtol=1e-12)


def panel(n_groups, size):
    data = workloads.clustered(n_groups, size)
    return covariates(data).assign(id=data["id"].astype("category")), data["y"]


@pytest.mark.filterwarnings("ignore:.*rest on one of the rows")
@pytest.mark.parametrize("vast", [False, True])
def test_a_large_factor_gives_the_dense_fit(vast):
    """As a column, in a formula or as sparse dummies, it takes the sparse solver."""
    X, y = panel(250, 5)
    if vast:
        y = y.mask(y.index == 7, 1e12)
    dense = pd.get_dummies(X, drop_first=True, dtype=float)
    expected = LaplaceQuantileRegressor(0.7).fit(dense, y)
    for model, table in [
        (LaplaceQuantileRegressor(0.7), X),
        (LaplaceQuantileRegressor(0.7, formula="x0 + x1 + x2 + x3 + C(id)"), X),
        (LaplaceQuantileRegressor(0.7), sparse.csc_matrix(dense)),
    ]:
        assert_allclose(coefs(model.fit(table, y)), coefs(expected), atol=1e-7)
        assert_allclose(model.predict(table[:1]), expected.predict(dense[:1]))

    errors = model.summary(table, y).table["std_error"]
    assert_allclose(errors, expected.summary(dense, y).table["std_error"], rtol=1e-5)


def test_aliased_and_missing_values_in_a_sparse_design():
    """A full set of dummies repeats the intercept, and it is the last of them that gives way."""
    X, y = panel(250, 5)
    matrix = sparse.lil_array(pd.get_dummies(X, dtype=float).to_numpy())
    with pytest.warns(AliasedColumnsWarning, match="x253"):
        LaplaceQuantileRegressor().fit(matrix, y)

    matrix[3, 1] = np.nan
    with pytest.raises(ValueError, match=r"'x1'.*row 3"):
        LaplaceQuantileRegressor().fit(matrix, y)
    dropping = LaplaceQuantileRegressor(missing="drop", fit_intercept=False).fit(matrix, y)
    assert dropping.n_dropped_ == 1


def test_absorbed_errors_agree_with_the_bootstrap():
    """The table leaves out the 1,100 units, and has the four slopes and the four years."""
    X, y = panel(1100, 5)
    X["year"] = pd.Categorical(X.index % 5)
    model = LaplaceQuantileRegressor(0.7).fit(X, y)
    summary = pickle.loads(pickle.dumps(model.summary(X, y, groups=X["id"])))
    bootstrap = model.summary(
        X, y, groups=X["id"], method="bootstrap", n_resamples=40, random_state=0
    )
    assert len(summary.table) == 8
    ratios = summary.table["std_error"] / bootstrap.table["std_error"]
    assert_allclose(ratios.mean(), 1, atol=0.15)
    with pytest.raises(ValueError, match="no bands"):
        summary.predict_interval(X[:2])


def test_counts_on_a_large_factor():
    """The counts are large, so their median has about the slopes of their mean."""
    X, _ = panel(1010, 9)
    means = np.exp(3 + 0.3 * X["x0"] + np.sin(X["id"].astype(int)))
    counts = np.random.default_rng(0).poisson(means)
    model = CountQuantileRegressor(n_jitters=2, random_state=0).fit(X, counts)
    assert_allclose(model.coef_[:4], [0.3, 0, 0, 0], atol=0.015)
    assert model.summary(X, counts, groups=X["id"], n_resamples=3).method == "bootstrap"


def test_the_same_wide_fit_on_any_number_of_threads():
    data = workloads.independent(3000, 80)
    on_one = LaplaceQuantileRegressor(n_jobs=1).fit(covariates(data), data["y"])
    on_two = LaplaceQuantileRegressor(n_jobs=2).fit(covariates(data), data["y"])
    assert_array_equal(coefs(on_one), coefs(on_two))


@pytest.mark.parametrize("tau", [0.0001, 0.3, 0.9999])
def test_a_weighted_quantile_of_many_values(tau):
    """So many are bracketed by a sample first, which ties and uneven weights make hard."""
    values = np.random.default_rng(0).normal(size=60_000).round(2)
    weights = np.exp(2 * values)
    expected = inverted_cdf(values, weights, tau)
    assert weighted_quantile(values, weights, tau) == expected
