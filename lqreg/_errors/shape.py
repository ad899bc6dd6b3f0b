"""Whether the covariates change the shape of the errors, beyond their mean and their spread.

The test compares each row's sin(t w) and cos(t w), which show skewness and heavy tails, with their
means under the fitted mixture. It asks whether the differences are correlated with the columns x̃.
"""

import math

import numpy as np
from scipy import special

from lqreg._core import waves
from lqreg._design.blocks import CACHED_ROWS, row_runs
from lqreg._design.linalg import positive_inverse, weighted_gram
from lqreg._errors.mixture import NoisyErrors
from lqreg._errors.normal_model import NormalModel
from lqreg._errors.scale import slope_precision
from lqreg._typing import Floats

_FREQUENCY = 1.5  # t, over the deviation of w: one period spans the bulk of the errors
_FALSE_ALARMS = 0.05  # the chance of fitting slopes that are not needed, which costs only variance
_SHAPE_CHANGE = 0.6  # the prior deviation of a component's mean over the rows, in units of s(x)
_MOST_SLOPES = 150  # the work of step 2 grows with the square of their number
_FEWEST_ROWS = 300  # with fewer, the slopes add as much error as they remove, even if they are real


def shape_prior_std(n_columns: int) -> float:
    """λ, the prior deviation of each slope D. As for the scale, the columns share one variance."""
    return _SHAPE_CHANGE / math.sqrt(slope_precision(n_columns))


def shape_varies(
    normal: NormalModel, errors: NoisyErrors, weights: Floats, components: Floats
) -> bool:
    """Whether to give the components, which were fitted without them, slopes on the columns x̃."""
    n_slopes = len(components) * normal.basis.n_columns
    if len(components) == 1 or not 0 < n_slopes <= _MOST_SLOPES:
        # The mean of a lone component is no shape.
        return False
    if len(errors.w) < _FEWEST_ROWS:
        return False

    n_threads = normal.design.n_threads
    misfits = waves.misfits(errors.w, errors.v, errors.h, components, _FREQUENCY, n_threads)
    _take_out_moments(misfits, errors, weights)
    misfits *= weights

    # The score statistic U' (Σ u u')⁻¹ U, over the independent units.
    scores = np.hstack([normal.unit_scale_sums(misfit) for misfit in misfits])
    total = scores.sum(axis=0)
    statistic = total @ positive_inverse(scores.T @ scores) @ total
    return bool(special.chdtrc(len(total), statistic) < _FALSE_ALARMS)


def _take_out_moments(misfits: Floats, errors: NoisyErrors, weights: Floats) -> None:
    """Leave the residuals of a regression on 1, z and z², with z = w / sqrt(1 + v).

    Step 1 has already fitted the first two moments to the columns.
    """
    z = errors.w / np.sqrt(1 + errors.v)
    runs = row_runs(len(z), CACHED_ROWS)
    n_powers = 3
    n_columns = n_powers + len(misfits)
    gram = np.zeros((n_columns, n_columns))
    for run in runs:
        columns = np.array([np.ones_like(z[run]), z[run], z[run] ** 2, *misfits[:, run]])
        gram += weighted_gram(columns, weights[run])

    coefs = gram[n_powers:, :n_powers] @ positive_inverse(gram[:n_powers, :n_powers])
    for misfit, (constant, linear, quadratic) in zip(misfits, coefs, strict=True):
        for run in runs:
            misfit[run] -= constant + z[run] * (linear + quadratic * z[run])
