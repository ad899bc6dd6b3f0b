"""A weighted quantile regression, as the solvers see it.

The problem is to minimise the loss

    L(θ) = Σ wᵢ ρ(rᵢ) - t'θ,   with the residuals rᵢ = yᵢ - xᵢ'θ,                       (1)

where ρ is the check loss at the quantile τ, and the *tilt* t is usually 0. The *descent* is minus
a subgradient of L:

    g(θ) = Σ wᵢ (τ - [rᵢ < 0]) xᵢ + t.                                                  (2)
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lqreg._core import check_loss, runs
from lqreg._core.arrays import gathered_columns
from lqreg._design.linalg import NARROW
from lqreg._design.scaling import Scaling, response_center_and_scale
from lqreg._design.subsample import subsample
from lqreg._process import cached_property
from lqreg._typing import Floats, Indices

_LONGEST_RUN = 16  # neighbouring rows share cache lines, so a subsample takes this many together
_CHUNK_ROWS = 2_048  # of a design that is built only to be multiplied
_LEAST_RUNS = 500  # with fewer, neighbours that are alike would make too poor a sample


class Point(NamedTuple):
    """Parameters, and what one pass over the data says of them."""

    theta: Floats
    loss: float  # (1)
    descent: Floats  # (2)
    residuals: Floats


class Gathered(NamedTuple):
    """Some of a problem's stacked rows, as arrays of their own."""

    design: Floats  # (parameters, rows)
    weights: Floats


def identity_maps(n_parameters: int) -> Floats:
    """A problem's ``maps`` where θ holds the slopes on X themselves, and no intercept is added."""
    return np.eye(1 + n_parameters, n_parameters, k=-1)[None]  # the intercept's row is zero


