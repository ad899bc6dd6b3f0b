"""The data and the parameters of a mixture, as EM sees them.

A *cell* is a pair of a class and a state. A *term* is the intercept, numbered 0, or a column,
numbered from 1.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lqreg._design.blocks import Blocks
from lqreg._process import cached_property
from lqreg._solvers.problem import Problem
from lqreg._storage import stored
from lqreg._typing import Floats, Indices, Mask
from lqreg.mixture._chain import LatentProcess, Panel

INTERCEPT_TERM = 0


class MixtureParameters(NamedTuple):
    cells: Floats  # (classes, states, terms): an intercept and slopes for each cell
    latent: LatentProcess
    scale: float


@stored("layout")
@dataclass(frozen=True)
class Layout:
    """Which of the terms differ by class and by state."""

    G: int  # classes
    m: int  # states
    present: tuple[bool, ...]  # for each term; one that is absent or aliased is 0
    constant: tuple[int, ...]  # the terms that the user named for the classes
    varying: tuple[int, ...]  # and for the states
    n_class_slopes: int = 0  # the columns of the class covariates that are not aliased
    n_transition_slopes: int = 0  # and of the transition covariates

    @property
    def by_class(self) -> list[int]:
        """The terms that do differ between classes."""
        return [term for term in self.constant if self.G > 1 and self.present[term]]

    @property
    def by_state(self) -> list[int]:
        """The terms that do differ between states."""
        return [term for term in self.varying if self.m > 1 and self.present[term]]

    @property
    def has_intercept(self) -> bool:
        return self.present[INTERCEPT_TERM]

    @property
    def reported_terms(self) -> slice:
        """Those in a summary's table: all but the intercept of a model that has none."""
        return slice(0 if self.has_intercept else 1, None)

    @cached_property
    def maps(self) -> Floats:
        """From the free coefficients to each cell's: (classes * states, terms, coefficients)."""
        free = [
            (term, cells)
            for term in np.flatnonzero(self.present).tolist()
            for cells in self._sharing_cells(term)
        ]
        maps = np.zeros((self.G * self.m, len(self.present), len(free)))
        for k, (term, cells) in enumerate(free):
            maps[cells, term, k] = 1
        return maps

    def _sharing_cells(self, term: int) -> list[Mask]:
        """For each of a term's free coefficients, the cells that have it."""
        n_cells = self.G * self.m
        classes, states = np.divmod(np.arange(n_cells), self.m)
        of_states = [states == h for h in range(self.m)]
        of_classes = [classes == g for g in range(self.G)]
        if term in self.by_state and term in self.by_class:
            return of_states + of_classes[1:]  # the first class is the reference
        if term in self.by_state:
            return of_states
        if term in self.by_class:
            return of_classes
        return [np.ones(n_cells, dtype=bool)]

    @cached_property
    def _left_inverse(self) -> Floats:
        """(M'M)⁻¹ M', for the cells' maps M, stacked."""
        stacked = self.maps.reshape(self.G * self.m * len(self.present), -1)
        return np.asarray(np.linalg.solve(stacked.T @ stacked, stacked.T))

    @property
    def n_coefficients(self) -> int:
        """The free ones."""
        return int(self.maps.shape[2])

    @property
    def n_parameters(self) -> int:
        """The free coefficients and probabilities, and the scale."""
        of_classes = (self.G - 1) * (1 + self.n_class_slopes)
        of_initial = self.m - 1
        of_transitions = self.m * (self.m - 1) * (1 + self.n_transition_slopes)
        return self.n_coefficients + of_classes + of_initial + of_transitions + 1

    def coefficients(self, cells: Floats) -> Floats:
        """The free coefficients that come nearest to these cells."""
        return self._left_inverse @ cells.ravel()

    def cells(self, coefficients: Floats) -> Floats:
        return (self.maps @ coefficients).reshape(self.G, self.m, -1)


@dataclass(frozen=True)
class MixtureDesign:
    """Standardised rows, sorted by group and occasion. X is transposed, without the intercept."""

    X: Floats
    y: Floats
    panel: Panel
    layout: Layout

    @cached_property
    def problem(self) -> Problem:
        """The M-step's regression, but for its weights. It has a copy of the rows for each cell."""
        return Problem(
            X=self.X.T,
            center=np.zeros(len(self.X)),
            y=self.y,
            y_center=0.0,
            y_scale=1.0,
            maps=self.layout.maps,
            weights=None,
            tau=self.panel.tau,
            n_threads=self.panel.n_threads,
        )

    @property
    def blocks(self) -> Blocks:
        return self.panel.blocks

    def residuals(self, cells: Floats) -> Floats:
        """Flat, as (classes, states, rows)."""
        return self.problem.evaluate(self.layout.coefficients(cells)).residuals

    def terms(self, terms: list[int]) -> Floats:
        """The values of some terms: (terms, rows)."""
        values = np.ones((len(terms), len(self.y)))
        for k, term in enumerate(terms):
            if term != INTERCEPT_TERM:
                values[k] = self.X[term - 1]
        return values

    def resized(self, G: int, m: int) -> "MixtureDesign":
        return replace(self, layout=replace(self.layout, G=G, m=m))

    def restrict(self, blocks: Blocks, rows: Indices) -> "MixtureDesign":
        """The design on some of the groups, which have these blocks and rows."""
        panel = self.panel.restrict(blocks, rows)
        return MixtureDesign(self.X.take(rows, axis=1), self.y[rows], panel, self.layout)

    def thinned(self, n_groups: int) -> "MixtureDesign":
        """The design on about this many groups."""
        if n_groups >= self.blocks.n_groups:
            return self
        return self.restrict(*self.blocks.thinned(n_groups))

    def without_class_covariates(self) -> "MixtureDesign":
        panel = replace(self.panel, class_design=None)
        layout = replace(self.layout, n_class_slopes=0)
        return replace(self, panel=panel, layout=layout)

    def without_transition_covariates(self) -> "MixtureDesign":
        panel = replace(self.panel, transition_design=None)
        layout = replace(self.layout, n_transition_slopes=0)
        return replace(self, panel=panel, layout=layout)

    def single_threaded(self) -> "MixtureDesign":
        return replace(self, panel=replace(self.panel, n_threads=1))
