"""Choose a model by AIC, BIC or its likelihood, with one fit for each candidate."""

from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import DataConversionWarning, FitFailedWarning
from sklearn.model_selection import ParameterGrid
from sklearn.utils.validation import check_is_fitted

from lqreg import _options
from lqreg._model.comparable import check_comparable, likelihood_fit
from lqreg._model.fitted import LikelihoodFit
from lqreg._model.meta import MetaEstimator
from lqreg._model.routing import for_final_step
from lqreg._model.wrappers import unwrap
from lqreg._parallel import check_n_jobs, parallel_map
from lqreg._process import uses_pandas
from lqreg._typing import Data, Floats
from lqreg._warnings import Recorded, recorded_warnings, warn
from lqreg.exceptions import ConvergenceWarning, DegenerateFitWarning
from lqreg.inference.summary import Summary

# Log sample sizes that are further apart than this differ by more than rounding.
_LOG_SIZE_TOLERANCE = 1e-3


class _Candidate(NamedTuple):
    model: Any  # None if its fit failed
    error: ValueError | None
    warnings: Recorded


class InformationCriterionSearch(MetaEstimator):
    """Fit every combination of options to all the data, and keep the best by a criterion.

    Candidates on different rows, responses or quantiles are refused, and those on different
    quadrature grids get a warning, since their likelihoods cannot be compared.

    Parameters
    ----------
    estimator : estimator
        An estimator with a likelihood, or a pipeline that ends in one.
    param_grid : dict or list of dicts
        A map from each option's name to the values to try, such as
        ``{"G": [1, 2, 3], "m": [1, 2]}``, or a list of such grids, as ``GridSearchCV`` takes.
    criterion : {"bic", "aic", "log_likelihood"}, default="bic"
        The lowest BIC or AIC wins, or the highest log-likelihood.
    n_jobs : int, default=None
        The number of joblib workers, which fit a candidate each. None is joblib's default, usually
        1.
    verbose : bool, default=False
        Whether to show a progress bar.

    Attributes
    ----------
    results_ : DataFrame
        A row for each candidate: its options, ``log_likelihood``, ``n_parameters``, ``aic``,
        ``bic``, ``converged``, ``rank``, and ``notes`` with any error, or warning of lqreg's.
    best_estimator_ : estimator
        The winning fit. Its warnings are given again.
    best_params_ : dict
        The winner's options.
    best_index_ : int
        The winner's row in ``results_``.
    best_score_ : float
        The winner's value of the criterion.
    n_features_in_ : int
        The number of columns of ``X`` in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of those columns. It is set only if ``X`` had column names.

    See Also
    --------
    lqreg.plot.criterion : Draw the criterion of each candidate.
    lqreg.inference.likelihood_ratio_test : Compare two nested fits.
    sklearn.model_selection.GridSearchCV : Choose options by cross-validation.

    Examples
    --------
    >>> from lqreg import QuantileMixedRegressor
    >>> from lqreg.datasets import load_sleepstudy
    >>> from lqreg.model_selection import InformationCriterionSearch
    >>> sleep = load_sleepstudy()
    >>> model = QuantileMixedRegressor(random_effects=["intercept", "Days"], group_col="Subject")
    >>> search = InformationCriterionSearch(model, {"covariance": ["identity", "diagonal", "full"]})
    >>> search.fit(sleep[["Days", "Subject"]], sleep["Reaction"]).best_params_
    {'covariance': 'diagonal'}
    """

    best_estimator_: Any
    _results: dict[str, list[Any]]  # plain lists, since a pickled frame may not outlive pandas

    def __init__(
        self,
        estimator: Any,
        param_grid: Any,
        criterion: str = "bic",
        *,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.param_grid = param_grid
        self.criterion = criterion
        self.n_jobs = n_jobs
        self.verbose = verbose

    @property
    @uses_pandas
    def results_(self) -> pd.DataFrame:
        """The table of the candidates' options, criteria and ranks, with a row for each."""
        check_is_fitted(self)
        return pd.DataFrame(self._results)

    def fit(self, X: Data, y: Data = None, **params: Data) -> Self:
        """Fit all the candidates, and keep the best.

        A candidate whose fit raises ``ValueError`` gets a warning and ranks last. If all of them
        do, the first error is raised.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, as the estimator takes them.
        y : array-like of shape (n_samples,), default=None
            The response. It is required unless the formula has a left-hand side.
        **params : dict
            Further arguments of each candidate's ``fit``, such as ``groups`` and ``time``.

        Returns
        -------
        self
            The fitted search.
        """
        _options.check_choice("criterion", self.criterion, ("bic", "aic", "log_likelihood"))
        check_n_jobs(self.n_jobs)
        grid = list(ParameterGrid(self.param_grid))
        if not grid:
            raise ValueError("param_grid is an empty list. Give it at least one dict of options.")
        models = [_configured(self.estimator, options) for options in grid]
        fit_one = partial(_fit_candidate, X, y, params)
        progress = "Candidates" if self.verbose else None
        candidates = parallel_map(fit_one, models, self.n_jobs, progress)
        errors = [candidate.error for candidate in candidates if candidate.error is not None]
        if len(errors) == len(candidates):
            raise errors[0]

        results = _table(grid, candidates, self.criterion)
        best = results["rank"].index(1)
        _repeat_warnings(grid, candidates, best)

        winner = candidates[best].model
        attributes = {
            "best_estimator_": winner,
            "best_params_": grid[best],
            "best_index_": best,
            "best_score_": results[self.criterion][best],
            "_results": results,
        }
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(winner, name):
                attributes[name] = getattr(winner, name)
        self._replace_fit(attributes)
        return self

    def predict(self, X: Data, **params: Any) -> Floats:
        """Predict with the best estimator.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        **params : dict
            Further arguments of its ``predict``, such as ``groups`` and ``kind``.

        Returns
        -------
        ndarray of shape (n_samples,)
            The best estimator's predictions.
        """
        check_is_fitted(self)
        return np.asarray(self.best_estimator_.predict(X, **params))

    def score(self, X: Data, y: Data = None, sample_weight: Data = None, **params: Any) -> float:
        """Return the best estimator's score, which is D².

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        y : array-like of shape (n_samples,), default=None
            The response. It is required unless the formula has a left-hand side.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight in the pinball loss.
        **params : dict
            Further arguments of its ``score``, such as ``groups`` and ``time``.

        Returns
        -------
        float
            The share of the best constant's pinball loss that the model saves. A perfect prediction
            scores 1, and one that is worse than the constant scores below 0.
        """
        check_is_fitted(self)
        if sample_weight is not None:
            params["sample_weight"] = sample_weight
        inner = unwrap(self, X, params)
        given = for_final_step(self.best_estimator_, inner.estimator, ["score"], params)
        return float(inner.estimator.score(inner.X, y, **given))

    def summary(self, X: Data, y: Data = None, **params: Any) -> Summary:
        """Compute the best estimator's summary, which does not allow for its having been chosen.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates that ``fit`` was given. Other data raise an error.
        y : array-like of shape (n_samples,), default=None
            The response that ``fit`` was given.
        **params : dict
            Further arguments of its ``summary``, such as ``groups`` and ``method``.

        Returns
        -------
        Summary
            The estimates with their uncertainty. It prints as a report.
        """
        check_is_fitted(self)
        inner = unwrap(self, X, params)
        # A summary takes the data that the fit took, under the same names.
        given = for_final_step(self.best_estimator_, inner.estimator, ["fit"], params)
        summary: Summary = inner.estimator.summary(inner.X, y, **given)
        return summary


def _configured(estimator: Any, options: dict[str, Any]) -> Any:
    """An unfitted copy with these options, whose fit does not depend on the worker that runs it."""
    model = clone(estimator).set_params(**clone(options, safe=False))
    _options.fix_seeds(model)
    return model


def _fit_candidate(X: Data, y: Data, params: dict[str, Data], model: Any) -> _Candidate:
    try:
        with recorded_warnings() as recorded:
            model.fit(X, y, **params)
    except ValueError as error:
        failure = (f"The fit failed: {error}", FitFailedWarning)
        return _Candidate(model=None, error=error, warnings=[failure])
    return _Candidate(model=model, error=None, warnings=recorded)


def _table(
    grid: list[dict[str, Any]], candidates: list[_Candidate], criterion: str
) -> dict[str, list[Any]]:
    """The columns of ``results_``, once the likelihoods are seen to be comparable."""
    fits = [_likelihood_of(candidate) for candidate in candidates]
    _check_criteria([fit for fit in fits if fit is not None], criterion)

    option_names = dict.fromkeys(name for options in grid for name in options)
    table = {name: [options.get(name) for options in grid] for name in option_names}
    for column in ("log_likelihood", "n_parameters", "aic", "bic"):
        table[column] = [np.nan if fit is None else getattr(fit, f"{column}_") for fit in fits]
    table["converged"] = [fit is not None and fit.converged_ for fit in fits]

    # A failed fit's NaN sorts last, and the first of equals wins.
    values = np.array(table[criterion])
    lower_is_better = -values if criterion == "log_likelihood" else values
    best_first = np.argsort(lower_is_better, kind="stable")
    table["rank"] = (np.argsort(best_first) + 1).tolist()
    table["notes"] = [
        " ".join(message for message, _ in candidate.warnings) for candidate in candidates
    ]
    return table


def _repeat_warnings(grid: list[dict[str, Any]], candidates: list[_Candidate], best: int) -> None:
    """Give all the winner's warnings, and those of the others that could change the ranking."""
    for index, (options, candidate) in enumerate(zip(grid, candidates, strict=True)):
        for message, category in candidate.warnings:
            if category is DataConversionWarning and index == best:
                warn(message, category)  # of the data, in the words that scikit-learn expects
            elif index == best or category in (ConvergenceWarning, FitFailedWarning):
                warn(f"With {options}: {message}", category)


def _likelihood_of(candidate: _Candidate) -> LikelihoodFit | None:
    """None for a fit that failed."""
    if candidate.model is None:
        return None
    fit = likelihood_fit(candidate.model)
    inner = unwrap(candidate.model)
    if fit is None:
        raise TypeError(f"{type(inner.estimator).__name__} has no likelihood. Use GridSearchCV.")
    if inner.target_transformers:
        raise TypeError(
            "The likelihood of a transformed y cannot be compared between transformations. Put "
            "the search inside the TransformedTargetRegressor, or use GridSearchCV."
        )
    return fit


def _check_criteria(fits: list[LikelihoodFit], criterion: str) -> None:
    """Refuse, or warn of, fits that the criterion cannot rank."""
    check_comparable(fits, "The candidates")
    # BIC = k log n - 2 log L, which gives back the n that each fit counted.
    log_sizes = [(fit.bic_ + 2 * fit.log_likelihood_) / fit.n_parameters_ for fit in fits]
    if criterion == "bic" and np.ptp(log_sizes) > _LOG_SIZE_TOLERANCE:
        warn(
            "The candidates have different groups, and BIC counts groups, so it penalises their "
            "parameters unequally. Use criterion='aic'.",
            DegenerateFitWarning,
        )
