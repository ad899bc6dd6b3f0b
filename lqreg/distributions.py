"""The asymmetric Laplace distribution, by location, scale and quantile."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.stats import laplace_asymmetric

from lqreg._options import check_quantile
from lqreg._typing import Data, Floats, Seed

__all__ = ["AsymmetricLaplace"]


@dataclass(frozen=True)
class AsymmetricLaplace:
    """The asymmetric Laplace distribution, whose likelihood quantile regression maximises.

    Its density is ``quantile * (1 - quantile) / scale * exp(-rho((x - location) / scale))``, where
    ``rho`` is the check loss. The methods are those of a frozen scipy distribution, and their
    arguments broadcast against ``location`` and ``scale``.

    Parameters
    ----------
    location : float or array-like, default=0.0
        The mode, below which lies the share ``quantile`` of the mass.
    scale : float or array-like, default=1.0
        The mean check loss about the location. It must be positive.
    quantile : float, default=0.5
        The share of the mass below the location, strictly between 0 and 1.

    References
    ----------
    Yu, K. and Zhang, J. (2005). A three-parameter asymmetric Laplace distribution and its
    extension. *Communications in Statistics - Theory and Methods*, 34(9-10), 1867-1879.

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
        """Convert to scipy's parameters.

        Returns
        -------
        frozen scipy distribution
            The same distribution, as a frozen ``scipy.stats.laplace_asymmetric``.
        """
        # In scipy's form the tails decay at the rates κ / s above and 1 / (κ s) below. They are
        # τ / σ and (1 - τ) / σ when κ² = τ / (1 - τ) and s² = σ² / (τ (1 - τ)).
        tau = self.quantile
        kappa = np.sqrt(tau / (1 - tau))
        scipy_scale = np.divide(self.scale, np.sqrt(tau * (1 - tau)))
        return laplace_asymmetric(kappa, self.location, scipy_scale)

    def pdf(self, x: Data) -> Any:
        """Evaluate the density.

        Parameters
        ----------
        x : float or array-like
            The points at which to evaluate it.

        Returns
        -------
        float or ndarray
            The density at each point.
        """
        return self.to_scipy().pdf(x)

    def logpdf(self, x: Data) -> Any:
        """Evaluate the log of the density.

        Parameters
        ----------
        x : float or array-like
            The points at which to evaluate it.

        Returns
        -------
        float or ndarray
            The log density at each point.
        """
        return self.to_scipy().logpdf(x)

    def cdf(self, x: Data) -> Any:
        """Evaluate the distribution function.

        Parameters
        ----------
        x : float or array-like
            The points at which to evaluate it.

        Returns
        -------
        float or ndarray
            The probability of a value at or below each point.
        """
        with np.errstate(over="ignore"):  # scipy evaluates both tails, and keeps one
            return self.to_scipy().cdf(x)

    def ppf(self, probability: Data) -> Any:
        """Evaluate the quantile function, the inverse of ``cdf``.

        Parameters
        ----------
        probability : float or array-like
            The probabilities of the lower tail.

        Returns
        -------
        float or ndarray
            The value that has each probability below it.
        """
        return self.to_scipy().ppf(probability)

    def logcdf(self, x: Data) -> Any:
        """Evaluate the log of the distribution function.

        Parameters
        ----------
        x : float or array-like
            The points at which to evaluate it.

        Returns
        -------
        float or ndarray
            The log probability of a value at or below each point.
        """
        z = np.subtract(x, self.location) / self.scale
        return _log_lower_tail(z, self.quantile)

    def sf(self, x: Data) -> Any:
        """Evaluate the survival function, ``1 - cdf``.

        Parameters
        ----------
        x : float or array-like
            The points at which to evaluate it.

        Returns
        -------
        float or ndarray
            The probability of a value above each point.
        """
        return np.exp(self.logsf(x))

    def logsf(self, x: Data) -> Any:
        """Evaluate the log of the survival function.

        Parameters
        ----------
        x : float or array-like
            The points at which to evaluate it.

        Returns
        -------
        float or ndarray
            The log probability of a value above each point.
        """
        # The mirror image of the distribution is that of the quantile 1 - τ.
        mirrored = np.subtract(self.location, x) / self.scale
        return _log_lower_tail(mirrored, 1 - self.quantile)

    def isf(self, probability: Data) -> Any:
        """Evaluate the inverse of the survival function.

        Parameters
        ----------
        probability : float or array-like
            The probabilities of the upper tail.

        Returns
        -------
        float or ndarray
            The value that has each probability above it.
        """
        return self.to_scipy().isf(probability)

    def interval(self, confidence: Data = 0.95) -> Any:
        """Return the central interval, which leaves equal mass in the two tails.

        Parameters
        ----------
        confidence : float or array-like, default=0.95
            The share of the mass that the interval holds.

        Returns
        -------
        tuple
            The lower and the upper end.
        """
        return self.to_scipy().interval(confidence)

    def support(self) -> Any:
        """Return the ends of the support, which is the whole line.

        Returns
        -------
        tuple
            Minus and plus infinity.
        """
        return self.to_scipy().support()

    def median(self) -> Any:
        """Return the median.

        Returns
        -------
        float or ndarray
            The median, which is the location only when ``quantile`` is 0.5.
        """
        return self.to_scipy().median()

    def entropy(self) -> Any:
        """Return the differential entropy.

        Returns
        -------
        float or ndarray
            The entropy in nats, ``1 + log(scale / (quantile * (1 - quantile)))``.
        """
        return self.to_scipy().entropy()

    def moment(self, order: int) -> Any:
        """Return a moment about zero.

        Parameters
        ----------
        order : int
            The order of the moment.

        Returns
        -------
        float or ndarray
            The expectation of ``x ** order``.
        """
        return self.to_scipy().moment(order)

    def stats(self, moments: str = "mv") -> Any:
        """Return any of the mean, variance, skewness and excess kurtosis.

        Parameters
        ----------
        moments : str, default="mv"
            Letters that choose the mean ("m"), variance ("v"), skewness ("s") and excess kurtosis
            ("k").

        Returns
        -------
        tuple, float or ndarray
            The chosen statistics, always in that order. A single one comes without a tuple.
        """
        return self.to_scipy().stats(moments)

    def expect(self, func: Any = None, **options: Any) -> Any:
        """Compute the expectation of a function, by numerical integration.

        Parameters
        ----------
        func : callable, default=None
            A function of one number. None is the identity, which gives the mean.
        **options : dict
            Further arguments of scipy's ``expect``, such as the bounds ``lb`` and ``ub``.

        Returns
        -------
        float
            The expectation.
        """
        return self.to_scipy().expect(func, **options)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Any:
        """Draw random values.

        Parameters
        ----------
        size : int or tuple of int, default=None
            The shape of the result. None is the shape of ``location`` and ``scale`` together.
        random_state : int, RandomState or Generator, default=None
            The seed. None uses numpy's global state.

        Returns
        -------
        float or ndarray
            The draws.
        """
        return self.to_scipy().rvs(size=size, random_state=random_state)

    def mean(self) -> Any:
        """Return the mean.

        Returns
        -------
        float or ndarray
            The mean, ``location + scale * (1 - 2 * quantile) / (quantile * (1 - quantile))``.
        """
        return self.to_scipy().mean()

    def var(self) -> Any:
        """Return the variance.

        Returns
        -------
        float or ndarray
            The variance, ``scale**2 * (1 / quantile**2 + 1 / (1 - quantile)**2)``.
        """
        return self.to_scipy().var()

    def std(self) -> Any:
        """Return the standard deviation.

        Returns
        -------
        float or ndarray
            The square root of the variance.
        """
        return self.to_scipy().std()

    @classmethod
    def fit(cls, x: Data) -> Self:
        """Estimate all three parameters by maximum likelihood.

        With ``a`` and ``b`` the mean distances above and below a location, the profile likelihood
        falls with ``sqrt(a) + sqrt(b)``, which is least at a data point. The smallest and largest
        are left out: there the distribution degenerates to an exponential one.

        Parameters
        ----------
        x : array-like of shape (n_samples,)
            The sample. Its values must be finite, and at least three must be distinct.

        Returns
        -------
        AsymmetricLaplace
            The fitted distribution.
        """
        values = np.asarray(x, dtype=float)
        if values.ndim != 1 or not np.isfinite(values).all():
            raise ValueError("x must be one-dimensional, with no NaN or infinity.")
        values = np.sort(values)
        n = len(values)

        # The total distance from each value to those below it, and to those above it. The k-th gap
        # from an end lies on the way to k values. Sums of gaps do not cancel, however far the data
        # lie from zero.
        gaps = np.diff(values)
        n_beyond = np.arange(1, n)
        total_below = np.r_[0, np.cumsum(gaps * n_beyond)]
        from_the_top = np.cumsum(gaps[::-1] * n_beyond)
        total_above = np.r_[from_the_top[::-1], 0]

        interior = np.flatnonzero((total_below > 0) & (total_above > 0))
        if not len(interior):
            raise ValueError("x needs at least three distinct values to fit three parameters.")
        profile = np.sqrt(total_above[interior]) + np.sqrt(total_below[interior])
        best = interior[np.argmin(profile)]

        # At that location, σ = √(a b) and τ = √b / (√a + √b).
        root_above = np.sqrt(total_above[best] / n)
        root_below = np.sqrt(total_below[best] / n)
        scale = root_above * root_below
        quantile = root_below / (root_above + root_below)
        return cls(float(values[best]), float(scale), float(quantile))


def _log_lower_tail(z: Data, tau: float) -> Any:
    """log P(Z <= z), which is τ exp((1 - τ) z) below 0, and 1 - (1 - τ) exp(-τ z) above."""
    # The second form is log τ at 0, so holding z there leaves only the first's exponent to add.
    upper_tail = (1 - tau) * np.exp(-tau * np.maximum(z, 0))
    exponent_below = (1 - tau) * np.minimum(z, 0)
    return np.log1p(-upper_tail) + exponent_below
