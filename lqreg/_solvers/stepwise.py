"""A quantile regression on the features that clustered data clearly support, and on no others.

Let ψᵢ = τ - [rᵢ < 0] at the fit so far, less its mean, and let f be the part of a feature that
those already in do not explain. With weights w whose mean is 1, cluster c has the score

    S_c = Σ_{i in c} wᵢ fᵢ ψᵢ.                                                          (1)

The feature's statistic is the squared total over its variance. That is the larger of the
cluster-robust one and the one for independent rows, so that neither a few groups nor a few rows can
bring a feature in:

    T = (Σ S_c)² / max(Σ S_c², τ (1 - τ) Σ wᵢ² fᵢ²).                                    (2)

The best of k features enters if T is over 2 log k, which chance reaches, by a margin. Some features
may instead enter together. With S_c and fᵢ as vectors over m of those, their statistic is

    T = (Σ S_c)' (Σ S_c S_c' + κ τ (1 - τ) Σ wᵢ² fᵢ fᵢ')⁻¹ (Σ S_c),                     (3)

and it has to pass 2m. In the end, the slopes are shrunk as by James and Stein, by the factor

    1 - (the number of features in) / (the sum of the T with which they entered).       (4)

Features that are given are in from the start, and the shrinkage is toward the fit on those alone.

The f of a row are a matrix A times its features. So their sums follow from those of the features
themselves.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lqreg._core import sums
from lqreg._design.linalg import (
    gram_of,
    independent_columns,
    positive_inverse,
    triangular_root,
    weighted_gram,
)
from lqreg._loss import weighted_quantile
from lqreg._solvers import exact
from lqreg._solvers.problem import Problem
from lqreg._typing import Floats, Indices

_MARGIN = 3.0  # of a statistic, over what chance reaches
_MOST_STEPS = 8
_TAIL_ROWS = 4  # beyond the quantile, for each coefficient
_UNEXPLAINED = 1e-6  # of a feature's variance; with less left, it repeats those already in
_INDEPENDENT_SHARE = 0.25  # κ in (3)
_ON_THE_FIT = 1e-9  # a smaller residual is on neither side, and has ψ = 0
_TIE = 1e-6  # statistics that differ by less are those of one feature, given twice


class _Entry(NamedTuple):
    """Features that enter in one step."""

    features: list[int]
    statistic: float  # T


class _Regression(NamedTuple):
    """The fit on the features that are in."""

    slopes: Floats  # 0 for the others
    residuals: Floats


class _Unexplained(NamedTuple):
    """Sums of the parts f that the features which are in do not explain."""

    totals: Floats  # Σ S_c, of the scores (1)
    products: Floats  # Σ S_c S_c'
    gram: Floats  # Σ w² f f'


def stepwise_fit(
    features: Floats,
    n_joint: int,
    y: Floats,
    weights: Floats | None,
    bounds: Indices,
    tau: float,
    given: Sequence[int] = (),
) -> Floats | None:
    """The intercept and the slopes, or None if no feature is given or enters.

    ``features`` have a row each, with the weighted mean 0 and a mean square near 1. The first
    ``n_joint`` may also enter together. Each regression starts from 0, as suits the misses of a
    prediction. The rows are sorted by cluster, which runs from one of ``bounds`` to the next.
    """
    n_rows = len(y)
    w = None if weights is None else weights / weights.mean()
    effective_rows = n_rows if w is None else n_rows**2 / (w @ w)  # Kish's (Σ w)² / Σ w²
    most_coefs = int(effective_rows * min(tau, 1 - tau) / _TAIL_ROWS)

    gram = weighted_gram(features, w)
    squared_weights_gram = gram if w is None else weighted_gram(features, w**2)

    chosen = list(given)
    evidence = 0.0
    first = _regression(features, chosen, y, weights, tau)
    fit = first
    for _ in range(_MOST_STEPS):
        weighted_psi = sums.centred_slopes(fit.residuals, w, tau, _ON_THE_FIT)
        scores = sums.by_segment(features, weighted_psi, bounds)  # (1), of the features themselves
        A = _to_unexplained(gram, chosen)
        unexplained = _Unexplained(
            totals=A @ scores.sum(axis=1),
            products=A @ gram_of(scores) @ A.T,
            gram=A @ squared_weights_gram @ A.T,
        )

        room = most_coefs - len(chosen) - 1  # the intercept takes one
        entry = _next_entry(unexplained, n_rows, n_joint, room, tau)
        if entry is None:
            break
        entering = entry.features
        if len(entering) > 1:
            # Features that enter together may repeat each other.
            parts = A[entering] @ features
            weighted = parts if w is None else parts * w
            entering = [entering[k] for k in independent_columns(triangular_root(weighted.T))]
        chosen += entering
        evidence += entry.statistic
        fit = _regression(features, chosen, y, weights, tau)
    if not chosen:
        return None

    coefs = first.slopes
    if evidence:
        shrinkage = 1 - (len(chosen) - len(given)) / evidence  # (4)
        coefs = coefs + (fit.slopes - first.slopes) * shrinkage
    intercept = weighted_quantile(y - coefs @ features, weights, tau)
    return np.concatenate([[intercept], coefs])


def _regression(
    features: Floats, chosen: list[int], y: Floats, weights: Floats | None, tau: float
) -> _Regression:
    """On the intercept and the chosen features."""
    slopes = np.zeros(len(features))
    if not chosen:
        return _Regression(slopes, y - weighted_quantile(y, weights, tau))
    design = np.empty((1 + len(chosen), len(y)))
    design[0] = 1
    for row, k in enumerate(chosen, start=1):
        design[row] = features[k]
    problem = Problem.standardised(design, y, weights, tau, n_threads=1)
    fit = exact.solve(problem, start=np.zeros(len(design))).estimate
    slopes[chosen] = fit.theta[1:]
    return _Regression(slopes, fit.residuals)


def _to_unexplained(gram: Floats, chosen: list[int]) -> Floats:
    """A, which leaves the residuals of each feature's weighted least squares on the chosen ones."""
    A = np.eye(len(gram))
    if chosen:
        with_chosen = gram[:, chosen]
        A[:, chosen] -= with_chosen @ positive_inverse(with_chosen[chosen])
    return A


