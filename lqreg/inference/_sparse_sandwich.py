"""Powell's sandwich on a sparse design. Only matrices of coefficients by coefficients are dense."""

from typing import Any, NamedTuple

import numpy as np

from lqreg._design.linalg import gram_root
from lqreg._design.sparse import product
from lqreg._typing import Floats, Indices
from lqreg.inference._sandwich import kernel_df

_CHUNK_CELLS = 1 << 18  # of the influences, which are dense; so few stay in the cache


class SparseSandwich(NamedTuple):
    """A sandwich whose influences are kept as the product ``scores @ directions.T``."""

    scores: Any  # sparse: (units, coefficients)
    directions: Floats  # l' B⁻¹ for each reported coefficient l' β, with any small-sample factor
    df: Floats | float

    def influences(self) -> Floats:
        """The root of the covariance that has a row for each unit."""
        return np.asarray(self.scores @ self.directions.T)

    def square_root(self) -> Floats:
        """A root that has only a row for each coefficient."""
        meat = product(self.scores.T, self.scores)
        return gram_root(meat) @ self.directions.T


def sparse_df(
    scores: Any, directions: Floats, bread_root: Any, rows: Indices, codes: Indices | None
) -> Floats:
    """Satterthwaite's degrees of freedom, for a few of the reported coefficients at a time.

    The bread is ``bread_root.T @ bread_root``, whose terms come from these ``rows`` of the data.
    """
    n_rows = scores.shape[0] if codes is None else len(codes)
    step = _CHUNK_CELLS // n_rows + 1
    df = np.empty(len(directions))
    for start in range(0, len(directions), step):
        chunk = directions[start : start + step]
        influence = scores @ chunk.T  # l' φᵢ, whose squares give the shares mᵢ
        # Each row's term of d' B d, in the direction d = B⁻¹ l. These give the shares bᵢ.
        curvature = (bread_root @ chunk.T) ** 2
        df[start : start + step] = kernel_df(influence, curvature.T, rows, codes)
    return df
