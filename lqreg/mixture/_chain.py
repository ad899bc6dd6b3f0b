"""The hidden Markov chain across gaps, and the E-step over it.

See Alfó, Marino, Ranalli and Salvati (2025, section 3). A group is in class g with the probability
π_g. Its chain starts at occasion 0 with the probabilities δ, and a gap of k steps has the
transition matrix Pᵏ. With rₜ(g, h) the residual of its row t in class g and state h, and f the
asymmetric Laplace density, the group's likelihood is

    Σ_g π_g Σ_paths Pr(h₁, h₂, ...) Πₜ f(rₜ(g, hₜ)) ^ wₜ.                                (1)

_core/markov.pyx sums over the paths. The M-step sets π, δ and each row of P in proportion to their
expected counts. Let Wₖ[a, b] be the posterior count of the gaps of k steps that lead from state a
to state b, divided by Pᵏ[a, b]. The expected counts of one-step moves are then, entry by entry,

    P · Σₖ Σ_{s < k} (P')ˢ Wₖ (P')ᵏ⁻¹⁻ˢ.                                                (2)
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
from lqreg.mixture import _membership

LEAST_PROBABILITY = 1e-100  # keeps every path possible, so that no scaling factor is zero
TINY = 1e-300  # stands in for a 0 that is divided by, or whose logarithm is taken
_CELLS_PER_TASK = 16_000  # rows times classes times states; fewer do not pay for a task
_MOST_TASKS = 256  # roughly; each has counts of its own to be added up


class LatentProcess(NamedTuple):
    """The probabilities of the classes and of the chain."""

    class_prob: Floats  # π, on average over the groups
    initial: Floats  # δ
    transition: Floats  # P
    logit: Floats | None = None  # Γ of `_membership`; without it, every group has the average

    @classmethod
    def from_counts(cls, classes: Floats, initial: Floats, moves: Floats) -> "LatentProcess":
        """With probabilities in proportion to these counts."""
        return cls(_proportions(classes), _proportions(initial), _proportions(moves))

    def log_class_prob(self, class_design: Floats | None) -> Floats:
        """With a row for each of the design's, or one for all."""
        if class_design is None or self.logit is None:
            return np.asarray(np.log(self.class_prob)[None])
        return _membership.log_probabilities(class_design, self.logit)


def _proportions(counts: Floats) -> Floats:
    """Along the last axis. Counts that are all 0 give equal proportions."""
    counts = np.maximum(counts, TINY)
    totals = counts.sum(axis=-1, keepdims=True)
    return np.asarray(np.maximum(counts / totals, LEAST_PROBABILITY))


def matrix_powers(matrices: Floats, exponents: Indices) -> Floats:
    """One matrix, or one for each exponent, to each of the powers; by repeated squaring."""
    powers = np.tile(np.eye(matrices.shape[-1]), (len(exponents), 1, 1))
    n_bits = int(exponents.max(initial=0)).bit_length()
    for bit in range(n_bits):
        if bit > 0:
            matrices = matrices @ matrices  # now to the power 2^bit
        has_bit = (exponents >> bit) & 1
        powers = np.where(has_bit[:, None, None], powers @ matrices, powers)
    return powers


class Expectation(NamedTuple):
    """What an E-step gives."""

    value: float  # the log-likelihood
    # Pr(class, state | y), flat (classes, states, rows), times the rows' and the groups' weights.
    weights: Floats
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


