"""What the models' offsets share: the rows that they learn from, and their patterns of labels.

The offsets themselves differ. The mixed model's is a spline (``mixed/_offsets.py``), and that of
the models with a law of their errors has a multiplier (``_errors/offsets.py``).
"""

from typing import NamedTuple

import numpy as np

from lqreg._design.blocks import Blocks
from lqreg._design.subsample import subsample
from lqreg._effects.design import MixedDesign
from lqreg._loss import CALIBRATION_GROUPS, rows_to_calibrate
from lqreg._typing import Floats, Indices


class CalibrationRows(NamedTuple):
    blocks: Blocks  # those that the rows make up, if there is one factor
    rows: Indices


def calibration_rows(design: MixedDesign) -> CalibrationRows:
    """Rows enough to learn an offset from: whole groups of one factor, or any rows of several."""
    blocks = design.blocks
    n_rows = rows_to_calibrate(design.tau)
    if design.term.factors:
        return CalibrationRows(blocks, subsample(blocks.n_rows, n_rows))
    n_groups = max(CALIBRATION_GROUPS, blocks.groups_for(n_rows))
    return CalibrationRows(*blocks.thinned(n_groups))


def by_knowledge(known: Indices, by_pattern: dict[int, float]) -> Floats:
    """The value for each row's pattern of known labels. Any other pattern gets their mean."""
    mean_value = sum(by_pattern.values()) / len(by_pattern)
    values = np.full(len(known), mean_value)
    for pattern, value in by_pattern.items():
        values[known == pattern] = value
    return values
