"""The distributions that fits at many quantiles give to some rows, in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lqreg._centiles.interpolation import QuantileFunctions, Steps
from lqreg._centiles.response_scale import ResponseScale
from lqreg._input.censoring import split_survival_array
from lqreg._input.columns import as_numbers
from lqreg._input.matching import as_fitted
from lqreg._input.response import read_response
from lqreg._input.suspects import check_index_order
from lqreg._input.tables import as_table, as_vector
from lqreg._model.fitted import FittedModel
from lqreg._process import uses_pandas
from lqreg._typing import Data, Floats
from lqreg._warnings import warn
from lqreg.exceptions import DataWarning
from lqreg.linear._counts.fitted import CountFit

# With fewer fits, or a shorter reach, the answers would come from the interpolation, not the data.
_FEWEST_QUANTILES = 5
_LARGEST_TAIL = 0.1
# Of the rows, that a fit is taken to pass through. It leaves the quantiles from 0.2 to 0.8 alone.
_MOST_SHARE_ON_FIT = 0.1


@dataclass(frozen=True)
class RowDistributions:
    """For counts, ``functions`` describe the jittered count, which is y plus uniform noise."""

    functions: QuantileFunctions
    scale: ResponseScale
    is_count: bool

    @classmethod
    def of(cls, fits: Sequence[FittedModel], X: Data, **params: Any) -> "RowDistributions":
        """``params`` are the keywords of a prediction."""
        quantiles = np.array([fit.tau for fit in fits])
        _check_reach(quantiles)
        scale = ResponseScale.of(fits[0])

        columns = []
        for fit in fits:
            if isinstance(fit, CountFit):
                columns.append(fit.predict_jittered(X, **params))
            else:
                columns.append(fit.predict(X, **params))
        n_coefs = max(int(np.count_nonzero(fit.coefs)) for fit in fits)
        attained = attained_quantiles(quantiles, n_coefs, fits[0].n_samples_)
        functions = QuantileFunctions.through(attained, np.column_stack(columns))
        return cls(functions, scale, is_count=isinstance(fits[0], CountFit))

    @property
    def n_rows(self) -> int:
        return len(self.functions.knots)

    def values_at(self, scores: Floats) -> Floats:
        """The quantiles with these normal scores, of which there is one row, or one for each."""
        values = self.functions.values_at(scores)
        if self.is_count:
            values = np.ceil(np.maximum(values, 1) - 1)
        return self.scale.to_user(values)

    def steps_at(self, response: Floats) -> Steps:
        """The normal scores of one value a row, in the units of ``fitted_response``."""
        if not self.is_count:
            return self.functions.steps_at(response)
        _check_counts(response)
        # The count is k where the jittered count lies between k and k + 1. None is below 0.
        below = np.where(response == 0, -np.inf, self.functions.last_scores(response))
        at_or_below = self.functions.last_scores(response + 1)
        return Steps(below, at_or_below)


def attained_quantiles(quantiles: Floats, n_coefs: int, n_rows: int) -> Floats:
    """The share of new rows below each fit, which is its τ unless the rows are too few for that.

    A fit passes through d of n rows, so about d / n of new ones lie beyond even the most extreme.
    """
    share_on_fit = min(n_coefs / n_rows, _MOST_SHARE_ON_FIT)  # d / n
    tails = np.minimum(quantiles, 1 - quantiles)
    if share_on_fit <= tails.min():
        return quantiles
    # A tail becomes max(τ, τ / 2 + d / n), which is d / n at τ = 0, and τ from 2 d / n on.
    shortfalls = np.maximum(share_on_fit - tails / 2, 0)
    return np.asarray(quantiles + np.sign(0.5 - quantiles) * shortfalls)


@uses_pandas
def fitted_response(fit: FittedModel, scale: ResponseScale, X: Data, y: Data) -> Floats:
    """The values to score, in the units of the fit. A given y overrides any response in X."""
    left_side = fit.reader.response
    table = as_table(X, keep_sparse=fit.reader.takes_wide and fit.encoding.fixed.formula is None)
    table = as_fitted(table, fit.encoding, fit.reader.owner)
    if y is None:
        if left_side is None:
            raise ValueError(f"{fit.reader.owner} needs y, since no formula names the response.")
        values = read_response(left_side, table, None).values
    else:
        check_index_order(X, {"y": y})
        times = split_survival_array(y).times
        given = as_numbers(as_vector(times, "y", table.n_rows), "y")
        if scale.column in table.names:
            in_table = as_numbers(table.column(table.names.index(scale.column)), scale.column)
            _warn_if_transformed(given, in_table, scale)
        values = scale.from_user(given)

    subject = repr(left_side) if left_side else "y"
    if np.isinf(values).any():
        raise ValueError(
            f"The response {subject} is infinite in {np.isinf(values).sum()} row(s), first at row "
            f"{np.argmax(np.isinf(values))}. Remove them."
        )
    if fit.reader.missing != "drop" and np.isnan(values).any():
        raise ValueError(
            f"The response {subject} is missing (NaN) in {np.isnan(values).sum()} row(s), first "
            f"at row {np.argmax(np.isnan(values))}. Remove them, or set missing='drop'."
        )
    return values


def _warn_if_transformed(given: Floats, in_table: Floats, scale: ResponseScale) -> None:
    """``fit`` takes a y in the units of the left-hand side, so a user may pass that here too."""
    is_column = np.allclose(given, in_table, atol=0, equal_nan=True)
    is_transformed = np.allclose(scale.to_user(given), in_table, atol=0, equal_nan=True)
    if is_transformed and not is_column:
        warn(
            f"y equals {scale.left_side!r}, but is taken as values of {scale.column!r} itself. "
            "Pass those, or leave out y.",
            DataWarning,
        )


def _check_reach(quantiles: Floats) -> None:
    # Rounding lets a grid that was computed end at 0.8999999.
    largest_tail = round(max(quantiles.min(), 1 - quantiles.max()), 6)
    if len(quantiles) >= _FEWEST_QUANTILES and largest_tail <= _LARGEST_TAIL:
        return
    raise ValueError(
        f"The whole distribution needs fits at {_FEWEST_QUANTILES} or more quantiles that reach "
        f"from {_LARGEST_TAIL:g} to {1 - _LARGEST_TAIL:g}; got {len(quantiles)}, from "
        f"{quantiles.min():g} to {quantiles.max():g}. Use MultiQuantileRegressor with its default "
        "quantiles. If censoring hides a tail, the data do not identify the whole distribution."
    )


def _check_counts(response: Floats) -> None:
    is_wrong = (response < 0) | (response % 1 > 0)
    if is_wrong.any():
        raise ValueError(
            f"y must hold counts, but has {is_wrong.sum()} negative or fractional value(s), such "
            f"as {response[is_wrong][0]:g}."
        )
