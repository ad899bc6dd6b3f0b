"""One search for a local maximum of the likelihood, by each of the solvers."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import optimize

from lqreg._effects.design import MixedParameters
from lqreg._effects.parameter_vector import ParameterVector
from lqreg._solvers import smooth
from lqreg._solvers.gradient_search import SearchOptions
from lqreg._solvers.result import Result, Status
from lqreg._solvers.smooth import Bounds
from lqreg._typing import Floats
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._likelihood.integration import Integration
from lqreg.mixed._objective import Objective

Maximum: TypeAlias = Result[MixedParameters]

_VANISHING_SCALE = 1e-7  # of the effects' size: below it, rounding swamps the derivatives
_VANISHING_EFFECTS = (
    3e-3  # of the scale: the likelihood is then that without effects, to 1e-5 a row
)
_PERFECT_FIT = 1e-14  # a scale that is rounding error in a standardised response
_NEWTON_STEPS = 40  # more mean a kink in all but name, such as a row of huge leverage
_LONGEST_LOG_STEP = 1.5  # of a Newton step in log ψ or log σ; the quadratic model fails past it


@dataclass(frozen=True)
class Settings:
    integration: Integration
    solver: str
    search: SearchOptions
    max_iter: int | None
    tol: float | None

    def tolerance(self, design: LikelihoodDesign) -> float:
        """The gain in log-likelihood that is not worth another step.

        It is as small as each method can resolve: a grid, several factors and the published solvers
        stop sooner.
        """
        if self.tol is not None:
            return self.tol
        weight = design.blocks.total_weight
        unit = weight / design.blocks.n_rows  # so that scaling all weights changes nothing
        if self.integration.is_grid:
            return max(1e-5 * unit, 1e-7 * weight)
        if design.term.factors:
            return max(1e-7 * unit, 1e-9 * weight)
        return max(1e-10 * unit, (1e-11 if self.solver == "auto" else 1e-9) * weight)

    def iteration_limit(self) -> int:
        return self.max_iter or (1_000 if self.solver == "auto" else 50_000)


def local_maximum(
    design: LikelihoodDesign,
    settings: Settings,
    start: MixedParameters,
    without_effects: float,
    inverse_hessian: Floats | None = None,
) -> Maximum:
    """Search from ``start``. ``without_effects`` is the maximum at Ψ = 0, or infinity."""
    objective = Objective(settings.integration.likelihood(design))
    x, bounds = objective.vector.pack(start), _bounds(objective.vector, without_effects)
    tol, limit = settings.tolerance(design), settings.iteration_limit()
    if settings.solver != "auto":
        result = _alternate(objective, x, settings, bounds)
    else:
        result = Result(x, -np.inf, 0, Status.STALLED, inverse_hessian)
        # A row that the effect does not touch leaves a kink, which Newton's method cannot follow.
        if objective.likelihood.has_hessian and design.Z.all():
            result = _newton(objective, x, bounds, tol, min(limit, _NEWTON_STEPS))
        if result.status is Status.OUT_OF_ITERATIONS and result.n_iter < limit:
            result = result._replace(status=Status.STALLED)
        result = _restarted_bfgs(objective, result, bounds, tol, limit)
    if objective.exhausted or not np.isfinite(result.value):
        result = result._replace(status=Status.FAILED)
    return result.with_estimate(objective.vector.unpack(result.estimate))


def _bounds(vector: ParameterVector, without_effects: float) -> Bounds:
    def longest(x: Floats, step: Floats) -> float:
        """No step changes log σ by more than 1, or θ by more than the size of θ and σ together."""
        size = np.abs(x[vector.theta]).max() + np.exp(x[vector.log_scale])
        return float(
            1 / max(abs(step[vector.log_scale]), np.abs(step[vector.theta]).max() / size, 1e-6)
        )

    def abandon(x: Floats, value: float) -> bool:
        # At Ψ = 0 the likelihood has kinks in β and θ, so a search nears it but never converges.
        size, scale = np.abs(x[vector.theta]).max(), np.exp(x[vector.log_scale])
        no_effects = size < _VANISHING_EFFECTS * scale and value <= without_effects
        return bool(no_effects or scale < max(_VANISHING_SCALE * size, _PERFECT_FIT))

    return Bounds(longest, abandon)


def _newton(
    objective: Objective, x: Floats, bounds: Bounds, tol: float, limit: int
) -> Result[Floats]:
    """Newton's method, with the standard deviation of the one effect in logs."""
    vector = objective.vector

    def from_logs(point: Floats) -> Floats:
        point = point.copy()
        point[vector.theta] = np.exp(point[vector.theta])
        return point

    def terms(point: Floats) -> tuple[float, Floats, Floats]:
        return objective.likelihood.newton_terms(vector.unpack(from_logs(point)))

    in_logs = Bounds(
        lambda _, step: float(_LONGEST_LOG_STEP / max(np.abs(step[vector.dispersion]).max(), 1e-6)),
        lambda point, value: bounds.abandon(from_logs(point), value),
    )
    start = x.copy()
    start[vector.theta] = np.log(np.abs(x[vector.theta]))
    result = smooth.newton(terms, start, in_logs, tol, limit)
    return result.with_estimate(from_logs(result.estimate))


