"""The second step: one quantile's curve, by Fisher scoring on a smoothed check loss.

Take from y the effects c that a group's other rows predict. A row's score is then
τ' - Φ((q(x) - y + c) / (b s(x))), for a bandwidth b. Both the kernel and the error in c add normal
noise to y. So τ' is the share of the noisy errors below the τ-quantile of the clean ones, which
takes out the bias that either would bring. It tends to τ as the noise vanishes.

With f the density of the noisy errors there, q + c + score / f is a response whose mean is the
quantile plus the effects. It is given the variance that it truly has, var(score) / f². That is the
calibrated scale, at which the restricted likelihood chooses the smoothing and bands cover.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from lqreg._errors.mixture import noisy_mixtures
from lqreg._errors.offsets import LeftOut
from lqreg._process import cached_property
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats, Indices
from lqreg.additive._penalised import Fit, PenalisedModel, Variances

_BANDWIDTH = 1.3  # times the errors' local scale, and the rows a degree of freedom to the -1/5
_MISFIT, _IMPROVEMENT = (
    2.0,
    0.8,
)  # standard errors that are too many; the share that a retry must reach
_NARROWING, _MOST_NARROWINGS = 3.0, 5
_SETTLED = 0.01  # a gain in log-likelihood, below which the smoothing is held
_MOST_SMOOTHING_STEPS = 30
TOLERANCE = 1e-4  # on a step's squared length, in standard errors


class Scores(NamedTuple):
    """All that a quantile's fit needs of each row."""

    effects: Floats  # c
    cleaned: Floats  # y - c
    widths: Floats  # b s(x)
    levels: Floats  # τ'
    sparsities: Floats  # 1 / f
    precisions: Floats

    def take(self, rows: Indices) -> "Scores":
        return Scores(*(part[rows] for part in self))

    def response(self, curve: Floats) -> Floats:
        scores = self.levels - special.ndtr((curve - self.cleaned) / self.widths)
        return np.asarray(curve + self.effects + scores * self.sparsities)


class Kernel(NamedTuple):
    width: float  # b
    density_ratio: float = 1.0  # of the density at the fit to that of the errors' mixture


@dataclass(frozen=True)
class Target:
    """One quantile of errors with this mixture."""

    y: Floats
    rows: LeftOut
    weights: Floats
    components: Floats
    tau: float

    @cached_property
    def quantile(self) -> float:
        """In units of s(x)."""
        return float(
            noisy_mixtures(self.components, np.zeros(1), np.zeros(1)).quantiles(self.tau, 1).item()
        )

    @cached_property
    def _noise(self) -> Floats:
        noise = self.rows.variances / self.rows.stds**2
        return noise if noise.any() else noise[:1]

    def _at_quantile(self, variances: Floats) -> Floats:
        """The distribution function and the density of the errors, with this noise added."""
        mixtures = noisy_mixtures(self.components, variances, 0 * variances)
        at_quantile = mixtures.distribution(np.full(len(variances), self.quantile), 1)
        return np.array([at_quantile.cdf, at_quantile.density])

    def first_kernel(self, edf: float) -> Kernel:
        # The deviation of a normal distribution that has the same density at this quantile:
        local_scale = (
            stats.norm.pdf(special.ndtri(self.tau)) / self._at_quantile(np.zeros(1))[1].item()
        )
        return Kernel(
            _BANDWIDTH * min(local_scale, 2.0) * (self.weights.sum() / max(edf, 1)) ** -0.2
        )

    def _moments(self, kernel: Kernel) -> tuple[Floats, Floats, Floats]:
        """τ', f and var(score) / f², less the noise in c, which the groups' effects account for."""
        levels, densities = self._at_quantile(self._noise + kernel.width**2)
        densities, binomial = kernel.density_ratio * densities, levels * (1 - levels)
        # ∫ Φ (1 - Φ) = 1 / sqrt(π).
        variances = (
            np.maximum(binomial - kernel.width * densities / math.sqrt(math.pi), 0.05 * binomial)
            / densities**2
        )
        return levels, densities, np.maximum(variances - self._noise, variances / 4)

    def scores(self, kernel: Kernel) -> Scores:
        (levels, densities, variances), (effects, _, stds) = self._moments(kernel), self.rows
        return Scores(
            effects,
            self.y - effects,
            kernel.width * stds,
            levels + 0 * stds,
            stds / densities,
            self.weights / (variances * stds**2),
        )

    def level_variance(self, kernel: Kernel) -> float:
        """τ' is learnt from the same rows, so the level is no surer than a plain quantile."""
        density = kernel.density_ratio * self._at_quantile(np.zeros(1))[1].item()
        plain = self.tau * (1 - self.tau) / density**2
        return max(plain - float(self._moments(kernel)[2].mean()), 0) / self.weights.sum()

    def misfit(self, curve: Floats) -> float:
        """By how many standard errors the share of rows below the curve is off."""
        misses = self._at_quantile(self._noise)[0] - (self.y - self.rows.effects <= curve)
        return float(
            abs(self.weights @ misses) / math.sqrt(self.tau * (1 - self.tau) * self.weights.sum())
        )

    def narrowed(self, kernel: Kernel, curve: Floats) -> Kernel:
        """With the density that the rows show at the curve, if that is higher than before."""
        scores = self.scores(kernel := kernel._replace(width=kernel.width / _NARROWING))
        heights = (
            stats.norm.pdf(np.clip((curve - scores.cleaned) / scores.widths, -30, 30))
            / scores.widths
        )
        return kernel._replace(
            density_ratio=kernel.density_ratio
            * max(float(np.average(heights * scores.sparsities, weights=self.weights)), 1)
        )


