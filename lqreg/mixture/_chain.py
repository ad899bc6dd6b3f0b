"""The hidden Markov chain across gaps, and the E-step over it.

See Alfó, Marino, Ranalli and Salvati (2025, section 3). A group is in class g with the probability
π_g. Its chain starts at occasion 0 with the probabilities δ, and a gap of k steps has the
transition matrix Pᵏ. With rₜ(g, h) the residual of its row t in class g and state h, and f the
asymmetric Laplace density, the group's likelihood is

    Σ_g π_g Σ_paths Pr(h₁, h₂, ...) Πₜ f(rₜ(g, hₜ)) ^ wₜ.                                (1)

_core/markov.pyx sums over the paths. The M-step sets π, δ and each row of P in proportion to their
expected counts, of which _moves.py finds those of P. With covariates, π or each row of P is a
logit, which _logit.py fits to the same counts.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lqreg._core import markov, schedule
from lqreg._core.records import ChainPosterior
from lqreg._design.blocks import Blocks
from lqreg._loss import check_loss, laplace_log_likelihood
from lqreg._process import cached_property
from lqreg._typing import Floats, Indices
from lqreg.mixture import _logit
from lqreg.mixture._moves import Moves

LEAST_PROBABILITY = 1e-100  # keeps every path possible, so that no scaling factor is zero
TINY = 1e-300  # stands in for a 0 that is divided by, or whose logarithm is taken
_CELLS_PER_TASK = 16_000  # rows times classes times states; fewer do not pay for a task
_MOST_TASKS = 256  # roughly; each has counts of its own to be added up


class LatentProcess(NamedTuple):
    """The probabilities of the classes and of the chain."""

    class_prob: Floats  # π, on average over the groups
    initial: Floats  # δ
    transition: Floats  # P, on average over the steps
    logit: Floats | None = None  # the classes' Γ; without it, every group has the average
    transition_logits: Floats | None = None  # a Γ for the steps out of each state; likewise

    @classmethod
    def from_counts(cls, classes: Floats, initial: Floats, steps: Floats) -> "LatentProcess":
        """With probabilities in proportion to these counts."""
        return cls(_proportions(classes), _proportions(initial), _proportions(steps))

    def log_class_prob(self, class_design: Floats | None) -> Floats:
        """With a row for each of the design's, or one for all."""
        if class_design is None or self.logit is None:
            return np.asarray(np.log(self.class_prob)[None])
        return _logit.log_probabilities(class_design, self.logit)

    def transitions(self, design: Floats | None) -> Floats:
        """P at each row of the design, as (rows, m, m), or else the one matrix for all."""
        if design is None or self.transition_logits is None:
            return self.transition
        m = len(self.initial)
        matrices = np.empty((len(design), m, m))
        for state, logit in enumerate(self.transition_logits):
            matrices[:, state] = np.exp(_logit.log_probabilities(design, logit))
        return np.maximum(matrices, LEAST_PROBABILITY, out=matrices)


def _proportions(counts: Floats) -> Floats:
    """Along the last axis. Counts that are all 0 give equal proportions."""
    proportions = np.maximum(counts, TINY)
    proportions /= np.add.reduce(proportions, axis=-1, keepdims=True)  # quicker than `sum`
    return np.maximum(proportions, LEAST_PROBABILITY, out=proportions)


class Expectation(NamedTuple):
    """What an E-step gives."""

    value: float  # the log-likelihood
    # Pr(class, state | y), flat (classes, states, rows), times the rows' and the groups' weights.
    weights: Floats
    step_counts: Floats  # (moves, m, m): the expected steps from each state to each
    latent: LatentProcess  # the M-step's


