"""The fitted mixed model, and its predictions."""

from dataclasses import dataclass

import numpy as np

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


@stored("mixed fit")
@dataclass(frozen=True, kw_only=True)
class MixedFit(RandomEffectsFit, LikelihoodFit):
    """The working model of Geraci and Bottai, with the offset that makes it predict quantiles."""

    effects_predictor_: str
    laplace: bool  # whether the effects are Laplace, not normal
    integration: Integration
    calibration: OffsetSpline

    @property
    def approximation(self) -> str | None:
        return str(self.integration) if self.integration.is_grid else None

    def centre(self, sample: Sample) -> Floats:
        return self.fixed_part(sample)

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
