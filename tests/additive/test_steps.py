"""The parts of the additive fit, against dense algebra and general optimisers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats
from scipy.linalg import block_diag

from lqreg._core import fellner_schall
from lqreg._design.blocks import Blocks
from lqreg._design.terms import RandomTerm
from lqreg._effects.design import MixedDesign
from lqreg.additive import _penalised
from lqreg.additive._basis import Basis
from lqreg.additive._departure import Constraints, Errors, Search, fit_departure
from lqreg.additive._penalised import constrained_gradient, fit_penalised, penalised_inverse
from lqreg.additive._spreads import group_squares
from lqreg.additive._variances import RowCovariance, Variances, fit_variances

N_ROWS = 120
COV_FACTOR = np.array([[1.0, 0], [0.4, 0.7]])


def random_basis(rng, n_rows=N_ROWS):
    """Seven sparse columns, recombined into five."""
    rows = sparse.csr_array(rng.normal(size=(n_rows, 7)) * (rng.random((n_rows, 7)) < 0.6))
    penalties = np.array([[0, 0, 1.0, 1, 1]])
    return Basis(rows, rng.normal(size=(7, 5)), penalties, n_linear=2, spans=[slice(2, 5)])


def dense(basis):
    return basis.rows.toarray() @ basis.to_raw


def random_covariance(rng, growth=0.6):
    """Groups of six with an intercept and a slope, and a spread that differs by row."""
    Z = np.vstack([np.ones(N_ROWS), rng.normal(size=N_ROWS)])
    blocks = Blocks(np.arange(0, N_ROWS + 1, 6))
    term = RandomTerm.in_user_units(Z, "full")
    design = MixedDesign(Z[:0], np.zeros(N_ROWS), term, blocks, 0.5, 1)
    parameters = Variances(COV_FACTOR, 0.5, growth)
    return RowCovariance(design, True, parameters, rng.normal(size=N_ROWS))


def dense_covariance(covariance, parameters):
    """V = g Z Ψ Z' g + diag(s²)."""
    relative = np.exp(covariance.log_relative)
    loadings = (covariance.design.Z * relative**parameters.growth).T @ parameters.cov_factor
    codes = covariance.design.blocks.codes
    of_effects = loadings @ loadings.T * np.equal.outer(codes, codes)
    return of_effects + np.diag((parameters.scale * relative) ** 2)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 999))
def test_the_compiled_passes_are_products_of_matrices(seed):
    rng = np.random.default_rng(seed)
    basis = random_basis(rng)
    B = dense(basis)
    weights = rng.random(N_ROWS)
    covariance = np.cov(rng.normal(size=(5, 20)))
    assert_allclose(basis.gram(weights), B.T * weights @ B, atol=1e-10)
    assert_allclose(basis.variances(covariance), np.diag(B @ covariance @ B.T), atol=1e-10)


@pytest.mark.parametrize("density", [0.02, 0.3, 1.0])
def test_the_compiled_passes_take_any_rows(density):
    """Over several batches, with empty rows, columns out of order, and several panels."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(600, 45)) * (rng.random((600, 45)) < density)
    rows = sparse.csr_array(values)[:, rng.permutation(45)]
    to_raw = block_diag(rng.normal(size=(5, 4)), rng.normal(size=(40, 36)))
    basis = Basis(rows, to_raw, np.ones((1, 40)), 4, [])
    B = rows @ to_raw
    weights = rng.random(600)
    covariance = np.cov(rng.normal(size=(40, 50)))
    offsets = np.array([100, 101, 350, 600])
    expected = np.add.reduceat(weights[:, None] * rows.toarray(), offsets[:-1])
    assert_allclose(basis.raw_block_sums(offsets, weights), expected, atol=1e-9)
    assert_allclose(basis.gram(weights), B.T * weights @ B, atol=1e-9)
    assert_allclose(basis.variances(covariance), np.diag(B @ covariance @ B.T), atol=1e-9)


@pytest.mark.parametrize("block_size", [2, 100])
def test_the_gram_matrix_of_the_blocks_sums(block_size):
    """The sums of many small blocks are kept sparse, and those of a few large ones are dense."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(600, 45)) * (rng.random((600, 45)) < 0.1)
    basis = Basis(sparse.csr_array(values), np.eye(45), np.ones((1, 45)), 4, [])
    offsets = np.arange(0, 601, block_size)
    factors = rng.normal(size=600)
    weights = rng.random(len(offsets) - 1)
    sums = np.add.reduceat(factors[:, None] * values, offsets[:-1])
    gram = basis.raw_block_gram(offsets, factors, weights)
    assert_allclose(gram, sums.T @ np.diag(weights) @ sums, atol=1e-10)


