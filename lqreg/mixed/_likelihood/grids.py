"""Integration on grids: fixed for all groups, or centred on each group's posterior."""

import math
from dataclasses import replace

import numpy as np

from lqreg._core import quadrature, schedule
from lqreg._effects.design import MixedParameters
from lqreg._typing import Floats
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._likelihood.expectation_propagation import ExpectationPropagation
from lqreg.mixed._likelihood.interface import Evaluation, MarginalLikelihood
from lqreg.mixed._likelihood.rules import build_rule

_CELLS_PER_TASK = 50_000  # rows times nodes
# A centred rule corrects EP by a few hundredths. A sum this far off, in logs, is cancellation.
_IMPLAUSIBLE = 1.0


class _Grid(MarginalLikelihood):
    def __init__(self, design: LikelihoodDesign, name: str, nK: int) -> None:
        super().__init__(design)
        nodes, weights = build_rule(name, design.n_effects, nK, design.laplace)
        padding = -len(weights) % 8  # whole vectors
        self._nodes = np.ascontiguousarray(np.pad(nodes, [(0, 0), (0, padding)]))
        self._log_weights = np.pad(np.log(np.abs(weights)), (0, padding), constant_values=-1e300)
        self._signs = np.pad(np.sign(weights), (0, padding))
        self._tasks = schedule.task_bounds(
            design.blocks.offsets, _CELLS_PER_TASK // len(self._signs)
        )

    def _integrate(
        self,
        parameters: MixedParameters,
        centers: Floats | None = None,
        roots: Floats | None = None,
    ) -> tuple[Floats, Floats, Floats, Floats]:
        design = self.design
        return quadrature.integrate(
            design.residuals(parameters.beta),
            design.Z,
            design.blocks.weights,
            design.blocks.offsets,
            self._tasks,
            np.ascontiguousarray(parameters.cov_factor),
            parameters.scale,
            design.tau,
            self._nodes,
            self._log_weights,
            self._signs,
            centers,
            roots,
            design.laplace,
            design.n_threads,
        )


class ProductGrid(_Grid):
    """The published rule: Σₖ wₖ p(y | u = Ψ^½ vₖ), with the symmetric root in the user's units.

    See Geraci (2014, section 3.2). The sum depends on which root of Ψ it is given.
    """

    def __init__(self, design: LikelihoodDesign, name: str, nK: int) -> None:
        super().__init__(design, name, nK)
        self.n_fixed_nodes = len(self._signs)

    def evaluate(self, parameters: MixedParameters, *, precise: bool = True) -> Evaluation:
        if self.design.n_effects == 1:  # the rule is symmetric, so the root's sign is no matter
            values, slopes, scores, scale_scores = self._integrate(parameters)
        else:
            # If the user's L is U S V', the symmetric root U S U' is L times the rotation R = V U'.
            cov_factor, z_map = parameters.cov_factor, self.design.term.z_map
            left, singular, right = np.linalg.svd(z_map @ cov_factor)
            rotation = right.T @ left.T
            rotated = parameters._replace(cov_factor=cov_factor @ rotation)
            values, slopes, scores, scale_scores = self._integrate(rotated)
            # R moves with L. With G the score in L R, and A = V' L' G U, that adds U K V' to the
            # score in L, where K solves S K + K S = A' - A.
            turning = right @ cov_factor.T @ scores @ left
            sums = singular[:, None] + singular
            skew = (turning.swapaxes(1, 2) - turning) / np.where(sums > 0, sums, np.inf)
            scores = scores @ rotation.T + z_map.T @ left @ skew @ right
        return Evaluation(
            design=self.design,
            values=values,
            row_slopes=slopes,
            cov_factor_scores=scores.reshape(len(values), -1),
            scale_scores=scale_scores,
        )


class CentredGrid(_Grid):
    """A rule at v = m + C vₖ, where m and C C' are each group's posterior mean and covariance.

    Those come from EP, and move with the parameters. So the derivatives here are EP's own.
    """

    has_gradient = False

    def __init__(self, design: LikelihoodDesign, name: str, nK: int) -> None:
        super().__init__(design, name, nK)
        # Divide out the normal density that the weights were made for.
        self._log_weights += (self._nodes**2 + math.log(2 * math.pi)).sum(axis=0) / 2
        self._approximation = ExpectationPropagation(design)

    def evaluate(self, parameters: MixedParameters, *, precise: bool = True) -> Evaluation:
        approximate = self._approximation.evaluate(parameters)
        means, covs, _, _ = self._approximation.posterior(parameters)
        try:
            roots = np.linalg.cholesky(covs)
        except np.linalg.LinAlgError:
            return replace(approximate, n_replaced=len(means))
        values = self._integrate(parameters, means, roots)[0]
        values += np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)  # the Jacobian, log |C|
        failed = np.isnan(values)
        if self._signs.min() < 0:
            failed |= np.abs(values - approximate.values) > _IMPLAUSIBLE
        values = np.where(failed, approximate.values, values)
        return replace(approximate, values=values, n_replaced=int(failed.sum()))
