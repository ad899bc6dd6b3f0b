"""Inference on a design with too many columns to report: fixed effects for many units, say.

The dummies of the largest factor are absorbed, and the table has the other coefficients.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lqreg import _limits
from lqreg._design.linalg import symmetric_root
from lqreg._design.scaling import response_center_and_scale
from lqreg._design.sparse import SparseDesign, SparseRows, dummies
from lqreg._input.sample import Sample
from lqreg._model.adapter import (
    COEFFICIENTS,
    TIE,
    CovarianceRoot,
    InferenceAdapter,
    ReportedParameter,
    Resampler,
    check_same_data,
    fit_facts,
)
from lqreg._model.bands import Band, Linearised
from lqreg._solvers import sparse as solver
from lqreg._storage import stored
from lqreg._typing import Floats, Indices
from lqreg.inference._sandwich import hall_sheather, solve_bread
from lqreg.linear._counts.fitted import CountFit, as_counts, log_scale_loss
from lqreg.linear._counts.inference import CountBand
from lqreg.linear._fitted import LinearFit
from lqreg.linear._wide.refit import refit


def is_too_wide(sample: Sample) -> bool:
    (n_rows, p), coding = sample.X.shape, sample.encoding.fixed
    most_levels = max(map(len, coding.levels.values()), default=0)
    too_many = (
        p > _limits.COLUMNS
        or n_rows * p > _limits.DENSE_CELLS
        or most_levels > _limits.FACTOR_LEVELS
    )
    return isinstance(sample.X, SparseRows) and too_many


@stored("absorbed band")
@dataclass(frozen=True)
class AbsorbedBand(Band):
    shown: Indices  # the columns that have standard errors

    @property
    def is_linear(self) -> bool:
        return not isinstance(self.fit, CountFit)

    def change(self, low: Sample, high: Sample, shares: Any) -> Linearised:
        """A change that rests on an absorbed column has no standard error."""
        whole = CountBand(self.fit) if isinstance(self.fit, CountFit) else Band(self.fit)
        estimate, gradient, *_ = whole.change(low, high, shares)
        shown = self.shown + self.fit.encoding.intercept
        unknown = np.delete(gradient, shown, axis=1).any(axis=1)
        return Linearised(estimate, gradient[:, shown], np.where(unknown, np.nan, 0))

    def linearise(self, sample: Sample, kind: str) -> Linearised:
        raise ValueError(
            "There are no bands, since the absorbed columns have no standard errors. Use contrast "
            "for the others."
        )


class AbsorbedAdapter(InferenceAdapter):
    title = "Quantile regression"
    root_has_units = False

    def __init__(self, fit: LinearFit | CountFit, sample: Sample) -> None:
        self.fit, self.sample = fit, sample
        if isinstance(fit, LinearFit):
            check_same_data(
                fit, sample, fit.log_likelihood(sample), fit.log_likelihood_, fit.scale_
            )
            self.methods = ("sandwich", "bootstrap")
        else:
            check_same_data(
                fit, sample, log_scale_loss(as_counts(sample), fit.coefs, fit.tau), fit.loss, 1.0
            )
            self.methods = ("bootstrap",)
        self.refusal = "the design is too wide for it."
        self.design = SparseDesign.of(sample.X, fit.encoding.intercept)
        self.shown = self.design.rest_columns
        self.parameters = [
            ReportedParameter(name, COEFFICIENTS) for name in fit.encoding.column_names(self.shown)
        ]
        self.estimate, self.resolution = fit.coef_[self.shown], np.zeros(len(self.shown))
        grouped = sample.codes is not None
        self.n_units, self.unit = (
            (len(sample.labels), "groups") if grouped else (len(sample.y), "rows")
        )
        self.df = self.n_units - (1 if grouped else self.design.scaling.n_coefs)
        if self.df < 1:
            raise ValueError(f"There are too few {self.unit} for standard errors.")

    def covariance_root(self, method: str) -> CovarianceRoot:
        """Powell's sandwich, on each row's difference from the anchor of its absorbed column.

        When a row passes its anchor, the two swap their slopes of the loss. So the row counts in
        the bread by the difference between those slopes.
        """
        design, sample, tau, k = self.design, self.sample, self.fit.tau, self.design.rest.shape[1]
        residuals, n_rows = (sample.y - self.fit.fixed_part(sample))[design.order], len(sample.y)
        weights = np.ones(n_rows) if sample.weights is None else sample.weights[design.order]
        y_scale = response_center_and_scale(sample.y, centred=True)[1]
        fitted = np.abs(residuals) <= TIE * y_scale
        width = hall_sheather(n_rows, tau)
        bandwidth = (
            np.quantile(np.abs(residuals[~fitted]), min(2 * width, 1)) / math.sqrt(3)
            if not fitted.all()
            else y_scale
        )
        heights = (
            weights
            * np.exp(-0.5 * np.minimum(residuals / bandwidth, 30).clip(-30) ** 2)
            / (bandwidth * math.sqrt(2 * math.pi))
        )
        held = solver.anchors(design, residuals, weights, tau)
        slopes = weights * np.where(fitted, tau - 0.5, tau - (residuals < 0))
        slopes[held] = 0
        slopes[held] = (
            -design.block_sums(slopes) / design.own[held]
        )  # so that each column's sum is 0
        in_block, anchor_of = np.arange(len(design.own)), held[design.block.codes]
        X = design.rest - design.shares_of(held) @ design.rest
        heights[in_block] *= np.abs(
            slopes[in_block] / weights[in_block] - slopes[anchor_of] / weights[anchor_of]
        ).clip(0, 1)
        bread = (X.T @ (X * heights[:, None])).toarray()
        codes = np.arange(n_rows) if sample.codes is None else sample.codes[design.order]
        scores = dummies(codes, self.n_units).T @ (X * slopes[:, None])
        root = solve_bread(bread, symmetric_root((scores.T @ scores).toarray()))
        return CovarianceRoot(
            root[:, k - len(self.shown) :]
            / design.scale[self.shown]
            * math.sqrt(self.n_units / max(self.n_units - k, self.n_units / 2))
        )

    def resampler(self) -> Resampler:
        return partial(_refit, self.fit, self.sample, self.shown)

    def bands(self) -> list[Band]:
        return [AbsorbedBand(self.fit, self.shown)]

    def facts(self) -> dict[str, str]:
        absorbed = (
            f"{len(self.design.block_columns):,} columns; they and the intercept are not shown"
        )
        return fit_facts(self.fit, self.sample) | {"Absorbed": absorbed}


def _refit(
    fit: LinearFit | CountFit, sample: Sample, shown: Indices, counts: Floats, seed: int
) -> Floats:
    return refit(fit, sample, counts, seed)[1 + shown]
