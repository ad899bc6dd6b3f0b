"""A design, with what only the mixed model's likelihoods need."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from lqreg._effects.design import MixedDesign, MixedParameters
from lqreg._process import cached_property
from lqreg._typing import Floats


class Settled(NamedTuple):
    """A point at which expectation propagation converged in full, and the log-likelihood there."""

    parameters: MixedParameters
    value: float


@dataclass(frozen=True)
class LikelihoodDesign(MixedDesign):
    """The data of the marginal likelihood, and the law of the effects over which it integrates."""

    laplace: bool  # whether the effects are Laplace, not normal

    @classmethod
    def of(cls, design: MixedDesign, *, laplace: bool) -> Self:
        return cls(
            design.X, design.y, design.term, design.blocks, design.tau, design.n_threads, laplace
        )

    @cached_property
    def last_sites(self) -> list[Floats]:
        """Where expectation propagation last ended, for it to go on from."""
        return []

    @cached_property
    def last_settled(self) -> list[Settled]:
        """Its last point, if it converged in full there. A search's short last step mostly does."""
        return []

    def settled_value(self, parameters: MixedParameters) -> float | None:
        """The log-likelihood, if this is that point."""
        for settled in self.last_settled:
            if all(map(np.array_equal, settled.parameters, parameters)):
                return settled.value
        return None
