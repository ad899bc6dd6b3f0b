"""The Gaussian posterior of several factors' effects, given a precision for each row.

With W those precisions and u = Λ v, the posterior of v has the precision I + Λ' Z' W Z Λ. The rows'
covariance is V = Z Λ Λ' Z' + W⁻¹. For *shifts* h, which are W r for residuals r, the posterior mean
solves

    (Z' W Z + (Λ Λ')⁻¹) u = b,   with   b = Z' h.                                       (1)

The tiers are eliminated in _core/elimination.pyx, from the inside out. A level with the prior
covariance Ψ = L L' has its own block P of what remains of Z' W Z, and the block R with the later
effects. With T = (I + P Ψ)⁻¹ and the *gain* G = T R, eliminating it does

    b_later -= G' Ψ b_level.                                                            (2)

That leaves the Schur complement S for the dense terms (complement.py), whose effects are

    u_dense = Λ A⁻¹ Λ' b_dense,   with   A = I + Λ' S Λ.                                (3)

The *slopes* g = Z' (h - W Z u) and the tiers' effects then follow from the outside in:

    g_dense = b_dense - S u_dense,                                                      (4)
    g_level = T b_level - G u_later,   and   u_level = Ψ g_level.                       (5)

Nothing is divided by Ψ, so it may be singular.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from lqreg._core import elimination
from lqreg._core.records import EliminatedTier
from lqreg._design.elimination import Elimination
from lqreg._process import cached_property
from lqreg._solvers.complement import Complement, Root
from lqreg._typing import Floats

_THREAD_ROWS = 8_000  # fewer do not pay for a thread
_RESIDUAL = 1e-9  # of the conjugate gradients, relative to the right-hand side
_MOST_GRADIENT_STEPS = 2_000  # after so many, they count as failed


class Solution(NamedTuple):
    """Of (1). All but the fits are vectors over all effects."""

    fits: Floats  # Z u
    effects: Floats  # u
    slopes: Floats  # g, which is also (Λ Λ')⁻¹ u


class _Gains(NamedTuple):
    """A tier's G as a sparse matrix, with a column for every effect."""

    matrix: Any
    transposed: Any


class _Restored(NamedTuple):
    """What the pass back through the tiers gives."""

    row_variances: Floats
    information: list[Floats]  # for each tier, its levels' blocks of Z' V⁻¹ Z


