"""What steps 2 and 3 do with a wild w: they take it at the bound, and shift its law back."""

from typing import NamedTuple

import numpy as np

from lqreg._errors.mixture import NoisyErrors, RowMixtures, posterior_mixtures
from lqreg._errors.wild_rows import WILD
from lqreg._typing import Floats, Indices


class ClippedErrors(NamedTuple):
    errors: NoisyErrors  # with w clipped to ±5 sqrt(1 + v)
    excess: Floats  # what that took off w

    @classmethod
    def of(cls, errors: NoisyErrors) -> "ClippedErrors":
        bounds = WILD * np.sqrt(1 + errors.v)
        clipped_w = np.clip(errors.w, -bounds, bounds)
        return cls(errors._replace(w=clipped_w), errors.w - clipped_w)

    def take(self, rows: Indices | slice) -> "ClippedErrors":
        return ClippedErrors(self.errors.take(rows), self.excess[rows])

    def posterior(self, components: Floats, n_threads: int) -> RowMixtures:
        """The law of each row's e. A wild row has that of a row at the bound, plus its excess."""
        mixtures = posterior_mixtures(components, self.errors, n_threads)
        wild = np.flatnonzero(self.excess != 0)
        mixtures.means[:, wild] += self.excess[wild]
        return mixtures