def _restarted_bfgs(
    objective: Objective, result: Result[Floats], bounds: Bounds, tol: float, limit: int
) -> Result[Floats]:
    """While a search stalls, run BFGS afresh from there, until that gains next to nothing."""
    inverse = result.inverse_hessian
    while result.status is Status.STALLED:
        inverse = objective.inverse_information(result.estimate) if inverse is None else inverse
        found = smooth.bfgs(objective, result.estimate, inverse, bounds, tol, limit - result.n_iter)
        if objective.exhausted or not np.isfinite(found.value):
            return found
        at_kink = found.status is Status.STALLED and found.value - result.value <= 100 * tol
        status = Status.CONVERGED if at_kink else found.status
        result, inverse = found._replace(n_iter=result.n_iter + found.n_iter, status=status), None
    return result


def _alternate(
    objective: Objective, x: Floats, settings: Settings, bounds: Bounds
) -> Result[Floats]:
    """The scheme of Geraci (2014, section 4): search at a fixed σ, search σ, and repeat."""
    design, vector = objective.design, objective.vector
    tol, limit = settings.tolerance(design), settings.iteration_limit()
    value, n_iter = objective.value(x), 0
    while n_iter < limit:
        x, steps = _search_at_fixed_scale(objective, x, settings, tol, limit - n_iter)
        location, log_scale, n_iter = x[vector.location], x[vector.log_scale], n_iter + steps
        best = optimize.minimize_scalar(
            lambda trial, location=location: -objective.value(np.append(location, trial)),
            bounds=(log_scale - 1, log_scale + 1),
            # The curvature in log σ is about the total weight, so this error costs about `tol`.
            options={"xatol": math.sqrt(tol / design.blocks.total_weight) + 1e-9},
        )
        if not np.isfinite(best.fun):
            return Result(x, value, n_iter, Status.FAILED)
        x, gain, value = np.append(location, best.x), -best.fun - value, -best.fun
        if bounds.abandon(x, value):
            return Result(x, value, n_iter, Status.AT_BOUNDARY)
        if gain <= 10 * tol and n_iter < limit:
            return Result(x, value, n_iter, Status.CONVERGED)
    return Result(x, value, n_iter, Status.OUT_OF_ITERATIONS)


def _search_at_fixed_scale(
    objective: Objective, x: Floats, settings: Settings, tol: float, limit: int
) -> tuple[Floats, int]:
    """Both searches move in units of about one standard error."""
    location = objective.vector.location
    values, vectors = np.linalg.eigh(objective.inverse_information(x)[location, location])
    axes = np.vstack([vectors * np.sqrt(np.abs(values)), np.zeros(len(values))])
    origin = np.zeros(len(values))
    if settings.solver == "gradient_search":

        def along_axes(position: Floats) -> tuple[float, Floats]:
            value, gradient = objective(x + axes @ position, precise=True)
            return value, gradient @ axes

        position, _, n_iter, _, _ = settings.search.maximise(along_axes, origin, tol, limit)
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
