"""The random terms that an estimator's options ask for, in any of their three forms.

The forms are a list of effects, a dict of such lists by factor, and the bars of a formula.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lqreg import _limits, _options
from lqreg._design.covariance import (
    BLOCK_DIAGONAL,
    NESTED,
    BlockDiagonalStructure,
    CovarianceStructure,
)
from lqreg._design.factors import Levels
from lqreg._input.encoding import INTERCEPT, Encoding, listed_effects
from lqreg._input.factors import UNNAMED, Grouping
from lqreg._input.labels import encode_groups, locate
from lqreg._input.messages import shortlist, unknown_name
from lqreg._input.model_formula import Bar
from lqreg._input.sample import Sample
from lqreg._process import uses_pandas
from lqreg._storage import stored
from lqreg._typing import Floats, Labels

_DEFAULT_COVARIANCE = "diagonal"
_ROUNDING = 1e-8  # of a known covariance's largest entry, for its asymmetry and its eigenvalues


class Request(NamedTuple):
    """One factor's term, before the data are seen. It has either effects or bars."""

    columns: list[str]  # of labels
    effects: list[Any]
    bars: tuple[Bar, ...] = ()


@stored("known covariance")
@dataclass(frozen=True)
class KnownCovariance:
    """Between the levels of a factor: it is ``root @ root.T``."""

    labels: Labels
    root: Floats


@stored("term")
@dataclass(frozen=True)
class Term:
    """All the random effects of one grouping factor."""

    factor: str
    columns: list[int]  # as the encoding numbers them
    covariance: str
    between: KnownCovariance | None = None
    # Of a block-diagonal covariance: the structure of each bar, and the number of its effects.
    bars: list[tuple[str, int]] = field(default_factory=list)

    @property
    def structure(self) -> CovarianceStructure:
        if self.covariance != BLOCK_DIAGONAL:
            return CovarianceStructure(self.covariance, len(self.columns))
        return BlockDiagonalStructure.of([CovarianceStructure(name, q) for name, q in self.bars])

    @property
    def spread(self) -> float:
        """The variance of a typical level's effects, as a multiple of Ψ."""
        if self.between is None:
            return 1.0
        variances = (self.between.root**2).sum(axis=1)  # the diagonal of root @ root.T
        return float(variances.mean())

    def levels(self, grouping: Grouping) -> Levels:
        """Each row's level. With a known covariance, the levels are all those that it has."""
        if self.between is None:
            # Rows without labels each have a level of their own.
            n_levels = len(grouping.labels) or len(grouping.codes)
            return Levels(grouping.codes, n_levels)
        positions = locate(grouping.labels, self.between.labels)
        is_absent = positions < 0
        if is_absent.any():
            raise ValueError(
                f"group_cov[{self.factor!r}] lacks the label(s) "
                f"{shortlist(grouping.labels[is_absent])}. Add them to it."
            )
        return Levels(positions[grouping.codes], len(self.between.labels), self.between.root)


def named_requests(
    bars: tuple[Bar, ...], random_effects: Any, group_col: Any
) -> dict[str, Request]:
    """The terms of a formula or a dict, by factor. A list of effects names no factor."""
    is_dict = isinstance(random_effects, Mapping)
    if bars:
        if is_dict or listed_effects(random_effects, "random_effects") != [INTERCEPT]:
            raise ValueError(
                "The formula has random terms, so leave random_effects at its default."
            )
        requests = _requests_of_bars(bars)
    elif is_dict:
        requests = _requests_of_dict(random_effects)
    else:
        return {}

    if group_col is not None:
        named = {column for request in requests.values() for column in request.columns}
        given = group_col if isinstance(group_col, list) else [group_col]
        if set(given) != named:
            raise ValueError(
                f"The random terms name their groups, {shortlist(sorted(named))}, so leave "
                "group_col at None."
            )
    return requests


def _requests_of_bars(bars: tuple[Bar, ...]) -> dict[str, Request]:
    """The bars of each factor, together. ``a:b`` and ``b:a`` are one factor."""
    by_columns: dict[frozenset[str], list[Bar]] = {}
    for bar in bars:
        by_columns.setdefault(frozenset(bar.columns), []).append(bar)

    requests = {}
    for factor_bars in by_columns.values():
        first = factor_bars[0]
        if first.factor in requests:
            raise ValueError(
                f"Two grouping factors of the formula would be called {first.factor!r}. Rename "
                "the column that has a ':' in its name."
            )
        requests[first.factor] = Request(list(first.columns), [], tuple(factor_bars))
    return requests


def _requests_of_dict(random_effects: Mapping[Any, Any]) -> dict[str, Request]:
    if not random_effects:
        raise ValueError("random_effects is empty. For no effects, use LaplaceQuantileRegressor.")
    requests = {}
    for factor, effects in random_effects.items():
        if not isinstance(factor, str):
            raise TypeError(f"The keys of random_effects must be column names; got {factor!r}.")
        listed = listed_effects(effects, f"random_effects[{factor!r}]")
        requests[factor] = Request(factor.split(":"), listed)
    return requests


def alike_requests(factors: dict[str, Grouping], random_effects: Any) -> dict[str, Request]:
    """One list of effects for each of a sample's factors. Without groups there is still one."""
    return {factor: Request([factor], random_effects) for factor in factors or [UNNAMED]}


