"""A summary of a sparse or a wide design, against the dense formulas on the same numbers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import sparse

from lqreg import CountQuantileRegressor, LaplaceQuantileRegressor, MultiQuantileRegressor
from lqreg._design.sparse import SparseDesign, SparseRows
from lqreg._input.sample import Sample
from lqreg._solvers.sparse import undetermined
from lqreg.inference import summary
from lqreg.linear import _fitted

N_GROUPS = 70
SIZE = 43  # with these quantiles, each group's optimum is at one row
IDS = np.repeat(np.arange(N_GROUPS), SIZE)
quietly = pytest.mark.filterwarnings("ignore::lqreg.exceptions.DegenerateFitWarning")


@pytest.fixture(autouse=True)
def nothing_is_made_dense(monkeypatch):
    def refuse(sample):
        assert not isinstance(sample.X, SparseRows)
        return sample

    monkeypatch.setattr(Sample, "dense", refuse)


def firms(seed=0):
    """A date, a covariate whose spread grows, and a dummy for each group but the first."""
    rng = np.random.default_rng(seed)
    date = 1e6 + rng.normal(size=len(IDS))
    x = rng.random(len(IDS))
    effects = rng.normal(size=N_GROUPS)[IDS]
    errors = (1 + x) * rng.normal(size=len(IDS))
    y = date - 1e6 + x + effects + errors
    return np.column_stack([date, x, IDS[:, None] == np.arange(1, N_GROUPS)]), y


def uneven_weights():
    return np.random.default_rng(1).uniform(0.5, 2, len(IDS))


def both_summaries(model, X, y, weights=None, **options):
    """That of the dense X, and that of its sparse copy."""
    summaries = []
    for design in (X, sparse.csr_array(X)):
        model.fit(design, y, sample_weight=weights)
        summaries.append(model.summary(design, y, sample_weight=weights, **options))
    return summaries


@quietly
@pytest.mark.parametrize(
    "options", [{}, {"groups": IDS}, {"groups": np.arange(len(IDS)) % 100}, {"method": "nid"}]
)
@pytest.mark.parametrize("weighted", [False, True])
def test_a_sparse_sandwich_equals_the_dense_one(options, weighted):
    X, y = firms()
    weights = uneven_weights() if weighted else None
    of_dense, of_sparse = both_summaries(LaplaceQuantileRegressor(0.7), X, y, weights, **options)
    assert_allclose(of_sparse.table, of_dense.table, rtol=1e-5, atol=1e-7)


def test_a_sparse_sandwich_has_the_covariance_between_quantiles():
    model = MultiQuantileRegressor(LaplaceQuantileRegressor(), [0.3, 0.7])
    of_dense, of_sparse = both_summaries(model, *firms(), method="sandwich")
    assert_allclose(of_sparse.cov, of_dense.cov, rtol=1e-5, atol=1e-7)


@quietly
def test_a_sparse_sandwich_ignores_the_unit_of_the_weights():
    """The squares of these weights underflow."""
    X, y = firms()
    weights = 1e-200 * uneven_weights()
    of_dense, of_sparse = both_summaries(LaplaceQuantileRegressor(0.7), X, y, weights)
    assert_allclose(of_sparse.table["std_error"][:-1], of_dense.table["std_error"][:-1], rtol=1e-5)


@pytest.mark.parametrize("counts", [False, True])
def test_bands_at_many_sparse_rows_equal_those_at_a_few(monkeypatch, counts):
    """The many rows come in several chunks, and the few in one."""
    monkeypatch.setattr(summary, "_CHUNK_CELLS", 50_000)
    X, y = firms()
    X = sparse.csr_array(X)
    model = LaplaceQuantileRegressor(0.7)
    if counts:
        y = np.abs(y).round()
        model = CountQuantileRegressor(n_jitters=2, random_state=0)
    bands = model.fit(X, y).summary(X, y).predict_interval
    assert_allclose(bands(X)[::100], bands(X[::100].toarray()))


def test_effects_by_a_sparse_column_equal_those_by_a_dense_one():
    X, y = firms()
    of_dense, of_sparse = both_summaries(LaplaceQuantileRegressor(0.7), X, y)
    expected = of_dense.marginal_effects(X, by=5, columns=[1])
    assert_frame_equal(of_sparse.marginal_effects(sparse.csr_array(X), by=5, columns=[1]), expected)


@quietly
def test_a_sparse_bootstrap_loses_the_same_coefficients_as_a_dense_one():
    X, y = firms()
    weights = uneven_weights()
    options = {"method": "bootstrap", "n_resamples": 5, "random_state": 0, "groups": IDS}
    of_dense, of_sparse = both_summaries(LaplaceQuantileRegressor(0.7), X, y, weights, **options)
    # The intercept is lost with the first group, which is the reference.
    lacks_intercept = of_sparse.replicates["intercept"].isna()
    assert lacks_intercept.any()
    assert not lacks_intercept.all()
    assert_allclose(of_sparse.replicates, of_dense.replicates, rtol=1e-6, atol=1e-7)


def test_a_column_that_repeats_others_leaves_just_those_undetermined():
    X, _ = firms()
    empty = np.zeros(len(X))
    combination = 2 * X[:, 1] - X[:, 5]
    X = sparse.csr_array(np.column_stack([X, empty, combination]))
    is_undetermined = undetermined(SparseDesign.of(X, True), X)
    columns = np.flatnonzero(is_undetermined) - 1  # the intercept comes first
    assert_array_equal(columns, [1, 5, N_GROUPS + 1, N_GROUPS + 2])


@quietly
def test_a_wide_penalised_bootstrap_equals_the_narrow_solvers(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 80))
    y = 3 * X[:, 0] + rng.normal(size=50)
    model = LaplaceQuantileRegressor(0.43, alpha=0.1).fit(X, y)
    wide = model.summary(X, y, n_resamples=3, random_state=0).replicates
    monkeypatch.setattr(_fitted, "WIDE", 1_000)
    assert_allclose(wide, model.summary(X, y, n_resamples=3, random_state=0).replicates, atol=1e-8)


@quietly
def test_sparse_counts_have_the_errors_of_dense_ones():
    """Distinct offsets fix the order in which the rows get their noise."""
    X, _ = firms()
    rng = np.random.default_rng(0)
    model = CountQuantileRegressor(n_jitters=3, random_state=0)
    given = {"y": rng.poisson(np.exp(1.5 + X[:, 1])), "offset": rng.random(len(X)) / 10}
    tables = []
    replicates = []
    for design in (X, sparse.csr_array(X)):
        model.fit(design, **given)
        tables.append(model.summary(design, **given).table)
        bootstrap = model.summary(
            design, **given, method="bootstrap", n_resamples=2, random_state=0
        )
        replicates.append(bootstrap.replicates["x1"])
    assert_allclose(*tables, rtol=1e-4, atol=1e-6)
    assert_allclose(*replicates, rtol=1e-6)


@quietly
def test_the_dummies_errors_follow_a_shift_of_a_covariate_in_each_unit():
    """Adding c to x in a unit takes c β from its coefficient, so the covariance moves with that."""
    rng = np.random.default_rng(0)
    units = np.repeat(np.arange(40), 7)
    dummies = units[:, None] == np.arange(40)
    x = rng.normal(size=len(units))
    y = x + rng.normal(size=40)[units] + rng.normal(size=len(units))
    shifts = rng.normal(0, 5, 40)

    def covariance(covariate):
        X = np.column_stack([covariate, dummies])
        model = LaplaceQuantileRegressor(fit_intercept=False).fit(X, y)
        return model.summary(X, y).cov.to_numpy()[:41, :41]

    to_shifted = np.eye(41)
    to_shifted[1:, 0] = -shifts
    expected = to_shifted @ covariance(x) @ to_shifted.T
    assert_allclose(covariance(x + shifts[units]), expected, atol=1e-9)
