"""The predictions of a fitted model that has a law of its errors."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from lqreg._design.blocks import in_order
from lqreg._effects.design import EffectMoments, MixedDesign
from lqreg._effects.fitted import RandomEffectsFit, RowEffects
from lqreg._effects.posterior.normal import normal_effects
from lqreg._effects.prediction.calibration import by_knowledge
from lqreg._errors.law import ErrorLaw
from lqreg._errors.wild_rows import leave_out_wild_rows
from lqreg._input.sample import Sample
from lqreg._process import numerics
from lqreg._typing import Floats, Indices


@dataclass(frozen=True, kw_only=True)
class ErrorLawFit(RandomEffectsFit):
    """Each model says how s(x) follows from its law."""

    n_components_: int
    law: ErrorLaw
    # The offset's multipliers κ, for new groups and for known groups. Pickles fix the name.
    levels: Floats
    fingerprint: float  # of the data of the fit

    @abstractmethod
    def stds(self, sample: Sample) -> Floats:
        """Each row's s(x)."""

    def centre(self, sample: Sample) -> Floats:
        """The mean x γ, about which the effects are predicted."""
        return self.law.linear_mean(sample.X)

    def offsets(self, sample: Sample, effects: RowEffects) -> Floats:
        """q(V) - q(0) + κ sqrt(s(x)² + V), where V is the variance of the row's effects."""
        if not self.cov_factor.any() and not self.levels.any():
            return np.zeros(len(sample.X))
        for_new, for_known = self.levels
        with numerics():
            stds = self.stds(sample)
            widening = self.law.widening(stds, effects.variances, self.tau, self.reader.n_threads)
            multipliers = by_knowledge(effects.known, {0: for_new, self.all_known: for_known})
            return widening + multipliers * np.sqrt(stds**2 + effects.variances)

    def posteriors(
        self, sample: Sample, design: MixedDesign, order: Indices | None, cov_factor: Floats
    ) -> EffectMoments:
        """The effects' normal posterior, given the rows that are not wild.

        The design's y holds the residuals about ``centre``, divided by ``growths``.
        """
        divided_stds = in_order(self.stds(sample) / self.growths(sample), order)
        tamed = leave_out_wild_rows(normal_effects(design), design.y, divided_stds, cov_factor)
        return tamed.posterior.of_levels
