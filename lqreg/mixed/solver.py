"""Find the maximum of a mixed model's likelihood: which searches to run, and the boundaries."""

from dataclasses import replace

import numpy as np

from lqreg._loss import LEAST_SCALE
from lqreg._typing import Floats
from lqreg.mixed.climbing import Settings, climb
from lqreg.mixed.covariance import Structure
from lqreg.mixed.design import Design, Parameters
from lqreg.mixed.grids import Method, ProductGrid
from lqreg.mixed.optimisers import ABANDONED, CONVERGED, FAILED, OUT_OF_ITERATIONS
from lqreg.mixed.starts import Fit, independent_fit, moment_start, scattered, widened

_PILOT_ROWS = 3_000  # data several times this size start from a fit to this many rows
_CLEAR_GAIN = 50.0  # a pilot this far above the model without effects rules that model out
_SMALL_DATA = 150  # groups; with fewer, a rich structure may have several maxima, and a grid many
_GRID_BUDGET = 600_000  # starts times rows times nodes
_NEGLIGIBLE_LOSS = 1e-6  # of log-likelihood, for setting a variance to zero


def maximise(design: Design, settings: Settings, start: Parameters | None = None) -> Fit:
    """The best fit found: from ``start``, if that is given and leads to an inner maximum."""
    if start is None:
        return _with_nested(design, settings, {})
    fit = _from_start(design, settings, start)
    if fit.status == OUT_OF_ITERATIONS or (
        fit.status == CONVERGED and not is_singular(fit.parameters)
    ):
        return fit
    # A start on the wrong scale slides to a boundary, which is a local maximum at best.
    return max(fit, _with_nested(design, settings, {}), key=_rank)


def _from_start(design: Design, settings: Settings, start: Parameters) -> Fit:
    independent = independent_fit(design, start.beta)
    if is_singular(start):
        start = start._replace(factor=widened(start.factor, settings.structure, 0.3 * start.scale))
    return _best(design, settings, [climb(design, settings, start, independent.value)], independent)


def refit(design: Design, settings: Settings, fitted: Parameters) -> Fit:
    """The maximum for a resample of the data that gave ``fitted``."""
    if settings.method.name == "product":
        # From the old fit it would stay at the same local maximum.
        return _from_scratch(design, settings, most_starts=4)
    if is_singular(fitted):
        return _from_scratch(design, settings)
    found = climb(design, settings, fitted, np.inf)
    return found if found.status == CONVERGED else _from_scratch(design, settings)


def default_start(design: Design, structure: Structure) -> Parameters:
    return moment_start(design, structure, independent_fit(design).parameters)


def is_singular(parameters: Parameters) -> bool:
    singular = np.linalg.svd(parameters.factor, compute_uv=False)
    return bool(singular[-1] <= 1e-12 * singular[0])


def _with_nested(design: Design, settings: Settings, done: dict[str, Fit]) -> Fit:
    """Where several maxima are likely, also climb from each structure inside this one.

    ``done`` keeps the fits of those structures, with their factors in the user's coordinates.
    """
    fit = _from_scratch(design, settings)
    few_groups = design.grouping.n_groups < _SMALL_DATA
    if not (few_groups or is_singular(fit.parameters) or fit.status != CONVERGED):
        return fit
    for inner in settings.structure.nested:
        if inner.name not in done:
            remapped = design.remapped(inner.z_map(np.linalg.solve(design.z_map.T, design.Z)))
            found = _with_nested(remapped, replace(settings, structure=inner), done)
            done[inner.name] = _with_factor(found, remapped.z_map @ found.parameters.factor)
        found = done[inner.name]
        if found.value > fit.value + _NEGLIGIBLE_LOSS:
            factor = np.linalg.solve(design.z_map, found.parameters.factor)
            inside = _with_factor(found, settings.structure.project(factor))
            climbed = _from_start(design, settings, inside.parameters)
            fit = max(climbed, inside._replace(status=climbed.status), key=_rank)
    return fit


def _with_factor(fit: Fit, factor: Floats) -> Fit:
    return fit._replace(parameters=fit.parameters._replace(factor=factor), metric=None)