def test_the_update_of_the_smoothing_is_its_formula_in_matrices():
    """Two penalties overlap, and one coefficient has neither."""
    rng = np.random.default_rng(0)
    penalties = np.array([[0, 1.0, 2, 3, 0], [0, 0, 0, 1, 4]])
    smoothing = np.array([2.0, 0.5])
    precisions = smoothing @ penalties
    B = rng.normal(size=(20, 5))
    covariance = np.linalg.inv(B.T @ B + np.diag(precisions))
    coefs = rng.normal(size=5)
    shrunk = np.linalg.pinv(np.diag(precisions)) - covariance
    edf = smoothing * [np.trace(shrunk @ np.diag(penalty)) for penalty in penalties]
    expected = edf / [coefs @ np.diag(penalty) @ coefs for penalty in penalties]

    def update(least, most):
        given = (penalties, smoothing, precisions, coefs, covariance.diagonal())
        return fellner_schall.update(*given, least, most, np.zeros(2))

    free = update(np.zeros(2), np.full(2, np.inf))
    assert_allclose(free.smoothing, expected)
    assert free.edf_change == pytest.approx(edf.max())
    bounded = update(least=expected * [2, 0], most=expected * [3, 0.5])
    assert_allclose(bounded.smoothing, expected * [2, 0.5])


def test_a_large_inverse_with_dropped_terms_is_the_inverse():
    rng = np.random.default_rng(0)
    B = rng.normal(size=(300, 200))
    information = B.T @ B
    precisions = np.where(rng.random(200) < 0.7, 1e11, 1.0)
    product = penalised_inverse(information, precisions) @ (information + np.diag(precisions))
    assert_allclose(product, np.eye(200), atol=1e-6)


def test_a_large_system_drops_the_terms_that_a_whole_solution_drops(monkeypatch):
    """Twelve terms of 20 bends each, of which the first four are real."""
    rng = np.random.default_rng(0)
    B = rng.normal(size=(2000, 240)) / np.tile(np.arange(1, 21) ** 2, 12)
    y = B[:, :80] @ rng.normal(size=80) + rng.normal(size=2000)
    penalties = np.kron(np.eye(12), np.ones(20))
    large = fit_penalised(B.T @ B, y @ B, penalties)
    monkeypatch.setattr(_penalised, "_LARGE_SYSTEM", 1000)
    whole = fit_penalised(B.T @ B, y @ B, penalties)

    is_dropped = whole.precisions > 1e6
    assert not is_dropped[:80].any()
    assert is_dropped[80:].mean() >= 0.5
    assert np.array_equal(large.precisions > 1e6, is_dropped)
    assert_allclose(B @ large.coefs, B @ whole.coefs, atol=0.02)


def test_the_information_and_the_left_out_errors_come_from_the_inverse_covariance():
    rng = np.random.default_rng(0)
    covariance = random_covariance(rng)
    basis = random_basis(rng)
    residuals = rng.normal(size=N_ROWS)
    inverse = np.linalg.inv(dense_covariance(covariance, covariance.parameters))

    left_out = covariance.left_out(residuals)
    assert_allclose(left_out.variances, 1 / inverse.diagonal())
    assert_allclose(left_out.slopes, inverse @ residuals)
    information = covariance.information(basis, np.ones(N_ROWS), left_out)
    assert_allclose(information, dense(basis).T @ inverse @ dense(basis))


def test_a_groups_squares_without_a_row_are_those_of_the_other_rows():
    rng = np.random.default_rng(0)
    covariance = random_covariance(rng)
    residuals = rng.normal(size=N_ROWS)
    V = dense_covariance(covariance, covariance.parameters)
    squares = group_squares(covariance, covariance.left_out(residuals), 0)

    def quadratic_form(rows):
        return residuals[rows] @ np.linalg.solve(V[rows, rows], residuals[rows])

    assert_allclose(squares.of_groups.sums[0], quadratic_form(slice(0, 6)))
    assert_allclose(squares.without_row.sums[0], quadratic_form(slice(1, 6)))


