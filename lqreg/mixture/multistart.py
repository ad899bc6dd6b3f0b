"""Look for the best of the likelihood's many maxima.

Many short runs compete, and the best go on. Then the winner is shaken, since the check loss
leaves many maxima close together. Large data are searched on a subsample of their groups.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lqreg._loss import LEAST_SCALE, laplace_log_likelihood
from lqreg._parallel import parallel_map
from lqreg.linear import exact
from lqreg.mixture.chain import Latent
from lqreg.mixture.design import Design, Parameters
from lqreg.mixture.em import Run, run_em
from lqreg.mixture.starts import Starts, split

_PILOT_ROWS = 2_500
_BUDGET = 600_000  # starts times stacked rows
_MOST_STARTS, _FEWEST_STARTS = 100, 8
_HEATS = ((8, 4), (28, 3))  # iterations in all, after which one run in so many goes on
_ROUGH_TOL = 1e-5
_SHAKES = (0.03, 0.1, 0.2, 0.4)


@dataclass(frozen=True)
class Search:
    max_iter: int
    tol: float
    seed: int
    n_jobs: int | None = None

    def run(self, design: Design, start: Parameters | Run) -> Run:
        """Run from a start, or carry a run on."""
        if isinstance(start, Parameters):
            return run_em(design, start, self.max_iter, self.tol)
        run = run_em(design, start.parameters, max(self.max_iter - start.n_iter, 0), self.tol)
        return run._replace(n_iter=start.n_iter + run.n_iter)

    def run_all(self, design: Design, starts: Sequence[Parameters | Run]) -> list[Run]:
        """The runs from all starts, the best first."""
        design = design if self.n_jobs is None else design.single_threaded()
        runs = parallel_map(partial(self.run, design), starts, self.n_jobs)
        return sorted(runs, key=lambda run: -run.value)

    def rough(self, max_iter: int) -> "Search":
        return replace(self, max_iter=min(self.max_iter, max_iter), tol=max(self.tol, _ROUGH_TOL))


def pooled_fit(design: Design) -> Run:
    """The model with one class and one state, which one M-step solves."""
    design = design.resized(1, 1)
    grouping, problem = design.grouping, design.problem
    point, n_iter, converged = exact.solve(replace(problem, weights=grouping.row_weights))
    scale = max(point.loss / grouping.total_weight, LEAST_SCALE)
    value = laplace_log_likelihood(point.loss, grouping.total_weight, scale, problem.tau)
    latent = Latent(np.ones(1), np.ones(1), np.ones((1, 1)))
    parameters = Parameters(design.layout.cells(point.theta), latent, scale)
    return Run(parameters, value, np.ones((1, 1)), n_iter, converged)


def from_starts(design: Design, search: Search, count: int, first: Parameters | None = None) -> Run:
    """Run ``first``, or the deterministic start, and ``count - 1`` random ones to the end."""
    pooled = pooled_fit(design)
    starts, rng = Starts(design, pooled.parameters), np.random.default_rng(search.seed)
    candidates = [first or starts.deterministic(), *(starts.random(rng) for _ in range(count - 1))]
    best = search.run_all(design, candidates)[0] if count > 1 else search.run(design, candidates[0])
    return best if first else _at_least(design, search, best, [pooled])


def automatic(design: Design, search: Search) -> Run:
    grouping, layout = design.grouping, design.layout
    n_pilot_groups = max(
        grouping.n_groups * _PILOT_ROWS // grouping.n_rows, 10 * layout.n_parameters
    )
    if 2 * n_pilot_groups > grouping.n_groups:
        finalists, smaller = _explore(design, search, pooled_fit(design), 1.0, {})
        return _at_least(design, search, finalists[0], smaller)
    pilot = design.thinned(n_pilot_groups)
    finalists, _ = _explore(pilot, search.rough(search.max_iter), pooled_fit(pilot), 0.5, {})
    # On a subsample, a rival within chance of the winner may be the better on all groups.
    rivals = [run for run in finalists[1:] if 0.5 < finalists[0].value - run.value < 15]
    runs = search.run_all(design, [run.parameters for run in [finalists[0], *rivals[:1]]])
    return max(runs[0], from_starts(design, search, 1), key=lambda run: run.value)


def _at_least(design: Design, search: Search, best: Run, smaller: list[Run]) -> Run:
    """A model holds the smaller ones, so it never ends below them."""
    for run in smaller:
        if run.value > best.value:
            best = search.run(design, split(run.parameters, design.layout.G, design.layout.m, 0))
    return best


def _explore(
    design: Design, search: Search, pooled: Run, effort: float, done: dict[tuple[int, int], Run]
) -> tuple[list[Run], list[Run]]:
    """The best few runs, and the best of the smaller models that seeded some of them."""
    G, m = design.layout.G, design.layout.m
    rng = np.random.default_rng([search.seed, G, m])
    starts = Starts(design, pooled.parameters)
    count = int(
        np.clip(effort * _BUDGET / design.problem.size, _FEWEST_STARTS, effort * _MOST_STARTS)
    )

    smaller = [pooled]
    for size in [(G - 1, m), (G, m - 1)] if effort > 0.2 else []:
        if min(size) >= 1 and size != (1, 1):
            if size not in done:
                done[size] = _explore(design.resized(*size), search, pooled, effort / 3, done)[0][0]
            smaller.append(done[size])
    candidates = [starts.random(rng) for _ in range(count)]
    for run in smaller[1:]:
        copies = (split(run.parameters, G, m, k) for k in range(max(2, count // 10)))
        candidates += [starts.jiggled(copy, rng, rng.choice(_SHAKES[1:])) for copy in copies]

    finalists = _race(design, search, candidates, starts.deterministic())
    for _ in range(3 if effort > 0.2 else 0):
        leaders = _distinct(finalists)[:2]
        shaken = [
            starts.jiggled(
                leaders[k % len(leaders)].parameters, rng, _SHAKES[k // 2 % len(_SHAKES)]
            )
            for k in range(max(4, count // 4))
        ]
        before = finalists[0].value
        finalists = sorted(finalists + _race(design, search, shaken), key=lambda run: -run.value)
        if finalists[0].value < before + 1e-3:
            break
    return finalists, smaller


def _race(
    design: Design, search: Search, starts: Sequence[Parameters | Run], *seeded: Parameters
) -> list[Run]:
    """Thin the starts out in heats, and run those that are left, and ``seeded``, to the end."""
    for n_iter, share in _HEATS:
        runs = _distinct(search.rough(n_iter).run_all(design, starts))
        starts = runs[: max(2, len(starts) // share)]
    return search.run_all(design, [*starts[:4], *seeded])


def _distinct(runs: list[Run]) -> list[Run]:
    """Sorted runs without those that have joined the one before them."""
    return [run for k, run in enumerate(runs) if k == 0 or runs[k - 1].value - run.value > 2e-3]
