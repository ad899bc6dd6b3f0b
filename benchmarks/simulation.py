"""Repeat a case over data sets, on all cores."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

from joblib import Parallel, delayed

ERROR_NAMES = {"normal": "normal", "t3": "t(3)", "chi2": "χ²", "upper_tail": "upper tail"}


def over_seeds(function: Callable[..., Any], n_sets: int, *arguments: Any) -> list[Any]:
    """``function(*arguments, seed)`` for each seed below ``n_sets``."""
    return over_cases(function, range(n_sets), *arguments)


def over_cases(function: Callable[..., Any], cases: Iterable[Any], *arguments: Any) -> list[Any]:
    """``function(*arguments, case)`` for each case."""
    calls = (delayed(_quietly)(function, *arguments, case) for case in cases)
    return Parallel(n_jobs=-1)(calls)


def _quietly(function: Callable[..., Any], *arguments: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):  # a worker has filters of its own
        return function(*arguments)
