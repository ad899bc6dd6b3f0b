"""Quantile regression with smooth terms."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from lqreg._effects.estimator import RandomEffectsEstimator
from lqreg._input.encoding import INTERCEPT, Outline, Specification, listed_effects
from lqreg._input.factors import Grouping
from lqreg._input.sample import Sample
from lqreg._model.adapter import InferenceAdapter
from lqreg._model.grouped import has_groups
from lqreg._typing import Data
from lqreg.additive._choice import check_size, choose_smooths, needed_columns
from lqreg.additive._curves import SmoothFit
from lqreg.additive._fitting import DEFAULT_MAX_ITER, DEFAULT_TOL, AdditiveOptions, fit_additive
from lqreg.additive._inference import AdditiveAdapter


class AdditiveQuantileRegressor(RandomEffectsEstimator[SmoothFit]):
    """Quantile regression with penalised splines, whose smoothing is chosen from the data.

    Given its group's effects ``u``, a row's quantile is ``intercept_ + x @ coef_ + z @ u`` plus the
    non-linear parts of the smooths. The fit has two steps: the mean and the scale, and then the
    quantile's curve. Groups are optional. Their effects are the same at every quantile, and may
    grow with the errors' spread. Only the ratios of any weights count.

    A smooth averages zero, so the model needs its intercept. A monotone smooth is so in
    ``smooth_effect`` and in the "fixed" and "new_group" predictions, beyond the data too. A known
    group's curve also follows its own effects and spread, and may turn.

    Parameters
    ----------
    quantile : float, default=0.5
        The quantile to fit, strictly between 0 and 1.
    smooth : "auto" or list, default="auto"
        The columns that get a smooth, by name or position. "auto" takes every numeric column with
        ten or more distinct values. With a formula, leave it at "auto", and the terms decide:
        ``s(x)``, ``s(x, k=30)`` for more basis functions, ``s(x, by=sex)``, ``s(day, period=365)``,
        ``s(x, monotone="increasing")``, ``s(lon, lat)``, ``te(x, z)`` and ``s(x, id, bs="fs")``.
        ``k`` is at least 3. In a surface it counts each variable's functions, and ``te`` also takes
        a pair. A group's curve has 10 by default. ``s(id, bs="re")`` is the same as ``(1 | id)``.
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
    fit_intercept : bool, default=True
        Whether the model has an intercept.
    max_iter : int, default=None
        The limit on the iterations of each search within the two steps. None means 300.
    tol : float, default=None
        The fit of the quantile's curve stops when a step would gain less than this, on the scale of
        a log-likelihood. None means 1e-4.
    formula : str, default=None
        The model's terms, such as ``"s(age) + Sex + (1 | Subject)"``. A left-hand side takes the
        place of ``y``. A formula is code: never take one from an untrusted source.
    missing : {"raise", "drop"}, default="raise"
        Whether a row with a missing value raises an error or is left out.
    n_jobs : int, default=None
        The number of threads, which does not change the fit. None uses all cores, or this joblib
        worker's share of them.
    verbose : bool, default=False
        Whether to print a line about the fit.

    Attributes
    ----------
    edf_ : dict
        A map from each smooth's name, such as ``"s(age)"``, to its effective degrees of freedom. A
        straight line has 1.
    coef_ : ndarray of shape (n_columns,)
        The slopes. That of a smooth column is the curve's overall trend, and that of an aliased
        column is 0.
    intercept_ : float
        The intercept, or 0 if the model has none.
    coef_names_ : ndarray of shape (n_columns,)
        The names of the columns after dummy coding or the formula.
    random_terms_ : dict
        A map from each factor's name to its :class:`RandomTermResult`. The next four attributes
        describe the first factor.
    random_cov_ : ndarray of shape (n_effects, n_effects)
        The covariance of the effects, at a row of typical spread.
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
    n_components_ : int
        The number of normal components in the errors' distribution. Without groups none are
        fitted, and it is 1.
    n_iter_ : int
        The number of iterations, summed over the two steps.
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
    LaplaceQuantileRegressor : Linear quantile regression, which takes unpenalised splines.
    DebiasedQuantileMixedRegressor : Random effects without smooth terms.
    lqreg.plot.smooths : Draw the fitted smooths.

    References
    ----------
    This paper has the check loss, of which the fit minimises a smoothed, penalised form:

    Koenker, R. and Bassett, G. (1978). Regression quantiles. *Econometrica*, 46(1), 33-50.

    Examples
    --------
    >>> from lqreg import AdditiveQuantileRegressor
    >>> from lqreg.datasets import load_motorcycle
    >>> crash = load_motorcycle()
    >>> model = AdditiveQuantileRegressor(0.9, formula="accel ~ s(times)").fit(crash)
    >>> 8 < model.edf_["s(times)"] < 16
    True
    """

    _takes_smooths = True

    def __init__(
        self,
        quantile: float = 0.5,
        *,
        smooth: Any = "auto",
        random_effects: Any = ("intercept",),
        covariance: Any = "diagonal",
        group_col: Any = None,
        time_col: str | int | None = None,
        group_cov: Any = None,
        fit_intercept: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        formula: str | None = None,
        missing: str = "raise",
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.quantile = quantile
        self.smooth = smooth
        self.random_effects = random_effects
        self.covariance = covariance
        self.group_col = group_col
        self.time_col = time_col
        self.group_cov = group_cov
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.formula = formula
        self.missing = missing
        self.n_jobs = n_jobs
        self.verbose = verbose

    def smooth_effect(self, name: str, X: Data, *, confidence: float = 0.95) -> pd.DataFrame:
        """Evaluate one smooth's curve, with a pointwise band.

        The curve averages zero over the smooth's rows of the fit.

        Parameters
        ----------
        name : str
            A key of ``edf_``, or the name of the smooth's column.
        X : array-like or data frame
            The values of the smooth's variables alone, or rows like those of the fit.
        confidence : float, default=0.95
            The level of the band.

        Returns
        -------
        DataFrame
            The columns ``estimate``, ``std_error``, ``lower`` and ``upper``, at each row of ``X``.
        """
        return self._fitted().smooth_effect(name, X, confidence)

    def _specification(self) -> Specification:
        specification = super()._specification()
        effects = [*specification.effects, *needed_columns(self._formula().smooths)]
        return replace(specification, effects=effects, free_effects=effects)

    def _check_sizes(self, outline: Outline, factors: dict[str, Grouping]) -> None:
        super()._check_sizes(outline, factors)
        check_size(outline, self.smooth, self._formula().smooths)

    def _max_iter(self) -> int:
        return DEFAULT_MAX_ITER if self.max_iter is None else max(self.max_iter, 1)

    def _tol(self) -> float:
        return DEFAULT_TOL if self.tol is None else self.tol

    def _fit_model(self, sample: Sample, tau: float) -> SmoothFit:
        (fit,) = self._fit_models(sample, [tau], n_jobs=None, verbose=False)
        return fit

    def _fit_models(
        self, sample: Sample, quantiles: Sequence[float], n_jobs: int | None, verbose: bool
    ) -> list[SmoothFit]:
        # Groups are optional, so their absence is worth a warning only if effects were asked for.
        is_list = not isinstance(self.random_effects, Mapping)
        if is_list and listed_effects(self.random_effects, "random_effects") != [INTERCEPT]:
            has_groups(sample)
        options = AdditiveOptions(
            terms=self._chosen_terms(sample),
            choose_smooths=partial(choose_smooths, sample, self.smooth, self._formula().smooths),
            max_iter=self._max_iter(),
            tol=self._tol(),
        )
        return [*fit_additive(sample, quantiles, options)]

    def _adapter(self, fit: SmoothFit, sample: Sample) -> InferenceAdapter:
        return AdditiveAdapter(fit, sample, self._tol(), self._max_iter())

    def _adapters(self, fits: Sequence[SmoothFit], sample: Sample) -> Sequence[InferenceAdapter]:
        tol = self._tol()
        max_iter = self._max_iter()
        first = AdditiveAdapter(fits[0], sample, tol, max_iter)
        rest = [AdditiveAdapter(fit, sample, tol, max_iter, lender=first) for fit in fits[1:]]
        return [first, *rest]
