"""The dummies of a formula's large factors, which formulaic would build one column at a time.

Such a factor is coded in its place as if it had two levels, the first and any other. So formulaic
still decides whether the first level gets a column. The other's column is then split into dummies.
"""

import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from lqreg._design.sparse import dummies
from lqreg._input.formula_factors import is_categorical, unwrapped

_FEW_LEVELS = 64
_PLAIN_CALL = re.compile(r"C\((\w+|`[^`]+`)\)")  # with no contrasts or levels of its own


class LargeFactor(NamedTuple):
    name: str
    values: pd.Categorical

    @property
    def levels(self) -> list[Any]:
        return list(self.values.categories.tolist())

    def stand_in(self) -> pd.Series:
        return pd.Series(pd.Categorical.from_codes(np.minimum(self.values.codes, 1), [0, 1]))

    def other_dummies(self) -> Any:
        """Those of all levels but the first."""
        return dummies(self.values.codes.astype(np.intp) - 1, len(self.values.categories) - 1)

    def column_names(self, has_first: bool) -> list[str]:
        if has_first:
            return [f"{self.name}[{level}]" for level in self.levels]
        return [f"{self.name}[T.{level}]" for level in self.levels[1:]]


def large_factors(
    terms: tuple[Term, ...], values: dict[str, Any], known: dict[str, list[Any]]
) -> dict[int, LargeFactor]:
    """By the position of their terms. A factor that is in any interaction is left to formulaic."""
    n_terms, found = Counter(factor.expr for term in terms for factor in term.factors), {}
    for position, term in enumerate(terms):
        name, method = term.factors[0].expr, term.factors[0].eval_method
        is_alone = len(term.factors) == 1 and n_terms[name] == 1
        is_plain = method is Factor.EvalMethod.LOOKUP or _PLAIN_CALL.fullmatch(name)
        is_small = name in known and len(known[name]) <= _FEW_LEVELS  # spares predict a pass
        if is_alone and is_plain and not is_small and is_categorical(values[name]):
            column = pd.Categorical(unwrapped(values[name]), categories=known.get(name))
            if len(column.categories) > _FEW_LEVELS:
                found[position] = LargeFactor(name, column)
    return found
