"""Bootstrap refits of the model for counts. What a resample cannot estimate is NaN."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from lqreg._design.scaling import Scaling
from lqreg._design.sparse import SparseDesign
from lqreg._input.sample import Sample
from lqreg._model.adapter import NOT_CONVERGED, ResampleFailure, resampled_weights
from lqreg._solvers.result import Result
from lqreg._solvers.sparse import undetermined
from lqreg._typing import Floats, Indices
from lqreg.linear._counts import jitter
from lqreg.linear._counts.fitted import CountFit, as_counts
from lqreg.linear._counts.jitter import Counts, JitterOptions
from lqreg.linear._resample import WideResample


def refit_dense(
    counts: Counts,
    scaling: Scaling,
    options: JitterOptions,
    codes: Indices | None,
    times_drawn: Floats,
    seed: int,
) -> Floats:
    """The intercept, if the model has one, and the slopes."""
    weights = resampled_weights(times_drawn, codes, counts.weights)
    resample = replace(counts, weights=weights).canonical().counts
    coefs = _mean_coefs(jitter.dense_fits(resample, scaling, options, seed))
    is_undetermined = scaling.undetermined_by(counts.X, np.flatnonzero(weights))
    return np.where(is_undetermined, np.nan, scaling.reported(coefs))


def refit_sparse(fit: CountFit, sample: Sample, times_drawn: Floats, seed: int) -> Floats:
    """The intercept, if the model has one, and the slopes."""
    resample = WideResample.of(fit, sample, times_drawn)
    counts = as_counts(resample.sample).canonical().counts
    design = SparseDesign.of(counts.X, fit.encoding.intercept)
    options = JitterOptions(fit.tau, fit.n_jitters, search=False)
    coefs = _mean_coefs(jitter.sparse_fits(counts, design, options, seed))
    coefs[undetermined(design, counts.X)] = np.nan
    all_coefs = resample.with_aliased(coefs)
    return all_coefs if fit.encoding.intercept else all_coefs[1:]


def _mean_coefs(draws: Iterable[Result[Floats]]) -> Floats:
    result = jitter.average_fit(draws)
    if not result.converged:
        raise ResampleFailure(NOT_CONVERGED)
    return result.estimate
