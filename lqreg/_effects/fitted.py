"""What all fitted models with random effects share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from lqreg._effects import preparation
from lqreg._effects.design import MixedDesign, Posteriors
from lqreg._effects.posterior.variances import effect_variances
from lqreg._effects.prediction.adjustment import Adjustment
from lqreg._effects.prediction.history import N_SUMS, HistoryScale
from lqreg._effects.results import RandomTermResult
from lqreg._effects.terms import Term
from lqreg._input.encoding import INTERCEPT_COLUMN
from lqreg._input.labels import locate, merge_labels
from lqreg._input.sample import Sample
from lqreg._model.grouped import GroupedFit
from lqreg._process import numerics
from lqreg._storage import stored
from lqreg._typing import Floats, Indices, Labels


@stored("fitted term")
@dataclass(frozen=True, kw_only=True)
class FittedTerm:
    """A level's effects are ``cov_factor @ v``. Their covariance would lose precision."""

    term: Term
    groups: Labels
    effects: Floats
    cov_factor: Floats
    # Of each level's v under the best linear predictor, given the levels around it:
    posterior_covs: Floats
    inside: list[int]  # the terms whose levels contain its own
    share: float  # of a row's variance

    def with_groups(self, labels: Labels, effects: Floats, covs: Floats) -> "FittedTerm":
        groups, source = merge_labels(self.groups, labels)
        effects = np.concatenate([self.effects, effects])[source]
        return replace(
            self,
            groups=groups,
            effects=effects,
            posterior_covs=np.concatenate([self.posterior_covs, covs])[source],
        )


class RowEffects(NamedTuple):
    """What is known of z u at each row."""

    means: Floats
    variances: Floats
    known: Indices  # bit k is set if the row's level of term k is known


