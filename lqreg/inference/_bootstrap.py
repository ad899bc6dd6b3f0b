"""The bootstrap over rows or whole groups, as weights on the original data."""

from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np

from lqreg._model.adapter import InferenceAdapter, ResampleFailure, Resampler
from lqreg._parallel import parallel_map
from lqreg._typing import Floats

_N_SEEDS = 2**63  # all that a signed 64-bit integer holds


class Resamples(NamedTuple):
    numbers: list[int]  # of those that gave an estimate
    estimates: Floats  # NaN for a coefficient whose column the resample lost
    failures: dict[str, int]  # the others, counted by cause


def bootstrap(
    adapter: InferenceAdapter, n_resamples: int, seed: int, n_jobs: int | None, verbose: bool
) -> Resamples:
    """Refit the model to each resample. The result is the same on any number of workers."""
    replicate = partial(_replicate, adapter.resampler(), adapter.n_units, seed)
    progress_label = "Bootstrap" if verbose else None
    outcomes = parallel_map(replicate, range(n_resamples), n_jobs, progress_label)

    numbers = [k for k, outcome in enumerate(outcomes) if not isinstance(outcome, str)]
    estimates = np.array([outcomes[k] for k in numbers])
    failures = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    return Resamples(numbers, estimates, dict(failures))


def covariance_root(draws: Floats) -> Floats:
    """R for which R'R is the draws' covariance. Each column counts the draws that it has."""
    counts = np.count_nonzero(~np.isnan(draws), axis=0)
    means = np.nansum(draws, axis=0) / np.maximum(counts, 1)
    deviations = np.nan_to_num(draws - means)
    return np.asarray(deviations / np.sqrt(np.maximum(counts - 1, 1)))


def _replicate(resampler: Resampler, n_units: int, seed: int, number: int) -> Floats | str:
    """The estimate from one resample, or else the reason that it has none."""
    # Each resample has its own stream, so it is the same on whichever worker it runs.
    rng = np.random.default_rng([seed, number])
    drawn_units = rng.integers(n_units, size=n_units).astype(np.intp)
    counts = np.bincount(drawn_units, minlength=n_units).astype(float)
    try:
        estimate = resampler(counts, int(rng.integers(_N_SEEDS)))
    except ResampleFailure as failure:
        return str(failure)
    has_no_number = len(estimate) > 0 and np.isnan(estimate).all()
    if has_no_number or np.isinf(estimate).any():
        return "it had no finite estimate"
    return estimate
