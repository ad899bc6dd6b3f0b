"""Correlated effects: a group's intercept is linear in its means of X, plus a random part.

This is the device of Mundlak (1978). The means are centred, and follow X as further columns in all
three steps. A group that the model does not know is at their centre.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lqreg._design.blocks import in_order
from lqreg._design.scaling import Scaling, learn_scaling
from lqreg._effects.design import MixedDesign, Standardisation
from lqreg._effects.fitted_term import FittedTerm
from lqreg._effects.terms import Term
from lqreg._input.encoding import INTERCEPT_COLUMN, Encoding
from lqreg._input.factors import Grouping
from lqreg._input.labels import locate, merge_labels
from lqreg._input.sample import Sample
from lqreg._storage import stored
from lqreg._typing import Floats, Indices, Labels, Mask

_ROUNDING = 1e-9  # of a column's range: a part of it that is smaller is rounding error


@stored("term means")
@dataclass(frozen=True, kw_only=True)
class TermMeans:
    """The means over the groups of one random term."""

    position: int  # of the term among the fit's
    factor: str
    columns: Indices  # of X
    centers: Floats  # the means' averages over the rows of the fit
    labels: Labels
    values: Floats  # each group's centred means: (groups, columns)

    def grouping(self, sample: Sample, n_terms: int) -> Grouping | None:
        """The sample's groups, if it has them. A lone factor may come under any name."""
        if n_terms == 1 and sample.codes is not None:
            return Grouping(sample.codes, sample.labels)
        return sample.factors.get(self.factor)

    def with_groups(self, sample: Sample, grouping: Grouping, is_chosen: Mask) -> "TermMeans":
        """With the means of the sample's chosen groups, which replace any of the same label."""
        values = _means(sample.X[:, self.columns], grouping)[is_chosen] - self.centers
        labels, source = merge_labels(self.labels, grouping.labels[is_chosen])
        return replace(self, labels=labels, values=np.vstack([self.values, values])[source])


@stored("group means")
@dataclass(frozen=True)
class GroupMeans:
    """All the means that a model uses. Their columns follow each other, term by term."""

    parts: list[TermMeans]
    # For each term, the columns that vary within its groups, even if their means are aliased.
    varying: list[Indices]

    @classmethod
    def none(cls) -> "GroupMeans":
        return cls(parts=[], varying=[])

    @property
    def count(self) -> int:
        return sum(len(part.columns) for part in self.parts)

    def with_slopes(self, slopes: Floats) -> Iterator[tuple[TermMeans, Floats]]:
        """Each part, and its share of these slopes."""
        start = 0
        for part in self.parts:
            yield part, slopes[start : start + len(part.columns)]
            start += len(part.columns)

    def names(self, encoding: Encoding, terms: Sequence[Term]) -> list[str]:
        return [
            _name(encoding, terms, part.position, column)
            for part in self.parts
            for column in part.columns
        ]

    def slopes_by_name(
        self, slopes: Floats, encoding: Encoding, terms: Sequence[Term]
    ) -> dict[str, float]:
        """The slope for each column that varies. It is 0 if the mean is aliased."""
        zeros = {
            _name(encoding, terms, k, column): 0.0
            for k, columns in enumerate(self.varying)
            for column in columns
        }
        return zeros | dict(zip(self.names(encoding, terms), slopes.tolist(), strict=True))

    def at(self, sample: Sample) -> Floats:
        """The known means of each row's groups, or 0 in a new group: (rows, means)."""
        by_part = [np.empty((len(sample.X), 0))]
        for part in self.parts:
            values = np.zeros((len(sample.X), len(part.columns)))
            grouping = part.grouping(sample, len(self.varying))
            if grouping is not None:
                positions = locate(grouping.labels, part.labels)[grouping.codes]
                values[positions >= 0] = part.values[positions[positions >= 0]]
            by_part.append(values)
        return np.hstack(by_part)

    def row_shifts(self, sample: Sample, slopes: Floats) -> list[Floats]:
        """For each part, each row's x̄ λ."""
        return [
            replace(self, parts=[part]).at(sample) @ part_slopes
            for part, part_slopes in self.with_slopes(slopes)
        ]

    def after_X(self, sample: Sample) -> Floats:
        """The sample's X, and then the means."""
        return np.hstack([sample.X, self.at(sample)]) if self.parts else sample.X

    def of_sample(self, sample: Sample) -> "GroupMeans":
        """With the means that this sample's own rows give to all its groups."""
        parts = []
        for part in self.parts:
            grouping = part.grouping(sample, len(self.varying))
            if grouping is not None:
                part = part.with_groups(sample, grouping, np.ones(len(grouping.labels), bool))
            parts.append(part)
        return replace(self, parts=parts)

    def appended(
        self, design: MixedDesign, units: Standardisation, sample: Sample
    ) -> tuple[MixedDesign, Standardisation]:
        """The sample's design with the means after its columns, and the units that go with it."""
        if not self.parts:
            return design, units
        means = in_order(self.at(sample), units.order)
        scales = np.abs(means).mean(axis=0)

        scaling = units.scaling
        scaling = replace(
            scaling,
            center=np.concatenate([scaling.center, np.zeros(self.count)]),
            scale=np.concatenate([scaling.scale, scales]),
            columns=np.concatenate([scaling.columns, len(scaling.scale) + np.arange(self.count)]),
        )
        X = np.ascontiguousarray(np.vstack([design.X, (means / scales).T]))
        return replace(design, X=X), replace(units, scaling=scaling)


