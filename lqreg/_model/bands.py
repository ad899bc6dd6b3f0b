"""Predictions as linear functions of the parameters, from which a summary makes its bands."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from lqreg._design.sparse import product, side_by_side
from lqreg._input.sample import Sample
from lqreg._model.fitted import FittedModel
from lqreg._storage import stored
from lqreg._typing import Data, Floats


class Linearised(NamedTuple):
    """Some predictions or their changes, and how they move with the parameters."""

    estimate: Floats
    gradient: Any  # (rows, the first few parameters), which is sparse if the design is
    latent_variance: Floats  # from not knowing the group's effects, class or state
    link: Callable[[Floats], Floats] | None = None  # from the linear scale to that of y

    def take(self, rows: slice) -> "Linearised":
        """Some of the rows, with a dense gradient."""
        gradient = self.gradient[rows]
        if sparse.issparse(gradient):
            gradient = gradient.toarray()
        return Linearised(self.estimate[rows], gradient, self.latent_variance[rows], self.link)


@stored("fixed band")
@dataclass(frozen=True)
class Band:
    """The fixed part. A model with more to its predictions extends this. It holds no data."""

    fit: FittedModel

    @property
    def is_linear(self) -> bool:
        """Whether a change in the design moves every row's fixed part alike."""
        return True

    def linearise(self, sample: Sample, kind: str) -> Linearised:
        """The predictions at these rows. ``kind`` is "fixed" or "conditional"."""
        n_rows = len(sample.X)
        # The gradient of x β is x, after a one for any intercept.
        columns = [np.ones((n_rows, int(self.fit.encoding.intercept))), sample.X]
        gradient = side_by_side(columns) if sparse.issparse(sample.X) else np.hstack(columns)
        return Linearised(self.fit.fixed_part(sample), gradient, np.zeros(n_rows))

    def change(self, low: Sample, high: Sample, shares: Any) -> Linearised:
        """``shares`` times the fixed part in ``high``, less that in ``low``."""
        design_change = product(shares, high.X - low.X)
        # Any intercept cancels, so its part of the gradient is zero.
        n_intercepts = int(self.fit.encoding.intercept)
        gradient = np.pad(design_change, [(0, 0), (n_intercepts, 0)])
        return Linearised(design_change @ self.fit.coef_, gradient, np.zeros(len(gradient)))

    def terms(self) -> dict[str, list[str]]:
        """The names of each term's parameters."""
        coding = self.fit.encoding.fixed
        return {term: [coding.names[k] for k in columns] for term, columns in coding.terms.items()}

    def smooth_table(self) -> pd.DataFrame:
        return pd.DataFrame(columns=["edf", "max_edf"], dtype=float)

    def smooth_effect(self, name: str, X: Data, confidence: float) -> pd.DataFrame:
        raise TypeError("Only the summary of an AdditiveQuantileRegressor has smooths.")
