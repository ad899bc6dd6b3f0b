"""A weighted quantile regression, as the solvers see it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lqreg._core import check_loss
from lqreg._core.arrays import standardised_columns
from lqreg._design.linalg import NARROW
from lqreg._design.scaling import Scaling, response_center_and_scale
from lqreg._design.subsample import subsample
from lqreg._typing import Floats, Indices

_RUN = 16  # neighbouring rows share cache lines, so a subsample takes up to this many together
_LEAST_RUNS = 500  # with fewer, neighbours that are alike would make too poor a sample


class Point(NamedTuple):
    """Parameters, and what one pass over the data says of them."""

    theta: Floats
    loss: float
    descent: Floats  # minus the gradient
    residuals: Floats


@dataclass(frozen=True)
class Problem:
    """Minimise the check loss of ``y - y_center - [1, X - center] @ maps[k] @ theta``.

    The sum runs over rows and over copies ``k``, of which only a mixture has more than one.
    Weights and residuals are flat, copy after copy. X is never copied or stacked.
    """

    X: Floats
    center: Floats
    y: Floats
    y_center: float
    y_scale: float
    maps: Floats
    weights: Floats | None
    tau: float
    n_threads: int
    n_penalty_rows: int = 0  # at the end; they stand for no data, so a subsample keeps them all
    tilt: Floats | None = None  # the loss has the further term -tilt @ theta

    @classmethod
    def from_data(
        cls,
        X: Floats,
        y: Floats,
        weights: Floats | None,
        scaling: Scaling,
        tau: float,
        n_threads: int,
    ) -> "Problem":
        y_center, y_scale = response_center_and_scale(y, scaling.intercept)
        maps = scaling.centred_map()[None]
        return cls(X, scaling.center, y, y_center, y_scale, maps, weights, tau, n_threads)

    @classmethod
    def standardised(
        cls, design: Floats, y: Floats, weights: Floats | None, tau: float, n_threads: int
    ) -> "Problem":
        """For a transposed design that holds any intercept, and a response of scale about 1."""
        p = len(design)
        maps = np.eye(p + 1, p, -1)[None]
        return cls(design.T, np.zeros(p), y, 0.0, 1.0, maps, weights, tau, n_threads)

    @property
    def size(self) -> int:
        return len(self.maps) * len(self.y)

    @property
    def n_parameters(self) -> int:
        return int(self.maps.shape[2])

    @property
    def total_weight(self) -> float:
        return float(self.size if self.weights is None else self.weights.sum())

    def evaluate(self, theta: Floats, smoothing: float = 0.0) -> Point:
        loss, descent, residuals = check_loss.evaluate(
            self.X,
            self.center,
            self.y,
            self.y_center,
            self.weights,
            self.maps,
            theta,
            self.tau,
            smoothing,
            self.n_threads,
        )
        if self.tilt is not None:
            loss, descent = loss - float(self.tilt @ theta), descent + self.tilt
        return Point(theta, loss, descent, residuals)

    def rows(self, index: Indices) -> tuple[Floats, Floats]:
        """The transposed design and the weights of some stacked rows."""
        design = check_loss.gather(self.X, self.center, self.maps, index, self.n_threads)
        return design, np.ones(len(index)) if self.weights is None else self.weights[index]

    def weighted_fits(self, thetas: Floats, factors: Floats) -> Floats:
        """``thetas @ design``, times each row's weight and factor. There must be one copy."""
        factors = factors if self.weights is None else factors * self.weights
        if self.X.shape[1] <= NARROW:
            coefs = thetas @ self.maps[0].T
            return check_loss.weighted_fits(self.X, self.center, coefs, factors, self.n_threads)
        fits = thetas @ self.rows(np.arange(self.size))[0]
        return np.multiply(fits, factors, out=fits)

    def weighted(self, index: Indices) -> Indices:
        """Those of the stacked rows that have any weight."""
        return index if self.weights is None else index[self.weights[index] > 0]

    def coefficients(self, theta: Floats) -> Floats:
        """For each copy, the intercept and the slopes on X as it was given."""
        coefs = self.maps @ theta
        coefs[:, 0] += self.y_center - coefs[:, 1:] @ self.center
        return coefs

    def thinned(self, ratio: int) -> "Problem":
        """The same problem on about one row in ``ratio``."""
        n_rows, n_columns = self.X.shape
        n_data = n_rows - self.n_penalty_rows
        run = min(max(n_data // ratio // _LEAST_RUNS, 1), _RUN)
        starts = run * subsample(n_data // run, max(1, n_data // run // ratio))
        index = np.concatenate(
            [(starts[:, None] + np.arange(run)).ravel(), np.arange(n_data, n_rows)]
        )
        weights = self.weights
        if weights is not None:
            weights = weights.reshape(-1, n_rows)[:, index]
            weights[:, len(index) - self.n_penalty_rows :] /= ratio
            weights = weights.ravel()
        everything, zeros, ones = np.arange(n_columns), np.zeros(n_columns), np.ones(n_columns)
        X = standardised_columns(self.X, index, everything, zeros, ones, False, self.n_threads)
        thinned = replace(self, X=X.T, y=self.y[index], weights=weights)
        if self.tilt is None:
            return thinned
        return replace(thinned, tilt=self.tilt * thinned.total_weight / self.total_weight)