class _Gaps(NamedTuple):
    lengths: Indices  # the distinct numbers of steps that lead to a row, in rising order
    of_rows: Indices  # each row's position among those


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

    @property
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

    def restrict(self, blocks: Blocks, rows: Indices) -> "Panel":
        """The panel of some of the groups, which have these blocks and rows."""
        class_design = self.class_design
        if class_design is not None:
            first_rows = rows[blocks.offsets[:-1]]
            class_design = class_design[self.blocks.codes[first_rows]]
        return Panel(blocks, self.occasions[rows], self.tau, self.n_threads, class_design)

    def with_logit(self, latent: LatentProcess, logit: Floats) -> LatentProcess:
        """The process with this Γ, and with the π that it gives these groups on average."""
        latent = latent._replace(logit=logit)
        counts = self.blocks.total(np.exp(latent.log_class_prob(self.class_design)))
        return latent._replace(class_prob=_proportions(counts))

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
            logit = _membership.extrapolated(previous.logit, latest.logit, momentum)
            latent = self.with_logit(latent, logit)
        return latent

    def expect(self, residuals: Floats, latent: LatentProcess, scale: float) -> Expectation:
        """The E-step, with the M-step for the probabilities."""
        blocks = self.blocks
        G = len(latent.class_prob)
        m = len(latent.initial)
        chain = self._forward_backward(residuals, latent, scale, inspect=False)
        constant = laplace_log_likelihood(0, blocks.total_weight, scale, self.tau)
        value = float(blocks.total(chain.values)) + constant  # the sum of the logs of (1)

        # With one state, the kernel counts nothing; any equal counts give probability 1.
        class_counts = blocks.total(chain.class_posterior)
        initial_counts = chain.counts[:m]
        move_counts = self._count_moves(chain.counts[m:].reshape(-1, m, m), latent.transition)
        updated = LatentProcess.from_counts(class_counts, initial_counts, move_counts)

        design = self.class_design
        if design is not None and G > 1:
            logit = latent.logit
            if logit is None:
                logit = _membership.flat_logit(updated.class_prob, design.shape[1])
            logit = _membership.improve(design, self.group_weights, chain.class_posterior, logit)
            updated = self.with_logit(updated, logit)
        return Expectation(value, chain.posterior, updated)

    def posterior(self, residuals: Floats, latent: LatentProcess, scale: float) -> LatentPosterior:
        """Probabilities, which are not multiplied by any weights as those of the E-step are."""
        G = len(latent.class_prob)
        m = len(latent.initial)
        chain = self._forward_backward(residuals, latent, scale, inspect=True)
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
        paths = markov.viterbi(
            np.ascontiguousarray(log_densities),
            blocks.offsets,
            self._gaps.of_rows,
            latent.initial,
            np.maximum(self._powers(latent.transition), TINY),
            self.n_threads,
        )
        return paths.states

    @cached_property
    def _gaps(self) -> _Gaps:
        steps = self.steps()
        if steps.max() <= 1:  # the usual case needs no sorting
            return _Gaps(np.arange(2, dtype=np.intp), steps)
        return _Gaps(*np.unique(steps, return_inverse=True))

    @property
    def _has_no_gaps(self) -> bool:
        return bool(self._gaps.lengths[-1] == 1)

    def _powers(self, transition: Floats) -> Floats:
        """Pᵏ for each length of gap."""
        if self._has_no_gaps:
            return np.array([np.eye(len(transition)), transition])
        return matrix_powers(transition, self._gaps.lengths)

    def _count_moves(self, W: Floats, transition: Floats) -> Floats:
        """(2). Its inner sum is the upper right corner of [[P', Wₖ], [0, P']]ᵏ."""
        if self._has_no_gaps:
            return np.asarray(transition * W[1])
        lengths = self._gaps.lengths
        m = len(transition)
        joined = np.zeros((len(lengths), 2 * m, 2 * m))
        joined[:, :m, :m] = transition.T
        joined[:, m:, m:] = transition.T
        joined[:, :m, m:] = W
        inner_sums = matrix_powers(joined, lengths)[:, :m, m:]
        return np.asarray(transition * inner_sums.sum(axis=0))

    @cached_property
    def _tasks_by_n_cells(self) -> dict[int, Indices]:
        return {}

    def _tasks(self, n_cells: int) -> Indices:
        """Bounds on the groups of the kernel's tasks. They are kept, since EM asks at each step."""
        if n_cells not in self._tasks_by_n_cells:
            rows_a_task = max(_CELLS_PER_TASK // n_cells, self.blocks.n_rows // _MOST_TASKS)
            self._tasks_by_n_cells[n_cells] = schedule.task_bounds(self.blocks.offsets, rows_a_task)
        return self._tasks_by_n_cells[n_cells]

    def _forward_backward(
        self, residuals: Floats, latent: LatentProcess, scale: float, *, inspect: bool
    ) -> ChainPosterior:
        blocks = self.blocks
        return markov.forward_backward(
            residuals,
            blocks.weights,
            None if inspect else blocks.group_weights,
            blocks.offsets,
            self._tasks(latent.class_prob.size * latent.initial.size),
            self._gaps.of_rows,
            np.ascontiguousarray(latent.log_class_prob(self.class_design)),
            latent.initial,
            self._powers(latent.transition),
            scale,
            self.tau,
            inspect,
            self.n_threads,
        )


def _rows_first(flat: Floats | None, *shape: int) -> Floats:
    """A view, as (rows, *shape), of an array that the kernel filled as (*shape, rows)."""
    return np.moveaxis(np.asarray(flat).reshape(*shape, -1), -1, 0)
