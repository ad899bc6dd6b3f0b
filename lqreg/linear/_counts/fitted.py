"""The fitted model for counts, and how to get it from a sample."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from lqreg._design.scaling import learn_scaling
from lqreg._design.sparse import SparseDesign, SparseRows
from lqreg._input.sample import Sample
from lqreg._limits import check_design_size
from lqreg._loss import total_loss
from lqreg._model.fitted import FittedModel, common_fields
from lqreg._process import numerics
from lqreg._storage import stored
from lqreg._typing import Data, Floats
from lqreg._warnings import warn
from lqreg.exceptions import DataWarning
from lqreg.linear._counts.jitter import (
    Counts,
    JitterOptions,
    average_fit,
    count_quantile,
    jittered_fits,
    sparse_fits,
)
from lqreg.linear._fitted import failure_of


@stored("count fit")
@dataclass(frozen=True, kw_only=True)
class CountFit(FittedModel):
    metadata: ClassVar[tuple[str, ...]] = ("offset",)

    n_jitters: int
    search: bool
    seed: int  # of the noise, which the sandwich draws again
    had_offset: bool
    loss: float  # see `log_scale_loss`

    def linear_predictor(self, sample: Sample) -> Floats:
        if sample.offset is None and self.had_offset:
            warn("The fit had an offset, but none is given now, so 0 is used.", DataWarning)
        return self.fixed_part(sample) + (0.0 if sample.offset is None else sample.offset)

    def predict_usable(self, X: Data, **given: Any) -> tuple[Sample, Floats]:
        sample = self.read(X, **given)
        return sample, count_quantile(self.linear_predictor(sample), self.tau)


def fit_counts(sample: Sample, options: JitterOptions, seed: int) -> CountFit:
    given = as_counts(sample.dense() if options.search else sample)
    with numerics():
        counts, _ = given.canonical()
        if isinstance(counts.X, SparseRows):
            design = SparseDesign.of(counts.X, sample.encoding.intercept)
            scaling, result = (
                design.scaling,
                average_fit(sparse_fits(counts, design, options, seed)),
            )
        else:
            check_design_size(1, counts.X.shape[1], "X")
            scaling = learn_scaling(counts.X, sample.encoding.intercept)
            result = average_fit(jittered_fits(counts, scaling, options, seed))
        loss = log_scale_loss(given, result.estimate, options.tau)
    failure = failure_of(result)
    return CountFit(
        **common_fields(sample, options.tau, scaling, result.estimate, result.n_iter, failure),
        n_jitters=options.n_jitters,
        search=options.search,
        seed=seed,
        had_offset=sample.offset is not None,
        loss=loss,
    )


def log_scale_loss(counts: Counts, coefs: Floats, tau: float) -> float:
    """A loss without any noise in it, which tells the data of a fit from other data."""
    fitted = counts.X @ coefs[1:] + coefs[0] + counts.offset
    return total_loss(np.log1p(counts.y) - fitted, counts.weights, tau)


def as_counts(sample: Sample) -> Counts:
    y = sample.y
    for kind, wrong in [("negative", y < 0), ("fractional", y % 1 != 0)]:
        if wrong.any():
            raise ValueError(
                f"y must hold counts, but has {wrong.sum()} {kind} value(s), such as "
                f"{y[wrong][0]:g}. For rates, pass the counts with offset=log(exposure); for a "
                "continuous response, use LaplaceQuantileRegressor."
            )
    offset = np.zeros(len(y)) if sample.offset is None else sample.offset
    return Counts(sample.X, y, offset, sample.weights)
