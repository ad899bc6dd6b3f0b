"""The posterior of normal effects under normal errors whose precision differs by row.

V = Z Ψ Z' + diag(1 / precision) is the covariance of the residuals r. A row of precision 0 says
nothing, but is still predicted.
"""

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.linalg import block_diag

from lqreg._core import normal_effects as kernel
from lqreg._effects.design import MixedDesign, Posteriors
from lqreg._effects.posterior.factors import FactorPosterior
from lqreg._typing import Floats, Mask


class NormalPosterior(Protocol):
    @property
    def left_out(self) -> Floats:
        """Each row's residual, less the effects that the other rows predict for it."""

    @property
    def variances(self) -> Floats:
        """Of that prediction's error."""

    @property
    def of_levels(self) -> Posteriors: ...


Posterior = TypeVar("Posterior", bound=NormalPosterior)


class NormalEffects(ABC, Generic[Posterior]):
    def __init__(self, design: MixedDesign) -> None:
        self.design, self.blocks, self.structure = design, design.blocks, design.term.structure

    @abstractmethod
    def posterior(self, residuals: Floats, precisions: Floats, cov_factor: Floats) -> Posterior: ...

    def precisions(self, std: float) -> Floats:
        """Of errors with this standard deviation, with the rows' weights."""
        weights = self.blocks.weights
        return (np.ones(self.blocks.n_rows) if weights is None else weights) / std**2

    @abstractmethod
    def log_det(self, posterior: Posterior) -> float:
        """log |V| + Σ log precision, with the blocks' weights."""

    @abstractmethod
    def second_moments(self, posterior: Posterior) -> Floats:
        """The mean of v v' over the levels."""

    @abstractmethod
    def theta_scores(
        self, posterior: Posterior, precisions: Floats, slopes: Floats, cov_factor: Floats
    ) -> Floats:
        """Each block's derivative in θ, without its weight; ``slopes`` is V⁻¹ r."""

    @abstractmethod
    def information(
        self, posterior: Posterior, precisions: Floats, cov_factor: Floats, columns: Floats
    ) -> Floats:
        """columns V⁻¹ columns', with the blocks' weights."""

    @abstractmethod
    def theta_information(
        self, posterior: Posterior, precisions: Floats, cov_factor: Floats
    ) -> Floats:
        """Roughly, the information on each θ."""

    @abstractmethod
    def worst(self, sizes: Floats) -> Floats:
        """For each row, the largest of these among the rows that bear on its effects."""

    @abstractmethod
    def alone(self, kept: Mask) -> Mask:
        """The rows for whose effects at most one is kept."""


class GroupPosterior(NamedTuple):
    left_out: Floats
    variances: Floats
    of_levels: Posteriors


