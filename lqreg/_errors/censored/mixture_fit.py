"""Step 2 with censored rows: fit the errors' mixture, and mend what step 1 took from normality.

Step 1 fills in a censored row from a normal tail. Under any other law, that tilts its mean, its
scale and its predicted effects c. So they get *tilts* ζ, ρ and κ, fitted with the mixture:

    y - x γ - c = σ x̃ ζ + κ c + s(x) r(1 + x̃ ρ) w.

A point holds (a, d, log b, log π) for each component in turn, and then ζ, κ and ρ.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from lqreg._core import censored as kernel
from lqreg._design.linalg import positive_inverse, weighted_gram
from lqreg._errors.censored.design import CensoredDesign
from lqreg._errors.mixture import NoisyErrors, RowMixtures
from lqreg._errors.mixture_fit import Prior
from lqreg._errors.scale import relative_scale, slope_precision
from lqreg._solvers import smooth
from lqreg._solvers.result import Result
from lqreg._typing import Floats

_WIDTH = 4  # the parameters of a component
_AT_D = 1
_AT_LOG_SHARE = 3
# Added to the prior precision of d. A shape that changes with the spread is carried into the tail
# that no row shows, so it needs more evidence than it would without censoring.
_FURTHER_D_PRECISION = 4.0
_KAPPA_PRECISION = 4.0  # step 1's effects are seldom out by half
_MOST_STEPS = 1_000
_TINY_STEP = 1e-6  # stands for a step of zero, by which one cannot divide


class LeftOutRows(NamedTuple):
    """What step 1 hands to step 2, in the units of the design's y."""

    errors: Floats  # y - x γ - c, less any excess of a wild row
    effects: Floats  # c
    variances: Floats  # V, that of z u - c
    stds: Floats  # s(x)
    scale: float  # σ
    columns: Floats  # x̃


class TiltedRows(NamedTuple):
    errors: NoisyErrors
    mean_tilts: Floats  # σ x̃ ζ
    stds: Floats  # s(x) r(η)
    predictor: Floats  # η = 1 + x̃ ρ


class RowTerms(NamedTuple):
    """Each row's log-likelihood, and its derivatives."""

    log_likelihoods: Floats
    in_components: Floats  # (parameters, rows)
    in_mean: Floats
    in_predictor: Floats