def _next_entry(
    unexplained: _Unexplained, n_rows: int, n_joint: int, room: int, tau: float
) -> _Entry | None:
    """The best feature or the joint ones, whichever passes its bar by more; None if neither does.

    At most ``room`` features may enter.
    """
    totals, products, gram = unexplained
    squares = gram.diagonal()
    is_usable = squares > _UNEXPLAINED * n_rows
    n_usable = np.count_nonzero(is_usable)
    if room < 1 or not n_usable:
        return None

    independent_variances = tau * (1 - tau) * squares
    variances = np.maximum(products.diagonal(), independent_variances)
    statistics = np.divide(totals**2, variances, out=np.zeros(len(totals)), where=is_usable)  # (2)
    best = int((statistics >= statistics.max() - _TIE).argmax())  # the first of any that tie
    single = _Entry([best], float(statistics[best]))
    single_surplus = single.statistic - 2 * math.log(n_usable) - _MARGIN

    joint = np.flatnonzero(is_usable[:n_joint])
    if 1 < len(joint) <= room:
        covariance = products + _INDEPENDENT_SHARE * tau * (1 - tau) * gram
        precision = positive_inverse(covariance[joint[:, None], joint])
        statistic = float(totals[joint] @ precision @ totals[joint])  # (3)
        joint_surplus = statistic - 2 * len(joint) - _MARGIN
        if joint_surplus > max(single_surplus, 0):
            return _Entry(joint.tolist(), statistic)
    return single if single_surplus > 0 else None
