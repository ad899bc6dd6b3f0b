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
# From a pilot of one group in ten, up to so many, Newton's method needs two passes over all groups.
_NEWTON_PILOT_SHARE = 10
_NEWTON_PILOT_GROUPS = 2_000
_PILOT_TOL = 0.1  # of log-likelihood: far less than the pilot's sampling error
_CLEAR_GAIN = 50.0  # a pilot this far above the model without effects rules that model out
SMALL_DATA = 150  # groups; with fewer, a rich structure may have several maxima, and a grid many
_PILOT_SAVING = 4  # a pilot must have at most one group in this many to pay for itself
_GRID_BUDGET = 600_000  # starts times rows times nodes
_SMALL_DATA_GRID_BUDGET = 6_000_000
_GRID_CENTRE_TOL = 1e-3  # of log-likelihood, for the point around which a grid's starts lie
_MOST_STARTS = 24
_FEW_STARTS = 4  # for a pilot or a resample
_FINALISTS = 3
ROUGH_TOLERANCES = 1e3  # the searches that choose the finalists stop this much sooner
_NEGLIGIBLE_LOSS = 1e-6  # of log-likelihood, for setting a variance to zero
_BOUNDARY_TOLERANCES = 10  # or this many of the search's tolerances, if that is more
_ROUNDING = 1e-12  # of a log-likelihood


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
    fit = local_maximum(design, settings, fitted, without_effects=np.inf)
    return fit if fit.converged else _from_scratch(design, settings)


def _from_start(design: LikelihoodDesign, settings: Settings, start: MixedParameters) -> Maximum:
    independent = independent_fit(design, start.beta)
    if start.is_singular:  # a variance of zero has no gradient, and would stay there
        start = off_boundary(start, design.term.structure)
    fit = local_maximum(design, settings, start, independent.value)
    return _best(design, settings, [fit], independent)


def _with_nested(design: LikelihoodDesign, settings: Settings, done: dict[str, Maximum]) -> Maximum:
    """Where several maxima are likely, also search from each structure inside this one.

    ``done`` keeps the fits of those structures, with ``cov_factor`` in the user's coordinates.
    """
    fit = _from_scratch(design, settings)
    if design.blocks.n_groups >= SMALL_DATA and fit.converged and not fit.estimate.is_singular:
        return fit

    term = design.term
    for structure in term.structure.nested:
        if structure.name not in done:
            simpler_term = term.standardised(structure)
            simpler = _with_nested(replace(design, term=simpler_term), settings, done)
            users_root = simpler_term.z_map @ simpler.estimate.cov_factor
            done[structure.name] = _with_cov_factor(simpler, users_root)

        simpler = done[structure.name]
        if simpler.value > fit.value + _NEGLIGIBLE_LOSS:
            # This structure contains that maximum, so its own is at least as high.
            cov_factor = np.linalg.solve(term.z_map, simpler.estimate.cov_factor)
            embedded = _with_cov_factor(simpler, term.structure.project(cov_factor))
            improved = _from_start(design, settings, embedded.estimate)
            fit = max(improved, embedded._replace(status=improved.status), key=by_value)
    return fit


def _with_cov_factor(fit: Maximum, cov_factor: Floats) -> Maximum:
    """The inverse Hessian is dropped, since it was for other coordinates or another point."""
    return Result(fit.estimate._replace(cov_factor=cov_factor), fit.value, fit.n_iter, fit.status)


