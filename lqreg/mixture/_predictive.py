"""The quantile of the predictive mixture.

Each cell k contributes its own fit μₖ plus the errors of the training data, whose distribution
function F has the right tails where the working Laplace one does not. With the cells' probabilities
pₖ, a value y has the *rank*

    Σₖ pₖ F(y - μₖ).                                                                    (1)

The prediction is the value whose rank is α. That is the τ-quantile of the training rows' ranks,
each forecast from the rows before it for known groups, and from none for new ones.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from lqreg._core import predictive as kernel
from lqreg._loss import weighted_quantile, weighted_quantiles
from lqreg._storage import stored
from lqreg._typing import Floats, Indices, Mask
from lqreg.mixture._chain import LatentPosterior, LatentProcess, Panel
from lqreg.mixture._history import forecast_probabilities, prior_probabilities

_GRID = special.ndtr(np.linspace(-4.2, 4.2, 169))  # values of F, closer together in the tails
_NEGLIGIBLE = 1e-6  # a cell's share of a row, relative to the likeliest cell's
_TIE_BREAK = 1e-3  # of the scale: the deviation of a normal that is added to the errors


@stored("predictive")
@dataclass(frozen=True)
class Predictive:
    """F and α. The fields' names are those of the stored format."""

    levels: Floats  # a grid of probabilities
    errors: Floats  # the errors' quantiles at those; F is linear between them
    known_level: float  # α for known groups
    new_level: float  # and for new ones

    def ranks(self, residuals: Floats, probabilities: Floats) -> Floats:
        """(1). Both arguments are (rows, cells)."""
        F = np.interp(residuals, self.errors, self.levels, left=0, right=1)
        return np.asarray(np.einsum("nk,nk->n", probabilities, F))

    def quantile(self, fitted: Floats, probabilities: Floats, known: Mask) -> Floats:
        """The prediction. ``fitted`` and ``probabilities`` are (rows, cells)."""
        alpha = np.where(known, self.known_level, self.new_level)
        # The kernel works about each row's mean fit, so that a large one costs no digits.
        means = np.einsum("nk,nk->n", probabilities, fitted)
        deviations = np.ascontiguousarray(fitted - means[:, None])
        probabilities = np.ascontiguousarray(probabilities)
        above_means = kernel.quantiles(deviations, probabilities, alpha, self.errors, self.levels)
        return np.asarray(means + above_means)


def learn_predictive(
    panel: Panel, residuals: Floats, latent: LatentProcess, scale: float
) -> Predictive:
    """From the (cells, rows) residuals of a panel, in the user's units."""
    n_cells, n_rows = residuals.shape
    weights = panel.blocks.row_weights
    posterior = panel.posterior(residuals.ravel(), latent, scale)
    errors = _error_quantiles(residuals.T, posterior, weights, scale)
    uncalibrated = Predictive(_GRID, errors, known_level=panel.tau, new_level=panel.tau)

    def covering_rank(probabilities: Floats, rows: Indices | slice) -> float:
        """α for these rows, kept off the ends of the grid."""
        by_cell = probabilities.reshape(n_rows, n_cells)
        ranks = uncalibrated.ranks(residuals.T[rows], by_cell[rows])
        alpha = weighted_quantile(ranks, None if weights is None else weights[rows], panel.tau)
        return float(np.clip(alpha, _GRID[1], _GRID[-2]))

    class_design = panel.class_design
    if class_design is not None:
        class_design = class_design[panel.blocks.codes]
    priors = prior_probabilities(panel.occasions, latent, class_design, panel.transition_design)
    new_alpha = covering_rank(priors, slice(None))

    known_alpha = new_alpha
    later_rows = np.delete(np.arange(n_rows, dtype=np.intp), panel.first_rows)
    if len(later_rows):
        known_alpha = covering_rank(forecast_probabilities(panel, posterior, latent), later_rows)
    return replace(uncalibrated, known_level=known_alpha, new_level=new_alpha)


def _error_quantiles(
    residuals: Floats, posterior: LatentPosterior, weights: Floats | None, scale: float
) -> Floats:
    """F⁻¹ on the grid, from (rows, cells) residuals that count by their posterior probability."""
    shares = posterior.smoothed.reshape(residuals.shape)
    if weights is not None:
        shares = shares * weights[:, None]
    is_likely = shares > _NEGLIGIBLE * shares.max(axis=1, keepdims=True)
    quantiles = weighted_quantiles(residuals[is_likely], shares[is_likely], _GRID)
    # Tied residuals would make steps, and rounding error would decide which side a row is on.
    return np.asarray(quantiles + _TIE_BREAK * scale * special.ndtri(_GRID))
