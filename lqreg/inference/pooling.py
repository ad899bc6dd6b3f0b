"""One summary from those of several imputed data sets. ``_rubin.py`` has the formulas."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from lqreg import _storage
from lqreg._design.linalg import triangular_root
from lqreg._input.messages import shortlist
from lqreg._model.adapter import GROWTH
from lqreg._model.bands import Band, Linearised
from lqreg._process import uses_pandas
from lqreg._typing import Data, Floats
from lqreg._warnings import warn
from lqreg.exceptions import DataWarning
from lqreg.inference import _report
from lqreg.inference._rubin import PooledUncertainty, pooled_columns
from lqreg.inference.summary import Summary

# The lines of a report that no imputation changes.
_SHARED_FACTS = ("Data", _report.DESIGN, "Standard errors")
_LEAST_ERROR = 1e-100  # stands for a standard error of zero, and can still be squared and inverted


class PooledSummary(Summary):
    """The summaries of fits to imputed data sets, combined by :func:`pool`.

    It has the attributes and methods of a :class:`~lqreg.Summary`, with no replicates and no null
    test. Contrasts, bands and marginal effects are each pooled by the same rules.

    Parameters
    ----------
    summaries : list of Summary
        The summaries, which :func:`pool` has checked.

    Attributes
    ----------
    missing_information : Series
        For each parameter, the fraction of its information that the missing values took away.
    """

    @uses_pandas
    def __init__(self, summaries: list[Summary]) -> None:
        first = summaries[0]
        m = len(summaries)
        self._members = summaries
        self._bands = first._bands
        self._title = first._title
        self._interval = "normal"
        self._is_weighted_survey = first._is_weighted_survey
        self.method = first.method
        self.confidence = first.confidence
        self.null_test = None
        self.replicates = None
        self.n_failed = 0

        cautions = [caution for member in summaries for caution in member._cautions]
        self._cautions = list(dict.fromkeys(cautions))
        # Each check is shown as in the data set where it did worst, which comes last here.
        checks = [check for member in summaries for check in member._checks]
        checks.sort(key=lambda check: -check.p_value if check.p_value >= 0 else 0)
        self._checks = list({check.name: check for check in checks}.values())
        # A column that is aliased in any data set has no pooled error.
        self._parameters = [
            replace(versions[0], aliased=any(version.aliased for version in versions))
            for versions in zip(*(member._parameters for member in summaries), strict=True)
        ]
        self._facts = {name: fact for name, fact in first._facts.items() if name in _SHARED_FACTS}
        if GROWTH in first._facts and _share_growth(summaries):
            self._facts[GROWTH] = first._facts[GROWTH]
        self._facts["Pooled"] = f"{m} imputations, by Rubin's rules"
        self._facts["Intervals"] = _report.describe_intervals(self.confidence, self._interval)

        # Roots of W and of (1 + 1/m) B, which stack to a root of their sum.
        estimates = np.array([member._estimate for member in summaries])
        roots = np.vstack([member._root for member in summaries])
        self._estimate = estimates.mean(axis=0)
        self._within = triangular_root(roots) / math.sqrt(m)
        self._between = (estimates - self._estimate) * math.sqrt((1 + 1 / m) / (m - 1))
        self._root = np.vstack([self._within, self._between])

        uncertainty = self._uncertainty()
        each_parameter = np.eye(len(self._estimate))
        self.df = pd.Series(uncertainty.df_of(each_parameter), first.table.index)
        # γ = λ + 2 (1 - λ) / (ν + 3), whose second term is the price of so few imputations.
        missing_share = uncertainty.missing_share(each_parameter)
        self.missing_information = missing_share + (1 - missing_share) * 2 / (self.df + 3)
        self._tabulate(np.any([member.table["std_error"].isna() for member in summaries], axis=0))

    def _uncertainty(self) -> PooledUncertainty:
        return PooledUncertainty(
            members=[member._uncertainty() for member in self._members],
            estimate=self._estimate,
            within=self._within,
            between=self._between,
            units_df=min(member._units_df for member in self._members),
        )

    def _bands_at(self, position: int) -> list[Band]:
        return [member._bands[position] for member in self._members]

    def _band_columns(
        self, position: int, linearised: list[Linearised], confidence: float
    ) -> dict[str, Floats]:
        """Each fit codes the rows in its own way, so it is the results that are pooled."""
        tables = []
        complete_dfs = []
        for member, values in zip(self._members, linearised, strict=True):
            tables.append(member._band_columns(position, [values], confidence))
            matrix = member._on_all_parameters(position, values.gradient)
            complete_dfs.append(member._uncertainty().df_of(matrix))
        return pooled_columns(tables, np.mean(complete_dfs, axis=0), confidence)

    def _smooth_table(self, position: int) -> pd.DataFrame:
        tables = [member._smooth_table(position) for member in self._members]
        return pd.concat(tables).groupby(level=0, sort=False).mean()

    def _smooth_curve(self, position: int, name: str, X: Data, confidence: float) -> pd.DataFrame:
        curves = [member._smooth_curve(position, name, X, confidence) for member in self._members]
        complete_df = self._members[0]._units_df if _report.DESIGN in self._facts else np.inf
        pooled = pooled_columns(curves, complete_df, confidence)
        return pd.DataFrame(pooled, curves[0].index)[curves[0].columns]


def pool(summaries: Iterable[Summary]) -> PooledSummary:
    """Combine the summaries of one model on several imputed data sets, by Rubin's rules.

    The degrees of freedom are those of Barnard and Rubin, with each parameter's ``df`` as that of
    complete data. A mixture's classes and states are taken to match by their order, with a
    warning if they seem not to.

    A joint test uses the Wald statistic known as D1, which assumes that the same share of
    information is missing for each coefficient. Terms such as ``center(x)`` and ``bs(x, df=4)`` may
    take another centre or other knots in each data set. Their coefficients are then not comparable,
    and get a warning. Write the centre or the knots in the formula.

    Parameters
    ----------
    summaries : sequence of Summary
        Two or more, with the same model, quantiles, parameters and confidence.

    Returns
    -------
    PooledSummary
        A summary whose errors also carry the variation between the imputations.

    Examples
    --------
    >>> from lqreg import LaplaceQuantileRegressor
    >>> from lqreg.datasets import load_engel
    >>> from lqreg.inference import pool
    >>> engel = load_engel()
    >>> imputed = [engel.mask(engel > 2500, guess) for guess in (2600, 3000, 3400)]
    >>> model = LaplaceQuantileRegressor(formula="foodexp ~ income")
    >>> pooled = pool(model.fit(data).summary(data) for data in imputed)
    >>> print(pooled.table.loc["income", "estimate"].round(1))
    0.6
    """
    members = [] if isinstance(summaries, Summary) else list(summaries)
    for member in members:
        if type(member) is not Summary:
            raise TypeError(
                f"pool takes the result of each fit's summary method; got {type(member).__name__}."
            )
    if len(members) < 2:
        raise ValueError("pool needs a list of at least two summaries, one for each imputation.")
    first = members[0]
    for number, member in enumerate(members):
        _check_alike(first, member, number)

    swapped = [number for number, member in enumerate(members) if _is_relabelled(first, member)]
    if swapped:
        warn(
            f"In the summaries {shortlist(swapped)}, the classes or states seem to be in another "
            "order than in the first, so pooling mixes them up. They are sorted by their first "
            "coefficient: list first the effect in which they differ most, and fit again.",
            DataWarning,
        )
    formulas = [member._bands[0].fit.encoding.fixed.formula for member in members]
    learnt_states = {repr(_storage.to_plain(formula.transforms)) for formula in formulas if formula}
    if len(learnt_states) > 1:
        warn(
            "The formula learnt other centres, scales or knots from each data set, so its "
            "coefficients do not quite mean the same in each. Give them in the formula. Pooled "
            "bands and marginal effects are not affected.",
            DataWarning,
        )
    if not _share_growth(members):
        warn(
            "The fits differ in growth_, so their random effects' variances do not mean the same. "
            "Read only the pooled coefficients, or model the logarithm of the response.",
            DataWarning,
        )
    return PooledSummary(members)


def _share_growth(summaries: list[Summary]) -> bool:
    return len({summary._facts.get(GROWTH) for summary in summaries}) == 1


def _traits(summary: Summary) -> dict[str, list[Any]]:
    """All that pooled summaries must share, under the names that a message gives it."""
    return {
        "model": [summary._title],
        "response": [summary._bands[0].fit.estimand],
        "parameters": list(summary.table.index),
        "confidence": [summary.confidence],
        "design": ["a survey's" if _report.DESIGN in summary._facts else "none"],
    }


@uses_pandas
def _check_alike(first: Summary, member: Summary, number: int) -> None:
    member_traits = _traits(member)
    for trait, expected in _traits(first).items():
        actual = member_traits[trait]
        if actual == expected:
            continue
        # With nothing unshared, it is the order that differs.
        unshared = [item for item in [*expected, *actual] if (item in expected) != (item in actual)]
        raise ValueError(
            f"Summaries 0 and {number} differ in their {trait}: {shortlist(unshared or actual)}. "
            "Fit one model to all data sets, with the same columns and levels in the same order."
        )


@uses_pandas
def _is_relabelled(first: Summary, member: Summary) -> bool:
    """Whether another order of a mixture's classes or states would bring their estimates nearer."""
    for kind in ("class", "state"):
        expected = _latent_rows(first, kind, "estimate")
        errors = _latent_rows(first, kind, "std_error")
        actual = _latent_rows(member, kind, "estimate")
        n_components = len({name.split()[-1] for name in expected.index})
        if not n_components or len(expected) % n_components:
            continue
        # At each quantile, a row for each class or state and a column for each of its effects.
        shape = (len(expected.columns), n_components, -1)
        by_quantile = [table.to_numpy().T.reshape(shape) for table in (expected, actual, errors)]
        if any(map(_is_nearer_in_another_order, *by_quantile)):
            return True
    return False


def _latent_rows(summary: Summary, kind: str, column: str) -> pd.DataFrame:
    """One column of the table by quantile, at the rows named like ``x[class 0]``."""
    cells = summary.by_quantile(column, all_parameters=True)
    return cells.filter(regex=rf"\[{kind} \d+\]$", axis=0)


def _is_nearer_in_another_order(expected: Floats, actual: Floats, errors: Floats) -> bool:
    """Whether the rows match best out of order, by their squared distance in standard errors."""
    gaps = (expected[:, None] - actual) / (errors.mean(axis=0) + _LEAST_ERROR)
    _, best_order = linear_sum_assignment(np.nansum(gaps**2, axis=2))
    return bool((np.diff(best_order) < 0).any())
