"""A bootstrap resample of a wide design, as a sample of its own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqreg._input.sample import Sample
from lqreg._model.adapter import resampled_weights
from lqreg._model.fitted import FittedModel
from lqreg._typing import Floats, Indices


class WideResample(NamedTuple):
    """The rows that were drawn, without the columns that were aliased in the fit."""

    sample: Sample
    columns: Indices  # of the fit, which the sample keeps
    n_columns: int  # of the fit

    @classmethod
    def of(cls, fit: FittedModel, sample: Sample, times_drawn: Floats) -> "WideResample":
        weights = resampled_weights(times_drawn, sample.codes, sample.weights)
        rows = np.flatnonzero(weights)
        offset = None if sample.offset is None else sample.offset[rows]
        drawn = replace(sample.take(rows), weights=weights[rows], offset=offset)
        n_columns = len(fit.coef_)
        columns = np.delete(np.arange(n_columns), fit.aliased)
        if len(fit.aliased):
            drawn = replace(drawn, X=drawn.X[:, columns])
        return cls(drawn, columns, n_columns)

    def with_aliased(self, coefs: Floats) -> Floats:
        """The intercept and all of the fit's slopes. The aliased ones stay at 0."""
        all_coefs = np.zeros(1 + self.n_columns)
        all_coefs[np.r_[0, 1 + self.columns]] = coefs
        return all_coefs
