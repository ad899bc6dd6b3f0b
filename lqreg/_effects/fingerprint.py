"""Recognise the data of a fit that has no likelihood to compare."""

import numpy as np

from lqreg._input.sample import Sample
from lqreg._typing import Floats


def fingerprint(sample: Sample, centre: Floats, scale: float, grouped: bool) -> float:
    """A sum that changes with the values, the weights and the groups, but not with their order."""
    residuals = np.arctan((sample.y - centre) / scale)
    for codes, _ in sample.factors.values() if grouped else ():
        residuals += (np.bincount(codes, residuals) / np.bincount(codes))[codes]
    weights = sample.row_weights
    return float(np.abs(residuals).sum() if weights is None else np.abs(residuals) @ weights)
