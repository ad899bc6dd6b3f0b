"""Quantile regression for a censored response."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

from lqreg import _options
from lqreg._input.reader import Reader
from lqreg._input.sample import Sample
from lqreg._model.adapter import InferenceAdapter
from lqreg._model.censored import SIDES, check_response
from lqreg._model.estimator import QuantileEstimator
from lqreg._typing import Data, Floats, Seed
from lqreg.inference._methods import summarise
from lqreg.inference.summary import Summary
from lqreg.inference.survey import SurveyDesign
from lqreg.linear._censored.fitted import CensoredFit, Censoring, fit_censored
from lqreg.linear._censored.inference import CensoredAdapter


class CensoredQuantileRegressor(QuantileEstimator[CensoredFit]):
    """Linear quantile regression for survival times and limits of detection.

    In a censored row, ``y`` is a limit that the true value lies beyond. The coefficients describe
    the quantile of the true value. Given the covariates, the limits must be independent of it.

    Parameters
    ----------
    quantile : float, default=0.5
        The quantile to fit, strictly between 0 and 1. One that the data cannot identify is an
        error, which gives the most extreme one that they can.
    side : {"right", "left"}, default="right"
        Whether a censored row's true value lies above ``y``, as a survival time does, or below it,
        as under a limit of detection.
    method : {"peng_huang", "laplace"}, default="peng_huang"
        Peng and Huang's estimator, which needs the model to be linear at all quantiles on the
        uncensored side of this one; or Laplace regression, which is biased toward the median on
        the censored side.
    observed_col : str or int, default=None
        The name or position of the column of ``X`` that takes the place of ``observed``. It is then
        no covariate, and ``predict`` does not read it.
    fit_intercept : bool, default=True
        Whether the model has an intercept.
    max_iter : int, default=None
        The limit on simplex pivots at each quantile of the path, or on the steps of Laplace
        regression's search. None is a limit that ordinary data never meet.
    tol : float, default=None
        Laplace regression's search stops when its relative gain is below this. None means 1e-12.
    formula : str, default=None
        The model's terms, such as ``"age * site"``. A left-hand side takes the place of ``y``. A
        formula is code: never take one from an untrusted source.
    missing : {"raise", "drop"}, default="raise"
        Whether a row with a missing value raises an error or is left out.
    n_jobs : int, default=None
        The number of threads, which does not change the fit. None uses all cores, or this joblib
        worker's share of them.
    verbose : bool, default=False
        Whether to print a line about the fit.

    Attributes
    ----------
    coef_ : ndarray of shape (n_columns,)
        The slopes. That of an aliased column is 0.
    intercept_ : float
        The intercept, or 0 if the model has none.
    coef_names_ : ndarray of shape (n_columns,)
        The names of the columns after dummy coding or the formula.
    n_iter_ : int
        The number of pivots along the path up to the quantile, or of the search's steps.
    converged_ : bool
        Whether the fit converged. If it did not, ``fit`` gave a warning.
    n_samples_ : int
        The number of rows that were used.
    n_censored_ : int
        The number of those that were censored.
    n_dropped_ : int
        The number of rows that were dropped for a missing value.
    n_features_in_ : int
        The number of columns of ``X`` in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of those columns. It is set only if ``X`` had column names.

    See Also
    --------
    LaplaceQuantileRegressor : The same model when nothing is censored.
    DebiasedQuantileMixedRegressor : A censored response with random effects.
    MultiQuantileRegressor : Many quantiles, which here come from one path.

    References
    ----------
    Peng, L. and Huang, Y. (2008). Survival analysis with quantile regression models.

    Bottai, M. and Zhang, J. (2010). Laplace regression with censored data. *Biometrical Journal*,
    52(4), 487-503.

    Examples
    --------
    >>> from lqreg import CensoredQuantileRegressor
    >>> from lqreg.datasets import load_uis
    >>> model = CensoredQuantileRegressor(formula="log(days) ~ long", observed_col="relapsed")
    >>> model.fit(load_uis()).coef_.round(1)
    array([0.3])
    """

    __metadata_request__fit: ClassVar[dict[str, Any]] = {"observed": True}
    __metadata_request__score: ClassVar[dict[str, Any]] = {"observed": True}
    _for_random_terms = "DebiasedQuantileMixedRegressor, which takes observed_col and side too"

    def __init__(
        self,
        quantile: float = 0.5,
        *,
        side: str = "right",
        method: str = "peng_huang",
        observed_col: str | int | None = None,
        fit_intercept: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        formula: str | None = None,
        missing: str = "raise",
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.quantile = quantile
        self.side = side
        self.method = method
        self.observed_col = observed_col
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.formula = formula
        self.missing = missing
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(
        self, X: Data, y: Data = None, *, observed: Data = None, sample_weight: Data = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates. Text, categorical and boolean columns are treatment-coded.
        y : array-like of shape (n_samples,), default=None
            The value or its limit, or scikit-survival's structured array, which holds the flag too.
            It is required unless the formula has a left-hand side.
        observed : array-like of shape (n_samples,), default=None
            True or 1 where ``y`` is the value itself, and false or 0 where it is censored. With no
            flag from here, ``observed_col`` or ``y``, all rows count as observed, after a warning.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight. An integer weight repeats a row.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit_data(X, y=y, observed=observed, sample_weight=sample_weight)

    def predict(self, X: Data) -> Floats:
        """Predict the quantile of the true value at each row.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.

        Returns
        -------
        ndarray of shape (n_samples,)
            The fitted quantiles, with NaN at a row that ``missing="drop"`` leaves out.
        """
        return self._fitted().predict(X)

    def residuals(self, X: Data, y: Data = None) -> Floats:
        """Return ``y`` minus the prediction. A censored row's residual is censored too.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        y : array-like of shape (n_samples,), default=None
            The value or its limit. It is required unless the formula has a left-hand side.

        Returns
        -------
        ndarray of shape (n_samples,)
            The residuals, with NaN at a row that ``missing="drop"`` leaves out.
        """
        return self._fitted().residuals(X, y)

    def score(
        self, X: Data, y: Data = None, sample_weight: Data = None, *, observed: Data = None
    ) -> float:
        """Return the D² of the pinball loss, with an allowance for the censoring.

        The loss is weighted by the inverse of the chance of being uncensored, from a Kaplan-Meier
        curve of these rows. That takes the censoring as independent of the covariates too.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        y : array-like of shape (n_samples,), default=None
            The value or its limit, as in ``fit``.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight in the pinball loss.
        observed : array-like of shape (n_samples,), default=None
            The flag, as in ``fit``. If the fit had one, its absence is an error.

        Returns
        -------
        float
            The share of the best constant's pinball loss that the model saves. A prediction that is
            worse than the constant scores below 0.
        """
        return self._fitted().score(X, y, observed=observed, sample_weight=sample_weight)

    def summary(
        self,
        X: Data,
        y: Data = None,
        *,
        observed: Data = None,
        groups: Data = None,
        sample_weight: Data = None,
        design: SurveyDesign | None = None,
        method: str = "auto",
        n_resamples: int = 200,
        confidence: float = 0.95,
        interval: str = "normal",
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
    ) -> Summary:
        """Compute standard errors, intervals and tests, by a bootstrap of the fit's data.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates that ``fit`` was given. Other data raise an error.
        y : array-like of shape (n_samples,), default=None
            The response that ``fit`` was given.
        observed : array-like of shape (n_samples,), default=None
            The flag that ``fit`` was given.
        groups : str or array-like of shape (n_samples,), default=None
            Each row's cluster, or the name of its column in ``X``; two columns cluster both ways.
            With it, whole clusters are resampled in place of rows.
        sample_weight : array-like of shape (n_samples,), default=None
            The row weights that ``fit`` was given.
        design : SurveyDesign, default=None
            How a survey drew the rows. The errors and degrees of freedom then follow from it.
        method : {"auto", "bootstrap"}, default="auto"
            How the covariance is estimated. Both mean the bootstrap.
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

        Returns
        -------
        Summary
            The estimates with their uncertainty. It prints as a report.
        """
        given = {"y": y, "observed": observed, "groups": groups, "sample_weight": sample_weight}
        return summarise(
            self,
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

    def _check_options(self) -> None:
        super()._check_options()
        _options.check_count("max_iter", self.max_iter, 1, or_else=[None])
        _options.check_choice("side", self.side, SIDES)
        _options.check_choice("method", self.method, ("peng_huang", "laplace"))
        check_response(self._formula().response)

    def _reader(self) -> Reader:
        return replace(super()._reader(), takes_flag=True, observed_col=self.observed_col)

    def _fit_model(self, sample: Sample, tau: float) -> CensoredFit:
        (fit,) = self._fit_models(sample, [tau], n_jobs=None, verbose=False)
        return fit

    def _fit_models(
        self, sample: Sample, quantiles: Sequence[float], n_jobs: int | None, verbose: bool
    ) -> list[CensoredFit]:
        censoring = Censoring(self.side, self.method, self.max_iter, self.tol)
        return fit_censored(sample, quantiles, censoring)

    def _adapter(self, fit: CensoredFit, sample: Sample) -> InferenceAdapter:
        return CensoredAdapter(fit, sample)
