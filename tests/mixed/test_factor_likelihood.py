"""Several grouping factors: the elimination and the likelihood, against slower ways."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, special
from support import REFERENCE, differences, load, log_density

from lqreg import QuantileMixedRegressor
from lqreg._design import elimination
from lqreg._design.blocks import Blocks
from lqreg._design.covariance import CovarianceStructure, JointStructure
from lqreg._design.factors import Levels, nested_order
from lqreg._design.terms import RandomTerm
from lqreg._effects.posterior.factors import FactorPosterior
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._likelihood.factor_propagation import FactorPropagation
from lqreg.mixed._objective import Objective

KINDS = ["pupil", "class", "school", "rater", "item", "county"]


def random_design(kinds, sizes, seed, n=70):
    """Pupils lie in classes in schools; raters and items are crossed; counties are correlated."""
    rng = np.random.default_rng(seed)
    pupils, factors = rng.integers(24, size=n), []
    nested = {"pupil": pupils, "class": pupils % 8, "school": pupils % 2}
    for kind in kinds:
        labels, codes = np.unique(nested.get(kind, rng.integers(5, size=n)), return_inverse=True)
        root = rng.normal(size=(len(labels),) * 2) / 2 if kind == "county" else None
        factors.append(Levels(codes, len(labels), root))
    order = np.argsort(nested_order(factors), kind="stable")
    structure = JointStructure.of([CovarianceStructure("full", q) for q in sizes[: len(kinds)]])
    term = RandomTerm(
        rng.normal(size=(structure.q, n)),
        structure,
        np.eye(structure.q),
        tuple(f.on_rows(order) for f in factors),
    )
    blocks = Blocks(np.array([0, n]), rng.uniform(0.5, 2, n))
    design = LikelihoodDesign(
        rng.normal(size=(2, n)), 2 * rng.normal(size=n), term, blocks, 0.7, 1, laplace=False
    )
    return design, structure.cov_factor(rng.normal(0.4, 0.3, structure.n_parameters))


def covariance_of_rows(design, cov_factor):
    total = 0
    for factor, (_, at) in zip(design.term.factors, design.term.structure.parts, strict=True):
        between = np.eye(factor.count) if factor.root is None else factor.root @ factor.root.T
        loadings = cov_factor[at, at].T @ design.Z[at]
        total += between[np.ix_(factor.codes, factor.codes)] * (loadings.T @ loadings)
    return total


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from(KINDS), min_size=1, max_size=5, unique=True),
    st.lists(st.integers(1, 3), min_size=5, max_size=5),
    st.integers(0, 99),
)
def test_the_posterior_equals_dense_algebra(kinds, sizes, seed):
    design, cov_factor = random_design(kinds, sizes, seed)
    cov_factor[:, -1] *= seed % 3 > 0  # a singular covariance
    precisions = design.blocks.weights
    posterior = FactorPosterior(design, design.y, precisions, cov_factor)
    cov = covariance_of_rows(design, cov_factor) + np.diag(1 / precisions)
    inverse = linalg.inv(cov)
    assert_allclose(posterior.slopes, inverse @ design.y, atol=1e-9)
    assert_allclose(posterior.variances, 1 / inverse.diagonal() - 1 / precisions, atol=1e-9)
    assert_allclose(posterior.log_dets(), np.linalg.slogdet(cov * precisions)[1], atol=1e-9)
    assert_allclose(posterior.information(design.X), design.X @ inverse @ design.X.T, atol=1e-9)


@pytest.mark.parametrize("exact_columns", [2000, 0])
@pytest.mark.parametrize("kinds", [KINDS[:3], ["rater", "pupil", "item"], KINDS[::-1][:5]])
def test_the_gradient_equals_finite_differences(kinds, exact_columns, monkeypatch):
    monkeypatch.setattr(elimination, "EXACT_COLUMNS", exact_columns)
    design, cov_factor = random_design(kinds, [2, 1, 2, 1, 1], 0)
    objective = Objective(FactorPropagation(design))
    x = np.r_[0.3, -0.2, design.term.structure.parameters(cov_factor), -0.5]
    assert_allclose(objective(x, precise=True)[1], differences(objective.value, x, 1e-4), atol=2e-4)


def test_past_the_limit_the_means_stay_exact(monkeypatch):
    monkeypatch.setattr(elimination, "EXACT_COLUMNS", 0)
    design, cov_factor = random_design(["pupil", "rater", "item"], [1, 2, 1], 0)
    precisions = design.blocks.weights
    assert not design.term.elimination.is_exact
    cov = covariance_of_rows(design, cov_factor) + np.diag(1 / precisions)
    assert_allclose(
        FactorPosterior(design, design.y, precisions, cov_factor).slopes,
        linalg.solve(cov, design.y),
        atol=1e-7,
    )


@pytest.mark.parametrize(
    "case", REFERENCE["several_factors"]["cases"], ids=lambda case: case["data"]
)
def test_fits_match_a_dense_implementation(case):
    """The figures are from expectation propagation on dense matrices, maximised by L-BFGS."""
    terms = " + ".join(f"(1 | {factor})" for factor in case["groups"])
    model = QuantileMixedRegressor(case["quantile"], formula=f"{case['y']} ~ {terms}").fit(
        load(case["data"])
    )
    stds = [term.cov.item() ** 0.5 for term in model.random_terms_.values()]
    assert_allclose(model.log_likelihood_, case["log_likelihood_ep"], atol=0.02)
    assert_allclose(
        [*stds, model.scale_, model.intercept_],
        [*case["random_sd"], case["scale"], case["intercept"]],
        rtol=0.01,
    )


@pytest.mark.parametrize(("tau", "size"), [(0.5, 2), (0.9, 3), (0.1, 6)])
def test_a_nested_likelihood_is_near_the_true_integral(tau, size):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"pupil": np.repeat(np.arange(24), size)}).eval("school = pupil // 4")
    y = (
        rng.normal(size=24)[data["pupil"]]
        + rng.normal(size=6)[data["school"]]
        + rng.normal(size=len(data))
    )
    model = QuantileMixedRegressor(tau, group_col=["pupil", "school"]).fit(data, y)
    variances = [term.cov.item() for term in model.random_terms_.values()]
    grid = np.linspace(-9, 9, 721)  # of a school's effect, and of that plus a pupil's

    def log_normal(values, variance):
        return special.log_softmax(-0.5 * values**2 / variance, axis=-1)

    rows = log_density((y - model.intercept_)[:, None] - grid, model.scale_, tau)
    pupils = special.logsumexp(
        rows.reshape(24, size, 1, -1).sum(axis=1) + log_normal(grid - grid[:, None], variances[0]),
        axis=2,
    )
    truth = special.logsumexp(
        pupils.reshape(6, 4, -1).sum(axis=1) + log_normal(grid, variances[1]), axis=1
    ).sum()
    assert abs(model.log_likelihood_ - truth) < 0.05 * 24
