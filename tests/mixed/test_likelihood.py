"""The likelihood of the mixed model and its derivatives, at given parameters."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from support import REFERENCE, differences, integrate_group, load

from lqreg import QuantileMixedRegressor
from lqreg._design.blocks import Blocks
from lqreg._design.covariance import NESTED
from lqreg._design.terms import RandomTerm
from lqreg._effects.design import MixedParameters
from lqreg.exceptions import ConvergenceWarning, DegenerateFitWarning
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._likelihood import rules
from lqreg.mixed._likelihood.exact import ExactIntegral
from lqreg.mixed._likelihood.expectation_propagation import ExpectationPropagation
from lqreg.mixed._likelihood.integration import Integration
from lqreg.mixed._objective import Objective

GIVEN = REFERENCE["likelihood_at_given_parameters"]


def at_given_parameters(case, **options):
    """The log-likelihood of the orthodont data, with the model set to the case's parameters."""
    data = load("orthodont")
    common = GIVEN["model"]
    init = {key: common[key] for key in ("intercept", "coef", "scale")}
    init["random_cov"] = case["random_cov"]
    richest = "full" if case["distribution"] == "normal" else "diagonal"
    model = QuantileMixedRegressor(
        case["quantile"],
        random_effects=["intercept", "age_c"][: len(case["random_cov"])],
        covariance=case.get("covariance", richest),
        distribution=case["distribution"],
        init=init,
        max_iter=0,
        **options,
    )
    X = data[common["X"]]
    model.fit(X, data["distance"], groups=data["Subject"])

    assert_allclose(model.random_cov_, case["random_cov"], atol=1e-12)
    again = model.log_likelihood(X, data["distance"], groups=data["Subject"])
    assert_allclose(again, model.log_likelihood_, atol=1e-8)
    return model.log_likelihood_


def random_design(seed, q, tau, laplace, covariance="full", sizes=(1, 3, 8, 40, 5, 2)):
    """Four coefficients, the first q of which vary, with weights for both rows and groups."""
    rng = np.random.default_rng(seed)
    n = sum(sizes)
    row_weights = rng.uniform(0.3, 2, n)
    group_weights = rng.uniform(0.3, 2, len(sizes))
    blocks = Blocks(np.cumsum([0, *sizes]), row_weights, group_weights)
    X = np.vstack([np.ones(n), rng.normal(size=(3, n))])
    y = rng.normal(size=len(sizes))[blocks.codes] + rng.normal(size=n)
    term = RandomTerm.in_user_units(X[:q].copy(), covariance)
    return LikelihoodDesign(X, y, term, blocks, tau, n_threads=2, laplace=laplace)


def one_group(residuals, z, weights, tau, laplace):
    """A design with one effect, and no coefficients."""
    n = len(residuals)
    term = RandomTerm.in_user_units(z[None], "full")
    blocks = Blocks(np.array([0, n]), weights)
    return LikelihoodDesign(
        np.empty((0, n)), residuals, term, blocks, tau, n_threads=1, laplace=laplace
    )


@pytest.mark.parametrize(
    ("case", "ep"),
    list(zip(GIVEN["true_integral"]["cases"], [None, None, -206.2473, -216.8247], strict=True)),
)
def test_true_integrals(case, ep):
    """The figures are from adaptive quadrature, a dense grid, and a separate EP."""
    truth = case["log_likelihood"]
    if ep is None:  # one effect, for which the default is exact
        assert abs(at_given_parameters(case) - truth) <= 5e-6
    else:
        assert abs(at_given_parameters(case) - ep) <= 1e-4
    assert abs(at_given_parameters(case, integration="adaptive", nK=31) - truth) < 0.1
    assert abs(at_given_parameters(case, integration="nested", nK=9) - truth) < 0.3


@pytest.mark.parametrize("case", GIVEN["product_rule"]["cases"])
def test_product_rule(case):
    """The figures are from R's lqmm 1.5.8, less its extra log 2 for each Laplace effect."""
    assert_allclose(
        at_given_parameters(case, nK=case["nK"]), case["log_likelihood"], rtol=0, atol=1e-5
    )


