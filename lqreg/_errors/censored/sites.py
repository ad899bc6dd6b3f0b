"""Expectation propagation for the censored rows of a normal mixed model.

A *site* stands in for a censored row, as an observed residual r̃ with a precision p̃ of its own.
Given the other rows, the row's z u has the mean c and the variance V. So its true residual has the
variance t = s² + V, and its limit lies a = sign (limit - x γ - c) / √t deviations out. The site
gives z u the same mean and variance as the limit does if

    p̃ = δ / (t - δ V),    r̃ = c + sign √t / (λ - a).

Each site changes the others' c and V, so all are updated together until they settle.
"""

from typing import Any, NamedTuple

import numpy as np

from lqreg._core import censored as kernel
from lqreg._effects.design import EffectMoments, MixedDesign
from lqreg._effects.posterior.normal import NormalEffects, NormalPosterior, normal_effects
from lqreg._errors.censored.design import Censoring
from lqreg._errors.wild_rows import TamedRows, leave_out_wild_rows
from lqreg._typing import Floats, Mask
from lqreg._warnings import warn
from lqreg.exceptions import ConvergenceWarning

TOLERANCE = 1e-7  # leaves the gradient of step 1 an error that its search cannot see
_MOST_SWEEPS = 500


class Propagated(NamedTuple):
    """All rows as the posterior takes them. A row that is left out has 0 in both arrays."""

    residuals: Floats  # y - x γ, or r̃
    precisions: Floats  # 1 / s², or p̃
    posterior: NormalPosterior


class Sites:
    """The sites of a design's censored rows. Each propagation starts where the last one ended.

    They have settled when none would move its z u by more than ``tolerance`` times √t.
    """

    def __init__(self, effects: NormalEffects[Any], censoring: Censoring, tolerance: float) -> None:
        self.effects = effects
        self.rows = censoring.rows
        self.sign = censoring.sign
        self.tolerance = tolerance
        self.have_settled = False
        # In terms that change little with the parameters. They start as observed at the limit.
        self.precision_ratios = np.ones(len(self.rows))  # p̃ s²
        self.depths = np.zeros(len(self.rows))  # r̃ less the limit's residual

    def propagate(
        self, residuals: Floats, stds: Floats, cov_factor: Floats, kept: Mask
    ) -> Propagated:
        """The posterior of the kept rows. ``residuals`` are those of the values and the limits."""
        rows = self.rows
        n_threads = self.effects.design.n_threads
        limits = residuals[rows]
        error_variances = stds[rows] ** 2
        is_kept = kept[rows]
        residuals = np.where(kept, residuals, 0)
        precisions = kept / stds**2

        sites = np.empty((4, len(rows)))
        site_precisions, site_residuals, steps, last_pushes = sites
        site_precisions[:] = self.precision_ratios / error_variances
        site_residuals[:] = limits + self.depths
        steps[:] = 1
        last_pushes[:] = 0
        for _ in range(_MOST_SWEEPS):
            residuals[rows] = is_kept * site_residuals
            precisions[rows] = is_kept * site_precisions
            posterior = self.effects.posterior(residuals, precisions, cov_factor)
            c = residuals[rows] - posterior.left_out[rows]
            V = posterior.variances[rows]
            distances = kernel.update_sites(
                limits, error_variances, c, V, self.sign, sites, n_threads
            )
            farthest = distances.max(initial=0, where=is_kept)
            if not farthest > self.tolerance:
                break

        # A search's trial point may have overflowed.
        self.have_settled = bool(farthest <= self.tolerance)
        if np.isfinite(sites).all():
            self.precision_ratios = site_precisions * error_variances
            self.depths = site_residuals - limits
        return Propagated(residuals, precisions, posterior)

    def leave_out_wild_rows(self, residuals: Floats, stds: Floats, cov_factor: Floats) -> TamedRows:
        """Screen all rows, with the sites in place of the censored ones.

        A site lies about a deviations from its prediction if a is large, and near it otherwise. So
        a limit is wild only if the true value, which lies beyond it, must be.
        """
        # A first screening keeps the wild values from moving the sites.
        first = self._screen(residuals, stds, cov_factor)
        self.propagate(residuals, stds, cov_factor, first.kept & (first.excess == 0))
        return self._screen(residuals, stds, cov_factor)

    def _screen(self, residuals: Floats, stds: Floats, cov_factor: Floats) -> TamedRows:
        residuals = residuals.copy()
        stds = stds.copy()
        residuals[self.rows] += self.depths
        stds[self.rows] /= np.sqrt(self.precision_ratios)
        return leave_out_wild_rows(self.effects, residuals, stds, cov_factor)


def censored_posterior(
    design: MixedDesign, censoring: Censoring, stds: Floats, cov_factor: Floats
) -> EffectMoments:
    """The effects' posterior, given the rows that are not wild. The design's y holds residuals."""
    sites = Sites(normal_effects(design), censoring, TOLERANCE)
    tamed = sites.leave_out_wild_rows(design.y, stds, cov_factor)
    propagated = sites.propagate(design.y - tamed.excess, stds, cov_factor, tamed.kept)
    if not sites.have_settled:
        warn(
            "The effects of the groups with censored rows did not converge. Check those groups' "
            "limits and flags.",
            ConvergenceWarning,
        )
    return propagated.posterior.of_levels
