"""How formulas were read up to format 2, for the pickles of that time.

formulaic parsed and evaluated them, and its reading differs from R's in places, such as ``%in%``,
``^`` and ``exp10``. A stored model must predict as it did, so it keeps that reading.
"""

import itertools
import math
import unicodedata
from functools import lru_cache
from typing import Any, NamedTuple

import formulaic
import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval
from scipy import sparse

from lqreg._design.sparse import SparseRows
from lqreg._input.formula_functions import FUNCTIONS
from lqreg._input.formula_syntax import Term, Variable
from lqreg._input.formula_values import Columns, Values, as_values, explained
from lqreg._typing import Floats

_FUNCTIONS = FUNCTIONS | {"exp10": lambda x: np.power(x, 10), "poly": TRANSFORMS["poly"]}


class ScaledTerm(NamedTuple):
    term: Term
    multiplier: float  # the 2 of 2:x


@lru_cache(maxsize=128)
def parse(formula: str, dot: tuple[str, ...]) -> tuple[ScaledTerm, ...]:
    """The terms, without the intercept."""
    text = formula.strip().removeprefix("~")
    terms = []
    for term in formulaic.Formula(text, _context={"__formulaic_variables_available__": dot}):
        variables = []
        multipliers = []
        for factor in term.factors:
            if factor.eval_method.value == "literal":
                multipliers.append(float(factor.expr))
            else:
                variables.append(Variable(factor.expr, factor.eval_method.value == "python"))
        if variables:
            terms.append(ScaledTerm(Term.of(variables), math.prod(multipliers)))
    return tuple(terms)


def evaluate(variable: Variable, columns: Columns, n_rows: int, learnt: dict[str, Any]) -> Values:
    if not variable.is_code:
        return as_values(variable, columns[variable.text], n_rows)
    names = _FUNCTIONS | {"Q": columns.__getitem__} | dict(columns)
    # Python folds the letters of a name, so that a micro sign becomes a Greek mu.
    names |= {unicodedata.normalize("NFKC", name): column for name, column in columns.items()}
    with explained(variable, columns):
        result = stateful_eval(variable.text, names, None, learnt, None)
    return as_values(variable, result, n_rows)


def as_fitted(
    design: Any, terms: tuple[ScaledTerm, ...], names_by_term: list[list[str]], fitted: list[str]
) -> Floats:
    """The design with its multipliers, and without the levels that formulaic passed over."""
    multipliers = [
        term.multiplier for term, names in zip(terms, names_by_term, strict=True) for _ in names
    ]
    if any(multiplier != 1 for multiplier in multipliers):
        design = design @ sparse.diags(multipliers)
    if len(fitted) < len(multipliers):
        positions = {name: j for j, name in enumerate(itertools.chain(*names_by_term))}
        design = design[:, [positions[name] for name in fitted]]
    result: Floats = SparseRows(design) if sparse.issparse(design) else design
    return result
