"""The process-wide state that lqreg has to touch, made safe for threads and forks."""

import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
T = TypeVar("T")

# Builds of OpenBLAS mark their symbols with these, so that several can share a process.
_OPENBLAS_PREFIXES = ("", "scipy_")
_OPENBLAS_SUFFIXES = ("", "64_", "_64")


class _BlasLimit(NamedTuple):
    """The number of threads of one BLAS library."""

    get: Callable[[], int]
    set: Callable[[int], object]
    per_thread: bool  # whether each calling thread has a limit of its own, or the process has one


class _LoweredLimit(NamedTuple):
    limit: _BlasLimit
    former_count: int


@functools.cache
def _blas_limits() -> list[_BlasLimit]:
    """One for each BLAS library that is loaded."""
    limits = []
    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        uses_openmp = library.info().get("threading_layer") == "openmp"
        per_thread = library.internal_api == "mkl" or uses_openmp
        setter = library.set_num_threads if per_thread else _process_wide_setter(library)
        limits.append(_BlasLimit(library.get_num_threads, setter, per_thread))
    return limits


def _process_wide_setter(library: Any) -> Any:
    """The function with which any thread can set the limit of one of threadpoolctl's libraries.

    threadpoolctl 3.8 lets only the thread that lowered OpenBLAS's limit restore it. Here that falls
    to the last thread out, so OpenBLAS's own function is called.
    """
    for prefix, suffix in itertools.product(_OPENBLAS_PREFIXES, _OPENBLAS_SUFFIXES):
        name = f"{prefix}openblas_set_num_threads{suffix}"
        if hasattr(library.dynlib, name):
            return getattr(library.dynlib, name)
    return library.set_num_threads


def _lower(*, per_thread: bool) -> list[_LoweredLimit]:
    """Set the limits of this scope to 1, and return what they were."""
    lowered = []
    for limit in _blas_limits():
        if limit.per_thread != per_thread:
            continue
        count = limit.get()
        # A limit of 1 may be another thread's passing one, so it is not ours to restore.
        if count not in (None, 1):
            lowered.append(_LoweredLimit(limit, count))
    # All are read before any is set, since two libraries may share one OpenMP runtime's limit.
    for limit, _ in lowered:
        limit.set(1)
    return lowered


def _restore(lowered: list[_LoweredLimit]) -> None:
    """Undo ``_lower``. The list is emptied, so that a second call does nothing."""
    while lowered:
        limit, former_count = lowered.pop()
        limit.set(former_count)


class _SharedBlasLimit:
    """Where the limit is the process's, the first thread in lowers it and the last restores it."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.n_inside = 0
        self.lowered: list[_LoweredLimit] = []

    def __enter__(self) -> None:
        with self.lock:
            if not self.n_inside:
                self.lowered = _lower(per_thread=False)
            self.n_inside += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            # A fork from inside has set the child's count to 0 already.
            self.n_inside = max(self.n_inside - 1, 0)
            if not self.n_inside:
                _restore(self.lowered)


_BLAS = _SharedBlasLimit()

# pandas swaps the process's warning filters in and out as it works. Two threads that do so at once
# can leave one's filters in place for good, or swallow the other's warning.
FILTERS_LOCK = threading.RLock()


@contextmanager
def numerics() -> Iterator[None]:
    """The setting in which solvers run.

    BLAS gets one thread: its idle threads spin on the cores that the kernels need, and its sums
    depend on their number. Searches may overflow at a trial point, and test for that themselves.
    """
    with _BLAS, np.errstate(all="ignore"):
        lowered = _lower(per_thread=True)
        try:
            yield
        finally:
            _restore(lowered)


def uses_pandas(function: Callable[P, T]) -> Callable[P, T]:
    """Let one thread at a time into a function that may swap the warning filters."""

    @functools.wraps(function)
    def locked(*args: P.args, **kwargs: P.kwargs) -> T:
        with FILTERS_LOCK:
            return function(*args, **kwargs)

    return locked


class cached_property(Generic[T]):
    """As in functools, but without Python 3.11's lock, which a fork can leave held."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = self.compute(instance)
        # The instance's entry hides this descriptor from now on, even in a frozen dataclass.
        vars(instance)[self.compute.__name__] = value
        return value


def _before_fork() -> None:
    """Wait for the locks, so that no thread which the child lacks holds one."""
    FILTERS_LOCK.acquire()
    _BLAS.lock.acquire()


def _after_fork() -> None:
    _BLAS.lock.release()
    FILTERS_LOCK.release()


def _after_fork_in_child() -> None:
    _BLAS.n_inside = 0  # the threads that were inside do not exist here
    _restore(_BLAS.lowered)
    _after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork_in_child
    )
