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

COEFFICIENTS, LOG_ODDS = "Coefficients", "Log odds against class 0"  # the sections with p-values
TIE = 1e-9  # of the response's scale: a residual this small is zero
_TIED_DEVIATIONS = 2.0
_FEW_TIES = 4
_PROBE_ROWS = 10_000  # if these are all distinct, no value of y is common

# From how often each unit was drawn, and a seed, to the estimate: NaN where the resample has none.
Resampler: TypeAlias = Callable[[Floats, int], Floats]


class ResampleFailure(Exception):
    """A resample gave no estimate at all; the message says why."""


NOT_CONVERGED = "the fit did not converge"


@stored("parameter")
@dataclass(frozen=True)
class ReportedParameter:
    """A row of the summary's table."""

    name: Any
    section: str  # its heading in the report
    low: float = -math.inf
    high: float = math.inf
    aliased: bool = False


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
    unit: str  # what they are called
    df: float
    methods: tuple[str, ...]  # those that are valid; "auto" takes the first
    refusal = ""  # why the others are not
    root_has_units = True  # whether it has `influences`
    sandwich_units: tuple[str, float] | None = (
        None  # their name and df, if they are not those above
    )
    joint_method = "bootstrap"  # what "auto" takes for several quantiles

    def covariance_root(self, method: str) -> CovarianceRoot:
        """By any of ``methods`` but the bootstrap."""
        raise NotImplementedError

    def influences(self) -> CovarianceRoot:
        """The sandwich, as a root with a row for each unit."""
        return self.covariance_root("sandwich")

    @abstractmethod
    def resampler(self) -> Resampler:
        """It must be picklable, to reach the workers."""

    def joint_resampler(self, adapters: Sequence[Self]) -> Resampler:
        """For this model at several quantiles. One whose fits share work overrides this."""
        return partial(_resample_all, [adapter.resampler() for adapter in adapters])

    @abstractmethod
    def bands(self) -> list[Band]:
        """One for each quantile."""

    @abstractmethod
    def facts(self) -> dict[str, str]:
        """The lines at the head of the report."""

    def gain_over_null(self) -> tuple[float, int] | None:
        """The gain in log-likelihood over the model without covariates, and in parameters."""
        return None

    def cautions(self, std_errors: Floats) -> list[str]:
        """Reasons to doubt these standard errors. Each is a warning, and a note in the report."""
        return []