def _from_scratch(design: Design, settings: Settings, most_starts: int = 24) -> Fit:
    grouping = design.grouping
    n_pilot_groups = max(
        grouping.n_groups * _PILOT_ROWS // grouping.n_rows,
        grouping.n_groups // 30,
        20 * (len(design.X) + settings.structure.n_parameters + 1),
    )
    if 4 * n_pilot_groups <= grouping.n_groups:
        fit = _from_pilot(design, settings, design.thinned(n_pilot_groups))
        if fit is not None:
            return fit
    return _from_independent(design, settings, independent_fit(design), most_starts)


def _from_independent(
    design: Design, settings: Settings, independent: Fit, most_starts: int
) -> Fit:
    if independent.parameters.scale <= LEAST_SCALE:
        return independent
    for robust in (True, False):
        starts = [moment_start(design, settings.structure, independent.parameters, robust=robust)]
        if settings.method.nK is not None:
            starts = _grid_starts(design, settings, starts[0], independent.value, most_starts)
        fit = _best(
            design, settings, _race(design, settings, starts, independent.value), independent
        )
        # No effects at all is always a local maximum, so a second search must end there too.
        if fit.parameters.factor.any():
            break
    return fit


def _grid_starts(
    design: Design, settings: Settings, start: Parameters, floor: float, most: int
) -> list[Parameters]:
    """The maximum of the true likelihood and, for a fixed grid, points around it."""
    method = Method("exact" if design.n_effects == 1 else "ep", None)
    rough = replace(settings, method=method, solver="auto", max_iter=None, tol=1e-3)
    integral, count = settings.method.integral(design), 1
    if isinstance(integral, ProductGrid):
        cost = design.grouping.n_rows * integral.n_nodes
        budget = _GRID_BUDGET * (10 if design.grouping.n_groups < _SMALL_DATA else 1)
        count = min(most, max(1, budget // cost))
    return scattered(
        design, climb(design, rough, start, floor).parameters, settings.structure, count
    )


def _race(design: Design, settings: Settings, starts: list[Parameters], floor: float) -> list[Fit]:
    """Climb roughly from all starts, and to the end from the best few."""
    if len(starts) > 3:
        rough = replace(settings, tol=1e3 * settings.tolerance(design))
        heats = sorted((climb(design, rough, start, floor) for start in starts), key=_rank)
        starts = [fit.parameters for fit in heats[-3:]]
    return [climb(design, settings, start, floor) for start in starts]


def _from_pilot(design: Design, settings: Settings, pilot: Design) -> Fit | None:
    """Climb from the fit to some of the groups, if that is clearly inside the boundaries."""
    independent = independent_fit(pilot)
    found = _from_independent(pilot, replace(settings, tol=0.1, max_iter=None), independent, 4)
    clear = found.value > independent.value + _CLEAR_GAIN
    if found.status != CONVERGED or is_singular(found.parameters) or not clear:
        return None
    share = pilot.grouping.total_group_weight / design.grouping.total_group_weight
    metric = None if found.metric is None or settings.method.nK else found.metric * share
    fit = climb(design, settings, found.parameters, np.inf, metric)
    return None if fit.status == ABANDONED else _on_boundary(design, settings, fit)


def _rank(fit: Fit) -> float:
    return fit.value if np.isfinite(fit.value) else -np.inf


def _best(design: Design, settings: Settings, fits: list[Fit], independent: Fit) -> Fit:
    fit = max(fits, key=_rank)
    if _rank(fit) > independent.value + _NEGLIGIBLE_LOSS + 1e-12 * abs(independent.value):
        return _on_boundary(design, settings, fit)
    status = fit.status if fit.status in (OUT_OF_ITERATIONS, FAILED) else independent.status
    return independent._replace(n_iter=max(fit.n_iter, 1), status=status)


def _on_boundary(design: Design, settings: Settings, fit: Fit) -> Fit:
    """Set variances to exactly zero where that costs nothing."""
    beta, factor, scale = fit.parameters
    left, singular, _ = np.linalg.svd(factor)
    small = np.flatnonzero(singular < 0.05 * min(scale, singular[0]))
    allowance = max(_NEGLIGIBLE_LOSS, 10 * settings.tolerance(design))
    for rank in small:
        reduced = left * np.where(np.arange(len(singular)) < rank, singular, 0)
        parameters = Parameters(beta, settings.structure.project(reduced), scale)
        value = settings.method.evaluate(design, parameters).value
        if value >= fit.value - allowance:
            return fit._replace(parameters=parameters, value=value, metric=None)
    return fit
