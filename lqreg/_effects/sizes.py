"""Refuse random terms that are too large, before any design is built."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lqreg import _limits
from lqreg._design.elimination import check_fronts
from lqreg._design.factors import Levels
from lqreg._effects.terms import Request
from lqreg._input.encoding import Outline
from lqreg._input.factors import Grouping


def count_effects(outline: Outline, request: Request) -> int:
    if not request.bars:
        return len(outline.encoding.effect_columns(request.effects, "random_effects"))
    codings = [outline.bars[bar.effects].coding for bar in request.bars]
    return sum(len(coding.names) + coding.intercept for coding in codings)


def check_terms(n_effects: dict[str, int], factors: dict[str, Grouping], group_cov: Any) -> None:
    """``n_effects`` is by factor. A malformed ``group_cov`` is left for ``choose_terms``."""
    known = group_cov if isinstance(group_cov, Mapping) else {}
    for name, q in n_effects.items():
        _limits.check_random_effects(q)
        if isinstance(known.get(name), pd.DataFrame):
            _limits.check_correlated_size(len(known[name]) * q)

    names = [name for name in n_effects if name in factors]
    if len(names) < 2:
        return
    levels = []
    for name in names:
        codes, labels = factors[name]
        # The order of elimination asks only whether there is a root.
        root = np.empty((0, 0)) if name in known else None
        levels.append(Levels(codes, len(labels), root))
    check_fronts(levels, [n_effects[name] for name in names])