class Factorisation:
    """The posterior's precision, factorised. A factor is known by its position k in the plan."""

    def __init__(
        self, plan: Elimination, precisions: Floats, cov_factors: Sequence[Floats], n_threads: int
    ) -> None:
        self.plan = plan
        self.precisions = precisions  # W
        self.cov_factors = cov_factors  # each factor's L
        self.n_threads = n_threads if len(precisions) > _THREAD_ROWS else 1

        # These three have an entry for each tier, innermost first.
        self._prior_covs = [cov_factors[k] @ cov_factors[k].T for k in plan.chain]  # Ψ
        self._eliminated: list[EliminatedTier] = []
        self._gains: list[_Gains] = []
        schur = self._eliminate_tiers()
        self.complements = self._complements(schur)

    def _eliminate_tiers(self) -> Floats:
        """Fill the tiers' lists, and return the lower half of S, as the plan's band has it."""
        plan = self.plan
        schur = elimination.dense_gram(plan.rows, self.precisions, plan.band)
        # The innermost tier gathers its fronts from the rows, and each other from the one inside.
        below: Any = plan.rows
        from_below = self.precisions
        for tier, pattern, cov in zip(plan.tiers, plan.patterns, self._prior_covs, strict=True):
            eliminated = elimination.eliminate(tier, below, from_below, cov, self.n_threads)
            self._eliminated.append(eliminated)
            self._gains.append(
                _Gains(
                    _with_values(pattern.matrix, eliminated.gains),
                    _with_values(pattern.transposed, eliminated.gains),
                )
            )
            if plan.n_dense:
                elimination.subtract_from_schur(
                    tier, eliminated.fronts, eliminated.gains, cov, plan.band, schur, self.n_threads
                )
            below = tier
            from_below = eliminated.fronts
        return schur

    def _complements(self, schur: Floats) -> list[Complement]:
        """One for all dense terms; or past the dense limit, one for each."""
        plan = self.plan
        if not plan.dense:
            return []
        roots = [Root(self.cov_factors[k], plan.factors[k].root) for k in plan.dense]
        sizes = [plan.spans[k].stop - plan.spans[k].start for k in plan.dense]
        if plan.is_exact:
            return [Complement(schur.reshape(1, plan.n_dense, -1), roots, sizes)]

        complements = []
        start = 0
        for root, size in zip(roots, sizes, strict=True):
            # Independent levels keep a block each, and a correlated factor its whole block.
            width = len(root.cov_factor) if root.between is None else size
            stop = start + size * width
            blocks = schur[start:stop].reshape(-1, width, width)
            complements.append(Complement(blocks, [root], [size]))
            start = stop
        return complements

    # The posterior mean

    def solve(self, shifts: Floats, guess: Solution | None = None) -> Solution:
        """(1), for the rows' h. Any conjugate gradients start from ``guess``."""
        plan = self.plan
        b = plan.transposed @ shifts
        for k, cov, gains in zip(plan.chain, self._prior_covs, self._gains, strict=True):
            b -= gains.transposed @ _times_each_level(cov, b[plan.spans[k]])  # (2)
        if not plan.n_dense:
            effects, slopes = self._substitute(np.empty(0), b)
            return Solution(plan.Z @ effects, effects, slopes)

        b_dense = b[plan.n_nested :]
        dense_effects = self._dense_effects(b_dense, guess)
        effects, slopes = self._substitute(dense_effects, b)
        slopes[plan.n_nested :] = b_dense - self._schur_times(dense_effects)  # (4)
        return Solution(plan.Z @ effects, effects, slopes)

    def _dense_effects(self, b_dense: Floats, guess: Solution | None) -> Floats:
        """(3). They are NaN if it cannot be solved."""
        right_side = self._root_times(b_dense, transposed=True)
        # A factorisation that failed is no preconditioner.
        if self.plan.is_exact or not np.isfinite(self.log_det):
            return self._root_times(self._solve_blocks(right_side))

        def precision_times(v: Floats) -> Floats:
            """A v."""
            S_u = self._schur_times(self._root_times(v))
            return v + self._root_times(S_u, transposed=True)

        start = None
        if guess is not None:
            start = self._root_times(guess.slopes[self.plan.n_nested :], transposed=True)  # v = Λ'g
        shape = (len(right_side), len(right_side))
        v, failed = cg(
            LinearOperator(shape, precision_times, dtype=float),
            right_side,
            start,
            rtol=_RESIDUAL,
            maxiter=_MOST_GRADIENT_STEPS,
            M=LinearOperator(shape, self._solve_blocks, dtype=float),
        )
        if failed:
            return np.full_like(right_side, np.nan)
        return self._root_times(v)

    def _substitute(self, dense_effects: Floats, b: Floats) -> tuple[Floats, Floats]:
        """All effects and the slopes, by (5). The dense terms' slopes are left unset."""
        plan = self.plan
        slopes = np.empty(len(b))
        effects = np.zeros(len(b))
        effects[plan.n_nested :] = dense_effects
        for depth in reversed(range(len(plan.tiers))):
            span = plan.spans[plan.chain[depth]]
            b_levels = b[span].reshape(-1, plan.tiers[depth].q)
            T_b = np.einsum("gab,gb->ga", self._eliminated[depth].inverses, b_levels)
            slopes[span] = T_b.ravel() - self._gains[depth].matrix @ effects
            effects[span] = _times_each_level(self._prior_covs[depth], slopes[span])
        return effects, slopes

    def _schur_times(self, dense_effects: Floats) -> Floats:
        """S times a vector."""
        plan = self.plan
        if plan.is_exact:
            return np.asarray(self.complements[0].schur[0] @ dense_effects)
        # Only S's diagonal blocks are kept. But S u_dense is the dense part of Z' W Z u, if the
        # tiers' effects answer to the dense ones alone.
        effects, _ = self._substitute(dense_effects, np.zeros(plan.Z.shape[1]))
        product = plan.transposed @ (self.precisions * (plan.Z @ effects))
        return np.asarray(product[plan.n_nested :])

    def _root_times(self, values: Floats, *, transposed: bool = False) -> Floats:
        """Λ or Λ' times a vector over the dense effects."""
        parts = self._by_complement(values)
        return np.concatenate([each.times(part, transposed=transposed) for each, part in parts])

    def _solve_blocks(self, values: Floats) -> Floats:
        """A⁻¹ times a vector, where A has only the blocks that are kept."""
        return np.concatenate([each.solve(part) for each, part in self._by_complement(values)])

    def _by_complement(self, values: Floats) -> list[tuple[Complement, Floats]]:
        """Each complement, with its part of a vector over the dense effects."""
        parts = []
        start = 0
        for complement in self.complements:
            stop = start + complement.n_effects
            parts.append((complement, values[start:stop]))
            start = stop
        return parts

    # Variances

    @cached_property
    def _restored(self) -> _Restored:
        """Pass the covariances from the dense terms down through the tiers to the rows."""
        plan = self.plan
        n_threads = self.n_threads
        dense_covs = [complement.covariance().ravel() for complement in self.complements]
        dense_cov = np.concatenate([np.empty(0), *dense_covs])  # as the band has it

        information: list[Floats] = []
        tier = None
        fronts = None
        for depth in reversed(range(len(plan.tiers))):
            eliminated = self._eliminated[depth]
            if fronts is not None:  # those of the tier above, which hold covariances by now
                elimination.pass_down(tier, fronts, plan.tiers[depth], eliminated.fronts, n_threads)
            tier = plan.tiers[depth]
            fronts = eliminated.fronts
            cov = self._prior_covs[depth]
            of_tier = elimination.restore(tier, eliminated, cov, plan.band, dense_cov, n_threads)
            information.insert(0, of_tier)

        # The last tier was the innermost, if there is any.
        variances = elimination.row_variances(
            tier, fronts, plan.rows, plan.band, dense_cov, n_threads
        )
        return _Restored(variances, information)

    @property
    def variances(self) -> Floats:
        """The posterior variance of each row's fit."""
        return self._restored.row_variances

    @property
    def log_det(self) -> float:
        """log |V| + log |W|, which is that of the precision of v."""
        return float(sum(self.log_dets(k).sum() for k in range(len(self.cov_factors))))

    # One factor's results, with an entry for each of its levels

    def part(self, k: int, values: Floats) -> Floats:
        """Factor k's part of a vector over all effects: (levels, effects)."""
        plan = self.plan
        return plan.by_level(k, values[plan.spans[k]].reshape(-1, plan.sizes[k]))

    def log_dets(self, k: int) -> Floats:
        """Each level's part of ``log_det``."""
        plan = self.plan
        if k in plan.chain:
            return plan.by_level(k, self._eliminated[plan.chain.index(k)].log_dets)
        complement, rows = self._dense_part(k)
        return np.asarray(complement.log_pivots[rows].reshape(-1, plan.sizes[k]).sum(axis=1))

    def own_precisions(self, k: int) -> Floats:
        """P: what the rows say of each level's effects, if the factors after it were known."""
        plan = self.plan
        if k in plan.chain:
            return plan.by_level(k, self._eliminated[plan.chain.index(k)].precisions)
        complement, rows = self._dense_part(k)
        if complement.n_blocks > 1:
            return complement.schur
        return _diagonal_blocks(complement.schur[0, rows, rows], plan.sizes[k])

    def dense_inverse(self, k: int) -> Floats:
        """The posterior covariance of a dense term's v: its block of A⁻¹."""
        complement, rows = self._dense_part(k)
        return complement.inverse[0, rows, rows]

    def standard_covs(self, k: int) -> Floats:
        """The posterior covariance of each level's L⁻¹ u, given the factors after it."""
        L = self.cov_factors[k]
        q = len(L)
        between = self.plan.factors[k].root
        if between is None:
            precisions = np.eye(q) + L.T @ self.own_precisions(k) @ L
            return 1 / precisions if q == 1 else np.linalg.inv(precisions)
        # With the root K of the levels' correlation, L⁻¹ u is (K ⊗ I) v.
        mixing = Root(np.eye(q), between)
        covariance = mixing.times(mixing.times(self.dense_inverse(k)).T)
        return _diagonal_blocks(covariance, q)

    def standard_means(self, k: int, solution: Solution) -> Floats:
        """Each level's m = L⁻¹ u. As u = Λ Λ' g, they are (K K' ⊗ L') g."""
        means = self.part(k, solution.slopes) @ self.cov_factors[k]
        between = self.plan.factors[k].root
        if between is None:
            return means
        return between @ (between.T @ means)

    def cov_factor_scores(self, k: int, solution: Solution) -> Floats:
        """Each level's part of the derivative of the log-likelihood in L: g m' - Z' V⁻¹ Z L."""
        g = self.part(k, solution.slopes)
        m = self.standard_means(k, solution)
        return np.asarray(g[:, :, None] * m[:, None, :] - self._log_det_scores(k))

    def _log_det_scores(self, k: int) -> Floats:
        """Each level's part of the derivative of log |V| / 2 in L."""
        plan = self.plan
        if k in plan.chain:
            information = self._restored.information[plan.chain.index(k)]
            return plan.by_level(k, information) @ self.cov_factors[k]

        # For a dense term, Z' V⁻¹ Z Λ is S Λ A⁻¹.
        complement, rows = self._dense_part(k)
        if complement.n_blocks > 1:
            return complement.scaled_schur.swapaxes(1, 2) @ complement.inverse
        # Only the levels' diagonal blocks of (Λ' S)' ((K ⊗ I) A⁻¹)' are worked out.
        q = plan.sizes[k]
        n_effects = complement.n_effects
        mixing = Root(np.eye(q), plan.factors[k].root)
        left = complement.scaled_schur[0, :, rows].reshape(n_effects, -1, q)
        right = mixing.times(complement.inverse[0, rows]).reshape(-1, q, n_effects)
        return np.asarray(np.einsum("mga,gbm->gab", left, right))

    def _dense_part(self, k: int) -> tuple[Complement, slice]:
        """The complement that has term k, and the term's rows in it."""
        plan = self.plan
        if not plan.is_exact:
            return self.complements[plan.dense.index(k)], slice(None)
        span = plan.spans[k]
        return self.complements[0], slice(span.start - plan.n_nested, span.stop - plan.n_nested)


def _with_values(pattern: Any, values: Floats) -> Any:
    """A sparse matrix that shares the pattern's indices, without scipy's slow checks of them."""
    matrix = copy.copy(pattern)
    matrix.data = values
    return matrix


def _times_each_level(cov: Floats, values: Floats) -> Floats:
    """Ψ times each level's part of a flat vector."""
    return np.asarray(np.dot(values.reshape(-1, len(cov)), cov)).ravel()


def _diagonal_blocks(matrix: Floats, q: int) -> Floats:
    """Each level's q by q block of a matrix over one factor's effects."""
    n_levels = len(matrix) // q
    return np.asarray(np.einsum("gagb->gab", matrix.reshape(n_levels, q, n_levels, q)))