@given(
    seed=st.integers(0, 1000),
    n=st.integers(1, 6),
    tau=st.sampled_from([0.02, 0.5, 0.8]),
    std=st.sampled_from([0.01, 1.0, 30.0]),
    scale=st.sampled_from([0.1, 2.0]),
    laplace=st.booleans(),
)
def test_exact_integral_equals_quadrature(seed, n, tau, std, scale, laplace):
    """Rounded residuals make knots coincide, and a z of 0 or below gives none or a reversed one."""
    rng = np.random.default_rng(seed)
    residuals = rng.normal(size=n).round(1)
    weights = rng.uniform(0.5, 2, n)
    z = rng.choice([-2.0, 0, 1, 1, 0.5], n)
    integral = ExactIntegral(one_group(residuals, z, weights, tau, laplace))
    parameters = MixedParameters(np.empty(0), np.array([[std]]), scale)

    value, mean_effect = integrate_group(residuals, z, weights, std, scale, tau, laplace)
    (mean_v,) = integral.posterior_means(parameters)
    assert_allclose(integral.evaluate(parameters).value, value, rtol=0, atol=1e-7)
    assert_allclose(std * mean_v, mean_effect, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("ratio", [1e-8, 1e-3, 0.3, 1.0, 5.0, 40.0, 1e4, 1e8])
def test_one_row_has_the_closed_form_in_erfcx(ratio):
    """At r = 0 and σ = 1, a side with the rate k gives erfcx(k ψ / √2) / 2. EP is exact too."""
    tau = 0.3
    design = one_group(np.zeros(1), np.ones(1), None, tau, laplace=False)
    parameters = MixedParameters(np.empty(0), np.array([[ratio]]), 1.0)
    sides = special.erfcx(np.array([tau, 1 - tau]) * ratio / np.sqrt(2)) / 2
    expected = np.log(tau * (1 - tau) * sides.sum())

    exact = ExactIntegral(design).evaluate(parameters)
    propagated = ExpectationPropagation(design).evaluate(parameters)
    assert_allclose(exact.value, expected, rtol=1e-13)
    assert_allclose(propagated.value, expected, rtol=1e-8 * max(ratio, 1))


@pytest.mark.parametrize(
    ("laplace", "slope", "scale"),
    list(itertools.product([False, True], [False, True], [0.02, 0.6])),
)
def test_exact_hessian(laplace, slope, scale):
    """Both derivatives in (β, log ψ, log σ) equal central differences."""
    design = random_design(0, 1, 0.3, laplace)
    design.Z[0] = design.X[int(slope)]

    def terms(x):
        return ExactIntegral(design).newton_terms(
            MixedParameters(x[:4], np.exp(x[4:5, None]), np.exp(x[5]))
        )

    x = np.array([0.1, -0.2, 0.3, 0.1, 0.2, np.log(scale)])
    assert_allclose(
        terms(x).gradient, differences(lambda x: terms(x).value, x), rtol=1e-6, atol=1e-5
    )
    assert_allclose(
        terms(x).hessian, differences(lambda x: terms(x).gradient, x), rtol=1e-5, atol=1e-4
    )


@pytest.mark.parametrize(
    ("covariance", "laplace"),
    [*((name, False) for name in NESTED), ("identity", True), ("diagonal", True)],
)
@pytest.mark.parametrize(
    ("name", "nK", "q"),
    [("exact", None, 1), ("ep", None, 3), ("product", 4, 3), ("adaptive", 4, 2)],
)
def test_gradients(covariance, laplace, name, nK, q):
    """They equal central differences, and the sum of the groups' scores."""
    design = random_design(1, q, 0.7, laplace, covariance)
    design = replace(design, term=design.term.standardised())
    objective = Objective(Integration(name, nK).likelihood(design))
    x = np.random.default_rng(2).uniform(-1, 1, 5 + design.term.structure.n_parameters)

    gradient = objective(x, precise=True).gradient
    if name == "adaptive":  # its own gradient is by forward differences
        assert_allclose(gradient, differences(objective.value, x), atol=5e-3)
    else:
        assert_allclose(gradient, differences(objective.value, x), atol=1e-5)
        assert_allclose(design.blocks.total(objective.scores(x)), gradient, atol=1e-6)


@pytest.mark.parametrize(
    ("q", "nK"),
    [(1, 4), (1, 7), (1, 9), (2, 7), (3, 7), (3, 21), (4, 3)],
    ids=[
        "a slope",
        "one vector",
        "two vectors",
        "one slice",
        "slices",
        "two tiles",
        "four effects",
    ],
)
@pytest.mark.parametrize("laplace", [False, True])
def test_a_fixed_grid_is_the_plain_sum_over_its_nodes(q, nK, laplace):
    """Each size takes its own way through the kernel. The sum is written out here in numpy."""
    sizes = (1, 3, 8, 40, 5, 2)
    if q == 1:  # more groups than go side by side, and one of more rows than a tile has
        sizes = (*6 * sizes, 400)
    design = random_design(3, q, 0.7, laplace=laplace, covariance="diagonal", sizes=sizes)
    if nK == 4:  # a lone slope, whose column takes both signs
        design = replace(design, term=RandomTerm.in_user_units(design.X[1:2].copy(), "diagonal"))
    blocks = design.blocks
    nodes, node_weights = rules.build_rule("product", q, nK, laplace)
    objective = Objective(Integration("product", nK).likelihood(design))

    def plain_sum(x):
        beta, cov_factor, scale = objective.vector.unpack(x)
        e = design.y - beta @ design.X - (cov_factor @ nodes).T @ design.Z  # (nodes, rows)
        log_densities = math.log(0.7 * 0.3 / scale) - e * (0.7 - (e < 0)) / scale
        by_group = blocks.sum_rows(blocks.weights * log_densities)
        return blocks.group_weights @ special.logsumexp(by_group, axis=0, b=node_weights[:, None])

    x = np.random.default_rng(4).uniform(-1, 1, 5 + q)
    value, gradient = objective(x)
    assert_allclose(value, plain_sum(x), rtol=1e-12)
    assert_allclose(gradient, differences(plain_sum, x), atol=1e-4)


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("distribution", ["normal", "laplace"])
def test_ep_is_near_the_exact_integral(tau, distribution):
    """It errs by less than 0.05 for each of the 27 children."""
    case = {"quantile": tau, "distribution": distribution, "random_cov": [[3.24]]}
    assert abs(at_given_parameters(case, integration="ep") - at_given_parameters(case)) < 0.05 * 27


def test_ep_that_does_not_converge_is_reported():
    """Effects a trillion times the scale leave the sites to rounding error."""
    data = load("sleepstudy")
    init = {"intercept": 250, "coef": [10], "scale": 1e-11, "random_cov": np.diag([800, 40])}
    model = QuantileMixedRegressor(random_effects=["intercept", "Days"], init=init, max_iter=0)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        model.fit(data[["Days"]], data["Reaction"], groups=data["Subject"])


def test_sparse_grid_drops_no_group():
    """Where negative weights cancel the sum, EP's value stands in, so the total stays close."""
    case = GIVEN["true_integral"]["cases"][2]
    with pytest.warns(DegenerateFitWarning, match="no usable sum for 2 group"):
        value = at_given_parameters(case, integration="sparse", nK=5)
    assert abs(value - case["log_likelihood"]) < 0.5


@pytest.mark.parametrize(
    ("name", "q", "nK"),
    [("sparse", 3, 4), ("nested", 3, 5), ("nested", 1, 15), ("nested", 1, 26), ("product", 2, 4)],
)
def test_rules_integrate_polynomials(name, q, nK):
    """Up to the degree 2 nK - 1 they give a normal's even moments, E vᵏ = 1 · 3 ··· (k - 1)."""
    nodes, weights = rules.build_rule(name, q, nK, False)
    for powers in itertools.product(range(0, 2 * nK, 2), repeat=q):
        if sum(powers) < 2 * nK:
            expected = math.prod(math.prod(range(1, power, 2)) for power in powers)
            assert_allclose(np.prod(nodes.T**powers, axis=1) @ weights, float(expected), rtol=1e-9)
