"""Warn of an offset that is an exposure itself, where its log is meant."""

import math

import numpy as np
from scipy import special

from lqreg._design.subsample import subsample
from lqreg._typing import Floats
from lqreg._warnings import warn
from lqreg.exceptions import DataWarning
from lqreg.linear._counts.jitter import Counts
from lqreg.linear._counts.poisson import poisson_regression

_LARGEST_LOG = 40.0  # exp(40) is 2e17, which is more than any real exposure
_MOST_ROWS = 20_000  # enough to tell the two readings of an offset apart
_FEWEST_ROWS = 10  # with fewer, three parameters fit either reading
# Counts that are proportional to the offset have the elasticity 1, give or take a factor of 2.
_LEAST_ELASTICITY = 0.5
_MOST_ELASTICITY = 2.0
_CONVINCING_Z = 3.0  # two readings that fit equally well pass this about once in 700 times


def check_offset_is_a_log(counts: Counts, coefs: Floats) -> None:
    """``coefs`` are the intercept and the slopes of a fit that took the offset as a log."""
    # An exposure is never negative.
    if counts.offset.min() < 0:
        return
    largest = counts.offset.max()
    if largest > _LARGEST_LOG:
        evidence = f"The offset reaches {largest:g}, which is too large to be a log"
    elif _counts_follow_the_offset(counts, coefs):
        evidence = "The counts grow in proportion to the offset, and not to its exponential"
    else:
        return
    warn(
        f"{evidence}. An offset is added on the log scale: for an exposure such as a time or a "
        "population, pass offset=np.log(exposure), or write offset(log(exposure)) in the formula.",
        DataWarning,
    )


def _counts_follow_the_offset(counts: Counts, coefs: Floats) -> bool:
    """Whether a Poisson mean that is proportional to the offset o beats one in exp(o) clearly.

    The covariates enter as one column, the fit's own xβ. That suits a design of any width, and
    favours the offset as it was given.
    """
    rows = np.flatnonzero(counts.offset > 0)
    rows = rows[subsample(len(rows), _MOST_ROWS)]
    y = counts.y[rows]
    offset = counts.offset[rows]
    if len(rows) < _FEWEST_ROWS or not y.any() or np.ptp(offset) == 0:
        return False
    covariate_part = counts.X[rows] @ coefs[1:]
    design = np.column_stack([np.ones(len(rows)), covariate_part - covariate_part.mean()])
    log_offset = np.log(offset)

    # The elasticity is the slope of log E[y] on log o.
    with_log_offset = np.column_stack([design, log_offset])
    *_, elasticity = poisson_regression(with_log_offset, y, np.zeros(len(rows)), None)
    if not _LEAST_ELASTICITY < elasticity < _MOST_ELASTICITY:
        return False

    # Vuong's test of two models: the rows' gains in log-likelihood, against their own spread.
    gains = _log_likelihoods(design, y, log_offset) - _log_likelihoods(design, y, offset)
    return bool(gains.sum() > _CONVINCING_Z * math.sqrt(len(rows)) * gains.std())


def _log_likelihoods(design: Floats, y: Floats, offset: Floats) -> Floats:
    """Each row's y log μ - μ in a Poisson regression."""
    log_mean = design @ poisson_regression(design, y, offset, None) + offset
    # The best intercept makes Σ μ = Σ y, whether or not the steps got there.
    log_mean += math.log(y.sum()) - special.logsumexp(log_mean)
    return np.asarray(y * log_mean - np.exp(log_mean))
