"""Each row's quantile function Q, as a function of the normal score z = Φ⁻¹(τ), and its inverse.

Q is linear in z between the fitted quantiles, and has exponential tails beyond them. See
docs/methods/centiles.md.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from lqreg._typing import Floats

# Two values that differ by this share of a row's range are a tie, which rounding has split.
_TIE = 1e-9
# The range of a row whose quantiles are all equal, over their size or 1. It is wide enough for
# the width of a tie to survive rounding.
_LEAST_RANGE = 1e-6
_NARROW_STEP = 1e-5  # of score; across it, Φ is straight to within rounding of a centile


class Tail(NamedTuple):
    """Q beyond an outermost fitted quantile. All distances count outward, and are positive."""

    start: float  # z₀, the size of that quantile's score
    slopes: Floats  # b, which is dQ/dz there, for each row

    @classmethod
    def continuing(cls, start: float, halfway: Floats, whole_way: Floats) -> "Tail":
        """From each row's distances between its median and Q, at z₀ / 2 and at z₀."""
        # The outermost fits are the noisiest, and the slope between two of them may be near 0.
        # So b is that of the chord from the median, unless the parabola through all three points
        # ends more steeply, as it does in a long tail.
        of_chord = whole_way / start
        of_parabola = (3 * whole_way - 4 * halfway) / start
        return cls(start, np.maximum(of_chord, of_parabola))

    def distances(self, scores: Floats) -> Floats:
        """d = b (z² - z₀²) / 2 z₀, or 0 short of the tail: (rows, scores)."""
        beyond = np.maximum(scores, self.start)
        per_slope = (beyond**2 - self.start**2) / (2 * self.start)
        return self.slopes[:, None] * per_slope

    def added_scores(self, distances: Floats, ranges: Floats) -> Floats:
        """z - z₀ at one distance for each row, or 0 short of the tail."""
        beyond = np.flatnonzero(distances > 0)
        slopes = self.slopes[beyond]
        ranges = ranges[beyond]
        # A flat tail is a bound, such as no rain. A value past it is scored as if the tail had the
        # mean slope of the row, whose range spans about 2 z₀.
        is_flat = slopes <= _TIE * ranges
        slopes = np.where(is_flat, ranges / (2 * self.start), slopes)

        # z = sqrt(z₀² + 2 z₀ d / b), in a form that no finite d can overflow.
        root = np.sqrt(distances[beyond]) * np.sqrt(2 * self.start / slopes)
        added = np.where(np.isnan(distances), np.nan, 0.0)
        added[beyond] = np.hypot(self.start, root) - self.start
        return added


class Steps(NamedTuple):
    """The normal scores of P(Y < y) and P(Y ≤ y) at each row, which are the same but for ties."""

    low: Floats
    high: Floats

    def score(self, shares: Floats | float = 0.5) -> Floats:
        """Φ⁻¹ of (1 - share) Φ(low) + share Φ(high): by default, the middle of each step."""
        widths = self.high - self.low
        if not (widths > _NARROW_STEP).any():
            return np.asarray(self.low + shares * widths)

        # Logs of probabilities keep their digits in the lower tail, so mirror the upper one.
        signs = np.where(self.low + self.high > 0, -1.0, 1.0)
        log_of_low = np.log1p(-shares) + special.log_ndtr(signs * self.low)
        log_of_high = np.log(shares) + special.log_ndtr(signs * self.high)
        with np.errstate(invalid="ignore"):  # a row that was dropped is NaN
            log_probabilities = np.logaddexp(log_of_low, log_of_high)
        scores = signs * special.ndtri_exp(log_probabilities)
        return np.asarray(np.clip(scores, self.low, self.high))


@dataclass(frozen=True)
class QuantileFunctions:
    """A continuous Q for each row. A row that has NaN among its knots gives NaN."""

    scores: Floats  # of the fitted quantiles, rising from below 0 to above 0
    knots: Floats  # Q at those scores, which never falls along a row: (rows, quantiles)
    ranges: Floats  # from each row's first knot to its last, but positive
    lower: Tail
    upper: Tail

    @classmethod
    def through(cls, quantiles: Floats, predicted: Floats) -> "QuantileFunctions":
        """The functions through these predictions, which are sorted where they cross."""
        scores = special.ndtri(np.sort(quantiles))
        knots = np.asfortranarray(np.sort(predicted, axis=1))  # most work is on whole columns
        first = knots[:, 0]
        last = knots[:, -1]
        sizes = np.maximum(np.abs(first), np.abs(last))
        sizes[sizes == 0] = 1
        ranges = np.where(last - first > _TIE * sizes, last - first, _LEAST_RANGE * sizes)

        inner_scores = np.array([[scores[0] / 2, 0, scores[-1] / 2]])
        low, medians, high = _between_knots(scores, knots, inner_scores).T
        lower = Tail.continuing(-scores[0], halfway=medians - low, whole_way=medians - first)
        upper = Tail.continuing(scores[-1], halfway=high - medians, whole_way=last - medians)
        return cls(scores, knots, ranges, lower, upper)

    def values_at(self, scores: Floats) -> Floats:
        """Q(z). ``scores`` has a row for each of ours, or one row for all."""
        values = _between_knots(self.scores, self.knots, scores)
        values -= self.lower.distances(-scores)
        values += self.upper.distances(scores)
        return values

    def steps_at(self, values: Floats) -> Steps:
        """The z at which each row's Q is its value, which is a range where Q is flat."""
        tie = np.maximum(_TIE * self.ranges, np.spacing(np.abs(values)))
        return Steps(self.last_scores(values - tie), self.last_scores(values + tie))

    def last_scores(self, values: Floats) -> Floats:
        """The greatest z at which each row's Q is at most its value."""
        n_rows, n_knots = self.knots.shape
        rows = np.arange(n_rows)
        n_at_or_below = np.count_nonzero(self.knots <= values[:, None], axis=1)
        left = np.clip(n_at_or_below - 1, 0, n_knots - 2)
        left_knots = self.knots[rows, left]
        rises = self.knots[rows, left + 1] - left_knots

        # The share of the way to the next knot is 0 in the lower tail, and 1 in the upper.
        shares = 1.0 * (n_at_or_below == n_knots)
        is_inside = (n_at_or_below > 0) & (n_at_or_below < n_knots)
        np.divide(values - left_knots, rises, out=shares, where=is_inside)

        scores = self.scores[left] + shares * np.diff(self.scores)[left]
        scores -= self.lower.added_scores(self.knots[:, 0] - values, self.ranges)
        scores += self.upper.added_scores(values - self.knots[:, -1], self.ranges)
        return np.asarray(scores)


def _between_knots(knot_scores: Floats, knots: Floats, scores: Floats) -> Floats:
    """Linear interpolation in each row, which stays level beyond the outer knots."""
    n_knots = len(knot_scores)
    places = np.interp(scores, knot_scores, np.arange(n_knots))
    left = np.minimum(places.astype(np.intp), n_knots - 2)
    if len(scores) == 1:  # whole columns are far quicker to take
        left_knots = knots[:, left[0]]
        right_knots = knots[:, left[0] + 1]
    else:
        left_knots = np.take_along_axis(knots, left, axis=1)
        right_knots = np.take_along_axis(knots, left + 1, axis=1)
    values = left_knots + (places - left) * (right_knots - left_knots)
    # Rounding must not carry a value past the next knot.
    return np.asarray(np.minimum(values, right_knots))
