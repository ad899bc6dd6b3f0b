"""The fitted debiased model."""

from dataclasses import dataclass

from lqreg._errors.fitted import ErrorLawFit
from lqreg._errors.scale import relative_scale
from lqreg._input.sample import Sample
from lqreg._storage import stored
from lqreg._typing import Floats


@stored("debiased fit")
@dataclass(frozen=True, kw_only=True)
class DebiasedFit(ErrorLawFit):
    """Its mean is linear in x, and so is s(x), except near zero."""

    def stds(self, sample: Sample) -> Floats:
        """s(x) = σ r(η)."""
        return self.law.scale * relative_scale(self.law.predictor(sample.X))
