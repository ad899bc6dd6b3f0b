"""The response, as the plots draw it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lqreg._centiles.response_scale import ResponseScale
from lqreg._input.censoring import split_survival_array
from lqreg._input.columns import as_numbers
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


class DrawnResponse(NamedTuple):
    values: Floats
    name: Any
    scale: ResponseScale  # from the units of the predictions to those of the values


def drawn_response(y: Data, table: Table, fit: FittedModel) -> DrawnResponse:
    """In the units of the left-hand side, unless y is the column that this transforms."""
    try:
        scale = ResponseScale.of(fit)
    except ValueError:  # the transformation cannot be undone
        scale = ResponseScale()
    if y is not None and scale.column in table.names:
        values = as_numbers(as_vector(split_survival_array(y).times, "y", table.n_rows), "y")
        column = as_numbers(table.column(table.names.index(scale.column)), scale.column)
        if np.array_equal(values, column, equal_nan=True):
            return DrawnResponse(values, scale.column, scale)
    return DrawnResponse(response(y, table, fit), response_name(y, fit), ResponseScale())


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
