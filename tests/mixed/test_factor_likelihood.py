"""Several grouping factors: the likelihood, against slower ways."""

import numpy as np
import pandas as pd
import pytest
from factor_designs import KINDS, random_design
from numpy.testing import assert_allclose
from scipy import special
from support import REFERENCE, differences, load, log_density

from lqreg import QuantileMixedRegressor
from lqreg._design import elimination
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._likelihood.factor_propagation import FactorPropagation
from lqreg.mixed._objective import Objective


@pytest.mark.parametrize("exact_columns", [2000, 0])
@pytest.mark.parametrize("kinds", [KINDS[:3], ["rater", "pupil", "item"], KINDS[::-1][:5]])
def test_the_gradient_equals_finite_differences(kinds, exact_columns, monkeypatch):
    """Nested, crossed and correlated factors, within the dense limit and past it."""
    monkeypatch.setattr(elimination, "EXACT_COLUMNS", exact_columns)
    design, cov_factor = random_design(kinds, [2, 1, 2, 1, 1], 0)
    objective = Objective(FactorPropagation(LikelihoodDesign.of(design, laplace=False)))
    x = np.r_[0.3, -0.2, design.term.structure.parameters(cov_factor), -0.5]
    gradient = objective(x, precise=True).gradient
    assert_allclose(gradient, differences(objective.value, x, 1e-4), atol=2e-4)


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
    """EP errs by less than 0.05 a pupil, against two nested sums over a fine grid."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"pupil": np.repeat(np.arange(24), size)}).eval("school = pupil // 4")
    pupil_effects = rng.normal(size=24)[data["pupil"]]
    school_effects = rng.normal(size=6)[data["school"]]
    y = pupil_effects + school_effects + rng.normal(size=len(data))
    model = QuantileMixedRegressor(tau, group_col=["pupil", "school"]).fit(data, y)

    # The grid is of a school's effect, and of that plus a pupil's.
    grid = np.linspace(-9, 9, 721)

    def log_prior(effects, factor):
        variance = model.random_terms_[factor].cov.item()
        return special.log_softmax(-0.5 * effects**2 / variance, axis=-1)

    # Each pupil's rows given the sum of both effects, and then given the school's alone.
    by_row = log_density((y - model.intercept_)[:, None] - grid, model.scale_, tau)
    given_both = by_row.reshape(24, size, 1, -1).sum(axis=1)
    by_pupil = special.logsumexp(given_both + log_prior(grid - grid[:, None], "pupil"), axis=2)

    given_school = by_pupil.reshape(6, 4, -1).sum(axis=1)
    by_school = special.logsumexp(given_school + log_prior(grid, "school"), axis=1)
    assert abs(model.log_likelihood_ - by_school.sum()) < 0.05 * 24
