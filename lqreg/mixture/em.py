"""The EM algorithm, from one start."""

from dataclasses import replace
from typing import NamedTuple

from lqreg._loss import LEAST_SCALE
from lqreg._typing import Floats
from lqreg.linear import exact
from lqreg.mixture.design import Design, Parameters


class Run(NamedTuple):
    parameters: Parameters
    value: float
    occupancy: Floats  # (classes, states): the share of the rows' weight in each
    n_iter: int
    converged: bool


def run_em(design: Design, start: Parameters, max_iter: int, tol: float) -> Run:
    """Iterate until the log-likelihood gains no more than ``tol`` a row.

    The M-step fits all coefficients in one exact regression; updating them block by block would
    stall at kinks.
    """
    layout, weight = design.layout, design.grouping.total_weight
    cells, latent, scale = start
    point = design.problem.evaluate(layout.coefficients(cells))
    expected = design.panel.expect(point.residuals, latent, scale)
    n_iter, converged = 0, False
    while n_iter < max_iter and not converged:
        point, _, solved = exact.solve(
            replace(design.problem, weights=expected.weights), point.theta
        )
        latent, scale = expected.latent, max(point.loss / weight, LEAST_SCALE)
        previous, expected = expected.value, design.panel.expect(point.residuals, latent, scale)
        n_iter, converged = n_iter + 1, solved and expected.value - previous <= tol * weight
    occupancy = expected.weights.reshape(layout.G, layout.m, -1).sum(axis=2) / weight
    parameters = Parameters(layout.cells(point.theta), latent, scale)
    return Run(parameters, expected.value, occupancy, n_iter, converged)
