"""What one test finds, and the statistic that the tests on groups share."""

from typing import NamedTuple

import numpy as np
from scipy import special

from lqreg._typing import Floats

_TINY = 1e-300  # stands for a variance of zero, by which one cannot divide


class Finding(NamedTuple):
    """The coefficients' likely bias is ``bias + q bias_per_q``, for the normal quantile q of τ."""

    name: str
    statistic: float  # about standard normal, if the assumption holds
    p_value: float
    advice: str
    bias: Floats | float = 0.0
    bias_per_q: Floats | float = 0.0


class Strongest(NamedTuple):
    position: int
    statistic: float
    p_value: float  # with Bonferroni's correction


def strongest(scores: Floats, *, two_sided: bool) -> Strongest:
    """Of several tests that the groups' scores have the mean 0, the one with most evidence.

    ``scores`` is (tests, groups). The statistic Σ u / sqrt(Σ u²) cannot exceed the root of the
    number of groups, so a few groups never give a clear result.
    """
    variances = np.maximum((scores**2).sum(axis=1), _TINY)
    statistics = scores.sum(axis=1) / np.sqrt(variances)
    evidence = np.abs(statistics) if two_sided else statistics
    position = int(evidence.argmax())

    n_tails = len(scores) * (2 if two_sided else 1)
    p_value = min(n_tails * float(special.ndtr(-evidence[position])), 1.0)
    return Strongest(position, float(statistics[position]), p_value)
