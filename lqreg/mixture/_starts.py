"""Starting values for EM. Their classes and states differ on the scale of the residuals.

A start is the pooled fit plus *changes*: one for each class in the terms that differ by class, and
one for each state in those that differ by state. A term's *step* is the change in its coefficient
that moves the fit by about one standard deviation of the pooled residuals.
"""

import numpy as np
from scipy import special

from lqreg._loss import weighted_quantiles
from lqreg._process import cached_property
from lqreg._typing import Floats, Indices
from lqreg.mixture._chain import LatentProcess
from lqreg.mixture._design import INTERCEPT_TERM, MixtureDesign, MixtureParameters
from lqreg.mixture._logit import flat_logit

_DECILES_AND_MEDIAN = np.array([0.1, 0.5, 0.9])
_NORMAL_DECILE_RANGE = 2.56  # from the 0.1 to the 0.9 quantile, in standard deviations
_FAR_OUT = 6  # standard deviations; no start takes a larger residual at its face
_RIDGE = 0.2  # in rows: keeps a group with fewer rows than terms from a wild fit

# The deterministic start
_STICKINESS = 9.0  # of the first transition matrix, as in Alfó, Marino, Ranalli and Salvati (2025)
_TIE_BREAK = 0.05  # steps: it keeps classes and states apart where the data's quantiles tie

# Random starts
_RANDOM_STICKINESS = (1, 4, 9, 30)
_NOISE_RANGE = (0.3, 1.5)  # of the standard deviation of changes that are noise, in steps
_FROM_DATA = 0.5  # the chance that the classes come from the data, and that the states do
_NOISE_LEFT = 0.1  # the share of the noise that is then kept
_SHRINKAGE_RANGE = (0.3, 1)  # of the factor on single groups' fits, which are too far apart
_RANDOM_PERTURBATIONS = (0, 0.3)  # steps
_SOFTENING = 0.1  # what a perturbation of one step adds to every probability


