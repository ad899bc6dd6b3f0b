"""Put the columns on one scale, and find those that repeat earlier ones."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from lqreg._core.arrays import standardised_columns
from lqreg._typing import Floats, Indices

_SAMPLE_ROWS = 512
_ALIASED = 1e-7  # the part of a column's norm that must be its own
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

    def to_solver(self, coefs: Floats) -> Floats:
        """A solver's coefficients from an intercept and slopes on X."""
        slopes = (coefs[1:] * self.scale)[self.columns]
        return np.r_[coefs[0] + self.center @ coefs[1:], slopes] if self.intercept else slopes


def spread_rows(n_rows: int, count: int) -> Indices:
    """About ``count`` rows from all over the data, off any regular pattern in it."""
    if count >= n_rows:
        return np.arange(n_rows)
    steps = np.arange(count)
    return ((steps + steps * 0.6180339887498949 % 1) * (n_rows / count)).astype(np.intp)


def robust_center_and_scale(X: Floats, centred: bool) -> tuple[Floats, Floats]:
    """Each column's median (or 0), and its median distance from there among rows that differ.

    Neither is moved by an outlier, and both leave a dummy's zeros and ones exact.
    """
    sample = X if len(X) <= _SAMPLE_ROWS else X[spread_rows(len(X), _SAMPLE_ROWS)]
    n, p = sample.shape
    center = np.sort(sample, axis=0)[(n - 1) // 2].copy() if centred else np.zeros(p)
    distances = np.sort(np.abs(sample - center), axis=0)
    n_zero = (distances == 0).sum(axis=0)
    scale = distances[(n_zero + n - 1) // 2, np.arange(p)]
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
    count = _SAMPLE_ROWS + 4 * X.shape[1]
    while count < len(X) // 4:
        if _is_clearly_full_rank(scaling.design(X, spread_rows(len(X), count))):
            return scaling
        count *= 16
    if X.size <= _CHUNK_CELLS and _is_clearly_full_rank(scaling.design(X)):
        return scaling
    independent = independent_columns(_triangular_factor(X, scaling))
    return Scaling(center, scale, independent[int(intercept) :] - intercept, intercept)


def _unit_rows(design: Floats) -> Floats:
    """Shrink long rows. That keeps the rank, and stops one outlier from hiding the others."""
    return np.asarray(design / np.maximum(np.abs(design).max(axis=0), 1))


def _is_clearly_full_rank(design: Floats) -> bool:
    """A quick test on a transposed design; False leaves the question open."""
    rows = _unit_rows(design)
    gram = rows @ rows.T
    factor, failed = lapack.dpotrf(gram)
    return not failed and bool((factor.diagonal() ** 2 > 1e-8 * gram.diagonal()).all())


def has_full_rank(design: Floats) -> bool:
    if not len(design) or _is_clearly_full_rank(design[:, :: design.shape[1] // 2_000 + 1]):
        return True
    return len(independent_columns(triangular_root(_unit_rows(design).T))) == len(design)


def keeps_rank(X: Floats, scaling: Scaling, rows: Indices) -> bool:
    """Whether these rows alone determine all the coefficients."""
    if len(rows) > 8_000 and has_full_rank(scaling.design(X, rows[spread_rows(len(rows), 2_000)])):
        return True
    return has_full_rank(scaling.design(X, rows))


def _triangular_factor(X: Floats, scaling: Scaling) -> Floats:
    """R of the design's QR decomposition, built a chunk of rows at a time."""
    factor: Floats = np.empty((0, scaling.n_coefs))
    chunk = max(_CHUNK_CELLS // scaling.n_coefs, 4 * scaling.n_coefs)
    for start in range(0, len(X), chunk):
        rows = _unit_rows(scaling.design(X[start : start + chunk])).T
        factor = triangular_root(np.vstack([factor, rows]))
    return factor


def triangular_root(matrix: Floats) -> Floats:
    """The triangular R for which ``R.T @ R`` is ``matrix.T @ matrix``, without forming that."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def independent_columns(matrix: Floats) -> Indices:
    """The columns that add something to those before them, by Gram-Schmidt run twice."""
    basis = np.empty((min(matrix.shape), len(matrix)))
    kept: list[int] = []
    for j, column in enumerate(matrix.T):
        own, span = column, basis[: len(kept)]
        for _ in range(2):
            own = own - (span @ own) @ span
        if len(kept) < len(basis) and np.linalg.norm(own) > _ALIASED * np.linalg.norm(column):
            basis[len(kept)] = own / np.linalg.norm(own)
            kept.append(j)
    return np.array(kept, dtype=np.intp)
