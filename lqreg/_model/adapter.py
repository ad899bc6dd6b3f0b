"""What inference needs from a fitted model and its data, whichever the model is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from lqreg._core import check_loss
from lqreg._design.scaling import learn_scaling, response_center_and_scale
from lqreg._design.sparse import SparseRows, compressed_columns, sparse_scaling
from lqreg._input.encoding import INTERCEPT
from lqreg._input.sample import Sample
from lqreg._model.bands import Band
from lqreg._model.fitted import FittedModel, LikelihoodFit
from lqreg._storage import stored
from lqreg._typing import Floats, Indices, Mask

# The sections of a report that have p-values.
COEFFICIENTS = "Coefficients"
GROUP_MEANS = "Slopes of the intercepts on group means"
LOG_ODDS = "Log odds against class 0"
TRANSITION_LOG_ODDS = "Log odds of a move against staying"

GROWTH = "Growth"  # the report's line on effects that grow with the spread

NOT_CONVERGED = "the fit did not converge"

TIE = 1e-9  # of the response's scale: a residual this small is zero
_MOTIONLESS = TIE / 100  # of the response's scale: a coefficient that moves less does not vary
_TIED_DEVIATIONS = 2.0  # of a quantile's rank; an atom of y this wide holds it still
_FEW_TIES = 4  # beyond the rows that any fit passes through; rounding gives that many
_PROBE_ROWS = 10_000  # if these are all distinct, no value of y is common
_GROUP_PROBE_ROWS = 100  # enough to show that a common column is in several groups
_MAGNITUDE_ROWS = 1_000  # enough for the typical size of a fit's terms
_TERM_ROUNDING = 2e-15  # relative, of the terms that are subtracted to make a residual
_SUM_ROUNDING = 1e-11  # relative, of a long sum whose terms come in another order
_ROW_ROUNDING = 1e-8  # of a mean row's weight: the least difference that means other data

# From how often each unit was drawn, which need not be a whole number, and a seed, to the estimate:
# NaN where the resample has none.
Resampler: TypeAlias = Callable[[Floats, int], Floats]


class ResampleFailure(Exception):
    """A resample gave no estimate at all; the message says why."""


@stored("parameter")
@dataclass(frozen=True)
class ReportedParameter:
    """A row of the summary's table."""

    name: Any
    section: str  # its heading in the report
    low: float = -math.inf
    high: float = math.inf
    aliased: bool = False


@stored("check")
@dataclass(frozen=True)
class Check:
    """The test of one assumption: a row of the summary's ``checks``."""

    name: str
    statistic: float
    p_value: float
    advice: str = ""  # empty if it passed
    matters: bool = False  # whether it failed by enough for a warning


class CovarianceRoot(NamedTuple):
    """The uncertainty of the first few parameters."""

    root: Floats  # their covariance is root.T @ root
    df: Floats | float = math.inf  # of each standard error, where fewer than the adapter's


class InferenceAdapter(ABC):
    """One or more fits together with their data."""

    title: str
    parameters: list[ReportedParameter]
    estimate: Floats
    resolution: Floats  # for each parameter, the standard error that is rounding error alone
    n_units: int  # independent ones, which the bootstrap draws
    unit: str  # what they are called: "groups" or "rows"
    df: float  # the most degrees of freedom that a standard error from those units has
    methods: tuple[str, ...]  # those that are valid; "auto" takes the first
    refusal = ""  # why the others are not
    root_has_units = True  # whether it has `influences`
    # The name and the degrees of freedom of the sandwich's units, if they are not those above.
    sandwich_units: tuple[str, float] | None = None
    joint_method = "bootstrap"  # what "auto" takes for several quantiles

    def count_units(self, sample: Sample, n_coefs: int) -> None:
        """Take the groups as the units, or else the rows."""
        if sample.codes is None:
            self.unit = "rows"
            self.n_units = len(sample.y)
            self.df = self.n_units - n_coefs
        else:
            self.unit = "groups"
            self.n_units = len(sample.labels)
            self.df = self.n_units - 1

    def covariance_root(self, method: str) -> CovarianceRoot:
        """By any of ``methods`` but the bootstrap."""
        raise NotImplementedError

    @property
    def has_influences(self) -> bool:
        return "sandwich" in self.methods and self.root_has_units

    def influences(self) -> CovarianceRoot:
        """The sandwich, as a root with a row for each unit, and then any for other errors."""
        return self.covariance_root("sandwich")

    @abstractmethod
    def resampler(self) -> Resampler:
        """It must be picklable, to reach the workers."""

    def bootstrap_df(self) -> Floats | float:
        """That of each of the bootstrap's standard errors, where it is less than ``df``."""
        return math.inf

    def joint_resampler(self, adapters: Sequence[Self]) -> Resampler:
        """For this model at several quantiles. One whose fits share work overrides this."""
        return partial(_resample_all, [adapter.resampler() for adapter in adapters])

    @abstractmethod
    def bands(self) -> list[Band]:
        """One for each quantile."""

    def bands_under(self, design_root: Callable[[Floats], Floats]) -> list[Band]:
        """Under a survey's design, whose root follows from influences by ``design_root``.

        Only a band that has a covariance of its own, beside the summary's, has to change.
        """
        return self.bands()

    @abstractmethod
    def facts(self) -> dict[str, str]:
        """The lines at the head of the report."""

    def gain_over_null(self) -> tuple[float, int] | None:
        """The gain in log-likelihood over the model without covariates, and in parameters."""
        return None

    def cautions(self, std_errors: Floats) -> list[str]:
        """Reasons to doubt these standard errors. Each is a warning, and a note in the report."""
        return []

    def checks(self, std_errors: Floats) -> list[Check]:
        """Tests of the model's assumptions, judged against these standard errors."""
        return []

    def joint_checks(self, std_errors: dict[float, Floats]) -> list[Check]:
        """The same for this model at several quantiles, with the standard errors of each."""
        return []


