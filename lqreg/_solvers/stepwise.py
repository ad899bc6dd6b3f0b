"""A quantile regression on the features that clustered data clearly support, and on no others.

A feature enters when its score, beyond those already in, is large beside its standard error. That
is the larger of the cluster-robust one and the one for independent rows, so that neither a few
groups nor a few rows can bring a feature in. The slopes are then shrunk as by James and Stein.
"""

import math

import numpy as np

from lqreg._core import sums
from lqreg._design.linalg import independent_columns, positive_inverse, triangular_root
from lqreg._loss import weighted_quantile
from lqreg._solvers import exact
from lqreg._solvers.problem import Problem
from lqreg._typing import Floats, Indices

_MARGIN = 3.0  # of a squared score, over the 2 log k that the largest of k reaches by chance
_MOST_STEPS = 8
_TAIL_ROWS = 4  # beyond the quantile, for each coefficient
_OWN_SHARE = 1e-6  # of a feature's variance; with less, it repeats those already in
_INDEPENDENT_SHARE = 0.25  # of the covariance for independent rows, added in the joint test


def stepwise_fit(
    features: Floats, n_joint: int, y: Floats, weights: Floats | None, bounds: Indices, tau: float
) -> Floats | None:
    """The intercept and the slopes, or None if no feature enters.

    ``features`` are standardised, with a row each; the first ``n_joint`` may also enter together.
    The rows are sorted by cluster, which runs from one of ``bounds`` to the next.
    """
    shares = np.ones(len(y)) if weights is None else weights / weights.mean()
    most = int(len(y) ** 2 / (shares @ shares) * min(tau, 1 - tau) / _TAIL_ROWS)
    chosen: list[int] = []
    slopes: Floats = np.empty(0)
    own, evidence = features, 0.0
    residuals = y - weighted_quantile(y, weights, tau)
    for _ in range(_MOST_STEPS):
        signs = np.where(np.abs(residuals) < 1e-9, 0, tau - (residuals < 0))
        weighted = own if weights is None else own * shares
        scores = sums.by_segment(weighted, signs - shares @ signs / len(y), bounds)
        entering, statistic = _best(weighted, scores, n_joint, most - len(chosen) - 1, tau)
        if not entering:
            break
        chosen, evidence = chosen + entering, evidence + statistic
        design = np.vstack([np.ones(len(y)), features[chosen]])
        point = exact.solve(Problem.standardised(design, y, weights, tau, 1)).estimate
        residuals, slopes = point.residuals, point.theta[1:]
        own = (
            features
            - features
            @ (design * shares).T
            @ positive_inverse((design * shares) @ design.T)
            @ design
        )
    if not chosen:
        return None
    coefs = np.zeros(len(features))
    coefs[chosen] = slopes * (1 - len(chosen) / evidence)
    return np.r_[weighted_quantile(y - coefs @ features, weights, tau), coefs]


def _best(
    weighted: Floats, scores: Floats, n_joint: int, room: int, tau: float
) -> tuple[list[int], float]:
    """The features that enter next, if any, and their chi-squared statistic."""
    squares = sums.powers(weighted, None)[1]
    usable, totals = squares > _OWN_SHARE * weighted.shape[1], scores.sum(axis=1)
    if room < 1 or not usable.any():
        return [], 0.0
    variances = np.maximum(np.einsum("kg,kg->k", scores, scores), tau * (1 - tau) * squares)
    statistics = np.where(usable, totals**2 / variances, 0)
    best = int(np.argmax(np.round(statistics, 6)))  # of two that are the same feature, the first
    entering, statistic = [best], float(statistics[best])
    surplus = statistic - 2 * math.log(usable.sum()) - _MARGIN
    if 1 < len(joint := np.flatnonzero(usable[:n_joint])) <= room:
        gram = (weighted[:n_joint] @ weighted[:n_joint].T)[np.ix_(joint, joint)]
        covariance = scores[joint] @ scores[joint].T + _INDEPENDENT_SHARE * tau * (1 - tau) * gram
        together = float(totals[joint] @ positive_inverse(covariance) @ totals[joint])
        if together - 2 * len(joint) - _MARGIN > max(surplus, 0):
            return joint[independent_columns(triangular_root(weighted[joint].T))].tolist(), together
    return (entering, statistic) if surplus > 0 else ([], 0.0)
