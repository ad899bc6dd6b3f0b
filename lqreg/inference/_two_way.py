"""Errors that are clustered in two ways, as by firm and by year.

Cameron, Gelbach and Miller's covariance is V₁ + V₂ - V₁₂, from clustering by each factor and by
their *cells*, the pairs of labels. It need not be positive. So it is written as V₁₂ + E, where
E = V₁ + V₂ - 2 V₁₂ is what the correlation between cells adds, and only the positive part of E is
kept.
"""

from dataclasses import replace

import numpy as np

from lqreg._input.factors import Grouping
from lqreg._input.labels import encode_groups
from lqreg._input.messages import shortlist
from lqreg._input.sample import Sample
from lqreg._model.adapter import CovarianceRoot

_SINGULAR = 1e-13  # of the largest singular value of a root with unit columns: rounding error


def one_way_samples(sample: Sample) -> list[Sample]:
    """The rows in the groups of the factor with fewer levels, of the other, and of their cells."""
    if len(sample.factors) > 2:
        raise ValueError(
            f"groups= has the columns {shortlist(list(sample.factors))}, but errors can be "
            "clustered in at most two ways. Leave out any factor that is nested in another."
        )
    coarse, fine = sorted(sample.factors.values(), key=lambda factor: len(factor.labels))
    cell_keys = coarse.codes.astype(np.int64) * len(fine.labels) + fine.codes
    cells = Grouping(*encode_groups(cell_keys))
    return [replace(sample, codes=codes, labels=labels) for codes, labels in (coarse, fine, cells)]


def two_way_root(
    first: CovarianceRoot, second: CovarianceRoot, cells: CovarianceRoot
) -> CovarianceRoot:
    """From the roots of V₁, V₂ and V₁₂. Each error has the lesser of the two factors' df."""
    df = np.minimum(first.df, second.df)
    stacked = np.vstack([first.root, second.root, cells.root])
    sizes = np.linalg.norm(stacked, axis=0)
    if not sizes.any():
        return CovarianceRoot(cells.root, df)

    # With stacked = U T for an orthonormal U, the parameters T θ have V₁ + V₂ + V₁₂ = I. There the
    # positive part does not depend on the units or the coding of the columns.
    left, singular_values, right = np.linalg.svd(
        stacked / np.where(sizes > 0, sizes, 1), full_matrices=False
    )
    is_kept = singular_values > _SINGULAR * singular_values[0]
    to_parameters = singular_values[is_kept, None] * right[is_kept] * sizes  # T
    white_cells = left[len(stacked) - len(cells.root) :, is_kept]

    # In those parameters, E = I - 3 V₁₂.
    cell_variances, axes = np.linalg.eigh(white_cells.T @ white_cells)
    excess = np.maximum(1 - 3 * cell_variances, 0)
    excess_root = (axes * np.sqrt(excess)).T @ to_parameters
    return CovarianceRoot(np.vstack([cells.root, excess_root]), df)
