"""Integration on grids: fixed for all groups, or centred on each group's posterior."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lqreg._core import quadrature, schedule
from lqreg._core.records import GridTotal
from lqreg._effects.design import MixedParameters
from lqreg._effects.parameter_vector import ParameterVector
from lqreg._typing import Floats
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._likelihood.expectation_propagation import ExpectationPropagation
from lqreg.mixed._likelihood.interface import Evaluation, MarginalLikelihood
from lqreg.mixed._likelihood.rules import Rule, build_rule

_CELLS_PER_TASK = 50_000  # rows times nodes
# A centred rule corrects EP by a few hundredths. A sum this far off, in logs, is cancellation.
_IMPLAUSIBLE = 1.0
_VECTOR_WIDTH = 8  # the kernel takes the nodes this many at a time
_LEAST_SLICE = 24  # nodes; in shorter ones, the padding costs more than shifting saves
_DIAGONAL = ("identity", "diagonal")  # the structures whose root is diagonal
_LOG_OF_NO_WEIGHT = -1e300  # finite, so that the kernel's differences are not NaN


class _KernelRule(NamedTuple):
    """A rule, laid out for the kernel. Sparse rules have negative weights, so signs are apart."""

    nodes: Floats
    log_weights: Floats
    signs: Floats
    n_slices: int


def _laid_out(rule: Rule, n_slices: int) -> _KernelRule:
    """Each slice is filled to a whole number of vectors, with nodes of no weight."""
    n_spare = -(len(rule.weights) // n_slices) % _VECTOR_WIDTH

    def filled(values: Floats, filling: float) -> Floats:
        slices = values.reshape(-1, len(rule.weights) // n_slices)
        padded = np.pad(slices, [(0, 0), (0, n_spare)], constant_values=filling)
        return np.ascontiguousarray(padded.reshape(*values.shape[:-1], -1))

    return _KernelRule(
        nodes=filled(rule.nodes, 0),
        log_weights=filled(np.log(np.abs(rule.weights)), _LOG_OF_NO_WEIGHT),
        signs=filled(np.sign(rule.weights), 0),
        n_slices=n_slices,
    )


@lru_cache(maxsize=4)
def _fixed_rule(q: int, nK: int, laplace: bool) -> _KernelRule:
    """The product rule, with a slice for each node of the first effect if those are long."""
    rule = build_rule("product", q, nK, laplace)
    if q == 1:  # the kernel takes the nodes in rising order
        order = np.argsort(rule.nodes[0])
        rule = Rule(rule.nodes[:, order], rule.weights[order])
    n_on_line = len(build_rule("product", 1, nK, laplace).weights)
    is_whole = len(rule.weights) == n_on_line**q  # it lacks the nodes whose weights underflow
    has_long_slices = n_on_line ** (q - 1) >= _LEAST_SLICE
    return _laid_out(rule, n_on_line if is_whole and has_long_slices else 1)


def _kernel(design: LikelihoodDesign, rule: _KernelRule) -> quadrature.Grid:
    blocks = design.blocks
    tasks = schedule.task_bounds(blocks.offsets, _CELLS_PER_TASK // len(rule.signs))
    return quadrature.Grid(
        design.X,
        design.y,
        design.Z,
        blocks.weights,
        blocks.group_weights,
        blocks.offsets,
        tasks,
        design.tau,
        design.laplace,
        rule.nodes,
        rule.log_weights,
        rule.signs,
        rule.n_slices,
        design.n_threads,
    )


class _SymmetricRoot:
    """The L R whose image M L R in the user's coordinates is symmetric, where R is a rotation."""

    def __init__(self, L: Floats, M: Floats) -> None:
        # If M L = U S V', the symmetric root U S U' is M L times R = V U'.
        self.L = L
        self.M = M
        self.U, self.S, self.Vt = np.linalg.svd(M @ L)
        self.R = self.Vt.T @ self.U.T
        self.root = L @ self.R

    def in_cov_factor(self, G: Floats) -> Floats:
        """From derivatives G in L R to those in L, which are G R' + M' U K V'.

        The second part is there as R moves with L: K solves S K + K S = A' - A, with A = V' L' G U.
        """
        A = self.Vt @ self.L.T @ G @ self.U
        pair_sums = self.S[:, None] + self.S
        K = (A.swapaxes(-1, -2) - A) / np.where(pair_sums > 0, pair_sums, np.inf)
        through_rotation = self.M.T @ self.U @ K @ self.Vt
        return np.asarray(G @ self.R.T + through_rotation)