class ModelAdapter(InferenceAdapter):
    """The adapter of one fit. A subclass adds any parameters after the coefficients.

    ``n_coefs`` counts the coefficients that were fitted, if a penalty held some at zero.
    """

    def __init__(self, fit: FittedModel, sample: Sample, n_coefs: int | None = None) -> None:
        self.fit = fit
        self.sample = sample
        self._ties_caution: str | None = None

        has_intercept = fit.encoding.intercept
        if isinstance(sample.X, SparseRows):
            scaling = sparse_scaling(sample.X, has_intercept)
        else:
            scaling = learn_scaling(sample.X, has_intercept, drop_aliased=False)
        # Leave out the columns that the fit did.
        self.scaling = replace(scaling, columns=np.delete(scaling.columns, fit.aliased))
        _, self.y_scale = response_center_and_scale(sample.y, has_intercept)

        self.parameters = _coefficients(fit)
        self.estimate = self.scaling.reported(fit.coefs)
        self.resolution = np.zeros(len(self.parameters))

        if n_coefs is None:
            n_coefs = self.scaling.n_coefs
        self.count_units(sample, n_coefs)
        n_rows = len(sample.y)
        if n_rows < n_coefs + 2:
            raise ValueError(
                f"There are too few rows for standard errors: {n_rows} rows for {n_coefs} "
                f"coefficients. At least {n_coefs + 2} are needed."
            )
        if self.n_units < 2:
            raise ValueError("There are too few groups for standard errors: at least 2 are needed.")

    def add_parameters(self, parameters: list[ReportedParameter], estimate: Floats) -> None:
        self.parameters = self.parameters + parameters
        self.estimate = np.concatenate([self.estimate, estimate])
        self.resolution = np.concatenate([self.resolution, np.zeros(len(parameters))])

    def look_for_ties(self, residuals: Floats, n_coefs: int) -> None:
        """Note if more rows lie on the fit than the ``n_coefs`` that any exact fit passes through.

        The rank of a sample quantile has the deviation sqrt(n τ (1 - τ)). An atom of y that is
        wider than that holds the estimate still, and no normal approximation applies.
        """
        n_rows = len(residuals)
        n_tied = len(check_loss.near(residuals, TIE * self.y_scale, 1))
        if n_tied == n_rows:  # a perfect fit, whose errors are truly zero
            return

        sensitivities = self.scaling.sensitivities()
        self.resolution[: len(sensitivities)] = _MOTIONLESS * self.y_scale * sensitivities

        tau = self.fit.tau
        rank_deviation = math.sqrt(n_rows * tau * (1 - tau))
        most_harmless = n_coefs + max(_FEW_TIES, _TIED_DEVIATIONS * rank_deviation)
        if n_tied <= most_harmless:
            n_tied = _rows_on_one_step(self.sample.y, residuals, most_harmless)
        if n_tied > most_harmless:
            self._ties_caution = (
                f"{n_tied:,} of the {n_rows:,} rows are tied on the fit or next to it, as happens "
                "when y has few distinct values. The standard errors and p-values are then not to "
                "be trusted. For counts or ratings use CountQuantileRegressor; for rounded values, "
                "add uniform noise of one rounding step to y, and fit again."
            )

    def in_one_group(self) -> Mask:
        """Which coefficients have a column that is zero in all groups but one."""
        X = self.sample.X
        codes = self.sample.codes
        columns = self.scaling.columns
        n_intercepts = int(self.scaling.intercept)
        is_lone = np.zeros(n_intercepts + X.shape[1], dtype=bool)
        if codes is None:
            return is_lone
        if isinstance(X, SparseRows):
            is_lone[n_intercepts + columns] = _sparse_in_one_group(X, columns, codes)
        else:
            is_lone[n_intercepts + columns] = [_is_in_one_group(X[:, j], codes) for j in columns]
        return is_lone

    def cautions(self, std_errors: Floats) -> list[str]:
        return [self._ties_caution] if self._ties_caution else []

    def bands(self) -> list[Band]:
        return [Band(self.fit)]

    def facts(self) -> dict[str, str]:
        return fit_facts(self.fit, self.sample)


