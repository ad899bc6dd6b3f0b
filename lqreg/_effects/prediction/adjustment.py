"""Make calibrated predictions hold for each kind of row, as far as held-out rows support it.

A model's own prediction covers on average. Its held-out misses are regressed, at the quantile, on
the covariates, on the prediction itself with a few bends, and for a known group on its history.
For new groups that regression contains the plain one of y on the covariates. Where no feature is
clearly needed, there is no adjustment at all.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lqreg._core import sums
from lqreg._core.arrays import hinges
from lqreg._loss import interpolated_quantiles, typical_size
from lqreg._solvers.stepwise import stepwise_fit
from lqreg._storage import stored
from lqreg._typing import Floats, Indices

_BENDS = np.array([0.25, 0.6, 0.9])  # quantiles of the prediction
_ROWS_A_BEND = 20  # beyond the quantile, for bends to be tried
_CONSTANT = 1e-7  # a feature that varies by less than this of its size, or of the misses', does not


class HeldOut(NamedTuple):
    """Rows of the design, and by how much y exceeds a prediction that did not see them."""

    rows: Indices
    misses: Floats


@stored("adjustment")
@dataclass(frozen=True)
class Adjustment:
    """The features are the covariates, the prediction, its hinges, and any of the history."""

    bends: Floats
    limits: Floats  # of the hinges and the history, which are not extrapolated: (2, features)
    used: Indices
    centers: Floats
    intercept: float
    slopes: Floats
    needs_history: bool

    def at(self, X: Floats, predicted: Floats, history: Floats) -> Floats:
        bounded = _bounded_features(predicted, self.bends, history)
        low, high = self.limits[:, : len(bounded), None]
        features = [*X.T, predicted, *np.minimum(np.maximum(bounded, low), high)]
        values = np.array([features[k] for k in self.used]).reshape(len(self.used), len(X))
        return np.asarray(self.intercept + self.slopes @ (values - self.centers[:, None]))


def _bounded_features(predicted: Floats, bends: Floats, history: Floats) -> Floats:
    return np.concatenate([hinges(predicted, bends), history])


def learn_adjustment(
    X: Floats,
    predicted: Floats,
    history: Floats,
    misses: Floats,
    weights: Floats | None,
    clusters: Indices,
    tau: float,
) -> Adjustment | None:
    """From held-out predictions and their misses; ``history`` may have no rows."""
    unit = typical_size(misses)
    if not (misses.any() and unit < np.inf):
        return None
    has_bends = (
        len(misses) * min(tau, 1 - tau) >= _ROWS_A_BEND * len(_BENDS)
        and np.ptp(predicted) > _CONSTANT * unit
    )
    bends = interpolated_quantiles(predicted, _BENDS) if has_bends else np.empty(0)
    bounded = _bounded_features(predicted, bends, history)
    features = np.empty((X.shape[1] + 1 + len(bounded), len(misses)))
    np.concatenate([X.T, predicted[None], bounded], out=features)
    centers = sums.powers(features, weights)[0] / (
        len(misses) if weights is None else weights.sum()
    )
    features -= centers[:, None]
    sizes = np.sqrt(sums.powers(features, None)[1] / len(misses))
    floors = np.r_[
        1e-6 * _CONSTANT * np.abs(centers[: X.shape[1]]),
        np.full(len(bounded) + 1, _CONSTANT * unit),
    ]
    sizes[sizes <= floors] = np.inf
    features *= 1 / sizes[:, None]
    if (clusters[1:] < clusters[:-1]).any():
        order = np.argsort(clusters, kind="stable")
        features, misses, clusters = features.take(order, axis=1), misses[order], clusters[order]
        weights = None if weights is None else weights[order]
    coefs = stepwise_fit(
        features,
        X.shape[1],
        misses / unit,
        weights,
        np.flatnonzero(np.concatenate([[True], clusters[1:] != clusters[:-1], [True]])),
        tau,
    )
    if coefs is None:
        return None
    used = np.flatnonzero(coefs[1:])
    limits = np.array([bounded.min(axis=1), bounded.max(axis=1)])
    needs_history = bool((used >= len(features) - len(history)).any())
    return Adjustment(
        bends,
        limits,
        used,
        centers[used],
        unit * coefs[0],
        (unit * coefs[1:] / sizes)[used],
        needs_history,
    )