class ModelAdapter(InferenceAdapter):
    """The adapter of one fit. A subclass adds any parameters after the coefficients."""

    def __init__(self, fit: FittedModel, sample: Sample, n_coefs: int | None = None) -> None:
        self.fit, self.sample = fit, sample
        intercept = fit.encoding.intercept
        # Leave out the columns that the fit did.
        if isinstance(sample.X, SparseRows):
            scaling = sparse_scaling(sample.X, intercept)
        else:
            scaling = learn_scaling(sample.X, intercept, drop_aliased=False)
        self.scaling = replace(scaling, columns=np.delete(scaling.columns, fit.aliased))
        self.y_scale = response_center_and_scale(sample.y, intercept)[1]

        names, aliased = (
            [INTERCEPT] * intercept + fit.encoding.fixed.names,
            set(fit.aliased + intercept),
        )
        self.parameters = [
            ReportedParameter(name, COEFFICIENTS, aliased=k in aliased)
            for k, name in enumerate(names)
        ]
        self.estimate = self.scaling.reported(fit.coefs)
        self.resolution = np.zeros(len(names))

        n_rows, n_coefs = len(sample.y), self.scaling.n_coefs if n_coefs is None else n_coefs
        grouped = sample.codes is not None
        self.n_units, self.unit = (len(sample.labels), "groups") if grouped else (n_rows, "rows")
        self.df = self.n_units - (1 if grouped else n_coefs)
        if n_rows < n_coefs + 2:
            raise ValueError(
                f"There are too few rows for standard errors: {n_rows} rows for {n_coefs} "
                f"coefficients. At least {n_coefs + 2} are needed."
            )
        if self.n_units < 2:
            raise ValueError("There are too few groups for standard errors: at least 2 are needed.")
        self._tied: str | None = None

    def add_parameters(self, parameters: list[ReportedParameter], estimate: Floats) -> None:
        self.parameters = self.parameters + parameters
        self.estimate = np.concatenate([self.estimate, estimate])
        self.resolution = np.concatenate([self.resolution, np.zeros(len(parameters))])

    def look_for_ties(self, residuals: Floats, n_coefs: int) -> None:
        """Note if more rows lie on the fit than the ``n_coefs`` that any exact fit passes through.

        The rank of a sample quantile has the deviation sqrt(n τ (1 - τ)). An atom of y that is
        wider than that holds the estimate still, and no normal approximation applies.
        """
        n_rows, tau = len(residuals), self.fit.tau
        n_tied = len(check_loss.near(residuals, TIE * self.y_scale, 1))
        if n_tied == n_rows:  # a perfect fit, whose errors are truly zero
            return
        slopes = np.abs(self.scaling.reported_map()).sum(axis=1)
        self.resolution[: len(slopes)] = TIE / 100 * self.y_scale * slopes
        wide = n_coefs + max(_FEW_TIES, _TIED_DEVIATIONS * math.sqrt(n_rows * tau * (1 - tau)))
        if n_tied <= wide:
            n_tied = _rows_on_one_step(self.sample.y, residuals, wide)
        if n_tied > wide:
            self._tied = (
                f"{n_tied:,} of the {n_rows:,} rows are tied on the fit or next to it, as happens "
                "when y has few distinct values. The standard errors and p-values are then not to "
                "be trusted. For counts or ratings use CountQuantileRegressor; for rounded values, "
                "add uniform noise of one rounding step to y, and fit again."
            )

    def in_one_group(self) -> Mask:
        """Which coefficients have a column that is zero in all groups but one."""
        X, codes, first = self.sample.X, self.sample.codes, int(self.scaling.intercept)
        lone = np.zeros(first + X.shape[1], dtype=bool)
        if codes is not None and isinstance(X, SparseRows):
            columns = compressed_columns(X)[:, self.scaling.columns]
            groups, starts = codes[columns.indices], columns.indptr[:-1]
            same = np.minimum.reduceat(groups, starts) == np.maximum.reduceat(groups, starts)
            lone[first + self.scaling.columns] = same
            return lone
        for j in self.scaling.columns if codes is not None else ():
            # A few rows are enough to clear most columns.
            parts = (slice(None, None, len(X) // _PROBE_ROWS * 100 + 1), slice(None))
            found = (np.asarray(codes)[rows][X[rows, j] != 0] for rows in parts)
            lone[first + j] = all((groups == groups[:1]).all() for groups in found)
        return lone

    def cautions(self, std_errors: Floats) -> list[str]:
        return [self._tied] if self._tied else []

    def bands(self) -> list[Band]:
        return [Band(self.fit)]

    def facts(self) -> dict[str, str]:
        return fit_facts(self.fit, self.sample)


def fit_facts(fit: FittedModel, sample: Sample) -> dict[str, str]:
    size = f"{fit.n_samples_:,} rows"
    if sample.codes is not None:
        size += f" in {len(sample.labels):,} groups" * (len(sample.factors) == 1)
    if fit.n_dropped_:
        size += f" ({fit.n_dropped_:,} dropped for missing values)"
    facts = {"Data": size}
    if isinstance(fit, LikelihoodFit):
        facts["Log-likelihood"] = (
            f"{fit.log_likelihood_:.2f} with {fit.n_parameters_} parameters; "
            f"AIC {fit.aic_:.2f}, BIC {fit.bic_:.2f}"
        )
    facts["Converged"] = f"{'yes' if fit.converged_ else 'NO'}, after {fit.n_iter_} iterations"
    return facts


def _rows_on_one_step(y: Floats, residuals: Floats, enough: float) -> int:
    """The rows that share the value nearest to the fit, if the fit spans under a step of y.

    A nearly flat fit can tilt from one value of y to the next, and then few rows lie on it.
    """
    probe = y[:: len(y) // _PROBE_ROWS + 1]
    if len(np.unique(probe)) == len(probe):
        return 0
    distances = np.abs(y - y[np.argmin(np.abs(residuals))])
    others = distances[distances > 0]
    if len(y) - len(others) <= enough or not len(others):
        return 0
    return len(y) - len(others) if 2 * (y - residuals).std() < others.min() else 0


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

    ``precision`` is that of each row's term. A residual also carries the rounding error of the
    terms that were subtracted to make it.
    """
    reason = None
    terms = np.abs(sample.y).mean() + abs(fit.intercept_)
    terms += abs(sample.X[:: len(sample.X) // 1000 + 1]).mean(axis=0) @ np.abs(fit.coef_)
    rounding = sample.total_weight * (precision + 2e-15 * terms / scale) + 1e-11 * abs(then)
    if len(sample.y) != fit.n_samples_:
        reason = f"the fit had {fit.n_samples_:,} rows, and these have {len(sample.y):,}"
    elif not abs(now - then) <= rounding + 1e-8 * sample.total_weight / len(sample.y):
        reason = "they give another loss, so some values, groups, times or weights differ"
    if reason:
        raise ValueError(
            f"summary needs the same data as the fit, but {reason}. Pass what fit was given, "
            "weights included, or fit the model to these data."
        )


def resampled_weights(counts: Floats, codes: Indices | None, weights: Floats | None) -> Floats:
    """The rows' weights in a resample, whose units are the groups or the rows themselves."""
    return (counts if codes is None else counts[codes]) * (1 if weights is None else weights)


def _resample_all(resamplers: list[Resampler], counts: Floats, seed: int) -> Floats:
    return np.concatenate([resampler(counts, seed) for resampler in resamplers])
