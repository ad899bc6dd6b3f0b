"""A design in which some values of y are limits."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from lqreg._design.blocks import Blocks
from lqreg._effects.design import MixedDesign
from lqreg._typing import Indices, Mask


class Censoring(NamedTuple):
    observed: Mask
    sign: int  # 1 if the true values lie above the limits, and -1 if they lie below

    @property
    def rows(self) -> Indices:
        """The censored ones."""
        return np.flatnonzero(~self.observed)


@dataclass(frozen=True)
class CensoredDesign(MixedDesign):
    censoring: Censoring

    @classmethod
    def of(cls, design: MixedDesign, censoring: Censoring) -> "CensoredDesign":
        """The design with a flag whose rows are in its order."""
        return cls(
            design.X, design.y, design.term, design.blocks, design.tau, design.n_threads, censoring
        )

    def restrict(self, blocks: Blocks, rows: Indices) -> Self:
        censoring = self.censoring._replace(observed=self.censoring.observed[rows])
        return replace(super().restrict(blocks, rows), censoring=censoring)
