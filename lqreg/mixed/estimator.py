"""Quantile regression with random effects."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from lqreg import _options
from lqreg._effects.estimator import RandomEffectsEstimator
from lqreg._effects.forecasting import with_forecasters
from lqreg._effects.terms import Term
from lqreg._input.encoding import Outline
from lqreg._input.factors import Grouping
from lqreg._input.sample import Sample
from lqreg._model.adapter import InferenceAdapter
from lqreg._solvers.gradient_search import SEARCH_KEYS, SearchOptions
from lqreg._typing import Data
from lqreg.inference._independent import IndependentAdapter
from lqreg.mixed._fitted import MixedFit, width_line
from lqreg.mixed._fitting import MixedOptions, fit_mixed
from lqreg.mixed._given_start import INIT_KEYS
from lqreg.mixed._inference import MixedAdapter
from lqreg.mixed._likelihood.integration import NAMES, Integration
from lqreg.mixed._local_search import Settings


class QuantileMixedRegressor(RandomEffectsEstimator[MixedFit]):
    """Linear quantile regression with random effects, for clustered and longitudinal data.

    Given its group's effects ``u``, a row's quantile is ``intercept_ + x @ coef_ + z @ u``. The fit
    maximises an asymmetric Laplace working likelihood with ``u`` integrated out (Geraci and Bottai
    2014). With small groups, that pulls slopes that differ by quantile toward the median's;
    :class:`DebiasedQuantileMixedRegressor` does not.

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
    distribution : {"normal", "laplace"}, default="normal"
        The distribution of the effects. Laplace effects are independent, so their covariance is
        "identity" or "diagonal".
    nK : int, default=None
        The number of nodes in each dimension of a grid, or the level of a "sparse" or "nested" one.
        None means 7 for "product", 11 for "adaptive" and 5 for those two.
    integration : str, default="auto"
        How the effects are integrated out: "exact", "ep" (expectation propagation), or on a
        "product", "adaptive", "sparse" or "nested" grid. "auto" is the published product rule when
        ``nK`` is given. Otherwise it is the exact integral for one effect, and expectation
        propagation for more. Several factors, or ``group_cov``, need expectation propagation,
        normal effects and the default solver.
    solver : {"auto", "gradient_search", "nelder_mead"}, default="auto"
        The optimiser. "auto" is Newton's method on the exact integral and BFGS otherwise. The other
        two are the published solvers.
    solver_options : dict, default=None
        The settings of the gradient search, here with their defaults: ``first_step`` (1),
        ``shrink`` (0.5), ``growth`` (1), ``reset_step`` (False) and ``parameter_tol`` (no test of
        the parameters' change).
    effects_predictor : {"auto", "blp", "posterior_mean"}, default="auto"
        Whether the effects are predicted by the best linear predictor or the posterior mean. "auto"
        takes the one with the lower pinball loss on left-out rows.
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
    init : dict, default=None
        Starting values for any of "intercept", "coef", "scale" and "random_cov". With several
        factors, "random_cov" is itself a dict.
    fit_intercept : bool, default=True
        Whether the model has an intercept.
    max_iter : int, default=None
        The limit on a search's iterations. None means 1,000, or 50,000 for the published solvers.
        With 0 the model is set to ``init``.
    tol : float, default=None
        A search stops when its gain in log-likelihood is below this. None picks a value that suits
        the method and the size of the data.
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
    coef_names_ : ndarray of shape (n_columns,)
        The names of the columns after dummy coding or the formula.
    random_terms_ : dict
        A map from each factor's name to its :class:`RandomTermResult`. The next four attributes
        describe the first factor.
    random_cov_ : ndarray of shape (n_effects, n_effects)
        The covariance of the effects.
    random_effects_ : ndarray of shape (n_groups, n_effects)
        The predicted effects of the groups in ``groups_``.
    random_effect_names_ : ndarray of shape (n_effects,)
        The names of the effects.
    groups_ : ndarray of shape (n_groups,)
        The sorted group labels. It is empty after a fit without groups.
    effects_predictor_ : str
        The predictor of the effects that was used, "blp" or "posterior_mean".
    icc_ : float
        The effects' share of a row's variance. With random slopes, the variances are averaged over
        the rows of the fit.
    is_singular_ : bool
        Whether a covariance is on the boundary, with a zero variance or a perfect correlation.
    scale_ : float
        The scale of the asymmetric Laplace errors.
    residual_std_ : float
        The standard deviation of the asymmetric Laplace errors.
    log_likelihood_ : float
        The working log-likelihood at the fit, with the effects integrated out.
    n_parameters_ : int
        The number of coefficients that are not aliased and of covariance parameters, plus one for
        the scale.
    aic_ : float
        Akaike's information criterion, from ``log_likelihood_`` and ``n_parameters_``.
    bic_ : float
        The Bayesian information criterion. It counts the groups of the factor that has fewest, or
        their total weight if larger.
    n_iter_ : int
        The number of iterations of the search.
    converged_ : bool
        Whether the search converged. If it did not, ``fit`` gave a warning, unless ``max_iter=0``.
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
    DebiasedQuantileMixedRegressor : The same model, without that bias in the slopes.
    QuantileMixtureRegressor : Latent classes or states in place of continuous effects.
    LaplaceQuantileRegressor : Quantile regression for independent rows.

    References
    ----------
    Geraci, M. and Bottai, M. (2007). Quantile regression for longitudinal data using the asymmetric
    Laplace distribution. *Biostatistics*, 8(1), 140-154.

    Geraci, M. and Bottai, M. (2014). Linear quantile mixed models. *Statistics and Computing*,
    24(3), 461-479.

    Examples
    --------
    >>> from lqreg import QuantileMixedRegressor
    >>> from lqreg.datasets import load_sleepstudy
    >>> sleep = load_sleepstudy()
    >>> model = QuantileMixedRegressor(0.9, group_col="Subject")
    >>> model.fit(sleep[["Days", "Subject"]], sleep["Reaction"]).coef_.round(2)
    array([10.77])
    """

    def __init__(
        self,
        quantile: float = 0.5,
        *,
        random_effects: Any = ("intercept",),
        covariance: Any = "diagonal",
        distribution: str = "normal",
        nK: int | None = None,
        integration: str = "auto",
        solver: str = "auto",
        solver_options: dict[str, Any] | None = None,
        effects_predictor: str = "auto",
        group_col: Any = None,
        time_col: str | int | None = None,
        group_cov: Any = None,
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
        self.random_effects = random_effects
        self.covariance = covariance
        self.distribution = distribution
        self.nK = nK
        self.integration = integration
        self.solver = solver
        self.solver_options = solver_options
        self.effects_predictor = effects_predictor
        self.group_col = group_col
        self.time_col = time_col
        self.group_cov = group_cov
        self.init = init
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.formula = formula
        self.missing = missing
        self.n_jobs = n_jobs
        self.verbose = verbose

    def log_likelihood(
        self,
        X: Data,
        y: Data = None,
        *,
        groups: Data = None,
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
        groups : str or array-like of shape (n_samples,) or (n_samples, n_factors), default=None
            Each row's group, with a column for each factor, or their names in ``X``. It is not
            needed if the options name those columns.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight, which multiplies its part of the loss.
        group_weight : array-like of shape (n_samples,), default=None
            The number of times that each row's outermost group counts. It is constant in a group.

        Returns
        -------
        float
            The total log-likelihood, with the effects integrated out.
        """
        weights = {"sample_weight": sample_weight, "group_weight": group_weight}
        fit = self._fitted()
        return fit.log_likelihood(fit.read(X, y=y, groups=groups, **weights))

    def _check_options(self) -> None:
        super()._check_options()
        _options.check_choice("distribution", self.distribution, ("normal", "laplace"))
        _options.check_choice("integration", self.integration, NAMES)
        _options.check_choice("solver", self.solver, ("auto", "gradient_search", "nelder_mead"))
        _options.check_choice(
            "effects_predictor", self.effects_predictor, ("auto", "blp", "posterior_mean")
        )
        _options.check_count("nK", self.nK, 1, or_else=[None])
        _options.check_keys("init", self.init, INIT_KEYS)

    def _check_options_for_factors(self) -> None:
        """Refuse what works only with one factor of independent groups."""
        allowed: dict[str, list[Any]] = {
            "nK": [None],
            "integration": ["auto", "ep"],
            "solver": ["auto"],
            "distribution": ["normal"],
        }
        for name, values in allowed.items():
            if getattr(self, name) not in values:
                raise ValueError(
                    f"{name}={getattr(self, name)!r} needs one grouping factor with independent "
                    "groups: it works on one group's integral at a time, and here the effects of "
                    f"all groups are linked. Leave {name} at {values[0]!r}."
                )

    def _check_sizes(self, outline: Outline, factors: dict[str, Grouping]) -> None:
        super()._check_sizes(outline, factors)
        n_effects = self._effect_counts(outline, factors)
        self._integration(list(n_effects.values()))  # it refuses a grid that is too large

    def _integration(self, n_effects: list[int]) -> Integration:
        """The method for factors with so many effects each."""
        has_known_covariance = isinstance(self.group_cov, Mapping) and len(self.group_cov) > 0
        if len(n_effects) > 1 or has_known_covariance:
            self._check_options_for_factors()
            return Integration("ep")
        laplace = self.distribution == "laplace"
        return Integration.choose(self.integration, self.nK, n_effects[0], laplace)

    def _settings(self, integration: Integration) -> Settings:
        search = SearchOptions.read(self.solver_options, SEARCH_KEYS, growth=1.0)
        return Settings(integration, self.solver, search, self.max_iter, self.tol)

    def _check_laplace_covariance(self, term: Term) -> None:
        """Refuse correlated Laplace effects, or a structure for them that was named outright."""
        allows_correlation = term.covariance not in ("identity", "diagonal")
        # A formula's (1 | g) is "full" by default, and has no correlation.
        is_harmless = len(term.columns) <= 1 and self.covariance != term.covariance
        if allows_correlation and not is_harmless:
            raise ValueError(
                f"distribution='laplace' cannot have covariance={term.covariance!r}: Laplace "
                "effects are independent, since correlated sums of them are not Laplace. Use "
                "'identity' or 'diagonal', or normal effects."
            )

    def _fit_model(self, sample: Sample, tau: float) -> MixedFit:
        terms = self._chosen_terms(sample)
        integration = self._integration([len(term.columns) for term in terms])
        laplace = self.distribution == "laplace"
        if laplace:
            self._check_laplace_covariance(terms[0])

        options = MixedOptions(
            terms=terms,
            laplace=laplace,
            predictor=self.effects_predictor,
            init=self.init or {},
            settings=self._settings(integration),
        )
        return fit_mixed(sample, tau, options)

    def _completed(self, fits: list[MixedFit], sample: Sample) -> list[MixedFit]:
        if len(fits) == 1 or sample.codes is None:
            return with_forecasters(fits, sample)  # the spread is constant, and needs no guard
        lowest, *_, highest = sorted(fits, key=lambda fit: fit.tau)
        spread_coefs = width_line(lowest, highest, sample)
        fits = [replace(fit, spread_coefs=spread_coefs) for fit in fits]
        return super()._completed(fits, sample)

    def _adapter(self, fit: MixedFit, sample: Sample) -> InferenceAdapter:
        if not len(fit.groups_):
            return IndependentAdapter(fit, sample)
        return MixedAdapter(fit, sample, self._settings(fit.integration))
