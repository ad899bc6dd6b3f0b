"""The linear quantile regression with or without an L1 penalty, along a path of quantiles.

At each τ it minimises

    Σ wᵢ ρ(yᵢ - β₀ - xᵢ'β) + λ Σ |βⱼ|,   with λ = alpha Σ wᵢ.                           (1)

The penalty is the loss of two more rows for each slope, whose responses are 0, since at every τ

    λ |βⱼ| = λ ρ(0 - βⱼ) + λ ρ(0 + βⱼ).                                                 (2)

So any solver of a ``Problem`` can solve (1). lasso/ is quicker where there are many columns.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqreg._design.scaling import Scaling
from lqreg._loss import profile_likelihood
from lqreg._solvers.problem import Point, Problem, identity_maps
from lqreg._solvers.result import Result
from lqreg._typing import Floats

Solver = Callable[[Problem, Floats | None], Result[Point]]  # of a problem, from any start

_ZERO = 1e-13  # of the response's scale: a coefficient that moves no fit by this much is zero
_START_ROWS = 4_000  # enough to place the next quantile for a start


class LinearParameters(NamedTuple):
    coefs: Floats  # the intercept, then the slopes
    scale: float


def solve_path(
    problem: Problem,
    scaling: Scaling,
    alpha: float,
    quantiles: Sequence[float],
    solver: Solver,
    start: Floats | None = None,
) -> Iterator[Result[LinearParameters]]:
    """Solve at each of some rising quantiles, from the one before. Values are log-likelihoods."""
    penalised = _with_penalty(problem, scaling, alpha) if alpha else problem
    total_weight = problem.total_weight
    for k, tau in enumerate(quantiles):
        result = solver(replace(penalised, tau=tau), start)
        theta = result.estimate.theta
        loss = result.estimate.loss
        if alpha:
            # Slopes that the penalty holds are exactly 0, and the likelihood leaves it out.
            largest_effects = np.abs(theta) * np.abs(penalised.X).max(axis=0)
            theta = np.where(largest_effects < _ZERO * problem.y_scale, 0, theta)
            loss = replace(problem, tau=tau).evaluate(theta).loss

        scale, log_likelihood = profile_likelihood(loss, total_weight, tau, problem.y_scale)
        (coefs,) = problem.coefficients(theta)  # of the one copy
        yield Result(LinearParameters(coefs, scale), log_likelihood, result.n_iter, result.status)

        start = theta
        if scaling.intercept and k + 1 < len(quantiles):
            data_residuals = result.estimate.residuals[: len(problem.y)]
            start = _raised(theta, data_residuals, share=quantiles[k + 1] - tau)


def _raised(theta: Floats, residuals: Floats, share: float) -> Floats:
    """θ with its intercept raised past this share of the rows."""
    stride = max(1, len(residuals) // _START_ROWS)
    sample = residuals[::stride]
    above = sample[sample >= 0]
    rank = min(int(share * len(sample)), len(above) - 1)
    if rank < 0:
        return theta
    rise = np.partition(above, rank)[rank]
    return np.r_[theta[0] + rise, theta[1:]]


def _with_penalty(problem: Problem, scaling: Scaling, alpha: float) -> Problem:
    """The problem with the rows of (2) at its end.

    They have no intercept, so it becomes a column like the others.
    """
    p = scaling.n_coefs
    slope_picks = np.eye(p)[int(scaling.intercept) :]  # a row for each slope
    design = np.hstack([scaling.design(problem.X), slope_picks.T, -slope_picks.T])

    # A solver's slope is β times its column's scale, so its penalty is λ over that scale.
    penalties = alpha * problem.total_weight / scaling.scale[scaling.columns]
    n_penalty_rows = 2 * len(penalties)
    data_weights = np.ones(len(problem.y)) if problem.weights is None else problem.weights
    return replace(
        problem,
        X=design.T,
        center=np.zeros(p),
        y=np.concatenate([problem.y - problem.y_center, np.zeros(n_penalty_rows)]),
        y_center=0.0,
        maps=identity_maps(p),
        weights=np.concatenate([data_weights, penalties, penalties]),
        n_penalty_rows=n_penalty_rows,
    )
