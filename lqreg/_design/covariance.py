"""Covariance structures.

Each is a linear family of covariance factors, L = Σ θₖ Bₖ, and the covariance is Ψ = L L'. That is
positive semi-definite for any θ, and a zero variance is an ordinary point with no constraint.
The four structures are those of Geraci (2014, section 3.2).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lqreg._design.linalg import block_diagonal, singular_values, triangular_root
from lqreg._process import cached_property
from lqreg._typing import Floats

# A principal deviation may be set to zero only if it is below this share of both the errors' scale
# and the largest deviation.
_SMALL_DEVIATION = 0.05

# The structures that each one contains directly.
NESTED = {
    "identity": (),
    "diagonal": ("identity",),
    "compound_symmetry": ("identity",),
    "full": ("diagonal", "compound_symmetry"),
}
BLOCK_DIAGONAL = "block_diagonal"  # of a factor with several bars in a formula


class Part(NamedTuple):
    """Some effects that are independent of all others."""

    structure: "CovarianceStructure"
    span: slice  # of these effects among all


@dataclass(frozen=True)
class CovarianceStructure:
    """The covariances of q effects that ``name`` allows."""

    name: str
    q: int

    @property
    def parts(self) -> list[Part]:
        """One for each grouping factor."""
        return [Part(self, slice(0, self.q))]

    @property
    def diagonal_blocks(self) -> list[Part]:
        """The parts into which L is cut, whether they belong to one factor or to several."""
        return [Part(self, slice(0, self.q))]

    @cached_property
    def basis(self) -> Floats:
        """The Bₖ, which are mutually orthogonal, flattened: (parameters, q * q)."""
        q = self.q
        if self.name == "identity" or q == 1:
            return np.eye(q).reshape(1, -1)
        if self.name == "compound_symmetry":
            # Projections on the two eigenspaces: the mean of the effects, and their contrasts.
            on_mean = np.full((q, q), 1 / q)
            on_contrasts = np.eye(q) - on_mean
            return np.array([on_mean.ravel(), on_contrasts.ravel()])
        # Each free entry of L, on the diagonal or in the lower triangle, is a parameter.
        is_free = np.eye(q) if self.name == "diagonal" else np.tri(q)
        entries = np.flatnonzero(is_free)
        basis = np.zeros((len(entries), q * q))
        basis[np.arange(len(entries)), entries] = 1
        return basis

    @property
    def n_parameters(self) -> int:
        return len(self.basis)

    @property
    def nested(self) -> list["CovarianceStructure"]:
        """The simpler structures that this one contains directly."""
        if self.q == 1:
            return []
        return [CovarianceStructure(name, self.q) for name in NESTED[self.name]]

    @property
    def distinct_entries(self) -> list[tuple[int, int]]:
        """Entries of Ψ that determine the rest: the variances, and then the covariances."""
        if self.name == "identity" or self.q == 1:
            return [(0, 0)]
        if self.name == "compound_symmetry":
            return [(0, 0), (0, 1)]
        variances = [(k, k) for k in range(self.q)]
        if self.name == "diagonal":
            return variances
        covariances = [(i, j) for i in range(self.q) for j in range(i + 1, self.q)]
        return variances + covariances

    def cov_factor(self, theta: Floats) -> Floats:
        """L = Σ θₖ Bₖ."""
        return np.asarray(theta.dot(self.basis)).reshape(self.q, self.q)

    def parameters(self, cov_factor: Floats) -> Floats:
        """θ for Ψ = F F', or for a near Ψ that has this structure. F is any (q, m) matrix."""
        if self.q == 1:
            return np.array([math.hypot(*cov_factor.ravel())])
        if self.name == "diagonal":
            return np.array([math.hypot(*row) for row in cov_factor.tolist()])
        if self.name == "full":
            # Cholesky's factor: a triangular root, with each column signed to make its pivot >= 0.
            lower = triangular_root(cov_factor.T).T
            signs = np.where(lower.diagonal() < 0, -1, 1)
            return np.asarray(self.basis @ (lower * signs).ravel())
        # The other Bₖ are projections, and θₖ² = |Bₖ F|² / |Bₖ|² is the mean variance in one.
        projected = self.basis.reshape(-1, self.q, self.q) @ cov_factor
        total_variances = (projected**2).sum(axis=(1, 2))
        dimensions = (self.basis**2).sum(axis=1)
        return np.asarray(np.sqrt(total_variances / dimensions))

    def project(self, cov_factor: Floats) -> Floats:
        """The L of this structure that ``parameters`` finds."""
        return self.cov_factor(self.parameters(cov_factor))

    def reduced(self, cov_factor: Floats, scale: float) -> Iterator[Floats]:
        """L without its small principal deviations: all of them first, and then fewer."""
        if min(singular_values(cov_factor)) >= _SMALL_DEVIATION * scale:
            return
        axes, deviations, _ = np.linalg.svd(cov_factor)
        largest = deviations[0]
        is_small = deviations < _SMALL_DEVIATION * min(scale, largest)
        if largest < _SMALL_DEVIATION**2 * scale:  # even the largest is negligible
            is_small[:] = True
        for rank in np.flatnonzero(is_small):
            kept = np.where(np.arange(self.q) < rank, deviations, 0)
            yield self.project(axes * kept)

    def z_map(self, Z: Floats) -> Floats:
        """The best standardisation M of Z under which this structure keeps its meaning.

        Z is (effects, rows), and M' Z is the standardised design.
        """
        if self.name == "full" and self.q > 1:
            return _whitening(Z)
        root_mean_squares = np.sqrt(np.einsum("kn,kn->k", Z, Z) / Z.shape[1])
        if self.name == "diagonal":
            return np.diag(1 / root_mean_squares)
        # Effects that share a variance must share their unit.
        return np.asarray(np.eye(self.q) / root_mean_squares.max())


