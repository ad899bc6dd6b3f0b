"""Scorers that use the estimator's own quantile, and hand groups and time on to it.

Pass one as ``scoring=``, or call it as ``scorer(estimator, X, y, groups=...)``. The estimator may
be inside a pipeline. For several quantiles, the score is the mean over them. Scorers made with
scikit-learn's ``make_scorer`` call ``predict`` without the groups.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from lqreg._input.sample import Sample
from lqreg._loss import check_loss
from lqreg._typing import Data, Floats
from lqreg._wrappers import unwrap

__all__ = ["coverage_scorer", "log_likelihood_scorer", "pinball_scorer"]

_REQUESTS = ("groups", "time", "offset", "sample_weight")


class _Scorer:
    def __init__(self, name: str, measure: Callable[..., float]) -> None:
        self.__doc__, self._name, self._measure = measure.__doc__, name, measure

    def __repr__(self) -> str:
        return self._name

    def __reduce__(self) -> str:
        # A search pickles its scorer; by its public name, that outlives any change in here.
        return self._name

    def _accept_sample_weight(self) -> bool:
        # A search with several scorers asks each of them this, when routing is off.
        return True

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=self._name)
        for name in _REQUESTS:
            request.score.add_request(param=name, alias=True)
        return request

    def __call__(
        self,
        estimator: Any,
        X: Data,
        y: Data,
        *,
        groups: Data = None,
        time: Data = None,
        offset: Data = None,
        sample_weight: Data = None,
    ) -> float:
        model, X = unwrap(estimator, X)
        first = getattr(model, "estimators_", [model])[0]
        if not hasattr(first, "_tau"):
            raise TypeError(f"{self._name} needs a fitted lqreg estimator; got {estimator!r}.")
        # Groups may be there for the splitter alone, so the model gets what it has a use for.
        takes = inspect.signature(first.predict).parameters
        offered = {"groups": groups, "time": time, "offset": offset}
        given = {name: values for name, values in offered.items() if name in takes}
        sample = first._read(X, y=y, sample_weight=sample_weight, **given)
        return self._measure(model, X, sample, given, y=y, sample_weight=sample_weight)


def _residuals(model: Any, X: Data, sample: Sample, given: dict[str, Data]) -> Floats:
    """Of the default prediction: (usable rows, quantiles)."""
    predicted = model.predict(X, **given).reshape(sample.n_input_rows, -1)
    return np.asarray(
        sample.y[:, None] - (predicted if sample.kept is None else predicted[sample.kept])
    )


def _pinball(model: Any, X: Data, sample: Sample, given: dict[str, Data], **_: Data) -> float:
    """Minus the mean pinball loss of the default prediction, so that greater is better."""
    quantiles = model.quantiles_ if hasattr(model, "quantiles_") else model._tau
    losses = check_loss(_residuals(model, X, sample, given), quantiles)
    return -float(np.average(losses.mean(axis=1), weights=sample.weights))


def _coverage(model: Any, X: Data, sample: Sample, given: dict[str, Data], **_: Data) -> float:
    """The share of rows at or below the default prediction.

    It should be near the quantile, and greater is not better: report it, but do not select by it.
    """
    covered = _residuals(model, X, sample, given) <= 0
    return float(np.average(covered.mean(axis=1), weights=sample.weights))


def _log_likelihood(
    model: Any, X: Data, sample: Sample, given: dict[str, Data], **rest: Data
) -> float:
    """The log-likelihood per row, with every group taken as new. Hold out whole groups for it."""
    if "offset" in given:
        raise TypeError("The count model has no likelihood. Use pinball_scorer.")
    return float(np.mean(model.log_likelihood(X, **rest, **given))) / sample.total_weight


pinball_scorer = _Scorer("pinball_scorer", _pinball)
coverage_scorer = _Scorer("coverage_scorer", _coverage)
log_likelihood_scorer = _Scorer("log_likelihood_scorer", _log_likelihood)
