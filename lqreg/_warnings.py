"""Give warnings, or hold them back for a caller, without touching the process's filters."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from lqreg._process import FILTERS_LOCK

Recorded = list[tuple[str, type[Warning]]]  # each warning's message and category

_PACKAGE = str(Path(__file__).parent)
_RECORD: ContextVar[Recorded | None] = ContextVar("lqreg warnings", default=None)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside this package."""
    recorded = _RECORD.get()
    if recorded is not None:
        if (message, category) not in recorded:
            recorded.append((message, category))
        return

    frame = inspect.currentframe()
    stacklevel = 1  # this function's own
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        stacklevel += 1
    # pandas swaps the filters as it works, and another thread may be inside it.
    with FILTERS_LOCK:
        warnings.warn(message, category, stacklevel=stacklevel)


@contextmanager
def recorded_warnings() -> Iterator[Recorded]:
    """Collect this thread's calls of ``warn`` as plain pairs, which can come back from a worker."""
    recorded: Recorded = []
    token = _RECORD.set(recorded)
    try:
        yield recorded
    finally:
        _RECORD.reset(token)