class GroupEffects(NormalEffects[GroupPosterior]):
    """For one grouping factor."""

    def posterior(
        self, residuals: Floats, precisions: Floats, cov_factor: Floats, *, leave_out: bool = True
    ) -> GroupPosterior:
        """``precisions`` may be one for all rows. Without ``leave_out``, the rows get nothing."""
        means, covs, left_out, variances = kernel.posterior(
            self.design.Z,
            self.blocks.offsets,
            residuals,
            precisions,
            np.ascontiguousarray(cov_factor),
            leave_out,
            self.design.n_threads,
        )
        return GroupPosterior(left_out, variances, Posteriors([means], [covs]))

    def log_det(self, posterior: GroupPosterior) -> float:
        (covs,) = posterior.of_levels.covs
        log_dets = np.log(covs[:, 0, 0]) if covs.shape[1] == 1 else np.linalg.slogdet(covs)[1]
        return -float(self.blocks.total(log_dets))

    def second_moments(self, posterior: GroupPosterior) -> Floats:
        (means,), (covs,) = posterior.of_levels
        return (
            self.blocks.total(covs + means[:, :, None] * means[:, None])
            / self.blocks.total_group_weight
        )

    def _cross(self, precisions: Floats, columns: Floats) -> Floats:
        """Each group's Z' diag(precisions) columns: (groups, effects, columns)."""
        sums = [self.blocks.sum_rows(precisions * z * columns) for z in self.design.Z]
        return np.array(sums).transpose(2, 0, 1)

    def theta_scores(
        self, posterior: GroupPosterior, precisions: Floats, slopes: Floats, cov_factor: Floats
    ) -> Floats:
        """In L it is Z' V⁻¹ r m' - Z' diag(precisions) Z L C, for the posterior N(m, C) of v."""
        (means,), (covs,) = posterior.of_levels
        pulls = self.blocks.sum_rows(self.design.Z * slopes).T
        grams = self._cross(precisions, cov_factor.T @ self.design.Z)
        scores = pulls[:, :, None] * means[:, None] - np.einsum("gab,gbc->gac", grams, covs)
        return np.asarray(scores.reshape(len(scores), -1) @ self.structure.basis.T)

    def information(
        self, posterior: GroupPosterior, precisions: Floats, cov_factor: Floats, columns: Floats
    ) -> Floats:
        """By Woodbury's identity."""
        weights = self.blocks.group_weights
        cross = np.einsum("ab,gap->gbp", cov_factor, self._cross(precisions, columns))
        shrunk = np.einsum("gab,gbp->gap", posterior.of_levels.covs[0], cross)
        if weights is not None:
            shrunk, precisions = (
                shrunk * weights[:, None, None],
                precisions * weights[self.blocks.codes],
            )
        absorbed = (
            cross.reshape(-1, len(columns)).T @ shrunk.reshape(-1, len(columns))
            if len(columns)
            else 0
        )
        return np.asarray((columns * precisions) @ columns.T - absorbed)

    def theta_information(
        self, posterior: GroupPosterior, precisions: Floats, cov_factor: Floats
    ) -> Floats:
        """Within a factor of 2 where the effects are well known."""
        in_effects = self.information(posterior, precisions, cov_factor, self.design.Z)
        basis = self.structure.basis.reshape(-1, *cov_factor.shape)
        return np.asarray(np.einsum("kac,ab,kbc->k", basis, in_effects, basis))

    def worst(self, sizes: Floats) -> Floats:
        return np.asarray(np.maximum.reduceat(sizes, self.blocks.offsets[:-1])[self.blocks.codes])

    def alone(self, kept: Mask) -> Mask:
        return np.asarray((self.blocks.sum_rows(kept.astype(np.intp)) <= 1)[self.blocks.codes])


class FactorEffects(NormalEffects[FactorPosterior]):
    """For several factors."""

    def posterior(
        self, residuals: Floats, precisions: Floats, cov_factor: Floats
    ) -> FactorPosterior:
        return FactorPosterior(self.design, residuals, precisions, cov_factor)

    def log_det(self, posterior: FactorPosterior) -> float:
        return float(self.blocks.total(posterior.log_dets()))

    def second_moments(self, posterior: FactorPosterior) -> Floats:
        seconds = [
            covs.mean(axis=0) + means.T @ means / len(means)
            for means, covs in zip(*posterior.of_levels, strict=True)
        ]
        spreads = [
            1 if f.root is None else (f.root**2).sum() / f.count for f in self.design.term.factors
        ]
        return np.asarray(
            block_diag(*(second / spread for second, spread in zip(seconds, spreads, strict=True)))
        )

    def theta_scores(
        self, posterior: FactorPosterior, precisions: Floats, slopes: Floats, cov_factor: Floats
    ) -> Floats:
        return np.asarray(posterior.cov_factor_scores() @ self.structure.basis.T)

    def information(
        self, posterior: FactorPosterior, precisions: Floats, cov_factor: Floats, columns: Floats
    ) -> Floats:
        return posterior.information(columns)

    def theta_information(
        self, posterior: FactorPosterior, precisions: Floats, cov_factor: Floats
    ) -> Floats:
        return posterior.theta_information().diagonal()

    def worst(self, sizes: Floats) -> Floats:
        return np.full(len(sizes), sizes.max())

    def alone(self, kept: Mask) -> Mask:
        return np.full(len(kept), np.count_nonzero(kept) <= 1)


def normal_effects(design: MixedDesign) -> NormalEffects[Any]:
    return FactorEffects(design) if design.term.factors else GroupEffects(design)