def _coefficients(fit: FittedModel) -> list[ReportedParameter]:
    """The table's rows for any intercept and for the slopes."""
    aliased = set(fit.aliased)
    slopes = [
        ReportedParameter(name, COEFFICIENTS, aliased=column in aliased)
        for column, name in enumerate(fit.encoding.fixed.names)
    ]
    if fit.encoding.intercept:
        return [ReportedParameter(INTERCEPT, COEFFICIENTS), *slopes]
    return slopes


def _is_in_one_group(column: Floats, codes: Indices) -> bool:
    """Whether the rows at which a dense column is not zero all have the same code."""
    # A few rows are enough to clear most columns.
    for stride in (len(column) // _GROUP_PROBE_ROWS + 1, 1):
        groups = codes[::stride][column[::stride] != 0]
        if (groups != groups[:1]).any():
            return False
    return True


def _sparse_in_one_group(X: SparseRows, columns: Indices, codes: Indices) -> Mask:
    """The same for some columns of a sparse design, none of which is empty."""
    compressed = compressed_columns(X)[:, columns]
    groups = codes[compressed.indices]
    starts = compressed.indptr[:-1]
    return np.asarray(np.minimum.reduceat(groups, starts) == np.maximum.reduceat(groups, starts))


def fit_facts(fit: FittedModel, sample: Sample) -> dict[str, str]:
    """The lines that every report starts with."""
    size = f"{fit.n_samples_:,} rows"
    if sample.codes is not None and len(sample.factors) == 1:
        size += f" in {len(sample.labels):,} groups"
    if fit.n_dropped_:
        size += f" ({fit.n_dropped_:,} dropped for missing values)"
    facts = {"Data": size}
    if isinstance(fit, LikelihoodFit):
        facts["Log-likelihood"] = (
            f"{fit.log_likelihood_:.2f} with {fit.n_parameters_} parameters; "
            f"AIC {fit.aic_:.2f}, BIC {fit.bic_:.2f}"
        )
    verdict = "yes" if fit.converged_ else "NO"
    facts["Converged"] = f"{verdict}, after {fit.n_iter_} iterations"
    return facts


def _rows_on_one_step(y: Floats, residuals: Floats, most_harmless: float) -> int:
    """The rows that share the value nearest to the fit, if the fit spans under a step of y.

    A nearly flat fit can tilt from one value of y to the next, and then few rows lie on it.
    The result is 0 if it spans more, or if those rows are no more than ``most_harmless``.
    """
    probe = y[:: len(y) // _PROBE_ROWS + 1]
    if len(np.unique(probe)) == len(probe):
        return 0
    nearest_value = y[np.argmin(np.abs(residuals))]
    distances = np.abs(y - nearest_value)
    steps = distances[distances > 0]
    n_sharing = len(y) - len(steps)
    if n_sharing <= most_harmless or not len(steps):
        return 0
    fit_span = 2 * (y - residuals).std()
    return n_sharing if fit_span < steps.min() else 0


def check_has_groups(sample: Sample) -> None:
    if sample.codes is None:
        raise ValueError("summary needs the same data as the fit, which had groups. Pass them too.")


def check_same_data(
    fit: FittedModel,
    sample: Sample,
    now: float,
    then: float,
    scale: float,
    precision: float = 1e-10,
) -> None:
    """Refuse other data than the fit's, by a sum over the rows of a loss in units of ``scale``.

    That sum is ``now`` on these data, and was ``then`` in the fit. ``precision`` is that of each
    row's term.
    """
    n_rows = len(sample.y)
    if n_rows != fit.n_samples_:
        reason = f"the fit had {fit.n_samples_:,} rows, and these have {n_rows:,}"
    elif abs(now - then) <= _loss_tolerance(fit, sample, then, scale, precision):
        return
    else:
        reason = "they give another loss, so some values, groups, times or weights differ"
    raise ValueError(
        f"summary needs the same data as the fit, but {reason}. Pass what fit was given, "
        "weights included, or fit the model to these data."
    )


def _loss_tolerance(
    fit: FittedModel, sample: Sample, loss: float, scale: float, precision: float
) -> float:
    """By how much rounding alone can change a sum of losses."""
    # A residual carries the rounding error of the terms that were subtracted to make it.
    probe = sample.X[:: len(sample.X) // _MAGNITUDE_ROWS + 1]
    term_size = np.abs(sample.y).mean() + abs(fit.intercept_)
    term_size += abs(probe).mean(axis=0) @ np.abs(fit.coef_)
    of_rows = sample.total_weight * (precision + _TERM_ROUNDING * term_size / scale)
    mean_weight = sample.total_weight / len(sample.y)
    return float(of_rows + _SUM_ROUNDING * abs(loss) + _ROW_ROUNDING * mean_weight)


def resampled_weights(counts: Floats, codes: Indices | None, weights: Floats | None) -> Floats:
    """The rows' weights in a resample, whose units are the groups or the rows themselves."""
    row_counts = counts if codes is None else counts[codes]
    return row_counts.copy() if weights is None else row_counts * weights


def _resample_all(resamplers: list[Resampler], counts: Floats, seed: int) -> Floats:
    return np.concatenate([resampler(counts, seed) for resampler in resamplers])
