"""The posterior of normal effects under normal errors whose precision differs by row."""

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from lqreg._core import normal_effects as kernel
from lqreg._design.linalg import block_diagonal, weighted_gram
from lqreg._effects.design import EffectMoments, MixedDesign
from lqreg._effects.posterior.factors import FactorPosterior
from lqreg._typing import Floats, Mask


class NormalPosterior(Protocol):
    """What the posteriors of one factor and of several both give."""

    @property
    def left_out(self) -> Floats:
        """Each row's residual, less the effects that the other rows predict for it."""

    @property
    def variances(self) -> Floats:
        """The variance of each row's z u, given the other rows."""

    @property
    def of_levels(self) -> EffectMoments:
        """The mean m and the covariance C of each level's v."""


Posterior = TypeVar("Posterior", bound=NormalPosterior)


class NormalEffects(ABC, Generic[Posterior]):
    """A design's posterior, and what a normal likelihood needs of it."""

    def __init__(self, design: MixedDesign) -> None:
        self.design = design
        self.blocks = design.blocks
        self.structure = design.term.structure

    @abstractmethod
    def posterior(self, residuals: Floats, precisions: Floats, cov_factor: Floats) -> Posterior:
        """The posterior given r, the diagonal of W, and L."""

    def precisions(self, std: float) -> Floats:
        """The diagonal of W for errors of this standard deviation, with the rows' weights."""
        weights = self.blocks.weights
        if weights is None:
            return np.full(self.blocks.n_rows, np.reciprocal(std**2, dtype=float))
        return weights / std**2

    @abstractmethod
    def log_det(self, posterior: Posterior) -> float:
        """log |V| + log |W|, with the blocks' weights."""

    @abstractmethod
    def second_moments(self, posterior: Posterior) -> Floats:
        """The mean over the levels of E v v' = C + m m'."""

    @abstractmethod
    def theta_scores(
        self, posterior: Posterior, precisions: Floats, slopes: Floats, cov_factor: Floats
    ) -> Floats:
        """Each block's derivative of the log-likelihood in θ, without the block's weight.

        ``slopes`` is V⁻¹ r.
        """

    @abstractmethod
    def information(
        self, posterior: Posterior, precisions: Floats, cov_factor: Floats, columns: Floats
    ) -> Floats:
        """X' V⁻¹ X with the blocks' weights, where ``columns`` is X'."""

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
        """For each row, whether at most one of the rows that bear on its effects is kept."""


class GroupPosterior(NamedTuple):
    """The ``NormalPosterior`` of one factor."""

    left_out: Floats
    variances: Floats
    of_levels: EffectMoments

    @property
    def means(self) -> Floats:
        """Each group's m: (groups, effects)."""
        return self.of_levels.means[0]

    @property
    def covs(self) -> Floats:
        """Each group's C = (I + L' Z' W Z L)⁻¹: (groups, effects, effects)."""
        return self.of_levels.covs[0]


