"""The quantile of a forecast's standardised error, as a penalised regression on a few features.

See docs/methods/forecasts.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from lqreg._solvers import exact
from lqreg._solvers.problem import Problem
from lqreg._storage import stored
from lqreg._typing import Floats

_CONSTANT = 1e-9  # of a feature's size: one that varies less has only rounding error
_ZERO = 1e-9  # a smaller slope is one that the penalty has removed


@stored("forecast rule")
@dataclass(frozen=True)
class Rule:
    """intercept + Σ slope (feature - center). Features stay within the limits that they had."""

    limits: Floats  # (2, features)
    centers: Floats
    intercept: float
    slopes: Floats

    def at(self, features: Floats) -> Floats:
        """For (features, rows)."""
        low, high = self.limits
        clipped = np.clip(features.T, low, high)
        return np.asarray(self.intercept + (clipped - self.centers) @ self.slopes)


def learn_rule(features: Floats, errors: Floats, weights: Floats, tau: float) -> Rule:
    """From held-out rows, with their (features, rows) and their standardised errors."""
    limits = np.array([features.min(axis=1), features.max(axis=1)])
    centers = features.mean(axis=1)
    stds = features.std(axis=1)
    stds[stds <= _CONSTANT * np.abs(centers)] = np.inf
    standardised = (features - centers[:, None]) / stds[:, None]

    w = weights / weights.mean()
    theta = _lasso(standardised, errors, w, tau)

    # A fit with d coefficients to n rows covers about τ - (τ - 1/2) d / n of new rows, so the
    # second aims so much further out. With few rows, it stops halfway to the end.
    n_coefs = 1 + np.count_nonzero(np.abs(theta[1:]) > _ZERO)
    effective_rows = len(w) ** 2 / (w @ w)  # Kish's (Σ w)² / Σ w²
    shortfall = (tau - 0.5) * n_coefs / effective_rows
    aim = float(np.clip(tau + shortfall, tau / 2, (1 + tau) / 2))
    theta = _lasso(standardised, errors, w, aim)
    return Rule(limits, centers, float(theta[0]), theta[1:] / stds)


def _lasso(features: Floats, y: Floats, w: Floats, tau: float) -> Floats:
    """The intercept and the slopes b that minimise Σ w ρ(residual) + λ Σ |b|."""
    n_features, n_rows = features.shape
    penalty = np.sqrt(tau * (1 - tau) * (w @ w))  # λ: the deviation of a useless feature's score

    # Since ρ(b) + ρ(-b) = |b|, each slope's penalty is the loss of two more rows.
    penalty_rows = np.eye(1 + n_features)[:, 1:]
    design = np.hstack([np.vstack([np.ones(n_rows), features]), penalty_rows, -penalty_rows])
    response = np.concatenate([y, np.zeros(2 * n_features)])
    weights = np.concatenate([w, np.full(2 * n_features, penalty)])

    problem = Problem.standardised(design, response, weights, tau, n_threads=1)
    return exact.solve(replace(problem, n_penalty_rows=2 * n_features)).estimate.theta
