"""The log-likelihood as a function of one vector, for solvers and sandwiches."""

import numpy as np

from lqreg._design.linalg import positive_inverse
from lqreg._effects.parameter_vector import ParameterVector
from lqreg._typing import Floats
from lqreg.mixed._likelihood.interface import Derivatives, Evaluation, MarginalLikelihood

_GRADIENT_STEP = 1e-6  # of σ, for a gradient by differences
_HESSIAN_STEP = 1e-2  # of a standard error, for a Hessian by differences of gradients
_PATIENCE = 12  # evaluations at which EP may fail to converge before a search gives up
_LEAST_INFORMATION = 0.1  # of one row's


class Objective:
    """One search's view of a likelihood. It counts the evaluations that cannot be trusted."""

    def __init__(self, likelihood: MarginalLikelihood) -> None:
        self.likelihood, self.design = likelihood, likelihood.design
        self.vector = ParameterVector(len(self.design.X), self.design.term.structure)
        self._n_unconverged = 0
        self._last: tuple[bytes, bool, Evaluation] | None = None

    @property
    def exhausted(self) -> bool:
        return self._n_unconverged >= _PATIENCE

    def _evaluate(self, x: Floats, precise: bool) -> Evaluation:
        evaluation = self._at(x, precise)
        self._n_unconverged += evaluation.n_unconverged > 0
        return evaluation

    def _at(self, x: Floats, precise: bool) -> Evaluation:
        """A search begins at the point whose scores gave its first Hessian, so that one is kept."""
        if self._last is None or self._last[:2] != (x.tobytes(), precise):
            self._last = None  # so that two are never held at once
            evaluation = self.likelihood.evaluate(self.vector.unpack(x), precise=precise)
            self._last = x.tobytes(), precise, evaluation
        return self._last[2]

    def _pack_derivatives(self, derivatives: Derivatives) -> Floats:
        """By the chain rule from the entries of L = Σ θₖ Bₖ to θ."""
        in_theta = derivatives.cov_factor @ self.vector.structure.basis.T
        in_scale = np.asarray(derivatives.log_scale)[..., None]
        return np.concatenate([derivatives.beta, in_theta, in_scale], axis=-1)

    def value(self, x: Floats) -> float:
        return np.nan if self.exhausted else self._evaluate(x, precise=True).value

    def __call__(self, x: Floats, *, precise: bool = False) -> tuple[float, Floats]:
        """The value and the gradient."""
        if self.exhausted:
            return np.nan, np.zeros(len(x))
        evaluation = self._evaluate(x, precise)
        if self.likelihood.has_gradient:
            return evaluation.value, self._pack_derivatives(evaluation.gradient())
        sizes = _GRADIENT_STEP * _filled(self.vector, np.exp(x[self.vector.log_scale]), 1)
        rises = [self.value(x + step) - evaluation.value for step in np.diag(sizes)]
        return evaluation.value, np.array(rises) / sizes

    def scores(self, x: Floats, *, precise: bool = True) -> Floats:
        """Each group's gradient, without its weight."""
        return self._pack_derivatives(self._at(x, precise).scores())

    def hessian(self, x: Floats) -> Floats:
        if self.likelihood.has_hessian:
            # From log ψ to ψ: d²/dψ² = (d²/d(log ψ)² - d/d(log ψ)) / ψ².
            _, gradient, hessian = self.likelihood.newton_terms(self.vector.unpack(x))
            std, scales = self.vector.theta.start, np.ones(len(x))
            hessian[std, std] -= gradient[std]
            scales[std] = x[std]
            return np.asarray(hessian / scales / scales[:, None])
        sizes = _HESSIAN_STEP * np.sqrt(self.inverse_information(x).diagonal())
        changes = [
            self(x + step, precise=True)[1] - self(x - step, precise=True)[1]
            for step in np.diag(sizes)
        ]
        hessian = np.array(changes) / (2 * sizes[:, None])
        return np.asarray((hessian + hessian.T) / 2)

    def inverse_information(self, x: Floats) -> Floats:
        """A guess at the inverse of minus the Hessian, from the variance of the groups' scores.

        A ridge of (parameters / groups) times the diagonal keeps it of full rank with few groups.
        """
        if (own := self.likelihood.information(self.vector.unpack(x))) is not None:
            return positive_inverse(np.nan_to_num(own, nan=0, posinf=0, neginf=0))
        blocks, tau = self.design.blocks, self.design.tau
        scores = np.nan_to_num(self.scores(x, precise=False), nan=0, posinf=0, neginf=0)
        weighted = (
            scores if blocks.group_weights is None else scores * blocks.group_weights[:, None]
        )
        mean = blocks.total(scores) / blocks.total_group_weight
        information = weighted.T @ scores - (blocks.total_group_weight - 1) * np.outer(mean, mean)
        # The score of a coefficient that one group decides has no variance, so there is a floor.
        _, cov_factor, scale = self.vector.unpack(x)
        row_variance = float((cov_factor**2).sum()) + scale**2 / (tau * (1 - tau))
        floor = _filled(self.vector, _LEAST_INFORMATION / row_variance, _LEAST_INFORMATION)
        ridge = information.diagonal() * len(x) / blocks.n_groups + floor
        return positive_inverse(information + np.diag(ridge))


def _filled(vector: ParameterVector, location: float, log_scale: float) -> Floats:
    """A vector with one value for all of β and θ, and another for log σ."""
    return np.append(np.full(vector.log_scale, location), log_scale)
