"""The closed form for one random effect. See docs/methods/exact-integral.md."""

import numpy as np

from lqreg._core import exact_integral, records, schedule
from lqreg._effects.design import MixedParameters
from lqreg._typing import Floats
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._likelihood.expectation_propagation import ROWS_PER_TASK
from lqreg.mixed._likelihood.interface import Evaluation, LikelihoodWithPosterior, NewtonTerms

_BATCH_ROWS = 1 << 13  # so that a batch's arrays stay in the cache
_ROWS_PER_HESSIAN_ENTRY = 20  # a task has a Hessian of its own, so wide designs get fewer tasks


class ExactIntegral(LikelihoodWithPosterior):
    has_hessian = True

    def __init__(self, design: LikelihoodDesign) -> None:
        super().__init__(design)
        sizes = design.blocks.sizes
        self._order, self._batches = schedule.lane_batches(sizes, exact_integral.LANES, _BATCH_ROWS)

        # A task is a run of batches.
        batch_rows = np.add.reduceat(sizes[self._order], self._batches[:-1])
        batch_bounds = np.concatenate([[0], np.cumsum(batch_rows)])
        task_rows = ROWS_PER_TASK + _ROWS_PER_HESSIAN_ENTRY * len(design.X) ** 2
        self._tasks = schedule.task_bounds(batch_bounds, task_rows)

    def _integrate(self, parameters: MixedParameters) -> records.ExactIntegral:
        design = self.design
        blocks = design.blocks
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
        integral = self._integrate(parameters)
        p = len(parameters.beta)

        # The kernel's scores are (G_β, G_ψ, G_σ), in β, log ψ and log σ. That in ψ is G_ψ / ψ,
        # and at ψ = 0 it is zero, as G_ψ is.
        psi = parameters.cov_factor[0, 0]
        in_log_psi = integral.scores[:, p : p + 1]
        return Evaluation(
            design=self.design,
            values=integral.values,
            beta_scores=integral.scores[:, :p],
            cov_factor_scores=in_log_psi / (psi or 1),
            scale_scores=integral.scores[:, p + 1],
        )

    def newton_terms(self, parameters: MixedParameters) -> NewtonTerms:
        integral = self._integrate(parameters)
        return NewtonTerms(integral.value, integral.gradient, integral.hessian)

    def posterior_means(self, parameters: MixedParameters) -> list[Floats]:
        return [self._integrate(parameters).means[:, None]]