class Starts:
    """Starts around ``pooled``, the fit with one class and one state."""

    def __init__(self, design: MixtureDesign, pooled: MixtureParameters) -> None:
        self.design = design
        self.layout = design.layout
        self.pooled = pooled

        coefs = pooled.cells[0, 0]
        residuals = design.y - coefs[0] - coefs[1:] @ design.X
        weights = design.blocks.row_weights
        low, median, high = weighted_quantiles(residuals, weights, _DECILES_AND_MEDIAN)
        # The deciles meet if the pooled fit passes through most rows.
        self.std = (high - low) / _NORMAL_DECILE_RANGE or pooled.scale
        reach = _FAR_OUT * self.std
        self.residuals = np.clip(residuals, median - reach, median + reach)

        mean_squares = np.einsum("kn,kn->k", design.X, design.X) / len(design.y)
        term_sizes = np.sqrt(np.r_[1, mean_squares])
        self.steps = self.std / np.where(term_sizes > 0, term_sizes, 1)

    def deterministic(self) -> MixtureParameters:
        """Classes at quantiles of the groups' own fits; states at quantiles of the residuals."""
        layout = self.layout
        class_changes = self._class_slices()
        state_taus = _midpoints(layout.m)
        state_changes = np.outer(special.ndtri(state_taus), self.steps[layout.by_state])

        if INTERCEPT_TERM in layout.by_state:
            state_changes *= _TIE_BREAK
            intercept = layout.by_state.index(INTERCEPT_TERM)
            state_changes[:, intercept] += np.quantile(self.residuals, state_taus)
            if INTERCEPT_TERM in layout.by_class:
                # The states already have the residuals' location, and all of their variance.
                intercept = layout.by_class.index(INTERCEPT_TERM)
                intercepts = class_changes[:, intercept]
                class_changes[:, intercept] = (intercepts - intercepts.mean()) / 2
        return self._assemble(class_changes, state_changes, _STICKINESS)

    def random(self, rng: np.random.Generator) -> MixtureParameters:
        """Classes from single groups' fits or from noise; states from single rows or from noise."""
        layout = self.layout
        class_changes = self._noise(rng, layout.G, layout.by_class)
        state_changes = self._noise(rng, layout.m, layout.by_state)

        if rng.random() < _FROM_DATA:
            groups = rng.integers(len(self._group_fits), size=layout.G)
            shrunken_fits = self._group_fits[groups] * rng.uniform(*_SHRINKAGE_RANGE)
            class_changes = _NOISE_LEFT * class_changes + shrunken_fits
        if INTERCEPT_TERM in layout.by_state and rng.random() < _FROM_DATA:
            intercept = layout.by_state.index(INTERCEPT_TERM)
            state_changes[:, intercept] *= _NOISE_LEFT
            state_changes[:, intercept] += np.quantile(self.residuals, rng.random(layout.m))

        start = self._assemble(class_changes, state_changes, rng.choice(_RANDOM_STICKINESS))
        return self.perturbed(start, rng, rng.choice(_RANDOM_PERTURBATIONS))

    def perturbed(
        self, parameters: MixtureParameters, rng: np.random.Generator, size: float
    ) -> MixtureParameters:
        """With noise of ``size`` steps on all coefficients, and probabilities moved off 0 and 1.

        Any logit is dropped, and the first M-step fits it anew.
        """
        draws = rng.normal(size=self.layout.n_coefficients)
        noise = self.layout.cells(draws) * self.steps
        latent = parameters.latent
        added = _SOFTENING * size
        softened = LatentProcess.from_counts(
            latent.class_prob + added, latent.initial + added, latent.transition + added
        )
        # The noise widens the residuals.
        scale = parameters.scale * (1 + size)
        return MixtureParameters(parameters.cells + size * noise, softened, scale)

    def _noise(self, rng: np.random.Generator, count: int, terms: list[int]) -> Floats:
        """Normal changes, of a random size, for so many classes or states."""
        draws = rng.normal(size=(count, len(terms)))
        return np.asarray(draws * self.steps[terms] * rng.uniform(*_NOISE_RANGE))

    def _assemble(
        self, class_changes: Floats, state_changes: Floats, stickiness: float
    ) -> MixtureParameters:
        """With even probabilities, but that staying is 1 + ``stickiness`` times as likely."""
        G = self.layout.G
        m = self.layout.m
        cells = np.tile(self.pooled.cells[0, 0], (G, m, 1))
        cells[..., self.layout.by_class] += class_changes[:, None]
        cells[..., self.layout.by_state] += state_changes
        latent = LatentProcess.from_counts(np.ones(G), np.ones(m), 1 + stickiness * np.eye(m))
        # Each cell is left with its share of the pooled variance.
        return MixtureParameters(cells, latent, self.pooled.scale / np.sqrt(G * m))

    @cached_property
    def _group_fits(self) -> Floats:
        """Each group's own change to the class terms Z: (Z'Z + ridge)⁻¹ Z'r."""
        blocks = self.design.blocks
        terms = self.layout.by_class
        Z = self.design.terms(terms)
        grams = np.empty((blocks.n_groups, len(terms), len(terms)))
        for k, values in enumerate(Z):
            grams[:, k] = blocks.sum_rows(values * Z).T
        moments = blocks.sum_rows(Z * self.residuals).T

        mean_squares = (self.std / self.steps[terms]) ** 2  # what a typical row adds to Z'Z
        ridge = _RIDGE * np.diag(mean_squares)
        return np.asarray(np.linalg.solve(grams + ridge, moments[..., None])[..., 0])

    def _class_slices(self) -> Floats:
        """The classes' changes: the middles of equal slices of the groups' own fits.

        The slices are cut along the direction in which those differ most.
        """
        G = self.layout.G
        steps = self.steps[self.layout.by_class]
        if len(steps) == 0:
            return np.zeros((G, 0))
        mean_fit = self._group_fits.mean(axis=0)
        centred = (self._group_fits - mean_fit) / steps

        # The first principal axis, with a sign that does not depend on LAPACK.
        _, axes = np.linalg.eigh(centred.T @ centred)
        axis = axes[:, -1]
        axis = axis * np.sign(axis[np.argmax(np.abs(axis))])

        taus = _midpoints(G)
        positions = np.quantile(centred @ axis, taus) + _TIE_BREAK * special.ndtri(taus)
        return np.asarray(mean_fit + np.outer(positions, axis * steps))


def _midpoints(count: int) -> Floats:
    """Of so many equal parts of the range from 0 to 1."""
    return (np.arange(count) + 0.5) / count


def split(smaller: MixtureParameters, G: int, m: int, repeated: int) -> MixtureParameters:
    """The same distribution in a model with G classes and m states: one of them is repeated.

    ``repeated`` says which, counting round and round the smaller model's.
    """
    latent = smaller.latent
    classes = _origins(len(latent.class_prob), G, repeated)
    states = _origins(len(latent.initial), m, repeated)
    # The copies share their original's probability equally.
    class_shares = 1 / np.bincount(classes)[classes]
    state_shares = 1 / np.bincount(states)[states]

    logit = latent.logit
    if logit is not None:
        logit = logit[classes] + flat_logit(class_shares, logit.shape[1])
    pairs = np.ix_(states, states)
    logits = latent.transition_logits
    if logits is not None:
        logits = logits[pairs] + flat_logit(state_shares, logits.shape[2])
    enlarged = LatentProcess(
        class_prob=latent.class_prob[classes] * class_shares,
        initial=latent.initial[states] * state_shares,
        transition=latent.transition[pairs] * state_shares,
        logit=logit,
        transition_logits=logits,
    )
    return MixtureParameters(smaller.cells[np.ix_(classes, states)], enlarged, smaller.scale)


def _origins(n_old: int, n_new: int, repeated: int) -> Indices:
    """For each new class or state, the old one that it copies."""
    origins = np.arange(n_new, dtype=np.intp)
    origins[n_old:] = repeated % n_old
    return origins
