"""Recognise the data of a fit that has no likelihood to compare."""

import numpy as np

from lqreg._core.arrays import arctan
from lqreg._input.sample import Sample
from lqreg._typing import Floats


def fingerprint(sample: Sample, centre: Floats, scale: float, grouped: bool) -> float:
    """A sum that changes with the values, flags, weights and groups, but not with their order."""
    # The terms are bounded, so that one vast residual cannot hide a change in the others.
    terms = arctan((sample.y - centre) / scale)
    if sample.observed is not None:
        terms += ~sample.observed
    if grouped:
        for grouping in sample.factors.values():
            group_means = np.bincount(grouping.codes, terms) / np.bincount(grouping.codes)
            terms += group_means[grouping.codes]
    sizes = np.abs(terms)
    weights = sample.row_weights
    return float(sizes.sum() if weights is None else sizes @ weights)
