"""Bootstrap refits of a sparse or a wide penalised design, by the exact solver for such designs."""

import numpy as np

from lqreg._design.sparse import SparseDesign
from lqreg._input.sample import Sample
from lqreg._model.adapter import NOT_CONVERGED, ResampleFailure
from lqreg._solvers.sparse import undetermined
from lqreg._typing import Floats
from lqreg.linear._fitted import LinearFit, solve_wide
from lqreg.linear._resample import WideResample


def refit_wide(fit: LinearFit, sample: Sample, times_drawn: Floats, seed: int) -> Floats:
    """Any intercept, the slopes, and the scale. What the resample cannot estimate is NaN."""
    resample = WideResample.of(fit, sample, times_drawn)
    X = resample.sample.X
    design = None if fit.is_penalised else SparseDesign.of(X, fit.encoding.intercept)
    result = solve_wide(resample.sample, design, fit.tau, fit.alpha, max_iter=None)
    if not result.converged:
        raise ResampleFailure(NOT_CONVERGED)
    coefs = result.estimate.coefs
    # A penalty determines every coefficient.
    if design is not None:
        coefs = np.where(undetermined(design, X), np.nan, coefs)
    estimate = np.r_[resample.with_aliased(coefs), result.estimate.scale]
    return estimate if fit.encoding.intercept else estimate[1:]
