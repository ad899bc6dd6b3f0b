"""What all fitted models with random effects share; see docs/methods/calibration.md."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from lqreg._design.linalg import block_diagonal
from lqreg._effects import preparation
from lqreg._effects.design import EffectMoments, MixedDesign
from lqreg._effects.fitted_term import FittedTerm
from lqreg._effects.posterior.variances import effect_variances, prior_variances
from lqreg._effects.prediction.adjustment import Adjustment
from lqreg._effects.prediction.conditioning import updated_terms
from lqreg._effects.prediction.forecast import Forecaster, ModelParts
from lqreg._effects.prediction.history import N_SUMS, HistoryRows, HistoryScale
from lqreg._effects.prediction.narrowing import warn_if_narrower
from lqreg._effects.results import RandomTermResult
from lqreg._effects.terms import Term
from lqreg._input.encoding import INTERCEPT_COLUMN
from lqreg._input.factors import Grouping
from lqreg._input.labels import locate
from lqreg._input.sample import Sample
from lqreg._model.grouped import GroupedFit
from lqreg._process import numerics
from lqreg._typing import Data, Floats, Indices, Labels, Mask
from lqreg._warnings import warn
from lqreg.exceptions import MissingGroupsWarning


class RowEffects(NamedTuple):
    """What is known of z u at each row."""

    means: Floats
    variances: Floats
    known: Indices  # the row's pattern: bit k is set if its level of term k is known
    positions: Sequence[Indices]  # for each term, among its groups; -1 for a new one


class RowScales(NamedTuple):
    """``centre``, ``stds`` and ``growths`` of a fit, at each row."""

    centres: Floats
    stds: Floats
    growths: Floats


class HistoryInputs(NamedTuple):
    """A sample's rows, from which to sum the histories of its groups."""

    positions: Indices  # of those groups among the fit's; -1 collects the rows of no known group
    rows: HistoryRows
    growths: Floats


