"""The base of every estimator: pickles with a format number, and fits that are all or nothing."""

import inspect
from collections.abc import Callable
from typing import Any, Self

from sklearn.base import BaseEstimator

from lqreg import _format1, _storage

# The step from each format to the next. It gets the estimator's class and its stored state.
MIGRATIONS: dict[int, Callable[[type, dict[str, Any]], dict[str, Any]]] = {
    1: _format1.migrate_estimator,
    # Format 3 only added records, and fields whose defaults describe the older objects.
    2: lambda _estimator_class, state: state,
}


class VersionedEstimator(BaseEstimator):
    """An estimator whose pickles open in every later release."""

    def __getstate__(self) -> dict[str, Any]:
        state = dict(self._stored_attributes())
        # Constructor arguments are the user's own objects, and are stored as they are.
        for name in filter(_is_learnt, state):
            state[name] = _storage.to_plain(state[name])
        state["_state_version"] = _storage.FORMAT
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        stored_format = state.pop("_state_version")
        _storage.check_format(type(self).__name__, stored_format)
        for old_format in range(stored_format, _storage.FORMAT):
            migrate = MIGRATIONS[old_format]
            state = migrate(type(self), state)

        # An argument that the older release lacked takes its default.
        for name, argument in inspect.signature(type(self)).parameters.items():
            if argument.default is not argument.empty:
                state.setdefault(name, argument.default)

        for name in filter(_is_learnt, state):
            state[name] = _storage.from_plain(state[name])
        self.__dict__.update(state)

    def __copy__(self) -> Self:
        """Python's own shallow copy would go through the stored form, and rebuild the fit."""
        shallow_copy = object.__new__(type(self))
        shallow_copy.__dict__.update(vars(self))
        return shallow_copy

    def _stored_attributes(self) -> dict[str, Any]:
        return self.__dict__

    def _replace_fit(self, attributes: dict[str, Any]) -> None:
        """Swap in a whole fit. Whatever can fail or warn comes before this."""
        for name in list(vars(self)):
            if name.endswith("_") and not name.startswith("_"):
                delattr(self, name)
        self.__dict__.update(attributes)


def _is_learnt(name: str) -> bool:
    """Whether the attribute is anything but an argument of the constructor."""
    return name.startswith("_") or name.endswith("_")
