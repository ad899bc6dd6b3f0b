"""What a fitted model keeps of one grouping factor."""

from dataclasses import dataclass, replace

import numpy as np

from lqreg._effects.terms import Term
from lqreg._input.labels import merge_labels
from lqreg._storage import stored
from lqreg._typing import Floats, Labels


@stored("fitted term")
@dataclass(frozen=True, kw_only=True)
class FittedTerm:
    """A level's effects are u = L v. The factor L is kept, since L L' would lose precision."""

    term: Term
    groups: Labels
    effects: Floats  # each level's predicted u
    cov_factor: Floats  # L
    # Of each level's v under the best linear predictor, given the levels around it:
    posterior_covs: Floats
    inside: list[int]  # the terms whose levels contain its own
    share: float  # of a row's variance

    @property
    def cov(self) -> Floats:
        """Ψ, the covariance of a level's effects."""
        return self.cov_factor @ self.cov_factor.T

    def is_innermost(self, n_terms: int) -> bool:
        """Whether its levels lie within those of all the other terms. A lone term's do."""
        return len(self.inside) == n_terms - 1

    def with_groups(self, labels: Labels, effects: Floats, covs: Floats) -> "FittedTerm":
        """The term with these groups too. They replace any that it has of the same label."""
        groups, source = merge_labels(self.groups, labels)
        all_effects = np.concatenate([self.effects, effects])
        all_covs = np.concatenate([self.posterior_covs, covs])
        return replace(
            self, groups=groups, effects=all_effects[source], posterior_covs=all_covs[source]
        )
