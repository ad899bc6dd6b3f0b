"""One search for a local maximum of the likelihood, by each of the solvers."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from lqreg._search import SearchOptions
from lqreg._typing import Floats
from lqreg.mixed import optimisers
from lqreg.mixed.covariance import Structure
from lqreg.mixed.design import Design, Parameters
from lqreg.mixed.grids import Method
from lqreg.mixed.integrals import ExactIntegral
from lqreg.mixed.objective import Objective
from lqreg.mixed.optimisers import (
    ABANDONED,
    CONVERGED,
    FAILED,
    OUT_OF_ITERATIONS,
    STALLED,
    Bounds,
    Optimum,
)
from lqreg.mixed.starts import Fit

VANISHING_SCALE = 1e-7  # of the effects' size: below it, rounding swamps the derivatives
_VANISHING_EFFECTS = 3e-3  # of the scale
_NEWTON_STEPS = 40  # more mean a kink in all but name, such as a row of huge leverage


@dataclass(frozen=True)
class Settings:
    structure: Structure
    method: Method
    solver: str
    search: SearchOptions
    max_iter: int | None
    tol: float | None

    def tolerance(self, design: Design) -> float:
        """The gain in log-likelihood that is not worth another step."""
        if self.tol is not None:
            return self.tol
        weight = design.grouping.total_weight
        unit = weight / design.grouping.n_rows  # so that scaling all weights changes nothing
        if self.method.nK is not None:
            return max(1e-5 * unit, 1e-7 * weight)
        return max(1e-10 * unit, (1e-11 if self.solver == "auto" else 1e-9) * weight)

    def iteration_limit(self) -> int:
        return self.max_iter or (1_000 if self.solver == "auto" else 50_000)


def climb(
    design: Design,
    settings: Settings,
    start: Parameters,
    floor: float,
    metric: Floats | None = None,
) -> Fit:
    """Search from ``start``. ``floor`` is the likelihood without random effects, if known."""
    objective = Objective(settings.method.integral(design), settings.structure)
    x, bounds = objective.pack(start), _bounds(objective, floor)
    tol, limit = settings.tolerance(design), settings.iteration_limit()
    if settings.solver != "auto":
        optimum = _alternate(objective, x, settings, bounds)
    else:
        optimum = Optimum(x, -np.inf, 0, STALLED, metric)
        # A row that the effect does not touch leaves a kink, which Newton's method cannot follow.
        if isinstance(objective.integral, ExactIntegral) and design.Z.all():
            optimum = _newton(
                objective, objective.integral, x, bounds, tol, min(limit, _NEWTON_STEPS)
            )
        if optimum.status == STALLED or (
            optimum.status == OUT_OF_ITERATIONS and optimum.n_iter < limit
        ):
            optimum = optimum._replace(status=STALLED)
            optimum = _restarted_bfgs(objective, optimum, bounds, tol, limit)
    if objective.exhausted or not np.isfinite(optimum.value):
        optimum = optimum._replace(status=FAILED)
    return Fit(objective.unpack(optimum.x), *optimum[1:])


def _bounds(objective: Objective, floor: float) -> Bounds:
    p = objective.n_coefs

    def longest(x: Floats, step: Floats) -> float:
        size = np.abs(x[p:-1]).max() + np.exp(x[-1])
        return float(1 / max(abs(step[-1]), np.abs(step[p:-1]).max() / size, 1e-6))

    def abandon(x: Floats, value: float) -> bool:
        # The model without effects is the tip of a cone, which a search nears but never reaches.
        size, scale = np.abs(x[p:-1]).max(), np.exp(x[-1])
        return bool(
            (size < _VANISHING_EFFECTS * scale and value <= floor)
            or scale < VANISHING_SCALE * size
            or scale < 1e-14
        )

    return Bounds(longest, abandon)


def _newton(
    objective: Objective, integral: ExactIntegral, x: Floats, bounds: Bounds, tol: float, limit: int
) -> Optimum:
    """Newton's method, with the standard deviation in logs."""

    def from_logs(point: Floats) -> Floats:
        point = point.copy()
        point[-2] = np.exp(point[-2])
        return point

    def terms(point: Floats) -> tuple[float, Floats, Floats]:
        return integral.newton_terms(objective.unpack(from_logs(point)))[:3]

    in_logs = Bounds(
        lambda _, step: float(1.5 / max(np.abs(step[-2:]).max(), 1e-6)),
        lambda point, value: bounds.abandon(from_logs(point), value),
    )
    start = np.concatenate([x[:-2], [np.log(abs(x[-2])), x[-1]]])
    optimum = optimisers.newton(terms, start, in_logs, tol, limit)
    return optimum._replace(x=from_logs(optimum.x))


