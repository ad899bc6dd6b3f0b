"""Find the few rows of a wide regression whose side of the optimum is in doubt.

The alternating direction method of multipliers splits the loss from the constraint r = y - Xθ. With
the penalty wᵢ / h on row i, the multipliers u in the units of y, and v = r + u, a step is

    u = clip(v, h (τ - 1), h τ),                                                        (1)
    θ = (X'WX)⁻¹ (X'W (y - v + 2u) + h g),                                              (2)
    v += α (y - Xθ - v + u),                                                            (3)

where g is the descent of any other rows. All steps share one factorisation. They converge too
slowly to end on, but after a few dozen, only about 1.5 p rows have v near the clipped range.

The steps come in stages. Each takes the last one's residuals for its y, and works in units of its
own h, so that h is 1 in these equations and single precision is enough.
"""

import math
from typing import NamedTuple

import numpy as np

from lqreg._core.screening import relax
from lqreg._loss import typical_size
from lqreg._solvers.interior import DenseDesign, least_squares_start
from lqreg._typing import Floats


class _Stage(NamedTuple):
    widening: float  # a factor on h; steps with a wide h travel far
    n_steps: int


_STAGES = (_Stage(3.0, 8), _Stage(1.0, 12), _Stage(1.0, 30))
_RELAXATION = 1.8  # α, near its limit of 2, where it is quickest
_WIDTH = 3.0  # h, in typical residuals times sqrt(p / (n τ (1 - τ))); from 2 to 4 do alike


class Screening(NamedTuple):
    theta: Floats  # near the optimum
    residuals: Floats  # at that θ
    # v / h, from the middle of the clipped range: over 1/2 for a row that seems to lie above the
    # optimum, and under -1/2 for one below it.
    margins: Floats


def screen(
    design: DenseDesign, y: Floats, weights: Floats, tau: float, outside_descent: Floats
) -> Screening:
    """Run the stages from least squares."""
    p, n = design.transposed.shape
    transposed = design.transposed if design.single is None else design.single
    solve = design.normal_solver(weights)
    # The kernel gets the weights in units of the largest, to suit single precision.
    weight_unit = float(weights.max())
    relative_weights = weights / weight_unit
    relative_error = math.sqrt(p / (n * tau * (1 - tau)))  # of a fit, roughly

    def update(v: Floats, stage_y: Floats, step: Floats, relaxation: float) -> Floats:
        """Do (1) and (3) to v in place, at θ = ``step``, and return X'W (y - v + 2u)."""
        step = step.astype(transposed.dtype)
        sums = relax(
            transposed, step, stage_y, relative_weights, v, tau, relaxation, design.n_threads
        )
        return weight_unit * sums

    theta = least_squares_start(design, solve, y, weights)
    residuals = y - design.times(theta)
    u: Floats = np.zeros(n)
    for stage in _STAGES:
        h = stage.widening * _WIDTH * typical_size(residuals) * relative_error
        stage_y = residuals / h
        v = stage_y + u
        step: Floats = np.zeros(p)
        # The first pass moves nothing, and gives the first right-hand side.
        right_side = update(v, stage_y, step, relaxation=0)
        for _ in range(stage.n_steps):
            step = solve(right_side + outside_descent)  # (2)
            right_side = update(v, stage_y, step, _RELAXATION)
        u = v.clip(tau - 1, tau)  # (1)
        theta = theta + h * step
        residuals = y - design.times(theta)

    middle = tau - 0.5
    return Screening(theta, residuals, v - middle)
