"""The pinball loss of a right-censored response, by inverse probability of censoring weights.

For a true value T, the loss of q is (1 - τ) ∫_{t < q} 1[T ≤ t] dt + τ ∫_{t ≥ q} 1[T > t] dt. Let
G be the chance of being uncensored, by Kaplan and Meier. If censoring is independent of T and of
the covariates, 1[y > t] / G(t) has the mean of 1[T > t], and 1[observed, y ≤ t] / G(y-) that of
1[T ≤ t]. Where G reaches 0, the data say no more, and the integrals end.
"""

import numpy as np

from lqreg._loss import weighted_quantile
from lqreg._typing import Floats, Mask


class CensoringWeights:
    """Where values tie, the observed rows come before the censored ones."""

    def __init__(self, y: Floats, observed: Mask, weights: Floats | None) -> None:
        self.y, self.weights = y, np.ones(len(y)) if weights is None else weights
        self.values, codes = np.unique(y, return_inverse=True)
        leaving = np.bincount(codes, self.weights * ~observed)
        later = np.r_[np.cumsum(np.bincount(codes, self.weights)[:0:-1])[::-1], 0]
        staying = np.divide(later, later + leaving, out=np.ones(len(later)), where=leaving > 0)
        self.uncensored = np.cumprod(staying)  # G just after each value
        self.row_weights = observed / np.r_[1, self.uncensored[:-1]][codes]
        self.end = np.inf if self.uncensored[-1] else self.values[-1]

    def losses(self, predicted: Floats | float, tau: float) -> Floats:
        under = self.row_weights * np.maximum(np.minimum(predicted, self.end) - self.y, 0)
        over = np.maximum(self._stretched(self.y) - self._stretched(predicted), 0)
        return np.asarray((1 - tau) * under + tau * over)

    def shares_below(self, predicted: Floats, *, strictly: bool) -> Floats:
        """Their mean estimates the chance that the true value is below the prediction.

        Nothing is known of a prediction past the end, so such rows take the mean of the others.
        """
        shares = self.row_weights * (self.y < predicted if strictly else self.y <= predicted)
        known = predicted <= self.end
        mean = np.average(shares[known], weights=self.weights[known]) if known.any() else np.nan
        return np.where(known, shares, mean)

    def best_constant(self, tau: float) -> float:
        """The quantile of the Kaplan-Meier curve, or the largest value if it ends too soon."""
        masses = self.weights * self.row_weights
        rest = max(self.weights.sum() - masses.sum(), 0)
        return weighted_quantile(np.r_[self.y, self.values[-1]], np.r_[masses, rest], tau)

    def _stretched(self, points: Floats | float) -> Floats:
        """∫ dt / G(t), from the middle value, so that a far outlier costs no digits."""
        widths, middle = np.diff(self.values) / self.uncensored[:-1], len(self.values) // 2
        knots = np.r_[-np.cumsum(widths[:middle][::-1])[::-1], 0, np.cumsum(widths[middle:])]
        below = np.minimum(points - self.values[0], 0)
        return np.asarray(np.interp(points, self.values, knots) + below)
