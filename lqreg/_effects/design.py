"""The data and the parameters of a model with random effects, as its solvers see them."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from lqreg._core import arrays
from lqreg._design.blocks import Blocks
from lqreg._design.linalg import singular_values
from lqreg._design.scaling import Scaling
from lqreg._design.terms import RandomTerm
from lqreg._process import cached_property
from lqreg._typing import Floats, Indices

_ROUNDING = 1e-12  # of the effects' largest deviation: one that is smaller counts as zero


class MixedParameters(NamedTuple):
    """A group's effects are ``cov_factor @ v``, where v has mean 0 and the identity covariance."""

    beta: Floats
    cov_factor: Floats  # L, so that the effects have the covariance Ψ = L L'
    scale: float  # σ, of the errors

    @property
    def is_singular(self) -> bool:
        """Whether some combination of the effects has no variance."""
        deviations = singular_values(self.cov_factor)
        return min(deviations) <= _ROUNDING * max(deviations)


class EffectMoments(NamedTuple):
    """The posterior moments of each level's v, with an array for each grouping factor."""

    means: list[Floats]  # (levels, effects)
    covs: list[Floats]  # (levels, effects, effects)


@dataclass(frozen=True)
class MixedDesign:
    """Rows sorted into independent blocks. X is transposed, and includes any intercept."""

    X: Floats
    y: Floats
    term: RandomTerm
    blocks: Blocks
    tau: float
    n_threads: int

    @property
    def Z(self) -> Floats:
        return self.term.Z

    @property
    def n_effects(self) -> int:
        return len(self.Z)

    @cached_property
    def blocks_of_levels(self) -> list[Indices]:
        """For each of several factors, the block in which each of its levels lies."""
        return [factor.of_each(self.blocks.codes) for factor in self.term.factors]

    def by_block(self, k: int, by_level: Floats) -> Floats:
        """Sums over the levels of factor k within each block, along the first axis."""
        blocks = self.blocks_of_levels[k]
        n_blocks = self.blocks.n_groups
        columns = by_level.reshape(len(blocks), -1).T
        sums = np.array([np.bincount(blocks, column, n_blocks) for column in columns], float)
        return sums.T.reshape(n_blocks, *by_level.shape[1:])

    def residuals(self, beta: Floats) -> Floats:
        """y - X β. Without columns, that is y itself and not a copy."""
        if not len(beta):
            return self.y
        return arrays.residuals(self.y, beta, self.X, self.n_threads)

    def restrict(self, blocks: Blocks, rows: Indices) -> Self:
        """The design on these rows, which make up these blocks."""
        X = arrays.gathered_columns(self.X.T, rows)
        return replace(self, X=X, y=self.y[rows], term=self.term.on_rows(rows), blocks=blocks)

    def thinned(self, n_groups: int) -> Self:
        """The design on about this many blocks."""
        if n_groups >= self.blocks.n_groups:
            return self
        return self.restrict(*self.blocks.thinned(n_groups))


@dataclass(frozen=True)
class Standardisation:
    """The way between a standardised design's parameters and the user's.

    The design's response is (y - y_center) / y_scale.
    """

    scaling: Scaling  # of the fixed columns
    y_center: float
    y_scale: float
    z_map: Floats  # the user's effects are y_scale * z_map @ u
    order: Indices | None  # of the sample's rows in the design

    def coefs(self, beta: Floats) -> Floats:
        """The user's intercept (0 if none), and a slope for every column."""
        coefs = self.y_scale * self.scaling.raw_map() @ beta
        coefs[0] += self.y_center
        return np.asarray(coefs)

    def to_user(self, parameters: MixedParameters) -> MixedParameters:
        """The parameters in the user's units, with ``coefs`` in the place of β."""
        return MixedParameters(
            beta=self.coefs(parameters.beta),
            cov_factor=self.y_scale * self.z_map @ parameters.cov_factor,
            scale=self.y_scale * parameters.scale,
        )

    def to_solver(self, parameters: MixedParameters) -> MixedParameters:
        """The inverse of ``to_user``."""
        centred_coefs = np.array(parameters.beta, dtype=float)
        centred_coefs[0] -= self.y_center
        return MixedParameters(
            beta=self.scaling.to_solver(centred_coefs) / self.y_scale,
            cov_factor=np.linalg.solve(self.z_map, parameters.cov_factor) / self.y_scale,
            scale=parameters.scale / self.y_scale,
        )
