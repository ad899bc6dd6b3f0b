"""Make calibrated predictions hold for each kind of row, as far as held-out rows support it.

A model's own prediction covers on average. Its held-out misses are regressed, at the quantile, on
the covariates, on the prediction itself with a few bends, and for a known group on its history.
Where no feature is clearly needed, there is no adjustment at all.

For new groups the covariates are always in. A model's slopes compare rows within groups, and those
between groups may be quite different, which a few groups are too few to show. Where the effects
grow, a known group's prediction is always in, since a few large groups then make up its score.
See docs/methods/calibration.md.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lqreg._core import runs, sums
from lqreg._core.arrays import hinges
from lqreg._design.blocks import bounds_of
from lqreg._design.linalg import clear_cholesky, gram_of, independent_columns
from lqreg._loss import interpolated_quantiles, typical_size
from lqreg._solvers.stepwise import stepwise_fit
from lqreg._storage import stored
from lqreg._typing import Floats, Indices

_BENDS = np.array([0.25, 0.6, 0.9])  # quantiles of the prediction
_ROWS_A_BEND = 20  # beyond the quantile, for bends to be tried
_CONSTANT = 1e-7  # of the misses' size: any feature but a covariate that varies less is constant
_ROUNDING = 1e-13  # of a covariate's mean: one that varies less is constant
_CLEARLY_DISTINCT = 1e-8  # a share of a covariate's variance that rounding cannot make up


class HeldOut(NamedTuple):
    """Rows of the design, and by how much y exceeds a prediction that did not see them."""

    rows: Indices
    misses: Floats


@stored("adjustment")
@dataclass(frozen=True)
class Adjustment:
    """intercept + Σ slope (feature - center), over the features that are used.

    The features are, in this order, the covariates, the prediction, its hinges and the history.
    """

    bends: Floats  # where the hinges start
    limits: Floats  # of the hinges and the history, which are not extrapolated: (2, features)
    used: Indices
    centers: Floats
    intercept: float
    slopes: Floats
    needs_history: bool

    def at(self, X: Floats, predicted: Floats, history: Floats) -> Floats:
        """What to add to these predictions. ``history`` may be empty unless it is needed."""
        # A list of views, so that only the features that are used get copied.
        features = [*X.T, predicted]
        positions = self.used.tolist()
        if max(positions, default=0) >= len(features):
            bounded = np.concatenate([hinges(predicted, self.bends), history])
            low, high = self.limits[:, : len(bounded), None]
            features.extend(np.minimum(np.maximum(bounded, low), high))
        used = np.array([features[k] for k in positions]).reshape(len(positions), len(X))
        return np.asarray(self.intercept + self.slopes @ (used - self.centers[:, None]))


def learn_adjustment(
    X: Floats,
    predicted: Floats,
    history: Floats,
    misses: Floats,
    weights: Floats | None,
    clusters: Indices,
    tau: float,
    *,
    are_new: bool = False,
    effects_grow: bool = False,
) -> Adjustment | None:
    """From held-out predictions and their misses. ``history`` may have no features.

    ``are_new`` says that the rows were predicted as of new groups, and ``effects_grow`` that the
    model's effects grow with its errors' spread.
    """
    miss_size = typical_size(misses)
    if not misses.any() or not np.isfinite(miss_size):
        return None
    n_rows, n_covariates = X.shape
    least_variation = _CONSTANT * miss_size

    bends: Floats = np.empty(0)
    has_tail_rows = n_rows * min(tau, 1 - tau) >= _ROWS_A_BEND * len(_BENDS)
    can_follow_prediction = has_tail_rows and np.ptp(predicted) > least_variation
    if can_follow_prediction:
        bends = interpolated_quantiles(predicted, _BENDS)

    # The kernels need each feature in one piece, whatever the layout of X.
    features = np.empty((n_covariates + 1 + len(bends) + len(history), n_rows))
    features[:n_covariates] = X.T
    features[n_covariates] = predicted
    bounded = features[n_covariates + 1 :]
    hinges(predicted, bends, out=bounded[: len(bends)])
    bounded[len(bends) :] = history
    limits = np.array([bounded.min(axis=1), bounded.max(axis=1)])
    centers, stds = _standardise(features, weights, n_covariates, least_variation)

    given: list[int] = []
    if are_new:
        given = _distinct(features[:n_covariates])
    elif effects_grow and can_follow_prediction:
        given = [n_covariates]  # the prediction's place among the features

    # With growing effects, a new group's prediction is far from linear, so the covariates cannot
    # undo it. It is taken out whole, and comes back only as a feature.
    undone = np.zeros(len(features))
    targets = misses
    if are_new and effects_grow:
        undone[n_covariates] = 1
        targets = misses + (predicted - centers[n_covariates])

    coefs = _clustered_fit(
        features, n_covariates, given, targets / miss_size, weights, clusters, tau
    )
    if coefs is None:
        return None
    slopes = miss_size * coefs[1:] / stds - undone
    used = np.flatnonzero(slopes)
    first_of_history = len(features) - len(history)
    return Adjustment(
        bends=bends,
        limits=limits,
        used=used,
        centers=centers[used],
        intercept=miss_size * coefs[0],
        slopes=slopes[used],
        needs_history=bool((used >= first_of_history).any()),
    )


class FeatureScales(NamedTuple):
    centers: Floats
    stds: Floats  # infinite for a constant feature, which so becomes zero


def _standardise(
    features: Floats, weights: Floats | None, n_covariates: int, least_variation: float
) -> FeatureScales:
    """Give each feature the weighted mean 0 and the mean square 1, in place."""
    of_covariates = sums.standardise(features[:n_covariates], weights, 0.0, _ROUNDING)
    of_others = sums.standardise(features[n_covariates:], weights, least_variation, 0.0)
    return FeatureScales(*np.concatenate([of_covariates, of_others], axis=1))


def _distinct(covariates: Floats) -> list[int]:
    """The standardised covariates that add something to those before them."""
    if clear_cholesky(gram_of(covariates), _CLEARLY_DISTINCT) is not None:
        return list(range(len(covariates)))
    return list(independent_columns(covariates.T).tolist())


def _clustered_fit(
    features: Floats,
    n_covariates: int,
    given: list[int],
    y: Floats,
    weights: Floats | None,
    clusters: Indices,
    tau: float,
) -> Floats | None:
    """``stepwise_fit``, on rows in any order."""
    bounds = runs.bounds_if_sorted(clusters)
    if bounds is None:
        order = np.argsort(clusters, kind="stable")
        features = features.take(order, axis=1)
        y = y[order]
        if weights is not None:
            weights = weights[order]
        sizes = np.bincount(clusters)
        bounds = bounds_of(sizes[sizes > 0])
    return stepwise_fit(features, n_covariates, y, weights, bounds, tau, given)