def _restarted_bfgs(
    objective: Objective, optimum: Optimum, bounds: Bounds, tol: float, limit: int
) -> Optimum:
    """Run BFGS until it converges, or until a fresh start from where it stalled gains nothing."""
    metric = optimum.metric
    while optimum.status == STALLED:
        metric = objective.metric(optimum.x) if metric is None else metric
        found = optimisers.bfgs(objective, optimum.x, metric, bounds, tol, limit - optimum.n_iter)
        if objective.exhausted or not np.isfinite(found.value):
            return found
        settled = found.status == STALLED and found.value - optimum.value <= 100 * tol
        status = CONVERGED if settled else found.status
        optimum, metric = found._replace(n_iter=optimum.n_iter + found.n_iter, status=status), None
    return optimum


def _alternate(objective: Objective, x: Floats, settings: Settings, bounds: Bounds) -> Optimum:
    """The published scheme: search at a fixed scale, search the scale, and repeat."""
    design = objective.integral.design
    tol, limit = settings.tolerance(design), settings.iteration_limit()
    value, n_iter = objective.value(x), 0
    while n_iter < limit:
        x, steps = _search_at_fixed_scale(objective, x, settings, tol, limit - n_iter)
        best = optimize.minimize_scalar(
            lambda log_scale, x=x: -objective.value(np.r_[x[:-1], log_scale]),
            bounds=(x[-1] - 1, x[-1] + 1),
            options={"xatol": math.sqrt(tol / design.grouping.total_weight) + 1e-9},
        )
        if not np.isfinite(best.fun):
            return Optimum(x, value, n_iter + steps, FAILED)
        x, gain, value, n_iter = np.r_[x[:-1], best.x], -best.fun - value, -best.fun, n_iter + steps
        if bounds.abandon(x, value):
            return Optimum(x, value, n_iter, ABANDONED)
        if gain <= 10 * tol and n_iter < limit:
            return Optimum(x, value, n_iter, CONVERGED)
    return Optimum(x, value, n_iter, OUT_OF_ITERATIONS)


def _search_at_fixed_scale(
    objective: Objective, x: Floats, settings: Settings, tol: float, limit: int
) -> tuple[Floats, int]:
    """Both searches move in units of about one standard error."""
    values, vectors = np.linalg.eigh(objective.metric(x)[:-1, :-1])
    axes = np.vstack([vectors * np.sqrt(np.abs(values)), np.zeros(len(values))])
    origin = np.zeros(len(values))
    if settings.solver == "gradient_search":

        def along_axes(position: Floats) -> tuple[float, Floats]:
            value, gradient = objective(x + axes @ position, precise=True)
            return value, gradient @ axes

        position, _, n_iter, _ = settings.search.maximise(along_axes, origin, tol, limit)
    else:
        simplex = np.vstack([origin, 0.5 * np.eye(len(origin))])
        found = optimize.minimize(
            lambda position: -objective.value(x + axes @ position),
            origin,
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "fatol": tol, "xatol": 1e-2, "maxiter": limit},
        )
        position, n_iter = found.x, found.nit
    return x + axes @ position, max(n_iter, 1)
