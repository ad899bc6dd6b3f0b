"""The result of inference: a table, a covariance, and what follows from them."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lqreg import _format1, _options, _storage
from lqreg._input.messages import shortlist
from lqreg._model.adapter import (
    COEFFICIENTS,
    Check,
    CovarianceRoot,
    InferenceAdapter,
    ReportedParameter,
)
from lqreg._model.bands import Band, Linearised
from lqreg._model.estimator import fitted_model
from lqreg._model.fitted import FittedModel
from lqreg._process import cached_property, numerics, uses_pandas
from lqreg._typing import Data, Floats, Mask
from lqreg._warnings import warn
from lqreg.exceptions import DataWarning, DegenerateFitWarning
from lqreg.inference import _contrasts, _report
from lqreg.inference._bootstrap import Resamples
from lqreg.inference._marginal import marginal_changes, pairwise_changes
from lqreg.inference._multiplicity import adjusted
from lqreg.inference._ranges import inside_range
from lqreg.inference._sandwich import LONE_UNIT_DF
from lqreg.inference._tests import t_columns
from lqreg.inference._uncertainty import FitUncertainty, Uncertainty
from lqreg.inference.comparison import LikelihoodRatioTest

_UNCERTAIN_COLUMNS = ("std_error", "lower", "upper", "p_value")
_CHUNK_CELLS = 1 << 20  # of the dense matrices from which bands are made


class WaldTest(NamedTuple):
    """The result of a joint Wald test.

    Attributes
    ----------
    statistic : float
        The statistic, on the scale of a chi-squared.
    df : int
        The number of independent hypotheses.
    p_value : float
        From an F distribution, after Hotelling's correction for a covariance that was estimated
        from few groups, rows or resamples.
    """

    statistic: float
    df: int
    p_value: float


class Summary:
    """Estimates with their uncertainty, as an estimator's ``summary`` method returns them.

    It prints as a report, in a terminal and in a notebook. Its tables are DataFrames, which pandas
    can write as LaTeX or for Excel. Users do not construct one.

    Attributes
    ----------
    table : DataFrame
        A row for each parameter that the method covers, coefficients first, with the columns
        ``estimate``, ``std_error``, ``lower``, ``upper`` and ``p_value``. The p-value is Wald's
        for a value of zero. A variance, a scale or a probability has none, since zero is its
        boundary, and neither has an estimate whose standard error is zero. Their intervals
        are symmetric on the log or the logit scale, and so stay inside their ranges. Within one
        standard error of an end of the range, the plain interval is cut at that end instead.
    cov : DataFrame
        The covariance of those estimates; NaN for an aliased column. It is computed when it is
        first read.
    replicates : DataFrame or None
        The bootstrap's estimates, a row for each resample that gave one. A coefficient whose
        column the resample lost is NaN there.
    n_failed : int
        The resamples that gave none.
    method : str
        The method that was used.
    confidence : float
        The level of the intervals.
    df : Series
        The degrees of freedom of each parameter's t reference. For a sandwich they are
        Satterthwaite's, and may be far fewer than the groups or rows. Under a survey's design they
        are the design's.
    null_test : LikelihoodRatioTest or None
        The comparison with the model that has no covariates.
    """

    # What the groups or rows leave. Releases 1 and 2 did not store it.
    _units_df: float = math.inf
    # Nor did they have designs.
    _replicate_inflation: float = 1.0
    _is_weighted_survey: bool = False
    _checks: Sequence[Check] = ()  # or checks

    @uses_pandas
    def __init__(
        self,
        adapter: InferenceAdapter,
        *,
        method: str,
        covariance: CovarianceRoot,
        without_error: Mask,
        resamples: Resamples | None,
        confidence: float,
        interval: str,
        null_test: LikelihoodRatioTest | None,
        cautions: list[str],
        is_weighted_survey: bool,
        checks: list[Check],
    ) -> None:
        self.method = method
        self.confidence = confidence
        self.null_test = null_test
        self._interval = interval
        self._cautions = cautions
        self._is_weighted_survey = is_weighted_survey
        self._checks = checks
        self._bands = adapter.bands()

        # The covariance is kept as a root: its own entries cancel when a column is far from zero.
        self._root = covariance.root * ~without_error
        n_covered = self._root.shape[1]  # a sandwich may leave out the last parameters
        self._parameters = adapter.parameters[:n_covered]
        self._estimate = adapter.estimate[:n_covered]
        index = _parameter_index(self._parameters)

        unit = adapter.unit
        self._units_df = adapter.df
        if method != "bootstrap" and adapter.sandwich_units:
            unit, self._units_df = adapter.sandwich_units
        self.df = pd.Series(np.minimum(covariance.df, self._units_df), index, dtype=float)

        self.replicates = None
        self.n_failed = 0
        if resamples is not None:
            self.replicates = pd.DataFrame(resamples.estimates, resamples.numbers, index)
            self.n_failed = sum(resamples.failures.values())
            self._replicate_inflation = resamples.inflation

        self._title = _report.describe_model(adapter.title, self._quantiles())
        self._facts = adapter.facts() | {
            "Standard errors": _report.describe_method(method, unit, resamples),
            "Intervals": _report.describe_intervals(confidence, interval),
        }
        self._tabulate(without_error)

    @cached_property
    @uses_pandas
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates, computed when it is first read."""
        with numerics():
            covariance = self._root.T @ self._root
        covariance[self._is_error_unknown] = np.nan
        covariance[:, self._is_error_unknown] = np.nan
        return pd.DataFrame(covariance, self.df.index, self.df.index, copy=False)

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"cov": self.cov}
        state.pop("_is_error_unknown", None)  # it serves only to compute ``cov``
        return {**_storage.to_plain(state), "_state_version": _storage.FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_state_version", 1)  # format 1 gave a summary no number
        _storage.check_format("Summary", version)
        if version == 1:
            state = _format1.migrate_summary(state)
            state["_bands"] = [
                band | {"fit": fitted_model(band["fit"])} for band in state["_bands"]
            ]
        vars(self).update(_storage.from_plain(state))

    @uses_pandas
    def contrast(self, weights: Any, value: Data = 0.0) -> pd.DataFrame:
        """Estimate and test linear combinations of the parameters.

        Parameters
        ----------
        weights : dict, str, list or array
            A dict from names in ``table`` to weights, such as ``{"a": 1, "b": -1}``; a name; a
            list of these; or an array with a column for each coefficient or each parameter.
        value : float or array, default=0.0
            What the p-value tests each combination against.

        Returns
        -------
        DataFrame
            A row for each combination, with the columns of ``table``.
        """
        matrix = self._matrix(weights)
        value = _contrasts.null_values(value, len(matrix))
        estimate = matrix @ self._estimate
        table = self._uncertainty().columns(estimate, matrix, self.confidence, null=value)
        names = [_report.describe_contrast(row, self.table.index) for row in matrix]
        return pd.DataFrame(table, names)

    @uses_pandas
    def wald_test(self, weights: Any, value: Data = 0.0) -> WaldTest:
        """Test that several combinations of the parameters all equal ``value``.

        With groups, there must be more of them than combinations, and the bootstrap needs more
        resamples than combinations too. Otherwise the test is refused.

        Parameters
        ----------
        weights : dict, str, list or array
            The combinations, as for :meth:`contrast`. So a list of names tests that all those
            parameters are zero. The name of a term, such as a factor or a spline, stands for all
            its columns. With several quantiles, a name without one stands for it at all of them.
        value : float or array, default=0.0
            The value of each combination under the null hypothesis.

        Returns
        -------
        WaldTest
            The statistic, its degrees of freedom and the p-value.
        """
        weights = _contrasts.expand_terms(weights, self._estimated_names(), self._terms())
        matrix = self._matrix(weights)
        value = _contrasts.null_values(value, len(matrix))
        test = self._uncertainty().joint_test(matrix, value)
        return WaldTest(test.statistic, test.n_hypotheses, test.p_value())

    @uses_pandas
    def term_tests(self, *, quantile: float | None = None) -> pd.DataFrame:
        """Test for each term that all its coefficients are zero, given all other terms.

        Beside an interaction, a main effect is tested where the other column is 0 or at its
        reference level. Of a smooth, only the straight part is tested. A mixture's tests are of the
        average coefficients, and there is one more for each term of its ``class_covariates`` and
        of its ``transition_covariates``.

        Parameters
        ----------
        quantile : float, default=None
            In a summary of several quantiles, the one to test at. None tests at all together.

        Returns
        -------
        DataFrame
            A row for each term, with the fields of :class:`~lqreg.inference.WaldTest` as columns.
            They are NaN, with 0 for ``df``, for a term that is aliased, absorbed or untestable.
        """
        names = self._estimated_names()
        if quantile is not None:
            tau = self._quantiles()[self._position_of(quantile)]
            names = [name for name in names if _contrasts.is_at_quantile(name, tau)]

        tests = {}
        untested = []
        for term, columns in self._terms().items():
            wanted = set(columns)
            of_term = [name for name in names if _contrasts.without_quantile(name) in wanted]
            tests[term] = self._term_test(of_term)
            if of_term and not tests[term].df:
                untested.append(term)
        if untested:
            warn(
                f"The term(s) {shortlist(untested)} cannot be tested: there are too few groups or "
                "resamples for so many coefficients, a coefficient rests on one row or group, or "
                "their covariance is singular. Merge rare levels, use more groups or resamples, "
                "or test at one quantile.",
                DegenerateFitWarning,
            )
        return pd.DataFrame(tests.values(), pd.Index(tests, name="term"), WaldTest._fields)

    @uses_pandas
    def marginal_effects(
        self,
        X: Data,
        by: Any = None,
        *,
        columns: Any = None,
        sample_weight: Data = None,
        offset: Data = None,
    ) -> pd.DataFrame:
        """Average each input column's effect on the quantile over some rows.

        The effect is on the prediction of ``kind="fixed"``, through all interactions, splines and
        transformations. A numeric column gets its slope. A factor gets the change from its first
        level to each other one, and a boolean the change from false to true. A numeric column with
        no slope, as in ``C(x)``, gets contrasts between its values in ``X``. For counts, the effect
        is on the jittered quantile, which is in counts and has no steps.

        A slope cannot show a step, such as that of ``I(x > 1)``, so a step gets a warning. For the
        effect at one point, pass one row.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The rows to average over, usually those of the fit. They are taken as fixed.
        by : str, int, list of str or array-like of shape (n_samples,), default=None
            A column of ``X``, several columns, or a label for each row. Each of their values gets
            its own average.
        columns : list of str or int, default=None
            The columns whose effects are wanted. None takes all but an absorbed factor.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight in the average. The fit's weights are not used unless given here.
        offset : array-like of shape (n_samples,), default=None
            Each row's offset, for counts.

        Returns
        -------
        DataFrame
            The columns of ``table``, with a row for each effect. The index has the quantile if
            there are several, any values of ``by``, and a name such as ``"age"`` or
            ``"Sex[Male - Female]"``. An effect that the data cannot estimate is NaN.
        """
        metadata = self._averaging(sample_weight, offset)

        def at_quantile(position: int) -> pd.DataFrame:
            bands = self._bands_at(position)
            effects = [marginal_changes(band, X, by, columns, metadata) for band in bands]
            changes = [of_band.changes for of_band in effects]
            table = self._band_columns(position, changes, self.confidence)
            return pd.DataFrame(table, effects[0].row_names())

        return self._each_quantile(at_quantile, axis=0)

    @uses_pandas
    def pairwise(
        self,
        X: Data,
        column: Any,
        by: Any = None,
        adjust: str | None = "single_step",
        *,
        sample_weight: Data = None,
        offset: Data = None,
    ) -> pd.DataFrame:
        """Compare each pair of a factor's levels, averaged as in :meth:`marginal_effects`.

        The intervals and p-values hold jointly for all the rows of the result, and so across the
        values of ``by`` and across quantiles. In an additive model the single step takes the pairs
        as independent, which is a little conservative.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The rows to average over, usually those of the fit. They are taken as fixed.
        column : str or int
            The factor, or a numeric column with few values.
        by : str, int, list of str or array-like of shape (n_samples,), default=None
            A column of ``X``, several columns, or a label for each row. Each of their values gets
            its own comparisons.
        adjust : {"single_step", "holm", None}, default="single_step"
            "single_step" refers each t statistic to the largest of them all, given their
            correlations, as Tukey's method does. "holm" gives Holm's p-values and Bonferroni's
            intervals. None takes each pair by itself.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight in the average. The fit's weights are not used unless given here.
        offset : array-like of shape (n_samples,), default=None
            Each row's offset, for counts.

        Returns
        -------
        DataFrame
            The columns of ``table``, with a row for each pair, such as ``"arm[b - a]"``. The index
            is like that of :meth:`marginal_effects`.
        """
        if adjust is not None and adjust not in ("single_step", "holm"):
            raise ValueError(f"adjust must be 'single_step', 'holm' or None; got {adjust!r}.")
        metadata = self._averaging(sample_weight, offset)

        tables = []
        matrices = []
        latent_variances = []
        for position in range(len(self._bands)):
            bands = self._bands_at(position)
            effects = [pairwise_changes(band, X, by, column, metadata) for band in bands]
            changes = [of_band.changes for of_band in effects]
            columns = self._band_columns(position, changes, self.confidence)
            tables.append(pd.DataFrame(columns, effects[0].row_names()))
            # For their correlations, the imputations of a pooled summary are averaged.
            gradient = np.mean([change.gradient for change in changes], axis=0)
            matrices.append(self._on_all_parameters(position, gradient))
            latent_variances.append(np.mean([change.latent_variance for change in changes], axis=0))
        table = self._each_quantile(tables.__getitem__, axis=0)
        if adjust is None:
            return table

        matrix = np.vstack(matrices)
        root = self._root @ matrix.T
        df = self._uncertainty().df_of(matrix)
        return adjusted(table, root, np.concatenate(latent_variances), df, self.confidence, adjust)

    @uses_pandas
    def by_quantile(self, cell: str = "estimate", *, all_parameters: bool = False) -> pd.DataFrame:
        """Lay the table out with a row for each coefficient and a column for each quantile.

        Parameters
        ----------
        cell : str, default="estimate"
            A column of ``table``, or a template that makes text of several, such as
            ``"{estimate:.2f} ({lower:.2f}, {upper:.2f})"``.
        all_parameters : bool, default=False
            Whether variances and the other parameters get rows too.

        Returns
        -------
        DataFrame
            The numbers, or the text, with the quantiles as the labels of the columns.
        """
        table = self.table if all_parameters else self._sections()[COEFFICIENTS].table
        cells = _report.filled_cells(table, cell)
        if self._is_joint():
            columns = {tau: cells.xs(tau) for tau in self._quantiles()}
        else:
            columns = dict.fromkeys(self._quantiles(), cells)
        return pd.concat(columns, axis=1, names=["quantile"]).rename_axis(index="name")

    @uses_pandas
    def predict_interval(
        self,
        X: Data,
        *,
        groups: Data = None,
        time: Data = None,
        offset: Data = None,
        kind: str = "fixed",
        confidence: float | None = None,
    ) -> pd.DataFrame:
        """Give pointwise confidence bands for the quantile; they are not for new observations.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The covariates, with the columns that ``fit`` was given.
        groups : str or array-like of shape (n_samples,) or (n_samples, n_factors), default=None
            Each row's group, for a conditional band, unless ``X`` holds the labels.
        time : array-like of shape (n_samples,), default=None
            Each row's occasion, for the conditional band of a mixture.
        offset : array-like of shape (n_samples,), default=None
            Each row's offset, for counts.
        kind : {"fixed", "conditional"}, default="fixed"
            Whether to add the group's effects, class or state, and the uncertainty about them.
        confidence : float, default=None
            The level of the bands. None takes the summary's.

        Returns
        -------
        DataFrame
            The columns ``estimate``, ``std_error``, ``lower`` and ``upper``, for each quantile if
            there are several. For counts, the standard error is on the log scale.
        """
        _options.check_choice("kind", kind, ("fixed", "conditional"))
        confidence = self._chosen_confidence(confidence)
        metadata = self._metadata(groups=groups, time=time, offset=offset)
        index = X.index if isinstance(X, pd.DataFrame) else None

        def at_quantile(position: int) -> pd.DataFrame:
            predictions = []
            for band in self._bands_at(position):
                sample = band.fit.read(X, **metadata)
                predictions.append(band.linearise(sample, kind))
            table = self._band_columns_in_chunks(position, predictions, confidence)
            del table["p_value"]
            link = predictions[0].link
            if link is not None:
                table |= {name: link(table[name]) for name in ("estimate", "lower", "upper")}
            # Rows that were dropped for missing values come back as NaN.
            return pd.DataFrame({name: sample.to_input_rows(table[name]) for name in table}, index)

        return self._each_quantile(at_quantile, axis=1)

    @property
    @uses_pandas
    def checks(self) -> pd.DataFrame:
        """A row for each assumption that was tested, in a model with random effects or smooths.

        The columns are ``statistic``, ``p_value``, ``passed``, and ``advice`` for one that failed.
        A test fails at a p-value below 0.01. One that the data do not allow has no row.
        """
        types = {"statistic": float, "p_value": float, "passed": bool, "advice": object}
        rows = [(c.statistic, c.p_value, not c.advice, c.advice) for c in self._checks]
        names = pd.Index([check.name for check in self._checks], name="check")
        return pd.DataFrame(rows, names, list(types)).astype(types)

    @property
    @uses_pandas
    def smooths(self) -> pd.DataFrame:
        """A row for each smooth: its effective degrees of freedom, and the most it can have."""
        return self._each_quantile(
            lambda position: self._smooth_table(position).rename_axis("name"), axis=0
        )

    @uses_pandas
    def smooth_effect(self, name: str, X: Data, *, confidence: float | None = None) -> pd.DataFrame:
        """Give the curve of one of an additive model's smooths, with a pointwise band.

        Parameters
        ----------
        name : str
            The smooth, as ``smooths`` names it.
        X : array-like or data frame
            The values of the smooth's variables, or rows like those of the fit.
        confidence : float, default=None
            The level of the band. None takes the summary's.

        Returns
        -------
        DataFrame
            The columns ``estimate``, ``std_error``, ``lower`` and ``upper``, for each quantile if
            there are several.
        """
        confidence = self._chosen_confidence(confidence)
        return self._each_quantile(
            lambda position: self._smooth_curve(position, name, X, confidence), axis=1
        )

    @uses_pandas
    def __repr__(self) -> str:
        return _report.as_text(self._title, self._facts, self._sections(), self._notes())

    @uses_pandas
    def _repr_html_(self) -> str:
        return _report.as_html(self._title, self._facts, self._sections(), self._notes())

    # The report and its table.

    def _sections(self) -> dict[str, _report.Section]:
        return _report.sections(self.table, self._parameters)

    def _notes(self) -> list[str]:
        notes = [f"Caution: {caution}" for caution in self._cautions]
        clearest_first = sorted(self._checks, key=lambda check: -abs(check.statistic))
        for check in clearest_first:
            if check.advice:
                notes.append(f"Failed check, {check.name}: {check.advice}")
        if self.null_test is not None:
            notes.append(f"Against the null model: {self.null_test}")
        return notes

    def _tabulate(self, without_error: Mask) -> None:
        """Set ``table``."""
        index = self.df.index
        table = self._uncertainty().columns(self._estimate, np.eye(len(index)), self.confidence)

        low = np.array([parameter.low for parameter in self._parameters], dtype=float)
        high = np.array([parameter.high for parameter in self._parameters], dtype=float)
        if self._interval == "normal":
            table |= inside_range(table, low, high)
        table |= {end: table[end].clip(low, high) for end in ("lower", "upper")}
        # Wald's test does not hold for a value at the end of the range.
        table["p_value"][np.isfinite(low)] = np.nan
        for column in _UNCERTAIN_COLUMNS:
            table[column][without_error] = np.nan
        self.table = pd.DataFrame(table, index)
        self._is_error_unknown = np.isnan(table["std_error"])

    # Reading the arguments.

    def _chosen_confidence(self, confidence: float | None) -> float:
        if confidence is None:
            return self.confidence
        return _options.check_quantile(confidence, "confidence")

    def _metadata(self, **given: Data) -> dict[str, Data]:
        """Those of the arguments that the model's predictions take."""
        wanted = self._bands[0].fit.metadata
        if given.get("offset") is not None and "offset" not in wanted:
            raise TypeError("Only the model for counts takes an offset.")
        return {name: values for name, values in given.items() if name in wanted}

    def _averaging(self, sample_weight: Data, offset: Data) -> dict[str, Data]:
        """What an average over rows takes beside X."""
        if sample_weight is None and self._is_weighted_survey:
            warn(
                "These effects are unweighted averages over the rows of X, though the fit was "
                "weighted. For those of the population or the domain, pass sample_weight.",
                DataWarning,
            )
        return self._metadata(offset=offset) | {"sample_weight": sample_weight}

    def _matrix(self, weights: Any) -> Floats:
        """The user's combinations, with a row for each and a column for each parameter."""
        is_coefficient = np.array([row.section == COEFFICIENTS for row in self._parameters])
        matrix = _contrasts.contrast_matrix(weights, list(self.table.index), is_coefficient)
        for parameter, column in zip(self._parameters, matrix.T, strict=True):
            if parameter.aliased and column.any():
                raise ValueError(f"{parameter.name!r} is aliased and has no standard error.")
        return matrix

    # Terms.

    def _terms(self) -> dict[str, list[str]]:
        return self._bands[0].terms()

    def _estimated_names(self) -> list[Any]:
        rows = zip(self.table.index, self._parameters, strict=True)
        return [name for name, parameter in rows if not parameter.aliased]

    def _term_test(self, names: list[Any]) -> WaldTest:
        """The test that these coefficients are zero, or one of NaN if there can be none."""
        if names and (self.df[names] > LONE_UNIT_DF).all():
            with contextlib.suppress(ValueError):  # too few units, or a singular covariance
                return self.wald_test(names)
        return WaldTest(np.nan, 0, np.nan)

    # Quantiles. A ``position`` is that of one of them, in the order of the bands.

    def _quantiles(self) -> list[float]:
        return [band.fit.tau for band in self._bands]

    def _is_joint(self) -> bool:
        """Whether the parameters are named ``(quantile, name)``."""
        return bool(self.table.index.nlevels == 2)

    def _position_of(self, quantile: float) -> int:
        quantiles = self._quantiles()
        is_same = np.isclose(quantiles, quantile, rtol=0, atol=_contrasts.SAME_QUANTILE)
        if not is_same.any():
            raise ValueError(
                f"quantile must be one of the summary's, {quantiles}; got {quantile!r}."
            )
        return int(np.argmax(is_same))

    def _each_quantile(self, table_at: Callable[[int], pd.DataFrame], axis: int) -> pd.DataFrame:
        if not self._is_joint():
            return table_at(0)
        tables = {tau: table_at(position) for position, tau in enumerate(self._quantiles())}
        return pd.concat(tables, axis=axis, names=["quantile"])

    def _on_all_parameters(self, position: int, gradient: Floats) -> Floats:
        """Widen a gradient in the first few parameters of one quantile, with zeros."""
        first = 0
        if self._is_joint():
            quantile_of_row = self.table.index.get_level_values(0)
            first = int(np.argmax(quantile_of_row == self._quantiles()[position]))
        matrix = np.zeros((len(gradient), len(self.table)))
        matrix[:, first : first + gradient.shape[1]] = gradient
        return matrix

    def _band_columns_in_chunks(
        self, position: int, linearised: list[Linearised], confidence: float
    ) -> dict[str, Floats]:
        """``_band_columns`` for many rows, which take a number for each parameter and resample."""
        step = _CHUNK_CELLS // max(len(self.table), len(self._root)) + 1
        n_rows = len(linearised[0].estimate)
        tables = []
        for start in range(0, max(n_rows, 1), step):
            chunk = [of_band.take(slice(start, start + step)) for of_band in linearised]
            tables.append(self._band_columns(position, chunk, confidence))
        return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}

    # What a pooled summary does in its own way.

    def _uncertainty(self) -> Uncertainty:
        return FitUncertainty(
            estimate=self._estimate,
            root=self._root,
            df=self.df.to_numpy(),
            units_df=self._units_df,
            replicates=None if self.replicates is None else self.replicates.to_numpy(),
            inflation=self._replicate_inflation,
            is_percentile=self._interval == "percentile",
        )

    def _bands_at(self, position: int) -> list[Band]:
        """Those of one quantile. A pooled summary has one for each imputation."""
        return [self._bands[position]]

    def _band_columns(
        self, position: int, linearised: list[Linearised], confidence: float
    ) -> dict[str, Floats]:
        """The table's columns, for what each of those bands has linearised."""
        (values,) = linearised
        matrix = self._on_all_parameters(position, values.gradient)
        return self._uncertainty().columns(
            values.estimate, matrix, confidence, latent_variance=values.latent_variance
        )

    def _smooth_table(self, position: int) -> pd.DataFrame:
        return self._bands[position].smooth_table()

    def _smooth_curve(self, position: int, name: str, X: Data, confidence: float) -> pd.DataFrame:
        curve = self._bands[position].smooth_effect(name, X, confidence)
        if _report.DESIGN not in self._facts:
            return curve
        # The fit's band knows nothing of the design's degrees of freedom.
        estimate = curve["estimate"].to_numpy()
        table = t_columns(estimate, curve["std_error"].to_numpy(), self._units_df, confidence)
        return curve.assign(lower=table["lower"], upper=table["upper"])


def _parameter_index(parameters: list[ReportedParameter]) -> pd.Index:
    """The names, with a mark on any that a column has taken already."""
    names: dict[Any, None] = {}
    for parameter in parameters:
        name = parameter.name
        while name in names:
            name = _marked(name)
        names[name] = None
    index = pd.Index(list(names))
    return index.set_names(["quantile", "name"]) if index.nlevels == 2 else index


def _marked(name: Any) -> Any:
    if isinstance(name, tuple):
        quantile, text = name
        return quantile, f"{text}_"
    return f"{name}_"


def coefficient_names(summary: Summary) -> list[Any]:
    """The rows of the table that are coefficients."""
    return list(summary._sections()[COEFFICIENTS].table.index)


def fitted_models(summary: Summary) -> list[FittedModel]:
    """One for each quantile."""
    return [band.fit for band in summary._bands]
