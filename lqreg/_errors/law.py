"""The fitted law of the errors, as a model stores it."""

from dataclasses import dataclass

import numpy as np

from lqreg._errors.mixture import noisy_mixtures, with_shape_slopes
from lqreg._errors.scale import relative_scale
from lqreg._storage import stored
from lqreg._typing import Floats

_FEW_ROWS = 100  # for which one search costs no more with each row in it twice


@stored("error law")
@dataclass(frozen=True)
class ErrorLaw:
    """The law of y given x and the effects, in the user's units. All quantiles share it."""

    mean_coefs: Floats  # γ, with the intercept first
    center: Floats  # the x at which the linear predictor η of s(x) is 1
    scale_slopes: Floats  # of η, in the columns of X
    scale: float  # σ
    components: Floats  # of the errors in units of s(x): a, d, log b and log π in each row
    shape_slopes: Floats | None = None  # of each component's mean on x - center, if it has any
    growth: float = 0.0  # ω, the power of r(η) by which the effects grow
    growth_slopes: Floats | None = None  # of that η, if the power is not 0

    def linear_mean(self, X: Floats) -> Floats:
        """x γ, for X of (rows, columns) without the intercept's."""
        return np.asarray(X @ self.mean_coefs[1:] + self.mean_coefs[0])

    def predictor(self, X: Floats) -> Floats:
        """The linear predictor η of s(x)."""
        return np.asarray(X @ self.scale_slopes + (1 - self.center @ self.scale_slopes))

    def growths(self, X: Floats) -> Floats:
        """g, which multiplies each row's effects."""
        if self.growth_slopes is None:
            return np.ones(len(X))
        return relative_scale(1 + (X - self.center) @ self.growth_slopes) ** self.growth

    @property
    def components_with_slopes(self) -> Floats:
        """The components, with a coefficient of the mean for each of ``mean_columns``."""
        if self.shape_slopes is None:
            return self.components
        return with_shape_slopes(self.components, self.shape_slopes)

    def mean_columns(self, X: Floats, stds: Floats) -> Floats:
        """1, h and any x - center, in which the components' means are linear: (columns, rows)."""
        columns = [np.ones(len(stds)), np.log(stds / self.scale)]
        if self.shape_slopes is not None:
            columns.extend((X - self.center).T)
        return np.array(columns)

    def quantiles(
        self, stds: Floats, variances: Floats | float, tau: float, n_threads: int
    ) -> Floats:
        """q(V): the τ-quantile of each row's s(x) e plus normal noise of the variance V.

        ``stds`` is s(x), and ``variances`` is V.
        """
        h = np.log(stds / self.scale)
        v = np.maximum(variances, 0) / stds**2
        return stds * noisy_mixtures(self.components, v, h).quantiles(tau, n_threads)

    def widening(self, stds: Floats, variances: Floats, tau: float, n_threads: int) -> Floats:
        """q(V) - q(0): how far that noise moves each row's τ-quantile."""
        n_rows = len(stds)
        if n_rows <= _FEW_ROWS:
            with_and_without = np.concatenate([variances, np.zeros(n_rows)])
            both = self.quantiles(np.concatenate([stds, stds]), with_and_without, tau, n_threads)
            return both[:n_rows] - both[n_rows:]
        noisy = self.quantiles(stds, variances, tau, n_threads)
        return noisy - self.quantiles(stds, 0.0, tau, n_threads)
