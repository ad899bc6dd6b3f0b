"""Reach lqreg's estimator inside scikit-learn's wrappers, and follow the data on their way in."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

from lqreg._input.columns import as_numbers
from lqreg._input.tables import as_vector
from lqreg._model.estimator import QuantileEstimator, fitted_model
from lqreg._model.fitted import FittedModel
from lqreg._model.meta import MetaEstimator
from lqreg._model.routing import is_routing_on
from lqreg._typing import Data, Floats

# For the slope of a transformation of y: near the cube root of the machine's precision, where a
# central difference's errors of rounding and of truncation balance.
_RELATIVE_STEP = 1e-6


@dataclass(frozen=True)
class Unwrapped:
    """The innermost estimator, X as it arrives there, and what is done to y on the way."""

    estimator: Any
    X: Data
    target_transformers: tuple[Any, ...] = ()

    def fits(self, user: str) -> list[FittedModel]:
        """The fitted model at each quantile, or an error that says what ``user`` needs."""
        inner = self.estimator
        members = getattr(inner, "estimators_", []) if isinstance(inner, MetaEstimator) else [inner]
        if not members or not all(map(is_fitted_model, members)):
            raise TypeError(
                f"{user} needs a fitted lqreg estimator: alone, or inside a Pipeline, a search, a "
                f"FrozenEstimator or a TransformedTargetRegressor. Got {type(inner).__name__}."
            )
        return [fitted_model(member) for member in members]

    def response(self, y: Data) -> Data:
        """y as it arrives at the estimator."""
        if not self.target_transformers:
            return y
        values = response_values(y)
        for transformer in self.target_transformers:
            values = _where_finite(transformer.transform, values)
        return values

    def log_slopes(self, y: Data) -> Floats:
        """The log of the derivative of ``response`` at each value, by central differences."""
        values = response_values(y)
        # A value of zero has no size of its own, and borrows the largest.
        sizes = np.abs(values)
        largest = np.nanmax(sizes) or 1.0
        step = _RELATIVE_STEP * np.where(sizes > 0, sizes, largest)

        # t'(y) ≈ (t(y + h) - t(y - h)) / 2h
        rise = self.response(values + step) - self.response(values - step)
        slopes = rise / (2 * step)
        n_flat = np.count_nonzero(slopes <= 0)
        if n_flat:
            raise ValueError(
                f"The transformation of y is flat or decreasing at {n_flat} row(s), which then "
                "have no likelihood. Use a strictly increasing one, or pinball_scorer."
            )
        return np.log(slopes)

    def predict(self, **params: Any) -> Floats:
        """Predictions in the units of the outer y: (rows, quantiles)."""
        return self.to_outer_units(np.asarray(self.estimator.predict(self.X, **params)))

    def to_outer_units(self, predicted: Floats) -> Floats:
        """Undo the transformations of y, which keep quantiles if they increase: (rows, curves)."""
        values = predicted.ravel()
        for transformer in reversed(self.target_transformers):
            values = _where_finite(transformer.inverse_transform, values)
        if self.target_transformers and not np.isnan(values).all():
            at_lowest = values[np.nanargmin(predicted)]
            at_highest = values[np.nanargmax(predicted)]
            if at_lowest > at_highest:
                raise ValueError(
                    "The transformation of y is decreasing, so it turns the quantile q into 1 - q. "
                    "Use an increasing one, such as -1 / y in place of 1 / y."
                )
        return values.reshape(len(predicted), -1)


def is_fitted_model(estimator: Any) -> bool:
    """Whether this is one of lqreg's models at one quantile, and has been fitted."""
    return isinstance(estimator, QuantileEstimator) and hasattr(estimator, "coef_")


def response_values(y: Data) -> Floats:
    """y as a vector of floats."""
    return as_numbers(as_vector(y, "y", len(y)), "y")


def _where_finite(transform: Any, values: Floats) -> Floats:
    """A transformer's function of the finite values, and NaN for the rest, which it may refuse."""
    result = np.full(len(values), np.nan)
    finite = np.isfinite(values)
    if finite.any():
        result[finite] = np.ravel(transform(values[finite, None]))
    return result


def unwrap(estimator: Any, X: Data = None, metadata: Mapping[str, Any] | None = None) -> Unwrapped:
    """Go in through the wrappers. Under routing, transformers get the ``metadata`` they ask for."""
    target_transformers = []
    while True:
        if isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif isinstance(estimator, TransformedTargetRegressor) and hasattr(estimator, "regressor_"):
            target_transformers.append(estimator.transformer_)
            estimator = estimator.regressor_
        elif isinstance(estimator, Pipeline):
            *transformers, estimator = (step for _, step in estimator.steps)
            if X is not None:
                X = _transformed(X, transformers, metadata)
        else:
            return Unwrapped(estimator, X, tuple(target_transformers))


def _transformed(X: Data, steps: list[Any], metadata: Mapping[str, Any] | None) -> Data:
    """X after these steps of a pipeline."""
    for step in steps:
        if hasattr(step, "transform"):  # not None, "passthrough", or a resampler
            X = step.transform(X, **_requested_by(step, metadata))
    return X


def _requested_by(step: Any, metadata: Mapping[str, Any] | None) -> dict[str, Any]:
    """What a pipeline's ``predict`` would route to this step's ``transform``."""
    if not metadata or not is_routing_on():
        return {}
    mapping = MethodMapping().add(caller="predict", callee="transform")
    router = MetadataRouter(owner="Pipeline").add(step=step, method_mapping=mapping)
    routed = router.route_params(caller="predict", params=dict(metadata))
    return dict(routed["step"]["transform"])
