"""The steps of a censored fit, against quadrature and differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats
from support import differences

from lqreg import DebiasedQuantileMixedRegressor
from lqreg._core import censored as kernel
from lqreg._design.scaling import learn_scaling
from lqreg._errors.censored.deconvolution import fit_second_step, left_out_rows
from lqreg._errors.censored.design import CensoredDesign, Censoring
from lqreg._errors.censored.normal_model import CensoredNormalModel
from lqreg._errors.preparation import standardise
from lqreg.datasets import _workloads as workloads

POINT = np.array([-0.3, 0.2, 0.5, 0.6, -0.4, 0.1, -0.1])  # γ, θ, log σ and α
COMPONENTS = np.array([[-0.5, 0.3, -0.7, np.log(0.7)], [1.0, -0.2, 0.4, np.log(0.3)]])


def normal_model(size):
    """Of 40 groups, in which 40% of the rows lie below a limit."""
    data = workloads.below_a_limit(40, size, "normal", 0.4)
    estimator = DebiasedQuantileMixedRegressor(formula="y ~ x0 + x1 + (1 | id)")
    sample = estimator._read_training(data, y=None)
    scaling = learn_scaling(sample.X, intercept=True)
    design, _ = standardise(sample, scaling, estimator._chosen_terms(sample))
    censoring = Censoring(data["observed"].to_numpy(), sign=-1)
    return CensoredNormalModel(CensoredDesign.of(design, censoring), tolerance=1e-11)


@pytest.mark.parametrize("size", [2, 6])
def test_the_sites_give_the_integral_over_the_effects(size):
    """Expectation propagation is not exact in a group with several censored rows, but close."""
    model = normal_model(size)
    state = model.state(POINT)
    v = np.linspace(-25, 25, 2001)
    effects = model.unpack(POINT).cov_factor.item() * v
    errors = (model.design.y - state.means)[:, None] - effects
    stds = state.stds[:, None]
    observed = model.censoring.observed[:, None]
    # The model's value leaves out the constant of each observed row's density.
    log_densities = stats.norm.logpdf(errors, scale=stds) + np.log(2 * np.pi) / 2
    by_row = np.where(observed, log_densities, special.log_ndtr(errors / stds))
    joint = np.exp(by_row.reshape(40, size, -1).sum(axis=1)) * stats.norm.pdf(v)
    likelihoods = integrate.trapezoid(joint, v)

    log_likelihood = state.value + model.penalty(POINT).value
    assert_allclose(log_likelihood, np.log(likelihoods).sum(), atol=0.02)
    posterior_means = integrate.trapezoid(joint * v, v) / likelihoods
    assert_allclose(state.posterior.means[:, 0], posterior_means, atol=0.003)


def test_the_gradient_of_step_1():
    """It holds the sites still, which is right only at their fixed point."""
    model = normal_model(6)
    _, gradient = model.value_and_gradient(POINT)
    numerical = differences(lambda point: model.state(point).value, POINT)
    assert_allclose(gradient, numerical, atol=1e-5)


def test_the_gradient_of_step_2():
    model = normal_model(6)
    mixture = fit_second_step(model, POINT, n_components=2, tol=1.0).estimate.mixture
    rows = left_out_rows(model, POINT, model.state(POINT), model.basis.columns(model.design.X))
    point = np.r_[COMPONENTS.ravel(), 0.1, -0.2, 0.15, 0.2, -0.1]

    def value(point):
        value, _ = mixture.value_and_gradient(rows, point)
        return value

    _, gradient = mixture.value_and_gradient(rows, point)
    assert_allclose(gradient, differences(value, point), atol=1e-5)
    of_prior = mixture.prior.precisions * (mixture.prior.means - point)
    assert_allclose(mixture.row_scores(rows, point) @ mixture.weights + of_prior, gradient)


@pytest.mark.parametrize("sign", [-1.0, 0.0, 1.0])
@pytest.mark.parametrize("w", [-6.0, -0.4, 2.5])
def test_a_rows_likelihood_and_posterior(sign, w):
    """Both are integrals over the error e, of the chance or the density of the noise."""
    v = 0.4
    h = 0.5
    e = np.linspace(-20, 20, 8001)
    a, d, log_b, log_shares = COMPONENTS.T[..., None]
    noise = stats.norm(e, np.sqrt(v))
    given_e = {-1: noise.cdf(w), 0: noise.pdf(w), 1: noise.sf(w)}[sign]
    joint = np.exp(log_shares) * stats.norm.pdf(e, a + d * h, np.exp(log_b)) * given_e
    masses = integrate.trapezoid(joint, e)
    means = integrate.trapezoid(joint * e, e) / masses
    variances = integrate.trapezoid(joint * (e - means[:, None]) ** 2, e) / masses

    row = np.array([[w], [v], [h], [sign]])
    assert_allclose(kernel.scores(*row, COMPONENTS, 1).log_likelihoods, np.log(masses.sum()))
    posterior = kernel.posterior(*row, COMPONENTS, 1)[..., 0]
    assert_allclose(posterior, [masses / masses.sum(), means, np.sqrt(variances)], atol=1e-9)


def test_threads_do_not_change_a_fit():
    data = workloads.below_a_limit(2_500, 5, "normal", 0.4)
    options = {"formula": "y ~ x1 + (1 | id)", "observed_col": "observed", "side": "left"}
    one, two = (
        DebiasedQuantileMixedRegressor(n_jobs=n_jobs, n_components=2, **options).fit(data)
        for n_jobs in (1, 2)
    )
    assert_array_equal(one.predict(data), two.predict(data))
