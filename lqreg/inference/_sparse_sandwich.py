"""Powell's sandwich on a sparse design. Only matrices of coefficients by coefficients are dense."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lqreg._core import unit_shares
from lqreg._design.blocks import bounds_of
from lqreg._design.sparse import root_times
from lqreg._parallel import thread_map
from lqreg._typing import Floats, Indices
from lqreg.inference._sandwich import satterthwaite_df

_THREAD_PAIRS = 1e6  # of a unit and a direction; fewer do not pay for a thread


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
        return root_times(self.scores, self.directions.T)


def sparse_df(
    scores: Any,
    directions: Floats,
    bread_root: Any,
    rows: Indices,
    codes: Indices | None,
    n_threads: int,
) -> Floats:
    """Satterthwaite's degrees of freedom of each reported coefficient.

    The bread is ``bread_root.T @ bread_root``, whose terms come from these ``rows`` of the data.
    """
    n_units = scores.shape[0]
    unit_of_term = rows if codes is None else codes[rows]
    term_bounds = bounds_of(np.bincount(unit_of_term, minlength=n_units))
    terms = bread_root.tocsr()[np.argsort(unit_of_term, kind="stable")]
    # The result does not depend on their unit, and in this one the sums stay in range.
    terms.data /= np.abs(terms.data).max(initial=0)

    # No direction bears on another, so threads can share them out.
    sums_of = partial(unit_shares.sums, scores.tocsr(), terms, term_bounds)
    n_parts = n_threads if n_units * len(directions) > _THREAD_PAIRS else 1
    parts = thread_map(sums_of, np.array_split(directions, n_parts), n_threads)
    return np.concatenate([satterthwaite_df(unit_sums, n_units) for unit_sums in parts])
