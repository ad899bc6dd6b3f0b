"""The law of a group's residuals in time, and its estimate; see docs/methods/forecasts.md.

A residual is κ (z L v + a(t) + e). The columns z are a constant, a trend and any other random
slopes, a(t) is an Ornstein-Uhlenbeck process, and e is noise. The group's κ² is inverse gamma with
ν degrees of freedom, so n rows whose errors w have the variances F, and Q = Σ w² / F, have

    log likelihood = log Γ((ν + n) / 2) - log Γ(ν / 2) - (n log ν + Σ log F) / 2
                     - (ν + n) log(1 + Q / ν) / 2,                                      (1)
    E(1 / κ² | the rows) = (ν + n) / (ν + Q).                                           (2)
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import gammaln

from lqreg._core import kalman
from lqreg._core.records import Innovations, Smoothed
from lqreg._effects.prediction.series import Series
from lqreg._loss import typical_size
from lqreg._storage import stored
from lqreg._typing import Floats, Indices
from lqreg._warnings import warn
from lqreg.exceptions import ConvergenceWarning

# The search's start and limits, for the logarithms of:
_START = np.log([3.0, 0.7, 0.7, 7.0])
_LIMITS = np.log(
    [
        (0.1, 400.0),  # the memory, in usual gaps: from next to none to that of a random walk
        (1e-3, 1e4),  # the deviation of a's step over a usual gap, in typical changes
        (0.03, 1e4),  # that of e, which keeps some width in an interval at a visit's own time
        (1.5, 400.0),  # ν: from spreads that differ tenfold to equal ones
    ]
)
_START_SLOPE = 0.4  # of the residuals' size; at 0, a variance has no gradient
_TOLERANCE = 1e-6  # on the gain in the log-likelihood of a row
_DIFFERENCE = 1e-5  # for the gradient; a smaller one would let rounding steer the search
_MOST_ITERATIONS = 500


def trend(times: Floats) -> Floats:
    """The time from the middle of the fit's. It levels off within one span beyond either end."""
    within = np.clip(times, 0, 1)
    return np.asarray(within - 0.5 + np.tanh(times - within))


class Layout(NamedTuple):
    """What the filter needs of a series, whatever the parameters."""

    offsets: Indices
    gaps: Floats
    Z: Floats  # (rows, columns)

    @classmethod
    def of(cls, series: Series) -> "Layout":
        constant = np.ones(len(series.times))
        Z = np.column_stack([constant, trend(series.times), series.slope_columns])
        return cls(series.offsets, series.gaps, Z)


@stored("process")
@dataclass(frozen=True, kw_only=True)
class Process:
    """The parameters, for a group whose κ is 1."""

    cov_factor: Floats  # L
    memory: float  # the time in which the correlation of a falls to 1 / e
    serial_variance: float  # of a
    noise_variance: float  # of e
    prior_rows: float  # ν

    def correlations(self, gaps: Floats) -> Floats:
        """Of a, across these gaps."""
        return np.exp(gaps / -self.memory)

    def squared_spreads(self, counts: Floats | Indices, squares: Floats) -> Floats:
        """κ² by (2), from n and Q."""
        return np.asarray((self.prior_rows + squares) / (self.prior_rows + counts))

    def innovations(self, layout: Layout, columns: Floats) -> Innovations:
        """Each row's errors given the rows before it, for (rows, columns) of values."""
        return kalman.innovations(np.ascontiguousarray(columns), *self._state_space(layout))

    def smooth(self, layout: Layout, residuals: Floats) -> Smoothed:
        """Each row's law given all the other rows that have a value."""
        return kalman.smooth(residuals, *self._state_space(layout))

    def _state_space(self, layout: Layout) -> tuple[Floats, Floats, Indices, float, float]:
        """The kernels' arguments. A row's loadings are z L, and then 1 for a."""
        loadings = layout.Z @ np.column_stack([self.cov_factor, np.zeros(len(self.cov_factor))])
        loadings[:, -1] = 1
        correlations = self.correlations(layout.gaps)
        return loadings, correlations, layout.offsets, self.serial_variance, self.noise_variance

    def log_likelihoods(self, layout: Layout, residuals: Floats) -> Floats:
        """(1) for each group, without its constant. Every group must have a row."""
        errors, variances = self.innovations(layout, residuals[:, None])
        starts = layout.offsets[:-1]
        n = np.diff(layout.offsets)
        Q = np.add.reduceat(errors[:, 0] ** 2, starts)
        log_determinants = np.add.reduceat(np.log(variances), starts)

        nu = self.prior_rows
        constants = gammaln((nu + n) / 2) - gammaln(nu / 2) - n * math.log(nu) / 2
        return np.asarray(constants - log_determinants / 2 - (nu + n) * np.log1p(Q / nu) / 2)


