"""Quantile regression with random effects, by deconvolution."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from lqreg import _options
from lqreg._errors.mixture_fit import MOST_COMPONENTS, count_components
from lqreg._input.reader import Reader
from lqreg._input.sample import Sample
from lqreg._model.adapter import InferenceAdapter
from lqreg._model.censored import SIDES, check_response
from lqreg.debiased._fitted import DebiasedFit
from lqreg.debiased._fitting import DebiasedOptions, fit_debiased
from lqreg.debiased._inference import DebiasedAdapter
from lqreg.debiased._methods import FlaggedEstimator


class DebiasedQuantileMixedRegressor(FlaggedEstimator):
    """Quantile regression with random effects, whose slopes are right when they differ by quantile.

    Given its group's effects ``u``, a row's quantile is ``intercept_ + x @ coef_ + z @ u``, as in
    :class:`QuantileMixedRegressor`. Here the effects are the same at every quantile, and so are the
    attributes that describe them. They are predicted from a group's other rows, and the noise of
    that prediction is deconvolved away. The fit has three steps: a normal mixed model, the errors'
    distribution, and the quantile's coefficients.

    Where the errors' spread varies fivefold or more, the effects may grow with it, if that
    predicts the rows clearly better. ``growth_`` says whether they do.

    Weights are sampling weights: only their ratios count. A row's own weight does not change how
    much it says about its group's effects.

    Parameters
    ----------
    quantile : float, default=0.5
        The quantile to fit, strictly between 0 and 1.
    random_effects : list or dict, default=("intercept",)
        The effects that vary by group: ``"intercept"``, column names, column positions, or terms as
        a formula has them. With a formula, an effect need not be one of its terms. A dict gives
        each grouping factor its own list; so do a formula's terms such as ``(1 + age | pupil)``.
    covariance : {"diagonal", "identity", "compound_symmetry", "full"} or dict, default="diagonal"
        The structure of the effects' covariance; "identity" is a multiple of the identity matrix. A
        dict gives one structure for each factor. With the default, a formula's ``|`` is "full" and
        its ``||`` is "diagonal".
    group_col : str, int or list, default=None
        The column of ``X`` that holds the group labels, in place of ``groups=``, or a list with one
        column for each factor. The labels say whether factors are nested or crossed.
    time_col : str or int, default=None
        The column of ``X`` that holds each row's time, in place of ``time=``. Predictions for known
        groups then use the order and spacing of their rows, which the model keeps. The estimates do
        not change, so the column is still a covariate unless it holds dates or a formula omits it.
    group_cov : dict, default=None
        A map from a factor's name to the known correlation between its levels, as a square data
        frame that is indexed by label.
    correlated_effects : bool, default=False
        Whether a group's intercept may depend on its means of the columns that vary within groups.
        Their slopes are then effects within groups, as with economists' fixed effects.
    observed_col : str or int, default=None
        For a censored response, the column of ``X`` that takes the place of ``observed=``. It is
        then no covariate, and ``predict`` does not read it. The coefficients describe the true
        value. A flag cannot go with times.
    side : {"right", "left"}, default="right"
        Whether a censored row's true value lies above ``y``, or below it, as under a limit of
        detection. Given the covariates and the effects, the limits must be independent of it.
    n_components : int or "auto", default="auto"
        The number of normal components in the errors' distribution, at most 20. "auto" takes one,
        and one more from each of 100, 300, 4,000 and 40,000 rows.
    fit_intercept : bool, default=True
        Whether the model has an intercept.
    max_iter : int, default=None
        The limit on the iterations of the first step, which fits the variances. None means 1,000.
    tol : float, default=None
        The first two steps stop when their gain in log-likelihood is below this. None picks a value
        that suits the size of the data.
    formula : str, default=None
        The model's terms, such as ``"age * Sex + (1 | Subject)"``. A left-hand side takes the place
        of ``y``. A formula is code: never take one from an untrusted source.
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
    group_mean_coef_ : dict
        With ``correlated_effects``, a map from each column that varies within groups to the slope
        of the intercepts on its mean; otherwise empty. A mean that is aliased has the slope 0. For
        a factor after the first, the names are like ``"x | site"``.
    coef_names_ : ndarray of shape (n_columns,)
        The names of the columns after dummy coding or the formula.
    random_terms_ : dict
        A map from each factor's name to its :class:`RandomTermResult`. The next four attributes
        describe the first factor.
    random_cov_ : ndarray of shape (n_effects, n_effects)
        The covariance of the effects, beyond what any group means explain.
    random_effects_ : ndarray of shape (n_groups, n_effects)
        The predicted effects of the groups in ``groups_``.
    random_effect_names_ : ndarray of shape (n_effects,)
        The names of the effects.
    groups_ : ndarray of shape (n_groups,)
        The sorted group labels. It is empty after a fit without groups.
    icc_ : float
        The effects' share of a row's variance. With random slopes, the variances are averaged over
        the rows of the fit.
    is_singular_ : bool
        Whether a covariance is on the boundary, with a zero variance or a perfect correlation.
    residual_std_ : float
        The errors' standard deviation, as a root mean square over the rows of the fit.
    growth_ : float
        The power of the errors' relative spread that multiplies ``z @ u``: 0, 0.5 or 1. Unless it
        is 0, the effects and their covariance are those of a row at the mean of the covariates. It
        is always 0 with ``correlated_effects`` or censored rows.
    n_components_ : int
        The number of normal components that was used.
    n_iter_ : int
        The number of iterations, summed over the three steps.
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
    QuantileMixedRegressor : The same model, fitted by its working likelihood.
    AdditiveQuantileRegressor : Random effects together with smooth terms.
    CensoredQuantileRegressor : A censored response in independent rows.
    MultiQuantileRegressor : One model fitted at several quantiles.

    References
    ----------
    This paper has the model, which it fits by the working likelihood and not by deconvolution:

    Geraci, M. and Bottai, M. (2014). Linear quantile mixed models. *Statistics and Computing*,
    24(3), 461-479.

    Examples
    --------
    >>> from lqreg import DebiasedQuantileMixedRegressor
    >>> from lqreg.datasets import make_unequal_spread
    >>> data = make_unequal_spread(5000, 3, random_state=0)  # true slopes at 0.9: 2.28 and 1
    >>> model = DebiasedQuantileMixedRegressor(0.9, group_col="id")
    >>> model.fit(data[["x0", "x1", "id"]], data["y"]).coef_.round(1)
    array([2.2, 1. ])
    """

    def __init__(
        self,
        quantile: float = 0.5,
        *,
        random_effects: Any = ("intercept",),
        covariance: Any = "diagonal",
        group_col: Any = None,
        time_col: str | int | None = None,
        group_cov: Any = None,
        correlated_effects: bool = False,
        observed_col: str | int | None = None,
        side: str = "right",
        n_components: int | str = "auto",
        fit_intercept: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        formula: str | None = None,
        missing: str = "raise",
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.quantile = quantile
        self.random_effects = random_effects
        self.covariance = covariance
        self.group_col = group_col
        self.time_col = time_col
        self.group_cov = group_cov
        self.correlated_effects = correlated_effects
        self.observed_col = observed_col
        self.side = side
        self.n_components = n_components
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.formula = formula
        self.missing = missing
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _check_options(self) -> None:
        super()._check_options()
        _options.check_flag("correlated_effects", self.correlated_effects)
        _options.check_choice("side", self.side, SIDES)
        check_response(self._formula().response)
        _options.check_count("n_components", self.n_components, 1, or_else=["auto"])
        if not isinstance(self.n_components, str) and self.n_components > MOST_COMPONENTS:
            raise ValueError(
                f"n_components must be at most {MOST_COMPONENTS}; got {self.n_components}. More "
                "cannot be told apart through the noise. Use 'auto'."
            )

    def _reader(self) -> Reader:
        return replace(super()._reader(), takes_flag=True, observed_col=self.observed_col)

    def _fit_model(self, sample: Sample, tau: float) -> DebiasedFit:
        (fit,) = self._fit_models(sample, [tau], n_jobs=None, verbose=False)
        return fit

    def _fit_models(
        self, sample: Sample, quantiles: Sequence[float], n_jobs: int | None, verbose: bool
    ) -> list[DebiasedFit]:
        if isinstance(self.n_components, str):
            n_components = count_components(len(sample.y))
        else:
            n_components = int(self.n_components)
        options = DebiasedOptions(
            terms=self._chosen_terms(sample),
            correlated_effects=bool(self.correlated_effects),
            side=self.side,
            n_components=n_components,
            max_iter=self.max_iter,
            tol=self.tol,
        )
        return fit_debiased(sample, quantiles, options)

    def _adapter(self, fit: DebiasedFit, sample: Sample) -> InferenceAdapter:
        return DebiasedAdapter(fit, sample, shared=None)

    def _adapters(self, fits: Sequence[DebiasedFit], sample: Sample) -> Sequence[InferenceAdapter]:
        # Steps 1 and 2 are the same at all quantiles, so the first adapter lends them to the rest.
        first = DebiasedAdapter(fits[0], sample, shared=None)
        rest = [DebiasedAdapter(fit, sample, first.shared) for fit in fits[1:]]
        return [first, *rest]
