"""Checks of constructor arguments, with messages that give the valid values."""

from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from lqreg._typing import Floats, Seed

# A seed is drawn below these: what a Generator's 64-bit integers hold, and what a RandomState's
# hold on every platform.
_GENERATOR_SEEDS = 2**63
_RANDOM_STATE_SEEDS = 2**31


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_quantile(quantile: Any, name: str = "quantile") -> float:
    """The quantile as a float. A list and a percentage each get their own advice."""
    if isinstance(quantile, Collection) and not isinstance(quantile, str):
        raise ValueError(
            f"{name} must be one number strictly between 0 and 1; got {quantile!r}. For several "
            "quantiles, wrap the estimator in MultiQuantileRegressor."
        )
    if _is_number(quantile) and 0 < quantile < 1:
        return float(quantile)
    message = f"{name} must lie strictly between 0 and 1; got {quantile!r}."
    if _is_number(quantile) and 1 < quantile < 100:
        message += f" For {quantile}%, write {quantile / 100}."
    raise ValueError(message)


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} must be one of {listed}; got {value!r}.")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def check_count(name: str, value: Any, least: int, *, or_else: Collection[Any] = ()) -> None:
    """An integer of at least ``least``, or one of ``or_else``, which has None or words."""
    # Only these are compared, since an array would give an array of answers.
    if (value is None or isinstance(value, str)) and value in or_else:
        return
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if is_integer and value >= least:
        return
    alternatives = "".join(f", or {alternative!r}" for alternative in or_else)
    raise ValueError(f"{name} must be an integer of at least {least}{alternatives}; got {value!r}.")


def check_non_negative(name: str, value: Any) -> None:
    if not _is_number(value) or not 0 <= value < np.inf:
        raise ValueError(f"{name} must be a finite number of at least 0; got {value!r}.")


def check_keys(name: str, given: Any, known: Collection[str]) -> Mapping[str, Any]:
    """Return a dict of options, empty for None, once all its keys are known."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(f"{name} must be a dict or None; got {type(given).__name__}.")
    for key in given:
        check_choice(f"Each key of {name}", key, known)
    return given


def starting_value(init: Mapping[str, Any], key: str, shape: tuple[int, ...]) -> Floats:
    """``init[key]`` as a finite array of this shape; axes of length 1 may be left out."""
    try:
        value = np.array(init[key], dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"init[{key!r}] must hold numbers; got {init[key]!r}.") from error
    squeezed_shape = tuple(size for size in shape if size != 1)
    if value.squeeze().shape != squeezed_shape:
        raise ValueError(f"init[{key!r}] must have shape {shape}; got {value.shape}.")
    if not np.isfinite(value).all():
        raise ValueError(f"init[{key!r}] must be finite; got {init[key]!r}.")
    if key == "scale" and not value > 0:
        raise ValueError(f"init['scale'] must be positive; got {init[key]!r}.")
    return value.reshape(shape)


def draw_seed(random_state: Seed) -> int:
    """One integer, from which every random choice of a call follows."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(_GENERATOR_SEEDS))
    if random_state is None or isinstance(random_state, np.random.RandomState):
        # None is numpy's global state, as in scikit-learn, so np.random.seed applies.
        return int(check_random_state(random_state).randint(_RANDOM_STATE_SEEDS))
    check_count("random_state", random_state, least=0, or_else=[None])
    return int(random_state)


def fix_seeds(estimator: Any) -> None:
    """Replace each ``random_state=None`` by a draw, since a worker has another global state."""
    seeds = {}
    for name, value in estimator.get_params().items():
        is_seed = name == "random_state" or name.endswith("__random_state")
        if is_seed and value is None:
            seeds[name] = draw_seed(None)
    estimator.set_params(**seeds)
