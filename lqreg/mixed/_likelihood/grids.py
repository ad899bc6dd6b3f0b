"""Integration on grids: fixed for all groups, or centred on each group's posterior."""

import math
from dataclasses import replace

import numpy as np

from lqreg._core import quadrature, schedule
from lqreg._core.records import GridIntegral
from lqreg._effects.design import MixedParameters
from lqreg._typing import Floats
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._likelihood.expectation_propagation import ExpectationPropagation
from lqreg.mixed._likelihood.interface import Evaluation, MarginalLikelihood
from lqreg.mixed._likelihood.rules import build_rule

_CELLS_PER_TASK = 50_000  # rows times nodes
# A centred rule corrects EP by a few hundredths. A sum this far off, in logs, is cancellation.
_IMPLAUSIBLE = 1.0
_VECTOR_WIDTH = 8  # the kernel takes the nodes this many at a time
_LOG_OF_NO_WEIGHT = -1e300  # finite, so that the kernel's differences are not NaN


class _Grid(MarginalLikelihood):
    """A rule, laid out for the kernel. Sparse rules have negative weights, so signs are apart."""

    def __init__(self, design: LikelihoodDesign, name: str, nK: int) -> None:
        super().__init__(design)
        rule = build_rule(name, design.n_effects, nK, design.laplace)

        # Nodes of no weight fill the last vector.
        padding = (0, -len(rule.weights) % _VECTOR_WIDTH)
        log_weights = np.log(np.abs(rule.weights))
        self._nodes = np.ascontiguousarray(np.pad(rule.nodes, [(0, 0), padding]))
        self._log_weights = np.pad(log_weights, padding, constant_values=_LOG_OF_NO_WEIGHT)
        self._signs = np.pad(np.sign(rule.weights), padding)

        task_rows = _CELLS_PER_TASK // len(self._signs)
        self._tasks = schedule.task_bounds(design.blocks.offsets, task_rows)

    def _integrate(
        self,
        parameters: MixedParameters,
        centers: Floats | None = None,
        roots: Floats | None = None,
    ) -> GridIntegral:
        """The sum over the nodes vₖ, or over ``center + root @ vₖ`` for each group."""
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
            integral = self._integrate(parameters)
        else:
            integral = self._integrate_with_symmetric_root(parameters)
        return Evaluation(
            design=self.design,
            values=integral.values,
            row_slopes=integral.row_slopes,
            cov_factor_scores=integral.cov_factor_scores.reshape(len(integral.values), -1),
            scale_scores=integral.scale_scores,
        )

    def _integrate_with_symmetric_root(self, parameters: MixedParameters) -> GridIntegral:
        L = parameters.cov_factor
        M = self.design.term.z_map  # M L is the root in the user's coordinates

        # If M L = U S V', the symmetric root U S U' is M L times the rotation R = V U'.
        U, S, Vt = np.linalg.svd(M @ L)
        R = Vt.T @ U.T
        integral = self._integrate(parameters._replace(cov_factor=L @ R))

        # With G a group's score in L R, that in L is G R' + M' U K V'. The second part is there as
        # R moves with L: K solves S K + K S = A' - A, where A = V' L' G U.
        G = integral.cov_factor_scores
        A = Vt @ L.T @ G @ U
        pair_sums = S[:, None] + S
        K = (A.swapaxes(1, 2) - A) / np.where(pair_sums > 0, pair_sums, np.inf)
        through_rotation = M.T @ U @ K @ Vt
        return integral._replace(cov_factor_scores=G @ R.T + through_rotation)


class CentredGrid(_Grid):
    """A rule at v = m + R vₖ, where m and C = R R' are each group's posterior mean and covariance.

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
        posterior = self._approximation.posterior(parameters)
        try:
            roots = np.linalg.cholesky(posterior.covs)
        except np.linalg.LinAlgError:
            return replace(approximate, n_replaced=len(posterior.means))

        # The change of variable has the Jacobian |R|, the product of a triangle's diagonal.
        log_jacobians = np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        values = self._integrate(parameters, posterior.means, roots).values + log_jacobians

        # EP's own value stands in where the sum is lost, or where negative weights have cancelled.
        failed = np.isnan(values)
        if self._signs.min() < 0:
            failed |= np.abs(values - approximate.values) > _IMPLAUSIBLE
        values = np.where(failed, approximate.values, values)
        return replace(approximate, values=values, n_replaced=int(failed.sum()))
