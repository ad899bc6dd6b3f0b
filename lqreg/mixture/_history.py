"""What is known of each group's class and states, and what that says of other occasions.

Take an occasion t of a known group, whose last row up to then is at s. Given the class g, moving
that row's filtered state forward gives the *forecast*

    fₜ(g, ·) = filteredₛ(g, ·) Pᵗ⁻ˢ,   or δ Pᵗ if there is no such row.                 (1)

After the group's last row, class and state have the joint probabilities

    Pr(g | all rows) fₜ(g, h).                                                          (2)

If a later row follows at u, they are in proportion to

    fₜ(g, h) Σ_k Pᵘ⁻ᵗ[h, k] smoothedᵤ(g, k) / fᵤ(g, k),                                 (3)

where fᵤ is the forecast of that row from s.

With covariates, each forecast takes P from the row that it is for, and (3) takes it from the row at
u. So a row is predicted as if it had joined its group without a response.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from lqreg._design.blocks import Blocks
from lqreg._storage import stored
from lqreg._typing import Floats, Indices
from lqreg.mixture._chain import TINY, LatentPosterior, LatentProcess, Panel
from lqreg.mixture._moves import matrix_powers

_LEAST_EVIDENCE = -1e3  # a log density ratio at which a class's probability is 0 in any case


@stored("history")
@dataclass(frozen=True)
class History:
    """The posteriors at each group's observed occasions; see ``LatentPosterior`` for the shapes."""

    offsets: Indices  # bounds on each group's rows
    occasions: Indices
    smoothed: Floats
    filtered: Floats
    transitions: Floats | None = None  # each row's P, if that depends on covariates

    @classmethod
    def of(cls, panel: Panel, posterior: LatentPosterior, latent: LatentProcess) -> "History":
        _, _, n_states = posterior.smoothed.shape
        if n_states > 1:
            offsets = panel.blocks.offsets
            history = cls(offsets, panel.occasions, posterior.smoothed, posterior.filtered)
            if latent.transition_logits is None:
                return history
            return replace(history, transitions=latent.transitions(panel.transition_design))
        # Without states, one row a group says it all.
        smoothed = posterior.class_posterior[:, :, None]
        n_groups = len(smoothed)
        return cls(
            offsets=np.arange(n_groups + 1, dtype=np.intp),
            occasions=np.zeros(n_groups, np.intp),
            smoothed=smoothed,
            filtered=np.ones_like(smoothed),
        )

    def merged(self, added: "History", source: Indices) -> "History":
        """The groups at ``source`` among these followed by the ``added`` ones."""
        offsets = np.concatenate([self.offsets, self.offsets[-1] + added.offsets[1:]])
        blocks, rows = Blocks(offsets).select(source)
        transitions = None
        if self.transitions is not None and added.transitions is not None:
            transitions = np.concatenate([self.transitions, added.transitions])[rows]
        return History(
            offsets=blocks.offsets,
            occasions=np.concatenate([self.occasions, added.occasions])[rows],
            smoothed=np.concatenate([self.smoothed, added.smoothed])[rows],
            filtered=np.concatenate([self.filtered, added.filtered])[rows],
            transitions=transitions,
        )

    def has_sizes_of(self, groups: Indices) -> bool:
        """Whether each group that occurs does so once for each of its occasions."""
        sizes = np.diff(self.offsets)
        counts = np.bincount(groups, minlength=len(sizes))
        return bool(((counts == 0) | (counts == sizes)).all())

    def probabilities(
        self, groups: Indices, occasions: Indices, latent: LatentProcess, design: Floats | None
    ) -> Floats:
        """Of class and state, for known groups at any occasions: (rows, classes, states).

        ``design`` has any transition covariates at those occasions.
        """
        first_rows = self.offsets[groups]
        next_rows = self._next_rows(groups, occasions)
        last_rows = next_rows - 1
        has_last = next_rows > first_rows
        has_next = next_rows < self.offsets[groups + 1]

        last_occasions = np.where(has_last, self.occasions[last_rows], 0)
        last_states = self.filtered[last_rows]
        last_states[~has_last] = latent.initial
        steps = np.maximum(occasions - last_occasions, 0)
        forecasts = last_states @ _powers_by_row(latent.transitions(design), steps)  # (1)
        distinct_rows, positions = np.unique(first_rows, return_inverse=True)
        class_posterior = self.smoothed[distinct_rows].sum(axis=2, keepdims=True)  # once a group
        probabilities = class_posterior[positions] * forecasts  # (2)

        # An occasion that the group has a row at needs no forecast.
        is_observed = has_last & (last_occasions == occasions)
        probabilities[is_observed] = self.smoothed[last_rows[is_observed]]

        skipped = np.flatnonzero(has_next & ~is_observed)
        next_rows = next_rows[skipped]
        of_next = latent.transition if self.transitions is None else self.transitions[next_rows]
        to_occasion = _powers_by_row(of_next, steps[skipped])
        to_next = _powers_by_row(of_next, self.occasions[next_rows] - occasions[skipped])
        next_forecasts = last_states[skipped] @ to_occasion @ to_next  # fᵤ
        ratios = self.smoothed[next_rows] / np.maximum(next_forecasts, TINY)
        joint = forecasts[skipped] * (ratios @ to_next.swapaxes(1, 2))  # (3)
        probabilities[skipped] = joint / joint.sum(axis=(1, 2), keepdims=True)
        return np.asarray(probabilities)

    def _next_rows(self, groups: Indices, occasions: Indices) -> Indices:
        """Each group's first row after the occasion, or else the end of its rows."""
        earliest = min(self.occasions.min(), occasions.min(initial=0))
        latest = max(self.occasions.max(), occasions.max(initial=0))
        span = latest - earliest + 1

        def keys(codes: Indices, times: Indices) -> Indices:
            """They sort by group and then by occasion, and may pass 2³¹."""
            return np.asarray(codes.astype(np.int64, copy=False) * span + (times - earliest))

        known_keys = keys(Blocks(self.offsets).codes, self.occasions)
        return np.searchsorted(known_keys, keys(groups, occasions), side="right")


