"""The public methods that all estimators with random effects share."""

from dataclasses import replace
from typing import Any, ClassVar, Self, TypeVar

from lqreg._effects import sizes
from lqreg._effects import terms as _terms
from lqreg._effects.fitted import RandomEffectsFit
from lqreg._effects.forecasting import with_forecasters
from lqreg._effects.prediction.narrowing import narrowest_credible
from lqreg._input.encoding import Outline, Specification, listed_effects
from lqreg._input.factors import Grouping
from lqreg._input.reader import Reader
from lqreg._input.sample import Sample
from lqreg._model.estimator import QuantileEstimator
from lqreg._typing import Data, Floats, Seed
from lqreg.inference._methods import summarise
from lqreg.inference.summary import Summary
from lqreg.inference.survey import SurveyDesign

Fit = TypeVar("Fit", bound=RandomEffectsFit)


class RandomEffectsEstimator(QuantileEstimator[Fit]):
    """A model adds its constructor, which sets the options below, and its ``_fit_model``."""

    random_effects: Any
    covariance: Any
    group_col: Any
    group_cov: Any
    _takes_factors = True

    __metadata_request__fit: ClassVar[dict[str, Any]] = {"groups": True, "time": True}
    __metadata_request__predict: ClassVar[dict[str, Any]] = {"groups": True, "time": True}
    __metadata_request__score: ClassVar[dict[str, Any]] = {"groups": True, "time": True}

    def fit(
        self,
        X: Data,
        y: Data = None,
        *,
        groups: Data = None,
        time: Data = None,
        sample_weight: Data = None,
        group_weight: Data = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, and any columns of group labels that ``group_col``, ``random_effects``
            or the formula names. Text, categorical and boolean covariates are treatment-coded.
        y : array-like of shape (n_samples,), default=None
            The response. It is required unless the formula has a left-hand side.
        groups : str or array-like of shape (n_samples,) or (n_samples, n_factors), default=None
            Each row's group, with a column for each factor, or their names in ``X``. Columns that
            are so named are not covariates.
            With no labels here or in ``X``, the
            model for independent rows is fitted, with a warning. The additive model, whose groups
            are optional, warns only if ``random_effects`` lists more than the intercept.
        time : array-like of shape (n_samples,), default=None
            Each row's time, in place of ``time_col``: numbers, dates, durations or ordered
            categories, at any spacing. Predictions then use the order of a group's rows, and the
            estimates stay as they are.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight, which multiplies its part of the loss. In the debiased and additive
            models, only the ratios of the weights count.
        group_weight : array-like of shape (n_samples,), default=None
            The weight of each row's outermost group, constant within it. The whole group counts so
            many times; in the debiased and additive models, only the ratios count.

        Returns
        -------
        self
            The fitted estimator.
        """
        weights = {"sample_weight": sample_weight, "group_weight": group_weight}
        return self._fit_data(X, y=y, groups=groups, time=time, **weights)

    def predict(
        self, X: Data, *, groups: Data = None, time: Data = None, kind: str = "predictive"
    ) -> Floats:
        """Predict the quantile at each row. Known and new groups may be mixed.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        groups : str or array-like of shape (n_samples,) or (n_samples, n_factors), default=None
            Each row's group, with a column for each factor, or their names in ``X``. It is not
            needed if the options name those columns.
        time : array-like of shape (n_samples,), default=None
            Each row's time, if the fit had times and ``time_col`` does not name their column.
        kind : {"predictive", "new_group", "conditional", "fixed"}, default="predictive"
            What to predict:

            - "predictive" is the quantile of a new observation, given what is known of its group,
              which is a forecast if the fit had times;
            - "new_group" is the same, as if every row came from a new group;
            - "conditional" is the fixed part plus the group's predicted effects;
            - "fixed" is the fixed part, ``intercept_ + X @ coef_``, plus the non-linear parts of
              any smooths.

            Only the first two are calibrated: about ``quantile`` of new rows fall below them.

        Returns
        -------
        ndarray of shape (n_samples,)
            The predictions, with NaN at a row that ``missing="drop"`` leaves out.
        """
        return self._fitted().predict(X, groups=groups, time=time, kind=kind)

    def residuals(
        self,
        X: Data,
        y: Data = None,
        *,
        groups: Data = None,
        time: Data = None,
        kind: str = "conditional",
    ) -> Floats:
        """Return ``y`` minus the prediction.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        y : array-like of shape (n_samples,), default=None
            The response. It is required unless the formula has a left-hand side.
        groups : str or array-like of shape (n_samples,) or (n_samples, n_factors), default=None
            Each row's group, with a column for each factor, or their names in ``X``. It is not
            needed if the options name those columns.
        time : array-like of shape (n_samples,), default=None
            Each row's time, if the fit had times and ``time_col`` does not name their column.
        kind : {"conditional", "predictive", "new_group", "fixed"}, default="conditional"
            The kind of prediction to subtract, which :meth:`predict` describes. The default is the
            fixed part plus the group's predicted effects.

        Returns
        -------
        ndarray of shape (n_samples,)
            The residuals, with NaN at a row that ``missing="drop"`` leaves out.
        """
        return self._fitted().residuals(X, y, groups=groups, time=time, kind=kind)

    def score(
        self,
        X: Data,
        y: Data = None,
        sample_weight: Data = None,
        *,
        groups: Data = None,
        time: Data = None,
    ) -> float:
        """Return D², the pinball loss's counterpart of R², for the default prediction.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        y : array-like of shape (n_samples,), default=None
            The response. It is required unless the formula has a left-hand side.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight in the pinball loss.
        groups : str or array-like of shape (n_samples,) or (n_samples, n_factors), default=None
            Each row's group, with a column for each factor, or their names in ``X``. It is not
            needed if the options name those columns.
        time : array-like of shape (n_samples,), default=None
            Each row's time, if the fit had times and ``time_col`` does not name their column.

        Returns
        -------
        float
            The share of the best constant's pinball loss that the model saves. A perfect prediction
            scores 1, and one that is worse than the constant scores below 0.
        """
        return self._fitted().score(X, y, groups=groups, time=time, sample_weight=sample_weight)

    def condition_on(
        self,
        X: Data,
        y: Data = None,
        *,
        groups: Data = None,
        time: Data = None,
        sample_weight: Data = None,
    ) -> Self:
        """Return a copy that also knows the groups of these rows, without refitting.

        For a group that the model knew already, these rows replace the old ones. With several
        factors, that holds for the innermost of nested ones. The known levels around it stay as
        they are, and a known level of a crossed factor adds the rows to what it has.

        If the fit had times, forecasts keep a group's old rows from before the first and after the
        last of these. So it is enough to pass the newest row.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        y : array-like of shape (n_samples,), default=None
            The response. It is required unless the formula has a left-hand side.
        groups : str or array-like of shape (n_samples,) or (n_samples, n_factors), default=None
            Each row's group, with a column for each factor, or their names in ``X``. It is not
            needed if the options name those columns.
        time : array-like of shape (n_samples,), default=None
            Each row's time, if the fit had times and ``time_col`` does not name their column.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight in the prediction of its group's effects. The debiased and additive
            models leave out a row of weight 0, and count the others equally.

        Returns
        -------
        estimator
            A copy with the same parameters, and with predicted effects for these groups too.
        """
        given = {"groups": groups, "time": time, "sample_weight": sample_weight}
        return self._with_fit(self._fitted().condition_on(X, y=y, **given))

    def summary(
        self,
        X: Data,
        y: Data = None,
        *,
        groups: Data = None,
        time: Data = None,
        sample_weight: Data = None,
        group_weight: Data = None,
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
        groups : str or array-like of shape (n_samples,) or (n_samples, n_factors), default=None
            The group labels that ``fit`` was given.
        time : array-like of shape (n_samples,), default=None
            The times that ``fit`` was given. They matter only where some are missing.
        sample_weight : array-like of shape (n_samples,), default=None
            The row weights that ``fit`` was given.
        group_weight : array-like of shape (n_samples,), default=None
            The group weights that ``fit`` was given.
        design : SurveyDesign, default=None
            How a survey drew the rows. The errors and degrees of freedom then follow from it.
        method : {"auto", "sandwich", "bootstrap"}, default="auto"
            How the covariance is estimated. Both methods work over groups. "auto" takes the
            sandwich, or the bootstrap for percentile intervals and on the product rule's fixed
            grid. Crossed or correlated factors that leave no independent groups have no bootstrap.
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
        weights = {"sample_weight": sample_weight, "group_weight": group_weight}
        given = {"y": y, "groups": groups, "time": time, **weights}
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

    def _completed(self, fits: list[Fit], sample: Sample) -> list[Fit]:
        # The spreads are the same at every quantile.
        narrowest = narrowest_credible(fits[0].interval_scales(sample))
        guarded = [replace(fit, narrowest_spread=narrowest) for fit in fits]
        return with_forecasters(guarded, sample)

    def _requests(self) -> dict[str, _terms.Request]:
        """The random terms that the options name, by factor."""
        return _terms.named_requests(self._formula().bars, self.random_effects, self.group_col)

    def _chosen_terms(self, sample: Sample) -> list[_terms.Term]:
        """Those terms, in the columns and factors of this sample."""
        return _terms.choose_terms(
            sample, self._requests(), self.random_effects, self.covariance, self.group_cov
        )

    def _reader(self) -> Reader:
        factors = {name: request.columns for name, request in self._requests().items()}
        return replace(
            super()._reader(), takes_factors=True, factors=factors or None, keeps_time=True
        )

    def _specification(self) -> Specification:
        requests = self._requests().values()
        effects = [effect for request in requests for effect in request.effects]
        if not effects:
            # No option names a factor, so random_effects is one list for all of them.
            effects = listed_effects(self.random_effects, "random_effects")
        return replace(
            super()._specification(),
            effects=effects,
            free_effects=effects,
            random_effects=effects,
            bars=[bar.effects for bar in self._formula().bars],
        )

    def _effect_counts(self, outline: Outline, factors: dict[str, Grouping]) -> dict[str, int]:
        """The number of effects that each factor will have."""
        requests = self._requests() or _terms.alike_requests(factors, self.random_effects)
        return {name: sizes.count_effects(outline, request) for name, request in requests.items()}

    def _check_sizes(self, outline: Outline, factors: dict[str, Grouping]) -> None:
        sizes.check_terms(self._effect_counts(outline, factors), factors, self.group_cov)

    def _check_options(self) -> None:
        super()._check_options()
        _terms.check_covariance(self.covariance)
