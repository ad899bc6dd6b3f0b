"""A design, with what only the mixed model's likelihoods need."""

from dataclasses import dataclass
from typing import Self

from lqreg._effects.design import MixedDesign, MixedParameters
from lqreg._process import cached_property
from lqreg._typing import Floats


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
    def settled_at(self) -> list[MixedParameters]:
        """A search's estimate, if those sites and the value that it reports need no more sweeps.

        It is known by its identity, so any change to it, and any later evaluation, unsettles it.
        """
        return []
