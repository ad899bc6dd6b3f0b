"""One search for a local maximum of the likelihood, by each of the solvers."""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import optimize

from lqreg._core.search_bounds import SHORTEST_STEP, SearchBounds
from lqreg._effects.design import MixedParameters
from lqreg._solvers import smooth
from lqreg._solvers.gradient_search import SearchOptions
from lqreg._solvers.result import Result, Status
from lqreg._solvers.smooth import Bounds
from lqreg._typing import Floats
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._likelihood.expectation_propagation import FEW_ROWS
from lqreg.mixed._likelihood.integration import Integration
from lqreg.mixed._objective import Objective, ValueAndGradient

Maximum: TypeAlias = Result[MixedParameters]

_NEWTON_STEPS = 40  # more mean a kink in all but name, such as a row of huge leverage
_LONGEST_LOG_STEP = 1.5  # of a Newton step in log ψ or log σ; the quadratic model fails past it
_MOST_ITERATIONS = 1_000
_MOST_PUBLISHED_ITERATIONS = 50_000  # those solvers' steps are cheap, and gain little each
_NEGLIGIBLE_ROUND = 10  # tolerances: each of a round's two searches may stop some way short
_LOG_SCALE_ROUNDING = 1e-9  # no search for log σ is asked to be finer
_SIMPLEX_SIDE = 0.5  # standard errors, at the start of Nelder and Mead's search
_SIMPLEX_END = 1e-2  # and at its end


class _Tolerance(NamedTuple):
    """A gain in log-likelihood: ``least``, or ``per_row`` for each row if that is more."""

    least: float
    per_row: float


# Each is as small as its method can resolve.
_GRID_TOLERANCE = _Tolerance(least=1e-5, per_row=1e-7)
_FACTORS_TOLERANCE = _Tolerance(least=1e-7, per_row=1e-9)
_PUBLISHED_TOLERANCE = _Tolerance(least=1e-10, per_row=1e-9)
_DEFAULT_TOLERANCE = _Tolerance(least=1e-10, per_row=1e-11)


@dataclass(frozen=True)
class Settings:
    """The user's options for a search."""

    integration: Integration
    solver: str
    search: SearchOptions
    max_iter: int | None
    tol: float | None

    def tolerance(self, design: LikelihoodDesign) -> float:
        """The gain in log-likelihood that is not worth another step."""
        if self.tol is not None:
            return self.tol
        if self.integration.is_grid:
            tolerance = _GRID_TOLERANCE
        elif design.term.factors:
            tolerance = _FACTORS_TOLERANCE
        elif self.solver != "auto":
            tolerance = _PUBLISHED_TOLERANCE
        else:
            tolerance = _DEFAULT_TOLERANCE

        # Both parts grow with the weights, so that scaling all of those changes nothing.
        total_weight = design.blocks.total_weight
        mean_weight = total_weight / design.blocks.n_rows
        return max(tolerance.least * mean_weight, tolerance.per_row * total_weight)

    def trusts_last_step(self, design: LikelihoodDesign) -> bool:
        """Whether to spare EP its last evaluations, which on many rows take much of a fit."""
        is_default_search = self.solver == "auto" and self.tol is None
        is_propagation = self.integration.name == "ep" and not design.term.factors
        return is_default_search and is_propagation and design.blocks.n_rows >= FEW_ROWS

    def iteration_limit(self) -> int:
        default = _MOST_ITERATIONS if self.solver == "auto" else _MOST_PUBLISHED_ITERATIONS
        return self.max_iter or default


def local_maximum(
    design: LikelihoodDesign,
    settings: Settings,
    start: MixedParameters,
    without_effects: float,
    inverse_hessian: Floats | None = None,
) -> Maximum:
    """Search from ``start``. ``without_effects`` is the maximum at Ψ = 0, or infinity."""
    objective = Objective(settings.integration.likelihood(design))
    x = objective.vector.pack(start)
    result = search_from(objective, x, settings, without_effects, inverse_hessian)
    estimate = objective.vector.unpack(result.estimate)
    # The last steps are so short that the rough sweeps after them leave next to no error. Those
    # must cut their change tenfold, so a group that oscillates still leaves no sites.
    if result.converged and design.last_sites and settings.trusts_last_step(design):
        design.settled_at[:] = [estimate]
    return result.with_estimate(estimate)


def search_from(
    objective: Objective,
    x: Floats,
    settings: Settings,
    without_effects: float,
    inverse_hessian: Floats | None,
) -> Result[Floats]:
    """``local_maximum`` in the objective's own vector, so that several searches can share that."""
    limits = SearchBounds(len(objective.design.X), without_effects)
    bounds = Bounds(limits.longest, limits.abandon)
    if settings.solver == "auto":
        result = _newton_then_bfgs(objective, x, settings, bounds, inverse_hessian)
    else:
        result = _alternate(objective, x, settings, bounds)

    if objective.exhausted or not np.isfinite(result.value):
        return result._replace(status=Status.FAILED)
    return result


