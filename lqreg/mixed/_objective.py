"""The log-likelihood as a function of one vector, for solvers and sandwiches."""

from typing import NamedTuple

import numpy as np

from lqreg._core.records import GridTotal
from lqreg._design.linalg import positive_inverse
from lqreg._effects.parameter_vector import ParameterVector
from lqreg._typing import Floats
from lqreg.mixed._likelihood.interface import Derivatives, Evaluation, MarginalLikelihood

_GRADIENT_STEP = 1e-6  # of σ, for a gradient by differences
_HESSIAN_STEP = 1e-2  # of a standard error, for a Hessian by differences of gradients
_PATIENCE = 12  # evaluations at which EP may fail to converge before a search gives up
_LEAST_INFORMATION = 0.1  # of one row's


class ValueAndGradient(NamedTuple):
    value: float
    gradient: Floats


class _Remembered(NamedTuple):
    point: bytes
    precise: bool
    evaluation: Evaluation


class Objective:
    """One search's view of a likelihood, in x = (β, θ, log σ).

    It counts the evaluations that cannot be trusted.
    """

    def __init__(self, likelihood: MarginalLikelihood) -> None:
        self.likelihood = likelihood
        self.design = likelihood.design
        self.vector = ParameterVector(len(self.design.X), self.design.term.structure)
        self._n_unconverged = 0
        self._last: _Remembered | None = None

    @property
    def exhausted(self) -> bool:
        """Whether EP has failed so often that no more values are given."""
        return self._n_unconverged >= _PATIENCE

    def _evaluate(self, x: Floats, precise: bool) -> Evaluation:
        """A search begins at the point whose scores gave its first Hessian, so the last is kept."""
        point = x.tobytes()
        if self._last is None or self._last.point != point or self._last.precise != precise:
            self._last = None  # so that two are never held at once
            evaluation = self.likelihood.evaluate(self.vector.unpack(x), precise=precise)
            self._last = _Remembered(point, precise, evaluation)
        return self._last.evaluation

    def _evaluate_and_count(self, x: Floats, precise: bool) -> Evaluation:
        evaluation = self._evaluate(x, precise)
        if evaluation.n_unconverged:
            self._n_unconverged += 1
        return evaluation

    def _pack_derivatives(self, derivatives: Derivatives) -> Floats:
        """By the chain rule from the entries of L = Σ θₖ Bₖ to θ."""
        in_theta = derivatives.cov_factor @ self.vector.structure.basis.T
        in_log_scale = np.asarray(derivatives.log_scale)[..., None]
        return np.concatenate([derivatives.beta, in_theta, in_log_scale], axis=-1)

    def value(self, x: Floats) -> float:
        if self.likelihood.has_total:
            return self.likelihood.total(x).value
        if self.exhausted:
            return np.nan
        return self._evaluate_and_count(x, precise=True).value

    def __call__(self, x: Floats, *, precise: bool = False) -> ValueAndGradient | GridTotal:
        if self.likelihood.has_total:
            return self.likelihood.total(x)
        if self.exhausted:
            return ValueAndGradient(np.nan, np.zeros(len(x)))
        evaluation = self._evaluate_and_count(x, precise)
        if self.likelihood.has_gradient:
            return ValueAndGradient(evaluation.value, self._pack_derivatives(evaluation.gradient()))

        # Forward differences. β and θ are in the units of σ, and log σ has none.
        scale = np.exp(x[self.vector.log_scale])
        sizes = _GRADIENT_STEP * _filled(self.vector, scale, 1)
        rises = [self.value(x + step) - evaluation.value for step in np.diag(sizes)]
        return ValueAndGradient(evaluation.value, np.array(rises) / sizes)

    def scores(self, x: Floats, *, precise: bool = True) -> Floats:
        """Each group's gradient, without its weight."""
        return self._pack_derivatives(self._evaluate(x, precise).scores())

    def hessian(self, x: Floats) -> Floats:
        if self.likelihood.has_hessian:
            return self._exact_hessian(x)

        # Central differences of the gradient.
        std_errors = np.sqrt(self.inverse_information(x).diagonal())
        sizes = _HESSIAN_STEP * std_errors
        changes = []
        for step in np.diag(sizes):
            above = self(x + step, precise=True).gradient
            below = self(x - step, precise=True).gradient
            changes.append(above - below)
        hessian = np.array(changes) / (2 * sizes[:, None])
        return np.asarray((hessian + hessian.T) / 2)

    def _exact_hessian(self, x: Floats) -> Floats:
        """That of the exact integral, taken from log ψ to ψ, which is the one entry of θ."""
        terms = self.likelihood.newton_terms(self.vector.unpack(x))
        psi = self.vector.theta.start

        # d/dψ = d/d(log ψ) / ψ, and d²/dψ² = (d²/d(log ψ)² - d/d(log ψ)) / ψ².
        hessian = terms.hessian
        hessian[psi, psi] -= terms.gradient[psi]
        divisors = np.ones(len(x))
        divisors[psi] = x[psi]
        return np.asarray(hessian / divisors / divisors[:, None])

    def inverse_information(self, x: Floats) -> Floats:
        """A guess at the inverse of minus the Hessian."""
        information = self.likelihood.information(self.vector.unpack(x))
        if information is None:
            return positive_inverse(self._information_from_scores(x))
        return positive_inverse(_finite(information))

    def _information_from_scores(self, x: Floats) -> Floats:
        """The variance of the groups' scores, with a ridge."""
        blocks = self.design.blocks
        tau = self.design.tau
        scores = _finite(self.scores(x, precise=False))
        weighted = scores
        if blocks.group_weights is not None:
            weighted = scores * blocks.group_weights[:, None]

        # Σ w s s' - (n - 1) s̄ s̄'. One group's worth of the mean is left in, or a single group
        # would give nothing.
        n = blocks.total_group_weight
        mean = blocks.total(scores) / n
        information = weighted.T @ scores - (n - 1) * np.outer(mean, mean)

        # The score of a coefficient that one group decides has no variance, so there is a floor.
        # It is a share of one row's information, which is about 1 in the other parameters. In β it
        # is τ (1 - τ) / σ² without effects, and their variance tr(Ψ) adds to the inverse of that.
        parameters = self.vector.unpack(x)
        effects_variance = float((parameters.cov_factor**2).sum())
        row_variance = effects_variance + parameters.scale**2 / (tau * (1 - tau))
        floor = _filled(self.vector, _LEAST_INFORMATION / row_variance, _LEAST_INFORMATION)

        # (parameters / groups) times the diagonal keeps it of full rank with few groups.
        ridge = information.diagonal() * len(x) / blocks.n_groups + floor
        return np.asarray(information + np.diag(ridge))


def _filled(vector: ParameterVector, location: float, log_scale: float) -> Floats:
    """A vector with one value for all of β and θ, and another for log σ."""
    return np.append(np.full(vector.log_scale, location), log_scale)


def _finite(values: Floats) -> Floats:
    """With zero for what EP failed to give."""
    return np.where(np.isfinite(values), values, 0.0)
