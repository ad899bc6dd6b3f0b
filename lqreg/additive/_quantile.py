"""Step 2: a quantile's curve in the basis, given the effects or for a new group."""

from typing import NamedTuple

import numpy as np

from lqreg._errors.clipping import ClippedErrors
from lqreg._errors.mixture import NoisyErrors, RowMixtures
from lqreg._errors.mixture_fit import count_components, fit_mixture
from lqreg._errors.wild_rows import WILD
from lqreg._loss import weighted_mean, weighted_quantile
from lqreg._solvers.result import Result
from lqreg._typing import Floats
from lqreg.additive._departure import (
    Constraints,
    Departure,
    Errors,
    Search,
    fit_departure,
)
from lqreg.additive._location_scale import LocationScale, Rows
from lqreg.additive._penalised import (
    PenalisedFit,
    constrained_gradient,
    fit_penalised,
    penalised_inverse,
)

SCALE_ACCURACY = 0.1  # the relative error to which the basis follows a scale
_MIXTURE_ROWS = 20_000
_MIXTURE_TOL = 1e-2  # of log-likelihood
_POOLED_ROWS = 2_000  # enough to place a start within a few hundredths of s(x)
_BISECTIONS = 16
_LEAST_STD = 1e-3  # of a component; a row without noise has none


class Target(NamedTuple):
    """What all quantiles of one kind share."""

    errors: Errors
    weights: Floats
    scale: PenalisedFit  # π, the curve in the basis that is nearest to s
    components: Floats | None = None  # of the errors' mixture, if there are effects to predict

    @classmethod
    def of(cls, rows: Rows, errors: Errors, weights: Floats) -> "Target":
        basis = rows.basis
        precisions = rows.weights / (SCALE_ACCURACY * errors.stds) ** 2
        moments = basis.sums(precisions * errors.stds)
        return cls(errors, weights, fit_penalised(basis.gram(precisions), moments, basis.penalties))


class Curve(NamedTuple):
    """A fitted quantile, with what its covariance needs."""

    coefs: Floats
    error_quantile: float  # e_τ
    departure: Departure


def given_effects(rows: Rows, first_step: LocationScale) -> Target:
    """A row's miss is its error, plus the noise of the effects that the other rows predict."""
    covariance = first_step.covariance
    seen = first_step.misses / covariance.stds
    components = None
    mixtures = None
    if covariance.parameters.cov_factor.any():
        clipped = clipped_misses(first_step)
        components = _fit_components(clipped, rows.weights, rows.design.n_threads)
        mixtures = clipped.posterior(components, rows.design.n_threads)
    errors = Errors(first_step.mean.curve, covariance.stds, seen, rows.span, mixtures)
    return Target.of(rows, errors, rows.weights)._replace(components=components)


def clipped_misses(first_step: LocationScale) -> ClippedErrors:
    """Each row's w, v and h."""
    covariance = first_step.covariance
    w = first_step.misses / covariance.stds
    v = first_step.groups.left_out.noise / covariance.stds**2
    return ClippedErrors.of(NoisyErrors(w, v, covariance.log_relative))


def _fit_components(clipped: ClippedErrors, weights: Floats, n_threads: int) -> Floats:
    """Fit the errors' mixture through the noise."""
    # Evenly spaced order statistics have the shape of all the errors, at a fraction of the cost.
    stride = len(weights) // _MIXTURE_ROWS + 1
    thinned = np.argsort(clipped.errors.w)[stride // 2 :: stride]
    fitted = clipped.errors.take(thinned)
    n_components = count_components(len(thinned))
    return fit_mixture(fitted, weights[thinned], n_components, _MIXTURE_TOL, n_threads).estimate


def fit_curve(
    rows: Rows, first_step: LocationScale, target: Target, rises: Floats, search: Search
) -> Result[Curve]:
    """m + e_τ π, plus a departure whose slopes are free and whose bends are shrunk.

    The coefficients β must keep ``rises @ β`` from being negative.
    """
    errors = target.errors
    mean = first_step.mean.fit
    error_quantile = errors.within_span(_error_quantile(errors, target.weights, search.tau))
    start = mean.coefs + error_quantile * target.scale.coefs
    if len(rises):
        start = _nearest_monotone(start, rows, errors.stds, mean.precisions, rises)
    constraints = Constraints(rises, np.maximum(rises @ start, 0))

    # The loss counts a row by 1 / s, but by no more than a row of the mean s. A basis that cannot
    # follow the quantile would otherwise fit rows of tiny spread closely, and all others poorly.
    mean_std = weighted_mean(errors.stds, target.weights)
    weights = target.weights * np.minimum(errors.stds / mean_std, 1)

    basis = rows.basis
    result = fit_departure(basis, errors, weights, basis.curve(start), constraints, search)
    departure = result.estimate
    return result.with_estimate(Curve(start + departure.coefs, error_quantile, departure))


def _error_quantile(errors: Errors, weights: Floats, tau: float) -> float:
    """e_τ. With noise, it is where the mean of the rows' distribution functions is τ."""
    if errors.mixtures is None:
        return weighted_quantile(errors.seen, weights, tau)
    some_rows = slice(None, None, len(weights) // _POOLED_ROWS + 1)
    shares, means, stds = (np.ascontiguousarray(part[:, some_rows]) for part in errors.mixtures)
    mixtures = RowMixtures(shares, means, np.maximum(stds, _LEAST_STD))
    weights = weights[some_rows]

    # The quantile of the components' means is near it, to within their own widths. Bisect.
    masses = mixtures.shares * weights
    near = weighted_quantile(mixtures.means.ravel(), masses.ravel(), tau)
    reach = WILD * float(mixtures.stds.max())
    low = near - reach
    high = near + reach
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        below = mixtures.distribution(np.full(len(weights), middle), 1).cdf
        if weighted_mean(below, weights) < tau:
            low = middle
        else:
            high = middle
    return (low + high) / 2


def _nearest_monotone(
    coefs: Floats, rows: Rows, stds: Floats, precisions: Floats, rises: Floats
) -> Floats:
    """The monotone curve that is nearest over the rows, by a change as smooth as the mean is."""
    gram = rows.basis.gram(rows.weights / stds**2)
    no_gradient = np.zeros(len(coefs))
    pull = constrained_gradient(no_gradient, gram + np.diag(precisions), rises, rises @ coefs)
    return np.asarray(coefs + penalised_inverse(gram, precisions) @ pull)