def check_covariance(covariance: Any) -> None:
    names = covariance.values() if isinstance(covariance, Mapping) else [covariance]
    for name in names:
        _options.check_choice("covariance", name, NESTED)


def choose_terms(
    sample: Sample,
    requests: dict[str, Request],
    random_effects: Any,
    covariance: Any,
    group_cov: Any,
) -> list[Term]:
    """The terms in the order that they were named."""
    requests = requests or alike_requests(sample.factors, random_effects)
    if group_cov is None:
        group_cov = {}
    if not isinstance(group_cov, Mapping):
        raise TypeError("group_cov must be a dict from a factor's name to a square data frame.")
    structures = _given_structures(covariance, list(requests))
    _check_factor_names("group_cov", group_cov, list(requests))

    terms = []
    for factor, request in requests.items():
        if request.bars:
            columns = _columns_of_bars(sample.encoding, factor, request.bars)
        else:
            columns = sample.encoding.effect_columns(request.effects, "random_effects")
        if not columns:
            raise ValueError(
                f"random_effects must name from 1 to {_limits.RANDOM_EFFECTS} effects; got 0. For "
                "none, use LaplaceQuantileRegressor."
            )

        between = None
        if factor in group_cov:
            between = _known_covariance(factor, group_cov[factor])

        if factor in structures or not request.bars:
            structure = structures.get(factor, _DEFAULT_COVARIANCE)
            terms.append(Term(factor, columns, structure, between))
        else:
            terms.append(_term_of_bars(sample.encoding, factor, columns, between, request.bars))
    return terms


def _given_structures(covariance: Any, factors: list[str]) -> dict[str, str]:
    """The structures that the option sets, by factor. The default leaves bars their own."""
    if isinstance(covariance, Mapping):
        _check_factor_names("covariance", covariance, factors)
        return dict(covariance)
    if covariance == _DEFAULT_COVARIANCE:
        return {}
    return dict.fromkeys(factors, covariance)


def _check_factor_names(option: str, by_factor: Mapping[Any, Any], factors: list[str]) -> None:
    for name in by_factor:
        if name not in factors:
            raise ValueError(unknown_name(option, name, factors))


def _columns_of_bars(encoding: Encoding, factor: str, bars: tuple[Bar, ...]) -> list[int]:
    """The columns of a factor's bars, one bar after another."""
    columns: list[int] = []
    for bar in bars:
        for column in encoding.bar_columns[bar.effects]:
            if column in columns:
                (name,) = encoding.column_names([column])
                raise ValueError(
                    f"The formula has the effect {name!r} in two terms for {factor!r}, whose "
                    "variances could not be told apart. Keep it in one: a term has an intercept "
                    "unless it starts with '0 +', as in (1 + x | g) + (0 + z | g)."
                )
            columns.append(column)
    return columns


def _term_of_bars(
    encoding: Encoding,
    factor: str,
    columns: list[int],
    between: KnownCovariance | None,
    bars: tuple[Bar, ...],
) -> Term:
    """The term whose effects are correlated within each ``|``, and not otherwise."""
    blocks = [(bar.covariance, len(encoding.bar_columns[bar.effects])) for bar in bars]
    if len(bars) == 1:
        return Term(factor, columns, bars[0].covariance, between)
    if all(structure == "diagonal" or q == 1 for structure, q in blocks):
        return Term(factor, columns, "diagonal", between)
    return Term(factor, columns, BLOCK_DIAGONAL, between, blocks)


@uses_pandas
def _known_covariance(factor: str, frame: Any) -> KnownCovariance:
    """A factor's entry in ``group_cov``, with its labels sorted."""
    subject = f"group_cov[{factor!r}]"
    if not _is_square_frame(frame):
        raise ValueError(
            f"{subject} must be a square pandas frame, with each label once in its index and once "
            "in its columns."
        )

    codes, labels = encode_groups(frame.index.to_numpy())
    rows = np.argsort(codes)
    columns = frame.columns.get_indexer(frame.index)[rows]
    matrix = frame.to_numpy(dtype=float)[np.ix_(rows, columns)]

    root = _covariance_root(matrix)
    if root is None:
        raise ValueError(
            f"{subject} must be symmetric and positive semi-definite, with a positive diagonal, as "
            "a correlation matrix is."
        )
    return KnownCovariance(labels, root)


def _is_square_frame(frame: Any) -> bool:
    if not isinstance(frame, pd.DataFrame) or len(frame.index) != len(frame.columns):
        return False
    return bool(frame.index.is_unique and frame.index.isin(frame.columns).all())


def _covariance_root(matrix: Floats) -> Floats | None:
    """R with R R' = matrix; or None, unless that is a covariance with positive variances."""
    if not np.isfinite(matrix).all() or matrix.diagonal().min() <= 0:
        return None
    tolerance = _ROUNDING * matrix.max()
    if np.abs(matrix - matrix.T).max() > tolerance:
        return None
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    # Rounding each entry by ε can move an eigenvalue by ε times the size of the matrix.
    if eigenvalues[0] < -tolerance * len(matrix):
        return None
    return np.asarray(eigenvectors * np.sqrt(np.maximum(eigenvalues, 0)))
