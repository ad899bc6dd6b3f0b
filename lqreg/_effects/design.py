"""The data and the parameters of a mixed model, as solvers and likelihoods see them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lqreg._design.blocks import Blocks
from lqreg._design.scaling import Scaling
from lqreg._design.terms import RandomTerm
from lqreg._process import cached_property
from lqreg._typing import Floats, Indices


class MixedParameters(NamedTuple):
    """A group's effects are ``cov_factor @ v``, where v has mean 0 and the identity covariance."""

    beta: Floats
    cov_factor: Floats
    scale: float  # σ, of the asymmetric Laplace errors

    @property
    def is_singular(self) -> bool:
        deviations = np.linalg.svd(self.cov_factor, compute_uv=False)
        return bool(deviations[-1] <= 1e-12 * deviations[0])


class Posteriors(NamedTuple):
    """Of each level's v, with an array for each grouping factor."""

    means: list[Floats]
    covs: list[Floats]


@dataclass(frozen=True)
class MixedDesign:
    """Rows sorted by group. X is transposed, and includes any intercept."""

    X: Floats
    y: Floats
    term: RandomTerm
    blocks: Blocks
    tau: float
    laplace: bool  # whether the effects are Laplace, not normal
    n_threads: int

    @property
    def Z(self) -> Floats:
        return self.term.Z

    @property
    def n_effects(self) -> int:
        return len(self.Z)

    @cached_property
    def blocks_of_levels(self) -> list[Indices]:
        return [factor.of_each(self.blocks.codes) for factor in self.term.factors]

    def by_block(self, k: int, by_level: Floats) -> Floats:
        """Sums over the levels of factor k within each block, along the first axis."""
        blocks, n_blocks = self.blocks_of_levels[k], self.blocks.n_groups
        sums = [
            np.bincount(blocks, column, n_blocks) for column in by_level.reshape(len(blocks), -1).T
        ]
        return np.array(sums, float).T.reshape(n_blocks, *by_level.shape[1:])

    @cached_property
    def last_sites(self) -> list[Floats]:
        """Where expectation propagation last ended, for it to go on from."""
        return []

    def residuals(self, beta: Floats) -> Floats:
        return self.y - beta @ self.X if len(beta) else self.y

    def restrict(self, blocks: Blocks, rows: Indices) -> "MixedDesign":
        X, term = self.X.take(rows, axis=1), self.term.on_rows(rows)
        return replace(self, X=X, y=self.y[rows], term=term, blocks=blocks)

    def thinned(self, n_groups: int) -> "MixedDesign":
        """The design on about this many groups."""
        whole = n_groups >= self.blocks.n_groups
        return self if whole else self.restrict(*self.blocks.thinned(n_groups))


@dataclass(frozen=True)
class Standardisation:
    """The way between a standardised design's parameters and the user's."""

    scaling: Scaling
    y_center: float
    y_scale: float
    z_map: Floats
    order: Indices | None  # of the sample's rows in the design

    def coefs(self, beta: Floats) -> Floats:
        """The intercept (0 if none), and a slope for every column."""
        coefs = self.y_scale * self.scaling.raw_map() @ beta
        coefs[0] += self.y_center
        return np.asarray(coefs)

    def to_user(self, parameters: MixedParameters) -> MixedParameters:
        beta, cov_factor, scale = parameters
        return MixedParameters(
            self.coefs(beta), self.y_scale * self.z_map @ cov_factor, self.y_scale * scale
        )

    def to_solver(self, parameters: MixedParameters) -> MixedParameters:
        coefs, cov_factor, scale = parameters
        beta = self.scaling.to_solver(np.r_[coefs[0] - self.y_center, coefs[1:]])
        cov_factor = np.linalg.solve(self.z_map, cov_factor)
        return MixedParameters(beta / self.y_scale, cov_factor / self.y_scale, scale / self.y_scale)
