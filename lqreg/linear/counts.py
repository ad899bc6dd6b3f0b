"""Quantile regression for counts."""

from typing import Any, ClassVar, Self

from sklearn.utils import Tags

from lqreg import _options
from lqreg._input.sample import Sample
from lqreg._model.adapter import InferenceAdapter
from lqreg._model.estimator import QuantileEstimator
from lqreg._typing import Data, Floats, Seed
from lqreg.inference._methods import summarise
from lqreg.inference.summary import Summary
from lqreg.inference.survey import SurveyDesign
from lqreg.linear._counts.fitted import CountFit, fit_counts
from lqreg.linear._counts.inference import CountAdapter
from lqreg.linear._counts.jitter import JitterOptions
from lqreg.linear._wide.absorbed import AbsorbedAdapter, is_too_wide


class CountQuantileRegressor(QuantileEstimator[CountFit]):
    """Quantile regression for counts, by jittering (Machado and Santos Silva 2005).

    Uniform noise on [0, 1) makes the counts continuous. Their quantile is modelled as
    ``quantile + exp(intercept_ + X @ coef_ + offset)``, and the coefficients are averaged over
    draws of the noise.

    Parameters
    ----------
    quantile : float, default=0.5
        The quantile to fit, strictly between 0 and 1.
    n_jitters : int, default=50
        The number of draws of the noise.
    random_state : int, RandomState or Generator, default=None
        The seed of the noise. An integer gives the same fit every time.
    solver : {"auto", "gradient_search"}, default="auto"
        The solver for each draw; "auto" is exact. "gradient_search" starts from a Poisson
        regression and stops short of the optimum, as R's ``lqm.counts`` does. It is for reproducing
        those results, and their standard errors.
    fit_intercept : bool, default=True
        Whether the model has an intercept.
    max_iter : int, default=None
        The limit on the solver's pivots or steps in each draw. None is a limit that ordinary data
        never meet.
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
        The slopes, on the log scale. That of an aliased column is 0.
    intercept_ : float
        The intercept on the log scale, or 0 if the model has none.
    coef_names_ : ndarray of shape (n_columns,)
        The names of the columns after dummy coding or the formula.
    n_iter_ : int
        The number of the solver's iterations, summed over the draws.
    converged_ : bool
        Whether the fit of every draw converged. If one did not, ``fit`` gave a warning.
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
    LaplaceQuantileRegressor : Quantile regression for a continuous response.
    MultiQuantileRegressor : One model fitted at several quantiles.

    References
    ----------
    Machado, J. A. F. and Santos Silva, J. M. C. (2005). Quantiles for counts. *Journal of the
    American Statistical Association*, 100(472), 1226-1237.

    Examples
    --------
    >>> from lqreg import CountQuantileRegressor
    >>> from lqreg.datasets import load_quine
    >>> quine = load_quine()
    >>> X = quine[["aboriginal"]]
    >>> model = CountQuantileRegressor(0.75, random_state=0).fit(X, quine["days"])
    >>> model.predict(X.iloc[[0, -1]])
    array([32., 16.])
    """

    __metadata_request__fit: ClassVar[dict[str, Any]] = {"offset": True}
    __metadata_request__predict: ClassVar[dict[str, Any]] = {"offset": True}
    __metadata_request__score: ClassVar[dict[str, Any]] = {"offset": True}

    _takes_wide = True
    _takes_offset = True

    def __init__(
        self,
        quantile: float = 0.5,
        *,
        n_jitters: int = 50,
        random_state: Seed = None,
        solver: str = "auto",
        fit_intercept: bool = True,
        max_iter: int | None = None,
        formula: str | None = None,
        missing: str = "raise",
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.quantile = quantile
        self.n_jitters = n_jitters
        self.random_state = random_state
        self.solver = solver
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.formula = formula
        self.missing = missing
        self.n_jobs = n_jobs
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        # scikit-learn's trial data are linear, and not counts.
        tags.regressor_tags.poor_score = True
        return tags

    def fit(
        self, X: Data, y: Data = None, *, sample_weight: Data = None, offset: Data = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates. Text, categorical and boolean columns are treatment-coded.
        y : array-like of shape (n_samples,), default=None
            The counts, whole and non-negative. They are required unless the formula has a left-hand
            side.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight. It multiplies the row's loss, so an integer weight repeats a row.
        offset : array-like of shape (n_samples,), default=None
            A value for each row that is added on the log scale, such as the log of an exposure. It
            adds to any ``offset(...)`` in the formula. One that looks like the exposure itself gets
            a warning.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit_data(X, y=y, sample_weight=sample_weight, offset=offset)

    def predict(self, X: Data, *, offset: Data = None) -> Floats:
        """Predict the quantile of the count at each row.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        offset : array-like of shape (n_samples,), default=None
            Each row's offset on the log scale. None means 0, with a warning if the fit had one.

        Returns
        -------
        ndarray of shape (n_samples,)
            Whole numbers as floats, with NaN at a row that ``missing="drop"`` leaves out.
        """
        return self._fitted().predict(X, offset=offset)

    def residuals(self, X: Data, y: Data = None, *, offset: Data = None) -> Floats:
        """Return ``y`` minus the predicted count.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        y : array-like of shape (n_samples,), default=None
            The response. It is required unless the formula has a left-hand side.
        offset : array-like of shape (n_samples,), default=None
            Each row's offset on the log scale. None means 0, with a warning if the fit had one.

        Returns
        -------
        ndarray of shape (n_samples,)
            The residuals, with NaN at a row that ``missing="drop"`` leaves out.
        """
        return self._fitted().residuals(X, y, offset=offset)

    def score(
        self, X: Data, y: Data = None, sample_weight: Data = None, *, offset: Data = None
    ) -> float:
        """Return D², the pinball loss's counterpart of R².

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        y : array-like of shape (n_samples,), default=None
            The response. It is required unless the formula has a left-hand side.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight in the pinball loss.
        offset : array-like of shape (n_samples,), default=None
            Each row's offset on the log scale. None means 0, with a warning if the fit had one.

        Returns
        -------
        float
            The share of the best constant's pinball loss that the model saves. A perfect prediction
            scores 1, and one that is worse than the constant scores below 0.
        """
        return self._fitted().score(X, y, sample_weight=sample_weight, offset=offset)

    def summary(
        self,
        X: Data,
        y: Data = None,
        *,
        groups: Data = None,
        sample_weight: Data = None,
        offset: Data = None,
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
        offset : array-like of shape (n_samples,), default=None
            The offsets that ``fit`` was given.
        design : SurveyDesign, default=None
            How a survey drew the rows. The errors and degrees of freedom then follow from it.
        method : {"auto", "sandwich", "bootstrap"}, default="auto"
            How the covariance is estimated. The sandwich is Machado and Santos Silva's. "auto"
            takes it, or the bootstrap for percentile intervals and for a design too wide for it.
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
        given = {"y": y, "groups": groups, "sample_weight": sample_weight, "offset": offset}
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
        _options.check_count("n_jitters", self.n_jitters, 1)
        _options.check_choice("solver", self.solver, ("auto", "gradient_search"))

    def _fit_model(self, sample: Sample, tau: float) -> CountFit:
        options = JitterOptions(
            tau=tau,
            n_jitters=int(self.n_jitters),
            search=self.solver == "gradient_search",
            max_iter=self.max_iter,
            n_threads=sample.reader.n_threads,
        )
        return fit_counts(sample, options, _options.draw_seed(self.random_state))

    def _adapter(self, fit: CountFit, sample: Sample) -> InferenceAdapter:
        if is_too_wide(sample):
            return AbsorbedAdapter(fit, sample)
        if fit.search:
            # The gradient search has no sparse form.
            sample = sample.dense()
        return CountAdapter(fit, sample)
