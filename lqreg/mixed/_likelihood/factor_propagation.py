"""Expectation propagation for several grouping factors.

A sweep finds the Gaussian posterior under all the sites, and then moves them all at once, with
damping. The sites are those of _core/propagation.pyx.
"""

import numpy as np
from scipy.linalg import block_diag

from lqreg._core import sites as kernel
from lqreg._effects.design import MixedParameters
from lqreg._effects.posterior.factors import FactorPosterior
from lqreg._loss import laplace_log_likelihood, laplace_mean, laplace_std
from lqreg._typing import Floats
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._likelihood.interface import Evaluation, LikelihoodWithPosterior

_DAMPING, _LEAST_DAMPING = 0.8, 0.1
_TOLERANCE = 1e-12  # on the rows' mean squared move, in posterior standard deviations
_UNCONVERGED = 1e-7  # on the same
_ROUGH_REDUCTION = 0.01  # inside a search, sweeps stop at this share of the first one's change
_MOST_SWEEPS = 200
_SCALE_INFORMATION = 0.7  # of a row, on log σ; it is 1 where the effects are known


class FactorPropagation(LikelihoodWithPosterior):
    """Its sites are kept with the design, in units of σ, so that they outlast a search."""

    def __init__(self, design: LikelihoodDesign) -> None:
        super().__init__(design)
        weights = design.blocks.weights
        self._weights = np.ones(len(design.y)) if weights is None else weights

    def _fresh_sites(self) -> Floats:
        """Those of normal errors with the same mean and variance."""
        precisions = self._weights / laplace_std(1.0, self.design.tau) ** 2
        return np.array([precisions, -laplace_mean(1.0, self.design.tau) * precisions])

    def propagate(
        self, parameters: MixedParameters, *, precise: bool = True
    ) -> tuple[FactorPosterior, Floats, bool]:
        """The posterior in units of σ, its sites, and whether they converged."""
        design, (beta, cov_factor, scale) = self.design, parameters
        residuals, cov_factor = design.residuals(beta) / scale, cov_factor / scale
        sites = design.last_sites[0] if design.last_sites else self._fresh_sites()
        damping, tol, last, guess = _DAMPING, _TOLERANCE, np.inf, None
        for sweep in range(_MOST_SWEEPS):
            posterior, used = (
                FactorPosterior(design, residuals, sites[0], cov_factor, sites[1], guess),
                sites,
            )
            sites, change = kernel.update(
                posterior.errors,
                posterior.system.variances,
                self._weights,
                used,
                design.tau,
                damping,
                design.n_threads,
            )
            change, guess = change / len(residuals), posterior.solution
            if sweep == 0 and not precise:
                tol = max(tol, _ROUGH_REDUCTION * min(change, 1e-3))
            if not change > tol:
                break
            if sweep > 3:
                damping = (
                    max(0.7 * damping, _LEAST_DAMPING)
                    if change > last
                    else min(1.05 * damping, _DAMPING)
                )
            last = change
        converged = bool(change <= max(tol, _UNCONVERGED))
        design.last_sites[:] = [sites] * converged
        return posterior, used, converged

    def evaluate(self, parameters: MixedParameters, *, precise: bool = True) -> Evaluation:
        design, scale = self.design, parameters.scale
        posterior, sites, converged = self.propagate(parameters, precise=precise)
        by_row = kernel.score(
            posterior.errors,
            posterior.system.variances,
            self._weights,
            sites,
            design.tau,
            design.n_threads,
        )
        (values, losses), sizes = (
            design.blocks.sum_rows(by_row),
            design.blocks.sum_rows(self._weights),
        )
        values -= (posterior.log_dets() + posterior.squares()) / 2
        # No likelihood exceeds a perfect fit's; a search must not be drawn to a value that does.
        values[~(values < 1)] = np.nan
        return Evaluation(
            design=design,
            values=values + sizes * laplace_log_likelihood(0, 1, scale, design.tau),
            row_slopes=posterior.slopes / scale,
            cov_factor_scores=posterior.cov_factor_scores() / scale,
            scale_scores=losses - sizes,
            n_unconverged=int(not converged),
        )

    def information(self, parameters: MixedParameters) -> Floats:
        """That of the Gaussian model which the sites make, with a floor for a rare column."""
        design, posterior = self.design, self.propagate(parameters, precise=False)[0]
        in_beta = posterior.information(design.X)
        in_beta += (
            np.eye(len(in_beta))
            * 0.1
            * design.tau
            * (1 - design.tau)
            / (1 + (parameters.cov_factor**2).sum() / parameters.scale**2)
        )
        in_location = block_diag(in_beta, posterior.theta_information()) / parameters.scale**2
        return np.asarray(block_diag(in_location, _SCALE_INFORMATION * design.blocks.total_weight))

    def posterior_means(self, parameters: MixedParameters) -> list[Floats]:
        return self.propagate(parameters)[0].of_levels.means

    def left_out_residuals(self, parameters: MixedParameters) -> Floats:
        return parameters.scale * self.propagate(parameters, precise=False)[0].left_out
