"""The log-likelihood as a function of one vector: beta, the structure's parameters, log sigma."""

import math

import numpy as np

from lqreg._typing import Floats
from lqreg.mixed.covariance import Structure
from lqreg.mixed.design import Parameters
from lqreg.mixed.grids import CentredGrid
from lqreg.mixed.integrals import Evaluation, ExactIntegral, Integral
from lqreg.mixed.optimisers import positive_inverse

_DIFFERENCE_STEP = 1e-6  # in units of sigma
_PATIENCE = 12


class Objective:
    """One search's view of an integral. It counts the evaluations at which EP did not settle."""

    def __init__(self, integral: Integral, structure: Structure) -> None:
        self.integral = integral
        self.structure = structure
        self.n_coefs = len(integral.design.X)
        self._n_unsettled = 0

    def pack(self, parameters: Parameters) -> Floats:
        theta = self.structure.parameters(parameters.factor)
        return np.concatenate([parameters.beta, theta, [math.log(parameters.scale)]])

    def unpack(self, x: Floats) -> Parameters:
        factor = self.structure.factor(x[self.n_coefs : -1])
        return Parameters(x[: self.n_coefs], factor, float(np.exp(x[-1])))

    def _chain(self, derivatives: Floats) -> Floats:
        """From derivatives in the factor's entries to those in the structure's parameters."""
        p = self.n_coefs
        in_theta = derivatives[..., p:-1] @ self.structure.basis.T
        return np.concatenate([derivatives[..., :p], in_theta, derivatives[..., -1:]], axis=-1)

    @property
    def exhausted(self) -> bool:
        """Whether EP has failed to settle so often that a search should stop."""
        return self._n_unsettled >= _PATIENCE

    def _evaluate(self, x: Floats, precise: bool) -> Evaluation:
        evaluation = self.integral.evaluate(self.unpack(x), precise=precise)
        self._n_unsettled += evaluation.n_unsettled > 0
        return evaluation

    def value(self, x: Floats) -> float:
        return np.nan if self.exhausted else self._evaluate(x, precise=True).value

    def __call__(self, x: Floats, *, precise: bool = False) -> tuple[float, Floats]:
        """The value and the gradient."""
        if self.exhausted:
            return np.nan, np.zeros(len(x))
        evaluation = self._evaluate(x, precise)
        if not isinstance(self.integral, CentredGrid):
            return evaluation.value, self._chain(evaluation.gradient())
        # These nodes move with the parameters, through the fixed point of EP. Holding them still
        # would give the gradient of another function, so take differences.
        sizes = _DIFFERENCE_STEP * np.r_[np.full(len(x) - 1, np.exp(x[-1])), 1]
        rises = [self.value(x + step) - evaluation.value for step in np.diag(sizes)]
        return evaluation.value, np.array(rises) / sizes

    def scores(self, x: Floats, *, precise: bool = True) -> Floats:
        """Each group's gradient, without its weight."""
        return self._chain(self.integral.evaluate(self.unpack(x), precise=precise).scores())

    def hessian(self, x: Floats) -> Floats:
        if isinstance(self.integral, ExactIntegral):
            _, gradient, hessian, _ = self.integral.newton_terms(self.unpack(x))
            hessian[-2, -2] -= gradient[-2]  # from log psi to psi
            scales = np.r_[np.ones(self.n_coefs), x[-2], 1]
            return np.asarray(hessian / scales / scales[:, None])
        sizes = 1e-2 * np.sqrt(self.metric(x).diagonal())
        changes = [
            self(x + step, precise=True)[1] - self(x - step, precise=True)[1]
            for step in np.diag(sizes)
        ]
        hessian = np.array(changes) / (2 * sizes[:, None])
        return np.asarray((hessian + hessian.T) / 2)

    def metric(self, x: Floats) -> Floats:
        """A guess at the inverse of minus the Hessian: from the spread of the groups' scores.

        With few groups for the parameters, it leans on the diagonal.
        """
        grouping = self.integral.design.grouping
        scores = np.nan_to_num(self.scores(x, precise=False), nan=0, posinf=0, neginf=0)
        weighted = (
            scores if grouping.group_weights is None else scores * grouping.group_weights[:, None]
        )
        mean = grouping.total(scores) / grouping.total_group_weight
        information = weighted.T @ scores - (grouping.total_group_weight - 1) * np.outer(mean, mean)
        # A coefficient that one group decides has no spread; the floor is one group's information.
        (_, factor, scale), tau = self.unpack(x), self.integral.design.tau
        spread = float((factor**2).sum()) + scale**2 / (tau * (1 - tau))
        floor = np.r_[np.full(len(x) - 1, 0.1 / spread), 0.1]
        ridge = information.diagonal() * len(x) / grouping.n_groups + floor
        return positive_inverse(information + np.diag(ridge))
