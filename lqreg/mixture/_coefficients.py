"""The coefficients of each class and state, as users see them, and the order of those."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from lqreg._typing import Floats, Indices
from lqreg.mixture._chain import LatentProcess
from lqreg.mixture._design import Layout, MixtureParameters


class Coefficients(NamedTuple):
    average: Floats  # the intercept and all slopes, over the population
    constant: Floats  # (classes, terms); deviations for a term that differs by state too
    varying: Floats  # (states, terms)

    def cells(self, layout: Layout) -> Floats:
        """The intercept and slopes of each pair of class and state."""
        cells = np.tile(self.average, (layout.G, layout.m, 1))
        # A term that differs is its class's value plus its state's, in place of the average.
        cells[..., layout.by_class + layout.by_state] = 0
        for term in layout.by_class:
            cells[..., term] += self.constant[:, layout.constant.index(term), None]
        for term in layout.by_state:
            cells[..., term] += self.varying[:, layout.varying.index(term)]
        return cells


class Relabelling(NamedTuple):
    """For each new class and state, the old one that it is."""

    classes: Indices
    states: Indices

    def apply(self, parameters: MixtureParameters) -> MixtureParameters:
        latent = parameters.latent
        pairs = np.ix_(self.states, self.states)
        logits = latent.transition_logits
        reordered = LatentProcess(
            class_prob=latent.class_prob[self.classes],
            initial=latent.initial[self.states],
            transition=latent.transition[pairs],
            logit=None if latent.logit is None else latent.logit[self.classes],
            transition_logits=None if logits is None else logits[pairs],
        )
        cells = parameters.cells[np.ix_(self.classes, self.states)]
        return MixtureParameters(cells, reordered, parameters.scale)


def decompose(
    cells: Floats, layout: Layout, class_prob: Floats, state_shares: Floats
) -> Coefficients:
    """Each class's coefficients are averaged over the states, and each state's over the classes."""
    of_classes = np.einsum("ght,h->gt", cells, state_shares)
    of_states = np.einsum("ght,g->ht", cells, class_prob)
    average = class_prob @ of_classes
    # Where a term differs by both, the states' values hold its average.
    of_classes[:, layout.by_state] -= average[layout.by_state]
    return Coefficients(average, of_classes[:, layout.constant], of_states[:, layout.varying])


def sorting_order(cells: Floats, layout: Layout) -> Relabelling:
    """Classes and states by the first coefficient in which they differ."""
    classes = np.zeros(1, np.intp)
    states = np.zeros(1, np.intp)
    if layout.G > 1:
        classes = np.argsort(cells[:, 0, layout.by_class[0]], kind="stable")
    if layout.m > 1:
        states = np.argsort(cells[0, :, layout.by_state[0]], kind="stable")
    return Relabelling(classes, states)


def matching_order(
    parameters: MixtureParameters, reference: MixtureParameters, class_design: Floats | None
) -> Relabelling:
    """The order of classes and states that puts standardised parameters nearest to the reference.

    With class covariates, the mean squared distance between the groups' probabilities counts too.
    """
    class_distances = _distances(reference.cells.mean(axis=1), parameters.cells.mean(axis=1))
    state_distances = _distances(reference.cells.mean(axis=0), parameters.cells.mean(axis=0))
    if class_design is not None:
        reference_priors = np.exp(reference.latent.log_class_prob(class_design))
        priors = np.exp(parameters.latent.log_class_prob(class_design))
        class_distances += _distances(reference_priors.T, priors.T) / len(class_design)
    _, classes = linear_sum_assignment(class_distances)
    _, states = linear_sum_assignment(state_distances)
    return Relabelling(classes, states)


def _distances(first: Floats, second: Floats) -> Floats:
    """Squared, from each row of the first to each row of the second."""
    return np.asarray(cdist(first, second, "sqeuclidean"))