def check_has_intercepts(sample: Sample, terms: Sequence[Term]) -> None:
    """Correlated effects need groups whose intercepts vary."""
    if sample.codes is None:
        raise ValueError(
            "correlated_effects=True needs groups. Pass groups=, set group_col, or add a term such "
            "as (1 | id) to the formula."
        )
    if not any(INTERCEPT_COLUMN in term.columns for term in terms):
        raise ValueError(
            "correlated_effects=True lets a group's intercept depend on its means, but no random "
            "term has an intercept. Add 'intercept' to random_effects, or (1 | id) to the formula."
        )


def choose_group_means(sample: Sample, scaling: Scaling, terms: Sequence[Term]) -> GroupMeans:
    """The means of each term that has an intercept, less those that add nothing."""
    groupings = list(sample.factors.values())
    if len(terms) > 1:
        groupings = [sample.factors[term.factor] for term in terms]
    X = sample.X[:, scaling.columns]
    negligible = _ROUNDING * np.ptp(X, axis=0)

    varying = []
    parts = []
    columns_so_far = X
    for k, (term, grouping) in enumerate(zip(terms, groupings, strict=True)):
        means = _means(X, grouping)
        by_row = means[grouping.codes]
        varies_within = np.abs(X - by_row).max(axis=0) > negligible
        varies_within &= INTERCEPT_COLUMN in term.columns
        varying.append(scaling.columns[varies_within])

        # In a balanced panel, all groups have the same mean of time.
        candidates = np.flatnonzero(varies_within & (np.ptp(means, axis=0) > negligible))
        if not len(candidates):
            continue
        centers = np.average(by_row, axis=0, weights=sample.row_weights)
        centred = by_row - centers

        # Of columns that repeat each other the first is kept, so only means are lost.
        n_earlier = columns_so_far.shape[1]
        with_candidates = np.hstack([columns_so_far, centred[:, candidates]])
        independent = learn_scaling(with_candidates, scaling.intercept).columns
        kept = candidates[independent[independent >= n_earlier] - n_earlier]
        if not len(kept):
            continue
        columns_so_far = np.hstack([columns_so_far, centred[:, kept]])
        part = TermMeans(
            position=k,
            factor=term.factor,
            columns=scaling.columns[kept],
            centers=centers[kept],
            labels=grouping.labels,
            values=(means - centers)[:, kept],
        )
        parts.append(part)
    return GroupMeans(parts, varying)


def shift_intercepts(fitted: FittedTerm, labels: Labels, shifts: Floats) -> FittedTerm:
    """The term with these amounts added to the intercepts of these groups."""
    effects = fitted.effects.copy()
    effects[locate(labels, fitted.groups), fitted.term.columns.index(INTERCEPT_COLUMN)] += shifts
    return replace(fitted, effects=effects)


def _means(X: Floats, grouping: Grouping) -> Floats:
    """Each group's means, (groups, columns). As in step 1, a group's rows count alike."""
    n_groups = len(grouping.labels)
    sums = np.array([np.bincount(grouping.codes, column, n_groups) for column in X.T])
    sizes = np.bincount(grouping.codes, minlength=n_groups)
    return np.asarray(sums.reshape(-1, n_groups).T / sizes[:, None])


def _name(encoding: Encoding, terms: Sequence[Term], k: int, column: int) -> str:
    """As in "x" for the first factor, and "x | site" for another."""
    name = encoding.fixed.names[column]
    return name if k == 0 else f"{name} | {terms[k].factor}"