class GroupEffects(NormalEffects[GroupPosterior]):
    """For one grouping factor, whose groups are the blocks."""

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
        return GroupPosterior(left_out, variances, EffectMoments([means], [covs]))

    def log_det(self, posterior: GroupPosterior) -> float:
        # By the determinant lemma, a group's |V| |W| is 1 / |C|.
        if self.design.n_effects == 1:
            log_dets = np.log(posterior.covs[:, 0, 0])
        else:
            log_dets = np.linalg.slogdet(posterior.covs).logabsdet
        return -float(self.blocks.total(log_dets))

    def second_moments(self, posterior: GroupPosterior) -> Floats:
        means = posterior.means
        group_weights = self.blocks.group_weights
        weighted_means = means.T if group_weights is None else means.T * group_weights
        total = self.blocks.total(posterior.covs) + weighted_means @ means
        return np.asarray(total / self.blocks.total_group_weight)

    def _cross_products(self, precisions: Floats, columns: Floats) -> Floats:
        """Each group's Z' W X, where ``columns`` is X': (groups, effects, columns)."""
        by_effect = [self.blocks.sum_products(columns, precisions * z) for z in self.design.Z]
        return np.array(by_effect).transpose(2, 0, 1)

    def theta_scores(
        self, posterior: GroupPosterior, precisions: Floats, slopes: Floats, cov_factor: Floats
    ) -> Floats:
        # The derivative in L is Z' V⁻¹ r m' - Z' W Z L C.
        effect_slopes = self.blocks.sum_products(self.design.Z, slopes).T  # Z' V⁻¹ r
        grams = self._cross_products(precisions, self.design.Z)  # Z' W Z
        grams_L = np.einsum("gab,bc->gac", grams, cov_factor)
        of_quadratic = _outer_products(effect_slopes, posterior.means)
        of_log_det = np.einsum("gab,gbc->gac", grams_L, posterior.covs)
        in_cov_factor = (of_quadratic - of_log_det).reshape(self.blocks.n_groups, -1)
        # L = Σ θₜ Bₜ, so the derivative in θₜ is the inner product with Bₜ.
        return np.asarray(in_cov_factor @ self.structure.basis.T)

    def information(
        self, posterior: GroupPosterior, precisions: Floats, cov_factor: Floats, columns: Floats
    ) -> Floats:
        n_columns = len(columns)
        if not n_columns:
            return np.zeros((0, 0))
        # By Woodbury's identity, a group's X' V⁻¹ X is X' W X - A' C A, where A = L' Z' W X.
        A = np.einsum("ab,gap->gbp", cov_factor, self._cross_products(precisions, columns))
        CA = np.einsum("gab,gbp->gap", posterior.covs, A)

        group_weights = self.blocks.group_weights
        if group_weights is not None:
            CA = CA * group_weights[:, None, None]
            precisions = precisions * group_weights[self.blocks.codes]
        without_effects = weighted_gram(columns, precisions)
        absorbed = A.reshape(-1, n_columns).T @ CA.reshape(-1, n_columns)
        return np.asarray(without_effects - absorbed)

    def theta_information(
        self, posterior: GroupPosterior, precisions: Floats, cov_factor: Floats
    ) -> Floats:
        """tr(Bₜ' Z' V⁻¹ Z Bₜ), which is half of Fisher's where the effects are well known."""
        in_effects = self.information(posterior, precisions, cov_factor, self.design.Z)
        basis = self.structure.basis.reshape(-1, *cov_factor.shape)
        return np.asarray(np.einsum("kac,ab,kbc->k", basis, in_effects, basis))

    def worst(self, sizes: Floats) -> Floats:
        by_group = np.maximum.reduceat(sizes, self.blocks.offsets[:-1])
        return np.asarray(by_group[self.blocks.codes])

    def alone(self, kept: Mask) -> Mask:
        n_kept = self.blocks.sum_rows(kept.astype(np.intp))
        return np.asarray((n_kept <= 1)[self.blocks.codes])


def _outer_products(left: Floats, right: Floats) -> Floats:
    """Each group's a b', from the groups' vectors a and b."""
    return left[:, :, None] * right[:, None]


class FactorEffects(NormalEffects[FactorPosterior]):
    """For several factors, or one with known correlations. Any row may bear on any effect."""

    def posterior(
        self, residuals: Floats, precisions: Floats, cov_factor: Floats
    ) -> FactorPosterior:
        return FactorPosterior(self.design, residuals, precisions, cov_factor)

    def log_det(self, posterior: FactorPosterior) -> float:
        return float(self.blocks.total(posterior.log_dets()))

    def second_moments(self, posterior: FactorPosterior) -> Floats:
        by_factor = []
        for k, factor in enumerate(self.design.term.factors):
            means = posterior.of_levels.means[k]
            covs = posterior.of_levels.covs[k]
            second_moment = covs.mean(axis=0) + means.T @ means / len(means)
            if factor.root is not None:
                # Under a known covariance K, a level's v has the prior variance Kᵢᵢ, not 1.
                second_moment /= (factor.root**2).sum() / factor.count
            by_factor.append(second_moment)
        return block_diagonal(*by_factor)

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
    """The implementation that suits the design."""
    return FactorEffects(design) if design.term.factors else GroupEffects(design)
