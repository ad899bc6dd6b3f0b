"""The last steps of fitting any model with random effects: its terms, and its adjustments."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from lqreg._design.subsample import rows_of
from lqreg._effects.design import MixedDesign, MixedParameters, Posteriors, Standardisation
from lqreg._effects.fitted import FittedTerm, RandomEffectsFit
from lqreg._effects.posterior.variances import mean_effect_variance
from lqreg._effects.prediction.adjustment import Adjustment, HeldOut, learn_adjustment
from lqreg._effects.prediction.history import HistoryScale
from lqreg._effects.terms import Term
from lqreg._input.sample import Sample
from lqreg._typing import Floats, Indices

Fit = TypeVar("Fit", bound=RandomEffectsFit)
_FEW_LEVELS = 15  # fewer clusters could never give a score that is clearly large


def effects_fields(
    sample: Sample,
    terms: Sequence[Term],
    design: MixedDesign,
    units: Standardisation,
    parameters: MixedParameters,
    posteriors: Posteriors,
    residual_std: float,
) -> dict[str, Any]:
    """The fields of ``RandomEffectsFit``. All arguments are in the design's units."""
    cov_factor, factors = units.to_user(parameters).cov_factor, design.term.factors
    spans = [at for _, at in design.term.structure.parts]
    variances = [
        term.spread * mean_effect_variance(design, parameters.cov_factor[:, at])
        for term, at in zip(terms, spans, strict=True)
    ]
    total, fitted = sum(variances) + residual_std**2, []
    for k, (term, at, means, covs) in enumerate(zip(terms, spans, *posteriors, strict=True)):
        groups = (
            term.between.labels
            if term.between
            else sample.factors[term.factor].labels
            if sample.factors
            else sample.labels
        )
        inside = [j for j in range(len(factors)) if j != k and factors[k].lie_in(factors[j])]
        own = np.array(cov_factor[at, at])
        fitted.append(
            FittedTerm(
                term=term,
                groups=groups,
                effects=means[: len(groups)] @ own.T,
                cov_factor=own,
                posterior_covs=covs[: len(groups)],
                inside=inside,
                share=variances[k] / total,
            )
        )
    return {
        "terms": fitted,
        "groups_": fitted[0].groups,
        "random_cov_": fitted[0].cov_factor @ fitted[0].cov_factor.T,
        "random_effects_": fitted[0].effects,
        "random_effect_names_": np.array(
            sample.encoding.column_names(terms[0].columns), dtype=object
        ),
        "residual_std_": units.y_scale * residual_std,
        "icc_": sum(variances) / total,
        "is_singular_": parameters.is_singular,
    }


def adjusted(fit: Fit, sample: Sample, held_out: dict[int, HeldOut], order: Indices | None) -> Fit:
    """The fit with its adjustments, from the design's held-out rows for each mix of labels."""
    finest = max(range(len(fit.terms)), key=lambda k: len(fit.terms[k].groups))
    fit, weights = replace(fit, history_term=finest), sample.row_weights
    adjustments: dict[int, Adjustment] = {}
    groupings = fit.groupings(sample, [term.factor for term in fit.chosen])
    codes = groupings[finest].codes
    for pattern, (rows, misses) in held_out.items():
        rows = rows if order is None else order[rows]
        history: Floats = np.empty((0, len(rows)))
        if pattern == fit.all_known:
            # A history needs all of its group's rows.
            is_held = np.zeros(len(groupings[finest].labels), dtype=bool)
            is_held[codes[rows]] = True
            whole = np.flatnonzero(is_held[codes])
            part = sample if len(whole) == len(codes) else sample.take(whole)
            _, own, residuals, loadings, stds = fit.history_inputs(part)
            scale = HistoryScale.of(residuals, loadings)
            at = slice(None) if np.array_equal(whole, rows) else np.searchsorted(whole, rows)
            by_group, by_row = scale.sums(own, residuals, loadings, stds)
            fit = replace(fit, history_scale=(scale := scale.pooled(by_group)))
            history = scale.features(by_row[:, at], stds[at])
        # Rows share the error of a new level; the coarsest that has enough makes the clusters.
        new = [
            one
            for k, one in enumerate(groupings)
            if not pattern >> k & 1 and len(one.labels) >= _FEW_LEVELS
        ]
        clusters = min(new, key=lambda one: len(one.labels)).codes if new else codes
        found = learn_adjustment(
            rows_of(sample.X, rows),
            sample.y[rows] - misses,
            history,
            misses,
            None if weights is None else weights[rows],
            clusters[rows],
            fit.tau,
        )
        adjustments |= {} if found is None else {pattern: found}
    fit = replace(fit, adjustments=adjustments)
    return (
        fit.with_histories(sample)
        if any(one.needs_history for one in adjustments.values())
        else fit
    )
