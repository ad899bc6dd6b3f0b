"""The convex step: how far a quantile departs from the one that location and scale give.

Each row's error, in units of its scale s, has a known law F: a narrow normal kernel about what was
seen, or the mixture that the deconvolution gives. The quantile is a start plus B δ, and δ minimises

    ω Σ w E ρ_τ(e - q) + δ'Pδ / 2 + Σ c q² / 2,    where q = (start + b δ - mean) / s.

Where the start describes the data, P grows and the departure vanishes. Where it does not, the
check loss overrules it, whatever the errors' shape. The last term is a faint tether, worth a few
rows, that the quantile lies within the data's range of the mean. It tells only where the loss is
almost flat, as it is beyond the last row at an extreme τ.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from lqreg._errors.mixture import RowMixtures
from lqreg._errors.quantile import RowLaws
from lqreg._loss import weighted_mean, weighted_quantiles
from lqreg._solvers import smooth
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats
from lqreg.additive._basis import Basis
from lqreg.additive._penalised import PenalisedFit, constrained_gradient, fit_penalised
from lqreg.inference._density import hall_sheather

_ROUNDS = 2  # of choosing the kernel and P, and then minimising
_BANDWIDTH = 0.45  # error scales, at _BANDWIDTH_ROWS rows; it narrows as their fourth root
_BANDWIDTH_ROWS = 8
_LOCAL_SCALE_LIMITS = (0.01, 3.0)
_LEAST_SCORE_VARIANCE = 0.1  # times τ (1 - τ)
_LEAST_DENSITY = 1e-3  # times τ (1 - τ)
_LEAST_CURVATURE = 1e-6  # of its expectation: past all rows, the loss has none of its own
_TETHER_ROWS = 20.0  # Σ c q² is this times the mean of (s q / span)²
_TRUST = 0.6  # the rows count as this share of themselves, so that noise seldom bends the curve


class Search(NamedTuple):
    """What every convex step of a fit shares."""

    tau: float
    tol: float
    max_iter: int
    n_threads: int


class Constraints(NamedTuple):
    """``matrix @ δ + slack`` must not be negative, and is not at δ = 0."""

    matrix: Floats
    slack: Floats

    @classmethod
    def none(cls, n_coefs: int) -> "Constraints":
        return cls(np.empty((0, n_coefs)), np.empty(0))


class Errors(NamedTuple):
    """Each row is its mean plus s e."""

    means: Floats
    stds: Floats  # s
    seen: Floats  # e, with the noise of any predicted effects
    span: float  # the range of the response
    mixtures: RowMixtures | None = None  # the law of e given that; None without noise

    def within_span(self, error_quantile: float) -> float:
        """e_τ, or as much of it as leaves every e_τ s within the span."""
        most = self.span / self.stds.max()
        return float(np.clip(error_quantile, -most, most))

    def laws(self, bandwidth: float) -> RowLaws:
        """With no component narrower than the kernel, which keeps the loss smooth."""
        if self.mixtures is None:
            shape = (1, len(self.seen))
            mixtures = RowMixtures(np.ones(shape), self.seen[None], np.full(shape, bandwidth))
        else:
            mixtures = self.mixtures._replace(stds=np.maximum(self.mixtures.stds, bandwidth))
        return RowLaws(self.means, self.stds, mixtures)


class Departure(NamedTuple):
    coefs: Floats  # δ
    working: PenalisedFit  # the least-squares model from which P came
    loss_weights: Floats  # ω w
    bandwidth: float


def choose_bandwidth(residuals: Floats, weights: Floats, tau: float) -> float:
    """A standard deviation for the kernel that is small beside the spacing around the quantile."""
    n_rows = weights.sum()
    half_width = hall_sheather(math.ceil(n_rows), tau)
    taus = np.array([tau - half_width, tau + half_width])
    # The deviation of the normal law that has the same spacing there.
    spacing = np.ptp(weighted_quantiles(residuals, weights, taus))
    local_scale = np.clip(spacing / np.ptp(special.ndtri(taus)), *_LOCAL_SCALE_LIMITS)
    return float(_BANDWIDTH * local_scale * (n_rows / _BANDWIDTH_ROWS) ** -0.25)


def fit_departure(
    basis: Basis,
    errors: Errors,
    weights: Floats,
    start: Floats,
    constraints: Constraints,
    search: Search,
) -> Result[Departure]:
    """Choose the kernel and P about the current curve, and minimise; then all that once more.

    A row's score is ψ = τ - F(q). With its variance and the mean density f, the weight f / var ψ
    makes the loss like minus a log-likelihood: its curvature equals the variance of its gradient.
    P is chosen on the least-squares model with that curvature.
    """
    tau = search.tau
    gram = basis.gram(weights / errors.stds**2)
    tethers = _TETHER_ROWS / len(weights) * (errors.stds / errors.span) ** 2
    delta: Floats = np.zeros(basis.size)
    n_iter = 0
    for _ in range(_ROUNDS):
        q = (start + basis.curve(delta) - errors.means) / errors.stds
        bandwidth = choose_bandwidth(errors.seen - q, weights, tau)
        laws = errors.laws(bandwidth)
        at_q = laws.mixtures.distribution(q, search.n_threads)
        scores = tau - at_q.cdf

        density = weighted_mean(at_q.density, weights)
        density = max(density, _LEAST_DENSITY * tau * (1 - tau))
        score_variance = weighted_mean(scores**2, weights)
        score_variance = max(score_variance, _LEAST_SCORE_VARIANCE * tau * (1 - tau))
        omega = _TRUST * density / score_variance
        loss_weights = omega * weights

        information = omega * density * gram
        gradient = basis.sums(loss_weights * scores / errors.stds)
        moments = gradient + information @ delta
        information[np.diag_indices(basis.size)] += basis.given_precisions
        working = fit_penalised(information, moments, basis.penalties)

        objective = _Objective(
            basis, laws, loss_weights, tethers, start, working, constraints, search
        )
        result = smooth.newton(
            objective.terms, delta, smooth.UNBOUNDED, search.tol, search.max_iter
        )
        delta = result.estimate
        n_iter += result.n_iter

    # The objective is convex, so a point from which no step gains is its minimum.
    status = Status.of(result.status is not Status.OUT_OF_ITERATIONS)
    return Result(Departure(delta, working, loss_weights, bandwidth), result.value, n_iter, status)


class _Objective(NamedTuple):
    basis: Basis
    laws: RowLaws
    weights: Floats  # ω w
    tethers: Floats  # c
    start: Floats
    working: PenalisedFit
    constraints: Constraints
    search: Search

    def terms(self, delta: Floats) -> tuple[float, Floats, Floats]:
        """Minus the objective, a gradient whose step keeps the constraints, and the Hessian."""
        tau = self.search.tau
        stds = self.laws.stds
        precisions = self.working.precisions + self.basis.given_precisions
        q = self.laws.standardised(self.start + self.basis.curve(delta))
        at_q = self.laws.mixtures.distribution(q, self.search.n_threads)

        # E ρ_τ(e - q) is the integral of F up to q, less τ q and a constant.
        of_rows = self.weights @ (at_q.cdf_integral - tau * q) + self.tethers @ q**2 / 2
        loss = of_rows + precisions @ delta**2 / 2
        slopes = self.weights * (tau - at_q.cdf) - self.tethers * q
        gradient = self.basis.sums(slopes / stds) - precisions * delta
        curvatures = self.weights * at_q.density + self.tethers
        curvature = self.basis.gram(curvatures / stds**2)
        curvature[np.diag_indices(len(delta))] += precisions
        curvature += _LEAST_CURVATURE * self.working.information

        matrix, first_slack = self.constraints
        slack = first_slack + matrix @ delta
        return -float(loss), constrained_gradient(gradient, curvature, matrix, slack), -curvature
