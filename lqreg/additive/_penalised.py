"""A penalised least-squares fit, as a Gaussian mixed model, and the update of its variances.

Its terms are any grouping factors, the fixed columns, and the smooths. The fixed columns are a term
too, with a variance so large that it is flat; so the likelihood is the restricted one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lqreg import _limits
from lqreg._design.covariance import CovarianceStructure
from lqreg._design.elimination import Elimination
from lqreg._design.factors import Levels, nested_chain
from lqreg._design.linalg import positive_inverse
from lqreg._effects.design import MixedDesign
from lqreg._solvers.gaussian import Factorisation, Solution
from lqreg._typing import Floats

FLAT = 1e5  # the prior deviation of a standardised coefficient
_LONGEST_STEP = math.log(8)  # in the log of a variance


class Fit(NamedTuple):
    system: Factorisation
    solution: Solution
    coefs: Floats  # of the fixed columns, and then of each smooth's basis
    curve: Floats  # the fit without the groups' effects


class PenalisedModel:
    """``fixed_root`` is a root of the fixed coefficients' prior correlation."""

    def __init__(
        self,
        design: MixedDesign,
        smooths: Sequence[Levels],
        grouped: bool,
        fixed_root: Floats | None = None,
    ) -> None:
        self.n_threads, (n_coefs, n_rows) = design.n_threads, design.X.shape
        groups = (
            list(design.term.factors or [Levels(design.blocks.codes, design.blocks.n_groups)])
            * grouped
        )
        parts = design.term.structure.parts * grouped
        chain = nested_chain(groups)
        crossed = sum(one.count * parts[k][0].q for k, one in enumerate(groups) if k not in chain)
        _limits.check_smooth_size(0, crossed + n_coefs + sum(one.count for one in smooths), 0)
        X = design.X.T if n_coefs else np.zeros((n_rows, 1))
        root = np.eye(X.shape[1]) if fixed_root is None or not n_coefs else fixed_root
        fixed = Levels(np.broadcast_to(np.arange(X.shape[1]), X.shape), X.shape[1], root, X)
        self.structures = [structure for structure, _ in parts]
        Zs = [design.Z[at] for _, at in parts] + [np.ones((1, n_rows))] * (1 + len(smooths))
        self.plan = Elimination([*groups, fixed, *smooths], Zs, exact=True)
        self.n_groups = len(groups)  # which is also the position of the fixed term
        self.first = self.plan.spans[self.n_groups].start + (not n_coefs)

    def curve(self, coefs: Floats) -> Floats:
        return np.asarray(self.plan.Z @ np.concatenate([np.zeros(self.first), coefs]))

    def fit(self, response: Floats, precisions: Floats, cov_factors: Sequence[Floats]) -> Fit:
        return self.refit(
            Factorisation(self.plan, precisions, cov_factors, self.n_threads), response
        )

    def refit(self, system: Factorisation, response: Floats) -> Fit:
        solution = system.solve(system.precisions * response)
        coefs = solution.effects[self.first :]
        return Fit(system, solution, coefs, self.curve(coefs) if self.n_groups else solution.fits)

    def covariance(self, fit: Fit) -> Floats:
        """The posterior covariance of ``coefs``."""
        start = self.first - self.plan.n_nested
        return fit.system.complements[0].covariance()[0, start:, start:]

    def edf(self, fit: Fit, k: int) -> float:
        """The degrees of freedom that the fixed term or a smooth takes."""
        inverse = fit.system.dense_inverse(k)
        return float(len(inverse) - inverse.trace())

    def scoring_step(self, fit: Fit, k: int) -> tuple[Floats, Floats]:
        """Fisher's step for the covariance of term k's v, from I; and the information on its size.

        With the posterior N(m, C) of v, and H = I - C, the score is Σ (m m' - H) / 2 and the
        information along E is Σ tr(H E H E) / 2.
        """
        system, root = fit.system, self.plan.factors[k].root
        q, cov_factor = self.plan.sizes[k], system.cov_factors[k]
        if root is None:  # here the information takes the other terms as known
            known = np.eye(q) - system.standard_covs(k)
            squares = np.einsum("gab,gcd->abcd", known, known)
            score = cov_factor.T @ system.cov_factor_scores(k, fit.solution).sum(axis=0)
        else:
            means, inverse = (
                root.T @ system.part(k, fit.solution.slopes) @ cov_factor,
                system.dense_inverse(k),
            )
            whole = (np.eye(len(inverse)) - inverse).reshape(-1, q, len(means), q)
            squares, score = (
                np.einsum("gahb,hcgd->abcd", whole, whole),
                means.T @ means - np.einsum("gagb->ab", whole),
            )
        if q == 1:
            information = max(squares.item(), 1e-300)
            return score / information, np.array([[information / 2]])
        axes = _directions(self.structures[k])
        information = np.einsum("abcd,sbc,tda->st", squares, axes, axes)
        step = np.einsum(
            "s,sab->ab", positive_inverse(information) @ np.einsum("sab,ab->s", axes, score), axes
        )
        return step, np.einsum("abbd->ad", squares) / 2


def _directions(structure: CovarianceStructure) -> Floats:
    """The changes in the covariance of v that keep the structure."""
    axes = structure.basis.reshape(-1, structure.q, structure.q)
    return np.asarray(axes + axes.swapaxes(1, 2))


class Variances:
    """The terms' covariance factors, moved by Fisher scoring.

    A step is shortened each time that it turns back, since the response moves with the fit.
    """

    def __init__(
        self, model: PenalisedModel, cov_factors: Sequence[Floats], free: Sequence[int]
    ) -> None:
        self.model, self.cov_factors = model, list(cov_factors)
        self.lengths = dict.fromkeys(free, 1.0)
        self.last: dict[int, Floats] = dict.fromkeys(free, np.zeros(1))

    def update(self, fit: Fit) -> float:
        """Returns the size of the step, as about the gain in log-likelihood."""
        gain = 0.0
        for k, length in self.lengths.items():
            step, information = self.model.scoring_step(fit, k)
            self.lengths[k] = (
                length / 2 if (step * self.last[k]).sum() < 0 else min(1.2 * length, 1)
            )
            values, vectors = (
                np.linalg.eigh(np.nan_to_num(step)) if len(step) > 1 else (step[0], np.ones((1, 1)))
            )
            logs = self.lengths[k] * np.clip(
                np.log1p(np.maximum(values, -0.999)), -_LONGEST_STEP, _LONGEST_STEP
            )
            cov_factor = self.cov_factors[k] @ (vectors * np.exp(logs / 2) @ vectors.T)
            self.cov_factors[k], self.last[k] = np.minimum(cov_factor, FLAT), step
            # A variance that is small but growing has little information now, and more to come.
            sizes = np.einsum("ak,ab,bk->k", vectors, information, vectors)
            gain += float(
                np.where(logs > 0, np.maximum(sizes, 0.1 * np.sqrt(np.abs(sizes))), sizes)
                @ logs**2
                / 2
            )
        return gain
