"""Standardise a mixture's data, and take its parameters to those units and back."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lqreg._design.blocks import in_order
from lqreg._design.scaling import Scaling, response_center_and_scale, robust_center_and_scale
from lqreg._input.sample import Sample
from lqreg._typing import Floats, Indices
from lqreg.mixture._chain import Panel
from lqreg.mixture._design import INTERCEPT_TERM, Layout, MixtureDesign, MixtureParameters


@dataclass(frozen=True)
class MixtureUnits:
    """EM sees (x - center) / scale and (y - y_center) / y_scale. Probabilities have no units."""

    center: Floats
    scale: Floats
    y_center: float
    y_scale: float

    def to_user(self, parameters: MixtureParameters) -> MixtureParameters:
        cells = self.y_scale * parameters.cells / np.r_[1, self.scale]
        # The intercepts take up the centres of y and X.
        cells[..., 0] += self.y_center - cells[..., 1:] @ self.center
        return MixtureParameters(cells, parameters.latent, self.y_scale * parameters.scale)

    def to_solver(self, parameters: MixtureParameters) -> MixtureParameters:
        slopes = parameters.cells[..., 1:]
        cells = parameters.cells * np.r_[1, self.scale]
        cells[..., 0] += slopes @ self.center - self.y_center
        cells /= self.y_scale
        return MixtureParameters(cells, parameters.latent, parameters.scale / self.y_scale)


class Standardised(NamedTuple):
    design: MixtureDesign
    units: MixtureUnits


def standardise(
    sample: Sample, scaling: Scaling, layout: Layout, panel: Panel, order: Indices | None
) -> Standardised:
    """``order`` is that of the panel's rows."""
    # Centring a column moves its slope into the intercept. So a column whose slope differs by class
    # or by state is centred only if the intercept differs in that way too.
    uncentred = []
    for terms in (layout.by_class, layout.by_state):
        if INTERCEPT_TERM not in terms:
            uncentred += [term - 1 for term in terms]
    center = scaling.center.copy()
    scale = scaling.scale.copy()
    center[uncentred], scale[uncentred] = robust_center_and_scale(
        sample.X[:, uncentred], centred=False
    )

    # The layout adds the intercept and leaves out aliased columns, so X has just all columns.
    all_columns = np.arange(len(scale), dtype=np.intp)
    of_columns = replace(scaling, center=center, scale=scale, columns=all_columns, intercept=False)
    X = of_columns.design(sample.X, order, panel.n_threads)

    y_center, y_scale = response_center_and_scale(sample.y, scaling.intercept)
    y = (in_order(sample.y, order) - y_center) / y_scale
    units = MixtureUnits(center, scale, y_center, y_scale)
    return Standardised(MixtureDesign(X, y, panel, layout), units)
