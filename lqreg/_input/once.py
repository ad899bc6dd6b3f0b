"""Let fits that read the same data in the same way, as those at several quantiles do, read once."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

from lqreg._input.encoding import Encoding
from lqreg._input.reader import Reader
from lqreg._typing import Data

Result = TypeVar("Result")


class Reading(NamedTuple):
    """All that a sample depends on."""

    reader: Reader
    encoding: Encoding
    X: Data
    given: dict[str, Data]

    def repeats(self, earlier: "Reading") -> bool:
        """Whether it has the very same objects. To compare their values would take too long."""
        return (
            self.X is earlier.X
            and self.encoding is earlier.encoding
            and self.reader == earlier.reader
            and self.given.keys() == earlier.given.keys()
            and all(values is earlier.given[name] for name, values in self.given.items())
        )


# Inside `reading_once`, the last reading and its result. Each thread has its own.
_last: ContextVar[list[tuple[Reading, Any]] | None] = ContextVar("last_reading", default=None)


@contextmanager
def reading_once() -> Iterator[None]:
    """The data must not change inside it."""
    token = _last.set([])
    try:
        yield
    finally:
        _last.reset(token)


def remembered(reading: Reading, read: Callable[[], Result]) -> Result:
    """``read()``, or inside ``reading_once`` its last result, if that was of the same reading."""
    last = _last.get()
    if last is None:
        return read()
    for earlier, result in last:
        if reading.repeats(earlier):
            return result
    result = read()
    last[:] = [(reading, result)]
    return result
