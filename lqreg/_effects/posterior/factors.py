"""The Gaussian posterior of a design with several factors, and its derivatives."""

import numpy as np
from scipy.linalg import block_diag

from lqreg._effects.design import MixedDesign, Posteriors
from lqreg._process import cached_property
from lqreg._solvers.gaussian import Factorisation, Solution
from lqreg._typing import Floats

_AT_ZERO = 0.1  # Fisher's information on θ vanishes with θ; this much of Z' V⁻¹ Z stands in there


class FactorPosterior:
    """A row's factor is exp(-shift e - precision e² / 2), in its residual e from the effects."""

    def __init__(
        self,
        design: MixedDesign,
        residuals: Floats,
        precisions: Floats,
        cov_factor: Floats,
        shifts: Floats | None = None,
        guess: Solution | None = None,
    ) -> None:
        self.design, self.precisions, self.shifts = design, precisions, shifts
        self.parts = design.term.structure.parts
        cov_factors = [cov_factor[at, at] for _, at in self.parts]
        self.system = Factorisation(
            design.term.elimination, precisions, cov_factors, design.n_threads
        )
        pulls = precisions * residuals
        self.solution = self.system.solve(
            pulls if shifts is None else np.add(pulls, shifts, out=pulls), guess
        )
        self.errors = residuals - self.solution.fits

    @cached_property
    def slopes(self) -> Floats:
        """The derivative of the log-likelihood in each row's fit: V⁻¹ r, without shifts."""
        slopes = self.precisions * self.errors
        return slopes if self.shifts is None else slopes + self.shifts

    @cached_property
    def variances(self) -> Floats:
        """Of each row's z u, given the other rows."""
        own = np.maximum(self.system.variances, 0)
        return np.asarray(own / np.maximum(1 - self.precisions * own, 1e-15))

    @cached_property
    def left_out(self) -> Floats:
        return self.errors + self.variances * self.slopes

    @cached_property
    def of_levels(self) -> Posteriors:
        terms = range(len(self.parts))
        return Posteriors(
            [self.system.standard_means(k, self.solution) for k in terms],
            [self.system.standard_covs(k) for k in terms],
        )

    def log_dets(self) -> Floats:
        """Each block's log |V| + Σ log precision."""
        return np.asarray(
            sum(self.design.by_block(k, self.system.log_dets(k)) for k in range(len(self.parts)))
        )

    def squares(self) -> Floats:
        """Each block's u' Ψ⁻¹ u."""
        products = self.solution.effects * self.solution.slopes
        return np.asarray(
            sum(
                self.design.by_block(k, self.system.part(k, products)).sum(axis=1)
                for k in range(len(self.parts))
            )
        )

    def cov_factor_scores(self) -> Floats:
        """Each block's derivative in the entries of L, flattened."""
        scores = np.zeros(
            (self.design.blocks.n_groups, self.design.n_effects, self.design.n_effects)
        )
        for k, (_, at) in enumerate(self.parts):
            scores[:, at, at] = self.design.by_block(
                k, self.system.cov_factor_scores(k, self.solution)
            )
        return scores.reshape(len(scores), -1)

    def level_scores(self) -> Floats:
        """Each level's derivative in θ, with its block's weight; the factors follow each other."""
        scores = [self.system.cov_factor_scores(k, self.solution) for k in range(len(self.parts))]
        pairs = enumerate(zip(scores, self.parts, strict=True))
        return np.asarray(
            block_diag(
                *(
                    self._level_weights(k)[:, None] * own.reshape(len(own), -1) @ structure.basis.T
                    for k, (own, (structure, _)) in pairs
                )
            )
        )

    def _level_weights(self, k: int) -> Floats:
        weights, blocks = self.design.blocks.group_weights, self.design.blocks_of_levels[k]
        return np.ones(len(blocks)) if weights is None else weights[blocks]

    def within(self, columns: Floats) -> Floats:
        """Each column, less the effects that it would predict."""
        result = np.array(columns)
        for column in result:
            column -= self.system.solve(self.precisions * column).fits
        return result

    def information(self, columns: Floats, within: Floats | None = None) -> Floats:
        """columns V⁻¹ columns', with the blocks' weights."""
        blocks, within = self.design.blocks, self.within(columns) if within is None else within
        weights = self.precisions * (
            1 if blocks.group_weights is None else blocks.group_weights[blocks.codes]
        )
        information = (columns * weights) @ within.T
        return np.asarray((information + information.T) / 2)

    def theta_information(self) -> Floats:
        """Fisher's, Σ tr(H dΨ H dΨ) / 2, with each level's H = Z' V⁻¹ Z as if it stood alone."""
        blocks = []
        for k, (structure, _) in enumerate(self.parts):
            own, cov_factor = self.system.own_precisions(k), self.system.cov_factors[k]
            totals = np.eye(structure.q) + own @ (cov_factor @ cov_factor.T)
            marginal = np.linalg.solve(totals, own) if structure.q > 1 else own / totals
            weights, basis = (
                self._level_weights(k),
                structure.basis.reshape(-1, structure.q, structure.q),
            )
            changes = basis @ cov_factor.T + cov_factor @ basis.swapaxes(1, 2)
            products = np.einsum("gab,tbc->tgac", marginal, changes)
            fisher = np.einsum("sgab,tgba,g->st", products, products, weights) / 2
            blocks.append(
                fisher
                + _AT_ZERO
                * np.einsum("sac,ab,tbc->st", basis, np.einsum("g,gab", weights, marginal), basis)
            )
        return np.asarray(block_diag(*blocks))
