"""The additive fit that was stored in format 2. It still predicts as it did; no fit makes one."""

from dataclasses import dataclass

import numpy as np

from lqreg._errors.fitted import ErrorLawFit
from lqreg._input.sample import Sample
from lqreg._storage import stored
from lqreg._typing import Floats
from lqreg.additive._curves import SmoothFit

_LOG_SCALE_LIMITS = (-3.5, 3.0)


@stored("additive fit")
@dataclass(frozen=True, kw_only=True)
class Format2Fit(SmoothFit, ErrorLawFit):
    """Its ``law`` has the linear parts of the mean and of log s(x)."""

    splines: Floats  # three rows: those of the quantile, of the mean and of log s
    smoothing: Floats  # no longer read
    kernel: Floats  # no longer read

    @property
    def curve(self) -> Floats:
        of_quantile, _, _ = self.splines
        return np.concatenate([self.coefs, of_quantile])

    @property
    def error_scale(self) -> float:
        return self.law.scale

    def _bends(self, sample: Sample, splines: Floats) -> Floats:
        without_lines = np.concatenate([np.zeros(len(self.coefs)), splines])
        (values,) = self.curves_at(sample, without_lines[None])
        return np.asarray(values)

    def centre(self, sample: Sample) -> Floats:
        _, of_mean, _ = self.splines
        return self.law.linear_mean(sample.X) + self._bends(sample, of_mean)

    def stds(self, sample: Sample) -> Floats:
        _, _, of_log_scale = self.splines
        log_relative = self.law.predictor(sample.X) - 1 + self._bends(sample, of_log_scale)
        return np.asarray(self.law.scale * np.exp(np.clip(log_relative, *_LOG_SCALE_LIMITS)))
