"""The random terms that an estimator's options ask for, in any of their three forms."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lqreg import _limits, _options
from lqreg._design.covariance import NESTED
from lqreg._design.factors import Levels
from lqreg._input.encoding import INTERCEPT, listed_effects
from lqreg._input.factors import Grouping
from lqreg._input.labels import encode_groups, locate
from lqreg._input.messages import shortlist, unknown_name
from lqreg._input.model_formula import Bar
from lqreg._input.sample import Sample
from lqreg._process import uses_pandas
from lqreg._storage import stored
from lqreg._typing import Floats, Labels

_ROUNDING = 1e-8  # of a known covariance's largest entry


class Request(NamedTuple):
    """One factor's term, before the data are seen."""

    columns: list[str]  # of labels
    effects: list[Any]
    covariance: str | None = None  # that of a formula's bar


@stored("known covariance")
@dataclass(frozen=True)
class KnownCovariance:
    """Between the levels of a factor: it is ``root @ root.T``."""

    labels: Labels
    root: Floats


@stored("term")
@dataclass(frozen=True)
class Term:
    factor: str
    columns: list[int]  # as the encoding numbers them
    covariance: str
    between: KnownCovariance | None = None

    @property
    def spread(self) -> float:
        """The variance of a typical level's effects, as a multiple of Ψ."""
        return 1.0 if self.between is None else float((self.between.root**2).sum(axis=1).mean())

    def levels(self, grouping: Grouping) -> Levels:
        if self.between is None:
            return Levels(grouping.codes, len(grouping.labels) or len(grouping.codes))
        positions = locate(grouping.labels, self.between.labels)
        if (positions < 0).any():
            raise ValueError(
                f"group_cov[{self.factor!r}] lacks the label(s) "
                f"{shortlist(grouping.labels[positions < 0])}. Add them to it."
            )
        return Levels(positions[grouping.codes], len(self.between.labels), self.between.root)


def named_requests(
    bars: tuple[Bar, ...], random_effects: Any, group_col: Any
) -> dict[str, Request]:
    """The terms of a formula or a dict, by factor. A list of effects names no factor."""
    by_dict = isinstance(random_effects, Mapping)
    if bars and (by_dict or listed_effects(random_effects, "random_effects") != [INTERCEPT]):
        raise ValueError("The formula has random terms, so leave random_effects at its default.")
    requests: dict[str, Request] = {}
    for bar in bars:
        effects = [INTERCEPT] * bar.intercept + [bar.slopes] * bool(bar.slopes)
        request = Request(list(bar.columns), effects, "full" if bar.correlated else "diagonal")
        if (before := requests.get(bar.factor)) is not None:
            if any(len(one.effects) > 1 and one.covariance == "full" for one in (before, request)):
                raise ValueError(
                    f"The formula has two terms for {bar.factor!r}. Join them, with '|' or '||'."
                )
            request = Request(request.columns, before.effects + effects, "diagonal")
        requests[bar.factor] = request
    for name, effects in random_effects.items() if by_dict else ():
        if not isinstance(name, str):
            raise TypeError(f"The keys of random_effects must be column names; got {name!r}.")
        requests[name] = Request(
            name.split(":"), listed_effects(effects, f"random_effects[{name!r}]")
        )
    named = {column for request in requests.values() for column in request.columns}
    if (
        requests
        and group_col is not None
        and set(group_col if isinstance(group_col, list) else [group_col]) != named
    ):
        raise ValueError(
            f"The random terms name their groups, {shortlist(sorted(named))}, so leave group_col "
            "at None."
        )
    if by_dict and not requests:
        raise ValueError("random_effects is empty. For no effects, use LaplaceQuantileRegressor.")
    return requests


def check_covariance(covariance: Any) -> None:
    for name in covariance.values() if isinstance(covariance, Mapping) else [covariance]:
        _options.check_choice("covariance", name, NESTED)


def choose_terms(
    sample: Sample,
    requests: dict[str, Request],
    random_effects: Any,
    covariance: Any,
    group_cov: Any,
) -> list[Term]:
    """The terms in the order that they were named. Without groups there is still one."""
    requests = requests or {
        name: Request([name], random_effects) for name in sample.factors or ["groups"]
    }
    by_factor = covariance if isinstance(covariance, Mapping) else {}
    group_cov = {} if group_cov is None else group_cov
    if not isinstance(group_cov, Mapping):
        raise TypeError("group_cov must be a dict from a factor's name to a square data frame.")
    for option, given in [("covariance", by_factor), ("group_cov", group_cov)]:
        for name in given.keys() - requests.keys():
            raise ValueError(unknown_name(option, name, list(requests)))
    terms = []
    for name, request in requests.items():
        columns = sample.encoding.effect_columns(request.effects, "random_effects")
        if not 1 <= len(columns) <= _limits.RANDOM_EFFECTS:
            raise ValueError(
                f"random_effects must name from 1 to {_limits.RANDOM_EFFECTS} effects; got "
                f"{len(columns)}. For none, use LaplaceQuantileRegressor."
            )
        # The default leaves a bar its own structure.
        structure = (
            by_factor.get(name)
            if isinstance(covariance, Mapping) or covariance == "diagonal"
            else covariance
        )
        between = (
            _known_covariance(name, group_cov[name], len(columns)) if name in group_cov else None
        )
        terms.append(Term(name, columns, structure or request.covariance or "diagonal", between))
    return terms


@uses_pandas
def _known_covariance(factor: str, frame: Any, n_effects: int) -> KnownCovariance:
    subject = f"group_cov[{factor!r}]"
    if not isinstance(frame, pd.DataFrame) or not (
        frame.index.is_unique
        and frame.shape[0] == frame.shape[1]
        and frame.index.isin(frame.columns).all()
    ):
        raise ValueError(
            f"{subject} must be a square pandas frame, with each label once in its index and once "
            "in its columns."
        )
    _limits.check_correlated_size(len(frame) * n_effects)
    codes, labels = encode_groups(frame.index.to_numpy())
    order = np.argsort(codes)
    matrix = frame.to_numpy(dtype=float)[
        np.ix_(order, frame.columns.get_indexer(frame.index)[order])
    ]
    if np.isfinite(matrix).all() and matrix.diagonal().min() > 0:
        values, vectors = np.linalg.eigh(matrix)
        if (
            max(np.abs(matrix - matrix.T).max(), -values[0] / len(values))
            <= _ROUNDING * matrix.max()
        ):
            return KnownCovariance(labels, vectors * np.sqrt(np.maximum(values, 0)))
    raise ValueError(
        f"{subject} must be symmetric and positive semi-definite, with a positive diagonal, as a "
        "correlation matrix is."
    )
