"""The gradient search."""

import pytest
from numpy.testing import assert_allclose
from support import awkward_data

from lqreg import LaplaceQuantileRegressor
from lqreg.datasets import _workloads as workloads


@pytest.mark.parametrize("design", workloads.SEARCH_DESIGNS)
@pytest.mark.parametrize("errors", workloads.SEARCH_ERRORS)
def test_gradient_search_comes_close(design, errors):
    """The scale is the mean loss, of which the exact solver finds the least."""
    X, y = workloads.search_problem(design, errors, 10_000)
    model = LaplaceQuantileRegressor(fit_intercept=design != "y = i")
    least = model.fit(X, y).scale_
    searched = model.set_params(solver="gradient_search").fit(X, y).scale_
    assert -1e-12 < searched / least - 1 < 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {"smoothing": 0},
        {"smoothing": 0.01},
        {"smoothing": 0, "reset_step": True},
        {"first_step": 0.1, "shrink": 0.3, "growth": 2, "parameter_tol": 1e-8},
    ],
)
def test_gradient_search_options(options):
    """Each option changes the way, and so the number of steps, but not where it ends."""
    X, y, _ = awkward_data(2_000, 3, set(), 2)
    plain = LaplaceQuantileRegressor(solver="gradient_search").fit(X, y)
    model = LaplaceQuantileRegressor(solver="gradient_search", solver_options=options).fit(X, y)
    assert model.n_iter_ != plain.n_iter_
    assert_allclose(model.scale_, LaplaceQuantileRegressor().fit(X, y).scale_, rtol=1e-4)
