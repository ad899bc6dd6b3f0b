"""The Gaussian posterior of the effects, against dense algebra on the rows' covariance V."""

import numpy as np
import pytest
from factor_designs import KINDS, covariance_of_rows, random_design
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

from lqreg._design import elimination
from lqreg._design.blocks import Blocks
from lqreg._design.terms import RandomTerm
from lqreg._effects.design import MixedDesign
from lqreg._effects.posterior.factors import FactorPosterior
from lqreg._effects.posterior.normal import GroupEffects
from lqreg._effects.posterior.variances import effect_variances


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    kinds=st.lists(st.sampled_from(KINDS), min_size=1, max_size=5, unique=True),
    sizes=st.lists(st.integers(1, 3), min_size=5, max_size=5),
    seed=st.integers(0, 99),
)
def test_the_posterior_of_several_factors_equals_dense_algebra(kinds, sizes, seed):
    """Given the other rows, a row has the variance 1 / (V⁻¹)ᵢᵢ, of which 1 / Wᵢᵢ is its error's."""
    design, cov_factor = random_design(kinds, sizes, seed)
    if seed % 3 == 0:
        cov_factor[:, -1] = 0  # a singular covariance
    precisions = design.blocks.weights
    posterior = FactorPosterior(design, design.y, precisions, cov_factor)

    V = covariance_of_rows(design, cov_factor, precisions)
    inverse = linalg.inv(V)
    assert_allclose(posterior.slopes, inverse @ design.y, atol=1e-9)
    assert_allclose(posterior.variances, 1 / inverse.diagonal() - 1 / precisions, atol=1e-9)
    assert_allclose(posterior.log_dets(), np.linalg.slogdet(V * precisions).logabsdet, atol=1e-9)
    assert_allclose(posterior.information(design.X), design.X @ inverse @ design.X.T, atol=1e-9)


def test_past_the_dense_limit_the_means_stay_exact(monkeypatch):
    """Only the variances are approximated there. The means come from conjugate gradients."""
    monkeypatch.setattr(elimination, "EXACT_COLUMNS", 0)
    design, cov_factor = random_design(["pupil", "rater", "item"], [1, 2, 1], seed=0)
    assert not design.term.elimination.is_exact
    precisions = design.blocks.weights
    posterior = FactorPosterior(design, design.y, precisions, cov_factor)

    V = covariance_of_rows(design, cov_factor, precisions)
    assert_allclose(posterior.slopes, linalg.solve(V, design.y), atol=1e-7)


@pytest.mark.parametrize("q", [1, 3])
def test_the_posterior_of_one_factor_equals_dense_algebra(q):
    """With A = Z L, a group's v has the mean A' V⁻¹ r and the covariance I - A' V⁻¹ A."""
    rng = np.random.default_rng(0)
    blocks = Blocks(np.array([0, 1, 3, 9]), group_weights=np.array([1, 2, 0.5]))
    X = rng.normal(size=(2, 9))
    Z = rng.normal(size=(q, 9))
    residuals = rng.normal(size=9)
    precisions = rng.uniform(0.5, 2, 9)
    cov_factor = np.tril(rng.normal(size=(q, q)))
    term = RandomTerm.in_user_units(Z, "full")
    effects = GroupEffects(MixedDesign(X, residuals, term, blocks, tau=0.5, n_threads=1))
    posterior = effects.posterior(residuals, precisions, cov_factor)
    if_known = effect_variances(Z, cov_factor, posterior.covs, blocks.codes)
    if_new = effect_variances(Z, cov_factor, posterior.covs, np.full(9, -1))

    information = np.zeros((2, 2))
    for group, weight in enumerate(blocks.group_weights):
        rows = blocks.codes == group
        A = Z[:, rows].T @ cov_factor
        inverse = linalg.inv(A @ A.T + np.diag(1 / precisions[rows]))
        cov = np.eye(q) - A.T @ inverse @ A
        assert_allclose(posterior.means[group], A.T @ inverse @ residuals[rows], atol=1e-12)
        assert_allclose(posterior.covs[group], cov, atol=1e-12)
        assert_allclose(if_known[rows], np.diag(A @ cov @ A.T))
        assert_allclose(if_new[rows], np.diag(A @ A.T))
        information += weight * X[:, rows] @ inverse @ X[:, rows].T
    assert_allclose(effects.information(posterior, precisions, cov_factor, X), information)