def _powers_by_row(transitions: Floats, steps: Indices) -> Floats:
    """One P, or one for each row, to each of these powers."""
    if transitions.ndim == 3:
        return matrix_powers(transitions, steps)
    distinct, positions = np.unique(steps, return_inverse=True)
    return np.asarray(matrix_powers(transitions, distinct)[positions])


def prior_probabilities(
    occasions: Indices,
    latent: LatentProcess,
    class_design: Floats | None,
    transition_design: Floats | None,
) -> Floats:
    """Of class and state, for a new group: π δ Pᵗ. The designs have a row for each occasion."""
    classes = np.exp(latent.log_class_prob(class_design))
    transitions = latent.transitions(transition_design)
    states = latent.initial @ _powers_by_row(transitions, np.maximum(occasions, 0))
    return np.asarray(classes[:, :, None] * states[:, None])


def forecast_probabilities(
    panel: Panel, posterior: LatentPosterior, latent: LatentProcess
) -> Floats:
    """Of class and state at each row, given only the rows before it in its group."""
    # Relative to the best class and bounded, so that the running sum stays small.
    evidence = posterior.evidence - posterior.evidence.max(axis=1, keepdims=True)
    evidence = np.maximum(evidence, _LEAST_EVIDENCE)

    # log Pr(g | earlier rows) is log π_g plus those rows' evidence, up to a constant. The running
    # sum passes through all groups, so each takes off what it had reached at its first row.
    running_sums = np.cumsum(evidence, axis=0) - evidence
    at_start = latent.log_class_prob(panel.class_design) - running_sums[panel.first_rows]
    classes = special.softmax(running_sums + at_start[panel.blocks.codes], axis=1)

    last_states = np.roll(posterior.filtered, 1, axis=0)
    last_states[panel.first_rows] = latent.initial
    transitions = latent.transitions(panel.transition_design)
    forecasts = last_states @ _powers_by_row(transitions, panel.steps())  # (1)
    return np.asarray(classes[:, :, None] * forecasts)
