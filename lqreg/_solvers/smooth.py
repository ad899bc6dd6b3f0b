"""Newton's method and BFGS, as maximisers that know nothing of the model.

Both maximise f(x), which has the gradient g. An iteration takes the step

    d = H g,                                                                            (1)

where H is a positive definite inverse of minus the Hessian, or an estimate of that. The *slope* of
f along the step is g'd, and the quadratic model promises the gain g'd / 2. A line search then moves
to x + t d, at a length t that meets Armijo's condition and, for BFGS, Wolfe's:

    f(x + t d) - f(x) ≥ c₁ t g'd,                                                       (2)
    g(x + t d)'d ≤ c₂ g'd.                                                              (3)

After a move s in which the gradient fell by y, BFGS updates

    H += ((1 + y'Hy / s'y) s s' - H y s' - s y'H) / s'y.                                (4)

scipy's versions give up at a kink and cannot be told to leave a boundary alone. Here the
tolerance is also on the gain that is left, which has a meaning for a log-likelihood. The line
search and the update of BFGS are compiled, in _core/quasi_newton.pyx.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lqreg._core.quasi_newton import MOST_TRIALS, VALUE_ROUNDING, Ascent, gains_enough, shortened
from lqreg._design.linalg import positive_solve
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats

_NEWTON_GROWTH = 8  # after a shortened step, the next tries at most this many times its length
_ERROR_SAFETY = 10  # on the estimated error of Newton's quadratic model
_MANY_ROWS = 50_000  # from which one more pass over them is worth saving
_ROUGHNESS = 1e3  # of the value that Newton's method then reports, in tolerances
_PATIENCE = 5  # iterations, beyond one for each parameter, in which BFGS must gain the tolerance
_MOST_TRUSTED = 100  # tolerances: the largest gain that BFGS takes on trust
_NEGLIGIBLE_RESTART = 100  # tolerances: a fresh run that gains no more began at a maximum


class Bounds(NamedTuple):
    """What keeps a search in the region where the objective can be trusted."""

    longest: Callable[[Floats, Floats], float]  # the largest multiple of a step from a point
    abandon: Callable[[Floats, float], bool]  # whether to give up at a point and its value


UNBOUNDED = Bounds(longest=lambda _point, _step: np.inf, abandon=lambda _point, _value: False)


def newton_tolerance(tol: float, n_rows: int) -> float:
    """The tolerance for ``newton`` on a sum over rows, where a gain of ``tol`` is negligible.

    Its last step is taken on trust. That leaves far less to gain than the error in its value.
    """
    return _ROUGHNESS * tol if n_rows >= _MANY_ROWS else tol


def newton(
    terms: Callable[[Floats], tuple[float, Floats, Floats]],
    x: Floats,
    bounds: Bounds,
    tol: float,
    max_iter: int,
) -> Result[Floats]:
    """Maximise a function that ``terms`` gives the value, gradient and Hessian of."""
    value, gradient, hessian = terms(x)
    length = 1.0
    last_slope = 0.0
    for iteration in range(1, max_iter + 1):
        if not np.isfinite(hessian).all():
            return Result(x, value, iteration, Status.STALLED)
        step = positive_solve(-hessian, gradient)  # (1)
        slope = float(gradient @ step)
        longest = bounds.longest(x, step)

        # The last step is taken on trust, if the model's promise is right to within `tol`.
        promised = slope / 2
        error = promised
        if length == 1 and last_slope > 0:
            # Convergence is quadratic, so after a full step the model's relative error is about
            # slope / last_slope.
            error *= min(1, _ERROR_SAFETY * slope / last_slope)
        if error <= tol and longest >= 1:
            return Result(x + step, value + promised, iteration, Status.CONVERGED)
        last_slope = slope

        length = min(1.0, _NEWTON_GROWTH * length, longest)
        for _ in range(MOST_TRIALS):
            trial = x + length * step
            trial_value, gradient, hessian = terms(trial)
            gain = trial_value - value
            if gains_enough(gain, length * slope, value):
                break
            length = shortened(length, slope, gain)
        else:
            return Result(x, value, iteration, Status.STALLED)
        x = trial
        value = trial_value

        if bounds.abandon(x, value):
            return Result(x, value, iteration, Status.AT_BOUNDARY)
        if gain <= VALUE_ROUNDING * abs(value):
            return Result(x, value, iteration, Status.STALLED)
    return Result(x, value, max_iter, Status.OUT_OF_ITERATIONS)


def bfgs(
    objective: Callable[[Floats], tuple[float, Floats]],
    x: Floats,
    inverse_hessian: Floats,
    bounds: Bounds,
    tol: float,
    max_iter: int,
    *,
    trusts_last_step: bool = False,
) -> Result[Floats]:
    """Maximise a function that ``objective`` gives the value and gradient of, from a first H.

    The line search asks for the weak Wolfe conditions only, with which BFGS also gets along
    ridges that are kinks (Lewis and Overton 2013). A function without kinks may take its last step
    on trust, as Newton's method does.
    """
    ascent = Ascent(objective, x, inverse_hessian)

    def ended(n_iter: int, status: Status) -> Result[Floats]:
        return Result(ascent.x, ascent.value, n_iter, status, ascent.inverse_hessian)

    values = [ascent.value]
    patience = _PATIENCE + len(x)
    last_promised = 0.0
    for iteration in range(1, max_iter + 1):
        promised = ascent.slope / 2
        if 0 <= promised <= tol:
            return ended(iteration, Status.CONVERGED)

        # If the promises keep falling at their last rate, the next is promised² / last_promised.
        is_last = 0 < promised <= _MOST_TRUSTED * tol and promised**2 <= tol * last_promised
        longest = bounds.longest(ascent.x, ascent.step)
        if trusts_last_step and is_last and longest >= 1:
            trusted = ended(iteration, Status.CONVERGED)
            return trusted._replace(estimate=ascent.x + ascent.step, value=ascent.value + promised)
        last_promised = promised

        has_moved = ascent.search_line(longest, tol)
        if not has_moved:
            return ended(iteration, Status.STALLED)
        if bounds.abandon(ascent.x, ascent.value):
            return Result(ascent.x, ascent.value, iteration, Status.AT_BOUNDARY)

        # At a kink the promise stays large, so it is the gain of late that shows the end.
        values.append(ascent.value)
        if len(values) > patience and ascent.value - values[-1 - patience] <= tol:
            return ended(iteration, Status.STALLED)
        ascent.update()
    return ended(max_iter, Status.OUT_OF_ITERATIONS)


def not_started(x: Floats, inverse_hessian: Floats | None = None) -> Result[Floats]:
    """A start for ``restarted_bfgs`` that no search has led to."""
    return Result(x, -np.inf, 0, Status.STALLED, inverse_hessian)


def restarted_bfgs(
    objective: Callable[[Floats], tuple[float, Floats]],
    start: Result[Floats],
    inverse_information: Callable[[Floats], Floats],
    bounds: Bounds,
    tol: float,
    max_iter: int,
    *,
    has_failed: Callable[[], bool] = lambda: False,
    trusts_last_step: bool = False,
) -> Result[Floats]:
    """While a search stalls, run BFGS afresh from there, until that gains next to nothing.

    A search stalls where its H has gone stale, or at a maximum that is a kink; a fresh H tells
    the two apart. ``start`` is the outcome of an earlier search, whose iterations count towards
    ``max_iter``, or else ``not_started(x)``. The first run takes its H if it has one, and all
    others take ``inverse_information(x)``. ``has_failed`` is asked after each run whether the
    objective can no longer be trusted.
    """
    result = start
    inverse_hessian = start.inverse_hessian
    while result.status is Status.STALLED:
        if inverse_hessian is None:
            inverse_hessian = inverse_information(result.estimate)
        steps_left = max_iter - result.n_iter
        run = bfgs(
            objective,
            result.estimate,
            inverse_hessian,
            bounds,
            tol,
            steps_left,
            trusts_last_step=trusts_last_step,
        )
        inverse_hessian = None

        status = run.status
        if has_failed() or not np.isfinite(run.value):
            status = Status.FAILED
        elif status is Status.STALLED and run.value - result.value <= _NEGLIGIBLE_RESTART * tol:
            status = Status.CONVERGED
        result = run._replace(n_iter=result.n_iter + run.n_iter, status=status)
    return result
