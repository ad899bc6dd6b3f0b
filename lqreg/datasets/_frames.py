"""The layout that all simulated data share."""

import numpy as np
import pandas as pd

from lqreg._typing import Data, Floats, Indices


def simulated_frame(X: Floats, y: Floats, **further_columns: Data) -> pd.DataFrame:
    """A frame with the columns y, x0, x1, ..., and then the further ones."""
    covariates = {f"x{j}": column for j, column in enumerate(X.T)}
    return pd.DataFrame({"y": y, **covariates, **further_columns})


def group_ids(n_groups: int, size: Data) -> Indices:
    """Each row's group, in order. ``size`` is one number, or one for each group."""
    return np.repeat(np.arange(n_groups, dtype=np.intp), size)


def occasions(n_groups: int, n_times: int) -> Indices:
    """Each row's occasion in a balanced panel, counted from 1."""
    return np.tile(np.arange(1, n_times + 1, dtype=np.intp), n_groups)
