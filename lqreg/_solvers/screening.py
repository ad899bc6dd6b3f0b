"""Find the few rows of a wide regression whose side of the optimum is in doubt.

The alternating direction method of multipliers splits the loss from the constraint r = y - Xθ. With
the penalty wᵢ / h on row i, the multipliers u in the units of y, and v = r + u, a step is

    u = clip(v, h (τ - 1), h τ),   θ = (X'WX)⁻¹ (X'W (y - v + 2u) + h g),   v += α (y - Xθ - v + u),

where g is the descent of any other rows. All steps share one factorisation. They converge too
slowly to end on, but after a few dozen, only about 1.5 p rows have v near the clipped range.
"""

import math

import numpy as np

from lqreg._core.screening import relax
from lqreg._loss import typical_size
from lqreg._solvers.interior import DenseDesign, least_squares_start
from lqreg._typing import Floats

_RELAXATION = 1.8  # α, near its limit of 2, where it is quickest
_WIDTH = 3.0  # h, in typical residuals times sqrt(p / (n τ (1 - τ))); from 2 to 4 do alike
_STAGES = ((3.0, 8), (1.0, 12), (1.0, 30))  # a factor on h, and the steps; wide ones travel far


def margins(
    design: DenseDesign, y: Floats, weights: Floats, tau: float, outside_descent: Floats
) -> tuple[Floats, Floats]:
    """A θ near the optimum, and how far each row lies above it or, if negative, below it."""
    A, (p, n) = design.A if design.single is None else design.single, design.A.shape
    solve, unit = design.normal_solver(weights), float(weights.max())
    theta, duals = least_squares_start(design, solve, y, weights), np.zeros(n)
    residuals, shares = y - design.times(theta), weights / unit
    for factor, n_steps in _STAGES:
        h = factor * _WIDTH * typical_size(residuals) * math.sqrt(p / (n * tau * (1 - tau)))
        # Each stage starts from its own residuals, in units of h, so single precision is enough.
        base: Floats = residuals / h
        step: Floats = np.zeros(p)
        v = base + duals
        # The first pass moves nothing, and gives the first right-hand side.
        pulls = relax(A, step.astype(A.dtype), base, shares, v, tau, 0, design.n_threads)
        for _ in range(n_steps):
            step = solve(unit * pulls + outside_descent)
            pulls = relax(
                A, step.astype(A.dtype), base, shares, v, tau, _RELAXATION, design.n_threads
            )
        theta, duals = theta + h * step, v.clip(tau - 1, tau)
        residuals = y - design.times(theta)
    return theta, v - (tau - 0.5)
