"""The design on which a law of the errors is fitted, and the ways in which that fit can end."""

from dataclasses import replace

import numpy as np

from lqreg._design.blocks import Blocks
from lqreg._design.scaling import Scaling
from lqreg._effects import identifiability, preparation
from lqreg._effects.design import MixedDesign, Standardisation
from lqreg._effects.terms import Term
from lqreg._input.sample import Sample
from lqreg._model.fitted import ITERATION_LIMIT
from lqreg._solvers.result import Status

PERFECT = 1e-11  # of the response's scale: residuals this small are rounding error

# What the user is told of a fit that ends with each status.
FAILURES = {
    Status.CONVERGED: None,
    Status.OUT_OF_ITERATIONS: ITERATION_LIMIT,
    Status.FAILED: "the variances could not be estimated. Use fewer random effects.",
    Status.AT_BOUNDARY: identifiability.SCALE_RUNS_TO_ZERO,
}


def standardise(
    sample: Sample, scaling: Scaling, terms: list[Term]
) -> tuple[MixedDesign, Standardisation]:
    """The design at the median, and the way back to the user's units.

    The weights are scaled to a mean of 1, so that beside the priors they only say what counts more.
    Without groups, each row is a block.
    """
    design, units = preparation.standardise(sample, scaling, terms, tau=0.5)
    blocks = design.blocks
    if sample.codes is None:
        blocks = Blocks(np.arange(blocks.n_rows + 1, dtype=np.intp), blocks.weights)

    to_unit_mean = blocks.n_rows / blocks.total_weight
    if blocks.weights is not None:
        blocks = replace(blocks, weights=to_unit_mean * blocks.weights)
    elif blocks.group_weights is not None:
        blocks = replace(blocks, group_weights=to_unit_mean * blocks.group_weights)
    return replace(design, blocks=blocks), units
