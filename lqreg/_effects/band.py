"""How a prediction with predicted effects moves with the coefficients."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lqreg._effects.design import Standardisation
from lqreg._effects.fitted import RandomEffectsFit
from lqreg._effects.fitting import term_labels
from lqreg._effects.posterior.normal import NormalPosterior
from lqreg._input.encoding import INTERCEPT_COLUMN
from lqreg._input.labels import locate
from lqreg._input.sample import Sample
from lqreg._model.bands import Band, Linearised
from lqreg._storage import stored
from lqreg._typing import Floats, Labels


@stored("mixed band")
@dataclass(frozen=True)
class MixedBand(Band):
    """A prediction is x β + z u, where the predicted effects u depend on β too."""

    fit: RandomEffectsFit
    # For each factor, the summary's groups, which are fewer than the fit's after condition_on;
    labels: list[Labels]
    effect_gradients: list[Floats]  # and how their u falls as β rises, G: (groups, effects, β)

    def linearise(self, sample: Sample, kind: str) -> Linearised:
        fixed = super().linearise(sample, kind)
        if kind == "fixed":
            return fixed

        # The gradient in β is x - z G. A group that the summary did not see has G = 0.
        gradient = fixed.gradient
        positions = self.fit.positions(sample)
        growths = self.fit.growths(sample)
        for k, fitted in enumerate(self.fit.terms):
            groups_in_summary = locate(fitted.groups, self.labels[k])
            in_summary = np.where(positions[k] >= 0, groups_in_summary[positions[k]], -1)
            Z = sample.columns(fitted.term.columns) * growths * (in_summary >= 0)
            gradient -= np.einsum("kn,nkp->np", Z, self.effect_gradients[k][in_summary])

        effects = self.fit.row_effects(sample, positions)
        return Linearised(fixed.estimate + effects.means, gradient, effects.variances)


def mixed_band(
    fit: RandomEffectsFit,
    sample: Sample,
    units: Standardisation,
    predict: Callable[[Floats], NormalPosterior],
) -> MixedBand:
    """``predict`` gives the posterior from residuals in the design's order and units.

    The best linear predictor is linear in y - X β. So its gradient in βⱼ is minus what it would
    predict from column j as the residuals.
    """
    column_numbers = list(range(len(fit.coef_)))
    if fit.encoding.intercept:
        column_numbers.insert(0, INTERCEPT_COLUMN)
    columns = sample.columns(column_numbers, units.order)
    means_by_column = [predict(column / units.y_scale).of_levels.means for column in columns]

    labels = [term_labels(sample, term) for term in fit.chosen]
    gradients = []
    for k, fitted in enumerate(fit.terms):
        shape = (len(columns), len(labels[k]), len(fitted.cov_factor))
        v = np.reshape([means[k] for means in means_by_column], shape)
        gradients.append(fitted.cov_factor @ v.transpose(1, 2, 0))  # u = L v
    return MixedBand(fit, labels, gradients)
