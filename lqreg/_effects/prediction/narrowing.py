"""Notice rows at which a spread that is linear in the covariates has been carried too far.

A spread that falls along a covariate reaches zero somewhere beyond the data, and so does the width
of every interval. The fit cannot know whether the fall goes on, so it says that it assumed so.
"""

import numpy as np

from lqreg._typing import Floats
from lqreg._warnings import warn
from lqreg.exceptions import DataWarning

# Of the fit's mean spread, by which a row's may lie under the least. An interval that is a quarter
# too narrow covers 78% for 90%.
_ALLOWANCE = 0.25


def narrowest_credible(spreads: Floats) -> float:
    """The limit for later rows, from the spreads at the rows of the fit."""
    return float(spreads.min() - _ALLOWANCE * np.abs(spreads).mean())


def warn_if_narrower(spreads: Floats, limit: float) -> None:
    n_narrow = np.count_nonzero(spreads < limit)
    if n_narrow:
        warn(
            f"At {n_narrow:,} row(s), the fitted spread is far below any in the data: it falls "
            "along a covariate, and these rows lie beyond its range. Intervals there may be much "
            "too narrow. To forecast known groups, set time_col; otherwise clip the covariate to "
            "its range in the fit.",
            DataWarning,
        )
