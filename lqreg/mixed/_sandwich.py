"""The sandwich of a mixed model's per-group scores."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from lqreg._design.factors import Levels
from lqreg._design.linalg import positive_inverse, positive_root
from lqreg._effects.design import MixedParameters
from lqreg._effects.parameter_vector import ParameterVector
from lqreg._effects.posterior.factors import FactorPosterior
from lqreg._effects.sandwich import (
    MANY_BLOCKS,
    block_root,
    has_many_blocks,
    level_scores,
    linearised_root,
    unit_sums,
)
from lqreg._model.adapter import CovarianceRoot
from lqreg._typing import Floats
from lqreg.inference._sandwich import effective_df, small_sample_factor, solve_bread
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._likelihood.factor_propagation import FactorPropagation
from lqreg.mixed._likelihood.integration import default_likelihood
from lqreg.mixed._objective import Objective

_REACH = 3.0  # standard errors; the range over which a Wald interval takes the score as linear
_DISPERSION_REACH = 0.5  # the same for θ and σ, with several factors
_MODEL_SHARE = 0.05  # of the model-based covariance, for directions in which the scores do not vary
_GROUPS_FOR_HESSIAN = 2_000  # with so many, the Hessian tells how long a secant should be
_GROUPS_FOR_ONE_SIDE = 10_000  # and with so many, a secant is too short to bend
_FEW_COEFFICIENTS = 8  # with more, secants along every axis cost many fits
_FEW_CELLS = 3_000  # rows times parameters, up to which a Hessian by differences is cheap
_KINDS_OF_AXIS = 3
_GROUPS_PER_PARAMETER = 10  # with so many, the squared coupling may reach one half


def score_sandwich(objective: Objective, x: Floats, reported: Floats) -> tuple[Floats, Floats]:
    """Each group's influence on ``x``, and the degrees of freedom of the ``reported`` coefficients.

    The influence is B⁻¹ sᵢ, for the group's score sᵢ. In θ and σ, the bread B is minus the
    Hessian. In β the Hessian rests on the few rows nearest to the fit, and is noisy. So there,
    along each principal axis d of the covariance, B d is the secant (S(β - h d) - S(β + h d)) / 2h
    of the total score S, with h three standard errors. That holds at a kink too.
    """
    blocks, beta = objective.design.blocks, objective.vector.beta
    weights = 1.0 if blocks.group_weights is None else blocks.group_weights[:, None]
    uncentred = weights * objective.scores(x)
    scores = uncentred - uncentred.mean(axis=0)
    bread = -objective.hessian(x)
    is_rough = beta.stop and blocks.n_groups < _GROUPS_FOR_HESSIAN
    inverse = objective.inverse_information(x) if is_rough else positive_inverse(bread)
    curvature = np.ones((blocks.n_groups, len(reported)))
    unit = blocks.total_group_weight / blocks.n_groups
    for _ in range(
        2 if is_rough else min(beta.stop, 1)
    ):  # a first round finds the errors, and so h
        covariance = inverse @ scores.T @ scores @ inverse + _MODEL_SHARE * unit * inverse
        variances, axes = np.linalg.eigh(covariance[beta, beta])
        lengths = _REACH * np.sqrt(np.maximum(variances, 1e-14 * variances.max()))
        leverage = inverse[beta, beta] @ reported.T
        bread[beta, beta], curvature[:] = 0, 0
        for axis, length in zip(axes.T, lengths, strict=True):
            step = np.zeros(len(x))
            step[beta] = length * axis
            if blocks.n_groups < _GROUPS_FOR_ONE_SIDE:
                secants = (
                    weights
                    * (objective.scores(x - step) - objective.scores(x + step))[:, beta]
                    / (2 * length)
                )
            else:
                secants = (uncentred - weights * objective.scores(x + step))[:, beta] / length
            bread[beta, beta] += np.outer(axis, secants.sum(axis=0))
            curvature += (secants @ leverage) * (axis @ leverage)  # each group's part of l' B l
        inverse = positive_inverse(_with_bounded_coupling(bread, objective.vector, blocks.n_groups))
    influence = scores @ inverse
    df = effective_df(influence[:, beta] @ reported.T, curvature)
    return influence * small_sample_factor(blocks.n_groups, beta.stop), df


def _with_bounded_coupling(bread: Floats, vector: ParameterVector, n_groups: int) -> Floats:
    """The bread, with the canonical correlations c between β and the rest held away from 1.

    The inverse grows as 1 / (1 - c²). The blocks are estimated in different ways, so nothing keeps
    c below 1, and with few groups noise takes it there. The bound goes to 1 as groups are added.
    """
    bread, beta, rest = (bread + bread.T) / 2, vector.beta, vector.dispersion
    first, second = positive_root(bread[beta, beta]), positive_root(bread[rest, rest])
    whitened = np.linalg.solve(first, np.linalg.solve(second, bread[rest, beta]).T)
    left, correlations, right = np.linalg.svd(whitened, full_matrices=False)
    most = np.sqrt(n_groups / (n_groups + _GROUPS_PER_PARAMETER * len(bread)))
    cross = first @ (left * np.minimum(correlations, most)) @ right @ second.T
    return np.block([[first @ first.T, cross], [cross.T, second @ second.T]])


def is_cheap_by_scores(objective: Objective) -> bool:
    """Whether ``score_sandwich`` suits one factor, and not ``site_sandwich``."""
    design, n_parameters = objective.design, objective.vector.log_scale + 1
    if (
        design.laplace
        or design.blocks.n_groups < MANY_BLOCKS
        or n_parameters * len(design.y) <= _FEW_CELLS
    ):
        return True
    return objective.likelihood.has_hessian and len(design.X) <= _FEW_COEFFICIENTS


def site_sandwich(
    design: LikelihoodDesign, fitted: MixedParameters, reported: Floats, jacobian: Floats
) -> CovarianceRoot:
    """Of the ``reported`` coefficients, of θ times ``jacobian``, and with many blocks of log σ.

    The bread in β starts from that of the Gaussian model which EP's sites make, and is corrected by
    secants. In θ and σ it is by secants alone.
    """
    blocks, quicker = design.blocks, None
    if not design.term.factors:
        quicker = default_likelihood(design)  # the secants need no posterior
        design = replace(
            design, term=replace(design.term, factors=(Levels(blocks.codes, blocks.n_groups),))
        )
    likelihood = FactorPropagation(design)
    objective = Objective(quicker or likelihood)
    posterior = likelihood.propagate(fitted)[0]  # in units of σ
    vector, x, scale = objective.vector, objective.vector.pack(fitted), fitted.scale
    weights = np.ones(blocks.n_groups) if blocks.group_weights is None else blocks.group_weights
    basis = design.X if blocks.group_weights is None else design.X * weights[blocks.codes]
    scores = unit_sums(design, basis * (posterior.slopes / scale))
    if has_many_blocks(design):
        evaluation = likelihood.evaluate(fitted)
        in_rest = np.column_stack(
            [evaluation.cov_factor_scores @ vector.structure.basis.T, evaluation.scale_scores]
        )
        scores = np.hstack([scores, weights[:, None] * in_rest])
    else:
        scores = np.hstack([scores, level_scores(posterior) / scale, np.zeros((len(scores), 1))])

    # In the projection all rows have the sites' mean precision: their own depend on the errors, and
    # would hide some of the variance.
    shares = (
        np.ones(blocks.n_rows) if blocks.weights is None else blocks.weights / blocks.weights.mean()
    )
    even = FactorPosterior(
        design, posterior.errors, shares * posterior.precisions.mean(), fitted.cov_factor / scale
    )
    within = (posterior if has_many_blocks(design) else even).within(design.X)
    information = posterior.information(design.X, within if has_many_blocks(design) else None)
    unit = blocks.total_weight / blocks.n_rows
    in_beta = _corrected_bread(
        objective, x, information / scale**2, (basis * posterior.precisions) @ design.X.T, unit
    )
    in_theta = posterior.theta_information().diagonal() / scale**2
    lengths = _DISPERSION_REACH * np.sqrt(unit / np.r_[in_theta, blocks.total_weight])
    rest = (
        np.array(
            [
                _secant(objective, x, move)
                for move in lengths[:, None] * np.eye(len(x))[vector.dispersion]
            ]
        )
        / lengths[:, None]
    )
    bread = np.block([[in_beta, rest[:, vector.beta].T], [rest]])

    if has_many_blocks(design):
        inverse = positive_inverse(_with_bounded_coupling(bread, vector, blocks.n_groups))
        scores -= scores.mean(axis=0)
    else:
        inverse = block_diag(
            solve_bread(in_beta, np.eye(len(in_beta))),
            positive_inverse((bread + bread.T)[vector.dispersion, vector.dispersion] / 2),
        )
    influence = scores @ inverse @ block_diag(reported.T, jacobian, 1.0)
    loadings = reported @ inverse[vector.beta, vector.beta] / scale
    curvature = (loadings @ within) ** 2 * (posterior.precisions * weights[blocks.codes])
    if has_many_blocks(design):
        return block_root(design, influence, curvature)
    return linearised_root(even, posterior.slopes, influence[:, :-1], basis, loadings, curvature)


def _secant(objective: Objective, x: Floats, move: Floats) -> Floats:
    """About minus the Hessian times the move, from a maximum."""
    if objective.design.blocks.n_groups >= _GROUPS_FOR_ONE_SIDE:
        return -objective(x + move)[1]
    return (objective(x - move)[1] - objective(x + move)[1]) / 2


def _corrected_bread(
    objective: Objective, x: Floats, information: Floats, without_effects: Floats, unit: float
) -> Floats:
    """The information in β, scaled along its axes to match secants.

    Axes of which the effects absorb a like share need a like correction, so one secant serves each
    kind of them.
    """
    root = positive_root(information)
    axes = np.linalg.inv(root.T)
    absorbed, turns = np.linalg.eigh(axes.T @ without_effects @ axes)
    gaps = np.diff(np.log(np.maximum(absorbed, 1e-300)))
    n_kinds = len(root) if len(root) <= _KINDS_OF_AXIS + 2 else _KINDS_OF_AXIS
    factors, beta = np.ones(len(root)), objective.vector.beta
    for kind in (
        np.split(np.arange(len(root)), np.sort(np.argsort(-gaps)[: n_kinds - 1]) + 1)
        if len(root)
        else ()
    ):
        move = np.zeros(len(x))
        move[beta] = _REACH * np.sqrt(unit / len(kind)) * axes @ turns[:, kind].sum(axis=1)
        factors[kind] = _secant(objective, x, move) @ move / (_REACH**2 * unit)
    return np.asarray(root @ turns * factors @ (root @ turns).T)
