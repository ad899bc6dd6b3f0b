"""Each step of the debiased estimator against a slower way to the same number."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats
from support import differences

from lqreg._design.blocks import Blocks
from lqreg._design.terms import RandomTerm
from lqreg._effects.design import MixedDesign
from lqreg._errors import mixture as _deconvolution
from lqreg._errors.mixture import NoisyErrors
from lqreg._errors.normal_model import NormalModel, relative_scale

COMPONENTS = np.array([[-0.8, 0.3, -0.7, 0.2], [0.1, -0.5, 0.1, 0.0], [1.5, 1.0, -0.2, -0.9]])


def noisy_errors(n):
    rng = np.random.default_rng(0)
    return NoisyErrors(rng.normal(size=n), rng.uniform(0.05, 1, n), rng.normal(0, 0.3, n))


def error_density(e, h):
    a, d, log_b, log_shares = COMPONENTS.T
    return np.average(stats.norm.pdf(e, a + d * h, np.exp(log_b)), weights=np.exp(log_shares))


@pytest.mark.parametrize("covariance", ["identity", "diagonal", "compound_symmetry", "full"])
def test_the_normal_model_equals_dense_algebra(covariance):
    rng, blocks = (
        np.random.default_rng(1),
        Blocks(np.array([0, 1, 4, 9, 11, 17]), None, np.array([1, 2, 0.5, 1, 3])),
    )
    X = np.vstack([np.ones(17), rng.normal(size=(2, 17))])
    term = RandomTerm.in_user_units(X[:2], covariance)
    model = NormalModel(MixedDesign(X, rng.normal(size=17), term, blocks, 0.5, False, 1))
    x = rng.normal(0.3, 0.2, 3 + term.structure.n_parameters + 3)
    beta, cov_factor, scale, slopes = model.unpack(x)
    stds, residuals = (
        scale * relative_scale(1 + slopes @ model.columns),
        model.design.residuals(beta),
    )
    state, value = model.state(x), -model.penalty(slopes)[0]
    for group, weight in enumerate(blocks.group_weights):
        rows = blocks.codes == group
        loadings = X[:2, rows].T @ cov_factor
        cov = loadings @ loadings.T + np.diag(stds[rows] ** 2)
        value += weight * (
            stats.multivariate_normal.logpdf(residuals[rows], cov=cov)
            + rows.sum() * np.log(2 * np.pi) / 2
        )
        precision = np.linalg.inv(cov)
        assert_allclose(state.errors[rows], precision @ residuals[rows] / precision.diagonal())
        assert_allclose(state.posterior.variances[rows], 1 / precision.diagonal() - stds[rows] ** 2)
    assert_allclose(state.value, value)
    assert_allclose(model(x)[1], differences(lambda point: model(point)[0], x), atol=1e-6)


def test_derivatives_of_the_deconvolution():
    errors, weights, x = noisy_errors(300), np.linspace(0.5, 2, 300), COMPONENTS.ravel()

    def terms(point):
        return _deconvolution.log_posterior(errors, weights, point, 1)

    assert_allclose(terms(x)[1], differences(lambda point: terms(point)[0], x), atol=1e-5)
    assert_allclose(terms(x)[2], differences(lambda point: terms(point)[1], x), atol=1e-5)


def test_a_rows_posterior_equals_bayes_rule():
    errors, values = noisy_errors(4), np.array([-0.5, 0.0, 0.4, 1.0])
    below, density, _ = _deconvolution.posterior_mixtures(COMPONENTS, errors).at(values, 1)
    for k, (w, v, h) in enumerate(zip(*errors, strict=True)):

        def joint(e, w=w, v=v, h=h):
            return error_density(e, h) * stats.norm.pdf(w, e, np.sqrt(v))

        mass = integrate.quad(joint, -9, 9, points=[w])[0]
        assert_allclose(below[k], integrate.quad(joint, -9, values[k])[0] / mass, atol=1e-8)
        assert_allclose(density[k], joint(values[k]) / mass, rtol=1e-7)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(0.001, 0.999), st.floats(0.1, 30))
def test_quantiles_invert_the_distribution_function(tau, separation):
    _, v, h = noisy_errors(50)
    mixtures = _deconvolution.noisy_mixtures(COMPONENTS * [separation, 1, 1, 1], v, h)
    below = (
        mixtures.shares * stats.norm.cdf(mixtures.quantiles(tau, 1), mixtures.means, mixtures.stds)
    ).sum(axis=0)
    assert_allclose(below, tau, atol=1e-8)
