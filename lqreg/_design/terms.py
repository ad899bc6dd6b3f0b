"""Random terms: columns whose coefficients are drawn anew for each level of a factor."""

from dataclasses import dataclass, replace

import numpy as np

from lqreg._core.arrays import gathered_columns
from lqreg._design.covariance import CovarianceStructure
from lqreg._design.elimination import Elimination
from lqreg._design.factors import Levels
from lqreg._process import cached_property
from lqreg._typing import Floats, Indices


@dataclass(frozen=True)
class RandomTerm:
    """Row i gains ``Z[:, i] @ u``, where u is its level's effects, with mean 0.

    The columns are the term's own: they need not be among the fixed ones. Its levels are the
    design's independent blocks; or else it has ``factors``, one for each part of its structure.
    """

    Z: Floats  # (effects, rows)
    structure: CovarianceStructure
    z_map: Floats  # Z is z_map.T @ (the user's Z), so the user's effects are z_map @ u
    factors: tuple[Levels, ...] = ()

    @cached_property
    def elimination(self) -> Elimination:
        """The order in which the factors' effects are eliminated."""
        return Elimination(self.factors, [self.Z[part.span] for part in self.structure.parts])

    @classmethod
    def in_user_units(cls, Z: Floats, covariance: str) -> "RandomTerm":
        n_effects = len(Z)
        return cls(Z, CovarianceStructure(covariance, n_effects), z_map=np.eye(n_effects))

    def standardised(self, structure: CovarianceStructure | None = None) -> "RandomTerm":
        """The term in the coordinates that suit its structure, or another one."""
        structure = structure or self.structure
        if np.array_equal(self.z_map, np.eye(len(self.Z))):  # Z is the user's
            z_map = structure.z_map(self.Z)
            old_to_new = z_map
        else:
            z_map = structure.z_map(np.linalg.solve(self.z_map.T, self.Z))
            # With the old map M and the new one N, the new design is N' (M')⁻¹ Z = (M⁻¹ N)' Z.
            old_to_new = np.linalg.solve(self.z_map, z_map)
        return replace(self, Z=old_to_new.T @ self.Z, structure=structure, z_map=z_map)

    def on_rows(self, rows: Indices) -> "RandomTerm":
        factors = tuple(factor.on_rows(rows) for factor in self.factors)
        return replace(self, Z=gathered_columns(self.Z.T, rows), factors=factors)
