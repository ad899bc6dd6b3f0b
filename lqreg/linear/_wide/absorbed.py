"""Inference on a design with too many columns to report: fixed effects for many units, say.

The dummies of the largest factor are absorbed, and the table has the other coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lqreg import _limits
from lqreg._design.scaling import response_center_and_scale
from lqreg._design.sparse import SparseDesign, SparseRows
from lqreg._input.sample import Sample
from lqreg._model.adapter import (
    COEFFICIENTS,
    CovarianceRoot,
    InferenceAdapter,
    ReportedParameter,
    Resampler,
    check_same_data,
    fit_facts,
)
from lqreg._model.bands import Band, Linearised
from lqreg._storage import stored
from lqreg._typing import Floats, Indices
from lqreg.inference import _unit_dummies
from lqreg.linear._counts.fitted import CountFit, as_counts, log_scale_loss
from lqreg.linear._counts.inference import CountBand
from lqreg.linear._counts.refit import refit_sparse
from lqreg.linear._fitted import LinearFit
from lqreg.linear._wide.refit import refit_wide


def is_too_wide(sample: Sample) -> bool:
    """Whether the design is sparse, and a table of all its coefficients would pass a limit."""
    if not isinstance(sample.X, SparseRows):
        return False
    n_rows, n_columns = sample.X.shape
    most_levels = max(map(len, sample.encoding.fixed.levels.values()), default=0)
    return bool(
        n_columns > _limits.COLUMNS
        or n_rows * n_columns > _limits.DENSE_CELLS
        or most_levels > _limits.FACTOR_LEVELS
    )


@stored("absorbed band")
@dataclass(frozen=True)
class AbsorbedBand(Band):
    shown: Indices  # the columns that have standard errors

    @property
    def is_linear(self) -> bool:
        return not isinstance(self.fit, CountFit)

    def change(self, low: Sample, high: Sample, shares: Any) -> Linearised:
        """A change that rests on an absorbed column has no standard error."""
        full_band = CountBand(self.fit) if isinstance(self.fit, CountFit) else Band(self.fit)
        change = full_band.change(low, high, shares)
        shown = self.shown + int(self.fit.encoding.intercept)
        rests_on_absorbed = np.delete(change.gradient, shown, axis=1).any(axis=1)
        latent_variance = np.where(rests_on_absorbed, np.nan, 0)
        return Linearised(change.estimate, change.gradient[:, shown], latent_variance)

    def linearise(self, sample: Sample, kind: str) -> Linearised:
        raise ValueError(
            "There are no bands, since the absorbed columns have no standard errors. Use contrast "
            "for the others."
        )


class AbsorbedAdapter(InferenceAdapter):
    title = "Quantile regression"
    refusal = "the design is too wide for it."

    def __init__(self, fit: LinearFit | CountFit, sample: Sample) -> None:
        if isinstance(fit, LinearFit):
            log_likelihood = fit.log_likelihood(sample)
            check_same_data(fit, sample, log_likelihood, fit.log_likelihood_, fit.scale_)
            self.methods = ("sandwich", "bootstrap")
        else:
            loss = log_scale_loss(as_counts(sample), fit.coefs, fit.tau)
            check_same_data(fit, sample, loss, fit.loss, 1.0)
            self.methods = ("bootstrap",)
        self.fit = fit
        self.sample = sample
        self.design = SparseDesign.of(sample.X, fit.encoding.intercept)

        self.shown = self.design.rest_columns
        self.parameters = [
            ReportedParameter(name, COEFFICIENTS) for name in fit.encoding.column_names(self.shown)
        ]
        self.estimate = fit.coef_[self.shown]
        self.resolution = np.zeros(len(self.shown))

        self.count_units(sample, self.design.scaling.n_coefs)
        if self.df < 1:
            raise ValueError(f"There are too few {self.unit} for standard errors.")

    def covariance_root(self, method: str) -> CovarianceRoot:
        return self._sandwich(_unit_dummies.root_beside_dummies)

    def influences(self) -> CovarianceRoot:
        _limits.check_design_size(self.n_units, len(self.shown), "This sandwich")
        return self._sandwich(_unit_dummies.influences_beside_dummies)

    def _sandwich(self, root_of: Callable[[_unit_dummies.Profile], Floats]) -> CovarianceRoot:
        """With the absorbed columns profiled out."""
        design = self.design
        residuals = self.sample.y - self.fit.fixed_part(self.sample)
        _, y_scale = response_center_and_scale(self.sample.y, centred=True)
        parts = _unit_dummies.profile(design, self.sample, residuals, self.fit.tau, y_scale)
        if parts is None:  # a perfect fit
            return CovarianceRoot(np.zeros((self.n_units, len(self.shown))))
        root = root_of(parts)
        # Leave out any intercept, and go back to the columns' own units.
        of_slopes = root[:, int(design.intercept) :]
        return CovarianceRoot(of_slopes / design.scale[self.shown])

    def resampler(self) -> Resampler:
        return partial(_refit, self.fit, self.sample, self.shown)

    def bands(self) -> list[Band]:
        return [AbsorbedBand(self.fit, self.shown)]

    def facts(self) -> dict[str, str]:
        n_absorbed = len(self.design.block_columns)
        absorbed = f"{n_absorbed:,} columns; they and the intercept are not shown"
        return fit_facts(self.fit, self.sample) | {"Absorbed": absorbed}


def _refit(
    fit: LinearFit | CountFit, sample: Sample, shown: Indices, counts: Floats, seed: int
) -> Floats:
    """One resample's slopes on the ``shown`` columns."""
    if isinstance(fit, CountFit):
        estimate = refit_sparse(fit, sample, counts, seed)
    else:
        estimate = refit_wide(fit, sample, counts, seed)
    return estimate[int(fit.encoding.intercept) + shown]
