"""Threads for the kernels, and joblib workers for independent fits."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

import joblib
import sklearn
from joblib.parallel import get_active_backend
from tqdm import tqdm

from lqreg._core.arrays import has_openmp, openmp_thread_limit
from lqreg._process import FILTERS_LOCK, numerics

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_BATCHES_A_WORKER = 8  # enough to even out the workers' loads
_BATCHES_WITH_PROGRESS = 20  # for each worker, so that the bar moves in small steps


@cache
def _n_cores() -> int:
    with FILTERS_LOCK:  # joblib swaps the warning filters as it asks the system
        return int(joblib.cpu_count(only_physical_cores=True))


def check_n_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or a non-zero integer; got {n_jobs!r}.")


def kernel_threads(n_jobs: int | None) -> int:
    """Threads for a kernel. None takes what OpenMP allows, which joblib lowers in its workers."""
    if not has_openmp():
        return 1
    if n_jobs is None:
        return min(openmp_thread_limit(), _n_cores())
    if n_jobs > 0:
        return min(int(n_jobs), _n_cores())
    # As in joblib, -1 is all cores, -2 is all but one, and so on.
    return max(1, _n_cores() + 1 + int(n_jobs))


def _run_batch(
    function: Callable[[Task], Outcome], batch: Sequence[Task], config: dict[str, Any]
) -> list[Outcome]:
    """A worker has neither the caller's scikit-learn settings nor its limit on BLAS."""
    with sklearn.config_context(**config), numerics():
        return [function(task) for task in batch]


def parallel_map(
    function: Callable[[Task], Outcome],
    tasks: Sequence[Task],
    n_jobs: int | None,
    progress: str | None = None,
) -> list[Outcome]:
    """Apply ``function`` on the active joblib back end; ``progress`` labels a progress bar.

    Tasks go in batches, so that the data inside ``function`` travel a few times only.
    """
    n_workers = joblib.effective_n_jobs(n_jobs)
    batches_a_worker = _BATCHES_WITH_PROGRESS if progress else _BATCHES_A_WORKER
    size = max(1, len(tasks) // (batches_a_worker * n_workers))
    batches = [tasks[start : start + size] for start in range(0, len(tasks), size)]
    config = sklearn.get_config()

    finished: Iterable[list[Outcome]]
    if n_workers == 1:
        finished = (_run_batch(function, batch, config) for batch in batches)
    else:
        backend, _ = get_active_backend()
        streams = progress is not None and backend.supports_return_generator
        # Not scikit-learn's Parallel, whose threads swap the process's warning filters.
        parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")
        run_batch = joblib.delayed(_run_batch)
        finished = parallel(run_batch(function, batch, config) for batch in batches)

    if progress is None:
        return [outcome for batch in finished for outcome in batch]
    outcomes: list[Outcome] = []
    with tqdm(total=len(tasks), desc=progress) as bar:
        for batch in finished:
            outcomes += batch
            bar.update(len(batch))
    return outcomes


def thread_map(
    function: Callable[[Task], Outcome], items: Sequence[Task], n_threads: int
) -> Iterator[Outcome]:
    """For calls that release the GIL. The results come in order, and few are held at once."""
    if min(n_threads, len(items)) <= 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(n_threads) as pool:
        for start in range(0, len(items), n_threads):
            yield from pool.map(function, items[start : start + n_threads])
