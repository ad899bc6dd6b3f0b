"""The last steps of fitting any model with random effects: its terms, and its adjustments."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lqreg._effects.design import EffectMoments, MixedDesign, MixedParameters, Standardisation
from lqreg._effects.fitted import RandomEffectsFit
from lqreg._effects.fitted_term import FittedTerm
from lqreg._effects.posterior.variances import mean_effect_variance
from lqreg._effects.prediction.adjustment import Adjustment, HeldOut, learn_adjustment
from lqreg._effects.prediction.history import HistoryScale
from lqreg._effects.preparation import groups_are_blocks
from lqreg._effects.terms import Term
from lqreg._input.factors import Grouping
from lqreg._input.sample import Sample
from lqreg._typing import Floats, Indices, Labels

Fit = TypeVar("Fit", bound=RandomEffectsFit)
_FEW_LEVELS = 15  # fewer clusters could never give a score that is clearly large


def effects_fields(
    sample: Sample,
    terms: Sequence[Term],
    design: MixedDesign,
    units: Standardisation,
    parameters: MixedParameters,
    posteriors: EffectMoments,
    residual_std: float,
) -> dict[str, Any]:
    """The fields of ``RandomEffectsFit``. All arguments are in the design's units."""
    spans = [part.span for part in design.term.structure.parts]
    # The variance that each term gives to an average row.
    variances = [
        term.spread * mean_effect_variance(design, parameters.cov_factor[:, span])
        for term, span in zip(terms, spans, strict=True)
    ]
    total_variance = sum(variances) + residual_std**2

    joint_cov_factor = units.to_user(parameters).cov_factor
    fitted_terms = []
    for k, (term, span) in enumerate(zip(terms, spans, strict=True)):
        labels = term_labels(sample, term)
        cov_factor = np.array(joint_cov_factor[span, span])
        # Without labels, the design has one group and the fit has none.
        n_groups = len(labels)
        fitted = FittedTerm(
            term=term,
            groups=labels,
            effects=posteriors.means[k][:n_groups] @ cov_factor.T,  # u = L v
            cov_factor=cov_factor,
            posterior_covs=posteriors.covs[k][:n_groups],
            inside=_factors_around(design, k),
            share=variances[k] / total_variance,
        )
        fitted_terms.append(fitted)

    first = fitted_terms[0]
    effect_names = sample.encoding.column_names(first.term.columns)
    return {
        "terms": fitted_terms,
        "groups_": first.groups,
        "random_cov_": first.cov,
        "random_effects_": first.effects,
        "random_effect_names_": np.array(effect_names, dtype=object),
        "residual_std_": units.y_scale * residual_std,
        "icc_": sum(variances) / total_variance,
        "is_singular_": parameters.is_singular,
    }


def term_labels(sample: Sample, term: Term) -> Labels:
    """The labels of a term's levels. A known covariance may have levels without rows."""
    if term.between:
        return term.between.labels
    if term.factor in sample.factors:
        return sample.factors[term.factor].labels
    return sample.labels


def _factors_around(design: MixedDesign, k: int) -> list[int]:
    """The factors in which factor k is nested."""
    factors = design.term.factors
    return [j for j, outer in enumerate(factors) if j != k and factors[k].lie_in(outer)]


def adjusted(
    fit: Fit,
    sample: Sample,
    held_out: dict[int, HeldOut],
    order: Indices | None,
    *,
    uses_history: bool = True,
    effects_grow: bool = False,
) -> Fit:
    """The fit with its adjustments, from the design's held-out rows for each pattern of labels.

    If the design's blocks are the groups of a lone factor, those rows must be whole groups.
    """
    n_levels = [len(fitted.groups) for fitted in fit.terms]
    finest = n_levels.index(max(n_levels))
    if finest != fit.history_term:
        fit = replace(fit, history_term=finest)

    history_scale = fit.history_scale
    adjustments: dict[int, Adjustment] = {}
    held_samples: dict[int, Sample] = {}  # by the identity of the rows, which patterns mostly share
    for pattern, (design_rows, misses) in held_out.items():
        rows = design_rows if order is None else order[design_rows]
        if id(design_rows) not in held_samples:
            held_samples[id(design_rows)] = sample.take(rows)
        held = held_samples[id(design_rows)]

        history: Floats = np.empty((0, len(rows)))
        if uses_history and pattern == fit.all_known:
            history_scale, history = _held_out_histories(fit, sample, held, rows)
        adjustment = learn_adjustment(
            X=held.X,
            predicted=held.y - misses,
            history=history,
            misses=misses,
            weights=held.row_weights,
            clusters=_clusters(fit.term_groupings(held), pattern, finest),
            tau=fit.tau,
            are_new=pattern == 0,
            effects_grow=effects_grow,
        )
        if adjustment is not None:
            adjustments[pattern] = adjustment

    fit = replace(fit, adjustments=adjustments, history_scale=history_scale)
    if any(adjustment.needs_history for adjustment in adjustments.values()):
        return fit.with_histories(sample)
    return fit


class HeldOutHistories(NamedTuple):
    scale: HistoryScale
    features: Floats  # (features, rows)


def _held_out_histories(
    fit: RandomEffectsFit, sample: Sample, held: Sample, rows: Indices
) -> HeldOutHistories:
    """For each held-out row, the features of its group's other rows. ``held`` has those rows."""
    whole_groups = held
    places: slice | Indices = slice(None)  # of the held-out rows among those of the whole groups
    if not groups_are_blocks(fit.chosen):
        # A history needs all of its group's rows, of which only some may be held out.
        codes, labels = fit.term_groupings(sample)[fit.history_term]
        has_held_out_row = np.zeros(len(labels), dtype=bool)
        has_held_out_row[codes[rows]] = True
        needed_rows = np.flatnonzero(has_held_out_row[codes])
        whole_groups = sample.take(needed_rows)
        places = np.searchsorted(needed_rows, rows)

    history_rows = fit.history_inputs(whole_groups).rows
    scale = HistoryScale.of(history_rows)
    sums = scale.sums(history_rows)
    scale = scale.pooled(sums.by_group)
    features = scale.features(sums.by_row[:, places], history_rows.stds[places])
    return HeldOutHistories(scale, features)


def _clusters(groupings: Sequence[Grouping], pattern: int, finest: int) -> Indices:
    """Each row's cluster, for the scores' variance.

    The rows of a new level share its error. So the clusters are the levels of the coarsest new
    factor that has enough of them, or else those of the finest factor.
    """
    candidates = []
    for k, grouping in enumerate(groupings):
        is_known = pattern & (1 << k)
        if not is_known and len(grouping.labels) >= _FEW_LEVELS:
            candidates.append(grouping)
    if not candidates:
        return groupings[finest].codes
    coarsest = min(candidates, key=lambda grouping: len(grouping.labels))
    return coarsest.codes