class Units(NamedTuple):
    """In which the search's parameters are near to 1."""

    size: float  # of a residual
    change: float  # of a residual, from one row to the next
    gap: float

    @classmethod
    def of(cls, layout: Layout, residuals: Floats) -> "Units":
        follows = np.flatnonzero((layout.gaps > 0) & np.isfinite(layout.gaps))
        if not len(follows):
            return cls(typical_size(residuals), typical_size(residuals), gap=1.0)
        changes = residuals[follows] - residuals[follows - 1]
        gap = typical_size(layout.gaps[follows])
        return cls(typical_size(residuals), typical_size(changes), gap)

    def process(self, point: Floats) -> Process:
        """The point has the logarithms of ``_LIMITS``, L's diagonal, and its first column's rest.

        So each slope may be correlated with the constant's effect, and the parameters grow only
        linearly with the slopes.
        """
        memory, step_std, noise_std, prior_rows = np.exp(point[: len(_START)]).tolist()
        entries = self.size * point[len(_START) :]
        n_effects = (len(entries) + 1) // 2
        cov_factor = np.diag(entries[:n_effects])
        cov_factor[1:, 0] = entries[n_effects:]

        # Under a long memory, the data tell the variance of a step, which is 2 var(a) / memory.
        serial_variance = (self.change * step_std) ** 2 * (1 + memory / 2)
        return Process(
            cov_factor=cov_factor,
            memory=self.gap * memory,
            serial_variance=serial_variance,
            noise_variance=(self.change * noise_std) ** 2,
            prior_rows=prior_rows,
        )


def first_point(layout: Layout) -> Floats:
    """Where the search starts: every part has some variance, and the effects are uncorrelated."""
    n_slopes = layout.Z.shape[1] - 1
    return np.concatenate([_START, [1.0], np.full(n_slopes, _START_SLOPE), np.zeros(n_slopes)])


def likeliest_point(
    layout: Layout, residuals: Floats, group_weights: Floats, units: Units, start: Floats
) -> Floats:
    """Maximise the weighted sum of (1)."""
    shares = group_weights / (group_weights @ np.diff(layout.offsets))

    def objective(point: Floats) -> float:
        log_likelihood = shares @ units.process(point).log_likelihoods(layout, residuals)
        # The tolerance is relative to the value, which therefore must not depend on y's unit.
        return float(-log_likelihood - math.log(units.change))

    bounds = [*_LIMITS, *[(None, None)] * (len(start) - len(_LIMITS))]
    options = {"ftol": _TOLERANCE, "eps": _DIFFERENCE, "maxiter": _MOST_ITERATIONS}
    result = minimize(objective, start, method="L-BFGS-B", bounds=bounds, options=options)
    if result.status == 1:  # a limit was reached; a failed line search is one at the maximum
        warn(
            "The correlation in time did not converge, so forecasts may be less sharp than they "
            "could be. Look for wild values of the response or of the time.",
            ConvergenceWarning,
        )
    return np.asarray(result.x)