class TiltedMixture:
    """The objective of step 2, as a function of step 1's rows and of a point."""

    def __init__(
        self, rows: LeftOutRows, weights: Floats, design: CensoredDesign, n_components: int
    ) -> None:
        self.weights = weights
        self.observed = design.censoring.observed
        self.signs = np.where(self.observed, 0.0, design.censoring.sign)
        self.n_threads = design.n_threads
        n_slopes = len(rows.columns)
        self.at_components = slice(0, _WIDTH * n_components)
        self.at_zeta = slice(_WIDTH * n_components, _WIDTH * n_components + n_slopes)
        self.at_kappa = self.at_zeta.stop
        self.at_rho = slice(self.at_kappa + 1, self.at_kappa + 1 + n_slopes)

        # The tilts have the prior mean 0, and the slopes share one variance, as in step 1.
        means = np.zeros(self.at_rho.stop)
        precisions = np.full(self.at_rho.stop, slope_precision(n_slopes))
        precisions[self.at_kappa] = _KAPPA_PRECISION
        of_components = Prior.of(self.tilted(rows, means).errors, weights, n_components)
        means[self.at_components] = of_components.means
        precisions[self.at_components] = of_components.precisions
        self.components(precisions)[:, _AT_D] += _FURTHER_D_PRECISION
        self.prior = Prior(means, precisions)

    def components(self, point: Floats) -> Floats:
        """A view of the point, with a row for each component."""
        return point[self.at_components].reshape(-1, _WIDTH)

    def tilted(self, rows: LeftOutRows, point: Floats) -> TiltedRows:
        mean_tilts = rows.scale * point[self.at_zeta] @ rows.columns
        predictor = 1 + point[self.at_rho] @ rows.columns
        stds = rows.stds * relative_scale(predictor)
        w = (rows.errors - mean_tilts - point[self.at_kappa] * rows.effects) / stds
        v = rows.variances / stds**2
        h = np.log(rows.stds / rows.scale)
        return TiltedRows(NoisyErrors(w, v, h), mean_tilts, stds, predictor)

    def posterior(self, components: Floats, errors: NoisyErrors) -> RowMixtures:
        """The law of each row's e. In a censored row, a component is only close to normal."""
        shares, means, stds = kernel.posterior(
            errors.w, errors.v, errors.h, self.signs, components, self.n_threads
        )
        return RowMixtures(shares, means, stds)

    def _row_terms(self, rows: LeftOutRows, point: Floats) -> RowTerms:
        tilted = self.tilted(rows, point)
        errors = tilted.errors
        components = self.components(point).copy()
        log_shares = components[:, _AT_LOG_SHARE]
        log_shares -= np.logaddexp.reduce(log_shares)
        of_w = kernel.scores(errors.w, errors.v, errors.h, self.signs, components, self.n_threads)

        # Normalising the shares takes log Σ π from each row.
        of_w.in_components[_AT_LOG_SHARE::_WIDTH] -= np.exp(log_shares)[:, None]
        # d log r / dη = 1 / (2 r - η).
        root = 2 * tilted.stds / rows.stds - tilted.predictor
        return RowTerms(
            # The density of an observed y is that of its w over the scale.
            log_likelihoods=of_w.log_likelihoods - self.observed * np.log(tilted.stds),
            in_components=of_w.in_components,
            in_mean=of_w.in_shift / tilted.stds,
            in_predictor=of_w.in_stretch / root,
        )

    def value_and_gradient(self, rows: LeftOutRows, point: Floats) -> tuple[float, Floats]:
        """Of the log posterior."""
        terms = self._row_terms(rows, point)
        in_mean = self.weights * terms.in_mean
        gradient = np.empty(len(point))
        gradient[self.at_components] = terms.in_components @ self.weights
        gradient[self.at_zeta] = rows.scale * (rows.columns @ in_mean)
        gradient[self.at_kappa] = rows.effects @ in_mean
        gradient[self.at_rho] = rows.columns @ (self.weights * terms.in_predictor)

        distances = point - self.prior.means
        value = self.weights @ terms.log_likelihoods - 0.5 * self.prior.precisions @ distances**2
        return float(value), gradient - self.prior.precisions * distances

    def row_scores(self, rows: LeftOutRows, point: Floats) -> Floats:
        """Each row's part of the gradient, without its weight: (parameters, rows)."""
        terms = self._row_terms(rows, point)
        in_zeta = rows.columns * (rows.scale * terms.in_mean)
        in_kappa = rows.effects * terms.in_mean
        in_rho = rows.columns * terms.in_predictor
        return np.vstack([terms.in_components, in_zeta, in_kappa, in_rho])

    def information(self, scores: Floats) -> Floats:
        """Roughly minus the Hessian: the products of the rows' scores, and the prior's part."""
        return weighted_gram(scores, self.weights) + np.diag(self.prior.precisions)

    def fit(self, rows: LeftOutRows, tol: float) -> Result[Floats]:
        """The point that maximises the log posterior, by BFGS from the prior's means."""

        def inverse_information(point: Floats) -> Floats:
            return positive_inverse(self.information(self.row_scores(rows, point)))

        def longest(_point: Floats, step: Floats) -> float:
            """No step changes a parameter by more than 1."""
            return float(1 / max(np.abs(step).max(), _TINY_STEP))

        start = smooth.not_started(self.prior.means)
        bounds = smooth.Bounds(longest, abandon=lambda _point, _value: False)
        objective = partial(self.value_and_gradient, rows)
        return smooth.restarted_bfgs(
            objective, start, inverse_information, bounds, tol, _MOST_STEPS
        )
