"""The fitted debiased model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from lqreg._design.blocks import in_order
from lqreg._effects.design import EffectMoments, MixedDesign
from lqreg._effects.fitted import RowEffects
from lqreg._effects.fitted_term import FittedTerm
from lqreg._effects.posterior.normal import normal_effects
from lqreg._errors.censored.design import Censoring
from lqreg._errors.censored.sites import censored_posterior
from lqreg._errors.effects import MixtureRows, mixture_posterior
from lqreg._errors.fitted import ErrorLawFit
from lqreg._errors.scale import relative_scale
from lqreg._errors.spreads import group_squares
from lqreg._errors.wild_rows import leave_out_wild_rows
from lqreg._input.labels import locate
from lqreg._input.sample import Sample
from lqreg._model.censored import CensoredResponseFit, sign_of
from lqreg._process import numerics
from lqreg._storage import stored
from lqreg._typing import Floats, Indices, Labels, Mask
from lqreg.debiased._censoring import count_censored
from lqreg.debiased._group_means import GroupMeans, shift_intercepts


@stored("debiased fit")
@dataclass(frozen=True, kw_only=True)
class DebiasedFit(ErrorLawFit, CensoredResponseFit):
    """Its mean is linear in x, and so is s(x), except near zero.

    With correlated effects, the law has the group means x̄ after the columns of X. Each predicted
    intercept includes x̄ λ, where λ holds the means' slopes at this quantile.
    """

    growth_: float = 0.0
    group_mean_coef_: dict[str, float] = field(default_factory=dict)
    group_means: GroupMeans = field(default_factory=GroupMeans.none)
    mean_slopes: Floats = field(default_factory=lambda: np.empty(0))  # λ
    # By term, the variance of x̄ λ over the rows of the fit. It adds to that of a new group.
    mean_variances: dict[int, float] = field(default_factory=dict)
    prior_rows: float = math.inf  # ν, for the groups' own spreads
    spreads: Floats | None = None  # ρ for the groups of `history_term`, unless ν is infinite
    effects_by_mixture: bool = False  # otherwise they are predicted by least squares
    side: str = "right"  # of any censoring

    @property
    def sign(self) -> int:
        return sign_of(self.side)

    def stds(self, sample: Sample) -> Floats:
        """s(x) = σ r(η)."""
        predictor = self.law.predictor(self.group_means.after_X(sample))
        return self.law.scale * relative_scale(predictor)

    def growths(self, sample: Sample) -> Floats:
        """g = r(η)^ω. A model with group means has none, so X is all that it needs."""
        return self.law.growths(sample.X)

    def centre(self, sample: Sample) -> Floats:
        """The mean, less the x̄ λ that counts as a part of the effects."""
        X = self.group_means.after_X(sample)
        return np.asarray(self.law.linear_mean(X) - X[:, len(self.coef_) :] @ self.mean_slopes)

    def posteriors(
        self, sample: Sample, design: MixedDesign, order: Indices | None, cov_factor: Floats
    ) -> EffectMoments:
        """As the fit's own effects were: with censored rows, or under the errors' mixture."""
        if self.n_censored_:
            censoring = Censoring(in_order(sample.observed, order), self.sign)
            stds = in_order(self.stds(sample), order)
            return censored_posterior(design, censoring, stds, cov_factor)
        if not self.effects_by_mixture:
            return super().posteriors(sample, design, order, cov_factor)
        X = in_order(self.group_means.after_X(sample), order)
        stds = in_order(self.stds(sample), order)
        divided_stds = stds / in_order(self.growths(sample), order)
        effects = normal_effects(design)
        tamed = leave_out_wild_rows(effects, design.y, divided_stds, cov_factor)

        rows = MixtureRows(
            residuals=np.where(tamed.kept, design.y - tamed.excess, 0),
            kept=tamed.kept,
            stds=divided_stds,
            mean_columns=self.law.mean_columns(X, stds),
            components=self.law.components_with_slopes,
        )
        return mixture_posterior(effects, tamed.posterior, rows, cov_factor).of_levels

    def row_effects(self, sample: Sample, positions: Sequence[Indices]) -> RowEffects:
        effects = super().row_effects(sample, positions)
        variances = effects.variances
        for k, variance in self.mean_variances.items():
            variances = variances + variance * (positions[k] < 0)
        return effects._replace(variances=variances)

    def offsets(self, sample: Sample, effects: RowEffects) -> Floats:
        """A group's spread ρ multiplies the whole distance from its mean to its quantile."""
        offsets = super().offsets(sample, effects)
        if self.spreads is None:
            return offsets
        groups = effects.positions[self.history_term]
        spreads = np.where(groups >= 0, self.spreads[groups], 1.0)
        mean_to_quantile = self.fixed_part(sample) - self.centre(sample)
        return spreads * (mean_to_quantile + offsets) - mean_to_quantile

    def conditioned(self, history: Sample) -> Self:
        self.check_has_flag(history)
        if count_censored(history) and not self.n_censored_:
            raise ValueError(
                "condition_on got censored rows, but the fit had none, so its predictions rest on "
                "each row's value. Fit the model again, with these rows among its data."
            )
        with_means = replace(self, group_means=self._means_given(history))
        fit = super(DebiasedFit, with_means).conditioned(history)
        if self.spreads is None:
            return fit
        k = self.history_term
        groups = fit.terms[k].groups
        spreads = np.ones(len(groups))
        spreads[locate(self.terms[k].groups, groups)] = self.spreads

        labels = self.term_groupings(history)[k].labels
        if len(labels):
            spreads[locate(labels, groups)] = fit.spreads_given(history)
        return replace(fit, spreads=spreads)

    def _starts_anew(self, k: int, labels: Labels) -> Mask:
        """Which of term k's groups a history describes alone. The others go on from the fit."""
        fitted = self.terms[k]
        is_lone_and_correlated = len(self.terms) == 1 and fitted.term.between is not None
        replaces_known = fitted.is_innermost(len(self.terms)) and not is_lone_and_correlated
        return np.asarray((locate(labels, fitted.groups) < 0) | replaces_known)

    def _means_given(self, history: Sample) -> GroupMeans:
        """With the means of the groups that start anew."""
        parts = []
        for part in self.group_means.parts:
            grouping = part.grouping(history, len(self.terms))
            if grouping is not None:
                is_anew = self._starts_anew(part.position, grouping.labels)
                part = part.with_groups(history, grouping, is_anew)
            parts.append(part)
        return replace(self.group_means, parts=parts)

    def _terms_given(self, history: Sample, residuals: Floats) -> list[FittedTerm]:
        """A group that starts anew does so from its x̄ λ."""
        starts = []
        for part, slopes in self.group_means.with_slopes(self.mean_slopes):
            grouping = part.grouping(history, len(self.terms))
            if grouping is None:
                continue
            is_anew = self._starts_anew(part.position, grouping.labels)
            shifts = np.zeros(len(is_anew))
            shifts[is_anew] = part.values[locate(grouping.labels[is_anew], part.labels)] @ slopes
            residuals = residuals - shifts[grouping.codes]
            starts.append((part.position, grouping.labels, shifts))

        # Divided by g, the residuals have constant effects.
        terms = super()._terms_given(history, residuals / self.growths(history))
        for k, labels, shifts in starts:
            terms[k] = shift_intercepts(terms[k], labels, shifts)
        return terms

    def spreads_given(self, history: Sample) -> Floats:
        """ρ for the history's groups, from its rows alone."""
        growths = self.growths(history)
        means = self.law.linear_mean(self.group_means.after_X(history))
        residuals = (history.y - means) / growths
        k = self.history_term
        with numerics():
            arranged = self.arrange(history)
            design = arranged.residual_design(residuals, self.tau, history.reader.n_threads)
            stds = in_order(self.stds(history) / growths, arranged.order)
            tamed = leave_out_wild_rows(normal_effects(design), design.y, stds, self.cov_factor)
            # A row that was left out has a residual of 0 in the posterior.
            errors = tamed.posterior.left_out + np.where(tamed.kept, 0, design.y)
            squares = group_squares(design, k, tamed.posterior, errors, stds, tamed.kept)
        spreads = squares.of_groups.spreads(self.prior_rows)

        between = self.terms[k].term.between
        if between is None:
            return spreads
        # A known covariance has all its levels, whether they have rows or not.
        return spreads[locate(self.term_groupings(history)[k].labels, between.labels)]
