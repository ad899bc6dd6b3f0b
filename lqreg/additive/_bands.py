"""The bands of an additive model's predictions and changes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lqreg._design.sparse import product
from lqreg._input.sample import Sample
from lqreg._model.bands import Band, Linearised
from lqreg._storage import stored
from lqreg._typing import Data
from lqreg.additive._curves import SmoothFit


@stored("additive band")
@dataclass(frozen=True)
class AdditiveBand(Band):
    """The splines are not in the summary's table, so the whole variance comes from the fit."""

    fit: SmoothFit

    @property
    def is_linear(self) -> bool:
        return not self.fit.smooths

    def linearise(self, sample: Sample, kind: str) -> Linearised:
        fit = self.fit
        linearised = super().linearise(sample, kind)
        if not fit.is_plain:
            variances = (fit.curves_at(sample, fit.cov_root) ** 2).sum(axis=0)
            no_gradient = linearised.gradient[:, :0]
            linearised = Linearised(linearised.estimate, no_gradient, variances)
        if kind == "fixed" or not len(fit.groups_):
            return linearised

        effects = fit.row_effects(sample, fit.positions(sample))
        return linearised._replace(
            estimate=linearised.estimate + effects.means,
            latent_variance=linearised.latent_variance + effects.variances,
        )

    def change(self, low: Sample, high: Sample, shares: Any) -> Linearised:
        fit = self.fit
        if fit.is_plain:
            return super().change(low, high, shares)
        changes = [product(shares, high.X - low.X)]
        for smooth in fit.smooths:
            changes.append(product(shares, smooth.rows(high) - smooth.rows(low)))
        # The intercept cancels.
        gradient = np.hstack(changes)
        variances = ((gradient @ fit.cov_root[:, 1:].T) ** 2).sum(axis=1)
        return Linearised(gradient @ fit.curve[1:], gradient[:, :0], variances)

    def smooth_table(self) -> pd.DataFrame:
        edf = self.fit.edf_
        most = [smooth.size - 1 for smooth in self.fit.smooths]
        return pd.DataFrame({"edf": list(edf.values()), "max_edf": most}, list(edf))

    def smooth_effect(self, name: str, X: Data, confidence: float) -> pd.DataFrame:
        return self.fit.smooth_effect(name, X, confidence)
