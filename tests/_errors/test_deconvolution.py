"""Each step of the deconvolution against a slower way to the same number."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from support import differences

from lqreg._design.blocks import Blocks
from lqreg._design.terms import RandomTerm
from lqreg._effects.design import MixedDesign
from lqreg._errors.mixture import (
    NoisyErrors,
    RowMixtures,
    noisy_mixtures,
    posterior_mixtures,
    with_shape_slopes,
)
from lqreg._errors.mixture_fit import log_posterior, row_scores
from lqreg._errors.normal_model import NormalModel
from lqreg._errors.quantile import RowLaws, minimise_expected_loss
from lqreg._errors.scale import relative_scale
from lqreg._errors.shape import _take_out_moments

# A skewed mixture whose shape depends on h. The columns are a, d, log b and log π.
COMPONENTS = np.array([[-0.8, 0.3, -0.7, 0.2], [0.1, -0.5, 0.1, 0.0], [1.5, 1.0, -0.2, -0.9]])


def noisy_errors(n_rows):
    rng = np.random.default_rng(0)
    w = rng.normal(size=n_rows)
    v = rng.uniform(0.05, 1, n_rows)
    h = rng.normal(0, 0.3, n_rows)
    return NoisyErrors(w, v, h)


def error_density(e, h):
    """Σ πₖ N(e; aₖ + dₖ h, bₖ²), by scipy."""
    a, d, log_b, log_shares = COMPONENTS.T
    densities = stats.norm.pdf(e, a + d * h, np.exp(log_b))
    return np.average(densities, weights=np.exp(log_shares))


def mixture_cdf(mixtures, values):
    """Each row's distribution function at its value, by scipy."""
    component_cdfs = stats.norm.cdf(values, mixtures.means, mixtures.stds)
    return (mixtures.shares * component_cdfs).sum(axis=0)


def last_step(X, laws, weights, tau, gamma):
    def laws_of(rows):
        mixtures = RowMixtures(*(part[:, rows].copy() for part in laws.mixtures))
        return RowLaws(laws.means[rows], laws.stds[rows], mixtures)

    return minimise_expected_loss(
        X, laws_of, laws.stds, weights, tau, gamma=gamma, tol=1e-12, n_threads=1
    )


@pytest.mark.parametrize("covariance", ["identity", "diagonal", "compound_symmetry", "full"])
def test_the_normal_model_equals_dense_algebra(covariance):
    """The likelihood, the left-out errors and their variances follow from each group's V⁻¹."""
    rng = np.random.default_rng(1)
    blocks = Blocks(np.array([0, 1, 4, 9, 11, 17]), group_weights=np.array([1, 2, 0.5, 1, 3]))
    X = np.vstack([np.ones(17), rng.normal(size=(2, 17))])
    Z = X[:2]
    y = rng.normal(size=17)
    term = RandomTerm.in_user_units(Z, covariance)
    model = NormalModel(MixedDesign(X, y, term, blocks, tau=0.5, n_threads=1))
    # Three coefficients, θ, log σ and two slopes of the scale.
    point = rng.normal(0.3, 0.2, 3 + term.structure.n_parameters + 3)
    state = model.state(point)

    gamma, cov_factor, scale, slopes = model.unpack(point)
    stds = scale * relative_scale(1 + slopes @ model.basis.columns(X))
    residuals = y - gamma @ X
    log_likelihood = 0.0
    for group, weight in enumerate(blocks.group_weights):
        rows = blocks.codes == group
        loadings = Z[:, rows].T @ cov_factor
        V = loadings @ loadings.T + np.diag(stds[rows] ** 2)
        log_density = stats.multivariate_normal.logpdf(residuals[rows], cov=V)
        constant = rows.sum() * np.log(2 * np.pi) / 2  # the model leaves it out
        log_likelihood += weight * (log_density + constant)

        inverse = np.linalg.inv(V)
        total_variances = 1 / inverse.diagonal()
        assert_allclose(state.errors[rows], total_variances * (inverse @ residuals[rows]))
        assert_allclose(state.posterior.variances[rows], total_variances - stds[rows] ** 2)

    assert_allclose(state.value, log_likelihood - model.penalty(point).value)
    numerical_gradient = differences(lambda moved: model.state(moved).value, point)
    assert_allclose(model.gradient(point, state), numerical_gradient, atol=1e-6)


@pytest.mark.parametrize("n_shape_columns", [0, 2])
def test_the_mixtures_gradient_and_hessian_equal_differences(n_shape_columns):
    rng = np.random.default_rng(3)
    errors = noisy_errors(300)._replace(shape_columns=rng.normal(size=(n_shape_columns, 300)))
    weights = np.linspace(0.5, 2, 300)
    point = with_shape_slopes(COMPONENTS, rng.normal(0, 0.3, (3, n_shape_columns))).ravel()

    def objective(moved):
        return log_posterior(errors, weights, moved, n_threads=1)

    numerical_gradient = differences(lambda moved: objective(moved).value, point)
    numerical_hessian = differences(lambda moved: objective(moved).gradient, point)
    assert_allclose(objective(point).gradient, numerical_gradient, atol=1e-5)
    assert_allclose(objective(point).hessian, numerical_hessian, atol=1e-5)


