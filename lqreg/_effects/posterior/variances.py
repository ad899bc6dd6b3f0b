"""The variance that the effects give to a row."""

import numpy as np

from lqreg._effects.design import MixedDesign
from lqreg._typing import Floats, Indices


def effect_variances(Z: Floats, cov_factor: Floats, covs: Floats, known: Indices) -> Floats:
    """The variance of ``z @ u`` at each row, whose group is ``known`` in ``covs``, or -1."""
    loadings = cov_factor.T @ Z
    posterior = sum(
        loadings[k] * np.einsum("nc,cn->n", covs[known, k], loadings) for k in range(len(Z))
    )
    return np.where(known >= 0, posterior, (loadings**2).sum(axis=0))


def mean_effect_variance(design: MixedDesign, cov_factor: Floats) -> float:
    """The variance of ``z @ u`` for a new group, averaged over the rows."""
    weights = design.blocks.row_weights
    second = np.einsum("kn,cn->kc", design.Z if weights is None else design.Z * weights, design.Z)
    return float(np.trace(cov_factor.T @ second @ cov_factor)) / design.blocks.total_weight
