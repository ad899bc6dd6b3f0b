"""Expectation propagation for several grouping factors.

A sweep finds the Gaussian posterior under all the sites, and then moves them all at once, with
damping. See "Several factors" in docs/methods/expectation-propagation.md.

All work is in units of σ, in which a row's rate λ is its weight.
"""

from typing import NamedTuple

import numpy as np

from lqreg._core import sites as kernel
from lqreg._core.propagation import ABOVE_PERFECT
from lqreg._design.linalg import block_diagonal
from lqreg._effects.design import MixedParameters
from lqreg._effects.posterior.factors import FactorPosterior
from lqreg._loss import laplace_log_likelihood, laplace_mean, laplace_std
from lqreg._typing import Floats
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._likelihood.interface import Evaluation, LikelihoodWithPosterior

_DAMPING = 0.8  # δ at the start, and at most
_LEAST_DAMPING = 0.1
_DAMPING_FALL = 0.7  # when the move grows
_DAMPING_RISE = 1.05  # when it does not
_SWEEPS_TO_SETTLE = 4  # in which the move may grow without that being an oscillation
_TOLERANCE = 1e-12  # on the rows' mean squared move, in posterior standard deviations
_UNCONVERGED = 1e-7  # on the same
_ROUGH_REDUCTION = 0.01  # inside a search, sweeps stop at this share of the first one's change
_LARGE_CHANGE = 1e-3  # a first change counts as no more, so that a cold start does not stop early
_MOST_SWEEPS = 200
_SCALE_INFORMATION = 0.7  # of a row, on log σ; it is 1 where the effects are known
_LEAST_INFORMATION = 0.1  # of one row's, on each coefficient


class FixedPoint(NamedTuple):
    """Where the sweeps ended, in units of σ."""

    posterior: FactorPosterior
    sites: Floats  # that give this posterior: the rows' precisions p, and their shifts h
    converged: bool


class FactorPropagation(LikelihoodWithPosterior):
    """Its sites are kept with the design, in units of σ, so that they outlast a search."""

    def __init__(self, design: LikelihoodDesign) -> None:
        super().__init__(design)
        weights = design.blocks.weights
        self._weights = np.ones(len(design.y)) if weights is None else weights

    def _first_sites(self) -> Floats:
        """Where EP last ended, or else the sites of normal errors with the same two moments."""
        if self.design.last_sites:
            return self.design.last_sites[0]
        precisions = self._weights / laplace_std(1.0, self.design.tau) ** 2
        shifts = -laplace_mean(1.0, self.design.tau) * precisions
        return np.array([precisions, shifts])

    def propagate(self, parameters: MixedParameters, *, precise: bool = True) -> FixedPoint:
        """Sweep until the sites stand still."""
        design = self.design
        residuals = design.residuals(parameters.beta) / parameters.scale
        cov_factor = parameters.cov_factor / parameters.scale

        next_sites = self._first_sites()
        damping = _DAMPING
        tol = _TOLERANCE
        last_change = np.inf
        last_solution = None  # conjugate gradients start from it
        for sweep in range(_MOST_SWEEPS):
            # Every row's ē and s² under the sites, and then the sites' step toward (p*, h*).
            sites = next_sites
            precisions, shifts = sites
            posterior = FactorPosterior(
                design, residuals, precisions, cov_factor, shifts, last_solution
            )
            update = kernel.update(
                posterior.errors,
                posterior.system.variances,
                self._weights,
                sites,
                design.tau,
                damping,
                design.n_threads,
            )
            next_sites = update.sites
            last_solution = posterior.solution

            change = update.change / len(residuals)
            if sweep == 0 and not precise:
                tol = max(tol, _ROUGH_REDUCTION * min(change, _LARGE_CHANGE))
            if not change > tol:  # NaN ends the sweeps too
                break
            if sweep >= _SWEEPS_TO_SETTLE:
                damping = _adapted(damping, move_grew=change > last_change)
            last_change = change

        converged = bool(change <= max(tol, _UNCONVERGED))
        design.last_sites[:] = [next_sites] if converged else []
        return FixedPoint(posterior, sites, converged)

    def evaluate(self, parameters: MixedParameters, *, precise: bool = True) -> Evaluation:
        design = self.design
        scale = parameters.scale
        fixed_point = self.propagate(parameters, precise=precise)
        posterior = fixed_point.posterior

        # Each row's log T + (v g² - log(1 - p s²)) / 2, and its E[λ ρ(e)], summed within blocks.
        by_row = kernel.score(
            posterior.errors,
            posterior.system.variances,
            self._weights,
            fixed_point.sites,
            design.tau,
            design.n_threads,
        )
        site_terms, expected_losses = design.blocks.sum_rows(by_row)
        total_weights = design.blocks.sum_rows(self._weights)  # W

        # log L = W log(τ (1 - τ) / σ) + (log |C| - m'm) / 2 + the rows' terms. The first part is a
        # perfect fit's, which none exceeds; a search must not be drawn to a value that does.
        perfect = total_weights * laplace_log_likelihood(0, 1, scale, design.tau)
        over_perfect = site_terms - (posterior.log_dets() + posterior.squares()) / 2
        over_perfect[~(over_perfect < ABOVE_PERFECT)] = np.nan
        return Evaluation(
            design=design,
            values=over_perfect + perfect,
            row_slopes=posterior.slopes / scale,
            cov_factor_scores=posterior.cov_factor_scores() / scale,
            scale_scores=expected_losses - total_weights,
            n_unconverged=int(not fixed_point.converged),
        )

    def information(self, parameters: MixedParameters) -> Floats:
        """That of the Gaussian model which the sites make, with a floor for a rare column."""
        design = self.design
        tau = design.tau
        posterior = self.propagate(parameters, precise=False).posterior

        # A row's information is τ (1 - τ) if its effects are known, and falls with their variance.
        effects_variance = (parameters.cov_factor**2).sum() / parameters.scale**2
        floor = _LEAST_INFORMATION * tau * (1 - tau) / (1 + effects_variance)
        in_beta = posterior.information(design.X) + floor * np.eye(len(design.X))

        in_location = block_diagonal(in_beta, posterior.theta_information()) / parameters.scale**2
        in_log_scale = _SCALE_INFORMATION * design.blocks.total_weight
        return block_diagonal(in_location, in_log_scale)

    def posterior_means(self, parameters: MixedParameters) -> list[Floats]:
        return self.propagate(parameters).posterior.of_levels.means

    def left_out_residuals(self, parameters: MixedParameters) -> Floats:
        """Roughly, each row's residual from the posterior mean given the other rows."""
        cavity_means = self.propagate(parameters, precise=False).posterior.left_out
        return parameters.scale * cavity_means


def _adapted(damping: float, *, move_grew: bool) -> float:
    """Take shorter steps when the sites oscillate, and slowly go back when they do not."""
    if move_grew:
        return max(_DAMPING_FALL * damping, _LEAST_DAMPING)
    return min(_DAMPING_RISE * damping, _DAMPING)
