"""B-spline bases, and penalties on their curvature."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.interpolate import BSpline

from lqreg._core import b_splines
from lqreg._storage import stored
from lqreg._typing import Floats, Indices

CUBIC = 4  # the order of a spline is one more than its degree
STRAIGHT = 2  # the order, and the size, of a basis that spans only lines

_EVEN_SHARE = 0.1  # knots lie this far from the quantiles toward even spacing, so that none meet
_REACH = 3.0  # times the range of the middle 90%; past that, the curve is already straight
_FEW_VALUES = 20  # with no more, the middle 90% is taken as all but the two outer values

_legendre_rule = cache(special.roots_legendre)  # its nodes and weights, which no caller changes


class SplineRows(NamedTuple):
    """The few functions of a basis that are not zero at each row: (rows, functions a row)."""

    columns: Indices
    heights: Floats


class Grams(NamedTuple):
    """Integrals over [0, 1] of the products of two functions of a basis."""

    of_values: Floats  # ∫ bᵢ bⱼ
    of_slopes: Floats  # ∫ bᵢ' bⱼ'
    of_curvatures: Floats  # ∫ bᵢ'' bⱼ''


@stored("spline basis")
@dataclass(frozen=True)
class SplineBasis:
    """Of one variable, mapped from ``low`` and ``low + span`` to 0 and 1."""

    low: float
    span: float
    knots: Floats  # from 0 to 1
    cyclic: bool
    order: int = CUBIC

    @classmethod
    def of(cls, values: Floats, size: int, period: float | None = None) -> "SplineBasis":
        """A basis of ``size`` functions for sorted, distinct values. Under four, it is no cubic."""
        order = min(size, CUBIC)
        if period is not None:
            return cls(float(values[0]), period, np.linspace(0, 1, size + 1), True, order)
        if len(values) == 1:
            return cls(float(values[0]), 1.0, np.array([0.0, 1.0]), False, STRAIGHT)

        values = _without_far_values(values)
        low = float(values[0])
        span = float(values[-1]) - low
        even = np.linspace(0, 1, size - order + 2)
        at_quantiles = np.quantile((values - low) / span, even)
        knots = (1 - _EVEN_SHARE) * at_quantiles + _EVEN_SHARE * even
        knots[-1] = 1  # exactly, whatever the rounding
        return cls(low, span, knots, False, order)

    @property
    def size(self) -> int:
        n_intervals = len(self.knots) - 1
        return n_intervals if self.cyclic else n_intervals + self.order - 1

    @property
    def n_free(self) -> int:
        """The functions that have no curvature: the constant, and unless cyclic the line."""
        return 1 if self.cyclic else 2

    def _all_knots(self) -> Floats:
        """The outer knots go on evenly if the basis is cyclic, and otherwise repeat the ends."""
        step = self.knots[1] if self.cyclic else 0.0
        beyond = step * np.arange(1, self.order)
        return np.concatenate([-beyond[::-1], self.knots, 1 + beyond])

    def _functions(self) -> BSpline:
        """All functions as one spline. A cyclic basis wraps its last ones onto its first."""
        degree = self.order - 1
        knots = self._all_knots()
        unwrapped = np.arange(len(knots) - self.order)
        return BSpline(knots, np.eye(self.size)[unwrapped % self.size], degree)

    def rows(self, values: Floats) -> SplineRows:
        """The functions that each value meets. Past the ends they go on straight."""
        places = (values - self.low) / self.span
        inside = places % 1 if self.cyclic else np.clip(places, 0, 1)
        firsts, heights = b_splines.evaluate(self._all_knots(), self.order, inside)
        columns = firsts[:, None] + np.arange(self.order)
        if self.cyclic:
            return SplineRows(columns % self.size, heights)

        outside = np.flatnonzero(places != inside)
        if len(outside):
            end_slopes = self._functions()([0, 1], nu=1)
            ends = inside[outside, None].astype(np.intp)
            distances = (places - inside)[outside, None]
            heights[outside] += distances * end_slopes[ends, columns[outside]]
        return SplineRows(columns, heights)

    def matrix(self, values: Floats) -> Floats:
        """``rows`` as a dense (values, functions) array."""
        heights = np.zeros((len(values), self.size))
        rows = self.rows(values)
        np.put_along_axis(heights, rows.columns, rows.heights, axis=1)
        return heights

    def line(self) -> Floats:
        """The coefficients of the variable less ``low``: each function's mean inner knot."""
        inner_knots = self._all_knots()[1:-1]
        degree = self.order - 1
        return np.asarray(self.span * np.convolve(inner_knots, np.ones(degree) / degree, "valid"))

    def grams(self) -> Grams:
        """By Gauss-Legendre quadrature between the knots, which is exact for these products."""
        nodes, node_weights = _legendre_rule(self.order)
        half_widths = np.diff(self.knots)[:, None] / 2
        points = (self.knots[:-1, None] + half_widths * (nodes + 1)).ravel()
        weights = (half_widths * node_weights).ravel()
        functions = self._functions()

        def gram(derivative: int) -> Floats:
            heights = functions(points, nu=derivative)
            return np.asarray((heights.T * weights) @ heights)

        return Grams(gram(0), gram(1), gram(2))


