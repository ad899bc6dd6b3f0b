"""Step 2: fit the errors' mixture through the noise.

It maximises Σ log Σ πₖ N(w; μₖ, bₖ² + v) plus a log prior, with the symbols of ``mixture``.
A point is the flattened array of components: (a, d, any D, log b, log π) for each in turn.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from lqreg._core import deconvolution as kernel
from lqreg._errors.cells import merge_into_cells
from lqreg._errors.mixture import NoisyErrors, with_shape_slopes
from lqreg._solvers import smooth
from lqreg._solvers.result import Result
from lqreg._typing import Floats

MOST_COMPONENTS = 20
_ROWS_FOR_COMPONENTS = (100, 300, 4_000, 40_000)  # one more component at each

# Normal priors on a component's a, d, log b and log π, about the start. They count as a few rows,
# and keep components from collapsing or wandering where the noise leaves them undetermined.
_PRIOR_STDS = np.array([1.5, 3.0, 0.7, 1.0])
_START_SPREAD = 0.8  # of the means a; the components' widths make up the rest of a variance of 1
_CLEAR_EVIDENCE = 10.0  # the E at which the prior of d has half its full width
_LEAST_EVIDENCE = 1e-3  # keeps that prior's precision finite

_MANY_ROWS = 12_000  # with fewer, neither cells nor a pilot save much
_PILOT_ROWS = 4_000
_MOST_THINNING = 30  # a pilot with far fewer rows leaves too many steps to the whole data
_PILOT_TOL = 1e-3  # of log-likelihood
_MOST_STEPS = 200
_TINY_STEP = 1e-6  # stands for a step of zero, by which one cannot divide


class LogPosterior(NamedTuple):
    """The objective of step 2 at a point, with its derivatives there."""

    value: float
    gradient: Floats
    hessian: Floats


def count_components(n_rows: int) -> int:
    """The number K that ``n_components="auto"`` stands for."""
    return 1 + int(np.searchsorted(_ROWS_FOR_COMPONENTS, n_rows, side="right"))


def _count_shape_slopes(errors: NoisyErrors) -> int:
    return 0 if errors.shape_columns is None else len(errors.shape_columns)


def _prior_means(errors: NoisyErrors, n_components: int) -> Floats:
    """Equal components at normal quantiles, which together are close to a standard normal."""
    midpoints = (np.arange(n_components) + 0.5) / n_components
    a = _START_SPREAD * special.ndtri(midpoints)
    d = np.zeros(n_components)
    log_b = np.full(n_components, np.log(1 - a.var()) / 2)
    log_shares = np.zeros(n_components)
    slopes = np.zeros((n_components, _count_shape_slopes(errors)))
    return np.column_stack([a, d, slopes, log_b, log_shares]).ravel()


def _prior_precisions(errors: NoisyErrors, weights: Floats, n_components: int) -> Floats:
    """The prior precision of each entry of a point.

    Where the spread hardly differs, h is noise, and a narrow prior on d holds the shape the same.
    """
    # E, the sum of squares of h about its mean, is about the chi-squared statistic of a test for
    # equal spreads.
    h = errors.h
    mean_part = (weights @ h) ** 2 / weights.sum()
    evidence = _LEAST_EVIDENCE + weights @ h**2 - mean_part
    d_width = evidence / (evidence + _CLEAR_EVIDENCE)
    stds = _PRIOR_STDS * [1, d_width, 1, 1]
    slope_stds = np.ones((1, _count_shape_slopes(errors)))
    return np.tile(with_shape_slopes(stds[None], slope_stds).ravel() ** -2, n_components)


class Prior(NamedTuple):
    """Independent normals, one for each entry of a point."""

    means: Floats
    precisions: Floats

    @classmethod
    def of(cls, errors: NoisyErrors, weights: Floats, n_components: int) -> "Prior":
        means = _prior_means(errors, n_components)
        return cls(means, _prior_precisions(errors, weights, n_components))


def log_posterior(
    errors: NoisyErrors,
    weights: Floats,
    point: Floats,
    n_threads: int,
    *,
    prior: Prior | None = None,
) -> LogPosterior:
    """The objective at this point. The prior is that of these rows, unless one is given."""
    mean_columns = errors.mean_columns()
    width = len(mean_columns) + 2  # log b and log π follow the mean's coefficients
    components = point.reshape(-1, width)
    value, gradient, hessian = kernel.log_likelihood(
        errors.w, errors.v, mean_columns, weights, components, n_threads
    )

    # The log prior is -Σ precision (point - mean)² / 2.
    if prior is None:
        prior = Prior.of(errors, weights, len(components))
    distances = point - prior.means
    prior_slopes = prior.precisions * distances
    value -= 0.5 * float(prior_slopes @ distances)
    gradient -= prior_slopes
    diagonal = hessian.reshape(-1)[:: len(point) + 1]  # a view
    diagonal -= prior.precisions
    return LogPosterior(value, gradient, hessian)


def row_scores(errors: NoisyErrors, components: Floats, n_threads: int) -> Floats:
    """Each row's gradient, without its weight or the prior: (parameters, rows)."""
    scores = kernel.row_scores(errors.w, errors.v, errors.mean_columns(), components, n_threads)
    # The shares are normalised, as in the objective.
    width = components.shape[1]
    scores[width - 1 :: width] -= special.softmax(components[:, -1:])
    return scores


def is_fitted_to_cells(errors: NoisyErrors) -> bool:
    """With shape columns, hardly any two rows are alike."""
    return len(errors.w) > _MANY_ROWS and errors.shape_columns is None


def fit_mixture(
    errors: NoisyErrors, weights: Floats, n_components: int, tol: float, n_threads: int
) -> Result[Floats]:
    """The components that maximise the log posterior, by Newton's method."""
    prior = Prior.of(errors, weights, n_components)
    if is_fitted_to_cells(errors):
        errors, weights = merge_into_cells(errors, weights)

    def terms(point: Floats) -> tuple[float, Floats, Floats]:
        objective = log_posterior(errors, weights, point, n_threads, prior=prior)
        return objective.value, objective.gradient, objective.hessian

    def longest(_point: Floats, step: Floats) -> float:
        """No step changes a parameter by more than 1."""
        return float(1 / max(np.abs(step).max(), _TINY_STEP))

    start = _start(errors, weights, n_components)
    bounds = smooth.Bounds(longest, abandon=lambda _point, _value: False)
    result = smooth.newton(terms, start, bounds, tol, _MOST_STEPS)
    return result.with_estimate(result.estimate.reshape(n_components, -1))


def _start(errors: NoisyErrors, weights: Floats, n_components: int) -> Floats:
    """The prior's means; on many rows with shape columns, a pilot fit to some of them."""
    n_rows = len(weights)
    if n_rows <= _MANY_ROWS or errors.shape_columns is None:
        return _prior_means(errors, n_components)

    # Evenly spaced order statistics have the shape of all the errors, at a fraction of the cost.
    stride = min(n_rows // _PILOT_ROWS, _MOST_THINNING)
    rows = np.argsort(errors.w)[stride // 2 :: stride]
    thinned = errors.take(rows)
    pilot = fit_mixture(thinned, stride * weights[rows], n_components, _PILOT_TOL, n_threads=1)
    return pilot.estimate.ravel()
