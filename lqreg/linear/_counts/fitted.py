"""The fitted model for counts, and how to get it from a sample."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from lqreg._design.scaling import learn_scaling
from lqreg._design.sparse import SparseDesign, SparseRows
from lqreg._input.missing import NoRowsLeft
from lqreg._input.sample import Sample
from lqreg._limits import check_design_size
from lqreg._loss import total_loss
from lqreg._model.fitted import FittedModel, common_fields
from lqreg._process import numerics
from lqreg._storage import stored
from lqreg._typing import Data, Floats
from lqreg._warnings import warn
from lqreg.exceptions import DataWarning
from lqreg.linear._counts import jitter
from lqreg.linear._counts.exposure import check_offset_is_a_log
from lqreg.linear._counts.jitter import Counts, JitterOptions
from lqreg.linear._fitted import failure_of


@stored("count fit")
@dataclass(frozen=True, kw_only=True)
class CountFit(FittedModel):
    metadata: ClassVar[tuple[str, ...]] = ("offset",)

    n_jitters: int
    search: bool  # whether the published gradient search solved the draws
    seed: int  # of the noise, which the sandwich draws again
    had_offset: bool
    loss: float  # see `log_scale_loss`
    predictor_bound: float = -np.inf  # no draw's η is lower at any row

    def linear_predictor(self, sample: Sample) -> Floats:
        """η = xβ + offset."""
        if sample.offset is not None:
            return self.fixed_part(sample) + sample.offset
        if self.had_offset:
            warn("The fit had an offset, but none is given now, so 0 is used.", DataWarning)
        return self.fixed_part(sample)

    def predict_usable(self, X: Data, **given: Any) -> tuple[Sample, Floats]:
        sample = self.read(X, **given)
        return sample, jitter.count_quantile(self.linear_predictor(sample), self.tau)

    def predict_jittered(self, X: Data, **given: Any) -> Floats:
        """The quantile of the count plus uniform noise, which ``predict`` rounds to a count."""
        try:
            sample = self.read(X, **given)
        except NoRowsLeft as error:
            return np.full(error.n_rows, np.nan)
        quantiles = jitter.jittered_quantile(self.linear_predictor(sample), self.tau)
        return sample.to_input_rows(quantiles)


def fit_counts(sample: Sample, options: JitterOptions, seed: int) -> CountFit:
    """Average the regressions of the jittered counts, over draws of the noise from ``seed``."""
    given_counts = as_counts(sample.dense() if options.search else sample)
    intercept = sample.encoding.intercept
    with numerics():
        counts = given_counts.canonical().counts
        if isinstance(counts.X, SparseRows):
            design = SparseDesign.of(counts.X, intercept)
            scaling = design.scaling
            draws = jitter.sparse_fits(counts, design, options, seed)
        else:
            check_design_size(1, counts.X.shape[1], "X")
            scaling = learn_scaling(counts.X, intercept)
            draws = jitter.dense_fits(counts, scaling, options, seed)
        fits = list(draws)
        result = jitter.average_fit(fits)
        bound = jitter.bound_on_predictors(counts, np.array([fit.estimate for fit in fits]))
        loss = log_scale_loss(given_counts, result.estimate, options.tau)
        if sample.offset is not None:
            check_offset_is_a_log(counts, result.estimate)
    failure = failure_of(result)
    return CountFit(
        **common_fields(sample, options.tau, scaling, result.estimate, result.n_iter, failure),
        n_jitters=options.n_jitters,
        search=options.search,
        seed=seed,
        had_offset=sample.offset is not None,
        loss=loss,
        predictor_bound=bound,
    )


def log_scale_loss(counts: Counts, coefs: Floats, tau: float) -> float:
    """A loss without any noise in it, which tells the data of a fit from other data."""
    residuals = np.log1p(counts.y) - counts.linear_predictor(coefs)
    return total_loss(residuals, counts.weights, tau)


def as_counts(sample: Sample) -> Counts:
    """The sample's arrays, or an error if its response is not whole and non-negative."""
    y = sample.y
    for kind, is_wrong in [("negative", y < 0), ("fractional", y % 1 != 0)]:
        if is_wrong.any():
            wrong_values = y[is_wrong]
            raise ValueError(
                f"{sample.subject('y')} must hold counts, but has {len(wrong_values)} {kind} "
                f"value(s), such as {wrong_values[0]:g}. For rates, pass the counts with "
                "offset=log(exposure); for a continuous response, use LaplaceQuantileRegressor."
            )
    offset = np.zeros(len(y)) if sample.offset is None else sample.offset
    return Counts(sample.X, y, offset, sample.weights)
