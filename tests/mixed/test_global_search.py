"""Data on which one search for the maximum of the likelihood is not enough."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lqreg import QuantileMixedRegressor
from lqreg.datasets import make_clustered


@pytest.mark.filterwarnings("ignore:There are about as many random effects as rows")
@pytest.mark.parametrize(
    ("n_groups", "size", "std", "tau", "seed", "inner", "outer"),
    [
        (8, 4, (1, 1, 0.5), 0.5, 189, "diagonal", "full"),
        (6, 3, (1, 1, 1), 0.1, 312, "diagonal", "full"),
        (8, 3, (1, 1, 1), 0.5, 373, "identity", "diagonal"),
    ],
)
def test_a_structure_ends_no_lower_than_one_inside_it(n_groups, size, std, tau, seed, inner, outer):
    """In these data sets, the outer structure's own start leads to a lesser maximum."""
    data = make_clustered(n_groups, size, random_std=std, errors="t", random_state=seed)

    def maximum(covariance):
        effects = ["intercept", "x0", "x1"]
        model = QuantileMixedRegressor(tau, random_effects=effects, covariance=covariance)
        return model.fit(data[["x0", "x1"]], data["y"], groups=data["id"]).log_likelihood_

    assert maximum(outer) > maximum(inner) - 1e-3


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_one_group_far_from_the_others_is_an_effect(tau):
    """A start that takes its rows for outliers sees no variance between the groups."""
    data = make_clustered(20, 6, random_std=(0.0,), random_state=0)
    effects = 1_000.0 * (np.arange(20) == 0)
    y = data["y"] + effects[data["id"]]
    model = QuantileMixedRegressor(tau).fit(data[["x0", "x1"]], y, groups=data["id"])
    assert_allclose(np.sqrt(model.random_cov_.item()), effects.std(), rtol=0.02)
    assert_allclose(model.random_effects_.ravel(), effects - effects.mean(), atol=5)