class LatentPosterior(NamedTuple):
    """All that a panel says of its groups' classes and states."""

    class_posterior: Floats  # (groups, classes)
    smoothed: Floats  # (rows, classes, states), jointly, given all of the group's rows
    filtered: Floats  # the same shape: the state given the class, this row and those before it
    evidence: Floats  # (rows, classes): the log density of the row given those before it

    @property
    def state_posterior(self) -> Floats:
        """(rows, states)."""
        states = np.einsum("ngh->nh", self.smoothed)
        return np.asarray(states / states.sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class Panel:
    """Rows sorted by group and occasion. The chain starts at occasion 0.

    The methods take the residuals of all cells, flat as (classes, states, rows).
    """

    blocks: Blocks
    occasions: Indices
    tau: float
    n_threads: int
    class_design: Floats | None = None  # the class covariates, with a row for each group
    transition_design: Floats | None = None  # the transition covariates, with one for each row

    @cached_property
    def group_weights(self) -> Floats:
        weights = self.blocks.group_weights
        return np.ones(self.blocks.n_groups) if weights is None else weights

    @property
    def first_rows(self) -> Indices:
        """Of the groups."""
        return self.blocks.offsets[:-1]

    def steps(self) -> Indices:
        """How far the chain moves to each row: from the row before it, or from its start."""
        steps = np.diff(self.occasions, prepend=0)
        steps[self.first_rows] = np.maximum(self.occasions[self.first_rows], 0)
        return steps

    @cached_property
    def moves(self) -> Moves:
        return Moves.of(self.steps(), self.transition_design)

    def restrict(self, blocks: Blocks, rows: Indices) -> "Panel":
        """The panel of some of the groups, which have these blocks and rows."""
        class_design = self.class_design
        if class_design is not None:
            first_rows = rows[blocks.offsets[:-1]]
            class_design = class_design[self.blocks.codes[first_rows]]
        transition_design = self.transition_design
        if transition_design is not None:
            transition_design = transition_design[rows]
        occasions = self.occasions[rows]
        return Panel(blocks, occasions, self.tau, self.n_threads, class_design, transition_design)

    def with_logit(self, latent: LatentProcess, logit: Floats) -> LatentProcess:
        """The process with this Γ, and with the π that it gives these groups on average."""
        latent = latent._replace(logit=logit)
        counts = self.blocks.total(np.exp(latent.log_class_prob(self.class_design)))
        return latent._replace(class_prob=_proportions(counts))

    def with_transition_logits(self, latent: LatentProcess, logits: Floats) -> LatentProcess:
        """The process with these Γ, and with the P that they give this panel's steps on average."""
        latent = latent._replace(transition_logits=logits)
        counts = np.tensordot(self._steps_by_move, latent.transitions(self.moves.design), axes=1)
        return latent._replace(transition=_proportions(counts))

    def extrapolated(
        self, previous: LatentProcess, latest: LatentProcess, momentum: float
    ) -> LatentProcess:
        """The process that lies beyond the latest by this share of the way from the previous."""

        def counts_beyond(before: Floats, after: Floats) -> Floats:
            """Probabilities move by their square roots, so that none turns negative."""
            roots = np.sqrt(after)
            return np.square(roots + momentum * (roots - np.sqrt(before)))

        latent = LatentProcess.from_counts(
            counts_beyond(previous.class_prob, latest.class_prob),
            counts_beyond(previous.initial, latest.initial),
            counts_beyond(previous.transition, latest.transition),
        )
        if previous.logit is not None and latest.logit is not None:
            logit = _logit.extrapolated(previous.logit, latest.logit, momentum)
            latent = self.with_logit(latent, logit)
        if previous.transition_logits is not None and latest.transition_logits is not None:
            pairs = zip(previous.transition_logits, latest.transition_logits, strict=True)
            logits = [_logit.extrapolated(before, after, momentum) for before, after in pairs]
            latent = self.with_transition_logits(latent, np.array(logits))
        return latent

    def expect(self, residuals: Floats, latent: LatentProcess, scale: float) -> Expectation:
        """The E-step, with the M-step for the probabilities."""
        blocks = self.blocks
        G = len(latent.class_prob)
        m = len(latent.initial)
        transitions = latent.transitions(self.moves.design)
        chain = self._forward_backward(residuals, latent, transitions, scale, inspect=False)
        constant = laplace_log_likelihood(0, blocks.total_weight, scale, self.tau)
        value = float(self.group_weights @ chain.values) + constant  # the sum of the logs of (1)

        # With one state, the kernel counts nothing; any equal counts give probability 1.
        class_counts = self.group_weights @ chain.class_posterior
        initial_counts = chain.counts[:m]
        step_counts = self.moves.count_steps(chain.counts[m:].reshape(-1, m, m), transitions)
        updated = LatentProcess.from_counts(class_counts, initial_counts, step_counts.sum(axis=0))

        # Where there is no logit yet, it starts from the best probabilities without covariates.
        design = self.class_design
        if design is not None and G > 1:
            logit = latent.logit
            if logit is None:
                logit = _logit.flat_logit(updated.class_prob, design.shape[1])
            counts = self.group_weights[:, None] * chain.class_posterior
            updated = self.with_logit(updated, _logit.improve(design, counts, logit))

        design = self.moves.design
        if design is not None and m > 1:
            logits = latent.transition_logits
            if logits is None:
                logits = _logit.flat_logit(updated.transition, design.shape[1])
            improved = [_logit.improve(design, step_counts[:, a], logits[a]) for a in range(m)]
            updated = self.with_transition_logits(updated, np.array(improved))
        return Expectation(value, chain.posterior, step_counts, updated)

    def posterior(self, residuals: Floats, latent: LatentProcess, scale: float) -> LatentPosterior:
        """Probabilities, which are not multiplied by any weights as those of the E-step are."""
        G = len(latent.class_prob)
        m = len(latent.initial)
        transitions = latent.transitions(self.moves.design)
        chain = self._forward_backward(residuals, latent, transitions, scale, inspect=True)
        return LatentPosterior(
            class_posterior=chain.class_posterior,
            smoothed=_rows_first(chain.posterior, G, m),
            filtered=_rows_first(chain.filtered, G, m),
            evidence=_rows_first(chain.evidence, G),
        )

    def viterbi(
        self, residuals: Floats, latent: LatentProcess, scale: float, classes: Indices
    ) -> Indices:
        """Each row's state on its group's likeliest path, given that group's class."""
        blocks = self.blocks
        by_cell = residuals.reshape(len(latent.class_prob), len(latent.initial), -1)
        in_class = by_cell[classes[blocks.codes], :, np.arange(blocks.n_rows)]  # (rows, states)

        # Up to a constant, a row's log density is -w ρ(r) / σ.
        weights = 1.0 if blocks.weights is None else blocks.weights[:, None]
        log_densities = -(weights / scale) * check_loss(in_class, self.tau)
        powers = self.moves.powers(latent.transitions(self.moves.design))
        paths = markov.viterbi(
            np.ascontiguousarray(log_densities),
            blocks.offsets,
            self.moves.of_rows,
            latent.initial,
            np.maximum(powers, TINY),
            self.n_threads,
        )
        return paths.states

    @cached_property
    def _steps_by_move(self) -> Floats:
        """How many of the panel's steps each move has, with the groups' weights."""
        weights = self.group_weights[self.blocks.codes]
        n_moves = len(self.moves.lengths)
        totals = np.bincount(self.moves.of_rows, weights * self.steps(), minlength=n_moves)
        return np.asarray(totals, dtype=float)

    @cached_property
    def _tasks_by_n_cells(self) -> dict[int, Indices]:
        return {}

    def _tasks(self, n_cells: int) -> Indices:
        """Bounds on the groups of the kernel's tasks. They are kept, since EM asks at each step."""
        if n_cells not in self._tasks_by_n_cells:
            rows_a_task = max(_CELLS_PER_TASK // n_cells, self.blocks.n_rows // _MOST_TASKS)
            # Each task has counts for all moves, which must not outweigh its rows.
            rows_a_task = max(rows_a_task, len(self.moves.lengths))
            self._tasks_by_n_cells[n_cells] = schedule.task_bounds(self.blocks.offsets, rows_a_task)
        return self._tasks_by_n_cells[n_cells]

    def _forward_backward(
        self,
        residuals: Floats,
        latent: LatentProcess,
        transitions: Floats,
        scale: float,
        *,
        inspect: bool,
    ) -> ChainPosterior:
        blocks = self.blocks
        return markov.forward_backward(
            residuals,
            blocks.weights,
            None if inspect else blocks.group_weights,
            blocks.offsets,
            self._tasks(latent.class_prob.size * latent.initial.size),
            self.moves.of_rows,
            np.ascontiguousarray(latent.log_class_prob(self.class_design)),
            latent.initial,
            self.moves.powers(transitions),
            scale,
            self.tau,
            inspect,
            self.n_threads,
        )


def _rows_first(flat: Floats | None, *shape: int) -> Floats:
    """A view, as (rows, *shape), of an array that the kernel filled as (*shape, rows)."""
    return np.moveaxis(np.asarray(flat).reshape(*shape, -1), -1, 0)
