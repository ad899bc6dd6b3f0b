"""The base of the models' estimators, and the functions through which other modules use one.

An estimator checks its options, and has the public signatures. All else is the fitted model's.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

from sklearn.base import RegressorMixin, clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from lqreg import _options
from lqreg._input import model_formula
from lqreg._input.columns import TooManyLevels
from lqreg._input.encoding import Outline, Specification
from lqreg._input.factors import Grouping
from lqreg._input.model_formula import ModelFormula
from lqreg._input.reader import Reader
from lqreg._input.sample import Sample, learn_sample
from lqreg._model.adapter import InferenceAdapter
from lqreg._model.fitted import FittedModel, LikelihoodFit
from lqreg._model.versioned import VersionedEstimator
from lqreg._parallel import check_n_jobs, parallel_map
from lqreg._typing import Data, Floats
from lqreg._warnings import Recorded, recorded_warnings, warn
from lqreg.exceptions import ConvergenceWarning, DegenerateFitWarning

Fit = TypeVar("Fit", bound=FittedModel)

# These are about one fit; any other warning is about the data, and the same at every quantile.
_WARNINGS_OF_ONE_FIT = (ConvergenceWarning, DegenerateFitWarning)


class _QuietFit(NamedTuple):
    """A fit with the warnings that it held back, as a worker returns them."""

    fit: Any
    warnings: Recorded


class QuantileEstimator(RegressorMixin, VersionedEstimator, Generic[Fit]):
    """A subclass implements ``_fit_model`` and ``_adapter``."""

    quantile: float
    fit_intercept: bool
    max_iter: int | None
    formula: str | None
    missing: str
    n_jobs: int | None
    verbose: bool
    coef_: Floats
    intercept_: float
    _fit: Fit
    _takes_wide: ClassVar[bool] = False
    _takes_factors: ClassVar[bool] = False
    _takes_smooths: ClassVar[bool] = False
    _takes_offset: ClassVar[bool] = False
    # The models to which one that refuses a random term points.
    _for_random_terms: ClassVar[str] = "QuantileMixedRegressor or DebiasedQuantileMixedRegressor"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "drop"
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_fit" in vars(self):
            self.__dict__.update(self._fit.attributes())

    def _stored_attributes(self) -> dict[str, Any]:
        """The fitted attributes are stored once, inside the fitted model."""
        if "_fit" not in vars(self):
            return self.__dict__
        fit = self._fitted()
        in_fit = fit.attributes()
        state = {name: value for name, value in vars(self).items() if name not in in_fit}
        state["_fit"] = fit
        return state

    def _fit_model(self, sample: Sample, tau: float) -> Fit:
        raise NotImplementedError

    def _fit_models(
        self, sample: Sample, quantiles: Sequence[float], n_jobs: int | None, verbose: bool
    ) -> list[Fit]:
        """A fit at each quantile. A model whose fits can share work overrides this."""
        fit_one = partial(_fit_quietly, self, sample)
        progress_title = "Quantiles" if verbose else None
        outcomes = parallel_map(fit_one, quantiles, n_jobs, progress_title)
        for tau, outcome in zip(quantiles, outcomes, strict=True):
            for message, category in outcome.warnings:
                if category in _WARNINGS_OF_ONE_FIT:
                    warn(f"At quantile {tau:g}: {message}", category)
                else:
                    warn(message, category)
        return [outcome.fit for outcome in outcomes]

    def _completed(self, fits: list[Fit], sample: Sample) -> list[Fit]:
        """The fits with anything that is learnt after the estimates, and only for predictions."""
        return fits

    def _adapter(self, fit: Fit, sample: Sample) -> InferenceAdapter:
        raise NotImplementedError

    def _adapters(self, fits: Sequence[Fit], sample: Sample) -> Sequence[InferenceAdapter]:
        """One for each quantile. A model whose fits share work overrides this."""
        return [self._adapter(fit, sample) for fit in fits]

    def _check_options(self) -> None:
        _options.check_quantile(self.quantile)
        _options.check_flag("fit_intercept", self.fit_intercept)
        _options.check_choice("missing", self.missing, ("raise", "drop"))
        _options.check_count("max_iter", self.max_iter, least=0, or_else=[None])
        if getattr(self, "tol", None) is not None:
            _options.check_non_negative("tol", self.tol)
        check_n_jobs(self.n_jobs)

    def _check_sizes(self, outline: Outline, factors: dict[str, Grouping]) -> None:
        """Refuse a model that is too large for these data, before their designs are built."""

    def _specification(self) -> Specification:
        return Specification(
            self._formula().fixed,
            self.fit_intercept,
            takes_offset=self._takes_offset,
            is_penalised=bool(getattr(self, "alpha", 0)),
        )

    def _formula(self) -> ModelFormula:
        """The parts of the formula, provided that this model fits them all."""
        parts = model_formula.split(self.formula)
        if parts.bars and not self._takes_factors:
            raise ValueError(
                f"formula {self.formula!r} has a random term, which {type(self).__name__} does not "
                f"fit. Use {self._for_random_terms}."
            )
        if parts.smooths and not self._takes_smooths:
            raise ValueError(
                f"formula {self.formula!r} has a smooth, which {type(self).__name__} does not fit. "
                "Use AdditiveQuantileRegressor, or a spline without a penalty such as bs(x, df=5)."
            )
        return parts

    def _reader(self) -> Reader:
        return Reader(
            owner=type(self).__name__,
            missing=self.missing,
            n_jobs=self.n_jobs,
            group_col=getattr(self, "group_col", None),
            time_col=getattr(self, "time_col", None),
            response=self._formula().response,
            takes_wide=self._takes_wide,
        )

    def _read_training(self, X: Data, **given: Data) -> Sample:
        self._check_options()
        try:
            return learn_sample(
                self._reader(), X, self._specification(), self._check_sizes, **given
            )
        except TooManyLevels as error:
            raise ValueError(f"{error} {self._how_to_give_groups(error.column)}") from None

    def _how_to_give_groups(self, column: str) -> str:
        """Advice on a covariate that looks like labels, in terms that this estimator takes."""
        if self._formula().bars:
            return "If it identifies groups, it belongs after the bar of a random term."
        if hasattr(self, "group_col"):
            return (
                f"If it identifies groups, pass groups={column!r} or set group_col={column!r}, "
                "and leave it out of any formula."
            )
        return (
            "If it identifies groups, fit without it, and pass the whole frame to summary with "
            f"groups={column!r}."
        )

    def _fit_data(self, X: Data, **given: Data) -> Self:
        sample = self._read_training(X, **given)
        fit = self._fit_model(sample, float(self.quantile))
        (fit,) = self._completed([fit], sample)
        return self._adopt(fit)

    def _adopt(self, fit: Fit) -> Self:
        """Make the fit this estimator's, in place of any earlier one."""
        if self.verbose:
            report = f"{type(self).__name__}: {fit.n_samples_} rows, {fit.n_iter_} iterations"
            if isinstance(fit, LikelihoodFit):
                report += f", log-likelihood {fit.log_likelihood_:.4f}"
            print(report)
        self._replace_fit(fit.attributes() | {"_fit": fit})
        return self

    def _with_fit(self, fit: Fit) -> Self:
        """A copy of the estimator that holds another fit, and shares no array with this one."""
        shallow_copy = copy.copy(self)
        shallow_copy.__dict__.update(fit.attributes(), _fit=fit)
        return copy.deepcopy(shallow_copy)

    def _fitted(self) -> Fit:
        """The fitted model, with any attribute or option for reading that was set since."""
        if "_fit" not in vars(self):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        attributes = {name: getattr(self, name) for name in self._fit.public_fields()}
        return replace(self._fit, reader=self._reader(), **attributes)