def _from_scratch(
    design: LikelihoodDesign, settings: Settings, most_starts: int = _MOST_STARTS
) -> Maximum:
    """From a pilot if the data are large and that succeeds, or else from the moments."""
    blocks = design.blocks
    n_parameters = len(design.X) + design.term.structure.n_parameters + 1
    n_pilot_groups = max(
        blocks.groups_for(_PILOT_ROWS),
        blocks.n_groups // _PILOT_SHARE,
        _PILOT_GROUPS_PER_PARAMETER * n_parameters,
    )
    if settings.integration.is_exact:
        for_newton = min(blocks.n_groups // _NEWTON_PILOT_SHARE, _NEWTON_PILOT_GROUPS)
        n_pilot_groups = max(n_pilot_groups, for_newton)
    if _PILOT_SAVING * n_pilot_groups <= blocks.n_groups:
        fit = _from_pilot(design, settings, design.thinned(n_pilot_groups))
        if fit is not None:
            return fit
    return _from_independent(design, settings, independent_fit(design), most_starts)


def _from_independent(
    design: LikelihoodDesign, settings: Settings, independent: Maximum, most_starts: int
) -> Maximum:
    """From the moments of the residuals of ``independent``, the fit without effects."""
    if independent.estimate.scale <= LEAST_SCALE:  # it leaves nothing for effects to explain
        return independent
    is_newton = settings.integration.is_exact and settings.solver == "auto"
    for robust in (True, False):
        start = moment_start(design, independent.estimate, robust=robust, for_newton=is_newton)
        starts = [start]
        if settings.integration.is_grid:
            starts = _grid_starts(design, settings, start, independent.value, most_starts)
        fits = _search_all(design, settings, starts, independent.value)
        fit = _best(design, settings, fits, independent)
        # Ψ = 0 is always a local maximum, so it is accepted only if a second search ends there too.
        if fit.estimate.cov_factor.any():
            break
    return fit


def true_maximum(
    design: LikelihoodDesign, settings: Settings, start: MixedParameters, without_effects: float
) -> Maximum:
    """Roughly, that of the likelihood which a grid approximates."""
    gridless = Integration.choose("auto", None, design.n_effects, design.laplace)
    rough = replace(
        settings, integration=gridless, solver="auto", max_iter=None, tol=_GRID_CENTRE_TOL
    )
    return local_maximum(design, rough, start, without_effects)


def _grid_starts(
    design: LikelihoodDesign,
    settings: Settings,
    start: MixedParameters,
    without_effects: float,
    most_starts: int,
) -> list[MixedParameters]:
    """The maximum of the true likelihood and, for a fixed grid, points around it."""
    centre = true_maximum(design, settings, start, without_effects).estimate

    n_starts = 1
    n_nodes = settings.integration.likelihood(design).n_fixed_nodes
    if n_nodes:
        is_small = design.blocks.n_groups < SMALL_DATA
        budget = _SMALL_DATA_GRID_BUDGET if is_small else _GRID_BUDGET
        affordable = budget // (design.blocks.n_rows * n_nodes)
        n_starts = min(most_starts, max(1, affordable))
    return scattered(design, centre, n_starts)


def _search_all(
    design: LikelihoodDesign,
    settings: Settings,
    starts: list[MixedParameters],
    without_effects: float,
) -> list[Maximum]:
    """Search roughly from all starts, and to the end from the best few."""
    if len(starts) > _FINALISTS:
        rough = replace(settings, tol=ROUGH_TOLERANCES * settings.tolerance(design))
        fits = [local_maximum(design, rough, start, without_effects) for start in starts]
        finalists = sorted(fits, key=by_value)[-_FINALISTS:]
        starts = [fit.estimate for fit in finalists]
    return [local_maximum(design, settings, start, without_effects) for start in starts]


def _from_pilot(
    design: LikelihoodDesign, settings: Settings, pilot: LikelihoodDesign
) -> Maximum | None:
    """Search from the fit to some of the groups, if that is clearly inside the boundaries."""
    independent = independent_fit(pilot)
    rough = replace(settings, tol=_PILOT_TOL, max_iter=None)
    pilot_fit = _from_independent(pilot, rough, independent, _FEW_STARTS)
    has_clear_effects = pilot_fit.value > independent.value + _CLEAR_GAIN
    if not pilot_fit.converged or not has_clear_effects or pilot_fit.estimate.is_singular:
        return None

    # The Hessian grows in proportion to the groups.
    inverse_hessian = None
    if pilot_fit.inverse_hessian is not None and not settings.integration.is_grid:
        share = pilot.blocks.total_group_weight / design.blocks.total_group_weight
        inverse_hessian = pilot_fit.inverse_hessian * share
    fit = local_maximum(design, settings, pilot_fit.estimate, np.inf, inverse_hessian)
    if fit.status is Status.AT_BOUNDARY:
        return None
    return _on_boundary(design, settings, fit)


def _best(
    design: LikelihoodDesign, settings: Settings, fits: list[Maximum], independent: Maximum
) -> Maximum:
    """The highest of the fits, or the one without effects if that is as high."""
    fit = max(fits, key=by_value)
    to_beat = independent.value + _NEGLIGIBLE_LOSS + _ROUNDING * abs(independent.value)
    if by_value(fit) > to_beat:
        return _on_boundary(design, settings, fit)

    # A search that was cut short has not shown that there is nothing higher.
    is_unfinished = fit.status in (Status.OUT_OF_ITERATIONS, Status.FAILED)
    status = fit.status if is_unfinished else independent.status
    return independent._replace(n_iter=max(fit.n_iter, 1), status=status)


def _on_boundary(design: LikelihoodDesign, settings: Settings, fit: Maximum) -> Maximum:
    """Set the smallest principal deviations of Ψ to exactly zero, where that costs nothing."""
    allowance = max(_NEGLIGIBLE_LOSS, _BOUNDARY_TOLERANCES * settings.tolerance(design))
    for reduced in design.term.structure.reduced(fit.estimate.cov_factor, fit.estimate.scale):
        trial = _with_cov_factor(fit, reduced)
        value = settings.integration.evaluate(design, trial.estimate).value
        if value >= fit.value - allowance:
            return trial._replace(value=value)
    return fit
