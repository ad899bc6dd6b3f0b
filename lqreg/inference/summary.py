"""The result of inference: a table, a covariance, and what follows from them."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from lqreg import _format1, _options, _storage
from lqreg._input.messages import shortlist
from lqreg._model.adapter import (
    COEFFICIENTS,
    LOG_ODDS,
    CovarianceRoot,
    InferenceAdapter,
    ReportedParameter,
)
from lqreg._model.bands import Band, Linearised
from lqreg._model.estimator import fitted_model
from lqreg._model.fitted import FittedModel
from lqreg._process import uses_pandas
from lqreg._typing import Data, Floats, Mask
from lqreg._warnings import warn
from lqreg.exceptions import DegenerateFitWarning
from lqreg.inference import _bootstrap, _contrasts, _report
from lqreg.inference._bootstrap import Resamples
from lqreg.inference._marginal import marginal_changes
from lqreg.inference._ranges import inside_range
from lqreg.inference._sandwich import LONE_UNIT_DF
from lqreg.inference._tests import t_columns, whitening
from lqreg.inference.comparison import LikelihoodRatioTest

_UNCERTAINTY = ("std_error", "lower", "upper", "p_value")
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
        That of ``statistic / df`` in an F distribution, with the summary's degrees of freedom.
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
        stay inside their ranges.
    cov : DataFrame
        The covariance of those estimates; NaN for an aliased column.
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
        Satterthwaite's, and may be far fewer than the groups or rows.
    null_test : LikelihoodRatioTest or None
        The comparison with the model that has no covariates.
    """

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
    ) -> None:
        self.method, self.confidence, self.null_test = method, confidence, null_test
        # The covariance is kept as a root: its own entries cancel when a column is far from zero.
        self._root = root = covariance.root * ~without_error
        self._interval, self._cautions, self._bands = interval, cautions, adapter.bands()
        self._parameters = adapter.parameters[: root.shape[1]]
        self._estimate = adapter.estimate[: root.shape[1]]
        unit, df = (method != "bootstrap" and adapter.sandwich_units) or (adapter.unit, adapter.df)
        levels = ", ".join(f"{band.fit.tau:g}" for band in self._bands)
        self._title = f"{adapter.title} at quantile{'s' * (len(self._bands) > 1)} {levels}"
        self._facts = adapter.facts() | {
            "Standard errors": _report.describe_method(method, unit, resamples),
            "Intervals": f"{100 * confidence:g}%, "
            + (interval if interval == "percentile" else "from the t distribution"),
        }

        index = _parameter_index(self._parameters)
        self.replicates, self.n_failed = None, 0
        if resamples is not None:
            self.replicates = pd.DataFrame(resamples.estimates, resamples.numbers, index)
            self.n_failed = sum(resamples.failures.values())
        self.df = pd.Series(np.minimum(covariance.df, df), index, dtype=float)
        self._tabulate(without_error)

    def __getstate__(self) -> dict[str, Any]:
        return {**_storage.to_plain(vars(self)), "_state_version": _storage.FORMAT}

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
        table = self._infer(matrix @ self._estimate, matrix, 0.0, self.confidence, value)
        return pd.DataFrame(
            table, [_report.describe_contrast(row, self.table.index) for row in matrix]
        )

    @uses_pandas
    def wald_test(self, weights: Any, value: Data = 0.0) -> WaldTest:
        """Test that several combinations of the parameters all equal ``value``.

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
        matrix = self._matrix(_contrasts.expand_terms(weights, self._estimated(), self._terms()))
        statistic, rank, df = self._joint_test(matrix, _contrasts.null_values(value, len(matrix)))
        return WaldTest(statistic, rank, float(special.fdtrc(rank, df, statistic / rank)))

    @uses_pandas
    def term_tests(self, *, quantile: float | None = None) -> pd.DataFrame:
        """Test for each term that all its coefficients are zero, given all other terms.

        Beside an interaction, a main effect is tested where the other column is 0 or at its
        reference level. Of a smooth, only the straight part is tested. A mixture's tests are of the
        average coefficients, and there is one more for each term of its ``class_covariates``.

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
        names = self._estimated()
        if quantile is not None:
            tau = self._bands[self._position_of(quantile)].fit.tau
            names = [name for name in names if not isinstance(name, tuple) or name[0] == tau]
        tests, untested = {}, []
        for term, columns in self._terms().items():
            wanted, tests[term] = set(columns), WaldTest(np.nan, 0, np.nan)
            own = [name for name in names if _contrasts.without_quantile(name) in wanted]
            if own and not (self.df[own] <= LONE_UNIT_DF).any():
                with contextlib.suppress(ValueError):  # their covariance is singular
                    tests[term] = self.wald_test(own)
            untested += [term] * (bool(own) and not tests[term].df)
        if untested:
            warn(
                f"The term(s) {shortlist(untested)} cannot be tested: a coefficient rests on one "
                "row or group, or their covariance is singular. Merge rare levels, use more groups "
                "or resamples, or test at one quantile.",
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
            Each row's weight in the average.
        offset : array-like of shape (n_samples,), default=None
            Each row's offset, for counts.

        Returns
        -------
        DataFrame
            The columns of ``table``, with a row for each effect. The index has the quantile if
            there are several, any values of ``by``, and a name such as ``"age"`` or
            ``"Sex[Male - Female]"``. An effect that the data cannot estimate is NaN.
        """
        given = self._given(offset=offset) | {"sample_weight": sample_weight}

        def at_quantile(which: int) -> pd.DataFrame:
            labels, changes = zip(
                *(marginal_changes(band, X, by, columns, given) for band in self._bands_at(which)),
                strict=True,
            )
            index = pd.MultiIndex.from_frame(labels[0])
            table = self._combine(which, list(changes), self.confidence)
            return pd.DataFrame(table, index if by is not None else index.get_level_values(0))

        return self._each_quantile(at_quantile, axis=0)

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
        return pd.concat(
            {
                band.fit.tau: cells.xs(band.fit.tau) if table.index.nlevels == 2 else cells
                for band in self._bands
            },
            axis=1,
            names=["quantile"],
        ).rename_axis(index="name")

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
        groups : array-like of shape (n_samples,) or (n_samples, n_factors), default=None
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
        level, given = self._level(confidence), self._given(groups=groups, time=time, offset=offset)
        index = X.index if isinstance(X, pd.DataFrame) else None

        def at_quantile(which: int) -> pd.DataFrame:
            read = [(band, band.fit.read(X, **given)) for band in self._bands_at(which)]
            found = [band.linearise(sample, kind) for band, sample in read]
            table, sample = self._combine_in_chunks(which, found, level), read[0][1]
            del table["p_value"]
            if (link := found[0].link) is not None:
                table |= {name: link(table[name]) for name in ("estimate", "lower", "upper")}
            return pd.DataFrame({name: sample.to_input_rows(table[name]) for name in table}, index)

        return self._each_quantile(at_quantile, axis=1)

    @property
    @uses_pandas
    def smooths(self) -> pd.DataFrame:
        """A row for each smooth: its effective degrees of freedom, and the most it can have."""
        return self._each_quantile(lambda k: self._smooth_table(k).rename_axis("name"), axis=0)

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
        level = self._level(confidence)
        return self._each_quantile(lambda k: self._smooth_curve(k, name, X, level), axis=1)

    @uses_pandas
    def __repr__(self) -> str:
        return _report.as_text(self._title, self._facts, self._sections(), self._notes())

    @uses_pandas
    def _repr_html_(self) -> str:
        return _report.as_html(self._title, self._facts, self._sections(), self._notes())

    def _sections(self) -> dict[str, _report.Section]:
        headings = np.array([parameter.section for parameter in self._parameters])
        aliased = np.array([parameter.aliased for parameter in self._parameters], dtype=bool)
        return {
            heading: _report.Section(
                self.table[headings == heading].iloc[
                    :, : 4 + (heading in (COEFFICIENTS, LOG_ODDS))
                ],
                aliased[headings == heading],
            )
            for heading in dict.fromkeys(headings.tolist())
        }

    def _notes(self) -> list[str]:
        null = [] if self.null_test is None else [f"Against the null model: {self.null_test}"]
        return [*(f"Caution: {caution}" for caution in self._cautions), *null]

    def _tabulate(self, without_error: Mask) -> None:
        index, root = self.df.index, self._root
        table = self._infer(self._estimate, np.eye(len(index)), 0.0, self.confidence)
        low, high = np.reshape([(row.low, row.high) for row in self._parameters], (-1, 2)).T
        if self._interval == "normal":
            table |= inside_range(table, low, high)
        table |= {end: table[end].clip(low, high) for end in ("lower", "upper")}
        table["p_value"][np.isfinite(low)] = np.nan
        for column in _UNCERTAINTY:
            table[column][without_error] = np.nan
        self.table = pd.DataFrame(table, index)
        unknown = np.isnan(table["std_error"])
        self.cov = pd.DataFrame(
            np.where(unknown | unknown[:, None], np.nan, root.T @ root), index, index
        )

    def _level(self, confidence: float | None) -> float:
        level = self.confidence if confidence is None else confidence
        return _options.check_quantile(level, "confidence")

    def _given(self, **given: Data) -> dict[str, Data]:
        """What the model's predictions take."""
        wanted = self._bands[0].fit.metadata
        if given.get("offset") is not None and "offset" not in wanted:
            raise TypeError("Only the model for counts takes an offset.")
        return {name: values for name, values in given.items() if name in wanted}

    def _position_of(self, quantile: float) -> int:
        known = [band.fit.tau for band in self._bands]
        for which in np.flatnonzero(np.isclose(known, quantile, rtol=0, atol=1e-12)):
            return int(which)
        raise ValueError(f"quantile must be one of the summary's, {known}; got {quantile!r}.")

    def _each_quantile(self, table_at: Callable[[int], pd.DataFrame], axis: int) -> pd.DataFrame:
        tables = {band.fit.tau: table_at(which) for which, band in enumerate(self._bands)}
        if self.table.index.nlevels == 1:
            return tables.popitem()[1]
        return pd.concat(tables, axis=axis, names=["quantile"])

    def _terms(self) -> dict[str, list[str]]:
        return self._bands[0].terms()

    def _estimated(self) -> list[Any]:
        pairs = zip(self.table.index, self._parameters, strict=True)
        return [name for name, row in pairs if not row.aliased]

    def _joint_test(self, matrix: Floats, value: Floats) -> tuple[float, int, float]:
        """The statistic, and the degrees of freedom of its numerator and its denominator."""
        root: Floats = self._root @ matrix.T
        if (draws := self._draws(matrix)) is not None and np.isnan(draws).any():
            root = _bootstrap.covariance_root(draws[~np.isnan(draws).any(axis=1)])
        distances = whitening(root, matrix, value) @ (matrix @ self._estimate - value)
        return float(distances @ distances), len(distances), float(self._df_of(matrix).mean())

    def _bands_at(self, which: int) -> list[Band]:
        """Those of one quantile. A pooled summary has one for each imputation."""
        return [self._bands[which]]

    def _combine(self, which: int, found: list[Linearised], confidence: float) -> dict[str, Floats]:
        """The table's columns, for what each of those bands has linearised."""
        estimate, gradient, latent_variance, _ = found[0]
        matrix = self._on_all_parameters(which, gradient)
        return self._infer(estimate, matrix, latent_variance, confidence)

    def _combine_in_chunks(
        self, which: int, found: list[Linearised], confidence: float
    ) -> dict[str, Floats]:
        """The same for many rows, each of which takes a number for each parameter and resample."""
        step = _CHUNK_CELLS // max(len(self.table), len(self._root)) + 1
        parts = [
            self._combine(which, [one.take(slice(at, at + step)) for one in found], confidence)
            for at in range(0, max(len(found[0].estimate), 1), step)
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _on_all_parameters(self, which: int, gradient: Floats) -> Floats:
        index, matrix = self.table.index, np.zeros((len(gradient), len(self.table)))
        first = 0
        if index.nlevels == 2:
            first = int(np.argmax(index.get_level_values(0) == self._bands[which].fit.tau))
        matrix[:, first : first + gradient.shape[1]] = gradient
        return matrix

    def _smooth_table(self, which: int) -> pd.DataFrame:
        return self._bands[which].smooth_table()

    def _smooth_curve(self, which: int, name: str, X: Data, confidence: float) -> pd.DataFrame:
        return self._bands[which].smooth_effect(name, X, confidence)

    def _draws(self, matrix: Floats) -> Floats | None:
        """The bootstrap's deviations in each combination; NaN where a resample lacks a term."""
        if self.replicates is None:
            return None
        deviations = self.replicates.to_numpy() - self._estimate
        gaps = np.isnan(deviations)
        draws = np.nan_to_num(deviations) @ matrix.T
        return np.where(1.0 * gaps @ np.abs(matrix.T) > 0, np.nan, draws) if gaps.any() else draws

    def _infer(
        self,
        estimate: Floats,
        matrix: Floats,
        extra: Floats | float,
        confidence: float,
        null: Data = 0.0,
    ) -> dict[str, Floats]:
        """The table's columns for linear combinations; ``extra`` adds to their variances."""
        variance = ((self._root @ matrix.T) ** 2).sum(axis=0)
        tail, df = (1 - confidence) / 2, self._df_of(matrix)
        percentile = self._interval == "percentile" and not np.any(extra)
        has_gaps = self.replicates is not None and self.replicates.isna().any(axis=None)
        draws = self._draws(matrix) if percentile or has_gaps else None
        if draws is not None and has_gaps:
            variance = (_bootstrap.covariance_root(draws) ** 2).sum(axis=0)
            too_few = np.count_nonzero(~np.isnan(draws), axis=0) < 2
            variance[too_few], draws[:, too_few] = np.nan, 0
        error = np.sqrt(variance + extra)
        table = t_columns(estimate, error, df, confidence, null)
        if draws is not None and percentile:
            ends = (np.nanquantile if has_gaps else np.quantile)(draws, [tail, 1 - tail], axis=0)
            table["lower"], table["upper"] = np.where(np.isnan(error), np.nan, estimate + ends)
        return table

    def _df_of(self, matrix: Floats) -> Floats:
        """For each combination, the harmonic mean over its terms, weighted by their variances."""
        shares = matrix**2 * (self._root**2).sum(axis=0) + 1e-300
        return np.asarray(shares.sum(axis=1) / (shares / self.df.to_numpy()).sum(axis=1))

    def _matrix(self, weights: Any) -> Floats:
        is_coefficient = np.array([row.section == COEFFICIENTS for row in self._parameters])
        matrix = _contrasts.contrast_matrix(weights, list(self.table.index), is_coefficient)
        for parameter, column in zip(self._parameters, matrix.T, strict=True):
            if parameter.aliased and column.any():
                raise ValueError(f"{parameter.name!r} is aliased and has no standard error.")
        return matrix


def _parameter_index(parameters: list[ReportedParameter]) -> pd.Index:
    """The names, with a mark on any that a column has taken already."""
    names: dict[Any, None] = {}
    for parameter in parameters:
        name = parameter.name
        while name in names:
            name = (name[0], f"{name[1]}_") if isinstance(name, tuple) else f"{name}_"
        names[name] = None
    index = pd.Index(list(names))
    return index.set_names(["quantile", "name"]) if index.nlevels == 2 else index


def coefficient_names(summary: Summary) -> list[Any]:
    """The rows of the table that are coefficients."""
    return list(summary._sections()[COEFFICIENTS].table.index)


def fitted_models(summary: Summary) -> list[FittedModel]:
    """One for each quantile."""
    return [band.fit for band in summary._bands]
