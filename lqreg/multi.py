"""One model at many quantiles."""

import copy
import inspect
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from lqreg import _options
from lqreg._centiles.rows import RowDistributions, fitted_response
from lqreg._input.once import reading_once
from lqreg._model.estimator import (
    QuantileEstimator,
    fit_at_quantiles,
    fitted_model,
)
from lqreg._model.meta import MetaEstimator
from lqreg._parallel import check_n_jobs
from lqreg._typing import Data, Floats, Seed
from lqreg.inference._methods import summarise
from lqreg.inference.summary import Summary
from lqreg.inference.survey import SurveyDesign

__all__ = ["MultiQuantileRegressor"]

# Their normal scores are about evenly spaced, since the interpolation is linear in those.
_DEFAULT_QUANTILES = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.99)


class MultiQuantileRegressor(MetaEstimator):
    """Fit any of lqreg's estimators at many quantiles.

    Together, the fits give each row's whole distribution: any quantile, a centile, or draws.
    The methods take the keywords that the estimator's own take, such as ``groups`` and ``kind``.

    Parameters
    ----------
    estimator : estimator
        One of lqreg's models; its own ``quantile`` is not used.
    quantiles : sequence of float, default=None
        The quantiles to fit, which must be distinct and strictly between 0 and 1. None takes 0.01,
        0.025, 0.05, 0.1, 0.25, the median, and their mirror images. The whole distribution needs
        five or more, which reach from 0.1 to 0.9.
    noncrossing : bool, default=True
        Whether to sort each row's predictions, so that they rise with the quantile. That never
        raises their total pinball loss. The coefficients are left as they are.
    n_jobs : int, default=None
        The number of joblib workers, which take a quantile each. The independent and censored
        models do not use them, since each of their fits starts from the one before.
    verbose : bool, default=False
        Whether to show a progress bar over the workers' fits.

    Attributes
    ----------
    estimators_ : list of estimators
        The fits, in the order of ``quantiles``.
    quantiles_ : ndarray of shape (n_quantiles,)
        The quantiles.
    intercept_ : ndarray of shape (n_quantiles,)
        The intercept at each.
    coef_ : ndarray of shape (n_quantiles, n_columns)
        The slopes at each.
    coef_names_ : ndarray of shape (n_columns,)
        The names of the columns.
    n_iter_ : ndarray of shape (n_quantiles,)
        The iterations of each fit.
    converged_ : bool
        Whether all fits converged.
    n_features_in_ : int
        The number of columns of ``X`` in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of those columns. It is set only if ``X`` had column names.

    See Also
    --------
    lqreg.plot.centiles : The fitted quantiles as curves over the data.
    lqreg.plot.worm : A check that the scores are standard normal.
    lqreg.plot.coefficients : The coefficients across the quantiles.

    Examples
    --------
    >>> from lqreg import LaplaceQuantileRegressor, MultiQuantileRegressor
    >>> from lqreg.datasets import load_engel
    >>> engel = load_engel()
    >>> model = MultiQuantileRegressor(LaplaceQuantileRegressor(), [0.1, 0.5, 0.9])
    >>> model.fit(engel[["income"]], engel["foodexp"]).coef_.round(2).ravel()
    array([0.4 , 0.56, 0.69])
    """

    estimators_: list[Any]
    quantiles_: Floats

    def __init__(
        self,
        estimator: Any,
        quantiles: Sequence[float] | None = None,
        *,
        noncrossing: bool = True,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.quantiles = quantiles
        self.noncrossing = noncrossing
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Data, y: Data = None, **params: Data) -> Self:
        """Fit at every quantile. The data are read and checked once.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, as the estimator takes them.
        y : array-like of shape (n_samples,), default=None
            The response. It is required unless the formula has a left-hand side.
        **params : dict
            Further arguments of the estimator's ``fit``, such as ``groups`` and ``sample_weight``.

        Returns
        -------
        self
            The fitted estimator.
        """
        quantiles = self._check_options()
        _check_keywords(self.estimator.fit, params)
        models = fit_at_quantiles(
            self.estimator, quantiles, self.n_jobs, self.verbose, X, y=y, **params
        )

        attributes = {
            "estimators_": models,
            "quantiles_": np.array(quantiles),
            "converged_": all(model.converged_ for model in models),
            "coef_": np.array([model.coef_ for model in models]),
            "intercept_": np.array([model.intercept_ for model in models]),
            "n_iter_": np.array([model.n_iter_ for model in models]),
        }
        # These describe the data, and are the same at every quantile.
        for name in ("coef_names_", "n_features_in_", "feature_names_in_"):
            if hasattr(models[0], name):
                attributes[name] = getattr(models[0], name)
        self._replace_fit(attributes)
        return self

    def predict(self, X: Data, **params: Any) -> Floats:
        """Predict every quantile at each row.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        **params : dict
            Further arguments of the estimator's ``predict``, such as ``groups`` and ``kind``.

        Returns
        -------
        ndarray of shape (n_samples, n_quantiles)
            The predictions, with the columns in the order of ``quantiles``.
        """
        check_is_fitted(self)
        with reading_once():
            predicted = np.column_stack([model.predict(X, **params) for model in self.estimators_])
        if self.noncrossing:
            # The k-th smallest quantile gets each row's k-th smallest prediction.
            predicted.sort(axis=1)
            ranks = np.argsort(np.argsort(self.quantiles_))
            predicted = predicted[:, ranks]
        return predicted

    def predict_quantiles(self, X: Data, quantiles: Sequence[float], **params: Any) -> Floats:
        """Predict any quantiles at each row, whether they were fitted or not.

        They are interpolated between the fitted quantiles, and extrapolated beyond them. Unlike
        ``predict``, this undoes a formula's transformation of the response, such as ``log(y)``.
        And if the outermost fit has fewer rows beyond it than coefficients, this goes further out
        than the outer fits, since they cover too few new rows.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        quantiles : sequence of float
            The quantiles to predict, which must be strictly between 0 and 1.
        **params : dict
            Further arguments of the estimator's ``predict``, such as ``groups`` and ``kind``.

        Returns
        -------
        ndarray of shape (n_samples, n_quantiles)
            The predictions, which never cross, with the columns in the order of ``quantiles``.
        """
        scores = special.ndtri([_as_quantiles(quantiles)])
        return self._distributions(X, params).values_at(scores)

    def cdf(self, X: Data, y: Data = None, **params: Any) -> Floats:
        """Compute each row's centile: the probability of a value below its ``y``.

        This is the inverse of :meth:`predict_quantiles`. Where a value has a probability of its
        own, as a count does, half of that is included.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        y : array-like of shape (n_samples,), default=None
            The value at each row, in the response's own units: those of ``weight``, if the formula
            has ``log(weight)``. None takes it from ``X``, by the formula's left-hand side.
        **params : dict
            Further arguments of the estimator's ``predict``, such as ``groups`` and ``kind``.

        Returns
        -------
        ndarray of shape (n_samples,)
            The probabilities. Those beyond the outer fitted quantiles are extrapolated.
        """
        return np.asarray(special.ndtr(self.z_scores(X, y, **params)))

    def z_scores(self, X: Data, y: Data = None, **params: Any) -> Floats:
        """Compute each row's centile as a normal score, so that the 0.975 quantile gets 1.96.

        If the model fits, the scores of new rows are standard normal at any covariates.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        y : array-like of shape (n_samples,), default=None
            The value at each row, in the response's own units: those of ``weight``, if the formula
            has ``log(weight)``. None takes it from ``X``, by the formula's left-hand side.
        **params : dict
            Further arguments of the estimator's ``predict``, such as ``groups`` and ``kind``.

        Returns
        -------
        ndarray of shape (n_samples,)
            The scores. Those beyond the outer fitted quantiles are extrapolated, but stay finite
            and in order where :meth:`cdf` rounds to 0 or 1.
        """
        distributions = self._distributions(X, params)
        response = fitted_response(fitted_model(self.estimators_[0]), distributions.scale, X, y)
        return distributions.steps_at(response).score()

    def sample_y(
        self, X: Data, n_samples: int = 1, random_state: Seed = None, **params: Any
    ) -> Floats:
        """Draw values of the response from each row's distribution.

        All draws are independent, even those of rows in one group.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_rows, n_features)
            The covariates, with the columns that ``fit`` was given.
        n_samples : int, default=1
            The number of draws for each row.
        random_state : int, RandomState or Generator, default=None
            The seed of the draws.
        **params : dict
            Further arguments of the estimator's ``predict``, such as ``groups`` and ``kind``.

        Returns
        -------
        ndarray of shape (n_rows, n_samples)
            The draws, in the units of :meth:`predict_quantiles`.
        """
        _options.check_count("n_samples", n_samples, least=1)
        rng = np.random.default_rng(_options.draw_seed(random_state))
        distributions = self._distributions(X, params)
        return distributions.values_at(rng.standard_normal((distributions.n_rows, n_samples)))

    def score(self, X: Data, y: Data = None, sample_weight: Data = None, **params: Any) -> float:
        """Return the mean over the quantiles of D², the pinball loss's counterpart of R².

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        y : array-like of shape (n_samples,), default=None
            The response. It is required unless the formula has a left-hand side.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight in the pinball loss.
        **params : dict
            Further arguments of the estimator's ``score``, such as ``groups``.

        Returns
        -------
        float
            The mean share of the best constant's pinball loss that the predictions save.
        """
        check_is_fitted(self)
        fits = [fitted_model(model) for model in self.estimators_]

        # A censoring flag belongs to y, and is not for predict; `kind` is for predict alone.
        for_predict = {
            name: value for name, value in params.items() if name not in fits[0].response_metadata
        }
        for_reading = {name: value for name, value in params.items() if name != "kind"}
        predicted = self.predict(X, **for_predict)
        sample = fits[0].read(X, y=y, sample_weight=sample_weight, **for_reading)
        if sample.kept is not None:
            predicted = predicted[sample.kept]

        scores = [
            fit.score_of(sample, column) for fit, column in zip(fits, predicted.T, strict=True)
        ]
        return float(np.mean(scores))

    def residuals(self, X: Data, y: Data = None, **params: Any) -> Floats:
        """Return each fit's own residuals, without any sorting of the predictions.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        y : array-like of shape (n_samples,), default=None
            The response. It is required unless the formula has a left-hand side.
        **params : dict
            Further arguments of the estimator's ``residuals``, such as ``groups`` and ``kind``.

        Returns
        -------
        ndarray of shape (n_samples, n_quantiles)
            The residuals, with a column for each quantile.
        """
        check_is_fitted(self)
        return np.column_stack([model.residuals(X, y, **params) for model in self.estimators_])

    @available_if(lambda self: hasattr(self.estimator, "log_likelihood"))
    def log_likelihood(self, X: Data, y: Data = None, **params: Any) -> Floats:
        """Compute each fit's log-likelihood, if the estimator has one.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        y : array-like of shape (n_samples,), default=None
            The response. It is required unless the formula has a left-hand side.
        **params : dict
            Further arguments of the estimator's ``log_likelihood``, such as ``groups``.

        Returns
        -------
        ndarray of shape (n_quantiles,)
            The working log-likelihood at each quantile.
        """
        check_is_fitted(self)
        return np.array([model.log_likelihood(X, y, **params) for model in self.estimators_])

    @available_if(lambda self: hasattr(self.estimator, "condition_on"))
    def condition_on(self, X: Data, y: Data = None, **params: Any) -> Self:
        """Return a copy whose fits also know the groups of these rows, without refitting.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        y : array-like of shape (n_samples,), default=None
            The response. It is required unless the formula has a left-hand side.
        **params : dict
            Further arguments of the estimator's ``condition_on``, such as ``groups``.

        Returns
        -------
        estimator
            The copy.
        """
        check_is_fitted(self)
        conditioned = copy.copy(self)
        conditioned.estimators_ = [model.condition_on(X, y, **params) for model in self.estimators_]
        return conditioned

    def summary(
        self,
        X: Data,
        y: Data = None,
        *,
        design: SurveyDesign | None = None,
        method: str = "auto",
        n_resamples: int = 200,
        confidence: float = 0.95,
        interval: str = "normal",
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
        **params: Data,
    ) -> Summary:
        """Compute joint standard errors, intervals and tests at all the quantiles.

        Parameters are named ``(quantile, name)``, so a difference between quantiles is
        ``summary.contrast({(0.9, "age"): 1, (0.1, "age"): -1})``.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates that ``fit`` was given. Other data raise an error.
        y : array-like of shape (n_samples,), default=None
            The response that ``fit`` was given.
        design : SurveyDesign, default=None
            How a survey drew the rows. The errors and degrees of freedom then follow from it.
        method : {"auto", "sandwich", "bootstrap"}, default="auto"
            How the covariance is estimated. "auto" takes the bootstrap, with the same resamples at
            each quantile. It takes the sandwich for the debiased and additive models, and under a
            design if every fit has one.
        n_resamples : int, default=200
            The number of bootstrap resamples.
        confidence : float, default=0.95
            The level of the intervals.
        interval : {"normal", "percentile"}, default="normal"
            Whether an interval is the estimate plus or minus a t quantile times the standard error,
            or comes from the quantiles of the bootstrap's replicates.
        n_jobs : int, default=None
            The number of joblib workers for the bootstrap. None is joblib's default, usually 1.
        random_state : int, RandomState or Generator, default=None
            The seed of the bootstrap.
        verbose : bool, default=False
            Whether the bootstrap shows a progress bar.
        **params : dict
            The further data that ``fit`` was given, such as ``groups`` and ``sample_weight``.

        Returns
        -------
        Summary
            The estimates with their uncertainty. It prints as a report.
        """
        check_is_fitted(self)
        _check_keywords(self.estimator.summary, params)
        given = {"y": y, **params}
        return summarise(
            self.estimators_,
            X,
            given,
            design=design,
            method=method,
            n_resamples=n_resamples,
            confidence=confidence,
            interval=interval,
            n_jobs=n_jobs,
            random_state=random_state,
            verbose=verbose,
        )

    def _distributions(self, X: Data, params: dict[str, Any]) -> RowDistributions:
        check_is_fitted(self)
        _check_keywords(self.estimators_[0].predict, params)
        fits = [fitted_model(model) for model in self.estimators_]
        with reading_once():
            return RowDistributions.of(fits, X, **params)

    def _check_options(self) -> list[float]:
        """Refuse any bad option, and return the quantiles as floats."""
        if not isinstance(self.estimator, QuantileEstimator):
            raise TypeError(
                f"estimator must be one of lqreg's models; got {self.estimator!r}. "
                "In a pipeline, make MultiQuantileRegressor the last step."
            )
        quantiles = _as_quantiles(_DEFAULT_QUANTILES if self.quantiles is None else self.quantiles)
        if len(set(quantiles)) < len(quantiles):
            raise ValueError(f"quantiles must be distinct; got {quantiles}.")
        _options.check_flag("noncrossing", self.noncrossing)
        check_n_jobs(self.n_jobs)
        return quantiles


def _as_quantiles(quantiles: Sequence[float]) -> list[float]:
    """The quantiles as floats, or an error."""
    if np.ndim(quantiles) != 1 or not len(quantiles):
        raise ValueError(f"quantiles must be a list such as [0.1, 0.9]; got {quantiles!r}.")
    return [_options.check_quantile(tau, "Each of quantiles") for tau in quantiles]


def _check_keywords(method: Any, params: dict[str, Any]) -> None:
    """Refuse a keyword that the estimator's public method lacks, since the call goes around it."""
    accepted = inspect.signature(method).parameters
    unknown = [name for name in params if name not in accepted]
    if unknown:
        raise TypeError(f"{method.__qualname__} takes no argument {unknown[0]!r}.")