class ProductGrid(MarginalLikelihood):
    """The published rule: Σₖ wₖ p(y | u = Ψ^½ vₖ), with the symmetric root in the user's units.

    See Geraci (2014, section 3.2). The sum depends on which root of Ψ it is given.
    """

    has_total = True

    def __init__(self, design: LikelihoodDesign, nK: int) -> None:
        super().__init__(design)
        rule = _fixed_rule(design.n_effects, nK, design.laplace)
        self.n_fixed_nodes = len(rule.signs)
        self._kernel = _kernel(design, rule)
        self._vector = ParameterVector(len(design.X), design.term.structure)
        self._has_one_effect = design.n_effects == 1
        # A diagonal root is the symmetric one but for signs, which do not change a symmetric rule.
        self._is_diagonal = self._has_one_effect or design.term.structure.name in _DIAGONAL

    def evaluate(self, parameters: MixedParameters, *, precise: bool = True) -> Evaluation:
        beta, cov_factor, scale = parameters
        if self._is_diagonal:
            integral = self._kernel.by_group(beta, np.ascontiguousarray(cov_factor), scale)
            cov_factor_scores = integral.cov_factor_scores
        else:
            symmetric = _SymmetricRoot(cov_factor, self.design.term.z_map)
            integral = self._kernel.by_group(beta, symmetric.root, scale)
            cov_factor_scores = symmetric.in_cov_factor(integral.cov_factor_scores)
        return Evaluation(
            design=self.design,
            values=integral.values,
            row_slopes=integral.row_slopes,
            cov_factor_scores=cov_factor_scores.reshape(len(integral.values), -1),
            scale_scores=integral.scale_scores,
        )

    def total(self, x: Floats) -> GridTotal:
        if self._has_one_effect:  # θ is L
            return self._kernel.total(x)
        vector = self._vector
        cov_factor = vector.structure.cov_factor(x[vector.theta])
        symmetric = None
        root = cov_factor
        if not self._is_diagonal:
            symmetric = _SymmetricRoot(cov_factor, self.design.term.z_map)
            root = symmetric.root
        point = np.concatenate([x[vector.beta], root.ravel(), x[-1:]])
        value, gradient = self._kernel.total(point)

        # The chain rule leads from the root to L, and then from L = Σ θₖ Bₖ to θ.
        in_cov_factor = gradient[vector.beta.stop : -1]
        if symmetric is not None:
            in_cov_factor = symmetric.in_cov_factor(in_cov_factor.reshape(root.shape)).ravel()
        in_theta = vector.structure.basis @ in_cov_factor
        return GridTotal(value, np.concatenate([gradient[vector.beta], in_theta, gradient[-1:]]))


class CentredGrid(MarginalLikelihood):
    """A rule at v = m + R vₖ, where m and C = R R' are each group's posterior mean and covariance.

    Those come from EP, and move with the parameters. So the derivatives here are EP's own.
    """

    has_gradient = False

    def __init__(self, design: LikelihoodDesign, name: str, nK: int) -> None:
        super().__init__(design)
        rule = _laid_out(build_rule(name, design.n_effects, nK, design.laplace), n_slices=1)
        # Divide out the normal density that the weights were made for.
        log_densities = -(rule.nodes**2 + math.log(2 * math.pi)).sum(axis=0) / 2
        self._kernel = _kernel(design, rule._replace(log_weights=rule.log_weights - log_densities))
        self._has_negative_weights = rule.signs.min() < 0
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
        beta, cov_factor, scale = parameters
        cov_factor = np.ascontiguousarray(cov_factor)
        values = self._kernel.centred(beta, cov_factor, scale, posterior.means, roots)
        values = values + log_jacobians

        # EP's own value stands in where the sum is lost, or where negative weights have cancelled.
        failed = np.isnan(values)
        if self._has_negative_weights:
            failed |= np.abs(values - approximate.values) > _IMPLAUSIBLE
        values = np.where(failed, approximate.values, values)
        return replace(approximate, values=values, n_replaced=int(failed.sum()))
