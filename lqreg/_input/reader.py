"""An estimator's options for reading data."""

from dataclasses import dataclass, replace
from typing import Any

from lqreg._parallel import kernel_threads
from lqreg._storage import stored


@stored("reader")
@dataclass(frozen=True)
class Reader:
    """How data are read, in ``fit`` and after it."""

    owner: str  # the estimator's name, for messages
    missing: str
    n_jobs: int | None
    group_col: Any = None
    time_col: Any = None
    response: str | None = None  # a formula's left-hand side
    takes_wide: bool = False  # whether the model takes a sparse design, and any number of columns
    takes_factors: bool = False  # whether the model may have several grouping factors
    factors: dict[str, list[str]] | None = None  # the columns of those that its options name
    takes_flag: bool = False  # whether the response may be censored
    observed_col: Any = None
    keeps_time: bool = False  # whether the time column stays a covariate, if it can be one

    def without_groups(self) -> "Reader":
        return replace(self, group_col=None, takes_factors=False, factors=None)

    @property
    def n_threads(self) -> int:
        return kernel_threads(self.n_jobs)

    @property
    def group_columns(self) -> list[Any]:
        """``group_col`` as a list, which may be empty."""
        if self.group_col is None:
            return []
        if isinstance(self.group_col, list):
            return self.group_col
        return [self.group_col]

    @property
    def factor_columns(self) -> list[str]:
        """The columns that the random terms name, each once."""
        factors = self.factors or {}
        names = [name for columns in factors.values() for name in columns]
        return list(dict.fromkeys(names))