def test_the_variances_maximise_the_likelihood_less_the_cost_of_growth():
    rng = np.random.default_rng(1)
    covariance = random_covariance(rng)
    V = dense_covariance(covariance, covariance.parameters)
    residuals = np.linalg.cholesky(V) @ rng.normal(size=N_ROWS)

    def unpack(point):
        return Variances(np.array([[point[0], 0], point[1:3]]), point[3], point[4])

    def loss(point):
        V = dense_covariance(covariance, unpack(point))
        deviance = np.linalg.slogdet(V).logabsdet + residuals @ np.linalg.solve(V, residuals)
        return 2 * point[4] + deviance / 2

    best = unpack(optimize.minimize(loss, [1, 0, 1, 0.5, 0.5]).x)
    fitted = fit_variances(covariance, residuals, np.ones(N_ROWS), max_iter=100).estimate
    assert 0 < best.growth < 1
    assert_allclose([fitted.scale, fitted.growth], [best.scale, best.growth], atol=0.005)
    assert_allclose(
        fitted.cov_factor @ fitted.cov_factor.T, best.cov_factor @ best.cov_factor.T, atol=0.02
    )


@pytest.mark.parametrize("signal", [0.0, 1.0])
def test_the_smoothing_maximises_the_restricted_likelihood(signal):
    rng = np.random.default_rng(2)
    basis = random_basis(rng)
    B = dense(basis)
    y = signal * B @ rng.normal(size=5) + rng.normal(size=N_ROWS)

    def deviance(log_smoothing):
        curvature = B.T @ B + np.diag(np.exp(log_smoothing) * basis.penalties[0])
        explained = y @ B @ np.linalg.solve(curvature, B.T @ y)
        return np.linalg.slogdet(curvature).logabsdet - 3 * log_smoothing - explained

    fit = fit_penalised(B.T @ B, B.T @ y, basis.penalties)
    least = min(map(deviance, np.linspace(-8, 25, 700)))
    assert deviance(np.log(fit.precisions[-1])) < least + 0.01
    assert (np.abs(fit.coefs[2:]).max() > 1e-3) == bool(signal)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 999))
def test_a_constrained_step_solves_its_quadratic_programme(seed):
    rng = np.random.default_rng(seed)
    curvature = np.cov(rng.normal(size=(5, 12)))
    gradient = rng.normal(size=5)
    matrix = rng.normal(size=(4, 5))
    slack = rng.normal(size=4)

    best = optimize.minimize(
        lambda step: step @ curvature @ step / 2 - gradient @ step,
        np.zeros(5),
        constraints=optimize.LinearConstraint(matrix, -slack, np.inf),
        tol=1e-12,
    )
    step = np.linalg.solve(curvature, constrained_gradient(gradient, curvature, matrix, slack))
    assert_allclose(step, best.x, atol=1e-4)


def test_the_departure_minimises_the_smoothed_check_loss():
    rng = np.random.default_rng(0)
    tau = 0.8
    basis = random_basis(rng, 400)
    B = dense(basis)
    stds = rng.uniform(0.5, 2, 400)
    y = B @ rng.normal(size=5) / 3 + stds * rng.exponential(size=400)
    zeros = np.zeros(400)
    search = Search(tau, tol=1e-10, max_iter=100, n_threads=1)
    errors = Errors(zeros, stds, y / stds, span=np.ptp(y))
    fit = fit_departure(basis, errors, np.ones(400), zeros, Constraints.none(5), search).estimate

    def objective(delta):
        # The check loss of a normal value, in closed form.
        r = (y - B @ delta) / stds
        h = fit.bandwidth
        losses = r * (tau - stats.norm.cdf(-r / h)) + h * stats.norm.pdf(r / h)
        tether = 20 * np.mean((B @ delta / np.ptp(y)) ** 2) / 2
        return fit.loss_weights @ losses + fit.working.precisions @ delta**2 / 2 + tether

    assert_allclose(fit.coefs, optimize.minimize(objective, np.zeros(5)).x, atol=1e-4)
