"""From a fitted estimator and the arguments of its ``summary`` to what inference works on."""

from dataclasses import replace
from typing import Any, TypeAlias

from lqreg._input.sample import Sample, read_sample
from lqreg._model.adapter import InferenceAdapter
from lqreg._model.estimator import (
    QuantileEstimator,
    fitted_model,
    inference_adapter,
    inference_adapters,
)
from lqreg._typing import Data
from lqreg.inference._joint import JointAdapter
from lqreg.inference._survey import SurveyAdapter
from lqreg.inference._survey_input import read_design
from lqreg.inference._two_way import one_way_samples
from lqreg.inference.survey import SurveyDesign

# One estimator, or a list with one for each quantile.
Fitted: TypeAlias = QuantileEstimator[Any] | list[QuantileEstimator[Any]]


def read_data(model: Fitted, X: Data, given: dict[str, Data]) -> Sample:
    """The data of the fit, which all quantiles share."""
    fit = fitted_model(_first(model)).for_inference()
    if _fits_groups(model):
        return fit.read(X, **given)
    # Here the groups serve only to cluster the errors, which two factors can do.
    sample = read_sample(replace(fit.reader, takes_factors=True), X, fit.encoding, **given)
    return replace(sample, reader=fit.reader)


def adapters_for(
    model: Fitted, X: Data, sample: Sample, design: SurveyDesign | None
) -> list[InferenceAdapter]:
    """One adapter, or for two-way clusters one for each of ``one_way_samples``."""
    if len(sample.factors) < 2 or _fits_groups(model):
        adapter = _adapter(model, sample)
        if design is None:
            return [adapter]
        return [SurveyAdapter(adapter, read_design(design, X, sample))]

    if design is not None:
        raise ValueError("Give either a design, or two columns of groups, but not both.")
    adapters = [_adapter(model, clustered) for clustered in one_way_samples(sample)]
    factors = [f"{name} ({len(factor.labels):,})" for name, factor in sample.factors.items()]
    adapters[0].unit = f"groups of {' and '.join(factors)}"
    return adapters


def _adapter(model: Fitted, sample: Sample) -> InferenceAdapter:
    if isinstance(model, list):
        return JointAdapter(inference_adapters(model, sample))
    return inference_adapter(model, sample)


def _first(model: Fitted) -> QuantileEstimator[Any]:
    return model[0] if isinstance(model, list) else model


def _fits_groups(model: Fitted) -> bool:
    return hasattr(_first(model), "group_col")