def _whitening(Z: Floats) -> Floats:
    """M for which the rows of M' Z are orthogonal, each with a mean square of 1."""
    n_effects, n_rows = Z.shape
    # Centre on any intercept first: calendar years would make the Gram matrix singular.
    centring = np.eye(n_effects)
    intercepts = np.flatnonzero((Z == 1).all(axis=1))
    if len(intercepts):
        intercept = intercepts[0]
        centring[intercept] = -Z.mean(axis=1)
        centring[intercept, intercept] = 1
    centred = centring.T @ Z
    # R' R is the centred design's Gram matrix over n, and M = centring R⁻¹.
    upper = triangular_root(centred.T) / np.sqrt(n_rows)
    upper *= np.sign(upper.diagonal())[:, None]
    return np.asarray(centring @ np.linalg.inv(upper))


@dataclass(frozen=True)
class BlockDiagonalStructure(CovarianceStructure):
    """One factor's effects, in sets that are independent of each other: L is block diagonal."""

    members: tuple[CovarianceStructure, ...]

    @classmethod
    def of(cls, members: Sequence[CovarianceStructure]) -> CovarianceStructure:
        if len(members) == 1:
            return members[0]
        return cls(BLOCK_DIAGONAL, sum(member.q for member in members), tuple(members))

    @property
    def diagonal_blocks(self) -> list[Part]:
        blocks = []
        start = 0
        for member in self.members:
            blocks.append(Part(member, slice(start, start + member.q)))
            start += member.q
        return blocks

    @cached_property
    def basis(self) -> Floats:
        matrices = []
        for member, span in self.diagonal_blocks:
            padded = np.zeros((member.n_parameters, self.q, self.q))
            padded[:, span, span] = member.basis.reshape(-1, member.q, member.q)
            matrices.append(padded)
        return np.concatenate(matrices).reshape(-1, self.q**2)

    @property
    def nested(self) -> list[CovarianceStructure]:
        return [CovarianceStructure("diagonal", self.q)]

    @property
    def distinct_entries(self) -> list[tuple[int, int]]:
        return [
            (span.start + i, span.start + j)
            for member, span in self.diagonal_blocks
            for i, j in member.distinct_entries
        ]

    def parameters(self, cov_factor: Floats) -> Floats:
        thetas = [member.parameters(cov_factor[span]) for member, span in self.diagonal_blocks]
        return np.concatenate(thetas)

    def reduced(self, cov_factor: Floats, scale: float) -> Iterator[Floats]:
        """All blocks reduced as far as they go, and then one block at a time."""
        blocks = []
        reductions = []  # of each block, from the most reduced to the least
        for member, span in self.diagonal_blocks:
            blocks.append(cov_factor[span, span])
            reductions.append(list(member.reduced(cov_factor[span, span], scale)))

        reducible = [k for k in range(len(blocks)) if reductions[k]]
        if len(reducible) > 1:
            most_reduced = list(blocks)
            for k in reducible:
                most_reduced[k] = reductions[k][0]
            yield block_diagonal(*most_reduced)
        for k in reducible:
            for reduction in reductions[k]:
                yield block_diagonal(*blocks[:k], reduction, *blocks[k + 1 :])

    def z_map(self, Z: Floats) -> Floats:
        maps = [member.z_map(Z[span]) for member, span in self.diagonal_blocks]
        return block_diagonal(*maps)


@dataclass(frozen=True)
class JointStructure(BlockDiagonalStructure):
    """The effects of several grouping factors, each of which has a block of L."""

    @property
    def parts(self) -> list[Part]:
        return self.diagonal_blocks

    @property
    def nested(self) -> list[CovarianceStructure]:
        return []
