"""Put the columns on one scale, and find those that repeat earlier ones.

A solver's coefficients θ describe the fit θ₀ + Σ θⱼ (xⱼ - centerⱼ) / scaleⱼ. So on X as it was
given, the slopes are βⱼ = θⱼ / scaleⱼ, and the intercept is β₀ = θ₀ - Σ centerⱼ βⱼ.
"""

from dataclasses import dataclass, replace

import numpy as np

from lqreg._core.arrays import medians_and_distances, standardised_columns
from lqreg._design.linalg import (
    bounded_rows,
    independent_columns,
    is_clearly_full_rank,
    moves_along,
    triangular_root,
    undetermined,
)
from lqreg._design.subsample import subsample
from lqreg._typing import Floats, Indices, Mask

_SAMPLE_ROWS = 512  # enough for a median that only has to set the units

# Full rank in some rows is full rank in all, so most data never need a whole pass.
_PROBE_ROWS = 2_048  # of a resample
_PROBE_ROWS_A_COLUMN = 1.5  # beyond _SAMPLE_ROWS, in the first probe of the data
_PROBE_GROWTH = 16  # after a probe that missed, say, a rare dummy
_LEAST_SAVING = 3  # a probe of the data must have this many times fewer rows than they have
_LEAST_RESAMPLE_SAVING = 4  # the same, for a resample

_MOST_CELLS = 1 << 25  # of a design that is built whole to find its rank: 256 MB
_CHUNK_CELLS = 1 << 20  # of a design that is built a chunk at a time
_CHUNK_ROWS_A_COLUMN = 4  # at least, so that the root which is carried along adds little work


@dataclass(frozen=True)
class Scaling:
    """Solvers see ``(X - center) / scale`` at ``columns``, after a one if ``intercept``."""

    center: Floats
    scale: Floats
    columns: Indices  # those that are not aliased
    intercept: bool

    @property
    def n_coefs(self) -> int:
        return len(self.columns) + int(self.intercept)

    @property
    def aliased(self) -> Indices:
        if len(self.columns) == len(self.scale):
            return np.empty(0, np.intp)
        is_aliased = np.ones(len(self.scale), dtype=bool)
        is_aliased[self.columns] = False
        return np.flatnonzero(is_aliased)

    def design(self, X: Floats, rows: Indices | None = None, n_threads: int = 1) -> Floats:
        """The standardised design, transposed."""
        return standardised_columns(
            X, rows, self.columns, self.center, self.scale, self.intercept, n_threads
        )

    def centred_map(self) -> Floats:
        """The matrix from a solver's coefficients to an intercept and slopes on centred X."""
        matrix = np.zeros((len(self.scale) + 1, self.n_coefs))
        if self.intercept:
            matrix[0, 0] = 1
        # βⱼ = θⱼ / scaleⱼ, and an aliased column's slope is 0.
        solver_slopes = np.arange(int(self.intercept), self.n_coefs)
        matrix[self.columns + 1, solver_slopes] = 1 / self.scale[self.columns]
        return matrix

    def raw_map(self) -> Floats:
        """The matrix from a solver's coefficients to an intercept and slopes on X."""
        matrix = self.centred_map()
        matrix[0] -= self.center @ matrix[1:]  # β₀ = θ₀ - Σ centerⱼ βⱼ
        return matrix

    def reported(self, coefs: Floats) -> Floats:
        """Along the first axis, leave out the intercept of a model that has none."""
        first = 0 if self.intercept else 1
        return coefs[first:]

    def reported_map(self) -> Floats:
        """The matrix from a solver's coefficients to those in a summary's table."""
        return self.reported(self.raw_map())

    def sensitivities(self) -> Floats:
        """How far each reported coefficient can move when each of a solver's moves by 1."""
        of_slopes = np.zeros(len(self.scale))
        of_slopes[self.columns] = 1 / self.scale[self.columns]
        of_intercept = 1 + np.abs(self.center) @ of_slopes
        return self.reported(np.concatenate([[of_intercept], of_slopes]))

    def undetermined(self, directions: Floats) -> Mask:
        """Which reported coefficients move along any of these changes to a solver's."""
        return moves_along(self.reported_map(), directions)

    def undetermined_by(self, X: Floats, rows: Indices) -> Mask:
        """Which reported coefficients these rows alone cannot estimate."""
        if len(rows) > _LEAST_RESAMPLE_SAVING * _PROBE_ROWS:
            probe = rows[subsample(len(rows), _PROBE_ROWS)]
            if is_clearly_full_rank(self.design(X, probe)):
                rows = probe
        return undetermined(self.reported_map(), self.design(X, rows))

    def to_solver(self, coefs: Floats) -> Floats:
        """A solver's coefficients from an intercept and slopes on X."""
        slopes = coefs[1:]
        solver_slopes = (slopes * self.scale)[self.columns]
        if not self.intercept:
            return solver_slopes
        fit_at_center = coefs[0] + self.center @ slopes
        return np.r_[fit_at_center, solver_slopes]


