"""Reach lqreg's estimator inside a fitted pipeline or search."""

from typing import Any

from sklearn.pipeline import Pipeline

from lqreg._typing import Data


def unwrap(estimator: Any, X: Data = None) -> tuple[Any, Data]:
    """The innermost estimator, and X as it would arrive there."""
    while True:
        if hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif isinstance(estimator, Pipeline):
            for _, step in estimator.steps[:-1] if X is not None else []:
                X = X if step in (None, "passthrough") else step.transform(X)
            estimator = estimator.steps[-1][1]
        else:
            return estimator, X