def test_each_rows_score_equals_differences_of_its_log_density():
    errors = noisy_errors(300)

    def log_densities(point):
        a, d, log_b, log_shares = point.reshape(COMPONENTS.shape).T[..., None]
        stds = np.sqrt(np.exp(2 * log_b) + errors.v)
        densities = stats.norm.pdf(errors.w, a + d * errors.h, stds)
        return np.log((special.softmax(log_shares) * densities).sum(axis=0))

    expected = differences(log_densities, COMPONENTS.ravel())
    assert_allclose(row_scores(errors, COMPONENTS, n_threads=1), expected, atol=1e-7)


def test_the_test_of_shape_sees_what_a_parabola_leaves():
    """Over more rows than are taken at a time."""
    errors = noisy_errors(20_000)
    weights = np.linspace(0.5, 2, 20_000)
    z = errors.w / np.sqrt(1 + errors.v)
    misfits = np.array([np.sin(errors.w), np.cos(errors.w)])
    parabolas = [np.polyfit(z, misfit, 2, w=np.sqrt(weights)) for misfit in misfits]
    expected = misfits - [np.polyval(parabola, z) for parabola in parabolas]
    _take_out_moments(misfits, errors, weights)
    assert_allclose(misfits, expected, atol=1e-10)


def test_a_rows_posterior_equals_bayes_rule():
    """The density of e given w is that of e times that of the noise w - e, over its integral."""
    errors = noisy_errors(4)
    values = np.array([-0.5, 0.0, 0.4, 1.0])
    posterior = posterior_mixtures(COMPONENTS, errors, n_threads=1).distribution(values, 1)

    def joint(e, w, v, h):
        return error_density(e, h) * stats.norm.pdf(w, e, np.sqrt(v))

    for row, (w, v, h) in enumerate(zip(errors.w, errors.v, errors.h, strict=True)):
        mass, _ = integrate.quad(joint, -9, 9, args=(w, v, h), points=[w])
        mass_below, _ = integrate.quad(joint, -9, values[row], args=(w, v, h))
        assert_allclose(posterior.cdf[row], mass_below / mass, atol=1e-8)
        assert_allclose(posterior.density[row], joint(values[row], w, v, h) / mass, rtol=1e-7)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(0.001, 0.999), st.floats(0.1, 30))
def test_quantiles_invert_the_distribution_function(tau, separation):
    """Components that lie far apart leave flat stretches, where Newton's method alone fails."""
    errors = noisy_errors(50)
    mixtures = noisy_mixtures(COMPONENTS * [separation, 1, 1, 1], errors.v, errors.h)
    quantiles = mixtures.quantiles(tau, n_threads=1)
    assert_allclose(mixture_cdf(mixtures, quantiles), tau, atol=1e-8)


@pytest.mark.parametrize("tau", [0.05, 0.5, 0.8])
def test_the_last_step_solves_its_estimating_equation(tau):
    """Σ weight x (τ - F(q)) = 0, with F from scipy."""
    rng = np.random.default_rng(2)
    X = np.vstack([np.ones(200), rng.uniform(size=200)])
    weights = rng.uniform(0.5, 2, 200)
    gamma = np.array([1.0, -2.0])
    stds = 1 + X[1] ** 2
    mixtures = posterior_mixtures(COMPONENTS, noisy_errors(200), n_threads=1)
    laws = RowLaws(gamma @ X, stds, mixtures)

    result = last_step(X, laws, weights, tau, gamma)

    q = (result.estimate - gamma) @ X / stds
    assert result.converged
    assert_allclose(X @ (weights * (tau - mixture_cdf(mixtures, q))), 0, atol=1e-6)


def test_the_last_step_gives_the_quantile_of_a_normal_location_scale_model():
    """If each row is N(x γ, s(x)²) with s(x) = x α, then β = γ + Φ⁻¹(τ) α."""
    X = np.vstack([np.ones(50), np.linspace(0, 1, 50)])
    gamma = np.array([1.0, -2.0])
    alpha = np.array([0.5, 1.5])
    standard_normal = RowMixtures(np.ones((1, 50)), np.zeros((1, 50)), np.ones((1, 50)))
    laws = RowLaws(gamma @ X, alpha @ X, standard_normal)

    result = last_step(X, laws, np.ones(50), 0.9, gamma)

    assert_allclose(result.estimate, gamma + stats.norm.ppf(0.9) * alpha, atol=1e-7)