@dataclass(frozen=True)
class Problem:
    """Minimise the check loss of ``y - y_center - [1, X - center] @ maps[k] @ theta``.

    The sum runs over rows and over copies ``k``, of which only a mixture has more than one.
    Weights and residuals are flat, copy after copy: those are the *stacked* rows. X is never copied
    or stacked.
    """

    X: Floats  # (rows, columns)
    center: Floats
    y: Floats
    y_center: float
    y_scale: float  # the unit in which tolerances on residuals are given
    maps: Floats  # (copies, 1 + columns, parameters)
    weights: Floats | None
    tau: float
    n_threads: int
    n_penalty_rows: int = 0  # at the end; they stand for no data, so a subsample keeps them all
    tilt: Floats | None = None  # t in (1)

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
        """For data in their own units. θ is in those of ``scaling``."""
        y_center, y_scale = response_center_and_scale(y, scaling.intercept)
        maps = scaling.centred_map()[None]
        return cls(X, scaling.center, y, y_center, y_scale, maps, weights, tau, n_threads)

    @classmethod
    def standardised(
        cls, design: Floats, y: Floats, weights: Floats | None, tau: float, n_threads: int
    ) -> "Problem":
        """For a transposed design that holds any intercept, and a response of scale about 1."""
        return cls(
            X=design.T,
            center=np.zeros(len(design)),
            y=y,
            y_center=0.0,
            y_scale=1.0,
            maps=identity_maps(len(design)),
            weights=weights,
            tau=tau,
            n_threads=n_threads,
        )

    @property
    def size(self) -> int:
        """The number of stacked rows."""
        return len(self.maps) * len(self.y)

    @property
    def n_parameters(self) -> int:
        return int(self.maps.shape[2])

    @property
    def total_weight(self) -> float:
        return float(self.size if self.weights is None else self.weights.sum())

    @cached_property
    def _kernel(self) -> check_loss.StackedRows:
        return check_loss.StackedRows(
            self.X,
            self.center,
            self.y,
            self.y_center,
            self.weights,
            self.maps,
            self.tau,
            self.n_threads,
        )

    def evaluate(self, theta: Floats, smoothing: float = 0.0, out: Floats | None = None) -> Point:
        """One pass over the data, which writes the residuals to any ``out``.

        With ``smoothing`` h, a parabola replaces the kink of ρ from (τ - 1) h to τ h.
        """
        loss, descent, residuals = self._kernel.evaluate(theta, smoothing, out)
        if self.tilt is not None:
            loss -= float(self.tilt @ theta)
            descent = descent + self.tilt
        return Point(theta, loss, descent, residuals)

    def rows(self, index: Indices) -> Gathered:
        """The transposed design and the weights of some stacked rows."""
        design = self._kernel.gather(index)
        weights = np.ones(len(index)) if self.weights is None else self.weights[index]
        return Gathered(design, weights)

    def weighted_fits(self, thetas: Floats, factors: Floats) -> Floats:
        """``thetas @ design``, times each row's weight and factor. There must be one copy."""
        if self.weights is not None:
            factors = factors * self.weights
        if self.X.shape[1] <= NARROW:
            coefs = thetas @ self.maps[0].T
            return check_loss.weighted_fits(self.X, self.center, coefs, factors, self.n_threads)

        fits = np.empty((len(thetas), self.size))
        for start in range(0, self.size, _CHUNK_ROWS):
            stop = min(start + _CHUNK_ROWS, self.size)
            design, _ = self.rows(np.arange(start, stop, dtype=np.intp))
            np.matmul(thetas, design, out=fits[:, start:stop])
        fits *= factors
        return fits

    def weighted(self, index: Indices) -> Indices:
        """Those of the stacked rows that have any weight."""
        return index if self.weights is None else index[self.weights[index] > 0]

    def coefficients(self, theta: Floats) -> Floats:
        """For each copy, the intercept and the slopes on X as it was given."""
        coefs = self.maps @ theta
        # The intercept takes up the centres of y and X.
        coefs[:, 0] += self.y_center - coefs[:, 1:] @ self.center
        return coefs

    def thinned(self, ratio: int) -> "Problem":
        """The same problem on about one row in ``ratio``."""
        index = self._thinned_rows(ratio)

        weights = None
        if self.weights is not None:
            by_copy = self.weights.reshape(-1, len(self.y))[:, index]
            # A penalty and a tilt must shrink with the data, to leave the optimum where it is.
            first_penalty_row = len(index) - self.n_penalty_rows
            by_copy[:, first_penalty_row:] /= ratio
            weights = by_copy.ravel()

        transposed = gathered_columns(self.X, index, self.n_threads)
        thinned = replace(self, X=transposed.T, y=self.y[index], weights=weights)
        if self.tilt is None:
            return thinned
        return replace(thinned, tilt=self.tilt * thinned.total_weight / self.total_weight)

    def _thinned_rows(self, ratio: int) -> Indices:
        """One in ``ratio`` of the data's short runs of neighbours, and then the penalty's rows."""
        n_data_rows = len(self.y) - self.n_penalty_rows
        n_wanted = n_data_rows // ratio
        run_length = min(max(n_wanted // _LEAST_RUNS, 1), _LONGEST_RUN)
        n_runs = n_data_rows // run_length
        starts = run_length * subsample(n_runs, max(1, n_runs // ratio))
        data_rows = runs.rows_in(starts, np.full(len(starts), run_length))
        penalty_rows = np.arange(n_data_rows, len(self.y), dtype=np.intp)
        return np.concatenate([data_rows, penalty_rows])


class Passes:
    """Evaluates a problem again and again, with the residuals in one of the same two arrays.

    The first write to a fresh array of a million rows takes about half as long as the pass itself.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._first, self._second = np.empty((2, problem.size))

    def at(self, theta: Floats, keeping: Point | None = None) -> Point:
        """This overwrites the residuals of any earlier point but ``keeping``."""
        is_first_taken = keeping is not None and keeping.residuals is self._first
        return self.problem.evaluate(theta, out=self._second if is_first_taken else self._first)
