"""Expectation propagation (EP), for any number of effects. See _core/propagation.pyx."""

from typing import NamedTuple

import numpy as np

from lqreg._core import propagation, schedule
from lqreg._effects.design import MixedParameters
from lqreg._loss import laplace_log_likelihood
from lqreg._typing import Floats
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._likelihood.interface import Evaluation, LikelihoodWithPosterior

ROWS_PER_TASK = 4_000  # less work than this does not pay for a thread
_BATCH_ROWS = 1 << 17
_TOLERANCE = 1e-8  # on a sweep's change, in posterior standard deviations
_ROUGH_REDUCTION = 0.01  # inside a search, sweeps stop at this share of the first one's change
_WIDEST_PRIOR = 1e9  # of the scale: past it, the cavities are rounding error


class GaussianPosterior(NamedTuple):
    """Of each group's v."""

    means: Floats
    covs: Floats
    left_out: Floats  # each row's residual, with the effects of its group's other rows
    left_out_variances: Floats  # of those effects, at that row


class ExpectationPropagation(LikelihoodWithPosterior):
    """It keeps its sites from one evaluation to the next, and leaves them with the design."""

    def __init__(self, design: LikelihoodDesign) -> None:
        super().__init__(design)
        self._kernel, blocks = _group_kernel(design), design.blocks
        self._group_sizes = (
            blocks.sizes if blocks.weights is None else blocks.sum_rows(blocks.weights)
        )
        n_sites = blocks.n_rows + design.laplace * blocks.n_groups * design.n_effects
        self._sites = (
            design.last_sites[0].copy() if design.last_sites else np.full((n_sites, 2), np.nan)
        )

    def _arguments(self, parameters: MixedParameters) -> tuple[Floats, Floats, float, Floats]:
        beta, cov_factor, scale = parameters
        return self.design.residuals(beta), np.ascontiguousarray(cov_factor), scale, self._sites

    def evaluate(self, parameters: MixedParameters, *, precise: bool = True) -> Evaluation:
        _, cov_factor, scale = parameters
        values, slopes, cov_factor_scores, scale_scores, unconverged = self._kernel.propagate(
            *self._arguments(parameters), _TOLERANCE, 0 if precise else _ROUGH_REDUCTION
        )
        # No likelihood exceeds a perfect fit's; a search must not be drawn to a value that does.
        perfect = self._group_sizes * laplace_log_likelihood(0, 1, scale, self.design.tau)
        impossible = ~(values < perfect + 1)
        values[impossible], unconverged[impossible] = np.nan, True
        if precise and np.abs(cov_factor.T @ self.design.Z).max() > _WIDEST_PRIOR * scale:
            unconverged[:] = True
        self.design.last_sites[:] = [] if unconverged.any() else [self._sites]
        return Evaluation(
            design=self.design,
            values=values,
            row_slopes=slopes,
            cov_factor_scores=cov_factor_scores.reshape(len(values), -1),
            scale_scores=scale_scores,
            n_unconverged=int(np.count_nonzero(unconverged)),
        )

    def posterior(
        self, parameters: MixedParameters, *, leave_out: bool = False
    ) -> GaussianPosterior:
        """The posterior at the point that was evaluated last."""
        return GaussianPosterior(*self._kernel.summarise(*self._arguments(parameters), leave_out))

    def posterior_means(self, parameters: MixedParameters) -> list[Floats]:
        self.evaluate(parameters)
        return [self.posterior(parameters).means]

    def left_out_residuals(self, parameters: MixedParameters) -> Floats:
        """The cavities stand in for refitting each group without each row."""
        self.evaluate(parameters, precise=False)
        return self.posterior(parameters, leave_out=True).left_out


def _group_kernel(design: LikelihoodDesign) -> propagation.Groups:
    blocks, laplace = design.blocks, design.laplace
    order, batches = schedule.lane_batches(blocks.sizes, propagation.LANES, _BATCH_ROWS)
    n_threads = design.n_threads if blocks.n_rows * design.n_effects > ROWS_PER_TASK else 1
    return propagation.Groups(
        design.Z, blocks.weights, blocks.offsets, order, batches, design.tau, laplace, n_threads
    )
