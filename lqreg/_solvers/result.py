"""What every solver returns."""

from enum import Enum, auto
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from lqreg._typing import Floats

Estimate = TypeVar("Estimate", covariant=True)
NewEstimate = TypeVar("NewEstimate")


class Status(Enum):
    """Why a solver stopped."""

    CONVERGED = auto()
    OUT_OF_ITERATIONS = auto()
    STALLED = auto()  # no step gains, though the gradient says that one should
    AT_BOUNDARY = auto()  # the search left the region where the objective can be trusted
    FAILED = auto()  # the objective has no trustworthy value

    @classmethod
    def of(cls, converged: bool) -> "Status":
        """For a solver that can only converge or run out of iterations."""
        return cls.CONVERGED if converged else cls.OUT_OF_ITERATIONS


class Result(NamedTuple, Generic[Estimate]):
    """Solvers maximise ``value``: a log-likelihood, or minus a loss."""

    estimate: Estimate
    value: float
    n_iter: int
    status: Status
    inverse_hessian: Floats | None = None  # of minus the value, for a later search to start from

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    def with_estimate(self, estimate: NewEstimate) -> "Result[NewEstimate]":
        """The same outcome, with its estimate in another form."""
        return Result(estimate, self.value, self.n_iter, self.status, self.inverse_hessian)


def by_value(result: Result[Any]) -> float:
    """A key under which the best result is the greatest, and a failed one the least."""
    return result.value if np.isfinite(result.value) else -np.inf
