"""Refit a fixed grid to resamples, from starts that are found once for all of them.

A resample's highest maximum is often not the one that is nearest to the fit. A search from the fit
alone would stay at that one, and make the standard errors far too small. So the other starts are
those of a fit from scratch: they lie around the maximum of the true likelihood, which knows nothing
of the grid. That likelihood is smooth, and its curvature gives each search its first H.
"""

from dataclasses import dataclass, replace

import numpy as np

from lqreg._design.linalg import positive_inverse
from lqreg._effects.design import MixedParameters
from lqreg._effects.starts import independent_fit
from lqreg._solvers.result import by_value
from lqreg._typing import Floats
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._global_search import ROUGH_TOLERANCES, SMALL_DATA, true_maximum
from lqreg.mixed._likelihood.integration import default_likelihood
from lqreg.mixed._local_search import Maximum, Settings, search_from
from lqreg.mixed._objective import Objective
from lqreg.mixed._starts import scattered

_STARTS = 5  # one more than from scratch, since the fit is one of them
_FINAL_TOLERANCES = 10  # a resample moves its maximum far more than stopping so much sooner does
_LEAST_COUNTS_STD = 0.5  # a bootstrap's counts have about 1, and a jackknife's far less
_COARSE_GRID = 1.0  # a grid that loses more log-likelihood a group has many maxima, far apart
_CLEAR_GAIN = 20.0  # over the model without effects: resamples can hardly prefer that model


@dataclass(frozen=True)
class GridStarts:
    """Where the searches of every resample begin."""

    points: list[Floats]  # each is (β, θ, log σ)
    inverse_hessian: Floats

    @staticmethod
    def suit(counts: Floats) -> bool:
        """Not a replicate that is all but the data, whose search might never leave the fit."""
        return bool(counts.std() >= _LEAST_COUNTS_STD)

    def search(self, design: LikelihoodDesign, settings: Settings) -> Maximum:
        """Search a resample roughly from each start, and to the end from the best."""
        objective = Objective(settings.integration.likelihood(design))
        tol = settings.tolerance(design)
        rough = replace(settings, tol=ROUGH_TOLERANCES * tol)
        fits = [search_from(objective, x, rough, np.inf, self.inverse_hessian) for x in self.points]
        best = max(fits, key=by_value)
        final = replace(settings, tol=_FINAL_TOLERANCES * tol)
        fit = search_from(objective, best.estimate, final, np.inf, best.inverse_hessian)
        return fit.with_estimate(objective.vector.unpack(fit.estimate))


def grid_starts(
    design: LikelihoodDesign, settings: Settings, fitted: MixedParameters
) -> GridStarts | None:
    """None where each resample needs a search from scratch.

    That is near a boundary; and with few groups or a coarse grid, where a resample's maxima lie far
    from the data's, and shared starts would make the standard errors too small.
    """
    blocks = design.blocks
    if fitted.is_singular or blocks.n_groups < SMALL_DATA:
        return None
    mean_weight = blocks.total_weight / blocks.n_rows
    without_effects = independent_fit(design, fitted.beta).value
    on_grid = settings.integration.evaluate(design, fitted).value
    if on_grid - without_effects < _CLEAR_GAIN * mean_weight:
        return None

    centre = true_maximum(design, settings, fitted, without_effects)
    is_coarse = centre.value - on_grid > _COARSE_GRID * mean_weight * blocks.n_groups
    if not centre.converged or is_coarse:
        return None
    objective = Objective(default_likelihood(design))
    hessian = objective.hessian(objective.vector.pack(centre.estimate))
    if not np.isfinite(hessian).all():
        return None

    # The fit takes the place of the first start, which is the centre itself.
    _, *around_centre = scattered(design, centre.estimate, _STARTS)
    points = [objective.vector.pack(start) for start in (fitted, *around_centre)]
    return GridStarts(points, positive_inverse(-hessian))
