"""The bootstrap over rows or whole groups, as weights on the original data."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lqreg._model.adapter import InferenceAdapter, ResampleFailure, Resampler
from lqreg._parallel import parallel_map
from lqreg._typing import Floats

_N_SEEDS = 2**63  # all that a signed 64-bit integer holds


class Scheme(NamedTuple):
    """How the resamples are made."""

    # From a resample's number and random stream to each unit's count. It must be picklable.
    draw: Callable[[int, np.random.Generator], Floats]
    n_resamples: int
    inflation: float = 1.0  # takes the covariance of the resamples' estimates to that of the fit's
    noun: str = "bootstrap resamples"


def with_replacement(n_units: int, n_resamples: int) -> Scheme:
    """The ordinary bootstrap, of independent units."""
    return Scheme(partial(_draw_units, n_units), n_resamples)


def _draw_units(n_units: int, number: int, rng: np.random.Generator) -> Floats:
    drawn_units = rng.integers(n_units, size=n_units).astype(np.intp)
    return np.bincount(drawn_units, minlength=n_units).astype(float)


class Resamples(NamedTuple):
    numbers: list[int]  # of those that gave an estimate
    estimates: Floats  # NaN for a coefficient whose column the resample lost
    failures: dict[str, int]  # the others, counted by cause
    inflation: float  # that of their scheme


def bootstrap(
    adapter: InferenceAdapter, scheme: Scheme, seed: int, n_jobs: int | None, verbose: bool
) -> Resamples:
    """Refit the model to each resample. The result is the same on any number of workers."""
    replicate = partial(_replicate, adapter.resampler(), scheme, seed)
    progress_label = "Bootstrap" if verbose else None
    outcomes = parallel_map(replicate, range(scheme.n_resamples), n_jobs, progress_label)

    numbers = [k for k, outcome in enumerate(outcomes) if not isinstance(outcome, str)]
    estimates = np.array([outcomes[k] for k in numbers])
    failures = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    return Resamples(numbers, estimates, dict(failures), scheme.inflation)


def covariance_root(draws: Floats) -> Floats:
    """R for which R'R is the draws' covariance. Each column counts the draws that it has."""
    counts = np.count_nonzero(~np.isnan(draws), axis=0)
    means = np.nansum(draws, axis=0) / np.maximum(counts, 1)
    deviations = np.nan_to_num(draws - means)
    return np.asarray(deviations / np.sqrt(np.maximum(counts - 1, 1)))


def _replicate(resampler: Resampler, scheme: Scheme, seed: int, number: int) -> Floats | str:
    """The estimate from one resample, or else the reason that it has none."""
    # Each resample has its own stream, so it is the same on whichever worker it runs.
    rng = np.random.default_rng([seed, number])
    counts = scheme.draw(number, rng)
    if not counts.any():
        return "it had none of the fit's rows"
    try:
        estimate = resampler(counts, int(rng.integers(_N_SEEDS)))
    except ResampleFailure as failure:
        return str(failure)
    has_no_number = len(estimate) > 0 and np.isnan(estimate).all()
    if has_no_number or np.isinf(estimate).any():
        return "it had no finite estimate"
    return estimate