def fitted_model(estimator: QuantileEstimator[Fit]) -> Fit:
    """What predictions, scorers and plots may know of the estimator."""
    return estimator._fitted()


def inference_adapter(estimator: QuantileEstimator[Any], sample: Sample) -> InferenceAdapter:
    """The estimator's fit together with its data, as inference sees them."""
    return estimator._adapter(estimator._fitted().for_inference(), sample)


def inference_adapters(
    estimators: Sequence[QuantileEstimator[Any]], sample: Sample
) -> dict[float, InferenceAdapter]:
    """By quantile, for the estimators of ``fit_at_quantiles``."""
    fits = [estimator._fitted().for_inference() for estimator in estimators]
    adapters = estimators[0]._adapters(fits, sample)
    return {fit.tau: adapter for fit, adapter in zip(fits, adapters, strict=True)}


def fit_at_quantiles(
    estimator: QuantileEstimator[Fit],
    quantiles: Sequence[float],
    n_jobs: int | None,
    verbose: bool,
    X: Data,
    **given: Data,
) -> list[QuantileEstimator[Fit]]:
    """A fitted copy of the estimator for each quantile. The data are read once."""
    template = clone(estimator)
    template.quantile = quantiles[0]  # its own is not used, and need not be valid
    _options.fix_seeds(template)
    sample = template._read_training(X, **given)
    with recorded_warnings() as recorded:  # each is given once, though every fit may give it
        fits = template._fit_models(sample, quantiles, n_jobs, verbose)
        fits = template._completed(fits, sample)
    for message, category in recorded:
        warn(message, category)

    estimators = []
    for fit in fits:
        at_quantile = copy.copy(template)
        at_quantile.quantile = fit.tau
        estimators.append(at_quantile._adopt(fit))
    return estimators


def _fit_quietly(estimator: QuantileEstimator[Fit], sample: Sample, tau: float) -> _QuietFit:
    with recorded_warnings() as recorded:
        fit = estimator._fit_model(sample, tau)
    return _QuietFit(fit, recorded)
