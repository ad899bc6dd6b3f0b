"""A fitted model: all that predictions, scorers, plots and inference may know of a fit.

An estimator holds one, and shows each field that ends in an underscore as its own attribute.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np

from lqreg._design.scaling import Scaling
from lqreg._input.encoding import Encoding
from lqreg._input.messages import shortlist
from lqreg._input.missing import NoRowsLeft
from lqreg._input.reader import Reader
from lqreg._input.sample import Sample, read_sample
from lqreg._loss import check_loss, d2_score
from lqreg._typing import Data, Floats, Indices
from lqreg._warnings import warn
from lqreg.exceptions import AliasedColumnsWarning, ConvergenceWarning

ITERATION_LIMIT = "it reached the limit on iterations. Raise max_iter."


@dataclass(frozen=True, kw_only=True)
class FittedModel(ABC):
    """What every model learns, and how predictions and scores follow from it."""

    metadata: ClassVar[tuple[str, ...]] = ()  # the arrays that a prediction takes beside X
    response_metadata: ClassVar[tuple[str, ...]] = ()  # and those that a score takes beside y

    tau: float
    reader: Reader
    encoding: Encoding
    aliased: Indices  # the design's columns that the fit left out
    intercept_: float
    coef_: Floats
    n_iter_: int
    converged_: bool
    n_samples_: int
    n_dropped_: int

    @property
    def coefs(self) -> Floats:
        """The intercept, or 0, and then the slopes."""
        return np.concatenate([[self.intercept_], self.coef_])

    @property
    def estimand(self) -> str:
        """What the quantile is of, as far as the options say."""
        response = self.reader.response or "y"
        return response.replace(" ", "")

    @classmethod
    @cache
    def public_fields(cls) -> tuple[str, ...]:
        return tuple(field.name for field in fields(cls) if field.name.endswith("_"))

    def attributes(self) -> dict[str, Any]:
        """The estimator's fitted attributes."""
        attributes = {name: getattr(self, name) for name in self.public_fields()}
        attributes["coef_names_"] = np.array(self.encoding.fixed.names, dtype=object)
        attributes["n_features_in_"] = len(self.encoding.inputs)
        if self.encoding.named:
            attributes["feature_names_in_"] = np.array(self.encoding.inputs, dtype=object)
        return attributes

    def for_inference(self) -> Self:
        """The fit as a summary may keep it, which is without any rows of the data."""
        return self

    def read(self, X: Data, **given: Data) -> Sample:
        """Later data, coded as the fit's were."""
        return read_sample(self.reader, X, self.encoding, **given)

    def fixed_part(self, sample: Sample) -> Floats:
        """β₀ + x'β at each row."""
        return np.asarray(sample.X @ self.coef_ + self.intercept_)

    @abstractmethod
    def predict_usable(self, X: Data, **given: Any) -> tuple[Sample, Floats]:
        """The usable rows, and their predictions. ``given`` may have y and weights too."""

    def predict(self, X: Data, **given: Any) -> Floats:
        """Under ``missing="drop"`` a dropped row predicts NaN, even when all of them are."""
        try:
            sample, predicted = self.predict_usable(X, **given)
        except NoRowsLeft as error:
            return np.full(error.n_rows, np.nan)
        return sample.to_input_rows(predicted)

    def residuals(self, X: Data, y: Data, **given: Any) -> Floats:
        sample, predicted = self.predict_usable(X, y=y, **given)
        return sample.to_input_rows(sample.y - predicted)

    def score(self, X: Data, y: Data, **given: Any) -> float:
        sample, predicted = self.predict_usable(X, y=y, **given)
        return self.score_of(sample, predicted)

    def score_of(self, sample: Sample, predicted: Floats) -> float:
        """D²: the share of the best constant's pinball loss that the predictions save."""
        return d2_score(sample.y, predicted, sample.weights, self.tau)

    def row_losses(self, sample: Sample, y: Floats, predicted: Floats) -> Floats:
        """Their mean is the pinball loss. ``y`` is the sample's, or rises with it."""
        return check_loss(y - predicted, self.tau)

    def rows_covered(self, sample: Sample, y: Floats, predicted: Floats) -> Floats:
        """Likewise, their mean is the share of true values at or below the prediction."""
        return 1.0 * (y <= predicted)


@dataclass(frozen=True, kw_only=True)
class LikelihoodFit(FittedModel):
    """A fit of the asymmetric Laplace working likelihood."""

    scale_: float
    log_likelihood_: float
    n_parameters_: int
    aic_: float
    bic_: float
    response_moments: tuple[float, ...] | None  # tell one response from another; None if unknown

    @property
    def approximation(self) -> str | None:
        """The quadrature rule whose error is part of ``log_likelihood_``, if there is one."""
        return None

    @property
    def is_penalised(self) -> bool:
        return False

    @abstractmethod
    def log_likelihood(self, sample: Sample) -> float:
        """Of any rows, with every group taken as new."""


def common_fields(
    sample: Sample, tau: float, scaling: Scaling, coefs: Floats, n_iter: int, failure: str | None
) -> dict[str, Any]:
    """Warn, and return the fields of ``FittedModel``; ``failure`` says why it did not converge.

    An empty ``failure`` is that of a model that was set and not searched, and needs no warning.
    """
    aliased = scaling.aliased
    if len(aliased):
        warn(
            f"The column(s) {shortlist(sample.encoding.column_names(aliased))} are aliased: they "
            "add nothing to the intercept and the columns before them. Their coefficients are 0. "
            "Drop them to silence this warning.",
            AliasedColumnsWarning,
        )
    if failure:
        warn(f"{sample.reader.owner} did not converge: {failure}", ConvergenceWarning)
    return {
        "tau": tau,
        "reader": sample.reader,
        "encoding": sample.encoding,
        "aliased": aliased,
        "intercept_": float(coefs[0]),
        "coef_": np.array(coefs[1:]),
        "n_iter_": int(n_iter),
        "converged_": failure is None,
        "n_samples_": len(sample.y),
        "n_dropped_": sample.n_missing,
    }


def likelihood_fields(
    sample: Sample, log_likelihood: float, scale: float, n_parameters: int
) -> dict[str, Any]:
    """The further fields of ``LikelihoodFit``."""
    # AIC = 2 k - 2 log L, and BIC = k log(n) - 2 log L.
    aic = 2 * n_parameters - 2 * log_likelihood
    bic = math.log(_size_for_bic(sample)) * n_parameters - 2 * log_likelihood
    return {
        "scale_": float(scale),
        "log_likelihood_": float(log_likelihood),
        "n_parameters_": int(n_parameters),
        "aic_": float(aic),
        "bic_": float(bic),
        "response_moments": sample.response_moments,
    }


def _size_for_bic(sample: Sample) -> float:
    """The groups, or else the rows, counted by their total weight: a whole weight is a repeat.

    Weights that sum to less than the count would take the penalty away, and are ignored.
    """
    if sample.codes is None:
        return max(len(sample.y), sample.total_weight)
    n_groups = len(sample.labels)
    if sample.group_weights is None:
        return n_groups
    return max(n_groups, float(sample.group_weights.sum()))
