"""Starting values for the search of the likelihood's maximum."""

import numpy as np

from lqreg._design.covariance import CovarianceStructure
from lqreg._design.linalg import positive_inverse
from lqreg._effects.design import MixedParameters
from lqreg._effects.starts import EM_STEPS, normal_moments, widened
from lqreg._loss import total_loss, weighted_quantile
from lqreg.mixed._design import LikelihoodDesign

_SEED = 0  # the extra starts of a grid are the same in every fit
_EM_STEPS_FOR_NEWTON = 1  # further ones save it no step
_WIDENING = 0.3  # of the scale
_LEAST_SCALE = 0.1  # of τ (1 - τ) times the errors' deviation, which is about their natural scale
_LEAST_EFFECTS = 0.2  # of the errors' deviation, in every direction
_LOG_STRETCHES = (-0.6, 0.4)  # of a grid's nodes: from 0.55 to 1.5 times
_LONGEST_SHIFT = 0.5  # of the same, in standard deviations of the effects


def off_boundary(start: MixedParameters, structure: CovarianceStructure) -> MixedParameters:
    """The start with some variance in every direction."""
    return widened(start, structure, _WIDENING * start.scale)


def moment_start(
    design: LikelihoodDesign,
    independent: MixedParameters,
    *,
    robust: bool = True,
    for_newton: bool = False,
) -> MixedParameters:
    """The normal model's moments, moved to the quantile."""
    n_steps = _EM_STEPS_FOR_NEWTON if for_newton else EM_STEPS
    moments = normal_moments(design, independent, robust=robust, n_steps=n_steps)
    weights = design.blocks.row_weights
    tau = design.tau
    std = moments.parameters.scale

    # The fit moves from the errors' mean to their quantile.
    error_quantile = weighted_quantile(moments.errors, weights, tau)
    beta = moments.parameters.beta + moments.constant * error_quantile

    # σ is the mean check loss, in which the loss that winsorising took away still counts.
    kept_loss = total_loss(moments.errors - error_quantile, weights, tau)
    excess_loss = total_loss(moments.excess, weights, tau)
    mean_loss = (kept_loss + excess_loss) / design.blocks.total_weight
    scale = max(mean_loss, _LEAST_SCALE * tau * (1 - tau) * std)

    start = MixedParameters(beta, moments.parameters.cov_factor, scale)
    return widened(start, design.term.structure, _LEAST_EFFECTS * std)


def scattered(
    design: LikelihoodDesign, centre: MixedParameters, count: int
) -> list[MixedParameters]:
    """Starts around the true maximum, for a grid whose own maxima lie here and there.

    What matters is where the nodes fall among the groups, so they are stretched and shifted.
    """
    structure = design.term.structure
    first = off_boundary(centre, structure)
    # The least-squares fit of Z on X gives the change in β that best mimics a shift of the effects.
    z_on_x = positive_inverse(design.X @ design.X.T) @ (design.X @ design.Z.T)

    rng = np.random.default_rng(_SEED)
    starts = [first]
    for _ in range(count - 1):
        stretch = np.exp(rng.uniform(*_LOG_STRETCHES, design.n_effects))
        shift = rng.uniform(-_LONGEST_SHIFT, _LONGEST_SHIFT, design.n_effects)
        beta = centre.beta + z_on_x @ first.cov_factor @ shift
        cov_factor = structure.project(first.cov_factor * stretch)
        starts.append(MixedParameters(beta, cov_factor, centre.scale))
    return starts
