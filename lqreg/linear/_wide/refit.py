"""Bootstrap refits of a sparse or a wide penalised design, by the exact solver for such designs."""

from dataclasses import replace

import numpy as np

from lqreg._design.sparse import SparseDesign
from lqreg._input.sample import Sample
from lqreg._model.adapter import NOT_CONVERGED, ResampleFailure, resampled_weights
from lqreg._solvers.sparse import undetermined
from lqreg._typing import Floats
from lqreg.linear._counts import jitter
from lqreg.linear._counts.fitted import CountFit, as_counts
from lqreg.linear._fitted import LinearFit, solve_wide


def refit(fit: LinearFit | CountFit, sample: Sample, counts: Floats, seed: int) -> Floats:
    """The intercept or 0, the slopes, and any scale. What the resample cannot estimate is NaN."""
    weights = resampled_weights(counts, sample.codes, sample.weights)
    rows, intercept = np.flatnonzero(weights), fit.encoding.intercept
    columns = np.delete(np.arange(len(fit.coef_)), fit.aliased)
    drawn = replace(sample.take(rows), weights=weights[rows])
    drawn = replace(drawn, X=drawn.X[:, columns]) if len(fit.aliased) else drawn
    if isinstance(fit, LinearFit):
        X, design = drawn.X, None if fit.alpha else SparseDesign.of(drawn.X, intercept)
        solved = solve_wide(drawn, design, fit.tau, fit.alpha, None)
        result, scale = solved.with_estimate(solved.estimate.coefs), [solved.estimate.scale]
    else:
        offset = None if sample.offset is None else sample.offset[rows]
        repeated, _ = as_counts(replace(drawn, offset=offset)).canonical()
        X, design = repeated.X, SparseDesign.of(repeated.X, intercept)
        options = jitter.JitterOptions(fit.tau, fit.n_jitters, search=False)
        result, scale = (
            jitter.average_fit(jitter.sparse_fits(repeated, design, options, seed)),
            [],
        )
    if not result.converged:
        raise ResampleFailure(NOT_CONVERGED)
    coefs, lost = np.zeros(1 + len(fit.coef_)), design is not None and undetermined(design, X)
    coefs[np.r_[0, 1 + columns]] = np.where(lost, np.nan, result.estimate)
    return np.r_[coefs, scale]


def reported_refit(fit: LinearFit | CountFit, sample: Sample, counts: Floats, seed: int) -> Floats:
    """The same, as a table with every coefficient has it."""
    return refit(fit, sample, counts, seed)[1 - fit.encoding.intercept :]
