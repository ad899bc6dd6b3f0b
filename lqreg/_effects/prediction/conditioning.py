"""Update the effects of several factors by new rows, without refitting the parameters.

A known level's posterior becomes its prior, so its effects are u = m + L R w. Here m holds its
predicted effects, R R' is the posterior covariance of its v, and w is standard normal. The new rows
less z m are then a model in w, with the columns z L R and the identity as its covariance.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqreg._effects import preparation
from lqreg._effects.design import EffectMoments, MixedDesign
from lqreg._effects.fitted_term import FittedTerm
from lqreg._input.factors import Grouping
from lqreg._input.labels import locate
from lqreg._input.sample import Sample
from lqreg._typing import Floats, Indices, Mask

# A model's posterior of v, from a design of residuals, the order of its rows, and L.
PredictEffects = Callable[[MixedDesign, Indices | None, Floats], EffectMoments]


class LevelPriors(NamedTuple):
    """For each level of one factor that the new rows have."""

    means: Floats  # m
    roots: Floats  # R
    is_known: Mask  # whether they come from the fit


def updated_terms(
    terms: Sequence[FittedTerm],
    history: Sample,
    groupings: Sequence[Grouping],
    residuals: Floats,
    tau: float,
    predict_effects: PredictEffects,
) -> list[FittedTerm]:
    """The terms with the levels of ``history``, whose residuals are from the fixed part."""
    outer_terms = {k for fitted in terms for k in fitted.inside}
    priors = []
    columns = []
    for k, (fitted, grouping) in enumerate(zip(terms, groupings, strict=True)):
        # The new rows replace those of an innermost level among several.
        starts_anew = len(terms) > 1 and fitted.is_innermost(len(terms))
        prior = _level_priors(fitted, grouping, starts_anew=starts_anew)
        priors.append(prior)

        codes = grouping.codes
        Z = history.columns(fitted.term.columns)
        residuals = residuals - np.einsum("kn,nk->n", Z, prior.means[codes])
        loadings = np.einsum("kn,nkc->cn", fitted.cov_factor.T @ Z, prior.roots[codes])  # z L R
        if k in outer_terms:
            # A known level stays as it is, since the effects of those inside it are relative to it.
            loadings = loadings * ~prior.is_known[codes]
        columns.append(loadings)

    standard_terms = [replace(fitted.term, covariance="identity", between=None) for fitted in terms]
    arranged = preparation.arrange(history, standard_terms, groupings, np.vstack(columns))
    design = arranged.residual_design(residuals, tau, history.reader.n_threads)
    w = predict_effects(design, arranged.order, np.eye(design.n_effects))

    updated = list(terms)
    for k, (fitted, prior) in enumerate(zip(terms, priors, strict=True)):
        labels = groupings[k].labels
        if not len(labels):
            continue
        # v moves by R w, so u = m + L R w, and the covariance of v is R cov(w) R'.
        moves = np.einsum("gab,gb->ga", prior.roots, w.means[k])
        effects = prior.means + moves @ fitted.cov_factor.T
        covs = prior.roots @ w.covs[k] @ prior.roots.swapaxes(1, 2)
        updated[k] = fitted.with_groups(labels, effects, covs)
    return updated


def _level_priors(fitted: FittedTerm, grouping: Grouping, *, starts_anew: bool) -> LevelPriors:
    """The fit's posterior for a level that it knows, and the model's prior for any other."""
    if len(grouping.labels):
        positions = locate(grouping.labels, fitted.groups)
    else:
        # The rows have no labels for this factor, and each is in a new level.
        positions = np.full(len(grouping.codes), -1)
    is_known = (positions >= 0) & (not starts_anew)

    means = fitted.effects[positions] * is_known[:, None]
    new_cov = fitted.term.spread * np.eye(len(fitted.cov_factor))
    covs = np.where(is_known[:, None, None], fitted.posterior_covs[positions], new_cov)
    # A covariance may be singular, and then it has no Cholesky factor.
    eigenvalues, eigenvectors = np.linalg.eigh(covs)
    roots = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[:, None]
    return LevelPriors(means, roots, is_known)
