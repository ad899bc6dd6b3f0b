"""The fitted additive model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lqreg import _options
from lqreg._design.splines import tensor_rows
from lqreg._errors.fitted import ErrorLawFit
from lqreg._input.columns import as_numbers
from lqreg._input.messages import unknown_name
from lqreg._input.sample import Sample, read_sample
from lqreg._input.tables import as_table
from lqreg._process import uses_pandas
from lqreg._storage import stored
from lqreg._typing import Data, Floats
from lqreg.additive._location_scale import relative_scale
from lqreg.additive._smooths import Smooth, as_matrix


@stored("additive fit")
@dataclass(frozen=True, kw_only=True)
class AdditiveFit(ErrorLawFit):
    """Here ``law`` has the linear parts of the mean and of log s(x)."""

    edf_: dict[str, float]
    smooths: list[Smooth]
    splines: Floats  # the coefficients of all the smooths' bases: for the quantile, mean and log s
    cov_root: Floats  # of the intercept, the slopes and the quantile's spline coefficients
    smoothing: Floats  # each smooth's θ; empty for a plain regression
    kernel: Floats  # the fields of the second step's `Kernel`

    def spans(self) -> list[slice]:
        stops = np.cumsum([smooth.size for smooth in self.smooths]).tolist()
        return [
            slice(stop - smooth.size, stop)
            for smooth, stop in zip(self.smooths, stops, strict=True)
        ]

    def bends(self, sample: Sample, which: int) -> Floats:
        """The sum of the smooths without their lines, for one row of ``splines``."""
        total = np.zeros(len(sample.X))
        for smooth, span in zip(self.smooths, self.spans(), strict=True):
            columns, heights = smooth.rows(sample)
            total += np.einsum("nk,nk->n", heights, self.splines[which, span][columns])
        return total

    def fixed_part(self, sample: Sample) -> Floats:
        return super().fixed_part(sample) + self.bends(sample, 0)

    def centre(self, sample: Sample) -> Floats:
        return super().centre(sample) + self.bends(sample, 1)

    def stds(self, sample: Sample) -> Floats:
        return self.law.scale * relative_scale(
            self.law.predictor(sample.X) - 1 + self.bends(sample, 2)
        )

    def position(self, name: str) -> int:
        names = [smooth.name for smooth in self.smooths]
        typed = [known.replace(" ", "") for known in names]
        for spelling in (str(name), f"s({name})"):
            if spelling.replace(" ", "") in typed:
                return typed.index(spelling.replace(" ", ""))
        raise ValueError(unknown_name("name", name, names))

    def effect_at(self, k: int, variables: Floats, confidence: float) -> dict[str, Floats]:
        """Smooth k with its line, and a pointwise band."""
        smooth, span, first = self.smooths[k], self.spans()[k], len(self.coefs)
        coefs = np.column_stack([np.r_[self.coefs, self.splines[0]], self.cov_root.T])
        found = (variables.T - smooth.center) @ (smooth.line @ coefs[1:first])
        found += as_matrix(*tensor_rows(smooth.bases, variables), smooth.size) @ coefs[first:][span]
        estimate, errors = found[:, 0], np.linalg.norm(found[:, 1:], axis=1)
        reach = special.ndtri((1 + _options.check_quantile(confidence, "confidence")) / 2) * errors
        return {
            "estimate": estimate,
            "std_error": errors,
            "lower": estimate - reach,
            "upper": estimate + reach,
        }

    @uses_pandas
    def smooth_effect(self, name: str, X: Data, confidence: float) -> pd.DataFrame:
        k = self.position(name)
        smooth, index = (
            self.smooths[k],
            X.index if isinstance(X, pd.DataFrame | pd.Series) else None,
        )
        table = as_table(np.reshape(np.asarray(X), (-1, 1)) if np.ndim(X) == 1 else X)
        if table.named and set(smooth.variables) <= set(table.names):
            positions = [table.names.index(variable) for variable in smooth.variables]
        elif not table.named and len(table.names) == len(smooth.variables):
            positions = list(range(len(table.names)))
        else:
            sample = read_sample(self.reader.without_groups(), X, self.encoding)
            found: dict[str, Any] = self.effect_at(k, sample.columns(smooth.columns), confidence)
            return pd.DataFrame(
                {key: sample.to_input_rows(values) for key, values in found.items()}, index
            )
        variables = np.array(
            [as_numbers(table.column(j), f"Column {table.names[j]!r}") for j in positions]
        )
        if not np.isfinite(variables).all():
            raise ValueError(
                f"The variables of {smooth.name} have missing or infinite values. Leave those rows "
                "out."
            )
        return pd.DataFrame(self.effect_at(k, variables, confidence), index)
