"""The variance that a survey's design gives to a total, and the replicates that imitate it.

A *unit* is a row of the fit, or a group if it has groups. A replicate multiplies each unit's weight
by a *factor*. An estimate's error is about the total of its units' influences.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from lqreg._typing import Floats, Indices
from lqreg.inference._sandwich import by_unit

# A jackknife's scale is (n - 1) / n or 1. That of any other scheme is a few over the replicates.
_LEAST_JACKKNIFE_SCALE = 0.5


@dataclass(frozen=True, kw_only=True)
class Sampling(ABC):
    """A design, matched with the units of one fit."""

    df: float
    description: str  # for the report
    cautions: list[str]

    @abstractmethod
    def root_of_total(self, influences: Floats) -> Floats:
        """A root of the covariance of the sum of these rows, of which each unit has one."""

    @abstractmethod
    def factors(self, number: int, rng: np.random.Generator) -> Floats:
        """Each unit's factor in one replicate."""


@dataclass(frozen=True, kw_only=True)
class ClusterSampling(Sampling):
    """In each stratum, n of its N clusters. Those that hold no unit of the fit count too."""

    cluster_of_unit: Indices
    stratum_of_cluster: Indices  # which never falls, so a stratum's clusters are neighbours
    sizes: Indices  # n, for each stratum
    unsampled_shares: Floats  # 1 - n / N, for each stratum

    def root_of_total(self, influences: Floats) -> Floats:
        """The covariance is Σ (1 - n / N) n / (n - 1) (z - z̄)(z - z̄)', over the clusters' totals z.

        z̄ is their mean in the stratum. For a lone cluster it is the grand mean, and n / (n - 1) is
        left out.
        """
        strata = self.stratum_of_cluster
        totals = by_unit(influences.T, self.cluster_of_unit, len(strata))
        centres = by_unit(totals.T, strata) / self.sizes[:, None]
        centres[self.sizes == 1] = totals.mean(axis=0)

        multipliers = self.unsampled_shares * self.sizes / np.maximum(self.sizes - 1, 1)
        return np.asarray((totals - centres[strata]) * np.sqrt(multipliers)[strata, None])

    def factors(self, number: int, rng: np.random.Generator) -> Floats:
        """Rao and Wu's bootstrap, which gives a total exactly the variance above.

        It draws n - 1 of a stratum's clusters with replacement. One that is drawn m times gets the
        factor 1 + √(1 - n / N) (m n / (n - 1) - 1).
        """
        strata = self.stratum_of_cluster
        n_draws = self.sizes - 1
        starts = np.cumsum(self.sizes) - self.sizes
        stratum_of_draw = np.repeat(np.arange(len(self.sizes)), n_draws)
        drawn = starts[stratum_of_draw] + rng.integers(self.sizes[stratum_of_draw])
        times_drawn = np.bincount(drawn.astype(np.intp), minlength=len(strata))
        rescaled = times_drawn * (self.sizes / np.maximum(n_draws, 1))[strata]

        # A lone cluster is dropped or doubled, so that its total varies by its own size.
        lone_clusters = starts[self.sizes == 1]
        rescaled[lone_clusters] = 2 * rng.integers(2, size=len(lone_clusters))

        of_clusters = 1 + np.sqrt(self.unsampled_shares)[strata] * (rescaled - 1)
        return np.asarray(of_clusters[self.cluster_of_unit])


@dataclass(frozen=True, kw_only=True)
class ReplicateSampling(Sampling):
    """Published replicates. A variance is ``scale`` times their sum of squares about their mean."""

    all_factors: Floats  # (replicates, units)
    scale: float

    @property
    def is_jackknife(self) -> bool:
        return self.scale >= _LEAST_JACKKNIFE_SCALE

    def root_of_total(self, influences: Floats) -> Floats:
        totals = self.all_factors @ influences
        return np.asarray(math.sqrt(self.scale) * (totals - totals.mean(axis=0)))

    def factors(self, number: int, rng: np.random.Generator) -> Floats:
        return np.asarray(self.all_factors[number])
