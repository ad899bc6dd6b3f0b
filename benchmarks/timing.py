"""Time a call and measure its memory, each contender in a process of its own."""

import functools
import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

BUDGET = 1.0  # seconds after which a call is not repeated
MOST_REPEATS = 15


class Measured(NamedTuple):
    seconds: float  # the median
    megabytes: float  # the peak of resident memory over that before the call; Linux only
    result: Any


def _megabytes(field: str) -> float:
    """One of Linux's counts of this process's memory."""
    lines = Path("/proc/self/status").read_text().splitlines()
    _, kilobytes, _ = next(line.split() for line in lines if line.startswith(field))
    return int(kilobytes) / 1024


def _reset_peak_memory() -> float | None:
    """Lower the recorded peak to the memory now in use, and return that; None if it cannot be."""
    try:
        Path("/proc/self/clear_refs").write_text("5")  # see proc(5)
        return _megabytes("VmRSS")
    except OSError:
        return None


def peak_megabytes() -> float:
    """All that this process held at its peak since ``measure`` last began; Linux only."""
    try:
        return _megabytes("VmHWM")
    except OSError:
        return float("nan")


def measure(call: Callable[[], Any], budget: float = BUDGET) -> Measured:
    """The first call gives the memory, and counts for the time only if it is the only one."""
    memory_before = _reset_peak_memory()
    extra_memory = float("nan")
    times: list[float] = []
    while len(times) <= MOST_REPEATS and sum(times) < budget:
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
        if len(times) == 1 and memory_before is not None:
            extra_memory = _megabytes("VmHWM") - memory_before
    return Measured(statistics.median(times[1:] or times), extra_memory, result)


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call in a new process, so that no earlier threads or allocations bear on the result."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


@functools.cache
def worker(owner: str) -> ProcessPoolExecutor:
    """A process that one contender keeps. It saves the imports, but gives no true memory."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
