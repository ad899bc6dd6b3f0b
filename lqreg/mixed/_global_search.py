"""Find the maximum of a mixed model's likelihood: which searches to run, and the boundaries."""

from dataclasses import replace

import numpy as np

from lqreg._effects.design import MixedParameters
from lqreg._effects.starts import independent_fit
from lqreg._loss import LEAST_SCALE
from lqreg._solvers.result import Result, Status, by_value
from lqreg._typing import Floats
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._likelihood.integration import Integration
from lqreg.mixed._local_search import Maximum, Settings, local_maximum
from lqreg.mixed._starts import moment_start, off_boundary, scattered

_PILOT_ROWS = 3_000  # data several times this size start from a fit to this many rows,
_PILOT_SHARE = 30  # or to one group in this many,
_PILOT_GROUPS_PER_PARAMETER = 20  # or to this many groups a parameter, whichever is most
_PILOT_TOL = 0.1  # of log-likelihood: far less than the pilot's sampling error
_CLEAR_GAIN = 50.0  # a pilot this far above the model without effects rules that model out
_SMALL_DATA = 150  # groups; with fewer, a rich structure may have several maxima, and a grid many
_GRID_BUDGET = 600_000  # starts times rows times nodes; ten times that for small data
_MOST_STARTS, _FEW_STARTS, _FINALISTS = 24, 4, 3
_NEGLIGIBLE_LOSS = 1e-6  # of log-likelihood, for setting a variance to zero


def maximise(
    design: LikelihoodDesign, settings: Settings, start: MixedParameters | None = None
) -> Maximum:
    """The best fit found: from ``start``, if that is given and leads to an inner maximum."""
    if start is None:
        return _with_nested(design, settings, {})
    fit = _from_start(design, settings, start)
    if fit.status is Status.OUT_OF_ITERATIONS or (fit.converged and not fit.estimate.is_singular):
        return fit
    # A start on the wrong scale slides to a boundary, which is a local maximum at best.
    return max(fit, _with_nested(design, settings, {}), key=by_value)


def refit(design: LikelihoodDesign, settings: Settings, fitted: MixedParameters) -> Maximum:
    """The maximum for a resample of the data that gave ``fitted``."""
    if settings.integration.has_many_maxima:  # from the old fit it would stay at the same one
        return _from_scratch(design, settings, _FEW_STARTS)
    if fitted.is_singular:
        return _from_scratch(design, settings)
    found = local_maximum(design, settings, fitted, np.inf)
    return found if found.converged else _from_scratch(design, settings)


def _from_start(design: LikelihoodDesign, settings: Settings, start: MixedParameters) -> Maximum:
    independent = independent_fit(design, start.beta)
    if start.is_singular:
        start = off_boundary(start, design.term.structure)
    return _best(
        design, settings, [local_maximum(design, settings, start, independent.value)], independent
    )


def _with_nested(design: LikelihoodDesign, settings: Settings, done: dict[str, Maximum]) -> Maximum:
    """Where several maxima are likely, also search from each structure inside this one.

    ``done`` keeps the fits of those structures, with ``cov_factor`` in the user's coordinates.
    """
    fit, term = _from_scratch(design, settings), design.term
    if design.blocks.n_groups >= _SMALL_DATA and fit.converged and not fit.estimate.is_singular:
        return fit
    for inner in term.structure.nested:
        if inner.name not in done:
            simpler = term.standardised(inner)
            found = _with_nested(replace(design, term=simpler), settings, done)
            done[inner.name] = _with_cov_factor(found, simpler.z_map @ found.estimate.cov_factor)
        found = done[inner.name]
        if found.value > fit.value + _NEGLIGIBLE_LOSS:
            cov_factor = np.linalg.solve(term.z_map, found.estimate.cov_factor)
            inside = _with_cov_factor(found, term.structure.project(cov_factor))
            improved = _from_start(design, settings, inside.estimate)
            fit = max(improved, inside._replace(status=improved.status), key=by_value)
    return fit


def _with_cov_factor(fit: Maximum, cov_factor: Floats) -> Maximum:
    return Result(fit.estimate._replace(cov_factor=cov_factor), fit.value, fit.n_iter, fit.status)


