"""Whether the covariates change the shape of the errors, beyond their mean and their spread.

The test compares each row's sin(t w) and cos(t w), which show skewness and heavy tails, with their
means under the fitted mixture. It asks whether the differences are correlated with the columns x̃.
"""

import math

import numpy as np
from scipy import special

from lqreg._design.blocks import CACHED_ROWS, row_runs
from lqreg._design.linalg import positive_inverse, weighted_gram
from lqreg._errors.mixture import ComponentColumns, NoisyErrors
from lqreg._errors.normal_model import NormalModel
from lqreg._errors.scale import slope_precision
from lqreg._typing import Floats

_FREQUENCY = 1.5  # t, over the deviation of w: one period spans the bulk of the errors
_FALSE_ALARMS = 0.05  # the chance of fitting slopes that are not needed, which costs only variance
_SHAPE_CHANGE = 0.6  # the prior deviation of a component's mean over the rows, in units of s(x)
_MOST_SLOPES = 150  # the work of step 2 grows with the square of their number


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

    # Step 1 has fitted the first two moments to the columns, so their part is taken out, by a
    # regression on 1, z and z².
    misfits = np.empty((2, len(weights)))
    gram = np.zeros((3, 3))
    products = np.zeros((2, 3))
    runs = row_runs(len(weights), CACHED_ROWS)
    for run in runs:
        misfits[:, run] = _wave_misfits(errors.take(run), components)
        powers = _powers(errors.take(run))
        gram += weighted_gram(powers, weights[run])
        products += (misfits[:, run] * weights[run]) @ powers.T
    coefs = products @ positive_inverse(gram)
    for run in runs:
        misfits[:, run] -= coefs @ _powers(errors.take(run))
    misfits *= weights

    # The score statistic U' (Σ u u')⁻¹ U, over the independent units.
    scores = np.hstack([normal.unit_scale_sums(misfit) for misfit in misfits])
    total = scores.sum(axis=0)
    statistic = total @ positive_inverse(scores.T @ scores) @ total
    return bool(special.chdtrc(len(total), statistic) < _FALSE_ALARMS)


def _powers(errors: NoisyErrors) -> Floats:
    z = errors.w / np.sqrt(1 + errors.v)
    return np.array([np.ones(len(z)), z, z**2])


def _wave_misfits(errors: NoisyErrors, components: Floats) -> Floats:
    """Each row's sin(t w) and cos(t w), less their means under the mixture: (2, rows)."""
    # Single precision is plenty for a test, and its sines are several times as quick.
    w, v, h = np.array([errors.w, errors.v, errors.h], dtype=np.float32)
    prior = ComponentColumns.of(components.astype(np.float32))
    shares = special.softmax(prior.log_shares)
    t = _FREQUENCY / np.sqrt(1 + v)

    # A normal value has E exp(i t w) = exp(i t μ - t² σ² / 2).
    phases = t * (prior.a + prior.d * h)
    amplitudes = shares * np.exp(-0.5 * t**2 * (prior.variances + v))
    odd = np.sin(t * w) - (amplitudes * np.sin(phases)).sum(axis=0)
    even = np.cos(t * w) - (amplitudes * np.cos(phases)).sum(axis=0)
    return np.array([odd, even])
