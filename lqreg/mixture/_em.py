"""The EM algorithm of Alfó, Marino, Ranalli and Salvati (2025, section 3), from one start.

The E-step gives each row i the probability pᵢ(g, h) of each class and state. The M-step minimises

    L = Σᵢ Σ_g Σ_h wᵢ pᵢ(g, h) ρ(rᵢ(g, h)),                                             (1)

and sets the scale to

    σ = L / Σ wᵢ.                                                                       (2)

It fits all coefficients in one exact regression; updating them block by block, as the paper does,
would stall at kinks. _chain.py has the M-step for the probabilities.
"""

from dataclasses import replace
from typing import TypeAlias

from lqreg._loss import LEAST_SCALE
from lqreg._solvers import exact
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats
from lqreg.mixture._design import MixtureDesign, MixtureParameters

Run: TypeAlias = Result[MixtureParameters]


def run_em(design: MixtureDesign, start: MixtureParameters, max_iter: int, tol: float) -> Run:
    """Iterate until the log-likelihood gains no more than ``tol`` a row."""
    total_weight = design.blocks.total_weight
    latent = start.latent
    scale = start.scale
    point = design.problem.evaluate(design.layout.coefficients(start.cells))
    expected = design.panel.expect(point.residuals, latent, scale)

    n_iter = 0
    converged = False
    while n_iter < max_iter and not converged:
        regression = exact.solve(replace(design.problem, weights=expected.weights), point.theta)
        point = regression.estimate  # (1)
        scale = max(point.loss / total_weight, LEAST_SCALE)  # (2)
        latent = expected.latent

        last_value = expected.value
        expected = design.panel.expect(point.residuals, latent, scale)
        gain = expected.value - last_value
        converged = regression.converged and gain <= tol * total_weight
        n_iter += 1

    parameters = MixtureParameters(design.layout.cells(point.theta), latent, scale)
    return Result(parameters, expected.value, n_iter, Status.of(converged))


def state_shares(design: MixtureDesign, parameters: MixtureParameters) -> Floats:
    """The expected share of the rows' weight in each state."""
    residuals = design.residuals(parameters.cells)
    expected = design.panel.expect(residuals, parameters.latent, parameters.scale)
    weights = expected.weights.reshape(design.layout.G, design.layout.m, -1)
    return weights.sum(axis=(0, 2)) / design.blocks.total_weight
