"""Quantile regression with latent classes and hidden states."""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from lqreg import _options
from lqreg._design.blocks import unsorted
from lqreg._input.encoding import Outline, Specification, listed_effects
from lqreg._input.factors import Grouping
from lqreg._input.sample import Sample
from lqreg._model.adapter import InferenceAdapter
from lqreg._model.estimator import QuantileEstimator
from lqreg._typing import Data, Floats, Indices, Labels, Seed
from lqreg.inference._independent import IndependentAdapter
from lqreg.inference._methods import summarise
from lqreg.inference.summary import Summary
from lqreg.inference.survey import SurveyDesign
from lqreg.mixture import _preparation
from lqreg.mixture._covariates import logit_columns
from lqreg.mixture._fitted import MixtureFit
from lqreg.mixture._fitting import MixtureOptions, fit_mixture
from lqreg.mixture._given_start import INIT_KEYS
from lqreg.mixture._inference import MixtureAdapter
from lqreg.mixture._multistart import MOST_ITERATIONS, TOL, EMSettings


class Posteriors(NamedTuple):
    """What some rows say of their groups' classes and states.

    Attributes
    ----------
    groups : ndarray of shape (n_groups,)
        The sorted group labels.
    class_posterior : ndarray of shape (n_groups, G)
        Each group's posterior over the classes.
    state_posterior : ndarray of shape (n_samples, m)
        The posterior over the states, for each row that was used, in the input's order.
    classes : ndarray of shape (n_groups,)
        Each group's likeliest class.
    states : ndarray of shape (n_samples,)
        Each row's state on its group's likeliest path within that class, by Viterbi's algorithm.
    """

    groups: Labels
    class_posterior: Floats
    state_posterior: Floats
    classes: Indices
    states: Indices


