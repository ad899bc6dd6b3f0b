"""The pinball loss of a right-censored response, by inverse probability of censoring weights.

For a true value T, the loss of q is (1 - τ) ∫_{t < q} 1[T ≤ t] dt + τ ∫_{t ≥ q} 1[T > t] dt. Let
G be the chance of being uncensored, by Kaplan and Meier. If censoring is independent of T and of
the covariates, 1[y > t] / G(t) has the mean of 1[T > t], and 1[observed, y ≤ t] / G(y-) that of
1[T ≤ t]. Where G reaches 0, the data say no more, and the integrals end.
"""

import numpy as np

from lqreg._loss import weighted_quantile
from lqreg._typing import Floats, Indices, Mask


class CensoringWeights:
    """Some rows with their curve G. Where values tie, observed rows come before censored ones."""

    def __init__(self, y: Floats, observed: Mask, weights: Floats | None) -> None:
        self.y = y
        self.weights = np.ones(len(y)) if weights is None else weights
        self.values, value_codes = np.unique(y, return_inverse=True)
        # G just after each value, and G(y-), just before each row's own.
        self.uncensored_after = _kaplan_meier(value_codes, observed, self.weights)
        uncensored_before = np.r_[1, self.uncensored_after[:-1]][value_codes]
        self.inverse_chances = np.where(observed, 1 / uncensored_before, 0.0)
        # The integrals end where G reaches 0, which can only be at the last value.
        self.end = np.inf if self.uncensored_after[-1] > 0 else self.values[-1]

    def losses(self, predicted: Floats | float, tau: float) -> Floats:
        """Each row's term. Their mean estimates the pinball loss of the true values."""
        # ∫_{t < q} 1[observed, y ≤ t] / G(y-) dt
        overshoot = np.maximum(np.minimum(predicted, self.end) - self.y, 0)
        weighted_overshoot = self.inverse_chances * overshoot
        # ∫_{t ≥ q} 1[y > t] / G(t) dt
        weighted_shortfall = np.maximum(self._stretched(self.y) - self._stretched(predicted), 0)
        return np.asarray((1 - tau) * weighted_overshoot + tau * weighted_shortfall)

    def total_loss(self, predicted: Floats | float, tau: float) -> float:
        return float(self.weights @ self.losses(predicted, tau))

    def shares_below(self, predicted: Floats, *, strictly: bool) -> Floats:
        """Each row's term. Their mean estimates the chance of a true value below the prediction.

        Nothing is known of a prediction past the end, so such rows take the mean of the others.
        """
        is_below = self.y < predicted if strictly else self.y <= predicted
        shares = np.where(is_below, self.inverse_chances, 0.0)
        is_known = predicted <= self.end
        if not is_known.any():
            return np.full(len(shares), np.nan)
        mean_share = np.average(shares[is_known], weights=self.weights[is_known])
        return np.where(is_known, shares, mean_share)

    def best_constant(self, tau: float) -> float:
        """The quantile of the Kaplan-Meier curve, or the largest value if it ends too soon."""
        masses = self.weights * self.inverse_chances
        mass_past_end = max(self.weights.sum() - masses.sum(), 0)
        return weighted_quantile(np.r_[self.y, self.values[-1]], np.r_[masses, mass_past_end], tau)

    def _stretched(self, points: Floats | float) -> Floats:
        """∫ dt / G(t) up to each point, from the middle value: a far outlier costs no digits."""
        widths = np.diff(self.values) / self.uncensored_after[:-1]
        middle = len(self.values) // 2
        below_middle = -_sums_to_end(widths[:middle])
        above_middle = np.cumsum(widths[middle:])
        at_values = np.r_[below_middle, 0, above_middle]
        # Before the first value, G is 1.
        before_first = np.minimum(points - self.values[0], 0)
        return np.asarray(np.interp(points, self.values, at_values) + before_first)


def _kaplan_meier(value_codes: Indices, observed: Mask, weights: Floats) -> Floats:
    """G just after each distinct value, with censoring as the event."""
    censored_here = np.bincount(value_codes, np.where(observed, 0.0, weights))
    weight_here = np.asarray(np.bincount(value_codes, weights), dtype=float)
    weight_later = np.r_[_sums_to_end(weight_here[1:]), 0]
    # The rows that are observed at a value have left before any is censored there.
    at_risk = weight_later + censored_here
    chance_to_stay = np.ones(len(at_risk))
    np.divide(weight_later, at_risk, out=chance_to_stay, where=censored_here > 0)
    return np.cumprod(chance_to_stay)


def _sums_to_end(values: Floats) -> Floats:
    """The sum of each value and all that follow it."""
    return np.cumsum(values[::-1])[::-1]