def _from_scratch(
    design: LikelihoodDesign, settings: Settings, most_starts: int = _MOST_STARTS
) -> Maximum:
    blocks, n_parameters = design.blocks, len(design.X) + design.term.structure.n_parameters + 1
    n_pilot_groups = max(
        blocks.groups_for(_PILOT_ROWS),
        blocks.n_groups // _PILOT_SHARE,
        _PILOT_GROUPS_PER_PARAMETER * n_parameters,
    )
    if 4 * n_pilot_groups <= blocks.n_groups:
        fit = _from_pilot(design, settings, design.thinned(n_pilot_groups))
        if fit is not None:
            return fit
    return _from_independent(design, settings, independent_fit(design), most_starts)


def _from_independent(
    design: LikelihoodDesign, settings: Settings, independent: Maximum, most_starts: int
) -> Maximum:
    if independent.estimate.scale <= LEAST_SCALE:
        return independent
    for robust in (True, False):
        starts = [moment_start(design, independent.estimate, robust=robust)]
        if settings.integration.is_grid:
            starts = _grid_starts(design, settings, starts[0], independent.value, most_starts)
        fit = _best(
            design, settings, _search_all(design, settings, starts, independent.value), independent
        )
        # Ψ = 0 is always a local maximum, so it is accepted only if a second search ends there too.
        if fit.estimate.cov_factor.any():
            break
    return fit


def _grid_starts(
    design: LikelihoodDesign,
    settings: Settings,
    start: MixedParameters,
    without_effects: float,
    most: int,
) -> list[MixedParameters]:
    """The maximum of the true likelihood and, for a fixed grid, points around it."""
    gridless = Integration.choose("auto", None, design.n_effects, design.laplace)
    rough = replace(settings, integration=gridless, solver="auto", max_iter=None, tol=1e-3)
    n_nodes, count = settings.integration.likelihood(design).n_fixed_nodes, 1
    if n_nodes:
        budget = _GRID_BUDGET * (10 if design.blocks.n_groups < _SMALL_DATA else 1)
        count = min(most, max(1, budget // (design.blocks.n_rows * n_nodes)))
    return scattered(design, local_maximum(design, rough, start, without_effects).estimate, count)


def _search_all(
    design: LikelihoodDesign,
    settings: Settings,
    starts: list[MixedParameters],
    without_effects: float,
) -> list[Maximum]:
    """Search roughly from all starts, and to the end from the best few."""
    if len(starts) > _FINALISTS:
        rough = replace(settings, tol=1e3 * settings.tolerance(design))
        fits = [local_maximum(design, rough, start, without_effects) for start in starts]
        starts = [fit.estimate for fit in sorted(fits, key=by_value)[-_FINALISTS:]]
    return [local_maximum(design, settings, start, without_effects) for start in starts]


def _from_pilot(
    design: LikelihoodDesign, settings: Settings, pilot: LikelihoodDesign
) -> Maximum | None:
    """Search from the fit to some of the groups, if that is clearly inside the boundaries."""
    independent, rough = independent_fit(pilot), replace(settings, tol=_PILOT_TOL, max_iter=None)
    found = _from_independent(pilot, rough, independent, _FEW_STARTS)
    clear = found.value > independent.value + _CLEAR_GAIN
    if not (found.converged and clear) or found.estimate.is_singular:
        return None
    inverse = None if settings.integration.is_grid else found.inverse_hessian
    share = pilot.blocks.total_group_weight / design.blocks.total_group_weight
    fit = local_maximum(
        design, settings, found.estimate, np.inf, None if inverse is None else inverse * share
    )
    return None if fit.status is Status.AT_BOUNDARY else _on_boundary(design, settings, fit)


def _best(
    design: LikelihoodDesign, settings: Settings, fits: list[Maximum], independent: Maximum
) -> Maximum:
    fit = max(fits, key=by_value)
    if by_value(fit) > independent.value + _NEGLIGIBLE_LOSS + 1e-12 * abs(independent.value):
        return _on_boundary(design, settings, fit)
    unfinished = fit.status in (Status.OUT_OF_ITERATIONS, Status.FAILED)
    return independent._replace(
        n_iter=max(fit.n_iter, 1), status=fit.status if unfinished else independent.status
    )


def _on_boundary(design: LikelihoodDesign, settings: Settings, fit: Maximum) -> Maximum:
    """Set the smallest principal deviations of Ψ to exactly zero, where that costs nothing."""
    allowance = max(_NEGLIGIBLE_LOSS, 10 * settings.tolerance(design))
    for reduced in design.term.structure.reduced(fit.estimate.cov_factor, fit.estimate.scale):
        trial = _with_cov_factor(fit, reduced)
        value = settings.integration.evaluate(design, trial.estimate).value
        if value >= fit.value - allowance:
            return trial._replace(value=value)
    return fit