@dataclass(frozen=True, kw_only=True)
class RandomEffectsFit(GroupedFit):
    """A model supplies ``centre``, ``posteriors`` and ``offsets``, and this predicts from them.

    The fields that end in an underscore describe the first term.
    """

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
    forecaster: Forecaster | None = None  # if the fit had times
    narrowest_spread: float = -np.inf  # below it, `interval_scales` has been extrapolated too far

    def __post_init__(self) -> None:
        # The first term shares its arrays with the public attributes.
        first = replace(self.terms[0], groups=self.groups_, effects=self.random_effects_)
        object.__setattr__(self, "terms", [first, *self.terms[1:]])

    @abstractmethod
    def centre(self, sample: Sample) -> Floats:
        """The fixed part from which the model predicts the effects."""

    @abstractmethod
    def posteriors(
        self, sample: Sample, design: MixedDesign, order: Indices | None, cov_factor: Floats
    ) -> EffectMoments:
        """Of v, for a design whose y is the sample's less ``centre``, in this order of rows."""

    @abstractmethod
    def offsets(self, sample: Sample, effects: RowEffects) -> Floats:
        """What makes the conditional prediction a quantile of new rows, on average."""

    def stds(self, sample: Sample) -> Floats:
        """The errors' standard deviation at each row."""
        return np.full(len(sample.X), self.residual_std_)

    def growths(self, sample: Sample) -> Floats:
        """What multiplies each row's effects, in a model that lets them grow with the spread."""
        return np.ones(len(sample.X))

    def row_scales(self, sample: Sample) -> RowScales:
        """A model in which these three share their work overrides this."""
        return RowScales(self.centre(sample), self.stds(sample), self.growths(sample))

    def interval_scales(self, sample: Sample) -> Floats:
        """What the width of each row's intervals follows."""
        return self.stds(sample)

    def curved_part(self, sample: Sample) -> Floats:
        """``centre``, or 0 if that is linear in X. Forecasts add a linear part of their own."""
        return np.zeros(len(sample.X))

    @property
    def metadata(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("groups",) if self.forecaster is None else ("groups", "time")

    @property
    def chosen(self) -> list[Term]:
        """The terms as the options chose them, without their estimates."""
        return [fitted.term for fitted in self.terms]

    @property
    def cov_factor(self) -> Floats:
        """L for the effects of all terms."""
        if len(self.terms) == 1:
            return self.terms[0].cov_factor
        return block_diagonal(*(fitted.cov_factor for fitted in self.terms))

    @property
    def all_known(self) -> int:
        """The pattern of a row whose levels are all known."""
        return (1 << len(self.terms)) - 1

    def attributes(self) -> dict[str, Any]:
        results = {}
        for fitted in self.terms:
            names = self.encoding.column_names(fitted.term.columns)
            results[fitted.term.factor] = RandomTermResult(
                groups=fitted.groups,
                effect_names=np.array(names, dtype=object),
                effects=fitted.effects,
                cov=fitted.cov,
                share=fitted.share,
            )
        return super().attributes() | {"random_terms_": results}

    def for_inference(self) -> Self:
        return replace(self, forecaster=None)

    def term_groupings(self, sample: Sample) -> list[Grouping]:
        """The sample's groups, for each term."""
        return self.groupings(sample, [term.factor for term in self.chosen])

    def arrange(self, sample: Sample) -> preparation.Arrangement:
        """Any rows, in the order of the terms' design."""
        return preparation.arrange(sample, self.chosen, self.term_groupings(sample))

    def positions(self, sample: Sample, kind: str = "predictive") -> list[Indices]:
        """For each term, each row's position among its groups, or -1 in a new group."""
        all_new = np.full(len(sample.X), -1)
        if kind == "new_group":
            return [all_new] * len(self.terms)
        positions = []
        for fitted, grouping in zip(self.terms, self.term_groupings(sample), strict=True):
            if len(grouping.labels):
                positions.append(locate(grouping.labels, fitted.groups)[grouping.codes])
            else:
                positions.append(all_new)
        return positions

    def row_effects(self, sample: Sample, positions: Sequence[Indices]) -> RowEffects:
        """The mean and the variance of each row's z u, summed over the terms.

        A known level makes up for part of the error in the levels around it. The share of that
        error which it leaves is its posterior variance over its prior one.
        """
        n_rows = len(sample.X)
        means = np.zeros(n_rows)
        variances = np.zeros(n_rows)
        known = np.zeros(n_rows, np.intp)
        # Of each term's variance, the share that the terms inside it leave.
        shares_left: list[Floats | float] = [1.0] * len(self.terms)

        growths = self.growths(sample)
        inner_first = sorted(range(len(self.terms)), key=lambda k: -len(self.terms[k].inside))
        for k in inner_first:
            fitted = self.terms[k]
            is_known = positions[k] >= 0
            known |= is_known << k

            Z = sample.columns(fitted.term.columns) * growths
            predicted = np.einsum("kn,nk->n", Z, fitted.effects[positions[k]])
            means += np.where(is_known, predicted, 0)

            variance = effect_variances(Z, fitted.cov_factor, fitted.posterior_covs, positions[k])
            if fitted.inside:
                prior = prior_variances(Z, fitted.cov_factor)
                error_left = np.divide(variance, prior, out=np.ones(n_rows), where=prior > 0)
                for outer in fitted.inside:
                    shares_left[outer] = shares_left[outer] * error_left**2
            if fitted.term.between is not None:
                # Under a known covariance, a new level varies as much as a typical one.
                variance = np.where(is_known, variance, fitted.term.spread * variance)
            variances += shares_left[k] * variance
        return RowEffects(means, variances, known, positions)

    def predict_usable(
        self, X: Data, kind: str = "predictive", **given: Any
    ) -> tuple[Sample, Floats]:
        if kind != "predictive" and self.forecaster is not None:
            # The other kinds have no use for the time, so it may be missing.
            timeless = replace(self, reader=replace(self.reader, time_col=None), forecaster=None)
            return timeless.predict_usable(X, kind, **(given | {"time": None}))

        sample, predicted = super().predict_usable(X, kind, **given)
        forecaster = self._forecaster_for(sample)
        by_model: slice | Mask = slice(None)  # the rows that keep the model's own prediction
        if forecaster is not None:
            parts = self.model_parts(sample, forecaster.coding.term)
            predicted = forecaster.predict(sample, parts, predicted)
            by_model = ~forecaster.has_series(parts.positions)
        if kind in ("predictive", "new_group") and self.narrowest_spread > -np.inf:
            warn_if_narrower(self.interval_scales(sample)[by_model], self.narrowest_spread)
        return sample, predicted

    def _forecaster_for(self, sample: Sample) -> Forecaster | None:
        """The fit's, provided that the rows have times if and only if the fit's had."""
        if self.forecaster is None and sample.time is not None:
            raise ValueError(
                "The model was fitted without time, so it cannot place these times. Fit it with "
                "time= or time_col."
            )
        if self.forecaster is None or sample.time is not None:
            return self.forecaster
        if self.reader.time_col is not None:
            raise ValueError(
                f"A forecast needs each row's time. Keep the column {self.reader.time_col!r} in X, "
                "or pass time=. The kinds 'new_group', 'conditional' and 'fixed' need none."
            )
        # A search may have routed its splitter's times to the fit, which the caller never meant.
        warn(
            f"{self.reader.owner} was fitted with times but got none now, so it ignores the order "
            "of each group's rows. To forecast, pass time=.",
            MissingGroupsWarning,
        )
        return None

    def model_parts(self, sample: Sample, term: int) -> ModelParts:
        """What forecasts take from the model, if this term's groups have the series."""
        n_rows = len(sample.X)
        positions = self.positions(sample)
        of_series = positions[term]
        other_effects: Floats = np.zeros(n_rows)
        new_variances = np.zeros(n_rows)
        if len(self.terms) > 1:
            positions[term] = np.full(n_rows, -1)
            other_effects = self.row_effects(sample, positions).means
        for k, fitted in enumerate(self.terms):
            if k != term:
                Z = sample.columns(fitted.term.columns) * self.growths(sample)
                prior = prior_variances(Z, fitted.cov_factor)
                new_variances += fitted.term.spread * prior * (positions[k] < 0)
        return ModelParts(
            positions=of_series,
            base=self.curved_part(sample) + other_effects,
            quantiles=self.fixed_part(sample) + other_effects,
            new_variances=new_variances,
        )

    def predict_kind(self, sample: Sample, kind: str) -> Floats:
        positions = self.positions(sample, kind)
        effects = self.row_effects(sample, positions)
        predicted = self.fixed_part(sample) + effects.means
        if kind == "conditional":
            return predicted

        predicted += self.offsets(sample, effects)
        for pattern, adjustment in self.adjustments.items():
            (rows,) = (effects.known == pattern).nonzero()
            if not len(rows):
                continue
            history: Floats = np.empty((0, len(rows)))
            if adjustment.needs_history and self.history_scale and self.histories is not None:
                groups = positions[self.history_term][rows]
                stds = self.stds(sample)[rows]
                history = self.history_scale.features(self.histories[:, groups], stds)
            predicted[rows] += adjustment.at(sample.X[rows], predicted[rows], history)
        return predicted

    def condition_on(self, X: Data, **given: Any) -> Self:
        history = self.read_history(X, **given)
        if self.forecaster is not None and history.time is None:
            raise ValueError(
                "condition_on needs each row's time, since the model was fitted with times. Pass "
                "time=, or keep the column that time_col names in X."
            )
        forecaster = self._forecaster_for(history)
        fit = self.conditioned(history)
        if forecaster is None:
            return fit

        term = forecaster.coding.term
        groups = fit.terms[term].groups
        moved_to = locate(self.terms[term].groups, groups)
        parts = fit.model_parts(history, term)
        return replace(fit, forecaster=forecaster.with_rows(history, parts, moved_to, len(groups)))

    def conditioned(self, history: Sample) -> Self:
        residuals = history.y - self.centre(history)
        with numerics():
            terms = self._terms_given(history, residuals)
            first = terms[0]
            fit = replace(self, terms=terms, groups_=first.groups, random_effects_=first.effects)
            if self.histories is None:
                return fit
            return fit.with_histories(history, before=self)

    def _terms_given(self, history: Sample, residuals: Floats) -> list[FittedTerm]:
        """The terms with the groups of ``history``, whose residuals are from ``centre``."""
        arranged = self.arrange(history)
        predict_effects = partial(self.posteriors, history)
        if arranged.term.factors:
            groupings = self.term_groupings(history)
            return updated_terms(
                self.terms, history, groupings, residuals, self.tau, predict_effects
            )
        # The groups of a lone factor are independent, so each is predicted from its new rows alone.
        design = arranged.residual_design(residuals, self.tau, history.reader.n_threads)
        v = predict_effects(design, arranged.order, self.cov_factor)
        effects = v.means[0] @ self.cov_factor.T
        return [self.terms[0].with_groups(history.labels, effects, v.covs[0])]

    def history_inputs(self, sample: Sample) -> HistoryInputs:
        """The sample's rows as the histories see them: less the effects of the other terms."""
        fitted = self.terms[self.history_term]
        n_rows = len(sample.X)
        positions = self.positions(sample)
        row_positions = positions[self.history_term]

        centres, stds, growths = self.row_scales(sample)
        residuals = sample.y - centres
        if len(self.terms) > 1:
            positions[self.history_term] = np.full(n_rows, -1)
            residuals -= self.row_effects(sample, positions).means

        loadings: Floats = np.empty((0, n_rows))
        if fitted.term.columns != [INTERCEPT_COLUMN]:
            loadings = fitted.cov_factor.T @ sample.columns(fitted.term.columns)

        # Number the groups that have rows from 0. Positions are counted from -1 here.
        has_rows = np.bincount(row_positions + 1, minlength=len(fitted.groups) + 1) > 0
        codes = np.cumsum(has_rows)[row_positions + 1] - 1
        return HistoryInputs(
            positions=np.flatnonzero(has_rows) - 1,
            rows=HistoryRows(codes, residuals, loadings, stds),
            growths=growths,
        )

    def with_histories(self, sample: Sample, before: Self | None = None) -> Self:
        """The fit with the histories of this sample's groups, and those of ``before``."""
        fitted = self.terms[self.history_term]
        inputs = self.history_inputs(sample)
        # The last column takes the rows at the position -1, and is then dropped.
        histories = np.zeros((N_SUMS, len(fitted.groups) + 1))
        if before is not None and before.histories is not None:
            earlier_groups = before.terms[self.history_term].groups
            histories[:, locate(earlier_groups, fitted.groups)] = before.histories
        if fitted.is_innermost(len(self.terms)):
            # As with the effects, the new rows replace a group's earlier ones.
            histories[:, inputs.positions] = 0
        if self.history_scale is not None:
            histories[:, inputs.positions] += self.history_scale.sums(inputs.rows).by_group
        return replace(self, histories=histories[:, :-1])
