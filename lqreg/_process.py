"""The process-wide state that lqreg has to touch, made safe for threads and forks."""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
T = TypeVar("T")

_KEPT_BYTES = 32 << 20


class _BlasLimit(NamedTuple):
    """The number of threads of one BLAS library."""

    get: Callable[[], int]
    set: Callable[[int], object]
    per_thread: bool


@functools.cache
def _blas_limits() -> list[_BlasLimit]:
    limits = []
    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        per_thread = (
            library.internal_api == "mkl" or library.info().get("threading_layer") == "openmp"
        )
        # threadpoolctl 3.8 lets only the thread that lowered OpenBLAS's limit restore it. Here
        # that falls to the last thread out, so OpenBLAS's own function is called.
        names = [
            f"{a}openblas_set_num_threads{b}" for a in ("", "scipy_") for b in ("", "64_", "_64")
        ]
        own = [getattr(library.dynlib, name) for name in names if hasattr(library.dynlib, name)]
        setter = own[0] if own and not per_thread else library.set_num_threads
        limits.append(_BlasLimit(library.get_num_threads, setter, per_thread))
    return limits


def _lower(per_thread: bool) -> list[tuple[_BlasLimit, int]]:
    """Set the limits of this scope to 1, and return what they were."""
    before = [(limit, limit.get()) for limit in _blas_limits() if limit.per_thread == per_thread]
    # A limit of 1 may be another thread's passing one, so it is not ours to restore.
    before = [(limit, count) for limit, count in before if count not in (None, 1)]
    for limit, _ in before:
        limit.set(1)
    return before


def _restore(before: list[tuple[_BlasLimit, int]]) -> None:
    while before:
        limit, count = before.pop()
        limit.set(count)


class _SharedBlasLimit:
    """Where the limit is the process's, the first thread in lowers it and the last restores it."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.n_inside = 0
        self.before: list[tuple[_BlasLimit, int]] = []

    def __enter__(self) -> None:
        with self.lock:
            if not self.n_inside:
                self.before = _lower(per_thread=False)
            self.n_inside += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.n_inside = max(self.n_inside - 1, 0)
            if not self.n_inside:
                _restore(self.before)


_BLAS = _SharedBlasLimit()

# pandas swaps the process's warning filters in and out as it works. Two threads that do so at once
# can leave one's filters in place for good, or swallow the other's warning.
FILTERS_LOCK = threading.RLock()


@functools.cache
def _keep_freed_memory() -> None:
    """Spare small fits the page faults that would take up to a seventh of their time.

    glibc returns free memory to the system once it exceeds twice the largest array freed so far
    (see mallopt(3)), so each step would fault its temporary arrays in again. This array is never
    written to, and takes no memory.
    """
    np.empty(_KEPT_BYTES // 2, np.uint8)


@contextmanager
def numerics() -> Iterator[None]:
    """The setting in which solvers run.

    BLAS gets one thread: its idle threads spin on the cores that the kernels need, and its sums
    depend on their number. Searches may overflow at a trial point, and test for that themselves.
    """
    _keep_freed_memory()
    with _BLAS, np.errstate(all="ignore"):
        before = _lower(per_thread=True)
        try:
            yield
        finally:
            _restore(before)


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
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self.compute.__name__] = self.compute(instance)
        return value


def _before_fork() -> None:
    FILTERS_LOCK.acquire()
    _BLAS.lock.acquire()


def _after_fork() -> None:
    _BLAS.lock.release()
    FILTERS_LOCK.release()


def _after_fork_in_child() -> None:
    _BLAS.n_inside = 0  # the threads that were inside do not exist here
    _restore(_BLAS.before)
    _after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork_in_child
    )
