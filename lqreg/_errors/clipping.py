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
        wild = np.flatnonzero(np.abs(errors.w) > bounds)
        clipped_w = errors.w.copy()
        clipped_w[wild] = np.copysign(bounds[wild], errors.w[wild])
        excess = np.zeros(len(bounds))  # it takes memory only where it is written
        excess[wild] = errors.w[wild] - clipped_w[wild]
        return cls(errors._replace(w=clipped_w), excess)

    def take(self, rows: Indices | slice) -> "ClippedErrors":
        return ClippedErrors(self.errors.take(rows), self.excess[rows])

    def posterior(self, components: Floats, n_threads: int) -> RowMixtures:
        """The law of each row's e. A wild row has that of a row at the bound, plus its excess."""
        mixtures = posterior_mixtures(components, self.errors, n_threads)
        wild = np.flatnonzero(self.excess != 0)
        mixtures.means[:, wild] += self.excess[wild]
        return mixtures
