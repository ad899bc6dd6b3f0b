"""A rough Poisson regression, for the start of the published search and to check an offset."""

import math

import numpy as np

from lqreg._typing import Floats

_N_STEPS = 8  # Newton's method needs about five; a level with no counts would never stop
_REACH = 10.0  # how far a fitted log mean may pass the largest count's, against overflow


def poisson_regression(design: Floats, y: Floats, offset: Floats, weights: Floats | None) -> Floats:
    """θ in log E[y] = design @ θ + offset, by iteratively reweighted least squares."""
    theta: Floats = np.zeros(design.shape[1])
    if not len(theta) or not y.any():
        return theta
    row_weights = 1 if weights is None else weights
    bound = math.log(y.max() + 1) + _REACH
    # The counts themselves are the first means, with a half added so that zeros have a log.
    log_mean = np.log(y + 0.5)
    for _ in range(_N_STEPS):
        # Newton's step regresses log μ - offset + (y - μ) / μ on the design, with the weights w μ.
        mean = np.exp(log_mean)
        working_response = log_mean - offset + y / mean - 1
        root_weights = np.sqrt(row_weights * mean)
        weighted_design = design * root_weights[:, None]
        theta, *_ = np.linalg.lstsq(weighted_design, working_response * root_weights, rcond=None)
        log_mean = np.clip(design @ theta + offset, -bound, bound)
    return theta
