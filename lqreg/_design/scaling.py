"""Put the columns on one scale, and find those that repeat earlier ones."""

from dataclasses import dataclass

import numpy as np

from lqreg._core.arrays import medians_and_distances, standardised_columns
from lqreg._design.linalg import (
    bounded_rows,
    independent_columns,
    is_clearly_full_rank,
    moves_along,
    null_space,
    triangular_root,
)
from lqreg._design.subsample import subsample
from lqreg._typing import Floats, Indices, Mask

_SAMPLE_ROWS = 512  # enough for a median that only has to set the units
_CHUNK_CELLS = 1 << 20


@dataclass(frozen=True)
class Scaling:
    """Solvers see ``(X - center) / scale`` at ``columns``, after a one if ``intercept``."""

    center: Floats
    scale: Floats
    columns: Indices  # those that are not aliased
    intercept: bool

    @property
    def n_coefs(self) -> int:
        return len(self.columns) + self.intercept

    @property
    def aliased(self) -> Indices:
        return np.delete(np.arange(len(self.scale)), self.columns)

    def design(self, X: Floats, rows: Indices | None = None, n_threads: int = 1) -> Floats:
        """The standardised design, transposed."""
        return standardised_columns(
            X, rows, self.columns, self.center, self.scale, self.intercept, n_threads
        )

    def centred_map(self) -> Floats:
        """The matrix from a solver's coefficients to an intercept and slopes on centred X."""
        matrix = np.zeros((len(self.scale) + 1, self.n_coefs))
        matrix[0, : int(self.intercept)] = 1
        slopes = np.arange(int(self.intercept), self.n_coefs)
        matrix[self.columns + 1, slopes] = 1 / self.scale[self.columns]
        return matrix

    def raw_map(self) -> Floats:
        """The matrix from a solver's coefficients to an intercept and slopes on X."""
        matrix = self.centred_map()
        matrix[0] -= self.center @ matrix[1:]
        return matrix

    def reported(self, coefs: Floats) -> Floats:
        """Along the first axis, leave out the intercept of a model that has none."""
        return coefs[1 - self.intercept :]

    def reported_map(self) -> Floats:
        """The matrix from a solver's coefficients to those in a summary's table."""
        return self.reported(self.raw_map())

    def undetermined(self, directions: Floats) -> Mask:
        """Which reported coefficients move along any of these changes to a solver's."""
        return moves_along(self.reported_map(), directions)

    def undetermined_by(self, X: Floats, rows: Indices) -> Mask:
        """Which reported coefficients these rows alone cannot estimate."""
        if len(rows) > 16 * _SAMPLE_ROWS:  # full rank in some rows is full rank in all
            some = rows[subsample(len(rows), 4 * _SAMPLE_ROWS)]
            rows = some if is_clearly_full_rank(self.design(X, some)) else rows
        return self.undetermined(null_space(self.design(X, rows))[1])

    def to_solver(self, coefs: Floats) -> Floats:
        """A solver's coefficients from an intercept and slopes on X."""
        slopes = (coefs[1:] * self.scale)[self.columns]
        return np.r_[coefs[0] + self.center @ coefs[1:], slopes] if self.intercept else slopes


def robust_center_and_scale(X: Floats, centred: bool) -> tuple[Floats, Floats]:
    """Each column's median (or 0), and its median distance from there among rows that differ.

    Neither is moved by an outlier, and both leave a dummy's zeros and ones exact.
    """
    center, scale = medians_and_distances(X, subsample(len(X), _SAMPLE_ROWS), centred)
    if not scale.all():
        for j in np.flatnonzero(scale == 0):
            scale[j] = np.abs(X[:, j] - center[j]).max() or abs(center[j]) or 1.0
    return center, scale


def response_center_and_scale(y: Floats, centred: bool) -> tuple[float, float]:
    center, scale = robust_center_and_scale(y[:, None], centred)
    return float(center[0]), float(scale[0])


def learn_scaling(X: Floats, intercept: bool, *, drop_aliased: bool = True) -> Scaling:
    center, scale = robust_center_and_scale(X, intercept)
    scaling = Scaling(center, scale, np.arange(X.shape[1]), intercept)
    if not drop_aliased or scaling.n_coefs == 0:
        return scaling
    # Full rank in some rows is full rank in all, so most data never need a whole pass.
    count = _SAMPLE_ROWS + 3 * X.shape[1] // 2
    while count < len(X) // 3:
        if is_clearly_full_rank(scaling.design(X, subsample(len(X), count))):
            return scaling
        count *= 16
    if X.size <= 32 * _CHUNK_CELLS and is_clearly_full_rank(scaling.design(X)):
        return scaling
    independent = independent_columns(_design_root(X, scaling))
    return Scaling(center, scale, independent[int(intercept) :] - intercept, intercept)


def _design_root(X: Floats, scaling: Scaling) -> Floats:
    """R of the design's QR decomposition, built a chunk of rows at a time."""
    root: Floats = np.empty((0, scaling.n_coefs))
    chunk = max(_CHUNK_CELLS // scaling.n_coefs, 4 * scaling.n_coefs)
    for start in range(0, len(X), chunk):
        rows = bounded_rows(scaling.design(X[start : start + chunk])).T
        root = triangular_root(np.vstack([root, rows]))
    return root