def _without_far_values(values: Floats) -> Floats:
    """Sorted, distinct values, without those so far out that they would take knots for nothing."""
    if len(values) <= CUBIC:
        return values
    if len(values) <= _FEW_VALUES:
        lower, upper = values[[1, -2]]
    else:
        lower, upper = np.quantile(values, [0.05, 0.95], method="nearest")
    reach = _REACH * (upper - lower)
    return values[(values >= lower - reach) & (values <= upper + reach)]


def tensor_rows(bases: Sequence[SplineBasis], variables: Floats) -> SplineRows:
    """The rows of the products of the bases' functions. ``variables`` is (bases, rows)."""
    columns, heights = bases[0].rows(variables[0])
    for basis, values in zip(bases[1:], variables[1:], strict=True):
        margin = basis.rows(values)
        paired_columns = columns[:, :, None] * basis.size + margin.columns[:, None]
        paired_heights = heights[:, :, None] * margin.heights[:, None]
        columns = paired_columns.reshape(len(values), -1)
        heights = paired_heights.reshape(len(values), -1)
    return SplineRows(columns, heights)


class Bends(NamedTuple):
    """A spline's functions, recombined so that its penalties are diagonal.

    With the coefficients a of the bends, penalty j is ``penalties[j] @ a**2``.
    """

    free: Floats  # (functions, free ones): the constant and any lines, which have no penalty
    bends: Floats  # (functions, bends)
    penalties: Floats  # (penalties, bends)

    def orthogonal_to_free(self, gram: Floats) -> "Bends":
        """Each bend less its regression on the free functions, over rows with this gram matrix.

        The penalties stay, since they do not see a free function.
        """
        free_gram = self.free.T @ gram
        in_free, *_ = np.linalg.lstsq(free_gram @ self.free, free_gram @ self.bends, rcond=None)
        return self._replace(bends=self.bends - self.free @ in_free)


def isotropic_bends(bases: Sequence[SplineBasis]) -> Bends:
    """For the one penalty ∫ f''², or the thin plate's ∫ fₓₓ² + 2 fₓᵧ² + fᵧᵧ²."""
    first = bases[0].grams()
    if len(bases) == 1:
        penalty = first.of_curvatures
        n_free = bases[0].n_free
    else:
        second = bases[1].grams()
        penalty = np.kron(first.of_curvatures, second.of_values)
        penalty += 2 * np.kron(first.of_slopes, second.of_slopes)
        penalty += np.kron(first.of_values, second.of_curvatures)
        n_free = 3  # a plane
    eigenvalues, eigenvectors = np.linalg.eigh(penalty)
    bends = eigenvectors[:, n_free:] / np.sqrt(eigenvalues[n_free:])
    return Bends(eigenvectors[:, :n_free], bends, np.ones((1, bends.shape[1])))


def tensor_bends(first: SplineBasis, second: SplineBasis) -> Bends:
    """For the three penalties ∫ fₓₓ², ∫ fᵧᵧ², and the square of the coefficient of x y."""
    first_margin = _orthonormal_margin(first)
    second_margin = _orthonormal_margin(second)
    products = np.kron(first_margin.functions, second_margin.functions)

    # The margins are orthonormal, so a product has the curvature of each of its two factors.
    in_first = np.repeat(first_margin.curvatures, second.size)
    in_second = np.tile(second_margin.curvatures, first.size)
    of_both_lines = np.zeros(len(in_first))
    of_both_lines[second.size + 1] = 1
    penalties = np.array([in_first, in_second, of_both_lines])

    is_bend = penalties.any(axis=0)
    return Bends(products[:, ~is_bend], products[:, is_bend], penalties[:, is_bend])


class _Margin(NamedTuple):
    functions: Floats  # the constant, the line, and then ever more curved ones
    curvatures: Floats  # ∫ f''² of each


def _orthonormal_margin(basis: SplineBasis) -> _Margin:
    """Combinations f with ∫ fᵢ fⱼ = [i = j], whose ∫ fᵢ'' fⱼ'' are diagonal too."""
    grams = basis.grams()
    curvatures, functions = linalg.eigh(grams.of_curvatures, grams.of_values)
    # The first two are some rotation of the constant and the centred line, so set those.
    curvatures[:2] = 0
    functions[:, 0] = 1
    functions[:, 1] = np.sqrt(12) * (basis.line() / basis.span - 0.5)
    return _Margin(functions, curvatures)
