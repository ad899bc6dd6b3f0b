"""The errors as a mixture of normals, and that mixture seen through normal noise.

In units of its row's s(x), a left-out error is w = e + δ. The noise δ is the error of the predicted
effects: it has mean 0 and a known variance v, is independent of e, and is close to normal. The law
of e is Σ πₖ N(μₖ, bₖ²), with μₖ = aₖ + dₖ h + Dₖ x̃. Here h = log(s(x) / σ), so the shape may change
where the spread does. The slopes D on the covariates are there only if the data call for them.

An array ``components`` has a row (a, d, any D, log b, log π) for each k. Its shares π need not sum
to 1.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from lqreg._core import deconvolution as kernel
from lqreg._core import row_mixtures
from lqreg._typing import Floats, Indices

SHAPE_SLOPES = slice(2, -2)  # where a component has its D


class NoisyErrors(NamedTuple):
    """What step 2 knows of each row."""

    w: Floats  # the left-out error, in units of s(x)
    v: Floats  # the variance of its noise
    h: Floats  # log(s(x) / σ)
    shape_columns: Floats | None = None  # λ x̃, so that the slopes on them are standard normal

    def mean_columns(self) -> Floats:
        """The columns in which each μ is linear: 1, h and any others."""
        n_slopes = 0 if self.shape_columns is None else len(self.shape_columns)
        columns = np.empty((2 + n_slopes, len(self.h)))
        columns[0] = 1
        columns[1] = self.h
        if n_slopes:
            columns[2:] = self.shape_columns
        return columns

    def take(self, rows: Indices | slice) -> "NoisyErrors":
        shape_columns = None if self.shape_columns is None else self.shape_columns[:, rows]
        return NoisyErrors(self.w[rows], self.v[rows], self.h[rows], shape_columns)


class ComponentColumns(NamedTuple):
    """The components' parameters as arrays with a row for each, which broadcast against rows."""

    mean_coefs: Floats  # a, d and any D
    variances: Floats  # b²
    log_shares: Floats  # log π

    @classmethod
    def of(cls, components: Floats) -> "ComponentColumns":
        log_b, log_shares = components[:, -2:].T[..., None]
        return cls(components[:, :-2], np.exp(2 * log_b), log_shares)

    @property
    def a(self) -> Floats:
        return self.mean_coefs[:, :1]

    @property
    def d(self) -> Floats:
        return self.mean_coefs[:, 1:2]


def with_shape_slopes(components: Floats, slopes: Floats) -> Floats:
    """The components with these slopes D, in place of any that they have."""
    before = components[:, : SHAPE_SLOPES.start]
    after = components[:, SHAPE_SLOPES.stop :]
    return np.hstack([before, slopes, after])


class Distribution(NamedTuple):
    """Each row's mixture at one value q."""

    cdf: Floats  # F(q)
    density: Floats  # F'(q)
    cdf_integral: Floats  # E max(q - e, 0), less a constant; its derivative is F(q)


class RowMixtures(NamedTuple):
    """A normal mixture for each row. The arrays are (components, rows)."""

    shares: Floats
    means: Floats
    stds: Floats

    def distribution(self, values: Floats, n_threads: int) -> Distribution:
        """Each row's mixture at that row's value."""
        cdf, density, cdf_integral = row_mixtures.distribution(
            values, self.shares, self.means, self.stds, n_threads
        )
        return Distribution(cdf, density, cdf_integral)

    def quantiles(self, tau: float, n_threads: int) -> Floats:
        """Each row's τ-quantile."""
        z = special.ndtri(tau)
        return row_mixtures.quantiles(self.shares, self.means, self.stds, tau, z, n_threads)


def noisy_mixtures(components: Floats, v: Floats, h: Floats) -> RowMixtures:
    """The law of each row's w, which is Σ πₖ N(μₖ, bₖ² + v), at x̃ = 0."""
    prior = ComponentColumns.of(components)
    means = prior.a + prior.d * h
    shares = np.full(means.shape, special.softmax(prior.log_shares))
    return RowMixtures(shares, means, np.sqrt(prior.variances + v))


def posterior_mixtures(components: Floats, errors: NoisyErrors, n_threads: int) -> RowMixtures:
    """The law of each row's e given its w.

    With κ = v / (b² + v), a component becomes N(w - κ (w - μ), κ b²), and its share goes as
    π N(w; μ, b² + v).
    """
    w = np.ascontiguousarray(errors.w)
    v = np.ascontiguousarray(errors.v)
    return RowMixtures(*kernel.posterior(w, v, errors.mean_columns(), components, n_threads))
