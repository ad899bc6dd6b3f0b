"""Whether the covariates change the shape of the errors, beyond their mean and their spread.

The test compares each row's sin(t w) and cos(t w), which show skewness and heavy tails, with their
means under the fitted mixture. It asks whether the differences are correlated with the columns x̃.
"""

import math

import numpy as np
from scipy import special

from lqreg._design.linalg import positive_inverse
from lqreg._effects.design import MixedDesign
from lqreg._effects.sandwich import unit_sums
from lqreg._errors.mixture import NoisyErrors, noisy_mixtures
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
    design: MixedDesign, columns: Floats, errors: NoisyErrors, weights: Floats, components: Floats
) -> bool:
    """Whether to give the components, which were fitted without them, slopes on these columns."""
    n_slopes = len(components) * len(columns)
    if len(components) == 1 or not 0 < n_slopes <= _MOST_SLOPES:
        # The mean of a lone component is no shape.
        return False

    # Step 1 has fitted the first two moments to the columns, so their part is taken out.
    misfits = _wave_misfits(errors, components)
    z = errors.w / np.sqrt(1 + errors.v)
    moments = np.array([np.ones(len(z)), z, z**2])
    weighted_moments = moments * weights
    inverse_gram = positive_inverse(weighted_moments @ moments.T)
    misfits -= (misfits @ weighted_moments.T) @ inverse_gram @ moments

    # The score statistic U' (Σ u u')⁻¹ U, over the independent units.
    scores = np.hstack([unit_sums(design, columns * (weights * misfit)) for misfit in misfits])
    total = scores.sum(axis=0)
    statistic = total @ positive_inverse(scores.T @ scores) @ total
    return bool(special.chdtrc(len(total), statistic) < _FALSE_ALARMS)


def _wave_misfits(errors: NoisyErrors, components: Floats) -> Floats:
    """Each row's sin(t w) and cos(t w), less their means under the mixture: (2, rows)."""
    t = _FREQUENCY / np.sqrt(1 + errors.v)
    shares, means, stds = noisy_mixtures(components, errors.v, errors.h)
    # A normal value has E exp(i t w) = exp(i t μ - t² σ² / 2).
    amplitudes = shares * np.exp(-0.5 * (t * stds) ** 2)
    odd = np.sin(t * errors.w) - (amplitudes * np.sin(t * means)).sum(axis=0)
    even = np.cos(t * errors.w) - (amplitudes * np.cos(t * means)).sum(axis=0)
    return np.array([odd, even])
