"""The fitted mixed model, and its predictions."""

from dataclasses import dataclass

import numpy as np

from lqreg._design.linalg import ALIASED
from lqreg._design.subsample import subsample
from lqreg._effects.design import EffectMoments, MixedDesign, MixedParameters
from lqreg._effects.fitted import RandomEffectsFit, RowEffects
from lqreg._input.sample import Sample
from lqreg._model.fitted import LikelihoodFit
from lqreg._process import numerics
from lqreg._storage import stored
from lqreg._typing import Floats, Indices
from lqreg.mixed import _predictors
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._likelihood.integration import Integration
from lqreg.mixed._offsets import OffsetSpline, error_std

_WIDTH_ROWS = 5_000  # enough to place a line


@stored("mixed fit")
@dataclass(frozen=True, kw_only=True)
class MixedFit(RandomEffectsFit, LikelihoodFit):
    """The working model of Geraci and Bottai, with the offset that makes it predict quantiles."""

    effects_predictor_: str
    laplace: bool  # whether the effects are Laplace, not normal
    integration: Integration
    calibration: OffsetSpline
    # If several quantiles were fitted together, the `width_line` of the outer two:
    spread_coefs: Floats | None = None

    @property
    def approximation(self) -> str | None:
        return str(self.integration) if self.integration.is_grid else None

    def centre(self, sample: Sample) -> Floats:
        return self.fixed_part(sample)

    def interval_scales(self, sample: Sample) -> Floats:
        """The scale is constant, so only other quantiles can show a spread that changes."""
        if self.spread_coefs is None:
            return self.stds(sample)
        return np.asarray(self.spread_coefs[0] + sample.X @ self.spread_coefs[1:])

    def posteriors(
        self, sample: Sample, design: MixedDesign, order: Indices | None, cov_factor: Floats
    ) -> EffectMoments:
        parameters = MixedParameters(np.empty(0), cov_factor, self.scale_)
        return _predictors.predict_effects(
            LikelihoodDesign.of(design, laplace=self.laplace), parameters, self.effects_predictor_
        )

    def log_likelihood(self, sample: Sample) -> float:
        # The fixed part is taken out of y, which leaves the design no coefficients.
        residuals = sample.y - self.fixed_part(sample)
        design = self.arrange(sample).residual_design(residuals, self.tau, sample.reader.n_threads)
        parameters = MixedParameters(np.empty(0), self.cov_factor, self.scale_)
        design = LikelihoodDesign.of(design, laplace=self.laplace)
        with numerics():
            return self.integration.checked_value(design, parameters)

    def offsets(self, sample: Sample, effects: RowEffects) -> Floats:
        std = error_std(effects.variances, self.scale_, self.tau)
        return self.calibration.offset(std, effects.known, self.all_known)


def width_line(lower: MixedFit, upper: MixedFit, sample: Sample) -> Floats:
    """The intercept and slopes of the least-squares line through the intervals' widths."""
    sample = sample.take(subsample(len(sample.X), _WIDTH_ROWS))
    widths = upper.predict_kind(sample, "predictive") - lower.predict_kind(sample, "predictive")
    centers = sample.X.mean(axis=0)
    # An infinite range takes a constant column out of the line.
    ranges = np.ptp(sample.X, axis=0)
    ranges[ranges == 0] = np.inf
    with numerics():
        standard_slopes, *_ = np.linalg.lstsq((sample.X - centers) / ranges, widths, rcond=ALIASED)
    slopes = standard_slopes / ranges
    return np.concatenate([[widths.mean() - centers @ slopes], slopes])
