"""Integration on grids: fixed for all groups, or centred on each group's posterior."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqreg._core import quadrature
from lqreg._typing import Floats
from lqreg.mixed.design import Design, Parameters
from lqreg.mixed.integrals import Evaluation, ExactIntegral, Integral, Propagation, default_integral
from lqreg.mixed.rules import build_rule

GRID_DEFAULT_NK = {"product": 7, "adaptive": 11, "sparse": 5, "nested": 5}
_CELLS_PER_TASK = 50_000  # rows times nodes
# A centred rule corrects EP by a few hundredths. A sum this far off, in logs, is cancellation.
_IMPLAUSIBLE = 1.0


class Method(NamedTuple):
    """A way to integrate, with "auto" resolved."""

    name: str
    nK: int | None

    def integral(self, design: Design) -> Integral:
        if self.nK is None:
            return ExactIntegral(design) if self.name == "exact" else Propagation(design)
        return (ProductGrid if self.name == "product" else CentredGrid)(design, self.name, self.nK)

    def evaluate(self, design: Design, parameters: Parameters) -> Evaluation:
        """One evaluation. Without any variance there is no integral for a grid to get wrong."""
        integral = self.integral(design) if parameters.factor.any() else default_integral(design)
        return integral.evaluate(parameters)


class _Grid(Integral):
    def __init__(self, design: Design, name: str, nK: int) -> None:
        super().__init__(design)
        nodes, weights = build_rule(name, design.n_effects, nK, design.laplace)
        padding = -len(weights) % 8  # whole vectors
        self._nodes = np.ascontiguousarray(np.pad(nodes, [(0, 0), (0, padding)]))
        self._log_weights = np.pad(np.log(np.abs(weights)), (0, padding), constant_values=-1e300)
        self._signs = np.pad(np.sign(weights), (0, padding))
        self._tasks = design.grouping.tasks(_CELLS_PER_TASK // len(self._signs))

    @property
    def n_nodes(self) -> int:
        return len(self._signs)

    def _integrate(
        self, parameters: Parameters, centers: Floats | None = None, spreads: Floats | None = None
    ) -> tuple[Floats, Floats, Floats, Floats]:
        design = self.design
        return quadrature.integrate(
            design.residuals(parameters.beta),
            design.Z,
            design.grouping.weights,
            design.grouping.offsets,
            self._tasks,
            np.ascontiguousarray(parameters.factor),
            parameters.scale,
            design.tau,
            self._nodes,
            self._log_weights,
            self._signs,
            centers,
            spreads,
            design.laplace,
            design.n_threads,
        )


class ProductGrid(_Grid):
    """The published rule: nodes times the symmetric root of the covariance, in the user's units."""

    def evaluate(self, parameters: Parameters, *, precise: bool = True) -> Evaluation:
        if self.design.n_effects == 1:  # the rule is symmetric, so the factor's sign is no matter
            values, slopes, scores, scale_scores = self._integrate(parameters)
            return Evaluation(self.design, values, scores[:, 0], scale_scores, slopes)
        # If the user's factor is U S V', the root U S U' is that factor times the rotation V U'.
        factor = parameters.factor
        left, singular, right = np.linalg.svd(self.design.z_map @ factor)
        rotation = right.T @ left.T
        values, slopes, scores, scale_scores = self._integrate(
            parameters._replace(factor=factor @ rotation)
        )
        # The rotation turns with the factor, by a skew matrix that a Sylvester equation gives.
        turning = right @ factor.T @ scores @ left
        sums = singular[:, None] + singular
        skew = (turning.swapaxes(1, 2) - turning) / np.where(sums > 0, sums, np.inf)
        scores = scores @ rotation.T + self.design.z_map.T @ left @ skew @ right
        return Evaluation(
            self.design, values, scores.reshape(len(values), -1), scale_scores, slopes
        )


class CentredGrid(_Grid):
    """A rule that is moved to each group's posterior, as expectation propagation finds it."""

    def __init__(self, design: Design, name: str, nK: int) -> None:
        super().__init__(design, name, nK)
        # Divide out the normal density that the weights were made for.
        self._log_weights += (self._nodes**2 + math.log(2 * math.pi)).sum(axis=0) / 2
        self._propagation = Propagation(design)

    def evaluate(self, parameters: Parameters, *, precise: bool = True) -> Evaluation:
        """The rule's values, with the derivatives of EP: see ``Objective``."""
        approximate = self._propagation.evaluate(parameters)
        means, covs, _, _ = self._propagation.posterior(parameters)
        try:
            spreads = np.linalg.cholesky(covs)
        except np.linalg.LinAlgError:
            return replace(approximate, n_replaced=len(means))
        values = self._integrate(parameters, means, spreads)[0]
        values += np.log(spreads.diagonal(axis1=1, axis2=2)).sum(axis=1)
        failed = np.isnan(values)
        if self._signs.min() < 0:
            failed |= np.abs(values - approximate.values) > _IMPLAUSIBLE
        values = np.where(failed, approximate.values, values)
        return replace(approximate, values=values, n_replaced=int(failed.sum()))
