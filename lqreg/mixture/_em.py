"""The EM algorithm of Alfó, Marino, Ranalli and Salvati (2025, section 3), from one start.

The E-step gives each row i the probability pᵢ(g, h) of each class and state. The M-step minimises

    L = Σᵢ Σ_g Σ_h wᵢ pᵢ(g, h) ρ(rᵢ(g, h)),                                             (1)

and sets the scale to

    σ = L / Σ wᵢ.                                                                       (2)

It fits all coefficients in one exact regression; updating them block by block, as the paper does,
would stall at kinks. _chain.py has the M-step for the probabilities.

Where classes or states overlap, EM creeps along a ridge. So a long run gains *momentum* (Nesterov
1983): with θₖ the result of the k-th M-step, the next E-step is taken at

    θₖ + j / (j + 1) (θₖ - θₖ₋₁),                                                       (3)

where j counts the steps since the momentum began. If the log-likelihood does not gain there, the
E-step is taken at θₖ, where it cannot lose, and j starts again.
"""

import math
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from lqreg._loss import LEAST_SCALE
from lqreg._solvers import exact
from lqreg._solvers.problem import Point
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats
from lqreg.mixture._chain import Expectation, LatentProcess
from lqreg.mixture._design import MixtureDesign, MixtureParameters

Run: TypeAlias = Result[MixtureParameters]

_PLAIN_STEPS = 8  # before any momentum; most runs end about then, and it would only cost them


class _Iterate(NamedTuple):
    """The parameters, with the free coefficients in place of the cells."""

    coefficients: Floats
    latent: LatentProcess
    scale: float


def run_em(
    design: MixtureDesign,
    start: MixtureParameters,
    max_iter: int,
    tol: float,
    target: float = math.inf,
) -> Run:
    """Iterate until a step without momentum gains no more than ``tol`` a row.

    The run also ends as soon as its log-likelihood is above ``target``.
    """
    total_weight = design.blocks.total_weight
    least_gain = tol * total_weight
    current = _Iterate(design.layout.coefficients(start.cells), start.latent, start.scale)
    expected = _expect(design, current)

    maximised = current  # θₖ
    n_momentum_steps = 0  # j
    n_iter = 0
    converged = False
    while n_iter < max_iter and not converged and not expected.value > target:
        previous = maximised  # θₖ₋₁
        regression = _regress(design, expected.weights, current.coefficients)  # (1)
        scale = max(regression.estimate.loss / total_weight, LEAST_SCALE)  # (2)
        maximised = _Iterate(regression.estimate.theta, expected.latent, scale)
        last_value = expected.value
        n_iter += 1

        if n_iter > _PLAIN_STEPS:
            n_momentum_steps += 1
            momentum = n_momentum_steps / (n_momentum_steps + 1)
            current = _extrapolated(design, previous, maximised, momentum)
            expected = _expect(design, current)
            if expected.value - last_value > least_gain:
                continue
            n_momentum_steps = 0

        current = maximised
        expected = design.panel.expect(regression.estimate.residuals, current.latent, scale)
        converged = regression.converged and expected.value - last_value <= least_gain

    cells = design.layout.cells(current.coefficients)
    parameters = MixtureParameters(cells, current.latent, current.scale)
    return Result(parameters, expected.value, n_iter, Status.of(converged))


def _regress(design: MixtureDesign, weights: Floats, start: Floats) -> Result[Point]:
    return exact.solve(replace(design.problem, weights=weights), start)


def _expect(design: MixtureDesign, iterate: _Iterate) -> Expectation:
    residuals = design.problem.evaluate(iterate.coefficients).residuals
    return design.panel.expect(residuals, iterate.latent, iterate.scale)


def _extrapolated(
    design: MixtureDesign, previous: _Iterate, latest: _Iterate, momentum: float
) -> _Iterate:
    """(3). The scale moves by its logarithm, so that it stays positive."""
    coefficients = latest.coefficients + momentum * (latest.coefficients - previous.coefficients)
    scale = latest.scale * (latest.scale / previous.scale) ** momentum
    latent = design.panel.extrapolated(previous.latent, latest.latent, momentum)
    return _Iterate(coefficients, latent, max(scale, LEAST_SCALE))


def expect_at(design: MixtureDesign, parameters: MixtureParameters) -> Expectation:
    """One E-step."""
    residuals = design.residuals(parameters.cells)
    return design.panel.expect(residuals, parameters.latent, parameters.scale)


def state_shares(design: MixtureDesign, parameters: MixtureParameters) -> Floats:
    """The expected share of the rows' weight in each state."""
    expected = expect_at(design, parameters)
    weights = expected.weights.reshape(design.layout.G, design.layout.m, -1)
    return weights.sum(axis=(0, 2)) / design.blocks.total_weight
