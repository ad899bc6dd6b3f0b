"""What the calibrations of all models with random effects share."""

import numpy as np

from lqreg._design.blocks import Blocks
from lqreg._design.subsample import subsample
from lqreg._effects.design import MixedDesign
from lqreg._loss import (
    CALIBRATION_GROUPS,
    rows_to_calibrate,
)
from lqreg._typing import Floats, Indices


def calibration_rows(design: MixedDesign) -> tuple[Blocks, Indices]:
    """Whole groups that have rows enough; of several factors, rows enough from any levels."""
    blocks, n_rows = design.blocks, rows_to_calibrate(design.tau)
    if design.term.factors:
        return blocks, subsample(blocks.n_rows, n_rows)
    return blocks.thinned(max(CALIBRATION_GROUPS, blocks.groups_for(n_rows)))


def by_knowledge(known: Indices, levels: dict[int, float]) -> Floats:
    """Each row's level, by which of its labels are known; the mean level for any other mix."""
    found = np.full(len(known), sum(levels.values()) / len(levels))
    for pattern, level in levels.items():
        found[known == pattern] = level
    return found
