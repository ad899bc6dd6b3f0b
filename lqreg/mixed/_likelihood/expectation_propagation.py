"""Expectation propagation (EP), for any number of effects of one factor.

The formulas are in docs/methods/expectation-propagation.md.
"""

import numpy as np

from lqreg._core import propagation, schedule
from lqreg._core.records import EffectsPosterior
from lqreg._effects.design import MixedParameters
from lqreg._process import cached_property
from lqreg._typing import Floats
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._likelihood.interface import Evaluation, LikelihoodWithPosterior

ROWS_PER_TASK = 4_000  # less work than this does not pay for a thread
_BATCH_ROWS = 1 << 17
_TOLERANCE = 1e-8  # on a sweep's change, in posterior standard deviations
# Inside a search, sweeps stop at a share of the first one's change. On few rows, a further sweep
# costs less than the call around it, and lets the estimates repeat to more digits.
_ROUGH_REDUCTION = 0.1
_REDUCTION_ON_FEW_ROWS = 0.01
FEW_ROWS = 5_000
_WIDEST_PRIOR = 1e9  # of the scale: past it, the cavities are rounding error


class ExpectationPropagation(LikelihoodWithPosterior):
    """It keeps its sites from one evaluation to the next, and leaves them with the design."""

    def __init__(self, design: LikelihoodDesign) -> None:
        super().__init__(design)
        blocks = design.blocks
        self._kernel = _group_kernel(design)
        has_few_rows = blocks.n_rows < FEW_ROWS
        self._rough_reduction = _REDUCTION_ON_FEW_ROWS if has_few_rows else _ROUGH_REDUCTION

        if design.last_sites:
            self._sites = design.last_sites[0].copy()
        else:
            # Each row has a site, and so has each Laplace effect. The kernel starts those of NaN.
            n_prior_sites = blocks.n_groups * design.n_effects if design.laplace else 0
            self._sites = np.full((blocks.n_rows + n_prior_sites, 2), np.nan)

    def evaluate(self, parameters: MixedParameters, *, precise: bool = True) -> Evaluation:
        design = self.design
        beta, cov_factor, scale = parameters
        reduction = 0 if precise else self._rough_reduction
        result = self._kernel.propagate(
            design.residuals(beta),
            np.ascontiguousarray(cov_factor),
            scale,
            self._sites,
            _TOLERANCE,
            reduction,
        )

        n_unconverged = result.n_unconverged
        # A search's evaluations are tested too, since its last may be the fit's.
        largest_loadings = self._largest_z @ np.abs(cov_factor)  # a bound on each a = z L
        if largest_loadings.max() > _WIDEST_PRIOR * scale:
            n_unconverged = design.blocks.n_groups

        # Only sites that converged are a start for others.
        design.last_sites[:] = [] if n_unconverged else [self._sites]
        design.settled_at.clear()
        return Evaluation(
            design=design,
            values=result.values,
            row_slopes=result.row_slopes,
            cov_factor_scores=result.cov_factor_scores.reshape(len(result.values), -1),
            scale_scores=result.scale_scores,
            n_unconverged=n_unconverged,
        )

    @cached_property
    def _largest_z(self) -> Floats:
        return np.asarray(np.abs(self.design.Z).max(axis=1))

    def posterior(
        self, parameters: MixedParameters, *, leave_out: bool = False
    ) -> EffectsPosterior:
        """Each group's N(m, C), under the sites of the point that was evaluated last."""
        return self._kernel.summarise(
            self.design.residuals(parameters.beta),
            np.ascontiguousarray(parameters.cov_factor),
            parameters.scale,
            self._sites,
            leave_out,
        )

    def posterior_means(self, parameters: MixedParameters) -> list[Floats]:
        self.evaluate(parameters)
        return [self.posterior(parameters).means]


def _group_kernel(design: LikelihoodDesign) -> propagation.Groups:
    blocks = design.blocks
    order, batches = schedule.lane_batches(blocks.sizes, propagation.LANES, _BATCH_ROWS)
    n_threads = design.n_threads if blocks.n_rows * design.n_effects > ROWS_PER_TASK else 1
    return propagation.Groups(
        design.Z,
        blocks.weights,
        blocks.offsets,
        order,
        batches,
        design.tau,
        design.laplace,
        n_threads,
    )