@dataclass(frozen=True, kw_only=True)
class RandomEffectsFit(GroupedFit):
    """The fields that end in an underscore describe the first term."""

    random_cov_: Floats
    random_effects_: Floats
    random_effect_names_: Labels
    icc_: float
    is_singular_: bool
    residual_std_: float
    terms: list[FittedTerm]
    adjustments: dict[int, Adjustment] = field(default_factory=dict)  # by `RowEffects.known`
    history_scale: HistoryScale | None = None
    history_term: int = 0  # the one with most levels in the fit
    histories: Floats | None = None  # of that term's groups, if an adjustment needs them

    def __post_init__(self) -> None:
        first = replace(self.terms[0], groups=self.groups_, effects=self.random_effects_)
        object.__setattr__(self, "terms", [first, *self.terms[1:]])

    @property
    def chosen(self) -> list[Term]:
        return [fitted.term for fitted in self.terms]

    @property
    def cov_factor(self) -> Floats:
        return (
            np.asarray(block_diag(*(t.cov_factor for t in self.terms)))
            if self.terms[1:]
            else self.terms[0].cov_factor
        )

    @property
    def all_known(self) -> int:
        return (1 << len(self.terms)) - 1

    def attributes(self) -> dict[str, Any]:
        results = {
            t.term.factor: RandomTermResult(
                t.groups,
                np.array(self.encoding.column_names(t.term.columns), dtype=object),
                t.effects,
                t.cov_factor @ t.cov_factor.T,
                t.share,
            )
            for t in self.terms
        }
        return super().attributes() | {"random_terms_": results}

    def arrange(self, sample: Sample) -> preparation.Arrangement:
        """Any rows, in the order of the terms' design."""
        return preparation.arrange(
            sample, self.chosen, self.groupings(sample, [t.factor for t in self.chosen])
        )

    def positions(self, sample: Sample, kind: str = "predictive") -> list[Indices]:
        """For each term, each row's position among its groups, or -1."""
        if kind == "new_group":
            return [np.full(len(sample.X), -1)] * len(self.terms)
        groupings = self.groupings(sample, [term.factor for term in self.chosen])
        return [
            locate(labels, fitted.groups)[codes] if len(labels) else np.full(len(codes), -1)
            for fitted, (codes, labels) in zip(self.terms, groupings, strict=True)
        ]

    def row_effects(self, sample: Sample, positions: Sequence[Indices]) -> RowEffects:
        """A known level makes up for part of the error in those around it.

        The part that is left is its posterior variance over its prior one.
        """
        n_rows = len(sample.X)
        means, variances, known = np.zeros(n_rows), np.zeros(n_rows), np.zeros(n_rows, np.intp)
        left: list[Any] = [1.0] * len(self.terms)
        for k in sorted(range(len(self.terms)), key=lambda k: -len(self.terms[k].inside)):
            fitted, at = self.terms[k], positions[k]
            Z, spread = sample.columns(fitted.term.columns), fitted.term.spread
            means += np.where(at >= 0, np.einsum("kn,nk->n", Z, fitted.effects[at]), 0)
            own = effect_variances(Z, fitted.cov_factor, fitted.posterior_covs, at)
            variances += left[k] * (own if spread == 1 else np.where(at >= 0, own, spread * own))
            known |= (at >= 0) << k
            for outer in fitted.inside:
                prior = ((fitted.cov_factor.T @ Z) ** 2).sum(axis=0)
                left[outer] = (
                    left[outer] * np.divide(own, prior, out=np.ones(n_rows), where=prior > 0) ** 2
                )
        return RowEffects(means, variances, known)

    @abstractmethod
    def offsets(self, sample: Sample, effects: RowEffects) -> Floats:
        """What makes the conditional prediction a quantile of new rows, on average."""

    def stds(self, sample: Sample) -> Floats:
        """The errors' standard deviation at each row."""
        return np.full(len(sample.X), self.residual_std_)

    def predict_kind(self, sample: Sample, kind: str) -> Floats:
        positions = self.positions(sample, kind)
        effects = self.row_effects(sample, positions)
        predicted = self.fixed_part(sample) + effects.means
        if kind == "conditional":
            return predicted
        predicted += self.offsets(sample, effects)
        for pattern, adjustment in self.adjustments.items():
            if not len(rows := np.flatnonzero(effects.known == pattern)):
                continue
            history: Floats = np.empty((0, len(rows)))
            if adjustment.needs_history and self.history_scale and self.histories is not None:
                sums = self.histories[:, positions[self.history_term][rows]]
                history = self.history_scale.features(sums, self.stds(sample)[rows])
            predicted[rows] += adjustment.at(sample.X[rows], predicted[rows], history)
        return predicted

    @abstractmethod
    def centre(self, sample: Sample) -> Floats:
        """The fixed part from which the model predicts the effects."""

    @abstractmethod
    def posteriors(
        self, sample: Sample, design: MixedDesign, order: Indices | None, cov_factor: Floats
    ) -> Posteriors:
        """Of v, for a design whose y is the sample's less ``centre``."""

    def conditioned(self, history: Sample) -> Self:
        residuals, arranged = history.y - self.centre(history), self.arrange(history)
        with numerics():
            if arranged.term.factors:
                terms = self._updated_terms(history, residuals)
            else:
                design = arranged.residual_design(residuals, self.tau, history.reader.n_threads)
                (means,), (covs,) = self.posteriors(
                    history, design, arranged.order, self.cov_factor
                )
                terms = [self.terms[0].with_groups(history.labels, means @ self.cov_factor.T, covs)]
            fit = replace(
                self, terms=terms, groups_=terms[0].groups, random_effects_=terms[0].effects
            )
            return fit if self.histories is None else fit.with_histories(history, self)

    def history_inputs(self, sample: Sample) -> tuple[Indices, Indices, Floats, Floats, Floats]:
        """The positions of the groups with rows, and the arguments of ``HistoryScale.sums``."""
        positions, own = self.positions(sample), self.terms[self.history_term]
        residuals, at = sample.y - self.centre(sample), positions[self.history_term]
        if len(self.terms) > 1:
            positions[self.history_term] = np.full(len(at), -1)
            residuals -= self.row_effects(sample, positions).means
        present = np.bincount(at + 1, minlength=len(own.groups) + 1) > 0
        slopes = own.term.columns != [INTERCEPT_COLUMN]
        loadings = (
            own.cov_factor.T @ sample.columns(own.term.columns)
            if slopes
            else np.empty((0, len(at)))
        )
        return (
            np.flatnonzero(present) - 1,
            np.cumsum(present)[at + 1] - 1,
            residuals,
            loadings,
            self.stds(sample),
        )

    def with_histories(self, sample: Sample, before: Self | None = None) -> Self:
        """The fit with the histories of this sample's groups, and those of ``before``."""
        k, inputs = self.history_term, self.history_inputs(sample)
        groups = inputs[0]
        histories = np.zeros((N_SUMS, len(self.terms[k].groups) + 1))  # the last is for no group
        if before is not None and before.histories is not None:
            histories[:, locate(before.terms[k].groups, self.terms[k].groups)] = before.histories
        if (
            len(self.terms[k].inside) == len(self.terms) - 1
        ):  # as with the effects, these rows replace
            histories[:, groups] = 0
        if self.history_scale is not None:
            histories[:, groups] += self.history_scale.sums(*inputs[1:])[0]
        return replace(self, histories=histories[:, :-1])

    def _updated_terms(self, history: Sample, residuals: Floats) -> list[FittedTerm]:
        """A known level's posterior N(m, R R') is its prior: so v = m + R w, with w standard.

        One that has other levels inside it stays as it is, since their effects are relative to it.
        """
        groupings = self.groupings(history, [term.factor for term in self.chosen])
        outer, priors, columns = {k for fitted in self.terms for k in fitted.inside}, [], []
        for k, (fitted, (codes, labels)) in enumerate(zip(self.terms, groupings, strict=True)):
            at = locate(labels, fitted.groups) if len(labels) else np.full(len(codes), -1)
            kept = (at >= 0) & (len(self.terms) == 1 or len(fitted.inside) < len(self.terms) - 1)
            new = fitted.term.spread * np.eye(len(fitted.cov_factor))
            values, vectors = np.linalg.eigh(
                np.where(kept[:, None, None], fitted.posterior_covs[at], new)
            )
            means, roots = (
                fitted.effects[at] * kept[:, None],
                vectors * np.sqrt(np.maximum(values, 0))[:, None],
            )
            Z = history.columns(fitted.term.columns)
            residuals = residuals - np.einsum("kn,nk->n", Z, means[codes])
            free = ~(kept & (k in outer))
            columns.append(
                np.einsum("kn,nkc->cn", fitted.cov_factor.T @ Z, roots[codes]) * free[codes]
            )
            priors.append((means, roots))
        plain = [replace(term, covariance="identity", between=None) for term in self.chosen]
        arranged = preparation.arrange(history, plain, groupings, np.vstack(columns))
        design = arranged.residual_design(residuals, self.tau, history.reader.n_threads)
        found, terms = (
            self.posteriors(history, design, arranged.order, np.eye(design.n_effects)),
            list(self.terms),
        )
        for k, ((means, roots), w, covs) in enumerate(zip(priors, *found, strict=True)):
            if len(groupings[k].labels):
                effects = means + np.einsum("gab,gb->ga", roots, w) @ terms[k].cov_factor.T
                terms[k] = terms[k].with_groups(
                    groupings[k].labels, effects, roots @ covs @ roots.swapaxes(1, 2)
                )
        return terms
