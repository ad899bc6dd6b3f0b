"""The distribution of the errors, from values that have normal noise added to them.

In units of its row's s(x), a left-out error is w = e + δ. The noise δ is the error of the predicted
effects: it has mean 0 and a known variance v, is independent of e, and is close to normal. The law
of e is a mixture Σ πₖ N(aₖ + dₖ h, bₖ²), where h is the log of the row's relative scale, so that
the shape may change where the spread does. The fit maximises Σ log Σ πₖ N(w; aₖ + dₖ h, bₖ² + v).
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from lqreg._core import deconvolution
from lqreg._solvers import smooth
from lqreg._solvers.result import Result
from lqreg._typing import Floats

# Normal priors on a component's a, d, log b and log π, about the start. They count as a few rows,
# and keep components from collapsing or wandering where the noise leaves them undetermined.
_PRIOR_STDS = np.array([1.5, 3.0, 0.7, 1.0])
_CLEAR_EVIDENCE = 10.0
_ROWS_FOR_COMPONENTS = (100, 300, 4_000, 40_000)  # one more component at each
MOST_COMPONENTS = 20
_MOST_THINNING = 30  # a pilot with far fewer rows leaves too many steps to the whole data
_PILOT_ROWS = 4_000
_MOST_STEPS = 200
_LAST_STEP = 1e-5  # of Newton's method for a quantile, whose error is then about its square


class NoisyErrors(NamedTuple):
    w: Floats
    v: Floats
    h: Floats


class RowMixtures(NamedTuple):
    """A normal mixture for each row. The arrays are (components, rows)."""

    shares: Floats
    means: Floats
    stds: Floats

    def at(self, values: Floats, n_threads: int) -> Floats:
        """Each row's distribution function, its density, and an integral of the former."""
        return deconvolution.distribution(values, self.shares, self.means, self.stds, n_threads)

    def quantiles(self, tau: float, n_threads: int) -> Floats:
        """By Newton's method, with bisection where that leaves the bracket."""
        own = self.means + special.ndtri(tau) * self.stds
        low, high, values = own.min(axis=0), own.max(axis=0), (self.shares * own).sum(axis=0)
        for _ in range(_MOST_STEPS):
            below, density, _ = self.at(values, n_threads)
            low, high = np.where(below < tau, values, low), np.where(below < tau, high, values)
            steps = (tau - below) / np.maximum(density, 1e-300)
            moved, last = values + steps, np.abs(steps) < _LAST_STEP
            values = np.where(last | ((low < moved) & (moved < high)), moved, (low + high) / 2)
            if (last | (high - low < _LAST_STEP**2)).all():
                break
        return np.asarray(values)


def count_components(n_rows: int) -> int:
    return 1 + int(np.searchsorted(_ROWS_FOR_COMPONENTS, n_rows, side="right"))


@cache
def prior_mean(n_components: int) -> Floats:
    """Equal components at normal quantiles, which together are close to a standard normal."""
    means = 0.8 * special.ndtri((np.arange(n_components) + 0.5) / n_components)
    log_std = np.log(1 - means.var()) / 2
    return np.column_stack([means, 0 * means, 0 * means + log_std, 0 * means]).ravel()


def log_posterior(
    errors: NoisyErrors, weights: Floats, x: Floats, n_threads: int, by_row: bool = False
) -> tuple[float, Floats, Floats, Floats]:
    """The value, gradient and Hessian in the components, and if ``by_row`` the rows' scores."""
    components, total = x.reshape(-1, 4), weights.sum()
    value, gradient, hessian, scores = deconvolution.log_likelihood(
        *errors, weights, components, by_row, n_threads
    )
    # The shares are exp(x[3::4]) over their sum.
    top = components[:, 3].max()
    shares = np.exp(components[:, 3] - top)
    value -= total * (top + np.log(shares.sum()))
    shares /= shares.sum()
    gradient[3::4] -= total * shares
    hessian[3::4, 3::4] -= total * (np.diag(shares) - np.outer(shares, shares))
    scores[3::4] -= shares[:, None]
    # Where the spread hardly differs, h is noise and the shape is held the same. The sum of squares
    # of h is about the chi-squared statistic of a test for equal spreads.
    evidence = 1e-3 + weights @ errors.h**2 - (weights @ errors.h) ** 2 / total
    stds = _PRIOR_STDS * [1, evidence / (evidence + _CLEAR_EVIDENCE), 1, 1]
    distances, precisions = x - prior_mean(len(components)), np.tile(stds**-2, len(components))
    value -= 0.5 * precisions @ distances**2
    return value, gradient - precisions * distances, hessian - np.diag(precisions), scores


def deconvolve(
    errors: NoisyErrors, weights: Floats, n_components: int, tol: float, n_threads: int
) -> Result[Floats]:
    """The components, by Newton's method; on large data, from a fit to evenly ranked rows."""
    start = prior_mean(n_components)
    if len(weights) > 3 * _PILOT_ROWS:
        stride = min(len(weights) // _PILOT_ROWS, _MOST_THINNING)
        rows = np.argsort(errors.w)[stride // 2 :: stride]
        pilot = NoisyErrors(*(part[rows] for part in errors))
        start = deconvolve(pilot, stride * weights[rows], n_components, 1e-3, 1).estimate.ravel()
    bounds = smooth.Bounds(
        lambda _, step: float(1 / max(np.abs(step).max(), 1e-6)), lambda *_: False
    )
    result = smooth.newton(
        lambda x: log_posterior(errors, weights, x, n_threads)[:3], start, bounds, tol, _MOST_STEPS
    )
    return result.with_estimate(result.estimate.reshape(-1, 4))


def noisy_mixtures(components: Floats, v: Floats, h: Floats) -> RowMixtures:
    """The law of w."""
    a, d, log_b, log_shares = components.T[..., None]
    shares = np.repeat(special.softmax(log_shares), len(v), axis=1)
    return RowMixtures(shares, a + d * h, np.sqrt(np.exp(2 * log_b) + v))


def posterior_mixtures(components: Floats, errors: NoisyErrors) -> RowMixtures:
    """The law of e given w. In component k it is N(μ + ρ (w - μ), ρ v), with ρ = b² / (b² + v)."""
    a, d, log_b, log_shares = components.T[..., None]
    variances = np.exp(2 * log_b)
    precisions, deviations = 1 / (variances + errors.v), errors.w - (a + d * errors.h)
    shares = log_shares - 0.5 * deviations**2 * precisions
    shares = np.exp(shares - shares.max(axis=0)) * np.sqrt(precisions)
    noise_shares = errors.v * precisions
    return RowMixtures(
        shares / shares.sum(axis=0),
        errors.w - noise_shares * deviations,
        np.sqrt(variances * noise_shares),
    )
