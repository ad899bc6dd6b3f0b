"""The data and the parameters of a mixed model, as solvers and integrals see them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lqreg._input.grouping import Grouping
from lqreg._input.scaling import Scaling, spread_rows
from lqreg._typing import Floats, Indices


class Parameters(NamedTuple):
    beta: Floats
    factor: Floats  # the covariance of the effects is factor @ factor.T
    scale: float


@dataclass(frozen=True)
class Design:
    """Rows sorted by group. X and Z are transposed, and X includes any intercept."""

    X: Floats
    y: Floats
    Z: Floats
    z_map: Floats  # Z is z_map.T @ (the user's Z), so the user's factor is z_map @ factor
    grouping: Grouping
    tau: float
    laplace: bool
    n_threads: int

    @property
    def n_effects(self) -> int:
        return len(self.Z)

    def residuals(self, beta: Floats) -> Floats:
        return self.y - beta @ self.X if len(beta) else self.y

    def restrict(self, grouping: Grouping, rows: Indices) -> "Design":
        X, Z = self.X.take(rows, axis=1), self.Z.take(rows, axis=1)
        return replace(self, X=X, y=self.y[rows], Z=Z, grouping=grouping)

    def thinned(self, n_groups: int) -> "Design":
        """The design on about this many groups."""
        if n_groups >= self.grouping.n_groups:
            return self
        return self.restrict(*self.grouping.select(spread_rows(self.grouping.n_groups, n_groups)))

    def remapped(self, z_map: Floats) -> "Design":
        """The same model with Z in other coordinates."""
        return replace(self, Z=np.linalg.solve(self.z_map, z_map).T @ self.Z, z_map=z_map)


@dataclass(frozen=True)
class Units:
    """The way between a standardised design's parameters and the user's."""

    scaling: Scaling
    y_center: float
    y_scale: float
    z_map: Floats

    def to_user(self, parameters: Parameters) -> Parameters:
        """The same, with beta as the intercept (0 if none) and a slope for every column."""
        beta, factor, scale = parameters
        coefs = self.y_scale * self.scaling.raw_map() @ beta
        coefs[0] += self.y_center
        return Parameters(coefs, self.y_scale * self.z_map @ factor, self.y_scale * scale)

    def to_solver(self, parameters: Parameters) -> Parameters:
        coefs, factor, scale = parameters
        beta = self.scaling.to_solver(np.r_[coefs[0] - self.y_center, coefs[1:]])
        factor = np.linalg.solve(self.z_map, factor)
        return Parameters(beta / self.y_scale, factor / self.y_scale, scale / self.y_scale)

    def residual_design(self, design: Design, beta: Floats) -> Design:
        """The design with the fixed part taken out, and y in the user's units."""
        return replace(design, X=design.X[:0], y=self.y_scale * design.residuals(beta))


def effect_design(X: Floats, columns: list[int], order: Indices | None = None) -> Floats:
    """The user's Z, transposed; column -1 is the intercept."""
    Z = np.ones((len(columns), len(X)))
    for k, column in enumerate(columns):
        if column >= 0:
            Z[k] = X[:, column] if order is None else X[order, column]
    return Z
