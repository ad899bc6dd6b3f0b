"""The response, as the plots draw it."""

from typing import Any

import numpy as np
import pandas as pd

from lqreg._input.censoring import split_survival_array
from lqreg._input.response import read_response
from lqreg._input.tables import Table, as_vector
from lqreg._model.fitted import FittedModel
from lqreg._model.wrappers import Unwrapped
from lqreg._typing import Data, Floats, Mask


def response(y: Data, table: Table, fit: FittedModel) -> Floats:
    """y, which must agree with any left-hand side; with one, it may be None."""
    left_side = fit.reader.response
    values = None
    if y is not None or left_side is None:
        times, _ = split_survival_array(y)
        values = np.asarray(pd.Series(as_vector(times, "y", table.n_rows)).astype(float))
        if not left_side:
            return values
    values, _ = read_response(left_side, table, values)
    return values


def observed_rows(inner: Unwrapped, y: Data, fit: FittedModel) -> Mask:
    """False at the rows that are known to be censored."""
    sample = fit.read(inner.X, y=inner.response(y))
    flag = np.ones(len(sample.y))
    if sample.observed is not None:
        flag = sample.observed.astype(float)
    # A dropped row gets NaN, and so is not known to be censored.
    return np.asarray(sample.to_input_rows(flag) != 0)


def response_name(y: Data, fit: FittedModel) -> Any:
    return getattr(y, "name", None) or fit.reader.response or "y"
