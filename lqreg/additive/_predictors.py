"""The quantile of a new row, in a known group or in a new one.

A row has a centre, which is m plus its predicted effects, and a deviation t about that. Its
quantile starts at centre + e_τ t. The convex step then regresses the misses of leave-one-out
predictions on t, on the centre itself, and with shrinkage on the basis. So a floor or a skew
that the model lacks is learnt from the rows.
"""

from typing import NamedTuple

import numpy as np

from lqreg._design.subsample import subsample
from lqreg._errors.effects import PredictedEffects
from lqreg._loss import weighted_mean, weighted_quantile
from lqreg._solvers.result import Result
from lqreg._typing import Floats, Indices
from lqreg.additive._departure import Constraints, Errors, Search, fit_departure
from lqreg.additive._location_scale import LocationScale, Rows
from lqreg.additive._quantile import Target, fit_curve

# Wide priors on the multiples of the centre and of t, either of which may be nearly constant.
_CENTRE_STD = 5.0
_DEVIATION_STD = 8.0
_MOST_ROWS = 50_000  # more would move a prediction by a few hundredths of t


class Rule(NamedTuple):
    """The quantile is a curve, plus multiples of a row's centre and of its deviation."""

    raw_coefs: Floats
    of_centre: float
    of_deviation: float


class HeldOutRows(NamedTuple):
    """Each row's prediction without itself, or without its whole group."""

    centres: Floats
    deviations: Floats  # t
    errors: Floats  # (y - centre) / t
    weights: Floats


def in_known_groups(
    rows: Rows, first_step: LocationScale, effects: PredictedEffects
) -> HeldOutRows:
    """``effects`` are those of the residuals divided by g."""
    groups = first_step.groups
    spreads = groups.squares.without_row.spreads(first_step.prior_rows)
    deviations = spreads * np.sqrt(groups.left_out.variances)
    misses = first_step.misses - first_step.covariance.growths * effects.moves
    return HeldOutRows(rows.design.y - misses, deviations, misses / deviations, rows.weights)


def in_new_groups(rows: Rows, first_step: LocationScale) -> HeldOutRows:
    """A group's rows miss alike, so they count as fewer."""
    covariance = first_step.covariance
    centres = first_step.mean.curve
    deviations = np.sqrt(covariance.stds**2 + covariance.effect_variances())
    errors = (rows.design.y - centres) / deviations

    factors = rows.design.term.factors
    groupings = [factor.codes for factor in factors] or [rows.design.blocks.codes]
    design_effect = max(_design_effect(errors, rows.weights, codes) for codes in groupings)
    return HeldOutRows(centres, deviations, errors, rows.weights / design_effect)


def _design_effect(errors: Floats, weights: Floats, codes: Indices) -> float:
    """How many times the variance of the errors' mean sign exceeds that of independent rows."""
    signs = np.sign(errors - np.median(errors)) * weights
    of_rows = signs @ signs
    of_groups = np.bincount(codes, signs)
    return max(float(of_groups @ of_groups / of_rows), 1.0) if of_rows else 1.0


def fit_rule(rows: Rows, held_out: HeldOutRows, search: Search) -> Result[Rule]:
    basis = rows.scale_basis
    if len(held_out.errors) > _MOST_ROWS:
        kept = subsample(len(held_out.errors), _MOST_ROWS)
        basis = basis.on_rows(kept)
        held_out = HeldOutRows(*(values[kept] for values in held_out))
    centres, deviations, errors, weights = held_out

    mean_centre = weighted_mean(centres, weights / deviations**2)
    added = np.array([centres - mean_centre, deviations])
    basis = basis.with_columns(added, precisions=np.array([_CENTRE_STD, _DEVIATION_STD]) ** -2.0)

    seen = Errors(centres, deviations, errors, rows.span)
    error_quantile = seen.within_span(weighted_quantile(errors, weights, search.tau))
    start = centres + error_quantile * deviations
    free = Constraints.none(basis.size)
    result = fit_departure(basis, seen, weights, start, free, search)

    raw_departure = basis.to_raw @ result.estimate.coefs
    raw_coefs = raw_departure[:-2]
    in_centre, in_deviation = raw_departure[-2:]
    raw_coefs[0] -= in_centre * mean_centre
    rule = Rule(raw_coefs, float(1 + in_centre), float(error_quantile + in_deviation))
    return result.with_estimate(rule)


def fit_monotone_rule(
    rows: Rows, first_step: LocationScale, held_out: HeldOutRows, rises: Floats, search: Search
) -> Result[Rule]:
    """For a new group: a curve in the basis alone, since only that can be kept monotone."""
    errors = Errors(held_out.centres, held_out.deviations, held_out.errors, rows.span)
    target = Target.of(rows, errors, held_out.weights)
    result = fit_curve(rows, first_step, target, rises, search)
    raw_coefs = rows.basis.to_raw @ result.estimate.coefs
    return result.with_estimate(Rule(raw_coefs, of_centre=0.0, of_deviation=0.0))