def robust_center_and_scale(X: Floats, centred: bool) -> tuple[Floats, Floats]:
    """Each column's median (or 0), and its median distance from there among rows that differ.

    Neither is moved by an outlier, and both leave a dummy's zeros and ones exact.
    """
    center, scale = medians_and_distances(X, subsample(len(X), _SAMPLE_ROWS), centred)
    if np.count_nonzero(scale) < len(scale):
        # No sampled row differs, so the column is a rare dummy, a constant, or all zeros.
        for j in np.flatnonzero(scale == 0):
            largest_distance = np.abs(X[:, j] - center[j]).max()
            scale[j] = largest_distance or abs(center[j]) or 1.0
    return center, scale


def response_center_and_scale(y: Floats, centred: bool) -> tuple[float, float]:
    """``robust_center_and_scale`` of one column."""
    center, scale = robust_center_and_scale(y[:, None], centred)
    return center.item(), scale.item()


def learn_scaling(X: Floats, intercept: bool, *, drop_aliased: bool = True) -> Scaling:
    """Robust units for the columns. Of those that repeat each other, the first is kept."""
    center, scale = robust_center_and_scale(X, intercept)
    scaling = Scaling(center, scale, np.arange(X.shape[1], dtype=np.intp), intercept)
    if not drop_aliased or scaling.n_coefs == 0 or _passes_quick_rank_tests(X, scaling):
        return scaling
    kept = independent_columns(_design_root(X, scaling))
    if intercept:
        kept = kept[1:] - 1  # from the design's columns to those of X
    return replace(scaling, columns=kept)


def _passes_quick_rank_tests(X: Floats, scaling: Scaling) -> bool:
    """Whether ever larger subsamples show the design's rank to be full. False leaves it open."""
    n_rows, n_columns = X.shape
    n_probed = _SAMPLE_ROWS + int(_PROBE_ROWS_A_COLUMN * n_columns)
    while n_probed < n_rows // _LEAST_SAVING:
        if is_clearly_full_rank(scaling.design(X, subsample(n_rows, n_probed))):
            return True
        n_probed *= _PROBE_GROWTH
    return X.size <= _MOST_CELLS and is_clearly_full_rank(scaling.design(X))


def _design_root(X: Floats, scaling: Scaling) -> Floats:
    """R of the design's QR decomposition, built a chunk of rows at a time."""
    n_coefs = scaling.n_coefs
    chunk_rows = max(_CHUNK_CELLS // n_coefs, _CHUNK_ROWS_A_COLUMN * n_coefs)
    root: Floats = np.empty((0, n_coefs))
    for start in range(0, len(X), chunk_rows):
        chunk = bounded_rows(scaling.design(X[start : start + chunk_rows]))
        # R has the cross-products of the rows so far, so it can stand for them.
        root = triangular_root(np.vstack([root, chunk.T]))
    return root
