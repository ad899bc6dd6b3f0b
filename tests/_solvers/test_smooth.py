"""Newton's method and BFGS, on functions whose maxima are known."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from lqreg._solvers import smooth
from lqreg._solvers.result import Result, Status

UNBOUNDED = smooth.Bounds(longest=lambda x, step: np.inf, abandon=lambda x, value: False)
START = np.array([-1.2, 1.0])
TOL = 1e-12


def ridge(x):
    """Minus Rosenbrock's function, whose maximum is 0, at (1, 1)."""
    return -optimize.rosen(x), -optimize.rosen_der(x)


def kinked(x):
    """-|x₀ - 1| - (x₁ - 2)², whose gradient does not vanish near its maximum at (1, 2)."""
    value = -abs(x[0] - 1) - (x[1] - 2) ** 2
    gradient = np.array([-np.copysign(1, x[0] - 1), -2 * (x[1] - 2)])
    return value, gradient


def identity(x):
    return np.eye(len(x))


def test_newton_follows_a_curved_ridge():
    def terms(x):
        return *ridge(x), -optimize.rosen_hess(x)

    result = smooth.newton(terms, START, UNBOUNDED, TOL, max_iter=100)
    assert result.converged
    assert_allclose(result.estimate, [1, 1], atol=1e-6)


def test_bfgs_follows_a_curved_ridge():
    result = smooth.bfgs(ridge, START, np.eye(2), UNBOUNDED, TOL, max_iter=200)
    assert result.converged
    assert_allclose(result.estimate, [1, 1], atol=1e-5)


def test_a_restart_that_gains_nothing_shows_a_maximum_at_a_kink():
    """At the kink the gradient promises a gain that no step has, so BFGS alone stalls."""
    top = np.array([1.0, 2.0])
    assert smooth.bfgs(kinked, top, np.eye(2), UNBOUNDED, TOL, 100).status is Status.STALLED
    result = smooth.restarted_bfgs(kinked, smooth.not_started(top), identity, UNBOUNDED, TOL, 100)
    assert result.converged
    assert_allclose(result.estimate, top, atol=1e-12)


def test_a_restart_replaces_a_stale_inverse_hessian():
    """A negative one points downhill, so the first run stalls at the start."""
    start = smooth.not_started(START, inverse_hessian=-np.eye(2))
    result = smooth.restarted_bfgs(ridge, start, identity, UNBOUNDED, TOL, max_iter=200)
    assert_allclose(result.estimate, [1, 1], atol=1e-5)


def test_the_iterations_of_an_earlier_search_count_towards_the_limit():
    earlier = Result(START, -optimize.rosen(START), 7, Status.STALLED)
    result = smooth.restarted_bfgs(ridge, earlier, identity, UNBOUNDED, TOL, max_iter=10)
    three_steps = smooth.bfgs(ridge, START, np.eye(2), UNBOUNDED, TOL, max_iter=3)
    assert result.status is Status.OUT_OF_ITERATIONS
    assert result.n_iter == 10
    assert_array_equal(result.estimate, three_steps.estimate)


def test_an_objective_that_cannot_be_trusted_fails():
    def no_value(x):
        return np.nan, np.full(2, np.nan)

    start = smooth.not_started(START)
    without_value = smooth.restarted_bfgs(no_value, start, identity, UNBOUNDED, TOL, 100)
    given_up = smooth.restarted_bfgs(
        ridge, start, identity, UNBOUNDED, TOL, 100, has_failed=lambda: True
    )
    assert without_value.status is Status.FAILED
    assert given_up.status is Status.FAILED


def test_a_last_step_on_trust_saves_an_evaluation_and_ends_at_the_same_point():
    """The first H is a few percent out, so each step leaves about a thousandth of the gain."""
    curvatures = np.array([1.0, 1.03, 0.96, 1.05, 0.98])

    def search(trusts_last_step):
        points = []

        def bowl(x):
            points.append(x)
            return -0.5 * curvatures @ x**2, -curvatures * x

        options = {"trusts_last_step": trusts_last_step}
        return smooth.bfgs(bowl, np.ones(5), np.eye(5), UNBOUNDED, 1e-7, 50, **options), len(points)

    checked, n_checked = search(trusts_last_step=False)
    trusted, n_trusted = search(trusts_last_step=True)
    assert trusted.converged
    assert n_trusted == n_checked - 1
    assert_allclose(trusted.estimate, checked.estimate, atol=1e-15)
    assert abs(trusted.value - checked.value) < 1e-7
