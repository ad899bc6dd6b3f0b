"""The closed form for one random effect. _core/exact_integral.pyx has the mathematics."""

import numpy as np

from lqreg._core import exact_integral, schedule
from lqreg._effects.design import MixedParameters
from lqreg._typing import Floats
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._likelihood.expectation_propagation import ROWS_PER_TASK, ExpectationPropagation
from lqreg.mixed._likelihood.interface import Evaluation, LikelihoodWithPosterior, NewtonTerms

_BATCH_ROWS = 1 << 13  # so that a batch's arrays stay in the cache


class ExactIntegral(LikelihoodWithPosterior):
    has_hessian = True

    def __init__(self, design: LikelihoodDesign) -> None:
        super().__init__(design)
        sizes = design.blocks.sizes
        self._order, self._batches = schedule.lane_batches(sizes, exact_integral.LANES, _BATCH_ROWS)
        # A task is a run of batches. It has a Hessian of its own, so wide designs get fewer.
        rows = np.add.reduceat(sizes[self._order], self._batches[:-1])
        offsets = np.concatenate([[0], np.cumsum(rows)])
        self._tasks = schedule.task_bounds(offsets, ROWS_PER_TASK + 20 * len(design.X) ** 2)

    def _integrate(self, parameters: MixedParameters) -> tuple[Floats, Floats, Floats, Floats]:
        design, blocks = self.design, self.design.blocks
        return exact_integral.integrate(
            design.X,
            design.y,
            design.Z[0],
            blocks.weights,
            blocks.group_weights,
            blocks.offsets,
            self._order,
            self._batches,
            self._tasks,
            parameters.beta,
            parameters.cov_factor[0, 0],
            parameters.scale,
            design.tau,
            design.laplace,
            design.n_threads,
        )

    def evaluate(self, parameters: MixedParameters, *, precise: bool = True) -> Evaluation:
        values, scores, _, _ = self._integrate(parameters)
        p = len(parameters.beta)
        in_beta, in_log_std, in_log_scale = scores[:, :p], scores[:, p : p + 1], scores[:, p + 1]
        return Evaluation(
            design=self.design,
            values=values,
            beta_scores=in_beta,
            cov_factor_scores=in_log_std / (parameters.cov_factor[0, 0] or 1),
            scale_scores=in_log_scale,
        )

    def newton_terms(self, parameters: MixedParameters) -> NewtonTerms:
        values, scores, _, hessian = self._integrate(parameters)
        total = self.design.blocks.total
        return NewtonTerms(float(total(values)), total(scores), hessian)

    def posterior_means(self, parameters: MixedParameters) -> list[Floats]:
        return [self._integrate(parameters)[2][:, None]]

    def left_out_residuals(self, parameters: MixedParameters) -> Floats:
        # The closed form would need an integral for each row.
        return ExpectationPropagation(self.design).left_out_residuals(parameters)
