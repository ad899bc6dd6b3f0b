"""What every fitted additive model has: its smooths, and the curve of its quantile."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from lqreg import _options
from lqreg._effects.fitted import RandomEffectsFit
from lqreg._input.columns import as_numbers
from lqreg._input.messages import unknown_name
from lqreg._input.sample import Sample, read_sample
from lqreg._input.tables import as_table
from lqreg._process import uses_pandas
from lqreg._typing import Data, Floats
from lqreg.additive._smooths import Smooth, spline_spans


@dataclass(frozen=True, kw_only=True)
class SmoothFit(RandomEffectsFit):
    """A *curve* is a vector: an intercept, a slope for each column, and each smooth's spline."""

    edf_: dict[str, float]
    smooths: list[Smooth]
    cov_root: (
        Floats  # R'R is the covariance of the quantile's curve; no rows for a plain regression
    )
    fingerprint: float  # of the data of the fit
    df: float = math.inf  # of the standard errors, where fewer than their units give

    @property
    @abstractmethod
    def curve(self) -> Floats:
        """That of the quantile, given the effects."""

    @property
    @abstractmethod
    def error_scale(self) -> float:
        """σ, the errors' typical deviation."""

    @property
    def is_plain(self) -> bool:
        """Whether the fit is the exact linear regression, with no penalty and no effects."""
        return not len(self.cov_root)

    @property
    def spans(self) -> list[slice]:
        """Where a curve has each smooth's spline."""
        return spline_spans(self.smooths, len(self.coefs))

    def curves_at(self, sample: Sample, curves: Floats) -> Floats:
        """Some curves (curves, coefficients) at a sample's rows: (curves, rows)."""
        values = sample.X @ curves[:, 1 : len(self.coefs)].T + curves[:, 0]
        for smooth, span in zip(self.smooths, self.spans, strict=True):
            values += smooth.rows(sample) @ curves[:, span].T
        return np.asarray(values.T)

    def fixed_part(self, sample: Sample) -> Floats:
        (values,) = self.curves_at(sample, self.curve[None])
        return np.asarray(values)

    def position(self, name: str) -> int:
        """Of the smooth that has this name, or this variable. Spaces do not count."""
        names = [smooth.name for smooth in self.smooths]
        unspaced = [known.replace(" ", "") for known in names]
        for spelling in (str(name), f"s({name})", f"te({name})"):
            if spelling.replace(" ", "") in unspaced:
                return unspaced.index(spelling.replace(" ", ""))
        raise ValueError(unknown_name("name", name, names))

    def effect_at(self, k: int, variables: Floats, confidence: float) -> dict[str, Floats]:
        """Smooth k with its line at some values (variables, rows), and a pointwise band."""
        confidence = _options.check_quantile(confidence, "confidence")
        smooth = self.smooths[k]
        # The effect is linear in the curve, so the rows of the covariance's root pass through too.
        curves = np.vstack([self.curve, self.cov_root])
        slopes = smooth.line @ curves[:, 1 : len(self.coefs)].T
        values = (variables.T - smooth.center) @ slopes
        values += smooth.at(variables) @ curves[:, self.spans[k]].T

        estimate = values[:, 0]
        std_error = np.linalg.norm(values[:, 1:], axis=1)
        reach = special.ndtri((1 + confidence) / 2) * std_error
        return {
            "estimate": estimate,
            "std_error": std_error,
            "lower": estimate - reach,
            "upper": estimate + reach,
        }

    @uses_pandas
    def smooth_effect(self, name: str, X: Data, confidence: float) -> pd.DataFrame:
        """``X`` has the smooth's variables alone, or rows like those of the fit."""
        k = self.position(name)
        smooth = self.smooths[k]
        index = X.index if isinstance(X, pd.DataFrame | pd.Series) else None
        variables = _given_variables(smooth, X)
        if variables is not None:
            return pd.DataFrame(self.effect_at(k, variables, confidence), index)

        sample = read_sample(self.reader.without_groups(), X, self.encoding)
        effect = self.effect_at(k, sample.columns(smooth.columns), confidence)
        columns = {key: sample.to_input_rows(values) for key, values in effect.items()}
        return pd.DataFrame(columns, index)


def _given_variables(smooth: Smooth, X: Data) -> Floats | None:
    """The smooth's variables, if X has them by name, or has just as many unnamed columns."""
    table = as_table(np.reshape(np.asarray(X), (-1, 1)) if np.ndim(X) == 1 else X)
    if table.named and set(smooth.variables) <= set(table.names):
        positions = [table.names.index(variable) for variable in smooth.variables]
    elif not table.named and len(table.names) == len(smooth.variables):
        positions = list(range(len(table.names)))
    else:
        return None

    variables = np.array(
        [as_numbers(table.column(j), f"Column {table.names[j]!r}") for j in positions]
    )
    if not np.isfinite(variables).all():
        raise ValueError(
            f"The variables of {smooth.name} have missing or infinite values. Leave those rows out."
        )
    return variables
