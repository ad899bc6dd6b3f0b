"""Find classes and states that the data do not hold, and log odds that they do not bound."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lqreg._loss import laplace_std
from lqreg._typing import Floats
from lqreg.mixture import _logit
from lqreg.mixture._chain import TINY, LatentProcess, Panel
from lqreg.mixture._design import MixtureDesign, MixtureParameters
from lqreg.mixture._em import Run, expect_at, run_em

_EMPTY = 0.5  # expected groups in a class, or rows in a state
_PROBE_ROWS = 2_000  # enough to measure the distance between two fits
# A merged model starts near its maximum, so a short and rough run will do:
_MERGE_ITERATIONS = 20
_MERGE_TOL = 1e-6


class _Merger(NamedTuple):
    """Two classes or states made one. Both matrices are (new ones, old ones)."""

    sums: Floats  # adds up probabilities
    means: Floats  # averages, with the expected sizes as weights

    @classmethod
    def of(cls, kept: int, dropped: int, sizes: Floats) -> "_Merger":
        sums = np.eye(len(sizes))
        sums[kept, dropped] = 1
        sums = np.delete(sums, dropped, axis=0)
        weights = sums * np.maximum(sizes, TINY)
        return cls(sums, weights / weights.sum(axis=1, keepdims=True))


class _Components(NamedTuple):
    """A fit's classes, or its states."""

    singular: str
    plural: str
    sizes: Floats  # the expected number of groups or rows in each
    coefs: Floats  # of each, in the first state or the first class
    merge: Callable[[MixtureParameters, _Merger], MixtureParameters]


def redundancies(design: MixtureDesign, run: Run, state_shares: Floats) -> list[str]:
    """A phrase for each empty class or state, and for each that duplicates its neighbour."""
    cells = run.estimate.cells
    class_sizes = run.estimate.latent.class_prob * design.blocks.n_groups
    state_sizes = state_shares * design.blocks.n_rows
    classes = _Components("class", "classes", class_sizes, cells[:, 0], _merge_classes)
    states = _Components("state", "states", state_sizes, cells[0], _merge_states)

    phrases = []
    for components in (classes, states):
        if len(components.sizes) == 1:
            continue
        for k in np.flatnonzero(components.sizes < _EMPTY):
            phrases.append(f"{components.singular} {k} is empty")
        for first, second in _duplicates(design, run, components):
            phrases.append(f"{components.plural} {first} and {second} are duplicates, or nearly")
    return phrases


def is_separated(panel: Panel, latent: LatentProcess) -> bool:
    """Whether class covariates alone make some groups' class certain."""
    if panel.class_design is None or latent.logit is None:
        return False
    return _logit.is_separated(panel.class_design, panel.group_weights, latent.logit)


def separated_states(design: MixtureDesign, parameters: MixtureParameters) -> list[int]:
    """Those out of which, at some values of the covariates, a step is certain or impossible."""
    logits = parameters.latent.transition_logits
    covariates = design.panel.moves.design
    if covariates is None or logits is None:
        return []
    visits = expect_at(design, parameters).step_counts.sum(axis=2)  # (moves, states)
    visits = np.maximum(visits, TINY)
    return [
        state
        for state, logit in enumerate(logits)
        if _logit.is_separated(covariates, visits[:, state], logit)
    ]


def _duplicates(design: MixtureDesign, run: Run, components: _Components) -> list[tuple[int, int]]:
    """The pairs whose fits are within an error's deviation, and whose merger lowers the AIC."""
    stride = len(design.y) // _PROBE_ROWS + 1
    intercepts = components.coefs[:, :1]
    fits = intercepts + components.coefs[:, 1:] @ design.X[:, ::stride]
    error_std = laplace_std(run.estimate.scale, design.panel.tau)
    occupied = np.flatnonzero(components.sizes >= _EMPTY).tolist()

    pairs = []
    for position, k in enumerate(occupied[1:], start=1):
        earlier = occupied[:position]
        distances = np.sqrt(((fits[earlier] - fits[k]) ** 2).mean(axis=1))
        if distances.min() > error_std:
            continue
        nearest = earlier[np.argmin(distances)]
        merged = components.merge(run.estimate, _Merger.of(nearest, k, components.sizes))
        if _has_lower_aic(design, run, merged):
            pairs.append((nearest, k))
    return pairs


def _has_lower_aic(design: MixtureDesign, run: Run, merged: MixtureParameters) -> bool:
    """Whether the merged model loses under 1 of log-likelihood for each parameter that it saves."""
    G, m, _ = merged.cells.shape
    smaller = design.resized(G, m)
    n_saved = design.layout.n_parameters - smaller.layout.n_parameters
    mean_weight = design.blocks.total_weight / design.blocks.n_rows  # the log-likelihood's unit
    at_equal_aic = run.value - n_saved * mean_weight
    merged_run = run_em(smaller, merged, _MERGE_ITERATIONS, _MERGE_TOL, target=at_equal_aic)
    return merged_run.value > at_equal_aic


def _merge_classes(parameters: MixtureParameters, merger: _Merger) -> MixtureParameters:
    """Any logit is dropped, and the first M-step fits it anew."""
    latent = parameters.latent
    latent = latent._replace(class_prob=merger.sums @ latent.class_prob, logit=None)
    cells = np.tensordot(merger.means, parameters.cells, axes=1)
    return MixtureParameters(cells, latent, parameters.scale)


def _merge_states(parameters: MixtureParameters, merger: _Merger) -> MixtureParameters:
    """The steps out of the two states are averaged, and those into them are added up.

    Any logits of the steps are dropped, as for classes.
    """
    latent = parameters.latent
    initial = merger.sums @ latent.initial
    transition = merger.means @ latent.transition @ merger.sums.T
    latent = latent._replace(initial=initial, transition=transition, transition_logits=None)
    return MixtureParameters(merger.means @ parameters.cells, latent, parameters.scale)
