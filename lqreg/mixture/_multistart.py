"""Look for the best of the likelihood's many maxima.

Many starts are thinned out by successive halving: short runs, of which the best go on. Then the
winner is restarted from perturbed copies, since the check loss leaves many maxima close together.
Large data are searched on a *pilot*, a subsample of their groups. A search's *effort* is the share
of the full budget that it may spend.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lqreg._loss import profile_likelihood
from lqreg._parallel import parallel_map
from lqreg._solvers import exact
from lqreg._solvers.result import Result
from lqreg.mixture._chain import LatentProcess
from lqreg.mixture._design import MixtureDesign, MixtureParameters
from lqreg.mixture._em import Run, run_em
from lqreg.mixture._starts import Starts, split

MOST_ITERATIONS = 5_000  # the default of max_iter
TOL = 1e-8  # the default, of log-likelihood a row


class _Heat(NamedTuple):
    """One round of successive halving."""

    n_iter: int  # in all, with those of earlier rounds
    thinning: int  # one run in so many goes on


# These were set so that 45 or more of 50 seeds reach the best known maxima of the labor pain data.
_BUDGET = 600_000  # starts times stacked rows
_MOST_STARTS = 100
_FEWEST_STARTS = 8
_HEATS = (_Heat(8, 4), _Heat(28, 3))
_FEWEST_SURVIVORS = 2  # of a heat
_FINALISTS = 4  # runs that go on to the end
_ROUGH_TOL = 1e-5  # of log-likelihood a row, in heats and on a pilot
_SAME_MAXIMUM = 2e-3  # of log-likelihood

# Starts from the models with one class or one state fewer
_LEAST_EFFORT = 0.2  # a search with no more tries no smaller model and no restart
_SMALLER_MODEL_THINNING = 3  # of the effort
_STARTS_A_SPLIT = 10  # random starts for each one that splits a smaller model
_FEWEST_SPLITS = 2
_SPLIT_PERTURBATIONS = (0.1, 0.2, 0.4)  # of the residuals' standard deviation

# Restarts near the best runs
_RESTART_ROUNDS = 3
_LEADERS = 2  # runs that are restarted
_STARTS_A_RESTART = 4  # random starts for each restart of a round
_FEWEST_RESTARTS = 4
_RESTART_PERTURBATIONS = (0.03, 0.1, 0.2, 0.4)
_LEAST_RESTART_GAIN = 1e-3  # of log-likelihood; a round that gains less is the last

# The pilot
_PILOT_ROWS = 2_500
_PILOT_GROUPS_A_PARAMETER = 10  # at least
_FIRST_EFFORT = 0.2  # of the search that decides whether large data need a longer one
_SECOND_EFFORT = 0.5  # of that longer one
_AGREEING_RUNS = 2  # so many of the best at one maximum show that it is plain
_SAME_PILOT_MAXIMUM = 0.5  # of its log-likelihood, which rough runs reach only roughly
_WITHIN_CHANCE = 15  # of its log-likelihood: a maximum so near the best may be the better one


@dataclass(frozen=True)
class EMSettings:
    max_iter: int
    tol: float
    seed: int
    n_jobs: int | None = None

    def run(self, design: MixtureDesign, start: MixtureParameters | Run) -> Run:
        """Run from a start, or carry a run on."""
        if isinstance(start, MixtureParameters):
            return run_em(design, start, self.max_iter, self.tol)
        iterations_left = max(self.max_iter - start.n_iter, 0)
        run = run_em(design, start.estimate, iterations_left, self.tol)
        return run._replace(n_iter=start.n_iter + run.n_iter)

    def run_all(
        self, design: MixtureDesign, starts: Sequence[MixtureParameters | Run]
    ) -> list[Run]:
        """The runs from all starts, the best first."""
        if self.n_jobs is not None:  # the workers have the cores
            design = design.single_threaded()
        return _best_first(parallel_map(partial(self.run, design), starts, self.n_jobs))

    def rough(self, max_iter: int) -> "EMSettings":
        return replace(self, max_iter=min(self.max_iter, max_iter), tol=max(self.tol, _ROUGH_TOL))


class _Explored(NamedTuple):
    """What a search from many starts found."""

    finalists: list[Run]  # the best first
    smaller: list[Run]  # the pooled fit, and the best of the smaller models that gave starts

    @property
    def best(self) -> Run:
        return self.finalists[0]


def pooled_fit(design: MixtureDesign) -> Run:
    """The model with one class and one state, which one M-step solves."""
    design = design.resized(1, 1)
    regression = exact.solve(replace(design.problem, weights=design.blocks.row_weights))
    point = regression.estimate
    scale, value = profile_likelihood(point.loss, design.blocks.total_weight, design.panel.tau)
    latent = LatentProcess(np.ones(1), np.ones(1), np.ones((1, 1)))
    parameters = MixtureParameters(design.layout.cells(point.theta), latent, scale)
    return Result(parameters, value, regression.n_iter, regression.status)


def from_starts(
    design: MixtureDesign, settings: EMSettings, count: int, given: MixtureParameters | None = None
) -> Run:
    """Run ``given``, or the deterministic start, and ``count - 1`` random ones to the end."""
    pooled = pooled_fit(design)
    starts = Starts(design, pooled.estimate)
    first = starts.deterministic() if given is None else given
    if count == 1:
        best = settings.run(design, first)
    else:
        rng = np.random.default_rng(settings.seed)
        random_starts = [starts.random(rng) for _ in range(count - 1)]
        best = settings.run_all(design, [first, *random_starts])[0]
    if given is not None:
        return best
    return _at_least(design, settings, best, [pooled])


def automatic(design: MixtureDesign, settings: EMSettings) -> Run:
    """The search of ``n_init="auto"``. A pilot pays only if it has at most half of the groups."""
    least_groups = _PILOT_GROUPS_A_PARAMETER * design.layout.n_parameters
    n_pilot_groups = max(design.blocks.groups_for(_PILOT_ROWS), least_groups)
    if 2 * n_pilot_groups <= design.blocks.n_groups:
        return _by_pilot(design, design.thinned(n_pilot_groups), settings)
    explored = _explore(design, settings, pooled_fit(design), effort=1.0, best_by_size={})
    return _at_least(design, settings, explored.best, explored.smaller)


def _by_pilot(design: MixtureDesign, pilot: MixtureDesign, settings: EMSettings) -> Run:
    """The best run on all groups, from the deterministic start and any that the pilot suggests."""
    rough = settings.rough(settings.max_iter)
    pooled = pooled_fit(pilot)
    deterministic = rough.run(pilot, Starts(pilot, pooled.estimate).deterministic())

    # If random starts end where the deterministic one does, and none higher, the maximum is plain.
    explored = _explore(pilot, rough, pooled, _FIRST_EFFORT, best_by_size={})
    gaps = [abs(run.value - deterministic.value) for run in explored.finalists[:_AGREEING_RUNS]]
    if sum(gap < _SAME_PILOT_MAXIMUM for gap in gaps) == _AGREEING_RUNS:
        return from_starts(design, settings, 1)

    # On a subsample, a rival within chance of the winner may be the better on all groups.
    explored = _explore(pilot, rough, pooled, _SECOND_EFFORT, best_by_size={})
    starts = [explored.best.estimate]
    for rival in explored.finalists[1:]:
        if _SAME_PILOT_MAXIMUM < explored.best.value - rival.value < _WITHIN_CHANCE:
            starts.append(rival.estimate)
            break
    runs = [*settings.run_all(design, starts), from_starts(design, settings, 1)]
    return max(runs, key=lambda run: run.value)


def _at_least(design: MixtureDesign, settings: EMSettings, best: Run, smaller: list[Run]) -> Run:
    """A model holds the smaller ones, so it never ends below them."""
    layout = design.layout
    for run in smaller:
        if run.value > best.value:
            best = settings.run(design, split(run.estimate, layout.G, layout.m, repeated=0))
    return best


def _explore(
    design: MixtureDesign,
    settings: EMSettings,
    pooled: Run,
    effort: float,
    best_by_size: dict[tuple[int, int], Run],
) -> _Explored:
    """Search from many starts. ``best_by_size`` gathers the smaller models' runs, by (G, m)."""
    G = design.layout.G
    m = design.layout.m
    rng = np.random.default_rng([settings.seed, G, m])
    starts = Starts(design, pooled.estimate)
    affordable = effort * _BUDGET / design.problem.size
    count = int(np.clip(affordable, _FEWEST_STARTS, effort * _MOST_STARTS))
    candidates = [starts.random(rng) for _ in range(count)]
    if effort <= _LEAST_EFFORT:
        finalists = _successive_halving(design, settings, candidates, starts.deterministic())
        return _Explored(finalists, [pooled])

    # A smaller model's maximum, with one class or state split in two, is often near this one's.
    smaller = _smaller_models(design, settings, pooled, effort, best_by_size)
    for run in smaller:
        for k in range(max(_FEWEST_SPLITS, count // _STARTS_A_SPLIT)):
            enlarged = split(run.estimate, G, m, repeated=k)
            candidates.append(starts.perturbed(enlarged, rng, rng.choice(_SPLIT_PERTURBATIONS)))

    finalists = _successive_halving(design, settings, candidates, starts.deterministic())
    n_restarts = max(_FEWEST_RESTARTS, count // _STARTS_A_RESTART)
    finalists = _with_restarts(starts, settings, finalists, n_restarts, rng)
    return _Explored(finalists, [pooled, *smaller])


def _smaller_models(
    design: MixtureDesign,
    settings: EMSettings,
    pooled: Run,
    effort: float,
    best_by_size: dict[tuple[int, int], Run],
) -> list[Run]:
    """The best runs with one class fewer and with one state fewer, but for the pooled fit."""
    layout = design.layout
    runs = []
    for G, m in [(layout.G - 1, layout.m), (layout.G, layout.m - 1)]:
        if G * m <= 1:
            continue
        if (G, m) not in best_by_size:
            lesser_effort = effort / _SMALLER_MODEL_THINNING
            explored = _explore(design.resized(G, m), settings, pooled, lesser_effort, best_by_size)
            best_by_size[G, m] = explored.best
        runs.append(best_by_size[G, m])
    return runs


def _with_restarts(
    starts: Starts,
    settings: EMSettings,
    finalists: list[Run],
    n_restarts: int,
    rng: np.random.Generator,
) -> list[Run]:
    """The finalists, and those of perturbed copies of the leaders, for as long as that gains."""
    for _ in range(_RESTART_ROUNDS):
        leaders = _distinct(finalists)[:_LEADERS]
        restarts = []
        for k in range(n_restarts):
            # Each size of perturbation in turn, on each of the leaders.
            leader = leaders[k % len(leaders)]
            size = _RESTART_PERTURBATIONS[k // _LEADERS % len(_RESTART_PERTURBATIONS)]
            restarts.append(starts.perturbed(leader.estimate, rng, size))

        best_value = finalists[0].value
        finalists = _best_first(finalists + _successive_halving(starts.design, settings, restarts))
        if finalists[0].value < best_value + _LEAST_RESTART_GAIN:
            break
    return finalists


def _successive_halving(
    design: MixtureDesign,
    settings: EMSettings,
    starts: Sequence[MixtureParameters | Run],
    *exempt: MixtureParameters,
) -> list[Run]:
    """Thin the starts out, and run those that are left, and the ``exempt`` ones, to the end."""
    for heat in _HEATS:
        runs = _distinct(settings.rough(heat.n_iter).run_all(design, starts))
        n_survivors = max(_FEWEST_SURVIVORS, len(starts) // heat.thinning)
        starts = runs[:n_survivors]
    return settings.run_all(design, [*starts[:_FINALISTS], *exempt])


def _best_first(runs: Iterable[Run]) -> list[Run]:
    return sorted(runs, key=lambda run: -run.value)


def _distinct(runs: list[Run]) -> list[Run]:
    """Sorted runs without those that have joined the one before them."""
    later = [run for better, run in pairwise(runs) if better.value - run.value > _SAME_MAXIMUM]
    return runs[:1] + later
