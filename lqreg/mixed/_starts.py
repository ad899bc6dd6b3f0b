"""Starting values for the search of the likelihood's maximum."""

import numpy as np

from lqreg._design.covariance import CovarianceStructure
from lqreg._design.linalg import positive_inverse
from lqreg._effects.design import MixedParameters
from lqreg._effects.starts import normal_moments, widened
from lqreg._loss import total_loss, weighted_quantile
from lqreg.mixed._design import LikelihoodDesign

_SEED = 0  # the extra starts of a grid are the same in every fit
_WIDENING = 0.3  # of the scale


def off_boundary(start: MixedParameters, structure: CovarianceStructure) -> MixedParameters:
    """The start with some variance in every direction."""
    return widened(start, structure, _WIDENING * start.scale)


def moment_start(
    design: LikelihoodDesign, independent: MixedParameters, *, robust: bool = True
) -> MixedParameters:
    """The normal model's moments, moved to the quantile."""
    (beta, cov_factor, std), errors, excess, constant = normal_moments(
        design, independent, robust=robust
    )
    weights, tau = design.blocks.row_weights, design.tau
    level = weighted_quantile(errors, weights, tau)
    # The loss that winsorising took away still counts in the scale.
    loss = total_loss(errors - level, weights, tau) + total_loss(excess, weights, tau)
    scale = max(loss / design.blocks.total_weight, 0.1 * tau * (1 - tau) * std)
    return widened(
        MixedParameters(beta + constant * level, cov_factor, scale),
        design.term.structure,
        0.2 * std,
    )


def scattered(
    design: LikelihoodDesign, center: MixedParameters, count: int
) -> list[MixedParameters]:
    """Starts around the true maximum, for a grid whose own maxima lie here and there.

    What matters is where the nodes fall among the groups. So they are stretched by 0.55 to 1.5,
    and shifted by up to half a standard deviation, through the β that best mimics that shift.
    """
    rng, structure = np.random.default_rng(_SEED), design.term.structure
    starts = [off_boundary(center, structure)]
    cov_factor = starts[0].cov_factor
    moves = positive_inverse(design.X @ design.X.T) @ (design.X @ design.Z.T)
    for _ in range(count - 1):
        stretch = np.exp(rng.uniform(-0.6, 0.4, design.n_effects))
        shift = moves @ cov_factor @ rng.uniform(-0.5, 0.5, design.n_effects)
        starts.append(
            MixedParameters(
                center.beta + shift, structure.project(cov_factor * stretch), center.scale
            )
        )
    return starts