def _newton_then_bfgs(
    objective: Objective,
    x: Floats,
    settings: Settings,
    bounds: Bounds,
    inverse_hessian: Floats | None,
) -> Result[Floats]:
    """Newton's method where there is a Hessian, and BFGS for whatever that leaves undone."""
    tol = settings.tolerance(objective.design)
    limit = settings.iteration_limit()

    result = smooth.not_started(x, inverse_hessian)
    # A row that the effect does not touch leaves a kink, which Newton's method cannot follow.
    if objective.likelihood.has_hessian and objective.design.Z.all():
        newton_tol = tol
        if settings.tol is None:
            newton_tol = smooth.newton_tolerance(tol, objective.design.blocks.n_rows)
        result = _newton(objective, x, bounds, newton_tol, min(limit, _NEWTON_STEPS))
        if result.status is Status.OUT_OF_ITERATIONS and result.n_iter < limit:
            result = result._replace(status=Status.STALLED)
    # A grid's search takes thousands of quick evaluations, so it asks for them directly.
    likelihood = objective.likelihood
    return smooth.restarted_bfgs(
        likelihood.total if likelihood.has_total else objective,
        result,
        objective.inverse_information,
        bounds,
        tol,
        limit,
        has_failed=lambda: objective.exhausted,
        trusts_last_step=settings.trusts_last_step(objective.design),
    )


def _newton(
    objective: Objective, x: Floats, bounds: Bounds, tol: float, limit: int
) -> Result[Floats]:
    """Newton's method in (β, log ψ, log σ), where ψ is the one effect's standard deviation."""
    vector = objective.vector

    def from_logs(point: Floats) -> Floats:
        point = point.copy()
        point[vector.theta] = np.exp(point[vector.theta])
        return point

    def terms(point: Floats) -> tuple[float, Floats, Floats]:
        return objective.likelihood.newton_terms(vector.unpack(from_logs(point)))

    def longest(point: Floats, step: Floats) -> float:
        in_logs = np.abs(step[vector.dispersion]).max()
        return float(_LONGEST_LOG_STEP / max(in_logs, SHORTEST_STEP))

    def abandon(point: Floats, value: float) -> bool:
        return bounds.abandon(from_logs(point), value)

    start = x.copy()
    start[vector.theta] = np.log(np.abs(x[vector.theta]))
    result = smooth.newton(terms, start, Bounds(longest, abandon), tol, limit)
    return result.with_estimate(from_logs(result.estimate))


def _alternate(
    objective: Objective, x: Floats, settings: Settings, bounds: Bounds
) -> Result[Floats]:
    """The scheme of Geraci (2014, section 4): search at a fixed σ, search σ, and repeat."""
    tol = settings.tolerance(objective.design)
    limit = settings.iteration_limit()
    value = objective.value(x)
    n_iter = 0
    while n_iter < limit:
        in_location = _search_at_fixed_scale(objective, x, settings, tol, limit - n_iter)
        n_iter += max(in_location.n_iter, 1)
        in_scale = _search_scale(objective, in_location.estimate, tol)
        if not np.isfinite(in_scale.value):
            return Result(in_location.estimate, value, n_iter, Status.FAILED)

        gain = in_scale.value - value
        x = in_scale.estimate
        value = in_scale.value
        if bounds.abandon(x, value):
            return Result(x, value, n_iter, Status.AT_BOUNDARY)
        if gain <= _NEGLIGIBLE_ROUND * tol and n_iter < limit:
            return Result(x, value, n_iter, Status.CONVERGED)
    return Result(x, value, n_iter, Status.OUT_OF_ITERATIONS)


def _search_scale(objective: Objective, x: Floats, tol: float) -> Result[Floats]:
    """Brent's search for log σ, within 1 of where it is, at fixed β and θ."""
    location = x[objective.vector.location]
    log_scale = x[objective.vector.log_scale]
    # The curvature in log σ is about the total weight, so this error costs about `tol`.
    precision = math.sqrt(tol / objective.design.blocks.total_weight) + _LOG_SCALE_ROUNDING
    least = optimize.minimize_scalar(
        lambda trial: -objective.value(np.append(location, trial)),
        bounds=(log_scale - 1, log_scale + 1),
        options={"xatol": precision},
    )
    return Result(np.append(location, least.x), -least.fun, least.nit, Status.of(least.success))


def _search_at_fixed_scale(
    objective: Objective, x: Floats, settings: Settings, tol: float, limit: int
) -> Result[Floats]:
    """The gradient search, or Nelder and Mead's, in β and θ."""
    # Both move along the principal axes of the estimates' covariance, in units of one standard
    # error. The axes' last row, of zeros, holds log σ.
    location = objective.vector.location
    variances, directions = np.linalg.eigh(objective.inverse_information(x)[location, location])
    origin = np.zeros(len(variances))
    axes = np.vstack([directions * np.sqrt(np.abs(variances)), origin])

    def along_axes(position: Floats) -> ValueAndGradient:
        value, gradient = objective(x + axes @ position, precise=True)
        return ValueAndGradient(value, gradient @ axes)

    if settings.solver == "gradient_search":
        result = settings.search.maximise(along_axes, origin, tol, limit)
        return result.with_estimate(x + axes @ result.estimate)

    simplex = np.vstack([origin, _SIMPLEX_SIDE * np.eye(len(origin))])
    least = optimize.minimize(
        lambda position: -objective.value(x + axes @ position),
        origin,
        method="Nelder-Mead",
        options={"initial_simplex": simplex, "fatol": tol, "xatol": _SIMPLEX_END, "maxiter": limit},
    )
    return Result(x + axes @ least.x, -least.fun, least.nit, Status.of(least.success))
