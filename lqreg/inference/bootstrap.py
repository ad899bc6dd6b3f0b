"""The bootstrap over rows or whole groups, as weights on the original data."""

from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np

from lqreg._parallel import parallel_map
from lqreg._typing import Floats
from lqreg.inference.study import ResampleFailure, Study


def bootstrap(
    study: Study, n_resamples: int, seed: int, n_jobs: int | None, verbose: bool
) -> tuple[dict[int, Floats], dict[str, int]]:
    """The estimate of each resample that gave one, and the number of failures by cause."""
    replicate = partial(_replicate, study.resampler(), study.n_units, seed)
    outcomes = parallel_map(replicate, range(n_resamples), n_jobs, "Bootstrap" if verbose else None)
    estimates = {k: outcome for k, outcome in enumerate(outcomes) if not isinstance(outcome, str)}
    return estimates, dict(Counter(outcome for outcome in outcomes if isinstance(outcome, str)))


def _replicate(
    resampler: Callable[[Floats, int], Floats], n_units: int, seed: int, number: int
) -> Floats | str:
    # Each resample has its own stream, so it is the same on whichever worker it runs.
    rng = np.random.default_rng([seed, number])
    counts = np.bincount(rng.integers(n_units, size=n_units), minlength=n_units).astype(float)
    try:
        estimate = resampler(counts, int(rng.integers(2**63)))
    except ResampleFailure as failure:
        return str(failure)
    return estimate if np.isfinite(estimate).all() else "the estimate was not finite"
