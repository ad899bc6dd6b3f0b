"""The variance that the effects give to a row, which is that of z u = a v for a = z L."""

import numpy as np

from lqreg._design.linalg import weighted_gram
from lqreg._effects.design import MixedDesign
from lqreg._typing import Floats, Indices


def prior_variances(Z: Floats, cov_factor: Floats) -> Floats:
    """Each row's z Ψ z', which is a a'."""
    loadings = cov_factor.T @ Z
    return np.asarray((loadings**2).sum(axis=0))


def effect_variances(Z: Floats, cov_factor: Floats, covs: Floats, positions: Indices) -> Floats:
    """Each row's a C a', where C is the posterior covariance of its group's v.

    ``positions`` finds the group in ``covs``. It is -1 for a new group, whose C is the identity.
    """
    loadings = cov_factor.T @ Z
    prior = (loadings**2).sum(axis=0)
    is_known = positions >= 0
    if not np.count_nonzero(is_known):
        return np.asarray(prior)

    posterior = np.zeros(len(positions))
    # One row of C at a time, so that no row of the data needs a whole copy of its C.
    for k, loading in enumerate(loadings):
        posterior += loading * np.einsum("nc,cn->n", covs[positions, k], loadings)
    return np.where(is_known, posterior, prior)


def mean_effect_variance(design: MixedDesign, cov_factor: Floats) -> float:
    """The mean over the rows of z Ψ z', which is tr(L' Z'Z L) / n."""
    gram = weighted_gram(design.Z, design.blocks.row_weights)
    total = float((cov_factor * (gram @ cov_factor)).sum())
    return total / design.blocks.total_weight