def fit_target(
    model: PenalisedModel,
    target: Target,
    kernel: Kernel,
    curve: Floats,
    cov_factors: Sequence[Floats],
    free: Sequence[int],
    tol: float,
    max_iter: int,
) -> tuple[Result[Fit], Kernel]:
    """Narrow the kernel while the wrong share of rows is below the curve."""
    best = result = fit_quantile(
        model, target.scores(kernel), curve, cov_factors, free, tol, max_iter
    )
    best_kernel, least = kernel, target.misfit(result.estimate.curve)
    for _ in range(_MOST_NARROWINGS):
        if least < _MISFIT or not result.converged:
            break
        kernel = target.narrowed(kernel, result.estimate.curve)
        result = fit_quantile(
            model, target.scores(kernel), result.estimate.curve, cov_factors, free, tol, max_iter
        )
        if (
            result.converged
            and (misfit := target.misfit(result.estimate.curve)) < _IMPROVEMENT * least
        ):
            best, best_kernel, least = result, kernel, misfit
    return best, best_kernel


def fit_quantile(
    model: PenalisedModel,
    scores: Scores,
    curve: Floats,
    cov_factors: Sequence[Floats],
    free: Sequence[int],
    tol: float,
    max_iter: int,
) -> Result[Fit]:
    """From a first ``curve``. The variances of the terms in ``free`` are chosen on the way.

    The density at the rows may differ from the expected one that Fisher scoring takes, so steps
    are lengthened or shortened by the secant rule.
    """
    variances = Variances(model, cov_factors, free)
    fit = model.fit(scores.response(curve), scores.precisions, cov_factors)
    curve, length, last, settled = fit.curve, 1.0, None, not free
    for iteration in range(1, max_iter + 1):
        if settled:
            fit = model.refit(fit.system, scores.response(curve))
        else:
            gain = variances.update(fit)
            fit = model.fit(scores.response(curve), scores.precisions, variances.cov_factors)
        step = fit.curve - curve
        size = float(scores.precisions @ step**2)
        if settled and not size > tol:
            return Result(fit, 0.0, iteration, Status.CONVERGED if size <= tol else Status.FAILED)
        if last is not None:
            change = scores.precisions * (last - step)
            length = float(
                np.clip(
                    length * (change @ last) / (change @ (last - step) + 1e-300),
                    0.05,
                    4 if settled else 1,
                )
            )
            length = length if change @ last > 0 else 1.0
        curve, last = (
            curve + length * step,
            step if settled or iteration > _MOST_SMOOTHING_STEPS / 3 else None,
        )
        settled = settled or (gain < _SETTLED and size < 1) or iteration >= _MOST_SMOOTHING_STEPS
    return Result(fit, 0.0, max_iter, Status.OUT_OF_ITERATIONS)
