"""The fitted debiased model, and its predictions."""

from dataclasses import dataclass

import numpy as np

from lqreg._design.blocks import in_order
from lqreg._effects.design import MixedDesign, Posteriors
from lqreg._effects.fitted import RandomEffectsFit, RowEffects
from lqreg._effects.posterior.normal import normal_effects
from lqreg._effects.prediction.calibration import by_knowledge
from lqreg._errors.law import ErrorLaw
from lqreg._errors.normal_model import relative_scale, screen
from lqreg._input.sample import Sample
from lqreg._process import numerics
from lqreg._storage import stored
from lqreg._typing import Floats, Indices


@stored("debiased fit")
@dataclass(frozen=True, kw_only=True)
class DebiasedFit(RandomEffectsFit):
    n_components_: int
    law: ErrorLaw
    levels: Floats  # the calibration for new and for known groups, in deviations of the prediction
    fingerprint: float  # of the data of the fit

    def offsets(self, sample: Sample, effects: RowEffects) -> Floats:
        if not self.cov_factor.any():
            return np.zeros(len(sample.X))
        with numerics():
            stds, levels = self.stds(sample), {0: self.levels[0], self.all_known: self.levels[1]}
            widening = self.law.widening(stds, effects.variances, self.tau, self.reader.n_threads)
            return widening + by_knowledge(effects.known, levels) * np.sqrt(
                stds**2 + effects.variances
            )

    def stds(self, sample: Sample) -> Floats:
        """s(x)."""
        return self.law.scale * relative_scale(self.law.predictor(sample.X))

    def centre(self, sample: Sample) -> Floats:
        return self.law.linear_mean(sample.X)

    def posteriors(
        self, sample: Sample, design: MixedDesign, order: Indices | None, cov_factor: Floats
    ) -> Posteriors:
        stds = in_order(self.stds(sample), order)
        return screen(normal_effects(design), design.y, stds, cov_factor)[1].of_levels
