"""Quantile regression for independent rows."""

from collections.abc import Sequence
from typing import Any, Self

from lqreg import _options
from lqreg._input.sample import Sample
from lqreg._limits import check_design_size
from lqreg._model.adapter import InferenceAdapter
from lqreg._model.estimator import QuantileEstimator
from lqreg._solvers.approximate import solve_by_search
from lqreg._solvers.gradient_search import SEARCH_KEYS, SearchOptions
from lqreg._solvers.path import Solver
from lqreg._typing import Data, Floats, Seed
from lqreg.inference._independent import IndependentAdapter
from lqreg.inference._methods import summarise
from lqreg.inference.summary import Summary
from lqreg.inference.survey import SurveyDesign
from lqreg.linear._fitted import LinearFit, fit_linear, is_wide
from lqreg.linear._wide.absorbed import AbsorbedAdapter, is_too_wide
from lqreg.linear._wide.inference import WideAdapter

_STEP_GROWTH = 1.25  # after a step of the gradient search that succeeds


class LaplaceQuantileRegressor(QuantileEstimator[LinearFit]):
    """Linear quantile regression for independent rows, solved exactly.

    It minimises the weighted mean check loss plus ``alpha * sum(abs(coef_))``. Without the penalty,
    that maximises an asymmetric Laplace likelihood.

    Parameters
    ----------
    quantile : float, default=0.5
        The quantile to fit, strictly between 0 and 1.
    alpha : float, default=0.0
        The strength of the L1 penalty, on the scale of scikit-learn's ``QuantileRegressor``.
    fit_intercept : bool, default=True
        Whether the model has an intercept.
    solver : {"auto", "gradient_search"}, default="auto"
        The exact solver ("auto"), or the approximate search of Bottai, Orsini and Geraci (2015).
    solver_options : dict, default=None
        The settings of the gradient search, here with their defaults: ``first_step`` (1),
        ``shrink`` (0.5), ``growth`` (1.25), ``reset_step`` (False), ``parameter_tol`` (no test of
        the parameters' change) and ``smoothing``, the width of a parabola that replaces the loss's
        kink. By default that width narrows to 0 in stages; 0 gives the published search.
    max_iter : int, default=None
        The limit on the solver's pivots or steps. None is a limit that ordinary data never meet.
    tol : float, default=None
        The gradient search stops when its relative gain is below this. None means 1e-12.
    formula : str, default=None
        The model's terms, such as ``"age * Sex"``. A left-hand side takes the place of ``y``. A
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
    scale_ : float
        The scale of the asymmetric Laplace distribution, which is the mean check loss.
    log_likelihood_ : float
        The asymmetric Laplace working log-likelihood at the fit.
    n_parameters_ : int
        The number of coefficients that are neither aliased nor penalised to zero, plus one for the
        scale.
    aic_ : float
        Akaike's information criterion, from ``log_likelihood_`` and ``n_parameters_``.
    bic_ : float
        The Bayesian information criterion. It counts the rows, or their total weight if larger.
    n_iter_ : int
        The number of the solver's iterations, such as pivots or search steps.
    converged_ : bool
        Whether the fit converged. If it did not, ``fit`` gave a warning.
    n_samples_ : int
        The number of rows that were used.
    n_dropped_ : int
        The number of rows that were dropped for a missing value.
    n_features_in_ : int
        The number of columns of ``X`` in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of those columns. It is set only if ``X`` had column names.

    See Also
    --------
    CountQuantileRegressor : Quantile regression for counts.
    QuantileMixedRegressor : Quantile regression with random effects, for grouped rows.
    AdditiveQuantileRegressor : Quantile regression with smooth terms.
    MultiQuantileRegressor : One model fitted at several quantiles.

    References
    ----------
    Koenker, R. and Bassett, G. (1978). Regression quantiles. *Econometrica*, 46(1), 33-50.

    Bottai, M., Orsini, N. and Geraci, M. (2015). A gradient search maximization algorithm for the
    asymmetric Laplace likelihood. *Journal of Statistical Computation and Simulation*, 85(10),
    1919-1925. https://doi.org/10.1080/00949655.2014.908879

    Examples
    --------
    >>> from lqreg import LaplaceQuantileRegressor
    >>> from lqreg.datasets import load_engel
    >>> engel = load_engel()
    >>> model = LaplaceQuantileRegressor(0.9).fit(engel[["income"]], engel["foodexp"])
    >>> model.coef_.round(4)
    array([0.6863])
    """

    _takes_wide = True

    def __init__(
        self,
        quantile: float = 0.5,
        *,
        alpha: float = 0.0,
        fit_intercept: bool = True,
        solver: str = "auto",
        solver_options: dict[str, Any] | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        formula: str | None = None,
        missing: str = "raise",
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.quantile = quantile
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.solver_options = solver_options
        self.max_iter = max_iter
        self.tol = tol
        self.formula = formula
        self.missing = missing
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Data, y: Data = None, *, sample_weight: Data = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates. Text, categorical and boolean columns are treatment-coded.
        y : array-like of shape (n_samples,), default=None
            The response. It is required unless the formula has a left-hand side.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight. It multiplies the row's loss, so an integer weight repeats a row.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit_data(X, y=y, sample_weight=sample_weight)

    def predict(self, X: Data) -> Floats:
        """Predict the quantile at each row.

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
        """Return ``y`` minus the prediction.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        y : array-like of shape (n_samples,), default=None
            The response. It is required unless the formula has a left-hand side.

        Returns
        -------
        ndarray of shape (n_samples,)
            The residuals, with NaN at a row that ``missing="drop"`` leaves out.
        """
        return self._fitted().residuals(X, y)

    def score(self, X: Data, y: Data = None, sample_weight: Data = None) -> float:
        """Return D², the pinball loss's counterpart of R².

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        y : array-like of shape (n_samples,), default=None
            The response. It is required unless the formula has a left-hand side.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight in the pinball loss.

        Returns
        -------
        float
            The share of the best constant's pinball loss that the model saves. A perfect prediction
            scores 1, and one that is worse than the constant scores below 0.
        """
        return self._fitted().score(X, y, sample_weight=sample_weight)

    def log_likelihood(self, X: Data, y: Data = None, *, sample_weight: Data = None) -> float:
        """Compute the log-likelihood of any rows at the fitted parameters.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        y : array-like of shape (n_samples,), default=None
            The response. It is required unless the formula has a left-hand side.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight. It multiplies the row's loss, so an integer weight repeats a row.

        Returns
        -------
        float
            The asymmetric Laplace log-likelihood, summed over the rows.
        """
        fit = self._fitted()
        return fit.log_likelihood(fit.read(X, y=y, sample_weight=sample_weight))

    def summary(
        self,
        X: Data,
        y: Data = None,
        *,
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
        """Compute standard errors, intervals and tests from the data of the fit.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates that ``fit`` was given. Other data raise an error.
        y : array-like of shape (n_samples,), default=None
            The response that ``fit`` was given.
        groups : str or array-like of shape (n_samples,), default=None
            Each row's cluster, or the name of its column in ``X``; two columns cluster both ways.
            With it, the standard errors are cluster-robust.
        sample_weight : array-like of shape (n_samples,), default=None
            The row weights that ``fit`` was given.
        design : SurveyDesign, default=None
            How a survey drew the rows. The errors and degrees of freedom then follow from it.
        method : {"auto", "sandwich", "nid", "bootstrap"}, default="auto"
            How the covariance is estimated. "sandwich" estimates the errors' density with a kernel,
            and "nid", which takes no ``groups``, from fits at two nearby quantiles. "auto" takes
            the sandwich, or the bootstrap for a penalised fit or percentile intervals.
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
        given = {"y": y, "groups": groups, "sample_weight": sample_weight}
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
        _options.check_non_negative("alpha", self.alpha)
        _options.check_choice("solver", self.solver, ("auto", "gradient_search"))

    def _search(self) -> Solver | None:
        """The gradient search, or None for the exact solver. Its options are checked either way."""
        keys = (*SEARCH_KEYS, "smoothing")
        options = SearchOptions.read(self.solver_options, keys, growth=_STEP_GROWTH)
        if self.solver == "auto":
            return None
        # The search makes its own start, from least squares.
        return lambda problem, _start: solve_by_search(problem, options, self.tol, self.max_iter)

    def _fit_model(self, sample: Sample, tau: float) -> LinearFit:
        (fit,) = self._fit_models(sample, [tau], n_jobs=None, verbose=False)
        return fit

    def _fit_models(
        self, sample: Sample, quantiles: Sequence[float], n_jobs: int | None, verbose: bool
    ) -> list[LinearFit]:
        return fit_linear(sample, quantiles, float(self.alpha), self._search(), self.max_iter)

    def _adapter(self, fit: LinearFit, sample: Sample) -> InferenceAdapter:
        if is_too_wide(sample) and not fit.is_penalised:
            return AbsorbedAdapter(fit, sample)
        check_design_size(1, len(fit.coef_), "The summary of a penalised fit")
        if is_wide(sample, fit.alpha):
            return WideAdapter(fit, sample, fit.alpha)
        return IndependentAdapter(fit, sample, fit.alpha)
