"""The design of one bootstrap resample, which may have lost some of its columns."""

from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from lqreg._design.linalg import null_space
from lqreg._effects.design import MixedDesign, Standardisation
from lqreg._model.adapter import ResampleFailure
from lqreg._typing import Floats, Indices

Design = TypeVar("Design", bound=MixedDesign)


@dataclass(frozen=True)
class Resample(Generic[Design]):
    """The groups that a bootstrap drew, without the columns that now depend on the others."""

    design: Design
    aliased: Indices  # those columns
    directions: Floats  # one for each of them, along which β changes no fitted value

    @classmethod
    def draw(cls, design: Design, counts: Floats) -> "Resample[Design]":
        """The resample that has each block so many times."""
        blocks, rows = design.blocks.resample(counts)
        return cls.of(design.restrict(blocks, rows))

    @classmethod
    def of(cls, design: Design) -> "Resample[Design]":
        """The resample whose rows are drawn already."""
        if not design.Z.any(axis=1).all():
            raise ResampleFailure("the column of a random effect was lost")
        aliased, directions = null_space(design.X)
        if len(aliased):
            design = replace(design, X=np.delete(design.X, aliased, axis=0))
        return cls(design, aliased, directions)

    def start(self, beta: Floats) -> Floats:
        """Coefficients of the kept columns that give the same fitted values as β."""
        if not len(self.aliased):
            return beta
        # A direction is 1 at its own aliased column, so this move takes all of those to zero.
        moved = beta - self.directions @ beta[self.aliased]
        return np.delete(moved, self.aliased)

    def reported(self, beta: Floats, units: Standardisation) -> Floats:
        """The user's coefficients, with NaN for those that the resample cannot estimate."""
        if not len(self.aliased):
            return units.scaling.reported(units.coefs(beta))
        n_kept_before = self.aliased - np.arange(len(self.aliased))
        all_beta = np.insert(beta, n_kept_before, 0)
        coefs = units.scaling.reported(units.coefs(all_beta))
        return np.where(units.scaling.undetermined(self.directions), np.nan, coefs)
