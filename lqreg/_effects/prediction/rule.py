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
    n_features, n_rows = features.shape
    limits = np.array([features.min(axis=1), features.max(axis=1)])
    centers = features.mean(axis=1)
    stds = features.std(axis=1)
    stds[stds <= _CONSTANT * np.abs(centers)] = np.inf
    standardised = (features - centers[:, None]) / stds[:, None]

    # A fit of d coefficients to n rows covers about τ - (τ - 1/2) d / n of new rows, so it aims
    # so much further out. With few rows, it stops halfway to the end.
    w = weights / weights.mean()
    effective_rows = n_rows**2 / (w @ w)  # Kish's (Σ w)² / Σ w²
    shortfall = (tau - 0.5) * (1 + n_features) / effective_rows
    aim = float(np.clip(tau + shortfall, tau / 2, (1 + tau) / 2))

    # The L1 penalty λ is the deviation of a useless feature's score. Since ρ(b) + ρ(-b) = |b|,
    # it is the loss of two more rows for each slope.
    penalty = np.sqrt(tau * (1 - tau) * (w @ w))
    penalty_rows = np.eye(1 + n_features)[:, 1:]
    design = np.hstack([np.vstack([np.ones(n_rows), standardised]), penalty_rows, -penalty_rows])
    response = np.concatenate([errors, np.zeros(2 * n_features)])
    row_weights = np.concatenate([w, np.full(2 * n_features, penalty)])

    problem = Problem.standardised(design, response, row_weights, aim, n_threads=1)
    problem = replace(problem, n_penalty_rows=2 * n_features)
    theta = exact.solve(problem).estimate.theta
    return Rule(limits, centers, float(theta[0]), theta[1:] / stds)
