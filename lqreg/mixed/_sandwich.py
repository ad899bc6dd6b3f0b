"""The sandwich of a mixed model's per-group scores. See docs/methods/sandwich.md."""

from typing import NamedTuple

import numpy as np

from lqreg._design.linalg import block_diagonal, positive_inverse, positive_root
from lqreg._effects.parameter_vector import ParameterVector
from lqreg._model.adapter import CovarianceRoot
from lqreg._typing import Floats
from lqreg.inference._sandwich import effective_df, small_sample_factor
from lqreg.mixed._objective import Objective

REACH = 3.0  # standard errors; the range over which a Wald interval takes the score as linear
GROUPS_FOR_ONE_SIDE = 10_000  # with so many, a secant is too short to bend
_GROUPS_FOR_HESSIAN = 2_000  # with so many, the Hessian tells how long a secant should be
_MODEL_SHARE = 0.05  # of the model-based covariance, for directions in which the scores do not vary
_LEAST_VARIANCE = 1e-14  # of the largest, so that every secant has a length
_GROUPS_PER_PARAMETER = 10  # with so many, the squared coupling may reach one half


class _SecantBread(NamedTuple):
    in_beta: Floats  # the bread's block in β
    curvature: Floats  # each group's part of it, in the direction B⁻¹ l of each coefficient l'β


def score_sandwich(
    objective: Objective, x: Floats, reported: Floats, jacobian: Floats
) -> CovarianceRoot:
    """Of the ``reported`` coefficients, of θ times ``jacobian``, and of log σ.

    A group's influence is B⁻¹ sᵢ, for its score sᵢ. In θ and σ, the bread B is minus the Hessian.
    In β the Hessian rests on the few rows nearest to the fit, and is noisy. So there B is made of
    secants of the total score, which hold at a kink too.
    """
    blocks = objective.design.blocks
    beta = objective.vector.beta
    n_coefs = len(objective.design.X)
    uncentred = _weighted(objective, objective.scores(x))
    scores = uncentred - uncentred.mean(axis=0)
    bread = -objective.hessian(x)

    # The secants' lengths come from a pilot covariance. With few groups the Hessian is too rough
    # for that, and a first round of secants refines it.
    if n_coefs and blocks.n_groups < _GROUPS_FOR_HESSIAN:
        inverse = objective.inverse_information(x)
        n_rounds = 2
    else:
        inverse = positive_inverse(bread)
        n_rounds = 1 if n_coefs else 0

    mean_weight = blocks.total_group_weight / blocks.n_groups
    curvature: Floats = np.ones((blocks.n_groups, len(reported)))
    for _ in range(n_rounds):
        # `inverse` is B⁻¹ so far: the covariance if the model holds, for groups of weight 1.
        robust = inverse @ scores.T @ scores @ inverse  # B⁻¹ (Σ sᵢ sᵢ') B⁻¹
        pilot = robust + _MODEL_SHARE * mean_weight * inverse
        directions = inverse[beta, beta] @ reported.T  # B⁻¹ l, for each coefficient l'β
        secant = _secant_bread(objective, x, uncentred, pilot[beta, beta], directions)
        bread[beta, beta] = secant.in_beta
        curvature = secant.curvature
        inverse = positive_inverse(with_bounded_coupling(bread, objective.vector, blocks.n_groups))

    # Satterthwaite's ν is for the coefficients; θ and σ are left to the upper limit.
    influence = scores @ inverse
    coef_df = effective_df(influence[:, beta] @ reported.T, curvature)
    dispersion_df = np.full(jacobian.shape[1] + 1, np.inf)

    # The delta method takes the influences to the reported parameters.
    inflated = influence * small_sample_factor(blocks.n_groups, n_coefs)
    root = inflated @ block_diagonal(reported.T, jacobian, 1.0)
    return CovarianceRoot(root, np.r_[coef_df, dispersion_df])


def _weighted(objective: Objective, by_group: Floats) -> Floats:
    """Each group's row, times its weight."""
    weights = objective.design.blocks.group_weights
    return by_group if weights is None else weights[:, None] * by_group


def _secant_bread(
    objective: Objective, x: Floats, scores: Floats, covariance: Floats, directions: Floats
) -> _SecantBread:
    """B d = (S(β - t d) - S(β + t d)) / 2t along each principal axis d of β's ``covariance``.

    ``scores`` are the groups' weighted ones at x, and ``directions`` has each B⁻¹ l as a column.
    """
    beta = objective.vector.beta
    n_groups = len(scores)
    variances, axes = np.linalg.eigh(covariance)
    variances = np.maximum(variances, _LEAST_VARIANCE * variances.max())
    lengths = REACH * np.sqrt(variances)  # t

    in_beta = np.zeros_like(covariance)
    curvature = np.zeros((n_groups, directions.shape[1]))
    for axis, length in zip(axes.T, lengths, strict=True):
        step = np.zeros(len(x))
        step[beta] = length * axis
        if n_groups < GROUPS_FOR_ONE_SIDE:
            falls = _weighted(objective, objective.scores(x - step) - objective.scores(x + step))
            secants = falls[:, beta] / (2 * length)
        else:
            falls = scores - _weighted(objective, objective.scores(x + step))
            secants = falls[:, beta] / length

        # The axes are orthonormal, so B = Σ d (B d)', and the same holds for each group's part.
        in_beta += np.outer(axis, secants.sum(axis=0))
        curvature += (secants @ directions) * (axis @ directions)
    return _SecantBread(in_beta, curvature)


def with_bounded_coupling(bread: Floats, vector: ParameterVector, n_groups: int) -> Floats:
    """The bread, with the canonical correlations c between β and the rest held away from 1.

    The inverse grows as 1 / (1 - c²). The blocks are estimated in different ways, so nothing keeps
    c below 1, and with few groups noise takes it there. The bound goes to 1 as groups are added.
    """
    bread = (bread + bread.T) / 2
    beta = vector.beta
    rest = vector.dispersion

    # With R₁ and R₂ the roots of the diagonal blocks, the c are the singular values of
    # R₁⁻¹ B₁₂ R₂⁻¹'.
    beta_root = positive_root(bread[beta, beta])
    rest_root = positive_root(bread[rest, rest])
    half_whitened = np.linalg.solve(rest_root, bread[rest, beta]).T
    whitened = np.linalg.solve(beta_root, half_whitened)
    left, correlations, right = np.linalg.svd(whitened, full_matrices=False)

    # c ≤ √(n / (n + 10 k)), for k parameters.
    cap = np.sqrt(n_groups / (n_groups + _GROUPS_PER_PARAMETER * len(bread)))
    capped = np.minimum(correlations, cap)
    coupling = beta_root @ (left * capped) @ right @ rest_root.T
    return np.block([[beta_root @ beta_root.T, coupling], [coupling.T, rest_root @ rest_root.T]])
