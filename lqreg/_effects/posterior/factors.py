"""The Gaussian posterior of a design with several factors, and its derivatives.

The formulas are in docs/methods/expectation-propagation.md.
"""

import numpy as np

from lqreg._design.covariance import CovarianceStructure
from lqreg._design.linalg import block_diagonal
from lqreg._effects.design import EffectMoments, MixedDesign
from lqreg._process import cached_property
from lqreg._solvers.gaussian import Factorisation, Solution
from lqreg._typing import Floats

_AT_ZERO = 0.1  # Fisher's information on θ vanishes with θ; this much of Z' V⁻¹ Z stands in there
_LEAST_REMAINDER = 1e-15  # of 1 - p s², which rounds to zero where one row decides its effects


class FactorPosterior:
    """Each row multiplies the prior by exp(-h e - p e² / 2), where e = r - z u.

    The shift h is zero unless ``shifts`` are given, and p is the precision. ``guess`` is where an
    iterative solver starts.
    """

    def __init__(
        self,
        design: MixedDesign,
        residuals: Floats,
        precisions: Floats,
        cov_factor: Floats,
        shifts: Floats | None = None,
        guess: Solution | None = None,
    ) -> None:
        self.design = design
        self.precisions = precisions
        self.shifts = shifts
        self.parts = design.term.structure.parts  # one for each factor

        cov_factors = [cov_factor[part.span, part.span] for part in self.parts]
        self.system = Factorisation(
            design.term.elimination, precisions, cov_factors, design.n_threads
        )
        # The posterior mean of u solves (Ψ⁻¹ + Z' W Z) u = Z' (p r + h).
        right_side = precisions * residuals
        if shifts is not None:
            right_side += shifts
        self.solution = self.system.solve(right_side, guess)
        self.errors = residuals - self.solution.fits  # ē, the posterior mean of e

    @cached_property
    def slopes(self) -> Floats:
        """p ē + h, the log-likelihood's derivative in each row's fit. Without shifts, V⁻¹ r."""
        slopes = self.precisions * self.errors
        if self.shifts is not None:
            slopes += self.shifts
        return slopes

    @cached_property
    def variances(self) -> Floats:
        """The variance of each row's z u given the other rows: v = s² / (1 - p s²)."""
        given_all_rows = np.maximum(self.system.variances, 0)  # s²
        remainder = np.maximum(1 - self.precisions * given_all_rows, _LEAST_REMAINDER)
        return np.asarray(given_all_rows / remainder)

    @cached_property
    def left_out(self) -> Floats:
        """The mean of each row's e given the other rows: d = ē + v (p ē + h)."""
        return self.errors + self.variances * self.slopes

    @cached_property
    def of_levels(self) -> EffectMoments:
        """The mean and the covariance of each level's v."""
        factors = range(len(self.parts))
        return EffectMoments(
            means=[self.system.standard_means(k, self.solution) for k in factors],
            covs=[self.system.standard_covs(k) for k in factors],
        )

    def log_dets(self) -> Floats:
        """Each block's log |V| + log |W|."""
        log_dets = np.zeros(self.design.blocks.n_groups)
        for k in range(len(self.parts)):
            log_dets += self.design.by_block(k, self.system.log_dets(k))
        return log_dets

    def squares(self) -> Floats:
        """Each block's u' Ψ⁻¹ u, at the posterior mean of u."""
        products = self.solution.effects * self.solution.slopes  # those slopes are Ψ⁻¹ u
        squares = np.zeros(self.design.blocks.n_groups)
        for k in range(len(self.parts)):
            by_level = self.system.part(k, products)
            squares += self.design.by_block(k, by_level).sum(axis=1)
        return squares

    def cov_factor_scores(self) -> Floats:
        """Each block's derivative of the log-likelihood in the entries of L, flattened."""
        n_blocks = self.design.blocks.n_groups
        q = self.design.n_effects
        scores = np.zeros((n_blocks, q, q))
        for k, part in enumerate(self.parts):
            by_level = self.system.cov_factor_scores(k, self.solution)
            scores[:, part.span, part.span] = self.design.by_block(k, by_level)
        return scores.reshape(n_blocks, -1)

    def level_scores(self) -> Floats:
        """Each level's derivative in θ, with its block's weight. The factors follow each other."""
        by_factor = []
        for k, part in enumerate(self.parts):
            in_cov_factor = self.system.cov_factor_scores(k, self.solution)
            flattened = in_cov_factor.reshape(len(in_cov_factor), -1)
            weighted = self._level_weights(k)[:, None] * flattened
            # L = Σ θₜ Bₜ, so the derivative in θₜ is the inner product with Bₜ.
            by_factor.append(weighted @ part.structure.basis.T)
        # A level bears only on its own factor's θ.
        return block_diagonal(*by_factor)

    def _level_weights(self, k: int) -> Floats:
        """For each level of factor k, the weight of its block."""
        block_weights = self.design.blocks.group_weights
        blocks = self.design.blocks_of_levels[k]
        return np.ones(len(blocks)) if block_weights is None else block_weights[blocks]

    def within(self, columns: Floats) -> Floats:
        """Each column x less the effects that it would predict as a response, or W⁻¹ V⁻¹ x."""
        remainders = np.array(columns)
        for column in remainders:
            column -= self.system.solve(self.precisions * column).fits
        return remainders

    def information(self, columns: Floats, within: Floats | None = None) -> Floats:
        """X' V⁻¹ X with the blocks' weights, where ``columns`` is X'.

        A caller that has ``within(columns)`` already may pass it.
        """
        if within is None:
            within = self.within(columns)
        blocks = self.design.blocks
        weights = self.precisions
        if blocks.group_weights is not None:
            weights = weights * blocks.group_weights[blocks.codes]
        information = (columns * weights) @ within.T
        return np.asarray((information + information.T) / 2)

    def theta_information(self) -> Floats:
        """Fisher's information on θ, as if each level stood alone."""
        by_factor = [
            self._factor_information(k, part.structure) for k, part in enumerate(self.parts)
        ]
        return block_diagonal(*by_factor)

    def _factor_information(self, k: int, structure: CovarianceStructure) -> Floats:
        """The sum over factor k's levels of tr(H ∂ₛΨ H ∂ₜΨ) / 2, where H = Z' V⁻¹ Z."""
        q = structure.q
        cov_factor = self.system.cov_factors[k]
        weights = self._level_weights(k)

        # H = (I + P Ψ)⁻¹ P, where P is the level's block of Z' W Z.
        P = self.system.own_precisions(k)
        denominators = np.eye(q) + P @ (cov_factor @ cov_factor.T)
        H = np.linalg.solve(denominators, P) if q > 1 else P / denominators

        # Ψ = L L' and L = Σ θₜ Bₜ, so ∂ₜΨ = Bₜ L' + L Bₜ'.
        basis = structure.basis.reshape(-1, q, q)
        cov_derivatives = basis @ cov_factor.T + cov_factor @ basis.swapaxes(1, 2)
        products = np.einsum("gab,tbc->tgac", H, cov_derivatives)
        fisher = np.einsum("sgab,tgba,g->st", products, products, weights) / 2

        # Σ tr(Bₛ' H Bₜ) does not vanish with θ, and keeps the result invertible there.
        total_H = np.einsum("g,gab", weights, H)
        at_zero = np.einsum("sac,ab,tbc->st", basis, total_H, basis)
        return np.asarray(fisher + _AT_ZERO * at_zero)
