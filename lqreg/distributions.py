"""The asymmetric Laplace distribution, by location, scale and quantile."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import stats

from lqreg._options import check_quantile
from lqreg._typing import Data, Floats, Seed

__all__ = ["AsymmetricLaplace"]


@dataclass(frozen=True)
class AsymmetricLaplace:
    """The density ``quantile * (1 - quantile) / scale * exp(-rho((x - location) / scale))``.

    ``rho`` is the check loss. The methods are those of a frozen scipy distribution.

    Parameters
    ----------
    location : float or array, default=0.0
        The mode, below which lies the share ``quantile`` of the mass.
    scale : float or array, default=1.0
        The mean check loss about the location.
    quantile : float, default=0.5
        Strictly between 0 and 1.

    Examples
    --------
    >>> from lqreg.distributions import AsymmetricLaplace
    >>> float(AsymmetricLaplace(3.0, 2.0, 0.25).cdf(3.0).round(6))
    0.25
    """

    location: float | Floats = 0.0
    scale: float | Floats = 1.0
    quantile: float = 0.5

    def __post_init__(self) -> None:
        check_quantile(self.quantile)
        if not np.all(np.isfinite(self.scale) & np.greater(self.scale, 0)):
            raise ValueError(f"scale must be positive and finite; got {self.scale!r}.")
        if not np.all(np.isfinite(self.location)):
            raise ValueError(f"location must be finite; got {self.location!r}.")

    def to_scipy(self) -> Any:
        """The same distribution as a frozen ``scipy.stats.laplace_asymmetric``."""
        tau = self.quantile
        scale = np.divide(self.scale, np.sqrt(tau * (1 - tau)))
        return stats.laplace_asymmetric(np.sqrt(tau / (1 - tau)), self.location, scale)

    def pdf(self, x: Data) -> Any:
        """The density."""
        return self.to_scipy().pdf(x)

    def logpdf(self, x: Data) -> Any:
        """The log of the density."""
        return self.to_scipy().logpdf(x)

    def cdf(self, x: Data) -> Any:
        """The distribution function."""
        with np.errstate(over="ignore"):  # scipy evaluates both tails, and keeps one
            return self.to_scipy().cdf(x)

    def ppf(self, probability: Data) -> Any:
        """The quantile function."""
        return self.to_scipy().ppf(probability)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Any:
        """Random draws."""
        return self.to_scipy().rvs(size=size, random_state=random_state)

    def mean(self) -> Any:
        """The mean."""
        return self.to_scipy().mean()

    def var(self) -> Any:
        """The variance."""
        return self.to_scipy().var()

    def std(self) -> Any:
        """The standard deviation."""
        return self.to_scipy().std()

    @classmethod
    def fit(cls, x: Data) -> Self:
        """The maximum-likelihood estimate of all three parameters.

        With ``a`` and ``b`` the mean distances above and below a location, the profile likelihood
        falls with ``sqrt(a) + sqrt(b)``, which is least at a data point. The smallest and largest
        are left out: there the distribution degenerates to an exponential one.
        """
        values = np.asarray(x, dtype=float)
        if values.ndim != 1 or not np.isfinite(values).all():
            raise ValueError("x must be one-dimensional, with no NaN or infinity.")
        values = np.sort(values)
        # Sums of gaps, which do not cancel however far the data lie from zero.
        gaps, n = np.diff(values), len(values)
        below = np.r_[0, np.cumsum(gaps * np.arange(1, n))]
        above = np.r_[np.cumsum(gaps[::-1] * np.arange(1, n))[::-1], 0]
        inner = np.flatnonzero((below > 0) & (above > 0))
        if not len(inner):
            raise ValueError("x needs at least three distinct values to fit three parameters.")
        best = inner[np.argmin(np.sqrt(above[inner]) + np.sqrt(below[inner]))]
        root_above, root_below = np.sqrt(above[best] / n), np.sqrt(below[best] / n)
        quantile = root_below / (root_above + root_below)
        return cls(float(values[best]), float(root_above * root_below), float(quantile))
