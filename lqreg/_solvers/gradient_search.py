"""The gradient search of Bottai, Orsini and Geraci (2015, section 2), for any objective.

From θ it tries θ + δ s, where s is a subgradient. If that is no better, δ shrinks; otherwise the
step is kept, and δ grows or is reset. It ends on a step that gains less than the tolerance, or once
δ is too small to move θ. The loop is in _core/search.pyx.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from lqreg import _options
from lqreg._core.search import gradient_search
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats

SEARCH_KEYS = ("first_step", "shrink", "growth", "reset_step", "parameter_tol")


@dataclass(frozen=True)
class SearchOptions:
    """Steps and tolerances are in standardised units."""

    growth: float  # the factor on δ after a step that gains
    first_step: float = 1.0  # the first δ
    shrink: float = 0.5  # the factor on δ after a trial that does not gain
    reset_step: bool = False  # whether δ goes back to its first value, and does not grow
    parameter_tol: float = math.inf  # the last step must also move no parameter by this much
    smoothing: float | None = None  # in the response's units; None narrows it step by step

    @classmethod
    def read(cls, given: Any, keys: Collection[str], growth: float) -> "SearchOptions":
        """Validate ``solver_options``; ``growth`` is its default."""
        given = _options.check_keys("solver_options", given, keys)
        for key, value in given.items():
            name = f"solver_options[{key!r}]"
            if key == "reset_step":
                _options.check_flag(name, value)
            else:
                _options.check_non_negative(name, value)
        options = cls(**{"growth": growth, **given})
        if not (options.first_step > 0 and 0 < options.shrink < 1 <= options.growth):
            raise ValueError(
                "solver_options needs first_step > 0, 0 < shrink < 1 and growth >= 1; got "
                f"{dict(given)!r}."
            )
        return options

    def maximise(
        self,
        objective: Callable[[Floats], tuple[float, Floats]],
        start: Floats,
        tol: float,
        max_iter: int,
    ) -> Result[Floats]:
        """``objective`` returns a value and a subgradient."""
        search = gradient_search(
            objective,
            start,
            self.first_step,
            self.shrink,
            self.growth,
            self.reset_step,
            tol,
            self.parameter_tol,
            max_iter,
        )
        return Result(search.parameters, search.value, search.n_iter, Status.of(search.converged))