class QuantileMixtureRegressor(QuantileEstimator[MixtureFit]):
    """Quantile regression with latent classes and hidden Markov states.

    Each group belongs for good to one of ``G`` classes, and moves through ``m`` states. Some
    coefficients differ between the classes, some between the states, and the rest are common (Alfó,
    Marino, Ranalli and Salvati 2025). The fit is by EM on an asymmetric Laplace working likelihood.

    Parameters
    ----------
    quantile : float, default=0.5
        The quantile to fit, strictly between 0 and 1.
    G : int, default=2
        The number of classes.
    m : int, default=1
        The number of states.
    constant_effects : list, default=("intercept",)
        The terms that differ between the classes: ``"intercept"``, column names, column positions,
        or terms of the formula. They are common when ``G`` is 1.
    varying_effects : list, default=("intercept",)
        The terms that differ between the states, named in the same way. They are common when ``m``
        is 1.
    class_covariates : list, default=()
        The columns or terms that predict a group's class, by a multinomial logit. Each must be
        constant within a group. Without a formula they are also covariates of the response, as all
        columns are; with one, only if it names them.
    transition_covariates : list, default=()
        The columns or terms that act on the move into a row's state, by a multinomial logit for
        each state that the move leaves. A row's values count for all steps since its group's last
        row, also in a forecast. They enter the response's regression as ``class_covariates`` do.
    n_init : int or "auto", default="auto"
        1 is the deterministic start alone, and a larger number adds random ones. "auto" tries many
        starts briefly and the best to the end, and spends less on large data.
    random_state : int, RandomState or Generator, default=None
        The seed of the random starts.
    group_col : str or int, default=None
        The column of ``X`` that holds the group labels, in place of ``groups=``.
    time_col : str or int, default=None
        The column of ``X`` that holds the occasions, in place of ``time=``. It is a covariate only
        if ``formula`` or a list of effects names it.
    init : dict, default=None
        The first start, in place of the deterministic one and of "auto": any of "intercept",
        "coef", "constant_coef", "varying_coef", "class_prob", "class_coef", "initial_prob",
        "transition", "transition_intercept", "transition_coef" and "scale".
    fit_intercept : bool, default=True
        Whether the model has an intercept.
    max_iter : int, default=None
        The limit on the EM iterations of a start. None means 5,000. With 0 the model is set to
        ``init``.
    tol : float, default=None
        EM stops when the log-likelihood gains less than this per row. None means 1e-8.
    formula : str, default=None
        The model's terms, such as ``"age * Sex"``. A left-hand side takes the place of ``y``. A
        formula is code: never take one from an untrusted source.
    missing : {"raise", "drop"}, default="raise"
        Whether a row with a missing value raises an error or is left out.
    n_jobs : int, default=None
        The number of joblib workers for the starts, and of threads for the rest. None runs the
        starts in turn on all cores. The fit is the same.
    verbose : bool, default=False
        Whether to print a line about the fit.

    Attributes
    ----------
    coef_ : ndarray of shape (n_columns,)
        The slopes. One that differs by class or state is averaged over the population.
    intercept_ : float
        The intercept, averaged in the same way, or 0 if the model has none.
    coef_names_ : ndarray of shape (n_columns,)
        The names of the columns after dummy coding or the formula.
    constant_coef_ : ndarray of shape (G, n_constant_effects)
        The classes' coefficients, sorted by the first. Those of a term that also differs by state
        are deviations, with weighted mean zero.
    varying_coef_ : ndarray of shape (m, n_varying_effects)
        The states' coefficients, sorted by the first.
    constant_effect_names_ : ndarray of shape (n_constant_effects,)
        The names of the columns of ``constant_coef_``.
    varying_effect_names_ : ndarray of shape (n_varying_effects,)
        The names of the columns of ``varying_coef_``.
    class_prob_ : ndarray of shape (G,)
        The classes' probabilities, on average over the groups.
    class_coef_ : ndarray of shape (G, 1 + n_class_columns)
        The intercept and the slopes of each class's log odds against class 0, whose row is zero.
    class_coef_names_ : ndarray of shape (1 + n_class_columns,)
        The names of the columns of ``class_coef_``.
    initial_prob_ : ndarray of shape (m,)
        The states' probabilities at the earliest time.
    transition_ : ndarray of shape (m, m)
        The probability of moving from the row's state to the column's in one step. With
        ``transition_covariates``, it is the average over all steps of the fit's groups.
    transition_coef_ : ndarray of shape (m, m, n_transition_columns)
        The slopes of the log odds of moving from the first index's state to the second's, against
        staying. Those of staying are zero.
    transition_intercept_ : ndarray of shape (m, m)
        The intercepts of those log odds.
    transition_coef_names_ : ndarray of shape (n_transition_columns,)
        The names along the last axis of ``transition_coef_``.
    groups_ : ndarray of shape (n_groups,)
        The sorted group labels.
    class_posterior_ : ndarray of shape (n_groups, G)
        Each group's posterior over the classes.
    state_posterior_ : ndarray of shape (n_samples, m)
        The posterior over the states, for each row that the fit used, in the input's order.
    residual_std_ : float
        The standard deviation of the asymmetric Laplace errors.
    scale_ : float
        The scale of the asymmetric Laplace errors.
    log_likelihood_ : float
        The asymmetric Laplace working log-likelihood at the fit.
    n_parameters_ : int
        The number of free coefficients and probabilities, plus one for the scale.
    aic_ : float
        Akaike's information criterion, from ``log_likelihood_`` and ``n_parameters_``.
    bic_ : float
        The Bayesian information criterion. It counts the groups, or their total weight if larger.
    n_iter_ : int
        The number of EM iterations of the best start.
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
    QuantileMixedRegressor : Groups that differ by continuous random effects.
    lqreg.model_selection.InformationCriterionSearch : A search for ``G`` and ``m``.

    References
    ----------
    Alfó, M., Marino, M. F., Ranalli, M. G. and Salvati, N. (2025). lqmix: an R package for
    longitudinal data analysis via linear quantile mixtures. *The R Journal*, 17(3), 188-211.
    https://doi.org/10.32614/RJ-2025-029

    Examples
    --------
    >>> from lqreg import QuantileMixtureRegressor
    >>> from lqreg.datasets import make_latent
    >>> panel = make_latent(300, random_state=0)
    >>> model = QuantileMixtureRegressor(
    ...     G=2, m=2, constant_effects=["x0"], group_col="id", time_col="time", n_init=1
    ... ).fit(panel.drop(columns="y"), panel["y"])
    >>> model.constant_coef_.ravel().round()
    array([-1.,  2.])
    """

    __metadata_request__fit: ClassVar[dict[str, Any]] = {"groups": True, "time": True}
    __metadata_request__predict: ClassVar[dict[str, Any]] = {"groups": True, "time": True}
    __metadata_request__score: ClassVar[dict[str, Any]] = {"groups": True, "time": True}

    def __init__(
        self,
        quantile: float = 0.5,
        *,
        G: int = 2,
        m: int = 1,
        constant_effects: Any = ("intercept",),
        varying_effects: Any = ("intercept",),
        class_covariates: Any = (),
        transition_covariates: Any = (),
        n_init: int | str = "auto",
        random_state: Seed = None,
        group_col: str | int | None = None,
        time_col: str | int | None = None,
        init: dict[str, Any] | None = None,
        fit_intercept: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        formula: str | None = None,
        missing: str = "raise",
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.quantile = quantile
        self.G = G
        self.m = m
        self.constant_effects = constant_effects
        self.varying_effects = varying_effects
        self.class_covariates = class_covariates
        self.transition_covariates = transition_covariates
        self.n_init = n_init
        self.random_state = random_state
        self.group_col = group_col
        self.time_col = time_col
        self.init = init
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.formula = formula
        self.missing = missing
        self.n_jobs = n_jobs
        self.verbose = verbose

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
            The covariates, and any columns that ``group_col`` and ``time_col`` name. Text,
            categorical and boolean covariates are treatment-coded.
        y : array-like of shape (n_samples,), default=None
            The response. It is required unless the formula has a left-hand side.
        groups : str or array-like of shape (n_samples,), default=None
            Each row's group, or the name of its column in ``X``, which is then not a covariate.
            With no labels here or in ``X``, the model for independent rows is
            fitted, with a warning.
        time : array-like of shape (n_samples,), default=None
            Each row's occasion: a visit number, evenly spaced numbers, or dates. There may be gaps.
            Without it, a group's rows are consecutive occasions.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight, which multiplies its part of the loss.
        group_weight : array-like of shape (n_samples,), default=None
            The weight of each row's group, constant within it. The whole group counts so many
            times.

        Returns
        -------
        self
            The fitted estimator.
        """
        given = {
            "groups": groups,
            "time": time,
            "sample_weight": sample_weight,
            "group_weight": group_weight,
        }
        return self._fit_data(X, y=y, **given)

    def predict(
        self, X: Data, *, groups: Data = None, time: Data = None, kind: str = "predictive"
    ) -> Floats:
        """Predict the quantile at each row. Known and new groups may be mixed.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        groups : str or array-like of shape (n_samples,), default=None
            Each row's group, or the name of its column in ``X``, unless ``group_col`` names it.
        time : array-like of shape (n_samples,), default=None
            Each row's occasion, unless ``X`` holds it.
        kind : {"predictive", "new_group", "conditional", "fixed"}, default="predictive"
            "predictive" is the quantile of a new observation, from the mixture over the classes and
            states that its group may be in at that time. "new_group" is the same, as if every row
            came from a new group, of which only the row's own covariates are known. "conditional"
            is the posterior mean of the fitted quantile, or the fixed part for a new group. "fixed"
            is ``intercept_ + X @ coef_``. Only the first two are calibrated: about ``quantile`` of
            new rows fall below them.

        Returns
        -------
        ndarray of shape (n_samples,)
            The predictions, with NaN at a row that ``missing="drop"`` leaves out.
        """
        return self._fitted().predict(X, groups=groups, time=time, kind=kind)

    def predict_components(self, X: Data) -> Floats:
        """Predict the quantile at each row in each class and state.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.

        Returns
        -------
        ndarray of shape (n_samples, G, m)
            The quantiles, with NaN at a row that ``missing="drop"`` leaves out.
        """
        return self._fitted().components(X)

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
        groups : str or array-like of shape (n_samples,), default=None
            Each row's group, or the name of its column in ``X``, unless ``group_col`` names it.
        time : array-like of shape (n_samples,), default=None
            Each row's occasion, unless ``X`` holds it.
        kind : {"conditional", "predictive", "new_group", "fixed"}, default="conditional"
            The kind of prediction to subtract, which :meth:`predict` describes.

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
        groups : str or array-like of shape (n_samples,), default=None
            Each row's group, or the name of its column in ``X``, unless ``group_col`` names it.
        time : array-like of shape (n_samples,), default=None
            Each row's occasion, unless ``X`` holds it.

        Returns
        -------
        float
            The share of the best constant's pinball loss that the model saves. A perfect prediction
            scores 1, and one that is worse than the constant scores below 0.
        """
        given = {"groups": groups, "time": time, "sample_weight": sample_weight}
        return self._fitted().score(X, y, **given)

    def log_likelihood(
        self,
        X: Data,
        y: Data = None,
        *,
        groups: Data = None,
        time: Data = None,
        sample_weight: Data = None,
        group_weight: Data = None,
    ) -> float:
        """Compute the log-likelihood at the fitted parameters, with every group taken as new.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        y : array-like of shape (n_samples,), default=None
            The response. It is required unless the formula has a left-hand side.
        groups : str or array-like of shape (n_samples,), default=None
            Each row's group, or the name of its column in ``X``, unless ``group_col`` names it.
        time : array-like of shape (n_samples,), default=None
            Each row's occasion, unless ``X`` holds it.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight, which multiplies its part of the loss.
        group_weight : array-like of shape (n_samples,), default=None
            The weight of each row's group, constant within it. The whole group counts so many
            times.

        Returns
        -------
        float
            The working log-likelihood, summed over the groups.
        """
        given = {
            "groups": groups,
            "time": time,
            "sample_weight": sample_weight,
            "group_weight": group_weight,
        }
        fit = self._fitted()
        return fit.log_likelihood(fit.read(X, y=y, **given))

    def posteriors(
        self,
        X: Data,
        y: Data = None,
        *,
        groups: Data = None,
        time: Data = None,
        sample_weight: Data = None,
    ) -> Posteriors:
        """Infer the classes and states of any data, from these rows alone.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        y : array-like of shape (n_samples,), default=None
            The response. It is required unless the formula has a left-hand side.
        groups : str or array-like of shape (n_samples,), default=None
            Each row's group, or the name of its column in ``X``, unless ``group_col`` names it.
        time : array-like of shape (n_samples,), default=None
            Each row's occasion, unless ``X`` holds it.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight, which multiplies its part of the loss.

        Returns
        -------
        Posteriors
            Each group's posterior and likeliest class, and each row's posterior and likeliest
            state.
        """
        fit = self._fitted()
        sample = fit.read(X, y=y, groups=groups, time=time, sample_weight=sample_weight)
        decoded = fit.decode(sample)
        # Without labels, each row is a group of its own.
        labels = np.arange(len(sample.y)) if sample.codes is None else sample.labels
        return Posteriors(
            groups=labels,
            class_posterior=decoded.posterior.class_posterior,
            state_posterior=unsorted(decoded.posterior.state_posterior, decoded.order),
            classes=decoded.classes,
            states=unsorted(decoded.states, decoded.order),
        )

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

        For a group that the model knew already, these rows replace the old ones.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        y : array-like of shape (n_samples,), default=None
            The response. It is required unless the formula has a left-hand side.
        groups : str or array-like of shape (n_samples,), default=None
            Each row's group, or the name of its column in ``X``, unless ``group_col`` names it.
        time : array-like of shape (n_samples,), default=None
            Each row's occasion, unless ``X`` holds it.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight, which multiplies its part of the loss.

        Returns
        -------
        estimator
            A copy with the same parameters, and with posteriors for these groups too.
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
        """Compute standard errors, intervals and tests, by a bootstrap over the fit's groups.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates that ``fit`` was given. Other data raise an error.
        y : array-like of shape (n_samples,), default=None
            The response that ``fit`` was given.
        groups : str or array-like of shape (n_samples,), default=None
            The group labels that ``fit`` was given.
        time : array-like of shape (n_samples,), default=None
            The occasions that ``fit`` was given.
        sample_weight : array-like of shape (n_samples,), default=None
            The row weights that ``fit`` was given.
        group_weight : array-like of shape (n_samples,), default=None
            The group weights that ``fit`` was given.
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
        given = {
            "y": y,
            "groups": groups,
            "time": time,
            "sample_weight": sample_weight,
            "group_weight": group_weight,
        }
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

    def _specification(self) -> Specification:
        effects = listed_effects(self.constant_effects, "constant_effects")
        effects += listed_effects(self.varying_effects, "varying_effects")
        covariates = listed_effects(self.class_covariates, "class_covariates")
        covariates += listed_effects(self.transition_covariates, "transition_covariates")
        fixed = self._formula().fixed
        return Specification(fixed, self.fit_intercept, effects + covariates, covariates)

    def _check_options(self) -> None:
        super()._check_options()
        _options.check_count("G", self.G, 1)
        _options.check_count("m", self.m, 1)
        _options.check_count("n_init", self.n_init, 1, or_else=["auto"])
        _options.check_keys("init", self.init, INIT_KEYS)
        _preparation.check_size(int(self.G), int(self.m), n_rows=1)

    def _check_sizes(self, outline: Outline, factors: dict[str, Grouping]) -> None:
        if factors:  # without groups, there is one class and one state
            _preparation.check_size(int(self.G), int(self.m), outline.n_rows)

    def _settings(self, seed: int) -> EMSettings:
        max_iter = MOST_ITERATIONS if self.max_iter is None else self.max_iter
        tol = TOL if self.tol is None else self.tol
        return EMSettings(max_iter, tol, seed, self.n_jobs)

    def _fit_model(self, sample: Sample, tau: float) -> MixtureFit:
        options = MixtureOptions(
            G=int(self.G),
            m=int(self.m),
            constant=_fixed_columns(sample, self.constant_effects, "constant_effects"),
            varying=_fixed_columns(sample, self.varying_effects, "varying_effects"),
            class_columns=logit_columns(sample, self.class_covariates, "class_covariates"),
            transition_columns=logit_columns(
                sample, self.transition_covariates, "transition_covariates"
            ),
            n_init=self.n_init,
            init=self.init or {},
            settings=self._settings(_options.draw_seed(self.random_state)),
        )
        return fit_mixture(sample, tau, options)

    def _adapter(self, fit: MixtureFit, sample: Sample) -> InferenceAdapter:
        if not len(fit.groups_):
            return IndependentAdapter(fit, sample)
        return MixtureAdapter(fit, sample, self._settings(seed=0))


def _fixed_columns(sample: Sample, effects: Any, argument: str) -> list[int]:
    """The columns of these effects, which must be the formula's, and not a logit's alone."""
    return replace(sample.encoding, extras=[]).effect_columns(effects, argument)
